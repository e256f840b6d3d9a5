"""Singular ends of a segment: the test for one, and its place in multiple precision."""

import numpy as np

from .._numerics.arrays import Array, ulp
from .._numerics.extrapolation import PowerLaw
from .._numerics.precise import ALL_BITS, SOME_BITS, Real, precise
from .curve import Curve

# Distances from an end, in ulps: clear of its rounding, yet deep inside any singularity.
PROBE_ULPS = np.array([[2.0**10], [2.0**20]])
# Stands for the ulp at x = 0, as a share of the lesser of 1 and the segment's width.
SPACING_AT_ZERO = 1e-24
# Each round of `locate` raises its relative distance to this power. Below 4/3, the distance stays
# above the error that a cube root in the next term of the expansion leaves.
LOCATE_ORDER = 1.3
# Decimal digits that `locate` seeks: by default, and if `fully` (to resolve the least float).
SOME_DECADES, ALL_DECADES = 64, 340
# A float within this relative distance of the exact place is taken to be exact.
EXACT_PLACE_RTOL = 1e-36


class Probe:
    """A curve at some ends x of its segments, whose other ends are `inward`, and just inside them.

    Attributes
    ----------
    distances : shape (2, n)
        The distances from each end of two points inside it.
    value, slope, curvature : shape (3, n)
        g, g′ and g″ at the end and at those points.
    value_error, slope_error : shape (2, n)
        Their errors at the end and at the nearer point.
    steep
        Mask of the ends at which g or g′ is unbounded or has no value.
    """

    def __init__(self, curve: Curve, x: Array, inward: Array, segment: Array) -> None:
        self.side, width = np.sign(inward - x), np.abs(inward - x)
        spacing = np.where(x == 0, SPACING_AT_ZERO * np.minimum(width, 1), ulp(x))
        self.distances = np.minimum(PROBE_ULPS * spacing, width * [[2.0**-8], [0.25]])
        points, segments = np.append(x, x + self.side * self.distances), np.tile(segment, 3)
        self.value, self.slope, self.curvature = np.reshape(curve.jet(points, segments), (3, 3, -1))
        errors = curve.errors(points[: 2 * len(x)], segments[: 2 * len(x)])
        self.value_error, self.slope_error = np.reshape(errors, (2, 2, -1))
        # At the float beside a singularity g′ is finite, but far greater than further inside.
        peaked = np.abs(self.slope[0]) > 1.1 * np.abs(self.slope[1]) + self.slope_error[1]
        self.steep = ~np.isfinite(x + self.value[0] + self.slope[0]) | peaked & (x != 0)

    def inward_slope(self) -> PowerLaw:
        """The slope of g going inward, as a power law in the distance from the end."""
        return PowerLaw(self.distances, self.side * self.slope[1:])


def locate(curve: Curve, x: float, segment: int, distance: float, fully: bool = False) -> Real:
    """The exact place of the stationary point, cusp or pole that the float x stands for.

    Where g′ behaves as a power of x − α, the ratio g′/g″ has a simple zero at α, whatever the
    power (Schröder's method). It is extrapolated from one side, since g may not exist on the other.
    `distance` is signed toward that side, and is well above the error of x. Where there is no such
    point, x comes back as it is.
    """
    given = place = precise(x, ALL_BITS if fully else 3 * SOME_BITS)
    mp, scale = given.context, max(abs(x), 100 * abs(distance))
    relative, side = mp.mpf(abs(distance)) / scale, 1 if distance > 0 else -1
    while x != 0 and relative > mp.mpf(10) ** -(ALL_DECADES if fully else SOME_DECADES):
        d = side * relative * scale
        _, slope1, curvature1 = curve.precise(place + d, segment)
        _, slope2, curvature2 = curve.precise(place + 2 * d, segment)
        difference = slope2 * curvature1 - slope1 * curvature2
        shift = d * (1 - slope1 * curvature2 / difference) if difference else 2 * d
        if not abs(shift) < abs(d):
            return place if relative < EXACT_PLACE_RTOL else given
        place += shift
        if abs(place - given) < EXACT_PLACE_RTOL * scale:
            return given
        relative **= LOCATE_ORDER
    return place
