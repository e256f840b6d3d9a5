"""Parameters at and beside a removable singularity."""

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import special, stats

import foldstats as fs

N = stats.norm()
x = np.array([0.2, 0.55, 0.9])
YEO_JOHNSON = "((x + 1)^a - 1)/a if x >= 0 else -((1 - x)^(2 - a) - 1)/(2 - a)"

# A formula, the value of a, and the limit there.
LIMITS = [
    ("(exp(a*x) - 1)/a", 0, x),
    ("(1 - exp(-a*x))/a", 0, x),
    ("(x^a - 1)/a", 0, np.log(x)),
    ("a^-1*(x^a - 1)", 0, np.log(x)),
    ("(1 + a*x)^(1/a)", 0, np.exp(x)),
    ("exp(-max(1 + a*x, 0)^(-1/a))", 0, np.exp(-np.exp(-x))),
    ("2 + 3/a*((-log(x))^(-a) - 1)", 0, 2 - 3 * np.log(-np.log(x))),
    ("(x^(1 - a) - 1)/(1 - a)", 1, np.log(x)),
    ("(x^a - (1 - x)^a)/a", 0, special.logit(x)),
    ("(exp(a*x) - 1)/a*exp(x^2/10)", 0, x * np.exp(x**2 / 10)),
    ("log(1 + a*x)/a", 0, x),
    ("log(1 + a*x)/log(1 + a)", 0, x),
    ("sinh(a*x)/sinh(a)", 0, x),
    ("(1 - cos(a*x))/a^2", 0, x**2 / 2),
    ("(exp(-a*x) - exp(-2*x))/(2 - a)", 2, x * np.exp(-2 * x)),
    ("(a^x - 1)/(a - 1)", 1, x),
    ("(sqrt(1 + a*x) - 1)/a", 0, x / 2),
    ("sign(x - 0.5)*((abs(x - 0.5) + 1)^a - 1)/a", 0, np.sign(x - 0.5) * np.log1p(abs(x - 0.5))),
    (YEO_JOHNSON, 0, np.log1p(x)),
    (YEO_JOHNSON.replace("x", "(-x)"), 2, -np.log1p(x)),
    ("(exp(a*x) - 1)/(a*x)", 0, 1 + 0 * x),
]
# These are not rewritten beside the limit.
OTHER_LIMITS = [
    ("exp(a*x)/a - 1/a", 0, x),
    ("((x^a + 1)/2)^(1/a)", 0, np.sqrt(x)),
    ("(exp(a*x) - 1 - a*x)/a^2", 0, x**2 / 2),
    ("(x - sin(a*x)/a)/a^2", 0, x**3 / 6),
    ("((exp(a*x) - 1)/a - x)/a", 0, x**2 / 2),
    ("a/tan(a*x)", 0, 1 / x),
    ("log(1 + a*x, 1 + a)", 0, x),
    ("(gamma(x + a) - gamma(x))/a", 0, special.gamma(x) * special.digamma(x)),
    ("(ndtr(x + a) - ndtr(x - a))/(2*a)", 0, N.pdf(x)),
    ("7*x if a == 0 else (x^a - 1)/a", 0, 7 * x),
    ("7*x if a == 0 else x/a", 0, 7 * x),
]


def over(cases):
    return pytest.mark.parametrize("text, a, limit", cases, ids=[case[0] for case in cases])


@over(LIMITS + OTHER_LIMITS)
def test_the_limit(text, a, limit):
    assert_allclose(fs.SymbolicMap(text)(x, a=a), limit, rtol=1e-14)


@over(LIMITS)
@pytest.mark.parametrize("in_sympy", [False, True])
def test_no_digits_are_lost_beside_the_limit(text, a, limit, in_sympy):
    expr = fs.SymbolicMap(text).expr
    g = fs.SymbolicMap(expr if in_sympy else text)
    truth = sp.lambdify(sp.symbols("x a"), expr, "mpmath")
    for near in a + np.array([1e-4, -1e-8, 1e-12, 2.0**-40, -1e-15]):
        with mp.workdps(80):
            expected = [float(truth(mp.mpf(u), mp.mpf(near))) for u in x]
        assert_allclose(g(x, a=near), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "text",
    [
        "x/a",
        "(exp(a*x) - 1)/a^2",
        "a*log(1 + exp(x/a))",
        "(1 + x)^(1/a)",
        "x*abs(a)/a",
        "x*sqrt(a^2)/a",
        "x + a*gamma(a) + a/a",
        "x % a",
    ],
)
def test_what_has_no_limit_is_undefined(text):
    with pytest.raises(fs.FoldError, match="no real value"):
        fs.FoldedTransform(stats.uniform(), text)(0)


def test_a_limit_in_two_parameters_must_not_depend_on_the_direction():
    g = fs.SymbolicMap("(exp(-a*x) - exp(-b*x))/(b - a)")
    assert_allclose(g(x, a=3, b=3), x * np.exp(-3 * x), rtol=1e-14)
    assert np.isnan(fs.SymbolicMap("a*x/(a + b)")(x, a=0, b=0)).all()


@pytest.mark.parametrize("lam", [0, 1e-12, -1e-300, 5e-324, 1e-5])
def test_box_cox_both_ways(lam):
    y = np.linspace(-3, 3, 3001)
    log_x = y * (1 - lam * y / 2 + (lam * y) ** 2 / 3)  # log1p(λy)/λ
    forward = fs.FoldedTransform(stats.lognorm(1), "(x^lam - 1)/lam")(lam)
    assert_allclose(forward.cdf(y), N.cdf(log_x), rtol=1e-10)
    back = fs.FoldedTransform(N, "(1 + lam*x)^(1/lam)")(lam)
    assert_allclose(back.sf(np.exp(y)), N.sf(y * special.exprel(lam * y)), rtol=1e-10)
    assert_allclose([forward.mean(), back.mean()], [0, np.exp(0.5)], atol=4 * abs(lam) + 1e-10)


def test_a_form_that_is_not_rewritten_is_still_right():
    dist = fs.FoldedTransform(N, "exp(a*x)/a - 1/a")(1e-12)
    assert_allclose(dist.pdf([-1, 0.3]), N.pdf([-1, 0.3]), rtol=1e-10)
