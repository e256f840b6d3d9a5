"""A law that is another, but for what a subclass changes."""

from typing import Any

from ..._numerics.arrays import Array, Offset
from ..interface import Expectation, Law, Random


def _forwarded(names: str) -> list[Any]:
    return [property(lambda self, name=name: getattr(self._law, name)) for name in names.split()]  # type: ignore[misc]


class ForwardingLaw(Law):
    """Every member is that of the law within."""

    support, singular, marks, quartiles, typical = _forwarded(
        "support singular marks quartiles typical"
    )
    atoms, jumps, unlisted, has_density, parts = _forwarded(
        "atoms jumps unlisted has_density parts"
    )
    landmarks, gaps, peaks, clusters, features = _forwarded(
        "landmarks gaps peaks clusters features"
    )
    accuracy, least_log, cost, bulk, normal = _forwarded("accuracy least_log cost bulk normal")
    (unreached,) = _forwarded("unreached")

    def __init__(self, law: Law) -> None:
        self._law = law

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return self._law.pdf(y, dy)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return self._law.logpdf(y, dy)

    def approximate_pdf(self, y: Array, tail: Array) -> Array:
        return self._law.approximate_pdf(y, tail)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._law.tail(y, dy, upper)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._law.log_tail(y, dy, upper)

    def pmf(self, y: Array) -> Array:
        return self._law.pmf(y)

    def log_pmf(self, y: Array) -> Array:
        return self._law.log_pmf(y)

    def quantile(self, p: Array, upper: bool) -> Array:
        return self._law.quantile(p, upper)

    def expect(self, *args: Any, **kwds: Any) -> Expectation:
        return self._law.expect(*args, **kwds)

    def central_moment(self, order: int) -> float:
        return self._law.central_moment(order)

    def entropy(self) -> float:
        return self._law.entropy()

    def direct_sample(self, size: int, random: Random) -> Array | None:
        return self._law.direct_sample(size, random)
