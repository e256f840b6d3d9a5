"""What a map must supply to be folded: a curve, over a region that the base chooses."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array
from .._numerics.precise import Real


@dataclass(frozen=True, eq=False)
class Region:
    """Where a map is wanted, and how much each part matters.

    Attributes
    ----------
    nodes
        Finite and increasing: dense where the mass is, ever sparser in the tails.
    mass
        The approximate probability between each two nodes. It only ranks work.
    ends
        The first and last node, or infinity where the map should go on to its limit.
    negligible
        A probability so small that it may be left unresolved.
    far
        Whether this region includes the far tails. It is folded after the bulk, if at all.
    """

    nodes: Array
    mass: Array
    ends: tuple[float, float]
    negligible: float
    far: bool = False

    def weigh(self, lo: Array, hi: Array) -> Array:
        """The approximate mass of intervals that each lie between two nodes, or beyond them all."""
        cell = np.searchsorted(self.nodes, 0.5 * lo + 0.5 * hi)
        width = np.concatenate([[np.inf], np.diff(self.nodes), [np.inf]])
        return np.asarray(self.mass_around(lo, hi) * ((hi - lo) / width[cell]))

    def mass_around(self, lo: Array, hi: Array) -> Array:
        """The approximate mass between the two nodes on either side of each interval."""
        return np.pad(self.mass, 1)[np.searchsorted(self.nodes, 0.5 * lo + 0.5 * hi)]

    def is_negligible(self, weight: Array) -> Array:
        """Mask of the weights so small that a million such intervals are negligible together."""
        return weight <= 1e-6 * self.negligible


class Preimage(NamedTuple):
    """Roots x + dx, log |g′| at them, and bounds on their errors; NaN where none was found."""

    x: Array
    dx: Array
    log_slope: Array
    root_error: Array
    log_slope_error: Array


class Curve(ABC):
    """A function that is smooth on each of its numbered segments.

    The segment comes with every x, so a value at a kink or a jump is one-sided. Methods take flat
    arrays of one length, and are called with NumPy's warnings off.
    """

    #: Whether `precise` is available.
    exact = False
    #: The cost of `precise`, relative to that of a single formula.
    precise_cost = 1

    @abstractmethod
    def jet(self, x: Array, segment: Array) -> tuple[Array, Array, Array]:
        """g, g′ and g″."""

    @abstractmethod
    def errors(self, x: Array, segment: Array) -> tuple[Array, Array]:
        """Bounds on the absolute errors of g and g′. A slope below its bound has no known sign."""

    def value(self, x: Array, segment: Array) -> Array:
        """g alone."""
        return self.jet(x, segment)[0]

    def limit(self, x: Array, inward: Array, segment: Array) -> Array:
        """The limit of g at the end x of a segment, whose other end is `inward`.

        It is NaN where plain evaluation is right. Both x and the limit may be infinite.
        """
        return np.full(len(x), np.nan)

    def preimage(self, y: Array, slack: Array, segment: Array) -> Preimage | None:
        """The roots of g = y, if the curve has its own method. y may move by `slack`."""
        return None

    def precise(self, x: Real, segment: int) -> tuple[Real, Real, Real]:
        """g, g′ and g″ in the precision of x."""
        raise NotImplementedError
