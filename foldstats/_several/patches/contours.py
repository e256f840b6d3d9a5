"""The probability on one side of a contour of g, and the density along it, summed over ramps."""

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from ..._numerics.arrays import TINY, Array, ranges
from ..._numerics.polynomials import horner
from ..._numerics.quadrature import gauss_rule
from ..._numerics.roots import solve
from ..two.sweep import ABOVE, DENSITY
from .ramps import SLOPES, VALUES, Ramps
from .tiles import TILE_SIZE, TO_SERIES

# The Gauss rule along a contour within one ramp.
_NODES, _WEIGHTS = gauss_rule(10)
# Levels at a time, to bound the memory.
LEVELS_PER_BLOCK = 32
# From a Chebyshev series to one in powers.
TO_POWERS = np.array(
    [np.pad(c := chebyshev.cheb2poly(row), (0, TILE_SIZE - len(c))) for row in np.eye(TILE_SIZE)]
)


def value_of(height: Array, sign: Array) -> Array:
    """g from a tile's `height`, which is g itself if `sign` is 0, and else sign · log |g|."""
    return np.where(sign == 0, height, sign * np.exp(sign * height))


class Contours:
    """Sums over ramps.

    Attributes
    ----------
    low, high, mass
        For each ramp: the least and the greatest value of g, and the probability.
    """

    def __init__(self, ramps: Ramps) -> None:
        tiles = ramps.tiles
        self._sign, self._error, self._doubtful = tiles.sign, tiles.error, ramps.doubtful
        self._offset, self.mass = tiles.height[:, TILE_SIZE // 2, TILE_SIZE // 2], tiles.mass
        height = tiles.height - self._offset[:, None, None]
        convert = TO_POWERS.T @ TO_SERIES
        self._height, self._density = (convert @ v @ convert.T for v in (height, tiles.density / 4))
        self._cumulative = polynomial.polyint(self._density, lbnd=-1, axis=2)
        corners = VALUES[[0, -1]] @ height @ VALUES[[0, -1]].T + self._offset[:, None, None]
        self.low = value_of(corners.min(axis=(1, 2)), tiles.sign)
        self.high = value_of(corners.max(axis=(1, 2)), tiles.sign)
        steepest = np.abs(height @ SLOPES.T).max(axis=(1, 2))
        self._slope_error = np.minimum(tiles.drift.max(axis=1) / (steepest + TINY), 1)
        # Each tail is summed from its own end, to keep its relative accuracy.
        by_high, by_low = np.argsort(self.high), np.argsort(self.low)
        self._ends = self.high[by_high], self.low[by_low]
        self._below = np.append(0.0, np.cumsum(self.mass[by_high]))
        self._above = np.append(np.cumsum(self.mass[by_low][::-1])[::-1], 0.0)

    def __call__(self, y: Array, what: int) -> tuple[Array, Array]:
        """The mass BELOW or ABOVE each y, or the DENSITY; and its estimated error."""
        order = np.argsort(y)
        value, error = np.zeros((2, len(y)))
        for first in range(0, len(y), LEVELS_PER_BLOCK):
            block = order[first : first + LEVELS_PER_BLOCK]
            start = np.searchsorted(y[block], self.low, "left")
            ramp, at = ranges(start, np.maximum(np.searchsorted(y[block], self.high) - start, 0))
            if len(ramp):
                terms = self._terms(ramp, y[block][at], what)
                value[block], error[block] = (np.bincount(at, row, len(block)) for row in terms)
        if what != DENSITY:
            sums = self._above if what == ABOVE else self._below
            value += sums[np.searchsorted(self._ends[what == ABOVE], y, "right")]
        return np.where(np.isnan(y), np.nan, np.maximum(value, 0)), error

    def _terms(self, ramp: Array, y: Array, what: int) -> tuple[Array, Array]:
        """What each ramp adds at a level that it holds, and the error of that."""
        sign, height = self._sign[ramp], self._height[ramp]
        level = np.where(sign == 0, y, sign * np.log(sign * y)) - self._offset[ramp]
        # Split the integral over t where the contour leaves by a side s = ±1: it is not smooth.
        exits = [_root((height @ side ** np.arange(TILE_SIZE)).T, level)[0] for side in (-1.0, 1.0)]
        ends = np.sort([-np.ones(len(y)), *exits, np.ones(len(y))], axis=0)
        stretch, pair = np.nonzero(np.diff(ends, axis=0) > 0)
        lo, width = ends[stretch, pair], ends[stretch + 1, pair] - ends[stretch, pair]
        powers = polynomial.polyvander(lo[:, None] + width[:, None] * _NODES, TILE_SIZE - 1)

        def lines(coefficients: Array) -> Array:
            along = powers @ coefficients[ramp[pair]]
            return np.ascontiguousarray(along.reshape(-1, along.shape[-1]).T)

        def summed(values: Array) -> Array:
            return np.bincount(pair, width * (values.reshape(len(pair), -1) @ _WEIGHTS), len(y))

        s, slope = _root(lines(self._height), np.repeat(level[pair], len(_NODES)))
        density = summed(np.where(slope > 0, _at(lines(self._density), s) / slope, 0.0))
        doubtful = self._doubtful[ramp]
        if what == DENSITY:
            density /= np.where(sign == 0, 1.0, np.abs(y))
            return density, np.abs(density) * np.where(doubtful, 1.0, self._slope_error[ramp])
        mass = summed(_at(cumulative := lines(self._cumulative), s))
        if what == ABOVE:
            mass = summed(cumulative.sum(axis=0)) - mass
        error = np.minimum(np.abs(density) * self._error[ramp], self.mass[ramp])
        return mass, np.where(doubtful, self.mass[ramp], error)


def _at(powers: Array, x: Array) -> Array:
    return np.asarray(polynomial.polyval(x, powers, tensor=False))


def _root(powers: Array, level: Array) -> tuple[Array, Array]:
    """The root of each monotone p(x) = level in [−1, 1], and p′; if none, the nearer end and 0."""
    first, last = _at(powers, -np.ones(1)) - level, powers.sum(axis=0) - level
    x, slope = np.where(np.abs(first) < np.abs(last), -1.0, 1.0), np.zeros(len(level))
    if len(at := np.flatnonzero(np.sign(first) * np.sign(last) < 0)):
        rising = np.sign(last[at])
        own = powers[::-1, at] * rising
        own[-1] -= level[at] * rising

        def residual(u: Array, index: Array) -> tuple[Array, Array, Array]:
            value, slope, half_curvature = horner(iter(own[:, index]), u - 2, 3)
            return value, slope, 2 * half_curvature

        # Solve for u = x + 2, so that the relative tolerance asks for no extra digits near x = 0.
        start = 1 + 2 * first[at] / (first[at] - last[at])
        u, du, steep, curvature = solve(residual, 0 * start + 1, 0 * start + 3, start, 1e-5)
        x[at], slope[at] = (u - 2) + du, (steep + curvature * du) * rising
    return x, slope
