"""Maps given as tables."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import FoldError
from ..._folding.curve import Region
from ..._folding.pieces import Pieces
from ..._numerics.arrays import Array, quietly
from ..map import Map
from .interpolants import Interpolant, Lines, Spline
from .rows import SAME_RTOL, clean
from .runs import LEAST_STEP

_METHODS: dict[str, tuple[type[Lines | Spline], float]] = {
    "smooth": (Spline, 1e-7),
    "linear": (Lines, 1e-12),
}


class SampledMap(Map):
    """A map given as a table of its values.

    Parameters
    ----------
    x, y : array_like
        The columns, paired by position. Rows may come in any order and at any spacing. Repeated
        rows and empty ones are dropped. The table is copied.
    dydx : array_like, optional
        The derivative at each row, for the method "smooth".
    method : {"smooth", "linear"}
        "smooth" is of sixth order where the rows resolve a smooth function. It keeps corners
        sharp, even between rows, and plateaus exactly flat. Where the rows are too far apart for
        that, it turns only where they do. "linear" joins the rows by straight lines.

    Raises
    ------
    FoldError
        If rows contradict each other, are half empty, or hold what is not a finite number.

    Warns
    -----
    FoldWarning
        If y zigzags as noise would.

    Notes
    -----
    Nothing is extrapolated: the map is undefined outside the table. Equal values in successive
    rows are a plateau, which gives Y a point mass, unless they are just two that straddle a fold.
    A jump is crossed within one step, so give it a row close by on each side.

    Examples
    --------
    >>> import numpy as np
    >>> from foldstats import SampledMap
    >>> x = np.linspace(0, 3, 31)
    >>> g = SampledMap(x, np.sin(x))
    >>> g
    SampledMap(<31 rows, x from 0 to 3>, method='smooth')
    >>> g([np.pi / 2, 4]).round(6)
    array([ 1., nan])
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        *,
        dydx: ArrayLike | None = None,
        method: Literal["smooth", "linear"] = "smooth",
    ) -> None:
        if not isinstance(method, str) or method not in _METHODS:
            raise FoldError(f"method must be 'smooth' or 'linear', not {method!r}.")
        if dydx is not None and method == "linear":
            raise FoldError("Straight lines cannot use dydx. Leave it out, or use method='smooth'.")
        table = clean(x=x, y=y) if dydx is None else clean(x=x, y=y, dydx=dydx)
        kind, self._accuracy = _METHODS[method]
        self._curve: Interpolant = kind(table)
        self._method, self._shape = method, table.shape

    def __repr__(self) -> str:
        (columns, rows), x = self._shape, self._curve.x
        table = f"{rows:,} rows{' with dydx' * (columns > 2)}, x from {x[0]:g} to {x[-1]:g}"
        return f"SampledMap(<{table}>, method={self._method!r})"

    def _slack(self) -> Array:
        """How far past each end the table still counts: a few roundings, if its step is longer."""
        x = self._curve.x
        steps = np.array([x[1] - x[0], x[-1] - x[-2]])
        slack: Array = np.minimum(SAME_RTOL * max(-x[0], x[-1]), LEAST_STEP * steps)
        return slack

    @quietly
    def _values(self, x: Array) -> Array:
        ends, slack = self._curve.x[[0, -1]], self._slack()
        covered = (x >= ends[0] - slack[0]) & (x <= ends[1] + slack[1])
        y, x = np.full(len(x), np.nan), np.clip(x[covered], *ends)
        y[covered] = self._curve.value(x, self._curve.segment_at(x))
        return y

    @quietly
    def _pieces(self, region: Region) -> Pieces:
        ends = self._curve.x[[0, -1]]
        start, stop = np.where(np.abs(ends - region.ends) <= self._slack(), region.ends, ends)
        return self._curve.pieces(region, start, stop)
