"""Fits with covariates, against statsmodels and closed forms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import foldstats as fs

T = fs.FoldedTransform
POSITIVE = {"s": (0, None)}
LINE = T(stats.norm(), "b0 + b1*z + s*x")
TOBIT = T(stats.norm(), "max(b0 + b1*z + s*x, 0)")
CUBIC = T(stats.norm(0.5), "x^3 - (a0 + a1*z)*x")
N = 150
Z, E, W = np.random.default_rng(0).normal(size=(3, N))
Y = 1 + 2 * Z + 1.5 * E
HALVES = np.array([[-0.5], [0.5]])


def maximised(logs, start):
    """The maximum of a sum of closed forms."""
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 5000}
    found = optimize.minimize(
        lambda p: -logs(*p).sum(), start, method="Nelder-Mead", options=options
    )
    return found.x, -found.fun


def assert_maximises(result, logs, start):
    truth, loglik = maximised(logs, start)
    assert_allclose(result.params[: len(start)], truth, rtol=1e-5)
    assert_allclose(result.loglik, loglik, rtol=1e-9)


@pytest.fixture(scope="module")
def line():
    return fs.fit(LINE, Y, POSITIVE, covariates={"z": Z})


def test_a_line_is_least_squares(line):
    design = np.c_[np.ones(N), Z]
    coefficients, (squares,), *_ = np.linalg.lstsq(design, Y, rcond=None)
    assert line.params._fields == ("b0", "b1", "s", "loc", "scale")
    assert_allclose(line.params[:3], [*coefficients, np.sqrt(squares / N)], rtol=1e-6)
    assert_allclose(line.cov[:2, :2], squares / N * np.linalg.inv(design.T @ design), rtol=1e-3)
    assert_allclose(line.dist.mean(), design @ coefficients, atol=1e-5)
    assert pickle.loads(pickle.dumps(line)).summary() == line.summary()
    assert "\nz " not in line.summary()


@pytest.mark.slow
def test_the_profile_and_the_bootstrap_of_a_slope(line):
    error = np.sqrt(line.cov[1, 1])
    _, logs = line.profile("b1", line.params.b1 + error * np.array([-2, 3]))
    assert_allclose(line.loglik - logs, N / 2 * np.log1p(np.array([4, 9]) / N), rtol=1e-3)
    found = line.confidence_interval(0.8, method="bootstrap", n_resamples=19)["b1"]
    assert_allclose(found, line.params.b1 + 1.28 * error * np.array([-1, 1]), atol=error)


def test_predict(line):
    b0, b1, s = line.params[:3]
    assert_allclose(line.predict({"z": 2}).cdf(4), stats.norm.cdf(4, b0 + 2 * b1, s))
    assert_allclose(line.predict({"z": [[0], [1]]}).mean(), [[b0], [b0 + b1]])
    for covariates, message in [
        ({}, "'z' is missing"),
        ({"z": [1, np.nan]}, "'z' is NaN"),
        ({"z": 1, "s": 2}, "'s' is a parameter"),
    ]:
        with pytest.raises(fs.FoldError, match=message):
            line.predict(covariates)


@pytest.mark.slow
def test_probit_agrees_with_statsmodels():
    api = pytest.importorskip("statsmodels.api")
    table = api.datasets.spector.load_pandas().data
    theirs = api.Probit(table.GRADE, api.add_constant(table[["GPA", "TUCE", "PSI"]])).fit(disp=0)
    family = T(stats.norm(), "b0 + b1*GPA + b2*TUCE + b3*PSI + x > 0")
    ours = fs.fit(family, table.GRADE, covariates=table)
    assert_allclose(ours.params[:4], theirs.params, rtol=1e-5)
    assert_allclose(np.sqrt(np.diag(ours.cov)), theirs.bse, rtol=2e-4)
    assert_allclose([ours.loglik, ours.aic, ours.bic], [theirs.llf, theirs.aic, theirs.bic])
    assert_allclose(ours.predict(table).pmf(1), theirs.predict(), rtol=1e-4)


@pytest.mark.slow
def test_covariates_far_from_zero_and_of_any_size():
    year, income, y = 2000 + 8 * Z, 1e5 * np.exp(W / 2), np.exp(Y / 4)
    family = T(stats.norm(), "exp(b0 + b1*year + b2*income + s*x)")
    result = fs.fit(family, y, POSITIVE, covariates={"year": year, "income": income})
    truth = np.linalg.lstsq(np.c_[np.ones(N), year, income], np.log(y), rcond=None)[0]
    assert_allclose(result.params[:3], truth, rtol=1e-4)


def tobit_logs(y, z, floor=0.0):
    return lambda b0, b1, s: np.where(
        y > floor, stats.norm.logpdf(y, b0 + b1 * z, s), stats.norm.logcdf(floor, b0 + b1 * z, s)
    )


def test_tobit_on_more_rows_than_the_starts_are_compared_on():
    z, e = np.random.default_rng(1).normal(size=(2, 3000))
    y = np.maximum(1 + 2 * z + 1.5 * e, 0)
    assert_maximises(fs.fit(TOBIT, y, POSITIVE, covariates={"z": z}), tobit_logs(y, z), [1, 2, 1])


@pytest.mark.slow
def test_a_limit_that_is_fitted_or_is_a_covariate():
    family = T(stats.norm(), "max(b0 + b1*z + s*x, t)")
    result = fs.fit(family, y := np.maximum(Y, 0.3), POSITIVE, covariates={"z": Z})
    assert result.params.t == 0.3
    assert_maximises(result, tobit_logs(y, Z, 0.3), [1, 2, 1])
    result = fs.fit(family, y := np.maximum(Y, W), POSITIVE, covariates={"z": Z, "t": W})
    assert_maximises(result, tobit_logs(y, Z, W), [1, 2, 1])


def test_a_regression_with_a_fold_and_its_mirror_image():
    def logs(b0, b1, s):
        return stats.ncx2.logpdf(Y**2, 1, ((b0 + b1 * Z) / s) ** 2, 0, s**2)

    with pytest.warns(fs.FoldWarning, match="mirror solution.*b1 = -"):
        result = fs.fit(T(stats.norm(), "(b0 + b1*z + s*x)^2"), Y**2, POSITIVE, covariates={"z": Z})
    assert_maximises(result, logs, [1, 2, 1])


@pytest.mark.slow
def test_folds_that_move_with_a_covariate():
    z = stats.norm.cdf(Z)
    y = (E + 0.5) ** 3 - (2 + 1.5 * z) * (E + 0.5)
    result = fs.fit(CUBIC, y, covariates={"z": z})
    assert result.method == "MPS" and result.loglik is None

    def near_the_data(a0, a1):
        return np.log(np.diff(CUBIC.cdf(y + 2e-3 * HALVES, a0, a1, z), axis=0)).sum()

    # The optima beside the true one lose tens.
    assert near_the_data(*result.params[:2]) > near_the_data(2, 1.5) - 2


@pytest.mark.slow
def test_an_end_that_moves_is_near_the_linear_programme():
    y, design = 2 + 1.5 * Z - np.log(stats.norm.cdf(E)), np.c_[np.ones(N), Z]
    result = fs.fit(T(stats.expon(), "b0 + b1*z + s*x"), y, POSITIVE, covariates={"z": Z})
    truth = optimize.linprog(-design.sum(axis=0), design, y, bounds=(None, None)).x
    assert_allclose(result.params[:2], truth, atol=3 / N)
    assert (design @ result.params[:2] < y).all()


@pytest.mark.slow
def test_spacings_with_one_value_of_the_covariate_are_the_ordinary_ones():
    options = {"bounds": {"b1": 2, **POSITIVE}, "method": "MPS"}
    ordinary = fs.fit(T(stats.norm(), "b0 + b1 + s*x"), Y[:20], **options)
    result = fs.fit(LINE, Y[:20], covariates={"z": np.ones(20)}, **options)
    assert_allclose(result.params, ordinary.params, rtol=1e-5)


def test_spacings_are_those_of_each_observations_own_cdf_value(line):
    result = fs.fit(LINE, Y, POSITIVE, covariates={"z": Z}, method="MPS")
    assert_allclose(result.params, line.params, atol=0.06)
    spacings = np.diff(np.sort(result.dist.cdf(Y)), prepend=0, append=1)
    assert_allclose(result.profile("s", result.params.s)[1], np.log(spacings).sum(), rtol=0.02)


def test_rounding():
    def logs(b0, b1, s):
        return np.log(np.diff(stats.norm.cdf(np.round(Y) + HALVES, b0 + b1 * Z, s), axis=0))

    result = fs.fit(LINE, np.round(Y), POSITIVE, covariates={"z": Z}, resolution=1)
    assert_maximises(result, logs, [1, 2, 1])


@pytest.mark.slow
def test_censored_data_take_covariates_in_their_own_order():
    y, censored = np.maximum(Y, 0), Y < 0
    data, order = stats.CensoredData.left_censored(y, censored), np.argsort(censored, kind="stable")
    with pytest.warns(fs.FoldWarning, match="uncensored values first.*censored="):
        result = fs.fit(LINE, data, POSITIVE, covariates={"z": Z[order]})
    assert_maximises(result, tobit_logs(y, Z), [1, 2, 1])
    result = fs.fit(LINE, y, POSITIVE, covariates={"z": Z}, censored=-1 * censored)
    assert_maximises(result, tobit_logs(y, Z), [1, 2, 1])


@pytest.mark.slow
def test_noise_blurs_a_tobit_model():
    y, z = (np.maximum(Y, 0) + 0.4 * W)[:40], Z[:40]

    def logs(b0, b1, s):
        mean, total = b0 + b1 * z, np.hypot(s, 0.4)
        above = stats.norm.cdf((mean * 0.4**2 + y * s**2) / (total * s * 0.4))
        at_zero = stats.norm.cdf(0, mean, s) * stats.norm.pdf(y, 0, 0.4)
        return np.log(at_zero + stats.norm.pdf(y, mean, total) * above)

    result = fs.fit(TOBIT, y, POSITIVE, covariates={"z": z}, noise=stats.norm(0, 0.4))
    assert_maximises(result, logs, [1, 2, 1])


@pytest.mark.slow
def test_noise_with_rounding():
    y, z = np.round(Y[:30]), Z[:30]

    def logs(b0, b1, s):
        cdf = stats.norm.cdf(y + HALVES, b0 + b1 * z, np.hypot(s, 0.5))
        return np.log(np.diff(cdf, axis=0))

    result = fs.fit(LINE, y, POSITIVE, covariates={"z": z}, noise=stats.norm(0, 0.5), resolution=1)
    assert_maximises(result, logs, [1, 2, 1])


def test_weights_in_a_regression():
    weights = np.arange(N) % 3
    result = fs.fit(LINE, Y, POSITIVE, covariates={"z": Z}, weights=weights)
    assert_allclose(result.params[:2], np.polyfit(Z, Y, 1, w=np.sqrt(weights))[::-1], rtol=1e-6)
    assert result.dist.mean().shape == (N,)


def test_a_shape_of_the_base_as_a_covariate():
    trials = np.arange(N) % 20 + 5
    y = stats.binom.rvs(trials, 0.3, random_state=0)
    result = fs.fit(T(stats.binom), y, covariates={"base_n": trials})
    assert_allclose(result.params.base_p, y.sum() / trials.sum(), rtol=1e-6)


def test_a_mixture_whose_weight_has_a_covariate():
    y = np.where(W + Z > 0, np.exp(Y / 3), 0)
    share = "erfc(g*z/sqrt(2))/2"
    family = fs.mixture([0, T(stats.norm(), "exp(b*z + s*x)")], [share, f"1 - {share}"])

    def logs(b, s, g):
        seen = stats.lognorm.logpdf(y, s, 0, np.exp(b * Z)) + stats.norm.logcdf(g * Z)
        return np.where(y > 0, seen, stats.norm.logsf(g * Z))

    assert_maximises(fs.fit(family, y, POSITIVE, covariates={"z": Z}), logs, [1, 1, 1])


@pytest.mark.slow
def test_a_callable_with_a_covariate_of_few_values():
    family, z = T(stats.norm(), lambda x, b, z: np.exp(b * z + x)), np.sign(Z) + 2
    result = fs.fit(family, np.exp(0.5 * z + E), covariates={"z": z})
    assert_allclose(result.params.b, 0.5 + z @ E / (z @ z), rtol=1e-4)


@pytest.mark.slow
def test_covariates_that_repeat_each_other_are_named():
    family = T(stats.norm(), "b0 + b1*z + b2*w + s*x")
    with pytest.warns(fs.FoldWarning, match="cannot tell b1, b2 apart"):
        result = fs.fit(family, Y, POSITIVE, covariates={"z": Z, "w": 2 * Z})
    assert_allclose(result.params.b1 + 2 * result.params.b2, np.polyfit(Z, Y, 1)[0], rtol=1e-5)


def test_separated_data_warn():
    with pytest.warns(fs.FoldWarning, match="cannot|infinity"):
        fs.fit(T(stats.norm(), "b*z + x > 0"), Z > 0, covariates={"z": Z})


@pytest.mark.slow
def test_data_that_no_row_explains_are_named():
    with pytest.raises(fs.FoldError, match=r"1 of the 150 data: -3\."):
        fs.fit(TOBIT, np.append(np.maximum(Y, 0)[1:], -3), POSITIVE, covariates={"z": Z})


def test_the_plot_shows_quantile_residuals(line):
    plt = pytest.importorskip("matplotlib.pyplot")
    expected, seen = fs.plot.fit(line).child_axes[1].lines[0].get_data()
    b0, b1, s = line.params[:3]
    assert_allclose(expected, stats.norm.ppf((np.arange(N) + 0.5) / N), atol=1e-9)
    assert_allclose(seen, np.sort(Y - b0 - b1 * Z) / s, atol=1e-8)
    tobit = fs.fit(TOBIT, np.maximum(Y, 0), POSITIVE, covariates={"z": Z})
    assert stats.kstest(fs.plot.fit(tobit).child_axes[1].lines[0].get_ydata(), "norm").pvalue > 0.1
    with pytest.raises(fs.FoldError, match="covariates of their own"):
        fs.plot.fit(line, Y)
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"covariates": {"z": Z[:7]}}, fs.FoldError, "'z' has 7 values, but there are 150"),
        ({"covariates": {"z": 1.0}}, fs.FoldError, "'z' has the shape"),
        ({"covariates": {"z": np.append(Z[1:], np.nan)}}, fs.FoldError, "'z' is NaN.*index 149"),
        ({"covariates": {"z": ["a"] * N}}, TypeError, "'z' must be real"),
        ({"covariates": {"w": Z}}, fs.FoldError, "'w' is not among the shapes: b0, b1, s, z"),
        ({"covariates": {"z": Z, "scale": -abs(Z)}}, fs.FoldError, "'scale' is -0.1.*index 0"),
        ({"covariates": Z}, TypeError, "dict or a DataFrame"),
        ({"covariates": {"z": Z}, "bounds": {"z": 1}}, fs.FoldError, "'z', which is a covariate"),
        ({"covariates": {"z": Z}, "guess": {"z": 1}}, fs.FoldError, "'z', which is a covariate"),
        ({"covariates": {"z": Z}, "method": "MM"}, fs.FoldError, "'MLE' or 'MPS'"),
    ],
)
def test_bad_covariates(options, error, message):
    with pytest.raises(error, match=message) as caught:
        fs.fit(LINE, Y, **options)
    assert len(str(caught.value)) < 160
