"""Derivatives of tabulated values, from the polynomial through each row and its neighbours."""

import numpy as np

from ..._numerics.arrays import BLOCK, Array

# Polynomial degree. It gives slopes of sixth order, which a quintic between rows can use in full.
STENCIL_DEGREE = 6
# A stencil skips a row that is nearer to the previous one than this share of the stencil's reach.
# Rows in a tight cluster would magnify their rounding across the wide steps beside them.
MIN_SPACING = 0.1
# Empirical: how much a stencil magnifies the rounding in the slope of one step.
GAIN = 10


def derivatives(x: Array, y: Array, rows: Array, first: Array, last: Array) -> Array:
    """The slope, the second derivative and the slope's estimated error at the given rows.

    Each uses only the rows from its `first` to its `last`.
    """
    x = np.ascontiguousarray(x)  # or `take` would copy all of it for each block
    result = np.empty((3, len(rows)))
    for start in range(0, len(rows), BLOCK):
        block = slice(start, start + BLOCK)
        stencils = _stencils(x, rows[block], first[block], last[block])
        result[:, block] = _differentiate(x, y, stencils)
    return result


def _stencils(x: Array, rows: Array, first: Array, last: Array) -> Array:
    """Indices of each row and its neighbours, nearest first, padded with the row's own index."""
    centre, left, right = x[rows], rows, rows
    lo, hi = x[np.maximum(rows - 1, first)], x[np.minimum(rows + 1, last)]
    reach = np.maximum(centre - lo, hi - centre)
    stencil = [rows]
    for _ in range(STENCIL_DEGREE):
        gap = MIN_SPACING * reach
        before = np.minimum(np.searchsorted(x, x[left] - gap, side="right"), left) - 1
        after = np.maximum(np.searchsorted(x, x[right] + gap), right + 1)
        behind = np.where(before >= first, centre - x.take(before, mode="clip"), np.inf)
        ahead = np.where(after <= last, x.take(after, mode="clip") - centre, np.inf)
        back, forth = behind < ahead, (ahead <= behind) & (after <= last)
        left, right = np.where(back, before, left), np.where(forth, after, right)
        reach = np.maximum(reach, np.maximum(centre - x[left], x[right] - centre))
        stencil.append(np.where(back, left, np.where(forth, right, rows)))
    return np.array(stencil)


def _differentiate(x: Array, y: Array, stencil: Array) -> Array:
    """Newton's form, differentiated at its first point."""
    degree = np.count_nonzero(stencil != stencil[0], axis=0)
    offset = x[stencil] - x[stencil[0]]
    unit = np.abs(offset).max(axis=0)
    offset /= unit
    differences = y[stencil]
    slope, curvature, error = np.zeros((3, len(unit)))
    basis, basis_slope = np.ones(len(unit)), np.zeros(len(unit))
    # The terms of rows beyond a wide gap are always small, so they are no sign of convergence.
    wide = np.abs(offset[2:-1]) < MIN_SPACING * np.abs(offset[3:])
    near = np.where(wide.any(axis=0), wide.argmax(axis=0) + 2, degree)
    # The error counts the last two terms (symmetry can cancel one), but not a parabola's terms.
    first_error_term = np.minimum(near, np.maximum(near - 1, 3))
    for k in range(1, STENCIL_DEGREE + 1):
        differences = np.diff(differences, axis=0) / (offset[k:] - offset[:-k])
        coefficient = np.where(k <= degree, differences[0], 0.0)
        slope += coefficient * basis
        curvature += 2 * coefficient * basis_slope
        error += np.abs(coefficient * basis) * (k >= first_error_term)
        basis, basis_slope = -offset[k] * basis, basis - offset[k] * basis_slope
    return np.array([slope / unit, curvature / unit / unit, error / unit])
