"""Array types, the limits of floating point, and small array idioms."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: The dx of points x + dx: an array like x of corrections smaller than x's rounding, or 0.
Offset: TypeAlias = Array | float

EPS = float(np.finfo(float).eps)
# The working range: far enough inside the floats that sums and reciprocals stay finite.
TINY, HUGE = 1e-300, 1e300
# A sum below this may have lost terms to underflow, and is done again in logarithms.
SMALL = 1e-280
# Work on this many elements at a time stays in the processor's cache.
BLOCK = 16_384
# A function's results for one point alone and in a batch may differ by this share of their size.
SAME_RESULT_RTOL = 1e-9

_P = ParamSpec("_P")
_R = TypeVar("_R")
#: A named tuple of arrays that describe the same items.
Record = TypeVar("Record", bound=tuple[Array, ...])


def quietly(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Silence NumPy inside a function for which inf and NaN are ordinary values."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return wrapper


def ulp(x: Array) -> Array:
    """The gap between floats at x, to within a factor of two."""
    gap: Array = EPS * np.abs(x)
    return gap


def ranges(start: Array, count: Array) -> tuple[Array, Array]:
    """Join ``arange(start[i], start[i] + count[i])`` over i. Returns (i, the joined ranges)."""
    owner = np.repeat(np.arange(len(count)), count)
    shift = start - (np.cumsum(count) - count)
    return owner, np.arange(len(owner)) + shift[owner]


def take(record: Record, index: Any) -> Record:
    """Some items of a record, which run along the first axis of each array."""
    return type(record)(*(part[index] for part in record))


def take_columns(record: Record, index: Array) -> Record:
    """Some items of a record, which run along the last axis of each array."""
    index = np.flatnonzero(index) if index.dtype == bool else index
    return type(record)(*(part.take(index, axis=-1) for part in record))


def concatenated(records: Sequence[Record], axis: int = 0) -> Record:
    """The items of several records, which run along this axis of each array."""
    return type(records[0])(*(np.concatenate(part, axis) for part in zip(*records, strict=True)))


def within_budget(priority: Array, cost: Array, budget: float) -> Array:
    """Mask of the items of highest priority whose costs sum to at most `budget`."""
    chosen = np.ones(len(cost), dtype=bool)
    if not cost.sum() <= budget:
        order = np.argsort(-priority, kind="stable")
        chosen[order] = np.cumsum(cost[order]) <= budget
    return chosen


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The float nearest to a + b, and exactly what it misses (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def in_blocks(function: Callable[..., Array], *arrays: Array, size: int = BLOCK) -> Array:
    """An elementwise function of flat arrays, applied a block at a time into a new array."""
    result = np.empty(len(arrays[0]))
    for start in range(0, len(result), size):
        result[start : start + size] = function(*(a[start : start + size] for a in arrays))
    return result


def probes(count: int) -> Array:
    """The few indices below `count` at which a function of arrays is tried on single points."""
    return np.unique(count * np.array([1, 3, 5]) // 6)


def elementwise(
    alone: Callable[[Any], Any], x: Array, values: Array, rtol: float = SAME_RESULT_RTOL
) -> bool:
    """Whether the values from one call on all of x are those of single calls, by a few probes.

    Code written for numbers can run on arrays and mean something else: ``np.max([x, 2 * x])``
    mixes the points, and ``y = x; y -= 1`` changes x. A probe that fails shows nothing.
    """
    sizes = np.abs(values[np.isfinite(values).all(axis=tuple(range(1, values.ndim)))])
    typical = np.median(sizes, axis=0) if len(sizes) else 0.0
    for i in probes(len(x)):
        with suppress(Exception):
            value = alone(x[i])
            if np.any(abs(value - values[i]) > rtol * (abs(value) + typical)):
                return False
    return True


def on_arrays(function: Callable[[Any], Any]) -> Callable[[Array], Array]:
    """A user's function of flat arrays, even if it takes only numbers, and overflows on some."""

    def one(x: float) -> float:
        try:
            return float(np.ravel(function(x))[0])
        except ArithmeticError:
            return np.nan

    def call(x: Array) -> Array:
        # Before NumPy 2.4 an array of one passes for a number, with a warning.
        given = np.repeat(x, 2) if x.shape == (1,) else x
        try:
            value = np.asarray(function(given), dtype=float)
            if value.shape != given.shape or value is given or not value.flags.writeable:
                value = np.broadcast_to(value, given.shape).copy()
        except (TypeError, ValueError, IndexError, OverflowError):
            return np.reshape([one(each) for each in x.ravel().tolist()], x.shape)
        return value if given is x else value[:1]

    return call


def level_of(y: Array, dy: Array) -> Array:
    """The greatest float that is not above y + dy, given that dy is below y's rounding."""
    return np.where(dy < 0, np.nextafter(y, -np.inf), y) if dy.any() else y


def offsets(x: Array, dx: Offset) -> Array:
    """dx as an array like x."""
    return dx if isinstance(dx, np.ndarray) else np.full(len(x), dx)


def among(x: Array, ordered: Array) -> Array:
    """Mask of the x that are among some increasing values. It is `np.isin` without its overhead."""
    if len(ordered) == 1:
        return np.asarray(x == ordered[0])
    return np.asarray(np.append(ordered, np.nan)[np.searchsorted(ordered, x)] == x)


def nearest(ordered: Array, y: Array) -> Array:
    """For each y, the index of the nearest of some increasing values."""
    return np.searchsorted(ordered[:-1] / 2 + ordered[1:] / 2, y)
