"""The probabilities that a law gives to data, as a search needs them: quickly, and never NaN."""

import numpy as np

from ..._laws.interface import Law
from ..._numerics.arrays import TINY, Array, nearest
from .data import ATOM_RTOL, Data

# A difference of two tails below this share of them has cancelled; density × width replaces it.
MIN_TAIL_DIFFERENCE = 1e-9


def tail(law: Law, y: Array, upper: bool, log: bool = False) -> Array:
    """The sf or the cdf. If the bulk ends at a singular value, the far tails are not computed."""
    if law.bulk.support[upper] in law.singular:
        law = law.bulk
    return law.log_tail(y, 0.0, upper) if log else law.tail(y, 0.0, upper)


def point_masses(law: Law, data: Data) -> Array:
    """P(Y = y) at the data's exact values."""
    values, masses = law.bulk.atoms
    if not len(values):
        return np.zeros(len(data.values))
    index = nearest(values, data.values)
    # For tied data the tolerance includes the spread: a mass fitted to 0 is still rounded.
    size = np.abs(data.values) + data.spread * (data.counts > 1)
    return np.where(np.abs(values[index] - data.values) <= ATOM_RTOL * size, masses[index], 0.0)


def in_gap(law: Law, y: Array) -> Array:
    """Mask of the points that lie in a gap inside the support."""
    edges = law.hints.edges
    return np.asarray(np.pad(law.hints.gaps, 1)[np.searchsorted(edges, y)] & ~np.isin(y, edges))


def log_masses(law: Law, edges: Array, low: Array, high: Array, *, atoms: bool = True) -> Array:
    """log P(edges[low] < Y ≤ edges[high]), with or without the point masses.

    Every function is asked for at the same points, whose preimages are then found once.
    """
    cdf, sf = tail(law, edges, False), tail(law, edges, True)
    upper = cdf[low] > 0.5
    size = np.where(upper, sf[low], cdf[high])
    mass = size - np.where(upper, sf[high], cdf[low])
    if not atoms:
        passed = law.bulk.atoms.up_to(edges)
        mass -= passed[high] - passed[low]
    result: Array = np.log(np.maximum(mass, 0))
    width = edges[high] - edges[low]
    if (short := (mass < MIN_TAIL_DIFFERENCE * size) & np.isfinite(width)).any():
        density = law.logpdf(edges)
        result[short] = (np.minimum(density[low], density[high]) + np.log(width))[short]
    for side, inner, outer in ((True, low, high), (False, high, low)):
        if (far := (upper == side) & (size < TINY)).any():
            logs = tail(law, edges, side, log=True)
            most, drop = logs[inner[far]], logs[outer[far]] - logs[inner[far]]
            result[far] = np.fmax(most + np.log(-np.expm1(drop)), -np.inf)
    return result


def log_between(law: Law, low: Array, high: Array) -> Array:
    """log P(low < Y ≤ high)."""
    edges, index = np.unique(np.append(low, high), return_inverse=True)
    return log_masses(law, edges, index[: len(low)], index[len(low) :])


def log_windows(law: Law, data: Data) -> Array:
    """For each of the data's `distinct_events`, the log probability that it could be seen."""
    if data.truncation is None:
        return np.zeros(len(data.values) + len(data.cells))
    low, high, index = data.distinct_windows
    return data.tallied(log_between(law, low, high)[index])
