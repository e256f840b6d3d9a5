"""Mass that lies beyond the range of floats, as half of gamma(0.001) lies below 1e-300."""

from typing import NamedTuple

import numpy as np

from ..._numerics import budget
from ..._numerics.arrays import HUGE, TINY, Array, two_sum
from ..error_model import ErrorModel, ErrorSource, LocalErrorSource, Quantity
from ..interface import Law
from ..intervals import endpoints, mass_between
from .partition import MAX_DROPPED, Partition
from .piece_values import PieceValues

# Relative slack at the ends of a `BeyondFloats` range, since loc and scale move them by some ulps.
RANGE_RTOL = 1e-12
# Mass within TINY of a finite place needs a density above this, which is cheap to test.
LOG_HUGE_DENSITY = np.log(HUGE) / 2


class BeyondFloats(NamedTuple):
    """Ranges of y, from `last` to `limit`, whose x lie beyond the floats; and their mass."""

    last: Array = np.empty(0)
    limit: Array = np.empty(0)
    mass: float = 0.0

    def holds(self, y: Array) -> Array:
        """Mask of the y that lie strictly inside a range."""
        last, limit = self.last[:, None], self.limit[:, None]
        return np.asarray(((last < y) & (y < limit) | (limit < y) & (y < last)).any(axis=0))

    @property
    def cause(self) -> str:
        """The explanation for a warning."""
        return (
            f"X has probability {self.mass:.2g} beyond the range of floats, where g still "
            "changes. Change the variable: take a base for log X, say."
        )

    def errors(self, accuracy: float) -> ErrorModel:
        """Within a range, a tail may be off by all of that mass, and the density is unknown."""
        rtol, log_mass = budget.WARNING * accuracy, np.log(self.mass)
        general = ErrorSource(self.cause, log_mass - np.log(rtol))

        def source(last: float, limit: float) -> LocalErrorSource:
            lo, hi = sorted([last + np.sign(last - limit) * RANGE_RTOL * abs(last), limit])

            def log_error(quantity: Quantity, y: Array) -> Array:
                size = {Quantity.TAIL: log_mass, Quantity.DENSITY: np.inf}.get(quantity, -np.inf)
                return np.where((y >= lo) & (y <= hi), size, -np.inf)

            ends = last, limit
            return LocalErrorSource(
                self.cause, rtol, log_error, lambda: general, measured=False, no_quantiles=ends
            )

        return ErrorModel(local=tuple(map(source, self.last, self.limit)))


def overflows(base: Law, nodes: Array) -> tuple[Array, Array, Array]:
    """The ends and peaks of a base that have mass beyond the floats, the sides, and the masses.

    `nodes` are those of a region of the base.
    """
    lo, hi = base.support
    places = np.concatenate([[lo], base.hints.peaks, base.hints.peaks, [hi]])
    sides = np.repeat([1, -1], len(places) // 2)
    # Test an infinite end only if the nodes reach far out: some cdfs are slow or wrong there.
    tried = np.isinf(places) & (np.abs(nodes).max() > HUGE**0.5)
    if (finite := np.isfinite(places)).any():
        logs = base.logpdf(*_last_point(places[finite], sides[finite]))
        tried[finite] = ~(logs < LOG_HUGE_DENSITY)
    if not tried.any():
        return places[tried], sides[tried], np.empty(0)
    places, sides = places[tried], sides[tried]
    ends = endpoints(base, places), endpoints(base, *_last_point(places, sides))
    mass = mass_between(base, *ends, 1.0)
    heavy = mass > MAX_DROPPED
    return places[heavy], sides[heavy], mass[heavy]


def beyond_floats(partition: Partition, accuracy: float) -> BeyondFloats:
    """The values that g takes only beyond the floats, where X has mass."""
    pieces = partition.pieces
    places, sides, mass = overflows(partition.base, pieces.nodes)
    if not len(places):
        return BeyondFloats()
    at_end = pieces.x[:, (1 - sides) // 2] == places
    piece, which = np.nonzero(at_end & pieces.sloped[:, None])
    limit, other = (pieces.y[piece, (1 + k * sides[which]) // 2] for k in (-1, 1))
    last = PieceValues(pieces, accuracy)(piece, *_last_point(places[which], sides[which]), 0)[0]
    changes = np.abs(last - limit) > accuracy * np.fmin(np.abs(other - limit), 1)
    # Skip ranges where g itself is about to overflow: rounding y to inf is then correct.
    changes &= np.abs(last) < HUGE / 2
    total = float(mass[which[changes]].sum() / partition.total)
    return BeyondFloats(last[changes], limit[changes], total)


def _last_point(places: Array, sides: Array) -> tuple[Array, Array]:
    return two_sum(np.clip(places, -HUGE, HUGE), sides * TINY)
