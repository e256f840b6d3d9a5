"""Choosing floats at which to cut."""

import numpy as np

from ..._numerics.arrays import TINY, Array

# Least step near zero, where floats are arbitrarily dense, as a share of the cell's width.
FINEST = 2.0**-100


def least_step(x: Array, width: Array) -> Array:
    """The least step from x that matters in a cell of this width."""
    step: Array = np.maximum(np.spacing(np.abs(x)), np.maximum(FINEST * width, 1e-7 * TINY))
    return step


def roundest(lo: Array, hi: Array) -> Array:
    """The float of fewest binary digits from `lo` to `hi`.

    Functions tend to be special at such floats, and different regions agree on them, so their
    cells share samples.
    """
    a, b = np.abs(lo), np.abs(hi)
    below, top = np.minimum(a, b).view(np.int64) - 1, np.maximum(a, b).view(np.int64)
    differing = below ^ top
    for shift in (1, 2, 4, 8, 16, 32):
        differing |= differing >> shift
    size = (top & ~(differing >> 1)).view(float)
    return np.where((lo <= 0) & (hi >= 0), 0.0, np.copysign(size, hi))


def middle(lo: Array, hi: Array) -> Array:
    """A round float near each cell's midpoint, or its geometric mean if its ends differ 16-fold."""
    a, b = np.minimum(np.abs(lo), np.abs(hi)), np.maximum(np.abs(lo), np.abs(hi))
    mean = np.copysign(np.sqrt(a) * np.sqrt(b), hi)
    decades = (np.sign(lo) == np.sign(hi)) & (b > 16 * a)
    centre = np.where(decades, mean, 0.5 * lo + 0.5 * hi)
    room = np.where(decades, np.abs(mean) / 2, hi / 8 - lo / 8)
    return roundest(centre - room, centre + room)
