"""The exact law of Y: sums on the bulk of X, and on its far tails for the points that need them."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from .._bases.base import Base, Kind
from .._errors import FoldError, TooManyBranchesError, UndefinedError, warn
from .._folding.compose import image
from .._folding.pieces import Status
from .._maps.chain import Chain
from .._numerics.arrays import HUGE, TINY, Array, in_blocks, quietly
from .sums import Sums

# Mass without a value is dropped up to this, and unresolved mass passes without a warning.
MAX_DROPPED = 1e-12
# With more unresolved mass than this, no answer is worth giving.
MAX_UNRESOLVED = 0.5
# The bulk leaves out at most this much on each side.
MAX_OUTSIDE = 1e-16
# A tail warns if the mass that was dropped could change it by this share.
TAIL_DOUBT = 1e-6
SMALL_TAIL = MAX_DROPPED / TAIL_DOUBT
# Points sorted and summed at a time, which bounds the memory.
POINTS = 2**18


class Law:
    """The distribution of g(X), for a base and a chain without parameters.

    Attributes
    ----------
    core
        The sums on a window that leaves out the square of the accuracy, so that any probability
        above the accuracy has that relative accuracy.
    """

    def __init__(self, base: Base, chain: Chain) -> None:
        self.base, self.chain, self.accuracy = base, chain, chain._accuracy
        self.region = base.region(min(self.accuracy**2, MAX_OUTSIDE))
        self.core = Sums(base, chain.inverse(self.region))
        conditioned = (self.core.pieces.status == Status.EXCLUDED).any()
        if conditioned and not self.core.outside <= 1e3 * self.region.negligible:
            self.core = self.deep
        self._check()

    def _check(self) -> None:
        core = self.core
        if (undefined := core.share(Status.UNDEFINED)) > MAX_DROPPED:
            raise UndefinedError(
                f"g has no real value on {self._stretch(Status.UNDEFINED)}, and X has probability "
                f"{undefined:.3g} of falling where it has none. Condition X on the rest with "
                "domain=(a, b), or extend g. Nothing is extrapolated."
            )
        if (unresolved := core.share(Status.UNRESOLVED)) > MAX_DROPPED:
            message = (
                f"g has too many branches to follow on {self._stretch(Status.UNRESOLVED)}: a mass "
                f"of {unresolved:.3g} is unresolved, and probabilities may be off by that much. "
                "Narrow X with domain=(a, b)."
            )
            if unresolved > MAX_UNRESOLVED:
                raise FoldError(message)
            warn(message)
        if not core.total > TINY:
            raise UndefinedError(
                "The interval to which Y is truncated has no probability, or less than 1e-300. "
                "Compare it with Y.support()."
            )

    def _stretch(self, status: Status) -> str:
        pieces = self.core.pieces
        index = np.flatnonzero(pieces.status == status)
        run = np.append(0, np.cumsum(np.diff(index) > 1))
        worst = index[run == np.argmax(np.bincount(run, self.core.masses[index]))]
        lo = self.base.support[0] if worst[0] == 0 else pieces.x[worst[0], 0]
        hi = self.base.support[1] if worst[-1] == len(pieces) - 1 else pieces.x[worst[-1], 1]
        return f"[{lo:.6g}, {hi:.6g}]" + (f" and {run[-1]} more" if run[-1] else "")

    @cached_property
    def deep(self) -> Sums:
        """The sums on the whole support, as far as g can be followed."""
        pieces = self.core.pieces
        spent = self.core.share(Status.UNRESOLVED) > self.region.negligible and len(pieces) > 1000
        if not (self.core.whole or spent):
            with suppress(TooManyBranchesError):
                deep = Sums(self.base, self.chain.inverse(self.base.region(TINY, far=True)))
                lost = [sums.share(Status.UNRESOLVED) for sums in (deep, self.core)]
                if not lost[0] > 2 * (lost[1] + self.core.outside):
                    return deep
        return self.core

    @cached_property
    @quietly
    def support(self) -> tuple[float, float]:
        """The least and the greatest value of Y."""
        pieces = self.deep.pieces
        lo, hi = pieces.critical[[0, -1]]
        lost = pieces.x[pieces.status == Status.UNRESOLVED].ravel()
        if not self.deep.whole:
            lost = np.append(lost, np.setdiff1d(pieces.x[[0, -1], [0, 1]], self.base.support))
        if len(lost):
            # If g is still gaining ground where it was given up, it is taken to go on for ever.
            x = np.append(pieces.x[pieces.known], pieces.nodes)
            y = np.append(pieces.y[pieces.known], pieces(pieces.nodes))
            order = np.argsort(x)[~np.isnan(y[np.argsort(x)])]
            x, y = x[order], y[order]
            late = np.zeros(len(x), dtype=bool)
            for at in np.searchsorted(x, lost[:: len(lost) // 100 + 1]):
                late[max(at - len(x) // 20 - 2, 0) : at + len(x) // 20 + 2] = True
            if not late.all():
                early = y[~late]
                margin = 1e-3 * np.ptp(early[np.isfinite(early)])
                lo = -np.inf if lo < early.min() - margin else lo
                hi = np.inf if hi > early.max() + margin else hi
        return float(lo), float(hi)

    def atoms(self) -> tuple[Array, Array]:
        """The values and the probabilities of the point masses."""
        # Far out a black box is often level through rounding alone, with no mass to speak of.
        sums = self.deep if self.core.pieces.curve.exact else self.core
        return sums.points(sums.pieces.status == Status.FLAT)

    @cached_property
    def cut_values(self) -> Array:
        """The values of g where the window cuts the support short."""
        pieces = self.core.pieces
        rows = [0, -1], [0, 1]
        y: Array = pieces.y[rows][pieces.x[rows] != self.base.support]
        return y[~np.isnan(y)]

    @cached_property
    @quietly
    def marks(self) -> Array:
        """Increasing finite values that show the scale of Y: the critical ones, and g at nodes."""
        y, region = self.core.pieces.critical, image(self.core.pieces, self.region)
        y = y if region is None else np.append(y, region.nodes)
        return np.unique(y[np.abs(y) < HUGE])

    @quietly
    def __call__(self, kind: Kind, y: Array, dy: Array | None = None) -> Array:
        """scipy's function of this name, at the points y + dy."""
        dy = np.zeros(len(y)) if dy is None else dy
        return in_blocks(lambda y, dy: self._evaluate(kind, y, dy), y, dy, size=POINTS)

    def _evaluate(self, kind: Kind, y: Array, dy: Array) -> Array:
        log, upper = kind.startswith("log"), kind.endswith("sf")
        finite = np.isfinite(y)
        if not finite.all():
            value = np.where(np.isnan(y), np.nan, not kind.endswith("pdf") and (y < 0) == upper)
            value = np.log(value) if log else value
            value[finite] = self._evaluate(kind, y[finite], dy[finite])
            return value
        if kind.endswith("pdf"):
            return self._density(y, dy, log)
        tail = self._tail(y, dy, upper)
        if not log:
            self._doubt(kind, y, np.log(np.maximum(tail, TINY)), tail < SMALL_TAIL)
            return tail
        value = np.log(tail)
        if (most := tail > 0.99).any():
            value[most] = np.log1p(-self._tail(y[most], dy[most], not upper)) + 0.0
        if (tiny := tail < 1e20 * TINY).any():
            value[tiny] = self.deep.tail(y[tiny], dy[tiny], upper, True)
        self._doubt(kind, y, value, tail < SMALL_TAIL)
        return value

    def rough_density(self, y: Array, tail: Array) -> Array:
        """Roughly the density, at points where a tail is known to be of this size."""
        far = (tail * self.accuracy <= self.core.outside).any()
        return (self.deep if far else self.core).rough_density(y)

    def _tail(self, y: Array, dy: Array, upper: bool) -> Array:
        tail = self.core.tail(y, dy, upper, False)
        far = tail * self.accuracy <= self.core.outside
        if far.any() and self.deep is not self.core:
            tail[far] = self.deep.tail(y[far], dy[far], upper, False)
        return tail

    def _density(self, y: Array, dy: Array, log: bool) -> Array:
        value = _density(self.core, y, dy, log)
        if self.core.whole:
            return value
        # What lies beyond the window is spread over values of g, starting from those at its ends.
        distance = np.abs(y - self.cut_values[:, None]).min(axis=0, initial=HUGE)
        density = np.exp(value) if log else value
        far = ~(density * distance * self.accuracy > 10 * self.core.outside)
        if far.any():
            if self.deep is not self.core:
                value[far] = _density(self.deep, y[far], dy[far], log)
            lo, hi = self.deep.pieces.critical[[0, -1]]
            size = value if log else np.log(np.maximum(value, TINY))
            self._doubt("logpdf" if log else "pdf", y, size, (y < lo) | (y > hi))
        return value

    def _doubt(self, kind: str, y: Array, log_value: Array, suspect: Array) -> None:
        """Warn if a small result could be far off because of the part of g that was given up."""
        if not suspect.any():
            return
        lost = self.deep.pieces.status == Status.UNRESOLVED
        if not lost.any():
            return
        lo, hi = self.support
        log_lost = np.logaddexp.reduce(self.deep.log_masses[lost]) - np.log(self.deep.total)
        suspect = suspect & (y > lo) & (y < hi) & (log_value + np.log(TAIL_DOUBT) < log_lost)
        if suspect.any() and np.log(TINY) * (
            not kind.startswith("log") or np.inf
        ) < log_lost < np.log(MAX_DROPPED):
            warn(
                f"{kind}({y[suspect][0]:.6g}) depends on a tail of X where g could not be "
                f"followed, of probability 1e{log_lost / np.log(10):.0f}. Condition X on the "
                "part that you need with domain=(a, b)."
            )


def _density(sums: Sums, y: Array, dy: Array, log: bool) -> Array:
    """The density, which at a critical value is the larger of its one-sided limits."""
    critical = sums.pieces.critical
    index = np.minimum(np.searchsorted(critical, y), len(critical) - 1)
    special = (critical[index] == y) & (dy == 0)
    if not special.any():
        return sums.density(y, dy, log)
    value = np.empty(len(y))
    value[~special] = sums.density(y[~special], dy[~special], log)
    which, back = np.unique(index[special], return_inverse=True)
    limits = _limits(sums, which)[back]
    value[special] = limits if log else np.exp(limits)
    return value


def _limits(sums: Sums, which: Array) -> Array:
    """The log density at critical values, from its trend over sixty decades on each side."""
    critical = sums.pieces.critical
    gaps = np.diff(critical, prepend=-np.inf, append=np.inf)
    room = np.minimum(np.minimum(gaps[which], gaps[which + 1]), 1 + np.abs(critical[which]))
    dy = np.maximum(room, 1e-180) * np.array([-1e-60, 1e-60, -1e-120, 1e-120])[:, None]
    near, nearer = sums.density(np.tile(critical[which], 4), dy.ravel(), True).reshape(2, 2, -1)
    limits: Array = np.where(np.abs(nearer - near) > 0.5, (nearer - near) * np.inf, nearer).max(
        axis=0
    )
    return limits
