"""The result of a fit: its figures, its intervals and its warnings."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import foldstats as fs

BOTH = ("loc", "scale")
FREE = (None, None)
LOGNORMAL = fs.FoldedTransform(stats.norm, "exp(x)", base_params=BOTH)
SQUARE = fs.FoldedTransform(stats.norm, "x^2", base_params=BOTH)
X = np.random.default_rng(0).normal(1, 0.5, 200)
Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def result():
    return fs.fit(LOGNORMAL, np.exp(X))


def test_what_a_result_holds(result):
    assert result.params._fields == ("base_loc", "base_scale", "loc", "scale")
    assert_allclose(result.params, [X.mean(), X.std(), 0, 1], rtol=1e-5)
    truth = stats.lognorm(X.std(), scale=np.exp(X.mean()))
    assert_allclose(result.dist.cdf(3), truth.cdf(3), rtol=1e-4)
    assert_allclose(result.loglik, truth.logpdf(np.exp(X)).sum(), rtol=1e-9)
    assert_allclose(result.aic, 4 - 2 * result.loglik)
    assert_array_equal(result.data, np.exp(X))
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_information_gives_the_textbook_intervals(result):
    found, error = result.confidence_interval(), X.std() / np.sqrt(len(X))
    assert_allclose(found["base_loc"], X.mean() + Z * error * np.array([-1, 1]), rtol=1e-4)
    assert_allclose(np.diff(found["base_scale"]), Z * error * np.sqrt(2), rtol=1e-3)
    assert f"{found['base_loc'][0]:.4g} to {found['base_loc'][1]:.4g}" in result.summary()


@pytest.mark.slow
def test_the_bootstrap_agrees_with_information_where_both_apply(result):
    found = result.confidence_interval(0.8, method="bootstrap", n_resamples=99)
    for name, limits in result.confidence_interval(0.8).items():
        assert_allclose(found[name], limits, atol=0.2 * np.ptp(limits))


def test_the_bootstrap_is_seeded_whatever_the_workers(result, capsys):
    options = {"confidence_level": 0.5, "method": "bootstrap", "n_resamples": 5}
    alone = result.confidence_interval(**options)["base_loc"]
    with ThreadPoolExecutor(2) as pool:
        shared = result.confidence_interval(**options, workers=pool, progress=True)["base_loc"]
    assert_allclose(shared, alone, rtol=1e-6)
    assert "5/5" in capsys.readouterr().err
    assert_allclose(result.confidence_interval(**options, workers=2)["base_loc"], alone, rtol=1e-6)
    assert result.confidence_interval(**options, rng=1)["base_loc"] != alone


@pytest.mark.slow
def test_intervals_cover_in_a_regular_model():
    hits = []
    for seed in range(25):
        y = np.random.default_rng(seed).normal(3, 2, 200) ** 2
        found = fs.fit(SQUARE, y, {"base_loc": (0, None)}).confidence_interval()
        hits += [low <= t <= high for t, (low, high) in zip((3, 2), found.values(), strict=True)]
    assert np.mean(hits) >= 0.86


@pytest.mark.slow
def test_a_moving_fold_gets_a_bootstrap():
    x = np.random.default_rng(0).normal(0.5, 1, 300)
    result = fs.fit(fs.FoldedTransform(stats.norm(0.5), "x^3 - a*x"), x**3 - 3 * x)
    assert result.loglik is result.aic is None
    assert "confidence_interval()" in result.summary()
    with pytest.raises(fs.FoldError, match="bootstrap"):
        result.confidence_interval(method="information")
    found = result.confidence_interval(0.8, n_resamples=9)
    assert 2.995 < found["a"][0] < found["a"][1] < 3.005
    assert " to " in result.summary(found).splitlines()[4]


@pytest.mark.slow
def test_the_bootstrap_of_a_moving_end_agrees_with_the_exact_interval():
    y = np.random.default_rng(0).uniform(0, 2, 100)
    result = fs.fit(fs.FoldedTransform(stats.uniform, base_params="scale"), y)
    exact = y.max() / np.array([0.9, 0.1]) ** (1 / 100)
    found = result.confidence_interval(0.8, n_resamples=59)["base_scale"]
    assert_allclose(found[0], exact[0], atol=0.05 * np.ptp(exact))
    assert_allclose(found[1], exact[1], atol=0.35 * np.ptp(exact))


def test_an_estimate_on_a_bound_gets_a_one_sided_interval():
    result = fs.fit(LOGNORMAL, np.exp(X), {"base_loc": (1.05, None), "base_scale": 0.5})
    assert result.params.base_loc == pytest.approx(1.05, abs=1e-12)
    low, high = result.confidence_interval(0.9, n_resamples=39)["base_loc"]
    assert_allclose([low, high], [1.05, 1.05 + 1.645 * 0.5 / np.sqrt(200)], atol=0.025)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (np.round(np.exp(X) / 2) * 2, {"resolution": 2}),
        (stats.CensoredData.right_censored(np.exp(np.minimum(X, 0.7)), X > 0.7), {}),
        (stats.CensoredData.left_censored(np.exp(np.maximum(X, 1.3)), X < 1.3), {}),
        (stats.CensoredData.interval_censored(np.exp(np.floor(X)), np.exp(np.ceil(X))), {}),
        (np.exp(X) + np.random.default_rng(1).normal(0, 2, 200), {"noise": stats.norm(0, 2)}),
    ],
    ids=["rounded", "right", "left", "interval", "noisy"],
)
@pytest.mark.slow
def test_the_bootstrap_measures_as_the_data_were_measured(data, options):
    result = fs.fit(LOGNORMAL, data, {"base_loc": (0, 3)}, **options)
    found = result.confidence_interval(0.8, method="bootstrap", n_resamples=39)
    for name, limits in result.confidence_interval(0.8).items():
        assert_allclose(found[name], limits, atol=0.35 * np.ptp(limits))


def test_confounded_parameters_are_named():
    with pytest.warns(fs.FoldWarning, match="cannot tell base_loc, scale apart"):
        result = fs.fit(LOGNORMAL, np.exp(X), {"scale": FREE})
    assert_allclose(result.params.base_loc + np.log(result.params.scale), X.mean(), rtol=1e-4)
    assert_allclose(result.aic, 4 - 2 * result.loglik)
    found = result.confidence_interval()
    assert found["base_loc"] == (-np.inf, np.inf)
    assert_allclose(np.diff(found["base_scale"]), Z * X.std() / 10, rtol=1e-3)
    assert "confounded" in result.summary()


@pytest.mark.slow
def test_loc_is_confounded_with_an_additive_shape():
    with pytest.warns(fs.FoldWarning, match="cannot tell c, loc apart"):
        result = fs.fit(fs.FoldedTransform(stats.norm(1, 0.5), "x^2 + c"), X**2 + 2, {"loc": FREE})
    assert_allclose(result.params.c + result.params.loc, 2, atol=0.01)


@pytest.mark.slow
def test_a_parameter_without_effect_is_named():
    family = fs.FoldedTransform(stats.norm, "min(x, 1000 + b^2)", base_params="loc")
    with pytest.warns(fs.FoldWarning, match="cannot show b"):
        fs.fit(family, 2 * X)


def test_a_mirror_solution_is_named():
    with pytest.warns(fs.FoldWarning, match="mirror solution.*base_loc = -"):
        assert fs.fit(SQUARE, X**2).params.base_loc > 0


def test_the_mirror_angle_of_a_throw():
    family = fs.FoldedTransform(stats.norm(0, 0.1), "sin(2*x)", base_params="loc")
    y = np.sin(2 * (0.3 + X / 5))
    with pytest.warns(fs.FoldWarning, match="mirror") as caught:
        result = fs.fit(family, y, {"base_loc": (0, np.pi / 2)})
    assert f"{np.pi / 2 - result.params.base_loc:.6g}"[:5] in str(caught[0].message)
    assert_allclose(result.params.base_loc, 0.5, atol=0.02)


def test_bad_requests_for_intervals(result):
    for options in ({"confidence_level": 95}, {"method": "guess"}, {"n_resamples": 0.5}):
        with pytest.raises(fs.FoldError, match=next(iter(options))):
            result.confidence_interval(**options)
    with pytest.warns(fs.FoldWarning, match="39 or more"):
        result.confidence_interval(method="bootstrap", n_resamples=3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [174, 0, 1])
def test_a_kink_in_the_base_gives_no_observed_information(seed):
    family = fs.FoldedTransform(stats.laplace, base_params=BOTH)
    found = fs.fit(family, family.rvs(1, 2, size=300, random_state=seed))
    low, high = found.confidence_interval(0.9, n_resamples=19)["base_loc"]
    assert_allclose(high - low, 2 * stats.norm.ppf(0.95) * 2 / 300**0.5, rtol=0.5)


def test_moments_show_the_place_of_a_point_mass():
    y = np.maximum(np.random.default_rng(0).normal(size=300), 0.2)
    found = fs.fit(fs.FoldedTransform(stats.norm(), "max(x, c)"), y, method="MM")
    c = found.params.c
    assert_allclose(c * stats.norm.cdf(c) + stats.norm.pdf(c), y.mean(), rtol=1e-6)
    assert "confounded" not in found.summary()
