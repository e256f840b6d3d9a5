"""Cells that cover a shell of the inputs, with an index by their images."""

import numpy as np

from .._numerics.arrays import HUGE, Array, ranges, take_columns, within_budget
from .axes import Axes
from .cells import InputCells, divide, examine
from .model import Boxes, JointModel, join

# A cell is divided if it may map to more than this share of typical points. A regular (one-to-one)
# cell wastes only a few Newton steps, so it gets LOOSE_SHARE, and only if its bounds are loose.
IRREGULAR_SHARE, LOOSE_SHARE = 2e-3, 2e-2
# A cell's bounds are loose if its `reach` exceeds this many times the radius of its box.
LOOSE_REACH = 1.6
# Rounds of division: enough to narrow a cell to one float.
MAX_COVER_ROUNDS = 70
# A cover is resolved if a typical point meets fewer cells than this that are not regular.
RESOLVED_CELLS = 10
# Entries in the index for each cell, at most.
ENTRIES_PER_CELL = 64


class Cover:
    """Cells, divided until few of them may map to a typical point, or until there are `most`.

    Parameters
    ----------
    typical
        For each output, a sorted sample of its values.
    """

    def __init__(
        self, model: JointModel, axes: Axes, boxes: Boxes, typical: Array, most: int
    ) -> None:
        cells, done = examine(model, axes, boxes)[0], []
        self.examined = kept = cells.size
        for _ in range(MAX_COVER_ROUNDS):
            share = _shares(cells, typical)
            loose = (cells.reach > LOOSE_REACH * cells.boxes.radius).any(axis=0)
            wanted = np.where(cells.regular, loose * share / LOOSE_SHARE, share / IRREGULAR_SHARE)
            chosen = np.flatnonzero((wanted > 1) & cells.split.any(axis=0) & ~cells.singular)
            cost = 2 ** cells.split[:, chosen].sum(axis=0) - 1
            # Half of the remaining budget is held back, for the parts that need it most.
            chosen = chosen[within_budget(wanted[chosen], cost, (most - kept) / 2)]
            if not len(chosen):
                break
            parts = divide(model, axes, take_columns(cells, chosen))[0]
            rest = np.ones(cells.size, dtype=bool)
            rest[chosen] = False
            done.append(take_columns(cells, rest & ~(wanted > 1)))
            cells = join(take_columns(cells, rest & (wanted > 1)), parts)
            kept += max(parts.size - len(chosen), 0)
            self.examined += parts.size
        self.cells = join(*done, cells)
        irregular = _shares(self.cells, typical)[~self.cells.regular]
        self.resolved = bool(irregular.sum() < RESOLVED_CELLS)
        self._index()

    def _index(self) -> None:
        """Lay a grid over the outputs, and list the cells whose images meet each of its bins."""
        cells, m = self.cells, len(self.cells.lo)
        ends = np.sort(np.clip(np.hstack([cells.low, cells.high]), -HUGE, HUGE))
        bins = int(2 * cells.size ** (1 / m)) + 1
        while True:
            self._edges = ends[:, np.arange(1, bins) * ends.shape[1] // bins]
            first, last = self._bins(cells.low), self._bins(cells.high)
            spans = np.maximum(last - first + 1, 0)
            if spans.prod(axis=0).sum() <= ENTRIES_PER_CELL * cells.size:
                break
            bins = bins * 2 // 3
        cell, key = np.arange(cells.size), np.zeros(cells.size, dtype=int)
        for j in range(m):
            source, place = ranges(first[j, cell], spans[j, cell])
            cell, key = cell[source], key[source] * bins + place
        self._listed = cell[np.argsort(key, kind="stable")]
        self._count = np.bincount(key, minlength=bins**m)
        self._start, self._shape = np.cumsum(self._count) - self._count, (bins,) * m

    def _bins(self, y: Array) -> Array:
        return np.array([np.searchsorted(*rows) for rows in zip(self._edges, y, strict=True)])

    def candidates(self, y: Array) -> tuple[Array, Array]:
        """For each point, where its cells start in the index, and their number."""
        key = np.ravel_multi_index(tuple(self._bins(y)), self._shape)
        return self._start[key], self._count[key]

    def pairs(self, start: Array, count: Array) -> tuple[Array, Array]:
        """From `candidates`, the point and the cell of each pair."""
        point, entry = ranges(start, count)
        return point, self._listed[entry]


def _shares(cells: InputCells, typical: Array) -> Array:
    """About the share of the typical points that lie within the bounds of each cell."""
    levels = np.linspace(0, 1, typical.shape[1])
    shares = [
        np.interp(high, values, levels) - np.interp(low, values, levels)
        for low, high, values in zip(cells.low, cells.high, typical, strict=True)
    ]
    return np.asarray(np.prod(shares, axis=0))
