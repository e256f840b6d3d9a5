"""A density, shifted or scaled by a variable that is all point masses."""

from collections.abc import Callable

import numpy as np

from ..._numerics.arrays import BLOCK, EPS, Array, Offset, offsets, take
from ..._numerics.cache import lazy
from ..error_model import ErrorModel, LocalErrorSource, Quantity
from ..hints import Features, Hints
from ..integrals.features import at_ends, features_of, joined, pruned
from ..integrals.regions import region_of
from ..interface import Law
from ..numerical import ContinuousLaw, LogTailLaw, NumericalHints
from ..wrappers.affine import AffineLaw

# Point masses below this show in no probability above 1e-30, so their singular values are left out.
LEAST_COPY_MASS = 1e-45


class CopiesLaw(LogTailLaw, ContinuousLaw):
    """The mixture of the laws of loc + scale · Z, for arrays of loc and positive scale."""

    def __init__(self, law: Law, loc: Array, scale: Array, masses: Array) -> None:
        self._law, self._masses = law, masses
        self._loc, self._scale = np.broadcast_arrays(loc, scale)
        self.accuracy, self.hints.cost = law.accuracy, law.hints.cost * len(masses)
        ends = self._placed(np.array(law.support), slice(None))
        self.support = float(ends.min()), float(ends.max())
        # Where each copy need be asked, with room for the rounding of its ends.
        self._ranges = ends + 8 * EPS * (np.abs(ends) + np.abs(self._loc)) * [[-1], [1]]

    def errors(self) -> ErrorModel:
        return self._law.errors().mapped(self._copied_source)

    def _copied_source(self, source: LocalErrorSource) -> LocalErrorSource:
        def log_error(quantity: Quantity, y: Array) -> Array:
            def of_copies(copies: AffineLaw, y: Array, _: Array) -> Array:
                return copies.placed_source(source).log_error(quantity, y)

            return self._log_mean(of_copies, y, 0.0, (0, 0))

        return source.mapped(log_error)

    @property
    def hints(self) -> Hints:
        return _CopiesHints(self)

    def _placed(self, z: Array, some: Array | slice) -> Array:
        return np.asarray(z[:, None] * self._scale[some] + self._loc[some])

    def _log_mean(
        self,
        function: Callable[[AffineLaw, Array, Array], Array],
        y: Array,
        dy: Offset,
        beyond: tuple[int, int],
    ) -> Array:
        """The mean over the copies, in logarithms. `beyond` holds the values outside one's ends."""
        dy, result, (lo, hi) = offsets(y, dy), np.empty(len(y)), self._ranges
        step = 4 * BLOCK // len(self._masses) + 1
        for block in (slice(i, i + step) for i in range(0, len(y), step)):
            below, above = (at := y[block] + dy[block])[:, None] < lo, at[:, None] > hi
            logs = np.where(below, *np.log(np.array(beyond, dtype=float)))
            row, copy = np.nonzero(~(below | above))
            if len(row):
                copies = AffineLaw(self._law, self._loc[copy], self._scale[copy])
                logs[row, copy] = function(copies, y[block][row], dy[block][row])
            logs += np.log(self._masses)
            top = np.where(np.isfinite(top := logs.max(axis=1)), top, 0.0)
            result[block] = top + np.log(np.exp(logs - top[:, None]).sum(axis=1))
        return result

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return self._log_mean(lambda law, y, dy: law.logpdf(y, dy), y, dy, (0, 0))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        beyond = upper, not upper
        logs = self._log_mean(lambda law, y, dy: law.log_tail(y, dy, upper), y, dy, beyond)
        return np.asarray(np.minimum(logs - np.log(self._masses.sum()), 0))

    @lazy
    def singular(self) -> Array:
        features = features_of(self)
        return np.asarray(features.place[features.width == 0])


class _CopiesHints(NumericalHints):
    _law: CopiesLaw

    @lazy
    def features(self) -> Features:
        law = self._law
        own, some = features_of(law._law), law._masses > LEAST_COPY_MASS
        place = law._placed(own.place, some)
        width = own.width[:, None] * law._scale[some]
        power, order = (np.broadcast_to(column[:, None], place.shape) for column in own[2:])
        every = Features(*map(np.ravel, (place, width, power, order)))
        return pruned(joined(every, at_ends(law.support)), law.support)

    @lazy
    def clusters(self) -> tuple[Array, Array]:
        humps = take(self.features, (self.features.width > 0) & (self.features.order == 0))
        return humps.place, humps.width

    @lazy
    def marks(self) -> Array:
        (centres, widths), nodes = self.clusters, region_of(self._law, self._law.accuracy**2).nodes
        flanks = centres + widths * np.c_[[-3, 3]]
        return np.union1d(np.concatenate([nodes, self.edges, centres]), flanks)

    @lazy
    def landmarks(self) -> Array:
        law = self._law
        return np.unique(law._placed(law._law.hints.landmarks, law._masses > 1e-9))
