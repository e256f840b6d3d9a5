"""The estimated law of g of many inputs."""

import numpy as np
from scipy import special

from ..._errors import FoldError, warn
from ..._laws.discrete.listed import ListedLaw
from ..._laws.interface import EVERYWHERE, NO_POINTS, Atoms, Expectation, Law, Part, Random, Weight
from ..._laws.numerical import NumericalLaw
from ..._laws.report import Report
from ..._maps.several.function import Function
from ..._numerics import budget
from ..._numerics.arrays import Array, Offset, among, level_of, offsets, quietly
from ..._numerics.cache import lazy
from ..inputs import Inputs
from ..scores import score_of
from ..surrogate import prepare
from .bands import BandEstimator
from .checked import ADVICE, CheckedEstimatedLaw
from .costly import OneSample
from .curve import cell_masses
from .density_part import DensityPart
from .estimate import LOOSER
from .estimator import Estimator
from .model import ScoreModel
from .table import EstimateTable

MAX_INPUTS = 200
DEFAULT_RTOL, LEAST_RTOL, GREATEST_RTOL = 1e-3, 1e-6, 0.1
# A smaller tolerance buys up to so many times the work.
MAX_EFFORT = 16.0
# The scores of the marks, which keep to the bulk so that no tail is built for them.
MARK_SCORES = np.linspace(-2.25, 2.25, 19)
BULK = np.linspace(0.01, 0.99, 99)


@quietly
def many_inputs(g: Function, inputs: Inputs, rtol: float | None) -> Law:
    """The law of g, to a relative tolerance in the bulk."""
    if len(inputs) > MAX_INPUTS:
        raise FoldError(
            f"g has {len(inputs)} inputs that do not reduce, and the limit is {MAX_INPUTS}. Fix "
            "those that matter least at their means, or sample g with scipy.stats.qmc."
        )
    tolerance = DEFAULT_RTOL if rtol is None else rtol
    if not LEAST_RTOL <= tolerance <= GREATEST_RTOL:
        raise FoldError(
            f"rtol must be between {LEAST_RTOL:g} and {GREATEST_RTOL:g} for a law that is "
            f"estimated, as that of three or more inputs is. It is {rtol!r}."
        )
    if g.formulas is None:
        prepare(g, inputs)
    model = ScoreModel(g, inputs)
    if g.costly:
        return EstimatedLaw(OneSample(model, tolerance, rtol is not None))
    effort = float(np.clip(DEFAULT_RTOL / tolerance, 1, MAX_EFFORT))
    return EstimatedLaw(BandEstimator(model, tolerance, effort))


class EstimatedLaw(NumericalLaw):
    """A law that is read from a table of estimates.

    Laws that are built on it look far into its tails, so its probabilities never warn. Callers get
    the view `with_warnings`.
    """

    cost = 4.0

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._table = estimator, EstimateTable(estimator)
        self.accuracy, self.least_log = (
            estimator.rtol / budget.PROMISE,
            np.log(estimator.least_tail),
        )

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

        value, size, error = self._estimator.integral(h)
        # What comes from the tails alone has their tolerance.
        allowed = self._estimator.rtol * size
        if error > allowed and (error > LOOSER * allowed or h(self.quantile(BULK, False)).any()):
            warn(f"This expectation has an estimated error of {error:.1e}. {ADVICE}")
        return Expectation(float(value), float(size), float(min(error, allowed)))

    def entropy(self) -> float:
        if len(self._estimator.atoms):
            return -np.inf
        # An error in the density costs only its square here, since the inputs give the points.
        return self._estimator.integral(lambda y: np.nan_to_num(-self.logpdf(y), posinf=0.0)).value

    def direct_sample(self, size: int, random: Random) -> Array:
        model = self._estimator.model
        return model.of_inputs(model.inputs.sample(size, random))

    @lazy
    def with_warnings(self) -> Law:
        return CheckedEstimatedLaw(self, self._table, self._estimator.rtol)

    @lazy
    def parts(self) -> list[Part]:
        if (error := self.report.probability_error) > self._estimator.rtol:
            warn(f"This rests on a law with an estimated relative error of {error:.1e}. {ADVICE}")
        if self.unlisted and not self.has_density:
            warn(f"This leaves out point masses of {self.unlisted:.1g} that are too many to list.")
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
    def marks(self) -> Array:
        return np.union1d(self._table.inverse(MARK_SCORES), self._estimator.atoms)

    @lazy
    def report(self) -> Report:
        """The evidence for the bulk."""
        return self._estimator.report()
