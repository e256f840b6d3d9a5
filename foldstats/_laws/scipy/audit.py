"""Whether a base's own formulas keep their digits, as pareto's cdf, 1 − x⁻ᵇ, does not."""

from collections.abc import Callable

import numpy as np

from ..._numerics.arrays import EPS, SMALL, TINY, Array
from ..._numerics.extrapolation import PowerLaw
from ..._numerics.quadrature import gauss
from ..interface import Law

# Distances in spreads: ten decades, in steps short enough not to skip a light tail.
AUDIT_DISTANCES = 1.8 ** np.arange(1, 41)
# Tail probabilities at which a formula that cancels errs by far more than AUDIT_RTOL.
THIN_TEST_TAILS, AUDIT_RTOL = np.array([1e-6, 1e-8, 1e-10]), 1e-11
# The width of a test interval, relative to its distance. Even a light tail is smooth across it.
AUDIT_STEP = 3e-3
# Within this many ulps of an end, a function is extrapolated as a power of the distance.
END_ULPS = 16
# Multiples of END_ULPS at which the exponent is measured, to find where rounding no longer shows.
GAP_FACTORS = 7.3 ** np.arange(10)
# The power-law exponent, measured at successive distances from an end, shows rounding if it
# changes by more than the first of these near the end, and by less than the second somewhere.
BLURRED_EXPONENT, STEADY_EXPONENT = 1e-4, 1e-6


def cancels(base: Law, own: Callable[[Array], Array], upper: bool) -> bool:
    """Whether short steps of the tail `own` differ from the integral of the density across them."""
    side, end = 1 if upper else -1, base.support[upper]
    median, quartile = base.quartiles[1], base.quartiles[2 * upper]
    origin = end if np.isfinite(end) else median
    factors = 1 / AUDIT_DISTANCES if np.isfinite(end) else AUDIT_DISTANCES
    x = origin + (quartile - origin) * factors
    if not len(x := x[x != end]):
        return False
    # Some of scipy's distributions are slow far out, so a light tail is not followed there.
    for count in (8, len(x)):
        if not ((tail := own(x[:count])) > THIN_TEST_TAILS[-1]).all():
            break
    first = np.sum(np.logical_and.accumulate(tail > THIN_TEST_TAILS[:, None], axis=1), axis=1)
    outer = x[np.unique(np.clip([first - 1, first], 0, len(x) - 1))]
    inner = outer - side * AUDIT_STEP * np.abs(outer - origin)
    mass = gauss(base.pdf, outer, 0.0, inner - outer)
    near, far = own(np.append(inner, outer)).reshape(2, -1)
    return bool((np.abs(near - far - mass) > AUDIT_RTOL * np.abs(near) + SMALL).any())


def least_gap(pdf: Callable[[Array], Array], end: float, side: int, width: float) -> float:
    """How near to an end of the support a density can be trusted.

    A power of 1 − x keeps its digits up to the last floats. One of 1 − c·x does not.
    """
    gaps = END_ULPS * EPS * abs(end) * GAP_FACTORS
    if not 0 < gaps[-1] < width / 4:
        return float(gaps[0] + TINY)
    z = end + side * gaps
    distances, values = side * (z - end), pdf(z)
    pairs = (np.array([a[:-1], a[1:]]) for a in (distances, values))
    changes = np.abs(np.diff(PowerLaw(*pairs).exponent))
    blurred = changes[:3].max() > BLURRED_EXPONENT and changes.min() < STEADY_EXPONENT
    return float(gaps[np.argmin(changes) + 1 if blurred else 0])
