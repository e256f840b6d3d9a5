"""The part of a sum that has a density, read from windows that are built as they are needed."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._numerics import budget
from ..._numerics.arrays import BLOCK, EPS, HUGE, TINY, Array, Offset, offsets, ulp
from ..._numerics.cache import lazy
from ..error_model import ErrorModel, ErrorSource, LocalErrorSource, Quantity
from ..hints import Features, Hints
from ..integrals.features import clusters, joined, measured
from ..interface import Part
from ..numerical import ContinuousLaw, LogTailLaw, NumericalHints
from ..quantiles import Quantiles
from ..tables.log_fit import LEAST_LOG
from .kinks import Kinks
from .outline import Outline
from .transform import Chernoff, Line
from .window import CLEAR_POINTS, DISTURBED_STEPS, Reading, Window

# Each window reaches this many times further from the centre, or nearer to an end, than the last.
OUTWARD_RATIO, ENDWARD_RATIO = 4.0, 8.0
# Windows come no nearer to an end than this share of its size: rounding rules there.
NEAREST_TO_END = 1e-11
# A window is halved, at most MAX_WINDOW_HALVINGS times, if rounding spoils its tail and that is
# more than MAX_LOSS times smaller than the tilted mass.
MAX_WINDOW_HALVINGS, MAX_LOSS = 7, 300
# The relative error of the place of a term's mass, which all lattices share. Empirical.
PLACE_ERROR = 2e-14


class SumDensity(LogTailLaw, ContinuousLaw):
    """A sum, given that at least one term comes from the `rest` of its line.

    Parameters
    ----------
    log_total
        The logarithm of the probability of that.
    single
        The cases in which exactly one term does, if they are known exactly.
    grain
        The spacing of the values of the sum, if it has point masses that a density stands for.
    cause
        As in `ErrorSource`, for an answer whose error is above `rtol`.
    """

    def __init__(
        self,
        lines: Sequence[Line],
        log_total: float,
        single: Part | None,
        kinks: Kinks,
        support: tuple[float, float],
        rtol: float,
        cause: str,
        grain: float = 0.0,
    ) -> None:
        self._lines, self._log_total, self._single, self._kinks = lines, log_total, single, kinks
        self.support, self._rtol, self._cause, self._grain = support, rtol, cause, grain
        self.accuracy = rtol / budget.PROMISE
        self._windows: dict[tuple[float, float], Window | float | None] = {}
        # By side, the least distance from the centre at which the tail is known to have underflowed.
        self._vanished = {-1: np.inf, 1: np.inf}

    @lazy
    def outline(self) -> Outline:
        return Outline(self._lines)

    @lazy
    def singular(self) -> Array:
        exact = self._single.law.singular if self._single else ()
        return np.union1d(self._kinks.sharpest, exact)

    @lazy
    def quartiles(self) -> Array:
        return self.quantile(np.array([0.25, 0.5, 0.75]), False)

    @property
    def hints(self) -> Hints:
        return _SumDensityHints(self)

    def errors(self) -> ErrorModel:
        def log_error(quantity: Quantity, y: Array) -> Array:
            if quantity is not Quantity.MASS:
                return self._evaluate(quantity, y, np.zeros(len(y)))[1]
            # A point mass that the density stands for is within the error of the tail.
            return log_error(Quantity.TAIL, y) if self._grain else np.full(len(y), -np.inf)

        # The errors beside singular values change sign within a few steps, so no integral sees them.
        anywhere = partial(ErrorSource, self._cause)
        return ErrorModel(local=(LocalErrorSource(self._cause, self._rtol, log_error, anywhere),))

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return self._evaluate(Quantity.DENSITY, y, offsets(y, dy))[0]

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        logs = np.minimum(self._evaluate(Quantity.TAIL, y, offsets(y, dy))[0], 0)
        return np.where((y >= self.outline.centre) == upper, logs, np.log1p(-np.exp(logs)))

    def quantile(self, p: Array, upper: bool) -> Array:
        return Quantiles(self, self.marks_around(self.tail, p, upper))(p, upper)

    def marks_around(self, tail: Callable[[Array, Offset, bool], Array], p: Array, upper: bool) -> Array:
        """Values from the centre out to past some quantiles of a tail, in as few windows as can be."""
        marks = [np.array([self.outline.centre])]
        for side, edges in self._edges.items():
            levels = p if upper == (side > 0) else 1 - p
            least = levels[levels > 0].min(initial=1.0)
            count = 0
            while count + 1 < len(edges) and tail(edges[[count]], 0.0, side > 0)[0] >= least:
                marks.append(np.linspace(edges[count], edges[count + 1], 9))
                count += 1
        return np.unique(np.concatenate(marks))

    @lazy
    def _edges(self) -> dict[int, Array]:
        """By side, the edges of the windows from the centre outward."""
        centre, spread, edges = self.outline.centre, self.outline.spread, {}
        for side, end in zip((-1, 1), np.clip(self.support, -HUGE, HUGE), strict=True):
            reach = side * (end - centre)
            far = np.exp(np.arange(np.log(spread), np.log(reach / 2), np.log(OUTWARD_RATIO)))[1:]
            least = np.log(max(NEAREST_TO_END * abs(end), TINY))
            near = np.exp(np.arange(np.log(reach), least, -np.log(ENDWARD_RATIO)))[1:]
            near = near if abs(end) < HUGE else near[:0]
            edges[side] = np.concatenate([[centre], centre + side * far, end - side * near, [end]])
        return edges

    def _evaluate(self, quantity: Quantity, y: Array, dy: Array) -> Array:
        """The logarithms of the density or of the tail away from the centre, and of its error."""
        result = np.where(np.isnan(y), np.nan, np.full((2, len(y)), -np.inf))
        inside = ((y - self.support[0]) + dy >= 0) & ((y - self.support[1]) + dy <= 0)
        for side, edges in self._edges.items():
            own = np.flatnonzero(inside & (np.abs(y) <= HUGE) & ((y >= edges[0]) == (side > 0)))
            result[0, own] = self._exact(quantity, y[own], dy[own], side)
            index = np.maximum(np.searchsorted(side * edges, side * y[own]), 1)
            for k in np.unique(index):
                members = own[index == k]
                for at in np.split(members, range(BLOCK, len(members), BLOCK)):
                    ends = edges[k - 1], edges[k]
                    result[:, at] = self._within(*ends, side, quantity, y[at], result[0, at])
        if quantity is Quantity.TAIL:
            result[:, np.isin(y, self.support) & (dy == 0)] = -np.inf
        return np.asarray(result - self._log_total)

    def _exact(self, quantity: Quantity, y: Array, dy: Array, side: int) -> Array:
        """The logarithm of the share of the cases with a single term."""
        if self._single is None or not len(y):
            return np.full(len(y), -np.inf)
        weight, law = self._single
        is_tail = quantity is Quantity.TAIL
        return weight + (law.log_tail(y, dy, side > 0) if is_tail else law.logpdf(y, dy))

    def _within(
        self, inner: float, outer: float, side: int, quantity: Quantity, y: Array, exact: Array, depth: int = 0
    ) -> Array:
        """As `_evaluate`, between two edges. `exact` is the share that needs no lattice."""
        if (inner, outer) not in self._windows:
            self._windows[inner, outer] = self._window(inner, outer, side, depth)
        found, result = self._windows[inner, outer], np.array([exact, np.full(len(y), -np.inf)])
        if isinstance(found, Window):
            return self._refined(found, quantity, y, exact)
        if found is not None:
            beyond = side * y > side * found
            for ends, at in (((inner, found), ~beyond), ((found, outer), beyond)):
                if at.any():
                    result[:, at] = self._within(*ends, side, quantity, y[at], exact[at], depth + 1)
        return result

    def _window(self, inner: float, outer: float, side: int, depth: int) -> Window | float | None:
        """A window; or the place at which to halve it; or None if it holds no mass to speak of."""
        outline, width = self.outline, abs(outer - inner)
        if (distance := abs(inner - outline.centre)) > self._vanished[side]:
            return None
        lines = outline.lines_for(inner, outer, side)
        if distance and Chernoff(lines, width).saddle(inner, side)[1] < self._log_total + LEAST_LOG - 25:
            self._vanished[side] = min(distance, self._vanished[side])
            return None
        to_end = abs(outer - self.support[side > 0]) or width
        max_step = min(to_end / DISTURBED_STEPS, self._ripple_step(width))
        window = Window(lines, inner, outer, side, max_step, self._single is None)
        if depth < MAX_WINDOW_HALVINGS and (outer != self.support[side > 0] or not distance):
            y = np.array([inner, outer])
            tail, _, noise = window.read(window.steps[0], Quantity.TAIL, y)
            others = np.maximum(self._exact(Quantity.TAIL, y, 0 * y, side), self._log_total + LEAST_LOG)
            tail = np.abs(tail) + np.exp(others - window.log_unit)
            if not ((noise < self.accuracy * tail) | (window.peak(y) < MAX_LOSS * tail)).all():
                return inner / 2 + outer / 2
        return window

    def _ripple_step(self, width: float) -> float:
        # So far out that the whole bulk is a few steps wide, one large term makes the density.
        return self.outline.ripple_step if width < 256 * self.outline.spread else np.inf

    def _refined(self, window: Window, quantity: Quantity, y: Array, exact: Array) -> Array:
        """The logarithms of values and errors, from the first lattice that is good enough."""
        known, todo = np.exp(exact - window.log_unit), np.arange(len(y))
        value, error = np.zeros(len(y)), np.full(len(y), np.inf)

        def improve(at: Array, found: Reading) -> Array:
            """Take what is better than before, and return the points that a finer step could help."""
            better = found.error < error[at]
            value[at[better]], error[at[better]] = found.value[better], found.error[better]
            return at[error[at] > np.maximum(self.accuracy * (known + np.abs(value))[at], found.noise)]

        for step in window.steps:
            todo = improve(todo, window.read(step, quantity, y[todo]))
            for way in (-1, 1):
                near, far = step * DISTURBED_STEPS * np.array([1, CLEAR_POINTS + 1])
                if len(at := todo[self._kinks.is_clear(y[todo], way, near, far)]):
                    left = improve(at, window.extrapolated(step, quantity, y[at], way))
                    todo = np.setdiff1d(todo, np.setdiff1d(at, left))
            if not len(todo):
                break
        value = np.where(value > error * (quantity is Quantity.DENSITY), value, 0.0)
        # Errors that no lattice shows, as shifts of y times the rate at which the tail falls.
        shift = PLACE_ERROR * np.abs(y) + self._grain
        if window.steps[0] > self._ripple_step(window.width):
            shift += self.outline.term_size
        error += value * shift * (abs(window.tilt) + 1 / max(window.width, self.outline.spread))
        logs = np.log([value, error]) + window.log_unit
        return np.array([np.logaddexp(logs[0], exact), logs[1]])


class _SumDensityHints(NumericalHints):
    _law: SumDensity
    gains_by_tables = False
