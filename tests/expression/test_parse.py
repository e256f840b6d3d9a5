"""Formulas as text, against NumPy and SciPy."""

import itertools
import math
import random
import re
import subprocess
import sys

import mpmath
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import special

from foldstats._errors import FoldError
from foldstats._expression.functions import ELEMENTARY, FUNCTIONS
from foldstats._expression.graph import SWITCHES, Node, number, parameter, parameters_of, walk
from foldstats._expression.parse import MAX_AST_DEPTH, parse
from foldstats._expression.program import Program
from foldstats._expression.tokens import MAX_CHARS, MAX_NESTING

# Quarters, so that every tie, kink and jump is met exactly.
x = np.arange(-12, 13) / 4
UFUNCS = {
    ufunc.__name__: ufunc
    for module in (special, np)
    for name in ELEMENTARY
    if isinstance(ufunc := getattr(module, name, None), np.ufunc)
    and name not in ("clip", "round", "sinc")
}


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def values(text):
    return Program([parse(text)], [parameter("x")])(x)[0]


@pytest.mark.parametrize("name", UFUNCS)
def test_a_ufunc_means_what_it_does_in_numpy(name):
    ufunc = UFUNCS[name]
    inputs = [parameter("a"), parameter("b")][: ufunc.nin]
    args = np.meshgrid(*[x] * ufunc.nin)
    truth = ufunc(*args).astype(float)
    (found,) = Program([FUNCTIONS[name](*inputs)], inputs)(*args)
    assert_allclose(found[~np.isinf(truth)], truth[~np.isinf(truth)], rtol=1e-14)


@pytest.mark.parametrize(
    "text, truth",
    [
        ("2*x^2+1", 2 * x**2 + 1),
        ("-x^2", -(x**2)),
        ("2^-x^2", 2 ** -(x**2)),
        ("  x\n + 007\t", x + 7),
        ("1_000*x + .5e−1 + 2.", 1000 * x + 2.05),
        ("3×x² − 2·x³ ÷ 4", 3 * x**2 - x**3 / 2),
        ("(x + 4)⁻¹² + √(x + 3)", (x + 4) ** -12 + np.sqrt(x + 3)),
        ("ln(abs(x) + 1) + log(8, 2)", np.log(np.abs(x) + 1) + 3),
        ("np.sin(x) + math.cos(x) + sp.atan(x)", np.sin(x) + np.cos(x) + np.arctan(x)),
        ("scipy.special.j0(x)", special.j0(x)),
        ("π*x + np.pi + E + math.e + math.tau", np.pi * (x + 3) + 2 * np.e),
        ("e^x + E**(-x)", 2 * np.cosh(x)),
        ("max(x, 0, -x - 1) + Min(x, 1)", np.maximum(x.clip(0), -x - 1) + np.minimum(x, 1)),
        ("x % 2 + x // -2 + frac(x)", x % 2 + x // -2 + x % 1),
        ("math.remainder(x, 2)", [math.remainder(u, 2) for u in x]),
        ("round(x) + round(x, 1)", np.round(x) + np.round(x, 1)),
        ("sinc(x) + np.sinc(x)", np.sinc(x / np.pi) + np.sinc(x)),
        ("clip(x, -1, 2)", x.clip(-1, 2)),
        ("np.clip(x, 0, None) + clip(x, -np.inf, 1)", x.clip(0) + x.clip(None, 1)),
        ("Heaviside(x)", np.heaviside(x, 0.5)),
        ("softplus(x) + relu(x)", np.log1p(np.exp(x)) + x.clip(0)),
        ("x*(x ≥ 1)", x * (x >= 1)),
        ("-1 < x <= 1 != x", (x > -1) & (x < 1)),
        ("x > 0 & x < 1 | x == -2", (x > 0) & (x < 1) | (x == -2)),
        ("~(x > 0) and not x < -1", (x <= 0) & (x >= -1)),
        ("x > 0 and log(x) < 0", (x > 0) & (x < 1)),
        ("1 if x < 0 else x if x < 2 else 5", np.select([x < 0, x < 2], [1, x], 5)),
        ("1 if floor(x) else 2", np.where(np.floor(x), 1, 2)),
        ("np.where(x > 0, sqrt(x), np.nan)", np.where(x > 0, np.abs(x) ** 0.5, np.nan)),
        ("Piecewise((0, x < 0), (x, True))", x.clip(0)),
        ("Piecewise((0, x < 0), (x, x < 2))", np.select([x < 0, x < 2], [0, x], np.nan)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_values(text, truth):
    assert_allclose(values(text), np.asarray(truth, dtype=float), rtol=1e-14)


MODULES = {"np": np, "math": math, "special": special, "mpmath": mpmath, "sympy": sympy}
ARGUMENTS = [(u,) for u in (-2.5, -0.3, 0.7, 2.5)] + [(2, 0.7), (-2.5, 2), (2.5, -2), (2, 0.7, 3)]
# With more arguments than this, these take an axis, an output or a tolerance.
MOST_ARGUMENTS = {"max": 0, "min": 0, "iv": 2, "LambertW": 1, "lambertw": 1, "round": 1}


@pytest.mark.parametrize("prefix", MODULES)
@pytest.mark.filterwarnings("ignore")
def test_a_name_means_what_it_does_in_its_module(prefix):
    compared = 0
    for name, args in itertools.product(FUNCTIONS, ARGUMENTS):
        try:
            truth = complex(getattr(MODULES[prefix], name)(*args))
            names = [parameter(letter) for letter in "abc"[: len(args)]]
            g = parse(f"{prefix}.{name}({', '.join(n.payload for n in names)})")
        except Exception:
            continue
        (found,) = Program([g], names)(*map(np.float64, args))
        # SciPy takes only whole orders here, and rounds others down.
        if name.startswith(("spherical", "expn")) and args[0] != 2:
            continue
        if len(args) <= MOST_ARGUMENTS.get(name, 3) and np.isfinite(found):
            assert_allclose(found, truth, rtol=1e-12, err_msg=f"{name}{args}")
            compared += 1
    assert compared > 100


@pytest.mark.parametrize("text", ["1j*x", "x + 2.5J", "sp.I*x", "cmath.exp(x)", "complex(x, 1)"])
def test_complex_numbers_have_their_own_message(text):
    with pytest.raises(FoldError, match="cannot hold complex numbers"):
        parse(text)


def test_a_condition_needs_no_further_switch():
    g = parse("Piecewise((1, 0 <= x < 1 or not x != 1), (2, True))")
    assert sum(node.op in SWITCHES for node in walk([g])) == 2


def test_a_float_stands_for_its_binary_value():
    assert parse("0.1") is number(0.1)
    assert parse("9007199254740993") is number(2**53 + 1)


@pytest.mark.parametrize(
    "name", ["beta", "gamma", "lambda", "S", "N", "I", "e", "tau", "α", "λ", "x_1", "in", "_"]
)
def test_plain_names_are_parameters(name):
    assert parse(f"{name}^2*x") is parameter(name) ** 2 * parameter("x")


def test_names_are_normalised_as_keyword_arguments_are():
    assert parameters_of(parse("\N{MICRO SIGN} + x₀")) == ("x0", "\N{GREEK SMALL LETTER MU}")


def test_gamma_can_be_a_function_and_a_parameter():
    g = parse("gamma*gamma(x)")
    assert Program([g], [parameter("gamma"), parameter("x")])(2.0, 4.0) == [12]


@pytest.mark.parametrize(
    "text, marked, message",
    [
        ("2x", "x", "Did you mean '2*x'?"),
        ("x² − 2(x + 1)", "(", "operator is missing"),
        ("α^2 × sinn(x)", "sinn", "Did you mean 'sin'?"),
        ("Sin(x)", "Sin", "Did you mean 'sin'?"),
        ("a(x + 1)", "a", "a*(...)"),
        ("sin x", "x", "sin(x)"),
        ("sin", "sin", "is a function"),
        ("sin^2(x)", "(", "operator is missing"),
        ("sin(x, 2)", "sin", "Too many"),
        ("max(x)", "max", "Too few"),
        ("(x + 1", "(", "never closed"),
        ("x + 1)", ")", "never opened"),
        ("x +", "+", "incomplete"),
        ("x + * 2", "*", "out of order"),
        ("|x|", "|", "abs(x)"),
        ("x if x > 0", "x", "both its cases"),
        ("y = x", "=", "right-hand side"),
        ("lambda x: x", ":", "only the expression"),
        ("1,5*x", "1,5*x", "not a comma"),
        ("Piecewise(x, True)", "x", "takes pairs"),
        ("x + 1/0", "1/0", "not a real number"),
        ("x*sqrt(-1)", "sqrt(-1)", "not a real number"),
        ("x + inf", "inf", "bound of clip"),
        ("clip(x, inf, 1)", "inf", "bound of clip"),
        ("x*1e999", "1e999", "Change the units"),
        ("x*1e-999", "1e-999", "Change the units"),
        ("9**9**9**9", "9**9**9", "at most 1,000,000"),
        ("x*9**9**6", "9**9**6", "not a real number"),
        ("os.getcwd()", "os.getcwd", "may come before a name"),
        ("x.real", "x.real", "may come before a name"),
        ("np.foo", "np.foo", "Unknown constant"),
        ("print('a')", "'", "cannot hold"),
        ("[x]", "[", "round brackets"),
        ("sin(*x)", "*x", "value is missing"),
        ("()", "()", "value is missing"),
        ("x\0", " ", "cannot hold"),
    ],
)
def test_a_mistake_is_marked_in_the_text_as_typed(text, marked, message):
    with pytest.raises(FoldError, match=re.escape(message)) as error:
        parse(text)
    *_, line, carets = str(error.value).split("\n")
    assert line[carets.index("^") : len(carets)] == marked


@pytest.mark.parametrize(
    "text, message",
    [
        (" ", "empty"),
        ("e^x - e", "both Euler's number and a parameter"),
        ("x" + " " * MAX_CHARS, "at most 100,000 characters"),
        ("sin(" * 5000 + "x" + ")" * 5000, "nested at most 150"),
        ("x*" * MAX_AST_DEPTH + "x", "nested at most 1,000"),
        ("x*" * 20000 + "x", "nested at most 1,000"),
        ("x^" * 20000 + "x", "nested at most 1,000"),
        ("-" * 20000 + "x", "nested at most 1,000"),
        ("9" * 5000, "Change the units"),
        ("a" * 5000 + "(x)", "Unknown function"),
    ],
    ids=lambda value: value[:20],
)
def test_limits(text, message):
    with pytest.raises(FoldError, match=message) as error:
        parse(text)
    assert len(str(error.value)) < 500


def test_what_is_within_the_limits_is_read():
    assert_allclose(values("abs(" * MAX_NESTING + "x" + ")" * MAX_NESTING), np.abs(x))
    assert_allclose(values("1*" * (MAX_AST_DEPTH - 1) + "x"), x)
    assert_allclose(values("x" + " - (x + 1) % 2" * 5000), x - 5000 * ((x + 1) % 2))


def test_random_text_is_read_or_refused():
    words = "x x x a e 0 1 2.5 1e308 ( ( ) ) , + - * / ^ % < == & | ~ if else ² ⁻ . np. nan inf"
    words = [*words.split(), " ", *(f"{f}(" for f in ("sin", "max", "clip", "where", "Piecewise"))]
    rng, read = random.Random(0), 0
    for _ in range(10000):
        try:
            read += isinstance(parse("".join(rng.choices(words, k=rng.randint(1, 7)))), Node)
        except FoldError as error:
            assert str(error)
    assert read > 100


@pytest.mark.slow
def test_elementary_text_does_not_import_sympy():
    code = "import sys, foldstats._expression.parse as p; p.parse('sin(x)'); print(*sys.modules)"
    assert "sympy" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()
