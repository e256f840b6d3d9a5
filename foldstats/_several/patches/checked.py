"""A modelled law as callers see it: with a warning for each answer that the model cannot give."""

import numpy as np

from ..._errors import warn
from ..._laws.interface import Law
from ..._laws.wrappers.forwarding import ForwardingLaw
from ..._laws.wrappers.tabulated import TabulatedLaw
from ..._numerics import budget
from ..._numerics.arrays import TINY, Array, Offset, among
from ..._numerics.cache import lazy
from .axes import OUTSIDE
from .contours import ABOVE, BELOW, DENSITY
from .density import ContourLaw

# Errors are known at the marks, and so many interquartile ranges from each singular value.
APPROACH = np.geomspace(1e-9, 0.1, 9)
# A doubtful value is in a tail, and not beside a singular value, if less than this lies beyond it.
THIN = 1e-3


class CheckedModelledLaw(ForwardingLaw):
    """The law within, by tables. Its `density` has the probability `share`."""

    least_log = -np.inf

    def __init__(self, law: Law, density: ContourLaw, share: float) -> None:
        super().__init__(TabulatedLaw(law))
        self._density, self._share = density, share

    @lazy
    def _errors(self) -> tuple[Array, Array]:
        """Values of y, and the logarithm of the relative error of each kind of answer there."""
        density = self._density
        marks, singular = density.marks, density.singular
        steps = np.outer([-1, 1], APPROACH * np.ptp(density.quartiles)).ravel()
        y = np.union1d(marks, singular[:, None] + steps)
        y = y[~among(y, singular) & (y > density.support[0]) & (y < density.support[1])]
        sizes = self._law.cdf(y), self._law.sf(y), self._law.pdf(y)
        errors = [self._share * density.error(y, what) / size for what, size in enumerate(sizes)]
        return y, np.log(np.clip(np.nan_to_num(errors, nan=1.0), TINY, 1))

    def least_tail(self) -> float:
        """The probability of the thinnest tail that the model gives without a warning."""
        (y, logs), limit = self._errors, np.log(budget.WARNING * self.accuracy)
        tails = np.array([self._law.cdf(y), self._law.sf(y)])
        doubtful = (logs[[BELOW, ABOVE]] > limit) & (tails < THIN)
        return float(tails[doubtful].max(initial=OUTSIDE / np.exp(limit)))

    def _check(self, y: Array, what: int) -> None:
        (lo, hi), (known, logs) = self._density.support, self._errors
        y = y[(y > lo) & (y < hi)]
        errors = np.interp(y, known, logs[what])
        if len(y) and errors.max() > np.log(budget.WARNING * self.accuracy):
            warn(
                f"The result at y = {y[errors.argmax()]:.6g} may be off by "
                f"{np.exp(errors.max()):.0e} of itself: it lies too far in a tail, or too near to "
                "a singular value, for the model of a costly map. A formula or a function of "
                "arrays needs no model."
            )

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        self._check(y, DENSITY)
        return self._law.pdf(y, dy)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        self._check(y, DENSITY)
        return self._law.logpdf(y, dy)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        self._check(y, ABOVE if upper else BELOW)
        return self._law.tail(y, dy, upper)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        self._check(y, ABOVE if upper else BELOW)
        return self._law.log_tail(y, dy, upper)

    def quantile(self, p: Array, upper: bool) -> Array:
        y = self._law.quantile(p, upper)
        for what in (BELOW, ABOVE):
            self._check(y[((p < 0.5) == (what == upper)) & (p > 0) & (p < 1)], what)
        return y
