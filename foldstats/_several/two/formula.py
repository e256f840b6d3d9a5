"""The surface of a formula: exact derivatives, and lines whose breaks are proved."""

import numpy as np

from ..._expression.calculus import derivative, rounding
from ..._expression.graph import ZERO, Node, X, apply, parameter, substitute, walk, where
from ..._expression.program import Program, operation_of
from ..._folding.pieces import Status
from ..._lines.formula import formula_lines
from ..._maps.several.function import Function
from ..._numerics.arrays import EPS, TINY, Array, concatenated, take, ulp
from ..._numerics.cache import lazy
from .axis import Axis
from .sampled import ECHO, Breaks
from .seeds import seeds_of
from .surface import Surface

T = parameter("t")
# Relative to the scale of the input: the widest sliver, and the error that a fold can afford,
# since g changes there only as the square of it.
SLIVER, FOLD_SLACK = 1e-10, 1e-11
_SPREAD = (np.arange(12)[:, None] + 0.4937) / 12


class FormulaSurface(Surface):
    """An expression in X, the inner input, and in the parameter t."""

    resolution = 1e-8

    def __init__(self, g: Function, axes: list[Axis], inner: int) -> None:
        super().__init__(g, axes, inner)
        assert g.formulas is not None
        names = parameter(g.names[inner]), parameter(g.names[1 - inner])
        self._formula = substitute(g.formulas[0], dict(zip(names, (X, T), strict=True)))
        self.proved = True
        smooth = (
            node for node in walk([self._formula]) if not node.piecewise_constant and node.args
        )
        self.may_have_poles = any(
            not guard.constant
            for node in smooth
            for guard, _ in operation_of(node).breaks(*node.args)
        )

    @lazy
    def _programs(self) -> dict[str, Program]:
        g, slope = self._formula, derivative(self._formula)
        outputs = {
            "value": [g],
            "jet": [g, slope, derivative(slope)],
            "gradient": [derivative(g, T), slope],
            "noise": rounding(g),
            "label": [_label(g)],
        }
        return {name: Program(nodes, [X, T]) for name, nodes in outputs.items()}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_programs"}

    def __call__(self, t: Array, s: Array) -> Array:
        return np.array(self._programs["value"](s, t)[0], dtype=float)

    def jet(self, t: Array, s: Array, room: Array) -> tuple[Array, Array, Array]:
        value, slope, curvature = self._programs["jet"](s, t)
        return value, slope, curvature

    def gradient(self, t: Array, s: Array) -> tuple[Array, Array]:
        across, along = self._programs["gradient"](s, t)
        return across, along

    def noise(self, t: Array, s: Array, y: Array) -> Array:
        bound = self._programs["noise"](s, t)[0]
        return np.asarray(EPS * np.where(np.isfinite(bound), bound, 4 * np.abs(y)) + TINY)

    def breaks(self, t: Array) -> tuple[Breaks, Array]:
        axis = self.inner
        bulk = axis.clip(axis.median + axis.spread * np.array([-1.0, 1.0]))
        nodes = np.concatenate([axis.ends[:1], bulk, axis.ends[1:]])
        lines = formula_lines(self._formula, {"t": t}, np.repeat(nodes[:, None], len(t), axis=1))
        self.evaluations += len(lines.curve)
        self.proved &= bool(lines.proved.all())
        (lo, hi), line, status = lines.x, lines.curve, lines.status
        # A sliver that is unresolved lies beside a break, and counts as its error.
        lost = status == Status.UNRESOLVED
        at = np.flatnonzero(
            ~lost | (hi - lo > SLIVER * axis.scale(lo / 2 + hi / 2) + 1e3 * ulp(lo))
        )
        lo, hi, line, y, lost = lo[at], hi[at], line[at], lines.y[:, at], lost[at]
        status = np.where(lost, Status.FLAT, status[at])
        # Terms that cancel defeat the proof, and often leave g flat.
        across, along = np.broadcast_arrays(
            t[line[lost]], axis.between((lo[lost], hi[lost]), _SPREAD)
        )
        lost[lost] = ~self._is_level(across.ravel(), along.ravel()).reshape(along.shape).all(axis=0)

        # A switch in a branch that is not taken makes no break, nor does a stretch of level values.
        label = self.labels(t[line], axis.between((lo, hi), 0.4937))
        label[status == Status.UNDEFINED] = np.inf
        same = (line[1:] == line[:-1]) & (label[1:] == label[:-1])
        shows = (status != Status.FLAT) | np.append(True, ~same)[: len(at)]
        last = np.maximum.accumulate((shows | lost) * np.arange(len(at)))
        status = status[last]
        same &= (status[1:] * status[:-1] >= 0) & ~np.isinf(y[0, 1:]) & ~np.isinf(y[1, :-1])
        k = np.flatnonzero((line[1:] == line[:-1]) & ~same)
        error = np.maximum(lines.x_error[1, at[k]], lines.x_error[0, at[k + 1]])
        fold = lines.stationary[1, at[k]] & (label[k] == label[k + 1])
        error += FOLD_SLACK * axis.scale(hi[k]) * fold + (lo[k + 1] - hi[k])
        found = Breaks(line[k], hi[k] / 2 + lo[k + 1] / 2, error)
        given_up = np.zeros(len(t), dtype=bool)
        if len(rest := np.unique(line[lost])):
            sampled, given_up[rest] = super().breaks(t[rest])
            sampled = sampled._replace(line=rest[sampled.line])
            # Those that were found already are known better. Complex numbers sort by line first.
            keys = np.append(found.line + 1j * found.x, len(t))
            after = np.searchsorted(keys, place := sampled.line + 1j * sampled.x)
            gaps = keys[np.array([after - 1, after])] - place
            clear = np.where(gaps.real == 0, np.abs(gaps.imag), np.inf).min(axis=0)
            new = clear > ECHO * sampled.error + SLIVER * axis.scale(sampled.x)
            found = concatenated([found, take(sampled, new)])
        return take(found, ~given_up[found.line]), given_up

    def _is_level(self, t: Array, s: Array) -> Array:
        y, slope, _ = self.jet(t, s, s)
        return np.asarray(np.abs(slope) * self.inner.scale(s) <= 16 * self.noise(t, s, y))

    def seeds(self) -> Array:
        return seeds_of(self._formula, T, self.outer, self.inner)

    def labels(self, t: Array, s: Array) -> Array:
        return np.nan_to_num(self._programs["label"](s, t)[0], nan=-1.0)

    def is_flat(self, t: Array, s: Array) -> Array:
        across, along = self.gradient(t, s)
        change = np.abs(across) * self.outer.scale(t) + np.abs(along) * self.inner.scale(s)
        return np.asarray(~(change > 16 * self.noise(t, s, self(t, s))))


def _label(formula: Node) -> Node:
    """A sum, with arbitrary weights, of the switches that bear on the value of a formula.

    The signs of denominators and the like count as switches. Those of a branch not taken do not.
    """
    labels: dict[Node, Node] = {}
    for k, node in enumerate(walk([formula])):
        weight, inner = float(np.sqrt(k + np.pi)), [labels[arg] for arg in node.args]
        if node.constant or not node.args:
            label = ZERO
        elif node.piecewise_constant:
            label = weight * node
        elif node.op == "where":
            label = where(node.args[0], inner[1] + weight, inner[2])
        else:
            label = sum(inner, ZERO)
            for guard, integers in operation_of(node).breaks(*node.args):
                if not guard.constant:
                    side = apply("floor", guard if integers else apply("sign", guard) / 2)
                    label = label + weight * side
        labels[node] = label
    return labels[formula]
