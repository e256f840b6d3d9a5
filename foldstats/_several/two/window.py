"""The part of the law that has a density, as far as one window on the inputs shows it."""

import numpy as np

from ..._laws.error_model import EXACT, ErrorModel
from ..._laws.hints import COSTLY_DENSITY, Hints
from ..._laws.numerical import ContinuousLaw, LogTailLaw, NumericalHints
from ..._numerics import budget
from ..._numerics.arrays import TINY, Array, Offset, nearest, offsets, ulp
from ..._numerics.cache import lazy
from ..._numerics.limits import with_limits
from ..._numerics.roots import solve
from ..._numerics.work import least_needed_log
from .asymptote import RUNGS, Asymptote, asymptote
from .axis import simplest
from .plane import Plane
from .sweep import ABOVE, BELOW, DENSITY, Sweep

# A fitted series replaces the integrals within at least NEAR × g's spread of a singular value;
# or within NEAREST × g's spread, if no series fits at NEAR and the singular value is 0.
NEAR, NEAREST = 1e-15, 1e-45
# Toward a pole or down a heavy tail, a series takes over at this many spreads. In a tail it is
# also checked this many times further out.
FAR_SERIES, CHECK_FACTOR = 1e6, 1e3
# Beyond this many spreads, a root lies too near a pole to be told from it.
UNRESOLVED_POLE = 1e12
# Tail probabilities whose quantiles go into `hints.marks`, the y that show where the mass lies.
MARK_TAILS = np.append(10.0 ** -np.array([20, 16, 13, 10, 8, 6, 4, 3, 2]), np.arange(1, 11) / 20)
# The further cost of one value of the law for each cell, in roots.
ROOTS_PER_CELL = 30


class WindowLaw(LogTailLaw, ContinuousLaw):
    """The law of g on the cells where it is not flat, with their mass divided by `total`."""

    def __init__(self, plane: Plane, total: float, accuracy: float) -> None:
        self.plane, self.accuracy, self._log_total = plane, accuracy, float(np.log(total))
        self.support, self.outside = plane.range, plane.outside / total
        values, errors = plane.critical
        inside = (values >= self.support[0]) & (values <= self.support[1])
        self.singular, self._errors = values[inside], errors[inside]
        self.hints.cost = COSTLY_DENSITY + ROOTS_PER_CELL * min(len(plane.sweep.used), 100)
        self._asymptotes: dict[tuple[float, int, int], Asymptote | None] = {}

    def errors(self) -> ErrorModel:
        return EXACT  # `DensityLaw` states the errors of the windows that it reads

    @property
    def hints(self) -> Hints:
        return _WindowHints(self)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return with_limits(lambda y, dy: self.logs(y, dy, DENSITY)[0], self.singular, y, dy)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self.logs(y, offsets(y, dy), ABOVE if upper else BELOW)[0]

    def logs(self, y: Array, dy: Array, what: int) -> tuple[Array, Array]:
        """The logarithms of the density or of a tail, and their estimated errors."""
        lo, hi = self.support
        below, above = ((y - lo) + dy <= 0) | (y == -np.inf), ((y - hi) + dy >= 0) | (y == np.inf)
        value = np.log(np.where(np.isnan(y), np.nan, below * (what > 0) | above * (what < 0)))
        error, todo = np.zeros(len(y)), ~(below | above | np.isnan(y))
        if len(self.singular):
            k = nearest(self.singular, y)
            offset = (y - self.singular[k]) + dy
            close = todo & (np.abs(offset) < self._reaches[k])
            # A tail needs a series only at its own end of the support. Elsewhere it barely changes.
            close &= what == DENSITY or self.singular[k] == self.support[what > 0]
            for index, side in set(zip(k[close], np.where(offset[close] < 0, -1, 1), strict=True)):
                if series := self._beside(index, side, what):
                    at = close & (k == index) & ((offset < 0) == (side < 0))
                    at &= np.abs(offset) < series.reach
                    value[at], error[at] = series(np.maximum(np.abs(offset[at]), 5e-324))
                    todo &= ~at
        for side in (-1, 1):
            end = self.support[side > 0]
            if side * end < CHECK_FACTOR * FAR_SERIES * self._size or end in self.singular:
                continue
            at = (side * y > FAR_SERIES * self._size) & np.isfinite(y)
            if what != -side and at.any() and (series := self._far_out(side, what)):
                if not series.misfit < budget.PROMISE * self.accuracy:
                    at &= np.abs(y) > UNRESOLVED_POLE * self._size
                (value[at], error[at]), todo = series(1 / np.abs(y[at])), todo & ~at
        floor = self._least_needed_density(y[todo])
        value[todo], error[todo] = self._integrals(y[todo], what, floor)
        if len(self.singular) and what:
            # If the tail ends at a singular value, add its error divided by y's distance from it.
            ending = (self.singular[k] == self.support[what > 0]) & (dy == 0) & ~(below | above)
            error[ending] += (self._misplaced[k] / np.abs(offset))[ending]
        return np.minimum(value, 0.0) if what else value, error

    def _integrals(self, y: Array, what: int, floor: Array | None = None) -> tuple[Array, Array]:
        if what:
            value, error = self.plane.sweep.logs(y, what)
        else:
            major, minor = self._by_share
            part, error = major.logs(y, DENSITY, floor=floor)
            value, more = minor.logs(y, DENSITY, part, floor)
            error = np.nan_to_num(error * np.exp(part - value)) + np.nan_to_num(more)
            # Add the error from the mass that the second sweep left unresolved.
            lost = self.plane.sweeps[1].unresolved / (np.abs(y) + self.plane.spread)
            error += np.exp(np.log(lost) - value) if lost.any() else 0.0
        return value - self._log_total, error

    def _least_needed_density(self, y: Array) -> Array:
        """Log densities below which a table needs no digits. Far mass counts as in a mean."""
        far = np.abs(y) + self._size
        near = np.abs(y - self.singular[:, None]).min(axis=0, initial=np.inf)
        scale = np.log(np.minimum(near, far)) + np.log(far / self._size)
        return np.asarray(np.fmax(least_needed_log() + self._log_total - scale, -np.inf))

    @lazy
    def _by_share(self) -> list[Sweep]:
        """The sweeps, the one with more of the density first. The other then needs fewer digits."""
        y = self.plane.rough_quantiles(np.array([0.2, 0.4])).ravel()
        first, second = (one.logs(y, DENSITY)[0] for one in self.plane.sweeps)
        return self.plane.sweeps[:: -1 if np.sum(second > first) > len(y) / 2 else 1]

    @lazy
    def _size(self) -> float:
        return float(np.abs(self.hints.marks[len(self.hints.marks) // 2]) + self.plane.spread)

    @lazy
    def _misplaced(self) -> Array:
        """The errors of the singular values. One that is a short decimal is taken to be exact."""
        nudged = simplest(self.singular + ulp(self.singular), 4 * ulp(self.singular))
        return np.where(nudged == self.singular, 0.0, self._errors / budget.MARGIN)

    @lazy
    def _reaches(self) -> Array:
        """The distances from the singular values within which rounding spoils the integrals."""
        spread, gaps = self.plane.spread, np.diff(self.singular)
        noise = np.minimum(self._errors, 4 * ulp(np.abs(self.singular) + spread))
        reach = np.maximum(noise + ulp(self.singular), TINY) / (100 * self.accuracy)
        room = np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf)) / (4 * RUNGS[-1])
        # An exponential may have much of its mass between a tiny least value and NEAR × the spread.
        size = np.where(self.singular == 0, spread, np.minimum(np.abs(self.singular), spread))
        return np.asarray(np.minimum(np.maximum(reach, NEAR * size), room))

    def _beside(self, index: int, side: int, what: int) -> Asymptote | None:
        centre, tolerance = self.singular[index], budget.PROMISE * self.accuracy
        if (key := (centre, side, what)) not in self._asymptotes:
            found: list[Asymptote] = []
            reaches = [self._reaches[index]]
            reaches += [NEAREST * self.plane.spread] * bool(centre == 0)
            for reach in reaches:
                y = centre + side * reach * RUNGS
                logs, errors = self._integrals(y, what)
                series = asymptote(np.abs(y - centre), logs, tolerance / 10)
                if not found or (errors.max() < tolerance and np.isfinite(logs).all()):
                    found.append(series)
                if series.misfit < tolerance:
                    break
            self._asymptotes[key] = min(found, key=lambda one: one.misfit)
        return self._asymptotes[key]

    def _far_out(self, side: int, what: int) -> Asymptote | None:
        """The series in 1 / |y| that a pole or a heavy tail gives, if one fits."""
        if (key := (side * np.inf, side, what)) not in self._asymptotes:
            y, tolerance = side * FAR_SERIES * self._size / RUNGS, budget.PROMISE * self.accuracy
            series = asymptote(1 / np.abs(y), self._integrals(y, what)[0], tolerance / 10)
            fits = series.misfit < tolerance and series.level > -np.inf
            if fits and np.isfinite(self.support[side > 0]):
                logs, errors = self._integrals(CHECK_FACTOR * y[:1], what)
                miss = abs(series(1 / np.abs(CHECK_FACTOR * y[:1]))[0][0] - logs[0])
                fits = miss < tolerance + budget.MARGIN * errors[0]
            elif np.isinf(self.support[side > 0]):
                # Beside a pole the integrals lose all their digits, so a rough series is better.
                fits = series.level > -np.inf
            self._asymptotes[key] = series if fits else None
        return self._asymptotes[key]

    @lazy
    def quartiles(self) -> Array:
        def residual(y: Array, i: Array) -> tuple[Array, Array, Array]:
            miss = self.cdf(y) - (i + 1) / 4
            return np.where(np.abs(miss) < 1e-3, 0.0, miss), self.pdf(y), 0 * y

        start = self.plane.rough_quantiles(np.array([0.25, 0.5])).ravel()[:3]
        lo, hi = (np.full(3, end) for end in np.clip(self.support, -1 / TINY, 1 / TINY))
        return solve(residual, lo, hi, np.clip(start, lo, hi))[0]


class _WindowHints(NumericalHints):
    _law: WindowLaw

    @lazy
    def marks(self) -> Array:
        lo, hi = self._law.support
        marks = np.append(self._law.plane.rough_quantiles(MARK_TAILS), self.edges)
        return np.unique(marks[(marks >= lo) & (marks <= hi)])
