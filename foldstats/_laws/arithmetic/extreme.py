"""The greatest, or the least, of independent variables."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._numerics.arrays import EPS, Array, Offset
from ..._numerics.cache import lazy
from ..._numerics.limits import with_limits
from ..discrete.decomposition import errors_as_listed, parts_of
from ..error_model import ErrorModel, LocalErrorSource, Quantity, combined
from ..hints import Features, Hints, is_costly
from ..integrals.features import breaks_of, feature_count, has_many_features, measured
from ..interface import EVERYWHERE, NO_POINTS, Atoms, Expectation, Law, Part, Random, Weight
from ..intervals import refined_near_one
from ..numerical import LogTailLaw, NumericalHints, quartiles_among, with_central_cluster
from ..tables.log_fit import PROMISED_LOG
from ..wrappers.conditioned import ConditionedLaw
from ..wrappers.forwarding import built_on
from ..wrappers.mixture import mixed
from .joining import cheap
from .operations import Extremum
from .over_operands import over_operands


def extreme(laws: Sequence[Law], greatest: bool) -> Law:
    """The law of the greatest of some variables, or of the least."""
    return mixed(_ExtremeLaw(laws, greatest).parts)


class _ExtremeLaw(LogTailLaw):
    """The cdf of a maximum is the product of the cdfs, and the sf of a minimum that of the sfs."""

    def __init__(self, laws: Sequence[Law], greatest: bool) -> None:
        self._laws, self._greatest = laws, greatest
        lo, hi = (np.max if greatest else np.min)([law.support for law in laws], axis=0)
        self.support = float(lo), float(hi)
        self.accuracy = max(law.accuracy for law in laws)
        self.unlisted = sum(law.unlisted for law in laws)
        self.hints.cost = 3 * sum(law.hints.cost for law in laws)
        self.singular = self._within(np.concatenate([self._breaks(law) for law in laws]))

    def _breaks(self, law: Law) -> Array:
        """Those of one variable, without point masses that its tail there would round away."""
        if law.has_density:
            return breaks_of(law)
        values, masses = law.atoms
        faint = masses < EPS * law.tail(values, 0.0, not self._greatest)
        return np.setdiff1d(breaks_of(law), values[faint])

    def errors(self) -> ErrorModel:
        return combined(
            law.errors().mapped(partial(self._source_of_operand, k))
            for k, law in enumerate(self._laws)
        )

    def _source_of_operand(self, k: int, source: LocalErrorSource) -> LocalErrorSource:
        """The error of one variable counts where all the others fall short of it."""

        def log_error(quantity: Quantity, y: Array) -> Array:
            others = np.delete(self._factors(y, 0.0), k, axis=0).sum(axis=0)
            return np.asarray(np.fmax(source.log_error(quantity, y) + others, -np.inf))

        return source.mapped(log_error)

    @property
    def hints(self) -> Hints:
        return _ExtremeHints(self)

    @property
    def parts(self) -> list[Part]:  # type: ignore[override]
        counts = [law for law in self._laws if not law.has_density]
        others = [law for law in self._laws if law.has_density]
        is_pure = not any(len(law.atoms.values) for law in others)
        if is_apart := counts and self.has_density and is_pure:
            others = [cheap(law) if is_costly(law.hints) else law for law in others]
            is_apart = not any(law.errors().local for law in others)
        return parts_of(self, self._beyond_counts(others, counts) if is_apart else None)

    def _beyond_counts(self, others: list[Law], counts: list[Law]) -> Part | None:
        """The part with a density: the extreme of the others, given that it passes the counts.

        It is None if that takes a tail in which their law is only extrapolated.
        """
        law = self._of(others)
        ends = np.concatenate([law.support, *map(self._breaks, counts)])
        ends = np.unique(ends.clip(*self.support).clip(*law.support))
        chances = sum(one.log_tail(ends[:-1], 0.0, not self._greatest) for one in counts)
        given = ConditionedLaw(law, np.column_stack([ends[:-1], ends[1:]]), np.asarray(chances))
        if given.errors().least_log > PROMISED_LOG / 2:
            return None
        return Part(given.log_probability, built_on(given, *map(errors_as_listed, counts)))

    def _of(self, laws: list[Law]) -> Law:
        return _ExtremeLaw(laws, self._greatest) if laws[1:] else laws[0]

    def _within(self, y: Array) -> Array:
        return np.unique(y[(y >= self.support[0]) & (y <= self.support[1])])

    def _rows(self, function: Callable[[Law], Array]) -> Array:
        """A row for each variable, computed once for each distinct law."""
        known = {law: function(law) for law in dict.fromkeys(self._laws)}
        return np.array([known[law] for law in self._laws])

    def _factors(self, y: Array, dy: Offset) -> Array:
        return self._rows(lambda law: law.log_tail(y, dy, not self._greatest))

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        def density(y: Array, dy: Array) -> Array:
            factors = self._factors(y, dy)
            return self._one_at_a_time(self._rows(lambda law: law.logpdf(y, dy)), factors, factors)

        return with_limits(density, self.singular, y, dy)

    @staticmethod
    def _one_at_a_time(own: Array, before: Array, after: Array) -> Array:
        """log Σᵢ ownᵢ · Π beforeⱼ over j < i · Π afterⱼ over j > i, from the logarithms."""
        zero = np.zeros((1, own.shape[1]))
        earlier = np.cumsum(np.vstack([zero, before[:-1]]), axis=0)
        later = np.cumsum(np.vstack([zero, after[:0:-1]]), axis=0)[::-1]
        return np.asarray(np.logaddexp.reduce(own + earlier + later))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        factors = self._factors(y, dy)
        if upper != self._greatest:
            return np.asarray(factors.sum(axis=0))
        # By the first variable that lies beyond y, so that nothing cancels.
        beyond = self._rows(lambda law: law.log_tail(y, dy, upper))
        logs = self._one_at_a_time(beyond, factors, np.zeros(factors.shape))
        return refined_near_one(logs, lambda at: np.exp(factors[:, at].sum(axis=0)), 0.6)

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        *rest, last = sorted(self._laws, key=feature_count)
        found = None
        is_plain = not any(len(law.atoms.values) for law in rest)
        if is_plain and has_many_features(last) and not has_many_features(rest[-1]):
            operation = Extremum(self._greatest)
            found = over_operands(last, cheap(self._of(rest)), operation, weight, within, points)
        return found or super().expect(weight, within, points)

    def direct_sample(self, size: int, random: Random) -> Array:
        draws = [law.sample(size, random) for law in self._laws]
        return np.asarray((np.max if self._greatest else np.min)(draws, axis=0))

    @lazy
    def quartiles(self) -> Array:
        return quartiles_among(self, self._laws)

    @lazy
    def atoms(self) -> Atoms:
        y = self._within(np.concatenate([law.atoms.values for law in self._laws]))
        # By the first variable that is on y: earlier ones are short of it, and none is beyond it.
        own = np.array([law.log_pmf(y) for law in self._laws])
        at, below = np.zeros((2, *own.shape))
        for k, law in enumerate(self._laws):
            # A variable's tail counts only at the point masses of the others.
            needed = (np.delete(own, k, axis=0) > -np.inf).any(axis=0)
            for factors, ends in ((at, y[needed]), (below, np.nextafter(y[needed], -np.inf))):
                factors[k, needed] = law.log_tail(ends, 0.0, not self._greatest)
        short, reached = (below, at) if self._greatest else (at, below)
        return Atoms.of(y, np.exp(self._one_at_a_time(own, short, reached)))

    @lazy
    def has_density(self) -> bool:
        smooth = [law.support for law in self._laws if law.has_density]
        return any(max(lo, self.support[0]) < min(hi, self.support[1]) for lo, hi in smooth)

    @lazy
    def jumps(self) -> Atoms:
        return self.atoms


class _ExtremeHints(NumericalHints):
    _law: _ExtremeLaw

    @lazy
    def clusters(self) -> tuple[Array, Array]:
        inherited = np.hstack([law.hints.clusters for law in self._law._laws if law.has_density])
        centres, widths = with_central_cluster(self._law, *inherited)
        return np.clip(centres, *self._law.support), widths

    @lazy
    def features(self) -> Features:
        law = self._law
        return measured(law.logpdf, np.append(law.singular, law.support), *self.clusters)
