"""Moments and expectations of any law: inf or nan if they do not exist, and loud if in doubt."""

from collections.abc import Callable

import numpy as np

from ..._errors import warn
from ..._numerics import budget
from ..._numerics.arrays import Array, quietly
from ..interface import EVERYWHERE, NO_POINTS, Expectation, Law, Weight
from .beyond_floats import warn_beyond_floats
from .partition import MAX_DROPPED


@quietly
def power(
    law: Law, order: int, centre: float = 0.0, within: tuple[float, float] = EVERYWHERE
) -> float:
    """E[(Y − centre)ⁿ]."""
    name = {1: "mean", 2: "variance"}.get(order, f"moment of order {order}")
    return checked(law, law.expect(power_of(order, centre), within), name) if order else 1.0


def power_of(order: int, centre: float = 0.0) -> Weight:
    """The weight (y − centre)ⁿ."""

    def weight(y: Array, log_size: Array) -> tuple[Array, Array]:
        size = np.where(np.isfinite(y) & (centre != 0), np.log(np.abs(y - centre)), log_size)
        return order * size, np.sign(y - centre) ** order

    return weight


@quietly
def central(law: Law, order: int) -> float:
    """The mean, if `order` is 1, or else a central moment."""
    if order == 1:
        lo, hi = law.bulk.support
        # Counting from a lone value keeps the moments of a constant exact.
        return lo + power(law, 1, lo) if lo == hi else power(law, 1)
    if np.isfinite(mean := law.central_moment(1)):
        return power(law, order, mean)
    # The moment does not exist either. A warning can still give its value without the poles.
    if np.isfinite(centre := law.expect(power_of(1)).without_poles):
        power(law, order, centre)
    return abs(mean) if order == 2 else np.nan


@quietly
def statistic(law: Law, order: int) -> float:
    """The mean, the variance, the skewness or the excess kurtosis."""
    if order <= 2:
        return law.central_moment(order)
    if not np.isfinite(variance := np.float64(law.central_moment(2))):
        return np.nan
    return float(law.central_moment(order) / variance ** (order / 2) - 3 * (order == 4))


def scaled(weight: Weight, log_scale: float) -> Weight:
    """A weight times a factor that may lie beyond the range of floats."""

    def times(y: Array, log_size: Array) -> tuple[Array, Array]:
        size, sign = weight(y, log_size)
        return size + log_scale, sign

    return times


@quietly
def average(
    law: Law,
    function: Callable[[Array], Array],
    within: tuple[float, float] = EVERYWHERE,
    points: Array = NO_POINTS,
    log_scale: float = 0.0,
) -> Expectation:
    """E[function(Y)] times a factor, with its error. It is NaN if the function is undefined."""
    lacking = False

    def weight(y: Array, _: Array) -> tuple[Array, Array]:
        nonlocal lacking
        value = np.full(len(y), np.nan)
        if (finite := np.isfinite(y)).any():
            value[finite] = function(y[finite])
            lacking |= bool(np.isnan(value[finite]).any())
        return np.log(np.abs(value)) + log_scale, np.sign(value)

    found = law.expect(weight, within, points)
    # NaN at a point, or far out through overflow, is passed over. On a part that matters, not.
    if lacking:
        undefined = average(law, lambda y: np.isnan(function(y)), within, points, log_scale)
        if undefined.value > MAX_DROPPED:
            return Expectation(np.nan, np.nan)
    return found


def is_uncertain(law: Law, found: Expectation) -> bool:
    """Whether the estimated error deserves a warning."""
    finite = np.isfinite(found.value)
    return bool(finite and not found.error <= budget.WARNING * law.accuracy * found.size)


def checked(law: Law, found: Expectation, name: str) -> float:
    """The value of an expectation, with a warning if it does not exist or is in doubt."""
    if found.poles:
        rest = f" Without the pole, which has next to no mass, it is {found.without_poles:.12g}."
        warn(
            f"The {name} does not exist: its integral diverges at the pole x = "
            f"{found.poles[0]:.6g}.{rest if np.isfinite(found.without_poles) else ''} If X cannot "
            "come near there, leave the pole out with domain=(a, b)."
        )
    elif is_uncertain(law, found) and found.beyond_floats:
        warn_beyond_floats(f"The {name}", found.beyond_floats)
    elif is_uncertain(law, found):
        warn(
            f"The {name} may be off by {found.error:.1e}: its integral converges slowly, or g or "
            "the density of X has too few digits for it. Narrow X with domain=(a, b), or take a "
            "constant out of g."
        )
    return found.value
