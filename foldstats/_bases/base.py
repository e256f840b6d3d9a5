"""The one interface through which every kind of base is used."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._numerics.arrays import BLOCK, EPS, HUGE, SMALL, Array, two_sum
from .._numerics.quadrature import GAUSS_NODES, GAUSS_WEIGHTS
from .._numerics.roots import solve

Kind: TypeAlias = Literal["pdf", "logpdf", "cdf", "sf", "logcdf", "logsf"]
Random: TypeAlias = np.random.Generator | np.random.RandomState

# A difference of two tails that is below this share of them has lost three digits.
SHORT = 1e-3
# How far a base's own cdf is trusted, relative to the tail.
TAIL_RTOL = 256 * EPS
# Across an interval in which a tail falls by less than this many e-folds, quadrature is exact.
SHORT_DROP = 0.1
# The quartiles are sought nearby first, since some of scipy's cdfs are slow or wrong far out.
REACHES = 10.0, 1e3, 1e6, 1e12, HUGE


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
        return self._find_quartiles(lambda x: self("cdf", x, 0 * x))

    def _find_quartiles(self, cdf: Callable[[Array], Array]) -> Array:
        def residual(x: Array, i: Array) -> tuple[Array, Array, Array]:
            miss = cdf(x) - (i + 1) / 4
            return np.where(np.abs(miss) < 1e-3, 0.0, miss), self("pdf", x, 0 * x), 0 * x

        for reach in REACHES:
            ends = np.clip(np.clip(0.0, *self.support) + np.array([-reach, reach]), *self.support)
            inner = ends != self.support
            if (
                not inner.any()
                or (np.array([-1, 1])[inner] * (cdf(ends[inner]) - 0.5) > 0.25).all()
            ):
                break
        lo, hi = (np.full(3, end) for end in ends)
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
        tiny = np.flatnonzero(~(result > np.log(SMALL)))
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
            short = (drop < SHORT_DROP) | (a.upper != b.upper)
            result[tiny] = np.where(most > -np.inf, np.where(short, integral, difference), -np.inf)
        return np.where(np.isnan(result), -np.inf, result)

    def _across(self, kind: Kind, a: Place, b: Place) -> tuple[Array, Array]:
        """The distance from a to b, and a function at the Gauss nodes between them."""
        width = (b.x - a.x) + (b.dx - a.dx)
        x, dx = two_sum(a.x, a.dx + width * GAUSS_NODES[:, None])
        return np.abs(width), self(kind, x.ravel(), dx.ravel()).reshape(x.shape)
