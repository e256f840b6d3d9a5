"""The law of g(a, b), with its point masses and its evidence."""

import numpy as np

from ..._errors import TooManyBranchesError, UndefinedError, named_values
from ..._laws.discrete.listed import ListedLaw
from ..._laws.error_model import EXACT, overall
from ..._laws.integrals.partition import MAX_DROPPED
from ..._laws.interface import Law, Part, Random
from ..._laws.report import Report
from ..._laws.wrappers.forwarding import FunctionLaw
from ..._laws.wrappers.mixture import mixed
from ..._maps.several.function import Function
from ..._numerics import budget
from ..._numerics.arrays import EPS, SMALL, TINY, Array, quietly, take_columns
from ..._numerics.work import spend
from ..inputs import Inputs
from .density import DensityLaw
from .joint import with_tables
from .plane import Plane
from .sweep import ABOVE, BELOW, Sweep

# Tail mass of each input left out at first. A formula's law must hold for tails down to 1e-16.
FORMULA_WINDOW_TAIL, BLACK_BOX_WINDOW_TAIL = 1e-27, 1e-18
# Integrating over a first and over b first are compared at the quantiles of these probabilities.
COMPARED_TAILS = np.array([0.002, 0.1, 0.37])
# With more mass than this in doubt, there is no answer.
MAX_UNRESOLVED_IN_PLANE = 1e-3
# With a greater error than this, an estimate does better.
MAX_ERROR_IN_PLANE = 1e-3
# The overhead of finding the cells, in values of a density.
PLANE_WORK = 3e6


@quietly
def two_inputs(g: Function, inputs: Inputs) -> Law:
    """The law of g of two inputs that have densities. Its attribute `report` holds the evidence."""
    spend(PLANE_WORK)
    accuracy = max(g.accuracy, *(law.accuracy for law in inputs.laws))
    negligible = FORMULA_WINDOW_TAIL if g.formulas else BLACK_BOX_WINDOW_TAIL
    plane = Plane(g, with_tables(inputs), negligible, accuracy)
    dropped = _dropped(plane)
    if 0 < _used_mass(plane) < plane.outside / accuracy and not plane.sweep.unresolved:
        # All the density lies in the far tails of the inputs.
        plane = Plane(g, with_tables(inputs), TINY, accuracy)
    if (error := _error(plane)) > MAX_ERROR_IN_PLANE:
        raise TooManyBranchesError("g has features that are too many or too fine to follow.")

    parts, sweep = [], plane.sweep
    if (total := _used_mass(plane)) > 0:
        parts.append(Part(float(np.log(total)), DensityLaw(g, with_tables(inputs), plane, total)))
    if (flat := ~np.isnan(sweep.level) & (sweep.mass > 0)).any():
        atoms = ListedLaw(plane.onto_levels(sweep.level[flat])[0], np.log(sweep.mass[flat]))
        parts.append(Part(atoms.log_total, atoms))
    inner, outer = (g.names[(plane.by_inner.index(sweep) + k) % 2] for k in (0, 1))
    surfaces = [one.surface for one in plane.sweeps]
    report = Report(
        branches=0,
        proved=all(surface.proved for surface in surfaces),
        evaluations=sum(surface.evaluations for surface in surfaces),
        error=EPS,
        unresolved_mass=plane.sweep.unresolved,
        dropped_mass=dropped,
        notes=(),
        method=f"sums over the branches of g along {inner}, integrated over {outer}",
        probability_error=error,
    )

    def draw(size: int, random: Random) -> Array:
        return plane.onto_levels(g(inputs.sample(size, random)))[0]

    errors = EXACT
    if error > 2 * budget.PROMISE * plane.rtol:
        cause = (
            "g has features that are too many or too fine to follow, or too few digits. Narrow the "
            "inputs with domain=, or take a constant out of g."
        )
        errors = overall(error, cause)
    return FunctionLaw(mixed(parts), errors + inputs.errors(), draw, report)


def _used_mass(plane: Plane) -> float:
    return float(plane.sweep.mass[plane.sweep.used].sum())


def _dropped(plane: Plane) -> float:
    """The mass on which g has no value, if that is little enough."""
    sweep = plane.sweep
    mass = sweep.mass * (sweep.bands.slabs.kind[sweep.cells.band] == np.inf)
    # A little overflow is only the far end of a tail.
    infinite = sweep.mass * (np.isinf(sweep.cells.low) & (sweep.cells.low == sweep.cells.high))
    mass += infinite * (infinite.sum() > MAX_UNRESOLVED_IN_PLANE)
    if mass.sum() > MAX_DROPPED:
        cell, g = take_columns(sweep.cells, mass.argmax()[None]), sweep.surface
        t = g.outer.between(cell.t, 0.5)
        point = [g.inner.between(sweep.bands.limits(cell.band, t)[0], 0.5)[0], t[0]]
        point = point if sweep is plane.by_inner[0] else point[::-1]
        place = named_values(plane.names, point)
        raise UndefinedError(
            f"g has no finite value on a part of the inputs with probability {mass.sum():.3g}, "
            f"as at {place}. Leave that part out with domain=, or give g a value there."
        )
    return float(mass.sum())


def _tail(sweep: Sweep, y: Array, upper: bool) -> Array:
    flat = sweep.level > y[:, None] if upper else sweep.level <= y[:, None]
    return np.asarray(np.exp(sweep.logs(y, ABOVE if upper else BELOW)[0]) + flat @ sweep.mass)


def _error(plane: Plane) -> float:
    """The relative error of bulk probabilities, from comparing the two sweep directions."""
    if plane.sweep.unresolved > MAX_UNRESOLVED_IN_PLANE:
        raise TooManyBranchesError(
            f"g has too many folds or jumps to follow, on a part of the inputs that has "
            f"probability {plane.sweep.unresolved:.2g}. Narrow the inputs with domain=."
        )
    (first, second), least = plane.sweeps, COMPARED_TAILS[0] * _used_mass(plane)
    error = abs(first.mass.sum() + plane.outside - 1) + plane.sweep.unresolved
    if len(first.used):
        for upper, y in enumerate(plane.rough_quantiles(COMPARED_TAILS)):
            # Move y off the grid's values of g, which are often singular values.
            y = y + 1e-3 * np.diff(y, append=y[-2])
            y = y[np.abs(y) > SMALL]
            ours, theirs = (_tail(one, y, bool(upper)) for one in plane.sweeps)
            gap = np.abs(ours - theirs) - second.mass[~second.known].sum()
            error = max(error, float(np.max(gap / np.maximum(ours, least), initial=0)))
    return max(2 * error, budget.MARGIN * plane.rtol)
