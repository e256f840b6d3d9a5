"""The values that a parameter may take."""

import math

#: A parameter's closed range, and whether it must be an integer.
Bounds = tuple[float, float, bool]
UNBOUNDED: Bounds = -math.inf, math.inf, False
POSITIVE: Bounds = 5e-324, math.inf, False


def narrowest(*bounds: Bounds) -> Bounds:
    """The intersection of some bounds."""
    lows, highs, integers = zip(UNBOUNDED, *bounds, strict=True)
    return max(lows), min(highs), any(integers)
