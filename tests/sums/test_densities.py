"""Sums of terms with a density, against closed forms for each number of terms."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from math import comb

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import foldstats as fs

T = fs.FoldedTransform
LEVELS = np.array([1e-30, 1e-16, 1e-9, 1e-4, 0.005, 0.3])
N = np.arange(1, 6000)

LISTED = stats.rv_discrete(values=([0, 1, 4, 30], [0.1, 0.2, 0.3, 0.4]))
# Each is a count, and its probabilities at N.
COUNTS = {
    name: (count, count.pmf(N))
    for name, count in {
        "rare": stats.poisson(0.01),
        "poisson": stats.poisson(8),
        "large": stats.poisson(3000),
        "negative binomial": stats.nbinom(2.5, 0.05),
        "overdispersed": stats.nbinom(0.3, 0.02),
        "nearly poisson": stats.nbinom(1e4, 1 - 1e-4),
        "binomial": stats.binom(40, 0.3),
        "geometric": stats.geom(0.2),
        "listed": LISTED,
    }.items()
} | {
    "fixed": (300, 1.0 * (N == 300)),
    "zero-modified": (
        fs.mixture([0, stats.poisson(90)], [0.4, 0.6]),
        0.6 * stats.poisson.pmf(N, 90),
    ),
    "gamma-mixed": (T(stats.poisson)(stats.gamma(3, scale=5)), stats.nbinom.pmf(N, 3, 1 / 6)),
    "uniform-mixed": (
        T(stats.poisson)(stats.uniform(0, 20)),
        special.gammainc(N + 1, 20) / 20,
    ),
}


def over_counts(method, y, masses, *shapes):
    """Σ P(N = n) method(y; shapes at n)."""
    return method(np.asarray(y)[..., None], *shapes) @ masses


@pytest.mark.parametrize("name", COUNTS)
def test_gamma_terms(name):
    count, masses = COUNTS[name]
    dist, none = T(stats.gamma(1.5)).sum_of(count), max(1 - masses.sum(), 0)
    levels = LEVELS[masses.sum() > LEVELS]
    y = dist.isf(levels)
    assert_allclose(over_counts(stats.gamma.sf, y, masses, 1.5 * N), levels, rtol=1e-9)
    assert_allclose(dist.pdf(y), over_counts(stats.gamma.pdf, y, masses, 1.5 * N), rtol=1e-9)
    y = y[-1] * np.array([0.8, 0.3, 0.03] if none > 1e-9 else [0.9, 0.8])
    assert_allclose(dist.pdf(y), over_counts(stats.gamma.pdf, y, masses, 1.5 * N), rtol=1e-9)
    below = over_counts(stats.gamma.cdf, y, masses, 1.5 * N) + none * (none > 1e-9)
    assert_allclose(dist.cdf(y), below, rtol=1e-9)
    assert_allclose(dist.pmf(0), none, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", COUNTS)
def test_moments_and_tail_means(name):
    count, masses = COUNTS[name]
    dist = T(stats.gamma(1.5)).sum_of(count)
    for order in (1, 2, 3, 4):
        assert_allclose(dist.moment(order), special.poch(1.5 * N, order) @ masses, rtol=1e-9)
    for q in (0.995, 1 - 1e-9):
        above = over_counts(stats.gamma.sf, dist.ppf(q), 1.5 * N * masses, 1.5 * N + 1)
        assert_allclose(dist.tail_mean(q), above / (1 - q), rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 2e4, 1e12])
def test_units_do_not_matter(unit):
    count, masses = COUNTS["poisson"]
    y = T(stats.gamma(0.4, scale=unit)).sum_of(count).isf(LEVELS) / unit
    assert_allclose(over_counts(stats.gamma.sf, y, masses, 0.4 * N), LEVELS, rtol=1e-9)


def test_a_million_terms():
    dist = T(stats.expon()).sum_of(stats.poisson(1e6))
    # P(S > y) is P(N > M) for a Poisson count M of mean y. The terms are summed by their ratios.
    k = np.arange(980_000, 1_020_000)

    def poisson(mean):
        logs = np.cumsum(np.log1p((mean - k) / k))
        return special.softmax(logs)

    for level, y in zip(LEVELS[2:], dist.isf(LEVELS[2:]), strict=True):
        assert_allclose(poisson(1e6)[1:] @ np.cumsum(poisson(y))[:-1], level, rtol=1e-8)


@pytest.mark.parametrize(("mean", "sd"), [(0, 1), (-0.5, 2), (1, 0.1), (1, 1e-6)])
@pytest.mark.parametrize("name", ["poisson", "binomial", "listed"])
def test_normal_terms_of_either_sign_and_narrow_ones(name, mean, sd):
    (count, masses), shapes = COUNTS[name], (mean * N, sd * np.sqrt(N))
    dist = T(stats.norm(mean, sd)).sum_of(count)
    y = mean * np.array([1, 4, 30]) + sd * np.array([-2, 3, 9])
    for method in ("pdf", "sf"):
        truth = over_counts(getattr(stats.norm, method), y, masses, *shapes)
        truth += (method == "sf") * (y < 0) * count.pmf(0)
        assert_allclose(getattr(dist, method)(y), truth, rtol=1e-8)


@pytest.mark.parametrize("name", ["rare", "poisson", "negative binomial", "fixed"])
def test_terms_without_a_mean(name):
    count, masses = COUNTS[name]
    dist, y = T(stats.levy()).sum_of(count), 10.0 ** np.array([4, 6, 10, 20, 60])
    assert_allclose(dist.sf(y), special.erf(N / np.sqrt(2 * y[:, None])) @ masses, rtol=1e-8)
    assert_allclose(dist.pdf(y), over_counts(stats.levy.pdf, y, masses, 0, N**2), rtol=1e-8)
    assert dist.mean() == dist.tail_mean(0.9) == np.inf


@pytest.mark.slow
def test_two_heavy_tails():
    count, masses = COUNTS["poisson"]
    dist, y = T(stats.cauchy()).sum_of(count), np.array([0.5, 30, 1e9])
    assert_allclose(dist.sf(y), np.arctan(N / y[:, None]) / np.pi @ masses, rtol=1e-8)
    assert np.isnan(dist.mean())


@cache
def limited_exponentials(y, limit=2, rate=4):
    """P(S > y) for a Poisson number of terms min(X, limit), from the inverse Laplace transform."""
    with mpmath.workdps(80):
        y = mpmath.mpf(y)
        below = mpmath.exp(-rate)
        for n in range(1, 70):
            own = mpmath.gammainc(n, 0, y, regularized=True)
            for k in range(1, min(n, int(y / limit)) + 1):
                rest = y - k * limit
                own += (
                    comb(n, k)
                    * mpmath.exp(-y)
                    * sum(
                        comb(k - 1, i)
                        * (-1) ** (k - 1 - i)
                        * rest ** (n - i - 1)
                        / mpmath.fac(n - i - 1)
                        for i in range(k)
                    )
                )
            below += own * mpmath.exp(-rate) * mpmath.mpf(rate) ** n / mpmath.fac(n)
        return float(1 - below)


def test_a_limit_and_its_multiples():
    dist = T(stats.expon(), "min(x, 2)").sum_of(stats.poisson(4))
    y = [1e-9, 1, 2 - 1e-9, 2, 2 + 1e-6, 3.999, 4, 4.001, 6, 11.3, 24, 30.5]
    assert_allclose(dist.sf(y), [*map(limited_exponentials, y)], rtol=1e-8)
    k = np.arange(12)
    on_limits = stats.poisson.pmf(k, 4) * np.exp(-2 * k)
    assert_allclose(dist.pmf(2 * k), on_limits, rtol=1e-12)
    assert (dist.isf(dist.sf(2 * k[:5]) + on_limits[:5] / 2) == 2 * k[:5]).all()


def test_the_density_at_a_jump_is_the_larger_limit():
    dist = T(stats.lognorm(1), "clip(x - 1, 0, 4)").sum_of(stats.poisson(4))
    assert_allclose(dist.pdf(4), dist.pdf([4 - 1e-11, 4 + 1e-11]).max(), rtol=1e-8)


@pytest.mark.parametrize("count", [stats.poisson(3), stats.binom(12, 0.9)])
def test_terms_from_a_table(count):
    # A tent turns a uniform law into itself, so a sum has the law of Irwin and Hall.
    x, n = np.linspace(0, 1, 21), np.arange(1, 40)
    tent = fs.SampledMap(x, 1 - np.abs(2 * x - 1), method="linear")
    dist, y = T(stats.uniform(), tent).sum_of(count), np.array([0.5, 1, 2.01, 7.7])
    assert_allclose(dist.sf(y), over_counts(stats.irwinhall.sf, y, count.pmf(n), n), rtol=1e-8)


def test_terms_from_a_mixture_of_distant_scales():
    small, large = stats.gamma(2), stats.gamma(500)
    dist, k = T(fs.mixture([small, large], [0.99, 0.01])).sum_of(stats.poisson(20)), np.arange(120)
    shapes = np.add.outer(2 * k, 500 * k[:20]).ravel()[1:]
    masses = np.outer(stats.poisson.pmf(k, 19.8), stats.poisson.pmf(k[:20], 0.2)).ravel()[1:]
    y = np.array([10, 100, 250, 540, 1100, 3000])
    assert_allclose(dist.sf(y), over_counts(stats.gamma.sf, y, masses, shapes), rtol=1e-8)


def test_draws_follow_the_law():
    dist = T(stats.lognorm(1), "clip(x - 1, 0, 4)").sum_of(stats.nbinom(2.5, 0.3))
    draws, y = dist.rvs(20_000, random_state=0), np.array([0, 1, 4, 9, 20])
    assert_allclose((draws[:, None] <= y).mean(axis=0), dist.cdf(y), atol=0.012)


def test_threads_and_copies_agree():
    def make():
        return T(stats.lognorm(1.6, scale=2e4), "min(x, 1e6)").sum_of(stats.poisson(50))

    y, shared = np.linspace(1e5, 2e7, 40).reshape(8, 5), make()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(shared.sf, y))
    assert_allclose(found, make().sf(y), rtol=1e-8)
    assert_allclose(pickle.loads(pickle.dumps(shared)).sf(y[3]), found[3], rtol=1e-8)


@pytest.mark.parametrize("count", [10**12, stats.poisson(1e12)])
def test_too_many_terms_are_refused_with_the_normal_limit(count):
    with pytest.raises(fs.FoldError, match=r"has 1e\+12.*normal limit"):
        T(stats.expon()).sum_of(count)


@pytest.mark.slow
def test_very_many_centred_terms():
    dist = T(stats.uniform(-1, 2)).sum_of(3 * 10**10)
    assert_allclose(dist.cdf([-2e5, 1e5]), stats.norm.cdf([-2, 1]), rtol=1e-8)


@pytest.mark.parametrize(("shape", "scale"), [(0.02, 1), (0.001, 1), (1, 1e30), (1, 1e-30)])
def test_terms_of_extreme_shape_or_scale(shape, scale):
    dist, n = T(stats.gamma(shape, scale=scale)).sum_of(stats.poisson(3)), np.arange(1, 60)
    right = stats.poisson.pmf(n, 3) @ stats.gamma.sf(2, shape * n)
    assert_allclose(dist.sf(2 * scale), right, rtol=1e-8)


def test_a_long_tail_that_is_short_beside_the_other():
    gain, loss = stats.pareto(0.5), stats.lognorm(1, 0, 10)
    total = fs.FoldedTransform({"gain": gain, "loss": loss}, "gain - loss").sum_of(12)
    random, size = np.random.default_rng(0), (12, 2**16)
    draws = (gain.rvs(size, random_state=random) - loss.rvs(size, random_state=random)).sum(axis=0)
    p = np.array([0.01, 0.5, 0.9])
    assert_allclose(total.cdf(np.quantile(draws, p)), p, atol=5 * np.sqrt(0.25 / len(draws)))
