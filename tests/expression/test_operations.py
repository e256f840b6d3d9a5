"""Values, derivatives, rounding bounds and enclosures of every operation, against mpmath."""

import pickle
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from foldstats._errors import FoldError
from foldstats._expression.calculus import derivative, rounding
from foldstats._expression.functions import SPECIAL
from foldstats._expression.graph import SWITCHES, X, apply, number, parameter, substitute, walk
from foldstats._expression.operations import OPERATIONS
from foldstats._expression.parse import parse
from foldstats._expression.program import Program, operation_of
from foldstats._numerics.arrays import EPS
from foldstats._numerics.precise import precise

# Text, its meaning in mpmath, and an interval of x.
ELEMENTARY = [
    ("x + x**2", lambda x: x + x**2, -3, 3),
    ("x**3 - x", lambda x: x**3 - x, -3, 3),
    ("(x - 1)*(x + 2)/3", lambda x: (x - 1) * (x + 2) / 3, -3, 3),
    ("(x + 1)/(x - 1)", lambda x: (x + 1) / (x - 1), -3, 3),
    *[(f"x**{n}", lambda x, n=n: x**n, -2, 2) for n in (-3, -2, -1, 2, 3, 4, 7)],
    *[(f"x**{p}", lambda x, p=p: x**p, 0, 9) for p in (-0.5, 0.5, 2.5)],
    ("x**(1/3)", mp.cbrt, 0, 1e30),
    ("x**pi", lambda x: x**mp.pi, 0, 1e30),
    ("x**x", lambda x: x**x, 0, 4),
    ("x**floor(x)", lambda x: x ** mp.floor(x), -4, 4),
    ("2**x", lambda x: 2**x, -30, 30),
    ("x**(2/3)", lambda x: mp.cbrt(x) ** 2, 0, 1e300),
    ("10**x", lambda x: 10**x, -30, 30),
    ("log10(x)", mp.log10, 0, 30),
    ("log2(x)", lambda x: mp.log(x, 2), 0, 30),
    ("log(x + 1, x)", lambda x: mp.log(x + 1, x), 0, 30),
    ("fmax(sqrt(x), 1)", lambda x: mp.sqrt(max(x, 1)), -3, 3),
    ("abs(x)", abs, -2, 2),
    ("x*floor(x)", lambda x: x * mp.floor(x), -3, 3),
    ("log(x) if x > 0 else x**2", lambda x: mp.log(x) if x > 0 else x**2, -2, 2),
    ("sin(1000*pi*x)", lambda x: mp.sinpi(1000 * x), -2, 2),
    ("sin(x + sqrt(1000001) - 1000)", lambda x: mp.sin(x + mp.sqrt(1000001) - 1000), -1, 1),
    ("1 - cos(x)", lambda x: 1 - mp.cos(x), -1e-3, 1e-3),
    *[
        (f"{name}(x)", getattr(mp, name), lo, hi)
        for names, lo, hi in [
            ("sin cos tan sinh cosh tanh sech exp expm1 atan asinh", -9, 9),
            ("erf erfc", -4, 4),
            ("asin acos atanh log1p", -1, 1),
            ("log acosh", 1, 50),
        ]
        for name in names.split()
    ],
]
SPECIAL_CASES = [
    ("gamma(x)", mp.gamma, -3, 5),
    ("loggamma(x)", mp.loggamma, 0, 9),
    ("gammaln(x)", lambda x: mp.log(abs(mp.gamma(x))), -5, 5),
    ("factorial(x)", mp.factorial, 0, 9),
    ("digamma(x)", mp.digamma, -3, 5),
    ("trigamma(x)", lambda x: mp.psi(1, x), -3, 5),
    ("polygamma(2, x)", lambda x: mp.psi(2, x), 0, 5),
    ("beta(x, 2*x)", lambda x: mp.beta(x, 2 * x), 0, 5),
    ("lowergamma(1/3, x)", lambda x: mp.gammainc(mp.mpf(1) / 3, 0, x), 0, 5),
    ("uppergamma(2.5, x)", lambda x: mp.gammainc(2.5, x), 0, 5),
    ("gammainc(2.5, x)", lambda x: mp.gammainc(2.5, 0, x, regularized=True), 0, 5),
    ("gammaincc(2.5, x)", lambda x: mp.gammainc(2.5, x, regularized=True), 0, 5),
    ("spherical_jn(0, x)", mp.sinc, 0, 9),
    ("spherical_yn(0, x)", lambda x: -mp.cos(x) / x, 0, 9),
    ("airyaiprime(x)", lambda x: mp.airyai(x, 1), -5, 2),
    ("airybiprime(x)", lambda x: mp.airybi(x, 1), -5, 2),
    ("LambertW(x)", mp.lambertw, -0.36, 9),
    ("LambertW(x, -1)", lambda x: mp.lambertw(x, -1), -0.36, 0),
    ("erfinv(x)", mp.erfinv, -1, 1),
    ("erfcinv(x)", lambda x: mp.erfinv(1 - x), 0, 2),
    ("ndtri(x)", lambda x: mp.sqrt(2) * mp.erfinv(2 * x - 1), 0, 1),
    ("expint(2, x)", lambda x: mp.expint(2, x), 0, 5),
    ("E1(x)", mp.e1, 0, 5),
    ("ellipk(x)", mp.ellipk, -2, 1),
    ("ellipe(x)", mp.ellipe, -2, 1),
    ("elliptic_e(2*x, x)", lambda x: mp.ellipe(2 * x, x), 0, 1),
    ("elliptic_f(2*x, x)", lambda x: mp.ellipf(2 * x, x), 0, 1),
    *[
        (f"{name}(x)", getattr(mp, name.lower()), lo, 4)
        for names, lo in [("airyai airybi erfi fresnels fresnelc Si Shi Ei", -4), ("Ci Chi li", 0)]
        for name in names.split()
    ],
    *[
        (text, lambda x, kind=kind, n=n: getattr(mp, f"bessel{kind}")(n, x), 0, 9)
        for kind in "jyik"
        for text, n in [(f"{kind}v(0.7, x)", 0.7), (f"{kind}0(x)", 0), (f"{kind}1(x)", 1)]
    ],
]


def over(cases):
    return pytest.mark.parametrize("text, truth, lo, hi", cases, ids=[case[0] for case in cases])


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(30), np.errstate(all="ignore"):
        yield


def formula(text):
    return substitute(parse(text), {parameter("x"): X})


def points(lo, hi, count):
    return np.random.default_rng(0).uniform(lo, hi, count)


def test_every_operation_has_a_case():
    used = walk(formula(case[0]) for case in ELEMENTARY + SPECIAL_CASES)
    assert set(OPERATIONS) - {node.op for node in used} == {
        "magnitude",
        "nonzero",
        "greater",
        "lesser",
    }
    named = {SPECIAL.get(case[0].partition("(")[0]) for case in SPECIAL_CASES}
    assert named == set(SPECIAL.values())


@over(ELEMENTARY)
def test_rounding_bound_holds_and_is_tight(text, truth, lo, hi):
    g, x = formula(text), points(lo, hi, 100)
    y, bound = Program([g, *rounding(g)], [X])(x)
    error = np.array([float(abs(truth(mp.mpf(u)) - v)) for u, v in zip(x, y, strict=True)])
    assert np.all(error <= 4 * EPS * bound)
    assert np.max(EPS * bound) <= 100 * max(error.max(), EPS * np.abs(y).max())


@over(ELEMENTARY + SPECIAL_CASES)
def test_value_and_two_derivatives(text, truth, lo, hi):
    g, x = formula(text), points(lo, hi, 3)
    jet = Program([g, derivative(g), derivative(derivative(g))], [X])
    for u, found in zip(x, np.transpose(jet(x)), strict=True):
        with mp.workdps(60):
            h = mp.mpf(2) ** -50 * (hi - lo)
            below, at, above = (truth(mp.mpf(u) + k * h) for k in (-1, 0, 1))
            expected = [at, (above - below) / (2 * h), (above - 2 * at + below) / h**2]
        assert_allclose(found, np.array(expected, dtype=float), rtol=1e-11, atol=4 * EPS)
        for value, true in zip(jet.precise(precise(u, 110)), expected, strict=True):
            assert abs(mp.mpf(value) - true) <= 1e-20 * abs(true) + 1e-28


@over(ELEMENTARY)
def test_enclosures_hold_and_shrink(text, truth, lo, hi):
    g = formula(text)
    outputs = [g, derivative(g)]
    switches = [node for node in walk(outputs) if node.op in SWITCHES]
    program = Program(outputs, [X, *switches])
    left = points(lo, hi, 300)
    right = left + (hi - left) * np.geomspace(1e-14, 1, 300)
    held = Program(switches, [X])(left)
    same = np.all(np.equal(held, Program(switches, [X])(right)), axis=0)
    inside = np.linspace(left, right, 50)
    assert program.enclosable
    enclosures = program.enclose(np.array([left, right]), *held)
    for (low, high), y in zip(enclosures, Program(outputs, [X])(inside), strict=True):
        assert not np.any(((y < low) | (y > high)) & same)
        assert high[0] - low[0] <= 1e-6 * np.abs(y[:, 0]).max()


ENCLOSED = [name for name, operation in OPERATIONS.items() if operation.enclose and name != "where"]


@pytest.mark.parametrize("name", [*ENCLOSED, "ndtr", "cbrt"])
def test_true_values_lie_within_the_enclosure_and_the_rounding_bound(name):
    binary = name in ("add", "subtract", "multiply", "divide", "power", "log_base")
    if name in OPERATIONS:
        g = apply(name, X, *[number(0.7)] * binary)
    else:
        g = formula("x**(1/3)" if name == "cbrt" else "ndtr(x)")
    rng = np.random.default_rng(1)
    x = np.append(np.outer([1, 4, 38, 700], rng.uniform(-1, 1, 150)), 10 ** points(-300, 300, 100))
    program = Program([g], [X])
    y, bound = Program([g, *rounding(g)], [X])(x)
    ((low, high),) = program.enclose(np.array([x, x]))
    normal = np.flatnonzero((np.abs(y) > 1e-300) & (np.abs(y) < 1e300))
    assert len(normal) > 100
    for i in normal:
        (true,) = program.precise(precise(x[i], 120))
        assert low[i] <= true <= high[i]
        assert not abs(true - y[i]) > 2 * EPS * bound[i]


@over(SPECIAL_CASES)
def test_special_functions_have_finite_error_bounds_and_no_enclosure(text, truth, lo, hi):
    g = formula(text)
    assert np.isfinite(Program(rounding(g, derivative(g)), [X])(points(lo, hi, 20))).all()
    assert not Program([g], [X]).enclosable


@pytest.mark.parametrize(
    "text",
    ["x**(1/3)", "x**x", "jv(0.5, x)"]
    + [f"{f}(x)" for f in ("log", "sqrt", "asin", "acosh", "atanh", "erfinv", "y0", "k1")]
    + [f"{f}(x)" for f in ("Ci", "Chi", "loggamma", "LambertW")],
)
def test_what_is_not_real_is_nan(text):
    program = Program([formula(text)], [X])
    assert np.isnan(program(np.array([-1.5]))[0][0])
    assert np.isnan(float(program.precise(precise(-1.5, 110))[0]))


@pytest.mark.parametrize(
    "text, places",
    [
        ("gamma(x)", [-2, -1, 0]),
        ("digamma(x)", [-2, -1, 0]),
        ("atanh(x)", [-1, 1]),
        ("erfcinv(x)", [0, 2]),
        ("x**-2", [0]),
        ("x**2", []),
        ("tan(pi*x/2)", [-1, 1]),
    ],
)
def test_breaks(text, places):
    g, x = formula(text), np.arange(-2, 2.25, 0.25)
    broken = np.zeros(len(x), dtype=bool)
    for guard, integers in operation_of(g).breaks(*g.args):
        (value,) = Program([guard], [X])(x)
        broken |= value == (np.round(value) if integers else 0)
    assert list(x[broken]) == places


@pytest.mark.parametrize("branch", [0, -1])
def test_lambert_near_its_branch_point(branch):
    distance = np.geomspace(1e-15, 0.1, 60)
    x = distance - np.exp(-1)
    (w,) = Program([formula(f"LambertW(x, {branch})")], [X])(x)
    truth = np.array([float(mp.lambertw(u, branch)) for u in x])
    assert np.all(np.abs(w - truth) <= 4 * EPS / np.sqrt(distance))


def test_derivative_by_a_parameter():
    a = parameter("a")
    slope = derivative(formula("x**a + besselj(a, x)"), a)
    expected = mp.diff(lambda a: 2**a + mp.besselj(a, 2), 1.5)
    assert_allclose(Program([slope], [X, a])(2.0, 1.5)[0], float(expected), rtol=1e-9)


def test_an_order_cannot_be_the_variable():
    with pytest.raises(FoldError, match="order of besselj"):
        derivative(formula("besselj(x, 1)"))


def test_magnitude():
    g = apply("magnitude", X)
    assert Program([g, derivative(g)], [X])(-2.0) == [2, -1]
    assert Program([g], [X]).precise(precise(-2.0)) == [2]


def test_nonzero():
    program = Program([apply("nonzero", X)], [X])
    assert program(np.array([-2.0, 0.0]))[0].tolist() == [1, 0]
    assert [program.precise(precise(x)) for x in (-2.0, 0.0)] == [[1], [0]]


def test_precise_sees_through_cancellation():
    (value,) = Program([formula("1 - cos(x)")], [X]).precise(precise(1e-100))
    assert_allclose(float(value), 5e-201, rtol=1e-15)


def test_numbers_are_exact():
    assert parse("1/3 + 1/6") is number(Fraction(1, 2))


def test_a_deep_graph_pickles_to_itself():
    g = formula("gamma(x)")
    for _ in range(3000):
        g = apply("sin", g)
    assert pickle.loads(pickle.dumps(g)) is g
