"""g and g′ at points x + dx that may lie far nearer to a pole or a cusp than any float does."""

import numpy as np
from scipy import special

from ..._folding.ends import NO_DIGITS, EndKind, Ends
from ..._folding.pieces import Pieces
from ..._folding.singular import locate
from ..._numerics.arrays import TINY, Array, ulp
from ..._numerics.extrapolation import LEAST_POWER
from ..._numerics.precise import ALL_BITS, SOME_BITS, Real, precise

# Beyond this many ulps from a singular end, g(x + dx) = g(x) + g′(x)·dx to full precision.
NEAR_ULPS = 2.0**27
# Within this many ulps of a singular end, rounding x blurs the exponent, so g is extrapolated.
POLE_ULPS = 2.0**17
# A value of g within this many ulps of its limit counts as that limit.
LEVEL_ULPS = 256
# Limits on values in multiple precision: computed in one call, and cached for later integrals.
MAX_PRECISE, MAX_CACHED_VALUES = 4000, 20_000


class PieceValues:
    """The values of g on sloped pieces, for quadrature.

    Beside a singular end, g is extrapolated from the nearest floats as a + b·dᵖ or a + b·log d,
    in the distance d. Formulas can be evaluated in multiple precision instead.

    Attributes
    ----------
    singular, rounded
        For g and for log |g′|: masks of the ends at which it is not smooth, and of those among
        them beside which x runs out of digits.
    """

    def __init__(self, pieces: Pieces, accuracy: float) -> None:
        self.pieces, self.ends = pieces, Ends(pieces, accuracy)
        masks = self.ends.singular, self.ends.singular | (self.ends.kind == EndKind.STATIONARY)
        self.singular, self.rounded = masks, [mask & (self.ends.x != 0) for mask in masks]
        self._places: dict[int, Real] = {}
        self._cache: dict[tuple[int, int, float, float], tuple[float, float]] = {}

    def __call__(
        self,
        piece: Array,
        x: Array,
        dx: Array,
        order: int,
        ulps: float = POLE_ULPS,
        rtol: float = np.inf,
    ) -> tuple[Array, Array]:
        """g or g′ at x + dx, and the logarithm of its size, which is finite beyond the floats too.

        Parameters
        ----------
        ulps
            The distance from a singular end, in ulps, within which g is extrapolated. If 0, g is
            computed in multiple precision instead.
        rtol
            Values with a greater rounding error are computed in multiple precision.
        """
        pieces, curve, segment = self.pieces, self.pieces.curve, self.pieces.segment[piece]
        y, slope = curve.jet(x, segment)[order : order + 2]
        end, near = np.full(len(x), -1), np.empty(0, dtype=int)
        shifted = dx
        if (rounded := self.rounded[order]).any():
            nearest = self.ends.nearest(piece, x)
            end = np.where(rounded[nearest], nearest, -1)
            distance = np.abs((x - self.ends.x[nearest]) + dx)
            near = np.flatnonzero((end >= 0) & (distance < NEAR_ULPS * ulp(x)))
            for one in () if ulps else np.flatnonzero(rounded).tolist():
                shift = float(self._place(one) - self.ends.x[one])
                shifted = np.where(end == one, dx + shift, shifted)
        y = y + np.nan_to_num(slope * shifted, posinf=0, neginf=0)
        size, lost = np.log(np.abs(y)), np.zeros(len(x), dtype=bool)
        if rtol < np.inf:
            lost = curve.errors(x, segment)[order] > rtol * np.abs(y)
        lost |= ~np.isfinite(size if order else y)
        if len(near) and ulps:
            extrapolated = self._extrapolated(end[near], x[near], distance[near], order, ulps)
            y[near], size[near], doubtful = extrapolated
            lost[near] = doubtful | lost[near] & (rtol < np.inf)
        else:
            lost[near] = True
        for i in np.flatnonzero(lost)[: MAX_PRECISE // curve.precise_cost] if curve.exact else ():
            y[i], size[i] = self._precise(order, piece[i], end[i], x[i], dx[i])
        if order:
            return y, size
        clipped = np.clip(y, pieces.low[piece], pieces.high[piece])
        moved = np.flatnonzero((clipped != y) & np.isfinite(clipped))
        size[moved] = np.log(np.abs(clipped[moved]))
        return clipped, size

    def _extrapolated(
        self, end: Array, x: Array, distance: Array, order: int, ulps: float
    ) -> tuple[Array, Array, Array]:
        """Values at distances from singular ends, their logarithms, and which are doubtful."""
        curve, segment = self.pieces.curve, self.pieces.segment[end // 2]
        origin, limit = self.ends.x[end], self.ends.y[end]
        least = np.minimum(ulps * ulp(origin), self.ends.width[end] / 4)
        x = np.where(distance < least, origin + (1 - 2 * (end % 2)) * least, x)
        value, slope, curvature = curve.jet(x, segment)
        offset = x - origin
        power, depth = 1 + offset * curvature / slope, np.log(distance / np.abs(offset))
        doubtful = ~np.isfinite(value + power)
        power[doubtful] = 1.0
        if curve.exact:
            doubtful |= ~(curve.errors(x, segment)[1] <= NO_DIGITS * np.abs(slope))
        if order:
            size = np.log(np.abs(slope)) + (power - 1) * depth
            return np.sign(slope) * np.exp(size), size, doubtful
        y = value + slope * offset * depth * special.exprel(power * depth)
        # If g has a finite limit, extrapolate g − limit, which keeps its digits. That needs a
        # positive power: otherwise g levels off nearer than sampled, as log(1 - x + 1e-15) does.
        settles = np.isfinite(limit) & (power > LEAST_POWER)
        y = np.where(settles, limit + (value - limit) * np.exp(power * depth), y)
        overflowed = np.log(np.abs(slope * offset / power)) + power * depth
        # Where g is already at its limit to rounding, the result is not doubtful.
        level = np.abs(value - limit) < LEVEL_ULPS * ulp(limit)
        y = np.where(level & ~settles, value, y)
        size = np.where(np.isinf(y), overflowed, np.log(np.abs(y)))
        return y, size, (doubtful | np.isfinite(limit) & ~settles) & ~level

    def _precise(
        self, order: int, piece: int, end: int, x: float, dx: float
    ) -> tuple[float, float]:
        """One value and its logarithm. x is measured from the true place of `end`, if not −1."""
        if (key := (order, piece, x, dx)) in self._cache:
            return self._cache[key]
        point = precise(x, SOME_BITS) + dx
        if end >= 0:
            # Extra precision: log2(|x| / distance to the end) bits, doubled in case g cancels.
            depth = np.log2(abs(x) / (abs((x - self.ends.x[end]) + dx) + TINY))
            depth = min(max(depth, 0), ALL_BITS)
            bits = min(SOME_BITS * (1 + int(2 * depth / SOME_BITS + 0.5)), ALL_BITS)
            point = precise(x, bits) - self.ends.x[end] + dx + self._place(end)
        exact = self.pieces.curve.precise(point, self.pieces.segment[piece])[order]
        found = float(exact), float(exact.context.ln(abs(exact)))
        if len(self._cache) < MAX_CACHED_VALUES:
            self._cache[key] = found
        return found

    def _place(self, end: int) -> Real:
        """The exact place of the singularity at an end, in multiple precision."""
        if end not in self._places:
            curve, segment = self.pieces.curve, self.pieces.segment[end // 2]
            x, limit, side = self.ends.x[end], self.ends.y[end], 1 - 2 * (end % 2)
            distance = side * min(8 * POLE_ULPS * float(ulp(x)), self.ends.width[end] / 4)
            place = locate(curve, x, segment, distance, fully=True)
            # Keep x if g is nearer its limit at x than at `place`, or if those are > 2 ulps apart.
            there = abs(curve.precise(place + side * TINY, segment)[0] - limit)
            here = abs(curve.precise(precise(x) + side * TINY, segment)[0] - limit)
            self._places[end] = precise(x) if here < there or abs(place - x) > 2 * ulp(x) else place
        return self._places[end]
