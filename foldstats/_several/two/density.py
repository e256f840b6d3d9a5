"""The part of the law that has a density: from the bulk of the inputs, or from their tails."""

from functools import partial

import numpy as np
from scipy import special

from ..._errors import FoldError, muted
from ..._laws.error_model import ErrorModel, Quantity, combined, exact_down_to, record, recorded
from ..._laws.hints import Hints
from ..._laws.interface import EVERYWHERE, NO_POINTS, Expectation, Law, Random, Weight
from ..._laws.intervals import refined_near_one
from ..._laws.numerical import ContinuousLaw, NumericalHints
from ..._maps.several.function import Function
from ..._numerics import budget
from ..._numerics.arrays import EPS, SMALL, TINY, Array, Offset, among, offsets, ulp
from ..._numerics.cache import lazy
from ..._numerics.limits import with_limits
from ..._numerics.work import least_needed_log
from ..inputs import Inputs
from ..scores import Scores
from .axis import Axis, simplest
from .expect import over_cells
from .plane import Plane
from .sweep import ABOVE, BELOW, DENSITY
from .window import FAR_SERIES, WindowLaw

# A tail too heavy for the window is integrated over y, beyond the quantile of this probability.
HEAVY_FROM = 1e-3
# Below this tail probability, a copula can put an input nearer to its end than floats resolve.
LEAST_BESIDE_AN_END = 1e-20
# A tail is light if the bulk ends within this many spreads of g.
LIGHT_SPREADS = 1e4
# The bulk alone serves a table that is exact for up to this many e-folds more than the bulk is.
FAINT_SLACK = 5
# A log density or log probability below this is taken for −inf.
STRAY_LOG = -1e4
# log10 of the distances at which the support is probed. Each distance is the square of the last.
DECADES = 2.0 ** np.arange(-1, 7)
# g is unbounded if its extreme over the probes grows by this share of the step before, like log x.
DIVERGING_MOVE_RATIO = 0.4
# The scores at which the inputs' far tails are probed. At the last, an integrand that converges
# has fallen below the share LAST_SHARE of its integral.
FAR_SCORES, LAST_SHARE = np.linspace(-36, 36, 97), 1e-60
# The distances from the median, in spreads of g, at which the tail of a pole is probed.
POLE_PROBES = np.array([10, 30, 100, 1e3, 1e5])


class DensityLaw(ContinuousLaw):
    """The law of g(a, b), conditional on g not being flat there, which has probability `total`."""

    def __init__(self, g: Function, inputs: Inputs, plane: Plane, total: float) -> None:
        self._g, self._inputs, self._total, self.accuracy = g, inputs, total, plane.rtol
        self._plane = plane
        self._bulk = bulk = WindowLaw(plane, total, self.accuracy)
        self.singular, self.hints.cost = bulk.singular, bulk.hints.cost
        ends = np.abs([law.support for law in inputs.laws])
        crowded = inputs.links and ((ends > 0) & (ends < np.inf)).any()
        self._least_log = float(np.log(LEAST_BESIDE_AN_END if crowded else SMALL))

    def errors(self) -> ErrorModel:
        return combined([exact_down_to(self._least_log), self._inputs.errors(), recorded(self)])

    @property
    def hints(self) -> Hints:
        return _DensityHints(self)

    @property
    def bulk(self) -> Law:
        return self._bulk

    @lazy
    def _full(self) -> WindowLaw:
        """The law on a window that reaches the end of the floats, if g can be followed there."""
        if self._bulk.outside > SMALL:
            try:
                with muted():
                    plane = Plane(self._g, self._inputs, TINY, self.accuracy)
            except FoldError:
                return self._bulk
            if plane.outside < self._plane.outside:
                return WindowLaw(plane, self._total, self.accuracy)
        return self._bulk

    @lazy
    def support(self) -> tuple[float, float]:
        return _support_of(self._plane)

    @lazy
    def _trusted(self) -> Array:
        """Roughly, the range of y in which the bulk leaves out nothing that matters."""
        tail = self._bulk.outside / self.accuracy
        if not 0 < tail < HEAVY_FROM or np.isinf(self._bulk.support).any():
            return np.array(EVERYWHERE)
        return self._plane.rough_quantiles(np.array([tail]))[:, 0]

    @lazy
    def _shown(self) -> Array:
        """The range of y in which the far tails of the inputs can add no pole or heavy tail."""
        plane, ends = self._plane, np.array(self._bulk.support)
        is_light = np.abs(ends - self.quartiles[1]) < LIGHT_SPREADS * plane.spread
        is_light &= not plane.sweep.surface.may_have_poles
        return np.where(is_light | np.isfinite(self.support), EVERYWHERE, ends)

    @lazy
    def quartiles(self) -> Array:
        return self._bulk.quartiles

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return with_limits(partial(self._logs, what=DENSITY), self.singular, y, dy)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return np.asarray(np.exp(self._logs(y, offsets(y, dy), ABOVE if upper else BELOW)))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        value = self._logs(y, dy := offsets(y, dy), ABOVE if upper else BELOW)
        return refined_near_one(value, lambda at: self.tail(y[at], dy[at], not upper))

    def _logs(self, y: Array, dy: Array, what: int) -> Array:
        # Skip the bulk window for y far down a heavy tail, where it would be slow and of no use.
        ends = self._trusted
        near = ~((y < ends[0]) & (what <= 0) | (y > ends[1]) & (what >= 0))
        near |= ~(np.abs(y) > FAR_SERIES * self._plane.spread)
        lo, hi = self.support
        near |= ~((y > lo) & (y < hi))
        value, error = np.full(len(y), -np.inf), np.zeros(len(y))
        value[near], error[near] = self._bulk.logs(y[near], dy[near], what)
        inside = ((y - lo) + dy > 0) & ((y - hi) + dy < 0)
        # For a density, the log of the width in y over which the mass outside the window may lie.
        width = 0.0 if what else np.log(np.abs(y) / 100 + self._plane.spread)
        far = inside & ~(value + width >= np.log(self._bulk.outside / self.accuracy))
        if least_needed_log() > np.log(self._bulk.outside / self.accuracy) - FAINT_SLACK:
            far &= ~near | (y < self._shown[0]) | (y > self._shown[1])
        if far.any():
            full = self._full
            value[far], error[far] = full.logs(y[far], dy[far], what)
            if full.outside > SMALL:
                lacking = np.exp(np.log(full.outside) - value - width)
                # A gap in the support is no reason for doubt.
                gap = (y > self.hints.marks[0]) & (y < self.hints.marks[-1]) & (value == -np.inf)
                error[far] += np.where(gap & (what == DENSITY), 0.0, lacking)[far]
        # So far beyond the window, only stray ends of contours are left.
        value[value < STRAY_LOG] = -np.inf
        error[value < self._least_log] *= self._full.outside > SMALL if far.any() else 1
        # Report no error at y + dy beside a singular value y: only tables and limits ask for those.
        error[(dy != 0) & among(y, self.singular)] = 0.0
        cause = (
            "it lies too far in a tail, or too near to a singular value, to follow g. If g has a "
            "constant term, take that out."
        )
        quantity = Quantity.DENSITY if what == DENSITY else Quantity.TAIL
        record(self, quantity, y, value, np.minimum(error, 1), self.accuracy, cause)
        return value

    def direct_sample(self, size: int, random: Random) -> Array:
        y, flat = self._plane.onto_levels(self._g(self._inputs.sample(size, random)))
        return np.where(flat, np.nan, y)

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        plane, (lo, hi) = self._plane, within
        y, mass = plane.grid
        sizes = np.exp(weight(y, np.log(np.abs(y)))[0]) * mass * ((y >= lo) & (y <= hi))
        cuts = plane.rough_quantiles(np.array([HEAVY_FROM]))[:, 0]
        size = float(np.nansum(sizes[(y >= cuts[0]) & (y <= cuts[1])]))
        heavy = [self._is_heavy(weight, side, within[side], size) for side in (0, 1)]
        if any(heavy) and self._lies_in_window(weight, within, size):
            heavy = [False, False]
        ends = np.clip(np.where(heavy, cuts, EVERYWHERE), lo, hi)
        found = self._over_cells(weight, np.union1d(ends, np.clip(points, *ends)), size)
        over_y = partial(super().expect, weight, points=points)
        if not found.error <= budget.PROMISE * self.accuracy * found.size:
            return over_y(within)
        tails = [over_y(part) for part in ((lo, ends[0]), (ends[1], hi)) if part[0] < part[1]]
        found = Expectation.mixed(np.ones(len(tails) + 1), [found, *tails])
        for side in np.flatnonzero(np.array(heavy) & np.isinf(within)):
            found = self._with_rest(found, weight, int(side))
        return found

    def _lies_in_window(self, weight: Weight, within: tuple[float, float], size: float) -> bool:
        """Whether the far tails of the inputs add nothing to an expectation, and g has no pole.

        One at an end of an input's support does not count if the density outruns it.
        """
        axes = [Scores(law)(FAR_SCORES) for law in self._inputs.laws]
        x = np.array([*map(np.ravel, np.meshgrid(*axes, indexing="ij"))])
        y, area = self._g(x), np.add.outer(*(np.log(np.gradient(axis)) for axis in axes))
        logs = weight(y, np.log(np.abs(y)))[0] + self._inputs.logpdf(x) + area.ravel()
        shares = np.where(
            (y < within[0]) | (y > within[1]) | (area.ravel() == -np.inf), 0, np.exp(logs) / size
        )
        depth = np.maximum.outer(*np.abs([FAR_SCORES] * 2)).ravel()
        window = -special.ndtri(self._plane.outside)
        is_light = shares[depth > window - 1].sum() < self.accuracy / budget.MARGIN
        is_falling = shares[depth == depth.max()].sum() < LAST_SHARE
        return bool(is_light and is_falling and not self._full.plane.has_inner_pole)

    def _with_rest(self, found: Expectation, weight: Weight, side: int) -> Expectation:
        """`found`, with the tail beyond the widest window added to its error; ±inf if divergent."""
        end = self._full.support[side]
        if not np.isfinite(found.value) or np.isinf(end) or np.isfinite(self.support[side]):
            return found
        y = end / np.array([1e20, 1e10])
        size, sign = weight(y, np.log(np.abs(y)))
        near, far = size + self._full.log_tail(y, 0.0, bool(side))
        if abs(y[0]) < 1e10 * self._plane.spread or far == -np.inf:
            return found
        if far > near - 1e-3:
            return found._replace(value=found.value + sign[1] * np.inf, size=np.inf)
        return found._replace(error=found.error + float(np.exp(2 * far - near)))

    def _over_cells(self, weight: Weight, levels: Array, size: float) -> Expectation:
        """The double integral, to a tolerance that is set by a guess at its size."""
        if len(levels) < 2:
            return Expectation(0.0, 0.0)
        sweep, size = self._plane.sweep, size if 0 < size < np.inf else 1.0
        total = self._total
        for _ in range(3):
            found = over_cells(sweep, weight, levels, self.accuracy * size)
            if not 0 < found.size < size / 10:
                break
            size = found.size
        return Expectation(found.value / total, found.size / total, found.error / total)

    def _is_heavy(self, weight: Weight, side: int, bound: float, size: float) -> bool:
        """Whether the weight could matter beyond the window, or has to be followed to a pole."""
        plane, sign = self._plane, 2 * side - 1
        end = sign * min(sign * plane.range[side], sign * bound)
        if end == self.support[side] and np.isfinite(end):
            return False
        if end != bound and plane.sweep.surface.may_have_poles:
            end = end if np.isfinite(self._full.support[side]) else sign * np.inf
        if np.isinf(end):
            return not self._is_faint_logarithm(weight, side, size)
        there = weight(np.array([end]), np.log(np.abs([end])))[0][0]
        return not there + np.log(plane.outside) <= np.log(self.accuracy * size)

    def _is_faint_logarithm(self, weight: Weight, side: int, size: float) -> bool:
        """Whether the tail that a pole makes is light, and adds nothing beyond the bulk."""
        if np.isfinite(self._plane.range[side]):
            return False
        y = self.quartiles[1] + (2 * side - 1) * self._plane.spread * POLE_PROBES
        # The far probes are costly beside a pole that has any mass.
        if self._bulk.tail(y[:1], 0.0, bool(side))[0] > self.accuracy:
            return False
        logs = self._bulk.log_tail(y, 0.0, bool(side))
        terms = (weight(y, np.log(np.abs(y)))[0] + logs)[logs > -np.inf]
        is_falling = logs[-1] == -np.inf and not (np.diff(terms) > 0).any()
        return bool(is_falling and (terms < np.log(self.accuracy * size)).all())


class _DensityHints(NumericalHints):
    @lazy
    def marks(self) -> Array:
        return self._law.bulk.hints.marks


def _support_of(plane: Plane) -> tuple[float, float]:
    """The range of g on the whole support of the inputs, or a wider one."""
    g = plane.sweep.surface
    (t, t_level), (s, s_level) = _far_points(g.outer), _far_points(g.inner)
    t, s = map(np.ravel, np.meshgrid(t, s))
    level, y = np.maximum.outer(s_level, t_level).ravel(), g.attempt(t, s)
    noise, ends = np.nan_to_num(4 * g.noise(t, s, y), posinf=0.0), []
    flat = np.isin(y, plane.sweep.level)
    for side, seen in zip((-1, 1), plane.range, strict=True):
        values = np.where(flat, -np.inf, np.fmax(side * y - noise, -np.inf))
        far, farther, last = (values[level <= k].max() for k in len(DECADES) - np.array([2, 1, 0]))
        moved = last - farther
        # Whether the extreme of g is attained at the farthest probes, as a limit would be.
        reached = values[level == len(DECADES)].max(initial=-np.inf) >= last - 1e-9 * abs(last)
        diverges = moved > DIVERGING_MOVE_RATIO * (farther - far) + 8 * ulp(last)
        if np.isinf(seen) or last == np.inf or diverges:
            end = np.inf
        elif last > side * seen + 1e-9 * abs(seen) and reached:
            error = moved + 2 * noise[values.argmax()] + 8 * ulp(last)
            end = simplest(np.array([last]), np.array([error]))[0]
        elif seen in plane.critical[0] and last <= side * seen + 1e-9 * abs(seen):
            end = side * seen
        else:
            # The extreme lies on the edge of the window, in a valley that the points have missed.
            end = 0.0 if max(side * seen, last) <= 0 else np.inf
        ends.append(float(side * end) + 0.0)
    return ends[0], ends[1]


def _far_points(axis: Axis) -> tuple[Array, Array]:
    """Values of an input, and for each its level: 0 in the window, and rising with the distance."""
    points = [axis.clip(axis.nodes, strictly=True)]
    levels: list[Array] = [np.zeros(len(axis.nodes))]
    for side, edge, end in zip((-1, 1), axis.ends, axis.law.support, strict=True):
        if edge != end:
            gaps = np.maximum(abs(end - edge) / 10.0**DECADES, 2 * EPS * abs(end))
            far = edge + side * axis.spread * 10.0**DECADES
            points.append(far if np.isinf(end) else end - side * gaps)
            levels.append(1.0 + np.arange(len(DECADES)))
    return np.concatenate(points), np.concatenate(levels)
