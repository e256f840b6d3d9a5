"""The sum of n independent copies of a variable, where n may be random."""

from collections.abc import Callable
from functools import cache, partial, reduce
from math import ceil, comb, fsum, isqrt

import numpy as np
from scipy import special, stats

from ..._errors import FoldError
from ..._numerics.arrays import EPS, Array, take
from ..discrete.decomposition import errors_as_listed
from ..discrete.listed import ListedLaw
from ..error_model import exact_down_to
from ..integrals.features import clusters, features_of, joined
from ..integrals.moments import Moments, given_mean, propagated
from ..interface import Expectation, Law, Part
from ..tables.log_fit import LEAST_LOG
from ..wrappers.abridged import EXACT_ABOVE, AbridgedLaw, without_mass
from ..wrappers.affine import affine
from ..wrappers.forwarding import InexactLaw, built_on
from ..wrappers.mixture import mixed
from .joining import ACCURACY, about_mean, cheap, corners, pooled, tabulated_density
from .sum import added

# The least probability of a count that is taken into a random sum. It shows in no tail above 1e-30.
LEAST_COUNT_MASS = 1e-42
# The counts of a random sum may span this many integers. The work grows as the root of it.
MAX_COUNTS = 20_000
# Below this rate, halving a Poisson count costs more additions than it saves.
SMALL_RATE = 1.0

_ZERO: Law = ListedLaw(np.zeros(1), np.zeros(1))


def _multiples(law: Law) -> Callable[[int], Law]:
    """The sums of copies, each by halves, so that n copies take about log n additions."""

    @cache
    def multiple(n: int) -> Law:
        if n <= 1:
            return law if n else _ZERO
        return _plus(multiple(n - n % 2 if n % 2 else n // 2), multiple(1 if n % 2 else n // 2))

    return multiple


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
    own, quartiles = features_of(law), law.quartiles
    tails = np.minimum(*(law.log_tail(own.place, 0.0, upper) for upper in (False, True)))
    kept = (tails > law.errors().least_log - 2 * EXACT_ABOVE) | np.isin(own.place, law.support)
    features = joined(take(own, kept), clusters(quartiles[1:2], np.diff(quartiles[::2]) / 2))
    return tabulated_density(law.logpdf, features, law.support, max(ACCURACY, law.accuracy), [law])


def random_sum(law: Law, count: Law) -> Law:
    """The sum of N copies: Σ P(N = n) X*ⁿ."""
    n, masses = count.atoms
    if count.has_density or (n % 1).any() or n[0] < 0:
        raise FoldError("The number of terms of a sum must take only the values 0, 1, 2, …")
    if len(n) == 1 and n[0] and law.hints.normal:
        return affine(law, (n[0] - n[0] ** 0.5) * law.hints.normal[0], n[0] ** 0.5)
    if len(n) == 1:
        if n[0] <= 1:
            return law if n[0] else _ZERO
        return built_on(_multiples(_compact(law))(int(n[0])), errors_as_listed(law))
    kept = masses > LEAST_COUNT_MASS
    n, logs = n[kept].astype(int), np.log(masses[kept])
    if n[-1] - n[0] > MAX_COUNTS or count.unlisted > LEAST_COUNT_MASS:
        raise FoldError(
            f"The number of terms spans more than {MAX_COUNTS:,} values. Bound it with "
            "truncate(a, b)."
        )
    if law.has_density and (rate := _poisson_rate(count, n, logs)):
        # Each kind of term has a Poisson count of its own, and those are independent.
        sums = [_poisson_sum(part, rate * np.exp(weight)) for weight, part in _nonzero_parts(law)]
        return _RandomSum(reduce(added, sums), law, count, LEAST_COUNT_MASS)
    term, n, logs = _without_zeros(law, n, logs)
    kept = logs > np.log(LEAST_COUNT_MASS)
    left_out = masses[masses <= LEAST_COUNT_MASS].sum() + np.exp(logs[~kept]).sum()
    return _RandomSum(_polynomial(term, n[kept], logs[kept]), law, count, left_out)


def _nonzero_parts(law: Law) -> list[Part]:
    """The density of a law, and its point masses other than that at 0."""
    (values, masses), parts = law.atoms, [part for part in pooled(law) if part.law.has_density]
    if values.any():
        others = ListedLaw(values[values != 0], np.log(masses[values != 0]))
        parts.append(Part(others.log_total, others))
    return parts


def _without_zeros(law: Law, n: Array, logs: Array) -> tuple[Law, Array, Array]:
    """A term given that it is not 0, and the count of such terms, if they are the fewer."""
    if not law.has_density or law.pmf(np.zeros(1))[0] < 0.5:
        return law, n, logs
    parts = _nonzero_parts(law)
    share = np.exp([part.log_weight for part in parts]).sum()
    k = np.arange(min(n[-1], _greatest_count(share * n[-1])) + 1)
    thinned = [np.logaddexp.reduce(logs + stats.binom.logpmf(one, n, share)) for one in k]
    return mixed(parts), k, np.array(thinned)


def _greatest_count(mean: float) -> int:
    """A Poisson or binomial count beyond which the masses are far below the least that is kept."""
    return int(mean + 15 * mean**0.5 + 70)


def _polynomial(law: Law, n: Array, logs: Array) -> Law:
    """Σ exp(logs) X*ⁿ, by Paterson and Stockmeyer's scheme."""
    # No table need follow the density to where the counts that are left out would show.
    term = _compact(law, np.log(LEAST_COUNT_MASS))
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


def _poisson_rate(count: Law, n: Array, logs: Array) -> float:
    """The mean of a count if it is a Poisson one, and else 0."""
    if count.support != (0, np.inf) or count.unlisted > LEAST_COUNT_MASS:
        return 0.0
    rate = fsum(n * np.exp(logs)) / fsum(np.exp(logs))
    # The logarithm of a mass is a difference of terms of about this size.
    rounding = 16 * EPS * (special.gammaln(n + 1) - logs + 1)
    return rate if (np.abs(stats.poisson.logpmf(n, rate) - logs) < rounding).all() else 0.0


def _poisson_sum(law: Law, rate: float) -> Law:
    """For a law of one kind. The sum at a rate is that of two copies at half the rate."""
    halvings = ceil(np.log2(max(rate / SMALL_RATE, 1))) if law.has_density else 0
    rate /= 2**halvings
    n = np.arange(_greatest_count(rate))
    logs = stats.poisson.logpmf(n, rate)
    kept = logs > np.log(LEAST_COUNT_MASS / 2**halvings)
    return _multiples(_polynomial(law, n[kept], logs[kept]))(2**halvings)


class _RandomSum(AbridgedLaw):
    """Its moments come from the cumulants of both variables."""

    def __init__(self, law: Law, term: Law, count: Law, left_out: float) -> None:
        errors = (errors_as_listed(term) + count.errors()).anywhere() + without_mass(left_out)
        super().__init__(law, corners(np.multiply, count.support, term.support), errors)
        self._term, self._count = term, count

    def central_moment(self, order: int) -> Expectation:
        mean = propagated(lambda term, count: term(1) * count(1), self._term, self._count)
        if order == 1:
            return mean
        found = propagated(partial(_central_moment, order), self._term, self._count)
        return given_mean(found, mean, order)


def _central_moment(order: int, term: Moments, count: Moments) -> float:
    """The cumulant generating function of the sum is that of N, at that of X."""
    inner = np.polynomial.Polynomial(_cumulant_series(term, order))
    if not np.isfinite(inner.coef).all():
        return term(order)
    series = np.polynomial.Polynomial(_cumulant_series(count, order))(inner).coef.astype(float)
    factorials = special.factorial(np.arange(order + 1))
    cumulants = np.pad(series, (0, order + 1))[: order + 1] * factorials
    moments = [1.0, 0.0]
    for k in range(2, order + 1):
        terms = (comb(k - 1, j - 1) * cumulants[j] * moments[k - j] for j in range(2, k + 1))
        moments.append(sum(terms))
    return float(moments[order])


def _cumulant_series(moment: Moments, order: int) -> Array:
    """The Taylor terms of a law's cumulant generating function."""
    cumulants = [0.0, moment(1)]
    for k in range(2, order + 1):
        terms = (comb(k - 1, j - 1) * cumulants[j] * about_mean(moment, k - j) for j in range(2, k))
        cumulants.append(moment(k) - sum(terms))
    return np.asarray(cumulants / special.factorial(np.arange(order + 1)))
