"""Cells: parts of bands along both of whose sides g is monotone.

Each side of a cell meets a level y at most once, and so does each line across it.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import EPS, Array, ulp
from ..._numerics.roots import solve
from .axis import AxisPanels
from .bands import Bands, Marks
from .surface import differences

# A side is probed at these shares of the way from an end to the bulk, within so many of its scales.
TOWARD_A_CORNER, PROBED_SCALES = np.c_[[1e-2, 1e-4, 1e-6, 1e-9, 1e-12]], 100


class BandCells(NamedTuple):
    """The last axis of each array runs over the cells.

    Attributes
    ----------
    t, sharp : shape (2, n)
        The two ends, and whether an integrand may be singular there.
    height, error : shape (2, 2, n)
        g at the corners, by side and then by end; and its error.
    critical : shape (2, 2, n)
        Whether the law of Y may be singular at that height.
    """

    band: Array
    t: Array
    sharp: Array
    height: Array
    error: Array
    critical: Array

    @property
    def low(self) -> Array:
        return np.asarray(np.fmin.reduce(self.height, axis=(0, 1)))

    @property
    def high(self) -> Array:
        return np.asarray(np.fmax.reduce(self.height, axis=(0, 1)))


def cells_of(bands: Bands) -> BandCells:
    """The cells of all bands. Heights are NaN where g is not known."""
    slabs, (first, last, turns) = bands.slabs, bands.marks()
    slab = bands.slab[bands.listed]
    band = np.concatenate([bands.listed, bands.listed, turns.side // 2])
    t = np.concatenate([slabs.edges[slab], slabs.edges[slab + 1], turns.t])
    edge_error = np.concatenate([slabs.edge_error[slab], slabs.edge_error[slab + 1], 0 * turns.t])
    height, error = np.full((2, 2, len(t)), np.nan)
    critical = np.tile(~np.isnan(edge_error), (2, 1))

    # Where g has an extreme along one side of a band, the opposite side is cut at the same t.
    at = 2 * len(slab) + np.arange(len(turns.t))
    other = Marks(turns.side ^ 1, turns.t, *bands.measured(turns.side ^ 1, turns.t))
    critical[other.side % 2, at] = False
    index = np.searchsorted(bands.listed, first.side // 2)
    for marks, where in ((first, index), (last, index + len(slab)), (turns, at), (other, at)):
        height[marks.side % 2, where], error[marks.side % 2, where] = marks.height, marks.error

    order = np.lexsort((t, band))
    ends = np.array([order[:-1], order[1:]])
    # A t with an extreme on both sides is listed twice: copy each side's exact height to the twin.
    twins = ends[:, (np.diff(band[order]) == 0) & (np.diff(t[order]) <= 0)]
    for a, b in (twins, twins[::-1]):
        side, k = np.nonzero(critical[:, a] & ~critical[:, b])
        height[side, b[k]], error[side, b[k]] = height[side, a[k]], error[side, a[k]]
        critical[side, b[k]] = True
    ends = ends[:, (np.diff(band[order]) == 0) & (np.diff(t[order]) > 0)]
    corners = (values[:, ends] for values in (height, error, critical))
    return BandCells(band[ends[0]], t[ends], ~np.isnan(edge_error[ends]), *corners)


def panels_of(bands: Bands, cells: BandCells, t: Array) -> AxisPanels:
    """Panels for intervals of t, in shape (2, n), one in each cell."""
    steep = cells.sharp | (t != cells.t)
    return bands.surface.outer.panels(t[0], t[1], steep[0], steep[1])


def crossings(bands: Bands, cells: BandCells, y: Array) -> Array:
    """For each cell and its own y, the interval of t in which g ≤ y on each side.

    The shape is (side, end, n). An interval that is empty lies at an end of the cell.
    """
    below = cells.height <= y
    spans = np.array([cells.t, cells.t])
    spans[:, 1] = np.where(below.any(axis=1), cells.t[1], cells.t[0])
    side, at = np.nonzero(below[:, 0] != below[:, 1])
    if not len(at):
        return spans
    rising, band, level = below[side, 0, at], cells.band[at], y[at]
    lo, hi = (bands.inside(band, end) for end in cells.t[:, at])
    margins = np.abs([lo, hi] - cells.t[:, at])
    axis, sign = bands.surface.outer, np.where(rising, 1.0, -1.0)

    def residual(t: Array, i: Array) -> tuple[Array, Array, Array]:
        sides = np.tile(2 * band[i] + side[i], 3)
        room = np.minimum(t - lo[i], hi[i] - t)
        value, slope, curvature = differences(
            lambda x: bands.height(sides, axis.clip(x, strictly=True)), t, room, axis
        )
        miss = np.where(np.abs(value - level[i]) < ulp(level[i]), 0.0, value - level[i])
        # The height at a corner is a limit, which g may reach only within the margin of the cell.
        gaps = np.where(miss * sign[i] > 0, [t - lo[i], margins[0, i]], [hi[i] - t, margins[1, i]])
        miss[gaps[0] < gaps[1]] = 0.0
        return miss * sign[i], slope * sign[i], curvature * sign[i]

    ends = cells.height[side, :, at].T
    share = np.clip(np.nan_to_num((level - ends[0]) / (ends[1] - ends[0]), nan=0.5), 0.1, 0.9)
    a, b = _bracket(bands, 2 * band + side, lo, hi, level, sign)
    t, dt, _, _ = solve(residual, a, b, axis.between((a, b), share))
    t = np.clip(t + dt, lo, hi)
    t = np.where(t <= lo, cells.t[0, at], np.where(t >= hi, cells.t[1, at], t))
    spans[side, rising.astype(int), at] = t
    return spans


def _bracket(
    bands: Bands, side: Array, lo: Array, hi: Array, level: Array, sign: Array
) -> tuple[Array, Array]:
    """Ends around the crossing of a level that is nearest to the bulk of the outer input.

    Toward a corner at which g has no limit, the error of a curve can make false crossings.
    """
    axis, column = bands.surface.outer, np.arange(len(side))
    margins = np.minimum(hi - lo, axis.scale(np.array([lo, hi]))) / 4
    start = np.clip(axis.median, lo + margins[0], hi - margins[1])
    below, above = (end + (start - end) * TOWARD_A_CORNER for end in (lo, hi))
    t = np.vstack([below[::-1], start, above])
    t = np.where(np.abs(t - start) < PROBED_SCALES * axis.scale(start), t, start)
    heights = bands.height(np.tile(side, len(t)), axis.clip(t.ravel(), strictly=True))
    misses, middle = (heights.reshape(t.shape) - level) * sign, len(TOWARD_A_CORNER)
    # From the start outward, on the side where the crossing lies; and at last that end itself.
    right, left = np.array([t, misses])[:, middle:], np.array([t, -misses])[:, middle::-1]
    is_right = misses[middle] < 0
    places, beyond = np.where(is_right, right, left)
    places = np.vstack([places, np.where(is_right, hi, lo)])
    k = np.vstack([beyond[1:] >= 0, np.ones(len(side), dtype=bool)]).argmax(axis=0)
    a, b = np.sort([places[k, column], places[k + 1, column]], axis=0)
    return np.where(np.isnan(misses[middle]), lo, a), np.where(np.isnan(misses[middle]), hi, b)


def roots(bands: Bands, t: Array, s: Array, steps: Array, y: Array, sign: Array) -> Array:
    """Where g = y between the two rows of s, as s + ds; or else the end at which g is nearer to y.

    `sign` is that of the slope of g.
    """
    g, ends = bands.surface, s + steps
    misses = (g(np.append(t, t), ends.ravel()).reshape(2, -1) - y) * sign
    found = np.array([np.where(misses[0] >= 0, s[0], s[1]), np.zeros(len(t))])
    at = np.flatnonzero(~(misses[0] >= 0) & ~(misses[1] <= 0) & (ends[1] > ends[0]))
    if not len(at):
        return found
    t, y, sign, (lo, hi), (below, above) = t[at], y[at], sign[at], ends[:, at], misses[:, at]

    def residual(x: Array, i: Array) -> tuple[Array, Array, Array]:
        value, slope, curvature = g.jet(t[i], x, np.minimum(x - lo[i], hi[i] - x))
        miss = value - y[i]
        miss[np.abs(miss) < EPS * np.abs(value)] = 0.0
        return miss * sign[i], slope * sign[i], curvature * sign[i]

    share = np.clip(np.nan_to_num(below / (below - above), nan=0.5), 0.02, 0.98)
    found[:, at] = solve(residual, lo, hi, g.inner.between((lo, hi), share))[:2]
    return found
