"""The bands between neighbouring curves, and the heights of g along their two sides."""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import EPS, Array, ranges, ulp
from .axis import inset, simplest
from .slabs import CURVE_NODES, LINES_PER_CELL, Slabs
from .surface import Surface

# A limit at a slab's edge is sampled at the distances GRADES × the scale of t, but at least
# CLEAR × the error of the edge.
GRADES, CLEAR = 10.0 ** -np.arange(3, 15, 3), 8 * 10.0 ** np.arange(9, -1, -3)
# Offsets, as shares of the scale, at which g is sampled around each of `Surface.seeds`.
AROUND = np.append(0, np.outer([-1, 1], 6.0 ** -np.arange(2, 8)))
# A limit is infinite if successive differences shrink by no more than this ratio.
POLE_RATIO = 0.9
# The lines on which sides are classified keep about this share of a slab clear of its edges.
EDGE_MARGIN = 0.01
# The error of a limit, as a share of the last difference toward it.
REMAINING = 0.05
# A height with a greater error than this is measured beside its curve too.
SENSITIVE_ULPS = 1e3
# Grid search for an extreme: points in each round, and the most rounds.
ZOOM_POINTS, MAX_ZOOMS = 17, 22


class Marks(NamedTuple):
    """Points t on sides of bands, with the height of g there and its error."""

    side: Array
    t: Array
    height: Array
    error: Array


class Bands:
    """Band k lies between curves k and k + 1. Its lower side is numbered 2k, its upper 2k + 1.

    Attributes
    ----------
    listed
        The bands that exist: the last curve of a slab has none above it.
    """

    def __init__(self, surface: Surface, slabs: Slabs) -> None:
        self.surface, self.slabs, self.slab = surface, slabs, slabs.curves.slab
        self.listed = np.flatnonzero(~np.isnan(slabs.kind))
        # For each side: whether g is continuous across it, and its height if that is infinite.
        self.joined, self.pole = np.zeros(2 * len(self.slab), bool), np.zeros(2 * len(self.slab))
        defined = self.listed[np.isfinite(slabs.kind[self.listed])]
        self.sides: Array = np.ravel(2 * defined[:, None] + [0, 1])
        # Limits are taken in s first, so t keeps a far wider margin from slab edges than s does.
        floor = surface.outer.least_distance
        self._margins = 2 * np.nan_to_num(slabs.edge_error) + 2 * ulp(slabs.edges) + floor
        self._classify()

    def limits(self, band: Array, t: Array, clear: bool = False) -> tuple[Array, Array]:
        """s on both sides of bands, and steps that lead from there into them; in shape (2, n).

        A step passes the error of a curve if g jumps there, or if it is to be `clear`.
        """
        s, error = self.slabs.curves(np.append(band, band + 1), np.append(t, t))
        s, error = self.surface.inner.clip(s).reshape(2, -1), error.reshape(2, -1)
        s[1] = np.maximum(*s)
        error = error * (clear | ~self.joined[2 * band + [[0], [1]]])
        steps = np.minimum(2 * error + inset(s, self.surface.inner.spread), (s[1] - s[0]) / 2)
        return s, steps * [[1], [-1]]

    def inside(self, band: Array, t: Array) -> Array:
        """t, moved off the edges of the slabs, where g may jump or have no value."""
        edges, slab, error = self.slabs.edges, self.slab[band], self._margins
        margin = np.minimum([error[slab], error[slab + 1]], (edges[slab + 1] - edges[slab]) / 2)
        return np.asarray(np.clip(t, edges[slab] + margin[0], edges[slab + 1] - margin[1]))

    def _place(self, side: Array, t: Array) -> tuple[Array, Array, Array]:
        """s on a side, a step into the band, and the band's width."""
        s, steps = self.limits(side // 2, t, clear=True)
        at = side % 2, np.arange(len(t))
        return s[at], steps[at], s[1] - s[0]

    def height(self, side: Array, t: Array) -> Array:
        """The limit of g toward a side."""
        s, step, _ = self._place(side, t)
        y = self.surface(t, np.where(self.joined[side], s, s + step))
        if len(lost := np.flatnonzero(np.isnan(y))):
            y[lost] = self.surface(t[lost], s[lost] + 4 * step[lost])
        return np.where(self.pole[side] == 0, y, self.pole[side])

    def measured(self, side: Array, t: Array) -> tuple[Array, Array]:
        """The limit of g toward a side, and a bound on its error."""
        y, error = self._with_error(side, t, self.height(side, t))
        # Beside a kink, g may be far less sensitive to the error of the curve in one of the bands.
        at = np.flatnonzero(self.joined[side] & (error > SENSITIVE_ULPS * ulp(y)))
        for own in (side[at], side[at] + 2 * (side[at] % 2) - 1) if len(at) else ():
            s, step, _ = self._place(own, t[at])
            other, other_error = self._with_error(own, t[at], self.surface(t[at], s + step))
            better = other_error < error[at] / SENSITIVE_ULPS
            y[at[better]], error[at[better]] = other[better], other_error[better]
        return y, error

    def _with_error(self, side: Array, t: Array, y: Array) -> tuple[Array, Array]:
        (s, step, width), g = self._place(side, t), self.surface
        pinched = width <= 4 * np.abs(step)
        further = np.where(pinched, s + 2 * self.slabs.curves((side + 1) // 2, t)[1], s + 2 * step)
        error = 4 * np.abs(g(t, g.inner.clip(further)) - y) + 2 * g.noise(t, s + step, y)
        error += np.abs(g(g.outer.clip(t + ulp(t), strictly=True), s + step) - y) * ~pinched
        unknown = np.isnan(error) | pinched & ~self.joined[side]
        return y, np.where(self.pole[side] == 0, np.where(unknown, np.inf, error), 0.0)

    def _classify(self) -> None:
        """Find the sides where g has a pole, or is continuous, from lines at three values of t."""
        slabs, g, side = self.slabs, self.surface, np.tile(self.sides, 3)
        slab = self.slab[side // 2]
        shares = np.repeat([0.23, 0.52, 0.79], len(self.sides))
        lo, hi = slabs.edges[slab], slabs.edges[slab + 1]
        # Close to an edge, a curve that runs into a pole there would pass for one itself.
        margin = EDGE_MARGIN * np.minimum(hi - lo, g.outer.spread)
        t = g.outer.between((lo, hi), shares).clip(lo + shares * margin, hi - (1 - shares) * margin)
        s, step, width = self._place(side, t)
        ratio = np.minimum(1e3, np.sqrt(width / np.abs(step) / 16))
        places = g.inner.clip(s + step * np.array([-1 + 0 * ratio, 1 + 0 * ratio, ratio, ratio**2]))
        beyond, near, middle, far = g(np.tile(t, 4), places.ravel()).reshape(places.shape)
        noise, last = g.noise(t, places[2], middle), near - middle
        grows = (np.abs(last) > POLE_RATIO * np.abs(middle - far)) & (np.abs(last) > 100 * noise)
        grows &= (last * (middle - far) > 0) & (ratio > 10)
        sign = np.where(np.isinf(near), np.sign(near), np.sign(last) * grows)
        votes = np.nan_to_num(sign).reshape(3, -1).sum(axis=0)
        self.pole[self.sides] = np.where(np.abs(votes) > 1, votes * np.inf, 0.0)
        rank = side // 2 - slabs.first[slab] + side % 2
        small = 0.01 * g.resolution * np.minimum(g.spread, np.abs(near))
        joined = np.abs(beyond - near) <= 0.01 * np.abs(far - near) + 4 * noise + small
        joined &= (rank > 0) & (rank < slabs.size[slab] - 1)
        self.joined[self.sides] = joined.reshape(3, -1).all(axis=0)

    def _samples(self) -> tuple[Array, Array]:
        """Sorted sample points t and their slabs. They crowd geometrically at each slab's ends."""
        axis, edges, panels = self.surface.outer, self.slabs.edges, self.slabs.curves.panels
        lo, hi, error = edges[:-1], edges[1:], self._margins / 2
        inward = [
            np.maximum(GRADES[:, None] * np.minimum(hi - lo, axis.scale(x)), CLEAR[:, None] * e)
            for x, e in ((lo, error[:-1]), (hi, error[1:]))
        ]
        first, last = (np.minimum(d, (hi - lo) / 4) for d in inward)
        around = self.slabs.seeds + axis.scale(self.slabs.seeds) * AROUND[:, None]
        nodes = panels.place(CURVE_NODES[:, None])[0]
        t = np.append(axis.grid(2 * LINES_PER_CELL), np.append(around, nodes))
        slab = np.clip(np.searchsorted(edges, t) - 1, 0, len(lo) - 1)
        kept = (t > (lo + first[0])[slab]) & (t < (hi - last[0])[slab])
        every = np.arange(len(lo))
        ends = self.inside(np.tile(self.slabs.first, 2), np.append(lo, hi))
        t = np.concatenate([t[kept], np.ravel(lo + first), np.ravel(hi - last), ends])
        slab = np.append(slab[kept], np.tile(every, 2 * len(GRADES) + 2))
        order = np.lexsort((t, slab))
        return t[order], slab[order]

    def marks(self) -> tuple[Marks, Marks, Marks]:
        """On every side: the first end, the last end, and the extremes between."""
        places, slab = self._samples()
        count = np.bincount(slab)
        own = self.slab[self.sides // 2]
        row, index = ranges((np.cumsum(count) - count)[own], count[own])
        side, t = self.sides[row], places[index]
        y, error = self.measured(side, t)
        stop, steps = np.cumsum(count[own]), np.arange(len(GRADES) + 2)[::-1, None]
        first, last = (
            Marks(self.sides, self.slabs.edges[own + k], *_limit(y[at], error[at]))
            for k, at in enumerate([stop - count[own] + steps, stop - 1 - steps])
        )
        known = np.isfinite(y) & np.isfinite(error)
        side, t, y, error = side[known], t[known], y[known], error[known]
        at = np.flatnonzero((np.abs(np.diff(y)) > error[1:] + error[:-1]) & (np.diff(side) == 0))
        sign = np.sign(y[at + 1] - y[at])
        turn = np.flatnonzero((sign[1:] != sign[:-1]) & (side[at[1:]] == side[at[:-1]]))
        before, after = at[turn], at[turn + 1] + 1
        return first, last, self._extremes(side[before], t[before], t[after], sign[turn])

    def _extremes(self, side: Array, lo: Array, hi: Array, sign: Array) -> Marks:
        """The maxima, or minima if `sign` is −1, within some brackets."""
        todo, lo, hi = np.arange(len(side)), lo.copy(), hi.copy()
        best, drops = lo.copy(), np.zeros((2, len(side)))
        shares = np.linspace(0, 1, ZOOM_POINTS)[:, None]
        for turn in range(MAX_ZOOMS):
            if not len(todo):
                break
            t, column = lo[todo] + (hi - lo)[todo] * shares, np.arange(len(todo))
            y = self.height(np.tile(side[todo], ZOOM_POINTS), t.ravel()).reshape(t.shape)
            y = np.fmax(y * sign[todo], -np.inf)
            top = np.clip(y.argmax(axis=0), 1, ZOOM_POINTS - 2)
            lo[todo], best[todo], hi[todo] = (t[top + k, column] for k in (-1, 0, 1))
            drop = np.abs(y[top, column] - np.minimum(y[top - 1, column], y[top + 1, column]))
            drops[0, todo], drops[1, todo] = drop if turn == 2 else drops[0, todo], drop
            todo = todo[(drop > EPS * np.abs(y[top, column])) & ((hi - lo)[todo] > 4 * ulp(t[0]))]
        best = simplest(best, 2 * (hi - lo))
        y, error = self.measured(side, np.where(np.isnan(self.height(side, best)), lo, best))
        steep = (drops[1] > 0.1 * drops[0]) & (drops[1] > 1e-3 * np.abs(y))
        pole = ~np.isfinite(y) | steep & (drops[0] > 1e3 * ulp(y))
        return Marks(side, best, np.where(pole, sign * np.inf, y), np.where(pole, 0.0, error))


def _limit(y: Array, error: Array) -> tuple[Array, Array]:
    """The limits of columns of values that approach an end, and their errors."""
    steps = np.diff(y, axis=0)
    limit_error = np.nan_to_num(error[1:] + REMAINING * np.abs(steps), nan=np.inf, posinf=np.inf)
    # The last value lies far nearer to the end than the one before.
    limit_error[-1] = np.nan_to_num(error[-1] + 1e-3 * np.abs(steps[-1]), nan=np.inf, posinf=np.inf)
    # A step may be small by chance, so each value must also agree with those nearer to the end.
    clashes = np.abs(y[1:, None] - y[1:]) - error[1:]
    is_nearer = np.triu(np.ones(clashes.shape[:2], dtype=bool))[..., None] & np.isfinite(clashes)
    limit_error = np.maximum(limit_error, np.where(is_nearer, clashes, 0.0).max(axis=1))
    best = len(limit_error) - 1 - limit_error[::-1].argmin(axis=0), np.arange(y.shape[1])
    value, limit_error = y[1:][best], limit_error[best]
    earlier, before, after = steps[-4:-1]
    grows = (after / before > POLE_RATIO) & (np.abs(before) > 4 * error[-3])
    grows &= np.where(np.isinf(after), before / earlier > POLE_RATIO, np.abs(after) > error[-2] / 2)
    value = np.where(np.isinf(y[-3:]).all(axis=0), y[-1], np.where(grows, after * np.inf, value))
    return value, np.where(np.isinf(value), 0.0, limit_error)
