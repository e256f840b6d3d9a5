"""A law's answers as users get them. This is the one place that warns of a law's accuracy."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._errors import warn
from .._numerics.arrays import SMALL, Array, quietly
from .error_model import LOG_BULK_TAIL, Quantity, recording
from .integrals import moments
from .interface import Expectation, Law, Random
from .intervals import endpoints
from .wrappers.affine import AffineLaw, affine

# Quantiles of tails below this are checked by computing the tail again, to record its error.
RECHECKED_TAIL = 1e-6
_MOMENT_NAMES = {1: "mean", 2: "variance"}


class _Shortfall(NamedTuple):
    """An answer that misses its tolerance by a factor, with its relative error if that is known."""

    log_excess: float
    point: int
    error: float | None
    cause: str


@quietly
def warn_of_overall_errors(law: Law) -> None:
    """Warn of the errors that affect all of a law's answers. This is done once, when it is made."""
    for source in law.errors().general:
        if source.overall:
            warn(f"Probabilities may be off by {min(source.overall, 1):.3g}: {source.cause}")


class Answers:
    """The answers for loc + scale · Z, each with a warning if its error exceeds the tolerance.

    For densities, probabilities and quantiles, loc and scale may have an entry for each point.

    Attributes
    ----------
    law
        The law of loc + scale · Z, which gives the same answers unchecked.
    """

    def __init__(self, standard: Law, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._standard, self._loc, self._scale = standard, loc, scale
        self.law = affine(standard, loc, scale)

    def pdf(self, y: Array, log: bool = False) -> Array:
        """The density, or its logarithm."""
        with recording():
            values = self.law.logpdf(y) if log else self.law.pdf(y)
            return self._checked(Quantity.DENSITY, y, values, log)

    def tail(self, y: Array, upper: bool, log: bool = False) -> Array:
        """The sf if `upper`, else the cdf; or its logarithm."""
        with recording():
            values = self.law.log_tail(y, 0.0, upper) if log else self.law.tail(y, 0.0, upper)
            return self._checked(Quantity.TAIL, y, values, log)

    def pmf(self, y: Array, log: bool = False) -> Array:
        """P(Y = y), or its logarithm."""
        values = np.where(np.isnan(y), np.nan, self.law.log_pmf(y) if log else self.law.pmf(y))
        return self._checked(Quantity.MASS, y, values, log)

    def logprob(self, y: Array) -> Array:
        """The log-likelihood of an observation: log `pmf` on a point mass, else the log density."""
        values = self.pmf(y, log=True)
        if len(rest := np.flatnonzero(values == -np.inf)):
            loc, scale = (one[rest] if np.ndim(one) else one for one in (self._loc, self._scale))
            values[rest] = Answers(self._standard, loc, scale).pdf(y[rest], log=True)
        return values

    def quantile(self, p: Array, upper: bool) -> Array:
        """The isf if `upper`, else the ppf. Its error is that of the smaller tail there."""
        law = self._standard
        z = law.quantile(p, upper)
        y = z if self.law is law else z * self._scale + self._loc
        with recording():
            for side, thin in ((upper, p < RECHECKED_TAIL), (not upper, p > 1 - RECHECKED_TAIL)):
                if len(at := np.flatnonzero(thin)) and len(at := at[p[at] % 1 > 0]):
                    law.tail(z[at], 0.0, side)
            if law.errors():
                self._warn_of_worst("quantile", y, self._quantile_shortfalls(p, z))
        return y

    def sample(self, size: int, random: Random) -> Array:
        """Random draws. An infinite one may stand for a value that floats could not reach."""
        z = self._standard.sample(size, random)
        if len(infinite := z[np.isinf(z)]):
            for source in self._standard.errors().local:
                if (source.log_error(Quantity.TAIL, infinite) > -np.inf).any():
                    warn(f"Draws may be wrong: {source.cause}")
        return z if self.law is self._standard else z * self._scale + self._loc

    def central_moment(self, order: int) -> float:
        """The mean, if `order` is 1, or else a central moment."""
        return self.expectation(self.law.central_moment(order), _moment_name(order))

    def moment(self, order: int, centre: float = 0.0) -> float:
        """E[(Y − centre)ⁿ]."""
        return self.expectation(moments.power(self.law, order, centre), _moment_name(order))

    def statistic(self, order: int) -> float:
        """The mean, the variance, the skewness or the excess kurtosis."""
        if order <= 2:
            return self.central_moment(order)
        if not np.isfinite(variance := np.float64(self.central_moment(2))):
            return np.nan
        return float(self.central_moment(order) / variance ** (order / 2) - 3 * (order == 4))

    def entropy(self) -> float:
        """−∫ p log p dy, or −inf if there is a point mass."""
        return self.expectation(self.law.entropy(), "entropy")

    def expectation(self, found: Expectation, name: str) -> float:
        """The value of an expectation under this law. `name` is for messages."""
        cause, measured, _ = found.diagnosis or moments.SLOW_CONVERGENCE
        if found.diagnosis and not np.isfinite(found.value) and found.error < np.inf:
            verdict, digits = ("does not exist", 12) if measured else ("does not seem to exist", 4)
            if np.isfinite(rest := found.without_poles):
                verdict += (
                    f". But for a part of next to no mass, it is {rest:.{digits}g}. The cause"
                )
            warn(f"The {name} {verdict}: {cause}")
        elif (found.diagnosis and found.error == np.inf) or moments.is_uncertain(self.law, found):
            quoted = measured and np.isfinite(found.error)
            warn(f"The {name} may be {f'off by {found.error:.1e}' if quoted else 'wrong'}: {cause}")
        elif spoilt := [s for s in self.law.errors().general if s.least_log > LOG_BULK_TAIL]:
            warn(f"The {name} may be wrong: {spoilt[0].cause}")
        return found.value

    def _checked(self, quantity: Quantity, y: Array, values: Array, log: bool) -> Array:
        errors = self._standard.errors()
        # A value that is about to underflow is taken for tiny anyway.
        least = -np.inf if log else np.log(SMALL)
        if errors.local or any(source.least_log > least for source in errors.general):
            logs = values if log else np.log(values)
            if quantity is Quantity.DENSITY:
                logs = logs + np.log(self._scale)
            z = AffineLaw(self._standard, self._loc, self._scale).standardised(y, 0.0)[0]
            logs = np.where(np.isfinite(y), logs, np.nan)
            shortfalls = [
                *self._local(quantity, z, logs, least),
                *self._too_small(quantity, z, logs, least),
            ]
            self._warn_of_worst(quantity.value, y, shortfalls)
        return values

    def _local(
        self, quantity: Quantity, z: Array, logs: Array, least: float
    ) -> Iterator[_Shortfall]:
        """For each local source of error, the worst answer that it spoils."""
        in_bulk = (logs > LOG_BULK_TAIL) & (quantity is Quantity.TAIL)
        for source in self._standard.errors().local:
            errors = source.log_error(quantity, z)
            relative = np.where(errors > least, errors - logs, -np.inf)
            rtol = np.where(in_bulk, min(source.rtol, source.bulk_rtol), source.rtol)
            excess = relative - np.log(rtol)
            if (excess > 0).any():
                error = float(np.exp(relative[worst := int(np.nanargmax(excess))]))
                quoted = source.measured and error < np.inf
                yield _Shortfall(excess[worst], worst, error if quoted else None, source.cause)

    def _too_small(
        self, quantity: Quantity, z: Array, logs: Array, least: float
    ) -> Iterator[_Shortfall]:
        """For each general source of error, an answer that is too small to be trusted."""
        law = self._standard
        for source in law.errors().general:
            if not (
                source.least_log > least and len(at := np.flatnonzero(logs < source.least_log))
            ):
                continue
            at = at[(z[at] > law.support[0]) & (z[at] < law.support[1])]
            size = logs[at]
            if quantity is Quantity.DENSITY and law.has_density:
                size = size + np.log(np.ptp(law.hints.typical))
            if quantity is not Quantity.TAIL and (zero := size == -np.inf).any():
                # A gap, or a value between point masses, is in doubt only far out in a tail.
                possible = (
                    law.has_density if quantity is Quantity.DENSITY else len(law.atoms.values)
                )
                size[zero] = np.log(endpoints(law, z[at[zero]]).tail) if possible else np.inf
            for point in at[size < source.least_log][:1]:
                yield _Shortfall(0.0, point, None, source.cause)

    def _quantile_shortfalls(self, p: Array, z: Array) -> list[_Shortfall]:
        errors = self._standard.errors()
        floors = [source for source in errors.general if source.least_log > np.log(SMALL)]
        if not (floors or errors.local):
            return []
        logs = np.where((p > 0) & (p < 1), np.log(np.minimum(p, 1 - p)), np.nan)
        found = [*self._local(Quantity.TAIL, z, logs, -np.inf)]
        for source in floors:
            found += [
                _Shortfall(0.0, k, None, source.cause)
                for k in np.flatnonzero(logs < source.least_log)[:1]
            ]
        for local in errors.local:
            if local.no_quantiles:
                stopped = np.flatnonzero((z == local.no_quantiles[0]) & ~np.isnan(logs))
                found += [_Shortfall(np.inf, k, None, local.cause) for k in stopped[:1]]
        return found

    @staticmethod
    def _warn_of_worst(name: str, y: Array, shortfalls: list[_Shortfall]) -> None:
        if shortfalls:
            _, point, error, cause = max(shortfalls, key=lambda one: one.log_excess)
            fault = (
                "may be wrong"
                if error is None
                else f"has an estimated relative error of {error:.1e}"
            )
            warn(f"The {name} at y = {y[point]:.6g} {fault}: {cause}")


def _moment_name(order: int) -> str:
    return _MOMENT_NAMES.get(order, f"moment of order {order}")
