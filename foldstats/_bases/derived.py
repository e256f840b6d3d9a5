"""Bases made from other bases: conditioned on an interval, or wrapped around a period."""

import numpy as np

from .._errors import UndefinedError
from .._numerics.arrays import Array, quietly, two_sum
from .base import Base, Kind, Place
from .integrated import Integrated

# Periods summed one by one on each side of the median. The rest is then right to 1e-10.
MIN_PERIODS, MAX_PERIODS = 64, 20_000


class Truncated(Base):
    """X given lo ≤ X ≤ hi. It works in logarithms, so the interval may lie far out in a tail."""

    @quietly
    def __init__(self, base: Base, lo: float, hi: float) -> None:
        self._base = base
        self.support = max(lo, base.support[0]), min(hi, base.support[1])
        self.breaks = base.breaks[(base.breaks > lo) & (base.breaks < hi)]
        self._ends = base.place(np.array(self.support), np.zeros(2))
        self._log_total = float(base.log_mass(*self._both())[0])
        if not (self.support[0] < self.support[1] and self._log_total > -np.inf):
            raise UndefinedError(
                f"domain=({lo:g}, {hi:g}) has no probability: the base's support is "
                f"[{base.support[0]:g}, {base.support[1]:g}]."
            )

    def _both(self) -> tuple[Place, Place]:
        return self._ends.take(slice(0, 1)), self._ends.take(slice(1, 2))

    def __call__(self, kind: Kind, x: Array, dx: Array) -> Array:
        lo, hi = self.support
        outside = ((x - lo) + dx < 0) | ((x - hi) + dx > 0)
        x, dx = np.clip(x, lo, hi), np.where(outside, 0.0, dx)
        if kind.endswith("pdf"):
            value = np.where(outside, -np.inf, self._base("logpdf", x, dx) - self._log_total)
        else:
            end = self._ends.take(np.full(len(x), int(kind.endswith("sf"))))
            value = np.minimum(
                self._base.log_mass(end, self._base.place(x, dx)) - self._log_total, 0
            )
        return value if kind.startswith("log") else np.exp(value)


class _Wrapped(Base):
    """The density of X modulo a period: a sum over periods, by Euler–Maclaurin in the tails."""

    def __init__(self, base: Base, period: float, count: int) -> None:
        self._base, self._period = base, period
        # An end of the support may be singular, so it becomes an end of the period too.
        finite = [end for end in base.support if np.isfinite(end)]
        start = finite[0] if finite else -period / 2
        start -= period * (start == base.support[1])
        self.support = start, start + period
        self.breaks = np.unique(start + (base.breaks - start) % period)
        middle = np.round((base.quartiles[1] - start) / period)
        shifts = period * (middle + np.arange(-count, count + 1))
        self._outer = shifts[0], shifts[-1]
        self._shifts = shifts[
            (shifts + start < base.support[1]) & (shifts + start >= base.support[0])
        ]

    def __call__(self, kind: Kind, x: Array, dx: Array) -> Array:
        total = np.zeros(len(x))
        for shifts in np.array_split(self._shifts, 1 + len(x) * len(self._shifts) // 100_000):
            at, rest = two_sum(x, shifts[:, None])
            total += (
                self._base("pdf", at.ravel(), (rest + dx).ravel()).reshape(at.shape).sum(axis=0)
            )
        tails: tuple[Kind, Kind] = ("cdf", "sf")
        for step, shift, tail in zip(
            (-self._period, self._period), self._outer, tails, strict=True
        ):
            last = x + shift
            total += self._base(tail, last + step / 2, 0 * x) / self._period
            if np.isinf(self._base.support[step > 0]):
                f = [self._base("pdf", last + k * step, 0 * x) for k in (-1, 0, 1, 2)]
                total += (f[2] - f[1]) / 24 - 17 / 5760 * (f[3] - 3 * f[2] + 3 * f[1] - f[0])
        return total if kind == "pdf" else np.log(total)


def wrapped(base: Base, period: float) -> Base | None:
    """X modulo a period, or None if its bulk alone spans too many periods to sum."""
    count = MIN_PERIODS + 8 * (base.quartiles[2] - base.quartiles[0]) / period
    if count > MAX_PERIODS:
        return None
    return Integrated(_Wrapped(base, float(period), int(count)), "the base, summed over periods,")
