"""The part of a modelled law that has a density."""

import numpy as np

from ..._errors import muted
from ..._laws.interface import EVERYWHERE, NO_POINTS, Expectation, Weight
from ..._laws.numerical import NumericalLaw
from ..._numerics import budget
from ..._numerics.arrays import Array, Offset
from ..._numerics.cache import lazy
from ..inputs import Inputs
from ..surrogate import Surrogate
from .axes import OUTSIDE
from .contours import ABOVE, BELOW, DENSITY, Contours, value_of
from .ends import range_of, singular_values, support_of
from .ramps import Ramps
from .tails import Tail
from .tiles import MEAN, Tiles, last_terms

# The probability outside the model.
UNMODELLED = 4 * OUTSIDE
# The tails at whose quantiles a law has marks, besides evenly spread ones.
MARKED_TAILS = np.append(np.geomspace(1e-10, 1e-2, 9), np.linspace(0.03, 0.5, 16))
# Those at which the error of the bulk is taken.
CHECKED_TAILS = np.array([0.011, 0.1, 0.37])
# The last terms of a series that converges slowly understate its error by up to this factor.
SAFETY = 4


class RampLaw(NumericalLaw):
    """The law on some ramps, which takes them for exact.

    Attributes
    ----------
    relative_error
        The estimated relative error of probabilities in the bulk.
    """

    def __init__(
        self, contours: Contours, singular: Array, accuracy: float, outside: float
    ) -> None:
        self._contours, self.singular, self.accuracy = contours, singular, accuracy
        self.support, self.outside = range_of(contours, singular), outside
        # Ten roots in each ramp that a contour meets.
        self.cost = 20 * np.sqrt(len(contours.mass))
        y, marks = contours.low / 2 + contours.high / 2, []
        for order in (np.argsort(y), np.argsort(-y)):
            marks.append(y[order][np.searchsorted(np.cumsum(contours.mass[order]), MARKED_TAILS)])
        even = np.linspace(marks[0][6], marks[1][6], 9)
        values = np.concatenate([*marks, even, singular, self.support])
        self.marks = np.unique(np.clip(values, *self.support))

    @property
    def relative_error(self) -> float:
        tails = [self._contours(self.quantile(CHECKED_TAILS, bool(k)), k) for k in (BELOW, ABOVE)]
        return SAFETY * float(max(np.max(error / CHECKED_TAILS) for _, error in tails))

    def _sums(self, y: Array, what: int) -> Array:
        """Those of the contours, which may stray beyond the support by their errors."""
        value, (lo, hi) = self._contours(y, what)[0], self.support
        if what == DENSITY:
            return np.where((y < lo) | (y > hi), 0.0, value)
        return np.select([y <= lo, y >= hi], [what == ABOVE, what == BELOW], np.minimum(value, 1))

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return np.asarray(np.log(self._sums(y, DENSITY)))

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._sums(y, ABOVE if upper else BELOW)


class ContourLaw(NumericalLaw):
    """The same law, with the support and the errors that the model leaves open."""

    def __init__(
        self,
        tiles: Tiles,
        ramps: Ramps,
        model: Surrogate,
        inputs: Inputs,
        atoms: Array,
        total: float,
    ) -> None:
        # A poor model has warned already, and work on it need not be finer than it is.
        self._tiles, self.accuracy = tiles, max(model.accuracy, model.error / budget.PROMISE)
        self._contours = Contours(ramps)
        self.singular = singular_values(ramps, self._contours, model, inputs, atoms)
        self._bulk = RampLaw(self._contours, self.singular, self.accuracy, UNMODELLED / total)
        self.support = support_of(self._bulk, model, inputs)
        self.marks, self.quartiles, self.cost = (
            self._bulk.marks,
            self._bulk.quartiles,
            self._bulk.cost,
        )

    @property
    def bulk(self) -> RampLaw:
        return self._bulk

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        logs = self._bulk.logpdf(y)
        for tail in self._tails:
            logs = np.where(tail.holds(y), tail.logpdf(y), logs)
        return logs

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        mass = self._bulk.tail(y, dy, upper)
        for tail in self._tails:
            beyond = np.exp(tail.log_tail(y))
            mass = np.where(tail.holds(y), beyond if tail.upper == upper else 1 - beyond, mass)
        return mass

    @lazy
    def _tails(self) -> list[Tail]:
        """One for each end at which the support goes on beyond the model."""
        ends = enumerate(zip(self.support, self._bulk.support, strict=True))
        return [Tail(self._bulk, bool(side), end) for side, (end, last) in ends if end != last]

    def error(self, y: Array, what: int) -> Array:
        """The estimated error of the mass BELOW or ABOVE each y, or of the DENSITY."""
        (lo, hi), (first, last) = self.support, self._bulk.support
        # The mass outside the model lies beyond an end at which the support goes on.
        beyond = (y < self.quartiles[0]) & (lo < first) | (y > self.quartiles[2]) & (hi > last)
        width = np.abs(y - self.quartiles[1]) / 10 if what == DENSITY else 1.0
        own = self._contours(y, what)[1] * (1 if what == DENSITY else SAFETY)
        for tail in self._tails:
            at = tail.holds(y)
            own[at] += np.exp(tail.logpdf(y[at]) if what == DENSITY else tail.log_tail(y[at]))
        return np.asarray(own + np.where(beyond, self._bulk.outside / width, 0.0))

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        tiles, (lo, hi) = self._tiles, within

        def terms(height: Array) -> Array:
            y = value_of(height, tiles.sign[:, None, None]).ravel()
            size, sign = weight(y, np.log(np.abs(y)))
            h = np.where((y >= lo) & (y <= hi), sign * np.exp(size), 0.0)
            return np.asarray(np.nan_to_num(h).reshape(height.shape))

        def total(values: Array) -> float:
            return float(np.sum(values * tiles.density @ MEAN @ MEAN))

        h = terms(tiles.height)
        found = Expectation(total(h), total(np.abs(h)), float(last_terms(h * tiles.density).sum()))
        smooth = within == EVERYWHERE and not len(points)
        # The model's own error, and what the inputs' far tails would add if g grew no further.
        shifted = terms(tiles.height + tiles.error[:, None, None])
        error = total(np.abs(shifted - h)) if smooth else 0.0
        if self.support != self._bulk.support:
            error += budget.MARGIN * self._bulk.outside * np.abs(h).max()
        # An integral over y follows a weight that is not smooth, but cannot mend the model.
        allowed = budget.WARNING / 2 * self.accuracy * found.size
        if not (smooth and (found.error <= allowed or error > allowed)):
            with muted():
                found = self._bulk.expect(weight, within, points)
        return found._replace(error=found.error + error)
