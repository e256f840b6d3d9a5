"""The pieces of a formula on every row, and the roots on them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._expression.graph import Node, X, walk
from .._expression.program import Program
from .._folding.ends import SLACK_ULPS
from .._folding.pieces import Status
from .._numerics.arrays import BLOCK, EPS, HUGE, Array, Offset, offsets, quietly, two_sum, ulp
from .._numerics.roots import solve
from .curves import Curves, LineRoots
from .programs import Formula
from .roots import beside_end, bracket, secant
from .segments import Segments

# A root whose `term_error` exceeds this is found again from the nearer end of its piece.
PLAIN_ROOT_RTOL = 1e-12
# `slopes` gives NaN for a slope whose relative error is greater.
FORMULA_SLOPE_RTOL = 1e-11
# The distances from a pole, in ulps, at which the power law of g is measured.
POLE_ANCHORS = np.array([[2.0**12], [2.0**14]])


@dataclass(eq=False)
class Lines(Curves):
    """A formula, with a curve for each row of its parameters.

    Attributes
    ----------
    segment
        The segment of each piece.
    x_error, stationary : shape (2, n)
        At both ends: how far x may be from its break or fold, and whether g′ vanishes.
    sampled
        The rows, with repeats, that have a stretch which is unresolved or only looks monotone.
    """

    formula: Formula
    segments: Segments
    segment: Array
    status: Array
    x: Array
    x_error: Array
    y: Array
    y_error: Array
    stationary: Array
    sampled: Array

    def __post_init__(self) -> None:
        self.curve = self.segments.row[self.segment]
        self._first = np.flatnonzero(np.diff(self.segments.row, prepend=-1))

    @property
    def proved(self) -> Array:
        """Mask of the curves whose pieces are all proved monotone, not just seen to be."""
        proved = self.resolved
        proved[self.sampled] = False
        return proved

    @quietly
    def values(self, piece: Array, x: Array) -> tuple[Array, Array]:
        y, _, error = self.formula.run(self.formula.programs.tangent, x, self.segment[piece])
        flat = self.status[piece] == Status.FLAT
        return np.where(flat, self.y[0, piece], y), np.where(flat, self.y_error[0, piece], error)

    @quietly
    def __call__(self, curve: Array, x: Array) -> Array:
        program, held = _whole(self.formula.programs.expression)
        segment = self._first[curve]
        return program(x, *(self.segments.constants[node][segment] for node in held))[0]

    @quietly
    def slopes(self, piece: Array, x: Array) -> Array:
        jet = self.formula.run(self.formula.programs.jet_and_errors, x, self.segment[piece])
        slope, curvature, error = np.abs(jet[1]), np.abs(jet[2]), jet[4]
        at_end = self.x.take(piece, axis=1) == x
        # At an end, add |g″| × the error in its x, which dominates at a cusp or a pole.
        place_error = (self.x_error.take(piece, axis=1) * at_end).max(axis=0)
        error = error + np.where(place_error > 0, curvature * place_error, 0.0)
        slope = np.where((error <= FORMULA_SLOPE_RTOL * slope) | (slope == np.inf), slope, np.nan)
        return np.where((at_end & self.stationary.take(piece, axis=1)).any(axis=0), 0.0, slope)

    @quietly
    def roots(self, piece: Array, y: Array, dy: Offset = 0.0) -> LineRoots:
        """As for any curves. The offset dy counts only beside the end of a piece."""
        found = np.empty((len(LineRoots._fields), len(y)))
        for start in range(0, len(y), BLOCK // 2):
            part = slice(start, start + BLOCK // 2)
            found[:, part] = self._roots(piece[part], y[part])
        roots = LineRoots(*found)
        if np.any(dy := offsets(y, dy)):
            rise = np.abs((y - self.y.take(piece, axis=1)) + dy).min(axis=0)
            roots.term_error[:] += np.abs(dy) / rise
        inexact = np.flatnonzero(roots.term_error > PLAIN_ROOT_RTOL)
        for start in range(0, len(inexact), BLOCK // 2):
            at = inexact[start : start + BLOCK // 2]
            self._improve_beside_ends(roots, at, piece, y, dy)
            self._improve_beside_poles(roots, at, piece[at], y[at])
        return roots

    def _roots(self, piece: Array, y: Array) -> LineRoots:
        formula, segment, up = self.formula, self.segment[piece], self.status[piece].astype(float)

        def residual(x: Array, i: Array) -> tuple[Array, Array, Array]:
            value, slope, curvature = formula.run(formula.programs.jet, x, segment[i])
            sign = up[i]
            return (value - y[i]) * sign, slope * sign, curvature * sign

        x, dx, _, _ = solve(residual, *self._start(piece, y))
        jet = formula.run(formula.programs.jet_and_errors, x, segment)
        value, slope, curvature, value_error, slope_error = jet
        miss = np.abs((value - y) + dx * (slope + 0.5 * curvature * dx))
        slope = np.abs(slope + np.where(dx == 0, 0.0, curvature * dx))
        # Count the residual as error: overflow can make g jump past y, giving a false root.
        value_error = np.maximum(value_error, miss - ulp(y))

        # An error e in g shifts the root by e / |g′|. That changes 1 / |g′| by the shift times
        # |g″ / g′|, and the mass up to the nearest end by the shift over the distance to it.
        distances = np.abs((x - self.x.take(piece, axis=1)) + dx)
        shift = np.maximum(value_error - SLACK_ULPS * ulp(y), 0) / slope
        # Ignore the x error of a fold: the mass that one piece loses by it, the next one gains.
        misplaced = self.x_error.take(piece, axis=1) * ~self.stationary.take(piece, axis=1)
        curving = np.abs(curvature) / slope
        error = shift * curving + ((shift + misplaced) / distances).max(axis=0)
        error += slope_error / slope + (curving * dx) ** 2
        error[np.isnan(error) | (slope < 1 / HUGE)] = np.inf
        return LineRoots(*two_sum(x, dx), np.log(slope), value_error, error)

    def _start(self, piece: Array, y: Array) -> tuple[Array, Array, Array]:
        """Ends between which each root lies, and a guess at it."""
        formula, segment, up = self.formula, self.segment[piece], self.status[piece].astype(float)
        ends, misses = self.x.take(piece, axis=1), (self.y.take(piece, axis=1) - y) * up
        if formula.programs.slope.piecewise_constant and np.isfinite(ends).all():
            return ends[0], ends[1], secant(*ends, *misses)
        return bracket(
            lambda x: (formula.value(x, segment) - y) * up, ends, misses, self.segments, segment
        )

    def _improve_beside_ends(
        self, roots: LineRoots, at: Array, piece: Array, y: Array, dy: Array
    ) -> None:
        """Solve again from the nearer end of each piece, taking g's value at that end as exact."""
        piece, y = piece[at], y[at]
        end = np.argmin(np.abs(self.y.take(piece, axis=1) - y), axis=0), piece
        side, origin = 1.0 - 2 * end[0], self.x[end]
        known = origin, self.x_error[end], self.stationary[end]
        rise = (y - self.y[end]) + dy[at]
        d, slope, error = beside_end(self.formula, self.segment[piece], *known, rise, side)
        better = (error < roots.term_error[at]) & (d < self.x[1, piece] - self.x[0, piece])
        at, (x, dx) = at[better], two_sum(origin[better], (side * d)[better])
        roots.x[at], roots.dx[at], roots.log_slope[at] = x, dx, np.log(slope[better])
        roots.term_error[at] = error[better]
        end_error = self.y_error[end][better] + ulp(y[better])
        roots.value_error[at] = np.fmin(roots.value_error[at], end_error)

    def _improve_beside_poles(self, roots: LineRoots, at: Array, piece: Array, y: Array) -> None:
        """Take roots that floats cannot tell from a pole from the power law that g has there."""
        is_pole = (self.y.take(piece, axis=1) == y * np.inf) & np.isfinite(self.x[:, piece])
        end, k = np.nonzero(is_pole)
        if not len(k):
            return
        at, piece, y = at[k], piece[k], y[k]
        side, pole, formula = 1.0 - 2 * end, self.x[end, piece], self.formula
        x = pole + side * POLE_ANCHORS * ulp(pole)
        jet = formula.run(formula.programs.jet, x.ravel(), np.tile(self.segment[piece], 2))
        value, slope, curvature = np.reshape(jet, (3, *x.shape))
        # If g is a multiple of d⁻ᵏ, this is 1 / k. No term needs d, which rounding would spoil.
        power, growth = (value / slope) * (curvature / slope) - 1, np.log(y / value)
        log_d = np.log(np.abs(value / slope) / power) - power * growth
        log_slope, d = np.log(np.abs(slope)) + (1 + power) * growth, np.exp(log_d[0])
        error = np.ptp(log_d, axis=0) + np.ptp(log_slope, axis=0) + EPS * np.abs(log_slope[0])
        error *= np.maximum(d / np.abs(x[0] - pole), 1)
        better = error < roots.term_error[at]
        at = at[better]
        roots.x[at], roots.dx[at] = two_sum(pole[better], (side * d)[better])
        roots.log_slope[at], roots.term_error[at] = log_slope[0, better], error[better]
        roots.value_error[at] = (error * np.abs(y) / power[0])[better]


@lru_cache(maxsize=256)
def _whole(expression: Node) -> tuple[Program, list[Node]]:
    """A program for g at any x, not only on one segment, and the parameters it takes after x."""
    held = [node for node in walk([expression]) if node.op == "held"]
    return Program([expression], [X, *held]), held
