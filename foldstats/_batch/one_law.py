"""One law in the form of a batch, for the rows where other batches give NaN."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._laws.answers import Answers
from .._laws.arithmetic.sum import added_once
from .._laws.interface import Law, Random
from .._numerics.arrays import Array, nearest
from .interface import Batch, unknown


class OneLaw(Batch):
    """loc + scale · Y for one law of Y. Its results are final, and come with its warnings.

    loc and scale have an entry for each row.
    """

    def __init__(self, law: Law, loc: Array, scale: Array) -> None:
        self._law, self._loc, self._scale = law, loc, scale

    @property
    def valid(self) -> Array:  # type: ignore[override]
        return np.asarray(self._scale > 0)

    def _at(self, row: Array) -> Answers:
        loc, scale = self._loc[row], self._scale[row]
        if len(row) and (loc == loc[0]).all() and (scale == scale[0]).all():
            return Answers(self._law, float(loc[0]), float(scale[0]))
        return Answers(self._law, loc, scale)

    def _placed(self, z: Any, row: Array) -> Array:
        return np.asarray(z * self._scale[row] + self._loc[row])

    def _standard(self, y: Array, row: Array) -> Array:
        return np.asarray((y - self._loc[row]) / self._scale[row])

    def _each(self, function: Callable[[Answers, Array], Any], row: Array, *keys: Array) -> Array:
        """`function(answers, indices)` for each group of points with equal loc, scale and keys."""
        result = unknown(row)
        pairs = np.column_stack([self._loc[row], self._scale[row], *keys])
        distinct, label = np.unique(pairs, axis=0, return_inverse=True)
        for k, (loc, scale, *_) in enumerate(distinct.tolist()):
            if loc == loc:
                at = np.flatnonzero(label == k)
                result[at] = function(Answers(self._law, loc, scale), at)
        return result

    def has_law(self, row: Array) -> Array:
        return np.ones(len(row))

    def pdf(self, y: Array, row: Array, log: bool = False) -> Array:
        return self._at(row).pdf(y, log)

    def pmf(self, y: Array, row: Array, log: bool = False) -> Array:
        return self._at(row).pmf(y, log)

    def tail(self, y: Array, row: Array, upper: bool, log: bool = False) -> Array:
        return self._at(row).tail(y, upper, log)

    def continuous_tail(self, y: Array, row: Array, upper: bool) -> Array:
        atoms = self._law.bulk.atoms
        if not len(atoms.values):
            return self.tail(y, row, upper)
        index = nearest(atoms.values, self._standard(y, row))
        index += self._placed(atoms.values[index], row) <= y
        passed = np.append(0.0, np.cumsum(atoms.masses))
        beyond = passed[-1] - passed[index] if upper else passed[index]
        return np.asarray(np.maximum(self.tail(y, row, upper) - beyond, 0) * self._law.has_density)

    def nearest_atom(self, y: Array, row: Array) -> Array:
        if not len(values := self._law.bulk.atoms.values):
            return np.full(len(y), np.inf)
        return self._placed(values[nearest(values, self._standard(y, row))], row)

    def distance(self, y: Array, row: Array) -> Array:
        law, z = self._law, self._standard(y, row)
        inside = (z > law.bulk.support[0]) & (z < law.bulk.support[1])
        if not len(law.hints.edges):
            return np.zeros(len(y))
        inside &= ~np.pad(law.hints.gaps, 1)[np.searchsorted(law.hints.edges, z)]
        gap = np.abs(z - law.hints.edges[nearest(law.hints.edges, z)])
        return np.where(inside, 0.0, gap * self._scale[row])

    def support(self, row: Array, upper: bool) -> Array:
        return self._placed(self._law.support[upper], row)

    def quantile(self, p: Array, row: Array, upper: bool) -> Array:
        return self._at(row).quantile(p, upper)

    def sample(self, row: Array, random: Random) -> Array:
        return self._at(row).sample(len(row), random)

    def entropy(self, row: Array) -> Array:
        return np.asarray(Answers(self._law).entropy() + np.log(self._scale[row]))

    def central_moment(self, row: Array, order: int) -> Array:
        moment = Answers(self._law).central_moment(order)
        return self._placed(moment, row) if order == 1 else moment * self._scale[row] ** order

    def statistic(self, row: Array, order: int) -> Array:
        if order <= 2:
            return self.central_moment(row, order)
        return np.full(len(row), Answers(self._law).statistic(order))

    def moment(self, row: Array, order: int, centre: Array | float = 0.0) -> Array:
        centres = centre + np.zeros(len(row))
        return self._each(lambda one, at: one.moment(order, centres[at[0]]), row, centres)

    def log_with_noise(self, y: Array, row: Array, noise: Law, upper: bool | None) -> Array:
        def logs(one: Answers, at: Array) -> Array:
            total = Answers(added_once(one.law, noise))
            return total.logprob(y[at]) if upper is None else total.tail(y[at], upper, log=True)

        return self._each(logs, row)
