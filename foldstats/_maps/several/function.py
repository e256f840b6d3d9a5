"""The interface of a map of several inputs."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from ..._expression.graph import Node
from ..._numerics.arrays import EPS, Array
from ..._numerics.bounds import UNBOUNDED, Bounds


class Function(ABC):
    """One or more real functions of named inputs, and perhaps of named parameters.

    Points have a row for each input, in the order of `names`. A function is called only when no
    parameter is free, and with NumPy's warnings off.

    Attributes
    ----------
    parameters
        The names of the parameters that are still free.
    formulas
        An expression for each output, in which an input is `parameter(name)`; or None for a
        black box.
    accuracy
        The relative error that work downstream aims for: about a hundredth of the promised one.
    costly
        Whether values are expensive, as those of a Python function that takes no arrays are. That
        is known only after `prepare`, or another call on several points.
    max_evaluations, is_capped
        How many values one law may spend, if they are costly; and whether the user has set that.
    is_shared
        Whether several laws share those values, so that all must take the same points.
    rtol
        The relative error of the values.
    """

    names: tuple[str, ...]
    parameters: tuple[str, ...] = ()
    formulas: tuple[Node, ...] | None = None
    accuracy: float
    costly: bool = False
    is_capped: bool = False
    is_shared: bool = False
    max_evaluations: int = 2**30
    rtol: float = 2 * EPS

    @abstractmethod
    def values(self, x: Array) -> Array:
        """A row for each output, with NaN where it is not defined."""

    def prepare(self, x: Array) -> None:
        """Evaluate a few dozen typical points, to settle vectorisation, tolerances and cost."""
        self.attempt(x)

    def attempt(self, x: Array) -> Array:
        """`values` at optional points: NaN where they cannot be computed."""
        return self.values(x)

    def unrecorded(self, x: Array, strict: bool = False) -> Array:
        """`values` if `strict`, else `attempt`, at points that only a costly function keeps."""
        return self.values(x) if strict else self.attempt(x)

    def __call__(self, x: Array) -> Array:
        """The first output."""
        return np.asarray(self.values(x)[0])

    def bind(self, values: Mapping[str, float]) -> "Function":
        """This function with all its parameters fixed. `values` may hold other names too."""
        return self

    def bounds(self, name: str) -> Bounds:
        """The closed range of a parameter, and whether it must be an integer."""
        return UNBOUNDED
