"""Formulas in several inputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._expression.binding import bind
from ..._expression.graph import Node, apply, maximum, minimum, parameter, parameters_of, rewrite
from ..._expression.program import Program
from ..._numerics.arrays import Array
from ..._numerics.bounds import Bounds
from ..._numerics.cache import lazy
from .function import Function


class Formulas(Function):
    """Expressions, in which every name that is no input is a parameter."""

    formulas: tuple[Node, ...]
    accuracy = 1e-10

    def __init__(
        self,
        formulas: Sequence[Node],
        names: Sequence[str],
        ranges: Mapping[str, Bounds] | None = None,
        shown: object = "a formula",
    ) -> None:
        self._ranges, self._shown = dict(ranges or {}), shown
        self.formulas, self.names = tuple(formulas), tuple(names)
        used = {name for formula in formulas for name in parameters_of(formula)}
        self.parameters = tuple(sorted(used - set(names)))

    def __repr__(self) -> str:
        return str(self._shown)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formulas, (self.formulas, self.names, self._ranges, str(self._shown))

    @lazy
    def _program(self) -> Program:
        formulas = [rewrite(formula, _extreme_in_one_step) for formula in self.formulas]
        return Program(formulas, [*map(parameter, self.names)])

    def values(self, x: Array) -> Array:
        return np.array(self._program(*x), dtype=float)

    def bind(self, values: Mapping[str, float]) -> "Formulas":
        if not self.parameters:
            return self
        own = {name: float(values[name]) for name in self.parameters}
        return Formulas([bind(f, own) for f in self.formulas], self.names, shown=self._shown)

    def bounds(self, name: str) -> Bounds:
        return self._ranges.get(name) or super().bounds(name)


def _extreme_in_one_step(node: Node, args: tuple[Node, ...]) -> Node | None:
    """A `where` node that encodes a maximum or minimum, as a single operation; else None."""
    if node.op == "where" and node is maximum(*node.args[1:]):
        return apply("greater", *args[1:])
    if node.op == "where" and node is minimum(*node.args[1:]):
        return apply("lesser", *args[1:])
    return None
