"""The base of each row at loc 0 and scale 1: one law for all, or scipy's formulas on arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ... import _scipy
from ..._laws.interface import Law, Random
from ..._laws.intervals import mass_from_tails
from ..._laws.wrappers.tabulated import TabulatedLaw
from ..._numerics import budget
from ..._numerics.arrays import EPS, HUGE, TINY, Array, ulp
from ..._numerics.quadrature import GAUSS_NODES, GAUSS_WEIGHTS
from ..._numerics.roots import solve
from .formulas import LEAST_SCIPY_TAIL, SCIPY_TAIL_ATOL, Audit, ScipyFormulas

# Trial distances from the median, in spreads, at which to cut off an infinite tail as negligible.
WINDOW_REACHES = np.append([4, 8, 16, 24, 40, 64, 128, 1024], 10 ** np.geomspace(4, 300, 24))
# A tail is taken to be at most this × the pdf or pmf at its start × the distance from the centre.
TAIL_BOUND = 1e3


class Points(NamedTuple):
    """Values z of the base; whether each is above its median; and sf(z) if it is, else cdf(z)."""

    z: Array
    upper: Array
    tail: Array


class Bases(ABC):
    """Laws without point masses. Each method takes flat points, and the row of each.

    Attributes
    ----------
    valid, median, spread
        For each row: whether it has a law, and where its bulk lies.
    support
        The least and the greatest values, in shape (2, rows).
    singular
        The inner values at which any of the densities may not be smooth.
    floor
        The absolute error of a tail, beyond its relative one.
    same
        Whether all rows have one law.
    """

    valid: Array
    median: Array
    spread: Array
    support: Array
    singular: Array
    floor: float = 0.0
    same: bool = False
    accuracy: float = budget.FULL_ACCURACY

    @abstractmethod
    def law(self, row: int) -> Law | None:
        """The law of one row."""

    @abstractmethod
    def logpdf(self, z: Array, row: Array) -> Array:
        """The logarithm of the density."""

    @abstractmethod
    def tail(self, z: Array, row: Array, upper: bool, log: bool = False) -> Array:
        """The sf or the cdf, or its logarithm."""

    @abstractmethod
    def _quantile(self, p: Array, row: Array, upper: bool) -> Array:
        """The isf or the ppf, for p from `LEAST_SCIPY_TAIL` to a half."""

    @abstractmethod
    def sample(self, row: Array, random: Random) -> Array:
        """One draw for each entry of `row`."""

    def quantile(self, p: Array, row: Array, upper: bool) -> Array:
        """The isf or the ppf, for p up to a half."""
        z, thin = np.empty(len(p)), p < LEAST_SCIPY_TAIL
        for mask, method in ((~thin, self._quantile), (thin, self._thin_quantile)):
            if mask.any():
                z[mask] = method(p[mask], row[mask], upper)
        return z

    def _thin_quantile(self, p: Array, row: Array, upper: bool) -> Array:
        """A far quantile, solved for its log distance from a finite end, or from the median."""
        side, end, median = 1 if upper else -1, self.support[int(upper), row], self.median[row]
        finite = np.isfinite(end)
        origin, way = np.where(finite, end, median), np.where(finite, -1, 1)

        def residual(u: Array, i: Array) -> tuple[Array, Array, Array]:
            z = origin[i] + side * way[i] * (distance := np.exp(u))
            log_tail = np.log(self.tail(z, row[i], upper))
            # With u = log distance, log(−log tail) is about linear in u for a light tail.
            miss = way[i] * np.log(log_tail / np.log(p[i]))
            slope = np.exp(self.logpdf(z, row[i]) - log_tail) / -log_tail
            miss[np.abs(miss) < slope * ulp(z)] = 0.0
            return np.where(np.isnan(miss), way[i] * np.inf, miss), slope * distance, 0 * u

        lo = np.log(np.maximum(ulp(origin), TINY))
        hi = np.log(np.where(finite, np.abs(end - median), HUGE))
        # If the quantile is nearer to a finite end than floats resolve, keep the least distance.
        u = np.where(finite, lo, hi)
        todo, every = np.flatnonzero(finite), np.arange(len(p))
        todo = np.setdiff1d(every, todo[residual(lo[todo], todo)[0] >= 0] if len(todo) else todo)
        start = np.where(finite, hi - 10, np.log(10 * self.spread[row]))
        lo, hi, start = lo[todo], hi[todo], start[todo]
        u[todo], step = solve(lambda u, i: residual(u, todo[i]), lo, hi, np.clip(start, lo, hi))[:2]
        distance = np.exp(u)
        distance[todo] *= np.exp(step)
        return np.asarray(origin + side * way * distance)

    def quantiles(self, levels: Array, row: Array, upper: bool) -> Array:
        """The quantiles of each row at shared levels, in shape (rows, levels)."""
        found = self.quantile(np.tile(levels, len(row)), np.repeat(row, len(levels)), upper)
        return found.reshape(len(row), len(levels))

    def at_scores(self, t: Array, row: Array) -> Array:
        """The z with normal scores t, kept inside the support. `t` and `row` broadcast."""
        scores, rows = (one.ravel() for one in np.broadcast_arrays(t, row))
        z = self.on_sides(self.quantile, special.ndtr(-np.abs(scores)), rows, scores > 0)
        ends = np.clip(self.support[:, row], -HUGE, HUGE)
        gaps = np.maximum(ulp(ends), TINY)
        return np.clip(z.reshape(np.broadcast(t, row).shape), ends[0] + gaps[0], ends[1] - gaps[1])

    def window(self, negligible: float) -> Array:
        """The support, with infinite ends cut where the tail is negligible (NaN if it never is)."""
        ends = self.support.copy()
        for side, end in zip((-1, 1), ends, strict=True):
            todo = np.flatnonzero(np.isinf(end))
            for reach in WINDOW_REACHES:
                if not len(todo):
                    break
                spread = self.spread[todo]
                end[todo] = np.clip(self.median[todo] + side * reach * spread, -HUGE, HUGE)
                bound = self.logpdf(end[todo], todo) + np.log(TAIL_BOUND * reach * spread)
                todo = todo[~(bound < np.log(negligible))]
            end[todo] = np.nan
        return ends

    def points(self, z: Array, row: Array) -> Points:
        """Pair each z with its sf if it is above the median of its row, else with its cdf."""
        upper = z > self.median[row]
        return Points(z, upper, self.on_sides(self.tail, z, row, upper))

    @staticmethod
    def on_sides(method: Callable[..., Array], z: Array, row: Array, upper: Array) -> Array:
        """Call `tail` or `quantile`, with `upper` given separately for each point."""
        result = np.empty(len(z))
        for side, mask in ((False, ~upper), (True, upper)):
            if len(at := np.flatnonzero(mask)):
                result[at] = method(z[at], row[at], side)
        return result

    def mass(self, a: Points, b: Points, row: Array, width: Array, beside: Any = 0.0) -> Array:
        """P(a < Z < b), where b = a + width. The error is small relative to P + `beside`."""

        def across(at: Array) -> Array:
            return np.asarray(np.exp(self._across(a.z[at], row[at], width[at])))

        return mass_from_tails((a.tail, b.tail), a.upper == b.upper, across, beside)

    def log_mass(self, a: Points, b: Points, row: Array, width: Array) -> Array:
        """The logarithm of `mass`, which may be far below the least float."""
        result: Array = np.log(self.mass(a, b, row, width))
        if len(at := np.flatnonzero((np.maximum(a.tail, b.tail) < TINY / EPS) & (width != 0))):
            log_tail = partial(self.tail, log=True)
            tails = [self.on_sides(log_tail, z[at], row[at], upper[at]) for z, upper, _ in (a, b)]
            most, drop = np.maximum(*tails), np.abs(tails[0] - tails[1])
            integral = self._across(a.z[at], row[at], width[at])
            far = np.where(drop < 1, integral, most + np.log(-np.expm1(-drop)))
            result[at] = np.where(a.upper[at] == b.upper[at], far, result[at])
        return result

    def _across(self, z: Array, row: Array, width: Array) -> Array:
        """The logarithm of the density's integral across short intervals."""
        nodes = z + width * GAUSS_NODES[:, None]
        logs = self.logpdf(nodes.ravel(), np.tile(row, len(nodes))).reshape(nodes.shape)
        top = np.nan_to_num(logs.max(axis=0))
        return np.asarray(top + np.log(np.abs(width) * (GAUSS_WEIGHTS @ np.exp(logs - top))))


class OneBase:
    """A law that many batches share, with its tables and its cached windows."""

    def __init__(
        self, law: Law, formulas: ScipyFormulas | None = None, shapes: tuple[float, ...] = ()
    ) -> None:
        self.law, self._shapes = law, shapes
        self._formulas = formulas if formulas and formulas.suffice and formulas.are_scipys else None
        self.tabulated = TabulatedLaw(law)
        self.windows: dict[float, Array] = {}

    def quantile(self, p: Array, upper: bool) -> Array:
        """The isf or the ppf: by scipy's formula if it passes its audit, and else from tables."""
        formulas, shapes = self._formulas, self._shapes
        if formulas and formulas.audit(shapes).quantiles:
            return formulas("isf" if upper else "ppf", p, [np.full(len(p), one) for one in shapes])
        return self.tabulated.quantile(p, upper)


class SameBases(Bases):
    """One law in every row."""

    same = True

    def __init__(self, base: OneBase, count: int) -> None:
        self._base, self._law, self.singular = base, base.law, base.law.singular
        self.accuracy, (first, median, third) = base.law.accuracy, base.law.quartiles
        spread = max((third - first) / 2, 64 * EPS * abs(median), TINY)
        self.valid, self.median, self.spread = (np.full(count, v) for v in (True, median, spread))
        self.support = np.broadcast_to(np.array(base.law.support)[:, None], (2, count))

    def window(self, negligible: float) -> Array:
        if negligible not in self._base.windows:
            lo, hi = (self._end(upper, negligible) for upper in (False, True))
            self._base.windows[negligible] = np.array([[lo], [hi]])
        return np.broadcast_to(self._base.windows[negligible], self.support.shape)

    def _end(self, upper: bool, negligible: float) -> float:
        # Test the tail and not the density, since a law may have a distant component.
        if np.isfinite(end := self._law.support[upper]):
            return end
        for reach in WINDOW_REACHES if upper else -WINDOW_REACHES:
            z = np.clip(self.median[:1] + reach * self.spread[:1], -HUGE, HUGE)
            if self._law.tail(z, 0.0, upper)[0] <= negligible:
                return float(z[0])
        return np.nan

    def law(self, row: int) -> Law:
        return self._law

    def logpdf(self, z: Array, row: Array) -> Array:
        return self._exact(self._law.logpdf(z))

    def tail(self, z: Array, row: Array, upper: bool, log: bool = False) -> Array:
        if log:
            return self._exact(self._law.log_tail(z, 0.0, upper))
        return self._law.tail(z, 0.0, upper)

    def _exact(self, logs: Array) -> Array:
        """`logs`, with NaN where the law only extrapolates, so that the row's own law may warn."""
        if errors := self._law.errors():
            return np.where((logs < errors.least_log) & (logs > -np.inf), np.nan, logs)
        return logs

    def _quantile(self, p: Array, row: Array, upper: bool) -> Array:
        return self._base.quantile(p, upper)

    def quantile(self, p: Array, row: Array, upper: bool) -> Array:
        if (normal := self._law.hints.normal) is not None:
            return np.asarray(normal[0] + special.ndtri(p) * (-normal[1] if upper else normal[1]))
        return super().quantile(p, row, upper)

    def quantiles(self, levels: Array, row: Array, upper: bool) -> Array:
        return np.broadcast_to(super().quantiles(levels, row[:1], upper), (len(row), len(levels)))

    def sample(self, row: Array, random: Random) -> Array:
        return self._law.sample(len(row), random)


class ShapedBases(Bases):
    """A scipy family with shapes of its own in each row."""

    @staticmethod
    def of(formulas: ScipyFormulas, shapes: list[Array]) -> "ShapedBases | None":
        """The bases, or None if no row is valid, or the formulas are too few or not vectorised."""
        support = np.array(formulas.dist.support(*shapes), dtype=float)
        if not (valid := ~np.isnan(support[0])).any():
            return None
        # Invalid rows borrow the shapes of a valid one, so that no formula gets bad shapes.
        stand_in = np.where(valid, np.arange(len(valid)), np.argmax(valid))
        shapes = [shape[stand_in] for shape in shapes]
        extremes = {int(at(shape)) for shape in shapes for at in (np.argmin, np.argmax)}
        if not (formulas.suffice and formulas.take_arrays([s[list(extremes)] for s in shapes])):
            return None
        audits = [formulas.audit(tuple(float(shape[i]) for shape in shapes)) for i in extremes]
        audit = Audit(*np.all(audits, axis=0))
        support = support[:, stand_in]
        return ShapedBases(formulas, audit, shapes, support, valid) if audit.sound else None

    def __init__(
        self,
        formulas: ScipyFormulas,
        audit: Audit,
        shapes: list[Array],
        support: Array,
        valid: Array,
    ) -> None:
        self._formulas, self._audit, self._shapes = formulas, audit, shapes
        self.support, self.valid = support, valid
        self.singular = np.zeros(0 if self._audit.smooth else 1)
        self.floor = 0.0 if self._audit.tails else SCIPY_TAIL_ATOL
        row = np.arange(len(self.valid))
        first, third = (self.quantile(np.full(len(row), 0.25), row, up) for up in (False, True))
        # Any point between the quartiles tells which tail is the smaller.
        self.median, self.spread = first / 2 + third / 2, np.maximum((third - first) / 2, TINY)

    def law(self, row: int) -> Law | None:
        return self._formulas.standard(tuple(float(shape[row]) for shape in self._shapes))

    def _inside(self, name: str, z: Array, row: Array, beyond: Array) -> Array:
        """The formula `name` at z; `beyond` holds its values at or past each end of the support."""
        lo, hi = self.support[0][row], self.support[1][row]
        if (inside := (z > lo) & (z < hi)).all():
            return self._formulas(name, z, [shape[row] for shape in self._shapes])
        result = np.where(z <= lo, beyond[0], np.where(z >= hi, beyond[1], np.nan))
        if inside.any():
            result[inside] = self._inside(name, z[inside], row[inside], beyond)
        return result

    def logpdf(self, z: Array, row: Array) -> Array:
        result = self._inside("logpdf", z, row, np.full(2, -np.inf))
        if len(at := np.flatnonzero((z == self.support[:, row]).any(axis=0) & np.isfinite(z))):
            result[at] = self._formulas("logpdf", z[at], [s[row[at]] for s in self._shapes])
        return result

    def tail(self, z: Array, row: Array, upper: bool, log: bool = False) -> Array:
        beyond, name = np.array([upper, not upper], dtype=float), "sf" if upper else "cdf"
        if not log:
            return np.maximum(self._inside(name, z, row, beyond), 0)
        result = self._inside("log" + name, z, row, np.log(beyond))
        return np.where((result == -np.inf) & (z != self.support[int(upper), row]), np.nan, result)

    def _quantile(self, p: Array, row: Array, upper: bool) -> Array:
        if self._audit.quantiles:
            return self._formulas("isf" if upper else "ppf", p, [s[row] for s in self._shapes])

        def residual(z: Array, i: Array) -> tuple[Array, Array, Array]:
            tail = self.tail(z, row[i], upper)
            miss = np.log(tail / p[i]) * (-1 if upper else 1)
            return miss, np.exp(self.logpdf(z, row[i])) / tail, np.zeros(len(z))

        lo, hi = np.clip(self.support[:, row], -HUGE, HUGE)
        start = np.where(hi - lo < HUGE / 2, lo / 2 + hi / 2, np.clip(0.5, lo + 1, hi - 1))
        z, dz, _, _ = solve(residual, lo, hi, start)
        return np.asarray(z + dz)

    def sample(self, row: Array, random: Random) -> Array:
        if _scipy.own_hook(self._formulas.dist, "rvs") is None:
            p = np.maximum(random.random(len(row)) / 2, 2.0**-55)
            return self.on_sides(self.quantile, p, row, random.random(len(row)) < 0.5)
        shapes = [shape[row] for shape in self._shapes]
        return np.asarray(self._formulas.dist.rvs(*shapes, size=len(row), random_state=random))
