"""Formulas as a model: exact derivatives, and bounds by interval arithmetic."""

from collections.abc import Sequence

import numpy as np

from .._expression.calculus import derivative, rounding
from .._expression.graph import Node, apply, parameter, substitute, walk
from .._expression.program import Program
from .._numerics.arrays import EPS, Array, two_sum
from .._numerics.cache import lazy
from .._numerics.precise import SOME_BITS, Real, precise
from .enclosure import Enclosure
from .model import BoxBounds, Boxes, JointModel, Preimages

# Newton steps in multiple precision. Each doubles the digits, except at first beside a fold.
MAX_PRECISE_STEPS = 8
# A determinant below this share of the sum of its terms' sizes is zero, in multiple precision.
ZERO_DET_RTOL = 1e-60


def _without_tangents(formula: Node) -> Node:
    """The formula with each tangent as a quotient, so that its poles have two sides."""
    while node := next((node for node in walk([formula]) if node.op == "tan"), None):
        formula = substitute(formula, {node: apply("sin", *node.args) / apply("cos", *node.args)})
    return formula


class Jacobian:
    """Formulas and their Jacobian at points, with some of their switches held fixed."""

    def __init__(
        self, formulas: Sequence[Node], inputs: Sequence[Node], switches: Sequence[Node] = ()
    ) -> None:
        self._inputs, self._given = inputs, [*inputs, *switches]
        slopes = [derivative(formula, by) for formula in formulas for by in inputs]
        self._nodes, self._count = [*formulas, *slopes], len(formulas)
        self._jet = Program(self._nodes, self._given)

    def _split(self, rows: list[Array]) -> tuple[Array, Array]:
        table = np.array(rows, dtype=float)
        shape = self._count, len(self._inputs), table.shape[1]
        return table[: self._count], table[self._count :].reshape(shape)

    @lazy
    def _errors(self) -> Program:
        return Program(rounding(*self._nodes), self._given)

    @lazy
    def _value_errors(self) -> Program:
        formulas = self._nodes[: self._count]
        return Program([*formulas, *rounding(*formulas)], self._given)

    @lazy
    def _offset(self) -> Program:
        """The program for the values and Jacobian at x + dx, with x and dx as separate inputs."""
        offsets = [parameter(f"d {node.payload}") for node in self._inputs]
        held = {switch: switch for switch in self._given[len(self._inputs) :]}
        moved = held | {x: x + dx for x, dx in zip(self._inputs, offsets, strict=True)}
        return Program([substitute(node, moved) for node in self._nodes], [*self._given, *offsets])

    def jet(self, x: Array, *switches: Array) -> tuple[Array, Array]:
        """The values and the Jacobian."""
        return self._split(self._jet(*x, *switches))

    def errors(self, x: Array, *switches: Array) -> tuple[Array, Array]:
        """Bounds on the rounding errors of `jet`."""
        of_values, of_jacobian = self._split(self._errors(*x, *switches))
        return EPS * of_values, EPS * of_jacobian

    def values(self, x: Array, *switches: Array) -> tuple[Array, Array]:
        """The values, and bounds on their rounding errors."""
        table = np.array(self._value_errors(*x, *switches), dtype=float)
        return table[: self._count], EPS * table[self._count :]

    def singular(self, x: Array, *switches: float) -> bool:
        """Whether the determinant at one point is zero in multiple precision."""
        return self._precise(x, 0 * x, 0 * x, *switches)[1] == -np.inf

    def refined(
        self, roots: Preimages, y: Array, error: Array, switches: Array, goal: float
    ) -> Preimages:
        """The roots after Newton's method in multiple precision, to an error below `goal`."""
        better = Preimages(*(part.copy() for part in roots._replace(det_error=error)))
        for i in range(len(error)):
            x, dx = roots.x[:, i], np.zeros(len(y))
            for _ in range(MAX_PRECISE_STEPS):
                step, log_det = self._precise(x, dx, y[:, i], *switches[:, i])
                x, dx = two_sum(x, dx + step)
                left = min(error[i], 1) * np.max(np.abs(step) / roots.x_error[:, i])
                if left < goal:
                    better.x[:, i], better.dx[:, i] = x, dx
                    better.log_det[i], better.det_error[i] = log_det, left
                if not left >= goal:
                    break
        return better

    def _precise(self, x: Array, dx: Array, y: Array, *switches: float) -> tuple[Array, float]:
        """Newton's step from one x + dx toward y, and log |det J|, free of rounding."""
        first, m = precise(x[0], SOME_BITS), len(x)
        results = self._offset.precise(first, *x[1:], *switches, *dx)
        rows = [results[m * (i + 1) : m * (i + 2)] for i in range(m)]
        misses = [float(goal) - value for goal, value in zip(y, results, strict=False)]
        det, size = _det(rows), _det([[abs(e) for e in row] for row in rows], 1)
        if abs(det) <= ZERO_DET_RTOL * size:
            return np.full(m, np.nan), -np.inf
        # Cramer's rule.
        beside = list(zip(rows, misses, strict=True))
        steps = [_det([[*row[:j], miss, *row[j + 1 :]] for row, miss in beside]) for j in range(m)]
        return np.array([float(step / det) for step in steps]), float(first.context.ln(abs(det)))


def _det(rows: list[list[Real]], sign: int = -1) -> Real:
    """The determinant; or with a sign of 1, the permanent."""
    if len(rows) == 1:
        return rows[0][0]
    minors = ([row[:j] + row[j + 1 :] for row in rows[1:]] for j in range(len(rows)))
    return sum(sign**j * rows[0][j] * _det(minor, sign) for j, minor in enumerate(minors))


class FormulaModel(JointModel):
    """Formulas, all of whose operations have bounds."""

    proved = True

    def __init__(self, formulas: Sequence[Node], names: Sequence[str], accuracy: float) -> None:
        self.accuracy, self._inputs = accuracy, [parameter(name) for name in names]
        formulas = [_without_tangents(formula) for formula in formulas]
        slopes = [derivative(formula, by) for formula in formulas for by in self._inputs]
        self._enclosure = Enclosure(formulas, slopes, self._inputs)
        self._switches = list(self._enclosure.switches)
        self._rows = list(self._enclosure.switches.values())
        self._g = Jacobian(formulas, self._inputs, self._switches)
        self.is_sign = np.array([not place.integers for place in self._enclosure.guards], bool)

    @lazy
    def _guards(self) -> Jacobian:
        return Jacobian([node.args[0] for node in self._switches], self._inputs, self._switches)

    @lazy
    def _modes(self) -> Program:
        return Program(self._switches, self._inputs)

    def bounds(self, boxes: Boxes) -> BoxBounds:
        (m, count), enclosed = boxes.lo.shape, self._enclosure(boxes)
        value, error = self._g.values(boxes.centre, *enclosed.modes[self._rows])
        image, jacobian = enclosed.intervals[:, :m], enclosed.intervals[:, m:]
        slab = np.zeros((m, m, count)), np.full((m, count), np.inf)
        return BoxBounds(
            image, jacobian.reshape(2, m, m, count), value, error, *slab, *enclosed[1:]
        )

    def jet(self, x: Array, boxes: Boxes) -> tuple[Array, Array]:
        return self._g.jet(x, *boxes.modes[self._rows])

    def errors(self, x: Array, boxes: Boxes, value: Array, jacobian: Array) -> tuple[Array, Array]:
        return self._g.errors(x, *boxes.modes[self._rows])

    def around(self, x: Array, radius: Array) -> Boxes:
        modes = np.full((len(self.is_sign), x.shape[1]), np.nan)
        if self._rows:
            modes[self._rows] = self._modes(*x)
        return Boxes(x - radius, x + radius, modes)

    def margins(self, x: Array, modes: Array) -> tuple[Array, Array, Array]:
        if not self._rows:
            return super().margins(x, modes)
        modes, sign = modes[self._rows], self.is_sign[self._rows, None]
        (value, error), slope = self._guards.values(x, *modes), self._guards.jet(x, *modes)[1]
        # floor(u) = k needs u − k and k + 1 − u to be positive; sign(u) = s needs s·u to be.
        floors = ~sign[:, 0]
        margins = np.where(sign, modes * value, value - modes), (modes + 1 - value)[floors]
        slopes = np.where(sign, modes, 1)[:, None] * slope, -slope[floors]
        return np.vstack(margins), np.vstack([error, error[floors]]), np.vstack(slopes)

    def exactly_singular(self, x: Array, modes: Array) -> bool:
        return self._g.singular(x, *modes[self._rows])

    def refined(self, roots: Preimages, y: Array, error: Array) -> Preimages:
        return self._g.refined(roots, y, error, roots.modes[self._rows], self.accuracy)
