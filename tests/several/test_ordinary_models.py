"""Seeded random models of the sort that engineers write, against twins that numpy draws.

Each must answer without a warning. Inputs occur once, and their scales differ widely.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import foldstats as fs

# All are positive, or as good as that, and have no pole within a tail of 1e-300.
POSITIVE = [
    stats.norm(100, 0.5),
    stats.norm(5, 2e-9),
    stats.uniform(9.9, 0.2),
    stats.lognorm(0.3, 0, 2e4),
    stats.triang(0.3, 8, 6),
    stats.gamma(9, 0, 1e-3),
    stats.randint(1, 7),
]
OTHERS = [
    stats.norm(1, 2),
    stats.expon(0, 50),
    stats.beta(0.5, 0.5),
    stats.laplace(),
    stats.weibull_min(1.5, 0, 10),
    stats.poisson(3),
    stats.bernoulli(0.2),
]
OF_ANY, OF_POSITIVE = ["{}", "{}", "{}^2", "abs({})"], ["{}", "sqrt({})", "log({})", "(1/{})"]
JOINS = ["({} + {})", "({} - {})", "({}*{})", "max({}, {})", "sqrt({}^2 + {}^2)"]
NUMPY = {"max": np.maximum, "sqrt": np.sqrt, "log": np.log}
DRAWS, SIGMAS = 2**17, 5


def model(seed):
    random, inputs = np.random.default_rng(seed), {}

    def leaf(name, laws, forms):
        inputs[name] = laws[random.integers(len(laws))]
        return f"({random.choice(forms).format(name)})"

    text = random.choice(JOINS).format(leaf("a", OTHERS, OF_ANY), leaf("b", POSITIVE, OF_POSITIVE))
    last = random.choice(["{} + {}", "{}*{}", "{}/{}"])
    return inputs, last.format(text, leaf("c", POSITIVE[:-1], ["{}", "sqrt({})"]))


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(k, marks=pytest.mark.slow) for k in range(10, 40))]
)
def test_probabilities_and_expectations_agree_with_draws(seed):
    (inputs, text), random = model(seed), np.random.default_rng(seed)
    dist = fs.FoldedTransform(inputs, text)
    x = {name: 1.0 * base.rvs(DRAWS, random_state=random) for name, base in inputs.items()}
    draws = eval(text.replace("^", "**"), NUMPY | x)
    p = np.array([0.002, 0.1, 0.5, 0.9, 0.998])
    y = dist.ppf(p)
    seen = np.mean(draws[:, None] <= y, axis=0)
    assert (np.abs(seen - dist.cdf(y)) < SIGMAS * np.sqrt(p * (1 - p) / DRAWS)).all(), text
    assert_allclose(dist.cdf(y) + dist.sf(y), 1, rtol=1e-9)
    assert dist.support()[0] <= draws.min() <= draws.max() <= dist.support()[1]
    beyond, squares = y[3] + np.maximum(draws - y[3], 0) / 0.1, (draws - dist.mean()) ** 2
    for found, twin in ((dist.mean(), draws), (dist.var(), squares), (dist.tail_mean(0.9), beyond)):
        assert abs(found - twin.mean()) < SIGMAS * twin.std() / np.sqrt(DRAWS), text


def test_ripples_in_a_far_tail_cost_only_that_tail():
    a, b, c = stats.t(9, 10, 0.1), stats.laplace(0, 3), stats.norm(1, 2)
    dist = fs.FoldedTransform({"a": a, "b": b, "c": c}, "sin(a) + 3*a + b + c^2")
    x, z = np.linspace(0, 20, 2001)[:, None], np.linspace(-20, 20, 401)
    for y in (-5, -10):
        right = np.sum(a.pdf(x) * c.pdf(z) * b.cdf(y - np.sin(x) - 3 * x - z**2)) / 1000
        assert_allclose(dist.cdf(y), right, rtol=1e-9)
    with pytest.warns(fs.FoldWarning, match="extrapolated"):
        dist.cdf(-150)
