"""From a table as people have it to clean rows: finite, and with x strictly increasing."""

import sys
from typing import Any

import numpy as np

from ..._errors import FoldError, warn
from ..._numerics.arrays import EPS, Array, quietly

# Numbers this close, relative to their size, are one number computed in two ways.
SAME_RTOL = 16 * EPS
# A plateau that is a difference of larger numbers carries their rounding.
PLATEAU_RTOL = 1000 * EPS
# Rows closer than this share of the mean step are a cluster, as adaptive sampling leaves.
CLUSTER_STEP = 1e-3
# A zigzag is two stretches in a row, each within this many steps and this share of the range of y.
ZIGZAG_STEPS, ZIGZAG_HEIGHT = 2, 0.25
# Empirical: a table written by hand may have a few, and noise of any size gives many.
MAX_ZIGZAGS = 4


@quietly
def clean(**columns: Any) -> Array:
    """The columns x, y and any others, one to a row of the result."""
    numbers = [_numbers(name, column) for name, column in columns.items()]
    if len({len(column) for column in numbers}) > 1:
        lengths = ", ".join(
            f"{name} has {len(c)}" for name, c in zip(columns, numbers, strict=True)
        )
        raise FoldError(f"The columns must have the same number of rows, but {lengths}.")
    table, names = np.array(numbers), list(columns)
    filled = ~np.isnan(table).all(axis=0)
    for row in np.flatnonzero(filled & ~np.isfinite(table).all(axis=0))[:1]:
        bad = int(np.argmin(np.isfinite(table[:, row])))
        fault = "missing" if np.isnan(table[bad, row]) else "infinite"
        raise FoldError(
            f"In {_row(columns['x'], row)} of the table, {names[bad]} is {fault}. "
            "Give it a finite value, or drop the row."
        )

    rows = np.flatnonzero(filled)
    rows = rows[np.argsort(table[0, rows], kind="stable")]
    table = table[:, rows]
    x, steps = table[0], np.abs(np.diff(table))
    agree = steps[1:] <= SAME_RTOL * np.abs(table[1:]).max(axis=1, initial=0, keepdims=True)
    for i in np.flatnonzero((steps[0] == 0) & ~agree.all(axis=0))[:1]:
        bad = 1 + int(np.argmin(agree[:, i]))
        raise FoldError(
            f"The table contradicts itself at x = {x[i]}: {names[bad]} is {table[bad, i]} in "
            f"{_row(columns['x'], rows[i])} but {table[bad, i + 1]} in "
            f"{_row(columns['x'], rows[i + 1])}. Average repeated measurements; for a jump, move "
            "one of the rows a little."
        )
    repeated = (steps[0] <= SAME_RTOL * np.abs(x[1:])) & agree.all(axis=0)
    table = np.delete(table, np.flatnonzero(repeated) + 1, axis=1)
    if table.shape[1] < 2:
        raise FoldError("A table needs at least two rows with different x.")
    if not np.isfinite(np.diff(table[1]) / np.diff(table[0])).all():
        raise FoldError("The table's slopes lie outside the range of floats. Change the units.")
    _level_plateaus(table[1])
    _warn_of_zigzags(table[0], table[1])
    return np.ascontiguousarray(table)


def _row(column: Any, place: int) -> str:
    """A row's name: its label in pandas, if no other has it, or else its place."""
    labels = getattr(column, "index", None)
    if labels is None or callable(labels) or not labels.is_unique:
        return f"row {place} (counting from 0)"
    return f"row {labels[place]}"


def _numbers(name: str, column: Any) -> Array:
    """A column as floats, with NaN in its empty cells."""
    try:
        cells = np.asanyarray(column)
    except ValueError:
        raise FoldError(f"{name} must be one column of numbers, but its rows are ragged.") from None
    if cells.ndim == 0 or cells.dtype.kind in "mMV":
        found = cells.dtype if cells.ndim else type(column).__name__
        raise TypeError(f"{name} must be a column of numbers, not {found}.")
    if cells.size not in (0, *cells.shape):
        raise FoldError(f"{name} must be one column of numbers, but its shape is {cells.shape}.")
    if cells.dtype.kind in "biuf":
        return np.asarray(np.ma.filled(cells.astype(float), np.nan)).ravel()

    numbers = np.empty(cells.size)
    for place, cell in enumerate(cells.ravel().tolist()):
        try:
            real = cell.real if isinstance(cell, complex) and cell.imag == 0 else cell
            numbers[place] = np.nan if _empty(cell) else float(real)
        except (TypeError, ValueError, OverflowError):
            raise FoldError(
                f"In {_row(column, place)} of the table, {name} is {cell!r:.40}, which is not a "
                "real number. Correct it, or drop the row."
            ) from None
    return numbers


def _empty(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or cell is getattr(sys.modules.get("pandas"), "NA", None)


def _level_plateaus(y: Array) -> None:
    """Level, in place, each plateau that only rounding takes up and down, as in (x + 0.1) − x."""
    step = np.diff(y, prepend=np.inf)
    moves = np.abs(step) > PLATEAU_RTOL * np.abs(y)
    start, stretch = np.flatnonzero(moves), np.cumsum(moves) - 1
    step[start] = 0
    uneven = (np.maximum.reduceat(step, start) > 0) & (np.minimum.reduceat(step, start) < 0)
    offset = y - y[start][stretch]
    uneven &= np.maximum.reduceat(np.abs(offset), start) <= PLATEAU_RTOL * np.abs(y[start])
    mean = y[start] + np.bincount(stretch, offset) / np.bincount(stretch)
    np.copyto(y, mean[stretch], where=uneven[stretch])


def _warn_of_zigzags(x: Array, y: Array) -> None:
    """Look for zigzags among the stretches on which y rises, falls or stays."""
    ends = np.flatnonzero(np.diff(np.sign(np.diff(y)))) + 1
    height = np.abs(np.diff(y[ends]))
    short = (np.diff(ends) <= ZIGZAG_STEPS) & (height < ZIGZAG_HEIGHT * np.ptp(y))
    visible = np.maximum(height[:-1], height[1:]) > SAME_RTOL * np.abs(y).max()
    visible &= x[ends[2:]] - x[ends[:-2]] > CLUSTER_STEP * np.ptp(x) / len(x)
    zigzags = ends[1:-1][short[:-1] & short[1:] & visible]
    if len(zigzags) > MAX_ZIGZAGS:
        warn(
            f"The table turns or stalls {len(zigzags):,} times from one row to the next, between "
            f"x = {x[zigzags[0]]:.6g} and {x[zigzags[-1]]:.6g}. These folds look like noise or "
            "rounding, and each puts a peak in the density. Smooth the table first: with x sorted, "
            "use scipy.interpolate.make_smoothing_spline(x, y)(x) for y. If they are real, sample "
            "more finely."
        )
