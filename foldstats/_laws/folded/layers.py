"""The sums of the FDF method: over the pieces I(y) that cover the layer of y, at η on each."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._errors import muted
from ..._folding.ends import Roots
from ..._folding.heights import clip, cut
from ..._folding.pieces import Status
from ..._folding.unfolding import Unfolding
from ..._numerics import budget
from ..._numerics.arrays import (
    HUGE,
    SMALL,
    Array,
    Offset,
    in_blocks,
    level_of,
    offsets,
    quietly,
    take,
)
from ..._numerics.cache import lazy
from ..._numerics.limits import with_limits
from ..integrals.partition import Partition
from ..interface import Atoms, Law
from ..numerical import NumericalLaw
from .refinement import refine
from .running_sums import RunningLogSums, RunningSums

# A search takes its last step, of up to 1e-8, unchecked, so the slope must be good to a few digits.
NEWTON_ACCURACY = 1e-5
# Points sorted and summed at a time, which bounds the memory.
POINTS = 2**18


class LayerSums(NumericalLaw):
    """The law of g(X), given that X lies on the known pieces of one window.

    Attributes
    ----------
    cut_values
        The values of g where the window cuts the support of X short.
    outside
        The probability beyond the window, and in parts of it that were not worth following.
    """

    @quietly
    def __init__(self, base: Law, unfolding: Unfolding) -> None:
        pieces = cut(clip(unfolding.pieces, *base.support), base.singular)
        self.base, self.pieces, self.accuracy = base, pieces, unfolding.accuracy
        self.unfolding, self.partition = unfolding.on(pieces), Partition(base, pieces)
        self.support = tuple(map(float, pieces.critical[[0, -1]] if pieces.known.any() else [0, 0]))  # type: ignore[assignment]
        ends = take(self.partition.ends, np.array([0, -1]))
        cut_values = pieces.y[[0, -1], [0, 1]][ends.x != base.support]
        self.cut_values: Array = cut_values[~np.isnan(cut_values)]
        self.outside = float(ends.tail.sum() / np.float64(self.partition.total))
        if (unresolved := self.partition.share(Status.UNRESOLVED)) < self.accuracy**2:
            self.outside += unresolved

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        """Σ f(η) η′ over I(y), where η′ = 1 / |g′(η)|."""
        return self._density(y, dy, log=False)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return self._density(y, dy, log=True)

    def _density(self, y: Array, dy: Offset, log: bool) -> Array:
        sum_over_layer = partial(_blockwise, partial(self._density_sum, self.accuracy), (0, 0))
        return with_limits(sum_over_layer, self.unfolding.layers, y, offsets(y, dy), log)

    def _density_sum(self, accuracy: float, y: Array, dy: Array, log: bool) -> Array:
        def log_term(roots: Roots) -> Array:
            terms: Array = self.base.logpdf(roots.x, roots.dx) - roots.log_slope
            return terms - math.log(self.partition.total)

        totals = RunningLogSums(np.full(len(y), -np.inf))
        self._add_terms(totals, log_term, y, dy, accuracy, masses=False)
        return totals.logs if log else totals.values

    def approximate_pdf(self, y: Array, tail: Array) -> Array:
        density, underflows = np.empty(len(y)), np.abs(y) < SMALL
        # Where y is about to underflow, every root is inexact and a search mostly bisects.
        for part, accuracy in ((~underflows, NEWTON_ACCURACY), (underflows, np.inf)):
            if part.any():
                with muted():
                    density[part] = self._density_sum(accuracy, y[part], 0 * y[part], False)
        return density

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        """∫ f(η) dη over the pieces wholly on one side of y, and over a part of those in I(y)."""
        return _blockwise(partial(self._tail_sum, upper), (upper, not upper), y, dy, False)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return _blockwise(partial(self._tail_sum, upper), (upper, not upper), y, dy, True)

    def _tail_sum(self, upper: bool, y: Array, dy: Array, log: bool) -> Array:
        base, partition, add = self.base, self.partition, np.logaddexp if log else np.add
        passed, count = self.unfolding.beyond(level_of(y, dy), upper)
        masses = (partition.log_masses if log else partition.masses)[passed]
        whole = add.accumulate(np.append(add.identity, masses))[count]

        def part(roots: Roots) -> Array:
            rising = self.pieces.status[roots.piece] > 0
            ends = (
                take(partition.ends, roots.piece + (rising == upper)),
                base.endpoints(roots.x, roots.dx),
            )
            return base.log_mass(*ends) if log else base.mass(*ends, whole[roots.point])

        totals = RunningLogSums(whole) if log else RunningSums(whole)
        self._add_terms(totals, part, y, dy, self.accuracy, masses=not log)
        if log:
            return np.asarray(totals.logs - np.log(partition.total))
        return np.asarray(np.minimum(totals.values / partition.total, 1.0))

    def _add_terms(
        self,
        totals: RunningSums,
        term: Callable[[Roots], Array],
        y: Array,
        dy: Array,
        accuracy: float,
        masses: bool,
    ) -> None:
        """Add a term for each root. Inexact roots come last, refined if they matter by then."""
        inexact = []
        for roots in self.unfolding.eta(y, dy):
            if (suspect := roots.term_error > budget.TERM * accuracy).any():
                inexact.append(take(roots, suspect))
                roots = take(roots, ~suspect)
            totals.add(roots.point, term(roots))
        if inexact:
            roots = Roots(*(np.concatenate(part) for part in zip(*inexact, strict=True)))
            shares, whole = totals.shares(roots.point, term(roots))
            refine(self.base, self.unfolding, roots, y, dy, shares, whole, accuracy, masses)
            totals.add(roots.point, term(roots))

    @lazy
    def singular(self) -> Array:
        layers = self.unfolding.layers
        return np.setdiff1d(layers[np.abs(layers) < HUGE], self.cut_values)

    @lazy
    def atoms(self) -> Atoms:
        return self.partition.point_masses(self.pieces.status == Status.FLAT)

    @lazy
    def jumps(self) -> Atoms:
        return self.partition.point_masses(self.pieces.low == self.pieces.high)


def _blockwise(
    function: Callable[[Array, Array, bool], Array],
    at_infinity: tuple[int, int],
    y: Array,
    dy: Offset,
    log: bool,
) -> Array:
    """A function of finite points, a block at a time, given its limits at −∞ and +∞."""
    dy, finite = offsets(y, dy), np.isfinite(y)
    if finite.all():
        return in_blocks(lambda y, dy: function(y, dy, log), y, dy, size=POINTS)
    value = np.where(np.isnan(y), np.nan, np.where(y < 0, *at_infinity))
    value = np.log(value) if log else value
    value[finite] = _blockwise(function, at_infinity, y[finite], dy[finite], log)
    return value
