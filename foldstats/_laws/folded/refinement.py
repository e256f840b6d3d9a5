"""Which inexact roots are worth finding again in multiple precision."""

from typing import NamedTuple

import numpy as np

from ..._folding.ends import Roots
from ..._folding.polish import LOST
from ..._folding.unfolding import Unfolding
from ..._numerics import budget
from ..._numerics.arrays import EPS, HUGE, SMALL, TINY, Array, take
from ..interface import Law

# Roots refined in one call. Each costs from half a millisecond to a few.
MAX_REFINED = 2000


class Inexact(NamedTuple):
    """Points whose sums still hold an inexact term, the relative errors of the sums, and why."""

    point: Array
    error: Array
    cause: str


def refine(
    base: Law,
    unfolding: Unfolding,
    roots: Roots,
    y: Array,
    dy: Array,
    shares: Array,
    whole: Array,
    accuracy: float,
    masses: bool,
) -> list[Inexact]:
    """Refine, in place, the roots whose errors could spoil their sums. Gives those that still do.

    Parameters
    ----------
    shares, whole
        For each root: the share of its term in its sum, and that sum.
    masses
        Whether the terms are probabilities.
    """
    harm = np.where(roots.term_error < LOST, roots.term_error * shares, roots.term_error)
    if masses:  # a mass can change only by what lies within the error of its root
        harm = np.fmin(harm, base.pdf(roots.x, roots.dx) * roots.root_error / whole)
    order = np.argsort(-harm)[: np.count_nonzero(harm > budget.TERM * accuracy)]
    chosen, left = np.split(order, [MAX_REFINED // unfolding.pieces.curve.precise_cost])
    for i in chosen:
        unfolding.refiner.refine(roots, i, y[roots.point[i]], dy[roots.point[i]])
    found = []
    beyond = chosen[roots.term_error[chosen] == np.inf]
    if len(beyond := beyond[_matter(base, take(roots, beyond), (whole * (1 - shares))[beyond])]):
        cause = (
            f"its x lies beyond the range of floats, near {roots.x[beyond[0]]:.6g}. Change the "
            "variable: take a base for log X, say."
        )
        found.append(Inexact(roots.point[beyond], np.full(len(beyond), np.inf), cause))
    # `harm` is a generous bound, so compare it with the promised tolerance, not the accuracy.
    if len(left := left[harm[left] > budget.TERM * budget.PROMISE * accuracy]):
        cause = (
            f"the formula loses digits near x = {roots.x[left[0]]:.6g}, at too many points to "
            "refine them all. Ask for fewer such points at a time, or write the formula in a form "
            "that does not cancel."
        )
        found.append(Inexact(roots.point[left], np.minimum(harm[left], 1), cause))
    return found


def _matter(base: Law, roots: Roots, others: Array) -> Array:
    """Mask of the roots beyond the floats whose mass matters beside the other terms."""
    if not len(roots.x):
        return np.zeros(0, dtype=bool)
    reach = np.where(np.abs(roots.x) < HUGE / 2, TINY, np.abs(roots.x))
    return np.asarray(base.pdf(roots.x, roots.dx) * reach > SMALL + EPS * np.nan_to_num(others))
