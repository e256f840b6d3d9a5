"""Power laws and logarithms, fitted on a ladder of samples toward a singularity or infinity."""

from dataclasses import dataclass

import numpy as np

from .._folding.pieces import Status
from .._numerics.arrays import EPS, HUGE, Array, ulp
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
# So steep that a law which starts at HUGE overflows at once.
OVERFLOW_POWER = 2.0**40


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
    """

    x: Array
    y: Array
    rung: Array
    error: Array
    rows: Array

    @property
    def constant_from(self) -> Array:
        """The first rung from which the value no longer changes."""
        rung: Array = RUNGS - np.cumprod(same(self.y, self.y[:, -1:])[:, ::-1], axis=1).sum(axis=1)
        return rung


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
    error[:, : 0 if outward else FIRST_RUNG] = np.inf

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

    value, rise = y[n, rung], rise[n, rung]
    size = rise / np.where(power == 0, np.log(ratio), np.expm1(power * np.log(ratio)))
    level = np.where(power == 0, value, value - size)
    # Where the limit is finite, the last sample or zero may be a better value for it.
    doubt = 4 * RUNGS * error * np.abs(size) + 4 * EPS * np.abs(value)
    for better in (y[:, -1], 0.0):
        level = np.where((power != 0) & (np.abs(level - better) <= doubt), better, level)

    rows = constant_rows(anchor, level, Status.RISING)
    rows["anchor"], rows["rate"], rows["power"] = anchor, 1 / (x[n, rung] - anchor), power
    rows["terms"][:, 1] = np.where(power == 0, size, value - level)
    rows["noise"], rows["slope_noise"] = box.rtol * np.abs(level), np.minimum(error, STEADY)
    return Ladders(x, y, rung, error, rows)


def overflow_rows(lo: Array, hi: Array, value: Array, rightward: Array) -> Array:
    """Rows for cells in which g has overflowed: they leave the floats from one end."""
    inner = np.clip(np.where(rightward, lo, hi), -HUGE, HUGE)
    rows = constant_rows(lo, 0.0, Status.RISING)
    offset = np.where(rightward, 1, -1) * np.where(inner == 0, 1.0, np.abs(inner))
    rows["anchor"], rows["rate"], rows["power"] = inner - offset, 1 / offset, OVERFLOW_POWER
    rows["terms"][:, 1] = np.copysign(HUGE, value)
    return rows
