"""Inputs in which g is periodic. Roots are sought in one period, and repeat in each (a turn)."""

from collections.abc import Sequence

import numpy as np

from .._expression.graph import Node, X, apply, parameter, substitute
from .._expression.periods import period_of
from .._laws.densities.periodic import wrapped
from .._laws.interface import Law
from .._laws.wrappers.tabulated import tabulated
from .._numerics.arrays import EPS, Array, two_sum
from .axes import TAILS

# With more turns than this, their sum is tabulated, and its tails are taken in closed form.
MAX_SUMMED = 128
# The most turns that are listed on each side of the median.
MAX_LISTED_TURNS = 1000
# The searched period starts this share of a period below an end of the support, or the median.
# No two floats are exactly 2π apart, so this odd share keeps round angles off the period's ends.
PERIOD_OFFSET = 0.4863


class Turns:
    """An input modulo a period.

    Attributes
    ----------
    ends
        The ends of the period that is searched.
    shifts
        The multiples of the period that shift that range to where the input has mass.
    """

    def __init__(self, law: Law, period: float) -> None:
        self._law, self._sum = law, None
        # Put an end of the support, which may be singular, inside the period: a shift loses digits.
        finite = [end for end in law.support if np.isfinite(end)]
        start = (finite[0] if finite else law.quartiles[1]) - PERIOD_OFFSET * period
        self.ends, self._period = (start, start + period), period
        turns = (law.support[1] - law.support[0]) / period
        self._gap = 8 * EPS * np.abs(law.support).sum()
        self._whole_turns = abs(turns - np.rint(turns)) < 16 * EPS * turns
        reach = np.append(*(law.quantile(np.array(TAILS[:1]), up) for up in (False, True)))
        first, last = np.floor((reach - start) / period)
        middle = np.floor((law.quartiles[1] - start) / period)
        first, last = np.clip([first, last], middle - MAX_LISTED_TURNS, middle + MAX_LISTED_TURNS)
        self.shifts = period * np.arange(first - 1, last + 2)
        if len(self.shifts) > MAX_SUMMED and (whole := wrapped(law, period)) is not None:
            self._sum = tabulated(whole)

    @property
    def usable(self) -> bool:
        """Whether the sum over the turns can be computed."""
        return self._sum is not None or len(self.shifts) <= MAX_SUMMED

    def terms(self, x: Array, dx: Array) -> Array:
        """The log density at each turn, in a row for each."""
        at, rest = two_sum(x, self.shifts[:, None])
        lo, hi = self._law.support
        if self._whole_turns:
            gap = self._gap
            # The support spans whole periods, so its two ends are one angle: count it only once.
            snapped = np.where(lo - at < gap, np.fmax(at, lo), at)
            at = np.where(np.abs(at - hi) < gap, np.inf, snapped)
            rest, dx = np.where(at == lo, 0.0, rest + dx), np.zeros(len(x))
        return self._law.logpdf(at.ravel(), (rest + dx).ravel()).reshape(at.shape)

    def logpdf(self, x: Array, dx: Array) -> Array:
        """The log of the density summed over the turns."""
        if self._sum is None:
            terms = self.terms(x, dx)
            most = np.nan_to_num(terms.max(axis=0), posinf=0.0, neginf=0.0)
            return np.asarray(most + np.log(np.exp(terms - most).sum(axis=0)))
        start, end = self._sum.support
        gap = 4 * self._gap if self._whole_turns else 0.0
        inside = np.nextafter([start + gap, end - gap], [end, start])
        return self._sum.logpdf(np.clip(start + (x - start) % self._period, *inside))


def turns_of(formulas: Sequence[Node], name: str, law: Law) -> Turns | None:
    """The turns of an input, if all the formulas are periodic in it and it spans a period."""
    # Find a common period from Σ exp(formula). exp keeps non-periodic parts from cancelling in it.
    whole = sum((apply("exp", formula) for formula in formulas[1:]), apply("exp", formulas[0]))
    period = period_of(substitute(whole, {parameter(name): X}))
    if period is None or law.support[1] - law.support[0] < (1 - 16 * EPS) * period:
        return None
    turns = Turns(law, period)
    return turns if turns.usable else None
