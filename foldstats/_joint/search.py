"""Every preimage of many points in one cover. Its cells are divided as the points need it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array, ranges, take_columns, ulp
from .axes import Axes
from .cells import UNDERFLOW_WIDTH, InputCells, divide
from .cover import Cover
from .model import JointModel, Preimages, join
from .newton import solve

# Pairs of a point and a cell that are worked on at once. This bounds the memory.
PAIRS_PER_BATCH = 2**16
# Cells are divided twice in a round if that makes no more pairs than this. It takes hardly longer.
FEW_PAIRS = 512
# A cell that cannot be divided is a critical point if its image is below this share of the spread.
# Otherwise it is a jump or a pole, and g does not take the values within its bounds.
NARROW_IMAGE = 1e-6
# A point is on a critical value if within this many ulps, plus this share of the output's spread.
CRITICAL_ULPS, CRITICAL_SPREADS = 256, 1e-30
# Beyond this many spreads of an output, a preimage may lie between a pole and the nearest float.
POLE_SPREADS = 1e10


class Found(NamedTuple):
    """What one round has settled.

    Attributes
    ----------
    critical, critical_x
        The points that have a preimage at which g is singular, and that preimage.
    vague
        Points that are near a critical value, where the floats of x are too coarse to say how near.
    given_up
        Points that took too much work, or that may have a preimage which no float is near.
    """

    roots: Preimages
    critical: Array
    critical_x: Array
    vague: Array
    given_up: Array


class _Pairs(NamedTuple):
    """Pairs of a point and a cell, in order of the points."""

    point: Array
    cell: Array


def search(
    model: JointModel, axes: Axes, cover: Cover, y: Array, scale: Array, most: int
) -> Iterator[Found]:
    """The preimages of the points, in batches. A point is given up after `most` pairs."""
    start, count = cover.candidates(y)
    work = np.zeros(y.shape[1], dtype=int)

    def settle(cells: InputCells, pairs: _Pairs) -> tuple[Found, _Pairs]:
        found, pairs = _round(model, cells, pairs, y, scale)
        np.add.at(work, pairs.point, 1)
        over = work[pairs.point] > most
        given_up = np.union1d(found.given_up, pairs.point[over])
        return found._replace(given_up=given_up), take_columns(pairs, ~over)

    batch = np.cumsum(count) // PAIRS_PER_BATCH
    batches = np.split(np.arange(len(count)), np.flatnonzero(np.diff(batch)) + 1)
    waiting: list[_Pairs] = []
    for points in batches:
        point, cell = cover.pairs(start[points], count[points])
        found, pairs = settle(cover.cells, _Pairs(points[point], cell))
        yield found
        # Pairs beside a fold are few, and take many rounds, so those of many batches go together.
        waiting.append(pairs)
        if points is not batches[-1] and sum(len(each.point) for each in waiting) < PAIRS_PER_BATCH:
            continue
        pending, waiting = [(cover.cells, join(*waiting))], []
        while pending:
            cells, pairs = pending.pop()
            if len(pairs.point) > PAIRS_PER_BATCH >> (len(y) - 1):
                halves = np.array_split(np.arange(len(pairs.point)), 2)
                pending += [_own_cells(cells, take_columns(pairs, half)) for half in halves]
            elif len((pairs := take_columns(pairs, work[pairs.point] <= most)).point):
                cells, pairs = _divided(model, axes, *_own_cells(cells, pairs))
                found, pairs = settle(cells, pairs)
                yield found
                pending.append((cells, pairs))


def _round(
    model: JointModel, cells: InputCells, pairs: _Pairs, y: Array, scale: Array
) -> tuple[Found, _Pairs]:
    """The roots and critical points found in these cells, and the pairs that need smaller cells."""
    pairs = take_columns(pairs, cells.may_hold(pairs.cell, y.take(pairs.point, -1)))
    undecided = ~cells.regular[pairs.cell]
    regular = np.flatnonzero(~undecided)
    point, cell = take_columns(pairs, regular)
    roots, left = solve(model, cells, cell, y.take(point, -1), scale)
    undecided[regular[left]] = True
    roots = roots._replace(point=point[roots.point])

    pairs = take_columns(pairs, undecided)
    point, cell = pairs
    last, singular = ~cells.split[:, cell].any(axis=0), cells.singular[cell]
    width = (cells.high[:, cell] - cells.low[:, cell]) / (scale + np.abs(y[:, point]))
    # Beside a pole, sampled Jacobians seem singular from rounding, so also require a narrow image.
    critical = singular & (model.proved | (width.max(axis=0) < np.sqrt(NARROW_IMAGE)))
    # At a point where g is 0/0, one output may take any value.
    narrow = width < NARROW_IMAGE
    tiny = (cells.hi[:, cell] - cells.lo[:, cell] < 2 * UNDERFLOW_WIDTH).sum(axis=0)
    critical |= last & ((~narrow).sum(axis=0) < np.maximum(tiny, 1))
    lost = last & ~critical & ((np.abs(y[:, point]) > POLE_SPREADS * scale) & ~narrow).any(axis=0)
    depth = np.minimum(y[:, point] - cells.low[:, cell], cells.high[:, cell] - y[:, point])
    rounding = CRITICAL_ULPS * ulp(y[:, point]) + CRITICAL_SPREADS * scale
    vague = critical & ~singular & (narrow & (depth > rounding)).any(axis=0)
    places = take_columns(cells.boxes, cell[critical]).centre
    found = Found(roots, point[critical], places, point[vague], point[lost])
    return found, take_columns(pairs, ~(last | singular))


def _own_cells(cells: InputCells, pairs: _Pairs) -> tuple[InputCells, _Pairs]:
    """The pairs, with only those cells that they use."""
    used, cell = np.unique(pairs.cell, return_inverse=True)
    return take_columns(cells, used), _Pairs(pairs.point, cell)


def _divided(
    model: JointModel, axes: Axes, cells: InputCells, pairs: _Pairs
) -> tuple[InputCells, _Pairs]:
    """The parts of the cells, and a pair for each point with each part of its cell."""
    times = 2 if len(pairs.point) * 4 ** len(cells.lo) <= FEW_PAIRS else 1
    parts, source = divide(model, axes, cells, times)
    count = np.bincount(source, minlength=cells.size)
    pair, part = ranges((np.cumsum(count) - count)[pairs.cell], count[pairs.cell])
    return parts, _Pairs(pairs.point[pair], part)
