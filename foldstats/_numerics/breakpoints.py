"""Where to cut a function's range, so that quadrature meets every feature that samples show."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebval

from .arrays import Array, ranges
from .chebyshev import PANEL_GRID

# Least relative heights of a feature, tried in turn until at most MAX_ROUGH ranges fail the fit.
FEATURE_HEIGHTS = 1e-9, 1e-6, 1e-3
MAX_ROUGH = 2000
# A range of at most this many steps between samples is not halved again.
FEW_STEPS = 2
# Zooming in on a jump or a kink: points per round, and rounds.
KINK_ZOOM_POINTS, KINK_ZOOMS = 17, 16


def breakpoints(
    f: Callable[[Array], Array], x: Array, values: Array, runs: Array, typical: float
) -> Array:
    """Places between which a polynomial gives all the samples of f, with its jumps and kinks.

    Parameters
    ----------
    x, values
        Increasing samples, and the finite values of f at them.
    runs : shape (n, 2)
        The first and last index of each run of samples. f is not evaluated between two runs.
    typical
        A typical size of f, which sets an absolute tolerance where f is small.
    """
    for height in FEATURE_HEIGHTS:
        allowed = height * (np.abs(values) + typical)
        cuts, rough, complete = _halve(f, x, values, runs, allowed)
        if complete:
            break
    if len(rough):
        # Cut afresh between the rough ranges: most cuts only led to them, and each costs a panel.
        ends = np.sort(np.append(runs, rough)).reshape(-1, 2)
        cuts, more, _ = _halve(f, x, values, ends[ends[:, 0] < ends[:, 1]], allowed)
        cuts = np.concatenate([cuts, rough.ravel(), more.ravel()])
    return np.union1d(x[cuts], _zoom(f, x[_central(rough, len(x))]))


def _halve(
    f: Callable[[Array], Array], x: Array, values: Array, todo: Array, allowed: Array
) -> tuple[Array, Array, bool]:
    """Halve ranges of samples until one panel of quadrature resolves f on each.

    Returns the indices of the cuts, the short ranges that stay rough, and whether all were tried.
    """
    cuts, rough, complete = [todo[:0, 0]], [todo[:0]], True
    while len(todo):
        first, last = todo.T
        lo, width = x[first], x[last] - x[first]
        nodes = np.minimum(lo + width * PANEL_GRID.shares[:, None], x[last])
        series = PANEL_GRID.to_coefficients @ f(nodes.ravel()).reshape(nodes.shape)
        # A series that has not converged need not be tried on the samples.
        failed = np.abs(series[-2:]).sum(axis=0) > np.maximum(allowed[first], allowed[last])
        row, index = ranges(first, np.where(failed, 0, last - first + 1))
        t = 2 * (x[index] - lo[row]) / width[row] - 1
        miss = np.abs(chebval(t, series[:, row], tensor=False) - values[index])
        failed[row[miss > allowed[index]]] = True
        todo = todo[failed]
        complete &= len(todo) <= MAX_ROUGH
        todo = _central(todo, len(x))
        short = todo[:, 1] - todo[:, 0] <= FEW_STEPS
        rough.append(todo[short])
        first, last = todo[~short].T
        cuts.append(middle := (first + last) // 2)
        todo = np.column_stack([np.append(first, middle), np.append(middle, last)])
    return np.concatenate(cuts), np.concatenate(rough), complete


def _central(intervals: Array, count: int) -> Array:
    """The `MAX_ROUGH` ranges of indices that are nearest to the middle of `count`."""
    return intervals[np.argsort(np.abs(intervals.sum(axis=1) - count))[:MAX_ROUGH]]


def _zoom(f: Callable[[Array], Array], intervals: Array) -> Array:
    """The place in each interval at which the second differences of f stay greatest."""
    lo, hi = intervals.T
    shares, column, place = np.linspace(0, 1, KINK_ZOOM_POINTS)[:, None], np.arange(len(lo)), lo
    for _ in range(KINK_ZOOMS if len(lo) else 0):
        x = np.minimum(lo + (hi - lo) * shares, hi)
        worst = np.abs(np.diff(f(x.ravel()).reshape(x.shape), 2, axis=0)).argmax(axis=0)
        lo, place, hi = (x[worst + k, column] for k in range(3))
    return np.asarray(place)
