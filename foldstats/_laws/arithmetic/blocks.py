"""∫ f(a) k(z − a) da for a density f with hundreds of features, as a count gives it.

Runs of the intervals between those features are joined into blocks, of 1, 2, 4, … intervals. Where
the kernel is smooth across a block it is replaced by a polynomial, whose integral against f is
known from moments that are found once. So a value takes a few blocks, however many features f has.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._numerics.arrays import EPS, HUGE, Array, two_sum
from ..._numerics.chebyshev import PANEL_GRID
from ..._numerics.integrals import log_add
from ..hints import Features
from ..integrals.features import clusters, joined
from ..tables.log_fit import LOG_FLOOR, PROMISED_LOG, Halves
from .gauss_panels import GRADED_OCTAVES, gauss_panels, log_masses_of_gaps, nodes_in_gaps

Kernel = Callable[[Array, Array], Array]
#: Given points, an interval for each, and the log sums so far: the new sums, and their errors.
ExactRule = Callable[[Array, Array, Array], tuple[Array, Array]]

# A log mass that shows in no promised probability.
UNSEEN_LOG = PROMISED_LOG - 28
# A hump of the kernel could hide between the samples of a block that is this many of its widths.
HIDING_WIDTHS = 12
# Toward a singular value of half-integer order, the panels shrink for only so many octaves.
ROOT_OCTAVES = 3
# The share of the tolerance that one block may spend.
BLOCK_SHARE = 0.1


class _BlockLevel(NamedTuple):
    """Blocks: their ends, their log masses, and weights of sum 1 for the kernel's samples."""

    lo: Array
    hi: Array
    log_mass: Array
    weights: Array


def with_outer_cuts(features: Features, logpdf: Kernel, support: tuple[float, float]) -> Features:
    """The features, and further ones along an endless tail as far as it has mass."""
    place, groups = features.place, [features]
    for side, (last, before) in ((-1, place[:2]), (1, place[:-3:-1])):
        step = abs(last - before)
        if np.isinf(support[side > 0]):
            distance = np.ldexp(step, np.arange(int(np.log2(HUGE) - np.log2(step)) - 1))
            for some in np.array_split(distance, max(len(distance) // 16, 1)):
                thin = ~(logpdf(last + side * some, 0 * some) + np.log(some) > LOG_FLOOR)
                some = some[: np.flatnonzero(~thin).max(initial=-1) + 2]
                groups.append(clusters(last + side * some, some / 2))
                if thin[-1]:
                    break
    return joined(*groups)


class Blocks:
    """The blocks of a density between its first feature and its last."""

    def __init__(
        self, logpdf: Kernel, features: Features, support: tuple[float, float], rtol: float
    ) -> None:
        self._edges = edges = features.place
        self._rtol = rtol
        origin, offset, logs = _nodes(logpdf, Halves.of(features, support))
        interval = np.searchsorted(edges, origin) - (offset < 0)
        kept = (interval >= 0) & (interval < len(edges) - 1)
        points = interval[kept], origin[kept], offset[kept], logs[kept], np.ones(kept.sum())
        self._levels = [self._level(1, *points)]
        # A block's rule is exact for polynomials, so its samples stand for it in the next level.
        while (count := len((last := self._levels[-1]).lo)) > 1:
            offset = np.outer(PANEL_GRID.shares, last.hi - last.lo)
            columns = np.arange(count) // 2, last.lo, offset, last.log_mass, last.weights
            size = 2 ** len(self._levels)
            self._levels.append(self._level(size, *map(np.ravel, np.broadcast_arrays(*columns))))

    def _level(
        self, size: int, block: Array, origin: Array, offset: Array, logs: Array, factors: Array
    ) -> _BlockLevel:
        """Blocks of so many intervals, from masses factors · exp(logs) at origin + offset."""
        edges = self._edges
        first = np.arange(0, len(edges) - 1, size)
        lo, hi = edges[first], edges[np.minimum(first + size, len(edges) - 1)]
        top = np.full(len(lo), -np.inf)
        np.maximum.at(top, block, logs)
        masses = np.nan_to_num(factors * np.exp(logs - top[block]))
        u = 2 * ((origin - lo[block]) + offset) / (hi - lo)[block] - 1
        terms = chebyshev.chebvander(u, len(PANEL_GRID.shares) - 1).T
        moments = np.array([np.bincount(block, masses * term, len(lo)) for term in terms])
        weights = PANEL_GRID.to_coefficients.T @ np.nan_to_num(moments / moments[0])
        return _BlockLevel(lo, hi, top + np.log(moments[0]), weights)

    def __call__(
        self, kernel: Kernel, features: Features, z: Array, dz: Array, exact: ExactRule
    ) -> tuple[Array, Array]:
        """The logarithms of the integrals, and their relative errors. `features` are k's."""
        # The intervals that hold a sharp feature of the kernel come first, as they may hold the
        # greater part of the integral, against which the blocks are judged.
        place, count = z[:, None] - features.place, len(self._edges) - 1
        holder = np.searchsorted(self._edges, place, side="right") - 1
        length = np.diff(self._edges)[np.clip(holder, 0, count - 1)]
        is_sharp = (HIDING_WIDTHS * features.width < length) & (holder >= 0) & (holder < count)
        pairs = np.unique((np.arange(len(z))[:, None] * count + holder)[is_sharp])
        total, error = exact(*np.divmod(pairs, count), np.full(len(z), -np.inf))

        reach = np.abs(place).max(axis=1) + np.ptp(self._edges) + features.width.max()
        unseen = UNSEEN_LOG - np.log(np.maximum(reach, 1))
        point, block = np.arange(len(z)), np.zeros(len(z), dtype=int)
        for k, level in reversed([*enumerate(self._levels)]):
            kept = np.flatnonzero(block < len(level.lo))
            kept = kept[level.log_mass[block[kept]] > -np.inf]
            point, block = point[kept], block[kept]
            narrow = HIDING_WIDTHS * features.width < (level.hi - level.lo)[block, None]
            inside = (holder[point] >> k == block[:, None]) & (holder[point] < count)
            is_held = (inside & narrow).any(axis=1)
            at = np.flatnonzero(~is_held)
            part, miss, is_resolved = _rule(kernel, level, block[at], z[point[at]], dz[point[at]])
            known = log_add(total, point[at[is_resolved]], part[is_resolved])
            allowed = np.log(BLOCK_SHARE * self._rtol) + known
            # Far out in a light tail, one interval is not worth an integral of its own.
            is_done = miss <= (allowed if k else np.maximum(allowed, unseen))[point[at]]
            total = log_add(total, point[at[is_done]], part[is_done])
            rest = np.append(at[~is_done], np.flatnonzero(is_held & (k > 0)))
            point, block = point[rest], block[rest]
            if k:
                point, block = point.repeat(2), (2 * block[:, None] + np.arange(2)).ravel()
        total, more = exact(point, block, total)
        return total, error + more


def _nodes(logpdf: Kernel, halves: Halves) -> Array:
    """A rule for integrals against a density: rows of origins, of offsets and of log masses."""
    octaves = np.select([halves.power == 1, halves.power == 2], [0, ROOT_OCTAVES], GRADED_OCTAVES)
    panels, gaps = gauss_panels(logpdf, halves, octaves, UNSEEN_LOG, troughs=False)
    is_root = np.isin(gaps[0], halves.origin[halves.power == 2])
    roots, powers = gaps[:, is_root], gaps[:, ~is_root]
    groups = [
        (panels.origin[:, None], panels.offsets, panels.logs),
        (roots[0, :, None], *nodes_in_gaps(logpdf, *roots)),
        (powers[0], powers[1] / 2, log_masses_of_gaps(logpdf, *powers)),
    ]
    return np.hstack([np.reshape(np.broadcast_arrays(*group), (3, -1)) for group in groups])


def _rule(
    kernel: Kernel, level: _BlockLevel, block: Array, z: Array, dz: Array
) -> tuple[Array, Array, Array]:
    """The logarithms of the integrals over blocks and of their errors; which have three digits."""
    lo, hi = level.lo[block], level.hi[block]
    start, rest = two_sum(z, -lo)
    b = two_sum(start, (rest + dz) - (hi - lo) * PANEL_GRID.shares[:, None])
    logs = np.fmax(kernel(*map(np.ravel, b)), -np.inf).reshape(b[0].shape)
    top = logs.max(axis=0)
    heights = np.exp(logs - np.where(np.isfinite(top), top, 0.0))
    value = np.maximum((level.weights[:, block] * heights).sum(axis=0), 0)
    miss = np.abs(PANEL_GRID.to_coefficients[-3:] @ heights).sum(axis=0) + 4 * EPS
    scale = top + level.log_mass[block]
    return np.log(value) + scale, np.log(miss) + scale, miss < 1e-3 * value
