"""Bounds, truncations, ranks, sums and expectations of a model's law, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import foldstats as fs
from foldstats._family import derived
from foldstats._laws.wrappers import bounded

T, N = fs.FoldedTransform, stats.norm()
# As generalised gamma laws, these are added by an integral and not in closed form.
GAMMAS, TOTAL = {"a": stats.gengamma(2, 1), "b": stats.gengamma(3, 1)}, stats.gamma(5)
NODES, WEIGHTS = special.roots_sh_legendre(60)
K = np.arange(250)[:, None]


def test_a_layer():
    dist = T(GAMMAS, "a + b").transform("min(max(x - 4, 0), 3)")
    assert dist.support() == (0, 3)
    assert_allclose(dist.pmf([0, 3]), [TOTAL.cdf(4), TOTAL.sf(7)], rtol=1e-9)
    assert_allclose(dist.cdf([-1, 0, 1, 3]), [0, TOTAL.cdf(4), TOTAL.cdf(5), 1], rtol=1e-9)
    assert_allclose(dist.pdf([-1, 0, 1, 3.5]), [0, TOTAL.pdf(4), TOTAL.pdf(5), 0], rtol=1e-9)
    assert_allclose(dist.ppf([0.1, 0.5, 0.99]), [0, TOTAL.median() - 4, 3], rtol=1e-9)
    assert_allclose(dist.mean(), integrate.quad(TOTAL.sf, 4, 7, epsrel=1e-12)[0], rtol=1e-9)
    assert "closed form" in str(dist.report())


@pytest.mark.parametrize("cut", [6, 60])
def test_a_truncation(cut):
    dist = T(GAMMAS, "a + b").truncate(cut, None)
    assert_allclose(dist.sf(cut + 2), TOTAL.sf(cut + 2) / TOTAL.sf(cut), rtol=1e-9)
    assert_allclose(dist.mean(), 5 * stats.gamma.sf(cut, 6) / TOTAL.sf(cut), rtol=1e-9)
    assert (dist.rvs(50, random_state=0) >= cut).all()


def test_a_truncation_that_leaves_only_the_point_mass_or_nothing():
    floored = T(GAMMAS, "a + b").transform("max(x, 4)")
    assert floored.truncate(None, 4).pmf(4) == 1
    assert floored.truncate(4, None, closed="right").pmf(4) == 0
    with pytest.raises(fs.FoldError):
        floored.truncate(None, 3)


def test_mass_that_a_later_map_drops_is_reported():
    dist = T({"a": stats.norm(5, 0.6), "b": stats.norm(5, 0.8)}, "a + b").transform("2*log(x)")
    assert_allclose(dist.report().dropped_mass, N.cdf(-10), rtol=1e-9)


def test_a_logarithm_tames_a_heavy_tail():
    dist = T({"a": N, "b": N}, "a/b").transform("log(1 + x^2)")
    assert_allclose([dist.mean(), dist.var()], [np.log(4), np.pi**2 / 3], rtol=1e-9)


def test_a_logarithm_of_two_tangled_inputs():
    dist = T(GAMMAS, "log(a/(a + b))")
    assert_allclose(dist.mean(), special.digamma(2) - special.digamma(5), rtol=1e-8)
    dist = T({"a": N, "b": N}, "log(sqrt(a^2 + a*b + b^2))")
    angles = np.linspace(0, np.pi, 200, endpoint=False)
    right = (np.log(2) - np.euler_gamma + np.log(1 + np.sin(2 * angles) / 2).mean()) / 2
    assert_allclose(dist.mean(), right, rtol=1e-8)


def test_a_truncation_keeps_a_moment_from_existing():
    assert T({"a": stats.lognorm(0.1)}, "exp(a)").truncate(2, None).mean() == np.inf


def test_a_remote_pole_in_one_case_is_left_out():
    k = np.arange(1, 7)
    dist = T({"k": stats.randint(1, 7), "b": stats.norm(100, 0.5)}, "max(sqrt(k), k/b)")
    assert_allclose(fs.mixture([dist, N]).mean(), np.sqrt(k).mean() / 2, rtol=1e-9)


def test_a_remote_fold_in_a_sum():
    dist = T({"a": stats.norm(5, 0.02), "u": stats.uniform(0, 0.3), "z": N}, "z - sin(a) + u")
    a = 5 + 0.02 * np.linspace(-9, 9, 181)[:, None]
    masses = stats.norm.pdf(a, 5, 0.02) * 0.002 * WEIGHTS
    right = np.sum(masses * N.cdf(1 + np.sin(a) - 0.3 * NODES))
    assert_allclose(dist.cdf(1), right, rtol=1e-9)


def test_powers_of_a_sum_with_many_kinks():
    count = stats.geom(0.3)
    dist = T({"k": count, "u": stats.uniform(), "e": stats.expon()}, "k*u + e")
    a, masses = K * NODES, count.pmf(K) * WEIGHTS
    # Beyond y = 4, each case splits where k·u passes 4.
    share = np.minimum(4 / np.maximum(K, 1), 1)
    low, high = K * share * NODES, K * (share + (1 - share) * NODES)
    excess = np.sum(masses * (share * np.exp(low - 4) + (1 - share) * (high - 3)))
    squares = np.sum(masses * (share * 2 * np.exp(low - 4) + (1 - share) * ((high - 3) ** 2 + 1)))
    assert_allclose(dist.mean(), np.sum(masses * a) + 1, rtol=1e-9)
    layer = dist.transform("max(x - 4, 0)")
    assert_allclose([layer.mean(), layer.moment(2)], [excess, squares], rtol=1e-9)
    assert_allclose(dist.tail_mean(dist.cdf(4)), 4 + excess / dist.sf(4), rtol=1e-9)


def test_powers_of_a_product_with_many_kinks():
    count = stats.poisson(40)
    dist = T({"u": stats.uniform(), "k": count, "z": stats.norm(1, 2)}, "(u + k - 38)*z")
    a = K + NODES - 38
    s = (5 - a) / (2 * np.abs(a))
    excess = np.sum(count.pmf(K) * WEIGHTS * 2 * np.abs(a) * (N.pdf(s) - s * N.sf(s)))
    assert_allclose(dist.transform("max(x - 5, 0)").mean(), excess, rtol=1e-9)


def test_expectations_of_copies_that_only_light_ones_reach():
    count = stats.geom(0.3)
    dist = T({"k": count, "u": stats.uniform()}, "k + u")
    assert_allclose(dist.expect(lambda y: y, lb=201), count.sf(200) * (200.5 + 1 / 0.3), rtol=1e-9)
    growth = np.exp(0.3)
    right = 0.3 * growth / (1 - 0.7 * growth) * (growth - 1) / 0.3
    assert_allclose(dist.expect(lambda y: np.exp(0.3 * y)), right, rtol=1e-9)


def test_a_bound_on_a_peak_counts_its_mass_once():
    count = stats.poisson(3)
    dist = T({"k": count, "b": stats.arcsine()}, "sqrt(16*k^4 + b^2)").transform("min(x, 100)")
    y = np.hypot(4 * K**2, np.sin(np.pi / 2 * NODES) ** 2)
    assert_allclose(dist.mean(), np.sum(count.pmf(K) * WEIGHTS * np.minimum(y, 100)), rtol=1e-9)


def test_narrow_copies_are_all_counted():
    inputs = {"u": stats.uniform(2, 3), "k": stats.binom(10, 0.3), "c": stats.norm(5, 0.02)}
    right = 7 + 0.3 * stats.norm(5, 0.02).expect(np.reciprocal, lb=4, ub=6, points=[5])
    assert_allclose(T(inputs, "2*u + 0.1*(k/c)").mean(), right, rtol=1e-9)
    # Cuts send this integral over y, where a gap between humps must not pass for a remote tail.
    found = T(inputs, "k/c").expect(lambda y: y, points=np.arange(0.1, 1.2, 0.2))
    assert_allclose(found, 10 * (right - 7), rtol=1e-9)


def test_the_mean_of_a_rank_of_copies():
    count = stats.poisson(3)
    dist = T({"k": count, "u": stats.uniform()}, "k + u").order_statistic(2, 2)
    cdf = count.cdf(K - 1) + count.pmf(K) * NODES
    assert_allclose(dist.mean(), np.sum(WEIGHTS * (1 - cdf[:40] ** 2)), rtol=1e-9)


@pytest.mark.slow
def test_a_square_of_a_mixture_whose_estimate_ends_at_zero():
    model = T(dict.fromkeys("abc", stats.expon()), "a*b + b*c + c*a")
    right = (model.cdf(1.5) + 1 - 2 * N.sf(1.5)) / 2
    assert_allclose(fs.mixture([model, N]).transform("x^2").cdf(2.25), right, rtol=1e-9)


def test_a_quantile_well_within_an_estimated_point_mass_is_exact():
    inputs = dict.fromkeys("abc", stats.expon())
    dist = T(inputs, "max(a*b + b*c + c*a - 4, 0)")
    assert (dist.ppf([0.002, 0.1]) == 0).all()


def test_an_expectation_that_runs_out_of_work_is_estimated(monkeypatch):
    monkeypatch.setattr(bounded, "EXPECTATION_ALLOWANCE", 10)
    right = 5 * stats.gamma.sf(TOTAL.ppf(0.9), 6) / 0.1
    with pytest.warns(fs.FoldWarning, match="off by .* pass rtol=1e-9"):
        assert_allclose(T(GAMMAS, "a + b").tail_mean(0.9), right, rtol=1e-3)
    assert_allclose(T(GAMMAS, "a + b", rtol=1e-9).tail_mean(0.9), right, rtol=1e-9)


def test_a_sum_that_runs_out_of_work_is_estimated(monkeypatch):
    monkeypatch.setattr(derived, "SUM_ALLOWANCE", 10)
    right = stats.gamma.cdf(14, 15)
    with pytest.warns(fs.FoldWarning, match="rtol=1e-3 accepts that.* pass rtol=1e-9"):
        assert_allclose(T(GAMMAS, "a + b").sum_of(3).cdf(14), right, rtol=1e-3)
    assert_allclose(T(GAMMAS, "a + b", rtol=1e-3).sum_of(3).cdf(14), right, rtol=1e-3)
    assert_allclose(T(GAMMAS, "a + b", rtol=1e-9).sum_of(3).cdf(14), right, rtol=1e-9)


@pytest.mark.parametrize("n", [2, 4])
def test_such_a_sum_keeps_the_dependence_within_each_copy(monkeypatch, n):
    monkeypatch.setattr(derived, "SUM_ALLOWANCE", 0)
    inputs = {"a": stats.lognorm(0.3), "b": stats.norm()}
    total = T(inputs, "log(a) + b", correlation={("a", "b"): 0.6}, rtol=3e-3).sum_of(n)
    right = stats.norm(0, np.sqrt(n * (0.09 + 1 + 0.36)))
    assert_allclose(total.cdf(right.ppf(0.3)), 0.3, rtol=3e-3)
    assert total.report().probability_error > 1e-5


def test_conditional_means_of_an_estimate_far_from_zero():
    inputs = dict.fromkeys("abc", stats.uniform())
    dist = T(inputs, "1000 + a*b + b*c + c*a")
    a, b, c = stats.qmc.Sobol(3, seed=0).random(2**20).T
    y = a * b + b * c + c * a
    found = np.array([dist.truncate(1000.5, None).mean(), dist.expect(lb=1000.5, conditional=True)])
    assert_allclose(found - 1000, y[y > 0.5].mean(), rtol=1e-3)


def test_the_greatest_of_counts_whose_masses_are_subnormal():
    a, b = stats.poisson(3), stats.poisson(40)
    Y = fs.FoldedTransform({"a": a, "b": b}, "a*b").order_statistic(3, 3)
    i, k = np.arange(40), np.arange(150)
    masses = np.bincount(np.outer(i, k).ravel(), np.outer(a.pmf(i), b.pmf(k)).ravel())
    assert_allclose(Y.mean(), np.diff(masses.cumsum() ** 3) @ np.arange(1, len(masses)), rtol=1e-9)


def test_a_sum_of_layers_whose_hump_lies_just_below_the_bound():
    a, b = stats.gamma(0.7, 0, 3), stats.norm(5, 0.02)
    dist = T({"a": a, "b": b}, "max(a + b, 6.3)")
    z, w = special.roots_hermitenorm(20)
    shifts, w = 5 + 0.02 * z[:, None], w / w.sum()
    x = 6.3 + 2.4 * NODES
    others = w @ a.cdf(15 - x - shifts) * (w @ a.pdf(x - shifts))
    right = 2.4 * WEIGHTS @ others + (w @ a.cdf(6.3 - shifts) * (w @ a.cdf(8.7 - shifts)))[0]
    assert_allclose(dist.sum_of(2).cdf(15), right, rtol=1e-8)
    assert_allclose(dist.sum_of(3).cdf(18.9 + 1e-12), dist.cdf(6.3) ** 3, rtol=1e-8)
