"""A law with tables in front of it, each built once the work done would have paid for it."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._numerics.arrays import Array, Offset
from ..._numerics.cache import lazy
from ..._numerics.table import Table
from ..interface import Law
from ..intervals import refined_near_one
from ..quantiles import Quantiles
from ..tables.maker import TableMaker
from .forwarding import ForwardingLaw

# The overhead of one call of a law. All work is counted in roots found.
CALL_COST = 1500
# The cost of building a table: calls of the law, and points in each layer.
TABLE_CALLS, SAMPLES_PER_LAYER = 16, 150
# Newton steps per quantile; and the cost of a quantile table, as a multiple of a pdf or cdf table.
QUANTILE_STEPS, QUANTILE_TABLES = 5, 3
# A law with more layers gets no tables, to bound memory.
MAX_LAYERS = 20_000
# A few quantiles of tails above PLAIN_TAIL are left to the law, which may need no search for them.
FEW_QUANTILES, PLAIN_TAIL = 16, 1e-3


def tabulated(law: Law) -> Law:
    """The law, with tables if they could be of use."""
    return TabulatedLaw(law) if law.has_density and law.hints.gains_by_tables else law


class TabulatedLaw(ForwardingLaw):
    """Evaluates a law by whichever way is cheaper. The two agree within the tolerance."""

    def __init__(self, law: Law) -> None:
        super().__init__(law)
        self._work: Counter[str] = Counter()
        self._tables: dict[str, Table | None] = {}

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        if (value := self._read("pdf", y, dy)) is None:
            return self._law.pdf(y, dy)
        return _completed(value, self._law.pdf, y, dy)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return _completed(_log(self._read("pdf", y, dy)), self._law.logpdf, y, dy)

    def approximate_pdf(self, y: Array, tail: Array) -> Array:
        return _completed(self._read("pdf", y, 0.0), self._law.approximate_pdf, y, tail)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        if (value := self._read("sf" if upper else "cdf", y, dy)) is None:
            return self._law.tail(y, dy, upper)
        value = np.minimum(value, 1.0, out=value)
        return _completed(value, partial(self._law.tail, upper=upper), y, dy)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        if (logs := _log(self._read("sf" if upper else "cdf", y, dy))) is not None:
            refined_near_one(logs, lambda at: self.tail(y[at], _part(dy, at), not upper))
        return _completed(logs, partial(self._law.log_tail, upper=upper), y, dy)

    def quantile(self, p: Array, upper: bool) -> Array:
        value = self._read("isf" if upper else "ppf", p, 0.0)
        # A search keeps the digits of a tail that ends at 0, and may use the tables.
        is_plain = len(p) <= FEW_QUANTILES and (np.minimum(p, 1 - p) > PLAIN_TAIL).all()
        search = self._law.quantile if is_plain and not self._tables else self._quantiles
        return _completed(value, lambda p, _: search(p, upper), p, 0.0)

    @lazy
    def _quantiles(self) -> Quantiles:
        return Quantiles(self)

    @lazy
    def _maker(self) -> TableMaker:
        return TableMaker(self._law)

    @lazy
    def _price(self) -> float:
        """The work for one table."""
        lo, hi = self.bulk.support
        if lo == hi or len(self.hints.edges) > MAX_LAYERS:
            return np.inf
        layers = max(len(self.hints.edges) - 1, 1)
        return float(TABLE_CALLS * CALL_COST + SAMPLES_PER_LAYER * self.hints.cost * layers)

    def _read(self, name: str, y: Array, dy: Offset) -> Array | None:
        """The values in the table of this name, or None if there is none, or none as yet."""
        if name not in self._tables:
            steps = QUANTILE_STEPS if name in ("ppf", "isf") else 1
            self._work[name] += steps * (CALL_COST + int(self.hints.cost * len(y)))
            if self._work[name] < self._price * min(steps, QUANTILE_TABLES):
                return None
            self._tables[name] = self._build(name) if len(self._maker.origins) > 1 else None
        table = self._tables[name]
        return None if table is None else table(y, dy if isinstance(dy, np.ndarray) else None)

    def _build(self, name: str) -> Table:
        if name == "pdf":
            return self._maker.density()
        if name in ("cdf", "sf"):
            return self._maker.tail(name == "sf")
        self._work.update(dict.fromkeys(("pdf", "cdf", "sf"), TABLE_CALLS * CALL_COST))
        return self._maker.quantile(name == "isf", self._quantiles, self.approximate_pdf)


def _completed(
    value: Array | None, exact: Callable[[Array, Any], Array], y: Array, other: Offset
) -> Array:
    """A table's values, with the law's own wherever it has none."""
    if value is None:
        return exact(y, other)
    if len(rest := np.isnan(value).nonzero()[0]):
        value[rest] = exact(y[rest], _part(other, rest))
    return value


def _part(dy: Offset, index: Array) -> Offset:
    return dy[index] if isinstance(dy, np.ndarray) else dy


def _log(value: Array | None) -> Array | None:
    """The logarithm, in place. Where a table holds 0, the law's own logarithm may yet be finite."""
    if value is not None:
        np.log(value, out=value)
        value[value == -np.inf] = np.nan
    return value
