"""Fits to rounded, censored and noisy data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import foldstats as fs

BOTH = ("loc", "scale")
NORMAL = fs.FoldedTransform(stats.norm, base_params=BOTH)
LOGNORMAL = fs.FoldedTransform(stats.norm, "exp(x)", base_params=BOTH)
CUBIC = fs.FoldedTransform(stats.norm, "x^3 - a*x", base_params="loc")


def exactly(function, start, args=(), disp=0):
    return optimize.fmin(function, start, args, xtol=1e-9, ftol=1e-11, disp=disp)


def cubic(size, random):
    x = random.normal(0.5, 1, size)
    return x**3 - 3 * x


def test_rounded_data_have_the_likelihood_of_their_intervals():
    y = np.round(np.random.default_rng(0).lognormal(2, 0.3, 300))
    cells = stats.CensoredData.interval_censored(np.log(y - 0.5), np.log(y + 0.5))
    truth = stats.norm.fit(cells, optimizer=exactly)
    result = fs.fit(LOGNORMAL, y, resolution=1)
    assert_allclose(result.params[:2], truth, rtol=1e-4)
    cdf = stats.norm(*truth).cdf
    assert_allclose(result.loglik, np.log(cdf(np.log(y + 0.5)) - cdf(np.log(y - 0.5))).sum())
    each = LOGNORMAL.fit(y, resolution=np.ones(300), floc=0, fscale=1)
    assert_allclose(each[:2], truth, rtol=1e-4)


def test_rounding_does_not_hide_a_moving_fold():
    y = np.round(cubic(500, np.random.default_rng(0)) / 0.07) * 0.07
    result = fs.fit(CUBIC, y, resolution=0.07)
    assert result.method == "MLE"
    assert_allclose(result.params.a, 3, atol=0.006)


def test_an_interval_far_in_the_tail_keeps_its_probability():
    y = np.append(np.zeros(20), 60.0)
    result = fs.fit(NORMAL, y, {"base_loc": (0, 1), "base_scale": 1}, resolution=1)
    bulk = np.log(stats.norm.cdf(-0.5) - stats.norm.cdf(-1.5))
    assert_allclose(result.loglik, 20 * bulk + stats.norm.logsf(58.5), rtol=1e-9)


def test_every_kind_of_censoring():
    x = np.random.default_rng(0).normal(1, 0.5, 200)
    exact, binned = x[(x > 0.5) & (x < 1.4)][::2], x[(x > 0.5) & (x < 1.4)][1::2]
    parts = {
        "uncensored": exact,
        "left": np.full((x <= 0.5).sum(), 0.5),
        "right": np.full((x >= 1.4).sum(), 1.4),
        "interval": np.floor(binned * 10)[:, None] / 10 + [0, 0.1],
    }
    truth = stats.norm.fit(stats.CensoredData(**parts), optimizer=exactly)
    data = stats.CensoredData(**{name: np.exp(part) for name, part in parts.items()})
    assert_allclose(LOGNORMAL.fit(data, floc=0, fscale=1)[:2], truth, rtol=1e-4)


def test_censored_data_with_a_moving_fold():
    y = cubic(300, np.random.default_rng(0))
    result = fs.fit(CUBIC, stats.CensoredData.right_censored(np.minimum(y, 1), y > 1))
    assert result.method == "MPS"
    assert_allclose(result.params.a, 3, atol=3e-3)


def test_known_normal_noise_is_subtracted_from_the_variance():
    y = np.random.default_rng(0).normal(1, 2, 200)
    result = fs.fit(NORMAL, y, noise=stats.norm(0.25, 1))
    assert_allclose(result.params[:2], [y.mean() - 0.25, np.sqrt(y.var() - 1)], rtol=1e-4)
    assert_allclose(result.loglik, stats.norm.logpdf(y, y.mean(), y.std()).sum(), rtol=1e-9)


@pytest.mark.slow
def test_noise_of_unknown_width_agrees_with_exponnorm():
    random = np.random.default_rng(0)
    y = random.exponential(2, 200) + random.normal(0, 0.4, 200)
    family = fs.FoldedTransform(stats.norm(), "-log(erfc(x/sqrt(2))/2)", domain=(-8, 8))
    result = fs.fit(family, y, {"scale": (0, None)}, noise=stats.norm)
    ratio, _, width = stats.exponnorm.fit(y, floc=0, optimizer=exactly)
    assert_allclose(result.params, [0, ratio * width, width], rtol=2e-4)
    assert list(result.confidence_interval()) == ["scale", "noise_scale"]


@pytest.mark.parametrize(
    "noise",
    [stats.norm(0, 0.05), stats.laplace(0, 0.2), stats.uniform(-0.1, 0.3), stats.cauchy(0, 0.1)],
    ids=lambda noise: noise.dist.name,
)
def test_the_likelihood_with_noise_is_the_integral_over_x(noise):
    y = np.array([-0.05, 0.02, 0.3, 0.95, 1.1])
    family = fs.FoldedTransform(stats.beta(2, 3), "a*x*(1 - x)")
    result = fs.fit(family, y, {"a": (3.9, 4.1)}, noise=noise)
    a = result.params.a

    def density(value):
        levels = (value - np.array([0, -0.1, 0.2])) * 4 / a
        roots = np.sqrt(1 - levels[(levels > 0) & (levels < 1)]) / 2
        edges = np.unique([0, 0.5, 1, *(0.5 - roots), *(0.5 + roots)])
        return integrate.tanhsinh(
            lambda x: 12 * x * (1 - x) ** 2 * noise.pdf(value - a * x * (1 - x)),
            edges[:-1],
            edges[1:],
            minlevel=6,
        ).integral.sum()

    assert_allclose(result.loglik, sum(np.log(density(value)) for value in y), atol=1e-7)


def test_noise_blurs_point_masses_and_combines_with_rounding():
    family = fs.FoldedTransform(stats.norm, "sign(x)", base_params="loc")
    y = np.array([-1.5, -1.0, 0.0, 1.0, 1.0, 1.5])
    result = fs.fit(family, y, noise=stats.norm(0, 0.5), resolution=0.5)
    share = stats.norm.cdf(result.params.base_loc)

    def cdf(y):
        return share * stats.norm.cdf(y, 1, 0.5) + (1 - share) * stats.norm.cdf(y, -1, 0.5)

    assert_allclose(result.loglik, np.log(cdf(y + 0.25) - cdf(y - 0.25)).sum(), rtol=1e-9)


@pytest.mark.slow
def test_noise_makes_a_moving_fold_regular():
    random = np.random.default_rng(0)
    y = cubic(300, random) + random.normal(0, 0.1, 300)
    low, high = fs.fit(CUBIC, y, noise=stats.norm(0, 0.1)).confidence_interval(
        method="information"
    )["a"]
    assert 2.9 < low < 3 < high < 3.1
