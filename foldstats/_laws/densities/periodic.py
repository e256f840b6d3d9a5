"""A law wrapped around a period."""

import numpy as np

from ..._numerics.arrays import Array, two_sum
from ..interface import Law
from ..wrappers.forwarding import built_on
from .integrated import IntegratedLaw

# Periods summed one by one on each side of the median. Euler–Maclaurin gives the rest to 1e-10.
MIN_SUMMED_PERIODS, MAX_SUMMED_PERIODS = 64, 20_000


def wrapped(law: Law, period: float) -> Law | None:
    """X modulo a period, or None if its bulk alone spans too many periods to sum.

    The density is a sum over periods, by the Euler–Maclaurin formula in the tails.
    """
    count = MIN_SUMMED_PERIODS + 8 * (law.quartiles[2] - law.quartiles[0]) / period
    if count > MAX_SUMMED_PERIODS:
        return None
    # An end of the support may be singular, so it becomes an end of the period too.
    finite = [end for end in law.support if np.isfinite(end)]
    start = finite[0] if finite else -period / 2
    start -= period * (start == law.support[1])
    middle = np.round((law.quartiles[1] - start) / period)
    every = period * (middle + np.arange(-int(count), int(count) + 1))
    shifts = every[(every + start < law.support[1]) & (every + start >= law.support[0])]

    def pdf(x: Array, dx: Array) -> Array:
        total = np.zeros(len(x))
        for some in np.array_split(shifts, 1 + len(x) * len(shifts) // 100_000):
            at, rest = two_sum(x, some[:, None])
            total += law.pdf(at.ravel(), (rest + dx).ravel()).reshape(at.shape).sum(axis=0)
        for upper, step, last in ((False, -period, x + every[0]), (True, period, x + every[-1])):
            total += law.tail(last + step / 2, 0.0, upper) / period
            if np.isinf(law.support[upper]):
                f = [law.pdf(last + k * step) for k in (-1, 0, 1, 2)]
                total += (f[2] - f[1]) / 24 - 17 / 5760 * (f[3] - 3 * f[2] + 3 * f[1] - f[0])
        return total

    summed = IntegratedLaw(
        lambda x, dx: np.log(pdf(x, dx)),
        (start, start + period),
        np.unique(start + (law.singular - start) % period),
        "the base, summed over periods,",
    )
    return built_on(summed, law.errors())
