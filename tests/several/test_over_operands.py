"""Expectations of a join from its operands. The truth is a closed form, or a sum over cases."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import foldstats as fs
from foldstats._laws.arithmetic.deferred import IntegralLaw

T, N = fs.FoldedTransform, stats.norm()
NODES, WEIGHTS = special.roots_sh_legendre(60)
K = np.arange(200)[:, None, None]


@pytest.fixture
def without_tables(monkeypatch):
    monkeypatch.setattr(IntegralLaw, "table", lambda _: pytest.fail("A join was tabulated."))


def test_a_root_of_a_sum_with_a_count_needs_no_table(without_tables):
    count = stats.geom(0.3)
    dist = T({"a": count, "b": stats.uniform(1, 1), "c": stats.beta(2, 5)}, "sqrt(a*b + c)")
    y = np.sqrt(K * (1 + NODES[:, None]) + NODES)
    masses = count.pmf(K) * np.outer(WEIGHTS, WEIGHTS * stats.beta.pdf(NODES, 2, 5))
    mean = np.sum(masses * y)
    assert_allclose(dist.stats("mv"), [mean, np.sum(masses * (y - mean) ** 2)], rtol=1e-10)
    assert_allclose(dist.expect(np.cos), np.sum(masses * np.cos(y)), rtol=1e-9)


def test_an_extreme_of_a_sum_with_a_count():
    count = stats.poisson(40)
    dist = T({"a": count, "b": stats.uniform(), "c": stats.expon(0, 30)}, "min(a + b, c)")
    right = np.sum(count.pmf(K) * WEIGHTS * -30 * np.expm1(-(K + NODES) / 30))
    assert_allclose(dist.mean(), right, rtol=1e-10)


def test_the_tail_mean_of_thousands_of_copies():
    counts = stats.poisson(40), stats.geom(0.3)
    dist = T({"a": counts[0], "b": counts[1], "c": N}, "a*b - c")
    k, y = np.arange(200), dist.ppf(0.9)
    z, masses = np.outer(k, k) - y, np.outer(*(count.pmf(k) for count in counts))
    right = y + np.sum(masses * (z * N.cdf(z) + N.pdf(z))) / 0.1
    assert_allclose(dist.tail_mean(0.9), right, rtol=1e-9)


def test_the_mass_beside_a_steep_peak_is_counted_once():
    inputs = {"a": stats.gamma(9, 0, 0.5), "b": stats.t(5), "c": stats.gamma(0.7, 0, 3)}
    dist = T(inputs, "sqrt((a*b)^2 + c^6)")
    right = 22.5 * 5 / 3 + 3**6 * special.poch(0.7, 6)
    assert_allclose(dist.var() + dist.mean() ** 2, right, rtol=1e-10)


def test_a_bound_very_near_to_a_steep_peak():
    count, bound = stats.randint(1, 21), 1e-22
    dist = T({"a": count, "b": stats.gamma(0.1)}, "a*b")
    k = np.arange(1, 21)
    right = np.mean(0.1 * k * special.gammainc(1.1, bound / k))
    assert_allclose(dist.expect(ub=bound), right, rtol=1e-9)
    assert_allclose(
        dist.expect(np.ones_like, lb=bound), special.gammaincc(0.1, bound / k).mean(), rtol=1e-9
    )


@pytest.mark.parametrize("other", [stats.expon(), stats.lognorm(1)])
def test_a_faint_pole_in_either_operand_is_seen(other):
    dist = T({"a": other, "c": N, "d": stats.norm(2000, 150)}, "sqrt(a^2 + (c/d)^2)")
    with pytest.warns(fs.FoldWarning, match="does not exist"):
        assert dist.mean() == np.inf


def test_a_pole_beyond_the_floats_behind_many_copies():
    count = stats.geom(0.3)
    dist = T({"c": count, "d": stats.norm(5, 0.02)}, "1/(c + d)")
    z, weights = special.roots_hermitenorm(30)
    right = np.sum(count.pmf(K) * weights / (K + 5 + 0.02 * z)) / weights.sum()
    assert_allclose(dist.mean(), right, rtol=1e-10)
