"""A differential equation given in sympy, with the exact equations of its sensitivity to x."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import sympy

from ..._errors import FoldError
from ..._expression.calculus import derivative
from ..._expression.from_sympy import bounds_of, from_sympy
from ..._expression.graph import SWITCHES, Node, number, parameter, substitute, walk
from ..._expression.program import Program
from ..._numerics.arrays import Array
from .system import SeveralInputsError, System, check_index

TIME = "t"


@dataclass(frozen=True, eq=False)
class SymbolicSystem(System):
    """Expressions in the states, the random variable, the time and parameters.

    Attributes
    ----------
    time
        The symbol t, or one that no expression holds if t is a state.
    """

    states: tuple[Node, ...]
    variable: Node
    time: Node
    rates: tuple[Node, ...]
    initial: tuple[Node, ...]
    output: Node
    t0: float
    bounds: Mapping[str, tuple[float, float, bool]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def bind(self, values: Mapping[str, float]) -> "SymbolicSystem":
        """The system with its parameters fixed."""
        fixed = {parameter(name): number(float(values[name])) for name in self.bounds}
        return replace(
            self,
            rates=tuple(substitute(node, fixed) for node in self.rates),
            initial=tuple(substitute(node, fixed) for node in self.initial),
            output=substitute(self.output, fixed),
            bounds={},
        )

    @cached_property
    def sensitive(self) -> bool:  # type: ignore[override]
        # Where a switch flips at a time that depends on x, the sensitivity would have to jump.
        switches = [node for node in walk(self.rates) if node.op in SWITCHES]
        return {self.variable, *self.states}.isdisjoint(walk(switches))

    @cached_property
    def kept(self) -> slice:  # type: ignore[override]
        if self.output in self.states:
            return slice(self.states.index(self.output), None, len(self.states))
        return slice(None)

    def start(self, x: Array) -> Array:
        return np.array(self._programs[0](x, self.t0))

    def rate(self, t: float | Array, state: Array, x: Array) -> Array:
        return np.array(self._programs[1](x, t, *state))

    def observe(self, t: float, kept: Array, x: Array) -> Array:
        rows = self._programs[2](x, t, *kept)
        return np.array(rows if self.sensitive else [rows[0], np.full(len(x), np.nan)])

    @cached_property
    def _programs(self) -> tuple[Program, Program, Program]:
        # No symbol is likely to have such a name.
        partials = [parameter(f"∂{state.payload}/∂") for state in self.states if self.sensitive]

        def total(node: Node) -> Node:
            slope = derivative(node, self.variable)
            for state, partial in zip(self.states, partials, strict=True):
                slope = slope + derivative(node, state) * partial
            return slope

        def program(nodes: Sequence[Node], inputs: Sequence[Node]) -> Program:
            slopes = [total(node) for node in nodes if self.sensitive]
            return Program([*nodes, *slopes], [self.variable, self.time, *inputs])

        state = [*self.states, *partials]
        return (
            program(self.initial, []),
            program(self.rates, state),
            program([self.output], state[self.kept]),
        )


class Equation(NamedTuple):
    """A user's equation as expressions, with the range of each symbol but the states and time."""

    states: tuple[Node, ...]
    time: Node
    rates: tuple[Node, ...]
    initial: tuple[Node, ...]
    outputs: tuple[Node, ...]
    bounds: dict[str, tuple[float, float, bool]]


def read_equation(rhs: Mapping[Any, Any], y0: Any, outputs: Sequence[Any]) -> Equation:
    """Read a dict from state symbols to their rates, a list of initial values and outputs."""
    symbols = list(rhs)
    if not symbols or not all(isinstance(symbol, sympy.Symbol) for symbol in symbols):
        raise TypeError(f"The keys of rhs must be the sympy symbols of the state, not {symbols}.")
    if isinstance(y0, Mapping):
        y0 = [y0[symbol] for symbol in symbols if symbol in y0]
    rates = [_expression(rate, "rhs") for rate in rhs.values()]
    initial = [_expression(value, "y0") for value in (y0 if np.iterable(y0) else [y0])]
    if len(initial) != len(symbols):
        raise FoldError(f"y0 has {len(initial)} entries, but the state is {symbols}.")
    outputs = [_output(output, symbols) for output in outputs]

    bounds = bounds_of(sympy.Add(*symbols, *rates, *initial, *outputs, evaluate=False))
    names = [symbol.name for symbol in symbols]
    if any(symbol.name in names for value in initial for symbol in value.free_symbols):
        raise FoldError(
            f"y0 must not hold a symbol of the state {symbols}. Give the random variable a name "
            "of its own."
        )
    return Equation(
        states=tuple(map(parameter, names)),
        time=parameter("∂t" if TIME in names else TIME),
        rates=tuple(map(from_sympy, rates)),
        initial=tuple(map(from_sympy, initial)),
        outputs=tuple(map(from_sympy, outputs)),
        bounds={name: bounds[name] for name in sorted(set(bounds) - {*names, TIME})},
    )


def symbolic_system(equation: Equation, t0: float) -> SymbolicSystem:
    """The system of an equation with one input and one output."""
    states, time, rates, initial, (output,), bounds = equation
    free = list(bounds)
    if len(free) > 1 and "x" not in free:
        raise SeveralInputsError(
            f"Which of {', '.join(free)} is the random variable? Name it x, and name no state x. "
            "Or give the base as a dict of inputs by name."
        )
    variable = free[0] if len(free) == 1 else "x" if free else "∂"
    others = {name: bounds[name] for name in free if name != variable}
    return SymbolicSystem(states, parameter(variable), time, rates, initial, output, t0, others)


def _output(output: Any, symbols: list[Any]) -> Any:
    if isinstance(output, Integral) and not isinstance(output, sympy.Basic):
        check_index(int(output), len(symbols))
        output = symbols[int(output)]
    elif callable(output) and not isinstance(output, sympy.Basic):
        output = output(symbols)
    return _expression(output, "output")


def _expression(value: Any, role: str) -> Any:
    if not isinstance(value, sympy.Expr | Real):
        raise TypeError(f"With a dict as rhs, {role} takes sympy expressions, not {value!r}.")
    return sympy.sympify(value, strict=True)
