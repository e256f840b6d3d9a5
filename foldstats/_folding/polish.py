"""Roots that doubles cannot give: which they are, and their values in multiple precision."""

import numpy as np

from .._numerics.arrays import HUGE, Array, two_sum, ulp
from .._numerics.precise import ALL_BITS, SOME_BITS, Real, precise
from .._numerics.roots import Residual, solve
from .._numerics.work import spend
from .ends import EndKind, Ends, Roots
from .singular import locate

# Ends that are located in multiple precision, at up to 10 ms each.
MAX_LOCATED = 200
# A term's error is a first-order estimate. Above this, its root may have no correct digit.
LOST = 1e-3
# A bracket wider than this many times 1 + |x| is narrowed before it is bisected.
WIDE_BRACKET = 1e3
# The work of one value in multiple precision, in values of a density.
PRECISE_WORK = 6000


class Refiner:
    """Refines the roots of a curve that can be evaluated in any precision."""

    def __init__(self, ends: Ends) -> None:
        self._ends, self._curve = ends, ends.pieces.curve
        self._located: dict[tuple[int, bool], Real] = {}

    def term_error(
        self, piece: Array, y: Array, x: Array, dx: Array, slope: Array, curvature: Array
    ) -> tuple[Array, Array]:
        """The relative error of the terms of plain roots, and the error of their x.

        An error e in g shifts the root by e / |g′|. That changes 1 / |g′| by the shift times
        |g″ / g′|, and the mass up to the nearest end by the shift over the distance to it.
        """
        ends, slope = self._ends, np.abs(slope)
        value_error, slope_error = self._curve.errors(x, ends.pieces.segment[piece])
        distance = np.abs((x - ends.x[ends.nearest(piece, x)]) + dx)
        excess = np.maximum(value_error - ends.slack(piece, y), 0)
        shift, curving = excess / slope, np.abs(curvature) / slope
        error = shift * (curving + 1 / distance) + slope_error / slope + (curving * ulp(x)) ** 2
        # If g′ is smaller than its own error, the error of the root (`shift`) is unbounded.
        shift = np.where(excess == 0, 0.0, np.where(slope_error < slope, shift, np.inf))
        error[np.isnan(error) | (slope < 1 / HUGE)] = np.inf
        return error, shift + 4 * ulp(x) + 1 / HUGE

    def anchor(self, roots: Roots) -> None:
        """Shift roots beside a pole or a cusp by the rounding error in that end's x."""
        ends = self._ends
        if ends.singular.any():
            end = ends.nearest(roots.piece, roots.x)
            distance = np.abs((roots.x - ends.x[end]) + roots.dx)
            close = ends.singular[end] & (distance > 0) & (distance * ends.tolerance < ulp(roots.x))
            for one in np.unique(end[close]):
                roots.dx[close & (end == one)] -= float(self._exact_place(one) - ends.x[one])

    def _exact_place(self, end: int, fully: bool = False) -> Real:
        """The exact place of an end: of its fold, cusp or pole, if it is one."""
        ends, x = self._ends, self._ends.x[end]
        special = x != 0 and ends.kind[end] not in (EndKind.REGULAR, EndKind.INFINITE)
        affordable = len(self._located) * self._curve.precise_cost < MAX_LOCATED
        if special and affordable and (end, fully) not in self._located:
            distance = (1 - 2 * (end % 2)) * min(1e6 * float(ulp(x)), ends.width[end] / 4)
            segment = ends.pieces.segment[end // 2]
            self._located[end, fully] = locate(self._curve, x, segment, distance, fully)
        return self._located.get((end, fully)) or precise(x)

    def refine(self, roots: Roots, i: int, y: float, dy: float) -> None:
        """Refine root i in multiple precision. If no float can hold it, its error becomes inf."""
        ends, piece, x = self._ends, roots.piece[i], roots.x[i]
        end = int(ends.nearest(piece, x))
        segment, b, up = ends.pieces.segment[piece], ends.y[end], int(ends.pieces.status[piece])
        lost = not roots.term_error[i] < LOST
        zero = precise(0.0, ALL_BITS if lost else SOME_BITS)
        close = abs(x - ends.x[end]) <= 0.5 * abs(x) or ends.x[end] == 0
        origin, place = (ends.x[end], zero + self._exact_place(end, lost)) if close else (0.0, zero)
        target = zero + y + dy
        if close and not ends.singular[end] and abs(y - b) < abs(b):
            # y is measured from the rounded critical value b, so add b's rounding error to it.
            target += self._curve.precise(place, segment)[0] - b

        def residual(d: Array, _: Array) -> tuple[Array, Array, Array]:
            spend(PRECISE_WORK)
            value, slope, curvature = self._curve.precise(place + d[0], segment)
            # Dividing by |g′| keeps the residual and its two derivatives within float range.
            scale = up * (abs(slope) or zero.context.eps)
            miss = (value - target) / scale
            if miss != miss:  # NaN: even multiple precision fails toward an end, beyond any root
                return np.copysign(HUGE, d - start), np.ones(1), np.zeros(1)
            size = np.clip(float(abs(miss)), 5e-324, HUGE) if miss else 0.0
            # If the residual was clipped, drop the curvature, or the step would be far too short.
            curving = float(curvature / scale) if size < HUGE else 0.0
            return np.array([size if miss > 0 else -size]), np.ones(1), np.array([curving])

        lo, hi = np.clip(ends.pieces.x[piece, :, None], -HUGE, HUGE) - origin
        start = np.array([(x - origin) + roots.dx[i]])
        if not lo < start < hi:
            start = np.where(lo == 0, 1.0, -1.0) * np.minimum(ulp(x) + 1e-100, (hi - lo) / 2)
        if lost:
            lo, hi = _narrowed(residual, lo, hi, start, 1 + abs(x))
        d, step, _, _ = solve(residual, lo, hi, np.clip(start, lo, hi))
        slope = self._curve.precise(place + d[0] + step[0], segment)[1]
        root = ends.beside(end, d[0] + step[0]) if close else two_sum(d[0], step[0])
        roots.x[i], roots.dx[i] = root
        roots.log_slope[i], roots.term_error[i] = float(zero.context.ln(abs(slope))), 0.0
        if not 1e-8 / HUGE < abs(d[0]) < 0.999 * HUGE and step[0] == 0:
            roots.log_slope[i], roots.term_error[i] = np.inf, np.inf


def _narrowed(
    residual: Residual, lo: Array, hi: Array, start: Array, scale: float
) -> tuple[Array, Array]:
    """Narrow a bracket by growing steps from `start`, since g is slow to evaluate far out."""
    if hi - lo < WIDE_BRACKET * scale:
        return lo, hi
    side, factor = (1.0 if residual(start, start)[0] < 0 else -1.0), 2.0
    while lo < (probe := start + side * scale * (factor - 1)) < hi:
        lo, hi = (probe, hi) if residual(probe, probe)[0] < 0 else (lo, probe)
        factor *= factor
    return lo, hi
