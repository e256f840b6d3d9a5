"""Frequency weights, and histograms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import foldstats as fs

BOTH = ("loc", "scale")
NORMAL = fs.FoldedTransform(stats.norm, base_params=BOTH)
UNIFORM = fs.FoldedTransform(stats.uniform, base_params=BOTH)
X = np.random.default_rng(0).normal(1, 2, 30)
COUNTS = np.random.default_rng(1).integers(0, 5, 30)
EDGES = np.array([-np.inf, -2, -1, 0, 1, 2, 4, np.inf])
HEIGHTS = np.array([60, 95, 160, 185, 200, 235, 65])


@pytest.mark.parametrize("factor", [1, 0.37, 1e-9, 1e9])
def test_weights_give_the_weighted_mean_and_its_error(factor):
    weights = COUNTS * factor
    mean = np.average(X, weights=weights)
    variance = np.average((X - mean) ** 2, weights=weights)
    result = fs.fit(NORMAL, X, weights=weights)
    assert_allclose(result.params[:2], [mean, np.sqrt(variance)], rtol=1e-6)
    assert_allclose(result.loglik, weights @ stats.norm.logpdf(X, mean, np.sqrt(variance)))
    assert_allclose(result.bic, 2 * np.log(weights.sum()) - 2 * result.loglik)
    assert_allclose(np.diag(result.cov), variance / weights.sum() / np.array([1, 2]), rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "options"),
    [(UNIFORM, {}), (NORMAL, {"method": "MM"}), (NORMAL, {"resolution": 0.5})],
    ids=["spacings", "moments", "rounded"],
)
@pytest.mark.filterwarnings("ignore:.*does not match the data")
def test_weights_are_repetitions(family, options):
    weighted = fs.fit(family, X, weights=COUNTS, **options)
    repeated = fs.fit(family, np.repeat(X, COUNTS), **options)
    assert_allclose(weighted.params, repeated.params, rtol=1e-6)
    assert f"to {COUNTS.sum()} observations" in weighted.summary()


def test_a_value_without_weight_need_not_be_possible():
    family = fs.FoldedTransform(stats.norm, "abs(x)", base_params="scale")
    result = fs.fit(family, [1, -5, 2, 4], weights=[3, 0, 1, 2])
    assert_allclose(result.params.base_scale, np.sqrt(39 / 6), rtol=1e-6)


def test_a_histogram_has_the_multinomial_likelihood():
    def cost(p):
        return -HEIGHTS @ np.log(np.diff(stats.norm.cdf(EDGES, *p)))

    truth = optimize.fmin(cost, [1, 2], xtol=1e-9, ftol=1e-11, disp=0)
    places, side = [-2, -1.5, -0.5, 0.5, 1.5, 3, 4], [-1, 0, 0, 0, 0, 0, 1]
    widths = np.minimum(np.diff(EDGES), 2)
    by_rows = fs.fit(NORMAL, places, weights=HEIGHTS, censored=side, resolution=widths)
    assert_allclose(by_rows.params[:2], truth, rtol=1e-6)
    bins = stats.CensoredData(left=[-2], right=[4], interval=np.c_[EDGES[1:-2], EDGES[2:-1]])
    with pytest.warns(fs.FoldWarning, match="censored=.*resolution="):
        result = fs.fit(NORMAL, bins, weights=HEIGHTS[[0, -1, 1, 2, 3, 4, 5]] * 1e6)
    assert_allclose(result.params[:2], truth, rtol=1e-6)
    assert_allclose(result.loglik, -1e6 * cost(truth))
    found = result.confidence_interval(0.8, method="bootstrap", n_resamples=29)
    for name, limits in result.confidence_interval(0.8).items():
        assert_allclose(found[name], limits, atol=0.35 * np.ptp(limits))


def test_the_bootstrap_draws_as_many_data_as_the_weights_count():
    result = fs.fit(NORMAL, X, {"base_scale": 2}, weights=COUNTS * 10.5)
    found = result.confidence_interval(0.8, method="bootstrap", n_resamples=29)["base_loc"]
    assert_allclose(np.diff(found), 2 * 1.28 * 2 / np.sqrt(10.5 * COUNTS.sum()), rtol=0.4)
    with pytest.raises(fs.FoldError, match="weights sum to 1,"):
        fs.fit(NORMAL, X, weights=np.full(30, 1 / 30)).confidence_interval(method="bootstrap")


@pytest.mark.parametrize(
    ("weights", "error", "message"),
    [
        ([1, 2], fs.FoldError, "weights has 2 values, but there are 3"),
        (2, fs.FoldError, "weights has the shape"),
        ([1, -2, 1], fs.FoldError, "negative, as -2 at index 1"),
        ([1, 1, np.nan], fs.FoldError, "weights is NaN.*index 2"),
        ([0, 0, 0], fs.FoldError, "positive, finite sum"),
        (["a", "b", "c"], TypeError, "weights must be real"),
    ],
)
def test_bad_weights(weights, error, message):
    with pytest.raises(error, match=message):
        fs.fit(NORMAL, [1, 2, 4], weights=weights)


def test_the_plot_counts_the_weights():
    plt = pytest.importorskip("matplotlib.pyplot")
    seen = fs.plot.fit(fs.fit(NORMAL, X, weights=COUNTS)).child_axes[1].lines[0].get_ydata()
    assert_allclose(seen, np.sort(np.repeat(X, COUNTS)))
    plt.close("all")
