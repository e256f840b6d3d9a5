"""Hierarchical models: a family, with some of its shapes drawn from other distributions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from .._errors import FoldError, UndefinedError
from .._expression.graph import Node, apply, number, parameter, substitute
from .._laws.discrete.listed import check_finite
from .._laws.integrals.partition import MAX_DROPPED
from .._laws.interface import Law
from .._laws.scipy.adapters import adapted
from .._maps.chain import Chain
from .._maps.formula.map import IDENTITY
from .._numerics.arrays import quietly
from .._numerics.bounds import POSITIVE, UNBOUNDED, Bounds
from .._several.compound import Conditional, Quantile, compound
from .bases import family_of, is_distribution
from .derived import derived
from .family import Family, check_value
from .members import CostlySource, Member
from .model import Input, Model, leaf_of, merged
from .model_source import ModelSource, model_of
from .scipy_source import PREFIX, ScipySource
from .source import LOC, SCALE


def drawn(family: Family, args: Sequence[Any], kwds: Mapping[str, Any]) -> Family:
    """The family at some shapes, loc and scale, each a number or drawn. It is a new root."""
    given = _given(family, args, kwds)
    model = model_of(family)
    placement = {LOC: UNBOUNDED, SCALE: POSITIVE}
    model = model.with_ranges(model.node * parameter(SCALE) + parameter(LOC), placement)
    random = {name: one for name, one in given.items() if isinstance(one, Family)}
    for name, theta in random.items():
        _check_range(name, theta, model.bounds(name))
    thetas = {name: model_of(theta).keyed(_key(name)) for name, theta in random.items()}
    for leaf, one in model.inputs.items():
        if given.keys() & set(one.member.names):
            model = _with_input(model, leaf, random, thetas)
    values = {n: v for n, v in ({LOC: 0.0, SCALE: 1.0} | given).items() if isinstance(v, float)}
    for name, value in values.items():
        check_value(name, value, model.bounds(name))
    model = model.bind(values)
    used = {name: theta for name, theta in thetas.items() if name in model.ranges}
    node = substitute(model.node, {parameter(name): theta.node for name, theta in used.items()})
    rest = replace(model, ranges={n: b for n, b in model.ranges.items() if n not in used})
    shown = ", ".join(f"{name}={one!r}" for name, one in given.items())
    source = ModelSource(merged(node, [rest, *used.values()]), f"({family!r})({shown})")
    return source.family().with_new_root()


def _given(
    family: Family, args: Sequence[Any], kwds: Mapping[str, Any]
) -> dict[str, float | Family]:
    """A call's arguments, by the names of the parameters."""
    names = dict(zip(family.shapes, family.parameters, strict=True), loc=LOC, scale=SCALE)
    named = dict(zip(names, args, strict=False))
    if len(args) > len(names) or kwds.keys() & named.keys() or kwds.keys() - names.keys():
        raise TypeError(f"The arguments are {', '.join(names)}, each given at most once.")
    given: dict[str, float | Family] = {}
    for shape, one in (named | dict(kwds)).items():
        if not is_distribution(one) and np.size(one) != 1:
            raise FoldError(
                f"Beside a shape that is drawn, {shape} must be one number, not an array."
            )
        given[names[shape]] = family_of(one) if is_distribution(one) else float(np.ravel(one)[0])
    return given


def _key(name: str) -> str:
    return {LOC: "loc", SCALE: "scale"}.get(name, name.removeprefix(PREFIX))


@quietly
def _check_range(name: str, theta: Family, bounds: Bounds) -> None:
    if theta.parameters or bounds == UNBOUNDED:
        return
    (lo, hi, integer), law = bounds, theta.plain()
    outside = law.cdf(np.nextafter([lo], -np.inf))[0] + law.sf(np.array([hi]))[0]
    if integer and (law.has_density or (law.atoms.values % 1).any()):
        raise UndefinedError(
            f"The shape {name} is an integer, so its distribution must be of those."
        )
    if outside > MAX_DROPPED:
        lo = round(lo, 300)
        raise UndefinedError(
            f"The shape {name} must lie between {lo:g} and {hi:g}, but its distribution is outside "
            f"with probability {outside:.3g}. Condition it, as in FoldedTransform(dist, "
            f"domain=({lo:g}, {hi:g}))."
        )


def _with_input(
    model: Model, leaf: Node, random: Mapping[str, Family], thetas: Mapping[str, Model]
) -> Model:
    """The model with one input written so that none of its own parameters is drawn."""
    member, name = model.inputs[leaf]
    if not member.family.chain._is_identity:
        # Wrap the family as a source: unlike a chain, a source can fix only some parameters.
        member = Member(derived(member.family, "", Family.exact), member.names)
    ranges: dict[str, Bounds] = {}
    loc, scale, source = number(0), number(1), member.family.source
    classic = isinstance(source, ScipySource) and source.domain is None
    if isinstance(source, ScipySource) and classic and random.keys() & set(member.names):
        nodes = source.given(member.own({n: parameter(n) for n in member.names}))
        loc, scale = nodes.pop("loc"), nodes.pop("scale")
        ranges = {n: model.bounds(n) for n in member.names if parameter(n) in (loc, scale)}
        fixed = {PREFIX + n: v for n, v in nodes.items() if not isinstance(v, Node)}
        free = tuple(node.payload for node in nodes.values() if isinstance(node, Node))
        member = Member(family_of(source.dist).fixing(fixed), free)
    own, new = [n for n in member.names if n in random], None
    linked = any(leaf in link.names for link in model.links)
    if len(own) == 1 and not linked and _is_used_once(own[0], leaf, model, thetas):
        source = _CompoundSource(member, own[0], Member.of(random[own[0]], _key(own[0])))
        member = Member.of(Family(source, Chain([IDENTITY])))
    elif own:
        if not isinstance(source := member.family.source, ScipySource) or not classic:
            raise FoldError(
                f"The shapes {', '.join(own)} cannot be drawn together, or together with others: "
                "that needs a plain scipy family as the base. Draw one at a time, or write them "
                "into a formula."
            )
        nodes = source.given(member.own({n: parameter(n) for n in member.names}))
        ranges |= {n: model.bounds(n) for n in member.names}
        member, quantile = Member.of(family_of(stats.norm())), Quantile(adapted(source.dist))
        shapes = (nodes[shape] for shape in quantile.names[1:])
        new = apply("call", leaf_of(member.family), *shapes, payload=quantile)
    inner = leaf_of(member.family)
    inputs = dict(
        (inner, Input(member, name)) if k is leaf else (k, v) for k, v in model.inputs.items()
    )
    links = tuple(
        link._replace(names=tuple(inner if one is leaf else one for one in link.names))
        for link in model.links
    )
    node = substitute(model.node, {leaf: (new or inner) * scale + loc})
    return replace(model, inputs=inputs, links=links).with_ranges(node, ranges)


def _is_used_once(name: str, leaf: Node, model: Model, thetas: Mapping[str, Model]) -> bool:
    """Whether a drawn shape, and the roots of its distribution, matter to one input alone."""
    others = [one.member.names for other, one in model.inputs.items() if other is not leaf]
    roots = [model.inputs, *(theta.inputs for other, theta in thetas.items() if other != name)]
    in_other_shapes = any(name in names for names in (*others, model.ranges))
    return not (in_other_shapes or any(thetas[name].inputs.keys() & some.keys() for some in roots))


class _CompoundSource(CostlySource):
    """A source with one parameter drawn."""

    def __init__(self, given: Member, name: str, theta: Member) -> None:
        super().__init__(given, theta)
        self._given, self._name, self._theta = given, name, theta
        self.parameters = tuple(n for n in self.parameters if n != name)

    def __repr__(self) -> str:
        return f"({self._given.family!r})({self._name}={self._theta.family!r})"

    @quietly
    def _law(self, values: Mapping[str, float]) -> Law:
        given, source, formulas = self._given, self._given.family.source, None

        def law_at(theta: float) -> Law:
            return given.family.plain(given.at({**values, self._name: theta}))

        if isinstance(source, ScipySource) and source.domain is None:
            shapes = source.given(given.own({**values, self._name: np.nan}))
            fixed = tuple(None if np.isnan(shapes[n]) else shapes[n] for n in source.shapes)
            formulas = Conditional(adapted(source.dist), fixed)
        theta = self._theta.family.plain(self._theta.at(values))
        check_finite(theta, f"The shape {self._name}")
        # Raise now if the other shapes are not valid: scipy's formulas would only give NaN.
        law_at(float(theta.quartiles[1]))
        return compound(theta, law_at, formulas)
