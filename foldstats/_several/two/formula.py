"""The surface of a formula: exact derivatives, and lines whose breaks are proved."""

from itertools import combinations

import numpy as np

from ..._expression.calculus import derivative, rounding
from ..._expression.graph import ZERO, Node, X, apply, parameter, substitute, walk, where
from ..._expression.program import Program, operation_of
from ..._folding.pieces import Status
from ..._lines.formula import formula_lines
from ..._maps.several.function import Function
from ..._numerics.arrays import EPS, TINY, Array, concatenated, take, ulp
from ..._numerics.cache import lazy
from ..algebra import value
from .axis import Axis
from .sampled import ECHO, Breaks
from .surface import Surface

T = parameter("t")
# Relative to the input's scale: an unresolved piece this narrow counts as the error of a break.
MAX_SLIVER = 1e-10
# Relative to the input's scale: the error allowed in a fold, where g changes only quadratically.
FOLD_SLACK = 1e-11
_LEVEL_PROBES = (np.arange(12)[:, None] + 0.4937) / 12
# The most conditions, and about as many arguments, that are searched for small features.
MAX_SEED_TERMS = 12
# Newton's method for seeds: its starts, in spreads from the medians, and its number of steps.
SEED_STARTS, SEED_STEPS = np.array([-2.9, 0.13, 3.1]), 10
# Newton's method has converged when its step is below this share of the scale.
SEED_RTOL = 1e-6


class FormulaSurface(Surface):
    """An expression in X, the inner input, and in the parameter t."""

    resolution = 1e-8

    def __init__(self, g: Function, axes: list[Axis], inner: int) -> None:
        super().__init__(g, axes, inner)
        assert g.formulas is not None
        names = parameter(g.names[inner]), parameter(g.names[1 - inner])
        self._formula = substitute(g.formulas[0], dict(zip(names, (X, T), strict=True)))
        self.proved = True
        smooth = [n for n in walk([self._formula]) if n.args and not n.piecewise_constant]
        steep = [n for n in smooth if not _is_positive_power(n)]
        guards = (one.guard for node in steep for one in operation_of(node).breaks(*node.args))
        self.may_have_poles = not all(guard.constant for guard in guards)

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
        y, slope, curvature = self._programs["jet"](s, t)
        return y, slope, curvature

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
        wide = hi - lo > MAX_SLIVER * axis.scale(lo / 2 + hi / 2) + 1e3 * ulp(lo)
        at = np.flatnonzero(~lost | wide)
        lo, hi, line, y, lost = lo[at], hi[at], line[at], lines.y[:, at], lost[at]
        status = np.where(lost, Status.FLAT, status[at])
        # Cancelling terms leave pieces unresolved, often where g is flat: test those by sampling.
        s = axis.between((lo[lost], hi[lost]), _LEVEL_PROBES)
        level = self._is_level(np.tile(t[line[lost]], len(s)), s.ravel())
        lost[lost] = ~level.reshape(s.shape).all(axis=0)

        # Merge pieces across a switch in an unused `where` branch, and across level stretches.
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
            # Drop sampled breaks near the more exact proved ones. Complex keys sort by line first.
            keys = np.append(found.line + 1j * found.x, len(t))
            after = np.searchsorted(keys, place := sampled.line + 1j * sampled.x)
            gaps = keys[np.array([after - 1, after])] - place
            clear = np.where(gaps.real == 0, np.abs(gaps.imag), np.inf).min(axis=0)
            new = clear > ECHO * sampled.error + MAX_SLIVER * axis.scale(sampled.x)
            found = concatenated([found, take(sampled, new)])
        return take(found, ~given_up[found.line]), given_up

    def _is_level(self, t: Array, s: Array) -> Array:
        y, slope, _ = self.jet(t, s, s)
        return np.asarray(np.abs(slope) * self.inner.scale(s) <= 16 * self.noise(t, s, y))

    def seeds(self) -> Array:
        return _seeds_of(self._formula, self.outer, self.inner)

    def labels(self, t: Array, s: Array) -> Array:
        return np.nan_to_num(self._programs["label"](s, t)[0], nan=-1.0)

    def is_flat(self, t: Array, s: Array) -> Array:
        across, along = self.gradient(t, s)
        change = np.abs(across) * self.outer.scale(t) + np.abs(along) * self.inner.scale(s)
        return np.asarray(~(change > 16 * self.noise(t, s, self(t, s))))


def _is_positive_power(node: Node) -> bool:
    return node.op == "power" and node.args[1].constant and value(node.args[1]) > 0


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


def _seeds_of(formula: Node, outer: Axis, inner: Axis) -> Array:
    """Values of t at which a formula may have a feature that lies between the lines of a scan.

    A small island or bump holds an extreme of some function's argument, or has corners at which
    two conditions change together. Newton's method finds those from afar, however small it is.
    """
    nodes = [node for node in walk([formula]) if node.args and not node.constant]
    guards = [one.guard for node in nodes for one in operation_of(node).breaks(*node.args)]
    guards = [u for u in dict.fromkeys(guards) if not u.piecewise_constant][:MAX_SEED_TERMS]
    arguments = [node.args[0] for node in nodes if len(node.args) == 1]
    terms = [u for u in dict.fromkeys(guards + arguments) if not u.piecewise_constant]
    slopes = [(derivative(u, T), derivative(u)) for u in terms[: 2 * MAX_SEED_TERMS]]
    systems = [pair for pair in slopes if not (pair[0].constant or pair[1].constant)]
    systems += [pair for pair in slopes if pair[1] is ZERO and not pair[0].constant]
    systems += combinations(guards, 2)
    if not systems:
        return np.empty(0)

    equations = list(dict.fromkeys(u for pair in systems for u in pair))
    program = Program([v for u in equations for v in (u, derivative(u, T), derivative(u))], [T, X])
    grid = np.reshape(np.meshgrid(SEED_STARTS, SEED_STARTS), (2, -1))
    rows = np.repeat([[equations.index(u) for u in pair] for pair in systems], grid.shape[1], 0)
    spreads = np.array([[outer.spread], [inner.spread]])
    x = np.tile([[outer.median], [inner.median]] + spreads * grid, len(systems))
    for _ in range(SEED_STEPS):
        x = np.array([outer.clip(x[0], strictly=True), inner.clip(x[1], strictly=True)])
        values = np.reshape(program(x[0], x[1]), (len(equations), 3, -1))
        own = values[rows, :, np.arange(len(rows))[:, None]] * np.append(1, spreads)
        own /= np.abs(own[..., 1:]).max(axis=2, keepdims=True)
        own[~np.isfinite(own).all(axis=2)] = 0.0
        step = spreads * (np.linalg.pinv(own[..., 1:]) @ own[..., :1])[..., 0].T
        x = x - step
    found = np.sort(x[0, (abs(step[0]) < SEED_RTOL * outer.scale(x[0])) & own.any(axis=(1, 2))])
    found = outer.inside(found[np.diff(found, prepend=-np.inf) > SEED_RTOL * outer.scale(found)])
    # Offset each seed, since the line exactly through it is degenerate. Add the midpoints too.
    return np.append(found + SEED_RTOL / 7 * outer.scale(found), found[1:] / 2 + found[:-1] / 2)
