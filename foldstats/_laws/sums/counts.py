"""The number of terms of a sum, through its probability generating function G."""

from abc import ABC, abstractmethod
from math import comb, isqrt
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..._numerics.arrays import HUGE, Array
from ..._numerics.cache import lazy
from ..._numerics.integrals import log_sum
from ..integrals.moments import Moments
from ..interface import Random

# A tilted list of counts drops those whose log probability is this far below the greatest.
COUNT_DROP = 50
# The least probability of a count that is listed. It shows in no tail above 1e-30.
LEAST_COUNT_MASS = 1e-42
# For bounds, a long list of counts is merged into about three times this many groups.
COUNT_GROUPS = 100
# Frequencies per block when a polynomial is evaluated, to bound memory.
FREQUENCY_BLOCK = 4096


class Increment(NamedTuple):
    """A value, and what a change of its argument adds to it. Each keeps its own digits."""

    value: Array
    change: Array

    def times(self, other: "Increment") -> "Increment":
        change = self.change * (other.value + other.change) + self.value * other.change
        return Increment(self.value * other.value, change)


class Count(ABC):
    """A distribution on 0, 1, 2, …"""

    mean: float
    support: tuple[float, float]
    is_poisson, left_out = False, 0.0

    @property
    def is_fixed(self) -> bool:
        return self.support[0] == self.support[1]

    @property
    def rough(self) -> "Count":
        """A count whose `cgf` is cheap, and near enough for bounds."""
        return self

    def listed(self, most: int, least_mass: float = LEAST_COUNT_MASS) -> "ListedCount | None":
        """The counts that have at least this mass; or None if they are more than `most`."""
        n = np.floor(self.mean) + np.arange(-most, most + 1)
        logs = self.log_pmf(n := n[(n >= self.support[0]) & (n <= self.support[1])])
        kept = logs > np.log(least_mass)
        if kept.sum() > most or np.exp(logs).sum() < 1 - 1e-6:
            return None
        return ListedCount(n[kept], logs[kept], float(np.exp(logs[~kept]).sum()))

    @abstractmethod
    def cgf(self, t: Array) -> Array:
        """log G(eᵗ), the cumulant generating function. It is inf where that diverges."""

    @abstractmethod
    def pgf(self, u: Array, du: Array) -> Increment:
        """G(1 + u − du), and its increase up to G(1 + u). Arguments near 1 keep their digits."""

    def value(self, u: Array) -> Array:
        """G(1 + u)."""
        return self.pgf(u, 0 * u).value

    def thinned(self, share: float) -> "Count | None":
        """The number of terms that are kept, each with this chance; None if it has no formula."""
        return None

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
        self.is_poisson = size == np.inf

    def _log(self, u: Array) -> Array:
        if self.is_poisson:
            return self.mean * u
        # Real functions are several times as fast as the complex log1p.
        x, y = self._p * u.real, self._p * u.imag
        growth = x * (2 + x) + y * y
        log_square = np.log1p(growth)
        small = np.flatnonzero(growth < -0.5)
        log_square[small] = 2 * np.log(np.hypot(1 + x[small], y[small]))
        return np.asarray(self.size / 2 * log_square + 1j * (self.size * np.arctan2(y, 1 + x)))

    def cgf(self, t: Array) -> Array:
        if self.is_poisson:
            return np.asarray(self.mean * np.expm1(t))
        logs = np.log1p(np.maximum(self._p * np.expm1(t), -1))
        if self.size > 0:
            logs = np.where(
                np.abs(t) < 1, logs, np.logaddexp(np.log1p(-self._p), np.log(self._p) + t)
            )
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

    def thinned(self, share: float) -> Count:
        return PanjerCount(self.mean * share, self.size)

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
        if self.is_poisson:
            return np.asarray(stats.poisson.logpmf(n, self.mean))
        if self.size > 0:
            return np.asarray(stats.binom.logpmf(n, self.size, self._p))
        r = -self.size
        ways = -special.betaln(n + 1, r) - np.log(n + r)
        return np.asarray(ways + special.xlogy(n, -self._p) - (n + r) * np.log1p(-self._p))

    def cumulants(self, order: int) -> Array:
        """Those up to an order, from order 0."""
        # They are `size` times those of one trial, whose p is negative if `size` is.
        p, q = self._p, 1 - self._p
        if self.is_poisson:
            return self.mean * np.sign(np.arange(order + 1))
        return self.size * cumulants_of(lambda k: p * q**k + q * (-p) ** k if k > 1 else p, order)

    def sample(self, size: int, random: Random) -> Array:
        if self.is_poisson:
            return random.poisson(self.mean, size)
        if self.size > 0:
            return random.binomial(int(self.size), self._p, size)
        return random.negative_binomial(-self.size, 1 / (1 - self._p), size)


class ListedCount(Count):
    """Increasing counts `n`, with probabilities in proportion to the exponentials of `logs`.

    Counts of the probability `left_out` are missing from the list.
    """

    def __init__(self, n: Array, logs: Array, left_out: float = 0.0) -> None:
        self.n, self.logs, self.left_out = n, logs - log_sum(logs), left_out
        self.mean, self.support = float(n @ np.exp(self.logs)), (float(n[0]), float(n[-1]))

    @lazy
    def rough(self) -> Count:
        # Strong tilts see the ends of the list, so the groups shrink toward them.
        size = len(self.n)
        near = np.geomspace(1, size, COUNT_GROUPS)
        spaced = np.concatenate([near - 1, size - near, np.linspace(0, size - 1, COUNT_GROUPS)])
        after_gaps = np.flatnonzero(np.diff(self.n) > 1)[:COUNT_GROUPS] + 1
        starts = np.union1d(spaced.astype(int), after_gaps)
        logs = np.logaddexp.reduceat(self.logs, starts)
        shares = np.exp(self.logs - np.repeat(logs, np.diff(starts, append=size)))
        return ListedCount(np.add.reduceat(shares * self.n, starts), logs)

    def cgf(self, t: Array) -> Array:
        return log_sum(self.logs + np.multiply.outer(np.maximum(t, -HUGE), self.n))

    def pgf(self, u: Array, du: Array) -> Increment:
        # A long gap, as after the 0 of a zero-modified count, would cost as much as counts do.
        starts = np.flatnonzero(np.diff(self.n) > len(self.n)) + 1
        runs = zip(np.split(self.n, starts), np.split(np.exp(self.logs), starts), strict=True)
        return Increment(*np.sum([_polynomial(n, masses, u, du) for n, masses in runs], axis=0))

    def tilted(self, t: float) -> Count:
        logs = self.logs + t * self.n
        # No term or one may hold nearly all the mass, and yet the others are what is sought.
        kept = ~(logs < logs[self.n > 1].max(initial=-np.inf) - COUNT_DROP)
        return ListedCount(self.n[kept], logs[kept])

    @lazy
    def others(self) -> Count:
        if not (some := self.n > 0).any():
            return self
        return ListedCount(self.n[some] - 1, self.logs[some] + np.log(self.n[some]))

    def log_pmf(self, n: Array) -> Array:
        index = np.minimum(np.searchsorted(self.n, n), len(self.n) - 1)
        return np.where(self.n[index] == n, self.logs[index], -np.inf)

    def sample(self, size: int, random: Random) -> Array:
        return np.asarray(random.choice(self.n.astype(int), size, p=np.exp(self.logs)))


def _polynomial(n: Array, masses: Array, u: Array, du: Array) -> Increment:
    """Σ masses · zⁿ, as `Count.pgf` gives it."""
    places = (n - n[0]).astype(int)
    width = isqrt(places[-1]) + 1
    rows = np.bincount(places, masses, width**2).reshape(width, width)
    blocks = [slice(i, i + FREQUENCY_BLOCK) for i in range(0, len(u), FREQUENCY_BLOCK)]
    total = Increment(*np.hstack([_by_rows(rows, u[block], du[block]) for block in blocks]))
    return total.times(PanjerCount(n[0], n[0]).pgf(u, du)) if n[0] else total


def _by_rows(rows: Array, u: Array, du: Array) -> Increment:
    """A polynomial whose coefficients fill a square by rows (Paterson and Stockmeyer's scheme)."""
    width, z = len(rows), Increment(1 + (u - du), du)
    powers = [Increment(np.ones_like(u), np.zeros_like(u))]
    for _ in range(width - 1):
        powers.append(powers[-1].times(z))
    values, changes = (
        (rows @ np.array(one).view(float)).view(complex) for one in zip(*powers, strict=True)
    )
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
