"""The density at a singular value, which is the larger of its one-sided limits."""

from collections.abc import Callable

import numpy as np

from .arrays import TINY, Array

# A limit is read at this relative distance, and at its square.
LIMIT_OFFSET = 1e-60
# If the log density moves by this much between the two, as that of a power or a logarithm does, it
# goes on for ever.
TREND = 0.5


def with_limits(
    density: Callable[[Array, Array, bool], Array], singular: Array, y: Array, dy: Array, log: bool
) -> Array:
    """`density`, a function of y, dy and `log`, with its limits at the increasing `singular`."""
    if not len(singular):
        return density(y, dy, log)
    index = np.minimum(np.searchsorted(singular, y), len(singular) - 1)
    special = (singular[index] == y) & (dy == 0) & np.isfinite(y)
    if not special.any():
        return density(y, dy, log)
    value = np.empty(len(y))
    value[~special] = density(y[~special], dy[~special], log)

    which, back = np.unique(index[special], return_inverse=True)
    gaps = np.diff(singular, prepend=-np.inf, append=np.inf)
    room = np.fmin(np.fmin(gaps[which], gaps[which + 1]), 1 + np.abs(singular[which]))
    steps = np.outer([LIMIT_OFFSET, LIMIT_OFFSET**2], [-1, 1]).reshape(4, 1)
    dy = np.maximum(room, TINY / LIMIT_OFFSET**2) * steps
    near, nearer = density(np.tile(singular[which], 4), dy.ravel(), True).reshape(2, 2, -1)
    limits = np.where(np.abs(nearer - near) > TREND, (nearer - near) * np.inf, nearer).max(axis=0)
    value[special] = limits[back] if log else np.exp(limits[back])
    return value
