"""Quantiles, by inverting whichever tail is the smaller."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._numerics.arrays import EPS, HUGE, Array, among, in_blocks, quietly, ulp
from .._numerics.roots import solve
from .error_model import Quantity, Recording
from .hints import CHEAP_COST
from .interface import Law

# Quantiles per block, to bound memory.
QUANTILE_BLOCK = 2**18
# For a quantile of a tail below this, the tail is computed once more, to record its error.
RECHECKED_TAIL = 1e-6
# Limits per round of bracketing among `hints.marks`: root solves, and marks evaluated.
ROOTS_PER_ROUND, MAX_FAN = 100_000, 128
# Steps that expand a bracket. Their factor is squared each time, so these span all floats.
MAX_EXPANSIONS = 11
# A first guess keeps this share of the bracket clear of its ends, where the pdf may be infinite.
GUESS_INSET = 1e-3
# A Newton step toward a fold stops this many ulps short of it.
FOLD_MARGIN_ULPS = 2
# A search goes on while the tail is off by more than this share. In a narrow hump far from 0, a
# step can be short and yet leave much.
TAIL_MISS = 1e-6
# The relative error that rounding leaves in a tail that is an integral.
ROUNDED_TAIL = 5e-14

Inverse = Callable[[Array, bool], Array]


def by_smaller_tail(law: Law, p: Array, upper: bool, invert: Inverse) -> Array:
    """ppf(p), or isf(p) if `upper`, from a function that gives both for 0 < p ≤ ½."""
    y, small = np.full(len(p), np.nan), p <= 0.5
    for half, side, tail in ((small, upper, p), (~small, not upper, 1 - p)):
        if (end := half & (tail == 0)).any():
            y[end] = law.support[side]
        if (inside := half & (tail > 0)).any():
            y[inside] = invert(tail[inside], side)
    return y


class Quantiles:
    """The least y at which the cdf reaches p, or at which the sf has fallen to p.

    The search starts from some `marks`, which are by default those of the law's hints.
    """

    def __init__(self, law: Law, marks: Array | None = None) -> None:
        self._law = law
        self._marks = law.hints.marks if marks is None else marks
        self._typical = law.hints.typical if marks is None else marks
        # The tails at the marks, as they become known.
        self._tails = np.full((2, len(self._marks)), np.nan)

    @quietly
    def __call__(self, p: Array, upper: bool) -> Array:
        """ppf(p), or isf(p) if `upper`."""
        block = partial(by_smaller_tail, self._law, upper=upper, invert=self._invert)
        return in_blocks(block, p, size=QUANTILE_BLOCK)

    def _invert(self, p: Array, upper: bool) -> Array:
        """Quantiles by search; or, in a range beyond the floats, the last value before it."""
        y = np.full(len(p), np.nan)
        for source in self._law.errors().local:
            if ends := source.no_quantiles:
                least, most = np.sort(self._law.tail(np.array(ends), 0.0, upper))
                error = np.exp(source.log_error(Quantity.TAIL, np.array(ends[:1])))
                y[(least < p) & (p < most) & (error > source.rtol * p)] = ends[0]
        if (rest := np.isnan(y)).any():
            # Discard errors recorded at trial points, then record those at far-tail results.
            with Recording():
                y[rest] = self._solve(p[rest], upper)
            if (thin := rest & (p < RECHECKED_TAIL)).any():
                self._law.tail(y[thin], 0.0, upper)
        return y

    def _solve(self, p: Array, upper: bool) -> Array:
        law, sign = self._law, -1 if upper else 1
        ends, tails = self._bracket(p, upper)
        outer = int(upper)
        # A quantile within a jump at the first mark needs no end of the support, which is costly.
        within = (outer == 0) & (tails[1] - law.jumps.at(ends[1]) <= p)
        far = (p * law.accuracy < law.bulk.outside) | np.isinf(ends[outer]) & ~within
        if far.any():
            ends[outer, far], tails[outer, far] = law.support[outer], float("nan")
        # The cdf may jump past p at the upper end of the bracket, or reach p just there.
        jump = law.jumps.at(ends[1])
        reached = (sign * (tails[1] - p) <= jump * (1 + 4 * EPS)) | (ends[0] >= ends[1])
        y: Array = ends[1].copy()
        if law.hints.cost > CHEAP_COST and not len(law.jumps.values):
            # Else the rounding of an integral would draw a search far in toward a singular value.
            is_met = (np.abs(tails / p - 1) < ROUNDED_TAIL) & among(ends, law.hints.edges)
            y, reached = np.where(is_met[0], ends[0], y), reached | is_met.any(axis=0)
        todo = np.flatnonzero(~reached)
        ends, tails, p = np.clip(ends[:, todo], -HUGE, HUGE), tails[:, todo], p[todo]
        tails[1] -= sign * jump[todo]
        share = (p - tails[0]) / (tails[1] - tails[0])
        start = ends[0] + (ends[1] - ends[0]) * np.clip(share, GUESS_INSET, 1 - GUESS_INSET)
        origin, level = (np.where(share < 0.5, both[0], both[1]) for both in (ends, tails))
        if len(loose := np.flatnonzero(~(tails[outer] > 0))):
            inner = tails[1 - outer, loose]
            ends[:, loose], start[loose] = self._expand(p[loose], ends[:, loose], inner, upper)
            origin[loose] = np.nan

        def residual(at: Array, i: Array) -> tuple[Array, Array, Array]:
            tail = law.tail(at, 0.0, upper)
            density = law.approximate_pdf(at, tail)
            miss, slope = sign * np.log(tail / p[i]), density / tail
            # Near a fold, the change in the tail is a power of the distance: step by that model.
            distance, gain = at - origin[i], tail - level[i]
            power = np.abs(density * distance / gain)
            step = distance * np.expm1(np.log((p[i] - level[i]) / gain) / power)
            # Mass may be heaped on the last floats before the fold, and a step onto it is wasted.
            short = np.minimum(FOLD_MARGIN_ULPS * ulp(origin[i]), np.abs(distance) / 2)
            too_near = np.abs(distance + step) < short
            step = np.where(too_near, np.sign(distance) * short - distance, step)
            slope = np.where(step * miss < 0, -miss / step, slope)
            # If the tail equals p where the density is 0, search on leftward for the least such y.
            miss = np.where(np.abs(miss) < 8 * EPS, np.where(density > 0, 0.0, EPS), miss)
            return miss, slope, np.zeros(len(at))

        root, step, _, _ = solve(residual, ends[0], ends[1], start, last_residual=TAIL_MISS)
        root = np.clip(root + step, *ends)
        y[todo] = np.where(np.abs(root) > HUGE * (1 - 1e-9), root * np.inf, root)
        return y

    def _expand(self, p: Array, ends: Array, within: Array, upper: bool) -> tuple[Array, Array]:
        """Find the outer end of a bracket by growing steps, and guess the root by a power law.

        Bisection would begin hundreds of decades out, where values are costly.
        """
        outer = int(upper)
        inner, limit = ends[1 - outer].copy(), ends[outer].copy()
        marks, endless = self._marks, np.abs(limit) >= HUGE
        middle = marks[len(marks) // 2]
        spread = np.maximum(np.abs(inner - middle), ulp(inner) + 1 / HUGE)
        origin = np.where(endless, inner - np.sign(limit) * spread, limit)
        beyond, todo, factor = np.zeros(len(p)), np.arange(len(p)), 2.0
        for _ in range(MAX_EXPANSIONS):
            distance = (inner - origin)[todo] * np.where(endless[todo], factor, 0.5 / factor)
            probe = np.clip(origin[todo] + distance, *ends[:, todo])
            value = self._law.tail(probe, 0.0, upper)
            past = (value < p[todo]) | (probe == limit[todo])
            # A quantile beyond the last float needs no search.
            inner[todo] = np.where(past & (value > p[todo]), probe, inner[todo])
            limit[todo[past]], beyond[todo[past]] = probe[past], value[past]
            todo, probe, value, factor = todo[~past], probe[~past], value[~past], factor * factor
            inner[todo], within[todo] = probe, value
            if not len(todo):
                break
        share = np.nan_to_num(np.log(p / within) / np.log(beyond / within), nan=0.5)
        ratio = np.maximum((limit - origin) / (inner - origin), EPS)
        start = origin + (inner - origin) * ratio ** np.clip(share, GUESS_INSET, 1 - GUESS_INSET)
        ends = np.array([inner, limit] if outer else [limit, inner])
        return ends, np.clip(start, *ends)

    def _bracket(self, p: Array, upper: bool) -> tuple[Array, Array]:
        """Marks between which the tail passes p, and the tail at them. Each has shape (2, n)."""
        law, sign = self._law, -1 if upper else 1
        fan = int(np.clip(ROOTS_PER_ROUND / (2 * law.hints.cost), 5, MAX_FAN))
        # The marks of very many branches crowd in the tails, so the search starts in the bulk.
        marks, typical = self._marks, self._typical
        wanted = np.searchsorted(marks, typical[:: len(typical) // fan + 1])
        wanted = np.append(wanted, np.linspace(0, len(marks) - 1, fan).astype(int))
        wanted = np.minimum(wanted, len(marks) - 1)
        at_marks = self._tails[int(upper)]
        while True:
            if len(new := np.unique(wanted[np.isnan(at_marks[wanted])])):
                at_marks[new] = law.bulk.tail(marks[new], 0.0, upper)
            known = np.flatnonzero(~np.isnan(at_marks))
            tails = at_marks[known]
            after = np.searchsorted(np.maximum.accumulate(sign * tails), sign * p)
            gaps = np.intersect1d(after - 1, np.flatnonzero(np.diff(known) > 1))
            # If marks are costly (a small `fan`), leave the rest to Newton, unless the cdf jumps.
            if not len(gaps) or (fan < 16 and not len(law.jumps.values)):
                break
            wanted = np.linspace(known[gaps], known[gaps + 1], max(fan // 4, 3)).astype(int).ravel()
        ends = np.array([after, after + 1])
        y = np.concatenate([[-np.inf], marks[known], [np.inf]])
        return y[ends], np.concatenate([[float(upper)], tails, [float(not upper)]])[ends]
