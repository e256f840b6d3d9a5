"""The model of a costly function, against the function itself."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import foldstats as fs
from foldstats import FoldError, FoldWarning
from foldstats._maps.several import callable as callables
from foldstats._maps.several.coerce import function_of
from foldstats._several.inputs import Inputs, Link
from foldstats._several.surrogate import surrogate

NORMAL, UNIFORM = stats.norm(), stats.uniform()
slow = pytest.mark.slow


def modelled(g, bases, outputs=1, links=()):
    """The function, its model, and random points."""
    names = "abc"[: len(bases)]
    inputs = Inputs(names, [fs.FoldedTransform(base)._bound().law() for base in bases], links)
    f = function_of(g, names, outputs=outputs)
    return f, surrogate(f, inputs), inputs.sample(500, np.random.default_rng(1))


def sir(t, y, a, b):
    return [-a * y[0] * y[1], a * y[0] * y[1] - b * y[1]]


@pytest.mark.parametrize(
    ("g", "bases", "most"),
    [
        (lambda a, b: float(a) * b, [NORMAL, NORMAL], 1000),
        (lambda a, b: float(a) / (a + b), [stats.gamma(2), stats.gamma(3)], 5000),
        (lambda a, b: math.atan(a) + b, [stats.cauchy(), stats.t(3)], 20_000),
        (lambda a, b: math.log(-a) * b, [stats.weibull_max(1), stats.beta(0.5, 0.5)], 2000),
        (lambda a, b: (math.exp(a) - math.exp(b)) / (a - b), [UNIFORM, UNIFORM], 1000),
        (lambda a, b: max(a, b), [NORMAL, NORMAL], 5000),
        (lambda a, b: a + b if b > a * a else a - b, [UNIFORM, UNIFORM], 10_000),
        (lambda a, b, c: math.exp(a / 3) * math.sin(b) + c * a, [NORMAL, NORMAL, UNIFORM], 40_000),
        pytest.param(lambda a, b: max(a, b * b), [NORMAL, stats.gamma(3)], 50_000, marks=slow),
        pytest.param(lambda a, b: float(a) / b, [NORMAL, NORMAL], 50_000, marks=slow),
        pytest.param(
            lambda a, b: a + b if a * a + b * b < 2 else a - 2 * b + 5,
            [NORMAL, NORMAL],
            120_000,
            marks=slow,
        ),
    ],
)
def test_values_from_a_bounded_number(g, bases, most):
    f, model, x = modelled(g, bases)
    assert len(f.samples()[1]) <= model.evaluations <= most
    assert not model.costly
    assert model.error < 1e-6
    errors = np.abs(model(x) - f(x)) / (np.abs(f(x)) + stats.iqr(f(x)))
    assert errors.mean() < 1e-8
    assert errors.max() < 1e-6
    assert_allclose(model(x[:, :3]), model(x)[:3], rtol=1e-12)


@pytest.mark.slow
def test_an_epidemic_takes_few_trajectories():
    g = fs.ODEMap(sir, [0.99, 0.01], 30, output=[0, 1])
    f, model, x = modelled(g, [stats.lognorm(0.25, scale=0.3), stats.lognorm(0.25, scale=0.1)], 2)
    assert len(g.samples()[1]) <= model.evaluations <= 5000
    # Tails are modelled only as well as their mass calls for.
    assert np.abs(model.values(x) / f.values(x) - 1).mean() < 1e-6


def test_a_plateau_is_exact_and_is_not_overshot():
    f, model, x = modelled(lambda a, b: max(a * b - 1, 0), [stats.uniform(0.5, 1)] * 2)
    assert_array_equal(model(x) == 0, f(x) == 0)
    a = np.linspace(0.7, 1.4, 200)
    assert model(np.array([a, (1 + 1e-13) / a])).min() >= 0


def test_it_goes_on_beyond_the_tails():
    _, model, _ = modelled(lambda a, b: 2 * float(a) - b, [NORMAL, NORMAL])
    x = np.array([[30, -30, 0, np.nan], [1, 40, -1e3, 0]])
    assert_allclose(model(x), 2 * x[0] - x[1], rtol=1e-10)


@slow
def test_dependent_inputs_need_g_only_where_they_lie():
    link = Link(("a", "b"), np.array([[1, 0.95], [0.95, 1]]))
    f, model, x = modelled(lambda a, b: math.log(5 + a - b), [NORMAL, NORMAL], links=[link])
    assert_allclose(model(x), f(x), rtol=1e-7)


def test_undefined_on_some_mass():
    with pytest.raises(FoldError, match=r"no finite value at a = -.*domain="):
        modelled(lambda a, b: math.sqrt(a) + b, [stats.norm(4), NORMAL])


def test_a_failure_beyond_all_mass_does_no_harm():
    f, model, x = modelled(lambda a, b: {}[a] if a > 6 < b else float(a) * b, [NORMAL, NORMAL])
    assert_allclose(model(x), f(x), atol=1e-9)


def test_a_spent_budget_is_loud(monkeypatch):
    monkeypatch.setattr(callables, "MAX_SCALAR_EVALUATIONS", 3000)
    with pytest.warns(FoldWarning, match="too sharply or too often"):
        _, model, _ = modelled(lambda a, b: math.sin(300 * a * b), [UNIFORM, UNIFORM])
    assert model.evaluations <= 3000
    assert model.error > 0.1


def test_noise_is_loud_unless_it_is_declared():
    random = np.random.default_rng(2)

    def noisy(a, b):
        return (5 + float(a) + b) * (1 + 1e-6 * random.uniform(-1, 1))

    with pytest.warns(FoldWarning, match="noisy"):
        assert modelled(noisy, [UNIFORM, UNIFORM])[1].evaluations < 5000
    _, model, x = modelled(fs.CallableMap(noisy, rtol=1e-6), [UNIFORM, UNIFORM])
    assert_allclose(model(x), 5 + x.sum(axis=0), rtol=1e-6)


@pytest.mark.slow
def test_laws_made_from_a_modelled_one_warn_of_its_far_tails_too():
    dist = fs.FoldedTransform(dict.fromkeys("ab", stats.norm()), lambda a, b: math.fsum([a, b]))
    for made, scale in ((2 * dist, 2), (fs.mixture([dist, dist]), 1), (dist.sum_of(4), 2)):
        assert made.sf(3 * scale) == pytest.approx(stats.norm.sf(3 / 2**0.5), rel=1e-6)
        with pytest.warns(fs.FoldWarning, match="tiny"):
            made.sf(11 * scale)
