"""Expectations for many rows at once: moments, and the law of Y plus a noise.

Each interval of z is integrated over its own normal score, by the trapezoidal rule. That follows
the mass of any base, and is not upset by a singular end. An interval that fails is cut in four.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._folding.pieces import Status
from ..._laws.interface import Law
from ..._numerics.arrays import BLOCK, SMALL, Array
from .bases import Bases, Points
from .partitions import Partitions
from .sums import Crossings

SCORES = np.linspace(-7.7, 7.7, 45)
_WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
# The rule; its difference from that of twice the step; and the share of each of its two ends.
_RULES = np.column_stack(
    [_WEIGHTS, _WEIGHTS * (-1.0) ** np.arange(len(SCORES)), *np.diag(_WEIGHTS)[[0, -1]]]
)
# Where an interval is cut. The outer parts are thin, so that a few cuts reach far into a tail.
CUTS = np.array([-np.inf, -3.0, 0.0, 3.0, np.inf])
# Cuts of an interval, and the intervals of one integral, before it is given up.
MAX_DEPTH, MAX_INTERVALS = 40, 400
# The tails at which the integrand of a moment must be seen to die away.
FAR_TAILS = np.array([1e-40, 1e-80, 1e-120])
# Moments about a point that is more than so many deviations from the mean have lost digits.
MAX_OFFSET = 5.0
# A noise is cut at these quantiles, on both sides, so that no interval hides it.
NOISE_LEVELS = np.array([1e-15])


class Intervals(NamedTuple):
    """Intervals of z, by the masses below, in and above each, with its integral and its row."""

    below: Array
    mass: Array
    above: Array
    owner: Array
    row: Array

    @staticmethod
    def between(a: Points, b: Points, mass: Array, owner: Array, row: Array) -> "Intervals":
        lower = np.minimum(*(np.where(p.upper, 1 - p.tail, p.tail) for p in (a, b)))
        upper = np.minimum(*(np.where(p.upper, p.tail, 1 - p.tail) for p in (a, b)))
        return Intervals(lower, mass, upper, owner, row).take(mass != 0)

    def take(self, index: Array | slice) -> "Intervals":
        return Intervals(*(part[index] for part in self))

    def tails(self, scores: Array) -> tuple[Array, Array]:
        """The masses below and above some normal scores of each interval."""
        mass, shares = self.mass[:, None], special.ndtr([scores, -scores])
        return self.below[:, None] + mass * shares[0], self.above[:, None] + mass * shares[1]

    def cut(self) -> "Intervals":
        (below, above), count = self.tails(CUTS), len(CUTS) - 1
        mass = np.outer(self.mass, np.diff(special.ndtr(CUTS)))
        labels = np.repeat(self.owner, count), np.repeat(self.row, count)
        return Intervals(below[:, :-1].ravel(), mass.ravel(), above[:, 1:].ravel(), *labels)


def integrate(
    bases: Bases,
    intervals: Intervals,
    functions: Callable[[Array, Array, Array], list[Array]],
    first: Array,
    rtol: float,
) -> Array:
    """Sums that start from `first`, of shape (functions, integrals); NaN where one has failed.

    `functions` takes a column of integrals, a column of their rows, and values of z.
    """
    totals, sizes, count = first.copy(), np.abs(first), first.shape[1]
    used = np.zeros(count)
    for _ in range(MAX_DEPTH):
        if not len(intervals.mass):
            break
        step = BLOCK // len(SCORES)
        blocks = (intervals.take(slice(i, i + step)) for i in range(0, len(intervals.mass), step))
        values, errors = np.concatenate([_rule(bases, one, functions) for one in blocks], axis=2)
        owner = intervals.owner
        size = sizes + [np.bincount(owner, np.abs(value), count) for value in values]
        settled = (errors <= rtol * size[:, owner]).all(axis=0)
        for k, value in enumerate(values):
            totals[k] += np.bincount(owner, np.where(settled, value, 0.0), count)
            sizes[k] += np.bincount(owner, np.where(settled, np.abs(value), 0.0), count)
        used += np.bincount(owner, ~settled, count) * (len(CUTS) - 1)
        totals[:, (used > MAX_INTERVALS) | ~np.isfinite(size).all(axis=0)] = np.nan
        intervals = intervals.take(~settled & ~np.isnan(totals[0, owner])).cut()
    totals[:, intervals.owner] = np.nan
    return totals


def _rule(
    bases: Bases, intervals: Intervals, functions: Callable[[Array, Array, Array], list[Array]]
) -> Array:
    """The integrals over some intervals and their errors, in shape (2, functions, intervals)."""
    below, above = intervals.tails(SCORES)
    z = bases.either_quantile(np.minimum(below, above), intervals.row, above < below)
    values = functions(intervals.owner[:, None], intervals.row[:, None], z)
    sums = np.array([value @ _RULES for value in values]) * intervals.mass[:, None]
    return np.array([sums[..., 0], np.abs(sums[..., 1:]).sum(axis=-1)])


def moment(parts: Partitions, row: Array, order: int) -> Array:
    """The mean, if `order` is 1, or else a central moment; NaN if in doubt.

    The partitions must reach the far tails, so that no pole lies unseen.
    """
    place, bases = parts.frame.placement, parts.bases
    wanted = np.zeros(parts.size, dtype=bool)
    wanted[row] = True
    # A pole at an end of the support shows in the far tails. The rule may miss any other.
    at_end = (parts.z == parts.frame.support[:, None, parts.row]).any(axis=0)
    wanted &= parts.by_row((np.isinf(parts.y) & ~at_end).any(axis=0) & (parts.masses > 0)) == 0
    wanted &= parts.outside < SMALL

    def curve(row: Array, z: Array) -> Array:
        return parts.curves(parts.frame.curve[row], place.shift[row] + place.stretch[row] * z)

    every, orders = np.arange(parts.size), np.arange(1, order + 1)[:, None]
    z = np.clip(
        bases.median[:, None] + np.outer(bases.spread, [-1, 0, 1]), *parts.frame.support[..., None]
    )
    centre = np.nan_to_num(np.sort(curve(every[:, None], z))[:, 1], posinf=0.0, neginf=0.0)

    def powers(_: Array, row: Array, z: Array) -> list[Array]:
        found = [curve(row, z) - centre[row]]
        for _k in range(1, order):
            found.append(found[-1] * found[0])
        return found

    flat = np.flatnonzero(parts.status == Status.FLAT)
    heights = parts.curves.y[0, parts.piece[flat]] - centre[parts.row[flat]]
    first = [
        np.bincount(parts.row[flat], parts.masses[flat] * h, parts.size) for h in heights**orders
    ]
    at = np.flatnonzero(parts.sloped & wanted[parts.row])
    sides = parts.ends.take((0, at)), parts.ends.take((1, at))
    intervals = Intervals.between(*sides, parts.masses[at], parts.row[at], parts.row[at])
    raw = integrate(bases, intervals, powers, np.array(first, float), parts.tolerance) / parts.total
    raw = np.vstack([np.ones(parts.size), raw])
    result = np.array(
        [
            sum(special.comb(k, j) * raw[j] * (-raw[1]) ** (k - j) for j in range(k + 1))
            for k in range(1, order + 1)
        ]
    )
    if order > 1:
        wanted &= raw[1] ** 2 <= MAX_OFFSET**2 * result[1]
    size = np.abs(raw[order]) ** (1 / order) + np.abs(centre)
    wanted &= _dies_away(parts, curve, order, size)
    result[0] = centre + raw[1]
    result = result * place.scale**orders
    result[0] += place.loc
    return np.where(wanted[row], result[-1, row], np.nan)


def _dies_away(
    parts: Partitions, curve: Callable[[Array, Array], Array], order: int, size: Array
) -> Array:
    """Mask of the rows in whose far tails |g|ⁿ grows ever more slowly than the mass falls."""
    every, (lo, hi) = np.arange(parts.size), parts.frame.support[..., None]
    settled = np.ones(parts.size, dtype=bool)
    for upper in (False, True):
        z = np.clip(parts.bases.quantiles(FAR_TAILS, every, upper), lo, hi)
        # Where g has no value, or is conditioned away, it adds nothing.
        growth = order * np.log(np.fmax(np.abs(curve(every[:, None], z)) / size[:, None], 1))
        first, second = np.diff(growth + np.log(FAR_TAILS)).T
        settled &= (first < 0) & (second < 0.9 * first) & np.isfinite(z).all(axis=1)
    return settled


def log_with_noise(
    parts: Partitions, y: Array, row: Array, noise: Law, upper: bool | None
) -> Array:
    """The log density of Y plus a noise, or a log tail if `upper` is given; NaN if in doubt."""
    far = [noise.quantile(NOISE_LEVELS, side) for side in (False, True)]
    marks = np.unique(np.concatenate([*far, noise.quartiles[1:2], noise.singular, noise.support]))
    marks = marks[np.isfinite(marks)]

    def kernel(point: Array, values: Array) -> Array:
        error = (y[point] - values).ravel()
        found = noise.pdf(error) if upper is None else noise.tail(error, 0.0, upper)
        return found.reshape(values.shape)

    point, piece = parts.pairs(row)
    flat, sloped = parts.status[piece] == Status.FLAT, parts.sloped[piece]
    atoms = parts.masses[piece[flat]] * kernel(point[flat], parts.low[piece[flat]])
    first = np.bincount(point[flat], atoms, len(y)).astype(float)
    # Each piece is cut where y − g(z) passes a mark.
    levels = (y[:, None] - marks).ravel()
    roots = Crossings(parts, levels, np.repeat(row, len(marks))).roots
    point, piece = point[sloped], piece[sloped]
    z = np.concatenate([*parts.z[:, piece], roots.z])
    point = np.concatenate([point, point, roots.point // len(marks)])
    piece = np.concatenate([piece, piece, roots.piece])
    order = np.lexsort((z, piece, point))
    z, point, piece = z[order], point[order], piece[order]
    ends = parts.bases.points(z, row[point])
    at = np.flatnonzero((np.diff(point) == 0) & (np.diff(piece) == 0))
    a, b, point = ends.take(at), ends.take(at + 1), point[at]
    mass = parts.bases.mass(a, b, row[point], b.z - a.z)
    (value,) = (
        integrate(
            parts.bases,
            Intervals.between(a, b, mass, point, row[point]),
            lambda point, row, z: [
                np.nan_to_num(kernel(point, parts.values(row, z)), posinf=np.nan)
            ],
            first[None],
            parts.tolerance,
        )
        / parts.total[row]
    )
    outside = np.where(parts.outside < SMALL, 0, parts.outside)[row]
    vouched = (value * parts.tolerance >= 10 * outside) & (value > SMALL)
    return np.where(vouched, np.log(value if upper is None else np.minimum(value, 1)), np.nan)
