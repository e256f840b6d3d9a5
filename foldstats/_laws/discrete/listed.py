"""Laws that are all point masses, and the kind whose masses can all be listed."""

from abc import abstractmethod
from typing import cast

import numpy as np

from ..._errors import FoldError, UndefinedError
from ..._maps.chain import Chain
from ..._numerics import budget
from ..._numerics.arrays import EPS, Array, Offset, level_of, offsets
from ..._numerics.cache import lazy
from ..error_model import EXACT, ErrorModel
from ..hints import Hints
from ..integrals.partition import MAX_DROPPED
from ..interface import EVERYWHERE, NO_POINTS, Atoms, Expectation, Law, Part, Random, Weight
from ..intervals import refined_near_one
from ..numerical import NumericalHints, NumericalLaw

# A probability this near to a step of the cdf, relative to itself, is on that step.
STEP_RTOL = 16 * EPS


class PointMassLaw(NumericalLaw):
    """A law without a density."""

    has_density, singular = False, NO_POINTS

    @abstractmethod
    def through(self, chain: Chain, weight: float) -> Part:
        """The law of a chain's values, and the log probability that its conditions hold."""

    @property
    def hints(self) -> Hints:
        return _PointMassHints(self)

    @property
    def parts(self) -> list[Part]:  # type: ignore[override]
        return [Part(0.0, self)]

    @lazy
    def jumps(self) -> Atoms:
        return self.atoms

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return np.asarray(np.where(np.isnan(y), np.nan, -np.inf))

    def entropy(self) -> Expectation:
        return Expectation(-np.inf, np.inf)

    @lazy
    def quartiles(self) -> Array:
        return self.quantile(np.array([0.25, 0.5, 0.75]), False)


class _PointMassHints(NumericalHints):
    @lazy
    def marks(self) -> Array:
        return np.extract(np.isfinite(values := self._law.atoms.values), values)


def mapped_masses(part: Law, chain: Chain, weight: float = 1.0) -> Part:
    """The law of a chain's values, and the log probability that the chain's conditions hold.

    `part` is one of the `parts` of a law, has no density, and has this weight in that law.
    """
    return cast(PointMassLaw, part).through(chain, weight)


class ListedLaw(PointMassLaw):
    """Point masses at values in any order, in proportion to the exponentials of some logarithms.

    Attributes
    ----------
    log_total
        The logarithm of the sum of the given masses. If it is −inf, the law must not be used.
    """

    accuracy, unlisted = budget.FULL_ACCURACY, 0.0

    def __init__(self, values: Array, logs: Array, errors: ErrorModel = EXACT) -> None:
        self._errors = errors
        order = np.flatnonzero(logs > -np.inf)
        order = order[np.argsort(values[order], kind="stable")]
        values, logs = values[order] + 0.0, logs[order]
        first = np.flatnonzero(np.diff(values, prepend=-np.inf))
        self.values, self.log_total = values[first], -np.inf
        if not len(values):
            return
        top = np.maximum.reduceat(logs, first)
        counts = np.diff(first, append=len(logs))
        sums = np.add.reduceat(np.exp(logs - np.repeat(top, counts)), first)
        masses = np.exp(top - top.max()) * sums
        self.log_total = float(top.max() + np.log(masses.sum()))
        self.logs, self._masses = top + np.log(sums) - self.log_total, masses
        self.support = float(self.values[0]), float(self.values[-1])

    def errors(self) -> ErrorModel:
        return self._errors

    @lazy
    def atoms(self) -> Atoms:
        kept = self._masses > 0
        return Atoms(self.values[kept], self._masses[kept] / self._masses.sum())

    @lazy
    def _tails(self) -> list[Array]:
        """The cdf and the sf as arrays, indexed by the number of point masses at or below y."""
        # Long doubles keep a million equal steps exact, so that quantiles fall on the right one.
        cdf, sf = (np.cumsum(np.append(0, self._masses[::k]), dtype=np.longdouble) for k in (1, -1))
        return [(cdf / cdf[-1]).astype(float), (sf / sf[-1]).astype(float)[::-1]]

    @lazy
    def _log_tails(self) -> list[Array]:
        return [np.logaddexp.accumulate(np.append(-np.inf, self.logs[::k]))[::k] for k in (1, -1)]

    def _passed(self, y: Array, dy: Offset) -> Array:
        return np.searchsorted(self.values, level_of(y, offsets(y, dy)), side="right")

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return np.where(np.isnan(y), np.nan, self._tails[upper][self._passed(y, dy)])

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        passed = self._passed(y, dy)
        other = self._tails[not upper]
        value = refined_near_one(self._log_tails[upper][passed], lambda at: other[passed[at]], 0.5)
        return np.where(np.isnan(y), np.nan, value)

    def log_pmf(self, y: Array) -> Array:
        index = np.minimum(np.searchsorted(self.values, y), len(self.values) - 1)
        return np.where(self.values[index] == y, self.logs[index], -np.inf)

    def quantile(self, p: Array, upper: bool) -> Array:
        tail, from_above = np.minimum(p, 1 - p), (p > 0.5) != upper
        slack = STEP_RTOL * p * (p < 1)
        below = np.searchsorted(self._tails[0][1:], tail - slack)
        above = np.searchsorted(-self._tails[1][1:], -(tail + slack))
        index = np.where(from_above, np.where(tail == 0, -1, above), below)
        return np.where(tail >= 0, self.values[np.minimum(index, len(self.values) - 1)], np.nan)

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        inside = (self.values >= within[0]) & (self.values <= within[1])
        size, sign = weight(self.values[inside], np.log(np.abs(self.values[inside])))
        terms = np.exp(np.fmax(size, -np.inf) + self.logs[inside])
        return Expectation(float(np.sum(np.nan_to_num(sign) * terms)), float(terms.sum()))

    def direct_sample(self, size: int, random: Random) -> Array:
        return self.values[np.searchsorted(self._tails[0][1:-1], random.random(size), "right")]

    def through(self, chain: Chain, weight: float) -> Part:
        law = ListedLaw(*mapped(chain, self.values, self.logs, weight), self._errors)
        return Part(law.log_total, law)


def mapped(chain: Chain, x: Array, logs: Array, weight: float) -> tuple[Array, Array]:
    """The values of a chain at point masses, and the masses' logarithms, where it has a value."""
    y, excluded = chain._outcomes(x)
    # A share that never fails may stay infinite.
    kept = np.isfinite(y) | np.isinf(y) & np.isinf(x)
    lost = ~kept & ~excluded
    if not (lost.any() or excluded.any()):
        return y, logs
    total = np.logaddexp.reduce(logs[~excluded], initial=-np.inf)
    if (mass := weight * np.exp(logs[lost] - total).sum()) > MAX_DROPPED:
        worst = np.flatnonzero(lost)[np.argmax(logs[lost])]
        fault = "has no real value" if np.isnan(y[worst]) else "is infinite"
        raise UndefinedError(
            f"g {fault} at x = {x[worst]:.10g}, where X has a point mass. X has probability "
            f"{mass:.3g} of falling on such points. Give g a value there, as with where(...), or "
            "leave them out with truncate(a, b) or domain=(a, b)."
        )
    return y[kept], logs[kept]


def has_infinite_mass(law: Law) -> bool:
    """Whether a law has a point mass at ±∞: a share that never fails."""
    return bool(np.isinf(law.atoms.values).any())


def check_finite(law: Law, what: str) -> None:
    """Refuse a law with a share that never fails. `what` is its role, for the message."""
    if has_infinite_mass(law):
        raise FoldError(
            f"{what} is infinite with probability {law.atoms.at(np.array(EVERYWHERE)).sum():.3g}. "
            "Bound it first, as with transform('min(x, limit)'), or condition it on being finite "
            "with truncate(None, None, closed='neither')."
        )
