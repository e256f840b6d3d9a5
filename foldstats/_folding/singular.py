"""Ends at which g′ is zero or infinite, in multiple precision."""

from .._numerics.precise import ALL_BITS, SOME_BITS, Real, precise
from .curve import Curve

# Each round looks from the last distance raised to this power. Below 4/3, it stays outside the
# error that a cube root in the next term of the expansion leaves.
APPROACH = 1.3
# Decades to which a place is sought: for its limit, and for offsets as small as the least float.
SOME_DECADES, ALL_DECADES = 64, 340
# The relative distance at which a float is taken to be the place itself.
SAME_PLACE = 1e-36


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
        (_, slope1, bend1), (_, slope2, bend2) = (
            curve.precise(place + k * d, segment) for k in (1, 2)
        )
        difference = slope2 * bend1 - slope1 * bend2
        shift = d * (1 - slope1 * bend2 / difference) if difference else 2 * d
        if not abs(shift) < abs(d):
            return place if relative < SAME_PLACE else given
        place += shift
        if abs(place - given) < SAME_PLACE * scale:
            return given
        relative **= APPROACH
    return place
