"""The values of g at the ends of its pieces, made as exact as they need to be."""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import EPS, HUGE, TINY, Array, quietly, ranges, ulp
from .._numerics.precise import ALL_BITS, SOME_BITS, precise
from .curve import Curve
from .pieces import Pieces, Status

# A value whose noise is more than this many roundings has cancelled, as 1 − cos(x) does at 0.
CANCELLED = 16
# Each costs about 0.2 ms. Those that have cancelled most go first.
MAX_RECOMPUTED = 5000
# In a chain each costs that much for every stage.
MAX_SHARPENED = 200
# A value that the rounding of x moves by less than this share is no zero and no pole.
STEADY = 1e-6


def evaluate(
    curve: Curve, x: Array, segment: Array, stationary: Array, rounded: Array
) -> tuple[Array, Array]:
    """g and its uncertainty at x. Where `rounded`, x is only the float nearest to the place."""
    y, slope, _ = curve.jet(x, segment)
    y, noise = y.copy(), curve.errors(x, segment)[0].copy()
    shift = 4 * np.abs(slope) * ulp(x)
    if curve.exact:
        # Even at a fold, the rounding of x shows beside a value as small as that of cos² at π/2.
        noise += np.where(rounded & stationary, np.nan_to_num(shift / 4), 0.0)
        loss = np.where(noise == 0, 0.0, np.nan_to_num(noise / ulp(y), nan=np.inf))
        # More digits cannot undo the rounding of x.
        loss[rounded & ~stationary & (noise <= CANCELLED * shift) | ~np.isfinite(x)] = 0
        for i in np.argsort(-loss)[: min(np.count_nonzero(loss > CANCELLED), MAX_RECOMPUTED)]:
            value, steep = _recomputed(curve, x[i], segment[i], stationary[i], noise[i])
            y[i] = y[i] if np.isnan(value) else value
            noise[i], shift[i] = EPS * abs(y[i]), 4 * abs(steep) * ulp(x[i])
    noise += np.where(rounded & ~stationary, shift, 0.0)
    return y, np.where(np.isfinite(noise), noise, 0.0)


def _recomputed(
    curve: Curve, x: float, segment: int, stationary: bool, noise: float
) -> tuple[float, float]:
    """g and g′ in multiple precision, given the noise that doubles have there."""
    value, slope, curvature = curve.precise(precise(x, SOME_BITS), segment)
    if not (stationary or noise * 2.0**-SOME_BITS < EPS**2 * abs(value)):
        # Beside a removable singularity, as in (1 − cos x)/x² at 1e-80, those are too few.
        value, slope, curvature = curve.precise(precise(x, ALL_BITS), segment)
    if stationary and abs(slope) < 1e-9 * abs(curvature * x):
        # The vertex lies between two floats. A zero of any order leaves less than the drop.
        drop = slope**2 / (2 * curvature)
        value = value - drop if abs(value - drop) > abs(drop) else 0
    return float(value), float(slope)


@quietly
def sharpen(pieces: Pieces) -> Pieces:
    """Compute again, once for each height, the values that a chain of roundings has blurred."""
    if not pieces.curve.exact:
        return pieces
    pieces = _with_true_ends(pieces)
    anchored = pieces.stationary.copy()
    anchored[0, 0] = anchored[-1, 1] = True
    blurred = (pieces.y_error > CANCELLED * ulp(pieces.y)) & (pieces.y != 0) & np.isfinite(pieces.x)
    row, side = np.nonzero(anchored & blurred & pieces.sloped[:, None])
    if not len(row):
        return pieces
    heights, first = (a[:MAX_SHARPENED] for a in np.unique(pieces.y[row, side], return_index=True))
    row, side = row[first], side[first]
    stationary = pieces.stationary[row, side]
    exact, doubt = evaluate(
        pieces.curve, pieces.x[row, side], pieces.segment[row], stationary, stationary
    )
    which = np.minimum(np.searchsorted(heights, pieces.y), len(heights) - 1)
    same = (pieces.y == heights[which]) & pieces.sloped[:, None]
    same &= (np.abs(exact - heights) <= 4 * pieces.y_error[row, side])[which]
    y, noise = np.where(same, exact[which], pieces.y), np.where(same, doubt[which], pieces.y_error)
    return level(replace(pieces, y=y, y_error=noise))


def _with_true_ends(pieces: Pieces) -> Pieces:
    """Undo a zero or a pole at an outer end that rounding has made, as in 1 − tanh(x) at 20."""
    y, noise = pieces.y.copy(), pieces.y_error.copy()
    for end in ((0, 0), (-1, 1)):
        x, segment = pieces.x[end], pieces.segment[end[0]]
        if (y[end] == 0 < noise[end] or np.isinf(y[end])) and abs(x) < HUGE / 2:
            value, slope, _ = map(float, pieces.curve.precise(precise(x, SOME_BITS), segment))
            # Where x is itself rounded, as 2π is, the zero or the pole is real.
            if pieces.sloped[end[0]] and abs(slope) * ulp(x) < STEADY * abs(value) < HUGE:
                y[end], noise[end] = value, EPS * abs(value)
    return replace(pieces, y=y, y_error=noise)


def level(pieces: Pieces) -> Pieces:
    """Give one float to values that differ by less than their noise: the best known, or zero."""
    y, noise = np.append(0.0, pieces.y), np.append(0.0, pieces.y_error)
    order = np.argsort(y, kind="stable")[: np.count_nonzero(~np.isnan(y))]
    height, doubt = y[order], noise[order]
    apart = ~(np.diff(height) <= doubt[1:] + doubt[:-1])
    group = np.append(0, np.cumsum(apart))
    best = height[np.lexsort((doubt, group))[np.flatnonzero(np.append(True, apart))]][group]
    y[order] = np.where(np.abs(height - best) <= 2 * doubt, best, height)
    y = y[1:].reshape(-1, 2) + 0.0
    backward = (y[:, 1] - y[:, 0]) * pieces.status < 0
    # More than noise can explain means that a fold was missed, and NaN that a limit was. Neither
    # may pass in silence.
    allowed = 1e3 * pieces.y_error.sum(axis=1) + 1e-6 * np.abs(y).min(axis=1) + TINY
    wrong = backward & (np.abs(y[:, 1] - y[:, 0]) > allowed)
    wrong |= pieces.sloped & np.isnan(y).any(axis=1)
    y[backward, 1] = y[backward, 0]
    return mark(replace(pieces, y=y), wrong, Status.UNRESOLVED)


@quietly
def cut(pieces: Pieces, at: Array) -> Pieces:
    """The same pieces, divided further at the increasing places `at`."""
    first = np.searchsorted(at, pieces.x[:, 0], side="right")
    count = np.maximum(np.searchsorted(at, pieces.x[:, 1], side="left") - first, 0)
    if not count.any():
        return pieces
    owner, which = ranges(first, count)
    y, noise = pieces.y[owner, 0], np.zeros(len(owner))
    sloped = pieces.sloped[owner]
    parent, no = owner[sloped], np.zeros(np.count_nonzero(sloped), dtype=bool)
    value, noise[sloped] = evaluate(pieces.curve, at[which[sloped]], pieces.segment[parent], no, no)
    y[sloped] = np.clip(value, pieces.low[parent], pieces.high[parent])

    parts = pieces.take(np.repeat(np.arange(len(pieces)), count + 1))
    before = np.arange(len(owner)) + owner
    for row, side in ((before, 1), (before + 1, 0)):
        parts.x[row, side], parts.y[row, side] = at[which], y
        parts.y_error[row, side], parts.stationary[row, side] = noise, False
    return parts


def clip(pieces: Pieces, lo: float, hi: float) -> Pieces:
    """The part of the pieces between `lo` and `hi`."""
    if lo <= pieces.x[0, 0] and pieces.x[-1, 1] <= hi:
        return pieces
    parts = cut(pieces, np.array([lo, hi]))
    return parts.take(np.flatnonzero((parts.x[:, 1] > lo) & (parts.x[:, 0] < hi)))


def mark(pieces: Pieces, mask: Array, status: Status) -> Pieces:
    """The pieces, with those of the mask stripped of their values."""
    return replace(
        pieces,
        status=np.where(mask, status, pieces.status),
        y=np.where(mask[:, None], np.nan, pieces.y),
    )
