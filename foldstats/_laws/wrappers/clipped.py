"""The greater, or the lesser, of a variable and a constant."""

import numpy as np

from ..._numerics.arrays import Array, Offset, offsets
from ..._numerics.cache import lazy
from ..discrete.listed import ListedLaw
from ..error_model import ErrorModel, LocalErrorSource, Quantity
from ..hints import Hints
from ..integrals.features import breaks_of
from ..interface import EVERYWHERE, NO_POINTS, Atoms, Expectation, Law, Part, Random, Weight
from ..numerical import NumericalHints, NumericalLaw
from .conditioned import ConditionedLaw


class ClippedLaw(NumericalLaw):
    """min(X, bound) if `upper`, else max(X, bound). X has a density on both sides of the bound."""

    unlisted, has_density = 0.0, True

    def __init__(self, law: Law, bound: float, upper: bool) -> None:
        self._law, self._bound, self._upper = law, np.array([bound]), upper
        self.accuracy, self.hints.cost = law.accuracy, law.hints.cost
        self._kept = (-np.inf, bound) if upper else (bound, np.inf)
        lo, hi = self._clip(np.array(law.support))
        self.support = float(lo), float(hi)
        self.singular = np.unique(self._clip(np.append(breaks_of(law), bound)))
        self._log_mass = law.log_tail(self._bound, 0.0, upper)
        self.atoms = self.jumps = Atoms.of(self._bound, np.exp(self._log_mass))

    def _clip(self, y: Array) -> Array:
        return np.asarray(np.clip(y, *self._kept))

    def errors(self) -> ErrorModel:
        return self._law.errors().mapped(self._clipped_source)

    def _clipped_source(self, source: LocalErrorSource) -> LocalErrorSource:
        def log_error(quantity: Quantity, y: Array) -> Array:
            is_mass = quantity is Quantity.MASS
            logs = source.log_error(Quantity.TAIL if is_mass else quantity, self._clip(y))
            return np.where(y == (self._bound if is_mass else self._clip(y)), logs, -np.inf)

        return source.mapped(log_error)

    @property
    def hints(self) -> Hints:
        return _ClippedHints(self)

    def _beyond(self, y: Array, dy: Offset) -> Array:
        """How far y lies beyond the bound."""
        return np.asarray(((y - self._bound) + dy) * (1 if self._upper else -1))

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        logs, at = np.full(len(y), -np.inf), ~(self._beyond(y, dy) > 0)
        logs[at] = self._law.logpdf(y[at], offsets(y, dy)[at])
        return logs

    def _tail(self, y: Array, dy: Offset, upper: bool, log: bool) -> Array:
        beyond = self._beyond(y, dy)
        at = ~(beyond >= 0 if self._upper else beyond > 0)
        value = np.full(len(y), float(upper != self._upper))
        value, function = (np.log(value), self._law.log_tail) if log else (value, self._law.tail)
        value[at] = function(y[at], offsets(y, dy)[at], upper)
        return value

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._tail(y, dy, upper, False)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._tail(y, dy, upper, True)

    def log_pmf(self, y: Array) -> Array:
        return np.where(y == self._bound, self._log_mass, -np.inf)

    def quantile(self, p: Array, upper: bool) -> Array:
        # A quantile on the point mass needs no search, which might reach far into a tail of X.
        mass = self.atoms.masses.sum()
        at = ~((p if upper == self._upper else 1 - p) < mass)
        y = np.full(len(p), self._bound[0])
        y[at] = self._clip(self._law.quantile(p[at], upper))
        return y

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        lo, hi = self._clip(np.array(within))
        rest = self._law.expect(weight, (lo, hi), points) if lo < hi else Expectation(0.0, 0.0)
        at_bound = ListedLaw(self._bound, np.zeros(1)).expect(weight, within)
        return Expectation.mixed(np.append(1.0, np.exp(self._log_mass)), [rest, at_bound])

    def entropy(self) -> Expectation:
        return Expectation(-np.inf, np.inf) if len(self.atoms.values) else self._law.entropy()

    def direct_sample(self, size: int, random: Random) -> Array | None:
        return None if (x := self._law.direct_sample(size, random)) is None else self._clip(x)

    @lazy
    def quartiles(self) -> Array:
        return self._clip(self._law.quartiles)

    @lazy
    def parts(self) -> list[Part]:
        rest = ConditionedLaw(self._law, np.array([self.support]))
        at_bound = Part(float(self._log_mass[0]), ListedLaw(self._bound, np.zeros(1)))
        parts = [at_bound, Part(rest.log_probability, rest)]
        return [part for part in parts if part.log_weight > -np.inf]


class _ClippedHints(NumericalHints):
    _law: ClippedLaw

    @lazy
    def marks(self) -> Array:
        return np.union1d(self._law._clip(self._law._law.hints.marks), self.edges)

    @lazy
    def clusters(self) -> tuple[Array, Array]:
        centres, widths = self._law._law.hints.clusters
        return self._law._clip(centres), widths
