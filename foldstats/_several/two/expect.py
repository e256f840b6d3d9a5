"""Expectations, as double integrals over the cells, in which nothing is singular."""

from collections.abc import Callable

import numpy as np

from ..._laws.interface import Expectation, Weight
from ..._numerics.arrays import BLOCK, Array, take, take_columns
from ..._numerics.quadrature import NODES, TO_COEFFICIENTS, WEIGHTS
from .cells import crossings, panels_of, roots
from .sweep import Sweep

# Given panels and v in shape (nodes, panels), flattened: rows of values, sizes and errors.
PanelIntegrand = Callable[[Array, Array], Array]

# The most halvings of one panel.
MAX_EXPECT_HALVINGS = 40
# The budget of panels: a number for each initial panel, plus a fixed number.
PANELS_EACH, PANELS_BESIDES = 24, 400
# The end nodes are moved inward, to the inner side of any jump at the end itself.
_NODES = np.clip(NODES, 1e-13, 1 - 1e-13)[:, None]


def over_cells(sweep: Sweep, weight: Weight, levels: Array, atol: float) -> Expectation:
    """The integral of a weight over the used cells, where g lies within some increasing levels.

    The weight need not be smooth at the levels. `atol` is the error that each panel may have.
    """
    bands, g, joint, cells = sweep.bands, sweep.surface, sweep.joint, sweep.used_cells
    layer, cell = np.nonzero((levels[:-1, None] < cells.high) & (levels[1:, None] > cells.low))
    cells, bounds = take_columns(cells, cell), np.array([levels[layer], levels[layer + 1]])
    cuts = [span for y in bounds for span in crossings(bands, cells, y)]
    edges = np.sort(np.concatenate([cells.t, *cuts]), axis=0)
    part, pair = np.nonzero(np.diff(edges, axis=0) > 0)
    cells, bounds = take_columns(cells, pair), bounds[:, pair]
    outer = panels_of(bands, cells, np.array([edges[part, pair], edges[part + 1, pair]]))
    cut = np.array([bounds[0] > cells.low, bounds[1] < cells.high])

    def along_lines(panel: Array, v: Array) -> Array:
        x, dx, slope = map(np.ravel, take(outer, panel).place(v))
        owner = np.tile(panel, len(v))
        t, log_outer = bands.inside(cells.band[owner], x), joint.outer.logpdf(x, dx) + np.log(slope)
        whole, steps = bands.limits(cells.band[owner], t)
        s = whole.copy()
        for k in (0, 1):
            if len(at := np.flatnonzero(cut[k, owner])):
                sides = 2 * cells.band[owner[at]]
                sign = np.where(bands.height(sides + 1, t[at]) >= bands.height(sides, t[at]), 1, -1)
                root = roots(bands, t[at], whole[:, at], steps[:, at], bounds[k, owner[at]], sign)
                s[np.where(sign > 0, k, 1 - k), at] = root.sum(axis=0)
        knots = np.clip(g.inner.knots[:, None], *s)
        stretch, line = np.nonzero((np.diff(knots, axis=0) > 0) & np.isfinite(log_outer))
        lo, hi = knots[stretch, line], knots[stretch + 1, line]
        inner = g.inner.panels(lo, hi, *(~np.isin(end, g.inner.plain) for end in (lo, hi)))
        clear = whole + steps

        def on_line(panel: Array, v: Array) -> Array:
            s, ds, slope = map(np.ravel, take(inner, panel).place(v))
            k = np.tile(line[panel], len(v))
            y = g(t[k], np.minimum(np.maximum(s, clear[0, k]), clear[1, k]))
            size, sign = weight(y, np.log(np.abs(y)))
            size = np.exp(size + joint.log_conditional(x[k], dx[k], s, ds) + log_outer[k]) * slope
            size[~(size < np.inf)] = 0.0
            return np.array([size * np.nan_to_num(sign), size, 0 * size])

        found = _integrals(on_line, len(line), atol / 10)
        return np.array([np.bincount(line, row, len(x)) for row in found])

    value, size, error = _integrals(along_lines, len(pair), atol).sum(axis=1)
    return Expectation(float(value), float(size), float(error))


def _integrals(f: PanelIntegrand, count: int, atol: float) -> Array:
    """The rows of f integrated over v ∈ [0, 1] in each panel, with the rule's error in the last."""
    panel, lo, hi = np.arange(count), np.zeros(count), np.ones(count)
    total, budget = np.zeros((3, count)), PANELS_EACH * count + PANELS_BESIDES
    for depth in range(MAX_EXPECT_HALVINGS + 1):
        if not len(panel):
            break
        blocks = [slice(i, i + BLOCK // 32) for i in range(0, len(panel), BLOCK // 32)]
        *sums, miss = np.concatenate([_rule(f, panel[b], lo[b], hi[b]) for b in blocks], axis=1)
        again = miss > atol + sums[2]
        budget -= 2 * int(again.sum())
        again &= depth < MAX_EXPECT_HALVINGS and budget > 0
        sums[2] += miss
        total += [np.bincount(panel[~again], row[~again], count) for row in sums]
        panel, lo, hi = (np.repeat(column[again], 2) for column in (panel, lo, hi))
        lo[1::2] = hi[::2] = 0.5 * (lo[::2] + hi[::2])
    return total


def _rule(f: PanelIntegrand, panel: Array, lo: Array, hi: Array) -> Array:
    values = f(panel, lo + (hi - lo) * _NODES).reshape(3, len(_NODES), -1) * (hi - lo)
    # The rule errs by far less than the last terms of the series.
    miss = np.abs(TO_COEFFICIENTS[-3:] @ values[0]).sum(axis=0) / 10
    return np.vstack([WEIGHTS @ values, miss])
