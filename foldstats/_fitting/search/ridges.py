"""The last steps along a long, curved ridge, which straight steps leave at once."""

import numpy as np

from ..._numerics.arrays import Array
from ..objective.cost import Objective, Point
from .local import MAX_ROUNDS, axes

# A standard error of this many sizes marks a ridge, along which damped steps are too short.
LONG_RIDGE, MAX_RIDGE = 3.0, 1e4
# Differences on a ridge span this share of a standard error.
RIDGE_STEP = 1e-3
# So many times a step is corrected, until the terms are as its tangent foretold.
CORRECTIONS = 3


def follow_ridge(objective: Objective, point: Point, enough: float) -> tuple[Point, bool]:
    """Scoring with little damping, whose steps are corrected so that they bend with a ridge."""
    basis = axes(objective, point)
    if np.linalg.norm(basis, axis=0).max() < LONG_RIDGE:
        return point, True

    def differences(step: Array) -> Array:
        """The derivatives of the weighted terms along a step."""
        ahead, here, behind = (
            objective.at(objective.moved(point.theta, side * RIDGE_STEP * step)).terms
            for side in (1, 0, -1)
        )
        assert here is not None
        found = ((ahead or here).logs - (behind or here).logs) / (2 * RIDGE_STEP)
        return np.asarray(np.nan_to_num(found, posinf=0, neginf=0) * np.sqrt(here.weights))

    for _ in range(2 * MAX_ROUNDS):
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
            for _ in range(CORRECTIONS):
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
