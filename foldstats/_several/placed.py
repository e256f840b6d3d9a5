"""A variable as a location, a scale and a standard law."""

from typing import NamedTuple

import numpy as np

from .._expression.graph import X
from .._laws.image import image
from .._laws.interface import Law
from .._laws.sums.scaled import ScaledLaw
from .._laws.wrappers.affine import affine
from .calls import as_chain

# A variable whose relative width is below this is worked on as a deviation from its centre.
PRECISE = 1e-3


class Placed(NamedTuple):
    """loc + scale · Z, for a scale of either sign. Variables with one Z can share their work."""

    standard: Law
    loc: float = 0.0
    scale: float = 1.0

    @property
    def has_masses(self) -> bool:
        return bool(len(self.standard.atoms.values))

    @property
    def normal(self) -> tuple[float, float] | None:
        """The mean and the standard deviation, if the variable is normal."""
        own = self.standard.hints.normal
        return None if own is None else (self.loc + self.scale * own[0], abs(self.scale) * own[1])

    @property
    def support(self) -> tuple[float, float]:
        lo, hi = sorted(self.loc + self.scale * end for end in self.standard.support)
        return lo, hi

    @property
    def spread(self) -> float:
        return abs(self.scale) * float(np.ptp(self.standard.quartiles))

    @property
    def reach(self) -> float:
        """How far from 0 the bulk of Z extends."""
        centres, widths = self.standard.hints.clusters
        return float(np.max(np.abs(centres) + widths))

    def unit(self) -> tuple[float, float]:
        """A factor to take out, and 1 if what is left is precise, and so lies near 1; else 0."""
        if not self.loc:
            return self.scale, 0.0
        is_precise = abs(self.scale) * self.reach < PRECISE * abs(self.loc)
        return (self.loc, 1.0) if is_precise else (1.0, 0.0)

    def over(self, unit: float, origin: float) -> "Placed":
        """The variable divided by a unit, less an origin."""
        return Placed(self.standard, self.loc / unit - origin, self.scale / unit)

    def times(self, factor: float, plus: float = 0.0) -> "Placed":
        return Placed(self.standard, self.loc * factor + plus, self.scale * factor)

    def law(self) -> Law:
        if (self.loc, self.scale) != (0, 1) and self.has_masses:
            chain = as_chain(X * self.scale + self.loc)
            if self.standard.has_density:
                return ScaledLaw(self.standard, chain, self.loc, self.scale)
            return image(self.standard, chain)
        symmetric = self.standard.hints.normal == (0, 1)
        return affine(self.standard, self.loc, abs(self.scale) if symmetric else self.scale)
