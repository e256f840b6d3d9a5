"""Chains that need no folding: of truncations, bounds, powers, exponentials and logarithms."""

from typing import NamedTuple

import numpy as np

from .._expression import graph
from .._expression.graph import Node, X, substitute, walk
from .._laws.discrete.listed import ListedLaw
from .._laws.error_model import EXACT
from .._laws.interface import Law, Part, Random
from .._laws.report import CLOSED_FORM, Report
from .._laws.wrappers.clipped import ClippedLaw
from .._laws.wrappers.conditioned import ConditionedLaw
from .._laws.wrappers.forwarding import FunctionLaw
from .._laws.wrappers.mixture import mixed
from .._maps.chain import Chain
from .._maps.map import Map
from .._maps.restriction import Restriction
from .._numerics.arrays import EPS, Array
from .algebra import value
from .calls import as_chain
from .elementary import elementary, is_elementary
from .placed import Placed

# A chain of more stages, such as an iterated map, is folded.
MAX_CLOSED_STAGES = 8


class _Bound(NamedTuple):
    """min(x, value) if `upper`, else max(x, value)."""

    value: float
    upper: bool


_Step = Restriction | _Bound | Node


def has_closed_form(chain: Chain) -> bool:
    """Whether each stage is a truncation, or a formula of bounds and `elementary` runs."""
    return len(chain.stages) <= MAX_CLOSED_STAGES and all(map(_steps, chain.stages))


def closed_form(law: Law, chain: Chain) -> Part | None:
    """The image of a law without point masses, and the log probability of the chain's conditions.

    It is None unless the chain `has_closed_form`, and each step suits the law.
    """
    if not has_closed_form(chain):
        return None
    result, log_kept, report = law, 0.0, Report(1, True, 0, EPS, 0.0, 0.0, (), CLOSED_FORM)
    for step in (step for stage in chain.stages for step in _steps(stage) or () if step is not X):
        images = []
        for log_weight, part in result.parts if len(result.atoms.values) else [Part(0.0, result)]:
            if (found := _through(step, part)) is None:
                return None
            images.append(Part(log_weight + found.log_weight, found.law))
            if isinstance(step, Node) and part.has_density:
                report = found.law.report or report
        log_kept += float(np.logaddexp.reduce([part.log_weight for part in images]))
        if log_kept == -np.inf:
            return Part(log_kept, law)
        result = mixed(images)

    def draw(size: int, random: Random) -> Array | None:
        return None if (x := law.direct_sample(size, random)) is None else chain._values(x)

    return Part(log_kept, FunctionLaw(result, EXACT, draw, report))


def _steps(stage: Map) -> list[_Step] | None:
    if isinstance(stage, Restriction):
        return [stage]
    return None if (node := stage._formula()) is None else _split_at_bounds(node)


def _split_at_bounds(node: Node) -> list[_Step] | None:
    """The steps of outer(max(inner, c)), or the same with min, and so on inward."""
    for part in reversed([*walk([node])]):
        if part.op != "where" or sum(arg.constant for arg in part.args[1:]) != 1:
            continue
        inner, bound = sorted(part.args[1:], key=lambda arg: arg.constant)
        upper = part is graph.minimum(*part.args[1:])
        is_bound = (upper or part is graph.maximum(*part.args[1:])) and np.isfinite(value(bound))
        if not is_bound or X in walk([node], [part]):
            return None
        before, outer = _split_at_bounds(inner), substitute(node, {part: X})
        steps = before and [*before, _Bound(value(bound), upper), outer]
        return steps if is_elementary(outer) else None
    return [node] if is_elementary(node) else None


def _through(step: _Step, law: Law) -> Part | None:
    """The image of a law that has a density, or else is the one point mass of an earlier bound."""
    lo, hi = law.support
    if isinstance(step, _Bound):
        # A support may be wider than the mass, as that of the density among point masses is.
        bound = np.array([step.value])
        if lo < step.value < hi and law.log_tail(bound, 0.0, not step.upper)[0] > -np.inf:
            return Part(0.0, ClippedLaw(law, *step))
        is_kept = hi <= step.value if step.upper else lo >= step.value
        return Part(0.0, law if is_kept else ListedLaw(bound, np.zeros(1)))
    if not law.has_density:
        y = (as_chain(step) if isinstance(step, Node) else step)._values(law.atoms.values)
        if np.isfinite(y[0]):
            return Part(0.0, ListedLaw(y, np.zeros(1)))
        return Part(-np.inf, law) if isinstance(step, Restriction) else None
    if isinstance(step, Node):
        return (found := elementary(Placed(law), step)) and Part(0.0, found.law())
    start, stop = max(lo, step._lo), min(hi, step._hi)
    if (start, stop) == (lo, hi) or not start < stop:
        return Part(0.0 if start < stop else -np.inf, law)
    conditioned = ConditionedLaw(law, np.array([[start, stop]]))
    return Part(conditioned.log_probability, conditioned)
