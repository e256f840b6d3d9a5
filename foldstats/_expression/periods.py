"""The period of an expression, read from its structure."""

import math
from fractions import Fraction

from .._numerics.arrays import EPS, quietly
from .graph import Node, X, walk
from .program import value_of

# How far its argument must advance for a function to repeat, or to step by one.
_CYCLES = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "floor": 1.0}
# Two periods have a common multiple if their ratio is a fraction with a denominator up to this.
MAX_DENOMINATOR = 100


@quietly
def period_of(expression: Node) -> float | None:
    """A period T, if the structure shows one.

    Each node must satisfy u(x + T) = u(x) + drift · T, and the whole must have no drift.
    """
    drifts: dict[Node, float] = {}
    periods = []
    for node in walk([expression]):
        inner = [drifts[arg] for arg in node.args]
        if not any(inner):
            drift = float(node is X)
        elif node.op in ("add", "subtract"):
            drift = inner[0] + inner[1] * (1 if node.op == "add" else -1)
            drift *= abs(drift) > 4 * EPS * abs(inner[0])
        elif node.op in ("multiply", "divide") and node.args[1].constant:
            factor = value_of(node.args[1])
            drift = inner[0] * (factor if node.op == "multiply" else 1 / factor)
        elif node.op == "multiply" and node.args[0].constant:
            drift = inner[1] * value_of(node.args[0])
        elif node.op in _CYCLES and math.isfinite(inner[0]):
            periods.append(_CYCLES[node.op] / abs(inner[0]))
            drift = inner[0] if node.op == "floor" else 0.0
        else:
            return None
        drifts[node] = drift
    if drifts[expression] or not periods:
        return None
    period = periods[0]
    for other in periods[1:]:
        ratio = Fraction(period / other).limit_denominator(MAX_DENOMINATOR)
        if not math.isclose(ratio, period / other, rel_tol=8 * EPS):
            return None
        period *= ratio.denominator
    return period
