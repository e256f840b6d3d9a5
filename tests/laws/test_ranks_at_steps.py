"""Order statistics at the steps of a cdf, and far out; modes of level densities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import foldstats as fs

T, N = fs.FoldedTransform, stats.norm()


@pytest.mark.parametrize("parent", [stats.randint(1, 7), stats.poisson(3)])
@pytest.mark.parametrize("rank", [(2, 4), (1, 5)])
def test_quantiles_undo_the_tails_of_a_count(parent, rank):
    dist, k = T(parent).order_statistic(*rank), np.arange(1, 6)
    assert_array_equal([dist.ppf(dist.cdf(k)), dist.isf(dist.sf(k))], [k, k])


def test_the_probability_at_which_the_inverse_beta_function_fails():
    assert_allclose(T(N).order_statistic(2, 4).ppf(0.4074074074074075), N.ppf(1 / 3), rtol=1e-12)


def test_point_masses_below_the_least_float():
    count = stats.poisson(3)
    assert_allclose(T(count).order_statistic(1, 30).logprob(25), 30 * count.logsf(24), rtol=1e-10)
    greatest = T(count).order_statistic(3, 3)
    assert_allclose(greatest.logprob(300), np.log(3) + count.logpmf(300), rtol=1e-10)


def test_the_mode_of_two_plateaus_lies_on_one():
    assert fs.mixture([stats.uniform(0, 1), stats.uniform(2, 1)], [0.5, 0.5]).mode() == 0.5
