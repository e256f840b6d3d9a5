"""The preimages of a value under a folded law, with their probabilities."""

import numpy as np

from ..._errors import FoldError
from ..._folding.compose import too_many_branches
from ..._folding.pieces import Status
from ..._numerics.arrays import HUGE, TINY, Array, quietly
from ..._numerics.integrals import log_add
from ..._numerics.limits import LIMIT_OFFSET
from .transform import TransformedLaw


@quietly
def preimages_of(law: TransformedLaw, y: float) -> tuple[Array, Array]:
    """Every x with g(x) = y, and its probability given Y = y."""
    pieces = law.full.pieces
    flat = pieces.x[(pieces.status == Status.FLAT) & (pieces.low == y)]
    if len(flat) and law.listed:
        raise FoldError(
            f"y = {y:g} is a point mass: g takes it on [{flat[0, 0]:.6g}, {flat[0, 1]:.6g}], "
            "so its preimages cannot be listed. See folding() and atoms()."
        )
    x, logs = log_preimages(law, y)
    weights = np.exp(logs - logs.max(initial=-np.inf))
    return x, weights / weights.sum()


def log_preimages(law: TransformedLaw, y: float) -> tuple[Array, Array]:
    """Every x with g(x) = y, and the logarithm of its term of the density."""
    if not law.listed:
        raise too_many_branches()
    pieces = law.full.pieces
    # At a critical value the weights are the limits of those on both sides of it.
    dy = np.array([-1, 1]) * LIMIT_OFFSET * (1 + abs(y)) if y in pieces.critical else np.zeros(1)
    blocks = list(law.full.unfolding.eta(np.full(len(dy), y), dy)) if np.isfinite(y) else []
    if not blocks:
        return np.empty(0), np.empty(0)
    _, piece, x, dx, log_slope, *_ = (np.concatenate(part) for part in zip(*blocks, strict=True))
    logs = np.clip(law.base.logpdf(x, dx) - log_slope, -HUGE, HUGE)
    for side in (0, 1):
        x = np.where(pieces.y[piece, side] == y, pieces.x[piece, side], x)
    roots, group = np.unique(np.where(np.abs(x) < TINY, 0.0, x), return_inverse=True)
    logs = log_add(np.full(len(roots), -np.inf), group, logs)
    return roots[np.isfinite(roots)], logs[np.isfinite(roots)]
