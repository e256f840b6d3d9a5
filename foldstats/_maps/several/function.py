"""The interface of a map of several inputs."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from ..._expression.graph import Node
from ..._numerics.arrays import Array


class Function(ABC):
    """One or more real functions of named inputs, and perhaps of named parameters.

    Points have a row for each input, in the order of `names`. A function is called only when no
    parameter is free, and with NumPy's warnings off.

    Attributes
    ----------
    parameters
        The names of those that are still free.
    formulas
        An expression for each output, in which an input is `parameter(name)`; or None for a
        black box.
    accuracy
        The relative error that work downstream aims for: about a hundredth of the promised one.
    costly
        Whether values are so dear that only some thousands can be had.
    """

    names: tuple[str, ...]
    parameters: tuple[str, ...] = ()
    formulas: tuple[Node, ...] | None = None
    accuracy: float
    costly: bool = False

    @abstractmethod
    def values(self, x: Array) -> Array:
        """A row for each output, with NaN where it is not defined."""

    def __call__(self, x: Array) -> Array:
        """The first output."""
        return np.asarray(self.values(x)[0])

    def bind(self, values: Mapping[str, float]) -> "Function":
        """This function with all its parameters fixed. `values` may hold other names too."""
        return self

    def bounds(self, name: str) -> tuple[float, float, bool]:
        """The closed range of a parameter, and whether it must be an integer."""
        return -np.inf, np.inf, False
