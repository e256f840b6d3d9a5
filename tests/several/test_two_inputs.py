"""Two inputs that no reduction separates, against closed forms and plain quadrature."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import foldstats as fs
from foldstats import FoldError, FoldWarning

NORMAL, UNIFORM = stats.norm(), stats.uniform()
slow = pytest.mark.slow


def law(g, a=NORMAL, b=NORMAL, **options):
    Y = fs.FoldedTransform({"a": a, "b": b}, g, **options)
    assert "integrated over" in str(Y.report())
    return Y


def assert_same(Y, truth, tails, rtol):
    for y, name in ((truth.ppf(tails), "cdf"), (truth.isf(tails), "sf")):
        assert_allclose(getattr(Y, name)(y), getattr(truth, name)(y), rtol=rtol)
        assert_allclose(Y.pdf(y), truth.pdf(y), rtol=rtol)


KNOWN = {
    "pole": ("a/(a + b)", lambda a, b: a / (a + b), NORMAL, NORMAL, stats.cauchy(0.5, 0.5)),
    "corner": (
        "a/(a + b)",
        lambda a, b: a / (a + b),
        stats.gamma(2),
        stats.gamma(3),
        stats.beta(2, 3),
    ),
    "peaks": (
        "a/(a + b)",
        lambda a, b: a / (a + b),
        stats.gamma(0.3),
        stats.gamma(2.5),
        stats.beta(0.3, 2.5),
    ),
    "saddle": (
        "a*b/sqrt(a^2 + b^2)",
        lambda a, b: a * b / np.hypot(a, b),
        NORMAL,
        NORMAL,
        stats.norm(0, 0.5),
    ),
    "kink": (
        "max(a, b) - min(a, b)",
        lambda a, b: np.maximum(a, b) - np.minimum(a, b),
        NORMAL,
        NORMAL,
        stats.halfnorm(0, 2**0.5),
    ),
    "bowl": (
        "((max(a, b) + min(a, b) - 3)^2 + (a - b + 1)^2)/2",
        lambda a, b: ((a + b - 3) ** 2 + (a - b + 1) ** 2) / 2,
        stats.norm(1),
        stats.norm(2),
        stats.chi2(2),
    ),
    "heavy": (
        "max(a, b) + min(a, b)",
        lambda a, b: np.maximum(a, b) + np.minimum(a, b),
        stats.cauchy(),
        stats.cauchy(1, 2),
        stats.cauchy(1, 3),
    ),
    "scales": (
        "max(a, b) + min(a, b)",
        lambda a, b: np.maximum(a, b) + np.minimum(a, b),
        stats.norm(0, 1e3),
        stats.norm(5, 1e-3),
        stats.norm(5, np.hypot(1e3, 1e-3)),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_formulas_down_to_thin_tails(name):
    g, _, a, b, truth = KNOWN[name]
    Y = law(g, a, b)
    assert_same(Y, truth, np.array([1e-16, 1e-9, 1e-3, 0.3]), 1e-8)
    assert Y.support() == truth.support()


@pytest.mark.parametrize("name", KNOWN)
def test_callables_in_the_bulk(name):
    _, g, a, b, truth = KNOWN[name]
    assert_same(law(g, a, b), truth, np.array([1e-4, 0.05, 0.4]), 1e-6)


@pytest.mark.parametrize("name", ["corner", "peaks", "saddle", "kink", "bowl"])
def test_moments(name):
    g, _, a, b, truth = KNOWN[name]
    assert_allclose(law(g, a, b).stats("mvsk"), truth.stats("mvsk"), rtol=1e-8, atol=1e-8)


def test_expectation_over_a_range():
    Y, truth = law(KNOWN["bowl"][0], stats.norm(1), stats.norm(2)), stats.chi2(2)
    expected = integrate.quad(lambda y: np.cos(y) * truth.pdf(y), 0.5, 4)[0]
    assert_allclose(Y.expect(np.cos, lb=0.5, ub=4), expected, rtol=1e-8)
    assert_allclose(Y.expect(np.log), np.log(2) - np.euler_gamma, rtol=1e-8)


@slow
@pytest.mark.filterwarnings("ignore::foldstats.FoldWarning")
def test_moments_that_do_not_exist():
    assert np.isnan(law("a/(a + b)").mean())
    # The pole lies fourteen standard deviations out.
    assert not np.isfinite(law("a/(a + b)", stats.norm(10), stats.norm(10)).var())
    Y = law("max(a, b) + min(a, b)", stats.t(3), stats.pareto(2.5))
    assert_allclose(Y.stats(), [2.5 / 1.5, 3 + stats.pareto(2.5).var()], rtol=1e-8)
    assert not np.isfinite(Y.moment(4))


def test_far_tail():
    assert_allclose(law("a*b/sqrt(a^2 + b^2)").logsf(9), stats.norm.logsf(18), rtol=1e-9)


@pytest.mark.parametrize("g", ["max(a, b) - b", lambda a, b: np.maximum(a, b) - b])
def test_flat_part(g):
    Y, truth, y = law(g), stats.norm(0, 2**0.5), np.array([0.01, 1, 4])
    assert_allclose(Y.atoms(), [[0], [0.5]], rtol=1e-9)
    assert_allclose([Y.pdf(y), Y.sf(y)], [truth.pdf(y), truth.sf(y)], rtol=1e-8)
    assert_allclose(Y.mean(), np.pi**-0.5, rtol=1e-8)
    assert abs(np.mean(Y.rvs(4000, random_state=0) == 0) - 0.5) < 0.03


@pytest.mark.parametrize("g", ["a if a > b else b + 1", lambda a, b: np.where(a > b, a, b + 1)])
def test_jump_between_parts_that_each_depend_on_one_input(g):
    Y, y = law(g), np.array([[-2.0, 0.3, 1, 4]]) - [[0], [1]]
    assert_allclose(Y.cdf(y[0]), np.mean(NORMAL.cdf(y) ** 2, axis=0), rtol=1e-8)
    assert_allclose(Y.pdf(y[0]), np.sum(NORMAL.cdf(y) * NORMAL.pdf(y), axis=0), rtol=1e-8)


def test_nothing_but_steps():
    Y = law("floor(a + b) + 2*floor(a - b)", UNIFORM, UNIFORM)
    assert_allclose(Y.atoms(), [[-2, -1, 0, 1], [0.25] * 4], rtol=1e-9)


def test_singular_values():
    # A saddle at (0, 0), with the values of the corners and of an extreme on an edge.
    Y = law("a*b + a^2", stats.uniform(-1, 3), stats.uniform(-1, 2))
    singular = Y._bound().law().singular
    assert_allclose(singular, [-0.25, 0, 2, 6], atol=1e-14)
    assert Y.support() == (-0.25, 6)
    assert Y.pdf(0) == np.inf


def test_logarithmic_peak_away_from_the_origin():
    Y, y = (
        law("(max(a, b) + min(a, b) - 1)*(a - b - 1)/2", stats.norm(1)),
        np.array([-1e-13, 1e-7, 1e-3]),
    )
    assert_allclose(Y.pdf(y), special.k0(np.abs(y)) / np.pi, rtol=1e-8)


def test_small_island():
    # g differs from a + b only in a disc that lies between the lines of the first scan.
    Y = law("a + b + (100 if (a - 0.37)^2 + (b - 0.61)^2 < 1e-5 else 0)")
    assert_allclose(Y.sf(50), stats.ncx2.cdf(1e-5, 2, 0.37**2 + 0.61**2), rtol=1e-8)


def test_narrow_humps_of_an_input():
    parts = [stats.norm(-3, 1e-3), stats.norm(2, 1)]
    Y = law("max(a, b) + min(a, b)", fs.mixture(parts, [0.3, 0.7]), stats.norm(0, 0.01))
    y, wide = np.array([-3.01, -2.99, 0.5]), np.hypot([[1e-3], [1]], 0.01)
    assert_allclose(Y.pdf(y), [0.3, 0.7] @ stats.norm.pdf(y, [[-3], [2]], wide), rtol=1e-8)


@pytest.mark.parametrize("r", [-0.6, pytest.param(0.9995, marks=slow)])
def test_gaussian_copula(r):
    Y = law("a*b", stats.lognorm(0.5), stats.lognorm(0.2), correlation={("a", "b"): r})
    truth = stats.lognorm(np.sqrt(0.29 + 0.2 * r))
    assert_same(Y, truth, np.array([1e-16, 1e-5, 0.3]), 1e-8)
    assert_allclose(Y.stats(), truth.stats(), rtol=1e-8)


def test_bivariate_t():
    base = stats.multivariate_t([1, 2], [[1, 0.5], [0.5, 2]], df=3)
    Y = fs.FoldedTransform({("a", "b"): base}, "max(a, b) + min(a, b)")
    assert_same(Y, stats.t(3, 3, 2), np.array([1e-16, 1e-5, 0.3]), 1e-8)


def test_undefined_part():
    with pytest.raises(FoldError, match=r"probability 0\.5, as at a = .*, b = "):
        law("sqrt(a - b) + a*b")
    Y = law("sqrt(a - b) + a*b", stats.norm(12))
    assert_allclose(Y.report().dropped_mass, NORMAL.sf(12 / 2**0.5), rtol=1e-6)


def test_loud_where_rounding_hides_the_answer():
    Z = law("(max(a, b) + min(a, b))^2 + (a - b)^2 + pi*a")
    with pytest.warns(FoldWarning, match="singular value"):
        Z.cdf(-(np.pi**2) / 8 + 1e-13)


@slow
def test_as_an_operand():
    Y = law("a*b/sqrt(a^2 + b^2)") + stats.norm(0, 1.2)
    assert_same(Y, stats.norm(0, 1.3), np.array([1e-12, 0.3]), 1e-8)


def test_large_calls_and_pickles():
    Y, truth = law("a/(a + b)", stats.gamma(2), stats.gamma(3)), stats.beta(2, 3)
    y = np.linspace(0.001, 0.999, 50_000)
    assert_allclose(Y.cdf(y), truth.cdf(y), rtol=1e-8)
    assert_array_equal(pickle.loads(pickle.dumps(Y)).cdf(y[:3]).round(12), Y.cdf(y[:3]).round(12))


BASES = [
    NORMAL,
    stats.expon(),
    stats.uniform(-1, 3),
    stats.t(4),
    stats.beta(0.5, 2),
    stats.laplace(),
]
SHAPES = [np.sin, np.abs, np.tanh, np.cos, np.arctan]
NAMES = ["sin", "abs", "tanh", "cos", "atan"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_formulas_that_can_be_solved_for_one_input(seed):
    """|u(a)·b + v(a)| + w(a) ≤ y holds on an interval of b, so the cdf is one plain integral."""
    random = np.random.default_rng(seed)
    a, b = BASES[random.choice([0, 1, 2, 5])], BASES[random.integers(len(BASES))]
    kinds, (p, q) = random.integers(len(SHAPES), size=3), random.uniform(-1, 1, (2, 3)).round(2)
    u, v, w = (f"({q[k]} + {NAMES[kind]}(a + {p[k]}))" for k, kind in enumerate(kinds))
    Y = law(f"abs({u}*b + {v}) + {w}", a, b)

    def terms(x):
        return (q[k] + SHAPES[kind](x + p[k]) for k, kind in enumerate(kinds))

    # Many short panels make up for the kinks, whose places are not known.
    x = np.linspace(*np.clip(a.support(), -30, 30), 400_001)
    x, step = (x[1:] + x[:-1]) / 2, x[1] - x[0]
    (slope, offset, floor), levels = terms(x), np.quantile(Y.rvs(200, random_state=0), [0.2, 0.7])
    for y in levels:
        ends = (np.maximum(y - floor, 0) * np.c_[[-1, 1]] - offset) / slope
        expected = step * a.pdf(x) @ np.abs(np.diff(b.cdf(ends), axis=0)[0])
        assert_allclose(Y.cdf(y), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_black_box_keeps_its_relative_precision_near_zero():
    inputs = dict.fromkeys("ab", stats.uniform(1, 9))
    exponent = fs.FoldedTransform(inputs, "(a + b - 11)^2 + (a - b)^2/10")
    Y = fs.FoldedTransform(inputs, lambda a, b: np.exp(-((a + b - 11) ** 2) - (a - b) ** 2 / 10))
    q = np.array([1.0, 20.0, 50.0])
    assert_allclose(Y.cdf(np.exp(-q)), exponent.sf(q), rtol=1e-6)


def test_a_kink_that_runs_into_a_pole():
    # The density of a·b is infinite at 0, where max(a·b, c) turns and 1/c has its pole.
    inputs = {"a": stats.t(5), "b": stats.logistic(3, 0.5), "c": stats.weibull_min(3, 0, 2)}
    Y, y = fs.FoldedTransform(inputs, "max(a*b, c) + 1/c"), np.array([8.0, 25.0, 100.0])
    assert_allclose(Y.pdf(y), (Y.sf(y - 1e-3) - Y.sf(y + 1e-3)) / 2e-3, rtol=1e-6)


def test_a_contour_that_crosses_all_of_one_input_beside_a_pole():
    a, y = stats.gamma(9, 0, 0.5), np.array([100, 250, 1e3, 1e4, 1e5])
    Y = law("(a/b + 3)/a", a, stats.uniform(-1, 2))
    right = [a.expect(lambda a, y=one: 0.5 / (y - 3 / a), lb=0.06, epsabs=0) for one in y]
    assert_allclose([Y.sf(y), Y.cdf(y)], [right, 1 - np.array(right)], rtol=1e-9)


def test_a_kink_that_runs_into_a_corner_without_a_limit():
    a, b = stats.expon(0, 50), stats.gamma(0.7, 0, 3)
    Y = law("max(a + 0.5, b/a)", a, b)

    def below(f, y):
        return integrate.quad(lambda x: a.pdf(x) * f(x), 0, y - 0.5, epsabs=0, epsrel=1e-12)[0]

    for y in (0.5001, 0.51, 0.6, 0.77):
        density = a.pdf(y - 0.5) * b.cdf((y - 0.5) * y) + below(lambda x, y=y: x * b.pdf(x * y), y)
        assert_allclose(Y.pdf(y), density, rtol=1e-8)
        assert_allclose(Y.cdf(y), below(lambda x, y=y: b.cdf(x * y), y), rtol=1e-8)
