"""The critical values of g: at its stationary points, and on its edges, corners and kinks.

A sweep has a corner of a cell at each such point, and at others besides, which depend on its
direction. So the critical points are the corners that the two sweeps share.
"""

import numpy as np
from scipy.spatial import KDTree

from ..._numerics.arrays import Array, take_columns
from .axis import Axis, simplest
from .sweep import Sweep

# Corners are the same within this share of the scales of the inputs. An extreme that is as flat as
# a fourth power is placed no better.
SAME_PLACE = 1e-3
# Heights are the same within their errors and this share of their size or of the spread of g.
SAME_HEIGHT_RTOL = 1e-9
# A height whose error is above this share of the values of g is at a point where g has no limit.
NO_LIMIT = 1e-5


def critical_values(first: Sweep, second: Sweep) -> tuple[Array, Array]:
    """The increasing critical values, and their errors."""
    (ours, our_sure), (theirs, their_sure) = _corners(first), _corners(second)
    near = KDTree(ours[2:].T).query_ball_tree(KDTree(theirs[:1:-1].T), SAME_PLACE)
    a = ours[:2, np.repeat(np.arange(len(near)), [len(one) for one in near])]
    b = theirs[:2, np.array([k for one in near for k in one], dtype=int)]
    g, gap = first.surface, np.abs(a[0] - b[0])
    same = gap <= 4 * (a[1] + b[1]) + g.resolution * (g.spread + np.abs(a[0]))
    # Each corner is paired with the most exact reading that agrees with it.
    shared = np.where(a[1] <= b[1], a, b)[:, same]
    shared[1] = np.maximum(shared[1], np.where(gap > 4 * (a[1] + b[1]), gap / 2, 0.0)[same])
    values, errors = np.concatenate([shared, our_sure, their_sure], axis=1)
    return distinct(values, errors, g.spread)


def _corners(sweep: Sweep) -> tuple[Array, Array]:
    """Rows of height, error, t and s for corners that may be critical; and of the first two for
    lines and curves along which g is constant, which surely are."""
    bands, g, cells = sweep.bands, sweep.surface, take_columns(sweep.cells, sweep.used)
    s = np.stack([bands.limits(cells.band, bands.inside(cells.band, t))[0] for t in cells.t], 1)
    both, t = np.array([cells.height, cells.error]), np.array([cells.t, cells.t])
    exact = np.isfinite(cells.height) & (cells.error < NO_LIMIT * (g.spread + np.abs(cells.height)))
    real = exact & cells.critical & ~np.isin(t, g.outer.ends[g.outer.cut_off])
    natural = ~np.isin(s, g.inner.plain)

    wide = s[1] - s[0] > SAME_PLACE * g.inner.scale(s).min(axis=0)
    level = np.abs(cells.height[1] - cells.height[0]) <= cells.error.sum(axis=0)
    level &= real.all(axis=0) & wide
    constant = np.abs(cells.height[:, 1] - cells.height[:, 0]) <= cells.error.sum(axis=1)
    constant &= (exact & natural).all(axis=1) & wide.any(axis=0)
    constant &= cells.t[1] - cells.t[0] > 10 * SAME_PLACE * g.outer.scale(cells.t).min(axis=0)
    sure = np.concatenate([both[:, 0][:, level], both[:, :, 0][:, constant]], axis=1)
    places = [_compressed(g.outer, t), _compressed(g.inner, s)]
    return np.concatenate([both, places])[:, real & natural], sure


def _compressed(axis: Axis, x: Array) -> Array:
    return np.asarray(np.arcsinh((x - axis.median) / axis.spread))


def distinct(values: Array, errors: Array, spread: float = 0.0) -> tuple[Array, Array]:
    """Increasing values, with the most exact of those that agree, rounded if it is simple."""
    kept: list[int] = []
    for k in np.argsort(errors, kind="stable"):
        slack = 4 * (errors[k] + errors[kept]) + SAME_HEIGHT_RTOL * min(abs(values[k]), spread)
        if not (np.abs(values[kept] - values[k]) <= slack).any():
            kept.append(int(k))
    values, first = np.unique(simplest(values[kept], 4 * errors[kept]), return_index=True)
    return values + 0.0, errors[kept][first]
