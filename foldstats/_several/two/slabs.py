"""Slabs of t in which all lines have the same pieces, and the curves that their breaks trace."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._errors import TooManyBranchesError
from ..._numerics.arrays import EPS, Array, concatenated, ranges, take, ulp
from .axis import Axis, AxisPanels, inset, simplest
from .lines import LinePieces, lines_at
from .surface import Surface

# Curves are sampled at Chebyshev points that leave out the ends, where the pieces change.
CURVE_SIZE = 17
CURVE_NODES = (chebyshev.chebpts1(CURVE_SIZE) + 1) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * CURVE_NODES - 1, CURVE_SIZE - 1))
# Lines of the first scan, for each cell between the nodes of the outer input.
LINES_PER_CELL = 4
# Tolerance on a t at which the pieces change, relative to the surface's resolution.
EVENT_RTOL = 2e-8
# Two such changes are one within this share of the scale of t.
SAME_EVENT_RTOL = 1e-9
# The error allowed in a curve, relative to the scale of s.
CURVE_RTOL = 1e-13
# A curve's error × its panel's width, both relative, may reach this × √(`Surface.resolution`).
MISPLACED_AREA = 1e-10
# Near a t where the pieces change, a curve may err by LATE_GAIN × noise, up to LATE_RTOL × scale.
LATE_GAIN, LATE_RTOL = 1e4, 1e-7
# A curve is fitted by its reciprocal only if the noise in that is below this share of it.
RECIPROCAL_NOISE = 1e-9
# A break is vague if its error is this many times that on most lines.
VAGUE = 30
# Multisection for the changes: new lines per round in all, and the fewest and most in one gap.
LINES_A_ROUND, FEWEST, MOST = 160, 3, 63
# In the work budget, a line counts as its number of pieces plus this overhead.
PIECES_A_LINE = 20
# Panels stop being divided after this many pieces of lines, or this many rounds.
MAX_SLAB_WORK, MAX_PANEL_ROUNDS = 400_000, 30


class Slabs(NamedTuple):
    """Increasing edges in t, and for each slab the curves from the least s to the greatest.

    Attributes
    ----------
    edge_error
        The error of each edge; or NaN at a knot at which neither g nor the density changes.
    first, size
        For each slab, the index of its first curve, and the number of its curves.
    kind
        For each curve, the kind of the piece above it.
    doubtful
        Intervals of t, in shape (2, n), in which the curves could not be followed.
    seeds
        Values of t near which g may have small features.
    """

    edges: Array
    edge_error: Array
    first: Array
    size: Array
    kind: Array
    curves: "BreakCurves"
    doubtful: Array
    seeds: Array


class _Series(NamedTuple):
    """For each curve on a panel: a Chebyshev series in a column, its error, and a centre.

    The series is that of s; or if the centre is not NaN, of 1 / (s − centre), which stays smooth
    where a curve runs off to infinity.
    """

    terms: Array
    error: Array
    centre: Array


class BreakCurves:
    """Numbered curves s(t), as Chebyshev series on panels."""

    def __init__(self, panels: AxisPanels, slab: Array, count: Array, series: _Series) -> None:
        """`slab`: each panel's slab. `count`: curves per slab. Series are ordered by panel."""
        self.panels, (self._series, self._error, self._centre) = panels, series
        self._start = np.cumsum(count[slab]) - count[slab]
        self.slab, self._rank = ranges(np.zeros(len(count), dtype=int), count)
        every = np.arange(len(count))
        self._range = np.searchsorted(slab, every), np.searchsorted(slab, every, "right") - 1
        self._varies = np.asarray(series.terms[1:].any(axis=0))

    def __call__(self, curve: Array, t: Array) -> tuple[Array, Array]:
        """s, and a bound on its error."""
        slab = self.slab[curve]
        panel = np.searchsorted(self.panels.lo, t, "right") - 1
        panel = np.clip(panel, self._range[0][slab], self._range[1][slab])
        index = self._start[panel] + self._rank[curve]
        s = self._series[0, index]
        if len(at := np.flatnonzero(self._varies[index])):
            u, which = 4 * take(self.panels, panel[at]).locate(t[at]) - 2, index[at]
            last, before = self._series[-1].take(which), np.zeros(len(at))
            for row in self._series[-2:0:-1]:
                last, before = row.take(which) + u * last - before, last
            s[at] += u / 2 * last - before
        error, centre = self._error[index], self._centre[index]
        if len(at := np.flatnonzero(~np.isnan(centre))):
            # A reciprocal that is lost in its error is kept well clear of 0, on its own side.
            side = np.sign(self._series[0, index[at]])
            offset = side / np.maximum(side * s[at], 8 * error[at])
            s[at] = centre[at] + offset
            error[at] = error[at] * offset * offset + ulp(s[at])
        return s, error


class _Fit(NamedTuple):
    lo: float
    hi: float
    steep: tuple[bool, bool]
    series: _Series
    kind: Array


def slabs_of(surface: Surface, known: Array, known_error: Array) -> Slabs:
    """The slabs of a surface, given some t at which g may change."""
    axis, seeds = surface.outer, surface.seeds()
    sharp = np.concatenate([axis.ends, axis.singular])
    # Scan just either side of each t where the pieces are likely to change, to spare a search.
    likely = np.concatenate([axis.singular, known, [0.0]])
    beside = np.ravel(likely + _same(axis, likely) * np.c_[[-0.25, 0.25]])
    scan = lines_at(surface, np.union1d(axis.grid(LINES_PER_CELL), axis.inside(seeds, beside)))
    searched = np.ones(len(scan.t) - 1, dtype=bool)
    found, found_error, pieces = _events(surface, scan, searched, likely, 0)
    error = np.concatenate([0 * sharp, known_error, found_error])
    edges, error = _merged(axis, np.concatenate([sharp, known, found]), error)
    # A knot is dropped if an edge lies near it.
    gap = np.abs(axis.knots[:, None] - edges).min(axis=1)
    near = (gap < 0.05 * axis.scale(axis.knots)) & ~np.isin(axis.knots, axis.cuts)
    soft = axis.knots[~near & (gap > 0)]
    order = np.argsort(np.append(edges, soft))
    edges, error = np.append(edges, soft)[order], np.append(error, np.nan * soft)[order]

    fits: list[_Fit] = []
    doubtful, lo, hi = [], edges[:-1], edges[1:]
    for turn in range(MAX_PANEL_ROUNDS):
        if not len(lo):
            break
        # A curve s(t) can behave like a square root only at a t where the pieces change.
        events = edges[error >= 0]
        panels = _panels(axis, lo, hi, np.array([np.isin(lo, events), np.isin(hi, events)]))
        lines, owner = _sample(surface, panels)
        pieces += _work(lines)
        last = turn == MAX_PANEL_ROUNDS - 1 or pieces > MAX_SLAB_WORK
        gaps = lines.changes() & (owner[1:] == owner[:-1])
        gaps &= ~_near_a_change(surface, take(panels, owner[1:]), lines.t)
        new = np.empty(0)
        if gaps.any() and not last:
            found, found_error, pieces = _events(surface, lines, gaps, np.empty(0), pieces)
            found, found_error = _merged(axis, found, found_error)
            inside = np.abs(found[:, None] - edges).min(axis=1) > _same(axis, found) / 2
            new = found[inside]
            order = np.argsort(np.append(edges, new))
            edges = np.append(edges, new)[order]
            error = np.append(error, found_error[inside])[order]
        pending = []
        for k in range(len(lo)):
            own = take(lines, slice(k * (CURVE_SIZE + 2) + 1, (k + 1) * (CURVE_SIZE + 2) - 1))
            cuts = new[(new > lo[k]) & (new < hi[k])]
            if not len(cuts):
                fit, good = _fitted(surface, take(panels, np.array([k])), own)
                if good or last:
                    fits.append(fit)
                    doubtful += [(lo[k], hi[k])] * (not good)
                    continue
                shares = np.array([0.5] if turn < 3 else [0.25, 0.5, 0.75])
                cuts = take(panels, np.array([k])).place(shares)[0]
            cuts = np.unique(np.concatenate([[lo[k]], cuts, [hi[k]]]))
            pending.append(np.array([cuts[:-1], cuts[1:]]))
        lo, hi = np.concatenate([np.empty((2, 0)), *pending], axis=1)
    return _assembled(axis, fits, edges, error, np.reshape(doubtful, (-1, 2)).T, seeds)


def _work(lines: LinePieces) -> int:
    return int(np.isfinite(lines.x).sum()) + PIECES_A_LINE * len(lines.t)


def _panels(axis: Axis, lo: Array, hi: Array, steep: Array) -> AxisPanels:
    """Panels whose log coordinate stops before the distance to its origin is lost to rounding."""
    panels = axis.panels(lo, hi, steep[0], steep[1])
    floor = np.fmax(panels.floor, np.minimum(256 * ulp(panels.origin), (hi - lo) / 8))
    return panels._replace(floor=floor)


def _same(axis: Axis, t: Array) -> Array:
    return np.asarray(SAME_EVENT_RTOL * axis.scale(t) + 64 * ulp(t))


def _near_a_change(surface: Surface, panels: AxisPanels, t: Array) -> Array:
    """Mask of the gaps between lines that are too near a known change of pieces to show another."""
    reach = surface.resolution * surface.outer.scale(t[1:])
    first = panels.steep_lo & (t[:-1] - panels.lo < reach) & (t[1:] - panels.lo < 10 * reach)
    last = panels.steep_hi & (panels.hi - t[1:] < reach) & (panels.hi - t[:-1] < 10 * reach)
    return np.asarray(first | last)


def _sample(surface: Surface, panels: AxisPanels) -> tuple[LinePieces, Array]:
    """The lines at the nodes of each panel and just inside its ends; and the panel of each."""
    t, axis = panels.place(CURVE_NODES[:, None])[0], surface.outer
    first = np.minimum(panels.lo + 2 * _same(axis, panels.lo), t[0])
    last = np.maximum(panels.hi - 2 * _same(axis, panels.hi), t[-1])
    # In a logarithmic panel, sample further inside: the mass may end before the panel does.
    curved = ~np.isnan(panels.origin)
    first = np.where(curved, np.maximum(first, panels.place(0 * first + 1e-4)[0]), first)
    last = np.where(curved, np.minimum(last, panels.place(0 * last + 1 - 1e-4)[0]), last)
    t = axis.clip(np.vstack([first, t, last]).T.ravel(), strictly=True)
    return lines_at(surface, t), np.repeat(np.arange(len(first)), CURVE_SIZE + 2)


def _events(
    surface: Surface, lines: LinePieces, searched: Array, likely: Array, pieces: int
) -> tuple[Array, Array, int]:
    """The t at which the pieces change in the `searched` gaps; their errors; the work so far."""
    axis, gaps = surface.outer, searched & lines.changes()
    starts, stops = lines.t[:-1][gaps], lines.t[1:][gaps]
    while True:
        at = np.flatnonzero(lines.changes())
        lo, hi = lines.t[at], lines.t[at + 1]
        wanted = lo < np.append(stops, -np.inf)[np.searchsorted(starts, lo, "right") - 1]
        at, lo, hi = at[wanted], lo[wanted], hi[wanted]
        guess = np.append(np.sort(likely), np.inf)[np.searchsorted(np.sort(likely), lo)]
        hit = (guess < hi) & (hi - lo < _same(axis, lo))
        # In a cluster of changes of the pieces, refine only the first, the last and expected ones.
        apart = lo[1:] - hi[:-1] > surface.resolution * axis.scale(lo[1:])
        kept = (np.append(True, apart) | np.append(apart, True))[: len(lo)] | hit
        lo, hi, guess, hit = lo[kept], hi[kept], guess[kept], hit[kept]
        wide = (hi - lo > EVENT_RTOL * surface.resolution * axis.scale(lo) + 2 * ulp(lo)) & ~hit
        if not wide.any() or pieces > MAX_SLAB_WORK:
            error = np.where(hit, inset(guess, axis.spread), hi - lo)
            new = ~hit | (guess == 0)
            return np.where(hit, guess, lo / 2 + hi / 2)[new], error[new], pieces
        count = int(np.clip(LINES_A_ROUND // wide.sum(), FEWEST, MOST))
        shares = (np.arange(count)[:, None] + 0.9873) / (count + 1)
        new = lines_at(surface, np.unique(lo[wide] + (hi - lo)[wide] * shares))
        pieces += _work(new)
        lines = lines.joined(new)


def _merged(axis: Axis, t: Array, error: Array) -> tuple[Array, Array]:
    """Increasing places, with one for those that are the same but for rounding."""
    if not len(t):
        return t, error
    order = np.argsort(t)
    t, error = t[order], error[order]
    first = np.append(True, np.diff(t) > np.minimum(_same(axis, t[1:]), _same(axis, t[:-1])))
    first[1:] |= (error[1:] == 0) & (error[:-1] == 0) & (np.diff(t) > 0)
    start = np.flatnonzero(first)
    best = np.lexsort((error, np.cumsum(first)))[start]
    error = np.where(error[best] > 0, error[best] + np.maximum.reduceat(t, start) - t[start], 0.0)
    simple = simplest(t[best], 4 * error)
    return simple, np.where((simple == 0) & (error > 0), inset(simple, axis.spread), error)


def _fitted(surface: Surface, panel: AxisPanels, lines: LinePieces) -> tuple[_Fit, bool]:
    """The curves of one panel, and whether they are accurate enough."""
    count = np.isfinite(lines.x).sum(axis=1)
    usual = np.argsort(count, kind="stable")[CURVE_SIZE // 2]
    alike = np.flatnonzero(count == count[usual])
    # Skip lines on which a break is far less certain than usual, as where a fold is vanishing.
    vague = lines.error[alike, : count[usual]] / surface.inner.scale(lines.x[alike, : count[usual]])
    sharp = (vague <= np.maximum(VAGUE * np.median(vague, axis=0), LATE_RTOL)).all(axis=1)
    alike = alike[sharp] if sharp.any() else alike
    x, slack = lines.x[alike, : count[usual]], lines.error[alike, : count[usual]]
    middle, (series, miss) = x[len(x) // 2], _series_through(x, alike)
    noise = 2 * slack.max(axis=0)
    level = np.ptp(x, axis=0) <= noise
    series[:, level] = 0.0
    series[0, level] = simplest(middle[level], noise[level])
    miss[level], noise[series[0] == 0] = 0.0, np.where(level, 0.0, noise)[series[0] == 0]
    noise = np.where(level, noise, noise + 4 * EPS * np.abs(x).max(axis=0))

    lo, hi = panel.lo[0], panel.hi[0]
    width = (hi - lo) / surface.outer.scale(np.array([lo, hi])).min()
    rtol = max(CURVE_RTOL, MISPLACED_AREA * np.sqrt(surface.resolution) / width)
    scale = surface.inner.scale(x).min(axis=0)
    # Allow more error where a pair of breaks is born: it is detected late, which spoils the √t fit.
    late = np.minimum(LATE_GAIN * noise, LATE_RTOL * scale) * (panel.steep_lo | panel.steep_hi)
    fits = miss <= rtol * scale + 2 * noise + late
    error = np.where(slack.max(axis=0) > 0, np.maximum(miss + noise, 1e-300), 0.0)
    found = _Series(series, error, np.full(len(error), np.nan))
    if len(alike) == CURVE_SIZE and not fits.all():
        other, is_exact = _reciprocals(x, slack, surface.inner.median)
        found = _Series(
            *(np.where(is_exact & ~fits, *pair) for pair in zip(other, found, strict=True))
        )
        fits |= is_exact
    narrow = hi - lo < 4 * _same(surface.outer, panel.lo)[0]
    narrow |= len(alike) < CURVE_SIZE and width < surface.resolution
    steep = bool(panel.steep_lo[0]), bool(panel.steep_hi[0])
    kind = lines.kind[alike[len(x) // 2], : count[usual]]
    return _Fit(lo, hi, steep, found, kind), bool(fits.all() or narrow)


def _series_through(values: Array, nodes: Array) -> tuple[Array, Array]:
    """The series through columns of values at some of the `CURVE_NODES`, and their last terms."""
    middle, series = values[len(values) // 2], np.zeros((CURVE_SIZE, values.shape[1]))
    # Lines with an unusual number of breaks are within resolution of a change of pieces: omit them.
    terms = max(2 * len(nodes) - CURVE_SIZE, min(len(nodes), 2))
    if terms == CURVE_SIZE:
        series = _TO_SERIES @ (values - middle)
    else:
        series[:terms] = chebyshev.chebfit(2 * CURVE_NODES[nodes] - 1, values - middle, terms - 1)
    series[0] += middle
    return series, np.abs(series[max(terms - 3, 1) : terms]).sum(axis=0)


def _reciprocals(x: Array, slack: Array, centre: float) -> tuple[_Series, Array]:
    """The series of 1 / (x − centre), and a mask of those that are as exact as x is."""
    values = 1 / (x - centre)
    series, miss = _series_through(values, np.arange(CURVE_SIZE))
    size = np.abs(values).max(axis=0)
    noise = np.max((2 * slack + ulp(x)) * values**2, axis=0) + 4 * EPS * size
    is_one_sided = (values * np.sign(values[0]) > 0).all(axis=0)
    # Near the centre, its rounding would cost a small x its digits.
    is_clear = (np.abs(x) > np.abs(centre) / 2).all(axis=0)
    is_exact = is_one_sided & is_clear & (miss <= 2 * noise) & (noise < RECIPROCAL_NOISE * size)
    return _Series(series, miss + noise, np.full(len(miss), centre)), is_exact


def _assembled(
    axis: Axis, fits: list[_Fit], edges: Array, error: Array, doubtful: Array, seeds: Array
) -> Slabs:
    fits = sorted(fits, key=lambda fit: fit.lo)
    lo, hi = np.array([fit[:2] for fit in fits]).T
    count = np.array([len(fit.kind) for fit in fits])
    if count.sum() > MAX_SLAB_WORK / CURVE_SIZE * 4:
        raise TooManyBranchesError("g has too many folds and kinks to follow.")
    # A panel also starts a new slab if its number of curves differs from the previous panel's.
    starts = np.isin(lo, edges) | np.append(True, np.diff(count) != 0)
    own = np.append(lo[starts], hi[-1])
    error = np.where(np.isin(own, edges), error[np.searchsorted(edges, own)], _same(axis, own))
    panels = _panels(axis, lo, hi, np.array([fit.steep for fit in fits]).T)
    series = concatenated([fit.series for fit in fits], axis=-1)
    curves = BreakCurves(panels, np.cumsum(starts) - 1, count[starts], series)
    widest = np.lexsort((lo - hi, np.cumsum(starts)))[starts]
    kind = np.concatenate([fits[k].kind for k in widest])
    count = count[starts]
    return Slabs(own, error, np.cumsum(count) - count, count, kind, curves, doubtful, seeds)
