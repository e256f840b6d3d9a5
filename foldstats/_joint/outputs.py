"""One output of a function of several."""

from .._maps.several.formula import Formulas
from .._maps.several.function import Function
from .._numerics.arrays import Array


def output_of(g: Function, index: int) -> Function:
    """One output, which is a formula if they all are."""
    if g.formulas:
        return Formulas([g.formulas[index]], g.names, shown=f"output {index} of {g!r}")
    return Output(g, index)


class Output(Function):
    """One output of a black box. All of them share its samples."""

    def __init__(self, g: Function, index: int) -> None:
        self._g, self._index = g, index
        self.names, self.accuracy, self.rtol = g.names, g.accuracy, g.rtol
        self.costly, self.max_evaluations = g.costly, g.max_evaluations

    def __repr__(self) -> str:
        return f"output {self._index} of {self._g!r}"

    def values(self, x: Array) -> Array:
        return self._g.values(x)[[self._index]]

    def attempt(self, x: Array) -> Array:
        return self._g.attempt(x)[[self._index]]
