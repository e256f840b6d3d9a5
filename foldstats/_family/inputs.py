"""From a dict of inputs, or a multivariate base, and a map of them to a family."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from .. import _scipy
from .._errors import FoldError
from .._expression.graph import ZERO, Node, apply, parameter, substitute
from .._labels import by_label
from .._maps.blackbox.map import CallableMap
from .._maps.coerce import as_map
from .._maps.formula.map import SymbolicMap, is_sympy
from .._maps.ode.map import ODEMap
from .._maps.several.capped import LEAST_EVALUATIONS
from .._maps.several.coerce import function_of
from .._several.algebra import variables_of
from .._several.calls import Unbound
from .._several.inputs import Inputs, Link
from .bases import family_of, family_or_constant, interval
from .correlation import with_correlations
from .family import Family
from .model import DictEntry, Model, leaf_of, merged
from .model_source import ModelSource, model_of
from .operators import shortened


def has_several(base: Any) -> bool:
    """Whether a base is one of several inputs."""
    return isinstance(by_label(base), Mapping) or _scipy.elliptical(base) is not None


def family_of_inputs(
    base: Any, g: Any, base_params: Any, domain: Any, correlation: Any, cap: int | None = None
) -> Family:
    """The family of g of some inputs. A black box gives at most `cap` values."""
    by_position = is_by_position(base, [g])
    families, links = named_inputs(base, base_params, domain, correlation)
    function = function_of(g, [*families], by_position=by_position)
    model = model_of_inputs(families, links)
    model = with_function(model, model.named, Unbound(function, g, by_position, cap))
    if not by_position:
        model = replace(model, entries=model.entries + _entries(base, families, model))
    return ModelSource(model, f"{{{shown_inputs(families)}}}, {function!r}").family()


def is_by_position(base: Any, gs: Iterable[Any]) -> bool:
    """Whether the inputs have no names, so that only callables can take them."""
    by_position = not isinstance(by_label(base), Mapping)
    is_formula = (isinstance(g, str | SymbolicMap) or (is_sympy(g) and not callable(g)) for g in gs)
    if by_position and any(is_formula):
        raise FoldError(
            "A formula needs names for the components of a multivariate base. Give them in a "
            "dict: {('a', 'b'): base}."
        )
    return by_position


def _entries(base: Any, families: Mapping[str, Family], model: Model) -> tuple[DictEntry, ...]:
    """The random entries of a dict on which a model depends."""
    used = {*variables_of(model.node)}
    used.update(*(link.names for link in model.links if used & {*link.names}))
    return tuple(
        DictEntry(base, name, one, families[name].root.key)
        for key, one in base.items()
        for name in (key if isinstance(key, tuple) else [key])
        if not isinstance(one, Real) and used & {*variables_of(model.named[name])}
    )


def capped_family(base: Family, g: Any, cap: int) -> Family:
    """The family of a map of one input, of which a black box gives at most `cap` values."""
    if g is None:
        raise FoldError("max_evaluations= caps the values of g. Give it where you give g.")
    if not isinstance(stage := as_map(g), CallableMap | ODEMap):
        return base.then(stage)
    function = function_of(g, ["base"], by_position=True)
    model = model_of_inputs({"base": base}, [])
    model = with_function(model, model.named, Unbound(function, g, True, cap))
    return ModelSource(model, f"{{{shown_inputs({'base': base})}}}, {function!r}").family()


def checked_cap(cap: Any) -> int:
    """A user's `max_evaluations`."""
    if not (isinstance(cap, Real) and float(cap) >= LEAST_EVALUATIONS and float(cap) % 1 == 0):
        raise FoldError(
            f"max_evaluations must be a whole number, {LEAST_EVALUATIONS} or more; not {cap!r}."
        )
    return int(float(cap))


def model_of_inputs(families: Mapping[str, Family], links: list[Link]) -> Model:
    """Named inputs as a model, which has no expression yet."""
    parts = _models(families, links)
    named = {name: part.node for name, part in zip(families, parts, strict=True)}
    return replace(_linked(parts, families, links), named=named)


def with_function(model: Model, arguments: Mapping[str, Node], g: Unbound) -> Model:
    """The model with a function of some named expressions as its own."""
    function = g.function
    if function.formulas:
        node = substitute(function.formulas[0], {parameter(n): arguments[n] for n in arguments})
    else:
        nodes = (arguments[name] for name in function.names)
        node = apply("unbound", *nodes, *map(parameter, function.parameters), payload=g)
    return model.with_ranges(node, {name: function.bounds(name) for name in function.parameters})


def shown_inputs(families: Mapping[str, Family]) -> str:
    """The inputs, for people."""
    return shortened(", ".join(f"{name}: {family!r}" for name, family in families.items()))


def checked_rtol(rtol: Any) -> float:
    """A user's `rtol`."""
    if not (isinstance(rtol, Real) and 0 < float(rtol) < 1):
        raise FoldError(f"rtol must be a number between 0 and 1, such as 1e-4; not {rtol!r}.")
    return float(rtol)


def with_rtol(family: Family, rtol: Any) -> Family:
    """The same variable, with this tolerance if it is estimated or is a sum."""
    source = family.source.with_rtol(checked_rtol(rtol))
    return family if source is family.source else Family(source, family.chain, family.root)


def fixed_inputs(families: Mapping[str, Family], links: list[Link]) -> Inputs:
    """Inputs that have no parameters, and each a root of its own."""
    for name, family in families.items():
        if family.shapes:
            raise FoldError(
                f"The input {name} has the shapes {', '.join(family.shapes)}. Freeze it."
            )
    roots = [leaf.payload[0] for family in families.values() for leaf in model_of(family).inputs]
    if len(set(roots)) < len(roots):
        raise FoldError("Two inputs share a root. Give the roots as the inputs, and the rest in g.")
    laws = [family.plain() for family in families.values()]
    return Inputs([*families], laws, links)


def _models(families: Mapping[str, Family], links: list[Link]) -> list[Model]:
    # A copula links the inputs as given, so linked inputs are not expanded into their roots.
    linked = {name for link in links for name in link.names}
    return [
        (Model.of(family) if name in linked else model_of(family)).keyed(name)
        for name, family in families.items()
    ]


def _linked(parts: list[Model], families: Mapping[str, Family], links: list[Link]) -> Model:
    leaves = {name: leaf_of(families[name]) for link in links for name in link.names}
    for name in leaves:
        own = {leaf.payload[0] for leaf in model_of(families[name]).inputs}
        for other, family in families.items():
            if other != name and own & {leaf.payload[0] for leaf in model_of(family).inputs}:
                raise FoldError(
                    f"The inputs {name} and {other} share a root, so {name} cannot be given a "
                    "correlation too. Give the roots as the inputs, and the rest in g."
                )
    own_links = tuple(link._replace(names=tuple(map(leaves.get, link.names))) for link in links)
    return merged(ZERO, [*parts, replace(Model(ZERO, {}), links=own_links)])


def named_inputs(
    base: Any, base_params: Any, domain: Any, correlation: Any
) -> tuple[dict[str, Family], list[Link]]:
    """The family of each input by name, and the links between them."""
    if not isinstance(base := by_label(base), Mapping):
        count = len(_components(base, None)[0])
        base = {tuple(f"x{k}" for k in range(count)): base}
    if not base:
        raise FoldError("The dict of inputs is empty.")
    single = [key for key in base if not isinstance(key, tuple)]
    free = _by_input(base_params, "base_params", single)
    limits = _by_input(domain, "domain", single)
    families: dict[str, Family] = {}
    links = []
    for key, one in base.items():
        if isinstance(key, tuple):
            own, link = _components(one, key)
            links.append(link)
        else:
            own = [_input(key, one, free.get(key, ()), limits.get(key))]
        for name, family in zip(key if isinstance(key, tuple) else [key], own, strict=True):
            if families.setdefault(name, family) is not family:
                raise FoldError(f"Two inputs are named {name!r}.")
    return families, with_correlations(links, correlation, [*families])


def _input(name: str, base: Any, free: Iterable[str], domain: Any) -> Family:
    if has_several(base):
        raise FoldError(
            f"The input {name} has several components. Name each in a tuple: {{('a', 'b'): base}}."
        )
    try:
        if isinstance(base, Real):
            return family_or_constant(base)
        return family_of(base, free, None if domain is None else interval(domain, "domain"))
    except (FoldError, TypeError) as error:
        raise type(error)(f"In the input {name}: {error}") from None


def _by_input(option: Any, label: str, names: list[str]) -> Mapping[str, Any]:
    if option is None or (isinstance(option, tuple | list) and not option):
        return {}
    if not isinstance(option := by_label(option), Mapping):
        example = {names[0] if names else "a": option}
        raise TypeError(f"With several inputs, {label} is a dict by input, such as {example}.")
    for name in option:
        if name not in names:
            raise FoldError(
                f"{label} names {name!r}, but is only for the inputs with a base of their own: "
                f"{', '.join(map(str, names)) or 'there is none'}."
            )
    return option


def _components(base: Any, names: tuple[str, ...] | None) -> tuple[list[Family], Link]:
    if (found := _scipy.elliptical(base)) is None:
        raise TypeError(
            f"The names {names} need a frozen multivariate_normal or multivariate_t, not "
            f"{type(base).__name__}. For other marginals, name each and give correlation=."
        )
    centre, matrix, df = found
    if names is not None and len(names) != len(centre):
        raise FoldError(
            f"The names {names} are {len(names)}, but the base has {len(centre)} components."
        )
    # scipy accepts a variance that is below 0 by rounding.
    scale = np.sqrt(np.maximum(np.diag(matrix), 0))
    standard = stats.norm if df == np.inf else lambda *placement: stats.t(df, *placement)
    pairs = zip(centre.tolist(), scale.tolist(), strict=True)
    families = [family_or_constant(standard(m, s) if s else m) for m, s in pairs]
    kept = np.flatnonzero(scale)
    correlation = matrix[np.ix_(kept, kept)] / np.outer(scale[kept], scale[kept])
    return families, Link(tuple(names[k] for k in kept) if names else (), correlation, df)
