"""Compound laws: a parameter θ is drawn first, and then Y from the law at θ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import comb
from typing import Any

import numpy as np
from scipy import special, stats

from .. import _scipy
from .._errors import warn
from .._laws.arithmetic.deferred import INTEGRAL_COST
from .._laws.arithmetic.joining import ACCURACY, checked
from .._laws.densities.interpolated import InterpolatedLaw
from .._laws.discrete.counts import Counts, interpolated
from .._laws.discrete.decomposition import errors_as_listed
from .._laws.discrete.lattice import LatticeLaw
from .._laws.error_model import ErrorModel, exact_down_to
from .._laws.integrals.features import breaks_of, measured
from .._laws.integrals.moments import Power, given_mean, power
from .._laws.interface import (
    EVERYWHERE,
    NO_POINTS,
    Diagnosis,
    Expectation,
    Law,
    Part,
    Random,
    Weight,
)
from .._laws.intervals import endpoints
from .._laws.numerical import ContinuousLaw, LogTailLaw
from .._laws.scipy.discrete import count_draws
from .._laws.sums.counts import PanjerCount
from .._laws.tables.log_fit import LEAST_LOG, PROMISED_LOG
from .._laws.wrappers.abridged import mixed_cases
from .._laws.wrappers.forwarding import ForwardingLaw, built_on
from .._laws.wrappers.mixture import mixed, pooled
from .._maps.chain import Chain
from .._maps.formula.map import IDENTITY
from .._maps.several.function import Function
from .._numerics import budget
from .._numerics.arrays import Array, Offset, offsets
from .._numerics.integrals import log_integrals
from .scores import Scores, ScoreSeries

# The edges of the first panels in the normal score of θ. Beyond the last, floats hold no mass.
_OUTWARD = np.array([1.5, 3, 5, 8, 12, 18, 26, 37])
SCORE_PANELS = np.concatenate([-_OUTWARD[::-1], [0], _OUTWARD])
# A value of θ whose probability is below this shows in no probability above 1e-30.
MIN_THETA_MASS = 1e-42
# The trapezoidal rule that mixes whole laws: its greatest normal score, and its successive steps.
TRAPEZOID_END, TRAPEZOID_STEPS = 9.0, (0.75, 0.375, 0.1875)
# A tail is a power law if its index changes by less than this share along these values.
INDEX_DRIFT, FAR_VALUES = 1e-4, np.array([1e20, 1e35, 1e50])
# The scores of θ at which tails are probed. Beyond the second number, θ has a negligible mass.
PROBED_SCORES, NEAR_SCORE = np.arange(-37.0, 38), 7
HEAVY_AT_SOME_SHAPES = (
    "the tails are too heavy at some rare values of the shape that is drawn. Leave those out, as "
    "in FoldedTransform(dist, domain=(a, b))."
)


@dataclass(frozen=True, eq=False)
class Conditional:
    """One of scipy's families, with every shape but one fixed. That one is None in `shapes`."""

    dist: Any
    shapes: tuple[float | None, ...]

    def at(self, theta: Array) -> list[Any]:
        return [theta if shape is None else shape for shape in self.shapes]

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.dist, stats.rv_discrete)


def compound(theta: Law, law_at: Callable[[float], Law], formulas: Conditional | None) -> Law:
    """The mixture of laws over θ: by their formulas if those are given, else law by law."""
    parts = []
    for weight, part in pooled(theta):
        if not part.has_density:
            pairs = zip(*part.atoms, strict=True)
            cases = [Part(np.log(p), law_at(float(at))) for at, p in pairs if p > MIN_THETA_MASS]
            law = mixed_cases(cases, part.atoms.masses[part.atoms.masses <= MIN_THETA_MASS].sum())
        else:
            law = _of_laws(part, law_at) if formulas is None else _CompoundLaw(part, formulas)
        parts.append(Part(weight, law))
    return built_on(mixed(parts), errors_as_listed(theta))


def _of_laws(theta: Law, law_at: Callable[[float], Law]) -> Law:
    """The mixture by the trapezoidal rule in θ's score. Fast if Y's cdf is smooth in θ."""
    scores, laws, last = Scores(theta), dict[float, Law](), None
    for step in TRAPEZOID_STEPS:
        z = np.arange(-TRAPEZOID_END, TRAPEZOID_END + step / 2, step)
        new = np.setdiff1d(z, [*laws])
        laws.update(zip(new.tolist(), map(law_at, scores(new).tolist()), strict=True))
        law = mixed([Part(-(one**2) / 2, laws[one]) for one in z.tolist()])
        if last is not None:
            y = law.quantile(special.ndtr(np.linspace(-5, 5, 41)), False)
            ours, theirs = endpoints(law, y), endpoints(last, y)
            same = ours.upper == theirs.upper
            error = np.nanmax(np.abs(theirs.tail / ours.tail - 1)[same], initial=0)
            if error < budget.WARNING * ACCURACY:
                return law
        last = law
    warn(
        f"Probabilities may be off by {error:.0e}: the law changes too sharply with the shape that "
        "is drawn. Write that shape into a formula, where it is integrated exactly."
    )
    return law


class _Integrated(LogTailLaw, ContinuousLaw):
    """A compound law whose tails are integrals over θ too. `table` shows where it has mass."""

    def __init__(self, mean_of: Callable[..., Array], dist: Any, table: Law, theta: Law) -> None:
        self._mean_of, self._dist, self._theta = mean_of, dist, theta
        self.support, self.singular, self.accuracy = table.support, table.singular, table.accuracy
        self.hints.features, self.hints.cost = table.hints.features, INTEGRAL_COST

    def errors(self) -> ErrorModel:
        return self._theta.errors().anywhere() + exact_down_to(LEAST_LOG)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return np.where(np.isnan(y), np.nan, self._mean_of(self._dist.logpdf, y + dy))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        logs = self._mean_of(self._dist.logsf if upper else self._dist.logcdf, y + dy)
        return np.where(np.isnan(y), np.nan, np.minimum(logs, 0))


class _CompoundLaw(ForwardingLaw):
    """∫ f(y | θ) dP(θ), where θ has a density. Moments and draws use the conditional laws."""

    def __init__(self, theta: Law, given: Conditional) -> None:
        self._theta, self._given, self._scores = theta, given, Scores(theta)
        self._accuracy = max(ACCURACY, theta.accuracy)
        dist, breaks = given.dist, breaks_of(theta)
        cuts = np.clip(self._scores.of(breaks), *SCORE_PANELS[[0, -1]])
        self._panels = np.union1d(SCORE_PANELS, cuts)
        self._values_at = ScoreSeries(theta, self._panels)
        values = np.append(self._scores(np.linspace(-37, 37, 149)), breaks)
        # scipy gives a NaN support at an open end of θ's range, so interior θ are probed too.
        ends = np.array(dist.support(*given.at(np.append(values, theta.support))))
        lo, hi = float(np.nanmin(ends[0])), float(np.nanmax(ends[1]))
        shares = (np.arange(15) + 0.5) / 15
        typical = dist.ppf(shares[:, None], *given.at(theta.quantile(shares, False)))
        first, median, third = np.nanquantile(typical, [0.25, 0.5, 0.75])
        if given.is_discrete:
            logpmf: Callable[[Array], Array] = partial(
                interpolated, partial(self._mean_of, dist.logpmf)
            )
            gamma, panjer = type(dist) is type(stats.poisson) and theta.hints.gamma, None
            if gamma:  # the mixture is negative binomial
                panjer = gamma[0] * gamma[1], -gamma[0]
                logpmf = PanjerCount(*panjer).log_pmf
            counts = Counts(logpmf, lo, hi, float(np.round(median)))
            super().__init__(LatticeLaw(counts, Chain([IDENTITY])))
            self.hints.panjer = panjer
            return
        inner = np.ravel(dist.support(*given.at(breaks)))
        singular = np.concatenate([[lo, hi], inner, [0.0] * (lo < 0 < hi)])

        def logpdf(y: Array, dy: Array) -> Array:
            return self._mean_of(dist.logpdf, y + offsets(y, dy))

        features = measured(logpdf, singular, np.array([median]), np.array([(third - first) / 2]))
        table = InterpolatedLaw(logpdf, features, (lo, hi), self._accuracy, [theta])
        if table.errors().least_log > max(PROMISED_LOG, theta.errors().least_log):
            # Much of the mass lies beyond the floats, where a table cannot follow it.
            super().__init__(_Integrated(self._mean_of, dist, table, theta))
        else:
            super().__init__(checked(table))

    def _mean_of(self, logprob: Callable[..., Array], y: Array) -> Array:
        """log E[p(y | θ)], for one of scipy's methods that gives log p."""
        given, count = self._given, len(self._panels) - 1
        row = np.repeat(np.arange(len(y)), count)

        def integrand(panel: Array, z: Array) -> Array:
            theta = self._values_at(z)
            return np.asarray(logprob(y[row[panel]], *given.at(theta)) - z**2 / 2)

        lo, hi = np.tile(self._panels[:-1], len(y)), np.tile(self._panels[1:], len(y))
        logs = log_integrals(integrand, row, lo, hi, np.full(len(y), -np.inf), self._accuracy)[0]
        return np.asarray(logs - np.log(2 * np.pi) / 2)

    def central_moment(self, order: int) -> Expectation:
        if order == 1:
            return self._moment_about(0.0, 1)
        mean, found = self.central_moment(1), Expectation(np.nan, np.inf)
        if np.isfinite(mean.regular_part):
            found = self._moment_about(mean.regular_part, order)
        return given_mean(found, mean, order)

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        if isinstance(weight, Power) and weight.order in range(1, 5) and within == EVERYWHERE:
            return self._moment_about(weight.centre, weight.order)
        return super().expect(weight, within, points)

    def _moment_about(self, centre: float, order: int) -> Expectation:
        # Some of scipy's formulas go on where a moment has ceased to exist, or lose its sign.
        theta = self._scores(PROBED_SCORES)
        endless = [(self._tail_index(theta, sign) < order, sign**order) for sign in (-1, 1)]
        value = sum(sign * np.inf for where, sign in endless if where.any())
        if any(where[np.abs(PROBED_SCORES) <= NEAR_SCORE].any() for where, _ in endless):
            return Expectation(value, np.inf)
        found = self._by_formulas(centre, order, theta[np.abs(PROBED_SCORES) <= NEAR_SCORE])
        if value == 0:
            return found
        return Expectation(value, np.inf, 0.0, Diagnosis(HEAVY_AT_SOME_SHAPES), found.regular_part)

    def _by_formulas(self, centre: float, order: int, likely: Array) -> Expectation:
        if order > 4 or not _scipy.has_moments(self._given.dist, self._given.at(likely[0])):
            return power(self._law, order, centre)
        # Check first for infinite or NaN conditional moments, which the integral over θ would hide.
        if not np.isfinite(probes := self._given_moment(likely, order, centre)).all():
            return Expectation(float(probes[~np.isfinite(probes)].sum()), np.inf)

        def weight(theta: Array, _: Array) -> tuple[Array, Array]:
            moment = self._given_moment(theta, order, centre)
            return np.log(np.abs(moment)), np.sign(moment)

        return self._theta.expect(weight)

    def _given_moment(self, theta: Array, order: int, centre: float) -> Array:
        """E[(Y − centre)ⁿ | θ]."""
        found = self._given.dist.stats(*self._given.at(theta), moments="mvsk"[: max(order, 2)])
        mean, variance, skew, kurtosis = (*found, 0.0, 0.0)[:4]
        own = 1.0, 0.0, variance, skew * variance**1.5, (kurtosis + 3) * variance**2
        offset, orders = mean - centre, (0, *range(2, order + 1))
        return np.asarray(sum(comb(order, k) * own[k] * offset ** (order - k) for k in orders))

    def _tail_index(self, theta: Array, sign: int) -> Array:
        """The α of a tail that falls as |y|^−α given each θ; or inf if it is no such tail."""
        dist, far = self._given.dist, FAR_VALUES[:, None]
        density = dist.logpmf if self._given.is_discrete else dist.logpdf
        logs = density(sign * far, *self._given.at(theta))
        first, second = -np.diff(logs, axis=0) / np.diff(np.log(far), axis=0) - 1
        return np.where(np.abs(first - second) < INDEX_DRIFT * second, np.round(second, 12), np.inf)

    def direct_sample(self, size: int, random: Random) -> Array:
        def own(size: int, random: Random) -> Array:
            shapes = self._given.at(self._theta.sample(size, random))
            return _scipy.classic_draws(self._given.dist, shapes, size, random)

        return (
            count_draws(self, own, size, random) if self._given.is_discrete else own(size, random)
        )


class Quantile(Function):
    """One of scipy's families as a function of its normal score and its shapes."""

    accuracy = 1e-10

    def __init__(self, dist: Any) -> None:
        self._dist, self.names = dist, ("z", *dist.shapes.replace(",", " ").split())

    def values(self, x: Array) -> Array:
        y, tail = np.empty(x.shape[1]), np.maximum(special.ndtr(-np.abs(x[0])), 1e-300)
        for side, quantile in ((x[0] <= 0, self._dist.ppf), (~(x[0] <= 0), self._dist.isf)):
            y[side] = quantile(tail[side], *x[1:, side])
        return y[None]
