"""Black boxes: their pieces, their samples, and the distributions that they give."""

import cmath
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from foldstats import CallableMap, FoldedTransform, FoldError, FoldWarning, SampledMap
from foldstats._folding.curve import Region
from foldstats._folding.pieces import Status

INF = np.inf


def pieces_of(g, lo, hi, ends=None):
    """The pieces on a region of even mass. Giving `ends` makes it a far one."""
    region = Region(
        np.linspace(lo, hi, 65), np.full(64, 1 / 64), ends or (lo, hi), 1e-18, ends is not None
    )
    pieces = (g if isinstance(g, CallableMap) else CallableMap(g))._pieces(region)
    assert (pieces.x[0, 0], pieces.x[-1, 1]) == region.ends
    assert_array_equal(pieces.x[1:, 0], pieces.x[:-1, 1])
    return pieces


def slopes(pieces, x):
    with np.errstate(all="ignore"):
        return pieces.curve.jet(x, pieces.segment[pieces.holding(x)])[1]


SLOPES = {
    "sine": (np.sin, np.cos, -7.0, 9.0),
    "many decades": (np.exp, np.exp, -300.0, 300.0),
    "fourth power": (lambda x: (x - 0.1) ** 4, lambda x: 4 * (x - 0.1) ** 3, -1.0, 2.0),
    "nanometres": (lambda x: np.sin(1e9 * x), lambda x: 1e9 * np.cos(1e9 * x), 1e-9, 9e-9),
    "offset": (lambda x: (x - 2.4e6) ** 3, lambda x: 3 * (x - 2.4e6) ** 2, 2399900.0, 2400130.0),
    "cusp": (lambda x: np.cbrt(x - 0.3), lambda x: np.cbrt(x - 0.3) ** -2 / 3, -1.0, 2.0),
    "poles": (np.tan, lambda x: np.cos(x) ** -2, 0.0, 5.0),
    "x log x": (lambda x: x * np.log(x), lambda x: 1 + np.log(x), 0.0, 2.0),
    "narrow peak": (lambda x: 1 / (x * x + 1e-12), lambda x: -2 * x / (x * x + 1e-12) ** 2, -1, 2),
    "scalar only": (math.erf, lambda x: 2 / np.sqrt(np.pi) * np.exp(-x * x), -2.0, 2.0),
}


@pytest.mark.parametrize("name", SLOPES)
def test_slopes(name):
    f, derivative, lo, hi = SLOPES[name]
    x = np.random.default_rng(0).uniform(lo, hi, 300)
    assert_allclose(slopes(pieces_of(f, lo, hi), x), derivative(x), rtol=1e-9)


EDGES = {
    "kink": (lambda x: abs(x - 0.3), [0.3], [-1, 1]),
    "jump": (lambda x: np.where(x < 0.7, x, x - 5), [0.7], [1, 1]),
    "clip": (lambda x: np.clip(x, -0.2, 1.1), [-0.2, 1.1], [0, 1, 0]),
    "smooth onset": (lambda x: np.maximum(x - 0.3, 0) ** 3, [0.3], [0, 1]),
    "modulo": (lambda x: x % 0.9, [-0.9, 0, 0.9, 1.8], [1] * 5),
    "steps": (lambda x: np.floor(x + 0.25), [-0.25, 0.75, 1.75], [0] * 4),
    "cusp": (lambda x: np.sqrt(abs(x - 0.3)), [0.3], [-1, 1]),
    "pole": (lambda x: 1 / (x - 0.3), [0.3], [-1, -1]),
    "pole between floats": (np.tan, [np.pi / 2], [1, 1]),
    "undefined": (lambda x: np.sqrt(x - 0.3), [0.3], [Status.UNDEFINED, 1]),
    "domain error": (lambda x: math.log(1.3 - x), [1.3], [-1, Status.UNDEFINED]),
    "one odd value": (lambda x: np.where(x == 0.5, 7.0, x), [], [1]),
}


@pytest.mark.parametrize("name", EDGES)
def test_edges_are_found_to_the_float(name):
    f, places, status = EDGES[name]
    pieces = pieces_of(f, -1.0, 2.0)
    assert_array_equal(pieces.status, status)
    assert_allclose(pieces.x[1:, 0], places, rtol=5e-16)


def test_every_knot_of_a_broken_line():
    random = np.random.default_rng(1)
    knots, values = np.sort(random.random(300)), random.random(300)
    pieces = pieces_of(lambda x: np.interp(x, knots, values), 0.0, 1.0)
    assert_allclose(pieces.x[1:, 0], knots, rtol=1e-12)
    assert_array_equal(pieces.status[1:-1], np.sign(np.diff(values)))


def test_thousands_of_folds():
    pieces = pieces_of(lambda x: np.cos(np.pi * x), 0.5, 3000.5)
    assert_allclose(pieces.x[1:, 0], np.arange(1, 3001), rtol=1e-12)
    assert_array_equal(pieces.critical[[0, -1]], [-1, 1])


@pytest.mark.parametrize("power", [2, 4, 10])
def test_relative_accuracy_at_a_zero(power):
    pieces = pieces_of(lambda x: (x - 0.3) ** power, -1.0, 2.0)
    x = 0.3 + np.geomspace(1e-6, 1, 25)
    assert pieces.critical[0] == 0
    assert_allclose(pieces(x), (x - 0.3) ** power, rtol=1e-8)


@pytest.mark.parametrize(
    ("f", "limits"),
    [
        (lambda x: 1 / x, [0, -INF, INF, 0]),
        (lambda x: np.log(abs(x)), [INF, -INF, -INF, INF]),
        (lambda x: 1 / (1 + x * x), [0, 1, 1, 0]),
        (lambda x: np.minimum(1 / abs(x), 1e8), [0, 1e8, 1e8, 1e8, 1e8, 0]),
    ],
)
def test_limits_at_poles_and_at_infinity(f, limits):
    assert_allclose(pieces_of(f, -3.0, 5.0, (-INF, INF)).y.ravel(), limits)


def test_the_curve_follows_a_power_law_to_the_ends_of_the_floats():
    pieces = pieces_of(lambda x: x**-0.5, 0.0, 5.0, (0.0, INF))
    x = np.geomspace(1e-200, 1e200, 21)
    assert_allclose(pieces(x), x**-0.5, rtol=1e-9)
    assert_allclose(slopes(pieces, x), -0.5 * x**-1.5, rtol=1e-9)


@pytest.mark.parametrize("slope", [0.57, 1.0, 1.79])
def test_no_law_is_seen_in_a_periodic_tail(slope):
    pieces = pieces_of(lambda x: (slope * x - 0.95) % 2.1, -3.0, 5.0, (-INF, INF))
    assert_allclose(pieces.critical[[0, -1]], [0, 2.1])


def test_a_tail_beyond_an_unresolved_gap_does_not_disturb_the_moments():
    base, k = stats.laplace(), np.arange(-200, 200)
    dist = FoldedTransform(base, lambda x: np.floor(2 * x) + x)
    assert_allclose(dist.mean(), k @ (base.cdf((k + 1) / 2) - base.cdf(k / 2)), rtol=1e-9)
    assert_array_equal(dist.support(), [-INF, INF])


@pytest.mark.parametrize("shift", [1.5, 1.57, 1.5708, 1.6])
def test_a_pole_blurred_by_rounding_inside_the_function(shift):
    pieces = pieces_of(lambda x: np.tan(1.23 * x - shift), -1.0, 2.0)
    assert_array_equal(pieces.y.ravel()[1:-1], [INF, -INF])


def test_far_failures_are_unresolved_not_errors():
    def f(x):
        if np.any(x > 10):
            raise RuntimeError("out of range")
        return x

    pieces = pieces_of(f, -20.0, 20.0, (-INF, INF))
    assert_array_equal(pieces.status, [Status.RISING, Status.UNRESOLVED])
    assert 9.5 < pieces.x[0, 1] <= 10


def test_breakpoints_reveal_a_narrow_bump():
    def f(x):
        return x + np.exp(-(((x - 0.3) / 1e-6) ** 2))

    assert_array_equal(pieces_of(CallableMap(f, breakpoints=[0.3]), 0, 1).status, [1, -1, 1])


def test_a_derivative_gives_slopes_that_the_values_cannot():
    x = np.linspace(0.1, 1.4, 50)
    g = CallableMap(lambda x: 1e9 + np.sin(x), derivative=np.cos)
    assert_allclose(slopes(pieces_of(g, 0.0, 3.0), x), np.cos(x), rtol=1e-12)


def test_a_wrong_derivative_is_refused():
    with pytest.raises(FoldError, match="derivative does not match"):
        pieces_of(CallableMap(np.sin, derivative=lambda x: -np.cos(x)), 0.0, 3.0)


def noisy_sine(size):
    random = np.random.default_rng(2)
    return lambda x: np.sin(x) * (1 + size * random.uniform(-1, 1, np.shape(x)))


def test_stated_noise_makes_no_folds():
    pieces = pieces_of(CallableMap(noisy_sine(1e-6), rtol=1e-6), 0.0, 6.0)
    assert_allclose(pieces.x[1:, 0], [np.pi / 2, 3 * np.pi / 2], rtol=1e-4)


@pytest.mark.parametrize(("size", "advice"), [(1e-7, "rtol="), (1.0, "random seed")])
def test_unstated_noise_is_refused_early(size, advice):
    g = CallableMap(noisy_sine(size))
    with pytest.raises(FoldError, match=advice):
        pieces_of(g, 0.0, 6.0)
    assert len(g.samples()[0]) < 1000


def test_rounded_values_are_noise():
    with pytest.raises(FoldError, match="rtol="):
        pieces_of(lambda x: np.round(np.sin(x), 7), 0.0, 3.0)


def test_past_the_limit_the_lightest_cells_are_given_up(monkeypatch):
    monkeypatch.setattr("foldstats._maps.blackbox.map.MAX_EVALUATIONS", 30_000)
    g = CallableMap(np.sin)
    with pytest.warns(FoldWarning, match="unresolved"):
        assert_allclose(FoldedTransform(stats.cauchy(), g).cdf(0.0), 0.5, atol=5e-3)
    assert len(g.samples()[0]) < 31_000


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: [][0] if x > 0.5 else x, r"x = 0\.5.*IndexError"),
        (lambda x: np.emath.sqrt(0.5 - x), r"x = 0\.5.*complex"),
        (lambda x: np.array([x, x]), r"x = .*shape \(2,\)"),
        (lambda x: None, "x = .*returned None"),
        (lambda x: "1", "x = .*returned '1'"),
    ],
)
def test_bad_results_name_the_x(f, message):
    with pytest.raises(FoldError, match=message):
        pieces_of(f, 0.0, 1.0)


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"f": 3}, TypeError),
        ({"f": lambda: 3}, TypeError),
        ({"f": np.add}, TypeError),
        ({"f": np.sin, "derivative": 1}, TypeError),
        ({"f": np.sin, "rtol": -1}, FoldError),
        ({"f": np.sin, "breakpoints": [np.nan]}, FoldError),
        ({"f": np.sin, "breakpoints": "left"}, TypeError),
    ],
)
def test_bad_arguments(arguments, error):
    with pytest.raises(error, match=r"must|takes"):
        CallableMap(**arguments)


def test_functions_of_arrays_alone_and_functions_that_write_to_them():
    def f(x):
        x[x < 0] *= -1
        return x

    g = CallableMap(f)
    assert g(-2.0) == 2
    assert_array_equal(pieces_of(g, -1.0, 2.0).y, [[1, 0], [0, 2]])
    assert not g._costly


def halved_in_place(x):
    rest = x
    rest /= 2
    return x - rest


@pytest.mark.parametrize("workers", [1, map])
@pytest.mark.parametrize(
    ("f", "mean"),
    [
        (halved_in_place, 3 / 4),
        (lambda x: x * np.linalg.norm([x, 2 * x]), 5**0.5 * 7 / 3),
        (lambda x: x / np.max([x, x * x]), np.log(2)),
    ],
)
def test_code_for_numbers_that_means_something_else_on_arrays(f, mean, workers):
    base = stats.uniform(1, 1)
    assert_allclose(FoldedTransform(base, CallableMap(f, workers=workers)).mean(), mean, rtol=1e-9)
    assert_allclose(FoldedTransform(base).expect(f), mean, rtol=1e-10)


def test_undefined_values_do_not_hide_code_for_numbers():
    def f(x):
        return halved_in_place(np.sqrt(x))

    assert_allclose(CallableMap(f)([-1.0, 4.0, 16.0, 36.0]), [np.nan, 1, 2, 3])


def test_a_solver_that_flickers_where_its_steps_change():
    def friction(reynolds):
        def colebrook(f):
            return f**-0.5 + 2 * math.log10(1e-3 / 3.7 + 2.51 / (reynolds * f**0.5))

        return 64 / reynolds if reynolds < 2300 else optimize.brentq(colebrook, 1e-4, 1)

    base, y = stats.lognorm(0.6, scale=3000), 0.04
    dist = FoldedTransform(base, friction)
    turbulent = 2.51 / y**0.5 / (10 ** (-0.5 / y**0.5) - 1e-3 / 3.7)
    assert_allclose(dist.cdf(y), base.cdf(2300) - base.cdf(64 / y) + base.sf(turbulent), rtol=1e-7)
    assert dist.report().evaluations < 20_000


def test_tiny_jumps_in_a_costly_function_point_to_rtol():
    def f(x):
        return math.exp(x) + 3e-9 * math.floor(11 * x + 0.3)

    with pytest.warns(FoldWarning, match="tiny jumps.*rtol="):
        FoldedTransform(stats.uniform(), f)
    assert FoldedTransform(stats.uniform(), CallableMap(f, rtol=1e-8)).report().evaluations < 500


def test_no_x_is_evaluated_twice_even_from_threads():
    seen = []
    g = CallableMap(lambda x: seen.append(float(x)) or abs(x - 0.3))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda hi: pieces_of(g, -1.0, hi).x[0, 1], [2.0, 2.0, 2.1, 3.0]))
    assert_allclose(found, 0.3, rtol=5e-16)
    assert_array_equal(np.sort(seen), g.samples()[0])
    assert g._costly


@pytest.mark.parametrize(
    ("raised", "seen"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, FoldError)]
)
def test_an_interruption_loses_no_samples(raised, seen):
    calls = []

    def f(x):
        calls.append(float(x))
        if len(calls) == 101:
            raise raised
        return math.sin(x)

    g = CallableMap(f)
    with pytest.raises(seen):
        pieces_of(g, 0.0, 3.0)
    assert_array_equal(g.samples()[0], calls[:100])
    assert_allclose(pieces_of(g, 0.0, 3.0).x[0, 1], np.pi / 2)
    assert len(calls) == len(set(calls)) + 1


def test_samples_can_be_reused_as_a_table():
    g, base = CallableMap(np.sin), stats.uniform(0, 3)
    expected = FoldedTransform(base, g).pdf(0.5)
    assert_allclose(FoldedTransform(base, SampledMap(*g.samples())).pdf(0.5), expected, rtol=1e-4)


def wave(x, speed, /, height, unused=0.0, *, lift):
    return height * np.sin(speed * x) + lift


def test_further_arguments_are_parameters():
    g = pickle.loads(pickle.dumps(CallableMap(wave)))
    assert g._parameters == ("speed", "height", "lift")
    assert g(0.5, speed=2, height=3, lift=1) == 3 * np.sin(1.0) + 1
    assert repr(g) == "CallableMap(wave)"
    assert CallableMap(np.exp)._parameters == CallableMap(math.log)._parameters == ()


LAWS = {
    "chi2": (stats.norm(), np.square, stats.chi2(1)),
    "lognorm": (stats.norm(), math.exp, stats.lognorm(1)),
    "foldnorm": (stats.norm(1), np.abs, stats.foldnorm(1)),
    "arcsine": (stats.cauchy(), lambda x: 1 / (1 + x * x), stats.arcsine()),
    "invgamma": (stats.gamma(3), lambda x: 1 / x, stats.invgamma(3)),
    "loggamma": (stats.gamma(0.3), np.log, stats.loggamma(0.3)),
    "logistic": (stats.uniform(), special.logit, stats.logistic()),
}


@pytest.mark.parametrize("name", LAWS)
def test_closed_forms(name):
    base, f, truth = LAWS[name]
    dist, p = FoldedTransform(base, CallableMap(f)), np.array([0.001, 0.1, 0.5, 0.9, 0.999])
    y = truth.ppf(p)
    assert_allclose(dist.pdf(y), truth.pdf(y), rtol=1e-8)
    assert_allclose(dist.cdf(y), p, rtol=1e-8)
    assert_allclose(dist.ppf(p), y, rtol=1e-8, atol=1e-12)
    assert_allclose(dist.stats(), truth.stats(), rtol=1e-7, atol=1e-8)
    assert_array_equal(dist.support(), truth.support())


@pytest.mark.parametrize("f", [np.exp, math.exp])
def test_overflow_is_a_limit(f):
    assert FoldedTransform(stats.laplace(0, 2), CallableMap(f)).mean() == INF


def test_cancellation_at_a_removable_singularity():
    dist = FoldedTransform(stats.norm(), lambda x: (np.exp(x) - 1) / x)
    x = np.array([-2, -1e-4, 1e-7, 0.01, 1])
    assert_allclose(dist.cdf(special.exprel(x)), stats.norm.cdf(x), rtol=1e-8)


def test_plateaus_are_point_masses():
    values, masses = FoldedTransform(stats.norm(), lambda x: np.clip(x, -1, 0.3)).atoms()
    assert_array_equal(values, [-1, 0.3])
    assert_allclose(masses, [stats.norm.cdf(-1), stats.norm.sf(0.3)], rtol=1e-14)


def test_a_flat_fold_at_which_the_function_cancels():
    dist = FoldedTransform(stats.norm(), lambda x: x**4 - 4 * x**3 + 6 * x**2 - 4 * x + 1)
    d = np.geomspace(0.02, 1, 7)
    assert_allclose(dist.cdf(d**4), special.ndtr(1 + d) - special.ndtr(1 - d), rtol=1e-7)


@pytest.mark.parametrize(("rows", "k", "offset"), [(60, 5, 0), (200, 15, 0), (100, 40, 100)])
def test_the_steps_of_nearest_neighbours_are_point_masses(rows, k, offset):
    rng = np.random.default_rng(rows)
    places = np.sort(rng.uniform(0, 1, rows))
    heights = offset + np.sin(6 * places) + rng.normal(0, 0.1, rows)

    def predict(x):  # the order of the sum, and so its rounding, changes within each step
        return heights[np.argsort(np.abs(x[:, None] - places))[:, :k]].mean(axis=1)

    means = np.convolve(heights, np.ones(k) / k, "valid")
    widths = np.diff([0, *(places[:-k] + places[k:]) / 2, 1])
    values, masses = FoldedTransform(stats.uniform(), predict).atoms()
    assert_allclose(values, np.sort(means), rtol=1e-12)
    assert_allclose(masses, widths[np.argsort(means)], rtol=1e-8)


def test_a_plateau_that_rounding_takes_up_and_down():
    dist = FoldedTransform(stats.uniform(0, 3), lambda x: (x - 0.1).clip(0) - (x - 0.4).clip(0))
    assert_allclose(dist.atoms(), [[0, 0.3], [0.1 / 3, 2.6 / 3]], rtol=1e-8)


def test_small_steps_and_slow_slopes_are_no_rounding():
    values, masses = FoldedTransform(stats.uniform(0, 30), lambda x: 0.1 ** np.floor(x)).atoms()
    assert_allclose([values[::-1], masses], [0.1 ** np.arange(30), np.full(30, 1 / 30)], rtol=1e-9)
    slow = FoldedTransform(stats.uniform(), lambda x: np.floor(4 * x) + 1e-9 * x)
    assert len(slow.atoms()[0]) == 0


@pytest.mark.parametrize("f", [np.emath.sqrt, cmath.sqrt, mpmath.sqrt, sympy.sqrt])
def test_complex_values_have_their_own_message(f):
    g = CallableMap(lambda x: f(x))
    assert_allclose(g([4.0, 9.0]), [2, 3])
    with pytest.raises(FoldError, match=r"x = -4\.0.* complex number 0\+2j.*z\.real.*domain="):
        g([1.0, -4.0])


@pytest.mark.parametrize(
    "name", ["sqrt", "log", "log1p", "asin", "acosh", "atanh", "gamma", "lgamma"]
)
def test_every_domain_error_of_math_means_undefined(name):
    assert np.isnan(CallableMap(getattr(math, name))([-2.0, -3.0])).all()
