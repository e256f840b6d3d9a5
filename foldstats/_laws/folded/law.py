"""The exact law of g(X): sums on the bulk of X, and on its far tails for points that need them."""

from contextlib import suppress

import numpy as np

from ..._errors import ImpossibleError, TooManyBranchesError
from ..._folding.compose import image
from ..._folding.heights import mark
from ..._folding.pieces import Pieces, Status
from ..._folding.unfolding import crossings
from ..._maps.chain import Chain
from ..._numerics import budget
from ..._numerics.arrays import HUGE, SMALL, TINY, Array, Offset, offsets
from ..._numerics.cache import lazy
from ..._numerics.work import spend
from ..arithmetic.joining import ACCURACY, tabulated_density
from ..discrete.listed import ListedLaw
from ..error_model import EXACT, ErrorModel, exact_down_to, recorded
from ..hints import Hints, is_costly
from ..integrals.beyond_floats import overflows
from ..integrals.entropy import as_entropy, entropy_over_layers
from ..integrals.features import at_places, breaks_of, joined, measured, pruned
from ..integrals.piece_integral import PieceIntegral
from ..integrals.regions import find_quartiles, region_of
from ..interface import EVERYWHERE, NO_POINTS, Atoms, Expectation, Law, Part, Weight
from ..intervals import endpoints, refined_near_one
from ..numerical import NumericalHints, NumericalLaw
from ..wrappers.conditioned import ConditionedLaw
from ..wrappers.forwarding import InexactLaw
from . import omitted
from .layers import LayerSums

# The greatest probability that the bulk of X leaves out on each side.
MAX_OUTSIDE = 1e-16
# If the bulk has this many pieces and some are unresolved, the far tails are not folded at all.
MANY_PIECES = 1000
# A table leaves out the far tails if they add more pieces than this.
MANY_FAR_PIECES = 300
# With more pieces than this, the bulk is taken to span whole periods of a periodic g.
MANY_PERIODIC_PIECES = 200
# A fold with less probability than this beyond it does not show in data.
REMOTE = 1e-9
# With at most this many pieces, an expectation may be taken under the law of X.
FEW_PIECES = 12
# The number of periods of g, on each side of the median, that are worth listing.
MANY_PERIODS = 3000
# The overhead of folding a map, in values of a density.
FOLDING_WORK = 2e5


class FoldedLaw(NumericalLaw):
    """The law of g(X), for a base without point masses and a chain without parameters.

    Attributes
    ----------
    region
        The bulk of X. It leaves out the square of the accuracy, so that any probability above the
        accuracy has that relative accuracy.
    """

    unlisted, has_density = 0.0, True

    def __init__(self, base: Law, chain: Chain) -> None:
        self.base, self.chain, self.accuracy = base, chain, max(chain._accuracy, base.accuracy)
        spend(FOLDING_WORK)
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
                # Keep the full sums only if they leave little more mass unresolved than the bulk.
                if not full.partition.share(Status.UNRESOLVED) > 2 * (unresolved + bulk.outside):
                    return full
        return bulk

    @property
    def whole(self) -> LayerSums:
        """Sums that show all the values of g."""
        return self.bulk if self._bulk_repeats else self.full

    @lazy
    def _bulk_repeats(self) -> bool:
        """Whether the bulk spans periods of a bounded g, and the far tails would add very many."""
        if not (period := self.chain.period()) or not np.isfinite(self.bulk.support).all():
            return False
        if len(self.bulk.pieces) > MANY_PERIODIC_PIECES:
            return True
        spans = np.ptp(self.region.nodes) > 2 * period
        return bool(spans and beyond_periods(self.base, period) > TINY)

    @property
    def hints(self) -> Hints:
        return FoldedHints(self)

    def errors(self) -> ErrorModel:
        # Use `full` only if built already, as it is once an answer has needed the far tails of X.
        sums = self.full if self.has_full else self.bulk
        errors = sums.errors() + self._beyond_floats
        return errors if sums is self.bulk else errors + recorded(self.bulk)

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        """The sum over the bulk of X, or over all of X where its far tails could add to it."""
        value = self.bulk.pdf(y, dy)
        if len(far := self._far(y, value)) and self.full is not self.bulk:
            value[far] = self.full.pdf(y[far], offsets(y, dy)[far])
        return value

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        value = self.bulk.logpdf(y, dy)
        if len(far := self._far(y, np.exp(value))) and self.full is not self.bulk:
            value[far] = self.full.logpdf(y[far], offsets(y, dy)[far])
        return value

    def _far(self, y: Array, density: Array) -> Array:
        """The indices of the points at which the far tails of X could add to the density."""
        if self.bulk.partition.complete:
            return np.empty(0, dtype=int)
        # Estimate the far tails' density as their mass over y's distance from g at the bulk's ends.
        distance = np.abs(y - self.bulk.cut_values[:, None]).min(axis=0, initial=HUGE)
        small = ~(density * distance * self.accuracy > 10 * self.bulk.outside)
        # If the bulk omits much mass (a tail beyond float range), every point is affected.
        small |= self.bulk.outside > self.accuracy
        return np.flatnonzero(small & np.isfinite(y))

    def approximate_pdf(self, y: Array, tail: Array) -> Array:
        far = (tail * self.accuracy <= self.bulk.outside).any()
        return (self.full if far else self.bulk).approximate_pdf(y, tail)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        """The integral over the bulk of X, or over all of X where its far tails could add to it."""
        tail = self.bulk.tail(y, dy, upper)
        far = (tail * self.accuracy <= self.bulk.outside) & np.isfinite(y)
        if far.any() and self.full is not self.bulk:
            tail[far] = self.full.tail(y[far], offsets(y, dy)[far], upper)
        return tail

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        dy, tail = offsets(y, dy), self.tail(y, dy, upper)
        value = refined_near_one(np.log(tail), lambda at: self.tail(y[at], dy[at], not upper))
        if (tiny := (tail < SMALL) & np.isfinite(y)).any():
            value[tiny] = self.full.log_tail(y[tiny], dy[tiny], upper)
        return value

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        if is_costly(self.base.hints) and self._is_plain:
            return self._through_base(weight, within, points)
        # Try the bulk only for a single stage: a second stage might have a pole in the far tails.
        if len(self.chain.stages) == 1 and self.chain.stages[0]._costly_tails:
            bulk = PieceIntegral(self.bulk.partition, self.region.nodes, self.accuracy)
            plain = within == EVERYWHERE and not len(points)
            found = (bulk if plain else bulk.over(within, points)).expect(weight)
            if self._beyond_bulk(weight) < self.accuracy * found.size:
                return found
        return super().expect(weight, within, points)

    @lazy
    def _is_plain(self) -> bool:
        """Whether g is a formula with few pieces and no pole, which is known wherever X lies."""
        if not self.bulk.pieces.curve.exact or len(self.bulk.pieces) > FEW_PIECES:
            return False
        pieces, partition = self.full.pieces, self.full.partition
        is_known = not (partition.share(Status.UNDEFINED) or partition.share(Status.UNRESOLVED))
        has_pole = (np.isinf(pieces.y) & np.isfinite(pieces.x))[pieces.known].any()
        return is_known and not has_pole and len(pieces) <= FEW_PIECES

    def _through_base(
        self, weight: Weight, within: tuple[float, float], points: Array
    ) -> Expectation:
        """The expectation under the law of X, which may have a better way than by its density."""
        pieces = self.full.pieces

        def of_x(x: Array, _: Array) -> tuple[Array, Array]:
            y = pieces(x)
            size, sign = weight(np.clip(y, *within), np.log(np.abs(y)))
            return np.where((y < within[0]) | (y > within[1]), -np.inf, size), sign

        cuts = np.append(pieces.x, crossings(pieces, np.union1d(points, within))[2])
        return self.base.expect(of_x, EVERYWHERE, cuts[np.isfinite(cuts)])

    def _beyond_bulk(self, weight: Weight) -> float:
        """What the far tails add to E|weight(Y)|, if the weight grows exponentially in x."""
        x, far = self.region.nodes, region_of(self.base, TINY, far=True)
        y = self.bulk.pieces(x)
        size, added = weight(y, np.log(np.abs(y)))[0], 0.0
        middle = int(np.searchsorted(x, self.base.quartiles[1]))
        sides = (-1, size[middle::-1], far.nodes[:-1]), (1, size[middle - 1 :], far.nodes[1:])
        for side, outward, ends in sides:
            inner, edge = x[::side][-2:]
            before, last = np.maximum.accumulate(outward)[-2:]
            beyond = side * (ends - edge) > 0
            growth = np.fmax(last - before, 0) * (ends[beyond] - edge) / (edge - inner)
            added += np.exp(last + growth + np.log(np.maximum(far.mass[beyond], TINY))).sum()
        return float(added)

    @lazy
    def _integral(self) -> PieceIntegral:
        return PieceIntegral(self.whole.partition, self.region.nodes, self.accuracy)

    @lazy
    def _beyond_floats(self) -> ErrorModel:
        if not len(overflows(self.base, self.region.nodes)[0]):
            return EXACT
        return self.full.beyond_floats.errors(self.accuracy)

    @lazy
    def _entropy(self) -> Expectation:
        one_to_one = self.bulk.unfolding.coverage.max(initial=0) == 1
        if one_to_one and not len(self.bulk.atoms.values):
            return as_entropy(self._integral.entropy())
        return entropy_over_layers(self)

    @lazy
    def support(self) -> tuple[float, float]:
        if self._bulk_repeats:
            return self.bulk.support
        formula = self.chain if self.full.pieces.curve.exact else None
        return omitted.support_of(self.full.partition, formula)

    @lazy
    def quartiles(self) -> Array:
        return find_quartiles(self.bulk.cdf, self.bulk.pdf, self.bulk.support, self.hints.typical)

    @lazy
    def atoms(self) -> Atoms:
        # Far out a black box is often level through rounding alone, with no mass to speak of.
        return (self.whole if self.bulk.pieces.curve.exact else self.bulk).atoms

    @lazy
    def jumps(self) -> Atoms:
        return self.bulk.jumps

    @lazy
    def singular(self) -> Array:
        return self.bulk.singular

    @property
    def parts(self) -> list[Part]:  # type: ignore[override]
        return self._flat_and_sloped or [Part(0.0, self)]

    @lazy
    def _flat_and_sloped(self) -> list[Part]:
        """The point masses and the rest, or nothing if there are no point masses."""
        values, masses = self.atoms
        if not len(values):
            return []
        parts = [Part(float(np.log(masses.sum())), ListedLaw(values, np.log(masses)))]
        pieces = mark(self.whole.pieces, self.whole.pieces.status == Status.FLAT, Status.EXCLUDED)
        with suppress(ImpossibleError):
            base = on_kept_pieces(self.base, pieces)
            rest = FoldedLaw(base, self.chain._with_pieces(len(self.chain.stages), pieces))
            parts.append(Part(base.log_probability - np.log(self.whole.partition.total), rest))
        return parts


def beyond_periods(base: Law, period: float) -> float:
    """The probability beyond the periods that are worth listing."""
    reach = base.quartiles[1] + np.array([-1, 1]) * MANY_PERIODS * period
    return float(endpoints(base, reach).tail.sum())


def on_kept_pieces(base: Law, pieces: Pieces) -> ConditionedLaw:
    """X given that it lies on a piece that is not excluded."""
    kept = np.pad(pieces.status != Status.EXCLUDED, 1)
    intervals = np.append(pieces.x[:, 0], pieces.x[-1, 1])[kept[1:] != kept[:-1]].reshape(-1, 2)
    law = ConditionedLaw(base, intervals) if pieces.known.any() else None
    if law is None or law.log_probability == -np.inf:
        raise ImpossibleError
    return law


class FoldedHints(NumericalHints):
    """Hints from the pieces of g, and from the hints of X."""

    _law: FoldedLaw

    @lazy
    def cost(self) -> float:
        coverage = self._law.bulk.unfolding.coverage
        return (1.0 + float(coverage.sum()) / max(len(coverage), 1)) * self._law.base.hints.cost

    @lazy
    def marks(self) -> Array:
        bulk = self._law.bulk
        y, region = bulk.unfolding.layers, image(bulk.pieces, self._law.region)
        y = y if region is None else np.append(y, region.nodes)
        return np.unique(y[np.abs(y) < HUGE])

    @lazy
    def typical(self) -> Array:
        region = self._law.region
        y = np.sort(self._law.bulk.pieces(region.nodes[1:][region.mass > 1e-3]))
        return np.extract(~np.isnan(y), y)

    @lazy
    def table(self) -> Law | None:
        """That of the bulk, if the far tails have so many branches that values would be dear."""
        law, bulk = self._law, self._law.bulk
        if bulk.partition.complete or not bulk.pieces.curve.exact:
            return None
        source: Law = bulk
        if not law._bulk_repeats:
            added = len(law.full.pieces) - len(bulk.pieces)
            if added <= MANY_FAR_PIECES or bulk.outside >= MAX_OUTSIDE:
                return None
            least = np.log(max(bulk.outside, TINY) / (budget.PROMISE * ACCURACY))
            source = InexactLaw(bulk, exact_down_to(least))
        known = measured(bulk.logpdf, breaks_of(bulk), *self.clusters)
        features = pruned(joined(known, at_places(law.support)), (*law.support, *bulk.support))
        accuracy = max(ACCURACY, law.accuracy)
        return tabulated_density(bulk.logpdf, features, law.support, accuracy, [source])

    @lazy
    def remote(self) -> Array:
        law = self._law
        more = np.setdiff1d(law.whole.singular, law.singular) if law.bulk.pieces.curve.exact else ()
        return np.asarray(more if len(more) <= FEW_PIECES else (), dtype=float)

    @lazy
    def landmarks(self) -> Array:
        law, bulk = self._law, self._law.bulk
        pieces, partition = bulk.pieces, bulk.partition
        tail = np.column_stack([partition.ends.tail[:-1], partition.ends.tail[1:]])
        shown = (tail > REMOTE * partition.total) | np.isin(pieces.x, law.base.support)
        found = np.unique(pieces.y[shown & pieces.known[:, None]])
        if np.isin(bulk.support, bulk.cut_values).any():
            found = np.union1d(found, law.support)  # g may level off beyond the bulk
        return np.extract(np.isfinite(found), found)

    @lazy
    def gaps(self) -> Array:
        unfolding = self._law.bulk.unfolding
        layer = np.searchsorted(unfolding.layers, self.edges[:-1], side="right") - 1
        return np.asarray(unfolding.coverage[layer] == 0)
