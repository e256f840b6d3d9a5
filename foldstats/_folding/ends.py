"""Roots beside the end of a piece, where g(x) − y cancels and x runs out of digits.

There the unknown is the offset d from the end α, and the rise g(α + d) − g(α) is the double
integral of g″, which does not cancel. What that cannot serve goes to multiple precision.
"""

from typing import NamedTuple

import numpy as np

from .._errors import warn
from .._numerics.arrays import HUGE, Array, two_sum, ulp
from .._numerics.precise import Real, precise
from .._numerics.quadrature import GAUSS_NODES, GAUSS_WEIGHTS
from .._numerics.roots import solve
from .pieces import Pieces
from .singular import locate

# Errors up to this many times the accuracy aimed for are left alone. Bounds on noise are generous.
MARGIN = 10
# An error of g up to this many roundings of y is no worse than the rounding of y itself.
SLACK_ULPS = 16
# Each costs a few milliseconds: roots in one block, and ends in all.
MAX_POLISHED, MAX_LOCATED = 1000, 200


class Found(NamedTuple):
    """Roots x + dx, the logarithm of |g′| there, and the relative error that they may cause."""

    x: Array
    dx: Array
    log_slope: Array
    doubt: Array


class Ends:
    """The ends of the pieces. End 2i is the left end of piece i, and 2i + 1 its right end."""

    def __init__(self, pieces: Pieces, accuracy: float) -> None:
        self._pieces, self._tolerance = pieces, MARGIN * accuracy
        self._x, self._y = pieces.x.ravel(), pieces.y.ravel()
        self._segment = np.repeat(pieces.segment, 2)
        self._width = np.repeat(pieces.x[:, 1] - pieces.x[:, 0], 2)
        self._places: dict[int, Real] = {}
        live = np.flatnonzero(np.repeat(pieces.sloped, 2) & np.isfinite(self._x + self._y))
        x, segment = self._x[live], self._segment[live]
        _, slope, bend = pieces.curve.jet(x, segment)
        noise, blur = pieces.curve.noise(x, segment)
        still = pieces.stationary.ravel()[live]
        inside = x + (1 - 2 * (live % 2)) * np.minimum(2**10 * ulp(x), self._width[live] / 2)
        cusp = np.abs(slope) > 1.1 * np.abs(pieces.curve.jet(inside, segment)[1]) + blur
        regular = np.isfinite(slope + bend + noise) & (still | ~cusp)
        still |= np.abs(slope) <= blur + 2 * np.abs(bend) * ulp(x)
        span = np.repeat(pieces.high - pieces.low, 2)[live]
        grain = noise + np.abs(slope) * ulp(x) + np.abs(bend) * ulp(x) ** 2 / self._tolerance
        self._slope, self._bend, self._reach = np.zeros((3, len(self._x)))
        self._slope[live], self._bend[live] = np.where(still, 0.0, slope), bend
        self._reach[live] = np.where(regular, np.minimum(grain / self._tolerance, span / 2), 0.0)
        self._singular = np.repeat(pieces.sloped, 2) & np.isfinite(self._x)
        self._singular[live[regular]] = False

    def solve_near(self, piece: Array, y: Array, dy: Array, found: Found) -> Array:
        """Fill in the roots that lie near a regular end, and return their mask."""
        left = 2 * piece
        right = np.abs(y - self._y[left + 1]) <= self._reach[left + 1]
        near = right | (np.abs(y - self._y[left]) <= self._reach[left])
        at = np.flatnonzero(near)
        if not len(at):
            return near
        end = left[at] + right[at]
        found.x[at] = self._x[end]
        # A point exactly at a critical value has its root exactly at the end.
        moved = (y[at] != self._y[end]) | (dy[at] != 0)
        near[at] = ~moved
        moved &= self._reach[end] > 0
        at, end = at[moved], end[moved]
        if not len(at):
            return near
        curve = self._pieces.curve
        origin, segment, side = self._x[end], self._segment[end], 1.0 - 2 * right[at]
        up = side * self._pieces.status[piece[at]]
        target = np.maximum(((y[at] - self._y[end]) + dy[at]) * up, 0.0)
        first, second = np.abs(self._slope[end]), self._bend[end] * up
        # The root of the local parabola, in the form that does not cancel.
        start = 2 * target / (first + np.sqrt(np.maximum(first**2 + 2 * second * target, 0)))
        width = np.minimum(self._width[end], HUGE)
        start = np.where(
            target == 0,
            0.0,
            np.where(start < width, start, 0.5 * np.minimum(width, 1 + np.abs(origin))),
        )

        def residual(d: Array, i: Array) -> tuple[Array, Array, Array]:
            points = origin[i] + side[i] * d * np.append(GAUSS_NODES, 1.0)[:, None]
            bends = curve.jet(points.ravel(), np.tile(segment[i], len(points)))[2]
            bends = bends.reshape(points.shape) * up[i]
            rise = d * (first[i] + d * ((GAUSS_WEIGHTS * (1 - GAUSS_NODES)) @ bends[:-1]))
            return rise - target[i], first[i] + d * (GAUSS_WEIGHTS @ bends[:-1]), bends[-1]

        d, step, slope, bend = solve(residual, np.zeros(len(at)), width, start)
        d, slope = d + step, slope + bend * step
        x, dx = two_sum(origin, side * d)
        # The integral is kept only where plain evaluation cannot tell that it is wrong.
        value, plain_slope, _ = curve.jet(x, segment)
        noise, blur = curve.noise(x, segment)
        allowed = noise + self._pieces.noise.ravel()[end] + (slope + np.abs(bend) * ulp(x)) * ulp(x)
        near[at] = np.abs(value - y[at]) <= 4 * allowed + ulp(y[at]) + self._tolerance * target
        near[at] &= (
            np.abs(np.abs(plain_slope) - slope)
            <= 4 * (blur + np.abs(bend) * ulp(x)) + self._tolerance * slope
        )
        found.x[at], found.dx[at], found.log_slope[at] = x, dx, np.log(slope)
        # Where g″ vanishes at the end too, it may have cancelled just as g′ has.
        faint = near[at] & (first + np.abs(second) * d < 0.1 * slope)
        doubt = (blur + np.abs(bend) * ulp(x)) / slope - SLACK_ULPS * _rounding(
            y[at], self._y[end]
        ) / target
        found.doubt[at] = np.where(faint, doubt, 0.0)
        return near

    def doubt(
        self, piece: Array, y: Array, x: Array, dx: Array, slope: Array, bend: Array
    ) -> Array:
        """The relative error that rounding may cause in the density or the mass at plain roots."""
        noise, blur = self._pieces.curve.noise(x, self._pieces.segment[piece])
        end = self._nearest(piece, x)
        distance = np.abs((x - self._x[end]) + dx)
        b = np.where(y == self._y[2 * piece], y, self._y[2 * piece + 1])
        shift = np.maximum(noise - SLACK_ULPS * _rounding(y, b), 0) / np.abs(slope)
        curving = np.abs(bend / slope)
        doubt = shift * (curving + 1 / distance) + blur / np.abs(slope) + (curving * ulp(x)) ** 2
        doubt[np.abs(slope) < 1 / HUGE] = np.inf
        return np.where(np.isnan(doubt), np.inf, doubt)

    def polish(self, piece: Array, y: Array, dy: Array, found: Found) -> None:
        """Mend the doubtful roots, and measure all from the true place of a singular end."""
        doubtful = found.doubt > 3 * self._tolerance
        if self._singular.any():
            end = self._nearest(piece, found.x)
            close = np.abs(found.x - self._x[end]) * self._tolerance < ulp(found.x)
            close &= self._singular[end] & ~doubtful & ((found.x != self._x[end]) | (found.dx != 0))
            for one in np.unique(end[close]):
                found.dx[close & (end == one)] -= float(self._place(one) - self._x[one])
        if not doubtful.any():
            return
        order = np.argsort(-found.doubt)[: np.count_nonzero(doubtful)]
        for i in order[:MAX_POLISHED]:
            found.x[i], found.dx[i], found.log_slope[i] = self._exactly(
                piece[i], y[i], dy[i], found.x[i], found.dx[i]
            )
        if len(order) > MAX_POLISHED and found.doubt[worst := order[MAX_POLISHED]] > 1e-9:
            warn(
                f"The formula loses digits near x = {found.x[worst]:.6g}, at too many points to "
                f"mend them all: the result at y = {y[worst]:.6g} may have a relative error of "
                f"{min(found.doubt[worst], 1):.0e}. Ask for at most {MAX_POLISHED} such points at "
                "a time, or write the formula in a form that does not cancel."
            )

    def _nearest(self, piece: Array, x: Array) -> Array:
        end: Array = 2 * piece + (self._x[2 * piece + 1] - x < x - self._x[2 * piece])
        return end

    def _place(self, end: int) -> Real:
        """The exact place of an end: of its fold, cusp or pole, if it is one."""
        x = self._x[end]
        special = self._singular[end] or self._slope[end] == 0
        if end not in self._places and special and len(self._places) < MAX_LOCATED:
            distance = (1 - 2 * (end % 2)) * min(1e6 * float(ulp(x)), self._width[end] / 4)
            self._places[end] = (
                locate(self._pieces.curve, x, self._segment[end], distance) if x else precise(x)
            )
        return self._places.get(end) or precise(x)

    def _exactly(
        self, piece: int, y: float, dy: float, x: float, dx: float
    ) -> tuple[float, float, float]:
        """One root in multiple precision, from a rough one."""
        curve, segment = self._pieces.curve, self._pieces.segment[piece]
        end = int(self._nearest(np.array(piece), np.array(x)))
        close = abs(x - self._x[end]) <= 0.5 * abs(x) or self._x[end] == 0
        origin, place = (self._x[end], self._place(end)) if close else (0.0, precise(0.0))
        target = precise(y) + dy
        if close and not self._singular[end] and abs(y - self._y[end]) < abs(self._y[end]):
            target += curve.precise(place, segment)[0] - self._y[end]

        def residual(d: Array, _: Array) -> tuple[Array, Array, Array]:
            value, slope, bend = curve.precise(place + d[0], segment)
            # Dividing by the slope keeps all three within the range of floats.
            scale = (abs(slope) or 1 / precise(HUGE) ** 4) * int(self._pieces.status[piece])
            miss = np.sign(float((value - target) / scale * HUGE)) * max(
                float(abs((value - target) / scale)), 5e-324
            )
            return np.array([miss]), np.ones(1), np.array([float(bend / scale)])

        lo, hi = np.clip(self._pieces.x[piece, :, None], -HUGE, HUGE) - origin
        start = np.array([(x - origin) + dx])
        if not lo < start < hi:
            start = np.where(lo == 0, 1.0, -1.0) * np.minimum(
                ulp(np.array(x)) + 1e-100, (hi - lo) / 2
            )
        d, step, _, _ = solve(residual, lo, hi, start)
        slope = curve.precise(place + d[0] + step[0], segment)[1]
        root, rest = two_sum(np.array(origin), d[0] + step[0])
        return float(root), float(rest), float(slope.context.ln(abs(slope)))


def _rounding(y: Array, critical: Array) -> Array:
    """The rounding that y brings with it. A point given as an offset from a critical value has none."""
    return np.where(y == critical, 0.0, ulp(y))
