"""Dividing a table into smooth runs of rows, at its corners, jumps and plateaus.

A *cell* is the step between two rows. Runs meet at their *bounds*: rows that belong to both. Only
at a jump, a cell of no width, does each run have a row of its own.
"""

import numpy as np
from scipy.ndimage import median_filter

from ..._numerics.arrays import EPS, Array
from .stencils import derivatives

# A row is dropped if y has moved by less than LEAST_ROW_RISE of its size, and x by less than
# LEAST_ROW_STEP of the mean step. The slope from the previous row would be mostly rounding.
LEAST_ROW_RISE, LEAST_ROW_STEP = 1e-8, 1e-3
# A run ends where its divided differences of order ORDER grow SUDDEN-fold.
# Empirical: smooth data of 8 rows to a wave stay below it, and so does scatter, nearly always.
ORDER, SUDDEN = 4, 30
# The noise in y is a running median over this many windows of rows. A corner spoils ORDER of them.
SCATTER_WINDOWS = 31
# A slope is trusted if its estimated error is below this share of the slopes around it.
# Empirical: a sine of 8 rows to a wave passes, and a corner fails.
TRUSTED_RTOL = 0.04


def rounding(x: Array, y: Array, slope: Array) -> Array:
    """The error of a y that was computed in a few steps from a rounded x."""
    return np.asarray(4 * EPS * (np.abs(y) + np.abs(x * slope)))


def smooth_runs(table: Array) -> tuple[Array, Array, Array]:
    """The table as it is interpolated, and the first and the last row of each of its runs."""
    parts, first, last, count = [], [], [], 0
    for part in np.split(table, np.flatnonzero(np.diff(table[0]) == 0) + 1, axis=1):
        # Skip parts of two rows or fewer: they hold no corner, and a staircase has very many.
        rows, bounds = _divide(_thin(part)) if part.shape[1] > 2 else (part, np.arange(2))
        parts.append(rows)
        first.append(count + bounds[:-1])
        last.append(count + bounds[1:])
        count += rows.shape[1]
    return np.hstack(parts), np.concatenate(first), np.concatenate(last)


def _thin(table: Array) -> Array:
    """The table without the rows that crowd so closely as to show only their rounding."""
    x, y = table[:2]
    span = x[-1] - x[0]
    size = np.abs(y[1:]) + np.abs(x[1:]) / span * np.ptp(y)
    rise = np.abs(np.diff(y)) / (LEAST_ROW_RISE * size)
    progress = np.fmax(rise, np.diff(x) / (LEAST_ROW_STEP * span / len(x)))
    # A plateau keeps its last row, however narrow, if what follows it is kept too.
    level = np.diff(y) == 0
    progress[1:] += level[1:] & level[:-1] & np.append(progress[2:] >= 1, True)
    count = np.floor(np.cumsum(np.minimum(progress, 1)))
    kept = np.flatnonzero(np.diff(count, prepend=0)) + 1
    # The table's last row replaces the last one kept, so that the range of x is unchanged.
    return table[:, np.concatenate([[0], kept[:-1], [len(x) - 1]])]


def _divide(table: Array) -> tuple[Array, Array]:
    """The table, with a new row at each corner inside a cell, and the bounds of its runs."""
    x, y = table[:2]
    chord = np.diff(y) / np.diff(x)
    flat = _plateaus(table, chord)
    bound = np.concatenate([[True], flat[:-1] != flat[1:], [True]])

    if len(x) > ORDER + 1:
        sizes = _differences(x, y, np.append(chord, chord[-1]))
        bound[ORDER - 1 : -1] |= _sudden(*sizes)
        bound[1 : 1 - ORDER] |= _sudden(*(size[..., ::-1] for size in sizes))[::-1]
    return _with_corners(table, np.flatnonzero(bound), flat)


def _plateaus(table: Array, chord: Array) -> Array:
    """Mask of the cells whose rows are equal, and not just because they straddle a smooth fold."""
    flat: Array = chord == 0
    if len(table) > 2:
        flat &= (table[2, :-1] == 0) | (table[2, 1:] == 0)
        return flat
    direction = np.pad(np.sign(chord), 1)
    cell = np.flatnonzero(flat & (direction[:-2] * direction[2:] < 0))
    # Equal y straddle a fold only on even steps: a cell wider than its two neighbours is a plateau.
    width = np.diff(table[0])
    cell = cell[width[cell] <= width[cell - 1] + width[cell + 1]]
    extent = np.zeros_like(cell), np.full_like(cell, len(chord))
    opening, _, error = derivatives(table[0], table[1], cell, *extent)
    closing, _, other = derivatives(table[0], table[1], cell + 1, *extent)
    least = np.minimum(opening * direction[cell], closing * direction[cell + 2])
    flat[cell] = np.maximum(error, other) > TRUSTED_RTOL * least
    return flat


def _differences(x: Array, y: Array, slope: Array) -> tuple[Array, Array, Array]:
    """Per window of rows, the ORDER-th divided difference of y, of its noise, and of ±1 errors."""
    alternating = 1.0 - 2 * (np.arange(len(x)) % 2)
    unit = (x[-1] - x[0]) / len(x)
    sizes = []
    for values in (y, alternating * rounding(x, y, slope), alternating):
        for k in range(1, ORDER + 1):
            values = np.diff(values) / ((x[k:] - x[:-k]) / unit)
        sizes.append(np.abs(values))
    difference, scatter, gain = sizes
    misfit = median_filter(np.nan_to_num(difference / gain), SCATTER_WINDOWS)
    return difference, np.maximum(scatter, gain * misfit), gain


def _sudden(difference: Array, scatter: Array, gain: Array) -> Array:
    """Mask of the windows whose divided difference is SUDDEN times what earlier ones predict."""
    sudden = np.ones(len(difference), dtype=bool)
    # Where the steps change in length, the divided difference stays steady for smooth data, and
    # difference / gain for noisy data. A corner makes both jump, so both are tested.
    for scale in (1.0, gain):
        earlier = np.pad((difference + scatter) / scale, (3, 0), constant_values=np.nan)
        # Take the larger of two successive differences, since any one may happen to vanish.
        level = np.maximum(earlier[:-1], earlier[1:])
        growth = np.fmax(level[1:-1] / level[:-2], 1)
        sudden &= (difference - scatter) / scale > SUDDEN * growth * level[1:-1]
    return sudden


def _with_corners(table: Array, bounds: Array, flat: Array) -> tuple[Array, Array]:
    """Where one cell separates two runs, extend both as parabolas; add a row where they meet."""
    x, y = table[:2]
    run = np.flatnonzero(np.diff(bounds)[1:-1] == 1) + 1
    cell = bounds[run]
    left = derivatives(x, y, cell, bounds[run - 1], cell)
    right = derivatives(x, y, cell + 1, cell + 1, bounds[run + 2])
    width = x[cell + 1] - x[cell]

    # At the fraction u across the cell, the parabolas differ by gap · (1 + b·u + a·u²).
    gap = y[cell] - y[cell + 1] + width * (right[0] - 0.5 * width * right[1])
    b = width * (left[0] - right[0] + width * right[1]) / gap
    a = 0.5 * width * (width * (left[1] - right[1])) / gap
    meet, lo = 1 + b + a < 0, 2 * width / (np.sqrt(b * b - 4 * a) - b)
    rises = [t * (jet[0] + 0.5 * t * jet[1]) for t, jet in ((lo, left), (lo - width, right))]
    place = x[cell] + lo
    height = np.where(flat[cell - 1], y[cell] + rises[0], y[cell + 1] + rises[1])
    for (slope, curvature, error), s in ((left, lo), (right, lo - width)):
        meet &= (error <= TRUSTED_RTOL * np.abs(slope)) & (slope * (slope + curvature * s) >= 0)
    # Neither run is followed for more than its own length.
    meet &= (lo < x[cell] - x[bounds[run - 1]]) & (width - lo < x[bounds[run + 2]] - x[cell + 1])
    # A corner very near a row is left there: the short cell would have no slope but rounding.
    meet &= np.minimum(place - x[cell], x[cell + 1] - place) > LEAST_ROW_STEP * width

    corners = np.full((len(table), np.count_nonzero(meet)), np.nan)
    corners[:2] = place[meet], height[meet]
    at = cell[meet] + 1
    bound = np.zeros(len(x), dtype=bool)
    bound[bounds] = True
    bound[at - 1] = bound[at] = False
    return np.insert(table, at, corners, axis=1), np.flatnonzero(np.insert(bound, at, True))
