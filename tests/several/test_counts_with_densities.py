"""A count joined with a density has hundreds of singular values. The truth sums over its cases."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import foldstats as fs
from foldstats._family import model_source

T, N = fs.FoldedTransform, stats.norm()
NODES, WEIGHTS = special.roots_sh_legendre(60)
K = np.arange(400)[:, None]


@pytest.mark.parametrize("count", [stats.poisson(40), stats.geom(0.3)])
def test_a_shifted_density_times_another(count):
    dist = T({"a": stats.beta(2, 5), "b": count, "c": stats.expon()}, "(a + b)*c")
    masses = count.pmf(K) * WEIGHTS * stats.beta.pdf(NODES, 2, 5)
    for y in (2, 40, 900):
        assert_allclose(dist.sf(y), np.sum(masses * np.exp(-y / (K + NODES))), rtol=1e-9)
    assert_allclose(dist.cdf(1e-9), np.sum(masses * -np.expm1(-1e-9 / (K + NODES))), rtol=1e-9)


def test_infinite_peaks_at_every_count():
    count = stats.poisson(6, loc=1)
    dist = T({"a": stats.expon(), "c": N, "d": count}, "a/sqrt(c^2 + d^2)")
    c = np.linspace(-12, 12, 2401)
    for y in (0.1, 3):
        right = np.sum(count.pmf(K) * N.pdf(c) * np.exp(-y * np.hypot(c, K))) / 100
        assert_allclose(dist.sf(y), right, rtol=1e-9)


def test_a_maximum_with_a_count_in_a_sum():
    count = stats.poisson(3)
    dist = T({"a": N, "b": count, "c": stats.expon()}, "a + max(b, c)")
    k = K[:60]
    for y in (4, 30):
        at_counts = np.sum(count.pmf(k) * -np.expm1(-k) * N.sf(y - k))
        between = np.sum(count.cdf(k) * WEIGHTS * np.exp(-k - NODES) * N.sf(y - k - NODES))
        assert_allclose(dist.sf(y), at_counts + between, rtol=1e-9)


def test_a_heavy_tail_beyond_the_counts_is_kept():
    count = stats.poisson(3)
    dist = T({"a": stats.uniform(1, 1), "b": count, "c": stats.expon()}, "a/max(b, c)")
    assert_allclose(dist.sf(1e20), count.pmf(0) * 1.5e-20, rtol=1e-9)
    assert dist.tail_mean(0.9) == np.inf


def test_copies_that_are_passed_over_do_not_show():
    count, y = stats.geom(0.3), np.linspace(1.01, 390, 3000)
    dist = T({"a": stats.gamma(0.7), "b": count}, "a + b")
    assert_allclose(dist.pdf(y), np.sum(count.pmf(K) * stats.gamma.pdf(y - K, 0.7), 0), rtol=1e-9)
    right = np.sum(count.pmf(K) * stats.gamma.sf(y - K, 0.7), 0) + count.sf(K[-1])
    assert_allclose(dist.sf(y), right, rtol=1e-9)


def test_quantiles_in_narrow_humps_far_from_zero():
    count, p = stats.geom(0.3), np.array([0.002, 0.1, 0.5, 0.9])
    inputs = {"a": stats.gamma(2), "c": stats.t(9, 10, 0.1), "k": count}
    y = T(inputs, "a^2/c/2000 - k").ppf(p)
    c = stats.t(9, 10, 0.1).ppf(0.5 + 0.5 * np.tanh(3 * (t := np.linspace(-4, 4, 801))))
    weights = 0.015 / np.cosh(3 * t) ** 2
    for level, value in zip(p, y, strict=True):
        below = stats.gamma.cdf(np.sqrt(2000 * c * np.maximum(value + K, 0)), 2) @ weights
        assert_allclose(count.pmf(K[:, 0]) @ below, level, rtol=1e-8)


def test_counts_are_conditioned_on_one_at_a_time():
    a, b = stats.binom(3, 0.5), stats.geom(0.3)
    dist = T({"a": a, "b": b, "c": stats.uniform()}, "min(a + 12, min(a, b)/c)")
    k, j = np.arange(4), K
    right = np.sum(a.pmf(k) * b.pmf(j) * np.minimum(np.minimum(k, j) / 5, 1))
    assert_allclose(dist.sf(5), right, rtol=1e-9)


def test_a_step_that_runs_out_of_work_hands_over(monkeypatch):
    monkeypatch.setattr(model_source, "MODEL_ALLOWANCE", 10)
    inputs = {"a": stats.gamma(2), "b": stats.gamma(3)}
    right = integrate.quad(lambda b: stats.gamma.pdf(b, 3) * stats.gamma.cdf(4 / b, 2), 0, 99)[0]
    with pytest.warns(fs.FoldWarning, match="rtol=1e-3 accepts that.* pass rtol=1e-9"):
        dist = T(inputs, "a*b")
    assert "estimated" in str(dist.report())
    assert_allclose(dist.cdf(4), right, rtol=1e-3)
    assert_allclose(T(inputs, "a*b", rtol=1e-3).cdf(4), right, rtol=1e-3)
    assert_allclose(T(dist, rtol=1e-9).cdf(4), right, rtol=1e-9)


def test_singular_values_that_have_one_logarithm():
    laws = {"a": stats.uniform(9.9, 0.2), "b": stats.triang(0.3, 8, 6), "c": stats.poisson(3)}
    dist = T({**laws, "d": stats.expon()}, "(a + b + 0.5*max(c, 1))*sqrt(1 + d^2)")
    edges = [(8, 9.8), (9.8, 14)]
    b = np.concatenate([lo + (hi - lo) * NODES for lo, hi in edges])
    masses = np.concatenate([(hi - lo) * WEIGHTS for lo, hi in edges]) * laws["b"].pdf(b)
    total = np.add.outer(np.add.outer(9.9 + 0.2 * NODES, b), np.maximum(K[:60, 0], 1) / 2)
    right = WEIGHTS @ (np.exp(-np.sqrt((80 / total) ** 2 - 1)) @ laws["c"].pmf(K[:60, 0])) @ masses
    assert_allclose(dist.sf(80), right, rtol=1e-9)


def test_the_mean_of_a_density_that_drops_off_a_step():
    laws = {"a": stats.norm(5, 0.02), "b": stats.bernoulli(0.2), "c": stats.uniform(3, 4)}
    dist = T({**laws, "k": stats.randint(1, 7)}, "min(a*b, k*c)")
    # Given b = 1 it is a, unless k = 1: then its mean is less by E[(a − 3)²] / 8.
    assert_allclose(dist.mean(), 0.2 * (5 - (4 + 0.02**2) / 48), rtol=1e-9)


def test_a_table_halfway_between_its_singular_values():
    laws = {"c": stats.randint(1, 7), "d": stats.triang(0.5, 1, 2), "f": stats.logistic(3, 0.5)}
    dist = T({**laws, "g": stats.gamma(0.7, 0, 3)}, "(c/d - sqrt(f^2 + g^2))^3")
    middles = np.setdiff1d(np.arange(-60, 60), 0) / 12
    near = middles + np.linspace(-1e-13, 1e-13, 41)[:, None]
    assert_allclose(dist.pdf(near**3) / dist.pdf(middles**3), 1, rtol=1e-9)


@pytest.mark.slow
def test_remote_humps_of_a_count_do_not_make_a_mean_infinite():
    laws = {"a": stats.uniform(9.9, 0.2), "b": stats.rayleigh(0, 2), "c": stats.bernoulli(0.2)}
    laws |= {"d": stats.geom(0.3), "f": stats.randint(1, 7)}
    dist = T(laws, "sqrt((exp(-a/20)*b)^2 + (c*d*f)^2)")
    # The mean of √(R² + k²), for a Rayleigh R of scale s.
    s, k = 2 * np.exp(-(9.9 + 0.2 * NODES) / 20), (K * np.arange(1, 7))[..., None]
    given = (k + s * np.sqrt(np.pi / 2) * special.erfcx(k / s / np.sqrt(2))) @ WEIGHTS
    right = 0.8 * given[0, 0] + 0.2 * laws["d"].pmf(K[:, 0]) @ given.mean(axis=1)
    assert_allclose(dist.mean(), right, rtol=1e-9)


def test_an_extreme_of_a_count_keeps_the_far_tails_of_its_density():
    count, other = stats.poisson(3), stats.gumbel_r(40, 9)
    least = T({"a": other, "b": count}, "min(a, b)")
    y = np.array([-3, 0.5, 7.5, 60.5])
    assert_allclose(least.pdf(y), other.pdf(y) * count.sf(y), rtol=1e-10)
    assert_allclose(least.cdf(-3), other.cdf(-3), rtol=1e-10)
    assert_allclose(least.sf(y), other.sf(y) * count.sf(y), rtol=1e-10)
    greatest = T({"a": N, "b": count}, "max(a, b)")
    assert_allclose(greatest.pdf([2, 20.5]), N.pdf([2, 20.5]) * count.cdf([2, 20]), rtol=1e-10)


def test_a_count_that_passes_a_table_only_far_out():
    narrow = {"f": stats.norm(100, 0.5), "g": stats.norm(5, 0.02)}
    dist = T({"a": N, "d": stats.bernoulli(0.2), **narrow}, "a + min(d, f*g)")
    assert_allclose(dist.cdf(0), 0.4 + 0.2 * N.cdf(-1), rtol=1e-9)


@pytest.mark.parametrize(
    "count", [stats.poisson(3), fs.mixture([stats.poisson(3), stats.uniform()], [0.5, 0.5])]
)
def test_a_bound_above_all_of_the_density_leaves_point_masses(count):
    dist = T({"a": count, "b": stats.uniform()}, "0.1*max(a, b, 3)")
    assert_allclose(dist.cdf([0.25, 0.35, 0.55]), [0, *count.cdf([3, 5])], rtol=1e-10)


def test_copies_of_a_density_with_mass_below_the_least_float():
    count, y = stats.geom(0.3), np.array([0.01, 0.5])
    dist = T({"a": stats.beta(2, 5), "b": count}, "exp(-1/(7*a)) + b")
    assert_allclose(dist.cdf(1 + y), 0.3 * stats.beta.cdf(-1 / (7 * np.log(y)), 2, 5), rtol=1e-9)


def test_more_kinks_than_can_be_listed():
    counts, y = (stats.geom(0.3), stats.binom(10, 0.3)), 30
    inputs = {"a": counts[0], "b": stats.gamma(2), "c": counts[1], "d": stats.uniform()}
    dist = T(inputs, "(a + b)*c + d")
    c = np.arange(1, 11)[:, None, None]
    masses = counts[0].pmf(K) * counts[1].pmf(c) * WEIGHTS
    assert_allclose(dist.sf(y), np.sum(masses * stats.gamma.sf((y - NODES) / c - K, 2)), rtol=1e-9)


def test_the_steep_start_of_a_lognormal_at_every_count():
    count, size = stats.geom(0.3), stats.lognorm(1, 0, 10)
    dist = T({"a": size, "b": count, "c": stats.expon()}, "sqrt(a^2 + b^2) + c")
    # Given b = k, a is below √(20² − k²) = r, and is integrated in (a / r)^(1/4).
    k = K[1:20]
    a, slope = np.sqrt(400 - k**2) * NODES**4, np.sqrt(400 - k**2) * 4 * NODES**3
    terms = count.pmf(k) * WEIGHTS * slope * size.pdf(a) * -np.expm1(np.hypot(a, k) - 20)
    assert_allclose(dist.cdf(20), terms.sum(), rtol=1e-9)


def test_rare_huge_values_of_a_term_do_not_round_its_others_to_zero():
    term = T({"a": stats.poisson(3)}, "exp(exp(a/6)/3) - 1.5*a - 0.1")
    k = np.arange(40)
    values, masses = np.exp(np.exp(k / 6) / 3) - 1.5 * k - 0.1, stats.poisson.pmf(k, 3)
    right = np.outer(masses, masses)[np.add.outer(values, values) <= -3].sum()
    with pytest.warns(fs.FoldWarning, match="too many distinct values"):
        assert_allclose(term.sum_of(2).cdf(-3), right, rtol=1e-8)


def test_kinks_of_two_cases_that_differ_only_by_rounding():
    a, count = stats.triang(0.3, 8, 6), stats.poisson(3)
    dist = T({"a": a, "b": count, "c": stats.rayleigh(0, 2)}, "(a + 0.1*b)/c")
    x = np.append(8 + 1.8 * NODES, 9.8 + 4.2 * NODES)
    masses = count.pmf(K) * np.append(1.8 * WEIGHTS, 4.2 * WEIGHTS) * a.pdf(x)
    assert_allclose(dist.cdf(4), np.sum(masses * np.exp(-((x + 0.1 * K) ** 2) / 128)), rtol=1e-9)


def test_ripples_that_are_too_mild_to_be_features():
    dist = T(
        {"a": stats.geom(0.3), "b": stats.lognorm(1, 0, 10), "c": stats.lognorm(1)}, "(a + b)/c"
    )
    z, step = np.linspace(-10, 10, 801, retstep=True)
    masses = stats.geom.pmf(K, 0.3) * N.pdf(z) * step
    for y in (1.05, 2):
        right = np.sum(masses * N.sf(np.log((K + 10 * np.exp(z)) / y)))
        assert_allclose(dist.cdf(y), right, rtol=1e-9)


def test_narrow_copies_far_from_all_of_them():
    count, y = stats.geom(0.3), np.append(np.linspace(0.9, 30, 40), -5)
    dist = T({"a": count, "b": stats.norm(0, 0.02)}, "a + b")
    right = special.logsumexp(count.logpmf(K) + stats.norm.logpdf(y, K, 0.02), axis=0)
    assert_allclose(dist.logpdf(y), right, rtol=1e-11, atol=1e-10)
