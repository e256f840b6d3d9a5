"""Interpolation and quadrature on Chebyshev points."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly, chebvander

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
