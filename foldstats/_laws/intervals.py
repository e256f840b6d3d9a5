"""The probabilities of intervals under any law, however short or far out they are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import BLOCK, EPS, SMALL, Array, Offset, offsets, take
from .._numerics.quadrature import gauss
from .interface import Law

# A difference of two tails that is below this share of them has lost three digits.
CANCELLED = 1e-3
# A tail probability p is taken to have the relative error TAIL_RTOL · (1 − log p).
TAIL_RTOL = 256 * EPS
# Across an interval in which a tail falls by less than this many e-folds, quadrature is exact.
SHORT_DROP = 0.1
# For a tail p above this, log p loses two digits, so it is computed as log1p(−other tail).
NEAR_ONE = 0.99
# A law is taken to be an estimate from this accuracy on.
ESTIMATE_ACCURACY = 1e-9


class Endpoints(NamedTuple):
    """Ends x + dx of intervals, whether each is above the median, and the tail beyond it."""

    x: Array
    dx: Array
    upper: Array
    tail: Array


def endpoints(law: Law, y: Array, dy: Offset = 0.0) -> Endpoints:
    """Points with their tails, so that neighbouring intervals can share their ends."""
    upper, tail, dy = y > law.quartiles[1], np.empty(len(y)), offsets(y, dy)
    for side in (False, True):
        if len(at := np.flatnonzero(upper == side)):
            tail[at] = law.tail(y[at], dy[at], side)
    return Endpoints(y, dy, upper, tail)


def mass_between(law: Law, a: Endpoints, b: Endpoints, beside: Array | float = 0.0) -> Array:
    """P(between a and b), in either order. The error is small relative to P + `beside`."""
    return mass_from_tails(
        (a.tail, b.tail),
        a.upper == b.upper,
        lambda at: _across(law.pdf, take(a, at), take(b, at)),
        beside if law.has_density else np.inf,
    )


def mass_from_tails(
    tails: tuple[Array, Array], same_side: Array, across: Callable[[Array], Array], beside: Any
) -> Array:
    """Differences of tails. At the indices where they cancel, `across` integrates the density."""
    mass: Array = np.abs(np.where(same_side, tails[0], 1 - tails[0]) - tails[1])
    size = np.maximum(*tails)
    cancelled = np.flatnonzero(mass + beside < CANCELLED * size)
    for start in range(0, len(cancelled), BLOCK):
        short = cancelled[start : start + BLOCK]
        integral, tail = across(short), size[short]
        # Quadrature fails across a kink or a peak of f, and then disagrees with the difference.
        agrees = np.abs(integral - mass[short]) <= TAIL_RTOL * tail * (1 - np.log(tail))
        mass[short[agrees]] = integral[agrees]
    return mass


def log_mass_between(law: Law, a: Endpoints, b: Endpoints) -> Array:
    """The logarithm of `mass_between`, which may be far below the least float."""
    result: Array = np.log(mass_between(law, a, b))
    tiny = np.flatnonzero(~(result > np.log(SMALL)))
    if len(tiny):
        a, b = take(a, tiny), take(b, tiny)
        tails = [
            np.where(p.upper, law.log_tail(p.x, p.dx, True), law.log_tail(p.x, p.dx, False))
            for p in (a, b)
        ]
        most, drop = np.maximum(*tails), np.abs(tails[0] - tails[1])
        integral = _across(law.logpdf, a, b, log=True)
        difference = most + np.log(-np.expm1(-drop))
        short = (drop < SHORT_DROP) | (a.upper != b.upper)
        result[tiny] = np.where(most > -np.inf, np.where(short, integral, difference), -np.inf)
    return np.where(np.isnan(result), -np.inf, result)


def refined_near_one(
    logs: Array, other_tail: Callable[[Array], Array], above: float = NEAR_ONE
) -> Array:
    """Recompute `logs` in place as log1p(−other_tail(indices)) where the tail exceeds `above`."""
    if len(most := np.flatnonzero(logs > np.log(above))):
        logs[most] = np.log1p(-other_tail(most)) + 0.0
    return logs


def _across(
    f: Callable[[Array, Array], Array], a: Endpoints, b: Endpoints, log: bool = False
) -> Array:
    return gauss(f, a.x, a.dx, (b.x - a.x) + (b.dx - a.dx), log)


def estimated_mass(law: Law, within: tuple[float, float]) -> float:
    """The mass of a closed interval by the points of an estimated law's integrals; 0 if exact.

    A conditional expectation is divided by this, so that the errors of the two cancel. Those of
    the tails would not, and would be multiplied by the distance from 0.
    """
    if law.accuracy < ESTIMATE_ACCURACY:
        return 0.0
    return law.expect(lambda y, _: (np.zeros_like(y), np.ones_like(y)), within).value
