"""What a folded law shows of itself: its folding, its preimages, and the evidence for it."""

import numpy as np

from ..._errors import FoldError
from ..._folding.branches import Folding, branches_of
from ..._folding.compose import too_many_branches
from ..._folding.heights import clip
from ..._folding.pieces import Status
from ..._numerics import budget
from ..._numerics.arrays import HUGE, TINY, Array, quietly
from ..._numerics.integrals import log_add
from ..._numerics.limits import LIMIT_OFFSET
from ..report import Report
from .transform import TransformedLaw


@quietly
def folding_of(law: TransformedLaw) -> Folding:
    """The branches of the bulk."""
    if not law.listed:
        raise too_many_branches()
    # Pieces may reach further than this base needs, if they were found for another.
    nodes, pieces = law.region.nodes, law.bulk.pieces
    known = pieces.x[pieces.known]
    pieces = clip(pieces, max(known[0, 0], nodes[0]), min(known[-1, 1], nodes[-1]))
    return branches_of(law.bulk.unfolding.on(pieces))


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


def report_of(law: TransformedLaw) -> Report:
    """The evidence for the bulk of X."""
    partition, evidence = law.bulk.partition, law.bulk.pieces.evidence
    notes, branches = [*evidence.notes], None
    if law.listed:
        branches = int(np.count_nonzero(~np.isnan(folding_of(law).rises)))
    else:
        notes.append(
            "The distribution was pushed through one stage at a time: the cdf is right to 1e-7."
        )
    if law.period is not None:
        notes.append(f"X was summed over periods of {law.period:.6g}: results are right to 1e-8.")
    # The far tails of a costly map are not followed for this alone.
    followed = not law.chain._costly or law.has_full
    if followed and len(poles := law.full.partition.remote_poles):
        nearest = poles[np.argmin(np.abs(poles - law.base.quartiles[1]))]
        others = f" and {len(poles) - 1} more" if len(poles) > 1 else ""
        notes.append(
            f"Moments leave out the pole x = {nearest:.6g}{others}, beyond a tail of less than "
            "1e-300."
        )
    if not evidence.proved:
        notes.append(
            "A feature of g that is narrower than its samples can hide between them. "
            "For a function, give its place to CallableMap as breakpoints=[...]; for a table, add "
            "rows; for a brief pulse in an ODE, set max_step."
        )
    return Report(
        branches,
        evidence.proved,
        evidence.evaluations,
        evidence.error,
        partition.share(Status.UNRESOLVED),
        partition.share(Status.UNDEFINED),
        tuple(notes),
        probability_error=budget.PROMISE * law.accuracy if law.listed else 1e-7,
    )
