"""A growing table of results, looked up by x."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._numerics.arrays import Array

# Runs shorter than this are always merged: copying them costs less than searching one more.
SHORT_RUN = 4096


class Cache:
    """Two numbers for each x, in sorted runs of which each is at most half as long as the last.

    Attributes
    ----------
    lock
        Held while results are computed, so that two threads never compute the same one.
    """

    def __init__(self, runs: tuple[Array, ...] = ()) -> None:
        self._runs = runs
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._runs,)

    def __len__(self) -> int:
        return sum(run.shape[1] for run in self._runs)

    def add(self, x: Array, results: Array) -> None:
        """Store results of shape (2, n) for new x."""
        if not len(x):
            return
        runs, run = self._runs, np.concatenate([x[None], results])
        while runs and runs[-1].shape[1] < max(2 * run.shape[1], SHORT_RUN):
            runs, run = runs[:-1], np.concatenate([runs[-1], run], axis=1)
        self._runs = (*runs, run.take(np.argsort(run[0], kind="stable"), axis=1))

    def get(self, x: Array, compute: Callable[[Array], None]) -> Array:
        """The results at x, after `compute` has added those it can of the missing. Else NaN."""
        with self.lock:
            results, missing = self._find(x)
            if len(missing):
                compute(np.unique(x[missing]))
                results[:, missing] = self._find(x[missing])[0]
        return results

    def table(self) -> Array:
        """The rows x and its two results, in order of x."""
        table = np.concatenate([np.empty((3, 0)), *self._runs], axis=1)
        return table.take(np.argsort(table[0], kind="stable"), axis=1)

    def _find(self, x: Array) -> tuple[Array, Array]:
        results, missing = np.full((2, len(x)), np.nan), np.flatnonzero(~np.isnan(x))
        for run in self._runs:
            wanted = x[missing]
            entries = run.take(run[0].searchsorted(wanted), axis=1, mode="clip")
            found = entries[0] == wanted
            results[:, missing[found]] = entries[1:, found]
            missing = missing[~found]
        return results, missing
