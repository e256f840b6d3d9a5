"""Observations, grouped: exact values, and intervals for rounded or censored ones."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._errors import FoldError
from ..._numerics.arrays import TINY, Array

# The most observations that a bootstrap draws one by one.
MAX_DRAWN = 10_000_000
# A value this near to a point mass, relative to its size, is the point mass: a fitted one is placed
# by arithmetic that rounds.
ATOM_RTOL = 1e-13
#: Intervals that overlap by less than this share of their width only meet, but for rounding.
OVERLAP = 1e-6


class Events(NamedTuple):
    """Closed intervals, of which some are single points. One with a NaN is empty."""

    low: Array
    high: Array
    is_point: Array

    @staticmethod
    def of(low: Array, high: Array) -> "Events":
        """From intervals (low, high], which are points if the two are equal."""
        if (is_point := low == high).all():
            return Events(low, low, is_point)
        is_open = ~is_point & (low > -np.inf)
        return Events(np.where(is_open, np.nextafter(low, np.inf), low), high, is_point)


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
    truncation
        In shape (2, observations), the closed range outside which each could not have been seen.
    """

    def __init__(
        self,
        low: Array,
        high: Array,
        resolution: Array | None = None,
        weights: Array | None = None,
        truncation: Array | None = None,
    ) -> None:
        self._given, self.resolution, self.truncation = (low, high), resolution, truncation
        self.unit = 1.0 if weights is None else min(1.0, float(weights.mean()))
        self.weights = np.ones(len(low)) if weights is None else weights / self.unit
        self.size = float(self.weights.sum())
        exact = low == high
        self.censored = not exact.all()
        if resolution is not None:
            half = np.where(exact, resolution / 2, 0.0)
            low, high = low - half, high + half
            exact = low == high
        if truncation is not None:
            low = np.where(exact, low, np.maximum(low, self.window[0]))
            high = np.where(exact, high, np.minimum(high, truncation[1]))
        self.low, self.high, self.is_exact = low, high, exact
        self.values, self.counts = _tally(low[exact], self.weights[exact])
        self.cells, self.cell_counts = _tally(
            _pairs(low[~exact], high[~exact]), self.weights[~exact]
        )
        self.cells = self.cells.view(float).reshape(-1, 2)

    @cached_property
    def window(self) -> tuple[Array, Array]:
        """For each observation, the interval (low, high] in which it could have been seen."""
        if self.truncation is None:
            return np.full(len(self.weights), -np.inf), np.full(len(self.weights), np.inf)
        low, high = self.truncation
        return low - (ATOM_RTOL * np.abs(low) + TINY), high

    @cached_property
    def distinct_windows(self) -> tuple[Array, Array, Array]:
        """The ends of the distinct windows, and which of them each observation has."""
        distinct, index = np.unique(_pairs(*self.window), return_inverse=True)
        return distinct.real.copy(), distinct.imag.copy(), index

    @cached_property
    def events(self) -> Events:
        """The observations, one by one."""
        return Events.of(self.low, self.high)

    @cached_property
    def distinct_events(self) -> Events:
        """The `values` and then the `cells`."""
        return Events.of(*(np.append(self.values, ends) for ends in self.cells.T))

    def tallied(self, numbers: Array) -> Array:
        """For each of the `distinct_events`, the mean of a number over its observations."""
        sums = np.bincount(self._groups, self.weights * numbers)
        return np.asarray(sums / np.append(self.counts, self.cell_counts))

    @cached_property
    def _groups(self) -> Array:
        cell = np.searchsorted(_pairs(*self.cells.T), _pairs(self.low, self.high))
        return np.where(
            self.is_exact, np.searchsorted(self.values, self.low), len(self.values) + cell
        )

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
        is_given = (self._given[0] < self._given[1]).all()
        return bool(disjoint and is_given and self.truncation is None)

    def ranked(self, values: Array, ranks: Array) -> Array:
        """Weighted order statistics: the `values` with a total weight of `ranks` below them."""
        order = np.argsort(values)
        return values[order[np.searchsorted(np.cumsum(self.weights[order])[:-1], ranks, "right")]]

    def take(self, index: Array, weights: Array | None = None) -> "Data":
        """Some of the observations, with new weights."""
        step = self.resolution
        step = step if step is None or len(step) == 1 else step[index]
        ranges = None if self.truncation is None else self.truncation[:, index]
        return Data(self._given[0][index], self._given[1][index], step, weights, ranges)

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
        new_low[binned], new_high[binned] = _binned(y[binned], low[binned], high[binned])
        own = middle(low, high)
        if np.isinf(high - low).all():
            # Each was inspected once, and found to lie above or below its limit.
            ceiling = floor = own
        else:
            ceiling = _limits(np.where(low > -np.inf, low, own), high == np.inf, random)
            ceiling[(y == np.inf) & (ceiling == np.inf)] = self.marks[-1]
            floor = -_limits(-np.where(high < np.inf, high, own), low == -np.inf, random)
        over, under = y > ceiling, y <= floor
        new_low[over], new_high[over] = ceiling[over], np.inf
        new_low[under], new_high[under] = -np.inf, floor[under]
        return Data(new_low, new_high, self.resolution, None, self.truncation)


def _pairs(low: Array, high: Array) -> Array:
    """Intervals as complex numbers, which sort as pairs do, and far faster than rows."""
    return np.column_stack([low, high]).view(complex).ravel()


def _tally(values: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct values, and the weight of each."""
    distinct, group = np.unique(values, return_inverse=True)
    return distinct, np.bincount(group, weights, len(distinct)).astype(float)


def middle(low: Array, high: Array) -> Array:
    """The middle of each interval, or its finite end."""
    return np.where(np.isinf(low), high, np.where(np.isinf(high), low, low / 2 + high / 2))


def _binned(y: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """An interval for each y: of the common bins, or if they overlap, of its own row's grid."""
    edges = np.union1d([-np.inf, np.inf], [low, high])
    inner = edges[np.searchsorted(edges, low + OVERLAP * (high - low), "right")]
    if (inner >= high - OVERLAP * (high - low)).all():
        above = np.searchsorted(edges, y)
        return edges[above - 1], edges[above]
    steps = np.ceil((y - high) / (high - low)) * (high - low)
    return low + steps, high + steps


def _limits(values: Array, censored: Array, random: np.random.Generator) -> Array:
    """Where each observation would be censored from above.

    One that was not censored had a limit beyond its value, so it is given one of those seen.
    """
    seen = np.sort(values[censored])
    first = np.searchsorted(seen, values)
    drawn = first + (random.random(len(values)) * (len(seen) - first)).astype(int)
    return np.where(censored, values, np.append(seen, np.inf)[drawn])
