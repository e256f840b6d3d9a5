"""Distributions on the integers, and sums over more of them than can be listed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from ..._numerics.arrays import EPS, HUGE, Array
from ..._numerics.integrals import log_add, log_integrals
from ..interface import Random

# Terms that are added one by one at each end of a run. If they fall at any steady rate, the
# Euler–Maclaurin formula for the remaining terms errs by 1e-12 of the sum.
END_TERMS = 256
# The edges of panels in the logarithm of the distance from an end of a run.
RUN_PANELS = np.array([0, 4, 8, 12, 20, 40, 100, 300, 700])
# Beyond this |k|, terms at neighbouring integers agree to rounding, and need no interpolation.
LARGE = 2.0**48
# A run of at least LONG_RUN integers is interpolated from RUN_NODES of them, if the polynomial's
# last terms are below RUN_ATOL or below the rounding of a formula that cancels, like Poisson's.
LONG_RUN, RUN_NODES, RUN_ATOL = 100, 25, 1e-12


@dataclass(frozen=True, eq=False)
class Counts:
    """A distribution on the integers from `lo` to `hi`, whose tails vary smoothly with them.

    Attributes
    ----------
    logpmf
        Of whole numbers within those ends.
    centre
        An integer in the bulk.
    """

    logpmf: Callable[[Array], Array]
    lo: float
    hi: float
    centre: float
    draw: Callable[[int, Random], Array] | None = None

    def log_sums(self, first: Array, last: Array, rtol: float) -> Array:
        """The logarithm of the probability of each run of integers, both ends included."""
        run, k, weights, middle = split_runs(first, last)
        total = log_add(np.full(len(first), -np.inf), run, self.logpmf(k) + np.log(weights))
        # Integrate the middle of each run inward from its finite ends, in log(1 + distance).
        run, end = np.nonzero(np.isfinite(middle) & (middle[:, :1] < middle[:, 1:]))
        origin, side = middle[run, end], 1 - 2 * end
        span = np.log1p(np.minimum(np.diff(middle)[run, 0] / 2, HUGE))
        edges = np.minimum(RUN_PANELS, span[:, None])
        owner = np.nonzero(real := np.diff(edges) > 0)[0]

        def integrand(panel: Array, t: Array) -> Array:
            x = origin[owner[panel]] + side[owner[panel]] * np.expm1(t)
            logs = cubic(lambda k: (self.logpmf(k), 1.0), x.ravel())[0]
            return np.asarray(logs.reshape(t.shape) + t)

        lo, hi = edges[:, :-1][real], edges[:, 1:][real]
        return log_integrals(integrand, run[owner], lo, hi, total, rtol)[0]


def interpolated(logpmf: Callable[[Array], Array], k: Array) -> Array:
    """A costly log pmf at integers. If they are consecutive, it is interpolated where it can be."""
    if len(k) < LONG_RUN or (np.diff(k) != 1).any():
        return logpmf(k)
    nodes = np.unique(np.round(k[0] + (k[-1] - k[0]) * (1 + chebyshev.chebpts2(RUN_NODES)) / 2))
    if np.isfinite(logs := logpmf(nodes)).all():
        fit = chebyshev.Chebyshev.fit(nodes, logs, RUN_NODES - 6)
        rounding = EPS * (np.abs(logs).max() + np.abs(k).max())
        if np.abs(np.append(fit.coef[-3:], fit(nodes) - logs)).max() < RUN_ATOL + 4 * rounding:
            return np.asarray(fit(k))
    return np.concatenate([interpolated(logpmf, half) for half in np.array_split(k, 2)])


def cubic(terms: Callable[[Array], tuple[Array, Array | float]], x: Array) -> tuple[Array, Array]:
    """Cubic interpolation at real x of `terms`, a function of integers, as log |value| and sign."""
    k, near = np.floor(x), np.abs(x) < LARGE
    logs, signs = np.empty((2, len(x)))
    logs[~near], signs[~near] = terms(k[~near])
    nodes, u = (-1, 0, 1, 2), (x - k)[near]
    sizes, sign = terms((k[near] + np.c_[list(nodes)]).ravel())
    top = sizes.reshape(4, -1).max(axis=0)
    values = (sign * np.exp(sizes - np.tile(top, 4))).reshape(4, -1)
    weights = [np.prod([(u - j) / (i - j) for j in nodes if j != i], axis=0) for i in nodes]
    value = np.sum(weights * values, axis=0)
    logs[near] = np.where(np.isinf(top), top, top + np.log(np.abs(value)))
    signs[near] = np.sign(value)
    return logs, signs


def split_runs(first: Array, last: Array) -> tuple[Array, Array, Array, Array]:
    """Sums over runs of integers, as weighted terms and an integral (Euler–Maclaurin).

    Returns
    -------
    run, k, weights
        The terms.
    middle : shape (n, 2)
        The interval to integrate over. It is empty for a short run.
    """
    steps, count = np.arange(END_TERMS + 1), last - first + 1
    long = count > 2 * len(steps)
    # The first correction, ±f′/24, is a difference across the edge of the integral.
    weights = np.where(long[:, None], np.append(np.ones(END_TERMS - 1), [23 / 24, 1 / 24]), 1.0)
    k = np.hstack([first[:, None] + steps, last[:, None] - steps])
    kept = np.hstack([steps < count[:, None], steps + len(steps) < count[:, None]]) & np.isfinite(k)
    middle = np.column_stack([first, last]) + (END_TERMS - 0.5) * np.array([1, -1])
    weights = np.tile(weights, 2)
    return np.nonzero(kept)[0], k[kept], weights[kept], np.where(long[:, None], middle, 0.0)
