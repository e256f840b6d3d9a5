"""The integers of a far tail, as runs on each of which a map is monotone."""

from typing import NamedTuple

import numpy as np

from ..._errors import TooManyBranchesError
from ..._folding.curve import Region
from ..._folding.heights import clip
from ..._folding.pieces import Status
from ..._maps.chain import Chain
from ..._numerics.arrays import HUGE, TINY, Array, concatenated, take
from ..._numerics.roots import middle_float
from .counts import Counts

# The most runs that are resolved in each tail, from the inside out.
MAX_RUNS = 500
# Distances at which the mass of a tail is sampled, to tell a map where to work.
TAIL_NODE_DISTANCES = np.append(0, np.geomspace(1, 1e299, 60))


class Runs(NamedTuple):
    """Runs of integers from `first` to `last`. `y` is g at both ends, shape (n, 2), or NaN."""

    first: Array
    last: Array
    y: Array
    status: Array


def runs_of(counts: Counts, chain: Chain, inner: float, outer: float) -> Runs:
    """The runs of the integers from `inner` to `outer`, which may be infinite."""
    lo, hi = sorted((inner, outer))
    nodes = np.unique(np.clip(inner + np.sign(outer - inner) * TAIL_NODE_DISTANCES, lo, hi))
    edges, status, limits = np.array([lo, hi]), np.array([Status.RISING]), np.full(2, np.nan)
    if lo < hi:
        logs = counts.logpmf(np.round(nodes))
        mass = np.nan_to_num(np.exp(np.minimum(logs[1:], logs[:-1]) + np.log(np.diff(nodes))))
        try:
            pieces = chain.inverse(Region(nodes, mass, (lo, hi), TINY, far=True)).pieces
        except TooManyBranchesError:
            status[0] = Status.UNRESOLVED
        else:
            pieces = clip(pieces, lo, hi)
            edges, status = np.append(pieces.x[:, 0], pieces.x[-1, 1]), pieces.status
            limits = pieces.y[[0, -1], [0, 1]]
        if len(status) > MAX_RUNS:
            keep = slice(MAX_RUNS) if inner == lo else slice(-MAX_RUNS, None)
            edges = np.union1d(edges[keep], [lo, hi])
            status = status[keep].copy()
            status[-1 if inner == lo else 0] = Status.UNRESOLVED

    # An integer at the end of a piece is a run of its own, since it may belong to neither side.
    near = np.round(edges)
    alone = np.abs(edges - near) < 1e-6
    single = np.unique(near[alone])
    first = np.append(np.where(alone, near + 1, np.ceil(edges))[:-1], single)
    last = np.append(np.where(alone, near - 1, np.floor(edges))[1:], single)
    real, status = first <= last, np.append(status, np.full(len(single), Status.FLAT))
    ends, status = np.column_stack([first, last])[real], status[real]
    y, known = np.where(np.isinf(ends), limits, np.nan), (status <= Status.RISING)[:, None]
    finite = np.isfinite(ends) & known
    y[finite], excluded = chain._outcomes(ends[finite])
    y[~known[:, 0]] = np.nan
    lone = np.zeros(y.shape, dtype=bool)
    lone[finite] = excluded
    void = np.where(lone.any(axis=1), Status.EXCLUDED, Status.UNDEFINED)
    missing = np.isnan(y).any(axis=1) | (ends[:, 0] == ends[:, 1]) & np.isinf(y[:, 0])
    return Runs(ends[:, 0], ends[:, 1], y, np.where(known[:, 0] & missing, void, status))


def runs_of_tails(counts: Counts, chain: Chain, tails: list[Array]) -> Runs:
    """The runs of any number of tails, each given as its inner and its outer end."""
    none = Runs(np.empty(0), np.empty(0), np.empty((0, 2)), np.empty(0, dtype=int))
    return concatenated([none, *(runs_of(counts, chain, *tail) for tail in tails)])


def cut_at_level(chain: Chain, runs: Runs, level: float) -> Runs:
    """The runs, cut where g passes a level."""
    passes = (runs.y.min(axis=1) <= level) & (level < runs.y.max(axis=1))
    at = np.flatnonzero(passes & np.isfinite(level))
    before, after = take(runs, np.arange(len(runs.first))), take(runs, at)
    k = turning_integer(chain, after, np.full(len(at), level))
    before.last[at], before.y[at, 1] = k, chain._values(k)
    after.first[:], after.y[:, 0] = k + 1, chain._values(k + 1)
    return concatenated([before, after])


def turning_integer(chain: Chain, runs: Runs, y: Array) -> Array:
    """Per run, the last k with g(k) on the same side of y as g(first). g must cross y in it."""
    lo, hi = np.maximum(runs.first, -HUGE), np.minimum(runs.last, HUGE)
    starts_below, todo = runs.y[:, 0] <= y, np.arange(len(y))
    while len(todo):
        a, b = lo[todo], hi[todo]
        wide = (b - a > 4 * np.minimum(np.abs(a), np.abs(b))) & (np.sign(a) == np.sign(b))
        middle = np.floor(np.where(wide, middle_float(a, b), a / 2 + b / 2))
        todo, middle = todo[(middle > a) & (middle < b)], middle[(middle > a) & (middle < b)]
        value = chain._values(middle)
        # g overflows to NaN only toward an infinite end.
        below, endless = value <= y[todo], np.isinf(runs.first[todo])
        same = np.where(np.isnan(value), endless, below == starts_below[todo])
        lo[todo[same]], hi[todo[~same]] = middle[same], middle[~same]
    return lo
