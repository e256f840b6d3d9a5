"""Black boxes inside expressions, and expressions as the maps that the other methods take.

A node with the op "call" has a `Function` as its payload. One with the op "map" has the stages of
a map of one variable; one with "unbound" has an `Unbound`. The last two take the values of their
parameters as further arguments, so that those can be fixed, or drawn, like any part of a formula.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from .._errors import FoldError
from .._expression.graph import Node, X, apply, parameter, rewrite, substitute, walk
from .._expression.program import Program
from .._maps.blackbox.map import CallableMap
from .._maps.chain import Chain
from .._maps.formula.map import IDENTITY, SymbolicMap
from .._maps.map import Map
from .._maps.several.callable import KEPT_BINDINGS
from .._maps.several.capped import Capped
from .._maps.several.coerce import function_of
from .._maps.several.formula import Formulas
from .._maps.several.function import Function
from .._numerics.arrays import Array
from .._numerics.cache import Cache
from .algebra import value

# The accuracy that a black box of several inputs is worked to.
BLACK_BOX_ACCURACY = 1e-8
# The most evaluations of a map with random parameters, if it must be rebound for each set of them.
MAX_BOUND_IN_TURN = 5000


@dataclass(frozen=True, eq=False)
class Unbound:
    """A black box of several inputs, what the user gave for it, and any cap on its values."""

    function: Function
    given: Any
    by_position: bool
    cap: int | None = None
    _capped: Cache[Function] = field(default_factory=lambda: Cache(KEPT_BINDINGS))

    def capped(self, function: Function, key: Hashable) -> Function:
        """A binding of it under the cap, which all laws with the same key share."""
        cap = self.cap
        return function if cap is None else self._capped.get(key, lambda: Capped(function, cap))


def applied(stages: Sequence[Map], node: Node) -> Node:
    """An expression, taken through maps. An iterated map stays whole, to be folded step by step."""
    for stage, group in groupby(stages):
        run = tuple(group)
        if len(run) == 1 and (formula := stage._formula()) is not None:
            node = substitute(formula, {X: node})
        else:
            node = apply("map", node, *map(parameter, stage._parameters), payload=run)
    return node


def has_black_box(node: Node) -> bool:
    """Whether an expression holds one, before or after it is `resolved`."""
    return any(part.op in ("call", "map", "unbound") for part in walk([node]))


def is_costly(node: Node) -> bool:
    """Whether a resolved expression holds a call that is known to be costly."""
    return any(part.op == "call" and part.payload.costly for part in walk([node]))


def is_capped(node: Node) -> bool:
    """Whether a resolved expression holds a call under `max_evaluations`."""
    return any(part.op == "call" and part.payload.is_capped for part in walk([node]))


def resolved(node: Node) -> Node:
    """An expression without parameters, with a "call" for each black box."""
    return rewrite(node, _as_call)


def _as_call(old: Node, args: tuple[Node, ...]) -> Node | None:
    if old.op == "map":
        return _of_one(old.payload, *args)
    return _of_several(old.payload, args) if old.op == "unbound" else None


def _of_one(run: tuple[Map, ...], node: Node, *values: Node) -> Node:
    names = run[0]._parameters
    leaves = [X, *map(parameter, names)]
    if all(one.constant for one in values):
        chain = Chain(run)._bind(dict(zip(names, map(value, values), strict=True)))
        return apply("call", node, payload=MapFunction(chain, (run, values)))
    if (formula := run[0]._formula()) is None:
        function = _with_parameters_as_inputs(run[0])
        formula = apply("call", *leaves, payload=function)
    for _ in run:
        node = substitute(formula, dict(zip(leaves, [node, *values], strict=True)))
    return node


def _with_parameters_as_inputs(stage: Map) -> Function:
    names = ("x" + "_".join(stage._parameters), *stage._parameters)
    if isinstance(stage, CallableMap):
        with suppress(FoldError):
            return function_of(stage, names, by_position=True)
    return _BoundInTurn(stage, names)


class _BoundInTurn(Function):
    """A map as a function of x and its parameters, rebound for each distinct set of them."""

    costly, max_evaluations = True, MAX_BOUND_IN_TURN

    def __init__(self, stage: Map, names: tuple[str, ...]) -> None:
        self._stage, self.names = stage, names
        self.accuracy = max(BLACK_BOX_ACCURACY, 10 * stage._accuracy)

    def values(self, x: Array) -> Array:
        rows, group = np.unique(x[1:].T, axis=0, return_inverse=True)
        y = np.empty(x.shape[1])
        for k, row in enumerate(rows.tolist()):
            own = np.ravel(group) == k
            bound = self._stage._bind(dict(zip(self.names[1:], row, strict=True)))
            y[own] = bound._values(x[0, own])
        return y[None]


def _of_several(unbound: Unbound, args: tuple[Node, ...]) -> Node:
    function, count = unbound.function, len(unbound.function.names)
    if all(one.constant for one in args[count:]):
        values = dict(zip(function.parameters, map(value, args[count:]), strict=True))
        bound = unbound.capped(function.bind(values), tuple(values.values()))
        return apply("call", *args[:count], payload=bound)
    names = function.names + function.parameters
    function = function_of(unbound.given, names, by_position=unbound.by_position)
    return apply("call", *args, payload=unbound.capped(function, None))


class MapFunction(Function):
    """A chain of maps as a `Function` of one input. Instances with equal keys compare equal."""

    names = ("x",)

    def __init__(self, chain: Chain, key: object) -> None:
        self.chain, self._key = chain, key
        self.accuracy, self.costly = chain._accuracy, chain._costly

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MapFunction) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def values(self, x: Array) -> Array:
        return self.chain._values(x[0])[None]


class Composition(Function):
    """An expression that holds calls."""

    def __init__(self, node: Node, variables: Sequence[Node], names: Sequence[str]) -> None:
        self.names, self._program = tuple(names), Program([node], variables)
        self._calls, self._variables = [n for n in walk([node]) if n.op == "call"], variables
        self._parts: list[Function] = [call.payload for call in self._calls]
        self.accuracy = max(BLACK_BOX_ACCURACY, *(part.accuracy for part in self._parts))
        self.rtol = max(part.rtol for part in self._parts)
        self.is_capped = any(part.is_capped for part in self._parts)
        self.is_shared = any(part.is_shared for part in self._parts)

    # Properties, since a part's `costly` and `max_evaluations` may change once it is called.
    costly = property(lambda self: any(part.costly for part in self._parts))
    max_evaluations = property(lambda self: min(part.max_evaluations for part in self._parts))

    def values(self, x: Array) -> Array:
        return np.array(self._program(*x), dtype=float)

    def prepare(self, x: Array) -> None:
        for call in self._calls:
            call.payload.prepare(np.array(Program(call.args, self._variables)(*x), dtype=float))


def as_function(node: Node, variables: Sequence[Node], names: Sequence[str]) -> Function:
    """An expression of ordinary operations and calls, as a function of its variables."""
    if node.op == "call" and node.args == tuple(variables) and node.payload.names == tuple(names):
        return node.payload  # type: ignore[no-any-return]
    if has_black_box(node):
        return Composition(node, variables, names)
    leaves = dict(zip(variables, map(parameter, names), strict=True))
    return Formulas([substitute(node, leaves)], names)


def as_chain(node: Node) -> Chain:
    """An expression in X as a chain, with a stage for each map that all of it passes through."""
    stages: list[Map] = []
    while (call := next((part for part in walk([node]) if part.op == "call"), None)) is not None:
        if not isinstance(call.payload, MapFunction) or X in walk([node], [call]):
            whole = Composition(node, [X], ["x"])
            rest = CallableMap(
                lambda x, g=whole: g(np.reshape(x, (1, -1))).reshape(np.shape(x)), rtol=whole.rtol
            )
            return Chain([*stages, rest])
        stages += [*_formula(call.args[0]), call.payload.chain]
        node = substitute(node, {call: X})
    return Chain([*stages, *_formula(node)] or [IDENTITY])


def _formula(node: Node) -> list[Map]:
    return [] if node is X else [SymbolicMap._of(node, "a step of the model", {})]
