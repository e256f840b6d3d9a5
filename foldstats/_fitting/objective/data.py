"""Observations, checked and grouped: exact values, and intervals for rounded or censored ones."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from ... import _scipy
from ..._errors import FoldError
from ..._numerics.arrays import Array

# The most observations that a bootstrap draws one by one.
MAX_DRAWN = 10_000_000


class Data:
    """Observations that each lie in (low, high], or are exact if the two are equal.

    Attributes
    ----------
    weights, size
        How often each observation occurs, and their sum.
    unit
        What a weight of 1 stands for. Weights are scaled up to a mean of at least 1, since the
        tolerances of a search are differences in log-likelihood.
    values, counts
        The distinct exact values, in increasing order, and how often each occurs.
    cells, cell_counts
        The distinct intervals, in rows of (low, high), and how often each occurs.
    """

    def __init__(
        self, low: Array, high: Array, resolution: Array | None = None, weights: Array | None = None
    ) -> None:
        self._given, self.resolution = (low, high), resolution
        self.unit = 1.0 if weights is None else min(1.0, float(weights.mean()))
        self.weights = np.ones(len(low)) if weights is None else weights / self.unit
        self.size = float(self.weights.sum())
        exact = low == high
        self.censored = not exact.all()
        if resolution is not None:
            half = np.where(exact, resolution / 2, 0.0)
            low, high = low - half, high + half
            exact = low == high
        self.low, self.high = low, high
        self.values, self.counts = _tally(low[exact], self.weights[exact])
        # Complex numbers sort as pairs do, and far faster than rows.
        pairs = np.column_stack([low[~exact], high[~exact]]).view(complex).ravel()
        cells, self.cell_counts = _tally(pairs, self.weights[~exact])
        self.cells = cells.view(float).reshape(-1, 2)

    @cached_property
    def marks(self) -> Array:
        """The values and the finite ends of the intervals, in increasing order."""
        return np.union1d(self.values, self.cells[np.isfinite(self.cells)])

    @cached_property
    def typical(self) -> Array:
        """One number for each observation: its value, or its interval's middle or finite end."""
        return middle(self.low, self.high)

    @cached_property
    def median(self) -> float:
        """The weighted median of `typical`."""
        return float(self.ranked(self.typical, np.array([self.size / 2]))[0])

    @cached_property
    def spread(self) -> float:
        """A positive width of the data that neither outliers nor ties upset."""
        first, third = np.quantile(self.marks, [0.25, 0.75])
        return float(third - first or abs(first) or 1.0)

    @property
    def is_histogram(self) -> bool:
        """Whether all the data are intervals that were given as such, and no two overlap."""
        disjoint = (self.cells[1:, 0] >= self.cells[:-1, 1]).all()
        return bool(disjoint and (self._given[0] < self._given[1]).all())

    def ranked(self, values: Array, ranks: Array) -> Array:
        """Weighted order statistics: the `values` with a total weight of `ranks` below them."""
        order = np.argsort(values)
        return values[order[np.searchsorted(np.cumsum(self.weights[order])[:-1], ranks, "right")]]

    def take(self, index: Array, weights: Array | None = None) -> "Data":
        """Some of the observations, with new weights."""
        step = self.resolution
        step = step if step is None or len(step) == 1 else step[index]
        return Data(self._given[0][index], self._given[1][index], step, weights)

    def repeats(self, random: np.random.Generator) -> Array:
        """The index of each observation as often as it occurs. Fractions are rounded at random."""
        if (size := self.size * self.unit) > max(MAX_DRAWN, len(self.low)) or size < 2:
            raise FoldError(
                f"The weights sum to {size:.3g}, and a bootstrap cannot draw so many observations. "
                "Weights are frequencies: each says how often its value was observed."
            )
        passed = np.cumsum(self.weights * self.unit)
        passed += random.random() if (passed % 1).any() else 0.0
        return np.repeat(np.arange(len(passed)), np.diff(passed.astype(int), prepend=0))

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


def _tally(values: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct values, and the weight of each."""
    distinct, group = np.unique(values, return_inverse=True)
    return distinct, np.bincount(group, weights, len(distinct)).astype(float)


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
        low = high = real_numbers(data, "The data").ravel()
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
    step = real_numbers(resolution, "resolution").ravel()
    if len(step) != 1 and (len(step) != len(low) or isinstance(data, stats.CensoredData)):
        raise FoldError(
            f"resolution has {len(step)} entries. Give one number, or for plain data one for each "
            f"of the {len(low)} values."
        )
    if not ((step > 0) & (step < np.inf)).all():
        raise FoldError("resolution is the step to which the data were rounded: a positive number.")
    return Data(low, high, step)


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
        if not np.iscomplexobj(given):
            return np.array(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan))
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be real numbers, which this {type(given).__name__} is not.")
