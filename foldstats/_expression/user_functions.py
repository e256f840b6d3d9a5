"""A user's own sympy functions, evaluated by their own methods.

sympy's `evalf` falls back on mpmath's function of the same name as the class, so it is not used.
"""

import math
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import numpy as np
import sympy

from .._numerics.arrays import Array
from .._numerics.precise import SOME_BITS, Real, precise

# Whole numbers up to this size are passed as integers, which a Bessel order, say, may need to be.
MAX_INTEGER_ARGUMENT = 1000
# A call through sympy takes about as long as this many of NumPy's operations on one element.
SYMPY_CALL_COST = 100_000
# The exceptions by which a function says that it has no value at a number.
_NO_VALUE = (ArithmeticError, ValueError, TypeError)


def is_user_defined(function: type) -> bool:
    """Whether a class is not sympy's own."""
    return not (function.__module__ or "").startswith("sympy.") or hasattr(function, "_imp_")


def _overrides(function: Any, method: str) -> bool:
    return next(c for c in function.__mro__ if method in vars(c)) not in sympy.Function.__mro__


def _has_evalf(function: Any) -> bool:
    # A subclass that keeps the name of one of sympy's functions inherits its meaning.
    namesakes = (c for c in function.__mro__ if c.__name__ == function.__name__)
    inherited = not all(map(is_user_defined, namesakes))
    own, default = (getattr(c, "_eval_mpmath", None) for c in (function, sympy.Function))
    return inherited or _overrides(function, "_eval_evalf") or own is not default


def is_precise(function: Any) -> bool:
    """Whether a function can be evaluated in multiple precision, not just by `_imp_` on floats."""
    return _has_evalf(function) or (_overrides(function, "eval") and not hasattr(function, "_imp_"))


def closed_form(call: Any) -> Any:
    """A call in terms of other functions, if its class can write it so."""
    return sympy.expand_func(call.doit(deep=False), deep=False)


def precise_value(function: Any, mp: Any, *args: Real) -> Real:
    """The function at mpmath numbers, with NaN for what is not a real number."""
    numbers = [
        sympy.Integer(int(u))
        if abs(u) <= MAX_INTEGER_ARGUMENT and u == int(u)
        else sympy.Float(u, precision=mp.prec)
        for u in args
    ]
    with suppress(*_NO_VALUE):
        value = function.eval(*numbers)
        if value is None and _has_evalf(function):
            value = function(*numbers, evaluate=False)._eval_evalf(mp.prec)
        if value is not None:
            value = sympy.sympify(value, strict=True).evalf(mp.dps)
            if value.is_Number:
                return mp.mpf(sympy.Float(value, precision=mp.prec)._mpf_)
    return mp.nan


def values(function: Any, *args: Array) -> Array:
    """The function on arrays, point by point."""
    return np.asarray(np.vectorize(partial(_value, function), otypes=[float])(*args))


# g, its derivatives and its error bounds each ask for the same points.
@lru_cache(maxsize=2**14)
def _value(function: Any, *args: float) -> float:
    if not all(map(math.isfinite, args)):
        return math.nan
    if not hasattr(function, "_imp_"):
        numbers = [precise(u, SOME_BITS) for u in args]
        return float(precise_value(function, numbers[0].context, *numbers))
    with suppress(*_NO_VALUE):
        value = complex(function._imp_(*args))
        return math.nan if value.imag else value.real
    return math.nan
