"""The evidence behind a distribution."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Array

SUMS, CLOSED_FORM = "sums over the branches of g", "its inverse in closed form"


@dataclass(frozen=True)
class Report:
    """The evidence behind a distribution. `FoldedTransform.report` makes it; print it to read it.

    Attributes
    ----------
    branches : int or None
        The number of branches in the window, or None if they are too many to list. It is 0 for a
        law that is not found from the branches of one map.
    proved : bool
        Whether g is proved monotone on each branch. If not, it was seen to be so in samples.
    evaluations : int
        The number of points at which g was evaluated to find the branches.
    error : float
        The estimated error in the values of g, relative to their spread.
    unresolved_mass : float
        The probability of the parts of X on which g has too many branches to follow.
    dropped_mass : float
        The probability of the parts of X on which g has no value.
    notes : tuple of str
        What else bears on the accuracy.
    method : str
        How the law was found, in words.
    probability_error : float
        The estimated relative error of its probabilities in the bulk, or of the smaller tail at
        the value that was asked for. It is infinite where that tail is only extrapolated.
    at : float or None
        That value.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> print(fs.FoldedTransform(stats.norm(10, 1), "log(x)").report())
    branches:          1, proved by interval arithmetic
    evaluations of g:  ...
    error of g:        2e-16 of its spread
    unresolved mass:   0
    dropped mass:      7.6e-24, where g has no value
    """

    branches: int | None
    proved: bool
    evaluations: int
    error: float
    unresolved_mass: float
    dropped_mass: float
    notes: tuple[str, ...]
    method: str = SUMS
    probability_error: float = 1e-12
    at: float | None = None

    def __str__(self) -> str:
        how = "proved by interval arithmetic" if self.proved else "found by sampling"
        rows = {
            "branches": "too many to list"
            if self.branches is None
            else f"{self.branches:,}, {how}",
            "evaluations of g": f"{self.evaluations:,}",
            "error of g": f"{self.error:.0e} of its spread",
            "unresolved mass": f"{self.unresolved_mass:.2g}",
            "dropped mass": f"{self.dropped_mass:.2g}, where g has no value",
        }
        if self.method != SUMS or self.at is not None:
            place = (
                "in the bulk" if self.at is None else f"of the smaller tail at y = {self.at:.6g}"
            )
            own = {"method": self.method, "error": f"{self.probability_error:.0e}, {place}"}
            kept = {name: text for name, text in rows.items() if self.branches or "mass" in name}
            rows = own | kept
        return "\n".join([*(f"{name + ':':19}{text}" for name, text in rows.items()), *self.notes])


def remote_pole_note(poles: Array, median: float) -> str:
    """The note for poles that are too far from the median of X for floats to hold their mass."""
    nearest = poles[np.argmin(np.abs(poles - median))]
    others = f" and {len(poles) - 1} more" if len(poles) > 1 else ""
    return (
        f"Moments leave out the pole x = {nearest:.6g}{others}, beyond a tail of less than 1e-300."
    )
