"""A cheap model of a costly function of a few inputs, from a bounded number of its values."""

import numpy as np
from scipy import special, stats

from .._errors import named_values, warn
from .._maps.several.function import Function
from .._numerics.arrays import Array, quietly
from .._numerics.budget import MARGIN, PROMISE
from .._parallel import sharing_workers
from .inputs import Inputs
from .patches.axes import OUTSIDE, SIDE_TAIL, InputSpans
from .patches.refine import CellRefinement, Patch

# Points that show what is typical of a function.
TRIAL_POINTS = 32
# The share of a function's `max_evaluations` that may go to reaching its accuracy. The rest is
# spent only while the promised tolerance is in doubt.
USUAL_SHARE = 0.3
# Up to this many evaluations, the model aims beyond its accuracy, for the sake of the tails.
FEW_EVALUATIONS = 4000
#: By the number of inputs, the least `max_evaluations` with which a model is worth making.
LEAST_FOR_SURROGATE = {1: 80, 2: 2000}


@quietly
def prepare(g: Function, inputs: Inputs) -> Array:
    """Show a black box some typical points, after which `g.costly` is settled. Returns them."""
    shares = stats.qmc.Sobol(len(inputs), rng=0).random(TRIAL_POINTS)
    x = inputs.from_scores(special.ndtri(shares.T))
    g.prepare(x)
    return x


@quietly
def surrogate(
    g: Function, inputs: Inputs, spent: int = 0, rtol: float | None = None
) -> "MapSurrogate":
    """A model of all the outputs of g, for inputs without point masses. It warns if it is poor.

    `spent` is the number of values that have gone to something else, and `rtol` an error that the
    user accepts.
    """
    axes = [InputSpans(law) for law in inputs.laws]
    with sharing_workers():
        typical = np.nan_to_num(np.abs(g.values(prepare(g, inputs))))
        most = g.max_evaluations - spent
        refinement = CellRefinement(g, inputs, axes, np.median(typical, axis=1))
        evaluations = min(FEW_EVALUATIONS, USUAL_SHARE * most)
        refinement.improve(g.accuracy / MARGIN, evaluations)
        refinement.improve(MARGIN * g.accuracy, USUAL_SHARE * most - TRIAL_POINTS)
        refinement.improve(PROMISE * g.accuracy, most - TRIAL_POINTS)
    model = MapSurrogate(g, axes, refinement)
    if model.error > max(PROMISE * g.accuracy, rtol or 0.0):
        worst = max(refinement.patches, key=lambda patch: patch.error.sum())
        spending = (
            "Within max_evaluations" if g.is_capped else f"After {model.evaluations:,} values"
        )
        warn(
            f"{spending}, the model of {g!r} leaves a relative error of "
            f"about {model.error:.1g} in densities. {_diagnosis(worst, g)}"
        )
    return model


def _diagnosis(patch: Patch, g: Function) -> str:
    if patch.final:
        return "Its values seem noisy. Compute them more exactly, or state their error as rtol=."
    x = patch.plan.chart.points(np.full((len(g.names), 1), 0.5))[:, 0]
    near = named_values(g.names, x, 3)
    return (
        f"It changes too sharply or too often around {near}. Narrow the inputs, or give a formula "
        "or a function of arrays, which needs no model."
    )


class MapSurrogate(Function):
    """Piecewise Chebyshev series. Beyond the far tails of the inputs they go on linearly.

    Attributes
    ----------
    error
        The estimated relative error of densities in the bulk. Probabilities err less.
    evaluations
        How many values of g it rests on.
    leaves
        The chart of each cell, and its series for each output.
    limits
        Columns of the least and the greatest outputs, which are infinite except on a plateau.
    rim
        The first output at the samples in the farthest tails, and their shares of the mass there.
    extremes
        The samples at which the first output is least and greatest.
    """

    def __init__(self, g: Function, axes: list[InputSpans], refinement: CellRefinement) -> None:
        self.names, self.accuracy, self.rtol, self._label = g.names, g.accuracy, g.rtol, repr(g)
        self._axes, self._roots, patches = axes, refinement.roots, refinement.patches
        self.error = refinement.error + 2 * len(axes) * OUTSIDE
        self.evaluations = refinement.evaluations + TRIAL_POINTS
        grids = [patch.y.reshape(len(patch.y), -1) for patch in patches]
        y = np.hstack(grids)
        x = np.hstack([patch.x for patch in patches])
        self.extremes = x[:, np.nanargmin(y[0])], x[:, np.nanargmax(y[0])]
        mass = np.concatenate([patch.mass.ravel() for patch in patches])
        far = (np.min([*map(InputSpans.tail, axes, x)], axis=0) < SIDE_TAIL) & np.isfinite(y[0])
        self.rim = y[0, far], mass[far] / mass[far].sum()
        self.leaves = [(patch.plan.chart, patch.plan.cell.series) for patch in patches]
        # If g is constant on a cell at its least or greatest value, clip the model to that value.
        plateaus = np.array([np.where(np.ptp(v, axis=1) == 0, v[:, 0], np.nan) for v in grids])
        self.limits = [
            np.where((plateaus == end).any(axis=0), end, free)[:, None]
            for end, free in ((np.fmin.reduce(y, 1), -np.inf), (np.fmax.reduce(y, 1), np.inf))
        ]

    def __repr__(self) -> str:
        return self._label

    def values(self, x: Array) -> Array:
        spans, shares = zip(*map(InputSpans.find, self._axes, x), strict=True)
        root, s = np.ravel_multi_index(spans, [len(axis) for axis in self._axes]), np.array(shares)
        y = np.empty((len(self.limits[0]), len(root)))
        for index in np.flatnonzero(np.bincount(root)):
            at = np.flatnonzero(root == index)
            self._roots[index].fill(y, at, s[:, at])
        y[:, np.isnan(x).any(axis=0)] = np.nan
        return np.asarray(np.clip(y, *self.limits))
