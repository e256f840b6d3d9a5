"""Stacks of 2 × 2 or 3 × 3 matrices, of shape (m, m, n). LAPACK is many times slower on these."""

import numpy as np

from .._numerics.arrays import Array


def times(a: Array, v: Array) -> Array:
    """Each matrix times its vector."""
    return np.asarray(np.einsum("ijn,jn->in", a, v))


def product(a: Array, b: Array) -> Array:
    """Each matrix times another."""
    return np.asarray(np.einsum("ijn,jkn->ikn", a, b))


def identity(m: int) -> Array:
    """A stack of one, which broadcasts."""
    return np.eye(m)[:, :, None]


def adjugate(a: Array) -> tuple[Array, Array]:
    """The inverse times the determinant, which a singular matrix has too; and the determinant."""
    if len(a) == 2:
        result = np.array([[a[1, 1], -a[0, 1]], [-a[1, 0], a[0, 0]]])
    else:
        others = (1, 2), (2, 0), (0, 1)
        rows = [[a[p, r] * a[q, s] - a[p, s] * a[q, r] for p, q in others] for r, s in others]
        result = np.array(rows)
    return result, np.einsum("jn,jn->n", a[0], result[:, 0])


def row_sizes(a: Array) -> Array:
    """The greatest entry of each row, or 1. Scaling by it keeps products from overflowing."""
    size = np.abs(a).max(axis=1)
    return np.where(size > 0, size, 1.0)


def inverse(a: Array) -> tuple[Array, Array]:
    """The inverse, and log |det|."""
    size = row_sizes(a)
    cofactors, det = adjugate(a / size[:, None])
    return cofactors / (det * size), np.log(np.abs(det)) + np.log(size).sum(axis=0)


def det_error(inverted: Array, error: Array) -> Array:
    """The relative error of a determinant, from the inverse and the errors of the entries."""
    return np.asarray(np.einsum("ijn,jin->n", np.abs(inverted), error))


def contracts(a: Array, rate: float) -> Array:
    """Mask of the matrices, with no negative entry, whose spectral radius is below `rate`.

    That holds if and only if all the leading minors of rate·I − a are positive.
    """
    b = rate * identity(len(a)) - a
    minors = [b[0, 0], *(adjugate(b[:k, :k])[1] for k in range(2, len(a) + 1))]
    return np.asarray(np.min(minors, axis=0) > 0)
