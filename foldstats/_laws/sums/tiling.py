"""A sum at any value, from windows that are built as they are needed."""

from functools import partial
from typing import TypeAlias

import numpy as np

from ..._numerics import budget
from ..._numerics.arrays import BLOCK, HUGE, TINY, Array
from ..._numerics.limits import with_limits
from ..error_model import Quantity
from ..interface import Part
from ..tables.log_fit import LEAST_LOG
from . import asymptotes
from .asymptotes import QUANTITIES, SumAsymptote
from .kinks import Kinks
from .outline import SumOutline
from .transform import ROUNDING_DEPTH, Chernoff
from .window import Integrated, Window

# Each window reaches this many times further from the centre, or nearer to an end, than the last.
OUTWARD_RATIO, ENDWARD_RATIO = 4.0, 8.0
# Windows come no nearer to an end than this share of its size: rounding rules there.
NEAREST_TO_END = 1e-11
# Nor nearer than this share of the spread, if a density stands for point masses.
NEAREST_TO_MASSES = 1e-4
# A window is halved, at most MAX_WINDOW_HALVINGS times, if rounding spoils its tail, and in one
# place more than MAX_LOSS times as much as in another.
MAX_WINDOW_HALVINGS, MAX_LOSS = 7, 50
# A tail has vanished if its bound is this many e-folds below the least probability that is kept.
VANISHED_DEPTH = 25
# Across a window, the tilt for the cases without a large term makes at most this many e-folds.
MAX_SMALL_FALL = 200
# The windows, counted from the centre, in which an asymptote is tried.
CHECKPOINTS = np.geomspace(6, 500, 16).round().astype(int)

#: Windows whose values add up to those between two edges; or the place at which to halve that.
Tile: TypeAlias = list[Window] | float


class Tiling:
    """The computed part of a sum, whose probability is exp(`log_total`).

    `single` holds the cases with just one term from `rest`, if they are known exactly.

    Attributes
    ----------
    edges
        By side, the edges of the windows from the centre outward.
    """

    def __init__(
        self, outline: SumOutline, kinks: Kinks, single: Part | None, log_total: float, rtol: float
    ) -> None:
        self.outline, self._kinks, self._single, self._rtol = outline, kinks, single, rtol
        self._least, self._accuracy = log_total + LEAST_LOG, rtol / budget.PROMISE
        self.edges = {side: _edges(outline, side) for side in (-1, 1)}
        self._tiles: dict[tuple[float, float], Tile] = {}
        self._asymptotes: dict[tuple[int, int], SumAsymptote | None] = {}
        # By side, the least distance from the centre at which the tail is known to have vanished.
        self._vanished = {-1: np.inf, 1: np.inf}

    def logs(self, quantity: Quantity, y: Array, dy: Array) -> Array:
        """The logarithms of the density or of the tail away from the centre, and of its error."""
        result = np.where(np.isnan(y), np.nan, np.full((2, len(y)), -np.inf))
        lo, hi = self.outline.support
        room = np.minimum((y - lo) + dy, (hi - y) - dy)
        # The cdf is not 0 at the least value if that is a point mass.
        closed = quantity is not Quantity.TAIL or (y < hi) & bool(self.outline.grain)
        inside = ((room > 0) | (room == 0) & closed) & (np.abs(y) <= HUGE)
        for side, edges in self.edges.items():
            own = np.flatnonzero(inside & ((y >= edges[0]) == (side > 0)))
            index = np.maximum(np.searchsorted(side * edges, side * y[own]), 1)
            for k in CHECKPOINTS[index.max(initial=0) > CHECKPOINTS]:
                if asymptote := self._asymptote(side, k):
                    far, own, index = own[index > k], own[index <= k], index[index <= k]
                    result[:, far] = asymptote.with_errors(quantity, y[far], dy[far])
                    break
            for k in np.unique(index):
                members = own[index == k]
                for at in np.split(members, range(BLOCK, len(members), BLOCK)):
                    result[:, at] = self._within(edges[k - 1], edges[k], quantity, y[at], dy[at])
        return result

    def log_excess(self, y: float, side: int) -> tuple[float, float]:
        """The logarithms of E[(S − y)₊] with the terms capped, and of its error; or to the left."""
        ends = self.outline.beside(y, side)
        bounds = Chernoff(self.outline.capped(*ends), abs(ends[1] - y))
        windows = self._windows(bounds, ends, True, Integrated.EXCESS)
        found = self._added(windows, Integrated.EXCESS, np.array([y]), np.full(1, -np.inf))
        return found[0, 0], found[1, 0]

    def _asymptote(self, side: int, k: int) -> SumAsymptote | None:
        """The form that holds from the k-th window on a side outward, if any does."""
        if (side, k) not in self._asymptotes:
            y, end = self.edges[side][k - 1 : k + 1], self.outline.support[side > 0]
            logs = np.array([self._within(y[0], y[1], one, y, 0 * y)[0] for one in QUANTITIES])
            if np.isinf(end):
                forms = [asymptotes.one_large_term(self.outline.lines, side, y, logs)]
            elif abs(y[0] - end) < abs(y[0] - self.outline.centre):
                forms = [partial(self._exact, side), asymptotes.power_law(end, y, logs)]
            else:
                forms = []
            rtol = self._accuracy / budget.MARGIN
            found = (asymptotes.checked(form, y, logs, rtol) for form in forms if form)
            self._asymptotes[side, k] = next(filter(None, found), None)
        return self._asymptotes[side, k]

    def _exact(self, side: int, quantity: Quantity, y: Array, dy: Array) -> Array:
        """The logarithm of the share of the cases with a single term."""
        if self._single is None:
            return np.full(len(y), -np.inf)
        weight, law = self._single
        if quantity is Quantity.TAIL:
            return weight + law.log_tail(y, dy, side > 0)
        return weight + with_limits(law.logpdf, law.singular, y, dy)

    def _within(
        self, inner: float, outer: float, quantity: Quantity, y: Array, dy: Array, depth: int = 0
    ) -> Array:
        """As `logs`, between two edges that are `depth` halvings from those of `edges`."""
        side = 1 if outer > inner else -1
        if (inner, outer) not in self._tiles:
            self._tiles[inner, outer] = self._tile(inner, outer, side, depth)
        if isinstance(tile := self._tiles[inner, outer], list):
            times = Integrated(QUANTITIES.index(quantity))
            return self._added(tile, times, y, self._exact(side, quantity, y, dy))
        result, beyond = np.empty((2, len(y))), side * y > side * tile
        for ends, at in (((inner, tile), ~beyond), ((tile, outer), beyond)):
            if at.any():
                result[:, at] = self._within(*ends, quantity, y[at], dy[at], depth + 1)
        return result

    def _added(self, windows: list[Window], times: Integrated, y: Array, logs: Array) -> Array:
        """The logarithms of exp(`logs`) plus the values of some windows, and of their error."""
        total = np.array([logs, np.full(len(y), -np.inf)])
        for window in windows:
            total = np.logaddexp(total, window.logs(times, y, total[0], self._rtol, self._kinks))
        return total

    def _tile(self, inner: float, outer: float, side: int, depth: int) -> Tile:
        outline, y = self.outline, np.linspace(inner, outer, 3)
        if (distance := abs(inner - outline.centre)) > self._vanished[side]:
            return []
        bounds = Chernoff(outline.capped(inner, outer), abs(outer - inner))
        if distance and bounds.saddle(inner, side)[1] < self._least - VANISHED_DEPTH:
            self._vanished[side] = min(distance, self._vanished[side])
            return []
        # Beside an end that one term reaches, the cases with more may be of no account.
        exact, is_last = self._exact(side, Quantity.TAIL, y, 0 * y), outer in outline.support
        slight = exact[: 2 if is_last else 3].min() - ROUNDING_DEPTH
        if distance and slight > -np.inf and bounds.saddle(inner, side, single=False)[1] < slight:
            return []
        may_halve = depth < MAX_WINDOW_HALVINGS and not (is_last and distance)
        if may_halve and bounds.saddle(y[1], side)[1] < self._least - VANISHED_DEPTH:
            return float(y[1])
        windows = self._windows(bounds, (inner, outer), self._single is None, Integrated.TAIL)
        if may_halve:
            log_tail, log_noise = _rounding(windows, y)
            spoilt = log_noise - np.logaddexp(log_tail, exact)
            worst = np.max(np.minimum(spoilt, log_noise - self._least))
            if not worst < max(np.log(self._accuracy), np.log(MAX_LOSS) + spoilt.min()):
                return float(y[1])
        return windows

    def _windows(
        self, bounds: Chernoff, ends: tuple[float, float], single: bool, deepest: Integrated
    ) -> list[Window]:
        """One window; or in a heavy tail, those of the cases with and without a large term."""
        window = partial(Window, outline=self.outline, ends=ends, single=single, deepest=deepest)
        if (apart := self.outline.by_large_terms(bounds.lines, *ends)) is None:
            return [window(bounds)]
        large, small = (Chernoff(lines, abs(ends[1] - ends[0])) for lines in apart)
        # Bounds are loose here, so the cases without a large term are judged by a lattice's tail.
        windows, side = [window(large)], 1 if ends[1] > ends[0] else -1
        log_tail, log_noise = _rounding(windows, np.array(ends[1:]))
        if small.saddle(ends[0], side)[1] > max(log_noise[0], log_tail[0] - ROUNDING_DEPTH):
            # With a bounded count they may end inside the window, where no tilt could reach.
            windows.append(window(small, steepest=MAX_SMALL_FALL / abs(ends[1] - ends[0])))
        return windows


def _rounding(windows: list[Window], y: Array) -> Array:
    """The logarithms of the rough tail of some windows together, and of its rounding error."""
    logs = [np.log(np.abs(one.rough_tail(y)[::2])) + one.log_unit for one in windows]
    return np.asarray(np.logaddexp.reduce(logs))


def _edges(outline: SumOutline, side: int) -> Array:
    end = np.clip(outline.support[side > 0], -HUGE, HUGE)
    centre, reach = outline.centre, side * (end - outline.centre)
    far = np.exp(np.arange(np.log(outline.spread), np.log(reach / 2), np.log(OUTWARD_RATIO)))[1:]
    least = max(NEAREST_TO_END * abs(end), TINY) if abs(end) < HUGE else reach
    least = max(least, NEAREST_TO_MASSES * outline.spread if outline.grain else 0.0)
    near = np.exp(np.arange(np.log(reach), np.log(least), -np.log(ENDWARD_RATIO)))[1:]
    return np.concatenate([[centre], centre + side * far, end - side * near, [end]])
