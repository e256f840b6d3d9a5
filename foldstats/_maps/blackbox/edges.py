"""Locating jumps, kinks, poles and zeros of g. Every search runs on many brackets at once."""

import numpy as np

from ..._numerics.arrays import EPS, Array
from .box import BlackBox, same
from .floats import least_step, roundest

# Steps across a bracket: enough that most fourth differences do not feel the edge inside it.
SUBSTEPS = 16
# A fourth difference marks an edge at this multiple of the lower quartile. A smooth trend gives 4.
STANDS_OUT = 12


def _resolution(lo: Array, hi: Array, width: Array) -> Array:
    return least_step(np.maximum(np.abs(lo), np.abs(hi)), width)


def boundary(box: BlackBox, inside: Array, outside: Array, value: Array, width: Array) -> Array:
    """Where g stops having `value`, which may be NaN or infinite, between two points."""
    inside, outside, live = inside.copy(), outside.copy(), np.arange(len(value))
    while len(live):
        x = np.linspace(inside[live], outside[live], 9, axis=1)
        has = same(box(x[:, 1:-1]), value[live, None])
        count, row = np.cumprod(has, axis=1).sum(axis=1), np.arange(len(live))
        a, b = inside[live], outside[live] = x[row, count], x[row, count + 1]
        live = live[np.abs(b - a) > _resolution(a, b, width[live])]
    return roundest(np.minimum(inside, outside), np.maximum(inside, outside))


def least_magnitude(box: BlackBox, lo: Array, hi: Array, width: Array) -> Array:
    """Where |g| is least in each bracket."""
    lo, hi, live = lo.copy(), hi.copy(), np.arange(len(lo))
    while len(live):
        a, b = lo[live], hi[live]
        x = np.column_stack([np.linspace(a, b, SUBSTEPS + 1, axis=1), roundest(a, b)])
        height = np.nan_to_num(np.abs(box(x)), nan=np.inf)
        row, best = np.arange(len(live)), height[:, :-1].argmin(axis=1)
        lo[live], hi[live] = x[row, np.maximum(best - 1, 0)], x[row, np.minimum(best + 1, SUBSTEPS)]
        zero = height[:, -1] == 0
        lo[live[zero]] = hi[live[zero]] = x[zero, -1]
        live = live[~zero & (b - a > SUBSTEPS * _resolution(a, b, width[live]))]
    return roundest(lo, hi)


def narrow_to_edge(box: BlackBox, lo: Array, hi: Array, width: Array) -> tuple[Array, Array]:
    """Narrow each bracket for as long as it holds one place at which g is not smooth.

    A jump, pole or cusp ends between neighbouring floats, and a kink where rounding hides it.
    A bracket stays wide if g is smooth in it after all, or nowhere smooth.
    """
    lo, hi, live = lo.copy(), hi.copy(), np.arange(len(lo))
    while len(live):
        step = _resolution(lo[live], hi[live], width[live])
        last = hi[live] - lo[live] <= SUBSTEPS * step
        if last.any():
            done = live[last]
            lo[done], hi[done] = _greatest_curvature(box, lo[done], hi[done], step[last])
            live = live[~last]
            continue
        x = np.linspace(lo[live], hi[live], SUBSTEPS + 1, axis=1)
        y, row = box(x), np.arange(len(live))
        t = (x - x[:, :1]) * (SUBSTEPS / (x[:, -1:] - x[:, :1]))
        differences = y
        for order in range(1, 5):
            differences = order * np.diff(differences) / (t[:, order:] - t[:, :-order])
        excess = np.abs(differences - np.sort(differences)[:, [(SUBSTEPS - 4) // 2]])
        best, ranked = excess.argmax(axis=1), np.sort(excess)
        error = 8 * (max(box.rtol / 4, EPS) * np.abs(y).max(axis=1) + box.atol)
        go = ranked[:, -1] > STANDS_OUT * ranked[:, (SUBSTEPS - 4) // 4] + error
        lo[live[go]], hi[live[go]] = x[row, best][go], x[row, best + 4][go]
        hit = ~np.isfinite(y).all(axis=1)
        lo[live[hit]] = hi[live[hit]] = x[row, np.isfinite(y).argmin(axis=1)][hit]
        live = live[go & ~hit]
    return lo, hi


def _greatest_curvature(box: BlackBox, lo: Array, hi: Array, step: Array) -> tuple[Array, Array]:
    """In brackets a few floats wide, the point of greatest |g″|, twice; or both sides of a jump."""
    x = np.clip(lo[:, None] + step[:, None] * np.arange(-1, SUBSTEPS + 2), lo[:, None], hi[:, None])
    y = box(x)
    curvature = np.where(np.isfinite(y[:, 1:-1]), np.nan_to_num(np.abs(np.diff(y, 2))), np.inf)
    # The floats on both sides of a jump have the same curvature.
    most = curvature >= 0.9 * curvature.max(axis=1, keepdims=True)
    row, first = np.arange(len(lo)), most.argmax(axis=1)
    pair = x[row, first + 1], x[row, first + 1 + most[row, np.minimum(first + 1, SUBSTEPS)]]
    # If the bracket holds 0, return 0: it is the likely place, and steps there span many floats.
    apart = (lo > 0) | (hi < 0)
    return pair[0] * apart + 0.0, pair[1] * apart + 0.0
