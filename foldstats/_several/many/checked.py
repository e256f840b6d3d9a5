"""An estimated law as callers see it: with a warning for each answer that falls short."""

import numpy as np
from scipy import special

from ..._errors import warn
from ..._laws.interface import Law
from ..._laws.wrappers.forwarding import ForwardingLaw
from ..._numerics.arrays import Array, Offset, among
from .estimate import BULK_SCORE, LOOSER
from .table import EstimateTable

ADVICE = (
    "That is all that the budget of evaluations reached. Accept it by passing rtol= above it, or "
    "spend more by passing a smaller one."
)


class CheckedEstimatedLaw(ForwardingLaw):
    """The law within, whose errors are in a table."""

    least_log = -np.inf

    def __init__(self, law: Law, table: EstimateTable, rtol: float) -> None:
        super().__init__(law)
        self._table, self._rtol = table, rtol

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return np.asarray(np.exp(self.logpdf(y, dy)))

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        if self.has_density:
            errors = np.where(among(y, self.singular), 0.0, self._table(y).density_error)
            _check("density", y, errors, LOOSER * self._rtol)
        return self._law.logpdf(y, dy)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        self._check_tail("probability", y, -1 if upper else 1)
        return self._law.tail(y, dy, upper)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        self._check_tail("probability", y, -1 if upper else 1)
        return self._law.log_tail(y, dy, upper)

    def pmf(self, y: Array) -> Array:
        masses, before = self._law.pmf(y), np.nextafter(y, -np.inf)
        if len(own := np.flatnonzero(masses)):
            sides = self._table(before[own]), self._table(y[own])
            # Where a band holds the point mass its error is known, and else that of its sides.
            errors = sum(side.tail_error * special.ndtr(-np.abs(side.score)) for side in sides)
            errors = np.fmin(errors / masses[own], sides[0].mass_error)
            _check("point mass", y[own], errors, LOOSER * self._rtol)
        if self.unlisted or not self.has_density:
            for doubtful in y[(masses == 0) & (self._table(y).slope > 0)][:1]:
                warn(
                    f"Y may have a point mass at {doubtful:.6g} that is too small to have been "
                    "listed. Take differences of the cdf instead."
                )
        return masses

    def log_pmf(self, y: Array) -> Array:
        return np.asarray(np.log(self.pmf(y)))

    def quantile(self, p: Array, upper: bool) -> Array:
        y = self._law.quantile(p, upper)
        inside = y[(p > 0) & (p < 1)]
        self._check_tail("quantile", inside, -np.sign(self._table(inside).score))
        return y

    def _check_tail(self, name: str, y: Array, sign: Array | int) -> None:
        found = self._table(y)
        scores, smaller = sign * found.score, special.ndtr(-np.abs(found.score))
        of_larger = np.minimum(found.tail_error, 1) * smaller / (1 - smaller)
        tolerance = np.where(scores < -BULK_SCORE, LOOSER, 1) * self._rtol
        _check(name, y, np.where(scores <= 0, found.tail_error, of_larger), tolerance)


def _check(name: str, y: Array, errors: Array, tolerance: Array | float) -> None:
    """Warn of the worst of some relative errors, if it exceeds its tolerance."""
    if not (errors > tolerance).any():
        return
    worst = np.nanargmax(errors / tolerance)
    where = f"The {name} at y = {y[worst]:.6g}"
    if np.isinf(errors[worst]):
        warn(
            f"{where} is extrapolated, since it lies beyond the tails that were estimated. Take it "
            "only as an order of magnitude, or as meaning that the value is tiny."
        )
    else:
        warn(f"{where} has an estimated relative error of {errors[worst]:.1e}. {ADVICE}")
