"""Expectations of g(X), as integrals over x, where the folds are not singular."""

from functools import partial

import numpy as np

from .._folding.heights import cut
from .._folding.pieces import Pieces, Status
from .._folding.unfolding import crossings
from .._numerics import budget
from .._numerics.arrays import TINY, Array, quietly, ulp
from .._numerics.precise import SOME_BITS, precise
from .._numerics.quadrature import Integral, Integrand, integrate
from .interface import EVERYWHERE, NO_POINTS, Expectation, Weight
from .partition import MAX_DROPPED, Partition

# Nearer to a pole than this many floats, x has too few digits to place it.
POLE_ULPS = 1e5
# A logarithm is no power, so more of it must be integrated. It is weak enough to allow that.
WEAK_POLE_ULPS = 100
# An end whose slope is this many times the mean slope of its piece is taken for a cusp.
STEEP = 1e5
# Beyond this, the logarithms of g and f are too large for their sum to mean anything.
MAX_LOG_DENSITY = 1e12
# Values of g that overflow or cancel are computed in multiple precision, up to this many at a time;
# those that cancel only among so few pieces.
MAX_PRECISE, FEW_PIECES = 2000, 200
# Each search for a hidden peak of the base narrows it eightfold.
MAX_SEARCHES = 10
# An unresolved tail that could add this share, through a weight that has grown large, has no end.
ENDLESS = 1e-3


class PieceIntegral:
    """∫ h(g(x)) f(x) dx over the pieces of a partition, where g lies `within` a closed interval.

    `nodes` show the scale of x. The pieces are also cut where g takes one of `points`.
    """

    @quietly
    def __init__(
        self,
        partition: Partition,
        nodes: Array,
        accuracy: float,
        within: tuple[float, float] = EVERYWHERE,
        points: Array = NO_POINTS,
    ) -> None:
        self._partition, self._nodes = partition, nodes
        self._accuracy, self._within = accuracy, within
        base, pieces, (lo, hi) = partition.base, partition.pieces, within
        width = pieces.x[:, 1] - pieces.x[:, 0]
        narrow = pieces.sloped & (width < POLE_ULPS * ulp(pieces.x[:, 0]))
        narrow &= np.isfinite(width + pieces.high - pieces.low)
        level = (pieces.status == Status.FLAT) | narrow
        self._points = partition.point_masses(level & (pieces.low >= lo) & (pieces.low <= hi))

        # A long tail is cut every three decades, so that no piece is far wider than its scale.
        centre = base.quartiles[1]
        reach = np.abs(pieces.x[np.isfinite(pieces.x)] - centre).max(initial=1.0)
        steps = np.ptp(base.quartiles) * 1e3 ** np.arange(1, 200)
        steps = steps[steps < reach]
        levels = np.union1d(within, points)
        at = [nodes[::3], centre - steps, centre + steps, crossings(pieces, levels)[2]]
        pieces = cut(
            pieces.take(np.flatnonzero(pieces.sloped & ~narrow)), np.unique(np.concatenate(at))
        )
        middle = pieces.low / 2 + pieces.high / 2
        self._pieces = self._with_peaks(
            pieces.take(np.flatnonzero(~((middle < lo) | (middle > hi))))
        )

    def over(self, within: tuple[float, float], points: Array) -> "PieceIntegral":
        """The same, over another interval and with other points."""
        return PieceIntegral(self._partition, self._nodes, self._accuracy, within, points)

    def _with_peaks(self, pieces: Pieces) -> Pieces:
        """The pieces, cut until quadrature finds all the mass that the cdf puts in each."""
        base, accuracy = self._partition.base, self._accuracy
        for _ in range(MAX_SEARCHES if len(pieces) < 1000 else 0):
            plain = np.isfinite(pieces.x + pieces.y) & ~np.isin(pieces.x, base.peaks)
            x = pieces.x[plain.all(axis=1)]
            closest = np.where(np.isin(x, base.support), TINY, 0.0)
            found = integrate(lambda _, x, dx: (base.logpdf(x, dx), 1.0), x, closest, 0.0, accuracy)
            miss = base.mass(base.endpoints(x[:, 0]), base.endpoints(x[:, 1]))
            miss -= np.bincount(found.panels.owner, found.parts, len(x))
            allowed = budget.PLAIN_ROOT * accuracy * self._partition.total
            hidden = x[miss > allowed + np.abs(found.value - found.parts.sum())]
            # A miss nearly everywhere is no peak: the base's cdf and pdf disagree.
            if not 0 < len(hidden) < 20:
                break
            pieces = cut(pieces, np.unique(np.linspace(hidden[:, 0], hidden[:, 1], 9)))
        return pieces

    def _integrate(self, f: Integrand, slopes: bool = False) -> Integral:
        """The integral of f over the pieces. With `slopes`, f is singular where g′ vanishes too."""
        base, pieces, x = self._partition.base, self._pieces, self._pieces.x
        finite = np.where(np.isfinite(x), x, base.quartiles[1])
        slope = pieces.curve.jet(finite.ravel(), np.repeat(pieces.segment, 2))[1].reshape(x.shape)
        rise = (pieces.high - pieces.low)[:, None]
        width = x[:, 1:] - x[:, :1]
        tangent = np.abs(slope) * np.where(np.isfinite(width), width, 1.0)
        steep = np.isinf(pieces.y) | ~np.isfinite(slope) | (tangent > STEEP * rise) & (rise > 0)
        steep |= slopes & (pieces.stationary | (STEEP * tangent < rise) & np.isfinite(width))
        peaked = np.isin(x, base.support) | np.isin(x, base.peaks)

        def approached(ulps: float) -> Integral:
            closest = np.where(steep, ulps * ulp(finite) + TINY, np.where(peaked, TINY, 0.0))
            return integrate(f, x, closest, base.quartiles[1], self._accuracy)

        found = approached(POLE_ULPS)
        unsure = found.error > self._accuracy * found.size and not len(found.diverges)
        if unsure and (steep & np.isfinite(x) & (x != 0)).any():
            closer = approached(WEAK_POLE_ULPS)
            return closer if closer.error < found.error and not len(closer.diverges) else found
        return found

    @quietly
    def expect(self, weight: Weight) -> Expectation:
        """The expectation of a function of g(X)."""
        partition, pieces, accuracy = self._partition, self._pieces, self._accuracy

        def integrand(row: Array, x: Array, dx: Array, rtol: float = np.inf) -> tuple[Array, Array]:
            size, sign = weight(*_derivative(pieces, row, x, dx, 0, rtol))
            height = partition.base.logpdf(x, dx)
            height[~(height > -MAX_LOG_DENSITY)] = np.nan
            return size + height - np.log(partition.total), sign

        found = self._integrate(integrand)
        # A formula that cancels shows as scatter in the integral, but errs by far more than that.
        if found.error > accuracy * found.size and pieces.curve.exact and len(pieces) < FEW_PIECES:
            found = self._integrate(partial(integrand, rtol=budget.WARNING * accuracy))
        size, sign = weight(self._points.values, np.log(np.abs(self._points.values)))
        points = np.exp(size) * self._points.masses
        value, scale = found.value + float((sign * points).sum()), found.size + points.sum()
        poles = np.intersect1d(found.diverges[np.isfinite(found.diverges)], partition.pieces.x)
        if not np.isfinite(value):
            return Expectation(value, np.inf, 0.0, tuple(poles))
        lost, largest, signs = self._unresolved(weight)
        if lost > ENDLESS * scale and largest > 0.1 / ENDLESS * scale:
            return Expectation(float(np.sum(signs * np.inf)), np.inf)
        # So much unresolved mass has had its own warning.
        warned = partition.share(Status.UNRESOLVED) > MAX_DROPPED
        return Expectation(value, scale, 0.0 if warned else found.error + lost)

    def _unresolved(self, weight: Weight) -> tuple[float, float, Array]:
        """By their neighbours: what unresolved pieces may add, the weight there, and its signs."""
        partition, pieces = self._partition, self._partition.pieces
        lost = np.flatnonzero(pieces.status == Status.UNRESOLVED)
        beside = np.clip(lost[:, None] + np.array([-3, -2, -1, 1, 2, 3]), 0, len(pieces) - 1)
        y = pieces.y[beside].reshape(len(lost), 12)
        known = np.isfinite(y) & (y >= self._within[0]) & (y <= self._within[1])
        size, sign = np.full(y.shape, -np.inf), np.zeros(y.shape)
        size[known], sign[known] = weight(y[known], np.log(np.abs(y[known])))
        if not known.any():
            return 0.0, 0.0, sign
        added = np.exp(size + partition.log_masses[lost, None]) / partition.total
        signs = np.unique(sign[added >= ENDLESS * added.max()])
        return float(added.max(axis=1).sum()), float(np.exp(size.max())), signs

    @quietly
    def entropy(self) -> Integral:
        """E[log |g′(X)| − log f(X)], which is the entropy of g(X) if g is one-to-one."""

        def integrand(row: Array, x: Array, dx: Array) -> tuple[Array, Array]:
            height = self._partition.base.logpdf(x, dx) - np.log(self._partition.total)
            surprise = _derivative(self._pieces, row, x, dx, 1)[1] - height
            size = np.where(height > -np.inf, height + np.log(np.abs(surprise)), np.nan)
            return size, np.sign(surprise)

        return self._integrate(integrand, slopes=True)


def _derivative(
    pieces: Pieces, row: Array, x: Array, dx: Array, order: int, rtol: float = np.inf
) -> tuple[Array, Array]:
    """g or g′ at x + dx, and the logarithm of its size, which is finite even beyond the floats.

    Values with a relative rounding error above `rtol` are computed again.
    """
    curve, segment = pieces.curve, pieces.segment[row]
    y, slope = curve.jet(x, segment)[order : order + 2]
    y = y + np.nan_to_num(slope * dx, posinf=0, neginf=0)
    if not order:
        y = np.clip(y, pieces.low[row], pieces.high[row])
    size = np.log(np.abs(y))
    if curve.exact:
        lost = ~np.isfinite(size if order else y)
        if rtol < np.inf:
            lost |= curve.errors(x, segment)[order] > rtol * np.abs(y)
        for i in np.flatnonzero(lost)[:MAX_PRECISE]:
            exact = curve.precise(precise(x[i], SOME_BITS) + dx[i], segment[i])[order]
            y[i], size[i] = float(exact), float(exact.context.ln(abs(exact)))
    return y, size
