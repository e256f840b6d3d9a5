"""The law of an input, or of a function of the inputs, given an outcome."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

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
from .._several.many.curve import CONFIDENCE
from .._several.many.law import DEFAULT_RTOL, LEAST_RTOL, OUT_OF_VALUES, effort_for
from .._several.many.model import ScoreModel
from .._several.many.sobol import generator
from .._several.many.stand_in import StandIns, stand_ins
from .._several.many.survey import GRADIENT_POINTS
from .._several.placed import Placed
from .exact_posterior import exact_posterior
from .named import NamedModel, score_model
from .outcome import SeenOutcome
from .sampled_posterior import ConditionedSample, SampledPosterior

# A stand-in counts as tested at an outcome if so many of its runs lie there.
ENOUGH_RUNS = 100
# The accuracy of a callable of two inputs, which is also the best of an estimate.
LOOSEST_EXACT = LEAST_RTOL / budget.PROMISE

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
            self.is_reduced = True
            self.method = "the prior times the likelihood, which is an integral"

    def __repr__(self) -> str:
        options = {"noise": self._noise, "of": self._of}
        shown = "".join(f", {name}={one!r}" for name, one in options.items() if one is not None)
        return f"({self.members[0].family!r}).posterior({self._y}{shown})"

    def estimated(self) -> None:
        return None

    def report(self, chain: Chain, at: float | None) -> Report | None:
        law = self.law({})
        is_rough = law.accuracy > LOOSEST_EXACT / 2
        return law.report if is_rough and law.report else super().report(chain, at)

    @quietly
    def _law(self, values: Mapping[str, float]) -> Law:
        (member,) = self.members
        family = member.family.bind(member.at(values))
        noise = self._noise.law() if self._noise else None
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
        seen = SeenOutcome.of(law, self._y, "Y" if noise is None else "Y plus the noise")
        is_exact = law.accuracy < 2 * LOOSEST_EXACT and not is_costly(model.node)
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


def _estimated(model: NamedModel, of: Node, seen: SeenOutcome) -> Law:
    rtol, nodes = max(model.rtol or DEFAULT_RTOL, LEAST_RTOL), [model.node, of]
    leaves, inputs = model.inputs(nodes)
    fit = stand_ins(nodes, leaves, inputs, rtol / 100) if is_costly(model.node) else None
    nodes, work = (fit.fitted, fit.work) if fit else (nodes, 0.0)
    scores, quantity = (score_model(node, leaves, inputs, work) for node in nodes)
    own = np.array([leaf in variables_of(of) for leaf in leaves])
    law = SampledPosterior(ConditionedSample(scores, quantity, own, seen, rtol, effort_for(rtol)))
    if fit and (error := _error_of_stand_in(fit, quantity, law, seen)) > rtol:
        return InexactLaw(law, overall(error, OUT_OF_VALUES))
    return law


def _error_of_stand_in(fit: StandIns, quantity: ScoreModel, law: Law, seen: SeenOutcome) -> float:
    """A rough bound on the error that a polynomial in place of g gives a posterior."""
    # A miss moves the quantity as it moves Y, which counts for more if the posterior is narrow.
    prior = quantity(generator("prior").standard_normal((quantity.dimension, GRADIENT_POINTS)))
    narrowing = np.nan_to_num(stats.iqr(prior) / np.ptp(law.quartiles), nan=1.0, posinf=1.0)
    # The polynomial is tested only where its runs lie, and few lie near a rare outcome.
    near = fit.runs * np.exp(seen.log_probability)
    return float(CONFIDENCE * fit.miss * max(narrowing, 1) * max(np.sqrt(ENOUGH_RUNS / near), 1))
