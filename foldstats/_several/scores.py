"""A variable as a function of its normal score, and back."""

import numpy as np
from scipy import special

from .._laws.interface import Law
from .._laws.intervals import endpoints
from .._laws.wrappers.tabulated import tabulated
from .._numerics.arrays import Array, Offset


def score_of(tail: Array, upper: Array | bool) -> Array:
    """The normal scores that have these tails: above them if `upper`, else below."""
    return np.asarray(np.where(upper, -1, 1) * special.ndtri(tail))


class Scores:
    """x = F⁻¹(Φ(z)), accurate in both tails."""

    def __init__(self, law: Law) -> None:
        self.law, self._law = law, tabulated(law)

    def __call__(self, z: Array) -> Array:
        """The values at flat scores."""
        if (normal := self._law.hints.normal) is not None:
            return np.asarray(normal[0] + normal[1] * z)
        return self.at_tails(special.ndtr(-np.abs(z)), z > 0)

    def at_tails(self, p: Array, upper: Array) -> Array:
        """The values that have a probability p beyond them: above if `upper`, else below."""
        x = np.empty(len(p))
        for side in (False, True):
            x[upper == side] = self._law.quantile(np.maximum(p[upper == side], 1e-300), side)
        return x

    def of(self, x: Array, dx: Offset = 0.0) -> Array:
        """The scores of values."""
        if (normal := self._law.hints.normal) is not None:
            return np.asarray(((x - normal[0]) + dx) / normal[1])
        ends = endpoints(self._law, x, dx)
        return score_of(ends.tail, ends.upper)
