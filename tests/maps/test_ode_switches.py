"""Differential equations whose rates switch at a time that depends on x, against closed forms."""

import pickle

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from foldstats import FoldedTransform, FoldError, ODEMap

X, Y, T = sympy.symbols("x y t")
POINTS = np.linspace(1, 2, 24)


def reverse(t, y, x):
    return [1.0 if t < x else -1.0]


def friction(t, y, x):
    return [-np.sign(y[0])]


def start(x):
    return [x]


def bouncing(x, t):
    """The solution of y″ = −sign(y) from rest at x: parabolas of the half-width √(2x)."""
    half = np.sqrt(2 * x)
    s = (t + half) % (4 * half) - half
    return np.where(s < half, x - s * s / 2, (s - 2 * half) ** 2 / 2 - x)


@pytest.mark.parametrize(
    ("rhs", "y0", "options", "truth"),
    [
        (reverse, [0], {}, lambda x, t: 2 * np.minimum(x, t) - t),
        (reverse, [0], {"method": "RK45"}, lambda x, t: 2 * np.minimum(x, t) - t),
        (reverse, [0], {"method": "LSODA"}, lambda x, t: 2 * np.minimum(x, t) - t),
        (reverse, [0], {"t0": 5}, lambda x, t: 5 - t - 2 * np.maximum(x - t, 0)),
        ({Y: sympy.sign(X - T)}, [0], {}, lambda x, t: 2 * np.minimum(x, t) - t),
        (lambda t, y, x: (t > x) - y, [0], {}, lambda x, t: -np.expm1(np.minimum(x - t, 0))),
        (lambda t, y, x: max(t - x, 0), [0], {}, lambda x, t: np.maximum(t - x, 0) ** 2 / 2),
        (lambda t, y, x: [y[1], -np.sign(y[0])], lambda x: [x, 0], {}, bouncing),
        (friction, start, {}, lambda x, t: np.maximum(x - t, 0)),
        (friction, start, {"method": "LSODA"}, lambda x, t: np.maximum(x - t, 0)),
        (
            lambda t, y, x: -1.0 * (y > 0) - 2.0 * (y < 0),
            start,
            {},
            lambda x, t: np.minimum(x - t, 2 * (x - t)),
        ),
    ],
)
def test_values_at_all_times(rhs, y0, options, truth):
    g = ODEMap(rhs, y0, 3, **options)
    for t in (3, 0.5, 1.5, 1.75, 4):
        assert_allclose(g.at(t)(POINTS), truth(POINTS, t), rtol=0, atol=1e-10)


def test_the_work_grows_only_as_the_number_of_trajectories():
    def calls_each(count):
        calls = []
        g = ODEMap(lambda t, y, x: calls.append(t) or reverse(t, y, x), [0], 3)
        g(np.linspace(1, 2, count))
        return len(calls) / count

    assert calls_each(100) < 4 * calls_each(1)


def test_a_switch_that_all_meet_at_once_keeps_the_batch_together():
    sizes = []

    def dosed(t, y, x):
        sizes.append(np.size(x))
        return [(1.0 if int(t) % 2 else 0.0) - x * y[0]]

    ODEMap(dosed, [0], 6)(POINTS)
    assert np.mean(np.equal(sizes, len(POINTS))) > 0.99


def test_a_distribution_and_its_pickle():
    g = ODEMap(reverse, [0], 3)
    dist, y = FoldedTransform(stats.uniform(0, 3), g), np.array([-2.9, 0, 1])
    assert_allclose(dist.cdf(y), (y + 3) / 6, rtol=1e-9)
    assert_allclose(dist.pdf(y), 1 / 6, rtol=1e-8)
    assert_array_equal(pickle.loads(pickle.dumps(g)).samples(), g.samples())


@pytest.mark.parametrize(
    ("base", "rtol"),
    [(stats.uniform(1, 1), 1e-12), (stats.uniform(1, 1), 1e-6), (stats.uniform(0, 2), 1e-12)],
)
def test_dry_friction_makes_a_point_mass(base, rtol):
    dist = FoldedTransform(base, ODEMap(friction, start, 1.5, rtol=rtol))
    assert_allclose(dist.atoms(), [[0], [base.cdf(1.5)]], rtol=1e-6)
    assert_allclose(dist.sf(0.2), base.sf(1.7), rtol=1e-6)


@pytest.mark.parametrize(
    ("rhs", "y0", "method"),
    [
        (lambda t, y, x: np.where(y < 20, x, -1), [18], "DOP853"),
        (lambda t, y, x: [y[1], -y[0] / 9 - np.sign(y[1])], lambda x: [0, x], "DOP853"),
        (lambda t, y, x: [y[1], -y[0] / 9 - np.sign(y[1])], lambda x: [0, x], "BDF"),
    ],
    ids=["thermostat", "block on a spring", "stiff method"],
)
def test_sliding_along_a_switch_is_explained(rhs, y0, method):
    with pytest.raises(FoldError, match=r"is stuck at t = .*switches back and forth"):
        ODEMap(rhs, y0, 3, method=method)(POINTS)


def test_failures_after_a_switch_name_their_x_and_t():
    with pytest.raises(FoldError, match=r"x = 1\.0 blows up .* t = 2\b"):
        ODEMap(lambda t, y, x: (t > x) * y * y, [1], 2.01)(POINTS)
    with pytest.raises(FoldError, match=r"and t = 2\.[5-9]\d*, rhs raised KeyError"):
        ODEMap(lambda t, y, x: reverse(t, y, x) if t < 2.5 else {}[0], [0], 3)(POINTS)
