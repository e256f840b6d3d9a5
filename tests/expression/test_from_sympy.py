"""sympy expressions, against sympy's own evaluation of them."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

from foldstats._errors import FoldError
from foldstats._expression.from_sympy import bounds_of, from_sympy
from foldstats._expression.graph import number, parameter, parameters_of
from foldstats._expression.program import Program

x = sp.Symbol("x")
POINTS = [-2.5, -1.0, -0.25, 0.5, 1.0, 1.75, 3.0]


def values(expr, points=POINTS):
    with np.errstate(all="ignore"):
        return Program([from_sympy(expr)], [parameter("x")])(np.array(points))[0]


@pytest.mark.parametrize(
    "expr",
    [
        x**3 / 7 - 0.1 * x + sp.Rational(2, 3) / (x * (x + 4)),
        sp.pi * x + sp.E + sp.EulerGamma + sp.GoldenRatio,
        sp.sqrt(x) + sp.log(x, 3),
        sp.real_root(x, 3),
        sp.Abs(sp.exp(x)) + sp.im(x) + sp.conjugate(x) + sp.arg(x),
        sp.Max(x, 0, x**2 - 2) + sp.Min(x, 1),
        sp.Mod(x, 2) + sp.Mod(x, -3) + sp.frac(x),
        sp.Heaviside(x - 1) + sp.Heaviside(x + 1, 1) + sp.sign(x - 3),
        sp.floor(x / 3) + sp.ceiling(x),
        sp.Piecewise((x, (x > -1) & (x <= 1)), (2, sp.Eq(x, 3) | (x < -2))),
        sp.Piecewise((1, ~((x > 0) & (x < 1))), (x, True)),
        sp.Piecewise((1, sp.Xor(x > 0, x >= 1)), (2, sp.Ne(x, 1)), (3, True)),
        sp.Piecewise((x, sp.Interval(1, sp.oo).as_relational(x)), (0, True)),
        sp.cot(x) + sp.sec(x) + sp.csc(x) + sp.coth(x) + sp.csch(x) + sp.sinc(x),
        sp.acot(x) + sp.acsch(x) + sp.atan2(x, x - 1),
        sp.asec(x) + sp.acsc(x) + sp.acoth(2 * x),
        sp.asech(x),
        sp.UnevaluatedExpr(x) + sp.Add(x, x, evaluate=False),
        sp.besselj(2, x) + sp.airyai(x) + sp.Si(x),
        sp.LambertW(x),
        sp.gamma(x + sp.Rational(1, 3)) + sp.digamma(x + 3) + sp.factorial(x + 3),
        sp.jn(1, x**2) + sp.yn(1, x**2),
    ],
    ids=str,
)
def test_values(expr):
    truth = np.array([complex(expr.subs(x, sp.Rational(u)).doit().evalf(30)) for u in POINTS])
    assert_allclose(values(expr), np.where(truth.imag == 0, truth.real, np.nan), rtol=1e-13)


def test_imaginary_part_of_what_is_not_real_is_undefined():
    expr = sp.im(sp.sqrt(x), evaluate=False)
    assert_allclose(values(expr, [-1.0, 1.0]), [np.nan, 0])


def test_numbers_are_exact():
    assert from_sympy(sp.Float(0.1)) is number(0.1)
    assert from_sympy(sp.Rational(1, 10)) is number(Fraction(1, 10))
    assert from_sympy(sp.Float(0)) is number(0)


def test_a_quotient_rounds_once():
    assert values(sp.floor(x / 49), [49.0]) == 1


def test_symbols_become_parameters():
    assert parameters_of(from_sympy(x * sp.Symbol("lambda") + sp.Dummy("I"))) == (
        "I",
        "lambda",
        "x",
    )


@pytest.mark.slow
def test_depth_and_sharing_cost_nothing():
    expr = x
    for _ in range(2000):
        expr = sp.atan2(expr, expr, evaluate=False)
    assert_allclose(values(expr, [0.5]), np.pi / 4)
    assert list(bounds_of(expr)) == ["x"]


@pytest.mark.parametrize(
    "expr, message",
    [
        (sp.I * x, "real and finite, but this holds I"),
        (x + sp.oo, "holds oo"),
        (x + sp.zoo, "holds zoo"),
        (sp.Function("sin")(x), "sin has no definition"),
        (sp.Integral(sp.exp(x**3), x), "unevaluated Integral.*doit"),
        (sp.Derivative(x**2, x), "unevaluated Derivative"),
        (sp.DiracDelta(x), "cannot hold sympy's DiracDelta"),
        (sp.ImmutableMatrix([x, x]), "cannot hold sympy's ImmutableDenseMatrix"),
        (x + sp.Symbol("x", real=True), "two different symbols named 'x'"),
        (sp.Symbol("z", imaginary=True), "allowed to be real"),
        (x * sp.Float("1e400"), "outside the range of floats"),
        (x / sp.Integer(10) ** 5000, "outside the range of floats"),
        (x**10**9, "exponent may be at most"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(expr, message):
    with pytest.raises(FoldError, match=message):
        from_sympy(expr)


@pytest.mark.parametrize(
    "assumptions, expected",
    [
        ({}, (-np.inf, np.inf, False)),
        ({"positive": True}, (5e-324, np.inf, False)),
        ({"nonnegative": True}, (0, np.inf, False)),
        ({"negative": True}, (-np.inf, -5e-324, False)),
        ({"nonpositive": True, "integer": True}, (-np.inf, 0, True)),
        ({"positive": True, "integer": True}, (1, np.inf, True)),
    ],
)
def test_bounds(assumptions, expected):
    assert bounds_of(x * sp.Symbol("a", **assumptions))["a"] == expected
