"""The interface that every kind of map implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._expression.graph import Node
from .._folding.curve import Region
from .._folding.pieces import Pieces, Status
from .._numerics.arrays import Array
from .._numerics.bounds import UNBOUNDED, Bounds


class Map(ABC):
    """A real function of one real variable, and perhaps of named parameters.

    Maps are immutable. Their members with a leading underscore are for the rest of the package.
    """

    #: Names of the parameters that are still free, as the user wrote them.
    _parameters: tuple[str, ...] = ()
    #: The relative accuracy that work downstream aims for: about a hundredth of the promised one.
    _accuracy: float
    #: Whether values are so costly that random draws should use the pieces' curve instead of g.
    _costly: bool = False
    #: Whether the far tails of X cost so much that an expectation should first try the bulk alone.
    _costly_tails: bool = False
    #: The status of a piece on which g is NaN.
    _void: Status = Status.UNDEFINED

    @overload
    def __call__(self, x: float, /, **parameters: float) -> np.float64: ...
    @overload
    def __call__(self, x: ArrayLike, /, **parameters: float) -> NDArray[np.float64]: ...
    def __call__(self, x: ArrayLike, /, **parameters: float) -> Any:
        """g(x), with NaN where g is not defined."""
        if hasattr(x, "cdf"):
            raise TypeError("A map takes numbers. For a distribution, use FoldedTransform(X, map).")
        if set(parameters) != set(self._parameters):
            wanted = ", ".join(self._parameters) or "none"
            raise TypeError(f"Give the parameters of {self!r} by name: {wanted}.")
        points = np.asarray(x, dtype=float)
        bound = self._bind(parameters) if parameters else self
        return bound._values(points.ravel()).reshape(points.shape)[()]

    @abstractmethod
    def _values(self, x: Array) -> Array:
        """g at a flat array of points. Called only when no parameter is free."""

    @abstractmethod
    def _pieces(self, region: Region) -> Pieces:
        """Monotone pieces that tile ``region.ends``. Called only when no parameter is free."""

    def _bind(self, values: Mapping[str, float]) -> "Map":
        """This map with all its parameters fixed. `values` may hold other names too."""
        return self

    def _bounds(self, name: str) -> Bounds:
        """The closed range of a parameter, and whether it must be an integer."""
        return UNBOUNDED

    def _formula(self) -> Node | None:
        """The map as one expression, if it is one."""
        return None

    def _stages(self) -> tuple["Map", ...]:
        """The maps that this one applies in turn."""
        return (self,)
