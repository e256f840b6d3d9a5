"""Exact derivatives of an expression, and a bound on its rounding error, as expressions."""

from .._numerics.arrays import TINY
from .graph import ONE, SWITCHES, ZERO, Node, NodeOrNumber, X, apply, walk, where
from .program import operation_of


def derivative(expression: Node, by: Node = X) -> Node:
    """The derivative by the variable or by a parameter, valid between jumps of sign, floor etc."""
    slopes: dict[Node, Node] = {}
    for node in walk([expression]):
        inner = [slopes[arg] for arg in node.args]
        if node.piecewise_constant or all(slope is ZERO for slope in inner):
            slope = ONE if node is by else ZERO
        elif node.op == "where":
            slope = where(node.args[0], inner[1], inner[2])
        elif node.op == "subtract":
            slope = inner[0] - inner[1]
        else:
            slope = ZERO
            partials = operation_of(node).partials(node, *node.args)
            for partial, factor in zip(partials, inner, strict=True):
                slope = slope + _product(node, partial, factor)
        slopes[node] = slope
    return slopes[expression]


def rounding(*expressions: Node) -> list[Node]:
    """Running error bounds, to first order, in units of one rounding. x itself counts as exact.

    The bound of y = f(u, …) is |y|, for its own rounding, plus Σ |∂f/∂u| times the bound of u.
    """
    bounds: dict[Node, Node] = {}
    # Arithmetic on literal numbers is exact; on `held` inputs it rounds, and may cancel.
    rounded: set[Node] = set()
    for node in walk(expressions):
        if not node.piecewise_constant or node.op == "held" or not rounded.isdisjoint(node.args):
            rounded.update([] if node.op in SWITCHES else [node])
        inner = [bounds[arg] for arg in node.args]
        if node.args and (roundings := operation_of(node).argument_error):
            inner[0] = inner[0] + roundings * _magnitude(node.args[0])
        if _exact(node):
            bound = ZERO
        elif node.op == "where":
            bound = where(node.args[0], inner[1], inner[2])
        else:
            bound = _magnitude(node)
            if node in rounded and any(error is not ZERO for error in inner):
                partials = operation_of(node).partials(node, *node.args)
                for partial, arg, error in zip(partials, node.args, inner, strict=True):
                    if node.op == "power" and arg.piecewise_constant and arg is node.args[1]:
                        # The true partial by the exponent is NaN unless the base is positive.
                        partial = node * apply("log", _magnitude(node.args[0]) + TINY)
                    if error is not ZERO:
                        bound = bound + _product(node, _magnitude(ONE * partial), error)
        bounds[node] = bound
    return [bounds[expression] for expression in expressions]


def _product(node: Node, partial: NodeOrNumber, factor: Node) -> Node:
    """A term of the chain rule. It is zero on a segment where the factor is, even if the partial
    is infinite: √max(x, 0) is flat for x < 0."""
    if factor is ZERO or not operation_of(node).breaks(*node.args):
        return partial * factor
    return where(may_be_nonzero(factor), partial * factor, ZERO)


def may_be_nonzero(expression: Node) -> Node:
    """0 on the segments where the structure of an expression makes it zero, and 1 on the others."""
    nonzero: dict[Node, Node] = {}
    for part in walk([expression]):
        inner = [nonzero[arg] for arg in part.args]
        if part.piecewise_constant:
            nonzero[part] = ONE * (part is not ZERO) if part.constant else apply("nonzero", part)
        elif part.op == "where":
            nonzero[part] = ONE if inner[1] is inner[2] is ONE else where(part.args[0], *inner[1:])
        elif part.op in ("add", "subtract") and ONE not in inner:
            nonzero[part] = apply("nonzero", inner[0] + inner[1])
        elif part.op == "multiply":
            nonzero[part] = inner[0] * inner[1]
        elif part.op == "power" and part.args[1].op == "number" and part.args[1].payload > 0:
            nonzero[part] = inner[0]
        else:
            nonzero[part] = inner[0] if part.op in ("divide", "magnitude") else ONE
    return nonzero[expression]


def _exact(node: Node) -> bool:
    if node.op == "number":
        numerator, denominator = node.payload.as_integer_ratio()
        return bool(denominator.bit_count() == 1 and numerator.bit_length() <= 53)
    return node.op in ("variable", "parameter", "held", *SWITCHES)


def _magnitude(node: Node) -> Node:
    return ONE * abs(node.payload) if node.op == "number" else apply("magnitude", node)
