"""Laws that were put together from only the larger point masses of an endless list."""

from collections.abc import Sequence

import numpy as np

from ..._numerics.arrays import Array
from ..error_model import ErrorModel, exact_down_to
from ..interface import Law, Part
from .forwarding import InexactLaw
from .mixture import mixed

# A tail is exact if it is this many e-folds above what was left out.
EXACT_ABOVE = 21.0
# An end of the support is infinite if the rarer cases extend it by this share of the others' range.
STILL_MOVING = 0.01


class AbridgedLaw(InexactLaw):
    """A law computed without its far tails. It reports the full support, and the errors caused."""

    def __init__(self, law: Law, support: tuple[float, float], errors: ErrorModel) -> None:
        super().__init__(law, errors)
        self._support = support

    support = property(lambda self: self._support)

    def quantile(self, p: Array, upper: bool) -> Array:
        first, last = self.support[:: -1 if upper else 1]
        return np.where(p == 0, first, np.where(p == 1, last, self._law.quantile(p, upper)))


def without_mass(left_out: float) -> ErrorModel:
    """The errors of a law from which cases of this total probability were left out."""
    return exact_down_to(np.log(left_out) + EXACT_ABOVE)


def likely_support(logs: Array, ends: Array) -> tuple[float, float]:
    """The support of an endless mixture, from its listed cases' log probabilities and supports."""
    likelier = ends[logs >= logs.min() / 2 + logs.max() / 2]
    whole, inner = (np.array([some.min(), some.max()]) for some in (ends, likelier))
    finite = likelier[np.isfinite(likelier)]
    moving = np.abs(whole - inner) > STILL_MOVING * (np.ptp(finite) if len(finite) else 0)
    lo, hi = np.where(moving, [-np.inf, np.inf], whole)
    return float(lo), float(hi)


def mixed_cases(parts: Sequence[Part], left_out: float, ranges: Array | None = None) -> Law:
    """The mixture of some cases, where others of probability `left_out` are missing.

    `ranges` has rows of a case's log probability and two of its values, among them its extremes.
    By default each part is one case.
    """
    law = mixed(parts)
    if not left_out:
        return law
    if ranges is None:
        ranges = np.array([(part.log_weight, *part.law.support) for part in parts])
    lo, hi = likely_support(ranges[:, 0], ranges[:, 1:])
    support = min(lo, law.support[0]), max(hi, law.support[1])
    return AbridgedLaw(law, support, without_mass(left_out))
