"""The values at which the density of a sum is not smooth. Only cases with few terms make any."""

from collections.abc import Sequence

import numpy as np

from ..._numerics.arrays import Array, nearest, ulp
from ..._numerics.cache import lazy
from ..arithmetic.convolution import merged
from ..hints import Features
from ..integrals.features import MAX_SINGULAR_SUMS, features_of
from .transform import Line

# A sum of more than this many terms with a density is as good as smooth.
FEW_TERMS = 6
# Cases with few terms are ignored if the logarithm of their probability is below this.
LOG_RARE_KINKS = -60.0
# Kinks are listed for sums of up to MAX_KINK_TERMS terms, while there are at most MAX_KINKS.
MAX_KINK_TERMS, MAX_KINKS = 40, 3000
# Unless they are listed for this many terms, the list is too short to extrapolate by.
MIN_KINK_TERMS = 4


class Kinks:
    """All sums of the terms' point masses and singular values, as far as they can be listed."""

    def __init__(self, lines: Sequence[Line]) -> None:
        self._lines = lines
        self._analytic: dict[float, bool] = {}

    @lazy
    def _features(self) -> list[Features]:
        return [features_of(line.rest.law) if line.rest.law else _NONE for line in self._lines]

    @lazy
    def _by_terms(self) -> list[Array]:
        """The kinks that up to 0, 1, 2, … terms make."""
        # Markov's inequality, for the number of terms with a density.
        share = np.geomspace(1e-6, 1, 13)
        bounds = -FEW_TERMS * np.log(share)
        for count, atoms, _, rest in self._lines:
            bounds += count.cgf(np.logaddexp(atoms.log_total, rest.log_total + np.log(share)))
        if bounds.min() < LOG_RARE_KINKS or any(len(one.rest.x) > MAX_KINKS for one in self._lines):
            return [np.empty(0)]
        own = [one.place[one.width == 0] for one in self._features]
        values = np.unique(np.concatenate([[0.0], *own, *(line.atoms.x for line in self._lines)]))
        found = [np.zeros(1)]
        while len(found) <= min(MAX_KINK_TERMS, sum(line.count.support[1] for line in self._lines)):
            sums = np.add.outer(found[-1], values[: MAX_KINKS + 1]).ravel()
            if len(sums := np.unique(merged(sums, len(found) * ulp(sums)))) > MAX_KINKS:
                break
            found.append(sums)
        return found

    @lazy
    def sharpest(self) -> Array:
        """Those that the fewest terms make, and no more than quadrature can cut at."""
        return [one for one in self._by_terms if len(one) <= MAX_SINGULAR_SUMS][-1]

    def between(self, y: Array) -> Array:
        """Points near some evenly spaced y, but midway between kinks, where coarse lattices do."""
        kinks, (lo, hi) = self._by_terms[-1], np.sort(y[[0, -1]])
        middles = kinks[:-1] / 2 + kinks[1:] / 2
        if not len(middles := middles[(middles > lo) & (middles < hi)]):
            return y
        near = middles[nearest(middles, y)]
        return np.where(np.abs(near - y) < abs(y[1] - y[0]), near, y)

    def is_clear(self, y: Array, way: int, near: float, far: float) -> Array:
        """Mask of the y with a kink `near` behind them, and an analytic density `far` ahead.

        Ahead is to the right if `way` is 1, and to the left if it is −1.
        """
        terms = min(MIN_KINK_TERMS, sum(line.count.support[1] for line in self._lines))
        if not len(y) or len(self._by_terms) <= terms:
            return np.zeros(len(y), dtype=bool)
        kinks, y = (
            np.pad(np.sort(way * self._by_terms[-1]), 1, constant_values=(-np.inf, np.inf)),
            way * y,
        )
        ahead = np.searchsorted(kinks, y + 8 * ulp(y), side="right")
        clear = (y - kinks[ahead - 1] < near) & (kinks[ahead] - y > far + near)
        return np.asarray(clear & (clear.any() and self._is_analytic(way * 2 * near)))

    def _is_analytic(self, distance: float) -> bool:
        """Whether every term's density is so, up to a signed distance from its singular values."""
        if distance not in self._analytic:
            self._analytic[distance] = all(
                (one.width[one.width > 0] > abs(distance)).all()
                and line.rest.is_analytic_beside(one.place[one.width == 0], distance)
                for line, one in zip(self._lines, self._features, strict=True)
            )
        return self._analytic[distance]


_NONE = Features(*np.empty((4, 0)))
