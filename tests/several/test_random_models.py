"""Seeded random formulas in several inputs, against Sobol sampling."""

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import foldstats as fs

BASES = [
    stats.norm(0.5, 1),
    stats.norm(-1, 0.3),
    stats.uniform(-1, 3),
    stats.expon(),
    stats.gamma(0.6),
    stats.t(3),
    stats.lognorm(0.5),
    stats.beta(0.5, 2),
    stats.triang(0.3, -1, 2),
    stats.binom(3, 0.4, loc=1),
]
OF_ONE = ["{}", "{}", "{}", "({})^2", "abs({})", "2*({}) - 1", "tanh({})", "max({}, 0.25)", "-({})"]
OF_TWO = [
    "({}) + ({})",
    "({}) - ({})",
    "({})*({})",
    "({})/(1 + ({})^2)",
    "max({}, {})",
    "min({}, {})",
    "hypot({}, {})",
]
NUMPY = {"max": np.maximum, "min": np.minimum, "tanh": np.tanh, "hypot": np.hypot}
NUMPY |= {"sin": np.sin, "cos": np.cos, "atan": np.arctan}
POINTS = 2**17


def formula(random, leaves):
    """A tree with these leaves."""
    parts = list(random.permutation(leaves))
    while len(parts) > 1:
        a, b = (parts.pop(random.integers(len(parts))) for _ in range(2))
        parts.append(random.choice(OF_ONE).format(random.choice(OF_TWO).format(a, b)))
    return parts[0]


def model(seed, repeats):
    """Inputs and a formula, in which so many of them occur twice."""
    random = np.random.default_rng(seed)
    names = list("abcd"[: 2 if repeats == 1 else random.integers(max(repeats, 2), 5)])
    inputs = {name: BASES[random.integers(len(BASES))] for name in names}
    return inputs, formula(random, names + names[:repeats])


def check(inputs, text, atol):
    dist = fs.FoldedTransform(inputs, text)
    u = qmc.Sobol(len(inputs), seed=0).random(POINTS).T
    x = {name: base.ppf(row) for (name, base), row in zip(inputs.items(), u, strict=True)}
    sample = np.sort(eval(text.replace("^", "**"), NUMPY | x))
    # Just above a value, so that the rounding of a point mass plays no part.
    y = sample[(POINTS * np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])).astype(int)]
    y += 1e-9 * np.abs(y) + 1e-12
    np.testing.assert_allclose(
        dist.cdf(y), np.searchsorted(sample, y) / POINTS, atol=atol, err_msg=text
    )


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(k, marks=pytest.mark.slow) for k in range(quick, slow))]


@pytest.mark.parametrize("seed", seeds(8, 30))
def test_inputs_that_occur_once(seed):
    check(*model(seed, 0), atol=1e-3)


@pytest.mark.parametrize("seed", seeds(4, 14))
def test_two_tangled_inputs(seed):
    check(*model(seed, 1), atol=1e-3)


@pytest.mark.slow
def test_two_inputs_with_too_many_folds_are_estimated():
    inputs = {"a": stats.expon(), "b": stats.t(4)}
    text = "abs((0.66 + cos(2*a + 0.9))*b + (-0.18 + atan(a - 0.38))) + (0.1 + sin(a - 0.15))"
    with pytest.warns(fs.FoldWarning, match="is estimated"):
        check(inputs, text, atol=2e-3)
