"""Roots beside the end of a piece, where g(x) − y cancels and x runs out of digits.

There the unknown is the offset d from the end α, and the rise g(α + d) − g(α) is the double
integral of g″, which does not cancel.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import BLOCK, HUGE, Array, two_sum, ulp
from .._numerics.quadrature import GAUSS_NODES, GAUSS_WEIGHTS
from .._numerics.roots import solve
from .pieces import Pieces

# Errors up to this many times the accuracy aimed for are left alone. Bounds on noise are generous.
MARGIN = 10
# An error of g up to this many roundings of y is no worse than the rounding of y itself.
SLACK_ULPS = 48
# The integral costs ten times a plain root. Among more pieces than this, errors average out, and
# it is kept for a small share of each.
MANY_PIECES, SMALL_SHARE = 2000, 1e-4
# A measured power this far from a whole number is fractional. Rounding x moves it by 1e-4 times it.
FRACTION = 5e-3
# With noise above this share of it, g has no digits to speak of.
NO_DIGITS = 1e-3

_NODES = np.append(GAUSS_NODES, 1.0)[:, None]
_ONCE, _TWICE = GAUSS_WEIGHTS, GAUSS_WEIGHTS * (1 - GAUSS_NODES)


class Roots(NamedTuple):
    """Pairs of a point y and a piece that covers it.

    The root is x + dx, which is finer than one float, and `log_slope` is log |g′| there. Rounding
    may have left a relative error `term_error` in the pair's density or mass, and moved x by
    `root_error`.
    """

    point: Array
    piece: Array
    x: Array
    dx: Array
    log_slope: Array
    term_error: Array
    root_error: Array

    def take(self, index: Array) -> "Roots":
        return Roots(*(part[index] for part in self))


class Ends:
    """The ends of the pieces. End 2i is the left end of piece i, and 2i + 1 its right end.

    Attributes
    ----------
    singular
        Mask of the finite ends at which g or a derivative is infinite or has no value.
    slope
        |g′| at the others, exactly 0 at a stationary point.
    """

    def __init__(self, pieces: Pieces, accuracy: float) -> None:
        self.pieces, self.tolerance = pieces, MARGIN * accuracy
        self.x, self.y = pieces.x.ravel(), pieces.y.ravel()
        self.singular = np.repeat(pieces.sloped, 2) & np.isfinite(self.x)
        self.slope, self._bend, self._reach, self._offset = np.zeros((4, len(self.x)))
        live = np.flatnonzero(self.singular & np.isfinite(self.y))
        for start in range(0, len(live), BLOCK):
            self._examine(live[start : start + BLOCK])

    def _examine(self, end: Array) -> None:
        """Find the derivatives at some ends, and how far from each a plain root is too rough."""
        pieces, curve = self.pieces, self.pieces.curve
        x, segment, still = self.x[end], pieces.segment[end // 2], pieces.stationary.ravel()[end]
        _, signed, curvature = curve.jet(x, segment)
        value_error, slope_error = curve.errors(x, segment)
        slope = np.abs(signed)
        inside = x + (1 - 2 * (end % 2)) * np.minimum(2**10 * ulp(x), self.width(end) / 2)
        _, inner_slope, inner_bend = np.abs(np.array(curve.jet(inside, segment)))
        cusp = slope > 1.1 * inner_slope + slope_error
        regular = np.isfinite(slope + curvature + value_error) & (still | ~cusp)
        if curve.exact:
            # Where doubles leave g no digits, they leave none to g″ either.
            size = np.abs(self.y[end]) + np.nan_to_num(self._span(end), posinf=1.0)
            regular &= value_error <= NO_DIGITS * size
            # A rounded x hides a fractional power, as in |cos x|^1.5, but the bend shows it.
            clear = inner_bend * np.abs(inside - x) > slope_error
            at = np.flatnonzero(regular & clear & (inner_slope > 1.05 * slope))
            farther = curve.jet(x[at] + 2**10 * (inside - x)[at], segment[at])[2]
            power = np.log2(np.abs(farther) / inner_bend[at]) / 10
            regular[at] = ~(np.abs(power - np.round(power)) > FRACTION)
        self.singular[end] = ~regular

        # Far from zero, as for cos(x) at 1e6, a fold lies measurably beside its float.
        turns = still & (
            pieces.status[end // 2]
            == -pieces.status.take(end // 2 - 1 + 2 * (end % 2), mode="clip")
        )
        known = turns & curve.exact & (slope > slope_error) & (slope < np.abs(curvature) * ulp(x))
        self._offset[end] = np.where(known, -signed / curvature, 0.0)

        still |= slope <= slope_error + 2 * np.abs(curvature) * ulp(x)
        grain = value_error + slope * ulp(x) + np.abs(curvature) * ulp(x) ** 2 / self.tolerance
        most = self._span(end) * (0.499 if len(pieces) <= MANY_PIECES else SMALL_SHARE)
        self.slope[end], self._bend[end] = np.where(still, 0.0, slope), curvature
        self._reach[end] = np.where(regular, np.minimum(grain / self.tolerance, most), 0.0)

    def width(self, end: Array | int) -> Array:
        """The width of each end's piece."""
        width: Array = np.minimum(np.abs(self.x[end] - self.x[end ^ 1]), HUGE)
        return width

    def _span(self, end: Array) -> Array:
        span: Array = np.abs(self.y[end] - self.y[end ^ 1])
        return span

    def nearest(self, piece: Array, x: Array) -> Array:
        """The end of each piece that is nearer to x."""
        end: Array = 2 * piece + (self.x[2 * piece + 1] - x < x - self.x[2 * piece])
        return end

    def beside(self, end: Array | int, d: Array) -> tuple[Array, Array]:
        """x and dx at the offset d from the true place of an end."""
        # A root stays on its side of the float, from which masses are measured.
        return two_sum(self.x[end], d + np.clip(self._offset[end], -np.abs(d) / 2, np.abs(d) / 2))

    def slack(self, piece: Array, y: Array) -> Array:
        """The error in g that y's rounding excuses: none, for an offset from a critical value."""
        critical = (y == self.y[2 * piece]) | (y == self.y[2 * piece + 1])
        return np.where(critical, 0.0, SLACK_ULPS * ulp(y))

    def solve(self, roots: Roots, y: Array, dy: Array) -> Array:
        """Fill in the roots that lie near a regular end, and return their mask."""
        left = 2 * roots.piece
        right = np.abs(y - self.y[left + 1]) <= self._reach[left + 1]
        near: Array = right | (np.abs(y - self.y[left]) <= self._reach[left])
        at = np.flatnonzero(near)
        if not len(at):
            return near
        end = left[at] + right[at]
        roots.x[at] = self.x[end]
        # A point exactly at a critical value has its root exactly at the end.
        moved = (y[at] != self.y[end]) | (dy[at] != 0)
        near[at] = ~moved
        moved &= self._reach[end] > 0
        if moved.any():
            at = at[moved]
            near[at], *found = self._integrate(end[moved], y[at], dy[at])
            for column, values in zip(roots[2:], found, strict=True):
                column[at] = values
        return near

    def _integrate(self, end: Array, y: Array, dy: Array) -> tuple[Array, ...]:
        """Whether each root can be trusted, and its x, dx, log slope, doubt and slip."""
        curve, origin, segment = self.pieces.curve, self.x[end], self.pieces.segment[end // 2]
        side, width = 1.0 - 2 * (end % 2), self.width(end)
        up = side * self.pieces.status[end // 2]
        target = np.abs((y - self.y[end]) + dy)
        first, second = self.slope[end], self._bend[end] * up
        # The root of the local parabola, in the form that does not cancel.
        start = 2 * target / (first + np.sqrt(np.maximum(first**2 + 2 * second * target, 0)))
        start = np.where(start < width, start, 0.5 * np.minimum(width, 1 + np.abs(origin)))

        def residual(d: Array, i: Array) -> tuple[Array, Array, Array]:
            points = origin[i] + side[i] * d * _NODES
            curvatures = curve.jet(points.ravel(), np.tile(segment[i], len(points)))[2]
            curvatures = curvatures.reshape(points.shape) * up[i]
            rise = d * (first[i] + d * (_TWICE @ curvatures[:-1]))
            return rise - target[i], first[i] + d * (_ONCE @ curvatures[:-1]), curvatures[-1]

        d, step, slope, curvature = solve(residual, np.zeros(len(end)), width, start)
        # A g″ that has cancelled can leave the slope with either sign.
        d, slope = d + step, np.abs(slope + curvature * step)
        x, dx = self.beside(end, side * d)

        # The integral is kept only where plain evaluation cannot tell that it is wrong.
        value, plain_slope, _ = curve.jet(x, segment)
        value_error, slope_error = curve.errors(x, segment)
        slope_error = slope_error + np.abs(curvature) * ulp(x)
        value_error = (
            value_error + self.pieces.y_error.ravel()[end] + (slope + slope_error) * ulp(x) + ulp(y)
        )
        trusted = np.abs(value - y) <= 4 * value_error + self.tolerance * target
        trusted &= np.abs(np.abs(plain_slope) - slope) <= 4 * slope_error + self.tolerance * slope
        # Where g″ vanishes at the end too, it may have cancelled just as g′ has.
        faint = ~(first + np.abs(second) * d > 0.1 * slope)
        faint |= (first + np.abs(second) * width) * width < 1e-6 * self._span(end)
        faint &= trusted & curve.exact
        slack = self.slack(end // 2, y)
        term_error = np.where(faint, np.fmin(slope_error / slope, np.inf) - slack / target, 0.0)
        root_error = np.where(value_error <= slack, 0.0, 4 * value_error / slope)
        return trusted, x, dx, np.log(slope), term_error, root_error
