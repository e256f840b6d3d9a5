"""The pieces of a formula: cut where its structure breaks, and folded in between."""

from dataclasses import dataclass, replace

import numpy as np

from ..._expression.graph import SWITCHES, ZERO, Node, walk
from ..._expression.operations import Break
from ..._expression.program import operation_of
from ..._folding.curve import Region
from ..._folding.ends import NO_DIGITS
from ..._folding.heights import cut, mark, over_budget
from ..._folding.pieces import MAX_PIECES, Evidence, Pieces, Status
from ..._folding.turns import fold, interior
from ..._folding.unfolding import crossings
from ..._numerics.arrays import EPS, HUGE, Array, quietly, ranges, take, ulp
from ..._numerics.precise import precise
from .curve import FormulaCurve, compiled
from .prover import PROVED, UNRESOLVED, SlopeCells, prove_signs
from .series import curve_of

# Most segments on which a zero, an infinity or a NaN is rechecked in multiple precision.
MAX_RECHECKED = 200
# Two breaks this near, in floats, are one break that was found twice.
SAME_BREAK_ULPS = 8
# A run between unresolved cells is given up too if it has at most MIN_RESOLVED_RUN cells, or
# MIN_RESOLVED_SHARE of the unresolved mass.
MIN_RESOLVED_RUN, MIN_RESOLVED_SHARE = 16, 1e-3
# If a guard crosses fewer integers than this, cut at every crossing, however little mass is there.
FEW_LEVELS = 1000
# Cuts near a piece's ends, as shares of its width, to isolate where a guard's integers crowd.
TOWARD_END = 0.5 ** np.append(np.arange(1, 48), np.arange(48, 1000, 16))
# In multiple precision, a slope within this many rounding errors of 0 is taken as identically 0.
IDENTITY_ROUNDINGS = 1e30
# A part that has no slope is flat if it has one value at so many points.
LEVEL_PROBES = 64


@dataclass(frozen=True, eq=False)
class _Segments:
    """Intervals between increasing edges, the switches' values on each, and the work so far."""

    region: Region
    edges: Array
    unresolved: Array
    modes: dict[Node, Array]
    evidence: Evidence

    def holding(self, x: Array) -> Array:
        """The segment in which each x lies."""
        return np.searchsorted(self.edges[1:-1], x, side="right")

    def cut(self, at: Array, lost: Array) -> "_Segments":
        """Cut at more places, and give up the intervals `lost`, of shape (n, 2)."""
        edges = np.union1d(self.edges, np.append(at, lost))
        parent = self.holding(edges[:-1])
        starts, stops = (np.searchsorted(np.sort(end), edges[:-1], "right") for end in lost.T)
        unresolved = self.unresolved[parent] | (starts > stops)
        # One segment for each unresolved stretch keeps their number bounded.
        keep = np.append(True, ~(unresolved[1:] & unresolved[:-1]))
        modes = {switch: mode[parent[keep]] for switch, mode in self.modes.items()}
        edges = np.append(edges[:-1][keep], edges[-1])
        return replace(self, edges=edges, unresolved=unresolved[keep], modes=modes)

    def curve(self, expression: Node) -> FormulaCurve:
        """An expression on these segments."""
        return curve_of(expression, self.modes, self.edges, self.typical_points())

    def typical_points(self) -> Array:
        """A typical point of each segment."""
        nodes = self.region.nodes
        middle = len(nodes) // 2
        spread = nodes[min(middle + 2, len(nodes) - 1)] - nodes[max(middle - 2, 0)]
        return interior(self.edges[:-1], self.edges[1:], nodes[middle], spread)


@quietly
def pieces_of(expression: Node, region: Region) -> Pieces:
    """The monotone pieces of an expression without parameters."""
    no = np.zeros(1, dtype=bool)
    segments = _Segments(region, np.array(region.ends), no, {}, Evidence(True, 0, 0.0))
    seen = set()
    # Guards are walked too, as they may contain switches (the guard of gamma's poles does).
    guards = [place.guard for place in compiled(expression).breaks]
    for node in walk([*guards, expression]):
        if not node.args or node.constant:
            continue
        for place in operation_of(node).breaks(*node.args):
            if not place.guard.piecewise_constant and place not in seen:
                seen.add(place)
                segments = _cut_at(segments, place)
        if node.op == "divide" and _divides_by_zero(node, segments):
            # The quotient is an infinity, which changes sign with the numerator.
            segments = _cut_at(segments, Break(node.args[0]))
        if node.op in SWITCHES:
            inner = _typical_values(node.args[0], segments)
            segments.modes[node] = operation_of(node).evaluate(inner)
    return _fold(expression, segments)


def _divides_by_zero(quotient: Node, segments: _Segments) -> bool:
    """Whether a numerator that varies is divided by zero all along some segment."""
    above, below = quotient.args
    if above.piecewise_constant or (below.op == "number" and below is not ZERO):
        return False
    x = segments.typical_points()
    return not FormulaCurve(below, segments.modes).value(x, np.arange(len(x))).all()


def _typical_values(expression: Node, segments: _Segments) -> Array:
    """The value at a point of each segment, with underflow, overflow and cancellation undone."""
    curve, x = FormulaCurve(expression, segments.modes), segments.typical_points()
    y = curve.value(x, np.arange(len(x))).copy()
    if not expression.piecewise_constant:
        cancelled = curve.errors(x, np.arange(len(x)))[0] > NO_DIGITS * np.abs(y)
        for i in np.flatnonzero((y == 0) | ~np.isfinite(y) | cancelled)[:MAX_RECHECKED]:
            exact = curve.precise_value(precise(x[i]), int(i))
            if exact and exact.context.isfinite(exact):
                y[i] = (1 if exact > 0 else -1) * np.clip(float(abs(exact)), 5e-324, HUGE)
            elif cancelled[i]:
                y[i] = float(exact)
    return y


def _cut_at(segments: _Segments, place: Break) -> _Segments:
    """Cut the segments wherever a guard meets zero, or an integer."""
    guard = _fold(place.guard, segments)
    if place.integers:
        guard = _listable(guard, segments.region)
    sloped, lost = guard.sloped, guard.status == Status.UNRESOLVED
    if place.integers:
        first = np.floor(guard.low[sloped]) + 1
        count = np.maximum(np.ceil(guard.high[sloped]) - first, 0).astype(int)
        levels = np.unique(ranges(first, count)[1])
        touches = np.abs(guard.y - np.round(guard.y)) <= guard.y_error
    else:
        levels, touches = np.zeros(1), guard.y == 0
    _, _, x, place_error = crossings(guard, levels, errors=True)
    x = np.append(np.where(np.abs(x) <= place_error, 0.0, x), guard.x[touches & sloped[:, None]])
    owner = segments.holding(x)
    gap = np.minimum(x - segments.edges[owner], segments.edges[owner + 1] - x)
    parts = segments.cut(x[gap > SAME_BREAK_ULPS * ulp(x)], guard.x[lost])
    return replace(parts, evidence=guard.evidence)


def _listable(guard: Pieces, region: Region) -> Pieces:
    """The guard, unresolved where it passes more integers than can be listed."""
    if np.sum((guard.high - guard.low)[guard.known]) < FEW_LEVELS:
        return guard
    guard = cut(guard, region.nodes)
    # Toward a pole or down a heavy tail, the integers crowd at one end of a piece.
    weight = np.nan_to_num(region.weigh(*guard.x.T))
    lo, hi = guard.x[(guard.high - guard.low > MAX_PIECES / 16) & ~region.is_negligible(weight)].T
    steps = (hi - lo) * TOWARD_END[: MAX_PIECES // 16 // max(len(lo), 1), None]
    guard = cut(guard, np.union1d(lo + steps, hi - steps))
    count = np.where(guard.sloped, guard.high - guard.low, 0.0)
    weight = np.nan_to_num(region.weigh(*guard.x.T))
    count[region.is_negligible(weight) & (count > 1) | ~(count <= MAX_PIECES)] = np.inf
    return mark(guard, over_budget(weight, count), Status.UNRESOLVED)


def _fold(expression: Node, segments: _Segments) -> Pieces:
    """The pieces of an expression that is smooth on each segment."""
    curve = segments.curve(expression)
    status = _statuses(curve, segments)
    cells, tried = prove_signs(curve, segments.region, segments.edges, status == Status.RISING)
    if (cells.verdict == UNRESOLVED).any():
        lost = _unresolved_stretches(cells, segments.region)
        parts = segments.cut(np.empty(0), np.where(np.abs(lost) >= HUGE, lost * np.inf, lost))
        status = status[segments.holding(parts.edges[:-1])]
        status[parts.unresolved] = Status.UNRESOLVED
        segments, curve = parts, parts.curve(expression)
        owner = parts.holding(cells.lo)
        cells = take(cells._replace(segment=owner), ~parts.unresolved[owner])

    x, segment, sign = _nodes(cells, segments.edges)
    proved = bool((cells.verdict == PROVED).all())
    evidence = replace(segments.evidence + Evidence(proved, 2 * tried, 0.0), error=EPS)
    return fold(curve, segments.region, x, segment, status, evidence, sign if proved else None)


def _nodes(cells: SlopeCells, edges: Array) -> tuple[Array, Array, Array]:
    """The segments' ends and the places between their cells: x, segment and the slope's sign."""
    every = np.arange(len(edges) - 1)
    inner = np.flatnonzero(cells.segment[1:] == cells.segment[:-1]) + 1
    outer = np.zeros((2, len(every)), dtype=int)
    outer[0, cells.segment[::-1]], outer[1, cells.segment] = cells.sign[::-1, 0], cells.sign[:, 1]
    # A node between two cells has a sign only if both cells have a sure sign at that node.
    inner_sign = cells.sign[inner, 0] * (cells.sign[inner - 1, 1] != 0)
    sign = np.concatenate([outer[0], inner_sign, outer[1]])
    segment = np.concatenate([every, cells.segment[inner], every])
    order = np.argsort(segment, kind="stable")
    x = np.concatenate([edges[:-1], cells.lo[inner], edges[1:]])
    return x[order], segment[order], sign[order]


def _statuses(curve: FormulaCurve, segments: _Segments) -> Array:
    """Each segment's status, from one point: g is flat or undefined all along it, or nowhere."""
    x, segment = segments.typical_points(), np.arange(len(segments.unresolved))
    y = _typical_values(curve.programs.expression, segments)
    defined, flat = np.isfinite(y), np.ones(len(x), dtype=bool)
    by_limit = np.zeros(len(x), dtype=bool)
    if curve.programs.slope is not ZERO:
        slopes, slope_error = curve.jet(x, segment)[1], curve.errors(x, segment)[1]
        # In doubles atan(x/0) and 1/(x/0) have values, though neither a slope nor an exact value.
        rechecked = np.flatnonzero(defined & np.isnan(slopes) & ~segments.unresolved)
        for i in rechecked[:MAX_RECHECKED]:
            by_limit[i] = np.isnan(float(curve.precise_value(precise(x[i]), int(i))))
        # A slope that overflows is not zero, though its error overflows too.
        slope_error = np.minimum(slope_error, EPS * HUGE)
        flat = defined & ~segments.unresolved & (np.abs(slopes) <= slope_error)
        if not curve.programs.slope.piecewise_constant:
            for i in np.flatnonzero(flat)[:MAX_RECHECKED]:
                slope = curve.precise(precise(x[i]), int(i))[1]
                noise = slope.context.eps * IDENTITY_ROUNDINGS * slope_error[i] / EPS
                flat[i] = abs(slope) <= noise
    status = np.where(defined, np.where(flat, Status.FLAT, Status.RISING), Status.UNDEFINED)
    if by_limit.all():
        return np.full(len(x), Status.UNDEFINED)
    for i in np.flatnonzero(by_limit):
        lo, hi = np.clip(segments.edges[i : i + 2], *segments.region.nodes[[0, -1]])
        values = curve.value(np.linspace(lo, hi, LEVEL_PROBES + 2)[1:-1], np.full(LEVEL_PROBES, i))
        status[i] = Status.FLAT if (values == y[i]).all() else Status.UNRESOLVED
    return np.where(segments.unresolved, Status.UNRESOLVED, status)


def _unresolved_stretches(cells: SlopeCells, region: Region) -> Array:
    """The intervals to give up: unresolved cells, and those among them not worth keeping."""
    unresolved, weight = cells.verdict == UNRESOLVED, region.weigh(cells.lo, cells.hi)
    # Also drop negligible cells among many unresolved ones: they look resolved only by chance.
    unneeded = unresolved | region.is_negligible(weight)
    run = np.cumsum(~unneeded)
    oscillates = np.bincount(run, unresolved)[run] > MIN_RESOLVED_RUN
    lost = np.flatnonzero(unresolved | unneeded & oscillates)
    between = np.diff(np.cumsum(weight)[lost]) - weight[lost[1:]]
    apart = (np.diff(lost) > MIN_RESOLVED_RUN) & (between > MIN_RESOLVED_SHARE * weight[lost].sum())
    apart |= np.diff(cells.segment[lost]) > 0
    first, last = lost[np.append(True, apart)], lost[np.append(apart, True)]
    return np.column_stack([cells.lo[first], cells.hi[last]])
