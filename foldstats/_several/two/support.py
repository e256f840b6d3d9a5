"""The least and the greatest value of g, from those in a window and from points far outside it."""

import numpy as np

from ..._numerics.arrays import EPS, Array, ulp
from .axis import Axis, simplest
from .plane import Plane

# The distances of the far points, in decades of the spread. Each is the square of the last.
DECADES = 2.0 ** np.arange(-1, 7)
# An extreme that moves by this share of its last move, as a logarithm's does, goes on for ever.
DIVERGING = 0.4


def support_of(plane: Plane) -> tuple[float, float]:
    """The range of g on the whole support of the inputs, or a wider one."""
    g = plane.sweeps[0].surface
    (t, t_level), (s, s_level) = _points(g.outer), _points(g.inner)
    t, s = map(np.ravel, np.meshgrid(t, s))
    level, y = np.maximum.outer(s_level, t_level).ravel(), g.attempt(t, s)
    noise, ends = np.nan_to_num(4 * g.noise(t, s, y), posinf=0.0), []
    flat = np.isin(y, plane.sweeps[0].level)
    for side, seen in zip((-1, 1), plane.range, strict=True):
        values = np.where(flat, -np.inf, np.fmax(side * y - noise, -np.inf))
        far, farther, last = (values[level <= k].max() for k in len(DECADES) - np.array([2, 1, 0]))
        moved = last - farther
        # A limit shows among the farthest points themselves.
        reached = values[level == len(DECADES)].max(initial=-np.inf) >= last - 1e-9 * abs(last)
        if np.isinf(seen) or last == np.inf or moved > DIVERGING * (farther - far) + 8 * ulp(last):
            end = np.inf
        elif last > side * seen + 1e-9 * abs(seen) and reached:
            error = moved + 2 * noise[values.argmax()] + 8 * ulp(last)
            end = simplest(np.array([last]), np.array([error]))[0]
        elif seen in plane.critical[0] and last <= side * seen + 1e-9 * abs(seen):
            end = side * seen
        else:
            # The extreme lies on the edge of the window, in a valley that the points have missed.
            end = 0.0 if max(side * seen, last) <= 0 else np.inf
        ends.append(float(side * end) + 0.0)
    return ends[0], ends[1]


def _points(axis: Axis) -> tuple[Array, Array]:
    """Values of an input, and for each its level: 0 in the window, and rising with the distance."""
    points = [axis.clip(axis.nodes, strictly=True)]
    levels: list[Array] = [np.zeros(len(axis.nodes))]
    for side, edge, end in zip((-1, 1), axis.ends, axis.law.support, strict=True):
        if edge != end:
            if np.isinf(end):
                points.append(edge + side * axis.spread * 10.0**DECADES)
            else:
                points.append(
                    end - side * np.maximum(abs(end - edge) / 10.0**DECADES, 2 * EPS * abs(end))
                )
            levels.append(1.0 + np.arange(len(DECADES)))
    return np.concatenate(points), np.concatenate(levels)
