"""The law of a model of two inputs, straight from its cells.

The general method for two inputs follows every kink of a function to rounding error, and would
take each seam between cells for one. Here the cells are integrated one by one.
"""

import numpy as np

from ..._laws.discrete.listed import ListedLaw
from ..._laws.error_model import overall
from ..._laws.interface import Law, Part, Random
from ..._laws.report import Report
from ..._laws.wrappers.forwarding import FunctionLaw
from ..._laws.wrappers.mixture import mixed
from ..._numerics import budget
from ..._numerics.arrays import Array, quietly, take
from ..inputs import Inputs
from ..surrogate import MapSurrogate
from .axes import OUTSIDE
from .density import ContourLaw
from .tiles import tiles_of


@quietly
def modelled_law(model: MapSurrogate, inputs: Inputs) -> Law:
    """The law of the first output."""
    tiles = tiles_of([(chart, series[0]) for chart, series in model.leaves], inputs, model.accuracy)
    tiles = take(tiles, np.isfinite(tiles.height).all(axis=(1, 2)) & (tiles.mass > 0))
    error = abs(tiles.mass.sum() - 1)
    errors = inputs.errors()
    if error > budget.PROMISE * model.accuracy:
        cause = (
            "the density of the inputs is too narrow or too steep to follow. Write an input as a "
            "function of a milder one, inside g."
        )
        errors += overall(error, cause)
    tiles = tiles._replace(density=tiles.density / tiles.mass.sum())
    flat = (tiles.error == 0) & (np.ptp(tiles.height, axis=(1, 2)) == 0)
    levels, parts = tiles.height[flat, 0, 0], []
    if flat.any():
        atoms = ListedLaw(levels, np.log(tiles.mass[flat]))
        parts.append(Part(atoms.log_total, atoms))
    if not flat.all():
        total = float(tiles.mass[~flat].sum())
        sloped = take(tiles, ~flat)._replace(density=tiles.density[~flat] / total)
        law = ContourLaw(sloped, model, inputs, np.unique(levels), total)
        parts.append(Part(float(np.log(total)), law))
        error += law.bulk.relative_error
    report = Report(
        branches=0,
        proved=False,
        evaluations=model.evaluations,
        error=max(model.error, model.rtol),
        unresolved_mass=0.0,
        dropped_mass=0.0,
        notes=(f"g is modelled from its values, but for tails of {OUTSIDE:g} of each input.",),
        method="integrals along the contours of a model of g",
        probability_error=max(error, budget.MARGIN * model.accuracy),
    )
    whole = mixed(parts)

    def draw(size: int, random: Random) -> Array:
        return np.asarray(np.clip(model(inputs.sample(size, random)), *whole.support))

    return FunctionLaw(whole, errors, draw, report)
