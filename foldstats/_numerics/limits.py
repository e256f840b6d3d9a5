"""The density at a singular value, which is the larger of its one-sided limits."""

from collections.abc import Callable

import numpy as np

from .arrays import TINY, Array, Offset, among, offsets

# A one-sided limit is estimated at the relative distances LIMIT_OFFSET and LIMIT_OFFSET².
LIMIT_OFFSET = 1e-60
# If the log density changes by more than this between those two distances, as it does for a power
# or a logarithm, its limit is taken to be ±inf.
TREND = 0.5

#: A log density of points y + dy.
LogDensity = Callable[[Array, Array], Array]


def with_limits(logpdf: LogDensity, singular: Array, y: Array, dy: Offset) -> Array:
    """A log density at y + dy, with its `larger_limits` at the increasing `singular` values."""
    dy = offsets(y, dy)
    if not (special := among(y, singular) & (dy == 0) & np.isfinite(y)).any():
        return logpdf(y, dy)
    value = np.empty(len(y))
    value[~special] = logpdf(y[~special], dy[~special])
    value[special] = larger_limits(logpdf, singular, y[special])
    return value


def larger_limits(logpdf: LogDensity, singular: Array, y: Array) -> Array:
    """The larger one-sided limit of a log density at each y, which is among the `singular`."""
    which, back = np.unique(np.searchsorted(singular, y), return_inverse=True)
    gaps = np.diff(singular, prepend=-np.inf, append=np.inf)
    room = np.fmin(np.fmin(gaps[which], gaps[which + 1]), 1 + np.abs(singular[which]))
    steps = np.outer([LIMIT_OFFSET, LIMIT_OFFSET**2], [-1, 1]).reshape(4, 1)
    dy = np.maximum(room, TINY / LIMIT_OFFSET**2) * steps
    near, nearer = logpdf(np.tile(singular[which], 4), dy.ravel()).reshape(2, 2, -1)
    limits = np.where(np.abs(nearer - near) > TREND, (nearer - near) * np.inf, nearer).max(axis=0)
    return np.asarray(limits[back])
