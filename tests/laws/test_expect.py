"""`expect`: narrow functions, formulas, arrays, complex values and quad's keywords."""

import math

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import special, stats

import foldstats as fs
from foldstats import FoldedTransform as Folded

NORMAL = Folded(stats.norm())
POISSON = Folded(stats.poisson(3))
# E|Z − 1|^(−1/2), from the absolute moments of a normal.
ROOT_POLE = 2**-0.25 * special.gamma(0.25) / np.sqrt(np.pi) * special.hyp1f1(0.25, 0.5, -0.5)


def window(a, b):
    return lambda y: (y > a) & (y <= b)


class TestNarrowFunctions:
    @pytest.mark.parametrize(
        ("make", "truth", "a", "b"),
        [
            (lambda: NORMAL, stats.norm(), 0.3, 0.303),
            (lambda: NORMAL, stats.norm(), 6, 6.02),
            (lambda: NORMAL**2, stats.chi2(1), 1e-6, 4e-6),
            (lambda: (NORMAL**2)(1, 2), stats.chi2(1, 1, 2), 3, 3.01),
            (lambda: Folded(stats.cauchy()), stats.cauchy(), 100, 100.5),
            (lambda: Folded(stats.uniform()).order_statistic(2, 3), stats.beta(2, 2), 0.5, 0.502),
            (lambda: Folded(stats.geom(1e-7)), stats.geom(1e-7), 1e7, 1.003e7),
            (lambda: Folded(stats.randint(0, 10**7)), stats.randint(0, 10**7), 1e6, 1.02e6),
        ],
    )
    def test_a_window_is_found(self, make, truth, a, b):
        assert_allclose(make().expect(window(a, b)), truth.sf(a) - truth.sf(b), rtol=1e-9)

    def test_a_window_in_a_narrow_component(self):
        dist = fs.mixture([0, stats.norm(), stats.norm(8, 1e-3)], [0.5, 0.4, 0.1])
        right = 0.1 * (stats.norm.sf(1) - stats.norm.sf(1.1))
        assert_allclose(dist.expect(window(8.001, 8.0011)), right, rtol=1e-9)

    def test_a_butterfly_that_takes_only_numbers(self):
        def call(k):
            return stats.norm.pdf(k) - k * stats.norm.sf(k)

        right = call(0.99) - 2 * call(1) + call(1.01)
        assert_allclose(NORMAL.expect(lambda y: max(0.01 - abs(y - 1), 0)), right, rtol=1e-9)

    def test_points_name_what_is_narrower(self):
        got = NORMAL.expect(window(1, 1 + 2**-20), points=[1, 1 + 2**-20])
        assert_allclose(got, 2**-20 * stats.norm.pdf(1 + 2**-21), rtol=1e-9)

    @pytest.mark.parametrize(
        ("formula", "area"),
        [("max(1e-6 - abs(x - 1), 0)", 1e-12), ("exp(-((y - 1)/1e-6)^2)", 1e-6 * np.sqrt(np.pi))],
    )
    def test_a_formula_hides_nothing(self, formula, area):
        assert_allclose(NORMAL.expect(formula), area * stats.norm.pdf(1), rtol=1e-9)


class TestPoles:
    @pytest.mark.parametrize("func", ["abs(x - 1)^-0.5", lambda y: np.abs(y - 1) ** -0.5])
    def test_one_that_can_be_integrated(self, func):
        assert_allclose(NORMAL.expect(func), ROOT_POLE, rtol=1e-9)
        assert_allclose(fs.mixture([2, stats.norm()]).expect(func), (1 + ROOT_POLE) / 2, rtol=1e-9)

    @pytest.mark.parametrize("func", ["1/(x - 1)^2", lambda y: 1 / (y - 1) ** 2])
    def test_one_that_cannot(self, func):
        with pytest.warns(fs.FoldWarning, match="pole x = 1"):
            assert NORMAL.expect(func) == np.inf

    def test_one_at_a_singular_end_of_a_component(self):
        dist = fs.mixture([2, stats.beta(2, 0.1), stats.uniform(5)])
        right = (special.psi(0.1) - special.psi(2.1)) / 3
        assert_allclose(dist.expect("log(abs(1 - x))", lb=0, ub=3), right, rtol=1e-10)

    @pytest.mark.parametrize("func", ["log(x)", math.log, np.log])
    def test_a_function_without_a_value(self, func):
        assert np.isnan(NORMAL.expect(func))


class TestValues:
    def test_sympy(self):
        assert_allclose(POISSON.expect(sympy.Symbol("k") ** 2), 12, rtol=1e-12)

    def test_a_periodic_formula_of_a_heavy_tail(self):
        assert_allclose(Folded(stats.cauchy()).expect("cos(x)"), np.exp(-1), rtol=1e-8)

    def test_arrays(self):
        assert_allclose(NORMAL.expect(lambda y: [[1, y**2], [y**4, 2]]), [[1, 1], [3, 2]], 1e-12)
        assert_allclose(POISSON.expect(lambda y: y ** np.arange(3)), [1, 3, 12], rtol=1e-12)

    def test_characteristic_functions(self):
        t = np.arange(3)
        got = Folded(stats.expon()).expect(lambda y: np.exp(1j * t * y))
        assert_allclose(got, 1 / (1 - 1j * t), rtol=1e-10)
        got = POISSON.expect(lambda y: np.exp(1j * y), complex_func=True)
        assert_allclose(got, np.exp(3 * np.expm1(1j)), rtol=1e-12)

    def test_a_function_of_whole_numbers_meets_no_others(self):
        table = {k: k % 3 for k in range(6)}
        assert_allclose(Folded(stats.randint(0, 6)).expect(lambda k: table[float(k)]), 1, 1e-12)

    def test_conditions_far_beyond_the_floats(self):
        got = NORMAL.expect(lambda y: y, lb=100, conditional=True)
        assert_allclose(got, np.sqrt(2 / np.pi) / special.erfcx(100 / np.sqrt(2)), rtol=1e-10)
        k = np.arange(400, 450)
        right = special.softmax(stats.poisson.logpmf(k, 3)) @ k
        assert_allclose(POISSON.expect(lb=400, conditional=True), right, rtol=1e-10)


class TestKeywords:
    def test_those_that_steer_quad_are_accepted(self):
        options = {"epsabs": 1, "epsrel": 1, "limit": 1, "full_output": 1, "limlst": 3, "maxp1": 3}
        assert_allclose(NORMAL.expect(np.cos, **options), np.exp(-0.5), rtol=1e-12)

    def test_weights(self):
        assert_allclose(NORMAL.expect(lambda y: 1, weight="cos", wvar=2), np.exp(-2), rtol=1e-10)
        assert_allclose(NORMAL.expect(weight="sin", wvar=2), 2 * np.exp(-2), rtol=1e-10)

    @pytest.mark.parametrize(
        ("options", "error", "message"),
        [
            ({"weight": "cauchy", "wvar": 0}, fs.FoldError, "Multiply func"),
            ({"weight": "cos"}, fs.FoldError, "wvar"),
            ({"tolerance": 1}, TypeError, "unexpected keyword argument 'tolerance'"),
            ({"points": "here"}, TypeError, "points must be"),
            ({"func": "a*x"}, fs.FoldError, "parameters a"),
            ({"func": 3}, TypeError, "must be a callable"),
            ({"func": lambda y: None}, TypeError, "must give numbers"),
        ],
    )
    def test_mistakes(self, options, error, message):
        with pytest.raises(error, match=message):
            NORMAL.expect(**options)
