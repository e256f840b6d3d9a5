"""Formulas in several inputs."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._expression.graph import Node, number, parameter, parameters_of, substitute
from ..._expression.program import Program
from ..._numerics.arrays import Array
from ..._numerics.cache import lazy
from .function import Function


class Formulas(Function):
    """Expressions, in which every name that is no input is a parameter."""

    formulas: tuple[Node, ...]
    accuracy = 1e-10

    def __init__(self, formulas: Sequence[Node], names: Sequence[str]) -> None:
        self.formulas, self.names = tuple(formulas), tuple(names)
        used = {name for formula in formulas for name in parameters_of(formula)}
        self.parameters = tuple(sorted(used - set(names)))

    @lazy
    def _program(self) -> Program:
        return Program(self.formulas, [*map(parameter, self.names)])

    def values(self, x: Array) -> Array:
        return np.array(self._program(*x), dtype=float)

    def bind(self, values: Mapping[str, float]) -> "Formulas":
        own = {parameter(name): number(values[name]) for name in self.parameters}
        return Formulas([substitute(f, own) for f in self.formulas], self.names) if own else self
