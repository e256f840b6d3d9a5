"""Adaptive quadrature over many intervals at once, with singular and infinite ends.

scipy's `tanhsinh` neither subdivides, nor resolves a distance finer than the floats at an end, nor
tells a divergent integral from a hard one. Moments and entropy need all three.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from . import arrays
from .arrays import BLOCK, EPS, HUGE, TINY, Array, Offset, concatenated, quietly, take, two_sum
from .chebyshev import PANEL_GRID

# Given the index of an interval and points x + dx in it: log |f|, NaN if unknown, and f's sign.
# For `integrate_rows` the logarithms have a row for each integrand.
SignedLogFn = Callable[[Array, Array, Array], tuple[Array, Array | float]]


def gauss_rule(n: int) -> tuple[Array, Array]:
    """Nodes and weights of the Gauss–Legendre rule on [0, 1]."""
    nodes, weights = legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2


GAUSS_NODES, GAUSS_WEIGHTS = gauss_rule(8)


def gauss(
    f: Callable[[Array, Array], Array], x: Array, dx: Offset, width: Array, log: bool = False
) -> Array:
    """The integrals of a smooth f from x + dx over signed widths, taken as positive.

    With `log`, both f and the result are logarithms.
    """
    nodes, rest = two_sum(x, dx + width * GAUSS_NODES[:, None])
    values = f(nodes.ravel(), rest.ravel()).reshape(nodes.shape)
    if log:
        total = np.logaddexp.reduce(values + np.log(GAUSS_WEIGHTS)[:, None])
        return np.asarray(np.log(np.abs(width)) + total)
    return np.asarray(np.abs(width) * (GAUSS_WEIGHTS @ values))


# Chebyshev–Lobatto points on [0, 1]. A closed rule cannot overlook a jump beside a panel's end.
_, NODES, TO_COEFFICIENTS, WEIGHTS = PANEL_GRID

# The end nodes move inward by this share of a panel, to the inner side of any jump at its end.
INSET = 1e-12
# An integrand that decays more slowly than this power of the distance is taken to diverge.
LEAST_DECAY = 1e-4
# Divergence is not inferred if the exponents of density and weight in the distance are below this.
SLOW_POWER = 0.05
# Safety factor on the error of a power-law remainder, as estimated from its exponent's drift.
DRIFT_MARGIN = 10
# Enough halvings of a panel to isolate a jump.
MAX_PANEL_HALVINGS = 50
# Initial panels on the way to each singular or infinite end.
END_PANELS = 16
# Panels that a `local` integral still halves in each round past its budget, to resolve kinks.
WORST_PANELS = 32


class Panels(NamedTuple):
    """Ranges of t. If `side` is 0, x = anchor + t; else x = anchor + side · exp(t)."""

    owner: Array
    anchor: Array
    side: Array
    lo: Array
    hi: Array

    def place(self, t: Array) -> tuple[Array, Array]:
        """x and dx at t, whose last axis runs over the panels."""
        offset = np.where(self.side == 0, t, self.side * np.exp(t * self.side**2))
        return two_sum(self.anchor, offset)

    def sample(self, f: SignedLogFn, shares: Array) -> tuple[Array, Array]:
        """log |f · dx/dt| and the sign of f, at these shares of each panel."""
        t = self.lo + (self.hi - self.lo) * shares[:, None]
        x, dx = self.place(t)
        size, sign = f(np.tile(self.owner, len(shares)), x.ravel(), dx.ravel())
        shape = size.shape[:-1] + t.shape
        sign = np.broadcast_to(sign, size.shape).reshape(shape)
        return size.reshape(shape) + t * self.side**2, sign


class Integral(NamedTuple):
    """An integral over some intervals.

    Attributes
    ----------
    value, size, error
        The integral of f, that of |f|, and the estimated error.
    panels, parts
        The panels, and the integral over each.
    sums, errors
        The integral over each interval, and its error.
    diverges
        The ends at which the integral diverges.
    """

    value: float
    size: float
    error: float
    panels: Panels
    parts: Array
    sums: Array
    errors: Array
    diverges: Array


class _Remainders(NamedTuple):
    """What lies beyond the panels at singular and infinite ends, with a row for each integrand."""

    owner: Array
    values: Array
    errors: Array
    diverges: Array


def integrate(
    f: SignedLogFn, ends: Array, closest: Array, centre: float, rtol: float, *, local: bool = False
) -> Integral:
    """Integrate f over intervals.

    Parameters
    ----------
    ends, closest : shape (n, 2)
        The intervals, and for each singular end the least distance from it at which f can be
        trusted; 0 for a regular end. Singular and infinite ends are approached in the logarithm
        of the distance, and what lies beyond is summed as a power law.
    centre
        The point from which the distance toward an infinite end is counted.
    local
        Whether every panel must meet `rtol` on its own, however small its share.
    """

    def one_row(owner: Array, x: Array, dx: Array) -> tuple[Array, Array | float]:
        size, sign = f(owner, x, dx)
        return size[None], sign

    return integrate_rows(one_row, ends, closest, centre, rtol, np.empty(0), local)[0]


@quietly
def integrate_rows(
    f: SignedLogFn,
    ends: Array,
    closest: Array,
    centre: float,
    rtol: float,
    left_out: Array,
    local: bool = False,
) -> list[Integral]:
    """`integrate` for several integrands at the same points: a weighted density, and the density.

    Mass missing from the second integral is missing from the first too. If the first diverges at
    one of the increasing places `left_out`, both stop short of that place, where the integrand is
    least, as one truncates an asymptotic series.
    """
    panels, approach, places = _first_panels(ends, closest, centre)
    beyond = _Remainders(approach.owner, np.zeros((1, 0)), np.zeros((1, 0)), np.empty(0))
    if len(places):
        steps, beyond = _end_panels(f, approach, places, rtol, local, left_out)
        panels = concatenated([panels, steps])
    size, error = np.abs(beyond.values).sum(axis=1), beyond.errors.sum(axis=1)
    done, results, budget = [], [], 20 * len(panels.lo) + 4000
    for depth in range(MAX_PANEL_HALVINGS + 1):
        blocks = [slice(i, i + BLOCK // 8) for i in range(0, len(panels.lo) or 1, BLOCK // 8)]
        result = np.concatenate([_rule(f, take(panels, block)) for block in blocks], axis=-1)
        _, bulk, miss = result
        share = 0.0 if local else (size + bulk.sum(axis=1))[:, None] / 100
        again = (miss > rtol * np.maximum(bulk, share) + TINY).any(axis=0)
        budget -= 2 * int(again.sum())
        if depth == MAX_PANEL_HALVINGS or len(beyond.diverges):
            again[:] = False
        elif budget < 0:
            again &= arrays.within_budget(miss[0], again, WORST_PANELS * local)
        done.append(take(panels, ~again))
        results.append(kept := result[..., ~again])
        size, error = size + kept[1].sum(axis=1), error + np.hypot.reduce(kept[2], 1, initial=0)
        if not again.any():
            break
        panels = Panels(*(np.repeat(column[again], 2) for column in panels))
        panels.lo[1::2] = panels.hi[::2] = 0.5 * (panels.lo[::2] + panels.hi[::2])

    panels, (parts, _, misses) = concatenated(done), np.concatenate(results, axis=-1)
    owner, integrals = np.append(panels.owner, beyond.owner), []
    for row in range(len(parts)):
        rest, rest_error = (a[row] if len(places) else a[0] for a in (beyond.values, beyond.errors))
        value = float(rest.sum() + (0.0 if len(beyond.diverges) else parts[row].sum()))
        sums = np.bincount(owner, np.append(parts[row], rest), len(ends))
        errors = np.bincount(owner, np.append(misses[row], rest_error), len(ends))
        totals = value, float(size[row]), float(error[row])
        integrals.append(Integral(*totals, panels, parts[row], sums, errors, beyond.diverges))
    return integrals


def _rule(f: SignedLogFn, panels: Panels) -> Array:
    """Clenshaw–Curtis sums of f and of |f| on each panel, and their error."""
    size, sign = panels.sample(f, np.clip(NODES, INSET, 1 - INSET))
    values = np.where(size > -np.inf, sign * np.exp(size + np.log(panels.hi - panels.lo)), 0.0)
    miss = np.abs(TO_COEFFICIENTS[-3:] @ values).sum(axis=1)
    # Ignore last terms that come from INSET or from rounding the logs: halving cannot reduce them.
    inset = INSET / NODES[1] * np.abs(values[:, [1, -2]] - values[:, [0, -1]]).sum(axis=1) / 4
    rounding = inset + WEIGHTS @ np.where(values == 0, 0.0, np.abs(4 * EPS * size * values))
    miss = np.where(miss < rounding, 0, miss)
    return np.array([WEIGHTS @ values, WEIGHTS @ np.abs(values), miss])


def _first_panels(ends: Array, closest: Array, centre: float) -> tuple[Panels, Panels, Array]:
    """Panels in x; one in log distance to each singular or infinite end; and those ends' x."""
    far = np.isinf(ends)
    endless = far.any(axis=1)
    # An interval that reaches infinity starts with a finite stretch, if its other end is singular.
    finite_end = np.where(far[:, 0], ends[:, 1], ends[:, 0])
    width = np.where(endless, np.abs(finite_end - centre), ends[:, 1] - ends[:, 0])
    width = np.where(width > 0, width, 1.0)
    singular = (closest > 0) & (closest < 1e-3 * width[:, None]) & ~far
    # A singular end's panel takes half the interval. A linear panel anchors at the end nearer 0.
    reach = np.where(endless, width, width / 2)
    plain = np.flatnonzero(~endless & ~singular.all(axis=1))
    backward = np.abs(ends[plain, 1]) < np.abs(ends[plain, 0])
    lo, hi = (([0, 1] + singular[plain] * [0.5, -0.5] - backward[:, None]) * width[plain, None]).T
    panels = Panels(plain, ends[plain, backward.astype(int)], np.zeros(len(plain)), lo, hi)

    owner, end = np.nonzero(singular | far)
    outward = far[owner, end]
    side = np.where(outward, 2.0 * end - 1, 1.0 - 2 * end)
    back = np.where(singular[owner, 1 - end], 0.0, width[owner])
    anchor = np.where(outward, ends[owner, 1 - end] - side * back, ends[owner, end])
    start = np.log(reach[owner])
    stop = np.where(outward, np.maximum(np.log(HUGE), start + 1), np.log(closest[owner, end]))
    return panels, Panels(owner, anchor, side, start, stop), ends[owner, end]


def _end_panels(
    f: SignedLogFn, approach: Panels, places: Array, rtol: float, local: bool, left_out: Array
) -> tuple[Panels, _Remainders]:
    """Panels on the way to each end, as far as they matter, and what lies beyond them."""
    depth, size, sign = _end_steps(f, approach)
    rates = -np.diff(size[:, -3:], axis=1) / np.abs(np.diff(depth[-3:], axis=0))
    before, rate = rates[:, 0], rates[:, 1]
    # Values that rounding has made zero show no trend.
    diverges = (size[0, -2:] > -np.inf).all(axis=0) & (rate[0] < LEAST_DECAY)
    drift = np.fmin(np.abs(before / rate - 1), 1)
    if len(size) > 1:
        # A logarithmic weight can outgrow a density up to the last float, and yet be integrable.
        slow = diverges & (rate[1] > 0) & (np.maximum(rate[1], rate[1] - rate[0]) < SLOW_POWER)
        # A density cannot rise for ever. Among remote humps, a few samples of it show no trend.
        is_chance = (rate[1] <= 0) & (size[0, -1] < np.log(TINY))
        rate[0, slow], diverges = rate[1, slow], diverges & ~slow & ~is_chance
    beyond = np.where(size[:, -1] > -np.inf, sign[:, -1] * np.exp(size[:, -1]) / rate, 0.0)
    beyond = np.where(diverges, 0.0, np.nan_to_num(beyond))
    error = DRIFT_MARGIN * drift * np.abs(beyond)

    greatest = np.fmax.reduce(size, axis=1, keepdims=True)
    negligible = np.log(TINY) if local else greatest + np.log(1e-4 * rtol)
    matters = (np.fmax(size[:, :-1], size[:, 1:]) > negligible).any(axis=0)
    needed = np.logical_or.accumulate(matters[::-1])[::-1]
    needed[:4] = True
    if (stops := diverges & arrays.among(places, left_out)).any():
        least = size[0].min(axis=0)
        last = np.argmax(size[0] <= least + 1, axis=0)
        needed[:, stops] = (np.arange(END_PANELS)[:, None] < last)[:, stops]
        error[0, stops], diverges = np.exp(least[stops]), diverges & ~stops
    beyond[0, diverges] = sign[0, -1, diverges] * np.inf

    step, which = np.nonzero(needed & (depth[1:] != depth[:-1]))
    a, b = depth[step, which], depth[step + 1, which]
    panels = take(approach, which)._replace(lo=np.minimum(a, b), hi=np.maximum(a, b))
    return panels, _Remainders(approach.owner, beyond, error, places[diverges])


def _end_steps(f: SignedLogFn, approach: Panels) -> tuple[Array, Array, Array]:
    """Ever wider-spaced t toward each end, as far as f is known; log |f dx/dt|; f's sign."""
    start, stop = approach.lo, approach.hi
    grades = np.linspace(0, 1, END_PANELS + 1)[:, None]
    for _ in range(3):
        span = stop - start
        depth = start + np.sign(span) * np.expm1(grades * np.log1p(np.abs(span)))
        x, dx = approach.place(depth)
        flat, sign = f(np.tile(approach.owner, END_PANELS + 1), x.ravel(), dx.ravel())
        size = flat.reshape(-1, *depth.shape) + depth
        unknown = ~(size[0] < np.inf)
        unknown[0] = False
        if not unknown.any():
            break
        first = np.argmax(unknown, axis=0)
        which = np.flatnonzero(first)
        lo, hi = depth[first[which] - 1, which], depth[first[which], which]
        gap = take(approach, which)._replace(lo=lo, hi=hi)
        known = np.logical_and.accumulate(gap.sample(f, grades[1:, 0])[0][0] < np.inf).mean(axis=0)
        stop = stop.copy()
        stop[which] = lo + (hi - lo) * known
    size = np.where(size < np.inf, size, -np.inf)
    return depth, size, np.broadcast_to(sign, flat.shape).reshape(size.shape)
