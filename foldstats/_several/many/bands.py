"""The bands of y in which the law is estimated: the bulk, and then each tail a band at a time.

Each has its own seed, and rests only on those further in, so the order of calls does not matter.
A tail does not wait for the bulk, unless it is asked for where the two meet.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._laws.report import Report
from ..._numerics.arrays import Array, among, quietly, ranges
from ..._numerics.cache import Cache, lazy
from .curve import MIN_RUN, ScoreCurve, normal_hazard
from .estimate import BULK_END, CdfEstimate, Task, distinct, estimate
from .estimator import EstimatedIntegral, Estimator, Integrand, Piece
from .expectations import Expectations
from .model import ScoreModel
from .modes import fit_proposal
from .particles import Sample, descend
from .points import CountedPoints, PointCounts, TiltedCounts, TiltedPoints, plain_counts
from .samplers import CdfSampler, by_importance, candidates
from .sobol import generator
from .strata import Strata, StratifiedCounts, StratifiedPoints
from .support import enclosure, end_of
from .survey import GRADIENT_POINTS, GRADIENT_STEP, Survey
from .tilt import Tilt

# If the bulk is dear, it is cut at these scores, so that each part has its best sampler, and the
# median does not wait for the 5% tail, nor that for the 1% tail.
CENTRE_END, SIDE_END = 0.9, 1.69
# The score at which the tails are to end, and the least that is far enough: 1e-9.
TAIL_END, FAR_ENOUGH = 6.25, 6.02
# A band of a tail spans no more than this in the score. Its particles go so much further.
BAND_WIDTH, BAND_FALL = 1.3, 1e-6
MAX_BANDS = 12
# The first knots are so far apart in the score.
BULK_STEP, TAIL_STEP = 0.2, 0.25
# The work for the bulk in one piece; for its centre, and each part at its side; and for a band in a
# tail.
WHOLE_BUDGET, CENTRE_BUDGET, SIDE_BUDGET, TAIL_BUDGET = 8e7, 1.2e8, 2e8, 1.6e8
# That for a range in which an expectation needs the density, and its share of the tolerance.
CLOSE_BUDGET, CLOSE = 5e8, 0.6
# The trials of lines take about this work, or that of so many values if it is more.
TRIALS_WORK, TRIALS_VALUES = 1.2e7, 2.5e6
# Points need so many times more work for the whole bulk than for the parts out to SIDE_END.
WHOLE_OVER_PARTS = 5
# A tail gets at least this, which is about the work of finding its modes.
SPARE = 1e7

#: Makes the estimate that lies further in.
Inner = Callable[[], CdfEstimate | None]


class Band(NamedTuple):
    """What is known on a closed range of y, and points from which the next band is sought."""

    estimate: CdfEstimate
    seeds: Sample
    evaluations: int


class BandEstimator(Estimator):
    """Bands that are estimated when first asked for."""

    least_tail = special.ndtr(-FAR_ENOUGH)
    atoms, unlisted, has_density, dropped = (
        property(attrgetter(f"survey.{name}"))
        for name in ("atoms", "unlisted", "has_density", "dropped")
    )

    def __init__(self, survey: Survey, rtol: float, effort: float) -> None:
        self.model, self.survey, self.rtol, self.effort = survey.model, survey, rtol, effort
        self.sample = survey.values
        self._bands: Cache[Band | None] = Cache(4 * MAX_BANDS)
        self._joined: Cache[CdfEstimate] = Cache(4 * MAX_BANDS)
        self._ends: dict[bool, float] = {}

    @lazy
    def edges(self) -> tuple[float, float]:
        lo, hi = self.survey.at(np.array([-BULK_END, BULK_END]))
        # A point mass at an end is left between the bulk and the tail.
        return lo, _inner_side(hi, self.atoms, True)

    @lazy
    def centre(self) -> float:
        return max(min(self.survey.at(np.zeros(1))[0], self.edges[1]), self.edges[0])

    def outward(self, upper: bool, skip_bulk: bool = False) -> Iterator[Piece]:
        if not skip_bulk:
            yield from self.bulk(upper)
        inner: Inner = partial(self._last_of_bulk, upper)
        for index in range(MAX_BANDS):
            if (band := self._tail(upper, index)) is None:
                return
            yield self._piece(("tail", upper, index), inner, band.estimate, upper)
            inner = partial(attrgetter("estimate"), band)

    def integral(self, h: Integrand) -> EstimatedIntegral:
        return self._expectations(h)

    @lazy
    def _expectations(self) -> Expectations:
        return Expectations(self, self.survey, self.effort)

    def closely(self, first: float, last: float) -> CdfEstimate | None:
        """An estimate between two scores in the bulk whose density is as good as its cdf."""
        edges = self.survey.at(np.array([first, last]))
        task = self._bulk_task(first, last, edges, CLOSE_BUDGET)._replace(
            looser=CLOSE, patience=0.0
        )
        model, survey = self.model.counting(), self.survey
        lines = candidates(model, survey.typical, survey.normals, None, generator("closely"))
        return estimate(CountedPoints(self._counts, self.effort), iter([lines]), task)

    @lazy
    def inner(self) -> tuple["BandEstimator", Integrand] | None:
        """If g is a function of one of its parts: the estimator of that part, and the function."""
        if (found := self.model.split()) is None:
            return None
        return BandEstimator(Survey(found[0]), self.rtol, self.effort), found[1]

    def end(self, upper: bool) -> float:
        if upper not in self._ends:
            self._ends[upper] = end_of(self.survey, enclosure(self.model)[upper], upper)
        return self._ends[upper]

    def report(self, y: float) -> Report:
        upper = bool(y > self.edges[1])
        if y != self.centre and (upper or y < self.edges[0]):
            sign, bands = 1 if upper else -1, list[Band]()
            while len(bands) < MAX_BANDS and (band := self._tail(upper, len(bands))):
                bands.append(band)
                if sign * y <= sign * band.estimate.curve.y[-upper]:
                    break
            evaluations = self.survey.evaluations + sum(band.evaluations for band in bands)
            return self._report([band.estimate for band in bands], evaluations, "tail")
        bands = [*self._bulk_bands(False), *[*self._bulk_bands(True)][1:]]
        evaluations = sum(band.evaluations for band in bands) + self._counts.model.evaluations
        estimates = [piece.joined() for upper in (False, True) for piece in self.bulk(upper)]
        return self._report(estimates, self.survey.evaluations + evaluations, "bulk")

    def _piece(self, key: object, inner: Inner | None, raw: CdfEstimate, upper: bool) -> Piece:
        return Piece(
            raw, partial(self._joined.get, key, lambda: _joined(inner and inner(), raw, upper))
        )

    def bulk(self, upper: bool) -> Iterator[Piece]:
        """The central estimate, and those of the bulk on one side."""
        inner = None
        for index, band in enumerate(self._bulk_bands(upper)):
            yield self._piece(("bulk", upper, index), inner, band.estimate, upper)
            inner = partial(attrgetter("estimate"), band)

    def _last_of_bulk(self, upper: bool) -> CdfEstimate | None:
        bands = [*self._bulk_bands(upper)]
        return bands[-1].estimate if bands else None

    def _bulk_bands(self, upper: bool) -> Iterator[Band]:
        band = self._central
        for index in count():
            if band is None:
                return
            yield band
            band = self._bands.get(("bulk", upper, index), partial(self._side, band, upper, index))

    @lazy
    def _counts(self) -> PointCounts:
        survey = self.survey
        order = by_importance(survey.normals)
        return plain_counts(self.model.counting(), order, survey.values, self.atoms, BULK_END)

    @lazy
    def _strata(self) -> Strata:
        return Strata(self._counts.model, by_importance(self.survey.normals))

    def _stratified(self, model: ScoreModel, task: Task) -> CdfSampler:
        ends = task.all_knots[[0, -1]]
        return StratifiedPoints(StratifiedCounts(self._counts, model, self._strata, ends))

    def _bulk_task(self, first: float, last: float, edges: Array, budget: float) -> Task:
        """That for a range of scores, whose knots are those of the pilot within some edges."""
        survey = self.survey
        knots = self._even_knots(edges, step := min(BULK_STEP, abs(last - first) / MIN_RUN))
        warp = survey.warp.toward(edges, *survey.values[[0, -1]])
        knots, upper = distinct(knots, self.atoms, warp), min(first, last) > 0
        budget, reach = budget * self.effort, max(abs(first), abs(last))
        task = Task(knots, self.atoms, survey.values, warp, upper, reach, self.rtol, budget)
        task = task.with_margins(*survey.at(np.sort([first, last]) + np.array([-step, step])))
        return task._replace(patience=max(TRIALS_WORK, TRIALS_VALUES * self.model.work))

    def _even_knots(self, edges: Array, step: float) -> Array:
        """Knots about a step of the score apart, from each edge or point mass to the next.

        One that fell just beside those would make a narrow cell, whose density is noisy.
        """
        fixed = distinct(edges, self.atoms, self.survey.warp)
        ranks = np.searchsorted(self.sample, fixed, "right").clip(1, len(self.sample) - 1)
        scores = special.ndtri(ranks / len(self.sample))
        cells = np.maximum(np.round(np.diff(scores) / step), 1).astype(int)
        run, k = ranges(np.ones_like(cells), cells - 1)
        between = self.survey.at(scores[run] + k * (np.diff(scores) / cells)[run])
        return np.append(np.clip(between, *edges), edges)

    def _bulk_edge(self, score: float) -> float:
        """The end of a part of the bulk, which leaves out a point mass at the score."""
        y = _inner_side(self.survey.at(np.array([score]))[0], self.atoms, score > 0)
        return min(y, self.edges[1])

    @lazy
    def _central(self) -> Band | None:
        """The whole bulk, if that is quick, and else its centre."""
        model, survey, found = self.model.counting(), self.survey, None

        def rivals(task: Task) -> Iterator[list[CdfSampler]]:
            yield [self._stratified(model, task)]
            yield candidates(model, survey.typical, survey.normals, None, generator("bulk"))

        for end, budget in ((BULK_END, WHOLE_BUDGET), (CENTRE_END, CENTRE_BUDGET)):
            edges = np.array([self._bulk_edge(-end), self._bulk_edge(end)])
            if edges[0] > self.edges[1]:
                return None
            task = self._bulk_task(-end, end, np.array([edges[0], edges.max()]), budget)
            if end == BULK_END:
                task = task._replace(patience=WHOLE_OVER_PARTS * task.patience)
            points = CountedPoints(self._counts, self.effort, shared=end < BULK_END)
            if found := estimate(points, rivals(task), task, only_if_met=end == BULK_END):
                break
        return found and Band(found, survey.outer, model.evaluations)

    @quietly
    def _side(self, inner: Band, upper: bool, index: int) -> Band | None:
        """The next part of the bulk, or None if that has ended."""
        sign, curve = 1 if upper else -1, inner.estimate.curve
        if sign * (edge := curve.y[-upper]) >= sign * self.edges[upper]:
            return None
        first = max(sign * curve.scores[-upper], 0.0)
        end = self._bulk_edge(sign * (last := SIDE_END))
        if index or sign * end <= sign * edge or first > SIDE_END - BULK_STEP:
            last, end = BULK_END, self.edges[upper]
        task = self._bulk_task(sign * first, sign * last, np.sort([edge, end]), SIDE_BUDGET)
        model, random = self.model.counting(), generator("side", upper, index)
        paid = inner.estimate.points * (inner.estimate.method == CountedPoints.name)
        seeds = self.survey.outer.beyond(edge, sign)

        def rivals() -> Iterator[list[CdfSampler]]:
            # Weights of one over the tail give every level of the band its share of the points.
            tails = np.searchsorted(np.sort(-sign * seeds.y), -sign * seeds.y, "right")
            weights = 1 / np.maximum(tails, np.sum(sign * seeds.y >= sign * end))
            tilt = Tilt(seeds.z, weights)
            if tilt.work:
                ends = task.all_knots[[0, -1]]
                yield [TiltedPoints(TiltedCounts(self._counts, model, tilt, ends, upper))]
            yield [self._stratified(model, task)]
            z = seeds._replace(mass=weights).resampled(GRADIENT_POINTS, random).z
            # Near the centre, the weights of a tilt cost lines more evenness than it gains.
            normals = model.normals(z, GRADIENT_STEP)
            yield candidates(model, z, normals, tilt if index else None, random)

        found = estimate(CountedPoints(self._counts, self.effort, not index, paid), rivals(), task)
        return found and Band(found, seeds, model.evaluations)

    def _tail(self, upper: bool, index: int) -> Band | None:
        """The band so many steps out from the first beyond the bulk; or None beyond the last."""
        inner = self._tail(upper, index - 1) if index else None
        return self._bands.get(("tail", upper, index), partial(self._next, inner, upper, index))

    @quietly
    def _next(self, inner: Band | None, upper: bool, index: int) -> Band | None:
        model, survey, random = self.model.counting(), self.survey, generator("tail", upper, index)
        sign, curve = 1 if upper else -1, inner and inner.estimate.curve
        if curve and sign * curve.scores[-upper] > FAR_ENOUGH:
            return None
        edge = curve.y[-upper] if curve else self.edges[upper]
        # A point mass at the edge is at `level`, and the band starts beyond it.
        level = np.nextafter(edge, np.inf) if upper else edge
        jump = bool(among(np.array([level]), survey.atoms)[0])
        start = (level if upper else np.nextafter(level, -np.inf)) if jump else edge
        seeds = (inner.seeds if inner else survey.outer).beyond(
            level := level if jump else edge, sign
        )
        if curve and not jump:
            known = special.ndtr(-sign * curve.scores[-upper])
            seeds = seeds._replace(mass=seeds.mass * known / seeds.mass.sum())
        descent = descend(model, seeds, survey.wide, level, sign, BAND_FALL, random)
        if descent is None or (first := -special.ndtri(descent.tails[0])) > TAIL_END + 1:
            return None
        last = first + (TAIL_END - first) / max(np.ceil((TAIL_END - first) / BAND_WIDTH), 1)
        last = max(last, first + 1)
        cells = max(round((last - first) / TAIL_STEP), MIN_RUN)
        step = (last - first) / cells
        knots, (beyond,) = np.split(descent.at(first + step * np.arange(1, cells + 2)), [-1])
        end = _inner_side(knots[-1], survey.atoms, upper)
        edges = (start, end) if upper else (end, start)
        extreme = descent.sample.y[-1]
        warp = survey.warp.toward(np.array(edges), extreme, extreme)
        knots = distinct(np.clip(np.append(knots, start), *edges), survey.atoms, warp)
        outer = np.nextafter(end, -sign * np.inf)
        proposal, slopes, seeds = fit_proposal(
            model, descent, survey.wide, (level, outer), sign, random
        )
        # Lines that are not shifted could miss a mode, and show no error for it.
        points, *lines = candidates(model, *slopes, proposal, random)
        guide, budget = np.sort(descent.sample.y), self.effort * TAIL_BUDGET
        task = Task(knots, survey.atoms, guide, warp, upper, last, self.rtol, budget, SPARE)
        (before,) = (curve.inverse if curve else survey.at)(np.array([sign * (first - step)]))
        task = task.with_margins(*(before, beyond)[::sign])
        # With one knot, rounding has put all the rest of the tail on one float.
        found = estimate(points, iter([lines]), task)
        if found is None or (len(found.curve.y) == 1 and not jump):
            return None
        return Band(found, seeds.beyond(outer, sign), model.evaluations)


def _inner_side(y: float, atoms: Array, upper: bool) -> float:
    """The last float of a band that is to end at y, and to leave out a point mass there."""
    return float(np.nextafter(y, -np.inf) if upper and y in atoms else y)


@quietly
def _joined(inner: CdfEstimate | None, outer: CdfEstimate, upper: bool) -> CdfEstimate:
    """The outer estimate, bent to the value and the slope of the inner one if the two meet."""
    own, other = (0, -1) if upper else (-1, 0)
    if inner is None or inner.curve.y[other] != outer.curve.y[own]:
        return outer
    if min(len(inner.curve.y), len(outer.curve.y)) == 1:
        return outer
    curve, (score, slope) = outer.curve, inner.curve(inner.curve.y[[other]])
    gap, rise = score[0] - curve.scores[own], curve.scores[-1] - curve.scores[0]
    nearness = 1 - np.abs(curve.scores - curve.scores[own]) / (rise := max(rise, 1e-300))
    fade, slopes = nearness**2, curve.slopes * (1 + (-2 if upper else 2) * gap * nearness / rise)
    slopes[own] = slope[0] / curve.warp.slope(curve.y[own])
    bent = ScoreCurve(curve.y, curve.scores + gap * fade, curve.warp, slopes)
    # Near the join the inner error counts; and more, if the two differ by more than they should.
    size, fade = abs(gap) * normal_hazard(score)[0], np.maximum(fade[:-1], fade[1:])
    own_error, inner_error = outer.tail_error[own], inner.tail_error[other]
    joint = max(inner_error, size - own_error)
    tail_error = np.maximum(outer.tail_error, fade * joint)
    density_error = np.maximum(outer.density_error, fade * joint)
    density_error[own] = max(density_error[own], inner.density_error[other])
    return CdfEstimate(bent, tail_error, density_error, outer.method)
