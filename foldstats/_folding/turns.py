"""From the signs of g′ at enough nodes to the monotone pieces."""

import numpy as np

from .._numerics.arrays import HUGE, Array, quietly, ulp
from .._numerics.roots import solve
from .curve import Curve, Region
from .heights import evaluate, level
from .pieces import Evidence, Pieces, Status
from .singular import locate

# Stationary points located in multiple precision, at up to 10 ms each. The rest keep doubles.
MAX_RELOCATED = 200
# A stationary point whose place may err by more ulps than this is located in multiple precision.
INEXACT_ULPS = 1e3
# Where g′ is about as small as its error, nodes get a sign by chance. A run of fewer than
# MAX_SPURIOUS_RUN nodes keeps its sign only if |g′| reaches CLEAR_SLOPE times its error.
CLEAR_SLOPE, MAX_SPURIOUS_RUN = 4, 256


@quietly
def fold(
    curve: Curve,
    region: Region,
    x: Array,
    segment: Array,
    status: Array,
    evidence: Evidence,
    sign: Array | None = None,
) -> Pieces:
    """Split each segment of a curve at its stationary points.

    Parameters
    ----------
    x, segment
        Increasing nodes, and the segment of each. Segments are numbered from left to right and
        tile the region. Each has both its ends among the nodes, even an infinite one.
    status
        A `Status` for each segment, with RISING for any that has a slope.
    sign
        The sign of g′ at each node, or 0 where it is below its error; g′ must vanish at most once
        between neighbours. If omitted it is sampled, and then g″ must vanish at most once.
    """
    if sign is None:
        x, segment, sign = _sampled_signs(curve, x, segment, status)
    sign = _without_spurious_signs(curve, x, segment, sign)
    signed = np.flatnonzero(sign * (status[segment] == Status.RISING))
    left, right = signed[:-1], signed[1:]
    stops = (segment[left] == segment[right]) & ((sign[left] != sign[right]) | (right > left + 1))
    left, right = left[stops], right[stops]
    turns = _stationary_points(curve, x, segment, sign, left, right)

    first = np.flatnonzero(np.diff(segment, prepend=-1))
    opening = np.zeros(len(status), dtype=int)
    opening[segment[signed[::-1]]] = sign[signed[::-1]]
    order = np.argsort(np.concatenate([first, left + 0.5]))
    start = np.concatenate([x[first], turns])[order]
    owner = np.concatenate([segment[first], segment[left]])[order]
    direction = np.concatenate([opening[segment[first]], sign[right]])[order]
    ends = np.column_stack([start, np.append(start[1:], x[-1])])
    turning = order >= len(first)
    stationary = np.column_stack([turning, np.append(turning[1:], False)])

    y, y_error = _end_values(curve, region, ends, owner, stationary, status[owner])
    direction = np.where(direction != 0, direction, np.where(y[:, 1] < y[:, 0], -1, 1))
    state = np.where(status[owner] == Status.RISING, direction, status[owner])
    pieces = Pieces(curve, ends, y, y_error, stationary, state, owner, region.nodes, evidence)
    return level(pieces.nonempty())


def interior(lo: Array, hi: Array, centre: Array | float, spread: Array | float) -> Array:
    """A point well inside each interval, yet near `centre`, where nothing overflows."""
    lo, hi = np.maximum(lo, -HUGE), np.minimum(hi, HUGE)
    nearest = np.clip(centre, lo, hi)
    # An irrational share keeps clear of the round numbers at which formulas are special.
    inset = (np.sqrt(2) - 1) * np.minimum(hi - lo, spread + np.abs(nearest - centre) + ulp(nearest))
    return np.asarray(np.clip(nearest + inset / np.pi, lo + inset, hi - inset))


def _sampled_signs(
    curve: Curve, x: Array, segment: Array, status: Array
) -> tuple[Array, Array, Array]:
    """Signs at the nodes, and at the dips of |g′| between them, where two folds could hide."""
    sloped = np.flatnonzero((status[segment] == Status.RISING) & np.isfinite(x))
    slope, curvature = np.full((2, len(x)), np.nan)
    _, slope[sloped], curvature[sloped] = curve.jet(x[sloped], segment[sloped])
    reach = 2 * np.diff(x) * np.maximum(np.abs(curvature[:-1]), np.abs(curvature[1:]))
    one_sign = (segment[:-1] == segment[1:]) & (slope[:-1] * slope[1:] > 0)
    flatter_inside = (slope[:-1] * curvature[:-1] < 0) & (slope[1:] * curvature[1:] > 0)
    may_vanish = np.minimum(np.abs(slope[:-1]), np.abs(slope[1:])) < reach
    dips = np.flatnonzero(one_sign & flatter_inside & may_vanish)
    lo, hi, side = x[dips], x[dips + 1], np.sign(slope[dips])
    for _ in range(53 if len(dips) else 0):
        middle = 0.5 * (lo + hi)
        past = side * curve.jet(middle, segment[dips])[2] > 0
        lo, hi = np.where(past, lo, middle), np.where(past, middle, hi)
    slope = np.insert(slope, dips + 1, curve.jet(lo, segment[dips])[1])
    x, segment = np.insert(x, dips + 1, lo), np.insert(segment, dips + 1, segment[dips])
    sloped = np.flatnonzero(~np.isnan(slope))
    sign = np.zeros(len(x), dtype=int)
    clear = np.abs(slope[sloped]) > curve.errors(x[sloped], segment[sloped])[1]
    sign[sloped] = np.sign(slope[sloped]) * clear
    return x, segment, sign


def _without_spurious_signs(curve: Curve, x: Array, segment: Array, sign: Array) -> Array:
    """Drop the signs of short runs of nodes where g′ barely exceeds its error."""
    stretch = np.cumsum(sign == 0)
    between = np.flatnonzero((sign != 0) & (stretch > 0) & (stretch < stretch[-1]) & np.isfinite(x))
    between = between[np.bincount(stretch)[stretch[between]] < MAX_SPURIOUS_RUN]
    if not len(between):
        return sign
    at = x[between], segment[between]
    clear = ~(np.abs(curve.jet(*at)[1]) < CLEAR_SLOPE * curve.errors(*at)[1])
    sign = sign.copy()
    sign[between[np.bincount(stretch[between], clear)[stretch[between]] == 0]] = 0
    return sign


def _stationary_points(
    curve: Curve, x: Array, segment: Array, sign: Array, left: Array, right: Array
) -> Array:
    """The place where g′ vanishes between each pair of nodes of known sign."""
    lo, hi, owner = np.maximum(x[left], -HUGE), np.minimum(x[right], HUGE), segment[left]
    place = np.where(right > left + 1, x[(left + right) // 2], 0.5 * lo + 0.5 * hi)
    place[(lo < 0) & (hi > 0) & (right > left + 1)] = 0.0
    turning = np.flatnonzero(sign[left] != sign[right])

    def residual(at: Array, index: Array) -> tuple[Array, Array, Array]:
        _, slope, curvature = curve.jet(at, owner[turning[index]])
        up = sign[right[turning[index]]]
        return up * slope, up * curvature, np.zeros(len(at))

    root, step, _, _ = solve(residual, lo[turning], hi[turning], place[turning], rtol=1e-14)
    place[turning] = np.clip(root + step, lo[turning], hi[turning])
    if curve.exact and len(place):
        # An error e in g′ moves its zero by e / |g″|.
        width, curvature = hi - lo, np.abs(curve.jet(place, owner)[2])
        place_error = np.fmin(curve.errors(place, owner)[1] / curvature, width)
        inexact = (place_error > INEXACT_ULPS * ulp(place)) & (place != 0)
        for i in np.flatnonzero(inexact)[:MAX_RELOCATED]:
            distance = width[i] if right[i] > left[i] + 1 else min(1e3 * place_error[i], width[i])
            place[i] = np.clip(float(locate(curve, place[i], owner[i], distance)), lo[i], hi[i])
    return place


def _end_values(
    curve: Curve, region: Region, ends: Array, segment: Array, stationary: Array, status: Array
) -> tuple[Array, Array]:
    y, y_error = np.full(ends.shape, np.nan), np.zeros(ends.shape)
    flat = np.flatnonzero(status == Status.FLAT)
    if len(flat):
        y[flat] = curve.value(interior(ends[flat, 0], ends[flat, 1], 0, 1), segment[flat])[:, None]

    row, side = np.nonzero((status == Status.RISING)[:, None] & ~stationary)
    # A curve computes only so many costly limits, so ends nearest the median go first.
    median = region.nodes[np.searchsorted(np.cumsum(region.mass), region.mass.sum() / 2)]
    order = np.argsort(np.abs(ends[row, side] - median), kind="stable")
    edge = row, side = row[order], side[order]
    y[edge] = curve.limit(ends[edge], ends[row, 1 - side], segment[row])
    y_error[edge] = np.where(np.isfinite(y[edge]), ulp(y[edge]), 0.0)

    plain = (status == Status.RISING)[:, None] & np.isnan(y)
    rounded = np.ones(ends.shape, dtype=bool)
    rounded[0, 0] = rounded[-1, 1] = False
    x, owner = np.clip(ends[plain], -HUGE, HUGE), segment[np.nonzero(plain)[0]]
    y[plain], y_error[plain] = evaluate(curve, x, owner, stationary[plain], rounded[plain])
    # An end of the support, such as 2π, is rounded too: sin must reach exactly zero there.
    for outer in ((0, 0), (-1, 1)):
        if plain[outer] and 0 < abs(y[outer]) < 1e-9 * abs(y[outer[0], 1 - outer[1]]):
            slope = curve.jet(ends[outer][None], segment[[outer[0]]])[1][0]
            y[outer] *= not abs(y[outer]) <= abs(slope) * ulp(ends[outer]) < np.inf
    return y, y_error
