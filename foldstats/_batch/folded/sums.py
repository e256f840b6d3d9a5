"""The sums of the FDF method in a batch, where each y may belong to a different row.

Each function gives NaN where its result may miss the tolerance.
"""

from typing import NamedTuple

import numpy as np

from ..._folding.ends import SLACK_ULPS
from ..._folding.pieces import Status
from ..._folding.polish import LOST
from ..._laws.intervals import refined_near_one
from ..._numerics.arrays import HUGE, SMALL, TINY, Array, nearest, ranges, take, ulp
from ..._numerics.integrals import log_add
from .partitions import Partitions


class PieceCrossings:
    """Where the pieces of their rows pass some finite values y.

    Attributes
    ----------
    point, piece
        Each point with each piece of its row.
    """

    def __init__(self, parts: Partitions, y: Array, row: Array) -> None:
        self._parts, self._y, self._row = parts, y, row
        self.point, self.piece = parts.pairs(row)
        self._level = y[self.point]
        self._low, self._high = parts.low[self.piece], parts.high[self.piece]
        inside = np.flatnonzero((self._low < self._level) & (self._level < self._high))
        self.roots = _roots(parts, self.point[inside], self.piece[inside], self._level[inside])

    def logpdf(self) -> tuple[Array, Array]:
        """log Σ f(η) η′ over I(y), and its estimated relative error."""
        parts, roots = self._parts, self.roots
        density = parts.bases.logpdf(roots.z, roots.row)
        terms = density - roots.log_slope
        logs = _log_sum(roots.point, terms, len(self._y))
        if len(at := np.flatnonzero((self._level == self._low) | (self._level == self._high))):
            logs = np.logaddexp(logs, self._limits(at))
        drop = np.abs(density + np.log(parts.bases.spread[roots.row]))
        error = self._error(np.exp(terms - logs[roots.point]), drop, np.isnan(terms))
        return logs - np.log(parts.total[self._row]), error

    def _limits(self, at: Array) -> Array:
        """What pieces that end at y add to the density, on the side of y where they add more."""
        parts = self._parts
        at = at[parts.sloped[self.piece[at]]]
        point, piece, place = self.point[at], self.piece[at], parts.frame.placement
        end, row = (self._level[at] == parts.y[1, piece]).astype(int), parts.row[piece]
        slope = parts.curves.slopes(parts.piece[piece], parts.x[end, piece])
        slope = slope * np.abs(place.scale * place.stretch)[row]
        terms = parts.bases.logpdf(z := parts.z[end, piece], row) - np.log(slope)
        # NaN defers to the row's own law: where the base is singular, z is ±inf, or g rounds flat.
        unclear = (parts.low == parts.high)[piece] | np.isin(z, parts.bases.singular) | np.isinf(z)
        terms[unclear & ~((terms == np.inf) & np.isfinite(z))] = np.nan
        above = self._level[at] == self._low[at]
        limits = np.full((2, len(self._y)), -np.inf)
        np.logaddexp.at(limits, (above.astype(int), point), terms)
        return np.asarray(limits.max(axis=0))

    def tail(self, upper: bool, atoms: bool = True, log: bool = False) -> tuple[Array, Array]:
        """The mass on one side of y, or its logarithm, and its estimated relative error."""
        parts, roots, count, bases = self._parts, self.roots, len(self._y), self._parts.bases
        if upper:
            beyond = (self._low >= self._level) & (self._high > self._level)
        else:
            beyond = self._high <= self._level
        beyond = np.flatnonzero(beyond if atoms else beyond & parts.sloped[self.piece])
        point, piece = self.point[beyond], self.piece[beyond]
        end = ((parts.y[1] > parts.y[0])[roots.piece] == upper).astype(int)
        stretch = parts.frame.placement.stretch[roots.row]
        width = ((roots.x - parts.x[end, roots.piece]) + roots.dx) / stretch
        ends, here = take(parts.ends, (end, roots.piece)), bases.points(roots.z, roots.row)
        if log:
            whole = parts.log_masses(piece)
            terms = bases.log_mass(ends, here, roots.row, width)
            total = _log_sum(np.append(point, roots.point), np.append(whole, terms), count)
            total[point[np.isnan(whole)]] = np.nan
            shares, drop = np.exp(terms - total[roots.point]), -terms
            value = total - np.log(parts.total[self._row])
        else:
            total = np.bincount(point, parts.masses[piece], count).astype(float)
            terms = bases.mass(ends, here, roots.row, width, total[roots.point])
            total += np.bincount(roots.point, terms, count)
            shares, drop = terms / total[roots.point], -np.log(np.fmax(here.tail, TINY))
            value = np.minimum(total / parts.total[self._row], 1.0)
        error = self._error(shares, drop, np.isnan(terms))
        if bases.floor:
            terms_in_sum = np.bincount(point, None, count) + np.bincount(roots.point, None, count)
            error += np.fmax(bases.floor * terms_in_sum / (np.exp(total) if log else total), 0)
        return value, error

    def _error(self, shares: Array, drop: Array, failed: Array) -> Array:
        """The sums' relative errors, given each root's share and |log| of its tail or density."""
        parts, roots, count = self._parts, self.roots, len(self._y)
        bases, harm = parts.bases, roots.term_error.copy()
        if len(at := np.flatnonzero(roots.z_error > 0)):
            row = roots.row[at]
            reach = bases.spread[row] + np.abs(roots.z[at] - bases.median[row])
            harm[at] += roots.z_error[at] * (1 + np.fmin(drop[at], HUGE)) / reach
        if len(bases.singular):
            distance = np.abs(roots.z - bases.singular[nearest(bases.singular, roots.z)])
            root_error = roots.z_error + ulp(roots.z) + 5e-324
            # Near a singular value, add how much the log density varies within the root's error.
            if len(at := np.flatnonzero(root_error > distance * parts.tolerance / 10)):
                z, row = roots.z[at], roots.row[at]
                logs = [bases.logpdf(z + side * root_error[at], row) for side in (-1, 0, 1)]
                harm[at] += np.ptp(logs, axis=0)
        harm = np.where((harm < LOST) & ~failed, harm * np.fmax(shares, 0), np.inf)
        error = np.bincount(roots.point, harm, count).astype(float)
        if parts.y_error.any():
            at = np.flatnonzero(parts.y_error.any(axis=0)[self.piece])
            piece, distance = self.piece[at], np.abs(self._level[at] - parts.y[:, self.piece[at]])
            relative = np.fmax.reduce(parts.y_error[:, piece] / distance, initial=0.0)
            # A flat piece has error 1 if y is within rounding of its value but not equal; else 0.
            flat = parts.status[piece] == Status.FLAT
            relative[flat] = np.where((relative[flat] >= 1) & (relative[flat] < np.inf), 1, 0)
            np.maximum.at(error, self.point[at], relative)
        return error

    def clearance(self) -> Array:
        """The least distance from y to g at an x where a far tail of the base was cut off."""
        parts, row = self._parts, self._row
        ends = parts.y[0, parts.first[row]], parts.y[1, (parts.first + parts.count - 1)[row]]
        distances = np.where(parts.cut[:, row], np.abs(self._y - ends), HUGE)
        return np.asarray(np.fmin(np.fmin(*distances), HUGE))


class _Roots(NamedTuple):
    """Roots of g = y, as x + dx on the curves and z in the base, with log |dy/dz| and errors."""

    point: Array
    piece: Array
    row: Array
    x: Array
    dx: Array
    z: Array
    log_slope: Array
    term_error: Array
    z_error: Array


def _roots(parts: Partitions, point: Array, piece: Array, y: Array) -> _Roots:
    row, curves, which = parts.row[piece], parts.curves, parts.piece[piece]
    place = parts.frame.placement.take(row)
    # Rounding may carry the value to an end of the piece, or past it.
    lo, hi = np.minimum(*curves.y)[which], np.maximum(*curves.y)[which]
    level = (y - place.loc) / place.scale
    if len(at := np.flatnonzero((level <= lo) | (level >= hi))):
        level[at] = np.clip(level[at], np.nextafter(lo[at], np.inf), np.nextafter(hi[at], -np.inf))
    x, dx, log_slope, value_error, term_error = curves.roots(which, level)
    z, (a, b) = ((x - place.shift) + dx) / place.stretch, parts.z.take(piece, axis=1)
    z = np.clip(z, np.minimum(a, b), np.maximum(a, b))
    log_slope = log_slope + np.log(np.abs(place.scale * place.stretch))
    y_error = value_error * np.abs(place.scale) + place.error_at(y) - SLACK_ULPS * ulp(y)
    z_error = y_error * np.exp(-log_slope) + place.shift_error / np.abs(place.stretch)
    return _Roots(point, piece, row, x, dx, z, log_slope, term_error, np.maximum(z_error, 0))


def _log_sum(point: Array, terms: Array, count: int) -> Array:
    return log_add(np.full(count, -np.inf), point, np.fmax(terms, -np.inf))


def _accurate(parts: Partitions, row: Array, log_size: Array, error: Array, log: bool) -> Array:
    """Mask of the results that neither rounding nor the mass left out can have spoilt."""
    # Unless logs are wanted, a left-out mass below SMALL counts as zero.
    outside = parts.outside[row] if log else np.where(parts.outside < SMALL, 0, parts.outside)[row]
    enough = (outside == 0) | (log_size + np.log(parts.tolerance) > np.log(10 * outside))
    # The error of a logarithm is relative to the greater of its size and 1.
    allowed = parts.tolerance * (np.clip(np.abs(log_size), 1, 1 / LOST) if log else 1)
    return np.asarray(enough & (error <= allowed))


def density(parts: Partitions, y: Array, row: Array, log: bool) -> Array:
    """The density, or its logarithm."""
    crossings = PieceCrossings(parts, y, row)
    logs, error = crossings.logpdf()
    # Compare the mass outside the window with density × distance to g at the window's ends.
    size = np.minimum(logs + np.log(crossings.clearance()), 0)
    return np.where(_accurate(parts, row, size, error, log), logs if log else np.exp(logs), np.nan)


def tail(parts: Partitions, y: Array, row: Array, upper: bool, atoms: bool = True) -> Array:
    """The sf or the cdf, with or without the point masses."""
    value, error = PieceCrossings(parts, y, row).tail(upper, atoms)
    return np.where(_accurate(parts, row, np.log(value), error, False), value, np.nan)


def log_tail(parts: Partitions, y: Array, row: Array, upper: bool) -> Array:
    """The logarithm of `tail`."""
    value = tail(parts, y, row, upper)
    # Near 1 use 1 − the other tail, whose relative error is then harmless and is not checked.
    logs = refined_near_one(
        np.log(value), lambda at: PieceCrossings(parts, y[at], row[at]).tail(not upper)[0]
    )
    if len(tiny := np.flatnonzero(value < SMALL)):
        found, error = PieceCrossings(parts, y[tiny], row[tiny]).tail(upper, log=True)
        logs[tiny] = np.where(_accurate(parts, row[tiny], found, error, True), found, np.nan)
    return logs


def point_mass(parts: Partitions, y: Array, row: Array, log: bool) -> Array:
    """P(Y = y), or its logarithm."""
    point, piece = _flat(parts, row)
    distance = np.abs(y[point] - parts.low[piece])
    # Give NaN if y is within rounding of a point mass: the unbatched law may put it exactly at y.
    doubtful = point[(distance > 0) & (distance <= parts.y_error[0, piece] + 2 * ulp(y[point]))]
    point, piece = point[distance == 0], piece[distance == 0]
    value = np.bincount(point, parts.masses[piece], len(y)) if len(point) else np.zeros(len(y))
    logs = np.log(value)
    if log and len(tiny := np.flatnonzero(value[point] < SMALL)):
        terms = parts.log_masses(piece[tiny])
        logs[point[tiny]] = _log_sum(point[tiny], terms, len(y))[point[tiny]]
        doubtful = np.append(doubtful, point[tiny][np.isnan(terms)])
    logs -= np.log(parts.total[row])
    accurate = _accurate(parts, row, logs, np.where(value > 0, parts.bases.floor / value, 0), log)
    # Accept a pmf of 0, unless an exact curve may still have a flat piece beyond the window.
    accurate |= (logs == -np.inf) & (log or parts.frame.far or not parts.exact)
    accurate[doubtful] = False
    return np.where(accurate, logs if log else value / parts.total[row], np.nan)


def distance(parts: Partitions, y: Array, row: Array) -> Array:
    """How far each y is from the known values of its row."""
    point, piece = parts.pairs(row)
    gaps = np.maximum(np.maximum(parts.low[piece] - y[point], y[point] - parts.high[piece]), 0)
    result = np.full(len(y), np.inf)
    np.fmin.at(result, point, gaps)
    return result


def nearest_atom(parts: Partitions, y: Array, row: Array) -> Array:
    """The point mass of its row that is nearest to each y, or inf if there is none."""
    point, piece = _flat(parts, row)
    atom, least, gaps = *np.full((2, len(y)), np.inf), np.abs(y[point] - parts.low[piece])
    np.fmin.at(least, point, gaps)
    best = gaps == least[point]
    atom[point[best]] = parts.low[piece[best]]
    return np.asarray(atom)


def _flat(parts: Partitions, row: Array) -> tuple[Array, Array]:
    """Index arrays (point, piece) that pair each entry of `row` with its row's flat pieces."""
    flat = np.flatnonzero(parts.status == Status.FLAT)
    count = np.bincount(parts.row[flat], minlength=parts.size)
    point, index = ranges((np.cumsum(count) - count)[row], count[row])
    return point, flat[index]
