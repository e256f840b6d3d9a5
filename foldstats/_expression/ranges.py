"""The ranges of the parts of an expression in several variables, by interval arithmetic."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import product

import numpy as np

from .._numerics.arrays import Array, quietly
from . import intervals
from .functions import HALF
from .graph import Node, is_absolute, maximum, minimum, walk
from .program import operation_of, value_of

# A ratio is multiplied out if that gives up to so many terms, from formulas of so many parts.
MAX_EXPANDED, MAX_PARTS = 200, 60

# A polynomial: the coefficient of each set of factors and their powers.
Terms = dict[frozenset[tuple[Node, int]], float]


@quietly
def ranges_of(whole: Node, leaves: Mapping[Node, tuple[float, float]]) -> dict[Node, Array]:
    """A column of bounds for each part, given those of the leaves. They may be too wide."""
    known: dict[Node, Array] = {}
    for node in walk([whole]):
        if node.constant:
            known[node] = np.full((2, 1), value_of(node))
        elif node in leaves:
            known[node] = np.reshape(leaves[node], (2, 1)).astype(float)
        else:
            found = _enclosed(node, [known[arg] for arg in node.args])
            known[node] = np.where(np.isnan(found), intervals.WHOLE_LINE, found)
            if node.op == "divide":
                known[node] = _common(
                    [known[node], *_ratio_bounds(node.args[0], node.args[1], known)]
                )
    return known


def _enclosed(node: Node, args: list[Array]) -> Array:
    operation = operation_of(node)
    if node.op == "where":
        for extreme, function in ((maximum, np.maximum), (minimum, np.minimum)):
            if node is extreme(*node.args[1:]):
                return np.asarray(function(*args[1:]))
        return np.array([np.minimum(args[1][0], args[2][0]), np.maximum(args[1][1], args[2][1])])
    if node.op in ("sign", "floor"):
        return np.asarray(operation.evaluate(args[0]))
    if is_absolute(node):
        return intervals.even(np.abs, args[1])
    # A variable may have point masses: at whole exponents, or at a 0 whose reciprocal is +inf.
    if node.op == "power" and args[0][0] < 0:
        if not node.args[1].constant or (args[0][1] == 0 and args[1][0] < 0):
            return intervals.WHOLE_LINE
    elif node.op == "divide" and args[1][1] == 0:
        return intervals.WHOLE_LINE
    return operation.enclose(*args) if operation.enclose else intervals.WHOLE_LINE


def _common(bounds: list[Array]) -> Array:
    low, high = np.swapaxes(bounds, 0, 1)
    return np.array([np.fmax.reduce(low), np.fmin.reduce(high)])


def _ratio_bounds(top: Node, bottom: Node, known: dict[Node, Array]) -> Iterator[Array]:
    """Bounds on u / v = m + (u − m v) / v, for each monomial m by which terms then cancel."""

    def enclosed(polynomial: Terms) -> Array:
        total = np.zeros((2, 1))
        for factors, weight in polynomial.items():
            powers = (intervals.power(known[f], np.full((2, 1), float(n))) for f, n in factors)
            total = total + reduce(intervals.multiply, powers, np.full((2, 1), weight))
        return total

    is_root = bottom.op == "power" and bottom.args[1] is HALF
    u, v = _expanded(top), _expanded(bottom := bottom.args[0] if is_root else bottom)
    u = _product(u, u) if is_root else u
    if len(u) * len(v) > MAX_EXPANDED:
        return
    for ours, theirs in product(u, v):
        if (over := Counter(dict(ours))) >= (under := Counter(dict(theirs))):
            m = {frozenset((over - under).items()): u[ours] / v[theirs]}
            rest = _sum(u, _product(m, v), -1)
            found = enclosed(m) + intervals.divide(enclosed(rest), known[bottom])
            yield np.sqrt(found[1]) * [[-1], [1]] if is_root else found


def _expanded(node: Node) -> Terms:
    """An expression multiplied out, as far as that gives few terms."""
    if node.constant:
        return {frozenset(): float(value_of(node))}
    whole: Terms = {frozenset([(node, 1)]): 1.0}
    is_square = node.op == "power" and node.args[1].payload == 2
    if (
        not (is_square or node.op in ("add", "subtract", "multiply"))
        or len(walk([node])) > MAX_PARTS
    ):
        return whole
    first, second = map(_expanded, node.args[:1] * 2 if is_square else node.args)
    if node.op in ("add", "subtract"):
        return _sum(first, second, 1 if node.op == "add" else -1)
    return _product(first, second) if len(first) * len(second) <= MAX_EXPANDED else whole


def _sum(first: Terms, second: Terms, sign: int) -> Terms:
    sums = {key: first.get(key, 0.0) + sign * second.get(key, 0.0) for key in first | second}
    return {key: weight for key, weight in sums.items() if weight}


def _product(first: Terms, second: Terms) -> Terms:
    terms: Terms = defaultdict(float)
    for ours, theirs in product(first, second):
        factors = Counter(dict(ours)) + Counter(dict(theirs))
        terms[frozenset(factors.items())] += first[ours] * second[theirs]
    return _sum(terms, {}, 1)
