"""Tables of functions with square-root singularities, against the functions themselves."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from foldstats._numerics.polynomials import horner
from foldstats._numerics.tabulate import tabulate

RTOL = 1e-11
UNIT, MARKS = np.array([0.0, 1.0]), np.linspace(0, 1, 9)
Y = np.random.default_rng(0).uniform(0, 1, 5000)


@pytest.fixture(autouse=True)
def numpy_warnings_off():
    with np.errstate(all="ignore"):
        yield


def table_of(f, origins=UNIT, **options):
    """A table of f(y, 1 − y), whose second argument keeps its digits near y = 1."""

    def sample(y, dy):
        value = f(y + dy, (1 - y) - dy)
        return value, np.abs(value)

    return tabulate(sample, origins, MARKS, RTOL, **options)


def assert_serves(table, truth, share):
    """The table has values at this share of the points, and all are right."""
    values = table(Y)
    served = ~np.isnan(values)
    assert served.mean() >= share
    assert_allclose(values[served], truth[served], rtol=RTOL)


def semicircle(y, rest):
    return 1 + np.sqrt(y * rest)


def test_horner_gives_taylor_terms():
    rng = np.random.default_rng(1)
    coefficients, u = rng.normal(size=(6, 4)), rng.normal(size=4)
    terms = np.array(horner(iter(coefficients[::-1].copy()), u, 6))
    for column, at, found in zip(coefficients.T, u, terms.T, strict=True):
        assert_allclose(found, Polynomial(column)(Polynomial([at, 1])).coef, rtol=1e-12)
    assert horner(iter([2.0, 0.0, 1.0]), 3.0, 2) == [19, 12]


def test_square_roots_at_both_ends():
    assert_serves(table_of(semicircle), semicircle(Y, 1 - Y), 0.999)


def test_one_point_gets_what_it_gets_in_an_array():
    table, y = table_of(semicircle), np.append(Y[:50], [-1, 0, 1, 2, np.nan, np.inf])
    assert_array_equal([table(y[[i]])[0] for i in range(len(y))], table(y))


def test_nothing_outside_or_beside_an_origin():
    assert np.isnan(table_of(semicircle)(np.array([-1, 0, 1e-9, 1 - 1e-9, 1, 2, np.nan]))).all()


def test_without_a_sliver_points_finer_than_floats_are_served():
    table, dy = table_of(semicircle, sliver=0), -np.array([1e-17, 1e-19])
    assert_allclose(table(np.ones(2), dy), 1 + np.sqrt(-dy), rtol=RTOL)


def test_slope():
    slope = table_of(semicircle, sliver=0).slope(Y, 0 * Y)
    assert_allclose(slope, (0.5 - Y) / np.sqrt(Y * (1 - Y)), rtol=1e-8, atol=1e-8)


def test_a_constant_is_exact():
    assert_array_equal(table_of(lambda y, _: 0 * y + 0.1, sliver=0)(Y), 0.1)


def test_a_density_may_be_infinite_at_its_origins():
    def arcsine(y, rest):
        return 1 / np.pi / np.sqrt(y * rest)

    table = table_of(arcsine, area=lambda y, dy: special.betainc(0.5, 0.5, y))
    assert_serves(table, arcsine(Y, 1 - Y), 0.99)


def test_the_area_reveals_a_peak_between_the_samples():
    def density(y, _):
        return 1 + 1e-3 * np.exp(-(((y - 0.3137) / 1e-4) ** 2)) / 1e-4 / np.sqrt(np.pi)

    table = table_of(density, area=lambda y, dy: y + 5e-4 * special.erfc((0.3137 - y) / 1e-4))
    y = np.array([0.3137, 0.3138])
    assert_allclose(table(y), density(y, None), rtol=RTOL)


def test_a_jump_is_left_out_unless_it_is_an_origin():
    def step(y, _):
        return np.exp(y) + (y > 0.3)

    table = table_of(step)
    assert np.isnan(table(np.array([0.3]))[0])
    assert_serves(table, step(Y, None), 0.99)
    assert_serves(table_of(step, np.array([0, 0.3, 1])), step(Y, None), 0.999)


def test_erratic_values_are_given_up_after_bounded_work():
    rng, counts = np.random.default_rng(2), []
    table = table_of(lambda y, _: counts.append(len(y)) or rng.uniform(1, 2, len(y)))
    assert np.isnan(table(Y)).all()
    assert sum(counts) < 20_000
