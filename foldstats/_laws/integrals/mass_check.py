"""The mass that quadrature finds in some intervals, against the mass that the cdf puts there.

Quadrature can step over a narrow or a distant hump of the density. The cdf cannot.
"""

import numpy as np

from ..._numerics import budget
from ..._numerics.arrays import HUGE, SMALL, TINY, Array, among, take, ulp
from ..._numerics.quadrature import Integral, integrate
from ..interface import Law
from ..intervals import TAIL_RTOL, endpoints, mass_between

# If quadrature misses this share of an interval's mass, it hides a hump, however light in total.
LACKING = 1e-3
# The search for missed mass: parts per interval, rounds, and intervals per round.
SEARCH_PARTS, MAX_SEARCH_ROUNDS, MAX_SEARCHED_INTERVALS = 8, 40, 2000
# A part hides mass if its relative shortfall is this many times the error of the other parts.
CONTRAST = 100
# An interval narrower than this many ulps is not subdivided.
NARROWEST_ULPS = 64


class MassCheck:
    """The masses of intervals, of shape (n, 2), under a law that has no point mass in them."""

    def __init__(self, law: Law, ends: Array, accuracy: float) -> None:
        self._law, self._ends, self._rtol = law, ends, budget.PLAIN_ROOT * accuracy
        places, index = np.unique(ends.ravel(), return_inverse=True)
        points = endpoints(law, places)
        lo, hi = take(points, index[::2]), take(points, index[1::2])
        self.masses, tail = mass_between(law, lo, hi, 1.0), np.maximum(lo.tail, hi.tail) + SMALL
        self._noise = TAIL_RTOL * tail * (1 - np.log(tail)) + SMALL

    def disagrees(self, found: Integral) -> bool:
        """Whether the integral of the density differs from the total mass."""
        allowed = self._rtol * self.masses.sum() + np.hypot.reduce(self._noise, initial=0)
        return bool(abs(self.masses.sum() - found.sums.sum()) > allowed)

    def lacking(self, found: Integral) -> Array:
        """Mask of the intervals in which quadrature has missed mass."""
        missed = self.masses - found.sums - self._noise
        # If the total mass agrees, put small shortfalls down to cdf error and use a looser test.
        if self.disagrees(found):
            return np.asarray(missed > self._rtol * self.masses + found.errors / CONTRAST)
        return np.asarray(missed > LACKING * self.masses + found.errors)

    def search(self, found: Integral) -> Array:
        """Increasing places at which to cut the intervals, so that the missed mass is found."""
        law, cuts, lacking = self._law, [np.empty(0)], self.lacking(found)
        ends, masses = self._ends[lacking], self.masses[lacking]
        missed = masses - found.sums[lacking]
        for _ in range(MAX_SEARCH_ROUNDS):
            wide = np.flatnonzero(~(np.diff(ends)[:, 0] < NARROWEST_ULPS * ulp(ends[:, 0])))
            if not len(wide := wide[np.argsort(-missed[wide])[:MAX_SEARCHED_INTERVALS]]):
                break
            knots = _subdivided(ends[wide], law.quartiles[1])
            whole, before = masses[wide, None], missed[wide, None]
            ends = np.column_stack([knots[:, :-1].ravel(), knots[:, 1:].ravel()])
            masses, missed = _masses_and_misses(law, ends, whole, before)
            # A hidden hump makes one part's shortfall stand out; noise or a wrong cdf affects all.
            shares = np.nan_to_num(missed / masses)
            usual = (np.abs(shares).min(axis=1) + (-shares).max(axis=1).clip(0))[:, None]
            hides = (shares > np.minimum(CONTRAST * usual, 0.5)) & (missed > before / CONTRAST)
            # At a singular or infinite end a shortfall may be extrapolation error, so demand more.
            outer = (is_peak(law, ends) | np.isinf(ends)).any(axis=1).reshape(hides.shape)
            hides &= ~outer | (shares > np.minimum(2 * before / whole, 0.5))
            useful = hides.any(axis=1) | (np.abs(missed).sum(axis=1) < before[:, 0] / SEARCH_PARTS)
            cuts.append(knots[useful, 1:-1].ravel())
            ends, masses, missed = ends[hides.ravel()], masses[hides], missed[hides]
        return np.unique(np.concatenate(cuts))

    def corrected(
        self, weighted: Integral, found: Integral, rows: Array, weights: Array
    ) -> tuple[float, float]:
        """The value and the error of an integral, if some intervals get their mass from the cdf.

        `weights` are values of the weight across each of the intervals `rows`, in shape (k, n).
        """
        masses, seen, value = self.masses[rows], found.sums[rows], weighted.sums[rows]
        mean = np.where(seen > 0, value / seen, weights.mean(axis=0))
        spread = np.abs(weights - mean).max(axis=0)
        # A constant factor in the density cancels: estimate it as the mass-weighted median ratio.
        order = np.argsort(ratios := masses / seen)
        ratio = ratios[order[np.searchsorted(np.cumsum(masses[order]), masses.sum() / 2)]]
        common = ratio if len(rows) == len(self.masses) > 1 and np.isfinite(ratio) else 1.0
        unplaced = np.abs(masses - common * seen)
        errors = weighted.errors.copy()
        errors[rows] = np.maximum(errors[rows] - np.abs(mean) * found.errors[rows], 0)
        errors[rows] += spread * (budget.MARGIN * unplaced + found.errors[rows])
        return float(weighted.value + (masses - seen) @ mean), float(errors.sum())


def _masses_and_misses(law: Law, parts: Array, whole: Array, missed: Array) -> tuple[Array, Array]:
    """The masses of the parts of some intervals, and what quadrature misses, with a row for each.

    `whole` and `missed` are columns: the mass of each whole interval, and what was missed of it.
    """

    def share(part: Array, x: Array, dx: Array) -> tuple[Array, float]:
        height = law.logpdf(x, dx) - np.log(whole[part // SEARCH_PARTS, 0])
        return np.where(height < np.inf, height, np.nan), 1.0

    closest = np.where(is_peak(law, parts), TINY, 0.0)
    rtol = max(np.min(missed / whole) / CONTRAST**2, law.accuracy)
    found = integrate(share, parts, closest, law.quartiles[1], rtol)
    masses = MassCheck(law, parts, law.accuracy).masses.reshape(-1, SEARCH_PARTS)
    return masses, masses - whole * found.sums.reshape(masses.shape)


def is_peak(law: Law, x: Array) -> Array:
    """Mask of the places at which the density may be infinite."""
    return among(x, np.sort(np.append(law.hints.peaks, law.support)))


def _subdivided(ends: Array, centre: float) -> Array:
    """Knots across each interval: evenly spaced, or three decades apart toward infinity."""
    lo, hi = ends[:, :1], ends[:, 1:]
    shares = np.linspace(0, 1, SEARCH_PARTS + 1)
    growth = np.append(1e3 ** np.arange(SEARCH_PARTS) - 1, np.inf)
    upward = lo + (np.abs(lo - centre) + TINY) * growth
    downward = hi - (np.abs(hi - centre) + TINY) * growth[::-1]
    knots = np.select([np.isinf(hi), np.isinf(lo)], [upward, downward], lo + (hi - lo) * shares)
    return np.column_stack([lo, np.clip(np.clip(knots[:, 1:-1], -HUGE, HUGE), lo, hi), hi])
