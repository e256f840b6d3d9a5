"""Where a base really ends. Some declare too wide a support, as pearson3 does the whole line."""

from collections.abc import Callable

import numpy as np

from ..._numerics.arrays import EPS, Array, ulp
from ..densities.integrated import SCANS, scan
from ..interface import Law

# An end is sought at these distances from the median, in interquartile ranges.
SUPPORT_PROBES = np.array([2.0, 8, 64, 1024])
# Probes stop this share of the way short of a declared end, where the density may well vanish.
DECLARED_END_INSET = 1e-3
# If density × scale is below this just inside an apparent end, the density has only underflowed.
FADED = 1e-30
# The search for an end: points per round, and enough rounds to reach neighbouring floats.
END_SEARCH_POINTS, END_SEARCH_ROUNDS = 65, 14


def true_support(base: Law, tail: Callable[[bool, Array], Array]) -> tuple[float, float]:
    """The support, cut back to where both the density and the upper or lower `tail` end."""
    first, median, third = base.quartiles
    ends = np.array(base.support)
    inner = np.where(np.isfinite(ends), ends + DECLARED_END_INSET * (median - ends), ends)
    x = np.clip(median + (third - first) * SUPPORT_PROBES * [[-1], [1]], *inner)
    empty = base.logpdf(x.ravel()).reshape(x.shape) == -np.inf
    for upper in np.flatnonzero(empty[:, -1]):
        # The innermost probe from which all outer ones have zero density, so a gap is not an end.
        outside = x[upper, np.logical_and.accumulate(empty[upper, ::-1])[::-1]][0]
        end = _end_between(base, base.quartiles[2 * upper], outside, third - first)
        beyond = np.array([end + np.copysign(4 * ulp(np.array(end)), outside - median)])
        if np.isfinite(end) and tail(bool(upper), beyond)[0] <= 0:
            ends[upper] = end
    return float(ends[0]), float(ends[1])


def scanned_support(base: Law) -> tuple[float, float]:
    """The support by a scan of the density alone. It may miss mass between the points tried."""
    x, ends = scan(base.support, SCANS[0][0]), list(base.support)
    height = base.logpdf(x)
    if len(seen := np.flatnonzero(height > -np.inf)) > 1:
        top = np.argmax(np.where(np.isfinite(height), height + np.log(np.gradient(x)), -np.inf))
        scale = np.exp(-height[top])
        for upper, outside in enumerate((seen[0] - 1, seen[-1] + 1)):
            if 0 <= outside < len(x) and height[outside] == -np.inf:
                end = _end_between(base, x[top], x[outside], scale)
                ends[upper] = end if np.isfinite(end) else ends[upper]
    return ends[0], ends[1]


def _end_between(base: Law, start: float, outside: float, scale: float) -> float:
    """The last place between two points at which the density ends, or NaN if it fades away."""
    inside = start
    for _ in range(END_SEARCH_ROUNDS):
        x = np.linspace(inside, outside, END_SEARCH_POINTS)
        height = base.logpdf(np.append(x, inside + (start - inside) / 100))
        if not height[-1] + np.log(scale) > np.log(FADED):
            return np.nan
        last = np.flatnonzero(height[:-2] > -np.inf).max(initial=0)
        inside, outside = x[last], x[last + 1]
        if np.nextafter(inside, outside) == outside:
            break
    if abs(inside) < EPS * scale:
        return 0.0
    # The end is the last float with mass if the density jumps or is infinite there.
    here, before = base.logpdf(np.array([inside, inside + 16 * (inside - outside)]))
    return float(inside if here == np.inf or abs(here - before) < 1e-6 else outside)
