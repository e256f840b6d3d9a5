"""Piecewise polynomials that stand in for a function with square-root singularities.

Beside each origin b the function is smooth in t = √|y − b|. A cell of t is sampled at Chebyshev
points, and the interpolant is cut into parts of low degree, which are cheap to evaluate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._folding.inverse import level_of
from .._numerics.arrays import Array, in_blocks, quietly, ranges, two_sum, ulp
from .._numerics.quadrature import DEGREE, NODES, TO_COEFFICIENTS, WEIGHTS

# At the points y + dy: the function, and the size to which its error is compared.
Sampler = Callable[[Array, Array], tuple[Array, Array]]

PARTS, PART_DEGREE = 16, 7
# Rounds of division. A cell that still fails has narrowed a millionfold, and is left out.
MAX_ROUNDS = 10
# An error is no worse than the rounding of y if this many roundings would cause it.
SLACK_ULPS = 4
BUCKETS = 2**15


def _part_matrices() -> tuple[Array, Array]:
    """From a cell's values to each part's powers of u ∈ [−½, ½], and to the terms left out."""
    degree = PART_DEGREE + 2
    u = chebyshev.chebpts1(degree + 1)
    places = (np.arange(PARTS)[:, None] + (u + 1) / 2) / PARTS
    values = chebyshev.chebvander(2 * places - 1, DEGREE) @ TO_COEFFICIENTS
    series = np.linalg.inv(chebyshev.chebvander(u, degree)) @ values
    powers = np.zeros((PART_DEGREE + 1, PART_DEGREE + 1))
    for k, row in enumerate(np.eye(PART_DEGREE + 1)):
        powers[: k + 1, k] = chebyshev.cheb2poly(row) * 2.0 ** np.arange(k + 1)
    return powers @ series[:, : PART_DEGREE + 1], series[:, PART_DEGREE + 1 :]


_TO_POWERS, _TO_OMITTED = _part_matrices()
_EDGES = np.linspace(0, 1, PARTS + 1)
# The nodes on either side of each edge of a part.
_BESIDE = np.clip(np.searchsorted(NODES, _EDGES) + np.array([[-1], [0]]), 0, DEGREE)


class _Cells(NamedTuple):
    """Ranges of t, with y = origin + side · t²."""

    origin: Array
    side: Array
    lo: Array
    hi: Array

    def take(self, index: Array) -> "_Cells":
        return _Cells(*(part[index] for part in self))

    def divided(self, ways: Array) -> "_Cells":
        """Equal parts, or equal ratios of a cell that reaches close to its origin."""
        owner, k = ranges(np.zeros(len(ways), dtype=int), ways)
        origin, side, lo, hi = self.take(owner)
        share = np.array([k, k + 1]) / ways[owner]
        least = np.maximum(lo, hi / 4.0 ** ways[owner])
        t = np.where(hi > 8 * lo, least * (hi / least) ** share, lo + (hi - lo) * share)
        return _Cells(origin, side, np.where(k == 0, lo, t[0]), np.where(share[1] == 1, hi, t[1]))


class Table:
    """A function between its first and last origin, with NaN wherever it is left out.

    Parameters
    ----------
    origins, marks
        Increasing: the places where the function may be singular, and places that show its scale.
    rtol
        The error allowed, relative to the size that `sample` gives.
    sliver
        The share of t beside each origin that is left out. If 0, nothing at all is left out.
    area
        For a density: its integral up to y + dy. The density may then go as 1/t, and each cell is
        checked against the integral, so that no narrow peak slips between the samples.
    """

    @quietly
    def __init__(
        self,
        sample: Sampler,
        origins: Array,
        marks: Array,
        rtol: float,
        *,
        sliver: float = 2.0**-10,
        area: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        cells = _first_cells(origins, marks, sliver)
        budget, kept = 30 * len(cells.lo) + 500, []
        for turn in range(MAX_ROUNDS):
            powers, peaked, good = _fit(cells, sample, rtol, area)
            budget -= len(good)
            if turn == MAX_ROUNDS - 1 or budget < 3 * np.count_nonzero(~good):
                good |= not sliver
                budget = 0
            kept.append((*cells.take(good), peaked[good], powers[good]))
            if good.all() or budget <= 0:
                break
            cells = cells.take(~good)
            cells = cells.divided(np.full(len(cells.lo), 2 if turn < 1 else 4))
        origin, side, lo, hi, peaked, powers = (np.concatenate(a) for a in zip(*kept, strict=True))
        self._arrange(_Cells(origin, side, lo, hi), peaked, powers, marks, bool(sliver))

    def _arrange(
        self, cells: _Cells, peaked: Array, powers: Array, marks: Array, gaps: bool
    ) -> None:
        """Put the cells in order, with a blank one in every gap, and index them by buckets."""
        edges = np.sort(cells.origin + cells.side * np.array([cells.lo, cells.hi]) ** 2, axis=0)
        if gaps:  # a sliver too thin to hold a float must still hold its origin
            edges[0] = np.where(edges[0] == cells.origin, np.nextafter(edges[0], np.inf), edges[0])
        order = np.lexsort((edges[1], edges[0]))
        cells, peaked, powers, (left, right) = (
            cells.take(order),
            peaked[order],
            powers[order],
            edges[:, order],
        )
        blank = np.append(
            True,
            gaps
            & (left[1:] > right[:-1] + 2 * ulp(right[:-1]) * (cells.side[1:] <= cells.side[:-1])),
        )[: len(left)]
        row = np.arange(len(left)) + np.cumsum(blank)
        count = len(left) + np.count_nonzero(blank) + 1
        self._right = np.full(count, np.nan)
        self._right[row], self._right[row - 1] = right, left
        scale = PARTS / (cells.hi - cells.lo)
        self._origin, self._factor, self._shift, self._floor = np.full((4, count), np.nan)
        self._origin[row], self._factor[row] = cells.origin, cells.side * scale**2
        self._shift[row] = cells.lo * scale + 0.5
        # The polynomial is divided by the greater of the scaled t and this floor.
        floor = 2.0 ** np.ceil(np.log2(2 * cells.hi * scale))
        self._floor[row] = np.where(peaked, 0.0, floor)
        self._peaked = bool(peaked.any())
        if self._peaked:
            powers = powers * np.where(peaked, scale * cells.hi, floor)[:, None, None]
        table = np.zeros((PART_DEGREE + 1, count, PARTS))
        table[:, row] = powers.transpose(2, 0, 1)
        self._powers = table.reshape(PART_DEGREE + 1, -1)

        first, last = marks[[0, -1]]
        self._start, self._rate = first, (BUCKETS - 1) / (last - first)
        starts = first + (np.arange(BUCKETS) - 0.01) / self._rate
        self._bucket = np.searchsorted(self._right[:-1], starts - 2 * ulp(starts))
        self._bucket[0] = 0

    @quietly
    def __call__(self, y: Array, dy: Array | None = None) -> Array:
        """The function at y, or at y + dy."""
        return in_blocks(self._values, y) if dy is None else in_blocks(self._values, y, dy)

    def _locate(self, y: Array, dy: Array | None) -> tuple[Array, Array, Array, Array]:
        """The cell, the scaled t, the part, and the place u in it."""
        key = y if dy is None else level_of(y, dy)
        place = (key - self._start) * self._rate
        cell = self._bucket.take(
            np.clip(place, 0, BUCKETS - 1, out=place).astype(np.intp), mode="clip"
        )
        late = np.flatnonzero(key >= self._right.take(cell))
        cell[late] = np.searchsorted(self._right[:-1], key[late], side="right")
        t = y - self._origin.take(cell)
        if dy is not None:
            t += dy
        t *= self._factor.take(cell)
        u = np.sqrt(t, out=t) - self._shift.take(cell)
        part = np.rint(u)
        u -= np.clip(part, 0, PARTS - 1, out=part)
        if dy is not None:  # a cell finer than the floats may be handed its neighbour's point
            np.clip(u, -0.51, 0.51, out=u)
        return cell, t, part.astype(np.intp) + cell * PARTS, u

    def _values(self, y: Array, dy: Array | None = None) -> Array:
        cell, t, part, u = self._locate(y, dy)
        value: Array = self._powers[-1].take(part, mode="clip")
        for row in self._powers[-2::-1]:
            value *= u
            value += row.take(part, mode="clip")
        if self._peaked:
            value /= np.maximum(t, self._floor.take(cell), out=t)
        return value

    def slope(self, y: Array, dy: Array) -> Array:
        """The derivative by y, of a table that is not of a density."""
        cell, t, part, u = self._locate(y, dy)
        slope = np.zeros(len(y))
        for k in range(PART_DEGREE, 0, -1):
            slope = slope * u + k * self._powers[k].take(part, mode="clip")
        result: Array = slope * self._factor[cell] / (2 * t)
        return result


def _first_cells(origins: Array, marks: Array, sliver: float) -> _Cells:
    """Half of each layer for each of its ends, in growing cells if it dwarfs its scale."""
    origin = np.append(origins[:-1], origins[1:])
    side = np.repeat([1.0, -1.0], len(origins) - 1)
    half = np.tile(np.diff(origins), 2) / 2
    ahead = np.searchsorted(marks, origin) + 6 * side.astype(int)
    reach = side * (marks[np.clip(ahead, 0, len(marks) - 1)] - origin)
    scale = np.sqrt(np.where((reach > 0) & (reach < half / 16), reach, half))
    near = _Cells(origin, side, sliver * scale, scale)
    far = _Cells(origin, side, scale, np.sqrt(half)).take(scale < np.sqrt(half))
    far = far.divided(np.ceil(np.log2(far.hi / far.lo) / 2).astype(int))
    cells = _Cells(*(np.append(a, b) for a, b in zip(near, far, strict=True)))
    return cells.take((cells.hi > 1e-140) & (cells.hi < 1e140))


def _fit(
    cells: _Cells, sample: Sampler, rtol: float, area: Callable[[Array, Array], Array] | None
) -> tuple[Array, Array, Array]:
    """The powers of each part, whether they are of the function times t, and whether they pass."""
    t = cells.lo + (cells.hi - cells.lo) * NODES[:, None]
    y, dy = two_sum(cells.origin, cells.side * t * t)
    values, sizes = (a.reshape(t.shape) for a in sample(y.ravel(), dy.ravel()))
    # Where the function is steep, it may err by as much as the rounding of y moves it.
    steepness = np.abs(np.diff(values, axis=0) / np.diff(t * t, axis=0))
    steepness = np.minimum(
        np.vstack([steepness[:1], steepness]), np.vstack([steepness, steepness[-1:]])
    )
    allowed = rtol * sizes + SLACK_ULPS * np.minimum(ulp(y), 1e-8 * t * t) * steepness
    powers, good = _parts(values, allowed)
    peaked = np.zeros(len(good), dtype=bool)
    if area is not None:
        times_t, better = _parts(values * t / cells.hi, allowed * t / cells.hi)
        peaked = better & ~good
        powers[peaked], good = times_t[peaked], good | better
        ends = area(y[[0, -1]][:, good].ravel(), dy[[0, -1]][:, good].ravel()).reshape(2, -1)
        mass = (2 * (cells.hi - cells.lo) * (WEIGHTS @ (values * t)))[good]
        good[good] = np.abs(np.abs(ends[1] - ends[0]) - mass) <= 10 * rtol * (
            mass + ends.max(axis=0, initial=0)
        )
    return powers, peaked, good


def _parts(values: Array, allowed: Array) -> tuple[Array, Array]:
    # Taking out one value first keeps a constant exact.
    level = values[np.argmin(np.abs(values), axis=0), np.arange(values.shape[1])]
    values = values - level
    powers = (_TO_POWERS @ values).transpose(2, 0, 1).copy()
    powers[:, :, 0] += level[:, None]
    error = np.abs(_TO_OMITTED @ values).sum(axis=1) + np.abs(TO_COEFFICIENTS[-3:] @ values).sum(
        axis=0
    )
    at_edges = allowed[_BESIDE].min(axis=0)
    return powers, (error <= np.minimum(at_edges[:-1], at_edges[1:])).all(axis=0)
