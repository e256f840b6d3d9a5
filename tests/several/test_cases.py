"""A count that is tangled with a density. The truth sums a closed form over the count."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

T, N = fs.FoldedTransform, stats.norm()
K = np.arange(300.0)[:, None]


def mean_over(count, values):
    return np.sum(count.pmf(K) * np.nan_to_num(values), axis=0)


def test_a_fold_for_each_case():
    count = stats.poisson(40)
    dist = T({"k": count, "z": N}, "(z + 0.1*k)^2 + k")
    y = np.array([12.5, 40.0 + 1e-9, 57.3, 130.7])
    root = np.sqrt(np.maximum(y - K, 0))
    ends = np.array([-root, root]) - 0.1 * K
    assert_allclose(dist.cdf(y), mean_over(count, N.cdf(ends[1]) - N.cdf(ends[0])), rtol=1e-9)
    assert_allclose(dist.sf(y), mean_over(count, N.sf(ends[1]) + N.cdf(ends[0])), rtol=1e-9)
    density = N.pdf(ends).sum(axis=0) / np.where(root > 0, 2 * root, np.inf)
    assert_allclose(dist.pdf(y), mean_over(count, density), rtol=1e-9)
    assert dist.pdf(40) == np.inf
    assert_allclose(dist.mean(), 1 + 0.01 * 1640 + 40, rtol=1e-9)
    assert_allclose(dist.cdf(dist.ppf([1e-6, 0.3])), [1e-6, 0.3], rtol=1e-9)


def test_flat_parts_become_point_masses():
    count, base = stats.geom(0.3), stats.expon(0, 5)
    dist = T({"k": count, "x": base}, "max(k, x) + k")
    y = np.array([2, 7.5, 30])
    assert_allclose(dist.pmf(6), count.pmf(3) * base.cdf(3), rtol=1e-9)
    assert_allclose(dist.cdf(y), mean_over(count, base.cdf(y - K) * (y >= 2 * K)), rtol=1e-9)
    assert_allclose(dist.mean(), mean_over(count, 2 * K + 5 * base.sf(K)), rtol=1e-9)
    excess = np.maximum(2 * K - 7.5, 0) + 5 * base.sf(np.maximum(K, 7.5 - K))
    p = dist.cdf(7.5)
    assert_allclose(dist.tail_mean(p), 7.5 + mean_over(count, excess) / (1 - p), rtol=1e-9)
    draws = dist.rvs(20_000, random_state=0)
    assert abs(np.mean(draws == 6) - dist.pmf(6)) < 0.01
    assert abs(np.mean(draws <= 7.5) - p) < 0.015


def test_a_pole_and_a_case_that_is_flat():
    count, base = stats.poisson(3), stats.t(5)
    dist = T({"a": base, "k": count}, "(a + k)/abs(a)")
    y = np.array([2.0, 1e3, 1e9])
    right = mean_over(count, base.cdf(K / (y - 1)) - base.cdf(-K / (y + 1)))
    assert_allclose(dist.sf(y[:2]), right[:2], rtol=1e-9)
    assert_allclose(dist.sf(y[2]), 2 * 3 * base.pdf(0) / y[2], rtol=1e-8)
    assert_allclose(dist.pmf([-1, 1]), count.pmf(0) / 2, rtol=1e-9)


def test_a_heavy_tail_keeps_the_support_endless():
    dist = T({"a": stats.t(5), "k": stats.binom(20, 0.5)}, "(a + k)*abs(a)/(1 + abs(a))")
    assert dist.support() == (-np.inf, np.inf)


def test_the_support_follows_an_endless_count():
    inputs = {"k": stats.poisson(20), "x": stats.gamma(3)}
    assert T(inputs, "k*x/(k + x)").support() == (0, np.inf)
    assert T(inputs, "k/(k + x) + k*x/(k + x)^2").support()[1] < 2


def test_cusps_get_laws_of_their_own():
    count, base = stats.binom(20, 0.5), stats.expon()
    dist = T({"k": count, "x": base}, "k + sqrt(x)*(k + 1)")
    y = np.array([10 + 2.0**-30, 17.5])
    x = (np.maximum(y - K, 0) / (K + 1)) ** 2
    assert_allclose(dist.cdf(y), mean_over(count, base.cdf(x)), rtol=1e-9)
    assert_allclose(dist.pdf(y), mean_over(count, base.pdf(x) * 2 * x**0.5 / (K + 1)), rtol=1e-9)


def test_the_cases_joined_with_another_input():
    count, base = stats.poisson(3), stats.uniform()
    dist = T({"k": count, "u": base, "e": stats.expon()}, "(k + 1)*u + k - e")
    # P(U(k + 1) + k − E ≤ 0) is the mean of exp(−(k + 1)U − k).
    assert_allclose(dist.cdf(0), mean_over(count, np.exp(-K) * -np.expm1(-K - 1) / (K + 1)), 1e-9)


def test_an_undefined_case_is_named():
    with pytest.raises(fs.FoldError, match="At k = 0"):
        T({"k": stats.poisson(3), "x": stats.uniform()}, "log(k - x) + k")


def test_a_product_with_one_count_over_another():
    a, b = stats.geom(0.3), stats.poisson(40)
    dist = T({"z": N, "a": a, "b": b}, "z*a/b")
    ratio = K.T / np.maximum(K, 1)
    assert_allclose(dist.sf(0.3), np.sum(a.pmf(K) * b.pmf(K.T) * N.sf(0.3 * ratio)), rtol=1e-9)


def test_a_quotient_of_point_masses_is_rounded_as_written():
    dist, k = T({"x": fs.mixture([N, 0.3]), "k": stats.randint(1, 30)}, "x/k"), np.arange(1, 30)
    assert_allclose(dist.pmf(0.3 / k), 0.5 / 29, rtol=1e-9)
    assert_allclose(dist.sf(0.5), np.mean(N.sf(0.5 * k)) / 2, rtol=1e-9)
