"""Tables as people save them: with blanks, with jumps, and with nothing said of the outside."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from foldstats import FoldedTransform, FoldError, SampledMap
from foldstats._folding.curve import Region

both_methods = pytest.mark.parametrize("method", ["smooth", "linear"])

WIND = stats.weibull_min(2, scale=8)
# A made-up power curve, which starts with a step and ends at the rated power.
SPEED = np.array([3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 20, 25])
POWER = np.array([20, 80, 170, 310, 510, 780, 1110, 1480, 1800, 1960, 2000, 2000, 2000, 2000])


def expectation(base, f, edges):
    def integrand(x):
        return f(x) * base.pdf(x)

    return sum(integrate.quad(integrand, *ends, epsrel=1e-12)[0] for ends in pairwise(edges))


def pieces_of(g):
    return g._pieces(Region(np.array([0.0, 1.0]), np.ones(1), (-np.inf, np.inf), 1e-16))


@pytest.mark.parametrize(
    ("fill", "before", "beyond"),
    [
        (0, 0, 0),
        (np.float32(-5), -5, -5),
        ("edge", 20, 2000),
        ((0, "edge"), 0, 2000),
        (np.array([1, 3000]), 1, 3000),
    ],
)
def test_fill_values(fill, before, beyond):
    def truth(x):
        return np.interp(x, SPEED, POWER, before, beyond)

    g = pickle.loads(pickle.dumps(SampledMap(SPEED, POWER, method="linear", fill_value=fill)))
    at = np.array([-np.inf, 2.9, 3, 7.7, 25, 25.1, np.inf, np.nan])
    assert_allclose(g(at), truth(at))
    dist = FoldedTransform(WIND, g)
    assert_allclose(dist.mean(), expectation(WIND, truth, [0, *SPEED, 80]), rtol=1e-10)
    assert dist.support() == (before, max(beyond, 2000))
    assert "fill_value=" in repr(g)


@both_methods
def test_calms_and_storms_are_one_point_mass(method):
    g = SampledMap(SPEED, POWER, method=method, fill_value=0)
    dist, idle = FoldedTransform(WIND, g), WIND.cdf(3) + WIND.sf(25)
    assert_allclose(dist.atoms(), [[0, 2000], [idle, WIND.sf(13) - WIND.sf(25)]], rtol=1e-10)
    assert_allclose(dist.cdf([10, 780]), idle + np.array([0, WIND.cdf(8) - WIND.cdf(3)]))
    assert_allclose(dist.mean(), expectation(WIND, g, SPEED), rtol=1e-8)


@both_methods
def test_a_filled_table_in_a_chain(method):
    g = SampledMap(SPEED, POWER, method=method, fill_value=0)
    dist = FoldedTransform(FoldedTransform(stats.norm(0, 3), "x^2"), g) / 1000
    truth = expectation(stats.chi2(1, scale=9), g, SPEED) / 1000
    assert_allclose(dist.mean(), truth, rtol=1e-8)


@both_methods
def test_the_curve_outside_is_the_fill(method):
    pieces = pieces_of(SampledMap(SPEED, POWER, method=method, fill_value=(1, 2)))
    at = np.array([0.0, 30.0]), pieces.segment[[0, -1]]
    assert_array_equal(pieces.curve.jet(*at), [[1, 2], [0, 0], [0, 0]])
    assert_array_equal(pieces.curve.errors(*at), 0)


@both_methods
def test_a_base_that_misses_the_table(method):
    g = SampledMap(SPEED, POWER, method=method, fill_value=(1, 2))
    assert_array_equal(FoldedTransform(stats.uniform(30, 1), g).atoms(), [[2], [1]])


def test_one_side_may_stay_undefined():
    g = SampledMap(SPEED, POWER, fill_value=(0, None))
    assert_allclose(FoldedTransform(stats.uniform(0, 20), g).cdf(0), 0.15)
    with pytest.raises(FoldError, match=r"no real value on \[25, inf\]"):
        FoldedTransform(WIND, g).cdf(0)


@pytest.mark.parametrize(
    ("fill", "error"),
    [("extrapolate", FoldError), (np.inf, FoldError), ((0, 1, 2), FoldError), (1j, TypeError)],
)
def test_bad_fill_values(fill, error):
    with pytest.raises(error, match="fill_value must be"):
        SampledMap(SPEED, POWER, fill_value=fill)


@both_methods
@pytest.mark.parametrize("blank", [np.nan, None, " "])
def test_rows_with_a_blank_y_are_skipped_and_noted(method, blank):
    x, at = np.arange(0, 30.5, 0.5), np.linspace(0, 30, 301)
    y = [dict(zip(SPEED, POWER, strict=True)).get(speed, blank) for speed in x]
    g, tidy = (SampledMap(*rows, method=method, fill_value=0) for rows in ((x, y), (SPEED, POWER)))
    assert_array_equal(g(at), tidy(at))
    (note,) = pieces_of(g).evidence.notes
    assert "blank y" in note
    assert "x = 0, 0.5, 1 and 44 more" in note
    assert pieces_of(tidy).evidence.notes == ()


def test_notes_are_joined_without_repeats():
    evidence = pieces_of(SampledMap([0, 1, 1, 2, 3], [0, 1, 2, None, 3])).evidence
    assert len(evidence.notes) == 2
    assert "jump: x = 1." in evidence.notes[1]
    assert (evidence + evidence).notes == evidence.notes


@both_methods
def test_a_jump_has_the_value_of_its_first_row(method):
    x, y = np.array([0, 0, 1, 2, 2, 3, 4, 4]), np.array([-1, 0, 1, 2, 7, 6, 5, 9])
    places, beside = np.array([0.0, 2, 4]), [[-1, 2, 5], [0, 7, 9]]
    for order, at_jump in ((1, beside[0]), (-1, beside[1])):
        g = SampledMap(x[::order], y[::order], method=method, fill_value="edge")
        assert_array_equal(g(places), at_jump)
        assert_allclose(g(np.nextafter(places, [[-9], [9]])), beside, atol=1e-14)
        dist = FoldedTransform(stats.uniform(-1, 6), g)
        assert_allclose(dist.cdf([-0.5, 1, 2, 4.9, 6, 8]), np.array([1, 2, 3, 3, 4, 5]) / 6)
        assert_allclose(dist.pdf([1, 3, 6.5, 8]), [1 / 6, 0, 1 / 6, 0])


@pytest.mark.parametrize("slopes", [False, True])
def test_a_jump_costs_a_smooth_table_no_accuracy(slopes):
    x = np.append(np.linspace(0, 1, 101), np.linspace(1, 2, 101))
    y = np.exp(x) * np.repeat([1, -1], 101)
    dist = FoldedTransform(stats.uniform(0, 2), SampledMap(x, y, dydx=y if slopes else None))
    at = np.array([-7, -2.72, 1.5, 2.718])
    assert_allclose(dist.pdf(at), 0.5 / np.abs(at), rtol=1e-10)
    assert_allclose(dist.cdf(0), 0.5, rtol=1e-14)


@both_methods
def test_a_staircase_is_neither_noise_nor_repeated_measurements(method):
    edges, heights = np.arange(501), np.random.default_rng(0).permutation(500)
    g = SampledMap(np.repeat(edges, 2)[1:-1], np.repeat(heights, 2), method=method)
    base = stats.beta(2, 3, scale=500)
    values, masses = FoldedTransform(base, g).atoms()
    assert_array_equal(values, np.arange(500))
    assert_allclose(masses[heights], np.diff(base.cdf(edges)), rtol=1e-8)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ([0, 1, 1, 1, 2], [0, 1, 2, 3, 4]),
        ([0, 1, 1, 1, 2], [0, 1, 1, 3, 4]),
        ([0, 1, 1, 2, 2, 3], [0, 1, 1.1, 2, 2.1, 3]),
        ([0, 1, 1, 2, 2, 3], [0, 1, 1, 2, 2.1, 3]),
        ([3, 2, 2, 1, 1, 0], [0, 1, 1.1, 2, 2.1, 3]),
        ([0, 2, 1, 1, 3], [0, 2, 1, 1.1, 3]),
    ],
)
def test_repeated_measurements_are_refused(x, y):
    with pytest.raises(FoldError, match=r"contradicts itself.*Average repeated measurements"):
        SampledMap(x, y)


def test_the_report_tells_how_the_table_was_read():
    g = SampledMap([0, 1, 1, 2, 3], [0, 1, 2, None, 3], fill_value="edge")
    report = str(np.exp(FoldedTransform(stats.norm(), g)).report())
    assert "blank y are skipped: x = 2." in report
    assert "read as a jump: x = 1." in report
