"""The law of a costly function, from one sample of a bounded size."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._laws.report import Report
from ..._maps.several import ode
from ..._numerics import budget
from ..._numerics.arrays import Array, among
from ..._parallel import sharing_workers
from .crossings import Grid, Levels
from .curve import Warp
from .estimate import Estimate, Task, distinct, estimate
from .model import Model
from .particles import TIES, Sample
from .samplers import Sampler, tally
from .sobol import SCRAMBLES, generator
from .source import Integral, Integrand, Source, bulk_error
from .survey import MAX_ATOMS_WITHOUT_LINES, check_defined

# The first call takes so many points for each scramble, and each later one has so many times more.
FIRST_COUNT, GROWTH = 128, 4
# The last knot has so many points beyond it.
BEYOND = 24
# Knots are so far apart in the score, unless the curve needs more.
STEP = 0.3


class StoredPoints(Sampler):
    """Points at which g is taken in few large calls, and only once."""

    name, trial, block, _widens = "points", 1, 2**30, False

    def __init__(self, model: Model) -> None:
        super().__init__(model, model.dimension, None, generator("costly"))
        self.y, self.least, self.most = np.empty((SCRAMBLES, 0)), 0, 0

    def grow(self, count: int) -> None:
        """Have so many points in each scramble."""
        z, _ = self._points(0, count)
        new = z.reshape(len(z), SCRAMBLES, -1)[..., self.most :].reshape(len(z), -1)
        y = self._model.of_inputs(self._model.inputs_at(new))
        lost = Sample(new, y, np.full(len(y), 1 / len(y))).take(np.flatnonzero(~np.isfinite(y)))
        check_defined(self._model, lost)
        self.y, self.least, self.most = np.hstack([self.y, y.reshape(SCRAMBLES, -1)]), count, count

    def _sums(self, start: int, size: int, levels: Levels, upper: bool, grid: Grid) -> Array:
        below = np.searchsorted(levels.y, self.y[:, start : start + size].ravel())
        return tally(below, np.ones(len(below)), len(levels.y), upper)


class OneSample(Source):
    """A single estimate, which reaches as far into the tails as the sample does."""

    def __init__(self, model: Model, rtol: float, asked: bool) -> None:
        """`asked` tells whether the tolerance is the user's own."""
        self.model, self.rtol, points = model, rtol, StoredPoints(model)
        most = 2 ** (max(model.g.max_evaluations // SCRAMBLES - 1, FIRST_COUNT).bit_length() - 1)
        with sharing_workers():
            while points.most < most:
                points.grow(min(max(GROWTH * points.most, FIRST_COUNT), most))
                self._fit(points)
                if self.central is None or bulk_error(self.central) < rtol:
                    break
        # A differential equation is promised only the error that is reported.
        if not asked and self.central and model.g.accuracy * budget.PROMISE > ode.TOLERANCE / 2:
            self.rtol = max(rtol, bulk_error(self.central))

    def _fit(self, points: StoredPoints) -> None:
        self._y, values = points.y, np.sort(points.y, axis=None)
        seen, counts = np.unique(values, return_counts=True)
        tied = np.argsort(-counts, kind="stable")[: np.sum(counts >= TIES)]
        self.atoms = np.sort(seen[tied[:MAX_ATOMS_WITHOUT_LINES]]) + 0.0
        self.unlisted = float(counts[tied[MAX_ATOMS_WITHOUT_LINES:]].sum() / len(values))
        self.has_density = bool(self.model.continuous.any() and np.sum(counts < TIES) > BEYOND)
        self._extremes, self.least_tail = values[[0, -1]], BEYOND / len(values)
        reach = -special.ndtri(self.least_tail)
        scores = np.linspace(-reach, reach, round(2 * reach / STEP))
        knots = values[(special.ndtr(scores) * len(values)).astype(int)]
        warp = Warp.around(values[~among(values, self.atoms)], values).toward(
            knots, *values[[0, -1]]
        )
        # The knot on the far side of a point mass at an end is dropped if nothing lies there.
        knots = distinct(
            np.append(knots, np.nextafter(knots[0], -np.inf))[
                : len(knots) + (knots[0] in self.atoms)
            ],
            self.atoms,
            warp,
        )
        task = Task(knots, self.atoms, values, warp, False, reach, self.rtol, 1.0)
        self.central = found = estimate([points], task)
        self.edges = (found.curve.y[0], found.curve.y[-1]) if found else (knots[-1], knots[0])

    def outward(self, upper: bool) -> Iterator[Estimate]:
        return filter(None, [self.central])

    def end(self, upper: bool) -> float:
        extreme = float(self._extremes[int(upper)])
        return extreme if extreme in self.atoms else (np.inf if upper else -np.inf)

    def integral(self, h: Integrand) -> Integral:
        terms = h(self._y.ravel()).reshape(self._y.shape)
        found = Integral.of_scrambles(terms.mean(axis=1), np.abs(terms).mean(axis=1))
        # The points that were not drawn may matter as much as the greatest that was.
        greatest = np.abs(terms - found.value).max() / terms.size
        return found._replace(error=found.error + greatest if found.size else np.inf)

    def report(self) -> Report:
        return self._report([*self.outward(True)], self._y.size, 0.0)
