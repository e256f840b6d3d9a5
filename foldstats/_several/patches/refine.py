"""Sampling a function on cells, and improving those that add most to the error of a density."""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._errors import FoldError, UndefinedError
from ..._maps.blackbox.points import keep_away, place, records
from ..._maps.several.function import Function
from ..._numerics.arrays import HUGE, TINY, Array
from ..inputs import Inputs
from .axes import OUTSIDE, InputSpans
from .cells import Cell, Chart, Cut
from .edges import Edges
from .series import fit, nodes

# Starting degrees: in general; in the central cell of one or two inputs; along an input's tail.
DEGREE, BULK_DEGREE, TAIL_DEGREE = 8, 16, 4
# The highest degree of a series that falls quickly, and of one that does not.
MAX_CELL_DEGREE, MAX_SLOW_DEGREE = 128, 32
# From this degree on, a series whose terms fall by less than this over its second half suggests
# an edge. At a kink they fall to a quarter. At higher degrees they must fall more in proportion.
EDGE_DEGREE, SLOW_DECAY = 16, 0.08
# A series has reached noise if its `decay` is above NO_DECAY and its `size` below NOISE_SIZE.
NO_DECAY, NOISE_SIZE = 0.5, 1e-5
# An axis is not searched for a kink or jump if its error is below this share of the worst axis's.
MINOR_AXIS = 1e-3
# Each round takes the cells with at least this share of the greatest error.
ROUND_SHARE = 0.1
# The error of values near zero, relative to that of typical ones, as under an ODE's default atol.
ATOL_SHARE = 1e-4
# A few nodes can miss a narrow ridge of dependent inputs, so no place weighs less than this share
# of what it would for independent ones.
LEAST_DEPENDENCE = 1e-4
# After this many nested cuts, a cell may be too narrow for floats.
MAX_NESTED_CUTS = 80


class CellGrid(NamedTuple):
    """A grid on a cell, at `known` of whose nodes g has been asked for already.

    `searched` is the highest degree at which the cell has been searched for an edge in vain.
    """

    chart: Chart
    cell: Cell
    degrees: tuple[int, ...]
    searched: int = 0
    known: int = 0

    @property
    def cost(self) -> int:
        """How many new values it takes."""
        return math.prod(degree + 1 for degree in self.degrees) - self.known


class Patch:
    """The points `x` of a grid, the outputs `y`, and the `mass` around each. It fits the cell.

    Attributes
    ----------
    error, decay
        For each axis: the mass times the `errors` of the worst fit, and its `decay`.
    final
        Whether more values would not help.
    """

    def __init__(
        self, plan: CellGrid, x: Array, y: Array, mass: Array, rtol: float, atol: Array
    ) -> None:
        self.plan, self.x, self.y, self.mass = plan, x, y, mass
        fits = [fit(row, mass, rtol, least) for row, least in zip(y, atol, strict=True)]
        plan.cell.series = [each.series for each in fits]
        errors = np.array([each.errors * mass for each in fits]).reshape(len(y), mass.ndim, -1)
        self.error = errors.sum(axis=2).max(axis=0)
        worst, axis = fits[np.argmax(errors.sum(axis=(1, 2)))], np.argmax(self.error)
        self.decay = worst.decay
        noisy = worst.decay[axis] > NO_DECAY and worst.size < NOISE_SIZE
        too_deep = len(plan.chart.cuts) >= MAX_NESTED_CUTS
        self.final = too_deep or (noisy and plan.degrees[axis] >= EDGE_DEGREE)


class CellRefinement:
    """The cells of one function, from the first grids on.

    Attributes
    ----------
    roots
        A cell for each combination of the axes' spans, in the order of `np.ravel_multi_index`.
    evaluations
        How many values have been asked for. Those that g already had count, so that no result
        depends on them.
    """

    def __init__(
        self, g: Function, inputs: Inputs, axes: Sequence[InputSpans], typical: Array
    ) -> None:
        self._g, self._inputs, self._axes = g, inputs, axes
        self._atol, self.evaluations = ATOL_SHARE * g.rtol * typical, 0
        spans = itertools.product(*(range(len(axis)) for axis in axes))
        self.patches = self._sampled([self._root(each) for each in spans])
        self.roots = [patch.plan.cell for patch in self.patches]

    def _root(self, spans: tuple[int, ...]) -> CellGrid:
        middle = [span == axis.middle for axis, span in zip(self._axes, spans, strict=True)]
        high = BULK_DEGREE if all(middle) and len(spans) <= 2 else DEGREE
        degrees = tuple(high if inside else TAIL_DEGREE for inside in middle)
        return CellGrid(Chart(self._axes, spans), Cell(), degrees)

    @property
    def error(self) -> float:
        """The mean relative error of the gradient, by probability."""
        return float(sum(patch.error.sum() for patch in self.patches))

    def improve(self, goal: float, budget: float) -> None:
        """Refine until the error is below a goal, or the evaluations would exceed a budget."""
        passed: set[Patch] = set()
        while True:
            open_ = [p for p in self.patches if not (p.final or p in passed)]
            errors = np.array([patch.error.sum() for patch in open_])
            # Little is gained once the cells that cannot be improved make most of the error.
            if errors.sum() <= max(goal, ROUND_SHARE * self.error):
                return
            plans: list[CellGrid] = []
            count = np.sum(errors >= ROUND_SHARE * errors.max())
            for i in np.argsort(-errors, kind="stable")[:count]:
                left = budget - self.evaluations - sum(plan.cost for plan in plans)
                if better := self._plans(open_[i], left):
                    plans += better
                    self.patches.remove(open_[i])
                else:
                    passed.add(open_[i])
            self.patches += self._sampled(plans)

    def _plans(self, patch: Patch, budget: float) -> list[CellGrid]:
        """A finer grid for a patch, or grids for its two parts; none if they cost too much."""
        chart, cell, degrees = patch.plan[:3]
        axes = [int(k) for k in np.argsort(-patch.error, kind="stable")]
        axes = [k for k in axes if patch.error[k] >= MINOR_AXIS * patch.error.max()]
        worst, searched, cut = axes[0], patch.plan.searched, None
        degree = degrees[worst]
        slow = patch.decay[worst] > SLOW_DECAY * EDGE_DEGREE / degree
        if slow and degree >= EDGE_DEGREE and degree > searched:
            cut, searched = self._edge(patch, axes, budget), degree
        if cut is None and degree < (MAX_SLOW_DEGREE if slow else MAX_CELL_DEGREE):
            finer = (*degrees[:worst], 2 * degree, *degrees[worst + 1 :])
            plan = CellGrid(chart, cell, finer, searched, known=patch.mass.size)
            return [plan] if plan.cost <= budget else []
        cut = cut or Cut(worst, np.array([0.5]))
        first = tuple(min(degree, DEGREE) for degree in degrees)
        plans = [CellGrid(chart.part(cut, upper), Cell(), first) for upper in (False, True)]
        # The two parts reuse no samples, and each may need as many as the whole to match its error.
        if 2 * patch.mass.size > budget:
            return []
        cell.series, cell.cut, cell.parts = (), cut, [plan.cell for plan in plans]
        return plans

    def _edge(self, patch: Patch, axes: list[int], budget: float) -> Cut | None:
        y, limit = patch.y.reshape(len(patch.y), -1), self.evaluations + budget
        if not np.isfinite(y).all():
            return None
        scale = np.maximum(np.ptp(y, axis=1), TINY)
        noise = (self._g.rtol * np.abs(y).max(axis=1) + self._atol) / scale

        def g(s: Array) -> Array:
            if self.evaluations + s.shape[1] > limit:
                raise _ExhaustedError
            self.evaluations += s.shape[1]
            return np.asarray(self._g.attempt(patch.plan.chart.points(s)) / scale[:, None])

        with suppress(_ExhaustedError):
            return Edges(g, len(self._axes), noise[noise < 1].max(initial=0)).cut(axes)
        return None

    def _sampled(self, plans: list[CellGrid]) -> list[Patch]:
        """The patches of some plans, from one batch of values."""
        if not plans:
            return []
        grids = [[nodes(k, degree) for k, degree in enumerate(plan.degrees)] for plan in plans]
        points = [
            plan.chart.points(np.reshape(np.meshgrid(*grid, indexing="ij"), (len(grid), -1)))
            for plan, grid in zip(plans, grids, strict=True)
        ]
        x, ends = np.hstack(points), np.cumsum([each.shape[1] for each in points])[:-1]
        dependence = self._dependence(x)
        self.evaluations += sum(plan.cost for plan in plans)
        values = np.split(self._values(x, dependence), ends, axis=1)
        factors = np.split(np.maximum(dependence, LEAST_DEPENDENCE), ends)
        patches = []
        for plan, grid, own, y, factor in zip(plans, grids, points, values, factors, strict=True):
            mass = plan.chart.masses(grid)
            mass *= factor.reshape(mass.shape)
            y = y.reshape(-1, *mass.shape)
            patches.append(Patch(plan, own, y, mass, self._g.rtol, self._atol))
        return patches

    def _dependence(self, x: Array) -> Array:
        """The joint density, over that of independent inputs."""
        with suppress(FoldError):  # there may be none
            if self._inputs.links:
                alone = Inputs(self._inputs.names, self._inputs.laws).logpdf(x)
                ratio: Array = np.exp(self._inputs.logpdf(x) - alone)
                return np.where(np.isfinite(ratio), ratio, 1.0)
        return np.ones(x.shape[1])

    def _values(self, x: Array, dependence: Array) -> Array:
        """g's outputs at x. Non-finite ones become NaN far in the tails, and raise elsewhere."""
        beyond = np.prod([axis.tail(row) for axis, row in zip(self._axes, x, strict=True)], axis=0)
        beyond *= np.minimum(dependence, 1)
        needed, y = beyond > OUTSIDE, np.empty((len(self._atol), x.shape[1]))
        for chosen, compute in ((needed, self._g.values), (~needed, self._g.attempt)):
            if chosen.any():
                y[:, chosen] = compute(x[:, chosen])
        known = np.abs(y) < HUGE
        if (missing := needed & ~known.all(axis=0)).any():
            point = records(x, self._g.names)[np.argmax(beyond * missing)]
            raise UndefinedError(
                f"{self._g!r} has no finite value at {place(point)}, where the inputs have "
                f"probability. Define it there, or {keep_away(point)}."
            )
        return np.where(known, y, np.nan)


class _ExhaustedError(Exception):
    """The search for an edge has used up its values."""
