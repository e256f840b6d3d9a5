"""A base made of plain functions in standard form, shifted and scaled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from .._numerics.arrays import TINY, Array, quietly, ulp
from .audit import cancels
from .base import Base, Kind, Random
from .integrated import TOTAL_ATOL, Tails, log_tail

# Nearer than this to an end of the support, relative to its size, rounding z costs 1e-12.
NEAR_END = 1e-4
# A tail that is a difference of larger numbers has lost four digits below this.
THIN_TAIL = 1e-4

_BELOW = {"pdf": 0.0, "logpdf": -np.inf, "cdf": 0.0, "sf": 1.0, "logcdf": -np.inf, "logsf": 0.0}
_ABOVE = {"pdf": 0.0, "logpdf": -np.inf, "cdf": 1.0, "sf": 0.0, "logcdf": 0.0, "logsf": -np.inf}


@dataclass(frozen=True, eq=False)
class Functions:
    """What a distribution offers, with its shapes bound.

    Attributes
    ----------
    named
        Functions of a flat array inside the support, by scipy's names: "pdf", and those of
        "logpdf", "cdf", "sf", "logcdf", "logsf" and "ppf" that have formulas of their own.
    """

    named: Mapping[str, Callable[[Array], Array]]
    support: tuple[float, float]
    sample: Callable[[int, Random], Array] | None = None
    breaks: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def unit(self) -> "Standard":
        """The base at loc 0 and scale 1, which holds what every shift and scale shares."""
        return Standard(self, 0.0, 1.0)


class Standard(Base):
    """loc + scale · Z, where Z has the given functions."""

    def __init__(self, functions: Functions, loc: float, scale: float) -> None:
        self._functions, self._loc, self._scale = functions, loc, scale
        lo, hi = functions.support
        self.support = loc + scale * lo, loc + scale * hi
        self.breaks = loc + scale * functions.breaks

    @cached_property
    @quietly
    def quartiles(self) -> Array:
        unit, named = self._functions.unit, self._functions.named
        if self is not unit:
            return np.asarray(self._loc + self._scale * unit.quartiles)
        if "ppf" in named:
            return named["ppf"](np.array([0.25, 0.5, 0.75]))
        inside = np.nextafter(self.support, self.support[::-1])
        # The cdf as given, since mending its tails needs the quartiles.
        return self._find_quartiles(lambda z: named["cdf"](np.clip(z, *inside)))

    def sample(self, size: int, random: Random) -> Array | None:
        if self._functions.sample is None:
            return None
        z = self._functions.sample(size, random)
        return z if (self._loc, self._scale) == (0, 1) else z * self._scale + self._loc

    def __call__(self, kind: Kind, x: Array, dx: Array) -> Array:
        lo, hi = self._functions.support
        z = ((x - self._loc) + dx) / self._scale
        # What the ends do not settle: distances from them, in units of z, finer than z itself.
        gaps = [
            (side, end, side * ((x - at) + dx) / self._scale)
            for side, end, at in zip((1, -1), (lo, hi), self.support, strict=True)
            if np.isfinite(end)
        ]
        plain = np.isfinite(z)
        for _, end, gap in gaps:
            plain &= gap > NEAR_END * abs(end)
        if plain.all():
            value = self._inside(kind, z)
        else:
            value = np.where(z < self._functions.unit._pivot, _BELOW[kind], _ABOVE[kind])
            value[np.isnan(z)] = np.nan
            if plain.any():
                value[plain] = self._inside(kind, z[plain])
            for side, end, gap in gaps:
                near = ~plain & (gap <= min(NEAR_END * abs(end), (hi - lo) / 2))
                near &= gap >= 0 if kind.endswith("pdf") else gap > 0
                if near.any():
                    value[near] = self._near_end(kind, end, side, gap[near])
        if kind.endswith("pdf") and self._scale != 1:
            return value / self._scale if kind == "pdf" else value - np.log(self._scale)
        return value

    @cached_property
    def _pivot(self) -> float:
        """A point inside the support."""
        lo, hi = self.support
        return (lo + hi) / 2 if np.isfinite(hi - lo) else float(np.clip(0, lo + 1, hi - 1))

    def _near_end(self, kind: Kind, end: float, side: int, gap: Array) -> Array:
        """The function at an exact distance from an end, from two floats nearby and a power law."""
        z = end + side * np.maximum(gap, 16 * ulp(np.array(end)) + TINY) * [[1.0], [2.0]]
        near, far = self._inside(kind, z.ravel()).reshape(z.shape)
        rounded = side * (z - end)
        power = far - near if kind.startswith("log") else np.log(far / near)
        power = np.nan_to_num(power / np.log(rounded[1] / rounded[0]), posinf=0, neginf=0)
        # A smooth function shows a power of about the distance itself, and has none.
        change = np.where(np.abs(power) < 1e-9, 0.0, power * np.log(gap / rounded[0]))
        value: Array = near + change if kind.startswith("log") else near * np.exp(change)
        return value

    def _inside(self, kind: str, z: Array) -> Array:
        named, unit = self._functions.named, self._functions.unit
        plain, upper = kind.removeprefix("log"), kind.endswith("sf")
        if kind == plain:
            value = self._own(kind, z)
        elif kind in named:
            value = named[kind](z)
        else:
            value = _log(self._inside(plain, z))
        if plain == "pdf":
            return value
        if kind == plain or kind in named:
            thin = value < (THIN_TAIL if kind == plain else np.log(THIN_TAIL))
            if kind == "sf" and kind not in named:
                # Far out, a cdf that scipy finds by quadrature can fall back to 0.
                thin |= (value > 0.5) & (z > unit.quartiles[2])
            if thin.any() and (tails := unit._upper if upper else unit._lower) is not None:
                tail = tails(z[thin], 0 * z[thin], upper)
                value = value.copy()
                value[thin] = tail if kind == plain else _log(tail)
        return value if kind == plain else log_tail(unit, upper, z, value)

    def _own(self, kind: str, z: Array) -> Array:
        named = self._functions.named
        return named[kind](z) if kind in named else 1 - named["cdf"](z)

    @cached_property
    def _lower(self) -> Tails | None:
        return self._integrated(False)

    @cached_property
    def _upper(self) -> Tails | None:
        return self._integrated(True)

    def _integrated(self, upper: bool) -> Tails | None:
        """A tail from the density, if that is better than the base's own formula."""
        kind = "sf" if upper else "cdf"
        own = partial(self._own, kind)
        if kind in self._functions.named and not cancels(self, own, upper):
            return None
        median, quartile, end = self.quartiles[1], self.quartiles[2 * upper], self.support[upper]
        knots = quartile + (quartile - median) * np.array([0, 1, 2, 4, 8, 16])
        knots = knots[np.abs(knots - quartile) < 0.5 * abs(end - quartile)]
        tails = Tails(self, np.union1d(knots, [quartile, end]), median)
        # A density can be the one that is wrong far out.
        return tails if abs(tails.total - own(np.array([quartile]))[0]) < TOTAL_ATOL else None


def _log(value: Array) -> Array:
    # A subnormal has too few digits for its logarithm to show a trend.
    log: Array = np.log(np.where(value < np.finfo(float).tiny, 0.0, value))
    return log
