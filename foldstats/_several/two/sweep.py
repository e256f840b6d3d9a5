"""Integrals over the outer input, of what lies along the line at each of its values."""

from functools import partial

import numpy as np

from ..._laws.intervals import endpoints, mass_between
from ..._numerics.arrays import Array, take, take_columns, two_sum
from ..._numerics.integrals import LogIntegrand, log_add, log_integrals
from ..._numerics.work import spend
from .bands import Bands
from .cells import cells_of, crossings, panels_of, roots
from .joint import Joint

#: What to compute: the lower tail, the density or the upper tail. A tail's code is its side's sign.
BELOW, DENSITY, ABOVE = -1, 0, 1
# Pairs of a level and a cell per block, to bound memory.
SWEEP_BLOCK = 200_000
# Cells that could add no more than this share of the tolerance are left out.
SKIPPED_SHARE = 0.1
# The first pass skips cells negligible for a tail of this size, or this share of a rough density.
FIRST_PASS = 1e-2
# A cell's contribution to the density is assumed at most this × its mean over the cell's y range.
PEAKED = 1e3
# Slopes are read this far from a kink, in units of the square of the resolution.
OFF_A_KINK = 0.1
# The work at one point of an integral besides the steps to its root, in values of a density.
ROOT_WORK = 10
# The shares of a panel beside a crossing that are integrated apart, and that are left out.
CROSSING_INSET, NEAREST_INSET = 1e-4, 1e-9


class Sweep:
    """The plane, crossed by lines along one input.

    Attributes
    ----------
    cells, mass
        All cells, and the probability of each.
    used, used_cells
        The indices of the cells in which g has values and is not constant; and those cells.
    """

    def __init__(self, bands: Bands, joint: Joint, rtol: float) -> None:
        self.bands, self.surface, self.joint, self._rtol = bands, bands.surface, joint, rtol
        self.cells = cells = cells_of(bands)
        every = np.arange(len(cells.band))
        nothing = np.full(len(every), -np.inf)
        logs, _ = self._integrate(every, every, cells.t, 0 * nothing, 0 * every, nothing, False)
        self.mass = np.exp(logs)
        self.level, self.level_error = self._levels()
        self.known = np.isfinite(bands.slabs.kind[cells.band]) & ~np.isnan(cells.low)
        self.used = np.flatnonzero(self.known & np.isnan(self.level) & (self.mass > 0))
        self.used_cells = take_columns(cells, self.used)
        lost = ~self.known & (bands.slabs.kind[cells.band] != np.inf)
        lo, hi = map(partial(endpoints, joint.outer), bands.slabs.doubtful)
        doubtful = mass_between(joint.outer, lo, hi, 1.0).sum()
        self.unresolved = float(self.mass[lost].sum() + doubtful)

    def _levels(self) -> Array:
        """The value of g in each cell in which it is constant, or else NaN; and its error."""
        cells, g, level = self.cells, self.surface, np.full((2, len(self.mass)), np.nan)
        slack = 4 * np.nan_to_num(cells.error, posinf=0.0).max(axis=(0, 1))
        at = np.flatnonzero(cells.high - cells.low <= slack + 1e-9 * np.abs(cells.low))
        if not len(at):
            return level
        t = g.outer.between(cells.t[:, at], np.c_[[0.47, 0.1, 0.9, 0.2, 0.8]]).ravel()
        s, steps = self.bands.limits(np.tile(cells.band[at], 5), t)
        x = g.inner.between(s, np.repeat([0.53, 0.1, 0.2, 0.9, 0.8], len(at)))
        y = g(t, x)
        flat = g.is_flat(t, x) & (s[1] - s[0] > 1e3 * np.abs(steps).max(axis=0))
        flat &= np.abs(y - np.tile(y[: len(at)], 5)) <= 2 * g.noise(t, x, y)
        wide = np.diff(cells.t[:, at], axis=0)[0] > 1e-7 * g.outer.scale(t[: len(at)])
        flat = flat.reshape(5, -1).all(axis=0) & wide
        y = y.reshape(5, -1)[:, flat]
        level[:, at[flat]] = np.median(y, axis=0), np.ptp(y, axis=0)
        return level

    def logs(
        self, y: Array, side: int, first: Array | None = None, floor: Array | None = None
    ) -> tuple[Array, Array]:
        """The log mass of the used cells BELOW or ABOVE y, or log DENSITY; and relative errors.

        The density is the integral of f / |∇g| along the contour g = y, and this is only one
        direction's part. Each point is shared between the two as the squares of the slopes along
        them, so that no integrand is infinite at a fold, or hides where a contour follows a line.
        The sums start with the logarithms `first`, and need only be accurate relative to the whole,
        or to exp(`floor`) if that is more.
        """
        first, floor = (np.full(len(y), -np.inf) if one is None else one for one in (first, floor))
        result, step = np.empty((2, len(y))), SWEEP_BLOCK // (len(self.used) + 1) + 1
        for block in (slice(start, start + step) for start in range(0, len(y), step)):
            result[:, block] = self._block(y[block], side, first[block], floor[block])
        return result[0], result[1]

    def _block(self, y: Array, side: int, first: Array, floor: Array) -> tuple[Array, Array]:
        cells, mass = self.used_cells, self.mass[self.used]
        low, high = cells.low, cells.high
        whole = (y[:, None] < low) * (side > 0) | (y[:, None] >= high) * (side < 0)
        total, error = np.logaddexp(first, np.log(whole @ mass)), np.zeros(len(y))
        row, cell = np.nonzero((y[:, None] >= low) & (y[:, None] < high))
        if side:
            bound, expected = mass[cell], np.maximum(np.exp(total), FIRST_PASS)
        else:
            density = mass / np.minimum(high - low, np.maximum(np.abs(y[:, None]), 1e-300))
            bound = PEAKED * density[row, cell]
            expected = FIRST_PASS / PEAKED * np.bincount(row, bound, len(y))
        for last in (False, True):
            share = SKIPPED_SHARE * self._rtol / np.maximum(np.bincount(row, minlength=len(y)), 1)
            now = bound > (share * (np.exp(total) if last else expected))[row]
            if now.any():
                before = total
                pairs = row[now], self.used[cell[now]]
                total, new = self._integrate(*self._spans(*pairs, y, side), total, not side, floor)
                error = new + np.nan_to_num(error * np.exp(before - total))
            row, cell, bound = row[~now], cell[~now], bound[~now]
        return total, error

    def _spans(
        self, row: Array, cell: Array, y: Array, side: int
    ) -> tuple[Array, Array, Array, Array, Array]:
        """Intervals of t in which the same happens: their rows, cells, ends, levels and kinds.

        The kind is 0 if the whole band counts. Else it is the sign of the slope of g, doubled if
        what counts is the part of the band above the root.
        """
        cells = take_columns(self.cells, cell)
        below = crossings(self.bands, cells, y[row])
        edges = np.sort(np.concatenate([cells.t, *below]), axis=0)
        part, pair = np.nonzero(np.diff(edges, axis=0) > 0)
        t = np.array([edges[part, pair], edges[part + 1, pair]])
        first, second = (below[:, 0, pair] <= t[0]) & (t[1] <= below[:, 1, pair])
        sign = first.astype(int) - second
        kept = (sign != 0) | (side == np.where(first, -1, 1))
        kind, pair = (sign * (1 + (sign == side)))[kept], pair[kept]
        return row[pair], cell[pair], t[:, kept], y[row[pair]], kind

    def _integrate(
        self,
        row: Array,
        cell: Array,
        t: Array,
        y: Array,
        kind: Array,
        first: Array,
        density: bool,
        floor: Array | float = -np.inf,
    ) -> tuple[Array, Array]:
        cells, bands, joint = take_columns(self.cells, cell), self.bands, self.joint
        panels = panels_of(bands, cells, t)

        def integrand(panel: Array, v: Array) -> Array:
            x, dx, slope = map(np.ravel, take(panels, panel).place(v))
            spend(ROOT_WORK * len(x))
            owner = np.tile(panel, len(v))
            band = cells.band[owner]
            inside = bands.inside(band, x)
            s, steps = bands.limits(band, inside, clear=density)
            ds, at = np.zeros(s.shape), np.flatnonzero(kind[owner])
            own = kind[owner[at]]
            root = roots(bands, inside[at], s[:, at], steps[:, at], y[owner[at]], np.sign(own))
            if density:
                logs = self._on_contour(x, dx, inside, root, s, steps, band)
                logs[self._falls_short(inside, root[0], s, steps, y[owner])] = -np.inf
            else:
                end = 2 - np.abs(own)
                s[end, at], ds[end, at] = two_sum(*root)
                logs = np.log(joint.mass(x, dx, s, ds))
            logs += joint.outer.logpdf(x, dx) + np.log(slope)
            return np.where(logs < np.inf, logs, -np.inf).reshape(v.shape)

        # Beside a crossing, the root may pass all of the inner mass before the first node. The end
        # itself has no weight and would not show that, so the rule starts just off it.
        insets = CROSSING_INSET * ((t != cells.t) & (kind != 0) & (not density))
        lo, hi = insets[0], 1 - insets[1]
        total, error = log_integrals(integrand, row, lo, hi, first, self._rtol, floor)
        if not insets.any():
            return total, error
        total, more = self._with_insets(integrand, row, insets, total)
        return total, error + more

    def _with_insets(
        self, integrand: LogIntegrand, row: Array, insets: Array, total: Array
    ) -> tuple[Array, Array]:
        """The sums with the ends that the panels left out, and the errors of those.

        The integrand is linear there, unless a point far nearer to the end says otherwise.
        """
        (end, panel), offsets = np.nonzero(insets), np.c_[[NEAREST_INSET, CROSSING_INSET]]
        v = np.abs(end - offsets)
        near, far = integrand(panel, v) + np.log(CROSSING_INSET**2 / 2 / offsets)
        doubt = np.maximum(near, far) + np.log(-np.expm1(-np.abs(near - far)))
        is_steep = doubt > np.log(SKIPPED_SHARE * self._rtol) + total[row[panel]]
        total = log_add(total, row[panel[~is_steep]], far[~is_steep])
        panel, (lo, hi) = panel[is_steep], np.sort(v[:, is_steep], axis=0)
        return log_integrals(
            lambda k, v: integrand(panel[k], v), row[panel], lo, hi, total, self._rtol
        )

    def _falls_short(self, t: Array, s: Array, ends: Array, steps: Array, y: Array) -> Array:
        """Indices of the roots that would lie nearer to a pole than floats resolve."""
        g, (lo, hi) = self.surface, ends + steps
        at = np.flatnonzero(((s <= lo) | (s >= hi)) & (np.abs(y) > g.spread))
        return at[np.abs(g(t[at], np.clip(s, lo, hi)[at])) < np.abs(y[at]) / 2] if len(at) else at

    def _on_contour(
        self,
        t: Array,
        dt: Array,
        inside: Array,
        root: Array,
        ends: Array,
        steps: Array,
        band: Array,
    ) -> Array:
        """log(w · p(s | t) / |∂g/∂s|), where the weights w of the two sweeps add up to 1."""
        g, (s, ds) = self.surface, two_sum(*root)
        clear = np.clip(s, *(ends + steps))
        s, ds = np.where(clear == s, [s, ds], [clear, 0 * ds])
        # Step off a kink, where ∂g/∂t and ∂g/∂s could be taken on different sides of it.
        off = np.minimum(OFF_A_KINK * g.resolution**2 * g.inner.scale(s), (ends[1] - ends[0]) / 2)
        off = off * self.bands.joined[2 * band + [[0], [1]]] * [[1], [-1]]
        across, along = np.abs(g.gradient(inside, np.clip(s, *(ends + off))))
        ratio = (across / along) * (g.outer.scale(inside) / g.inner.scale(s))
        ratio *= self.joint.scale_ratio(t, dt, s, ds)
        share = -2 * np.log(np.hypot(1, ratio)) - np.log(along)
        return np.asarray(self.joint.log_conditional(t, dt, s, ds) + share)
