"""What is known of a sum before any lattice is built, and how its terms are cut for one window."""

from collections.abc import Sequence

import numpy as np

from ..._numerics.arrays import Array
from ..._numerics.cache import lazy
from .measure import Measure
from .transform import ROUNDING_DEPTH, Chernoff, Line

# The centre and the spread ignore far terms of which a sum holds this many on average.
RARE_TERMS = 0.05
# Terms below these shares of a window's distance from the centre are tried as too small to matter.
SMALL_TERM_SHARES = 1 / 4, 1 / 16, 1 / 64
# A lattice with this many steps in a typical term keeps any ripple that equal terms make.
RIPPLE_STEPS = 32


class Outline:
    """The place and the scales of a sum.

    Attributes
    ----------
    centre, spread
        Near the median, and near the standard deviation of the bulk.
    term_size
        The median size of a term that is not 0.
    """

    def __init__(self, lines: Sequence[Line]) -> None:
        self._lines = lines
        x, logs = np.hstack([_weighted_points(line) for line in lines])
        self.term_size = _median(np.abs(x[x != 0]), logs[x != 0])
        self._terms = float(np.exp(logs[x != 0]).sum())
        self._scale = self.term_size * np.sqrt(1 + self._terms)
        lo, hi = (self._bulk_bounds.quantile(1.0, side) for side in (-1, 1))
        self.centre, self.spread = lo / 2 + hi / 2, (hi - lo) / np.sqrt(8)

    @lazy
    def _bulk_bounds(self) -> Chernoff:
        return Chernoff(self._without_rarest(np.log(RARE_TERMS)), self._scale)

    @lazy
    def ends(self) -> dict[int, float]:
        """By side, values that the sum passes with a probability that rounding would hide."""
        bounds = Chernoff(self._without_rarest(-ROUNDING_DEPTH), self._scale, whole=True)
        return {side: bounds.quantile(ROUNDING_DEPTH, side) for side in (-1, 1)}

    @lazy
    def ripple_step(self) -> float:
        """The greatest step that cannot hide a ripple in the density.

        Many terms of nearly equal size make one. A coarse lattice damps it a little in each term,
        so that two such lattices would agree that it is not there.
        """
        variance = 0.0
        for count, _, _, rest in self._lines:
            order = np.argsort(rest.x)
            gaps = np.diff(rest.x[order], prepend=-np.inf, append=np.inf)
            widths = np.append(rest.panels.hi - rest.panels.lo, np.minimum(gaps[:-1], gaps[1:]))
            masses = np.append(np.exp(rest.panels.logs).sum(axis=1), np.exp(rest.logs[order]))
            variance += count.mean * masses @ np.minimum(widths / self.term_size, 1) ** 2 / 12
        return float(self.term_size * max(np.sqrt(variance) / 2, 1 / RIPPLE_STEPS))

    def _without_rarest(self, log_share: float) -> list[Line]:
        """The lines as points, without terms so far out that a sum holds this few of them."""
        lines = []
        for count, atoms, small, rest in self._lines:
            log_mass = rest.log_total if rest.log_total > -np.inf else 0.0
            least = log_share + min(log_mass, -np.log(count.mean))
            lines.append(Line(count, _inner(atoms, least), small, _inner(rest, least)))
        return lines

    def lines_for(self, inner: float, outer: float, side: int) -> list[Line]:
        """Lines whose computed part has the same outer tail in a window, but a short range."""
        # One term beyond the cap takes the sum past the window, whatever the others are.
        room = abs(outer - inner) / 2 + side * (outer - self.ends[-side])
        lines, log_capped = [], -np.inf
        for count, atoms, small, rest in self._lines:
            x, logs = _weighted_points(Line(count, atoms, small, rest))
            cap = side * (room + max(side * _median(x, logs), 0))
            (atoms, far_atoms), (rest, far) = (share.split(cap, side) for share in (atoms, rest))
            lines.append(Line(count, atoms.plus(cap, far_atoms.log_total), small, rest.plus(cap, far.log_total)))
            log_capped = np.logaddexp(log_capped, np.log(count.mean) + far.log_total)
        if (distance := side * (inner - self.centre)) > 0 and log_capped > -np.inf:
            # A heavy tail is reached by a few large terms. Without the cases that have none, the
            # transform is about as small as that tail, and so is its rounding error.
            for share in SMALL_TERM_SHARES:
                parts = [line.rest.split(side * share * distance, side) for line in lines]
                small_only = [line._replace(rest=one[0]) for line, one in zip(lines, parts, strict=True)]
                if Chernoff(small_only, distance).saddle(inner, side)[1] < log_capped - ROUNDING_DEPTH:
                    return [Line(*line[:2], *one) for line, one in zip(lines, parts, strict=True)]
        return lines


def _weighted_points(line: Line) -> Array:
    """The places of a line's terms, and the logarithms of their expected numbers."""
    x, logs = np.hstack([share.points() for share in line[1:]])
    return np.array([x, logs + np.log(line.count.mean)])


def _median(x: Array, logs: Array) -> float:
    order = np.argsort(x)
    passed = np.cumsum(np.exp(logs[order] - logs.max()))
    return float(x[order[np.searchsorted(passed, passed[-1] / 2)]])


def _inner(measure: Measure, log_tail: float) -> Measure:
    """A measure's points, without tails of this log mass."""
    x, logs = measure.points()
    x, logs = x[order := np.argsort(x)], logs[order]
    below, above = (np.logaddexp.accumulate(logs[::way])[::way] for way in (1, -1))
    kept = np.minimum(below, above) > log_tail
    return Measure(x[kept], logs[kept])
