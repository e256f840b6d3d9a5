"""The pictures of one distribution. `foldstats.plot` makes them public."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import FoldError
from .._family import views
from .._family.family import Family
from .._family.operators import Operand
from .._laws.folded.transform import TransformedLaw
from .._laws.interface import Law
from .._numerics.arrays import quietly
from . import contours, draw, outline

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pdf(
    dist: Any, *, ax: "Axes | None" = None, limits: ArrayLike | None = None, **style: Any
) -> "Axes":
    """Draw the density, and the point masses as stems.

    Infinite peaks run off the top, and no line crosses a jump. Beside a density a stem is labelled
    with its probability, and is not on the scale of the axis. With more than 500 critical values in
    view, the line is the mean density over each of 800 steps.

    Parameters
    ----------
    dist : FoldedTransform
        Frozen, or without shapes.
    ax : matplotlib Axes, optional
        Where to draw.
    limits : (float, float), optional
        The range of y. By default, the bulk: thin and heavy tails are cut.
    **style
        Properties of the line, such as ``label`` and ``color``.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> ax = fs.plot.pdf(fs.FoldedTransform(stats.norm(), "max(x, 0)"), label="ReLU")
    """
    law = fixed_family(dist).law()
    shown, ax = _limits(law, limits), draw.axes(ax)
    curve = outline.density(law, shown)
    draw.density(ax, curve, shown, **style)
    draw.name_axes(ax, "y", "density" if len(curve.y) else "probability")
    if limits is not None:
        ax.set_xlim(shown)
    return ax


def cdf(
    dist: Any, *, ax: "Axes | None" = None, limits: ArrayLike | None = None, **style: Any
) -> "Axes":
    """Draw the cdf, with a dot at the top of each jump.

    Parameters
    ----------
    dist, ax, limits, **style
        As in `pdf`.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> ax = fs.plot.cdf(fs.FoldedTransform(stats.norm(), "clip(x, -1, 1)"), limits=(-2, 2))
    """
    law = fixed_family(dist).law()
    shown, ax = _limits(law, limits), draw.axes(ax)
    # Pad the default limits, so that a jump of the cdf at an end of the support is visible.
    curve = outline.cumulative(law, _padded(shown) if limits is None else shown)
    (line,) = ax.plot(curve.y, curve.height, **style)
    if 0 < len(curve.atoms) <= draw.MAX_DOTS:
        tops = quietly(law.cdf)(curve.atoms)
        ax.plot(curve.atoms, tops, "o", markersize=5, color=line.get_color())
    draw.name_axes(ax, "y", "P(Y ≤ y)")
    if limits is not None:
        ax.set_xlim(shown)
    return ax


def folds(dist: Any, *, ax: "Axes | None" = None, limits: ArrayLike | None = None) -> "Axes":
    """Draw the fold diagram: g, with the density of X below it and that of Y at its side.

    Each branch has a colour, and the layers are shaded. The panels, in ``child_axes``, are those
    of g, X and Y.

    For two continuous inputs it draws the contours of g over their density, at quantiles of Y. The
    panels are then that plane and Y.

    Parameters
    ----------
    dist, ax, limits
        As in `pdf`.

    Raises
    ------
    FoldError
        If the branches are too many to list.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> ax = fs.plot.folds(fs.FoldedTransform(stats.norm(0, 1.5), "x^3 - 3*x"))
    >>> middle, below, side = ax.child_axes
    """
    law = (family := fixed_family(dist)).law()
    if plane := contours.plane_of(family):
        shown, ax = _limits(law, limits), draw.axes(ax, (7, 5))
        contours.contours(ax, *plane, law, shown)
        ax.child_axes[-1].set_ylim(_padded(shown) if limits is None else shown)
        return ax
    folded = views.folded(family)
    folding, shown = folded.folding(), _limits(law, limits)
    base = outline.base_of(family, folded, folding)
    across, up = outline.view_of_x(base, folding), _padded(shown) if limits is None else shown
    index, x, y = outline.branches(folded, folding, across)

    ax = draw.axes(ax, (7, 5))
    ax.set_axis_off()
    middle = ax.inset_axes((0, 0.24, 0.74, 0.76))
    below = ax.inset_axes((0, 0, 0.74, 0.21), sharex=middle)
    side = ax.inset_axes((0.76, 0.24, 0.24, 0.76), sharey=middle)

    # A line to a pole needs a finite end, far out of sight.
    draw.branches(middle, index, x, np.clip(y, *_padded(up, 100)))
    source = outline.density(base, across)
    known = np.isfinite(source.height)
    draw.density(below, source, across, color="0.2", linewidth=1)
    if known.any():
        draw.areas(below, index, x, np.interp(x, source.y[known], source.height[known]))
    result = outline.density(law, shown)
    draw.density(side, result, shown, sideways=True, color="0.2")
    for panel in (middle, side):
        draw.layers(panel, outline.layer_edges(folded, folding), up)

    middle.set(xlim=_padded(across), ylim=up, ylabel="y = g(x)")
    middle.tick_params(labelbottom=False)
    middle.xaxis.get_offset_text().set_visible(False)
    below.set(xlabel=_name_of_x(folded), ylabel="density of X" if known.any() else "probability")
    side.set_xlabel("density of Y" if len(result.y) else "probability")
    for axis in (below.yaxis, side.xaxis):  # there is no room for a common factor
        axis.set_major_formatter("{x:.3g}")
    side.tick_params(labelleft=False)
    side.locator_params(axis="x", nbins=2, prune="lower")
    side.yaxis.get_offset_text().set_visible(False)
    return ax


def eta(dist: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw η, the inverse of the unfolded map, over the bulk of X and in the colours of `folds`.

    u is the distance that g has travelled, up or down, from the least x in the picture.

    Parameters
    ----------
    dist, ax
        As in `pdf`.

    Raises
    ------
    FoldError
        If g has a pole, or the branches are too many to list.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> ax = fs.plot.eta(fs.FoldedTransform(stats.uniform(0, 10), "sin(x)"))
    """
    folded = views.folded(family := fixed_family(dist))
    folding = folded.folding()
    across = outline.view_of_x(outline.base_of(family, folded, folding), folding)
    index, x, y = outline.branches(folded, folding, across)
    if np.isinf(y).any():
        raise FoldError(
            f"g has a pole at x = {x[np.isinf(y)][0]:.6g}, so the unfolded axis has no finite "
            "length. Leave it out with domain=, or draw the folds instead."
        )
    # `Folding.unfold` starts far out in a tail, which can round the bulk away.
    u = np.abs(y - y[:, :1])
    u[1:] += np.cumsum(u[:-1, -1:], axis=0)
    ax = draw.axes(ax)
    draw.branches(ax, index, u, x)
    draw.name_axes(ax, "u", f"η(u) = {_name_of_x(folded)}")
    return ax


def fixed_family(dist: Any) -> Family:
    """The family of a distribution that has no free shapes."""
    if not isinstance(dist, Operand):
        raise TypeError(
            f"dist must be a FoldedTransform, not {type(dist).__name__}. To draw a scipy "
            "distribution, wrap it: FoldedTransform(dist)."
        )
    family = dist._as_family()
    if family.shapes:
        raise FoldError(f"Freeze the distribution first: give it {', '.join(family.shapes)}.")
    return family


def _limits(law: Law, limits: ArrayLike | None) -> outline.Limits:
    if limits is None:
        return outline.view(law)
    ends = np.asarray(limits, dtype=float)
    if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise FoldError(f"limits must be two finite numbers, the lower first, not {limits!r}.")
    return ends[0], ends[1]


def _padded(limits: outline.Limits, share: float = 0.04) -> outline.Limits:
    lo, hi = limits
    return lo - share * (hi - lo), hi + share * (hi - lo)


def _name_of_x(folded: TransformedLaw) -> str:
    return "x" if folded.period is None else f"x modulo {folded.period:.4g}"
