"""The distribution of X, given a value of Y."""

import numpy as np

from .._errors import FoldError
from .._folding.compose import too_many_branches
from .._folding.pieces import Status
from .._law.sums import NEAR
from .._law.variable import Variable
from .._numerics.arrays import Array, quietly


@quietly
def preimages_of(variable: Variable, y: float) -> tuple[Array, Array]:
    """Every x with g(x) = y, and its probability given Y = y."""
    if not variable.listed:
        raise too_many_branches()
    sums = variable.law.deep
    pieces = sums.pieces
    flat = pieces.x[(pieces.status == Status.FLAT) & (pieces.low == y)]
    if len(flat):
        raise FoldError(
            f"y = {y:g} is a point mass: g takes it on [{flat[0, 0]:.6g}, {flat[0, 1]:.6g}], "
            "so its preimages cannot be listed. See folding() and atoms()."
        )
    # At a critical value the weights are the limits of those on both sides of it.
    dy = np.array([-NEAR, NEAR]) * (1 + abs(y)) if y in pieces.critical else np.zeros(1)
    blocks = list(sums.inverse(np.full(len(dy), y), dy)) if np.isfinite(y) else []
    if not blocks:
        return np.empty(0), np.empty(0)
    _, piece, x, dx, log_slope, *_ = (np.concatenate(part) for part in zip(*blocks, strict=True))
    weight = sums.base("logpdf", x, dx) - log_slope
    weight = np.exp(np.where(weight == weight.max(), 0.0, weight - weight.max()))
    for side in (0, 1):
        x = np.where(pieces.y[piece, side] == y, pieces.x[piece, side], x)
    roots, group = np.unique(x, return_inverse=True)
    weights = np.bincount(group, weight) / weight.sum()
    return roots[np.isfinite(roots)], weights[np.isfinite(roots)]
