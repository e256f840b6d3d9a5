"""How a function behaves toward a place, from samples beside it: a power law, or a limit."""

import numpy as np

from .arrays import Array, quietly
from .precise import Real

# A function that approaches its limit as dᵖ, with p below this, is taken to diverge.
LEAST_POWER = 0.01
# The relative error allowed for what a power law adds beyond its samples.
REMAINDER_RTOL = 0.01


class PowerLaw:
    """f(d) = c·dᵖ through samples of f at two distances d from a place.

    The first axis of `distances` and of `values` runs over the two samples, and the first sample
    is reproduced exactly. With `log`, values are given and returned as their logarithms.

    Attributes
    ----------
    exponent
        p. It is infinite or NaN where a sample is zero or infinite, or the two differ in sign.
    """

    @quietly
    def __init__(self, distances: Array, values: Array, *, log: bool = False) -> None:
        self._distance, self._value, self._log = distances[0], values[0], log
        change = values[1] - values[0] if log else np.log(values[1] / values[0])
        self.exponent: Array = change / np.log(distances[1] / distances[0])

    def __call__(self, distance: Array | float) -> Array:
        """f at another distance. Call it with NumPy's warnings off."""
        change = np.where(self.exponent == 0, 0, self.exponent * np.log(distance / self._distance))
        value: Array = self._value + change if self._log else self._value * np.exp(change)
        return value

    @quietly
    def limit(self, value: Array) -> Array:
        """The limit at d = 0 of the function with derivative f and `value` at the first sample."""
        # ∫ f from 0 to d is d·f(d) / (p + 1).
        remainder = self._distance * self._value / (self.exponent + 1)
        diverges = self.exponent + 1 < LEAST_POWER
        return _limit(value - remainder, REMAINDER_RTOL * remainder, diverges, -self._value)


def limit_of(far: Real, near: Real, nearest: Real) -> float:
    """The limit of a monotone function from precise values at distances d, d² and d³, for tiny d.

    No power is assumed, so this tells 1 / log d from log log d.
    """
    before, after = near - far, nearest - near
    if abs(nearest) > 1e308 or abs(after) <= 1e-30 * abs(nearest):
        return float(nearest)
    # At d, d², d³ the ratio of steps is 1 for log d and 0.58 for log log d. Both must diverge.
    diverges = abs(after) > abs(before) / 2
    return float(_limit(float(nearest), 3 * float(after), diverges, 1 if after > 0 else -1))


def _limit(
    estimate: Array | float, error: Array | float, diverges: Array, direction: Array | float
) -> Array:
    """±inf where `diverges`; else the estimate, or 0 (the likeliest limit) if within its error."""
    finite = np.where(np.abs(estimate) <= np.abs(error), 0.0, estimate)
    return np.where(diverges, np.copysign(np.inf, direction), finite)
