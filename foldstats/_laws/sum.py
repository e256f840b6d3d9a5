"""The sum of two independent variables."""

from functools import partial

import numpy as np
from scipy import special

from .._errors import warn
from .._numerics import budget
from .._numerics.arrays import BLOCK, Array, Offset, offsets, two_sum
from .._numerics.cache import lazy
from .convolution import Convolution, Kernel
from .interface import Atoms, Law, Random
from .limits import with_limits
from .numerical import NumericalLaw

# The work for one integral, in values of each density.
NODES = 300


class SumLaw(NumericalLaw):
    """A + B, where B has no point masses. Each value is an integral over A."""

    def __init__(self, first: Law, second: Law) -> None:
        self._first, self._second = first, second
        self.accuracy = max(first.accuracy, second.accuracy)
        self.support = first.support[0] + second.support[0], first.support[1] + second.support[1]
        self._convolution = Convolution(first, second, budget.TABLE * self.accuracy)
        self.cost = NODES * (first.cost + second.cost)

    @lazy
    def singular(self) -> Array:
        a, b = self._convolution.features
        return np.unique(self._convolution.sums[np.ix_(a.width == 0, b.width == 0)])

    @lazy
    def landmarks(self) -> Array:
        # Under a narrow B, those of A still show.
        return np.asarray(self._first.landmarks + self._second.quartiles[1])

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        def density(y: Array, dy: Array, _: bool) -> Array:
            return self._mean_of(self._second.logpdf, self._second.support, y, dy, (0, 0))

        return with_limits(density, self.singular, y, offsets(y, dy), True)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return np.asarray(np.exp(self.log_tail(y, dy, upper)))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        lo, hi = self._second.support
        kernel, support = (
            partial(self._second.log_tail, upper=upper),
            (-np.inf, hi) if upper else (lo, np.inf),
        )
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
        integral, error = self._convolution(kernel, support, y[finite], dy[finite])
        value[finite] = np.logaddexp(
            integral, shifted(self._first.jumps, kernel, y[finite], dy[finite])
        )
        error *= np.nan_to_num(np.exp(integral - value[finite]))
        if (error > budget.WARNING * self.accuracy).any():
            warn(
                f"The result at y = {y[finite][np.argmax(error)]:.6g} may have a relative error of "
                f"{error.max():.0e}: the densities that are added are too intricate to integrate."
            )
        return value

    def direct_sample(self, size: int, random: Random) -> Array:
        return np.asarray(self._first.sample(size, random) + self._second.sample(size, random))


def shifted(atoms: Atoms, kernel: Kernel, y: Array, dy: Array) -> Array:
    """log Σ p · k(y − a) over point masses p at a, given log k."""
    result = np.full(len(y), -np.inf)
    step = 8 * BLOCK // max(len(atoms.values), 1) + 1
    for block in (slice(i, i + step) for i in range(0, len(y) if len(atoms.values) else 0, step)):
        b, db = two_sum(y[block, None], -atoms.values)
        logs = kernel(*map(np.ravel, two_sum(b, db + dy[block, None]))).reshape(b.shape)
        result[block] = special.logsumexp(logs + np.log(atoms.masses), axis=1)
    return result
