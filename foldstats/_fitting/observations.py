"""A user's observations and their columns, checked."""

import datetime
from typing import Any

import numpy as np
from scipy import stats

from .. import _scipy
from .._errors import FoldError, warn
from .._labels import in_rows_of
from .._numerics.arrays import Array
from .objective.data import Data, middle

_TIMES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
_IN_UNITS = "as in t / np.timedelta64(1, 'D'), after subtracting an origin from dates"


def as_data(
    data: Any, resolution: Any = None, censored: Any = None, truncation: Any = None
) -> Data:
    """A user's numbers or `CensoredData`, with what `fit` takes about their measurement."""
    if is_sorted := isinstance(data, stats.CensoredData):
        low, high = _scipy.censored_ends(data)
    else:
        low = high = _values(data).ravel()
    if not len(low):
        raise FoldError("The data are empty: there is nothing to fit.")
    if len(bad := np.flatnonzero(~np.isfinite(middle(low, high)))):
        raise FoldError(
            f"The data contain non-finite values (NaN, NaT, infinite or masked): {len(bad)} of "
            f"{len(low)}, the first at index {bad[0]}. Leave them out. For a value known only to "
            "lie beyond a limit, give that limit, with censored= or as scipy.stats.CensoredData."
        )
    if censored is not None:
        if is_sorted:
            raise FoldError("CensoredData is censored already. With censored=, give plain values.")
        side = _sides(in_rows_of(data, censored), len(low))
        low, high = np.where(side < 0, -np.inf, low), np.where(side > 0, np.inf, high)
    step = ranges = None
    if resolution is not None:
        step = _steps(in_rows_of(data, resolution), 1 if is_sorted else len(low))
    if truncation is not None:
        ranges = _ranges(data, truncation, len(low))
    observations = Data(low, high, step, None, ranges)
    if ranges is not None:
        _check_seen(observations, ranges, middle(low, high))
    return observations


def _values(data: Any) -> Array:
    """The data as floats. NumPy's dates and durations count in the unit that they are stored in."""
    if (times := np.asarray(data)).dtype.kind not in "mM":
        return real_numbers(data, "The data")
    if not np.isnat(times).any():
        warn(
            f"The data are taken as numbers of the unit of {times.dtype}. Choose one, {_IN_UNITS}."
        )
    return np.where(np.isnat(times), np.nan, times.astype(float))


def _sides(censored: Any, count: int) -> Array:
    side = column(censored, "censored", count)
    if len(bad := np.flatnonzero(~np.isin(side, (-1, 0, 1)))):
        raise FoldError(
            f"censored is {side[bad[0]]:g} at index {bad[0]}. It takes True or 1 for a value that "
            "is censored on the right, -1 on the left, and False or 0 for one that is not."
        )
    return side


def _steps(resolution: Any, count: int) -> Array:
    step = real_numbers(resolution, "resolution").ravel()
    if len(step) not in (1, count):
        raise FoldError(
            f"resolution has {len(step)} entries. Give one number, or for plain data one for each "
            "value."
        )
    if not ((step > 0) & (step < np.inf)).all():
        raise FoldError("resolution is the step to which the data were rounded: a positive number.")
    return step


def _ranges(data: Any, truncation: Any, count: int) -> Array | None:
    """The ends of each observation's range, in shape (2, count); None if there are no ends."""
    if not isinstance(truncation, tuple | list) or len(truncation) != 2:
        raise TypeError(
            "truncation is a pair (low, high), each None, a number or an array, such as "
            f"(entry, None); not this {type(truncation).__name__}."
        )
    ranges = np.repeat([[-np.inf], [np.inf]], count, axis=1)
    for ends, given, side in zip(ranges, truncation, ("low", "high"), strict=True):
        if given is not None:
            name = f"The {side} end of truncation"
            values = real_numbers(in_rows_of(data, given), name)
            values = values if values.ndim else np.full(count, values)
            # A row without a limit has an infinite one.
            column(np.where(np.isinf(values), 0.0, values), name, count)
            ends[:] = values
    if len(bad := np.flatnonzero(ranges[0] >= ranges[1])):
        low, high = ranges[:, bad[0]]
        raise FoldError(f"truncation needs low < high, not ({low:g}, {high:g}) at index {bad[0]}.")
    return ranges if np.isfinite(ranges).any() else None


def _check_seen(data: Data, ranges: Array, values: Array) -> None:
    is_outside = (data.low <= data.window[0]) | (data.high > data.window[1])
    if len(bad := np.flatnonzero(np.where(data.is_exact, is_outside, data.low >= data.high))):
        low, high = ranges[:, bad[0]]
        raise FoldError(
            f"{len(bad)} observation(s) lie outside their truncation, and so could not have been "
            f"seen. The first is {values[bad[0]]:.10g} at index {bad[0]}, with the range "
            f"({low:.10g}, {high:.10g}). Leave them out, or check the order of the rows."
        )


def as_weights(weights: Any, count: int) -> Array:
    """A user's weights, checked."""
    given = column(weights, "weights", count)
    if len(bad := np.flatnonzero(given < 0)):
        raise FoldError(f"weights cannot be negative, as {given[bad[0]]:g} at index {bad[0]} is.")
    if not 0 < given.sum() < np.inf:
        raise FoldError(f"weights must have a positive, finite sum, not {given.sum():g}.")
    return given


def column(given: Any, name: str, count: int) -> Array:
    """One finite number for each observation."""
    values = real_numbers(given, name)
    if values.shape != (count,):
        found = f"{len(values)} values" if values.ndim == 1 else f"the shape {values.shape}"
        raise FoldError(f"{name} has {found}, but there are {count} observations.")
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise FoldError(
            f"{name} is NaN or infinite in {len(bad)} row(s), the first at index {bad[0]}. "
            "Leave those observations out."
        )
    return values


def real_numbers(given: Any, name: str) -> Array:
    """A copy as floats, with NaN for what is masked."""
    try:
        plain = np.asarray(given)
        is_objects = plain.dtype == object
        is_time = is_objects and any(isinstance(one, _TIMES) for one in plain.flat)
        if not (is_time := is_time or plain.dtype.kind in "mM") and plain.dtype.kind != "c":
            # pandas' own missing value is no float.
            if is_objects and hasattr(given, "to_numpy"):
                given = given.to_numpy(dtype=float, na_value=np.nan)
            return np.array(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan))
    except (TypeError, ValueError):
        is_time = False
    if is_time:
        raise FoldError(f"{name}: dates and durations need a unit. Give numbers, {_IN_UNITS}.")
    raise TypeError(f"{name} must be real numbers, which this {type(given).__name__} is not.")
