"""Maps given as tables."""

from dataclasses import replace
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import FoldError
from ..._folding.curve import Curve, Region
from ..._folding.pieces import Pieces, Status
from ..._numerics.arrays import Array, quietly
from ..map import Map
from .interpolants import Interpolant, Linear, Spline
from .rows import SAME_RTOL, clean
from .runs import LEAST_ROW_STEP

_Fill: TypeAlias = float | Literal["edge"] | None

_METHODS: dict[str, tuple[type[Linear | Spline], float]] = {
    "smooth": (Spline, 1e-7),
    "linear": (Linear, 1e-12),
}


class SampledMap(Map):
    """A map given as a table of its values.

    Parameters
    ----------
    x, y : array_like
        The columns, paired by position. Rows may come in any order and at any spacing. Repeated
        rows and those with a blank y are skipped. In a table sorted by x, an x written twice is a
        jump, at which g has the first row's value. The table is copied.
    dydx : array_like, optional
        The derivative at each row, for the method "smooth".
    method : {"smooth", "linear"}
        "smooth" is of sixth order where the rows resolve a smooth function. It keeps corners
        sharp, even between rows, and plateaus exactly flat. Where the rows are too far apart for
        that, it turns only where they do. "linear" joins the rows by straight lines.
    fill_value : float, "edge" or a pair of those, optional
        g outside the table, or before it and beyond it. "edge" is y in the outermost row. By
        default, or for None in a pair, g is undefined there.

    Raises
    ------
    FoldError
        If rows contradict each other, lack their x, or hold what is not a finite number.

    Warns
    -----
    FoldWarning
        If y zigzags as noise would.

    Notes
    -----
    Equal values in successive rows are a plateau, which gives Y a point mass, unless they are just
    two that straddle a fold. `FoldedTransform.report` notes the jumps and the blank rows.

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
    >>> turbine = SampledMap([3, 12, 25], [0, 2000, 2000], method="linear", fill_value=0)
    >>> turbine([2, 7.5, 25, 26])
    array([   0., 1000., 2000.,    0.])
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        *,
        dydx: ArrayLike | None = None,
        method: Literal["smooth", "linear"] = "smooth",
        fill_value: _Fill | tuple[_Fill, _Fill] = None,
    ) -> None:
        if not isinstance(method, str) or method not in _METHODS:
            raise FoldError(f"method must be 'smooth' or 'linear', not {method!r}.")
        if dydx is not None and method == "linear":
            raise FoldError("Straight lines cannot use dydx. Leave it out, or use method='smooth'.")
        rows = clean(x=x, y=y) if dydx is None else clean(x=x, y=y, dydx=dydx)
        kind, self._accuracy = _METHODS[method]
        self._curve: Interpolant = kind(rows.table)
        self._fills, self._jumps = fill_values(fill_value, rows.edges), rows.jumps
        self._shape, self._notes = rows.table.shape, rows.notes
        self._options = f"method={method!r}"
        if fill_value is not None:
            self._options += f", fill_value={fill_value!r}"

    def __repr__(self) -> str:
        (columns, rows), x = self._shape, self._curve.x
        table = f"{rows:,} rows{' with dydx' * (columns > 2)}, x from {x[0]:g} to {x[-1]:g}"
        return f"SampledMap(<{table}>, {self._options})"

    def _slack(self) -> Array:
        """How far past each end x counts as in the table: a few roundings, far less than a step."""
        x = self._curve.x
        steps = np.array([x[1] - x[0], x[-1] - x[-2]])
        return np.asarray(np.minimum(SAME_RTOL * max(-x[0], x[-1]), LEAST_ROW_STEP * steps))

    @quietly
    def _values(self, x: Array) -> Array:
        ends, (places, values) = self._curve.x[[0, -1]], self._jumps
        slack = np.where(np.isin(ends, places), 0.0, self._slack())
        y: Array = np.select([x < ends[0], x > ends[1]], list(self._fills), np.nan)
        covered = (x >= ends[0] - slack[0]) & (x <= ends[1] + slack[1])
        inside = np.clip(x[covered], *ends)
        y[covered] = self._curve.value(inside, self._curve.segment_at(inside))
        if len(places):
            jump = np.searchsorted(places[:-1], x)
            y = np.where(x == places[jump], values[jump], y)
        return y

    @quietly
    def _pieces(self, region: Region) -> Pieces:
        ends = self._curve.x[[0, -1]]
        start, stop = np.where(np.abs(ends - region.ends) <= self._slack(), region.ends, ends)
        pieces = filled(self._curve.pieces(region, start, stop), self._fills, self._curve.beyond)
        return replace(pieces, evidence=replace(pieces.evidence, notes=self._notes))


def fill_values(fill_value: Any, edges: Array) -> Array:
    """g left and right of a table whose end rows have the values `edges`; NaN where not filled."""
    given = fill_value.tolist() if hasattr(fill_value, "tolist") else fill_value
    pair = given if isinstance(given, list | tuple) else (given, given)
    problem = f"fill_value must be a finite number, 'edge', or a pair of those, not {fill_value!r}."
    if not all(isinstance(side, Real | str | None) for side in pair):
        raise TypeError(problem)
    bad = (side != "edge" if isinstance(side, str) else side in (-np.inf, np.inf) for side in pair)
    if len(pair) != 2 or any(bad):
        raise FoldError(problem)
    values = [edge if side == "edge" else side for side, edge in zip(pair, edges, strict=True)]
    return np.asarray(np.array(values, dtype=float) + 0.0)


def filled(pieces: Pieces, fills: Array, beyond: int) -> Pieces:
    """The pieces, made flat on the segments 0 and `beyond` where those have a fill value."""
    if np.isnan(fills).all():
        return pieces
    curve = FilledCurve(pieces.curve, fills, beyond)
    value = curve.fill(pieces.segment)
    flat = ~np.isnan(value)
    y, status = np.where(flat[:, None], value[:, None], pieces.y), pieces.status.copy()
    status[flat] = Status.FLAT
    return replace(pieces, curve=curve, y=y, status=status)


class FilledCurve(Curve):
    """A table's curve, with constants on the segments 0 and `beyond`."""

    def __init__(self, curve: Curve, fills: Array, beyond: int) -> None:
        self._curve, self._fills, self._beyond = curve, fills, beyond

    def fill(self, segment: Array) -> Array:
        """The constant of each segment, or NaN."""
        return np.select([segment == 0, segment == self._beyond], list(self._fills), np.nan)

    def jet(self, x: Array, segment: Array) -> tuple[Array, Array, Array]:
        inner = np.clip(segment, 1, self._beyond - 1)
        y, slope, curvature = self._curve.jet(x, inner)
        if len(outside := np.flatnonzero(inner != segment)):
            y[outside], slope[outside], curvature[outside] = self.fill(segment[outside]), 0.0, 0.0
        return y, slope, curvature

    def errors(self, x: Array, segment: Array) -> tuple[Array, Array]:
        inner = np.clip(segment, 1, self._beyond - 1)
        of_value, of_slope = np.where(inner == segment, self._curve.errors(x, inner), 0.0)
        return of_value, of_slope
