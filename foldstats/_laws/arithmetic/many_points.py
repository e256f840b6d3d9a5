"""An integral at hundreds of points, as for a plot, from a few dozen integrals among them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy import special

from ..._numerics.arrays import Array, two_sum
from ..._numerics.chebyshev import chebyshev_grid

#: Given z and dz: the logarithms of some integrals, and their relative errors.
Integrals = Callable[[Array, Array], tuple[Array, Array]]

_GRID = chebyshev_grid(52)
# With fewer points than this, a series that might fail is not worth its nodes.
LEAST_SHARED = 2 * len(_GRID.shares)
# It reaches this many spreads of the points from their median.
SHARED_REACH = 8
# A feature is too narrow for the nodes to show if the points span this many of its widths.
HIDDEN_RATIO = 200


class _Stretch(NamedTuple):
    """An interval of z, and a coordinate u that moves its finite ends to ±∞."""

    lo: float
    hi: float

    def coordinate(self, z: Array, dz: Array) -> Array:
        """u, which is not finite outside the interval."""
        gaps = (z - self.lo) + dz, (self.hi - z) - dz
        below, above = (np.log(np.where(gap == np.inf, 1.0, gap)) for gap in gaps)
        return np.asarray(below - above) if np.isfinite(self).any() else z

    def points(self, u: Array) -> tuple[Array, Array]:
        """z and dz."""
        lo, hi = self
        if np.isfinite(self).all():
            distance = (hi - lo) * special.expit(-np.abs(u))
            return two_sum(np.where(u < 0, lo, hi), np.copysign(distance, -u))
        if lo > -np.inf:
            return two_sum(np.full(len(u), lo), np.exp(u))
        if hi < np.inf:
            return two_sum(np.full(len(u), hi), -np.exp(-u))
        return u, 0 * u


def by_shared_series(
    integrals: Integrals, place: Array, width: Array, z: Array, dz: Array, rtol: float
) -> tuple[Array, Array]:
    """`integrals(z, dz)`. The central points between two singular values share a Chebyshev series.

    `place` and `width` are those of the features of the integral, as a function of z.
    """
    if len(z) < LEAST_SHARED:
        return integrals(z, dz)
    ends = np.union1d(place[width == 0], [-np.inf, np.inf])
    fullest = np.bincount(np.searchsorted(ends[1:-1], z)).argmax()
    stretch = _Stretch(*ends[fullest : fullest + 2])
    u = stretch.coordinate(z, dz)
    if len(inside := np.sort(u[np.isfinite(u)])) < LEAST_SHARED:
        return integrals(z, dz)
    first, median, third = inside[len(inside) * np.arange(1, 4) // 4]
    own = np.abs(u - median) < SHARED_REACH * (spread := (third - first) / 2)
    lo, hi = z[own].min(initial=np.inf), z[own].max(initial=-np.inf)
    is_hidden = (width > 0) & (HIDDEN_RATIO * width < hi - lo) & (place > lo) & (place < hi)
    if own.sum() < LEAST_SHARED or is_hidden.any():
        return integrals(z, dz)

    t = np.arcsinh((u[own] - median) / spread)
    nodes = stretch.points(median + spread * np.sinh(t.min() + np.ptp(t) * _GRID.shares))
    found, result = integrals(*np.hstack([nodes, [z[~own], dz[~own]]])), np.empty((2, len(z)))
    (logs, errors), result[:, ~own] = np.hsplit(np.array(found), [len(_GRID.shares)])
    series = _GRID.to_coefficients @ logs
    if (error := np.abs(series[-4:]).sum()) < rtol:
        result[0, own] = chebval(2 * (t - t.min()) / np.ptp(t) - 1, series)
        result[1, own] = error + errors.max()
    else:
        result[:, own] = integrals(z[own], dz[own])
    return result[0], result[1]
