"""The pieces of a formula on every row, and the roots on them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._expression.graph import Node, X, walk
from .._expression.program import Program
from .._folding.ends import SLACK_ULPS
from .._folding.pieces import Status
from .._numerics.arrays import BLOCK, HUGE, Array, quietly, two_sum, ulp
from .._numerics.roots import solve
from .curves import Curves, Roots
from .programs import Formula
from .segments import Segments

# A root is bracketed by values alone, which are cheap, to this width in the compressed coordinate.
BRACKET = 0.05
# A slope with a greater relative error is not known.
KNOWN_SLOPE_RTOL = 1e-11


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
        # Beside a cusp or a pole, the rounding of its place decides the slope.
        place_error = (self.x_error.take(piece, axis=1) * at_end).max(axis=0)
        error = error + np.where(place_error > 0, curvature * place_error, 0.0)
        slope = np.where((error <= KNOWN_SLOPE_RTOL * slope) | (slope == np.inf), slope, np.nan)
        return np.where((at_end & self.stationary.take(piece, axis=1)).any(axis=0), 0.0, slope)

    @quietly
    def roots(self, piece: Array, y: Array) -> Roots:
        found = np.empty((len(Roots._fields), len(y)))
        for start in range(0, len(y), BLOCK // 2):
            part = slice(start, start + BLOCK // 2)
            found[:, part] = self._roots(piece[part], y[part])
        return Roots(*found)

    def _roots(self, piece: Array, y: Array) -> Roots:
        formula, segment, up = self.formula, self.segment[piece], self.status[piece].astype(float)

        def residual(x: Array, i: Array) -> tuple[Array, Array, Array]:
            value, slope, curvature = formula.run(formula.programs.jet, x, segment[i])
            sign = up[i]
            return (value - y[i]) * sign, slope * sign, curvature * sign

        x, dx, _, _ = solve(residual, *self._bracket(piece, y))
        jet = formula.run(formula.programs.jet_and_errors, x, segment)
        value, slope, curvature, value_error, slope_error = jet
        miss = np.abs((value - y) + dx * (slope + 0.5 * curvature * dx))
        slope = np.abs(slope + np.where(dx == 0, 0.0, curvature * dx))
        # Overflow can make g leap past y, and then the search has closed in on no root.
        value_error = np.maximum(value_error, miss - ulp(y))

        # An error e in g shifts the root by e / |g′|. That changes 1 / |g′| by the shift times
        # |g″ / g′|, and the mass up to the nearest end by the shift over the distance to it.
        distances = np.abs((x - self.x.take(piece, axis=1)) + dx)
        shift = np.maximum(value_error - SLACK_ULPS * ulp(y), 0) / slope
        # What the error of a fold's place takes from one piece, it gives to the next.
        misplaced = self.x_error.take(piece, axis=1) * ~self.stationary.take(piece, axis=1)
        curving = np.abs(curvature) / slope
        error = shift * curving + ((shift + misplaced) / distances).max(axis=0)
        error += slope_error / slope + (curving * dx) ** 2
        error[np.isnan(error) | (slope < 1 / HUGE)] = np.inf
        return Roots(*two_sum(x, dx), np.log(slope), value_error, error)

    def _bracket(self, piece: Array, y: Array) -> tuple[Array, Array, Array]:
        """Ends between which each root lies, and a guess at it."""
        segments, segment, up = self.segments, self.segment[piece], self.status[piece].astype(float)
        lo, hi = ends = np.clip(self.x.take(piece, axis=1), -HUGE, HUGE)
        below, above = (self.y.take(piece, axis=1) - y) * up
        if not self.formula.programs.slope.piecewise_constant:
            centre, spread = segments.centre[segment], segments.spread[segment]
            t, last = segments.compress(ends, segment)
            step = last - t
            for _ in range(int(np.log2(max(step.max(), 16 * BRACKET) / BRACKET))):
                step = step / 2
                x = np.minimum(np.maximum(centre + spread * np.sinh(t + step), lo), hi)
                miss = (self.formula.value(x, segment) - y) * up
                # Overflow and 0/0 happen far out, beyond any root.
                short = (miss < 0) | np.isnan(miss) & (x < centre)
                t = t + step * short
                lo, below = np.where(short, x, lo), np.where(short, miss, below)
                hi, above = np.where(short, hi, x), np.where(short, above, miss)
        guess = lo + (hi - lo) * (below / (below - above))
        inside = (guess > lo) & (guess < hi) | (above == 0)
        return lo, hi, np.where(inside, np.minimum(guess, hi), 0.5 * lo + 0.5 * hi)


@lru_cache(maxsize=256)
def _whole(expression: Node) -> tuple[Program, list[Node]]:
    """g with its switches free to flip, and the parameters that it takes after x."""
    held = [node for node in walk([expression]) if node.op == "held"]
    return Program([expression], [X, *held]), held
