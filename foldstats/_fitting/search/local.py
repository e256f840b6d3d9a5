"""The local search: scoring where the objective is smooth, and moves of the folds where it is not.

A fold that moves past a datum leaves a cusp, so the objective has a local optimum in nearly every
gap between the data. Each fold is moved from gap to gap; scoring settles everything else.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from ..._numerics.arrays import Array
from ..objective.cost import Objective, Point
from ..objective.data import Data

# Gains in log-likelihood that are not worth a step: 1e-5 and 1e-2 of a standard error.
SMOOTH_GAIN, IRREGULAR_GAIN = 5e-11, 5e-5
# The errors of differences may promise a gain of this much that is not there.
HIDDEN_GAIN = 1e-5
# A round of moves must gain this much to be followed by another.
MOVE_GAIN = 0.05
# Moves in one direction stop after two that lose this much.
MOVE_LOSS = 8.0
# The longest step of scoring, in sizes.
STRIDE = 10.0
# Information added for each datum, which keeps steps short where the data say nothing.
RIDGE = 1e-6
# Each step that succeeds lets the next be so many times longer and less damped, up to a limit.
GROWTH, MAX_REACH = 3.0, 100.0
# A step that gains less than this for each datum is near the optimum.
NEAR_GAIN = 0.02
# A step whose curvature differs from the expected one by more than this factor has met a cusp.
MAX_UPDATE = 30.0
# A search goes on while it could catch up with its rival in this many rounds.
PATIENCE = 4
MAX_ROUNDS = 20
# Parameters without a law that lie within this many standard errors have stopped the search.
WALL_DISTANCE = 0.3
# With fewer data than this outside the support, a place that holds them all is likely to be near.
FEW_OUTSIDE = 4


def descend(
    objective: Objective, start: Point, irregular: bool, rival: float
) -> tuple[Point, bool]:
    """A point near the optimum, and whether scoring has converged there.

    The search gives up once it gains too slowly to catch up with the cost of a rival.
    """
    if start.cost == np.inf or not len(objective.active):
        return start, True
    if objective.method == "MM":
        return objective.at(solve(objective, objective.moment_errors, start.theta)), True
    enough = least_gain(objective, irregular)
    irregular = irregular and _has_one_law(objective)
    point, converged = score(objective, start, enough, 2 if irregular else 10)
    for _ in range(MAX_ROUNDS if irregular else 3):
        before = point.cost
        if irregular:
            point, converged = score(objective, _move_landmarks(objective, point), enough, 4)
            if 0 < point.unexplained < FEW_OUTSIDE:
                # Two ends that move together can leave a room too narrow for a move to land in.
                point, converged = (
                    _simplex(objective, point, MOVE_GAIN / 50),
                    False,
                )
        elif not converged:
            point, converged = score(objective, point, enough, 10)
        if before - point.cost <= max(MOVE_GAIN * irregular, (point.cost - rival) / PATIENCE):
            break
    return point, converged


def finish(
    objective: Objective, point: Point, converged: bool, irregular: bool
) -> tuple[Point, bool]:
    """The optimum, by the simplex method if scoring fell short; and whether it was reached."""
    movable = irregular and _has_one_law(objective)
    for _ in range(MAX_ROUNDS // 4):
        if converged or point.terms is None:
            break
        before = point.cost
        point = _simplex(objective, point, least_gain(objective, irregular))
        if movable and (moved := _move_landmarks(objective, point)).cost < point.cost:
            point = descend(objective, moved, irregular, np.inf)[0]
        converged = before - point.cost < (10 if irregular else 1) * MOVE_GAIN
    return point, converged


def beyond_wall(objective: Objective, point: Point) -> Array | None:
    """Parameters just uphill of a point, if the objective still rises but they have no law."""
    if point.terms is None or not len(objective.active):
        return None
    matrix, target = scores(objective, point)
    step = optimize.lsq_linear(matrix, target, objective.room(point.theta), method="bvls").x
    if (slope := float(target @ (matrix @ step))) < MOVE_GAIN:
        return None
    theta = objective.moved(point.theta, step * min(1, WALL_DISTANCE / np.sqrt(slope)))
    return theta if objective.at(theta).cost == np.inf else None


def scores(objective: Objective, point: Point) -> tuple[Array, Array]:
    """A and b such that AᵀA estimates the information, and Aᵀb is the gradient (BHHH)."""
    assert point.terms is not None
    share, root = np.sqrt(objective.problem.accuracy), np.sqrt(point.terms.weights)
    slopes = objective.slopes(
        lambda at: objective.terms(at).logs, point.theta, point.terms.logs, share
    )
    ridge = np.sqrt(RIDGE * objective.problem.data.size) * np.eye(slopes.shape[1])
    return np.vstack([slopes * root[:, None], ridge]), np.append(root, np.zeros(len(ridge)))


def axes(objective: Objective, point: Point) -> Array:
    """Columns of steps that each span about one standard error, independently."""
    _, strengths, directions = np.linalg.svd(scores(objective, point)[0], full_matrices=False)
    steps: Array = directions.T / np.maximum(strengths, 1 / STRIDE)
    return steps


def _has_one_law(objective: Objective) -> bool:
    """Whether all the data share their landmarks, which can then be moved among them."""
    return not objective.problem.covariates


def least_gain(objective: Objective, irregular: bool) -> float:
    """The least gain that is worth a step, and that the law's errors do not hide."""
    problem = objective.problem
    cusps = irregular and problem.noise is None
    return max(IRREGULAR_GAIN if cusps else SMOOTH_GAIN, problem.accuracy * problem.data.size)


def score(objective: Objective, point: Point, enough: float, steps: int) -> tuple[Point, bool]:
    """Newton's steps, with the scores' outer product as the curvature.

    That converges slowly for few data or a wrong model, so near the optimum BFGS corrects it.
    """
    previous: tuple[Array, Array, Array] | None = None
    reach = 1.0
    for _ in range(steps):
        matrix, target = scores(objective, point)
        matrix[-len(objective.active) :] /= reach
        gradient, root = target @ matrix, np.asarray(np.linalg.qr(matrix, "r"))
        if previous is not None:
            updated = _bfgs_update(previous[0], previous[1], previous[2] - gradient)
            root = root if updated is None else updated
        lo, hi = np.clip(objective.room(point.theta), -STRIDE * reach, STRIDE * reach)
        step = optimize.lsq_linear(root, np.linalg.solve(root.T, gradient), (lo, hi), "bvls").x
        slope = float(gradient @ step)
        if slope < 2 * enough:
            last = objective.at(objective.moved(point.theta, step))
            return last if last.cost < point.cost else point, not point.unexplained
        better = _along(objective, point, step, slope)
        if better is point and slope < HIDDEN_GAIN:
            return point, not point.unexplained
        if better is point and previous is None and reach == 1:
            break
        reach = 1.0 if better is point else min(GROWTH * reach, MAX_REACH)
        near = 0 < point.cost - better.cost < NEAR_GAIN * objective.problem.data.size
        taken = (better.theta - point.theta)[objective.active] / objective.sizes[objective.active]
        previous, point = (root, taken, gradient) if near else None, better
    return point, False


def _bfgs_update(root: Array, step: Array, change: Array) -> Array | None:
    """The root R of a curvature RᵀR, given the gradient's change over a step; None if far off."""
    s, y = root @ step, np.linalg.solve(root.T, change)
    if not (y @ y / MAX_UPDATE < s @ y > s @ s / MAX_UPDATE):
        return None
    updated = np.eye(len(s)) - np.outer(s, s) / (s @ s) + np.outer(y, y) / (s @ y)
    return np.asarray(np.linalg.cholesky(updated).T @ root)


def _along(objective: Objective, point: Point, step: Array, slope: float) -> Point:
    """The best of a few points along a step, each at the vertex of a parabola through the last."""
    best, length = point, 1.0
    for _ in range(5):
        trial = objective.at(objective.moved(point.theta, length * step))
        if trial.cost >= best.cost and best is not point:
            break
        best = trial if trial.cost < best.cost else best
        shortfall = 1 - (point.cost - trial.cost) / (slope * length)
        factor = np.clip(0.5 / max(shortfall, 0.1), 0.15, 4)
        if best is trial and 0.8 < factor < 1.25:
            break
        length *= factor
    return best


def _candidate_positions(data: Data) -> Array:
    """A place for a landmark beside each datum, on its emptier side, or else in each interval."""
    marks = data.marks
    if len(marks) < 2:
        return marks
    gaps = np.diff(marks)
    if not len(data.values):
        return np.concatenate([marks[:1] - gaps[0], marks[:-1] + gaps / 2, marks[-1:] + gaps[-1]])
    below, above = np.append(np.inf, gaps), np.append(gaps, np.inf)
    positions: Array = np.sort(marks + np.where(above > below, below, -above) / 2)
    return positions


def _move_landmarks(objective: Objective, point: Point) -> Point:
    """Try each landmark at ever more distant data, while the others stay as near as they can."""
    positions, spread = _candidate_positions(objective.problem.data), objective.problem.data.spread
    values, rates = objective.moving(point.theta)
    ranks = np.searchsorted(positions, values)
    crowding = (
        positions[np.minimum(ranks + 2, len(positions) - 1)] - positions[np.maximum(ranks - 3, 0)]
    )
    # The ends of the support come first, then the landmarks with the densest data about them.
    crowding[[0, -1][: len(values)]] = 0
    distances = np.unique(np.round(1.6 ** np.arange(np.log(len(positions)) / np.log(1.6) + 1)))
    stiffness = RIDGE**0.5 * spread * np.eye(len(objective.active))
    for k in np.argsort(crowding, kind="stable")[: 2 * len(objective.active) + 2]:
        # The step that moves this landmark by one, and the others least.
        system = np.vstack([np.delete(rates, k, axis=0), stiffness]) / spread
        direction = np.linalg.solve(system.T @ system, rates[k] / spread)
        direction /= rates[k] @ direction
        origin, rank = point, np.searchsorted(positions, values[k])
        for tried in (rank - distances, rank + distances - 1):
            losses = 0
            for target in dict.fromkeys(
                positions[np.clip(tried, 0, len(positions) - 1).astype(int)]
            ):
                step = direction * (target - values[k])
                if losses == 2 or np.abs(step).max() > 3 * STRIDE:
                    break
                trial = objective.at(objective.moved(origin.theta, step))
                losses = losses + 1 if trial.cost > point.cost + MOVE_LOSS else 0
                point = trial if trial.cost < point.cost else point
        values = values + rates @ (
            (point.theta - origin.theta)[objective.active] / objective.sizes[objective.active]
        )
    return point


def _simplex(objective: Objective, point: Point, enough: float) -> Point:
    count, basis = len(objective.active), axes(objective, point)
    lo, hi = objective.room(point.theta)
    best = point

    def cost(v: Array) -> float:
        nonlocal best
        step = basis @ v
        trial = objective.at(objective.moved(point.theta, step))
        best = trial if trial.cost < best.cost else best
        return trial.cost + float(np.abs(step - np.clip(step, lo, hi)).sum())

    options = {
        "initial_simplex": np.vstack([np.zeros(count), 0.5 * np.eye(count)]),
        "xatol": np.inf,
        "fatol": 10 * enough,
        "maxfev": 100 * count,
        "adaptive": count > 2,
    }
    optimize.minimize(cost, np.zeros(count), method="Nelder-Mead", options=options)  # type: ignore[call-overload]
    return best


def solve(objective: Objective, residuals: Callable[[Array], Array], theta: Array) -> Array:
    """The parameters near θ at which a function of them is nearest to zero."""
    first = objective.read(residuals, theta)
    if first is None or not np.isfinite(first).all() or not len(objective.active):
        return theta

    # scipy takes the first step from the size of the start, which therefore is one and not zero.
    def at(v: Array) -> Array:
        found = objective.read(residuals, objective.moved(theta, v - 1))
        return np.full(len(first), np.inf) if found is None else found

    def slopes(v: Array) -> Array:
        share = np.sqrt(objective.problem.accuracy)
        return objective.slopes(residuals, objective.moved(theta, v - 1), at(v), share)

    lo, hi = objective.room(theta)
    found = optimize.least_squares(
        at, np.ones(len(lo)), slopes, (lo + 1, hi + 1), ftol=1e-6, gtol=1e-14, max_nfev=30
    )
    return objective.at(objective.moved(theta, found.x - 1)).theta
