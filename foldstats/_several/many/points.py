"""Plain Sobol points: the cheapest values of g, which serve every level and every expectation."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._numerics.arrays import BLOCK, Array
from ..._numerics.cache import Cache
from .crossings import Grid, Levels
from .estimator import EstimatedIntegral, Integrand
from .model import ScoreModel
from .samplers import COORDINATE_WORK, CdfSampler, by_importance
from .sobol import BITS, SCRAMBLES, Sobol, generator

# The values are counted between so many edges, which are evenly spaced in the score.
COUNTED_EDGES = 2**12
# So many values of each scramble are sorted at a time.
SORTED_RUN = 2**15
# The empirical prices, in the units of `ScoreModel.work`, of an input and of counting a value.
SHARE_WORK, COUNTING_WORK = 0.7, 1.5
# The least points of each scramble that are trusted, and the work for all the bands together.
LEAST_POINTS, POINTS_BUDGET = 2**13, 4.2e8
# For expectations, the scores of unbounded inputs are spread wider by this much over their number,
# if they are few. The weights then fade at the faces of the cube, where h would be singular.
WIDENING, MAX_WIDENED = 1.2, 12
# The first batch of those has so many points of each scramble, and none has more than the second
# number. So many batches are kept.
FIRST_BATCH, LARGEST_BATCH, CACHED_BATCHES = 2**12, 2**14, 18


class PointCounts:
    """How many values of g lie at or below each of some edges. No point is evaluated twice.

    The inputs take the coordinates in a given order. `pilot` is a sorted sample of Y, and the levels
    lie within about the score `reach`.
    """

    def __init__(
        self, model: ScoreModel, order: Array, pilot: Array, atoms: Array, reach: float
    ) -> None:
        self.model, self._sobol = model, Sobol(model.dimension, generator("points"), order)
        places = special.ndtr(1.1 * reach * np.linspace(-1, 1, COUNTED_EDGES))
        edges = np.interp(places, np.linspace(0, 1, len(pilot)), pilot)
        self._edges = np.unique([*edges, *atoms, *np.nextafter(atoms, -np.inf)])
        self._known: Cache[Array] = Cache(2 * BITS)

    def __call__(self, start: int, stop: int, y: Array) -> Array:
        """For each scramble, how many of its points from `start` to `stop` are at or below each y.

        The edges are so close that the count between two of them is as good as linear.
        """
        counts = self._known.get((start, stop), lambda: self._count(start, stop))
        after = np.clip(np.searchsorted(self._edges, y), 1, len(self._edges) - 1)
        lo, hi = self._edges[after - 1], self._edges[after]
        share = np.where(y < hi, np.maximum((y - lo) / (hi - lo), 0), 1.0)
        return np.asarray((1 - share) * counts[:, after - 1] + share * counts[:, after])

    def _count(self, start: int, stop: int) -> Array:
        counts, run = np.zeros((SCRAMBLES, len(self._edges))), min(stop - start, SORTED_RUN)
        size = min(run, BLOCK // SCRAMBLES)
        for first in range(start, stop, run):
            blocks = (self._sobol.block(k, size) for k in range(first, first + run, size))
            values = (self.model.at_shares(u) for u in blocks)
            y = np.hstack([one.reshape(SCRAMBLES, -1) for one in values])
            y.sort()
            counts += [np.searchsorted(row, self._edges, "right") for row in y]
        return counts


class CountedPoints(CdfSampler):
    """The share of the points beyond each level of the bulk.

    Bands that are `shared` pay half each for their points. They take no fewer than `least`, which
    another band has paid for, and no more than an `effort` times POINTS_BUDGET buys.
    """

    name, trial = "points", 4096

    def __init__(
        self, counts: PointCounts, effort: float = 1.0, shared: bool = False, least: int = 0
    ) -> None:
        model, self._counts, self._paid = counts.model, counts, 0
        price = model.g_work + model.link_work + SHARE_WORK * model.dimension + COUNTING_WORK
        self._price, self.least = price / (1 + shared), max(least, LEAST_POINTS)
        self.most = 2 ** int(np.log2(effort * POINTS_BUDGET / price / SCRAMBLES))
        self.rate = 0.5 + 0.5 / model.dimension

    def sums(self, start: int, stop: int, levels: Levels, upper: bool, grid: Grid) -> Array:
        self.work += self._price * SCRAMBLES * max(stop - self._paid, 0)
        self._paid, below = max(stop, self._paid), np.zeros((SCRAMBLES, len(levels.y)))
        # These runs are the same for every band.
        ends = np.append(self.trial, np.outer(self.trial * 2 ** np.arange(BITS // 2), [1.5, 2]))
        ends = ends[(ends > start) & (ends <= stop)]
        for first, last in zip([start, *ends], ends, strict=False):
            below += self._counts(int(first), int(last), levels.y)
        return stop - start - below if upper else below


class WidenedPoints:
    """Weighted values of g, with a row for each scramble.

    Attributes
    ----------
    work
        The price of one.
    """

    def __init__(self, model: ScoreModel, normals: Array) -> None:
        self._model, self._batches = model, Cache[Array](CACHED_BATCHES)
        self._sobol = Sobol(model.dimension, generator("expectations"), by_importance(normals))
        unbounded = np.array([np.isinf(law.support).any() for law in model.inputs.laws])
        self._wide = np.flatnonzero(unbounded & (unbounded.sum() <= MAX_WIDENED))
        self.work = model.work + COORDINATE_WORK * (len(self._wide) and model.dimension)

    @property
    def first(self) -> Array:
        """The values of the first batch."""
        return np.asarray(self._batch(0, FIRST_BATCH)[0].ravel())

    def averages(self, h: Integrand) -> Iterator[tuple[EstimatedIntegral, int, tuple[float, float]]]:
        """E[h] from ever twice as many points, with their number and their extreme values."""
        sums, extremes, start, stop = np.zeros((3, SCRAMBLES)), (np.nan, np.nan), 0, FIRST_BATCH
        while True:
            for first in range(start, stop, size := min(stop - start, LARGEST_BATCH)):
                y, weights = self._batch(first, size)
                terms = h(y.ravel()).reshape(SCRAMBLES, -1) * weights
                sums += [part.sum(axis=1) for part in (terms, np.abs(terms), weights)]
                extremes = np.fmin(extremes[0], np.nanmin(y)), np.fmax(extremes[1], np.nanmax(y))
            # Dividing by the weights, not by the count, makes a constant exact.
            yield EstimatedIntegral.of_scrambles(*(sums[:2] / sums[2])), SCRAMBLES * stop, extremes
            start, stop = stop, 2 * stop

    def _batch(self, start: int, size: int) -> Array:
        def compute() -> Array:
            step = BLOCK // SCRAMBLES
            blocks = [self._block(first, step) for first in range(start, start + size, step)]
            return np.concatenate(blocks, axis=2)

        # Later batches would only push out those that every expectation needs.
        is_kept = start < (CACHED_BATCHES - 2) * LARGEST_BATCH
        return self._batches.get(start, compute) if is_kept else compute()

    def _block(self, start: int, size: int) -> Array:
        u = self._sobol.block(start, size)
        if len(self._wide):
            z, width = special.ndtri(u), 1 + WIDENING / len(self._wide)
            weights = np.exp((1 - width**2) / 2 * np.sum(z[self._wide] ** 2, axis=0))
            z[self._wide] *= width
            y = self._model(z)
        else:
            y, weights = self._model.at_shares(u), np.ones(u.shape[1])
        return np.reshape([y, weights], (2, SCRAMBLES, -1))
