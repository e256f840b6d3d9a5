"""A user's own sympy functions as maps."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import special, stats
from sympy.utilities.lambdify import implemented_function

import foldstats as fs

x = sp.Symbol("x")
N, UNIFORM = stats.norm(), stats.uniform(-1, 3)


class sin(sp.Function):
    """Not the sine, but a cube."""

    def _eval_evalf(self, prec):
        return (self.args[0] ** 3)._eval_evalf(prec)

    def fdiff(self, argindex=1):
        return 3 * self.args[0] ** 2


class gamma(sp.Function):
    """A square, known only to `eval` and `_eval_derivative`."""

    @classmethod
    def eval(cls, u):
        return u**2 if u.is_Number else None

    def _eval_derivative(self, symbol):
        return 2 * self.args[0] * self.args[0].diff(symbol)


class softplus(sp.Function):
    """Twice the built-in one, in closed form."""

    def _eval_expand_func(self, **hints):
        return 2 * sp.log(1 + sp.exp(self.args[0]))


class root(sp.Function):
    """The n-th root, with no derivative by n."""

    def _eval_evalf(self, prec):
        n, u = self.args
        return (u ** (1 / n))._eval_evalf(prec)

    def fdiff(self, argindex=2):
        if argindex != 2:
            raise sp.core.function.ArgumentIndexError(self, argindex)
        n, u = self.args
        return self / (n * u)


def defined_by(value, slope):
    methods = {"_eval_evalf": lambda self, prec: value(self.args[0])._eval_evalf(prec)}
    return type("f", (sp.Function,), methods | {"fdiff": lambda self, i=1: slope(self.args[0])})


def test_a_namesake_of_a_built_in_function_keeps_its_own_meaning():
    g = fs.SymbolicMap(sin(2 * x))
    assert_allclose(g([0.5, -1.5]), [1, -27], rtol=1e-15)
    assert g.derivative() == 24 * x**2
    assert pickle.loads(pickle.dumps(g)).expr == sin(2 * x)
    y = np.array([-3.0, 0.1, 20.0])
    assert_allclose(fs.FoldedTransform(N, g).cdf(y), N.cdf(np.cbrt(y) / 2), rtol=1e-10)


def test_eval_and_eval_derivative_serve_through_a_fold():
    dist, y = fs.FoldedTransform(N, gamma(x)), [1e-20, 0.5, 30]
    assert_allclose(dist.pdf(y), stats.chi2(1).pdf(y), rtol=1e-10)


def test_a_closed_form_is_used_and_proved():
    dist = fs.FoldedTransform(UNIFORM, softplus(x))
    assert_allclose(dist.cdf(2 * np.log(2)), 1 / 3, rtol=1e-12)
    assert dist.report().proved


@pytest.mark.slow
def test_an_order_may_be_a_shape_and_the_derivative_shows_the_domain():
    family = fs.FoldedTransform(UNIFORM, root(sp.Symbol("n"), x - 1))
    with pytest.raises(fs.FoldError, match=r"no real value on \[-1, 1\]"):
        family(3)
    dist = fs.FoldedTransform(stats.uniform(), root(sp.Symbol("n"), x))(3)
    assert_allclose(dist.pdf(0.5), 0.75, rtol=1e-10)


@pytest.mark.parametrize("implementation", [math.erf, special.erf])
def test_an_implemented_function_is_a_black_box(implementation):
    g = fs.SymbolicMap(implemented_function("exp", implementation)(x))
    assert_allclose(fs.FoldedTransform(N, g).cdf(0.5), N.cdf(special.erfinv(0.5)), rtol=1e-7)
    with pytest.raises(fs.FoldError, match="exp has no derivative"):
        g.derivative()


def test_a_kink_that_the_derivative_declares_is_found():
    ramp = defined_by(lambda u: sp.Max(u, 0), sp.Heaviside)
    assert_allclose(fs.FoldedTransform(UNIFORM, ramp(x)).atoms(), [[0], [1 / 3]], rtol=1e-7)


@pytest.mark.parametrize(
    "value, slope",
    [
        (lambda u: u**3 + u, lambda u: 3 * u**2 + 2),
        (lambda u: u + sp.floor(u), lambda u: sp.S.One),
        (lambda u: sp.Max(u, 0.1), lambda u: sp.S.One),
    ],
    ids=["wrong derivative", "jump", "kink"],
)
def test_values_that_contradict_the_derivative_are_refused(value, slope):
    with pytest.raises(fs.FoldError, match="not smooth, or its derivative does not match"):
        fs.FoldedTransform(UNIFORM, defined_by(value, slope)(x))


def test_a_function_that_underflows_in_a_tail():
    smooth_ramp = defined_by(lambda u: sp.log(1 + sp.exp(u)), lambda u: 1 / (1 + sp.exp(-u)))
    dist, y = fs.FoldedTransform(N, smooth_ramp(x)), np.array([1e-3, 0.5, 6])
    assert_allclose(dist.cdf(y), N.cdf(np.log(np.expm1(y))), rtol=1e-10)
    assert dist.support() == (0, np.inf)


def test_a_name_alone_is_no_definition():
    with pytest.raises(fs.FoldError, match="cos has no definition"):
        fs.SymbolicMap(type("cos", (sp.Function,), {})(x))


def test_a_subclass_inherits_its_meaning():
    assert_allclose(fs.SymbolicMap(type("cos", (sp.cos,), {})(x))(0.3), np.cos(0.3), rtol=1e-15)
