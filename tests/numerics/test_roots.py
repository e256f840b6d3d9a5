"""The bracketed solver, on residuals with known roots."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from foldstats._numerics.roots import MAX_ROOT_STEPS, middle_float, solve


def solved(jet, y, lo, hi, start):
    """x, dx, slope and curvature where jet(x)[0] = y, and the number of evaluations."""
    y, calls = np.array(y, dtype=float), []

    def residual(x, index):
        calls.append(len(x))
        value, slope, curvature = jet(x)
        return value - y[index], slope + 0 * x, curvature + 0 * x

    return *solve(residual, *(np.full(len(y), float(a)) for a in (lo, hi, start))), len(calls)


def test_each_residual_gets_its_own_root_and_derivatives():
    y = np.random.default_rng(0).uniform(0.1, 100, 500)
    x, dx, slope, curvature, calls = solved(lambda x: [np.exp(x)] * 3, y, -5, 5, 1)
    assert_allclose(x + dx, np.log(y), rtol=0, atol=1e-15)
    assert_allclose([slope, curvature], [np.exp(x)] * 2, rtol=1e-15)
    assert calls <= 10


def test_a_root_beside_a_fold_takes_few_steps():
    y = 10.0 ** -np.arange(1, 30)
    x, dx, *_, calls = solved(lambda x: (x * x, 2 * x, 2), y, 0, 1, 0.5)
    assert_allclose(x + dx, np.sqrt(y), rtol=1e-15)
    assert calls <= 12


@pytest.mark.parametrize("p", [1 / 3, 1, 7])
def test_a_root_at_any_scale_is_found_in_the_widest_bracket(p):
    root = 10.0 ** np.array([-40, -7, 0, 9, 40])
    jet = lambda x: (x**p, p * x ** (p - 1), p * (p - 1) * x ** (p - 2))  # noqa: E731
    x, dx, *_, calls = solved(jet, root**p, 0, 1e300, 1)
    assert_allclose(x + dx, root, rtol=2e-14)
    assert calls < MAX_ROOT_STEPS


def test_the_root_is_finer_than_one_float():
    x, dx, *_ = solved(lambda x: (x - 1, 1, 0), [1e-20], 0, 2, 0.3)
    with mpmath.workdps(50):
        assert abs(mpmath.mpf(x[0]) + dx[0] - 1 - 1e-20) < 1e-35


@pytest.mark.parametrize("slope", [0, np.nan, np.inf])
def test_bisection_takes_over_from_a_useless_slope(slope):
    x, dx, *_ = solved(lambda x: (x, slope, 0), [1e-200, -0.7], -1, 1, 0.5)
    assert_allclose(x + dx, [1e-200, -0.7], rtol=1e-15)


def test_a_jump_is_closed_in_on():
    x, dx, *_ = solved(lambda x: (x + (x > 0.3), 1, 0), [0.8], 0, 1, 0.9)
    assert_allclose(x, 0.3, rtol=1e-15)
    assert dx == 0


def test_the_middle_float_halves_the_floats_between():
    lo, hi = np.array([[1, 2.0**-100, -3, -4, 1], [2, 2.0**100, 3, -1, 1]])
    assert_allclose(middle_float(lo, hi), [1.5, 1, 0, -2, 1], rtol=0, atol=0)


@pytest.mark.parametrize(
    ("jet", "inverse"),
    [
        (lambda x: (np.log(x), 1 / x, -1 / x**2), np.exp),
        (lambda x: (-1 / x, 1 / x**2, -2 / x**3), lambda y: -1 / y),
    ],
)
def test_a_root_far_in_toward_a_pole_takes_few_steps(jet, inverse):
    y = np.array([-3.0, -40, -200])
    x, dx, *_, calls = solved(jet, y, 0, 100, 50)
    assert_allclose(x + dx, inverse(y), rtol=1e-13)
    assert calls <= 4
