"""A window on both inputs, swept in both directions."""

import numpy as np

from ..._maps.several.function import Function
from ..._numerics.arrays import Array, nearest, ulp
from ..._numerics.cache import lazy
from ..inputs import Inputs
from .axis import Axis, simplest
from .bands import Bands
from .formula import FormulaSurface
from .joint import joint_of
from .sampled import Breaks
from .slabs import slabs_of
from .surface import Surface
from .sweep import Sweep

# Lines on which to look for breaks that run straight across.
STRAIGHT_LINES = 9
# Knots for dependent inputs lie this many conditional standard deviations apart, but no nearer
# than this in normal scores.
RIDGE_WIDTHS, CLOSEST_KNOTS = 8.0, 0.1
# The size of the grid that shows roughly where the mass lies.
GRID_POINTS = 20_000
# Heights are the same within their errors, and this share of their size.
SAME_HEIGHT_RTOL = 1e-12


class Plane:
    """g and its inputs on a window that leaves out tails of `negligible`.

    Attributes
    ----------
    sweeps
        The better one for tails comes first.
    outside
        The probability outside the window, and that of the lines that could not be followed.
    """

    def __init__(self, g: Function, inputs: Inputs, negligible: float, rtol: float) -> None:
        self.names, self.rtol, steps = g.names, rtol, np.empty(0)
        if inputs.links and (step := _ridge_step(inputs)) < 2:
            steps = np.arange(step, np.sqrt(-2 * np.log(negligible)), step)[:100]
        self.axes = axes = [Axis(law, negligible, k, steps) for k, law in enumerate(inputs.laws)]
        kind = Surface if g.formulas is None else FormulaSurface
        surfaces = [kind(g, axes, inner) for inner in (0, 1)]
        self.by_inner = []
        for inner, surface in enumerate(surfaces):
            slabs = slabs_of(surface, *_straight(surfaces[1 - inner]), np.empty(0))
            self.by_inner.append(Sweep(Bands(surface, slabs), joint_of(inputs, inner), rtol))
        self.sweeps = sorted(self.by_inner, key=_cost)
        self.unresolved = self.sweeps[0].unresolved
        self.outside = sum(axis.outside for axis in axes) + self.unresolved

    @lazy
    def grid(self) -> tuple[Array, Array]:
        """Increasing values of g where it is not flat, and rough masses for them."""
        sweep = self.sweeps[0]
        g, cells = sweep.surface, sweep.cells.take(sweep.used)
        count = int(np.clip(np.sqrt(GRID_POINTS / len(sweep.used)), 2, 48))
        shares = np.linspace(0, 1, 2 * count + 1)[:, None]
        t = g.outer.between(cells.t, shares)
        edges = sweep.joint.outer.endpoints(t[::2].ravel())
        across = sweep.joint.outer.mass(
            edges.take(slice(-t.shape[1])), edges.take(slice(t.shape[1], None)), 1.0
        )
        t = t[1::2].ravel()
        s = g.inner.between(sweep.bands.limits(np.tile(cells.band, count), t)[0], shares)
        t, ends = np.tile(t, count), np.array([s[:-1:2].ravel(), s[2::2].ravel()])
        mass = sweep.joint.mass(t, 0.0, ends, 0 * ends) * np.tile(across, count)
        y = g(t, s[1::2].ravel())
        order = np.argsort(y)
        order = order[np.isfinite(y[order]) & (mass[order] >= 0)]
        return y[order], mass[order]

    def rough_quantiles(self, tails: Array) -> Array:
        """The values below which, and in a second row above which, lie these shares of the grid."""
        rows = []
        for step in (1, -1):
            y, sums = self.grid[0][::step], np.cumsum(self.grid[1][::step])
            rows.append(y[np.searchsorted(sums, tails * sums[-1])])
        return np.array(rows)

    @lazy
    def range(self) -> tuple[float, float]:
        """The least and the greatest value in the cells that are not flat."""
        cells = self.sweeps[0].cells.take(self.sweeps[0].used)
        ends, (values, errors) = np.array([cells.low.min(), cells.high.max()]), self.critical
        if len(values):
            k = nearest(values, ends)
            error = np.nan_to_num(cells.error, posinf=0.0)
            slack = [error[cells.height == end].max() for end in ends]
            ends = np.where(
                np.abs(values[k] - ends) <= 4 * (errors[k] + slack) + 4 * ulp(values[k]),
                values[k],
                ends,
            )
        return float(ends[0]), float(ends[1])

    @lazy
    def critical(self) -> tuple[Array, Array]:
        """The increasing values at which the density may be singular, and their errors.

        A sweep has a corner of a cell at each, and at other heights besides, which depend on its
        direction. So they are those that both sweeps have, and those of whole lines that are level.
        """
        (ours, our_levels), (theirs, their_levels) = map(_candidates, self.sweeps)
        gap = np.abs(ours[0][:, None] - theirs[0])
        match = gap <= 4 * (ours[1][:, None] + theirs[1]) + SAME_HEIGHT_RTOL * np.abs(theirs[0])
        groups = ours[:, match.any(axis=1)], theirs[:, match.any(axis=0)], our_levels, their_levels
        return distinct(np.concatenate(groups, axis=1), SAME_HEIGHT_RTOL)


def _ridge_step(inputs: Inputs) -> float:
    r = inputs.links[0].correlation[0, 1]
    return float(max(RIDGE_WIDTHS * np.sqrt((1 - r) * (1 + r)), CLOSEST_KNOTS))


def _cost(sweep: Sweep) -> tuple[float, int]:
    return max(sweep.unresolved, 1e-30), len(sweep.used)


def _straight(surface: Surface) -> tuple[Array, Array]:
    """The values of the inner input at which several lines have a break, and their errors."""
    shares = (np.arange(STRAIGHT_LINES) + 0.4871) / STRAIGHT_LINES
    t = surface.outer.between(surface.outer.ends[:, None], shares)
    _, x, error = surface.breaks(t)[0]
    order = np.argsort(x)
    x, error = x[order], error[order] + ulp(x[order]) + 1e-300
    repeated = np.diff(x) <= error[1:] + error[:-1]
    repeated &= (error[1:] < 1e-9 * surface.inner.scale(x[1:])) & (x[1:] > surface.inner.ends[0])
    repeated &= x[1:] < surface.inner.ends[1]
    found = Breaks(np.zeros(repeated.sum()), x[1:][repeated], error[1:][repeated]).merged()
    return found.x, found.error


def _candidates(sweep: Sweep) -> tuple[Array, Array]:
    """Heights and their errors, in shape (2, n): those that may be critical, and that are."""
    bands, g, cells = sweep.bands, sweep.surface, sweep.cells.take(sweep.used)
    s = np.stack([bands.limits(cells.band, bands.inside(cells.band, t))[0] for t in cells.t], 1)
    # An error as great as the changes of g shows a point at which g has no limit.
    exact = np.isfinite(cells.height) & (cells.error < 1e-5 * (g.spread + np.abs(cells.height)))
    real = exact & cells.critical & ~np.isin(cells.t, g.outer.ends[g.outer.cut_off])
    wide = s[1] - s[0] > 1e-3 * np.minimum(g.inner.scale(s[0]), g.inner.scale(s[1]))
    level = (
        real.all(axis=0) & wide & (np.abs(cells.height[1] - cells.height[0]) <= cells.error.sum(0))
    )
    made = np.append(g.inner.ends[g.inner.cut_off], np.setdiff1d(g.inner.cuts, g.inner.singular))
    real &= ~np.isin(s, made)
    both = np.array([cells.height, cells.error])
    # So is a curve along which g does not change.
    steady = np.abs(np.diff(cells.height, axis=1)[:, 0]) <= cells.error.sum(axis=1)
    steady &= (exact & ~np.isin(s, made)).all(axis=1) & wide.any(axis=0)
    steady &= np.diff(cells.t, axis=0) > 0.01 * g.outer.scale(cells.t).min(axis=0)
    sure = np.concatenate([both[:, 0][:, level], both[:, :, 0][:, steady]], axis=1)
    return np.array(distinct(both[:, real], 0.0)), sure


def distinct(both: Array, rtol: float) -> tuple[Array, Array]:
    """Increasing values, with the most exact of those that agree, rounded if it is simple."""
    values, errors = both
    kept: list[int] = []
    for k in np.argsort(errors, kind="stable"):
        slack = 4 * (errors[k] + errors[kept]) + rtol * abs(values[k])
        if not (np.abs(values[kept] - values[k]) <= slack).any():
            kept.append(k)
    values, first = np.unique(simplest(values[kept], 4 * errors[kept]), return_index=True)
    return values + 0.0, errors[kept][first]
