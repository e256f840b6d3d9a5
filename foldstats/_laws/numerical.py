"""A law that derives all it can from its density and its tails."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from .._folding.heights import cut
from .._maps.formula.map import IDENTITY
from .._numerics import budget
from .._numerics.arrays import EPS, SMALL, TINY, Array, Offset, take
from .._numerics.cache import lazy
from .hints import COSTLY_DENSITY, Features, Hints
from .integrals import moments
from .integrals.entropy import entropy_over_layers
from .integrals.partition import Partition
from .integrals.piece_integral import PieceIntegral
from .integrals.regions import find_quartiles, guesses_around, region_of
from .interface import EVERYWHERE, NO_POINTS, Atoms, Expectation, Law, Part, Weight
from .intervals import endpoints
from .quantiles import Quantiles

# Of more than MANY_SINGULAR values, an integral is not cut at those beyond a tail of FAINT_TAIL.
MANY_SINGULAR, FAINT_TAIL = 50, 1e-18


class NumericalHints(Hints):
    """Hints that are found through the interface of a law. A subclass knows some better."""

    _law: Law
    features: Features | None = None
    normal: tuple[float, float] | None = None
    cost: float = 1.0
    gains_by_tables: bool = True

    @lazy
    def marks(self) -> Array:
        return region_marks(self._law)

    @lazy
    def typical(self) -> Array:
        return self.marks

    @lazy
    def clusters(self) -> tuple[Array, Array]:
        if (known := self.features) and (humps := (known.width > 0) & (known.order == 0)).any():
            return known.place[humps], known.width[humps]
        return self.central_cluster

    @property
    def central_cluster(self) -> tuple[Array, Array]:
        first, median, third = self._law.quartiles
        return np.array([median]), np.array([max((third - first) / 2, EPS * abs(median), SMALL)])

    @lazy
    def edges(self) -> Array:
        law = self._law
        values = np.concatenate([law.singular, law.jumps.values, law.bulk.support])
        return np.unique(values[np.isfinite(values)])

    @lazy
    def landmarks(self) -> Array:
        return self.edges

    @lazy
    def gaps(self) -> Array:
        middles = self.edges[:-1] / 2 + self.edges[1:] / 2
        return np.asarray(self._law.bulk.logpdf(middles) == -np.inf)

    @lazy
    def peaks(self) -> Array:
        singular = self._law.singular
        return singular[~(self._law.pdf(singular) < np.inf)]


def region_marks(law: Law) -> Array:
    """`Hints.marks`, found from the tails of a law."""
    return np.union1d(region_of(law, law.accuracy**2).nodes, law.hints.edges)


def quartiles_among(law: Law, others: Sequence[Law]) -> Array:
    """The quartiles of a law, sought about those of some others."""
    first, median, third = np.transpose([one.quartiles for one in others])
    guesses = guesses_around(median, (third - first) / 2, law.jumps)
    return find_quartiles(law.cdf, law.pdf, law.support, guesses)


def with_central_cluster(law: Law, centres: Array, widths: Array) -> tuple[Array, Array]:
    """Clusters that a law inherits, and one more for its own median and quartiles."""
    first, median, third = law.quartiles
    return np.append(centres, median), np.append(widths, (third - first) / 2 or widths.max())


class NumericalLaw(Law):
    """Quantiles, expectations and hints, for a subclass that gives the density and the tails."""

    @property
    def hints(self) -> Hints:
        return NumericalHints(self)

    @lazy
    def quartiles(self) -> Array:
        known = self.hints.features
        humps = known and take(known, (known.width > 0) & (known.order == 0))
        guesses = guesses_around(humps.place, humps.width) if humps else NO_POINTS
        return find_quartiles(self.cdf, self.pdf, self.support, guesses)

    def quantile(self, p: Array, upper: bool) -> Array:
        return self._quantiles(p, upper)

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        plain = within == EVERYWHERE and not len(points)
        return (self._integral if plain else self._integral.over(within, points)).expect(weight)

    def central_moment(self, order: int) -> Expectation:
        if order not in self._central_moments:
            self._central_moments[order] = moments.central(self, order)
        return self._central_moments[order]

    def entropy(self) -> Expectation:
        return self._entropy

    @lazy
    def _quantiles(self) -> Quantiles:
        return Quantiles(self)

    @lazy
    def _integral(self) -> PieceIntegral:
        singular, accuracy = self.singular, self.accuracy
        if len(singular) > MANY_SINGULAR:
            # Quadrature finds the faint ones by itself, if an expectation should depend on them.
            singular = singular[endpoints(self, singular).tail > FAINT_TAIL]
        if self.hints.cost > COSTLY_DENSITY:
            accuracy *= budget.MARGIN
        pieces = cut(IDENTITY._pieces(region_of(self, TINY, far=True)), singular)
        return PieceIntegral(Partition(self, pieces), self.hints.marks, accuracy)

    @lazy
    def _central_moments(self) -> dict[int, Expectation]:
        return {}

    @lazy
    def _entropy(self) -> Expectation:
        return entropy_over_layers(self)


class LogTailLaw(NumericalLaw):
    """A law that computes its tails in logarithms."""

    @abstractmethod
    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array: ...

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return np.asarray(np.exp(self.log_tail(y, dy, upper)))


class ContinuousLaw(NumericalLaw):
    """A law without point masses."""

    atoms = jumps = Atoms()
    unlisted, has_density = 0.0, True

    @property
    def parts(self) -> list[Part]:  # type: ignore[override]
        return [Part(0.0, self)]
