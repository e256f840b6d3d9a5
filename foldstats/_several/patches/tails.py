"""A smooth tail, to take over where a model has no digits left.

Sums and chains follow a density to the end of its support, and would chase the model's errors.
"""

import numpy as np

from ..._laws.interface import Law
from ..._numerics.arrays import Array

# The probability of such a tail, and that at whose quantile its form is chosen.
MASS, FARTHER = 1e-8, 1e-10


class Tail:
    """An exponential or a power law that starts with the density and the mass of a law's tail."""

    def __init__(self, law: Law, upper: bool, end: float) -> None:
        self.upper, self._side, self._end = upper, 1 if upper else -1, end
        self._start, farther = law.quantile(np.array([MASS, FARTHER]), upper)
        self._hazard = float(law.pdf(np.array([self._start]))[0]) / MASS
        # A power of the distance from this point, or an exponential if it is infinite.
        self._origin = end
        if np.isinf(end):
            exponential = self._fall(farther)[0]
            self._origin = law.quartiles[1]
            power, wanted = self._fall(farther)[0], np.log(MASS / FARTHER)
            self._origin = self._origin if abs(power - wanted) < abs(exponential - wanted) else end

    def holds(self, y: Array) -> Array:
        """Mask of the y that lie in it."""
        beyond = (self._side * (y - self._start) > 0) & (self._side * (self._end - y) > 0)
        return np.asarray(beyond & (0 < self._hazard < np.inf))

    def _fall(self, y: Array) -> tuple[Array, Array]:
        """By how much the logarithm of the tail has fallen at y, and that of the hazard rate."""
        if np.isinf(self._origin):
            return self._hazard * np.abs(y - self._start), 0 * y
        first = self._start - self._origin
        stretch = np.log((y - self._origin) / first)
        return self._hazard * np.abs(first * stretch), stretch

    def log_tail(self, y: Array) -> Array:
        """The logarithm of the mass beyond y."""
        return np.asarray(np.log(MASS) - self._fall(y)[0])

    def logpdf(self, y: Array) -> Array:
        """The logarithm of the density."""
        return np.asarray(np.log(MASS * self._hazard) - np.add(*self._fall(y)))
