"""Where a base has its mass, as the region that a map is asked to fold."""

import numpy as np

from .._folding.curve import Region
from .._numerics.arrays import EPS, HUGE, TINY, Array, quietly
from .._numerics.roots import middle_float
from .base import Base, Kind

# Distances from the median in spreads: even in the bulk, then in ever greater ratios out to 1e300.
LADDER = np.sinh(np.append(np.arange(1, 16) / 4, np.geomspace(4, 690, 46)))
# The ladder is climbed in stages, since some of scipy's distributions are slow or wrong far out.
STAGES = [16, 24, 40]
# A cell with more of the mass than this is halved, so many times at most.
MAX_CELL_MASS, MAX_HALVINGS = 0.15, 12
# A cell with nearly a whole quartile may have it in its last decades, and is cut there too.
NEARLY_A_QUARTILE = 0.24
# So many of a histogram's edges are enough to show its scale.
MAX_BREAKS = 1000


@quietly
def region_of(base: Base, negligible: float, *, far: bool = False) -> Region:
    """Nodes across the mass. An infinite tail is followed until it holds at most `negligible`."""
    breaks = base.breaks[:: len(base.breaks) // MAX_BREAKS + 1]
    tails = [_tail(base, upper, negligible) for upper in (False, True)]
    nodes = np.unique(np.concatenate([base.quartiles, breaks, *tails]))
    mass = _rough_masses(base, nodes)
    for _ in range(MAX_HALVINGS):
        heavy = np.flatnonzero(mass > MAX_CELL_MASS)
        if not len(heavy):
            break
        lo, hi = nodes[heavy], nodes[heavy + 1]
        lopsided = middle_float(lo, hi)[mass[heavy] > NEARLY_A_QUARTILE]
        nodes = np.unique(np.concatenate([nodes, 0.5 * lo + 0.5 * hi, lopsided]))
        mass = _rough_masses(base, nodes)
    return Region(nodes, mass, base.support if far else (nodes[0], nodes[-1]), negligible, far)


def _tail(base: Base, upper: bool, negligible: float) -> Array:
    """Nodes from the median outward, to the end of the support or of the mass."""
    first, median, third = base.quartiles
    spread = max((third - first) / 2, 64 * EPS * abs(median), TINY)
    side, end = 1 if upper else -1, base.support[upper]
    x = median + side * spread * LADDER
    x = x[(side * (end - x) > 1e-3 * spread) & (np.abs(x) < HUGE)]
    if np.isfinite(end):
        return np.append(x, end)
    kind: Kind = "sf" if upper else "cdf"
    for stage in np.split(np.arange(len(x)), STAGES):
        thin = stage[~(base(kind, x[stage], np.zeros(len(stage))) > negligible)]
        if len(thin):
            return np.array(x[: thin[0] + 1])
    return np.array(x)


def _rough_masses(base: Base, nodes: Array) -> Array:
    if np.isfinite(base.support[1]):
        # The cdf alone will do, if what rounds away near 1 is not taken for nothing.
        mass: Array = np.abs(np.diff(base("cdf", nodes, 0 * nodes)))
        mass[nodes[1:] > base.quartiles[1]] += EPS
        return mass
    place = base.place(nodes, 0 * nodes)
    return base.mass(place.take(slice(-1)), place.take(slice(1, None)), 1.0)
