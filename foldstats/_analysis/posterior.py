"""The law of an input, or of a function of the inputs, given an outcome."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import FoldError, muted
from .._expression.graph import Node, apply, parameter, substitute
from .._family.family import Family
from .._family.members import CostlySource, Member
from .._family.model_source import ModelSource
from .._family.views import of_one_input
from .._laws.arithmetic.sum import added_once
from .._laws.error_model import overall
from .._laws.interface import Law
from .._laws.posterior import given
from .._laws.report import Report
from .._laws.wrappers.forwarding import InexactLaw
from .._maps.chain import Chain
from .._maps.formula.map import IDENTITY
from .._maps.several.coerce import function_of_some
from .._numerics import budget
from .._numerics.arrays import quietly
from .._several.algebra import variable, variables_of
from .._several.calls import is_costly
from .._several.many.law import DEFAULT_RTOL, LEAST_RTOL, MAX_EFFORT, OUT_OF_VALUES
from .._several.many.stand_in import stand_ins
from .._several.placed import Placed
from .exact_posterior import exact_posterior
from .named import NamedModel, score_model
from .outcome import Outcome
from .sampled_posterior import ConditionedSample, SampledPosterior

Seen = float | tuple[float, float]


def posterior(family: Family, y: Seen, noise: Family | None, of: Any) -> Family:
    """The family of X, or of a function of the inputs, given Y or Y + noise."""
    return Family(_Posterior(family, y, noise, of), Chain([IDENTITY]))


class _Posterior(CostlySource):
    """A new root, with the parameters of the family."""

    def __init__(self, family: Family, y: Seen, noise: Family | None, of: Any) -> None:
        super().__init__(Member.of(family))
        self._y, self._noise, self._of = y, noise, of
        if of is not None:
            self.is_reduced, self.method = (
                True,
                "the prior times the likelihood, which is an integral",
            )

    def __repr__(self) -> str:
        options = {"noise": self._noise, "of": self._of}
        shown = "".join(f", {name}={one!r}" for name, one in options.items() if one is not None)
        return f"({self.members[0].family!r}).posterior({self._y}{shown})"

    def estimated(self) -> None:
        return None

    def report(self, chain: Chain, at: float | None) -> Report | None:
        law = self.law({})
        return (
            law.report
            if law.accuracy > LEAST_RTOL / budget.PROMISE / 2 and law.report
            else super().report(chain, at)
        )

    @quietly
    def _law(self, values: Mapping[str, float]) -> Law:
        (member,) = self.members
        family, noise = member.family.bind(member.at(values)), self._noise and self._noise.law()
        if self._of is None:
            _check_one_input(family)
            family = of_one_input(family, "posterior")
            return given(family.source.law({}), family.chain, self._y, noise)
        model, law = NamedModel.of(family, "posterior"), family.exact()
        of = _quantity(self._of, model)
        if noise is not None:
            error = variable(object())
            model = model.with_variables({error: Placed(noise)}, model.node + error)
            law = added_once(law, noise)
        seen = Outcome.of(law, self._y, "Y" if noise is None else "Y plus the noise")
        is_exact = law.accuracy < LEAST_RTOL / budget.PROMISE * 2 and not is_costly(model.node)
        with muted():
            return (is_exact and exact_posterior(model, of, seen)) or _estimated(model, of, seen)


def _check_one_input(family: Family) -> None:
    if isinstance(family.source, ModelSource) and len(family.source.model.inputs) > 1:
        names = [*NamedModel.of(family, "posterior").named]
        raise FoldError(
            f"Y has several inputs: {', '.join(names)}. Say which posterior is wanted, as with "
            f"of={names[0]!r}, or give a formula in them."
        )


def _quantity(of: Any, model: NamedModel) -> Node:
    """A user's function of the named inputs, as an expression in the variables."""
    function = function_of_some(of, [*model.named], [*model.named])[0]
    if function.parameters:
        raise FoldError(
            f"of= names {function.parameters[0]!r}, but the inputs are {', '.join(model.named)}."
        )
    if function.formulas:
        node = substitute(function.formulas[0], {parameter(n): u for n, u in model.named.items()})
    else:
        node = apply("call", *(model.named[name] for name in function.names), payload=function)
    if node.constant:
        raise FoldError(f"of= must depend on an input: {', '.join(model.named)}.")
    return node


def _estimated(model: NamedModel, of: Node, seen: Outcome) -> Law:
    rtol = max(model.rtol or DEFAULT_RTOL, LEAST_RTOL)
    (leaves, inputs), nodes, work, miss = model.inputs([model.node, of]), [model.node, of], 0.0, 0.0
    if is_costly(model.node):
        nodes, _, runs, work, miss = stand_ins(nodes, leaves, inputs, rtol / 100)
    own = np.array([leaf in variables_of(of) for leaf in leaves])
    scores, quantity = (score_model(node, leaves, inputs, work) for node in nodes)
    effort = float(np.clip(DEFAULT_RTOL / rtol, 1, MAX_EFFORT))
    law = SampledPosterior(ConditionedSample(scores, quantity, own, seen, rtol, effort))
    if miss:
        # A miss moves the quantity as it moves Y, which counts for more if the posterior is narrow.
        prior = np.ptp(
            np.quantile(
                quantity(np.random.default_rng(0).normal(size=(len(own), 999))), [0.25, 0.75]
            )
        )
        narrowing = np.nan_to_num(prior / np.ptp(law.quartiles), nan=1.0, posinf=1.0)
        # Few runs lie near a rare outcome, and the polynomial is tested only where they lie.
        error = (
            3
            * miss
            * max(narrowing, 1)
            * max(1, np.exp(-seen.log_probability / 2) / np.sqrt(runs) * 10)
        )
        if error > rtol:
            return InexactLaw(law, overall(error, OUT_OF_VALUES))
    return law
