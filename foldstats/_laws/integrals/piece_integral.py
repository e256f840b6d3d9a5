"""Expectations of g(X), as integrals over x, where the folds are not singular."""

import copy
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from ..._folding.heights import cut, strictly_inside
from ..._folding.pieces import MAX_PIECES, Pieces, Status
from ..._folding.unfolding import crossings
from ..._numerics import budget
from ..._numerics.arrays import EPS, HUGE, TINY, Array, among, quietly, two_sum, ulp
from ..._numerics.cache import Remembered, lazy
from ..._numerics.quadrature import Integral, integrate_rows
from ..error_model import ErrorModel
from ..hints import CHEAP_COST
from ..interface import EVERYWHERE, NO_POINTS, Diagnosis, Expectation, Weight
from .beyond_floats import beyond_floats
from .mass_check import MassCheck, is_peak
from .partition import MAX_DROPPED, Partition
from .piece_values import POLE_ULPS, PieceValues
from .poles import NEAR_POLE, at_pole, pole_cut
from .regions import cuts_for_quadrature, far_quantiles, graded_cuts

# Maps (v, log |v|, log density of X), with v = g or g′, to (log |h|, sign of h); h is averaged.
LogWeight: TypeAlias = Callable[[Array, Array, Array], tuple[Array, Array]]

# With |log f| above this, log |h| + log f has lost its digits, and the sample counts as unknown.
MAX_LOG_DENSITY = 1e12
# Limits on the pieces and poles of an inexact integral that is redone in multiple precision.
MAX_PRECISE_PIECES, MAX_PRECISE_POLES = 200, 8
# To estimate the error of extrapolating g to a singular end, it is redone from this many ulps.
CHECK_ULPS = POLE_ULPS / 16
# Bound on the integral within POLE_ULPS of an end, in units of integrand × distance there.
SLIVER_FACTOR = 1e3
# Searches for missed mass in one integral. Finding one hump can uncover another.
MAX_SEARCHES = 5
# A divergent integral's value without its poles is kept if its relative error is below this.
FAINT_POLE = 1e-4
# An integral diverges if unresolved pieces with a large weight could add this share of it.
DIVERGENT_SHARE = 1e-3
# A tail is light if its logarithm about doubles within this factor of distance from the median.
LIGHT_TAIL_RATIO = 4
# An integral diverges if its integrand still grows where the density is below accuracy ** this.
DIVERGENCE_DEPTH = 10
# The values of a slow density that are kept for the next expectation.
REMEMBERED_POINTS = 200_000


class PieceIntegral:
    """∫ h(g(x)) f(x) dx over the pieces of a partition. `nodes` show the scale of x.

    Every integral is taken together with that of f, which must give the mass that the cdf does.
    """

    @quietly
    def __init__(self, partition: Partition, nodes: Array, accuracy: float) -> None:
        self._partition, self._accuracy, self._within = partition, accuracy, EVERYWHERE
        base, pieces = partition.base, partition.pieces
        is_slow = base.hints.cost > CHEAP_COST
        self._logpdf = Remembered(base.logpdf, REMEMBERED_POINTS) if is_slow else base.logpdf
        width = pieces.x[:, 1] - pieces.x[:, 0]
        narrow = pieces.sloped & (width < POLE_ULPS * ulp(pieces.x[:, 0]))
        narrow &= np.isfinite(width + pieces.high - pieces.low)
        self._constant = (pieces.status == Status.FLAT) | narrow
        self._points = partition.point_masses(self._constant)
        self._values = PieceValues(pieces.take(np.flatnonzero(pieces.sloped & ~narrow)), accuracy)
        self._beyond_floats = beyond_floats(partition, accuracy)
        self._complete = True
        cuts = cuts_for_quadrature(base, pieces, nodes)
        self._mesh = self._graded(cut(self._values.pieces, cuts))

    def _graded(self, pieces: Pieces) -> tuple[Pieces, MassCheck]:
        """Pieces, cut so that none is far wider than its distance from a singularity."""
        base, ends = self._partition.base, self._values.ends
        singular = np.concatenate([base.support, base.hints.peaks, ends.x[ends.singular]])
        pieces = cut(pieces, graded_cuts(pieces.x, np.unique(singular)))
        return pieces, MassCheck(base, pieces.x, self._accuracy)

    @quietly
    def over(self, within: tuple[float, float], points: Array = NO_POINTS) -> "PieceIntegral":
        """The integral where g lies `within` a closed interval, cut where g is one of `points`."""
        part, (lo, hi), whole = copy.copy(self), within, self._partition.pieces
        inside = (whole.low >= lo) & (whole.low <= hi)
        part._within, part._points = within, self._partition.point_masses(self._constant & inside)
        pieces, points = self._mesh[0], np.unique(points)
        count = strictly_inside(points, pieces.low, pieces.high)[1].sum()
        stride = int(count // (4 * MAX_PIECES)) + 1
        levels = np.union1d(within, points[::stride])
        part._complete = stride == 1 and not self._beyond_floats.holds(levels).any()
        pieces = cut(pieces, np.unique(crossings(pieces, levels)[2]))
        middle = pieces.low / 2 + pieces.high / 2
        part._mesh = self._graded(pieces.take(np.flatnonzero(~((middle < lo) | (middle > hi)))))
        return part

    @quietly
    def expect(self, weight: Weight) -> Expectation:
        """The expectation of a function of g(X)."""

        def function(y: Array, size: Array, _: Array) -> tuple[Array, Array]:
            return weight(y if self._within == EVERYWHERE else np.clip(y, *self._within), size)

        found = self._average(function, 0)
        if not np.isfinite(found.value):
            found = self._without_earlier_poles(function, found)
        size, sign = weight(self._points.values, np.log(np.abs(self._points.values)))
        points = np.exp(size) * self._points.masses
        value, scale = found.value + float((sign * points).sum()), found.size + points.sum()
        if not np.isfinite(value):
            rest = found.without_poles + float((sign * points).sum())
            return Expectation(value, np.inf, 0.0, found.diagnosis, rest)
        beyond, divergent = self._beyond_table(function)
        if divergent:
            return Expectation(divergent, np.inf)
        found = found._replace(error=found.error + beyond)
        lost, largest, signs = self._unresolved(weight)
        if lost > DIVERGENT_SHARE * scale and largest > 0.1 / DIVERGENT_SHARE * scale:
            return Expectation(float(np.sum(signs * np.inf)), np.inf)
        # Unresolved mass above MAX_DROPPED is an overall error of the law, so is not stated twice.
        warned = self._partition.share(Status.UNRESOLVED) > MAX_DROPPED
        error = (0.0 if warned else found.error + lost) if self._complete else np.inf
        return self._diagnosed(Expectation(value, scale, error))

    def _without_earlier_poles(self, function: LogWeight, found: Expectation) -> Expectation:
        """A divergent integral, judged again if the tails of X itself come from poles."""

        def log_weight(x: Array) -> Array:
            ends, piece = self._mesh[0].x, self._values.pieces.holding(x)
            inside = ((x[:, None] > ends[:, 0]) & (x[:, None] <= ends[:, 1])).any(axis=1)
            return np.where(inside, self._terms(function, 0, piece, x, 0 * x)[0], -np.inf)

        if (ends := pole_cut(self._partition.base, log_weight)) is None:
            return found
        x = np.extract(np.isfinite(ends[:2]), ends[:2])
        part, pieces = copy.copy(self), cut(self._mesh[0], x)
        kept = (pieces.x[:, 0] >= ends.lo) & (pieces.x[:, 1] <= ends.hi)
        part._mesh = self._graded(pieces.take(np.flatnonzero(kept)))
        rest = part._average(function, 0)
        if ends.is_remote:
            return rest
        # The value is quoted only if it does not depend on where the cut is.
        base = self._partition.base
        at_cut = np.exp(log_weight(x) + base.logpdf(x)) @ np.abs(x - base.quartiles[1])
        if not at_cut + rest.error < FAINT_POLE * rest.size < np.inf:
            return found
        without = _rounded(rest.value, rest.size, rest.error + at_cut)
        return found._replace(diagnosis=NEAR_POLE, without_poles=without)

    def _diagnosed(self, found: Expectation) -> Expectation:
        """An expectation, with any mass beyond the floats as the cause of its error."""
        if not (far := self._beyond_floats).mass:
            return found
        return found._replace(diagnosis=Diagnosis(far.cause, False), beyond_floats=far.mass)

    @quietly
    def entropy(self) -> Expectation:
        """E[log |g′(X)| − log f(X)], which is the entropy of g(X) if g is one-to-one."""

        def surprise(_: Array, log_slope: Array, height: Array) -> tuple[Array, Array]:
            return np.log(np.abs(log_slope - height)), np.sign(log_slope - height)

        return self._diagnosed(self._average(surprise, 1))

    def _average(self, function: LogWeight, order: int) -> Expectation:
        """The integral of a function of g, or of g′ if `order` is 1, times the density of X."""
        values, remote = self._values, self._partition.remote_poles
        pieces, check = self._mesh
        integrate = partial(self._integrate, function, order)
        found, mass = integrate(pieces, remote)
        for _ in range(MAX_SEARCHES):
            if not (np.isfinite(found.value) and len(at := check.search(mass))):
                break
            # Later integrals start from these cuts.
            self._mesh = pieces, check = self._graded(cut(pieces, at))
            found, mass = integrate(pieces, remote)
        if not np.isfinite(found.value):
            poles = np.intersect1d(found.diverges[np.isfinite(found.diverges)], values.ends.x)
            rest = integrate(pieces, np.union1d(remote, poles))[0] if len(poles) else found
            without = _rounded(rest.value, rest.size, rest.error)
            without = without if rest.error < FAINT_POLE * rest.size < np.inf else np.nan
            return Expectation(found.value, np.inf, 0.0, at_pole(poles), without)

        allowed, continued = self._accuracy * found.size, 0.0
        if self._extrapolated_bound(function, order) > allowed:
            other = integrate(pieces, remote, CHECK_ULPS)[0]
            continued = np.nan_to_num(budget.MARGIN * abs(other.value - found.value), nan=np.inf)
        # Cancellation in g errs by far more than quadrature estimates: redo in multiple precision.
        inexact = found.error > allowed or continued > budget.PROMISE * allowed
        if inexact and pieces.curve.exact and len(values.pieces) < MAX_PRECISE_PIECES:
            few = continued and values.rounded[order].sum() <= MAX_PRECISE_POLES
            ulps, continued = (0.0, 0.0) if few else (POLE_ULPS, continued)
            found, mass = integrate(pieces, remote, ulps, budget.WARNING * self._accuracy)
        value, error = found.value, found.error
        off = check.disagrees(mass)
        if np.isfinite(value) and len(rows := np.flatnonzero(off | check.lacking(mass))):
            weights = self._weights(function, order, pieces.x[rows])
            value, error = check.corrected(found, mass, rows, weights)
            # Entropy (order 1) averages log f, which is off by the normalisation error of f.
            error += order * budget.MARGIN * abs(check.masses.sum() - mass.value)
        total = self._partition.total
        return Expectation(value / total, found.size / total, (error + continued) / total)

    def _terms(
        self, function: LogWeight, order: int, piece: Array, x: Array, dx: Array, *how: float
    ) -> tuple[Array, Array, Array]:
        """log |h|, the sign of h, and log f at x + dx. `how` is passed on to `PieceValues`."""
        height = self._logpdf(x, dx)
        height[~(np.abs(height) < MAX_LOG_DENSITY)] = np.nan
        y, size = self._values(piece, x, dx, order, *how)
        return *function(y, size, height - np.log(self._partition.total)), height

    def _integrate(
        self, function: LogWeight, order: int, pieces: Pieces, left_out: Array, *how: float
    ) -> list[Integral]:
        """The integrals of h·f and of f over a mesh."""
        base, values, x = self._partition.base, self._values, pieces.x
        parent = values.pieces.holding(x[:, 0])

        def integrand(row: Array, x: Array, dx: Array) -> tuple[Array, Array]:
            size, sign, height = self._terms(function, order, parent[row], x, dx, *how)
            return np.array([size + height, height]), np.array([sign, np.ones(len(x))])

        end = 2 * parent[:, None] + np.arange(2)
        # Treat an end at x = 0 as singular too: g may vary there on a scale too fine to detect.
        steep = (x == values.ends.x[end]) & (values.singular[order][end] | (x == 0))
        closest = np.where(steep | is_peak(base, x), TINY, 0.0)
        return integrate_rows(integrand, x, closest, base.quartiles[1], self._accuracy, left_out)

    def _extrapolated_bound(self, function: LogWeight, order: int) -> float:
        """A bound on the part of the integral in which g is extrapolated to a singular end."""
        ends, end = self._values.ends, np.flatnonzero(self._values.rounded[order])
        if not len(end := end[among(ends.x[end], self._mesh[0].x.ravel())]):
            return 0.0
        distance = np.minimum(POLE_ULPS * ulp(ends.x[end]), ends.width[end] / 4)
        x, dx = two_sum(ends.x[end], (1 - 2 * (end % 2)) * distance)
        size, _, height = self._terms(function, order, end // 2, x, dx)
        return SLIVER_FACTOR * float(np.nansum(np.exp(size + height) * distance))

    def _weights(self, function: LogWeight, order: int, ends: Array) -> Array:
        """The function being averaged, at three points in each interval of `ends`: shape (3, n)."""
        lo, hi = ends.T
        centre = self._partition.base.quartiles[1]
        lo = np.where(np.isinf(lo), np.maximum(hi - 10 * np.abs(hi - centre), -HUGE), lo)
        hi = np.where(np.isinf(hi), np.minimum(lo + 10 * np.abs(lo - centre), HUGE), hi)
        x, dx = two_sum(lo, (hi - lo) * np.array([[1e-3], [0.5], [1 - 1e-3]]))
        piece = np.tile(self._values.pieces.holding(ends[:, 0]), len(x))
        size, sign, _ = self._terms(function, order, piece, x.ravel(), dx.ravel())
        return np.asarray(np.nan_to_num(sign * np.exp(size)).reshape(x.shape))

    def _beyond_table(self, function: LogWeight) -> tuple[float, float]:
        """Judge the integral over the far tails in which a tabulated base is only extrapolated.

        Returns its estimated size, and ±inf if it seems to diverge there or else 0.
        """
        (x, spread), ends = self._table_ends, self._mesh[0].x
        x = x[((x[:, 1:] > ends[:, 0]) & (x[:, 1:] <= ends[:, 1])).any(axis=1)]
        if not len(x):
            return 0.0, 0.0
        flat = x.ravel()
        terms = self._terms(function, 0, self._values.pieces.holding(flat), flat, 0 * flat)
        size, sign, height = (np.reshape(term, x.shape) for term in terms)
        logs = size + height
        level = logs[:, 1] - logs[:, 0] > -budget.PROMISE * self._accuracy * -height[:, 1]
        deep = height[:, 1] < np.log(self._accuracy) * DIVERGENCE_DEPTH
        # Where a density drops off a step, both points lie at its foot and show no trend.
        level &= np.isfinite(logs[:, 0]) & deep & (height[:, 1] < height[:, 0] - 1)
        # A tail may close in on a value short of its end, where the density overstates its mass.
        least_log = ErrorModel(self._partition.base.errors().general).least_log
        mass = np.fmin(height[:, 1] + np.log(spread), 0.95 * least_log + np.log(-2 * least_log))
        added = np.nansum(np.exp(size[:, 1] + mass))
        return float(added), float(np.sum(sign[level, 1] * np.inf))

    @lazy
    def _table_ends(self) -> tuple[Array, float]:
        """(x at log tail 0.5 and 0.95 × `least_log`, a row per light tail; max |x − median|)."""
        base = self._partition.base
        least_log = ErrorModel(base.errors().general).least_log
        logs = least_log * np.array([0.5, 0.95])
        sides = [side for side in (0, 1) if np.isinf(base.support[side]) and np.exp(logs[1])]
        x = np.reshape([far_quantiles(base, logs, bool(side)) for side in sides], (-1, 2))
        distance = np.abs(x - base.quartiles[1])
        light = distance[:, 1] < LIGHT_TAIL_RATIO * distance[:, 0]
        return x[light], float(distance[light].max(initial=0))

    def _unresolved(self, weight: Weight) -> tuple[float, float, Array]:
        """For unresolved pieces: (estimated sum, max |weight| nearby, signs of the main terms)."""
        partition, pieces = self._partition, self._partition.pieces
        lost = np.flatnonzero(pieces.status == Status.UNRESOLVED)
        beside = np.clip(lost[:, None] + np.array([-3, -2, -1, 1, 2, 3]), 0, len(pieces) - 1)
        y = pieces.y[beside].reshape(len(lost), 12)
        known = np.isfinite(y) & (y >= self._within[0]) & (y <= self._within[1])
        size, sign = np.full(y.shape, -np.inf), np.zeros(y.shape)
        if not known.any():
            return 0.0, 0.0, sign
        size[known], sign[known] = weight(y[known], np.log(np.abs(y[known])))
        added = np.exp(size + partition.log_masses[lost, None]) / partition.total
        signs = np.unique(sign[added >= DIVERGENT_SHARE * added.max()])
        return float(added.max(axis=1).sum()), float(np.exp(size.max())), signs


def _rounded(value: float, size: float, error: float) -> float:
    """The value of an integral, to the decimals that its error leaves."""
    decimals = -np.ceil(np.log10(max(error, EPS * size)))
    return round(value, int(decimals)) if np.isfinite(decimals) else value
