"""Every kind of base, and the errors for what is none."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import foldstats as fs
from foldstats import FoldedTransform as Folded

DATA = np.random.default_rng(0).normal(0.4, 1, 60)
KDE = stats.gaussian_kde(DATA)
HISTOGRAM = stats.rv_histogram(np.histogram(DATA, 12), density=False)
MIXTURE = stats.Mixture(
    [stats.Normal(mu=-1, sigma=0.3), stats.Uniform(a=0, b=1)], weights=[0.4, 0.6]
)
TRUNCATED = stats.truncate(stats.Normal(), -1, 2)


def by_density(function, **bounds):
    return type("Own", (stats.rv_continuous,), {"_pdf": lambda self, x: function(x)})(**bounds)


def kde_cdf(x):
    return np.array([KDE.integrate_box_1d(-np.inf, one) for one in x])


BASES = {
    "unfrozen": (stats.norm, stats.norm.pdf, stats.norm.cdf),
    "newer": (stats.Normal(mu=1, sigma=2), stats.norm(1, 2).pdf, stats.norm(1, 2).cdf),
    "mixture": (MIXTURE, MIXTURE.pdf, MIXTURE.cdf),
    "truncated": (TRUNCATED, stats.truncnorm(-1, 2).pdf, stats.truncnorm(-1, 2).cdf),
    "histogram": (HISTOGRAM, HISTOGRAM.pdf, HISTOGRAM.cdf),
    "kde": (KDE, KDE.pdf, kde_cdf),
    "kinked": (stats.laplace(0.5), stats.laplace(0.5).pdf, stats.laplace(0.5).cdf),
    "peaked": (
        stats.dweibull(0.5, 0.5),
        stats.dweibull(0.5, 0.5).pdf,
        stats.dweibull(0.5, 0.5).cdf,
    ),
    "density": (by_density(stats.t(3).pdf), stats.t(3).pdf, stats.t(3).cdf),
    "scalar": (by_density(lambda x: math.exp(-x), a=0), stats.expon.pdf, stats.expon.cdf),
}


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("padding", [0, 50_000])
def test_squares(name, padding):
    base, pdf, cdf = BASES[name]
    dist, x = Folded(base, "x^2"), np.array([0.11, 0.52, 0.93, 1.3])
    y = np.append(x**2, np.linspace(0.01, 3, padding))
    assert_allclose(dist.pdf(y)[:4], (pdf(x) + pdf(-x)) / (2 * x), rtol=1e-10)
    assert_allclose(dist.cdf(y)[:4], cdf(x) - cdf(-x), rtol=1e-10)
    for random in (np.random.default_rng(1), np.random.RandomState(1)):
        assert stats.kstest(dist.rvs(300, random_state=random), dist.cdf).pvalue > 0.01 / (
            4 * len(BASES)
        )


def test_means():
    assert_allclose(Folded(KDE).var(), DATA.var() + KDE.covariance[0, 0], rtol=1e-10)
    assert_allclose(Folded(HISTOGRAM).mean(), HISTOGRAM.mean(), rtol=1e-10)
    assert_allclose(Folded(stats.vonmises(2), "cos(x)").mean(), 0.6977746579640081, rtol=1e-10)


@pytest.mark.parametrize(
    "truth",
    [
        stats.norm(5e-9, 2e-9),
        stats.norm(2.4e6, 50),
        stats.beta(0.5, 0.7),
        stats.gamma(0.2),
        stats.cauchy(),
        stats.triang(0.157),
        stats.loglaplace(3.25),
    ],
    ids=["tiny", "offset", "singular", "peaked", "heavy", "kinked", "kinked and heavy"],
)
def test_a_density_alone_gives_tails_to_full_relative_accuracy(truth):
    lo, hi = truth.support()
    dist, p = Folded(by_density(truth.pdf, a=lo, b=hi)), np.array([1e-9, 1e-4, 0.3])
    assert_allclose(dist.cdf(truth.ppf(p)), truth.cdf(truth.ppf(p)), rtol=1e-10)
    assert_allclose(dist.sf(truth.isf(p)), truth.sf(truth.isf(p)), rtol=1e-10)


def test_a_density_that_spans_many_decades():
    x = np.array([-1e30, -1e6, -3.0, 0.2])
    dist = Folded(by_density(lambda x: 1 / (np.pi * (1 + x * x))))
    assert_allclose(dist.cdf(x), np.arctan2(1, -x) / np.pi, rtol=1e-12)


def test_a_rough_density_warns():
    with pytest.warns(fs.FoldWarning, match="too rough to integrate"):
        Folded(by_density(lambda x: 1 + 1e-5 * np.sin(1e9 * x), a=0, b=1))


@pytest.mark.parametrize(
    ("base", "g", "truth"),
    [
        (stats.pareto(2.5), "x - 1", lambda y: -np.expm1(-2.5 * np.log1p(y))),
        (stats.loguniform(1, np.e), "x - 1", np.log1p),
        (stats.truncexpon(2), "2 - x", lambda y: np.expm1(y) / np.expm1(2)),
        (stats.foldcauchy(1), "x", lambda y: np.arctan(2 * y / (2 - y * y)) / np.pi),
        (stats.fisk(3), "1/x", lambda y: y**3 / (1 + y**3)),
        (stats.levy_l(), "-1/x", lambda y: special.erf(np.sqrt(y / 2))),
    ],
    ids=lambda value: value.dist.name if hasattr(value, "dist") else "",
)
def test_a_tail_whose_formula_cancels_is_integrated(base, g, truth):
    dist, y = Folded(base, g), 1.3 * 10.0 ** -np.array([2, 5, 9, 13, 25])
    assert_allclose(dist.cdf(y), truth(y), rtol=1e-10)
    assert_allclose(dist.logcdf(y), np.log(truth(y)), rtol=1e-10)
    assert_allclose(dist.ppf(truth(y)), y, rtol=1e-10)


def test_a_cdf_that_is_wrong_far_out():
    """scipy finds this one by quadrature, which gives 0 beyond a million."""
    base = stats.geninvgauss(2.3, 1.5)
    assert_allclose(Folded(base, "x^2").cdf([1, 9]), base.cdf([1, 3]), rtol=1e-10)


def test_a_cdf_without_an_sf_still_gives_the_upper_tail():
    class Logistic(stats.rv_continuous):
        def _pdf(self, x):
            return stats.logistic.pdf(x)

        def _cdf(self, x):
            return stats.logistic.cdf(x)

    assert_allclose(Folded(Logistic(), "x^3").sf(100.0**3), stats.logistic.sf(100), rtol=1e-10)


@pytest.mark.parametrize(
    ("base", "error", "words"),
    [
        ([1.0, 2.0], TypeError, "gaussian_kde"),
        ("x^2", TypeError, "base comes first"),
        (stats.Normal, TypeError, "instance"),
        (stats.multivariate_normal([0, 0]), fs.FoldError, "needs names"),
        (stats.norm(0, -1), fs.FoldError, "does not accept"),
        (stats.gamma(-1), fs.FoldError, "does not accept"),
        (stats.norm([0, 1]), fs.FoldError, "array parameters"),
        (stats.rv_continuous(), fs.FoldError, "neither"),
        (by_density(lambda x: 2.0, a=0, b=1), fs.FoldError, "integrates to 2"),
        (by_density(lambda x: 4 * x - 1, a=0, b=1), fs.FoldError, "negative"),
    ],
)
def test_what_is_no_base(base, error, words):
    with pytest.raises(error, match=words):
        Folded(base, "x^2")


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"g": [1, 2]}, TypeError, "SampledMap"),
        ({"g": stats.norm()}, TypeError, "base comes first"),
        ({"g": "a*b"}, fs.FoldError, "which is the variable"),
        ({"a": 0}, TypeError, "domain="),
        ({"domain": 3}, TypeError, "two numbers"),
        ({"base_params": ("mu",)}, fs.FoldError, "loc, scale"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        Folded(stats.norm(), **options)


def test_hooks_get_shapes_that_are_broadcast_to_x():
    class Zipped(stats.rv_continuous):
        def _pdf(self, x, rate):
            return np.array([r * np.exp(-r * one) for one, r in zip(x, rate, strict=True)])

    assert_allclose(fs.FoldedTransform(Zipped(a=0)(2.0), "x^2").stats(), [0.5, 1.25], rtol=1e-10)
    got = fs.FoldedTransform(Zipped(a=0), "x^2").cdf([1, 4], [2, 3])
    assert_allclose(got, -np.expm1([-2, -6]), rtol=1e-10)
