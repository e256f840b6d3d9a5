"""The local search of a regression whose folds or ends move.

Each observation has its own folds, so they cannot be moved from gap to gap. The search starts from
spacings so wide that they hide the cusps, and follows the optimum as they narrow.
"""

from dataclasses import replace

import numpy as np

from ..._numerics.arrays import Array
from ..objective.cost import NO_LAW, Objective, Optimum, Point
from ..objective.regression import Regression
from . import local
from .regression_surrogate import RegressionSurrogate

# The first width of the spacings, relative to a typical law's: from a far start, and a near one.
FAR_WIDTH, NEAR_WIDTH = 0.05, 0.01
# The ratio of each width to the last, and the steps of scoring at each.
SHRINK, STEPS_PER_WIDTH = 0.2, 4
# Differential evolution: observations used, candidates per parameter, and candidates in all.
EVOLUTION_ROWS, CANDIDATES, MAX_CANDIDATES = 400, 12, 48
# Generations: in all, and between halvings of the width.
GENERATIONS, PER_WIDTH = 24, 8
# The standard deviation of the first generation, in parameter sizes.
SCATTER = 3.0
# Observations from whose laws the typical width is estimated.
WIDTH_ROWS = 20
# Rounds of recomputing the end points of the spacings at the current θ, and then descending.
RENEWALS = 2
# The step in θ that brings outlying data to the edge of the support is tried at these multiples.
OVERSHOOTS = (1.02, 1.2, 2.0, 4.0)


def descend(objective: Objective, theta: Array, irregular: bool, near: bool = False) -> Optimum:
    """The optimum near θ. For spacings, its objective has the neighbours at that optimum.

    Unless θ is known to be `near`, peaks that move call for a global search first.
    """
    problem = objective.problem
    assert isinstance(problem, Regression)
    likelihood = replace(objective, method="MLE")
    cusps = irregular and problem.noise is None and len(objective.active) > 0
    if cusps and not near and objective.has_moving_peak(theta):
        surrogate = RegressionSurrogate(problem)
        if not surrogate.slow:
            theta, near = _evolved(surrogate, problem, theta), True
    if (point := _explaining(likelihood, theta)).cost == np.inf or not len(objective.active):
        return Optimum(likelihood, point, irregular, True)
    for width in _widths(problem, point.theta, NEAR_WIDTH if near else FAR_WIDTH) if cusps else ():
        smoothed = replace(objective, problem=problem.with_windows(width), method="MPS")
        if (start := smoothed.at(point.theta)).cost < np.inf:
            point = local.score(smoothed, start, local.MOVE_GAIN / 10, STEPS_PER_WIDTH)[0]
    for _ in range(RENEWALS if objective.method == "MPS" else 1):
        if objective.method == "MPS":
            objective = replace(objective, problem=problem.with_neighbours(point.theta))
        found = local.descend(objective, objective.at(point.theta), irregular)
        point = found.point
    return found


def _evolved(surrogate: RegressionSurrogate, problem: Regression, theta: Array) -> Array:
    """The best place about θ in the surrogate's windows, by differential evolution.

    scipy's version keeps to a box, and these candidates may have to leave any.
    """
    random = np.random.default_rng(0)
    part, width = problem.subsample(EVOLUTION_ROWS), 4 * FAR_WIDTH * _typical_width(problem, theta)
    axes = surrogate.axes(theta)
    count = min(CANDIDATES * len(axes), MAX_CANDIDATES)
    rows = problem.clipped(theta + SCATTER * random.standard_normal((count, len(axes))) @ axes)
    rows[0] = theta
    for generation in range(GENERATIONS):
        if generation % PER_WIDTH == 0:
            width /= 2
            costs = surrogate.window_costs(rows, part, width)
        leaders = rows[random.choice(np.argsort(costs)[: count // 4], count)]
        steps = leaders - rows + random.permutation(rows) - random.permutation(rows)
        trials = problem.clipped(rows + random.uniform(0.4, 1, (count, 1)) * steps)
        better = (found := surrogate.window_costs(trials, part, width)) < costs
        rows[better], costs[better] = trials[better], found[better]
    return np.asarray(rows[np.argmin(costs)])


def _typical_width(problem: Regression, theta: Array) -> float:
    part = problem.subsample(WIDTH_ROWS)
    levels = np.full(len(part.data.low), 0.1)
    low, high = (part.rows(theta).quantile(levels, side) for side in (False, True))
    width = float(np.median(high - low)) / 2
    return width if 0 < width < np.inf else problem.data.spread


def _widths(problem: Regression, theta: Array, share: float) -> Array:
    """Shrinking widths for the spacings, down to a spacing beside a fold or a data interval."""
    data, width = problem.data, _typical_width(problem, theta)
    least = max(width / len(data.low) ** 1.5, np.min(data.high - data.low) / 4)
    widths = share * width * SHRINK ** np.arange(32)
    return np.asarray(widths[widths > least])


def _explaining(objective: Objective, theta: Array) -> Point:
    """A point near θ at which each observation lies within its support, if one is found."""
    problem, point = objective.problem, objective.at(theta)
    assert isinstance(problem, Regression)

    def distances(at: Array) -> Array:
        assert point.terms is not None
        found = np.zeros(len(point.terms.logs))
        outside = np.flatnonzero(problem.terms(at, "MLE").logs == -np.inf)
        found[outside] = problem.distances(at, point.terms, outside)
        return found / problem.data.spread

    for _ in range(len(OVERSHOOTS)):
        if point.terms is None or not (point.terms.logs == -np.inf).any():
            break
        try:
            step = local.solve(objective, distances, point.theta) - point.theta
        except NO_LAW:
            break
        trials = (objective.at(point.theta + factor * step) for factor in OVERSHOOTS)
        if (best := min(trials, key=lambda trial: trial.cost)).cost >= point.cost:
            break
        point = best
    return point
