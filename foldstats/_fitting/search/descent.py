"""From one start to an estimate: the choice of a method, the local search, and integers."""

from dataclasses import replace

import numpy as np

from ..._errors import muted
from ..._numerics.arrays import Array, quietly
from ..objective.cost import Objective, Optimum
from ..objective.problem import Problem
from ..objective.regression import Regression
from . import local, narrowing
from .quantile_surrogate import QuantileSurrogate
from .regression_surrogate import RegressionSurrogate

Surrogate = QuantileSurrogate | RegressionSurrogate


def surrogate_of(problem: Problem) -> Surrogate:
    """The surrogate that suits a problem."""
    if isinstance(problem, Regression):
        return RegressionSurrogate(problem)
    return QuantileSurrogate(problem)


def objective_at(surrogate: Surrogate, method: str | None, theta: Array) -> tuple[Objective, bool]:
    """The objective near θ (choosing a method if None), and whether singular values move with θ."""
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
    return local.descend(objective, objective.at(theta), irregular, rival)


def with_best_integers(best: Optimum) -> Optimum:
    """The best fit as parameters that are integers step up or down."""
    problem = best.problem
    units = np.eye(len(problem.names))[np.setdiff1d(problem.free, problem.continuous)]
    for step in (*units, *-units):
        surrogate = surrogate_of(problem)
        for _ in range(local.MAX_DESCENT_ROUNDS):
            theta = surrogate.refined(problem.clipped(best.point.theta + step)).theta
            trial = local.descend(best.objective, best.objective.at(theta), best.irregular)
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
        # Spacings that already have end points keep them, so costs along a profile are comparable.
        if isinstance(problem, Regression) and problem.neighbours is None:
            near = narrowing.descend(objective, theta, found.irregular, near=True)
        else:
            near = local.descend(objective, objective.at(theta), found.irregular)
        return local.finished(with_best_integers(near))
