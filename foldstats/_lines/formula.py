"""The lines of a formula: g(·; p) for many rows p, with p an input of its programs."""

from collections.abc import Mapping

from .._expression.graph import Node
from .._numerics.arrays import Array
from .curves import Curves


def formula_lines(expression: Node, parameters: Mapping[str, Array], nodes: Array) -> Curves:
    """The monotone pieces of an expression in X, with a curve for each row of its parameters.

    Parameters
    ----------
    parameters
        A flat array, or one number, for each parameter.
    nodes : shape (k, rows)
        Increasing values of x. The first and the last are the ends of the row's window, and may
        be infinite. Any others show where its bulk lies, and only save work.
    """
    raise NotImplementedError
