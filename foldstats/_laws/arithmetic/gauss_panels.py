"""A density as masses at the nodes of Gauss's rule, on panels in which it is smooth."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from ..._numerics.arrays import HUGE, Array, concatenated, ranges, take, two_sum
from ..._numerics.limits import LogDensity
from ..hints import Features
from ..interface import NO_POINTS
from ..tables.log_fit import LEAST_DISTANCE, Halves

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
        return panels._replace(logs=logs + np.log(np.outer(hi - lo, _WEIGHTS)))

    @property
    def offsets(self) -> Array:
        return np.asarray(self.lo[:, None] + (self.hi - self.lo)[:, None] * _NODES)

    @property
    def series(self) -> Array:
        """For each panel, the Legendre series of its density, in units of its greatest mass."""
        heights = np.exp(self.logs - self.logs.max(axis=1, keepdims=True)) / _WEIGHTS
        return np.asarray(heights @ _TO_SERIES.T)

    @property
    def roughness(self) -> Array:
        terms = np.abs(self.series)
        return np.asarray(terms[:, -2:].sum(axis=1) / terms[:, 0])


def at_offsets(logpdf: LogDensity, origin: Array, offset: Array) -> Array:
    """A log density at origin + offset, in the shape of `offset`."""
    logs = logpdf(*map(np.ravel, two_sum(origin, offset))) if offset.size else offset
    return np.asarray(np.fmax(logs.reshape(offset.shape), -np.inf))


def gauss_panels(
    logpdf: LogDensity, origins: Features, support: tuple[float, float], floor: float
) -> tuple[GaussPanels, tuple[Array, Array]]:
    """The panels that have a log mass above `floor`.

    Also the singular values at which they stop short, and the log masses of those gaps.
    """
    origin, lo, hi, near = _graded(logpdf, Halves.of(origins, support), support, floor)
    found = []
    for turn in range(MAX_HALVING_ROUNDS):
        panels = GaussPanels.of(logpdf, origin, lo, hi)
        has_mass = panels.logs.max(axis=1) > floor
        rough = (panels.roughness > PANEL_ROUGHNESS) & has_mass & (turn < MAX_HALVING_ROUNDS - 1)
        rough &= rough.sum() <= MAX_ROUGH_PANELS
        found.append(take(panels, ~rough & has_mass))
        if not rough.any():
            break
        origin, lo, hi = (np.repeat(one[rough], 2) for one in (origin, lo, hi))
        lo[1::2] = hi[::2] = lo[::2] / 2 + hi[::2] / 2
    # Nearer to a singular value than the last panel, the density is a power law.
    outer, inner = (at_offsets(logpdf, near[0], near[1] * share) for share in (1, 0.5))
    logs = outer + np.log(np.abs(near[1]) / (1 + (outer - inner) / np.log(2)))
    return concatenated(found), (near[0][logs > floor], logs[logs > floor])


def _graded(
    logpdf: LogDensity, halves: Halves, support: tuple[float, float], floor: float
) -> tuple[Array, Array, Array, Array]:
    """The origins and the ends of panels that double in width away from each feature.

    Also the origins, and the signed distances from them, of the gaps at which the grading stops.
    """
    at_end = np.isin(halves.origin, support)
    graded = halves.singular & (at_end | ~halves.analytic)
    to_zero = np.maximum(np.log2(halves.scale) - np.log2(LEAST_DISTANCE), 1)
    inward = np.where(at_end & (halves.origin == 0), to_zero, GRADED_OCTAVES * graded).astype(int)
    outward = np.ceil(np.log2(np.minimum(halves.length, HUGE)) - np.log2(halves.scale)).astype(int)
    half, octave = ranges(-inward, inward + outward + 1)
    origin, side = halves.origin[half], halves.side[half]
    far = side * np.minimum(np.ldexp(halves.scale[half], octave), halves.length[half])
    first = octave == -inward[half]
    near = np.where(first, 0.0, np.roll(far, 1))
    logs = logpdf(*two_sum(origin, far)) + np.log(np.abs(far))
    # Most panels of a light tail hold no mass above the floor.
    kept = (np.fmax(logs, np.roll(logs, 1)) > floor) | (octave == 0)
    gap = first & graded[half]
    kept &= ~gap
    lo, hi = np.sort([near[kept], far[kept]], axis=0)
    return origin[kept], lo, hi, np.array([origin[gap], far[gap]])
