"""Expressions in sympy, for people to read and to work on."""

import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import sympy

from .from_sympy import Expr
from .functions import comparison_of
from .graph import ONE, PI, ZERO, Node, is_absolute, maximum, minimum, walk

# A ratio of integers up to this size is shown as one. A float such as 0.1 has far longer ones.
MAX_SHOWN_INTEGER = 2**32

# The operations that sympy has under another name, or not at all.
_OPERATIONS: dict[str, Callable[..., Expr]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "log_base": sympy.log,
    "gammaln": lambda u: sympy.log(sympy.Abs(sympy.gamma(u))),
    "expm1": lambda u: sympy.exp(u) - 1,
    "log1p": lambda u: sympy.log(1 + u),
}


def to_sympy(expression: Node, symbols: Mapping[Node, Expr]) -> Expr:
    """The expression in sympy, given a symbol for the variable and for each parameter.

    Expressions in switches are turned back into `Piecewise`, `Abs`, `Max` and `Min`.
    """
    values: dict[Node, Expr] = {PI: sympy.pi, **symbols}
    conditions: dict[Node, Expr] = {ONE: sympy.true, ZERO: sympy.false}
    for node in walk([expression]):
        if node.op == "number":
            values[node] = _number(node.payload)
        elif (condition := _condition(node, values, conditions)) is not None:
            conditions[node] = condition
            values[node] = sympy.Piecewise((1, condition), (0, True))
        elif node.args:
            values[node] = _value(node, values, conditions)
    return values[expression]


def _number(value: Fraction) -> Expr:
    short = max(abs(value.numerator), value.denominator) <= MAX_SHOWN_INTEGER
    binary = value.denominator.bit_count() == 1
    exact = sympy.Rational(value.numerator, value.denominator)
    if short or not binary or (value.denominator == 1 and abs(value) < 2**64):
        return exact
    return sympy.Float(exact, precision=53)


def _condition(node: Node, values: dict[Node, Expr], conditions: dict[Node, Expr]) -> Any:
    """The sympy Boolean for a node that is a 0/1 condition, or None for any other node."""
    if node.op == "nonzero":
        return sympy.Ne(values[node.args[0]], 0)
    if node.op == "defined":
        return sympy.Eq(sympy.im(values[node.args[0]]), 0)
    if node.op in ("divide", "power") and (comparison := comparison_of(node)):
        u, relation = comparison
        sides = u.args if u.op == "subtract" else (u, ZERO)
        return sympy.Rel(*(values.get(side, 0) for side in sides), relation)
    if not node.args or not all(arg in conditions for arg in node.args):
        return None
    if node.op == "subtract" and node.args[0] is ONE:
        return ~conditions[node.args[1]]
    if node.op == "where":
        test, then, otherwise = (conditions[arg] for arg in node.args)
        return test & then if node.args[2] is ZERO else sympy.ITE(test, then, otherwise)
    return None


def _value(node: Node, values: dict[Node, Expr], conditions: dict[Node, Expr]) -> Expr:
    args = [values[arg] for arg in node.args]
    if node.op == "where":
        for ours, theirs in ((maximum, sympy.Max), (minimum, sympy.Min)):
            if node is ours(*node.args[1:]):
                return theirs(*args[1:])
        condition = conditions.get(node.args[0], sympy.Ne(args[0], 0))
        return sympy.Piecewise((args[1], condition), (args[2], True))
    if is_absolute(node):
        return sympy.Abs(args[1])
    return (node.payload or _OPERATIONS.get(node.op) or getattr(sympy, node.op))(*args)
