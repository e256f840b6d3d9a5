"""The posterior of a quantity in an estimated model, from lines through the space of scores.

On each line the outcome is a few stretches, or for a value a few roots, whose probability is known
exactly. The lines themselves are placed by Sobol points, which are moved to where the outcome lies.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from .._errors import FoldError
from .._laws.interface import Random
from .._laws.report import Report
from .._numerics.arrays import Array, among, concatenated
from .._numerics.cache import Cache
from .._several.many.crossings import Grid, Levels, crossings
from .._several.many.curve import CONFIDENCE, Warp, normal_density
from .._several.many.estimate import Task, distinct, estimate
from .._several.many.estimator import EstimatedIntegral, Estimator, Integrand, Piece
from .._several.many.law import EstimatedLaw
from .._several.many.model import ScoreModel
from .._several.many.particles import TIES, Sample
from .._several.many.proposal import effective_count
from .._several.many.samplers import GRID_WORK, CdfSampler
from .._several.many.sobol import SCRAMBLES, Sobol, generator, standard_error
from .._several.many.support import enclosure
from .._several.many.survey import (
    GRADIENT_POINTS,
    GRADIENT_STEP,
    MAX_ATOMS_WITHOUT_LINES,
    PILOT_POINTS,
    Survey,
)
from .._several.many.tables import SCORE_LIMIT
from .outcome import SeenOutcome

# Lines are followed so many of each scramble at a time. The work for all of them.
LINES_PER_SCRAMBLE, POSTERIOR_BUDGET = 256, 5e8
# How lines are followed, and the step of the difference that gives the slope at a root.
POSTERIOR_GRID, ROOT_STEP = Grid(1.0, SCORE_LIMIT, 1e-5, 1e-6), 1e-3
# So many points of a pilot show where the outcome lies. The proposal is then fitted so many times.
SEEDS, REFITS = 256, 3
# A coordinate keeps its normal law unless its mean or its deviation has moved by more than this.
MOVED = 0.15
# The scale of a logistic proposal over the deviation of its coordinate; and for the quantity's own.
LOGISTIC_SCALE, OWN_LOGISTIC_SCALE = 0.62, 0.9
# The knots of the cdf reach this score, in these steps.
POSTERIOR_REACH, POSTERIOR_STEP = 3.4, 0.3


class _Points(NamedTuple):
    """Points of the posterior: their scrambles, the quantity at them, and their weights."""

    scramble: Array
    y: Array
    weights: Array


class _ConditionedLines(CdfSampler):
    """Lines along the first column of an orthogonal frame, or plain points if `direction` is None.

    The next `own` columns are those of the quantity's inputs.
    """

    name, trial, least, rate = "lines", LINES_PER_SCRAMBLE, 16 * LINES_PER_SCRAMBLE, 0.7

    def __init__(
        self,
        model: ScoreModel,
        of: ScoreModel,
        seen: SeenOutcome,
        frame: Array,
        own: int,
        seeds: Sample,
    ) -> None:
        self._model, self._of, self._seen, self._own = model, of, seen, own
        self._direction, self._across = frame[:, 0], frame[:, 1:]
        self._sobol = Sobol(frame.shape[1], generator("posterior"))
        ends = np.array([seen.lo] if seen.is_value else [np.nextafter(seen.lo, -np.inf), seen.hi])
        ends = np.extract(np.abs(ends) < np.finfo(float).max, ends)
        self._levels = Levels(ends, np.full(len(ends), model.may_be_flat and not seen.is_value))
        self._blocks: Cache[_Points] = Cache(2**20)
        self.price = (POSTERIOR_GRID.size + 8) * (model.work + GRID_WORK)
        self._mean, self._deviation = np.zeros(len(frame.T) - 1), np.ones(len(frame.T) - 1)
        z, weights = seeds.z, seeds.mass
        for k in range(REFITS):
            self._fit(z, weights, 1.5 if k == 0 else 1.0)
            _, z, weights = self._draw(2**30 + k * LINES_PER_SCRAMBLE)
        self._fit(z, weights, 1.0)

    def _fit(self, z: Array, weights: Array, widening: float) -> None:
        """Move the proposal to some weighted points."""
        if effective_count(weights) > TIES:
            # A few great weights tell the direction, but not the shape.
            weights = np.minimum(weights, weights.sum() / np.sqrt(np.count_nonzero(weights)))
            feet = self._across.T @ z
            self._mean = np.average(feet, 1, weights)
            deviation = np.sqrt(np.average((feet - self._mean[:, None]) ** 2, 1, weights))
            self._deviation = np.where(deviation < 1 - MOVED, widening * deviation, deviation)

    def _feet(self, u: Array) -> tuple[Array, Array]:
        """Points across the lines, and their weights. Logistic tails keep those bounded."""
        is_own = np.arange(len(u)) < self._own
        is_moved = is_own | (np.abs(self._mean) > MOVED) | (np.abs(self._deviation - 1) > MOVED)
        scale = self._deviation * np.where(is_own, OWN_LOGISTIC_SCALE, LOGISTIC_SCALE)
        feet, p, scale = special.ndtri(u), u[is_moved], scale[is_moved, None]
        feet[is_moved] = moved = self._mean[is_moved, None] + scale * special.logit(p)
        return self._across @ feet, np.prod(normal_density(moved) * scale / (p * (1 - p)), axis=0)

    def _draw(self, start: int) -> tuple[Array, Array, Array]:
        """Points of the outcome on a block of lines: their lines, their scores, their weights."""
        u = self._sobol.block(start, LINES_PER_SCRAMBLE)
        (feet, weights), seen = self._feet(u[:-1]), self._seen
        self.work += self.price * len(weights)

        def at(line: Array, t: Array) -> Array:
            return np.asarray(feet.take(line, axis=1) + np.multiply.outer(self._direction, t))

        def g(line: Array, t: Array) -> Array:
            return self._model(at(line, t).reshape(len(feet), -1)).reshape(t.shape)

        line, t = np.arange(len(weights)), np.zeros(len(weights))
        if self._direction.any():
            jitter = generator("jitter", start).random(len(weights))
            roots = crossings(g, jitter, self._levels, POSTERIOR_GRID)
            line, t = roots.line, roots.t
        if seen.is_value:
            slope = (g(line, t + ROOT_STEP) - g(line, t - ROOT_STEP)) / (2 * ROOT_STEP)
            masses = normal_density(t) / np.abs(slope)
        else:
            line, t, masses = _drawn_between(line, t, u[-1], bool(self._direction.any()))
            y = g(line, t)
            masses[~((seen.lo <= y) & (y <= seen.hi))] = 0.0
        kept = np.flatnonzero(((weights := weights[line] * masses) > 0) & (weights < np.inf))
        return line[kept], at(line[kept], t[kept]), weights[kept]

    def points(self, start: int, stop: int) -> Iterator[_Points]:
        """Those on some of the lines of each scramble. No line is followed twice."""

        def block(first: int) -> _Points:
            line, z, weights = self._draw(first)
            return _Points((line // LINES_PER_SCRAMBLE).astype(np.int8), self._of(z), weights)

        for first in range(start, stop, LINES_PER_SCRAMBLE):
            yield self._blocks.get(first, lambda: block(first))  # noqa: B023

    def sums(self, start: int, stop: int, levels: Levels, upper: bool, grid: Grid) -> Array:
        masses = np.zeros((SCRAMBLES, size := len(levels.y) + 1))
        for scramble, y, weights in self.points(start, stop):
            cells = levels.below(y) + size * scramble.astype(int)
            masses += np.bincount(cells, weights, SCRAMBLES * size).reshape(SCRAMBLES, -1)
        below = np.cumsum(masses, axis=1)
        return np.asarray((stop - start) * below[:, :-1] / below[:, -1:])

    def trial_errors(self) -> tuple[float, float, float]:
        """From a few lines: the log evidence, its error, and the error of the cdf."""
        count = 4 * LINES_PER_SCRAMBLE
        scramble, y, weights = concatenated([*self.points(0, count)])
        totals = np.bincount(scramble, weights, SCRAMBLES) / count
        if not totals.all():
            return -np.inf, 0.0, np.inf
        knots = np.unique(_quantiles(y, weights, np.array([0.03, 0.5, 0.97])))
        cdf = self.sums(0, count, Levels(knots, knots > np.inf), False, POSTERIOR_GRID) / count
        error = CONFIDENCE * standard_error(totals) / totals.mean()
        return float(np.log(totals.mean())), float(error), float(standard_error(cdf).max())


def _quantiles(y: Array, weights: Array, p: Array) -> Array:
    order = np.argsort(y)
    return np.asarray(y[order[np.searchsorted(np.cumsum(weights[order]), p * weights.sum())]])


def _drawn_between(line: Array, t: Array, shares: Array, has_lines: bool) -> tuple[Array, ...]:
    """A point in each stretch between the roots of each line: its line, its t, the probability."""
    if not has_lines:
        return line, t, np.ones(len(t))
    every = np.arange(len(shares))
    line = np.append(line, [every, every])
    t = np.append(t, np.repeat([-np.inf, np.inf], len(every)))
    order = np.lexsort((t, line))
    line, t = line[order], t[order]
    at = np.flatnonzero(np.diff(line) == 0)
    # Work in the nearer tail, where a probability has its digits.
    side = np.where(t[at] > -t[at + 1], -1.0, 1.0)
    first, last = special.ndtr(side * t[at]), special.ndtr(side * t[at + 1])
    drawn = side * special.ndtri(first + shares[line[at]] * (last - first))
    return line[at], np.clip(drawn, -40, 40), np.abs(last - first)


def _seeds(model: ScoreModel, seen: SeenOutcome) -> Sample:
    """Weighted points in the outcome, or if those are few, nearest to it."""
    survey = Survey(model)
    z = special.ndtri(Sobol(model.dimension, generator("seeds")).block(0, 4 * SEEDS))
    sample = Sample(z, model(z), np.ones(z.shape[1]))
    beyond = np.count_nonzero(sample.y >= seen.lo), np.count_nonzero(sample.y <= seen.hi)
    if min(beyond) < SEEDS and (descent := survey.descent(bool(beyond[0] < beyond[1]))):
        sample = descent.sample
    distance = np.fmin(np.maximum(np.maximum(seen.lo - sample.y, sample.y - seen.hi), 0), np.inf)
    nearest = np.argsort(distance, kind="stable")[: max(SEEDS, np.count_nonzero(distance == 0))]
    return sample.take(nearest)


def _frames(
    model: ScoreModel, own: Array, seeds: Sample, is_value: bool
) -> Iterator[tuple[Array, int]]:
    """Frames whose lines leave the quantity's rows alone, and whose lines follow the gradient."""
    z = seeds.resampled(GRADIENT_POINTS, generator("frames")).z
    normals, identity = model.normals(z, GRADIENT_STEP), np.eye(model.dimension)
    # Where g is flat, the way out from the origin stands in for the gradient.
    normals = np.where(normals.any(axis=0), normals, z / np.linalg.norm(z, axis=0))
    for is_free in (model.continuous & ~own, model.continuous):
        if not is_free.any():
            continue
        slopes = normals[is_free]
        direction = slopes.mean(axis=1)
        if not np.linalg.norm(direction) > np.linalg.norm(slopes, axis=0).mean() / 2:
            direction = np.linalg.eigh(slopes @ slopes.T)[1][:, -1]
        basis = identity[:, is_free] @ np.linalg.qr(direction[:, None], "complete")[0]
        # The first Sobol coordinates are the most even, so they go to what matters most.
        across = basis[:, 1:].T @ normals
        across = basis[:, 1:] @ np.linalg.eigh(across @ across.T)[1][:, ::-1]
        fixed = [identity[:, own & ~is_free], identity[:, ~own & ~is_free]]
        yield np.column_stack([basis[:, 0], *fixed, across]), fixed[0].shape[1]
    if not (model.continuous.any() or is_value):
        yield np.column_stack([0 * own, identity[:, own], identity[:, ~own]]), 0


class ConditionedSample(Estimator):
    """The estimate of a quantity's law given an outcome. `own` is the mask of its rows."""

    def __init__(
        self,
        model: ScoreModel,
        of: ScoreModel,
        own: Array,
        seen: SeenOutcome,
        rtol: float,
        effort: float,
    ) -> None:
        self.model, self.rtol, self._of = model, rtol, of
        self._lines = lines = _best_lines(model, of, own, seen)
        lines.most = 2 ** int(np.log2(effort * POSTERIOR_BUDGET / lines.price / SCRAMBLES))
        _, y, weights = concatenated([*lines.points(0, lines.least)])
        self.sample = _quantiles(y, weights, (np.arange(PILOT_POINTS) + 0.5) / PILOT_POINTS)
        values, counts = np.unique(y, return_counts=True)
        # The stretches of one line may share a value of the quantity.
        is_atom = counts >= (16 * TIES if of.continuous[own].any() else 1)
        self.atoms, self.unlisted = values[is_atom][:MAX_ATOMS_WITHOUT_LINES] + 0.0, 0.0
        self.has_density = not among(self.sample, self.atoms).all()
        scores = np.arange(-POSTERIOR_REACH, POSTERIOR_REACH + POSTERIOR_STEP, POSTERIOR_STEP)
        knots = _quantiles(y, weights, special.ndtr(scores))
        self._ends = enclosure(of) if self.has_density else (y.min(), y.max())
        warp = Warp.around(self.sample[~among(self.sample, self.atoms)], self.sample)
        warp = warp.toward(knots, y.min(), y.max())
        knots = np.append(knots, np.nextafter(np.intersect1d(knots[:1], self.atoms), -np.inf))
        knots, budget = distinct(knots, self.atoms, warp), effort * POSTERIOR_BUDGET
        task = Task(knots, self.atoms, self.sample, warp, False, POSTERIOR_REACH, rtol, budget)
        self._estimate = estimate(lines, iter([]), task)
        knots = self._estimate.curve.y if self._estimate else task.knots[::-1]
        self.edges, self.centre = (knots[0], knots[-1]), knots[0]
        self.least_tail = float(special.ndtr(-POSTERIOR_REACH))

    def outward(self, upper: bool, skip_bulk: bool = False) -> Iterator[Piece]:
        if found := self._estimate:
            yield Piece(found, lambda: found)

    def end(self, upper: bool) -> float:
        extreme = float(self.sample[-upper])
        return extreme if extreme in self.atoms and self.has_density else float(self._ends[upper])

    def integral(self, h: Integrand) -> EstimatedIntegral:
        lines, sums, start = self._lines, np.zeros((3, SCRAMBLES)), 0
        stop, top = lines.least, 0.0
        while True:
            for scramble, y, weights in lines.points(start, stop):
                terms = weights * h(y)
                sums += [
                    np.bincount(scramble, one, SCRAMBLES) for one in (terms, abs(terms), weights)
                ]
                top = max(top, np.abs(terms).max(initial=0.0))
            found = EstimatedIntegral.of_scrambles(*sums[:2] / sums[2])
            # The points that were not drawn may matter as much as the greatest that was.
            found = found._replace(error=found.error + top / sums[2].sum())
            if not found.error > self.rtol * found.size / 2 or stop >= lines.most:
                return found
            start, stop = stop, 2 * stop

    def report(self, y: float) -> Report:
        return self._report([*filter(None, [self._estimate])], self.model.evaluations, "posterior")


def _best_lines(
    model: ScoreModel, of: ScoreModel, own: Array, seen: SeenOutcome
) -> _ConditionedLines:
    """Of the lines that find as much probability as the outcome has, those that err least."""
    seeds, found = _seeds(model, seen), {}
    for frame, count in _frames(model, own, seeds, seen.is_value):
        lines = _ConditionedLines(model, of, seen, frame, count, seeds)
        log_evidence, error, cdf_error = lines.trial_errors()
        if abs(log_evidence - seen.log_evidence) < 2 * error + seen.error:
            found[lines] = cdf_error
    if not found:
        raise FoldError(
            "The inputs that give this outcome could not all be found: it is too rare, or lies in "
            "too many places. Give a wider interval, or noise=."
        )
    return min(found, key=found.__getitem__)


class SampledPosterior(EstimatedLaw):
    """The law of a `ConditionedSample`."""

    def direct_sample(self, size: int, random: Random) -> None:
        return None
