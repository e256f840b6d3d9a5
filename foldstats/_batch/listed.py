"""Batches of discrete bases: list each row's non-negligible point masses, and apply g to them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from .._expression.calculus import rounding
from .._expression.graph import X, parameter
from .._expression.program import Program
from .._family.source import BASE_LOC, BASE_SCALE, LOC, SCALE
from .._folding.pieces import Status
from .._laws.discrete.listed import STEP_RTOL
from .._laws.integrals.partition import MAX_DROPPED
from .._laws.interface import Law
from .._laws.intervals import refined_near_one
from .._maps.chain import Chain
from .._numerics import budget
from .._numerics.arrays import BLOCK, EPS, SMALL, TINY, Array, ulp
from .._numerics.cache import lazy
from .folded.bases import TAIL_BOUND
from .interface import Batch, unknown

# The relative error allowed in a sum over a list.
LIST_RTOL = budget.TERM * 1e-12
# The mass left out of a list: on the first try, and on the second, for results that are tiny.
LIST_TAILS = 1e-24, TINY
# A row with a longer list gains nothing by being in a batch.
MAX_LENGTH = 8192
# Terms per block, to bound memory.
MAX_LIST_TERMS = 16 * BLOCK
# Candidate ends of a list, as distances from the mean.
LIST_REACHES = np.round(np.geomspace(8, MAX_LENGTH, 21))
# The unbatched law may round a value of g differently from the batch, by up to this many ulps.
DOUBT_ULPS = 4
# A value of g must be this exact, relative to it or to its neighbour in the list.
CANCELLING_RTOL = 1e-11


class Lists(ABC):
    """The point masses of each row's base, at loc 0 and scale 1."""

    valid: Array | bool = True

    @abstractmethod
    def spans(self, negligible: float) -> tuple[Any, Any, Any]:
        """For each row: the index of its first point mass, how many to list, the mass left out."""

    @abstractmethod
    def masses(self, k: Array, row: Array) -> tuple[Array, Array]:
        """The values and log probabilities of the point masses of index k. `row` is a column."""


class SameLists(Lists):
    """One law in every row."""

    def __init__(self, law: Law) -> None:
        self._law = law

    def spans(self, negligible: float) -> tuple[Any, Any, Any]:
        # If the atoms do not reach both ends of the support, some masses have underflowed.
        whole = tuple(self._law.atoms.values[[0, -1]]) == self._law.support
        return 0, len(self._law.atoms.values), self._law.unlisted + (0.0 if whole else TINY)

    def masses(self, k: Array, row: Array) -> tuple[Array, Array]:
        values, masses = self._law.atoms
        return values[k.astype(int)], np.log(masses)[k.astype(int)]


class CountLists(Lists):
    """One of scipy's families on the integers, with shapes of its own in each row."""

    def __init__(self, dist: Any, shapes: list[Array], count: int) -> None:
        self._dist, self._shapes = dist, shapes
        self.support = np.array(dist.support(*shapes), dtype=float).reshape(2, -1) + np.zeros(count)
        self.valid = ~np.isnan(self.support[0])

    @lazy
    def _centre(self) -> Array:
        mean = np.nan_to_num(self._dist.mean(*self._shapes), posinf=0.0, neginf=0.0)
        return np.asarray(np.clip(np.round(mean), *self.support))

    def spans(self, negligible: float) -> tuple[Any, Any, Any]:
        ends, outside = self.support.copy(), np.zeros(self.support.shape)
        for side, end, lost in zip((-1, 1), ends, outside, strict=True):
            todo = np.flatnonzero(self.valid)
            for reach in LIST_REACHES:
                k = self._centre[todo] + side * reach
                short = side * (end[todo] - k) > reach
                k, todo = k[short], todo[short]
                if not len(todo):
                    break
                thin = self.masses(k, todo)[1] + np.log(TAIL_BOUND * reach) < np.log(negligible)
                # A family such as betabinom can rise again toward the end of its support.
                if len(at := np.flatnonzero(thin & np.isfinite(end[todo]))):
                    thin[at] = self.masses(end[todo[at]], todo[at])[1] < np.log(negligible)
                end[todo[thin]], lost[todo[thin]], todo = k[thin], negligible, todo[~thin]
        return ends[0], ends[1] - ends[0] + 1, outside.sum(axis=0)

    def masses(self, k: Array, row: Array) -> tuple[Array, Array]:
        return k, self._dist.logpmf(k, *(shape[row] for shape in self._shapes))


class RowMap:
    """From the standard base of each row to its Y."""

    def __init__(
        self, chain: Chain, values: Mapping[str, Array], domain: tuple[float, float]
    ) -> None:
        self._chain, self._values, self._domain = chain, values, domain
        self.is_affine = chain._is_identity and np.isinf(domain).all()

    def __call__(self, z: Array, row: Array) -> tuple[Array, Array]:
        """The values, and the mask of those that are conditioned away. `row` is a column."""
        values = self._values
        x = z * values[BASE_SCALE][row] + values[BASE_LOC][row]
        excluded = (x < self._domain[0]) | (x > self._domain[1])
        for stage in self._chain.stages:
            live, names = ~np.isnan(x) & ~excluded, stage._parameters
            if (formula := stage._formula()) is not None:
                program = Program([formula, rounding(formula)[0]], [X, *map(parameter, names)])
                x, bound = program(x, *(values[name][row] for name in names))
                # Where the formula cancels, the row's own law rewrites it.
                size = ndimage.maximum_filter1d(np.nan_to_num(np.abs(x)), 3)
                x = np.where(EPS * bound > CANCELLING_RTOL * size, np.nan, x) if names else x
                continue
            distinct, index = np.unique(x[live], return_inverse=True)
            x = np.full(x.shape, np.nan)
            x[live] = stage._bind({n: float(values[n][0]) for n in names})._values(distinct)[index]
            excluded |= live & np.isnan(x) & (stage._void == Status.EXCLUDED)
        return x * values[SCALE][row] + values[LOC][row], excluded

    def count_at(self, y: Array, row: Array) -> Array:
        """The integer z that the loc and scale of the base, then those of Y, take nearest to y."""
        x = (y - self._values[LOC][row]) / self._values[SCALE][row]
        z = (x - self._values[BASE_LOC][row]) / self._values[BASE_SCALE][row]
        return np.asarray(np.round(z))


class MassTerms(NamedTuple):
    """For each point: the values of its row, their log masses, and a column of the mass left out.

    Where a list has ended, the value is that of another entry and the logarithm is −inf.
    """

    y: Array
    logs: Array
    outside: Array

    def total(self, logs: Array, log: bool, absolute: bool = False) -> Array:
        """Σ mass · exp(logs), or its logarithm; NaN if what was left out could change it."""
        terms = self.logs + logs
        top = np.nan_to_num(terms.max(axis=1), neginf=0.0)
        value = top + np.log(np.exp(terms - top[:, None]).sum(axis=1))
        outside = self.outside if log else np.where(self.outside < SMALL, 0, self.outside)
        accurate = (outside == 0) | (value + np.log(LIST_RTOL) > np.log(10 * outside)) | absolute
        return np.where(accurate, value if log else np.exp(value), np.nan)


class ListedBatch(Batch):
    """g of point masses."""

    def __init__(self, lists: Lists, through: RowMap, valid: Array) -> None:
        self._lists, self._map, self.valid = lists, through, valid
        self._counts = lists if isinstance(lists, CountLists) and through.is_affine else None
        self._spans: dict[float, Array] = {}

    def has_law(self, row: Array) -> Array:
        if self._counts is not None:
            return np.asarray(self.valid[row], dtype=float)
        return np.where(self.valid[row], self._on_lists(lambda t: np.ones(len(t.y)), row), 0.0)

    def pdf(self, y: Array, row: Array, log: bool = False) -> Array:
        return np.where(self.has_law(row) == 1, -np.inf if log else 0.0, np.nan)

    def continuous_tail(self, y: Array, row: Array, upper: bool) -> Array:
        return self.pdf(y, row)

    def pmf(self, y: Array, row: Array, log: bool = False) -> Array:
        if self._counts is None:
            return self._on_lists(partial(_pmf, log=log), row, y)
        k = np.nan_to_num(self._map.count_at(y, row), posinf=0.0, neginf=0.0)
        logs = np.where(self._map(k, row)[0] == y, self._counts.masses(k, row)[1], -np.inf)
        return np.where(self.valid[row], logs if log else np.exp(logs), np.nan)

    def tail(self, y: Array, row: Array, upper: bool, log: bool = False) -> Array:
        def tail(terms: MassTerms, y: Array) -> Array:
            beyond = (terms.y > y) == upper
            value = np.minimum(terms.total(np.log(beyond), log), 0.0 if log else 1.0)
            if log:
                other = terms.total(np.log(~beyond), False, absolute=True)
                refined_near_one(value, lambda at: other[at])
            return np.where(_is_in_doubt(terms, y), np.nan, value)

        # Beyond the support a tail is empty, whatever a list leaves out at its other end.
        empty = y == (np.inf if upper else -np.inf)
        if self._counts is not None:
            empty |= (y < self.support(row, upper)) != upper
        value = unknown(row)
        value[empty] = self.pdf(y[empty], row[empty], log)
        value[~empty] = self._on_lists(tail, row[~empty], y[~empty])
        return value

    def distance(self, y: Array, row: Array) -> Array:
        return np.asarray(np.abs(self.nearest_atom(y, row) - y))

    def nearest_atom(self, y: Array, row: Array) -> Array:
        if self._counts is None:
            return self._on_lists(lambda t, y: _pick(t.y, np.abs(t.y - y).argmin(axis=1)), row, y)
        k = np.clip(self._map.count_at(y, row), *self._counts.support[:, row])
        return np.where(self.valid[row], self._map(k, row)[0], np.nan)

    def support(self, row: Array, upper: bool) -> Array:
        if self._counts is not None:
            end = self._map(self._counts.support[int(upper), row], row)[0]
            return np.where(self.valid[row], end, np.nan)
        end_of = np.max if upper else np.min
        return self._on_lists(lambda t: np.where(t.outside == 0, end_of(t.y, axis=1), np.nan), row)

    def quantile(self, p: Array, row: Array, upper: bool) -> Array:
        y, inside = unknown(row), (p > 0) & (p < 1)
        y[inside] = self._on_lists(partial(_quantile, upper=upper), row[inside], p[inside])
        for end, side in ((0, upper), (1, not upper)):
            y[p == end] = self.support(row[p == end], side)
        return y

    def central_moment(self, row: Array, order: int) -> Array:
        return self._on_lists(partial(_moment, order=order), row, tiers=LIST_TAILS[1:])

    def log_with_noise(self, y: Array, row: Array, noise: Law, upper: bool | None) -> Array:
        def total(terms: MassTerms, y: Array) -> Array:
            error = (y - terms.y).ravel()
            logs = noise.logpdf(error) if upper is None else noise.log_tail(error, 0.0, upper)
            return terms.total(logs.reshape(terms.y.shape), True)

        return unknown(row) if len(noise.atoms.values) else self._on_lists(total, row, y)

    def _on_lists(
        self,
        function: Callable[..., Array],
        row: Array,
        *arrays: Array,
        tiers: tuple[float, ...] = LIST_TAILS,
    ) -> Array:
        """`function(terms, *columns)` on short lists, and on long ones where that gives NaN."""
        result, todo = unknown(row), np.flatnonzero(self.valid[row])
        for negligible in tiers:
            if not len(todo):
                break
            if negligible not in self._spans:
                found = np.broadcast_arrays(self.valid, *self._lists.spans(negligible))
                self._spans[negligible] = np.array(found[1:], dtype=float)
            spans = self._spans[negligible]
            # Lists of like length go together, the longest first.
            at = todo[spans[1, row[todo]] <= MAX_LENGTH]
            at = at[np.lexsort((row[at], -spans[1, row[at]]))]
            while len(at):
                part, at = np.split(at, [MAX_LIST_TERMS // int(spans[1, row[at[0]]])])
                rows, index = np.unique(row[part], return_inverse=True)
                terms, usable = self._terms(rows, *spans[:, rows])
                if len(part := part[usable[index]]):
                    terms = MassTerms(*(one[index[usable[index]]] for one in terms))
                    result[part] = function(terms, *(array[part, None] for array in arrays))
            todo = todo[np.isnan(result[todo])]
        return result

    def _terms(
        self, row: Array, first: Array, count: Array, outside: Array
    ) -> tuple[MassTerms, Array]:
        """The terms of some rows, and the mask of those that have a law for certain."""
        steps, last = np.arange(count.max()), count[:, None] - 1
        z, logs = self._lists.masses(first[:, None] + np.minimum(steps, last), row[:, None])
        logs = np.where(steps <= last, logs, -np.inf)
        # If the masses do not sum to 1, the pmf has lost digits or the list has missed some.
        whole = np.abs(np.exp(logs).sum(axis=1) - 1) < LIST_RTOL
        y, excluded = self._map(z, row[:, None])
        lost = np.where(np.isfinite(y) | excluded, 0.0, np.exp(logs)).sum(axis=1)
        logs = np.where(np.isfinite(y) & ~excluded, logs, -np.inf)
        total = special.logsumexp(logs, axis=1)
        y = np.where(logs > -np.inf, y, _pick(y, logs.argmax(axis=1))[:, None])
        outside = (outside + lost) * np.exp(-total)
        return MassTerms(y, logs - total[:, None], outside), whole & (outside < MAX_DROPPED / 2)


def _pick(values: Array, column: Array) -> Array:
    return np.asarray(values[np.arange(len(values)), column])


def _is_in_doubt(terms: MassTerms, y: Array) -> Array:
    """Mask of the y that miss a point mass by so few ulps that rounding may be the cause."""
    distance = np.abs(terms.y - y)
    return np.asarray(((distance > 0) & (distance < DOUBT_ULPS * ulp(y))).any(axis=1))


def _pmf(terms: MassTerms, y: Array, log: bool) -> Array:
    return np.where(_is_in_doubt(terms, y), np.nan, terms.total(np.log(terms.y == y), log))


def _quantile(terms: MassTerms, p: Array, upper: bool) -> Array:
    order = np.argsort(terms.y, axis=1)
    y, masses = (np.take_along_axis(one, order, 1) for one in (terms.y, np.exp(terms.logs)))
    tail, slack = np.minimum(p, 1 - p), STEP_RTOL * p
    below = (np.cumsum(masses, axis=1) < tail - slack).sum(axis=1)
    above = (np.cumsum(masses[:, :0:-1], axis=1) > tail + slack).sum(axis=1)
    index = np.minimum(np.where((p[:, 0] > 0.5) != upper, above, below), y.shape[1] - 1)
    return np.where(tail[:, 0] * LIST_RTOL > terms.outside, _pick(y, index), np.nan)


def _moment(terms: MassTerms, order: int) -> Array:
    masses, centre = np.exp(terms.logs), _pick(terms.y, terms.logs.argmax(axis=1))
    mean = centre + (masses * (terms.y - centre[:, None])).sum(axis=1)
    offsets = terms.y - mean[:, None]
    sizes = np.exp(terms.logs + order * np.log(np.abs(offsets)))
    # The series must have died away well before the list ends.
    thin = np.where(terms.logs < np.log(SMALL) / 2, sizes, 0).sum(axis=1)
    settled = (terms.outside == 0) | (terms.outside < SMALL) & (thin <= 1e-30 * sizes.sum(axis=1))
    value = mean if order == 1 else (sizes * np.sign(offsets) ** order).sum(axis=1)
    return np.where(settled & np.isfinite(value), value, np.nan)
