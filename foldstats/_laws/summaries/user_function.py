"""A user's function to be averaged, which may give numbers, complex numbers or arrays."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..._errors import FoldError
from ..._maps.blackbox.calling import undefined
from ..._numerics.arrays import SAME_RESULT_RTOL, Array, probes
from ..._numerics.cache import Cache

# Calls that are cached, since the components of an array are integrated at mostly the same points.
KEPT_CALLS = 16


class UserFunction:
    """A function of y, as one of flat arrays that gives a row of real numbers for each point.

    Attributes
    ----------
    shape, is_complex
        What the function gives for one y, as far as calls have shown.
    """

    def __init__(self, function: Callable[[Any], Any], is_complex: bool = False) -> None:
        self._function, self.is_complex = function, is_complex
        self.shape: tuple[int, ...] = ()
        self._calls: Cache[Array] = Cache(KEPT_CALLS)

    @property
    def count(self) -> int:
        """The number of real components: the real parts, and then any imaginary ones."""
        return int(np.prod(self.shape)) * (1 + self.is_complex)

    def __call__(self, y: Array) -> Array:
        values = self.values(y)
        return np.hstack([values.real, values.imag]) if self.is_complex else values

    def component(self, index: int, y: Array) -> Array:
        """One column of a call."""
        values = self.values(y)
        imaginary, column = divmod(index, values.shape[1])
        return values[:, column].imag if imaginary else values[:, column].real

    def assemble(self, components: list[float]) -> Any:
        """Real components, in the form in which the function gives them."""
        parts = np.reshape(components, (1 + self.is_complex, *self.shape))
        result = parts[0, ...].astype(complex if self.is_complex else float)
        if self.is_complex:
            result.imag = parts[1]
        return result[()]

    def values(self, y: Array) -> Array:
        """A row for each point, which may be complex."""
        if self.count > 1:
            return self._calls.get(y.tobytes(), lambda: self._evaluate(y))
        return self._evaluate(y)

    def _evaluate(self, y: Array) -> Array:
        alone, error = {}, None
        for i in probes(len(y)):
            try:
                alone[i] = self._one(float(y[i]))
            except Exception as raised:  # it may take nothing but arrays
                error = raised
        values = self._tried(self._along_last_axis, y, alone)
        if values is None:
            values = self._tried(self._along_first_axis, y, alone)
        if values is None:
            if error is not None:
                raise error
            values = self._stacked([self._one(each) for each in y.tolist()])
        self.is_complex |= values.dtype.kind == "c"
        return values.reshape(len(y), -1)

    def _one(self, y: float) -> Array:
        try:
            value = _numbers(self._function(y))
        except Exception as error:
            if isinstance(error, ArithmeticError) or undefined(error):
                return np.array(np.nan)
            raise
        # A vectorised function may return a size-1 array for a scalar: treat it as a scalar.
        if value.size == 1:
            return value.reshape(())
        self.shape = self.shape or value.shape
        return value

    def _stacked(self, values: list[Array]) -> Array:
        if not self.shape:
            return np.array(values)
        if any(value.shape not in ((), self.shape) for value in values):
            raise FoldError("func gives arrays of different shapes. It must give one for every y.")
        return np.array([v if v.shape else np.full(self.shape, v) for v in values])

    def _tried(
        self, way: Callable[[Array], Array], y: Array, alone: dict[int, Array]
    ) -> Array | None:
        """`way(y)` in one vectorised call, or None if it fails or differs from `alone`."""
        with suppress(Exception):
            # Avoid size-1 input: before NumPy 2.4 it converts to a scalar, with a warning.
            values = way(np.repeat(y, 1 + (len(y) == 1)))[: len(y)]
            sizes = np.abs(values[:: len(y) // 64 + 1])
            typical = np.median(sizes[np.isfinite(sizes)]) if np.isfinite(sizes).any() else 0.0
            for i, value in alone.items():
                if (np.abs(value - values[i]) > SAME_RESULT_RTOL * (np.abs(value) + typical)).any():
                    return None
            return values
        return None

    def _along_last_axis(self, y: Array) -> Array:
        """Rows of values, from a scalar function or one like ``np.array([y, y**2])``."""
        values = _numbers(self._function(y))
        return np.moveaxis(np.broadcast_to(values, (*self.shape, len(y))), -1, 0)

    def _along_first_axis(self, y: Array) -> Array:
        """Rows of values, from a function like ``y - strikes`` that broadcasts a column of y."""
        column = y.reshape(-1, *[1] * len(self.shape))
        return np.broadcast_to(_numbers(self._function(column)), (len(y), *self.shape))


def _numbers(result: Any) -> Array:
    """A result as an array of floats or of complex numbers."""
    values = np.asarray(result)
    if result is None or values.dtype.kind not in "biufcO":
        raise TypeError(f"func must give numbers, not {result!r}.")
    if values.dtype.kind == "O":  # the numbers of mpmath, sympy, decimal and the like
        values = values.astype(complex)
        return values if values.imag.any() else values.real
    return values.astype(complex if values.dtype.kind == "c" else float, copy=False)
