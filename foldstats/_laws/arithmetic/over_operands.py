"""E[h(Y)] for an operation Y on two variables, as the expectation of m(A) = E[h(Y) | A].

That needs no density of Y, which may have hundreds of kinks and an integral for each value. They
come from A. The function m has only the few of B, so it is interpolated from a few hundred values.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebval

from ..._numerics import budget
from ..._numerics.arrays import BLOCK, HUGE, SMALL, TINY, Array, concatenated, take, two_sum
from ..._numerics.chebyshev import chebyshev_grid
from ..._numerics.work import spend
from ..integrals.features import features_of, origins
from ..integrals.moments import is_uncertain
from ..interface import Expectation, Law, Weight
from ..intervals import endpoints, mass_between
from ..tables.log_fit import PROMISED_LOG, Halves
from .gauss_panels import GRADED_OCTAVES, GaussPanels, gauss_panels, legendre_series
from .operations import MonotoneOperation

# The most values of y at which an expectation may be cut, for each is a cut for every value of A.
MAX_CUT_LEVELS = 8
# The first edges of m's cells: distances from the median of A, in its spreads.
CELL_DISTANCES = np.sinh(np.append(np.arange(1, 30), np.geomspace(30, 690, 12)))
_GRID = chebyshev_grid(16)
# Limits on the halving of cells and of panels: rounds, and cells in all.
MAX_CELL_ROUNDS, MAX_MEAN_CELLS = 30, 400
# A cell or a panel is left out if it adds less than this share of the accuracy.
UNSEEN_SHARE = 1e-4
# The terms of an integral that converges fall by so many e-folds: in the last cell of a tail of A,
# and in the last FALL_PANELS of one of B.
LEAST_FALL, FALL_PANELS = 0.5, 4
# Gauss's rule errs by less than this share of the last Legendre terms of h, even at a kink.
GAUSS_GAIN = 0.1


def over_operands(
    first: Law,
    second: Law,
    operation: MonotoneOperation,
    weight: Weight,
    within: tuple[float, float],
    points: Array,
) -> Expectation | None:
    """`Law.expect` for operation(A, B), where B has no point masses.

    It is None if this way leaves the result in doubt, as it does one that may diverge.
    """
    levels = np.union1d(points, np.extract(np.isfinite(within), within))
    if len(levels) > MAX_CUT_LEVELS:
        return None
    accuracy = max(first.accuracy, second.accuracy)
    given = _GivenFirst(second, operation, weight, within, levels, accuracy)
    cuts = operation.swapped().cuts(features_of(second).place, levels)
    cuts = np.unique(cuts[np.isfinite(cuts)])
    if (start := _first_edges(first, given, cuts)) is None:
        return None
    edges, series, size, error = _interpolated(first, given, *start)
    if not error < budget.PROMISE * accuracy * size:
        return None

    def mean(a: Array, _: Array) -> tuple[Array, Array]:
        cell = np.searchsorted(edges[1:-1], a)
        u = 2 * (a - edges[cell]) / np.diff(edges)[cell] - 1
        values = chebval(u.clip(-1, 1), series[:, cell], tensor=False)
        return np.log(np.abs(values)), np.sign(values)

    found = first.expect(mean, (edges[0], edges[-1]), cuts[(cuts > edges[0]) & (cuts < edges[-1])])
    found = found._replace(size=max(found.size, size), error=found.error + error)
    return found if np.isfinite(found.value) and not is_uncertain(first, found) else None


class _Means(NamedTuple):
    """For each a: m(a), the same for |h|, and the error."""

    value: Array
    size: Array
    error: Array


class _GivenFirst:
    """The `_Means` over B, at values of A."""

    def __init__(
        self,
        law: Law,
        operation: MonotoneOperation,
        weight: Weight,
        within: tuple[float, float],
        levels: Array,
        accuracy: float,
    ) -> None:
        self._law, self._operation, self._weight = law, operation, weight
        self._within, self._levels, self.accuracy = within, levels, accuracy
        halves = Halves.of(origins(features_of(law), law.support), law.support)
        octaves = np.where(halves.power == 1, 0, GRADED_OCTAVES)
        self._panels, (origin, width) = gauss_panels(law.logpdf, halves, octaves, PROMISED_LOG)
        # The gaps that the panels leave beside singular values: both their ends, and their masses.
        near, far = endpoints(law, origin), endpoints(law, *two_sum(origin, width))
        self._gap_ends = origin + np.array([np.copysign(SMALL, width), width])
        self._gap_masses = mass_between(law, near, far, np.inf)
        self._least_log = _least_log(law)
        # This shows a kink or a hump of B that the panels have missed.
        self._missing_mass = abs(np.exp(self._panels.logs).sum() + self._gap_masses.sum() - 1)

    def __call__(self, a: Array) -> _Means:
        blocks = np.array_split(a, len(a) * len(self._panels.lo) // (2 * BLOCK) + 1)
        return _Means(*np.hstack([*map(self._of_block, blocks)]))

    def may_diverge(self, a: Array) -> bool:
        """Whether the integral over a tail of B does not seem to converge for one of some a."""
        panels = self._panels
        b, logs = panels.origin + panels.offsets[:, 0], panels.logs.max(axis=1)
        # The last panel may be cut short by the range of floats.
        order = np.argsort(b)[1:-1]
        terms = self._h(a[:, None], b[order])[0] + logs[order]
        return _fails_to_fall(terms, self._law, FALL_PANELS)

    def _h(self, a: Array, b: Array) -> tuple[Array, Array]:
        y = self._operation(a, b)
        spend(2 * y.size)
        kept = ~((y < self._within[0]) | (y > self._within[1]))
        size, sign = np.full(y.shape, -np.inf), np.zeros(y.shape)
        if kept.any():
            size[kept], sign[kept] = self._weight(y[kept], np.log(np.abs(y[kept])))
        return size, sign

    def _of_block(self, a: Array) -> Array:
        """The `_Means`, as rows."""
        row, panels = self._panels_that_matter(a)
        sums = self._in_gaps(a)
        for turn in range(MAX_CELL_ROUNDS):
            size, sign = self._h(a[row, None], panels.origin[:, None] + panels.offsets)
            terms, heaviest = np.exp(size + panels.logs), panels.logs.max(axis=1)
            series = legendre_series(sign * np.exp(size + heaviest[:, None]))
            miss = GAUSS_GAIN * np.abs(series[:, -2:]).sum(axis=1)
            parts = np.array([(sign * terms).sum(axis=1), terms.sum(axis=1), miss])
            parts[2] += parts[1] * np.where(heaviest < self._least_log, 1, self._missing_mass)
            again = miss > self.accuracy * (sums[1] + np.bincount(row, parts[1], len(a)))[row]
            again &= turn < MAX_CELL_ROUNDS - 1 and again.sum() < BLOCK
            sums += [np.bincount(row[~again], part[~again], len(a)) for part in parts]
            if not again.any():
                break
            row, panels = row[again], take(panels, again)
            row, panels = self._split(row, panels, panels.lo / 2 + panels.hi / 2)
        return sums

    def _in_gaps(self, a: Array) -> Array:
        """The same for the gaps, in which h should be constant."""
        size, sign = self._h(a[:, None], self._gap_ends[:, None])
        near, far = sign * np.exp(size)
        return np.asarray(np.array([far, np.abs(far), np.abs(far - near)]) @ self._gap_masses)

    def _panels_that_matter(self, a: Array) -> tuple[Array, GaussPanels]:
        """Pairs of the index of an a and a panel, within which h is smooth as far as is known."""
        panels, cuts = self._panels, self._operation.cuts(a, self._levels).T
        ends = panels.origin + panels.offsets[:, [0, -1]].T
        sizes = self._h(a[:, None, None], ends)[0].max(axis=1) + panels.logs.max(axis=1)
        least = sizes.max(axis=1, keepdims=True) + np.log(UNSEEN_SHARE * self.accuracy)
        offsets = cuts[..., None] - panels.origin
        is_cut = ((offsets > panels.lo) & (offsets < panels.hi)).any(axis=0)
        row, index = np.nonzero(~(sizes < least) & (sizes != -np.inf) | is_cut)
        panels = take(panels, index)
        for b in cuts:
            row, panels = self._split(row, panels, b[row] - panels.origin)
        return row, panels

    def _split(self, row: Array, panels: GaussPanels, at: Array) -> tuple[Array, GaussPanels]:
        """The pairs, with two in place of each whose panel holds its offset `at`."""
        if not (inside := (at > panels.lo) & (at < panels.hi)).any():
            return row, panels
        (origin, lo, hi, _), at = take(panels, inside), at[inside]
        ends = np.append(lo, at), np.append(at, hi)
        new = GaussPanels.of(self._law.logpdf, np.tile(origin, 2), *ends)
        rows = np.concatenate([row[~inside], row[inside], row[inside]])
        return rows, concatenated([take(panels, ~inside), new])


def _first_edges(law: Law, given: _GivenFirst, cuts: Array) -> tuple[Array, float] | None:
    """Edges across the values of A that matter, and a rough least value of E[|h|].

    It is None if the far tails of either operand may matter.
    """
    first, median, third = law.quartiles
    spread = (third - first) / 2 or np.ptp(law.hints.typical)
    edges = np.append(median + spread * np.outer([-1, 1], CELL_DISTANCES), [median, *cuts])
    # A cell is open below, and may start at a point mass.
    lo, hi = np.nextafter(law.support[0], -np.inf), law.support[1]
    ends = endpoints(law, np.unique(edges.clip(lo, hi).clip(-HUGE, HUGE)))
    held = np.flatnonzero(np.maximum(ends.tail[:-1], ends.tail[1:]) > TINY)
    if not len(held):
        return None
    ends = take(ends, slice(held[0], held[-1] + 2))
    masses = mass_between(law, take(ends, slice(-1)), take(ends, slice(1, None)), np.inf)
    sizes = given(ends.x).size
    least, most = (masses * f(sizes[:-1], sizes[1:]) for f in (np.minimum, np.maximum))
    if not (least.sum() > SMALL and most.sum() < HUGE):
        return None
    kept = np.flatnonzero(most > UNSEEN_SHARE * given.accuracy * least.sum())
    edges, outward = ends.x[kept[0] : kept[-1] + 2], np.log(ends.tail * sizes)[ends.tail > 0]
    is_far = masses[kept[[0, -1]]].min() < np.exp(_least_log(law))
    if is_far or _fails_to_fall(outward, law, 1) or given.may_diverge(edges):
        return None
    return edges, float(least.sum())


def _fails_to_fall(logs: Array, law: Law, span: int) -> bool:
    """Whether some terms of an integral, by increasing value, level off toward an infinite end.

    A remote pole shows only in that way, for each of its terms is tiny.
    """
    for inward, end in zip((logs.T, logs.T[::-1]), law.support, strict=True):
        if np.isinf(end) and len(inward) > span:
            outer, inner = inward[0], inward[span]
            if np.any((outer > inner - LEAST_FALL) & (inner > -np.inf)):
                return True
    return False


def _least_log(law: Law) -> float:
    """The log probability beyond which a tail may be inexact, so that nothing may rest on it."""
    return max(PROMISED_LOG, law.errors().least_log)


def _interpolated(
    law: Law, given: _GivenFirst, edges: Array, least: float
) -> tuple[Array, Array, float, float]:
    """m's cells: their edges and Chebyshev series. Then a bound below E[|h|], and the error."""
    lo, hi, found = edges[:-1], edges[1:], []
    size = error = count = 0.0
    for turn in range(MAX_CELL_ROUNDS):
        a = lo + np.outer(_GRID.shares, hi - lo)
        values, sizes, errors = np.reshape(given(a.ravel()), (3, *a.shape))
        series = _GRID.to_coefficients @ values
        masses = mass_between(law, endpoints(law, lo), endpoints(law, hi), np.inf)
        misses, count = masses * np.abs(series[-2:]).sum(axis=0), count + len(lo)
        least = max(least, size + masses @ sizes.min(axis=0))
        again = misses > given.accuracy * least
        again &= turn < MAX_CELL_ROUNDS - 1 and count + 2 * again.sum() < MAX_MEAN_CELLS
        size += (masses * sizes.min(axis=0))[~again].sum()
        error += (misses + masses * errors.max(axis=0))[~again].sum()
        found.append(np.vstack([lo, series])[:, ~again])
        if not again.any():
            break
        middle = (lo / 2 + hi / 2)[again]
        lo, hi = np.append(lo[again], middle), np.append(middle, hi[again])
    cells = np.hstack(found)
    cells = cells[:, np.argsort(cells[0])]
    return np.append(cells[0], edges[-1]), cells[1:], float(size), float(error)
