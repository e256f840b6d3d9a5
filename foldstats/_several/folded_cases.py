"""g(K, X) for a count K and a density X: the sums of the FDF method, over all cases at once.

A law for each of a hundred cases would take seconds to build, and as long again to answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._expression.graph import Node
from .._folding.pieces import Status
from .._laws.discrete.listed import ListedLaw
from .._laws.error_model import ErrorModel, Quantity, exact_down_to, record, recorded
from .._laws.hints import Features, Hints
from .._laws.integrals.features import breaks_of, measured, pruned
from .._laws.integrals.over_cases import CASES_PER_BLOCK, has_plain_cuts, summed_weight
from .._laws.integrals.partition import MAX_DROPPED
from .._laws.integrals.regions import find_quartiles, guesses_around, region_of
from .._laws.interface import EVERYWHERE, NO_POINTS, Atoms, Expectation, Law, Part, Random, Weight
from .._laws.intervals import Endpoints, endpoints, mass_between
from .._laws.numerical import ContinuousLaw, NumericalHints, region_marks
from .._laws.wrappers.abridged import EXACT_ABOVE
from .._lines.curves import LineRoots
from .._lines.formula import formula_lines
from .._lines.lines import Lines
from .._numerics import budget
from .._numerics.arrays import HUGE, SMALL, TINY, Array, Offset, level_of, offsets, take, ulp
from .._numerics.cache import lazy
from .._numerics.integrals import log_add
from .._numerics.limits import with_limits
from .._numerics.work import spend

#: The name of the parameter that stands for the count.
COUNT = "case"
# A case gets a law of its own if g is unresolved on more than this probability of X.
MAX_UNRESOLVED_IN_CASE = 1e-27
# So it does if a root is inexact at this share of a piece's range of y from the end of the piece.
PROBE_SHARE = 1e-25
# The work for one root, in values of a density.
LINE_ROOT_WORK = 25

_INEXACT = (
    "it lies too near a value at which g levels off. If g has a constant term, take that out."
)


class FoldedCases(NamedTuple):
    """The cases of a count that were folded at once.

    Attributes
    ----------
    parts
        Their point masses and their density, weighted by the masses of the count.
    ranges
        For each piece of each: the log probability of its case, and the values at its two ends.
    left
        The values of the count that are left out, since they need a law of their own.
    """

    parts: list[Part]
    ranges: Array
    left: Array


def folded_cases(g: Node, count: Atoms, base: Law) -> FoldedCases:
    """The plain cases of g, a formula in X and `COUNT`."""
    bulk = region_of(base, MAX_UNRESOLVED_IN_CASE).nodes[[0, -1]]
    nodes = np.unique([*base.support, *bulk, *base.quartiles])
    lines = formula_lines(g, {COUNT: count.values}, np.tile(nodes[:, None], len(count.values)))
    masses = mass_between(base, endpoints(base, lines.x[0]), endpoints(base, lines.x[1]))
    flat, sloped = lines.status == Status.FLAT, np.abs(lines.status) == Status.RISING
    limits = np.where(lines.status == Status.UNDEFINED, MAX_DROPPED, MAX_UNRESOLVED_IN_CASE)
    is_hard = np.where(flat | sloped, _has_cusp(lines, base), ~(masses <= limits))
    is_plain = np.bincount(lines.curve, is_hard) == 0
    weights = count.masses * is_plain
    masses, parts = np.where(is_plain[lines.curve], masses * weights[lines.curve], 0.0), []
    if masses[flat].any():
        listed = ListedLaw(lines.y[0, flat], np.log(masses[flat]))
        parts.append(Part(listed.log_total, listed))
    if len(pieces := np.flatnonzero(sloped & (masses > 0))):
        law = CasesLaw(lines, pieces, masses, weights, base)
        parts.append(Part(float(np.log(masses[pieces].sum())), law))
    ranges = np.vstack([np.log(weights)[lines.curve], lines.y]).T[(flat | sloped) & (masses > 0)]
    return FoldedCases(parts, ranges, count.values[~is_plain])


def _has_cusp(lines: Lines, base: Law) -> Array:
    """Mask of the pieces on which roots lose their digits beside an end that has mass."""
    x, y, found = lines.x, lines.y, np.zeros(len(lines.curve), dtype=bool)
    tails = endpoints(base, x.ravel()).tail.reshape(x.shape)
    matters = (tails > MAX_UNRESOLVED_IN_CASE) | np.isin(x, base.support)
    matters &= np.isfinite(x) & np.isfinite(y) & (y != 0) & (np.abs(lines.status) == Status.RISING)
    end, piece = np.nonzero(matters)
    rise = y[1 - end, piece] - y[end, piece]
    step = PROBE_SHARE * np.sign(rise) * np.fmin(np.abs(rise), np.abs(y[end, piece]))
    errors = lines.roots(piece, y[end, piece], step).term_error
    found[piece[~(errors < budget.WARNING * base.accuracy)]] = True
    return found


class CasesLaw(ContinuousLaw):
    """The law of g on some sloped pieces of the lines, one line for each case.

    `masses` has an entry for every piece, and `weights` one for every line.
    """

    def __init__(
        self, lines: Lines, pieces: Array, masses: Array, weights: Array, base: Law
    ) -> None:
        self._lines, self._pieces, self._base = lines, pieces, base
        self._cases = np.flatnonzero(weights)
        self._lost = masses[lines.status == Status.UNRESOLVED].sum()
        total = masses[pieces].sum()
        self._masses, self._weights = masses[pieces] / total, weights / total
        self._low, self._high = np.sort(lines.y[:, pieces], axis=0)
        self.support = self._range()
        self.accuracy = budget.MARGIN * base.accuracy
        self.hints.cost = len(pieces) * (1 + base.hints.cost)
        values = np.append([self._low, self._high], self._of_every_case(breaks_of(base)))
        self.singular = np.unique(values[(values >= self.support[0]) & (values <= self.support[1])])
        self.singular = self.singular[np.isfinite(self.singular)]

    def _range(self) -> tuple[float, float]:
        """That of the pieces; or an endless one, where g goes beyond it on an unresolved piece."""
        lines, lo, hi = self._lines, float(self._low.min()), float(self._high.max())
        lost = (lines.status == Status.UNRESOLVED) & np.isin(lines.curve, self._cases)
        y = lines(lines.curve[lost], np.clip(lines.x[:, lost], -HUGE, HUGE))
        return -np.inf if (y < lo).any() else lo, np.inf if (y > hi).any() else hi

    def errors(self) -> ErrorModel:
        least_log = np.log(max(self._lost, SMALL)) + EXACT_ABOVE
        return self._base.errors().anywhere() + exact_down_to(least_log) + recorded(self)

    @property
    def hints(self) -> Hints:
        return _CasesHints(self)

    def _of_every_case(self, x: Array) -> Array:
        """g, with a row for each case."""
        return self._lines(self._cases[:, None], np.tile(x, (len(self._cases), 1)))

    def _roots(self, y: Array, dy: Array) -> tuple[Array, Array, LineRoots]:
        """For each pair of a point and a piece in its I(y): the point, the piece, and η."""
        level = level_of(y, dy)[:, None]
        is_above = (level > self._low) | (level == self._low) & ((dy != 0)[:, None])
        point, k = np.nonzero(is_above & (level < self._high))
        spend(LINE_ROOT_WORK * len(point))
        return point, self._pieces[k], self._lines.roots(self._pieces[k], y[point], dy[point])

    def _recorded(
        self, quantity: Quantity, sums: Callable[[Array, Array], Array], y: Array, dy: Offset
    ) -> Array:
        """The logarithms that `sums` gives in its first row. Its second has their log errors."""
        found, dy = np.empty((2, len(y))), offsets(y, dy)
        size = CASES_PER_BLOCK // len(self._pieces) + 1
        for block in (slice(i, i + size) for i in range(0, len(y), size)):
            found[:, block] = sums(y[block], dy[block])
        record(self, quantity, y, found[0], np.exp(found[1] - found[0]), self.accuracy, _INEXACT)
        return np.where(np.isnan(y), np.nan, found[0])

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        def sums(y: Array, dy: Array) -> Array:
            (point, piece, roots), none = self._roots(y, dy), np.full(len(y), -np.inf)
            terms = self._base.logpdf(roots.x, roots.dx) - roots.log_slope
            terms = np.fmax(terms + np.log(self._weights[self._lines.curve[piece]]), -np.inf)
            errors = terms + np.log(np.minimum(roots.term_error, 1))
            return np.array([log_add(none, point, terms), log_add(none, point, errors)])

        def density(y: Array, dy: Array) -> Array:
            return self._recorded(Quantity.DENSITY, sums, y, dy)

        return with_limits(density, self.singular, y, dy)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        lines, base = self._lines, self._base

        def sums(y: Array, dy: Array) -> Array:
            (point, piece, roots), level = self._roots(y, dy), level_of(y, dy)[:, None]
            is_beyond = (level < self._low) | (level == self._low) & (dy == 0)[:, None]
            whole = (is_beyond if upper else level >= self._high) @ self._masses
            weights = self._weights[lines.curve[piece]]
            end = take(self._ends, 2 * piece + ((lines.status[piece] > 0) == upper))
            root = endpoints(base, roots.x, roots.dx)
            terms = weights * mass_between(base, end, root, whole[point] / weights)
            # A root is off by the error of g over its slope.
            shift = np.log(np.fmax(roots.value_error - ulp(y[point]), 0)) - roots.log_slope
            moved = weights * np.exp(shift + base.logpdf(roots.x, roots.dx))
            errors = np.fmin(moved, terms * np.minimum(roots.term_error, 1))
            total, error = (np.bincount(point, one, len(y)) for one in (terms, errors))
            return np.log([np.minimum(whole + total, 1), error])

        return np.asarray(np.exp(self._recorded(Quantity.TAIL, sums, y, dy)))

    @lazy
    def _ends(self) -> Endpoints:
        return endpoints(self._base, self._lines.x.T.ravel())

    @lazy
    def quartiles(self) -> Array:
        likely = self._weights[self._cases] > self._weights.max() / 100
        y = self._of_every_case(self._base.quartiles)[likely]
        guesses = guesses_around(y[:, 1], np.ptp(y, axis=1) / 2)
        return find_quartiles(self.cdf, self.pdf, self.support, guesses)

    @lazy
    def _levels(self) -> Array:
        """The values of g where it is flat."""
        return np.unique(self._lines.y[0, self._lines.status == Status.FLAT])

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        """Under the law of X, unless g has a pole or the cuts do not suit that."""
        x, y = self._lines.x[:, self._pieces], self._lines.y[:, self._pieces]
        # A pole beyond a tail of TINY is left out.
        is_remote = endpoints(self._base, x.ravel()).tail.reshape(x.shape) < TINY
        is_remote &= ~np.isin(x, self._base.support)
        has_pole = (np.isinf(y) & np.isfinite(x) & ~is_remote).any()
        if has_pole or not has_plain_cuts(self, within, points):
            return super().expect(weight, within, points)

        def values(x: Array, _: Array) -> tuple[Array, Array]:
            y = self._of_every_case(x)
            y[np.isin(y, self._levels)] = np.nan
            return y, np.log(np.abs(y))

        of_x = summed_weight(weight, within, values, self._weights[self._cases])
        levels = np.union1d(points, within)
        cuts = np.append(x[~is_remote], self._roots(levels, np.zeros(len(levels)))[2].x)
        return self._base.expect(of_x, EVERYWHERE, cuts[np.isfinite(cuts)])

    def direct_sample(self, size: int, random: Random) -> Array:
        cases = random.choice(len(self._weights), size, p=self._weights / self._weights.sum())
        y = self._lines(cases, self._base.sample(size, random))
        return np.where(np.isin(y, self._levels), np.nan, y)


class _CasesHints(NumericalHints):
    _law: CasesLaw

    @lazy
    def features(self) -> Features:
        law, (centres, widths) = self._law, self._law._base.hints.clusters
        left, middle, right = (law._of_every_case(centres + k * widths) for k in (-1, 0, 1))
        widths = np.fmax(np.abs(left - middle), np.abs(right - middle))
        kept = np.isfinite(middle + widths) & (widths > 0)
        centre, width = self.central_cluster
        humps = np.append(middle[kept], centre), np.append(widths[kept], width)
        return pruned(measured(law.logpdf, law.singular, *humps), law.support)

    @lazy
    def marks(self) -> Array:
        centres, widths = self.clusters
        return np.union1d(region_marks(self._law), centres + widths * np.c_[[-3, 0, 3]])
