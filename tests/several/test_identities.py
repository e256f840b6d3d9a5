"""Sums of uniform terms and of gamma terms, against exact fractions and scipy's own laws."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import foldstats as fs

T = fs.FoldedTransform
LEVELS = np.array([1e-30, 1e-12, 1e-4, 0.1, 0.37, 0.5, 0.8])
RANDOM = np.random.default_rng(0)


def exact(widths, y, derivative=0):
    """The cdf of Σ wᵢUᵢ or its derivative, by inclusion and exclusion."""
    widths, power = [*map(Fraction, widths)], len(widths) - derivative
    terms = (
        (-1) ** sum(chosen) * max(Fraction(y) - sum(itertools.compress(widths, chosen)), 0) ** power
        for chosen in itertools.product((0, 1), repeat=len(widths))
    )
    return float(sum(terms) / math.factorial(power) / math.prod(widths))


def total(widths):
    inputs = {f"u{k}": stats.uniform(0, width) for k, width in enumerate(widths)}
    return T(inputs, " + ".join(inputs))


@pytest.mark.parametrize(
    "widths",
    [
        [1, 1],
        [1, 1e-8],
        [1, 1e-12],
        [0.1, 0.2, 0.3],
        [1e-7, 1e-7, 1, 1],
        [3e200, 1e200],
        RANDOM.uniform(0, 1, 8),
        10 ** RANDOM.uniform(-6, 2, 7),
    ],
)
def test_uniform_terms_of_any_widths(widths):
    dist = total(widths)
    y = dist.ppf(LEVELS)
    assert_allclose([exact(widths, one) for one in y], LEVELS, rtol=1e-10)
    assert_allclose(dist.pdf(y), [exact(widths, one, 1) for one in y], rtol=1e-10)
    assert_allclose(dist.sf(sum(widths) - y[3:]), LEVELS[3:], rtol=1e-10)
    assert_allclose(dist.support(), [0, sum(widths)], rtol=1e-15)


def test_their_moments_and_draws():
    dist, truth = total([1] * 10), stats.irwinhall(10)
    assert_allclose(dist.stats("mvsk"), truth.stats("mvsk"), atol=1e-13)
    assert_allclose(dist.logcdf(1e-50), 10 * np.log(1e-50) - np.log(math.factorial(10)), rtol=1e-14)
    assert stats.kstest(dist.rvs(2000, random_state=0), truth.cdf).pvalue > 0.01


def test_more_terms_than_one_closed_form_takes():
    y = np.array([3, 12, 15.5])
    assert_allclose(total([1] * 30).cdf(y), stats.irwinhall(30).cdf(y), rtol=1e-9)


def test_a_budget_with_signs_triangles_and_a_normal_term():
    inputs = {"a": stats.uniform(-1, 2), "b": stats.triang(0.5, 4, 2), "c": stats.uniform(0, 0.1)}
    widths, start = [2, 3, 3, 0.1], -1 - 18
    assert_allclose(T(inputs, "a - 3*b + c").cdf(-16), exact(widths, -16 - start), rtol=1e-12)

    def term(s):
        return exact(widths, s, 1) * stats.norm.cdf(-18 - start - s)

    kinks = np.add.outer([0, 2, 3, 5, 6, 8], [0, 0.1]).ravel()
    right = integrate.quad(term, 0, 8.1, points=kinks, epsabs=0, epsrel=1e-12)[0]
    assert_allclose(T(inputs | {"z": stats.norm()}, "a - 3*b + c + z").cdf(-18), right, rtol=1e-9)


def test_gamma_terms_of_one_scale():
    inputs = {"a": stats.gamma(0.3, 1, 2), "b": stats.chi2(3), "c": stats.expon(-1, 0.5)}
    truth = stats.gamma(2.8, -3, 2)
    y = truth.isf(LEVELS)
    assert_allclose(T(inputs, "a + b + 4*c").sf(y), LEVELS, rtol=1e-11)
    assert_allclose(T(inputs, "-a - b - 4*c").cdf(-y), LEVELS, rtol=1e-11)


def test_gamma_terms_of_opposite_signs_are_not_merged():
    y = np.array([-20, -1, 0.3])
    dist = T(dict.fromkeys("ab", stats.expon()), "a - b")
    assert_allclose(dist.cdf(y), stats.laplace.cdf(y), rtol=1e-9)
