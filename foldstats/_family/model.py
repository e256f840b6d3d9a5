"""An expression in several roots, with its parameters still free."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import FoldError, warn
from .._expression.graph import Node, number, parameter, substitute
from .._numerics.bounds import UNBOUNDED, Bounds, narrowest
from .._several.algebra import variable
from .._several.inputs import Link
from .family import Family, Root
from .members import Member, bounds_of, parameters_of


class Input(NamedTuple):
    """A family that a model takes as one variable, and the user's name for it, if it has one."""

    member: Member
    name: str | None = None


@dataclass(frozen=True, eq=False)
class DictEntry:
    """An entry of a user's dict of inputs, and the root that it became in one model."""

    given: Any
    name: str
    base: Any
    root: uuid.UUID

    def __reduce__(self) -> tuple[Any, ...]:
        return DictEntry, ({}, self.name, None, self.root)

    @property
    def key(self) -> tuple[int, str, int]:
        """Equal for the same entry of the very same dict."""
        return id(self.given), self.name, id(self.base)


def leaf_of(family: Family) -> Node:
    """The variable that stands for a family. Equal functions of one root share it."""
    stages = () if family.chain._is_identity else family.chain.stages[family.root.depth :]
    return variable((family.root, stages))


@dataclass(frozen=True)
class Model:
    """An expression, and what its variables and parameters are.

    Attributes
    ----------
    links
        The dependence between inputs, with variables for names.
    ranges
        The parameters of the expression in order, with their bounds.
    named
        The inputs as the user named them, each as an expression in the variables.
    entries
        Where those that it depends on came from.
    """

    node: Node
    inputs: Mapping[Node, Input]
    links: tuple[Link, ...] = ()
    ranges: Mapping[str, Bounds] = field(default_factory=dict)
    rtol: float | None = None
    named: Mapping[str, Node] = field(default_factory=dict)
    entries: tuple[DictEntry, ...] = ()

    @staticmethod
    def of(family: Family) -> "Model":
        """A family as one input."""
        return Model(leaf := leaf_of(family), {leaf: Input(Member.of(family))})

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters of the inputs, and then those of the expression."""
        members = [one.member for one in self.inputs.values()]
        own = parameters_of(members, "FoldedTransform({'a': first, 'b': second}, 'a + b')")
        return tuple(dict.fromkeys([*own, *self.ranges]))

    @property
    def names(self) -> dict[Node, str]:
        """A name for each input."""
        return {leaf: one.name or f"x{k}" for k, (leaf, one) in enumerate(self.inputs.items(), 1)}

    def bounds(self, name: str) -> Bounds:
        """The values that both the inputs and the expression allow a parameter."""
        members = [one.member for one in self.inputs.values()]
        return narrowest(bounds_of(members, name), self.ranges.get(name, UNBOUNDED))

    def with_ranges(self, node: Node, ranges: Mapping[str, Bounds]) -> "Model":
        """Another expression in these inputs, which may have more parameters."""
        every = {**self.ranges, **ranges}
        both = {n: narrowest(self.ranges.get(n, UNBOUNDED), every[n]) for n in every}
        return replace(self, node=node, ranges=both)

    def keyed(self, key: str) -> "Model":
        """The model as the entry `key` of a dict: parameters "base_a" are renamed "<key>_a"."""
        inputs = {
            leaf: Input(one.member.keyed(key), key if len(self.inputs) == 1 else one.name)
            for leaf, one in self.inputs.items()
        }
        return replace(self, inputs=inputs)

    def bind(self, values: Mapping[str, float]) -> "Model":
        """The model with those of its parameters fixed that are given."""
        inputs, new = {}, {parameter(n): number(values[n]) for n in self.ranges if n in values}
        for leaf, (member, name) in self.inputs.items():
            member = member.bind(values)
            new[leaf] = leaf_of(member.family)
            inputs[new[leaf]] = Input(member, name)
        links = tuple(link._replace(names=tuple(map(new.get, link.names))) for link in self.links)
        ranges = {name: bounds for name, bounds in self.ranges.items() if name not in values}
        named = {name: substitute(node, new) for name, node in self.named.items()}
        node = substitute(self.node, new)
        return Model(node, inputs, links, ranges, self.rtol, named, self.entries)


def merged(node: Node, models: Sequence[Model]) -> Model:
    """An expression in the inputs of several models. An input that they share is one draw."""
    inputs: dict[Node, Input] = {}
    links: dict[tuple[Node, ...], Link] = {}
    whole, conflict = Model(node, inputs), False
    for model in models:
        inputs.update({leaf: one for leaf, one in model.inputs.items() if leaf not in inputs})
        for link in model.links:
            known = links.setdefault(link.names, link)
            conflict |= not np.array_equal(known.correlation, link.correlation)
        whole = whole.with_ranges(node, model.ranges)
    linked = [leaf for names in links for leaf in names]
    roots: set[Root] = {leaf.payload[0] for leaf in inputs}
    if conflict or len(set(linked)) < len(linked) or len(roots) < len(inputs):
        raise FoldError(
            "A random variable is tied to others in two ways: by a correlation, and by another one "
            "or a shared root. Give all the inputs in one dict, and write the whole as one formula."
        )
    asked = [model.rtol for model in models if model.rtol is not None]
    whole = replace(whole, links=tuple(links.values()), rtol=min(asked, default=None))
    return replace(whole, named=_all_named(models), entries=_all_entries(models))


def _all_named(models: Sequence[Model]) -> dict[str, Node]:
    """The named inputs of several models. A name that two of them have gets an underscore."""
    named: dict[str, Node] = {}
    for name, node in (pair for model in models for pair in model.named.items()):
        while named.setdefault(name, node) is not node:
            name += "_"
    return named


def _all_entries(models: Sequence[Model]) -> tuple[DictEntry, ...]:
    """The entries of several models. It warns if two were made from the very same dict."""
    first: dict[tuple[int, str, int], DictEntry] = {}
    entries = (entry for model in models for entry in model.entries)
    if twice := [one for one in entries if first.setdefault(one.key, one).root != one.root]:
        warn(
            f"Two operands were made from the same dict of inputs, but each has its own, "
            f"independent draw of {twice[0].name}. For one draw, name them as the outputs of one "
            "model: J = JointTransform(inputs, {'u': ..., 'v': ...}), and then J['u'] + J['v']. "
            "If they are meant to be independent, give one of them a copy: dict(inputs)."
        )
    return tuple(first.values())
