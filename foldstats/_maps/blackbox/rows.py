"""The model of a black box: a table of short polynomials and power laws, and its curve."""

import numpy as np

from ..._folding.curve import Curve
from ..._folding.pieces import Status
from ..._numerics.arrays import EPS, Array

# Terms of the Taylor polynomial about each sample. A row reaches halfway to the next sample, and
# there the first term left out is below the rounding error of any series that has converged.
TERMS = 11
# Points evaluated at once, so that the working arrays stay in the processor's cache.
BLOCK = 8192

# With u = (x − anchor)·rate, a row is the polynomial Σ terms[k]·uᵏ if its power is NaN. Otherwise
# it is terms[0] + terms[1]·u^power, with log u for a power of 0.
ROW = np.dtype(
    [
        ("start", float),  # it ends where the next starts
        ("anchor", float),
        ("rate", float),
        ("terms", float, TERMS),
        ("power", float),
        ("noise", float),  # of g at the anchor
        ("slope_noise", float),  # of g′: absolute for a polynomial, relative for a power law
        ("status", np.int8),
        ("sharp", bool),  # the samples are true to rounding
        ("opens", bool),  # it is the first of its cell
    ],
    align=True,
)


def constant_rows(start: Array, value: Array | float, status: Array | Status) -> Array:
    """Rows for cells that have one value, or none."""
    rows = np.zeros(len(start), ROW)
    rows["start"], rows["status"], rows["power"], rows["opens"] = start, status, np.nan, True
    rows["terms"][:, 0] = value
    return rows


def recentred(rows: Array, x: Array) -> Array:
    """The same polynomials, expanded about x."""
    rows = rows.copy()
    terms, u = rows["terms"].T.copy(), (x - rows["anchor"]) * rows["rate"]
    for low in range(TERMS - 1):
        for k in range(TERMS - 2, low - 1, -1):
            terms[k] += u * terms[k + 1]
    rows["terms"], rows["anchor"] = terms.T, x
    return rows


class Model(Curve):
    """A curve of rows, of which `first` lists the one that begins each segment."""

    def __init__(self, rows: Array, first: Array) -> None:
        self._first, self._last = first, np.append(first[1:], len(rows)) - 1
        self._start, self._anchor, self._rate, self._power, self._noise, self._slope_noise = (
            rows[name].copy()
            for name in ("start", "anchor", "rate", "power", "noise", "slope_noise")
        )
        used = np.flatnonzero(rows["terms"].any(axis=0)).max(initial=2) + 1
        self._terms = rows["terms"].T[:used].copy()
        self._law = ~np.isnan(self._power)
        self._has_laws = bool(self._law.any())

    def row(self, x: Array, segment: Array) -> Array:
        """The row that serves each x."""
        row = self._start.searchsorted(x, side="right") - 1
        inside: Array = np.minimum(np.maximum(row, self._first[segment]), self._last[segment])
        return inside

    def jet(self, x: Array, segment: Array) -> tuple[Array, Array, Array]:
        if len(x) <= BLOCK:
            return self._jet(x, self.row(x, segment))
        blocks = [slice(i, i + BLOCK) for i in range(0, len(x), BLOCK)]
        y, slope, curvature = np.concatenate([self.jet(x[b], segment[b]) for b in blocks], axis=1)
        return y, slope, curvature

    def errors(self, x: Array, segment: Array) -> tuple[Array, Array]:
        row = self.row(x, segment)
        noise, slope_noise = self._noise[row], self._slope_noise[row]
        law = self._law[row]
        noise += np.where(law, 0.0, slope_noise * np.abs(x - self._anchor[row]))
        if law.any():
            y, slope, _ = self._power_law(x[law], row[law])
            noise[law] += 4 * EPS * np.abs(y)
            slope_noise[law] *= np.abs(slope)
        return noise, slope_noise

    def limit(self, x: Array, inward: Array, segment: Array) -> Array:
        row = self.row(x, segment)
        singular = self._law[row] & (np.isinf(x) | (x == self._anchor[row]))
        limit = np.full(len(x), np.nan)
        if singular.any():
            limit[singular] = self._power_law(x[singular], row[singular])[0]
        return limit

    def _jet(self, x: Array, row: Array) -> tuple[Array, Array, Array]:
        rate = self._rate[row]
        u = (x - self._anchor[row]) * rate
        terms = self._terms.take(row, axis=1)
        # Horner's rule, three times over in place, leaves the Taylor terms at x.
        for low in range(3):
            for k in range(len(terms) - 2, low - 1, -1):
                terms[k] += u * terms[k + 1]
        y, slope, curvature = terms[0], terms[1] * rate, 2 * terms[2] * rate * rate
        if self._has_laws and len(law := np.flatnonzero(self._law[row])):
            y[law], slope[law], curvature[law] = self._power_law(x[law], row[law])
        return y, slope, curvature

    def _power_law(self, x: Array, row: Array) -> tuple[Array, Array, Array]:
        rate, power = self._rate[row], self._power[row]
        level, size = self._terms[0, row], self._terms[1, row]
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

        gain = size * np.where(power == 0, 1.0, power)
        y = level + np.where(power == 0, size * log_u, term(size, 0))
        return y, term(gain, 1), term(gain * (power - 1), 2)
