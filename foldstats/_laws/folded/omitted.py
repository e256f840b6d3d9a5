"""What to say and to assume about the parts of X on which g is undefined or unresolved."""

import numpy as np

from ..._errors import FoldError, UndefinedError, warn
from ..._folding.pieces import Status
from ..._numerics.arrays import TINY, Array
from ..integrals.partition import MAX_DROPPED, Partition
from .layers import LayerSums

# With more unresolved mass than this, no answer is worth giving.
MAX_UNRESOLVED = 0.5
# A tail warns if the mass that was dropped could change it by this share.
WARNING_SHARE = 1e-6
THIN_TAIL = MAX_DROPPED / WARNING_SHARE
# g is still growing where it is given up if, in this last share of its known values, it passes all
# the earlier ones by this share of their range.
LATE, GROWTH = 0.05, 1e-3


def check(sums: LayerSums, weight: float = 1.0) -> None:
    """Refuse a law that leaves out too much of X, or warn of it. It is a part of this weight."""
    partition = sums.partition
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
            f"mass of {unresolved:.3g} is unresolved, and probabilities may be off by that much. "
            "Narrow X with domain=(a, b)."
        )
        if unresolved > MAX_UNRESOLVED:
            raise FoldError(message)
        warn(message)
    if np.isnan(partition.total):
        raise FoldError("The base's cdf or sf gives NaN inside its support. Check its parameters.")


def _stretch(partition: Partition, status: Status) -> str:
    """The heaviest run of pieces of one status, for a message."""
    pieces, support = partition.pieces, partition.base.support
    index = np.flatnonzero(pieces.status == status)
    run = np.append(0, np.cumsum(np.diff(index) > 1))
    worst = index[run == np.argmax(np.bincount(run, partition.masses[index]))]
    lo = support[0] if worst[0] == 0 else pieces.x[worst[0], 0]
    hi = support[1] if worst[-1] == len(pieces) - 1 else pieces.x[worst[-1], 1]
    return f"[{lo:.6g}, {hi:.6g}]" + (f" and {run[-1]} more" if run[-1] else "")


def support_of(sums: LayerSums) -> tuple[float, float]:
    """The range of g, taken to be endless if g is still growing where it was given up."""
    pieces = sums.pieces
    lo, hi = sums.support
    if sums.partition.complete:
        return lo, hi
    cuts = np.setdiff1d(pieces.x[[0, -1], [0, 1]], sums.base.support)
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
    return -np.inf if lo < early.min() - margin else lo, np.inf if hi > early.max() + margin else hi


def warn_of_density(sums: LayerSums, name: str, y: Array, log_value: Array) -> None:
    """Warn if densities beyond the known values of g may rest on what was given up."""
    beyond = (y < sums.support[0]) | (y > sums.support[1])
    warn_of_tail(sums, name, y[beyond], log_value[beyond])


def warn_of_tail(sums: LayerSums, name: str, y: Array, log_value: Array) -> None:
    """Warn if small results of the function `name` may rest on what was given up."""
    partition, unresolved = sums.partition, sums.pieces.status == Status.UNRESOLVED
    if not (len(y) and unresolved.any()):
        return
    log_lost = np.logaddexp.reduce(partition.log_masses[unresolved]) - np.log(partition.total)
    least = -np.inf if name.startswith("log") else np.log(TINY)
    suspect = y[log_value + np.log(WARNING_SHARE) < log_lost]
    # More unresolved mass than MAX_DROPPED has had its warning already.
    if len(suspect) and least < log_lost < np.log(MAX_DROPPED):
        lo, hi = support_of(sums)
        for value in suspect[(suspect > lo) & (suspect < hi)][:1]:
            warn(
                f"{name}({value:.6g}) depends on a tail of X where g could not be followed, of "
                f"probability 1e{log_lost / np.log(10):.0f}. Condition X on the part that you "
                "need with domain=(a, b)."
            )
