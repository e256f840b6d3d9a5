"""The law of a total of independent sums, however its probabilities were found."""

from collections.abc import Sequence
from functools import partial
from math import comb

import numpy as np

from ..._numerics import budget
from ..._numerics.arrays import EPS, Array, nearest, quietly
from ..._numerics.cache import lazy
from ..arithmetic.joining import about_mean
from ..error_model import ErrorModel, Quantity
from ..integrals.moments import Moments, Power, given_mean, propagated
from ..interface import EVERYWHERE, NO_POINTS, Expectation, Law, Random, Weight
from ..quantiles import Quantiles
from ..report import Report
from ..wrappers.abridged import AbridgedLaw
from .density import SumDensity
from .summand import Summand

# Draws are sums of drawn terms, in blocks of about this many, if a sum has at most MAX_DRAWN_TERMS.
DRAWN_BLOCK, MAX_DRAWN_TERMS = 2**22, 200
# A point mass starts the search for quantiles if it is expected to hold this many of them. Any
# other is tried only for a quantile that comes out within NEAR_MASS_RTOL of it.
LIKELY_HIT, NEAR_MASS_RTOL = 0.01, 1e-6
# The probabilities at which a report measures the error.
REPORTED_LEVELS = np.linspace(0.01, 0.99, 500)


class TotalLaw(AbridgedLaw):
    """A total of independent sums. Its moments and draws come from their terms and counts."""

    def __init__(
        self,
        law: Law,
        summands: Sequence[Summand],
        errors: ErrorModel,
        method: str,
        density: SumDensity | None = None,
    ) -> None:
        lo, hi = np.sum([(0.0, 0.0), *(one.support for one in summands)], axis=0)
        # The ends of a list of point masses are rounded as its other values are.
        lo, hi = np.where(np.isclose(law.support, (lo, hi), 1e-14, 0), law.support, (lo, hi))
        super().__init__(law, (float(lo), float(hi)), errors)
        self._summands, self._method, self._density = summands, method, density

    @property
    @quietly
    def report(self) -> Report:  # type: ignore[override]
        error, notes = budget.PROMISE * self.accuracy, []
        if self._density is not None and self._density.grain:
            y = self.quantile(REPORTED_LEVELS, False)
            logs = [source.log_error(Quantity.TAIL, y) for source in self.errors().local]
            error = np.max(np.exp(logs).sum(axis=0) / np.minimum(self.cdf(y), 1 - REPORTED_LEVELS))
            notes = ["The sum has too many distinct values to list, so a density stands for some."]
        return Report(0, True, 0, EPS, 0.0, 0.0, tuple(notes), self._method, float(error))

    @lazy
    def quartiles(self) -> Array:
        return self.quantile(np.array([0.25, 0.5, 0.75]), False)

    def quantile(self, p: Array, upper: bool) -> Array:
        if self._density is None:
            return super().quantile(p, upper)
        marks, (values, masses) = self._density.marks_around(self, p, upper), self.jumps
        # The lattice is finest at a point mass, so one is a mark only if a quantile may be on it.
        lo, hi = self._density.support
        kept = (masses * len(p) > LIKELY_HIT) | (values <= lo) | (values >= hi)
        y = Quantiles(self, marks := np.union1d(marks, values[kept]))(p, upper)
        if len(others := values[~kept]):
            near = others[nearest(others, y)]
            if (again := np.isclose(y, near, NEAR_MASS_RTOL, 0)).any():
                y[again] = Quantiles(self, np.union1d(marks, near[again]))(p[again], upper)
        return y

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        found = None
        if isinstance(weight, Power) and self._summands:
            if within == EVERYWHERE:
                found = propagated(partial(_moment_about, weight), self)
            elif weight.order == 1 and within in (
                (weight.centre, np.inf),
                (-np.inf, weight.centre),
            ):
                found = self._excess(weight.centre, 1 if within[1] == np.inf else -1)
        return (
            found if found and np.isfinite(found.value) else super().expect(weight, within, points)
        )

    def _excess(self, y: float, side: int) -> Expectation | None:
        """E[S − y] over the values on one side of y. The lattice gives it on the outer side."""
        if self._density is None:
            return None
        outward, found = 1 if y >= self._density.centre else -1, []
        for _, law in self.parts:
            if law is not self._density:
                found.append(law.expect(Power(1, y), (y, np.inf) if outward > 0 else (-np.inf, y)))
            elif (excess := self._density.excess(y, outward)) is None:
                return None
            else:
                found.append(excess._replace(value=outward * excess.value))
        outer = Expectation.mixed(np.exp([weight for weight, _ in self.parts]), found)
        if side == outward:
            return outer
        mean = self.central_moment(1)
        value = mean.value - y - outer.value
        # If all but a little of the mass is a point mass at y, the difference has no digits.
        error = mean.error + outer.error + self.accuracy / budget.PROMISE * mean.size
        is_good = error < budget.PROMISE * self.accuracy * abs(value)
        return Expectation(value, abs(value), error) if is_good else None

    def central_moment(self, order: int) -> Expectation:
        if not self._summands:
            return super().central_moment(order)
        laws = [law for one in self._summands for law in (one.term, one.count_law or one.term)]
        found = propagated(partial(_central_moment, order, self._summands), *laws)
        return found if order == 1 else given_mean(found, self.central_moment(1), order)

    def direct_sample(self, size: int, random: Random) -> Array | None:
        terms = sum(one.count.mean for one in self._summands)
        if self._density is None or terms > MAX_DRAWN_TERMS:
            return super().direct_sample(size, random)
        blocks = map(len, np.array_split(range(size), int(size * terms / DRAWN_BLOCK) + 1))
        return np.concatenate(
            [sum(one.sample(n, random) for one in self._summands) for n in blocks]
        )


def _moment_about(power: Power, moment: Moments) -> float:
    n, offset = power.order, moment(1) - power.centre
    return sum(comb(n, k) * about_mean(moment, k) * offset ** (n - k) for k in range(n + 1))


def _central_moment(order: int, summands: Sequence[Summand], *of_laws: Moments) -> float:
    """The mean if `order` is 1. `of_laws` has the moments of each term, and then of its count."""
    pairs = zip(summands, of_laws[::2], of_laws[1::2], strict=True)
    cumulants = np.sum([one.cumulants(order, term, count) for one, term, count in pairs], axis=0)
    moments = [1.0, 0.0]
    for k in range(2, order + 1):
        moments.append(
            sum(comb(k - 1, j - 1) * cumulants[j] * moments[k - j] for j in range(2, k + 1))
        )
    return float(moments[order] if order > 1 else cumulants[1])
