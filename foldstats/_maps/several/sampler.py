"""Cached evaluation of a user's function of several inputs."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from ..blackbox.calling import call
from ..blackbox.points import table_of
from ..blackbox.sampler import MapSampler


class PointStore:
    """The outputs at points that are records.

    Attributes
    ----------
    lock
        To hold while values are computed, so that two threads never compute the same one.
    """

    def __init__(self, inputs: int, outputs: int, known: dict[bytes, bytes] | None = None) -> None:
        # As bytes, points and outputs take a quarter of the memory of tuples.
        self._inputs, self._outputs, self._known = inputs, outputs, known or {}
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return PointStore, (self._inputs, self._outputs, self._known.copy())

    def add(self, x: Array, y: Array) -> None:
        """Store a row of outputs for each point."""
        self._known.update(zip(as_bytes(table_of(x)), as_bytes(y), strict=True))

    def find(self, x: Array) -> tuple[Array, Array]:
        """The outputs at x, and the indices of the points that have none. Theirs are NaN."""
        table, blank = table_of(x), np.full(self._outputs, np.nan).tobytes()
        found = [self._known.get(key, blank) for key in as_bytes(table)]
        missing = np.array([row is blank for row in found], dtype=bool)
        y = np.frombuffer(b"".join(found)).reshape(-1, self._outputs).copy()
        return y, np.flatnonzero(missing & ~np.isnan(table).any(axis=1))

    def samples(self) -> tuple[Array, Array]:
        """Every point so far and its outputs, each as a row."""
        known = self._known.copy()
        x = np.frombuffer(b"".join(known)).reshape(-1, self._inputs)
        return x, np.frombuffer(b"".join(known.values())).reshape(-1, self._outputs)


class PointSampler(MapSampler):
    """A function of records whose values are cached. It gives a row of outputs for each record."""

    def __init__(
        self, f: Callable[[Any], Any], name: str, rtol: float, inputs: int, outputs: int
    ) -> None:
        super().__init__(f, name, rtol)
        self._call = partial(call, f, rtol=rtol, shape=(outputs,))
        self.store = PointStore(inputs, outputs)

    def failed(self, x: Array) -> Array:
        with self.store.lock:
            return np.array([point in self._failures for point in x.tolist()], dtype=bool)

    def _store_overflows(self, errors: dict[Any, BaseException]) -> None:
        """Do nothing: with several inputs, no neighbours tell whether an overflow is ±inf."""


def finite_samples(x: Array, y: Array) -> tuple[Array, Array]:
    """The rows of points and of outputs as a user gets them: finite, and one output as a vector."""
    finite = np.isfinite(y).all(axis=1)
    return x[finite], y[finite, 0] if y.shape[1] == 1 else y[finite]


def as_bytes(table: Array) -> list[bytes]:
    """Each row of a table, as a key."""
    rows = np.ascontiguousarray(table, dtype=float).view(f"V{8 * table.shape[1]}")
    return list(rows.ravel().tolist())
