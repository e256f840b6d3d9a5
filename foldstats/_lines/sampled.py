"""The lines of a black box: its monotone pieces at many rows of parameters, from samples."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebval

from .._folding.pieces import Status
from .._numerics.arrays import BLOCK, EPS, TINY, Array, concatenated, quietly, take_columns, two_sum
from .._numerics.roots import solve
from .curves import Curves, LineRoots
from .fits import DERIVATIVE, SECOND, SLOPE_GAIN, Fits, Fitter, OnLines
from .prover import LEVEL_CELL
from .roots import secant
from .turns import settle, without_level

# Tolerance of the fits, relative to the change in a cell. Tight, since they also supply g′.
LINE_FIT_RTOL = 1e-12
# Cells of one row in one round. A row that needs more is cheaper as its own law.
MAX_ROUND_CELLS = 400
# Rows that are sampled together.
ROWS_PER_PASS = 256
# Spans of all rows, to bound memory. Each takes 80 bytes.
MAX_SPANS = 3_000_000
# Cells narrower than this, relative to the scale of x, crowd at a break and seldom hold a root.
MINOR_WIDTH = 1e-8
# A plateau must end within a cell this narrow, relative to the scale of x, or at a clear kink.
PLATEAU_EDGE = 1e-10
# `slopes` gives NaN for a slope whose relative error is greater.
SAMPLED_SLOPE_RTOL = 1e-8


class _Spans(NamedTuple):
    """Cells, and the halves of those that hold a fold.

    Attributes
    ----------
    cell, x, y, y_error, clear : shape (2, n)
        The ends of the cell and of the span; the values there, and whether the slope has a sign.
    """

    line: Array
    status: Array
    cell: Array
    x: Array
    y: Array
    y_error: Array
    clear: Array

    def changes(self) -> Array:
        """Mask of the spans that start a piece."""
        opens = (np.diff(self.line, prepend=-1) > 0) | (self.status != np.roll(self.status, 1))
        jumps = (self.status == Status.FLAT) & (self.y[0] != np.roll(self.y[0], 1))
        return np.asarray(opens | jumps)

    def merged(self, minor: Array) -> "_Spans":
        """The spans, with one for each run of `minor` ones in a piece."""
        first = np.flatnonzero(self.changes() | ~minor | ~np.roll(minor, 1))
        spans, last = take_columns(self, first), np.append(first[1:], len(minor)) - 1
        for merged, each in zip(spans[2:], self[2:], strict=True):
            merged[1] = each[1, last]
        return spans


class SampledLines(Curves):
    """A function that can only be called, with a curve for each row.

    The sliver that holds a jump, a pole or the edge of a domain is unresolved.

    Parameters
    ----------
    g
        The function, of flat arrays of row numbers and of x.
    nodes : shape (k, rows)
        Increasing and finite: the ends of the first cells. Most lie in the bulk of the row.
    rtol
        The relative error of the values of g.
    """

    exact = False

    @quietly
    def __init__(self, g: OnLines, nodes: Array, rtol: float) -> None:
        every, middle = np.arange(nodes.shape[1]), slice(len(nodes) // 3, -(len(nodes) // 3))
        bulk = nodes[middle]
        centre, spread = bulk[len(bulk) // 2], (bulk[-1] - bulk[0]) / 2
        sizes = np.abs(g(np.tile(every, len(nodes)), nodes.ravel())).reshape(nodes.shape)
        # A small or zero g may come of cancellation, so its noise includes that of the median |g|.
        usual = np.sort(sizes[middle], axis=0)[len(bulk) // 2]
        usual = np.fmax(usual, np.where(sizes > 0, sizes, np.inf).min(axis=0))
        usual = np.nan_to_num(usual, posinf=0.0)
        rtol = max(rtol, 8 * EPS)
        self._fitter = Fitter(
            g,
            lambda line, x: np.abs(x - centre[line]) + spread[line],
            lambda line, size: rtol * (usual[line] + size) + TINY,
            LINE_FIT_RTOL,
            MAX_ROUND_CELLS,
        )
        found, room = [], MAX_SPANS
        for rows in np.split(every, range(ROWS_PER_PASS, len(every), ROWS_PER_PASS)):
            spans = self._spans_of(rows, nodes[:, rows]) if room > 0 else _given_up(rows, nodes)
            found.append(spans)
            room -= len(spans.line)
        self._spans = spans = concatenated(found, axis=-1)
        opens = spans.changes()
        self._first = first = np.flatnonzero(opens)
        self._last = last = np.append(first[1:], len(opens)) - 1
        self.x, self.y, self.y_error = (
            np.array([ends[0, first], ends[1, last]]) for ends in (spans.x, spans.y, spans.y_error)
        )
        self.curve = spans.line[first]
        self.status = settle(self.curve, spans.status[first], self.y, self.y_error)

    def _spans_of(self, rows: Array, nodes: Array) -> _Spans:
        """The spans that tile some rows, in order."""
        line, lo, hi = np.tile(rows, len(nodes) - 1), nodes[:-1].ravel(), nodes[1:].ravel()
        found = []
        for one in self._fitter.rounds(line[lo < hi], lo[lo < hi], hi[lo < hi]):
            done = ~one.again | one.given_up
            found.append(self._classified(take_columns(one.cells, done), one.passed[done]))
        spans = concatenated(found, axis=-1)
        spans = take_columns(spans, np.lexsort((spans.x[1], spans.x[0], spans.line)))

        # Beside a plateau that sets in smoothly, the samples do not show where it starts.
        flat, joined = spans.status == Status.FLAT, np.diff(spans.line) == 0
        width = (spans.x[1] - spans.x[0]) / self._fitter.scale(spans.line, spans.x[0])
        vague = (width > PLATEAU_EDGE) & ~flat & ~spans.clear
        spans.status[1:][flat[:-1] & joined & vague[0, 1:]] = Status.UNRESOLVED
        spans.status[:-1][flat[1:] & joined & vague[1, :-1]] = Status.UNRESOLVED
        spans.status[:] = without_level(spans.line, np.tile(spans.status, (2, 1)))[0]
        return spans.merged((np.abs(spans.status) != 1) | (width < MINOR_WIDTH))

    def _classified(self, cells: Fits, passed: Array) -> _Spans:
        """The spans, with their statuses, of cells that are divided no further."""
        sign, place, _ = cells.signs()
        status = np.where(sign[0] == 0, sign[1], sign[0]).astype(np.int8)
        # Among a few floats the slope does not show, but samples that all step one way do.
        steps = np.diff(cells.y, axis=0)
        even = np.abs(steps).max(axis=0) < cells.change / 2
        way = (steps.min(axis=0) > 0) * 1 - (steps.max(axis=0) < 0)
        status = np.where(status == 0, way * even, status)
        noise = self._fitter.noise(cells.line, np.abs(cells.y[0]))
        level = cells.change <= 8 * SLOPE_GAIN * noise
        status = np.where(status != 0, status, np.where(level, LEVEL_CELL, Status.UNRESOLVED))
        status[cells.change == 0] = Status.FLAT
        status[~passed] = Status.UNRESOLVED
        status[np.isnan(cells.y).all(axis=0)] = Status.UNDEFINED
        error = self._fitter.noise(cells.line, np.abs(cells.y[[0, -1]]))
        error = np.where(status == Status.FLAT, 0.0, error + cells.change * (status == LEVEL_CELL))
        ends = np.array([cells.lo, cells.hi])
        left = _Spans(cells.line, status, ends, ends.copy(), cells.y[[0, -1]], error, sign != 0)

        turns = np.flatnonzero(passed & (sign[0] * sign[1] < 0))
        right = take_columns(left, turns)._replace(status=-status[turns])
        if len(turns):
            left.y_error[1, turns] = right.y_error[0] = (cells.miss + cells.error)[turns]
            left.x[1, turns] = right.x[0] = place[turns]
            left.y[1, turns] = right.y[0] = self._fitter.g(cells.line[turns], place[turns])
        return concatenated([left, right], axis=-1)

    @quietly
    def values(self, piece: Array, x: Array) -> tuple[Array, Array]:
        y = self._fitter.g(self.curve[piece], x)
        return y, self._fitter.noise(self.curve[piece], np.abs(y))

    @quietly
    def __call__(self, curve: Array, x: Array) -> Array:
        return self._fitter.g(np.broadcast_to(curve, x.shape).ravel(), x.ravel()).reshape(x.shape)

    @quietly
    def slopes(self, piece: Array, x: Array) -> Array:
        spans = take_columns(self._spans, self._search(piece, self._spans.x[1], x, 1))
        cells = self._fitter.fit(spans.line, *spans.cell)
        half = (cells.hi - cells.lo) / 2
        slope = np.abs(chebval((x - cells.lo) / half - 1, DERIVATIVE @ cells.series, tensor=False))
        slope = np.where(cells.slope_error <= SAMPLED_SLOPE_RTOL * slope, slope / half, np.nan)
        return np.where(((spans.x == x) & (spans.x != spans.cell)).any(axis=0), 0.0, slope)

    @quietly
    def roots(self, piece: Array, y: Array) -> LineRoots:
        found = np.empty((len(LineRoots._fields), len(y)))
        for start in range(0, len(y), BLOCK // 4):
            part = slice(start, start + BLOCK // 4)
            found[:, part] = self._roots(piece[part], y[part])
        return LineRoots(*found)

    def _roots(self, piece: Array, y: Array) -> LineRoots:
        """Roots of the polynomials, which are refitted since storing them takes much memory."""
        up = self.status[piece].astype(float)
        spans = take_columns(self._spans, self._search(piece, self._spans.y[1], y, up))
        cells = self._fitter.fit(spans.line, *spans.cell)
        series, half = cells.series * up, (cells.hi - cells.lo) / 2
        series[0] -= (y - cells.y[len(cells.y) // 2]) * up
        jet = series, DERIVATIVE @ series, SECOND @ series

        # u runs over [0, 2], not [-1, 1]: the solver would refine a root at 0 to its last digit.
        def residual(u: Array, i: Array) -> tuple[Array, Array, Array]:
            value, slope, curvature = (chebval(u - 1, part[:, i], tensor=False) for part in jet)
            return value, slope, curvature

        lo, hi = (spans.x - cells.lo) / half
        u, du, slope, curvature = solve(residual, lo, hi, secant(lo, hi, *(spans.y - y) * up))
        x, dx = two_sum(cells.lo, half * (u + du))
        slope, value_error = np.abs(slope + curvature * du), cells.miss + cells.error
        distance = np.abs(x - self.x.take(piece, axis=1)).min(axis=0) / half
        error = value_error * (np.abs(curvature) / slope + 1 / distance) + cells.slope_error
        error = np.nan_to_num(error / slope, nan=np.inf, posinf=np.inf)
        return LineRoots(x, dx, np.log(slope / half), value_error, error)

    def _search(self, piece: Array, right: Array, target: Array, up: Array | int) -> Array:
        """The first span of each piece whose value at the right end has reached a target."""
        lo, hi = self._first[piece], self._last[piece]
        while (lo < hi).any():
            middle = (lo + hi) // 2
            short = ((right[middle] - target) * up < 0) & (lo < hi)
            lo, hi = np.where(short, middle + 1, lo), np.where(short, hi, middle)
        return np.asarray(lo)


def _given_up(rows: Array, nodes: Array) -> _Spans:
    """One unresolved span for each of some rows."""
    ends, status = nodes[[0, -1]][:, rows], np.full(len(rows), Status.UNRESOLVED)
    return _Spans(rows, status, ends, ends, ends * np.nan, ends * 0, np.zeros(ends.shape, bool))
