"""Where a formula may have a feature so small that it lies between the lines of a scan.

A small island or bump holds an extreme of the argument of some function, or has corners at which
two conditions change together. Newton's method finds those from afar, however small it is.
"""

from itertools import combinations

import numpy as np

from ..._expression.calculus import derivative
from ..._expression.graph import ZERO, Node, X, walk
from ..._expression.program import Program, operation_of
from ..._numerics.arrays import Array
from .axis import Axis

# The arguments and the conditions that are looked at, at most.
MAX_TERMS = 12
# Newton's method starts from these spreads beside the medians, and takes so many steps.
STARTS, STEPS = np.array([-2.9, 0.13, 3.1]), 10
# It has settled when a step is below this share of the scale.
SETTLED = 1e-6


def seeds_of(formula: Node, t: Node, outer: Axis, inner: Axis) -> Array:
    """Values of t, the outer input of a formula in X, at which to look."""
    nodes = [node for node in walk([formula]) if node.args and not node.constant]
    guards = [one.guard for node in nodes for one in operation_of(node).breaks(*node.args)]
    guards = [u for u in dict.fromkeys(guards) if not u.piecewise_constant][:MAX_TERMS]
    arguments = [node.args[0] for node in nodes if len(node.args) == 1]
    terms = [u for u in dict.fromkeys(guards + arguments) if not u.piecewise_constant]
    slopes = [(derivative(u, t), derivative(u)) for u in terms[: 2 * MAX_TERMS]]
    systems = [pair for pair in slopes if not (pair[0].constant or pair[1].constant)]
    systems += [pair for pair in slopes if pair[1] is ZERO and not pair[0].constant]
    systems += combinations(guards, 2)
    if not systems:
        return np.empty(0)

    equations = list(dict.fromkeys(u for pair in systems for u in pair))
    program = Program([v for u in equations for v in (u, derivative(u, t), derivative(u))], [t, X])
    grid = np.reshape(np.meshgrid(STARTS, STARTS), (2, -1))
    rows = np.repeat([[equations.index(u) for u in pair] for pair in systems], grid.shape[1], 0)
    spreads = np.array([[outer.spread], [inner.spread]])
    x = np.tile([[outer.median], [inner.median]] + spreads * grid, len(systems))
    for _ in range(STEPS):
        x = np.array([outer.clip(x[0], strictly=True), inner.clip(x[1], strictly=True)])
        values = np.reshape(program(x[0], x[1]), (len(equations), 3, -1))
        own = values[rows, :, np.arange(len(rows))[:, None]] * np.append(1, spreads)
        own /= np.abs(own[..., 1:]).max(axis=2, keepdims=True)
        own[~np.isfinite(own).all(axis=2)] = 0.0
        step = spreads * (np.linalg.pinv(own[..., 1:]) @ own[..., :1])[..., 0].T
        x = x - step
    found = np.sort(x[0, (np.abs(step[0]) < SETTLED * outer.scale(x[0])) & own.any(axis=(1, 2))])
    found = outer.inside(found[np.diff(found, prepend=-np.inf) > SETTLED * outer.scale(found)])
    # On the very point, lines are degenerate.
    return np.append(found + SETTLED / 7 * outer.scale(found), found[1:] / 2 + found[:-1] / 2)
