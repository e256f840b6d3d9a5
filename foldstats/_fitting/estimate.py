"""From a problem to its estimate: the choice of a method, and the best of several searches."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np

from .._errors import FoldError, muted
from .._numerics.arrays import Array, quietly
from . import search
from .bins import PLAUSIBLE, scouted
from .checks import MATCHED, bins_of, check, misfit
from .identify import mirrors, twin
from .problem import Problem
from .sketch import Sketch
from .starts import oddness, starts
from .surface import Estimate, Point, Surface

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
        sketch = Sketch(problem)
        valid = _starts(sketch, method, guess, thorough)
        if optimizer is not None:
            given = np.where(np.isnan(guess), valid[0], problem.clipped(guess))
            found = _delegated(_surface(sketch, method, given)[0], given, optimizer)
        else:
            found = _best(sketch, method, valid, guess, thorough)
    check(found)
    return found


@quietly
def first_start(problem: Problem) -> Array:
    """Parameters that roughly fit."""
    with muted():
        return _starts(Sketch(problem), None, problem.lo * np.nan, False)[0]


def _starts(sketch: Sketch, method: str | None, guess: Array, thorough: bool) -> list[Array]:
    """The sketch's starts that have a law. It cannot see g fail in a far tail of X."""
    problem = sketch.problem
    proposed, reserve = starts(sketch, guess, thorough)
    surface = Surface(problem, method or "MLE", np.zeros(len(guess)), problem.continuous)
    valid = [theta for theta in proposed if surface.at(theta).cost < np.inf]
    valid = valid or list(islice((t for t in reserve if surface.at(t).cost < np.inf), 1))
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


def _surface(sketch: Sketch, method: str | None, theta: Array) -> tuple[Surface, bool]:
    """The surface about θ, for the method that suits it if none is given; whether it is rough."""
    problem = sketch.problem
    surface = Surface(problem, method or "MLE", sketch.sizes(theta), problem.continuous)
    surface = surface.pinned(theta)
    rough = method != "MM" and bool(len(surface.moving(theta)[0]))
    if method is None and problem.noise is None and len(problem.data.values):
        terms = surface.at(theta).terms
        if rough or (terms is not None and (terms.logs == np.inf).any()):
            surface = replace(surface, method="MPS")
    return surface, rough


def _local(surface: Surface, theta: Array, rough: bool, rival: float = np.inf) -> Estimate:
    start = surface.at(theta)
    if start.cost == np.inf:
        return Estimate(surface, start, rough, True)
    point, converged = search.descend(surface, start, rough, rival)
    return Estimate(surface, point, rough, converged)


def _finished(found: Estimate) -> Estimate:
    point, converged = search.finish(found.surface, found.point, found.converged, found.rough)
    return found._replace(point=point, converged=converged)


@quietly
def refit(found: Estimate, problem: Problem) -> Estimate:
    """The fit to other data of the same kind, from the estimate."""
    with muted():
        surface = replace(found.surface, problem=problem)
        return _finished(_stepped(Sketch(problem), _local(surface, found.point.theta, found.rough)))


def _contest(
    sketch: Sketch, method: str | None, valid: list[Array], keen: bool
) -> tuple[Estimate, list[tuple[Surface, Array]]]:
    """The best of several searches, and the places that may be its mirror images.

    Unless `keen`, a first search that fits well spares the one in the bins.
    """
    surface, rough = _surface(sketch, method, valid[0])
    best, rivals, scouts = _local(surface, valid[0], rough), [], []
    bins = None if sketch.problem.family.chain._costly else bins_of(best)
    if bins is not None and (keen or misfit(best) < PLAUSIBLE):
        scouts = scouted(sketch, bins, [best.point.theta, *valid])
    for k, theta in enumerate(scouts + valid[1:]):
        # Costs compare only under one method.
        surface, rough = _surface(sketch, best.surface.method, theta)
        # Among cusps, a start that has a twin nearby may still lie in a deeper hollow.
        if not (k < len(scouts) or (rough and surface.at(theta).cost < best.point.cost + RIVAL)):
            if (image := twin(best.surface, best.point.theta, surface, theta)) is not None:
                rivals.append((surface, image))
                continue
            if scouts or (method == "MM" and best.point.cost < MATCHED):
                continue
        other = _local(surface, theta, rough, best.point.cost)
        best, other = sorted([best, other], key=lambda one: one.point.cost)
        if other.point.cost < best.point.cost + RIVAL:
            rivals.append((other.surface, other.point.theta))
    return best, rivals


def _best(
    sketch: Sketch, method: str | None, valid: list[Array], guess: Array, thorough: bool
) -> Estimate:
    # Spacings lead even to the likelihood's optimum, past the peaks that would trap its search.
    leading = None if method == "MLE" else method
    keen = thorough or bool(np.isnan(guess[sketch.problem.free]).any())
    best, rivals = _contest(sketch, leading, valid, keen)
    best = _stepped(sketch, best)
    surface, rough = _surface(sketch, method, best.point.theta)
    if (surface.method, rough) != (best.surface.method, best.rough):
        best = _local(surface, best.point.theta, rough)
    best = _finished(best)

    images = mirrors(best.surface, best.point.theta, rivals)
    same = sorted([(best.surface, best.point.theta), *images], key=lambda s: oddness(s[1], guess))
    surface, theta = same[0]
    if theta is not best.point.theta:
        surface = replace(surface, method=best.surface.method)
        best = _finished(_local(surface, theta, best.rough))
    return best._replace(mirrors=tuple(theta for _, theta in same[1:]))


def _stepped(sketch: Sketch, best: Estimate) -> Estimate:
    """The best fit as parameters that are integers step up or down."""
    problem = best.surface.problem
    units = np.eye(len(problem.names))[np.setdiff1d(problem.free, problem.continuous)]
    for step in (*units, *-units):
        for _ in range(search.MAX_ROUNDS):
            theta = problem.clipped(best.point.theta + step)
            trial = _local(best.surface, sketch.refined(theta).theta, best.rough)
            if not trial.point.cost < best.point.cost - search.HOP_GAIN:
                break
            best = trial
    return best


def _delegated(surface: Surface, theta: Array, optimizer: Optimizer) -> Estimate:
    free = surface.problem.free

    def at(values: Array) -> Point:
        moved = theta.copy()
        moved[free] = values
        inside = (surface.problem.lo <= moved) & (moved <= surface.problem.hi)
        return surface.at(moved) if inside.all() else Point(moved, np.inf)

    point = at(optimizer(lambda values: at(values).cost, theta[free], free))
    if point.cost == np.inf:
        raise FoldError(
            f"The optimizer ended at {surface.problem.describe(point.theta)}, where the "
            "distribution does not exist. Leave optimizer= out."
        )
    return Estimate(surface, point, bool(len(surface.moving(point.theta)[0])), True)
