"""Importance sampling one coordinate at a time, which keeps Sobol points evenly spread."""

import numpy as np
from scipy import ndimage, special

from ..._numerics.arrays import EPS, Array
from .curve import cell_masses
from .tables import SCORE_LIMIT

# Width of the bins in which a coordinate is counted, and of the kernel that smooths the counts.
TILT_BIN, TILT_BANDWIDTH = 0.1, 0.25
# A coordinate is left alone if its Kullback-Leibler divergence from the normal law is below this.
LEAST_DIVERGENCE = 0.04
# No point has much more than this weight, so that a mode which the sample lacks is still met.
MAX_TILT_WEIGHT = 25.0
# This share of a coordinate has a wider normal law, since a sample does not show its far tails.
WIDE_TILT_SHARE, WIDE_TILT_DEVIATION = 0.05, 2.0
# Linear pieces in the map of one coordinate.
TILT_CELLS = 4096
# The empirical price of a tilted coordinate, in the units of `ScoreModel.work`.
TILT_WORK = 0.5


class Tilt:
    """A map of the unit cube that gives each coordinate the marginal law of some weighted scores.

    No coordinate's density falls below a floor, which bounds the weights by about `most`.

    Attributes
    ----------
    work
        The price of a point and its weight. It is 0 if no coordinate is moved.
    """

    def __init__(self, z: Array, weights: Array, most: float = MAX_TILT_WEIGHT) -> None:
        self._z, self._weights = z, weights
        bins = round(2 * SCORE_LIMIT / TILT_BIN)
        edges = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, bins + 1)
        normal, wide = cell_masses(edges), cell_masses(edges / WIDE_TILT_DEVIATION)
        counts = [np.histogram(row, bins, (edges[0], edges[-1]), weights=weights)[0] for row in z]
        smooth = ndimage.gaussian_filter1d([*counts, normal], TILT_BANDWIDTH / TILT_BIN)
        masses = normal * smooth[:-1] / smooth[-1]
        masses /= masses.sum(axis=1, keepdims=True)
        rows = np.flatnonzero(special.rel_entr(masses, normal).sum(axis=1) > LEAST_DIVERGENCE)
        self.work, self._maps = TILT_WORK * len(rows), dict[int, tuple[Array, Array]]()
        for row in rows.tolist():
            floor = normal * most ** (-1 / len(rows))
            cdf = np.append(0.0, np.cumsum(np.maximum(masses[row], floor) + WIDE_TILT_SHARE * wide))
            ends = special.ndtr(np.interp(np.linspace(0, cdf[-1], TILT_CELLS + 1), cdf, edges))
            self._maps[row] = ends[:-1], np.diff(ends)

    def projected(self, basis: Array) -> "Tilt":
        """That of the coordinates along orthonormal columns."""
        return Tilt(basis.T @ self._z, self._weights)

    def density(self, z: Array) -> Array:
        """How much denser the moved points lie at scores than normal ones do."""
        weights = np.ones(z.shape[1])
        for row, (starts, widths) in self._maps.items():
            weights *= TILT_CELLS * widths[np.searchsorted(starts[1:], special.ndtr(z[row]))]
        return 1 / weights

    def move(self, u: Array) -> Array:
        """Move points of the unit cube, in place. Returns their weights."""
        weights = np.ones(u.shape[1])
        for row, (starts, widths) in self._maps.items():
            place = u[row] * TILT_CELLS
            width = widths.take(cell := place.astype(np.intp))
            # Rounding must not reach 1, whose score is infinite.
            np.minimum(starts.take(cell) + (place - cell) * width, 1 - EPS, out=u[row])
            weights *= TILT_CELLS * width
        return weights
