"""Power laws and logarithms, fitted on a ladder of samples toward a singularity or infinity."""

from dataclasses import dataclass

import numpy as np

from ..._folding.pieces import Status
from ..._numerics.arrays import EPS, HUGE, Array, ulp
from .box import Box, same
from .rows import constant_rows

# Between rungs. One Chebyshev series spans this ratio of distances from a singularity.
RATIO = 4.0
# 29 decades. Farther on, overflow inside g would show more than g does.
RUNGS = 48
# Toward a singularity the law takes over no sooner, so that cells check all but a sliver.
FIRST_RUNG = 5
# Changes of the exponent from rung to rung: small enough to call it a law, and to look no further.
STEADY, SETTLED = 2e-3, 1e-11
# Exponents within their error of a multiple of this are taken to be it: it decides which moments
# exist, and whether the law is a logarithm.
SIMPLE_FRACTION = 1 / 12
# Where series could do its work, a law is used only if its exponent has less error than this.
SURE = 1e-7
# A smooth function shows its exponent by this rung. One that takes longer is like x·log(x).
LAST_REGULAR_RUNG = 30
# A law that ends this close to its anchor, relative to the spread of x, is ended by rounding in g.
INNER_ROUNDING = 1e-13
# From this rung on, 1e-12 of a cell is left.
LOST_RUNG = 20
# The logarithm of a factor that takes HUGE beyond the floats.
TO_OVERFLOW = 25.0


@dataclass(frozen=True, eq=False)
class Ladders:
    """Samples at distances in geometric progression, and the law that each ladder ends in.

    Attributes
    ----------
    x, y : shape (n, RUNGS)
    rung
        Where the law takes over.
    error
        Of its exponent. Infinite where there is no law.
    rows
        The laws, without their starts.
    erratic
        Whether the later rungs go up and down at random, as when g cancels. They do not count.
    """

    x: Array
    y: Array
    rung: Array
    error: Array
    rows: Array
    erratic: Array

    @property
    def constant_from(self) -> Array:
        """The first rung from which the value no longer changes."""
        rung: Array = RUNGS - np.cumprod(same(self.y, self.y[:, -1:])[:, ::-1], axis=1).sum(axis=1)
        return rung

    def singular(self, spread: float) -> Array:
        """Mask of the ladders toward an end that needs its law, since no series can reach it.

        `spread` is that of x.
        """
        power, level, final = self.rows["power"], self.rows["terms"][:, 0], self.y[:, -1]
        whole = (power % 1 == 0) & ((level != 0) | (power < 3))
        regular = (power >= 1) & (whole | (self.error > SURE)) & (self.rung <= LAST_REGULAR_RUNG)
        # What looks like a pole may be capped, and what looks like a cusp may lie just inside.
        stop = self.x[np.arange(len(final)), self.constant_from]
        stops = np.abs(stop - self.x[:, -1]) > INNER_ROUNDING * spread
        broken = np.where(power <= 0, stops & ~np.isinf(final), stops & ~np.isfinite(final))
        singular: Array = np.isfinite(self.error) & ~regular & (self.erratic | ~broken)
        return singular


def climb(box: Box, anchor: Array, offset: Array, outward: bool) -> Ladders:
    """Follow g from ``anchor + offset`` toward the anchor, or away from it."""
    ratio, n = RATIO if outward else 1 / RATIO, np.arange(len(anchor))
    distance = offset[:, None] * ratio ** np.arange(RUNGS)
    least = np.maximum(4 * ulp(anchor), 1 / HUGE)[:, None]
    x = anchor[:, None] + np.sign(distance) * np.clip(np.abs(distance), least, HUGE)
    y = box(x)

    rise = np.diff(y)
    noise = box.rtol * np.maximum(np.abs(y[:, 1:]), np.abs(y[:, :-1])) + box.atol
    blur = noise / np.abs(rise) + 4 * ulp(x[:, 1:]) / np.abs(distance[:, 1:])
    power = np.log(rise[:, 1:] / rise[:, :-1]) / np.log(ratio)
    drift = np.abs(np.diff(power))
    error = np.nan_to_num(np.maximum(drift[:, :-1], drift[:, 1:]) + blur[:, 1:-2], nan=np.inf)
    # An edge or a narrow feature turns the values once or twice. Rounding does it again and again.
    turns = (np.diff(np.sign(rise)) != 0) & (np.fmin(blur[:, 1:], blur[:, :-1]) < 1e-2)
    erratic = (turns.sum(axis=1) > 2) & (not outward)
    if outward:
        error[turns[:, RUNGS // 2 :].sum(axis=1) > 2] = np.inf
    else:
        error[:, :FIRST_RUNG] = np.inf
        error[erratic[:, None] & (np.cumsum(turns[:, :-2], axis=1) > 0)] = np.inf

    # The last steady stretch counts: a narrow peak looks like a pole until it is reached.
    steady, rungs = error < STEADY, np.arange(error.shape[1])
    last = (steady * rungs).max(axis=1, keepdims=True)
    first = ((~steady & (rungs < last)) * (rungs + 1)).max(axis=1, keepdims=True)
    error = np.where(steady & (rungs >= first), error, np.inf)
    rung = np.maximum(error, SETTLED).argmin(axis=1)
    error, power = error[n, rung], power[n, rung]
    simple = np.round(power / SIMPLE_FRACTION) * SIMPLE_FRACTION
    # A logarithmic factor makes the exponent creep, by about as much on every rung to come.
    power = np.where(np.abs(power - simple) <= 2 * RUNGS * error, np.round(simple, 15), power) + 0.0

    value = y[n, rung]
    size = rise[n, rung] / np.where(power == 0, np.log(ratio), np.expm1(power * np.log(ratio)))
    level = np.where(power == 0, value, value - size)
    # Where the limit is finite, the last sample or zero may be a better value for it.
    doubt = 4 * RUNGS * error * np.abs(size) + 4 * EPS * np.abs(value)
    for better in (y[:, -1], 0.0):
        level = np.where((power != 0) & (np.abs(level - better) <= doubt), better, level)

    rows = constant_rows(anchor, level, Status.RISING)
    rows["anchor"], rows["rate"], rows["power"] = anchor, 1 / (x[n, rung] - anchor), power
    rows["terms"][:, 1] = np.where(power == 0, size, value - level)
    rows["noise"], rows["slope_noise"] = box.rtol * np.abs(level), np.minimum(error, STEADY)
    # So close to a finite limit, a value that is not finite comes of dividing by a rounded zero.
    lost = ~np.isfinite(y)
    erratic |= (power > 0) & lost[:, -1] & ~lost[:, :LOST_RUNG].any(axis=1) & (not outward)
    return Ladders(x, y, rung, error, rows, erratic)


def overflow_rows(lo: Array, hi: Array, value: Array, rightward: Array, growth: Array) -> Array:
    """Rows for cells in which g has overflowed: they leave the floats from one end.

    `growth` is |g′/g| just before that end. They keep it up, which shows if a moment diverges.
    """
    inner = np.clip(np.where(rightward, lo, hi), -HUGE, HUGE)
    distance = np.where(inner == 0, 1.0, np.abs(inner))
    offset = np.where(rightward, distance, -distance)
    rows = constant_rows(lo, 0.0, Status.RISING)
    rows["anchor"], rows["rate"] = inner - offset, 1 / offset
    least = np.maximum(TO_OVERFLOW / np.log1p((hi - lo) / distance), 1)
    rows["power"] = np.fmax(growth * distance, least)
    rows["terms"][:, 1] = np.copysign(HUGE, value)
    return rows
