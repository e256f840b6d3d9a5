"""Plain Sobol points: the cheapest values of g, which serve every level of the bulk."""

import numpy as np
from scipy import special

from ..._numerics.arrays import BLOCK, Array
from ..._numerics.cache import Cache
from .crossings import Grid, Levels
from .model import ScoreModel
from .samplers import CdfSampler
from .sobol import BITS, SCRAMBLES, Sobol, generator
from .tilt import Tilt

# The values are counted between so many edges, which are evenly spaced in the score.
COUNTED_EDGES = 2**12
# So many values of each scramble are sorted at a time.
SORTED_RUN = 2**15
# The empirical prices, in the units of `ScoreModel.work`, of an input and of counting a value.
SHARE_WORK, COUNTING_WORK = 0.7, 1.5
# The least points of each scramble that are trusted, and the work for all the bands together.
LEAST_POINTS, POINTS_BUDGET = 2**13, 4.2e8


class PointCounts:
    """How many values of g lie at or below each of some edges. No point is evaluated twice."""

    def __init__(self, model: ScoreModel, sobol: Sobol, edges: Array) -> None:
        self.model, self.sobol, self.edges = model, sobol, edges
        self._known: Cache[Array] = Cache(2 * BITS)

    def __call__(self, start: int, stop: int, y: Array) -> Array:
        """For each scramble, how many of its points from `start` to `stop` are at or below each y.

        The edges are so close that the count between two of them is as good as linear.
        """
        counts = self._known.get((start, stop), lambda: self._count(start, stop))
        after = np.clip(np.searchsorted(self.edges, y), 1, len(self.edges) - 1)
        lo, hi = self.edges[after - 1], self.edges[after]
        share = np.where(y < hi, np.maximum((y - lo) / (hi - lo), 0), 1.0)
        return np.asarray((1 - share) * counts[:, after - 1] + share * counts[:, after])

    def edges_around(self, ends: Array) -> Array:
        """The edges that serve the levels between two ends."""
        first, last = np.searchsorted(self.edges, ends)
        return self.edges[max(first - 1, 0) : last + 1]

    def _count(self, start: int, stop: int) -> Array:
        counts, run = np.zeros((SCRAMBLES, len(self.edges))), min(stop - start, SORTED_RUN)
        size = min(run, BLOCK // SCRAMBLES)
        for first in range(start, stop, run):
            blocks = (self.sobol.block(k, size) for k in range(first, first + run, size))
            values = (self.model.at_shares(u) for u in blocks)
            y = np.hstack([one.reshape(SCRAMBLES, -1) for one in values])
            y.sort()
            counts += [np.searchsorted(row, self.edges, "right") for row in y]
        return counts


def cumulated(rows: Array, count: int, y: Array, edges: Array, weights: Array | None) -> Array:
    """For each of `count` rows, the weight of its values at or below each edge, and of them all."""
    below = len(edges) * ~(y <= edges[-1])
    inside = np.flatnonzero((y > edges[0]) & (y <= edges[-1]))
    # To sort the values and search for the edges is much quicker than the reverse.
    inside = inside.take(np.argsort(y.take(inside)))
    sizes = np.diff(np.searchsorted(y.take(inside), edges, "right"), prepend=0)
    below[inside] = np.repeat(np.arange(len(edges)), sizes)
    masses = np.bincount(rows * (len(edges) + 1) + below, weights, count * (len(edges) + 1))
    return np.asarray(np.cumsum(masses.reshape(count, -1), axis=1, dtype=float))


def plain_counts(
    model: ScoreModel, order: Array, pilot: Array, atoms: Array, reach: float
) -> PointCounts:
    """Counts for levels within about the score `reach`, given a sorted sample of Y.

    The inputs take the coordinates in the given order.
    """
    places = special.ndtr(1.1 * reach * np.linspace(-1, 1, COUNTED_EDGES))
    edges = np.interp(places, np.linspace(0, 1, len(pilot)), pilot)
    edges = np.unique([*edges, *atoms, *np.nextafter(atoms, -np.inf)])
    return PointCounts(model, Sobol(model.dimension, generator("points"), order), edges)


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


class TiltedCounts(PointCounts):
    """Counts between two levels in a tail, from weighted points that are tilted toward it."""

    def __init__(
        self, plain: PointCounts, model: ScoreModel, tilt: Tilt, ends: Array, upper: bool
    ) -> None:
        super().__init__(model, plain.sobol, plain.edges_around(ends))
        self.tilt, self._upper = tilt, upper

    def _count(self, start: int, stop: int) -> Array:
        counts = np.zeros((SCRAMBLES, len(self.edges) + 1))
        size = min(stop - start, 2 * BLOCK // SCRAMBLES)
        scramble = np.repeat(np.arange(SCRAMBLES), size)
        for first in range(start, stop, size):
            weights = self.tilt.move(u := self.sobol.block(first, size))
            counts += cumulated(scramble, SCRAMBLES, self.model.at_shares(u), self.edges, weights)
        # Only the tail's own weights are used, since the others are large and noisy.
        return counts[:, :-1] + self._upper * (stop - start - counts[:, -1:])


class TiltedPoints(CountedPoints):
    """The weight of tilted points beyond each level of one band."""

    name = "tilted points"

    def __init__(self, counts: TiltedCounts) -> None:
        super().__init__(counts)
        self._price += counts.tilt.work
        self.most = 2**24
