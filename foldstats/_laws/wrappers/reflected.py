"""The mirror image of a law."""

from typing import Any

import numpy as np

from ..._numerics.arrays import Array, Offset, take
from ..._numerics.cache import lazy
from ..interface import EVERYWHERE, NO_POINTS, Expectation, Features, Law, Random, Weight


def _mirrored(name: str) -> Any:
    return property(lambda self: 0.0 - getattr(self._law, name)[::-1])


class ReflectedLaw(Law):
    """−Z, where Z has no point masses."""

    singular, marks, quartiles = map(_mirrored, ("singular", "marks", "quartiles"))
    typical, landmarks, peaks = map(_mirrored, ("typical", "landmarks", "peaks"))

    def __init__(self, law: Law) -> None:
        self._law = law
        self.accuracy, self.outside, self.cost = law.accuracy, law.outside, law.cost
        self.least_log = law.least_log

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return self._law.logpdf(-y, -dy)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._law.tail(-y, -dy, not upper)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._law.log_tail(-y, -dy, not upper)

    def quantile(self, p: Array, upper: bool) -> Array:
        return 0.0 - self._law.quantile(p, not upper)

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        return self._law.expect(lambda z, size: weight(-z, size), (-within[1], -within[0]), -points)

    def central_moment(self, order: int) -> float:
        return float((-1) ** order * self._law.central_moment(order))

    def entropy(self) -> float:
        return self._law.entropy()

    def direct_sample(self, size: int, random: Random) -> Array:
        return -self._law.sample(size, random)

    @lazy
    def support(self) -> tuple[float, float]:
        return 0.0 - self._law.support[1], 0.0 - self._law.support[0]

    @lazy
    def clusters(self) -> tuple[Array, Array]:
        centres, widths = self._law.clusters
        return -centres[::-1], widths[::-1]

    @lazy
    def features(self) -> Features | None:
        if (own := self._law.features) is None:
            return None
        return take(own._replace(place=0.0 - own.place), np.arange(len(own.place))[::-1])

    @lazy
    def bulk(self) -> Law:
        return self if self._law.bulk is self._law else ReflectedLaw(self._law.bulk)
