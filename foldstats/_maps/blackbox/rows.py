"""The model of a black box: a table of short polynomials and power laws, and its curve."""

import numpy as np

from ..._folding.curve import Curve
from ..._folding.pieces import Status
from ..._numerics.arrays import EPS, Array
from ..._numerics.polynomials import horner

# Terms of the Taylor polynomial about each sample. A row reaches halfway to the next sample, and
# there the first term left out is below the rounding error of any series that has converged.
ROW_TERMS = 11

# With u = (x − anchor)·rate, a row is the polynomial Σ terms[k]·uᵏ if its power is NaN. Otherwise
# it is terms[0] + terms[1]·u^power, with log u for a power of 0.
ROW = np.dtype(
    [
        ("start", float),  # a row ends where the next starts
        ("anchor", float),
        ("rate", float),
        ("terms", float, ROW_TERMS),
        ("power", float),
        ("error", float),  # of g at the anchor
        ("slope_error", float),  # of g′: absolute for a polynomial, relative for a power law
        ("status", np.int8),
        ("exact", bool),  # the samples are true to rounding
        ("opens_cell", bool),  # the row is the first of its cell
    ],
    align=True,
)


def constant_rows(start: Array, value: Array | float, status: Array | Status) -> Array:
    """Rows for cells that have one value, or none."""
    rows = np.zeros(len(start), ROW)
    rows["start"], rows["status"], rows["power"], rows["opens_cell"] = start, status, np.nan, True
    rows["terms"][:, 0] = value
    return rows


def unresolved_rows(start: Array) -> Array:
    """Rows for cells that are given up."""
    return constant_rows(start, np.nan, Status.UNRESOLVED)


class RowCurve(Curve):
    """A curve of rows, of which `first` lists the one that begins each segment."""

    def __init__(self, rows: Array, first: Array) -> None:
        self._first, self._last = first, np.append(first[1:], len(rows)) - 1
        self._start, self._anchor = rows["start"].copy(), rows["anchor"].copy()
        self._rate, self._power = rows["rate"].copy(), rows["power"].copy()
        self._error, self._slope_error = rows["error"].copy(), rows["slope_error"].copy()
        used = np.flatnonzero(rows["terms"].any(axis=0)).max(initial=2) + 1
        self._terms = rows["terms"].T[:used].copy()
        self._is_power = ~np.isnan(self._power)

    def row(self, x: Array, segment: Array) -> Array:
        """The row that serves each x."""
        row = self._start.searchsorted(x, side="right") - 1
        return np.asarray(np.minimum(np.maximum(row, self._first[segment]), self._last[segment]))

    def jet(self, x: Array, segment: Array) -> tuple[Array, Array, Array]:
        row = self.row(x, segment)
        rate, coefficients = self._rate[row], (terms.take(row) for terms in self._terms[::-1])
        y, slope, curvature = horner(coefficients, (x - self._anchor[row]) * rate, 3)
        slope, curvature = slope * rate, 2 * curvature * rate * rate
        if len(at := np.flatnonzero(self._is_power[row])):
            y[at], slope[at], curvature[at] = self._power_law(x[at], row[at])
        return y, slope, curvature

    def errors(self, x: Array, segment: Array) -> tuple[Array, Array]:
        row = self.row(x, segment)
        error, slope_error = self._error[row], self._slope_error[row]
        is_power = self._is_power[row]
        # A polynomial's error grows from its anchor no faster than the error of its slope allows.
        error += np.where(is_power, 0.0, slope_error * np.abs(x - self._anchor[row]))
        if is_power.any():
            y, slope, _ = self._power_law(x[is_power], row[is_power])
            error[is_power] += 4 * EPS * np.abs(y)
            slope_error[is_power] *= np.abs(slope)
        return error, slope_error

    def limit(self, x: Array, inward: Array, segment: Array) -> Array:
        row = self.row(x, segment)
        singular = self._is_power[row] & (np.isinf(x) | (x == self._anchor[row]))
        limit = np.full(len(x), np.nan)
        if singular.any():
            limit[singular] = self._power_law(x[singular], row[singular])[0]
        return limit

    def _power_law(self, x: Array, row: Array) -> tuple[Array, Array, Array]:
        rate, power = self._rate[row], self._power[row]
        constant, size = self._terms[0, row], self._terms[1, row]
        # By logarithms, since u and its powers can overflow where their product with size does not.
        log_u = np.log(np.maximum((x - self._anchor[row]) * np.sign(rate), 0)) + np.log(abs(rate))
        u = np.maximum((x - self._anchor[row]) * rate, 0) + 0.0

        def term(factor: Array, order: int) -> Array:
            direct = factor * u ** (power - order) * rate**order
            logarithm = np.log(np.abs(factor)) + order * np.log(np.abs(rate))
            logarithm += np.where(power == order, 0.0, (power - order) * log_u)
            indirect = np.sign(factor) * np.sign(rate) ** order * np.exp(logarithm)
            value = np.where(np.isfinite(direct) & (direct != 0), direct, indirect)
            return np.where(factor == 0, 0.0, value)

        slope_size = size * np.where(power == 0, 1.0, power)
        y = constant + np.where(power == 0, size * log_u, term(size, 0))
        return y, term(slope_size, 1), term(slope_size * (power - 1), 2)
