"""The cdf on one range of y, with knots and points added until it is within the tolerance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.arrays import Array, among
from .crossings import Grid, Levels
from .curve import CONFIDENCE, Errors, ScoreCurve, Warp, normal_density
from .samplers import CdfSampler, LineSampler
from .sobol import standard_error

#: The bulk is where each tail is above 0.01. Beyond it, and for the density, the tolerance is
#: so many times wider.
BULK_SCORE, LOOSER = 2.326, 10
# If the bulk is dear, its middle is kept up to this score, and the rest is sampled as tails are.
MIDDLE_SCORE = 1.35
# The shares of the tolerance that the knots, and the samples along a line, may each take.
BIAS_SHARE = 0.2
# The share that is aimed for in all.
CDF_AIM = 0.95
# Spare work is not spent on an error that is below this share.
AMPLE = 0.1
# Lines are sampled at this step at first, and at the least. They reach so far past the levels.
FIRST_STEP, LEAST_STEP, OVERHANG = 1.0, 0.02, 2.6
# A share of the lines is followed again, so many times more finely, to measure what samples miss.
CHECKED_SHARE, MAX_CHECKED, FINER = 1 / 16, 1024, 4
MAX_KNOTS, MAX_REFINEMENTS = 400, 16
# Only cells in which the score rises by this much are held to the tolerance of the density. Those
# that are narrower lie at a singular value.
WIDE_CELL = 0.04
# Knots nearer than this in x would leave a cubic no digits.
LEAST_WIDTH = 1e-11
# Trials end once they have cost this share of the work to come. A sampler that promises so many
# times the work of the best drops out.
TRIAL_SHARE, OUTRUN = 0.08, 12
# If the tolerance needs so many times the budget, a quarter of that is spent.
HOPELESS = 12
# A smaller tail is taken as empty.
EMPTY_TAIL = 1e-30


class Task(NamedTuple):
    """What is to be estimated.

    Attributes
    ----------
    knots, atoms, guide
        Increasing values: where the tail is wanted first, the point masses, and a sample of Y.
    upper
        Whether it is the upper tail that is summed.
    reach
        The greatest size of a score that is expected.
    budget, spare
        The work that may be spent, and that which is spent even if the tolerance is met.
    """

    knots: Array
    atoms: Array
    guide: Array
    warp: Warp
    upper: bool
    reach: float
    rtol: float
    budget: float
    spare: float = 0.0

    def levels(self, y: Array) -> Levels:
        return Levels(y, among(y, self.atoms) | among(np.nextafter(y, np.inf), self.atoms))

    def tolerance(self, scores: Array) -> Array:
        """The relative error that is allowed in the smaller tail."""
        return np.where(np.abs(scores) > BULK_SCORE, LOOSER * self.rtol, self.rtol)


class CdfEstimate(NamedTuple):
    """A curve, its relative errors, and the name of the sampler.

    Attributes
    ----------
    tail_error, density_error
        For each cell: that of the smaller tail, and that of the density or the point mass.
    """

    curve: ScoreCurve
    tail_error: Array
    density_error: Array
    method: str


def distinct(y: Array, atoms: Array, warp: Warp) -> Array:
    """Knots in order, less those that crowd. Point masses among them get one on either side."""
    atoms = atoms[(atoms > y.min()) & (atoms <= y.max())]
    fixed = np.unique([y.min(), y.max(), *atoms, *np.nextafter(atoms, -np.inf)])
    y = np.union1d(y, fixed)
    apart = np.pad(np.diff(warp(y)) > LEAST_WIDTH, 1, constant_values=True)
    return np.asarray(y[among(y, fixed) | apart[:-1] & apart[1:]])


def fitted(y: Array, tails: Array, task: Task) -> tuple[ScoreCurve, Errors, Array] | None:
    """The curve through each scramble's tails at knots, its errors, and the knots that it has."""
    mean, sign = tails.mean(axis=0), -1 if task.upper else 1
    if not len(kept := np.flatnonzero((mean > EMPTY_TAIL) & (mean < 1 - 1e-13))):
        return None
    scores = sign * special.ndtri(mean[kept])
    curve = ScoreCurve(y[kept], scores, task.warp)
    return curve, curve.errors(sign * (tails - mean)[:, kept] / normal_density(scores)), kept


def estimate(samplers: Sequence[CdfSampler], task: Task, trim: bool = False) -> CdfEstimate | None:
    """The estimate by the best of some samplers, or None if it finds no probability.

    With `trim`, it may cover only the middle of the knots.
    """
    least_tail = special.ndtr(-task.reach)
    accuracy = min(30 * task.rtol, 0.03)
    grid = Grid(FIRST_STEP, task.reach + OVERHANG, accuracy, 1e-3 * task.rtol * least_tail)
    sampler = _best(samplers, task, grid)

    def sums(start: int, stop: int, y: Array, grid: Grid) -> Array:
        return sampler.sums(start, stop, task.levels(y), task.upper, grid)

    y, count, checked, refinements = task.knots, sampler.least // 4, 0, 0
    totals, missed = sums(0, count, y, grid), 0.0
    while True:
        if (found := fitted(y, sampler.means(totals, count), task)) is None:
            return None
        curve, errors, kept = found
        inner = np.minimum(np.abs(curve.scores[:-1]), np.abs(curve.scores[1:]))
        tolerance, rise = task.tolerance(inner), np.diff(curve.scores)
        affordable = sampler.work < task.budget
        due = min(CHECKED_SHARE * count, MAX_CHECKED) > 4 * checked
        if due and isinstance(sampler, LineSampler):
            checked = max(int(CHECKED_SHARE * count), sampler.trial)
            some = np.unique(kept[np.linspace(0, len(kept) - 1, 12).astype(int)])
            change = sums(0, checked, y[some], grid.finer(FINER)) - sums(0, checked, y[some], grid)
            scores = curve.scores[np.searchsorted(kept, some)]
            bias = np.abs(change.mean(axis=0)) + standard_error(change)
            missed = np.max(bias / checked / special.ndtr(-np.abs(scores)) / task.tolerance(scores))
            if missed > BIAS_SHARE and grid.step > LEAST_STEP and sampler.work < task.budget / 2:
                grid, checked = grid.finer(2), 0
                totals = sums(0, count, y, grid)
                continue
        rough = errors.tail_bias > BIAS_SHARE * tolerance
        rough |= (errors.density_bias > 2 * BIAS_SHARE * LOOSER * task.rtol) & (rise > tolerance)
        rough = rough & errors.biased | curve.ungraded & (rise > BIAS_SHARE * tolerance)
        if rough.any() and affordable and refinements < MAX_REFINEMENTS:
            knots = distinct(np.append(y, _splits(curve, rough, task)), task.atoms, task.warp)
            new = np.setdiff1d(knots, y)
            if len(new) and len(y) - 2 * len(task.atoms) < MAX_KNOTS:
                order, refinements = np.argsort(y := np.append(y, new)), refinements + 1
                y, totals = y[order], np.hstack([totals, sums(0, count, new, grid)])[:, order]
                continue
        tail_error = errors.tail + errors.tail_bias + missed * tolerance
        density_error = errors.density + errors.density_bias + missed * tolerance
        density_excess = _excess(errors.density, density_error, LOOSER * task.rtol)
        tail_excess = _excess(errors.tail, tail_error, tolerance)
        excess = np.maximum(tail_excess, density_excess * (rise > WIDE_CELL))
        worst = excess.max(initial=0.0)
        needed = sampler.work * worst ** (1 / sampler.rate)
        budget = task.budget / (1 if needed < HOPELESS * task.budget else 4)
        spent = sampler.work > budget / 1.5 or count >= sampler.most
        met = worst <= (1 if sampler.work > task.spare else AMPLE)
        if count >= sampler.least and (spent or met):
            return CdfEstimate(curve, tail_error, density_error, sampler.name)
        if trim and worst > 1 and needed > task.budget / 4:
            middle = np.abs(curve.scores) < MIDDLE_SCORE
            if middle.sum() > 8 and 1.5 * excess[middle[:-1] & middle[1:]].max() < worst:
                return estimate(samplers, task._replace(knots=curve.y[middle]))
        totals, count = totals + sums(count, 2 * count, y, grid), 2 * count


def _excess(noise: Array, error: Array, tolerance: Array | float) -> Array:
    """The noise in an error, over the room that is left by its bias."""
    return np.asarray(noise / np.maximum(CDF_AIM * tolerance - (error - noise), tolerance / 4))


def _best(samplers: Sequence[CdfSampler], task: Task, grid: Grid) -> CdfSampler:
    """The sampler that promises the least work, in trials that grow while the choice is open."""
    levels = task.levels(task.knots[np.unique(np.linspace(0, len(task.knots) - 1, 7).astype(int))])
    for one in samplers:
        one.work = 0.0
    totals, size = [np.zeros(1)] * len(samplers), 0
    while len(samplers) > 1:
        done, size = size, max(2 * size, 1)
        totals = [
            total + one.sums(done * one.trial, size * one.trial, levels, task.upper, grid)
            for one, total in zip(samplers, totals, strict=True)
        ]
        trials = [one.means(t, size * one.trial) for one, t in zip(samplers, totals, strict=True)]
        means, errors = np.mean(trials, axis=1), np.array([*map(standard_error, trials)])
        # A sampler that misses part of an event has a small variance, and a mean that is too low.
        surely = np.max(means - 2 * CONFIDENCE * errors, axis=0)
        tails = np.maximum(np.median(means, axis=0), surely)
        tails = np.minimum(tails, 1 - tails)
        allowed = tails * task.tolerance(special.ndtri(tails)) / CONFIDENCE
        excess = np.where(tails > EMPTY_TAIL, np.maximum(errors, surely - means) / allowed, 0.0)
        rates = np.array([one.rate for one in samplers])
        growth = np.maximum(np.sqrt(np.mean(excess**2, axis=1)), 1e-3) ** (1 / rates)
        spent = np.array([one.work for one in samplers])
        order = np.argsort(promise := spent * growth)
        if spent.sum() > TRIAL_SHARE * min(promise[order[0]], task.budget):
            return samplers[int(order[0])]
        order = order[promise[order] <= OUTRUN * promise[order[0]]]
        samplers, totals = [samplers[i] for i in order], [totals[i] for i in order]
    return samplers[0]


def _splits(curve: ScoreCurve, rough: Array, task: Task) -> Array:
    """New knots for rough cells: the middle of each, and its median if that is far from there."""
    lo, hi = curve.y[:-1][rough], curve.y[1:][rough]
    left, right = task.warp(lo), task.warp(hi)
    first, last = np.searchsorted(task.guide, lo, "right"), np.searchsorted(task.guide, hi)
    median = task.guide[np.minimum((first + last) // 2, len(task.guide) - 1)]
    place = (task.warp(median) - left) / (right - left)
    lopsided = (last - first > 8) & (np.abs(place - 0.5) > 0.2)
    return np.append(task.warp.inverse((left + right) / 2, lo, hi), median[lopsided])
