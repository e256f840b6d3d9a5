"""What to say and to assume about the parts of X on which g is undefined or unresolved."""

import numpy as np

from ..._errors import FoldError, UndefinedError
from ..._folding.pieces import Pieces, Status
from ..._maps.chain import Chain
from ..._numerics.arrays import Array
from ..error_model import EXACT, ErrorModel, ErrorSource, LocalErrorSource, Quantity, overall
from ..integrals.partition import MAX_DROPPED, Partition

# With more unresolved mass than this, no answer is worth giving.
MAX_UNRESOLVED = 0.5
# A tail is in doubt if the unresolved mass could change it by this share.
UNRESOLVED_RTOL = 1e-6
# g counts as unbounded if, in the last LATE share of its values before an unresolved part, it
# exceeds all its earlier values by GROWTH times their range.
LATE, GROWTH = 0.05, 1e-3
# A formula is tried at these distances from each end of what was left out, if those are few.
PROBE_DISTANCES, MAX_PROBED_ENDS = np.geomspace(1e-300, 1e300, 6001), 16


def check(partition: Partition, weight: float = 1.0) -> ErrorModel:
    """Refuse a law that leaves out too much of X, or give its overall error.

    `weight` is that of the law, as a part of another.
    """
    errors = EXACT
    if (undefined := weight * partition.share(Status.UNDEFINED)) > MAX_DROPPED:
        raise UndefinedError(
            f"g has no real value on {_stretch(partition, Status.UNDEFINED)}, and X has "
            f"probability {undefined:.3g} of falling where it has none. If g is a table, give "
            "its value beyond the rows as fill_value=. Otherwise extend g, or condition X on the "
            "rest with domain=(a, b), which changes its distribution. In a chain the range is "
            "that of the first X, and you can truncate(a, b) the stage before g."
        )
    if (unresolved := weight * partition.share(Status.UNRESOLVED)) > MAX_DROPPED:
        message = (
            f"g has too many branches to follow on {_stretch(partition, Status.UNRESOLVED)}: a "
            f"mass of {unresolved:.3g} is unresolved. Narrow X with domain=(a, b)."
        )
        if unresolved > MAX_UNRESOLVED:
            raise FoldError(message)
        errors = overall(unresolved, message)
    if np.isnan(partition.total):
        raise FoldError("The base's cdf or sf gives NaN inside its support. Check its parameters.")
    return errors


def _stretch(partition: Partition, status: Status) -> str:
    """Text for a message: the x range of the likeliest run of adjacent pieces of this status."""
    pieces, support = partition.pieces, partition.base.support
    index = np.flatnonzero(pieces.status == status)
    run = np.append(0, np.cumsum(np.diff(index) > 1))
    worst = index[run == np.argmax(np.bincount(run, partition.masses[index]))]
    lo = support[0] if worst[0] == 0 else pieces.x[worst[0], 0]
    hi = support[1] if worst[-1] == len(pieces) - 1 else pieces.x[worst[-1], 1]
    return f"[{lo:.6g}, {hi:.6g}]" + (f" and {run[-1]} more" if run[-1] else "")


def range_of(pieces: Pieces) -> tuple[float, float]:
    """The least and the greatest of the known values of g."""
    lo, hi = pieces.critical[[0, -1]] if pieces.known.any() else (0, 0)
    return float(lo), float(hi)


def support_of(partition: Partition, formula: Chain | None = None) -> tuple[float, float]:
    """The range of g, taken to be endless if g is still growing where it was given up.

    A `formula` for g is cheap to try beyond there, and may show that it grows no further.
    """
    pieces = partition.pieces
    lo, hi = range_of(pieces)
    if partition.complete:
        return lo, hi
    cuts = np.setdiff1d(pieces.x[[0, -1], [0, 1]], partition.base.support)
    lost = np.append(pieces.x[pieces.status == Status.UNRESOLVED], cuts)
    x, y = np.append(pieces.x, pieces.nodes), np.append(pieces.y, pieces(pieces.nodes))
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    order, reach = np.argsort(x), int(LATE * len(x)) + 2
    late = np.zeros(len(x), dtype=bool)
    for at in np.unique(np.searchsorted(x[order], lost) // reach) * reach:
        late[max(at - reach, 0) : at + 2 * reach] = True
    early = y[order][~late]
    if not len(early := early[np.isfinite(early)]):
        return lo, hi
    margin = GROWTH * np.ptp(early)
    falls, rises = lo < early.min() - margin, hi > early.max() + margin
    if formula is not None and (falls or rises) and len(lost) <= MAX_PROBED_ENDS:
        beyond = formula._values(_probes(lost, partition.base.support))
        falls, rises = falls and (beyond < lo).any(), rises and (beyond > hi).any()
    return -np.inf if falls else lo, np.inf if rises else hi


def _probes(places: Array, support: tuple[float, float]) -> Array:
    """Points of the support at all distances from some places."""
    x = np.add.outer(places[np.isfinite(places)], np.append(-PROBE_DISTANCES, PROBE_DISTANCES))
    return np.asarray(x[(x > support[0]) & (x < support[1])])


def errors_of_tails(partition: Partition) -> ErrorModel:
    """The errors that an unresolved part of X of little mass leaves in small results."""
    unresolved = partition.pieces.status == Status.UNRESOLVED
    if not unresolved.any():
        return EXACT
    log_mass = np.logaddexp.reduce(partition.log_masses[unresolved]) - np.log(partition.total)
    # Unresolved mass above MAX_DROPPED is reported elsewhere, as an overall error of the law.
    if not -np.inf < log_mass < np.log(MAX_DROPPED):
        return EXACT
    (lo, hi), known = support_of(partition), range_of(partition.pieces)
    cause = (
        "it depends on a tail of X where g could not be followed, of probability "
        f"1e{log_mass / np.log(10):.0f}. Condition X on the part that you need with domain=(a, b)."
    )

    def log_error(quantity: Quantity, y: Array) -> Array:
        affected = (y > lo) & (y < hi) & (quantity is not Quantity.MASS)
        if quantity is Quantity.DENSITY:
            affected &= (y < known[0]) | (y > known[1])
        return np.where(affected, log_mass, -np.inf)

    general = ErrorSource(cause, log_mass - np.log(UNRESOLVED_RTOL))
    local = LocalErrorSource(cause, UNRESOLVED_RTOL, log_error, lambda: general, measured=False)
    return ErrorModel(local=(local,))
