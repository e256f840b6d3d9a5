"""Sums by repeated convolution of tables, for those that no lattice can resolve."""

from collections.abc import Callable
from functools import cache
from math import ceil, isqrt

import numpy as np

from ..._errors import FoldError
from ..arithmetic.deferred import IntegralLaw
from ..arithmetic.joining import ACCURACY, cheap, tabulated_density
from ..arithmetic.sum import added
from ..discrete.decomposition import errors_as_listed
from ..discrete.listed import ListedLaw
from ..error_model import EXACT, exact_down_to
from ..integrals.features import clusters, has_many_features, joined, visible
from ..interface import Law, Part
from ..intervals import ESTIMATE_ACCURACY
from ..tables.log_fit import LEAST_LOG
from ..wrappers.abridged import EXACT_ABOVE, without_mass
from ..wrappers.forwarding import InexactLaw, built_on
from ..wrappers.mixture import mixed, pooled
from .counts import LEAST_COUNT_MASS, ListedCount, PanjerCount
from .law import TotalLaw
from .summand import Summand

# The most counts of a sum that is not a Poisson one. The work grows as the root of it.
MAX_CONVOLVED_COUNTS = 20_000

_METHOD = "convolution, by halves of the number of terms"
_ZERO: Law = ListedLaw(np.zeros(1), np.zeros(1))


def of_count(summand: Summand) -> Law:
    """The law of a sum, from tables of the sums of ever more terms."""
    count, halvings = summand.count, 0
    if count.is_fixed:
        n, multiple = int(count.mean), _multiples(_compact(summand.cheap_term))
        first, second = _halves(n)
        law = multiple(n) if n < 2 else added(multiple(first), multiple(second), _last_step)
        return TotalLaw(built_on(law, errors_as_listed(summand.term)), [summand], EXACT, _METHOD)
    if count.is_poisson:
        # The sum at a rate is that of two copies at half the rate.
        halvings = ceil(np.log2(max(count.mean, 1)))
        count = PanjerCount(count.mean / 2**halvings, np.inf)
    if (listed := count.listed(MAX_CONVOLVED_COUNTS, LEAST_COUNT_MASS / 2**halvings)) is None:
        raise FoldError(
            f"The terms have two heavy tails, and their number spans more than "
            f"{MAX_CONVOLVED_COUNTS:,} values. Bound the term or the count with truncate(a, b)."
        )
    law = _multiples(_polynomial(summand.term, listed))(2**halvings)
    errors = summand.errors() + without_mass(listed.left_out * 2**halvings)
    return TotalLaw(law, [summand], errors, _METHOD)


def for_each_count(summand: Summand, listed: ListedCount) -> Law:
    """The law of a sum as a mixture, for terms so alike that its components lie apart."""
    multiple = _multiples(_compact(summand.cheap_term))
    law = mixed([Part(log, multiple(int(n))) for n, log in zip(listed.n, listed.logs, strict=True)])
    return TotalLaw(law, [summand], summand.errors() + without_mass(listed.left_out), _METHOD)


def _multiples(law: Law) -> Callable[[int], Law]:
    """The sums of copies, each by halves, so that n copies take about log n additions."""

    @cache
    def multiple(n: int) -> Law:
        if n <= 1:
            return law if n else _ZERO
        return _plus(*map(multiple, _halves(n)))

    return multiple


def _last_step(law: IntegralLaw) -> Law:
    """Its table can wait, unless it may prove so costly that another method should take over."""
    is_plain = not has_many_features(law) and law.accuracy < ESTIMATE_ACCURACY
    return law.deferred() if is_plain else law.table()


def _halves(n: int) -> tuple[int, int]:
    return (n - 1, 1) if n % 2 else (n // 2, n // 2)


def _plus(first: Law, second: Law) -> Law:
    """The sum, with all of its density in one table, so that the parts do not multiply."""
    if first is _ZERO or second is _ZERO:
        return second if first is _ZERO else first
    law = added(first, second)
    return law if len(law.parts) == 1 else _compact(law)


def _compact(law: Law, least_log: float = -np.inf) -> Law:
    def density(part: Law) -> Law:
        abridge = least_log > part.errors().least_log
        part = cheap(InexactLaw(part, exact_down_to(least_log)) if abridge else part)
        return _recentred(part) if part.errors().least_log > LEAST_LOG else part

    parts = [Part(w, density(part) if part.has_density else part) for w, part in pooled(law)]
    return mixed(parts)


def _recentred(law: Law) -> Law:
    """A table of an abridged law, with features only where it has mass.

    Those of a sum are all the sums of its terms' features, however unlikely. Over many additions
    they would grow in number, and drift away from the bulk.
    """
    own, quartiles = visible(law, law.errors().least_log - 2 * EXACT_ABOVE), law.quartiles
    features = joined(own, clusters(quartiles[1:2], np.diff(quartiles[::2]) / 2))
    return tabulated_density(law.logpdf, features, law.support, max(ACCURACY, law.accuracy), [law])


def _polynomial(law: Law, count: ListedCount) -> Law:
    """Σ P(N = n) X*ⁿ, by Paterson and Stockmeyer's scheme."""
    # No table need follow the density to where the counts that are left out would show.
    term, n, logs = _compact(law, np.log(LEAST_COUNT_MASS)), count.n.astype(int), count.logs
    step, multiple = isqrt(n[-1] - n[0]) + 1, _multiples(term)
    block, place = np.divmod(n - n[0], step)
    total, log_total = _ZERO, -np.inf
    for k in range(block[-1], -1, -1):
        terms = zip(logs[block == k], place[block == k], strict=True)
        parts = [Part(log, multiple(int(j))) for log, j in terms]
        if log_total > -np.inf:
            parts.append(Part(log_total, _plus(total, multiple(step))))
        total = _compact(mixed(parts))
        log_total = np.logaddexp.reduce([part.log_weight for part in parts])
    return _plus(total, multiple(int(n[0])))
