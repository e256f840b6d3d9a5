"""∫ f(a) k(z − a) da, for the density f of one law and the density or a tail k of another.

The line is cut at the features of both laws. Each half of each interval is integrated in the
distance from its own end, so that neither factor loses digits beside a singular value.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import HUGE, Array, nearest, take, two_sum, ulp
from ..._numerics.cache import lazy
from ..._numerics.integrals import log_add, log_integrals
from ..._numerics.work import spend
from ..hints import Features
from ..integrals.features import LOGARITHM, MANY_FEATURES, features_of, origins, visible
from ..interface import Law
from ..tables.log_fit import LEAST_DISTANCE, PROMISED_LOG
from .blocks import Blocks, Kernel, with_outer_cuts
from .many_points import by_shared_series

# The edges of panels in the logarithm of the distance: away from a feature, and toward it.
OUTWARD_EDGES = np.array([0, 1.5, 4, 10, 30, 100, 350, 1400])
INWARD_EDGES = np.array([-600, -250, -100, -34.0, -12, -4, 0])
# Those inside this edge are needed only until the mass has fallen by so many e-folds.
DEEP_EDGE, DEEP_DROP = -34.0, 22
# A panel is left out if both its ends lie this many e-folds below the top of its half-interval.
NEGLIGIBLE_DROP = 45
# Features at a time, over all points, which bounds the memory.
MAX_FEATURES = 2**15
# The first law is taken in `Blocks` if it has more than MANY_FEATURES, and MANY_TIMES the second's.
MANY_TIMES = 6
# Of many features, those beyond a tail of this log probability are left to adaptive quadrature.
FAINT_FEATURE_LOG = PROMISED_LOG - 20
# The features that bear on one interval: its ends, and the next on each side.
NEIGHBOURS = 4
# The work to place one feature for one point, in values of a density.
FEATURE_WORK = 10


class Density(NamedTuple):
    """What a convolution needs of a factor. Its integral may be less than 1.

    It `is_abridged` if features that lie too far out to matter are missing.
    """

    logpdf: Kernel
    support: tuple[float, float]
    features: Features
    is_abridged: bool

    @staticmethod
    def of(law: Law) -> "Density":
        own = features_of(law)
        if is_abridged := len(own.place) > MANY_FEATURES:
            own = visible(law, FAINT_FEATURE_LOG)
        return Density(law.logpdf, law.support, own, is_abridged)


class _Halves(NamedTuple):
    """Half-intervals. A distance d along one adds side · d to a + da, and takes it from b + db."""

    point: Array
    interval: Array
    a: Array
    da: Array
    b: Array
    db: Array
    side: Array
    length: Array
    scale: Array  # the distance beyond which the integrand is smooth in log d
    power: Array  # nearer than that, d = scale · t^power


class Convolution:
    """The integrals that make the law of A + B.

    Attributes
    ----------
    singular : shape (singular values of A, those of B)
        Their sums. Those that differ only by rounding are one float.
    least_log
        The log probability below which the integrals may lack a part.
    """

    def __init__(self, first: Density, second: Density, rtol: float) -> None:
        self._first, self._rtol = first, rtol
        a, b = (origins(one.features, one.support) for one in (first, second))
        self._has_blocks = len(a.place) > max(MANY_FEATURES, MANY_TIMES * len(b.place))
        a = with_outer_cuts(a, first.logpdf, first.support) if self._has_blocks else a
        self._features = a, b
        is_abridged = self._has_blocks or first.is_abridged or second.is_abridged
        self.least_log = PROMISED_LOG if is_abridged else -np.inf
        self._sums, self._residuals = two_sum(a.place[:, None], b.place)
        singular = (a.width[:, None] == 0) & (b.width == 0)
        size = np.abs(a.place[:, None]) + np.abs(b.place)
        self._sums[singular] = merged(self._sums[singular], ulp(size[singular]))
        self.singular = self._sums[np.ix_(a.width == 0, b.width == 0)]
        # A singular value of the sum is taken to lie at its float.
        self._residuals[singular] = 0.0

    def __call__(
        self, kernel: Kernel, support: tuple[float, float], z: Array, dz: Array
    ) -> tuple[Array, Array]:
        """The logarithms of the integrals, and their relative errors.

        `kernel` gives log k, which is −inf outside `support`.
        """
        result, count = np.empty((2, len(z))), len(self._features[0].place)
        each = len(self._features[1].place) + (NEIGHBOURS if self._has_blocks else count)
        step = MAX_FEATURES // each ** (1 + self._has_blocks) + 1
        for block in (slice(i, i + step) for i in range(0, len(z), step)):
            at = z[block], dz[block]
            if self._has_blocks:
                exact = partial(self._on_intervals, kernel, support, *at)
                result[:, block] = self._blocks(kernel, self._features[1], *at, exact)
            else:
                every = np.broadcast_to(np.arange(count), (len(at[0]), count))
                halves = self._halves(*at, support, every)
                result[:, block] = self._integrate(kernel, halves, np.full(len(every), -np.inf))
        return result[0], result[1]

    def at_many(
        self, kernel: Kernel, support: tuple[float, float], z: Array, dz: Array
    ) -> tuple[Array, Array]:
        """The same, by interpolation where the points crowd."""
        integrals = partial(self, kernel, support)
        return by_shared_series(integrals, self._sums.ravel(), self._widths, z, dz, self._rtol)

    @lazy
    def _widths(self) -> Array:
        """Those of the features of the sum, in the order of `_sums`."""
        return np.ravel(np.hypot.outer(*(one.width for one in self._features)))

    def log_mass(self) -> float:
        """The logarithm of ∫ f, by the same panels. It shows whether they hold all of the mass."""
        z = np.median(self._sums)[None]
        return float(self(lambda b, _: np.zeros(len(b)), (-np.inf, np.inf), z, 0 * z)[0][0])

    @lazy
    def _blocks(self) -> Blocks:
        first = self._first
        return Blocks(first.logpdf, self._features[0], first.support, self._rtol)

    def _on_intervals(
        self,
        kernel: Kernel,
        support: tuple[float, float],
        z: Array,
        dz: Array,
        point: Array,
        interval: Array,
        first: Array,
    ) -> tuple[Array, Array]:
        """`first`, plus for some points the integral over one interval between features of A."""
        start = np.clip(interval - 1, 0, len(self._features[0].place) - NEIGHBOURS)
        halves = self._halves(z[point], dz[point], support, start[:, None] + np.arange(NEIGHBOURS))
        halves = take(halves, halves.interval == interval[halves.point])
        return self._integrate(kernel, halves._replace(point=point[halves.point]), first)

    def _halves(self, z: Array, dz: Array, support: tuple[float, float], own_i: Array) -> _Halves:
        """Those between the features of B and, for each z, the consecutive ones `own_i` of A."""
        first, second = self._features
        count, z, dz = own_i.shape[1], z[:, None], dz[:, None]
        # Each feature of one law is placed by its offset from the nearest feature of the other.
        own_j = np.arange(len(second.place))[::-1]
        near_i = nearest(first.place, z - second.place[own_j])
        near_j = nearest(second.place, z - first.place[own_i])
        i = np.hstack([own_i, near_i])
        j = np.hstack([near_j, np.broadcast_to(own_j, near_i.shape)])
        offset = ((z - self._sums[i, j]) - self._residuals[i, j]) + dz
        spend(FEATURE_WORK * offset.size)
        order = np.lexsort((np.where(np.arange(i.shape[1]) < count, 0.0, offset), i))
        i, j, offset = (np.take_along_axis(one, order, axis=1) for one in (i, j, offset))
        of_first = order < count
        a, da = first.place[i], np.where(of_first, 0.0, offset)
        b, db = second.place[j], np.where(of_first, offset, 0.0)
        width = np.where(of_first, first.width[i], second.width[j])
        power = np.where(of_first, first.power[i], second.power[j])

        along_first, along_second = np.diff(a) + np.diff(da), -np.diff(b) - np.diff(db)
        gap = np.where(of_first[:, 1:] | of_first[:, :-1], along_first, along_second)
        gap = np.pad(np.maximum(gap, 0), [(0, 0), (1, 1)], constant_values=np.inf)
        widths, gaps = np.pad(width, [(0, 0), (1, 1)]), np.array([gap[:, :-1], gap[:, 1:]])
        # A feature just behind a half-interval is felt from that distance on.
        behind = gaps[::-1] + np.array([widths[:, 2:], widths[:, :-2]])
        scale = np.minimum(gaps / 2, np.where(behind > 0, behind, np.inf))
        scale = np.minimum(scale, np.where(width > 0, width, np.inf))
        scale = np.where(np.isinf(scale), max(np.ptp(first.place), np.ptp(second.place)), scale)
        power = np.where(behind > 0, power, LOGARITHM)

        side = np.array([-1.0, 1.0])[:, None, None]
        kept = (gaps > 0) & _within(a, da + side * scale, self._first.support)
        kept &= _within(b, db - side * scale, support)
        # The index of the last feature of A before each half-interval.
        interval = i - np.where(of_first, side < 0, da < 0)
        columns = np.arange(len(z))[:, None], interval, a, da, b, db, side, gaps / 2, scale, power
        return _Halves(*(np.broadcast_to(column, kept.shape)[kept] for column in columns))

    def _integrate(self, kernel: Kernel, halves: _Halves, first: Array) -> tuple[Array, Array]:
        def in_logs(half: Array, t: Array) -> Array:
            scale, side = halves.scale[half], halves.side[half]
            step = side * scale * np.exp(t)
            a = two_sum(halves.a[half], halves.da[half] + step)
            b = two_sum(halves.b[half], halves.db[half] - step)
            logs = self._first.logpdf(*map(np.ravel, a)) + kernel(*map(np.ravel, b))
            return np.asarray(logs.reshape(t.shape) + t + np.log(scale))

        def integrand(panel: Array, t: Array) -> Array:
            # The panels in powers of t come first.
            count = np.searchsorted(panel, len(plain))
            power, log_t = halves.power[half[panel[:count]]], np.log(t[:, :count])
            logs = in_logs(half[panel], np.hstack([power * log_t, t[:, count:]]))
            logs[:, :count] += np.log(power) - log_t
            return logs

        plain, steep = (np.flatnonzero((halves.power == LOGARITHM) == is_so) for is_so in (0, 1))
        last, before = in_logs(steep, DEEP_EDGE + np.tile([[0.0], [1.0]], len(steep)))
        shallow, decay = INWARD_EDGES[1:] > DEEP_EDGE, (before - last)[:, None]
        in_range = INWARD_EDGES[:-1] > np.log(LEAST_DISTANCE / halves.scale[steep, None])
        needed = shallow | in_range & (-INWARD_EDGES[1:] * decay < DEEP_DROP)
        depth = INWARD_EDGES[needed.argmax(axis=1)]
        # Nearer to a singular value than the last panel, the integrand is a power law.
        if (deeper := depth < DEEP_EDGE).any():
            last[deeper], before[deeper] = in_logs(steep[deeper], depth[deeper] + np.c_[[0.0, 1.0]])
        # Logarithms so large show no trend, and the rest is as nothing as they are.
        rest = np.where(last > -1e4, last - np.log(np.maximum(before - last, 0)), -np.inf)
        first = log_add(first, halves.point[steep], rest)

        outer = _outer_panels(in_logs, halves)
        row, panel = np.nonzero(needed)
        half = np.concatenate([plain, steep[row], outer[0]])
        lo = np.concatenate([np.zeros(len(plain)), INWARD_EDGES[panel], outer[1]])
        hi = np.concatenate([np.ones(len(plain)), INWARD_EDGES[panel + 1], outer[2]])
        return log_integrals(integrand, halves.point[half], lo, hi, first, self._rtol)


def _outer_panels(
    f: Callable[[Array, Array], Array], halves: _Halves
) -> tuple[Array, Array, Array]:
    """The panels in log(d / scale) beyond the scale: their half-intervals, and their ends."""
    half = np.flatnonzero(halves.length > halves.scale)
    length = halves.length[half]
    span = np.minimum(np.log(np.minimum(length, HUGE)) - np.log(halves.scale[half]), 700)
    # They grow from both ends of a finite half-interval, since either may hold its mass.
    long, steps = span > OUTWARD_EDGES[2], OUTWARD_EDGES[:, None]
    middle = np.where(np.isfinite(length) & long, span / 2, span)
    edges = np.vstack([np.minimum(steps, middle), np.maximum(span - steps[::-1], middle)])
    kept = np.diff(edges, axis=0) > 0
    probed = np.vstack([long, kept & long])
    logs = np.where(long, -np.inf, np.zeros(edges.shape))
    logs[probed] = np.fmax(f(half[np.nonzero(probed)[1]], edges[probed][None])[0], -np.inf)
    # An edge that is repeated has the value of its first copy.
    copies = np.maximum.accumulate(probed * np.arange(len(edges))[:, None])
    logs = np.take_along_axis(logs, copies, axis=0)
    kept &= np.maximum(logs[:-1], logs[1:]) > logs.max(axis=0, initial=-np.inf) - NEGLIGIBLE_DROP
    return half[np.nonzero(kept)[1]], edges[:-1][kept], edges[1:][kept]


def _within(x: Array, dx: Array, support: tuple[float, float]) -> Array:
    return np.asarray(((x - support[0]) + dx > 0) & ((x - support[1]) + dx < 0))


def merged(values: Array, errors: Array) -> Array:
    """The values, with one float for those that are equal within their errors: the most exact."""
    order = np.argsort(values, kind="stable")
    values, errors, merged = values[order], errors[order], np.empty(len(values))
    starts = np.append(True, np.diff(values) > errors[1:] + errors[:-1])[: len(values)]
    group = np.cumsum(starts) - 1
    merged[order] = values[np.lexsort((errors, group))[starts]][group]
    return merged
