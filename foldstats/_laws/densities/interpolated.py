"""A law from a table of its density, for one that is costly or whose tails are not known."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._numerics import budget
from ..._numerics.arrays import BLOCK, Array, Offset, in_blocks, offsets, take, ulp
from ..._numerics.cache import lazy
from ..._numerics.chebyshev import chebyshev_grid
from ..._numerics.integrals import log_integrals, log_sum
from ..._numerics.limits import LogDensity, with_limits
from ..._numerics.quadrature import GAUSS_NODES, GAUSS_WEIGHTS
from ..error_model import ErrorModel, combined, exact_down_to
from ..hints import TABLE_COST, Features
from ..integrals.features import origins
from ..interface import Law
from ..numerical import ContinuousLaw, LogTailLaw
from ..tables.log_fit import LEAST_LOG
from ..tables.log_table import LogTable

# The table's error, as a multiple of the accuracy. Twenty nested tables stay within the promise.
TABLE_ERROR = 5
# Once the tails have been asked for as often as it takes, they get polynomials of this degree too.
LOG_TAIL_DEGREE = 10
_TAIL_GRID = chebyshev_grid(LOG_TAIL_DEGREE + 2)
_TO_TAIL, _TO_TAIL_OMITTED = _TAIL_GRID.to_parts(1, LOG_TAIL_DEGREE)

#: The cause of a table's error, if its mass is not what it should be.
INTRICATE_DENSITY = (
    "the density of a step of this model is too intricate to follow, or lies partly beyond the "
    "range of floats."
)


class InterpolatedLaw(LogTailLaw, ContinuousLaw):
    """The law whose density is in proportion to a given one.

    Parameters
    ----------
    operands
        The laws from which the density is computed. The table inherits their errors.

    Attributes
    ----------
    log_total
        The logarithm of the integral of the given density.
    misfit
        The share of the mass, times its error, in parts where the table fell short.
    """

    def __init__(
        self,
        logpdf: LogDensity,
        features: Features,
        support: tuple[float, float],
        accuracy: float,
        operands: Sequence[Law],
    ) -> None:
        self.support, self.accuracy = support, accuracy
        self.hints.features, self.hints.cost = features, TABLE_COST
        self.singular = features.place[features.width == 0]
        least_log = max([LEAST_LOG, *(law.errors().least_log for law in operands)])
        rtol = TABLE_ERROR * accuracy
        self._table = table = LogTable(logpdf, origins(features, support), support, rtol, least_log)
        # The far tails of the operands have been computed by now, and have shown their errors.
        inherited = (law.errors() for law in operands)
        self._errors = combined([exact_down_to(table.least_log), *inherited]).anywhere()
        parts, every = table.parts, np.arange(len(table.parts.lo))
        masses = self._adaptive(every, parts.lo, parts.hi, np.full(len(every), -np.inf))
        miss = np.abs(self._by_gauss(every, parts.lo, parts.hi) - masses)
        # Mask of the parts on which a short rule suffices.
        self._is_gentle = np.asarray(miss < accuracy / budget.MARGIN)
        self.log_total = float(np.logaddexp.reduce(masses))
        self.misfit = float(np.exp(masses - self.log_total) @ table.misses)
        self._unpaid = len(every) * len(_TAIL_GRID.nodes)
        # For each part, the mass of those below it, and of those above it.
        order = np.lexsort((every * table.halves.side[parts.half], parts.half))
        self._passed = np.empty((2, len(every)))
        for passed, outward in zip(self._passed, (order, order[::-1]), strict=True):
            passed[outward] = np.logaddexp.accumulate(np.append(-np.inf, masses[outward][:-1]))

    def errors(self) -> ErrorModel:
        return self._errors

    def _integrals(self, part: Array, lo: Array, hi: Array, first: Array) -> Array:
        """The logarithms of exp(`first`) plus the masses in ranges of some parts."""
        logs = np.logaddexp(first, in_blocks(self._by_gauss, part, lo, hi, size=BLOCK // 4))
        if len(at := np.flatnonzero(~self._is_gentle[part])):
            logs[at] = self._adaptive(part[at], lo[at], hi[at], first[at])
        return np.asarray(logs)

    def _by_gauss(self, part: Array, lo: Array, hi: Array) -> Array:
        logs = self._table.log_mass_rate(part, lo + (hi - lo) * GAUSS_NODES[:, None])
        return np.asarray(log_sum(logs.T + np.log(GAUSS_WEIGHTS)) + np.log(hi - lo))

    def _adaptive(self, part: Array, lo: Array, hi: Array, first: Array) -> Array:
        # On a straight part the mass is that of an exponential, however steep.
        start, stop = self._table.log_mass_rate(part, np.array([lo, hi]))
        mean = np.maximum(start, stop) + np.log(special.exprel(-np.abs(stop - start)))
        logs: Array = np.logaddexp(first, np.fmax(mean + np.log(hi - lo), -np.inf))
        at = np.flatnonzero(~self._table.is_straight[part])

        def integrand(panel: Array, t: Array) -> Array:
            return self._table.log_mass_rate(part[at[panel]], t)

        rows = np.arange(len(at))
        logs[at] = log_integrals(integrand, rows, lo[at], hi[at], first[at], self.accuracy)[0]
        return logs

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return with_limits(self._table, self.singular, y, dy) - self.log_total

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        (lo, hi), dy, table = self.support, offsets(y, dy), self._table
        below, above = ((y - lo) + dy <= 0) | (y == -np.inf), ((y - hi) + dy >= 0) | (y == np.inf)
        value: Array = np.log(np.where(np.isnan(y), np.nan, below if upper else above))
        inside = np.flatnonzero(~(below | above | np.isnan(y)))
        part, t = table.locate(y[inside], dy[inside])
        t = np.clip(t, table.parts.lo[part], table.parts.hi[part])
        self._unpaid -= len(t)
        if self._unpaid > 0:
            tail = self._tails(part, t, upper)
        else:
            series = self._upper_series if upper else self._lower_series
            tail = table.on_parts(series, part, t)
            if len(at := np.flatnonzero(np.isnan(tail))):
                tail[at] = self._tails(part[at], t[at], upper)
        value[inside] = np.minimum(tail - self.log_total, 0)
        return value

    def _tails(self, part: Array, t: Array, upper: bool) -> Array:
        """The log mass on one side of some points of the parts, by quadrature."""
        parts = take(self._table.parts, part)
        outward = (self._table.halves.side[parts.half] > 0) == upper
        lo, hi = np.where(outward, [t, parts.hi], [parts.lo, t])
        return self._integrals(part, lo, hi, self._passed[int(upper), part])

    def _series(self, upper: bool) -> Array:
        """Polynomials for `_tails`, in the layout of `LogTable.on_parts`; NaN where none fits."""
        parts, every = self._table.parts, np.arange(len(self._table.parts.lo))
        t = np.minimum(parts.lo + (parts.hi - parts.lo) * _TAIL_GRID.shares[:, None], parts.hi)
        logs = self._tails(np.tile(every, len(t)), t.ravel(), upper).reshape(t.shape)
        level = logs[len(t) // 2]
        powers, omitted = (matrix[0] @ (logs - level) for matrix in (_TO_TAIL, _TO_TAIL_OMITTED))
        fits = np.abs(omitted).sum(axis=0) < self.accuracy / budget.MARGIN + 4 * ulp(level)
        powers[0] += np.where(fits, level, np.nan)
        return np.asarray(powers[::-1])

    @lazy
    def _lower_series(self) -> Array:
        return self._series(False)

    @lazy
    def _upper_series(self) -> Array:
        return self._series(True)
