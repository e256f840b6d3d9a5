"""Mass that lies beyond the range of floats, as half of gamma(0.001) lies below 1e-300."""

import numpy as np

from ..._errors import warn
from ..._numerics.arrays import HUGE, TINY, Array, two_sum
from ..interface import Law, Unreached
from .partition import MAX_DROPPED, Partition
from .piece_values import PieceValues


def overflows(base: Law, nodes: Array) -> tuple[Array, Array, Array]:
    """The ends and peaks of a base that have mass beyond the floats, the sides, and the masses.

    `nodes` are those of a region of the base.
    """
    lo, hi = base.support
    places = np.concatenate([[lo], base.peaks, base.peaks, [hi]])
    sides = np.repeat([1, -1], len(places) // 2)
    # A tail that long shows in the nodes. Some cdfs are slow or wrong so far out.
    tried = np.isfinite(places) | (np.abs(nodes).max() > HUGE**0.5)
    if not tried.any():
        return places[tried], sides[tried], np.empty(0)
    places, sides = places[tried], sides[tried]
    mass = base.mass(base.endpoints(places), base.endpoints(*_last_point(places, sides)), 1.0)
    heavy = mass > MAX_DROPPED
    return places[heavy], sides[heavy], mass[heavy]


def unreached(partition: Partition, accuracy: float) -> Unreached:
    """The values that g takes only beyond the floats, where X has mass."""
    pieces = partition.pieces
    places, sides, mass = overflows(partition.base, pieces.nodes)
    if not len(places):
        return Unreached()
    at_end = pieces.x[:, (1 - sides) // 2] == places
    piece, which = np.nonzero(at_end & pieces.sloped[:, None])
    limit, other = (pieces.y[piece, (1 + k * sides[which]) // 2] for k in (-1, 1))
    last = PieceValues(pieces, accuracy)(piece, *_last_point(places[which], sides[which]), 0)[0]
    changes = np.abs(last - limit) > accuracy * np.fmin(np.abs(other - limit), 1)
    # Values that are beyond the floats themselves round as they should.
    changes &= np.abs(last) < HUGE / 2
    total = float(mass[which[changes]].sum() / partition.total)
    return Unreached(last[changes], limit[changes], total)


def warn_beyond_floats(subject: str, mass: float) -> None:
    """Warn that a result rests on mass that no float reaches."""
    warn(
        f"{subject} may be wrong: X has probability {mass:.2g} beyond the range of floats, where "
        "g still changes. Change the variable: take a base for log X, say."
    )


def _last_point(places: Array, sides: Array) -> tuple[Array, Array]:
    return two_sum(np.clip(places, -HUGE, HUGE), sides * TINY)
