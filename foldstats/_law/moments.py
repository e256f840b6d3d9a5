"""Expectations, as integrals over x, where the folds are not singular."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from .._errors import warn
from .._folding.heights import cut
from .._folding.pieces import Pieces, Status
from .._folding.unfolding import crossings
from .._numerics.arrays import TINY, Array, quietly, ulp
from .._numerics.precise import SOME_BITS, precise
from .._numerics.quadrature import Integral, Integrand, integrate
from .gaps import MAX_DROPPED
from .law import Law

# Given values of g and the logarithms of their sizes: log |h| and the sign of h.
Weight = Callable[[Array, Array], tuple[Array, Array]]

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
# An estimated error above this many times the accuracy is reported. Estimates are generous.
LOUD = 1e3
# Each search for a hidden peak of the base narrows it eightfold.
MAX_SEARCHES = 10
# An unresolved tail that could add this share, through a weight that has grown large, has no end.
ENDLESS = 1e-3


class Moments:
    """Expectations of functions of Y, each inf or nan if it does not exist."""

    @quietly
    def __init__(self, law: Law, within: tuple[float, float] = (-np.inf, np.inf)) -> None:
        self._law, self._sums, self._within = law, law.deep, within
        self._central: dict[int, float] = {}

    @cached_property
    def _parts(self) -> tuple[Pieces, Array, Array]:
        """The pieces to integrate over, and the values and masses of those that are points."""
        sums, (lo, hi) = self._sums, self._within
        pieces, width = sums.pieces, sums.pieces.x[:, 1] - sums.pieces.x[:, 0]
        narrow = (
            pieces.sloped
            & (width < POLE_ULPS * ulp(pieces.x[:, 0]))
            & np.isfinite(width + pieces.high - pieces.low)
        )
        values, masses = sums.points((pieces.status == Status.FLAT) | narrow)
        inside = (values >= lo) & (values <= hi)

        # A long tail is cut every three decades, so that no piece is far wider than its scale.
        nodes, centre = self._law.region.nodes, self._law.base.quartiles[1]
        reach = np.abs(pieces.x[np.isfinite(pieces.x)] - centre).max(initial=1.0)
        steps = np.ptp(self._law.base.quartiles) * 1e3 ** np.arange(1, 200)
        steps = steps[steps < reach]
        at = [nodes[::3], centre - steps, centre + steps, crossings(pieces, np.unique([lo, hi]))[2]]
        pieces = cut(
            pieces.take(np.flatnonzero(pieces.sloped & ~narrow)), np.unique(np.concatenate(at))
        )
        middle = pieces.low / 2 + pieces.high / 2
        pieces = pieces.take(np.flatnonzero(~((middle < lo) | (middle > hi))))
        return self._with_peaks(pieces), values[inside], masses[inside]

    def _with_peaks(self, pieces: Pieces) -> Pieces:
        """The pieces, cut until quadrature finds all the mass that the cdf puts in each."""
        base, accuracy = self._law.base, self._law.accuracy
        for _ in range(MAX_SEARCHES if len(pieces) < 1000 else 0):
            plain = np.isfinite(pieces.x + pieces.y) & ~np.isin(pieces.x, base.peaks)
            x = pieces.x[plain.all(axis=1)]
            rough = np.where(np.isin(x, base.support), TINY, 0.0)
            found = integrate(
                lambda _, x, dx: (base("logpdf", x, dx), 1.0), x, rough, 0.0, accuracy
            )
            left, right = (base.place(end, np.zeros(len(end))) for end in x.T)
            masses = base.mass(left, right)
            miss = masses - np.bincount(found.cells.owner, found.parts, len(x))
            hidden = x[
                miss > 10 * accuracy * self._sums.total + np.abs(found.value - found.parts.sum())
            ]
            # A miss nearly everywhere is no peak: the base's cdf and pdf disagree.
            if not 0 < len(hidden) < 20:
                break
            pieces = cut(pieces, np.unique(np.linspace(hidden[:, 0], hidden[:, 1], 9)))
        return pieces

    def _integrate(self, f: Integrand, pieces: Pieces, slopes: bool = False) -> Integral:
        """The integral of f over the pieces. With `slopes`, f is singular where g′ vanishes too."""
        base, x = self._law.base, pieces.x
        finite = np.where(np.isfinite(x), x, base.quartiles[1])
        slope = pieces.curve.jet(finite.ravel(), np.repeat(pieces.segment, 2))[1].reshape(x.shape)
        rise = (pieces.high - pieces.low)[:, None]
        width = x[:, 1:] - x[:, :1]
        tangent = np.abs(slope) * np.where(np.isfinite(width), width, 1.0)
        steep = np.isinf(pieces.y) | ~np.isfinite(slope) | (tangent > STEEP * rise) & (rise > 0)
        steep |= slopes & (pieces.stationary | (STEEP * tangent < rise) & np.isfinite(width))
        rough = np.isin(x, base.support) | np.isin(x, base.peaks)

        def approached(ulps: float) -> Integral:
            closest = np.where(steep, ulps * ulp(finite) + TINY, np.where(rough, TINY, 0.0))
            return integrate(f, x, closest, base.quartiles[1], self._law.accuracy)

        found = approached(POLE_ULPS)
        unsure = found.error > self._law.accuracy * found.size and not len(found.diverges)
        if unsure and (steep & np.isfinite(x) & (x != 0)).any():
            closer = approached(WEAK_POLE_ULPS)
            return closer if closer.error < found.error and not len(closer.diverges) else found
        return found

    @quietly
    def expect(self, weight: Weight, name: str) -> float:
        """The expectation of a weight of Y. `name` is for warnings."""
        base, sums, (pieces, values, masses) = self._law.base, self._sums, self._parts

        def integrand(row: Array, x: Array, dx: Array, rtol: float = np.inf) -> tuple[Array, Array]:
            size, sign = weight(*_derivative(pieces, row, x, dx, 0, rtol))
            height = base("logpdf", x, dx)
            height[~(height > -MAX_LOG_DENSITY)] = np.nan
            return size + height - np.log(sums.total), sign

        found, accuracy = self._integrate(integrand, pieces), self._law.accuracy
        # A formula that cancels shows as noise in the integral, but errs by far more than that.
        if found.error > accuracy * found.size and pieces.curve.exact and len(pieces) < FEW_PIECES:
            found = self._integrate(partial(integrand, rtol=LOUD * accuracy), pieces)
        size, sign = weight(values, np.log(np.abs(values)))
        points = np.exp(size) * masses
        value, scale = found.value + float((sign * points).sum()), found.size + points.sum()
        if len(poles := np.intersect1d(found.diverges[np.isfinite(found.diverges)], sums.pieces.x)):
            warn(
                f"The {name} does not exist: its integral diverges at the pole x = {poles[0]:.6g}. "
                "If X cannot come near there, leave the pole out with domain=(a, b)."
            )
        if not np.isfinite(value):
            return value
        lost, largest, signs = self._given_up(weight)
        if lost > ENDLESS * scale and largest > 0.1 / ENDLESS * scale:
            return float(np.sum(signs * np.inf))
        error, told = found.error + lost, sums.share(Status.UNRESOLVED) > MAX_DROPPED
        if error > LOUD * self._law.accuracy * scale and not told:
            warn(
                f"The {name} may be off by {error:.1e}: its integral converges slowly, or g has "
                "too few digits for it. Narrow X with domain=(a, b), or take a constant out of g."
            )
        return value

    def _given_up(self, weight: Weight) -> tuple[float, float, Array]:
        """By their neighbours: what unresolved pieces may add, the weight there, and its signs."""
        pieces = self._sums.pieces
        lost = np.flatnonzero(pieces.status == Status.UNRESOLVED)
        beside = np.clip(lost[:, None] + np.array([-3, -2, -1, 1, 2, 3]), 0, len(pieces) - 1)
        y = pieces.y[beside].reshape(len(lost), 12)
        known = np.isfinite(y) & (y >= self._within[0]) & (y <= self._within[1])
        size, sign = np.full(y.shape, -np.inf), np.zeros(y.shape)
        size[known], sign[known] = weight(y[known], np.log(np.abs(y[known])))
        if not known.any():
            return 0.0, 0.0, sign
        added = np.exp(size + self._sums.log_masses[lost, None]) / self._sums.total
        signs = np.unique(sign[added >= ENDLESS * added.max()])
        return float(added.max(axis=1).sum()), float(np.exp(size.max())), signs

    @quietly
    def entropy(self) -> Integral:
        """E[log |g′(X)| − log f(X)], which is the entropy of Y if g is one-to-one."""
        base, pieces, total = self._law.base, self._parts[0], self._sums.total

        def integrand(row: Array, x: Array, dx: Array) -> tuple[Array, Array]:
            height = base("logpdf", x, dx) - np.log(total)
            surprise = _derivative(pieces, row, x, dx, 1)[1] - height
            size = np.where(height > -np.inf, height + np.log(np.abs(surprise)), np.nan)
            return size, np.sign(surprise)

        return self._integrate(integrand, pieces, slopes=True)

    def power(self, order: int, centre: float = 0.0) -> float:
        """E[(Y − centre)ⁿ]."""

        def weight(y: Array, log_size: Array) -> tuple[Array, Array]:
            size = np.where(np.isfinite(y) & (centre != 0), np.log(np.abs(y - centre)), log_size)
            return order * size, np.sign(y - centre) ** order

        name = {1: "mean", 2: "variance"}.get(order, f"moment of order {order}")
        return self.expect(weight, name) if order else 1.0

    def central(self, order: int) -> float:
        """The mean, if `order` is 1, or else a central moment."""
        if order not in self._central:
            # Counting from a lone value keeps the moments of a constant exact.
            lone = self._sums.pieces.critical
            centre = self.central(1) if order > 1 else float(lone[0]) if len(lone) == 1 else 0.0
            if order == 1:
                self._central[order] = centre + self.power(order, centre)
            elif np.isfinite(centre):
                self._central[order] = self.power(order, centre)
            else:
                self._central[order] = abs(centre) if order == 2 else np.nan
        return self._central[order]

    @quietly
    def statistic(self, order: int) -> float:
        """The mean, the variance, the skewness or the excess kurtosis."""
        if order <= 2:
            return self.central(order)
        if not np.isfinite(variance := np.float64(self.central(2))):
            return np.nan
        return float(self.central(order) / variance ** (order / 2) - 3 * (order == 4))

    def of(self, function: Callable[[Array], Array]) -> float:
        """E[function(Y)]."""
        lacking = False

        def weight(y: Array, _: Array) -> tuple[Array, Array]:
            nonlocal lacking
            value = np.full(len(y), np.nan)
            if (finite := np.isfinite(y)).any():
                value[finite] = function(y[finite])
                lacking |= bool(np.isnan(value[finite]).any())
            return np.log(np.abs(value)), np.sign(value)

        value = self.expect(weight, "expectation")
        # NaN at a point, or far out through overflow, is passed over. On a part that matters, not.
        if lacking and self.of(lambda y: np.isnan(function(y))) > MAX_DROPPED:
            return np.nan
        return value


def _derivative(
    pieces: Pieces, row: Array, x: Array, dx: Array, order: int, rtol: float = np.inf
) -> tuple[Array, Array]:
    """g or g′ at x + dx, and the logarithm of its size, which is finite even beyond the floats.

    Values with more relative noise than `rtol` are computed again.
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
