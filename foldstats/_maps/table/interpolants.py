"""Curves through the rows of a table. Segment 0 lies before the table, and the last beyond it."""

from abc import abstractmethod

import numpy as np

from ..._folding.curve import Curve, Region
from ..._folding.heights import clip
from ..._folding.pieces import Evidence, Pieces, Status
from ..._folding.turns import fold
from ..._numerics.arrays import Array, quietly, ranges, ulp
from ..._numerics.polynomials import horner
from .runs import TRUSTED_RTOL, rounding, smooth_runs
from .stencils import GAIN, STENCIL_DEGREE, derivatives

# A cubic is monotone if its end slopes are at most 3 times its chord's (Fritsch and Carlson).
# At 3 itself its slope may be 0 mid-cell, which would put a false peak in the density.
MAX_SLOPE_RATIO = 2.5
# The fifth-order term of a quintic changes its slope by this share of its coefficient, at most.
QUINTIC_EFFECT = 1 / 16
# A fold in the first or last cell does not show in the rows, so its slope must be this well known.
END_SLOPE_RTOL = 1e-3
# Heights of folds are merged within their error, but never beyond this share of the range of y.
MAX_HEIGHT_ERROR = 1e-7


class Interpolant(Curve):
    """A curve through rows at the places `x`, where an x that comes twice may be a jump."""

    x: Array
    #: The number of the segment beyond the table.
    beyond: int

    @abstractmethod
    def segment_at(self, x: Array) -> Array:
        """The segment that holds each x within the table."""

    @abstractmethod
    def pieces(self, region: Region, start: float, stop: float) -> Pieces:
        """Pieces that tile the region, with the table taken to reach from `start` to `stop`."""

    def limit(self, x: Array, inward: Array, segment: Array) -> Array:
        # Segments end at rows, whose x is exact: it needs no allowance for rounding.
        return self.value(x, segment)


class Linear(Interpolant):
    """Straight lines between the rows. Each cell is a segment."""

    def __init__(self, table: Array) -> None:
        (self.x, self._y), self.beyond = table, table.shape[1]

    def segment_at(self, x: Array) -> Array:
        return np.searchsorted(self.x[:-1], x, side="right")

    def jet(self, x: Array, segment: Array) -> tuple[Array, Array, Array]:
        lo, hi = self.x[segment - 1], self.x[segment]
        slope = (self._y[segment] - self._y[segment - 1]) / (hi - lo)
        near = segment - (x - lo < hi - x)
        return self._y[near] + slope * (np.clip(x, lo, hi) - self.x[near]), slope, np.zeros(len(x))

    def errors(self, x: Array, segment: Array) -> tuple[Array, Array]:
        y, slope, _ = self.jet(x, segment)
        near = segment - (x - self.x[segment - 1] < self.x[segment] - x)
        return ulp(y) + ulp(y - self._y[near]), ulp(slope)

    def pieces(self, region: Region, start: float, stop: float) -> Pieces:
        x = np.concatenate([[-np.inf, start], self.x[1:-1], [stop, np.inf]])
        y = np.pad(np.column_stack([self._y[:-1], self._y[1:]]) + 0.0, ((1, 1), (0, 0)))
        status = np.sign(y[:, 1] - y[:, 0]).astype(int)
        y[[0, -1]], status[[0, -1]] = np.nan, Status.UNDEFINED
        whole = Pieces(
            curve=self,
            x=np.column_stack([x[:-1], x[1:]]),
            y=y,
            y_error=np.zeros(y.shape),
            stationary=np.zeros(y.shape, dtype=bool),
            status=status,
            segment=np.arange(len(y)),
            nodes=region.nodes,
            evidence=Evidence(proved=False, evaluations=len(self.x), error=0.0),
        )
        jump = np.diff(x) == 0
        return clip(whole.take(np.flatnonzero(~jump)) if jump.any() else whole, *region.ends)


class Spline(Interpolant):
    """Hermite quintics where the rows are dense enough, and shape-preserving cubics elsewhere.

    Each smooth run is a segment. Its *nodes* are its rows, so a row between two runs is two nodes,
    each with the derivatives of its own side. Cell i lies between nodes i and i + 1.
    """

    @quietly
    def __init__(self, table: Array) -> None:
        self._rows = table.shape[1]
        table, first, last = smooth_runs(table)
        run, rows = ranges(first, last - first + 1)
        self.x, self._y, self._segment = table[0, rows], table[1, rows], run + 1
        self._first, self.beyond = np.append(0, np.cumsum(last - first + 1)), len(first) + 1
        extent = rows, first[run], last[run]
        slope, curvature, error = derivatives(table[0], table[1], *extent)
        given = np.zeros(len(rows), dtype=bool)
        if len(table) > 2:
            # Ignore the user's dydx at a corner (a row in two runs): it fits one side at most.
            given = np.bincount(rows)[rows] == 1
            slope, error = np.where(given, table[2, rows], slope), np.where(given, 0.0, error)
            nodes = np.arange(len(rows)), self._first[run], self._first[run + 1] - 1
            curvature, _, curvature_error = derivatives(self.x, slope, *nodes)
            error += curvature_error * np.gradient(self.x)
        self._slope, self._curvature = slope, curvature
        trusted, error = self._quintic_errors(error)
        self._quintic = self._preserve_shape(trusted, given)
        self._slope_error = np.where(self._quintic, error, 0.0)
        self._spread = float(np.ptp(self._y))
        worst = np.nanmax(np.minimum(error * np.diff(self.x), np.abs(np.diff(self._y))))
        self._error = float(worst / self._spread) if self._spread else 0.0

    def _chords(self) -> Array:
        """The slope from each node to the next, with NaN between runs and around them all."""
        chords = np.pad(np.diff(self._y) / np.diff(self.x), 1)
        chords[self._first] = np.nan
        return chords

    def _quintic_errors(self, error: Array) -> tuple[Array, Array]:
        """Mask of the cells where a quintic is trusted, and each cell's slope error."""
        chords, ends = self._chords(), (self._slope[:-1], self._slope[1:])
        chord = chords[1:-1]
        top = 6 * chord - 3 * (ends[0] + ends[1]) + 0.5 * np.diff(self.x) * np.diff(self._curvature)
        error = np.maximum(np.maximum(error[:-1], error[1:]), QUINTIC_EFFECT * np.abs(top))
        turning = np.sign(ends[0]) != np.sign(ends[1])
        trusted = error <= TRUSTED_RTOL * np.abs(np.where(turning, ends[1] - ends[0], chord))
        # A slope may oppose its cell's chord only at a turn of y, or at a table end if accurate.
        outer = self._slope[[0, -1]]
        sure = error[[0, -1]] <= END_SLOPE_RTOL * np.abs(outer)
        sure &= np.diff(self._first)[[0, -1]] > STENCIL_DEGREE
        chords[[0, -1]] = np.where(sure, outer, np.nan)
        for slope, beyond in zip(ends, (chords[:-2], chords[2:]), strict=True):
            trusted &= (np.sign(chord) * slope >= 0) | (np.sign(beyond) * slope >= 0)
        return trusted, error

    def _preserve_shape(self, quintic: Array, given: Array) -> Array:
        """Limit slopes to make the non-quintic cells monotone. Returns the new `quintic` mask."""
        chords = self._chords()
        before, after = chords[:-1], chords[1:]
        # The harmonic mean of the chords on both sides, as in PCHIP, is at most twice either.
        safe = np.where(np.sign(before) == np.sign(after), 2 / (1 / before + 1 / after), 0.0)
        safe = np.where(np.isnan(before), after, np.where(np.isnan(after), before, safe))
        # A cell need not be monotone if its two y are equal, or a user's slope opposes its chord.
        turning = chords == 0
        turning[:-1] |= given & (np.sign(before) * self._slope < 0)
        turning[1:] |= given & (np.sign(after) * self._slope < 0)
        fixed = (before == 0) | (after == 0) | (given & (self._slope == 0))
        while True:
            limits = np.where(np.pad(quintic, 1) | turning, np.nan, chords)
            ratios = self._slope / limits[:-1], self._slope / limits[1:]
            too_steep = ~fixed & ((np.fmin(*ratios) <= 0) | (np.fmax(*ratios) > MAX_SLOPE_RATIO))
            if not too_steep.any():
                return quintic
            self._slope[too_steep] = safe[too_steep]
            fixed |= too_steep
            quintic = quintic & ~too_steep[:-1] & ~too_steep[1:]

    def segment_at(self, x: Array) -> Array:
        return np.searchsorted(self.x[self._first[:-1]], x, side="right")

    def _locate(self, x: Array, segment: Array) -> tuple[Array, Array, Array, Array]:
        """The cell of x, its nearer and farther node, and x's fraction of the way between them."""
        cell = np.searchsorted(self.x, x, side="right") - 1
        cell = np.clip(cell, self._first[segment - 1], self._first[segment] - 2)
        late = x - self.x[cell] > self.x[cell + 1] - x
        near, far = cell + late, cell + ~late
        return cell, near, far, np.maximum((x - self.x[near]) / (self.x[far] - self.x[near]), 0)

    def jet(self, x: Array, segment: Array) -> tuple[Array, Array, Array]:
        # In powers of the distance from the nearer node, so that every row is met exactly.
        cell, near, far, t = self._locate(x, segment)
        h, d = self.x[far] - self.x[near], self._slope[near]
        excess, turn = (self._y[far] - self._y[near]) / h - d, self._slope[far] - d
        quintic = self._quintic[cell]
        c2 = np.where(quintic, 0.5 * h * self._curvature[near], 3 * excess - turn)
        e2 = np.where(quintic, 0.5 * h * self._curvature[far], 2 * turn - 3 * excess)
        c3 = 10 * excess - 4 * turn - 3 * c2 + e2
        c4 = -15 * excess + 7 * turn + 3 * c2 - 2 * e2
        c5 = 6 * excess - 3 * turn - c2 + e2
        rise, slope, curvature = horner(iter([c5, c4, c3, c2, d, 0.0]), t, 3)
        return self._y[near] + h * rise, slope, 2 * curvature / h

    def errors(self, x: Array, segment: Array) -> tuple[Array, Array]:
        cell, near, far, t = self._locate(x, segment)
        width, slope_error = np.abs(self.x[far] - self.x[near]), self._slope_error[cell]
        # The value is exact at a node, and its error grows as slope error × distance. A quintic's
        # slope also carries the rounding of y over the cell's width, amplified by GAIN.
        y_rounding = rounding(x, self._y[near], self._slope[near])
        between = np.minimum(slope_error * width * t, MAX_HEIGHT_ERROR * self._spread)
        value = ulp(self._y[near]) + t * ulp(self._y[far]) + between
        return value, slope_error + np.where(self._quintic[cell], GAIN * y_rounding / width, 0.0)

    def pieces(self, region: Region, start: float, stop: float) -> Pieces:
        # A cubic may have slope 0 at both ends, so add its midpoint to show its direction.
        cubic = np.flatnonzero(~self._quintic & (np.diff(self.x) > 0))
        x = np.insert(self.x, cubic + 1, 0.5 * self.x[cubic] + 0.5 * self.x[cubic + 1])
        segment = np.insert(self._segment, cubic + 1, self._segment[cubic])
        x = np.concatenate([[-np.inf, start, start], x[1:-1], [stop, stop, np.inf]])
        segment = np.pad(segment, 2, constant_values=(0, self.beyond))
        moved = self._y != self._y[self._first[self._segment - 1]]
        active = np.bincount(self._segment, moved | (self._slope != 0))[1:] > 0
        status = np.where(active, Status.RISING, Status.FLAT)
        status = np.pad(status, 1, constant_values=Status.UNDEFINED)
        lo, hi = region.ends
        part = slice(np.searchsorted(x, lo, side="right") - 1, np.searchsorted(x, hi) + 1)
        evidence = Evidence(proved=False, evaluations=self._rows, error=self._error)
        return fold(self, region, np.clip(x[part], lo, hi), segment[part], status, evidence)
