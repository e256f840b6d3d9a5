"""Moments and expectations of any law: inf or nan if they do not exist, and loud if in doubt."""

from collections.abc import Callable

import numpy as np

from .._errors import warn
from .._numerics import budget
from .._numerics.arrays import Array, quietly
from .interface import EVERYWHERE, Expectation, Law
from .partition import MAX_DROPPED


@quietly
def power(
    law: Law, order: int, centre: float = 0.0, within: tuple[float, float] = EVERYWHERE
) -> float:
    """E[(Y − centre)ⁿ]."""

    def weight(y: Array, log_size: Array) -> tuple[Array, Array]:
        size = np.where(np.isfinite(y) & (centre != 0), np.log(np.abs(y - centre)), log_size)
        return order * size, np.sign(y - centre) ** order

    name = {1: "mean", 2: "variance"}.get(order, f"moment of order {order}")
    return _checked(law, law.expect(weight, within), name) if order else 1.0


def central(law: Law, order: int) -> float:
    """The mean, if `order` is 1, or else a central moment."""
    if order == 1:
        lo, hi = law.bulk.support
        # Counting from a lone value keeps the moments of a constant exact.
        return lo + power(law, 1, lo) if lo == hi else power(law, 1)
    if np.isfinite(mean := law.central_moment(1)):
        return power(law, order, mean)
    return abs(mean) if order == 2 else np.nan


@quietly
def statistic(law: Law, order: int) -> float:
    """The mean, the variance, the skewness or the excess kurtosis."""
    if order <= 2:
        return law.central_moment(order)
    if not np.isfinite(variance := np.float64(law.central_moment(2))):
        return np.nan
    return float(law.central_moment(order) / variance ** (order / 2) - 3 * (order == 4))


@quietly
def expectation(
    law: Law, function: Callable[[Array], Array], within: tuple[float, float] = EVERYWHERE
) -> float:
    """E[function(Y)]."""
    lacking = False

    def weight(y: Array, _: Array) -> tuple[Array, Array]:
        nonlocal lacking
        value = np.full(len(y), np.nan)
        if (finite := np.isfinite(y)).any():
            value[finite] = function(y[finite])
            lacking |= bool(np.isnan(value[finite]).any())
        return np.log(np.abs(value)), np.sign(value)

    value = _checked(law, law.expect(weight, within), "expectation")
    # NaN at a point, or far out through overflow, is passed over. On a part that matters, not.
    if lacking and expectation(law, lambda y: np.isnan(function(y)), within) > MAX_DROPPED:
        return np.nan
    return value


def _checked(law: Law, found: Expectation, name: str) -> float:
    if found.poles:
        warn(
            f"The {name} does not exist: its integral diverges at the pole x = "
            f"{found.poles[0]:.6g}. If X cannot come near there, leave the pole out with "
            "domain=(a, b)."
        )
    elif np.isfinite(found.value) and found.error > budget.WARNING * law.accuracy * found.size:
        warn(
            f"The {name} may be off by {found.error:.1e}: its integral converges slowly, or g has "
            "too few digits for it. Narrow X with domain=(a, b), or take a constant out of g."
        )
    return found.value
