"""The parameters that only shift and stretch, taken out of a chain.

In most regressions nothing else is left, and one folding of the rest serves every row.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._expression.calculus import rounding
from ..._expression.graph import ONE, ZERO, Node, X, apply, parameter, substitute, walk
from ..._expression.graph import parameters_of as names_in
from ..._expression.program import Program
from ..._family.source import BASE_LOC, BASE_SCALE, LOC, SCALE
from ..._maps.chain import Chain
from ..._maps.formula.map import IDENTITY, SymbolicMap
from ..._numerics.arrays import EPS, Array


class Placement(NamedTuple):
    """For each row, y = loc + scale · h(shift + stretch · z). Either factor may be negative.

    `shift_error` and `loc_error` bound absolute rounding errors; `factor_error`, a relative one.
    """

    shift: Array
    stretch: Array
    loc: Array
    scale: Array
    shift_error: Array
    loc_error: Array
    factor_error: Array

    @property
    def regular(self) -> Array:
        """Mask of the rows whose numbers are finite, and whose factors are not zero."""
        factors = self.stretch * self.scale
        return np.asarray(np.isfinite(self.shift + self.loc + factors) & (factors != 0))

    def take(self, index: Array) -> "Placement":
        """Some rows. What all rows share is not copied."""
        parts = (a[index] if any(a.strides) else np.broadcast_to(a[0], index.shape) for a in self)
        return Placement(*parts)

    def error_at(self, y: Array) -> Array:
        """The error that loc and scale add to values of Y."""
        return np.asarray(self.loc_error + (self.factor_error + EPS) * np.abs(y - self.loc))


class AffineForm:
    """A chain g, written as loc + scale · h(shift + stretch · z) of the standardised base z.

    Attributes
    ----------
    rest
        The chain h. It may have parameters of its own.
    """

    def __init__(self, chain: Chain) -> None:
        stages = list(chain.stages)
        shift, stretch = parameter(BASE_LOC), parameter(BASE_SCALE)
        loc, scale = parameter(LOC), parameter(SCALE)
        while stages and stages[0]._parameters and (node := stages[0]._formula()) is not None:
            a, b, rest = _inner(node)
            shift, stretch = a + b * shift, b * stretch
            stages[:1] = [] if rest is X else [SymbolicMap._of(rest, stages[0], {})]
            if rest is not X:
                break
        while stages and stages[-1]._parameters and (node := stages[-1]._formula()) is not None:
            a, b, rest = _outer(node)
            loc, scale = loc + scale * a, scale * b
            stages[-1:] = [] if rest is X else [SymbolicMap._of(rest, stages[-1], {})]
            if rest is not X:
                break
        self.rest = Chain(stages or [IDENTITY]) if chain._parameters else chain
        if self.rest._is_identity:
            # If h is the identity, the base's shift goes into loc, where it rounds away no digits.
            shift, stretch, loc, scale = ZERO, ONE, loc + scale * shift, scale * stretch
        self._names = (BASE_LOC, BASE_SCALE, LOC, SCALE, *chain._parameters)
        outputs = [shift, stretch, loc, scale]
        self._program = Program([*outputs, *rounding(*outputs)], [*map(parameter, self._names)])

    def __call__(self, values: Mapping[str, Array]) -> Placement:
        """The placement of each row, given flat arrays of one length."""
        shift, stretch, loc, scale, *bounds = self._program(*map(values.get, self._names))
        factors = bounds[1] / np.abs(stretch) + bounds[3] / np.abs(scale)
        errors = (EPS / 2 * bound for bound in (bounds[0], bounds[2], factors))
        parts = shift, stretch, loc, scale, *errors
        shared = (np.broadcast_to(a[0], a.shape) if (a == a[0]).all() else a for a in parts)
        return Placement(*shared)


def _inner(node: Node) -> tuple[Node, Node, Node]:
    """a, b and h such that the node is h(a + b·X), with as much as possible in a and b."""
    forms: dict[Node, tuple[Node, Node]] = {}
    varying = _varying(node)
    for part in walk([node]):
        if part not in varying:
            forms[part] = part, ZERO
        elif part is X:
            forms[part] = ZERO, ONE
        elif len(part.args) == 2 and all(arg in forms for arg in part.args):
            (a, b), (c, d) = (forms[arg] for arg in part.args)
            if part.op in ("add", "subtract"):
                forms[part] = apply(part.op, a, c), apply(part.op, b, d)
            elif part.op == "multiply" and ZERO in (b, d):
                forms[part] = a * c, a * d + b * c
            elif part.op == "divide" and d is ZERO:
                forms[part] = ZERO if a is ZERO else a / c, b / c
    for part in reversed(forms):
        if part in varying and names_in(part) and X not in walk([node], [part]):
            return *forms[part], substitute(node, {part: X})
    return ZERO, ONE, node


def _outer(node: Node) -> tuple[Node, Node, Node]:
    """a, b and h such that the node is a + b·h(X). Constants stay in h, where they are exact."""
    forms: dict[Node, tuple[Node, Node, Node]] = {}
    varying = _varying(node)
    for part in walk([node]):
        forms[part] = ZERO, ONE, part
        if part not in varying or part.op not in ("add", "subtract", "multiply", "divide"):
            continue
        left, right = part.args
        (a, b, u), (c, d, v) = forms[left], forms[right]
        untouched = (a, b, c, d) == (ZERO, ONE, ZERO, ONE)
        if untouched and all(arg in varying or arg.constant for arg in part.args):
            continue
        if part.op in ("add", "subtract"):
            if left not in varying:
                forms[part] = apply(part.op, left, c), d if part.op == "add" else -d, v
            elif right not in varying:
                forms[part] = apply(part.op, a, right), b, u
            else:
                forms[part] = apply(part.op, a, c), ONE, apply(part.op, b * u, d * v)
        elif right not in varying:
            forms[part] = a if a is ZERO else apply(part.op, a, right), apply(part.op, b, right), u
        elif left not in varying and part.op == "multiply":
            forms[part] = left * c, left * d, v
        else:
            b, u = (b, u) if a is ZERO else (ONE, left)
            b, u = (b, u) if left in varying else (left, ONE)
            d, v = (d, v) if c is ZERO else (ONE, right)
            forms[part] = ZERO, apply(part.op, b, d), apply(part.op, u, v)
    return forms[node]


def _varying(node: Node) -> set[Node]:
    """The parts of an expression that depend on X."""
    found = {X}
    for part in walk([node]):
        if not found.isdisjoint(part.args):
            found.add(part)
    return found
