"""Roots that are made from a family: order statistics, sums and the like."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

from .._errors import UnfinishedError
from .._expression.graph import ZERO, parameter, substitute
from .._laws.interface import Law
from .._laws.intervals import ESTIMATE_ACCURACY
from .._laws.report import Report
from .._laws.sums import methods
from .._laws.wrappers.forwarding import TolerantLaw
from .._laws.wrappers.order_statistic import OrderStatisticLaw
from .._maps.chain import Chain
from .._maps.formula.map import IDENTITY
from .._maps.several.formula import Formulas
from .._numerics.work import OutOfWorkError, allowed
from .._several.inputs import Inputs, Link
from .._several.many.law import LEAST_RTOL, MAX_TANGLED, EstimatedLaw, many_inputs
from .._several.reduction import FALLBACK_SHARE
from .family import Family
from .members import CompositeSource, CostlySource, Member
from .model_source import ModelSource

# The values of densities that a sum of a model's copies may take, before the model is estimated.
SUM_ALLOWANCE = 5e7
# Then the sum is estimated as one model, if it has no more copies than this.
MAX_COPIES_IN_MODEL = 3

#: A function (family without parameters, *args) -> law, such as `order_statistic`.
Construction = Callable[..., Law]


class DerivedSource(CompositeSource):
    """The law `construct(family, *args)`, with the family's parameters. `label` ends its repr."""

    def __init__(self, family: Family, label: str, construct: Construction, *args: Any) -> None:
        super().__init__([Member.of(family)])
        self._label, self._construct, self._args = label, construct, args

    def __repr__(self) -> str:
        return f"({self.members[0].family!r}).{self._label}"

    def _law(self, values: Mapping[str, float]) -> Law:
        (member,) = self.members
        return self._construct(member.family.bind(member.at(values)), *self._args)


def derived(family: Family, label: str, construct: Construction, *args: Any) -> Family:
    """The family of `construct(family, *args)`, as a new variable independent of `family`."""
    return Family(DerivedSource(family, label, construct, *args), Chain([IDENTITY]))


def order_statistic(family: Family, r: int, n: int) -> Law:
    """The r-th least of n copies."""
    return OrderStatisticLaw(family.exact(), r, n)


class _Sum(CostlySource):
    """A sum of independent copies of the first member. The second member is their number."""

    method = "convolution, by halves of the number of terms"
    _rtol: float | None = None

    def __repr__(self) -> str:
        return "({!r}).sum_of({!r})".format(*(member.family for member in self.members))

    def with_rtol(self, rtol: float) -> Self:
        other = self.bind({})
        other._rtol = rtol
        return other

    def law(self, values: Mapping[str, float]) -> Law:
        law = super().law(values)
        return TolerantLaw(law, self._rtol) if self._rtol else law

    def report(self, chain: Chain, at: float | None) -> Report | None:
        law = super().law({})
        has_own = law.hints.summands or isinstance(law, EstimatedLaw)
        return (law.report if has_own else None) or super().report(chain, at)

    def _law(self, values: Mapping[str, float]) -> Law:
        term, count = (member.family.plain(member.at(values)) for member in self.members)
        estimated = self.members[0].family.estimated()
        is_estimate = term.accuracy >= ESTIMATE_ACCURACY
        if estimated is None or is_estimate or (self._rtol or 1) < LEAST_RTOL:
            return methods.random_sum(term, count)
        with suppress(OutOfWorkError, UnfinishedError), allowed(SUM_ALLOWANCE):
            return methods.random_sum(term, count)
        if self._rtol:
            estimated = Family(estimated.source.with_rtol(self._rtol), estimated.chain)
        # This warns that the law is estimated, and costs little until it is asked for values.
        term = estimated.plain(own := self.members[0].at(values))
        return _as_one_model(estimated, own, count) or methods.random_sum(term, count)


def _as_one_model(family: Family, values: Sequence[float], count: Law) -> Law | None:
    """The sum of a few copies of a formula, estimated from the inputs of all; else None.

    What made the exact sum costly would make that of an estimated term costly too. More copies
    smooth it away.
    """
    source, (n, most) = family.source, count.support
    is_few = n == most <= MAX_COPIES_IN_MODEL
    if not (is_few and isinstance(source, ModelSource) and family.chain._is_identity):
        return None
    g, inputs = source.unreduced(dict(zip(family.parameters, values, strict=True)))
    if not g.formulas or n * len(inputs) > MAX_TANGLED:
        return None
    names, links, total = list[str](), list[Link](), ZERO
    for k in range(int(n)):
        new = {name: f"{name}_{k + 1}" for name in inputs.names}
        names += new.values()
        links += [link._replace(names=tuple(map(new.get, link.names))) for link in inputs.links]
        total += substitute(g.formulas[0], {parameter(a): parameter(b) for a, b in new.items()})
    every = Inputs(names, inputs.laws * int(n), links)
    share = 1.0 if source.rtol else FALLBACK_SHARE
    return many_inputs(Formulas([total], names), every, source.rtol, share)


def sum_of(term: Family, count: Family) -> Family:
    """The family of a sum of `count` copies. The parameters of the count begin with "n_"."""
    return Family(_Sum(Member.of(term), Member.of(count, "n")), Chain([IDENTITY]))
