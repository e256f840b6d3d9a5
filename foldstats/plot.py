"""Pictures of distributions. They need matplotlib: ``pip install 'foldstats[plot]'``.

Each function draws in the axes `ax`, or else in a new figure, and returns the axes. A picture of
several panels divides the axes, and the panels are their ``child_axes``.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ._errors import FoldError
from ._family.operators import Operand
from ._inference.result import FitResult
from ._laws.answers import Answers
from ._laws.interface import Atoms
from ._numerics.arrays import Array, quietly
from ._plotting import draw, outline
from ._plotting.pictures import cdf, eta, fixed_family, folds, pdf

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["cdf", "eta", "fit", "folds", "over_time", "pdf"]

# The share of a heat map's cells, those along the peaks, that lie above its colour scale.
_SATURATED = 0.03
# The outlines of bands over a heat map, from the narrowest.
_DASHES = "--", ":", "-."
# More points than this add nothing to a Q-Q plot.
_MAX_QUANTILES = 1000
# The view is widened for data within this share of its width. Farther data would squeeze it.
_MARGIN = 0.25


def over_time(
    psi: Any,
    y: ArrayLike | None,
    times: ArrayLike,
    *,
    mean: bool = False,
    bands: ArrayLike = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw ψ(y, t) as a heat map, with time across. The colour scale stops short of the peaks.

    Parameters
    ----------
    psi : array_like of shape (len(times), len(y)), or FoldedTransform
        The result of `density_over_time`, or a family whose only shape is the time.
    y : array_like or None
        The points of the heat map. With a family, None leaves the heat map out.
    times : array_like
        The times.
    mean : bool, optional
        Whether to draw the mean of the family.
    bands : sequence of float, optional
        Probabilities, such as ``(0.5, 0.9)``. The family's central interval is drawn for each.
    ax : matplotlib Axes, optional
        Where to draw.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> decay = fs.ODEMap(lambda t, y, x: [-y[0]], lambda x: [x])
    >>> y, times = np.linspace(0, 1, 50), np.linspace(0, 1, 5)
    >>> ax = fs.plot.over_time(fs.density_over_time(stats.beta(2, 2), decay, y, times), y, times)
    >>> Y = fs.FoldedTransform(stats.beta(2, 2), decay)
    >>> ax = fs.plot.over_time(Y, None, times, mean=True, bands=[0.5, 0.9])
    """
    times, levels = np.asarray(times, dtype=float), np.ravel(np.asarray(bands, dtype=float))
    if not isinstance(psi, Operand):
        if mean or len(levels) or y is None:
            raise TypeError(
                "The mean and the bands need the family itself, not its densities: give "
                "FoldedTransform(base, ODEMap(rhs, y0)) in place of psi."
            )
        return _heat_map(np.asarray(psi, dtype=float), np.asarray(y, dtype=float), times, ax)
    family = psi._as_family()
    if len(family.shapes) != 1 or times.ndim != 1:
        raise FoldError(
            "This needs a list of times, and a family whose only shape is the time. Its shapes "
            f"are: {', '.join(family.shapes) or 'none'}. Leave t out of an ODEMap to free it."
        )
    if not ((levels > 0) & (levels < 1)).all():
        raise FoldError(f"bands are probabilities between 0 and 1, as 0.9 is; not {bands!r}.")
    points = np.empty(0) if y is None else np.asarray(y, dtype=float)
    times, tails = np.sort(times), (1 - levels) / 2
    values, ends = np.empty((len(times), *points.shape)), np.empty((len(times), 2 * len(levels)))
    means = np.full(len(times), np.nan)
    # The farthest time first: its trajectories then serve the others.
    for row in np.argsort(-np.abs(times)):
        answers = Answers(family.law([times[row]]))
        values[row] = quietly(answers.law.bulk.pdf)(points.ravel()).reshape(points.shape)
        ends[row] = quietly(answers.quantile)(np.append(tails, 1 - tails), False)
        means[row] = quietly(answers.central_moment)(1) if mean else np.nan
    ax = draw.axes(ax) if y is None else _heat_map(values, points, times, ax)
    colour = "C0" if y is None else "white"
    for rank, k in enumerate(np.argsort(levels)):
        shaded = {"alpha": 0.4 / (1 + rank), "lw": 0}
        look = shaded if y is None else {"facecolor": "none", "ls": _DASHES[rank % len(_DASHES)]}
        low, high = ends[:, k], ends[:, k + len(levels)]
        ax.fill_between(times, low, high, color=colour, label=f"{100 * levels[k]:g}%").set(**look)
    if mean:
        ax.plot(times, means, color=colour, label="mean")
    if mean or len(levels):
        ax.legend(facecolor="white" if y is None else "0.6")
    draw.name_axes(ax, "t", "y")
    return ax


def _heat_map(values: Array, y: Array, times: Array, ax: "Axes | None") -> "Axes":
    if y.ndim != 1 or times.ndim != 1 or values.shape != (len(times), len(y)):
        raise FoldError(
            "psi must have a row for each time and a column for each y, but the shapes of psi, y "
            f"and times are {values.shape}, {y.shape} and {times.shape}."
        )
    positive = values[(values > 0) & (values < np.inf)]
    top = float(np.quantile(positive, 1 - _SATURATED)) if len(positive) else 1.0
    rows, columns = np.argsort(times), np.argsort(y)
    # matplotlib would leave an infinite cell blank.
    cells = np.minimum(values[np.ix_(rows, columns)].T, 2 * top)
    ax = draw.axes(ax)
    mesh = ax.pcolormesh(times[rows], y[columns], cells, vmin=0, vmax=top, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, extend="max", label="ψ(y, t)")
    draw.name_axes(ax, "t", "y")
    return ax


def fit(dist: Any, data: ArrayLike | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a density over the histogram of data, and beside it their Q-Q plot.

    Data that lie on a point mass are left out of the histogram, as the mass is out of the density.
    The two panels are in ``child_axes``.

    A fit with covariates, censoring or truncation is drawn by its `FitResult.residuals`, which are
    standard normal under the model.

    Parameters
    ----------
    dist : FoldedTransform or FitResult
        Frozen, or without shapes. A result is drawn with its noise and its weights, if it has any.
    data : array_like, optional
        Finite observations of Y; by default those of the result.
    ax : matplotlib Axes, optional
        Where to draw.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> Y = fs.FoldedTransform(stats.norm(1, 1), "x^2")
    >>> ax = fs.plot.fit(Y, Y.rvs(500, random_state=0))
    """
    result = dist if isinstance(dist, FitResult) else None
    if result and result._covariates and data is not None:
        raise FoldError("Other data would need covariates of their own. Leave data out.")
    residuals = result is not None and data is None and result._is_drawn_as_residuals
    law = result._observed(residuals) if result else fixed_family(dist).law()
    if result and data is None:
        sample, weights = result._drawn()
    elif data is None or isinstance(data, stats.CensoredData):
        raise TypeError("Give the data as an array. To draw censored data, give their fit alone.")
    else:
        sample, weights = np.asarray(data, dtype=float).ravel(), np.ones(np.size(data))
    if not (len(sample) and np.isfinite(sample).all()):
        raise FoldError("data must be finite numbers, and at least one.")
    order = np.argsort(sample)
    sample, weights, size = sample[order], weights[order], weights.sum()
    # Wide enough for data that the distribution fits badly.
    ends = np.append(outline.view(law), np.quantile(sample, [0.05, 0.95]))
    near = np.abs(sample - np.clip(sample, ends.min(), ends.max())) <= _MARGIN * np.ptp(ends)
    ends = np.append(ends, sample[near])
    shown = ends.min(), ends.max()
    ax = draw.axes(ax, (9, 4))
    ax.set_axis_off()
    left, right = ax.inset_axes((0, 0, 0.58, 1)), ax.inset_axes((0.62, 0, 0.38, 1))
    right.yaxis.tick_right()
    right.yaxis.set_label_position("right")

    ranks = np.linspace(0, size - 1, min(round(size), _MAX_QUANTILES)).round() + 0.5
    seen = sample[np.searchsorted(np.cumsum(weights)[:-1], ranks)]
    levels = np.minimum(ranks, size - 0.5) / size
    curve, expected = outline.density(law, shown), quietly(law.quantile)(levels, False)
    spread = weights * ~np.isin(sample, law.jumps.values)
    # Rice's rule for the bins. Rules based on the data's spread fail on peaks and heavy tails.
    counts, edges = np.histogram(sample, round(2 * np.cbrt(len(sample))), shown, weights=spread)
    if counts.any():
        left.stairs(counts / (size * np.diff(edges)), edges, fill=True, color="0.8")
    elif not len(curve.y):
        hits = Atoms.of(sample, weights).at(curve.atoms)
        left.vlines(curve.atoms, 0, hits / size, color="0.8", linewidth=7, zorder=0)
    draw.density(left, curve, shown)
    height = "density" if len(curve.y) or counts.any() else "probability"
    draw.name_axes(left, "quantile residual" if residuals else "y", height)

    right.plot(expected, seen, ".", markersize=4)
    right.axline((expected[0], expected[0]), slope=1, color="0.5", linewidth=1, zorder=0)
    names = ("the normal law", "the residuals") if residuals else ("the distribution", "the data")
    draw.name_axes(right, *(f"quantiles of {name}" for name in names))
    return ax
