"""A density, shifted or scaled by a variable that is all point masses."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import (
    BLOCK,
    EPS,
    TINY,
    Array,
    Offset,
    in_blocks,
    offsets,
    ranges,
    take,
    ulp,
)
from ..._numerics.cache import lazy
from ..._numerics.integrals import log_add
from ..._numerics.work import least_needed_log, spend
from ..discrete.listed import ListedLaw
from ..error_model import ErrorModel, LocalErrorSource, Quantity
from ..hints import CHEAP_COST, Features, Hints
from ..integrals.features import (
    JUMP_ORDER,
    MAX_SINGULAR,
    at_places,
    features_of,
    joined,
    log_masses_near,
    pruned,
)
from ..integrals.moments import is_uncertain
from ..integrals.over_cases import has_plain_cuts, summed_weight
from ..integrals.regions import region_of
from ..interface import EVERYWHERE, NO_POINTS, Expectation, Law, Weight
from ..intervals import endpoints, mass_between
from ..joins import Joins
from ..numerical import ContinuousLaw, LogTailLaw, NumericalHints
from ..tables.log_fit import LOG_FLOOR
from ..wrappers.affine import AffineLaw, affine
from ..wrappers.tabulated import tabulated
from .operations import PLUS, TIMES
from .over_operands import over_operands

# A copy's feature with less mass near it shows in no probability above 1e-30, and is left out.
LEAST_COPY_MASS = 1e-42
# Of MANY_COPIES or more, one is passed over if it adds COPY_DROP e-folds less than another.
MANY_COPIES, COPY_DROP = 12, 36
# The work to consider one copy at one point, in values of a density.
PAIR_WORK = 0.5
# The values of −log mass at which the copies are divided into tiers.
TIER_DEPTHS = np.array([50, 110, 250])
# A logarithm below this may come from copies that lie further away than floats could show.
FAR_COPY_LOG = -1000
# If points lie in at most this many copies each, none is passed over.
FEW_EACH = 4
# An expectation is taken under the law of Z for up to this many copies.
MAX_SUMMED_COPIES = 5000
# A copy with less than this share of the mass rarely shows in an expectation.
LIGHT_COPY = 1e-22
# The tails of the count at whose copies marks are made, from the median on.
COPY_TAILS = np.array([0.49, 0.1, 1e-3, 1e-8, 1e-15, 1e-22])
# The places about a hump, in its widths, at which the size of the density is noted.
ACROSS_A_COPY = np.c_[[-30, -16, -8, -4, -2, 0, 2, 4, 8, 16, 30]]

OfCopies = Callable[[AffineLaw, Array, Array], Array]


class _Tier(NamedTuple):
    """Some copies, in the order of their lower ends `lo`.

    Attributes
    ----------
    hi
        The greatest upper end so far.
    before, after
        The log mass of the copies before each index, and from it on.
    overlap
        The most that any point must consider.
    """

    copies: Array
    lo: Array
    hi: Array
    before: Array
    after: Array
    overlap: int

    @staticmethod
    def of(copies: Array, ends: Array, masses: Array) -> "_Tier":
        lo, hi = ends[0], np.maximum.accumulate(ends[1])
        before, after = (np.log(np.append(0, np.cumsum(masses[::way]))[::way]) for way in (1, -1))
        overlap = np.max(np.searchsorted(lo, hi, "right") - np.arange(len(lo)))
        return _Tier(copies, lo, hi, before, after, int(overlap))


class CopiesLaw(LogTailLaw, ContinuousLaw):
    """The mixture of the laws of loc + scale · Z, for arrays of loc and positive scale."""

    def __init__(self, law: Law, loc: Array, scale: Array, masses: Array) -> None:
        self._law = tabulated(law) if law.hints.cost > CHEAP_COST else law
        self._masses = masses
        self._loc, self._scale = np.broadcast_arrays(loc, scale)
        self.accuracy, self.hints.cost = law.accuracy, law.hints.cost * len(masses)
        ends = self._placed(np.array(law.support))
        self.support = float(ends.min()), float(ends.max())
        self._envelopes: dict[str, Array] = {}

    def errors(self) -> ErrorModel:
        return self._law.errors().mapped(self._copied_source)

    def _copied_source(self, source: LocalErrorSource) -> LocalErrorSource:
        def log_error(quantity: Quantity, y: Array) -> Array:
            def of_copies(copies: AffineLaw, y: Array, _: Array) -> Array:
                return copies.placed_source(source).log_error(quantity, y)

            return self._log_mean(of_copies, y, 0.0, (0, 0))

        return source.mapped(log_error)

    @property
    def hints(self) -> Hints:
        return _CopiesHints(self)

    def _placed(self, z: Array) -> Array:
        return np.asarray(z[:, None] * self._scale + self._loc)

    def _log_mean(
        self,
        function: OfCopies,
        y: Array,
        dy: Offset,
        beyond: tuple[int, int],
        envelope: Array | None = None,
    ) -> Array:
        """The mean over the copies, in logarithms. `beyond` holds the values outside one's ends.

        `envelope` bounds the function for Z between `_nodes`, so that copies can be passed over.
        """
        in_tiers, dy = partial(self._in_tiers, function, beyond, envelope), offsets(y, dy)
        if envelope is None or self._near_tiers is None:
            return in_tiers(self._tiers, y, dy)
        total = in_tiers(self._near_tiers, y, dy)
        if least_needed_log() == -np.inf and len(far := np.flatnonzero(total < FAR_COPY_LOG)):
            total[far] = in_tiers(self._tiers, y[far], dy[far])
        return total

    def _in_tiers(
        self,
        function: OfCopies,
        beyond: tuple[int, int],
        envelope: Array | None,
        tiers: list[_Tier],
        y: Array,
        dy: Array,
    ) -> Array:
        total = np.full(len(y), -np.inf)
        # A density grows as its scale shrinks. A tail does not.
        factors = np.log(self._masses) - np.log(self._scale) * (not any(beyond))
        top = np.inf if envelope is None else envelope[envelope < np.inf].max(initial=0)
        for tier in tiers:
            at = np.flatnonzero(~(total > factors[tier.copies].max() + top + COPY_DROP))
            part = partial(self._with_tier, function, beyond, envelope, factors, tier)
            size = 8 * BLOCK // tier.overlap + 1
            total[at] = in_blocks(part, y[at], dy[at], total[at], size=size)
        return np.where(np.isnan(y), np.nan, total)

    def _with_tier(
        self,
        function: OfCopies,
        beyond: tuple[int, int],
        envelope: Array | None,
        factors: Array,
        tier: _Tier,
        y: Array,
        dy: Array,
        total: Array,
    ) -> Array:
        """A sum of logarithms, with the terms of one tier added."""

        def terms(row: Array, copy: Array) -> Array:
            copies = AffineLaw(self._law, self._loc[copy], self._scale[copy])
            return function(copies, y[row], dy[row]) + np.log(self._masses[copy])

        start, stop = np.searchsorted(tier.hi, y + dy), np.searchsorted(tier.lo, y + dy, "right")
        if any(beyond):
            total = np.logaddexp(total, tier.after[stop] if beyond[0] else tier.before[start])
        row, index = ranges(start, np.maximum(stop - start, 0))
        spend(PAIR_WORK * len(copy := tier.copies[index]))
        if envelope is not None and len(row) > FEW_EACH * len(y):
            z = (y[row] - self._loc[copy]) / self._scale[copy]
            bound = envelope[np.searchsorted(self._nodes, z)] + factors[copy]
            greatest = np.full(len(y), -np.inf)
            np.maximum.at(greatest, row, bound)
            best = (bound == greatest[row]) & (bound > -np.inf)
            total = log_add(total, row[best], terms(row[best], copy[best]))
            kept = ~best & (bound > total[row] - COPY_DROP)
            row, copy = row[kept], copy[kept]
        return log_add(total, row, terms(row, copy)) if len(row) else total

    @lazy
    def _tiers(self) -> list[_Tier]:
        return self._tiers_on(np.array(self._law.support))

    @lazy
    def _near_tiers(self) -> list[_Tier] | None:
        """The same without the light tails of Z in which its density is no float, if it has any."""
        support, far = np.array(self._law.support), self._nodes[[0, -1]]
        far += far - self._law.quartiles[1]
        is_cut = np.isinf(support) & (self._law.logpdf(far) < 2 * LOG_FLOOR)
        return self._tiers_on(np.where(is_cut, far, support)) if is_cut.any() else None

    def _tiers_on(self, z: Array) -> list[_Tier]:
        """The copies on a range of Z, in groups of ever less mass. Most points need only one."""
        ends, depth = self._placed(z), np.searchsorted(TIER_DEPTHS, -np.log(self._masses))
        # Each gets room for the rounding of its ends.
        ends += 8 * EPS * (np.abs(ends) + np.abs(self._loc)) * [[-1], [1]]
        order = np.argsort(ends[0])
        groups = (order[depth[order] == k] for k in np.unique(depth))
        return [_Tier.of(some, ends[:, some], self._masses[some]) for some in groups]

    @lazy
    def _nodes(self) -> Array:
        """Values of Z between which its density is about monotone."""
        law, (place, width, _, _) = self._law, features_of(self._law)
        if law.hints.cost > CHEAP_COST:
            return np.union1d(law.hints.marks, place)
        return np.union1d(region_of(law, TINY, far=True).nodes, place + width * ACROSS_A_COPY)

    def _envelope(self, name: str, function: Callable[[Array], Array], count: int) -> Array | None:
        """For each cell between `_nodes`, the greater value at its ends; None if not worth it."""
        if name not in self._envelopes:
            if len(self._masses) < MANY_COPIES or count * len(self._masses) < BLOCK:
                return None
            logs = np.fmax(function(self._nodes), -np.inf)
            self._envelopes[name] = np.maximum(np.append(logs[0], logs), np.append(logs, logs[-1]))
        return self._envelopes[name]

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        envelope = self._envelope("pdf", self._law.logpdf, len(y))

        def summed(y: Array, dy: Offset) -> Array:
            return self._log_mean(lambda law, y, dy: law.logpdf(y, dy), y, dy, (0, 0), envelope)

        return self._joins.logpdf(summed, y, dy)

    @lazy
    def _joins(self) -> Joins:
        return Joins(self._placed(np.union1d(self._law.singular, self._law.support)))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        def tail(law: Law, y: Array, dy: Offset = 0.0) -> Array:
            return law.log_tail(y, dy, upper)

        envelope = self._envelope("sf" if upper else "cdf", partial(tail, self._law), len(y))
        logs = self._log_mean(tail, y, dy, (upper, not upper), envelope)
        return np.asarray(np.minimum(logs - np.log(self._masses.sum()), 0))

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        """Under the law of Z, unless the cuts do not suit that."""
        if len(self._masses) >= MANY_COPIES and (found := self._by_copy(weight, within, points)):
            return found
        if len(self._masses) > MAX_SUMMED_COPIES or not has_plain_cuts(self, within, points):
            return super().expect(weight, within, points)
        return self._over_copies(weight, within, points)

    def _by_copy(
        self, weight: Weight, within: tuple[float, float], points: Array
    ) -> Expectation | None:
        """By `over_operands`. A bound may be off by a rounding, which matters beside a peak."""
        if (is_shifted := self._loc.any()) and (self._scale != 1).any():
            return None
        values, operation = (self._loc, PLUS) if is_shifted else (self._scale, TIMES)
        counts = ListedLaw(values, np.log(self._masses / self._masses.sum()))
        found = over_operands(counts, self._law, operation, weight, within, points)
        bounds = np.array([y for y in within if self.support[0] < y < self.support[1]])
        if found and len(bounds):
            below, above = (endpoints(self, bounds + k * ulp(bounds)) for k in (-2, 2))
            masses = mass_between(self, below, above, np.inf)
            sizes = np.exp(weight(bounds, np.log(np.abs(bounds)))[0])
            found = found._replace(error=found.error + float(sizes @ masses))
        return found if found and not is_uncertain(self, found) else None

    def _over_copies(
        self, weight: Weight, within: tuple[float, float], points: Array
    ) -> Expectation:
        """One integral of the sum over the copies, which shows whether it diverges."""
        loc, scale, masses = self._loc, self._scale, self._masses

        def values(z: Array, log_size: Array) -> tuple[Array, Array]:
            y, overflowed = self._placed(z).T, np.log(scale)[:, None] + log_size
            return y, np.where(np.isfinite(y), np.log(np.abs(y)), overflowed)

        cuts = (np.append(points, within)[:, None] - loc) / scale
        cuts = np.where((cuts > self._nodes[0]) & (cuts < self._nodes[-1]), cuts, np.nan)
        # Quadrature finds by itself any cut of a far lighter copy that matters.
        heaviest = np.max(masses * ~np.isnan(cuts))
        cuts = cuts[~np.isnan(cuts) & (masses > LIGHT_COPY * heaviest)]
        of_z = summed_weight(weight, within, values, masses / masses.sum())
        return self._law.expect(of_z, EVERYWHERE, cuts)

    @lazy
    def singular(self) -> Array:
        features = features_of(self)
        return np.asarray(features.place[features.width == 0])


def copies_of(law: Law, loc: Array, scale: Array, masses: Array) -> Law:
    """The `CopiesLaw`; or a plainer one, if there is just one copy."""
    if len(masses) == 1:
        return affine(law, float(loc[0]), float(scale[0]))
    return CopiesLaw(law, loc, scale, masses)


def _heaviest_kinks(features: Features) -> Features:
    """Features that come heaviest first, without the kinks that are too many to keep."""
    is_kink = (features.width == 0) & (features.order > JUMP_ORDER)
    places, first = np.unique(features.place[is_kink], return_index=True)
    # Two places are left for the ends of the support.
    light = places[np.argsort(first)[MAX_SINGULAR - 2 :]]
    return take(features, ~(is_kink & np.isin(features.place, light)))


class _CopiesHints(NumericalHints):
    _law: CopiesLaw

    @lazy
    def features(self) -> Features:
        law = self._law
        own = features_of(law._law)
        logs = log_masses_near(law._law, own)[:, None] + np.log(law._masses)
        feature, copy = np.nonzero(logs > np.log(LEAST_COPY_MASS))
        every, scale = take(own, feature), law._scale[copy]
        place = every.place * scale + law._loc[copy]
        every = every._replace(place=place, width=every.width * scale)
        every = _heaviest_kinks(take(every, np.argsort(-logs[feature, copy], kind="stable")))
        return pruned(joined(every, at_places(law.support)), law.support)

    @lazy
    def marks(self) -> Array:
        """Those of Z, on the copies at some quantiles of the count."""
        law, (centres, widths) = self._law, self.clusters
        order, own = np.argsort(law._placed(law._law.quartiles[1:2])[0]), law._law.hints.marks
        ways = order, order[::-1]
        some = np.hstack([k[np.searchsorted(np.cumsum(law._masses[k]), COPY_TAILS)] for k in ways])
        # The median copy gets them all, and the others the middle one and the ends.
        nodes = own * law._scale[some[0]] + law._loc[some[0]]
        ends = law._placed(own[[0, len(own) // 2, -1]])[:, some]
        flanks = centres + widths * np.c_[[-3, 0, 3]]
        return np.unique(np.concatenate([self.edges, *map(np.ravel, (nodes, ends, flanks))]))

    @lazy
    def landmarks(self) -> Array:
        law = self._law
        return np.unique(law._placed(law._law.hints.landmarks)[:, law._masses > 1e-9])
