"""Interpolation and quadrature on Chebyshev points."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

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
        Those of Clenshaw–Curtis quadrature on [0, 1].
    """

    nodes: Array
    shares: Array
    to_coefficients: Array
    weights: Array

    def interpolation(self, shares: Array) -> Array:
        """The matrix from values at the points to values at other places in [0, 1]."""
        return chebvander(2 * shares - 1, len(self.nodes) - 1) @ self.to_coefficients


@cache
def chebyshev_grid(degree: int) -> ChebyshevGrid:
    """The grid of ``degree + 1`` points."""
    orders = np.arange(degree + 1)
    nodes = np.sin(np.pi * (orders / degree - 0.5))
    # The closed form, a cosine transform, leaves four times the rounding error of this.
    to_coefficients = np.linalg.inv(chebvander(nodes, degree))
    weights = 1 / (1 - orders[::2] ** 2) @ to_coefficients[::2]
    return ChebyshevGrid(nodes, (nodes + 1) / 2, to_coefficients, weights)
