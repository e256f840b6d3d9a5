"""The limit of an expression where a parameter makes it 0/0 or 1^∞, as (x^λ − 1)/λ at λ = 0.

The parameters move away from their values by a small T. Each node is then m / Tᵏ with m smooth in
T, and a pole is divided out by Taylor's theorem where the first terms of m vanish.
"""

import itertools
import math
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import NamedTuple

from .._numerics.precise import SOME_BITS, precise
from .calculus import derivative
from .graph import ONE, SWITCHES, ZERO, Node, X, apply, parameter, parameters_of, substitute, walk
from .program import Program, operation_of, value_of

# T, the offset of the parameters from their limit point, named so as not to clash with a user's.
_T = parameter("∂T")
# Taylor terms kept when a power of T is divided out, and the highest order of a zero or a pole.
TAYLOR_TERMS, MAX_POLE_ORDER = 4, 4
# Test values of x. Between jumps an expression is analytic, so a few show if it is identically 0.
PROBES = [sign * x for x in (0.37, 0.83, 1.9, 43.7, 1.3e4, 2.9e9) for sign in (1, -1)]
# The values that `vanishes` substitutes for each discontinuous operation, in every combination.
_MODES = {"sign": (-1, 1), "floor": (-3, 7), "defined": (0, 1)}
MAX_SWITCHES = 6


class _Laurent(NamedTuple):
    """smooth / T^pole, where the first `terms` Taylor terms of `smooth` in T are exact."""

    smooth: Node
    pole: int = 0
    terms: float = math.inf


class _NoLimitError(Exception):
    """A node has a pole that nothing cancels, or a singularity of another kind."""


def limit(expression: Node, values: Mapping[Node, Node], moving: Collection[Node]) -> Node | None:
    """The expression as the `moving` parameters tend to their values, and the others have theirs.

    None if no limit is found, or if it depends on the direction.
    """
    # With several parameters, take the limit along two directions with arbitrary slopes.
    lines = []
    for slope in (Fraction(17, 11), Fraction(-29, 13))[: len(moving)]:
        moved = {p: values[p] + slope**i * _T for i, p in enumerate(moving)}
        lines.append(substitute(expression, {**values, **moved}))
    try:
        first, *others = map(_limit_in_t, lines)
    except _NoLimitError:
        return None
    return first if all(vanishes(first - other) for other in others) else None


def probes_of(k: int) -> list[float]:
    """Test values for the k-th parameter: `PROBES`, scaled so that the variables' order varies."""
    return [x * (0.5 + math.sqrt((k + 2.1) * (i + 3.3)) % 1) for i, x in enumerate(PROBES)]


def vanishes(expression: Node) -> bool:
    """Whether an expression is zero wherever it is defined, for any values of sign, floor etc."""
    switches = [n for n in walk([expression]) if n.op in SWITCHES and not n.constant]
    if len(switches) > MAX_SWITCHES:
        return False
    free = [*map(parameter, parameters_of(expression))]
    program, defined = Program([expression], [X, *free, *switches]), False
    for i, x in enumerate(PROBES[: 1 if expression.constant else None]):
        others = [probes_of(k)[i] for k in range(len(free))]
        for modes in itertools.product(*(_MODES[switch.op] for switch in switches)):
            (value,) = program.precise(precise(x, SOME_BITS), *others, *modes)
            if abs(value) > 0:
                return False
            defined |= value == 0
    return defined


def _limit_in_t(expression: Node) -> Node:
    found: dict[Node, _Laurent | None] = {}
    for node in walk([expression]):
        try:
            found[node] = _expand(node, [found[arg] for arg in node.args])
        except _NoLimitError:
            found[node] = None  # harmless in the case of a "where" that is not chosen
    return _at_zero(_without_pole(found[expression], terms=1).smooth)


def _expand(node: Node, args: list[_Laurent | None]) -> _Laurent:
    if not args:
        return _Laurent(node)
    if node.op == "where":
        test = _without_pole(args[0])
        if (condition := _at_zero(test.smooth)).constant and value_of(condition) in (0, 1):
            chosen = _without_pole(args[1] if value_of(condition) else args[2])
            return chosen._replace(terms=min(chosen.terms, test.terms))
    given = [arg for arg in args if arg is not None]
    if len(given) < len(args):
        raise _NoLimitError
    return _apply(node.op, *given, payload=node.payload)


def _apply(op: str, *args: _Laurent, payload: object = None) -> _Laurent:
    a, b, terms = args[0], args[-1], min(arg.terms for arg in args)
    if op in ("add", "subtract"):
        pole = max(a.pole, b.pole)
        return _Laurent(apply(op, *(u.smooth * _T ** (pole - u.pole) for u in args)), pole, terms)
    if op == "multiply":
        return _Laurent(a.smooth * b.smooth, a.pole + b.pole, terms)
    if op == "divide":
        order = _order(b)
        divisor = _divided(b, order, TAYLOR_TERMS)
        quotient = a.smooth * _T**b.pole / divisor.smooth
        return _Laurent(quotient, a.pole + order, min(terms, divisor.terms))
    if op == "log_base":
        return _apply("divide", _apply("log", a), _apply("log", b))
    if op == "power" and b.pole:
        return _apply("exp", _apply("multiply", b, _apply("log", a)))
    if op == "power" and b.smooth.op == "number" and b.smooth.payload.denominator == 1:
        n = abs(int(b.smooth.payload))
        power = _Laurent(a.smooth**n, a.pole * n, terms)
        return power if b.smooth.payload > 0 else _apply("divide", _Laurent(ONE), power)

    args = tuple(map(_without_pole, args))
    node, terms = apply(op, *(u.smooth for u in args), payload=payload), min(u.terms for u in args)
    if node.args and _is_on_a_break(node):
        # At a break, a switch or a positive power has a value but no Taylor series.
        root = op == "power" and b.smooth.op == "number" and b.smooth.payload > 0
        if not (root or op in SWITCHES):
            raise _NoLimitError
        terms = 1
    return _Laurent(node, 0, terms)


def _is_on_a_break(node: Node) -> bool:
    """Whether an operation is at one of its breaks for T = 0, whatever x is."""
    for guard, integers in operation_of(node).breaks(*node.args):
        if _T in walk([guard]):
            guard = _at_zero(guard)
            if vanishes(guard) or (integers and guard.constant and value_of(guard) % 1 == 0):
                return True
    return False


def _at_zero(expression: Node) -> Node:
    return substitute(expression, {_T: ZERO})


def _order(u: _Laurent) -> int:
    """The order of the zero of u's smooth part at T = 0."""
    node = u.smooth
    for order in range(MAX_POLE_ORDER + 1):
        if not vanishes(_at_zero(node)):
            return order
        node = derivative(node, _T)
    raise _NoLimitError


def _divided(u: _Laurent, order: int, terms: int) -> _Laurent:
    """u's smooth part over T^order, as a Taylor polynomial."""
    if not order:
        return u
    if u.terms <= order:
        raise _NoLimitError
    node, total = u.smooth, ZERO
    for k in range(order + terms):
        node = derivative(node, _T) / k if k else node
        if k >= order:
            total = total + _at_zero(node) * _T ** (k - order)
        elif not vanishes(_at_zero(node)):
            raise _NoLimitError
    return _Laurent(total, 0, min(u.terms - order, terms if _T in walk([node]) else math.inf))


def _without_pole(u: _Laurent | None, terms: int = TAYLOR_TERMS) -> _Laurent:
    if u is None or u.pole > MAX_POLE_ORDER:
        raise _NoLimitError
    return _divided(u, u.pole, terms)
