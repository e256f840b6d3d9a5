"""The one interface through which every kind of base is used."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._folding.curve import Region
from .._numerics.arrays import BLOCK, EPS, HUGE, TINY, Array, quietly, two_sum
from .._numerics.quadrature import GAUSS_NODES, GAUSS_WEIGHTS
from .._numerics.roots import middle_float, solve

Kind: TypeAlias = Literal["pdf", "logpdf", "cdf", "sf", "logcdf", "logsf"]
Random: TypeAlias = np.random.Generator | np.random.RandomState

# A difference of two tails that is below this share of them has lost three digits.
SHORT = 1e-3
# How far a base's own cdf is trusted, relative to the tail.
TAIL_RTOL = 256 * EPS
# Distances from the median in spreads: even in the bulk, then in ever greater ratios out to 1e300.
_LADDER = np.sinh(np.append(np.arange(1, 16) / 4, np.geomspace(4, 690, 46)))
# No cell of a region holds more of the mass than this, unless it cannot be divided.
MAX_CELL_MASS = 0.15


class Place(NamedTuple):
    """Points x + dx, whether each is above the median, and the mass of the tail beyond it."""

    x: Array
    dx: Array
    upper: Array
    tail: Array

    def take(self, index: Array | slice) -> "Place":
        return Place(*(part[index] for part in self))


class Base(ABC):
    """The distribution of X. Points are flat arrays x + dx, with dx below the rounding of x.

    Attributes
    ----------
    support
        Its two ends.
    breaks
        Places inside the support where the density is known not to be smooth.
    """

    support: tuple[float, float]
    breaks: Array = np.empty(0)

    @abstractmethod
    def __call__(self, kind: Kind, x: Array, dx: Array) -> Array:
        """The function of this name. It is called with NumPy's warnings off."""

    def sample(self, size: int, random: Random) -> Array | None:
        """Draws, or None if the base has no fast way to make them."""
        return None

    @cached_property
    def quartiles(self) -> Array:
        """The three quartiles, roughly."""

        def residual(x: Array, i: Array) -> tuple[Array, Array, Array]:
            miss = self("cdf", x, 0 * x) - (i + 1) / 4
            return np.where(np.abs(miss) < 1e-3, 0.0, miss), self("pdf", x, 0 * x), 0 * x

        lo, hi = (np.full(3, end) for end in np.clip(self.support, -HUGE, HUGE))
        return solve(residual, lo, hi, np.clip(0.0, lo, hi))[0]

    @cached_property
    def peaks(self) -> Array:
        """The breaks at which the density is infinite."""
        return self.breaks[~(self("pdf", self.breaks, 0 * self.breaks) < np.inf)]

    def place(self, x: Array, dx: Array) -> Place:
        """The points, with their tails."""
        upper, tail = x > self.quartiles[1], np.empty(len(x))
        sides: tuple[tuple[Kind, Array], ...] = (("sf", upper), ("cdf", ~upper))
        for kind, side in sides:
            if len(at := np.flatnonzero(side)):
                tail[at] = self(kind, x[at], dx[at])
        return Place(x, dx, upper, tail)

    def mass(self, a: Place, b: Place, beside: Array | float = 0.0) -> Array:
        """The probability between a and b, accurate relative to itself plus `beside`."""
        mass: Array = np.where(
            a.upper == b.upper, np.abs(a.tail - b.tail), np.abs((1 - a.tail) - b.tail)
        )
        size = np.maximum(a.tail, b.tail)
        cancelled = np.flatnonzero(mass + beside < SHORT * size)
        for start in range(0, len(cancelled), BLOCK):
            short = cancelled[start : start + BLOCK]
            width, values = self._across("pdf", a.take(short), b.take(short))
            integral, tail = width * (GAUSS_WEIGHTS @ values), size[short]
            # Quadrature fails across a kink or a peak of f, and then the difference shows it up.
            agrees = np.abs(integral - mass[short]) <= TAIL_RTOL * tail * (1 - np.log(tail))
            mass[short[agrees]] = integral[agrees]
        return mass

    def log_mass(self, a: Place, b: Place) -> Array:
        """The logarithm of `mass`, which may be far below the least float."""
        result: Array = np.log(self.mass(a, b))
        tiny = np.flatnonzero(~(result > np.log(TINY) + 40))
        if len(tiny):
            a, b = a.take(tiny), b.take(tiny)
            tails = [
                np.where(p.upper, self("logsf", p.x, p.dx), self("logcdf", p.x, p.dx))
                for p in (a, b)
            ]
            most, drop = np.maximum(*tails), np.abs(tails[0] - tails[1])
            width, values = self._across("logpdf", a, b)
            integral = np.log(width) + np.logaddexp.reduce(values + np.log(GAUSS_WEIGHTS)[:, None])
            difference = most + np.log(-np.expm1(-drop))
            short = (drop < 0.1) | (a.upper != b.upper)
            result[tiny] = np.where(most > -np.inf, np.where(short, integral, difference), -np.inf)
        return np.where(np.isnan(result), -np.inf, result)

    def _across(self, kind: Kind, a: Place, b: Place) -> tuple[Array, Array]:
        """The distance from a to b, and a function at the Gauss nodes between them."""
        width = (b.x - a.x) + (b.dx - a.dx)
        x, dx = two_sum(a.x, a.dx + width * GAUSS_NODES[:, None])
        return np.abs(width), self(kind, x.ravel(), dx.ravel()).reshape(x.shape)

    @quietly
    def region(self, negligible: float, *, far: bool = False) -> Region:
        """Where the mass is. An infinite tail is followed until it holds at most `negligible`."""
        first, median, third = self.quartiles
        spread = max((third - first) / 2, 64 * EPS * abs(median), TINY)
        found = [self.quartiles, self.breaks[:: len(self.breaks) // 1000 + 1]]
        kinds: tuple[Kind, Kind] = ("cdf", "sf")
        for side, end, kind in zip((-1, 1), self.support, kinds, strict=True):
            x = median + side * spread * _LADDER
            x = x[(side * (end - x) > 1e-3 * spread) & (np.abs(x) < HUGE)]
            if np.isfinite(end):
                found += [x, np.array([end])]
                continue
            # In stages, since some of scipy's distributions are slow or wrong in the far distance.
            for stage in np.split(x, [16, 24, 40]):
                thin = ~(self(kind, stage, 0 * stage) > negligible)
                found.append(stage[: np.argmax(thin) + 1] if thin.any() else stage)
                if thin.any():
                    break
        nodes = np.unique(np.concatenate(found))
        for _ in range(12):
            mass = self._rough_masses(nodes)
            heavy = np.flatnonzero(mass > MAX_CELL_MASS)
            if not len(heavy):
                break
            lo, hi = nodes[heavy], nodes[heavy + 1]
            nodes = np.union1d(
                nodes, [0.5 * lo + 0.5 * hi, np.where(mass[heavy] > 0.24, middle_float(lo, hi), lo)]
            )
        else:
            mass = self._rough_masses(nodes)
        ends = self.support if far else (nodes[0], nodes[-1])
        return Region(nodes, mass, ends, negligible, far)

    def _rough_masses(self, nodes: Array) -> Array:
        if np.isfinite(self.support[1]):
            # The cdf alone will do, if what rounds away near 1 is not taken for nothing.
            mass: Array = np.abs(np.diff(self("cdf", nodes, 0 * nodes)))
            mass[nodes[1:] > self.quartiles[1]] += EPS
            return mass
        place = self.place(nodes, 0 * nodes)
        return self.mass(place.take(slice(-1)), place.take(slice(1, None)), 1.0)
