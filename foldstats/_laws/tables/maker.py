"""Piecewise polynomials for the density, the tails and the quantiles of a law."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._numerics import budget
from ..._numerics.arrays import Array
from ..._numerics.table import Table
from ..._numerics.tabulate import SLIVER, tabulate
from ..interface import Law

# The tail probability at which tables stop.
TABLE_END_TAIL = 1e-9
# A table this many times as wide as its central 60% of mass gets an origin at the median.
LONG_TAIL = 60


class TableMaker:
    """Makes the tables of a law. Each is NaN where it could not meet the tolerance.

    Attributes
    ----------
    origins
        The values between which the law is smooth and is tabulated. Fewer than two allow no table.
    """

    def __init__(self, law: Law) -> None:
        self._law, self._rtol = law, budget.TABLE * law.accuracy
        marks, index = law.hints.marks, np.arange(len(law.hints.marks))
        self._tails = below, above = law.bulk.cdf(marks), law.bulk.sf(marks)
        least = max(TABLE_END_TAIL, budget.PROMISE * law.bulk.outside / law.accuracy)
        thick = np.minimum(below, above) > least
        bulk = np.flatnonzero(thick)
        self.origins, self._marks = np.empty(0), marks[bulk]
        if len(bulk) < 2:
            return
        singular = np.isin(marks, np.union1d(law.singular, law.jumps.values))
        # A tail that ends at a singular value is followed to its end.
        outer = np.flatnonzero(singular & ~thick)
        first = outer[outer < bulk[0]].max(initial=-1)
        last = outer[outer > bulk[-1]].min(initial=len(index))
        chosen = singular & (index >= first) & (index <= last)
        chosen[bulk[0]] |= first < 0
        chosen[bulk[-1]] |= last == len(index)
        self.origins = marks[chosen]
        # Offsets from a distant origin would round away the bulk of a long-tailed law.
        lo, median, hi = marks[np.searchsorted(below, [0.2, 0.5, 0.8]).clip(0, index[-1])]
        if np.ptp(self.origins) > LONG_TAIL * (hi - lo):
            self.origins = np.union1d(self.origins, [median])

    def density(self, sliver: float = SLIVER) -> Table:
        """The pdf."""
        law = self._law
        return self._of_y(lambda y, dy: (law.pdf(y, dy),) * 2, sliver=sliver, area=law.bulk.cdf)

    def tail(self, upper: bool) -> Table:
        """The sf or the cdf."""
        return self._of_y(lambda y, dy: (self._law.tail(y, dy, upper),) * 2)

    @property
    def _of_y(self) -> partial[Table]:
        return partial(tabulate, origins=self.origins, marks=self._marks, rtol=self._rtol)

    def quantile(
        self,
        upper: bool,
        solve: Callable[[Array, bool], Array],
        approximate_pdf: Callable[[Array, Array], Array],
    ) -> Table:
        """The isf or the ppf, from functions that may use the other tables."""
        law, tails, jumps = self._law, self._tails[upper], self._law.jumps
        tops = tails[np.searchsorted(law.hints.marks, jumps.values)]
        feet = tops + jumps.masses if upper else tops - jumps.masses
        levels = np.append(tails[np.searchsorted(law.hints.marks, self.origins)], feet)
        levels = np.union1d(levels[np.minimum(levels, 1 - levels) > 1e3 * TABLE_END_TAIL], [0, 1])

        def sample(p: Array, dp: Array) -> tuple[Array, Array]:
            small, y = p <= 0.5, np.empty(len(p))
            tail = np.where(small, p, (1 - p) - dp)
            y[small] = solve(tail[small], upper)
            y[~small] = solve(tail[~small], not upper)
            spread = tail / approximate_pdf(y, tail)
            return y, np.abs(y) + np.where(np.isfinite(spread), spread, 0.0)

        return tabulate(sample, levels, np.array([0.0, 1.0]), 2 * self._rtol)
