"""The bands of y in which the law is estimated: the bulk, and then each tail a band at a time.

Each has its own seed and rests only on those further in, so the order of calls does not matter.
"""

from collections.abc import Iterator
from itertools import count, takewhile
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._laws.report import Report
from ..._numerics.arrays import Array, among, quietly
from ..._numerics.cache import lazy
from .curve import MIN_RUN, ScoreCurve, normal_hazard
from .estimate import BULK_SCORE, CdfEstimate, Task, distinct, estimate
from .estimator import EstimatedIntegral, Estimator, Integrand
from .expectations import Expectations
from .model import ScoreModel
from .modes import fit_proposal
from .particles import Sample, descend
from .samplers import candidates
from .sobol import generator
from .support import enclosure, end_of
from .survey import GRADIENT_STEP, Survey
from .table import EstimateTable

# The scores at which the bulk and the tails are to end, and the least that is far enough: 1e-9.
BULK_END, TAIL_END, FAR_ENOUGH = 2.5, 6.25, 6.02
# A band of a tail spans no more than this in the score. Its particles go so much further.
BAND_WIDTH, BAND_FALL = 1.3, 1e-6
MAX_BANDS = 12
# The first knots are so far apart in the score.
BULK_STEP, TAIL_STEP = 0.2, 0.25
# The work for the middle band, for all of the bulk, and for a band in a tail. 1e8 takes a second.
MIDDLE_BUDGET, BULK_BUDGET, TAIL_BUDGET = 3.5e8, 5.5e8, 2e8
# A tail gets at least this, which is about the work of finding its modes.
SPARE = 1.5e7


class Band(NamedTuple):
    """A closed range of y, which may be empty, and what is known on it.

    Attributes
    ----------
    seeds
        Points from which the next band is sought.
    """

    edges: tuple[float, float]
    estimate: CdfEstimate | None
    seeds: Sample
    evaluations: int
    work: float = 0.0


class BandEstimator(Estimator):
    """Bands that are estimated when first asked for."""

    least_tail = special.ndtr(-FAR_ENOUGH)
    atoms, unlisted, has_density = (
        property(attrgetter(f"survey.{name}")) for name in ("atoms", "unlisted", "has_density")
    )

    def __init__(self, model: ScoreModel, rtol: float, effort: float) -> None:
        self.model, self.survey, self.rtol, self.effort = model, Survey(model), rtol, effort
        self._tails: dict[tuple[bool, int], Band | None] = {}
        self._ends: dict[bool, float] = {}

    @lazy
    def bulk(self) -> Band:
        model, survey, random = self.model.counting(), self.survey, generator("bulk")
        scores = np.linspace(-BULK_END, BULK_END, round(2 * BULK_END / BULK_STEP))
        knots = survey.values[(special.ndtr(scores) * len(survey.values)).astype(int)]
        # A point mass at an end is left between this band and the next.
        edges = knots[0], _inner_side(knots[-1], survey.atoms, True)
        found, work = None, 0.0
        if edges[0] <= edges[1]:
            warp = survey.warp.toward(np.array(edges), *survey.values[[0, -1]])
            knots = distinct(np.clip(knots, *edges), survey.atoms, warp)
            budget, guide = self.effort * MIDDLE_BUDGET, survey.values
            task = Task(knots, survey.atoms, guide, warp, False, BULK_END, self.rtol, budget)
            normals = model.normals(survey.typical, GRADIENT_STEP)
            samplers = candidates(model, survey.typical, normals, None, random)
            found = estimate(samplers, task, trim=True)
            work = max(sampler.work for sampler in samplers)
        if found is not None:
            edges = found.curve.y[0], found.curve.y[-1]
        return Band(edges, found, survey.outer, model.evaluations, work)

    def tail(self, upper: bool, index: int) -> Band | None:
        """The band so many steps out from the bulk, which is band 0; or None beyond the last."""
        if not index:
            return self.bulk
        if (upper, index) not in self._tails:
            inner = self.tail(upper, index - 1)
            band = inner and index <= MAX_BANDS and self._next(inner, upper, index)
            self._tails.setdefault((upper, index), band or None)
        return self._tails[upper, index]

    @property
    def edges(self) -> tuple[float, float]:  # type: ignore[override]
        return self.bulk.edges

    @property
    def central(self) -> CdfEstimate | None:  # type: ignore[override]
        return self.bulk.estimate

    def outward(self, upper: bool) -> Iterator[CdfEstimate]:
        bands = takewhile(bool, (self.tail(upper, index) for index in count()))
        return (band.estimate for band in bands if band and band.estimate)

    def integral(self, h: Integrand) -> EstimatedIntegral:
        return self._expectations(h)

    @lazy
    def _expectations(self) -> Expectations:
        return Expectations(self.model, self.survey, EstimateTable(self), self.rtol, self.effort)

    def end(self, upper: bool) -> float:
        """An end of the support."""
        if upper not in self._ends:
            self._ends[upper] = end_of(self.survey, enclosure(self.model)[upper], upper)
        return self._ends[upper]

    def report(self) -> Report:
        """The evidence for the bulk."""
        bands = [self.bulk]
        for upper in (False, True):
            for index in count():
                inner = (band := self.tail(upper, index)) and band.estimate
                bands += [band] if band and index else []
                if not inner or abs(inner.curve.scores[-upper]) > BULK_SCORE:
                    break
        evaluations = self.survey.evaluations + sum(band.evaluations for band in bands)
        estimates = [band.estimate for band in bands if band.estimate]
        return self._report(estimates, evaluations, self.survey.dropped)

    @quietly
    def _next(self, inner: Band, upper: bool, index: int) -> Band | None:
        model, survey, random = self.model.counting(), self.survey, generator("tail", upper, index)
        sign, edge, outermost = (1, inner.edges[1], -1) if upper else (-1, inner.edges[0], 0)
        curve = inner.estimate and inner.estimate.curve
        if curve and sign * curve.scores[outermost] > FAR_ENOUGH:
            return None
        # A point mass at the edge is at `level`, and the band starts beyond it.
        level = np.nextafter(edge, np.inf) if upper else edge
        jump = not curve or bool(among(np.array([level]), survey.atoms)[0])
        start = (level if upper else np.nextafter(level, -np.inf)) if jump else edge
        seeds = inner.seeds.beyond(level := level if jump else edge, sign)
        if curve and not jump:
            known = special.ndtr(-sign * curve.scores[outermost])
            seeds = seeds._replace(mass=seeds.mass * known / seeds.mass.sum())
        descent = descend(model, seeds, survey.wide, level, sign, BAND_FALL, random)
        if descent is None or (first := -special.ndtri(descent.tails[0])) > TAIL_END + 1:
            return None
        last = first + (TAIL_END - first) / max(np.ceil((TAIL_END - first) / BAND_WIDTH), 1)
        last = max(BULK_END, first + 0.5) if first < BULK_SCORE else max(last, first + 1)
        cells = max(round((last - first) / TAIL_STEP), MIN_RUN)
        knots = descent.at(np.linspace(first, last, cells + 1)[1:])
        end = _inner_side(knots[-1], survey.atoms, upper)
        edges = (start, end) if upper else (end, start)
        extreme = descent.sample.y[-1]
        warp = survey.warp.toward(np.array(edges), extreme, extreme)
        knots = distinct(np.clip(np.append(knots, start), *edges), survey.atoms, warp)
        outer = np.nextafter(end, -sign * np.inf)
        proposal, slopes, seeds = fit_proposal(
            model, descent, survey.wide, (level, outer), sign, random
        )
        samplers = candidates(model, *slopes, proposal, random)
        # Further out, lines that are not shifted could miss a mode and show no error for it.
        if last <= BULK_END:
            samplers += candidates(model, *slopes, None, random)[1:]
        budget = self.effort * TAIL_BUDGET
        if first < BULK_SCORE:
            budget = max((self.effort * BULK_BUDGET - self.bulk.work) / 2, budget)
        guide = np.sort(descent.sample.y)
        task = Task(knots, survey.atoms, guide, warp, upper, last, self.rtol, budget, SPARE)
        if (found := estimate(samplers, task)) is None:
            return None
        if inner.estimate and not jump:
            # Rounding has put all the rest of the tail on one float.
            if min(len(found.curve.y), len(inner.estimate.curve.y)) == 1:
                return None
            found = _joined(inner.estimate, found, upper)
        edges = found.curve.y[0], found.curve.y[-1]
        return Band(edges, found, seeds.beyond(outer, sign), model.evaluations)


def _inner_side(y: float, atoms: Array, upper: bool) -> float:
    """The last float of a band that is to end at y, and to leave out a point mass there."""
    return float(np.nextafter(y, -np.inf) if upper and y in atoms else y)


def _joined(inner: CdfEstimate, outer: CdfEstimate, upper: bool) -> CdfEstimate:
    """The outer estimate, bent to meet the inner one with the same value and slope."""
    own, other = (0, -1) if upper else (-1, 0)
    curve, (score, slope) = outer.curve, inner.curve(inner.curve.y[[other]])
    gap, rise = score[0] - curve.scores[own], curve.scores[-1] - curve.scores[0]
    fade = 1 - np.abs(curve.scores - curve.scores[own]) / max(rise, 2 * abs(gap), 1e-300)
    ends = (slope[0], np.nan) if upper else (np.nan, slope[0])
    bent = ScoreCurve(curve.y, curve.scores + gap * fade, curve.warp, ends)
    # Near the join the inner error counts; and more, if the two differ by more than they should.
    size, fade = abs(gap) * normal_hazard(score)[0], np.maximum(fade[:-1], fade[1:])
    own_error, inner_error = outer.tail_error[own], inner.tail_error[other]
    joint = max(inner_error, size - own_error)
    tail_error = np.maximum(outer.tail_error, fade * joint)
    density_error = np.maximum(outer.density_error, fade * joint)
    density_error[own] = max(density_error[own], inner.density_error[other])
    return CdfEstimate(bent, tail_error, density_error, outer.method)
