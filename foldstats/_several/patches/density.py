"""The part of a modelled law that has a density."""

from collections.abc import Callable

import numpy as np

from ..._laws.arithmetic.joining import tabulated_density
from ..._laws.error_model import EXACT, ErrorModel, ErrorSource, LocalErrorSource, Quantity
from ..._laws.integrals.features import features_of
from ..._laws.interface import EVERYWHERE, NO_POINTS, Expectation, Law, Weight
from ..._laws.intervals import endpoints
from ..._laws.numerical import ContinuousLaw
from ..._numerics import budget
from ..._numerics.arrays import HUGE, TINY, Array, Offset, among, take
from ..._numerics.cache import lazy
from ..inputs import Inputs
from ..surrogate import MapSurrogate
from ..two.sweep import ABOVE, BELOW, DENSITY
from .axes import OUTSIDE
from .contours import Contours, value_of
from .ends import range_of, singular_values, support_of
from .ramps import ramps_of
from .tiles import MAX_TILES, MEAN, Tiles, last_terms

# The probability outside the model.
UNMODELLED = 4 * OUTSIDE
# Tail probabilities whose quantiles go into `hints.marks`, the y that show where the mass lies.
MARKED_TAILS = np.append(np.geomspace(1e-10, 1e-2, 9), np.linspace(0.03, 0.5, 16))
# The tails at whose quantiles the error of the bulk is estimated.
BULK_ERROR_TAILS = np.array([0.011, 0.1, 0.37])
# The last terms of a series that converges slowly understate its error by up to this factor.
SAFETY = 4
# How often a tile may be halved for an expectation.
MAX_TILE_HALVINGS = 20
# For a large call, errors are computed at the marks and at these distances from each singular
# value, in interquartile ranges, and are interpolated in between.
ERROR_DISTANCES = np.geomspace(1e-9, 0.1, 9)
# Errors above tolerance count as tail errors only where the tail probability is below this.
INEXACT_TAIL = 1e-3
# A `_SmoothTail`'s mass, and the tail probability used to choose power law or exponential.
SMOOTH_TAIL, FORM_TAIL = 1e-8, 1e-10


class RampLaw(ContinuousLaw):
    """The law on some ramps, which takes them for exact.

    Attributes
    ----------
    relative_error
        The estimated relative error of probabilities in the bulk.
    inner
        Two values beyond which the tails are surely heavier than SMOOTH_TAIL.
    """

    def __init__(
        self, contours: Contours, singular: Array, support: tuple[float, float], accuracy: float
    ) -> None:
        self._contours, self.singular = contours, singular
        self.support, self.accuracy = support, accuracy
        # A value of the law costs ten root solves in each ramp that its contour crosses.
        self.hints.cost = 20 * np.sqrt(len(contours.mass))
        marks = [self._rough_quantiles(MARKED_TAILS, upper) for upper in (False, True)]
        ends = np.array([contours.high, -contours.low])
        order = np.argsort(ends)
        first = np.argmax(np.cumsum(contours.mass[order], axis=1) > 2 * SMOOTH_TAIL, axis=1)
        self.inner = ends[0, order[0, first[0]]], -ends[1, order[1, first[1]]]
        even = np.linspace(marks[0][6], marks[1][6], 9)
        values = np.concatenate([*marks, even, singular, self.support])
        self.hints.marks = np.unique(np.clip(values, *self.support))

    def errors(self) -> ErrorModel:
        return EXACT  # `ContourLaw` states the errors of the ramps

    def _rough_quantiles(self, tails: Array, upper: bool) -> Array:
        """Those that the ramps would have with their masses at their middles."""
        y = self._contours.low / 2 + self._contours.high / 2
        order = np.argsort(-y if upper else y)
        return np.asarray(y[order][np.searchsorted(np.cumsum(self._contours.mass[order]), tails)])

    @property
    def relative_error(self) -> float:
        sides = [
            self._contours(self._rough_quantiles(BULK_ERROR_TAILS, side == ABOVE), side)
            for side in (BELOW, ABOVE)
        ]
        tails, errors = np.hstack(sides)
        return SAFETY * float(np.max(errors / np.maximum(tails, BULK_ERROR_TAILS[0])))

    def _sums(self, y: Array, what: int) -> Array:
        """The contours' density or tail, made exact outside the support, where errors leak."""
        value, (lo, hi) = self._contours(y, what)[0], self.support
        if what == DENSITY:
            return np.where((y < lo) | (y > hi), 0.0, value)
        return np.select([y <= lo, y >= hi], [what == ABOVE, what == BELOW], np.minimum(value, 1))

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return np.asarray(np.log(self._sums(y, DENSITY)))

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._sums(y, ABOVE if upper else BELOW)


class ContourLaw(ContinuousLaw):
    """A `RampLaw`, plus tails extrapolated beyond the modelled range, and error estimates."""

    def __init__(
        self, tiles: Tiles, model: MapSurrogate, inputs: Inputs, atoms: Array, total: float
    ) -> None:
        ramps = ramps_of(tiles)
        # Aim no finer than the surrogate's own error. A poor surrogate has warned already.
        self._tiles, self.accuracy = tiles, max(model.accuracy, model.error / budget.PROMISE)
        self._contours, self._rim = Contours(ramps), model.rim
        self.singular = singular_values(ramps, self._contours, model, inputs, atoms)
        ends = range_of(self._contours, self.singular, model)
        self._bulk = RampLaw(self._contours, self.singular, ends, self.accuracy)
        self._bulk.outside = UNMODELLED / total
        self.support = support_of(self._bulk, model, inputs)
        self.quartiles = self._bulk.quartiles
        self.hints.marks, self.hints.cost = self._bulk.hints.marks, self._bulk.hints.cost

    @property
    def bulk(self) -> RampLaw:
        return self._bulk

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        logs = self._bulk.logpdf(y)
        for tail in self._tails_at(y):
            logs = np.where(tail.holds(y), tail.logpdf(y), logs)
        return logs

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        mass = self._bulk.tail(y, dy, upper)
        for tail in self._tails_at(y):
            beyond = np.exp(tail.log_tail(y))
            mass = np.where(tail.holds(y), beyond if tail.upper == upper else 1 - beyond, mass)
        return mass

    def _tails_at(self, y: Array) -> list["_SmoothTail"]:
        """Those that may hold some y. Two quantiles of each are then worth finding."""
        lo, hi = self._bulk.inner
        return self._tails if ((y < lo) | (y > hi)).any() else []

    @lazy
    def _tails(self) -> list["_SmoothTail"]:
        """A `_SmoothTail` for each end at which the support extends beyond the modelled range."""
        ends = enumerate(zip(self.support, self._bulk.support, strict=True))
        return [_SmoothTail(self._bulk, bool(k), end) for k, (end, last) in ends if end != last]

    def errors(self) -> ErrorModel:
        cause = (
            "it lies too far in a tail, or too near to a singular value, for the model of a costly "
            "map. Far out, take it only to mean that the value is tiny. A formula or a function of "
            "arrays needs no model."
        )
        rtol = budget.WARNING * self.accuracy

        def log_error(quantity: Quantity, y: Array) -> Array:
            inside = (y > self.support[0]) & (y < self.support[1]) & (quantity is not Quantity.MASS)
            places = y[inside & ~among(y, self.singular)]
            if 0 < len(places) == len(y) <= len(self.hints.marks):
                return self._log_error(y, quantity)
            logs = np.interp(y, self._places, self._log_errors[quantity is Quantity.TAIL])
            return np.where(inside, logs, -np.inf)

        def anywhere() -> ErrorSource:
            tails = endpoints(self, self._places).tail
            inexact = (np.exp(self._log_errors[1]) > rtol * tails) & (tails < INEXACT_TAIL)
            return ErrorSource(cause, float(np.log(tails[inexact].max(initial=OUTSIDE / rtol))))

        return ErrorModel(local=(LocalErrorSource(cause, rtol, log_error, anywhere),))

    @lazy
    def _places(self) -> Array:
        steps = np.outer([-1, 1], ERROR_DISTANCES * np.ptp(self.quartiles)).ravel()
        y = np.union1d(self.hints.marks, self.singular[:, None] + steps)
        return y[~among(y, self.singular) & (y > self.support[0]) & (y < self.support[1])]

    @lazy
    def _log_errors(self) -> list[Array]:
        """Those of the density and of the smaller tail, at `_places`."""
        return [self._log_error(self._places, one) for one in (Quantity.DENSITY, Quantity.TAIL)]

    def _log_error(self, y: Array, quantity: Quantity) -> Array:
        """The log absolute error of the smaller tail, or of the density."""
        sides = np.where(y > self.quartiles[1], ABOVE, BELOW)
        kinds, errors = (
            sides if quantity is Quantity.TAIL else 0 * sides + DENSITY,
            np.empty(len(y)),
        )
        for kind in set(kinds.tolist()):
            errors[kinds == kind] = self._error(y[kinds == kind], kind)
        return np.asarray(np.log(np.maximum(np.nan_to_num(errors, nan=HUGE), TINY)))

    def _error(self, y: Array, what: int) -> Array:
        """The estimated error of the mass BELOW or ABOVE each y, or of the DENSITY."""
        (lo, hi), (first, last) = self.support, self._bulk.support
        # The mass outside the model lies beyond an end at which the support goes on.
        beyond = (y < self.quartiles[0]) & (lo < first) | (y > self.quartiles[2]) & (hi > last)
        width = np.abs(y - self.quartiles[1]) / 10 if what == DENSITY else 1.0
        own = self._contours(y, what)[1] * (1 if what == DENSITY else SAFETY)
        for tail in self._tails_at(y):
            at = tail.holds(y)
            own[at] += np.exp(tail.logpdf(y[at]) if what == DENSITY else tail.log_tail(y[at]))
        return np.asarray(own + np.where(beyond, self._bulk.outside / width, 0.0))

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        def h(y: Array) -> Array:
            size, sign = weight(flat := y.ravel(), np.log(np.abs(flat)))
            values = np.where((flat >= within[0]) & (flat <= within[1]), sign * np.exp(size), 0.0)
            return np.asarray(np.nan_to_num(values).reshape(y.shape))

        smooth = within == EVERYWHERE and not len(points)
        found, error = _over_tiles(self._tiles, h, self.accuracy, MAX_TILE_HALVINGS * smooth)
        # Add an error for the inputs' unmodelled tails, from g at the farthest samples.
        y, shares = self._rim
        error += budget.MARGIN * self._bulk.outside * float(np.abs(h(y)) @ shares) if len(y) else 0
        # Integrate over y if the weight is not smooth, or if quadrature, not the model, fails.
        allowed = budget.PROMISE * self.accuracy * found.size
        if not (smooth and (found.error <= allowed or error > allowed)):
            found = self._table.expect(weight, within, points)
        return found._replace(error=found.error + error)

    @lazy
    def _table(self) -> Law:
        # `expect` adds the errors of the model itself, so the table inherits none.
        return tabulated_density(self.logpdf, features_of(self), self.support, self.accuracy, [])


def _over_tiles(
    tiles: Tiles, h: Callable[[Array], Array], rtol: float, halvings: int
) -> tuple[Expectation, float]:
    """The mean of h(g) on tiles, which are halved as need be; and the error due to that of g."""
    sums = np.zeros(4)
    for turn in range(halvings + 1):
        sign = tiles.sign[:, None, None]
        values = h(value_of(tiles.height, sign))
        change = h(value_of(tiles.height + tiles.error[:, None, None], sign)) - values
        misses = last_terms(values * tiles.density)
        terms = np.array([values, np.abs(values), np.abs(change)]) * tiles.density @ MEAN @ MEAN
        terms = np.vstack([terms, misses.max(axis=1)])
        again = terms[3] > rtol * np.maximum(terms[1], (sums[1] + terms[1].sum()) / len(terms[3]))
        again &= (turn < halvings) & (again.sum() <= MAX_TILES)
        sums += terms[:, ~again].sum(axis=1)
        if not again.any():
            break
        tiles = take(tiles.turned(misses[:, 0] > misses[:, 1]), again).halved()
    value, size, shift, error = sums.tolist()
    return Expectation(value, size, error), shift * bool(halvings)


class _SmoothTail:
    """An exponential or a power law that continues a law's tail where a model has no digits left.

    Sums and chains follow a density to the end of its support, and would chase the model's errors.
    """

    def __init__(self, law: Law, upper: bool, end: float) -> None:
        self.upper, self._side, self._end = upper, 1 if upper else -1, end
        self._start, farther = law.quantile(np.array([SMOOTH_TAIL, FORM_TAIL]), upper)
        self._hazard = float(law.pdf(np.array([self._start]))[0]) / SMOOTH_TAIL
        # The tail is a power of |y − _origin|, or an exponential if `_origin` is infinite.
        self._origin = end
        if np.isinf(end):
            exponential = self._fall(farther)[0]
            self._origin = law.quartiles[1]
            power, wanted = self._fall(farther)[0], np.log(SMOOTH_TAIL / FORM_TAIL)
            if not abs(power - wanted) < abs(exponential - wanted):
                self._origin = end

    def holds(self, y: Array) -> Array:
        """Mask of the y that lie in this tail."""
        beyond = (self._side * (y - self._start) > 0) & (self._side * (self._end - y) > 0)
        return np.asarray(beyond & (0 < self._hazard < np.inf))

    def _fall(self, y: Array) -> tuple[Array, Array]:
        """How far the log tail probability and the log hazard rate fall from `_start` to y."""
        if np.isinf(self._origin):
            return self._hazard * np.abs(y - self._start), 0 * y
        first = self._start - self._origin
        stretch = np.log((y - self._origin) / first)
        return self._hazard * np.abs(first * stretch), stretch

    def log_tail(self, y: Array) -> Array:
        """The logarithm of the mass beyond y."""
        return np.asarray(np.log(SMOOTH_TAIL) - self._fall(y)[0])

    def logpdf(self, y: Array) -> Array:
        """The logarithm of the density."""
        return np.asarray(np.log(SMOOTH_TAIL * self._hazard) - np.add(*self._fall(y)))
