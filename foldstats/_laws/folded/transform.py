"""From a base and a chain to the law of g(X), by whichever way its branches allow."""

from functools import lru_cache

import numpy as np

from ..._errors import TooManyBranchesError, UndefinedError
from ..._expression.graph import Node, X, substitute
from ..._expression.periods import period_of
from ..._folding.pieces import Status
from ..._maps.chain import Chain
from ..._numerics.arrays import Array, quietly
from ..conditioned import ConditionedLaw
from ..interface import Law, Random
from ..reach import warn_beyond_floats
from ..wrapped import wrapped
from . import lost
from .law import FoldedLaw
from .stagewise import StepTable

# A tail that still holds this much mass beyond so many periods is summed, not followed.
HEAVY_TAIL, MANY_PERIODS = 1e-24, 3000
# A period is sought among so many stages, since their joint formula swells.
MAX_PERIODIC_STAGE = 8


class TransformedLaw(FoldedLaw):
    """g(X), folded from X itself or from a law that stands in for it.

    Attributes
    ----------
    period
        The period modulo which `base` stands for X, or None.
    listed
        Whether the pieces are those of the whole chain. If they are too many, `base` is the law
        before the last stage.
    """

    @quietly
    def __init__(self, base: Law, chain: Chain) -> None:
        self._root, self._whole_chain, self.listed = base, chain, True
        self.period, base = _wrap(base, chain)
        try:
            super().__init__(*_conditioned(base, chain))
        except TooManyBranchesError:
            self.listed = False
            *early, last = (Chain([stage]) for stage in chain.stages)
            for stage in early:
                lost.check((step := FoldedLaw(*_conditioned(base, stage))).bulk)
                base = StepTable(step, complete=isinstance(step.base, StepTable))
            super().__init__(*_conditioned(base, last))
        lost.check(self.bulk)

    def direct_sample(self, size: int, random: Random) -> Array | None:
        """g at draws of X."""
        if (x := self._root.direct_sample(size, random)) is None:
            return None
        if not self._whole_chain._costly:
            y = self._whole_chain._values(x)
            if np.isinf(y).any() and self.unreached.mass:
                warn_beyond_floats("Draws", self.unreached.mass)
            return y
        return self.bulk.pieces(x) if self.listed and self.period is None else None


def _conditioned(base: Law, chain: Chain) -> tuple[Law, Chain]:
    """X given that the chain's conditions hold, and the chain with those stages already folded."""
    count = chain._conditions
    if not count:
        return base, chain
    pieces = FoldedLaw(base, chain.first(count)).full.pieces
    kept = np.pad(pieces.status != Status.EXCLUDED, 1)
    ends = np.append(pieces.x[:, 0], pieces.x[-1, 1])
    intervals = ends[kept[1:] != kept[:-1]].reshape(-1, 2)
    law = ConditionedLaw(base, intervals) if pieces.known.any() else None
    if law is None or law.log_probability == -np.inf:
        raise UndefinedError(
            "The interval to which Y is truncated has no probability. Compare it with Y.support()."
        )
    return law, chain._with_pieces(count, pieces)


def _wrap(base: Law, chain: Chain) -> tuple[float | None, Law]:
    """The period of the chain and X modulo it, if X has a tail too long to follow."""
    if np.isfinite(base.support).all():
        return None, base
    if period := _period(tuple(stage._formula() for stage in chain.stages[:MAX_PERIODIC_STAGE])):
        reach = base.quartiles[1] + np.array([-1, 1]) * MANY_PERIODS * period
        heavy = base.endpoints(reach).tail.sum() > HEAVY_TAIL
        if heavy and (summed := wrapped(base, period)) is not None:
            return period, summed
    return None, base


@lru_cache(maxsize=64)
def _period(formulas: tuple[Node | None, ...]) -> float | None:
    """A period of formulas applied in turn. A long chain asks again at each stage it gains."""
    node = X
    for formula in formulas:
        if formula is None:
            break
        if period := period_of(node := substitute(formula, {X: node})):
            return period
    return None
