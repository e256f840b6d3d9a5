"""A variable as a function of its normal score, and back."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from .._laws.interface import Law
from .._laws.intervals import endpoints
from .._laws.wrappers.tabulated import tabulated
from .._numerics.arrays import Array, Offset
from .._numerics.chebyshev import PANEL_GRID

# A series in the score is used if its last terms are below this share of its size.
SERIES_RTOL = 2e-14


def score_of(tail: Array, upper: Array | bool) -> Array:
    """The normal scores that have these tails: above them if `upper`, else below."""
    return np.asarray(np.where(upper, -1, 1) * special.ndtri(tail))


class Scores:
    """x = F⁻¹(Φ(z)), accurate in both tails."""

    def __init__(self, law: Law) -> None:
        self.law, self._law = law, tabulated(law)

    def __call__(self, z: Array) -> Array:
        """The values at flat scores."""
        if (normal := self._law.hints.normal) is not None:
            return np.asarray(normal[0] + normal[1] * z)
        return self.at_tails(special.ndtr(-np.abs(z)), z > 0)

    def at_tails(self, p: Array, upper: Array) -> Array:
        """The values that have a probability p beyond them: above if `upper`, else below."""
        x = np.empty(len(p))
        for side in (False, True):
            x[upper == side] = self._law.quantile(np.maximum(p[upper == side], 1e-300), side)
        return x

    def of(self, x: Array, dx: Offset = 0.0) -> Array:
        """The scores of values."""
        if (normal := self._law.hints.normal) is not None:
            return np.asarray(((x - normal[0]) + dx) / normal[1])
        ends = endpoints(self._law, x, dx)
        return score_of(ends.tail, ends.upper)


class ScoreSeries(Scores):
    """The same by a Chebyshev series between each two edges, since quantiles are slow.

    For a variable that is never negative, the series is that of its logarithm.
    """

    def __init__(self, law: Law, edges: Array) -> None:
        super().__init__(law)
        self._edges, self._in_logs = edges, law.support[0] >= 0
        z = edges[:-1] + np.diff(edges) * PANEL_GRID.shares[:, None]
        x = super().__call__(z.ravel()).reshape(z.shape)
        values = np.log(x) if self._in_logs else x
        self._series = PANEL_GRID.to_coefficients @ values
        size = np.abs(values).max(axis=0) + self._in_logs
        self._fits = np.abs(self._series[-3:]).max(axis=0) < SERIES_RTOL * size

    def __call__(self, z: Array) -> Array:
        """The values at scores in columns, each of which lies between two edges."""
        panel = np.searchsorted(self._edges[1:-1], z[0] / 2 + z[-1] / 2)
        u = 2 * (z - self._edges[panel]) / np.diff(self._edges)[panel] - 1
        x = chebyshev.chebval(u, self._series[:, panel], tensor=False)
        x = np.clip(np.exp(x) if self._in_logs else x, *self.law.support)
        if len(rest := np.flatnonzero(~self._fits[panel])):
            distinct, back = np.unique(z[:, rest], return_inverse=True)
            x[:, rest] = super().__call__(distinct)[back.reshape(len(z), -1)]
        return np.asarray(x)
