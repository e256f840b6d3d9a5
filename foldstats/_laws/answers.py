"""A law's answers as users get them. This is the one place that warns of a law's accuracy."""

from typing import Any

import numpy as np

from .._errors import warn
from .._numerics import budget
from .._numerics.arrays import SMALL, Array, quietly
from .error_model import LOG_BULK_TAIL, Quantity, Recording
from .integrals import moments
from .interface import Expectation, Law, Random
from .intervals import endpoints
from .wrappers.affine import AffineLaw, affine

# The log of the least absolute error worth a warning, keyed by whether the answer is a logarithm.
# For a plain answer, an error near underflow is ignored: such an answer is taken for tiny anyway.
_LEAST_LOG = {False: float(np.log(SMALL)), True: -np.inf}
_MOMENT_NAMES = {1: "mean", 2: "variance"}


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
        with Recording():
            values = self.law.logpdf(y) if log else self.law.pdf(y)
            return self._checked(Quantity.DENSITY, y, values, log)

    def tail(self, y: Array, upper: bool, log: bool = False) -> Array:
        """The sf if `upper`, else the cdf; or its logarithm."""
        with Recording():
            values = self.law.log_tail(y, 0.0, upper) if log else self.law.tail(y, 0.0, upper)
            return self._checked(Quantity.TAIL, y, values, log)

    def tail_error(self, y: float, in_bulk: float) -> float:
        """The relative error of the smaller tail at y, given that of the law's bulk."""
        law, at = self.law, np.array([y])
        if not law.support[0] <= y < law.support[1]:
            return 0.0
        with Recording():
            size = min(law.log_tail(at, 0.0, upper)[0] for upper in (False, True))
            errors = law.errors()
            logs = np.array([source.log_error(Quantity.TAIL, at)[0] for source in errors.local])
        local = np.where(logs > -np.inf, np.exp(logs - size), 0.0)
        is_guessed = any(e and not one.measured for e, one in zip(local, errors.local, strict=True))
        if is_guessed or any(size < source.least_log for source in errors.general):
            return np.inf
        usual = in_bulk if size > LOG_BULK_TAIL else max(in_bulk, budget.WARNING * law.accuracy)
        overall = (source.overall for source in errors.general)
        return max(float(local.sum()) or usual, budget.FULL_ACCURACY, *overall)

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
        with Recording():
            z = self._standard.quantile(p, upper)
            y = z if self.law is self._standard else z * self._scale + self._loc
            errors = self._standard.errors()
            if errors.local or (errors.general and errors.least_log > _LEAST_LOG[False]):
                tails = np.where((p > 0) & (p < 1), np.minimum(p, 1 - p), np.nan)
                tails[_well_within_jumps(self._standard, z, p, upper)] = np.nan
                self._warn_of_points("quantile", Quantity.TAIL, y, z, np.log(tails), False)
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
        name = "mean" if order == 1 else f"moment of order {order}"
        return self.expectation(moments.power(self.law, order, centre), name)

    def statistic(self, order: int) -> float:
        """The skewness if `order` is 3, or the excess kurtosis if it is 4."""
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
                verdict += f". But for a negligible mass, it is {rest:.{digits}g}. The cause"
            warn(f"The {name} {verdict}: {cause}")
        elif spoilt := [s for s in self.law.errors().general if s.least_log > LOG_BULK_TAIL]:
            warn(f"The {name} may be wrong: {spoilt[0].cause}")
        elif (found.diagnosis and found.error == np.inf) or moments.is_uncertain(self.law, found):
            quoted = measured and np.isfinite(found.error)
            warn(f"The {name} may be {f'off by {found.error:.1e}' if quoted else 'wrong'}: {cause}")
        return found.value

    def _checked(self, quantity: Quantity, y: Array, values: Array, log: bool) -> Array:
        if not (errors := self._standard.errors()):
            return values
        if not errors.local and self.law is self._standard:
            least = max(source.least_log for source in errors.general)
            if least <= _LEAST_LOG[log] or not (values < (least if log else np.exp(least))).any():
                return values
        # Every law is exact at ±∞.
        logs, z = np.where(np.isinf(y), np.nan, values if log else np.log(values)), y
        if self.law is not self._standard:
            z = AffineLaw(self._standard, self._loc, self._scale).standardised(y, 0.0)[0]
            logs += np.log(self._scale) * (quantity is Quantity.DENSITY)
        self._warn_of_points(quantity.value, quantity, y, z, logs, log)
        return values

    def _warn_of_points(
        self, name: str, quantity: Quantity, y: Array, z: Array, logs: Array, log: bool
    ) -> None:
        """Warn of one answer that misses its tolerance. `logs` are those of the answers for Z."""
        law, errors = self._standard, self._standard.errors()
        for local in errors.local:
            absolute = local.log_error(quantity, z)
            if not (counts := absolute > _LEAST_LOG[log]).any():
                continue
            relative = np.where(counts, np.exp(absolute - logs), 0.0)
            in_bulk = (logs > LOG_BULK_TAIL) & (quantity is Quantity.TAIL)
            excess = relative / np.where(in_bulk, min(local.rtol, local.bulk_rtol), local.rtol)
            if (excess > 1).any():
                error, fault = relative[worst := np.nanargmax(excess)], "may be wrong"
                if local.measured and error < 1:
                    fault = f"has an estimated relative error of {error:.1e}"
                return warn(f"The {name} at y = {y[worst]:.6g} {fault}: {local.cause}")
        for source in errors.general:
            if source.least_log > _LEAST_LOG[log]:
                for worst in _too_small(law, quantity, z, logs, source.least_log)[:1]:
                    return warn(f"The {name} at y = {y[worst]:.6g} may be wrong: {source.cause}")
        return None


def _well_within_jumps(law: Law, z: Array, p: Array, upper: bool) -> Array:
    """Indices of the quantiles z that are point masses, and would be so despite the errors."""
    if not len(at := np.flatnonzero(law.pmf(z) > 0)):
        return at
    sides = np.nextafter(z[at], -np.inf), z[at]
    room = [np.abs(law.tail(side, 0.0, upper) - p[at]) for side in sides]
    logs = [[one.log_error(Quantity.TAIL, side) for side in sides] for one in law.errors().local]
    least = max((one.least_log for one in law.errors().general), default=-np.inf)
    is_within = (np.sum(np.exp(logs), axis=0) < np.array(room)).all(axis=0)
    return np.asarray(at[is_within & (np.log(np.minimum(*room)) > least)])


def _too_small(law: Law, quantity: Quantity, z: Array, logs: Array, least: float) -> Array:
    """Indices of the z inside the support whose answers imply a log probability below `least`."""
    possible = len(law.atoms.values) if quantity is Quantity.MASS else law.has_density
    if not ((possible or quantity is Quantity.TAIL) and len(at := np.flatnonzero(logs < least))):
        return np.empty(0, dtype=int)
    at = at[(z[at] > law.support[0]) & (z[at] < law.support[1])]
    size = logs[at]
    if quantity is Quantity.DENSITY:
        # A density is small only against the width of its law, or its distance from the bulk.
        lo, hi = law.hints.typical[[0, -1]]
        size += np.log(np.maximum(z[at], hi) - np.minimum(z[at], lo))
    # An answer of 0 (in a gap, or between point masses) is judged by the tail probability at z.
    zero = size == -np.inf
    size[zero] = np.log(endpoints(law, z[at[zero]]).tail)
    return np.asarray(at[size < least])


def _moment_name(order: int) -> str:
    return _MOMENT_NAMES.get(order, f"moment of order {order}")
