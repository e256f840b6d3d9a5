"""Ends at which g′ is zero or infinite, in multiple precision."""

from .._numerics.precise import Real, precise
from .curve import Curve

# Each round looks from the last distance raised to this power. Below 4/3, it stays outside the
# error that a cube root in the next term of the expansion leaves.
APPROACH = 1.3
# Relative distances: the last of all, and the one at which a float is taken to be the place itself.
CLOSEST, SAME_PLACE = "1e-340", 1e-36


def locate(curve: Curve, x: float, segment: int, distance: float) -> Real:
    """The exact place of the stationary point, cusp or pole that the float x stands for.

    Where g′ behaves as a power of x − α, the ratio g′/g″ has a simple zero at α, whatever the
    power (Schröder's method). It is extrapolated from one side, since g may not exist on the other.
    `distance` is signed toward that side, and is well above the error of x. Where there is no such
    point, x comes back as it is.
    """
    given = place = precise(x)
    scale = max(abs(x), 100 * abs(distance))
    relative, side = abs(precise(distance)) / scale, 1 if distance > 0 else -1
    while x != 0 and relative > given.context.mpf(CLOSEST):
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
