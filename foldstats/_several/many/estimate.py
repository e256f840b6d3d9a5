"""The cdf on one range of y, with knots and points added until it is within the tolerance."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._laws.interface import NO_POINTS
from ..._numerics.arrays import Array, among
from .crossings import Grid, Levels
from .curve import CONFIDENCE, Errors, ScoreCurve, Warp, normal_density
from .samplers import CdfSampler, LineSampler
from .sobol import standard_error

#: The bulk is where each tail is above 0.01. Beyond it, and for the density, the tolerance is
#: so many times wider.
BULK_SCORE, LOOSER = 2.326, 10
#: The score at which the estimates of the bulk end.
BULK_END = 2.5
# The shares of the tolerance that the knots, and the samples along a line, may each take.
BIAS_SHARE = 0.2
# The share that is aimed for in all.
CDF_AIM = 0.98
# Spare work is not spent on an error that is below this share.
AMPLE = 0.1
# Lines are sampled at this step at first, and at the least.
FIRST_STEP, LEAST_STEP = 1.0, 0.02
# A share of the lines is followed again, so many times more finely, to measure what samples miss.
CHECKED_SHARE, MAX_CHECKED, FINER = 1 / 16, 1024, 4
MAX_KNOTS, MAX_REFINEMENTS = 400, 16
# Only cells in which the score rises by this much are held to the tolerance of the density. Those
# that are narrower lie at a singular value.
WIDE_CELL = 0.04
# Knots nearer than this in x would leave a cubic no digits.
LEAST_WIDTH = 1e-11
# The worst error of all cells is about so many times the typical one of a trial.
WORST_CELL = 1.7
# A trial takes so many levels. The samples along a line cost about as much as the second number.
TRIAL_LEVELS, GRID_LEVELS = 7, 4
# Lines that are too few to be trusted promise about so many times too much work.
EARLY = 2.5
# Trials end once they have cost this share of the work to come. A sampler that promises so many
# times the work of the best drops out.
TRIAL_SHARE, OUTRUN = 0.08, 12
# If the tolerance needs so many times the budget, only that share of the budget is spent, once the
# error is below the second number of tolerances. For the density, so it is if it needs more at all.
HOPELESS, FAIR = 4, 6
# The share of the budget that may go to the density, once the probabilities are good enough.
DENSITY_SHARE = 0.4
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
    patience
        No rivals are tried while a sampler needs less further work than this.
    looser
        The tolerance of the density, over `rtol`.
    margins
        Knots beyond the others, which are left out of the result. Without them, a spline's slope
        is two or three times as noisy at its ends as elsewhere.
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
    patience: float = 0.0
    looser: float = LOOSER
    margins: Array = NO_POINTS

    @property
    def all_knots(self) -> Array:
        return np.union1d(self.knots, self.margins)

    def with_margins(self, below: float, above: float) -> "Task":
        """With those of two margins that lie outside the knots, and not across a point mass."""
        ends, margins = self.knots[[0, -1]], np.array([below, above])
        gaps = (self.warp(margins) - self.warp(ends)) * [-1, 1]
        first = np.searchsorted(self.atoms, [below, ends[1]])
        is_smooth = first == np.searchsorted(self.atoms, [ends[0], above], "right")
        return self._replace(margins=margins[is_smooth & (gaps > LEAST_WIDTH) & (gaps < np.inf)])

    @property
    def aim(self) -> int:
        """What samplers are chosen for: 0 for the cdf, or 1 for the density if it is as tight."""
        return int(self.looser <= 1)

    def levels(self, y: Array) -> Levels:
        flat = among(y, self.atoms) | among(np.nextafter(y, np.inf), self.atoms)
        return Levels(y, flat, self.atoms)

    def tolerance(self, scores: Array) -> Array:
        """The relative error that is allowed in the smaller tail."""
        return np.where(np.abs(scores) > BULK_SCORE, LOOSER * self.rtol, self.rtol)


class CdfEstimate(NamedTuple):
    """A curve, its relative errors, the name of the sampler, and its points in a scramble.

    Attributes
    ----------
    tail_error, density_error
        For each cell: that of the smaller tail, and that of the density or the point mass.
    """

    curve: ScoreCurve
    tail_error: Array
    density_error: Array
    method: str
    points: int = 0


class Stage(NamedTuple):
    """An estimate on the way to the tolerance.

    Attributes
    ----------
    excess, needed
        For probabilities and for the density: the error over the tolerance, and all the work that
        the sampler would need.
    """

    estimate: CdfEstimate
    excess: Array
    needed: Array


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


def estimate(
    points: CdfSampler,
    rivals: Iterator[Sequence[CdfSampler]],
    task: Task,
    only_if_met: bool = False,
) -> CdfEstimate | None:
    """The estimate by points or by the best of their rivals; or None if there is no probability.

    No feature of g can mislead points. While much work seems to be left, the best of the next group
    of rivals joins them. The sampler that promises the least further work goes on.
    With `only_if_met`, the estimate is None as soon as the budget seems too small.
    """
    least_tail = special.ndtr(-task.reach)
    lost = task.tolerance(np.array(task.reach - 0.2)) * least_tail
    reach = -float(special.ndtri(BIAS_SHARE * lost))
    grid = Grid(FIRST_STEP, reach, min(30 * task.rtol, 0.03), 1e-3 * task.rtol * least_tail)
    runs, promises = {points: _stages(points, task, grid)}, {points: 0.0}
    trusted: dict[CdfSampler, Stage] = {}
    refined = task
    while True:
        doubted = [one for one in runs if isinstance(one, LineSampler) and one not in trusted]
        likely = {one: promises[one] / (EARLY if one in doubted else 1) for one in runs}
        left = {one: likely[one] - one.work for one in runs}
        is_dear = min(left.values(), default=np.inf) > task.patience
        if is_dear and (group := next(rivals, None)) is not None:
            if group:
                rival, promise = _trials(group, points, min(promises.values()), refined, grid)
                runs[rival], promises[rival] = _stages(rival, refined, grid), promise
            continue
        if not runs:
            break
        sampler = min(left, key=left.__getitem__)
        if only_if_met and likely[sampler] > task.budget:
            return None
        if stage := next(runs[sampler], None):
            promises[sampler] = stage.needed.max() if only_if_met else stage.needed[task.aim]
            if sampler is points:
                # Rivals will need the knots that points have, and those make lines dear.
                refined = task._replace(knots=np.union1d(task.knots, stage.estimate.curve.y))
            if stage.estimate.points < min(sampler.least, sampler.most):
                continue
            trusted[sampler] = stage
            if stage.excess[task.aim] <= 1:
                runs, rivals = {sampler: runs[sampler]}, iter([])
            if _goes_on(stage, sum(one.work for one in promises), task, only_if_met):
                continue
        del runs[sampler]
        if sampler in trusted:
            if trusted[sampler].excess[task.aim] <= 1:
                break
            # It ends short of the tolerance, and leaves the rest of the budget to any better one.
            runs = {one: run for one, run in runs.items() if promises[one] < promises[sampler]}
    best = min(
        trusted.values(), key=lambda one: (max(one.excess[0], 1), one.excess[1]), default=None
    )
    return None if best is None or (only_if_met and best.excess.max() > 1) else best.estimate


def _goes_on(stage: Stage, work: float, task: Task, must_meet: bool) -> bool:
    """Whether more work is called for, and within the budget."""
    budgets = task.budget * np.array([1, DENSITY_SHARE])
    is_hopeless = stage.needed > budgets * [HOPELESS, 1]
    budgets[is_hopeless & (stage.excess < FAIR)] /= HOPELESS
    unmet = stage.excess > (1 if work > task.spare else AMPLE)
    return bool((unmet & (must_meet | (work * np.clip(stage.excess, 1.1, 1.5) < budgets))).any())


def _stages(sampler: CdfSampler, task: Task, grid: Grid) -> Iterator[Stage]:
    """Estimates from ever more points; none if there is no probability."""

    def sums(start: int, stop: int, y: Array, grid: Grid) -> Array:
        return sampler.sums(start, stop, task.levels(y), task.upper, grid)

    def priced(start: int, stop: int) -> tuple[Array, float]:
        before, found = sampler.work, sums(start, stop, y, grid)
        return found, (sampler.work - before) / (stop - start)

    y, count, checked, refinements = task.all_knots, max(sampler.least // 4, sampler.trial), 0, 0
    (totals, price), missed = priced(0, count), 0.0
    while True:
        if (found := fitted(y, totals / count, task)) is None:
            return
        curve, errors, kept = found
        own = np.flatnonzero((curve.y >= task.knots[0]) & (curve.y <= task.knots[-1]))
        if not len(own):
            return
        cells = own[:-1]
        inner = np.minimum(np.abs(curve.scores[:-1]), np.abs(curve.scores[1:]))
        tolerance, rise = task.tolerance(inner), np.diff(curve.scores)
        affordable = sampler.work < task.budget
        due = min(CHECKED_SHARE * count, MAX_CHECKED) >= (2 if missed > BIAS_SHARE else 8) * checked
        if due and isinstance(sampler, LineSampler):
            checked = max(2 ** int(np.log2(CHECKED_SHARE * count)), sampler.trial)
            some = np.unique(kept[np.linspace(own[0], own[-1], 12).astype(int)])
            change = sums(0, checked, y[some], grid.finer(FINER)) - sums(0, checked, y[some], grid)
            scores = curve.scores[np.searchsorted(kept, some)]
            bias = np.abs(change.mean(axis=0)) + standard_error(change)
            missed = np.max(bias / checked / special.ndtr(-np.abs(scores)) / task.tolerance(scores))
            # While lines are few, the check is as noisy as they are.
            noise = np.max((errors.tail / tolerance)[cells], initial=0)
            is_coarse = missed > max(BIAS_SHARE, noise / 3)
            if is_coarse and grid.step > LEAST_STEP and sampler.work < task.budget / 2:
                grid, checked = grid.finer(2), 0
                totals, price = priced(0, count)
                continue
        rough = errors.tail_bias > BIAS_SHARE * tolerance
        rough |= (errors.density_bias > 2 * BIAS_SHARE * task.looser * task.rtol) & (
            rise > tolerance
        )
        rough &= errors.biased | (errors.tail_bias > errors.tail)
        # A margin is split only to keep in step with the cell beside it.
        rough[: own[0]] = rough[own[-1] :] = False
        rough |= curve.ungraded & (rise > BIAS_SHARE * tolerance)
        room = max(MAX_KNOTS - np.count_nonzero(~task.levels(y).flat), 0)
        rough[np.argsort(np.where(rough, -errors.tail_bias, np.inf))[room:]] = False
        if rough.any() and affordable and refinements < MAX_REFINEMENTS:
            knots = distinct(np.append(y, _splits(curve, rough, task)), task.atoms, task.warp)
            if len(new := np.setdiff1d(knots, y)):
                order, refinements = np.argsort(y := np.append(y, new)), refinements + 1
                y, totals = y[order], np.hstack([totals, sums(0, count, new, grid)])[:, order]
                continue
        tail_error = errors.tail + errors.tail_bias + missed * tolerance
        density_error = errors.density + errors.density_bias + missed * tolerance
        density_share = density_error / (task.looser * task.rtol) * (rise > WIDE_CELL)
        shares = np.array([tail_error / tolerance, density_share])[:, cells]
        excess = np.max(shares, axis=1, initial=0.0) / CDF_AIM
        latest = CdfEstimate(
            curve.part(own), tail_error[cells], density_error[cells], sampler.name, count
        )
        yield Stage(
            latest, excess, sampler.work + price * count * (excess ** (1 / sampler.rate) - 1)
        )
        if count >= sampler.most:
            return
        # Sobol points come in runs of a power of 2, and this is the longest that may follow. Half
        # of it is taken if that should do.
        run = count & -count
        is_near = 1 < excess[int(excess[0] <= 1)] < 1.45**sampler.rate
        run //= 1 + (run == count >= sampler.least and is_near)
        more, price = priced(count, count + run)
        totals, count = totals + more, count + run


def _trials(
    samplers: Sequence[CdfSampler], points: CdfSampler, to_beat: float, task: Task, grid: Grid
) -> tuple[CdfSampler, float]:
    """The sampler that promises the least work, and that work. Trials grow while they may tell."""
    if len(samplers) == 1:
        return samplers[0], 0.0
    # The ends of the whole bulk have the looser tolerance, and would not show its worst error.
    knots = task.knots[1:-1] if len(task.knots) > TRIAL_LEVELS else task.knots
    levels = task.levels(knots[np.unique(np.linspace(0, len(knots) - 1, TRIAL_LEVELS).astype(int))])
    # Lines cost so many times more at all the knots.
    dearer = (GRID_LEVELS + len(task.all_knots)) / (GRID_LEVELS + len(levels.y))
    reference = points.sums(0, points.trial, levels, task.upper, grid) / points.trial
    totals, size = [np.zeros(1)] * len(samplers), 0
    while True:
        done, size = size, max(2 * size, 1)
        totals = [
            total + one.sums(done * one.trial, size * one.trial, levels, task.upper, grid)
            for one, total in zip(samplers, totals, strict=True)
        ]
        trials = [t / (size * one.trial) for one, t in zip(samplers, totals, strict=True)]
        trials.append(reference)
        means, errors = np.mean(trials, axis=1), np.array([*map(standard_error, trials)])
        # A sampler that misses part of an event has a small variance, and a mean that is too low.
        surely = np.max(means - 2 * CONFIDENCE * errors, axis=0)
        tails = np.maximum(np.median(means, axis=0), surely)
        tails = np.minimum(tails, 1 - tails)
        allowed = tails * task.tolerance(special.ndtri(tails)) / CONFIDENCE
        excess = np.where(tails > EMPTY_TAIL, np.maximum(errors, surely - means) / allowed, 0.0)
        typical = np.maximum(np.sqrt(np.mean(excess[:-1] ** 2, axis=1)), 1e-3)
        spent, rates = np.array([(one.work, one.rate) for one in samplers]).T
        order = np.argsort(promises := spent * (WORST_CELL * typical) ** (1 / rates))
        best = min(promises[order[0]], min(to_beat, task.budget) / dearer)
        close = order[promises[order] <= OUTRUN * best]
        if len(close) < 2 or spent.sum() > TRIAL_SHARE * best:
            return samplers[order[0]], dearer * promises[order[0]]
        samplers, totals = [samplers[i] for i in close], [totals[i] for i in close]


def _splits(curve: ScoreCurve, rough: Array, task: Task) -> Array:
    """New knots for rough cells: the middle of each, and its median if that is far from there."""
    lo, hi = curve.y[:-1][rough], curve.y[1:][rough]
    left, right = task.warp(lo), task.warp(hi)
    first, last = np.searchsorted(task.guide, lo, "right"), np.searchsorted(task.guide, hi)
    median = task.guide[np.minimum((first + last) // 2, len(task.guide) - 1)]
    place = (task.warp(median) - left) / (right - left)
    lopsided = (last - first > 8) & (np.abs(place - 0.5) > 0.2)
    return np.append(task.warp.inverse((left + right) / 2, lo, hi), median[lopsided])
