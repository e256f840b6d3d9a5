"""Formulas at their breaks: exact point masses, crowded jumps, and division by zero."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import foldstats as fs
from foldstats import FoldedTransform as Folded

N, UNIFORM = stats.norm(), stats.uniform()
x = sp.Symbol("x")
K = np.arange(-20.0, 21)
DECADES = np.array([float(f"1e{k:.0f}") for k in K])


@pytest.mark.parametrize(
    "g, argument, value",
    [
        *[
            (g, DECADES, K)
            for g in ("log10(x)", "log(x, 10)", "log(x)/log(10)", sp.log(x, 10), "np.log10(x)")
        ],
        (20 * sp.log(x, 10), DECADES, 20 * K),
        ("log2(x)", 2**K, K),
        (sp.log(x, 2), 2**K, K),
        ("log(x, 3)", np.where(K < 0, 1 / 3 ** np.abs(K), 3 ** np.abs(K)), K),
        ("log(x, 0.5)", 2**K, -K),
        ("exp10(x)", K, DECADES),
        ("10^x", K, DECADES),
        ("exp2(x)", K, 2**K),
        ("cbrt(x)", (7 * K) ** 3, 7 * K),
        ("cbrt(x)", 0.001, 0.1),
        (sp.cbrt(x), np.abs(5 * K) ** 3, np.abs(5 * K)),
        ("x^(2/3)", np.abs(K) ** 3, K**2),
        ("x^0.2", np.abs(K) ** 5, np.abs(K)),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else str(value),
)
def test_exact_powers_are_exact(g, argument, value):
    assert_array_equal(fs.SymbolicMap(g)(argument), value)


@pytest.mark.parametrize("limit", [0.001, 0.01, 0.05, 1000])
def test_a_detection_limit_is_on_the_right_side(limit):
    base, y = stats.lognorm(1, 0, limit), np.log10(limit)
    for dist in (
        Folded(base, f"log10(max(x, {limit}))"),
        Folded(base, "log(max(x, c), b)")(b=10, c=limit),
        np.log10(np.maximum(Folded(base), limit)),
    ):
        assert_allclose(dist.cdf([np.nextafter(y, -np.inf), y]), [0, 0.5], rtol=1e-12)


@pytest.mark.slow
def test_jumps_that_crowd_toward_a_pole_are_followed_far():
    dist, k = Folded(UNIFORM, "floor(1/x)"), np.array([1, 50, 1000, 1e9])
    assert_allclose(dist.sf(k), 1 / (k + 1), rtol=1e-10)


def test_jumps_that_crowd_slowly_are_all_followed():
    dist, k = Folded(UNIFORM, "floor(log(x))"), np.array([-2, -20, -200])
    assert_allclose(dist.cdf(k), np.exp(k + 1.0), rtol=1e-10)
    assert_allclose(dist.mean(), -1 / (1 - np.exp(-1)), rtol=1e-10)


@pytest.mark.parametrize("text", ["fmax(sqrt(x), 0)", "-np.fmin(0, -sqrt(x))"])
def test_fmax_and_fmin_pass_over_what_is_undefined(text):
    dist = Folded(N, text)
    assert_allclose(dist.atoms(), [[0], [0.5]], rtol=1e-12)
    assert_allclose(dist.cdf(1.2), N.cdf(1.44), rtol=1e-12)


def test_gammaln_of_a_negative_number():
    ends = [(-2 + 1e-9, -1.57), (-1.57, -1 - 1e-9), (-1 + 1e-9, -0.5), (-0.5, -1e-9)]
    a, b, c, d = (optimize.brentq(lambda u: special.gammaln(u) - 2, *e, xtol=1e-15) for e in ends)
    for g in ("gammaln(x)", "math.lgamma(x)", special.gammaln):
        assert_allclose(Folded(stats.uniform(-2, 2), g).cdf(2), (b - a + d - c) / 2, rtol=1e-10)


@pytest.mark.parametrize(
    "text",
    [
        "x % 0",
        "tanh(x/(x - x))",
        "min(x/(x - x), 1)",
        "min(x/max(x - 1, 0), 5)",
        "1/(sin(x)^2 + cos(x)^2 - 1)",
        "floor(x/(sin(x)^2 + cos(x)^2 - 1))",
        "x/(log(exp(x)) - x)",
    ],
)
def test_division_by_a_part_that_is_zero_is_undefined(text):
    with pytest.raises(fs.FoldError, match="no real value"):
        Folded(N, text)


def test_an_infinity_that_the_formula_absorbs_is_allowed():
    assert_allclose(Folded(N, "exp(-1/max(x, 0))").cdf([0, 0.5]), N.cdf([0, 1 / np.log(2)]))
    capped = Folded(stats.expon(), "min(x/max(x - 1, 0), 5)")
    assert_allclose(capped.cdf(4), np.exp(-4 / 3), rtol=1e-12)


def test_the_sign_of_an_identity_is_zero():
    assert_array_equal(Folded(N, "sign(sin(x)^2 + cos(x)^2 - 1)").atoms(), [[0], [1]])


@pytest.mark.parametrize("scale", [1e4, 1e9])
def test_a_slope_that_overflows_in_the_bulk_is_not_taken_for_zero(scale):
    y = np.array([1e-100, 2, 1e100])
    assert_allclose(Folded(N, f"exp({scale}*x)").cdf(y), N.cdf(np.log(y) / scale), rtol=1e-12)


def test_a_double_logarithm_is_unbounded_at_a_break_that_no_float_holds():
    dist = fs.FoldedTransform(stats.norm(), "asinh(log(abs(0.7*x + 1.9)))")
    assert dist.support() == (-np.inf, np.inf)
