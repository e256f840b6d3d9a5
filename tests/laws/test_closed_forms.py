"""Transforms whose laws scipy, or a line of calculus, knows."""

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import special, stats

import foldstats as fs

t = sympy.Symbol("t")
KNOWN = {
    "chi2": (stats.norm(), "x^2", stats.chi2(1)),
    "ncx2": (stats.norm(1.5), t**2, stats.ncx2(1, 2.25)),
    "arcsine": (stats.uniform(0, 2 * np.pi), "sin(x)", stats.arcsine(-1, 2)),
    "invariant": (stats.arcsine(), fs.IteratedMap("4*x*(1 - x)", 4), stats.arcsine()),
    "lognorm": (stats.norm(0, 0.7), np.exp, stats.lognorm(0.7)),
    "halfnorm": (stats.norm(), sympy.Lambda(t, abs(t)), stats.halfnorm()),
    "f": (stats.t(12), "x^2", stats.f(1, 12)),
    "loggamma": (stats.gamma(0.3), "ln(x)", stats.loggamma(0.3)),
    "expon": (stats.gumbel_r(), "exp(-x)", stats.expon()),
    "invgamma": (stats.gamma(7), "1/x", stats.invgamma(7)),
    "beta": (stats.betaprime(2, 3), "x/(1 + x)", stats.beta(2, 3)),
    "tiny": (stats.norm(5e-9, 2e-9), "(x - 5e-9)^2", stats.chi2(1, 0, 4e-18)),
    "offset": (stats.norm(2.4e6, 50), "(x - 2.4e6)^2", stats.chi2(1, 0, 2500)),
}
LEVELS = np.array([1e-5, 0.01, 0.2, 0.5, 0.77, 0.999])


@pytest.fixture(params=KNOWN, scope="module")
def pair(request):
    base, g, truth = KNOWN[request.param]
    return fs.FoldedTransform(base, g), truth


@pytest.mark.parametrize("method", ["pdf", "logpdf", "cdf", "logcdf", "sf", "logsf"])
def test_functions(pair, method):
    dist, truth = pair
    y = truth.ppf(LEVELS[1:-1])
    assert_allclose(getattr(dist, method)(y), getattr(truth, method)(y), rtol=1e-11, atol=0)


def test_quantiles(pair):
    dist, truth = pair
    atol = 1e-15 * truth.std()
    assert_allclose(dist.ppf(LEVELS), truth.ppf(LEVELS), rtol=1e-10, atol=atol)
    assert_allclose(dist.isf(LEVELS), truth.isf(LEVELS), rtol=1e-10, atol=atol)
    assert_allclose(dist.interval(0.9), truth.interval(0.9), rtol=1e-10)
    assert dist.support() == truth.support()


def test_moments(pair):
    dist, truth = pair
    mean, var, *shape = dist.stats(moments="mvsk")
    assert_allclose(mean, truth.mean(), rtol=1e-10, atol=1e-12 * truth.std())
    assert_allclose(var, truth.var(), rtol=1e-10)
    assert_allclose(shape, truth.stats(moments="sk"), rtol=1e-10, atol=1e-11)
    assert_allclose(dist.moment(2), truth.var() + truth.mean() ** 2, rtol=1e-10)


@pytest.mark.parametrize("name", [n for n in KNOWN if n not in ("ncx2", "arcsine", "invariant")])
def test_entropy(name):
    base, g, truth = KNOWN[name]
    assert_allclose(fs.FoldedTransform(base, g).entropy(), truth.entropy(), rtol=1e-10)


def test_entropy_at_folds():
    assert_allclose(fs.FoldedTransform(stats.norm(), "x^2").entropy(), 0.7837571104739337, 1e-11)
    deep = fs.FoldedTransform(stats.arcsine(), fs.IteratedMap("4*x*(1 - x)", 6))
    assert_allclose(deep.entropy(), np.log(np.pi / 4), rtol=1e-10)


def test_entropy_of_a_map_that_saturates_in_floats():
    """H(tanh kX) = H(X) + E log(k sech² kX), though a third of the values round to ±1."""
    x, weights = special.roots_laguerre(100)
    softening = 2 * weights @ (np.exp(x) * np.log1p(np.exp(-x)) * stats.norm.pdf(x / 40)) / 40
    slope = np.log(20) + 2 * (np.log(2) - 20 * np.sqrt(2 / np.pi) - softening)
    got = fs.FoldedTransform(stats.norm(), "tanh(20*x)").entropy()
    assert_allclose(got, stats.norm.entropy() + slope, rtol=1e-10)


def test_expect():
    chi2 = fs.FoldedTransform(stats.norm(), "x^2")
    assert_allclose(fs.FoldedTransform(stats.norm(10, 0.1)).expect(), 10, rtol=1e-13)
    assert_allclose(chi2.expect(lambda y: np.exp(-y)), 3**-0.5, rtol=1e-11)
    assert_allclose(chi2.expect(lambda y: 1.0 if y > 2 else 0.0), stats.chi2(1).sf(2), rtol=1e-10)
    assert np.isnan(chi2.expect(lambda y: np.log(y - 1)))
    assert_allclose(chi2.expect(lambda y: y**3 * np.exp(-y) / y**2), 3**-1.5, rtol=1e-11)
    part = stats.chi2(3).cdf(4) - stats.chi2(3).cdf(1)
    assert_allclose(chi2.expect(lb=1, ub=4), part, rtol=1e-11)
    mass = stats.chi2(1).cdf(4) - stats.chi2(1).cdf(1)
    assert_allclose(chi2(1, 2).expect(lb=3, ub=9, conditional=True), 1 + 2 * part / mass, 1e-11)


@pytest.mark.parametrize("base", [stats.laplace(0.21), stats.triang(0.37, -1, 3)])
def test_tables_hold_the_tolerance_beside_a_kink_of_the_base(base):
    kink = 0.21 if base.dist.name == "laplace" else 0.11
    offsets = np.geomspace(1e-11, 1e-2, 200)
    x = kink * (1 + np.concatenate([offsets, -offsets, np.linspace(0, 5, 100_000)]))
    dist, p = fs.FoldedTransform(base, "x^2"), base.cdf(x) - base.cdf(-x)
    assert_allclose(dist.sf(x**2), 1 - p, rtol=1e-10)
    assert_allclose(dist.cdf(x**2), p, rtol=1e-10)
    assert_allclose(dist.ppf(p), x**2, rtol=3e-10)  # |y| + p / pdf(y) is 3y
