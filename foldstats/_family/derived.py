"""Roots that are made from a family: order statistics, posteriors and the like."""

from collections.abc import Callable, Mapping
from typing import Any

from .._laws.interface import Law
from .._laws.order_statistic import OrderStatisticLaw
from .._laws.posterior import given_interval, given_noisy_value, given_value
from .._maps.chain import Chain
from .._maps.formula.map import IDENTITY
from .family import Family
from .source import Bounds, Source

#: Given a family without parameters, and further arguments: a law.
Construction = Callable[..., Law]


class DerivedSource(Source):
    """A construction on a family, whose parameters it keeps. `label` follows the family's own."""

    def __init__(self, family: Family, label: str, construct: Construction, *args: Any) -> None:
        self._family, self._label, self._construct, self._args = family, label, construct, args
        self.parameters = family.parameters

    def __repr__(self) -> str:
        return f"({self._family!r}).{self._label}"

    def bounds(self, name: str) -> Bounds:
        return self._family.bounds()[self._family.parameters.index(name)]

    def _law(self, values: Mapping[str, float]) -> Law:
        family = self._family.bind([values[name] for name in self._family.parameters])
        return self._construct(family, *self._args)


def derived(family: Family, label: str, construct: Construction, *args: Any) -> Family:
    """The family of a construction, which is a new root."""
    return Family(DerivedSource(family, label, construct, *args), Chain([IDENTITY]))


def order_statistic(family: Family, r: int, n: int) -> Law:
    """The r-th least of n copies."""
    return OrderStatisticLaw(family.exact(), r, n)


def posterior(family: Family, y: float | tuple[float, float], noise: Family | None) -> Law:
    """The root, given a value or an interval of the result."""
    base = family.source.law({})
    if isinstance(y, tuple):
        return given_interval(base, family.chain, *y)
    if noise is None:
        return given_value(base, family.chain, y)
    return given_noisy_value(base, family.chain, y, noise.law())
