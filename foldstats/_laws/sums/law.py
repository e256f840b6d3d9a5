"""The law of a total of independent sums: its point masses are listed, and the rest is a density."""

from collections.abc import Sequence
from functools import partial
from math import comb

import numpy as np
from scipy import special

from ..._numerics import budget
from ..._numerics.arrays import EPS, Array, quietly
from ..arithmetic.copies import CopiesLaw
from ..arithmetic.joining import about_mean, corners
from ..error_model import ErrorModel, combined, exact_down_to
from ..integrals.moments import Moments, Power, given_mean, propagated
from ..interface import EVERYWHERE, NO_POINTS, Atoms, Expectation, Law, Part, Random, Weight
from ..quantiles import Quantiles
from ..tables.log_fit import LEAST_LOG
from ..wrappers.abridged import EXACT_ABOVE, AbridgedLaw
from ..wrappers.mixture import mixed
from .counts import Count, cumulants_of
from .density import SumDensity
from .measure import Measure
from .outline import Outline
from .point_masses import SumGrid, listed_sum
from .summand import Summand
from .transform import Line, log_without_rest

#: The tolerance of a sum, and that of one whose point masses are too many to list.
SUM_RTOL, UNLISTED_RTOL = 1e-8, 1e-3
# Cases with one term that has a density are taken exactly if their log probability is above this,
# and the point masses of the other terms have no more than MAX_SHIFTS sums.
LOG_RARE_SINGLE, MAX_SHIFTS = -60.0, 3000
# If both tails reach further than this many spreads, no lattice can hold the one while it follows
# the other.
MAX_SHORTER_TAIL = 300
# Draws are sums of drawn terms, in blocks of about this many, if a sum has at most MAX_DRAWN_TERMS.
DRAWN_BLOCK, MAX_DRAWN_TERMS = 2**22, 200

UNRESOLVED_CAUSE = (
    "the lattice of the sum cannot resolve it, as beside a value that a few terms make, or between "
    "narrow peaks. To accept that, pass the sum to FoldedTransform with a larger rtol."
)
UNLISTED_CAUSE = (
    "the sum has too many distinct values to list, so a density stands for them. Round the terms "
    "to a coarser step, or accept it with a larger rtol."
)


@quietly
def on_lattice(summands: Sequence[Summand], rtol: float | None = None) -> Law | None:
    """The law of a total; or None if it has two heavy tails."""
    summands = [one for one in summands if one.count.mean]
    errors = combined(one.errors() for one in summands)
    lines = [_line(one, listed=True) for one in summands]
    log_atoms, grain = log_without_rest(lines), 0.0
    atoms = listed_sum(_given_atoms(lines)) if log_atoms > LEAST_LOG else None
    if atoms is None and log_atoms > LEAST_LOG:
        values = np.concatenate([line.atoms.x for line in lines])
        grid, lines = SumGrid.of(values), [_line(one, listed=False) for one in summands]
        grain = grid.step / grid.divisor * np.exp(log_atoms)
        log_atoms = log_without_rest(lines)
        atoms = listed_sum(_given_atoms(lines))
    parts, density = [], None
    if atoms and log_atoms > -np.inf:
        parts.append(Part(log_atoms, atoms.law))
        errors += exact_down_to(atoms.least_log + log_atoms + EXACT_ABOVE)
    if any(line.rest.log_total > -np.inf for line in lines):
        log_total = float(np.log(-np.expm1(log_atoms)))
        least = UNLISTED_RTOL if grain > EPS**2 else SUM_RTOL
        accuracy = max(one.term.accuracy for one in summands)
        outline = Outline(lines, _support_of_rest(summands, lines), grain)
        shorter = min(side * (end - outline.centre) for side, end in outline.ends.items())
        if shorter > MAX_SHORTER_TAIL * outline.spread:
            return None
        density = SumDensity(
            outline,
            log_total,
            None if grain else _single_terms(summands, lines),
            max(rtol or 0, least, budget.PROMISE * accuracy),
            UNLISTED_CAUSE if least == UNLISTED_RTOL else UNRESOLVED_CAUSE,
        )
        parts.append(Part(log_total, density))
        errors += exact_down_to(LEAST_LOG)
    law = TotalLaw(mixed(parts), summands, errors, density)
    law.hints.summands, law.hints.gains_by_tables = tuple(summands), False
    return law


def _line(summand: Summand, listed: bool) -> Line:
    """Unless `listed`, the term's point masses away from 0 are treated as part of its density."""
    x, masses = summand.term.atoms
    apart, logs = (x == 0) | listed, np.log(masses)
    rest = summand.density.plus(x[~apart], logs[~apart])
    return Line(summand.count, Measure(x[apart], logs[apart]), Measure(), rest)


def _given_atoms(lines: Sequence[Line]) -> list[tuple[Count, Atoms]]:
    """The counts and the terms, given that event."""
    return [
        (line.count.tilted(share), Atoms(line.atoms.x, np.exp(line.atoms.logs - share)))
        for line in lines
        if (share := line.log_share_of_atoms) > -np.inf
    ]


def _single_terms(summands: Sequence[Summand], lines: Sequence[Line]) -> Part | None:
    """The cases in which just one term has a density. They hold the jumps that a lattice blurs."""
    cases = []
    for k, (summand, line) in enumerate(zip(summands, lines, strict=True)):
        if (part := summand.smooth_part) is not None:
            others = [*lines[:k], line._replace(count=line.count.others), *lines[k + 1 :]]
            weight = np.log(line.count.mean) + part.log_weight + log_without_rest(others)
            cases.append((weight, part.law, others))
    log_total = np.logaddexp.reduce([weight for weight, _, _ in cases])
    if log_total - np.log(-np.expm1(log_without_rest(lines))) < LOG_RARE_SINGLE:
        return None
    parts = []
    for weight, law, others in (case for case in cases if case[0] > -np.inf):
        shifts = listed_sum(_given_atoms(others))
        if shifts is None or len(shifts.law.atoms.values) > MAX_SHIFTS:
            return None
        parts.append(Part(weight, CopiesLaw(law, shifts.law.atoms.values, np.ones(1), shifts.law.atoms.masses)))
    return Part(float(log_total), mixed(parts))


def _support_of_rest(summands: Sequence[Summand], lines: Sequence[Line]) -> tuple[float, float]:
    """The range of the total, given that some term comes from the `rest` of its line."""
    ends = []
    for k, (summand, line) in enumerate(zip(summands, lines, strict=True)):
        own = np.append(line.rest.x, line.rest.law.support if line.rest.law else ())
        if len(own):
            counts = max(summand.counts[0] - 1, 0), summand.counts[1] - 1
            others = [one.support for one in (*summands[:k], *summands[k + 1 :])]
            besides = corners(np.multiply, counts, summand.term.support)
            ends.append(np.sum([(own.min(), own.max()), besides, *others], axis=0))
    return float(np.min(ends)), float(np.max(ends))


class TotalLaw(AbridgedLaw):
    """A total of independent sums. Its moments and draws come from their terms and counts."""

    def __init__(
        self, law: Law, summands: Sequence[Summand], errors: ErrorModel, density: SumDensity | None = None
    ) -> None:
        lo, hi = np.sum([(0.0, 0.0), *(one.support for one in summands)], axis=0)
        # The ends of a list of point masses are rounded as its other values are.
        lo, hi = np.where(np.isclose(law.support, (lo, hi), 1e-14, 0), law.support, (lo, hi))
        super().__init__(law, (float(lo), float(hi)), errors)
        self._summands, self._density = summands, density

    def quantile(self, p: Array, upper: bool) -> Array:
        if self._density is None:
            return super().quantile(p, upper)
        return Quantiles(self, self._density.marks_around(self, p, upper))(p, upper)

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        found = None
        if isinstance(weight, Power) and self._summands:
            if within == EVERYWHERE:
                found = propagated(partial(_moment_about, weight), self)
            elif weight.order == 1 and within in ((weight.centre, np.inf), (-np.inf, weight.centre)):
                found = self._excess(weight.centre, 1 if within[1] == np.inf else -1)
        return found if found and np.isfinite(found.value) else super().expect(weight, within, points)

    def _excess(self, y: float, side: int) -> Expectation | None:
        """E[S − y] over the values on one side of y. The lattice gives it on the outer side."""
        if self._density is None:
            return None
        outward, found = 1 if y >= self._density.centre else -1, []
        for _, law in self.parts:
            if law is not self._density:
                found.append(law.expect(Power(1, y), (y, np.inf) if outward > 0 else (-np.inf, y)))
            elif (excess := self._density.excess(y, outward)) is None:
                return None
            else:
                found.append(excess._replace(value=outward * excess.value))
        outer = Expectation.mixed(np.exp([weight for weight, _ in self.parts]), found)
        if side == outward:
            return outer
        mean = self.central_moment(1)
        value = mean.value - y - outer.value
        # If all but a little of the mass is a point mass at y, the difference has no digits.
        error = mean.error + outer.error + self.accuracy / budget.PROMISE * mean.size
        is_good = error < budget.PROMISE * self.accuracy * abs(value)
        return Expectation(value, abs(value), error) if is_good else None

    def central_moment(self, order: int) -> Expectation:
        def of_terms(order: int) -> Expectation:
            counts, terms = [one.count for one in self._summands], (one.term for one in self._summands)
            return propagated(lambda *moments: _central_moment(order, counts, moments), *terms)

        if not self._summands:
            return super().central_moment(order)
        return of_terms(1) if order == 1 else given_mean(of_terms(order), of_terms(1), order)

    def direct_sample(self, size: int, random: Random) -> Array | None:
        terms = sum(one.count.mean for one in self._summands)
        if self._density is None or terms > MAX_DRAWN_TERMS:
            return super().direct_sample(size, random)
        blocks = map(len, np.array_split(range(size), int(size * terms / DRAWN_BLOCK) + 1))
        return np.concatenate([sum(one.sample(n, random) for one in self._summands) for n in blocks])


def _moment_about(power: Power, moment: Moments) -> float:
    n, offset = power.order, moment(1) - power.centre
    return sum(comb(n, k) * about_mean(moment, k) * offset ** (n - k) for k in range(n + 1))


def _central_moment(order: int, counts: Sequence[Count], terms: Sequence[Moments]) -> float:
    """The mean if `order` is 1. A sum's cumulant generating function is its count's, of its term's."""
    factorials, cumulants = special.factorial(np.arange(order + 1)), np.zeros(order + 1)
    for count, term in zip(counts, terms, strict=True):
        inner = np.polynomial.Polynomial(cumulants_of(term, order) / factorials)
        if np.isfinite(inner.coef).all():
            series = np.polynomial.Polynomial(count.cumulants(order) / factorials)(inner).coef
            cumulants += np.pad(series, (0, order + 1))[: order + 1] * factorials
        else:
            cumulants[order] += term(order)
    moments = [1.0, 0.0]
    for k in range(2, order + 1):
        moments.append(sum(comb(k - 1, j - 1) * cumulants[j] * moments[k - j] for j in range(2, k + 1)))
    return float(moments[order] if order > 1 else cumulants[1])
