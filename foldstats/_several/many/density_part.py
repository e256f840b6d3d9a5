"""What is left of a law without its point masses."""

import numpy as np

from ..._laws.error_model import ErrorModel, LocalErrorSource
from ..._laws.interface import EVERYWHERE, NO_POINTS, Expectation, Law, Weight
from ..._laws.intervals import endpoints, mass_between
from ..._laws.numerical import ContinuousLaw
from ..._numerics.arrays import Array, Offset, among, level_of, offsets, take


class DensityPart(ContinuousLaw):
    """Y, given that it is on none of its point masses.

    Attributes
    ----------
    weight
        The probability of that.
    """

    def __init__(self, law: Law) -> None:
        self._law, (self._values, _) = law, law.atoms
        self.accuracy, self.hints.cost, self.singular = law.accuracy, law.hints.cost, self._values
        # Each stretch between point masses is measured from the nearer tail, to keep its digits.
        self._starts = endpoints(law, np.append(-np.inf, self._values))
        self._stops = endpoints(law, np.append(np.nextafter(self._values, -np.inf), np.inf))
        masses = mass_between(law, self._starts, self._stops, 1.0)
        self._below = np.cumsum(masses) - masses
        self._above = np.append(np.cumsum(masses[:0:-1])[::-1], 0.0)
        self.weight, held = float(masses.sum()), np.flatnonzero(masses)
        ends = np.concatenate([law.support[:1], self._values, law.support[1:]])
        self.support = float(ends[held[0]]), float(ends[held[-1] + 1])

    def errors(self) -> ErrorModel:
        log_weight = float(np.log(self.weight))

        def reweighted(source: LocalErrorSource) -> LocalErrorSource:
            return source.mapped(lambda what, y: source.log_error(what, y) - log_weight, log_weight)

        return self._law.errors().mapped(reweighted)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return np.asarray(self._law.logpdf(y, dy) - np.log(self.weight))

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        y = level_of(y, offsets(y, dy))
        stretch = np.searchsorted(self._values, y, "right")
        end = take((self._stops if upper else self._starts), stretch)
        within = mass_between(self._law, endpoints(self._law, y), end, 1.0)
        passed = (self._above if upper else self._below)[stretch]
        return np.asarray(np.minimum((passed + within) / self.weight, 1.0))

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        def off_atoms(y: Array, log_size: Array) -> tuple[Array, Array]:
            size, sign = weight(y, log_size)
            return np.where(among(y, self._values), -np.inf, size - np.log(self.weight)), sign

        return self._law.expect(off_atoms, within, points)
