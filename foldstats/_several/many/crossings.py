"""Where g crosses given levels along many lines, each with a standard normal parameter t.

g is sampled on a grid, the folds and poles that the samples show are located, and each level is
then bracketed on each monotone stretch. Only values are used, so black boxes go the same way.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import HUGE, Array, among, ranges, ulp

#: g on the lines with these indices, at these t. The two arrays broadcast.
Along = Callable[[Array, Array], Array]

GOLDEN = (3 - 5**0.5) / 2
# Enough for golden sections or bisection to reach the rounding of t.
MAX_CROSSING_STEPS = 72
# A turn that is lower than this many roundings of g is noise.
NOISE_ULPS = 4096
# A peak lies no further above its best sample than this many times the fall beside that sample.
PEAK_MARGIN = 3.0
# Bisection has no last step that is better than its bracket, so it goes this much further.
BISECTION_SHARE = 0.1
# To compare values with so many levels in turn is quicker than to search among them.
COMPARED_LEVELS = 64


class Levels(NamedTuple):
    """Increasing values of y, a mask of those at or next to a point mass, and the point masses."""

    y: Array
    flat: Array
    atoms: Array = np.empty(0)

    def below(self, values: Array) -> Array:
        """How many of them lie below each value."""
        if len(self.y) > COMPARED_LEVELS:
            return np.searchsorted(self.y, values)
        counts = np.zeros(values.shape, dtype=np.int8)
        for level in self.y:
            counts += (values > level).view(np.int8)
        return counts.astype(np.intp)


class Grid(NamedTuple):
    """How finely a line is followed.

    Attributes
    ----------
    step, reach
        Samples are so far apart, for |t| up to about the reach.
    rtol
        A root is accepted after a step below this share of its distance from the samples.
    atol
        A length of line that does not matter.
    """

    step: float
    reach: float
    rtol: float
    atol: float

    @property
    def size(self) -> int:
        return 2 * int(np.ceil(self.reach / self.step))

    def finer(self, factor: float) -> "Grid":
        return self._replace(step=self.step / factor, rtol=self.rtol / factor)


class LineCrossings(NamedTuple):
    """For each line, the number of levels below its start. For each crossing: its line, its level,
    its t, and whether g rises there."""

    start: Array
    line: Array
    level: Array
    t: Array
    rising: Array


def crossings(g: Along, jitter: Array, levels: Levels, grid: Grid) -> LineCrossings:
    """All crossings of the lines, whose grids are shifted by `jitter`, in steps."""
    size = grid.size
    t = (np.arange(size) - size / 2 + jitter[:, None]) * grid.step
    y = _filled(g(np.arange(len(jitter))[:, None], t))
    _move_to_extrema(g, t, y, levels.y, grid.atol)
    below = levels.below(y)
    changes = np.zeros(y.shape, dtype=bool)
    np.not_equal(below[:, 1:], below[:, :-1], out=changes[:, :-1])
    node = np.flatnonzero(changes)
    line = node // size
    left, right, column = below.take(node), below.take(node + 1), node - line * size
    # Each bracket starts with a third sample, from a side on which g keeps its direction.
    backward = ((y.take(node) - y.take(node - 1)) * (right - left) > 0) & (column > 0)
    backward |= column == size - 2
    nodes = np.array([node + ~backward, node + backward, node + 2 - 3 * backward])
    cell, level = ranges(np.minimum(left, right), np.abs(right - left))
    nodes, line = nodes.take(cell, axis=1), line.take(cell)
    own = levels._replace(y=levels.y.take(level), flat=levels.flat.take(level))
    roots = _roots(g, line, t.take(nodes), y.take(nodes), own, grid)
    return LineCrossings(below[:, 0], line, level, roots, (right > left).take(cell))


def _filled(y: Array) -> Array:
    """Finite values. Where there is none, which has next to no mass, a neighbour's stands in."""
    if np.isfinite(y).all():
        return y
    for _ in range(2):
        known = np.where(np.isnan(y), 0, np.arange(y.shape[1]))
        y = np.take_along_axis(y, np.maximum.accumulate(known, axis=1), axis=1)[:, ::-1]
    return np.asarray(np.clip(np.nan_to_num(y), -HUGE, HUGE))


def _move_to_extrema(g: Along, t: Array, y: Array, levels: Array, atol: float) -> None:
    """Move each sample at which g turns toward the turn, until it passes all levels that it can."""
    rise = np.diff(y, axis=1)
    turns = np.flatnonzero(np.sign(rise[:, :-1]) * rise[:, 1:] < 0)
    line, column = np.divmod(turns, y.shape[1] - 2)
    if not len(line):
        return
    sign = np.sign(rise[line, column])
    a, b, c = (t[line, column + k] for k in range(3))
    fa, fb, fc = (sign * y[line, column + k] for k in range(3))
    first_fall, bounds = fb - np.minimum(fa, fc), np.concatenate([[-np.inf], levels, [np.inf]])
    for _ in range(MAX_CROSSING_STEPS):
        fall = fb - np.minimum(fa, fc)
        gap = sign * bounds[np.searchsorted(levels, sign * fb) + (sign > 0)] - fb
        # Toward a pole the fall grows, and nothing bounds the peak.
        bounded = (fall < first_fall / 2) & (PEAK_MARGIN * fall < gap)
        wanted = ~bounded & (gap < np.inf) & (np.abs(c - a) > atol) & (fall > NOISE_ULPS * ulp(fb))
        t[line, column + 1], y[line, column + 1] = b, sign * fb
        if not len(go := np.flatnonzero(wanted)):
            break
        line, column, sign, first_fall, a, b, c, fa, fb, fc = (
            part[go] for part in (line, column, sign, first_fall, a, b, c, fa, fb, fc)
        )
        swap = np.abs(a - b) > np.abs(c - b)
        a, c, fa, fc = np.where(swap, [c, a, fc, fa], [a, c, fa, fc])
        x = b + GOLDEN * (c - b)
        fx = np.clip(sign * g(line, x), -HUGE, HUGE)
        a, b, c, fa, fb, fc = np.where(fx > fb, [b, x, c, fb, fx, fc], [a, b, x, fa, fb, fx])
    # Two neighbouring turns may have passed each other.
    turned = np.flatnonzero((t[:, 1:] < t[:, :-1]).any(axis=1))
    order = np.argsort(t[turned], axis=1, kind="stable")
    for part in (t, y):
        part[turned] = np.take_along_axis(part[turned], order, axis=1)


def _roots(g: Along, line: Array, t: Array, y: Array, levels: Levels, grid: Grid) -> Array:
    """Chandrupatla's method: inverse quadratic steps where they are safe, and else bisection.

    The root lies between a and b; a is the newest point, and c is the one that it replaced.
    """
    (a, b, c), (fa, fb, fc) = t, y - levels.y
    level, middle, half = levels.y, (a + b) / 2, np.abs(b - a) / 2
    plateau = np.where(levels.flat, 4 * ulp(level) + 1 / HUGE, -1.0)
    roots, index, any_flat = np.empty(len(a)), np.arange(len(a)), levels.flat.any()
    if any_flat:
        # Between two flat parts only bisection gives all levels within a jump the same root.
        plateau[among(y[0], levels.atoms) & among(y[1], levels.atoms)] = np.inf
    for turn in range(MAX_CROSSING_STEPS):
        width, across, outer = b - a, fb - fa, fb - fc
        place, height = width / (b - c), across / outer
        safe = (height * height < place) & ((1 - height) ** 2 < 1 - place)
        if any_flat:
            # On a flat part g is at the level, and yet far from where it crosses.
            safe &= np.minimum(np.abs(fa), np.abs(fb)) > plateau[index]
        step = fa / outer * (width * fc / across + (a - c) * fb / (fc - fa))
        step = np.where(safe, step, width / 2)
        x = a + step
        if turn:
            roots[index] = x
            allowed = grid.rtol * (half - np.abs(x - middle)) + grid.atol
            go = np.flatnonzero(np.abs(step) > np.where(safe, allowed, BISECTION_SHARE * allowed))
            index, line, level, middle, half, x, a, b, fa, fb = (
                part.take(go) for part in (index, line, level, middle, half, x, a, b, fa, fb)
            )
        if not len(x):
            break
        fx = g(line, x) - level
        same = (fx > 0) == (fa > 0)
        c, fc = np.where(same, a, b), np.where(same, fa, fb)
        b, fb = np.where(same, b, a), np.where(same, fb, fa)
        a, fa = x, fx
    return roots
