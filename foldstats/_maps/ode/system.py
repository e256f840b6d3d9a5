"""A differential equation for a batch of trajectories, and its form as Python functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import FoldError
from ..._numerics.arrays import SAME_RESULT_RTOL, Array
from ..._numerics.bounds import Bounds
from ..blackbox.calling import undefined
from ..blackbox.points import place

COMPLEX_ADVICE = "Give the real and the imaginary part a component each"


class System(ABC):
    """A differential equation, evaluated for a batch of trajectories.

    A state has one row for each component and one column for each x, a number or a record.

    Attributes
    ----------
    kept
        The components that `observe` needs.
    sensitive
        Whether the second half of the state is the derivative of the first by x.
    mixed
        How often the user's rhs was caught mixing the columns of a batch. Such work is redone.
    rows
        The number of rows that `observe` gives.
    bounds
        The range of each parameter that is still free, by name.
    used
        With several inputs, the names of the inputs and parameters that the system uses.
    """

    kept: slice
    rows: int
    bounds: Mapping[str, Bounds] = {}
    used: tuple[str, ...] = ()
    sensitive, mixed = False, 0

    @abstractmethod
    def start(self, x: Array) -> Array:
        """The initial state."""

    @abstractmethod
    def rate(self, t: float | Array, state: Array, x: Array) -> Array:
        """d(state)/dt. `t` is one time, or an array with a time for each trajectory."""

    @abstractmethod
    def observe(self, t: float, kept: Array, x: Array) -> Array:
        """A row for each output, and then its derivative by x if the system is `sensitive`."""

    def bind(self, values: Mapping[str, float]) -> "System":
        """The system with its parameters fixed."""
        return self


class TrajectoryError(FoldError):
    """A trajectory that cannot be followed."""


class SeveralInputsError(FoldError):
    """An equation that needs several inputs is used with one."""


class Batched:
    """A user's function of one trajectory, applied to many: in one call, if it is elementwise.

    A function can take arrays and still mix their columns, as ``np.linalg.norm(y)`` does. So on
    calls 1, 2, 4, 8, … one column is checked against a call for that column alone.
    """

    def __init__(self, f: Callable[..., Any], name: str, arguments: str) -> None:
        self._f, self._name, self._arguments = f, name, arguments
        self._calls, self._vectorised, self.mixed = 0, True, False

    def __call__(self, size: int | None, x: Array, *args: Any) -> Array:
        """`size` rows of results. Arguments that are arrays have one column for each x."""
        if size is None:
            size = len(self._alone(None, x, args, 0))
        if self._vectorised and len(x) > 1:
            try:
                rows = self._together(size, len(x), args)
            except Exception:
                self._vectorised = False
            else:
                self._calls += 1
                if self._calls & (self._calls - 1) or self._agrees(rows, x, args):
                    return rows
                self._vectorised, self.mixed = False, True
        try:
            return self._in_turn(size, len(x), args)
        except Exception:  # repeat one by one, to find the trajectory at fault
            return np.array([self._alone(size, x, args, i) for i in range(len(x))]).T

    def _in_turn(self, size: int, count: int, args: tuple[Any, ...]) -> Array:
        columns = [arg.T.copy() if isinstance(arg, np.ndarray) else [arg] * count for arg in args]
        results = np.array(list(map(self._f, *columns)))
        return results.astype(float, casting="same_kind").reshape(count, size).T

    def _together(self, size: int, count: int, args: tuple[Any, ...]) -> Array:
        result = self._f(*(arg.copy() if isinstance(arg, np.ndarray) else arg for arg in args))
        if size == 1 and not isinstance(result, list | tuple) and np.ndim(result) < 2:
            result = [result]
        rows = np.empty((size, count))
        for row, entry in zip(rows, result, strict=True):
            np.copyto(row, entry)
        return rows

    def _agrees(self, rows: Array, x: Array, args: tuple[Any, ...]) -> bool:
        column = (len(x) * 2 // 3 + self._calls.bit_length()) % len(x)
        # One column would not show a minimum over all of them, if it were that column's.
        columns = [column, (column + len(x) // 2) % len(x)]
        alone = [self._alone(len(rows), x, args, k) for k in columns]
        difference = np.abs(np.transpose(alone) - rows[:, columns])
        return not np.any(difference > SAME_RESULT_RTOL * np.abs(rows).max())

    def _alone(self, size: int | None, x: Array, args: tuple[Any, ...], i: int) -> Array:
        try:
            result = self._f(*(a.T[i].copy() if isinstance(a, np.ndarray) else a for a in args))
        except Exception as error:
            # A trial step may leave the domain. The integrator then tries a shorter one.
            if size is not None and (undefined(error) or isinstance(error, OverflowError)):
                return np.full(size, np.nan)
            problem = f"raised {type(error).__name__}: {error}"
            if isinstance(error, TypeError | IndexError):
                problem += f". It is called as {self._name}({self._arguments})"
            raise self._error_at(x, args, i, problem) from error
        try:
            entries = np.asarray(result).astype(float, casting="same_kind").ravel()
        except (TypeError, ValueError):
            entries = np.zeros(0)
        if not len(entries) or len(entries) != (size or len(entries)):
            wanted = "a real number" if size == 1 else f"{size or 'some'} real numbers"
            advice = f". {COMPLEX_ADVICE}" if self._name != "output" and _is_complex(result) else ""
            problem = f"returned {result!r}, but must return {wanted}{advice}"
            raise self._error_at(x, args, i, problem)
        return entries

    def _error_at(self, x: Array, args: tuple[Any, ...], i: int, problem: str) -> TrajectoryError:
        when = f" and t = {np.broadcast_to(args[0], x.shape)[i]:.6g}" if len(args) > 1 else ""
        return TrajectoryError(f"At {place(x[i])}{when}, {self._name} {problem}.")


class CallableSystem(System):
    """``rhs(t, y, x)``, with ``y0(x)`` or a fixed state, and indices or ``output(y)``.

    Messages show `rhs_names` and `y0_names` in place of the argument x.
    """

    def __init__(
        self,
        rhs: Callable[..., Any],
        y0: Callable[..., Any] | Array,
        outputs: Sequence[Any],
        rows: int = 1,
        rhs_names: Sequence[str] = ("x",),
        y0_names: Sequence[str] = ("x",),
    ) -> None:
        shown = ", ".join(["t", "y", *rhs_names])
        # Two wrappers, since rhs may take arrays for the state but only a number for the time.
        self._rhs, self._rhs_of_times = Batched(rhs, "rhs", shown), Batched(rhs, "rhs", shown)
        self._y0 = Batched(y0, "y0", ", ".join(y0_names)) if callable(y0) else y0
        self._outputs = [Batched(f, "output", "y") if callable(f) else int(f) for f in outputs]
        self.rows, self.kept = rows, slice(None)
        if len(outputs) == 1 and isinstance(index := self._outputs[0], int):
            self.kept = slice(index, index + 1 or None)

    @property
    def mixed(self) -> int:  # type: ignore[override]
        return self._rhs.mixed + self._rhs_of_times.mixed

    def start(self, x: Array) -> Array:
        if isinstance(self._y0, Batched):
            state = self._y0(None, x, x)
        else:
            state = np.repeat(self._y0[:, None], len(x), axis=1)
        for output in self._outputs:
            if isinstance(output, int):
                check_index(output, len(state))
        return state

    def rate(self, t: float | Array, state: Array, x: Array) -> Array:
        rhs = self._rhs_of_times if isinstance(t, np.ndarray) else self._rhs
        return rhs(len(state), x, t, state, x)

    def observe(self, t: float, kept: Array, x: Array) -> Array:
        if self.kept != slice(None):
            return kept
        size = self.rows // len(self._outputs)  # a lone function gives all the rows
        rows = [kept[f] if isinstance(f, int) else f(size, x, kept) for f in self._outputs]
        return np.vstack(rows)


def check_index(output: int, size: int) -> None:
    """Raise an error unless `output` is the index of a component."""
    if not -size <= output < size:
        raise FoldError(f"output={output}, but the state has only {size} component(s).")


def _is_complex(entries: Any) -> bool:
    return any(map(np.iscomplexobj, entries if isinstance(entries, list | tuple) else [entries]))


def fixed_state(y0: Any) -> Array:
    """An initial state that is given as numbers."""
    if _is_complex(y0):
        raise TypeError(f"y0 must be real, not complex as in {y0!r}. {COMPLEX_ADVICE}.")
    try:
        state = np.array(y0, dtype=float).ravel()
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"With a callable rhs, y0 must be a function of x or a list of numbers, not {y0!r}."
        ) from error
    if not (len(state) and np.isfinite(state).all()):
        raise FoldError(f"y0 must hold one finite number for each component, not {y0!r}.")
    return state
