"""Conditioning, as a stage of a chain."""

import numpy as np

from .._expression.graph import ONE, Node, compare
from .._folding.curve import Region
from .._folding.heights import cut, mark
from .._folding.pieces import Pieces, Status
from .._numerics.arrays import Array
from .formula.map import IDENTITY
from .map import Map


class Restriction(Map):
    """The identity from `lo` to `hi`, with the ends named in `closed`. The rest is excluded."""

    _accuracy = IDENTITY._accuracy
    _void = Status.EXCLUDED

    def __init__(self, lo: float, hi: float, closed: str = "both") -> None:
        self._lo, self._hi, self._closed = lo, hi, closed

    def __repr__(self) -> str:
        option = f", closed={self._closed!r}" * (self._closed != "both")
        return f"truncate({self._lo:g}, {self._hi:g}{option})"

    def _values(self, x: Array) -> Array:
        above = x >= self._lo if self._closed in ("both", "left") else x > self._lo
        below = x <= self._hi if self._closed in ("both", "right") else x < self._hi
        return np.where(above & below, x, np.nan)

    def _closed_ends(self) -> tuple[float, float]:
        """The least and the greatest float that is kept."""
        ends = np.array([self._lo, self._hi])
        is_open = np.isfinite(ends) & np.isnan(self._values(ends))
        lo, hi = np.where(is_open, np.nextafter(ends, ends[::-1]), ends)
        return lo, hi

    def _condition(self, u: Node) -> Node:
        """1 where an expression is kept, and 0 where it is not."""
        above = ">=" if self._closed in ("both", "left") else ">"
        below = "<=" if self._closed in ("both", "right") else "<"
        low = compare(u, above, self._lo) if np.isfinite(self._lo) else ONE
        return low * (compare(u, below, self._hi) if np.isfinite(self._hi) else ONE)

    def _pieces(self, region: Region) -> Pieces:
        pieces = cut(IDENTITY._pieces(region), np.unique([self._lo, self._hi]))
        return mark(pieces, (pieces.x[:, 1] <= self._lo) | (pieces.x[:, 0] >= self._hi), self._void)
