"""From a problem to its estimate: the choice of a method, and the best of several searches."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np

from ..._errors import FoldError, muted
from ..._numerics.arrays import Array, quietly
from ..objective.cost import Estimate, Objective, Point
from ..objective.problem import Problem
from . import local
from .bins import PLAUSIBLE, binned_search
from .checks import MATCHED, bins_of, check, misfit
from .identify import equivalent, mirrors
from .starts import preference, starts
from .surrogate import QuantileSurrogate

# A user's optimizer. Given a cost, a start and the indices in θ of its entries: the optimum.
Optimizer = Callable[[Callable[[Array], float], Array, Array], Array]

# An optimum within this much log-likelihood of the best may be its mirror image, ill converged.
RIVAL = 10.0


@quietly
def estimate(
    problem: Problem,
    method: str | None,
    guess: Array,
    optimizer: Optimizer | None = None,
    *,
    thorough: bool = False,
) -> Estimate:
    """The best fit. `guess` is NaN where there is none; `thorough` looks for mirrors regardless."""
    with muted():
        surrogate = QuantileSurrogate(problem)
        valid = _starts(surrogate, method, guess, thorough)
        if optimizer is not None:
            given = np.where(np.isnan(guess), valid[0], problem.clipped(guess))
            found = _delegated(_objective(surrogate, method, given)[0], given, optimizer)
        else:
            found = _best(surrogate, method, valid, guess, thorough)
    check(found)
    return found


@quietly
def first_start(problem: Problem) -> Array:
    """Parameters that roughly fit."""
    with muted():
        return _starts(QuantileSurrogate(problem), None, problem.lo * np.nan, False)[0]


def _starts(
    surrogate: QuantileSurrogate, method: str | None, guess: Array, thorough: bool
) -> list[Array]:
    """The surrogate's starts that have a law. It cannot see g fail in a far tail of X."""
    problem = surrogate.problem
    proposed, reserve = starts(surrogate, guess, thorough)
    objective = Objective(problem, method or "MLE", np.zeros(len(guess)), problem.continuous)
    valid = [theta for theta in proposed if objective.at(theta).cost < np.inf]
    valid = valid or list(islice((t for t in reserve if objective.at(t).cost < np.inf), 1))
    if valid:
        return valid
    try:
        problem.law(proposed[0])
    except FoldError as error:
        raise FoldError(
            "No parameters were found at which the distribution exists. Give bounds or a guess. "
            f"At {problem.describe(proposed[0])}: {error}"
        ) from None
    raise FoldError(
        f"The method of moments needs {len(problem.free)} finite moment(s), and no parameters were "
        "found that have them. Leave method= out."
    )


def _objective(
    surrogate: QuantileSurrogate, method: str | None, theta: Array
) -> tuple[Objective, bool]:
    """The objective about θ, for the method that suits it by default; whether landmarks move."""
    problem = surrogate.problem
    objective = Objective(problem, method or "MLE", surrogate.sizes(theta), problem.continuous)
    objective = objective.pinned(theta)
    irregular = method != "MM" and bool(len(objective.moving(theta)[0]))
    if method is None and problem.noise is None and len(problem.data.values):
        terms = objective.at(theta).terms
        if irregular or (terms is not None and (terms.logs == np.inf).any()):
            objective = replace(objective, method="MPS")
    return objective, irregular


def _local(objective: Objective, theta: Array, irregular: bool, rival: float = np.inf) -> Estimate:
    start = objective.at(theta)
    if start.cost == np.inf or not len(objective.active):
        return Estimate(objective, start, irregular, True)
    point, converged = local.descend(objective, start, irregular, rival)
    return Estimate(objective, point, irregular, converged)


def _finished(found: Estimate) -> Estimate:
    point, converged = local.finish(found.objective, found.point, found.converged, found.irregular)
    return found._replace(point=point, converged=converged)


@quietly
def refit(found: Estimate, problem: Problem, theta: Array) -> Estimate:
    """The fit of a problem like the estimate's, with other data or bounds, from a start near it."""
    with muted():
        active = np.intersect1d(found.objective.active, problem.continuous)
        objective = replace(found.objective, problem=problem, active=active)
        return _finished(
            _stepped(QuantileSurrogate(problem), _local(objective, theta, found.irregular))
        )


def _best_of_starts(
    surrogate: QuantileSurrogate, method: str | None, valid: list[Array], always_binned: bool
) -> tuple[Estimate, list[tuple[Objective, Array]]]:
    """The best of several searches, and the places that may be its mirror images.

    Unless `always_binned`, a first search that fits well spares the one in the bins.
    """
    objective, irregular = _objective(surrogate, method, valid[0])
    best, rivals, binned = _local(objective, valid[0], irregular), [], []
    bins = None if surrogate.problem.family.chain._costly else bins_of(best)
    if bins is not None and (always_binned or misfit(best) < PLAUSIBLE):
        binned = binned_search(surrogate, bins, [best.point.theta, *valid])
    for k, theta in enumerate(binned + valid[1:]):
        # Costs compare only under one method.
        objective, irregular = _objective(surrogate, best.objective.method, theta)
        # Among cusps, a start that has an equivalent nearby may still lie in a better optimum.
        if not (
            k < len(binned) or (irregular and objective.at(theta).cost < best.point.cost + RIVAL)
        ):
            if (
                image := equivalent(best.objective, best.point.theta, objective, theta)
            ) is not None:
                rivals.append((objective, image))
                continue
            if binned or (method == "MM" and best.point.cost < MATCHED):
                continue
        other = _local(objective, theta, irregular, best.point.cost)
        best, other = sorted([best, other], key=lambda one: one.point.cost)
        if other.point.cost < best.point.cost + RIVAL:
            rivals.append((other.objective, other.point.theta))
    return best, rivals


def _best(
    surrogate: QuantileSurrogate,
    method: str | None,
    valid: list[Array],
    guess: Array,
    thorough: bool,
) -> Estimate:
    # Spacings lead even to the likelihood's optimum, past the peaks that would trap its search.
    leading = None if method == "MLE" else method
    always_binned = thorough or bool(np.isnan(guess[surrogate.problem.free]).any())
    best, rivals = _best_of_starts(surrogate, leading, valid, always_binned)
    best = _stepped(surrogate, best)
    objective, irregular = _objective(surrogate, method, best.point.theta)
    if (objective.method, irregular) != (best.objective.method, best.irregular):
        best = _local(objective, best.point.theta, irregular)
    best = _finished(best)

    images = mirrors(best.objective, best.point.theta, rivals)
    same = sorted(
        [(best.objective, best.point.theta), *images], key=lambda s: preference(s[1], guess)
    )
    objective, theta = same[0]
    if theta is not best.point.theta:
        objective = replace(objective, method=best.objective.method)
        best = _finished(_local(objective, theta, best.irregular))
    return best._replace(mirrors=tuple(theta for _, theta in same[1:]))


def _stepped(surrogate: QuantileSurrogate, best: Estimate) -> Estimate:
    """The best fit as parameters that are integers step up or down."""
    problem = best.objective.problem
    units = np.eye(len(problem.names))[np.setdiff1d(problem.free, problem.continuous)]
    for step in (*units, *-units):
        for _ in range(local.MAX_ROUNDS):
            theta = problem.clipped(best.point.theta + step)
            trial = _local(best.objective, surrogate.refined(theta).theta, best.irregular)
            if not trial.point.cost < best.point.cost - local.MOVE_GAIN:
                break
            best = trial
    return best


def _delegated(objective: Objective, theta: Array, optimizer: Optimizer) -> Estimate:
    free = objective.problem.free

    def at(values: Array) -> Point:
        moved = theta.copy()
        moved[free] = values
        inside = (objective.problem.lo <= moved) & (moved <= objective.problem.hi)
        return objective.at(moved) if inside.all() else Point(moved, np.inf)

    point = at(optimizer(lambda values: at(values).cost, theta[free], free))
    if point.cost == np.inf:
        raise FoldError(
            f"The optimizer ended at {objective.problem.describe(point.theta)}, where the "
            "distribution does not exist. Leave optimizer= out."
        )
    return Estimate(objective, point, bool(len(objective.moving(point.theta)[0])), True)
