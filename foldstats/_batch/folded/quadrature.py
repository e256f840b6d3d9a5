"""Many integrals against the bases of their rows, over the normal score t of z.

The score follows the mass of any base, and is not upset by a singular end of its support. All
integrals start from one grid of t, so rows with one base share most of their nodes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.arrays import BLOCK, HUGE, Array, ranges, take, ulp
from ..._numerics.quadrature import INSET, NODES, TO_COEFFICIENTS, WEIGHTS
from ..._several.scores import score_of
from .bases import Bases, Points

#: The integrands: (column of integral indices, column of their rows, z) -> each one's values at z.
Functions = Callable[[Array, Array, Array], list[Array]]

# The first panels, in normal scores. The tail at 37 is near the least normal float.
_HALF = np.array([3.0, 6, 9, 13, 18, 24, 30, 37])
SCORE_GRID = np.concatenate([-_HALF[::-1], [0], _HALF])
# An integral fails (NaN) after this many rounds of bisection, or this many added panels.
MAX_SCORE_HALVINGS, MAX_PANELS = 45, 1000
# Panels bounded by this share of their integral's largest bound are done last, and may be skipped.
MINOR = 1e-8
# A panel is left out if its bound is below this share of the tolerance.
SKIPPED_PANEL_SHARE = 1e-2
# Nodes keep this many ulps away from the end of a piece.
MARGIN_ULPS = 4

_NODES = np.clip(NODES, INSET, 1 - INSET)
# Columns: the quadrature weights, then those for the last two Chebyshev coefficients (the error).
_RULES = np.column_stack([WEIGHTS, TO_COEFFICIENTS[-2:].T])


class RowPanels(NamedTuple):
    """Ranges of t.

    Attributes
    ----------
    least, most
        Bounds on z, which keep rounding from carrying a node onto the next piece.
    owner, row, monotone
        The number of the integral and of the row, and whether the integrand is monotone.
    """

    lo: Array
    hi: Array
    least: Array
    most: Array
    owner: Array
    row: Array
    monotone: Array

    @staticmethod
    def between(
        a: Points, b: Points, shift: Array, owner: Array, row: Array, monotone: Array
    ) -> "RowPanels":
        """Panels from a to b (any order), split at `SCORE_GRID`. `shift` is later added to z."""
        z = np.clip([np.minimum(a.z, b.z), np.maximum(a.z, b.z)], -HUGE, HUGE)
        margin = MARGIN_ULPS * (ulp(z) + ulp(shift))
        labels = z[0] + margin[0], z[1] - margin[1], owner, row, monotone
        scores = [np.clip(score_of(end.tail, end.upper), *SCORE_GRID[[0, -1]]) for end in (a, b)]
        lo, hi = np.minimum(*scores), np.maximum(*scores)
        first = np.searchsorted(SCORE_GRID, lo, side="right") - 1
        index, cell = ranges(first, np.where(lo < hi, np.searchsorted(SCORE_GRID, hi) - first, 0))
        ends = np.maximum(lo[index], SCORE_GRID[cell]), np.minimum(hi[index], SCORE_GRID[cell + 1])
        return RowPanels(*ends, *(label[index] for label in labels))

    def halves(self) -> "RowPanels":
        middle = self.lo / 2 + self.hi / 2
        labels = (np.tile(label, 2) for label in self[2:])
        return RowPanels(np.append(self.lo, middle), np.append(middle, self.hi), *labels)


def integrate(
    bases: Bases, panels: RowPanels, functions: Functions, first: Array, rtol: float
) -> Array:
    """`first` plus the integrals over panels, in shape (functions, integrals); NaN if failed."""
    totals, sizes, count = first.copy(), np.abs(first), first.shape[1]
    bounds, top = _bounds(bases, panels, functions, len(first)), np.zeros(count)
    np.fmax.at(top, panels.owner, np.where(bounds[-1] < np.inf, bounds[-1], 0))
    minor = bounds[-1] < MINOR * top[panels.owner]
    _add(bases, take(panels, np.flatnonzero(~minor)), functions, totals, sizes, rtol)
    minor &= (bounds > SKIPPED_PANEL_SHARE * rtol * sizes.take(panels.owner, axis=1)).any(axis=0)
    _add(bases, take(panels, np.flatnonzero(minor)), functions, totals, sizes, rtol)
    return totals


def _add(
    bases: Bases, panels: RowPanels, functions: Functions, totals: Array, sizes: Array, rtol: float
) -> None:
    """Add the integrals over panels to the totals, and their absolute values to the sizes."""
    count = totals.shape[1]
    used = np.zeros(count)
    for _ in range(MAX_SCORE_HALVINGS):
        if not len(owner := panels.owner):
            return
        sums = _sums(bases, panels, functions)
        values, errors = sums[..., 0], np.abs(sums[..., 1]) + np.abs(sums[..., 2])
        size = sizes + [np.bincount(owner, np.abs(value), count) for value in values]
        settled = (errors <= rtol * size[:, owner]).all(axis=0)
        for k, value in enumerate(np.where(settled, values, 0.0)):
            totals[k] += np.bincount(owner, value, count)
            sizes[k] += np.bincount(owner, np.abs(value), count)
        used += 2 * np.bincount(owner, ~settled, count)
        totals[:, (used > MAX_PANELS) | ~np.isfinite(size).all(axis=0)] = np.nan
        panels = take(panels, np.flatnonzero(~settled & ~np.isnan(totals[0][owner]))).halves()
    totals[:, panels.owner] = np.nan


def _blocks(bases: Bases, panels: RowPanels, nodes: Array) -> list[tuple[Array, bool]]:
    """The panels in blocks, each with whether all its panels have the same values of z."""
    every, size = np.arange(len(panels.lo)), BLOCK // len(nodes)
    groups = [(every, False)]
    if bases.same and len(every):
        # Panels whose ends are multiples of 1/8 recur in many rows, so they share values of z.
        dyadic = (panels.lo * 8 % 1 == 0) & (panels.hi * 8 % 1 == 0)
        key = np.where(dyadic, panels.lo * 8000 + panels.hi * 8, 0).astype(int)
        order = np.argsort(key, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(key[order])) + 1)
        groups = [(part, bool(dyadic[part[0]])) for part in parts]
    return [(part[i : i + size], same) for part, same in groups for i in range(0, len(part), size)]


def _evaluated(
    bases: Bases, panels: RowPanels, functions: Functions, nodes: Array, same: bool
) -> tuple[Array, list[Array]]:
    """Scores across some panels, in one row if those are all the same, and the functions there."""
    lo, hi, row = (part[: 1 if same else None, None] for part in (*panels[:2], panels.row))
    t = lo + (hi - lo) * nodes
    z = np.broadcast_to(bases.at_scores(t, row), (len(panels.lo), len(nodes)))
    if not same:
        z = np.clip(z, panels.least[:, None], panels.most[:, None])
    return t, functions(panels.owner[:, None], panels.row[:, None], z)


def _bounds(bases: Bases, panels: RowPanels, functions: Functions, count: int) -> Array:
    """Bounds on the integrals of `count` functions over each panel; inf if none is known."""
    bounds, ends = np.empty((count, len(panels.lo))), _NODES[[0, -1]]
    for at, same in _blocks(bases, panels, ends):
        t, values = _evaluated(bases, take(panels, at), functions, ends, same)
        tails, heights = special.ndtr(-np.abs(t)), np.abs(values)
        bounds[:, at] = np.abs(tails[:, 0] - tails[:, 1]) * np.maximum(*heights.transpose(2, 0, 1))
    return np.where(panels.monotone & ~np.isnan(bounds), bounds, np.inf)


def _sums(bases: Bases, panels: RowPanels, functions: Functions) -> Array:
    """Each column of `_RULES` applied to each panel, in shape (functions, panels, rules)."""
    found, places = [], []
    for at, same in _blocks(bases, panels, _NODES):
        t, values = _evaluated(bases, take(panels, at), functions, _NODES, same)
        width = (panels.hi[at] - panels.lo[at])[: len(t), None]
        weights = np.exp(-t * t / 2) * (width / np.sqrt(2 * np.pi))
        found.append([v @ (_RULES * weights.T) if same else (v * weights) @ _RULES for v in values])
        places.append(at)
    sums = np.concatenate(found, axis=1)
    sums[:, np.concatenate(places)] = sums.copy()
    return sums
