"""Fitting polynomials to the logarithm of a density, in the distance d from each of its features.

A power law is a straight line in log d, and a normal tail an exponential, so a few cells reach from
1e-300 to 1e300 with the same relative error throughout.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import EPS, HUGE, Array, concatenated, take, two_sum
from ..._numerics.chebyshev import PANEL_GRID, chebyshev_grid
from ..._numerics.limits import LogDensity
from ..._numerics.work import Allowance, allowed
from ..hints import Features

# The density is fitted while the logarithm of the mass nearby is above LOG_FLOOR. The fit is exact
# above LEAST_LOG, about the least normal float, whatever the tables of its inputs have left out.
LOG_FLOOR, LEAST_LOG = -750.0, -700.0
# Probabilities are promised down to 1e-30. A fit goes further only while it has taken fewer cells
# than MAX_CELLS_FOR_FAR_TAILS, and less work than MAX_WORK_FOR_FAR_TAILS.
PROMISED_LOG, MAX_CELLS_FOR_FAR_TAILS, MAX_WORK_FOR_FAR_TAILS = -72.0, 80, 2e6
# A log density below this counts as −inf: a secant through so low a value would lose its digits.
VANISHED = -1e12
# The least distance from a singular value. Nearer, the density is extrapolated as a power law.
LEAST_DISTANCE = 1e-280
# Edges of the first cells in log(d / scale): toward a singular value, and away from a feature.
INWARD_CELLS = np.array([-1400, -25, -5, 0.0])
OUTWARD_CELLS = np.array([0, 2, 4.5, 10, 30, 100, 1400])
# A tail with any mass beyond this log(d / scale) is taken for a power law.
HEAVY_REACH = 30
# Each cell is cut into parts of a low degree, which are cheap to evaluate.
LOG_PARTS, PART_DEGREE = 8, 9
# The outer samples lie just inside a cell, on the right side of a jump at its end.
CELL_SHARES = np.clip(PANEL_GRID.shares, 1e-14, 1 - 1e-14)
# With a larger error in the log density a polynomial could oscillate, so a secant replaces it.
MAX_CURVED_ERROR = 1e-3
# In a costly fit, each cell is first sampled at every fourth point, and then at every second.
STRIDES = 4, 2
# The work for this many points tells that for the rest, whatever the first call had to prepare.
TELLING_POINTS = 500
# The half-intervals that are tried before a large fit, and the least samples that each will take.
PILOT_HALVES, LEAST_SAMPLES = 32, 12
# Rounds of division: enough to close in on a kink that is not among the features.
MAX_FIT_ROUNDS = 22
# Noise of up to this many tolerances is not divided further. It counts among the misses.
NOISE_FACTOR = 20
# From this round on, cells follow kinks or noise. Once a fit under an allowance has also done this
# work, it leaves those below LATE_LOG, and says so. Else the whole law would soon be estimated.
LATE_ROUND, LATE_WORK, LATE_LOG = 6, 1.2e7, -20.0
# The budget of cells: a number for each initial cell, plus a fixed number.
LOG_BUDGET_EACH, LOG_BUDGET_EXTRA = 12, 1500

_TO_POWERS, _TO_OMITTED = PANEL_GRID.to_parts(LOG_PARTS, PART_DEGREE)


class Halves(NamedTuple):
    """Half-intervals from left to right, each from a feature halfway to the next."""

    origin: Array
    side: Array
    length: Array
    scale: Array  # the distance beyond which the density is smooth in log d
    singular: Array
    power: Array  # as in `Features`

    @staticmethod
    def of(features: Features, support: tuple[float, float]) -> "Halves":
        place, width = features.place, features.width
        gaps, widths = np.diff(place, prepend=-np.inf, append=np.inf), np.pad(width, 1)
        length = np.column_stack([gaps[:-1], gaps[1:]])
        # The neighbouring feature on the other side also limits the scale.
        behind = length[:, ::-1] + np.column_stack([widths[2:], widths[:-2]])
        scale = np.minimum(length / 2, behind)
        scale = np.minimum(scale, np.where(width > 0, width, np.inf)[:, None])
        kept = np.column_stack([place > support[0], place < support[1]])
        at, above = np.nonzero(kept)
        singular, power = width[at] == 0, features.power[at]
        return Halves(place[at], 2.0 * above - 1, length[kept] / 2, scale[kept], singular, power)


class Spans(NamedTuple):
    """Ranges of t on half-intervals. The distance over the scale is t, or eᵗ if `logarithmic`."""

    half: Array
    logarithmic: Array
    lo: Array
    hi: Array

    @staticmethod
    def between(half: Array, logarithmic: Array | bool, edges: Array) -> "Spans":
        """The spans between consecutive edges in each row."""
        real = np.diff(edges) > 0
        row = np.nonzero(real)[0]
        logarithmic = np.broadcast_to(logarithmic, half.shape)[row]
        return Spans(half[row], logarithmic, edges[:, :-1][real], edges[:, 1:][real])

    def graded(self, ways: int) -> "Spans":
        """Each span in `ways` parts: equal, or geometric if it covers several octaves of t."""
        ratio = self.hi / self.lo
        wide = self.logarithmic & (np.abs(np.log(ratio)) > 1) & (self.lo * self.hi > 0)
        edges = np.linspace(self.lo, self.hi, ways + 1).T
        edges[wide, 1:-1] = self.lo[wide, None] * ratio[wide, None] ** (np.arange(1, ways) / ways)
        return Spans.between(self.half, self.logarithmic, edges)

    def divided(self, ways: int) -> "Spans":
        """Each span in `ways` equal parts."""
        return Spans.between(self.half, self.logarithmic, np.linspace(self.lo, self.hi, ways + 1).T)


class Polynomials(NamedTuple):
    """Per span: monomial coefficients in u ∈ [−1, 1], and the fit error if above the tolerance."""

    spans: Spans
    powers: Array
    misses: Array

    @staticmethod
    def lines(
        spans: Spans, middle: Array, rise: Array, misses: Array | float = 0.0
    ) -> "Polynomials":
        powers = np.zeros((len(middle), PART_DEGREE + 1))
        powers[:, 0], powers[:, 1] = middle, rise / 2
        return Polynomials(spans, powers, np.broadcast_to(misses, middle.shape))

    @staticmethod
    def joined(groups: "list[Polynomials]") -> "Polynomials":
        spans, powers, misses = zip(*groups, strict=True)
        return Polynomials(concatenated(spans), np.concatenate(powers), np.concatenate(misses))


def fit(
    logpdf: LogDensity, halves: Halves, atol: float, least_log: float
) -> tuple[Polynomials, float]:
    """Polynomials that cover the half-intervals, in no order. Below the floor they are lines.

    Where the logarithm of the mass is below `least_log`, the error in the mass is only as small
    as it is at that level. If the far tails prove costly, that level rises to `PROMISED_LOG`.
    The second result is the level down to which the fit is exact.
    """
    with allowed() as work:
        fitter = _Fitter(logpdf, halves, atol, least_log, work)
        fitter.require_enough_work()
        cells = fitter.first_cells()
        budget = LOG_BUDGET_EACH * len(cells.lo) + LOG_BUDGET_EXTRA
        before = 0
        for turn in range(MAX_FIT_ROUNDS):
            if not len(cells.lo):
                break
            last = turn == MAX_FIT_ROUNDS - 1 or budget < fitter.cells + 3 * len(cells.lo)
            # Division closes in on a kink with a steady number of cells. With noise they multiply.
            is_noisy, before = turn >= LATE_ROUND and len(cells.lo) > 1.5 * before, len(cells.lo)
            final_miss = np.inf if last else NOISE_FACTOR * atol * is_noisy
            if turn >= LATE_ROUND and LATE_WORK < work.spent < work.limit < np.inf:
                fitter.give_up_below(LATE_LOG)
            cells = fitter.fitted(cells, 2 if turn < 4 else 4, final_miss)
    return Polynomials.joined(fitter.found), fitter.exact_to


class _Fitter:
    """The state of a `fit`: the polynomials `found`, and the number of `cells` sampled so far."""

    def __init__(
        self, logpdf: LogDensity, halves: Halves, atol: float, least_log: float, work: Allowance
    ) -> None:
        self._logpdf, self._halves, self._atol, self._work = logpdf, halves, atol, work
        self._least_log, self._points, self._is_costly = least_log, 0, False
        self.found: list[Polynomials] = []
        self.cells, self.exact_to = 0, LEAST_LOG

    def _sample(self, cells: Spans, shares: Array) -> Array:
        """Log density, and log mass per unit of the cell coordinate, at `shares` of each cell."""
        halves, t = self._halves, cells.lo + (cells.hi - cells.lo) * shares[:, None]
        scale = halves.scale[cells.half]
        d = halves.side[cells.half] * scale * np.where(cells.logarithmic, np.exp(t), t)
        y, dy = map(np.ravel, two_sum(halves.origin[cells.half], d))
        logs = np.fmax(self._logpdf(y, dy).reshape(t.shape), -np.inf) if t.size else t
        # Rounding may put a point on a remote peak. The check of the mass shows if it mattered.
        logs[logs == np.inf] = -np.inf
        self._points += t.size
        return np.array([logs, logs + np.log(scale) + t * cells.logarithmic])

    def _foresee(self, count: int) -> None:
        """Give up the far tails if so many more cells would make the fit costly."""
        ahead = count * len(CELL_SHARES) / max(self._points, 1)
        if self._points > TELLING_POINTS:
            self._work.require(self._work.spent * ahead / STRIDES[0])
        self._is_costly |= self.cells + count > MAX_CELLS_FOR_FAR_TAILS
        self._is_costly |= self._work.spent * (1 + ahead) > MAX_WORK_FOR_FAR_TAILS
        if self._is_costly:
            self.give_up_below(PROMISED_LOG)

    def require_enough_work(self) -> None:
        """Give up at once, if a few samples show that even a sparing fit would run out of work."""
        count = len(self._halves.origin)
        if count > 4 * PILOT_HALVES and self._work.limit < np.inf:
            some = np.linspace(0, count - 1, PILOT_HALVES).astype(int)
            cells = Spans.between(some, False, np.tile([0.0, 1.0], (PILOT_HALVES, 1)))
            # The first call may have much to prepare.
            for share in (0.3, 0.7):
                before = self._work.spent
                self._sample(cells, np.array([share]))
            self._work.require((self._work.spent - before) * count / PILOT_HALVES * LEAST_SAMPLES)

    def give_up_below(self, least_log: float) -> None:
        """From now on, fit cells of less mass only to the absolute error of one at this level."""
        self._least_log = max(self._least_log, least_log)

    def _tolerance(self, cells: Spans, masses: Array) -> Array:
        """The error allowed in each cell. Mass is weighted by its distance, as in a mean."""
        weight = masses.max(axis=0) + np.clip(cells.hi, 0, HEAVY_REACH) * cells.logarithmic
        shortfall = np.fmax(self._least_log - weight, 0) * (self._least_log > LEAST_LOG)
        return np.asarray(self._atol * np.exp(shortfall))

    def _note_errors(self, masses: Array, errors: Array) -> None:
        """Raise `exact_to`, for cells that were accepted with errors above `atol`."""
        levels = masses.max(axis=0, initial=-np.inf) + np.log(np.fmin(errors, 1) / self._atol)
        self.exact_to = float(np.max(levels, initial=self.exact_to))

    def _inward_of(self, half: Array) -> Spans:
        """The first cells toward singular values, stopping well before the density underflows."""
        scale = self._halves.scale[half]
        depth = np.minimum(np.log(LEAST_DISTANCE) - np.log(np.minimum(scale, 1)), -1)
        cells = Spans.between(half, True, np.maximum(INWARD_CELLS, depth[:, None]))
        at = np.flatnonzero(cells.hi == INWARD_CELLS[1])
        logs, masses = self._sample(take(cells, at), CELL_SHARES[[0, -1]])
        lost = (masses[1] > LEAST_LOG) & (logs[0] == -np.inf)
        reach = 0.85 * LEAST_LOG * INWARD_CELLS[1] / masses[1, lost]
        cells.lo[at[lost]] = np.clip(reach, cells.lo[at[lost]], INWARD_CELLS[1] - 1)
        return cells

    def first_cells(self) -> Spans:
        """The cells to be fitted. Most distant ones have so little mass that their ends suffice."""
        halves = self._halves
        reach = np.minimum(np.log(np.minimum(halves.length, HUGE)) - np.log(halves.scale), 700)
        edges = np.minimum(OUTWARD_CELLS, reach[:, None])
        outer = Spans.between(np.arange(len(reach)), True, edges)
        outer = concatenated([outer, self._inward_of(np.flatnonzero(halves.power != 1))])
        distant = np.flatnonzero(np.minimum(np.abs(outer.lo), np.abs(outer.hi)) > 0)
        logs, masses = self._sample(take(outer, distant), CELL_SHARES[[0, -1]])
        low = masses.max(axis=0) < LEAST_LOG
        plain = np.flatnonzero(halves.power == 1)
        self._foresee(len(plain) + len(outer.lo) - int(low.sum()))
        faint = (self._tolerance(take(outer, distant), masses) > 1) & (logs > -np.inf).all(axis=0)
        self._note_errors(masses[:, faint & ~low], np.ones(1))
        low |= faint
        # Shorten a heavy tail's cell in which the density underflows, to end well before it does.
        far = outer.lo[distant] >= HEAVY_REACH
        lost = (masses[0] > LEAST_LOG) & (logs[1] == -np.inf) & far
        at, slope = distant[lost], (logs[0] / outer.lo[distant])[lost]
        outer.hi[at] = np.clip(0.85 * LEAST_LOG / slope, outer.lo[at] + 1, outer.hi[at])
        cut = np.isin(outer.half[distant], outer.half[at]) & far & (logs[0] == -np.inf)
        self.found.append(_secants(take(outer, distant[low & ~cut]), logs[:, low & ~cut]))
        first = Spans.between(plain, False, np.tile([0.0, 1.0], (len(plain), 1)))
        return concatenated([first, take(outer, np.delete(np.arange(len(outer.lo)), distant[low]))])

    def _sample_sparingly(self, cells: Spans) -> tuple[Array, Array, Array]:
        """`_sample` at `CELL_SHARES`, interpolated from fewer where that will do; and its error."""
        both, error = np.empty((2, len(CELL_SHARES), len(cells.lo))), np.zeros(len(cells.lo))
        todo, rows, known = np.arange(len(cells.lo)), np.arange(len(CELL_SHARES)), np.arange(0)
        for stride in STRIDES if self._is_costly else ():
            new, known = np.setdiff1d(rows[::stride], known), rows[::stride]
            both[:, new[:, None], todo] = self._sample(take(cells, todo), CELL_SHARES[new])
            grid, values = chebyshev_grid(len(known) - 1), both[:, ::stride, todo]
            miss = np.abs(grid.to_coefficients[-2:] @ (values[0] - values[0, 0])).sum(axis=0)
            allowed = self._tolerance(take(cells, todo), values[1])
            is_smooth = miss < np.minimum(allowed, MAX_CURVED_ERROR) / 2
            done = is_smooth | (allowed > 1) & np.isfinite(miss)
            first, last = values[:, :1], values[:, -1:]
            curves = grid.interpolation(CELL_SHARES) @ (values - first)
            rise = np.where(is_smooth, curves, CELL_SHARES[:, None] * (last - first))
            filled, miss = (first + rise)[..., done], np.where(is_smooth, miss, 1.0)
            both[:, :, todo[done]], error[todo[done]], todo = filled, miss[done], todo[~done]
        new = np.setdiff1d(rows, known)
        both[:, new[:, None], todo] = self._sample(take(cells, todo), CELL_SHARES[new])
        return both[0], both[1], error

    def fitted(self, cells: Spans, ways: int, final_miss: float) -> Spans:
        """Fit some cells, and return the parts of those that miss by more than `final_miss`."""
        self._foresee(len(cells.lo))
        self.cells += len(cells.lo)
        logs, masses, omitted = self._sample_sparingly(cells)
        allowed = self._tolerance(cells, masses)
        kept, failed, miss = _accepted(cells, logs, masses, allowed, final_miss)
        loose = ~failed & (allowed > self._atol) & ~(miss + omitted < self._atol)
        self._note_errors(masses[:, loose], np.minimum(miss + omitted, allowed)[loose])
        # A density that is not smooth in d at its singular value may be so in log d.
        inward = failed & ~cells.logarithmic & (cells.lo == 0) & self._halves.singular[cells.half]
        crosses = failed & ~inward & (masses[[0, -1]] <= LOG_FLOOR).any(axis=0)
        lines, trimmed = _trimmed(take(cells, crosses), logs[:, crosses], masses[:, crosses])
        self.found += [*kept, lines]
        divided = take(cells, failed & ~inward & ~crosses).graded(ways)
        return concatenated([divided, self._inward_of(cells.half[inward]), trimmed])


def _accepted(
    cells: Spans, logs: Array, masses: Array, atol: Array, final_miss: float
) -> tuple[list[Polynomials], Array, Array]:
    """The polynomials of the cells that need no more work, the mask of the others, and errors."""
    level = logs[len(logs) // 2]
    miss = np.abs(PANEL_GRID.to_coefficients[-3:] @ (logs - level)).sum(axis=0)
    miss += np.abs(_TO_OMITTED @ (logs - level)).sum(axis=1).max(axis=0)
    rounding = 16 * EPS * np.minimum(np.abs(logs).max(axis=0), -4 * LOG_FLOOR)
    good = miss < np.minimum(atol, MAX_CURVED_ERROR) + rounding
    narrow = cells.hi - cells.lo < 1e-12 * np.maximum(np.abs(cells.hi), 1e-3)
    forced = ~good & ((np.fmin(miss, HUGE) <= final_miss) | narrow)
    negligible = (masses.max(axis=0) < LEAST_LOG) | (atol > 1)
    straight = ~good & negligible | forced & ~(miss < MAX_CURVED_ERROR)
    curved, misses = (good | forced) & ~straight, np.where(forced, np.fmin(miss, 1), 0.0)
    powers = (_TO_POWERS @ (logs - level)[:, curved]).transpose(2, 0, 1).copy()
    powers[:, :, 0] += level[curved, None]
    parts = take(cells, curved).divided(LOG_PARTS), powers.reshape(-1, PART_DEGREE + 1)
    curves = Polynomials(*parts, np.repeat(misses[curved], LOG_PARTS))
    lines = _secants(take(cells, straight), logs[[0, -1]][:, straight], misses[straight])
    return [curves, lines], ~(curved | straight), miss - rounding


def _trimmed(cells: Spans, logs: Array, masses: Array) -> tuple[Polynomials, Spans]:
    """Split cells where mass falls below LOG_FLOOR: secants for the low parts, and the rest."""
    above, column, end = masses > LOG_FLOOR, np.arange(len(cells.lo)), len(logs) - 1
    first, last = above.argmax(axis=0), end - above[::-1].argmax(axis=0)
    rows = np.clip([0 * first, first - 1, first, last, last + 1, 0 * first + end], 0, end).T
    edges = cells.lo[:, None] + (cells.hi - cells.lo)[:, None] * PANEL_GRID.shares[rows]
    edges = np.where(rows == end, cells.hi[:, None], edges)
    spans, real = Spans.between(cells.half, cells.logarithmic, edges), np.diff(edges) > 0
    logs, masses = logs[rows, column[:, None]], masses[rows, column[:, None]]
    low = ((np.maximum(masses[:, :-1], masses[:, 1:]) < LEAST_LOG) & (np.arange(5) != 2))[real]
    ends = np.array([logs[:, :-1][real], logs[:, 1:][real]])
    return _secants(take(spans, low), ends[:, low]), take(spans, ~low)


def _secants(spans: Spans, ends: Array, misses: Array | float = 0.0) -> Polynomials:
    """Lines between values at the two ends. They pass below a tail whose log is concave."""
    # A tail that falls about exponentially, or faster, is concave in d itself.
    light = spans.logarithmic & (spans.lo > 0) & (ends[0] < LEAST_LOG / 2)
    light &= np.log(ends[1] / ends[0]) > 0.8 * (spans.hi - spans.lo)
    lo, hi = np.where(light, np.exp(spans[2:]), spans[2:])
    spans = Spans(spans.half, spans.logarithmic & ~light, lo, hi)
    low = ends.max(axis=0) < LEAST_LOG / 2
    vanished = low & (ends.min(axis=0) < VANISHED)
    ends = np.clip(ends, np.where(low, VANISHED, 20 * LOG_FLOOR), -2 * LOG_FLOOR)
    middle = np.where(vanished, -np.inf, ends.mean(axis=0))
    return Polynomials.lines(spans, middle, ends[1] - ends[0], misses)
