"""Sums of terms for many points, in logarithms, with their errors."""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Array
from .model import Preimages

# A critical preimage is ignored if its input density is below this share of another preimage's.
CRITICAL_DENSITY_RATIO = 1e-25


class Sums(NamedTuple):
    """For each point: the log density, and its relative error.

    The error is inf if preimages may be missing. `critical` and `vague` are masks, as in `Found`.
    """

    log: Array
    error: Array
    critical: Array
    vague: Array


class DensityTotals:
    """Running sums of terms, for each point.

    Attributes
    ----------
    log
        For each point, the logarithm of the sum over the roots that count from every side.
    """

    def __init__(self, count: int) -> None:
        logs = np.full((5, count), -np.inf)
        self.log, self._log_error, self._densest, self._critical, self._left_out = logs
        self.vague = np.zeros(count, dtype=bool)
        self._on_edges: list[tuple[Array, Array, Array]] = []

    def add(self, roots: Preimages, log: Array, error: Array) -> None:
        """Add terms, given their logarithms and their relative errors."""
        inner = roots.sides.all(axis=0)
        _add(self.log, roots.point[inner], log[inner])
        _add(self._log_error, roots.point, log + np.log(error))
        np.maximum.at(self._densest, roots.point, log + roots.log_det)
        if not inner.all():
            self._on_edges.append((roots.point[~inner], log[~inner], roots.sides[:, ~inner]))

    def mark_critical(self, point: Array, log_base: Array) -> None:
        """Note critical preimages, and the log density of the inputs at them."""
        np.fmax.at(self._critical, point, np.maximum(log_base, np.finfo(float).min))

    def leave_out(self, point: Array, mass: float) -> None:
        """Note points that may have more preimages, in a part of the inputs of this probability."""
        self._left_out[point] = np.log(mass)

    @property
    def failed(self) -> Array:
        """Mask of the points that are critical or given up, and need no further shell."""
        return np.asarray(self._is_critical | (self._left_out > -np.inf))

    @property
    def _is_critical(self) -> Array:
        return np.asarray(self._critical > self._densest + np.log(CRITICAL_DENSITY_RATIO))

    def result(self, log_area: float, accuracy: float) -> Sums:
        """The sums; at an edge, the greatest one-sided sum. `log_area` is Σ log(output scale)."""
        log = self.log.copy()
        if self._on_edges:
            point, terms, sides = (np.hstack(part) for part in zip(*self._on_edges, strict=True))
            for side in sides:
                total = self.log.copy()
                _add(total, point[side], terms[side])
                log = np.maximum(log, total)
        error = np.where(np.isfinite(log), np.exp(self._log_error - log), 0.0)
        error[self._left_out > log + log_area + np.log(accuracy)] = np.inf
        return Sums(log, error, self._is_critical, self.vague)


def _add(totals: Array, index: Array, logs: Array) -> None:
    """Add terms to totals, all as logarithms."""
    np.logaddexp.at(totals, index, np.where(np.isnan(logs), -np.inf, logs))
