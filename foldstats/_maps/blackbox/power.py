"""Power laws and logarithms, fitted to samples that approach a singularity or infinity."""

from typing import NamedTuple

import numpy as np

from ..._folding.pieces import Status
from ..._numerics.arrays import EPS, HUGE, Array, ulp
from .box import BlackBox, same
from .rows import constant_rows

# Ratio of successive distances from a power law's origin (anchor). One Chebyshev series spans it.
RATIO = 4.0
# Samples per power law: 29 decades. Farther on, overflow inside g would dominate.
POWER_SAMPLES = 48
# Earliest sample at which a power law takes over near a singularity, so it covers only a sliver.
FIRST_HANDOVER = 5
# Change of the exponent between samples: the most for a power law, and what counts as converged.
MAX_DRIFT, NEGLIGIBLE_DRIFT = 2e-3, 1e-11
# Exponents within their error of a multiple of this are taken to be it: it decides which moments
# exist, and whether g is a logarithm.
SIMPLE_FRACTION = 1 / 12
# For an exponent ≥ 1, where a series could fit too, a power law needs an exponent error below this.
POWER_LAW_ATOL = 1e-7
# A smooth function shows its exponent by this sample. One that takes longer is like x·log(x).
LAST_REGULAR = 30
# If g turns constant or NaN within this many spreads of x from the anchor, rounding is the cause.
INNER_ROUNDING = 1e-13
# Index of the sample 1e-12 of a cell from the anchor. Later infinities are put down to rounding.
FIRST_ROUNDED = 20
# HUGE · exp(TO_OVERFLOW) overflows.
TO_OVERFLOW = 25.0


class PowerFits(NamedTuple):
    """Samples at distances in geometric progression, and the power law that each row ends in.

    Attributes
    ----------
    x, y : shape (n, POWER_SAMPLES)
    handover
        The sample at which the power law takes over.
    error
        The error of the exponent. Infinite where there is no power law.
    rows
        The power laws, without their starts.
    erratic
        Whether the later samples go up and down at random, as when g cancels. They are ignored.
    """

    x: Array
    y: Array
    handover: Array
    error: Array
    rows: Array
    erratic: Array

    @property
    def constant_from(self) -> Array:
        """The first sample from which the value no longer changes."""
        is_final = same(self.y, self.y[:, -1:])[:, ::-1]
        return np.asarray(POWER_SAMPLES - np.cumprod(is_final, axis=1).sum(axis=1))

    def singular(self, spread: float) -> Array:
        """Mask of the ends that need their power law, since no series can reach it.

        `spread` is that of x.
        """
        power, constant, final = self.rows["power"], self.rows["terms"][:, 0], self.y[:, -1]
        whole = (power % 1 == 0) & ((constant != 0) | (power < 3))
        regular = (power >= 1) & (whole | (self.error > POWER_LAW_ATOL))
        regular &= self.handover <= LAST_REGULAR
        # Reject a seeming pole where g levels off, and a seeming cusp where g stops being finite.
        stop = self.x[np.arange(len(final)), self.constant_from]
        stops = np.abs(stop - self.x[:, -1]) > INNER_ROUNDING * spread
        broken = np.where(power <= 0, stops & ~np.isinf(final), stops & ~np.isfinite(final))
        return np.asarray(np.isfinite(self.error) & ~regular & (self.erratic | ~broken))


def fit_power_laws(box: BlackBox, anchor: Array, offset: Array, outward: bool) -> PowerFits:
    """Follow g from ``anchor + offset`` toward the anchor, or away from it."""
    ratio, n = RATIO if outward else 1 / RATIO, np.arange(len(anchor))
    distance = offset[:, None] * ratio ** np.arange(POWER_SAMPLES)
    least = np.maximum(4 * ulp(anchor), 1 / HUGE)[:, None]
    x = anchor[:, None] + np.sign(distance) * np.clip(np.abs(distance), least, HUGE)
    y = box(x)

    rise = np.diff(y)
    y_error = box.rtol * np.maximum(np.abs(y[:, 1:]), np.abs(y[:, :-1])) + box.atol
    # The exponent is the logarithm of a ratio of rises, so it errs by about the relative error of a
    # rise: that of the values, and that which the rounding of x causes.
    rise_rtol = y_error / np.abs(rise) + 4 * ulp(x[:, 1:]) / np.abs(distance[:, 1:])
    power = np.log(rise[:, 1:] / rise[:, :-1]) / np.log(ratio)
    drift = np.abs(np.diff(power))
    error = np.nan_to_num(np.maximum(drift[:, :-1], drift[:, 1:]) + rise_rtol[:, 1:-2], nan=np.inf)
    # An edge or a narrow feature turns the values once or twice. Rounding does it again and again.
    turns = (np.diff(np.sign(rise)) != 0) & (np.fmin(rise_rtol[:, 1:], rise_rtol[:, :-1]) < 1e-2)
    erratic = (turns.sum(axis=1) > 2) & (not outward)
    if outward:
        error[turns[:, POWER_SAMPLES // 2 :].sum(axis=1) > 2] = np.inf
    else:
        error[:, :FIRST_HANDOVER] = np.inf
        error[erratic[:, None] & (np.cumsum(turns[:, :-2], axis=1) > 0)] = np.inf

    # Use the last run of samples with a stable exponent: from afar a narrow peak looks like a pole.
    stable, index = error < MAX_DRIFT, np.arange(error.shape[1])
    last = (stable * index).max(axis=1, keepdims=True)
    first = ((~stable & (index < last)) * (index + 1)).max(axis=1, keepdims=True)
    error = np.where(stable & (index >= first), error, np.inf)
    handover = np.maximum(error, NEGLIGIBLE_DRIFT).argmin(axis=1)
    error, power = error[n, handover], power[n, handover]
    simple = np.round(np.round(power / SIMPLE_FRACTION) * SIMPLE_FRACTION, 15) + 0.0
    # Snap to the simple fraction, allowing a drift of `error` per sample, as a log factor causes.
    power = np.where(np.abs(power - simple) <= 2 * POWER_SAMPLES * error, simple, power)

    value = y[n, handover]
    size = rise[n, handover] / np.where(power == 0, np.log(ratio), np.expm1(power * np.log(ratio)))
    constant = np.where(power == 0, value, value - size)
    # The power law's additive constant is extrapolated, so it inherits the exponent's error.
    # If the last sample or zero lies within that error, use it as the constant.
    constant_error = 4 * POWER_SAMPLES * error * np.abs(size) + 4 * EPS * np.abs(value)
    for better in (y[:, -1], 0.0):
        close = (power != 0) & (np.abs(constant - better) <= constant_error)
        constant = np.where(close, better, constant)

    rows = constant_rows(anchor, constant, Status.RISING)
    rows["anchor"], rows["rate"], rows["power"] = anchor, 1 / (x[n, handover] - anchor), power
    rows["terms"][:, 1] = np.where(power == 0, size, value - constant)
    rows["error"], rows["slope_error"] = box.rtol * np.abs(constant), np.minimum(error, MAX_DRIFT)
    # So close to a finite limit, a value that is not finite comes of dividing by a rounded zero.
    finite = np.isfinite(y)
    erratic |= (power > 0) & ~finite[:, -1] & finite[:, :FIRST_ROUNDED].all(axis=1) & (not outward)
    return PowerFits(x, y, handover, error, rows, erratic)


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
