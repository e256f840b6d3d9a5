"""The differential entropy, as an integral over y, layer by layer."""

import numpy as np

from .._errors import warn
from .._folding.pieces import Status
from .._numerics.arrays import TINY, Array, quietly
from .._numerics.quadrature import integrate
from .tuned import Tuned

# Each critical value is approached to this share of the way. A fold has its square root in mass.
CLOSEST = 1e-24
# With this many branches in the layers together, a table is cheaper than the law.
WORTH_A_TABLE = 40


@quietly
def entropy(tuned: Tuned) -> float:
    """−∫ p log p dy, or -inf if Y has a point mass."""
    law = tuned.law
    core, critical = law.core, law.core.pieces.critical
    if core.masses[core.pieces.status == Status.FLAT].sum() > 0 or len(critical) < 2:
        return -np.inf
    many = core.coverage.sum() > WORTH_A_TABLE and len(tuned.layout[0]) > 1
    table = tuned.tabulate("pdf", sliver=0.5 * CLOSEST**0.5) if many else None

    def log_density(y: Array, dy: Array) -> Array:
        value = np.full(len(y), np.nan) if table is None else np.log(table(y, dy))
        rest = np.isnan(value)
        value[rest] = core.density(y[rest], dy[rest], True)
        return value

    def integrand(_: Array, y: Array, dy: Array) -> tuple[Array, Array]:
        height = log_density(y, dy)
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
    centre = float(np.median(law.marks))
    found = integrate(integrand, ends, closest, centre, 10 * law.accuracy)
    error = found.error + core.steps[1].sum()
    if np.isfinite(found.value) and error > 1e3 * law.accuracy * max(found.size, 1):
        warn(
            f"The entropy may be off by {error:.1e}: the density of Y is too sharply peaked for "
            "floats to follow. Narrow X with domain=(a, b), or take a constant out of g."
        )
    return found.value
