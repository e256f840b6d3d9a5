"""Censoring and truncation by row, and the residuals, against likelihoods that are written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import foldstats as fs

T = fs.FoldedTransform
POSITIVE = {"s": (0, None)}
RANDOM = np.random.default_rng(0)
Z, ENTRY, STOP = RANDOM.uniform([0, 0, 3], [2, 3, 20], (400, 3)).T
LIFE = np.exp(1 + 0.6 * Z) * RANDOM.weibull(1.5, 400)
Z, ENTRY, STOP, LIFE = (column[LIFE > ENTRY] for column in (Z, ENTRY, STOP, LIFE))
TIME, RUNNING = np.minimum(LIFE, STOP), LIFE > STOP
WEIGHTS = np.arange(len(Z)) % 3
# A formula has a likelihood in closed form. With x in it twice, it goes through the laws.
BOTH_WAYS = pytest.mark.parametrize("x", ["x", "(x + x)/2"])


def assert_maximises(result, logs, start, weights=1):
    def cost(p):
        return -np.sum(weights * logs(*p))

    truth = optimize.fmin(cost, start, xtol=1e-9, ftol=1e-12, maxfun=5000, disp=0)
    assert_allclose(result.params[: len(start)], truth, rtol=2e-5)
    assert_allclose(result.loglik, -cost(truth), rtol=1e-9)
    hessian = pytest.importorskip("statsmodels.tools.numdiff").approx_hess3(truth, cost)
    assert_allclose([*result.stderr.values()], np.diag(np.linalg.inv(hessian)) ** 0.5, rtol=1e-3)


def survival_logs(law):
    return np.where(RUNNING, law.logsf(TIME), law.logpdf(TIME)) - law.logsf(ENTRY)


@BOTH_WAYS
def test_late_entry_with_censoring_weights_and_covariates(x):
    result = fs.fit(
        T(stats.gumbel_l(), f"exp(b0 + b1*z + s*{x})"),
        TIME,
        POSITIVE,
        covariates={"z": Z},
        weights=WEIGHTS,
        censored=RUNNING,
        truncation=(ENTRY, None),
    )

    def law(b0, b1, s):
        return stats.weibull_min(1 / s, 0, np.exp(b0 + b1 * Z))

    assert_maximises(result, lambda *p: survival_logs(law(*p)), [1, 0.6, 0.7], WEIGHTS)
    # Rows without weight have residuals too. A censored one lies beyond its own limit.
    fitted = law(*result.params[:3])
    scores, residuals = -special.ndtri(fitted.sf(TIME) / fitted.sf(ENTRY)), result.residuals()
    assert_allclose(residuals[~RUNNING], scores[~RUNNING], atol=1e-9)
    assert (residuals[RUNNING] > scores[RUNNING]).all()
    assert stats.kstest(residuals, "norm").pvalue > 0.05
    assert (residuals == result.residuals()).all()


@BOTH_WAYS
def test_late_entry_without_covariates(x):
    family = T(stats.weibull_min, x, base_params="scale")
    result = fs.fit(family, TIME, censored=RUNNING, truncation=(ENTRY, None))
    assert_maximises(result, lambda c, s: survival_logs(stats.weibull_min(c, 0, s)), [1.5, 5])
    assert stats.kstest(result.residuals(), "norm").pvalue > 0.05


@BOTH_WAYS
def test_rounded_and_left_censored_values_keep_within_their_truncation(x):
    y = np.round(RANDOM.normal(3, 2, 300))
    y = y[(y >= 0) & (y <= 6)]
    side = np.where(y <= 1, -1, 0)
    family = T(stats.norm(), f"m + s*{x}")
    options = {"censored": side, "resolution": 1, "truncation": (-0.5, 6.2)}
    result = fs.fit(family, np.where(side, 1.5, y), POSITIVE, **options)
    low, high = np.where(side, -0.5, y - 0.5), np.minimum(np.where(side, 1.5, y + 0.5), 6.2)

    def logs(m, s):
        cdf = stats.norm(m, s).cdf
        return np.log((cdf(high) - cdf(low)) / (cdf(6.2) - cdf(-0.5)))

    assert_maximises(result, logs, [3, 2])


def test_the_ends_of_a_truncation_can_be_seen():
    y = stats.poisson.rvs(1.2, size=300, random_state=0)
    result = fs.fit(T(stats.poisson), y := y[y > 0], truncation=(1, None))
    assert_maximises(result, lambda mu: stats.poisson.logpmf(y, mu) - np.log(-np.expm1(-mu)), [1])


@pytest.mark.parametrize("covariates", [None, {"scale": np.ones(40)}])
def test_truncation_applies_after_the_noise(covariates):
    y = stats.truncnorm.rvs(-0.5, np.inf, 1, 2, 40, random_state=0)
    options = {"noise": stats.norm(0, 1.2), "truncation": (0, None), "covariates": covariates}
    result = fs.fit(T(stats.norm(), "m + 1.6*x"), y, **options)
    assert_maximises(result, lambda m: stats.norm.logpdf(y, m, 2) - special.log_ndtr(m / 2), [1])


@BOTH_WAYS
def test_spacings_with_one_truncation_are_those_of_the_truncated_law(x):
    y = stats.genpareto.rvs(-0.4, size=150, random_state=0)
    family = T(stats.genpareto, x, base_params="scale")
    result = fs.fit(family, y := y[y > 0.4], truncation=(0.4, None))

    def cost(p):
        sf = stats.genpareto.sf(np.r_[0.4, np.sort(y), np.inf], p[0], 0, p[1])
        return -np.log(1e-300 - np.diff(sf / sf[0])).sum()

    assert result.method == "MPS"
    assert_allclose(result.params[:2], optimize.fmin(cost, [-0.3, 1], xtol=1e-7, disp=0), 3e-3)


@pytest.mark.slow
def test_an_end_that_moves_in_a_truncated_regression():
    random = np.random.default_rng(0)
    z, low = random.uniform(1, 2, (2, 600))
    y = 3 * z * random.random(600)
    z, low, y = (column[y > low] for column in (z, low, y))
    result = fs.fit(T(stats.uniform(), "b*z*x"), y, covariates={"z": z}, truncation=(low, None))
    assert (y / z).max() < result.params.b < (y / z).max() + 0.03


@pytest.mark.parametrize("covariates", [None, {"scale": np.ones(len(Z))}])
def test_the_bootstrap_draws_within_the_truncation(covariates):
    # Under late entry, an exponential life counts from the entry.
    options = {"truncation": (30 + ENTRY, None), "covariates": covariates}
    result = fs.fit(T(stats.expon(), "m*x"), 30 + LIFE, {"m": (0, None)}, **options)
    assert_allclose(result.params.m, mean := np.mean(LIFE - ENTRY), rtol=1e-6)
    found = result.confidence_interval(0.8, method="bootstrap", n_resamples=49)["m"]
    assert_allclose(found, mean * (1 + np.array([-1.28, 1.28]) / len(Z) ** 0.5), rtol=0.03)


def test_a_parameter_that_truncation_hides_is_confounded():
    family = fs.mixture([0, T(stats.expon, base_params="scale")], ["p", "1 - p"])
    with pytest.warns(fs.FoldWarning, match="cannot show p"):
        result = fs.fit(family, 1 + LIFE, truncation=(1, None))
    assert result.stderr["p"] == np.inf


def test_a_share_that_never_fails():
    family = fs.mixture([T(stats.expon, base_params="scale"), np.inf], ["p", "1 - p"])
    life = family.rvs(3, 0.6, size=len(STOP), random_state=0)
    result = fs.fit(family, t := np.minimum(life, STOP), censored=(running := life > STOP))

    def logs(mean, p):
        return np.log(
            np.where(running, 1 - p + p * np.exp(-t / mean), p * np.exp(-t / mean) / mean)
        )

    assert_maximises(result, logs, [3, 0.6])
    found = result.confidence_interval(0.8, method="bootstrap", n_resamples=39)["p"]
    assert_allclose(found, result.confidence_interval(0.8)["p"], atol=0.025)
    assert stats.kstest(result.residuals(), "norm").pvalue > 0.05


def test_columns_are_matched_by_label():
    table = pd.DataFrame({"t": TIME, "running": RUNNING, "entry": ENTRY})
    family, other = T(stats.expon, base_params="scale"), table.sample(frac=1, random_state=0)
    running = other["running"].astype("boolean")
    result = fs.fit(family, table["t"], censored=running, truncation=(other["entry"], np.inf))
    mean = np.sum(TIME - ENTRY) / np.sum(~RUNNING)
    assert_allclose(result.params.base_scale, mean, rtol=1e-6)
    assert f"{mean / np.sum(~RUNNING) ** 0.5:.3g}  " in result.summary(stderr=True)


def test_the_residual_of_a_far_outlier_keeps_its_digits():
    y = np.append(stats.norm.rvs(size=50, random_state=0), [60, -60])
    result = fs.fit(T(stats.norm, base_params="loc"), y)
    assert_allclose(result.residuals(), y - y.mean(), atol=1e-6)


def test_a_censored_fit_is_drawn_by_its_residuals():
    plt = pytest.importorskip("matplotlib.pyplot")
    result = fs.fit(T(stats.expon, base_params="scale"), TIME, censored=RUNNING)
    seen = fs.plot.fit(result).child_axes[1].lines[0].get_ydata()
    assert_allclose(seen, np.sort(result.residuals()))
    plt.close("all")


DAYS = pd.Series(pd.to_timedelta([1, 2, 4], unit="D"))
DATES = pd.Series(pd.to_datetime(["2020-01-01", "2020-01-02", None]))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"censored": [0, 1]}, fs.FoldError, "censored has 2 values"),
        ({"censored": [0, 2, 1]}, fs.FoldError, "censored is 2 at index 1"),
        ({"censored": pd.Series([True, None, False], dtype="boolean")}, fs.FoldError, "index 1"),
        ({"data": stats.CensoredData([1, 2]), "censored": [0, 1]}, fs.FoldError, "already"),
        ({"truncation": 1}, TypeError, "a pair"),
        ({"truncation": ([0, 0], None)}, fs.FoldError, "low end of truncation has 2 values"),
        ({"truncation": (None, [9, np.nan, 9])}, fs.FoldError, "high end.*index 1"),
        ({"truncation": (5, 0)}, fs.FoldError, "low < high"),
        ({"truncation": ([0, 3, 0], None)}, fs.FoldError, "outside.*is 2 at index 1"),
        ({"truncation": (0, 4), "censored": [0, 0, 1]}, fs.FoldError, "is 4 at index 2"),
        ({"truncation": (0, 5), "method": "MM"}, fs.FoldError, "'MLE' or 'MPS'"),
        ({"truncation": (DAYS, None)}, fs.FoldError, "need a unit"),
        ({"covariates": {"loc": DAYS}}, fs.FoldError, "'loc': dates and durations need a unit"),
        ({"covariates": {"loc": DATES}}, fs.FoldError, "need a unit"),
        ({"covariates": {"loc": DATES.dt.tz_localize("UTC")}}, fs.FoldError, "need a unit"),
        ({"covariates": {"loc": [*DAYS]}}, fs.FoldError, "need a unit"),
        ({"data": DAYS.where(DAYS[2] > DAYS)}, fs.FoldError, "NaT.*first at index 2"),
        ({"data": DATES}, fs.FoldError, "NaT.*first at index 2"),
    ],
)
def test_bad_columns(options, error, message):
    with pytest.raises(error, match=message):
        fs.fit(T(stats.expon, base_params="scale"), **{"data": [1, 2, 4]} | options)


def test_durations_as_data_name_their_unit():
    with pytest.warns(fs.FoldWarning, match=r"timedelta64\[D\]"):
        result = fs.fit(T(stats.expon, base_params="scale"), np.array([1, 2, 6], dtype="m8[D]"))
    assert_allclose(result.params.base_scale, 3, rtol=1e-6)
