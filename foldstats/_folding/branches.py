"""The branches of g: the view of an unfolding that users see."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._errors import FoldError
from .._numerics.arrays import Array, quietly
from .heights import clip
from .unfolding import Unfolding

# One-sided values make a jump if they differ by more than this many times their errors.
JUMP_ERRORS = 8


@dataclass(frozen=True, eq=False)
class Folding:
    """How g folds the axis of x: the objects of the FDF method. `FoldedTransform.folding` makes it.

    Attributes
    ----------
    window : (float, float)
        The range of x that is covered: the support, or a part of it that leaves out at most 1e-16
        of the mass on each side. For a periodic map of a heavy tail it is one period.
    points : ndarray, shape (k + 1,)
        α: the ends of the window and of every branch. Branch j runs from point j to point j + 1.
    kinds : tuple of str
        For each point: "end", "fold", "jump", "pole" or "flat" (the edge of a flat part).
    left, right : ndarray, shape (k + 1,)
        The limits of g at each point from either side; NaN where g is not known on that side.
    values : ndarray
        b: the critical values, distinct and increasing.
    rises : ndarray, shape (k,)
        λ: the signed rise of g on each branch.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> folding = fs.FoldedTransform(stats.uniform(-1, 3), "x^2").folding()
    >>> folding.points, folding.values, folding.rises
    (array([-1.,  0.,  2.]), array([0., 1., 4.]), array([-1.,  4.]))
    >>> folding.branches_at(0.5), folding.branches_at(2)
    (array([0, 1]), array([1]))
    >>> folding.unfold([-1, 0, 2]), folding.eta([0.75, 2])
    (array([0., 1., 5.]), array([-0.5,  1. ]))
    """

    window: tuple[float, float]
    points: Array
    kinds: tuple[str, ...]
    left: Array = field(repr=False)
    right: Array = field(repr=False)
    values: Array
    rises: Array
    _unfolding: Unfolding = field(repr=False)

    def branches_at(self, y: float) -> Array:
        """I(y): the indices of the branches on which g takes the value y, ends included."""
        start, stop = self.right[:-1], self.left[1:]
        return np.flatnonzero((np.minimum(start, stop) <= y) & (y <= np.maximum(start, stop)))

    def _offsets(self) -> Array:
        """m: the unfolded length of the branches up to each point."""
        if not np.isfinite(self.rises).all():
            j = int(np.argmin(np.isfinite(self.rises)))
            cause = "is not known" if np.isnan(self.rises[j]) else "has a pole"
            raise FoldError(
                f"g {cause} on [{self.points[j]:.6g}, {self.points[j + 1]:.6g}], so the unfolded "
                "axis has no finite length. Use preimages(y), or leave that part out with domain=."
            )
        return np.append(0.0, np.cumsum(np.abs(self.rises)))

    def unfold(self, x: ArrayLike) -> Array:
        """ĝ(x): how far g has travelled, up or down, from the start of the window to x."""
        offsets, flat = self._offsets(), np.ravel(np.asarray(x, dtype=float))
        j = np.searchsorted(self.points[1:-1], flat, side="right")
        u: Array = offsets[j] + np.abs(self._unfolding.pieces(flat) - self.right[j])
        u[~((flat >= self.points[0]) & (flat <= self.points[-1]))] = np.nan
        return u.reshape(np.shape(x))[()]

    @quietly
    def eta(self, u: ArrayLike) -> Array:
        """η(u): the inverse of `unfold`. On a flat part it gives the least x; out of range, NaN."""
        offsets, flat = self._offsets(), np.ravel(np.asarray(u, dtype=float))
        j = np.searchsorted(offsets[1:-1], flat, side="left")
        x = np.full(len(flat), np.nan)
        valid = (flat >= 0) & (flat <= offsets[-1])
        for branch in np.unique(j[valid]):
            at = np.flatnonzero(valid & (j == branch))
            sign = np.sign(self.rises[branch])
            y = self.right[branch] + sign * (flat[at] - offsets[branch])
            y[flat[at] == offsets[branch + 1]] = self.left[branch + 1]
            pieces = clip(self._unfolding.pieces, *self.points[branch : branch + 2])
            # A y that equals g at an end of a piece gets that end; other y are solved for below.
            edges = np.append(pieces.x[:, 0], pieces.x[-1, 1])
            x[at] = edges[np.searchsorted(sign * pieces.y[:, 0], sign * y)]
            inside = ~np.isin(y, pieces.y)
            for roots in self._unfolding.on(pieces).eta(y[inside], 0 * y[inside]):
                x[at[inside][roots.point]] = roots.x
        return x.reshape(np.shape(u))[()]


def branches_of(unfolding: Unfolding) -> Folding:
    """Join the pieces into branches."""
    pieces = unfolding.pieces
    before, after = pieces.y[:-1, 1], pieces.y[1:, 0]
    error = JUMP_ERRORS * (pieces.y_error[:-1, 1] + pieces.y_error[1:, 0])
    first, second = pieces.status[:-1], pieces.status[1:]
    end, unknown = pieces.known[:-1] != pieces.known[1:], ~pieces.known[1:]
    pole, jump = np.isinf(before) | np.isinf(after), np.abs(before - after) > error
    cases = [end, unknown, pole, jump, first == second, first * second == 0]
    kinds = np.select(cases, ["end", "", "pole", "jump", "", "flat"], "fold")
    inner = np.flatnonzero(kinds != "")
    left = np.concatenate([[np.nan], before[inner], pieces.y[-1:, 1]])
    right = np.concatenate([pieces.y[:1, 0], after[inner], [np.nan]])
    points = np.concatenate([pieces.x[:1, 0], pieces.x[inner, 1], pieces.x[-1:, 1]])
    values = np.unique(np.append(left, right))
    values, rises = values[~np.isnan(values)], left[1:] - right[:-1]
    for array in (points, left, right, values, rises):
        array.flags.writeable = False
    names = ("end", *map(str, kinds[inner]), "end")
    window = float(points[0]), float(points[-1])
    return Folding(window, points, names, left, right, values, rises, unfolding)
