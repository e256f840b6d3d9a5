"""Which inexact roots are worth finding again in multiple precision."""

import numpy as np

from ..._errors import warn
from ..._folding.ends import Roots
from ..._folding.polish import LOST
from ..._folding.unfolding import Unfolding
from ..._numerics import budget
from ..._numerics.arrays import EPS, HUGE, SMALL, TINY, Array, take
from ..interface import Law

# Roots refined in one call. Each costs from half a millisecond to a few.
MAX_REFINED = 2000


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
) -> None:
    """Refine, in place, the roots whose errors could spoil their sums.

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
    if len(beyond := chosen[roots.term_error[chosen] == np.inf]):
        _warn_beyond_floats(base, take(roots, beyond), y, (whole * (1 - shares))[beyond])
    # A bound on a term's error is as generous as the budget for it.
    if len(left) and harm[worst := left[0]] > budget.TERM * budget.PROMISE * accuracy:
        warn(
            f"The formula loses digits near x = {roots.x[worst]:.6g}, at too many points to refine "
            f"them all: the result at y = {y[roots.point[worst]]:.6g} may have a relative error "
            f"of {min(harm[worst], 1):.0e}. Ask for fewer such points at a time, or write the "
            "formula in a form that does not cancel."
        )


def _warn_beyond_floats(base: Law, roots: Roots, y: Array, others: Array) -> None:
    """Warn of roots that no float can hold, if the mass out there matters beside other terms."""
    reach = np.where(np.abs(roots.x) < HUGE / 2, TINY, np.abs(roots.x))
    matters = base.pdf(roots.x, roots.dx) * reach > SMALL + EPS * np.nan_to_num(others)
    if matters.any():
        warn(
            f"The x at which g(x) = {y[roots.point[matters][0]]:.6g} lies beyond the range of "
            f"floats, near {roots.x[matters][0]:.6g}, so the result there is wrong. "
            "Change the variable: take a base for log X, say."
        )
