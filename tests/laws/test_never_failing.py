"""A point mass at infinity: a share that never fails."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

T, INF = fs.FoldedTransform, np.inf
Y = fs.mixture([stats.expon(0, 10), INF], [0.7, 0.3])
CAPPED_MEAN = 7 * -np.expm1(-3) + 0.3 * 30


@pytest.mark.parametrize("size", [7, 20_001])
def test_probabilities_and_quantiles(size):
    y, p = np.linspace(0, 100, size), np.linspace(0, 0.69, size)
    assert_allclose(Y.sf(y), 0.3 + 0.7 * np.exp(-y / 10), rtol=1e-10)
    assert_allclose(Y.ppf(p), -10 * np.log1p(-p / 0.7), rtol=1e-10)
    assert (Y.ppf(np.linspace(0.7001, 1, size)) == INF).all()
    assert_allclose([Y.sf(1e300), Y.pmf(INF), Y.cdf(INF)], [0.3, 0.3, 1])


def test_expectations_count_the_share():
    assert Y.mean() == Y.var() == Y.tail_mean(0.9) == INF
    assert_allclose(Y.expect(lambda y: np.minimum(y, 30)), CAPPED_MEAN)
    assert_allclose(Y.transform("min(x, 30)").mean(), CAPPED_MEAN)
    assert_allclose(np.isinf(Y.rvs(10_000, random_state=0)).mean(), 0.3, atol=0.02)


def test_what_is_made_from_it():
    left = 0.3 / (0.3 + 0.7 * np.exp(-0.5))
    assert_allclose([Y.truncate(5, None).sf(1e9), Y.posterior((5, None)).sf(1e9)], left)
    assert_allclose([(2 * Y + 1).sf(1e9), (-Y).cdf(-1e9), Y.transform("1/x").pmf(0)], 0.3)
    assert_allclose(Y.order_statistic(1, 2).sf(1e9), 0.09)
    assert_allclose(T({"a": Y, "b": stats.expon(0, 5)}, "min(a, b)").mean(), 0.3 * 5 + 0.7 / 0.3)


def test_arrays_of_shapes():
    family, share = fs.mixture([stats.expon(), INF], ["p", "1 - p"]), np.linspace(0.1, 0.9, 20)
    assert_allclose(family.sf(1, share), 1 - share + share / np.e)
    assert_allclose(family.median(share[10:]), -np.log1p(-0.5 / share[10:]))
    assert (family.median(share[:10]) == INF).all()


@pytest.mark.parametrize(
    ("use", "mean"),
    [
        (lambda y: y + stats.norm(), 10),
        (lambda y: y.sum_of(3), 30),
        (lambda y: T(stats.poisson)(base_mu=y), 10),
    ],
)
def test_arithmetic_is_refused_with_advice_that_works(use, mean):
    with pytest.raises(fs.FoldError, match=r"infinite with probability 0\.3.*closed='neither'"):
        use(Y).mean()
    assert_allclose(use(Y.truncate(None, None, closed="neither")).mean(), mean)


def test_the_picture_shows_the_finite_part():
    plt = pytest.importorskip("matplotlib.pyplot")
    assert 20 < Y.plot(kind="cdf").get_xlim()[1] < 100
    plt.close("all")
