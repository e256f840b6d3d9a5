"""From the cells of a formula's segments to its monotone pieces."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._expression.graph import Node
from .._folding.pieces import Status
from .._numerics.arrays import BLOCK, TINY, Array, concatenated, take, take_columns, ulp
from .._numerics.roots import solve
from .ends import FAR_OUT, checked_values, end_values, limits_beyond
from .lines import Lines
from .programs import Formula
from .prover import LEVEL_CELL, ProofCells, Prover
from .roots import bracket
from .segments import Segments

# Folds and breaks of all rows together, to bound memory. Each takes some 400 bytes to find.
MAX_LINE_PIECES = 2_000_000


class _Starts(NamedTuple):
    """The left ends of pieces."""

    segment: Array
    x: Array
    status: Array
    stationary: Array


def fold(expression: Node, segments: Segments) -> Lines:
    """The pieces of an expression that is smooth on each segment."""
    formula = Formula(expression, segments.constants)
    status, height, height_error = segments.classify(formula)
    flat, sloped = status == Status.FLAT, np.flatnonzero(status == Status.RISING)
    outer, outer_error = np.tile(height, (2, 1)), np.tile(np.where(flat, height_error, 0), (2, 1))
    outer[:, sloped], outer_error[:, sloped] = end_values(formula, segments, sloped)
    if formula.programs.slope.piecewise_constant:
        straight = sloped[~np.isnan(outer[:, sloped]).any(axis=0)]
        (slope,) = formula.run(formula.programs.first, segments.typical[straight], straight)
        status[straight], sloped = np.sign(slope), np.setdiff1d(sloped, straight, True)

    whole = np.setdiff1d(np.arange(len(segments)), sloped, True)
    found = [_Starts(whole, segments.x[0, whole], status[whole], np.zeros(len(whole), bool))]
    sampled = [np.empty(0, dtype=int)]
    for cells in _blocks(formula, segments, sloped, np.isnan(outer)):
        found.append(_starts(formula, segments, cells))
        sampled.append(segments.row[cells.segment[~cells.proved]])
    starts = concatenated(found)
    starts = take(starts, np.argsort(starts.segment, kind="stable"))
    segment, start, status, stationary = _to_infinity(formula, segments, starts, outer)

    first = np.diff(segment, prepend=-1) > 0
    inner = np.flatnonzero(~first)
    x, x_error = segments.x.take(segment, axis=1), segments.x_error.take(segment, axis=1)
    y, y_error = outer.take(segment, axis=1), outer_error.take(segment, axis=1)
    turns = start[inner], segment[inner], stationary[inner]
    value, error, place_error = _inner_values(formula, *turns)
    for ends, values in ((x, start[inner]), (x_error, place_error), (y, value), (y_error, error)):
        ends[0, inner] = ends[1, inner - 1] = values
    status = settle(segments.row[segment], status, y, y_error)
    turning = np.array([stationary, np.roll(stationary, -1)])
    samples = np.concatenate(sampled)
    return Lines(formula, segments, segment, status, x, x_error, y, y_error, turning, samples)


def _to_infinity(formula: Formula, segments: Segments, starts: _Starts, outer: Array) -> _Starts:
    """Let pieces run on through tails that overflow, and put their limits in `outer`."""
    segment, x, status, stationary = starts
    if not len(cuts := np.flatnonzero((np.abs(x) > FAR_OUT) & np.isfinite(x))):
        return starts
    first, side = np.diff(segment, prepend=-1, append=-1) != 0, (x[cuts] > 0).astype(int)
    tail, piece = cuts - 1 + side, cuts - side
    fits = ~first[cuts] & first[tail + side] & np.isinf(segments.x[side, segment[cuts]])
    fits &= (status[tail] == Status.UNRESOLVED) & (np.abs(status[piece]) == 1)
    limit = limits_beyond(formula, x[cuts], segment[cuts])
    fits &= ~np.isnan(limit)
    cuts, side, tail, piece = cuts[fits], side[fits], tail[fits], piece[fits]
    outer[side, segment[cuts]], status[tail] = limit[fits], status[piece]
    return _Starts(*(np.delete(column, cuts) for column in (segment, x, status, stationary)))


def _blocks(
    formula: Formula, segments: Segments, index: Array, unknown: Array
) -> Iterator[ProofCells]:
    """The cells of some segments, for as many whole rows at a time as memory allows."""
    if not len(index):
        return
    prover, row = Prover(formula, segments, unknown), segments.row[index]
    start, size, room = 0, BLOCK, MAX_LINE_PIECES
    while start < len(index):
        if room < 0:
            rest = index[start:]
            status = np.full(len(rest), Status.UNRESOLVED)
            yield ProofCells.uniform(rest, segments.x[:, rest], status)
            return
        stop = int(np.searchsorted(row, row[min(start + size, len(row)) - 1], side="right"))
        if (cells := prover.cells(index[start:stop])) is None:
            size = max((stop - start) // 16, 1)
        else:
            yield take_columns(cells, np.lexsort((cells.x[1], cells.x[0], cells.segment)))
            start, room = stop, room - int(np.sum(cells.direction[0] != cells.direction[1]))


def _starts(formula: Formula, segments: Segments, cells: ProofCells) -> _Starts:
    """Where the direction changes or g′ vanishes, between cells and inside them."""
    segment, (lo, hi) = cells.segment, cells.x
    first, level = np.diff(segment, prepend=-1) > 0, cells.direction[0] == LEVEL_CELL
    left, right = without_level(segment, cells.direction) if level.any() else cells.direction
    before = np.roll(right, 1)
    sloped = (np.abs(left) == 1) & (np.abs(before) == 1) & ~first
    pause = ~level & (cells.stationary[0] | np.roll(cells.stationary[1] | level, 1))
    # A tail on which g′ has underflowed or cancelled needs no piece of its own.
    moving = np.cumsum(~level & ~cells.stationary.all(axis=0))
    since = moving - np.maximum.accumulate(np.where(first, np.append(0, moving[:-1]), 0))
    pause &= (np.roll(since, 1) > 0) & ~cells.stationary.all(axis=0)
    opens, turns = first | (left != before) | sloped & pause, left != right

    place = np.array([np.where(first, segments.x[0, segment], lo), hi])
    at = np.flatnonzero(turns)
    place[1, at] = _zeros_of_slope(formula, segments, cells.x[:, at], segment[at], right[at])
    cell, inside = np.nonzero(np.column_stack([opens, turns]))
    status = np.where(inside, right[cell], left[cell])
    return _Starts(segment[cell], place[inside, cell], status, (inside == 1) | sloped[cell])


def without_level(group: Array, direction: Array) -> Array:
    """The cells' directions, each LEVEL_CELL replaced by a sloped neighbour's, or UNRESOLVED."""
    result, each, level = direction.copy(), np.arange(len(group)), direction[0] == LEVEL_CELL
    before = np.maximum.accumulate(np.where(level, 0, each))
    after = np.minimum.accumulate(np.where(level, each[-1], each)[::-1])[::-1]
    result[:, level] = Status.UNRESOLVED
    for side, other in ((0, after), (1, before)):
        way = direction[side, other]
        follows = level & (group[other] == group) & (np.abs(way) == 1)
        result[:, follows] = way[follows]
    return result


def _zeros_of_slope(
    formula: Formula, segments: Segments, ends: Array, segment: Array, up: Array
) -> Array:
    """Where g′ changes sign in each cell, to the sign `up`."""

    def residual(x: Array, i: Array) -> tuple[Array, Array, Array]:
        slope, curvature = formula.run(formula.programs.first_two, x, segment[i])
        return up[i] * slope, up[i] * curvature, np.zeros(len(x))

    def slope(x: Array) -> Array:
        return np.asarray(up * formula.run(formula.programs.first, x, segment)[0])

    if not len(segment):
        return np.empty(0)
    x, dx, _, _ = solve(residual, *bracket(slope, ends, slope(ends), segments, segment))
    return np.asarray(np.clip(x + dx, *ends))


def _inner_values(
    formula: Formula, x: Array, segment: Array, stationary: Array
) -> tuple[Array, Array, Array]:
    """g between two pieces of one segment, its error, and the error of a stationary x."""
    if not len(x):
        return x, x, x
    jet = formula.run(formula.programs.jet_and_errors, x, segment)
    y, slope, curvature, error, slope_error = jet
    slope = np.abs(slope) + slope_error
    place_error = np.where(stationary & (slope > 0), slope / np.abs(curvature), 0.0)
    y, error = y.copy(), error + np.where(place_error < np.inf, slope * place_error, 0.0)
    if len(at := np.flatnonzero(~np.isfinite(y + error))):
        y[at], error[at] = checked_values(formula, x[at], segment[at])
    return y, error, np.where(place_error < np.inf, place_error, ulp(x))


def settle(row: Array, status: Array, y: Array, y_error: Array) -> Array:
    """Equate, in place, adjacent end values that agree within error. Returns rechecked statuses."""
    sloped = np.abs(status) == 1
    y[:, status > Status.RISING] = np.nan
    y[(np.abs(y) <= y_error) & sloped] = 0.0
    gap = np.abs(y[0, 1:] - y[1, :-1])
    at = np.flatnonzero((gap > 0) & (gap <= y_error[0, 1:] + y_error[1, :-1]) & (np.diff(row) == 0))
    # Where two pieces meet, keep the value of a flat one; otherwise the one with less error.
    keeps = ~sloped[at] | sloped[at + 1] & (y_error[1, at] <= y_error[0, at + 1])
    ahead, behind = at[keeps & sloped[at + 1]], at[~keeps]
    y[0, ahead + 1], y[1, behind] = y[1, ahead], y[0, behind + 1]
    y += 0.0
    # Where a piece meets a plateau, its end value takes the plateau's error in place of its own.
    meets, flat = (y[0, 1:] == y[1, :-1]) & (np.diff(row) == 0), status == Status.FLAT
    ahead, behind = np.flatnonzero(meets & flat[:-1]), np.flatnonzero(meets & flat[1:])
    y_error[0, ahead + 1], y_error[1, behind] = y_error[1, ahead], y_error[0, behind + 1]

    drop = np.where(sloped, (y[0] - y[1]) * status, 0.0)
    wrong = (status <= Status.RISING) & np.isnan(y).any(axis=0)
    wrong |= drop > 4 * y_error.sum(axis=0) + TINY
    y[1] = np.where(drop > 0, y[0], y[1])
    status = np.where(wrong, Status.UNRESOLVED, status)
    unknown = status > Status.RISING
    y[:, unknown], y_error[:, unknown] = np.nan, 0.0
    return status
