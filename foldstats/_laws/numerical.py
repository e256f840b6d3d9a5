"""A law that derives all it can from its density and its tails."""

import numpy as np

from .._folding.heights import cut
from .._maps.formula.map import IDENTITY
from .._numerics.arrays import TINY, Array
from .._numerics.cache import lazy
from .integrals import moments
from .integrals.entropy import entropy_over_layers
from .integrals.partition import Partition
from .integrals.piece_integral import PieceIntegral
from .integrals.regions import find_quartiles, region_of
from .interface import EVERYWHERE, NO_POINTS, Expectation, Law, Weight
from .quantiles import Quantiles


class NumericalLaw(Law):
    """A subclass gives `support`, `logpdf` and `tail`, and whatever else it knows better."""

    @lazy
    def quartiles(self) -> Array:
        return find_quartiles(self.cdf, self.pdf, self.support)

    @lazy
    def marks(self) -> Array:
        return np.union1d(region_of(self, self.accuracy**2).nodes, self.edges)

    def quantile(self, p: Array, upper: bool) -> Array:
        return self._quantiles(p, upper)

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        plain = within == EVERYWHERE and not len(points)
        return (self._integral if plain else self._integral.over(within, points)).expect(weight)

    def central_moment(self, order: int) -> float:
        if order not in self._central_moments:
            self._central_moments[order] = moments.central(self, order)
        return self._central_moments[order]

    def entropy(self) -> float:
        return self._entropy

    @lazy
    def _quantiles(self) -> Quantiles:
        return Quantiles(self)

    @lazy
    def _integral(self) -> PieceIntegral:
        region = region_of(self, TINY, far=True)
        pieces = cut(IDENTITY._pieces(region), self.singular)
        return PieceIntegral(Partition(self, pieces), self.marks, self.accuracy)

    @lazy
    def _central_moments(self) -> dict[int, float]:
        return {}

    @lazy
    def _entropy(self) -> float:
        return entropy_over_layers(self)
