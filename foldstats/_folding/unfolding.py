"""The objects of the FDF method: the layers of g, the pieces I(y) that cover each, and η."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from .._numerics.arrays import BLOCK, HUGE, TINY, Array, level_of, quietly, ranges, two_sum, ulp
from .._numerics.cache import lazy
from .._numerics.roots import solve
from .ends import Ends, Roots
from .heights import strictly_inside
from .pieces import Pieces
from .polish import LOST, Refiner

# Cells of the grid that brackets the roots: for each piece, and in all.
CELLS_PER_PIECE, MAX_BRACKET_CELLS = 48, 500_000
# g jumps if it misses y by LEAP_ULPS ulps, or rises LEAP_RATIO times more than its slopes say.
LEAP_ULPS, LEAP_RATIO = 1e4, 10


class _Grid(NamedTuple):
    """Cells inside the sloped pieces. `x` has both their ends, in shape (2, n)."""

    piece: Array
    x: Array
    low: Array
    high: Array
    outer: Array  # -1 for the first cell of a piece, 1 for the last, else 0

    def y(self, cell: Array | slice, pieces: Pieces) -> Array:
        """The values at the left and at the right end of some cells."""
        values = np.array([self.low[cell], self.high[cell]])
        return np.where(pieces.status[self.piece[cell]] > 0, values, values[::-1])


class Unfolding:
    """g with its falling pieces turned over, so that the whole has one inverse η.

    A place u on the unfolded axis is held as a value y and a piece, since one number would lose
    digits, and is infinite after a pole. A piece covers the y with low ≤ y < high.

    Attributes
    ----------
    layers
        The critical values b, between which the layers lie.
    """

    def __init__(self, pieces: Pieces, accuracy: float) -> None:
        self.pieces, self.accuracy, self.layers = pieces, accuracy, pieces.critical

    def on(self, pieces: Pieces) -> Self:
        """The unfolding of other pieces of g, at the same accuracy."""
        return self if pieces is self.pieces else type(self)(pieces, self.accuracy)

    def eta(self, y: Array, dy: Array) -> Iterator[Roots]:
        """η(u_j(y + dy)) and its slope for each j in I(y), in blocks of bounded size."""
        for point, cell in _pairs(self._grid, level_of(y, dy)):
            yield self._solve(point, cell, y[point], dy[point])

    def on_pieces(self, piece: Array, y: Array) -> Roots:
        """The root of g = y[i] on piece[i], whose range must include y[i]."""
        lows, keys, cells = self._by_piece
        key = piece * len(lows) + np.searchsorted(lows, y, side="right")
        cell = cells[np.searchsorted(keys, key) - 1]
        return self._solve(np.arange(len(y)), cell, y, np.zeros(len(y)))

    @property
    def singular_ends(self) -> Array:
        """Mask of the cusps and poles at the ends of the pieces, in shape (n, 2)."""
        return np.reshape(self._ends.singular, (-1, 2))

    def beyond(self, y: Array, upper: bool) -> tuple[Array, Array]:
        """The pieces from the top or the bottom inward, and how many lie wholly beyond each y."""
        edges, order = self._sorted[upper]
        passed = np.searchsorted(edges, y, side="right")
        return order, len(edges) - passed if upper else passed

    @lazy
    def coverage(self) -> Array:
        """The size of I(y) in each layer."""
        below, above = (self.beyond(self.layers[:-1], upper)[1] for upper in (False, True))
        return np.asarray(np.count_nonzero(self.pieces.known) - below - above)

    @lazy
    def refiner(self) -> Refiner:
        """The refiner of inexact roots, in multiple precision."""
        return Refiner(self._ends)

    @lazy
    def _sorted(self) -> list[tuple[Array, Array]]:
        pieces, known = self.pieces, np.flatnonzero(self.pieces.known)
        by_high, by_low = (known[np.argsort(edge[known])] for edge in (pieces.high, pieces.low))
        return [(pieces.high[by_high], by_high), (pieces.low[by_low], by_low[::-1])]

    @lazy
    def _by_piece(self) -> tuple[Array, Array, Array]:
        """The cells' sorted lower values; sorted (piece, rank) keys; and the cell of each key."""
        grid = self._grid
        order = np.lexsort((grid.high, grid.low))
        keys = grid.piece[order] * len(order) + np.arange(len(order))
        return grid.low[order], np.sort(keys), order[np.argsort(keys)]

    @lazy
    def _ends(self) -> Ends:
        return Ends(self.pieces, self.accuracy)

    @lazy
    def _grid(self) -> _Grid:
        return _grid(self.pieces, CELLS_PER_PIECE)

    @quietly
    def _solve(self, point: Array, cell: Array, y: Array, dy: Array) -> Roots:
        roots = Roots(point, self._grid.piece[cell], *np.zeros((5, len(y))))
        if (found := self._solve_by_curve(roots, y, dy)) is None:
            return self._search(roots, cell, y, dy)
        if len(rest := np.flatnonzero(~found)):
            others = Roots(point[rest], roots.piece[rest], *np.zeros((5, len(rest))))
            others = self._search(others, cell[rest], y[rest], dy[rest])
            for column, values in zip(roots, others, strict=True):
                column[rest] = values
        return roots

    def _solve_by_curve(self, roots: Roots, y: Array, dy: Array) -> Array | None:
        """Fill in the roots by the curve's own method, and give the mask of the sound ones."""
        pieces, ends, piece = self.pieces, self._ends, roots.piece
        if not pieces.curve.exact:
            return None
        slack = ends.slack(piece, y)
        found = pieces.curve.preimage(y, slack - np.abs(dy), pieces.segment[piece])
        if found is None:
            return None
        roots.x[:], roots.dx[:], roots.log_slope[:], roots.root_error[:] = found[:4]
        distance = np.abs((roots.x - ends.x[ends.nearest(piece, roots.x)]) + roots.dx)
        roots.term_error[:] = found.log_slope_error + found.root_error / distance
        # If y cannot be told from a critical value, accept any root with a finite log slope.
        roots.term_error[ends.is_blurred(piece, y) & np.isfinite(roots.log_slope)] = 0.0
        return np.asarray((roots.term_error < LOST) & (slack > 0))

    def _search(self, roots: Roots, cell: Array, y: Array, dy: Array) -> Roots:
        """Fill in the roots, each of which lies in a cell."""
        rest = np.flatnonzero(~self._ends.solve(roots, y, dy))
        x, dx, slope, curvature = _solve(self.pieces, self._grid, cell[rest], y[rest], dy[rest])
        roots.x[rest], roots.dx[rest] = two_sum(x, dx)
        roots.log_slope[rest] = np.log(np.abs(slope + np.where(dx == 0, 0.0, curvature * dx)))
        if self.pieces.curve.exact:
            if len(some := np.flatnonzero(self._inexact[cell[rest]])):
                at = rest[some]
                roots.term_error[at], roots.root_error[at] = self.refiner.term_error(
                    roots.piece[at], y[at], x[some], dx[some], slope[some], curvature[some]
                )
                # Rounding can make g leap past y, and then the search has closed in on no root.
                if len(at := at[dx[some] == 0]):
                    self._mark_leaps(roots, at, y[at])
            self.refiner.anchor(roots)
        return roots

    def _mark_leaps(self, roots: Roots, at: Array, y: Array) -> None:
        """Set infinite errors on roots where g misses y by more than rounding can explain."""
        curve, x, segment = self.pieces.curve, roots.x[at], self.pieces.segment[roots.piece[at]]
        miss = np.abs(curve.value(x, segment) - y)
        error = np.exp(roots.log_slope[at]) * roots.root_error[at] + LEAP_ULPS * ulp(y)
        roots.term_error[at[miss > error]] = np.inf
        lost = (roots.term_error[at] > self.accuracy) & ~(miss <= np.abs(y) / 4)
        roots.root_error[at[lost]] = np.inf

    @lazy
    def _inexact(self) -> Array:
        """Mask of the cells in which rounding may spoil a root. The others are not checked."""
        grid, piece = self._grid, self._grid.piece
        x, zero = grid.x[0], np.zeros(len(piece))
        _, slope, curvature = self.pieces.curve.jet(x, self.pieces.segment[piece])
        y = grid.y(slice(None), self.pieces)[0]
        spoilt = ~(self.refiner.term_error(piece, y, x, zero, slope, curvature)[0] < self.accuracy)
        # g may be flat at both ends of a cell, and jump between them.
        rise = np.fmax(np.abs(slope), np.abs(np.roll(slope, -1))) * (grid.x[1] - x)
        leaps = grid.high - grid.low > LEAP_RATIO * rise
        return np.asarray(spoilt | np.roll(spoilt, -1) | leaps | (grid.outer != 0))


@quietly
def crossings(
    pieces: Pieces, levels: Array, *, errors: bool = False
) -> tuple[Array, Array, Array, Array]:
    """Where g passes increasing levels, strictly inside a piece.

    Returns
    -------
    level, piece, x, error
        Two indices, the place, and its rounding error, in order of x. The error doubles the
        cost, so it is NaN unless `errors` asks for it.
    """
    crossed = pieces.sloped & (strictly_inside(levels, pieces.low, pieces.high)[1] > 0)
    if not crossed.any():
        return np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0), np.empty(0)
    some = pieces.take(np.flatnonzero(crossed))
    grid = _grid(some, 4)
    level, cell = (np.concatenate(part) for part in zip(*_pairs(grid, levels), strict=True))
    inside = levels[level] > some.low[grid.piece[cell]]
    level, cell = level[inside], cell[inside]
    x, dx, slope, _ = _solve(some, grid, cell, levels[level], np.zeros(len(cell)))
    piece = grid.piece[cell]
    # A node with exactly this value is the root, even where g is too flat or steep to solve.
    x = np.select(list(grid.y(cell, some) == levels[level]), list(grid.x[:, cell]), x + dx)
    x = np.clip(np.where(np.abs(x) < TINY, 0.0, x), some.x[piece, 0], some.x[piece, 1])
    error = np.full(len(x), np.nan)
    if errors:
        error = some.curve.errors(x, some.segment[piece])[0] / np.abs(slope) + ulp(x)
        error = np.where(error < 1e-9 * (grid.x[1, cell] - grid.x[0, cell]), error, 0.0)
    order = np.lexsort((level * some.status[piece], piece))
    return level[order], np.flatnonzero(crossed)[piece[order]], x[order], error[order]


def invert(pieces: Pieces, piece: Array, y: Array) -> Array:
    """Rows of x, dx, g′ and g″ where each piece takes each y, or comes nearest to it."""
    low, high = pieces.low[piece], pieces.high[piece]
    y = np.clip(y, low + ulp(np.nan_to_num(low)), high - ulp(np.nan_to_num(high)))
    found, at = np.full((4, len(y)), np.nan), np.flatnonzero((y > low) & (y < high))
    piece, cell = piece[at], np.arange(len(at))
    ends = np.clip(pieces.x[piece].T, -HUGE, HUGE)
    grid = _Grid(piece, ends, low[at], high[at], 0 * cell)
    x, dx, slope, curvature = _solve(pieces, grid, cell, y[at], np.zeros(len(at)))
    found[:, at] = *two_sum(x, dx), slope + curvature * dx, curvature
    return found


def _grid(pieces: Pieces, most: int) -> _Grid:
    index = np.flatnonzero(pieces.sloped & (pieces.high > pieces.low))
    ends = np.clip(pieces.x[index], -HUGE, HUGE)
    cells = int(np.clip(MAX_BRACKET_CELLS // max(len(index), 1), 1, most))
    share = np.sin(np.linspace(0, np.pi / 2, cells + 1)[1:-1]) ** 2
    inner = (ends[:, :1] * (1 - share) + ends[:, 1:] * share)[(np.abs(ends) < HUGE).all(axis=1)]
    inner = np.union1d(inner, pieces.nodes)
    owner = pieces.holding(inner)
    keep = (inner > pieces.x[owner, 0]) & (inner < pieces.x[owner, 1]) & np.isin(owner, index)
    inner, owner = inner[keep], owner[keep]
    value = pieces.curve.value(inner, pieces.segment[owner])
    keep = (value > pieces.low[owner]) & (value < pieces.high[owner])

    piece = np.concatenate([index, owner[keep], index])
    order = np.argsort(piece, kind="stable")
    piece, x = piece[order], np.concatenate([ends[:, 0], inner[keep], ends[:, 1]])[order]
    y = np.concatenate([pieces.y[index, 0], value[keep], pieces.y[index, 1]])[order]
    left = np.flatnonzero(piece[1:] == piece[:-1])
    # Rounding can put values out of order, and then a point would have two roots on one piece.
    if ((y[left + 1] - y[left]) * pieces.status[piece[left]] < 0).any():
        y = y[np.lexsort((y * pieces.status[piece], piece))]
    x, y, piece = x[[left, left + 1]], y[[left, left + 1]], piece[left]
    last = np.diff(piece, append=-1) != 0
    outer = np.where(last, 1, np.where(np.roll(last, 1), -1, 0)).astype(np.int8)
    return _Grid(piece, x, y.min(axis=0), y.max(axis=0), outer)


def _pairs(grid: _Grid, y: Array) -> Iterator[tuple[Array, Array]]:
    """I(y): the indices of each point and each cell with low ≤ y < high, a block at a time."""
    order = np.argsort(y)
    ordered = y[order]
    start = np.searchsorted(ordered, grid.low)
    count = np.searchsorted(ordered, grid.high) - start
    cells = np.flatnonzero(count)
    start, stop = start[cells], np.cumsum(count[cells])
    begin = stop - count[cells]
    for first in range(0, stop[-1] if len(cells) else 0, BLOCK):
        part = slice(np.searchsorted(stop, first, "right"), np.searchsorted(begin, first + BLOCK))
        lo, hi = np.maximum(begin[part], first), np.minimum(stop[part], first + BLOCK)
        owner, rank = ranges(start[part] + lo - begin[part], hi - lo)
        yield order[rank], cells[part][owner]


def _solve(
    pieces: Pieces, grid: _Grid, cell: Array, y: Array, dy: Array
) -> tuple[Array, Array, Array, Array]:
    (lo, hi), (y0, y1) = grid.x[:, cell], grid.y(cell, pieces)
    segment, up = pieces.segment[grid.piece[cell]], pieces.status[grid.piece[cell]].astype(float)
    start = lo + (hi - lo) * ((y - y0) / (y1 - y0))
    odd = np.flatnonzero(~((start > lo) & (start < hi)) | (hi - lo >= HUGE / 2))
    # Start on an inner node that has the value y, since from elsewhere only bisection reaches it.
    first, last = pieces.x[grid.piece[cell[odd]]].T
    is_node = (y[odd] == y0[odd]) & (lo[odd] > first) | (y[odd] == y1[odd]) & (hi[odd] < last)
    odd = odd[~(is_node & (hi[odd] - lo[odd] < HUGE / 2) & np.isfinite(start[odd]))]
    inside = np.where(lo[odd] <= -HUGE, hi[odd], 0.5 * lo[odd] + 0.5 * hi[odd])
    start[odd] = np.where(hi[odd] >= HUGE, lo[odd], inside)

    def residual(x: Array, i: Array) -> tuple[Array, Array, Array]:
        value, slope, curvature = pieces.curve.jet(x, segment[i])
        sign = up[i]
        value = ((value - y[i]) - dy[i]) * sign
        lost = np.flatnonzero(np.isnan(value))
        # NaN (overflow or 0/0) arises toward an end of a piece, so count it as beyond the root.
        value[lost] = np.where(grid.outer[cell[i[lost]]] < 0, -np.inf, np.inf)
        return value, slope * sign, curvature * sign

    return solve(residual, lo, hi, start)
