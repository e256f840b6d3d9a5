"""Giving parameters their values, even at or beside a removable singularity."""

from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache

import numpy as np

from .._numerics.arrays import quietly
from . import graph
from .graph import ONE, ZERO, Node, X, apply, compare, is_integer, number, parameter, where
from .limits import PROBES, limit, probes_of
from .program import Program, value_of

# With a divisor g below this, (exp(g·x) − 1)/g has lost three digits, and is rewritten.
SMALL_TERM = 1e-3
# A divisor below this counts as zero: its products underflow, so the limit is taken.
UNDERFLOWS = 1e-290
# A zero that `apply` does not simplify away.
_OPAQUE_ZERO = apply("sin", ZERO)
# Functions that are small where their argument is.
_THROUGH_ZERO = ("sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh", "expm1", "log1p")


@quietly
def bind(expression: Node, values: Mapping[str, float]) -> Node:
    """The expression with numbers for parameters. At a removable singularity, its limit.

    A parameter that has no value is a variable, like X.
    """
    numbers = {parameter(name): number(value) for name, value in values.items()}
    divisors, names, program = _divisors(expression)
    given = [values[name] if name in values else probes_of(k)[:6] for k, name in enumerate(names)]
    inputs = np.array(PROBES[:6]), *(np.array(value, dtype=float)[()] for value in given)
    sizes = [np.fmax.reduce(np.abs(divisor)) for divisor in program(*inputs)]
    zero = [divisor for divisor, size in zip(divisors, sizes, strict=True) if size < UNDERFLOWS]
    involved = set().union(*map(graph.parameters_of, zero))
    moving = [parameter(name) for name in sorted(involved) if name in values]
    bound = None
    if moving:
        tiny = {p: ZERO for p in moving if abs(values[p.payload]) < UNDERFLOWS}
        bound = limit(expression, numbers | tiny, moving)
    if bound is None:
        # Where there is no limit, 0 × ∞ must not be simplified to 0.
        opaque = {p: numbers[p] + _OPAQUE_ZERO for p in moving if 0 in sizes}
        bound = graph.substitute(expression, numbers | opaque)
        bound = graph.rewrite(bound, _without_infinity) if moving else bound
    cancels = any(size < SMALL_TERM for size in sizes)
    return graph.rewrite(bound, _without_cancellation) if cancels else bound


def divisors_of(expression: Node) -> list[Node]:
    """Everything by which an expression divides."""
    divisors = []
    for node in graph.walk([expression]):
        if node.op == "divide":
            divisors.append(node.args[1])
        elif node.op == "log_base":
            divisors.append(node.args[1] - 1)
        elif node.op == "power" and node.args[1].op == "number" and node.args[1].payload < 0:
            divisors.append(node.args[0])
    return divisors


@lru_cache(maxsize=256)
def _divisors(expression: Node) -> tuple[list[Node], tuple[str, ...], Program]:
    """The divisors that depend on parameters, all the parameters' names, and a program of both."""
    divisors = list(filter(graph.parameters_of, divisors_of(expression)))
    names = graph.parameters_of(expression)
    return divisors, names, Program(divisors, [X, *map(parameter, names)])


def _without_infinity(old: Node, args: tuple[Node, ...]) -> Node | None:
    """A number for a constant such as 1/(1 + 1/0), which has none in multiple precision."""
    node = graph.with_args(old, args)
    if node.constant and np.isinf([*map(value_of, args)]).any():
        return number(float(value)) if np.isfinite(value := value_of(node)) else None
    return None


def _without_cancellation(old: Node, args: tuple[Node, ...]) -> Node | None:
    """The operation with expm1 or log1p, where a tiny number would be lost beside 1."""
    node = graph.with_args(old, args)
    if node.op in ("add", "subtract"):
        return _small_difference(node)
    if node.op == "log":
        return _log(node.args[0])
    if node.op == "log_base" and _offset_from_one(node.args[1]):
        return _log(node.args[0]) / _log(node.args[1])
    return _large_power(*node.args) if node.op == "power" else None


def _large_power(base: Node, exponent: Node) -> Node | None:
    """(1 + s)ⁿ for a small s and a large n, in a form that keeps the digits of s."""
    if base.op == "where" and not base.piecewise_constant:
        condition, *cases = base.args
        powers = [_large_power(case, exponent) if case.op != "where" else None for case in cases]
        then, otherwise = (p or case**exponent for p, case in zip(powers, cases, strict=True))
        return where(condition, then, otherwise) if any(powers) else None
    if _size(exponent) < 1 / SMALL_TERM or not (small := _offset_from_one(base)):
        return None
    power = apply("exp", exponent * apply("log1p", small))
    # A whole exponent takes a negative base too.
    return where(compare(small, ">", -1), power, base**exponent) if is_integer(exponent) else power


def _small_difference(node: Node) -> Node | None:
    """A sum that is the difference of two nearly equal terms, in a form that does not cancel."""
    (i, p), (j, q) = map(_factor, node.args)
    if i != (j if node.op == "subtract" else -j):
        return None
    if p is ONE:
        i, p, q = -i, q, p
    if q is ONE and p.op in ("cos", "cosh") and _size(p.args[0]) < SMALL_TERM:
        sign, sine = (-1, "sin") if p.op == "cos" else (1, "sinh")
        return i * 2 * sign * apply(sine, p.args[0] / 2) ** 2
    v, w = _exponent_of(p), _exponent_of(q)
    if v is None or w is None:
        return None
    (k, v_rest), (m, w_rest) = _factor(v), _factor(w)
    gap = (k - m) * v_rest if v_rest is w_rest else v - w
    if not _size(gap) < SMALL_TERM:
        return None
    if q is ONE:
        return i * apply("expm1", gap)
    # The greater term is taken out, so that the other factor cannot overflow.
    return i * where(compare(gap, "<", 0), q * apply("expm1", gap), -p * apply("expm1", -gap))


def _factor(node: Node) -> tuple[Fraction, Node]:
    """Split a node into (numeric coefficient, remaining factor)."""
    if node.op == "number":
        return node.payload, ONE
    if node.op == "multiply" and "number" in (arg.op for arg in node.args):
        (i, p), (j, q) = map(_factor, node.args)
        return i * j, p * q
    return Fraction(1), node


def _log(u: Node) -> Node:
    small = _offset_from_one(u)
    return apply("log1p", small) if small else apply("log", u)


def _exponent_of(node: Node) -> Node | None:
    """The logarithm of a node, if it is an exponential of some kind."""
    if node.op == "power" and not is_integer(node.args[1]):
        return node.args[1] * _log(node.args[0])
    return ZERO if node is ONE else node.args[0] if node.op == "exp" else None


def _offset_from_one(node: Node) -> Node | None:
    """s, if the node is 1 + s for a small s."""
    if node.op == "number":
        rest = node - 1
    elif node.op == "add" and ONE in node.args:
        rest = node.args[node.args[0] is ONE]
    elif node.op == "subtract" and node.args[0] is ONE:
        rest = -node.args[1]
    else:
        return None
    return rest if _size(rest) < SMALL_TERM else None


def _size(expression: Node) -> float:
    """The order of magnitude of an expression, if that of x is 1."""
    sizes: dict[Node, np.float64] = {}
    for node in graph.walk([expression]):
        inner = [sizes[arg] for arg in node.args]
        if node.constant:
            size = abs(value_of(node))
        elif node.op in ("multiply", "divide"):
            size = inner[0] * (inner[1] if node.op == "multiply" else 1 / inner[1])
        elif node.op in ("add", "subtract", "where", *_THROUGH_ZERO):
            size = max(inner[-2:])
        elif node.op == "power" and is_integer(node.args[1]):
            size = inner[0] ** value_of(node.args[1])
        else:
            size = np.float64(1)
        sizes[node] = size
    return float(sizes[expression])
