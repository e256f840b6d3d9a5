"""The sums of the FDF method: over the pieces I(y) that cover the layer of y, at η on each."""

import math
from collections.abc import Callable

import numpy as np

from ..._folding.ends import Roots
from ..._folding.heights import clip, cut
from ..._folding.pieces import Status
from ..._folding.polish import LOST
from ..._folding.unfolding import Unfolding
from ..._numerics import arrays, budget
from ..._numerics.arrays import HUGE, SMALL, Array, Offset, offsets, quietly, take
from ..._numerics.cache import lazy
from ..._numerics.integrals import log_add
from ..._numerics.limits import larger_limits
from ..discrete.decomposition import parts_of
from ..error_model import ErrorModel, LocalErrorSource, Quantity, record, recorded
from ..integrals.beyond_floats import BeyondFloats, beyond_floats
from ..integrals.partition import Partition
from ..interface import Atoms, Law, Part
from ..intervals import endpoints, log_mass_between, mass_between
from ..numerical import NumericalLaw
from . import omitted
from .refinement import refine
from .running_sums import RunningLogSums, RunningSums

# Relative accuracy of the pdf as the slope in Newton's method for quantiles (last step ≤ 1e-8).
NEWTON_ACCURACY = 1e-5
# Points per block, to bound memory.
POINTS_PER_SUM = 2**18


class LayerSums(NumericalLaw):
    """The law of g(X), given that X lies on the known pieces of one window.

    Attributes
    ----------
    cut_values
        The values of g where the window cuts the support of X short.
    outside
        The probability beyond the window, and in parts of it that were not worth following.
    """

    unlisted, has_density = 0.0, True

    @quietly
    def __init__(self, base: Law, unfolding: Unfolding) -> None:
        pieces = cut(clip(unfolding.pieces, *base.support), base.singular)
        self.base, self.pieces, self.accuracy = base, pieces, unfolding.accuracy
        self.unfolding, self.partition = unfolding.on(pieces), Partition(base, pieces)
        self.support = omitted.range_of(pieces)
        ends = take(self.partition.ends, np.array([0, -1]))
        cut_values = pieces.y[[0, -1], [0, 1]][ends.x != base.support]
        self.cut_values: Array = cut_values[~np.isnan(cut_values)]
        self.outside = float(ends.tail.sum() / np.float64(self.partition.total))
        if (unresolved := self.partition.share(Status.UNRESOLVED)) < self.accuracy**2:
            self.outside += unresolved

    def pdf(self, y: Array, dy: Offset = 0.0, log: bool = False) -> Array:
        """Σ f(η) η′ over I(y), where η′ = 1 / |g′(η)|; at a critical value, the larger limit."""
        dy, value = offsets(y, dy), np.where(np.isnan(y), np.nan, -np.inf if log else 0.0)
        critical = arrays.among(y, self.unfolding.layers) & (dy == 0) & np.isfinite(y)
        for block in _blocks(np.isfinite(y) & ~critical):
            sums = self._sum_over_layer(y[block], dy[block], self.accuracy)
            value[block] = sums.logs if log else sums.values
        if critical.any():
            limits = larger_limits(self.logpdf, self.unfolding.layers, y[critical])
            value[critical] = limits if log else np.exp(limits)
        return value

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return self.pdf(y, dy, log=True)

    def approximate_pdf(self, y: Array, tail: Array) -> Array:
        density, underflows = np.empty(len(y)), np.abs(y) < SMALL
        # Near underflow of y all roots are inexact and quantile searches bisect, so refine none.
        for part, accuracy in ((~underflows, NEWTON_ACCURACY), (underflows, np.inf)):
            if part.any():
                density[part] = self._sum_over_layer(y[part], 0 * y[part], accuracy).values
        return density

    def _sum_over_layer(self, y: Array, dy: Array, accuracy: float) -> RunningSums:
        """Σ f(η) η′ over the pieces I(y) that cover the layer of each y."""

        def log_term(roots: Roots) -> Array:
            terms: Array = self.base.logpdf(roots.x, roots.dx) - roots.log_slope
            return terms - math.log(self.partition.total)

        sums = RunningLogSums(np.full(len(y), -np.inf))
        self._add_terms(Quantity.DENSITY, sums, log_term, y, dy, accuracy)
        return sums

    def tail(self, y: Array, dy: Offset, upper: bool, log: bool = False) -> Array:
        """∫ f(η) dη over the pieces wholly on one side of y, and over a part of those in I(y)."""
        dy, value = offsets(y, dy), np.where(np.isnan(y), np.nan, (y < 0) == upper)
        value = np.log(value) if log else value
        for block in _blocks(np.isfinite(y)):
            value[block] = self._integral_up_to_eta(y[block], dy[block], upper, log)
        return value

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self.tail(y, dy, upper, log=True)

    def _integral_up_to_eta(self, y: Array, dy: Array, upper: bool, log: bool) -> Array:
        """The mass of the pieces beyond the layer of each y, and that up to η on each in I(y)."""
        base, partition, add = self.base, self.partition, np.logaddexp if log else np.add
        passed, count = self.unfolding.beyond(arrays.level_of(y, dy), upper)
        masses = (partition.log_masses if log else partition.masses)[passed]
        whole = add.accumulate(np.append(add.identity, masses))[count]

        def part(roots: Roots) -> Array:
            rising = self.pieces.status[roots.piece] > 0
            end = take(partition.ends, roots.piece + (rising == upper))
            root = endpoints(base, roots.x, roots.dx)
            if log:
                return log_mass_between(base, end, root)
            return mass_between(base, end, root, whole[roots.point])

        sums = RunningLogSums(whole) if log else RunningSums(whole)
        self._add_terms(Quantity.TAIL, sums, part, y, dy, self.accuracy, masses=not log)
        if log:
            return np.asarray(sums.logs - np.log(partition.total))
        return np.asarray(np.minimum(sums.values / partition.total, 1.0))

    def _add_terms(
        self,
        quantity: Quantity,
        sums: RunningSums,
        term: Callable[[Roots], Array],
        y: Array,
        dy: Array,
        accuracy: float,
        masses: bool = False,
    ) -> None:
        """Add a term for each root η. Inexact roots come last, refined if they matter by then."""
        inexact = []
        for roots in self.unfolding.eta(y, dy):
            if (suspect := roots.term_error > budget.TERM * accuracy).any():
                inexact.append(take(roots, suspect))
                roots = take(roots, ~suspect)
            sums.add(roots.point, term(roots))
        if inexact:
            roots = arrays.concatenated(inexact)
            # No precision finds a root beyond the floats, and the law states its error there.
            beyond = self.beyond_floats.holds(y[roots.point])
            roots.log_slope[beyond & ~(roots.term_error < LOST)] = np.inf
            roots.term_error[beyond] = 0.0
            shares, whole = sums.shares(roots.point, term(roots))
            left = refine(self.base, self.unfolding, roots, y, dy, shares, whole, accuracy, masses)
            sums.add(roots.point, term(roots))
            for point, error, cause in left:
                record(self, quantity, y[point], sums.logs[point], error, accuracy, cause)

    def errors(self) -> ErrorModel:
        inherited = self.base.errors().mapped(self._source_through_eta)
        return inherited + self._errors_of_tails + recorded(self)

    def _source_through_eta(self, source: LocalErrorSource) -> LocalErrorSource:
        """A source of error of X, summed over the roots as the answers are."""

        def log_error(quantity: Quantity, y: Array) -> Array:
            logs = np.full(len(y), -np.inf)
            if quantity is Quantity.MASS:
                return logs
            # An infinite quantile or draw has no root, and may have any of the errors of X.
            if (infinite := np.isinf(y)).any():
                logs[infinite] = source.anywhere().least_log + np.log(source.rtol)
            finite = np.flatnonzero(np.isfinite(y))
            # A small tail of Y may be a short interval of X, whose two ends' cdf errors cancel.
            cancels = quantity is Quantity.TAIL and source.measured
            tails = np.log(endpoints(self, y[finite]).tail) if cancels else y
            for roots in self.unfolding.eta(y[finite], np.zeros(len(finite))):
                if cancels:
                    terms = source.at_end_of_interval(roots.x, tails[roots.point], self.base.logpdf)
                elif quantity is Quantity.TAIL:
                    terms = source.log_error(quantity, roots.x)
                else:
                    terms = source.log_error(quantity, roots.x) - roots.log_slope
                logs = log_add(logs, finite[roots.point], np.fmax(terms, -np.inf))
            return logs

        return source.mapped(log_error)

    @lazy
    def _errors_of_tails(self) -> ErrorModel:
        return omitted.errors_of_tails(self.partition)

    @lazy
    def beyond_floats(self) -> BeyondFloats:
        return beyond_floats(self.partition, self.accuracy)

    @lazy
    def parts(self) -> list[Part]:
        return parts_of(self)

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


def _blocks(mask: Array) -> list[Array]:
    """The indices of a mask, in blocks that bound the memory of the sums."""
    index = np.flatnonzero(mask)
    return [index[start : start + POINTS_PER_SUM] for start in range(0, len(index), POINTS_PER_SUM)]
