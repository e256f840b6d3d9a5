"""The interface of a batch of laws, and one law in that form."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .._errors import warn
from .._laws.arithmetic.sum import added
from .._laws.integrals import moments
from .._laws.interface import TAIL_RTOL, Law, Random
from .._laws.wrappers.affine import affine
from .._numerics.arrays import SMALL, Array, nearest

# A difference of two tails that is below this share of them is checked against the density.
CANCELLED = 1e-5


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
        """The same without the point masses."""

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

    def onto_atoms(self, y: Array, row: Array, reach: Array) -> Array:
        """y, moved onto any point mass that is known to lie within reach."""
        if not reach.any():
            return y
        atom = self.nearest_atom(y, row)
        return np.where(np.abs(atom - y) <= reach, atom, y)

    def logprob(self, y: Array, row: Array, reach: Array | None = None) -> Array:
        """log `pmf` on a point mass, or within reach of one, and else the log density."""
        value = self.pmf(y if reach is None else self.onto_atoms(y, row, reach), row, True)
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
        if len(at := np.flatnonzero((share < CANCELLED) & np.isfinite(inner + high - low))):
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


class OneLaw(Batch):
    """loc + scale · Y for one law of Y. Its results are final, and come with its warnings.

    loc and scale are both numbers, and then the rows play no part, or both arrays.
    """

    def __init__(self, law: Law, loc: Any, scale: Any) -> None:
        self._law, self._loc, self._scale = law, loc, scale

    @property
    def valid(self) -> Array:  # type: ignore[override]
        return np.asarray(self._scale > 0)

    def _at(self, row: Array) -> Any:
        if isinstance(self._loc, float):
            return affine(self._law, self._loc, self._scale)
        loc, scale = self._loc[row], self._scale[row]
        if len(row) and (loc == loc[0]).all() and (scale == scale[0]).all():
            return affine(self._law, float(loc[0]), float(scale[0]))
        return affine(self._law, loc, scale)

    def _scale_at(self, row: Array) -> Any:
        return self._scale if isinstance(self._scale, float) else self._scale[row]

    def _placed(self, z: Any, row: Array) -> Array:
        return np.asarray(z * self._scale[row] + self._loc[row])

    def _standard(self, y: Array, row: Array) -> Array:
        return np.asarray((y - self._loc[row]) / self._scale[row])

    def _each(self, function: Callable[[Law, Array], Any], row: Array, *keys: Array) -> Array:
        """A function that needs one loc and one scale, of a law and the points that have it."""
        result = unknown(row)
        pairs = np.column_stack([self._loc[row], self._scale[row], *keys])
        distinct, label = np.unique(pairs, axis=0, return_inverse=True)
        for k, (loc, scale, *_) in enumerate(distinct.tolist()):
            if loc == loc:
                at = np.flatnonzero(label == k)
                result[at] = function(affine(self._law, loc, scale), at)
        return result

    def has_law(self, row: Array) -> Array:
        return np.ones(len(row))

    def pdf(self, y: Array, row: Array, log: bool = False) -> Array:
        law: Law = self._at(row)
        if not log:
            return law.pdf(y)
        logs = law.logpdf(y)
        if law.least_log > -np.inf and (logs < law.least_log).any():
            # A density is small only against the width of its law.
            self._checked(
                logs + np.log(np.ptp(self._law.typical) * self._scale_at(row)), y, row, True
            )
        return logs

    def pmf(self, y: Array, row: Array, log: bool = False) -> Array:
        law: Law = self._at(row)
        return np.where(np.isnan(y), np.nan, law.log_pmf(y) if log else law.pmf(y))

    def tail(self, y: Array, row: Array, upper: bool, log: bool = False) -> Array:
        law: Law = self._at(row)
        value = law.log_tail(y, 0.0, upper) if log else law.tail(y, 0.0, upper)
        return self._checked(value, y, row, log)

    def _checked(self, values: Array, y: Array, row: Array, log: bool) -> Array:
        """Results, with a warning of one that is smaller than the law can vouch for."""
        law = self._law
        # What is about to underflow is taken for tiny anyway.
        if law.least_log > (-np.inf if log else np.log(SMALL)):
            deep = np.flatnonzero(values < (law.least_log if log else np.exp(law.least_log)))
            z = (
                (y - self._loc) / self._scale
                if isinstance(self._loc, float)
                else self._standard(y, row)
            )
            for value in y[deep][(z[deep] > law.support[0]) & (z[deep] < law.support[1])][:1]:
                warn(
                    f"At y = {value:.6g} the result is below exp({law.least_log:.0f}), where this "
                    "distribution is extrapolated. Take it only to mean that the value is tiny."
                )
        return values

    def continuous_tail(self, y: Array, row: Array, upper: bool) -> Array:
        atoms = self._law.bulk.atoms
        if not len(atoms.values):
            return self.tail(y, row, upper)
        index = nearest(atoms.values, self._standard(y, row))
        index += self._placed(atoms.values[index], row) <= y
        passed = np.append(0.0, np.cumsum(atoms.masses))
        beyond = passed[-1] - passed[index] if upper else passed[index]
        return np.asarray(np.maximum(self.tail(y, row, upper) - beyond, 0) * self._law.has_density)

    def nearest_atom(self, y: Array, row: Array) -> Array:
        if not len(values := self._law.bulk.atoms.values):
            return np.full(len(y), np.inf)
        return self._placed(values[nearest(values, self._standard(y, row))], row)

    def distance(self, y: Array, row: Array) -> Array:
        law, z = self._law, self._standard(y, row)
        inside = (z > law.bulk.support[0]) & (z < law.bulk.support[1])
        if not len(law.edges):
            return np.zeros(len(y))
        inside &= ~np.pad(law.gaps, 1)[np.searchsorted(law.edges, z)]
        gap = np.abs(z - law.edges[nearest(law.edges, z)])
        return np.where(inside, 0.0, gap * self._scale[row])

    def support(self, row: Array, upper: bool) -> Array:
        return self._placed(self._law.support[upper], row)

    def quantile(self, p: Array, row: Array, upper: bool) -> Array:
        law: Law = self._at(row)
        return law.quantile(p, upper)

    def sample(self, row: Array, random: Random) -> Array:
        return self._placed(self._law.sample(len(row), random), row)

    def entropy(self, row: Array) -> Array:
        return np.asarray(self._law.entropy() + np.log(self._scale[row]))

    def logprob(self, y: Array, row: Array, reach: Array | None = None) -> Array:
        law: Law = self._at(row)
        return law.logprob(y) if reach is None else super().logprob(y, row, reach)

    def central_moment(self, row: Array, order: int) -> Array:
        moment = self._law.central_moment(order)
        return self._placed(moment, row) if order == 1 else moment * self._scale[row] ** order

    def statistic(self, row: Array, order: int) -> Array:
        if order <= 2:
            return self.central_moment(row, order)
        return np.full(len(row), moments.statistic(self._law, order))

    def moment(self, row: Array, order: int, centre: Array | float = 0.0) -> Array:
        centres = centre + np.zeros(len(row))
        return self._each(lambda law, at: moments.power(law, order, centres[at[0]]), row, centres)

    def log_with_noise(self, y: Array, row: Array, noise: Law, upper: bool | None) -> Array:
        def logs(law: Law, at: Array) -> Array:
            total = added(law, noise, tabulate=False)
            return total.logprob(y[at]) if upper is None else total.log_tail(y[at], 0.0, upper)

        return self._each(logs, row)
