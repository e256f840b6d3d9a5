"""A formula in precise variables: its value at their centres, plus a change with all its digits.

At a relative width of 1e-12, g(x) itself has four digits that vary. g(c + d) − g(c) has all
sixteen, once it is rewritten so that nothing cancels.
"""

from collections.abc import Mapping

import numpy as np

from .._expression.graph import ZERO, Node, apply, is_integer, number, walk, with_args
from .._expression.program import Program
from .algebra import value
from .placed import Placed

# A formula is rewritten if it varies by less than this share of its value.
NEARLY_CONSTANT = 1e-5
# A whole power up to this is multiplied out, so that it holds for a base of either sign.
MAX_EXPANDED_POWER = 6

#: A constant, and an expression for the change from it.
Centred = tuple[Node, Node]


def as_deviation(node: Node, variables: Mapping[Node, Placed]) -> tuple[float, Node] | None:
    """g at the variables' `loc`, and the rest, in which each variable stands for its deviation.

    It is None unless g is nearly constant, and made of operations whose change has a formula.
    """
    known: dict[Node, Centred] = {}
    for part in walk([node]):
        if part.constant:
            known[part] = part, ZERO
        elif part in variables:
            known[part] = number(variables[part].loc), part
        else:
            centre = with_args(part, tuple(known[arg][0] for arg in part.args))
            if part.op not in _OPERATIONS or not np.isfinite(value(centre)):
                return None
            if (change := _change(part.op, centre, *(known[arg] for arg in part.args))) is None:
                return None
            known[part] = centre, change
    centre, change = known[node]
    if not value(centre):
        return None
    steps = np.diag([x.scale * x.reach for x in variables.values()])
    sizes = np.abs(Program([change], [*variables])(*np.hstack([steps, -steps]))[0])
    return (
        (value(centre), change) if 0 < sizes.max() < NEARLY_CONSTANT * abs(value(centre)) else None
    )


_OPERATIONS = "add", "subtract", "multiply", "divide", "power", "exp", "log", "sin", "cos"


def _change(op: str, centre: Node, first: Centred, second: Centred = (ZERO, ZERO)) -> Node | None:
    (u, du), (v, dv) = first, second
    match op:
        case "add" | "subtract":
            return apply(op, du, dv)
        case "multiply":
            return u * dv + du * (v + dv)
        case "divide":
            return (du - centre * dv) / (v + dv)
        case "power" if dv is ZERO and is_integer(v) and 0 < v.payload <= MAX_EXPANDED_POWER:
            n = int(v.payload)
            return du * sum(((u + du) ** k * u ** (n - 1 - k) for k in range(n)), ZERO)
        case "power" if value(u) > 0:
            log_ratio = apply("log1p", du / u)
            return centre * apply("expm1", (v + dv) * log_ratio + dv * apply("log", u))
        case "exp":
            return centre * apply("expm1", du)
        case "log":
            return apply("log1p", du / u)
        case "sin":
            return 2 * apply("cos", u + du / 2) * apply("sin", du / 2)
        case "cos":
            return -2 * apply("sin", u + du / 2) * apply("sin", du / 2)
    return None
