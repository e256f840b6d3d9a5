"""From a problem to its estimate: the best of the searches from several starts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._errors import FoldError, muted
from ..._numerics.arrays import Array, quietly
from ..objective.cost import Objective, Optimum, Point
from ..objective.problem import Problem
from ..objective.regression import Regression
from .bins import PLAUSIBLE_P, binned_search
from .checks import MATCHED, bins_of, check, is_borne_out, misfit
from .descent import Surrogate, descend, objective_at, refit, surrogate_of, with_best_integers
from .identify import equivalent, mirrors
from .local import finished
from .quantile_surrogate import QuantileSurrogate
from .regression_surrogate import RegressionSurrogate
from .starts import starts
from .surrogate import preference

# A user's optimizer: (cost function, start, indices in θ of the free parameters) -> optimum.
Optimizer = Callable[[Callable[[Array], float], Array, Array], Array]

# An optimum within this much log-likelihood of the best may be a mirror solution (another θ with
# the same law) that has not fully converged.
RIVAL_LOGLIK = 10.0
# On a smooth likelihood, skip a start this many times farther above the best cost than the first.
HEAD_START = 3.0
# An optimum must gain this much log-likelihood to replace the best so far.
SAME_OPTIMUM = 1e-6
# The size of the subsample on which a regression compares its starts.
COMPARED_ROWS = 1000
# Laws whose surrogates differ by less than this share of their width may be the same.
ALIKE = 0.03


@quietly
def estimate(
    problem: Problem,
    method: str | None,
    guess: Array,
    optimizer: Optimizer | None = None,
    *,
    thorough: bool = False,
) -> Optimum:
    """The best fit. `guess` is NaN where unknown; `thorough` searches globally despite a guess."""
    with muted():
        part = problem if optimizer is not None else problem.subsample(COMPARED_ROWS)
        surrogate = surrogate_of(part)
        valid = _starts(surrogate, method, guess, thorough)
        if optimizer is not None:
            given = np.where(np.isnan(guess), valid[0], problem.clipped(guess))
            found = _delegated(objective_at(surrogate, method, given)[0], given, optimizer)
        else:
            found = _best(surrogate, method, valid, guess, thorough)
        if part is not problem:
            whole = refit(found, problem, found.point.theta)
            rivals = [(whole.objective, theta) for theta in found.mirrors]
            images = mirrors(whole.objective, whole.point.theta, rivals)
            found = whole._replace(mirrors=tuple(theta for _, theta in images))
    if not is_borne_out(found):
        return estimate(replace(problem, closed=None), method, guess, optimizer, thorough=thorough)
    check(found)
    return found


@quietly
def first_start(problem: Problem) -> Array:
    """Parameters that roughly fit."""
    with muted():
        return _starts(surrogate_of(problem), None, problem.lo * np.nan, False)[0]


def _starts(surrogate: Surrogate, method: str | None, guess: Array, thorough: bool) -> list[Array]:
    """The surrogate's starts that have a law: the surrogate misses failures of g in far tails."""
    problem = surrogate.problem
    if isinstance(surrogate, RegressionSurrogate):
        proposed, reserve = surrogate.starts(guess)
    else:
        proposed, reserve = starts(surrogate, guess, thorough)
    method = "MM" if method == "MM" else "MLE"
    objective = Objective(problem, method, np.zeros(len(guess)), problem.continuous)
    points = [objective.at(surrogate.off_bounds(theta)) for theta in proposed]
    if points := [point for point in points if point.cost < np.inf]:
        # The surrogate ignores extreme data, so starts with a far worse likelihood go last.
        least = min(point.cost for point in points)
        points.sort(key=lambda point: not point.unexplained and point.cost > least + RIVAL_LOGLIK)
        return [point.theta for point in points]
    for theta in reserve:
        if objective.at(theta).cost < np.inf:
            return [theta]
    try:
        problem.terms(proposed[0], "MLE")
    except FoldError as error:
        raise FoldError(
            "No parameters were found at which the distribution exists. Give bounds or a guess. "
            f"At {problem.describe(proposed[0])}: {error}"
        ) from None
    raise FoldError(
        f"The method of moments needs {len(problem.free)} finite moment(s), and no parameters were "
        "found that have them. Leave method= out."
    )


def _best(
    surrogate: Surrogate, method: str | None, valid: list[Array], guess: Array, thorough: bool
) -> Optimum:
    # Even for MLE, search by the default method first: spacings avoid the likelihood's peaks.
    leading = None if method == "MLE" else method
    always_binned = thorough or bool(np.isnan(guess[surrogate.problem.free]).any())
    best, rivals = _best_of_starts(surrogate, leading, valid, always_binned)
    tie, best = best.tie, with_best_integers(best)
    # Folds may have appeared on the way, unless g is monotone.
    if best.irregular or best.point.unexplained or not best.problem.is_monotone:
        objective, irregular = objective_at(surrogate, method, best.point.theta)
        if (objective.method, irregular) != (best.objective.method, best.irregular):
            best = descend(objective, best.point.theta, irregular)
    if (best := finished(best)).collapse is not None:
        return best

    same = [(best.objective, best.point.theta), *mirrors(best.objective, best.point.theta, rivals)]
    same.sort(key=lambda pair: preference(pair[1], guess))
    objective, theta = same[0]
    if theta is not best.point.theta:
        objective = replace(objective, problem=best.problem, method=best.objective.method)
        best = refit(best._replace(objective=objective), objective.problem, theta)
    return best._replace(mirrors=tuple(theta for _, theta in same[1:]), tie=tie)


def _best_of_starts(
    surrogate: Surrogate, method: str | None, valid: list[Array], always_binned: bool
) -> tuple[Optimum, list[tuple[Objective, Array]]]:
    """The best of several searches, and the places that may be its mirror images.

    Unless `always_binned`, a first search that fits well skips the binned search.
    """
    objective, irregular = objective_at(surrogate, method, valid[0])
    best, rivals, binned = descend(objective, valid[0], irregular), [], []
    searches = [best]
    bins = None if surrogate.problem.family.chain._costly else bins_of(best)
    if bins is not None and (always_binned or misfit(best) < PLAUSIBLE_P):
        assert isinstance(surrogate, QuantileSurrogate)
        binned = binned_search(surrogate, bins, [best.point.theta, *valid])
    smooth = best.smooth and best.objective.method == "MLE" and best.objective.pins is None
    smooth &= best.collapse is None
    excess = objective.at(valid[0]).cost - best.point.cost if smooth and valid[1:] else np.inf

    def within(margin: float, theta: Array) -> bool:
        """Whether θ costs less than `margin` above the best. True if the cost is not smooth."""
        return not smooth or best.objective.at(theta).cost < best.point.cost + margin

    for k, theta in enumerate(binned + valid[1:]):
        match, difference = surrogate.nearest_match(best.point.theta, theta)
        returns = (np.abs(match - best.point.theta) <= best.objective.sizes / 2).all()
        # Starts from `binned_search` are tried even if near the best: cusps make local optima.
        among_cusps = k < len(binned)
        if returns and not among_cusps and not best.point.unexplained:
            continue
        # The margin grows with the sample size, as does the cost of the surrogate's error.
        margin = RIVAL_LOGLIK + ALIKE**2 * surrogate.problem.data.size
        alike = difference < ALIKE and not returns and within(margin, match)
        if not (alike or within(HEAD_START * (excess + RIVAL_LOGLIK), theta)):
            continue
        # Costs compare only under one method.
        objective, irregular = objective_at(surrogate, best.objective.method, theta)
        if alike:
            image = equivalent(best.objective, best.point.theta, objective, match)
            if image is not None:
                rivals.append((objective, image))
                if not among_cusps:
                    continue
        if not among_cusps and (binned or (method == "MM" and best.point.cost < MATCHED)):
            continue
        limited = replace(objective, problem=objective.problem.cost_limited(best.point.theta))
        searches.append(other := descend(limited, theta, irregular, _cost_to_beat(best)))
        lead = _comparable_cost(other) - _comparable_cost(best)
        if lead < -SAME_OPTIMUM and limited.problem is not objective.problem:
            other = refit(other, objective.problem, other.point.theta)
        best, other = (other, best) if lead < -SAME_OPTIMUM else (best, other)
        if abs(lead) < RIVAL_LOGLIK:
            rivals.append((other.objective, other.point.theta))
    data = surrogate.problem.data
    spikes = [one.collapse for one in searches]
    ties = (float(data.values[i]) for i in spikes if i is not None and data.counts[i] > 1)
    return best._replace(tie=next(ties, None)), rivals


def _cost_to_beat(found: Optimum) -> float:
    """The cost; but any true optimum is better than a density that has collapsed."""
    return found.point.cost if found.collapse is None else np.inf


def _comparable_cost(found: Optimum) -> float:
    """The cost, but with the same spacings for every estimate of a regression."""
    problem = found.problem
    if not isinstance(problem, Regression) or problem.neighbours is None:
        return _cost_to_beat(found)
    problem = problem.with_windows(problem.data.spread / len(problem.data.low) ** 1.5)
    return replace(found.objective, problem=problem).at(found.point.theta).cost


def _delegated(objective: Objective, theta: Array, optimizer: Optimizer) -> Optimum:
    problem, free = objective.problem, objective.problem.free
    if isinstance(problem, Regression) and objective.method == "MPS":
        objective = replace(objective, problem=problem.with_neighbours(theta))

    def at(values: Array) -> Point:
        moved = theta.copy()
        moved[free] = values
        inside = (problem.lo <= moved) & (moved <= problem.hi)
        return objective.at(moved) if inside.all() else Point(moved, np.inf)

    point = at(optimizer(lambda values: at(values).cost, theta[free], free))
    if point.cost == np.inf:
        raise FoldError(
            f"The optimizer ended at {problem.describe(point.theta)}, where the "
            "distribution does not exist. Leave optimizer= out."
        )
    return Optimum(objective, point, objective.is_irregular(point.theta), True)
