"""The support of a modelled law, and the values at which its density may not be smooth."""

import numpy as np

from ..._laws.interface import Law
from ..._laws.intervals import endpoints
from ..._numerics.arrays import Array, take
from ..inputs import Inputs
from ..surrogate import MapSurrogate
from ..two.axis import simplest
from ..two.sweep import ABOVE, BELOW
from .axes import OUTSIDE, SIDE_TAIL
from .contours import Contours, value_of
from .ramps import Ramps

# Relative distances within which two values of g coincide, and an input is at its support's end.
SAME, AT_END = 1e-7, 1e-6
# An extreme that lies this many interquartile ranges away is taken for a pole.
POLE = 1e5
# Values of one sign that fall to this share of their median are taken to tend to zero.
VANISHING = 1e-3
# The least mass of tiles for a ridge, and for a critical point, to give a singular value.
RIDGE_MASS, POINT_MASS = 1e-6, 1e-12
# Less mass than this beyond a singular value is put down to model error: the range ends there.
STRAY_MASS = 1e-9


def singular_values(
    ramps: Ramps, contours: Contours, model: MapSurrogate, inputs: Inputs, atoms: Array
) -> Array:
    """Point masses, corners of the inputs' support, ridges, and critical points in the bulk."""
    y = contours.low / 2 + contours.high / 2
    order = np.argsort(y)
    lo, hi = y[order][np.searchsorted(np.cumsum(contours.mass[order]), [0.01, 0.99])]
    same = SAME * max(hi - lo, (contours.high - contours.low)[np.argmax(contours.mass)])
    corners = model(np.reshape(np.meshgrid(*map(_sharp_ends, inputs.laws)), (2, -1)))
    ridges = take(ramps.ridges, ramps.ridges.mass > RIDGE_MASS)
    crests = value_of(ridges.height.mean(axis=(1, 2)), ridges.sign)
    points = ramps.doubtful & (contours.mass > POINT_MASS) & (contours.high - contours.low < same)
    first, last = contours.low.min(), contours.high.max()
    values = np.concatenate([atoms, corners, crests[np.argsort(ridges.error)], y[points]])
    kept: list[float] = []
    for value in values[(values >= first - same) & (values <= last + same)]:
        if not (np.abs(np.array(kept) - value) <= 100 * same).any():
            kept.append(value)
    return np.unique(simplest(np.array(kept), np.full(len(kept), same)))


def range_of(contours: Contours, singular: Array, model: MapSurrogate) -> tuple[float, float]:
    """The range of the ramps, or a singular value beyond which they have next to no mass."""
    low, high = contours.low.min(), contours.high.max()
    for side, end in enumerate(singular[[0, -1]] if len(singular) else ()):
        mass, error = contours(np.array([end]), ABOVE if side else BELOW)
        if mass[0] < STRAY_MASS + error[0]:
            low, high = (low, end) if side else (end, high)
    return float(max(low, model.limits[0][0, 0])), float(min(high, model.limits[1][0, 0]))


def _sharp_ends(law: Law) -> Array:
    """The finite ends of the support that have mass close to them, and not just a thin tail."""
    ends = np.array(law.support)
    near = [law.quantile(np.array([OUTSIDE]), upper)[0] for upper in (False, True)]
    return np.asarray(ends[np.abs(ends - near) < SAME * np.ptp(law.quartiles)])


def support_of(bulk: Law, model: MapSurrogate, inputs: Inputs) -> tuple[float, float]:
    """The range of the model, with no end at a pole or far in the tail of an input."""
    ends = list(bulk.support)
    for side, (end, point) in enumerate(zip(bulk.support, model.extremes, strict=True)):
        pole = abs(end - bulk.quartiles[1]) > POLE * np.ptp(bulk.quartiles)
        if end not in bulk.singular and (pole or any(map(_is_cut_off, inputs.laws, point))):
            outward, median = 2 * side - 1, bulk.quartiles[1]
            vanishes = outward * median < 0 and abs(end) < VANISHING * abs(median)
            ends[side] = 0.0 if vanishes and outward * end <= 0 else outward * np.inf
    return float(ends[0]), float(ends[1])


def _is_cut_off(law: Law, x: float) -> bool:
    gap = np.abs(np.array(law.support) - x).min()
    far = endpoints(law, np.array([x])).tail[0] < SIDE_TAIL
    return bool(far and gap > AT_END * np.ptp(law.quartiles))
