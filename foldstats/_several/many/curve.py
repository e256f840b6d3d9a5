"""A smooth, monotone cdf through estimates at knots, and its errors.

The normal score s = Φ⁻¹(F) is a piecewise cubic in a coordinate x(y) that straightens heavy tails
and bounded ends. A point mass is a cell between two neighbouring floats.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ..._numerics.arrays import Array
from ..._numerics.cache import lazy
from ..._numerics.roots import solve
from .sobol import standard_error

#: An error is stated as so many standard errors. Student's t on 16 scrambles passes it in 0.3%.
CONFIDENCE = 3.5
# A miss counts in the error beyond the first number of standard errors. It calls for knots only
# beyond the second, since hundreds are tested and a false alarm is dear.
LIKELY_MISS, SURE = 2.5, 5.0
# A spline errs by these shares of what a polynomial through so many neighbours misses a knot by.
# The first holds where the density is smooth, and the second where it has a kink or a jump.
# In the cell at an end, which shows only in the knot beside it, the share is so many times more.
SPLINE_ERRORS = {4: (1 / 10, 1.0), 6: (0.7, 3.0)}
# Those shares hold if no cell is more than so many times its neighbour, in both x and the score.
GRADING = 3.0
# A run of fewer knots cannot show its own error.
MIN_RUN = 5
# A rise in the score below this is rounding.
LEAST_RISE = 1e-9
#: A score is known this well after a round trip through its probability.
SCORE_ROUNDING = 1e-13


def normal_density(s: Array) -> Array:
    """φ(s)."""
    return np.asarray(np.exp(-s * s / 2) / np.sqrt(2 * np.pi))


def normal_hazard(s: Array) -> Array:
    """The relative change of the smaller tail for a unit of the score."""
    return np.asarray(normal_density(s) / special.ndtr(-np.abs(s)))


def cell_masses(s: Array) -> Array:
    """The probability between each of some increasing scores and the next."""
    return np.where(s[1:] > 0, -np.diff(special.ndtr(-s), axis=0), np.diff(special.ndtr(s), axis=0))


class Warp(NamedTuple):
    """x = asinh((y − centre) / width) + log(y − lo) − log(hi − y), without any infinite end."""

    centre: float
    width: float
    lo: float = -np.inf
    hi: float = np.inf

    @staticmethod
    def around(values: Array, otherwise: Array) -> "Warp":
        """That for the middle of a sample, or of another if the first has no spread."""
        for sample in (values, np.unique(otherwise)):
            if len(sample) > 1:
                first, median, third = np.quantile(sample, [0.25, 0.5, 0.75])
                if third > first:
                    return Warp(median, (third - first) / 2)
        return Warp(otherwise[0], 1.0)

    def toward(self, knots: Array, lo: float, hi: float) -> "Warp":
        """The same, stretched toward those of two extremes that are clear of some knots."""
        below, above = lo < knots.min(), hi > np.nextafter(knots.max(), np.inf)
        return self._replace(lo=lo if below else -np.inf, hi=hi if above else np.inf)

    def __call__(self, y: Array) -> Array:
        x: Array = np.arcsinh((y - self.centre) / self.width)
        for sign, end in ((1, self.lo), (-1, self.hi)):
            if np.isfinite(end):
                x += sign * np.log(sign * (y - end) / self.width)
        return x

    def slope(self, y: Array) -> Array:
        """dx / dy."""
        own = 1 / np.hypot(y - self.centre, self.width)
        return np.asarray(own + 1 / (y - self.lo) + 1 / (self.hi - y))

    def inverse(self, x: Array, lo: Array, hi: Array) -> Array:
        """The y of each x, between given bounds."""

        def residual(y: Array, i: Array) -> tuple[Array, Array, Array]:
            return self(y) - x[i], self.slope(y), np.zeros(len(y))

        y, dy, _, _ = solve(residual, lo, hi, lo / 2 + hi / 2)
        return np.asarray(np.clip(y + dy, lo, hi))


class Errors(NamedTuple):
    """For each cell, relative errors: of the smaller tail and of the density or the point mass,
    from sampling; the same two from interpolation; and whether those are surely not noise."""

    tail: Array
    density: Array
    tail_bias: Array
    density_bias: Array
    biased: Array


class ScoreCurve:
    """The score at increasing knots, and between them.

    Attributes
    ----------
    jumps
        Mask of the cells that are point masses.
    slopes
        ds / dx at the knots. Unless they are given, they are those of a spline.
    """

    def __init__(self, y: Array, scores: Array, warp: Warp, slopes: Array | None = None) -> None:
        self.y, self.warp, scores = y, warp, np.maximum.accumulate(scores)
        self._x = warp(y)
        self.jumps = (np.nextafter(y[:-1], np.inf) == y[1:]) | (np.diff(self._x) <= 0)
        rises = np.append(True, np.diff(scores) > LEAST_RISE)
        self.scores = scores[np.maximum.accumulate(np.arange(len(y)) * rises)]
        self._widths = np.where(self.jumps, np.inf, np.diff(self._x))
        rise = np.diff(self.scores)
        self.slopes = self._slopes(self.scores[None])[0] if slopes is None else slopes
        # Hyman's filter: within three times the chords on both sides, each cubic is monotone.
        chords = np.where(self.jumps, np.inf, rise / self._widths)
        chords = np.pad(chords, 1, constant_values=np.inf)
        slopes = np.clip(self.slopes, 0, 3 * np.minimum(chords[:-1], chords[1:]))
        left, right = np.where(self.jumps, 0.0, np.array([slopes[:-1], slopes[1:]]) * self._widths)
        cubics = [left + right - 2 * rise, 3 * rise - 2 * left - right, left, self.scores[:-1]]
        self._cubics = np.array(cubics)

    def __call__(self, y: Array) -> tuple[Array, Array]:
        """s and ds / dy, within the knots."""
        if len(self.y) == 1:
            return np.full(len(y), self.scores[0]), np.zeros(len(y))
        cell = self.cell(y)
        score, slope = self._within(cell, (self.warp(y) - self._x[cell]) / self._widths[cell])
        score = np.clip(score, self.scores[cell], self.scores[cell + 1])
        slope = np.maximum(slope, 0) / self._widths[cell] * self.warp.slope(y)
        return np.where(y == self.y[-1], self.scores[-1], score), slope

    @property
    def ungraded(self) -> Array:
        """Mask of the cells that are far larger than a neighbour, and so could hide a kink."""
        sizes = np.where(self.jumps, np.nan, [self._widths, np.diff(self.scores)])
        sizes = np.pad(sizes, ((0, 0), (1, 1)), constant_values=np.nan)
        larger = [sizes[:, 1:-1] > GRADING * other for other in (sizes[:, :-2], sizes[:, 2:])]
        return np.asarray(np.all(larger, axis=1).any(axis=0))

    def part(self, knots: Array) -> "ScoreCurve":
        """The same curve on some consecutive knots."""
        return ScoreCurve(self.y[knots], self.scores[knots], self.warp, self.slopes[knots])

    def cell(self, y: Array) -> Array:
        """The index of the cell that holds each y."""
        return np.searchsorted(self.y[1:-1], y, side="right")

    def inverse(self, scores: Array) -> Array:
        """The least y at which the curve reaches each score."""
        knot = np.searchsorted(self.scores, scores - SCORE_ROUNDING)
        y: Array = np.append(self.y, np.nextafter(self.y[-1], np.inf))[knot]
        inside = np.flatnonzero(np.pad(~self.jumps, 1)[knot])
        cell, target = knot[inside] - 1, np.minimum(scores[inside], self.scores[knot[inside]])

        def residual(place: Array, i: Array) -> tuple[Array, Array, Array]:
            score, slope = self._within(cell[i], place)
            return score - target[i], slope, np.zeros(len(i))

        start = (target - self.scores[cell]) / (self.scores[cell + 1] - self.scores[cell])
        place, step, _, _ = solve(residual, 0 * start, 0 * start + 1, start)
        x = self._x[cell] + (place + step) * self._widths[cell]
        y[inside] = self.warp.inverse(x, self.y[cell], self.y[cell + 1])
        return y

    def errors(self, deviations: Array) -> Errors:
        """The errors, given how far the score at each knot is off in each scramble."""
        s, rise = self.scores, np.diff(self.scores)
        hazard = normal_hazard(s)
        hazard, flat = np.maximum(hazard[:-1], hazard[1:]), rise < LEAST_RISE
        noise = standard_error(deviations)
        slopes = self._slopes(deviations)
        changes = [np.diff(deviations), slopes[:, :-1] * self._widths, slopes[:, 1:] * self._widths]
        middles = (s[:-1] + s[1:]) / 2 * (deviations[:, :-1] + deviations[:, 1:]) / 2
        density = [standard_error(change / rise - middles) for change in changes]
        masses = np.diff(deviations * normal_density(s)) / cell_masses(s)
        # What the knots on either side miss, beyond what noise explains, is due to their spacing.
        miss, sure = np.zeros(len(s)), np.zeros(len(s), dtype=bool)
        for neighbours, (share, at_ends) in SPLINE_ERRORS.items():
            misses = share * self._misses(np.vstack([s, deviations]), neighbours, at_ends)
            size, scatter = np.abs(misses[0]), standard_error(misses[1:])
            clear = size > SURE * scatter
            miss = np.maximum(miss, np.where(clear, size, size - LIKELY_MISS * scatter))
            sure |= clear
        miss = np.minimum(np.maximum(miss[:-1], miss[1:]), rise) * ~self.jumps
        density_noise = np.where(self.jumps, standard_error(masses), np.max(density, axis=0))
        tail = CONFIDENCE * hazard * np.maximum(noise[:-1], noise[1:])
        density_error = np.where(flat, 0.0, CONFIDENCE * density_noise)
        density_bias = np.where(flat, 0.0, np.pi * miss / rise)
        return Errors(tail, density_error, hazard * miss, density_bias, sure[:-1] | sure[1:])

    def _within(self, cell: Array, place: Array) -> tuple[Array, Array]:
        a, b, c, d = self._cubics[:, cell]
        return ((a * place + b) * place + c) * place + d, (3 * a * place + 2 * b) * place + c

    @lazy
    def _runs(self) -> tuple[list[Array], Array]:
        """The knots from each point mass to the next, if there is any probability among them.

        Those of runs that are too short for a spline come as one mask, since they may be thousands.
        """
        run = np.append(0, np.cumsum(self.jumps))
        first, counts = np.unique(run, return_index=True, return_counts=True)[1:]
        rises = self.scores[first + counts - 1] - self.scores[first] > LEAST_RISE
        long = [
            first[k] + np.arange(counts[k]) for k in np.flatnonzero(rises & (counts >= MIN_RUN))
        ]
        return long, (rises & (counts < MIN_RUN))[run]

    def _slopes(self, values: Array) -> Array:
        """The slope at the knots of the spline through each row; in a short run, of its chords."""
        long, is_short = self._runs
        chords = np.pad(np.diff(values) / self._widths, ((0, 0), (1, 1)))
        cells = np.pad(~self.jumps, 1).astype(int)
        result = is_short * (chords[:, :-1] + chords[:, 1:]) / np.maximum(cells[:-1] + cells[1:], 1)
        for run in long:
            result[:, run] = CubicSpline(self._x[run], values[:, run], axis=1)(self._x[run], 1)
        return np.asarray(result)

    def _misses(self, values: Array, neighbours: int, at_ends: float) -> Array:
        """By how much each value is missed by the polynomial through so many of its neighbours."""
        result, (long, is_short) = np.zeros(values.shape), self._runs
        result[0, is_short] = np.inf
        for run in long:
            count, own = min(neighbours, len(run) - 1), np.arange(1, len(run) - 1)
            window = np.clip(own - count // 2, 0, len(run) - count - 1)[:, None] + np.arange(count)
            others, own = run[window + (window >= own[:, None])], run[own]
            x = self._x[others] - self._x[own, None]
            factors = x[:, None, :] / (x[:, None, :] - x[:, :, None])
            lagrange = np.where(np.eye(count, dtype=bool), 1.0, factors).prod(axis=2)
            result[:, own] = np.sum(lagrange * values[:, others], axis=2) - values[:, own]
            result[:, run[[0, -1]]] = at_ends * result[:, own[[0, -1]]]
        return result
