"""The sum of n independent copies of a variable, where n may be random."""

from collections.abc import Callable
from functools import cache
from math import comb, isqrt

import numpy as np
from scipy import special

from ..._errors import FoldError
from ..._numerics.arrays import Array
from ..abridged import MARGIN, AbridgedLaw
from ..affine import affine
from ..discrete.listed import ListedLaw
from ..interface import Law, Part
from ..mixture import mixed
from .joining import about_mean, cheap, corners, pooled
from .sum import added

# The least probability of a count that is taken into a random sum. It shows in no tail above 1e-30.
LEAST_COUNT_MASS = 1e-42
# The counts of a random sum may span this many integers. The work grows as the root of it.
MAX_COUNTS = 20_000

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


def _compact(law: Law) -> Law:
    return mixed(
        [Part(weight, cheap(part) if part.has_density else part) for weight, part in pooled(law)]
    )


def random_sum(law: Law, count: Law) -> Law:
    """The sum of N copies: Σ P(N = n) X*ⁿ, by Paterson and Stockmeyer's scheme for a polynomial."""
    n, masses = count.atoms
    if count.has_density or (n % 1).any() or n[0] < 0:
        raise FoldError("The number of terms of a sum must take only the values 0, 1, 2, …")
    if len(n) == 1 and n[0] and law.normal:
        return affine(law, (n[0] - n[0] ** 0.5) * law.normal[0], n[0] ** 0.5)
    if len(n) == 1:
        return _multiples(_compact(law) if n[0] > 1 else law)(int(n[0]))
    kept = masses > LEAST_COUNT_MASS
    n, logs = n[kept].astype(int), np.log(masses[kept])
    if n[-1] - n[0] > MAX_COUNTS or count.unlisted > LEAST_COUNT_MASS:
        raise FoldError(
            f"The number of terms spans more than {MAX_COUNTS:,} values. Bound it with "
            "truncate(a, b)."
        )
    step, multiple = isqrt(n[-1] - n[0]) + 1, _multiples(_compact(law))
    block, place = np.divmod(n - n[0], step)
    total, log_total = _ZERO, -np.inf
    for k in range(block[-1], -1, -1):
        parts = [
            Part(log, multiple(int(j)))
            for log, j in zip(logs[block == k], place[block == k], strict=True)
        ]
        if log_total > -np.inf:
            parts.append(Part(log_total, _plus(total, multiple(step))))
        total, log_total = (
            _compact(mixed(parts)),
            np.logaddexp.reduce([part.log_weight for part in parts]),
        )
    return _RandomSum(_plus(total, multiple(int(n[0]))), law, count, masses[~kept].sum())


class _RandomSum(AbridgedLaw):
    """Its moments come from the cumulants of both variables."""

    def __init__(self, law: Law, term: Law, count: Law, left_out: float) -> None:
        least_log = max(term.least_log, np.log(left_out) + MARGIN)
        super().__init__(law, corners(np.multiply, count.support, term.support), least_log)
        self._term, self._count = term, count

    def central_moment(self, order: int) -> float:
        mean = self._count.central_moment(1) * self._term.central_moment(1)
        if order == 1 or not np.isfinite(mean):
            return mean if order == 1 else abs(mean) if order == 2 else np.nan
        # The cumulant generating function of the sum is that of N, at that of X.
        inner = np.polynomial.Polynomial(_cumulant_series(self._term, order))
        series = np.polynomial.Polynomial(_cumulant_series(self._count, order))(inner).coef.astype(
            float
        )
        cumulants = np.pad(series, (0, order + 1))[: order + 1] * special.factorial(
            np.arange(order + 1)
        )
        moments = [1.0, 0.0]
        for k in range(2, order + 1):
            moments.append(
                sum(comb(k - 1, j - 1) * cumulants[j] * moments[k - j] for j in range(2, k + 1))
            )
        return (
            float(moments[order])
            if np.isfinite(inner.coef).all()
            else self._term.central_moment(order)
        )


def _cumulant_series(law: Law, order: int) -> Array:
    """The Taylor terms of a law's cumulant generating function."""
    moment, cumulants = law.central_moment, [0.0, law.central_moment(1)]
    for k in range(2, order + 1):
        earlier = sum(
            comb(k - 1, j - 1) * cumulants[j] * about_mean(moment, k - j) for j in range(2, k)
        )
        cumulants.append(moment(k) - earlier)
    return np.asarray(cumulants / special.factorial(np.arange(order + 1)))
