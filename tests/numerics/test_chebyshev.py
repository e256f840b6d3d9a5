"""The Chebyshev grid is exact for polynomials up to its degree."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from numpy.testing import assert_allclose

from foldstats._numerics.chebyshev import chebyshev_grid


@pytest.mark.parametrize("degree", [1, 3, 4, 9, 24, 32])
def test_exact_for_polynomials(degree):
    grid = chebyshev_grid(degree)
    series = np.random.default_rng(degree).normal(size=degree + 1)
    values, places = chebval(grid.nodes, series), np.array([0.1, 0.37, 0.99])
    assert_allclose(grid.to_coefficients @ values, series, atol=1e-13)
    assert_allclose(
        grid.interpolation(places) @ values, chebval(2 * places - 1, series), atol=1e-13
    )
    powers = np.arange(degree + 1)
    assert_allclose(grid.weights @ grid.shares[:, None] ** powers, 1 / (powers + 1), rtol=1e-14)
