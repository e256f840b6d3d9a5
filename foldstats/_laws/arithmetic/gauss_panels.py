"""A density as masses at the nodes of Gauss's rule, on panels in which it is smooth."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from ..._numerics.arrays import HUGE, Array, concatenated, ranges, take, two_sum
from ..._numerics.limits import LogDensity
from ..interface import NO_POINTS
from ..tables.log_fit import LOG_FLOOR, Halves

PANEL_ORDER = 12
_NODES, _WEIGHTS = special.roots_sh_legendre(PANEL_ORDER)
_TO_SERIES = np.linalg.inv(legendre.legvander(2 * _NODES - 1, PANEL_ORDER - 1))
# A panel is halved until the last Legendre terms of its density are below this share of the first.
# Gauss's rule then errs by about the square of it.
PANEL_ROUGHNESS = 3e-7
# Limits on that halving: rounds, and panels in one round.
MAX_HALVING_ROUNDS, MAX_ROUGH_PANELS = 40, 20_000
# Panels shrink toward a singular value other than 0 for this many halvings of the distance.
GRADED_OCTAVES = 60


class GaussPanels(NamedTuple):
    """Intervals origin + (lo, hi), and the log masses at their nodes."""

    origin: Array = NO_POINTS
    lo: Array = NO_POINTS
    hi: Array = NO_POINTS
    logs: Array = np.empty((0, PANEL_ORDER))

    @staticmethod
    def of(logpdf: LogDensity, origin: Array, lo: Array, hi: Array) -> "GaussPanels":
        panels = GaussPanels(origin, lo, hi)
        logs = at_offsets(logpdf, origin[:, None], panels.offsets)
        # A node may fall on a peak that has too little mass to be among the features.
        logs[logs == np.inf] = -np.inf
        return panels._replace(logs=logs + np.log(np.outer(hi - lo, _WEIGHTS)))

    @property
    def offsets(self) -> Array:
        return np.asarray(self.lo[:, None] + (self.hi - self.lo)[:, None] * _NODES)

    @property
    def series(self) -> Array:
        """For each panel, the Legendre series of its density, in units of its greatest mass."""
        heights = np.exp(self.logs - self.logs.max(axis=1, keepdims=True)) / _WEIGHTS
        return legendre_series(heights)

    @property
    def roughness(self) -> Array:
        terms = np.abs(self.series)
        return np.asarray(terms[:, -2:].sum(axis=1) / terms[:, 0])


def legendre_series(values: Array) -> Array:
    """The series through rows of values at the nodes of a panel."""
    return np.asarray(values @ _TO_SERIES.T)


def at_offsets(logpdf: LogDensity, origin: Array, offset: Array) -> Array:
    """A log density at origin + offset, in the shape of `offset`."""
    logs = logpdf(*map(np.ravel, two_sum(origin, offset))) if offset.size else offset
    return np.asarray(np.fmax(logs.reshape(offset.shape), -np.inf))


def gauss_panels(
    logpdf: LogDensity, halves: Halves, octaves: Array, floor: float, *, troughs: bool = True
) -> tuple[GaussPanels, Array]:
    """The panels that have any mass. Those whose log mass is below `floor` may be rough.

    Unless `troughs` matter, a panel is resolved only as far as the largest beside its origin is.

    On each half-interval they shrink toward the origin for so many `octaves`, if that is not 0, and
    leave a gap. The second result has the origins of the gaps, and their signed widths.
    """
    origin, lo, hi, gaps = _graded(logpdf, halves, octaves)
    found, places = [], np.unique(halves.origin)
    largest = np.full(len(places), -np.inf)
    for turn in range(MAX_HALVING_ROUNDS):
        panels = GaussPanels.of(logpdf, origin, lo, hi)
        top = panels.logs.max(axis=1)
        np.maximum.at(largest, owner := np.searchsorted(places, origin), top)
        share = 1.0 if troughs else np.exp((top - largest[owner]) / 2)
        rough = (panels.roughness * share > PANEL_ROUGHNESS) & (top > floor)
        rough &= rough.sum() <= MAX_ROUGH_PANELS and turn < MAX_HALVING_ROUNDS - 1
        found.append(take(panels, ~rough & (top > LOG_FLOOR)))
        if not rough.any():
            break
        origin, lo, hi = (np.repeat(one[rough], 2) for one in (origin, lo, hi))
        lo[1::2] = hi[::2] = lo[::2] / 2 + hi[::2] / 2
    return concatenated(found), gaps


def log_masses_of_gaps(logpdf: LogDensity, origin: Array, width: Array) -> Array:
    """For gaps so short that the density in them is a power law."""
    outer, inner = (at_offsets(logpdf, origin, width * share) for share in (1, 0.5))
    order = 1 + (outer - inner) / np.log(2)
    return np.asarray(np.fmax(outer + np.log(np.abs(width) / order), -np.inf))


def nodes_in_gaps(logpdf: LogDensity, origin: Array, width: Array) -> tuple[Array, Array]:
    """Offsets and log masses, for gaps in which the density is smooth in √distance."""
    offsets = width[:, None] * _NODES**2
    logs = at_offsets(logpdf, origin[:, None], offsets)
    return offsets, logs + np.log(np.outer(np.abs(width), 2 * _NODES * _WEIGHTS))


def _graded(logpdf: LogDensity, halves: Halves, inward: Array) -> tuple[Array, Array, Array, Array]:
    """The origins and the ends of panels that double in width away from each feature; the gaps."""
    outward = np.ceil(np.log2(np.minimum(halves.length, HUGE)) - np.log2(halves.scale)).astype(int)
    half, octave = ranges(-inward, inward + outward + 1)
    origin, side = halves.origin[half], halves.side[half]
    far = side * np.minimum(np.ldexp(halves.scale[half], octave), halves.length[half])
    first = octave == -inward[half]
    near = np.where(first, 0.0, np.roll(far, 1))
    logs = logpdf(*two_sum(origin, far)) + np.log(np.abs(far))
    # Most panels of a light tail hold no mass that floats could show.
    kept = (np.fmax(logs, np.roll(logs, 1)) > LOG_FLOOR) | (octave == 0)
    gap = first & (inward[half] > 0)
    kept &= ~gap
    lo, hi = np.sort([near[kept], far[kept]], axis=0)
    return origin[kept], lo, hi, np.array([origin[gap], far[gap]])
