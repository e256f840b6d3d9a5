"""Polynomials that fit a black box along many lines at once.

A cell is divided until a polynomial fits it and shows at most one fold. Beside a kink or a jump
none ever fits, and the division closes in on it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._numerics.arrays import EPS, Array, ulp
from .._numerics.chebyshev import chebyshev_grid

LINE_GRID = chebyshev_grid(12)
DERIVATIVE = chebyshev.chebder(np.eye(len(LINE_GRID.nodes)))
SECOND = chebyshev.chebder(DERIVATIVE)
_SLOPE_AT_ENDS = chebyshev.chebvander([-1.0, 1.0], len(LINE_GRID.nodes) - 2) @ DERIVATIVE
# The slope at the end of a cell errs by up to this many times the error of the values.
SLOPE_GAIN = 300
# Where a cell is cut, as shares of its width. They are uneven, so that no end is a round number.
CUT_SHARES = np.array([0, 0.2431, 0.4973, 0.7519, 1])
WAYS = len(CUT_SHARES) - 1
# The narrowest cell, relative to the scale of x.
FINEST_CELL = 1e-15

#: A function of flat arrays of line numbers and of x.
OnLines = Callable[[Array, Array], Array]


class Fits(NamedTuple):
    """Cells, with a Chebyshev series through the samples of each.

    Attributes
    ----------
    y, series : shape (samples, n)
        The values, and the series of their differences from the middle one.
    miss, change, error
        The size of the last terms, the range of the values, and their own error.
    """

    line: Array
    lo: Array
    hi: Array
    y: Array
    series: Array
    miss: Array
    change: Array
    error: Array

    @property
    def slope_error(self) -> Array:
        """The error of the series' derivative by the cell's own variable from −1 to 1."""
        return np.asarray(SLOPE_GAIN * (self.miss + self.error))

    def signs(self) -> tuple[Array, Array, Array]:
        """Slope signs at both ends (0 if unsure); x of the fold, or the midpoint; x's error."""
        ends, slope_error = _SLOPE_AT_ENDS @ self.series, self.slope_error
        sign = np.where(np.abs(ends) > slope_error, np.sign(ends), 0.0)
        place, error = self.lo / 2 + self.hi / 2, np.zeros(len(self.lo))
        if len(turns := np.flatnonzero((ends[0] * ends[1] < 0) & sign.any(axis=0))):
            slope, second = DERIVATIVE @ self.series[:, turns], SECOND @ self.series[:, turns]
            u = (ends[0, turns] + ends[1, turns]) / (ends[0, turns] - ends[1, turns])
            for _ in range(7):
                curvature = chebyshev.chebval(u, second, tensor=False)
                u = np.clip(u - chebyshev.chebval(u, slope, tensor=False) / curvature, -1, 1)
            half = (self.hi - self.lo)[turns] / 2
            place[turns] += half * np.nan_to_num(u)
            error[turns] = half * np.fmin(slope_error[turns] / np.abs(curvature) / 4, 1)
        return sign, place, error


class Round(NamedTuple):
    """The cells of one round, with masks. After the first round, each WAYS of them are siblings.

    Attributes
    ----------
    passed, unfit
        Whether a cell is fitted and done with; and whether it has values that are not fitted.
    again, given_up
        Whether it needs dividing; and whether its line has too many that do.
    """

    cells: Fits
    passed: Array
    unfit: Array
    again: Array
    given_up: Array


@dataclass(frozen=True)
class Fitter:
    """Fits a function on numbered lines.

    Attributes
    ----------
    g, scale
        The function, and the length scale of x against which cell widths are judged.
    noise
        The error of g, given the lines and the sizes of the values.
    rtol
        A polynomial fits if its last terms are this share of the change of g across the cell.
    most_cells
        The limit on cells of one line in one round. A line that needs more is given up.
    """

    g: OnLines
    scale: OnLines
    noise: OnLines
    rtol: float
    most_cells: int

    def fit(self, line: Array, lo: Array, hi: Array) -> Fits:
        """Sample some cells."""
        x = lo + (hi - lo) * LINE_GRID.shares[:, None]
        y = self.g(np.tile(line, len(x)), x.ravel()).reshape(x.shape)
        series, least, most = LINE_GRID.to_coefficients @ (y - y[len(y) // 2]), y.min(0), y.max(0)
        error = self.noise(line, np.maximum(-least, most))
        error = error + 2 * EPS * np.maximum(-lo, hi) * (most - least) / (hi - lo)
        return Fits(line, lo, hi, y, series, np.abs(series[-2:]).sum(axis=0), most - least, error)

    def rounds(self, line: Array, lo: Array, hi: Array) -> Iterator[Round]:
        """Divide cells until none is left to divide."""
        while len(line):
            cells = self.fit(line, lo, hi)
            fitted = cells.miss <= self.rtol * cells.change + cells.error
            slope = DERIVATIVE @ cells.series
            simple = _one_signed(slope) | _one_signed(SECOND @ cells.series)
            simple |= np.abs(slope).sum(axis=0) <= 2 * cells.slope_error
            least = FINEST_CELL * self.scale(line, lo / 2 + hi / 2) + 16 * ulp(np.maximum(-lo, hi))
            unfit = ~fitted & np.isfinite(cells.y).any(axis=0)
            again = (unfit | fitted & ~simple) & (hi - lo > least)
            given_up = np.bincount(line, again)[line] * WAYS > self.most_cells
            yield Round(cells, fitted & ~again, unfit, again, given_up)

            at = np.flatnonzero(again & ~given_up)
            edges = lo[at, None] + (hi - lo)[at, None] * CUT_SHARES
            edges[:, -1] = hi[at]
            line, lo, hi = np.repeat(line[at], WAYS), edges[:, :-1].ravel(), edges[:, 1:].ravel()


def _one_signed(series: Array) -> Array:
    return np.asarray(2 * np.abs(series[0]) > np.abs(series).sum(axis=0))
