"""The parts that the pictures share. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._numerics.arrays import Array
from .outline import Limits, Outline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most labels, and the most dots or bands, that can be drawn without overlapping.
MAX_LABELS, MAX_DOTS = 6, 60
# The share of the axes that a stem of probability 1 fills, which leaves room for its label.
FULL_STEM = 0.9


def axes(ax: "Axes | None", size: tuple[float, float] | None = None) -> "Axes":
    """The user's axes, or those of a new figure."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'foldstats[plot]'.") from error
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def name_axes(ax: "Axes", x: str, y: str) -> None:
    """Label the axes that the user has not labelled."""
    ax.set(xlabel=ax.get_xlabel() or x, ylabel=ax.get_ylabel() or y)


def density(
    ax: "Axes", outline: Outline, limits: Limits, *, sideways: bool = False, **style: Any
) -> None:
    """A density and its point masses, with y along the horizontal axis, or else the vertical."""

    def turned(y: Any, height: Any) -> tuple[Any, Any]:
        return (height, y) if sideways else (y, height)

    # The line is filled in afterwards, so that the axes scale to `top` and not to its peaks.
    (line,) = ax.plot([], [], **style)
    line.set_data(*turned(outline.y, outline.height))
    (line.sticky_edges.x if sideways else line.sticky_edges.y).append(0)
    top = outline.top or outline.masses.max(initial=0) / FULL_STEM
    ax.update_datalim([turned(limits[0], 0), turned(limits[1], top)])
    ax.autoscale_view()
    if not len(outline.atoms):
        return

    # Point masses are not in units of density, so beside a pdf their stems use axes coordinates.
    shares = ax.get_yaxis_transform() if sideways else ax.get_xaxis_transform()
    transform = shares if outline.top else ax.transData
    heights = outline.masses * (FULL_STEM if outline.top else 1)
    look: dict[str, Any] = {"color": line.get_color(), "transform": transform}
    (ax.hlines if sideways else ax.vlines)(outline.atoms, 0, heights, **look)
    if len(heights) <= MAX_DOTS:
        ax.plot(*turned(outline.atoms, heights), "o", markersize=5, **look)
    if outline.top:
        for k in np.argsort(-heights)[:MAX_LABELS]:
            rightward = heights[k] < 0.5 if sideways else outline.atoms[k] < np.mean(limits)
            ax.annotate(
                f"P = {_probability(outline.masses[k])}",
                turned(outline.atoms[k], heights[k]),
                xycoords=transform,
                xytext=(4 if rightward else -4, 4),
                textcoords="offset points",
                horizontalalignment="left" if rightward else "right",
                fontsize="small",
                color=line.get_color(),
                bbox={"color": ax.get_facecolor(), "alpha": 0.8, "pad": 0.5},
            )


def _probability(p: float) -> str:
    """p as text, to two digits, or to as many as it takes not to round to 1."""
    return next((text for n in range(2, 10) if (text := f"{p:.{n}g}") != "1"), "1")


def _colours(index: Array) -> list[str]:
    return [f"C{j % 10}" for j in index]


def branches(ax: "Axes", index: Array, across: Array, up: Array) -> None:
    """A line for each row, in the colour of its branch."""
    from matplotlib.collections import LineCollection

    lines = list(np.stack([across, up], axis=-1))
    width = 2.0 if len(index) <= MAX_DOTS else 0.7
    ax.add_collection(LineCollection(lines, colors=_colours(index), linewidths=width))
    ax.autoscale_view()


def areas(ax: "Axes", index: Array, x: Array, height: Array) -> None:
    """The area under each row, in the colour of its branch."""
    from matplotlib.collections import PolyCollection

    sides = (0, 0), (1, 1)
    corners = list(np.stack([np.pad(x, sides, mode="edge"), np.pad(height, sides)], axis=-1))
    shapes = PolyCollection(corners, facecolors=_colours(index), alpha=0.45, linewidths=0)
    ax.add_collection(shapes, autolim=False)


def layers(ax: "Axes", values: Array, limits: Limits) -> None:
    """Bands between the critical values, in two alternating tones."""
    edges = np.unique(np.clip(values, *limits))
    if len(edges) <= MAX_DOTS:
        for k in range(len(edges) - 1):
            ax.axhspan(*edges[k : k + 2], color="0.5", alpha=(0.07, 0.2)[k % 2], lw=0, zorder=0)
