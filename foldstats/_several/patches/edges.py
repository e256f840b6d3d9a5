"""Finding a kink or a jump in a cell, and the cut that follows it."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebpts1, chebval

from ..._numerics.arrays import Array
from .cells import Cut

# A window has nine points, and so five fourth differences. The next is the stencil of the largest.
WINDOW, STENCIL = 9, 5
# From one window to the next, they fall 16 times where g is smooth, and at most 8 times at an edge.
# A line is smooth if they fall by more than this, so many times running.
SMOOTH_FALL, SMOOTH_STEPS = 11, 2
# A fourth difference of errors in the values is up to this many times their size.
NOISE = 16
# The widths, as shares of the cell, to which an edge is found at first, and at last.
ROUGH, FINE = 2e-3, 1e-12
# How many lines trace an edge: roughly, and then finely, until its series has converged.
ROUGH_LINES, FINE_LINES = 7, (4, 10, 20)
# The last terms of that series may be so many times the uncertainty of its points.
SERIES_MARGIN = 4
# A line along a side of the cell keeps this far from it. An edge must lie further from its ends.
SIDE, CORNER = 1e-7, 1e-5


class Edges:
    """The edges of a function on the unit cube.

    Parameters
    ----------
    g
        From points of the cube to its outputs, each in units of its range there.
    noise
        The error of those.
    """

    def __init__(self, g: Callable[[Array], Array], dimension: int, noise: float) -> None:
        self._g, self._dimension, self._noise = g, dimension, noise

    def cut(self, axes: list[int]) -> Cut | None:
        """A cut along an edge, or through its end, if there is one across any of these axes."""
        if self._dimension == len(axes) == 2:
            for axis in axes:
                if (series := self._trace(axis)) is not None:
                    return Cut(axis, series)
        # An edge that leaves by a side runs right across one of the two parts.
        for axis in axes:
            sides = np.tile([SIDE, 1 - SIDE], (self._dimension, 1))
            place, _ = self._locate(axis, sides, np.full(2, 0.5), 0.5, FINE)
            if len(place := place[np.abs(place - 0.5) < 0.5 - CORNER]):
                return Cut(axis, place[[np.argmin(np.abs(place - 0.5))]])
        return None

    def _trace(self, axis: int) -> Array | None:
        """The series of an edge that crosses every line along an axis."""
        series, reach = np.array([0.5]), 0.5
        for count, width in [(ROUGH_LINES, ROUGH), *((count, FINE) for count in FINE_LINES)]:
            t = chebpts1(count)
            lines = np.tile((t + 1) / 2, (2, 1))
            place, error = self._locate(axis, lines, chebval(t, series), reach, width, every=True)
            if np.isnan(place).any():
                return None
            finer = chebfit(t, place, count - 1)
            last = np.abs(finer[-2:]).sum()
            if last > max(reach / 2, SERIES_MARGIN * error) or (
                width == ROUGH and last > 8 * ROUGH
            ):
                return None
            if width == FINE and last <= SERIES_MARGIN * error:
                return np.asarray(finer[:-2])
            if width == ROUGH or count > ROUGH_LINES:
                series, reach = finer, SERIES_MARGIN * (last + error)
        return None

    def _locate(
        self, axis: int, lines: Array, guess: Array, reach: float, width: float, every: bool = False
    ) -> tuple[Array, float]:
        """An edge within reach of a guess on each line, or NaN; and the uncertainty of them all.

        The lines run along the axis, through the points `lines`. If an edge is needed on `every`
        one, the search ends at the first without.
        """

        def on(live: Array, places: Array) -> Array:
            s = np.repeat(lines[:, live], places.shape[1], axis=1)
            s[axis] = places.ravel()
            return self._g(s).reshape(-1, *places.shape)

        ends = np.clip([guess - reach, guess + reach], SIDE, 1 - SIDE)
        live, places = np.arange(len(guess)), np.linspace(ends[0], ends[1], WINDOW, axis=1)
        found, error, y = np.full(len(guess), np.nan), width, on(live, places)
        before, smooth = np.zeros(len(guess)), np.zeros(len(guess), dtype=int)
        while True:
            differences = np.abs(np.diff(y, STENCIL - 1)).max(axis=0)
            size = differences.max(axis=1)
            stencil = differences.argmax(axis=1)[:, None] + np.arange(STENCIL)
            places = np.take_along_axis(places, stencil, 1)
            y, span = np.take_along_axis(y, stencil[None], 2), places[:, -1] - places[:, 0]
            smooth = np.where(before > SMOOTH_FALL * size, smooth + 1, 0)
            quiet = ~(size > NOISE * self._noise)
            none = (smooth >= SMOOTH_STEPS) | (quiet & ((before == 0) | (span > ROUGH)))
            done = ~none & (quiet | (span <= width))
            found[live[done]] = places[done, STENCIL // 2]
            error = max(error, span[done].max(initial=0))
            if (every and none.any()) or (none | done).all():
                return found, error
            go = ~(none | done)
            live, places, y, before, smooth = live[go], places[go], y[:, go], size[go], smooth[go]
            between, gaps = (places[:, 1:] + places[:, :-1]) / 2, np.arange(1, STENCIL)
            y = np.insert(y, gaps, on(live, between), axis=2)
            places = np.insert(places, gaps, between, axis=1)
