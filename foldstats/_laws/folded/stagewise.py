"""Chains with too many branches to list: the distribution is pushed through stage by stage.

n steps of a chaotic map have exponentially many branches, but only about n critical values. So
the cdf after each step fits in a small table, which is the base of the next step.
"""

import numpy as np

from ..._folding.compose import too_many_branches
from ..._numerics import budget
from ..._numerics.arrays import Array, Offset, offsets, ulp
from ..._numerics.tabulate import tabulate
from ..error_model import ErrorModel
from ..numerical import ContinuousLaw
from .law import FoldedLaw

# The absolute error of one step's cdf. Errors only add, so 1,000 steps stay within 1e-7.
STEP_ATOL = 1e-10
# Critical values of one step. Each costs two cells in every later table.
MAX_CRITICAL_VALUES = 5000
# The half-width, in ulps, of the interval that stands for a point mass or a cluster of values.
SLIVER_ULPS = 64


class StepTable(ContinuousLaw):
    """The law after one step, by a table of its cdf. If `complete`, the step must lose no mass."""

    accuracy = budget.FULL_ACCURACY

    def __init__(self, law: FoldedLaw, complete: bool) -> None:
        bulk, atol = law.bulk, max(STEP_ATOL, law.accuracy)
        critical = bulk.unfolding.layers
        lost = complete and abs(bulk.partition.total - 1) > budget.PROMISE * atol
        if lost or not np.isfinite(critical).all() or len(critical) > MAX_CRITICAL_VALUES:
            raise too_many_branches()
        critical = _spaced(critical, law.jumps.values)
        self.support = critical[0], critical[-1]
        self.singular = self.hints.peaks = critical[1:-1]

        def cdf(y: Array, dy: Array) -> tuple[Array, Array]:
            return bulk.cdf(y, dy), np.ones(len(y))

        marks = law.hints.marks
        self._table = tabulate(cdf, critical, marks, atol, sliver=0, resolution=SLIVER_ULPS)
        self._errors = law.errors().anywhere()

    def errors(self) -> ErrorModel:
        return self._errors

    def _outside(self, y: Array, dy: Offset) -> tuple[Array, Array]:
        return (y - self.support[0]) + dy <= 0, (y - self.support[1]) + dy >= 0

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        below, above = self._outside(y, dy)
        slope = np.fmax(self._table.slope(y, offsets(y, dy)), 0)
        return np.where(below | above, -np.inf, np.log(slope))

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        below, above = self._outside(y, dy)
        cdf = np.where(below | above, above, np.clip(self._table(y, offsets(y, dy)), 0, 1))
        return 1 - cdf if upper else cdf


def _spaced(critical: Array, steps: Array) -> Array:
    """The critical values, with a sliver around each step or cluster in place of it.

    An attractor squeezes mass onto a few floats, where no table could follow it.
    """
    margin = SLIVER_ULPS * ulp(critical) + 1e-250
    apart = np.diff(critical) > 4 * margin[1:]
    first, last = np.append(True, apart), np.append(apart, True)
    margin *= ~(first & last) | np.isin(critical, steps)
    return np.union1d((critical - margin)[first], (critical + margin)[last])
