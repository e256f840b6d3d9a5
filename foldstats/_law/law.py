"""The exact law of Y: sums on the bulk of X, and on its far tails for the points that need them."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from .._bases.base import Base, Kind
from .._bases.regions import region_of
from .._errors import TooManyBranchesError
from .._folding.compose import image
from .._folding.pieces import Status
from .._maps.chain import Chain
from .._numerics.arrays import HUGE, SMALL, TINY, Array, in_blocks, quietly
from . import gaps
from .sums import Sums

# The bulk leaves out at most this much on each side.
MAX_OUTSIDE = 1e-16
# Conditioning may magnify what the bulk leaves out this many times. Past that, all of X is used.
MAGNIFIED = 1e3
# With this many pieces and some still unresolved, a second look would only spend the limit again.
MANY_PIECES = 1000
# Above this, a tail's logarithm comes from the other tail.
NEAR_ONE = 0.99
# Points sorted and summed at a time, which bounds the memory.
POINTS = 2**18


class Law:
    """The distribution of g(X), for a base and a chain without parameters.

    Attributes
    ----------
    core
        The sums on a window that leaves out the square of the accuracy, so that any probability
        above the accuracy has that relative accuracy.
    """

    def __init__(self, base: Base, chain: Chain) -> None:
        self.base, self.chain, self.accuracy = base, chain, chain._accuracy
        self.region = region_of(base, min(self.accuracy**2, MAX_OUTSIDE))
        self.core = Sums(base, chain.inverse(self.region))
        conditioned = (self.core.pieces.status == Status.EXCLUDED).any()
        if conditioned and not self.core.outside <= MAGNIFIED * self.region.negligible:
            self.core, self.region = self.deep, region_of(base, TINY)
        gaps.check(self.core)

    @cached_property
    def deep(self) -> Sums:
        """The sums on the whole support, as far as g can be followed."""
        pieces = self.core.pieces
        spent = (
            self.core.share(Status.UNRESOLVED) > self.region.negligible
            and len(pieces) > MANY_PIECES
        )
        if not (self.core.whole or spent):
            with suppress(TooManyBranchesError):
                deep = Sums(self.base, self.chain.inverse(region_of(self.base, TINY, far=True)))
                # The far tails are worth having only if they have cost nothing of the bulk.
                lost = [sums.share(Status.UNRESOLVED) for sums in (deep, self.core)]
                if not lost[0] > 2 * (lost[1] + self.core.outside):
                    return deep
        return self.core

    @cached_property
    @quietly
    def support(self) -> tuple[float, float]:
        """The least and the greatest value of Y."""
        return gaps.support_of(self.deep)

    def atoms(self) -> tuple[Array, Array]:
        """The values and the probabilities of the point masses."""
        # Far out a black box is often level through rounding alone, with no mass to speak of.
        sums = self.deep if self.core.pieces.curve.exact else self.core
        return sums.points(sums.pieces.status == Status.FLAT)

    @cached_property
    def cut_values(self) -> Array:
        """The values of g where the window cuts the support short."""
        pieces = self.core.pieces
        rows = [0, -1], [0, 1]
        y: Array = pieces.y[rows][pieces.x[rows] != self.base.support]
        return y[~np.isnan(y)]

    @cached_property
    @quietly
    def marks(self) -> Array:
        """Increasing finite values that show the scale of Y: the critical ones, and g at nodes."""
        y, region = self.core.pieces.critical, image(self.core.pieces, self.region)
        y = y if region is None else np.append(y, region.nodes)
        return np.unique(y[np.abs(y) < HUGE])

    @quietly
    def __call__(self, kind: Kind, y: Array, dy: Array | None = None) -> Array:
        """scipy's function of this name, at the points y + dy."""
        dy = np.zeros(len(y)) if dy is None else dy
        return in_blocks(lambda y, dy: self._evaluate(kind, y, dy), y, dy, size=POINTS)

    def _evaluate(self, kind: Kind, y: Array, dy: Array) -> Array:
        log, upper = kind.startswith("log"), kind.endswith("sf")
        finite = np.isfinite(y)
        if not finite.all():
            value = np.where(np.isnan(y), np.nan, not kind.endswith("pdf") and (y < 0) == upper)
            value = np.log(value) if log else value
            value[finite] = self._evaluate(kind, y[finite], dy[finite])
            return value
        if kind.endswith("pdf"):
            return self._density(y, dy, log)
        tail = self._tail(y, dy, upper)
        if not log:
            self._doubt(kind, y, np.log(np.maximum(tail, TINY)), tail < gaps.SMALL_TAIL)
            return tail
        value = np.log(tail)
        if (most := tail > NEAR_ONE).any():
            value[most] = np.log1p(-self._tail(y[most], dy[most], not upper)) + 0.0
        if (tiny := tail < SMALL).any():
            value[tiny] = self.deep.tail(y[tiny], dy[tiny], upper, True)
        self._doubt(kind, y, value, tail < gaps.SMALL_TAIL)
        return value

    def rough_density(self, y: Array, tail: Array) -> Array:
        """Roughly the density, at points where a tail is known to be of this size."""
        far = (tail * self.accuracy <= self.core.outside).any()
        return (self.deep if far else self.core).rough_density(y)

    def _tail(self, y: Array, dy: Array, upper: bool) -> Array:
        tail = self.core.tail(y, dy, upper, False)
        far = tail * self.accuracy <= self.core.outside
        if far.any() and self.deep is not self.core:
            tail[far] = self.deep.tail(y[far], dy[far], upper, False)
        return tail

    def _density(self, y: Array, dy: Array, log: bool) -> Array:
        value = self.core.density(y, dy, log)
        if self.core.whole:
            return value
        # What lies beyond the window is spread over values of g, starting from those at its ends.
        distance = np.abs(y - self.cut_values[:, None]).min(axis=0, initial=HUGE)
        density = np.exp(value) if log else value
        far = ~(density * distance * self.accuracy > 10 * self.core.outside)
        if far.any():
            if self.deep is not self.core:
                value[far] = self.deep.density(y[far], dy[far], log)
            lo, hi = self.deep.pieces.critical[[0, -1]]
            size = value if log else np.log(np.maximum(value, TINY))
            self._doubt("logpdf" if log else "pdf", y, size, (y < lo) | (y > hi))
        return value

    def _doubt(self, kind: str, y: Array, log_value: Array, suspect: Array) -> None:
        """Warn if a small result could be far off because of the part of g that was given up."""
        if suspect.any() and (self.deep.pieces.status == Status.UNRESOLVED).any():
            suspect = suspect & (y > self.support[0]) & (y < self.support[1])
            gaps.warn_of_tails(self.deep, kind, y[suspect], log_value[suspect])
