"""Mixtures."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._numerics.arrays import TINY, Array, Offset, offsets
from ..._numerics.cache import lazy
from ..discrete.listed import has_infinite_mass
from ..error_model import ErrorModel, LocalErrorSource, Quantity, combined
from ..hints import Features, Hints
from ..integrals.features import joined, pruned
from ..interface import EVERYWHERE, NO_POINTS, Atoms, Expectation, Law, Part, Random, Weight
from ..intervals import refined_near_one
from ..joins import Joins
from ..numerical import NumericalHints, NumericalLaw, quartiles_among

# The quartiles are sought about those of this many components.
GUIDING_COMPONENTS = 12
# A term that is less than its sum by so many e-folds changes no digit of it.
LOG_ROUNDING = -40.0


def mixed(parts: Sequence[Part]) -> Law:
    """The mixture of laws in proportion to their weights, of which one at least is positive."""
    parts = [part for part in parts if part.log_weight > -np.inf]
    return parts[0].law if len(parts) == 1 else MixtureLaw(parts)


def pooled(law: Law) -> list[Part]:
    """At most two parts: all the point masses, and all the density."""
    if not len(law.atoms.values):
        return [Part(0.0, law)]
    parts = law.parts
    groups = [[part for part in parts if part.law.has_density == kind] for kind in (False, True)]
    return [
        Part(float(np.logaddexp.reduce([part.log_weight for part in group])), mixed(group))
        for group in groups
        if group
    ]


class MixtureLaw(NumericalLaw):
    """One of several laws, chosen at random."""

    def __init__(self, components: Sequence[Part]) -> None:
        logs, self._laws = np.array([c.log_weight for c in components]), [c.law for c in components]
        self._logs = logs - np.logaddexp.reduce(logs)
        self._weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
        self._heaviest = np.argsort(-logs, kind="stable")
        self.accuracy = max(law.accuracy for law in self._laws)
        self.has_density = any(law.has_density for law in self._laws)
        self.outside = float(self._mean(lambda law: law.outside))
        self.unlisted = float(self._mean(lambda law: law.unlisted))

    def _mean(self, function: Callable[[Law], Array | float]) -> Array:
        terms = (w * function(law) for w, law in zip(self._weights, self._laws, strict=True))
        return np.asarray(sum(terms))

    def _log_mean(self, function: Callable[[Law], Array]) -> Array:
        terms = [w + function(law) for w, law in zip(self._logs, self._laws, strict=True)]
        return np.asarray(np.logaddexp.reduce(terms))

    def _union(self, function: Callable[[Law], Array]) -> Array:
        return np.unique(np.concatenate([function(law) for law in self._laws]))

    def _pooled(self, function: Callable[[Law], Atoms]) -> Atoms:
        values, masses = zip(*map(function, self._laws), strict=True)
        masses = tuple(w * some for w, some in zip(self._weights, masses, strict=True))
        return Atoms.of(np.concatenate(values), np.concatenate(masses))

    def errors(self) -> ErrorModel:
        pairs = zip(self._logs, self._laws, strict=True)
        return combined(law.errors().mapped(partial(_weighted, w)) for w, law in pairs)

    @property
    def hints(self) -> Hints:
        return _MixtureHints(self)

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        density = self._mean(lambda law: law.pdf(y, dy))
        if len(at := self._joins.among(y, dy)):
            density[at] = np.exp(self.logpdf(y[at]))
        return density

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        def summed(y: Array, dy: Offset) -> Array:
            return self._log_mean(lambda law: law.logpdf(y, dy))

        return self._joins.logpdf(summed, y, dy)

    @lazy
    def _joins(self) -> Joins:
        smooth = [law for law in self._laws if law.has_density]
        own = [np.union1d(law.singular, law.bulk.support) for law in smooth if smooth[1:]]
        return Joins(own)

    def approximate_pdf(self, y: Array, tail: Array) -> Array:
        return self._mean(lambda law: law.approximate_pdf(y, tail))

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        total, dy = np.zeros(len(y)), offsets(y, dy)
        for k, at in self._in_turn(lambda: np.log(total)):
            total[at] += self._weights[k] * self._laws[k].tail(y[at], dy[at], upper)
        # Divide by the weights summed in the same order, so that a sure event gives exactly 1.
        return np.asarray(total / np.cumsum(self._weights[self._heaviest])[-1])

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        total, dy = np.full(len(y), -np.inf), offsets(y, dy)
        for k, at in self._in_turn(lambda: total):
            term = self._logs[k] + self._laws[k].log_tail(y[at], dy[at], upper)
            total[at] = np.logaddexp(total[at], term)
        return refined_near_one(total, lambda at: self.tail(y[at], dy[at], not upper))

    def _in_turn(self, log_total: Callable[[], Array]) -> Iterator[tuple[int, Array | slice]]:
        """The components from the heaviest on, each with the points whose tail it could change."""
        for k in self._heaviest:
            if self._logs[k] > LOG_ROUNDING:
                yield k, slice(None)
            elif len(at := np.flatnonzero(self._logs[k] > log_total() + LOG_ROUNDING)):
                yield k, at

    def pmf(self, y: Array) -> Array:
        return self._mean(lambda law: law.pmf(y))

    def log_pmf(self, y: Array) -> Array:
        return self._log_mean(lambda law: law.log_pmf(y))

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        found = [law.expect(weight, within, points) for law in self._laws]
        # A pole beyond a tail of TINY is left out, in whichever component it lies.
        for k in np.flatnonzero(self._weights < TINY):
            if found[k].diagnosis and not np.isfinite(found[k].value):
                found[k] = Expectation(0.0, 0.0)
        return Expectation.mixed(np.maximum(self._weights, 5e-324), found)

    def direct_sample(self, size: int, random: Random) -> Array:
        choice, y = random.choice(len(self._laws), size, p=self._weights), np.empty(size)
        for k in np.unique(choice):
            y[choice == k] = self._laws[k].sample(np.count_nonzero(choice == k), random)
        return y

    @property
    def parts(self) -> list[Part]:  # type: ignore[override]
        pairs = zip(self._logs, self._laws, strict=True)
        return [Part(outer + inner, part) for outer, law in pairs for inner, part in law.parts]

    @property
    def bulk(self) -> Law:
        return self._bulk or self

    @lazy
    def _bulk(self) -> Law | None:
        if all(law.bulk is law for law in self._laws):
            return None
        bulks = [Part(w, law.bulk) for w, law in zip(self._logs, self._laws, strict=True)]
        return MixtureLaw(bulks)

    @lazy
    def support(self) -> tuple[float, float]:
        ends = self._union(lambda law: np.array(law.support))
        return float(ends[0]), float(ends[-1])

    @lazy
    def singular(self) -> Array:
        # Ends of a component's support are singular too, unless it is cut short to a bulk.
        def of(law: Law) -> Array:
            whole = law.bulk is law and law.has_density and not law.outside
            return np.append(law.singular, law.support if whole else ())

        return np.extract(np.isfinite(values := self._union(of)), values)

    @lazy
    def atoms(self) -> Atoms:
        return self._pooled(lambda law: law.atoms)

    @lazy
    def jumps(self) -> Atoms:
        return self._pooled(lambda law: law.jumps)

    @lazy
    def quartiles(self) -> Array:
        if self.atoms.masses.sum() > 0.25:
            return self.quantile(np.array([0.25, 0.5, 0.75]), False)
        return quartiles_among(self, [self._laws[k] for k in self._heaviest[:GUIDING_COMPONENTS]])


def _weighted(log_weight: float, source: LocalErrorSource) -> LocalErrorSource:
    def log_error(quantity: Quantity, y: Array) -> Array:
        return source.log_error(quantity, y) + log_weight

    # Drop `no_quantiles`: other components may have mass in that range, and so quantiles in it.
    return replace(source, log_error=log_error, no_quantiles=None)


class _MixtureHints(NumericalHints):
    _law: MixtureLaw

    @lazy
    def cost(self) -> float:
        return sum(law.hints.cost for law in self._law._laws)

    @lazy
    def gains_by_tables(self) -> bool:
        return not any(has_infinite_mass(law) for law in self._law._laws if not law.has_density)

    @lazy
    def marks(self) -> Array:
        return self._law._union(lambda law: law.hints.marks)

    @lazy
    def typical(self) -> Array:
        return self._law._union(lambda law: law.hints.typical)

    @lazy
    def remote(self) -> Array:
        return self._law._union(lambda law: law.hints.remote)

    @lazy
    def landmarks(self) -> Array:
        return self._law._union(lambda law: law.hints.landmarks)

    @lazy
    def clusters(self) -> tuple[Array, Array]:
        smooth = [law for law in self._law._laws if law.has_density] or self._law._laws
        centres, widths = np.hstack([law.hints.clusters for law in smooth])
        return centres, widths

    @lazy
    def features(self) -> Features | None:
        # Use the components' features: measured on the mixture, a faint kink would pass for a jump.
        known = [own for law in self._law._laws if (own := law.hints.features) is not None]
        if len(known) < len(self._law._laws):
            return None
        return pruned(joined(*known), tuple(self._law._union(lambda law: np.array(law.support))))
