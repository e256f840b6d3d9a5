"""From a table as people have it to clean rows: finite, and in order of x."""

import sys
from typing import Any, NamedTuple

import numpy as np

from ..._errors import FoldError, warn
from ..._numerics.arrays import EPS, Array, quietly

# Numbers this close, relative to their size, are one number computed in two ways.
SAME_RTOL = 16 * EPS
# Relative noise allowed on a plateau, which may carry the rounding of larger numbers.
PLATEAU_RTOL = 1000 * EPS
# Rows closer than this share of the mean step are a cluster, as adaptive sampling leaves.
CLUSTER_STEP = 1e-3
# A zigzag is two successive stretches, each within ZIGZAG_STEPS and ZIGZAG_HEIGHT of y's range.
ZIGZAG_STEPS, ZIGZAG_HEIGHT = 2, 0.25
# Zigzags allowed without a warning. Empirical: a handwritten table has a few, and noise many.
MAX_ZIGZAGS = 4
# Most values of x that one note lists.
MAX_NAMED = 3


class TableRows(NamedTuple):
    """A clean table.

    Attributes
    ----------
    table
        The columns x, y and any others, one to a row. x increases, except across a jump. There is
        no jump at either end.
    edges
        y in the outermost rows as they were given, which may lie beyond a jump.
    jumps
        Two rows: the increasing x of the jumps, and g exactly there.
    notes
        For the user: what was skipped, and what was read as a jump.
    """

    table: Array
    edges: Array
    jumps: Array
    notes: tuple[str, ...]


@quietly
def clean(**columns: Any) -> TableRows:
    """Read the columns x, y and any others."""
    table = _columns(columns)
    blank = np.isnan(table[1]) & ~np.isnan(table[0])
    skipped, used = table[0, blank], ~blank & ~np.isnan(table).all(axis=0)
    for row in np.flatnonzero(used & ~np.isfinite(table).all(axis=0))[:1]:
        bad = int(np.argmin(np.isfinite(table[:, row])))
        fault = "missing" if np.isnan(table[bad, row]) else "infinite"
        raise FoldError(
            f"In {_row(columns['x'], row)} of the table, {list(columns)[bad]} is {fault}. "
            "Give it a finite value, or drop the row."
        )

    rows = np.flatnonzero(used)
    rising, falling = ((sign * np.diff(table[0, rows]) >= 0).all() for sign in (1, -1))
    if not rising:
        rows = rows[::-1] if falling else rows[np.argsort(table[0, rows], kind="stable")]
    table = table[:, rows]
    x, steps = table[0], np.abs(np.diff(table))
    agree = steps[1:] <= SAME_RTOL * np.abs(table[1:]).max(axis=1, initial=0, keepdims=True)
    jump = _jumps(steps[0] == 0, agree[0]) & (rising or falling)
    for i in np.flatnonzero((steps[0] == 0) & ~agree.all(axis=0) & ~jump)[:1]:
        bad = 1 + int(np.argmin(agree[:, i]))
        raise FoldError(
            f"The table contradicts itself at x = {x[i]}: {list(columns)[bad]} is {table[bad, i]} "
            f"in {_row(columns['x'], rows[i])} but {table[bad, i + 1]} in "
            f"{_row(columns['x'], rows[i + 1])}. Average repeated measurements; for a jump, move "
            "one of the rows a little, or write its x just twice in a table sorted by x."
        )
    repeated = (steps[0] <= SAME_RTOL * np.abs(x[1:])) & agree.all(axis=0)
    table = np.ascontiguousarray(np.delete(table, np.flatnonzero(repeated) + 1, axis=1))
    x, y = table[:2]
    if len(x) < 2 or x[0] == x[-1]:
        raise FoldError("A table needs at least two rows with different x.")
    jump = np.diff(x) == 0
    if not (np.isfinite(np.diff(y) / np.diff(x)) | jump).all():
        raise FoldError("The table's slopes lie outside the range of floats. Change the units.")
    _level_plateaus(y)
    _warn_of_zigzags(x, y)

    jumps = table[:2, np.flatnonzero(jump) + (not rising)]
    notes = (
        *_note("The table's rows with a blank y are skipped", skipped),
        *_note("An x written twice in the table is read as a jump", jumps[0]),
    )
    return TableRows(table[:, int(jump[0]) : len(x) - int(jump[-1])], y[[0, -1]], jumps, notes)


def _jumps(same_x: Array, same_y: Array) -> Array:
    """Mask of the steps between sorted rows that are jumps, and not repeated measurements.

    Repeats show as an x written three times, or as adjacent x written twice with a slope between.
    """
    same, sloped = np.pad(same_x, 2), np.pad(~same_y, 1)
    thrice = same[1:-3] | same[3:-1]
    jump: Array = same_x & ~same_y & ~thrice & ~(same[:-4] & sloped[:-2] | same[4:] & sloped[2:])
    return jump


def _note(text: str, x: Array) -> tuple[str, ...]:
    """A note of `text` and the first MAX_NAMED values of x; or () if x is empty."""
    places = ", ".join(f"{place:g}" for place in x[:MAX_NAMED])
    more = f" and {len(x) - MAX_NAMED:,} more" if len(x) > MAX_NAMED else ""
    return (f"{text}: x = {places}{more}.",) if len(x) else ()


def _columns(columns: dict[str, Any]) -> Array:
    numbers = {name: _numbers(name, column) for name, column in columns.items()}
    if len({len(column) for column in numbers.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in numbers.items())
        raise FoldError(f"The columns must have the same number of rows, but {lengths}.")
    return np.array(list(numbers.values()))


def _row(column: Any, place: int) -> str:
    """A row's name for a message: its pandas label if the labels are unique, else its position."""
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
    # Ignore turns at a repeated x: those are deliberate jumps, as in a staircase or a sawtooth.
    turns = ends[1:-1][short[:-1] & short[1:] & visible]
    zigzags = turns[(x[turns - 1] < x[turns]) & (x[turns] < x[turns + 1])]
    if len(zigzags) > MAX_ZIGZAGS:
        warn(
            f"The table turns or stalls {len(zigzags):,} times from one row to the next, between "
            f"x = {x[zigzags[0]]:.6g} and {x[zigzags[-1]]:.6g}. These folds look like noise or "
            "rounding, and each puts a peak in the density. Smooth the table first: with x sorted, "
            "use scipy.interpolate.make_smoothing_spline(x, y)(x) for y. If they are real, sample "
            "more finely."
        )
