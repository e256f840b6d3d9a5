"""The constant values that a table is given before its first row and beyond its last."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..._errors import FoldError
from ..._folding.curve import Curve
from ..._folding.pieces import Pieces, Status
from ..._numerics.arrays import Array


def fill_values(fill_value: Any, edges: Array) -> Array:
    """g before and beyond a table whose outer rows have the values `edges`. NaN is no value."""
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
