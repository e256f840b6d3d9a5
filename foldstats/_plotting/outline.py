"""The numbers behind a picture: what range to show, and where a curve needs points or a break."""

from typing import NamedTuple

import numpy as np

from .._bases.derived import Truncated
from .._law.variable import Variable
from .._maps.chain import Chain
from .._maps.symbolic import IDENTITY
from .._numerics.arrays import Array, quietly
from .._records import Folding

Limits = tuple[float, float]

# A view leaves out this much of each tail, or more where that would squeeze the bulk: it reaches at
# most FENCE times the width of the middle 80% beyond it.
TAIL, FENCE = 1e-3, 2.0
# A view then grows by this share, so that it takes in an end of the support that is near.
REACH = 0.1
# A point mass of this size is always in view. One below FAINT_MASS would not rise by a pixel.
NOTABLE_MASS, FAINT_MASS = 1e-2, 1e-4
# A continuous part below this is the rounding error of the point masses' sum.
NO_MASS = 1e-9
# Even points, about one for each pixel, and quantiles, which find peaks narrower than that.
EVEN_POINTS, QUANTILES = 800, 150
# Distances from a critical value, as shares of the view. A peak that shows only closer in than a
# hundredth of a pixel holds no mass to speak of.
APPROACH = np.geomspace(1e-5, 3e-3, 6)
# With more critical values than pixels, the mean density over each pixel says more than its peaks.
MAX_BREAKS = 500
# Peaks are cut at this multiple of a high but ordinary density. Empirical.
HEADROOM = 2.2
# Points for all branches together, and for one.
BRANCH_POINTS, POINTS_PER_BRANCH = 20_000, 300


class Outline(NamedTuple):
    """A curve, with NaN where it breaks; the height worth showing; and the point masses in view."""

    y: Array
    height: Array
    top: float
    atoms: Array
    masses: Array


def _continuous_quantiles(variable: Variable, p: Array) -> Array:
    """Quantiles of the part of Y that has a density. There are none if it has no such part."""
    atoms, masses = variable.law.core.steps
    rest = 1 - masses.sum()
    if rest < NO_MASS:
        return np.empty(0)
    passed = np.append(0.0, np.cumsum(masses))
    before = variable.tuned("cdf", atoms) - passed[1:]
    return variable.tuned.quantile(p * rest + passed[np.searchsorted(before, p * rest)], False)


@quietly
def view(variable: Variable) -> Limits:
    """The range that shows the bulk of Y, of its continuous part, and its notable point masses."""
    atoms, masses = variable.law.core.steps
    levels = np.array([TAIL, 0.1, 0.9, 1 - TAIL])
    shown = [*atoms[masses >= NOTABLE_MASS]]
    for q in (variable.tuned.quantile(levels, False), _continuous_quantiles(variable, levels)):
        if len(q):
            fence = FENCE * (q[2] - q[1])
            shown += [max(q[0], q[1] - fence), min(q[3], q[2] + fence)]
    lo, hi = min(shown), max(shown)
    if lo == hi:
        return lo - (abs(lo) or 1.0), hi + (abs(hi) or 1.0)
    least, greatest = variable.law.core.pieces.critical[[0, -1]]
    return max(lo - REACH * (hi - lo), least), min(hi + REACH * (hi - lo), greatest)


def _within(y: Array, limits: Limits) -> Array:
    return (limits[0] <= y) & (y <= limits[1])


def _atoms(variable: Variable, limits: Limits) -> tuple[Array, Array]:
    atoms, masses = variable.law.core.steps
    seen = _within(atoms, limits) & (masses >= FAINT_MASS)
    return atoms[seen], masses[seen]


def _grid(variable: Variable, limits: Limits) -> tuple[Array, Array]:
    """Points at equal steps of y, and at equal steps of probability."""
    quantiles = _continuous_quantiles(variable, (np.arange(QUANTILES) + 0.5) / QUANTILES)
    return np.linspace(*limits, EVEN_POINTS), quantiles[_within(quantiles, limits)]


def _broken(y: Array, height: Array, breaks: Array) -> tuple[Array, Array]:
    at = np.searchsorted(y, breaks)
    return np.insert(y, at, breaks), np.insert(height, at, np.nan)


@quietly
def density(variable: Variable, limits: Limits) -> Outline:
    """The pdf, broken at every critical value, since it may jump or peak at each."""
    critical = variable.law.core.pieces.critical
    breaks = critical[_within(critical, limits)]
    even, quantiles = _grid(variable, limits)
    if not len(quantiles) and 1 - variable.law.core.steps[1].sum() < NO_MASS:
        return Outline(np.empty(0), np.empty(0), 0.0, *_atoms(variable, limits))
    if len(breaks) > MAX_BREAKS:
        y, height = 0.5 * even[:-1] + 0.5 * even[1:], _mean_density(variable, even)
        return Outline(y, height, _top(y, height, even, quantiles), *_atoms(variable, limits))
    near = breaks + (limits[1] - limits[0]) * np.append(-APPROACH, APPROACH)[:, None]
    y = np.setdiff1d(np.concatenate([even, quantiles, near[_within(near, limits)]]), breaks)
    y, height = _broken(y, variable.tuned("pdf", y), breaks)
    return Outline(y, height, _top(y, height, even, quantiles), *_atoms(variable, limits))


def _mean_density(variable: Variable, edges: Array) -> Array:
    atoms, masses = variable.law.core.steps
    passed = np.append(0.0, np.cumsum(masses))[np.searchsorted(atoms, edges, side="right")]
    mean: Array = np.maximum(np.diff(variable.tuned("cdf", edges) - passed), 0) / np.diff(edges)
    return mean


def _top(y: Array, height: Array, even: Array, quantiles: Array) -> float:
    """A height that shows every rounded summit, but not all of a peak at a critical value."""
    known = np.isfinite(height)
    # High among the values of y, or ordinary among the draws of Y.
    ordinary = max(
        np.quantile(np.interp(points, y[known], height[known]), level)
        for points, level in ((even, 0.95), (quantiles, 0.5))
        if len(points)
    )
    inner = height[1:-1]
    summits = inner[(inner > height[:-2]) & (inner >= height[2:]) & known[1:-1]]
    return float(min(height[known].max(), summits.max(initial=HEADROOM * ordinary)))


@quietly
def cumulative(variable: Variable, limits: Limits) -> Outline:
    """The cdf, broken at the point masses."""
    atoms, masses = _atoms(variable, limits)
    y = np.unique(np.concatenate([*_grid(variable, limits), np.nextafter(atoms, -np.inf), atoms]))
    return Outline(*_broken(y, variable.tuned("cdf", y), atoms), 1.0, atoms, masses)


def base_of(variable: Variable, folding: Folding) -> Variable:
    """X on the window of the folding, as a variable that can be drawn like any other."""
    return Variable(Truncated(variable.law.base, *folding.window), Chain([IDENTITY]))


@quietly
def branches(variable: Variable, folding: Folding, limits: Limits) -> tuple[Array, Array, Array]:
    """The indices of the branches in view, and x and g(x) along them, one row for each."""
    ends = np.clip(folding.points, *limits)
    index = np.flatnonzero((ends[:-1] < ends[1:]) & ~np.isnan(folding.rises))
    count = np.clip(BRANCH_POINTS // max(len(index), 1), 2, POINTS_PER_BRANCH)
    # Crowded toward the ends, where the folds and the poles are.
    share = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    x = ends[index, None] * (1 - share) + ends[index + 1, None] * share
    y = variable.law.core.pieces(x.ravel()).reshape(x.shape)
    y[:, 0] = np.where(x[:, 0] == folding.points[index], folding.right[index], y[:, 0])
    y[:, -1] = np.where(x[:, -1] == folding.points[index + 1], folding.left[index + 1], y[:, -1])
    return index, x, y
