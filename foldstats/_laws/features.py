"""The places at which an integral over a density must be cut, and how the density behaves there."""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import TINY, Array, two_sum
from .._numerics.extrapolation import PowerLaw
from .interface import Law

#: In place of a power: the density is smooth only in the logarithm of the distance.
LOGARITHM = 0
# The exponent is measured at these shares of the distance to the next feature.
PROBES = np.array([1e-14, 1e-11])
# An exponent this near to a multiple of a half is that multiple.
EXPONENT_ATOL = 1e-4


class Features(NamedTuple):
    """Singular values and clusters of mass, in increasing order.

    Attributes
    ----------
    width
        The distance within which the density is smooth: 0 at a singular value.
    power
        The density, as a function of the distance d = tᵖ, is smooth in t. Or `LOGARITHM`.
    order
        The mass within d has a term in d to this power that is not smooth: 1 at a jump of the
        density, and 0 at a point mass or a cluster. It may be too low.
    """

    place: Array
    width: Array
    power: Array
    order: Array


def features_of(law: Law) -> Features:
    """Those of a law."""
    singular = np.unique(np.concatenate([law.singular, law.jumps.values, law.support]))
    singular = singular[np.isfinite(singular)]
    centres, widths = law.clusters
    apart = ~np.isin(centres, singular)
    place = np.append(singular, centres[apart])
    order = np.argsort(place)
    place, width = place[order], np.append(0 * singular, widths[apart])[order]

    gaps = np.diff(place, prepend=-np.inf, append=np.inf)
    room = np.minimum(np.minimum(gaps[:-1], gaps[1:]), widths.max() + np.abs(place))
    d = np.maximum(PROBES[:, None, None] * room, TINY) * np.array([[-1], [1]])
    logs = law.logpdf(*map(np.ravel, two_sum(place, d))).reshape(d.shape)
    exponent = PowerLaw(d, logs, log=True).exponent
    # Where there is no density, or it vanishes faster than any power, it is smooth.
    exponent = np.where(np.abs(exponent) < 100, exponent, 100.0)
    whole, half = (
        (np.abs(k * exponent - np.round(k * exponent)) < EXPONENT_ATOL).all(axis=0) for k in (1, 2)
    )
    power = np.select([(width > 0) | whole, half], [1, 2], LOGARITHM)
    concentrated = (width > 0) | (law.jumps.at(place) > 0)
    return Features(place, width, power, np.where(concentrated, 0.0, exponent.min(axis=0) + 1))
