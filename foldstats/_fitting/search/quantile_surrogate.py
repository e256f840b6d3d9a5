"""The surrogate for data with one law: the distance between their quantiles and the family's."""

from collections.abc import Callable

import numpy as np

from ..._numerics.arrays import Array
from ..objective.problem import Problem
from .representatives import BASE_NODES, BASE_SHARES, SHUFFLED
from .surrogate import CostSurrogate

COMPARED_QUANTILES = 40
# n times the mean squared residual that sampling alone may well leave.
SAMPLING_COST = 1.5
# The mean squared residual that the surrogate's own error may leave, whatever n.
COARSENESS = 2e-4


class QuantileSurrogate(CostSurrogate):
    """Quantiles of X are put through g and sorted."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        data, even = problem.data, (np.arange(COMPARED_QUANTILES) + 0.5) / COMPARED_QUANTILES
        levels = (even + np.sin(np.pi / 2 * even) ** 2) / 2
        rank = np.unique(np.floor(levels * data.size)) + 0.5
        self._levels, self._target = rank / data.size, data.ranked(data.typical, rank)
        # Censored data only bracket their quantiles.
        self._bracket = data.ranked(data.low, rank), data.ranked(data.high, rank)
        self._units = data.spread + np.abs(self._target - data.median)
        self.chance = SAMPLING_COST / data.size + COARSENESS

    def _quantiles(self, rows: Array) -> Array:
        y = np.sort(self._values(rows, BASE_SHARES) + self._noise(rows, SHUFFLED))
        count = np.count_nonzero(np.isfinite(y), axis=1)[:, None]
        place = np.clip(self._levels * count - 0.5, 0, np.maximum(count - 1 - 1e-9, 0))
        row, below = np.arange(len(y))[:, None], place.astype(int)
        low = y[row, below]
        found = low + (y[row, below + 1] - low) * (place - below)
        least = 2 if self._representatives.conditions else BASE_NODES
        return np.where(count >= least, found, np.nan)

    def residuals(self, rows: Array) -> Array:
        y = self._quantiles(rows)
        return np.asarray((y - 0.9 * np.clip(y, *self._bracket) - 0.1 * self._target) / self._units)

    def _shifts(self, theta: Array) -> Callable[[Array], Array]:
        here = self._quantiles(theta[None])[0]
        # An outlier can make the law far wider than the bulk of the data.
        units = np.fmax(self._units, np.abs(here - np.median(here)))
        return lambda rows: (self._quantiles(rows) - here) / units

    def _oscillating(self, rows: Array) -> Array:
        return _turns_often(self._values(rows, BASE_SHARES))

    def cdf(self, theta: Array, at: Array) -> tuple[Array, bool]:
        """The cdf without noise, with g straight between the nodes; and whether g oscillates."""
        y = self._values(theta[None], BASE_SHARES)[0]
        y = y[~np.isnan(y)] if self._representatives.conditions else y
        if len(y) < 2:
            return at * np.nan, False
        low, rise = np.minimum(y[1:], y[:-1]), np.abs(np.diff(y))
        return np.clip((at[:, None] - low) / rise, 0, 1).mean(axis=1), bool(_turns_often(y))

    def aligned(self, rows: Array) -> Array:
        """Rows of θ with the loc and scale that suit their shapes."""
        problem, rows = self.problem, rows.copy()
        loc, scale = len(problem.family.shapes) + np.arange(2)
        shifts, stretches = (problem.lo < problem.hi)[[loc, scale]]
        if shifts or stretches:
            rows[:, scale] = 1.0 if stretches else rows[:, scale]
            rows[:, loc] = 0.0 if shifts else rows[:, loc]
            y, target = self._quantiles(rows) - rows[:, [loc]], self._target - rows[:, [loc]]
            if stretches:
                measure: Callable[..., Array] = np.std if shifts else np.linalg.norm
                ratio = measure(target, axis=1) / measure(y, axis=1)
                rows[:, scale] = np.where(ratio > 0, ratio, 1.0)
                y = y * rows[:, [scale]]
            rows[:, loc] += np.mean(target - y, axis=1) if shifts else 0.0
        return problem.clipped(np.nan_to_num(rows, nan=1.0, posinf=1.0, neginf=1.0))


def _turns_often(y: Array) -> Array:
    """Whether the nodes are too few for the turns of g."""
    rises = np.sign(np.diff(y))
    turns = np.count_nonzero(rises[..., 1:] * rises[..., :-1] < 0, axis=-1)
    return np.asarray(turns > BASE_NODES / 4)
