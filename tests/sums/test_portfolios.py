"""Totals of several sums. Gamma terms of one scale add their shapes, which gives closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

T = fs.FoldedTransform
LEVELS = np.array([1e-20, 1e-9, 0.005, 0.5])
COUNTS = stats.poisson(6), stats.nbinom(2.5, 0.3), stats.binom(9, 0.5)
SHAPES = np.arange(1, 900)


def lines(scales=(1, 1, 1)):
    """Sums of gamma terms with the shapes 1, 2 and 3."""
    rows = zip((1, 2, 3), scales, COUNTS, strict=True)
    return [T(stats.gamma(a, scale=scale)).sum_of(count) for a, scale, count in rows]


def masses_of_shapes():
    total = np.ones(1)
    for a, count in enumerate(COUNTS, 1):
        total = np.convolve(total, count.pmf(np.arange(900) / a))
    return total[SHAPES]


def sf(y):
    return stats.gamma.sf(np.asarray(y)[..., None], SHAPES) @ masses_of_shapes()


def excess(y):
    """E[(S − y)₊]."""
    return stats.gamma.sf(y, SHAPES + 1) @ (SHAPES * masses_of_shapes()) - y * sf(y)


def test_three_lines():
    total = sum(lines())
    assert_allclose(sf(total.isf(LEVELS)), LEVELS, rtol=1e-9)
    assert_allclose(total.pmf(0), np.prod([count.pmf(0) for count in COUNTS]), rtol=1e-12)
    assert_allclose(total.moment(2), SHAPES * (SHAPES + 1) @ masses_of_shapes(), rtol=1e-10)
    at = total.ppf(0.995)
    assert_allclose(total.tail_mean(0.995), at + excess(at) / 0.005, rtol=1e-9)
    assert "lattices" in str(total.report())


def test_shares_of_lines():
    a, b, c = lines((1 / 0.7, 2, 3))
    total = 0.7 * a + b / 2 + c / 3
    assert_allclose(sf(total.isf(LEVELS)), LEVELS, rtol=1e-9)
    assert "lattices" in str(total.report())


@pytest.mark.parametrize("by_line", [False, True])
def test_premium_less_claims(by_line):
    a, b, c = lines()
    profit = (10 - a) + (20 - b) + (30 - c) if by_line else 60 - (a + b + c)
    assert_allclose(sf(60 - profit.ppf(LEVELS)), LEVELS, rtol=1e-9)
    assert_allclose(profit.pmf(60), np.prod([count.pmf(0) for count in COUNTS]), rtol=1e-12)
    assert profit.cdf(60) == 1 > profit.cdf(np.nextafter(60, 0))
    assert profit.support() == (-np.inf, 60)
    assert_allclose(profit.mean(), 60 - excess(0), rtol=1e-10)
    at = 60 - profit.ppf(0.005)
    assert_allclose(profit.tail_mean(0.005, upper=False), 60 - at - excess(at) / 0.005, rtol=1e-9)


def test_a_share_keeps_its_point_masses_where_the_formula_puts_them():
    year = T(stats.expon(0, 0.3), "min(x, 0.7)").sum_of(stats.poisson(2))
    for g in (lambda y: y / 3, lambda y: 1.1 - 0.3 * y):
        share, mass = g(year), year.pmf(1.4)
        assert_allclose(share.pmf(g(1.4)), mass, rtol=1e-13)
        assert share.ppf(share.cdf(g(1.4)) - mass / 2) == g(1.4)
        assert_allclose(share.var(), year.var() * (g(1) - g(0)) ** 2, rtol=1e-12)


def test_a_cover_on_a_portfolio():
    cover = sum(lines()).transform("clip(x - 50, 0, 30)")
    assert_allclose(cover.mean(), excess(50) - excess(80), rtol=1e-8)
    assert_allclose(cover.pmf([0, 30]), [1 - sf(50), sf(80)], rtol=1e-8)
    assert_allclose(sf(50 + cover.isf(0.02)), 0.02, rtol=1e-8)


def test_a_line_with_a_discrete_one_and_a_plain_variable():
    year, fees = T(stats.expon()).sum_of(stats.poisson(3)), T(stats.bernoulli(0.5)).sum_of(4)
    total, y = year + fees + stats.gamma(2), np.array([0.5, 3.2, 9, 40])
    n, k = np.arange(100), np.arange(5)
    truth = stats.gamma.sf(y[:, None, None] - k[:, None], n + 2) @ stats.poisson.pmf(n, 3)
    assert_allclose(total.sf(y), truth @ stats.binom.pmf(k, 4, 0.5), rtol=1e-8)


def test_a_line_less_a_copy_is_symmetric():
    a, b = (T(stats.expon()).sum_of(stats.geom(0.25)) for _ in range(2))
    y = np.array([-90, -3, 0.1, 50])
    assert_allclose((a - b).logpdf(y), stats.laplace.logpdf(y, 0, 4), atol=1e-8)


@pytest.mark.parametrize("years", [2, 10])
@pytest.mark.slow
def test_several_years(years):
    claim = T(stats.expon(), "min(x, 2)")
    y = np.array([2, 4.5, 30])
    whole = claim.sum_of(stats.poisson(1.5 * years))
    assert_allclose(claim.sum_of(stats.poisson(1.5)).sum_of(years).sf(y), whole.sf(y), rtol=1e-8)
