"""Quantiles in a batch, where each probability may belong to a different row."""

import numpy as np

from ..._folding.polish import LOST
from ..._numerics.arrays import EPS, SMALL, Array, ulp
from ..._numerics.roots import middle_float
from . import sums
from .partitions import Partitions

# The first guess comes from g at this many quantiles of X on each side of the median.
GUESS_NODES = 6
# Newton's method stops at this relative error of the tail. Its last step about squares the error.
LAST_MISS = 3e-7
# Points that need more steps than this are left to the law of their row.
MAX_QUANTILE_STEPS = 60


def quantile(parts: Partitions, p: Array, row: Array, upper: bool) -> Array:
    """The isf or the ppf, or NaN where it may miss the tolerance."""
    y, small = np.full(len(p), np.nan), p <= 0.5
    for half, side, tail in ((small, upper, p), (~small, not upper, 1 - p)):
        if (end := half & (tail == 0)).any():
            y[end] = support(parts, row[end], side)
        outside = np.where(parts.outside < SMALL, 0, parts.outside)[row]
        if len(at := np.flatnonzero(half & (tail * parts.tolerance > 10 * outside))):
            y[at] = _solve(parts, tail[at], row[at], side)
    return y


def support(parts: Partitions, row: Array, upper: bool) -> Array:
    """An end of the support; NaN if it is finite and the row leaves out some mass of X."""
    end = parts.extremes()[int(upper), row]
    return np.where((parts.outside[row] == 0) | np.isinf(end), end, np.nan)


def _solve(parts: Partitions, p: Array, row: Array, upper: bool) -> Array:
    sign = -1 if upper else 1
    (lo, hi), tails = _bracket(parts, p, row, upper)
    # The cdf may jump past p at the upper end of the bracket, or reach p just there.
    jump = np.zeros(len(p))
    if (level := parts.low == parts.high).any():
        point, piece = parts.pairs(row)
        hit = level[piece] & (parts.low[piece] == hi[point])
        jump = np.bincount(point, parts.masses[piece] * hit, len(p)) / parts.total[row]
    reached = (sign * (tails[1] - p) <= jump + 4 * EPS * tails[1]) | (lo >= hi)
    result = np.where(reached, hi, np.nan)
    tails[1] -= sign * jump
    index = np.flatnonzero(~reached & ~np.isnan(tails).any(axis=0))
    p, row, ends, tails = p[index], row[index], np.array([lo, hi])[:, index], tails[:, index]
    lo, hi = ends.copy()
    y = _guess(parts, p, row, upper)
    y = np.where((y > lo) & (y < hi), y, _inner(lo, hi, y))
    for turn in range(MAX_QUANTILE_STEPS):
        if not len(index):
            break
        crossings = sums.PieceCrossings(parts, y, row)
        (tail, error), density = crossings.tail(upper), np.exp(crossings.logpdf()[0])
        miss = sign * np.log(tail / p)
        lo, hi = np.where(miss < 0, y, lo), np.where(miss > 0, y, hi)
        step = _step(y, tail, density, p, ends, tails)
        step = np.where(step * miss < 0, step, -miss * tail / density)
        room = np.minimum(y - ends[0], ends[1] - y)
        done = (np.abs(miss) < LAST_MISS) & (np.abs(step) <= LAST_MISS * room)
        done |= (np.abs(step) <= ulp(y)) & (density < np.inf)
        ahead = y + step
        # The tolerance on the quantile is relative to |y| + p / pdf; `error` is relative to p.
        accurate = (error <= parts.tolerance * (1 + np.abs(y) * density / p)) & (error < LOST)
        result[index[done]] = np.where(accurate, ahead, np.nan)[done]
        closed = ~done & (hi - lo <= ulp(y))
        result[index[closed]] = hi[closed]
        if len(astray := np.flatnonzero(~((ahead > lo) & (ahead < hi)))):
            a, b = lo[astray], hi[astray]
            ahead[astray] = middle_float(a, b) if turn % 3 == 2 else _inner(a, b, y[astray])
        go = np.flatnonzero(~(done | closed | np.isnan(miss)))
        index, y, p, row, lo, hi = index[go], ahead[go], p[go], row[go], lo[go], hi[go]
        ends, tails = ends.take(go, axis=1), tails.take(go, axis=1)
    return result


def _step(y: Array, tail: Array, density: Array, p: Array, ends: Array, tails: Array) -> Array:
    """The step in y to a tail of p, if the tail is a power law from the nearer of `ends`."""
    lower = y - ends[0] < ends[1] - y
    distance, level = y - np.where(lower, *ends), np.where(lower, *tails)
    power = np.abs(density * distance / (tail - level))
    return np.asarray(distance * np.expm1(np.log((p - level) / (tail - level)) / power))


def _inner(lo: Array, hi: Array, near: Array) -> Array:
    """A point inside each bracket: the middle of its part within 8·|near| + 1 of `near`."""
    near = np.clip(np.nan_to_num(near), lo, hi)
    reach = np.where(np.isfinite(near), 8 * np.abs(near) + 1, np.nan)
    return np.asarray(np.fmax(lo, near - reach) / 2 + np.fmin(hi, near + reach) / 2)


def _bracket(parts: Partitions, p: Array, row: Array, upper: bool) -> tuple[Array, Array]:
    """The critical values between which the tail passes p, and the tail at them."""
    marks, count = _critical_values(parts)
    # The tail is 0 or 1 at the least and greatest values, unless the row has a point mass.
    lo, hi = np.zeros(len(p), dtype=int), count[row] - 1
    lo[parts.by_row(parts.low == parts.high)[row] > 0] = -1
    tails = np.array([np.full(len(p), float(upper)), np.full(len(p), float(not upper))])
    while len(todo := np.flatnonzero(hi - lo > 1)):
        middle = (lo[todo] + hi[todo]) // 2
        tail = sums.PieceCrossings(parts, marks[row[todo], middle], row[todo]).tail(upper)[0]
        past = (p[todo] - tail if upper else tail - p[todo]) >= -4 * EPS * tail
        hi[todo[past]], lo[todo[~past]] = middle[past], middle[~past]
        tails[past.astype(int), todo] = tail
    return np.array([marks[row, np.maximum(lo, 0)], marks[row, hi]]), tails


def _critical_values(parts: Partitions) -> tuple[Array, Array]:
    """The distinct values at the ends of each row's pieces, in increasing order; their number."""
    marks = np.full((parts.size, parts.count.max(), 2), np.nan)
    marks[parts.row, np.arange(len(parts.row)) - parts.first[parts.row]] = parts.y.T
    marks = np.sort(marks.reshape(parts.size, -1))
    marks[:, 1:][marks[:, 1:] == marks[:, :-1]] = np.nan
    return np.sort(marks), np.count_nonzero(marks == marks, axis=1)


def _guess(parts: Partitions, p: Array, row: Array, upper: bool) -> Array:
    """A starting y: the sample quantile of g at a few quantiles of X; for small p, the extreme."""
    levels = (np.arange(GUESS_NODES) + 0.5) / (2 * GUESS_NODES)
    rank = p * 2 * GUESS_NODES - 0.5
    z = np.concatenate([parts.bases.quantiles(levels, row, side) for side in (False, True)], axis=1)
    if len(thin := np.flatnonzero(rank < 0)):
        for side in (False, True):
            z[thin, side * GUESS_NODES] = parts.bases.quantile(p[thin], row[thin], side)
    sign = -1 if upper else 1
    y = np.sort(sign * parts.values(row[:, None], z))
    rank, each = np.maximum(rank, 0), np.arange(len(p))
    below, above = (y[each, rank.astype(int) + k] for k in (0, 1))
    return np.asarray(sign * (below + (above - below) * (rank % 1)))
