"""Arrays of the shapes of a Python function, and of a truncated formula."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs
from foldstats._family.family import Family

RANDOM = np.random.default_rng(13)
A, Z = RANDOM.uniform(0.2, 2, 60), RANDOM.normal(size=60)


@pytest.fixture
def laws(monkeypatch):
    """The shapes at which a law of its own has been asked for."""
    asked, valid = [], Family.valid
    monkeypatch.setattr(Family, "valid", lambda self, at: asked.append(at) or valid(self, at))
    return asked


@pytest.mark.parametrize(
    ("function", "formula"),
    [
        (lambda x, a: x**3 - (a - 1) * x, "x^3 - (a - 1)*x"),
        (lambda x, *, a: np.sin(a * x) + x / 3, "sin(a*x) + x/3"),
        (lambda x, a: np.abs(x - a) + x / 2, "abs(x - a) + x/2"),
        (lambda x, a: np.maximum(x * x - a, 0), "max(x^2 - a, 0)"),
        (lambda x, a: np.where(x > a - 1, x - 1, x), "where(x > a - 1, x - 1, x)"),
        (lambda x, a: x + 1 / (x - a), "x + 1/(x - a)"),
        (lambda x, a: np.floor(a * x / 3), "floor(a*x/3)"),
        (lambda x, a: np.sinh(np.arcsinh(x) / a), "sinh(asinh(x)/a)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_function_is_sampled_on_all_rows_at_once(function, formula, laws):
    box, y = fs.FoldedTransform(stats.norm(), function), function(Z, a=A)
    methods = {"logprob": y, "cdf": y, "sf": y, "ppf": stats.norm.cdf(Z)}
    found = {name: getattr(box, name)(at, a=A) for name, at in methods.items()}
    assert len(laws) < len(A) / 5
    exact = fs.FoldedTransform(stats.norm(), formula)
    for name, at in methods.items():
        tolerance = 1e-7 * (name in ("logprob", "ppf"))
        assert_allclose(found[name], getattr(exact, name)(at, a=A), rtol=1e-7, atol=tolerance)


def test_a_chain_with_shapes_of_the_base_and_moments(laws):
    family = 2 * fs.FoldedTransform(stats.gamma, lambda x, a: x**2 / a)
    shapes = {"base_a": 1 + np.abs(Z), "a": A}
    assert_allclose(family.cdf(3, **shapes), stats.gamma.cdf(np.sqrt(1.5 * A), 1 + np.abs(Z)), 1e-8)
    mean = fs.FoldedTransform(stats.norm(), lambda x, a: (x - a) ** 2).mean(a=A)
    assert_allclose(mean, 1 + A**2, rtol=1e-8)
    assert len(laws) <= 4


@pytest.mark.parametrize(
    "function",
    [lambda x, a: a * math.sinh(x), lambda x, a: np.mean(a) * np.sinh(x)],
    ids=["numbers only", "mixes the rows"],
)
def test_a_function_that_takes_no_arrays_of_shapes_goes_row_by_row(function):
    found = fs.FoldedTransform(stats.norm(), function).cdf(Z[:10], a=A[:10])
    assert_allclose(found, stats.norm.cdf(np.arcsinh(Z / A))[:10], rtol=1e-7)


def test_a_plateau_that_sets_in_smoothly_is_not_overlooked():
    family = fs.FoldedTransform(stats.norm(), lambda x, a: np.maximum(x - a, 0) ** 4)
    assert_allclose(family.pmf(0, a=A[:10]), stats.norm.cdf(A[:10]), rtol=1e-7)


def test_breakpoints_show_a_narrow_feature(laws):
    def spike(x, a):
        return x + a * np.maximum(1 - 1e5 * np.abs(x - 0.3), 0)

    family = fs.FoldedTransform(stats.norm(), fs.CallableMap(spike, breakpoints=[0.3]))
    width = 2e-5 * (1 - 0.1 / A)
    expected = stats.norm.sf(0.4) + width * stats.norm.pdf(0.3)
    assert_allclose(family.sf(0.4, a=A), expected, rtol=1e-8)
    assert not laws


def test_a_failure_of_the_function_is_reported():
    def fussy(x, a):
        if np.any((x > 2) & (a > 1.5)):
            raise RuntimeError("out of range")
        return a * x

    with pytest.raises(fs.FoldError, match="out of range"):
        fs.FoldedTransform(stats.norm(), fussy).cdf(0.0, a=A)


def test_a_discrete_base_takes_each_shape_of_a_function():
    family = fs.FoldedTransform(stats.poisson(2), lambda x, a: x / a)
    assert_allclose(family.cdf(2.5, a=A[:12]), stats.poisson.cdf(2.5 * A[:12], 2), rtol=1e-9)


def test_a_truncated_formula_is_batched(laws):
    family = fs.FoldedTransform(stats.norm(), "abs(x)^a").truncate(0.5, 3)
    low, middle, high = (stats.norm.sf(y ** (1 / A)) for y in (0.5, 1.3, 3))
    assert_allclose(family.cdf(1.3, a=A), (low - middle) / (low - high), rtol=1e-10)
    assert_allclose(family.support(a=A), np.outer([0.5, 3], np.ones(len(A))), rtol=0)
    assert not laws


@pytest.mark.parametrize(("closed", "kept"), [("both", 1), ("right", 0)])
def test_a_truncation_keeps_a_point_mass_at_its_closed_end(closed, kept):
    family = fs.FoldedTransform(stats.norm(), "max(x, 0)^a").truncate(0, 1, closed=closed)
    assert_allclose(family.pmf(0, a=A), kept * 0.5 / stats.norm.cdf(1), rtol=1e-10)
