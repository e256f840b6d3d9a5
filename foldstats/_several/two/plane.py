"""A window on both inputs, swept in both directions."""

import numpy as np
from scipy.spatial import KDTree

from ..._laws.intervals import endpoints, mass_between
from ..._maps.several.function import Function
from ..._numerics.arrays import Array, nearest, take, ulp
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

# The number of lines searched for breaks that lie at the same s for every t.
STRAIGHT_LINES = 9
# A break whose error exceeds this × resolution × scale is a fold, not a kink or a jump.
SHARP_BREAK = 1e-5
# Knots of dependent inputs: their spacing in conditional SDs, and the least spacing in scores.
RIDGE_WIDTHS, CLOSEST_KNOTS = 8.0, 0.1
# The size of the grid that shows roughly where the mass lies.
GRID_POINTS = 20_000
# Two estimates of an extreme of g may differ, relatively, by this × `Surface.resolution`².
HEIGHT_SLACK = 1e2
# Cell corners of the two sweeps match within this share of scale: the error of a quartic extreme.
SAME_PLACE = 1e-3
# Heights are the same within their errors and this share of their size or of the spread of g.
SAME_HEIGHT_RTOL = 1e-9
# A height whose error is above this share of the values of g is at a point where g has no limit.
NO_LIMIT = 1e-5


class Plane:
    """g and its inputs on a window that leaves out tails of `negligible`.

    Attributes
    ----------
    sweeps
        Both directions. The better one for tails, which is also `sweep`, comes first.
    outside
        The probability outside the window, and that of the lines that could not be followed.
    """

    def __init__(self, g: Function, inputs: Inputs, negligible: float, rtol: float) -> None:
        self.names, self.rtol, steps = g.names, rtol, np.empty(0)
        if inputs.links:
            r = inputs.links[0].correlation[0, 1]
            if (step := max(RIDGE_WIDTHS * np.sqrt((1 - r) * (1 + r)), CLOSEST_KNOTS)) < 2:
                steps = np.arange(step, np.sqrt(-2 * np.log(negligible)), step)[:100]
        axes = [Axis(law, negligible, k, steps) for k, law in enumerate(inputs.laws)]
        kind = Surface if g.formulas is None else FormulaSurface
        surfaces = [kind(g, axes, inner) for inner in (0, 1)]
        self.by_inner = []
        for inner, surface in enumerate(surfaces):
            slabs = slabs_of(surface, *_straight(surfaces[1 - inner]))
            self.by_inner.append(Sweep(Bands(surface, slabs), joint_of(inputs, inner), rtol))
        self.sweeps = sorted(self.by_inner, key=lambda s: (max(s.unresolved, 1e-30), len(s.used)))
        self.sweep = self.sweeps[0]
        self.outside = sum(axis.outside for axis in axes) + self.sweep.unresolved

    @property
    def spread(self) -> float:
        """The range of most values of g in the bulk."""
        return self.sweep.surface.spread

    @lazy
    def _levels(self) -> tuple[Array, Array]:
        flat = ~np.isnan(self.sweep.level)
        return _distinct(self.sweep.level[flat], self.sweep.level_error[flat])

    def onto_levels(self, y: Array) -> tuple[Array, Array]:
        """y, with values near the level of a flat part of g snapped to it; and a mask of those."""
        levels, errors = self._levels
        if not len(levels):
            return y, np.zeros(len(y), dtype=bool)
        k = nearest(levels, y)
        flat = np.abs(y - levels[k]) <= 8 * errors[k] + 16 * ulp(levels[k])
        return np.where(flat, levels[k], y), flat

    @lazy
    def grid(self) -> tuple[Array, Array]:
        """Increasing values of g where it is not flat, and rough masses for them."""
        sweep, g, cells = self.sweep, self.sweep.surface, self.sweep.used_cells
        count = int(np.clip(np.sqrt(GRID_POINTS / len(sweep.used)), 2, 48))
        shares = np.linspace(0, 1, 2 * count + 1)[:, None]
        t = g.outer.between(cells.t, shares)
        edges = endpoints(sweep.joint.outer, t[::2].ravel())
        starts, stops = take(edges, slice(-t.shape[1])), take(edges, slice(t.shape[1], None))
        across = mass_between(sweep.joint.outer, starts, stops, 1.0)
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
        cells = self.sweep.used_cells
        ends, (values, errors) = np.array([cells.low.min(), cells.high.max()]), self.critical
        if len(values):
            k, error = nearest(values, ends), np.nan_to_num(cells.error, posinf=0.0)
            slack = errors[k] + ulp(values[k]) + [error[cells.height == end].max() for end in ends]
            slack += HEIGHT_SLACK * self.sweep.surface.resolution**2 * np.abs(values[k])
            ends = np.where(np.abs(values[k] - ends) <= 4 * slack, values[k], ends)
        return float(ends[0]), float(ends[1])

    @lazy
    def has_inner_pole(self) -> bool:
        """Whether g is infinite anywhere but on the edge of the window."""
        bands, g, cells = self.sweep.bands, self.sweep.surface, self.sweep.used_cells
        s = np.stack([bands.limits(cells.band, bands.inside(cells.band, t))[0] for t in cells.t], 1)
        is_inner = ~np.isin(s, g.inner.ends) & ~np.isin(cells.t, g.outer.ends)
        along = np.isinf(cells.height).all(axis=1) & ~np.isin(s, g.inner.ends).all(axis=1)
        across = np.isinf(cells.height).all(axis=0) & ~np.isin(cells.t, g.outer.ends)
        return bool((np.isinf(cells.height) & is_inner).any() or along.any() or across.any())

    @lazy
    def critical(self) -> tuple[Array, Array]:
        """The increasing values at which the density may be singular, and their errors."""
        return _critical_values(*self.by_inner)


def _straight(surface: Surface) -> tuple[Array, Array]:
    """The values of the inner input at which several lines have a break, and their errors."""
    shares = (np.arange(STRAIGHT_LINES) + 0.4871) / STRAIGHT_LINES
    t = surface.outer.between(surface.outer.ends[:, None], shares)
    _, x, error = surface.breaks(t)[0]
    order = np.argsort(x)
    x, error = x[order], error[order] + ulp(x[order]) + 1e-300
    repeated = np.diff(x) <= error[1:] + error[:-1]
    repeated &= error[1:] < SHARP_BREAK * surface.resolution * surface.inner.scale(x[1:])
    repeated &= (x[1:] > surface.inner.ends[0]) & (x[1:] < surface.inner.ends[1])
    found = Breaks(np.zeros(repeated.sum()), x[1:][repeated], error[1:][repeated]).merged()
    return found.x, found.error


def _critical_values(first: Sweep, second: Sweep) -> tuple[Array, Array]:
    """The increasing critical values of g, and their errors.

    A sweep has a cell's corner at each stationary point, corner and kink of g, and at other points
    that depend on its direction. So the critical points are the corners that both sweeps share.
    """
    (ours, our_sure), (theirs, their_sure) = _corners(first), _corners(second)
    near = KDTree(ours[2:].T).query_ball_tree(KDTree(theirs[:1:-1].T), SAME_PLACE)
    a = ours[:2, np.repeat(np.arange(len(near)), [len(one) for one in near])]
    b = theirs[:2, np.array([k for one in near for k in one], dtype=int)]
    g, gap = first.surface, np.abs(a[0] - b[0])
    same = gap <= 4 * (a[1] + b[1]) + g.resolution * (g.spread + np.abs(a[0]))
    # Of each pair of matching corners, keep the value of g that has the smaller error.
    shared = np.where(a[1] <= b[1], a, b)[:, same]
    shared[1] = np.maximum(shared[1], np.where(gap > 4 * (a[1] + b[1]), gap / 2, 0.0)[same])
    values, errors = np.concatenate([shared, our_sure, their_sure], axis=1)
    return _distinct(values, errors, g.spread)


def _corners(sweep: Sweep) -> tuple[Array, Array]:
    """Rows of height, error, t and s for corners that may be critical; and of the first two for
    lines and curves along which g is constant, which surely are."""
    bands, g, cells = sweep.bands, sweep.surface, sweep.used_cells
    s = np.stack([bands.limits(cells.band, bands.inside(cells.band, t))[0] for t in cells.t], 1)
    both, t = np.array([cells.height, cells.error]), np.array([cells.t, cells.t])
    exact = np.isfinite(cells.height) & (cells.error < NO_LIMIT * (g.spread + np.abs(cells.height)))
    real = exact & cells.critical & ~np.isin(t, g.outer.ends[g.outer.cut_off])
    natural = ~np.isin(s, g.inner.plain)

    wide = s[1] - s[0] > SAME_PLACE * g.inner.scale(s).min(axis=0)
    level = np.abs(cells.height[1] - cells.height[0]) <= cells.error.sum(axis=0)
    level &= real.all(axis=0) & wide
    constant = np.abs(cells.height[:, 1] - cells.height[:, 0]) <= cells.error.sum(axis=1)
    constant &= (exact & natural).all(axis=1) & wide.any(axis=0)
    constant &= cells.t[1] - cells.t[0] > 10 * SAME_PLACE * g.outer.scale(cells.t).min(axis=0)
    sure = np.concatenate([both[:, 0][:, level], both[:, :, 0][:, constant]], axis=1)
    places = [_compressed(g.outer, t), _compressed(g.inner, s)]
    return np.concatenate([both, places])[:, real & natural], sure


def _compressed(axis: Axis, x: Array) -> Array:
    return np.asarray(np.arcsinh((x - axis.median) / axis.spread))


def _distinct(values: Array, errors: Array, spread: float = 0.0) -> tuple[Array, Array]:
    """Sorted values and errors. Of near-equal ones the most exact is kept, by way of `simplest`."""
    kept: list[int] = []
    for k in np.argsort(errors, kind="stable"):
        slack = 4 * (errors[k] + errors[kept]) + SAME_HEIGHT_RTOL * min(abs(values[k]), spread)
        if not (np.abs(values[kept] - values[k]) <= slack).any():
            kept.append(int(k))
    values, first = np.unique(simplest(values[kept], 4 * errors[kept]), return_index=True)
    return values + 0.0, errors[kept][first]
