"""The curve that all rows of a batch may share."""

import numpy as np

from ..._folding.unfolding import Unfolding
from ..._lines.curves import Curves, LineRoots
from ..._numerics.arrays import Array, ulp


class SharedCurve(Curves):
    """One map of any kind, folded as for a single law."""

    def __init__(self, unfolding: Unfolding) -> None:
        self._unfolding, self._pieces = unfolding, unfolding.pieces
        self.exact = self._pieces.curve.exact
        self.status, self.x, self.y = self._pieces.status, self._pieces.x.T, self._pieces.y.T
        self.curve = np.zeros(len(self.status), dtype=int)
        # The unfolding measures from a critical value as if it were exact.
        self.y_error = np.nan_to_num(ulp(self.y), posinf=0.0)

    def values(self, piece: Array, x: Array) -> tuple[Array, Array]:
        return self._pieces.curve.value(x, self._pieces.segment[piece]), self._error(piece, x)

    def _error(self, piece: Array, x: Array) -> Array:
        # The errors of a black box are within its tolerance, by the way it is sampled.
        curve = self._pieces.curve
        return curve.errors(x, self._pieces.segment[piece])[0] if curve.exact else np.zeros(len(x))

    def __call__(self, curve: Array, x: Array) -> Array:
        return self._pieces(x.ravel()).reshape(x.shape)

    def roots(self, piece: Array, y: Array) -> LineRoots:
        found = self._unfolding.on_pieces(piece, y)
        error = self._error(piece, found.x)
        return LineRoots(found.x, found.dx, found.log_slope, error, found.term_error)

    def slopes(self, piece: Array, x: Array) -> Array:
        pieces = self._pieces
        slope = np.abs(pieces.curve.jet(x, pieces.segment[piece])[1])
        at_end = pieces.x[piece] == x[:, None]
        # At a cusp a formula's slope is off by its rounding, and a black box's is a guess.
        slope[(at_end & self._unfolding.singular_ends[piece]).any(axis=1) & (slope < np.inf)] = (
            np.nan
        )
        return np.where((at_end & pieces.stationary[piece]).any(axis=1), 0.0, slope)
