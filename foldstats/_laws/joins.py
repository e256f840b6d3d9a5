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

    def logpdf(self, summed: Callable[[Array, Offset], Array], y: Array, dy: Offset) -> Array:
        """The log density, given that of the plain sum over the components."""
        logs = summed(y, dy)
        if len(at := self.among(y, dy)):
            own, step = logs[at], LIMIT_ULPS * ulp(np.maximum(np.abs(y[at]), SMALL))
            near = np.maximum(summed(y[at] - step, 0.0), summed(y[at] + step, 0.0))
            logs[at] = np.where((own == np.inf) | (own < near + SAME_LIMIT), own, near)
        return logs
