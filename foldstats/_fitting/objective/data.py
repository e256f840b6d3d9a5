"""Observations, checked and grouped: exact values, and intervals for rounded or censored ones."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from ... import _scipy
from ..._errors import FoldError
from ..._numerics.arrays import Array


class Data:
    """Observations that each lie in (low, high], or are exact if the two are equal.

    Attributes
    ----------
    values, counts
        The distinct exact values, in increasing order, and how often each occurs.
    cells, cell_counts
        The same for the intervals, in rows of (low, high).
    """

    def __init__(self, low: Array, high: Array, resolution: Array | None = None) -> None:
        self._given, self.resolution, self.size = (low, high), resolution, len(low)
        exact = low == high
        self.censored = not exact.all()
        if resolution is not None:
            half = np.where(exact, resolution / 2, 0.0)
            low, high = low - half, high + half
            exact = low == high
        self.low, self.high = low, high
        self.values, self.counts = np.unique(low[exact], return_counts=True)
        rows = np.column_stack([low[~exact], high[~exact]])
        self.cells, self.cell_counts = np.unique(rows, axis=0, return_counts=True)

    @cached_property
    def marks(self) -> Array:
        """The values and the finite ends of the intervals, in increasing order."""
        return np.union1d(self.values, self.cells[np.isfinite(self.cells)])

    @cached_property
    def typical(self) -> Array:
        """One number for each observation, in increasing order."""
        return np.sort(middle(self.low, self.high))

    @cached_property
    def spread(self) -> float:
        """A positive width of the data that neither outliers nor ties upset."""
        first, third = np.quantile(self.marks, [0.25, 0.75])
        return float(third - first or abs(first) or 1.0)

    def recorded(self, y: Array, random: np.random.Generator) -> "Data":
        """New values, one for each observation, rounded and censored as these were."""
        low, high = self._given
        if self.resolution is not None:
            origin = middle(low, high)[np.argmax(low == high)]
            y = origin + np.round((y - origin) / self.resolution) * self.resolution
        new_low, new_high = y.copy(), y.copy()
        binned = (low < high) & np.isfinite(high - low)
        edges = np.union1d([-np.inf, np.inf], [low[binned], high[binned]])
        above = np.searchsorted(edges, y[binned])
        new_low[binned], new_high[binned] = edges[above - 1], edges[above]
        ceiling = _limits(low, high == np.inf, random)
        floor = -_limits(-high, low == -np.inf, random)
        over, under = y > ceiling, y <= floor
        new_low[over], new_high[over] = ceiling[over], np.inf
        new_low[under], new_high[under] = -np.inf, floor[under]
        return Data(new_low, new_high, self.resolution)


def middle(low: Array, high: Array) -> Array:
    """The middle of each interval, or its finite end."""
    return np.where(np.isinf(low), high, np.where(np.isinf(high), low, low / 2 + high / 2))


def _limits(values: Array, censored: Array, random: np.random.Generator) -> Array:
    """Where each observation would be censored from above.

    One that was not censored had a limit beyond its value, so it is given one of those seen.
    """
    seen = np.sort(values[censored])
    first = np.searchsorted(seen, values)
    drawn = first + (random.random(len(values)) * (len(seen) - first)).astype(int)
    return np.where(censored, values, np.append(seen, np.inf)[drawn])


def as_data(data: Any, resolution: Any = None) -> Data:
    """A user's numbers or `CensoredData`, checked."""
    if isinstance(data, stats.CensoredData):
        low, high = _scipy.censored_ends(data)
    else:
        low = high = _numbers(data, "The data").ravel()
    if not len(low):
        raise FoldError("The data are empty: there is nothing to fit.")
    if len(bad := np.flatnonzero(~np.isfinite(middle(low, high)))):
        raise FoldError(
            f"The data contain non-finite values (NaN, infinite or masked): {len(bad)} of "
            f"{len(low)}, the first at index {bad[0]}. Leave them out, or give values known only "
            "to lie beyond a limit as scipy.stats.CensoredData."
        )
    if resolution is None:
        return Data(low, high)
    step = _numbers(resolution, "resolution").ravel()
    if len(step) != 1 and (len(step) != len(low) or isinstance(data, stats.CensoredData)):
        raise FoldError(
            f"resolution has {len(step)} entries. Give one number, or for plain data one for each "
            f"of the {len(low)} values."
        )
    if not ((step > 0) & (step < np.inf)).all():
        raise FoldError("resolution is the step to which the data were rounded: a positive number.")
    return Data(low, high, step)


def _numbers(given: Any, name: str) -> Array:
    try:
        if not np.iscomplexobj(given):
            return np.array(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan))
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be real numbers, which this {type(given).__name__} is not.")
