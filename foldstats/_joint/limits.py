"""The density at a critical value: the greatest of its limits from several directions."""

from collections.abc import Callable

import numpy as np

from .._numerics.arrays import Array
from .model import directions
from .totals import Sums

# The distances from which a limit is taken, in spreads of the outputs. Each is a tenth of the last.
DISTANCES = np.array([2e-3, 2e-4, 2e-5, 2e-6])
# A density that changes by more than this between the last two follows a power, to 0 or to inf.
LEAST_CHANGE = 0.02


def limit(sums: Callable[[Array], Sums], y: Array, scale: Array) -> tuple[Array, Array]:
    """The logarithm of the limit at each point, and its relative error."""
    m, count = y.shape
    steps = directions(m).T[:, None, :, None] * DISTANCES[:, None, None]
    near = y[:, None, None] + steps * np.maximum(scale, 1e-3 * np.abs(y))[:, None, None]
    found = sums(near.reshape(m, -1))
    log, unknown = (part.reshape(len(DISTANCES), -1, count) for part in (found.log, found.critical))
    unknown = unknown | np.isinf(found.error).reshape(log.shape)
    before, change = log[-2] - log[-3], log[-1] - log[-2]
    # A smooth density changes a tenth as much at each step; a power, just as much.
    power = (np.abs(change) > LEAST_CHANGE) & ~(np.abs(change) < np.abs(before) / 2)
    # Two rounds of Richardson's extrapolation.
    once = log[1:] + np.diff(log, axis=0) / 9
    twice = once[1:] + np.diff(once, axis=0) / 99
    value = np.where(power, np.sign(change) * np.inf, twice[-1])
    value = np.where(np.isnan(value), log[-1], value)
    error = np.where(np.isfinite(value), np.abs(twice[-1] - twice[-2]), 0.0)
    side, each = np.argmax(np.where(unknown.any(axis=0), -np.inf, value), axis=0), np.arange(count)
    doubtful = unknown.any(axis=(0, 1)) & (value[side, each] < np.inf)
    return value[side, each], np.where(doubtful, np.inf, error[side, each])
