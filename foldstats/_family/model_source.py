"""A model as the source of a family, and any family as a model."""

import uuid
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._errors import FoldError, warn
from .._expression.graph import Node, X, apply, number, parameter, substitute
from .._laws.interface import Law
from .._laws.report import Report
from .._laws.wrappers.forwarding import TolerantLaw
from .._maps.chain import Chain
from .._maps.formula.map import IDENTITY
from .._maps.several.function import Function
from .._numerics.arrays import Array, quietly
from .._numerics.bounds import Bounds
from .._numerics.cache import Cache
from .._several import summary
from .._several.calls import applied, as_function, has_black_box, is_costly, resolved
from .._several.dependence import STANDARD_NORMAL
from .._several.elementary import elementary
from .._several.inputs import Inputs
from .._several.many.law import LEAST_RTOL
from .._several.placed import PRECISE, Placed
from .._several.reduction import Reduction, distinct
from .family import CACHED, Family, Root, check_value
from .members import Member
from .model import Model
from .source import Source

MAX_MODEL_INPUTS = 2000
# Size of a model's cache for the laws of its inputs and steps: a fixed part, and one per input.
MODEL_CACHE_SIZE, MODEL_CACHE_PER_INPUT = 64, 4
# The values of densities that the exact methods may take, which last about five seconds; and more
# for each input beyond FEW_INPUTS.
MODEL_ALLOWANCE, INPUT_ALLOWANCE, FEW_INPUTS = 8e7, 2e7, 6
# From this tolerance on, the exact methods get only this share of that for a black box.
ROUGH_RTOL, ROUGH_SHARE_OF_WORK = 5e-3, 1 / 8


class ModelSource(Source):
    """The law of an expression in several roots.

    Attributes
    ----------
    key
        The root key of the expression itself. An independent copy has another key.
    """

    is_reduced, _must_estimate = True, False

    def __init__(self, model: Model, shown: str) -> None:
        if len(model.inputs) > MAX_MODEL_INPUTS:
            raise FoldError(
                f"The model has {len(model.inputs):,} inputs, and may have {MAX_MODEL_INPUTS:,}. "
                "For a sum of equal terms, use sum_of(n)."
            )
        self.model, self.shown, self.key = model, shown, uuid.uuid4()
        self.parameters = model.parameters
        cache_size = MODEL_CACHE_SIZE + MODEL_CACHE_PER_INPUT * len(model.inputs)
        self._known: Cache[Placed] = Cache(cache_size)
        self._reductions: Cache[Reduction] = Cache(CACHED)

    def __repr__(self) -> str:
        return self.shown

    def family(self) -> Family:
        """The family of the expression."""
        return Family(self, Chain([IDENTITY]), Root(self.key))

    def bounds(self, name: str) -> Bounds:
        return self.model.bounds(name)

    def with_rtol(self, rtol: float) -> Self:
        """The same variable, estimated to another accuracy."""
        other = self.bind({})
        other.model = replace(self.model, rtol=rtol)
        return other

    @property
    def _can_estimate(self) -> bool:
        # No estimate could reach a smaller tolerance, so the exact methods then get all they need.
        return len(self.model.inputs) > 1 and (self.model.rtol or 1) >= LEAST_RTOL

    @property
    def _is_costly(self) -> bool:
        """Whether there is a black box that may be costly. That shows once it has been called."""
        if not has_black_box(self.model.node):
            return False
        return bool(self.model.parameters) or is_costly(self._expression({}))

    @property
    def rtol(self) -> float | None:
        return self.model.rtol

    @property
    def work_share(self) -> float:
        is_rough = (self.model.rtol or 0) >= ROUGH_RTOL and has_black_box(self.model.node)
        return ROUGH_SHARE_OF_WORK if is_rough else 1.0

    def estimated(self) -> Self | None:
        if self._must_estimate or not self._can_estimate or self._is_costly:
            return None
        other = self.bind({})
        other._must_estimate = True
        return other

    def expanded(self) -> Model:
        """The model, with the parameters fixed that this source has fixed."""
        return self.model.bind(self._bound) if self._bound else self.model

    def _expression(self, values: Mapping[str, float]) -> Node:
        for name, bounds in self.model.ranges.items():
            check_value(name, values[name], bounds)
        numbers = {parameter(name): number(values[name]) for name in self.model.ranges}
        return resolved(substitute(self.model.node, numbers))

    def _placed(self, member: Member, values: Mapping[str, float]) -> Placed:
        family = member.family
        if not family.chain._is_identity:
            return Placed(family.exact(member.at(values)))
        key, law, loc, scale = family.source.standardised(member.own(values))
        return self._known.get(key, lambda: _standard(key, law())).times(scale, loc)

    def parts(self, values: Mapping[str, float]) -> tuple[Node, dict[Node, Placed], Cache[Placed]]:
        """The expression and its variables at values of the parameters, and the cache of laws."""
        inputs = {leaf: self._placed(one.member, values) for leaf, one in self.model.inputs.items()}
        return self._expression(values), inputs, self._known

    def _reduction(self, values: Mapping[str, float]) -> Reduction:
        work = MODEL_ALLOWANCE + INPUT_ALLOWANCE * max(len(self.model.inputs) - FEW_INPUTS, 0)
        work *= self.work_share
        work = np.inf if not self._can_estimate else 0.0 if self._must_estimate else work

        def reduce() -> Reduction:
            model, (node, inputs, known) = self.model, self.parts(values)
            found = Reduction(node, inputs, model.names, model.links, known, work, model.rtol)
            if found.obstacle and not model.rtol:
                warn(
                    "The law is estimated, to the accuracy that report() states; rtol=1e-3 accepts "
                    f"that. {found.obstacle}"
                )
            return found

        key = work, *(values[name] for name in self.model.parameters)
        return self._reductions.get(key, reduce)

    @quietly
    def _law(self, values: Mapping[str, float]) -> Law:
        reduction = self._reduction(values)
        law, rtol = reduction.exact or reduction.estimated(self.model.rtol), self.model.rtol
        return TolerantLaw(law, rtol) if rtol and reduction.exact else law

    @quietly
    def through(self, values: Mapping[str, float], chain: Chain) -> Law | None:
        """The chain's law, estimated directly if the model's own is only an estimate; or None."""
        reduction = self._reduction(self._all(values))
        if reduction.exact or chain._conditions or chain._is_identity:
            return None
        return reduction.estimated(self.model.rtol, chain.stages)

    @quietly
    def report(self, chain: Chain, at: float | None) -> Report:
        whole = self.through({}, chain)
        at = at if whole or chain._is_identity else None
        return summary.report(self._reduction(self._bound), whole or self.law({}), at)

    @quietly
    def unreduced(self, values: Mapping[str, float]) -> tuple[Function, Inputs]:
        """The expression as a function, and its inputs, at values of the parameters."""
        model, values = self.model, self._all(values)
        names = dict(zip(model.inputs, distinct([*model.names.values()]), strict=True))
        laws = [self._placed(one.member, values).law() for one in model.inputs.values()]
        links = [link._replace(names=tuple(map(names.get, link.names))) for link in model.links]
        function = as_function(self._expression(values), [*names], [*names.values()])
        return function, Inputs([*names.values()], laws, links)

    @quietly
    def representatives(self, values: Mapping[str, float], shares: Array) -> Array:
        """A cheap stand-in for a sample: g at a Latin hypercube of the inputs, sorted."""
        model, named = self.model, self._all(values)
        points = qmc.Halton(len(model.inputs), seed=0).random(len(shares)).T
        ranks = points.argsort(axis=1).argsort(axis=1)
        if model.links:
            function, inputs = self.unreduced(values)
            return np.sort(function(inputs.from_scores(special.ndtri(shares)[ranks])))
        members = (one.member for one in model.inputs.values())
        x = np.array([m.family.representatives(m.at(named), shares) for m in members])
        names = [f"x{k}" for k in range(len(x))]
        function = as_function(self._expression(named), [*model.inputs], names)
        return np.sort(function(np.take_along_axis(x, ranks, axis=1)))


def _standard(key: Hashable, law: Law) -> Placed:
    """A standard law. A narrow lognormal lies near 1, where floats are too coarse for it."""
    if isinstance(key, tuple) and key[0] == "lognorm" and key[-1] < PRECISE:
        return elementary(Placed(STANDARD_NORMAL, 0.0, key[-1]), apply("exp", X)) or Placed(law)
    return Placed(law)


def is_model(family: Family) -> bool:
    """Whether a family is a function of several roots, and not a root of its own."""
    return isinstance(family.source, ModelSource) and family.source.key == family.root.key


def model_of(family: Family) -> Model:
    """A family as an expression in its roots."""
    depth = family.root.depth
    if isinstance(family.source, ModelSource) and is_model(family):
        model = family.source.expanded()
    else:
        chain = family.chain.first(depth) if depth else Chain([IDENTITY])
        whole = family.chain._is_identity or depth == len(family.chain.stages)
        model = Model.of(family if whole else Family(family.source, chain, family.root))
    stages = family.chain.stages[depth:]
    later = Chain(stages or [IDENTITY])
    ranges = {name: later._bounds(name) for name in later._parameters}
    return model.with_ranges(applied(stages, model.node), ranges)
