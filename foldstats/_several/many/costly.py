"""The law of a costly function, from one sample of a bounded size."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._laws.report import Report
from ..._maps.several import ode
from ..._numerics import budget
from ..._numerics.arrays import Array, among
from ..._numerics.cache import lazy
from ..._parallel import sharing_workers
from .crossings import Grid, Levels
from .curve import Warp, normal_hazard
from .estimate import CdfEstimate, Task, distinct, estimate
from .estimator import EstimatedIntegral, Estimator, Integrand, bulk_error
from .model import ScoreModel
from .particles import TIES, Sample
from .polynomial import MAX_POINTS, SCORE_WINDOW, PolynomialModel, polynomial_model, score_errors
from .samplers import CdfSampler, PlainSampler, candidates, tally
from .sobol import SCRAMBLES, generator
from .survey import GRADIENT_POINTS, GRADIENT_STEP, MAX_ATOMS_WITHOUT_LINES, check_defined

# The first call takes so many points for each scramble, and each later one has so many times more.
FIRST_COUNT, COUNT_GROWTH = 128, 4
# The last knot has so many points beyond it.
BEYOND = 12
# Knots are so far apart in the score, unless the curve needs more.
KNOT_STEP = 0.29
# A polynomial is used only if it misses by less than this share of the spread of Y.
USEFUL_RESIDUAL = 0.1
# The work for the law of a polynomial, and the points of each scramble for its expectations.
COSTLY_BUDGET, POLYNOMIAL_COUNT = 3e8, 2**14


class StoredPoints(CdfSampler):
    """Points at which g is taken in few large calls, and only once.

    Attributes
    ----------
    y
        The values, with a row for each scramble.
    """

    name, trial, block, _widens = "points", 1, 2**30, False

    def __init__(self, model: ScoreModel) -> None:
        super().__init__(model, model.dimension, None, generator("costly"))
        self.y, self.least, self.most = np.empty((SCRAMBLES, 0)), 0, 0

    def scores(self, count: int) -> Array:
        """Those of the first points, by input and by scramble."""
        return self._points(0, count)[0].reshape(self._model.dimension, SCRAMBLES, -1)

    def grow(self, count: int) -> None:
        """Have so many points in each scramble."""
        z = self.scores(count)[..., self.most :].reshape(self._model.dimension, -1)
        y = self._model.of_inputs(self._model.inputs_at(z))
        lost = Sample(z, y, np.full(len(y), 1 / len(y))).take(np.flatnonzero(~np.isfinite(y)))
        check_defined(self._model, lost)
        self.y, self.least, self.most = np.hstack([self.y, y.reshape(SCRAMBLES, -1)]), count, count

    def _sums(self, start: int, size: int, levels: Levels, upper: bool, grid: Grid) -> Array:
        below = np.searchsorted(levels.y, self.y[:, start : start + size].ravel())
        return tally(below, np.ones(len(below)), len(levels.y), upper)


class OneSample(Estimator):
    """A single estimate, which reaches as far into the tails as the sample does.

    It comes from the sample itself, or from a polynomial through it if that errs less.
    """

    def __init__(self, model: ScoreModel, rtol: float, asked: bool) -> None:
        """`asked` tells whether the tolerance is the user's own."""
        self.model, self.rtol, points = model, rtol, StoredPoints(model)
        most = 2 ** (max(model.g.max_evaluations // SCRAMBLES, FIRST_COUNT).bit_length() - 1)
        self._polynomial: PolynomialModel | None = None
        modelled, error = None, np.inf
        with sharing_workers():
            while points.most < most and error > rtol:
                fitted = points.y.size >= MAX_POINTS
                points.grow(min(max(COUNT_GROWTH * points.most, FIRST_COUNT), most))
                task = self._task(points.y)
                if not (fitted or len(self.atoms)):
                    modelled = self._modelled(points, task)
                found = [one for one in (estimate([points], task), modelled) if one]
                self.central = min(found, key=bulk_error, default=None)
                error = bulk_error(self.central) if self.central else 0.0
        knots = self.central.curve.y if self.central else task.knots[::-1]
        self.edges = knots[0], knots[-1]
        # A differential equation is promised only the error that is reported.
        if not asked and model.g.accuracy * budget.PROMISE > ode.TOLERANCE / 2:
            self.rtol = max(rtol, error)

    def _task(self, y: Array) -> Task:
        """What there is to estimate from these values. Their point masses are noted."""
        self._y, values = y, np.sort(y, axis=None)
        seen, counts = np.unique(values, return_counts=True)
        tied = np.argsort(-counts, kind="stable")[: np.sum(counts >= TIES)]
        self.atoms = np.sort(seen[tied[:MAX_ATOMS_WITHOUT_LINES]]) + 0.0
        self.unlisted = float(counts[tied[MAX_ATOMS_WITHOUT_LINES:]].sum() / len(values))
        self.has_density = bool(self.model.continuous.any() and np.sum(counts < TIES) > BEYOND)
        self._extremes, self.least_tail = values[[0, -1]], BEYOND / len(values)
        reach = -special.ndtri(self.least_tail)
        scores = np.linspace(-reach, reach, round(2 * reach / KNOT_STEP))
        knots = values[(special.ndtr(scores) * len(values)).astype(int)]
        warp = Warp.around(values[~among(values, self.atoms)], values)
        warp = warp.toward(knots, *self._extremes)
        knots = distinct(knots, self.atoms, warp)
        return Task(knots, self.atoms, values, warp, False, reach, self.rtol, COSTLY_BUDGET)

    def _modelled(self, points: StoredPoints, task: Task) -> CdfEstimate | None:
        """The estimate from a polynomial, with the errors of that added."""
        count = min(points.most, MAX_POINTS // SCRAMBLES)
        z, y = points.scores(count).reshape(self.model.dimension, -1), points.y[:, :count].ravel()
        model = polynomial_model(self.model, z, y, self.rtol)
        if not np.abs(model.predicted - y).mean() < USEFUL_RESIDUAL * task.warp.width:
            return None
        normals = model.normals(typical := z[:, :GRADIENT_POINTS], GRADIENT_STEP)
        # It is of no use to integrate the polynomial much better than it fits.
        rtol = max(task.rtol, float(np.abs(model.predicted - y).mean() / task.warp.width)) / 2
        samplers = candidates(model, typical, normals, None, generator("polynomial"))
        if (found := estimate(samplers, task._replace(rtol=rtol))) is None:
            return None
        self._polynomial, self._fitted = model, y
        errors, size = score_errors(found.curve, y, model.predicted), np.abs(found.curve.scores)
        size = np.maximum(size[:-1], size[1:])
        return CdfEstimate(
            found.curve,
            found.tail_error + errors * normal_hazard(size),
            found.density_error + errors * (1 / SCORE_WINDOW + size),
            f"{found.method} in a polynomial fitted to g",
        )

    def outward(self, upper: bool) -> Iterator[CdfEstimate]:
        return filter(None, [self.central])

    def end(self, upper: bool) -> float:
        extreme = float(self._extremes[int(upper)])
        return extreme if extreme in self.atoms else (np.inf if upper else -np.inf)

    def integral(self, h: Integrand) -> EstimatedIntegral:
        found = _mean(h(self._y.ravel()))
        if self._polynomial and found.size:
            # The polynomial is a control variate.
            y, weights = self._polynomial_sample
            terms, totals = (h(y) * weights).reshape(SCRAMBLES, -1), weights.reshape(SCRAMBLES, -1)
            means = terms.sum(axis=1) / totals.sum(axis=1)
            own = EstimatedIntegral.of_scrambles(means, np.zeros(1))
            rest = _mean(h(self._fitted) - h(self._polynomial.predicted))
            if rest.size and (error := own.error + rest.error) < found.error:
                return EstimatedIntegral(own.value + rest.value, found.size, error)
        rare = not found.size and not np.isfinite([self.end(False), self.end(True)]).all()
        return found._replace(error=np.inf) if rare else found

    @lazy
    def _polynomial_sample(self) -> tuple[Array, Array]:
        assert self._polynomial is not None
        order = np.arange(self.model.dimension)
        points = PlainSampler(self._polynomial, order, None, generator("expectations"))
        return points.values(0, POLYNOMIAL_COUNT)

    def report(self) -> Report:
        return self._report([*self.outward(True)], self._y.size, 0.0)


def _mean(terms: Array) -> EstimatedIntegral:
    """That of a value at each point."""
    terms = terms.reshape(SCRAMBLES, -1)
    found = EstimatedIntegral.of_scrambles(terms.mean(axis=1), np.abs(terms).mean(axis=1))
    # The points that were not drawn may matter as much as the greatest that was.
    return found._replace(error=found.error + np.abs(terms - found.value).max() / terms.size)
