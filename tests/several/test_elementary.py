"""Powers, exponentials and logarithms of a model's steps, against scipy's own distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import foldstats as fs

T, N = fs.FoldedTransform, stats.norm()
LEVELS = np.array([1e-25, 1e-9, 0.01, 0.4])
# The input, the formula, and the law that it gives.
CASES = {
    "a square": (N, "a^2", stats.chi2(1)),
    "a shifted square": (stats.norm(2, 1), "a^2", stats.ncx2(1, 4)),
    "a size": (stats.norm(-1, 2), "abs(a)", stats.foldnorm(0.5, 0, 2)),
    "a root": (stats.chi2(3), "sqrt(a)", stats.chi(3)),
    "a reciprocal": (stats.gamma(3, 0, 0.5), "1/a", stats.invgamma(3, 0, 2)),
    "one of either sign": (stats.cauchy(), "1/a", stats.cauchy()),
    "a negative power": (N, "1/a^2", stats.levy()),
    "an odd power": (stats.dweibull(3), "a^3", stats.laplace()),
    "one of a negative input": (stats.weibull_max(2), "-a*a*a", stats.weibull_min(2 / 3)),
    "an exponential": (stats.norm(1, 0.5), "2^(a/log(2))", stats.lognorm(0.5, 0, np.e)),
    "a logarithm": (stats.expon(), "3 - 2*log(a)", stats.gumbel_r(3, 2)),
    "a reciprocal of a lognormal": (stats.lognorm(0.3, 0, 4), "1/a", stats.lognorm(0.3, 0, 0.25)),
    "a run of them": (stats.expon(), "log(exp(a) - 1)", stats.logistic()),
    "a linear fraction": (stats.betaprime(2, 40), "a/(a + 1)", stats.beta(2, 40)),
}


@pytest.mark.parametrize("name", CASES)
def test_both_tails_the_density_and_the_mean(name):
    base, text, right = CASES[name]
    dist = T({"a": base}, text)
    y = np.append(dist.ppf(LEVELS), dist.isf(LEVELS))
    assert_allclose(dist.pdf(y), right.pdf(y), rtol=1e-9)
    assert_allclose(np.append(dist.cdf(y[:4]), dist.sf(y[4:])), np.tile(LEVELS, 2), rtol=1e-9)
    # Some of scipy's tails cancel further out.
    assert_allclose(dist.ppf([0.01, 0.4, 0.99]), right.ppf([0.01, 0.4, 0.99]), rtol=1e-9)
    assert_allclose(dist.support(), right.support())
    if np.isfinite(right.mean()):
        assert_allclose(dist.mean(), right.mean(), rtol=1e-9, atol=1e-12)
    else:
        with pytest.warns(fs.FoldWarning, match="diverges at the pole x = 0"):
            assert_allclose(dist.mean(), right.mean())


def test_the_ends_are_those_that_the_formula_gives():
    assert T({"a": stats.uniform(2, 3)}, "a^2").support() == (4, 25)
    assert T({"a": stats.uniform(-1, 2)}, "exp(a)").support() == (np.exp(-1), np.e)
    gap = fs.mixture([stats.uniform(-3, 1), stats.uniform(1, 1)])
    assert T({"a": gap}, "1/a").support() == (-0.5, 1)
    assert T({"a": gap}, "a^2").support() == (1, 9)
    up_to_zero = fs.mixture([stats.uniform(-3, 1), stats.uniform()])
    assert T({"a": up_to_zero}, "1/a").support() == (-0.5, np.inf)


def test_roots_beyond_the_range_of_floats():
    dist = T({"a": stats.chi2(3)}, "sqrt(a)")
    assert_allclose(dist.logpdf(1e-200), stats.chi(3).logpdf(1e-200), rtol=1e-9)


def test_a_negligible_part_without_a_value_is_dropped_and_reported():
    dist = T({"a": stats.norm(10, 1), "b": N}, "log(a) + b")
    assert_allclose(dist.report().dropped_mass, N.cdf(-10), rtol=1e-9)
    with pytest.raises(fs.FoldError, match="no real value"):
        T({"a": stats.norm(3, 1), "b": N}, "log(a) + b")


def test_point_masses_go_through_the_formula():
    dist = T({"a": T(N, "max(x, 0)")}, "exp(a)")
    assert_allclose([dist.pmf(1), dist.sf(5)], [0.5, N.sf(np.log(5))], rtol=1e-12)


def test_a_square_far_from_zero_in_a_sum():
    dist = T({"a": stats.norm(2000, 150), "b": stats.norm(0, 150)}, "sqrt(a^2 + b^2)")
    y = np.array([1500, 2000, 2600])
    assert_allclose(dist.cdf(y), stats.rice(2000 / 150, 0, 150).cdf(y), rtol=1e-9)


def test_a_relative_change_reduces():
    dist = T({"a": stats.gamma(2), "b": stats.gamma(3)}, "(a - 2*b)/b")
    assert "convolution of logarithms" in str(dist.report())
    assert_allclose(dist.sf([-1.9, 1e5]), stats.betaprime(2, 3, -2).sf([-1.9, 1e5]), rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "inverse"), [("sin(a)^3", np.cbrt), ("-1/sin(a)", lambda y: -1 / y)]
)
def test_a_power_of_a_wave(text, inverse):
    dist = T({"a": stats.expon(), "b": stats.bernoulli(0.5)}, f"({text}) + 0.25*b")
    y = np.array([0.3, 0.9]) if inverse is np.cbrt else np.array([-30, -2.0])

    def wave_above(s):
        return (np.exp(-np.arcsin(s)) - np.exp(np.arcsin(s) - np.pi)) / -np.expm1(-2 * np.pi)

    shifted = wave_above(inverse(y)) + wave_above(inverse(y - 0.25))
    right = shifted / 2 if inverse is np.cbrt else 1 - wave_above(0) + shifted / 2
    assert_allclose(dist.sf(y), right, rtol=1e-9)


def test_a_wave_whose_crests_lie_in_a_far_tail():
    narrow = stats.norm(0, 0.1)
    assert T(narrow, "sin(x)").support() == (-1, 1)
    dist = T({"a": stats.uniform(), "b": narrow}, "a*sin(b)^2")
    # Given b, the density is 1 / sin²b up to that value.
    right = 2 * narrow.expect(lambda b: np.sin(b) ** -2, lb=np.arcsin(0.1), ub=1.5, epsabs=1e-13)
    assert_allclose(dist.pdf(0.01), right, rtol=1e-9)
    assert dist.support() == (0, 1)


def test_the_reciprocal_of_an_odd_power_keeps_its_far_tail():
    base = stats.logistic(3, 0.5)
    dist = T({"a": base, "b": stats.uniform(1, 1)}, "b/a^3")
    # Beyond y, a lies between 0 and ∛(b / y), where its density is level.
    assert_allclose(dist.sf(1e45), base.pdf(0) * 1e-15 * 0.75 * (2 ** (4 / 3) - 1), rtol=1e-9)


def test_a_wave_of_a_ratio_with_a_remote_pole():
    dist = T({"a": stats.uniform(20, 40), "b": stats.norm(20, 2)}, "sin(a/b)")
    assert dist.support() == (-1, 1)
    a, (b, weights) = (
        20 + 40 * (np.arange(20_000) + 0.5) / 20_000,
        np.polynomial.hermite_e.hermegauss(20),
    )
    assert_allclose(
        dist.mean(), np.sin(a[:, None] / (20 + 2 * b)).mean(0) @ weights / weights.sum(), rtol=1e-7
    )


def test_a_wave_whose_phase_has_no_bound():
    dist, phase = T({"a": stats.lognorm(1)}, "sin(1/a)"), stats.lognorm(1)
    turns = 2 * np.pi * np.arange(5000)
    right = np.sum(phase.sf(turns + np.pi / 6) - phase.sf(turns + 5 * np.pi / 6))
    assert_allclose(dist.sf(0.5), right, rtol=1e-9)


def test_a_term_whose_far_tail_has_hundreds_of_folds():
    a = stats.gamma(2, 0, 2)
    dist = T({"a": a, "b": stats.norm(0, 3)}, "a*sin(a) + b")
    right = integrate.quad(
        lambda x: a.pdf(x) * N.cdf((2 - x * np.sin(x)) / 3),
        0,
        90,
        epsabs=0,
        epsrel=1e-12,
        limit=300,
    )
    assert_allclose(dist.cdf(2), right[0], rtol=1e-9)


def test_the_mean_of_a_logarithm_of_wide_copies():
    count, k = stats.poisson(40), np.arange(200)[:, None]
    dist = T({"a": count, "b": stats.norm(0, 20)}, "a^3 + b").transform("log(1 + x^2)")
    z, step = np.linspace(-12, 12, 4801, retstep=True)
    right = np.sum(count.pmf(k) * N.pdf(z) * step * np.log1p((k**3 + 20 * z) ** 2))
    assert_allclose(dist.mean(), right, rtol=1e-10)
