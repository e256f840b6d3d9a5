"""Expectations of g(K, X) for a count K: one integral over X, of the sum over the cases."""

from collections.abc import Callable

import numpy as np

from ..._numerics.arrays import BLOCK, Array
from ..._numerics.work import spend
from ..interface import Law, Weight

# Pairs of a point and a case at a time, to bound memory.
CASES_PER_BLOCK = 32 * BLOCK
# Each value of y at which an integral is cut makes a cut in x for each case, so they must be few.
FEW_CUTS = 4
# The relative distance within which a bound is beside a singular value.
BESIDE_SINGULAR = 1e-6
# The work for one case at one point, in values of a density.
CASE_TERM_WORK = 0.5

#: Given x and log |x|: y and log |y|, with a row for each case. Cases that don't count are NaN.
OfEveryCase = Callable[[Array, Array], tuple[Array, Array]]


def has_plain_cuts(law: Law, within: tuple[float, float], points: Array) -> bool:
    """Whether the cuts of an expectation suit an integral over X.

    A bound beside a singular value does not: rounding could put much of a peak on its wrong side.
    """
    lo, hi = law.support
    bounds = np.array([bound for bound in within if lo < bound < hi])[:, None]
    is_beside = len(bounds) and np.isclose(bounds, law.singular, BESIDE_SINGULAR, 0).any()
    return len(points) <= FEW_CUTS and not is_beside


def summed_weight(
    weight: Weight, within: tuple[float, float], values: OfEveryCase, masses: Array
) -> Weight:
    """x ↦ Σ P(K = k) h(g(k, x)), where h is a weight that is 0 outside an interval."""

    def of_block(x: Array, log_size: Array) -> Array:
        y, log_y = values(x, log_size)
        spend(CASE_TERM_WORK * y.size)
        kept = (y >= within[0]) & (y <= within[1])
        size, sign = np.full(y.shape, -np.inf), np.zeros(y.shape)
        size[kept], sign[kept] = weight(y[kept], log_y[kept])
        size += np.log(masses)[:, None]
        top = np.nan_to_num(size.max(axis=0), nan=np.nan, posinf=np.inf, neginf=0.0)
        total = np.sum(sign * np.exp(size - top), axis=0)
        return np.array([top + np.log(np.abs(total)), np.sign(total)])

    def of_x(x: Array, log_size: Array) -> tuple[Array, Array]:
        count = len(x) * len(masses) // CASES_PER_BLOCK + 1
        blocks = (np.array_split(one, count) for one in (x, log_size))
        size, sign = np.hstack([*map(of_block, *blocks)])
        return size, sign

    return of_x
