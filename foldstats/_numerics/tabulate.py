"""Fitting a table to a function with square-root singularities.

Beside each origin b the function is smooth in t = √|y − b|. A cell of t is sampled at Chebyshev
points, and the interpolant is cut into parts of low degree, which are cheap to evaluate.
"""

from collections.abc import Callable

import numpy as np

from .arrays import Array, concatenated, quietly, ranges, take, two_sum, ulp
from .chebyshev import PANEL_GRID
from .table import CELL_PARTS, Table, TableCells

# At the points y + dy: the function, and the size to which its error is compared.
SizedFunction = Callable[[Array, Array], tuple[Array, Array]]
Area = Callable[[Array, Array], Array]

# The degree of the polynomial on each part of a cell.
TABLE_DEGREE = 7
# By default a table omits this share of the range of t next to an origin: 0.1% of a fold's mass.
SLIVER = 2.0**-10
# Rounds of division. A cell that still fails has narrowed 100,000-fold, and is left out.
MAX_TABLE_ROUNDS = 10
# The budget of cells, against noisy values: a number for each initial cell, plus a fixed number.
TABLE_BUDGET_EACH, TABLE_BUDGET_EXTRA = 30, 500
# The table may also err by as much as a change of y by this many ulps would move the function.
TABLE_SLACK_ULPS = 4
# The truncation error of a series, in units of its last six terms, is SLOW_TAIL times their ratio
# to the six before, and at most MAX_TAIL. Empirical, from densities with kinks.
SLOW_TAIL, MAX_TAIL = 20, 4
# A cell's integral may miss `area` by this many times `rtol`: the check is only for a lost peak.
AREA_SLACK = 10

_TO_POWERS, _TO_OMITTED = PANEL_GRID.to_parts(CELL_PARTS, TABLE_DEGREE)
# A table takes powers of u ∈ [−½, ½].
_TO_POWERS *= 2.0 ** np.arange(TABLE_DEGREE + 1)[:, None]
# The indices of the sample nodes just after and just before each boundary of a cell's parts.
_NODE_AFTER = np.searchsorted(PANEL_GRID.shares, np.linspace(0, 1, CELL_PARTS + 1))
_BESIDE = np.maximum([_NODE_AFTER - 1, _NODE_AFTER], 0)


@quietly
def tabulate(
    sample: SizedFunction,
    origins: Array,
    marks: Array,
    rtol: float,
    *,
    sliver: float = SLIVER,
    area: Area | None = None,
    resolution: float = 0.0,
) -> Table:
    """A table of a function between its first and last origin, less the cells that fail.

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
    resolution
        For a monotone function: the number of floats by which y may be moved. A cell no wider
        than that is not divided. If it fails, it goes straight from one end to the other.
    """
    cells = _first_cells(origins, marks, sliver)
    budget, kept = TABLE_BUDGET_EACH * len(cells.lo) + TABLE_BUDGET_EXTRA, []
    for attempt in range(MAX_TABLE_ROUNDS):
        powers, times_t, good = _fit(cells, sample, rtol, area, resolution)
        budget -= len(good)
        last = attempt == MAX_TABLE_ROUNDS - 1 or budget < 4 * np.count_nonzero(~good)
        good |= last and not sliver
        kept.append((*take(cells, good), powers[good], times_t[good]))
        if last or good.all():
            break
        cells = _divided(take(cells, ~good), np.full(np.count_nonzero(~good), 4 if attempt else 2))
    *columns, powers, times_t = (np.concatenate(column) for column in zip(*kept, strict=True))
    return Table(TableCells(*columns), powers, times_t, (marks[0], marks[-1]), gaps=bool(sliver))


def _first_cells(origins: Array, marks: Array, sliver: float) -> TableCells:
    """Cells from each origin to halfway to the next, growing geometrically if that is far."""
    origin = np.append(origins[:-1], origins[1:])
    side = np.repeat([1.0, -1.0], len(origins) - 1)
    half = np.tile(np.diff(origins), 2) / 2
    ahead = np.searchsorted(marks, origin) + 6 * side.astype(int)
    reach = side * (marks[np.clip(ahead, 0, len(marks) - 1)] - origin)
    scale = np.sqrt(np.where((reach > 0) & (reach < half / 16), reach, half))
    near = TableCells(origin, side, sliver * scale, scale)
    far = take(TableCells(origin, side, scale, np.sqrt(half)), scale < np.sqrt(half))
    far = _divided(far, np.ceil(np.log2(far.hi / far.lo) / 2).astype(int))
    cells = concatenated([near, far])
    # Drop cells whose t is so small or so large that the square of their scale overflows.
    return take(cells, (cells.hi > 1e-140) & (cells.hi < 1e140))


def _divided(cells: TableCells, ways: Array) -> TableCells:
    """Each cell cut into `ways` parts: equal ones, or geometric ones if it nears its origin."""
    owner, k = ranges(np.zeros(len(ways), dtype=int), ways)
    origin, side, lo, hi = take(cells, owner)
    share = np.array([k, k + 1]) / ways[owner]
    least = np.maximum(lo, hi / 4.0 ** ways[owner])
    t = np.where(hi > 8 * lo, least * (hi / least) ** share, lo + (hi - lo) * share)
    return TableCells(origin, side, np.where(k == 0, lo, t[0]), np.where(share[1] == 1, hi, t[1]))


def _fit(
    cells: TableCells, sample: SizedFunction, rtol: float, area: Area | None, resolution: float
) -> tuple[Array, Array, Array]:
    """For each cell: its parts' coefficients, whether they are `times_t`, and whether they pass."""
    t = cells.lo + (cells.hi - cells.lo) * PANEL_GRID.shares[:, None]
    y, dy = two_sum(cells.origin, cells.side * t * t)
    values, sizes = (a.reshape(t.shape) for a in sample(y.ravel(), dy.ravel()))
    # Where the function is steep, it may err by as much as the rounding of y moves it.
    secants = np.abs(np.diff(values, axis=0) / np.diff(t * t, axis=0))
    secants = np.pad(secants, [(1, 1), (0, 0)], "edge")
    rounding = TABLE_SLACK_ULPS * np.minimum(ulp(y), 1e-8 * t * t) + resolution / 4 * ulp(y)
    allowed = rtol * sizes + rounding * np.minimum(secants[:-1], secants[1:])
    powers, good = _parts(values, allowed)
    if (straight := ~good & (t[-1] ** 2 - t[0] ** 2 <= resolution * ulp(y[0]))).any():
        line = values[0] + (values[-1] - values[0]) * PANEL_GRID.shares[:, None]
        powers[straight], good = _parts(line, allowed)[0][straight], good | straight
    times_t = np.zeros(len(good), dtype=bool)
    if area is not None:
        scaled_powers, better = _parts(values * t / cells.hi, allowed * t / cells.hi)
        times_t = better & ~good
        powers[times_t], good = scaled_powers[times_t], good | better
        near, far = area(y[[0, -1]][:, good].ravel(), dy[[0, -1]][:, good].ravel()).reshape(2, -1)
        mass = (2 * (cells.hi - cells.lo) * (PANEL_GRID.weights @ (values * t)))[good]
        miss = np.abs(np.abs(far - near) - mass)
        good[good] = miss <= AREA_SLACK * rtol * (mass + np.maximum(near, far))
    return powers, times_t, good


def _truncation_error(values: Array) -> Array:
    """The error of each cell's interpolant, by the last terms of its series."""
    terms = np.abs(PANEL_GRID.to_coefficients[-12:] @ values)
    earlier, late = terms[:6].sum(axis=0), terms[6:].sum(axis=0)
    # At a kink the terms fall so slowly that those left out add up to several times the last ones.
    slowness = np.fmin(SLOW_TAIL * late / earlier, MAX_TAIL)
    return np.asarray(np.maximum(terms[-3:].sum(axis=0), slowness * late))


def _parts(values: Array, allowed: Array) -> tuple[Array, Array]:
    # Subtract the value nearest zero before fitting, so that a constant function stays exact.
    offset = values[np.argmin(np.abs(values), axis=0), np.arange(values.shape[1])]
    values = values - offset
    powers = (_TO_POWERS @ values).transpose(2, 0, 1).copy()
    powers[:, :, 0] += offset[:, None]
    error = np.abs(_TO_OMITTED @ values).sum(axis=1) + _truncation_error(values)
    at_edges = allowed[_BESIDE].min(axis=0)
    return powers, (error <= np.minimum(at_edges[:-1], at_edges[1:])).all(axis=0)
