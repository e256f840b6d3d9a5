"""The pieces of a map, with the probability that a base gives to each."""

import numpy as np

from ..._folding.pieces import Pieces, Status
from ..._numerics.arrays import TINY, Array, quietly, take
from ..._numerics.cache import lazy
from ..interface import Atoms, Law
from ..intervals import endpoints, log_mass_between, mass_between

# The greatest probability that may be dropped silently, where g is undefined or unresolved.
MAX_DROPPED = 1e-12


class Partition:
    """Pieces that tile a part of the support of a base without point masses.

    Attributes
    ----------
    ends
        The ends of the pieces, from left to right.
    masses
        The probability of each piece.
    total
        The probability of the pieces on which g is known.
    """

    @quietly
    def __init__(self, base: Law, pieces: Pieces) -> None:
        self.base, self.pieces = base, pieces
        self.ends = endpoints(base, np.append(pieces.x[:, 0], pieces.x[-1, 1]))
        self._sides = take(self.ends, slice(-1)), take(self.ends, slice(1, None))
        self.masses = mass_between(base, *self._sides)
        self.total = float(self.masses[pieces.known].sum())

    @lazy
    def log_masses(self) -> Array:
        """The logarithms of `masses`, even where those underflow."""
        return log_mass_between(self.base, *self._sides)

    @lazy
    def complete(self) -> bool:
        """Whether g is followed over all the support."""
        resolved = not (self.pieces.status == Status.UNRESOLVED).any()
        return resolved and tuple(self.ends.x[[0, -1]]) == self.base.support

    @lazy
    def remote_poles(self) -> Array:
        """The poles of g that lie beyond a tail of less than `TINY`. Moments leave them out."""
        pieces, ends = self.pieces, self.ends
        infinite = np.isinf(pieces.y) & np.isfinite(pieces.x)
        if not infinite.any():
            return np.empty(0)
        # Where g has overflowed, it is infinite on a whole piece.
        poles = np.setdiff1d(pieces.x[infinite], pieces.x[pieces.low == pieces.high])
        poles = np.intersect1d(poles, ends.x[ends.tail < TINY])
        if len(outer := np.intersect1d(poles, ends.x[[0, -1]])):
            # A pole at an end of the support has no tail, so it is remote if the density there is
            # tiny. A density of exactly 0 may or may not vanish fast enough, and does not count.
            height = self.base.logpdf(outer)
            thin = np.isin(outer, self.base.support) & (height > -np.inf) & (height < np.log(TINY))
            poles = np.setdiff1d(poles, outer[~thin])
        return poles

    def share(self, status: Status) -> float:
        """m / (m + `total`), where m is the probability of the pieces with this status."""
        mass = float(self.masses[self.pieces.status == status].sum())
        return mass and mass / (mass + self.total)

    def point_masses(self, mask: Array) -> Atoms:
        """The point masses of g(X) that come from some pieces, each of which has one value."""
        values, masses = Atoms.of(self.pieces.low[mask], self.masses[mask])
        return Atoms(values, masses / self.total)
