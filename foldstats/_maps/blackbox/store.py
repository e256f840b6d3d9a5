"""A growing record of a function's values, looked up by x."""

import threading
from typing import Any

import numpy as np

from ..._numerics.arrays import Array

# Runs shorter than this are always merged: copying them costs less than searching one more.
SHORT_RUN = 4096


class SampleStore:
    """Pairs of x and y, in sorted runs of which each is at most half as long as the last.

    Attributes
    ----------
    lock
        To hold while values are computed, so that two threads never compute the same one.
    """

    def __init__(self, runs: tuple[Array, ...] = ()) -> None:
        self._runs = runs
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return SampleStore, (self._runs,)

    def add(self, x: Array, y: Array) -> None:
        """Store the values at new x."""
        if not len(x):
            return
        runs, run = self._runs, np.array([x, y])
        while runs and runs[-1].shape[1] < max(2 * run.shape[1], SHORT_RUN):
            runs, run = runs[:-1], np.concatenate([runs[-1], run], axis=1)
        self._runs = (*runs, run.take(np.argsort(run[0], kind="stable"), axis=1))

    def find(self, x: Array) -> tuple[Array, Array]:
        """The values at x, and the indices of the x that have none. Their values are NaN."""
        y, missing = np.full(len(x), np.nan), np.flatnonzero(~np.isnan(x))
        for run in self._runs:
            wanted = x[missing]
            entries = run.take(run[0].searchsorted(wanted), axis=1, mode="clip")
            found = entries[0] == wanted
            y[missing[found]] = entries[1, found]
            missing = missing[~found]
        return y, missing

    def samples(self) -> tuple[Array, Array]:
        """Every x at which the value is finite, in order, and the values."""
        x, y = np.concatenate([np.empty((2, 0)), *self._runs], axis=1)
        order = np.flatnonzero(np.isfinite(y))[np.argsort(x[np.isfinite(y)], kind="stable")]
        return x[order], y[order]
