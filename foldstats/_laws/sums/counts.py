"""The number of terms of a sum, through its probability generating function G."""

from abc import ABC, abstractmethod
from math import comb, isqrt
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..._numerics.arrays import HUGE, Array
from ..._numerics.cache import lazy
from ..integrals.moments import Moments
from ..interface import Random

# A tilted list of counts drops those whose log probability is this far below the greatest.
COUNT_DROP = 50
# Frequencies per block when a polynomial is evaluated, to bound memory.
FREQUENCY_BLOCK = 4096


class Increment(NamedTuple):
    """A value, and what a change of its argument adds to it, each with its own relative accuracy."""

    value: Array
    change: Array

    def times(self, other: "Increment") -> "Increment":
        change = self.change * (other.value + other.change) + self.value * other.change
        return Increment(self.value * other.value, change)


class Count(ABC):
    """A distribution on 0, 1, 2, …"""

    mean: float
    support: tuple[float, float]

    @abstractmethod
    def cgf(self, t: Array) -> Array:
        """log G(eᵗ), the cumulant generating function. It is inf where that diverges."""

    @abstractmethod
    def pgf(self, u: Array, du: Array) -> Increment:
        """G(1 + u − du), and its increase up to G(1 + u). Arguments near 1 keep their digits."""

    def value(self, u: Array) -> Array:
        """G(1 + u)."""
        return self.pgf(u, 0 * u).value

    @abstractmethod
    def tilted(self, t: float) -> "Count":
        """The count whose probabilities are in proportion to P(N = n) eᵗⁿ."""

    @property
    @abstractmethod
    def others(self) -> "Count":
        """The number of terms besides a given one. Its generating function is G′ / G′(1)."""

    @abstractmethod
    def log_pmf(self, n: Array) -> Array:
        """log P(N = n)."""

    @abstractmethod
    def cumulants(self, order: int) -> Array:
        """Those up to an order, from order 0."""

    @abstractmethod
    def sample(self, size: int, random: Random) -> Array:
        """Random draws, as integers."""


class PanjerCount(Count):
    """G(1 + u) = (1 + u · mean / size)^size.

    It is binomial if `size` is positive, fixed if that equals the mean, negative binomial if it
    is negative, and Poisson if it is infinite.
    """

    def __init__(self, mean: float, size: float) -> None:
        self.mean, self.size, self._p = mean, size, mean / size
        self.support = size if mean == size else 0.0, size if size > 0 else np.inf

    def _log(self, u: Array) -> Array:
        if np.isinf(self.size):
            return self.mean * u
        # The parts are scaled apart, since a complex product would turn −inf into NaN.
        return (special.log1p(self._p * u).view(float) * self.size).view(complex)

    def cgf(self, t: Array) -> Array:
        if np.isinf(self.size):
            return np.asarray(self.mean * np.expm1(t))
        logs = np.log1p(np.maximum(self._p * np.expm1(t), -1))
        if self.size > 0:
            logs = np.where(np.abs(t) < 1, logs, np.logaddexp(np.log1p(-self._p), np.log(self._p) + t))
        return np.asarray(self.size * logs)

    def value(self, u: Array) -> Array:
        return np.asarray(np.exp(self._log(u)))

    def pgf(self, u: Array, du: Array) -> Increment:
        before = self.value(u - du)
        log_ratio = self._log(du / (1 + self._p * (u - du)))
        small = np.abs(log_ratio) < 1
        change = np.empty_like(before)
        change[small] = before[small] * special.expm1(log_ratio[small])
        change[~small] = self.value(u[~small]) - before[~small]
        return Increment(before, change)

    def tilted(self, t: float) -> Count:
        if self._p == 1:
            return self
        if self._p > 0:
            return PanjerCount(self.size * special.expit(special.logit(self._p) + t), self.size)
        return PanjerCount(self.mean * np.exp(t) / (1 + self._p * np.expm1(t)), self.size)

    @lazy
    def others(self) -> Count:
        if self.size == 1:
            return ListedCount(np.zeros(1), np.zeros(1))
        return PanjerCount(self.mean - self._p, self.size - 1)

    def log_pmf(self, n: Array) -> Array:
        if np.isinf(self.size):
            return np.asarray(stats.poisson.logpmf(n, self.mean))
        if self.size > 0:
            return np.asarray(stats.binom.logpmf(n, self.size, self._p))
        r = -self.size
        ways = -special.betaln(n + 1, r) - np.log(n + r)
        return np.asarray(ways + special.xlogy(n, -self._p) - (n + r) * np.log1p(-self._p))

    def cumulants(self, order: int) -> Array:
        # They are `size` times those of one trial, whose p is negative if `size` is.
        p, q = self._p, 1 - self._p
        if np.isinf(self.size):
            return self.mean * np.sign(np.arange(order + 1))
        return self.size * cumulants_of(lambda k: p * q**k + q * (-p) ** k if k > 1 else p, order)

    def sample(self, size: int, random: Random) -> Array:
        if np.isinf(self.size):
            return random.poisson(self.mean, size)
        if self.size > 0:
            return random.binomial(int(self.size), self._p, size)
        return random.negative_binomial(-self.size, 1 / (1 - self._p), size)


class ListedCount(Count):
    """Increasing counts, with probabilities in proportion to the exponentials of `logs`."""

    def __init__(self, n: Array, logs: Array) -> None:
        self._n, self._logs = n, logs - special.logsumexp(logs)
        self.mean, self.support = float(n @ np.exp(self._logs)), (float(n[0]), float(n[-1]))

    def cgf(self, t: Array) -> Array:
        logs = self._logs + np.multiply.outer(np.maximum(t, -HUGE), self._n)
        top = logs.max(axis=-1, keepdims=True)
        return np.asarray(top[..., 0] + np.log(np.exp(logs - top).sum(axis=-1)))

    def pgf(self, u: Array, du: Array) -> Increment:
        first, places = self._n[0], (self._n - self._n[0]).astype(int)
        width = isqrt(places[-1]) + 1
        rows = np.bincount(places, np.exp(self._logs), width**2).reshape(width, width)
        blocks = [slice(i, i + FREQUENCY_BLOCK) for i in range(0, len(u), FREQUENCY_BLOCK)]
        total = Increment(*np.hstack([_polynomial(rows, u[b], du[b]) for b in blocks]))
        return total.times(PanjerCount(first, first).pgf(u, du)) if first else total

    def tilted(self, t: float) -> Count:
        logs = self._logs + t * self._n
        # No term or one may hold nearly all the mass, and yet the others are what is sought.
        kept = logs > logs[self._n > 1].max(initial=-np.inf) - COUNT_DROP
        return ListedCount(self._n[kept], logs[kept])

    @lazy
    def others(self) -> Count:
        if not (some := self._n > 0).any():
            return self
        return ListedCount(self._n[some] - 1, self._logs[some] + np.log(self._n[some]))

    def log_pmf(self, n: Array) -> Array:
        index = np.minimum(np.searchsorted(self._n, n), len(self._n) - 1)
        return np.where(self._n[index] == n, self._logs[index], -np.inf)

    def cumulants(self, order: int) -> Array:
        masses, offsets = np.exp(self._logs), self._n - self.mean
        return cumulants_of(lambda k: masses @ offsets**k if k > 1 else self.mean, order)

    def sample(self, size: int, random: Random) -> Array:
        return np.asarray(random.choice(self._n.astype(int), size, p=np.exp(self._logs)))


def _polynomial(rows: Array, u: Array, du: Array) -> Increment:
    """A polynomial whose coefficients fill a square by rows (Paterson and Stockmeyer's scheme)."""
    width, z = len(rows), Increment(1 + (u - du), du)
    powers = [Increment(np.ones_like(u), np.zeros_like(u))]
    for _ in range(width - 1):
        powers.append(powers[-1].times(z))
    values, changes = ((rows @ np.array(one).view(float)).view(complex) for one in zip(*powers))
    total, step = Increment(values[-1], changes[-1]), PanjerCount(width, width).pgf(u, du)
    for value, change in zip(values[-2::-1], changes[-2::-1], strict=True):
        total = total.times(step)
        total = Increment(total.value + value, total.change + change)
    return total


def cumulants_of(moment: Moments, order: int) -> Array:
    """The cumulants up to an order, from order 0."""
    cumulants = [0.0, moment(1)]
    for k in range(2, order + 1):
        terms = (comb(k - 1, j - 1) * cumulants[j] * moment(k - j) for j in range(2, k - 1))
        cumulants.append(moment(k) - sum(terms))
    return np.array(cumulants)
