"""What may be wrong with an estimate: unexplained data, an unsettled search, a poor match."""

import numpy as np

from ..._errors import FoldError, muted, warn
from ..._numerics.arrays import Array, nearest
from ..objective.cost import NO_LAW, Optimum, Point
from ..objective.probabilities import point_masses
from ..objective.problem import Problem
from .bins import Bins
from .local import beyond_wall

# The cost below which moments count as matched: to a thousandth of their standard error.
MATCHED = 1e-6
# A regression's closed form is checked on so many of the least likely rows, and as many others.
CHECKED_ROWS = 200
# It may differ from the laws by this much in each term of the log-likelihood, and in a log
# spacing, which has lost digits either way.
SAME_TERM, SAME_SPACING = 1e-8, 1e-5
# How many data an error names.
NAMED = 5
# This many equal data, within this share of the spread from a point mass, are probably that mass.
TIED, BESIDE = 5, 0.05

_NO_MAXIMUM = (
    "The likelihood has no maximum: it grows without end as the density shrinks onto the data "
    "at {:.10g}."
)
_AGAINST_COLLAPSE = "If the data are rounded, give resolution=. Or bound the widths."


def bins_of(found: Optimum) -> Bins | None:
    """The binned data, if singular values move with θ and can trap a search; else None."""
    if found.smooth or found.problem.covariates:
        return None
    return bins if (bins := Bins(found.problem.data)).usable else None


def misfit(found: Optimum) -> float:
    """The p-value of a G-test of the fit, or 1 if `bins_of` gives no bins."""
    if (bins := bins_of(found)) is None:
        return 1.0
    law = found.problem.law(found.point.theta)
    return bins.p_value(bins.divergence(law.cdf(bins.edges)))


def unbounded(found: Optimum) -> bool:
    """Whether the density has collapsed onto a datum, or an infinite peak can move onto one."""
    if found.collapse is not None:
        return True
    if found.smooth or not len(found.problem.data.values):
        return False
    return found.objective.has_moving_peak(found.point.theta)


def is_borne_out(found: Optimum) -> bool:
    """Whether the family's laws agree with its closed form at the estimate.

    They may not where one of scipy's formulas loses its digits, which is mostly in the tails.
    """
    problem, (theta, _, terms) = found.problem, found.point
    method = "MLE" if problem.covariates else found.objective.method
    if problem.closed is None or terms is None or found.collapse is not None:
        return True
    if problem.covariates and len(terms.logs) > 2 * CHECKED_ROWS:
        order = np.argsort(terms.logs[: len(problem.data.low)])
        rows = np.append(order[:CHECKED_ROWS], order[:: len(order) // CHECKED_ROWS])
        problem = problem.take(rows)
    try:
        with muted():
            closed, exact = problem.terms(theta, method), problem.terms_of_laws(theta, method)
    except NO_LAW:
        return False
    tolerance = SAME_SPACING if method == "MPS" else SAME_TERM
    return bool(np.allclose(closed.logs, exact.logs, tolerance, tolerance, equal_nan=True))


def check(found: Optimum) -> None:
    """Raise if some data are left unexplained, and warn if the estimate is in doubt."""
    objective, point = found.objective, found.point
    problem, where = objective.problem, objective.problem.describe(point.theta)
    if point.terms is not None and point.unexplained:
        with muted():
            raise _unexplained(problem, point)
    if (index := found.collapse) is not None:
        return warn(
            f"{_NO_MAXIMUM.format(problem.data.values[index])} The search has ended there, at "
            f"{where}, which is no estimate. {_AGAINST_COLLAPSE}"
        )
    if found.tie is not None:
        warn(f"{_NO_MAXIMUM.format(found.tie)} The fit is a local maximum. {_AGAINST_COLLAPSE}")
    if objective.method == "MM" and not point.cost < MATCHED:
        warn(f"No parameters were found that match the data's moments. The nearest are {where}.")
    elif (obstacle := _obstacle(found)) is not None:
        warn(
            f"The search stopped at {where}, short of the optimum: the fit still improves toward "
            f"parameters at which the distribution does not exist. There, {obstacle}"
        )
    elif not found.converged:
        warn(
            f"The search had not settled when it stopped at {where}. The optimum may lie at "
            "infinity: give bounds, or fix a parameter."
        )
    if objective.method != "MM" and problem.noise is None and len(problem.data.values):
        _warn_of_missed_atoms(problem, point.theta)
    if objective.method == "MLE" and unbounded(found):
        warn(
            "The likelihood has no maximum: it is infinite wherever a peak of the density meets a "
            f"datum, and {where} is one such place or near one. Leave method= out, to use spacings."
        )


def _obstacle(found: Optimum) -> FoldError | None:
    """Why there is no law just uphill of the estimate, if there is none."""
    with muted():
        if (theta := beyond_wall(found.objective, found.point)) is not None:
            try:
                found.objective.terms(found.problem.clipped(theta))
            except FoldError as error:
                return error
    return None


def _warn_of_missed_atoms(problem: Problem, theta: Array) -> None:
    """Warn of tied data that lie beside a point mass, and so have counted as ordinary values."""
    with muted():
        law, data = problem.law(theta), problem.data
    atoms = law.bulk.atoms[0]
    index = nearest(data.values, atoms)
    values, counts = data.values[index], data.counts[index]
    beside = (point_masses(law, data)[index] == 0) & (np.abs(values - atoms) < BESIDE * data.spread)
    for i in np.flatnonzero(beside & (counts >= TIED))[:1]:
        warn(
            f"{counts[i]:g} data equal {float(values[i])!r}, but the point mass beside them is at "
            f"{float(atoms[i])!r}, so the fit has not counted them as that mass. If the data are "
            "rounded, or were stored in single precision, give resolution=."
        )


def _unexplained(problem: Problem, point: Point) -> FoldError:
    theta = point.theta
    terms = problem.terms(theta, "MLE")
    bad = ~np.isfinite(terms.logs)
    if (terms.logs == -np.inf).any():
        bad, fault = terms.logs == -np.inf, "no probability"
    elif bad.any():
        fault = "an infinite density"
    else:
        terms = point.terms or terms
        bad, fault = ~np.isfinite(terms.logs), "no probability on one side"
    places = np.unique(terms.places[bad])
    named = ", ".join(f"{y:.10g}" for y in places[:NAMED]) + (", …" if len(places) > NAMED else "")
    lo, hi = problem.law(theta).support
    support = "" if problem.covariates else f", where Y lies in [{lo:.6g}, {hi:.6g}]"
    return FoldError(
        f"No parameters were found that explain {terms.weights[bad].sum():g} of the "
        f"{problem.data.size:.10g} data: {named}. They have {fault} under the nearest fit, "
        f"{problem.describe(theta)}{support}. If the data are "
        "rounded, give resolution=; if they have measurement error, noise=. Or widen the bounds."
    )
