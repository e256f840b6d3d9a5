"""Inputs with relative widths down to 1e-12, as measurements and constants have."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

T = fs.FoldedTransform
WIDTHS = pytest.mark.parametrize("w", [1e-8, 1e-12])


@WIDTHS
def test_a_product_of_constants_in_their_own_units(w):
    h, c, e = 6.62607e-34, 2.99792e8, 1.60218e-19
    inputs = {"h": stats.norm(h, h * w), "c": stats.norm(c, 2 * c * w), "e": stats.norm(e, e * w)}
    dist, centre = T(inputs, "h*c/e^2"), h * c / e**2
    assert_allclose([dist.mean(), dist.std()], [centre, 3 * w * centre], rtol=1e-9)
    assert_allclose(dist.isf(stats.norm.sf(5)), centre * (1 + 15 * w), rtol=100 * w**2 + 1e-15)


@WIDTHS
def test_a_constant_that_is_taken_off_leaves_all_digits(w):
    dist = T({"a": stats.uniform(3, 3 * w), "b": stats.uniform(2, 2 * w)}, "a*b - 6")
    assert_allclose(dist.cdf(6 * w * np.array([0.1, 1, 1.5])), [0.005, 0.5, 0.875], rtol=w + 1e-10)


@WIDTHS
def test_a_precise_factor_of_a_wide_one(w):
    dist = T({"a": stats.uniform(3 - 3 * w, 6 * w), "b": stats.norm()}, "a*b")
    assert_allclose(dist.cdf([-9, 1]), stats.norm.cdf([-3, 1 / 3]), rtol=1e-9)


@WIDTHS
@pytest.mark.parametrize(
    ("text", "slopes"),
    [
        ("b^2*sin(2*a)", [8 * np.cos(6), 4 * np.sin(6)]),
        ("a*b/(a + b)", [0.16, 0.36]),
        ("log(a) + exp(-b)", [1 / 3, -np.exp(-2)]),
        ("a^b + cos(a)", [6 - np.sin(3), 9 * np.log(3)]),
    ],
)
def test_deviations_propagate_to_first_order(w, text, slopes):
    dist = T({"a": stats.norm(3, w), "b": stats.norm(2, 2 * w)}, text)
    assert_allclose(dist.std(), w * np.hypot(slopes[0], 2 * slopes[1]), rtol=1e-9)


@WIDTHS
def test_a_narrow_lognormal(w):
    dist = T({"a": stats.lognorm(w, 0, 3), "b": stats.lognorm(w, 0, 2)}, "a/b - 1.5")
    assert_allclose(dist.sf(3 * w), stats.norm.sf(np.log1p(2 * w) / (w * np.sqrt(2))), rtol=1e-9)
