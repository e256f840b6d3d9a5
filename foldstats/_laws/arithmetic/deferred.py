"""A sum or a product whose table is built only once the integrals so far would have paid for it."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..._errors import UnfinishedError
from ..._numerics import budget
from ..._numerics.arrays import Array, Offset, offsets
from ..._numerics.cache import lazy
from ..._numerics.work import OutOfWorkError, allowed
from ..error_model import ErrorModel, exact_down_to
from ..hints import CHEAP_COST, Hints
from ..integrals.features import feature_count, features_of, has_many_features
from ..interface import EVERYWHERE, NO_POINTS, Expectation, Law, Weight
from ..numerical import ContinuousLaw, LogTailLaw, NumericalHints
from ..tables.log_fit import LEAST_LOG
from .convolution import MANY_TIMES
from .joining import tabulated_density
from .operations import Bilinear
from .over_operands import over_operands

# The work for one integral, in values of each density.
INTEGRAL_COST = 300
# The price of a table for each feature, in integrals.
PRICE_PER_FEATURE = 200
# In values of a density: the overhead of one call, and the least work that an integral counts as.
INTEGRALS_OVERHEAD, LEAST_INTEGRAL_WORK = 6e4, 600
# The values of densities that a table may take. Without one, the integrals go on.
TABLE_ALLOWANCE = 1e8
# The tails of the operands from which marks are made, from the median on.
OPERAND_TAILS = np.array([0.5, 0.3, 0.1, 0.02, 1e-3, 1e-5, 1e-8, 1e-12, 1e-17, 1e-22])


class IntegralLaw(LogTailLaw, ContinuousLaw):
    """The law of an operation on two operands. Each of its values is an integral over the first."""

    operands: tuple[Law, Law]
    operation: Bilinear

    @abstractmethod
    def log_density(self, y: Array, dy: Array) -> Array:
        """`logpdf` at finite points other than singular values."""

    @abstractmethod
    def missing_mass(self) -> float:
        """The probability that the integrals miss, or count twice."""

    def deferred(self) -> Law:
        """The law with a table to come; or the table at once, if the integrals fail their check."""
        # Ripples that are not among few features could spoil a tail by many times the mass.
        share = budget.PROMISE if has_many_features(self) else budget.MARGIN
        is_sound = self.missing_mass() < share * self.accuracy
        return DeferredLaw(self) if is_sound else self.table()

    def deferred_if_dear(self) -> Law:
        """For a law that maps will ask many times: a table at once, unless it has many features."""
        return self.deferred() if has_many_features(self) else self.table()

    def table(self) -> Law:
        """The law from a table of its density."""
        features = features_of(self)
        return tabulated_density(self.log_density, features, self.support, self.accuracy, [self])


#: What becomes of a join of two densities: one of the methods above.
Finish = Callable[[IntegralLaw], Law]


class DeferredLaw(LogTailLaw, ContinuousLaw):
    """An `IntegralLaw`. Its table answers only where that is as exact, so it adds no errors."""

    def __init__(self, law: IntegralLaw) -> None:
        self._law, self.support, self.accuracy = law, law.support, law.accuracy
        self.hints.features = features = features_of(law)
        self.singular = features.place[features.width == 0]
        # With few features its table soon pays. It is never `cheap`: a join would nest integrals.
        self._is_simple = not has_many_features(law)
        # An integral has panels for each feature of the second operand.
        panels = max(feature_count(law.operands[1]) / MANY_TIMES, 1)
        self.hints.cost = CHEAP_COST + 1 if self._is_simple else law.hints.cost * panels
        self._unpaid: float = PRICE_PER_FEATURE * len(features.place)
        # The work for one integral, as the cheapest calls have shown it.
        self._price = np.inf

    def errors(self) -> ErrorModel:
        return self._law.errors() + exact_down_to(LEAST_LOG)

    @property
    def hints(self) -> Hints:
        return _DeferredHints(self)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return self._logs(lambda law, y, dy: law.logpdf(y, dy), y, offsets(y, dy))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._logs(lambda law, y, dy: law.log_tail(y, dy, upper), y, offsets(y, dy))

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        if self._unpaid <= 0 and self._table is not None:
            return self._table.expect(weight, within, points)
        if found := over_operands(*self._law.operands, self._law.operation, weight, within, points):
            return found
        # With few features, one expectation takes as many integrals as the table does.
        if self._is_simple and self._table is not None:
            return self._table.expect(weight, within, points)
        return super().expect(weight, within, points)

    def _logs(self, function: Callable[[Law, Array, Array], Array], y: Array, dy: Array) -> Array:
        self._unpaid -= len(y)
        if self._unpaid > 0 or (table := self._table) is None:
            with allowed() as work:
                logs = function(self._law, y, dy)
            if work.spent:
                self._price = max(min(self._price, work.spent / len(y)), LEAST_INTEGRAL_WORK)
            self._unpaid -= max((INTEGRALS_OVERHEAD + work.spent) / self._price - len(y), 0)
            return logs
        logs, least = function(table, y, dy), table.errors().least_log
        if least > self.errors().least_log:
            # A density is small only against the width of its law.
            size = logs + min(np.log(self.hints.clusters[1].min()), 0)
            lo, hi = self.support
            if len(at := np.flatnonzero((size < least) & (y > lo) & (y < hi))):
                logs[at] = function(self._law, y[at], dy[at])
        return logs

    @lazy
    def _table(self) -> Law | None:
        with suppress(OutOfWorkError, UnfinishedError), allowed(TABLE_ALLOWANCE):
            table: Law = self.hints.table
            return None if any(source.overall for source in table.errors().general) else table
        return None


class _DeferredHints(NumericalHints):
    _law: DeferredLaw

    @lazy
    def table(self) -> Law:
        return self._law._law.table()

    @lazy
    def marks(self) -> Array:
        """The operation on quantiles of the operands. The law's own would take integrals."""
        law = self._law._law
        a, b = (
            np.array([one.quantile(OPERAND_TAILS, upper) for upper in (False, True)])
            for one in law.operands
        )
        pairs = [law.operation(u, v) for u in (*a, a[0, 0]) for v in (*b, b[0, 0])]
        y = np.hstack([*pairs, self.edges]).clip(*law.support)
        return np.unique(y[np.isfinite(y)])
