"""A black box of which only so many values may be taken."""

from collections.abc import Callable

import numpy as np

from ..._errors import FoldError
from ..._numerics.arrays import Array
from ..blackbox.map import MAX_RECORDED_CALL
from .function import Function
from .sampler import as_bytes

# So many values are held back for the calls that show whether a function takes arrays.
SPARE_EVALUATIONS = 8
#: The least cap that gives an estimate with an error.
LEAST_EVALUATIONS = 40


class Capped(Function):
    """The function within, as a costly one. It refuses to be taken at more distinct points."""

    costly = is_capped = True

    def __init__(self, function: Function, cap: int) -> None:
        self._function, self._cap, self._seen = function, cap, dict[bytes, None]()
        self.names, self.accuracy, self.rtol = function.names, function.accuracy, function.rtol
        self.max_evaluations = cap - SPARE_EVALUATIONS

    def __repr__(self) -> str:
        return repr(self._function)

    def values(self, x: Array) -> Array:
        return self._counted(self._function.values, x)

    def attempt(self, x: Array) -> Array:
        return self._counted(self._function.attempt, x)

    def prepare(self, x: Array) -> None:
        self._count(x)
        self._function.prepare(x)

    @property
    def points(self) -> Array:
        """Those at which it has been taken, in order. Their values cost nothing more."""
        return np.frombuffer(b"".join([*self._seen])).reshape(-1, len(self.names)).T

    def _count(self, x: Array) -> None:
        new = {point: None for point in as_bytes(x.T) if point not in self._seen}
        if len(self._seen) + len(new) > self.max_evaluations:
            raise FoldError(
                f"This needs {len(new):,} new values of {self!r} besides the {len(self._seen):,} "
                f"so far, which would pass max_evaluations={self._cap}. Raise that."
            )
        self._seen |= new

    def _counted(self, evaluate: Callable[[Array], Array], x: Array) -> Array:
        self._count(x)
        # A cheap function would not keep the values of a larger call.
        calls = 1 if self._function.costly else 1 + x.shape[1] // MAX_RECORDED_CALL
        return np.hstack([evaluate(part) for part in np.array_split(x, calls, axis=1)])
