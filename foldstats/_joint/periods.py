"""Inputs in which g is periodic. Their roots are sought in one period, and stand for all turns."""

from collections.abc import Sequence

import numpy as np

from .._expression.graph import Node, X, apply, parameter, substitute
from .._expression.periods import period_of
from .._laws.interface import Law
from .._laws.tabulated import tabulated
from .._laws.wrapped import wrapped
from .._numerics.arrays import EPS, Array, two_sum
from .axes import TAILS

# With more turns than this, their sum is tabulated, and its tails are taken in closed form.
MAX_SUMMED = 128
# No more turns than this are listed on each side.
MAX_LISTED = 1000


class Turns:
    """An input modulo a period.

    Attributes
    ----------
    ends
        Those of the period that is searched. It holds the median.
    shifts
        The multiples of the period that bring it to where the input has mass.
    """

    def __init__(self, law: Law, period: float) -> None:
        self._law, self._sum, median = law, None, law.quartiles[1]
        # An end of the support may be singular, or a jump, so it becomes an end of a period too.
        finite = [end for end in law.support if np.isfinite(end)]
        start = finite[0] if finite else median - period / 2
        start += period * np.floor((median - start) / period)
        self.ends, self._period = (start, start + period), period
        reach = np.append(*(law.quantile(np.array(TAILS[:1]), up) for up in (False, True)))
        first, last = np.clip(np.floor((reach - start) / period), -MAX_LISTED, MAX_LISTED)
        self.shifts = period * np.arange(first - 1, last + 2)
        if len(self.shifts) > MAX_SUMMED and (whole := wrapped(law, period)) is not None:
            self._sum = tabulated(whole)

    @property
    def usable(self) -> bool:
        """Whether the sum over the turns can be had."""
        return self._sum is not None or len(self.shifts) <= MAX_SUMMED

    def terms(self, x: Array, dx: Array) -> Array:
        """The log density at each turn, in a row for each."""
        # Where the support is a whole number of periods, its two ends must not both count.
        gap = 16 * EPS * np.abs(self.shifts[:, None])
        at, rest = two_sum(np.clip(x, self.ends[0] + gap, self.ends[1] - gap), self.shifts[:, None])
        return self._law.logpdf(at.ravel(), (rest + dx).ravel()).reshape(at.shape)

    def logpdf(self, x: Array, dx: Array) -> Array:
        """The log of the density summed over the turns."""
        if self._sum is None:
            terms = self.terms(x, dx)
            most = np.nan_to_num(terms.max(axis=0), posinf=0.0, neginf=0.0)
            return np.asarray(most + np.log(np.exp(terms - most).sum(axis=0)))
        start = self._sum.support[0]
        return self._sum.logpdf(start + (x - start) % self._period)


def turns_of(formulas: Sequence[Node], name: str, law: Law) -> Turns | None:
    """The turns of an input, if all the formulas are periodic in it, and it has several."""
    # The sum has a period only if each term has, since exp passes no drift on.
    whole = sum((apply("exp", formula) for formula in formulas[1:]), apply("exp", formulas[0]))
    period = period_of(substitute(whole, {parameter(name): X}))
    if period is None or law.support[1] - law.support[0] < 2 * period:
        return None
    turns = Turns(law, period)
    return turns if turns.usable else None
