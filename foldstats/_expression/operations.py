"""The operations that formulas are made of: one row for each, with all that is known of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._numerics.arrays import Array
from .._numerics.precise import SOME_BITS, Real
from . import intervals, powers
from .functions import HALF, SPECIAL
from .graph import ONE, PI, ZERO, Node, NodeOrNumber, apply, is_integer, minimum

# mpmath would spend any amount of time on exp or sin of a number with a huge exponent.
MAX_PRECISE_ARGUMENT = 1e305
# A multiple-precision sum is set to zero if cancellation leaves fewer significant bits than this.
CANCELLED_BITS = 8


class Break(NamedTuple):
    """An operation stops being smooth where `guard` is zero or, if `integers`, any integer."""

    guard: Node
    integers: bool = False


@dataclass(frozen=True)
class Operation:
    """How to compute an operation.

    Attributes
    ----------
    evaluate
        On floats and arrays of them. It gives NaN where the result is not real.
    precise
        On mpmath numbers, after their context. It may raise, or give a complex number.
    enclose
        On intervals, or None if no enclosure is known.
    partials
        Given the result and the arguments as nodes, the derivative by each argument.
    breaks
        Given the arguments, where the operation is not smooth or its domain ends.
    cost
        The time of `evaluate`, where that of an elementary function is 1.
    argument_error
        `evaluate` errs as if its first argument were off by this many roundings, at most four.
    """

    evaluate: Callable[..., Any]
    precise: Callable[..., Real]
    enclose: Callable[..., Array] | None
    partials: Callable[..., tuple[NodeOrNumber, ...]]
    breaks: Callable[..., tuple[Break, ...]] = lambda *args: ()
    cost: int = 1
    argument_error: int = 0


def _mpmath(name: str, largest: float = np.inf) -> Callable[..., Real]:
    """mpmath's function of this name, with arguments beyond `largest` taken as infinite."""
    return lambda mp, u: getattr(mp, name)(u * mp.inf if abs(u) > largest else u)


def _precise_exp(mp: Any, u: Real) -> Real:
    # mpmath takes e to a whole power by squaring, which for a huge one costs 30 ms.
    if not 1e9 < abs(u) <= MAX_PRECISE_ARGUMENT:
        return _mpmath("exp", MAX_PRECISE_ARGUMENT)(mp, u)
    with mp.extraprec(mp.mag(u)):
        twos = int(u / mp.ln2)
        rest = u - twos * mp.ln2
    return mp.ldexp(mp.exp(rest), twos)


def _precise_power(mp: Any, u: Real, v: Real) -> Real:
    return u**v if abs(v) < 1e6 or u < 0 else _mpmath("exp", MAX_PRECISE_ARGUMENT)(mp, v * mp.ln(u))


def _precise_sum(mp: Any, u: Real, v: Real) -> Real:
    """u + v, and zero if only rounding error is left, as of sin² + cos² − 1."""
    total = u + v
    return mp.zero if mp.mag(total) < mp.mag(u) - mp.prec + CANCELLED_BITS < mp.inf else total


def _precise_gammaln(mp: Any, u: Real) -> Real:
    with mp.workprec(min(mp.prec, SOME_BITS)):
        return mp.re(mp.loggamma(u))


def gamma_poles(*args: Node) -> tuple[Break, ...]:
    """Breaks where an argument is 0, −1, −2, …"""
    return tuple(Break(minimum(u, HALF), integers=True) for u in args)


def _power_breaks(u: Node, v: Node) -> tuple[Break, ...]:
    return () if is_integer(v) and v.payload >= 0 else (Break(u),)


def _where(condition: Any, then: Any, otherwise: Any) -> Array:
    return np.where(condition == 1, then, np.where(condition == 0, otherwise, np.nan))


def _sech(u: Array) -> Any:
    return 1 / np.cosh(u)


def _unary(
    function: Callable[..., Any],
    name: str,
    derivative: Callable[[Node, Node], NodeOrNumber],
    lo: float = -np.inf,
    hi: float = np.inf,
    largest: float = np.inf,
    enclose: Callable[..., Array] | None = None,
) -> Operation:
    """A smooth function on its domain from `lo` to `hi`. It is monotone, unless given `enclose`."""
    return Operation(
        function,
        _mpmath(name, largest),
        partial(enclose, function) if enclose else partial(intervals.monotone, function, lo, hi),
        lambda y, u: (derivative(y, u),),
        lambda u: tuple(Break(u - end) for end in (lo, hi) if np.isfinite(end)),
    )


# For functions that grow or oscillate, which mpmath cannot evaluate at huge arguments.
_limited = partial(_unary, largest=MAX_PRECISE_ARGUMENT)


def values_only(function: Callable[..., Any]) -> Operation:
    """An operation that is only ever evaluated on floats."""

    def unknown(*args: Any) -> Any:
        raise TypeError("This operation has only values.")

    return Operation(function, unknown, None, unknown)


def _erf_slope(u: Node) -> Node:
    return 2 / PI**0.5 * apply("exp", -(u**2))


def _asin_slope(u: Node) -> Node:
    return ((1 - u) * (1 + u)) ** -0.5


OPERATIONS: dict[str, Operation] = {
    "add": Operation(np.add, _precise_sum, np.add, lambda y, u, v: (ONE, ONE)),
    "subtract": Operation(
        np.subtract,
        lambda mp, u, v: _precise_sum(mp, u, -v),
        intervals.subtract,
        lambda y, u, v: (ONE, -1),
    ),
    "multiply": Operation(
        np.multiply, lambda mp, u, v: u * v, intervals.multiply, lambda y, u, v: (v, u)
    ),
    "divide": Operation(
        np.divide,
        lambda mp, u, v: u / v,
        intervals.divide,
        lambda y, u, v: (1 / v, -y / v),
        lambda u, v: (Break(v),),
    ),
    "power": Operation(
        powers.power,
        _precise_power,
        intervals.power,
        lambda y, u, v: (v * u ** (v - 1), ZERO if v.op == "number" else y * apply("log", u)),
        _power_breaks,
    ),
    "log_base": Operation(
        powers.logarithm,
        lambda mp, u, b: mp.ln(u) / mp.ln(b),
        intervals.logarithm,
        lambda y, u, b: (1 / (u * apply("log", b)), -y / (b * apply("log", b))),
        lambda u, b: (Break(u), Break(b), Break(b - 1)),
    ),
    # Derivatives of "where" follow the chosen argument alone, since the other may be NaN.
    "where": Operation(
        _where,
        lambda mp, c, u, v: u if c == 1 else v if c == 0 else mp.nan,
        intervals.where,
        lambda y, c, u, v: (ZERO, c, 1 - c),
    ),
    "sign": Operation(np.sign, _mpmath("sign"), None, lambda y, u: (ZERO,), lambda u: (Break(u),)),
    "floor": Operation(
        np.floor, _mpmath("floor"), None, lambda y, u: (ZERO,), lambda u: (Break(u, True),)
    ),
    # "defined" flips only at the breaks of its argument.
    "defined": Operation(
        lambda u: ~np.isnan(u) * 1.0, lambda mp, u: int(u == u), None, lambda y, u: (ZERO,)
    ),
    # Only rounding-error bounds use "magnitude"; formulas write |u| in terms of "sign".
    "magnitude": Operation(np.abs, _mpmath("fabs"), None, lambda y, u: (apply("sign", u),)),
    # Only plain evaluation uses these; formulas write max and min through the switch "sign".
    "greater": values_only(np.maximum),
    "lesser": values_only(np.minimum),
    # "nonzero" occurs only in derivatives, with an argument that is constant on each segment.
    "nonzero": Operation(
        lambda u: np.not_equal(u, 0) * 1.0, lambda mp, u: int(u != 0), None, lambda y, u: (ZERO,)
    ),
    "sin": _limited(np.sin, "sin", lambda y, u: apply("cos", u), enclose=intervals.sine),
    "cos": _limited(np.cos, "cos", lambda y, u: -apply("sin", u), enclose=intervals.cosine),
    "tan": replace(
        _limited(np.tan, "tan", lambda y, u: 1 + y**2, enclose=intervals.tangent),
        breaks=lambda u: (Break(u / PI - 0.5, True),),
    ),
    "cosh": _limited(np.cosh, "cosh", lambda y, u: apply("sinh", u), enclose=intervals.even),
    "sech": _limited(_sech, "sech", lambda y, u: -y * apply("tanh", u), enclose=intervals.even),
    "exp": replace(_unary(np.exp, "exp", lambda y, u: y), precise=_precise_exp),
    "expm1": _limited(np.expm1, "expm1", lambda y, u: apply("exp", u)),
    "log": _unary(np.log, "ln", lambda y, u: 1 / u, lo=0),
    "log1p": _unary(np.log1p, "log1p", lambda y, u: 1 / (1 + u), lo=-1),
    "asin": _unary(np.arcsin, "asin", lambda y, u: _asin_slope(u), -1, 1),
    "acos": _unary(np.arccos, "acos", lambda y, u: -_asin_slope(u), -1, 1),
    "atan": _unary(np.arctan, "atan", lambda y, u: 1 / (1 + u**2)),
    "sinh": _limited(np.sinh, "sinh", lambda y, u: apply("cosh", u)),
    "tanh": _limited(np.tanh, "tanh", lambda y, u: apply("sech", u) ** 2),
    "asinh": _unary(np.arcsinh, "asinh", lambda y, u: (1 + u**2) ** -0.5),
    "acosh": _unary(np.arccosh, "acosh", lambda y, u: ((u - 1) * (u + 1)) ** -0.5, lo=1),
    "atanh": _unary(np.arctanh, "atanh", lambda y, u: 1 / ((1 - u) * (1 + u)), -1, 1),
    "erf": _unary(special.erf, "erf", lambda y, u: _erf_slope(u), largest=1e100),
    # SciPy's erfc takes exp(−u²) of a rounded square, and errs by 260 roundings at u = 23.
    "erfc": replace(
        _unary(special.erfc, "erfc", lambda y, u: -_erf_slope(u), largest=1e100), argument_error=3
    ),
    # log |Γ|, which sympy does not have.
    "gammaln": Operation(
        special.gammaln, _precise_gammaln, None, lambda y, u: (SPECIAL["digamma"](u),), gamma_poles
    ),
}
