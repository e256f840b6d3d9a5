"""A differential equation given in sympy, with the exact equations of its sensitivity to x."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import sympy

from ..._errors import FoldError
from ..._expression.binding import bind
from ..._expression.calculus import derivative
from ..._expression.from_sympy import bounds_of, from_sympy
from ..._expression.graph import SWITCHES, Node, parameter, walk
from ..._expression.program import Program
from ..._labels import by_label
from ..._numerics.arrays import Array
from ..._numerics.bounds import Bounds
from .system import SeveralInputsError, System, check_index

# The name of the symbol that stands for time in an equation.
TIME_SYMBOL = "t"


class Equation(NamedTuple):
    """A user's equation as expressions, with the range of each symbol but the states and time.

    `time` is the symbol t, or one that no expression holds if t is a state.
    """

    states: tuple[Node, ...]
    time: Node
    rates: tuple[Node, ...]
    initial: tuple[Node, ...]
    outputs: tuple[Node, ...]
    bounds: dict[str, Bounds]


class SymbolicSystem(System):
    """An equation with one random input, named in `inputs`. Its other symbols are parameters."""

    def __init__(self, equation: Equation, inputs: Sequence[str], t0: float) -> None:
        self._equation, self._inputs, self._t0 = equation, inputs, t0
        states, _, _, _, outputs, bounds = equation
        self.used = tuple(bounds)
        self.bounds = {name: bounds[name] for name in bounds if name not in inputs}
        self.sensitive = self._has_sensitivity()
        self.rows, self.kept = len(outputs) * (1 + self.sensitive), slice(None)
        if len(outputs) == 1 and outputs[0] in states:
            self.kept = slice(states.index(outputs[0]), None, len(states))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._equation, self._inputs, self._t0)

    def bind(self, values: Mapping[str, float]) -> "SymbolicSystem":
        old, fixed = self._equation, {name: float(values[name]) for name in self.bounds}
        new = old._replace(
            rates=tuple(bind(node, fixed) for node in old.rates),
            initial=tuple(bind(node, fixed) for node in old.initial),
            outputs=tuple(bind(node, fixed) for node in old.outputs),
            bounds={name: old.bounds[name] for name in old.bounds if name not in fixed},
        )
        return type(self)(new, self._inputs, self._t0)

    def start(self, x: Array) -> Array:
        return self._run(self._programs[0], x, self._t0)

    def rate(self, t: float | Array, state: Array, x: Array) -> Array:
        return self._run(self._programs[1], x, t, *state)

    def observe(self, t: float, kept: Array, x: Array) -> Array:
        return self._run(self._programs[2], x, t, *kept)

    def _has_sensitivity(self) -> bool:
        # Where a switch flips at a time that depends on x, the sensitivity would have to jump.
        switches = [node for node in walk(self._equation.rates) if node.op in SWITCHES]
        return {*map(parameter, self._inputs), *self._equation.states}.isdisjoint(walk(switches))

    def _run(self, program: Program, x: Array, *others: Any) -> Array:
        return np.array(program(x, *others))

    @cached_property
    def _programs(self) -> tuple[Program, Program, Program]:
        """The programs of the initial state, the rates and the outputs."""
        states, time, rates, initial, outputs, _ = self._equation
        inputs = [*map(parameter, self._inputs)]
        # No symbol is likely to have such a name.
        partials = [parameter(f"∂{state.payload}/∂") for state in states if self.sensitive]

        def total_derivative(node: Node) -> Node:
            slope = derivative(node, inputs[0])
            for state, partial in zip(states, partials, strict=True):
                slope = slope + derivative(node, state) * partial
            return slope

        def program(nodes: Sequence[Node], components: Sequence[Node]) -> Program:
            slopes = [total_derivative(node) for node in nodes if self.sensitive]
            return Program([*nodes, *slopes], [*inputs, time, *components])

        state = [*states, *partials]
        return program(initial, []), program(rates, state), program(outputs, state[self.kept])


class SymbolicPointSystem(SymbolicSystem):
    """An equation with several inputs. Each x is a record of them, and no slopes are solved for."""

    def __init__(self, equation: Equation, inputs: Sequence[str], t0: float) -> None:
        for name in inputs:
            if parameter(name) in (equation.time, *equation.states):
                role = "the time" if parameter(name) is equation.time else "a state of the equation"
                raise FoldError(f"The input {name} has the name of {role}. Rename it.")
        super().__init__(equation, inputs, t0)

    def _has_sensitivity(self) -> bool:
        return False

    def _run(self, program: Program, x: Array, *others: Any) -> Array:
        return np.array(program(*(x[name] for name in self._inputs), *others))


def read_equation(rhs: Mapping[Any, Any], y0: Any, outputs: Sequence[Any]) -> Equation:
    """Read a dict from state symbols to their rates, a list of initial values and outputs."""
    symbols = list(rhs)
    if not symbols or not all(isinstance(symbol, sympy.Symbol) for symbol in symbols):
        raise TypeError(f"The keys of rhs must be the sympy symbols of the state, not {symbols}.")
    if isinstance(y0 := by_label(y0), Mapping):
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
        time=parameter("∂t" if TIME_SYMBOL in names else TIME_SYMBOL),
        rates=tuple(map(from_sympy, rates)),
        initial=tuple(map(from_sympy, initial)),
        outputs=tuple(map(from_sympy, outputs)),
        bounds={name: bounds[name] for name in sorted(set(bounds) - {*names, TIME_SYMBOL})},
    )


def symbolic_system(equation: Equation, t0: float) -> SymbolicSystem:
    """The system of an equation with one input and one output."""
    free = list(equation.bounds)
    if len(free) > 1 and "x" not in free:
        raise SeveralInputsError(
            f"Which of {', '.join(free)} is the random variable? Name it x, and name no state x. "
            "Or give the base as a dict of inputs by name."
        )
    variable = free[0] if len(free) == 1 else "x" if free else "∂"
    return SymbolicSystem(equation, [variable], t0)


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
