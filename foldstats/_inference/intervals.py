"""Covariances and intervals: from the observed information, or by a parametric bootstrap."""

from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from .._errors import FoldError, muted, warn
from .._fitting.objective.cost import Objective, Optimum, Point
from .._fitting.search.descent import refit
from .._fitting.search.identify import Flat, flat_directions
from .._fitting.search.local import axes
from .._numerics.arrays import Array, quietly
from .._parallel import Parallel

# Second differences span this share of a standard error, where the cost is still a parabola.
CURVATURE_STEP = 0.05
# A second, wider step must give the same curvature, to within this factor.
WIDE_STEP, PARABOLIC = 0.25, 1.25
# Differences within one row span this many times that share, of `Objective.sizes`.
ROW_STEP = 0.05
# Difference steps shrink for samples below FEW_DATA, where the parabola is narrower, and grow above
# MANY_DATA, where rounding would swamp the differences.
FEW_DATA, MANY_DATA = 100, 1e7
# A bootstrap warns if more than this share of its refits fail.
MAX_FAILED = 0.02


def on_bound(found: Optimum) -> Array:
    """Mask of the free parameters that have come to rest on a bound."""
    problem, theta = found.problem, found.point.theta
    room = np.minimum(theta - problem.lo, problem.hi - theta)
    return np.asarray((room <= 1e-6 * found.objective.sizes) & (problem.lo < problem.hi))


@quietly
def covariance(found: Optimum, flat: Flat) -> Array | None:
    """The covariance of θ by the observed information, if the model is regular at the estimate."""
    problem, theta = found.problem, found.point.theta
    objective = replace(found.objective, active=np.setdiff1d(found.objective.active, flat.surplus))
    whole = len(problem.continuous) < len(problem.free)
    bounded = on_bound(found)[objective.active].any()
    if objective.method != "MLE" or not found.smooth or whole or bounded:
        return None
    result = np.zeros((len(theta), len(theta)))
    if not len(objective.active):
        return result
    with muted():
        if len(flat_directions(objective, theta)):
            return None
        basis = axes(objective, found.point)
        room = np.abs(objective.room(theta)).min(axis=0)
        # A step that a bound would cut short is shortened beforehand.
        size = problem.data.size
        factor = max(min(1, np.sqrt(size / FEW_DATA)), np.sqrt(size / MANY_DATA))
        longest = (room / np.abs(basis).max(axis=1)).min() / 2
        narrow, wide = np.minimum([factor * CURVATURE_STEP, factor * WIDE_STEP], longest)
        information = _curvature(objective, found.point, basis, narrow)
        if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0):
            return None
        # Where f has a kink, as laplace's does, the curvature depends on the step.
        again = np.diag(_curvature(objective, found.point, basis, wide, crosses=False))
        if not (np.abs(np.log(again / np.diag(information))) < np.log(PARABOLIC)).all():
            return None
        # Sum outer products of one-standard-error steps; `settled` keeps point masses on the data.
        for step in (basis @ np.linalg.inv(np.linalg.cholesky(information)).T).T:
            share = CURVATURE_STEP * min(1.0, (room / np.abs(step)).min())
            change = (objective.settled(objective.moved(theta, share * step)) - theta) / share
            result += np.outer(change, change)
    return np.asarray(result / problem.data.unit)


def _curvature(
    objective: Objective, point: Point, basis: Array, length: float, crosses: bool = True
) -> Array:
    """The cost's Hessian along the columns of `basis`; NaN if a step leaves data unexplained.

    Without `crosses`, only its diagonal holds.
    """
    if rule := objective.chain_rule(point.theta):
        hessian = rule.hessian(objective.problem.data.weights, ROW_STEP * length)
        if np.isfinite(hessian).all():
            return np.asarray(-basis.T @ hessian @ basis)
    count = basis.shape[1]
    rise = np.zeros((count, count))
    for i, j in combinations_with_replacement(range(count), 2):
        if i != j and not crosses:
            continue
        step = length * (basis[:, i] + basis[:, j])
        ends = [objective.at(objective.moved(point.theta, s)) for s in (step, -step)]
        costs = [np.nan if end.unexplained else end.cost for end in ends]
        rise[i, j] = rise[j, i] = sum(costs) - 2 * point.cost
    own = np.diag(rise) / 4
    return np.asarray((rise - own - own[:, None]) / (2 * length**2))


def wald(found: Optimum, cov: Array, level: float) -> Array:
    """Rows of lower and upper limits, from the normal approximation."""
    margins = np.outer([-1, 1], np.sqrt(np.diag(cov))) * special.ndtri(0.5 + level / 2)
    return np.asarray(found.point.theta + margins)


class Bootstrap:
    """Refits to data that are drawn from a fit. Each is kept, under its seed."""

    def __init__(self, found: Optimum) -> None:
        self._found = found
        self._fits: dict[int, Array] = {}

    def fits(
        self, count: int, random: np.random.Generator, parallel: Parallel, reuse: bool = False
    ) -> Array:
        """Rows of θ, without the refits that failed. With `reuse`, none is made twice."""
        seeds = random.integers(2**63, size=count).tolist()
        if new := [seed for seed in seeds if not (reuse and seed in self._fits)]:
            with parallel.session("fits") as session:
                found = session.map(partial(_replicate, self._found), new)
            self._fits.update(zip(new, found, strict=True))
        fits = np.array([self._fits[seed] for seed in seeds])
        fits = fits[~np.isnan(fits).any(axis=1)]
        if len(fits) < (1 - MAX_FAILED) * count:
            message = f"{count - len(fits)} of the bootstrap's {count} refits failed."
            if len(fits) < count / 2:
                raise FoldError(message + " Give bounds, or fix a parameter.")
            warn(message + " The result rests on the others, and may understate the errors.")
        return np.asarray(fits)


def from_refits(found: Optimum, fits: Array, level: float) -> Array:
    """Rows of lower and upper limits, given a bootstrap's refits."""
    limits = np.quantile(fits, [0.5 - level / 2, 0.5 + level / 2], axis=0, method="weibull")
    # The errors of a fold's place are lopsided, so they are reflected about the estimate: the
    # basic interval. For an integer, or an estimate on a bound, use the percentile interval.
    direct = on_bound(found) | found.problem.integer
    return np.where(direct, limits, 2 * found.point.theta - limits[::-1])


@quietly
def _replicate(found: Optimum, seed: int) -> Array:
    problem, theta = found.problem, found.point.theta
    with muted():
        simulated = problem.simulated(theta, np.random.default_rng(seed))
    point = refit(found, simulated, theta).point
    return theta * np.nan if point.unexplained else point.theta
