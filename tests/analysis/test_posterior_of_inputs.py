"""The posterior of an input, or of a function of several, against closed forms and quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import foldstats as fs

T, N, U = fs.FoldedTransform, stats.norm(), stats.uniform()
TWO, THREE = dict.fromkeys("ab", N), dict.fromkeys("abc", N)
GAMMAS = {"a": stats.gamma(0.6), "b": stats.gamma(0.7), "c": stats.gamma(2)}
K, (Z, W) = np.arange(40), np.polynomial.hermite_e.hermegauss(20)


def cdf_of(density, lo, hi):
    def mass(x):
        return integrate.quad(density, lo, x, epsabs=0, epsrel=1e-11, limit=200)[0]

    return lambda x: np.array([*map(mass, x)]) / mass(hi)


def check(posterior, cdf, rtol):
    p = np.array([0.02, 0.3, 0.6, 0.98])
    assert np.max(np.abs(cdf(posterior.ppf(p)) - p) / np.minimum(p, 1 - p)) < rtol


@pytest.mark.parametrize(
    ("inputs", "g", "y", "of", "cdf"),
    [
        (GAMMAS, "a + b", 4, "a", stats.beta(0.6, 0.7, 0, 4).cdf),
        (GAMMAS, "a + c", 4, "a/(a + c)", stats.beta(0.6, 2).cdf),
        (GAMMAS, "a + c", (3, 5), "a/(a + c)", stats.beta(0.6, 2).cdf),
        (GAMMAS, "a + b + c", 4, "c", stats.beta(2, 1.3, 0, 4).cdf),
        (GAMMAS, "a + b", 4, "c", GAMMAS["c"].cdf),
        (GAMMAS, "a/(a + c)", 0.3, "a + c", stats.gamma(2.6).cdf),
        (TWO, "hypot(a, b)", 2, "a", stats.arcsine(-2, 4).cdf),
        (TWO, "max(a + b, 0)", 0, "a", stats.skewnorm(-1).cdf),
        (TWO, "a + 1e-5*b", 2, "b", stats.norm(2e-5, 1 - 5e-11).cdf),
        (TWO, "a + b", (12, None), "a", cdf_of(lambda a: N.pdf(a) * N.sf(12 - a), -2, 14)),
        (
            TWO,
            lambda a, b: a + np.exp(b),
            2,
            "b",
            cdf_of(lambda b: N.pdf(b) * N.pdf(2 - np.exp(b)), -12, 4),
        ),
        (
            {"a": stats.gamma(9), "b": N, "c": stats.norm(20, 2)},
            "(a + b/2)*c",
            (230, None),
            "a",
            cdf_of(lambda a: stats.gamma.pdf(a, 9) * N.sf((230 / (a + Z / 2) - 20) / 2) @ W, 4, 60),
        ),
        (
            {"a": N, "b": stats.gamma(3), "k": stats.poisson(2)},
            "a*b + k",
            2.5,
            "b",
            cdf_of(
                lambda b: b * np.exp(-b) * N.pdf((2.5 - K) / b) @ stats.poisson.pmf(K, 2), 0, 50
            ),
        ),
        (THREE, "a + 2*b + 2*c", 3, "a + b", stats.norm(1, 1).cdf),
        (dict.fromkeys("abc", U), "a*b + c", 1.2, "a", cdf_of(lambda a: 1 - 0.2 / a, 0.2, 1)),
    ],
)
def test_exact(inputs, g, y, of, cdf):
    check(T(inputs, g).posterior(y, of=of), cdf, 1e-7)


def test_an_end_at_which_the_likelihood_vanishes():
    part = T(GAMMAS, "a + b + c").posterior(4, of="a + b")
    assert_allclose([*part.support(), part.mean()], [0, 4, 4 * 1.3 / 3.3], rtol=1e-8)


def test_a_noisy_reading():
    posterior = T(TWO, "a*b").posterior(1, noise=stats.norm(0, 0.2), of="a")
    likely = cdf_of(lambda a: N.pdf(a) * stats.norm.pdf(1, 0, np.hypot(a, 0.2)), -12, 12)
    check(posterior, likely, 1e-7)


def test_correlated_inputs():
    Y = T(THREE, "a + 2*b + 2*c", correlation={("a", "b"): 0.5})
    check(Y.posterior(3, of="a"), stats.norm(6 / 11, np.sqrt(7 / 11)).cdf, 1e-7)


def test_counts():
    k = np.arange(10)
    both = T({"a": stats.poisson(3), "b": stats.poisson(5)}, "a + b")
    assert_allclose(both.posterior(9, of="a").pmf(k), stats.binom.pmf(k, 9, 3 / 8), rtol=1e-9)
    one = T({"a": stats.poisson(3), "b": N}, "a + b")
    weights = stats.poisson.pmf(np.arange(40), 3) * N.pdf(4.2 - np.arange(40))
    assert_allclose(one.posterior(4.2, of="a").pmf(k), weights[k] / weights.sum(), rtol=1e-9)
    values, masses = one.posterior(4.2, of="b").atoms()
    assert_allclose(values[::-1][k], 4.2 - k, atol=1e-12)
    assert_allclose(masses[::-1][k], weights[k] / weights.sum(), rtol=1e-9)


def test_the_diameter_of_a_bar_that_failed():
    bar = {
        "f": stats.lognorm(0.07, scale=350),
        "d": stats.norm(30, 0.5),
        "Q": stats.gumbel_r(1e5, 9e3),
    }
    z, weights = np.polynomial.hermite_e.hermegauss(48)

    def density(d):
        return bar["d"].pdf(d) * weights @ bar["Q"].sf(350 * np.exp(0.07 * z) * np.pi * d * d / 4)

    check(T(bar, "f*pi*d^2/4 < Q").posterior(1, of="d"), cdf_of(density, 24, 35), 1e-7)


@pytest.mark.parametrize(
    ("y", "noise", "cdf"),
    [
        (3, None, stats.norm(2 / 3, np.sqrt(5 / 9)).cdf),
        pytest.param(3, N, stats.norm(0.6, np.sqrt(0.6)).cdf, marks=pytest.mark.slow),
        ((15, None), None, cdf_of(lambda b: N.pdf(b) * N.sf((15 - 2 * b) / np.sqrt(5)), -5, 12)),
    ],
)
def test_estimated(y, noise, cdf):
    posterior = T(THREE, lambda a, b, c: a + 2 * b + 2 * c).posterior(y, noise=noise, of="b")
    assert posterior.report().probability_error < 1e-3
    check(posterior, cdf, 1e-3)


def test_the_moments_and_draws_of_an_estimate():
    posterior = T(THREE, lambda a, b, c: a + 2 * b + 2 * c).posterior(3, of="b")
    truth = stats.norm(2 / 3, np.sqrt(5 / 9))
    assert_allclose(posterior.stats(), truth.stats(), rtol=1e-3)
    assert stats.kstest(posterior.rvs(size=500, random_state=0), truth.cdf).pvalue > 0.01
    assert posterior.support() == (-np.inf, np.inf)
    assert "posterior(3.0, of='b')" in repr(posterior)


def test_a_cap_on_runs_holds():
    runs = []

    def g(a, b, c):
        runs.append(np.size(a))
        return a + 2 * b + 2 * c

    posterior = T(THREE, g, max_evaluations=300, rtol=0.01).posterior(3, of="b")
    check(posterior, stats.norm(2 / 3, np.sqrt(5 / 9)).cdf, 0.01)
    assert sum(runs) <= 300


@pytest.mark.parametrize(
    ("y", "of", "message"),
    [(1, None, "of='a'"), (1, "z", "inputs are a, b, c"), (-1, "a", "never takes the value -1")],
)
def test_refusals(y, of, message):
    with pytest.raises(fs.FoldError, match=message):
        T(GAMMAS, "a + b + c").posterior(y, of=of)


def test_an_event_in_normal_inputs_is_not_linear():
    margin = fs.FoldedTransform({"R": stats.norm(10, 1), "S": stats.norm(4, 1)}, "R + S")
    # R − S is independent of R + S.
    found = margin.posterior((16, None), of="R - S < 5").mean()
    assert_allclose(found, stats.norm(6, 2**0.5).cdf(5), rtol=1e-7)
