"""Calls of a join at hundreds of points, which share a series or the polynomials of a table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs
from foldstats._laws.arithmetic.many_points import by_shared_series

T, N = fs.FoldedTransform, stats.norm()
CASES = {
    "no singular value": (
        {"a": stats.cauchy(), "b": stats.cauchy(0, 2)},
        "a + b",
        stats.cauchy(0, 3),
    ),
    "one below": ({"a": stats.levy(), "b": stats.levy()}, "a + b", stats.levy(0, 4)),
    "one above": ({"a": stats.levy_l(), "b": stats.levy_l()}, "a + b", stats.levy_l(0, 4)),
    "two": ({"a": stats.beta(2, 3), "b": stats.beta(5, 1.5)}, "a*b", stats.beta(2, 4.5)),
    "both signs": ({"a": N, "b": N}, "a/b", stats.cauchy()),
    "a table among the terms": (
        dict.fromkeys("abcd", stats.cauchy()),
        "a+b+c+d",
        stats.cauchy(0, 4),
    ),
}


@pytest.mark.parametrize(("inputs", "formula", "truth"), CASES.values(), ids=CASES)
def test_a_grid_with_strays(inputs, formula, truth):
    y = truth.ppf(np.append(np.linspace(0.002, 0.998, 250), [1e-9, 1 - 1e-4]))
    y = np.append(y, [np.nan, np.inf, -np.inf])
    for method in ("cdf", "sf", "pdf"):
        found = getattr(T(inputs, formula), method)(y)
        assert_allclose(found, getattr(truth, method)(y), rtol=1e-9)


def shared(function, place, width):
    z, asked = np.linspace(-3, 3, 400), []

    def integrals(z, dz):
        asked.append(len(z))
        return function(z), np.zeros(len(z))

    logs, _ = by_shared_series(integrals, np.array(place), np.array(width), z, 0 * z, 1e-11)
    assert_allclose(logs, function(z), rtol=0, atol=1e-11)
    return sum(asked)


def test_a_smooth_function_takes_few_integrals():
    assert shared(stats.logistic.logcdf, [0.0], [1.0]) < 60


def test_a_kink_that_is_not_among_the_features_takes_them_all():
    assert shared(lambda z: -np.abs(z - 0.3), [0.0], [1.0]) > 400


def test_a_hump_between_the_nodes_is_not_missed():
    at = np.linspace(-3, 3, 400)[217]
    assert shared(lambda z: np.exp(-(((z - at) / 1e-4) ** 2)), [at], [1e-4]) == 400
