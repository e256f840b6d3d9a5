"""The outputs of one black box, as functions that share its runs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from .function import Function


class SharedOutputs:
    """A function of several outputs. It keeps its last call, since each output asks in turn."""

    def __init__(self, g: Function) -> None:
        self.g = g
        self._last: tuple[str, Array, Array] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedOutputs, (self.g,)

    def output(self, index: int) -> "Output":
        """One of them."""
        return Output(self, index)

    def at(self, method: Callable[[Array], Array], x: Array) -> Array:
        """The values that one of the function's methods gives."""
        last = self._last
        if last is None or last[0] != method.__name__ or not np.array_equal(last[1], x):
            self._last = last = method.__name__, x.copy(), method(x)
        return last[2]


class Output(Function):
    """One output of a black box, which is `whole`."""

    is_shared = True

    def __init__(self, shared: SharedOutputs, index: int) -> None:
        self._shared, self._index, self.whole = shared, index, (g := shared.g)
        self.names, self.accuracy, self.rtol = g.names, g.accuracy, g.rtol
        self.is_capped = g.is_capped

    def __repr__(self) -> str:
        return f"output {self._index} of {self.whole!r}"

    # Properties, since these may change once the function is called.
    costly = property(lambda self: self.whole.costly)
    max_evaluations = property(lambda self: self.whole.max_evaluations)

    def prepare(self, x: Array) -> None:
        self.whole.prepare(x)

    def values(self, x: Array) -> Array:
        return self._shared.at(self.whole.values, x)[[self._index]]

    def attempt(self, x: Array) -> Array:
        return self._shared.at(self.whole.attempt, x)[[self._index]]

    def unrecorded(self, x: Array, strict: bool = False) -> Array:
        return self.whole.unrecorded(x, strict)[[self._index]]
