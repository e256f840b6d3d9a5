"""g(X) at many rows: sums on the bulk of each, and on the far tails of those that need them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

import numpy as np

from ..._errors import FoldError, muted
from ..._family.source import BASE_LOC, BASE_SCALE
from ..._laws.folded.law import MAX_OUTSIDE
from ..._laws.image import image
from ..._laws.interface import EVERYWHERE, Law, Random
from ..._laws.wrappers.affine import affine
from ..._numerics import budget
from ..._numerics.arrays import BLOCK, TINY, Array
from ..._numerics.cache import lazy
from ..interface import Batch, unknown
from . import integrals, quantiles, sums
from .bases import Bases
from .folding import Folder
from .partitions import Frame, Partitions, candidate_pieces, on_curve

# Pairs of a piece and a row, or of a piece and a point, per block. This bounds the memory.
PAIRS_PER_BLOCK = 16 * BLOCK
# A row with more pieces than this gains nothing by being in a batch.
MAX_ROW_PIECES = 2000


class FoldedBatch(Batch):
    """Rows whose bases have densities.

    Parameters
    ----------
    values
        The values of the chain's parameters, and the loc and scale of the base and of Y.
    domain
        The interval on which X is conditioned.
    """

    def __init__(
        self,
        folder: Folder,
        bases: Bases,
        values: Mapping[str, Array],
        valid: Array,
        domain: tuple[float, float],
    ) -> None:
        self._folder, self._bases, self._values, self.valid = folder, bases, values, valid
        self._accuracy = max(folder.accuracy, bases.accuracy)
        self._placement, self._support = folder.form(values), bases.support
        if domain != EVERYWHERE:
            ends = (np.array(domain)[:, None] - values[BASE_LOC]) / values[BASE_SCALE]
            self._support = np.clip(ends, *bases.support)
        self._kept: dict[bool, list[Partitions]] = {}

    def has_law(self, row: Array) -> Array:
        known = self._on_partitions(lambda parts, row: np.ones(len(row)), row)
        return np.where(self._undefined[row], 0.0, known)

    def pdf(self, y: Array, row: Array, log: bool = False) -> Array:
        return self._at(partial(sums.density, log=log), y, row, (0, 0), log)

    def pmf(self, y: Array, row: Array, log: bool = False) -> Array:
        return self._at(partial(sums.point_mass, log=log), y, row, (0, 0), log)

    def tail(self, y: Array, row: Array, upper: bool, log: bool = False) -> Array:
        function = partial(sums.log_tail if log else sums.tail, upper=upper)
        return self._at(function, y, row, (upper, not upper), log)

    def continuous_tail(self, y: Array, row: Array, upper: bool) -> Array:
        return self._on_partitions(partial(sums.tail, upper=upper, atoms=False), row, y)

    def nearest_atom(self, y: Array, row: Array) -> Array:
        return self._on_partitions(sums.nearest_atom, row, y)

    def distance(self, y: Array, row: Array) -> Array:
        return self._on_partitions(sums.distance, row, y)

    def support(self, row: Array, upper: bool) -> Array:
        end = self._on_partitions(partial(quantiles.support, upper=upper), row, tiers=(True,))
        if len(at := np.flatnonzero(np.isnan(end))):
            at = at[self.has_law(row[at]) == 1]
            end[at] = self._shared_support(row[at], upper)
        return end

    def _shared_support(self, row: Array, upper: bool) -> Array:
        """An end of Y's support, found from one row's law; NaN for rows with another range of x."""
        place = self._placement.take(row)
        first = np.flatnonzero(place.stretch > 0)[:1]
        chain = self._folder.shared_chain(self._values, row) if len(first) else None
        if chain is None or (base := self._bases.law(row[i := first[0]])) is None:
            return unknown(row)
        span = on_curve(self._support[:, row], place)
        base = affine(base, place.shift[i], place.stretch[i])
        try:
            with muted():
                lo, hi = image(base, chain).support
        except FoldError:
            return unknown(row)
        end = place.loc + place.scale * np.where((place.scale > 0) == upper, hi, lo)
        return np.where(np.equal(span.T, base.support).all(axis=1), end, np.nan)

    def quantile(self, p: Array, row: Array, upper: bool) -> Array:
        return self._on_partitions(partial(quantiles.quantile, upper=upper), row, p)

    def central_moment(self, row: Array, order: int) -> Array:
        return self._on_partitions(partial(integrals.moment, order=order), row, tiers=(True,))

    def log_with_noise(self, y: Array, row: Array, noise: Law, upper: bool | None) -> Array:
        if len(noise.atoms.values):
            return unknown(row)
        beyond = (0, 0) if upper is None else (upper, not upper)
        function = partial(integrals.log_with_noise, noise=noise, upper=upper)
        return self._at(function, y, row, beyond, True)

    def sample(self, row: Array, random: Random) -> Array:
        return self._on_partitions(partial(Partitions.sample, random=random), row, tiers=(False,))

    def _at(
        self, sum_: Callable[..., Array], y: Array, row: Array, beyond: tuple[int, int], log: bool
    ) -> Array:
        """Evaluate `sum_` at finite y. At −∞ and ∞ return the pair `beyond`, or its logarithms."""
        if (finite := np.isfinite(y)).all():
            return self._on_partitions(sum_, row, y)
        value = np.where(y < 0, float(beyond[0]), float(beyond[1]))
        value = np.log(value) if log else value
        value[finite] = self._on_partitions(sum_, row[finite], y[finite])
        value[np.flatnonzero(~finite)[self.has_law(row[~finite]) != 1]] = np.nan
        return value

    def _on_partitions(
        self,
        function: Callable[..., Array],
        row: Array,
        *arrays: Array,
        tiers: tuple[bool, ...] = (False, True),
    ) -> Array:
        """Evaluate `function` on the bulk of X, then retry NaN results with far tails included."""
        result, todo = unknown(row), np.arange(len(row))
        for far in tiers:
            if far and False in tiers and len(todo):
                todo = todo[~self._undefined[row[todo]]]
            for parts in self._partitions(far, row[todo]) if len(todo) else ():
                at = todo[parts.usable[row[todo]]]
                step = PAIRS_PER_BLOCK // parts.count.max(initial=1)
                for part in np.split(at, range(step, len(at), step)) if len(at) else ():
                    result[part] = function(parts, *(a[part] for a in arrays), row[part])
            todo = todo[np.isnan(result[todo])]
        return result

    @lazy
    def _undefined(self) -> Array:
        undefined: Array = ~self.valid
        for parts in self._partitions(False, np.arange(len(undefined))):
            undefined |= parts.undefined
        return undefined

    def _partitions(self, far: bool, row: Array) -> Iterable[Partitions]:
        """Partitions that hold these rows. One that holds all rows is cached, unless large."""
        if far in self._kept:
            return self._kept[far]
        wanted = np.zeros(len(self.valid), dtype=bool)
        wanted[row] = True
        wanted |= not far or wanted.mean() > 0.5
        return self._new_partitions(far, wanted)

    def _new_partitions(self, far: bool, wanted: Array) -> Iterator[Partitions]:
        place, bases, whole = self._placement, self._bases, wanted.all()
        negligible = TINY if far else min(self._accuracy**2, MAX_OUTSIDE)
        window = np.clip(bases.window(negligible), *self._support)
        frame = Frame(np.full(len(wanted), -1), place, self._support, window, negligible, far)
        wanted = wanted & self.valid & (window[0] < window[1]) & place.regular
        wanted &= (window[1] - window[0]) * np.abs(place.stretch) <= self._folder.widest
        rows = np.flatnonzero(wanted)
        found = self._folder.curves(self._values, bases, frame, rows) if len(rows) else None
        if found is None:
            if whole:
                self._kept[far] = []
            return
        curves, frame.curve[rows] = found
        counts = candidate_pieces(curves, frame)[1]
        rows = rows[counts[rows] <= MAX_ROW_PIECES]
        step = PAIRS_PER_BLOCK // counts[rows].max(initial=1)
        for part in np.split(rows, range(step, len(rows), step)):
            curve = np.full(len(wanted), -1)
            curve[part] = frame.curve[part]
            tolerance = budget.TERM * self._accuracy
            parts = Partitions(curves, bases, frame._replace(curve=curve), tolerance)
            if whole and step >= len(rows):
                self._kept[far] = [parts]
            yield parts
