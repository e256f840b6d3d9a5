"""The ends of an estimated law."""

import numpy as np

from ..._expression.graph import Node, parameter
from ..._expression.ranges import ranges_of
from ..._numerics.arrays import Array, ulp
from .model import ScoreModel
from .survey import Survey

# A tail has an end if its steps from stage to stage shrink by this ratio or faster, over so many.
SHRINKING, END_STAGES = 0.8, 4
# The end is put so many times as far out as the rest of the steps would add up to.
END_SAFETY = 3.0


def enclosure(model: ScoreModel) -> tuple[float, float]:
    """Bounds on g from interval arithmetic. They are infinite for a black box."""
    if not model.g.formulas:
        return -np.inf, np.inf
    lo, hi = enclosures(model)[model.g.formulas[0]].ravel()
    return float(lo), float(hi)


def enclosures(model: ScoreModel) -> dict[Node, Array]:
    """A column of bounds for each part of a formula."""
    pairs = zip(model.inputs.names, model.inputs.laws, strict=True)
    supports = {parameter(name): law.support for name, law in pairs}
    return ranges_of(model.g.formulas[0], supports) if model.g.formulas else {}


def end_of(survey: Survey, bound: float, upper: bool) -> float:
    """An end of the support: a bound, unless the tail is seen to end short of it."""
    sign, descent = 1 if upper else -1, survey.descent(upper)
    seen = np.concatenate([survey.values, survey.wide.y, descent.sample.y if descent else []])
    extreme = np.nanmax(sign * seen)
    end = extreme
    if descent and not descent.closed:
        levels = sign * descent.levels
        steps = np.diff(levels)[-END_STAGES - 1 :]
        if len(steps) <= END_STAGES:
            # It was all but certain to have ended at a point mass.
            end = np.inf
        elif steps[-1] > 64 * ulp(extreme):
            ratio = (steps[-1] / steps[0]) ** (1 / END_STAGES)
            rest = END_SAFETY * steps[-1] * ratio / (1 - ratio)
            end = levels[-1] + rest if ratio < SHRINKING and levels[-1] + rest > extreme else np.inf
            # A tail that closes in on 0 does not cross it.
            end = 0.0 if extreme <= 0 < end < np.inf else end
    return float(sign * max(min(end, sign * bound), extreme) + 0.0)
