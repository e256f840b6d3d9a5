"""Calling a user's function on many points, whether or not it takes arrays."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._errors import FoldError
from ..._numerics.arrays import SAME_RESULT_RTOL, Array, elementwise, quietly
from ..._numerics.work import unlimited
from ..._parallel import RemoteError, portable
from .points import keep_away, place

# How the math module words an argument outside a function's domain, before Python 3.14 and since.
DOMAIN_ERROR = re.compile(
    r"math domain error|expected (a (nonnegative|positive|finite) input"
    r"|a number (in range from -1 up to|between -1 and) 1|argument value (not less than 1|> -1)"
    r"|a noninteger or positive integer)"
)


class Outcome(NamedTuple):
    """What came of calling a function on some points. It may have stopped early.

    Attributes
    ----------
    values
        One for each point that was reached, NaN where the call failed.
    vectorised
        Whether the function takes arrays, if that is known.
    errors
        By the index of the point: what the call raised, or what is wrong with its result.
    work
        What the function spent in this library, as it does if it builds distributions.
    """

    values: Array
    vectorised: bool | None
    errors: dict[int, BaseException]
    work: float = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        errors = {index: portable(error) for index, error in self.errors.items()}
        return Outcome, tuple(self._replace(errors=errors))


class BadResultError(ValueError):
    """A result that is not one real number for each x."""

    advice = "It must give one real number for each x."


class OutputCountError(BadResultError):
    """A result that has not one entry for each output."""

    advice = "It must give one real number for each output."


class _ComplexResultError(BadResultError):
    advice = (
        "A distribution needs real values: return the part that you want, such as z.real or "
        "abs(z). If g is real only for some x, keep X there with domain=(a, b)."
    )


@quietly
def call(
    f: Callable[[Any], Any],
    x: Array,
    vectorised: bool | None,
    strict: bool,
    rtol: float,
    shape: tuple[int, ...] = (),
) -> Outcome:
    """f at x. Errors are returned, not raised, so the values before them survive.

    If `strict`, it stops at the first error that is not an overflow. `rtol` is the error of f,
    and `shape` that of its result at one point. Points of several inputs are records.
    """
    with unlimited() as work:
        return _outcome(f, x, vectorised, strict, rtol, shape)._replace(work=work.spent)


def _outcome(
    f: Callable[[Any], Any],
    x: Array,
    vectorised: bool | None,
    strict: bool,
    rtol: float,
    shape: tuple[int, ...],
) -> Outcome:
    if vectorised or (vectorised is None and len(x) > 1):
        try:
            together = real(f(x.copy()), x.shape + shape)
        except Exception:
            # f takes no arrays, or fails at some points. Calls point by point will show which.
            vectorised = vectorised or None
        else:
            if vectorised or elementwise(
                lambda at: _one(f, at, None, shape)[0], x, together, elementwise_rtol(rtol)
            ):
                return Outcome(together, True, {})
            vectorised = False
    values: list[Any] = []
    errors: dict[int, BaseException] = {}
    try:
        for point in x:
            try:
                value, vectorised = _one(f, point, vectorised, shape)
            except Exception as error:
                value = np.full(shape, np.nan)
                if not undefined(error):
                    errors[len(values)] = error
            values.append(value)
            if strict and not isinstance(errors.get(len(values) - 1), OverflowError | None):
                break
    except KeyboardInterrupt as interrupt:
        errors[len(values)] = interrupt
    # f is known not to take arrays only if no point failed: one bad point fails an array call too.
    known = vectorised or (False if len(x) > 1 and not errors else vectorised)
    return Outcome(np.array(values).reshape(len(values), *shape), known, errors)


def elementwise_rtol(rtol: float) -> float:
    """How far calls on arrays and on single points may differ, for a function of error `rtol`."""
    return max(SAME_RESULT_RTOL, 10 * rtol)


def name_of(f: Callable[..., Any]) -> str:
    """What to call a user's function in a message."""
    return str(getattr(f, "__name__", None) or repr(f))


def reraise(name: str, x: Any, error: BaseException) -> NoReturn:
    """Report a failure of the function `name` at x. An interrupt is raised unchanged."""
    if not isinstance(error, Exception):
        raise error
    kind = error.args[0] if isinstance(error, RemoteError) else type(error).__name__
    problem = (
        f"{error}. {error.advice}"
        if isinstance(error, BadResultError)
        else f"raised {kind}: {error}. If it is not defined there, return NaN, or {keep_away(x)}."
    )
    raise FoldError(f"At {place(x)}, {name} {problem}") from error


def _one(
    f: Callable[[Any], Any], x: Any, vectorised: bool | None, shape: tuple[int, ...]
) -> tuple[Any, bool | None]:
    if vectorised:
        return real(f(np.array([x])), (1, *shape))[0], True
    try:
        value = f(x)
    except (TypeError, IndexError, AttributeError) as error:
        if vectorised is False:
            raise
        try:  # perhaps it takes nothing but arrays
            return _one(f, x, True, shape)
        except (TypeError, IndexError, AttributeError):
            raise error from None
    return (value if isinstance(value, float) and not shape else real(value, shape)[()]), vectorised


def real(result: Any, shape: tuple[int, ...]) -> Array:
    """A user's result as floats of the given shape."""
    if np.ma.isMaskedArray(result):
        result = np.ma.filled(result * 1.0, np.nan)
    values = np.asarray(result)
    if values.shape != shape and not values.size == math.prod(shape) == 1:
        raise BadResultError(f"returned an array of shape {values.shape}")
    if values.dtype.kind == "O":  # the numbers of mpmath, sympy, decimal and the like
        numbers = all(hasattr(v, "__float__") or hasattr(v, "__complex__") for v in values.flat)
        values = values.astype(complex) if numbers else values
    if values.dtype.kind == "c":
        if np.any(np.abs(values.imag) > 0):
            raise _ComplexResultError(f"returned the complex number {values.flat[0]:.6g}")
        values = values.real
    if values.dtype.kind in "biuf":
        return values.astype(float).reshape(shape)
    raise BadResultError(f"returned {result!r}")


def undefined(error: Exception) -> bool:
    """Whether an error is a domain error or a division by zero, which counts as NaN."""
    domain = isinstance(error, ValueError) and DOMAIN_ERROR.match(str(error)) is not None
    return domain or isinstance(error, ZeroDivisionError)
