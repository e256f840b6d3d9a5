"""The numbers behind a picture: what range to show, and where a curve needs points or a break."""

from typing import NamedTuple

import numpy as np

from .._errors import FoldError
from .._family.family import Family
from .._folding.branches import Folding
from .._laws.folded.transform import TransformedLaw
from .._laws.interface import Atoms, Law
from .._laws.wrappers.conditioned import ConditionedLaw
from .._laws.wrappers.tabulated import tabulated
from .._numerics.arrays import Array, quietly

Limits = tuple[float, float]

# A view leaves out the probability TAIL on each side. So that heavy tails do not squeeze the bulk,
# it ends at most FENCE times the width of the middle 80% beyond that range.
TAIL, FENCE = 1e-3, 2.0
# A view is widened by this share on each side, to take in a nearby end of the support.
VIEW_MARGIN = 0.1
# A point mass of this size is always in view. One below LEAST_MASS would not rise by a pixel.
NOTABLE_MASS, LEAST_MASS = 1e-2, 1e-4
# A continuous part below this is the rounding error of the point masses' sum.
NO_MASS = 1e-9
# Even points, about one for each pixel, and quantiles, which find peaks narrower than that.
EVEN_POINTS, QUANTILES = 800, 150
# Distances from a critical value, as shares of the view. A peak that shows only closer in than a
# hundredth of a pixel holds no mass to speak of.
APPROACH = np.geomspace(1e-5, 3e-3, 6)
# With more critical values than pixels, the mean density over each pixel says more than its peaks.
MAX_BREAKS = 500
# Peaks are cut at HEADROOM × a high but ordinary density, or at TALLEST × the uniform density on
# the view if that is lower. Empirical.
HEADROOM, TALLEST = 2.2, 50
# A density has a finite limit at a critical value if its last step grows by less than this factor.
FINITE_LIMIT_GROWTH = 1.02
# The most points that are drawn: for all branches together, and for one branch.
BRANCH_POINTS, POINTS_PER_BRANCH = 20_000, 300


class Outline(NamedTuple):
    """A curve, with NaN where it breaks; the height worth showing; and the point masses in view."""

    y: Array
    height: Array
    top: float
    atoms: Array
    masses: Array


class _Part:
    """The law of Y, or if `continuous`, of its continuous part alone."""

    def __init__(self, law: Law, *, continuous: bool) -> None:
        self._law = law
        self._atoms, masses = law.jumps if continuous else Atoms()
        self._passed = np.append(0.0, np.cumsum(masses))
        left = 1 - self._passed[-1] - law.unlisted * continuous
        self.mass = 1 - self._passed[-1] if left > NO_MASS else 0.0

    def cdf(self, y: Array) -> Array:
        passed = self._passed[np.searchsorted(self._atoms, y, side="right")]
        return np.asarray((self._law.cdf(y) - passed) / self.mass)

    def ppf(self, p: Array) -> Array:
        passed = self._passed[np.searchsorted(self.cdf(self._atoms), p)]
        return self._law.quantile(p * self.mass + passed, False)

    def bulk(self) -> Array:
        lo, hi = self.ppf(np.array([0.1, 0.9]))
        ends: Array = np.array([lo - FENCE * (hi - lo), hi + FENCE * (hi - lo)])
        below, upto = self.cdf(ends)
        thin = np.array([below < TAIL, upto > 1 - TAIL])
        ends[thin] = self.ppf(np.array([TAIL, 1 - TAIL])[thin])
        return ends

    def quantiles(self, limits: Limits) -> Array:
        """Points at equal steps of probability."""
        if not self.mass:
            return np.empty(0)
        first, last = self.cdf(np.array(limits))
        y: Array = self.ppf(np.linspace(first, last, QUANTILES)[1:-1])
        return y[_within(y, limits)]


@quietly
def view(law: Law) -> Limits:
    """The range that shows the bulk of Y, of its continuous part, and notable masses and humps."""
    atoms, masses = law.jumps
    parts = [_Part(law, continuous=continuous) for continuous in {False, len(atoms) > 0}]
    shown = np.concatenate([atoms[masses >= NOTABLE_MASS], *(p.bulk() for p in parts if p.mass)])
    if law.has_density and len(law.hints.clusters[0]) > 1:
        ends = law.hints.clusters[0] + np.array([[-3], [3]]) * law.hints.clusters[1]
        notable = law.cdf(ends[1]) - law.cdf(ends[0]) >= NOTABLE_MASS
        shown = np.append(shown, np.clip(ends, *law.bulk.support)[:, notable])
    if not len(shown := np.extract(np.isfinite(shown), shown)):
        raise FoldError("Y has no finite values to draw.")
    lo, hi = shown.min(), shown.max()
    if lo == hi:
        return lo - (abs(lo) or 1.0), hi + (abs(hi) or 1.0)
    least, greatest = law.bulk.support
    return max(lo - VIEW_MARGIN * (hi - lo), least), min(hi + VIEW_MARGIN * (hi - lo), greatest)


def pixels(limits: Array, count: int) -> tuple[Array, Array]:
    """Pixel centres along each axis (a row of `limits` each), and their grid as (2, n) points."""
    # The two axes are staggered, so that no pixel lies on the diagonal, where g is often singular.
    shares = (np.arange(count) + np.array([[0.45], [0.55]])) / count
    sides = limits[:, :1] + shares * np.diff(limits)
    return sides, np.reshape(np.meshgrid(*sides), (2, -1))


def _within(y: Array, limits: Limits) -> Array:
    return (limits[0] <= y) & (y <= limits[1])


def _atoms(law: Law, limits: Limits) -> tuple[Array, Array]:
    atoms, masses = law.jumps
    least = LEAST_MASS * (1 if law.has_density else masses.max())
    seen = np.flatnonzero(_within(atoms, limits) & (masses >= least))
    if len(seen) > EVEN_POINTS:  # the tallest in each pixel hides the others
        seen = seen[np.argsort(-masses[seen], kind="stable")]
        pixel = np.searchsorted(np.linspace(*limits, EVEN_POINTS), atoms[seen])
        seen = seen[np.unique(pixel, return_index=True)[1]]
    return atoms[seen], masses[seen]


def _broken(y: Array, height: Array, breaks: Array) -> tuple[Array, Array]:
    at = np.searchsorted(y, breaks)
    return np.insert(y, at, breaks), np.insert(height, at, np.nan)


@quietly
def density(law: Law, limits: Limits) -> Outline:
    """The pdf, broken at every critical value, since it may jump or peak at each."""
    part, critical = _Part(law, continuous=True), law.hints.edges
    if not part.mass:
        return Outline(np.empty(0), np.empty(0), 0.0, *_atoms(law, limits))
    breaks = critical[_within(critical, limits)]
    even, quantiles = np.linspace(*limits, EVEN_POINTS), part.quantiles(limits)
    if len(breaks) > MAX_BREAKS:
        y = 0.5 * even[:-1] + 0.5 * even[1:]
        height = part.mass * np.maximum(np.diff(part.cdf(even)), 0) / np.diff(even)
    else:
        steps = (limits[1] - limits[0]) * APPROACH
        y = np.union1d(even, quantiles)
        y = y[np.abs(y - breaks[:, None]).min(axis=0, initial=np.inf) > steps[0]]
        near = breaks + np.append(-steps, steps)[:, None]
        y = np.setdiff1d(np.append(y, near[_within(near, limits)]), breaks)
        y, height = _broken(y, law.pdf(y), breaks)
    return Outline(y, height, _top(y, height, even, quantiles), *_atoms(law, limits))


def _top(y: Array, height: Array, even: Array, quantiles: Array) -> float:
    """A height that shows every finite summit, but not all of an infinite peak."""
    known = np.isfinite(height)
    # The greater of the 95th percentile of the height over y, and its median over draws of Y.
    samples = [(at, q) for at, q in ((even, 0.95), (quantiles, 0.5)) if len(at)]
    ordinary = max(np.quantile(np.interp(at, y[known], height[known]), q) for at, q in samples)
    before, here, after = height[:-2], height[1:-1], height[2:]
    rounded = (here > before) & (here >= after)
    at_end = np.isnan(before) | np.isnan(after)
    level = at_end & (here < FINITE_LIMIT_GROWTH * np.fmax(before, after))
    # A peak with no width and no mass comes from a near-fold of g, and is clipped like a pole.
    pixel = (even[1] - even[0]) * np.array([[-1], [1]])
    wide = np.interp(y[1:-1] + pixel, y[known], height[known]).max(axis=0) > here / 2
    if len(quantiles):
        wide |= np.quantile(np.interp(quantiles, y[known], height[known]), 0.9) > here / 2
    cut = min(HEADROOM * ordinary, TALLEST / (even[-1] - even[0]))
    return float(min(height[known].max(), here[(rounded | level) & wide].max(initial=cut)))


@quietly
def cumulative(law: Law, limits: Limits) -> Outline:
    """The cdf, broken at the point masses."""
    atoms, masses = _atoms(law, limits)
    grid = np.linspace(*limits, EVEN_POINTS), _Part(law, continuous=True).quantiles(limits)
    y = np.unique(np.concatenate([*grid, np.nextafter(atoms, -np.inf), atoms]))
    return Outline(*_broken(y, law.cdf(y), atoms), 1.0, atoms, masses)


@quietly
def base_of(family: Family, folded: TransformedLaw, folding: Folding) -> Law:
    """The law of X, truncated to the range of x that was folded unless it has point masses."""
    root = family.source.law({})
    if len(root.atoms.values):
        return tabulated(root)
    return tabulated(ConditionedLaw(folded.base, np.array([folding.window])))


@quietly
def view_of_x(base: Law, folding: Folding) -> Limits:
    """The bulk of X, and the edges of the flat parts of g that X reaches at all often."""
    x = folding.points[np.array(folding.kinds) == "flat"]
    x = np.append(x[np.minimum(base.cdf(x), base.sf(x)) > LEAST_MASS], bulk := view(base))
    margin = VIEW_MARGIN * np.ptp(x) * (np.array([x.min(), x.max()]) != bulk)
    return max(x.min() - margin[0], folding.window[0]), min(x.max() + margin[1], folding.window[1])


def layer_edges(folded: TransformedLaw, folding: Folding) -> Array:
    """The critical values, less those that come only from cutting a tail of X short."""
    inner = np.setdiff1d(folding.values, folded.bulk.cut_values)
    return np.union1d(inner, folding.values[[0, -1]])


@quietly
def branches(
    folded: TransformedLaw, folding: Folding, limits: Limits
) -> tuple[Array, Array, Array]:
    """The indices of the branches in view, and x and g(x) along them, one row for each."""
    ends = np.clip(folding.points, *limits)
    index = np.flatnonzero((ends[:-1] < ends[1:]) & ~np.isnan(folding.rises))
    count = np.clip(BRANCH_POINTS // max(len(index), 1), 2, POINTS_PER_BRANCH)
    # Crowded toward the ends, where the folds and the poles are.
    share = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    x = ends[index, None] * (1 - share) + ends[index + 1, None] * share
    y = folded.bulk.pieces(x.ravel()).reshape(x.shape)
    y[:, 0] = np.where(x[:, 0] == folding.points[index], folding.right[index], y[:, 0])
    y[:, -1] = np.where(x[:, -1] == folding.points[index + 1], folding.left[index + 1], y[:, -1])
    return index, x, y
