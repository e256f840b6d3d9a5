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


def mixed_cases(parts: Sequence[Part], left_out: float) -> Law:
    """The mixture of some cases, where others of probability `left_out` are missing."""
    if not left_out:
        return mixed(parts)
    logs, ends = np.array([p.log_weight for p in parts]), np.array([p.law.support for p in parts])
    return AbridgedLaw(mixed(parts), likely_support(logs, ends), without_mass(left_out))
