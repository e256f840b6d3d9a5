"""The direction of a formula on every row, proved cell by cell with interval arithmetic."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._folding.pieces import Status
from .._maps.formula import prover
from .._numerics.arrays import BLOCK, HUGE, TINY, Array, concatenated, take_columns, ulp
from .ends import checked_values
from .programs import Formula
from .segments import Segments

# Parts into which a cell is divided.
SPLITS = 4
MAX_LINE_ROUNDS = 30
# Cells of one row: divided per round, and in all. A row that needs more is cheaper as its own law.
MAX_DIVIDED, MAX_ROW_CELLS = 256, 4000
# Outside a row's `wanted` range, MAX_FAR cells are divided per round, for FAR_ROUNDS rounds.
MAX_FAR, FAR_ROUNDS = 4, 6
# Cells of all rows together, which take some 100 bytes each.
MAX_BLOCK_CELLS = 1_000_000
# Until a row has tried this many cells, a cell needs a proof: smooth samples are not enough.
PROOF_CELLS = 100
# With no interval bounds, the widest cell accepted at the centre of a row, in the row's spreads.
SAMPLED_WIDTH = 1 / 64
# A bound on g′ this many times looser than its neighbours' may hide a feature.
LOOSENESS_RATIO = 8
# The proof stops short of a break, where g may be singular, by this multiple of the break's error.
BREAK_MARGIN = 16
# Ratio of successive cell widths in the graded mesh toward an unproved end.
END_GRADING = 16.0
# The narrowest cell, as a share of the spread of x.
THINNEST = 1e-30
# From this round on, an unproved cell at the end of a segment is graded toward that end.
GRADED_ROUND = 2
# Where x and g′ are within this factor of 1, nothing is likely to overflow.
SAFE_SIZE = 1e10
# The direction code, beside those of `Status`, of a cell where g changes by less than rounding.
LEVEL_CELL = 5

_SHARES = np.arange(1, SPLITS)[:, None] / SPLITS
_GRADES = END_GRADING ** -np.arange(SPLITS - 1, 0, -1.0)[:, None]


class ProofCells(NamedTuple):
    """Intervals in each of which g turns at most once.

    Attributes
    ----------
    x, direction, stationary : shape (2, n)
        At both ends: the place; the sign of g′ just inside, LEVEL_CELL or another `Status`; and
        whether g′ is lost in its rounding there.
    proved
        False for a cell that only looks smooth.
    """

    segment: Array
    x: Array
    direction: Array
    stationary: Array
    proved: Array

    @staticmethod
    def uniform(segment: Array, x: Array, status: Array) -> "ProofCells":
        """Cells that each have one status throughout."""
        direction = np.tile(status.astype(np.int8), (2, 1))
        stationary, proved = np.zeros(x.shape, bool), np.ones(len(segment), bool)
        return ProofCells(segment, x, direction, stationary, proved)


class Prover:
    """Divides segments into cells.

    Parameters
    ----------
    unknown : shape (2, segments)
        Mask of the ends at which g has no known value. A sliver beside each stays unresolved.
    """

    def __init__(self, formula: Formula, segments: Segments, unknown: Array) -> None:
        self._formula, self._segments, self._unknown = formula, segments, unknown
        x = np.clip(segments.x, -HUGE, HUGE)
        margin = np.minimum(BREAK_MARGIN * (segments.x_error + ulp(x)), (x[1] - x[0]) / 4)
        self._ends = x + margin * [[1], [-1]]

    def cells(self, index: Array) -> ProofCells | None:
        """The cells of some segments, unsorted. None if their rows need too many together."""
        x, segment = self._first_cells(index)
        row = self._segments.row - self._segments.row[index[0]]
        tried, found = np.zeros(row[index[-1]] + 1, dtype=int), []
        for turn in range(MAX_LINE_ROUNDS):
            tried += np.bincount(row[segment], minlength=len(tried))
            if tried.sum() > MAX_BLOCK_CELLS and len(tried) > 1:
                return None
            blocks = [slice(i, i + BLOCK // 2) for i in range(0, len(segment), BLOCK // 2)]
            examined = [self._examine(x[:, part], segment[part], turn) for part in blocks]
            cells = concatenated([one[0] for one in examined], axis=-1)
            looseness, hopeless = (np.concatenate([one[k] for one in examined]) for k in (1, 2))
            spent = tried[row[segment]]
            divide = ~cells.proved & ~hopeless
            if turn and (spent > PROOF_CELLS).any():
                divide &= ~(self._smooth_enough(cells, looseness) & (spent > PROOF_CELLS))
            at = np.flatnonzero(divide & (spent < MAX_ROW_CELLS) & (turn < MAX_LINE_ROUNDS - 1))
            at = at[self._affordable(x[:, at], segment[at], row[segment[at]], turn)]
            cells.direction[:, divide | hopeless] = Status.UNRESOLVED
            kept = np.ones(len(segment), dtype=bool)
            kept[at] = False
            found.append(take_columns(cells, np.flatnonzero(kept)))
            if not len(at):
                break
            x, segment = self._divide(x[:, at], segment[at], turn)
        return concatenated(found, axis=-1)

    def _first_cells(self, index: Array) -> tuple[Array, Array]:
        """The segments, cut at 0, where many terms change sign."""
        lo, hi = self._ends.take(index, axis=1)
        both = (lo < 0) & (hi > 0)
        x = np.concatenate([[lo, np.where(both, 0.0, hi)], [np.zeros(both.sum()), hi[both]]], 1)
        return x, np.append(index, index[both])

    def _examine(self, x: Array, segment: Array, turn: int) -> tuple[ProofCells, Array, Array]:
        """(Classified cells; looseness of the bound on g′; mask of cells not worth dividing)."""
        formula, count = self._formula, len(segment)
        (slopes,) = formula.enclose(formula.programs.first, x, segment)
        cells = ProofCells.uniform(segment, x, np.where(slopes[0] > 0, 1, -1))
        cells.proved[:] = (slopes[0] > 0) | (slopes[1] < 0)
        looseness, hopeless = np.zeros(count), np.zeros(count, dtype=bool)
        if len(at := np.flatnonzero(~cells.proved)):
            found = _by_curvature(formula, x.take(at, 1), segment[at], slopes.take(at, 1))
            cells.direction[:, at], cells.stationary[:, at], cells.proved[at], looseness[at] = found

        # Any cell's end may become the end of a piece, so g must have a value there.
        outer = x == self._ends.take(segment, axis=1)
        unknown = outer & self._unknown.take(segment, axis=1)
        y = np.zeros(x.shape)
        if turn:
            size = np.maximum(-slopes[0], slopes[1])
            extreme = ~(size < SAFE_SIZE) | (size < 1 / SAFE_SIZE)
            at = np.flatnonzero(extreme | (np.abs(x) > SAFE_SIZE).any(axis=0))
            values = checked_values(formula, x[:, at].ravel(), np.tile(segment[at], 2))[0]
            y[:, at] = values.reshape(2, -1)
            unknown |= np.isnan(y) & ~outer
        blind = unknown.any(axis=0)
        cells.proved[blind], cells.direction[:, blind] = False, Status.UNRESOLVED
        if turn >= GRADED_ROUND:
            width, segments = x[1] - x[0], self._segments
            hopeless = width <= np.maximum(SPLITS * ulp(x[0]), THINNEST * segments.spread[segment])
            far = np.abs(x - segments.centre[segment]).min(axis=0) > segments.spread[segment]
            # The exact place where g overflows in a tail does not matter.
            hopeless |= ~np.isfinite(y).any(axis=0) & far
            hopeless |= blind & ~outer.any(axis=0) & (width < np.abs(x[0]) / END_GRADING) & far
            hopeless |= blind & (np.abs(x).min(axis=0) > np.sqrt(HUGE))
        return cells, looseness, hopeless & ~cells.proved

    def _smooth_enough(self, cells: ProofCells, looseness: Array) -> Array:
        """Mask of the cells that look smooth, and whose bounds are no worse than their siblings'.

        Terms that cancel loosen the bounds of all alike, and a narrow feature those of one.
        """
        siblings = looseness.reshape(-1, SPLITS)
        beside = np.maximum(np.roll(siblings, 1, axis=1), np.roll(siblings, -1, axis=1))
        usual = (siblings <= LOOSENESS_RATIO * beside).ravel()
        if not self._formula.programs.second.varying.enclosable:
            t = self._segments.compress(cells.x, cells.segment)
            usual = t[1] - t[0] <= SAMPLED_WIDTH * (1 + np.abs(t).min(axis=0)) ** 2
        return np.asarray(usual & (cells.direction[0] != Status.UNRESOLVED))

    def _affordable(self, x: Array, segment: Array, row: Array, turn: int) -> Array:
        """Mask of the cells that each row can divide in one round: those nearest to its bulk."""
        lo, hi = self._segments.wanted.take(segment, axis=1)
        far = (x[1] < lo) | (x[0] > hi)
        group, most = 2 * row + far, np.where(far, MAX_FAR * (turn < FAR_ROUNDS), MAX_DIVIDED)
        chosen = np.bincount(group)[group] <= most
        if len(at := np.flatnonzero(~chosen & (most > 0))):
            distance = np.abs(x[:, at] - self._segments.centre[segment[at]]).min(axis=0)
            at = at[np.lexsort((distance, group[at]))]
            chosen[at] = np.arange(len(at)) - np.searchsorted(group[at], group[at]) < most[at]
        return np.asarray(chosen)

    def _divide(self, x: Array, segment: Array, turn: int) -> tuple[Array, Array]:
        """Split cells evenly, or geometrically in tails and at ends. Siblings are adjacent."""
        (lo, hi), segments = x, self._segments
        inner = lo + (hi - lo) * _SHARES
        t = segments.compress(x, segment)
        vast = t[1] - t[0] > 1
        if len(at := np.flatnonzero(vast)):
            offsets = np.sinh(t[0, at] + (t[1, at] - t[0, at]) * _SHARES)
            inner[:, at] = segments.centre[segment[at]] + segments.spread[segment[at]] * offsets
        if turn >= GRADED_ROUND:
            left, right = (x == self._ends.take(segment, axis=1)) & ~vast
            inner = np.where(left, lo + (hi - lo) * _GRADES, inner)
            inner = np.where(right, hi - (hi - lo) * _GRADES[::-1], inner)
        nodes = np.vstack([lo, np.clip(inner, lo, hi), hi]).T
        return np.array([nodes[:, :-1].ravel(), nodes[:, 1:].ravel()]), np.repeat(segment, SPLITS)


def _by_curvature(
    formula: Formula, x: Array, segment: Array, slopes: Array
) -> tuple[Array, Array, Array, Array]:
    """Cells' directions, stationary ends, proofs and looseness, from g″ and from their ends."""
    jet = formula.run(formula.programs.jet_and_errors, x, segment)
    _, slope, _, value_error, slope_error = jet
    (curvatures,) = formula.enclose(formula.programs.second, x, segment)
    width, slope_error = x[1] - x[0], slope_error + prover.SLOPE_ERROR_FLOOR
    sign, vanishes = prover.end_signs(slope, slope_error)
    least, most = prover.slope_bounds(width, slope, slope_error, slopes, curvatures)
    reach = np.maximum(-least, most)
    signed = ((least >= 0) | (most <= 0)) & (reach > TINY)
    # A monotone g′ has at most one zero, but only ends whose slopes are known can show it.
    known = ((sign != 0) | vanishes).all(axis=0)
    convex = known & ((curvatures[0] >= 0) | (curvatures[1] <= 0))
    allowed = 4 * value_error.min(axis=0) + TINY * np.maximum(width, 1)
    level = ~signed & ~convex & (reach * width <= allowed) & (allowed < np.inf)
    proved = signed | convex | level

    direction = np.where(signed, np.where(least >= 0, 1, -1), np.where(sign == 0, sign[::-1], sign))
    direction[:, level] = LEVEL_CELL
    if len(at := np.flatnonzero(~proved)):
        y, ends, curvature, y_error, error = (part.take(at, axis=1) for part in jet)
        smooth = prover.looks_smooth(width[at], y, ends, curvature, y_error, error)
        smooth |= _looks_like_a_power(width[at], y, ends, curvature)
        # If an end's slope has no certain sign, call the cell level if its end values agree.
        still = (sign[:, at] == 0).any(axis=0) & (np.abs(y[1] - y[0]) <= allowed[at])
        direction[:, at[still]] = LEVEL_CELL
        accepted = smooth & (known[at] | still & (allowed[at] < np.inf))
        direction[:, at[~accepted]] = Status.UNRESOLVED
    looseness = np.fmin(reach / (np.abs(slope) + slope_error).sum(axis=0), HUGE)
    stationary = vanishes | (sign == 0) & (slope_error < np.inf) & (sign[::-1] == 0) & signed
    return direction, stationary, proved, np.where(level, 0.0, looseness)


def _looks_like_a_power(width: Array, y: Array, slope: Array, curvature: Array) -> Array:
    """Mask of the cells whose ends agree with g′ ∝ dᵖ, at distances d from some place outside."""
    lengths = slope / curvature  # d / p
    power, ratio = width / (lengths[1] - lengths[0]), np.log(lengths[1] / lengths[0])
    rise = slope[0] * lengths[0] * power * ratio * special.exprel((power + 1) * ratio)
    agrees = np.abs(np.log(slope[1] / slope[0]) - power * ratio) <= prover.SMOOTH_RTOL
    agrees &= np.abs(y[1] - y[0] - rise) <= prover.SMOOTH_RTOL * np.abs(rise)
    return np.asarray(agrees & (np.abs(ratio) <= np.log(2 * END_GRADING)))
