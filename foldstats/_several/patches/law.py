"""The law of a model of two inputs, straight from its cells.

The general method for two inputs follows every kink of a function to rounding error, and would
take each seam between cells for one. Here the cells are integrated one by one.
"""

import numpy as np

from ..._errors import muted, warn
from ..._laws.discrete.listed import ListedLaw
from ..._laws.forwarding import ForwardingLaw
from ..._laws.interface import EVERYWHERE, NO_POINTS, Expectation, Law, Part, Random, Weight
from ..._laws.mixture import mixed
from ..._laws.numerical import NumericalLaw
from ..._laws.report import Report
from ..._numerics import budget
from ..._numerics.arrays import Array, Offset, quietly
from ..inputs import Inputs
from ..surrogate import Surrogate
from .axes import OUTSIDE
from .contours import ABOVE, BELOW, DENSITY, Contours, value_of
from .ends import range_of, singular_values, support_of
from .ramps import Ramps, ramps_of
from .tiles import MEAN, Tiles, last_terms, tiles_of

# The probability outside the model.
UNMODELLED = 4 * OUTSIDE
# The tails at whose quantiles a law has marks, besides evenly spread ones.
MARKED_TAILS = np.append(np.geomspace(1e-10, 1e-2, 9), np.linspace(0.03, 0.5, 16))
# Those at which the error of the bulk is taken.
CHECKED_TAILS = np.array([0.011, 0.1, 0.37])
# The last terms of a series that converges slowly understate its error by up to this factor.
SAFETY = 4


@quietly
def modelled_law(model: Surrogate, inputs: Inputs) -> Law:
    """The law of the first output. Its attribute `report` holds the evidence."""
    tiles = tiles_of([(chart, series[0]) for chart, series in model.leaves], inputs, model.accuracy)
    tiles = tiles.take(np.isfinite(tiles.height).all(axis=(1, 2)) & (tiles.mass > 0))
    error = abs(tiles.mass.sum() - 1)
    if error > budget.PROMISE * model.accuracy:
        warn(
            f"Probabilities may be off by {error:.0e}: the density of the inputs is too narrow or "
            "too steep to follow. Write an input as a function of a milder one, inside g."
        )
    tiles = tiles._replace(density=tiles.density / tiles.mass.sum())
    flat = (tiles.error == 0) & (np.ptp(tiles.height, axis=(1, 2)) == 0)
    levels, parts = tiles.height[flat, 0, 0], []
    if flat.any():
        atoms = ListedLaw(levels, np.log(tiles.mass[flat]))
        parts.append(Part(atoms.log_total, atoms))
    if not flat.all():
        total = float(tiles.mass[~flat].sum())
        sloped = tiles.take(~flat)._replace(density=tiles.density[~flat] / total)
        law = ContourLaw(sloped, ramps_of(sloped), model, inputs, np.unique(levels), total)
        parts.append(Part(float(np.log(total)), law))
        error += law.bulk.error
    report = Report(
        branches=0,
        proved=False,
        evaluations=model.evaluations,
        error=max(model.error, model.rtol),
        unresolved_mass=0.0,
        dropped_mass=0.0,
        notes=(f"g is modelled from its values, but for tails of {OUTSIDE:g} of each input.",),
        method="integrals along the contours of a model of g",
        probability_error=max(error, budget.MARGIN * model.accuracy),
    )
    return ModelledLaw(mixed(parts), model, inputs, report)


class ModelledLaw(ForwardingLaw):
    """The mixture of the density and the point masses. Draws come from the model."""

    def __init__(self, law: Law, model: Surrogate, inputs: Inputs, report: Report) -> None:
        super().__init__(law)
        self._model, self._inputs, self.report = model, inputs, report

    def direct_sample(self, size: int, random: Random) -> Array:
        return np.asarray(np.clip(self._model(self._inputs.sample(size, random)), *self.support))


class RampLaw(NumericalLaw):
    """The law on some ramps, which takes them for exact.

    Attributes
    ----------
    error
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
    def error(self) -> float:
        tails = [self._contours(self.quantile(CHECKED_TAILS, bool(k)), k) for k in (BELOW, ABOVE)]
        return SAFETY * float(max(np.max(error / CHECKED_TAILS) for _, error in tails))

    def sums(self, y: Array, what: int) -> tuple[Array, Array]:
        """Those of the contours, which may stray beyond the support by their errors."""
        (value, error), (lo, hi) = self._contours(y, what), self.support
        if what == DENSITY:
            return np.where((y < lo) | (y > hi), 0.0, value), error
        return np.select(
            [y <= lo, y >= hi], [what == ABOVE, what == BELOW], np.minimum(value, 1)
        ), error

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return np.asarray(np.log(self.sums(y, DENSITY)[0]))

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self.sums(y, ABOVE if upper else BELOW)[0]


class ContourLaw(NumericalLaw):
    """The same law, which warns where the model does not bear it out."""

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
        return np.asarray(np.log(self._checked(y, dy, DENSITY)))

    def approximate_pdf(self, y: Array, tail: Array) -> Array:
        return self._bulk.pdf(y)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._checked(y, dy, ABOVE if upper else BELOW)

    def _checked(self, y: Array, dy: Offset, what: int) -> Array:
        value, error = self._bulk.sums(y, what)
        (lo, hi), (first, last) = self.support, self._bulk.support
        # The mass outside the model lies beyond an end at which the support goes on.
        beyond = (y < self.quartiles[0]) & (lo < first) | (y > self.quartiles[2]) & (hi > last)
        width = np.abs(y - self.quartiles[1]) / 10 if what == DENSITY else 1.0
        error = (error + np.where(beyond, self._bulk.outside / width, 0.0)) / value
        # Points finer than floats come from tables, which know what to expect there.
        doubtful = (error > budget.WARNING * self.accuracy) & (y > lo) & (y < hi) & (dy == 0)
        if doubtful.any():
            k = np.argmax(np.where(doubtful, error, 0))
            warn(
                f"The result at y = {y[k]:.6g} may be off by {min(error[k], 1):.0e} of itself: it "
                "lies too far in a tail, or too near to a singular value, for the model of a "
                "costly map. A formula or a function of arrays needs no model."
            )
        return value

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
        if not (smooth and found.error <= budget.WARNING / 2 * self.accuracy * found.size):
            with muted():
                found = self._bulk.expect(weight, within, points)
        # The model's own error, and what the inputs' far tails would add if g grew no further.
        shifted = terms(tiles.height + tiles.error[:, None, None])
        error = total(np.abs(shifted - h)) if smooth else 0.0
        if self.support != self._bulk.support:
            error += budget.MARGIN * self._bulk.outside * np.abs(h).max()
        return found._replace(error=found.error + error)
