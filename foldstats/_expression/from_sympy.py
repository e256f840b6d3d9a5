"""Formulas as sympy expressions."""

import math
import operator
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, TypeAlias

import sympy

from .._errors import FoldError
from .._numerics.bounds import Bounds
from .._numerics.precise import SOME_BITS
from .functions import FUNCTIONS, UNDEFINED, Builder, E, piecewise
from .graph import ONE, PI, ZERO, Node, apply, compare, number, parameter, post_order
from .tokens import REAL_ONLY
from .user_functions import closed_form, is_precise, is_user_defined

Expr: TypeAlias = Any  # sympy has no types

_CONSTANTS = {sympy.pi: PI, sympy.E: E, sympy.true: ONE, sympy.false: ZERO, sympy.nan: UNDEFINED}
_SMALLEST = math.ulp(0.0)


def _imaginary_part(u: Node) -> Node:
    # Zero where u is real. A complex u is NaN here, and the difference stays NaN.
    return ZERO if u.op == "parameter" else apply("sign", u) - apply("sign", u)


# By the name of sympy's class: the functions of text formulas, and those that only sympy has.
_CLASSES: dict[str, Builder] = FUNCTIONS | {
    "Add": lambda *terms: reduce(operator.add, terms),
    "Piecewise": lambda *parts: piecewise(*zip(parts[::2], parts[1::2], strict=True)),
    "UnevaluatedExpr": FUNCTIONS["positive"],
    "im": _imaginary_part,
    "arg": lambda u: PI * compare(u, "<", 0),
    "jn": FUNCTIONS["spherical_jn"],
    "yn": FUNCTIONS["spherical_yn"],
}


def from_sympy(expr: Expr) -> Node:
    """The expression as a graph. Every symbol, x too, becomes the parameter of its name."""
    parts = post_order([expr], _operands)
    if any(map(_is_user_call, parts)):
        expr = expr.replace(_is_user_call, closed_form)
        parts = post_order([expr], _operands)
    _symbols(parts)
    # Parts are keyed by identity, since sympy's hash and == recurse.
    nodes: dict[int, Node] = {}
    for part in parts:
        nodes[id(part)] = _convert(part, [nodes[id(operand)] for operand in _operands(part)])
    return nodes[id(expr)]


def bounds_of(expr: Expr) -> dict[str, Bounds]:
    """The closed range that each symbol's assumptions allow, and whether it must be an integer."""
    bounds = {}
    for name, symbol in _symbols(post_order([expr], _operands)).items():
        least = 1.0 if symbol.is_integer else _SMALLEST
        lo = least if symbol.is_positive else 0.0 if symbol.is_nonnegative else -math.inf
        hi = -least if symbol.is_negative else 0.0 if symbol.is_nonpositive else math.inf
        bounds[name] = (lo, hi, bool(symbol.is_integer))
    return bounds


def _operands(expr: Expr) -> Sequence[Expr]:
    """The parts that `_convert` needs. What cannot be converted is refused before its parts are."""
    if isinstance(expr, sympy.Piecewise):
        return [part for case in expr.args for part in case.args]
    if isinstance(expr, sympy.Rel):
        return [side for side in expr.args if not _infinite(side)]
    name = type(expr).__name__
    if isinstance(expr, (sympy.Integral, sympy.Derivative, sympy.Sum, sympy.Product, sympy.Limit)):
        raise FoldError(
            f"The formula holds an unevaluated {name}. Call .doit() on it, or pass a Python "
            "function."
        )
    known = name in _CLASSES and not is_user_defined(type(expr))
    basic = isinstance(expr, sympy.Basic)
    if not (basic and (expr.is_Atom or expr.is_Mul or known or _is_user_call(expr))):
        raise FoldError(f"A formula cannot hold sympy's {name}. Pass a Python function instead.")
    return tuple(expr.args)


def _is_user_call(expr: Expr) -> bool:
    return isinstance(expr, sympy.Function) and is_user_defined(type(expr))


def _infinite(expr: Expr) -> int:
    return (expr is sympy.oo) - (expr is sympy.S.NegativeInfinity)


def _symbols(parts: list[Expr]) -> dict[str, Expr]:
    symbols: dict[str, Expr] = {}
    for part in parts:
        if isinstance(part, sympy.Symbol) and symbols.setdefault(part.name, part) != part:
            raise FoldError(
                f"The formula holds two different symbols named {part.name!r}, probably made with "
                "different assumptions. Use one of them throughout."
            )
    return symbols


def _convert(expr: Expr, operands: list[Node]) -> Node:
    if expr.is_Atom:
        return _atom(expr)
    if expr.is_Mul:
        return _product(operands)
    if isinstance(expr, sympy.Rel):
        if len(operands) < 2:
            # A comparison with infinity, as from an Interval, is the same for all finite values.
            return _atom(expr.func(*map(_infinite, expr.args)))
        return compare(operands[0], expr.rel_op, operands[1])
    name = type(expr).__name__
    if not _is_user_call(expr):
        return _CLASSES[name](*operands)
    if not (is_precise(type(expr)) or hasattr(expr, "_imp_")):
        raise FoldError(
            f"The function {name} has no definition. Substitute an expression for it, or give its "
            "class an _eval_evalf method."
        )
    return apply("special", *operands, payload=type(expr))


def _atom(expr: Expr) -> Node:
    if isinstance(expr, sympy.Symbol):
        if expr.is_extended_real is False:
            raise FoldError(f"The symbol {expr.name!r} must be allowed to be real.")
        return parameter(expr.name)
    if expr in _CONSTANTS:
        return _CONSTANTS[expr]
    if isinstance(expr, sympy.NumberSymbol):
        expr = expr.evalf(math.ceil(SOME_BITS * math.log10(2)))
    if not isinstance(expr, (sympy.Rational, sympy.Float)):
        hint = f" {REAL_ONLY} For a parameter named I, use Symbol('I')." * (expr is sympy.I)
        raise FoldError(f"A formula must be real and finite, but this holds {expr}.{hint}")
    if not expr.is_zero and not 0 < abs(float(expr)) < math.inf:
        raise FoldError(
            f"The number {expr.evalf(3)!s} lies outside the range of floats. Change the units."
        )
    exact = sympy.Rational(expr)
    return number(Fraction(exact.p, exact.q))


def _product(factors: list[Node]) -> Node:
    """sympy writes x/3 as (1/3)·x and x/y as x·y⁻¹. A true division rounds only once."""
    above, below = ONE, ONE
    # It also writes log(x, b) as log(x)·log(b)⁻¹, which would miss the exact powers of b.
    logs = [factor for factor in factors if factor.op == "log"]
    for factor in [factor for factor in factors if _is_reciprocal(factor)]:
        if logs and factor.args[0].op == "log":
            factors[factors.index(logs[-1])] = FUNCTIONS["divide"](logs[-1], factor.args[0])
            factors.remove(factor)
            logs.pop()
    for factor in factors:
        if factor.op == "number" and float(factor.payload) != factor.payload:
            top, bottom = factor.payload.as_integer_ratio()
            if max(abs(top), bottom) < 2**53:
                factor, below = number(top), below * bottom
        if _is_reciprocal(factor):
            below *= factor.args[0]
        else:
            above *= factor
    return above / below


def _is_reciprocal(node: Node) -> bool:
    return node.op == "power" and node.args[1] is number(-1)
