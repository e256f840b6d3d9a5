"""From whatever a user gives as g to a map."""

import numbers
from typing import Any

import numpy as np

from .._expression.functions import FUNCTIONS
from .._expression.graph import X, number
from .blackbox.map import CallableMap
from .formula.map import IDENTITY, SymbolicMap, is_sympy
from .map import Map


def as_map(g: Any) -> Map:
    """g as a map. NumPy's own functions become formulas, which are exact."""
    if g is None:
        return IDENTITY
    if isinstance(g, Map):
        return g
    if isinstance(g, str) or is_sympy(g):
        return SymbolicMap(g)
    if isinstance(g, numbers.Real):
        return SymbolicMap._of(number(float(g)), g, {})
    if isinstance(g, np.ufunc) and g.nin == 1 and is_formula(g):
        return SymbolicMap._of(FUNCTIONS[g.__name__](X), f"{g.__name__}(x)", {})
    if type(g).__module__.startswith("sympy") and getattr(g, "is_Function", False):
        import sympy

        return SymbolicMap(g(sympy.Symbol("x")))
    if hasattr(g, "cdf"):
        raise TypeError("g is a distribution. The base comes first, then the map: (base, g).")
    if callable(g):
        return CallableMap(g)
    raise TypeError(
        f"g must be a formula, a callable or a map, not {type(g).__name__}. "
        "For a table of values, use SampledMap(x, y)."
    )


def is_formula(ufunc: np.ufunc) -> bool:
    """Whether a ufunc is NumPy's or SciPy's own, and has a formula."""
    from scipy import special

    name = ufunc.__name__
    return name in FUNCTIONS and any(
        getattr(module, name, None) is ufunc for module in (np, special)
    )
