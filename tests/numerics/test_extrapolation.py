"""Power laws and limits, on functions whose behaviour is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from foldstats._numerics.extrapolation import PowerLaw, limit_of
from foldstats._numerics.precise import precise

DISTANCES = np.array([[1e-8], [1e-6]])


def test_a_power_law_is_recovered():
    p = np.array([-2.5, -1, 0, 0.5, 3])
    law = PowerLaw(DISTANCES, -7 * DISTANCES**p)
    assert_allclose(law.exponent, p, rtol=1e-14)
    assert_allclose(law(1e-30), -7 * 1e-30**p, rtol=1e-12)


def test_a_power_law_in_logarithms_passes_the_range_of_floats():
    law = PowerLaw(DISTANCES, 2 + 400 * np.log(DISTANCES), log=True)
    assert_allclose(law(1e-300), 2 + 400 * np.log(1e-300), rtol=1e-14)


def test_the_limit_from_a_power_law_of_the_slope():
    b, p = np.array([3, 0, 3, 3]), np.array([0.5, 0.25, -1, 1e-4])
    slopes = PowerLaw(DISTANCES, 2 * p * DISTANCES ** (p - 1))
    assert_allclose(slopes.limit(b + 2 * 1e-8**p), [3, 0, np.inf, -np.inf], rtol=1e-14)


@pytest.mark.parametrize(
    "function, expected",
    [
        (lambda d, ln: 2 + d**0.5, 2),
        (lambda d, ln: d**0.1, 0),
        (lambda d, ln: 1 / ln(d), 0),
        (lambda d, ln: ln(d), -np.inf),
        (lambda d, ln: ln(-ln(d)), np.inf),
        (lambda d, ln: -1 / d**2, -np.inf),
    ],
)
def test_the_limit_from_three_values(function, expected):
    points = [precise(10.0**-k) for k in (100, 200, 300)]
    assert limit_of(*(function(d, d.context.ln) for d in points)) == expected
