"""The stretches of every row on which a formula is smooth, and its status on each."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._expression.graph import Node, X
from .._expression.program import Program
from .._folding.pieces import Status
from .._folding.turns import interior
from .._numerics.arrays import HUGE, Array
from .programs import Formula, is_given, smooth_parts

EVERY = slice(None)
# A row's `wanted` range extends at least this many spreads from its centre.
WANTED_SPREADS = 16


@dataclass(frozen=True, eq=False)
class Segments:
    """Intervals that tile the window of each row, in order of the rows and then of x.

    Attributes
    ----------
    x, x_error : shape (2, n)
        The two ends, and how far each may be from the break for which it stands.
    centre, spread
        Where the bulk of the row lies.
    wanted : shape (2, n)
        The part of the row that is worth much work.
    lost
        Mask of the segments that have been given up.
    constants
        The values of the held parameters and of the switches.
    """

    row: Array
    x: Array
    x_error: Array
    centre: Array
    spread: Array
    wanted: Array
    lost: Array
    constants: dict[Node, Array]

    def __len__(self) -> int:
        return len(self.row)

    def take(self, index: Array) -> Self:
        """Some of the segments, as copies."""
        names = "row", "x", "x_error", "centre", "spread", "wanted", "lost"
        arrays = {name: getattr(self, name).take(index, axis=-1) for name in names}
        constants = {node: values[index] for node, values in self.constants.items()}
        return replace(self, constants=constants, **arrays)

    @cached_property
    def typical(self) -> Array:
        """A point well inside each segment."""
        return interior(self.x[0], self.x[1], self.centre, self.spread)

    def scale(self, x: Array, segment: Array) -> Array:
        """The length against which an error in x is judged."""
        return np.asarray(np.abs(x) + self.spread[segment])

    def compress(self, x: Array, segment: Array) -> Array:
        """A coordinate that is linear in the bulk and logarithmic in the tails."""
        offset = (x - self.centre[segment]) / self.spread[segment]
        return np.asarray(np.arcsinh(np.clip(offset, -HUGE, HUGE)))

    def classify(self, formula: Formula) -> tuple[Array, Array, Array]:
        """Each segment's `Status`, with RISING for any slope; and a typical value and its error.

        A smooth formula is flat or undefined all along a segment, or nowhere on it.
        """
        y, slope, error = formula.run(formula.programs.tangent, self.typical, EVERY)
        flat = formula.run(formula.programs.sloped, self.typical, EVERY)[0] == 0
        status = np.where(flat, Status.FLAT, Status.RISING).astype(np.int8)
        status[~np.isfinite(y) | np.isnan(slope) & ~flat] = Status.UNRESOLVED
        if len(void := np.flatnonzero(np.isnan(y))):
            undefined = self.take(void)._outside_domain(formula.programs.expression)
            status[void[undefined]] = Status.UNDEFINED
        status[self.lost] = Status.UNRESOLVED
        return status, y, error

    def _outside_domain(self, expression: Node) -> Array:
        """Mask of the segments whose NaN is that of a function outside its domain.

        Overflow and underflow make NaNs too, and a factor that is zero annuls one.
        """
        parts = smooth_parts([expression])
        given = [node for node in parts if is_given(node)]
        found = Program(parts, [X, *given])(self.typical, *map(self.constants.get, given))
        values = dict(zip(parts, found, strict=True))
        outside: dict[Node, Array] = {}
        for node in parts:
            if node.constant or is_given(node) or node is X:
                outside[node] = np.isnan(values[node])
                continue
            args, inner = np.array([values[a] for a in node.args]), [outside[a] for a in node.args]
            if node.op == "where":
                outside[node] = inner[0] | np.where(args[0] == 1, inner[1], inner[2])
                continue
            ordinary = (np.isfinite(args) & (args != 0)).all(axis=0)
            annulled = (args == 0).any(axis=0) & (node.op == "multiply")
            outside[node] = np.isnan(values[node]) & (ordinary | np.any(inner, axis=0) & ~annulled)
        return outside[expression]


def windows(nodes: Array, constants: dict[Node, Array]) -> Segments:
    """One segment for each row, from its first node to its last."""
    lo, hi = np.clip(nodes[[0, -1]], -HUGE, HUGE)
    centre = np.clip(nodes[len(nodes) // 2] if len(nodes) > 2 else 0.0, lo, hi)
    spread = np.minimum((hi - lo) / 4, 1 + np.abs(centre))
    if len(nodes) > 3:
        inner = nodes[1:-1]
        quartiles = inner[-1 - len(inner) // 4] - inner[len(inner) // 4]
        spread = np.where((quartiles > 0) & (quartiles < HUGE), quartiles / 2, spread)
    finite = np.where(np.isfinite(nodes), nodes, centre)
    reach = WANTED_SPREADS * spread
    least, most = np.fmin(finite.min(0), centre - reach), np.fmax(finite.max(0), centre + reach)
    row, wanted = np.arange(len(lo)), np.array([least, most])
    ends, lost = nodes[[0, -1]], ~(lo < hi) | np.isnan(centre)
    return Segments(row, ends, np.zeros(ends.shape), centre, spread, wanted, lost, constants)
