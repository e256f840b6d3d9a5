"""Cutting pieces, and the values of g at their ends, made as exact as they need to be."""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import EPS, HUGE, TINY, Array, quietly, ranges, ulp, within_budget
from .._numerics.precise import ALL_BITS, SOME_BITS, precise
from .curve import Curve
from .pieces import MAX_PIECES, Pieces, Status

# A value whose error is more than this many roundings has cancelled, as 1 − cos(x) does at 0.
CANCELLED_ULPS = 16
# Values recomputed in multiple precision, at about 0.2 ms each. The most cancelled go first.
MAX_RECOMPUTED = 5000
# Values of a chain that are recomputed, at about 0.2 ms for each stage.
MAX_SHARPENED = 200
# A value that the rounding of x changes by less than this, relatively, is not a zero or a pole.
INSENSITIVE_RTOL = 1e-6


def evaluate(
    curve: Curve, x: Array, segment: Array, stationary: Array, rounded: Array
) -> tuple[Array, Array]:
    """g and its error at x. Where `rounded`, x is only the nearest float to the point meant."""
    y, slope, _ = curve.jet(x, segment)
    y, error = y.copy(), curve.errors(x, segment)[0].copy()
    # x may be off by four ulps, which moves g by |g′| times as much.
    shift = 4 * np.abs(slope) * ulp(x)
    if curve.exact:
        # Even at a fold, rounding x matters if g is tiny there, as cos² is at π/2.
        error += np.where(rounded & stationary, np.nan_to_num(shift / 4), 0.0)
        loss = np.where(error == 0, 0.0, np.nan_to_num(error / ulp(y), nan=np.inf))
        # More digits cannot undo the rounding of x.
        loss[rounded & ~stationary & (error <= CANCELLED_ULPS * shift) | ~np.isfinite(x)] = 0
        for i in np.argsort(-loss)[: min(np.count_nonzero(loss > CANCELLED_ULPS), MAX_RECOMPUTED)]:
            value, precise_slope = _recomputed(curve, x[i], segment[i], stationary[i], error[i])
            y[i] = y[i] if np.isnan(value) else value
            error[i], shift[i] = EPS * abs(y[i]), 4 * abs(precise_slope) * ulp(x[i])
    error += np.where(rounded & ~stationary, shift, 0.0)
    return y, np.where(np.isfinite(error), error, 0.0)


def _recomputed(
    curve: Curve, x: float, segment: int, stationary: bool, error: float
) -> tuple[float, float]:
    """g and g′ in multiple precision, given the rounding error of g in doubles."""
    value, slope, curvature = curve.precise(precise(x, SOME_BITS), segment)
    if not (stationary or error * 2.0**-SOME_BITS < EPS**2 * abs(value)):
        # Beside a removable singularity, as in (1 − cos x)/x² at 1e-80, SOME_BITS are too few.
        value, slope, curvature = curve.precise(precise(x, ALL_BITS), segment)
    if stationary and abs(slope) < 1e-9 * abs(curvature * x):
        # Move to the parabola's vertex. If no more than `drop` remains, g has a zero there.
        drop = slope**2 / (2 * curvature)
        value = value - drop if abs(value - drop) > abs(drop) else 0
    return float(value), float(slope)


@quietly
def sharpen(pieces: Pieces) -> Pieces:
    """Recompute in multiple precision each distinct end value that lost digits along a chain."""
    if not pieces.curve.exact:
        return pieces
    pieces = _with_true_ends(pieces)
    well_placed = pieces.stationary.copy()
    well_placed[0, 0] = well_placed[-1, 1] = True
    inexact = (pieces.y_error > CANCELLED_ULPS * ulp(pieces.y)) & (pieces.y != 0)
    row, side = np.nonzero(well_placed & inexact & np.isfinite(pieces.x) & pieces.sloped[:, None])
    if not len(row):
        return pieces
    heights, first = (a[:MAX_SHARPENED] for a in np.unique(pieces.y[row, side], return_index=True))
    row, side = row[first], side[first]
    x, stationary = pieces.x[row, side], pieces.stationary[row, side]
    exact, uncertainty = evaluate(pieces.curve, x, pieces.segment[row], stationary, stationary)
    which = np.minimum(np.searchsorted(heights, pieces.y), len(heights) - 1)
    same = (pieces.y == heights[which]) & pieces.sloped[:, None]
    same &= (np.abs(exact - heights) <= 4 * pieces.y_error[row, side])[which]
    y = np.where(same, exact[which], pieces.y)
    error = np.where(same, uncertainty[which], pieces.y_error)
    return level(replace(pieces, y=y, y_error=error))


def _with_true_ends(pieces: Pieces) -> Pieces:
    """Undo a zero or a pole at an outer end that rounding has made, as in 1 − tanh(x) at 20."""
    y, error = pieces.y.copy(), pieces.y_error.copy()
    for end in ((0, 0), (-1, 1)):
        x, segment = pieces.x[end], pieces.segment[end[0]]
        if (y[end] == 0 < error[end] or np.isinf(y[end])) and abs(x) < HUGE / 2:
            value, slope, _ = map(float, pieces.curve.precise(precise(x, SOME_BITS), segment))
            # Keep the zero or pole if the rounding of x, as of 2π, can explain the precise value.
            if pieces.sloped[end[0]] and abs(slope) * ulp(x) < INSENSITIVE_RTOL * abs(value) < HUGE:
                y[end], error[end] = value, EPS * abs(value)
    return replace(pieces, y=y, y_error=error)


def level(pieces: Pieces) -> Pieces:
    """Merge values that agree within their errors into the most accurate of them, or zero."""
    y, error = np.append(0.0, pieces.y), np.append(0.0, pieces.y_error)
    order = np.argsort(y, kind="stable")[: np.count_nonzero(~np.isnan(y))]
    height, uncertainty = y[order], error[order]
    apart = ~(np.diff(height) <= uncertainty[1:] + uncertainty[:-1])
    group = np.append(0, np.cumsum(apart))
    best = height[np.lexsort((uncertainty, group))[np.flatnonzero(np.append(True, apart))]][group]
    y[order] = np.where(np.abs(height - best) <= 2 * uncertainty, best, height)
    y = y[1:].reshape(-1, 2) + 0.0
    backward = (y[:, 1] - y[:, 0]) * pieces.status < 0
    # Ends further out of order than their errors allow show a missed fold, and NaN a missed limit.
    allowed = 1e3 * pieces.y_error.sum(axis=1) + 1e-6 * np.abs(y).min(axis=1) + TINY
    wrong = backward & (np.abs(y[:, 1] - y[:, 0]) > allowed)
    wrong |= pieces.sloped & np.isnan(y).any(axis=1)
    y[backward, 1] = y[backward, 0]
    return mark(replace(pieces, y=y), wrong, Status.UNRESOLVED)


def strictly_inside(at: Array, lo: Array, hi: Array) -> tuple[Array, Array]:
    """For each interval: the first of the increasing places `at` inside it, and their number."""
    first = np.searchsorted(at, lo, side="right")
    return first, np.maximum(np.searchsorted(at, hi) - first, 0)


def split(pieces: Pieces, owner: Array, x: Array, y: Array, y_error: Array | float) -> Pieces:
    """The pieces, divided at the increasing places x in the pieces `owner`, where g is y."""
    parts = pieces.take(np.sort(np.append(np.arange(len(pieces)), owner)))
    before = np.arange(len(owner)) + owner
    for end in ((before, 1), (before + 1, 0)):
        parts.x[end], parts.y[end], parts.y_error[end], parts.stationary[end] = x, y, y_error, False
    return parts


@quietly
def cut(pieces: Pieces, at: Array) -> Pieces:
    """The same pieces, divided further at the increasing places `at`."""
    owner, which = ranges(*strictly_inside(at, *pieces.x.T))
    if not len(owner):
        return pieces
    y, error = pieces.y[owner, 0], np.zeros(len(owner))
    sloped = pieces.sloped[owner]
    parent, no = owner[sloped], np.zeros(np.count_nonzero(sloped), dtype=bool)
    value, error[sloped] = evaluate(pieces.curve, at[which[sloped]], pieces.segment[parent], no, no)
    y[sloped] = np.clip(value, pieces.low[parent], pieces.high[parent])
    return split(pieces, owner, at[which], y, error)


def clip(pieces: Pieces, lo: float, hi: float) -> Pieces:
    """The part of the pieces between `lo` and `hi`."""
    if lo <= pieces.x[0, 0] and pieces.x[-1, 1] <= hi:
        return pieces
    parts = cut(pieces, np.array([lo, hi]))
    return parts.take(np.flatnonzero((parts.x[:, 1] > lo) & (parts.x[:, 0] < hi)))


def mark(pieces: Pieces, mask: Array, status: Status) -> Pieces:
    """The pieces, with the masked ones given this status and NaN for their values."""
    y = np.where(mask[:, None], np.nan, pieces.y)
    return replace(pieces, y=y, status=np.where(mask, status, pieces.status))


def over_budget(weight: Array, count: Array) -> Array:
    """Mask of the pieces to drop, least weight per cut first, so the cuts fit in MAX_PIECES."""
    return ~within_budget(weight / count, count, MAX_PIECES) & (count > 0)
