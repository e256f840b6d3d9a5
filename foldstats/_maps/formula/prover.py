"""The sign of a formula's slope, proved cell by cell with interval arithmetic."""

from typing import NamedTuple

import numpy as np

from ..._folding.curve import Region
from ..._folding.ends import NO_DIGITS
from ..._folding.pieces import MAX_PIECES
from ..._numerics.arrays import BLOCK, HUGE, TINY, Array, quietly, ranges, ulp, within_budget
from ..._numerics.work import spend
from .curve import FormulaCurve

# Cells for one formula. They take two or three seconds, and resolve MAX_PIECES branches.
MAX_PROOF_CELLS = 4_000_000
# Where X has less mass than REMOTE_MASS between two nodes, only this share of them is spent.
REMOTE_MASS, REMOTE_SHARE = 1e-32, 0.04
# A formula whose jet takes more operations than this gets fewer cells, for the same time.
USUAL_OPERATIONS = 100
# Cells divided per round: unproved ones that look smooth, and ones of negligible mass.
MAX_SMOOTH, MAX_NEGLIGIBLE = 256, 64
# With a cell budget below this (as for a user's sympy function), optional subdivision nearly stops.
FEW_CELLS = 10_000
# Rounds of subdivision: enough to close in on one float from the whole real line.
MAX_PROOF_ROUNDS = 30
# Rounds for cells of negligible mass: enough to find a lone fold anywhere in a far tail.
NEGLIGIBLE_ROUNDS = 12
# A cell without an enclosure or without a known slope is divided this often, however it looks.
FORCED_ROUNDS = 2
# A cell looks smooth if its end values and slopes agree with a cubic to this share of its rise.
SMOOTH_RTOL = 0.01
# A break is placed to a few floats, so a slope this near it may belong to its other side.
BREAK_ULPS = 64
# A slope without a sure sign is zero if its error is below this share of the other end's slope.
NEAR_ZERO_RTOL = 1e-6
# Added to the error of every slope, so that one near underflow has no sign.
SLOPE_ERROR_FLOOR = TINY * 1e-5
# The work of one round, and of each of its cells, in values of a density.
ROUND_WORK, CELL_WORK = 15_000, 5

PROVED, SMOOTH, UNRESOLVED = range(3)


class SlopeCells(NamedTuple):
    """Intervals that tile the segments, with g′ changing sign at most once in each.

    `sign` has the sign of g′ at both ends, or 0 where it is lost in rounding. `verdict` is PROVED,
    SMOOTH (by its samples) or UNRESOLVED.
    """

    lo: Array
    hi: Array
    segment: Array
    sign: Array
    verdict: Array


@quietly
def prove_signs(
    curve: FormulaCurve, region: Region, edges: Array, sloped: Array
) -> tuple[SlopeCells, int]:
    """Divide the `sloped` segments between the edges into cells. Also counts the cells tried."""
    edges = np.clip(edges, -HUGE, HUGE)
    inner = np.append(region.nodes, 0.0)
    nodes = np.union1d(edges, inner[(inner > edges[0]) & (inner < edges[-1])])
    segment = np.searchsorted(edges, nodes[:-1], side="right") - 1
    keep = sloped[segment]
    lo, hi, segment = nodes[:-1][keep], nodes[1:][keep], segment[keep]
    enclosable = curve.programs.derivatives.enclosable
    most = MAX_PROOF_CELLS * USUAL_OPERATIONS // max(curve.programs.jet.cost, USUAL_OPERATIONS)
    most_smooth, most_negligible = (MAX_SMOOTH, MAX_NEGLIGIBLE) if most > FEW_CELLS else (0, 2)
    found, tried, tried_remote, folds, divided = [], 0, 0, 0, 0
    for turn in range(MAX_PROOF_ROUNDS):
        slices = (slice(i, i + BLOCK) for i in range(0, max(len(lo), 1), BLOCK))
        blocks = [_examine(curve, lo[at], hi[at], segment[at]) for at in slices]
        sign, verdict, looseness = (np.concatenate(part) for part in zip(*blocks, strict=True))
        tried += len(lo)
        spend(ROUND_WORK + CELL_WORK * len(lo))
        divide = np.zeros(len(lo), dtype=bool)
        if (verdict != PROVED).any() and turn < MAX_PROOF_ROUNDS - 1:
            folds += int(np.sum((verdict != UNRESOLVED) & (sign[:, 0] * sign[:, 1] < 0)))
            weight = region.weigh(lo, hi)
            negligible = region.is_negligible(weight)
            budget_left = max(most - tried, 0) // 12 if folds < MAX_PIECES else 0
            remote = region.mass_around(lo, hi) < REMOTE_MASS
            tried_remote += int(remote.sum())
            remote_left = min(max(REMOTE_SHARE * most - tried_remote, 0) // 12, budget_left)
            smooth_budget = most_smooth + min(4 * divided, budget_left // 2) if enclosable else 0
            uninformed = (verdict == SMOOTH) & ((sign == 0).all(axis=1) | (not enclosable))
            unresolved = (verdict == UNRESOLVED) | uninformed & (turn < FORCED_ROUNDS)
            nearness = -np.abs(lo - region.nodes[len(region.nodes) // 2])
            for chosen, priority, budget in (
                (unresolved & ~negligible & ~remote, weight, budget_left),
                (unresolved & ~negligible & remote, weight, remote_left),
                (unresolved & negligible, nearness, most_negligible * (turn < NEGLIGIBLE_ROUNDS)),
                ((verdict == SMOOTH) & ~unresolved, weight * looseness, smooth_budget),
            ):
                divide[chosen] = within_budget(priority[chosen], chosen[chosen], budget)
            divided += int(np.sum(divide & (verdict == UNRESOLVED) & ~negligible))
            verdict[(verdict == SMOOTH) & negligible] = PROVED if enclosable else SMOOTH
        found.append([part[~divide] for part in (lo, hi, segment, sign, verdict)])
        if not divide.any():
            break
        lo, hi, segment = _divide(lo[divide], hi[divide], segment[divide], turn)

    lo, hi, segment, sign, verdict = (np.concatenate(part) for part in zip(*found, strict=True))
    ends = np.column_stack([lo, hi])
    gap = np.minimum(ends - edges[segment, None], edges[segment + 1, None] - ends)
    # A tiny cell within BREAK_ULPS of a break gets no sign: its slope may be the other side's.
    sign[np.maximum(gap.max(axis=1), (hi - lo) / 16) < BREAK_ULPS * ulp(lo)] = 0
    order = np.argsort(lo, kind="stable")
    return SlopeCells(lo[order], hi[order], segment[order], sign[order], verdict[order]), tried


def _examine(
    curve: FormulaCurve, lo: Array, hi: Array, segment: Array
) -> tuple[Array, Array, Array]:
    """Per cell: signs of g′ at the ends; PROVED, SMOOTH or UNRESOLVED; looseness of g′'s bound."""
    x, both, width = np.concatenate([lo, hi]), np.concatenate([segment, segment]), hi - lo
    y, slope, curvature = (a.reshape(2, -1) for a in curve.jet(x, both))
    value_error, slope_error = (a.reshape(2, -1) for a in curve.errors(x, both))
    slope_error = slope_error + SLOPE_ERROR_FLOOR
    sign, vanishes = end_signs(slope, slope_error)
    # Where g has no significant digits, as in sin(1e17·x), a slope without a sign is rounding
    # error, and does not show that g is flat.
    noisy = (value_error > NO_DIGITS * np.abs(y).max(axis=0)) & (value_error > TINY)
    no_sign = (sign == 0) & (NO_DIGITS * slope_error * width > value_error)
    no_digits = (noisy & no_sign).all(axis=0)
    proved, looseness = np.zeros(len(lo), dtype=bool), np.ones(len(lo))
    if curve.programs.derivatives.enclosable:
        switches = curve.switches(segment)
        slopes, curvatures = curve.programs.derivatives.enclose(x.reshape(2, -1), *switches)
        least, most = slope_bounds(width, slope, slope_error, slopes, curvatures)
        signed = (least > 0) | (most < 0)
        sign[:, signed] = np.where(least > 0, 1, -1)[signed]
        reach = np.maximum(-least, most)
        # A monotone g′ has at most one zero, and locating it needs the sign of g′ at both ends.
        known = ((sign != 0) | vanishes).all(axis=0)
        proved = signed | known & ((curvatures[0] >= 0) | (curvatures[1] <= 0))
        proved |= (reach <= 4 * slope_error.min(axis=0)) & (reach < np.inf) & ~no_digits
        looseness = np.fmin(reach / np.abs(slope).sum(axis=0), 1e6)
    # There is nothing to find between neighbouring floats, or where g has overflowed.
    closed = ~proved & (width <= np.maximum(ulp(hi), 2 * TINY))
    sign[:, closed] = 0
    proved |= closed | ~np.isfinite(y).any(axis=0) & ((hi > 1e3) | (lo < -1e3) | (width < 1e-30))
    if proved.all():
        return sign.T, np.full(len(lo), PROVED), looseness

    smooth = looks_smooth(width, y, slope, curvature, value_error, slope_error)
    # Slopes that are below their error, or have overflowed, say nothing against smoothness.
    smooth |= (sign[0] == sign[1]) & ((sign[0] == 0) | ~np.isfinite(curvature).any(axis=0))
    verdict = np.where(proved, PROVED, np.where(smooth & ~no_digits, SMOOTH, UNRESOLVED))
    return sign.T, verdict, looseness


def end_signs(slope: Array, slope_error: Array) -> tuple[Array, Array]:
    """The sure sign of g′ at both ends of cells, or 0; and the mask of the ends where g′ ≈ 0."""
    sign = (slope > slope_error).astype(np.int8) - (slope < -slope_error)
    return sign, (sign == 0) & (slope_error <= NEAR_ZERO_RTOL * np.abs(slope * sign)[::-1])


def slope_bounds(
    width: Array, slope: Array, slope_error: Array, slopes: Array, curvatures: Array
) -> tuple[Array, Array]:
    """Bounds on g′ in each cell, from its ends and the enclosures `slopes` and `curvatures`."""
    # From each end to the middle, the slope changes no faster than g″ allows.
    fall, rise = np.minimum(curvatures[0], 0) * width / 2, np.maximum(curvatures[1], 0) * width / 2
    lower, upper = slope - slope_error, slope + slope_error
    least = np.fmax(slopes[0], np.minimum(lower[0] + fall, lower[1] - rise))
    return least, np.fmin(slopes[1], np.maximum(upper[0] + rise, upper[1] - fall))


def looks_smooth(
    width: Array, y: Array, slope: Array, curvature: Array, value_error: Array, slope_error: Array
) -> Array:
    """Mask of the cells whose ends agree with a cubic. All but `width` have the shape (2, n)."""
    scale = SMOOTH_RTOL * np.maximum(np.abs(slope), width * np.abs(curvature) / 4).max(axis=0)
    # For a cubic, the trapezoid rule with its end correction gives Δg, and the plain rule Δg′.
    secant = (y[1] - y[0]) / width - slope.mean(axis=0) + width * (curvature[1] - curvature[0]) / 12
    turning = slope[1] - slope[0] - width * curvature.mean(axis=0)
    secant_atol = scale + 4 * value_error.sum(axis=0) / width + slope_error.sum(axis=0)
    turning_atol = 10 * scale + 4 * slope_error.sum(axis=0)
    return np.asarray((np.abs(secant) <= secant_atol) & (np.abs(turning) <= turning_atol))


def _divide(lo: Array, hi: Array, segment: Array, turn: int) -> tuple[Array, Array, Array]:
    """Equal parts, or equal ratios where a cell spans many decades. Few cells get many parts."""
    ways = int(np.clip(512 // len(lo), 8, 32))
    owner, k = ranges(np.zeros(len(lo), dtype=int), np.full(len(lo), ways))
    x = lo[owner] + (hi - lo)[owner] * (k / ways)
    near, far = np.minimum(np.abs(lo), np.abs(hi)), np.maximum(np.abs(lo), np.abs(hi))
    # A cell that touches zero is seldom singular there, so at first it is divided like any other.
    vast = ((far > 1e3 * near) & ((near > 0) | (turn > 2)))[owner] & (k > 0)
    if vast.any():
        start, stop = (np.log(np.maximum(np.abs(end[owner[vast]]), TINY)) for end in (lo, hi))
        x[vast] = np.sign(x[vast]) * np.exp(start + (stop - start) * (k[vast] / ways))
    x = np.clip(x, lo[owner], hi[owner])
    following = np.where(k == ways - 1, hi[owner], np.roll(x, -1))
    real = following > x
    return x[real], following[real], segment[owner[real]]
