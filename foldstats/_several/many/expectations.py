"""Expectations under an estimated law: from points of the inputs, or from its table."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Protocol

import numpy as np
from scipy import special

from ..._numerics.arrays import Array, concatenated
from .curve import CONFIDENCE, cell_masses
from .estimate import BULK_END, CdfEstimate
from .estimator import EstimatedIntegral, Integrand, Piece, bulk_error
from .particles import SURVIVING, Descent, Sample
from .survey import Survey
from .weighted import AdaptedPoints, WeightedPoints, WidenedPoints

# The work for the points of one expectation.
EXPECTATION_BUDGET = 1.6e8
# While points are cheap they aim for this share of the tolerance, since E|h| exceeds |E h|.
EXPECTATION_AIM, CHEAP_SHARE = 0.4, 1 / 8
# A sample has seen what lies in a tail that holds so many of its points; and surely so many.
SEEN, SURELY_SEEN = 2, 6
# The part of an integral from a tail p falls as a power of p. Below this power it diverges, for
# all that can be told. The power is measured over so many stages, and over the last few.
DIVERGING_POWER, POWER_STAGES, LAST_STAGES = 0.09, 8, 3
# From this tolerance on, a pole of a black box is left out if it lies beyond this tail.
SHALLOW_RTOL, SHALLOW_TAIL = 5e-3, 1e-7
# A curve is integrated in so many steps of the score.
CURVE_STEPS = 2**16
# A peak of h ends at this share of its height. With padding on each side, it is narrow if it spans
# less than this in the score.
PEAK_FOOT, PEAK_PADDING, PEAK_WIDTH = 1e-6, 0.25, 1.2
# An h counts as flat in places if it is so on this share of the mass.
FLAT_SHARE = 0.25
# Estimates of the bulk that miss their tolerance by this factor are of no use.
SHORT_BY = 1.5
# No further band is estimated if the rest of a tail is about this share of the tolerance.
ROUGH_SHARE = 0.2


class BandSource(Protocol):
    """What expectations need of a `BandEstimator`."""

    rtol: float

    @property
    def edges(self) -> tuple[float, float]: ...
    @property
    def inner(self) -> "tuple[BandSource, Integrand] | None": ...
    def closely(self, first: float, last: float) -> CdfEstimate | None: ...
    def bulk(self, upper: bool) -> Iterator[Piece]: ...
    def outward(self, upper: bool, skip_bulk: bool) -> Iterator[Piece]: ...
    def integral(self, h: Integrand) -> EstimatedIntegral: ...


class Expectations:
    """Averages over Sobol points. Where those fall short, estimates of the cdf take over."""

    def __init__(self, estimator: BandSource, survey: Survey, effort: float) -> None:
        self._estimator, self._survey, self._rtol = estimator, survey, estimator.rtol
        self._points = WidenedPoints(survey.model.counting(), survey.normals)
        self._ignores_far_poles = self._rtol >= SHALLOW_RTOL and survey.model.g.formulas is None
        self._budget = effort * EXPECTATION_BUDGET

    def __call__(self, h: Integrand) -> EstimatedIntegral:
        descents = {side: one for side in (False, True) if (one := self._survey.descent(side))}
        found = self._of(h, descents)
        if np.isfinite(found.value) or not self._ignores_far_poles:
            return found
        descents = {side: one.down_to(SHALLOW_TAIL) for side, one in descents.items()}
        lo, hi = (
            descents[side].sample.y[-1] if side in descents else end
            for side, end in ((False, -np.inf), (True, np.inf))
        )
        return self._of(lambda y: h(np.clip(y, lo, hi)), descents)

    def _of(self, h: Integrand, descents: dict[bool, Descent]) -> EstimatedIntegral:
        endless = {side: _beyond(descent, h) for side, descent in descents.items()}
        if not np.isfinite(total := sum(endless.values())):
            # The value over the points is kept if the cause of the divergence is rare.
            found = self._over_points(self._points, h, [], 0.0, CHEAP_SHARE)
            rare = CONFIDENCE * found.error < 0.1 * found.size
            return EstimatedIntegral(total, np.inf, 0.0, found.value if rare else np.nan)
        best = None
        for found in self._attempts(h, descents, endless):
            if best is None or not best.size or (found.size and found.error < best.error):
                best = found
            if best.error <= self._rtol * best.size and (best.size or not descents):
                break
        assert best is not None
        return best

    def _attempts(
        self, h: Integrand, descents: dict[bool, Descent], endless: dict[bool, float]
    ) -> Iterator[EstimatedIntegral]:
        """Estimates by methods of rising cost."""
        far, ends = sum(map(abs, endless.values())), [*descents.values()]
        survey, estimator = self._survey, self._estimator
        yield self._over_points(self._points, h, ends, far, CHEAP_SHARE)
        if inner := estimator.inner:
            yield inner[0].integral(lambda y: h(inner[1](y)))
        elif (scores := _narrow_range(h(survey.values))) and (close := estimator.closely(*scores)):
            # The curve gives what h gains from its lower end, and points give the rest.
            lo, hi = close.curve.y[:1], close.curve.y[-1:]
            rest = self._over_points(
                self._points, lambda y: h(y) - h(np.clip(y, lo, hi)) + h(lo), ends, far, CHEAP_SHARE
            )
            yield _sum([rest, _over_curve(close, h, True)])
        else:
            start = concatenated([survey.wide, *(one.sample for one in ends)], axis=-1)
            rivals = self._points, AdaptedPoints(survey, h, start)
            trials = [
                self._over_points(one, h, ends, far, 0.0).error ** 2 * one.work for one in rivals
            ]
            yield (found := self._over_points(rivals[np.argmin(trials)], h, ends, far, 1.0))
            yield from self._by_bands(h, descents, endless, found)

    def _by_bands(
        self,
        h: Integrand,
        descents: dict[bool, Descent],
        endless: dict[bool, float],
        so_far: EstimatedIntegral,
    ) -> Iterator[EstimatedIntegral]:
        """E[h] with h as constant beyond the bulk, plus the tails' bands; if that may be better."""
        estimator, (lo, hi) = self._estimator, sorted(self._estimator.edges)
        bulk = self._over_points(self._points, lambda y: h(np.clip(y, lo, hi)), [], 0.0, 0.5)
        atol = self._rtol * max(so_far.size, bulk.size)
        # The cdf beats points only on an h that has steps or is 0 in places.
        is_flat = np.mean(np.diff(h(self._survey.values)) == 0) > FLAT_SHARE
        if bulk.error > atol / 2 and is_flat:
            bulk = min(bulk, _over_bulk(estimator, h), key=lambda one: one.error)
        if bulk.error < max(atol / 2, so_far.error / 4) or not so_far.size:
            atol = max(atol, bulk.error / ROUGH_SHARE)
            tails = [
                _over_tail(estimator, h, upper, descent, endless[upper], atol)
                for upper, descent in descents.items()
            ]
            yield _sum([bulk, *tails])

    def _over_points(
        self,
        points: WeightedPoints,
        h: Integrand,
        descents: list[Descent],
        endless: float,
        share: float,
    ) -> EstimatedIntegral:
        """The average for a share of the budget, with an error for what lies beyond the points."""
        wide, most = self._survey.wide, self._budget / points.work
        for found, count, extremes in points.averages(h):
            unseen = endless + sum(abs(_unseen(one.sample, points, h, count)) for one in descents)
            # Wide points show a rare mode that the descents have missed.
            far = wide.take(np.flatnonzero((wide.y < extremes[0]) | (wide.y > extremes[1])))
            # Their masses are rough, and cannot hold many points if none was seen.
            expected = count * far.mass @ points.density(far.z)
            missed = np.abs(h(far.y)) @ far.mass / max(expected / SURELY_SEEN, 1)
            found = found._replace(error=found.error + max(unseen, missed))
            excess = np.divide(found.error, self._rtol * found.size)
            if not excess > (EXPECTATION_AIM if count < CHEAP_SHARE * most else 1):
                break
            # The error falls no faster than 1 / count.
            if count * max(2, excess) > share * most and count >= share * CHEAP_SHARE * most / 4:
                break
        return found


def _narrow_range(values: Array) -> tuple[float, float] | None:
    """Scores around a narrow peak of h in the bulk, given h at the sorted pilot; or None."""
    inside = np.flatnonzero(np.abs(values) > PEAK_FOOT * np.abs(values).max())
    if not len(inside):
        return None
    first, last = special.ndtri((inside[[0, -1]] + 0.5) / len(values))
    first, last = first - PEAK_PADDING, last + PEAK_PADDING
    is_narrow = last - first < PEAK_WIDTH and max(-first, last) < BULK_END
    return (first, last) if is_narrow else None


def _unseen(tail: Sample, points: WeightedPoints, h: Integrand, count: int) -> float:
    """The rough part of E[h] from the end of a tail that so many points hardly reach."""
    beyond = np.cumsum((tail.mass * points.density(tail.z))[::-1])[::-1]
    far = count * beyond < SEEN
    return float(h(tail.y[far]) @ tail.mass[far])


def _sum(parts: list[EstimatedIntegral]) -> EstimatedIntegral:
    """That of independent parts."""
    values, sizes, errors, _ = np.transpose(parts)
    return EstimatedIntegral(values.sum(), sizes.sum(), np.hypot.reduce(errors))


def _over_curve(found: CdfEstimate, h: Integrand, upper: bool) -> EstimatedIntegral:
    """What h gains over the range of a curve, from its lower end if `upper`, else its upper one.

    That is the integral of the changes of h against the tail on that side.
    """
    curve, sign = found.curve, 1 if upper else -1
    if len(curve.y) == 1:
        return EstimatedIntegral(0.0, 0.0, 0.0)
    first, last = curve.scores[[0, -1]]
    edges = np.linspace(first, last, CURVE_STEPS + 1)
    y = np.clip(curve.inverse((edges[:-1] + edges[1:]) / 2), *curve.y[[0, -1]])
    values = h(y := np.concatenate([curve.y[:1], y, curve.y[-1:]]))
    changes, tails = sign * np.diff(values), special.ndtr(-sign * edges)
    # The errors of the tails bound that of the integral, and so do those of the density.
    cell, smaller = curve.cell(y[:-1] / 2 + y[1:] / 2), special.ndtr(-np.abs(edges))
    errors = found.tail_error[cell] * smaller
    by_density = np.abs(values[1:-1]) * cell_masses(edges) @ found.density_error[cell[1:]]
    by_density += np.abs(values[[0, -1]]) @ errors[[0, -1]]
    # A jump of h is placed only to within a step.
    misplaced = np.max(np.abs(changes[1:]) * cell_masses(edges))
    error = np.fmin(np.abs(changes) @ errors, by_density) + misplaced
    return EstimatedIntegral(changes @ tails, sign * np.diff(np.abs(values)) @ tails, error)


def _over_bulk(estimator: BandSource, h: Integrand) -> EstimatedIntegral:
    """E[h] of Y clipped to the bulk, from the estimates of its cdf."""
    sides: list[list[CdfEstimate]] = [[], []]
    for upper in (False, True):
        for piece in estimator.bulk(upper):
            sides[upper].append(piece.raw)
            # The parts further out are harder still.
            if bulk_error(piece.raw) > SHORT_BY * estimator.rtol:
                return EstimatedIntegral(0.0, 0.0, np.inf)
    if not sides[0]:
        return EstimatedIntegral(0.0, 0.0, np.inf)
    start = h(sides[0][0].curve.y[:1])[0]
    parts = [_over_curve(one, h, False) for one in sides[0][1:]]
    parts += [_over_curve(one, h, True) for one in sides[1]]
    return _sum([EstimatedIntegral(start, abs(start), 0.0), *parts])


def _over_tail(
    estimator: BandSource, h: Integrand, upper: bool, descent: Descent, endless: float, atol: float
) -> EstimatedIntegral:
    """What h gains beyond the bulk: by bands while that matters, and then by the descent."""
    sign, edge = 1 if upper else -1, sorted(estimator.edges)[upper]
    parts: list[EstimatedIntegral] = []
    pieces = estimator.outward(upper, skip_bulk=True)
    with suppress(StopIteration):
        while True:
            far, level = descent.sample.beyond(edge, sign), h(np.array([edge]))[0]
            values = h(far.y)
            rest = np.abs(values - level) @ far.mass + abs(endless)
            if rest <= max(ROUGH_SHARE * atol, sum(part.error for part in parts)):
                break
            curve = (found := next(pieces).raw).curve
            # Across a point mass, h changes before the band begins.
            start, tail = h(curve.y[[upper - 1]])[0], special.ndtr(-sign * curve.scores[upper - 1])
            step = (start - level) * tail
            error = abs(step) * found.tail_error.max(initial=0.0)
            parts += [EstimatedIntegral(step, (abs(start) - abs(level)) * tail, error)]
            parts += [_over_curve(found, h, upper)]
            edge = curve.y[-upper]
    value, size = (values - level) @ far.mass + endless, (np.abs(values) - abs(level)) @ far.mass
    return _sum([*parts, EstimatedIntegral(value, size + abs(endless), rest / 2)])


def _beyond(descent: Descent, h: Integrand) -> float:
    """The rough part of E[h] from beyond a descent, which is infinite if it diverges."""
    tails, terms = descent.tails, h(descent.sample.y) * descent.sample.mass
    if descent.closed:
        return 0.0
    if np.isinf(terms).any():
        return float(terms[np.isinf(terms)][-1])
    # Stages are counted inward from the last 32 points, whose sum is too erratic to use.
    stage = np.floor(np.log(tails / tails[-32]) / -np.log(SURVIVING)).astype(int)
    used = (stage >= 0) & (stage < POWER_STAGES)
    parts = np.bincount(stage[used], np.abs(terms[used]))
    if len(parts) < LAST_STAGES or not parts[0] > 0:
        return 0.0
    powers = np.log(parts[1:] / parts[0]) / (np.arange(1, len(parts)) * -np.log(SURVIVING))
    # Where h starts only in the last stages, there is no telling how it goes on.
    if not np.isfinite(powers).all():
        return float(terms[-32:].sum())
    power = min(powers[-1], powers[LAST_STAGES - 2] + DIVERGING_POWER)
    sign = np.sign(terms[used][-1])
    return float(sign * (parts[0] / (SURVIVING**-power - 1) if power > DIVERGING_POWER else np.inf))
