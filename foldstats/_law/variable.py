"""One random variable g(X): the choice of a way to its law, and all that the law offers."""

from functools import cached_property, lru_cache

import numpy as np

from .._bases.base import Base, Random
from .._bases.derived import wrapped
from .._errors import TooManyBranchesError
from .._expression.graph import Node, X, substitute
from .._expression.periods import period_of
from .._maps.chain import Chain
from .._numerics.arrays import Array, quietly
from .entropy import entropy
from .law import Law
from .moments import Moments
from .pushing import pushed
from .tuned import Tuned

# A tail that still holds this much mass beyond so many periods is summed, not followed.
HEAVY_TAIL, MANY_PERIODS = 1e-24, 3000
# A period is sought among so many stages, since their joint formula swells.
MAX_PERIODIC_STAGE = 8


class Variable:
    """g(X), for a base and a chain without parameters.

    Attributes
    ----------
    law
        The exact law.
    tuned
        The same, with tables for large calls.
    period
        The period modulo which the law's base stands for X, or None.
    listed
        Whether the law's pieces are those of the whole chain, not just of its last stage.
    """

    def __init__(self, base: Base, chain: Chain) -> None:
        self.base, self.chain, self.listed = base, chain, True
        self.period, start = _wrap(base, chain)
        try:
            self.law = Law(start, chain)
        except TooManyBranchesError:
            self.law, self.listed = pushed(start, chain), False
        self.tuned = Tuned(self.law)

    @cached_property
    def moments(self) -> Moments:
        return Moments(self.law)

    @cached_property
    def entropy(self) -> float:
        return entropy(self.tuned, self.moments)

    @quietly
    def sample(self, size: int, random: Random) -> Array:
        """g at draws of X. A draw that is conditioned away gives way to a random quantile."""
        x = self.base.sample(size, random)
        if x is None:
            y = np.full(size, np.nan)
        elif self.chain._costly:
            y = self.law.core.pieces(x) if self.listed and self.period is None else x * np.nan
        else:
            y = self.chain._values(x)
        if len(rest := np.flatnonzero(np.isnan(y))):
            y[rest] = self.tuned.quantile(np.maximum(random.random(len(rest)), 2.0**-54), False)
        return y


@quietly
def _wrap(base: Base, chain: Chain) -> tuple[float | None, Base]:
    """The period of the chain and X modulo it, if X has a tail too long to follow."""
    if np.isfinite(base.support).all():
        return None, base
    if period := _period(tuple(stage._formula() for stage in chain.stages[:MAX_PERIODIC_STAGE])):
        reach = base.quartiles[1] + np.array([-1, 1]) * MANY_PERIODS * period
        heavy = base.place(reach, np.zeros(2)).tail.sum() > HEAVY_TAIL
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
