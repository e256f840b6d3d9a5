"""Interval bounds on formulas of several inputs, with their kinks, jumps, poles and domains."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._expression import intervals
from .._expression.calculus import derivative
from .._expression.graph import Node, is_integer, post_order, walk
from .._expression.operations import Break
from .._expression.program import Program, operation_of
from .._numerics.arrays import HUGE, Array
from .model import Boxes
from .quotients import THETA, without_common_zero

# The operations that have a pole where their guard is zero, and which argument the guard is.
_POLES = {"divide": 1, "power": 0}
# A box in which a floor takes more values than this is halved, not copied once for each value.
MAX_OPTIONS = 3


class Enclosed(NamedTuple):
    """Intervals for the expressions, and the fields of `BoxBounds` that have the same names."""

    intervals: Array
    smooth: Array
    roughness: Array
    empty: Array
    modes: Array
    guard: Array
    options: Array


def enclosable(expressions: Sequence[Node]) -> bool:
    """Whether bounds are known for every operation."""
    return all(
        node.op != "defined" and (node.piecewise_constant or operation_of(node).enclose)
        for node in walk(expressions)
        if node.args
    )


def _breaks(node: Node) -> tuple[Break, ...]:
    places = operation_of(node).breaks(*node.args) if node.args else ()
    return tuple(place for place in places if not place.guard.constant)


def _has_mode(node: Node) -> bool:
    """Whether a node is a sign, a floor or has a pole, so that each side is bounded separately."""
    if node.op == "power":
        return is_integer(node.args[1]) and node.args[1].payload < 0
    return node.op in ("sign", "floor", "divide")


class Enclosure:
    """Bounds on some outputs, and on `others` that are smooth wherever the outputs are.

    Attributes
    ----------
    guards
        The guards that have a mode, each after any that it depends on.
    switches
        For each switch, the index of its guard.
    """

    def __init__(
        self, outputs: Sequence[Node], others: Sequence[Node], inputs: Sequence[Node]
    ) -> None:
        self._inputs, self._outputs, self._results = inputs, outputs, [*outputs, *others]
        self._own = walk(outputs)
        self._breaks = {node: places for node in self._own if (places := _breaks(node))}
        self._moded = {node: places[0] for node, places in self._breaks.items() if _has_mode(node)}
        self.guards = list(dict.fromkeys(self._moded.values()))
        self._index = {node: self.guards.index(place) for node, place in self._moded.items()}
        self.switches = {node: k for node, k in self._index.items() if node.op not in _POLES}
        guards = [place.guard for places in self._breaks.values() for place in places]
        self._slopes = {guard: [derivative(guard, by) for by in inputs] for guard in guards}
        slopes = [slope for row in self._slopes.values() for slope in row]
        self._limits = {n: limit for n in self._own if (limit := without_common_zero(n))}
        nodes = post_order(
            [*self._results, *guards, *slopes],
            lambda node: (*node.args, self._limits[node]) if node in self._limits else node.args,
        )
        constants = [node for node in nodes if node.constant]
        values = Program(constants, inputs[:1])(0.0)
        self._constants = {n: np.full((2, 1), v) for n, v in zip(constants, values, strict=True)}
        self._steps = [node for node in nodes if node.args and not node.constant]

    def __call__(self, boxes: Boxes) -> Enclosed:
        count = boxes.lo.shape[1]
        known = dict(zip(self._inputs, np.stack([boxes.lo, boxes.hi], axis=1), strict=True))
        known |= self._constants | {THETA: np.array([[0.0], [1.0]])}
        options = np.empty((len(self.guards), 2, count))
        empty = np.zeros(count, dtype=bool)
        for node in self._steps:
            args = [known[arg] for arg in node.args]
            if (k := self._index.get(node)) is not None:
                place, mode = self.guards[k], boxes.modes[k]
                free = _modes_of(known[place.guard], place.integers)
                empty |= (mode < free[0]) | (mode > free[1])
                options[k] = np.where(np.isnan(mode), free, mode)
                if node in self.switches:
                    known[node] = options[k]
                    continue
                pole = _POLES[node.op]
                side = np.where(options[k] * [[1], [-1]] > 0, 0.0, intervals.WHOLE_LINE)
                args[pole] = np.clip(args[pole], *side)
            known[node] = _enclose(node, args)
            if node in self._limits:
                (low, high), other = known[node], known[self._limits[node]]
                known[node] = np.array([np.fmax(low, other[0]), np.fmin(high, other[1])])

        live, modes = self._live(known), boxes.modes.copy()
        smooth, roughness = np.ones(count, dtype=bool), np.zeros(boxes.lo.shape)
        guard, chosen = np.full(count, -1), np.zeros((2, count))
        # Backward, so that the innermost guard takes precedence.
        for node in reversed(self._own):
            if node.constant and np.isnan(known[node][0, 0]):
                empty |= live[node]
            if node not in self._breaks:
                continue
            touches = [_touches(known[place.guard], place) for place in self._breaks[node]]
            if (k := self._index.get(node)) is not None:
                spread = options[k, 1] - options[k, 0]
                modes[k] = np.where(live[node] & (spread == 0), options[k, 0], modes[k])
                undecided = live[node] & ~(spread == 0)
                guard = np.where(undecided, np.where(spread < MAX_OPTIONS, k, -1), guard)
                chosen = np.where(undecided, options[k], chosen)
                touches = [undecided] if node in self.switches else touches
            for place, touched in zip(self._breaks[node], touches, strict=True):
                if (rough := live[node] & touched).any():
                    slopes = (np.abs(known[s]).max(axis=0) for s in self._slopes[place.guard])
                    moves = [s * r for s, r in zip(slopes, boxes.radius, strict=True)]
                    smooth, roughness = smooth & ~rough, np.where(rough, moves, roughness)
            if node not in self.switches:
                empty |= live[node] & ~np.any(touches, axis=0) & _undefined(node, known)
        results = [np.broadcast_to(known[node], (2, count)) for node in self._results]
        return Enclosed(np.stack(results, axis=1), smooth, roughness, empty, modes, guard, chosen)

    def _live(self, known: dict[Node, Array]) -> dict[Node, Any]:
        """For each node, a mask of the boxes in which an output is sure to depend on it."""
        live: dict[Node, Any] = dict.fromkeys(self._outputs, True)
        for node in reversed(self._own):
            needs = [live[node]] * len(node.args)
            if node.op == "where":
                low, high = known[node.args[0]]
                needs[1:] = (live[node] & (low == value) & (high == value) for value in (1, 0))
            for arg, need in zip(node.args, needs, strict=True):
                live[arg] = live.get(arg, False) | need
        return live


def _touches(guard: Array, place: Break) -> Array:
    """Mask of the intervals of a guard that may hold a break."""
    low, high = guard
    return np.asarray(~(np.ceil(low) > high if place.integers else (low > 0) | (high < 0)))


def _undefined(node: Node, known: dict[Node, Array]) -> Array:
    """Mask of the boxes in which a node is NaN, given that they hold no break of it."""
    args = [known[arg] for arg in node.args]
    # A negative base with a varying exponent gives NaN, even if the exponent's bounds are integers.
    if node.op == "power" and not node.args[1].piecewise_constant:
        args[1] = np.full((2, 1), 0.5)
    finite = np.clip(np.broadcast_arrays(*args), -HUGE, HUGE)
    return np.asarray(np.isnan(operation_of(node).evaluate(*finite)).all(axis=0))


def _modes_of(guard: Array, integers: bool) -> Array:
    """The least and greatest floor, or sign, of a guard. A sign of 0 at one bound is ignored."""
    if integers:
        return np.asarray(np.floor(guard))
    signs = np.sign(guard)
    return np.where(signs == 0, signs[::-1], signs)


def _enclose(node: Node, args: list[Array]) -> Array:
    operation = operation_of(node)
    if node.op == "where":
        (low, high), then, otherwise = args
        both = np.array([np.fmin(then[0], otherwise[0]), np.fmax(then[1], otherwise[1])])
        return np.where(low != high, both, np.where(low == 0, otherwise, then))
    result = intervals.WHOLE_LINE
    if operation.enclose is not None:
        first, *others = args
        first = intervals.widen(first) if operation.argument_error else first
        enclose = _power if node.op == "power" else operation.enclose
        result = intervals.widen(enclose(first, *others))
    if not node.piecewise_constant:
        return result
    # Conditions and whole numbers must stay exact.
    exact = np.all(np.broadcast_arrays(*(low == high for low, high in args)), axis=0)
    return np.where(exact, operation.evaluate(*(low for low, _ in args)), result)


def _power(u: Array, v: Array) -> Array:
    """`intervals.power`, for an exponent that is one number in some of the boxes only."""
    fixed = v[0] == v[1]
    if fixed.all():
        return intervals.power(u, v)
    return np.where(fixed, intervals.power(u, v[[0, 0]]), intervals.power(u, v))
