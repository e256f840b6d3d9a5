"""The lines of a formula: g(·; p) for many rows p, with p an input of its programs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from .._expression import graph
from .._expression.binding import UNDERFLOWS, divisors_of
from .._expression.functions import UNDEFINED
from .._expression.graph import ONE, Node, X, apply, held, parameters_of, where
from .._expression.limits import PROBES
from .._expression.program import Program
from .._folding.pieces import Status
from .._maps.map import Map
from .._maps.restriction import Restriction
from .._numerics.arrays import Array, quietly
from .breaks import cut_at_breaks
from .lines import Lines
from .programs import Formula
from .segments import windows
from .turns import fold

# A formula of more operations, as with a user's sympy function, is left to each row's own law.
MAX_COST = 50_000


@quietly
def formula_lines(
    expression: Node, parameters: Mapping[str, ArrayLike], nodes: Array, kept: Node = ONE
) -> Lines:
    """The monotone pieces of an expression in X, with a curve for each row of its parameters.

    Parameters
    ----------
    parameters
        A flat array, or one number, for each parameter.
    nodes : shape (k, rows)
        Increasing values of x. The first and the last are the ends of the row's window, and may
        be infinite. Any others show where its bulk lies. Little work is spent beyond the
        outermost finite ones.
    kept
        A condition. The pieces on which it fails are excluded.
    """
    expression = where(kept, expression, UNDEFINED)
    nodes, names = np.asarray(nodes, dtype=float), parameters_of(expression)
    rows = nodes.shape[1]
    values = [np.array(np.broadcast_to(parameters[name], rows), dtype=float) for name in names]
    expression, divisors, cost = _prepared(expression)
    usable = np.isfinite(values).all(axis=0) if names else np.ones(rows, dtype=bool)
    # Reject rows where a divisor is 0 at both probe x: g is then a limit in the parameters.
    for divisor in divisors(np.tile(np.array(PROBES[:2])[:, None], rows), *values):
        usable &= ~(np.abs(divisor) < UNDERFLOWS).all(axis=0)
    for column in values:
        column[~usable] = np.nan
    segments = windows(nodes, dict(zip(map(held, names), values, strict=True)))
    segments = replace(segments, lost=segments.lost | ~usable | (cost > MAX_COST))
    lines = fold(expression, cut_at_breaks(expression, segments))
    if kept is not ONE:
        condition = Formula(_prepared(kept)[0], lines.segments.constants)
        fails = condition.value(lines.x[0], lines.segment) == 0
        lines.status[fails & (lines.status == Status.UNDEFINED)] = Status.EXCLUDED
    return lines


def composed(stages: Sequence[Map]) -> tuple[Node, Node] | None:
    """Formulas and truncations as one expression, and the condition on which x is kept."""
    node, kept = X, ONE
    for stage in stages:
        if isinstance(stage, Restriction):
            kept = where(kept, stage._condition(node), 0)
        elif (formula := stage._formula()) is not None:
            node = graph.substitute(formula, {X: node})
        else:
            return None
    return node, kept


@lru_cache(maxsize=256)
def _prepared(expression: Node) -> tuple[Node, Program, int]:
    """The expression with parameters as `held` inputs; a program of its divisors; its cost."""
    new: dict[Node, Node] = {}
    for old in graph.walk([expression]):
        node = graph.with_args(old, tuple(new[arg] for arg in old.args))
        new[old] = held(old.payload) if old.op == "parameter" else _keeping_digits(node)
    inputs = [X, *map(held, parameters_of(expression))]
    divisors = [new.get(u) for u in divisors_of(expression) if parameters_of(u)]
    program = Program([u for u in divisors if u], inputs)
    return new[expression], program, Program([new[expression]], inputs).cost


def _keeping_digits(node: Node) -> Node:
    """Rewrite exp(u) − 1 and log(1 + u) with expm1 and log1p, since some rows may make u tiny."""
    if node.op == "subtract" and ONE in node.args:
        other = node.args[node.args[0] is ONE]
        if other.op == "exp":
            return apply("expm1", *other.args) * (-1 if node.args[0] is ONE else 1)
    if node.op == "log" and (inner := node.args[0]).op == "add" and ONE in inner.args:
        return apply("log1p", inner.args[inner.args[0] is ONE])
    return node
