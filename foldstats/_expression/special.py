"""Special functions: values from SciPy, precise ones from mpmath, and derivatives from sympy.

No enclosure of them is known, so the folds of a formula that holds one are sampled, not proved.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import special

from .._errors import FoldError
from .._numerics.arrays import Array
from .._numerics.precise import SOME_BITS, Real
from . import user_functions
from .from_sympy import from_sympy
from .functions import E
from .graph import ONE, Node, X, apply, parameter, substitute, walk
from .operations import MAX_PRECISE_ARGUMENT, OPERATIONS, Break, Operation, gamma_poles

# The step of a central difference in a function's order, as of a Bessel function: about ∛EPS.
ORDER_STEP = 2.0**-17
# SciPy's iteration fails near the branch point of W. Its series in p = ±√(2(eu + 1)) serves up to
# this size of p, where its truncation error equals the effect of rounding u.
LAMBERT_SERIES_REACH = 0.01
_LAMBERT_SERIES = (769 / 17280, -43 / 540, 11 / 72, -1 / 3, 1, -1)

BreakRule = Callable[..., tuple[Break, ...]]


class _Row(NamedTuple):
    """`order` is the index of an argument by which the function has no derivative in closed form.

    The `breaks` include places where only the formula for the derivative is 0/0.
    """

    evaluate: Callable[..., Any]
    precise: Callable[..., Real] | str
    breaks: BreakRule = lambda *args: ()
    order: int | None = None
    cost: int = 1


def _at(*places: float) -> BreakRule:
    """Breaks at these values of the last argument."""
    return lambda *args: tuple(Break(args[-1] - place) for place in places)


def _part(function: Callable[..., Any], index: int, lo: float = -np.inf) -> Callable[..., Array]:
    """`function(u)[index]`, but NaN below `lo`, where SciPy gives a complex value's real part."""
    return lambda u: np.where(u < lo, np.nan, function(u)[index])


def _whole(n: Array) -> Array:
    return np.where((n % 1 == 0) & (n >= 0), n, np.nan)


def _lambert(u: Array, branch: Array) -> Array:
    w = special.lambertw(u, np.where(branch == -1, -1, 0))
    p = (1 + 2 * branch) * np.sqrt(2 * (np.e * u + 1))
    series = np.polyval(_LAMBERT_SERIES, p)
    w = np.where(np.abs(p) < LAMBERT_SERIES_REACH, series, np.where(w.imag == 0, w.real, np.nan))
    return np.where(((branch == 0) | (branch == -1)) & ~np.isnan(p), w, np.nan)


def _upper_gamma(a: Array, u: Array) -> Array:
    return np.where(a > 0, special.gamma(a) * special.gammaincc(a, u), np.nan)


def _expint(n: Array, u: Array) -> Array:
    by_gamma = np.power(u, n - 1) * _upper_gamma(1 - n, u)
    return np.where(n < 1, by_gamma, special.expn(_whole(n), u))


def _precise_erfcinv(mp: Any, u: Real) -> Real:
    with mp.extraprec(max(-mp.mag(u), 0) if u else 0):
        return mp.erfinv(1 - u)


_ROWS: dict[tuple[str, int], _Row] = {
    ("gamma", 1): _Row(special.gamma, "gamma", gamma_poles),
    ("loggamma", 1): _Row(special.loggamma, "loggamma", _at(0)),
    ("polygamma", 2): _Row(
        lambda n, u: special.polygamma(_whole(n), u), "psi", lambda n, u: gamma_poles(u), order=0
    ),
    ("beta", 2): _Row(special.beta, "beta", lambda a, b: gamma_poles(a, b, a + b)),
    ("lowergamma", 2): _Row(
        lambda a, u: special.gamma(a) * special.gammainc(a, u),
        lambda mp, a, u: mp.gammainc(a, 0, u),
        _at(0),
        order=0,
    ),
    ("uppergamma", 2): _Row(_upper_gamma, "gammainc", _at(0), order=0),
    **{
        (f"bessel{kind}", 2): _Row(getattr(special, f"{kind}v"), f"bessel{kind}", _at(0), order=0)
        for kind in "jyik"
    },
    ("airyai", 1): _Row(_part(special.airy, 0), "airyai"),
    ("airyaiprime", 1): _Row(_part(special.airy, 1), lambda mp, u: mp.airyai(u, 1)),
    ("airybi", 1): _Row(_part(special.airy, 2), "airybi"),
    ("airybiprime", 1): _Row(_part(special.airy, 3), lambda mp, u: mp.airybi(u, 1)),
    ("LambertW", 2): _Row(
        _lambert,
        lambda mp, u, branch: mp.lambertw(u, int(branch)),
        lambda u, branch: (Break(u), Break(u + 1 / E)),
        order=1,
    ),
    ("erfinv", 1): _Row(special.erfinv, "erfinv", _at(-1, 1)),
    ("erfcinv", 1): _Row(special.erfcinv, _precise_erfcinv, _at(0, 2)),
    ("erfi", 1): _Row(special.erfi, "erfi"),
    ("fresnels", 1): _Row(_part(special.fresnel, 0), "fresnels"),
    ("fresnelc", 1): _Row(_part(special.fresnel, 1), "fresnelc"),
    ("Si", 1): _Row(_part(special.sici, 0), "si", _at(0)),
    ("Ci", 1): _Row(_part(special.sici, 1, lo=0), "ci", _at(0)),
    ("Shi", 1): _Row(_part(special.shichi, 0), "shi", _at(0)),
    ("Chi", 1): _Row(_part(special.shichi, 1, lo=0), "chi", _at(0)),
    ("Ei", 1): _Row(special.expi, "ei", _at(0)),
    ("expint", 2): _Row(_expint, "expint", _at(0), order=0),
    ("elliptic_k", 1): _Row(special.ellipk, "ellipk", _at(0, 1)),
    ("elliptic_e", 1): _Row(special.ellipe, "ellipe", _at(0, 1)),
    ("elliptic_e", 2): _Row(special.ellipeinc, "ellipe", _at(0, 1)),
    ("elliptic_f", 2): _Row(special.ellipkinc, "ellipf", _at(0, 1)),
}


@cache
def special_operation(function: Any, nargs: int) -> Operation:
    """How to compute a sympy function, given as its class."""
    symbols = sympy.symbols(f"u:{nargs}", real=True)
    inputs = [parameter(symbol.name) for symbol in symbols]
    slopes: dict[int, Node] = {}
    if user_functions.is_user_defined(function):
        for i, symbol in enumerate(symbols):
            # What sympy cannot differentiate, it leaves as a Derivative, which is refused.
            with suppress(FoldError):
                slopes[i] = from_sympy(function(*symbols).diff(symbol))
        values = partial(user_functions.values, function)
        precise_value = partial(user_functions.precise_value, function)
        breaks = partial(_breaks_of, list(slopes.values()), inputs)
        row = _Row(values, precise_value, breaks, cost=user_functions.SYMPY_CALL_COST)
    else:
        row = _ROWS[function.__name__, nargs]
        call = function(*sympy.symbols(f"u:{nargs}"))
        slopes = {i: from_sympy(call.fdiff(i + 1)) for i in range(nargs) if i != row.order}

    def precise(mp: Any, *args: Real) -> Real:
        # mpmath's series may never end on what is infinite, or nearly so.
        if not all(abs(u) <= MAX_PRECISE_ARGUMENT for u in args):
            return mp.mpf(float(row.evaluate(*(np.float64(u) for u in args))))
        # Cap the working precision: thousands of bits take seconds. Arguments are not rounded.
        with mp.workprec(min(mp.prec, SOME_BITS)):
            if isinstance(row.precise, str):
                return getattr(mp, row.precise)(*args)
            return row.precise(mp, *args)

    def partials(result: Node, *args: Node) -> tuple[Node, ...]:
        given = dict(zip(inputs, args, strict=True))
        return tuple(
            substitute(slopes[i], given) if i in slopes else _by_order(result, i)
            for i in range(nargs)
        )

    return Operation(row.evaluate, precise, None, partials, row.breaks, row.cost)


def _breaks_of(slopes: list[Node], inputs: list[Node], *args: Node) -> tuple[Break, ...]:
    """The breaks of a user's function, as far as the formulas of its derivatives show them."""
    given = dict(zip(inputs, args, strict=True))
    nodes = [node for node in walk(slopes) if node.op in OPERATIONS]
    places = [place for node in nodes for place in OPERATIONS[node.op].breaks(*node.args)]
    return tuple(place._replace(guard=substitute(place.guard, given)) for place in places)


def _by_order(node: Node, place: int) -> Node:
    """A difference quotient: good enough for a gradient or an error bound, not for a density."""
    before, order, after = node.args[:place], node.args[place], node.args[place + 1 :]
    if not order.piecewise_constant and X in walk([order]):
        if user_functions.is_user_defined(node.payload):
            raise FoldError(f"{node.payload.__name__} has no derivative. Give its class an fdiff.")
        raise FoldError(
            f"The order of {node.payload.__name__} cannot vary smoothly with the variable, since "
            "it has no exact derivative. Pass a Python function instead."
        )
    above, below = (
        apply("special", *before, order + step, *after, payload=node.payload)
        for step in (ORDER_STEP, -ORDER_STEP)
    )
    return (above - below) * (ONE / (2 * ORDER_STEP))
