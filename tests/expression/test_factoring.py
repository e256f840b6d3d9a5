"""Slopes with their common factors taken out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import foldstats as fs
from foldstats._expression.calculus import derivative
from foldstats._expression.factoring import factored
from foldstats._expression.graph import ZERO, X
from foldstats._expression.program import Program


def slope_of(formula):
    node = fs.SymbolicMap(formula)._node
    return factored(derivative(node), node).node()


@pytest.mark.parametrize(
    ("formula", "slope"),
    [
        ("x/(x + 3)", lambda x: 3 / (x + 3) ** 2),
        ("x/sqrt(x^2 + 2)", lambda x: 2 / (x**2 + 2) ** 1.5),
        ("(2*x^2 - 1)/(x^2 + 1)", lambda x: 6 * x / (x**2 + 1) ** 2),
        ("x*log(x) - x", np.log),
        ("max(x/(x + 3), 0)", lambda x: 3 / (x + 3) ** 2),
    ],
)
def test_opposite_terms_cancel_exactly(formula, slope):
    x = np.array([1e-9, 0.7, 1 + 1e-9, 1e9])
    assert_allclose(Program([slope_of(formula)], [X])(x)[0], slope(x), rtol=1e-14)


def test_a_product_of_differences_is_not_multiplied_out():
    program = Program([slope_of("(x - 1000000)*(x - 1000001)*(x - 1000002)")], [X])
    d = 2.0**-20
    assert_allclose(program(np.array([1000001 + d]))[0], 3 * d**2 - 1, rtol=1e-14)


@pytest.mark.parametrize("formula", ["x/x", "(x + 1)/(2*x + 2)", "x^2/x - x"])
def test_a_constant_has_no_slope(formula):
    assert slope_of(formula) is ZERO
