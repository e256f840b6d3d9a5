"""Rows of a batch in which g cancels, or rounds a point mass, against closed forms."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

T, N = fs.FoldedTransform, stats.norm()

ACROSS_ZERO = np.arange(-1, 1.05, 0.1)


def test_a_formula_that_cancels_at_one_shape():
    family, a = T(stats.lognorm(0.5), "(x^a - 1)/a"), ACROSS_ZERO
    assert 0 < abs(a[10]) < 1e-15
    assert_allclose([family.mean(a)[10], family.var(a)[10]], [0, 0.25], atol=1e-12)
    assert_allclose(family.ppf(0.7, a)[10], 0.5 * N.ppf(0.7), rtol=1e-10)


def test_the_same_of_a_count():
    count, k = stats.binom(10, 0.5, loc=1), np.arange(1, 12)
    family = T(count, "(x^a - 1)/a")
    assert_allclose(family.mean(ACROSS_ZERO)[10], count.pmf(k) @ np.log(k), rtol=1e-10)
    assert_allclose(family.cdf(1.7, ACROSS_ZERO)[10], count.cdf(5), rtol=1e-10)


def test_a_tail_at_a_point_mass_that_rounds():
    count = stats.poisson(3125)
    assert_allclose(T(count, "x^(1/a)").cdf(5, np.arange(2.0, 12))[3], count.cdf(3125), rtol=1e-9)
