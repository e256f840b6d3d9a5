"""The input space: its shells (nested layers ever farther into the tails), and cuts of boxes."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import special

from .._laws.interface import Law
from .._numerics.arrays import EPS, TINY, Array
from .model import Boxes

#: The probability beyond each shell, on each side of each input, unless g is costly.
TAILS = 1e-30, 1e-100, 1e-300, 0.0
# Boxes are clipped to ± this, so that squares stay finite.
MAX_BOX_COORDINATE = 1e150
# A shell that ends within this many spreads of an end of the support is extended to that end.
SHELL_SNAP_SPREADS = 1e-9
# A box whose ends are in a greater ratio than this is cut geometrically, and not at its middle.
WIDE_RATIO = 8
# Within this many spreads of 0, geometric cuts measure from 0 and not from the median.
NEAR_ZERO_SPREADS = 1e-3
# No cut goes nearer to 0 than this share of the box, so that bounds do not underflow unnoticed.
LEAST_CUT_SHARE = 1e-10
# Cuts lie off the middle by this share, so that round numbers do not fall on them.
OFF_CENTRE = 0.0137


class Axes:
    """The laws of the inputs, and for each one its range: the support, or one period in it.

    Attributes
    ----------
    tails
        The probability beyond each shell, on each side of each input. Where it is 0, the shell
        has all the rest.
    median, spread, least, greatest
        A column of each. The last two are the ends of the support.
    """

    def __init__(
        self,
        laws: Sequence[Law],
        periods: Sequence[tuple[float, float] | None],
        tails: Sequence[float],
    ) -> None:
        self._laws, self._periods, self.tails = laws, periods, tails
        first, median, third = np.array([law.quartiles for law in laws]).T[:, :, None]
        lengths = [[np.inf if period is None else period[1] - period[0]] for period in periods]
        self.median = median
        self.least, self.greatest = np.array([law.support for law in laws]).T[:, :, None]
        self.spread = np.clip((third - first) / 2, 64 * EPS * np.abs(median) + TINY, lengths)

    def _ends(self, j: int, shell: int) -> tuple[float, float]:
        """The range of an input out to a shell."""
        law, period = self._laws[j], self._periods[j]
        ends = np.array(law.support)
        if self.tails[shell]:
            tail = np.array([self.tails[shell]])
            inner = np.append(law.quantile(tail, False), law.quantile(tail, True))
            ends = np.where(np.abs(inner - ends) > SHELL_SNAP_SPREADS * self.spread[j], inner, ends)
        if period is not None and (ends[0] < period[0] or ends[1] > period[1]):
            return period
        lo, hi = np.clip(ends, -MAX_BOX_COORDINATE, MAX_BOX_COORDINATE)
        return lo, hi

    def shell(self, shell: int, parts: int, guards: int) -> Boxes:
        """Boxes that fill a shell. Shell 0 is cut into about `parts` along each input."""
        nodes, inside = [], []
        for j, law in enumerate(self._laws):
            ends = [self._ends(j, k) for k in range(shell + 1)]
            lo, hi = np.min(ends), np.max(ends)
            if shell:
                inside.append((np.min(ends[:-1]), np.max(ends[:-1])))
                cuts = np.array(inside[j])
            else:
                z = np.linspace(-4, 4, parts - 1) + OFF_CENTRE
                cuts = np.append(*(law.quantile(special.ndtr(-z[z > 0]), u) for u in (False, True)))
                cuts = np.append(cuts, 0.0)
                cuts = cuts[np.minimum(cuts - lo, hi - cuts) > NEAR_ZERO_SPREADS * self.spread[j]]
            cuts = np.unique(np.clip([lo, hi, *cuts], lo, hi))
            nodes.append(np.column_stack([cuts[:-1], cuts[1:]]))
        lows, highs = np.array(list(product(*nodes))).reshape(-1, len(nodes), 2).T
        if shell:
            first, last = np.transpose(inside)[:, :, None]
            outer = ((lows < first) | (highs > last)).any(axis=0)
            lows, highs = lows[:, outer], highs[:, outer]
        return Boxes(lows, highs, np.full((guards, lows.shape[1]), np.nan))

    def local_spread(self, x: Array) -> Array:
        """A length scale at x: each input's spread plus the distance of x from its median."""
        return np.asarray(self.spread + np.abs(x - self.median))

    def divisible(self, boxes: Boxes) -> Array:
        """For each input, a mask of the boxes that span more than a few floats."""
        return np.asarray(boxes.radius > 4 * EPS * np.abs(boxes.centre) + TINY)

    def cuts(self, j: int, lo: Array, hi: Array) -> Array:
        """Where to cut intervals of an input, so that a few cuts reach any order of magnitude."""
        median, spread = self.median[j], self.spread[j]
        cuts = lo + (0.5 + OFF_CENTRE) * (hi - lo)
        # Far from the bulk, halve the logarithm of the distance.
        ends = np.abs([lo - median, hi - median])
        near = np.where((lo < median) & (median < hi), 0, ends.min(axis=0)) + spread
        far, outward = ends.max(axis=0), np.where(ends[1] > ends[0], 1, -1)
        distance = np.minimum(np.sqrt(near) * np.sqrt(far), near * (4 * near / spread))
        cuts = np.where(far > WIDE_RATIO * near, median + outward * distance, cuts)
        # Poles and singular ends are most often at 0, where floats are arbitrarily dense.
        near, far = np.sort(np.abs([lo, hi]), axis=0)
        ratio = np.maximum(np.sqrt(np.maximum(near / far, far / spread)), LEAST_CUT_SHARE)
        small = (far < NEAR_ZERO_SPREADS * spread) & (far > WIDE_RATIO * near)
        cuts = np.where(small, np.sign(lo + hi) * np.maximum(ratio * far, TINY), cuts)
        return np.where((lo < 0) & (hi > 0) & (np.abs(cuts) < (hi - lo) / 3), 0.0, cuts)
