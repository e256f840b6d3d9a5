"""Kinds of law in each other's places, against closed forms."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.stats import expon, gamma, norm, poisson

import foldstats as fs

T, N = fs.FoldedTransform, norm()


def test_a_mirror_image():
    dist, right = T({"a": gamma(3), "b": 1}, "b - 2*a"), gamma(3, 0, 2)
    assert_allclose(dist.ppf([1e-9, 0.7]), 1 - right.isf([1e-9, 0.7]), rtol=1e-10)
    assert_allclose(dist.entropy(), right.entropy(), rtol=1e-10)
    assert_allclose(dist.expect(ub=-3), right.expect(lambda x: 1 - x, lb=4), rtol=1e-8)


def test_a_logarithm_below_a_table_is_loud():
    with pytest.warns(fs.FoldWarning, match="tiny"):
        (T(N) + expon()).logpdf(-100)


def test_too_many_pairs_of_point_masses_are_estimated():
    x = N.rvs(6000, random_state=0)
    with pytest.warns(fs.FoldWarning, match="36,000,000 combinations"):
        found = (T(stats.ecdf(x)) + stats.ecdf(x)).cdf(0)
    right = np.searchsorted(np.sort(x), -x, "right").mean() / len(x)
    assert_allclose(found, right, rtol=1e-3)


def test_one_root_in_two_copulas():
    inputs = {"a": T(expon()), "b": T(expon())}
    first, second = (T(inputs, "k*a + b", correlation={("a", "b"): r}) for r in (0.1, 0.2))
    with pytest.raises(fs.FoldError, match="in two ways"):
        first + second


def test_one_draw_for_two_shapes():
    theta = T(stats.uniform(1, 2))
    right = integrate.quad(lambda a: stats.beta.cdf(0.2, a, a) / 2, 1, 3)[0]
    assert_allclose(T(stats.beta)(theta, theta).cdf(0.2), right, rtol=1e-6)


def test_a_black_box_of_one_input_that_is_tangled_with_another():
    a, b = T(gamma(2), lambda x: 3 * x), T(gamma(3, 0, 3))
    dist = pickle.loads(pickle.dumps(T({"a": gamma(2), "b": gamma(3)}, "a/(a + b)")))
    assert_allclose([(a / (a + b)).cdf(0.3), dist.cdf(0.3)], stats.beta.cdf(0.3, 2, 3), rtol=1e-6)


def test_families_that_are_derived_keep_their_bounds_and_show_themselves():
    for dist, shown in (
        (T(gamma).sum_of(2), "sum_of(2)"),
        (T(gamma).order_statistic(1, 2), "order_statistic(1, 2)"),
    ):
        assert shown in repr(dist)
        assert dist._shape_info()[0].domain[0] >= 0


def test_a_fit_of_a_mixture_with_a_covariate():
    z = np.linspace(-1, 1, 400)
    family = fs.mixture([0, poisson], ["p", "1 - p"])
    y = family.rvs(base_mu=np.exp(1 + z), p=0.3, random_state=0)
    found = fs.fit(family, y, covariates={"base_mu": np.exp(1 + z)}).params.p
    p = np.linspace(0.1, 0.5, 4001)[:, None]
    logs = np.log(p * (y == 0) + (1 - p) * poisson.pmf(y, np.exp(1 + z))).sum(axis=1)
    assert_allclose(found, p[logs.argmax()], atol=2e-4)


def test_a_marginal_of_a_black_box():
    joint = fs.JointTransform({"a": N, "b": N}, lambda a, b: (a + b, a - 2 * b))
    assert_allclose(joint.marginal(1).cdf(1), norm(0, 5**0.5).cdf(1), rtol=1e-6)
    assert "JointTransform" in repr(joint)


def test_logarithms_of_a_modelled_law():
    dist, right = T({"a": N, "b": N}, lambda a, b: math.fsum([a, b])), norm(0, 2**0.5)
    assert_allclose([dist.logpdf(1), dist.logsf(1)], [right.logpdf(1), right.logsf(1)], atol=1e-6)


def test_an_estimated_law_with_a_point_mass_as_a_base():
    dist = T(dict.fromkeys("abc", N), "max((a + b*c)/sqrt(1 + c^2), 0)")
    assert_allclose([dist.logsf(1), dist.logprob(0)], [N.logsf(1), np.log(0.5)], atol=1e-3)
    positive = dist.truncate(0, None, closed="right")
    assert_allclose(
        [positive.cdf(1), positive.mean()], [2 * N.cdf(1) - 1, (2 / np.pi) ** 0.5], rtol=2e-3
    )
