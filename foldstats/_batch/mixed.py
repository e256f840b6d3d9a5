"""A mixture at many rows, from a batch for each of its components."""

from collections.abc import Callable, Sequence

import numpy as np

from .._laws.interface import Law, Random
from .._laws.intervals import refined_near_one
from .._laws.joins import LIMIT_ULPS
from .._numerics.arrays import EPS, Array, ulp
from .._numerics.roots import solve
from .interface import Batch, unknown


class MixedBatch(Batch):
    """A mixture of batches. The weights have shape (components, rows), and are NaN if invalid."""

    def __init__(self, batches: Sequence[Batch], weights: Array, valid: Array) -> None:
        self._batches, self._weights, self.valid = batches, weights, valid
        for batch, weight in zip(batches, weights, strict=True):
            self.valid = self.valid & (batch.valid | ~(weight > 0))
        self._allowed = self.valid & ~np.isnan(weights).any(axis=0)

    def _each(
        self, method: Callable[..., Array], absent: float, row: Array, *arrays: Array
    ) -> Array:
        """Call `method` on each component: shape (components, points), `absent` at zero weight."""
        values = np.tile(np.where(self._allowed[row], absent, np.nan), (len(self._batches), 1))
        for batch, weight, value in zip(self._batches, self._weights, values, strict=True):
            if len(at := np.flatnonzero((weight[row] > 0) & self._allowed[row])):
                value[at] = method(batch, *(array[at] for array in arrays), row[at])
        return values

    def _sum(self, method: Callable[..., Array], log: bool, row: Array, *arrays: Array) -> Array:
        values, weights = self._each(method, -np.inf if log else 0.0, row, *arrays), self._weights
        if log:
            return np.asarray(np.logaddexp.reduce(values + np.log(weights[:, row])))
        return np.asarray((values * weights[:, row]).sum(axis=0))

    def has_law(self, row: Array) -> Array:
        all_have = (self._each(lambda b, row: b.has_law(row), 1.0, row) == 1).all(axis=0)
        return np.where(self._allowed[row], np.where(all_have, 1.0, np.nan), 0.0)

    def pdf(self, y: Array, row: Array, log: bool = False) -> Array:
        density = self._sum(lambda b, y, row: b.pdf(y, row, log), log, row, y)
        # Where one component ends and another begins, the row's own law finds the larger limit.
        step, at = LIMIT_ULPS * ulp(np.maximum(np.abs(y), 1.0)), np.arange(len(y))
        for beside in (y + step, y - step):
            gaps = self._each(lambda b, y, row: b.distance(y, row), np.inf, row[at], beside[at])
            at = at[((gaps > 0) & (gaps < 2 * step[at])).any(axis=0)]
        density[at] = np.nan
        return density

    def pmf(self, y: Array, row: Array, log: bool = False) -> Array:
        return self._sum(lambda b, y, row: b.pmf(y, row, log), log, row, y)

    def tail(self, y: Array, row: Array, upper: bool, log: bool = False) -> Array:
        value = self._sum(lambda b, y, row: b.tail(y, row, upper, log), log, row, y)
        if log:
            refined_near_one(value, lambda at: self.tail(y[at], row[at], not upper))
        return np.minimum(value, 0.0 if log else 1.0)

    def continuous_tail(self, y: Array, row: Array, upper: bool) -> Array:
        return self._sum(lambda b, y, row: b.continuous_tail(y, row, upper), False, row, y)

    def log_mass(self, low: Array, high: Array, row: Array) -> Array:
        return self._sum(lambda b, *args: b.log_mass(*args), True, row, low, high)

    def log_with_noise(self, y: Array, row: Array, noise: Law, upper: bool | None) -> Array:
        if len(noise.atoms.values):
            return unknown(row)
        return self._sum(lambda b, y, row: b.log_with_noise(y, row, noise, upper), True, row, y)

    def nearest_atom(self, y: Array, row: Array) -> Array:
        atoms = self._each(lambda b, y, row: b.nearest_atom(y, row), np.inf, row, y)
        return np.asarray(atoms[np.abs(atoms - y).argmin(axis=0), np.arange(len(y))])

    def distance(self, y: Array, row: Array) -> Array:
        return np.asarray(self._each(lambda b, y, row: b.distance(y, row), np.inf, row, y).min(0))

    def support(self, row: Array, upper: bool) -> Array:
        sign = 1 if upper else -1
        ends = self._each(lambda b, row: sign * b.support(row, upper), -np.inf, row)
        return np.asarray(sign * ends.max(axis=0))

    def central_moment(self, row: Array, order: int) -> Array:
        value = self._sum(lambda b, row: b.central_moment(row, 1), False, row)
        if order > 1:
            # Bypass overrides of `moment`: `Batch.moment` builds it from the central moments.
            value = self._sum(lambda b, c, row: Batch.moment(b, row, order, c), False, row, value)
        return np.where(np.isfinite(value), value, np.nan)

    def quantile(self, p: Array, row: Array, upper: bool) -> Array:
        y, small = unknown(row), p <= 0.5
        for half, side, tail in ((small, upper, p), (~small, not upper, 1 - p)):
            if len(at := np.flatnonzero(half & (tail == 0))):
                y[at] = self.support(row[at], side)
            if len(at := np.flatnonzero(half & (tail > 0))):
                y[at] = self._solve(tail[at], 16 * EPS * p[at], row[at], side)
        return y

    def _solve(self, p: Array, slack: Array, row: Array, upper: bool) -> Array:
        """The least y at which the tail passes p. It lies among the components' own quantiles."""
        own = self._each(lambda b, p, row: b.quantile(p, row, upper), np.inf, row, p)
        lo, hi = own.min(axis=0), np.where(self._weights[:, row] > 0, own, -np.inf).max(axis=0)
        sign, failed = -1 if upper else 1, ~np.isfinite(lo + hi)

        def excess(y: Array, i: Array) -> Array:
            found = sign * (self.tail(y, row[i], upper) - p[i])
            failed[i] |= np.isnan(found)
            return np.asarray(found)

        todo = np.flatnonzero(~failed)
        todo = todo[excess(lo[todo], todo) >= -slack[todo]]
        hi[todo] = lo[todo]
        # Bisect among the point masses, until none is left inside a bracket.
        todo = np.flatnonzero(~failed & (lo < hi))
        while len(todo):
            atom = self.nearest_atom(lo[todo] / 2 + hi[todo] / 2, row[todo])
            failed[todo] |= np.isnan(atom)
            inside = (lo[todo] < atom) & (atom < hi[todo])
            atom, todo = atom[inside], todo[inside]
            past = excess(atom, todo) >= -slack[todo]
            hi[todo[past]], lo[todo[~past]] = atom[past], atom[~past]
        todo = np.flatnonzero(~failed & (lo < hi))
        before = excess(hi[todo], todo) - self.pmf(hi[todo], row[todo])
        failed[todo] |= np.isnan(before)
        todo = todo[before >= -slack[todo]]

        def residual(y: Array, i: Array) -> tuple[Array, Array, Array]:
            miss, density, room = excess(y, todo[i]), self.pdf(y, row[todo[i]]), slack[todo[i]]
            # If the tail equals p but the density is 0, as in a gap, keep searching at lower y.
            miss = np.where(np.abs(miss) <= room, np.where(density > 0, 0.0, room), miss)
            return np.nan_to_num(miss), density, np.zeros(len(y))

        y, dy, _, _ = solve(residual, lo[todo], hi[todo], lo[todo] / 2 + hi[todo] / 2)
        hi[todo] = np.clip(y + dy, lo[todo], hi[todo])
        return np.where(failed, np.nan, hi)

    def sample(self, row: Array, random: Random) -> Array:
        y, usable = unknown(row), self.has_law(row) == 1
        choice = (random.random(len(row)) >= np.cumsum(self._weights[:-1, row], axis=0)).sum(axis=0)
        for k, batch in enumerate(self._batches):
            if len(at := np.flatnonzero((choice == k) & usable)):
                y[at] = batch.sample(row[at], random)
                # Where the component's sampler gave NaN, redraw from the same component's ppf.
                if len(at := at[np.isnan(y[at])]):
                    y[at] = batch.quantile(1 - random.random(len(at)), row[at], False)
        return y
