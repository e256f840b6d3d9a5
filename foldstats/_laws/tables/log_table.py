"""The logarithm of a density as piecewise polynomials, arranged for look-up."""

from itertools import chain

import numpy as np

from ..._numerics.arrays import Array, Offset, in_blocks, level_of, offsets, take, ulp
from ..._numerics.limits import LogDensity
from ..._numerics.polynomials import horner
from ..._numerics.work import spend
from ..hints import Features
from .log_fit import Halves, Polynomials, Spans, fit

# A part's search key is KEY_STEP times the index of its half-interval, plus log(d / scale).
KEY_STEP = 4096
# Beyond the last cell, a power law is extrapolated until the mass has fallen by this many e-folds.
TAIL_DROP = 50


class LogTable:
    """A table of `logpdf` on its support, with an absolute error of `atol` down to `least_log`.

    Attributes
    ----------
    parts
        The ranges of the polynomials, by half-interval and then outward.
    misses
        For each part, its estimated error if that is above `atol`, or else 0.
    is_straight
        Mask of the parts that are lines.
    least_log
        The log probability below which the fit falls short of `atol`.
    """

    def __init__(
        self,
        logpdf: LogDensity,
        features: Features,
        support: tuple[float, float],
        atol: float,
        least_log: float,
    ) -> None:
        self._support = support
        self.halves = halves = Halves.of(features, support)
        self._stops = (halves.origin + np.where(halves.side > 0, halves.length, 0))[:-1]
        found, least_log = fit(logpdf, halves, atol, least_log)
        found = _ordered(found)
        lines, log_error = _continued(found, halves)
        self.least_log = max(least_log, log_error - np.log(atol))
        self.parts, powers, self.misses = _ordered(Polynomials.joined([found, *lines]))
        self._keys, ends = _keys(self.parts), _keys(self.parts._replace(lo=self.parts.hi))
        # A part as narrow as the rounding of its key is also read outside its range: level it.
        powers[ends - self._keys <= 8 * ulp(ends), 1:] = 0.0
        self._powers = powers.T[::-1].copy()
        self.is_straight = np.asarray(~powers[:, 2:].any(axis=1))
        # The first part of a half-interval also serves all smaller distances.
        first = np.diff(self.parts.half, prepend=-1) != 0
        self._keys[first] = (self.parts.half[first] - 0.5) * KEY_STEP
        self._middle = (self.parts.lo + self.parts.hi) / 2
        self._rate = 2 / (self.parts.hi - self.parts.lo)

    def __call__(self, y: Array, dy: Offset) -> Array:
        """The logarithm of the density at y + dy."""
        return in_blocks(self._values, y, offsets(y, dy))

    def _values(self, y: Array, dy: Array) -> Array:
        lo, hi = self._support
        outside = ((y - lo) + dy < 0) | ((y - hi) + dy > 0) | np.isinf(y)
        return np.where(outside, -np.inf, self.on_parts(self._powers, *self.locate(y, dy)))

    def locate(self, y: Array, dy: Array) -> tuple[Array, Array]:
        """The part that holds each point of the support, and its `Spans` coordinate t in it."""
        half = np.searchsorted(self._stops, y, side="right")
        offset = (y - self.halves.origin[half]) + dy
        # If y is a feature and dy < 0, the point lies in the half-interval before it.
        if len(wrong := np.flatnonzero(offset * self.halves.side[half] < 0)):
            half[wrong] = np.searchsorted(self._stops, level_of(y[wrong], dy[wrong]), side="right")
        share = np.abs(offset) / self.halves.scale[half]
        log_share = np.clip(np.log(share), -1500, 1500)
        part = np.searchsorted(self._keys, half * KEY_STEP + log_share, side="right") - 1
        return part, np.where(self.parts.logarithmic[part], log_share, share)

    def on_parts(self, powers: Array, part: Array, t: Array) -> Array:
        """Polynomials in u ∈ [−1, 1]: a column for each part, from the highest power down."""
        spend(t.size)
        u = (t - self._middle[part]) * self._rate[part]
        rows = (row.take(part) for row in powers)
        return np.asarray(horner(chain([next(rows) + np.zeros(u.shape)], rows), u)[0])

    def log_mass_rate(self, part: Array, t: Array) -> Array:
        """The logarithm of the mass per unit of t, the coordinate of `Spans`."""
        log_scale = np.log(self.halves.scale[self.parts.half[part]])
        logs = self.on_parts(self._powers, part, t)
        return np.asarray(logs + (log_scale + t * self.parts.logarithmic[part]))


def _keys(spans: Spans) -> Array:
    log_share = np.where(spans.logarithmic, spans.lo, np.log(np.maximum(spans.lo, 0)))
    return np.asarray(spans.half * KEY_STEP + np.clip(log_share, -2000, 2000))


def _ordered(found: Polynomials) -> Polynomials:
    order = np.argsort(_keys(found.spans), kind="stable")
    return Polynomials(take(found.spans, order), found.powers[order], found.misses[order])


def _continued(found: Polynomials, halves: Halves) -> tuple[list[Polynomials], float]:
    """Extend the fit by power laws past its end parts, toward singular values and infinity.

    Also gives the log of the error in their mass, which is nothing unless the fit is curved there.
    """
    spans, lines, log_error = found.spans, [], -np.inf
    change = np.diff(spans.half, prepend=-1, append=-1) != 0
    for u, last in ((-1.0, change[:-1]), (1.0, change[1:] & np.isinf(halves.length[spans.half]))):
        at = np.flatnonzero(last & spans.logarithmic)
        ends, powers = take(spans, at), found.powers[at]
        # The slope across a whole part is better known than that at its end.
        slope = 2 * powers[:, 1::2].sum(axis=1) / (ends.hi - ends.lo)
        value = powers @ u ** np.arange(powers.shape[1])
        start = ends.hi if u > 0 else ends.lo
        reach = u * np.clip(TAIL_DROP / np.abs(slope + 1), 1, 1e5)
        beyond = Spans(ends.half, ends.logarithmic, *np.sort([start, start + reach], axis=0))
        lines.append(Polynomials.lines(beyond, value + slope * reach / 2, slope * np.abs(reach)))
        mass = value + start + np.log(halves.scale[ends.half] / np.abs(slope + 1))
        bend = np.abs(8 * powers[:, 2] / ((ends.hi - ends.lo) * (slope + 1)) ** 2)
        log_error = np.nanmax(mass + np.log(np.fmin(bend, 1)), initial=log_error)
    return lines, log_error
