"""Unbiased estimates of tails at given levels: by points, by parallel lines, or by rays."""

from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np
from scipy import special

from ..._laws.scipy.adapters import named_law
from ..._numerics.arrays import BLOCK, Array
from .crossings import Along, Grid, Levels, crossings
from .model import ScoreModel, ScoreTable
from .proposal import Proposal
from .sobol import SCRAMBLES, Sobol

# The empirical prices, in the units of `Model.work`, of a Sobol coordinate with its normal score,
# of sorting a value among the levels, and of what goes with a value on a grid or in a search.
COORDINATE_WORK, SORTING_WORK, GRID_WORK, SEARCH_WORK = 1.8, 3.0, 5.0, 17.0
# In few dimensions, points are spread wider than the normal law by this much over the dimension.
# Their weights then fade at the faces of the cube, where the integrand would be singular.
WIDENING, MAX_WIDENED = 1.2, 12
# g hardly changes along an axis that has less than this share of the mean squared gradient.
IDLE = 0.1
# Lines are followed so many at a time.
LINES_PER_BLOCK = 4096


class CdfSampler(ABC):
    """A rule on scrambled Sobol points. Its counts are those of each scramble, and powers of 2.

    Attributes
    ----------
    trial, least, most
        The count that shows how good it is, the least that is trusted, and the most that it has.
    rate
        The error falls about as this power of the count.
    work
        What it has spent.
    """

    name: str
    trial: int
    least: int
    most = 2**30
    rate: float
    block: int
    _widens, _smoothness = True, 0.5

    def __init__(
        self,
        model: ScoreModel,
        dimension: int,
        proposal: Proposal | None,
        random: np.random.Generator,
    ) -> None:
        self._model, self._proposal, self.work = model, proposal, 0.0
        self._sobol = Sobol(dimension + (proposal is not None), random)
        self.rate = 0.5 + min(self._smoothness / dimension, 0.6) * (1 if proposal is None else 0.5)
        self._seed, self._weights = int(random.integers(2**32)), dict[tuple[int, int], Array]()
        widened = proposal is None and self._widens and dimension <= MAX_WIDENED
        self._width = 1 + WIDENING / dimension if widened else 1.0

    def means(self, sums: Array, count: int) -> Array:
        """The estimates of each scramble, from its sums over the first points."""
        if self._width == 1:
            return sums / count
        # Dividing by the weights, not by the count, makes a constant exact.
        for start in range(0, count, size := min(count, self.block)):
            if (start, size) not in self._weights:
                self._points(start, size)
        total = sum(self._weights[start, size] for start in range(0, count, size))
        return np.asarray(sums / total)

    def sums(self, start: int, stop: int, levels: Levels, upper: bool, grid: Grid) -> Array:
        """For each scramble, the sum over its points from `start` to `stop` of each tail."""
        size = min(stop - start, self.block)
        firsts = range(start, stop, size)
        return np.asarray(sum(self._sums(first, size, levels, upper, grid) for first in firsts))

    @abstractmethod
    def _sums(self, start: int, size: int, levels: Levels, upper: bool, grid: Grid) -> Array: ...

    def _points(self, start: int, size: int) -> tuple[Array, Array]:
        """Points, and the weights that make them standard normal."""
        u = self._sobol.block(start, size)
        self.work += COORDINATE_WORK * u.size
        if self._proposal is None:
            z = special.ndtri(u)
            if self._width == 1:
                return z, np.ones(z.shape[1])
            weights = np.exp((1 - self._width**2) / 2 * np.einsum("ij,ij->j", z, z))
            weights *= self._width ** len(z)
            self._weights[start, size] = weights.reshape(SCRAMBLES, -1).sum(axis=1, keepdims=True)
            return self._width * z, weights
        self.work += self._proposal.work * u.shape[1]
        z = self._proposal.points(u[0], special.ndtri(u[1:]))
        return z, self._proposal.weights(z)


def tally(below: Array, weights: Array, count: int, upper: bool) -> Array:
    """For each scramble, the weights beyond each level, given the levels below each point."""
    cells = below.reshape(SCRAMBLES, -1) + (count + 1) * np.arange(SCRAMBLES)[:, None]
    masses = np.bincount(cells.ravel(), weights, SCRAMBLES * (count + 1)).reshape(SCRAMBLES, -1)
    return np.cumsum(masses[:, :0:-1], axis=1)[:, ::-1] if upper else np.cumsum(masses[:, :-1], 1)


class PlainSampler(CdfSampler):
    """The share of the points beyond each level. The inputs take coordinates in a given order."""

    name, trial, least, block = "points", 2048, 16_384, BLOCK // SCRAMBLES

    def __init__(
        self,
        model: ScoreModel,
        order: Array,
        proposal: Proposal | None,
        random: np.random.Generator,
    ) -> None:
        reordered = proposal and proposal.projected(np.eye(len(order))[:, order])
        super().__init__(model, model.dimension, reordered, random)
        self._coordinates = np.argsort(order)

    def values(self, start: int, size: int) -> tuple[Array, Array]:
        """g at `size` points of each scramble, and their weights."""
        z, weights = self._points(start, size)
        self.work += (self._model.work + SORTING_WORK) * len(weights)
        return self._model(z[self._coordinates]), weights

    def _sums(self, start: int, size: int, levels: Levels, upper: bool, grid: Grid) -> Array:
        y, weights = self.values(start, size)
        weights[np.isnan(y)] = 0.0
        return tally(np.searchsorted(levels.y, y), weights, len(levels.y), upper)


class LineSampler(CdfSampler):
    """The exact probability beyond each level on a line through each point."""

    trial, least, block = 64, 1024, LINES_PER_BLOCK // SCRAMBLES
    _smoothness = 1.0

    @abstractmethod
    def _through(self, z: Array) -> Along:
        """The scores along the lines of some points."""

    def _sums(self, start: int, size: int, levels: Levels, upper: bool, grid: Grid) -> Array:
        z, weights = self._points(start, size)
        scores, count = self._through(z), len(levels.y)

        def g(line: Array, t: Array) -> Array:
            self.work += (self._model.work + (GRID_WORK if t.ndim > 1 else SEARCH_WORK)) * t.size
            y, rows = np.empty(t.shape), max(BLOCK * len(t) // t.size, 1)
            for first in range(0, len(t), rows):
                part = slice(first, first + rows)
                z = scores(line[part], t[part])
                y[part] = self._model(z.reshape(len(z), -1)).reshape(z.shape[1:])
            return y

        # On grids that are shifted at random, what one line misses another finds.
        jitter = np.random.default_rng([self._seed, start]).random(len(weights))
        found = crossings(g, jitter, levels, grid)
        beyond = special.ndtr(-found.t) * weights[found.line]
        bins = found.line // size * count + found.level
        signed = np.where(found.rising == upper, beyond, -beyond)
        changes = np.bincount(bins, signed, SCRAMBLES * count)
        return np.asarray(tally(found.start, weights, count, upper) + changes.reshape(-1, count))


class ParallelLines(LineSampler):
    """Lines along the first column of an orthogonal matrix. The other columns are sampled."""

    name = "parallel lines"

    def __init__(
        self,
        model: ScoreModel,
        frame: Array,
        proposal: Proposal | None,
        random: np.random.Generator,
    ) -> None:
        self._direction, self._across = frame[:, 0], frame[:, 1:]
        marginal = proposal and proposal.projected(self._across)
        super().__init__(model, model.dimension - 1, marginal, random)

    def _through(self, z: Array) -> Along:
        feet = self._across @ z
        return lambda line, t: feet.take(line, axis=1) + np.multiply.outer(self._direction, t)


class Rays(LineSampler):
    """Rays from the origin within a subspace. t is the score of the radius.

    `fixed` has orthonormal columns, along which a ray keeps its place.
    """

    name, _widens = "rays", False

    def __init__(
        self, model: ScoreModel, order: Array, fixed: Array, random: np.random.Generator
    ) -> None:
        super().__init__(model, model.dimension, None, random)
        self._coordinates, self._fixed = np.argsort(order), fixed
        self._radius = _radius(model.dimension - fixed.shape[1])

    def _through(self, z: Array) -> Along:
        z = z[self._coordinates]
        feet = self._fixed @ (self._fixed.T @ z)
        units = (z - feet) / np.linalg.norm(z - feet, axis=0)

        def scores(line: Array, t: Array) -> Array:
            points: Array = units.take(line, axis=1) * self._radius(t.ravel()).reshape(t.shape)
            if self._fixed.size:
                points += feet.take(line, axis=1)
            return points

        return scores


@lru_cache(maxsize=16)
def _radius(dimension: int) -> ScoreTable:
    return ScoreTable(named_law("chi", dimension))


def candidates(
    model: ScoreModel,
    z: Array,
    normals: Array,
    proposal: Proposal | None,
    random: np.random.Generator,
) -> list[CdfSampler]:
    """Samplers that may suit g, which has these unit gradients at some typical points z."""
    importance = np.mean(normals**2, axis=1)
    order = np.argsort(-importance, kind="stable")
    found: list[CdfSampler] = [PlainSampler(model, order, proposal, random)]
    if not model.continuous.any():
        return found
    moving = normals * model.continuous[:, None]
    sizes, axes = np.linalg.eigh(moving @ moving.T)
    first, *others = np.eye(model.dimension)[[i for i in order if model.continuous[i]][:2]]
    directions: list[Array] = []
    for direction in (moving.sum(axis=1), axes[:, -1], first, *others):
        direction = direction * model.continuous / np.linalg.norm(direction * model.continuous)
        if np.isfinite(direction).all() and all(abs(direction @ old) < 0.98 for old in directions):
            directions.append(direction)
    found += [ParallelLines(model, _frame(one, order), proposal, random) for one in directions]
    if proposal is None:
        # A direction in which g hardly changes would only dilute the radius.
        fixed = [axes[:, sizes <= IDLE * sizes.mean()]]
        # In a ratio, g grows with the size of some inputs and falls with that of the others.
        growth = np.mean(moving * z, axis=1)
        if min(growth.max(), -growth.min()) > IDLE * np.abs(growth).max():
            fixed += [np.eye(model.dimension)[:, side * growth <= 0] for side in (1, -1)]
        found += [Rays(model, order, one, random) for one in fixed if len(z) - one.shape[1] > 1]
    return found


def _frame(direction: Array, order: Array) -> Array:
    """An orthogonal matrix that starts with a direction, and keeps near to the axes in order."""
    pivot = int(np.argmax(np.abs(direction)))
    normal = direction.copy()
    normal[pivot] += np.sign(direction[pivot])
    reflection = np.eye(len(normal)) - 2 * np.outer(normal, normal) / (normal @ normal)
    return np.asarray(reflection[:, [pivot, *order[order != pivot]]])
