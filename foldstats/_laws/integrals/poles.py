"""Poles of an earlier step, as they show in the tails of a law that was made from it.

1/c, for a normal c that is far from 0, has a light tail that turns into a heavy one. So has every
sum, product, mixture or rank that is built on it. Expectations of all of them follow one rule.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import EPS, HUGE, TINY, Array
from ..interface import Diagnosis, Law
from .regions import DISTANCES

# A tail comes from a pole if its exponent at last is below this share of its greatest.
FLATTENED = 0.8
# After so many e-folds, the terms of an integral show in none of its digits.
NEGLIGIBLE_FALL = 45

NEAR_POLE = Diagnosis(
    "its integral diverges far out in a tail, as it does if a denominator can be 0. If the inputs "
    "cannot go so far, bound them with domain=."
)


class PoleCut(NamedTuple):
    """Where to end an integral so as to leave out poles, and whether they lie beyond `TINY`."""

    lo: float
    hi: float
    is_remote: bool


def pole_cut(law: Law, log_weight: Callable[[Array], Array]) -> PoleCut | None:
    """The cut for the expectation of a function of this log size; None if no tail has a pole."""
    first, median, third = law.quartiles
    spread = max((third - first) / 2, EPS * abs(median), TINY)
    ends, is_remote = [-np.inf, np.inf], True
    for upper, side in enumerate((-1, 1)):
        if np.isfinite(law.support[upper]):
            continue
        distance = spread * DISTANCES[(DISTANCES > 1) & (spread * DISTANCES < HUGE / 2)]
        # The density would take a gap between two humps for the end of the mass.
        mass = law.log_tail(median + side * distance, 0.0, bool(upper))
        distance, mass = distance[mass > -np.inf], mass[mass > -np.inf]
        exponent = -np.diff(mass) / np.diff(np.log(distance))
        if len(exponent) > 1 and exponent[-1] < FLATTENED * exponent.max():
            x = median + side * distance
            terms = mass + log_weight(x)
            if (terms[len(terms) // 2 :] == -np.inf).all():
                continue  # The function is 0 in this tail, as it is below a tail mean's bound.
            last = int(np.argmax(np.append(mass[:-1] < np.log(TINY), True)))
            # The integrand falls to a valley, and beyond that the pole holds it up.
            terms = np.where(terms > -np.inf, terms, np.inf)[: last + 1]
            valley = int(np.argmax(terms < terms.min() + 1)) if terms.min() < np.inf else last
            # A long, slow fall has nothing left to add well before there.
            falling = np.where(terms < np.inf, terms, -np.inf)[: valley + 1]
            shown = np.flatnonzero(falling >= falling.max() - NEGLIGIBLE_FALL)[-1]
            ends[upper] = float(x[min(shown + 1, valley)])
            is_remote &= bool(mass[valley] < np.log(TINY))
    return PoleCut(ends[0], ends[1], is_remote) if np.isfinite(ends).any() else None


def at_pole(poles: Array) -> Diagnosis | None:
    """The diagnosis of an integral that diverges at some values of x, if there are any."""
    if not len(poles):
        return None
    return Diagnosis(
        f"its integral diverges at the pole x = {poles[0]:.6g}. If X cannot come near there, leave "
        "the pole out with domain=(a, b)."
    )
