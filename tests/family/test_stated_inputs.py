"""Inputs as people state them: by moments, by quantiles, and with a matrix of correlations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

NORMALS = dict.fromkeys("abc", stats.norm())
MATRIX = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
FRAME = pd.DataFrame(MATRIX, index=[*"abc"], columns=[*"abc"])


@pytest.mark.parametrize(
    ("family", "conditions", "truth"),
    [
        (stats.norm, {"mean": 1e7, "std": 1e-3}, {"loc": 1e7, "scale": 1e-3}),
        (stats.gamma, {"mean": 6, "std": 3}, {"a": 4, "scale": 1.5}),
        (stats.gamma, {"mean": 7, "std": 3, "a": 4}, {"loc": 1, "scale": 1.5}),
        (stats.lognorm, {"mean": 2, "std": 2}, {"s": np.sqrt(np.log(2)), "scale": np.sqrt(2)}),
        (stats.beta, {"mean": 0.4, "std": 0.2}, {"a": 2, "b": 3}),
        (stats.uniform, {"quantiles": {0: 2, 1: 5}}, {"loc": 2, "scale": 3}),
        (stats.weibull_min, {"quantiles": {1 - np.exp(-1): 3, 1 - np.exp(-4): 6}}, {"c": 2}),
        (stats.poisson, {"mean": 3.5}, {"mu": 3.5}),
        (stats.binom, {"mean": 3, "n": 10}, {"p": 0.3}),
        (fs.FoldedTransform(stats.norm(), "(x + m)^2"), {"mean": 5, "m": 1}, {"scale": 2.5}),
        (fs.FoldedTransform(stats.uniform(), "x^k"), {"quantiles": {0.5: 0.125}}, {"k": 3}),
    ],
)
def test_matching(family, conditions, truth):
    found = fs.matching(family, **conditions).kwds
    assert {name: found[name] for name in truth} == pytest.approx(truth, rel=1e-7)


def test_matching_a_quantile_of_a_count():
    assert fs.matching(stats.poisson, quantiles={0.9: 12}).ppf(0.9) == 12


@pytest.mark.parametrize(
    ("family", "conditions", "message"),
    [
        (stats.beta, {"mean": 0.5, "std": 0.6}, "No a and b"),
        (stats.cauchy, {"mean": 0, "std": 1}, "No scale and loc"),
        (stats.norm, {"mean": 0, "std": -1}, "positive"),
        (stats.norm, {"quantiles": {0.1: 2, 0.9: 1}}, "rise"),
        (stats.norm, {"mean": 0, "std": 1, "loc": 0}, "too many"),
        (stats.norm, {"mean": 0, "sigma": 1}, "not among"),
        (stats.norm, {}, "nothing to match"),
        (stats.binom, {"mean": 3, "std": 1}, "integer"),
    ],
)
def test_matching_refuses(family, conditions, message):
    with pytest.raises(fs.FoldError, match=message):
        fs.matching(family, **conditions)


@pytest.mark.parametrize("given", [MATRIX, MATRIX.tolist(), FRAME, FRAME.loc[[*"cab"], [*"bca"]]])
def test_a_matrix_of_correlations(given):
    weights = np.array([1, 2, 4])
    Y = fs.FoldedTransform(NORMALS, "a + 2*b + 4*c", correlation=given)
    assert_allclose(Y.var(), weights @ MATRIX @ weights, rtol=1e-10)


def test_a_frame_may_leave_inputs_out():
    Y = fs.FoldedTransform(NORMALS, "a + b + c", correlation=FRAME.loc[[*"ca"], [*"ca"]])
    assert_allclose(Y.var(), 2.6, rtol=1e-10)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.triu(MATRIX), "not symmetric"),
        (1.9 * np.eye(3) - 0.9, "not positive semidefinite"),
        (2 * MATRIX, "diagonal"),
        (np.eye(2), "shape"),
        (FRAME.where(FRAME > 0), "no number"),
        (FRAME.rename(index={"a": "z"}, columns={"a": "z"}), "names 'z'"),
    ],
)
def test_a_bad_matrix(given, message):
    with pytest.raises(fs.FoldError, match=message):
        fs.FoldedTransform(NORMALS, "a + b + c", correlation=given)


@pytest.mark.parametrize(
    ("family", "conditions"),
    [
        (stats.poisson, {"quantiles": {0.1: 10, 0.9: 20}}),
        (stats.poisson, {"quantiles": {0.5: 3.3}}),
        (stats.poisson, {"mean": 10, "std": 2.5}),
        (stats.norm, {"mean": 0}),
        (stats.norm, {"mean": 3, "scale": -1}),
    ],
)
def test_what_only_an_impossible_law_would_meet(family, conditions):
    with pytest.raises(fs.FoldError, match="were found"):
        fs.matching(family, **conditions)
