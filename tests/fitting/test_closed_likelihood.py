"""The likelihood in closed form, against the laws that folding gives, and against statsmodels."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import foldstats as fs
from foldstats._fitting.objective.problem import pose
from foldstats._fitting.objective.regression import Regression
from foldstats._fitting.observations import as_data

T = fs.FoldedTransform
POSITIVE = {"s": (0, None)}
NORMAL, GAMMA = stats.norm(0.3, 0.8), stats.gamma(2.5)
FAMILIES = [
    *(T(NORMAL, g) for g in ("a - x/3", "2 - a*exp(-x)", "a^x", "expm1(a*x)", "(x - a)^3")),
    *(T(NORMAL, g) for g in ("abs(x - a)", "(x + a)^2", "a/x", "1/(x - a)^2", "tanh(a*x)")),
    *(T(NORMAL, g) for g in ("sinh(a*asinh(x))", "1/(1 + exp(a - x))", "max(a*x, 0)")),
    *(T(NORMAL, g) for g in ("min(max(x + a, 1), 2)", "x + a > 1", "where(x < a, 3, -1)")),
    *(T(GAMMA, g) for g in ("x^(1/a)", "log(a*x)", "log1p(x)/a", "min(sqrt(x), a)")),
    T(NORMAL, "a*x^2", domain=(-1, 2)),
    T(stats.lognorm, domain=(0.5, None)),
    T(stats.beta(2, 3), "a*x").truncate(0.2, 1),
    T(NORMAL, "max(x + a, 1)").truncate(1, None, closed="right"),
    fs.mixture([0, T(GAMMA, "a*x"), NORMAL], [0.2, 0.5, 0.3]),
    fs.mixture([T(GAMMA, "a*x"), np.inf], [0.7, 0.3]).transform("min(x, 6)"),
]


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@pytest.mark.parametrize("by_row", [False, True])
def test_the_terms_are_those_of_the_laws(family, by_row):
    random = np.random.default_rng(0)
    y = family.rvs(1.3, size=40, random_state=random)
    side = random.choice([0, 0, 0, 1, -1], 40)
    side[(side == 1) & (y == y.max())] = 0
    low = np.where(random.random(40) < 0.5, y - random.random(40), -np.inf)
    for resolution in (None, np.geomspace(1e-3 if by_row else 1e-7, 1, 40)):
        data = as_data(y, resolution, side, (low, y.max() + 0.5))
        problem = pose(family._family, data, None, {"loc": (0, 0), "scale": (1, 1)})
        if by_row:
            problem = Regression.of(replace(problem, covariates={0: np.full(40, 1.3)}))
        theta = np.array([1.3, 0, 1])
        with np.errstate(all="ignore"):
            closed = problem.closed
            found = problem._closed_terms(closed, closed.at(problem.columns(theta)), 0.1)
            truth = problem.terms_of_laws(theta, "MLE", 0.1)
        assert np.isfinite(truth.logs).all()
        assert_allclose(found.logs, truth.logs, atol=1e-7 if resolution is not None else 1e-10)


def test_a_map_that_is_undefined_for_some_x_has_no_closed_likelihood():
    y = np.log(stats.norm.rvs(4, 1, 60, random_state=0))
    with pytest.warns(fs.FoldWarning, match="stopped.*short"):
        result = fs.fit(T(stats.norm(), "log(m + s*x)"), y, POSITIVE)
    assert stats.norm.cdf(0, *result.params[:2]) <= 1e-12


def test_a_formula_of_scipy_that_loses_its_digits_is_not_used():
    # pareto's cdf is 1 − x⁻ᵇ, which has four digits here.
    y, side = np.array([1 + 1e-12, 1.5, 2, 4, 9]), np.array([-1, 0, 0, 0, 0])
    result = fs.fit(T(stats.pareto), y, censored=side)
    b, logs = 5 / np.log(y[1:]).sum(), np.log(y[1:])
    assert_allclose(result.params.base_b, b, rtol=1e-6)
    truth = np.log(b * np.log(y[0])) + 4 * np.log(b) - (b + 1) * logs.sum()
    assert_allclose(result.loglik, truth, rtol=1e-9)


def test_a_logit_with_many_covariates_agrees_with_statsmodels():
    api, random = pytest.importorskip("statsmodels.api"), np.random.default_rng(0)
    z = random.normal(size=(8, 3000))
    y = np.linspace(-1, 1, 8) @ z + random.logistic(size=3000) > 0.5
    formula = " + ".join(f"b{k + 1}*z{k}" for k in range(8))
    covariates = {f"z{k}": z[k] for k in range(8)}
    ours = fs.fit(T(stats.logistic(), f"b0 + {formula} + x > 0"), y, covariates=covariates)
    theirs = api.Logit(y, api.add_constant(z.T)).fit(disp=0)
    assert_allclose(ours.params[:9], theirs.params, atol=1e-6)
    assert_allclose(ours.cov, theirs.cov_params(), rtol=1e-4, atol=1e-9)


def test_the_information_of_a_curved_model_is_the_observed_one():
    differences = pytest.importorskip("statsmodels.tools.numdiff")
    z = np.linspace(0.2, 5, 80)
    y = 3 * z / (1.2 + z) * stats.gamma.rvs(20, 0, 1 / 20, size=80, random_state=0)
    result = fs.fit(T(stats.gamma, "v*z/(k + z)*x"), y, covariates={"z": z})

    def cost(p):
        return -stats.gamma.logpdf(y, p[0], 0, p[2] * z / (p[1] + z)).sum()

    theta = np.array(result.params[:3])
    assert_allclose(theta, optimize.fmin(cost, theta * 1.1, xtol=1e-9, ftol=1e-13, disp=0), 1e-5)
    assert_allclose(
        result.cov, np.linalg.inv(differences.approx_hess3(theta, cost)), rtol=1e-3, atol=1e-5
    )


def test_a_control_row_at_dose_zero_keeps_the_likelihood():
    def curve(dose, ec50, h, hi, lo):
        return lo + (hi - lo) * dose**h / (dose**h + ec50**h)

    dose = np.repeat([0, 0.1, 0.3, 1, 3, 10, 30], 6)
    y = curve(dose, 2.5, 1.3, 95, 5) + 4 * stats.norm.rvs(size=42, random_state=0)
    family = T(stats.norm(), "lo + (hi - lo)/(1 + (ec50/dose)^h) + s*x")
    assert family.support(dose=0, ec50=2, h=1.5, hi=9, lo=1, s=4) == (-np.inf, np.inf)
    result = fs.fit(family, y, {"h": (0, None), **POSITIVE}, covariates={"dose": dose})
    truth = optimize.curve_fit(curve, dose, y, [2, 1, 90, 5], xtol=1e-12, ftol=1e-12)[0]
    assert result.method == "MLE"
    assert_allclose(result.params[:4], truth, rtol=1e-5)
    hessian = pytest.importorskip("statsmodels.tools.numdiff").approx_hess3(
        np.array(result.params[:5]),
        lambda p: -stats.norm.logpdf(y, curve(dose, *p[:4]), p[4]).sum(),
    )
    assert_allclose(np.diag(result.cov), np.diag(np.linalg.inv(hessian)), rtol=1e-3)


@pytest.mark.parametrize("family", [stats.lognorm, stats.burr12, stats.weibull_min])
def test_a_base_with_a_domain(family):
    y = stats.lognorm(1.6, scale=2e4).rvs(400, random_state=1)
    y = y[y > 1e4]
    result = fs.fit(T(family, domain=(1e4, None), base_params="scale"), y)

    def cost(logs):
        law = family(*np.exp(logs[:-1]), scale=np.exp(logs[-1]))
        return len(y) * law.logsf(1e4) - law.logpdf(y).sum()

    best = optimize.minimize(cost, np.log(result.params[:-2]) + 0.1)
    assert_allclose(result.loglik, -best.fun, rtol=1e-9)


@pytest.mark.slow
def test_the_threshold_of_a_nearly_normal_lognormal():
    family = T(stats.lognorm, base_params=("loc", "scale"))
    y = stats.lognorm(0.02, 100, 50).rvs(2000, random_state=1)

    def profile(threshold):
        logs = np.log(y - threshold)
        return (logs - stats.norm.logpdf(logs, logs.mean(), logs.std())).sum()

    best = optimize.minimize_scalar(profile, bounds=(-500, 140), method="bounded")
    assert_allclose(fs.fit(family, y, method="MLE").loglik, -best.fun, atol=1e-4)
    with pytest.warns(fs.FoldWarning) as caught:
        fs.fit(family, -stats.lognorm(0.1, 100, 50).rvs(200, random_state=0), method="MLE")
    assert "may lie at infinity" in str(caught[0].message)


def test_a_noisy_density_is_interpolated_without_losing_a_narrow_peak():
    family, noise = T(stats.norm(), "max(m + x, 0)"), stats.norm(0, 1e-3)
    random = np.random.default_rng(0)
    y = family.rvs(2.3, size=2000, random_state=random) + noise.rvs(2000, random_state=random)
    result = fs.fit(family, y, noise=noise)
    m, total = result.params.m, np.hypot(1, 1e-3)
    above = stats.norm.pdf(y, m, total) * stats.norm.cdf((m * 1e-6 + y) / (total * 1e-3))
    truth = np.log(stats.norm.cdf(-m) * noise.pdf(y) + above).sum()
    assert_allclose(result.loglik, truth, rtol=1e-10)


def test_a_mixture_that_collapses_onto_tied_data_says_so():
    normal = T(stats.norm, base_params=("loc", "scale"))
    family = fs.mixture(
        {"a": normal, "b": T(stats.norm, base_params=("loc", "scale"))}, ["p", "1-p"]
    )
    y = np.append(np.full(25, 3.0), stats.norm.rvs(3, 4, 25, random_state=0).round())
    with pytest.warns(fs.FoldWarning) as caught:
        fs.fit(family, y)
    message = str(caught[0].message)
    assert "no maximum" in message and "at 3." in message and "resolution=" in message
    bounds = {"a_scale": (0.2, 1), "b_scale": (1, None)}
    assert_allclose(fs.fit(family, y, bounds, resolution=1).params.a_loc, 3, atol=0.5)
