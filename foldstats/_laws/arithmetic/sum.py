"""The sum of two independent variables."""

from collections.abc import Callable
from functools import partial
from math import comb

import numpy as np

from ..._errors import warn
from ..._numerics import budget
from ..._numerics.arrays import Array, Offset, offsets
from ..._numerics.cache import lazy
from ..._numerics.limits import with_limits
from ..densities.interpolated import TABLE_ERROR
from ..discrete.listed import ListedLaw
from ..integrals.features import of_sum
from ..interface import Atoms, Features, Law
from ..numerical import NumericalLaw
from .convolution import Convolution, Density, Kernel
from .copies import CopiesLaw
from .joining import ACCURACY, JoinedLaw, about_mean, all_pairs, by_parts, cheap, tabulated_density

# The work for one integral, in values of each density.
NODES = 300
# Whole numbers are added by a direct convolution, up to this many products.
MAX_PRODUCTS = 2e10


def added(first: Law, second: Law, *, tabulate: bool = True) -> Law:
    """The law of A + B. Unless `tabulate`, each value is an integral of its own."""

    def of_densities(a: Law, b: Law) -> Law:
        if not tabulate:
            return SumLaw(a, b)
        law = SumLaw(one := cheap(a), one if b is a else cheap(b))
        least_log = max(a.least_log, b.least_log)
        return tabulated_density(
            law.log_density, law.features, law.support, law.accuracy, least_log
        )

    def shifted(atoms: Atoms, law: Law) -> Law:
        return CopiesLaw(law, atoms.values, np.ones(1), atoms.masses)

    law = by_parts(first, second, _of_masses, shifted, of_densities)
    return JoinedLaw(law, np.add, _moment, first, second)


def _moment(first: Callable[[int], float], second: Callable[[int], float], order: int) -> float:
    if order == 1:
        return first(1) + second(1)
    orders = (k for k in range(order + 1) if 1 not in (k, order - k))
    return sum(
        comb(order, k) * about_mean(first, k) * about_mean(second, order - k) for k in orders
    )


def _of_masses(first: Atoms, second: Atoms) -> Law:
    spans = [np.ptp(values) + 1 for values, _ in (first, second)]
    whole = not (np.append(first.values, second.values) % 1).any()
    if not whole or spans[0] * spans[1] > min(
        MAX_PRODUCTS, 100 * len(first.values) * len(second.values)
    ):
        return all_pairs(np.add, first, second)
    # A fast Fourier transform would lose the tails.
    a, b = (np.bincount((v - v[0]).astype(int), p) for v, p in (first, second))
    masses = np.convolve(a, b)
    return ListedLaw(first.values[0] + second.values[0] + np.arange(len(masses)), np.log(masses))


class SumLaw(NumericalLaw):
    """A + B, where neither has point masses. Each value is an integral over A."""

    def __init__(self, first: Law, second: Law) -> None:
        self._first, self._second = first, second
        self.accuracy = max(ACCURACY, first.accuracy, second.accuracy)
        self.support = first.support[0] + second.support[0], first.support[1] + second.support[1]
        self._densities = Density.of(first), Density.of(second)
        self._convolution = Convolution(*self._densities, TABLE_ERROR * self.accuracy)
        self.singular = np.unique(self._convolution.singular)
        if len(self.singular):
            # The ends are rounded as the other singular values are.
            ends = np.where(np.isfinite(self.support), self.singular[[0, -1]], self.support)
            self.support = float(ends[0]), float(ends[1])
        self.cost = NODES * (first.cost + second.cost)

    @lazy
    def features(self) -> Features:
        first, second = (density.features for density in self._densities)
        return of_sum(first, second, self._convolution.singular, self.support)

    @lazy
    def landmarks(self) -> Array:
        # Under a narrow B, those of A still show.
        return np.asarray(self._first.landmarks + self._second.quartiles[1])

    def log_density(self, y: Array, dy: Array) -> Array:
        """`logpdf` at finite points other than singular values, with no warning of its error."""
        return self._convolution(self._second.logpdf, self._second.support, y, dy)[0]

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        def density(y: Array, dy: Array, _: bool) -> Array:
            return self._mean_of(self._second.logpdf, self._second.support, y, dy, (0, 0))

        return with_limits(density, self.singular, y, offsets(y, dy), True)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return np.asarray(np.exp(self.log_tail(y, dy, upper)))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        (lo, hi), kernel = self._second.support, partial(self._second.log_tail, upper=upper)
        support = (-np.inf, hi) if upper else (lo, np.inf)
        return np.asarray(
            np.minimum(self._mean_of(kernel, support, y, offsets(y, dy), (upper, not upper)), 0)
        )

    def _mean_of(
        self,
        kernel: Kernel,
        support: tuple[float, float],
        y: Array,
        dy: Array,
        limits: tuple[int, int],
    ) -> Array:
        """log E[k(y − A)], given log k, where it is not zero, and its limits at −∞ and +∞."""
        value: Array = np.log(np.where(np.isnan(y), np.nan, np.where(y < 0, *limits)))
        finite = np.isfinite(y)
        value[finite], error = self._convolution(kernel, support, y[finite], dy[finite])
        if (error > budget.WARNING * self.accuracy).any():
            warn(
                f"The result at y = {y[finite][np.argmax(error)]:.6g} may have a relative error of "
                f"{error.max():.0e}: the densities that are added are too intricate to integrate."
            )
        return value
