"""From whatever a user gives as g to a function of several inputs."""

import inspect
import numbers
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..._errors import FoldError
from ..._expression.functions import FUNCTIONS
from ..._expression.graph import Node, X, number, parameter, parameters_of, substitute
from ..._expression.parse import parse
from ..._numerics.arrays import Array
from ..._numerics.bounds import Bounds, narrowest
from ..._parallel import Parallel
from ..blackbox.box import accuracy_of
from ..blackbox.calling import name_of
from ..blackbox.map import CallableMap
from ..coerce import is_formula
from ..formula.map import SymbolicMap, is_sympy
from ..formula.user_functions import user_functions
from ..map import Map
from ..ode.map import ODEMap
from .arguments import arguments_of, check_spelling, check_taken
from .callable import FUNCTION_TOLERANCE, CallableFunction, RecordFunction
from .formula import Formulas
from .function import Function
from .ode import ode_function

#: A number of outputs, or the keys of the dict that a Python function returns.
Outputs = int | tuple[str, ...]


def function_of(
    g: Any, names: Sequence[str], *, by_position: bool = False, outputs: Outputs = 1
) -> Function:
    """g as a function of the named inputs, with so many outputs, or with those keys.

    A Python function takes the inputs by name, or in their order if `by_position`.
    """
    names = _checked(names)
    if isinstance(outputs, tuple):
        return _from_callable(g, names, by_position, len(outputs), True, outputs)
    if type(g).__module__.startswith("sympy.matrices") or isinstance(g, np.ndarray):
        g = list(np.ravel(g))
    if not isinstance(g, list | tuple):
        parts = [_part(g, names, by_position, outputs, alone=True)]
    elif len(g) == outputs:
        parts = [_part(each, names, by_position, 1, alone=outputs == 1) for each in g]
    else:
        hint = " For several outputs, use JointTransform." * (outputs == 1)
        raise FoldError(f"g is a list of {len(g)}, but must give {outputs} output(s).{hint}")
    whole = parts[0] if len(parts) == 1 else Stack(parts)
    if not all(isinstance(part, Formulas) for part in parts):
        return whole
    nodes = [node for part in parts for node in part.formulas or ()]
    if len(nodes) != outputs:
        raise FoldError(f"A formula gives one output, but {outputs} are needed. Give a list.")
    check_spelling("The formula", sorted(set().union(*map(parameters_of, nodes))), names)
    ranges = {name: whole.bounds(name) for name in whole.parameters}
    formulas = Formulas(nodes, names, ranges, ", ".join(map(repr, parts)))
    # Nothing is known of the structure of a user's own sympy function.
    return Stack([formulas]) if any(map(user_functions, nodes)) else formulas


def function_of_some(
    g: Any, names: Sequence[str], in_order: Sequence[str]
) -> tuple[Function, bool]:
    """g as a function of those names that it takes, or else of `in_order`; and whether of that."""
    if (f := python_function(g)) is None:
        return function_of(g, in_order if isinstance(g, ODEMap) else names), False
    taken: list[str] = []
    with suppress(TypeError, ValueError):  # compiled code need not have a signature
        declared = inspect.signature(f).parameters
        takes_all = any(one.kind is one.VAR_KEYWORD for one in declared.values())
        taken = [name for name in names if takes_all or name in declared]
    return function_of(g, taken or in_order, by_position=not taken), not taken


def python_function(g: Any) -> Callable[..., Any] | None:
    """The Python function that g is or wraps; None for a formula or another kind of map."""
    if isinstance(g, CallableMap):
        return g._f
    is_other = isinstance(g, Map) or is_sympy(g) or hasattr(g, "cdf")
    return g if callable(g) and not is_other else None


def _checked(names: Sequence[str]) -> tuple[str, ...]:
    for name in names:
        if not (isinstance(name, str) and name.isidentifier()):
            raise FoldError(
                f"An input cannot be named {name!r}. Use letters, digits and underscores, as for "
                "a Python variable."
            )
    if len(set(names)) < len(names):
        twice = next(name for name in names if list(names).count(name) > 1)
        raise FoldError(f"Two inputs are named {twice!r}.")
    return tuple(names)


def _part(g: Any, names: tuple[str, ...], by_position: bool, outputs: int, alone: bool) -> Function:
    """g as a function. Unless `alone`, g is one entry of a list and need not use every input."""
    if isinstance(g, SymbolicMap):
        if g._sympy is None and not isinstance(g._shown, str):
            node = substitute(g._node, {X: parameter(g._variable)})
            return Formulas([node], names, g._ranges, g._shown)
        g = g._shown
    if isinstance(g, str):
        return Formulas([parse(g, names)], names, shown=g)
    if is_sympy(g):
        return _from_sympy(g, names, by_position)
    if isinstance(g, numbers.Real):
        return Formulas([number(float(g))], names, shown=g)
    if isinstance(g, np.ufunc) and g.nin == len(names) and is_formula(g):
        shown = f"{g.__name__}({', '.join(names)})"
        return Formulas([FUNCTIONS[g.__name__](*map(parameter, names))], names, shown=shown)
    if hasattr(g, "cdf"):
        raise TypeError("g is a distribution. The inputs come first, then the map: (inputs, g).")
    if isinstance(g, ODEMap):
        return ode_function(g, names, by_position, outputs, alone)
    if isinstance(g, Map) and not isinstance(g, CallableMap):
        raise FoldError(
            f"{type(g).__name__} takes one input only. Combine the inputs by a formula first, and "
            "apply this map to the result: FoldedTransform(FoldedTransform(inputs, formula), map)."
        )
    if callable(g):
        return _from_callable(g, names, by_position, outputs, alone)
    raise TypeError(
        f"With the inputs {', '.join(names)}, g must be a formula in them, a callable or an "
        f"ODEMap, not {'None' if g is None else type(g).__name__}."
    )


def _from_sympy(expr: Any, names: tuple[str, ...], by_position: bool) -> Formulas:
    from ..._expression.from_sympy import bounds_of, from_sympy

    sympy = sys.modules["sympy"]
    renamed: dict[Node, Node] = {}
    body = expr
    if isinstance(expr, sympy.Lambda):
        own, body = [symbol.name for symbol in expr.variables], expr.expr
        if not by_position:
            check_taken(str(expr), own, names)
        elif len(own) < len(names):
            raise FoldError(f"{expr} takes {len(own)} argument(s), not {len(names)}.")
        else:
            renamed = {parameter(a): parameter(b) for a, b in zip(own, names, strict=False)}
    ranges = bounds_of(body)
    for name in {"E", "pi"}.intersection(names).difference(ranges):
        if body.has(getattr(sympy, name)):
            raise FoldError(
                f"The formula holds sympy's constant {name}, and not the input of that name. "
                f"Write Symbol({name!r}), or give the formula as text."
            )
    return Formulas([substitute(from_sympy(body), renamed)], names, ranges, expr)


def _from_callable(
    g: Any,
    names: tuple[str, ...],
    by_position: bool,
    outputs: int,
    alone: bool,
    keys: tuple[str, ...] = (),
) -> Function:
    f = g._f if isinstance(g, CallableMap) else g
    arguments = arguments_of(f, names, by_position)
    if alone or set(names).isdisjoint(arguments.names):
        check_taken(name_of(f), arguments.names, names)
    check_spelling(name_of(f), arguments.names, names)
    on_records = RecordFunction(f, arguments, names, outputs, keys=keys)
    if not isinstance(g, CallableMap):
        return CallableFunction(on_records, Function.rtol, Parallel())
    if g._derivative is not None or g._breakpoints:
        raise FoldError("derivative= and breakpoints= are for a map of one input. Leave them out.")
    # Cache the function on the map g, so that later calls reuse its samples.
    key = names, arguments, outputs
    function = g._functions.pop(key, None) or CallableFunction(on_records, g._rtol, g._parallel)
    g._functions[key] = function
    return function


class Stack(Function):
    """Functions of the same inputs, which together are a black box."""

    def __init__(self, parts: Sequence[Function]) -> None:
        self._parts, self.names = tuple(parts), parts[0].names
        self.parameters = tuple(dict.fromkeys(name for part in parts for name in part.parameters))
        self.rtol = max(part.rtol for part in parts)
        black_box = accuracy_of(FUNCTION_TOLERANCE, self.rtol)
        self.accuracy = max(black_box, *(part.accuracy for part in parts))

    def __repr__(self) -> str:
        return repr(self._parts[0] if len(self._parts) == 1 else list(self._parts))

    @property
    def costly(self) -> bool:  # type: ignore[override]
        return any(part.costly for part in self._parts)

    @property
    def max_evaluations(self) -> int:  # type: ignore[override]
        return min(part.max_evaluations for part in self._parts)

    def values(self, x: Array) -> Array:
        return np.vstack([part.values(x) for part in self._parts])

    def prepare(self, x: Array) -> None:
        for part in self._parts:
            part.prepare(x)

    def attempt(self, x: Array) -> Array:
        return np.vstack([part.attempt(x) for part in self._parts])

    def bind(self, values: Mapping[str, float]) -> "Stack":
        return Stack([part.bind(values) for part in self._parts]) if self.parameters else self

    def bounds(self, name: str) -> Bounds:
        return narrowest(*(part.bounds(name) for part in self._parts))
