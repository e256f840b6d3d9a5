"""The part of a sum that has a density, as a law."""

from functools import partial
from itertools import pairwise

import numpy as np

from ..._numerics import budget
from ..._numerics.arrays import Array, Offset, offsets
from ..._numerics.cache import lazy
from ..error_model import ErrorModel, ErrorSource, LocalErrorSource, Quantity
from ..hints import Hints
from ..interface import NO_POINTS, Diagnosis, Expectation, Law, Part
from ..numerical import ContinuousLaw, LogTailLaw, NumericalHints
from ..quantiles import Quantiles
from .kinks import Kinks
from .outline import SumOutline
from .tiling import Tiling

# The search for a quantile starts from this many values in each window.
MARKS_PER_WINDOW = 5
#: The tolerance of a sum, and that of one whose point masses are too many to list.
SUM_RTOL, UNLISTED_RTOL = 1e-8, 1e-3
# Lattices meet halfway up a jump of the cdf, so they err by more than they differ: 5 times at most
# in trials on observed claims.
JUMP_ERROR_RATIO = 8

_ACCEPT = "FoldedTransform(Y, rtol=...) accepts a relative error up to rtol."
UNRESOLVED_CAUSE = f"the sum has detail there that is too fine for its lattice. {_ACCEPT}"
UNLISTED_CAUSE = (
    "the sum has too many distinct values to list, so a density stands for them. Round the terms "
    f"to a coarser step. {_ACCEPT}"
)


class SumDensity(LogTailLaw, ContinuousLaw):
    """A sum, given that at least one term comes from the `rest` of its line.

    `log_total` and `single` are as in `Tiling`. `rtol` is the tolerance of the terms.
    """

    def __init__(
        self, outline: SumOutline, log_total: float, single: Part | None, rtol: float
    ) -> None:
        self._outline, self._log_total, self._single = outline, log_total, single
        self.support, self.centre, self.grain = outline.support, outline.centre, outline.grain
        self._kinks, aim = Kinks(outline.lines), max(rtol, SUM_RTOL)
        self._tiling = Tiling(outline, self._kinks, single, log_total, aim)
        self._rtol = max(rtol, UNLISTED_RTOL) if self.grain else aim
        self._cause = UNLISTED_CAUSE if self.grain else UNRESOLVED_CAUSE
        self.accuracy, self.hints.gains_by_tables = self._rtol / budget.PROMISE, False
        self._last_errors = Quantity.TAIL, NO_POINTS, NO_POINTS

    @property
    def hints(self) -> Hints:
        return _SumDensityHints(self)

    @lazy
    def singular(self) -> Array:
        return np.union1d(self._kinks.sharpest, self._single.law.singular if self._single else ())

    @lazy
    def quartiles(self) -> Array:
        return self.quantile(np.array([0.25, 0.5, 0.75]), False)

    def errors(self) -> ErrorModel:
        def log_error(quantity: Quantity, y: Array) -> Array:
            if quantity is not Quantity.MASS:
                asked, at, logs = self._last_errors
                is_known = asked is quantity and np.array_equal(at, y)
                return logs if is_known else np.asarray(self._logs(quantity, y, 0.0)[1])
            # A point mass that the density stands for is within the error of the tail.
            return log_error(Quantity.TAIL, y) if self.grain else np.full(len(y), -np.inf)

        # Errors beside singular values change sign within a few steps, so no integral sees them.
        anywhere = partial(ErrorSource, self._cause)
        return ErrorModel(local=(LocalErrorSource(self._cause, self._rtol, log_error, anywhere),))

    def _logs(self, quantity: Quantity, y: Array, dy: Offset) -> Array:
        logs = self._tiling.logs(quantity, y, offsets(y, dy)) - self._log_total
        logs[1] += np.log(JUMP_ERROR_RATIO) * bool(self.grain)
        # The errors of answers are asked for next, and would cost as much again.
        self._last_errors = quantity, y.copy(), logs[1].copy()
        return logs

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return np.asarray(self._logs(Quantity.DENSITY, y, dy)[0])

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        logs = np.minimum(self._logs(Quantity.TAIL, y, dy)[0], 0)
        return np.asarray(np.where((y >= self.centre) == upper, logs, np.log1p(-np.exp(logs))))

    def quantile(self, p: Array, upper: bool) -> Array:
        return Quantiles(self, self.marks_around(self, p, upper))(p, upper)

    def marks_around(self, law: Law, p: Array, upper: bool) -> Array:
        """Values that bracket the quantiles of a law of which this is a part.

        The marks of the law's hints would call for windows all along both tails.
        """
        marks, (lo, hi) = [np.array([self.centre])], self.support
        for side, edges in self._tiling.edges.items():
            tail = partial(law.tail, dy=0.0, upper=side > 0)
            levels = p if upper == (side > 0) else 1 - p
            least = levels[levels > tail(np.array([hi if side > 0 else lo]))].min(initial=np.inf)
            for inner, outer in pairwise(edges):
                if not tail(np.array([inner]))[0] >= least:
                    break
                marks.append(self._kinks.between(np.linspace(inner, outer, MARKS_PER_WINDOW)))
        return np.union1d(np.concatenate(marks), np.extract(np.isfinite([lo, hi]), [lo, hi]))

    def excess(self, y: float, side: int) -> Expectation | None:
        """E[(S − y)₊] if `side` is 1, or E[(y − S)₊] if it is −1, for a y on that side.

        It is None if it rests on terms beyond the range of floats.
        """
        if side * (self.support[side > 0] - y) <= 0:
            return Expectation(0.0, 0.0)
        logs = self._tiling.log_excess(y, side)
        beyond = self._outline.log_beyond_caps(*self._outline.beside(y, side))
        value, error = np.exp(np.array([np.logaddexp(logs[0], beyond), logs[1]]) - self._log_total)
        diagnosis = Diagnosis(self._cause, rtol=self._rtol)
        return Expectation(value, value, error, diagnosis) if np.isfinite(value + error) else None


class _SumDensityHints(NumericalHints):
    @lazy
    def typical(self) -> Array:
        """The marks would call for windows all along both tails."""
        return self._law.quartiles
