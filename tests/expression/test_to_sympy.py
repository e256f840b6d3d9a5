"""Formulas and their derivatives in sympy, and every rule of differentiation against sympy's."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

import foldstats as fs
from foldstats._expression.functions import FUNCTIONS
from foldstats._expression.graph import X, apply
from foldstats._expression.operations import OPERATIONS
from foldstats._expression.special import _ROWS

x, a = sp.symbols("x a")
t = sp.Symbol("t", real=True)


@pytest.mark.parametrize(
    "text, expected",
    [
        ("x^3 - a*x + 1/3", x**3 - a * x + sp.Rational(1, 3)),
        ("0.1*x + 1e300", 0.1 * x + 1e300),
        ("pi*sqrt(x) + E", sp.pi * sp.sqrt(x) + sp.E),
        ("abs(x - a)", sp.Abs(x - a)),
        ("clip(x, 0, a)", sp.Min(sp.Max(x, 0), a)),
        ("x if x >= a else 2", sp.Piecewise((x, x >= a), (2, True))),
        ("Piecewise((x, 0 < x < 1))", sp.Piecewise((x, (x > 0) & (x < 1)), (sp.nan, True))),
        ("expm1(x) + log1p(x)", sp.exp(x) - 1 + sp.log(1 + x)),
        ("j0(x) + floor(x)", sp.besselj(0, x) + sp.floor(x)),
        ("7", 7),
    ],
)
def test_text_becomes_the_expression_that_one_would_write(text, expected):
    assert fs.SymbolicMap(text).expr == expected


def test_the_given_expression_and_its_symbols_are_kept():
    k = sp.Symbol("k", positive=True)
    g = fs.SymbolicMap(sp.Lambda(t, sp.sinc(t) + k * t**3))
    assert g.expr == g.derivative(0) == sp.sinc(t) + k * t**3
    assert g.derivative(2).free_symbols == {k, t}
    assert fs.SymbolicMap("a*s^3", var="s").derivative(3) == 6 * a


def test_a_derivative_holds_between_kinks_and_jumps():
    assert fs.SymbolicMap("abs(x) + floor(x)").derivative() == sp.sign(x)
    assert fs.SymbolicMap("abs(x)").derivative(2) == 0


def test_the_order_is_checked():
    with pytest.raises(fs.FoldError, match="negative"):
        fs.SymbolicMap("x").derivative(-1)
    with pytest.raises(TypeError):
        fs.SymbolicMap("x").derivative(1.5)


def texts():
    """A call of every function, under one of its names, with x in every argument that allows it."""
    for name in {builder: name for name, builder in FUNCTIONS.items()}.values():
        for args in ("x/2", "x/2, x^2", "2, x/2", "x/2, x^2, 1", "(x/2, x > 0.5), (x^2, True)"):
            try:
                g = fs.SymbolicMap(f"{name}({args})")
                g.derivative()
            except fs.FoldError:
                continue
            yield name, g
            break
        else:
            raise AssertionError(name)


def test_every_function_and_its_derivative_come_back_from_sympy():
    points, step = np.array([-0.7, 0.3, 0.9, 2.7]), 1e-6
    for name, g in texts():
        # sympy's simplifications can widen the domain.
        found = np.where(np.isnan(g(points)), np.nan, fs.SymbolicMap(g.expr)(points))
        assert_allclose(found, g(points), rtol=1e-13, err_msg=name)
        slope = (g(points + step) - g(points - step)) / (2 * step)
        found = np.where(np.isnan(slope), np.nan, fs.SymbolicMap(g.derivative())(points))
        assert_allclose(found, slope, rtol=1e-6, atol=1e-9, err_msg=name)


# The rules of these are not sympy's, or are trivial between their jumps.
PIECEWISE = {
    "where": sp.Piecewise((t**3, t > 0.5), (sp.exp(t), True)),
    "sign": sp.Abs(t**2 - 0.5),
    "floor": sp.Mod(t**2, sp.Rational(1, 3)),
}
BINARY = ("add", "subtract", "multiply", "divide", "power", "log_base")


def assert_derivatives_match(g, expr, symbol, points):
    for n in (1, 2):
        both = g.derivative(n), sp.diff(expr, symbol, n)
        ours, theirs = (e.replace(sp.erfcinv, lambda u: sp.erfinv(1 - u)) for e in both)
        real = [(ours.subs(symbol, u).evalf(25), theirs.subs(symbol, u).evalf(25)) for u in points]
        real = [pair for pair in real if pair[1].is_real]
        assert real
        assert all(abs(found - true) <= 1e-15 * abs(true) + 1e-20 for found, true in real)


@pytest.mark.parametrize(
    "op",
    sorted(set(OPERATIONS) - {*PIECEWISE, "magnitude", "nonzero", "defined", "greater", "lesser"}),
)
def test_each_rule_against_sympy(op):
    node = apply(op, X**2 + X / 3, *[X**3 + 2] * (op in BINARY))
    g = fs.SymbolicMap._of(node, op, {})
    expr = g.expr.replace(sp.Abs, lambda u: u)  # of gammaln, where Γ is positive
    assert_derivatives_match(g, expr, x, [sp.Rational(2, 5), sp.Rational(7, 5)])


@pytest.mark.parametrize("op", PIECEWISE)
def test_each_piecewise_rule_against_sympy(op):
    expr = PIECEWISE[op]
    for u in (sp.Rational(2, 5), sp.Rational(7, 5)):
        local = expr.rewrite(sp.floor).replace(sp.floor, lambda v, u=u: sp.floor(v.subs(t, u)))
        assert_derivatives_match(fs.SymbolicMap(expr), local, t, [u])


@pytest.mark.parametrize("name, nargs", _ROWS)
def test_each_special_rule_against_sympy(name, nargs):
    args = [x**2 + x / 3, x / 2][:nargs]
    if (order := _ROWS[name, nargs].order) is not None:
        args[order] = 0 if name == "LambertW" else 2
    expr = getattr(sp, name)(*args)
    assert_derivatives_match(fs.SymbolicMap(expr), expr, x, [sp.Rational(2, 5)])
