"""Running expressions: on floats, on intervals, and in multiple precision."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._numerics.arrays import Array, quietly
from .._numerics.precise import Real
from .._numerics.work import spend
from . import intervals
from .graph import Node, X, walk
from .operations import OPERATIONS, Operation, values_only

# The work for one operation in multiple precision, and on an interval, in values of a density.
MPMATH_WORK, INTERVAL_WORK = 150, 1


def operation_of(node: Node) -> Operation:
    """How to compute a node that is not a leaf."""
    if node.op == "call":
        return values_only(partial(_call, node.payload))
    if node.op != "special":
        return OPERATIONS[node.op]
    from .special import special_operation  # imports sympy, which text formulas rarely need

    return special_operation(node.payload, len(node.args))


def _call(function: Any, *args: Any) -> Array:
    """Call a black box on the broadcast arguments, stacked in shape (arguments, points)."""
    points = np.array(np.broadcast_arrays(*args), dtype=float)
    return np.reshape(function(points.reshape(len(args), -1)), points.shape[1:])


def _leaf(node: Node) -> np.float64 | None:
    """The value of a number or of π."""
    if node.args or not node.constant:
        return None
    try:
        return np.float64(np.pi if node.op == "pi" else float(node.payload))
    except OverflowError:
        return np.float64(np.inf if node.payload > 0 else -np.inf)


@quietly
def value_of(constant: Node) -> np.float64:
    """The value of an expression without variable or parameters."""
    return np.float64(Program([constant], [X])(0.0)[0])


class Program:
    """The steps that compute some expressions from given inputs, each shared step once.

    An input may be any node: a switch that is an input is held fixed. Nothing is compiled to
    source code, so no text of the user's is ever executed.
    """

    @quietly
    def __init__(self, outputs: Sequence[Node], inputs: Sequence[Node]) -> None:
        given = set(inputs)
        self._nodes = [*inputs, *(node for node in walk(outputs, given) if node not in given)]
        slot = {node: i for i, node in enumerate(self._nodes)}
        self._inputs, self._outputs = len(inputs), [slot[node] for node in outputs]
        self._constants: list[Any] = [_leaf(node) for node in self._nodes]
        self._all_steps = [
            (i, operation_of(node), [slot[arg] for arg in node.args])
            for i, node in enumerate(self._nodes)
            if i >= len(inputs) and node.args
        ]
        steps = []
        for i, operation, args in self._all_steps:
            if self._nodes[i].constant:
                self._constants[i] = operation.evaluate(*(self._constants[a] for a in args))
            else:
                steps.append((i, operation, args))
        # Dropping each array after its last use keeps the work in the processor's cache.
        last_use = {a: i for i, _, args in steps for a in args} | dict.fromkeys(self._outputs, -1)
        self._steps = [
            (i, operation, args, [a for a in args if last_use[a] == i])
            for i, operation, args in steps
        ]

    @property
    def cost(self) -> int:
        """The time of one run, in elementary operations."""
        return sum(operation.cost for _, operation, _, _ in self._steps)

    def __call__(self, *inputs: Any) -> list[Array]:
        """The outputs in floating point, each in the shape of the first input."""
        values = [*inputs, *self._constants[self._inputs :]]
        for i, operation, args, spent in self._steps:
            values[i] = operation.evaluate(*[values[a] for a in args])
            for a in spent:
                values[a] = None
        shape = np.shape(inputs[0])
        results = [values[i] for i in self._outputs]
        return [r if np.shape(r) == shape else np.full(shape, r) for r in results]

    @cached_property
    def enclosable(self) -> bool:
        """Whether `enclose` knows every operation."""
        return all(op.enclose or self._nodes[i].piecewise_constant for i, op, _, _ in self._steps)

    def enclose(self, x: Array, *switches: Array) -> list[Array]:
        """Intervals that hold the outputs for all x in the intervals `x`, of shape (2, n)."""
        spend(INTERVAL_WORK * len(self._steps) * x.size)
        values = [x, *switches, *self._constants[self._inputs :]]

        def interval(i: int) -> Array:
            point = self._nodes[i].piecewise_constant
            return np.reshape([values[i]] * 2, (2, -1)) if point else np.asarray(values[i])

        for i, operation, args, spent in self._steps:
            if self._nodes[i].piecewise_constant:
                values[i] = operation.evaluate(*[values[a] for a in args])
            else:
                assert operation.enclose is not None
                first, *others = map(interval, args)
                if operation.argument_error:
                    first = intervals.widen(first)
                values[i] = intervals.widen(operation.enclose(first, *others))
            for a in spent:
                values[a] = None
        return [np.broadcast_to(interval(i), x.shape) for i in self._outputs]

    def precise(self, x: Real, *switches: Any) -> list[Real]:
        """The outputs in the precision of x, with NaN for what is not a real number."""
        spend(MPMATH_WORK * len(self._nodes))
        mp = x.context
        values = [x, *(mp.mpf(float(switch)) for switch in switches)]
        for node in self._nodes[self._inputs :]:
            if node.op == "number":
                values.append(mp.mpf(node.payload.numerator) / node.payload.denominator)
            else:
                values.append(None if node.args else +mp.pi)
        for i, operation, args in self._all_steps:
            try:
                value = operation.precise(mp, *[values[a] for a in args])
            except (ArithmeticError, ValueError, mp.NoConvergence):
                value = mp.nan
            values[i] = mp.nan if isinstance(value, mp.mpc) else mp.mpf(value)
        return [values[i] for i in self._outputs]
