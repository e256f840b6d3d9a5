"""The pieces of h∘g: those of g, cut where g meets the ends of the pieces of h."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import TooManyBranchesError
from .._numerics.arrays import HUGE, Array, nearest, quietly, ranges, ulp
from .._numerics.precise import Real
from .curve import Curve, Preimage, Region
from .heights import cut, level, mark, over_budget, split, strictly_inside
from .pieces import MAX_PIECES, Pieces, Status
from .unfolding import crossings, invert

# Past MAX_PIECES, the least probable pieces are left unresolved, up to this total probability.
MAX_LOST_MASS = 0.01
# Pieces and values of g that are sampled to estimate where the mass of g(X) lies.
MAX_IMAGE_PIECES, MAX_IMAGE_NODES = 1000, 160
# In multiple precision, this many stages count as the cost of one formula.
STAGES_PER_COST = 8
# A chain of this many stages can jump between adjacent floats, so it is inverted stage by stage.
LONG_CHAIN = 24
# Distances from a pole at which g is sampled, as shares of the width of its piece.
_TOWARD_POLE = 10.0 ** -np.array([1, 2, 3, 4, 6, 8, 11, 14])


class ComposedCurve(Curve):
    """A composition of curves. A stage is (its pieces, the piece that each segment maps into)."""

    def __init__(self, stages: list[tuple[Pieces, Array]]) -> None:
        self.stages = stages
        self.exact = all(pieces.curve.exact for pieces, _ in stages)
        self.precise_cost = 1 + len(stages) // STAGES_PER_COST
        self._steps = [(p.curve, p.segment[i], p.x[i, 0], p.x[i, 1]) for p, i in stages]

    def value(self, x: Array, segment: Array) -> Array:
        for curve, own, lo, hi in self._steps:
            x = curve.value(_clamp(x, lo[segment], hi[segment]), own[segment])
        return x

    def jet(self, x: Array, segment: Array) -> tuple[Array, Array, Array]:
        curve, own, _, _ = self._steps[0]
        jet = curve.jet(x, own[segment])
        for curve, own, lo, hi in self._steps[1:]:
            jet = _chained(curve.jet(_clamp(jet[0], lo[segment], hi[segment]), own[segment]), jet)
        return jet

    def errors(self, x: Array, segment: Array) -> tuple[Array, Array]:
        slope, value_error, slope_error = np.ones(len(x)), np.zeros(len(x)), np.zeros(len(x))
        for k, (curve, own, lo, hi) in enumerate(self._steps):
            at = _clamp(x, lo[segment], hi[segment])
            x, first, second = curve.jet(at, own[segment])
            of_value, of_slope = curve.errors(at, own[segment])
            if k:
                # To first order, an error e in g moves h(g) by h′·e, and h′(g) by h″·e.
                of_slope = (of_slope + np.abs(second) * value_error) * slope
                of_slope += np.abs(first) * slope_error
                of_value = of_value + np.where(value_error == 0, 0.0, np.abs(first) * value_error)
            slope, value_error, slope_error = slope * np.abs(first), of_value, of_slope
        return value_error, slope_error

    def preimage(self, y: Array, slack: Array, segment: Array) -> Preimage | None:
        """Invert a long chain stage by stage, which damps the errors that evaluation amplifies."""
        if len(self.stages) < LONG_CHAIN:
            return None
        dy, log_slope, error, log_slope_error = np.zeros((4, len(y)))
        for pieces, index in self.stages[::-1]:
            piece, dropped = index[segment], np.abs(dy)
            y, dy, slope, curvature = invert(pieces, piece, y)
            of_value, of_slope = pieces.curve.errors(y, pieces.segment[piece])
            slope, excess = np.abs(slope), of_value + dropped - slack
            error = (error + np.maximum(excess, 0)) / slope
            slack = np.maximum(-excess, 0) / slope
            log_slope += np.log(slope)
            log_slope_error += (of_slope + np.abs(curvature) * error) / slope
        return Preimage(y, dy, log_slope, error, log_slope_error)

    def precise(self, x: Real, segment: int) -> tuple[Real, Real, Real]:
        jet = x, 1, 0
        for curve, own, _, _ in self._steps:
            jet = _chained(curve.precise(jet[0], own[segment]), jet)
        return jet


def _chained(outer: tuple[Any, ...], inner: tuple[Any, ...]) -> tuple[Any, ...]:
    """The value and two derivatives of h∘g, from those of h and g."""
    (value, first, second), (_, slope, curvature) = outer, inner
    return value, first * slope, second * slope * slope + first * curvature


def _clamp(x: Array, lo: Array, hi: Array) -> Array:
    """Clip x, so that rounding cannot carry it past the end of the next stage's piece."""
    inside: Array = np.minimum(np.maximum(x, lo), hi)
    return inside


@quietly
def image(inner: Pieces, region: Region) -> Region | None:
    """The region in which g(X) has mass, for folding h. None if g is constant on every piece."""
    moving = inner.sloped & (inner.high > inner.low)
    if not moving.any():
        return None
    ends = float(inner.low[moving].min()), float(inner.high[moving].max())
    stride = len(inner) // MAX_IMAGE_PIECES + 1
    some = inner.take(np.flatnonzero(inner.sloped[::stride]) * stride)
    row, side = np.nonzero(np.isinf(some.y) & np.isfinite(some.x))
    width = np.minimum(some.x[row, 1] - some.x[row, 0], np.ptp(region.nodes))
    poles = some.x[row, side] + (1 - 2 * side) * width * _TOWARD_POLE[:, None]
    at = np.union1d(region.nodes, poles)
    owner, which = ranges(*strictly_inside(at, *some.x.T))
    values = some.curve.value(at[which], some.segment[owner])
    some = split(some, owner, at[which], np.clip(values, some.low[owner], some.high[owner]), 0.0)

    nodes = np.unique(some.y[np.abs(some.y) < HUGE])
    nodes = nodes[np.linspace(0, len(nodes) - 1, min(len(nodes), MAX_IMAGE_NODES)).astype(int)]
    nodes = np.union1d(nodes, [end for end in ends if abs(end) < HUGE])
    nodes = nodes[(nodes >= ends[0]) & (nodes <= ends[1])]
    if len(nodes) < 2:
        nodes = np.clip(ends, -HUGE, HUGE)
    # Each stretch of x shares its mass evenly among the cells that its image meets.
    weight = stride * np.nan_to_num(region.weigh(*some.x.T))
    start = np.searchsorted(nodes[1:-1], some.low, side="right")
    count = np.clip(np.searchsorted(nodes, some.high) - start, 1, len(nodes) - 1 - start)
    source, cell = ranges(start, count)
    mass = np.bincount(cell, (weight / count)[source], len(nodes) - 1)
    return Region(nodes, mass, ends, region.negligible, region.far)


@quietly
def compose(
    inner: Pieces,
    outer: Pieces | None,
    values: Callable[[Array], Array],
    no_value: Status,
    region: Region,
) -> Pieces:
    """The pieces of h∘g, from those of g and those of h on g's image.

    Where g is constant, `values` evaluates h. If that gives no number, the status is `no_value`.
    """
    result = inner
    if outer is not None:
        knots = outer.x[1:, 0]
        inner = _within_max_pieces(_snap_to_knots(inner, knots), knots, region)
        which, piece, x, _ = crossings(inner, knots)
        inner = split(inner, piece, np.maximum.accumulate(x), knots[which], 0.0).nonempty()
        result = _compose_aligned(inner, outer)
    single = np.flatnonzero(inner.known & (inner.low == inner.high))
    y, value_error, status = result.y.copy(), result.y_error.copy(), result.status.copy()
    if len(single):
        constant = values(inner.low[single])
        lost = np.isnan(constant) | np.isinf(constant) & (inner.status[single] == Status.FLAT)
        y[single], value_error[single] = np.where(lost, np.nan, constant)[:, None], 0.0
        # If g is constant on a piece only by rounding, h∘g is marked flat only if h is flat.
        kept = np.where(status[single] == Status.FLAT, Status.FLAT, inner.status[single])
        status[single] = np.where(lost, no_value, kept)
    return level(replace(result, y=y, y_error=value_error, status=status))


def _snap_to_knots(inner: Pieces, knots: Array) -> Pieces:
    """Snap values of g to ends of h's pieces (`knots`) within their error, to avoid slivers."""
    if not len(knots):
        return inner
    knot = knots[nearest(knots, inner.y)]
    close = np.abs(inner.y - knot) <= inner.y_error + 2 * ulp(knot)
    return replace(inner, y=np.where(close & inner.sloped[:, None], knot, inner.y))


def _within_max_pieces(inner: Pieces, knots: Array, region: Region) -> Pieces:
    """The pieces of g; if h would cut them into too many, the least probable are unresolved."""
    if strictly_inside(knots, inner.low, inner.high)[1].sum() <= MAX_PIECES:
        return inner
    inner = cut(inner, region.nodes)
    weight = np.nan_to_num(region.weigh(*inner.x.T))
    lost = over_budget(weight, strictly_inside(knots, inner.low, inner.high)[1])
    if weight[lost].sum() > MAX_LOST_MASS:
        raise too_many_branches()
    return mark(inner, lost, Status.UNRESOLVED)


def too_many_branches() -> TooManyBranchesError:
    """The error for a chain whose branches cannot be listed."""
    return TooManyBranchesError(
        f"The map has too many branches to list: more than {MAX_PIECES:,}. "
        "Use fewer steps, or narrow X with domain=(a, b)."
    )


def _compose_aligned(inner: Pieces, outer: Pieces) -> Pieces:
    """h∘g, where each piece of g lies within one piece of h."""
    met = outer.holding(inner.low)
    parts = cut(outer, inner.critical)
    lowest = parts.holding(inner.low)
    highest = np.searchsorted(parts.x[1:, 0], inner.high, side="left")
    falling = (inner.status == Status.FALLING)[:, None]
    row = np.where(falling, np.column_stack([highest, lowest]), np.column_stack([lowest, highest]))
    side = np.where(falling, [1, 0], [0, 1])

    status = np.where(outer.sloped[met], inner.status * outer.status[met], outer.status[met])
    status = np.where(inner.sloped, status, inner.status)
    sloped = (np.abs(status) == 1)[:, None]
    y = np.where((status <= Status.RISING)[:, None], parts.y[row, side], np.nan)
    value_error = np.where(sloped, parts.y_error[row, side], 0.0)
    carried = np.nonzero(sloped & (inner.y_error > 0) & np.isfinite(inner.y))
    at = np.clip(inner.y[carried], *outer.x[met[carried[0]]].T)
    slope = np.abs(outer.curve.jet(at, outer.segment[met[carried[0]]])[1])
    # At a knot of h the value is h's own, and exact whatever the slope there.
    exact = np.isin(at, outer.x[1:, 0]) | ~np.isfinite(slope)
    value_error[carried] += np.where(exact, 0.0, slope * inner.y_error[carried])

    if isinstance(inner.curve, ComposedCurve):
        stages = [(pieces, index[inner.segment]) for pieces, index in inner.curve.stages]
    else:
        stages = [(inner, np.arange(len(inner)))]
    curve = ComposedCurve([*stages, (outer, met)])
    stationary = inner.stationary | parts.stationary[row, side]
    index, evidence = np.arange(len(inner)), inner.evidence + outer.evidence
    return Pieces(curve, inner.x, y, value_error, stationary, status, index, inner.nodes, evidence)
