"""Running sums of positive terms, one sum for each point."""

import numpy as np

from ..._numerics.arrays import Array

# Terms whose logarithm is beyond this are summed as logarithms.
MAX_LOG = 650


class RunningSums:
    """Sums that start from `first`."""

    def __init__(self, first: Array) -> None:
        self.values = first.copy()

    @property
    def logs(self) -> Array:
        return np.asarray(np.log(self.values))

    def add(self, point: Array, terms: Array) -> None:
        np.add.at(self.values, point, terms)

    def shares(self, point: Array, terms: Array) -> tuple[Array, Array]:
        """If these terms were added: the share of each in its sum, and that sum."""
        whole = (self.values + np.bincount(point, terms, len(self.values)))[point]
        return np.fmin(terms / whole, 1), whole


class RunningLogSums(RunningSums):
    """Sums of terms that are given as logarithms, and may lie beyond the range of floats."""

    def __init__(self, first: Array) -> None:
        self._plain, self._extreme = np.zeros(len(first)), first.copy()
        self._any_extreme = bool((first > -np.inf).any())

    @property
    def values(self) -> Array:  # type: ignore[override]
        return self._plain + np.exp(self._extreme) if self._any_extreme else self._plain

    @property
    def logs(self) -> Array:
        logs: Array = np.log(self._plain)
        return np.logaddexp(logs, self._extreme) if self._any_extreme else logs

    def add(self, point: Array, terms: Array) -> None:
        if (extreme := ~(np.abs(terms) < MAX_LOG)).any():
            np.logaddexp.at(self._extreme, point[extreme], np.fmax(terms[extreme], -np.inf))
            self._any_extreme, terms = True, np.where(extreme, -np.inf, terms)
        np.add.at(self._plain, point, np.exp(terms))

    def shares(self, point: Array, terms: Array) -> tuple[Array, Array]:
        return super().shares(point, np.exp(terms))
