"""Whether a base's own formula for a tail keeps its digits, as pareto's 1 − x⁻ᵇ does not."""

from collections.abc import Callable

import numpy as np

from ..._numerics.arrays import SMALL, Array
from ..._numerics.quadrature import gauss
from ..interface import Law

# Distances in spreads: ten decades, in steps short enough not to skip a light tail.
DISTANCES = 1.8 ** np.arange(1, 41)
# In tails this thin, a formula that cancels has lost far more than the tolerance.
THIN, RTOL = np.array([1e-6, 1e-8, 1e-10]), 1e-11
# Across this share of the distance even a light tail is integrated exactly.
STEP = 3e-3


def cancels(base: Law, own: Callable[[Array], Array], upper: bool) -> bool:
    """Whether short steps of the tail `own` differ from the integral of the density across them."""
    side, end = 1 if upper else -1, base.support[upper]
    median, quartile = base.quartiles[1], base.quartiles[2 * upper]
    origin = end if np.isfinite(end) else median
    x = origin + (quartile - origin) * (1 / DISTANCES if np.isfinite(end) else DISTANCES)
    x = x[x != end]
    # Some of scipy's distributions are slow far out, so a light tail is not followed there.
    for count in (8, len(x)):
        if not ((tail := own(x[:count])) > THIN[-1]).all():
            break
    first = np.sum(np.logical_and.accumulate(tail > THIN[:, None], axis=1), axis=1)
    outer = x[np.unique(np.clip([first - 1, first], 0, len(x) - 1))]
    inner = outer - side * STEP * np.abs(outer - origin)
    mass = gauss(base.pdf, outer, 0.0, inner - outer)
    near, far = own(np.append(inner, outer)).reshape(2, -1)
    return bool((np.abs(near - far - mass) > RTOL * np.abs(near) + SMALL).any())
