"""The first cells of a region, and the mass of any cell."""

import numpy as np

from ..._folding.curve import Region
from ..._numerics.arrays import EPS, HUGE, Array
from .floats import roundest
from .power import RATIO

# Cells of about equal mass. No two of their samples are more than 1% of the mass apart.
BULK_CELLS = 8
# Cells cover COVERED_SPREADS from the centre, and more while UNCOVERED_MASS or more lies beyond.
# Farther out, a power law or a constant stands for g.
COVERED_SPREADS, UNCOVERED_MASS = 1e20, 1e-20
# A region of fewer floats is one cell.
FEW_FLOATS = 1000


class Layout:
    """Where the mass of a region lies.

    Attributes
    ----------
    centre, spread
        Round numbers for the middle and the width of the bulk.
    span
        The finite part of the region that is to be covered with cells.
    """

    def __init__(self, region: Region) -> None:
        self._nodes = nodes = region.nodes
        total = region.mass.sum()
        mass = region.mass if total > 0 else np.ones(len(nodes) - 1)
        # From both sides, so that neither tail is lost in rounding.
        self._below = np.append(0.0, np.cumsum(mass))
        self._above = np.append(np.cumsum(mass[::-1])[::-1], 0.0)

        shares = (np.arange(1, BULK_CELLS) + np.array([[-0.3], [0.3]])) / BULK_CELLS
        self._bulk = roundest(*np.interp(shares * self._below[-1], self._below, nodes))
        self.centre = float(self._bulk[BULK_CELLS // 2 - 1])
        width = self._bulk[-1] - self._bulk[0] or nodes[-1] - nodes[0] or 1.0
        self.spread = float(2.0 ** np.round(np.log2(width)))

        lo, hi = max(region.ends[0], -HUGE), min(region.ends[1], HUGE)
        if region.far:
            reach = COVERED_SPREADS * self.spread
            first = nodes[np.argmax(self._below[1:] >= UNCOVERED_MASS)]
            last = nodes[np.argmax(self._above < UNCOVERED_MASS)]
            if lo < self.centre - reach:
                lo = max(nodes[0], min(first, self.centre - reach))
            if hi > self.centre + reach:
                hi = min(nodes[-1], max(last, self.centre + reach))
        self.span = float(lo), float(hi)

    def cuts(self, breakpoints: tuple[float, ...]) -> Array:
        """The ends of the first cells: by mass in the bulk, and ever wider outside it."""
        lo, hi = self.span
        if hi - lo < FEW_FLOATS * EPS * abs(hi):
            return np.array([lo, hi])
        reach = max(hi - self.centre, self.centre - lo)
        count = (np.log(reach) - np.log(self.spread)) / np.log(RATIO)
        steps = np.ldexp(self.spread, 2 * np.arange(1, int(np.clip(count, 0, 1100)) + 1))
        # A last cell that is much narrower than its neighbour would only magnify errors.
        left = self.centre - steps[self.centre - 1.5 * steps > lo]
        right = self.centre + steps[self.centre + 1.5 * steps < hi]
        cuts: Array = np.concatenate([left, self._bulk, right, breakpoints])
        return np.unique(np.append([lo, hi], cuts[(cuts > lo) & (cuts < hi)]))

    def mass(self, lo: Array, hi: Array) -> Array:
        """The approximate mass of each cell."""
        nodes, ends = self._nodes, np.array([lo, hi])
        below, above = np.interp(ends, nodes, self._below), np.interp(ends, nodes, self._above)
        return np.asarray(np.where(below[1] < above[0], below[1] - below[0], above[0] - above[1]))
