"""Differential equations of several inputs. A trajectory's x is a record of them."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import FoldError
from ..._expression.binding import bind
from ..._expression.graph import Node, parameter
from ..._expression.program import Program
from ..._numerics.arrays import Array
from ..ode.system import Batched, System, check_index
from .arguments import Arguments, arguments_of

if TYPE_CHECKING:
    from ..ode.symbolic import Equation

FREE = -np.inf, np.inf, False


class PointSystem(System):
    """A system that observes a row for each output.

    Attributes
    ----------
    used
        The names of the inputs that it uses, and of its parameters.
    """

    used: tuple[str, ...]

    @abstractmethod
    def bind(self, values: Mapping[str, float]) -> "PointSystem":
        """The system with its parameters fixed."""


@dataclass(frozen=True, eq=False)
class _OnRecords:
    """A user's function, whose last arguments come from records and from fixed parameters."""

    f: Callable[..., Any]
    arguments: Arguments
    fixed: Mapping[str, float] = field(default_factory=dict)

    def __call__(self, *args: Any) -> Any:
        *leading, x = args
        values = {name: x[name] for name in self.arguments.names if name not in self.fixed}
        return self.arguments.call(self.f, {**values, **self.fixed}, *leading)


class CallablePointSystem(PointSystem):
    """``rhs(t, y, a, b)``, with ``y0(a, b)`` or a fixed state, and indices or ``output(y)``."""

    def __init__(
        self, rhs: _OnRecords, y0: Any, outputs: Sequence[Any], names: Sequence[str], rows: int
    ) -> None:
        self._given, self._names, self.rows = (rhs, y0, outputs), names, rows
        own = y0.arguments.names if callable(y0) else ()
        self.used = tuple(dict.fromkeys(rhs.arguments.names + own))
        self.bounds = {name: FREE for name in self.used if name not in (*names, *rhs.fixed)}
        # Many a function takes arrays for the state, but only a number for the time.
        shown = ", ".join(["t", "y", *rhs.arguments.names])
        self._rhs, self._rhs_of_times = Batched(rhs, "rhs", shown), Batched(rhs, "rhs", shown)
        self._y0: Any = Batched(y0, "y0", ", ".join(own)) if callable(y0) else y0
        self._outputs = [Batched(f, "output", "y") if callable(f) else int(f) for f in outputs]
        only = self._outputs[0]
        self._whole = len(outputs) > 1 or isinstance(only, Batched)
        self.kept = slice(None) if self._whole else slice(only, only + 1 or None)  # type: ignore[operator]

    @classmethod
    def of(
        cls, rhs: Any, y0: Any, outputs: Sequence[Any], names: Sequence[str], by_position: bool,
        rows: int,
    ) -> "CallablePointSystem":  # fmt: skip
        """The system of a user's functions."""
        if callable(y0):
            y0 = _OnRecords(y0, arguments_of(y0, names, by_position, optional=True))
        taken = arguments_of(rhs, names, by_position, leading=2, optional=True)
        return cls(_OnRecords(rhs, taken), y0, outputs, names, rows)

    def bind(self, values: Mapping[str, float]) -> "CallablePointSystem":
        (rhs, y0, outputs), fixed = self._given, {name: values[name] for name in self.bounds}
        y0 = replace(y0, fixed=fixed) if callable(y0) else y0
        return CallablePointSystem(replace(rhs, fixed=fixed), y0, outputs, self._names, self.rows)

    @property
    def mixed(self) -> int:  # type: ignore[override]
        return self._rhs.mixed + self._rhs_of_times.mixed

    def start(self, x: Array) -> Array:
        fixed = not isinstance(self._y0, Batched)
        state = np.repeat(self._y0[:, None], len(x), axis=1) if fixed else self._y0(None, x, x)
        for output in self._outputs:
            if isinstance(output, int):
                check_index(output, len(state))
        return np.asarray(state)

    def rate(self, t: float | Array, state: Array, x: Array) -> Array:
        rhs = self._rhs_of_times if isinstance(t, np.ndarray) else self._rhs
        return rhs(len(state), x, t, state, x)

    def observe(self, t: float, kept: Array, x: Array) -> Array:
        if not self._whole:
            return kept
        size = self.rows // len(self._outputs)  # a lone function gives them all
        return np.vstack(
            [kept[f] if isinstance(f, int) else f(size, x, kept) for f in self._outputs]
        )


class SymbolicPointSystem(PointSystem):
    """Expressions in the states, the inputs, the time and parameters."""

    def __init__(self, equation: "Equation", names: Sequence[str], t0: float) -> None:
        self._equation, self._names, self._t0 = equation, names, t0
        states, time, rates, initial, outputs, bounds = equation
        for name in names:
            if parameter(name) in (time, *states):
                role = "the time" if parameter(name) is time else "a state of the equation"
                raise FoldError(f"The input {name} has the name of {role}. Rename it.")
        self.used, self.rows = tuple(bounds), len(outputs)
        self.bounds = {name: bounds[name] for name in bounds if name not in names}
        self.kept = slice(None)
        if len(outputs) == 1 and outputs[0] in states:
            self.kept = slice(states.index(outputs[0]), None, len(states))
        leaves = [*map(parameter, names), time]
        self._start, self._rate = Program(initial, leaves), Program(rates, [*leaves, *states])
        self._observe = Program(outputs, [*leaves, *states[self.kept]])

    def __reduce__(self) -> tuple[Any, ...]:
        return SymbolicPointSystem, (self._equation, self._names, self._t0)

    def bind(self, values: Mapping[str, float]) -> "SymbolicPointSystem":
        old, fixed = self._equation, {name: float(values[name]) for name in self.bounds}

        def bound(nodes: Sequence[Node]) -> tuple[Node, ...]:
            return tuple(bind(node, fixed) for node in nodes)

        new = old._replace(
            rates=bound(old.rates),
            initial=bound(old.initial),
            outputs=bound(old.outputs),
            bounds={name: old.bounds[name] for name in old.bounds if name not in fixed},
        )
        return SymbolicPointSystem(new, self._names, self._t0)

    def start(self, x: Array) -> Array:
        return self._run(self._start, x, self._t0)

    def rate(self, t: float | Array, state: Array, x: Array) -> Array:
        return self._run(self._rate, x, t, *state)

    def observe(self, t: float, kept: Array, x: Array) -> Array:
        return self._run(self._observe, x, t, *kept)

    def _run(self, program: Program, x: Array, *others: Any) -> Array:
        return np.array(program(*(x[name] for name in self._names), *others))
