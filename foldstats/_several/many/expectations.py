"""Expectations under an estimated law: from points of the inputs, or from its quantiles."""

import numpy as np
from scipy import special

from ..._numerics.arrays import Array
from ..._numerics.cache import Cache
from .curve import CONFIDENCE, cell_masses
from .estimator import EstimatedIntegral, Integrand
from .model import ScoreModel
from .particles import SURVIVING, Descent
from .samplers import COORDINATE_WORK, PlainSampler
from .sobol import SCRAMBLES, generator
from .survey import GRADIENT_STEP, Survey
from .table import EstimateTable

# Points are taken in batches of so many for each scramble, and so many batches are kept.
BATCH, CACHED_POINT_BATCHES = 2**14, 16
# The work for the points: some seconds.
EXPECTATION_BUDGET = 5e8
# The share of the tolerance that is aimed for, since E|h| exceeds |E h|.
EXPECTATION_AIM = 0.4
# A sample has seen what lies in a tail that holds so many of its points.
SEEN = 2
# The part of an integral from a tail p falls as a power of p. Below this power it diverges, for
# all that can be told. The power is measured over so many stages, and over the last few.
DIVERGING_POWER, POWER_STAGES, LAST_STAGES = 0.09, 8, 3
# Quantiles are integrated at this step in the score, and up to this score.
SCORE_STEP, LAST_SCORE = 2e-4, 6.0


def over_quantiles(table: EstimateTable, h: Integrand) -> EstimatedIntegral:
    """The integral over the scores within ±LAST_SCORE."""
    edges = np.linspace(-LAST_SCORE, LAST_SCORE, int(2 * LAST_SCORE / SCORE_STEP) + 2)
    scores, masses = (edges[:-1] + edges[1:]) / 2, cell_masses(edges)
    values = h(y := table.inverse(scores))
    # By parts, the error is that of the tails against the changes of h.
    errors = table(y[:-1] / 2 + y[1:] / 2).tail_error * special.ndtr(-np.abs(edges[1:-1]))
    changes = np.abs(np.diff(values))
    error = changes[changes > 0] @ errors[changes > 0]
    return EstimatedIntegral(float(values @ masses), float(np.abs(values) @ masses), error)


class Expectations:
    """Averages over one growing set of Sobol points, with a check on what lies beyond them."""

    def __init__(
        self, model: ScoreModel, survey: Survey, table: EstimateTable, rtol: float, effort: float
    ) -> None:
        self._survey, self._table, self._rtol = survey, table, rtol
        slopes = model.counting().gradients(survey.typical, GRADIENT_STEP)
        order = np.argsort(-np.abs(slopes).mean(axis=1), kind="stable")
        self._points = PlainSampler(model.counting(), order, None, generator("expectations"))
        work = BATCH * SCRAMBLES * (model.work + COORDINATE_WORK * model.dimension)
        self._most = min(effort * EXPECTATION_BUDGET / work, effort * 2 * CACHED_POINT_BATCHES)
        self._batches: Cache[Array] = Cache(CACHED_POINT_BATCHES)

    def __call__(self, h: Integrand) -> EstimatedIntegral:
        descents = [descent for upper in (False, True) if (descent := self._survey.descent(upper))]
        endless = [_beyond(descent, h) for descent in descents]
        if not np.isfinite(sum(endless)):
            # The value over the points is kept if the cause of the divergence is rare.
            found = self._over_points(h, [], 0.0)
            rare = CONFIDENCE * found.error < 0.1 * found.size
            return EstimatedIntegral(sum(endless), np.inf, 0.0, found.value if rare else np.nan)
        found = self._over_points(h, descents, sum(map(abs, endless)))
        if found.error < self._rtol * found.size or not descents:
            return found
        other = over_quantiles(self._table, h)
        far = np.array([*endless, *(_part(one, h, special.ndtr(-LAST_SCORE)) for one in descents)])
        size = np.abs(far).sum()
        error = other.error + size / 2
        other = EstimatedIntegral(other.value + far.sum(), other.size + size, error)
        return other if other.error < found.error or not found.size else found

    def _batch(self, index: int) -> Array:
        def compute() -> Array:
            step = PlainSampler.block
            starts = range(index * BATCH, (index + 1) * BATCH, step)
            blocks = [np.reshape(self._points.values(i, step), (2, SCRAMBLES, -1)) for i in starts]
            return np.concatenate(blocks, axis=2)

        return self._batches.get(index, compute)

    def _over_points(
        self, h: Integrand, descents: list[Descent], endless: float
    ) -> EstimatedIntegral:
        sums, count, wide = np.zeros((3, SCRAMBLES)), 0, self._survey.wide
        rare = np.abs(h(wide.y)) * wide.mass
        extremes = np.nan, np.nan
        while True:
            for index in range(count, count := max(2 * count, 1)):
                y, weights = self._batch(index)
                terms = h(y.ravel()).reshape(SCRAMBLES, -1) * weights
                sums += np.sum([terms, np.abs(terms), weights], axis=2)
                extremes = np.fmin(extremes[0], np.nanmin(y)), np.fmax(extremes[1], np.nanmax(y))
            found = EstimatedIntegral.of_scrambles(*(sums[:2] / sums[2]))
            seen = SEEN / (count * BATCH * SCRAMBLES)
            unseen = endless + sum(abs(_part(descent, h, seen)) for descent in descents)
            # Wide points show a rare mode that the descents have missed.
            outside = (wide.y < extremes[0]) | (wide.y > extremes[1])
            found = found._replace(error=found.error + max(unseen, rare[outside].sum()))
            excess = np.divide(found.error, self._rtol * found.size)
            if not excess > EXPECTATION_AIM or 2 * count > self._most:
                return found
            if count * excess ** (1 / self._points.rate) > 4 * self._most:
                return found


def _part(descent: Descent, h: Integrand, tail: float) -> float:
    """The rough part of E[h] from the points beyond a tail."""
    far = descent.tails < tail
    return float(h(descent.sample.y[far]) @ descent.sample.mass[far])


def _beyond(descent: Descent, h: Integrand) -> float:
    """The rough part of E[h] from beyond a descent, which is infinite if it diverges."""
    tails, terms = descent.tails, h(descent.sample.y) * descent.sample.mass
    if descent.closed:
        return 0.0
    if np.isinf(terms).any():
        return float(terms[np.isinf(terms)][-1])
    # Stages are counted inward from the last 32 points, whose sum is too erratic to use.
    stage = np.floor(np.log(tails / tails[-32]) / -np.log(SURVIVING)).astype(int)
    used = (stage >= 0) & (stage < POWER_STAGES)
    parts = np.bincount(stage[used], np.abs(terms[used]))
    if len(parts) < LAST_STAGES or not parts[0] > 0:
        return 0.0
    powers = np.log(parts[1:] / parts[0]) / (np.arange(1, len(parts)) * -np.log(SURVIVING))
    # Where h starts only in the last stages, there is no telling how it goes on.
    if not np.isfinite(powers).all():
        return float(terms[-32:].sum())
    power = min(powers[-1], powers[LAST_STAGES - 2] + DIVERGING_POWER)
    sign = np.sign(terms[used][-1])
    return float(sign * (parts[0] / (SURVIVING**-power - 1) if power > DIVERGING_POWER else np.inf))
