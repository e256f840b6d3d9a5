"""The folds, kinks, jumps and poles of a black box along many lines at once, by sampling."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._lines.fits import WAYS, Fits, Fitter
from ..._numerics.arrays import Array, concatenated, take, take_columns, ulp
from .axis import Axis, inset

# A polynomial fits if its last terms are this share of the change of g across the cell.
FIT_RTOL = 1e-9
# The widest cell that may hold a break, relative to the scale of the input.
WIDEST_BREAK = 1e-4
# A cell whose last terms are this share of the change of g is nowhere near to being fitted.
ROUGH_MISFIT = 1e-5
# Noise beside a break can look like further breaks, within this many times their errors.
ECHO = 30
# A kink is weak if the slope changes by less than this share.
WEAK = 0.02
# Cells of one line in one round. A line that needs more is given up.
MAX_CELLS = 1500


class Breaks(NamedTuple):
    """Places between which lines are smooth and monotone, in any order, with their errors."""

    line: Array
    x: Array
    error: Array

    def merged(self, margin: float = 2.0) -> "Breaks":
        """The breaks sorted. Of those that coincide within their errors, the most exact stays."""
        line, x, error = take(self, np.lexsort((self.x, self.line)))
        apart = (np.diff(line) != 0) | (np.diff(x) > margin * (error[1:] + error[:-1]))
        first = np.append(True, apart)[: len(x)]
        start = np.flatnonzero(first)
        if len(start) == len(x):
            return Breaks(line, x, error)
        best = np.lexsort((error, np.cumsum(first)))[start]
        span = np.minimum(np.maximum.reduceat(x, start) - x[start], ECHO * error[best])
        return Breaks(line[best], x[best], error[best] + span)


@dataclass(frozen=True)
class _Fitter(Fitter):
    """A `Fitter` for a function whose noise depends on the place along a line, too."""

    local_noise: Callable[[Array, Array, Array], Array]

    def fit(self, line: Array, lo: Array, hi: Array) -> Fits:
        cells = super().fit(line, lo, hi)
        noise = self.local_noise(line, lo, np.abs(cells.y).max(axis=0))
        return cells._replace(error=cells.error + noise)


def sampled_breaks(
    g: Callable[[Array, Array], Array], t: Array, axis: Axis, noise: Callable[..., Array]
) -> tuple[Breaks, Array]:
    """The breaks of g(t, ·) for each t, and the mask of the lines that were given up.

    `noise` gives the errors of values, from t, the inner input and the values.
    """
    nodes = axis.nodes.copy()
    nodes[[0, -1]] += inset(axis.ends, axis.spread) * [1, -1]
    line = np.repeat(np.arange(len(t)), len(nodes) - 1)
    lo, hi = np.tile(nodes[:-1], len(t)), np.tile(nodes[1:], len(t))
    given_up, rough = np.zeros(len(t), dtype=bool), np.zeros(0, dtype=bool)
    breaks, slopes = [], []
    fitter = _Fitter(
        lambda line, x: g(t[line], x),
        lambda _, x: axis.scale(x),
        lambda line, size: 0 * size,
        FIT_RTOL,
        MAX_CELLS,
        lambda line, x, size: noise(t[line], x, size),
    )
    for cells, passed, unfit, again, too_many in fitter.rounds(line, lo, hi):
        line, lo, hi = cells.line, cells.lo, cells.hi
        given_up[line[too_many]] = True
        # A narrow, badly fitted cell is recorded as a break once none of its parts is redivided.
        if len(rough):
            last = rough & ~(unfit & again).reshape(-1, WAYS).any(axis=1)
            first, end = lo[::WAYS][last], hi[WAYS - 1 :: WAYS][last]
            breaks.append(Breaks(line[::WAYS][last], first / 2 + end / 2, end - first))
        slopes.append(_signs(take_columns(cells, passed)))
        narrow = hi - lo < WIDEST_BREAK * axis.scale(lo / 2 + hi / 2)
        wild = ~(cells.miss < ROUGH_MISFIT * cells.change)
        if len(rough):
            # Parts of a rough cell stay suspect, since a kink near a cell's end barely shows.
            wild |= np.repeat(rough, WAYS) & (cells.miss < ECHO * cells.error)
        rough = (unfit & wild & narrow)[again & ~too_many]
    edges_found = concatenated([Breaks(line[:0], lo[:0], lo[:0]), *breaks]).merged(ECHO)
    edges_found = take(edges_found, _are_strong(g, t[edges_found.line], edges_found, axis))
    folds = _folds(edges_found, *(np.concatenate(column) for column in zip(*slopes, strict=True)))
    found = concatenated([edges_found, folds]).merged()
    return take(found, ~given_up[found.line]), given_up


def _are_strong(g: Callable[[Array, Array], Array], t: Array, breaks: Breaks, axis: Axis) -> Array:
    """Mask of the breaks at which g or its slope changes markedly.

    A weak kink shows on some lines and not on others. It is left to the quadrature.
    """
    x, room = breaks.x, np.abs(breaks.x - axis.ends[:, None]).min(axis=0)
    step = np.minimum(np.minimum(ECHO**2 * breaks.error, WIDEST_BREAK * axis.scale(x)), room / 3)
    y = g(np.tile(t, 4), np.ravel(x + step * np.c_[[-2, -1, 1, 2]])).reshape(4, -1)
    left, middle, right = np.diff(y, axis=0)
    change = np.maximum(np.abs(right - left), np.abs(middle - left - right))
    return np.asarray(~(change <= WEAK * (np.abs(left) + np.abs(right))))


def _signs(cells: Fits) -> tuple[Array, ...]:
    """Stretches on which the slope has a sure sign: their lines, their ends, and that sign."""
    # Each cell gives a stretch from either end. They meet in its middle, or stop short of a fold.
    line, lo, hi, (sign, meet, error) = cells.line, cells.lo, cells.hi, cells.signs()
    starts, stops = np.array([lo, meet + error]), np.array([meet - error, hi])
    sure = sign != 0
    return np.array([line, line])[sure], starts[sure], stops[sure], sign[sure]


def _folds(breaks: Breaks, line: Array, start: Array, stop: Array, sign: Array) -> Breaks:
    """The places between stretches of opposite signs, unless a break lies there already."""
    line, sign = np.append(line, breaks.line), np.append(sign, 0 * breaks.x)
    start, stop = np.append(start, breaks.x), np.append(stop, breaks.x)
    order = np.lexsort((start + stop, line))
    line, start, stop, sign = line[order], start[order], stop[order], sign[order]
    at = np.flatnonzero((sign[1:] * sign[:-1] < 0) & (line[1:] == line[:-1]))
    lo, hi = stop[at], start[at + 1]
    return Breaks(line[at], lo / 2 + hi / 2, np.abs(hi - lo) / 2 + ulp(lo))
