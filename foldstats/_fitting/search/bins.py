"""The data in bins of equal counts: a second global search, and a test of the fit.

Quantiles hardly show where the peaks of a density lie, and spacings show it so sharply that a
search is caught between any two data. The likelihood of a few dozen bins lies between the two.
"""

import numpy as np
from scipy import special

from ..._numerics.arrays import Array
from ..objective.data import OVERLAP, Data
from .local import nelder_mead
from .quantile_surrogate import QuantileSurrogate
from .surrogate import Start

# The least number of data in a bin, and the most bins that the surrogate's nodes can tell apart.
PER_BIN, MAX_BINS = 5, 64
# With fewer bins than this, peaks of the density do not show, and the bins are not used.
MIN_BINS = 8
# An empty bin counts as holding this share of its data, so that every law has a finite cost.
EMPTY_BIN_SHARE = 0.02
# Cap on the sample size in the G-test, which would otherwise detect the surrogate's own error.
MAX_TESTED_SIZE = 1000
# The G-test's p-values above which a law fits, and fits well.
PLAUSIBLE_P, GOOD_FIT_P = 0.02, 0.4
# Basin-hopping jumps: the minimum; the limit while p ≤ GOOD_FIT_P; the limit while p ≤ PLAUSIBLE_P.
FEW_JUMPS, SOME_JUMPS, MANY_JUMPS = 8, 30, 150
# Scales of a jump in all parameters (in `Surrogate.sizes`), and in the log of a single parameter.
SHORT_JUMP, LONG_JUMP = 2.0, 0.5
# The evaluations of one descent, for each parameter.
SIMPLEX_EVALUATIONS = 30
# Most starts passed to the exact search, and their greatest divergence relative to the least.
BINNED_STARTS, RIVAL_DIVERGENCE = 3, 1.3
# The greatest share of the data whose intervals may hold an edge of the bins.
MAX_STRADDLING = 0.5


class Bins:
    """Bins whose edges lie between distinct values, so that ties and a grid do not matter."""

    def __init__(self, data: Data) -> None:
        values, group = np.unique(data.typical, return_inverse=True)
        passed = np.cumsum(np.bincount(group, data.weights))[:-1]
        wanted = np.linspace(0, data.size, min(int(data.size) // PER_BIN, MAX_BINS) + 1)[1:-1]
        cuts = np.intersect1d(np.searchsorted(passed, wanted), np.arange(len(passed)))
        self.edges = values[cuts] / 2 + values[cuts + 1] / 2
        self._shares = np.diff(passed[cuts] / data.size, prepend=0, append=1)
        self._size = data.size
        is_plain = not data.censored and data.truncation is None
        self.usable = len(self._shares) >= MIN_BINS and is_plain and not self._are_straddled(data)

    def _are_straddled(self, data: Data) -> bool:
        """Whether rounding to no common grid leaves the bin of many values in doubt."""
        room = OVERLAP * (data.high - data.low)
        first, last = (
            np.searchsorted(self.edges, end) for end in (data.low + room, data.high - room)
        )
        return bool(data.weights @ (first != last) > MAX_STRADDLING * data.size)

    def divergence(self, cdf: Array) -> float:
        """The Kullback–Leibler divergence of the binned data from a law with this cdf."""
        masses = np.fmax(np.diff(cdf, prepend=0, append=1), EMPTY_BIN_SHARE * self._shares)
        return float(special.kl_div(self._shares, masses).sum())

    def p_value(self, divergence: float, most: float = np.inf) -> float:
        """The G-test's p-value for a divergence, with the sample size capped at `most`."""
        return float(special.chdtrc(len(self.edges), 2 * min(self._size, most) * divergence))


def binned_search(surrogate: QuantileSurrogate, bins: Bins, starts: list[Array]) -> list[Array]:
    """The best few places in the bins' likelihood, by basin hopping from some starts.

    scipy's `basinhopping` follows one chain with steps of one size, and neither suits parameters
    whose scales are unknown.
    """
    problem, random = surrogate.problem, np.random.default_rng(0)
    found = [_descended(surrogate, bins, theta) for theta in starts]
    for jump in range(MANY_JUMPS):
        found.sort(key=lambda start: start.cost)
        enough = GOOD_FIT_P if jump < SOME_JUMPS else PLAUSIBLE_P
        if jump >= FEW_JUMPS and bins.p_value(found[0].cost, MAX_TESTED_SIZE) > enough:
            break
        theta = found[min(random.geometric(0.4), len(found)) - 1].theta
        step = random.standard_t(4, len(theta))
        if jump % 3 == 0:
            theta = theta + SHORT_JUMP * surrogate.sizes(theta) * step
        else:
            # One parameter at a time: a frequency can be wrong while an amplitude is right.
            theta, i = theta.copy(), random.choice(problem.continuous)
            lo, hi = problem.lo[i], problem.hi[i]
            even = jump % 3 == 1 and np.isfinite(hi - lo)
            theta[i] = random.uniform(lo, hi) if even else theta[i] * np.exp(LONG_JUMP * step[i])
        found.append(_descended(surrogate, bins, problem.clipped(theta)))
    found.sort(key=lambda start: start.cost)
    close = [start for start in found if start.cost < RIVAL_DIVERGENCE * found[0].cost]
    return surrogate.apart(close, BINNED_STARTS)


def _descended(surrogate: QuantileSurrogate, bins: Bins, theta: Array) -> Start:
    problem, index = surrogate.problem, surrogate.problem.continuous
    sizes = surrogate.sizes(theta)[index]

    def rated(v: Array) -> Start:
        moved = theta.copy()
        moved[index] += v * sizes
        cdf, oscillates = surrogate.cdf(moved := problem.clipped(moved), bins.edges)
        return Start(np.inf if oscillates else bins.divergence(cdf), oscillates, moved)

    simplex, most = np.eye(len(index) + 1, len(index), -1), SIMPLEX_EVALUATIONS * len(index)
    best = nelder_mead(lambda v: rated(v).cost, simplex, xatol=0.01, fatol=np.inf, maxfev=most)
    return rated(best)
