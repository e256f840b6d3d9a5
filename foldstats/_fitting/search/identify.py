"""Parameters that the data cannot tell apart: along a curve (confounded), or in mirror images."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._numerics.arrays import Array
from ..objective.cost import Objective
from .local import solve

# A direction is flat unless its singular value is this many times the error of the differences.
FLAT_MARGIN = 10
# A parameter is confounded if its component in the flat directions exceeds this.
MIN_LOADING = 0.01
# Solutions count as the same if each parameter differs by at most this, in `Objective.sizes`.
DISTINCT = 0.1


class Flat(NamedTuple):
    """Indices of the confounded parameters, and of a subset that, if fixed, identifies the rest."""

    involved: Array = np.empty(0, dtype=int)
    surplus: Array = np.empty(0, dtype=int)


def equivalent(objective: Objective, theta: Array, near: Objective, start: Array) -> Array | None:
    """Parameters near `start` with the same law as θ, or None. `near` is the objective there."""
    cdf = objective.problem.probe(theta)
    aim = cdf(theta)
    other = solve(near, lambda at: cdf(at) - aim, start)
    there = near.read(cdf, other)
    same = there is not None and np.abs(there - aim).max() < np.sqrt(objective.problem.accuracy)
    return other if same else None


def mirrors(
    objective: Objective, theta: Array, rivals: Iterable[tuple[Objective, Array]]
) -> list[tuple[Objective, Array]]:
    """Other distinct parameters with the same law as θ, sought from each start in `rivals`."""
    found = [(objective, theta)]

    def new(other: Array) -> bool:
        return all((np.abs(other - at) > DISTINCT * near.sizes).any() for near, at in found)

    for near, start in rivals:
        other = equivalent(objective, theta, near, start) if new(start) else None
        if other is not None and new(other):
            found.append((near, other))
    return found[1:]


def flat_directions(objective: Objective, theta: Array) -> Array:
    """Rows of steps from θ that leave the law as it is, to first order."""
    cdf, share = objective.problem.probe(theta), np.sqrt(objective.problem.accuracy)
    here = cdf(objective.settled(theta))
    slopes = sum(objective.slopes(cdf, theta, here, step) for step in (share, -share)) / 2
    _, strengths, directions = np.linalg.svd(np.linalg.qr(slopes, "r"))
    return np.asarray(directions[np.count_nonzero(strengths > FLAT_MARGIN * share) :])


def confounded(objective: Objective, theta: Array) -> Flat:
    """The parameters that trade off against each other all along a curve through θ."""
    if not len(objective.active) or not len(flat := flat_directions(objective, theta)):
        return Flat()
    # Test a nearby θ too: at a centre of symmetry a direction is flat at that point only.
    aside = objective.at(objective.moved(theta, np.cos(np.arange(len(objective.active)))))
    if aside.cost < np.inf and not len(flat_directions(objective, aside.theta)):
        return Flat()
    involved = np.linalg.norm(flat, axis=0) > MIN_LOADING
    surplus = linalg.qr(flat, pivoting=True)[2][: len(flat)]
    return Flat(objective.active[involved], objective.active[surplus])
