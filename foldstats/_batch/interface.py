"""The interface of a batch of laws."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from .._laws.interface import Law, Random
from .._laws.intervals import TAIL_RTOL
from .._numerics.arrays import Array

# If P(low < Y ≤ high) is below this share of the tails subtracted, try density × width instead.
MIDPOINT_RULE_SHARE = 1e-5


def unknown(row: Array) -> Array:
    """NaN for each point."""
    return np.full(len(row), np.nan)


class Batch(ABC):
    """Numbered laws. Each method takes flat points that are not NaN, and the row of each.

    A result is within the tolerance of a single law, or else NaN. A batch gives no warnings.

    Attributes
    ----------
    valid
        Mask of the rows whose parameters are in range.
    """

    valid: Array

    @abstractmethod
    def has_law(self, row: Array) -> Array:
        """1 where the row has a law, and 0 where it has none."""

    @abstractmethod
    def pdf(self, y: Array, row: Array, log: bool = False) -> Array:
        """The density, or its logarithm."""

    @abstractmethod
    def pmf(self, y: Array, row: Array, log: bool = False) -> Array:
        """P(Y = y), or its logarithm."""

    @abstractmethod
    def tail(self, y: Array, row: Array, upper: bool, log: bool = False) -> Array:
        """The sf or the cdf, or its logarithm."""

    @abstractmethod
    def continuous_tail(self, y: Array, row: Array, upper: bool) -> Array:
        """The sf or the cdf, without the point masses."""

    @abstractmethod
    def nearest_atom(self, y: Array, row: Array) -> Array:
        """The point mass of the bulk that is nearest to y, or inf if there is none."""

    @abstractmethod
    def distance(self, y: Array, row: Array) -> Array:
        """How far y is from the values that the bulk takes."""

    @abstractmethod
    def support(self, row: Array, upper: bool) -> Array:
        """The greatest value, or the least."""

    @abstractmethod
    def quantile(self, p: Array, row: Array, upper: bool) -> Array:
        """The isf or the ppf."""

    @abstractmethod
    def central_moment(self, row: Array, order: int) -> Array:
        """The mean, if `order` is 1, or else a central moment."""

    @abstractmethod
    def log_with_noise(self, y: Array, row: Array, noise: Law, upper: bool | None) -> Array:
        """The log density of Y plus an independent noise; or if `upper` is given, a log tail."""

    def sample(self, row: Array, random: Random) -> Array:
        """Random draws, with NaN for any that must be made again, by way of a quantile."""
        return unknown(row)

    def entropy(self, row: Array) -> Array:
        """−∫ p log p dy."""
        return unknown(row)

    def logprob(self, y: Array, row: Array) -> Array:
        """log `pmf` on a point mass, and else the log density."""
        value = self.pmf(y, row, True)
        if len(rest := np.flatnonzero(value == -np.inf)):
            value[rest] = self.pdf(y[rest], row[rest], True)
        return value

    def log_mass(self, low: Array, high: Array, row: Array) -> Array:
        """log P(low < Y ≤ high)."""
        outer = self.tail(low, row, False, True)
        inner, upper = unknown(row), outer > np.log(0.5)
        if len(at := np.flatnonzero(~upper)):
            inner[at] = self.tail(high[at], row[at], False, True)
        if len(at := np.flatnonzero(upper)):
            inner[at], outer[at] = (self.tail(y[at], row[at], True, True) for y in (low, high))
        share = np.where(inner == -np.inf, 0.0, np.maximum(-np.expm1(outer - inner), 0))
        cancelled = (share < MIDPOINT_RULE_SHARE) & np.isfinite(inner + high - low)
        if len(at := np.flatnonzero(cancelled)):
            middle, width = low[at] / 2 + high[at] / 2, high[at] - low[at]
            integral = np.exp(self.pdf(middle, row[at], True) - inner[at]) * width
            agrees = np.abs(integral - share[at]) <= TAIL_RTOL * (1 - inner[at])
            share[at[agrees]] = integral[agrees]
        return np.asarray(inner + np.log(share))

    def statistic(self, row: Array, order: int) -> Array:
        """The mean, the variance, the skewness or the excess kurtosis."""
        moment = self.central_moment(row, order)
        if order <= 2:
            return moment
        return np.asarray(moment / self.central_moment(row, 2) ** (order / 2) - 3 * (order == 4))

    def moment(self, row: Array, order: int, centre: Array | float = 0.0) -> Array:
        """E[(Y − centre)ⁿ]."""
        offset = self.central_moment(row, 1) - centre
        total = np.where(np.isnan(offset), np.nan, offset**order)
        for k in range(2, order + 1):
            total += special.comb(order, k) * self.central_moment(row, k) * offset ** (order - k)
        return total
