"""What must hold of every distribution, for every kind of law."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import foldstats as fs

T, N = fs.FoldedTransform, stats.norm()
# How to make each, and the tolerance that is promised for it.
LAWS = {
    "folded": (lambda: T(N, "x^3 - x"), 1e-10),
    "clipped": (lambda: T(N, "clip(x, -1, 0.5)"), 1e-10),
    "truncated": (lambda: T(N, "x^2").truncate(0.5, 4), 1e-10),
    "counts": (lambda: T(stats.poisson(6), "sin(x)"), 1e-10),
    "heavy counts": (lambda: T(stats.zipf(6.5), "sqrt(x)"), 1e-10),
    "empirical": (lambda: T(stats.ecdf(N.rvs(50, random_state=0)), "x^2"), 1e-10),
    "mixture": (lambda: fs.mixture([1, stats.binom(3, 0.5), T(N, "x^2"), stats.norm(9)]), 1e-10),
    "order statistic": (lambda: T(N, "max(x, 0)").order_statistic(2, 3), 1e-10),
    "posterior": (lambda: T(N, "x^2").posterior(2, noise=stats.laplace(0, 0.5)), 1e-9),
    "sum": (lambda: T(stats.gamma(0.7)) - stats.uniform(), 1e-9),
    "sum with point masses": (lambda: T(N, "max(x, 0)") + stats.poisson(2), 1e-9),
    "product": (lambda: T({"a": stats.norm(1), "b": stats.expon()}, "a*b"), 1e-9),
    "extreme": (lambda: T({"a": N, "b": stats.expon()}, "min(a, b, 1)"), 1e-9),
    "random sum": (lambda: T(stats.expon()).sum_of(stats.binom(4, 0.5)), 1e-8),
    "premium less claims": (lambda: 3 - T(stats.expon()).sum_of(stats.poisson(2)) / 3, 1e-8),
    "compound": (lambda: T(stats.gamma)(stats.uniform(2, 1)), 1e-8),
    "compound counts": (lambda: T(stats.poisson)(stats.uniform(2, 3)), 1e-8),
    "two tangled": (lambda: T({"a": N, "b": stats.uniform()}, "a + sin(a*b)/2"), 1e-8),
}
LEVELS = np.array([0.013, 0.11, 0.37, 0.52, 0.83, 0.987])


@pytest.fixture(params=LAWS, scope="module")
def case(request):
    make, rtol = LAWS[request.param]
    return make(), rtol


def test_the_tails_make_one_and_rise(case):
    dist, rtol = case
    y = np.sort(np.append(dist.ppf(LEVELS), np.linspace(*dist.ppf([1e-3, 0.999]), 50)))
    assert_allclose(dist.cdf(y) + dist.sf(y), 1, rtol=rtol)
    assert (np.diff(dist.cdf(y)) >= -1e-15).all()
    assert_allclose(np.exp(dist.logcdf(y)), dist.cdf(y), rtol=rtol)
    assert_allclose(np.exp(dist.logsf(y)), dist.sf(y), rtol=rtol)
    assert_allclose(dist.expect(lambda y: 1), 1, rtol=rtol)


def test_quantiles_are_the_least_values_that_reach_their_level(case):
    dist, rtol = case
    y = dist.ppf(LEVELS)
    assert (dist.cdf(y) >= LEVELS * (1 - rtol)).all()
    assert (dist.cdf(y) - dist.pmf(y) <= LEVELS * (1 + rtol)).all()
    assert_allclose(dist.isf(1 - LEVELS), y, rtol=rtol, atol=rtol)
    assert_array_equal(dist.ppf([0, 1]), dist.support())


def test_the_density_is_the_slope_of_the_cdf(case):
    dist, _ = case
    y, step = dist.ppf(LEVELS) + 1e-2 * np.sqrt(2) * dist.std(), 1e-6 * dist.std()
    slope = (dist.cdf(y + step) - dist.cdf(y - step)) / (2 * step)
    assert_allclose(dist.pdf(y), slope, rtol=1e-4, atol=1e-7)


def test_odd_arguments(case):
    dist, _ = case
    y = [-np.inf, np.inf, np.nan]
    assert_allclose(dist.cdf(y), [0, 1, np.nan], rtol=1e-15)
    assert_allclose(dist.sf(y), [1, 0, np.nan], rtol=1e-15)
    assert_array_equal(dist.pdf(y), [0, 0, np.nan])
    assert_array_equal(dist.pmf(y), [0, 0, np.nan])
    assert_array_equal(dist.logprob(y), [-np.inf, -np.inf, np.nan])
    assert np.isnan(dist.ppf([-0.1, 1.1, np.nan])).all()
    for method in (dist.pdf, dist.cdf, dist.logsf, dist.ppf, dist.pmf, dist.logprob):
        assert type(method(0.3)) is np.float64
        assert method([]).shape == (0,)
        assert method([0.3, 0.4], loc=[[0], [0.1], [0.2]]).shape == (3, 2)


def test_draws_follow_the_cdf_and_the_moments(case):
    dist, _ = case
    draws, y = dist.rvs(20_000, random_state=0), dist.ppf(LEVELS)
    assert_allclose((draws <= y[:, None]).mean(axis=1), dist.cdf(y), atol=0.012)
    assert_allclose(draws.mean(), dist.mean(), atol=0.03 * dist.std())


def test_loc_and_scale(case):
    dist, rtol = case
    frozen, y = dist(3, 2), dist.ppf(LEVELS)
    assert_allclose(frozen.cdf(3 + 2 * y), dist.cdf(y), rtol=rtol)
    assert_allclose(frozen.pmf(3 + 2 * y), dist.pmf(y), rtol=rtol)
    assert_allclose(frozen.stats(), [3 + 2 * dist.mean(), 4 * dist.var()], rtol=rtol)


def test_as_a_base(case):
    dist, rtol = case
    centre, d = dist.mean(), 0.77 * dist.std()
    square = ((dist - centre) ** 2).cdf(d * d)
    assert_allclose(square, dist.cdf(centre + d) - dist.cdf(centre - d), rtol=10 * rtol)
    assert_allclose(dist.transform(f"(x - {centre})^2").mean(), dist.var(), rtol=10 * rtol)
    assert_allclose(
        dist.truncate(centre, None).sf(centre + d),
        dist.sf(centre + d) / dist.sf(centre),
        rtol=10 * rtol,
    )


def test_summaries(case):
    dist, rtol = case
    lo, hi = dist.shortest_interval(0.8)
    assert dist.cdf(hi) - dist.cdf(lo) + dist.pmf(lo) >= 0.8 - rtol
    assert hi - lo <= np.diff(dist.interval(0.8))[0] * (1 + rtol)
    mean = 0.7 * dist.tail_mean(0.3) + 0.3 * dist.tail_mean(0.3, upper=False)
    assert_allclose(mean, dist.mean(), atol=rtol * dist.std())


def test_a_large_call_agrees_with_small_ones(case):
    dist, rtol = case
    fresh, q = pickle.loads(pickle.dumps(dist)), np.random.default_rng(0).random(50_000)
    y = dist.ppf(q)
    assert_allclose(y[:20], fresh.ppf(q[:20]), rtol=rtol, atol=rtol)
    assert_allclose(dist.cdf(y)[:20], fresh.cdf(y[:20]), rtol=rtol)
    assert_allclose(dist.logprob(y)[:20], fresh.logprob(y[:20]), atol=100 * rtol)


def test_threads_and_pictures(case):
    dist, rtol = case
    fresh, y = pickle.loads(pickle.dumps(dist)), dist.ppf(LEVELS)
    with ThreadPoolExecutor(3) as pool:
        assert_allclose(list(pool.map(fresh.cdf, y)), dist.cdf(y), rtol=rtol)
    assert str(dist.report())
    figure = pytest.importorskip("matplotlib.figure")
    for kind in ("pdf", "cdf"):
        assert dist.plot(kind=kind, ax=figure.Figure().subplots()).has_data()
