"""What is known of a sum before any lattice is built, and how its terms are cut for one window."""

from collections.abc import Sequence

import numpy as np

from ..._numerics.arrays import EPS, HUGE, TINY, Array
from ..._numerics.cache import lazy
from ..._numerics.integrals import log_sum
from ..tables.log_fit import LOG_FLOOR
from .measure import Measure
from .transform import ROUNDING_DEPTH, Chernoff, Line, log_without_rest

# The centre and the spread ignore far terms of which a sum holds this many on average.
RARE_TERMS = 0.05
# A term is large if it covers this share of a window's distance from the centre.
LARGE_TERM_SHARE = 1 / 4
# The cases with a large term are computed apart only if the log of their probability is below
# this, and if one term alone comes within ROUNDING_DEPTH of the bound on the tail.
LOG_RARE_LARGE = -4.0
# A lattice with this many steps in a typical term keeps any ripple that equal terms make.
RIPPLE_STEPS = 32
# In a window that is wider than FAR_WINDOW spreads, and tilted by less than HEAVY_TILT per spread,
# one large term makes the density, and smooths any ripple.
FAR_WINDOW, HEAVY_TILT = 256, 0.25


class SumOutline:
    """The place and the scales of the computed part of a sum.

    Attributes
    ----------
    grain
        The spacing of its values, if it has point masses that a density stands for; else 0.
    centre, spread
        Near the median, and near the standard deviation of the bulk.
    term_size
        The median size of a term that is not 0.
    """

    def __init__(self, lines: Sequence[Line], support: tuple[float, float], grain: float) -> None:
        self.lines, self.support, self.grain = lines, support, grain
        points = [_weighted_points(line) for line in lines]
        self._medians = [_quantile(*one) for one in points]
        x, logs = np.hstack(points)
        self.term_size = _quantile(np.abs(x[x != 0]), logs[x != 0])
        # Most terms may be as nothing beside the rest, as those of a gamma law of shape 0.01 are.
        large = _quantile(np.abs(x[x != 0]), logs[x != 0], 0.99)
        self._scale = max(self.term_size, large / 1e3) * np.sqrt(1 + np.exp(logs[x != 0]).sum())
        bounds = Chernoff(self._without_rarest(np.log(RARE_TERMS)), self._scale)
        lo, hi = (bounds.quantile(1.0, side) for side in (-1, 1))
        self.centre, self.spread = lo / 2 + hi / 2, (hi - lo) / np.sqrt(8)

    @lazy
    def ends(self) -> dict[int, float]:
        """By side, values that the sum passes with a probability that rounding would hide."""
        bounds = Chernoff(self._without_rarest(-ROUNDING_DEPTH), self._scale, whole=True)
        return {side: bounds.quantile(ROUNDING_DEPTH, side) for side in (-1, 1)}

    def _without_rarest(self, log_share: float) -> list[Line]:
        """The lines as points, without terms so far out that a sum holds this few of them."""
        lines = []
        for count, atoms, small, rest in self.lines:
            log_mass = rest.log_total if rest.log_total > -np.inf else 0.0
            least = log_share + min(log_mass, -np.log(count.mean))
            lines.append(Line(count, _inner(atoms, least), small, _inner(rest, least)))
        return lines

    def beside(self, y: float, side: int) -> tuple[float, float]:
        """The ends of a window that serves one value."""
        width = self.spread + abs(y - self.centre) / 8
        return y, y + side * min(width, abs(self.support[side > 0] - y) / 2)

    def _caps(self, inner: float, outer: float) -> list[float]:
        """For each line, a term that takes the sum past a window, whatever the others are."""
        side = 1 if outer > inner else -1
        room = abs(outer - inner) / 2 + side * (outer - self.ends[-side])
        return [side * (room + max(side * median, 0)) for median in self._medians]

    def capped(self, inner: float, outer: float) -> list[Line]:
        """Lines whose computed part has the same outer tail in a window, but a short range."""
        side, lines = 1 if outer > inner else -1, []
        to_end = abs(inner - self.support[side > 0])
        for line, cap in zip(self.lines, self._caps(inner, outer), strict=True):
            atoms, rest = (_capped(share, cap, side) for share in (line.atoms, line.rest))
            if to_end < np.inf:
                # One term far to the other side keeps the sum short of the window.
                start = np.min(-side * rest.points()[0], initial=HUGE)
                rest = Measure.less(*rest.split(-side * (2 * to_end + max(start, 0)), -side))
            lines.append(line._replace(atoms=atoms, rest=rest))
        return lines

    def log_beyond_caps(self, inner: float, outer: float) -> float:
        """The log of the mean of what `capped` takes off the sum; NaN if floats cannot hold it."""
        side, total = 1 if outer > inner else -1, -np.inf
        for k, (line, cap) in enumerate(zip(self.lines, self._caps(inner, outer), strict=True)):
            others = [*self.lines[:k], line._replace(count=line.count.others), *self.lines[k + 1 :]]
            # A point mass is in the computed part only beside a term from a `rest`.
            in_part = np.log(-np.expm1(log_without_rest(others))), 0.0
            for share, log_weight in zip((line.atoms, line.rest), in_part, strict=True):
                x, logs = share.split(cap, side)[1].points()
                own = log_sum(terms := logs + np.log(side * (x - cap)))
                last = (np.abs(x) > HUGE / 16) | (logs < LOG_FLOOR + ROUNDING_DEPTH)
                if (terms[last] > max(own, np.log(self.spread)) + np.log(EPS)).any():
                    return np.nan
                total = np.logaddexp(total, np.log(line.count.mean) + log_weight + own)
        return float(total)

    def by_large_terms(
        self, lines: Sequence[Line], inner: float, outer: float
    ) -> tuple[list[Line], list[Line]] | None:
        """In a heavy tail: lines for the cases with a large term, and lines for the others.

        A transform of the first is about as small as that tail, and so is its rounding error.
        """
        side = 1 if outer > inner else -1
        if (distance := side * (inner - self.centre)) <= 0:
            return None
        cuts = [side * (LARGE_TERM_SHARE * distance + max(side * one, 0)) for one in self._medians]
        large = [
            Line(*line[:2], *line.rest.split(cut, side))
            for line, cut in zip(lines, cuts, strict=True)
        ]
        alone = [line._replace(rest=line.rest.split(side * distance, side)[1]) for line in large]
        if _log_expected(large) > LOG_RARE_LARGE or _log_expected(alone) == -np.inf:
            return None
        small = [Line(n, atoms, Measure(), some.less(rest)) for n, atoms, some, rest in large]
        if (
            Chernoff(small, distance).saddle(inner, side)[1]
            > _log_expected(alone) + ROUNDING_DEPTH / 3
        ):
            return None
        return large, small

    def ripple_step(self, lines: Sequence[Line], width: float, tilt: float) -> float:
        """The greatest step that cannot hide a ripple in the density, in a window.

        Many terms of nearly equal size make one. A coarse lattice damps it a little in each term,
        so that two such lattices would agree that it is not there.
        """
        bulk = max(self.spread, self.term_size)
        if width > FAR_WINDOW * bulk and abs(tilt) * bulk < HEAVY_TILT:
            return np.inf
        points = np.hstack([_tilted_points(line, tilt) for line in lines])
        x, logs, widths = points[:, (points[0] != 0) & (points[1] > -20)]
        if not len(x) or (finest := _quantile(np.abs(x), logs) / RIPPLE_STEPS) > width:
            return np.inf
        # For each step, a lower bound on −log |transform| at the frequency 1 / step.
        steps = np.exp2(np.arange(np.log2(width), np.log2(finest), -0.5))[:, None]
        spread_out = np.minimum((widths / steps) ** 2 / 24, 1)
        damping = np.where(np.abs(x) < np.pi * steps, 1 - np.cos(x / steps), spread_out) @ np.exp(
            logs
        )
        dips = (damping < ROUNDING_DEPTH) & (damping < np.maximum.accumulate(damping) / 3)
        return float(steps[dips].min(initial=np.inf))


def _capped(measure: Measure, cap: float, side: int) -> Measure:
    """A measure whose mass beyond a cap is moved to the cap."""
    near, far = measure.split(cap, side)
    return near.plus(cap, far.log_total)


def _log_expected(lines: Sequence[Line]) -> float:
    """The logarithm of the expected number of terms from `rest`."""
    return float(np.logaddexp.reduce([np.log(n.mean) + rest.log_total for n, _, _, rest in lines]))


def _weighted_points(line: Line) -> Array:
    """The places of a line's terms, and the logarithms of their expected numbers."""
    x, logs = np.hstack([share.points() for share in line[1:]])
    return np.array([x, logs + np.log(line.count.mean)])


def _tilted_points(line: Line, tilt: float) -> Array:
    """As `_weighted_points` under a tilt, and the width over which the mass at each is spread."""
    x, logs = np.hstack([share.points() for share in line[1:]])
    log_mgf = log_sum(logs := logs + tilt * x)
    widths = [np.zeros(len(line.atoms.x)), line.small.widths(), line.rest.widths()]
    log_mean = np.log(max(line.count.rough.tilted(float(log_mgf)).mean, TINY))
    return np.array([x, logs - log_mgf + log_mean, np.concatenate(widths)])


def _quantile(x: Array, logs: Array, share: float = 0.5) -> float:
    order = np.argsort(x)
    passed = np.cumsum(np.exp(logs[order] - logs.max()))
    return float(x[order[np.searchsorted(passed, share * passed[-1])]])


def _inner(measure: Measure, log_tail: float) -> Measure:
    """A measure's points, without tails of this log mass."""
    x, logs = measure.points()
    x, logs = x[order := np.argsort(x)], logs[order]
    below, above = (np.logaddexp.accumulate(logs[::way])[::way] for way in (1, -1))
    kept = np.minimum(below, above) > log_tail
    return Measure(x[kept], logs[kept])
