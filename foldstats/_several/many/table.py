"""The whole cdf of an estimated law, as a normal score: its bands, and a guess beyond them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.arrays import HUGE, Array, among
from .curve import SCORE_ROUNDING, Warp, normal_density
from .estimate import BULK_END, CdfEstimate
from .estimator import Estimator

# The growth of a tail's rate of decay is measured across this much of the score.
SPAN = 1.0
# A slower growth than this, over that span, is noise on a power law.
LEAST_GROWTH = 0.05
# A score from this on is surely beyond the bulk, whose ends a pilot sample has placed.
BEYOND_BULK = BULK_END + 0.25


class Reading(NamedTuple):
    """At each y: the score s, ds / dy, and three relative errors.

    Those are of the smaller tail, of the density, and of a point mass on the next float.
    """

    score: Array
    slope: Array
    tail_error: Array
    density_error: Array
    mass_error: Array

    @property
    def log_density(self) -> Array:
        return np.asarray(np.log(self.slope / np.sqrt(2 * np.pi)) - self.score**2 / 2)


class FarTail:
    """A tail whose rate of decay in x goes on growing as it did in the last band.

    That is a power law in y or in the distance to an end, or else a Weibull tail.
    """

    def __init__(self, last: CdfEstimate, end: float, upper: bool) -> None:
        curve, self._sign = last.curve, 1 if upper else -1
        self._edge, score = curve.y[-upper], curve.scores[-upper]
        ends = (-np.inf, end) if upper else (end, np.inf)
        self._warp, self._end = Warp(curve.warp.centre, curve.warp.width, *ends), end
        self._log_tail = special.log_ndtr(-self._sign * score)
        scores = np.clip(score - self._sign * SPAN * np.array([0, 0.5, 1]), *curve.scores[[0, -1]])
        x = self._sign * self._warp(np.clip(curve.inverse(scores), *curve.y[[0, -1]]))
        rates = -np.diff(special.log_ndtr(-self._sign * scores)) / np.diff(x)
        growth = np.log(rates[0] / rates[1])
        self._growth = 2 * growth / (x[0] - x[2]) if LEAST_GROWTH < growth < np.inf else 0.0
        slope = curve(np.array([self._edge]))[1][0] / self._warp.slope(self._edge)
        rate = slope * normal_density(score) / np.exp(self._log_tail)
        self._rate = rate if 0 < rate < np.inf else 1.0

    def __call__(self, y: Array) -> tuple[Array, Array]:
        """s and ds / dy."""
        distance = self._sign * (self._warp(y) - self._warp(self._edge))
        fall = self._rate * distance * special.exprel(self._growth * distance)
        fall[np.isinf(distance)] = np.inf  # at the end of the support
        score = special.ndtri_exp(self._log_tail - fall)
        mills = np.sqrt(np.pi / 2) * special.erfcx(-score / np.sqrt(2))
        slope = mills * self._rate * np.exp(self._growth * distance) * self._warp.slope(y)
        return -self._sign * score, np.where(np.isfinite(slope), slope, 0.0)

    def inverse(self, scores: Array) -> Array:
        """The y of each score."""
        distance = (self._log_tail - special.log_ndtr(-self._sign * scores)) / self._rate
        if self._growth:
            distance = np.log1p(self._growth * distance) / self._growth
        ends = sorted([self._edge, np.clip(self._end, -HUGE, HUGE)])
        lo, hi = (np.full(len(scores), y) for y in ends)
        return self._warp.inverse(self._warp(self._edge) + self._sign * distance, lo, hi)


class EstimateTable:
    """Reads bands outward, and no further than a call needs."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._far_tails: dict[bool, FarTail | None] = {}

    def __call__(self, y: Array) -> Reading:
        result = np.zeros((5, len(y)))
        result[4] = np.inf
        result[0] = np.where(np.isfinite(y), np.nan, y)
        edges, centre = self._estimator.edges, self._estimator.centre
        for upper, side in ((False, y < centre), (True, y >= centre)):
            todo, sign = np.flatnonzero(side & np.isfinite(y)), 1 if upper else -1
            if (sign * y[todo] > sign * edges[upper]).any():
                end = self._estimator.end(upper)
                outside = y[todo] >= end if upper else y[todo] < end
                result[0, todo[outside]], todo = sign * np.inf, todo[~outside]
            beyond = sign * y[todo] > sign * edges[upper]
            pieces = self._estimator.outward(upper, bool(beyond.all()))
            while len(todo) and (piece := next(pieces, None)):
                if not (within := sign * y[todo] <= sign * piece.raw.curve.y[-upper]).any():
                    continue
                own, todo, found = todo[within], todo[~within], piece.joined()
                result[:2, own] = found.curve(y[own])
                if len(found.tail_error):
                    cell = found.curve.cell(y[own])
                    errors, jumps = found.density_error[cell], found.curve.jumps[cell]
                    result[2, own] = found.tail_error[cell]
                    result[3:, own] = np.where(jumps, 0.0, errors), np.where(jumps, errors, np.inf)
            if len(todo):
                far = self._far_tail(upper)
                result[:2, todo] = far(y[todo]) if far else [[sign * np.inf], [0.0]]
                result[2:, todo] = np.inf
        return Reading(*result)

    def log_density(self, y: Array) -> Array:
        """The logarithm of the density. At a point mass it is the larger of its limits."""
        logs = self(y).log_density
        if len(own := np.flatnonzero(among(y, self._estimator.atoms))):
            before = np.nextafter(np.nextafter(y[own], -np.inf), -np.inf)
            logs[own] = np.maximum(logs[own], self.log_density(before))
        return logs

    def inverse(self, scores: Array) -> Array:
        """The least y that has each score."""
        y = np.full(len(scores), np.nan)
        for upper, side in ((False, scores < 0), (True, scores >= 0)):
            todo, sign = np.flatnonzero(side & np.isfinite(scores)), 1 if upper else -1
            pieces = self._estimator.outward(upper, bool(np.all(sign * scores[todo] > BEYOND_BULK)))
            while len(todo) and (piece := next(pieces, None)):
                last = piece.raw.curve.scores[-upper]
                if (within := sign * (scores[todo] - SCORE_ROUNDING) <= sign * last).any():
                    y[todo[within]] = piece.joined().curve.inverse(scores[todo[within]])
                    todo = todo[~within]
            if len(todo) and (far := self._far_tail(upper)):
                y[todo] = far.inverse(scores[todo])
            if (rest := side & np.isnan(y)).any():
                y[rest] = self._estimator.end(upper)
        return np.asarray(y + 0.0)

    def _far_tail(self, upper: bool) -> FarTail | None:
        """The tail beyond the last band, or None if only a point mass lies there."""
        if upper not in self._far_tails:
            estimator, far = self._estimator, None
            if every := [*estimator.outward(upper, True)] or [*estimator.outward(upper)]:
                edge, end = every[-1].raw.curve.y[-upper], estimator.end(upper)
                if np.nextafter(edge, np.inf) < end if upper else edge > end:
                    far = FarTail(every[-1].raw, end, upper)
            self._far_tails.setdefault(upper, far)
        return self._far_tails[upper]
