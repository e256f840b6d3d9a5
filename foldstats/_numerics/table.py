"""Piecewise polynomials in t = √|y − b|, indexed so that a look-up takes constant time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .arrays import Array, in_blocks, level_of, quietly, take, ulp
from .polynomials import horner

# Each cell is cut into this many equal parts of t, with one polynomial for each.
CELL_PARTS = 16
# Buckets are equal steps of y that index the cells. One that holds a cell's edge needs a search.
BUCKETS_PER_CELL, MIN_BUCKETS, MAX_BUCKETS = 64, 2**15, 2**19


class TableCells(NamedTuple):
    """Ranges of t, with y = origin + side · t²."""

    origin: Array
    side: Array
    lo: Array
    hi: Array


class Table:
    """A function on some cells, and NaN in the gaps between them.

    Parameters
    ----------
    powers : shape (cells, CELL_PARTS, degree + 1)
        The coefficients of each part, in u ∈ [−½, ½].
    times_t
        Mask of the cells in which the function behaves as 1/t, and is stored times t / hi.
    focus
        The range of y in which most points will fall.
    gaps
        Whether there may be gaps. If not, the cells also cover the rounding between them.
    """

    @quietly
    def __init__(
        self,
        cells: TableCells,
        powers: Array,
        times_t: Array,
        focus: tuple[float, float],
        gaps: bool,
    ) -> None:
        t = np.array([cells.lo, cells.hi])
        left, right = np.sort(cells.origin + cells.side * t**2, axis=0)
        # Keep the origin out of a cell that starts above it, even if its left end rounds onto it.
        guarded = (left == cells.origin) & (cells.lo > 1e-6 * cells.hi) & (cells.side > 0)
        left = np.where(guarded, np.nextafter(left, np.inf), left)
        order = np.lexsort((right, left))
        cells, left, right = take(cells, order), left[order], right[order]
        powers, times_t = powers[order], times_t[order]

        # NaN cells fill the gaps and both ends. Where cells of two origins meet, 2 ulps are no gap.
        rounding = 2 * ulp(right[:-1]) * (cells.side[1:] < cells.side[:-1])
        blank = np.append(True, gaps & (left[1:] > right[:-1] + rounding))[: len(left)]
        row = np.arange(len(left)) + np.cumsum(blank)
        count = len(left) + np.count_nonzero(blank) + 1
        self._right = np.full(count, np.nan)
        self._right[row], self._right[row - 1] = right, left

        scale = CELL_PARTS / (cells.hi - cells.lo)
        self._origin, self._factor, self._shift, self._floor = np.full((4, count), np.nan)
        self._origin[row], self._factor[row] = cells.origin, cells.side * scale**2
        self._shift[row] = cells.lo * scale + 0.5
        # Values are divided by max(scaled t, floor): t in `times_t` cells, a constant in others.
        floor = 2.0 ** np.ceil(np.log2(2 * cells.hi * scale))
        self._floor[row] = np.where(times_t, 0.0, floor)
        self._any_times_t = bool(times_t.any())
        if self._any_times_t:
            powers = powers * np.where(times_t, scale * cells.hi, floor)[:, None, None]
        table = np.zeros((powers.shape[2], count, CELL_PARTS))
        table[:, row] = powers.transpose(2, 0, 1)[::-1]
        self._powers = table.reshape(len(table), -1)

        buckets = int(np.clip(BUCKETS_PER_CELL * count, MIN_BUCKETS, MAX_BUCKETS))
        self._start, self._rate = focus[0], (buckets - 1) / np.float64(focus[1] - focus[0])
        starts = self._start + (np.arange(buckets) - 0.01) / self._rate
        self._bucket = np.searchsorted(self._right[:-1], starts - 2 * ulp(starts)).astype(np.int32)
        self._bucket[0] = 0

    def __call__(self, y: Array, dy: Array | None = None) -> Array:
        """The function at y, or at y + dy. Call it with NumPy's warnings off."""
        if dy is not None:
            return in_blocks(self._values, y, dy)
        return np.array([self._value(y.item())]) if len(y) == 1 else in_blocks(self._values, y)

    def _locate(self, y: Array, dy: Array | None) -> tuple[Array, Array, Iterator[Array], Array]:
        """For each y: its cell, scaled t, polynomial coefficients, and their argument u."""
        key = y if dy is None else level_of(y, dy)
        place = (key - self._start) * self._rate
        np.clip(place, 0, len(self._bucket) - 1, out=place)
        cell = self._bucket.take(place.astype(np.intp), mode="clip").astype(np.intp)
        late = np.flatnonzero(key >= self._right.take(cell))
        cell[late] = np.searchsorted(self._right[:-1], key[late], side="right")
        t = y - self._origin.take(cell)
        if dy is not None:
            t += dy
        t *= self._factor.take(cell)
        u = np.sqrt(t, out=t) - self._shift.take(cell)
        part = np.rint(u)
        u -= np.clip(part, 0, CELL_PARTS - 1, out=part)
        if dy is not None:  # a cell narrower than one float may get its neighbour's point
            np.clip(u, -0.51, 0.51, out=u)
        index = part.astype(np.intp) + cell * CELL_PARTS
        return cell, t, (row.take(index, mode="clip") for row in self._powers), u

    def _values(self, y: Array, dy: Array | None = None) -> Array:
        cell, t, coefficients, u = self._locate(y, dy)
        value: Array = horner(coefficients, u)[0]
        if self._any_times_t:
            value /= np.maximum(t, self._floor.take(cell), out=t)
        return value

    def _value(self, y: float) -> float:
        """`_values` at one point, in plain floats: forty calls of NumPy cost ten times as much."""
        cell = int(self._right[:-1].searchsorted(y, side="right"))
        square = (y - self._origin.item(cell)) * self._factor.item(cell)
        if not square > 0:
            return math.nan
        t = math.sqrt(square)
        u = t - self._shift.item(cell)
        part = min(max(round(u), 0), CELL_PARTS - 1)
        value: float = horner(iter(self._powers[:, cell * CELL_PARTS + part].tolist()), u - part)[0]
        return value / max(t, self._floor.item(cell)) if self._any_times_t else value

    def slope(self, y: Array, dy: Array) -> Array:
        """The derivative with respect to y. Valid only if no cell stores its values times t."""
        cell, t, coefficients, u = self._locate(y, dy)
        return np.asarray(horner(coefficients, u, 2)[1] * self._factor[cell] / (2 * t))
