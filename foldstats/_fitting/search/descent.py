"""From one start to an estimate: the choice of a method, the local search, and integers."""

from dataclasses import replace

import numpy as np

from ..._errors import muted
from ..._numerics.arrays import Array, quietly
from ..objective.cost import Objective, Optimum
from ..objective.problem import Problem
from ..objective.regression import Regression
from . import local, narrowing, ridges
from .quantile_surrogate import QuantileSurrogate
from .regression_surrogate import RegressionSurrogate
from .surrogate import CostSurrogate


def surrogate_of(problem: Problem) -> QuantileSurrogate | RegressionSurrogate:
    """The surrogate that suits a problem."""
    if isinstance(problem, Regression):
        return RegressionSurrogate(problem)
    return QuantileSurrogate(problem)


def objective_at(
    surrogate: CostSurrogate, method: str | None, theta: Array
) -> tuple[Objective, bool]:
    """The objective about θ, for the method that suits it by default; whether landmarks move."""
    problem = surrogate.problem
    objective = Objective(problem, method or "MLE", surrogate.sizes(theta), problem.continuous)
    objective = objective.pinned(theta)
    irregular = method != "MM" and objective.is_irregular(theta)
    if method is None and problem.noise is None and len(problem.data.values):
        terms = None if irregular else objective.at(theta).terms
        if irregular or (terms is not None and (terms.logs == np.inf).any()):
            objective = replace(objective, method="MPS")
    return objective, irregular


def descend(objective: Objective, theta: Array, irregular: bool, rival: float = np.inf) -> Optimum:
    """The optimum near θ. The search gives up if it cannot catch up with the cost of a rival."""
    if isinstance(objective.problem, Regression):
        return narrowing.descend(objective, theta, irregular)
    return _from_near(objective, theta, irregular, rival)


def _from_near(objective: Objective, theta: Array, irregular: bool, rival: float) -> Optimum:
    point, converged = local.descend(objective, objective.at(theta), irregular, rival)
    return Optimum(objective, point, irregular, converged)


def finished(found: Optimum) -> Optimum:
    """The estimate, by slower means if the search has not converged."""
    objective, irregular = found.objective, found.irregular
    point, converged = local.finish(objective, found.point, found.converged, irregular)
    if point.terms is not None and not point.unexplained and len(objective.active) > 1:
        point, settled = ridges.follow_ridge(
            objective, point, local.least_gain(objective, irregular)
        )
        converged &= settled
    return found._replace(point=point, converged=converged)


def with_best_integers(best: Optimum) -> Optimum:
    """The best fit as parameters that are integers step up or down."""
    problem = best.objective.problem
    units = np.eye(len(problem.names))[np.setdiff1d(problem.free, problem.continuous)]
    for step in (*units, *-units):
        surrogate = surrogate_of(problem)
        for _ in range(local.MAX_ROUNDS):
            theta = surrogate.refined(problem.clipped(best.point.theta + step)).theta
            trial = _from_near(best.objective, theta, best.irregular, np.inf)
            if not trial.point.cost < best.point.cost - local.MOVE_GAIN:
                break
            best = trial
    return best


@quietly
def refit(found: Optimum, problem: Problem, theta: Array) -> Optimum:
    """The fit of a problem like the estimate's, with other data or bounds, from a start near it."""
    active = np.intersect1d(found.objective.active, problem.continuous)
    objective = replace(found.objective, problem=problem, active=active)
    with muted():
        # Spacings with the neighbours that they have stay comparable, as a profile needs.
        if isinstance(problem, Regression) and problem.neighbours is None:
            near = narrowing.descend(objective, theta, found.irregular, near=True)
        else:
            near = _from_near(objective, theta, found.irregular, np.inf)
        return finished(with_best_integers(near))
