"""From a black box's table of polynomials and power laws (`rows.py`) to monotone pieces."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._folding.curve import Region
from ..._folding.heights import level
from ..._folding.pieces import Evidence, Pieces, Status
from ..._folding.turns import fold
from ..._numerics.arrays import EPS, Array, quietly, ulp
from ..._numerics.polynomials import horner
from .box import BlackBox, same
from .cells import FIT_DEGREE
from .floats import roundest
from .power import overflow_rows
from .refine import Refinement
from .rows import ROW_TERMS, RowCurve, constant_rows, unresolved_rows

# A step in value or slope between cells is an edge if it is this many times their error.
EDGE_OVER_ERROR = 4
# A fold located to this share of a table row's width snaps to the roundest float within its error.
FARTHEST_MOVE = 1e-6
# The value of g at a fold is trusted to this share of itself, however large g is elsewhere.
FOLD_VALUE_RTOL = 1e-6
# Rounding noise on a plateau, relative to the spread of g, which stands in for the summed terms.
PLATEAU_ROUNDING = 16 * EPS
# Cap on that noise, relative to the value itself. It keeps small values apart.
MAX_RTOL = 1e-9
# A step of this multiple of the allowed noise is a jump.
JUMP = 100
# A flat fold of a smooth function turns once. Rounding turns at least this often.
LEAST_TURNS = 3


@quietly
def pieces_of(box: BlackBox, region: Region) -> Pieces:
    """Model a black box on a region, and split the model where it turns."""
    search = Refinement(box, region)
    rows = search.run()
    rows = _merged(levelled(rows, search.spread) if box.plateaus else rows, region.ends[1])
    first = _segments(rows)
    x, segment = _nodes(rows, first, region.ends[1])
    evidence = Evidence(False, box.asked, search.error / (search.spread or 1.0))
    status = rows["status"][first].astype(int)
    pieces = fold(RowCurve(rows, first), region, x, segment, status, evidence)
    return _expanded_at_ends(box, pieces, rows, first)


def _merged(rows: Array, end: float) -> Array:
    """Join neighbouring cells of one value, and give a power law to those that have overflowed."""
    status, value = rows["status"], rows["terms"][:, 0]
    # Give up a growing power-law tail next to an unresolved cell: it would overstate that cell's g.
    for tail, inner in ((0, 1), (-1, -2)):
        outward = rows["rate"][tail] * (inner - tail) < 0 and rows["power"][tail] >= 0
        if outward and len(rows) > 1 and status[inner] == Status.UNRESOLVED:
            rows[tail] = unresolved_rows(rows["start"][[tail]])[0]
    repeated = (status[1:] == status[:-1]) & (status[1:] != Status.RISING)
    rows = np.delete(rows, 1 + np.flatnonzero(repeated & same(value[1:], value[:-1])))
    at = np.flatnonzero((rows["status"] == Status.FLAT) & np.isinf(rows["terms"][:, 0]))
    if len(at):
        value, hi = rows["terms"][at, 0], np.append(rows["start"][1:], end)[at]
        follows = (at > 0) & (rows["terms"][at - 1, 0] * np.sign(value) > 1e100)
        rightward = follows | np.isposinf(hi)
        beside = rows[np.clip(np.where(rightward, at - 1, at + 1), 0, len(rows) - 1)]
        growth = np.abs(beside["terms"][:, 1] / beside["terms"][:, 0] * beside["rate"])
        growth[~np.isfinite(growth)] = 0.0
        rows[at] = overflow_rows(rows["start"][at], hi, value, rightward, growth)
    return rows


def _segments(rows: Array) -> Array:
    """The first row of each stretch on which the model is smooth."""
    after = np.flatnonzero(rows["opens_cell"])[1:]
    sides, x = rows[np.append(after - 1, after)], np.tile(rows["start"][after], 2)
    each = np.arange(len(x))
    model = RowCurve(sides, each)
    (y, slope, _), (error, slope_error) = model.jet(x, each), model.errors(x, each)
    is_power = ~np.isnan(sides["power"])
    # A power law carries on from the cells beside it, with a slope that is only close to theirs.
    slope_error = np.where(is_power, np.abs(slope), slope_error)
    error += np.abs(slope) * ulp(x)
    singular = is_power & (x == sides["anchor"])
    smooth = (sides["status"] == Status.RISING) & np.isfinite(error) & ~singular
    joined = smooth.reshape(2, -1).all(axis=0)
    for value, bound in ((y, error), (slope, slope_error)):
        left, right = value.reshape(2, -1)
        joined &= np.abs(right - left) <= EDGE_OVER_ERROR * bound.reshape(2, -1).sum(axis=0)
    return np.append(0, after[~joined])


def _nodes(rows: Array, first: Array, end: float) -> tuple[Array, Array]:
    """The ends of the segments and the samples between, with the segment of each."""
    segment = np.searchsorted(first, np.arange(len(rows)), side="right") - 1
    x = np.where(rows["opens_cell"], rows["start"], rows["anchor"])
    # Skip the last sample of each cell: it nearly coincides with the start of the next cell.
    keep = rows["opens_cell"] | ~np.append(rows["opens_cell"][1:], True)
    x, segment = x[keep], segment[keep]
    every = np.arange(len(first))
    after = np.searchsorted(segment, every, side="right")
    ends = np.append(rows["start"][first[1:]], end)
    return np.insert(x, after, ends), np.insert(segment, after, every)


def _expanded_at_ends(box: BlackBox, pieces: Pieces, rows: Array, first: Array) -> Pieces:
    """Expand the model afresh about the ends of the pieces, with the values that g has there.

    Then x² is exactly 0 at its fold, and keeps its relative accuracy however near to it.
    """
    model = pieces.curve
    assert isinstance(model, RowCurve)
    x, y, error = pieces.x.ravel().copy(), pieces.y.ravel().copy(), pieces.y_error.ravel().copy()
    segment, stationary = np.repeat(pieces.segment, 2), pieces.stationary.ravel().copy()
    row = model.row(x, segment)
    stationary |= (rows["power"][row] > 1) & (x == rows["anchor"][row])
    at = np.flatnonzero(rows["exact"][row])
    old, row, turning = rows[row[at]], row[at], stationary[at]

    _, slope, curvature = model.jet(x[at], segment[at])
    # The slope is zero to within its error over this distance from the fold.
    x_error = old["slope_error"] / np.abs(curvature)
    is_fold = (x_error * old["rate"] < FARTHEST_MOVE) & (np.abs(slope) <= old["slope_error"])
    room = np.repeat(np.diff(pieces.x).ravel(), 2)
    room = np.minimum(room, np.minimum(np.roll(room, 1), np.roll(room, -1)))[at] / 4
    move = np.where(turning & is_fold, np.minimum(x_error, room), 0.0)
    x[at] = roundest(x[at] - move, x[at] + move)

    new, value, u = old.copy(), box(x[at]), (x[at] - old["anchor"]) * old["rate"]
    new["anchor"] = x[at]
    new["terms"] = np.transpose(horner(iter(new["terms"].T[::-1]), u, ROW_TERMS))
    # Use the sampled g only if it agrees with the row: at a jump it may be the other side's.
    agrees = np.abs(value - new["terms"][:, 0]) <= 2 * old["error"] + np.abs(slope) * ulp(x[at])
    new["terms"][:, 0] = np.where(agrees, value, new["terms"][:, 0])
    new["terms"][is_fold, 1] = 0.0
    # Within x_error of a fold, g changes by at most slope_error · x_error.
    fold_error = FOLD_VALUE_RTOL * np.abs(value) + old["slope_error"] * x_error + box.atol
    new["error"] = np.where(agrees & is_fold, np.minimum(old["error"], fold_error), old["error"])
    y[at], error[at] = new["terms"][:, 0], np.where(is_fold, new["error"], error[at])
    stationary[at] |= is_fold

    # Each new row takes over from halfway to the samples on either side, within its cell.
    once = np.append(True, (np.diff(x[at]) != 0) | (np.diff(row) != 0))[: len(at)]
    new, row = new[once], row[once]
    place = row + (new["anchor"] > rows["anchor"][row])
    cell = np.cumsum(rows["opens_cell"])
    owner = np.searchsorted(first, np.arange(len(rows)), side="right")
    starts = rows["start"][rows["opens_cell"]]
    rows = np.insert(rows, place, new)
    cell, owner = np.insert(cell, place, cell[row]), np.insert(owner, place, owner[row])
    halfway = np.append(0.0, 0.5 * rows["anchor"][:-1] + 0.5 * rows["anchor"][1:])
    rows["start"] = np.where(np.diff(cell, prepend=0) > 0, starts[cell - 1], halfway)
    curve = RowCurve(rows, np.flatnonzero(np.diff(owner, prepend=0)))
    evidence = replace(pieces.evidence, evaluations=box.asked)
    flat = {"x": x, "y": y, "y_error": error, "stationary": stationary}
    pairs: dict[str, Any] = {name: ends.reshape(-1, 2) for name, ends in flat.items()}
    return level(replace(pieces, curve=curve, evidence=evidence, **pairs))


def levelled(rows: Array, spread: float) -> Array:
    """The rows, with one value on each stretch of cells that differ only by rounding.

    A smooth function that nears its limit also moves by roundings, and is left as it is. So the
    stretch must lie between jumps, or go up and down.
    """
    known = (rows["status"] <= Status.RISING) & np.isnan(rows["power"])
    y, cells = np.where(known, rows["terms"][:, 0], np.nan), np.flatnonzero(rows["opens_cell"])
    gaps = np.abs(np.diff(y, prepend=np.nan, append=np.nan))
    # The outer samples of a series may lie a rounding error beyond a kink.
    series = cells[np.diff(cells, append=len(rows)) == FIT_DEGREE + 1]
    y[series], y[series + FIT_DEGREE] = y[series + 1], y[series + FIT_DEGREE - 1]
    allowed = np.minimum(PLATEAU_ROUNDING * np.fmax(np.abs(y), spread), MAX_RTOL * np.abs(y))

    level = _ranges(y, cells) <= allowed[cells]
    joined = level & np.roll(level, 1) & (np.abs(y[cells] - y[cells - 1]) <= allowed[cells])
    joined[0] = False
    first = cells[~joined]
    extent = _ranges(y, first)
    uneven = level[~joined] & (extent > 0) & (extent <= 2 * allowed[first])

    rows, stops = rows.copy(), np.append(first[1:], len(rows))
    for start, stop in zip(first[uneven], stops[uneven], strict=True):
        # Where g has no neighbouring value the gap is NaN, which is neither small nor a jump.
        sides = gaps[[start, stop]] / (JUMP * allowed[start])
        between_jumps = (sides > 1).any() and not (sides <= 1).any()
        directions = np.sign(np.diff(y[start:stop]))
        if between_jumps or np.count_nonzero(np.diff(directions[directions != 0])) >= LEAST_TURNS:
            value = np.sort(y[start:stop])[(stop - start) // 2]
            rows[start:stop] = constant_rows(rows["start"][start:stop], value, Status.FLAT)
    return rows


def _ranges(y: Array, first: Array) -> Array:
    """max − min of y over each slice that starts at an index in `first` and ends at the next."""
    return np.asarray(np.maximum.reduceat(y, first) - np.minimum.reduceat(y, first))
