"""A total of independent sums on a lattice: listed point masses, and a density for the rest."""

from collections.abc import Sequence
from math import comb

import numpy as np

from ..._numerics import budget
from ..._numerics.arrays import EPS, quietly
from ..._numerics.integrals import log_sum
from ..arithmetic.copies import CopiesLaw
from ..arithmetic.joining import corners
from ..error_model import combined, exact_down_to
from ..interface import Atoms, Law, Part
from ..tables.log_fit import LEAST_LOG
from ..wrappers.abridged import EXACT_ABOVE, without_mass
from ..wrappers.mixture import mixed
from .counts import Count, ListedCount, PanjerCount
from .density import SumDensity
from .law import TotalLaw
from .measure import Measure
from .outline import SumOutline
from .point_masses import SumGrid, listed_sum
from .summand import Summand
from .transform import ROUNDING_DEPTH, Chernoff, Line, log_without_rest

# Cases with one term that has a density are taken exactly if their log probability is above this,
# and the point masses of the other terms have no more than MAX_SHIFTS sums.
LOG_RARE_SINGLE, MAX_SHIFTS = -60.0, 3000
# If both tails reach further than this many spreads, no lattice can hold the one while it follows
# the other.
MAX_SHORTER_TAIL = 300
# Nor can it if the rarest terms that its windows keep make the shorter one so many times as long.
MAX_CAPPED_RATIO = 4
# Of point masses that are too many, those of the fewest terms are listed: up to MAX_FEW_SUMS
# values, if they have a log probability above LOG_RARE_FEW and there are at most MAX_FEW_COUNTS.
MAX_FEW_SUMS, LOG_RARE_FEW, MAX_FEW_COUNTS = 150_000, -14.0, 3000

_METHOD = "transforms on lattices that are refined until they agree"
_LISTED = "adding point masses on a common grid"


@quietly
def on_lattice(summands: Sequence[Summand]) -> Law | None:
    """The law of a total; or None if it has two heavy tails."""
    summands = [one for one in summands if one.count.mean]
    errors = combined(one.errors() for one in summands)
    lines = [_line(one, listed=True) for one in summands]
    parts, log_weight, grain, density = [], 0.0, 0.0, None
    own, log_atoms = summands, log_without_rest(lines)
    is_abridged = any(len(one.density.x) and not one.term.has_density for one in summands)
    atoms = listed_sum(_given_atoms(lines)) if log_atoms > LEAST_LOG and not is_abridged else None
    if atoms is None and (log_atoms > LEAST_LOG or is_abridged):
        grid = SumGrid.of(np.concatenate([line.atoms.x for line in lines]))
        grain = grid.step / grid.divisor * (is_abridged or np.exp(log_atoms))
        if not is_abridged and (apart := _fewest_apart(summands)):
            few, log_weight, many = apart
            parts, own, errors = [few], [many], errors + without_mass(many.count.left_out)
        lines = [_line(one, listed=False) for one in own]
        log_atoms, atoms = log_without_rest(lines), listed_sum(_given_atoms(lines))
    if atoms and log_atoms > -np.inf:
        parts.append(Part(log_weight + log_atoms, atoms.law))
        errors += exact_down_to(atoms.least_log + log_atoms + EXACT_ABOVE)
    if any(line.rest.log_total > -np.inf for line in lines):
        outline = SumOutline(lines, _support_of_rest(own, lines), grain if grain > EPS**2 else 0.0)
        if _has_two_heavy_tails(outline):
            return None
        log_total = float(np.log(-np.expm1(log_atoms)))
        single = None if grain else _single_terms(own, lines)
        rtol = budget.PROMISE * max(one.term.accuracy for one in summands)
        density = SumDensity(outline, log_total, single, rtol)
        parts.append(Part(log_weight + log_total, density))
        errors += exact_down_to(LEAST_LOG)
    law = TotalLaw(mixed(parts), summands, errors, _METHOD if density else _LISTED, density)
    law.hints.summands, law.hints.gains_by_tables = tuple(summands), False
    return law


def _has_two_heavy_tails(outline: SumOutline) -> bool:
    centre, spread = outline.centre, outline.spread
    shorter, side = min((side * (end - centre), side) for side, end in outline.ends.items())
    if shorter > MAX_SHORTER_TAIL * spread:
        return True
    # A window on that side keeps all terms that one from the longer tail could make up for.
    bounds = Chernoff(outline.capped(centre, centre + side * spread), spread)
    return not side * (bounds.quantile(ROUNDING_DEPTH, side) - centre) < MAX_CAPPED_RATIO * shorter


def _fewest_apart(summands: Sequence[Summand]) -> tuple[Part, float, Summand] | None:
    """The listed cases that have few terms; the others' log probability, and their sum.

    The first hold the largest point masses, which a density stands for least well.
    """
    if any(one.term.has_density for one in summands):
        return None
    term, whole = summands[0].term, summands[0].count
    if len(summands) > 1:
        if not all(one.count.is_poisson for one in summands):
            return None
        # Poisson sums add up to one, whose terms are a mixture of theirs.
        term = mixed([Part(float(np.log(one.count.mean)), one.term) for one in summands])
        whole = PanjerCount(sum(one.count.mean for one in summands), np.inf)
    if (count := whole.listed(MAX_FEW_COUNTS)) is None:
        return None
    most = max(k for k in range(30) if comb(len(term.atoms.values) + k, k) <= MAX_FEW_SUMS)
    for last in range(most, 0, -1):
        is_few = count.n <= last
        weights = [float(log_sum(count.logs[kept])) for kept in (is_few, ~is_few)]
        if min(weights[0] - LOG_RARE_FEW, weights[1] - LEAST_LOG) < 0:
            continue
        few, many = (
            ListedCount(count.n[k], count.logs[k], count.left_out) for k in (is_few, ~is_few)
        )
        if found := listed_sum([(few, term.atoms)]):
            return Part(weights[0], found.law), weights[1], Summand(term, many)
    return None


def _line(summand: Summand, listed: bool) -> Line:
    """Unless `listed`, the term's point masses away from 0 are treated as part of its density."""
    x, masses = summand.term.atoms
    apart, logs = (x == 0) | listed, np.log(masses)
    rest = summand.density.plus(x[~apart], logs[~apart])
    return Line(summand.count, Measure(x[apart], logs[apart]), Measure(), rest)


def _given_atoms(lines: Sequence[Line]) -> list[tuple[Count, Atoms]]:
    """The counts and the terms, given that every term is one of its line's `atoms`."""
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
        parts.append(
            Part(
                weight, CopiesLaw(law, shifts.law.atoms.values, np.ones(1), shifts.law.atoms.masses)
            )
        )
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
