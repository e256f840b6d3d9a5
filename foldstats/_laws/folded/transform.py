"""From a base and a chain to the law of g(X), by whichever way its branches allow."""

from contextlib import suppress
from functools import lru_cache

import numpy as np

from ..._errors import ImpossibleError, TooManyBranchesError
from ..._expression.graph import Node, X, substitute
from ..._expression.periods import period_of
from ..._folding.heights import mark
from ..._folding.pieces import Pieces, Status
from ..._maps.chain import Chain
from ..._numerics.arrays import EPS, SMALL, Array, quietly
from ..._numerics.cache import lazy
from ..densities.periodic import wrapped
from ..discrete.listed import ListedLaw
from ..integrals.beyond_floats import warn_beyond_floats
from ..interface import Law, Part, Random
from ..wrappers.conditioned import ConditionedLaw
from . import omitted
from .law import FoldedLaw
from .stagewise import StepTable

# A tail that still holds this much mass beyond so many periods is summed, not followed.
HEAVY_TAIL, MANY_PERIODS = 1e-24, 3000
# A period is sought among so many stages, since their joint formula swells.
MAX_PERIODIC_STAGE = 8


class TransformedLaw(FoldedLaw):
    """g(X), folded from X itself or from a law that stands in for it.

    `weight` is that of X, as a part of another law. Only with `wrap` may a period be used.

    Attributes
    ----------
    period
        The period modulo which `base` stands for X, or None.
    listed
        Whether the pieces are those of the whole chain. If they are too many, `base` is the law
        before the last stage.
    log_probability
        That of the chain's conditions.
    """

    @quietly
    def __init__(self, base: Law, chain: Chain, weight: float = 1.0, *, wrap: bool = True) -> None:
        self._root, self._whole_chain, self.listed = base, chain, True
        self.period, base = _wrap(base, chain) if wrap else (None, base)
        self.log_probability = 0.0
        try:
            super().__init__(*self._conditioned(base, chain))
        except TooManyBranchesError:
            self.listed = False
            *early, last = (Chain([stage]) for stage in chain.stages)
            for stage in early:
                omitted.check((step := FoldedLaw(*self._conditioned(base, stage))).bulk)
                base = StepTable(step, complete=isinstance(step.base, StepTable))
            super().__init__(*self._conditioned(base, last))
        omitted.check(self.bulk, weight)
        self.has_density = bool(self.bulk.pieces.sloped.any())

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

    def _conditioned(self, base: Law, chain: Chain) -> tuple[Law, Chain]:
        """X given that the chain's conditions hold, and the chain with those stages folded."""
        count = chain._conditions
        if not count:
            return base, chain
        pieces = FoldedLaw(base, chain.first(count)).full.pieces
        law = _on_kept_pieces(base, pieces)
        self.log_probability += law.log_probability
        return law, chain._with_pieces(count, pieces)

    @lazy
    def parts(self) -> list[Part]:
        values, masses = self.atoms
        if not len(values):
            return [Part(0.0, self)]
        parts = [Part(float(np.log(masses.sum())), ListedLaw(values, np.log(masses)))]
        pieces = mark(self.full.pieces, self.full.pieces.status == Status.FLAT, Status.EXCLUDED)
        with suppress(ImpossibleError):
            base = _on_kept_pieces(self.base, pieces)
            rest = FoldedLaw(base, self.chain._with_pieces(len(self.chain.stages), pieces))
            parts.append(Part(base.log_probability - np.log(self.full.partition.total), rest))
        return parts

    @lazy
    def clusters(self) -> tuple[Array, Array]:
        """Those of X, where g takes them, and the middle of the whole."""
        centres, widths = self.base.clusters
        first, median, third = self.quartiles
        own = max(
            (third - first) / 2,
            1e-3 * np.ptp(self.typical) if len(self.jumps.values) else 0,
            EPS * abs(median),
            SMALL,
        )
        if len(centres) == 1:
            return np.array([median]), np.array([own])
        left, middle, right = (self.bulk.pieces(centres + k * widths) for k in (-1, 0, 1))
        widths = np.fmax(np.abs(left - middle), np.abs(right - middle))
        kept = np.isfinite(middle + widths) & (widths > 0)
        return np.append(middle[kept], median), np.append(widths[kept], own)


def _on_kept_pieces(base: Law, pieces: Pieces) -> ConditionedLaw:
    """X given that it lies on a piece that is not excluded."""
    kept = np.pad(pieces.status != Status.EXCLUDED, 1)
    intervals = np.append(pieces.x[:, 0], pieces.x[-1, 1])[kept[1:] != kept[:-1]].reshape(-1, 2)
    law = ConditionedLaw(base, intervals) if pieces.known.any() else None
    if law is None or law.log_probability == -np.inf:
        raise ImpossibleError
    return law


def is_wrapped(base: Law, chain: Chain) -> bool:
    """Whether the chain is periodic, and X has a tail too long to follow."""
    return _wrap(base, chain)[0] is not None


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
