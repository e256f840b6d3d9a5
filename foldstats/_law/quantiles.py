"""Quantiles, by inverting whichever tail is the smaller."""

from collections.abc import Callable

import numpy as np

from .._bases.base import Kind
from .._numerics.arrays import EPS, HUGE, Array, quietly
from .._numerics.roots import solve
from .law import Law

Evaluate = Callable[[Kind, Array], Array]

# Marks whose tails are computed at once, in each round of the search among them.
FAN = 32


class Quantiles:
    """The least y at which the cdf reaches p, or at which the sf has fallen to p."""

    def __init__(self, law: Law) -> None:
        self._law = law
        # The tails at the marks, as they become known.
        self._tails = np.full((2, len(law.marks)), np.nan)

    def tails(self, index: Array, upper: bool) -> Array:
        """The cdf or the sf at some of the law's marks, by the bulk of X alone."""
        known = self._tails[int(upper)]
        new = np.unique(index[np.isnan(known[index])])
        if len(new):
            with np.errstate(all="ignore"):
                known[new] = self._law.core.tail(
                    self._law.marks[new], np.zeros(len(new)), upper, False
                )
        return known[index]

    @quietly
    def __call__(self, p: Array, upper: bool, evaluate: Evaluate) -> Array:
        """ppf(p), or isf(p) if `upper`, for 0 < p < 1."""
        y, small = np.empty(len(p)), p <= 0.5
        for mask, side, tail in ((small, upper, p), (~small, not upper, 1 - p)):
            if mask.any():
                y[mask] = self._solve(tail[mask], side, evaluate)
        return y

    def _solve(self, p: Array, upper: bool, evaluate: Evaluate) -> Array:
        law, sign = self._law, -1 if upper else 1
        (lo, hi), (at_lo, at_hi) = self._bracket(p, upper)
        far = np.fmin(at_lo, at_hi) * law.accuracy < law.core.outside
        if (far := far & (p * law.accuracy < law.core.outside) | np.isinf(lo + hi)).any():
            least, most = law.support
            (hi if upper else lo)[far] = most if upper else least
            lo, hi = np.maximum(lo, least), np.minimum(hi, most)
        share = (p - at_lo) / (at_hi - at_lo)
        # The cdf may jump past p at the upper end of the bracket, or reach p just there.
        values, masses = law.core.steps
        jump = np.append(masses, 0.0)[
            np.where(np.isin(hi, values), np.searchsorted(values, hi), -1)
        ]
        reached = (
            (sign * (at_hi - p) <= jump * (1 + 4 * EPS)) & (jump > 0) | (at_hi == p) | (lo >= hi)
        )
        y, todo = hi.copy(), np.flatnonzero(~reached | far)
        lo, hi, p = np.maximum(lo[todo], -HUGE), np.minimum(hi[todo], HUGE), p[todo]
        start = lo + (hi - lo) * np.clip(share[todo], 1e-3, 1 - 1e-3)
        start = np.where(
            hi >= HUGE,
            lo + np.abs(lo) / 8 + 1e-8,
            np.where(lo <= -HUGE, hi - np.abs(hi) / 8 - 1e-8, start),
        )

        def residual(at: Array, i: Array) -> tuple[Array, Array, Array]:
            tail, density = evaluate("sf" if upper else "cdf", at), evaluate("pdf", at)
            miss = sign * np.log(tail / p[i])
            # Where the tail is level at p, as in a gap, the least y lies further down.
            miss = np.where(np.abs(miss) < 8 * EPS, np.where(density > 0, 0.0, EPS), miss)
            return miss, density / tail, np.zeros(len(at))

        root, step, _, _ = solve(residual, lo, hi, start)
        root = np.clip(root + step, lo, hi)
        y[todo] = np.where(np.abs(root) > HUGE * (1 - 1e-9), root * np.inf, root)
        return y

    def _bracket(self, p: Array, upper: bool) -> tuple[Array, Array]:
        """The neighbouring marks between which the tail passes p, and the tail at them."""
        marks, sign = self._law.marks, -1 if upper else 1
        wanted = np.linspace(0, len(marks) - 1, 4 * FAN).astype(int)
        while True:
            self.tails(wanted, upper)
            known = np.flatnonzero(~np.isnan(self._tails[int(upper)]))
            tails = self._tails[int(upper), known]
            after = np.searchsorted(np.maximum.accumulate(sign * tails), sign * p)
            gaps = np.intersect1d(after - 1, np.flatnonzero(np.diff(known) > 1))
            if not len(gaps):
                break
            wanted = np.linspace(known[gaps], known[gaps + 1], FAN).astype(int).ravel()
        ends = np.array([after, after + 1])
        y = np.concatenate([[-np.inf], marks[known], [np.inf]])
        return y[ends], np.concatenate([[float(upper)], tails, [float(not upper)]])[ends]
