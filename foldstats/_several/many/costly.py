"""The law of a costly function, from one sample that grows until it is large enough."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._laws.report import Report
from ..._maps.several import ode
from ..._numerics import budget
from ..._numerics.arrays import Array, among
from ..._parallel import sharing_workers
from .crossings import Grid, Levels
from .curve import Warp, normal_hazard
from .estimate import BULK_END, CdfEstimate, Task, distinct, estimate
from .estimator import EstimatedIntegral, Estimator, Integrand, Piece, bulk_error
from .model import ScoreModel
from .particles import TIES, Sample
from .points import CountedPoints, plain_counts
from .polynomial import MAX_POINTS, SCORE_WINDOW, polynomial_model, score_errors
from .samplers import CdfSampler, by_importance, candidates, tally
from .sobol import SCRAMBLES, Sobol, generator
from .survey import GRADIENT_POINTS, GRADIENT_STEP, MAX_ATOMS_WITHOUT_LINES, check_defined
from .weighted import WidenedPoints

# The first batch has so many points for each scramble, and each later one doubles their number.
FIRST_COUNT = 8
# The last knot has so many points beyond it, or this share of them if that is fewer.
BEYOND, BEYOND_SHARE = 12, 1 / 16
# Knots are so far apart in the score, unless the curve needs more.
KNOT_STEP = 0.29
# A polynomial is used only if it misses by less than this share of the spread of Y. Its law is not
# worked out while it misses by more than so many tolerances, and more points are to come.
USEFUL_RESIDUAL, PROMISING_RESIDUAL = 0.15, 2.0
# The work for the law of a polynomial, and the points of each scramble at which it is sampled.
COSTLY_BUDGET, POLYNOMIAL_COUNT = 1.5e8, 2**12


class StoredPoints(CdfSampler):
    """Points at which g is taken in few large calls, and only once.

    Attributes
    ----------
    z, y
        The scores, by input, scramble and point; and the values, by scramble and point.
    """

    name, trial, rate = "points", 1, 0.5

    def __init__(self, model: ScoreModel) -> None:
        self._model, self._sobol = model, Sobol(model.dimension, generator("costly"))
        self.y, self.least, self.most = np.empty((SCRAMBLES, 0)), 0, 0

    def grow(self, count: int) -> None:
        """Have so many points in each scramble."""
        u = self._sobol.block(0, 2 ** (count - 1).bit_length())
        self.z = special.ndtri(u.reshape(len(u), SCRAMBLES, -1)[..., :count])
        z = self.z[..., self.most :].reshape(len(u), -1)
        y = self._model.of_inputs(self._model.inputs_at(z))
        lost = Sample(z, y, np.full(len(y), 1 / len(y))).take(np.flatnonzero(~np.isfinite(y)))
        check_defined(self._model, lost)
        self.y = np.hstack([self.y, y.reshape(SCRAMBLES, -1)])
        self.trial = self.least = self.most = count

    def sums(self, start: int, stop: int, levels: Levels, upper: bool, grid: Grid) -> Array:
        below = levels.below(self.y[:, start:stop].ravel())
        return tally(below, np.ones(len(below)), len(levels.y), upper)


class ControlVariate(NamedTuple):
    """Points of a polynomial; and values of g, with those of the fit that leaves each out."""

    points: WidenedPoints
    y: Array
    predicted: Array

    def __call__(self, h: Integrand, rtol: float) -> EstimatedIntegral:
        """E[h]: that of the polynomial, plus the mean of what it misses."""
        for own, count, _ in self.points.averages(h):
            if own.error < rtol * own.size / 4 or count * self.points.work > COSTLY_BUDGET / 2:
                break
        rest = _mean(h(self.y) - h(self.predicted))
        # A step of h that no pair straddles is still misplaced by about the misses.
        miss, y = np.std(self.y - self.predicted), self.points.first
        error = own.error + (rest.error if rest.size else np.abs(h(y + miss) - h(y)).mean())
        return EstimatedIntegral(own.value + rest.value, own.size, float(error))


class OneSample(Estimator):
    """A single estimate: from the sample itself, or from a polynomial through it if that errs less.

    Parameters
    ----------
    asked
        Whether the tolerance is the user's own.
    most
        The most values of g that it may take.

    Attributes
    ----------
    error
        That which was reached in the bulk.
    """

    def __init__(self, model: ScoreModel, rtol: float, asked: bool, most: int) -> None:
        self.model, self.rtol, self._points = model, rtol, StoredPoints(model)
        self._control: ControlVariate | None = None
        points, modelled, self.error, last = self._points, None, np.inf, most // SCRAMBLES
        with sharing_workers():
            while points.most < last and self.error > rtol:
                is_fitted = points.y.size >= MAX_POINTS
                points.grow(min(max(2 * points.most, FIRST_COUNT), last))
                values = self._note_atoms(points.y)
                task = self._task(values, min(BEYOND / len(values), BEYOND_SHARE))
                if len(self.atoms):
                    modelled = self._control = None
                elif not is_fitted:
                    is_last = points.most == last or points.y.size >= MAX_POINTS
                    modelled = self._modelled(task, is_last)
                found = [one for one in (modelled, estimate(points, iter([]), task)) if one]
                self._estimate = min(found, key=self._error_of, default=None)
                self.error = self._error_of(self._estimate) if self._estimate else 0.0
                # A sample that is all point masses may yet miss a rare one.
                self.error = max(self.error, 0 if modelled else BEYOND / len(values))
        knots = self._estimate.curve.y if self._estimate else task.knots[::-1]
        self.edges, self.centre = (knots[0], knots[-1]), knots[0]
        reach = max(task.reach, BULK_END if modelled and self._estimate is modelled else 0.0)
        self.least_tail = special.ndtr(-reach)
        # A differential equation is promised only the error that is reported.
        if not asked and model.g.accuracy * budget.PROMISE > ode.TOLERANCE / 2:
            self.rtol = max(rtol, self.error)

    def _error_of(self, found: CdfEstimate) -> float:
        """That in the bulk. If the knots stop short of its ends, as it would grow up to there."""
        ends, scores = found.curve.y[[0, -1]], np.abs(found.curve.scores[[0, -1]])
        tails = special.ndtr(-scores[~among(ends, self.atoms)])
        return bulk_error(found) * float(np.sqrt(max(tails.max(initial=0.0) / 0.01, 1)))

    def _note_atoms(self, y: Array) -> Array:
        """The values in order, once their point masses are noted."""
        values = np.sort(y, axis=None)
        seen, counts = np.unique(values, return_counts=True)
        tied = np.argsort(-counts, kind="stable")[: np.sum(counts >= TIES)]
        self.atoms = np.sort(seen[tied[:MAX_ATOMS_WITHOUT_LINES]]) + 0.0
        self.unlisted = float(counts[tied[MAX_ATOMS_WITHOUT_LINES:]].sum() / len(values))
        self.has_density = bool(self.model.continuous.any() and np.sum(counts < TIES) > BEYOND)
        self.sample = values
        return values

    def _task(self, values: Array, least_tail: float) -> Task:
        """What there is to estimate from a sorted sample, down to some tail."""
        reach = -special.ndtri(least_tail)
        scores = np.linspace(-reach, reach, round(2 * reach / KNOT_STEP))
        knots = values[(special.ndtr(scores) * len(values)).astype(int)]
        warp = Warp.around(values[~among(values, self.atoms)], values)
        warp = warp.toward(knots, values[0], values[-1])
        knots = distinct(knots, self.atoms, warp)
        return Task(knots, self.atoms, values, warp, False, reach, self.rtol, COSTLY_BUDGET)

    def _modelled(self, task: Task, is_last: bool) -> CdfEstimate | None:
        """The estimate from a polynomial, with the errors of that added."""
        z, y = self._points.z.reshape(self.model.dimension, -1), self._points.y.ravel()
        model, predicted = polynomial_model(self.model, z, y, self.rtol)
        residual = float(np.abs(predicted - y).mean() / task.warp.width)
        if not residual < min(
            USEFUL_RESIDUAL, np.inf if is_last else PROMISING_RESIDUAL * self.rtol
        ):
            return None
        u = Sobol(model.dimension, generator("polynomial")).block(0, POLYNOMIAL_COUNT)
        sample = model(scores := special.ndtri(u))
        task = self._task(np.sort(sample), special.ndtr(-max(task.reach, BULK_END)))
        normals = model.normals(typical := scores[:, :GRADIENT_POINTS], GRADIENT_STEP)
        counts = plain_counts(model, by_importance(normals), task.guide, self.atoms, task.reach)
        lines = candidates(model, typical, normals, None, generator("polynomial lines"))
        # It is of no use to integrate the polynomial much better than it fits.
        task = task._replace(rtol=max(self.rtol, residual) / 2)
        if (found := estimate(CountedPoints(counts), iter([lines]), task)) is None:
            return None
        self._control = ControlVariate(WidenedPoints(model, normals), y, predicted)
        errors, size = score_errors(found.curve, y, predicted), np.abs(found.curve.scores)
        size = np.maximum(size[:-1], size[1:])
        return CdfEstimate(
            found.curve,
            found.tail_error + errors * normal_hazard(size),
            found.density_error + errors * (1 / SCORE_WINDOW + size),
            f"{found.method} in a polynomial fitted to g",
        )

    def outward(self, upper: bool, skip_bulk: bool = False) -> Iterator[Piece]:
        if found := self._estimate:
            yield Piece(found, lambda: found)

    def end(self, upper: bool) -> float:
        extreme = float(self.sample[-upper])
        return extreme if extreme in self.atoms else (np.inf if upper else -np.inf)

    def integral(self, h: Integrand) -> EstimatedIntegral:
        found = _mean(h(self._points.y.ravel()))
        if self._control and found.size:
            found = min(found, self._control(h, self.rtol), key=lambda one: one.error)
        rare = not found.size and not np.isfinite([self.end(False), self.end(True)]).all()
        return found._replace(error=np.inf) if rare else found

    def report(self, y: float) -> Report:
        return self._report([*filter(None, [self._estimate])], self._points.y.size, "law")


def _mean(terms: Array) -> EstimatedIntegral:
    """That of a value at each point."""
    terms = terms.reshape(SCRAMBLES, -1)
    found = EstimatedIntegral.of_scrambles(terms.mean(axis=1), np.abs(terms).mean(axis=1))
    # The points that were not drawn may matter as much as the greatest that was.
    return found._replace(error=found.error + np.abs(terms - found.value).max() / terms.size)
