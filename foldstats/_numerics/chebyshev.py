"""Interpolation and quadrature on Chebyshev points."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly, chebval, chebvander

from .arrays import Array


class ChebyshevGrid(NamedTuple):
    """The extrema of a Chebyshev polynomial, with both ends, in increasing order.

    Attributes
    ----------
    nodes, shares
        The points on [−1, 1], and on [0, 1].
    to_coefficients
        The matrix from values at the points to the Chebyshev series through them.
    weights
        The weights of Clenshaw–Curtis quadrature on [0, 1].
    """

    nodes: Array
    shares: Array
    to_coefficients: Array
    weights: Array

    def interpolation(self, shares: Array) -> Array:
        """The matrix from values at the points to values at other places in [0, 1]."""
        return chebvander(2 * shares - 1, len(self.nodes) - 1) @ self.to_coefficients

    def to_parts(self, count: int, degree: int) -> tuple[Array, Array]:
        """Matrices from values at the points to polynomials on equal parts of the interval.

        The first gives each part's coefficients in powers of u ∈ [−1, 1]. The second gives the
        next two Chebyshev terms, which estimate the truncation error.
        """
        part = chebyshev_grid(degree + 2)
        places = (np.arange(count)[:, None] + part.shares) / count
        series = part.to_coefficients @ self.interpolation(places)
        powers = np.zeros((degree + 1, degree + 1))
        for k, row in enumerate(np.eye(degree + 1)):
            powers[: k + 1, k] = cheb2poly(row)
        return powers @ series[:, : degree + 1], series[:, degree + 1 :]


@cache
def chebyshev_grid(degree: int) -> ChebyshevGrid:
    """The grid of ``degree + 1`` points."""
    orders = np.arange(degree + 1)
    nodes = np.sin(np.pi * (orders / degree - 0.5))
    # Inversion leaves a quarter of the rounding error of the closed form, a cosine transform.
    to_coefficients = np.linalg.inv(chebvander(nodes, degree))
    weights = 1 / (1 - orders[::2] ** 2) @ to_coefficients[::2]
    return ChebyshevGrid(nodes, (nodes + 1) / 2, to_coefficients, weights)


#: The points at which a panel of quadrature, or a cell of a table, is sampled.
PANEL_GRID = chebyshev_grid(24)


def interpolated(function: Callable[[Array], Array], x: Array, cuts: Array, atol: float) -> Array:
    """A costly function at many increasing points, from panels that end beside the `cuts`.

    A panel whose series does not converge is halved, until it holds few points.
    """
    found, size = np.full(len(x), np.nan), len(PANEL_GRID.nodes)
    runs = np.split(np.arange(len(x)), np.searchsorted(x, np.sort(cuts)))
    while runs := [run for run in runs if len(run) > 2 * size]:
        lo, hi = x[np.array([run[[0, -1]] for run in runs]).T]
        values = function((lo + np.outer(PANEL_GRID.shares, hi - lo)).ravel()).reshape(size, -1)
        series, halves = PANEL_GRID.to_coefficients @ values, []
        is_good = np.abs(series[-4:]).sum(axis=0) < atol
        for k, run in enumerate(runs):
            u = 2 * (x[run] - lo[k]) / (hi[k] - lo[k]) - 1
            if is_good[k]:
                found[run] = chebval(u, series[:, k])
            else:
                halves += [run[u < 0], run[u >= 0]]
        runs = halves
    if (rest := np.isnan(found)).any():
        found[rest] = function(x[rest])
    return found
