"""Families at many rows of shapes, against closed forms, and with hardly a law built."""

import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import foldstats as fs
from foldstats._batch.rows import Rows

T, SIZE = fs.FoldedTransform, 300
LOC_SCALE = "loc", "scale"


def uniform(lo, hi, size=SIZE):
    return np.random.default_rng([size, *np.array([lo, hi], float).view(np.uint64)]).uniform(
        lo, hi, size
    )


M, S, C = uniform(-3, 3), uniform(0.3, 2), uniform(0.6, 5)
# For each: the family, its shapes, and the same law in scipy.
CONTINUOUS = {
    "a moving base": (T(stats.norm, "x^2", base_params="loc"), [M], stats.ncx2(1, M**2)),
    "a moving fold": (T(stats.norm(), "x^2 + 2*a*x"), [M], stats.ncx2(1, M**2, -(M**2))),
    "a shape of the base": (T(stats.gamma, "log(x)"), [C], stats.loggamma(C)),
    "two shapes of the base": (T(stats.beta, "x/(1 - x)"), [C, S + 20], stats.betaprime(C, S + 20)),
    "a power": (T(stats.expon(), "s*x^(1/c)"), [C, S], stats.weibull_min(C, 0, S)),
    "a falling line": (T(stats.gumbel_r(), "m - s*x"), [M, S], stats.gumbel_l(M, S)),
    "a chain": (
        T(stats.norm(), "m + s*x").transform("exp(x)"),
        [M, S],
        stats.lognorm(S, 0, np.exp(M)),
    ),
    "a truncation": (
        T(stats.norm(), "m + s*x").truncate(0, None),
        [M / 2, S],
        stats.truncnorm(-M / 2 / S, np.inf, M / 2, S),
    ),
    "a domain": (
        T(stats.norm, domain=(-1, 2), base_params="loc"),
        [M],
        stats.truncnorm(-1 - M, 2 - M, M),
    ),
    "loc and scale": (T(stats.gamma, "sqrt(2*x)"), [C, M, S], stats.chi(2 * C, M, S)),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_every_method_agrees_with_scipy(name, laws_built):
    F, shapes, right = CONTINUOUS[name]
    Y, q = F(*shapes), uniform(0.05, 0.95) * np.ones((2, 1))
    y = right.ppf(q)
    for method in ("pdf", "cdf", "sf", "logpdf", "logcdf", "logsf"):
        atol = 1e-10 * method.startswith("log")
        assert_allclose(getattr(Y, method)(y), getattr(right, method)(y), 1e-10, atol)
    assert_allclose(Y.logprob(y), right.logpdf(y), 1e-10, 1e-10)
    assert_allclose([Y.ppf(q), Y.isf(1 - q)], [y, y], 1e-10, 1e-11)
    assert_allclose(Y.stats(), right.stats(), 1e-10, 1e-11)
    assert_allclose(Y.support(), np.broadcast_arrays(*right.support(), M)[:2], 1e-14, 1e-15)
    assert (
        stats.kstest(right.cdf(Y.rvs((10, SIZE), random_state=1)).ravel(), "uniform").pvalue > 1e-3
    )
    assert len(laws_built) < 10


def test_higher_moments(laws_built):
    Y = T(stats.norm, "x^2", base_params="loc")(M)
    assert_allclose(Y.stats("sk"), stats.ncx2(1, M**2).stats("sk"), 1e-10)
    assert_allclose(Y.moment(2), M**4 + 6 * M**2 + 3, 1e-10)
    assert not laws_built


def test_far_tails_keep_their_digits(laws_built):
    Y = T(stats.norm, "abs(x)", base_params="loc")(M)
    assert_allclose(Y.sf(25), special.ndtr(M - 25) + special.ndtr(-M - 25), 1e-10)
    assert_allclose(Y.logsf(900), np.logaddexp(*special.log_ndtr([M - 900, -M - 900])), 1e-10)
    assert_allclose(Y.cdf(1e-40), 2e-40 * stats.norm.pdf(M), 1e-10)
    assert_allclose(Y.sf(Y.isf(1e-200)), 1e-200, 1e-10)
    assert_array_equal(Y.logpdf([[-1], [np.inf]]), -np.inf)
    assert_array_equal(Y.cdf([[-np.inf], [np.inf], [np.nan]]), [[0], [1], [np.nan]] + 0 * M)
    assert not laws_built


def test_folds_that_appear_and_vanish(laws_built):
    a, y = np.append(M[1:], 0), uniform(-4, 4)
    roots = np.array([np.roots([1, 0, -slope, -level]) for slope, level in zip(a, y, strict=True)])
    x = np.where(roots.imag == 0, roots.real, np.inf)
    Y = T(stats.norm(), "x^3 - a*x")(a)
    assert_allclose(Y.pdf(y), (stats.norm.pdf(x) / np.abs(3 * x**2 - a[:, None])).sum(1), 1e-10)
    assert_allclose(Y.var(), 15 - 6 * a + a**2, 1e-10)
    assert len(laws_built) < 10


def test_point_masses(laws_built):
    Y = T(stats.norm(), "max(m + s*x, 0)")(M, S)
    z, y = M / S, np.maximum(uniform(-2, 2), 0)
    assert_allclose(Y.pmf(0), special.ndtr(-z), 1e-10)
    assert_allclose(
        Y.logprob(y), np.where(y, stats.norm.logpdf(y, M, S), special.log_ndtr(-z)), 1e-10, 1e-10
    )
    assert_allclose(Y.median(), np.maximum(M, 0), 1e-10)
    assert_allclose(Y.mean(), M * special.ndtr(z) + S * stats.norm.pdf(z), 1e-10)
    assert not laws_built


def test_a_moment_that_does_not_exist_is_left_to_its_law():
    df = np.array([1.5, 1.9, *np.linspace(3, 9, 10)])
    assert_allclose(T(stats.t).var(df), stats.t.var(df), 1e-10)
    with pytest.warns(fs.FoldWarning, match="pole"):
        assert not np.isfinite(T(stats.norm, "1/x^2", base_params="loc").mean(M[:9] + 9)).any()


def test_the_base_moves_under_a_black_box(laws_built):
    Y, right = T(stats.norm, lambda x: x * x, base_params="loc")(M), stats.ncx2(1, M**2)
    y = right.ppf(uniform(0.05, 0.95))
    assert_allclose([Y.pdf(y), Y.cdf(y), Y.var()], [right.pdf(y), right.cdf(y), right.var()], 1e-7)
    growth = T(stats.norm, fs.ODEMap(lambda t, y, x: [x * y[0]], [1.0]), base_params="loc")
    times = np.array([[0.5], [1]])
    assert_allclose(growth.ppf(0.5, M / 3, times), np.exp(M / 3 * times), 1e-6)
    assert not laws_built


def test_the_support_under_endless_folds(laws_built):
    assert_allclose(T(stats.norm(), "h*sin(x + m)").support(M, S), [-np.abs(M), np.abs(M)])
    assert_allclose(T(stats.gamma, lambda x: x + np.cos(x)).support(C), [[1], [np.inf]] + 0 * C)
    assert not laws_built


def test_a_heavy_tail_under_a_period_is_left_to_single_laws():
    Y = T(stats.cauchy, "sin(x)", base_params="loc")
    # The wrapped Cauchy law has ρ = 1/e.
    assert_allclose(Y.cdf(0, M[:9]), 0.5 - np.arctan(np.sin(M[:9]) / np.sinh(1)) / np.pi, 1e-8)


def test_counts(laws_built):
    mu, k, q = uniform(0.1, 40), np.round(uniform(0, 50)), uniform(0, 1)
    Y, right = T(stats.poisson)(mu), stats.poisson(mu)
    for method in ("pmf", "cdf", "sf", "logcdf", "logsf"):
        assert_allclose(
            getattr(Y, method)(k), getattr(right, method)(k), 1e-10, 1e-12 * ("log" in method)
        )
    assert_allclose(
        [Y.ppf(q), Y.mean(), Y.var(), Y.pmf(0.5)], [right.ppf(q), mu, mu, 0 * mu], 1e-10
    )
    folded = T(stats.poisson, "abs(x - a)")(mu, k)
    assert_allclose(folded.pmf(3), right.pmf(k + 3) + right.pmf(k - 3), 1e-10)
    assert not laws_built


def test_zero_inflation(laws_built):
    mu, p, k, q = uniform(0.1, 9), uniform(0, 0.9), np.round(uniform(0, 5)), uniform(0, 1)
    Y, counts = fs.mixture([0, stats.poisson], ["p", "1 - p"])(mu, p), stats.poisson(mu)
    assert_allclose(Y.logprob(k), np.log(p * (k == 0) + (1 - p) * counts.pmf(k)), 1e-10)
    assert_array_equal(Y.ppf(q), np.where(q <= p, 0, counts.ppf((q - p) / (1 - p))))
    assert_allclose(Y.var(), mu * (1 - p) * (1 + mu * p), 1e-10)
    scores = (Y.rvs((40, SIZE), random_state=0) - Y.mean()) / Y.std()
    assert abs(scores.mean()) < 0.04 and abs(scores.std() - 1) < 0.04
    claims = fs.mixture([0, stats.lognorm], ["p", "1 - p"])(S, p)
    assert_allclose(
        claims.ppf(q), np.where(q <= p, 0, stats.lognorm.ppf((q - p) / (1 - p), S)), 1e-10
    )
    assert len(laws_built) < 10


def test_a_cdf_that_fails_far_out_is_not_trusted():
    p, y = np.linspace(2, 3, 9), 9.0
    right = [integrate.quad(stats.geninvgauss(one, 1.5).pdf, y, np.inf, epsabs=0)[0] for one in p]
    assert_allclose(T(stats.geninvgauss, "x^2").sf(y**2, p, 1.5), right, 1e-7)


def test_a_count_with_an_attribute_named_dist():
    F, odds = T(stats.nchypergeom_fisher), C[:9]
    right = stats.nchypergeom_fisher.pmf(3, 20, 7, 9, odds)
    assert_allclose([F.pmf(3, 20, 7, 9, odds), [F.pmf(3, 20, 7, 9, v) for v in odds]], [right] * 2)


def test_rows_that_differ_by_hundreds_of_decades():
    size = 10 ** uniform(-100, 100, 40)
    F = T(stats.norm, "x^2", base_params=LOC_SCALE)
    assert_allclose(F.cdf(size**2, size, size), stats.ncx2.cdf(1, 1, 1), 1e-10)
    assert_allclose(F.mean(size, size), 2 * size**2, 1e-10)
    # A narrow bulk far from zero has few digits left in x.
    loc, z = np.round(10 ** uniform(1, 7, 40)), np.round(uniform(-8, 8, 40)) / 4
    assert_allclose(F.cdf((loc + z) ** 2, loc, 1), special.ndtr(z), 1e-9)
    assert_allclose(T(stats.norm(), "m + x").var(loc**2), 1, 1e-10)


class Power(stats.rv_continuous):
    """The law of U^(1/c), whose formulas read their shape in some way."""

    read = staticmethod(np.asarray)

    def _pdf(self, x, c):
        return self.read(c) * x ** (self.read(c) - 1)

    def _cdf(self, x, c):
        return x ** self.read(c)


@pytest.mark.parametrize("read", [np.asarray, lambda c: np.ravel(c)[0], math.fabs])
def test_a_users_base_is_batched_if_it_takes_arrays(read, laws_built):
    base = type("Base", (Power,), {"read": staticmethod(read)})(a=0, b=1)
    assert_allclose(T(base, "x^2").cdf(0.25, C[:9]), 0.5 ** C[:9], 1e-10)
    assert len(laws_built) == (0 if read is np.asarray else 9)


def test_a_source_without_formulas_goes_row_by_row():
    largest = T(stats.beta).order_statistic(3, 3)
    assert_allclose(largest.cdf(0.5, C[:9], 1), 0.5 ** (3 * C[:9]), 1e-10)
    scaled = T(stats.uniform()).order_statistic(3, 3).transform("x^c")
    assert_allclose(scaled.cdf(0.5, C), 0.5 ** (3 / C), 1e-10)


def test_rows_without_a_law(laws_built):
    x, a = sympy.Symbol("x"), sympy.Symbol("a", positive=True)
    F, shape = T(stats.gamma, a * x), np.where(S < 0.5, np.nan, M + (M > 0))
    assert_allclose(F.cdf(1, shape, uniform(-1, 2)), stats.gamma.cdf(1, shape, 0, uniform(-1, 2)))
    assert_array_equal(np.isnan(F(shape, 1).mean()), ~(shape > 0))
    assert np.isnan(F.ppf([[-1], [2], [np.nan]], C, 1)).all()
    root = T(stats.uniform(), "sqrt(x + c)")
    assert_array_equal(np.isnan(root.sf(1, M)), M < 0)
    assert not laws_built
    with pytest.raises(fs.FoldError, match="no real value"):
        root(M)
    with pytest.raises(ValueError, match="Domain error"):
        F.rvs(M, 1)
    assert F.pdf(1, [], 1).shape == (0,)


def test_nnlf():
    F, y = T(stats.norm(), "max(m + x, 0)"), np.maximum(uniform(-1, 2), 0)
    right = np.where(y, stats.norm.logpdf(y, M * S, S), special.log_ndtr(-M)).sum()
    assert_allclose(F.nnlf((M, 0, S), y), -right, 1e-12)
    assert F.nnlf((M, 0, S), y - 1) == F.nnlf((M, 0, S - 1), y) == np.inf
    with pytest.raises(fs.FoldError, match="non-finite"):
        F.nnlf((M, 0, 1), y * np.nan)


def test_what_a_regression_needs(laws_built):
    family, y = T(stats.norm(), "max(m + s*x, 0)")._family, uniform(-1, 3)
    rows, inner = Rows(family, {"m": M, "s": S}), stats.norm(M, S)
    assert_allclose(rows.log_mass(y + 2, y + np.inf), inner.logsf(y + 2), 1e-10, 1e-10)
    high = y + 2 + 1e-9
    assert_allclose(rows.log_mass(y + 2, high), inner.logpdf(y + 2) + np.log(high - (y + 2)), 1e-7)
    assert_allclose(rows.continuous_tail(y, True), inner.sf(np.maximum(y, 0)), 1e-10)
    assert_allclose(rows.log_pmf(0 * y + 1e-9, reach=1e-8), inner.logcdf(0), 1e-10, 1e-10)
    assert_allclose(rows.distance(y - 3), 3 - y)
    # Given Y + noise, the inner normal is normal still.
    noise, total = T(stats.norm(0, 0.3))._family.source.law({}), np.hypot(S, 0.3)
    positive = special.ndtr((M * 0.3**2 + y * S**2) / (total * S * 0.3))
    right = inner.cdf(0) * stats.norm.pdf(y, 0, 0.3) + stats.norm.pdf(y, M, total) * positive
    assert_allclose(rows.log_with_noise(y, noise), np.log(right), 1e-10, 1e-10)
    line = Rows(T(stats.norm(), "m + s*x")._family, [M, S])
    assert_allclose(
        line.log_with_noise(y, noise, True), stats.norm.logsf(y, M, total), 1e-10, 1e-10
    )
    assert len(laws_built) == 1


def test_arrays_may_be_changed_between_calls_and_objects_are_shared():
    F, m = T(stats.norm(), "(x + m)^2 + m*x^3"), M.copy()
    before = F.cdf(1, m)
    m[:] = M[::-1]
    assert_allclose(F.cdf(1, m), before[::-1], 1e-10)
    assert_allclose(pickle.loads(pickle.dumps(F(M))).cdf(1), before, 1e-10)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda k: np.roll(F.cdf(1, np.roll(M, k)), -k), range(8)))
    assert_allclose(found, [before] * 8, 1e-10)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows_or_the_pieces():
    F, m = T(stats.norm, "cos(9*x)", base_params="loc"), uniform(-3, 3, 40_000)
    tracemalloc.start()
    found = F.pmf(0.5, m), F.cdf(0, m[::4])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6 and not found[0].any()
    assert_allclose(found[1], 0.5, 1e-10)
