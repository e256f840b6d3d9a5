"""Cutting the segments of every row where the structure of a formula breaks."""

from dataclasses import replace

import numpy as np

from .._expression.graph import Node, walk
from .._expression.operations import Break
from .._expression.program import operation_of
from .._folding.pieces import Status
from .._numerics.arrays import Array, ranges, ulp
from .ends import breaks_of
from .lines import Lines
from .programs import Formula, derivatives_of, is_given
from .segments import Segments
from .turns import MAX_LINE_PIECES, fold

# Most integer levels at which a guard is cut: per piece (nearest the bulk first), and per row.
MAX_LEVELS, MAX_ROW_LEVELS = 500, 2000
# A break whose place may err by more than this share of the scale of x is given up.
PLACE_RTOL = 1e-10
NEVER_ZERO = ("exp", "cosh", "sech")


def cut_at_breaks(expression: Node, segments: Segments) -> Segments:
    """Segments on which an expression is smooth, with the values of its switches."""
    seen = set()
    # A guard may hold switches of its own, as that of gamma's poles does.
    guards = [place.guard for node in walk([expression]) for place in breaks_of(node)]
    for node in walk([*guards, expression]):
        for place in breaks_of(node):
            if place not in seen:
                seen.add(place)
                segments = _cut_at(segments, place)
        if node.args and is_given(node):
            segments = _with_switch(segments, node)
    # Cut at the zeros of even-power factors of g′, where g′ is 0 but keeps its sign, as for x³.
    for base, power in derivatives_of(expression).factors.powers.items():
        squared = power > 0 and power % 2 == 0 and not base.piecewise_constant
        if squared and base.op not in NEVER_ZERO and Break(base) not in seen:
            segments = _cut_at(segments, Break(base))
    return segments


def _with_switch(segments: Segments, switch: Node) -> Segments:
    """The segments, with the value that a switch keeps on each."""
    status, u, error = segments.classify(Formula(switch.args[0], segments.constants))
    lost = status == Status.UNRESOLVED
    if switch.op != "defined":
        gap = np.abs(u - np.rint(u) if switch.op == "floor" else u)
        lost |= (status == Status.RISING) & ~(gap > error) & (gap != np.inf)
    constants = segments.constants | {switch: operation_of(switch).evaluate(u)}
    return replace(segments, lost=lost, constants=constants)


def _cut_at(segments: Segments, place: Break) -> Segments:
    """Cut the segments wherever a guard meets zero, or an integer."""
    guard = fold(place.guard, segments)
    first, count, skipped = _levels(guard, place.integers)
    # Each piece of the guard falls into parts, which start at its left end and at each level.
    piece, rank = ranges(np.zeros(len(count), dtype=int), count + 1)
    segment, x, x_error = guard.segment[piece], guard.x[0, piece], guard.x_error[0, piece]
    crossing = np.flatnonzero(rank)
    on = piece[crossing]
    levels = first[on] + (rank[crossing] - 1) * guard.status[on]
    x[crossing], x_error[crossing] = _crossings(guard, on, levels)
    opens = np.diff(segment, prepend=-1) > 0
    gap = np.abs(guard.y[0] - np.rint(guard.y[0]) * place.integers)
    touching = np.flatnonzero((gap <= guard.y_error[0])[piece] & (rank == 0) & ~opens)
    x_error[touching] += _reach_of_error(guard, piece[touching])

    cuts = rank > 0
    cuts[touching] = True
    vague = cuts & ~(x_error <= PLACE_RTOL * segments.scale(x, segment))
    vague |= cuts & (x <= np.roll(x, 1)) & ~opens
    lost = (guard.status == Status.UNRESOLVED)[piece] | vague | np.roll(vague, -1)
    lost |= skipped[0, piece] & (rank == 0) | skipped[1, piece] & (rank == count[piece])
    after_lost = np.roll(lost, 1)
    keep = np.flatnonzero(opens | (lost != after_lost) | cuts & ~lost)
    parts = segments.take(segment[keep])
    inner = np.flatnonzero(~opens[keep])
    for ends, values in ((parts.x, x), (parts.x_error, np.nan_to_num(x_error, posinf=0.0))):
        ends[0, inner] = ends[1, inner - 1] = values[keep[inner]]
    return replace(parts, lost=lost[keep])


def _levels(guard: Lines, integers: bool) -> tuple[Array, Array, Array]:
    """The first level that each piece passes, their number, and where more are left out."""
    up = np.where(np.abs(guard.status) == 1, guard.status, np.nan)
    # The guard's end values, negated on falling pieces, and moved inward by their errors.
    start, stop = guard.y[0] * up + guard.y_error[0], guard.y[1] * up - guard.y_error[1]
    if not integers:
        count = ((start < 0) & (stop > 0)).astype(int)
        return np.zeros(len(up)), count, np.zeros(guard.x.shape, dtype=bool)
    first, last = np.floor(start) + 1, np.ceil(stop) - 1
    bulk = guard.formula.value(guard.segments.typical[guard.segment], guard.segment) * up
    bulk = np.rint(np.clip(bulk, first, last))
    least, most = bulk - MAX_LEVELS // 2, bulk + MAX_LEVELS // 2
    skipped = np.array([first < least, last > most])
    first = np.maximum(first, least)
    count = np.fmax(np.minimum(last, most) - first + 1, 0)
    crowded = np.bincount(guard.curve, count)[guard.curve] > MAX_ROW_LEVELS
    crowded |= np.cumsum(count * ~crowded) > MAX_LINE_PIECES
    crowded = crowded & (count > 0) | ~(ulp(bulk) < 1 / MAX_LEVELS) & ~np.isnan(up)
    return first * up, np.where(crowded, 0, count).astype(int), skipped | crowded


def _crossings(guard: Lines, piece: Array, level: Array) -> tuple[Array, Array]:
    """Where pieces of a guard pass some levels, and how far rounding may have moved the places."""
    roots = guard.roots(piece, level)
    error = np.where(roots.value_error == 0, 0.0, roots.value_error * np.exp(-roots.log_slope))
    x = np.where(np.abs(roots.x) <= error, 0.0, roots.x)
    return np.clip(x, guard.x[0, piece], guard.x[1, piece]), error + np.abs(roots.dx)


def _reach_of_error(guard: Lines, piece: Array) -> Array:
    """How far from the fold at the left end of some pieces the guard stays within its error."""
    error, formula = guard.y_error[0, piece], guard.formula
    if not error.any():
        return np.zeros(len(piece))
    (curvature,) = formula.run(formula.programs.second, guard.x[0, piece], guard.segment[piece])
    return np.where(error == 0, 0.0, np.sqrt(2 * error / np.abs(curvature)))
