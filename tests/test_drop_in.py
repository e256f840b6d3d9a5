"""scipy's own checks of a distribution, and the tools that take one."""

import copy
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.stats import qmc, sampling

import foldstats as fs

with warnings.catch_warnings():
    warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)  # scipy's own marks
    from scipy.stats.tests import common_tests as common
    from scipy.stats.tests import test_continuous_basic as basic

SQUARE = fs.FoldedTransform(stats.norm, "x^2", base_params="loc")
CHI2, TRUTH = fs.FoldedTransform(stats.norm(), "x^2"), stats.chi2(1)
TOBIT = fs.FoldedTransform(stats.norm, "max(x, 0)", base_params="loc")
DATA = np.random.default_rng(0).normal(1.5, 1, 100) ** 2


def cubic(x, a):
    return x**3 - a * x


FAMILIES = {
    "no shapes": (CHI2, ()),
    "base_params": (SQUARE, (1.5,)),
    "base and map": (fs.FoldedTransform(stats.beta, "r*x*(1 - x)"), (2.0, 3.0, 3.9)),
    "chain": (fs.FoldedTransform(stats.norm(), "abs(x - c)").transform("log1p(x)"), (0.5,)),
    "callable": (fs.FoldedTransform(stats.uniform(-2, 4.5), cubic), (3.0,)),
}


@pytest.fixture(params=FAMILIES)
def case(request):
    return FAMILIES[request.param]


def test_scipy_checks_the_functions(case):
    for check in (
        basic.check_cdf_ppf,
        basic.check_sf_isf,
        basic.check_cdf_sf,
        basic.check_ppf_isf,
        basic.check_pdf,
        basic.check_pdf_logpdf,
        basic.check_pdf_logpdf_at_endpoints,
        basic.check_cdf_logcdf,
        basic.check_sf_logsf,
        basic.check_ppf_broadcast,
        basic.check_ppf_private,
    ):
        check(*case, "folded")
    common.check_edge_support(*case)
    basic.check_retrieving_support(*case)


def test_scipy_checks_the_moments(case):
    m, v, s, k = case[0].stats(*case[1], moments="mvsk")
    common.check_normalization(*case, "folded")
    common.check_moment(*case, m, v, "folded")
    common.check_mean_expect(*case, m, "folded")
    common.check_var_expect(*case, m, v, "folded")
    common.check_skew_expect(*case, m, v, s, "folded")
    common.check_kurt_expect(*case, m, v, k, "folded")
    common.check_munp_expect(*case, "folded")
    basic.check_loc_scale(*case, m, v, "folded")
    common.check_entropy(*case, "folded")
    with np.errstate(invalid="ignore"):  # scipy takes the logarithm of a negative scale
        common.check_entropy_vect_scale(*case)
    basic.check_vecentropy(*case)


def test_scipy_checks_the_conventions(case):
    dist, shapes = case
    methods = [dist.pdf, dist.logpdf, dist.cdf, dist.logcdf, dist.logsf]
    common.check_named_args(dist, 0.5, shapes, (0, 1), methods)
    common.check_meth_dtype(dist, shapes, methods)
    for check in (
        common.check_ppf_dtype,
        common.check_random_state_property,
        common.check_freezing,
    ):
        check(dist, shapes)
    # It wants the very same floats, so both sides must be without tables, as a copy is.
    common.check_pickling(copy.deepcopy(dist), shapes)


def test_scipy_checks_the_samples(case):
    dist, shapes = case
    sample = dist.rvs(*shapes, size=500, random_state=np.random.RandomState(0))
    basic.check_sample_mean(sample, dist.mean(*shapes))
    basic.check_distribution_rvs(dist.cdf, shapes, 0.01, sample)
    arrays = [np.full((2, 1, 1), shape) for shape in shapes] + [np.zeros(3), np.ones((2, 2, 1))]
    common.check_rvs_broadcast(dist, "folded", arrays, (2, 2, 3), False, "d")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:NumPy warning suppression")  # in the checks of scipy 1.15
@pytest.mark.parametrize("method", ["MLE", "MM"])
def test_scipy_checks_the_arguments_of_fit(method):
    family = fs.FoldedTransform(stats.norm(), "sinh(asinh(x) + b)")
    sample = family.rvs(0.5, size=100, random_state=0)
    basic.check_fit_args(family(0.5).transform("x"), (), sample, method)
    basic.check_fit_args_fix(family, (0.5,), sample, method)


@pytest.mark.parametrize("method", ["mle", "mse"])
def test_stats_fit(method):
    def optimizer(*args, **kwds):
        return optimize.differential_evolution(*args, **kwds, rng=0)

    ours = stats.fit(SQUARE, DATA, [(0, 4)], method=method, optimizer=optimizer)
    theirs = stats.fit(stats.ncx2, DATA, [(1, 1), (0, 16)], method=method, optimizer=optimizer)
    assert ours.success
    assert_allclose(ours.params.base_loc**2, theirs.params.nc, rtol=1e-4)
    assert_allclose(ours.nllf(), theirs.nllf(), rtol=1e-6)


def test_stats_fit_counts_point_masses():
    x = np.random.default_rng(0).normal(0.3, 1, 100)
    found = stats.fit(TOBIT, np.maximum(x, 0), [(-2, 2)])
    truth = stats.norm.fit(stats.CensoredData.left_censored(np.maximum(x, 0), x < 0), fscale=1)
    assert found.success
    assert_allclose(found.params.base_loc, truth[0], atol=1e-3)


@pytest.mark.parametrize("test", [stats.kstest, stats.cramervonmises])
def test_tests_of_fit(test):
    truth = test(DATA, stats.ncx2(1, 2.25).cdf).pvalue
    assert_allclose(test(DATA, SQUARE(1.5).cdf).pvalue, truth, rtol=1e-8)
    assert_allclose(test(DATA, SQUARE.cdf, args=(1.5,)).pvalue, truth, rtol=1e-8)


@pytest.mark.slow
def test_goodness_of_fit():
    family = fs.FoldedTransform(stats.norm, "exp(x)", base_params="loc")
    options = {"n_mc_samples": 19, "rng": 0}
    ours = stats.goodness_of_fit(family, DATA, known_params={"loc": 0, "scale": 1}, **options)
    theirs = stats.goodness_of_fit(stats.norm, np.log(DATA), known_params={"scale": 1}, **options)
    assert_allclose(ours.statistic, theirs.statistic, rtol=1e-4)
    assert_allclose(ours.null_distribution, theirs.null_distribution, rtol=1e-3)


def test_probplot():
    truth = stats.probplot(DATA, (1, 2.25), stats.ncx2)[0][0]
    assert_allclose(stats.probplot(DATA, (1.5,), SQUARE)[0][0], truth, rtol=1e-8)
    assert_allclose(stats.probplot(DATA, dist=SQUARE(1.5))[0][0], truth, rtol=1e-8)


def test_make_distribution():
    newer, truth = stats.make_distribution(SQUARE)(base_loc=1.5), stats.ncx2(1, 2.25)
    y, p = np.array([0.1, 1, 5]), np.array([0.1, 0.5, 0.9])
    assert_allclose(newer.pdf(y), truth.pdf(y), rtol=1e-9)
    assert_allclose(newer.icdf(p), truth.ppf(p), rtol=1e-9)
    assert_allclose([newer.mean(), newer.variance()], truth.stats(), rtol=1e-9)
    assert stats.kstest(newer.sample(200, rng=0), truth.cdf).pvalue > 0.01

    mixture = stats.Mixture([newer, stats.Normal(mu=1, sigma=2)], weights=[0.25, 0.75])
    assert_allclose(mixture.cdf(y), 0.25 * truth.cdf(y) + 0.75 * stats.norm.cdf(y, 1, 2), 1e-9)
    assert_allclose(stats.order_statistic(newer, r=5, n=5).cdf(y), truth.cdf(y) ** 5, rtol=1e-9)
    assert_allclose(stats.make_distribution(CHI2)().ccdf(y), TRUTH.sf(y), rtol=1e-9)


def test_what_wraps_make_distribution():
    newer, cdf = stats.make_distribution(SQUARE)(base_loc=1.5), stats.ncx2(1, 2.25).cdf
    assert_allclose((2 * newer + 1).cdf(5.0), cdf(2), rtol=1e-9)
    assert_allclose(
        stats.truncate(newer, 1, 3).cdf(2.0), (cdf(2) - cdf(1)) / (cdf(3) - cdf(1)), 1e-7
    )


def test_quasi_monte_carlo():
    u = qmc.Sobol(1, rng=0).random(256)
    assert_allclose(CHI2.ppf(u), TRUTH.ppf(u), rtol=1e-9)
    arcsine = fs.FoldedTransform(stats.uniform(0, np.pi), "sin(x)^2")()
    assert_allclose(sampling.NumericalInverseHermite(arcsine).ppf(u), stats.arcsine.ppf(u), 0, 1e-8)


def test_statsmodels_qqplot():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    pytest.importorskip("statsmodels.graphics.gofplots").qqplot(DATA, CHI2(), ax=figure.subplots())
    quantiles = figure.axes[0].lines[0].get_xdata()
    assert_allclose(quantiles, TRUTH.ppf(np.arange(1, 101) / 101), rtol=1e-9)


@pytest.mark.parametrize("dist", [CHI2, CHI2()], ids=["plain", "frozen"])
def test_scikit_learn_parameter_sampler(dist):
    sampler = pytest.importorskip("sklearn.model_selection").ParameterSampler
    draws = [row["C"] for row in sampler({"C": dist}, 100, random_state=0)]
    assert stats.kstest(draws, TRUTH.cdf).pvalue > 0.01


def test_iminuit():
    iminuit, cost = pytest.importorskip("iminuit"), pytest.importorskip("iminuit.cost")
    minuit = iminuit.Minuit(cost.UnbinnedNLL(DATA, lambda y, m: SQUARE.pdf(y, m)), m=1).migrad()
    result = fs.fit(SQUARE, DATA, [(0, None)])
    low, high = result.confidence_interval(stats.norm.cdf(1) - stats.norm.cdf(-1))["base_loc"]
    assert minuit.valid
    assert_allclose(minuit.values["m"], result.params.base_loc, atol=2e-3)
    assert_allclose(minuit.errors["m"], (high - low) / 2, rtol=1e-2)


def test_a_nan_loc_has_no_variance():
    assert np.isnan(fs.FoldedTransform(stats.norm(), "x^2").var(loc=np.nan))
