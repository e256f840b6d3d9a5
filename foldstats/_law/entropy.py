"""The differential entropy: an integral over y, layer by layer, or over x if g is one-to-one."""

import numpy as np

from .._errors import warn
from .._folding.pieces import Status
from .._numerics.arrays import TINY, Array, quietly
from .._numerics.quadrature import Integral, integrate
from .moments import LOUD, Moments
from .tuned import Tuned

# Each critical value is approached to this share of the way: x³ has its cube root in mass.
CLOSEST = 1e-48
# With this many branches in the layers together, a table is cheaper than the law.
WORTH_A_TABLE = 40
# The density has errors of this many times the accuracy, and quadrature must not chase them.
NOISE = 100


@quietly
def entropy(tuned: Tuned, moments: Moments) -> float:
    """−∫ p log p dy, or -inf if Y has a point mass."""
    law = tuned.law
    core = law.core
    if core.masses[core.pieces.status == Status.FLAT].sum() > 0:
        return -np.inf
    if core.coverage.max(initial=0) <= 1 and len(core.pieces.critical) > 1:
        found, error = moments.entropy(), 0.0
    else:
        found, error = _over_layers(tuned), core.steps[1].sum()
    error += found.error if np.isfinite(found.value) else np.inf
    if error > LOUD * law.accuracy * np.clip(found.size, 1, 1e3):
        warn(
            f"The entropy may be off by {error:.1e}: the density of Y is too sharply peaked for "
            "floats to follow. Narrow X with domain=(a, b), or take a constant out of g."
        )
    return found.value


def _over_layers(tuned: Tuned) -> Integral:
    law = tuned.law
    core, critical = law.core, law.core.pieces.critical
    many = core.coverage.sum() > WORTH_A_TABLE and len(tuned.layout[0]) > 1
    table = tuned.tabulate("pdf", sliver=0.5 * CLOSEST**0.5) if many else None

    def integrand(_: Array, y: Array, dy: Array) -> tuple[Array, Array]:
        height = np.full(len(y), np.nan) if table is None else np.log(table(y, dy))
        rest = np.isnan(height)
        height[rest] = core.density(y[rest], dy[rest], True)
        size = np.where(height > -np.inf, height + np.log(np.abs(height)), -np.inf)
        return size, -np.sign(height)

    # Marks spare the search in a layer that is far wider than its mass.
    marks = np.setdiff1d(law.marks, critical)[2::4]
    layer = np.searchsorted(critical, marks)
    crowded = np.bincount(layer, minlength=len(critical) + 1)[layer] > 1
    knots = np.union1d(critical, marks[crowded])
    ends = np.column_stack([knots[:-1], knots[1:]])
    width = np.minimum(np.diff(knots), 1 + np.abs(ends).min(axis=1))[:, None]
    closest = np.where(np.isin(ends, critical), np.maximum(CLOSEST * width, TINY), 0.0)
    return integrate(integrand, ends, closest, float(np.median(law.marks)), NOISE * law.accuracy)
