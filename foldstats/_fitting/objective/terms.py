"""What each method maximises: likelihood and spacings as sums of logarithms, and moments."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._laws.interface import Law
from ..._numerics import budget
from ..._numerics.arrays import HUGE, Array, concatenated, nearest
from ..._numerics.chebyshev import interpolated
from .data import Data, middle
from .probabilities import in_gap, log_between, log_masses, log_windows, point_masses

# The cost of a datum with zero probability, per thousand data. It exceeds what the other data
# can gain, so a search first brings all data into the support.
PENALTY = 1e6


class ObjectiveTerms(NamedTuple):
    """The terms of Σ weights · logs, and the data value at which each term lies."""

    logs: Array
    weights: Array
    places: Array


def likelihood(
    law: Law, data: Data, unit: float = 1.0, cuts: Array | None = None
) -> ObjectiveTerms:
    """The probability of each point mass and interval, and elsewhere the density times `unit`.

    With `cuts`, between which it is smooth, the density is interpolated where the data are dense.
    """
    logs, seen = np.empty(0), log_windows(law, data)
    if len(y := data.values):
        mass = point_masses(law, data)
        rtol = budget.MARGIN * law.accuracy
        logs = law.logpdf(y) if cuts is None else interpolated(law.logpdf, y, cuts, rtol)
        logs = np.where(mass > 0, np.log(mass), logs + np.log(unit))
    return _with_cells(law, data, seen, ObjectiveTerms(given(logs, seen[: len(y)]), data.counts, y))


def given(logs: Array, log_conditions: Array) -> Array:
    """Conditional log probabilities, which are −inf wherever the unconditional ones are."""
    return np.where(logs == -np.inf, -np.inf, logs - log_conditions)


def spacings(law: Law, data: Data) -> ObjectiveTerms:
    """The probabilities between neighbouring values, which no peak of the density can inflate.

    Tied values share their weight between the spacings on both sides. Point masses and intervals
    enter with their probability, and the spacings are those of the continuous part.
    """
    mass, seen = point_masses(law, data), log_windows(law, data)
    hit, own = mass > 0, seen[: len(mass)]
    parts = [ObjectiveTerms(np.log(mass[hit]) - own[hit], data.counts[hit], data.values[hit])]
    if not hit.all():
        values = data.values[~hit]
        edges, index = spacing_edges(data, values), np.arange(len(values) + 1)
        logs = log_masses(law, edges, index, index + 1, atoms=False)
        for outer, inner in ((0, 1), (-1, -2)):
            # A value on the very end of the support leaves no room beyond it.
            if logs[outer] == -np.inf and values[outer] == law.bulk.support[outer]:
                logs[outer] = logs[inner]
        logs[:-1][in_gap(law, values)] = -np.inf
        terms = spacing_terms(logs, values, data.counts[~hit], own[~hit])
        # n values give n + 1 spacings. Correct for the extra, which favours the continuous part.
        surplus = np.log1p(-min(law.bulk.atoms[1].sum(), 1 - 1e-16)) / terms.weights.sum()
        parts.append(terms._replace(logs=terms.logs - surplus))
    return _with_cells(law, data, seen, *parts)


def spacing_edges(data: Data, values: Array) -> Array:
    """Some of the values, between the least and the greatest that could have been seen."""
    return np.concatenate([[data.window[0].min()], values, [data.window[1].max()]])


def spacing_terms(logs: Array, values: Array, counts: Array, seen: Array) -> ObjectiveTerms:
    """From the log probabilities between `spacing_edges`, and those that the values are seen."""
    counts = np.pad(counts, 1, constant_values=1)
    weights, seen = (counts[:-1] + counts[1:]) / 2, counts * np.pad(seen, 1, "edge")
    logs = given(logs, (seen[:-1] + seen[1:]) / (2 * weights)) - np.log(weights)
    return ObjectiveTerms(logs, weights, np.append(values, values[-1]))


def _with_cells(law: Law, data: Data, seen: Array, *parts: ObjectiveTerms) -> ObjectiveTerms:
    if len(data.cells):
        logs = given(log_between(law, *data.cells.T), seen[len(data.values) :])
        parts += (ObjectiveTerms(logs, data.cell_counts, middle(*data.cells.T)),)
    return concatenated(parts)


def penalised(terms: ObjectiveTerms, data: Data, distances: Callable[[Array], Array]) -> float:
    """Minus the sum. A term that is not finite costs more the farther it is from the support.

    `distances` maps the indices of terms to their distances from the support.
    """
    good = np.isfinite(terms.logs)
    cost = -float(np.sum(terms.weights[good] * terms.logs[good]))
    if len(bad := np.flatnonzero(~good)):
        far = 1 + np.arcsinh(np.fmin(distances(bad) / data.spread, HUGE))
        cost += PENALTY * max(1, data.size / 1000) * float(np.maximum(terms.weights[bad], 1) @ far)
    return cost


def distance_to_edge(law: Law, y: Array) -> Array:
    """The distance to the nearest value at which the support may end."""
    edges = np.clip(np.union1d(law.hints.edges, law.bulk.support), -HUGE, HUGE)
    return np.asarray(np.abs(y - edges[nearest(edges, y)]))


def moment_errors(law: Law, data: Data, count: int) -> Array:
    """The first moments of the law less those of the data, in the data's standard units."""
    shares = data.counts / data.size
    mean = shares @ data.values
    unit = np.sqrt(shares @ (data.values - mean) ** 2) or data.spread
    z, orders = (data.values - mean) / unit, np.arange(count + 1)
    # Central moments, which the law remembers while only loc and scale change.
    central = [1.0, *(law.central_moment(order).value for order in range(1, count + 1))]
    offset, central[1] = (central[1] - mean) / unit, 0.0
    scaled = central / unit**orders
    errors = [
        special.comb(k, orders[: k + 1]) * offset ** orders[k::-1] @ scaled[: k + 1] - shares @ z**k
        for k in orders[1:]
    ]
    return np.array(errors) / [max(shares @ np.abs(z) ** k, 1) for k in orders[1:]]  # type: ignore[no-any-return]
