"""The pieces of every row, with the probability that its base gives to each."""

from typing import NamedTuple

import numpy as np

from ..._folding.ends import SLACK_ULPS
from ..._folding.pieces import Status
from ..._laws.integrals.partition import MAX_DROPPED
from ..._laws.interface import Random
from ..._lines.curves import Curves
from ..._numerics.arrays import SMALL, Array, ranges, take, ulp
from ..._numerics.cache import lazy
from .affine_form import Placement
from .bases import Bases, Points

# If g is undefined on a mass within this factor of MAX_DROPPED, the row is computed unbatched.
BORDERLINE = 2.0
# A shared curve with more pieces than this is not followed beyond the windows of its rows.
MAX_FAR_PIECES = 100


class Frame(NamedTuple):
    """Where the rows lie on their curves.

    Attributes
    ----------
    curve
        The curve of each row, or −1 for one that is left out.
    support, window : shape (2, rows)
        In z: the support, within `domain=`, and the part of it that the curve covers for certain.
    negligible
        The mass beyond either end of a window, at most.
    far
        Whether the curves are followed to the very ends of the supports, as far as they can be.
    """

    curve: Array
    placement: Placement
    support: Array
    window: Array
    negligible: float
    far: bool


def on_curve(z: Array, placement: Placement) -> Array:
    """Intervals of z, of shape (2, rows), as increasing intervals of the curves' variable."""
    a, b = placement.shift + placement.stretch * z
    return np.array([np.minimum(a, b), np.maximum(a, b)])


class Partitions:
    """The pieces of all rows in one list, in order of the rows.

    Attributes
    ----------
    row, piece, status : shape (n,)
        For each piece: its row, its number among those of the curves, and a `Status`.
    x, z, y : shape (2, n)
        Its ends on the curve and in the base, and the values of Y there.
    heights, y_error : shape (2, n)
        The values of h at the ends; and the errors of y, less a few ulps of rounding.
    first, count
        For each row: where its pieces start in the list, and their number.
    cut : shape (2, rows)
        Whether the first and the last piece stop short of the support.
    exact
        Whether the curves are those of a formula.
    """

    def __init__(self, curves: Curves, bases: Bases, frame: Frame, tolerance: float) -> None:
        self.curves, self.bases, self.frame, self.tolerance = curves, bases, frame, tolerance
        self.size = len(frame.curve)
        self.exact = curves.exact
        self.row, self.piece = row, piece = _overlapping(curves, frame)
        place = frame.placement.take(row)
        self.count = np.bincount(row, minlength=self.size)
        self.first = np.cumsum(self.count) - self.count
        self.status, self.x = curves.status[piece], curves.x.take(piece, axis=1)
        self.known, self.sloped = self.status <= Status.RISING, np.abs(self.status) == 1
        self.z = (self.x - place.shift) / place.stretch
        y, error = curves.y.take(piece, axis=1), curves.y_error.take(piece, axis=1)
        self.cut = np.zeros((2, self.size), dtype=bool)
        for side, ends in enumerate(on_curve(frame.support, frame.placement)):
            self._clip(side, ends, y, error)
        self.heights, self.y = y, y * place.scale + place.loc
        error = error * np.abs(place.scale) + place.error_at(self.y)
        self.y_error = np.fmax(error - SLACK_ULPS * ulp(self.y), 0)
        self.low, self.high = np.minimum(*self.y), np.maximum(*self.y)

    def _clip(self, side: int, ends: Array, y: Array, error: Array) -> None:
        """Clip each row's first (side 0) or last piece to its support; update `y` and `error`."""
        place, outward, rows = self.frame.placement, 2 * side - 1, np.flatnonzero(self.count)
        at = self.first[rows] + side * (self.count[rows] - 1)
        reached = outward * self.x[side, at] >= outward * ends[rows]
        self.cut[side, rows] = ~reached
        if not reached.any():
            return
        rows, at = rows[reached], at[reached]
        self.z[side, at] = z = self.frame.support[side ^ (place.stretch[rows] < 0), rows]
        inner = self.x[side, at] != ends[rows]
        self.x[side, at] = x = ends[rows]
        if (moved := self.sloped[at] & np.isfinite(x)).any():
            rows, at, x, z, inner = rows[moved], at[moved], x[moved], z[moved], inner[moved]
            if inner.any():
                cut = at[inner]
                y[side, cut], error[side, cut] = self.curves.values(self.piece[cut], x[inner])
            # Bound the rounding of x = shift + stretch·z at the end of the support.
            shift = place.shift_error[rows] + ulp(z * place.stretch[rows]) + ulp(x) * (z != 0)
            if (rounded := shift > 0).any():
                slope = self.curves.slopes(self.piece[at[rounded]], x[rounded])
                error[side, at[rounded]] += np.nan_to_num(slope * shift[rounded], posinf=0.0)

    def curve_values(self, row: Array, z: Array) -> Array:
        """h at values of z. The rows broadcast to their shape."""
        place = self.frame.placement
        return self.curves(self.frame.curve[row], place.shift[row] + place.stretch[row] * z)

    def values(self, row: Array, z: Array) -> Array:
        """Y at values of z. The rows broadcast to their shape."""
        place = self.frame.placement
        return np.asarray(place.loc[row] + place.scale[row] * self.curve_values(row, z))

    def pairs(self, row: Array) -> tuple[Array, Array]:
        """Index arrays (point, piece) that pair each entry of `row` with every piece of its row."""
        return ranges(self.first[row], self.count[row])

    def by_row(self, values: Array) -> Array:
        """The sum over the pieces of each row."""
        return np.bincount(self.row, values, self.size)

    @lazy
    def ends(self) -> Points:
        """The ends of the pieces with their tails, in shape (2, n)."""
        found = self.bases.points(self.z.ravel(), np.tile(self.row, 2))
        return Points(*(part.reshape(2, -1) for part in found))

    @lazy
    def widths(self) -> Array:
        """The signed widths of the pieces in z, with all their digits."""
        return np.asarray((self.x[1] - self.x[0]) / self.frame.placement.stretch[self.row])

    @lazy
    def masses(self) -> Array:
        """The probabilities of the pieces under the base."""
        return self.bases.mass(take(self.ends, 0), take(self.ends, 1), self.row, self.widths)

    def log_masses(self, piece: Array) -> Array:
        """The log probabilities of some pieces, even where the probabilities underflow."""
        left, right = (take(self.ends, (side, piece)) for side in (0, 1))
        return self.bases.log_mass(left, right, self.row[piece], self.widths[piece])

    def _mass_of(self, status: Status) -> Array:
        mask = self.status == status
        return self.by_row(self.masses * mask) if mask.any() else np.zeros(self.size)

    @lazy
    def total(self) -> Array:
        """For each row, the probability of the pieces on which g is known."""
        if self.known.all() and np.array_equal(self.frame.support, self.bases.support):
            return np.ones(self.size)
        return self.by_row(self.masses * self.known)

    @lazy
    def outside(self) -> Array:
        """A bound on the probability that each row leaves out, relative to its total."""
        unresolved = self.by_row(self.status == Status.UNRESOLVED) > 0
        beyond = (self.cut.sum(axis=0) + unresolved) * self.frame.negligible
        return np.asarray((beyond + self._mass_of(Status.UNRESOLVED)) / self.total)

    @lazy
    def undefined(self) -> Array:
        """Mask of the rows that have no law, since g has no value on too much of X."""
        most = self.total + self._mass_of(Status.UNRESOLVED) + 2 * self.frame.negligible
        allowed = BORDERLINE * MAX_DROPPED * most + self.bases.floor
        return np.asarray(self._mass_of(Status.UNDEFINED) > allowed)

    @lazy
    def usable(self) -> Array:
        """Mask of the rows that have a law, and whose bulk is known."""
        place, share = self.frame.placement, self._mass_of(Status.UNDEFINED) / self.total
        # Cancellation in the shift puts an error on the place of every piece.
        excess = np.fmax(place.shift_error - 4 * ulp(place.shift), 0)
        error = place.factor_error + excess / np.abs(place.stretch * self.bases.spread)
        usable = (self.count > 0) & (self.total > SMALL) & (error < self.tolerance)
        usable &= (self.by_row(self.known & ~(self.low <= self.high)) == 0) & ~self._cancels()
        return np.asarray(usable & (np.maximum(share, self.outside) < MAX_DROPPED / BORDERLINE))

    def _cancels(self) -> Array:
        """Mask of the rows on whose bulk g has lost its digits, as (xᵃ − 1)/a has for a tiny a."""
        place, (size, error) = self.frame.placement.take(self.row), np.zeros((2, self.size))
        for side in (-1, 1):
            z = self.bases.median + side * self.bases.spread
            x = place.shift + place.stretch * z[self.row]
            at = np.flatnonzero(self.sloped & (self.x[0] < x) & (x < self.x[1]))
            values, errors = self.curves.values(self.piece[at], x[at])
            np.fmax.at(size, self.row[at], np.abs(values))
            np.fmax.at(error, self.row[at], errors)
        return np.asarray(error > self.tolerance * size)

    def extremes(self) -> Array:
        """The least and the greatest known value of each row, in shape (2, rows)."""
        ends = np.array([np.full(self.size, np.inf), np.full(self.size, -np.inf)])
        np.fmin.at(ends[0], self.row, self.low)
        np.fmax.at(ends[1], self.row, self.high)
        return ends

    def sample(self, row: Array, random: Random) -> Array:
        """g at draws of X, or NaN for a draw that is outside `domain=`, excluded or undefined."""
        z, (lo, hi) = self.bases.sample(row, random), self.frame.support[:, row]
        return np.where((z >= lo) & (z <= hi), self.values(row, z), np.nan)


def candidate_pieces(curves: Curves, frame: Frame) -> tuple[Array, Array, Array]:
    """For each row: (first index, count) of the pieces that may meet its x range; that range."""
    span = on_curve(frame.support if frame.far else frame.window, frame.placement)
    if curves.curve[-1] > 0:
        count = np.bincount(curves.curve)
        first, count = (np.cumsum(count) - count)[frame.curve], count[frame.curve]
    else:
        first = np.searchsorted(curves.x[1], span[0], side="right")
        count = np.searchsorted(curves.x[0], span[1]) - first
        if frame.far and count.max() > MAX_FAR_PIECES:
            return candidate_pieces(curves, frame._replace(far=False))
    return first, np.where(frame.curve >= 0, count, 0), span


def _overlapping(curves: Curves, frame: Frame) -> tuple[Array, Array]:
    """Index arrays (row, piece) that pair each row with the pieces that meet its range of x."""
    first, count, (lo, hi) = candidate_pieces(curves, frame)
    row, piece = ranges(first, count)
    keep = (curves.x[1][piece] > lo[row]) & (curves.x[0][piece] < hi[row])
    return (row, piece) if keep.all() else (row[keep], piece[keep])
