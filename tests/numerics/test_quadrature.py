"""The kernels of integration, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from foldstats._numerics.integrals import log_integrals
from foldstats._numerics.quadrature import gauss, integrate

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def integral(log_f, lo, hi, closest=(0, 0)):
    def f(_, x, dx):
        return log_f(x, dx), 1.0

    return integrate(f, np.array([[lo, hi]], float), np.array([closest], float), 0.0, 1e-12)


@pytest.mark.parametrize("power", [-0.99, -0.5, 0.3])
def test_a_singular_end_far_from_zero(power):
    found = integral(lambda x, dx: power * np.log((x - 1e6) + dx), 1e6, 1e6 + 1, (1e-300, 0))
    assert_allclose(found.value, 1 / (power + 1), rtol=1e-11)


def test_a_heavy_tail():
    assert_allclose(integral(lambda x, _: -1.01 * np.log(x), 1, np.inf).value, 100, rtol=1e-10)


def test_a_jump():
    found = integral(lambda x, _: np.where(x < 0.3, 0.0, 1.0), 0, 1)
    assert_allclose(found.value, 0.3 + 0.7 * np.e, rtol=1e-11)


@pytest.mark.parametrize(("lo", "hi", "place"), [(0, 1, 0), (1, np.inf, np.inf)])
def test_a_divergent_integral_names_its_end(lo, hi, place):
    found = integral(lambda x, _: -np.log(x), lo, hi, (1e-300 * (lo == 0), 0))
    assert (found.value, list(found.diverges)) == (np.inf, [place])


def test_gauss_across_less_than_a_float():
    def f(x, dx):
        return (x - 1) + dx

    assert_allclose(gauss(f, np.ones(1), 0.0, np.array([1e-20])), 5e-41, rtol=1e-14)
    in_logs = gauss(lambda x, dx: np.log(f(x, dx)), np.ones(1), 0.0, np.array([1e-200]), log=True)
    assert_allclose(in_logs, np.log(0.5) - 400 * np.log(10), rtol=1e-14)


def test_each_of_many_integrals_has_its_own_accuracy():
    start = np.linspace(0, 100, 50)
    logs, errors = log_integrals(
        lambda _, t: -(t**2) / 2, np.arange(50), start, start + 50, np.full(50, -np.inf), 1e-11
    )
    assert_allclose(logs, special.log_ndtr(-start) + np.log(2 * np.pi) / 2, rtol=0, atol=1e-10)
    assert errors.max() < 1e-10


def test_many_integrals_with_kinks():
    kink = np.random.default_rng(0).random(200)
    logs, _ = log_integrals(
        lambda panel, t: np.log(np.abs(t - kink[panel])),
        np.arange(200),
        np.zeros(200),
        np.ones(200),
        np.zeros(200),
        1e-11,
    )
    assert_allclose(np.exp(logs), 1 + (kink**2 + (1 - kink) ** 2) / 2, rtol=1e-10)
