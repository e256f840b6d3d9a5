"""Bounds on quotients such as sin(t) / t, whose naive bounds stay wide however small the box.

If u and v both vanish at t = 0, then u / v = u′(θt) / v′(θt) for some θ in [0, 1] (Cauchy).
"""

from .._expression import graph
from .._expression.calculus import derivative
from .._expression.graph import ZERO, Node, X, substitute, walk
from .._expression.program import operation_of, value_of

#: θ, which ranges over [0, 1]. No input can have this name.
THETA = graph.parameter("a share")
# The highest order of a common zero of u and v, and the most subexpressions that are tried as t.
MAX_ZERO_ORDER, MAX_TRIED_NODES = 4, 16


def without_common_zero(node: Node) -> Node | None:
    """For a quotient that is 0/0 where some part of it is zero, the quotient of derivatives."""
    if node.op != "divide" or node.args[1].piecewise_constant:
        return None
    shared = set(walk(node.args[:1]))
    candidates = [t for t in walk(node.args[1:]) if t in shared and not t.piecewise_constant]
    for t in candidates[::-1][:MAX_TRIED_NODES]:
        parts = [substitute(part, {t: X}) for part in node.args]
        if not _smooth_in_x(parts):
            continue
        order = 0
        while order < MAX_ZERO_ORDER and _vanish(parts):
            parts, order = [derivative(part) for part in parts], order + 1
        if order:
            return substitute(parts[0] / parts[1], {X: THETA * t})
    return None


def _smooth_in_x(parts: list[Node]) -> bool:
    """Whether the expressions have no operation in `SWITCHES`, and no break that depends on X."""
    for node in walk(parts):
        places = operation_of(node).breaks(*node.args) if node.args else ()
        if node.op in graph.SWITCHES or X in walk(place.guard for place in places):
            return False
    return True


def _vanish(parts: list[Node]) -> bool:
    """Whether the structure of the parts shows them to be zero at X = 0."""

    def at_zero(old: Node, args: tuple[Node, ...]) -> Node:
        node = graph.with_args(old, args)
        zero = old is X or (old.op == "divide" and args[0] is ZERO)
        return ZERO if zero or (node.constant and value_of(node) == 0) else node

    return all(graph.rewrite(part, at_zero) is ZERO for part in parts)
