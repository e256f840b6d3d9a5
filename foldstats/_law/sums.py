"""The law of Y on one window of x: sums over the pieces that cover each y."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from .._bases.base import Base
from .._errors import warn
from .._folding.ends import Roots
from .._folding.heights import clip, cut
from .._folding.inverse import Inverse
from .._folding.pieces import Status
from .._folding.polish import LOST
from .._numerics.arrays import EPS, HUGE, TINY, Array, level_of, quietly

# Terms whose logarithm is beyond this are summed as logarithms.
MAX_LOG = 650
# A root is mended if it may spoil its sum by this many times the accuracy. The doubt is a bound.
DOUBT = 30
# Roots mended in one call. Each costs from half a millisecond to a few.
MAX_MENDED = 2000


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
    def __init__(self, base: Base, inverse: Inverse) -> None:
        pieces = cut(clip(inverse.pieces, *base.support), base.breaks)
        self.base, self.pieces = base, pieces
        self.inverse = inverse if pieces is inverse.pieces else Inverse(pieces, inverse.accuracy)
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

    def _roots(
        self, y: Array, dy: Array, term: Callable[[Roots], Array], total: Array | None, log: bool
    ) -> Iterator[tuple[Array, Array]]:
        """The point and the term of each root, or its logarithm if `log`, a block at a time.

        Doubtful roots come last, mended if they matter beside the `total` that the caller has
        summed from the others. Without a total, all are taken to matter.
        """
        tolerance, doubtful = DOUBT * self.inverse.accuracy, []
        for roots in self.inverse(y, dy):
            if (suspect := roots.doubt > tolerance).any():
                doubtful.append(roots.take(suspect))
                roots = roots.take(~suspect)
            yield roots.point, term(roots)
        if not doubtful:
            return
        roots = Roots(*(np.concatenate(part) for part in zip(*doubtful, strict=True)))
        harm = roots.doubt.copy()
        if total is not None:
            rough = np.exp(term(roots)) if log else term(roots)
            whole = (total + np.bincount(roots.point, rough, len(y)))[roots.point]
            harm = np.where(harm < LOST, harm * np.fmin(rough / whole, 1), harm)
            if not log:  # a mass can change only by what lies where the root may have slipped
                harm = np.fmin(harm, self.base("pdf", roots.x, roots.dx) * roots.slip / whole)
        order = np.argsort(-harm)[: np.count_nonzero(harm > tolerance)]
        for i in order[:MAX_MENDED]:
            self.inverse.polisher.mend(roots, i, y[roots.point[i]], dy[roots.point[i]])
        self._beyond_floats(roots.take(order[:MAX_MENDED]), y, total)
        if len(order) > MAX_MENDED and harm[worst := order[MAX_MENDED]] > 100 * tolerance:
            warn(
                f"The formula loses digits near x = {roots.x[worst]:.6g}, at too many points to "
                f"mend them all: the result at y = {y[roots.point[worst]]:.6g} may have a relative "
                f"error of {min(harm[worst], 1):.0e}. Ask for fewer such points at a time, or "
                "write the formula in a form that does not cancel."
            )
        yield roots.point, term(roots)

    def _beyond_floats(self, roots: Roots, y: Array, total: Array | None) -> None:
        """Warn of roots that no float can hold, if the mass out there could matter."""
        roots = roots.take(roots.doubt == np.inf)
        if not len(roots.x):
            return
        reach = np.where(np.abs(roots.x) < HUGE / 2, TINY, np.abs(roots.x))
        mass = np.exp(self.base("logpdf", roots.x, roots.dx)) * reach
        matters = mass > (0 if total is None else 1e20 * TINY + EPS * total[roots.point])
        if matters.any():
            warn(
                f"The x at which g(x) = {y[roots.point[matters][0]]:.6g} lies beyond the range of "
                f"floats, near {roots.x[matters][0]:.6g}, so the result there is wrong. "
                "Change the variable: take a base for log X, say."
            )

    def _log_density(self, roots: Roots) -> Array:
        terms: Array = self.base("logpdf", roots.x, roots.dx) - roots.log_slope
        return terms - math.log(self.total)

    def rough_density(self, y: Array) -> Array:
        """The density with no root mended: enough to steer Newton's method."""
        density = np.zeros(len(y))
        for roots in self.inverse(y, np.zeros(len(y))):
            np.add.at(density, roots.point, np.exp(self._log_density(roots)))
        return density

    def density(self, y: Array, dy: Array, log: bool) -> Array:
        """Sum f(x) / |g′(x)| over every x with g(x) = y."""
        plain, extreme = np.zeros(len(y)), None
        for point, terms in self._roots(y, dy, self._log_density, plain, True):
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

        for point, terms in self._roots(y, dy, part, None if log else total, log):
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
        count: Array = np.searchsorted(lows, starts, "right") - np.searchsorted(
            highs, starts, "right"
        )
        return count
