"""The density and the outer tail of a sum on one range of values, from lattices that suit it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..._numerics.arrays import EPS, Array
from ..error_model import Quantity
from .measure import LAGRANGE, ORDER, STENCIL
from .transform import ROUNDING_DEPTH, Chernoff, Line, tilted_sum

# The first lattice has at least this many steps across a window, and around its circle.
FIRST_STEPS, FIRST_CIRCLE = 64, 1024
# Each further lattice is this many times finer, up to a limit that bounds time and memory.
REFINEMENT, MAX_NODES = 4, 2**20
# A singular value disturbs a lattice within this many steps. Beyond them, `CLEAR_POINTS` values at
# multiples of that distance give the polynomial that holds up to the singular value.
DISTURBED_STEPS, CLEAR_POINTS = 40, 8
# Nodes that are kept beyond each end of a window, for that extrapolation.
_MARGIN = DISTURBED_STEPS * (CLEAR_POINTS + 1)

_HALFWAY = 0.5 ** np.arange(ORDER) @ LAGRANGE
_INTEGRAL = 1 / np.arange(1, ORDER + 1) @ LAGRANGE


class Reading(NamedTuple):
    """Values, their estimated errors, and the errors that rounding could explain."""

    value: Array
    error: Array
    noise: Array


class _Lattice(NamedTuple):
    """Values and errors by quantity, at the nodes `first`, `first` + 1, … counted outward."""

    first: float
    values: dict[Quantity, Array]
    errors: dict[Quantity, Array]
    noise: dict[Quantity, float]
    total: float


class Window:
    """The computed part of a sum between `inner` and `outer`, in units of exp(`log_unit`).

    Attributes
    ----------
    side
        1 if the window lies in the upper half of the distribution, and −1 if in the lower.
    steps
        Those of its lattices, from the coarsest. Each lattice is built when it is first read.
    """

    def __init__(
        self,
        lines: Sequence[Line],
        inner: float,
        outer: float,
        side: int,
        max_step: float,
        single: bool,
    ) -> None:
        self._lines, self._ends, self.side, self._single = lines, (inner, outer), side, single
        self._middle = inner / 2 + outer / 2
        self.width = width = abs(outer - inner)
        bounds = Chernoff(lines, width)
        self.tilt, self.log_unit = bounds.saddle(self._middle, side)
        ends = [bounds.quantile(ROUNDING_DEPTH, way, self.tilt) for way in (-1, 1)]
        self._range = min(*ends, inner, outer), max(*ends, inner, outer)
        length = self._range[1] - self._range[0]
        finest = np.ceil(np.log2(max(length / MAX_NODES, 4 * EPS * np.abs(self._range).max())))
        first = np.floor(np.log2(min(width / FIRST_STEPS, length / FIRST_CIRCLE, max_step)))
        self.steps = np.exp2(np.append(np.arange(first, finest, -np.log2(REFINEMENT)), finest))
        self._lattices: dict[float, _Lattice] = {}

    def read(self, step: float, quantity: Quantity, y: Array) -> Reading:
        """The density or the outer tail, by interpolation on the lattice with one of `steps`."""
        lattice = self._lattice(step)
        place = self.side * y / step - lattice.first
        node = np.clip(np.floor(place), ORDER, len(lattice.values[quantity]) - ORDER).astype(int)
        weights = np.vander(place - node, ORDER, increasing=True) @ LAGRANGE
        value = np.einsum("ij,ij->i", weights, lattice.values[quantity][node[:, None] + STENCIL])
        noise = lattice.noise[quantity] * self._untilting(y)
        return Reading(value, lattice.errors[quantity][node // 2], noise)

    def extrapolated(self, step: float, quantity: Quantity, y: Array, way: int) -> Reading:
        """As `read`, but only from values well to the right of y if `way` is 1, or to its left."""
        clear = y[:, None] + way * step * DISTURBED_STEPS * np.arange(1, CLEAR_POINTS + 1)
        value, error, noise = (np.reshape(a, clear.shape) for a in self.read(step, quantity, clear.ravel()))
        # Newton's backward formula, whose last term estimates its error.
        terms = [(-1) ** k * np.diff(value, k)[:, 0] for k in range(CLEAR_POINTS)]
        error = 2**CLEAR_POINTS * error.mean(axis=1) + np.abs(terms[-1]) + np.abs(terms[-2]) / 8
        return Reading(np.sum(terms, axis=0), error, 2**CLEAR_POINTS * noise.mean(axis=1))

    def peak(self, y: Array) -> Array:
        """The whole tilted mass, as seen at y. The tail there loses digits in proportion to it."""
        return self._lattice(self.steps[0]).total * self._untilting(y)

    def _untilting(self, y: Array) -> Array:
        return np.asarray(np.exp(np.minimum(self.tilt * (self._middle - y), 600)))

    def _lattice(self, step: float) -> _Lattice:
        if step not in self._lattices:
            self._lattices[step] = self._checked(step)
        return self._lattices[step]

    def _checked(self, step: float) -> _Lattice:
        """A lattice, whose errors are its differences from one with twice the step."""
        inner, outer = (np.floor(self.side * end / step / 2) for end in self._ends)
        first, count = inner - _MARGIN // 2 - ORDER, int(outer - inner) + _MARGIN + 2 * ORDER
        fine = self._values(step, 2 * first, 2 * count, 1.0)
        # The circles differ too, so that the errors show any mass that has wound around.
        coarse = self._values(2 * step, first, count, 1.1)
        for quantity, values in fine.values.items():
            rough = coarse.values[quantity]
            between = ndimage.correlate1d(rough, _HALFWAY, origin=-1)
            miss = np.maximum(np.abs(values[::2] - rough), np.abs(values[1::2] - between))
            fine.errors[quantity] = ndimage.maximum_filter1d(miss, ORDER // 2 + 1)
        return fine

    def _values(self, step: float, first: float, count: int, room: float) -> _Lattice:
        lo, hi = np.sort(self.side * np.array(self._range)) / step
        start, stop = np.floor(lo) - 3 * ORDER, np.ceil(hi) + 3 * ORDER
        size = fft.next_fast_len(int(room * (stop - start)), real=True)
        found = tilted_sum(self._lines, self.tilt, step, size, single=self._single)
        nodes = first + np.arange(max(count, int(stop - first)))
        masses = found.masses[(self.side * nodes % size).astype(int)]
        level = np.exp(found.cgf - self.tilt * self._middle - self.log_unit)
        masses *= ((nodes >= start) & (nodes < stop)) * level * self._untilting(self.side * step * nodes)
        tail = np.cumsum(ndimage.correlate1d(masses, _INTEGRAL, mode="constant", origin=-1)[::-1])
        values = {Quantity.DENSITY: masses[:count] / step, Quantity.TAIL: tail[::-1][:count].copy()}
        noise = {Quantity.DENSITY: found.noise * found.peak / step, Quantity.TAIL: found.noise * found.total}
        return _Lattice(first, values, {}, {q: level * one for q, one in noise.items()}, level * found.total)
