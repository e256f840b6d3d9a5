"""The law with tables in front of it, each built once the work done has repaid it."""

from collections import Counter
from functools import cached_property
from typing import cast

import numpy as np

from .._bases.base import Kind
from .._numerics.arrays import Array, in_blocks, quietly
from .._numerics.table import Table
from .._numerics.tabulate import SLIVER, tabulate
from .law import NEAR_ONE, POINTS, Law
from .quantiles import Quantiles

# Work is counted in roots found. One call of the law costs about as much as this many.
CALL_COST = 1500
# A table costs this many calls, and this many samples in each layer.
TABLE_CALLS, SAMPLES_PER_LAYER = 16, 150
# A quantile takes about this many steps.
QUANTILE_STEPS = 5
# A table would take more memory than this many layers are worth.
MAX_LAYERS = 20_000
# Tables stop at tails this thin, and the errors of their cells are this many times the accuracy.
THIN_TAIL, TOLERANCE = 1e-9, 20
# A range this many times as wide as its middle gets an origin at the median.
LONG_TAIL = 60


class Tuned:
    """Evaluates a law by whichever way is cheaper. The two agree within the tolerance."""

    def __init__(self, law: Law) -> None:
        self.law = law
        self._work: Counter[str] = Counter()
        self._tables: dict[str, Table | None] = {}

    @cached_property
    def _quantiles(self) -> Quantiles:
        return Quantiles(self.law)

    @quietly
    def __call__(self, kind: Kind, y: Array) -> Array:
        """scipy's function of this name, on a flat array."""
        plain = kind.removeprefix("log")
        table = self._table(plain, len(y))
        if table is None:
            return self.law(kind, y)
        value = table(y)
        if kind != plain:
            # Near 1 the logarithm is of the other tail, and at 0 it may yet be finite.
            most = np.flatnonzero(value > NEAR_ONE) if plain != "pdf" else np.empty(0, dtype=int)
            value = np.log(value, out=value)
            value[value == -np.inf] = np.nan
            if len(most):
                value[most] = np.log1p(-self("sf" if plain == "cdf" else "cdf", y[most]))
        elif kind != "pdf":
            np.minimum(value, 1.0, out=value)
        if len(rest := np.flatnonzero(np.isnan(value))):
            value[rest] = self.law(kind, y[rest])
        return value

    def rough_density(self, y: Array, tail: Array) -> Array:
        """Roughly the density, at points where a tail is known to be of this size."""
        table = self._table("pdf", len(y))
        value = np.full(len(y), np.nan) if table is None else table(y)
        if len(rest := np.flatnonzero(np.isnan(value))):
            value[rest] = self.law.rough_density(y[rest], tail[rest])
        return value

    @quietly
    def quantile(self, p: Array, upper: bool) -> Array:
        """ppf, or isf if `upper`, on a flat array."""
        table = self._table("isf" if upper else "ppf", len(p))
        y = np.full(len(p), np.nan) if table is None else table(p)
        if len(rest := np.flatnonzero(np.isnan(y))):
            y[rest] = in_blocks(lambda p: self._solve(p, upper), p[rest], size=POINTS)
        return y

    def _solve(self, p: Array, upper: bool) -> Array:
        y, inside = np.full(len(p), np.nan), (p > 0) & (p < 1)
        y[inside] = self._quantiles(p[inside], upper, self)
        for level, end in ((0, upper), (1, not upper)):
            if (p == level).any():
                y[p == level] = self.law.support[end]
        return y

    def _table(self, name: str, count: int) -> Table | None:
        if name not in self._tables:
            per_point, price = self._costs
            steps = QUANTILE_STEPS if name in ("ppf", "isf") else 1
            self._work[name] += steps * (CALL_COST + int(per_point * count))
            if self._work[name] < price * min(steps, 3):
                return None
            self._tables[name] = self._build(name)
        return self._tables[name]

    @cached_property
    def _costs(self) -> tuple[float, float]:
        """The work for one point by the law, and for one table."""
        if not 1 < len(self.law.core.pieces.critical) <= MAX_LAYERS:
            return 1, np.inf
        coverage = self.law.core.coverage + 1.0
        return coverage.mean(), TABLE_CALLS * CALL_COST + SAMPLES_PER_LAYER * coverage.sum()

    @cached_property
    def layout(self) -> tuple[Array, Array]:
        """The origins of a table over y, and the marks in the bulk."""
        law, index = self.law, np.arange(len(self.law.marks))
        below, above = (self._quantiles.tails(index, upper) for upper in (False, True))
        thick = np.minimum(below, above) > max(THIN_TAIL, 100 * law.core.outside / law.accuracy)
        bulk = np.flatnonzero(thick)
        if len(bulk) < 2:
            return np.empty(0), np.empty(0)
        critical = np.isin(law.marks, np.setdiff1d(law.core.pieces.critical, law.cut_values))
        # A tail that ends at a critical value is followed to its end.
        outer = np.flatnonzero(critical & ~thick)
        first = outer[outer < bulk[0]].max(initial=-1)
        last = outer[outer > bulk[-1]].min(initial=len(index))
        chosen = critical & (index >= first) & (index <= last)
        chosen[bulk[0]] |= first < 0
        chosen[bulk[-1]] |= last == len(index)
        origins = law.marks[chosen]
        # Offsets from a distant origin would round away the bulk of a long-tailed law.
        lo, median, hi = law.marks[np.searchsorted(below, [0.2, 0.5, 0.8]).clip(0, index[-1])]
        if np.ptp(origins) > LONG_TAIL * (hi - lo):
            origins = np.union1d(origins, [median])
        return origins, law.marks[bulk]

    def _build(self, name: str) -> Table | None:
        origins = self.layout[0]
        if len(origins) < 2:
            return None
        if name in ("ppf", "isf"):
            return self._quantile_table(origins, name == "isf")
        return self.tabulate(cast(Kind, name))

    def tabulate(self, kind: Kind, sliver: float = SLIVER) -> Table:
        """A table of the pdf, the cdf or the sf."""
        law, (origins, marks) = self.law, self.layout

        def sample(y: Array, dy: Array) -> tuple[Array, Array]:
            value = law(kind, y, dy)
            return value, value

        area = (lambda y, dy: law.core.tail(y, dy, False, False)) if kind == "pdf" else None
        return tabulate(sample, origins, marks, TOLERANCE * law.accuracy, sliver=sliver, area=area)

    def _quantile_table(self, origins: Array, upper: bool) -> Table:
        law, sign = self.law, -1 if upper else 1
        levels = self._quantiles.tails(np.searchsorted(law.marks, origins), upper)
        values, masses = law.core.steps
        feet = self._quantiles.tails(np.searchsorted(law.marks, values), upper) - sign * masses
        levels = np.concatenate([levels, feet])
        levels = np.union1d(
            levels[(levels > THIN_TAIL * 1e3) & (levels < 1 - THIN_TAIL * 1e3)], [0, 1]
        )
        for name in ("pdf", "cdf", "sf"):
            self._work[name] += TABLE_CALLS * CALL_COST

        def sample(p: Array, dp: Array) -> tuple[Array, Array]:
            small, y = p <= 0.5, np.empty(len(p))
            tail = np.where(small, p, (1 - p) - dp)
            y[small] = self._quantiles(tail[small], upper, self)
            y[~small] = self._quantiles(tail[~small], not upper, self)
            spread = tail / self.rough_density(y, tail)
            return y, np.abs(y) + np.where(np.isfinite(spread), spread, 0.0)

        return tabulate(sample, levels, np.array([0.0, 1.0]), 2 * TOLERANCE * law.accuracy)
