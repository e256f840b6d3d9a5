"""Several functions, stacked as the outputs of one."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._numerics.arrays import Array
from ..._numerics.bounds import Bounds, narrowest
from ..blackbox.box import accuracy_of
from .callable import FUNCTION_TOLERANCE
from .function import Function


class Stack(Function):
    """Functions of the same inputs, which together are a black box."""

    def __init__(self, parts: Sequence[Function]) -> None:
        self._parts, self.names = tuple(parts), parts[0].names
        self.parameters = tuple(dict.fromkeys(name for part in parts for name in part.parameters))
        self.rtol = max(part.rtol for part in parts)
        black_box = accuracy_of(FUNCTION_TOLERANCE, self.rtol)
        self.accuracy = max(black_box, *(part.accuracy for part in parts))

    def __repr__(self) -> str:
        return repr(self._parts[0] if len(self._parts) == 1 else list(self._parts))

    @property
    def costly(self) -> bool:  # type: ignore[override]
        return any(part.costly for part in self._parts)

    @property
    def max_evaluations(self) -> int:  # type: ignore[override]
        return min(part.max_evaluations for part in self._parts)

    def values(self, x: Array) -> Array:
        return np.vstack([part.values(x) for part in self._parts])

    def prepare(self, x: Array) -> None:
        for part in self._parts:
            part.prepare(x)

    def attempt(self, x: Array) -> Array:
        return np.vstack([part.attempt(x) for part in self._parts])

    def bind(self, values: Mapping[str, float]) -> "Stack":
        return Stack([part.bind(values) for part in self._parts]) if self.parameters else self

    def bounds(self, name: str) -> Bounds:
        return narrowest(*(part.bounds(name) for part in self._parts))
