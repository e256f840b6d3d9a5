"""The estimated law of g of many inputs."""

import numpy as np
from scipy import special

from ..._errors import FoldError
from ..._laws.discrete.listed import ListedLaw
from ..._laws.error_model import ErrorModel, ErrorSource, LocalErrorSource, Quantity
from ..._laws.hints import TABLE_COST, Hints
from ..._laws.interface import (
    EVERYWHERE,
    NO_POINTS,
    Atoms,
    Diagnosis,
    Expectation,
    Law,
    Part,
    Random,
    Weight,
)
from ..._laws.numerical import NumericalHints, NumericalLaw
from ..._laws.report import Report
from ..._maps.several.function import Function
from ..._numerics import budget
from ..._numerics.arrays import Array, Offset, among, level_of, offsets, quietly
from ..._numerics.cache import lazy
from ..inputs import Inputs
from ..scores import score_of
from ..surrogate import prepare
from .bands import BandEstimator
from .costly import OneSample
from .curve import cell_masses
from .density_part import DensityPart
from .estimate import LOOSER
from .estimator import Estimator
from .model import ScoreModel
from .survey import Survey
from .table import EstimateTable

MAX_TANGLED = 200
DEFAULT_RTOL, LEAST_RTOL, GREATEST_RTOL = 1e-3, 1e-6, 0.1
# A smaller tolerance buys up to so many times the work.
MAX_EFFORT = 16.0
#: So many values are tried before an exact method that takes thousands.
FEW_VALUES = 512
# The scores of the marks, which keep to the bulk so that no tail is built for them.
MARK_SCORES = np.linspace(-2.25, 2.25, 19)

OUT_OF_BUDGET = (
    "that is all that the budget of evaluations reached. Accept it by passing rtol= above it, or "
    "spend more by passing a smaller one."
)
OUT_OF_VALUES = (
    "that is all that max_evaluations values of g reached. Accept it by passing rtol= above it, or "
    "allow more values."
)
EXTRAPOLATED = (
    "it is extrapolated, since it lies beyond the tails that were estimated. Take it only as an "
    "order of magnitude, or as meaning that the value is tiny."
)
UNLISTED_MASSES = (
    "Y may have point masses that are too small to have been listed. Take differences of the cdf "
    "instead."
)
DROPPED = (
    "g has no value with a probability of about {:.1g}, which is left out. Give g a value there, "
    "as with where(...), or narrow the inputs with domain={{name: (a, b)}}."
)
DIVERGES = (
    "its integral is still growing where the tail of Y has fallen to 1e-13. If g has a pole that "
    "the inputs cannot come near, leave it out with domain={name: (a, b)}."
)


@quietly
def many_inputs(g: Function, inputs: Inputs, rtol: float | None, share: float = 1.0) -> Law:
    """The law of g, to a relative tolerance in the bulk, with a share of the usual budget."""
    if len(inputs) > MAX_TANGLED:
        raise FoldError(
            f"g has {len(inputs)} inputs that do not reduce, and the limit is {MAX_TANGLED}. Fix "
            "those that matter least at their means, or sample g with scipy.stats.qmc."
        )
    tolerance = DEFAULT_RTOL if rtol is None else rtol
    if not LEAST_RTOL <= tolerance <= GREATEST_RTOL:
        raise FoldError(
            f"rtol must be between {LEAST_RTOL:g} and {GREATEST_RTOL:g} for a law that is "
            f"estimated, as that of three or more inputs is. It is {rtol!r}."
        )
    if g.formulas is None and not g.is_capped:
        prepare(g, inputs)
    model = ScoreModel(g, inputs)
    if g.costly:
        return EstimatedLaw(OneSample(model, tolerance, rtol is not None, g.max_evaluations))
    return EstimatedLaw(BandEstimator(Survey(model), tolerance, share * effort_for(tolerance)))


def effort_for(rtol: float) -> float:
    """The multiple of the usual budget of work that a tolerance buys."""
    return float(np.clip(DEFAULT_RTOL / rtol, 1, MAX_EFFORT))


@quietly
def is_met_by_few_values(g: Function, inputs: Inputs, rtol: float) -> bool:
    """Whether a few hundred values of a costly g give its law to a tolerance. g keeps them."""
    return OneSample(ScoreModel(g, inputs), rtol, True, FEW_VALUES).error <= rtol


class EstimatedLaw(NumericalLaw):
    """A law that is read from a table of estimates, which holds their errors too."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._table = estimator, EstimateTable(estimator)
        self._cause = OUT_OF_VALUES if estimator.model.g.is_capped else OUT_OF_BUDGET
        self.accuracy = estimator.rtol / budget.PROMISE

    @property
    def hints(self) -> Hints:
        return _EstimatedHints(self)

    def errors(self) -> ErrorModel:
        rtol, beyond = self._estimator.rtol, np.log(self._estimator.least_tail)

        def in_bulk() -> ErrorSource:
            error = self.report.probability_error
            return ErrorSource(self._cause, overall=error if error > rtol else 0.0)

        def unlisted() -> ErrorSource:
            return ErrorSource(UNLISTED_MASSES, overall=0.0 if self.has_density else self.unlisted)

        loose, far = LOOSER * rtol, ErrorSource(EXTRAPOLATED, beyond)
        sources = (
            LocalErrorSource(self._cause, loose, self._sampling_error, in_bulk, bulk_rtol=rtol),
            LocalErrorSource(EXTRAPOLATED, loose, self._far_error, lambda: far, measured=False),
            LocalErrorSource(UNLISTED_MASSES, loose, self._unlisted_mass, unlisted, measured=False),
        )
        general = self._estimator.model.inputs.errors().general
        if dropped := self._estimator.dropped:
            general += (ErrorSource(DROPPED.format(dropped), float(np.log(dropped / loose))),)
        return ErrorModel(general, sources)

    def _sampling_error(self, quantity: Quantity, y: Array) -> Array:
        """The log absolute error within the tails that were estimated."""
        if quantity is Quantity.MASS:
            logs, own = np.full(len(y), -np.inf), among(y, self._estimator.atoms)
            sides = self._table(np.nextafter(y[own], -np.inf)), self._table(y[own])
            # Where a band holds the point mass its error is known, and else that of its sides.
            errors = sum(side.tail_error * special.ndtr(-np.abs(side.score)) for side in sides)
            logs[own] = np.log(np.fmin(errors, sides[0].mass_error * self.pmf(y[own])))
            return logs
        found = self._table(y)
        if quantity is Quantity.TAIL:
            relative, size = found.tail_error, special.log_ndtr(-np.abs(found.score))
        else:
            relative = np.where(among(y, self.singular), 0.0, found.density_error)
            size = found.log_density if self.has_density else np.full(len(y), -np.inf)
        log_error = np.fmax(np.log(relative) + size, -np.inf)
        return np.where(found.tail_error < np.inf, log_error, -np.inf)

    def _far_error(self, quantity: Quantity, y: Array) -> Array:
        """Beyond the estimated tails: the error if the tail went on falling only half as fast."""
        logs = np.full(len(y), -np.inf)
        if quantity is Quantity.MASS or (quantity is Quantity.DENSITY and not self.has_density):
            return logs
        lo, hi = self._estimator.edges
        found = self._table(y[outer := np.flatnonzero((y < lo) | (y > hi))])
        tail = special.log_ndtr(-np.abs(found.score))
        size = tail if quantity is Quantity.TAIL else found.log_density
        error = size + np.maximum(np.log(self._estimator.least_tail) - tail, 0) / 2
        error = np.where(error > -np.inf, error, np.inf)
        logs[outer] = np.where(found.tail_error < np.inf, -np.inf, error)
        return logs

    def _unlisted_mass(self, quantity: Quantity, y: Array) -> Array:
        """The log probability of a point mass that may be missing at each y."""
        if quantity is not Quantity.MASS or (self.has_density and not self.unlisted):
            return np.full(len(y), -np.inf)
        possible = (self.pmf(y) == 0) & (self._table(y).slope > 0)
        return np.where(possible, np.log(self.unlisted or self._estimator.least_tail), -np.inf)

    def _scores(self, y: Array, dy: Offset, upper: bool) -> Array:
        return np.asarray((-1 if upper else 1) * self._table(level_of(y, offsets(y, dy))).score)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return np.asarray(special.ndtr(self._scores(y, dy, upper)))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return np.asarray(special.log_ndtr(self._scores(y, dy, upper)) + 0.0)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        if not self.has_density:
            return np.where(np.isnan(y), np.nan, -np.inf)
        return self._table.log_density(level_of(y, offsets(y, dy)))

    def pmf(self, y: Array) -> Array:
        masses, own = np.zeros(len(y)), np.flatnonzero(among(y, self._estimator.atoms))
        if len(own):
            sides = np.nextafter(y[own], -np.inf), y[own]
            masses[own] = cell_masses(np.array([self._table(side).score for side in sides]))[0]
        return masses

    def quantile(self, p: Array, upper: bool) -> Array:
        return self._table.inverse(score_of(p, upper))

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        def h(y: Array) -> Array:
            values, inside = np.zeros(len(y)), (y >= within[0]) & (y <= within[1])
            if inside.any():
                size, sign = weight(y[inside], np.log(np.abs(y[inside])))
                values[inside] = sign * np.exp(size)
            return np.where(np.isnan(values), 0.0, values)

        value, size, error, without_poles = self._estimator.integral(h)
        if not np.isfinite(value):
            return Expectation(value, np.inf, 0.0, Diagnosis(DIVERGES, False), without_poles)
        rtol = self._estimator.rtol
        # What comes from the tails alone has their tolerance.
        cut = len(sample := self._estimator.sample) // 100
        if error > rtol * size and not h(sample[cut : len(sample) - cut]).any():
            rtol *= LOOSER
        diagnosis = Diagnosis(self._cause, True, rtol)
        return Expectation(float(value), float(size), float(error), diagnosis)

    def entropy(self) -> Expectation:
        if len(self._estimator.atoms):
            return Expectation(-np.inf, np.inf)
        # An error in the density costs only its square here, since the inputs give the points.
        found = self._estimator.integral(lambda y: np.nan_to_num(-self.logpdf(y), posinf=0.0))
        return Expectation(found.value, found.size)

    def direct_sample(self, size: int, random: Random) -> Array | None:
        if (model := self._estimator.model).g.is_capped:
            return None
        return model.of_inputs(model.inputs.sample(size, random))

    @lazy
    def parts(self) -> list[Part]:
        values, masses = self.atoms
        if not len(values):
            return [Part(0.0, self)]
        parts = [Part(float(np.log(masses.sum())), ListedLaw(values, np.log(masses)))]
        if self.has_density:
            rest = DensityPart(self)
            parts.append(Part(float(np.log(rest.weight)), rest))
        return parts

    @lazy
    def has_density(self) -> bool:
        return self._estimator.has_density

    @lazy
    def unlisted(self) -> float:
        return self._estimator.unlisted

    @lazy
    def support(self) -> tuple[float, float]:
        return self._estimator.end(False), self._estimator.end(True)

    @lazy
    def atoms(self) -> Atoms:
        return Atoms.of(self._estimator.atoms, self.pmf(self._estimator.atoms))

    @lazy
    def singular(self) -> Array:
        return self._estimator.atoms if self.has_density else NO_POINTS

    @lazy
    def quartiles(self) -> Array:
        return self.quantile(np.array([0.25, 0.5, 0.75]), False)

    @lazy
    def jumps(self) -> Atoms:
        return self.atoms

    @lazy
    def report(self) -> Report:
        """The evidence for the bulk."""
        return self._estimator.report(self._estimator.centre)

    def report_at(self, y: float) -> Report:
        """The evidence for the bulk; or for the tail as far as y, if that lies in one."""
        return self._estimator.report(y)


class _EstimatedHints(NumericalHints):
    _law: EstimatedLaw
    cost, gains_by_tables = TABLE_COST, False

    @lazy
    def marks(self) -> Array:
        return np.union1d(self._law._table.inverse(MARK_SCORES), self._law._estimator.atoms)
