"""Plateaus whose values differ in the last digits, as those of a sum in changing order do."""

import numpy as np

from ..._folding.pieces import Status
from ..._numerics.arrays import EPS, Array
from .cells import FIT_DEGREE
from .rows import constant_rows

# Rounding noise on a plateau, relative to the spread of g, which stands in for the summed terms.
PLATEAU_ROUNDING = 16 * EPS
# Cap on that noise, relative to the value itself. It keeps small values apart.
MAX_RTOL = 1e-9
# A step of this multiple of the allowed noise is a jump.
JUMP = 100
# A flat fold of a smooth function turns once. Rounding turns at least this often.
LEAST_TURNS = 3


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
    """The range of y from each of these indices to the next."""
    return np.asarray(np.maximum.reduceat(y, first) - np.minimum.reduceat(y, first))
