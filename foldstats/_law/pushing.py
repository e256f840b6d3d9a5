"""Chains with too many branches to list: the distribution is pushed through stage by stage.

n steps of a chaotic map have exponentially many branches, but only about n critical values. So
the cdf after each step fits in a small table, which is the base of the next step.
"""

from functools import cached_property

import numpy as np

from .._bases.base import Base, Kind
from .._folding.compose import too_many_branches
from .._maps.chain import Chain
from .._numerics.arrays import Array, quietly, ulp
from .._numerics.tabulate import tabulate
from .law import Law

# Errors add over the steps and never grow, so a thousand steps stay within 1e-7.
STEP_ATOL = 1e-10
# Each costs two cells in every later table.
MAX_CRITICAL_VALUES = 5000
SLIVER_ULPS = 64


class Pushed(Base):
    """A law as a base, by a table of its cdf."""

    @quietly
    def __init__(self, law: Law) -> None:
        core, critical = law.core, law.core.pieces.critical
        if not np.isfinite(critical).all() or len(critical) > MAX_CRITICAL_VALUES:
            raise too_many_branches()
        if abs(core.total - 1) > 100 * max(STEP_ATOL, law.accuracy) and isinstance(
            law.base, Pushed
        ):
            raise too_many_branches()
        critical = _spaced(critical, core.steps[0])
        self.support, self.breaks = (critical[0], critical[-1]), critical[1:-1]

        def sample(y: Array, dy: Array) -> tuple[Array, Array]:
            return core.tail(y, dy, False, False), np.ones(len(y))

        atol = max(STEP_ATOL, law.accuracy)
        self._table = tabulate(sample, critical, law.marks, atol, sliver=0)

    @cached_property
    def peaks(self) -> Array:
        return self.breaks

    def __call__(self, kind: Kind, x: Array, dx: Array) -> Array:
        below, above = (x - self.support[0]) + dx <= 0, (x - self.support[1]) + dx >= 0
        if kind.endswith("pdf"):
            value = np.where(below | above, 0.0, np.fmax(self._table.slope(x, dx), 0))
        else:
            value = np.where(below | above, above, np.clip(self._table(x, dx), 0, 1))
            value = 1 - value if kind.endswith("sf") else value
        return np.log(value) if kind.startswith("log") else value


def _spaced(critical: Array, steps: Array) -> Array:
    """The critical values, with a sliver around each step or cluster in place of it.

    An attractor squeezes mass onto a few floats, where no table could follow it.
    """
    margin = SLIVER_ULPS * ulp(critical) + 1e-250
    apart = np.diff(critical) > 4 * margin[1:]
    first, last = np.append(True, apart), np.append(apart, True)
    margin *= ~(first & last) | np.isin(critical, steps)
    return np.union1d((critical - margin)[first], (critical + margin)[last])


def pushed(base: Base, chain: Chain) -> Law:
    """The law of a chain, with all its stages but the last taken into the base."""
    *early, last = chain.stages
    for stage in early:
        base = Pushed(Law(base, Chain([stage])))
    return Law(base, Chain([last]))
