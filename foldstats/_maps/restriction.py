"""Conditioning, as a stage of a chain."""

import numpy as np

from .._folding.curve import Region
from .._folding.heights import cut, mark
from .._folding.pieces import Pieces, Status
from .._numerics.arrays import Array
from .formula.map import IDENTITY
from .map import Map


class Restriction(Map):
    """The identity from `lo` to `hi`, ends included. All else is conditioned away."""

    _accuracy = IDENTITY._accuracy
    _void = Status.EXCLUDED

    def __init__(self, lo: float, hi: float) -> None:
        self._lo, self._hi = lo, hi

    def __repr__(self) -> str:
        return f"truncate({self._lo:g}, {self._hi:g})"

    def _values(self, x: Array) -> Array:
        return np.where((x >= self._lo) & (x <= self._hi), x, np.nan)

    def _pieces(self, region: Region) -> Pieces:
        pieces = cut(IDENTITY._pieces(region), np.unique([self._lo, self._hi]))
        return mark(pieces, (pieces.x[:, 1] <= self._lo) | (pieces.x[:, 0] >= self._hi), self._void)
