"""The density of a sum and its integrals on one range of values, from lattices that suit it."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..._numerics import budget
from ..._numerics.arrays import EPS, Array
from .kinks import Kinks
from .measure import LAGRANGE, LATTICE_ORDER, LATTICE_STENCIL
from .outline import SumOutline
from .transform import ROUNDING_DEPTH, Chernoff, tilted_sum

# The first lattice has at least this many steps across a window, and around its circle.
FIRST_STEPS, FIRST_CIRCLE = 64, 1024
# The tilt changes a mass by at most this many e-folds in one step.
MAX_TILT_PER_STEP = 0.5
# At the outer end of a window, a slighter tilt may cost this many e-folds of precision.
TILT_LOSS = 2.0
# Each further lattice is this many times finer, up to a limit that bounds time and memory.
REFINEMENT, MAX_NODES = 4, 2**20
# The limit is ROUGH_NODES for point masses, and where the log of the tail is below LOG_FAR_TAIL.
ROUGH_NODES, LOG_FAR_TAIL = 2**17, -70.0
# A singular value disturbs a lattice within this many steps. Beyond them, `CLEAR_POINTS` values at
# multiples of that distance give the polynomial that holds up to the singular value.
DISTURBED_STEPS, CLEAR_POINTS = 40, 8
# The relative error of the place of a term's mass, which all lattices share. Empirical.
PLACE_ERROR = 2e-14

# Nodes that are kept beyond each end of a window, for extrapolation.
_MARGIN = DISTURBED_STEPS * (CLEAR_POINTS + 1)
_HALFWAY = 0.5 ** np.arange(LATTICE_ORDER) @ LAGRANGE
_INTEGRAL = 1 / np.arange(1, LATTICE_ORDER + 1) @ LAGRANGE


class Integrated(IntEnum):
    """How often the density is integrated from y outward."""

    DENSITY = 0
    TAIL = 1
    EXCESS = 2


class LatticeReading(NamedTuple):
    """Values, their estimated errors, and the errors that rounding could explain."""

    value: Array
    error: Array
    noise: Array


class _Lattice(NamedTuple):
    """Rows by `Integrated`, at the nodes `first`, `first` + 1, … counted outward."""

    first: float
    values: Array
    noise: Array
    errors: Array


class Window:
    """The computed part of a sum between two `ends`, in units of exp(`log_unit`).

    The ends are in order from the centre. `single` is as in `tilted_sum`, and `deepest` is the last
    `Integrated` that will be read. `steepest` bounds the tilt. Each lattice is built when it is
    first read.
    """

    def __init__(
        self,
        bounds: Chernoff,
        outline: SumOutline,
        ends: tuple[float, float],
        single: bool,
        deepest: Integrated,
        steepest: float = np.inf,
    ) -> None:
        self._lines, self._ends, self._single, self._deepest = bounds.lines, ends, single, deepest
        inner, outer = ends
        self._side = side = 1 if outer > inner else -1
        self._middle, width = inner / 2 + outer / 2, abs(outer - inner)
        # A slighter tilt leaves a shorter tail, and so needs fewer nodes.
        tilts = bounds.saddle(self._middle, side)[0], bounds.slightest_tilt(outer, side, TILT_LOSS)
        self._tilt = tilt = min(*tilts, side * steepest, key=abs)
        self.log_unit = float(bounds.cgf(np.array([tilt]))[0] - tilt * self._middle)
        reach = [bounds.quantile(ROUNDING_DEPTH, way, tilt) for way in (-1, 1)]
        self._range = min(*reach, *ends), max(*reach, *ends)

        length, ripple = np.ptp(self._range), outline.ripple_step(self._lines, width, tilt)
        to_end = abs(outer - outline.support[side > 0]) or width
        limits = width / FIRST_STEPS, length / FIRST_CIRCLE, to_end / DISTURBED_STEPS
        first = np.floor(np.log2(min(*limits, MAX_TILT_PER_STEP / abs(tilt), ripple)))
        is_rough = outline.grain or self.log_unit + abs(tilt) * width / 2 < LOG_FAR_TAIL
        finest = (
            length / (ROUGH_NODES if is_rough else MAX_NODES),
            4 * EPS * np.abs(self._range).max(),
        )
        last = np.ceil(np.log2(max(finest)))
        self._steps = np.exp2(np.append(np.arange(first, last, -np.log2(REFINEMENT)), last))
        self._lattices: dict[float, _Lattice] = {}

        # An error that no lattice shows is taken as a shift of y, times the rate of decay.
        self._blur = outline.grain + outline.term_size * (self._steps[0] > ripple)
        self._decay = abs(tilt) + 1 / max(width, outline.spread)

    def rough_tail(self, y: Array) -> LatticeReading:
        """The outer tail from the coarsest lattice."""
        return self._read(self._steps[0], Integrated.TAIL, y)

    def logs(
        self, times: Integrated, y: Array, log_known: Array, rtol: float, kinks: Kinks
    ) -> Array:
        """The logarithms of values and their errors, from the first lattice that is good enough.

        The tolerance is relative to the values plus exp(`log_known`).
        """
        known, todo = np.exp(log_known - self.log_unit), np.arange(len(y))
        value, error = np.zeros(len(y)), np.full(len(y), np.inf)

        def improve(at: Array, found: LatticeReading, margin: float) -> Array:
            """Take what is better than before. Return the points that a finer step could help."""
            better = found.error < error[at]
            value[at[better]], error[at[better]] = found.value[better], found.error[better]
            allowed = rtol / margin * (known[at] + np.abs(value[at]))
            return np.asarray(at[error[at] > np.maximum(allowed, found.noise)])

        for step in self._steps:
            todo = improve(todo, self._read(step, times, y[todo]), budget.MARGIN)
            for way in (-1, 1):
                near, far = step * DISTURBED_STEPS * np.array([1, CLEAR_POINTS + 1])
                if len(at := todo[kinks.is_clear(y[todo], way, near, far)]):
                    left = improve(at, self._extrapolated(step, times, y[at], way), 2)
                    todo = np.setdiff1d(todo, np.setdiff1d(at, left))
            if not len(todo):
                break
        value = np.where(value > error * (times is Integrated.DENSITY), value, 0.0)
        error += value * (PLACE_ERROR * np.abs(y) + self._blur) * self._decay
        return np.asarray(np.log([value, error]) + self.log_unit)

    def _read(self, step: float, times: Integrated, y: Array) -> LatticeReading:
        """By interpolation on the lattice with this step."""
        if step not in self._lattices:
            self._lattices[step] = self._checked(step)
        first, values, noise, errors = self._lattices[step]
        place = self._side * y / step - first
        node = np.clip(np.floor(place), LATTICE_ORDER, values.shape[1] - LATTICE_ORDER).astype(int)
        weights = np.vander(place - node, LATTICE_ORDER, increasing=True) @ LAGRANGE
        value = np.einsum("ij,ij->i", weights, values[times][node[:, None] + LATTICE_STENCIL])
        return LatticeReading(value, errors[times][node // 2], noise[times] * self._untilting(y))

    def _extrapolated(self, step: float, times: Integrated, y: Array, way: int) -> LatticeReading:
        """As `_read`, but only from values well to the right of y if `way` is 1, or to its left."""
        clear = y[:, None] + way * step * DISTURBED_STEPS * np.arange(1, CLEAR_POINTS + 1)
        value, error, noise = np.reshape(self._read(step, times, clear.ravel()), (3, *clear.shape))
        # Newton's backward formula, whose last terms estimate its error.
        terms = [(-1) ** k * np.diff(value, k)[:, 0] for k in range(CLEAR_POINTS)]
        error = 2**CLEAR_POINTS * error.mean(axis=1) + np.abs(terms[-1]) + np.abs(terms[-2]) / 8
        return LatticeReading(np.sum(terms, axis=0), error, 2**CLEAR_POINTS * noise.mean(axis=1))

    def _untilting(self, y: Array) -> Array:
        return np.asarray(np.exp(np.minimum(self._tilt * (self._middle - y), 600)))

    def _checked(self, step: float) -> _Lattice:
        """A lattice, whose errors are its differences from one with twice the step."""
        inner, outer = (np.floor(self._side * end / step / 2) for end in self._ends)
        first, count = (
            inner - _MARGIN // 2 - LATTICE_ORDER,
            int(outer - inner) + _MARGIN + 2 * LATTICE_ORDER,
        )
        fine, noise = self._values(step, 2 * first, 2 * count, 1.0)
        # The circles differ too, so that the errors show any mass that has wound around.
        coarse, _ = self._values(2 * step, first, count, 1.1)
        between = ndimage.correlate1d(coarse, _HALFWAY, origin=-1)
        miss = np.maximum(np.abs(fine[:, ::2] - coarse), np.abs(fine[:, 1::2] - between))
        return _Lattice(
            2 * first, fine, noise, ndimage.maximum_filter1d(miss, LATTICE_ORDER // 2 + 1)
        )

    def _values(self, step: float, first: float, count: int, room: float) -> tuple[Array, Array]:
        """The `values` and the `noise` of a lattice, on a circle `room` times the range."""
        lo, hi = np.sort(self._side * np.array(self._range)) / step
        start, stop = np.floor(lo) - 3 * LATTICE_ORDER, np.ceil(hi) + 3 * LATTICE_ORDER
        size = fft.next_fast_len(int(room * (stop - start)), real=True)
        found = tilted_sum(self._lines, self._tilt, step, size, single=self._single)
        nodes = first + np.arange(max(count, int(stop - first)))
        level = np.exp(found.cgf - self._tilt * self._middle - self.log_unit)
        masses = found.masses[(self._side * nodes % size).astype(int)] * level
        masses *= ((nodes >= start) & (nodes < stop)) * self._untilting(self._side * step * nodes)
        rows = [masses / step]
        for _ in range(self._deepest):
            cells = step * ndimage.correlate1d(rows[-1], _INTEGRAL, mode="constant", origin=-1)
            rows.append(np.cumsum(cells[::-1])[::-1])
        sizes = np.array([found.peak / step, found.total, found.total / self._decay])
        return np.array([row[:count] for row in rows]), level * found.noise * sizes
