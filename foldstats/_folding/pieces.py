"""The monotone pieces of a map: the one form in which every kind of map goes downstream."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np

from .._numerics.arrays import Array, quietly
from .curve import Curve

# About 100 MB of working arrays, and a tenth of a second for one value of the density.
MAX_PIECES = 250_000


class Status(IntEnum):
    """What g does on a piece. The first three are the sign of its slope."""

    FALLING = -1
    FLAT = 0
    RISING = 1
    UNDEFINED = 2  # g has no real value
    UNRESOLVED = 3  # g is too intricate to follow
    EXCLUDED = 4  # conditioned away


@dataclass(frozen=True)
class Evidence:
    """How the pieces were found.

    Attributes
    ----------
    proved
        Whether monotonicity is proved, not just seen in samples.
    evaluations
        The number of points at which g was evaluated.
    error
        The estimated error of the curve's values, relative to the spread of g.
    notes
        Sentences on how the user's input was read.
    """

    proved: bool
    evaluations: int
    error: float
    notes: tuple[str, ...] = ()

    def __add__(self, other: "Evidence") -> "Evidence":
        proved, evaluations = self.proved and other.proved, self.evaluations + other.evaluations
        notes = tuple(dict.fromkeys(self.notes + other.notes))
        return Evidence(proved, evaluations, self.error + other.error, notes)


@dataclass(frozen=True, eq=False)
class Pieces:
    """Intervals that tile a region from left to right, with g smooth and monotone on each.

    A branch is one piece, or several where it has kinks or stationary points.

    Attributes
    ----------
    x, y, y_error, stationary : shape (n, 2)
        At both ends of each piece: x, the one-sided value of g, its uncertainty, and whether g′
        vanishes. Values at one height are the same float.
    status, segment : shape (n,)
        A `Status`, and the piece's segment of the curve.
    nodes
        The nodes of the region, which show the scale of x.
    """

    curve: Curve
    x: Array
    y: Array
    y_error: Array
    stationary: Array
    status: Array
    segment: Array
    nodes: Array
    evidence: Evidence

    def __len__(self) -> int:
        return len(self.status)

    @cached_property
    def known(self) -> Array:
        """Mask of the pieces that have values."""
        return self.status <= Status.RISING

    @cached_property
    def sloped(self) -> Array:
        """Mask of the pieces that rise or fall."""
        return np.asarray(np.abs(self.status) == 1)

    @cached_property
    def low(self) -> Array:
        """The least value on each piece."""
        return np.asarray(np.minimum(self.y[:, 0], self.y[:, 1]))

    @cached_property
    def high(self) -> Array:
        """The greatest value on each piece."""
        return np.asarray(np.maximum(self.y[:, 0], self.y[:, 1]))

    @cached_property
    def critical(self) -> Array:
        """The distinct values at the ends of the pieces, in increasing order."""
        return np.unique(self.y[self.known])

    def take(self, index: Array) -> Self:
        """Some of the pieces, as copies."""
        rows = ("x", "y", "y_error", "stationary", "status", "segment")
        return replace(self, **{name: getattr(self, name)[index] for name in rows})

    def nonempty(self) -> Self:
        """The pieces that have a width."""
        return self.take(self.x[:, 1] > self.x[:, 0])

    def holding(self, x: Array) -> Array:
        """The piece in which each x lies."""
        return np.searchsorted(self.x[1:, 0], x, side="right")

    @quietly
    def __call__(self, x: Array) -> Array:
        """g(x) by the curve: exactly constant on flat pieces, and NaN where it is not known."""
        piece = self.holding(x)
        y = np.where(self.status[piece] == Status.FLAT, self.y[piece, 0], np.nan)
        inside = (x >= self.x[0, 0]) & (x <= self.x[-1, 1])
        sloped = np.flatnonzero(inside & self.sloped[piece])
        piece = piece[sloped]
        value = self.curve.value(x[sloped], self.segment[piece])
        y[sloped] = np.clip(value, self.low[piece], self.high[piece])
        return y
