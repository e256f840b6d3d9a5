"""The curves of a batch: one that all rows share, or a line for each."""

from collections.abc import Mapping

import numpy as np

from ..._errors import FoldError
from ..._expression.periods import period_of
from ..._folding.curve import Region
from ..._folding.pieces import Status
from ..._folding.unfolding import Unfolding
from ..._laws.integrals.regions import DISTANCES
from ..._lines.calling import sampled_lines
from ..._lines.curves import Curves, LineRoots
from ..._lines.formula import composed, formula_lines
from ..._maps.chain import Chain
from ..._numerics.arrays import EPS, HUGE, SMALL, Array, ulp
from ..._numerics.cache import Cache, lazy
from .affine_form import AffineForm
from .bases import Bases
from .partitions import Frame, on_curve

# About how many rows are picked to place a shared curve's nodes: for a formula, for a black box.
NODE_ROWS, SAMPLED_NODE_ROWS = 2, 64
# Across more periods than this, a row has too many pieces for a batch.
MAX_ROW_PERIODS = 1000
# The nodes across the bulk of a row's line, in spreads from the median.
BULK_SPREADS = np.array([-4.0, 0.0, 4.0])
# Tail probabilities at the edges of a black box's cells, whose samples then lie 1% of mass apart.
SAMPLED_TAILS = np.array([1e-12, 1e-6, 1e-3, 0.016, 0.056, *np.linspace(0.113, 0.4647, 6)])


class SharedCurve(Curves):
    """The curve that all rows share: a map of any kind, folded as for a single law."""

    def __init__(self, unfolding: Unfolding) -> None:
        self._unfolding, self._pieces = unfolding, unfolding.pieces
        self.exact = self._pieces.curve.exact
        self.status, self.x, self.y = self._pieces.status, self._pieces.x.T, self._pieces.y.T
        self.curve = np.zeros(len(self.status), dtype=int)
        # The unfolding treats critical values as exact, so their error is only one ulp.
        self.y_error = np.nan_to_num(ulp(self.y), posinf=0.0)

    def values(self, piece: Array, x: Array) -> tuple[Array, Array]:
        return self._pieces.curve.value(x, self._pieces.segment[piece]), self._error(piece, x)

    def _error(self, piece: Array, x: Array) -> Array:
        # A black box counts as having no error: its sampling already meets the tolerance.
        curve = self._pieces.curve
        return curve.errors(x, self._pieces.segment[piece])[0] if curve.exact else np.zeros(len(x))

    def __call__(self, curve: Array, x: Array) -> Array:
        return self._pieces(x.ravel()).reshape(x.shape)

    def roots(self, piece: Array, y: Array) -> LineRoots:
        found = self._unfolding.on_pieces(piece, y)
        error = self._error(piece, found.x)
        return LineRoots(found.x, found.dx, found.log_slope, error, found.term_error)

    def slopes(self, piece: Array, x: Array) -> Array:
        pieces = self._pieces
        slope = np.abs(pieces.curve.jet(x, pieces.segment[piece])[1])
        at_end = pieces.x[piece] == x[:, None]
        # At a cusp a formula's slope is off by its rounding, and a black box's is a guess.
        cusp = (at_end & self._unfolding.singular_ends[piece]).any(axis=1)
        slope[cusp & (slope < np.inf)] = np.nan
        return np.where((at_end & pieces.stationary[piece]).any(axis=1), 0.0, slope)


class Folder:
    """Folds a chain for batch after batch.

    Attributes
    ----------
    uniform
        The parameters that are not those of a formula. They can vary in a batch only if the
        chain is made of functions that take arrays, and then each row is sampled.
    """

    def __init__(self, chain: Chain) -> None:
        self.form, self.accuracy = AffineForm(chain), chain._accuracy
        self._rest = rest = self.form.rest
        self._formula = composed(rest.stages) if rest._parameters else None
        self.uniform = rest._parameters if self._formula is None else ()
        self._shared: Cache[dict[bool, tuple[Region, SharedCurve]]] = Cache(8)

    @lazy
    def widest(self) -> float:
        """The widest range of x to fold if h is periodic. Wider rows are left to unbatched laws."""
        formula = None if self._rest._parameters else self._rest._formula()
        return MAX_ROW_PERIODS * ((formula and period_of(formula)) or np.inf)

    def shared_chain(self, values: Mapping[str, Array], rows: Array) -> Chain | None:
        """The chain less its affine parts (h), if its parameters are equal in all these rows."""
        own = {name: values[name][rows] for name in self._rest._parameters}
        if any((value != value[0]).any() for value in own.values()):
            return None
        return Chain(self._rest._bind({name: float(v[0]) for name, v in own.items()}).stages)

    def curves(
        self, values: Mapping[str, Array], bases: Bases, frame: Frame, rows: Array
    ) -> tuple[Curves, Array] | None:
        """Curves of h that cover the mass of these rows, and each row's curve index; or None."""
        own = {name: values[name][rows] for name in self._rest._parameters}
        if any((value != value[0]).any() for value in own.values()):
            lines: Curves | None
            if self._formula is None:
                lines = sampled_lines(self._rest.stages, own, _quantiles(bases, frame, rows))
            else:
                expression, kept = self._formula
                lines = formula_lines(expression, own, _nodes(bases, frame, rows), kept)
            return None if lines is None else (lines, np.arange(len(rows)))
        given, far = {name: float(value[0]) for name, value in own.items()}, frame.far
        known = self._shared.get(tuple(given.values()), dict)
        if not (far in known and _serves(*known[far], frame, rows)):
            chain = Chain(self._rest._bind(given).stages)
            sampled = any(s._formula() is None and s._void != Status.EXCLUDED for s in chain.stages)
            region = _region(bases, frame, rows, sampled)
            try:
                known[far] = region, (curve := SharedCurve(chain.inverse(region)))
            except FoldError:
                return None
        else:
            curve = known[far][1]
        return curve, np.zeros(len(rows), dtype=int)


def _spans(frame: Frame, rows: Array) -> tuple[Array, Array]:
    """The windows and the supports of some rows on the curve, each in shape (2, rows)."""
    place = frame.placement.take(rows)
    window, support = (on_curve(z.take(rows, axis=1), place) for z in (frame.window, frame.support))
    return np.clip(window, -HUGE, HUGE), support


def _bulk(bases: Bases, frame: Frame, rows: Array) -> tuple[Array, Array]:
    """The medians and the spreads of some rows on the curve."""
    shift, stretch = frame.placement.shift[rows], frame.placement.stretch[rows]
    median = shift + stretch * np.clip(bases.median[rows], *frame.window.take(rows, axis=1))
    return median, np.maximum(np.abs(stretch) * bases.spread[rows], 64 * EPS * np.abs(median))


def _nodes(bases: Bases, frame: Frame, rows: Array) -> Array:
    """For each row: the ends of its line, and some values across its bulk."""
    (window, support), (median, spread) = _spans(frame, rows), _bulk(bases, frame, rows)
    inner = np.clip(median + spread * BULK_SPREADS[:, None], *window)
    nodes = np.vstack([window[0], inner, window[1]])
    return np.vstack([support[0], nodes, support[1]]) if frame.far else nodes


def _quantiles(bases: Bases, frame: Frame, rows: Array) -> Array:
    """For each row, sorted: the ends of its window and its quantiles at `SAMPLED_TAILS`."""
    (lo, hi), place = frame.window.take(rows, axis=1), frame.placement.take(rows)
    z = np.hstack([bases.quantiles(SAMPLED_TAILS, rows, upper) for upper in (False, True)]).T
    z = np.vstack([lo, np.fmin(np.fmax(z, lo), hi), hi])
    return np.sort(np.clip(place.shift + place.stretch * z, -HUGE, HUGE), axis=0)


def _serves(region: Region, curve: SharedCurve, frame: Frame, rows: Array) -> bool:
    """Whether a folding that was made for other rows can be reused for these rows."""
    window, support = _spans(frame, rows)
    lo, hi = window[0].min(), window[1].max()
    if not region.nodes[0] <= lo <= hi <= region.nodes[-1]:
        return False
    if frame.far:
        return bool(region.ends[0] <= support[0].min() and support[1].max() <= region.ends[1])
    unresolved = (curve.status == Status.UNRESOLVED) & (curve.x[1] > lo) & (curve.x[0] < hi)
    return curve.exact and not unresolved.any()


def _region(bases: Bases, frame: Frame, rows: Array, sampled: bool) -> Region:
    """Nodes of x that cover all rows. A cell's mass is about the most that any row gives it."""
    (window, support), (median, spread) = _spans(frame, rows), _bulk(bases, frame, rows)
    lo, hi = window[0].min(), window[1].max()
    # Nodes lie on a grid of each row's own scale, so that rows which overlap share them.
    step = 2 ** np.floor(np.log2(spread))
    order = np.argsort(median)[np.linspace(0, len(rows) - 1, 1 + NODE_ROWS).astype(int)]
    if sampled:
        kinds = np.unique(np.round(median / (4 * step)) * step + 1j * step, return_index=True)[1]
        order = kinds[:: len(kinds) // SAMPLED_NODE_ROWS + 1]
    chosen = np.append(order, [np.argmin(spread), *window[0:1].argmin(1), *window[1:].argmax(1)])
    distances = np.concatenate([-DISTANCES[::-1], [0], DISTANCES])
    grid = step[chosen, None] * 2 ** np.floor(np.log2(np.maximum(np.abs(distances), 1)) - 2)
    x = np.round((median[chosen, None] + np.outer(spread[chosen], distances)) / grid) * grid
    x = x[(x > window[0, chosen, None]) & (x < window[1, chosen, None])]
    nodes = np.unique(np.append(x, [lo, hi]))

    place, row = frame.placement.take(rows[chosen]), np.repeat(rows[chosen], len(nodes))
    z = (nodes - place.shift[:, None]) / place.stretch[:, None]
    z = np.clip(z, *frame.support[:, rows[chosen], None])
    _, upper, tail = (part.reshape(z.shape) for part in bases.points(z.ravel(), row))
    mass = np.abs(np.where(np.diff(upper), 1 - tail[:, :-1], tail[:, :-1]) - tail[:, 1:])
    mass /= np.fmax(mass.sum(axis=1, keepdims=True), SMALL)
    mass = np.fmax.reduce(mass, axis=0, initial=0.0)
    # Only the chosen rows gave masses, so add to each cell for every row whose median is in it.
    mass += np.diff(np.searchsorted(np.sort(median), nodes)) / len(rows) / 4

    # The rows of a fit move from call to call, and a formula is cheap to fold further out.
    if not sampled and hi - lo < HUGE / 4:
        left, right = ((support[side] != end).any() for side, end in enumerate((lo, hi)))
        nodes = np.concatenate([[2 * lo - hi] * int(left), nodes, [2 * hi - lo] * int(right)])
        mass = np.pad(mass, (int(left), int(right)))
    ends = nodes[0], nodes[-1]
    if frame.far:
        ends = min(ends[0], support[0].min()), max(ends[1], support[1].max())
    return Region(nodes, mass, ends, frame.negligible, frame.far)
