"""The law of Y on one window of x: sums over the pieces that cover each y."""

import math
from functools import cached_property

import numpy as np

from .._bases.base import Base
from .._errors import muted
from .._folding.ends import Roots
from .._folding.heights import clip, cut
from .._folding.pieces import Status
from .._folding.unfolding import Unfolding
from .._numerics.arrays import SMALL, TINY, Array, level_of, quietly
from .mending import terms_of

# Terms whose logarithm is beyond this are summed as logarithms.
MAX_LOG = 650
# A limit is read at this relative distance from a critical value, and at its square. If the log
# density moves by TREND between them, as that of a power or a logarithm does, it goes on for ever.
NEAR, TREND = 1e-60, 0.5
# A search takes its last step, of up to 1e-8, unchecked, so the slope must be good to a few digits.
STEERING = 1e-5


class Sums:
    """Density and tails of g(X), given that X lies on the known pieces. Points are y + dy.

    Attributes
    ----------
    masses
        The probability of each piece under the base.
    total
        That of the known pieces together.
    outside
        The probability beyond the window, and in parts of it that were not worth following.
    whole
        Whether g is followed over all the support.
    """

    @quietly
    def __init__(self, base: Base, inverse: Unfolding) -> None:
        pieces = cut(clip(inverse.pieces, *base.support), base.breaks)
        self.base, self.pieces = base, pieces
        self.inverse = inverse if pieces is inverse.pieces else Unfolding(pieces, inverse.accuracy)
        x = np.append(pieces.x[:, 0], pieces.x[-1, 1])
        self._knots = base.place(x, np.broadcast_to(0.0, x.shape))
        self._sides = self._knots.take(slice(-1)), self._knots.take(slice(1, None))
        self.masses = base.mass(*self._sides)
        self.total = float(self.masses[pieces.known].sum())
        self.outside = float((self._knots.tail[0] + self._knots.tail[-1]) / np.float64(self.total))
        lost = pieces.status == Status.UNRESOLVED
        self.whole = (x[0], x[-1]) == base.support and not lost.any()
        if lost.any() and self.share(Status.UNRESOLVED) < inverse.accuracy**2:
            self.outside += self.share(Status.UNRESOLVED)

    def share(self, status: Status) -> float:
        """The probability of the pieces of one status, relative to them and the known ones."""
        mass = float(self.masses[self.pieces.status == status].sum())
        return mass and mass / (mass + self.total)

    @cached_property
    @quietly
    def log_masses(self) -> Array:
        """The logarithms of `masses`, even where those underflow."""
        return self.base.log_mass(*self._sides)

    def points(self, mask: Array) -> tuple[Array, Array]:
        """The distinct values of some pieces that have only one, and their probabilities."""
        mask = mask & (self.masses > 0)
        values, group = np.unique(self.pieces.low[mask], return_inverse=True)
        return values, np.bincount(group, self.masses[mask], len(values)) / self.total

    @cached_property
    def steps(self) -> tuple[Array, Array]:
        """Where the cdf jumps, and by how much: at atoms, and where rounding flattens a piece."""
        return self.points(self.pieces.low == self.pieces.high)

    def _log_density(self, roots: Roots) -> Array:
        terms: Array = self.base("logpdf", roots.x, roots.dx) - roots.log_slope
        return terms - math.log(self.total)

    def rough_density(self, y: Array) -> Array:
        """The density with only the worst roots mended: enough to steer Newton's method."""
        density, faint = np.empty(len(y)), np.abs(y) < SMALL
        # Where y is about to underflow, every root is in doubt and a search mostly bisects.
        for part, accuracy in ((~faint, STEERING), (faint, np.inf)):
            if part.any():
                with muted():
                    density[part] = self._sum(y[part], np.zeros(part.sum()), False, accuracy)
        return density

    def density(self, y: Array, dy: Array, log: bool) -> Array:
        """The density, which at a critical value is the larger of its one-sided limits."""
        critical = self.pieces.critical
        index = np.minimum(np.searchsorted(critical, y), len(critical) - 1)
        special = (critical[index] == y) & (dy == 0)
        if not special.any():
            return self._sum(y, dy, log)
        value = np.empty(len(y))
        value[~special] = self._sum(y[~special], dy[~special], log)
        which, back = np.unique(index[special], return_inverse=True)
        limits = self._limits(which)[back]
        value[special] = limits if log else np.exp(limits)
        return value

    def _limits(self, which: Array) -> Array:
        """The log density at some critical values, from its trend on each side."""
        critical = self.pieces.critical
        gaps = np.diff(critical, prepend=-np.inf, append=np.inf)
        room = np.minimum(np.minimum(gaps[which], gaps[which + 1]), 1 + np.abs(critical[which]))
        dy = np.maximum(room, TINY / NEAR**2) * np.c_[[-NEAR, NEAR, -(NEAR**2), NEAR**2]]
        near, nearer = self._sum(np.tile(critical[which], 4), dy.ravel(), True).reshape(2, 2, -1)
        sides = np.where(np.abs(nearer - near) > TREND, (nearer - near) * np.inf, nearer)
        larger: Array = sides.max(axis=0)
        return larger

    def _sum(self, y: Array, dy: Array, log: bool, accuracy: float | None = None) -> Array:
        """Sum f(x) / |g′(x)| over every x with g(x) = y."""
        plain, extreme = np.zeros(len(y)), None
        for point, terms in terms_of(
            self.base, self.inverse, y, dy, self._log_density, plain, True, accuracy
        ):
            odd = ~(np.abs(terms) < MAX_LOG)
            if odd.any():
                extreme = np.full(len(y), -np.inf) if extreme is None else extreme
                np.logaddexp.at(extreme, point[odd], np.fmax(terms[odd], -np.inf))
                terms[odd] = -np.inf
            np.add.at(plain, point, np.exp(terms))
        if log:
            return np.log(plain) if extreme is None else np.logaddexp(np.log(plain), extreme)
        return plain if extreme is None else plain + np.exp(extreme)

    def tail(self, y: Array, dy: Array, upper: bool, log: bool) -> Array:
        """P(Y > y) or P(Y ≤ y): the pieces wholly on that side, and parts of those that cover y."""
        edges, index = self._sorted[upper]
        add = np.logaddexp if log else np.add
        masses = (self.log_masses if log else self.masses)[index]
        running = add.accumulate(np.append(add.identity, masses))
        passed = np.searchsorted(edges, level_of(y, dy), side="right")
        whole = running[len(edges) - passed if upper else passed]
        total = whole.copy()

        def part(roots: Roots) -> Array:
            knot = self._knots.take(roots.piece + ((self.pieces.status[roots.piece] > 0) == upper))
            root = self.base.place(roots.x, roots.dx)
            if log:
                return self.base.log_mass(knot, root)
            return self.base.mass(knot, root, whole[roots.point])

        for point, terms in terms_of(
            self.base, self.inverse, y, dy, part, None if log else total, log
        ):
            add.at(total, point, terms)
        return total - np.log(self.total) if log else np.minimum(total / self.total, 1.0)

    @cached_property
    def _sorted(self) -> list[tuple[Array, Array]]:
        """For each tail: the pieces' inner edges, and the pieces from the outside in."""
        known = np.flatnonzero(self.pieces.known)
        by_high, by_low = (known[np.argsort(e[known])] for e in (self.pieces.high, self.pieces.low))
        return [(self.pieces.high[by_high], by_high), (self.pieces.low[by_low], by_low[::-1])]

    @cached_property
    def coverage(self) -> Array:
        """The number of pieces that cover each layer."""
        (highs, _), (lows, _) = self._sorted
        starts = self.pieces.critical[:-1]
        begun, ended = (np.searchsorted(edges, starts, "right") for edges in (lows, highs))
        count: Array = begun - ended
        return count
