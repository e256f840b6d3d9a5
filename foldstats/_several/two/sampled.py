"""The folds, kinks, jumps and poles of a black box along many lines at once, by sampling.

A cell is divided until a polynomial fits it and shows at most one fold. Beside a kink or a jump
none ever fits, and the division closes in on it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._numerics.arrays import EPS, Array, ulp
from ..._numerics.chebyshev import chebyshev_grid
from .axis import Axis, inset

GRID = chebyshev_grid(12)
_DERIVATIVE = chebyshev.chebder(np.eye(len(GRID.nodes)))
_SECOND = chebyshev.chebder(_DERIVATIVE)
_SLOPE_AT_ENDS = chebyshev.chebvander([-1.0, 1.0], len(GRID.nodes) - 2) @ _DERIVATIVE
# A polynomial fits if its last terms are this share of the change of g across the cell.
FIT_RTOL = 1e-9
# The slope at the end of a cell errs by up to this many times the error of the values.
SLOPE_GAIN = 300
# The parts of a cell that does not pass. They are unequal, so that no end is a round number.
SHARES = np.array([0, 0.2431, 0.4973, 0.7519, 1])
# Relative to the scale of the input: the narrowest cell, and the widest that may hold a break.
NARROWEST, WIDEST_BREAK = 1e-15, 1e-4
# A cell whose last terms are this share of the change of g is nowhere near to being fitted.
ROUGH = 1e-5
# Cells of one line in one round. A line that needs more is given up.
MAX_CELLS = 1500


class Breaks(NamedTuple):
    """Places between which lines are smooth and monotone, in any order, with their errors."""

    line: Array
    x: Array
    error: Array

    @staticmethod
    def joined(groups: "list[Breaks]") -> "Breaks":
        return Breaks(*(np.concatenate(column) for column in zip(*groups, strict=True)))

    def take(self, index: Array) -> "Breaks":
        return Breaks(*(part[index] for part in self))

    def merged(self) -> "Breaks":
        """In order, with one break for those that lie within their errors: the most exact."""
        line, x, error = self.take(np.lexsort((self.x, self.line)))
        apart = (np.diff(line) != 0) | (np.diff(x) > 2 * (error[1:] + error[:-1]))
        first = np.append(True, apart)[: len(x)]
        start = np.flatnonzero(first)
        if len(start) == len(x):
            return Breaks(line, x, error)
        best = np.lexsort((error, np.cumsum(first)))[start]
        span = np.maximum.reduceat(x, start) - x[start]
        return Breaks(line[best], x[best], np.where(error[best] > 0, error[best] + span, 0.0))


def sampled_breaks(
    g: Callable[[Array, Array], Array], t: Array, axis: Axis, noise: tuple[float, float]
) -> tuple[Breaks, Array]:
    """The breaks of g(t, ·) for each t, and the mask of the lines that were given up.

    The error of a value y of g is taken to be ``noise[0] + noise[1] * |y|``.
    """
    nodes = axis.nodes.copy()
    nodes[[0, -1]] += inset(axis.ends, axis.spread) * [1, -1]
    line = np.repeat(np.arange(len(t)), len(nodes) - 1)
    lo, hi = np.tile(nodes[:-1], len(t)), np.tile(nodes[1:], len(t))
    given_up, rough = np.zeros(len(t), dtype=bool), np.zeros(0, dtype=bool)
    breaks, slopes = [], []
    while len(line):
        x = lo + (hi - lo) * GRID.shares[:, None]
        y = g(np.broadcast_to(t[line], x.shape).ravel(), x.ravel()).reshape(x.shape)
        finite, size = np.isfinite(y), np.maximum(np.abs(lo), np.abs(hi))
        series = GRID.to_coefficients @ (y - y[len(y) // 2])
        miss, change = np.abs(series[-2:]).sum(axis=0), np.ptp(y, axis=0)
        error = noise[0] + noise[1] * np.abs(y).max(axis=0) + 2 * EPS * size * change / (hi - lo)
        fits = miss <= FIT_RTOL * change + error
        slope, bend, doubt = _DERIVATIVE @ series, _SECOND @ series, SLOPE_GAIN * (miss + error)
        simple = _one_signed(slope) | _one_signed(bend) | (np.abs(slope).sum(axis=0) <= 2 * doubt)
        scale = axis.scale(lo / 2 + hi / 2)
        narrow = hi - lo <= NARROWEST * scale + 16 * ulp(size)
        unfit = ~fits & finite.any(axis=0)
        again = (unfit | fits & ~simple) & ~narrow
        given_up |= np.bincount(line[again], minlength=len(t)) * (len(SHARES) - 1) > MAX_CELLS

        # A break lies in a rough cell whose parts all fit: they have come down to the noise.
        ways = len(SHARES) - 1
        if len(rough):
            last = rough & ~(unfit & again).reshape(-1, ways).any(axis=1)
            first, end = lo[::ways][last], hi[ways - 1 :: ways][last]
            breaks.append(Breaks(line[::ways][last], first / 2 + end / 2, end - first))
        kept = fits & ~again
        slopes.append(_signs(line[kept], lo[kept], hi[kept], series[:, kept], doubt[kept]))

        again &= ~given_up[line]
        rough = (unfit & ~(miss < ROUGH * change) & (hi - lo < WIDEST_BREAK * scale))[again]
        edges = lo[again, None] + (hi - lo)[again, None] * SHARES
        edges[:, -1] = hi[again]
        line, lo, hi = np.repeat(line[again], ways), edges[:, :-1].ravel(), edges[:, 1:].ravel()
    edges_found = Breaks.joined([Breaks(line, lo, lo), *breaks]).merged()
    folds = _folds(edges_found, *(np.concatenate(column) for column in zip(*slopes, strict=True)))
    found = Breaks.joined([edges_found, folds]).merged()
    return found.take(~given_up[found.line]), given_up


def _one_signed(series: Array) -> Array:
    return np.asarray(2 * np.abs(series[0]) > np.abs(series).sum(axis=0))


def _signs(line: Array, lo: Array, hi: Array, series: Array, doubt: Array) -> tuple[Array, ...]:
    """Stretches on which the slope has a sure sign: their lines, their ends, and that sign."""
    ends = _SLOPE_AT_ENDS @ series
    sign = np.where(np.abs(ends) > doubt, np.sign(ends), 0.0)
    # The stretches from the two ends meet in the middle, or on either side of a fold.
    meet, error = lo / 2 + hi / 2, np.zeros(len(lo))
    if len(turns := np.flatnonzero((ends[0] * ends[1] < 0) & sign.any(axis=0))):
        slope, bend = _DERIVATIVE @ series[:, turns], _SECOND @ series[:, turns]
        u = (ends[0, turns] + ends[1, turns]) / (ends[0, turns] - ends[1, turns])
        for _ in range(7):
            curvature = chebyshev.chebval(u, bend, tensor=False)
            u = np.clip(u - chebyshev.chebval(u, slope, tensor=False) / curvature, -1, 1)
        half = (hi - lo)[turns] / 2
        meet[turns] += half * np.nan_to_num(u)
        error[turns] = half * np.fmin(doubt[turns] / np.abs(curvature) / 4, 1)
    starts, stops = np.array([lo, meet + error]), np.array([meet - error, hi])
    sure = sign != 0
    return np.array([line, line])[sure], starts[sure], stops[sure], sign[sure]


def _folds(breaks: Breaks, line: Array, start: Array, stop: Array, sign: Array) -> Breaks:
    """The places between stretches of opposite signs, unless a break lies there already."""
    line, start, stop, sign = (
        np.append(ours, theirs)
        for ours, theirs in zip(
            (line, start, stop, sign), (breaks.line, breaks.x, breaks.x, 0 * breaks.x), strict=True
        )
    )
    order = np.lexsort((start + stop, line))
    line, start, stop, sign = line[order], start[order], stop[order], sign[order]
    at = np.flatnonzero((sign[1:] * sign[:-1] < 0) & (line[1:] == line[:-1]))
    lo, hi = stop[at], start[at + 1]
    return Breaks(line[at], lo / 2 + hi / 2, np.abs(hi - lo) / 2 + ulp(lo))
