"""Parameters that the data cannot tell apart: along a curve (confounded), or in mirror images."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._numerics.arrays import Array
from .observed import Observed, nearest
from .search import solve
from .surface import Surface

# Laws are compared by their cdf at about this many places among the data.
PROBES = 40
# Nearer to a landmark than this share of the data's spread, the cdf is too steep to difference.
CLEARANCE = 0.01
# A direction that changes the cdf this many times more than the error of a difference is real.
MARGIN = 10
# A parameter takes part in a flat direction if it has this share of it.
PART = 0.01
# Solutions that are nearer than this, in sizes, are one.
DISTINCT = 0.1


class Flat(NamedTuple):
    """The indices of confounded parameters, and of just enough of them to fix."""

    involved: Array
    surplus: Array


def _cdf(surface: Surface, theta: Array) -> Callable[[Observed], Array]:
    """The cdf at places where the data have something to say, away from the landmarks at θ."""
    data = surface.problem.data
    y = data.marks
    if len(data.values):
        inner = [np.quantile(y, np.linspace(0, 1, PROBES)), np.linspace(y[0], y[-1], PROBES)]
        y = np.union1d(inner, [y[0] - data.spread / 10, y[-1] + data.spread / 10])
    else:
        y = y[:: len(y) // (2 * PROBES) + 1]
    here = surface.problem.law(theta)
    if len(landmarks := here.landmarks):
        clear = np.abs(y - landmarks[nearest(landmarks, y)]) > CLEARANCE * data.spread
        y = y[clear] if clear.sum() > 2 * len(theta) else y
    atoms, masses = here.atoms

    def compared(law: Observed) -> Array:
        # Away from a point mass, the cdf does not show where it is.
        moved = law.atoms[0]
        places = moved[nearest(moved, atoms)] if len(moved) else atoms
        return np.append(law("cdf", y), masses * (places - atoms) / data.spread)

    return compared


def twin(surface: Surface, theta: Array, near: Surface, start: Array) -> Array | None:
    """Parameters near a start, on its own surface, that give the same law as θ."""
    cdf = _cdf(surface, theta)
    aim = cdf(surface.problem.law(theta))
    other = solve(near, lambda law: cdf(law) - aim, start)
    there = near.read(cdf, other)
    same = there is not None and np.abs(there - aim).max() < np.sqrt(surface.problem.accuracy)
    return other if same else None


def mirrors(
    surface: Surface, theta: Array, rivals: Iterable[tuple[Surface, Array]]
) -> list[tuple[Surface, Array]]:
    """The twins of θ near its rivals, each once."""
    found = [(surface, theta)]

    def new(other: Array) -> bool:
        return all((np.abs(other - at) > DISTINCT * near.sizes).any() for near, at in found)

    for near, start in rivals:
        if new(start) and (other := twin(surface, theta, near, start)) is not None and new(other):
            found.append((near, other))
    return found[1:]


def flat_directions(surface: Surface, theta: Array) -> Array:
    """Rows of steps from θ that leave the law as it is, to first order."""
    cdf, share = _cdf(surface, theta), np.sqrt(surface.problem.accuracy)
    here = cdf(surface.problem.law(surface.settled(theta)))
    slopes = sum(surface.slopes(cdf, theta, here, step) for step in (share, -share)) / 2
    _, strengths, directions = np.linalg.svd(slopes)
    flat: Array = directions[np.count_nonzero(strengths > MARGIN * share) :]
    return flat


def confounded(surface: Surface, theta: Array) -> Flat:
    """The parameters that trade off against each other all along a curve through θ."""
    none = Flat(np.empty(0, dtype=int), np.empty(0, dtype=int))
    if not len(surface.active) or not len(flat := flat_directions(surface, theta)):
        return none
    # A centre of symmetry is flat too, but only there.
    aside = surface.at(surface.moved(theta, np.cos(np.arange(len(surface.active)))))
    if aside.cost < np.inf and not len(flat_directions(surface, aside.theta)):
        return none
    involved = np.linalg.norm(flat, axis=0) > PART
    surplus = linalg.qr(flat, pivoting=True)[2][: len(flat)]
    return Flat(surface.active[involved], surface.active[surplus])
