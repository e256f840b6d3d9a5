"""Wherever a dict is taken, a Series goes by its labels."""

import numpy as np
import pandas as pd
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

T = fs.FoldedTransform
FAMILY = T(stats.norm(), "m + s*x")
DATA = stats.norm(3, 2).rvs(60, random_state=0)


@pytest.mark.parametrize("labels", ["ab", (0, 1), (20, 10)])
@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_weights_of_a_mixture(labels, kind):
    components = kind(dict(zip(labels, [stats.norm(0), stats.norm(10)], strict=True)))
    weights = pd.Series([0.75, 0.25], index=labels[::-1] if labels != "ab" else ["b", "a"])
    assert_allclose(fs.mixture(components, weights).mean(), 7.5)


def test_a_series_that_has_no_labels_to_match_goes_by_position():
    components = {"a": stats.norm(0), "b": stats.norm(10)}
    assert_allclose(fs.mixture(components, pd.Series([0.25, 0.75])).mean(), 7.5)
    weights = pd.Series({"low": 0.25, "high": 0.75})
    assert_allclose(fs.mixture([*components.values()], weights).mean(), 7.5)


def test_labels_that_are_wrong_or_repeated_are_named():
    components = {"a": stats.norm(0), "b": stats.norm(10)}
    with pytest.raises(fs.FoldError, match=r"weights are \['a', 'c'\]"):
        fs.mixture(components, pd.Series({"a": 0.5, "c": 0.5}))
    with pytest.raises(fs.FoldError, match="label 'a' twice"):
        fs.mixture(components, pd.Series([0.5, 0.5], index=["a", "a"]))


def test_bounds_and_guesses():
    bounds, guess = pd.Series({"s": 2.0, "m": (-10, 10)}), pd.Series({"s": 2.0, "m": 1.0})
    found = fs.fit(FAMILY, DATA, bounds=bounds, guess=guess).params
    assert_allclose([found.m, found.s], [DATA.mean(), 2], rtol=1e-6)


def test_columns_follow_the_rows_of_the_data():
    table = pd.DataFrame({"z": np.linspace(0, 1, 60), "w": np.arange(60) % 3 + 1})
    y, shuffled = 4 * table.z + DATA - 3, table.sample(frac=1, random_state=0)
    line = T(stats.norm(), "b*z + 2*x")
    result = fs.fit(line, y, covariates=shuffled, weights=shuffled.w)
    slope = (table.w * table.z) @ y / (table.w @ table.z**2)
    assert_allclose(result.params.b, slope, rtol=1e-6)
    assert_allclose(result.predict(table.iloc[-1]).mean(), slope, rtol=1e-6)


def test_inputs_and_their_options():
    inputs = pd.Series({"b": stats.norm(0, 2), "a": stats.norm(), "c": stats.norm()})
    options = {"correlation": pd.Series({("a", "b"): 0.5}), "domain": pd.Series({"c": (0, None)})}
    assert_allclose(T(inputs, "a - b + c", **options).var(), 3 + stats.halfnorm.var(), rtol=1e-8)
    joint = fs.JointTransform(inputs[:2], lambda a, b: (a, a + b))
    assert_allclose(joint.marginal(0).var(), 1, rtol=1e-6)


def test_the_initial_state_of_an_equation():
    u, v, x = sympy.symbols("u v x")
    g = fs.ODEMap(pd.Series({u: -u, v: 0 * v}), pd.Series({v: 5, u: x}), 1.0, output=u)
    assert_allclose(g(2.0), 2 / np.e, rtol=1e-9)
