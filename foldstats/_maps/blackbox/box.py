"""A black box's values, errors and evaluation budget, as the search for pieces needs them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import HUGE, TINY, Array
from ..._numerics.budget import PROMISE

# However inexact the values are, a looser accuracy than this saves no work.
LOOSEST_ACCURACY = 1e-6


@dataclass(eq=False)
class BlackBox:
    """A function as one search for pieces sees it.

    Attributes
    ----------
    values, slopes
        From flat x to g, and to g′ if that is supplied.
    failed
        From flat x to the mask of those at which g is NaN only because it could not be computed.
    limit
        How many values may be spent. Only the first values show how costly they are.
    rtol, atol
        The relative and absolute error of the values.
    xtol
        An error that acts like a shift of x by this much, and so grows with the slope.
    breakpoints
        Places at which g may not be smooth.
    costly
        Whether values are so costly that the user should hear of a way to need far fewer.
    plateaus
        Whether values that differ only by rounding may be taken for a plateau.
    asked
        How many values have been asked for. Repeats count, so that no result depends on the cache.
    """

    values: Callable[[Array], Array]
    slopes: Callable[[Array], Array] | None
    failed: Callable[[Array], Array]
    limit: Callable[[], int]
    rtol: float
    atol: float = 0.0
    xtol: float = 0.0
    breakpoints: tuple[float, ...] = ()
    costly: Callable[[], bool] = lambda: False
    plateaus: bool = False
    asked: int = 0

    def __call__(self, x: Array) -> Array:
        """g in the shape of x. Values outside the working range count as infinite, or zero."""
        self.asked += x.size
        y = self.values(x.ravel()).reshape(x.shape)
        size = np.abs(y)
        return np.where(size > HUGE, y * np.inf, np.where(size < TINY, 0.0, y))


def accuracy_of(tolerance: float, rtol: float) -> float:
    """The accuracy to aim for, given the promised tolerance and the error of the values."""
    return min(max(tolerance / PROMISE, rtol), LOOSEST_ACCURACY)


def same(a: Array, b: Array) -> Array:
    """Equality, with NaN equal to itself."""
    return np.asarray((a == b) | (np.isnan(a) & np.isnan(b)))
