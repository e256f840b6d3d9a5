"""Sobol' indices from pairs of Sobol points, which swap one group of inputs at a time.

All pairs are one scrambled sequence, which errs several times less than as many in short ones. The
error is judged from the spread among its parts, as if they were independent, which overstates it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._errors import FoldError
from .._maps.several.function import Function
from .._numerics.arrays import BLOCK, Array
from .._several.many.curve import CONFIDENCE
from .._several.many.model import ScoreModel
from .._several.many.modes import fit_proposal
from .._several.many.proposal import Proposal
from .._several.many.samplers import COORDINATE_WORK, by_importance
from .._several.many.sobol import SCRAMBLES, Sobol, generator, standard_error
from .._several.many.survey import GRADIENT_POINTS, GRADIENT_STEP, Survey
from .separable import Indices

# The work for all the indices, in the units of `ScoreModel.work`.
INDEX_BUDGET = 4e8
# The sequence is divided into so many consecutive parts, and so is each block of it.
PARTS = SCRAMBLES
# If Y differs from one value with less than this probability, its points come from a proposal.
RARE_CHANGE = 0.05


class Sampled(NamedTuple):
    """Indices; the variance that the points show; and the greatest share of one point in that."""

    indices: Indices
    variance: float
    top_share: float


def sampled_indices(
    model: ScoreModel, groups: Sequence[Array], atol: float, effort: float
) -> Sampled:
    """The indices of independent groups of the model's rows, to `atol` if the budget allows."""
    z = special.ndtri(Sobol(model.dimension, generator("pilot")).block(0, GRADIENT_POINTS))
    values, counts = np.unique(y := model(z), return_counts=True)
    pairs: _Pairs
    if counts.max() > (1 - RARE_CHANGE) * len(y):
        pairs = _RarePairs(model, groups, values[counts.argmax()])
    else:
        order = by_importance(model.normals(z[:, :GRADIENT_POINTS], GRADIENT_STEP))
        pairs = _PlainPairs(model, groups, float(np.nanmean(y)), order)
    for count, sums in pairs.growing():
        means = sums / count
        variance = means[1] - means[0] ** 2
        parts, whole = means[2:] - pairs.offsets(means[0]), variance.mean()
        indices = parts.mean(axis=1) / whole
        error = CONFIDENCE * standard_error((parts - indices[:, None] * variance).T).max() / whole
        if not error > atol or 2 * count * PARTS * pairs.work > effort * INDEX_BUDGET:
            break
    first, total = np.split(indices, 2)
    return Sampled(Indices(first, total, float(error)), float(whole), pairs.top / sums[1].sum())


class _Pairs(ABC):
    """Terms of h = g − centre. `top` is the greatest h² so far, and `work` that for one pair."""

    work: float

    def __init__(self, model: ScoreModel, groups: Sequence[Array], centre: float) -> None:
        self._model, self._groups, self._centre, self.top = model, groups, centre, 0.0

    @abstractmethod
    def _sums(self, start: int) -> Array:
        """For a block of pairs, by part: of h, of h², and of the terms of each index."""

    def growing(self) -> Iterator[tuple[int, Array]]:
        """The number of pairs in each part, which doubles each time, and their sums."""
        blocks = [self._sums(0)]
        while True:
            count, sums = len(blocks) * BLOCK, np.hstack(blocks)
            yield count // PARTS, sums.reshape(len(sums), PARTS, -1).sum(axis=2)
            blocks += map(self._sums, range(count, 2 * count, BLOCK))

    def offsets(self, mean: Array) -> Array | float:
        """What is to be taken from the means of the terms."""
        return 0.0

    def _h(self, x: Array) -> Array:
        # Where g has no value there is next to no mass, or its law would have been refused.
        return np.nan_to_num(self._model.attempt(x) - self._centre, posinf=np.inf, neginf=-np.inf)

    def _swapped(self, a: Array, b: Array) -> Iterator[Array]:
        """h at the points a, with each group in turn taken from b."""
        for rows in self._groups:
            kept, a[rows] = a[rows], b[rows]
            yield self._h(a)
            a[rows] = kept


class _PlainPairs(_Pairs):
    """Saltelli's estimator of the first order, and Jansen's of the total."""

    def __init__(
        self, model: ScoreModel, groups: Sequence[Array], centre: float, order: Array
    ) -> None:
        super().__init__(model, groups, centre)
        both = np.column_stack([order, order + len(order)]).ravel()
        self._sobol = Sobol(len(both), generator("indices"), both, scrambles=1)
        self.work = 2 * model.work + len(groups) * (model.g_work + 1)

    def _sums(self, start: int) -> Array:
        shares = self._sobol.block(start, BLOCK)
        a, b = map(self._model.inputs_at_shares, np.split(shares, 2))
        h_a, h_b = (self._h(x).reshape(PARTS, -1) for x in (a, b))
        changes = [h.reshape(PARTS, -1) - h_a for h in self._swapped(a, b)]
        self.top = max(self.top, np.abs(h_a).max() ** 2 / 2, np.abs(h_b).max() ** 2 / 2)
        own = [(h_a + h_b).sum(axis=1) / 2, (_dot(h_a, h_a) + _dot(h_b, h_b)) / 2]
        first, total = [_dot(h_b, c) for c in changes], [_dot(c, c) / 2 for c in changes]
        return np.array(own + first + total)


class _RarePairs(_Pairs):
    """The first point of each pair comes from a proposal, and counts only where h is not 0."""

    def __init__(self, model: ScoreModel, groups: Sequence[Array], centre: float) -> None:
        super().__init__(model, groups, centre)
        self._proposal = _changes(model, centre)
        self._sobol = Sobol(2 * model.dimension + 1, generator("rare indices"), scrambles=1)
        self.work = model.work + self._proposal.work + (COORDINATE_WORK + 1) * model.dimension
        self.work += len(groups) * (model.g_work + 1)

    def offsets(self, mean: Array) -> Array:
        return np.outer(np.repeat([1.0, 0.0], len(self._groups)), mean**2)

    def _sums(self, start: int) -> Array:
        model, u = self._model, self._sobol.block(start, BLOCK)
        z = self._proposal.points(u[0], special.ndtri(u[1::2]))
        kept = np.flatnonzero(h := self._h(a := model.inputs_at(z)))
        a, b, h = a[:, kept], model.inputs_at_shares(u[2::2, kept]), h[kept]
        weights = self._proposal.weights(z[:, kept]) * h
        self.top = max(self.top, (weights * h).max(initial=0.0))
        terms = [1.0, h, *self._swapped(b, a), *(h - other for other in self._swapped(a, b))]
        part = kept * PARTS // BLOCK
        return np.array([np.bincount(part, weights * term, PARTS) for term in terms])


class _Change(Function):
    """The distance of a model's g from a value."""

    def __init__(self, model: ScoreModel, centre: float) -> None:
        self._g, self._centre, self.names, self.accuracy = model.g, centre, model.g.names, 0.0

    def values(self, x: Array) -> Array:
        return np.asarray(np.abs(self._g.unrecorded(x) - self._centre) > 0, dtype=float)


def _changes(model: ScoreModel, centre: float) -> Proposal:
    """A proposal for the event that g is not at a value."""
    event = ScoreModel(_Change(model, centre), model.inputs)
    survey = Survey(event)
    if (descent := survey.descent(True)) is None:
        raise FoldError(
            f"Y has no variance to share out: it was {centre + 0:.10g} wherever it was sampled, "
            "out to tails of about 1e-13."
        )
    return fit_proposal(event, descent, survey.wide, (0.0, 0.5), 1, generator("changes"))[0]


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", a, b))
