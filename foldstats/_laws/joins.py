"""Where the components of a mixture meet, its density is the larger of its one-sided limits.

Each component gives the larger of its own, and a sum of those may count both sides.
"""

from collections.abc import Callable, Iterable

import numpy as np

from .._numerics.arrays import SMALL, Array, Offset, among, ulp
from .interface import NO_POINTS

#: A limit is taken so many roundings away.
LIMIT_ULPS = 8
# A log density that differs by less than this from a limit is that limit.
SAME_LIMIT = 1e-7


class Joins:
    """The values at which two components or more may jump, given those of each."""

    def __init__(self, own: Iterable[Array]) -> None:
        values, counts = np.unique(np.concatenate([NO_POINTS, *own]), return_counts=True)
        self._values = values[(counts > 1) & np.isfinite(values)]

    def among(self, y: Array, dy: Offset) -> Array:
        """The indices of the points that are joins."""
        return np.flatnonzero(among(y, self._values) & (dy == 0))

    def log_limit(self, logpdf: Callable[[Array], Array], y: Array) -> Array:
        """The log density at joins, given the plain sum over the components."""
        step = LIMIT_ULPS * ulp(np.maximum(np.abs(y), SMALL))
        own, near = logpdf(y), np.maximum(logpdf(y - step), logpdf(y + step))
        return np.where((own == np.inf) | (own < near + SAME_LIMIT), own, near)
