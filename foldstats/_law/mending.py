"""Which doubtful roots are worth finding again in multiple precision."""

from collections.abc import Callable, Iterator

import numpy as np

from .._bases.base import Base
from .._errors import warn
from .._folding.ends import Roots
from .._folding.polish import LOST
from .._folding.unfolding import Unfolding
from .._numerics.arrays import EPS, HUGE, SMALL, TINY, Array

# A root is mended if it may spoil its sum by this many times the accuracy, and one that is left
# unmended is reported at the second figure. A doubt is a generous bound.
DOUBT, LOUD = 30, 3000
# Roots mended in one call. Each costs from half a millisecond to a few.
MAX_MENDED = 2000


def terms_of(
    base: Base,
    inverse: Unfolding,
    y: Array,
    dy: Array,
    term: Callable[[Roots], Array],
    total: Array | None,
    log: bool,
    accuracy: float | None = None,
) -> Iterator[tuple[Array, Array]]:
    """The point and the term of each root, a block at a time: a mass, or with `log` a logarithm.

    Doubtful roots come last, mended if they matter beside the `total` that the caller has summed
    from the others. Without a total, all are taken to matter. `accuracy` replaces the inverse's.
    """
    accuracy = accuracy or inverse.accuracy
    tolerance, doubtful = DOUBT * accuracy, []
    for roots in inverse(y, dy):
        if (suspect := roots.term_error > tolerance).any():
            doubtful.append(roots.take(suspect))
            roots = roots.take(~suspect)
        yield roots.point, term(roots)
    if not doubtful:
        return
    roots = Roots(*(np.concatenate(part) for part in zip(*doubtful, strict=True)))
    harm = roots.term_error.copy()
    if total is not None:
        rough = np.exp(term(roots)) if log else term(roots)
        whole = (total + np.bincount(roots.point, rough, len(y)))[roots.point]
        harm = np.where(harm < LOST, harm * np.fmin(rough / whole, 1), harm)
        if not log:  # a mass can change only by what lies where the root may have slipped
            harm = np.fmin(harm, base("pdf", roots.x, roots.dx) * roots.root_error / whole)
    order = np.argsort(-harm)[: np.count_nonzero(harm > tolerance)]
    for i in order[:MAX_MENDED]:
        inverse.refiner.refine(roots, i, y[roots.point[i]], dy[roots.point[i]])
    _warn_beyond_floats(base, roots.take(order[:MAX_MENDED]), y, total)
    if len(order) > MAX_MENDED and harm[worst := order[MAX_MENDED]] > LOUD * accuracy:
        warn(
            f"The formula loses digits near x = {roots.x[worst]:.6g}, at too many points to mend "
            f"them all: the result at y = {y[roots.point[worst]]:.6g} may have a relative error "
            f"of {min(harm[worst], 1):.0e}. Ask for fewer such points at a time, or write the "
            "formula in a form that does not cancel."
        )
    yield roots.point, term(roots)


def _warn_beyond_floats(base: Base, mended: Roots, y: Array, total: Array | None) -> None:
    """Warn of roots that no float can hold, if the mass out there could matter."""
    roots = mended.take(mended.term_error == np.inf)
    if not len(roots.x):
        return
    reach = np.where(np.abs(roots.x) < HUGE / 2, TINY, np.abs(roots.x))
    mass = np.exp(base("logpdf", roots.x, roots.dx)) * reach
    matters = mass > (0 if total is None else SMALL + EPS * total[roots.point])
    if matters.any():
        warn(
            f"The x at which g(x) = {y[roots.point[matters][0]]:.6g} lies beyond the range of "
            f"floats, near {roots.x[matters][0]:.6g}, so the result there is wrong. "
            "Change the variable: take a base for log X, say."
        )
