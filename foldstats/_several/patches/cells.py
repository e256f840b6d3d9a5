"""Cells: images of the unit cube, made by cutting a box again and again, straight or on curves."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebval

from ..._numerics.arrays import EPS, Array
from .axes import InputSpans
from .series import CellSeries


class Cut(NamedTuple):
    """Where a cell is cut across an axis: a Chebyshev series in the axis before it."""

    axis: int
    series: Array

    def place(self, s: Array) -> Array:
        """The coordinate of the cut, on the line through each point."""
        along = 2 * np.clip(s[self.axis - 1], 0, 1) - 1
        return np.asarray(np.clip(chebval(along, self.series), EPS, 1 - EPS))


@dataclass(eq=False)
class Cell:
    """A leaf has a series for each output. Any other cell has a cut, and a part on each side."""

    series: Sequence[CellSeries] = ()
    cut: Cut | None = None
    parts: list["Cell"] = field(default_factory=list)

    def fill(self, y: Array, at: Array, s: Array) -> None:
        """Put the outputs at the points s of this cell into the columns `at` of y."""
        if self.cut is None:
            y[:, at] = [series(s) for series in self.series]
            return
        place, axis = self.cut.place(s), self.cut.axis
        upper = s[axis] > place
        s[axis] = np.where(upper, (s[axis] - place) / (1 - place), s[axis] / place)
        for part, chosen in zip(self.parts, (~upper, upper), strict=True):
            if chosen.any():
                part.fill(y, at[chosen], s[:, chosen])


class Chart(NamedTuple):
    """The map from a cell's unit cube to the inputs: through its cuts, to a span of each axis."""

    axes: Sequence[InputSpans]
    spans: tuple[int, ...]
    cuts: tuple[tuple[Cut, bool], ...] = ()

    def part(self, cut: Cut, upper: bool) -> "Chart":
        """The chart of one side of a cut."""
        return self._replace(cuts=((cut, upper), *self.cuts))

    def _shares(self, s: Array) -> list[tuple[InputSpans, int, Array]]:
        return list(zip(self.axes, self.spans, self._in_root(s)[0], strict=True))

    def _in_root(self, s: Array) -> tuple[Array, Array]:
        """The coordinates of points before any cut, and the Jacobian determinant of those."""
        s, volume = s.copy(), np.ones(s.shape[1:])
        for cut, upper in self.cuts:
            place = cut.place(s)
            s[cut.axis] = place + s[cut.axis] * (1 - place) if upper else s[cut.axis] * place
            volume *= 1 - place if upper else place
        return s, volume

    def points(self, s: Array) -> Array:
        """The inputs at points of the cube, with a row for each."""
        return np.array([axis.at(span, share) for axis, span, share in self._shares(s)])

    def volume(self, s: Array) -> Array:
        """The Jacobian determinant of `points`."""
        shares, volume = self._in_root(s)
        rates = [*map(InputSpans.rate, self.axes, self.spans, shares)]
        return np.asarray(volume * np.prod(rates, axis=0))

    def masses(self, nodes: Sequence[Array]) -> Array:
        """The probability around each node of a grid, if the inputs are independent."""
        count, columns = len(nodes), []
        for k, own in enumerate(nodes):
            between = np.concatenate([[0.0], (own[1:] + own[:-1]) / 2, [1.0]])
            s = np.array(np.meshgrid(*nodes[:k], between, *nodes[k + 1 :], indexing="ij"))
            p = [axis.probability(span, share) for axis, span, share in self._shares(s)]
            columns.append(np.diff(p, axis=k + 1))
        jacobian = np.moveaxis(np.array(columns), (0, 1), (count, count + 1))
        return np.asarray(np.abs(np.linalg.det(jacobian)))
