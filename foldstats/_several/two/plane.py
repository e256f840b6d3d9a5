"""A window on both inputs, swept in both directions."""

import numpy as np

from ..._laws.intervals import endpoints, mass_between
from ..._maps.several.function import Function
from ..._numerics.arrays import Array, nearest, take, take_columns, ulp
from ..._numerics.cache import lazy
from ..inputs import Inputs
from .axis import Axis
from .bands import Bands
from .critical import critical_values, distinct
from .formula import FormulaSurface
from .joint import joint_of
from .sampled import Breaks
from .slabs import slabs_of
from .surface import Surface
from .sweep import Sweep

# Lines on which to look for breaks that run straight across.
STRAIGHT_LINES = 9
# A break whose error is above this share of the resolution is a fold, and changes nothing
# across it.
SHARP = 1e-5
# Knots for dependent inputs lie this many conditional standard deviations apart, but no nearer
# than this in normal scores.
RIDGE_WIDTHS, CLOSEST_KNOTS = 8.0, 0.1
# The size of the grid that shows roughly where the mass lies.
GRID_POINTS = 20_000
# Times the resolution squared: how far two readings of an extreme of g may differ, relatively.
HEIGHT_SLACK = 1e2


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
            slabs = slabs_of(surface, *_straight(surfaces[1 - inner]))
            self.by_inner.append(Sweep(Bands(surface, slabs), joint_of(inputs, inner), rtol))
        self.sweeps = sorted(self.by_inner, key=_cost)
        self.unresolved = self.sweeps[0].unresolved
        self.outside = sum(axis.outside for axis in axes) + self.unresolved

    @lazy
    def _levels(self) -> tuple[Array, Array]:
        sweep = self.sweeps[0]
        flat = ~np.isnan(sweep.level)
        return distinct(sweep.level[flat], sweep.level_error[flat])

    def onto_levels(self, y: Array) -> tuple[Array, Array]:
        """Values of g, with those of its flat parts rid of rounding errors; and a mask of those."""
        levels, errors = self._levels
        if not len(levels):
            return y, np.zeros(len(y), dtype=bool)
        k = nearest(levels, y)
        flat = np.abs(y - levels[k]) <= 8 * errors[k] + 16 * ulp(levels[k])
        return np.where(flat, levels[k], y), flat

    @lazy
    def grid(self) -> tuple[Array, Array]:
        """Increasing values of g where it is not flat, and rough masses for them."""
        sweep = self.sweeps[0]
        g, cells = sweep.surface, take_columns(sweep.cells, sweep.used)
        count = int(np.clip(np.sqrt(GRID_POINTS / len(sweep.used)), 2, 48))
        shares = np.linspace(0, 1, 2 * count + 1)[:, None]
        t = g.outer.between(cells.t, shares)
        edges = endpoints(sweep.joint.outer, t[::2].ravel())
        across = mass_between(
            sweep.joint.outer,
            take(edges, slice(-t.shape[1])),
            take(edges, slice(t.shape[1], None)),
            1.0,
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
        cells = take_columns(self.sweeps[0].cells, self.sweeps[0].used)
        ends, (values, errors) = np.array([cells.low.min(), cells.high.max()]), self.critical
        if len(values):
            k, error = nearest(values, ends), np.nan_to_num(cells.error, posinf=0.0)
            slack = errors[k] + ulp(values[k]) + [error[cells.height == end].max() for end in ends]
            slack += HEIGHT_SLACK * self.sweeps[0].surface.resolution ** 2 * np.abs(values[k])
            ends = np.where(np.abs(values[k] - ends) <= 4 * slack, values[k], ends)
        return float(ends[0]), float(ends[1])

    @lazy
    def critical(self) -> tuple[Array, Array]:
        """The increasing values at which the density may be singular, and their errors."""
        return critical_values(*self.by_inner)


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
    repeated &= (error[1:] < SHARP * surface.resolution * surface.inner.scale(x[1:])) & (
        x[1:] > surface.inner.ends[0]
    )
    repeated &= x[1:] < surface.inner.ends[1]
    found = Breaks(np.zeros(repeated.sum()), x[1:][repeated], error[1:][repeated]).merged()
    return found.x, found.error
