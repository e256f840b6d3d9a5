"""A family at the shapes, loc and scale of one call, which may be numbers or arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._family.family import Family
from .._laws.answers import Answers
from .._laws.interface import Random
from .._numerics.arrays import Array, quietly
from .one_law import OneLaw
from .rows import Method, Rows, are_many


class Call:
    """Numbers stand for one law, and arrays for `Rows` of them, which broadcast with the points.

    Results are NaN where the parameters are out of range.
    """

    def __init__(
        self, family: Family, shapes: Sequence[Any], loc: Any = 0.0, scale: Any = 1.0
    ) -> None:
        self._family, self._arguments = family, (*shapes, loc, scale)
        single = np.ndarray not in map(type, self._arguments) and scale > 0
        self._law = family.valid(shapes) if single else None
        self._answers = Answers(self._law, loc, scale) if self._law else None

    @quietly
    def pdf(self, y: Array, log: bool = False) -> Array:
        """The density, or its logarithm."""
        if self._answers:
            return self._answers.pdf(y.ravel(), log).reshape(y.shape)
        return self._by_rows(lambda batch, y, row: batch.pdf(y, row, log), y)

    @quietly
    def tail(self, y: Array, upper: bool, log: bool = False) -> Array:
        """The sf if `upper`, else the cdf; or its logarithm."""
        if self._answers:
            return self._answers.tail(y.ravel(), upper, log).reshape(y.shape)
        return self._by_rows(lambda batch, y, row: batch.tail(y, row, upper, log), y)

    @quietly
    def pmf(self, y: Array) -> Array:
        """P(Y = y)."""
        if self._answers:
            return self._answers.pmf(y.ravel()).reshape(y.shape)
        return self._by_rows(lambda batch, y, row: batch.pmf(y, row), y)

    @quietly
    def logprob(self, y: Array) -> Array:
        """log `pmf` on a point mass, else the log density."""
        if self._answers:
            return self._answers.logprob(y.ravel()).reshape(y.shape)
        return self._by_rows(lambda batch, y, row: batch.logprob(y, row), y)

    @quietly
    def quantile(self, p: Array, upper: bool) -> Array:
        """The isf if `upper`, else the ppf."""
        p = np.where((p >= 0) & (p <= 1), p, np.nan)
        if self._answers:
            return self._answers.quantile(p.ravel(), upper).reshape(p.shape)
        return self._by_rows(lambda batch, p, row: batch.quantile(p, row, upper), p)

    @quietly
    def sample(self, shape: tuple[int, ...], random: Random) -> Array:
        """Random draws in an array of this shape."""
        if self._answers:
            return self._answers.sample(int(np.prod(shape)), random).reshape(shape)
        rows, row = self.rows()
        return rows.sample(random, np.broadcast_to(row, shape).ravel()).reshape(shape)

    @quietly
    def each(self, method: Method) -> Array:
        """A method of a `Batch` that gives one number for each law."""
        if self._law:
            loc, scale = np.array(self._arguments[-2:])[:, None]
            return method(OneLaw(self._law, loc, scale), np.zeros(1, dtype=int)).reshape(())
        rows, row = self.rows()
        return rows.map(method, row.ravel()).reshape(row.shape)

    def rows(self) -> tuple[Rows, Array]:
        """The rows that the arguments broadcast to, and their numbers in that shape."""
        columns = np.broadcast_arrays(*self._arguments)
        *shapes, loc, scale = (column.reshape(-1) for column in columns)
        rows = Rows(self._family, shapes, loc, scale, batched=are_many(self._arguments[:-2]))
        return rows, np.arange(loc.size).reshape(columns[0].shape)

    def _by_rows(self, method: Method, points: Array) -> Array:
        rows, row = self.rows()
        points, row = np.broadcast_arrays(points, row)
        return rows.map(method, row.ravel(), points.ravel()).reshape(row.shape)
