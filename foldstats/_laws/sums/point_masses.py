"""Sums of terms that are all point masses. They are added as integers, on a common grid."""

from collections.abc import Sequence
from fractions import Fraction
from math import lcm
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._numerics.arrays import EPS, Array, nearest
from ..._numerics.integrals import log_sum
from ..discrete.listed import ListedLaw
from ..error_model import ErrorModel, ErrorSource, LocalErrorSource, Quantity
from ..interface import Atoms, Law
from ..tables.log_fit import LEAST_LOG
from .counts import Count
from .measure import Measure
from .transform import ROUNDING_DEPTH, Chernoff, Line, tilted_sum

# Masses are listed down to the first of these logarithms that the limits below allow.
LIST_DEPTHS = -LEAST_LOG, 100.0, 50.0
# Limits on adding term by term: the terms, the products in all, and the pairs that are sorted.
MAX_DIRECT_TERMS, MAX_DIRECT_PRODUCTS, MAX_SORTED_PAIRS = 1000, 2e8, 1e6
# For each depth, the longest grid that is transformed.
MAX_GRID = 2**16, 2**19, 2**21
# Successive tilts lie this far apart, in standard deviations of a normal law with the same tails.
TILT_SPACING = 6.0
# Zeros with less mass than this stay among the terms: 1 minus that mass would round it away.
MIN_THINNING = 0.01
# A term's point masses are taken to lie on a decimal grid if they are this near, relative to size.
DECIMAL_RTOL = 4 * EPS
# Or on one of fractions, such as twelfths, with a denominator up to this.
MAX_GRID_DENOMINATOR = 1000
# Point masses of COMMON_ATOM times the greatest must lie this near to the grid, relative to size.
COMMON_ATOM, GRID_RTOL = 1e-3, 1e-9
# The masses from transforms are used only if they add up to 1 within this.
TOTAL_RTOL = 1e-9


class SumGrid(NamedTuple):
    """The multiples of step / divisor. For decimals both are whole, so that 1/10 + 2/10 is 3/10."""

    step: float
    divisor: float

    @staticmethod
    def of(values: Array) -> "SumGrid":
        """The coarsest grid of decimals or fractions that holds some values; or else of floats."""
        largest = np.abs(values).max()
        some = values[np.argsort(np.abs(values))[:8]]
        common = lcm(
            *(Fraction(x).limit_denominator(MAX_GRID_DENOMINATOR).denominator for x in some)
        )
        divisors = np.append(10.0 ** np.arange(23), float(common))
        for divisor in divisors[divisors * largest < np.append(np.full(23, 1e14), 1e9)]:
            whole = np.round(values * divisor)
            if (np.abs(whole / divisor - values) <= DECIMAL_RTOL * np.abs(values)).all():
                return SumGrid(float(np.gcd.reduce(whole.astype(np.int64))), divisor)
        unit = np.spacing(largest)
        return SumGrid(unit * np.gcd.reduce(np.round(values / unit).astype(np.int64)), 1.0)

    def indices(self, values: Array) -> Array:
        return np.round(values * self.divisor / self.step).astype(np.int64)

    def values(self, index: Array) -> Array:
        return np.asarray(index * self.step / self.divisor)


class ListedSum(NamedTuple):
    """The law of a sum, but for masses whose logarithm is below `least_log`."""

    law: Law
    least_log: float


def listed_sum(terms: Sequence[tuple[Count, Atoms]]) -> ListedSum | None:
    """The law of a sum of point masses; or None if its values are too many to list.

    Adding term by term keeps the digits of every mass. If that is too much work, the sum is
    found from Fourier transforms at several tilts.
    """
    terms = [_without_zeros(n, atoms) for n, atoms in terms if n.mean and atoms.values.any()]
    if not terms:
        return ListedSum(ListedLaw(np.zeros(1), np.zeros(1)), -np.inf)
    values = np.concatenate([atoms.values for _, atoms in terms])
    grid = SumGrid.of(values)
    if any(_blurs(grid, atoms) for _, atoms in terms):
        return None
    whole = [(count, Atoms.of(grid.indices(x).astype(float), p)) for count, (x, p) in terms]
    for depth in LIST_DEPTHS:
        if found := _term_by_term(whole, depth):
            index, masses, dropped = found
            law = ListedLaw(_restored(grid, index, values), np.log(masses))
            return ListedSum(law, -depth if dropped else -np.inf)
    return _by_transforms(whole, grid)


def _blurs(grid: SumGrid, atoms: Atoms) -> bool:
    """Whether a grid that holds a term's rare, huge values is too coarse for its common ones."""
    x = atoms.values[atoms.masses > COMMON_ATOM * atoms.masses.max()]
    return bool(np.abs(grid.values(grid.indices(x)) - x).max() > GRID_RTOL * np.abs(x).max())


def _without_zeros(count: Count, atoms: Atoms) -> tuple[Count, Atoms]:
    """The same sum with fewer terms, if the number of those other than 0 has a formula."""
    share = float(atoms.masses[kept := atoms.values != 0].sum())
    if kept.all() or atoms.masses[~kept][0] < MIN_THINNING or not (fewer := count.thinned(share)):
        return count, atoms
    return fewer, Atoms(atoms.values[kept], atoms.masses[kept] / share)


def _restored(grid: SumGrid, index: Array, terms: Array) -> Array:
    """The values at increasing indices. A term that a grid of floats rounded is restored."""
    values, own = grid.values(index), grid.indices(terms)
    at = np.minimum(np.searchsorted(index, own), len(index) - 1)
    rounded = (index[at] == own) & (grid.divisor == 1)
    values[at[rounded]] = terms[rounded]
    return values


def _term_by_term(
    terms: Sequence[tuple[Count, Atoms]], depth: float
) -> tuple[Array, Array, bool] | None:
    """Σ P(N = n) X*ⁿ by Horner's rule, and the convolution of those for all lines."""
    work, total, least = 0.0, (np.zeros(1, np.int64), np.ones(1)), np.exp(-depth)
    dropped = False

    def convolved(
        first: tuple[Array, Array], second: tuple[Array, Array], at_zero: float
    ) -> tuple[Array, Array] | None:
        nonlocal work, dropped
        (a, p), (b, q) = first, second
        lo, hi = min(int(a[0] + b[0]), 0), max(int(a[-1] + b[-1]), 0)
        pairs, products = len(a) * len(b), float(a[-1] - a[0] + 1) * float(b[-1] - b[0] + 1)
        is_dense = hi - lo < 10 * pairs
        work += (
            min(products, 30 * pairs)
            if is_dense
            else MAX_DIRECT_PRODUCTS * pairs / MAX_SORTED_PAIRS
        )
        if work > MAX_DIRECT_PRODUCTS or hi - lo > np.iinfo(np.int64).max:
            return None
        if is_dense and products < 30 * pairs:
            sums = np.arange(a[0] + b[0], a[-1] + b[-1] + 1)
            masses = np.convolve(np.bincount(a - a[0], p), np.bincount(b - b[0], q))
        else:
            sums, masses = np.add.outer(a, b).ravel(), np.outer(p, q).ravel()
        sums, masses = np.append(sums, 0), np.append(masses, at_zero)
        distinct, group = (
            (np.arange(lo, hi + 1), sums - lo) if is_dense else np.unique(sums, return_inverse=True)
        )
        masses = np.bincount(group, masses, len(distinct))
        kept = masses > least * masses.max()
        dropped |= bool(masses[~kept].any())
        return distinct[kept], masses[kept]

    for count, (x, p) in terms:
        n = np.arange(min(count.support[1], MAX_DIRECT_TERMS) + 1)
        weights = np.exp(count.log_pmf(n))
        last = np.flatnonzero(weights > least).max(initial=-1)
        if last < 0 or (last == MAX_DIRECT_TERMS < count.support[1]) or weights.sum() < 1 - 1e-9:
            return None
        dropped |= last < count.support[1]
        line: tuple[Array, Array] | None = np.zeros(1, np.int64), weights[[last]]
        if len(x) == 1 and abs(x[0]) * last < 2**62:
            way = slice(None, None, int(np.sign(x[0])))
            line = int(x[0]) * np.arange(last + 1)[way], weights[: last + 1][way]
        else:
            for weight in weights[:last][::-1]:
                line = line and convolved(line, (x.astype(np.int64), p), weight)
        if not (line and (both := convolved(total, line, 0.0))):
            return None
        total = both
    return *total, dropped


def _by_transforms(terms: Sequence[tuple[Count, Atoms]], grid: SumGrid) -> ListedSum | None:
    """Each mass from whichever tilt rounds it least."""
    lines = [Line(count, Measure(), Measure(), Measure(x, np.log(p))) for count, (x, p) in terms]
    scale = np.sqrt(sum((1 + count.mean) * (p @ x**2) for count, (x, p) in terms))
    bounds = Chernoff(lines, scale, whole=True)
    for depth, longest in zip(LIST_DEPTHS, MAX_GRID, strict=True):
        lo, hi = np.floor(bounds.quantile(depth, -1)), np.ceil(bounds.quantile(depth, 1))
        if hi - lo < longest:
            break
    else:
        return None
    k = np.arange(lo, hi + 1)
    logs, noise = np.full(len(k), -np.inf), np.full(len(k), np.inf)
    scores = np.arange(TILT_SPACING, np.sqrt(2 * depth), TILT_SPACING)
    tilts = {
        bounds.saddle(bounds.quantile(z**2 / 2, side), side)[0] for z in scores for side in (-1, 1)
    }
    for tilt in sorted({0.0, *tilts}):
        first, last = (bounds.quantile(ROUNDING_DEPTH, side, tilt) for side in (-1, 1))
        size = fft.next_fast_len(int(last - first) + 4, real=True)
        # The bounds do not hold under a tilt that tells apart the values in one of their bins.
        if size > 2 * MAX_GRID[-1] or (bounds.bin_width > 1 and abs(tilt) * bounds.bin_width > 1):
            continue
        found = tilted_sum(lines, tilt, 1.0, size)
        at = np.flatnonzero((k > first - 1) & (k < last + 1))
        level = found.cgf - tilt * k[at]
        # What wraps around the circle is small against the whole, the case of no terms included.
        least = found.noise * found.peak + np.exp(-ROUNDING_DEPTH) * (1 - found.total)
        own = level + np.log(least)
        at, level, own = (one[own < noise[at]] for one in (at, level, own))
        masses = found.masses[(k[at] % size).astype(int)]
        masses[masses < least] = 0.0
        logs[at], noise[at] = level + np.log(masses), own
    # The transforms leave out the case of no terms.
    log_none = sum(float(count.log_pmf(np.zeros(1))[0]) for count, _ in terms)
    if not abs(log_sum(np.append(logs, log_none))) < TOTAL_RTOL:
        return None
    values = grid.values(np.append(k, 0))
    errors = _rounding_errors(grid, k, np.where(noise < np.inf, noise, -depth))
    return ListedSum(ListedLaw(values, np.append(logs, log_none), errors), -depth)


def _rounding_errors(grid: SumGrid, k: Array, noise: Array) -> ErrorModel:
    """The errors of masses at the consecutive indices k, whose log errors are `noise`."""
    cause = "a transform rounds a point mass that is far smaller than its neighbours."
    below, above = (np.logaddexp.accumulate(2 * noise[::way])[::way] / 2 for way in (1, -1))
    tails = np.minimum(below, above)

    def log_error(quantity: Quantity, y: Array) -> Array:
        index = nearest(grid.values(k), y)
        if quantity is Quantity.MASS:
            return np.where((grid.values(k[index]) == y) & (y != 0), noise[index], -np.inf)
        inside = (y > grid.values(k[0])) & (y < grid.values(k[-1])) & (quantity is Quantity.TAIL)
        return np.where(inside, tails[index], -np.inf)

    return ErrorModel(local=(LocalErrorSource(cause, 1e-8, log_error, lambda: ErrorSource(cause)),))
