"""The result of `sensitivity`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .._plotting import draw
from .._text import as_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The name of an input, or the names of inputs that depend on each other.
Key = str | tuple[str, ...]


@dataclass(frozen=True)
class Sensitivity:
    """Which input matters. `FoldedTransform.sensitivity` makes it; print it to read it.

    Attributes
    ----------
    first_order, total_order : dict
        Sobol' indices by input: the share of the variance of Y that it causes alone, and with all
        its interactions. Inputs that depend on each other share one key, the tuple of their names.
    error : float
        A bound on the absolute error of the indices.
    coefficient, contribution : dict
        For each input, ∂g/∂x at the inputs' means, and its size times the input's standard
        deviation: the budget of the GUM (JCGM 100), which takes g to be linear.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> power = fs.FoldedTransform({"U": stats.norm(12, 0.02), "R": stats.uniform(99, 2)}, "U^2/R")
    >>> print(power.sensitivity())
    input  first order  total order  coefficient  contribution
    R           0.7500       0.7500      -0.0144      0.008314
    U           0.2500       0.2500         0.24        0.0048
    The indices are good to ...
    """

    first_order: dict[Key, float]
    total_order: dict[Key, float]
    error: float
    coefficient: dict[str, float]
    contribution: dict[str, float]
    _notes: tuple[str, ...] = field(default=(), repr=False)

    @property
    def _ranked(self) -> list[Key]:
        return sorted(self.total_order, key=lambda key: -self.total_order[key])

    def __str__(self) -> str:
        def budget(name: str) -> list[str]:
            return [f"{self.coefficient[name]:.4g}", f"{self.contribution[name]:.4g}"]

        rows = [["input", "first order", "total order", "coefficient", "contribution"]]
        for key in self._ranked:
            indices = [f"{self.first_order[key]:.4f}", f"{self.total_order[key]:.4f}"]
            if isinstance(key, str):
                rows.append([key, *indices, *budget(key)])
            else:
                rows.append([_label(key), *indices, "", ""])
                rows += [["  " + name, "", "", *budget(name)] for name in key]
        lines = as_table(rows, "<>>>>")
        return "\n".join([*lines, f"The indices are good to {self.error:.1e}.", *self._notes])

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the indices as bars, the greatest at the top.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.FoldedTransform({"a": stats.norm(1, 1), "b": stats.expon()}, "a*b")
        >>> ax = Y.sensitivity().plot()
        """
        keys = self._ranked
        ax, place = draw.axes(ax, (6, 1.4 + 0.45 * len(keys))), np.arange(len(keys))
        kinds = ("total order", self.total_order, -0.2), ("first order", self.first_order, 0.2)
        for label, indices, offset in kinds:
            ax.barh(place + offset, [indices[key] for key in keys], 0.4, label=label)
        ax.set_yticks(place, [*map(_label, keys)])
        ax.set_ylim(len(keys) - 0.4, -0.6)
        draw.name_axes(ax, "share of the variance", "")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        return ax


def _label(key: Key) -> str:
    return key if isinstance(key, str) else ", ".join(key)
