"""The law of Y on one window of x: sums over the pieces that cover each y."""

from functools import cached_property

import numpy as np

from .._bases.base import Base
from .._folding.heights import clip, cut
from .._folding.inverse import Inverse, level_of
from .._folding.pieces import Status
from .._numerics.arrays import Array, quietly

# Terms whose logarithm is beyond this are summed as logarithms.
MAX_LOG = 650


class Sums:
    """Density and tails of g(X), given that X lies on the known pieces. Points are y + dy.

    Attributes
    ----------
    masses
        The probability of each piece under the base.
    total
        That of the known pieces together.
    outside
        The probability beyond the window, relative to `total`.
    """

    @quietly
    def __init__(self, base: Base, inverse: Inverse) -> None:
        pieces = cut(clip(inverse.pieces, *base.support), base.breaks)
        self.base, self.pieces = base, pieces
        self.inverse = inverse if pieces is inverse.pieces else Inverse(pieces, inverse.accuracy)
        x = np.append(pieces.x[:, 0], pieces.x[-1, 1])
        self._knots = base.place(x, np.zeros(len(x)))
        self._sides = self._knots.take(slice(-1)), self._knots.take(slice(1, None))
        self.masses = base.mass(*self._sides)
        self.total = float(self.masses[pieces.known].sum())
        self.outside = float((self._knots.tail[0] + self._knots.tail[-1]) / np.float64(self.total))
        self.whole = (x[0], x[-1]) == base.support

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

    def density(self, y: Array, dy: Array, log: bool) -> Array:
        """Sum f(x) / |g′(x)| over every x with g(x) = y."""
        plain, extreme = np.zeros(len(y)), None
        for roots in self.inverse(y, dy):
            terms = self.base("logpdf", roots.x, roots.dx) - roots.log_slope - np.log(self.total)
            odd = ~(np.abs(terms) < MAX_LOG)
            if odd.any():
                extreme = np.full(len(y), -np.inf) if extreme is None else extreme
                np.logaddexp.at(extreme, roots.point[odd], np.fmax(terms[odd], -np.inf))
                terms[odd] = -np.inf
            np.add.at(plain, roots.point, np.exp(terms))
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
        for roots in self.inverse(y, dy):
            knot = self._knots.take(roots.piece + ((self.pieces.status[roots.piece] > 0) == upper))
            root = self.base.place(roots.x, roots.dx)
            part = (
                self.base.log_mass(knot, root)
                if log
                else self.base.mass(knot, root, whole[roots.point])
            )
            add.at(total, roots.point, part)
        return total - np.log(self.total) if log else np.minimum(total / self.total, 1.0)

    @cached_property
    def _sorted(self) -> list[tuple[Array, Array]]:
        """For each tail: the pieces' edges toward the middle, and the pieces from the outside in."""
        known = np.flatnonzero(self.pieces.known)
        by_high, by_low = (known[np.argsort(e[known])] for e in (self.pieces.high, self.pieces.low))
        return [(self.pieces.high[by_high], by_high), (self.pieces.low[by_low], by_low[::-1])]

    @cached_property
    def coverage(self) -> Array:
        """The number of pieces that cover each layer."""
        (highs, _), (lows, _) = self._sorted
        starts = self.pieces.critical[:-1]
        count: Array = np.searchsorted(lows, starts, "right") - np.searchsorted(
            highs, starts, "right"
        )
        return count
