"""Many integrals of positive functions at once, each to its own relative accuracy.

They are taken in logarithms, so that none underflows. scipy's `cubature` refines all its integrals
on one shared mesh, which does not suit thousands that are each hard in another place.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from .arrays import BLOCK, EPS, Array
from .work import spend

# Given the indices of some panels, and t in shape (nodes, panels): log f, in the shape of t.
LogIntegrand = Callable[[Array, Array], Array]

# The Gauss–Lobatto rule on [0, 1]. A closed rule cannot overlook a kink beside the end of a panel.
LOBATTO_DEGREE = 20
_POINTS = np.concatenate([[-1], special.roots_jacobi(LOBATTO_DEGREE - 1, 1, 1)[0], [1]])
_TO_SERIES = np.linalg.inv(legendre.legvander(_POINTS, LOBATTO_DEGREE))
# The end nodes are moved inward, to the inner side of any jump at the end itself.
LOBATTO_NODES = np.clip((_POINTS + 1) / 2, 1e-14, 1 - 1e-14)
# The mean, then four terms from the middle of the Legendre series, and its last four.
_TERMS = _TO_SERIES[[0, 7, 8, 9, 10, -4, -3, -2, -1]]
# Enough halvings of a panel to isolate a jump.
MAX_LOBATTO_HALVINGS = 45
# The budget of panels: a number for each initial panel, plus a fixed number.
LOBATTO_BUDGET_EACH, LOBATTO_BUDGET_EXTRA = 30, 3000


def log_integrals(
    f: LogIntegrand,
    row: Array,
    lo: Array,
    hi: Array,
    first: Array,
    rtol: float,
    floor: Array | float = -np.inf,
) -> tuple[Array, Array]:
    """For each row, the logarithm of a sum of integrals over panels, and its relative error.

    Parameters
    ----------
    row, lo, hi
        For each panel: the sum to which it belongs, and its range of t.
    first
        The logarithms of terms with which the sums start.
    floor
        That of the least size to which the tolerance of each sum refers.
    """
    total, error = first.copy(), np.full(len(first), -np.inf)
    panel, budget = np.arange(len(row)), LOBATTO_BUDGET_EACH * len(row) + LOBATTO_BUDGET_EXTRA
    for depth in range(MAX_LOBATTO_HALVINGS + 1):
        if not len(panel):
            break
        blocks = [slice(i, i + BLOCK // 16) for i in range(0, len(panel), BLOCK // 16)]
        part, miss = np.concatenate([_rule(f, panel[b], lo[b], hi[b]) for b in blocks], axis=1)
        owner = row[panel]
        again = miss > np.log(rtol) + np.maximum(log_add(total, owner, part), floor)[owner]
        budget -= 2 * int(again.sum())
        again &= depth < MAX_LOBATTO_HALVINGS and budget > 0
        total = log_add(total, owner[~again], part[~again])
        error = log_add(error, owner[~again], miss[~again])
        panel, lo, hi = (np.repeat(column[again], 2) for column in (panel, lo, hi))
        lo[1::2] = hi[::2] = 0.5 * (lo[::2] + hi[::2])
    return total, np.where(error > -np.inf, np.exp(error - total), 0.0)


def log_sum(logs: Array) -> Array:
    """log Σ exp along the last axis. On small arrays it is ten times as fast as scipy's."""
    top = logs.max(axis=-1, initial=-np.inf, keepdims=True)
    # An exponential that underflows is many times slower.
    return np.asarray(top[..., 0] + np.log(np.exp(np.fmax(logs - top, -100)).sum(axis=-1)))


def log_add(totals: Array, index: Array, terms: Array) -> Array:
    """Sums with terms added at some indices, all as logarithms."""
    top = totals.copy()
    np.maximum.at(top, index, terms)
    shift = np.where(np.isfinite(top), top, 0.0)
    sums = np.exp(totals - shift) + np.bincount(index, np.exp(terms - shift[index]), len(totals))
    return np.asarray(shift + np.log(sums))


def _rule(f: LogIntegrand, panel: Array, lo: Array, hi: Array) -> Array:
    """The logarithms of the integral over each panel, and of its error."""
    logs = np.fmax(f(panel, lo + (hi - lo) * LOBATTO_NODES[:, None]), -np.inf)
    spend(logs.size)
    top = logs.max(axis=0)
    top = np.where(np.isfinite(top), top, 0.0)
    terms = np.abs(_TERMS @ np.exp(logs - top))
    middle, last = terms[1:5].sum(axis=0), terms[5:].sum(axis=0)
    # The rule is exact to twice the degree, so the last terms are extrapolated part of the way
    # there, at the series' rate of decay. Terms within the rounding of the logs count as zero.
    miss = np.where(last > 16 * EPS * np.abs(top), last * np.fmin(last / middle, 1), 0.0)
    return np.asarray(np.log([terms[0], miss]) + top + np.log(hi - lo))
