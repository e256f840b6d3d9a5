"""The functions that a formula may name, under NumPy's, SciPy's and sympy's names for them.

Each builds a `Node` from nodes, and writes its kinks and jumps through the switches.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import TypeAlias

from .._errors import FoldError
from .graph import ONE, PI, ZERO, Node, absolute, apply, compare, maximum, minimum, number, where

Builder: TypeAlias = Callable[..., Node]

# A power multiplies its base's relative error by the exponent: at this limit, to about 1e-10.
MAX_EXPONENT = 10**6

E = apply("exp", ONE)
HALF = ONE / 2
#: The value of a formula where it has none.
UNDEFINED = ZERO / ZERO


def truth(u: Node) -> Node:
    """1 where u is not zero and 0 where it is. A u that is already a 0/1 condition is kept."""
    pending, seen = [u], {ZERO, ONE}
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        if node.op == "where":
            pending += node.args[1:]
        elif node.op == "subtract" and node.args[0] is ONE:
            pending.append(node.args[1])
        elif not comparison_of(node):
            return ONE if u.op == "number" else compare(u, "!=", 0)
    return u


def comparison_of(node: Node) -> tuple[Node, str] | None:
    """u and the relation, if a node is ``compare(u, relation, 0)`` for <, > or !=."""
    switch = node
    while switch.args and switch.op != "sign":
        switch = switch.args[0]
    for relation in ("<", ">", "!=") if switch.args else ():
        if node is compare(switch.args[0], relation, 0):
            return switch.args[0], relation
    return None


def piecewise(*cases: tuple[Node, Node]) -> Node:
    """The value of the first (value, condition) whose condition holds. Undefined if none does."""
    result = UNDEFINED
    for value, condition in reversed(cases):
        result = where(truth(condition), value, result)
    return result


# "and" and "or" short-circuit, so that "x > 0 and log(x) < 1" is always defined.
def _all(first: Node, *others: Node) -> Node:
    *guards, last = map(truth, (first, *others))
    return reduce(lambda rest, guard: where(guard, rest, 0), reversed(guards), last)


def _any(first: Node, *others: Node) -> Node:
    *guards, last = map(truth, (first, *others))
    return reduce(lambda rest, guard: where(guard, 1, rest), reversed(guards), last)


def _relation(symbol: str) -> Builder:
    return lambda a, b: compare(a, symbol, b)


def _repeated(combine: Callable[[Node, Node], Node]) -> Builder:
    return lambda a, b, *others: reduce(combine, others, combine(a, b))


def _plain(op: str) -> Builder:
    return lambda u: apply(op, u)


def _of_reciprocal(op: str) -> Builder:
    return lambda u: apply(op, 1 / u)


_exp, _floor, _ln, _sign = map(_plain, ("exp", "floor", "log", "sign"))


def _power(base: Node, exponent: Node) -> Node:
    if base is E:
        return _exp(exponent)
    if exponent.op == "number" and abs(exponent.payload) > MAX_EXPONENT:
        raise FoldError(f"An exponent may be at most {MAX_EXPONENT:,} in size.")
    return base**exponent


def _log(u: Node, base: Node = E) -> Node:
    return _ln(u) if base is E else apply("log_base", u, base)


def _divide(a: Node, b: Node) -> Node:
    return _log(a.args[0], b.args[0]) if a.op == b.op == "log" else a / b


def _ignoring_nan(combine: Callable[[Node, Node], Node]) -> Builder:
    """fmax or fmin, which give the other argument where one has no value."""

    def defined(u: Node) -> Node:
        return apply("defined", u) if u.args else ONE

    return _repeated(lambda a, b: where(defined(a), where(defined(b), combine(a, b), a), b))


def _ceil(u: Node) -> Node:
    return -_floor(-u)


def _trunc(u: Node) -> Node:
    return _sign(u) * _floor(absolute(u))


def _round(u: Node, digits: Node = ZERO) -> Node:
    scale = _power(number(10), digits)
    # Ties go to the even side: one term steps just at 1.5, 3.5, …, the other just after 0.5, 2.5, …
    return (_floor((u * scale + HALF) / 2) + _ceil((u * scale - HALF) / 2)) / scale


def _clip(u: Node, lo: Node | None, hi: Node | None) -> Node:
    if lo is None or hi is None:
        return maximum(u, lo) if lo else minimum(u, hi) if hi else u
    return minimum(maximum(u, lo), hi)


def _heaviside(u: Node, at_zero: Node = HALF) -> Node:
    return where(compare(u, ">", 0), 1, where(compare(u, "<", 0), 0, at_zero))


def _arctan2(y: Node, x: Node) -> Node:
    # Divide by the larger of |x| and |y|, so that the argument of atan stays within ±1.
    shallow = apply("atan", y / x) + compare(x, "<", 0) * where(compare(y, "<", 0), -PI, PI)
    steep = where(compare(y, "==", 0), 0, _sign(y) * PI / 2 - apply("atan", x / y))
    return where(compare(absolute(x), ">", absolute(y)), shallow, steep)


# logaddexp and expit take the exponential only of negative numbers, so that it never overflows.
def _logaddexp(a: Node, b: Node) -> Node:
    above, below = (u + apply("log1p", _exp(v - u)) for u, v in ((a, b), (b, a)))
    return where(compare(a, ">", b), above, below)


def _expit(u: Node) -> Node:
    return where(compare(u, ">", 0), 1 / (1 + _exp(-u)), _exp(u) / (1 + _exp(u)))


def _special(name: str, *args: Node) -> Node:
    import sympy

    return apply("special", *args, payload=getattr(sympy, name))


def _unary(name: str) -> Builder:
    return lambda u: _special(name, u)


def _binary(name: str) -> Builder:
    return lambda a, u: _special(name, a, u)


def _of_order(name: str, order: int) -> Builder:
    return lambda u: _special(name, number(order), u)


def _spherical(name: str) -> Builder:
    return lambda n, u: (PI / (2 * u)) ** HALF * _special(name, n + HALF, u)


def _elliptic_e(first: Node, m: Node | None = None) -> Node:
    return _special("elliptic_e", first, m) if m else _special("elliptic_e", first)


def _by_name(table: dict[str, Builder]) -> dict[str, Builder]:
    return {name: builder for names, builder in table.items() for name in names.split()}


#: The functions that need no sympy.
ELEMENTARY = _by_name(
    {
        "add": operator.add,
        "subtract": operator.sub,
        "multiply": operator.mul,
        "divide true_divide": _divide,
        "negative": operator.neg,
        "positive real re conjugate": lambda u: u,
        "reciprocal": lambda u: 1 / u,
        "power float_power pow Pow": _power,
        "square": lambda u: u**2,
        "sqrt": lambda u: u**HALF,
        "cbrt": lambda u: _sign(u) * absolute(u) ** (ONE / 3),
        "hypot": lambda a, b: (a**2 + b**2) ** HALF,
        # Exponentials and logarithms
        **{op: _plain(op) for op in ("exp", "expm1", "log1p", "erf", "erfc")},
        "exp2": lambda u: number(2) ** u,
        "exp10": lambda u: number(10) ** u,
        "log ln": _log,
        "log2": lambda u: _log(u, number(2)),
        "log10": lambda u: _log(u, number(10)),
        "logaddexp": _logaddexp,
        "softplus": lambda u: _logaddexp(u, ZERO),
        "expit sigmoid": _expit,
        "logit": lambda u: _ln(u / (1 - u)),
        "ndtr": lambda u: apply("erfc", -u / number(2) ** HALF) / 2,
        # Circular and hyperbolic functions
        **{op: _plain(op) for op in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "sech")},
        **{f"a{f} arc{f}": _plain(f"a{f}") for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
        "cot": lambda u: apply("cos", u) / apply("sin", u),
        "sec": lambda u: 1 / apply("cos", u),
        "csc": lambda u: 1 / apply("sin", u),
        "coth": lambda u: 1 / apply("tanh", u),
        "csch": lambda u: 1 / apply("sinh", u),
        "acot arccot": _of_reciprocal("atan"),
        "asec arcsec": _of_reciprocal("acos"),
        "acsc arccsc": _of_reciprocal("asin"),
        "acoth arccoth": _of_reciprocal("atanh"),
        "asech arcsech": _of_reciprocal("acosh"),
        "acsch arccsch": _of_reciprocal("asinh"),
        "atan2 arctan2": _arctan2,
        "sinc": lambda u: where(compare(u, "==", 0), 1, apply("sin", u) / u),
        "deg2rad radians": lambda u: u * (PI / 180),
        "rad2deg degrees": lambda u: u * (180 / PI),
        # Kinks and jumps
        "abs Abs absolute fabs": absolute,
        "sign sgn": _sign,
        "copysign": lambda a, b: where(compare(b, "<", 0), -absolute(a), absolute(a)),
        "max Max maximum": _repeated(maximum),
        "fmax": _ignoring_nan(maximum),
        "min Min minimum": _repeated(minimum),
        "fmin": _ignoring_nan(minimum),
        "relu": lambda u: maximum(u, ZERO),
        "clip": _clip,
        "heaviside Heaviside": _heaviside,
        "floor": _floor,
        "ceil ceiling": _ceil,
        "trunc fix": _trunc,
        "round rint around": _round,
        "frac": lambda u: u - _floor(u),
        "floor_divide": lambda a, b: _floor(a / b),
        "mod Mod remainder": lambda a, b: UNDEFINED if b is ZERO else a - b * _floor(a / b),
        "fmod": lambda a, b: UNDEFINED if b is ZERO else a - b * _trunc(a / b),
        # Conditions
        "where ITE": lambda condition, a, b: where(truth(condition), a, b),
        "Piecewise": piecewise,
        "less Lt": _relation("<"),
        "less_equal Le": _relation("<="),
        "greater Gt": _relation(">"),
        "greater_equal Ge": _relation(">="),
        "equal Eq": _relation("=="),
        "not_equal Ne": _relation("!="),
        "logical_and And": _all,
        "logical_or Or": _any,
        "logical_not Not": lambda u: 1 - truth(u),
        "logical_xor Xor": _repeated(lambda a, b: where(truth(a), 1 - truth(b), truth(b))),
    }
)

#: The special functions, nearly all computed in `special.py`. sympy's name comes first.
SPECIAL = _by_name(
    {
        "gamma Γ": _unary("gamma"),
        "loggamma": _unary("loggamma"),
        "gammaln lgamma": _plain("gammaln"),
        "factorial": lambda u: _special("gamma", u + 1),
        "polygamma": _binary("polygamma"),
        "digamma psi": _of_order("polygamma", 0),
        "trigamma": _of_order("polygamma", 1),
        "beta": _binary("beta"),
        "lowergamma": _binary("lowergamma"),
        "uppergamma": _binary("uppergamma"),
        "gammainc": lambda a, u: _special("lowergamma", a, u) / _special("gamma", a),
        "gammaincc": lambda a, u: _special("uppergamma", a, u) / _special("gamma", a),
        **{f"bessel{kind} {kind}v": _binary(f"bessel{kind}") for kind in "jyik"},
        **{f"{kind}{n}": _of_order(f"bessel{kind}", n) for kind in "jyik" for n in (0, 1)},
        "spherical_jn": _spherical("besselj"),
        "spherical_yn": _spherical("bessely"),
        **{name: _unary(name) for name in ("airyai", "airybi", "airyaiprime", "airybiprime")},
        "LambertW lambertw": lambda u, branch=ZERO: _special("LambertW", u, branch),
        **{name: _unary(name) for name in ("erfinv", "erfcinv", "erfi", "fresnels", "fresnelc")},
        "ndtri": lambda u: -(number(2) ** HALF) * _special("erfcinv", 2 * u),
        **{name: _unary(name) for name in ("Si", "Ci", "Shi", "Chi")},
        "Ei expi": _unary("Ei"),
        "li": lambda u: _special("Ei", _ln(u)),
        "expint expn": _binary("expint"),
        "E1 exp1": _of_order("expint", 1),
        "elliptic_k ellipk": _unary("elliptic_k"),
        "elliptic_e ellipe ellipeinc": _elliptic_e,
        "elliptic_f ellipkinc": _binary("elliptic_f"),
    }
)

FUNCTIONS: dict[str, Builder] = ELEMENTARY | SPECIAL
