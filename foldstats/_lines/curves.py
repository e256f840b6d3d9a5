"""An interface to the monotone pieces of many curves at once, such as g for each row of a batch."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._folding.pieces import Status
from .._numerics.arrays import Array


class LineRoots(NamedTuple):
    """Roots x + dx, and log |h′| at them.

    `value_error` bounds the error of h there, and `term_error` is the relative error which that
    and the error of h′ leave in 1 / |h′|, or in the distance to the nearer end of the piece.
    """

    x: Array
    dx: Array
    log_slope: Array
    value_error: Array
    term_error: Array


class Curves(ABC):
    """Numbered curves, each tiled by pieces from left to right.

    A stretch that could not be shown monotone is an UNRESOLVED piece, and may be a whole curve.
    Its values are NaN, as are those of a piece that is UNDEFINED.

    Attributes
    ----------
    curve, status : shape (n,)
        For each piece: its curve, in increasing order, and a `Status`.
    x, y, y_error : shape (2, n)
        Its two ends, the one-sided values there, and the errors that matter beside those.
    """

    #: Whether the curves are those of a formula, and not known from samples only.
    exact = True

    curve: Array
    status: Array
    x: Array
    y: Array
    y_error: Array

    @property
    def resolved(self) -> Array:
        """Mask of the curves that have no unresolved piece."""
        return np.asarray(np.bincount(self.curve, self.status == Status.UNRESOLVED) == 0)

    @abstractmethod
    def values(self, piece: Array, x: Array) -> tuple[Array, Array]:
        """The curve's values at points inside pieces, and a bound on their error."""

    @abstractmethod
    def __call__(self, curve: Array, x: Array) -> Array:
        """The values of the curves at any x. `curve` and `x` broadcast to the shape of x."""

    @abstractmethod
    def roots(self, piece: Array, y: Array) -> LineRoots:
        """Where each piece has the value y, which lies strictly between those at its ends."""

    @abstractmethod
    def slopes(self, piece: Array, x: Array) -> Array:
        """|slope| inside pieces or at their ends: exactly 0 at a fold, and NaN if it is unknown."""
