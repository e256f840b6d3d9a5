"""Roots that are made from a family: order statistics, posteriors and the like."""

from collections.abc import Callable, Mapping
from typing import Any

from .._laws.arithmetic import repeated
from .._laws.interface import Law
from .._laws.posterior import given_interval, given_noisy_value, given_value
from .._laws.wrappers.order_statistic import OrderStatisticLaw
from .._maps.chain import Chain
from .._maps.formula.map import IDENTITY
from .family import Family
from .members import CompositeSource, CostlySource, Member
from .views import of_one_input

#: Given a family without parameters, and further arguments: a law.
Construction = Callable[..., Law]


class DerivedSource(CompositeSource):
    """A construction on a family, whose parameters it keeps. `label` follows the family's own."""

    def __init__(self, family: Family, label: str, construct: Construction, *args: Any) -> None:
        super().__init__([Member.of(family)])
        self._family, self._label, self._construct, self._args = family, label, construct, args

    def __repr__(self) -> str:
        return f"({self._family!r}).{self._label}"

    def _law(self, values: Mapping[str, float]) -> Law:
        family = self._family.bind([values[name] for name in self._family.parameters])
        return self._construct(family, *self._args)


def derived(family: Family, label: str, construct: Construction, *args: Any) -> Family:
    """The family of a construction, which is a new root."""
    return Family(DerivedSource(family, label, construct, *args), Chain([IDENTITY]))


def order_statistic(family: Family, r: int, n: int) -> Law:
    """The r-th least of n copies."""
    return OrderStatisticLaw(family.exact(), r, n)


class _Sum(CostlySource):
    """A sum of independent copies of the first member. The second member is their number."""

    method = "convolution, by halves of the number of terms"

    def __repr__(self) -> str:
        return "({!r}).sum_of({!r})".format(*(member.family for member in self.members))

    def _law(self, values: Mapping[str, float]) -> Law:
        return repeated.random_sum(*(m.family.plain(m.at(values)) for m in self.members))


def sum_of(term: Family, count: Family) -> Family:
    """The family of a sum of `count` copies. The parameters of the count begin with "n_"."""
    return Family(_Sum(Member.of(term), Member.of(count, "n")), Chain([IDENTITY]))


def posterior(family: Family, y: float | tuple[float, float], noise: Family | None) -> Law:
    """The root, given a value or an interval of the result."""
    family = of_one_input(family, "posterior")
    base = family.source.law({})
    if isinstance(y, tuple):
        return given_interval(base, family.chain, *y)
    if noise is None:
        return given_value(base, family.chain, y)
    return given_noisy_value(base, family.chain, y, noise.law())
