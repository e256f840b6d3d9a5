"""Simplifications that hold because a part of an expression has one sign on the inputs' supports.

Without them, |u| or (√u)² would hide from the plan that a sum or a product goes on through u.
"""

from collections.abc import Mapping

from .._expression.functions import HALF
from .._expression.graph import Node, is_absolute, number, rewrite, walk
from .._expression.ranges import ranges_of
from .algebra import has_rounded_masses, variables_of
from .placed import Placed

_TWO = number(2)


def with_known_signs(node: Node, variables: Mapping[Node, Placed]) -> Node:
    """An expression with u for |u| and for (√u)² where u ≥ 0, and with −u for |u| where u ≤ 0."""
    parts = [part for part in walk([node]) if not part.constant]
    if not any(is_absolute(part) or _is_squared_root(part) for part in parts):
        return node
    own = {one: variables[one] for one in variables_of(node)}
    ranges = ranges_of(node, {one: x.support for one, x in own.items()})
    is_rounded = has_rounded_masses(node, {one for one, x in own.items() if x.has_masses})

    def simpler(old: Node, args: tuple[Node, ...]) -> Node | None:
        if is_absolute(old):
            lo, hi = ranges[old.args[1]]
            return args[1] if lo >= 0 else -args[1] if hi <= 0 else None
        if _is_squared_root(old) and not is_rounded(old) and ranges[old.args[0].args[0]][0] >= 0:
            return args[0].args[0]
        return None

    return rewrite(node, simpler)


def _is_squared_root(node: Node) -> bool:
    is_square = node.op == "power" and node.args[1] is _TWO
    return is_square and node.args[0].op == "power" and node.args[0].args[1] is HALF
