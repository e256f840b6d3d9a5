"""What the search for preimages needs to know of g: bounds on boxes, and derivatives at points."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array, Record, concatenated

# Directions in which a point is moved off a critical value: distinct, and with no simple ratio.
_SLOPES = np.array([[1.0, 0.618034, 0.414214], [0.302776, 1.0, 0.732051]])


def join(*records: Record) -> Record:
    """The items of several records, which run along the last axis of each array."""
    return concatenated(records, axis=-1)


class Boxes(NamedTuple):
    """Boxes of inputs, each on one smooth piece of g.

    A *guard* is a function of the inputs whose sign, or whose floor, tells the pieces apart: its
    *mode*. `modes` has a row for each guard, with NaN where it is not known or does not matter.
    A box that a kink crosses is listed once for each side, and holds only the points on that side.
    """

    lo: Array
    hi: Array
    modes: Array

    @property
    def centre(self) -> Array:
        return np.asarray(self.lo / 2 + self.hi / 2)

    @property
    def radius(self) -> Array:
        return np.asarray(self.hi / 2 - self.lo / 2)


class BoxBounds(NamedTuple):
    """What is known of g on each of some boxes.

    Attributes
    ----------
    image, jacobian
        Lower and upper bounds, along the first axis. The Jacobian's hold only if `smooth`.
    value, error
        g at the centre, and its error.
    frame, reach
        In a box that is not smooth, each entry of frame · (g − value) is within reach.
    roughness
        In a box that is not smooth, how far each input moves the guard that is the cause; else 0.
    empty
        Whether g has no value in the box.
    modes
        The modes of the box, and any that these bounds have settled.
    guard, options
        The first guard that has a few modes in the box, or −1; and its least and greatest mode.
    """

    image: Array
    jacobian: Array
    value: Array
    error: Array
    frame: Array
    reach: Array
    smooth: Array
    roughness: Array
    empty: Array
    modes: Array
    guard: Array
    options: Array


def directions(m: int) -> Array:
    """Directions in the outputs, one in each row, with every combination of signs."""
    signs = 1 - 2 * (np.arange(2**m)[:, None] >> np.arange(m) & 1)
    return np.vstack([signs * slopes[:m] for slopes in _SLOPES])


class Preimages(NamedTuple):
    """Preimages x + dx of numbered points.

    Attributes
    ----------
    x_error, det_error
        The error of each input, and the relative error of the determinant.
    sides
        A root on the edge of its box or of its piece is there only as y is approached from some of
        the `directions`. This has a row for each, and tells which.
    """

    point: Array
    x: Array
    dx: Array
    modes: Array
    log_det: Array
    x_error: Array
    det_error: Array
    sides: Array

    @staticmethod
    def none(m: int, guards: int) -> "Preimages":
        rows, row = np.empty((m, 0)), np.empty(0)
        sides = np.empty((len(directions(m)), 0), dtype=bool)
        return Preimages(np.empty(0, int), rows, rows, np.empty((guards, 0)), row, rows, row, sides)


class JointModel(ABC):
    """A map from m inputs to m outputs. Points have a row for each input.

    Attributes
    ----------
    proved
        Whether the bounds are rigorous, and not taken from samples.
    accuracy
        The relative error to aim for in a density.
    cause
        Why a density may be inexact, for a warning.
    most_refined
        The most roots that are `refined` in one call.
    is_sign
        For each guard, whether its mode is its sign, and not its floor.
    """

    proved: bool
    accuracy: float
    cause: str = "it is that sensitive to the errors of g, as beside a caustic."
    most_refined: int = 5000
    is_sign: Array = np.empty(0, dtype=bool)

    @abstractmethod
    def bounds(self, boxes: Boxes) -> BoxBounds:
        """Bounds on boxes."""

    @abstractmethod
    def jet(self, x: Array, boxes: Boxes) -> tuple[Array, Array]:
        """g and its Jacobian, at a point in each box."""

    @abstractmethod
    def errors(self, x: Array, boxes: Boxes, value: Array, jacobian: Array) -> tuple[Array, Array]:
        """The errors of what `jet` gave."""

    def sharpened(self, x: Array, jacobian: Array, error: Array) -> tuple[Array, Array]:
        """A Jacobian and its error, improved by more work if that is possible."""
        return jacobian, error

    def around(self, x: Array, radius: Array) -> Boxes:
        """Small boxes around points, on the pieces that the points lie on."""
        return Boxes(x - radius, x + radius, np.empty((0, x.shape[1])))

    def margins(self, x: Array, modes: Array) -> tuple[Array, Array, Array]:
        """Functions that are positive on the piece with these modes: values, errors, gradients."""
        none = np.empty((0, x.shape[1]))
        return none, none, np.empty((0, *x.shape))

    def exactly_singular(self, x: Array, modes: Array) -> bool | None:
        """Whether the Jacobian at one point is singular in exact arithmetic, if that is known."""
        return None

    def own_error(self, x: Array) -> Array | float:
        """The relative error of terms where the model only approximates g."""
        return 0.0

    def refined(self, roots: Preimages, y: Array, error: Array) -> Preimages:
        """Roots refined by much more work. `det_error` then holds each term's whole error."""
        return roots._replace(det_error=error)
