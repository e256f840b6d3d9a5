"""E[(Y − c)ⁿ] over a range of a sum or a product Y, from its operands.

Y is linear in the second operand B, so given the first this is a sum of partial moments of B. That
needs no density of Y, which may have hundreds of kinks and an integral for each value.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from ..._numerics import budget
from ..._numerics.arrays import Array, take
from ..._numerics.work import spend
from ..integrals import moments
from ..integrals.features import features_of, origins
from ..interface import EVERYWHERE, Expectation, Law
from ..tables.log_fit import PROMISED_LOG, Halves
from .gauss_panels import GRADED_OCTAVES, GaussPanels, gauss_panels


class Bilinear(NamedTuple):
    """The function product · ab + of_first · a + of_second · b."""

    product: float
    of_first: float
    of_second: float

    def __call__(self, a: Array, b: Array) -> Array:
        return np.asarray(self.product * a * b + (self.of_first * a + self.of_second * b))


class PartialMoments:
    """∫ (b − median)ᵏ f(b) db between any two bounds, for k from 0 up to an order."""

    def __init__(self, law: Law, order: int) -> None:
        self._law, self._powers, self.median = law, np.arange(order + 1), law.quartiles[1]
        halves = Halves.of(origins(features_of(law), law.support), law.support)
        octaves = np.where(halves.power == 1, 0, GRADED_OCTAVES)
        panels = gauss_panels(law.logpdf, halves, octaves, PROMISED_LOG)[0]
        self._panels = panels = take(panels, np.lexsort((panels.lo, panels.origin)))
        self._starts, sums = panels.origin + panels.lo, self._sums(panels)
        none = np.zeros((order + 1, 1))
        # Each side of the median is summed from its far end, which keeps the digits of a tail.
        self._before = np.hstack([none, np.cumsum(sums, axis=1)])
        self._after = np.hstack([np.cumsum(sums[:, ::-1], axis=1)[:, ::-1], none])

    def _sums(self, panels: GaussPanels) -> Array:
        offsets = (panels.origin[:, None] - self.median) + panels.offsets
        return np.asarray(np.sum(np.exp(panels.logs) * offsets ** self._powers[:, None, None], 2))

    def are_complete(self) -> bool:
        """Whether they add up to the law's own moments, as they don't in a very heavy tail."""
        own = [moments.power(self._law, int(k), self.median) for k in self._powers]
        values, sizes = np.array([one[:2] for one in own]).T
        allowed = budget.TABLE * self._law.accuracy * sizes
        return bool((np.abs(self._before[:, -1] - values) < allowed).all())

    def _beyond(self, b: Array) -> Array:
        """The moments below each b if it is below the median, and else minus those above it."""
        upper, index = b > self.median, np.maximum(np.searchsorted(self._starts, b) - 1, 0)
        origin, lo, hi = (one[index] for one in self._panels[:3])
        cut = np.clip(b - origin, lo, hi)
        part = GaussPanels.of(self._law.logpdf, origin, *np.where(upper, [cut, hi], [lo, cut]))
        spend(part.logs.size)
        whole = np.where(upper, self._after[:, index + 1], self._before[:, index])
        return np.asarray((whole + self._sums(part)) * np.where(upper, -1, 1))

    def between(self, lo: Array, hi: Array) -> Array:
        """A row for each order."""
        spans_median = (lo <= self.median) & (hi > self.median)
        return np.asarray(self._beyond(hi) - self._beyond(lo) + self._before[:, -1:] * spans_median)


def power_over_operands(
    first: Law, second: Law, operation: Bilinear, power: moments.Power, within: tuple[float, float]
) -> Expectation | None:
    """The expectation of a power of operation(A, B); None if this way leaves it in doubt."""
    partial, order = PartialMoments(second, power.order), power.order
    if not partial.are_complete():
        return None

    def given_first(a: Array, _: Array) -> tuple[Array, Array]:
        slope = operation.product * a + operation.of_second
        middle = slope * partial.median + operation.of_first * a
        bounds = np.sort(partial.median + (np.c_[[*within]] - middle) / slope, axis=0)
        own, shift = partial.between(*bounds), middle - power.centre
        total = sum(comb(order, k) * shift ** (order - k) * slope**k * m for k, m in enumerate(own))
        return np.log(np.abs(total)), np.sign(total)

    # The inner integral has a kink where a bound of Y meets a feature of B.
    b = features_of(second).place
    slopes = operation.product * b + operation.of_first
    cuts = np.append((np.c_[[*within]] - operation.of_second * b) / slopes, 0.0)
    found = first.expect(given_first, EVERYWHERE, cuts[np.isfinite(cuts)])
    return found if np.isfinite(found.value) and not moments.is_uncertain(first, found) else None
