"""Conditioning."""

import numpy as np

from ..._numerics.arrays import Array, Offset, level_of, offsets, quietly, take
from ..._numerics.cache import lazy
from ..._numerics.limits import with_limits
from ..._numerics.work import exact_only_above, least_needed_log
from ..error_model import ErrorModel, ErrorSource, LocalErrorSource, Quantity
from ..hints import Features, Hints, is_costly
from ..integrals.features import at_places, clusters, joined, pruned
from ..integrals.regions import find_quartiles, guesses_around
from ..interface import EVERYWHERE, NO_POINTS, Expectation, Law, Weight
from ..intervals import endpoints, estimated_mass, log_mass_between, mass_between
from ..numerical import ContinuousLaw, NumericalHints, region_marks

# Under a condition less likely than this, tails are divided in logarithms, to avoid underflow.
RARE = 1e-8
# Under a condition at least this likely, the marks of the whole law still show the mass.
COMMON = 0.05
# Else its quartiles are first sought at these distances, in spreads of the whole law.
SCALES = np.geomspace(1e-6, 1e6, 25)


class ConditionedLaw(ContinuousLaw):
    """A law without point masses, given that it falls in one of some intervals.

    It works in logarithms, so the intervals may lie far out in a tail.

    Parameters
    ----------
    intervals : shape (n, 2)
        Disjoint, increasing, and within the support.
    log_chances
        For each, the log probability that a value in it meets the condition. By default all do.

    Attributes
    ----------
    log_probability
        That of the condition. If it is −inf, the law must not be used.
    """

    @quietly
    def __init__(self, law: Law, intervals: Array, log_chances: Array | None = None) -> None:
        self._law, self.accuracy, self.hints.cost = law, law.accuracy, law.hints.cost
        self._ends = [endpoints(law, ends) for ends in intervals.T]
        self.support = lo, hi = float(intervals[0, 0]), float(intervals[-1, 1])
        inner = law.singular[(law.singular > lo) & (law.singular < hi)]
        self.singular = np.union1d(inner[self._locate(inner, 0.0)[1]], intervals.ravel()[1:-1])
        self._chances = np.zeros(len(intervals)) if log_chances is None else log_chances
        starts, stops = self._ends
        masses = log_mass_between(law, starts, stops) + self._chances
        self.log_probability = float(np.logaddexp.reduce(masses))
        self._probability = float(mass_between(law, starts, stops) @ np.exp(self._chances))
        # For each interval, the mass of those below it, and of those above it.
        below = np.logaddexp.accumulate(np.append(-np.inf, masses[:-1]))
        above = np.logaddexp.accumulate(np.append(-np.inf, masses[:0:-1]))[::-1]
        self._passed = below, above

    @lazy
    def quartiles(self) -> Array:
        first, median, third = self._law.quartiles
        (lo, hi), spread = self.support, (third - first) / 2
        guesses = guesses_around(np.array([median]), np.array([spread]))
        if self._probability < COMMON or len(self._ends[0].x) > 1:
            # In a tail the mass lies beside the end that is nearer the median, on any scale.
            near = (
                np.clip(median, lo, hi)
                + np.sign(np.clip(median, lo, hi) - median) * spread * SCALES
            )
            guesses = np.append(guesses, near)
        guesses = np.union1d(np.clip(guesses, lo, hi), self.support)
        return find_quartiles(self.cdf, self.pdf, self.support, guesses[np.isfinite(guesses)])

    @property
    def hints(self) -> Hints:
        return _ConditionedHints(self)

    def errors(self) -> ErrorModel:
        if not (errors := self._law.errors()):
            return errors
        general = [source.given(self.log_probability) for source in errors.general]
        ends = np.concatenate([ends.x for ends in self._ends])
        ends = ends[(ends > self._law.support[0]) & (ends < self._law.support[1])]
        for source in errors.local:
            logs = source.at_end_of_interval(ends, self.log_probability, self._law.logpdf)
            if np.exp(logs - self.log_probability).sum() > source.rtol:
                cause = f"the probability of the condition is in doubt, as {source.cause}"
                general.append(ErrorSource(cause, least_log=np.inf))
        return ErrorModel(tuple(general), tuple(map(self._conditioned_source, errors.local)))

    def _conditioned_source(self, source: LocalErrorSource) -> LocalErrorSource:
        def log_error(quantity: Quantity, y: Array) -> Array:
            inside = self._locate(y, 0.0)[1]
            if quantity is Quantity.TAIL:
                log_mass = np.log(endpoints(self, y).tail) + self.log_probability
                logs = source.at_end_of_interval(y, log_mass, self._law.logpdf)
            else:
                logs = source.log_error(quantity, y)
            return np.where(inside, logs - self.log_probability, -np.inf)

        return source.mapped(log_error, self.log_probability)

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        is_divided = len(self._ends[0].x) > 1 and not is_costly(self._law.hints)
        if self._probability < RARE or is_divided or self._chances.any():
            return super().expect(weight, within, points)
        starts, stops = (np.clip(ends.x, *within) for ends in self._ends)
        ranges = [(lo, hi) for lo, hi in zip(starts, stops, strict=True) if lo < hi]
        found = [self._law.expect(weight, ends, points) for ends in ranges] or [
            Expectation(0.0, 0.0)
        ]
        return Expectation.mixed(np.full(len(found), 1 / self._divisor), found)

    @lazy
    def _divisor(self) -> float:
        """The probability of the condition, as expectations are divided by it."""
        ranges = zip(*(ends.x for ends in self._ends), strict=True)
        return sum(estimated_mass(self._law, ends) for ends in ranges) or self._probability

    def _locate(self, y: Array, dy: Offset) -> tuple[Array, Array, Array, Array]:
        """The last interval that starts at or below y, whether it holds y, and y clipped to it."""
        (starts, stops), dy = (ends.x for ends in self._ends), offsets(y, dy)
        index = np.searchsorted(starts[1:], level_of(y, dy), side="right")
        lo, hi = starts[index], stops[index]
        inside = ~(((y - lo) + dy < 0) | ((y - hi) + dy > 0))
        return index, inside, np.clip(y, lo, hi), np.where(inside, dy, 0.0)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        def density(y: Array, dy: Array) -> Array:
            index, inside, y, dy = self._locate(y, dy)
            factor = self._chances[index] - self.log_probability
            with exact_only_above(least_needed_log() + self.log_probability):
                return np.where(inside, self._law.logpdf(y, dy) + factor, -np.inf)

        starts, stops = (ends.x for ends in self._ends)
        return with_limits(density, starts[1:][starts[1:] == stops[:-1]], y, dy)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        if self._probability < RARE:
            return np.asarray(np.exp(self.log_tail(y, dy, upper)))
        index, _, y, dy = self._locate(y, dy)
        part = mass_between(self._law, take(self._ends[upper], index), endpoints(self._law, y, dy))
        part *= np.exp(self._chances[index])
        tail = (np.exp(self._passed[upper][index]) + part) / self._probability
        return np.asarray(np.minimum(tail, 1.0))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        index, _, y, dy = self._locate(y, dy)
        end = take(self._ends[upper], index)
        part = log_mass_between(self._law, end, endpoints(self._law, y, dy)) + self._chances[index]
        tail = np.logaddexp(self._passed[upper][index], part) - self.log_probability
        return np.where(np.isnan(y), np.nan, np.minimum(tail, 0))


class _ConditionedHints(NumericalHints):
    _law: ConditionedLaw

    @lazy
    def marks(self) -> Array:
        law = self._law
        if law._probability < COMMON:
            return region_marks(law)
        marks = law._law.hints.marks
        return np.union1d(marks[law._locate(marks, 0.0)[1]], self.edges)

    @lazy
    def features(self) -> Features | None:
        law = self._law
        if (whole := law._law.hints.features) is None:
            return None
        ends = at_places(np.concatenate([ends.x for ends in law._ends]))
        jumps = ends._replace(order=np.ones(len(ends.place)))
        near = np.abs(whole.place - law._locate(whole.place, 0.0)[2]) <= whole.width
        every = joined(take(whole, near), jumps, clusters(*self.central_cluster))
        return pruned(every, tuple(ends.place))
