"""Unbiased estimates of tails at given levels: by points, by parallel lines, or by rays."""

from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np
from scipy import special

from ..._laws.scipy.adapters import named_law
from ..._numerics.arrays import BLOCK, Array
from .crossings import Along, Grid, Levels, crossings
from .model import ScoreModel, widen
from .proposal import Proposal
from .sobol import SCRAMBLES, Sobol
from .tables import ScoreTable
from .tilt import Tilt

# The empirical prices, in the units of `ScoreModel.work`, of a Sobol coordinate with its normal
# score, of sorting a value among the levels, and of handling a value on a grid or in a search.
COORDINATE_WORK, SORTING_WORK, GRID_WORK, SEARCH_WORK = 2.0, 2.0, 2.5, 10.0
# g hardly changes along an axis that has less than this share of the mean squared gradient.
IDLE = 0.1
# Two directions with a greater cosine than this are as good as one.
SAME_DIRECTION = 0.98
# With more unbounded inputs than this, lines gain nothing by being spread wider.
MOST_WIDENED_LINES = 5
# Lines are followed so many at a time.
LINES_PER_BLOCK = 2048
# Blocks of shifted points whose values are kept for knots that are added later: 32 MB.
KEPT_BLOCKS = 128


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
    work = 0.0

    @abstractmethod
    def sums(self, start: int, stop: int, levels: Levels, upper: bool, grid: Grid) -> Array:
        """For each scramble, the sum over its points from `start` to `stop` of each tail."""


class ScoreSampler(CdfSampler):
    """A rule on normal scores, which may come from a proposal."""

    _block: int
    _smoothness: float
    _widened = np.empty(0, dtype=int)

    def __init__(
        self,
        model: ScoreModel,
        dimension: int,
        proposal: Proposal | Tilt | None,
        random: np.random.Generator,
    ) -> None:
        self._model, self._proposal = model, proposal
        is_mixture = isinstance(proposal, Proposal)
        self._sobol = Sobol(dimension + is_mixture, random)
        self.rate = 0.5 + min(self._smoothness / dimension, 0.6) / (1 + is_mixture)
        self._seed = int(random.integers(2**32))

    def sums(self, start: int, stop: int, levels: Levels, upper: bool, grid: Grid) -> Array:
        size = min(stop - start, self._block)
        firsts = range(start, stop, size)
        found = sum(self._sums(first, size, levels, upper, grid) for first in firsts)
        if len(self._widened):
            weights = sum(self._points(first, size)[1].reshape(SCRAMBLES, -1) for first in firsts)
            found *= (stop - start) / np.sum(weights, axis=1, keepdims=True)
        return np.asarray(found)

    @abstractmethod
    def _sums(self, start: int, size: int, levels: Levels, upper: bool, grid: Grid) -> Array: ...

    def _points(self, start: int, size: int) -> tuple[Array, Array]:
        """Points, and the weights that make them standard normal."""
        u = self._sobol.block(start, size)
        self.work += COORDINATE_WORK * u.size
        if self._proposal is None:
            weights = widen(z := special.ndtri(u), self._widened)
            return z, weights
        self.work += self._proposal.work * u.shape[1]
        if isinstance(self._proposal, Tilt):
            weights = self._proposal.move(u)
            return special.ndtri(u), weights
        z = self._proposal.points(u[0], special.ndtri(u[1:]))
        return z, self._proposal.weights(z)


def tally(below: Array, weights: Array, count: int, upper: bool) -> Array:
    """For each scramble, the weights beyond each level, given the levels below each point."""
    cells = below.reshape(SCRAMBLES, -1) + (count + 1) * np.arange(SCRAMBLES)[:, None]
    masses = np.bincount(cells.ravel(), weights, SCRAMBLES * (count + 1)).reshape(SCRAMBLES, -1)
    return np.cumsum(masses[:, :0:-1], axis=1)[:, ::-1] if upper else np.cumsum(masses[:, :-1], 1)


class ShiftedPoints(ScoreSampler):
    """The weight of a proposal's points beyond each level. The inputs come in a given order."""

    name, trial, least, _block, _smoothness = "shifted points", 1024, 8192, BLOCK // SCRAMBLES, 0.5

    def __init__(
        self, model: ScoreModel, order: Array, proposal: Proposal, random: np.random.Generator
    ) -> None:
        reordered = proposal.projected(np.eye(len(order))[:, order])
        super().__init__(model, model.dimension, reordered, random)
        self._coordinates, self._kept = (
            np.argsort(order),
            dict[tuple[int, int], tuple[Array, Array]](),
        )

    def _sums(self, start: int, size: int, levels: Levels, upper: bool, grid: Grid) -> Array:
        if (start, size) in self._kept:
            y, weights = self._kept[start, size]
        else:
            z, weights = self._points(start, size)
            self.work += self._model.work * len(weights)
            y = self._model(z[self._coordinates])
            weights[np.isnan(y)] = 0.0
            if len(self._kept) < KEPT_BLOCKS:
                self._kept[start, size] = y, weights
        self.work += SORTING_WORK * len(weights)
        return tally(levels.below(y), weights, len(levels.y), upper)


class LineSampler(ScoreSampler):
    """The exact probability beyond each level on a line through each point."""

    trial, least, _block, _smoothness = 64, 512, LINES_PER_BLOCK // SCRAMBLES, 1.0
    _value_work: float

    @abstractmethod
    def _through(self, z: Array) -> Along:
        """g along the lines of some points."""

    def _sums(self, start: int, size: int, levels: Levels, upper: bool, grid: Grid) -> Array:
        z, weights = self._points(start, size)
        along, count = self._through(z), len(levels.y)

        def g(line: Array, t: Array) -> Array:
            self.work += (self._value_work + (GRID_WORK if t.ndim > 1 else SEARCH_WORK)) * t.size
            y, rows = np.empty(t.shape), max(BLOCK // 2 * len(t) // t.size, 1)
            for first in range(0, len(t), rows):
                part = slice(first, first + rows)
                y[part] = along(line[part], t[part]).reshape(t[part].shape)
            return y

        # On grids that are shifted at random, what one line misses another finds.
        jitter = np.random.default_rng([self._seed, start]).random(len(weights))
        found = crossings(g, jitter, levels, grid)
        beyond = special.ndtr(-found.t) * weights.take(found.line)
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
        proposal: Proposal | Tilt | None,
        random: np.random.Generator,
    ) -> None:
        self._direction, self._across = frame[:, 0], frame[:, 1:]
        marginal = proposal and proposal.projected(self._across)
        marginal = marginal if marginal and marginal.work else None
        super().__init__(model, model.dimension - 1, marginal, random)
        if marginal is None and 0 < len(model.widened) <= MOST_WIDENED_LINES:
            # A column is widened if it lies mostly among the inputs that are.
            self._widened = np.flatnonzero(np.sum(self._across[model.widened] ** 2, axis=0) > 0.5)
        # Along an axis only one input changes, so the others are looked up once for each line.
        self._on_axis = np.count_nonzero(self._direction) == 1 and not model.inputs.links
        self._value_work = model.g_work + 2 if self._on_axis else model.work

    def _through(self, z: Array) -> Along:
        model, direction, feet = self._model, self._direction, self._across @ z
        if not self._on_axis:

            def oblique(line: Array, t: Array) -> Array:
                scores = np.multiply.outer(direction, t)
                scores += feet.take(line, axis=1)
                return model(scores.reshape(len(scores), -1))

            return oblique
        x, axis = model.inputs_at(feet), int(np.flatnonzero(direction)[0])

        def on_axis(line: Array, t: Array) -> Array:
            points = x.take(np.broadcast_to(line, t.shape).ravel(), axis=1)
            points[axis] = model.scores[axis](t.ravel())
            return model.attempt(points)

        return on_axis


class Rays(LineSampler):
    """Rays from the origin within a subspace. t is the score of the radius.

    `fixed` has orthonormal columns, along which a ray keeps its place.
    """

    name = "rays"

    def __init__(
        self, model: ScoreModel, order: Array, fixed: Array, random: np.random.Generator
    ) -> None:
        super().__init__(model, model.dimension, None, random)
        self._coordinates, self._fixed = np.argsort(order), fixed
        self._radius, self._value_work = _radius(model.dimension - fixed.shape[1]), model.work + 1

    def _through(self, z: Array) -> Along:
        z = z[self._coordinates]
        feet = self._fixed @ (self._fixed.T @ z)
        units = (z - feet) / np.linalg.norm(z - feet, axis=0)

        def on_rays(line: Array, t: Array) -> Array:
            scores = units.take(line, axis=1) * self._radius(t.ravel()).reshape(t.shape)
            if self._fixed.size:
                scores += feet.take(line, axis=1)
            return self._model(scores.reshape(len(scores), -1))

        return on_rays


@lru_cache(maxsize=16)
def _radius(dimension: int) -> ScoreTable:
    return ScoreTable(named_law("chi", dimension))


def by_importance(normals: Array) -> Array:
    """The inputs in the order in which they matter to g, which has these unit gradients."""
    return np.argsort(-np.mean(normals**2, axis=1), kind="stable")


def candidates(
    model: ScoreModel,
    z: Array,
    normals: Array,
    proposal: Proposal | Tilt | None,
    random: np.random.Generator,
) -> list[CdfSampler]:
    """Samplers that may suit g, which has these unit gradients at some typical points z."""
    order = by_importance(normals)
    found: list[CdfSampler] = []
    if isinstance(proposal, Proposal):
        found.append(ShiftedPoints(model, order, proposal, random))
    if not model.continuous.any() or model.dimension == 1:
        return found
    moving = normals * model.continuous[:, None]
    sizes, axes = np.linalg.eigh(moving @ moving.T)
    inputs = [i for i in order if model.continuous[i]][:2]
    frames = [np.eye(model.dimension)[:, [i, *order[order != i]]] for i in inputs]
    for direction in (moving.sum(axis=1), axes[:, -1]):
        direction = direction * model.continuous / np.linalg.norm(direction * model.continuous)
        others = [frame[:, 0] for frame in frames[len(inputs) :]]
        if np.abs(direction).max() < 1 and all(abs(direction @ d) < SAME_DIRECTION for d in others):
            frames.append(_frame(direction, normals, model.continuous))
    found += [ParallelLines(model, frame, proposal, random) for frame in frames]
    if not isinstance(proposal, Proposal):
        # A direction in which g hardly changes would only dilute the radius.
        fixed = [axes[:, sizes <= IDLE * sizes.mean()]]
        # In a ratio, g grows with the size of some inputs and falls with that of the others.
        growth = np.mean(moving * z, axis=1)
        if min(growth.max(), -growth.min()) > IDLE * np.abs(growth).max():
            fixed += [np.eye(model.dimension)[:, side * growth <= 0] for side in (1, -1)]
        found += [Rays(model, order, one, random) for one in fixed if len(z) - one.shape[1] > 1]
    return found


def _frame(direction: Array, normals: Array, continuous: Array) -> Array:
    """An orthogonal matrix of a direction, and then the principal axes of the gradients across it.

    The first Sobol coordinates are the most even. Discrete inputs keep their own, and come first.
    """
    identity = np.eye(len(direction))
    own = identity[:, continuous]
    across = own @ np.linalg.qr(own.T @ direction[:, None], "complete")[0][:, 1:]
    slopes = across.T @ normals
    principal = across @ np.linalg.eigh(slopes @ slopes.T)[1][:, ::-1]
    return np.column_stack([direction, identity[:, ~continuous], principal])
