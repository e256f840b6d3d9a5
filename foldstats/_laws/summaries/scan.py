"""The search of a black-box function for the features that matter under a law."""

from collections.abc import Callable

import numpy as np

from ..._numerics.arrays import HUGE, Array, among
from ..._numerics.breakpoints import breakpoints
from ..interface import EVERYWHERE, Law

# Samples are less than a thousandth apart: in mass, and in y relative to the distance from the
# median or to the interquartile range.
SCAN_STEP = 9e-4
# Random draws, far cheaper than quantiles, of which every fifth in sorted order is kept. A given
# thousandth of the mass is missed at most five times in 100,000, and left to the samples in y.
DRAWS, THINNING = 20_000, 5
# Beyond sinh(FINE_REACH) interquartile ranges, a coarse grid of 1 / SCAN_STEP points takes over.
FINE_REACH = 12.0
# Stands in for a value that is not finite, in units of the function's typical size.
OUTLIER = 1e3


def features(law: Law, function: Callable[[Array], Array], within: tuple[float, float]) -> Array:
    """The values of y at which to cut an integral of a function, whose values are rows."""
    y, likely, runs = _samples(law, within)
    if not len(runs):
        return np.empty(0)
    rows = function(y)
    sizes = np.where(np.isfinite(rows), np.abs(rows), 0.0)
    typical = sizes[likely].mean(axis=0) if likely.any() else np.zeros(rows.shape[1])
    typical = np.where(typical > 0, typical, sizes.max(axis=0))
    # A sum with unrelated weights has the features of all the components.
    weights = np.sqrt(np.linspace(1, 2, len(typical))) / np.where(typical > 0, typical, 1.0)

    def summed(rows: Array) -> Array:
        terms = np.where(np.isfinite(rows), rows * weights, OUTLIER)
        return np.asarray(np.clip(terms.sum(axis=1), -HUGE, HUGE))

    return breakpoints(lambda y: summed(function(y)), y, summed(rows), runs, 1.0)


def _samples(law: Law, within: tuple[float, float]) -> tuple[Array, Array, Array]:
    """Increasing values where the law has a density, a mask of the likely ones, and their runs."""
    edges, (least, most) = law.hints.edges, law.support
    # Assume a density beyond each end of the bulk if there is one just inside that end.
    inner = ~law.hints.gaps if len(edges) > 1 else np.array([least < most])
    lo, hi = law.bulk.support
    dense = np.hstack([inner[:1] | (lo == -np.inf), ~law.hints.gaps, inner[-1:] | (hi == np.inf)])
    unlisted = law.unlisted > law.accuracy
    if not (law.has_density or unlisted):
        return np.empty(0), np.empty(0, dtype=bool), np.empty((0, 2), dtype=int)
    likely = _even_in_mass(law)
    if unlisted:  # point masses that are too many to list are summed as if they were a density
        dense[np.searchsorted(edges, likely[~among(likely, edges)])] = True
    y = np.union1d(likely, _even_in_y(likely, np.union1d(law.hints.marks, likely)[[0, -1]], within))
    y = y[(y >= within[0]) & (y <= within[1]) & ~among(y, edges)]
    y = y[(y > least) & (y < most)]
    layer = np.searchsorted(edges, y)
    y, layer = y[dense[layer]], layer[dense[layer]]
    starts = np.flatnonzero(np.diff(np.cumsum(~dense)[layer], prepend=-1))
    runs = np.column_stack([starts, np.append(starts[1:], len(y))[: len(starts)] - 1])
    return y, among(y, likely), runs[runs[:, 0] < runs[:, 1]]


def _even_in_mass(law: Law) -> Array:
    """Increasing, finite values at about equal steps of the cdf."""
    y = law.direct_sample(DRAWS, np.random.default_rng(0))
    if y is None or np.isnan(y).any():
        y = law.quantile(np.arange(SCAN_STEP / 2, 1, SCAN_STEP), False)
    else:
        y = np.sort(y)[THINNING // 2 :: THINNING]
    return np.asarray(y[np.abs(y) < HUGE])


def _even_in_y(likely: Array, bulk: Array, within: tuple[float, float]) -> Array:
    """Values at equal steps in the middle of the bulk, and in equal ratios toward its ends."""
    distinct = np.unique(likely)
    first, median, third = np.quantile(distinct if distinct[1:].size else bulk, [0.25, 0.5, 0.75])
    spread = third - first or 1.0
    lo, hi = np.arcsinh(np.clip((bulk - median) / spread, -HUGE, HUGE))
    fine = np.arange(max(lo, -FINE_REACH), min(hi, FINE_REACH), SCAN_STEP)
    coarse = np.linspace(lo, hi, int(1 / SCAN_STEP))
    y = median + spread * np.sinh(np.append(fine, coarse[np.abs(coarse) > FINE_REACH]))
    # Bounds may lie close together, or beyond the bulk.
    (lo, hi), width = within, bulk[1] - bulk[0]
    lo, hi = max(lo, min(hi, bulk[1]) - width), min(hi, max(lo, bulk[0]) + width)
    return y if within == EVERYWHERE else np.append(y, np.linspace(lo, hi, int(1 / SCAN_STEP)))
