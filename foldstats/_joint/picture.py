"""The picture of a map of the plane: the inputs with the folds, the density with the caustics."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._errors import muted
from .._numerics.arrays import Array, quietly
from .._plotting.outline import pixels
from . import matrices
from .checks import jets_at
from .density import JointDensity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Pixels along each input, and along each output.
INPUT_PIXELS, OUTPUT_PIXELS = 300, 240
# The view leaves out this mass on each side, and ends within MAX_SPREADS of the median.
OUT_OF_VIEW, MAX_SPREADS = 1e-3, 9
# The view of the outputs is wider by this share on each side, to show their edge.
OUTPUT_VIEW_MARGIN = 0.08
# The share of the mass above the top of the colour scale: usually, and if there are caustics.
SATURATED_IF_SMOOTH, SATURATED_IF_FOLDED = 0.02, 0.4
# A step along a caustic that is longer than this share of the view is a jump or a pole.
LONGEST_STEP = 0.1
FOLD_COLOUR = "C3"


@quietly
def picture(ax: "Axes", density: JointDensity) -> None:
    """Divide the axes into a panel for the inputs and one for the outputs."""
    ax.set_axis_off()
    left, right = ax.inset_axes((0, 0, 0.45, 1)), ax.inset_axes((0.55, 0, 0.45, 1))
    inputs, axes = density.inputs, density.axes
    score = special.ndtri(OUT_OF_VIEW)
    ends = np.array([scores(np.array([score, -score])) for scores in inputs.scores])
    reach = MAX_SPREADS * np.array([np.ptp(law.quartiles) / 2 for law in inputs.laws])[:, None]
    sides, x = pixels(np.clip(ends, axes.median - reach, axes.median + reach), INPUT_PIXELS)
    _shade(left, sides, np.exp(inputs.logpdf(x)), "Greys", SATURATED_IF_SMOOTH)
    left.set(xlabel=inputs.names[0], ylabel=inputs.names[1], title="inputs and folds")

    jacobian = jets_at(density.model, axes, x)[2]
    det = matrices.adjugate(jacobian)[1].reshape(INPUT_PIXELS, -1)
    folded = (det > 0).any() and (det < 0).any()
    view, saturated = _view(density), SATURATED_IF_FOLDED if folded else SATURATED_IF_SMOOTH
    outputs, y = pixels(view, OUTPUT_PIXELS)
    with muted():  # a picture needs few digits
        _shade(right, outputs, np.exp(density.logpdf(y, shells=1)), "Blues", saturated)
    right.set(xlabel="y[0]", ylabel="y[1]", title="density and caustics")

    if folded:
        folds = left.contour(*sides, det, [0], colors=FOLD_COLOUR, linewidths=1.2)
        for fold in folds.allsegs[0]:
            caustic = density.g.attempt(fold.T)
            steps = np.abs(np.diff(caustic)) / np.diff(view)
            breaks = np.flatnonzero(~(steps.max(axis=0) < LONGEST_STEP)) + 1
            right.plot(*np.insert(caustic, breaks, np.nan, axis=1), color=FOLD_COLOUR, lw=0.9)
    right.set(xlim=view[0], ylim=view[1])


def _view(density: JointDensity) -> Array:
    """The limits of each output, in a row."""
    levels = [OUT_OF_VIEW, 0.5, 1 - OUT_OF_VIEW]
    low, median, high = np.quantile(density.typical, levels, axis=1)[:, :, None]
    reach = MAX_SPREADS * density.scale
    ends = np.clip(np.hstack([low, high]), median - reach, median + reach)
    return np.asarray(ends + OUTPUT_VIEW_MARGIN * np.diff(ends) * [-1, 1])


def _shade(ax: "Axes", sides: Array, values: Array, colours: str, saturated: float) -> None:
    from matplotlib.colors import PowerNorm

    ordered = np.sort(np.append(values[np.isfinite(values)], 0.0))
    mass = np.cumsum(ordered)
    top = ordered[np.searchsorted(mass, (1 - saturated) * mass[-1])] or 1.0
    shades = np.minimum(values, top).reshape(len(sides[1]), -1)
    # The square root shows the tails, and the darkest shade is light enough for the lines to show.
    norm = PowerNorm(0.5, 0, 1.3 * top)
    ax.pcolormesh(*sides, shades, cmap=colours, norm=norm, rasterized=True)
