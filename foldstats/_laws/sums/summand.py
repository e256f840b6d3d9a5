"""One sum of copies of a term: a line of business, to an actuary."""

from functools import partial

import numpy as np
from scipy import interpolate, special

from ..._errors import FoldError
from ..._numerics import budget
from ..._numerics.arrays import Array
from ..._numerics.cache import lazy
from ..arithmetic.joining import cheap, corners
from ..discrete.decomposition import errors_as_listed
from ..discrete.listed import ListedLaw
from ..error_model import ErrorModel, overall
from ..integrals.moments import Moments
from ..interface import Law, Part, Random
from ..wrappers.abridged import without_mass
from ..wrappers.mixture import mixed, pooled
from .counts import LEAST_COUNT_MASS, Count, ListedCount, PanjerCount, cumulants_of
from .measure import Measure

# A count without a closed form may take this many values, and have this much mass beyond them.
MAX_COUNTS, MAX_UNLISTED = 200_000, 1e-12
# A term's unlisted point masses form this many groups, out to this share of their probability.
UNLISTED_GROUPS, LEAST_GROUPED = 1501, 1e-14
GROUPS_PER_TAIL = 15
# The most point masses that a law lists among its unlisted ones, such as the end of its support.
STRAY_ATOMS = 16


class Summand:
    """The sum of `count` copies of `term`.

    `count_law` is the law from which the count was listed, if it has no closed form.
    """

    def __init__(self, term: Law, count: Count, count_law: Law | None = None) -> None:
        self.term, self.count, self.count_law = term, count, count_law
        #: The support of the count, which its list may fall short of.
        self.counts = count_law.support if count_law else count.support

    @staticmethod
    def once(term: Law) -> "Summand":
        return Summand(term, PanjerCount(1.0, 1.0))

    @staticmethod
    def of(term: Law, count: Law) -> "Summand":
        """The sum of a number of copies that has this law."""
        if (closed := count.hints.panjer) and closed[0]:
            return Summand(term, PanjerCount(*closed))
        n, masses = count.atoms
        if count.has_density or (n % 1).any() or n[0] < 0:
            raise FoldError("The number of terms of a sum must take only the values 0, 1, 2, …")
        if len(n) == 1 and n[0]:
            return Summand(term, PanjerCount(n[0], n[0]))
        kept = (masses > LEAST_COUNT_MASS) | (n == 0)
        if kept.sum() > MAX_COUNTS or count.unlisted > MAX_UNLISTED:
            raise FoldError(
                "The number of terms takes too many values to list. Use a Poisson, a binomial or a "
                "negative binomial count, or bound this one with truncate(a, b)."
            )
        left_out = masses[~kept].sum() + count.unlisted
        return Summand(term, ListedCount(n[kept], np.log(masses[kept]), left_out), count)

    def with_term(self, term: Law) -> "Summand":
        """The same number of copies of another term."""
        return self if term is self.term else Summand(term, self.count, self.count_law)

    @property
    def support(self) -> tuple[float, float]:
        return corners(np.multiply, self.counts, self.term.support)

    @lazy
    def smooth_part(self) -> Part | None:
        """The part of the term that has a density, in a form that is cheap to evaluate."""
        parts = (Part(w, cheap(law)) for w, law in pooled(self.term) if law.has_density)
        return next(parts, None)

    @property
    def cheap_term(self) -> Law:
        """The term, with its density as in `smooth_part`."""
        smooth = self.smooth_part
        return mixed([smooth if smooth and p.law.has_density else p for p in pooled(self.term)])

    @lazy
    def _measured(self) -> tuple[Measure, float]:
        if self.smooth_part is None:
            found = _unlisted_groups(self.term)
            return found, abs(self.term.atoms.masses.sum() + np.exp(found.log_total) - 1)
        found = Measure.of_density(self.smooth_part.law, self.smooth_part.log_weight)
        missing = self.smooth_part.log_weight - found.log_total
        return found.times(missing), abs(missing)

    @property
    def density(self) -> Measure:
        """The part of the term that has a density, or else its unlisted point masses."""
        return self._measured[0]

    def errors(self) -> ErrorModel:
        errors = errors_as_listed(self.term) if self.term.has_density else self.term.errors()
        if self.count_law is not None:
            errors += self.count_law.errors() + without_mass(self.count.left_out)
        if (part := self.smooth_part) is not None:
            errors += part.law.errors()
        accuracy = max((part.law if part else self.term).accuracy, 1e-10)
        if (missing := self._measured[1]) > budget.PROMISE * accuracy:
            cause = "the distribution of a term is too intricate to follow."
            errors += overall(missing * max(self.count.mean, 1), cause)
        return errors.anywhere()

    def cumulants(self, order: int, term: Moments, count: Moments) -> Array:
        """Those up to an order, from order 0. `count` gives the moments of `count_law`.

        The cumulant generating function of the sum is that of the count, at that of the term.
        """
        factorials = special.factorial(np.arange(order + 1))
        inner = np.polynomial.Polynomial(cumulants_of(term, order) / factorials)
        if not np.isfinite(inner.coef).all():
            return np.append(np.zeros(order), term(order))
        outer = (
            self.count.cumulants(order)
            if isinstance(self.count, PanjerCount)
            else cumulants_of(count, order)
        )
        series: Array = np.polynomial.Polynomial(outer / factorials)(inner).coef
        return np.asarray(np.pad(series, (0, order + 1))[: order + 1] * factorials)

    def sample(self, size: int, random: Random) -> Array:
        """Draws of the sum, term by term."""
        n = self.count.sample(size, random)
        return np.bincount(np.repeat(np.arange(size), n), self.term.sample(n.sum(), random), size)


def _unlisted_groups(term: Law) -> Measure:
    """The point masses beyond those that a law lists, in groups that each lie at their middle."""
    found = Measure()
    for upper in (False, True) if term.unlisted > MAX_UNLISTED else ():
        unlisted, outward = (
            partial(_unlisted_tail, term, upper),
            term.atoms.values[:: 2 * upper - 1],
        )
        # The list may hold a few values beyond where its unbroken part ends.
        masses = unlisted(last := outward[-STRAY_ATOMS:])
        start, mass = last[masses > (1 - 1e-9) * masses[0]][-1:], masses[:1]
        if mass > MAX_UNLISTED / 2:
            end = np.clip(term.quantile(mass * LEAST_GROUPED, upper), -1e100, 1e100)
            # The groups widen in proportion to their distance from the other end of the list.
            near, far = np.append(start, end) - outward[0]
            edges = outward[0] + np.geomspace(near, far, UNLISTED_GROUPS)
            # Far tails are costly, so a spline through a few of them gives the rest.
            known = np.arange(0, UNLISTED_GROUPS, GROUPS_PER_TAIL)
            spline = interpolate.CubicSpline(known, unlisted(edges[known]))
            tails = np.append(spline(np.arange(UNLISTED_GROUPS - 1)), 0.0)
            found = found.plus(
                edges[:-1] / 2 + edges[1:] / 2,
                np.log(-np.diff(np.minimum.accumulate(np.fmax(tails, 0)))),
            )
    return found


def _unlisted_tail(term: Law, upper: bool, y: Array) -> Array:
    """The part of a tail that is not among the listed point masses."""
    listed = ListedLaw(term.atoms.values, np.log(term.atoms.masses))
    whole, known = (law.tail(y, 0.0, upper) for law in (term, listed))
    return np.asarray(whole - known * term.atoms.masses.sum())
