"""Finding a kink, a jump or a pole in a cell, and the cut that follows it."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebpts1, chebval

from ..._numerics.arrays import Array
from .cells import Cut

# The points in the scan of a whole line, and the order of the finite differences taken of them.
SCAN_SIZE, SCAN_ORDER = 25, 8
# Points in a window, and in a fourth difference. The largest difference picks the next window.
WINDOW_SIZE, STENCIL = 9, 5
# Halving a window divides fourth differences by 16 where g is smooth, and by less at an edge.
# A line is smooth if they fall by more than this factor, this many times in a row.
SMOOTH_FALL, SMOOTH_STEPS = 11, 3
# A fourth difference of errors in the values is up to this many times their size.
DIFFERENCE_NOISE = 16
# The widths, as shares of the cell, to which an edge is found at first, and at last.
COARSE, FINE = 2e-3, 1e-10
# How many lines trace an edge: roughly, and then finely, until its series has converged.
COARSE_LINES, FINE_LINES = 6, (6, 14, 32)
# The last terms of an edge's series may be this many times the uncertainty of its points.
SERIES_MARGIN = 8
# Samples stay this share of the cell's width inside its sides.
SIDE = 1e-8
# An edge within ON_SIDE of a cell's side counts as on it. The cut is then TOWARDS_SIDE from it.
ON_SIDE, TOWARDS_SIDE = 0.005, 0.12


class Edges:
    """The edges of a function on the unit cube.

    Parameters
    ----------
    g
        From points of the cube to its outputs, each in units of its range there.
    noise
        The error of the outputs, in the same units.
    """

    def __init__(self, g: Callable[[Array], Array], dimension: int, noise: float) -> None:
        self._g, self._dimension, self._noise = g, dimension, noise

    def cut(self, axes: list[int]) -> Cut | None:
        """A cut along an edge across one of `axes`, or one that makes an edge easier to trace."""
        fallback = None
        for axis in axes if self._dimension == 2 else []:
            lines = _lines(COARSE_LINES)
            place, error = self._locate(axis, lines, self._scan(axis, lines), COARSE, every=True)
            if np.isnan(place).any():
                continue
            if place.max() < ON_SIDE or place.min() > 1 - ON_SIDE:
                # A root or pole singularity along a side needs ever narrower cells towards it.
                return Cut(axis, np.clip(place[:1], TOWARDS_SIDE, 1 - TOWARDS_SIDE))
            if (series := self._trace(axis, place, error)) is not None:
                return Cut(axis, series)
            # The edge could not be traced: halve the cell, since half an edge bends less.
            fallback = fallback or Cut(1 - axis, np.array([0.5]))
        sides = np.tile([SIDE, 1 - SIDE], (self._dimension, 1))
        for axis in axes:
            place, _ = self._locate(axis, sides, self._scan(axis, sides), FINE, every=False)
            # Cut where the edge meets a side, so that it runs right across one of the two parts.
            if len(inner := place[np.abs(place - 0.5) < 0.5 - ON_SIDE]):
                return Cut(axis, inner[[np.argmin(np.abs(inner - 0.5))]])
        return fallback

    def _trace(self, axis: int, place: Array, error: float) -> Array | None:
        """The series of an edge, from its rough places on lines along an axis."""
        for count in (*FINE_LINES, 0):
            series = chebfit(chebpts1(len(place)), place, len(place) - 1)
            last, allowed = np.abs(series[-2:]).sum(), SERIES_MARGIN * error
            if count != FINE_LINES[0] and last <= allowed:
                return np.asarray(series)
            # Give up if more lines would not make the series converge: a sharp bend, or two edges.
            if not count or last > allowed + FINE ** (len(place) / FINE_LINES[-1]) / 2:
                break
            lines, reach = _lines(count), 2 * (last + error) * np.linspace(-1, 1, WINDOW_SIZE)
            traced = chebval(chebpts1(count), series)
            middle = np.clip(traced, SIDE + reach[-1], 1 - SIDE - reach[-1])
            windows = self._sampled(axis, lines, middle[:, None] + reach)
            place, error = self._locate(axis, lines, windows, FINE, every=True)
            if np.isnan(place).any():
                break
        return None

    def _sampled(self, axis: int, lines: Array, places: Array) -> tuple[Array, Array]:
        """Places on the lines along an axis through the points `lines`, and the outputs there."""
        s = np.repeat(lines, places.shape[1], axis=1)
        s[axis] = places.ravel()
        return places, self._g(s).reshape(-1, *places.shape)

    def _scan(self, axis: int, lines: Array) -> tuple[Array, Array]:
        """On each line, the run of samples with the largest finite difference: places, outputs."""
        places = np.tile(np.linspace(SIDE, 1 - SIDE, SCAN_SIZE), (lines.shape[1], 1))
        return _roughest(*self._sampled(axis, lines, places), SCAN_ORDER)[:2]

    def _locate(
        self, axis: int, lines: Array, windows: tuple[Array, Array], width: float, every: bool
    ) -> tuple[Array, float]:
        """An edge in the window of each line, or NaN; and the uncertainty of them all.

        If an edge is needed on `every` line, the search ends at the first without.
        """
        (places, y), live, error = windows, np.arange(lines.shape[1]), width
        found, before, smooth = np.full(len(live), np.nan), np.zeros(len(live)), np.zeros(len(live))
        while True:
            places, y, size = _roughest(places, y, STENCIL - 1)
            span, quiet = places[:, -1] - places[:, 0], ~(size > DIFFERENCE_NOISE * self._noise)
            smooth = np.where(before > SMOOTH_FALL * size, smooth + 1, 0)
            none = (smooth >= SMOOTH_STEPS) | (quiet & ((before == 0) | (span > COARSE)))
            done = ~none & (quiet | (span <= width)) & ((smooth == 0) | quiet)
            found[live[done]] = places[done, STENCIL // 2]
            error = max(error, span[done].max(initial=0))
            if (every and none.any()) or (none | done).all():
                return found, error
            go = ~(none | done)
            live, places, y, before, smooth = live[go], places[go], y[:, go], size[go], smooth[go]
            between, new = self._sampled(axis, lines[:, live], (places[:, 1:] + places[:, :-1]) / 2)
            gaps = np.arange(1, STENCIL)
            places, y = np.insert(places, gaps, between, axis=1), np.insert(y, gaps, new, axis=2)


def _lines(count: int) -> Array:
    """A point on each of `count` lines across a square, in either direction."""
    return np.tile((chebpts1(count) + 1) / 2, (2, 1))


def _roughest(places: Array, y: Array, order: int) -> tuple[Array, Array, Array]:
    """On each line, the places and outputs of the largest difference of an order, and its size."""
    differences = np.abs(np.diff(y, order)).max(axis=0)
    stencil = differences.argmax(axis=1)[:, None] + np.arange(order + 1)
    chosen = np.take_along_axis(places, stencil, 1), np.take_along_axis(y, stencil[None], 2)
    return *chosen, differences.max(axis=1)
