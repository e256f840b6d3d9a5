"""The picture of two inputs: contours of g over their density, with that of Y at the side."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from .._errors import UndefinedError
from .._family import views
from .._family.family import Family
from .._laws.interface import Law
from .._maps.several.function import Function
from .._numerics.arrays import Array, quietly
from .._several.inputs import Inputs
from .._several.surrogate import prepare, surrogate
from . import draw, outline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The contours are at these quantiles of Y, so that they crowd where it has its mass.
CONTOUR_LEVELS = np.array([0.01, 0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95, 0.99])
# Pixels along each input: usually, and for a costly function that has no surrogate.
PIXELS, FEW_PIXELS = 300, 40
# A level below this share of the range of the levels is a rounded zero, and is labelled 0.
ROUNDED_ZERO = 1e-7
# The share of the pixels, those of highest density, that are clipped to the darkest shade.
SATURATED = 0.01


def plane_of(family: Family) -> tuple[Function, Inputs] | None:
    """A family as a function of its inputs, if they are two with a joint density."""
    found = views.function_and_inputs(family)
    if found is None or len(inputs := found[1]) != 2:
        return None
    continuous = not any(len(law.atoms.values) for law in inputs.laws)
    return found if continuous and all(link.factor[-1, -1] for link in inputs.links) else None


@quietly
def _sampled(g: Function, inputs: Inputs) -> tuple[Array, Array, Array]:
    """The centres of the pixels on each axis, and g and the density at them."""
    if g.formulas is None:
        prepare(g, inputs)
    if g.costly:
        with suppress(UndefinedError):  # g of a truncated Y is undefined in places
            g = surrogate(g, inputs)
    count = FEW_PIXELS if g.costly else PIXELS
    limits = np.array([np.clip(outline.view(law), *law.support) for law in inputs.laws])
    axes, x = outline.pixels(limits, count)
    y, density = g.attempt(x)[0], np.exp(inputs.logpdf(x))
    return axes, np.where(density > 0, y, np.nan).reshape(count, -1), density.reshape(count, -1)


def contours(ax: "Axes", g: Function, inputs: Inputs, law: Law, shown: outline.Limits) -> None:
    """Split the axes into the inputs' plane and a side panel for Y over the range `shown`."""
    from matplotlib import colormaps

    axes, y, density = _sampled(g, inputs)
    ax.set_axis_off()
    plane, side = ax.inset_axes((0, 0, 0.72, 1)), ax.inset_axes((0.76, 0, 0.24, 1))
    top = np.quantile(density[np.isfinite(density)], 1 - SATURATED) or 1.0
    # The darkest grey is light enough for the contours to show.
    shades = np.minimum(density, top)
    plane.pcolormesh(*axes, shades, cmap="Greys", vmin=0, vmax=2 * top, rasterized=True)
    plane.set(xlabel=inputs.names[0], ylabel=inputs.names[1])

    levels = np.unique(quietly(law.quantile)(CONTOUR_LEVELS, False))
    known = y[np.isfinite(y)]
    levels = levels[(levels >= known.min(initial=np.inf)) & (levels < known.max(initial=-np.inf))]
    colours = colormaps["plasma"](np.linspace(0, 0.85, len(levels)))
    if len(levels):
        # Draw one float above each level, so that a contour skirts a plateau of g at that level.
        above = np.nextafter(levels, np.inf)
        lines = plane.contour(*axes, y, above, colors=colours, linewidths=1.3)
        digits = _digits(levels)
        named = np.where(np.abs(levels) < ROUNDED_ZERO * np.ptp(levels), 0.0, levels)
        labels = {at: f"{y:.{digits}g}" for at, y in zip(lines.levels, named, strict=True)}
        plane.clabel(lines, fmt=labels, fontsize="small")
    for level, colour in zip(levels, colours, strict=True):
        side.axhline(level, color=colour, linewidth=1, zorder=1)

    result = outline.density(law, shown)
    draw.density(side, result, shown, sideways=True, color="0.2")
    side.set(ylabel="y = g({}, {})".format(*inputs.names))
    side.set_xlabel("density of Y" if len(result.y) else "probability")
    side.yaxis.tick_right()
    side.yaxis.set_label_position("right")
    side.xaxis.set_major_formatter("{x:.3g}")
    side.locator_params(axis="x", nbins=2)


def _digits(levels: Array) -> int:
    """Three digits, or as many as tell the levels apart."""
    return next((n for n in range(3, 17) if len({f"{y:.{n}g}" for y in levels}) == len(levels)), 17)
