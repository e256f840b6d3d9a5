"""Operations on two variables that are monotone in each."""

from typing import NamedTuple, TypeAlias

import numpy as np

from ..._numerics.arrays import Array


class Bilinear(NamedTuple):
    """The function product · ab + of_first · a + of_second · b."""

    product: float
    of_first: float
    of_second: float

    def __call__(self, a: Array, b: Array) -> Array:
        return np.asarray(self.product * a * b + (self.of_first * a + self.of_second * b))

    def swapped(self) -> "Bilinear":
        """The operation with its arguments in the other order."""
        return Bilinear(self.product, self.of_second, self.of_first)

    def cuts(self, a: Array, levels: Array) -> Array:
        """A row for each a, of the b at which the result passes a level or a factor is 0."""
        slope = self.product * a[:, None] + self.of_second
        passed = (levels - self.of_first * a[:, None]) / slope
        return np.column_stack([passed, np.divide(-self.of_first, self.product + 0 * a)])


class Extremum(NamedTuple):
    """max(a, b), or else min(a, b). The methods are those of `Bilinear`."""

    greatest: bool

    def __call__(self, a: Array, b: Array) -> Array:
        return np.asarray((np.maximum if self.greatest else np.minimum)(a, b))

    def swapped(self) -> "Extremum":
        return self

    def cuts(self, a: Array, levels: Array) -> Array:
        return np.column_stack([np.tile(levels, (len(a), 1)), a])


PLUS, TIMES = Bilinear(0.0, 1.0, 1.0), Bilinear(1.0, 0.0, 0.0)

MonotoneOperation: TypeAlias = Bilinear | Extremum
