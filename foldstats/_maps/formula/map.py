"""Maps given by a formula."""

import operator
import sys
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

from ..._errors import FoldError
from ..._expression.binding import bind
from ..._expression.calculus import derivative
from ..._expression.graph import Node, X, parameter, parameters_of, substitute
from ..._expression.parse import parse
from ..._folding.curve import Region
from ..._folding.pieces import Pieces
from ..._numerics.arrays import Array, in_blocks, quietly
from ..._numerics.bounds import Bounds
from ..blackbox.map import CallableMap
from ..map import Map
from .curve import compiled
from .segments import pieces_of
from .user_functions import can_fold_exactly, check_smooth, user_functions

# The relative accuracy that formulas aim for: a hundredth of the promised tolerance.
FORMULA_ACCURACY = 1e-12


def is_sympy(thing: object) -> bool:
    """Whether something is a sympy object, without importing sympy to find out."""
    return "sympy" in sys.modules and isinstance(thing, sys.modules["sympy"].Basic)


class SymbolicMap(Map):
    """A map given by a formula, with exact derivatives and proved folds.

    Parameters
    ----------
    expr : str, sympy expression or sympy Lambda
        The formula. Text is parsed and never executed.
    var : str or sympy Symbol, optional
        The variable. By default it is a Lambda's first argument, or ``x``, or the only symbol.
        Every other symbol is a parameter.

    Examples
    --------
    >>> import foldstats as fs
    >>> g = fs.SymbolicMap("a*t^2", var="t")
    >>> g([1, 2], a=3)
    array([ 3., 12.])
    >>> g.expr, g.derivative()
    (a*t**2, 2*a*t)
    """

    #: The variable's name, and the formula if it was given in sympy.
    _variable: str = "x"
    _sympy: Any = None

    def __init__(self, expr: Any, *, var: Any = None) -> None:
        self._shown, self._ranges = expr, {}
        if isinstance(expr, str):
            node = parse(expr)
        elif is_sympy(expr):
            from ..._expression.from_sympy import bounds_of, from_sympy

            if isinstance(expr, sys.modules["sympy"].Lambda):
                var, expr = expr.variables[0] if var is None else var, expr.expr
            node, self._ranges, self._sympy = from_sympy(expr), bounds_of(expr), expr
        else:
            raise TypeError(
                f"A formula is text or a sympy expression, not {type(expr).__name__}. "
                "For a function, use CallableMap."
            )
        names = parameters_of(node)
        if var is None and len(names) > 1 and "x" not in names:
            raise FoldError(
                f"The formula has the symbols {', '.join(names)}, and none is x. "
                "Say which is the variable, as in SymbolicMap(formula, "
                f"var={names[0]!r}) or var={names[1]!r}."
            )
        name = getattr(var, "name", var) or (names[0] if len(names) == 1 else "x")
        if names and name not in names:
            raise FoldError(
                f"The variable {name} is not in the formula, which has {', '.join(names)}."
            )
        self._node, self._variable = substitute(node, {parameter(name): X}), name
        self._parameters = parameters_of(self._node)

    @classmethod
    def _of(cls, node: Node, shown: object, ranges: Mapping[str, Bounds]) -> Self:
        """The map of an expression in X."""
        self = cls.__new__(cls)
        self._node, self._shown, self._ranges = node, shown, dict(ranges)
        self._parameters = parameters_of(node)
        return self

    def __repr__(self) -> str:
        return f"SymbolicMap({str(self._shown)!r})"

    @property
    def expr(self) -> Any:
        """The formula as a sympy expression. The names of a text become plain symbols."""
        return self._in_sympy(self._node) if self._sympy is None else self._sympy

    def derivative(self, n: int = 1) -> Any:
        """The n-th derivative by the variable, as a sympy expression in the symbols of `expr`.

        It holds between kinks and jumps, so it has no `DiracDelta`.
        """
        if operator.index(n) < 0:
            raise FoldError(f"The order of a derivative cannot be negative, as {n} is.")
        node = self._node
        for _ in range(n):
            node = derivative(node)
        return self._in_sympy(node) if n else self.expr

    def _in_sympy(self, node: Node) -> Any:
        import sympy

        from ..._expression.to_sympy import to_sympy

        given = {s.name: s for s in getattr(self._sympy, "free_symbols", ())}
        names = {X: self._variable} | {parameter(name): name for name in self._parameters}
        return to_sympy(node, {n: given.get(s, sympy.Symbol(s)) for n, s in names.items()})

    @cached_property
    def _user_functions(self) -> list[type]:
        return user_functions(self._node)

    @cached_property
    def _is_black_box(self) -> bool:
        return bool(self._user_functions) and not can_fold_exactly(self._node)

    @property
    def _accuracy(self) -> float:  # type: ignore[override]
        return CallableMap(self._values)._accuracy if self._is_black_box else FORMULA_ACCURACY

    @quietly
    def _values(self, x: Array) -> Array:
        program = compiled(self._node).whole
        return in_blocks(lambda block: program(block)[0], x)

    def _pieces(self, region: Region) -> Pieces:
        if self._is_black_box:
            return CallableMap(self._values)._pieces(region)
        pieces = pieces_of(self._node, region)
        if self._user_functions:
            check_smooth(pieces, region, self._user_functions[0].__name__)
        return pieces

    def _bind(self, values: Mapping[str, float]) -> Map:
        if not self._parameters:
            return self
        given = {name: float(values[name]) for name in self._parameters}
        return self._of(bind(self._node, given), _BoundText(self._shown, given), {})

    def _bounds(self, name: str) -> Bounds:
        return self._ranges.get(name, super()._bounds(name))

    def _formula(self) -> Node | None:
        return None if self._is_black_box else self._node


class _BoundText:
    """A formula with values for its parameters. Printing sympy is slow, so it waits until shown."""

    def __init__(self, formula: object, values: Mapping[str, float]) -> None:
        self._formula, self._values = formula, values

    def __str__(self) -> str:
        return f"{self._formula} at " + ", ".join(f"{n}={v:g}" for n, v in self._values.items())


IDENTITY = SymbolicMap._of(X, "x", {})
