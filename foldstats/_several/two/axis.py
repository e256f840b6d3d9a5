"""The range of one input: where to sample it, where to cut it, and how to integrate over it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._laws.integrals.features import features_of
from ..._laws.interface import Law
from ..._numerics.arrays import TINY, Array, ranges, take, two_sum, ulp

# A window ends within this many spreads of the median, so that squares and cubes stay floats.
MAX_WINDOW_SPREADS = 1e90
# The window stops short of a finite end if the mass ends this share of |end − median| before it.
SHORT_OF_END = 0.01
# A stretch, or a panel within one, gets a logarithmic coordinate if the distance from its origin
# changes across it by this factor.
LONG_RATIO, PANEL_RATIO = 20.0, 3.0
# Tails this thin get stretches of their own, which most integrals can leave out.
OUTER_TAIL = 1e-13
# Cells in a linear stretch; their width in a logarithmic stretch, and their greatest number there.
EVEN_CELLS, LOG_STEP, MAX_LOG_CELLS = 8, 1.2, 60
# Cuts are placed this many widths from the centre of a narrow mode, for at most this many modes.
HUMP_WIDTHS, MAX_HUMPS = 9.0, 24
# An offset that no user would choose. It keeps knots and nodes off the features of g.
ODD = 0.0137035999


class AxisPanels(NamedTuple):
    """Intervals, each the image of v ∈ [0, 1].

    Attributes
    ----------
    origin, floor
        If the origin is not NaN, the interval is even in the logarithm of the distance from it,
        and comes no nearer than the floor.
    steep_lo, steep_hi
        Whether the distance from that end goes as v², which makes a square root smooth.
    """

    lo: Array
    hi: Array
    origin: Array
    floor: Array
    steep_lo: Array
    steep_hi: Array

    def _distances(self) -> tuple[Array, Array]:
        first, last = (np.maximum(np.abs(x - self.origin), self.floor) for x in (self.lo, self.hi))
        return first, last

    def place(self, v: Array) -> tuple[Array, Array, Array]:
        """x, dx and the derivative of x. The last axis of v runs over the panels."""
        # Warp v by a cubic with zero slope at each `steep` end, measured from the nearer end.
        high = v > 0.5
        u, both = np.where(high, 1 - v, v), self.steep_lo & self.steep_hi
        near, far = (np.where(high, a, b) for a, b in (self[:3:-1], (self.steep_lo, self.steep_hi)))
        first, second = (1.0 + far) * ~near, 1.0 * near - 1.0 * far + 3.0 * both
        share = u * (first + u * (second - 2.0 * both * u))
        rate = first + u * (2 * second - 6.0 * both * u)
        share, end = np.where(high, -share, share), np.where(high, self.hi, self.lo)
        step, slope = share * (self.hi - self.lo), rate * (self.hi - self.lo)
        if (curved := ~np.isnan(self.origin)).any():
            d0, d1 = self._distances()
            span, start = np.log(d1) - np.log(d0), np.where(high, d1, d0)
            side, distance = np.sign(span), start * np.exp(share * span)
            beside = (np.abs(share * span) < 0.5) & (start > self.floor)
            offset = side * np.where(beside, start * np.expm1(share * span), distance)
            end = np.where(curved & ~beside, self.origin, end)
            step = np.where(curved, offset, step)
            slope = np.where(curved, rate * distance * np.abs(span), slope)
        return *two_sum(end, step), slope

    def locate(self, x: Array) -> Array:
        """The v of one point in each panel."""
        shares = np.array([x - self.lo, self.hi - x]) / (self.hi - self.lo)
        if (curved := ~np.isnan(self.origin)).any():
            d0, d1 = self._distances()
            d = np.maximum(np.abs(x - self.origin), self.floor)
            logs = np.array([np.log(d / d0), np.log(d1 / d)]) / (np.log(d1) - np.log(d0))
            shares = np.where(curved, logs, shares)
        before, after = np.clip(shares, 0, 1)
        v = np.where(self.steep_lo, np.sqrt(before), before)
        v = np.where(self.steep_hi, 1 - np.sqrt(after), v)
        if len(both := np.flatnonzero(self.steep_lo & self.steep_hi)):
            angle = 2 / 3 * np.arcsin(np.sqrt(np.minimum(before, after)[both]))
            u = np.sin(angle / 2) ** 2 + np.sqrt(0.75) * np.sin(angle)
            v[both] = np.where(before[both] < 0.5, u, 1 - u)
        return np.asarray(v)


class Axis:
    """A window that holds all of an input but tails of `negligible`.

    Attributes
    ----------
    ends, cut_off, outside
        The window, whether each end is short of the support's, and the mass beyond.
    singular
        The places inside it at which the density is not smooth.
    knots
        The singular places, the ends, and places that keep quadrature from stepping over the mass.
    plain
        The knots at which nothing is singular.
    cuts
        The knots that an integral along a contour of g could step over, too.
    least_distance
        The distance from an edge within which the mass is negligible.
    nodes
        Places at which to sample g, with the ends.
    """

    def __init__(self, law: Law, negligible: float, number: int, steps: Array) -> None:
        """`number`, the input's index, staggers its knots. `steps` are scores of extra knots."""
        self.law = law
        first, self.median, third = law.quartiles
        self.spread = max((third - first) / 2, 1e3 * float(ulp(self.median)), TINY)
        tails = np.append([negligible, OUTER_TAIL], special.ndtr(-np.append([1, 2, 3], steps)))
        below, above = (law.quantile(tails, upper) for upper in (False, True))
        support, reach = np.array(law.support), MAX_WINDOW_SPREADS * self.spread
        last = np.clip([below[0], above[0]], self.median - reach, self.median + reach)
        self.cut_off = ~(np.abs(last - support) < SHORT_OF_END * np.abs(self.median - support))
        self.ends = lo, hi = np.where(self.cut_off, last, support)
        self.outside = float(law.cdf(self.ends[:1])[0] + law.sf(self.ends[1:])[0])

        place, width, power, order = features_of(law)
        self.singular = place[(width == 0) & (place > lo) & (place < hi)]
        rough = (width == 0) & (power != 1) & (place >= lo) & (place <= hi)
        self._origins = place[rough]
        floors = np.minimum(self.spread * negligible ** (1 / np.maximum(order[rough], 1e-3)), 1e-8)
        for end, quantile in zip(support, last, strict=True):
            if end != quantile:
                at = self._origins == end
                floors[at] = np.minimum(floors[at], abs(end - quantile))
        self._floors = np.maximum(np.minimum(floors, 1e-8 * self.spread), TINY)

        self.least_distance = max(self._floors.min(initial=1e-60 * self.spread), 1e-280)

        middle = self.median + (2 * number - 1.3) * ODD * min(self.spread, self.scale(self.median))
        humps = np.flatnonzero((width > 0) & ((width < self.spread / 3) | (order == 0)))
        humps = humps[np.argsort(width[humps])][: MAX_HUMPS * (np.sum(width > 0) > 1)]
        around = place[humps] + width[humps] * np.c_[[-HUMP_WIDTHS, ODD, HUMP_WIDTHS]]
        heavy = max(hi - self.median, self.median - lo) > LONG_RATIO**2 * self.spread
        self.cuts = self.inside(self.singular, around.ravel(), [middle] * bool(heavy))
        thin = np.array([below[1], above[1]])[self.cut_off]
        between = self._origins[:-1] / 2 + self._origins[1:] / 2
        between = between[(middle < self._origins[:-1]) | (middle > self._origins[1:])]
        inner = self.inside(self.cuts, [middle], thin, between, below[5:], above[5:])
        self.knots = np.concatenate([[lo], inner, [hi]])
        self.plain = np.setdiff1d(self.knots, np.append(self.singular, self.ends[~self.cut_off]))
        self._origin, self._floor = self._origins_of_stretches()
        self.nodes = self._nodes(np.append(below[2:5], above[2:5]))

    def inside(self, *groups: Array | list[float]) -> Array:
        """The distinct points of some groups that lie inside the window, in order."""
        x = np.unique(np.concatenate(groups))
        return np.asarray(x[(x > self.ends[0]) & (x < self.ends[1])])

    def _origins_of_stretches(self) -> tuple[Array, Array]:
        """Per stretch between knots: its log coordinate's origin (NaN if linear), and floor."""
        places = np.append(self._origins, self.median + self.spread * np.array([-1, 1]))[:, None]
        floors = np.append(self._floors, [TINY, TINY])
        lo, hi = self.knots[:-1], self.knots[1:]
        logs = [np.log(np.maximum(np.abs(x - places), floors[:, None])) for x in (lo, hi)]
        growth = np.where((places > lo) & (places < hi), 0.0, np.abs(logs[1] - logs[0]))
        # The origins median ± spread are used only for the tail on the opposite side of the median.
        growth[-2] *= lo > self.median - self.spread / 2
        growth[-1] *= hi < self.median + self.spread / 2
        best, long = growth.argmax(axis=0), growth.max(axis=0) > np.log(LONG_RATIO)
        return np.where(long, places[best, 0], np.nan), floors[best]

    def _nodes(self, quantiles: Array) -> Array:
        panels = self.panels(self.knots[:-1], self.knots[1:])
        d0, d1 = panels._distances()
        steps = np.clip(np.abs(np.log(d1) - np.log(d0)) / LOG_STEP, EVEN_CELLS, MAX_LOG_CELLS)
        even = EVEN_CELLS if len(self.knots) < 4 * EVEN_CELLS else 2
        count = np.where(np.isnan(steps), even, steps).astype(int)
        stretch, k = ranges(np.zeros(len(count), dtype=int), count)
        x = take(panels, stretch).place((k + 0.5 + ODD) / count[stretch])[0]
        x = self.inside(x, quantiles + ODD * self.scale(quantiles))
        x = x[np.abs(x[:, None] - self.ends).min(axis=1) > 1e3 * ulp(x)]
        return np.concatenate([self.ends[:1], x, self.ends[1:]])

    def panels(
        self, lo: Array, hi: Array, steep_lo: Array | bool = False, steep_hi: Array | bool = False
    ) -> AxisPanels:
        """Intervals, each of which lies between two neighbouring knots, or nearly."""
        stretch = np.searchsorted(self.knots[1:-1], lo / 2 + hi / 2)
        steep = (np.broadcast_to(flag, lo.shape) for flag in (steep_lo, steep_hi))
        panels = AxisPanels(lo, hi, self._origin[stretch], self._floor[stretch], *steep)
        d0, d1 = panels._distances()
        long = np.maximum(d0, d1) > PANEL_RATIO * np.minimum(d0, d1)
        long &= (panels.origin <= lo) | (panels.origin >= hi)
        return panels._replace(origin=np.where(long, panels.origin, np.nan))

    def scale(self, x: Array) -> Array:
        """The distance over which the density changes. It is smooth between singular values."""
        scale = np.hypot(self.spread, x - self.median)
        if len(self._origins):
            rate = 1 / scale
            for origin, floor in zip(self._origins, self._floors, strict=True):
                rate = rate + 1 / (np.abs(x - origin) + floor)
            scale = 1 / rate
        return np.asarray(scale)

    def between(self, ends: Array | tuple[Array, Array], share: Array | float) -> Array:
        """The point a share of the way between two ends, measured by node index, not by x."""
        (lo, hi), ranks = ends, np.arange(len(self.nodes))
        first, last = (np.interp(x, self.nodes, ranks) for x in (lo, hi))
        x = np.interp(first + share * (last - first), ranks, self.nodes)
        return np.where(last - first > 1, x, lo + share * (hi - lo))

    def clip(self, x: Array, strictly: bool = False) -> Array:
        """The nearest points of the window; or of its inside, since g may fail at an end."""
        lo, hi = self.ends + strictly * inset(self.ends, self.spread) * [1, -1]
        return np.asarray(np.minimum(np.maximum(x, lo), hi))

    def grid(self, ways: int) -> Array:
        """The middles of `ways` equal parts of each cell between nodes."""
        shares = (np.arange(ways) + 0.5 - ODD) / ways
        return np.ravel(self.nodes[:-1, None] + np.diff(self.nodes)[:, None] * shares)


def simplest(x: Array, error: Array) -> Array:
    """Zero or a short decimal, where one lies so near to x that chance is unlikely; else x."""
    result = np.array(x, dtype=float)
    for i in np.flatnonzero(np.isfinite(x) & (error > 0)):
        digits = np.log10(abs(x[i]) / error[i] + TINY)
        short = float(f"{x[i]:.{int(np.clip(digits - 4, 0, 9))}e}") if digits > 0 else 0.0
        if abs(short - x[i]) <= error[i]:
            result[i] = short
    return result


def inset(x: Array, scale: Array | float) -> Array:
    """A step just large enough to clear a break at x, and too small to change a continuous g."""
    return np.asarray(np.maximum(2 * ulp(x) + 1e-140 * scale, TINY))
