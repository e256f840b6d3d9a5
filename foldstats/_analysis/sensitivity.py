"""Which input matters: Sobol' indices, and the budget of the GUM."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._errors import FoldError, muted, warn
from .._expression.binding import UNDERFLOWS
from .._expression.calculus import derivative
from .._expression.graph import Node, parameter, substitute, walk
from .._expression.program import Program
from .._family.family import Family
from .._laws.discrete.listed import check_finite
from .._laws.interface import Law
from .._numerics import budget
from .._numerics.arrays import Array, quietly
from .._several.algebra import value, variables_of
from .._several.arithmetic import Arithmetic
from .._several.calls import as_function, has_black_box, is_capped, is_costly
from .._several.many.law import DEFAULT_RTOL, MAX_TANGLED, effort_for
from .._several.many.model import ScoreModel
from .._several.many.stand_in import moment_error, stand_ins
from .._several.many.support import enclosures
from .._several.surrogate import prepare
from .named import NamedModel, score_model
from .pick_freeze import Sampled, sampled_indices
from .result import Key, Sensitivity
from .separable import NEAR_POLE_NOTE, Indices, separable_indices

# If one point has more than this share of a sample's variance, the law is asked for the variance.
HEAVY_POINT = 2e-3
# A black box is differenced over this share of an input's deviation, or of a constant.
INPUT_STEP, CONSTANT_STEP = 1e-2, 1e-4


@quietly
def sensitivity(family: Family) -> Sensitivity:
    """The indices and the coefficients of a family without parameters."""
    model = NamedModel.of(family, "sensitivity")
    for name, node in model.named.items():
        for leaf in variables_of(node):
            check_finite(model.variables[leaf].standard, f"The input {name}")
    if not variables_of(model.node):
        raise FoldError("Y is a constant, so it has no variance to share out.")
    groups, (leaves, inputs) = _groups(model), model.inputs([model.node])
    used = {key: [k for k, one in enumerate(leaves) if one in own] for key, own in groups.items()}
    used = {key: rows for key, rows in used.items() if rows}
    tolerance, node, found = model.rtol or DEFAULT_RTOL, model.node, None
    if has_black_box(node) and not is_capped(node):
        prepare(as_function(node, leaves, inputs.names), inputs)
    if all(len(rows) == 1 for rows in used.values()) and not (inputs.links or is_costly(node)):
        alone = [leaves[rows[0]] for rows in used.values()]
        with muted():
            found = separable_indices(node, alone, model.variables, Arithmetic(model.known))
    if found is None or found.error > tolerance:
        found, node = _estimated(family, model, [*map(np.array, used.values())], tolerance)
    first, total = (
        dict.fromkeys(groups, 0.0) | dict(zip(used, np.clip(one, 0, 1).tolist(), strict=True))
        for one in (found.first, found.total)
    )
    return Sensitivity(first, total, found.error, *_budget(model, node), found.notes)


def _estimated(
    family: Family, model: NamedModel, groups: list[Array], tolerance: float
) -> tuple[Indices, Node]:
    """The indices of groups of rows from samples; and g, or its stand-in if it may not be run."""
    node, work, miss = model.node, 0.0, 0.0
    leaves, inputs = model.inputs([node])
    if len(leaves) > MAX_TANGLED:
        raise FoldError(
            f"g has {len(leaves)} inputs that interact, and the limit is {MAX_TANGLED}."
        )
    if is_costly(node):
        fit = stand_ins([node], leaves, inputs, tolerance / 2)
        node, work, miss = fit.fitted[0], fit.work, moment_error(fit.miss, fit.runs)
    scores = score_model(node, leaves, inputs, work)
    aim = max(tolerance - miss, miss / 2)
    sampled = sampled_indices(scores, groups, aim, effort_for(tolerance))
    is_doubted = sampled.top_share > HEAVY_POINT or not sampled.variance > 0 or _has_pole(scores)
    is_checked = is_doubted and node is model.node
    found = _checked(sampled, family.exact()) if is_checked else sampled.indices
    found = found._replace(error=min(found.error + miss, 1.0))
    _warn_of_error(found.error, max(tolerance, DEFAULT_RTOL), is_capped(model.node))
    return found, node if is_capped(model.node) else model.node


def _groups(model: NamedModel) -> dict[Key, frozenset[Node]]:
    """The variables of each input, or of each group of inputs that depend on each other."""
    found: dict[Key, frozenset[Node]] = {}
    for nodes in model.algebra.independent_groups(model.named.values()):
        names = tuple(name for name, node in model.named.items() if node in nodes)
        found[names if names[1:] else names[0]] = frozenset().union(
            *map(model.algebra.sources, nodes)
        )
    return found


def _has_pole(model: ScoreModel) -> bool:
    """Whether a formula may divide by something that changes its sign."""
    known = enclosures(model)
    powers = (node for node in known if node.op == "power" and node.args[1].constant)
    divisors = [node.args[0] for node in powers if value(node.args[1]) < 0]
    divisors += [node.args[1] for node in known if node.op == "divide"]
    return any(known[one][0] < -UNDERFLOWS and known[one][1] > UNDERFLOWS for one in divisors)


def _checked(sampled: Sampled, law: Law) -> Indices:
    """The indices, with an error for the part of the law's variance that the points have missed."""
    with muted():
        variance = law.central_moment(2)
    if not 0 < variance.regular_part < np.inf:
        fault = "is a constant" if variance.value == 0 else "has no finite variance"
        raise FoldError(
            f"Y {fault}, so it has no Sobol' indices. If its tails are heavy, take those of a "
            "bounded function of it, such as the event Y.transform('x > limit')."
        )
    missed = abs(sampled.variance - variance.regular_part) / max(
        sampled.variance, variance.regular_part
    )
    notes = (NEAR_POLE_NOTE,) * (not np.isfinite(variance.value))
    return sampled.indices._replace(error=max(sampled.indices.error, missed), notes=notes)


def _warn_of_error(error: float, tolerance: float, is_capped: bool) -> None:
    if not error <= tolerance:
        spent = "max_evaluations values of g" if is_capped else "the budget of evaluations"
        more = "allow more values" if is_capped else "spend more by passing a smaller one"
        warn(
            f"The indices may be off by {error:.1e}: that is all that {spent} reached. Accept it "
            f"by passing rtol= above it, or {more}."
        )


def _mean_and_deviation(model: NamedModel, node: Node) -> tuple[float, float]:
    with muted():
        law, loc, scale = model.exact(node) or (model.law(node), 0.0, 1.0)
        mean, variance = (law.central_moment(order).regular_part for order in (1, 2))
    mean, deviation = loc + scale * mean, abs(scale) * float(np.sqrt(variance))
    # A mean of 0 comes out of an integral as noise, which would show in the table.
    is_noise = abs(mean) < budget.MARGIN * law.accuracy * deviation < np.inf
    return 0.0 if is_noise else mean, deviation


def _budget(model: NamedModel, node: Node) -> tuple[dict[str, float], dict[str, float]]:
    """∂g/∂x at the inputs' means, and its size times each input's deviation."""
    names, inputs = [*model.named], [*model.named.values()]
    moments = np.array([_mean_and_deviation(model, one) for one in inputs])
    means, deviations = moments[:, 0], moments[:, 1]
    leaves = [*map(parameter, names)]
    g = substitute(node, dict(zip(inputs[::-1], leaves[::-1], strict=True)))
    if has_black_box(g):
        spreads = np.where(np.isfinite(deviations), deviations, np.abs(means))
        sizes = np.where(means != 0, np.abs(means), 1.0)
        steps = np.where(spreads > 0, INPUT_STEP * spreads, CONSTANT_STEP * sizes)
        slopes = _differences(g, leaves, means, steps)
        # Runs under a cap have shown nothing of what a constant does.
        slopes[(deviations == 0) & is_capped(model.node)] = np.nan
    else:
        slopes = np.array(Program([derivative(g, by) for by in leaves], leaves)(*means)) + 0.0
    sizes = np.where((slopes == 0) | (deviations == 0), 0.0, np.abs(slopes) * deviations)
    coefficient = dict(zip(names, slopes.tolist(), strict=True))
    return coefficient, dict(zip(names, sizes.tolist(), strict=True))


def _differences(g: Node, leaves: Sequence[Node], x: Array, steps: Array) -> Array:
    """Central differences of the fourth order; NaN where g fails."""
    slopes, used = np.zeros(len(x)), set(walk([g]))
    for k in (k for k, leaf in enumerate(leaves) if leaf in used):
        points, slopes[k] = np.repeat(x[:, None], 4, axis=1), np.nan
        points[k] += steps[k] * np.array([-2, -1, 1, 2])
        with suppress(FoldError):
            slopes[k] = Program([g], leaves)(*points)[0] @ [1, -8, 8, -1] / (12 * steps[k])
    return slopes
