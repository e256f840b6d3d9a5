"""From a problem to its estimate: the choice of a method, and the best of several searches."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._errors import FoldError, muted, warn
from .._numerics.arrays import Array, quietly
from . import objectives, search
from .bins import PLAUSIBLE, Bins, scouted
from .identify import mirrors, twin
from .observed import nearest
from .problem import Problem
from .sketch import Sketch
from .starts import oddness, starts
from .surface import Point, Surface

# A user's optimizer. Given a cost, a start and the indices in θ of its entries: the optimum.
Optimizer = Callable[[Callable[[Array], float], Array, Array], Array]

# An optimum within this much log-likelihood of the best may be its mirror image, ill converged.
RIVAL = 10.0
# Moments that are matched to a thousandth of their standard error are matched.
MATCHED = 1e-6
# How many data an error names.
NAMED = 5
# So many equal data, this near to a point mass for their spread, are likely to be that mass.
TIED, BESIDE = 5, 0.05


class Estimate(NamedTuple):
    """An optimum; whether landmarks move there; and other parameters with the same law."""

    surface: Surface
    point: Point
    rough: bool
    converged: bool
    mirrors: tuple[Array, ...] = ()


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
    _check(found)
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


def _bins(found: Estimate) -> Bins | None:
    """The data's bins, if landmarks move among them, so that a search can be caught."""
    problem = found.surface.problem
    if not found.rough or problem.noise is not None:
        return None
    return bins if (bins := Bins(problem.data)).usable else None


def misfit(found: Estimate) -> float:
    """The p-value of a fit whose search can have been caught; otherwise 1."""
    if (bins := _bins(found)) is None:
        return 1.0
    law = found.surface.problem.law(found.point.theta)
    return bins.chance(bins.divergence(law("cdf", bins.edges)))


def _contest(
    sketch: Sketch, method: str | None, valid: list[Array], keen: bool
) -> tuple[Estimate, list[tuple[Surface, Array]]]:
    """The best of several searches, and the places that may be its mirror images.

    Unless `keen`, a first search that fits well spares the one in the bins.
    """
    surface, rough = _surface(sketch, method, valid[0])
    best, rivals, scouts = _local(surface, valid[0], rough), [], []
    bins = None if sketch.problem.model.chain._costly else _bins(best)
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


def unbounded(found: Estimate) -> bool:
    """Whether an infinite peak of the density can be moved onto a datum."""
    problem, theta = found.surface.problem, found.point.theta
    if not found.rough or problem.noise is not None or not len(problem.data.values):
        return False
    law = problem.law(theta)
    z = law.variable.law.core.pieces.critical
    moves = np.isin(law.critical, found.surface.moving(theta)[0])
    return bool((law.variable.law("logpdf", z[moves]) == np.inf).any())


def _check(found: Estimate) -> None:
    """Raise if some data are left unexplained, and warn if the estimate is in doubt."""
    surface, point = found.surface, found.point
    problem, where = surface.problem, surface.problem.describe(point.theta)
    if point.terms is not None and not np.isfinite(point.terms.logs).all():
        with muted():
            raise _unexplained(problem, point.theta)
    if surface.method == "MM" and not point.cost < MATCHED:
        warn(f"No parameters were found that match the data's moments. The nearest are {where}.")
    elif not found.converged:
        warn(
            f"The search had not settled when it stopped at {where}. The optimum may lie at "
            "infinity: give bounds, or fix a parameter."
        )
    if surface.method != "MM" and problem.noise is None and len(problem.data.values):
        _warn_of_missed_atoms(problem, point.theta)
    if surface.method == "MLE" and unbounded(found):
        warn(
            "The likelihood has no maximum: it is infinite wherever a peak of the density meets a "
            f"datum, and {where} is one such place or near one. Leave method= out, to use spacings."
        )


def _warn_of_missed_atoms(problem: Problem, theta: Array) -> None:
    """Warn of tied data that lie beside a point mass, and so have counted as ordinary values."""
    with muted():
        law, data = problem.law(theta), problem.data
    atoms = law.atoms[0]
    index = nearest(data.values, atoms)
    values, counts = data.values[index], data.counts[index]
    beside = (law.mass_at(values) == 0) & (np.abs(values - atoms) < BESIDE * data.spread)
    for i in np.flatnonzero(beside & (counts >= TIED))[:1]:
        warn(
            f"{counts[i]} data equal {float(values[i])!r}, but the point mass beside them is at "
            f"{float(atoms[i])!r}, so the fit has not counted them as that mass. If the data are "
            "rounded, or were stored in single precision, give resolution=."
        )


def _unexplained(problem: Problem, theta: Array) -> FoldError:
    law = problem.law(theta)
    terms = objectives.likelihood(law, problem.data)
    bad = ~np.isfinite(terms.logs)
    if (terms.logs == -np.inf).any():
        bad, fault = terms.logs == -np.inf, "no probability"
    elif bad.any():
        fault = "an infinite density"
    else:
        terms = objectives.spacings(law, problem.data)
        bad, fault = ~np.isfinite(terms.logs), "no probability on one side"
    places = np.unique(terms.places[bad])
    named = ", ".join(f"{y:.10g}" for y in places[:NAMED]) + (", …" if len(places) > NAMED else "")
    lo, hi = np.array(law.variable.law.support) * law.scale + law.loc
    return FoldError(
        f"No parameters were found that explain {terms.weights[bad].sum():g} of the "
        f"{problem.data.size} data: {named}. They have {fault} under the nearest fit, "
        f"{problem.describe(theta)}, where Y lies in [{lo:.6g}, {hi:.6g}]. If the data are "
        "rounded, give resolution=; if they have measurement error, noise=. Or widen the bounds."
    )
