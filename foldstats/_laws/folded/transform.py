"""The law of g(X) from the law of X and a chain of maps, by a method that suits g's branches."""

import numpy as np

from ..._errors import TooManyBranchesError
from ..._folding.branches import Folding, branches_of
from ..._folding.compose import too_many_branches
from ..._folding.heights import clip
from ..._folding.pieces import Status
from ..._maps.chain import Chain
from ..._numerics import budget
from ..._numerics.arrays import EPS, SMALL, Array, quietly
from ..._numerics.cache import lazy
from ..densities.periodic import wrapped
from ..error_model import EXACT, ErrorModel
from ..hints import Hints
from ..interface import Law, Random
from ..report import Report, remote_pole_note
from . import omitted
from .law import FoldedHints, FoldedLaw, beyond_periods, on_kept_pieces
from .stagewise import StepTable

# With more mass than this beyond the periods or steps worth listing, they are summed, not listed.
HEAVY_TAIL = 1e-24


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
        self.log_probability, self._overall = 0.0, EXACT
        try:
            super().__init__(*self._conditioned(base, chain))
        except TooManyBranchesError:
            self.listed = False
            *early, last = (Chain([stage]) for stage in chain.stages)
            for stage in early:
                step = FoldedLaw(*self._conditioned(base, stage))
                self._overall += omitted.check(step.bulk.partition)
                base = StepTable(step, complete=isinstance(step.base, StepTable))
            super().__init__(*self._conditioned(base, last))
        self._overall += omitted.check(self.bulk.partition, weight)
        self.has_density = bool(self.bulk.pieces.sloped.any())

    def errors(self) -> ErrorModel:
        return super().errors() + self._overall

    @property
    def hints(self) -> Hints:
        return _TransformedHints(self)

    def direct_sample(self, size: int, random: Random) -> Array | None:
        """g at draws of X."""
        if (x := self._root.direct_sample(size, random)) is None:
            return None
        if not self._whole_chain._costly:
            return self._whole_chain._values(x)
        return self.bulk.pieces(x) if self.listed and self.period is None else None

    @quietly
    def folding(self) -> Folding:
        """The branches of the bulk."""
        if not self.listed:
            raise too_many_branches()
        # Clip the pieces: they may have been computed for another base with a wider range.
        nodes, pieces = self.region.nodes, self.bulk.pieces
        known = pieces.x[pieces.known]
        pieces = clip(pieces, max(known[0, 0], nodes[0]), min(known[-1, 1], nodes[-1]))
        return branches_of(self.bulk.unfolding.on(pieces))

    @property
    @quietly
    def report(self) -> Report:  # type: ignore[override]
        """The evidence for the bulk of X."""
        partition, evidence = self.bulk.partition, self.bulk.pieces.evidence
        notes, branches = [*evidence.notes], None
        if self.listed:
            branches = int(np.count_nonzero(~np.isnan(self.folding().rises)))
        else:
            notes.append(
                "The distribution was pushed through one stage at a time: the cdf is right to 1e-7."
            )
        if self.period is not None:
            notes.append(
                f"X was summed over periods of {self.period:.6g}: results are right to 1e-8."
            )
        # Do not fold the far tails of a costly map just to report their poles.
        followed = not self.chain._costly or self.has_full
        if followed and len(poles := self.whole.partition.remote_poles):
            notes.append(remote_pole_note(poles, self.base.quartiles[1]))
        if not evidence.proved:
            notes.append(
                "A feature of g that is narrower than its samples can hide between them. "
                "For a function, give its place to CallableMap as breakpoints=[...]; for a table, "
                "add rows; for a brief pulse in an ODE, set max_step."
            )
        return Report(
            branches,
            evidence.proved,
            evidence.evaluations,
            evidence.error,
            partition.share(Status.UNRESOLVED),
            partition.share(Status.UNDEFINED),
            tuple(notes),
            probability_error=budget.PROMISE * self.accuracy if self.listed else 1e-7,
        )

    def _conditioned(self, base: Law, chain: Chain) -> tuple[Law, Chain]:
        """X given that the chain's conditions hold, and the chain with those stages folded."""
        count = chain._conditions
        if not count:
            return base, chain
        pieces = FoldedLaw(base, chain.first(count)).full.pieces
        law = on_kept_pieces(base, pieces)
        self.log_probability += law.log_probability
        return law, chain._with_pieces(count, pieces)


class _TransformedHints(FoldedHints):
    @lazy
    def clusters(self) -> tuple[Array, Array]:
        """The clusters of X mapped through g, and one more at the median of Y."""
        law = self._law
        centres, widths = law.base.hints.clusters
        first, median, third = law.quartiles
        of_jumps = 1e-3 * np.ptp(self.typical) if len(law.jumps.values) else 0
        own = max((third - first) / 2, of_jumps, EPS * abs(median), SMALL)
        if len(centres) == 1:
            return np.array([median]), np.array([own])
        left, middle, right = (law.bulk.pieces(centres + k * widths) for k in (-1, 0, 1))
        widths = np.fmax(np.abs(left - middle), np.abs(right - middle))
        kept = np.isfinite(middle + widths) & (widths > 0)
        return np.append(middle[kept], median), np.append(widths[kept], own)


def is_wrapped(base: Law, chain: Chain) -> bool:
    """Whether the chain is periodic, and X has a tail too long to follow."""
    return _wrap(base, chain)[0] is not None


def _wrap(base: Law, chain: Chain) -> tuple[float | None, Law]:
    """The period of the chain and X modulo it, if X has a tail too long to follow."""
    if np.isfinite(base.support).all():
        return None, base
    if period := chain.period():
        heavy = beyond_periods(base, period) > HEAVY_TAIL
        if heavy and (summed := wrapped(base, period)) is not None:
            return period, summed
    return None, base
