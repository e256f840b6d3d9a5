"""The local search: scoring where the objective is smooth, and moves of the folds where it is not.

A fold that moves past a datum leaves a cusp, so the objective has a local optimum in nearly every
gap between the data. Each fold is moved from gap to gap; scoring settles everything else.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from ..._numerics.arrays import Array
from ..objective.cost import Objective, Optimum, Point
from ..objective.data import Data

# Gains in log-likelihood that are not worth a step: 1e-5 and 1e-2 of a standard error.
SMOOTH_GAIN, IRREGULAR_GAIN = 5e-11, 5e-5
# A predicted gain below this may be only the error of the finite differences.
HIDDEN_GAIN = 1e-5
# Least gain in log-likelihood for which `_move_landmarks` is run again.
MOVE_GAIN = 0.05
# A landmark's moves in one direction stop after two in a row lose this much log-likelihood.
MOVE_LOSS = 8.0
# The longest step of Fisher scoring, in units of `Objective.sizes`.
MAX_STRIDE = 10.0
# Added to the information's diagonal, per datum, to keep steps short where the data say nothing.
DAMPING = 1e-6
# Each success raises the step limit and cuts the damping by REACH_GROWTH, up to MAX_REACH in all.
REACH_GROWTH, MAX_REACH = 3.0, 100.0
# A step that gains less than this for each datum is near the optimum.
NEAR_GAIN = 0.02
# BFGS skips a step whose curvature is off by more than this factor: the step has met a cusp.
MAX_UPDATE = 30.0
# A search goes on while, at its current rate, it could reach the `rival` cost in this many rounds.
PATIENCE = 4
MAX_DESCENT_ROUNDS = 20
# The search counts as blocked if there is no law this many standard errors uphill.
WALL_DISTANCE = 0.3
# With fewer data than this outside the support, Nelder–Mead is run to bring them inside.
FEW_OUTSIDE = 4
# A standard error above LONG_RIDGE (in `Objective.sizes`) marks a ridge; MAX_RIDGE caps its length.
LONG_RIDGE, MAX_RIDGE = 3.0, 1e4
# Differences on a ridge span this share of a standard error.
RIDGE_STEP = 1e-3
# Corrector steps after each step along a ridge, toward the terms that its tangent predicts.
RIDGE_CORRECTIONS = 3


def descend(objective: Objective, start: Point, irregular: bool, rival: float = np.inf) -> Optimum:
    """The optimum near a start. The search gives up if it cannot catch up with a rival's cost."""
    if start.cost == np.inf or not len(objective.active):
        return Optimum(objective, start, irregular, True)
    if objective.method == "MM":
        theta = solve(objective, objective.moment_errors, start.theta)
        return Optimum(objective, objective.at(theta), irregular, True)
    enough = _least_gain(objective, irregular)
    # Landmarks can be moved among the data only if all the data share them.
    movable = irregular and not objective.problem.covariates
    point, converged = score(objective, start, enough, 2 if movable else 10)
    for _ in range(MAX_DESCENT_ROUNDS if movable else 3):
        before = point.cost
        if movable:
            point, converged = score(objective, _move_landmarks(objective, point), enough, 4)
            if 0 < point.unexplained < FEW_OUTSIDE:
                # If both ends of the support move as one, a landmark move may not cover all data.
                point, converged = _simplex(objective, point, MOVE_GAIN / 50), False
        elif not converged:
            point, converged = score(objective, point, enough, 10)
        if Optimum(objective, point, irregular, converged).collapse is not None:
            break
        if before - point.cost <= max(MOVE_GAIN * movable, (point.cost - rival) / PATIENCE):
            break
    return Optimum(objective, point, irregular, converged)


def finished(found: Optimum) -> Optimum:
    """The estimate, after Nelder–Mead if scoring fell short, and after following any ridge."""
    objective, point, irregular, converged = found[:4]
    enough, movable = _least_gain(objective, irregular), irregular and not found.problem.covariates
    for _ in range(MAX_DESCENT_ROUNDS // 4):
        if converged or point.terms is None:
            break
        if (found := found._replace(point=point)).collapse is not None:
            return found
        before = point.cost
        point = _simplex(objective, point, enough)
        if movable and (moved := _move_landmarks(objective, point)).cost < point.cost:
            point = descend(objective, moved, irregular).point
        converged = before - point.cost < (10 if irregular else 1) * MOVE_GAIN
    if point.terms is not None and not point.unexplained and len(objective.active) > 1:
        point, settled = _follow_ridge(objective, point, enough)
        converged &= settled
    return found._replace(point=point, converged=converged)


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
    slopes, root = (
        objective.term_slopes(point.theta, point.terms.logs),
        np.sqrt(point.terms.weights),
    )
    ridge = np.sqrt(DAMPING * objective.problem.data.size) * np.eye(slopes.shape[1])
    return np.vstack([slopes * root[:, None], ridge]), np.append(root, np.zeros(len(ridge)))


def axes(objective: Objective, point: Point) -> Array:
    """Columns of steps that each span about one standard error, independently."""
    _, strengths, directions = np.linalg.svd(scores(objective, point)[0], full_matrices=False)
    return np.asarray(directions.T / np.maximum(strengths, 1 / MAX_STRIDE))


def _least_gain(objective: Objective, irregular: bool) -> float:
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
        lo, hi = np.clip(objective.room(point.theta), -MAX_STRIDE * reach, MAX_STRIDE * reach)
        step = optimize.lsq_linear(root, np.linalg.solve(root.T, gradient), (lo, hi), "bvls").x
        slope = float(gradient @ step)
        if slope < 2 * enough:
            last = objective.at(objective.moved(point.theta, step))
            return last if last.cost < point.cost else point, not point.unexplained
        better = _line_search(objective, point, step, slope)
        if better is point and slope < HIDDEN_GAIN:
            return point, not point.unexplained
        if better is point and previous is None and reach == 1:
            break
        reach = 1.0 if better is point else min(REACH_GROWTH * reach, MAX_REACH)
        near = 0 < point.cost - better.cost < NEAR_GAIN * objective.problem.data.size
        taken = _step_between(objective, point, better)
        previous, point = (root, taken, gradient) if near else None, better
    return point, False


def _step_between(objective: Objective, a: Point, b: Point) -> Array:
    return np.asarray((b.theta - a.theta)[objective.active] / objective.sizes[objective.active])


def _bfgs_update(root: Array, step: Array, change: Array) -> Array | None:
    """The BFGS update of R, where RᵀR is the Hessian; None if the step fails `MAX_UPDATE`."""
    s, y = root @ step, np.linalg.solve(root.T, change)
    if not (y @ y / MAX_UPDATE < s @ y > s @ s / MAX_UPDATE):
        return None
    updated = np.eye(len(s)) - np.outer(s, s) / (s @ s) + np.outer(y, y) / (s @ y)
    return np.asarray(np.linalg.cholesky(updated).T @ root)


def _line_search(objective: Objective, point: Point, step: Array, slope: float) -> Point:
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
    """Places to try a singular value: by each datum, on its emptier side, or in each interval."""
    marks = data.marks
    if len(marks) < 2:
        return marks
    gaps = np.diff(marks)
    if not len(data.values):
        return np.concatenate([marks[:1] - gaps[0], marks[:-1] + gaps / 2, marks[-1:] + gaps[-1]])
    below, above = np.append(np.inf, gaps), np.append(gaps, np.inf)
    return np.sort(marks + np.where(above > below, below, -above) / 2)


def _move_landmarks(objective: Objective, point: Point) -> Point:
    """Move each singular value past ever more data, keeping the others as still as possible."""
    positions, spread = _candidate_positions(objective.problem.data), objective.problem.data.spread
    values, rates = objective.moving(point.theta)
    ranks, last = np.searchsorted(positions, values), len(positions) - 1
    crowding = positions[np.minimum(ranks + 2, last)] - positions[np.maximum(ranks - 3, 0)]
    # The ends of the support come first, then the landmarks with the densest data about them.
    crowding[[0, -1][: len(values)]] = 0
    distances = np.unique(np.round(1.6 ** np.arange(np.log(len(positions)) / np.log(1.6) + 1)))
    stiffness = DAMPING**0.5 * spread * np.eye(len(objective.active))
    for k in np.argsort(crowding, kind="stable")[: 2 * len(objective.active) + 2]:
        # The step that moves this landmark by one, and the others least.
        system = np.vstack([np.delete(rates, k, axis=0), stiffness]) / spread
        direction = np.linalg.solve(system.T @ system, rates[k] / spread)
        direction /= rates[k] @ direction
        origin, rank = point, np.searchsorted(positions, values[k])
        for tried in (rank - distances, rank + distances - 1):
            losses = 0
            for target in dict.fromkeys(positions[np.clip(tried, 0, last).astype(int)]):
                step = direction * (target - values[k])
                if losses == 2 or np.abs(step).max() > 3 * MAX_STRIDE:
                    break
                trial = objective.at(objective.moved(origin.theta, step))
                losses = losses + 1 if trial.cost > point.cost + MOVE_LOSS else 0
                point = trial if trial.cost < point.cost else point
        values = values + rates @ _step_between(objective, origin, point)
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

    simplex, most = 0.5 * np.eye(count + 1, count, -1), 100 * count
    nelder_mead(cost, simplex, xatol=np.inf, fatol=10 * enough, maxfev=most, adaptive=count > 2)
    return best


def nelder_mead(cost: Callable[[Array], float], simplex: Array, **options: float) -> Array:
    """The minimum that scipy's simplex method finds, with these options."""
    given: Any = {"initial_simplex": simplex, **options}
    return optimize.minimize(cost, simplex[0], method="Nelder-Mead", options=given).x


def solve(objective: Objective, residuals: Callable[[Array], Array], theta: Array) -> Array:
    """The parameters near θ at which a function of them is nearest to zero."""
    first = objective.read(residuals, theta)
    if first is None or not np.isfinite(first).all() or not len(objective.active):
        return theta

    # v is the step plus 1: scipy scales its first step by |start|, so the start must not be 0.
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


def _follow_ridge(objective: Objective, point: Point, enough: float) -> tuple[Point, bool]:
    """Predictor–corrector steps along a long, curved ridge, which straight steps leave at once."""
    basis = axes(objective, point)
    if np.linalg.norm(basis, axis=0).max() < LONG_RIDGE:
        return point, True

    def differences(step: Array) -> Array:
        """The derivatives of the weighted terms along a step."""
        thetas = (objective.moved(point.theta, side * RIDGE_STEP * step) for side in (1, 0, -1))
        ahead, here, behind = (objective.at(theta).terms for theta in thetas)
        assert here is not None
        found = ((ahead or here).logs - (behind or here).logs) / (2 * RIDGE_STEP)
        return np.asarray(np.nan_to_num(found, posinf=0, neginf=0) * np.sqrt(here.weights))

    for _ in range(2 * MAX_DESCENT_ROUNDS):
        assert point.terms is not None
        # The ridge has turned since the last step, so the first pass only finds its new axes.
        for _ in range(2):
            slopes = np.column_stack([differences(column) for column in basis.T])
            q, r = np.linalg.qr(np.vstack([slopes, basis / MAX_RIDGE]))
            basis = basis @ np.linalg.inv(r)
        inverse = basis @ q[: len(slopes)].T
        step = inverse @ (root := np.sqrt(point.terms.weights))
        rise = slopes @ np.linalg.solve(r, q[: len(slopes)].T @ root)
        best = point
        for t in 0.5 ** np.arange(12):
            trial = objective.at(objective.moved(point.theta, t * step))
            for _ in range(RIDGE_CORRECTIONS):
                if trial.terms is None or trial.unexplained:
                    break
                miss = t * rise - (trial.terms.logs - point.terms.logs) * root
                trial = objective.at(objective.moved(trial.theta, inverse @ miss))
            if best is not point and trial.cost >= best.cost:
                break
            best = trial if trial.cost < best.cost else best
        if not best.cost < point.cost - enough:
            return best, True
        point = best
    return point, False
