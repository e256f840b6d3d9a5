"""The global search: parameters that fit the surrogate, found at any scale and without bounds."""

from dataclasses import replace

import numpy as np
from scipy import stats

from ..._numerics.arrays import Array
from ..objective.data import Data
from ..objective.problem import NOISE_SCALE, Problem
from .quantile_surrogate import COARSENESS, QuantileSurrogate
from .surrogate import SHIFT, Start

# Points of the scan for each free parameter, and how many of the best are refined.
SCAN_POINTS, REFINED_POINTS = 128, 8
# A parameter often scales as a power of the data's scale. Powers to draw; repeats add weight.
POWERS = np.array([0, 0, 0, 0, 1, 1, 1, 1, 1 / 2, 1 / 2, 1 / 3, 2 / 3, 2, -1, -1, -1 / 2])
# The spread that data tend to have when all parameters are of order one.
PLAIN_SPREAD = 2.0


def starts(
    surrogate: QuantileSurrogate, guess: Array, thorough: bool
) -> tuple[list[Array], list[Array]]:
    """A few distinct minima of the distance, best first; and other points to fall back on.

    The guess is NaN where there is none. Unless `thorough`, a complete one that leads to a good
    fit spares the scan.
    """
    problem, known = surrogate.problem, ~np.isnan(guess)
    found, guessed = [], []
    if known[problem.free].all():
        guessed = [problem.clipped(np.where(known, guess, problem.lo))]
        found = [surrogate.refined(guessed[0])]
        if found[0].cost < surrogate.chance and not thorough:
            return [_smoothed(problem, found[0].theta), *guessed], []
    minima, scanned = _minima(surrogate, guess)
    found += minima
    plain = 0.1 < problem.data.spread / PLAIN_SPREAD < 10
    if not (plain or _best(found).cost < surrogate.chance):
        found.append(_rescaled(surrogate))
    found.append(best := surrogate.refined(_best(found).theta))
    found += surrogate.with_other_signs(best.theta)
    return _distinct(surrogate, found, guess) + guessed, scanned


def _best(found: list[Start]) -> Start:
    return min(found, key=lambda start: start.cost)


def scan(problem: Problem, each: int = SCAN_POINTS) -> Array:
    """Trial rows of θ: mostly uniform within finite bounds, else at the data's many scales."""
    free, data = problem.free, problem.data
    count = 2 ** int(np.ceil(np.log2(each * len(free))))
    count //= 4 if problem.family.chain._costly else 1
    random = np.random.default_rng(0)
    even = stats.qmc.Sobol(len(free), rng=random).random(count)
    size = random.choice([data.spread, abs(data.median) + data.spread], even.shape)
    powers = random.choice(POWERS, even.shape)
    # Parameters often share their unit.
    size **= np.where(random.random(even.shape) < 0.5, powers[:, :1], powers)
    size *= 10 ** (0.6 * random.standard_t(4, even.shape))
    lo, hi = problem.lo[free], problem.hi[free]
    signed = np.where(even < 0.35, -size, size)
    # Finite bounds may span many decades, so 30% of rows use `signed` where it is within them.
    sized = (lo < signed) & (signed < hi) & (random.random((count, 1)) < 0.3)
    rows = np.tile(problem.lo, (count, 1))
    cases = [sized, np.isfinite(hi - lo), np.isfinite(lo), np.isfinite(hi)]
    rows[:, free] = np.select(cases, [signed, lo + (hi - lo) * even, lo + size, hi - size], signed)
    return problem.clipped(rows)


def _minima(surrogate: QuantileSurrogate, guess: Array) -> tuple[list[Start], list[Array]]:
    """The minima to which a scan leads, and all its points, best first."""
    rows = scan(surrogate.problem)
    rows[::2] = surrogate.problem.clipped(np.where(np.isnan(guess), rows[::2], guess))
    ranked = surrogate.ranked(surrogate.aligned(rows))
    found = []
    for theta in ranked[:REFINED_POINTS]:
        found.append(surrogate.refined(theta))
        # Without folds, optima are few: one good start will do for two parameters.
        good = sum(one.cost < surrogate.chance for one in found)
        if surrogate.problem.is_monotone and good >= max(len(surrogate.problem.free) - 1, 1):
            break
    return found, ranked


def _rescaled(surrogate: QuantileSurrogate) -> Start:
    """Fit data rescaled to PLAIN_SPREAD, then track the fit in steps back to the true scale."""
    problem, data = surrogate.problem, surrogate.problem.data

    def scaled(log_factor: float) -> QuantileSurrogate:
        factor = np.exp(log_factor)
        other = Data(data.low * factor, data.high * factor, None, data.weights)
        return QuantileSurrogate(replace(problem, data=other))

    at = np.log(PLAIN_SPREAD / data.spread)
    found = _best(_minima(scaled(at), problem.lo * np.nan)[0])
    step, powers = np.copysign(0.5, -at), np.zeros(len(found.theta))
    while at:
        step = min(step, -at, key=abs)
        at, last = at + step, found.theta
        found = scaled(at).refined(problem.clipped(last * np.exp(powers * step)))
        powers = np.clip(np.nan_to_num(np.log(found.theta / last) / step), -4, 4)
        step *= 2
    return found


def _distinct(surrogate: QuantileSurrogate, found: list[Start], guess: Array) -> list[Array]:
    best = _best(found)
    limit = 2 * best.cost + surrogate.chance
    close = [one for one in found if one is best or (one.cost < limit and not one.oscillates)]
    kept = surrogate.plainest(close, best.cost, (best.cost + COARSENESS) / 4, guess)
    return [_smoothed(surrogate.problem, theta) for theta in kept]


def _smoothed(problem: Problem, theta: Array) -> Array:
    """θ with a small noise scale raised: quantiles barely change; the likelihood is smoother."""
    unknown = np.array(problem.names) == NOISE_SCALE
    return problem.clipped(np.where(unknown, np.fmax(theta, SHIFT * problem.data.spread), theta))
