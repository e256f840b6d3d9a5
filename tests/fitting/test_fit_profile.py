"""Covariances and profiles, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import foldstats as fs

BOTH = ("loc", "scale")
LOGNORMAL = fs.FoldedTransform(stats.norm, "exp(x)", base_params=BOTH)
N = 12
X = np.random.default_rng(0).normal(1, 0.5, N)
CRITICAL = stats.chi2.ppf(0.95, 1)


@pytest.fixture(scope="module")
def result():
    return fs.fit(LOGNORMAL, np.exp(X))


def test_the_covariance_of_correlated_estimates():
    x = stats.gamma(3, scale=2).rvs(200, random_state=0)
    found = fs.fit(fs.FoldedTransform(stats.gamma, "sqrt(x)", base_params="scale"), np.sqrt(x))
    a, scale = found.params[:2]
    information = 200 * np.array([[special.polygamma(1, a), 1 / scale], [1 / scale, a / scale**2]])
    assert_allclose(found.cov, np.linalg.inv(information), rtol=1e-3)
    assert_allclose(found.bic, 2 * np.log(200) - 2 * found.loglik)


@pytest.mark.slow
def test_the_covariance_of_a_moving_end_comes_from_the_bootstrap():
    y = np.random.default_rng(0).uniform(0, 2, 50)
    found = fs.fit(fs.FoldedTransform(stats.uniform, base_params="scale"), y)
    assert found.bic is None
    assert_allclose(np.sqrt(found.cov), [[found.params.base_scale / np.sqrt(50 * 52)]], rtol=0.3)


@pytest.mark.slow
def test_a_confounded_parameter_has_an_infinite_variance():
    with pytest.warns(fs.FoldWarning, match="cannot tell"):
        cov = fs.fit(LOGNORMAL, np.exp(X), {"scale": (None, None)}).cov
    assert_allclose(np.diag(cov), [np.inf, X.var() / (2 * N), np.inf], rtol=1e-3)


def test_the_profile_of_a_normal_mean(result):
    values, logs = result.profile("base_loc")
    assert_allclose(logs, result.loglik - N / 2 * np.log1p((values - X.mean()) ** 2 / X.var()))
    assert len(values) == 21 and logs.max() == result.loglik
    assert_allclose(logs[[0, -1]], result.loglik - stats.chi2.ppf(0.997, 1) / 2, atol=0.01)


def test_a_profile_keeps_the_order_of_its_values(result):
    values, logs = result.profile("base_scale", [3, 0.1, 0.5])
    truth = [stats.lognorm.logpdf(np.exp(X), s, 0, np.exp(X.mean())).sum() for s in (3, 0.1, 0.5)]
    assert_allclose([values, logs], [[3, 0.1, 0.5], truth])


def test_profile_intervals_invert_the_likelihood_ratio(result):
    found = result.confidence_interval(method="profile")
    half = X.std() * np.sqrt(np.expm1(CRITICAL / N))
    assert_allclose(found["base_loc"], [X.mean() - half, X.mean() + half], rtol=1e-4)

    def excess(s):
        return N * (np.log(s**2 / X.var()) + X.var() / s**2 - 1) - CRITICAL

    truth = [optimize.brentq(excess, X.std(), end) for end in (0.01, 10)]
    assert_allclose(found["base_scale"], truth, rtol=1e-4)


def test_a_profile_interval_stops_at_a_bound():
    found = fs.fit(LOGNORMAL, np.exp(X), {"base_loc": (X.mean() - 0.01, None), "base_scale": 1})
    limits = found.confidence_interval(method="profile")["base_loc"]
    assert_allclose(limits, X.mean() + np.array([-0.01, np.sqrt(CRITICAL / N)]), rtol=1e-4)


def test_the_profile_interval_of_an_integer():
    x = stats.gamma(6).rvs(40, random_state=0)
    found = fs.fit(fs.FoldedTransform(stats.erlang, base_params="scale"), x)
    k = np.arange(1, 30)
    logs = stats.gamma.logpdf(x[:, None], k, 0, x.mean() / k).sum(axis=0)
    accepted = k[2 * (logs.max() - logs) < CRITICAL]
    assert found.confidence_interval(method="profile")["base_a"] == tuple(accepted[[0, -1]])


def test_the_profile_of_spacings_at_a_moving_end():
    y = np.sort(np.random.default_rng(0).uniform(0, 2, 20))
    found = fs.fit(fs.FoldedTransform(stats.uniform, base_params="scale"), y)
    truth = np.log(np.diff(y, prepend=0, append=3) / 3).sum()
    assert_allclose(found.profile("base_scale", [1, 3])[1], [-np.inf, truth])
    with pytest.raises(fs.FoldError, match="bootstrap"):
        found.confidence_interval(method="profile")


def test_bad_requests_for_a_profile(result):
    with pytest.raises(fs.FoldError, match="'loc' is not among the free parameters: base_loc"):
        result.profile("loc")
    for values in ([-1], [np.nan]):
        with pytest.raises(fs.FoldError, match="values of base_scale must be finite"):
            result.profile("base_scale", values)
