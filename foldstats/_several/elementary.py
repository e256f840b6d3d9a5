"""A formula in one variable as a run of shifts, scalings, powers, exponentials and logarithms."""

from collections.abc import Iterator
from functools import reduce
from typing import cast

import numpy as np

from .._expression.graph import Node, X, absolute
from .._laws.error_model import EXACT
from .._laws.folded.elementary import ElementaryLaw
from .._laws.integrals.features import breaks_of
from .._laws.integrals.partition import MAX_DROPPED
from .._laws.interface import Law
from .._laws.report import CLOSED_FORM, Report, remote_pole_note
from .._laws.wrappers.affine import affine
from .._laws.wrappers.forwarding import FunctionLaw
from .._numerics.arrays import EPS, SMALL, TINY, two_sum
from .._numerics.log_linear import LogLinear, Scale
from .algebra import value
from .placed import PRECISE, Placed

# With a greater log probability beyond the floats, a function is left to the general method.
MAX_LOG_BEYOND_FLOATS = -100.0

_LINEAR, _LOG = Scale(False), Scale(True)

#: "affine" with its factor and constant, "power" with its exponent and parity, "exp" or "log".
ElementaryStep = tuple[str, float, float]


def elementary(x: Placed, node: Node) -> Placed | None:
    """node(x), for an expression in X and a variable without point masses; None if it is not one.

    It is None too if the law is not plain, as when much of x has no image.
    """
    if (operations := _operations(node)) is None:
        return None
    dropped, notes = 0.0, []
    for name, a, b in operations:
        if name == "affine":
            x = x.times(a, b)
            continue
        if (found := _exp(x) if name == "exp" else _of_size(x, name, a, int(b))) is None:
            return None
        if name == "power" and a < 0 and _is_remote(x):
            notes.append(remote_pole_note(np.zeros(1), 0.0))
        x, dropped = found, dropped + cast(ElementaryLaw, found.standard).dropped
    if not (dropped <= MAX_DROPPED and np.isfinite(x.loc) and 0 < abs(x.scale) < np.inf):
        return None
    if dropped or notes:
        report = Report(1, True, 0, EPS, 0.0, dropped, tuple(notes), CLOSED_FORM)
        return x._replace(standard=FunctionLaw(x.standard, EXACT, x.standard.sample, report))
    return x


def is_elementary(node: Node) -> bool:
    """Whether an expression in X is such a run."""
    return _operations(node) is not None


def _operations(node: Node) -> list[ElementaryStep] | None:
    """The operations from X to a node, if each has just one argument that varies."""
    found: list[ElementaryStep] = []
    while node is not X:
        if node.op == "divide" and (own := _linear_fraction(*node.args)):
            return own + found
        inner = next(arg for arg in node.args[::-1] if not arg.constant)
        if not (own := [*_operation(node, inner)]):
            return None
        found, node = _composed(own, found), inner
    return found if np.isfinite([one[1:] for one in found]).all() else None


def _composed(first: list[ElementaryStep], then: list[ElementaryStep]) -> list[ElementaryStep]:
    """Two runs as one. A power of a power is one step, or it would lose digits beside 0."""
    if not (then and first[-1][0] == then[0][0] == "power"):
        return first + then
    (_, inner, parity), (_, outer, outer_parity) = first[-1], then[0]
    power = "power", inner * outer, outer_parity if parity < 0 else parity
    return [*first[:-1], power, *then[1:]]


def _linear_fraction(above: Node, below: Node) -> list[ElementaryStep] | None:
    """(a·X + b) / (c·X + d), with X in it only once."""
    if above.constant or below.constant:
        return None
    lines = []
    for side in (above, below):
        own = _operations(side)
        if own is None or any(name != "affine" for name, _, _ in own):
            return None
        lines.append(reduce(lambda u, op: (u[0] * op[1], u[1] * op[1] + op[2]), own, (1.0, 0.0)))
    (a, b), (c, d) = lines
    p, q, reciprocal = c / a, d - b * c / a, ("power", -1.0, -1)
    if not abs(q) > PRECISE * abs(d):
        return None
    if b and not d:
        return [reciprocal, ("affine", b / c, a / c)]
    # This form keeps the digits of a small result.
    return [("affine", a, b), reciprocal, ("affine", q, p), reciprocal]


def _operation(node: Node, inner: Node) -> Iterator[ElementaryStep]:
    op, constants = node.op, [value(arg) for arg in node.args if arg.constant]
    if node is absolute(inner):
        yield "power", 1.0, 1
    elif op in ("exp", "log") and len(node.args) == 1:
        yield op, 1.0, 0
    elif len(constants) == len(node.args) - 1 == 1 and (c := constants[0]):
        is_first = inner is node.args[0]
        if op in ("add", "subtract"):
            sign = 1 if op == "add" else -1
            yield ("affine", 1.0, sign * c) if is_first else ("affine", sign, c)
        elif op == "multiply" or (op == "divide" and is_first):
            yield "affine", c if op == "multiply" else 1 / c, 0.0
        elif op == "divide":
            yield from [("power", -1.0, -1), ("affine", c, 0.0)]
        elif op == "power" and is_first:
            yield "power", c, {0.0: 1, 1.0: -1}.get(c % 2, 0)
        elif op == "power" and c > 0 and c != 1:
            yield from [("affine", float(np.log(c)), 0.0), ("exp", 1.0, 0)]


def _exp(x: Placed) -> Placed | None:
    """exp(x). If that hardly varies, it is kept as a deviation from exp(loc)."""
    origin = float(abs(x.scale) * x.reach < PRECISE)
    centre = x.loc if origin else 0.0
    base, factor = affine(x.standard, x.loc - centre, x.scale), float(np.exp(centre))
    law = ElementaryLaw(base, LogLinear(_LINEAR, _LOG._replace(origin=origin)), 0)
    is_plain = law.beyond_floats < MAX_LOG_BEYOND_FLOATS and TINY < factor < np.inf
    return Placed(law, origin * factor, factor) if is_plain else None


def _of_size(x: Placed, name: str, exponent: float, parity: int) -> Placed | None:
    """A power or the logarithm of x. A unit is taken out first, so that none overflows."""
    unit, origin = x.unit()
    if unit < 0 and not parity:
        if origin:
            return None
        unit = -unit
    base = x.over(unit, origin).law()
    if (base.support[1] <= -origin and not parity) or _has_gap(base, -origin):
        return None
    source = _LOG._replace(origin=origin)
    target = _LINEAR if name == "log" else source
    law = ElementaryLaw(base, LogLinear(source, target, exponent), parity)
    if not law.beyond_floats < MAX_LOG_BEYOND_FLOATS:
        return None
    if name == "log":
        return Placed(law, float(np.log(unit)))
    factor = float(np.abs(unit) ** np.float64(exponent)) * (parity if unit < 0 else 1)
    return Placed(law, origin * factor, factor)


def _has_gap(law: Law, at: float) -> bool:
    """Whether a law has mass on both sides of a place, and none just beside it on one of them."""
    ends = breaks_of(law)
    if not (law.support[0] < at < law.support[1] and len(ends)):
        return False
    sides = np.array([-1.0, 1.0])[[ends[0] < at, ends[-1] > at]]
    return bool((law.logpdf(*two_sum(at + 0 * sides, SMALL * sides)) == -np.inf).any())


def _is_remote(x: Placed) -> bool:
    """Whether x can be 0, but only beyond a tail that is too thin for floats."""
    law, zero = x.law(), np.zeros(1)
    return law.support[0] < 0 < law.support[1] and min(law.cdf(zero), law.sf(zero))[0] < TINY
