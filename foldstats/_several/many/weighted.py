"""Weighted Sobol points, for expectations."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._numerics.arrays import BLOCK, Array
from ..._numerics.cache import Cache
from .estimator import EstimatedIntegral, Integrand
from .model import ScoreModel, widen
from .particles import Sample
from .samplers import COORDINATE_WORK, by_importance
from .sobol import SCRAMBLES, Sobol, generator
from .survey import Survey
from .tilt import Tilt

# The first batch has so many points of each scramble, and none has more than the second
# number. So many batches are kept.
FIRST_BATCH, LARGEST_BATCH, CACHED_BATCHES = 2**12, 2**14, 18
# Adapted points are fitted so many times, to so many points, of which so many of the greatest
# weights are clipped.
ADAPTATIONS, ADAPTING_POINTS, CLIPPED_WEIGHTS = 4, 2**14, 32
# About the greatest weight of one of them.
MAX_ADAPTED_WEIGHT = 1e3


class WeightedPoints(ABC):
    """Weighted values of g, with a row for each scramble.

    Attributes
    ----------
    work
        The price of one.
    """

    work: float

    def __init__(self, model: ScoreModel, sobol: Sobol) -> None:
        self._model, self._sobol, self._batches = model, sobol, Cache[Array](CACHED_BATCHES)

    @abstractmethod
    def _values(self, u: Array) -> tuple[Array, Array]:
        """The values and weights for points of the unit cube."""

    @abstractmethod
    def _means(self, sums: Array, count: int) -> Array:
        """E[h] and E|h| from the sums of those terms and of the weights, exact for a constant."""

    def density(self, z: Array) -> Array:
        """How much denser the points lie at z than the inputs do, at the least."""
        return np.ones(z.shape[1])

    @property
    def first(self) -> Array:
        """The values of the first batch."""
        return np.asarray(self._batch(0, FIRST_BATCH)[0].ravel())

    def averages(
        self, h: Integrand
    ) -> Iterator[tuple[EstimatedIntegral, int, tuple[float, float]]]:
        """E[h] from ever twice as many points, with their number and their extreme values."""
        sums, extremes, start, stop = np.zeros((3, SCRAMBLES)), (np.nan, np.nan), 0, FIRST_BATCH
        while True:
            for first in range(start, stop, size := min(stop - start, LARGEST_BATCH)):
                y, weights = self._batch(first, size)
                terms = h(y.ravel()).reshape(SCRAMBLES, -1) * weights
                sums += [part.sum(axis=1) for part in (terms, np.abs(terms), weights)]
                extremes = np.fmin(extremes[0], np.nanmin(y)), np.fmax(extremes[1], np.nanmax(y))
            yield (
                EstimatedIntegral.of_scrambles(*self._means(sums, stop)),
                SCRAMBLES * stop,
                extremes,
            )
            start, stop = stop, 2 * stop

    def _batch(self, start: int, size: int) -> Array:
        def compute() -> Array:
            step = BLOCK // SCRAMBLES
            blocks = (self._sobol.block(first, step) for first in range(start, start + size, step))
            return np.dstack([np.reshape(self._values(u), (2, SCRAMBLES, -1)) for u in blocks])

        # Later batches would only push out those that every expectation needs.
        is_kept = start < (CACHED_BATCHES - 2) * LARGEST_BATCH
        return self._batches.get(start, compute) if is_kept else compute()


class WidenedPoints(WeightedPoints):
    """Points that serve every expectation."""

    def __init__(self, model: ScoreModel, normals: Array) -> None:
        order = by_importance(normals)
        super().__init__(model, Sobol(model.dimension, generator("expectations"), order))
        self.work = model.work + COORDINATE_WORK * (len(model.widened) and model.dimension)

    def _values(self, u: Array) -> tuple[Array, Array]:
        if not len(rows := self._model.widened):
            return self._model.at_shares(u), np.ones(u.shape[1])
        weights = widen(z := special.ndtri(u), rows)
        return self._model(z), weights

    def _means(self, sums: Array, count: int) -> Array:
        return np.asarray(sums[:2] / sums[2])


class AdaptedPoints(WeightedPoints):
    """Points for one expectation, in which each input has the law that h gives it as a weight.

    That leaves no variance if h is a product of functions of one input each (Lepage, 1978). The
    weight is h's distance from its median, and the first fit is to the points `start`.
    """

    def __init__(self, survey: Survey, h: Integrand, start: Sample) -> None:
        model, order = survey.model.counting(), by_importance(survey.normals)
        self._typical, size = np.median(h(survey.values)), ADAPTING_POINTS // SCRAMBLES
        super().__init__(model, Sobol(model.dimension, generator("adapted"), order))
        self._tilt = Tilt(np.empty((0, 0)), np.empty(0))
        self._adapt(start, h)
        sobol = Sobol(model.dimension, generator("adapting"), order)
        for index in range(ADAPTATIONS):
            weights = self._tilt.move(u := sobol.block(index * size, size))
            self._adapt(Sample(z := special.ndtri(u), model(z), weights), h)
        self.work = model.work + self._tilt.work

    def _means(self, sums: Array, count: int) -> Array:
        typical = np.array([[self._typical], [abs(self._typical)]])
        return np.asarray(typical + (sums[:2] - typical * sums[2]) / count)

    def _adapt(self, sample: Sample, h: Integrand) -> None:
        weights = np.nan_to_num(np.abs(h(sample.y) - self._typical) * sample.mass, posinf=0.0)
        if np.count_nonzero(weights) >= CLIPPED_WEIGHTS:
            # A few great weights tell the direction, but not the shape.
            weights = np.minimum(weights / np.sort(weights)[-CLIPPED_WEIGHTS], 1.0)
            self._tilt = Tilt(sample.z, weights, MAX_ADAPTED_WEIGHT)

    def _values(self, u: Array) -> tuple[Array, Array]:
        weights = self._tilt.move(u)
        return self._model.at_shares(u), weights

    def density(self, z: Array) -> Array:
        return self._tilt.density(z)
