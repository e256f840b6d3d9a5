"""One sum of copies of a term: a line of business, to an actuary."""

import numpy as np

from ..._errors import FoldError
from ..._numerics import budget
from ..._numerics.arrays import Array
from ..._numerics.cache import lazy
from ..arithmetic.joining import cheap, corners, pooled
from ..discrete.decomposition import errors_as_listed
from ..error_model import EXACT, ErrorModel, overall
from ..interface import Law, Part, Random
from ..wrappers.abridged import without_mass
from .counts import Count, ListedCount, PanjerCount
from .measure import Measure

# The least probability of a count that is listed. It shows in no tail above 1e-30.
LEAST_COUNT_MASS = 1e-42
# A count without a closed form may span this many integers, and have this much mass beyond them.
MAX_COUNTS, MAX_UNLISTED = 200_000, 1e-18
# The greatest mean of a count. Floats place the sum to about 1e-14 √n of its spread.
MAX_TERMS = 1e9


class Summand:
    """The sum of `count` copies of `term`.

    Attributes
    ----------
    counts
        The support of the count, which its list may fall short of.
    """

    def __init__(
        self, term: Law, count: Count, counts: tuple[float, float], errors: ErrorModel = EXACT
    ) -> None:
        self.term, self.count, self.counts, self._count_errors = term, count, counts, errors

    @staticmethod
    def once(term: Law) -> "Summand":
        return Summand(term, PanjerCount(1.0, 1.0), (1.0, 1.0))

    @staticmethod
    def of(term: Law, count: Law) -> "Summand":
        """The sum of a number of copies that has this law."""
        n, masses = count.atoms
        if count.has_density or (n % 1).any() or n[0] < 0:
            raise FoldError("The number of terms of a sum must take only the values 0, 1, 2, …")
        closed = (n[0], n[0]) if len(n) == 1 else count.hints.panjer
        if (mean := closed[0] if closed else n @ masses) > MAX_TERMS:
            raise FoldError(
                f"A sum may have {MAX_TERMS:.0e} terms on average, and this one has {mean:.3g}. If a "
                "term has a variance, the sum of n is then close to stats.norm(n * Y.mean(), "
                "n**0.5 * Y.std())."
            )
        if closed and mean:
            return Summand(term, PanjerCount(*closed), count.support)
        kept = (masses > LEAST_COUNT_MASS) | (n == 0)
        if np.ptp(n[kept]) > MAX_COUNTS or count.unlisted > MAX_UNLISTED:
            raise FoldError(
                f"The number of terms spans more than {MAX_COUNTS:,} values. Use a Poisson, a "
                "binomial or a negative binomial count, or bound this one with truncate(a, b)."
            )
        errors = count.errors() + without_mass(masses[~kept].sum() + count.unlisted)
        return Summand(term, ListedCount(n[kept], np.log(masses[kept])), count.support, errors)

    def with_term(self, term: Law) -> "Summand":
        """The same number of copies of another term."""
        return self if term is self.term else Summand(term, self.count, self.counts, self._count_errors)

    @property
    def support(self) -> tuple[float, float]:
        return corners(np.multiply, self.counts, self.term.support)

    @lazy
    def smooth_part(self) -> Part | None:
        """The part of the term that has a density, in a form that is cheap to evaluate."""
        parts = (Part(w, cheap(law)) for w, law in pooled(self.term) if law.has_density)
        return next(parts, None)

    @lazy
    def _measured(self) -> tuple[Measure, float]:
        if self.smooth_part is None:
            return Measure(), 0.0
        found = Measure.of_density(self.smooth_part.law, self.smooth_part.log_weight)
        missing = self.smooth_part.log_weight - found.log_total
        return found.times(missing), abs(missing)

    @property
    def density(self) -> Measure:
        """The part of the term that has a density."""
        return self._measured[0]

    def errors(self) -> ErrorModel:
        errors = errors_as_listed(self.term) + self._count_errors
        if (part := self.smooth_part) is not None:
            errors += part.law.errors()
            if (missing := self._measured[1]) > budget.PROMISE * max(part.law.accuracy, 1e-10):
                errors += overall(missing, "the density of a term is too intricate to follow.")
        return errors.anywhere()

    def sample(self, size: int, random: Random) -> Array:
        """Draws of the sum, term by term."""
        n = self.count.sample(size, random)
        return np.bincount(np.repeat(np.arange(size), n), self.term.sample(n.sum(), random), size)
