"""Conditioning."""

import numpy as np

from ..._numerics.arrays import Array, Offset, level_of, offsets, quietly, take
from ..interface import Law
from ..numerical import NumericalLaw

# Under a condition as rare as this, a tail could underflow before it is divided.
RARE = 1e-8


class ConditionedLaw(NumericalLaw):
    """A law without point masses, given that it falls in one of some intervals.

    It works in logarithms, so the intervals may lie far out in a tail.

    Parameters
    ----------
    intervals : shape (n, 2)
        Disjoint, increasing, and within the support.

    Attributes
    ----------
    log_probability
        That of the condition. If it is −inf, the law must not be used.
    """

    @quietly
    def __init__(self, law: Law, intervals: Array) -> None:
        self._law, self.accuracy, self.cost = law, law.accuracy, law.cost
        self._ends = [law.endpoints(ends) for ends in intervals.T]
        self.support = lo, hi = float(intervals[0, 0]), float(intervals[-1, 1])
        inner = law.singular[(law.singular > lo) & (law.singular < hi)]
        self.singular = np.union1d(inner[self._locate(inner, 0.0)[1]], intervals.ravel()[1:-1])
        masses = law.log_mass(self._ends[0], self._ends[1])
        self.log_probability = float(np.logaddexp.reduce(masses))
        self._probability = float(law.mass(self._ends[0], self._ends[1]).sum())
        # For each interval, the mass of those below it, and of those above it.
        self._passed = [
            np.logaddexp.accumulate(np.append(-np.inf, masses[::step][:-1]))[::step]
            for step in (1, -1)
        ]

    def _locate(self, y: Array, dy: Offset) -> tuple[Array, Array, Array, Array]:
        """The last interval that starts at or below y, whether it holds y, and y clipped to it."""
        (starts, stops), dy = (ends.x for ends in self._ends), offsets(y, dy)
        index = np.searchsorted(starts[1:], level_of(y, dy), side="right")
        lo, hi = starts[index], stops[index]
        inside = ~(((y - lo) + dy < 0) | ((y - hi) + dy > 0))
        return index, inside, np.clip(y, lo, hi), np.where(inside, dy, 0.0)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        _, inside, y, dy = self._locate(y, dy)
        return np.where(inside, self._law.logpdf(y, dy) - self.log_probability, -np.inf)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        if self._probability < RARE:
            return np.asarray(np.exp(self.log_tail(y, dy, upper)))
        index, _, y, dy = self._locate(y, dy)
        part = self._law.mass(take(self._ends[upper], index), self._law.endpoints(y, dy))
        tail = (np.exp(self._passed[upper][index]) + part) / self._probability
        return np.asarray(np.minimum(tail, 1.0))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        index, _, y, dy = self._locate(y, dy)
        part = self._law.log_mass(take(self._ends[upper], index), self._law.endpoints(y, dy))
        tail = np.logaddexp(self._passed[upper][index], part) - self.log_probability
        return np.where(np.isnan(y), np.nan, np.minimum(tail, 0))
