"""The ends of the pieces: what g does there, and the roots beside them.

Beside an end α, g(x) − y cancels and x runs out of digits. There the unknown is the offset d from
α, and the rise g(α + d) − g(α) is the double integral of g″, which does not cancel.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._numerics import budget
from .._numerics.arrays import BLOCK, HUGE, Array, quietly, two_sum, ulp
from .._numerics.extrapolation import PowerLaw
from .._numerics.quadrature import GAUSS_NODES, GAUSS_WEIGHTS
from .._numerics.roots import solve
from .pieces import Pieces
from .singular import Probe

# An error of g up to this many roundings of y is no worse than the rounding of y itself.
SLACK_ULPS = 48
# An iterated map's critical values may approach an attractor; in floats they stop about this many
# times their error from it.
ATTRACTOR_STALL = 16
# Finding a root by integrating g″ costs ten times as much. With more pieces than this, errors
# average out, so it is used only within this share of each piece's range of y.
CROWDED_PIECES, CROWDED_SHARE = 2000, 1e-4
# A measured exponent this far from an integer is fractional. Rounding x changes it by 0.01%.
FRACTIONAL_POWER_ATOL = 5e-3
# With a relative error above this, g counts as having no significant digits.
NO_DIGITS = 1e-3

# Weights at `GAUSS_NODES` for the double integral of g″, by Cauchy's formula.
DOUBLE_WEIGHTS = GAUSS_WEIGHTS * (1 - GAUSS_NODES)
# The Gauss nodes on (0, 1), and an extra node at 1 that gives g″ at the root.
_NODES = np.append(GAUSS_NODES, 1.0)[:, None]


class EndKind(IntEnum):
    """What g does at the end of a piece."""

    REGULAR = 0  # smooth with a slope; also the ends of a piece that neither rises nor falls
    STATIONARY = 1  # smooth, with g′ = 0
    CUSP = 2  # finite, but not smooth, or with too few digits to tell
    POLE = 3  # g is infinite at a finite x
    INFINITE = 4  # x is infinite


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


class Ends:
    """The ends of the pieces. End 2i is the left end of piece i, and 2i + 1 its right end.

    Attributes
    ----------
    x, y, kind
        The place of each end, the one-sided value of g, and an `EndKind`.
    singular
        Mask of the cusps and poles.
    """

    @quietly
    def __init__(self, pieces: Pieces, accuracy: float) -> None:
        self.pieces, self.tolerance = pieces, budget.PLAIN_ROOT * accuracy
        self.x, self.y = pieces.x.ravel(), pieces.y.ravel()
        self.width = np.repeat(np.minimum(np.diff(pieces.x), HUGE), 2)
        self._span = np.repeat(pieces.high - pieces.low, 2)
        self.kind = np.where(np.isinf(self.x), EndKind.INFINITE, EndKind.REGULAR)
        self._slope, self._curvature, self._near_rise, self._offset = np.zeros((4, len(self.x)))
        finite = np.flatnonzero(np.repeat(pieces.sloped, 2) & np.isfinite(self.x))
        for start in range(0, len(finite), BLOCK):
            self._examine(finite[start : start + BLOCK])
        self.singular = (self.kind == EndKind.CUSP) | (self.kind == EndKind.POLE)

    def _examine(self, end: Array) -> None:
        """Classify some ends, and find how near each one solving g(x) = y directly loses digits."""
        pieces, curve, x, y = self.pieces, self.pieces.curve, self.x[end], self.y[end]
        probe = Probe(curve, x, self.x[end ^ 1], pieces.segment[end // 2])
        slope, curvature = np.abs(probe.slope[0]), probe.curvature[0]
        value_error, slope_error = probe.value_error[0], probe.slope_error[0]
        stationary = pieces.stationary.ravel()[end]
        smooth = np.isfinite(y + slope + curvature + value_error) & (stationary | ~probe.steep)
        if curve.exact:
            # Where g has no significant digits in doubles, g″ has none either.
            size = np.abs(y) + np.nan_to_num(self._span[end], posinf=1.0)
            smooth &= value_error <= NO_DIGITS * size
            # A rounded x hides a fractional power, as in |cos x|^1.5, but g″ shows it.
            power = 2 + PowerLaw(probe.distances, probe.curvature[1:]).exponent
            clear = np.abs(probe.curvature[1]) * probe.distances[0] > slope_error
            clear &= np.abs(probe.slope[1]) > 1.05 * slope
            smooth &= ~(clear & (np.abs(power - np.round(power)) > FRACTIONAL_POWER_ATOL))

        # At large x, as for cos(x) at 1e6, record the offset of the true fold from its float.
        neighbour = pieces.status.take(end // 2 - 1 + 2 * (end % 2), mode="clip")
        fold = stationary & (pieces.status[end // 2] == -neighbour) & np.isfinite(y) & curve.exact
        fold &= (slope > slope_error) & (slope < np.abs(curvature) * ulp(x))
        self._offset[end] = np.where(fold, -probe.slope[0] / curvature, 0.0)

        stationary |= slope <= slope_error + 2 * np.abs(curvature) * ulp(x)
        # g″ is finite just beside a cusp, so if it is finite at no probe, it has overflowed.
        overflows = (np.abs(slope) < HUGE) & np.isfinite(y) & (x != 0)
        overflows &= ~np.isfinite(probe.curvature).any(axis=0)
        cases = [np.isinf(y), ~smooth & ~overflows, stationary]
        self.kind[end] = np.select(cases, [EndKind.POLE, EndKind.CUSP, EndKind.STATIONARY])
        # `error` bounds the rounding in g(x) − y. Over |y − g(end)|, it is the relative error of a
        # root's distance from the end, which is within tolerance once |y − g(end)| > `_near_rise`.
        error = value_error + slope * ulp(x) + np.abs(curvature) * ulp(x) ** 2 / self.tolerance
        most = self._span[end] * (0.499 if len(pieces) <= CROWDED_PIECES else CROWDED_SHARE)
        self._slope[end], self._curvature[end] = np.where(stationary, 0.0, slope), curvature
        self._near_rise[end] = np.where(smooth, np.minimum(error / self.tolerance, most), 0.0)

    def nearest(self, piece: Array, x: Array) -> Array:
        """The end of each piece that is nearer to x."""
        end: Array = 2 * piece + (self.x[2 * piece + 1] - x < x - self.x[2 * piece])
        return end

    def beside(self, end: Array | int, d: Array) -> tuple[Array, Array]:
        """x and dx at the offset d from the true place of an end."""
        # Clip the end's offset so that the root stays on its side of the end's float value.
        return two_sum(self.x[end], d + np.clip(self._offset[end], -np.abs(d) / 2, np.abs(d) / 2))

    def slack(self, piece: Array, y: Array) -> Array:
        """The error allowed in g for the rounding of y. It is 0 if y is a critical value."""
        critical = (y == self.y[2 * piece]) | (y == self.y[2 * piece + 1])
        return np.where(critical, 0.0, SLACK_ULPS * ulp(y))

    def is_blurred(self, piece: Array, y: Array) -> Array:
        """Mask of the y that cannot be told from the value at an end of their piece."""
        slack = self.slack(piece, y)
        margin = slack + ATTRACTOR_STALL * np.minimum(self.pieces.y_error[piece].T, slack)
        return np.asarray((np.abs(y - self.pieces.y[piece].T) < margin).any(axis=0))

    def solve(self, roots: Roots, y: Array, dy: Array) -> Array:
        """Fill in the roots that lie near a smooth end, and return their mask."""
        left = 2 * roots.piece
        right = np.abs(y - self.y[left + 1]) <= self._near_rise[left + 1]
        near: Array = right | (np.abs(y - self.y[left]) <= self._near_rise[left])
        at = np.flatnonzero(near)
        if not len(at):
            return near
        end = left[at] + right[at]
        roots.x[at] = self.x[end]
        # A point exactly at a critical value has its root exactly at the end.
        moved = (y[at] != self.y[end]) | (dy[at] != 0)
        near[at] = ~moved
        moved &= self._near_rise[end] > 0
        if moved.any():
            at = at[moved]
            near[at], *found = self._integrate(end[moved], y[at], dy[at])
            for column, values in zip(roots[2:], found, strict=True):
                column[at] = values
        return near

    def _integrate(self, end: Array, y: Array, dy: Array) -> tuple[Array, ...]:
        """Whether each root can be trusted, and its x, dx, log slope, term error and root error."""
        curve, origin, segment = self.pieces.curve, self.x[end], self.pieces.segment[end // 2]
        side, width = 1.0 - 2 * (end % 2), self.width[end]
        up = side * self.pieces.status[end // 2]
        target = np.abs((y - self.y[end]) + dy)
        first, second = self._slope[end], self._curvature[end] * up
        # The root of the local parabola, in the form that does not cancel.
        start = 2 * target / (first + np.sqrt(np.maximum(first**2 + 2 * second * target, 0)))
        start = np.where(start < width, start, 0.5 * np.minimum(width, 1 + np.abs(origin)))

        def residual(d: Array, i: Array) -> tuple[Array, Array, Array]:
            points = origin[i] + side[i] * d * _NODES
            curvatures = curve.jet(points.ravel(), np.tile(segment[i], len(points)))[2]
            curvatures = curvatures.reshape(points.shape) * up[i]
            rise = d * (first[i] + d * (DOUBLE_WEIGHTS @ curvatures[:-1]))
            slope = first[i] + d * (GAUSS_WEIGHTS @ curvatures[:-1])
            return rise - target[i], slope, curvatures[-1]

        d, step, slope, curvature = solve(residual, np.zeros(len(end)), width, start)
        # A g″ that has cancelled can leave the slope with either sign.
        d, slope = d + step, np.abs(slope + curvature * step)
        x, dx = self.beside(end, side * d)

        # The integral is kept only if plain evaluation agrees, within its own error and the effect
        # of rounding x: g′·ulp(x) on g, and g″·ulp(x) on g′.
        value, plain_slope, _ = curve.jet(x, segment)
        value_error, slope_error = curve.errors(x, segment)
        slope_error = slope_error + np.abs(curvature) * ulp(x)
        value_error = value_error + self.pieces.y_error.ravel()[end] + ulp(y)
        value_error += (slope + slope_error) * ulp(x)
        trusted = np.abs(value - y) <= 4 * value_error + self.tolerance * target
        trusted &= np.abs(np.abs(plain_slope) - slope) <= 4 * slope_error + self.tolerance * slope
        # Where g″ vanishes at the end too, it may have cancelled just as g′ has.
        high_order = ~(first + np.abs(second) * d > 0.1 * slope)
        high_order |= (first + np.abs(second) * width) * width < 1e-6 * self._span[end]
        high_order &= trusted & curve.exact
        slack = self.slack(end // 2, y)
        excess = np.fmin(slope_error / slope, np.inf) - slack / target
        term_error = np.where(high_order, excess, 0.0)
        root_error = np.where(value_error <= slack, 0.0, 4 * value_error / slope)
        return trusted, x, dx, np.log(slope), term_error, root_error
