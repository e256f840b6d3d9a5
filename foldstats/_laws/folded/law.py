"""The exact law of g(X): sums on the bulk of X, and on its far tails for points that need them."""

from contextlib import suppress

import numpy as np

from ..._errors import TooManyBranchesError
from ..._folding.compose import image
from ..._folding.pieces import Status
from ..._maps.chain import Chain
from ..._numerics.arrays import HUGE, SMALL, TINY, Array, Offset, offsets
from ..._numerics.cache import lazy
from ..integrals.beyond_floats import overflows, unreached
from ..integrals.entropy import checked_entropy, entropy_over_layers
from ..integrals.piece_integral import PieceIntegral
from ..integrals.regions import region_of
from ..interface import EVERYWHERE, NO_POINTS, Atoms, Expectation, Law, Unreached, Weight
from ..numerical import NumericalLaw
from ..wrappers.tabulated import NEAR_ONE
from . import omitted
from .layers import LayerSums

# The bulk leaves out at most this much on each side.
MAX_OUTSIDE = 1e-16
# With this many pieces and some still unresolved, a second look would only spend the limit again.
MANY_PIECES = 1000
# A fold with less than this much of X beyond it does not show in data.
REMOTE = 1e-9


class FoldedLaw(NumericalLaw):
    """The law of g(X), for a base without point masses and a chain without parameters.

    Attributes
    ----------
    region
        The bulk of X. It leaves out the square of the accuracy, so that any probability above the
        accuracy has that relative accuracy.
    """

    def __init__(self, base: Law, chain: Chain) -> None:
        self.base, self.chain, self.accuracy = base, chain, max(chain._accuracy, base.accuracy)
        self.region = region_of(base, min(self.accuracy**2, MAX_OUTSIDE))
        self._bulk = LayerSums(base, chain.inverse(self.region))

    @property
    def bulk(self) -> LayerSums:
        return self._bulk

    @property
    def has_full(self) -> bool:
        """Whether `full` has been built, and so costs nothing more."""
        return "full" in vars(self)

    @lazy
    def full(self) -> LayerSums:
        """The sums on the whole support, as far as g can be followed."""
        bulk, unresolved = self.bulk, self.bulk.partition.share(Status.UNRESOLVED)
        spent = unresolved > self.region.negligible and len(bulk.pieces) > MANY_PIECES
        if not (bulk.partition.complete or spent):
            with suppress(TooManyBranchesError):
                region = region_of(self.base, TINY, far=True)
                full = LayerSums(self.base, self.chain.inverse(region))
                # The far tails are worth having only if they have cost nothing of the bulk.
                if not full.partition.share(Status.UNRESOLVED) > 2 * (unresolved + bulk.outside):
                    return full
        return bulk

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        value = self.bulk.pdf(y, dy)
        if len(far := self._far(y, value)):
            if self.full is not self.bulk:
                value[far] = self.full.pdf(y[far], offsets(y, dy)[far])
            omitted.warn_of_density(self.full, "pdf", y[far], np.log(np.maximum(value[far], TINY)))
        return value

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        value = self.bulk.logpdf(y, dy)
        if len(far := self._far(y, np.exp(value))):
            if self.full is not self.bulk:
                value[far] = self.full.logpdf(y[far], offsets(y, dy)[far])
            omitted.warn_of_density(self.full, "logpdf", y[far], value[far])
        return value

    def _far(self, y: Array, density: Array) -> Array:
        """The indices of the points at which the far tails of X could add to the density."""
        if self.bulk.partition.complete:
            return np.empty(0, dtype=int)
        # What lies beyond the window is spread over values of g, starting from those at its ends.
        distance = np.abs(y - self.bulk.cut_values[:, None]).min(axis=0, initial=HUGE)
        small = ~(density * distance * self.accuracy > 10 * self.bulk.outside)
        return np.flatnonzero(small & np.isfinite(y))

    def approximate_pdf(self, y: Array, tail: Array) -> Array:
        far = (tail * self.accuracy <= self.bulk.outside).any()
        return (self.full if far else self.bulk).approximate_pdf(y, tail)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        tail = self._tail(y, offsets(y, dy), upper)
        if (thin := (tail < omitted.THIN_TAIL) & np.isfinite(y)).any():
            log_tail = np.log(np.maximum(tail[thin], TINY))
            omitted.warn_of_tail(self.full, "sf" if upper else "cdf", y[thin], log_tail)
        return tail

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        dy = offsets(y, dy)
        value: Array = np.log(tail := self._tail(y, dy, upper))
        if (most := tail > NEAR_ONE).any():
            value[most] = np.log1p(-self._tail(y[most], dy[most], not upper)) + 0.0
        if (tiny := (tail < SMALL) & np.isfinite(y)).any():
            value[tiny] = self.full.log_tail(y[tiny], dy[tiny], upper)
        if (thin := (tail < omitted.THIN_TAIL) & np.isfinite(y)).any():
            omitted.warn_of_tail(self.full, "logsf" if upper else "logcdf", y[thin], value[thin])
        return value

    def _tail(self, y: Array, dy: Array, upper: bool) -> Array:
        tail = self.bulk.tail(y, dy, upper)
        far = (tail * self.accuracy <= self.bulk.outside) & np.isfinite(y)
        if far.any() and self.full is not self.bulk:
            tail[far] = self.full.tail(y[far], dy[far], upper)
        return tail

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        # Another stage might have a pole in the far tails, of which the bulk shows nothing.
        if len(self.chain.stages) == 1 and self.chain.stages[0]._costly_tails:
            bulk = PieceIntegral(self.bulk.partition, self.region.nodes, self.accuracy)
            plain = within == EVERYWHERE and not len(points)
            found = (bulk if plain else bulk.over(within, points)).expect(weight)
            if self._beyond_bulk(weight) < self.accuracy * found.size:
                return found
        return super().expect(weight, within, points)

    def _beyond_bulk(self, weight: Weight) -> float:
        """What the far tails add to E|h(Y)|, if h(g(x)) goes on growing exponentially in x."""
        x, far = self.region.nodes, region_of(self.base, TINY, far=True)
        y = self.bulk.pieces(x)
        size, added = weight(y, np.log(np.abs(y)))[0], 0.0
        middle = int(np.searchsorted(x, self.base.quartiles[1]))
        for side, outward, ends in (
            (-1, size[middle::-1], far.nodes[:-1]),
            (1, size[middle - 1 :], far.nodes[1:]),
        ):
            inner, edge = x[::side][-2:]
            before, last = np.maximum.accumulate(outward)[-2:]
            beyond = side * (ends - edge) > 0
            growth = np.fmax(last - before, 0) * (ends[beyond] - edge) / (edge - inner)
            added += np.exp(last + growth + np.log(np.maximum(far.mass[beyond], TINY))).sum()
        return float(added)

    @lazy
    def _integral(self) -> PieceIntegral:
        return PieceIntegral(self.full.partition, self.region.nodes, self.accuracy)

    @lazy
    def unreached(self) -> Unreached:
        heavy = len(overflows(self.base, self.region.nodes)[0])
        return unreached(self.full.partition, self.accuracy) if heavy else Unreached()

    @lazy
    def _entropy(self) -> float:
        one_to_one = self.bulk.unfolding.coverage.max(initial=0) == 1
        if one_to_one and not len(self.bulk.atoms.values):
            return checked_entropy(self, self._integral.entropy())
        return entropy_over_layers(self)

    @lazy
    def support(self) -> tuple[float, float]:
        return omitted.support_of(self.full)

    @lazy
    def atoms(self) -> Atoms:
        # Far out a black box is often level through rounding alone, with no mass to speak of.
        return (self.full if self.bulk.pieces.curve.exact else self.bulk).atoms

    @property
    def jumps(self) -> Atoms:
        return self.bulk.jumps

    @lazy
    def singular(self) -> Array:
        return self.bulk.singular

    @lazy
    def cost(self) -> float:
        coverage = self.bulk.unfolding.coverage
        return (1.0 + float(coverage.sum()) / max(len(coverage), 1)) * self.base.cost

    @lazy
    def marks(self) -> Array:
        y, region = self.bulk.unfolding.layers, image(self.bulk.pieces, self.region)
        y = y if region is None else np.append(y, region.nodes)
        return np.unique(y[np.abs(y) < HUGE])

    @lazy
    def typical(self) -> Array:
        y = np.sort(self.bulk.pieces(self.region.nodes[1:][self.region.mass > 1e-3]))
        return np.extract(~np.isnan(y), y)

    @lazy
    def landmarks(self) -> Array:
        pieces, partition = self.bulk.pieces, self.bulk.partition
        tail = np.column_stack([partition.ends.tail[:-1], partition.ends.tail[1:]])
        shown = (tail > REMOTE * partition.total) | np.isin(pieces.x, self.base.support)
        found = np.unique(pieces.y[shown & pieces.known[:, None]])
        if np.isin(self.bulk.support, self.bulk.cut_values).any():
            found = np.union1d(found, self.support)  # g may level off beyond the bulk
        return np.extract(np.isfinite(found), found)

    @lazy
    def gaps(self) -> Array:
        unfolding = self.bulk.unfolding
        layer = np.searchsorted(unfolding.layers, self.edges[:-1], side="right") - 1
        return np.asarray(unfolding.coverage[layer] == 0)
