"""Maps that are asked more than once, or at a limit of a parameter."""

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import foldstats as fs

T, N = fs.FoldedTransform, stats.norm()


def test_a_narrow_base_gets_samples_of_its_own():
    def bump(x):
        return x + 0.01 * np.exp(-(((x - 1.0123) / 1e-4) ** 2))

    family = T(stats.truncnorm, bump)
    family.cdf(1.0, -3, 3)
    right = T(stats.truncnorm(1.012, 1.0126), "x + 0.01*exp(-((x - 1.0123)/1e-4)^2)").cdf(1.015)
    assert_allclose(family.cdf(1.015, 1.012, 1.0126), right, rtol=1e-7)


@pytest.mark.parametrize("a", [0, 1e-14])
def test_an_equation_at_the_limit_of_a_parameter(a):
    y, x, power = sympy.symbols("y x a")
    g = fs.ODEMap({y: (x**power - 1) / power}, [0], 1.0)
    assert_allclose(T(stats.uniform(1, 2), g).cdf(np.log(2), a=a), 0.5, rtol=1e-6)


def test_an_output_that_is_the_least_of_the_state():
    g = fs.ODEMap(lambda t, y, x: [-y[0], -2 * y[1]], lambda x: [x, x], 1.0, output=np.min)
    assert_allclose(g([1.0, 2.0]), np.exp(-2) * np.array([1, 2]), rtol=1e-9)


def test_unfolding_outside_a_flat_end():
    found = T(stats.uniform(-1, 2), "min(x, 0)").folding().unfold([-5, 0.5, 5, np.nan])
    assert_array_equal(found, [np.nan, 1, np.nan, np.nan])
