"""The sum of two independent variables."""

from collections.abc import Callable
from functools import cache, partial
from math import comb

import numpy as np

from ..._numerics.arrays import Array, Offset, offsets
from ..._numerics.cache import lazy
from ..._numerics.limits import with_limits
from ..densities.interpolated import TABLE_ERROR
from ..discrete.listed import ListedLaw
from ..error_model import ErrorModel, Quantity, exact_down_to, record, recorded
from ..hints import Features, Hints
from ..integrals.features import of_sum
from ..integrals.moments import Moments
from ..interface import Atoms, Law
from ..numerical import NumericalHints
from .blocks import Kernel
from .convolution import Convolution, Density
from .copies import copies_of
from .deferred import INTEGRAL_COST, Finish, IntegralLaw
from .joining import (
    ACCURACY,
    JoinedLaw,
    about_mean,
    all_pairs,
    by_parts,
    cheap,
    comes_first,
    to_copy,
)
from .operations import PLUS

# Whole numbers are added by a direct convolution, up to this many products.
MAX_PRODUCTS = 2e10


def added(first: Law, second: Law, finish: Finish = IntegralLaw.table) -> Law:
    """The law of A + B. `finish` is applied to the sum of their densities."""

    cheapen = cache(cheap)

    def of_densities(a: Law, b: Law) -> Law:
        operands = [cheapen(a), cheapen(b)]
        return finish(SumLaw(*operands[:: -1 if comes_first(*operands[::-1]) else 1]))

    return _added(first, second, of_densities, cheapen)


def added_once(first: Law, second: Law) -> Law:
    """The same for a few values, with no table of the sum or of its terms."""
    return _added(first, second, SumLaw, cheap)


def _added(
    first: Law, second: Law, of_densities: Callable[[Law, Law], Law], cheapen: Callable[[Law], Law]
) -> Law:
    def shifted(atoms: Atoms, law: Law) -> Law:
        return copies_of(to_copy(law, atoms, cheapen), atoms.values, np.ones(1), atoms.masses)

    law = by_parts(first, second, _of_masses, shifted, of_densities)
    return JoinedLaw(law, np.add, _moment, first, second)


def _moment(first: Moments, second: Moments, order: int) -> float:
    if order == 1:
        return first(1) + second(1)
    orders = (k for k in range(order + 1) if 1 not in (k, order - k))
    terms = (comb(order, k) * about_mean(first, k) * about_mean(second, order - k) for k in orders)
    return sum(terms)


def _of_masses(first: Atoms, second: Atoms) -> Law:
    spans = [np.ptp(values) + 1 for values, _ in (first, second)]
    whole = not (np.append(first.values, second.values) % 1).any()
    most = min(MAX_PRODUCTS, 100 * len(first.values) * len(second.values))
    if not whole or spans[0] * spans[1] > most:
        return all_pairs(np.add, first, second)
    # A fast Fourier transform would lose the tails.
    a, b = (np.bincount((v - v[0]).astype(int), p) for v, p in (first, second))
    masses = np.convolve(a, b)
    return ListedLaw(first.values[0] + second.values[0] + np.arange(len(masses)), np.log(masses))


class SumLaw(IntegralLaw):
    """A + B, where neither has point masses. Each value is an integral over A."""

    def __init__(self, first: Law, second: Law) -> None:
        self._first, self._second = self.operands = first, second
        self.operation = PLUS
        self.accuracy = max(ACCURACY, first.accuracy, second.accuracy)
        self.support = first.support[0] + second.support[0], first.support[1] + second.support[1]
        self._densities = Density.of(first), Density.of(second)
        self._convolution = Convolution(*self._densities, TABLE_ERROR * self.accuracy)
        self.singular = np.unique(self._convolution.singular)
        if len(self.singular):
            # The ends are rounded as the other singular values are.
            ends = np.where(np.isfinite(self.support), self.singular[[0, -1]], self.support)
            self.support = float(ends[0]), float(ends[1])
        self.hints.cost = INTEGRAL_COST * (first.hints.cost + second.hints.cost)

    def errors(self) -> ErrorModel:
        inherited = (self._first.errors() + self._second.errors()).anywhere()
        return inherited + exact_down_to(self._convolution.least_log) + recorded(self)

    @property
    def hints(self) -> Hints:
        return _SumHints(self)

    def missing_mass(self) -> float:
        return abs(self._convolution.log_mass())

    def log_density(self, y: Array, dy: Array) -> Array:
        return self._convolution(self._second.logpdf, self._second.support, y, dy)[0]

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        kernel, support = self._second.logpdf, self._second.support
        density = partial(self._mean_of, Quantity.DENSITY, kernel, support, limits=(0, 0))
        return with_limits(density, self.singular, y, dy)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        (lo, hi), kernel = self._second.support, partial(self._second.log_tail, upper=upper)
        support = (-np.inf, hi) if upper else (lo, np.inf)
        logs = self._mean_of(Quantity.TAIL, kernel, support, y, offsets(y, dy), (upper, not upper))
        return np.asarray(np.minimum(logs, 0))

    def _mean_of(
        self,
        quantity: Quantity,
        kernel: Kernel,
        support: tuple[float, float],
        y: Array,
        dy: Array,
        limits: tuple[int, int],
    ) -> Array:
        """log E[k(y − A)], given log k, where it is not zero, and its limits at −∞ and +∞."""
        value: Array = np.log(np.where(np.isnan(y), np.nan, np.where(y < 0, *limits)))
        finite = np.isfinite(y)
        value[finite], error = self._convolution.at_many(kernel, support, y[finite], dy[finite])
        cause = "the densities that are added are too intricate to integrate."
        record(self, quantity, y[finite], value[finite], error, self.accuracy, cause)
        return value


class _SumHints(NumericalHints):
    _law: SumLaw

    @lazy
    def features(self) -> Features:
        first, second = (density.features for density in self._law._densities)
        return of_sum(first, second, self._law._convolution.singular, self._law.support)

    @lazy
    def landmarks(self) -> Array:
        # Under a narrow B, those of A still show.
        return np.asarray(self._law._first.hints.landmarks + self._law._second.quartiles[1])
