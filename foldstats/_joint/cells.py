"""Boxes that have been examined: which points they may map to, and how to divide them."""

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import EPS, TINY, Array, ranges, take_columns, ulp
from . import matrices
from .axes import Axes
from .model import BoxBounds, Boxes, JointModel, join

# g is one-to-one on a box if the contraction factor of Krawczyk's operator is below 1. Below ½,
# a few steps also show whether the box has a root. This is the greatest factor accepted.
CONTRACTION = 0.45
# A box is cut along each input whose effect on some output is at least this share of the greatest.
SPLIT_SHARE = 0.5
# Rounding errors are taken to be at most this many times their estimates.
ERROR_MARGIN = 2
# Boxes per batch, to bound memory.
BOXES_PER_BATCH = 4096
# A box narrower than this share of an input's spread is not divided if g overflows at its centre.
OVERFLOW_WIDTH = 1e-30
# A non-smooth box this narrow in two inputs is not divided, since products of inputs underflow.
UNDERFLOW_WIDTH = 1e-150


class InputCells(NamedTuple):
    """Boxes, and what is known of g on them.

    Attributes
    ----------
    low, high
        Bounds on g.
    value, preconditioner, reach
        For y = g(x) with x in the box, each entry of preconditioner · (y − value) is within reach.
    regular
        Whether g is one-to-one. The preconditioner C is then an approximate inverse Jacobian.
    drift
        On a regular box, a root lies within drift · |s| of x + s, where s = C (y − g(x)).
    singular
        Whether the Jacobian of g is singular to within rounding.
    split
        For each input, whether to divide the box along it.
    """

    lo: Array
    hi: Array
    modes: Array
    low: Array
    high: Array
    value: Array
    preconditioner: Array
    reach: Array
    regular: Array
    drift: Array
    singular: Array
    split: Array

    @property
    def boxes(self) -> Boxes:
        return Boxes(self.lo, self.hi, self.modes)

    @property
    def size(self) -> int:
        return len(self.regular)

    def may_hold(self, cell: Array, y: Array) -> Array:
        """Indices of the pairs (cell, y) in which the cell may hold a preimage of y."""
        inside = (y >= self.low.take(cell, -1)) & (y <= self.high.take(cell, -1))
        kept = np.flatnonzero(inside.all(axis=0))
        cell = cell[kept]
        miss = y.take(kept, -1) - self.value.take(cell, -1)
        step = matrices.times(self.preconditioner.take(cell, -1), miss)
        return np.asarray(kept[~(np.abs(step) > self.reach.take(cell, -1)).any(axis=0)])


def examine(model: JointModel, axes: Axes, boxes: Boxes) -> tuple[InputCells, Array]:
    """A cell for each box and each piece of g in it; and the box of each cell, in order."""
    found, owners, count = [], [], boxes.lo.shape[1]
    for start in range(0, max(count, 1), BOXES_PER_BATCH):
        owner = np.arange(start, min(start + BOXES_PER_BATCH, count))
        part = take_columns(boxes, owner)
        while True:
            bounds = model.bounds(part)
            branched = ~bounds.empty & (bounds.guard >= 0)
            settled = ~bounds.empty & ~branched
            cells = _cells(axes, part._replace(modes=bounds.modes), bounds)
            found.append(take_columns(cells, settled))
            owners.append(owner[settled])
            if not branched.any():
                break
            part, bounds = take_columns(part, branched), take_columns(bounds, branched)
            part, source = _branches(model, part, bounds)
            owner = owner[branched][source]
    owner = np.concatenate(owners)
    order = np.argsort(owner, kind="stable")
    return take_columns(join(*found), order), owner[order]


def _branches(model: JointModel, boxes: Boxes, bounds: BoxBounds) -> tuple[Boxes, Array]:
    """A copy of each box for each sign or floor of its guard; and each copy's source box."""
    (first, last), stride = bounds.options, np.where(model.is_sign[bounds.guard], 2, 1)
    source, k = ranges(np.zeros(len(first), int), ((last - first) // stride).astype(int) + 1)
    copies = take_columns(boxes._replace(modes=bounds.modes), source)
    copies.modes[bounds.guard[source], np.arange(len(k))] = first[source] + k * stride[source]
    return copies, source


def _cells(axes: Axes, boxes: Boxes, bounds: BoxBounds) -> InputCells:
    """The part of Krawczyk's test that does not depend on y."""
    m, radius = len(boxes.lo), boxes.radius + ulp(boxes.centre)
    lower, upper = bounds.jacobian
    middle, spread = lower / 2 + upper / 2, upper / 2 - lower / 2
    error = ERROR_MARGIN * (bounds.error + EPS * np.abs(bounds.value)) + TINY * EPS
    smooth = bounds.smooth & np.isfinite(spread).all(axis=(0, 1)) & np.isfinite(error).all(axis=0)

    size = matrices.row_sizes(middle)
    cofactors, det = matrices.adjugate(middle / size[:, None])
    # The adjugate exists even for a singular matrix: its rows are then left null vectors.
    inverse = cofactors / (size * np.where(np.abs(det) > TINY, det, 1))
    linear = matrices.product(inverse, middle)
    bent = matrices.product(np.abs(inverse), spread + 4 * EPS * np.abs(middle))
    noise = matrices.times(np.abs(inverse), error)
    contraction = bent + np.abs(linear - matrices.identity(m))
    regular = smooth & matrices.contracts(contraction, CONTRACTION)
    remainder = matrices.inverse(matrices.identity(m) - contraction)[0]

    moves = np.maximum(np.abs(lower), np.abs(upper)) * radius
    reach = np.where(smooth, moves.sum(axis=1) + error, np.nan)
    return InputCells(
        *boxes,
        np.fmax(bounds.image[0], bounds.value - reach),
        np.fmin(bounds.image[1], bounds.value + reach),
        bounds.value,
        np.where(smooth, inverse, bounds.frame),
        np.where(smooth, matrices.times(np.abs(linear) + bent, radius) + noise, bounds.reach),
        regular,
        np.abs(matrices.product(contraction, remainder)),
        smooth & ~regular & (matrices.times(bent, radius) < noise).all(axis=0),
        _directions(axes, boxes, bounds, moves),
    )


def _directions(axes: Axes, boxes: Boxes, bounds: BoxBounds, moves: Array) -> Array:
    """The inputs along which to divide each box, given how far each may move each output."""
    finite, rough = moves < np.inf, bounds.roughness
    # Slopes are infinite in every input beside a pole, so the pole's guard decides instead.
    guarded = (rough < np.inf).all(axis=0) & (rough > 0).any(axis=0)
    rows = np.where(finite, moves, np.where(guarded, 0.0, np.inf))
    # Beside a pole, ignore an input of finite slope unless it causes much of the output's range.
    slight = rows < SPLIT_SHARE**2 * (bounds.image[1] - bounds.image[0])[:, None]
    rows[slight & guarded & ~finite.all(axis=1, keepdims=True)] = 0
    rows = np.vstack([rows, [np.where(rough < np.inf, rough, np.inf)]])
    leading = (rows >= SPLIT_SHARE * rows.max(axis=1, keepdims=True)) & (rows > TINY / 100)
    # If a leading input is only a few floats wide, dividing the others gains nothing.
    leading &= ~(leading & ~axes.divisible(boxes)).any(axis=1, keepdims=True)
    # Where a pole cannot be isolated any further, only the bounded outputs count.
    stuck = guarded & ~leading[-1].any(axis=0)
    leading[:-1] &= ~(stuck & ~np.isfinite(bounds.image).all(axis=0))[:, None]
    thin = (boxes.radius < OVERFLOW_WIDTH * axes.spread).any(axis=0)
    hopeless = thin & ~np.isfinite(bounds.value).all(axis=0)
    hopeless |= ~bounds.smooth & ((boxes.radius < UNDERFLOW_WIDTH).sum(axis=0) > 1)
    return np.asarray(leading.any(axis=0) & ~hopeless)


def divide(
    model: JointModel, axes: Axes, cells: InputCells, times: int = 1
) -> tuple[InputCells, Array]:
    """The parts of the cells, and the cell that each comes from, in order."""
    boxes, source = cells.boxes, np.arange(cells.size)
    for j in list(range(len(cells.lo))) * times:
        cut = cells.split[j, source] & axes.divisible(boxes)[j]
        places = axes.cuts(j, boxes.lo[j, cut], boxes.hi[j, cut])
        copies = np.repeat(np.arange(len(cut)), 1 + cut)
        second = (np.cumsum(1 + cut) - 1)[cut]
        boxes, source = take_columns(boxes, copies), source[copies]
        boxes.hi[j, second - 1] = boxes.lo[j, second] = places
    parts, owner = examine(model, axes, boxes)
    return parts, source[owner]
