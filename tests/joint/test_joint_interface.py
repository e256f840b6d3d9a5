"""Shapes, draws, moments, pictures and refusals of `JointTransform`."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import foldstats as fs

NORMALS = {"a": stats.norm(), "b": stats.norm()}


@pytest.fixture(scope="module")
def Y():
    return fs.JointTransform({"a": stats.norm(1, 1), "b": stats.norm()}, ["a^2", "a + b"])


def test_points_are_on_the_last_axis(Y):
    assert isinstance(Y.pdf([1, 1]), float) and isinstance(Y.logpdf([1, 1]), float)
    assert Y.pdf(np.ones((3, 4, 2))).shape == (3, 4) and Y.pdf(np.empty((0, 2))).shape == (0,)
    assert_array_equal(Y.pdf([[np.nan, 1], [np.inf, 1], [-1, 0]]), [np.nan, 0, 0])
    assert Y.preimages([-1, 0])[0].shape == (0, 2)
    with pytest.raises(fs.FoldError, match="last axis"):
        Y.pdf([1, 2, 3])
    with pytest.raises(TypeError, match="real numbers"):
        Y.pdf([1j, 2])
    with pytest.raises(fs.FoldError, match="critical value"):
        Y.preimages([0, 1])


def test_draws_and_moments(Y):
    draws = Y.rvs(4000, random_state=0)
    assert_array_equal(draws, Y.rvs(4000, random_state=0))
    assert stats.kstest(draws[:, 0], stats.ncx2(1, 1).cdf).pvalue > 0.01
    assert_allclose(Y.mean(), [2, 1], 1e-9)
    assert_allclose(Y.cov(), [[6, 2], [2, 2]], 1e-8)
    with pytest.raises(fs.FoldError, match="numbered 0 to 1"):
        Y.marginal(2)


def test_marginals_share_one_draw():
    Y = fs.JointTransform(NORMALS, ["a + b", "a"])
    assert_allclose((Y.marginal(0) - Y.marginal(1)).var(), 1, 1e-9)


def test_pickle_and_report(Y):
    assert pickle.loads(pickle.dumps(Y)).pdf([1, 1]) == Y.pdf([1, 1])
    assert Y.report().proved and "one-to-one" in str(Y.report())
    report = fs.JointTransform(NORMALS, ["log(a + 8)", "b"]).report()
    assert 0 < report.dropped_mass < 1e-13


def test_the_picture_shows_the_fold_and_its_caustic():
    ax = fs.JointTransform(NORMALS, ["a + b", "a*b"]).plot(ax=Figure().subplots())
    s, p = ax.child_axes[1].lines[0].get_data()
    assert len(s) > 100
    assert_allclose(p, s**2 / 4, atol=1e-9)


@pytest.mark.parametrize(
    ("base", "gs", "message"),
    [
        (NORMALS, ["max(a, -3)", "b"], "no joint density"),
        (NORMALS, ["sin(a + b)", "exp(a)*exp(b)"], "no joint density"),
        (NORMALS, lambda a, b: (np.sin(a + b), np.exp(a) * np.exp(b)), "no joint density"),
        (NORMALS, ["log(a + 5)", "b"], "no value"),
        (NORMALS, ["sin(1e6*a*b)", "cos(1e5*(a^2 + b))"], "too many folds"),
        (NORMALS, ["a + b"], "as many outputs as inputs"),
        (NORMALS, ["k*a", "b"], "parameters k"),
        ({"a": stats.norm()}, ["a"], "two or three inputs"),
        ({**NORMALS, "b": stats.poisson(3)}, ["a", "b"], "point masses"),
        (stats.multivariate_normal([0, 0]), ["a", "b"], "needs names"),
    ],
)
def test_refusals(base, gs, message):
    with pytest.raises(fs.FoldError, match=message):
        fs.JointTransform(base, gs).pdf([0.5, 0.5])


def test_a_preimage_at_an_infinite_density_has_no_weight():
    joint = fs.JointTransform({"a": stats.gamma(0.5), "b": stats.norm()}, ["a", "b"])
    with pytest.raises(fs.FoldError, match="no weights"):
        joint.preimages([0, 0])
