"""A tensor product of Chebyshev series on the unit cube, through values or their logarithms."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import ndimage

from ..._numerics.arrays import EPS, TINY, Array
from ..._numerics.chebyshev import chebyshev_grid

# Points at a time, so that their polynomials stay in the processor's cache.
SERIES_BLOCK = 2048
# Below this many points, cosines cost less than the steps of the recurrence.
FEW_POINTS = 64
# Errors in the values leave coefficients of up to this many times their size.
COEFFICIENT_NOISE = 4
# Outside the cube a series is extended linearly, with its secant slope over this distance inward.
SLOPE_STEP = 0.05
# Logarithms are tried only on values whose ratio is above this. Otherwise they just lose digits.
LOG_FIT_RATIO = 2


def margins(axis: int) -> tuple[float, float]:
    """How far the nodes keep from the two sides of a cell, along which g may jump.

    They all differ, so that no node lies on a line of symmetry, where g may be 0/0.
    """
    return 1e-4 * (1 + 0.37 * axis), 1e-4 * (1.61 + 0.83 * axis)


def nodes(axis: int, degree: int) -> Array:
    """The nodes on one axis. Those of twice the degree include them."""
    low, high = margins(axis)
    return low + (1 - low - high) * chebyshev_grid(degree).shares


@dataclass(frozen=True, eq=False)
class CellSeries:
    """One output on one cell: the series itself if `sign` is 0, or else sign · exp(series).

    The `error` is that of the series, and is 0 only for a constant.
    """

    coefficients: Array
    sign: float = 0.0
    error: float = 0.0

    def __call__(self, s: Array) -> Array:
        """The values at points with a row for each axis, continued linearly outside the cube."""
        inside = np.clip(s, 0, 1)
        y, excess = self.polynomial(inside), s - inside
        if len(out := np.flatnonzero(excess.any(axis=0))):
            steps = np.abs(excess[:, out]).max(axis=0) / SLOPE_STEP
            y[out] += steps * (y[out] - self.polynomial(inside[:, out] - excess[:, out] / steps))
        return np.asarray(self.sign * np.exp(y) if self.sign else y)

    def polynomial(self, s: Array) -> Array:
        """The series itself, at points of the cube."""
        shape, y = self.coefficients.shape, np.empty(s.shape[1])
        for first in range(0, len(y), SERIES_BLOCK):
            block = slice(first, first + SERIES_BLOCK)
            bases = [_basis(k, row[block], shape[k]) for k, row in enumerate(s)]
            total = self.coefficients.reshape(-1, shape[-1]) @ bases[-1]
            for basis in bases[-2::-1]:
                total = np.einsum("ijn,jn->in", total.reshape(-1, *basis.shape), basis)
            y[block] = total[0]
        return y


def _basis(axis: int, s: Array, count: int) -> Array:
    low, high = margins(axis)
    t = 2 * (s - low) / (1 - low - high) - 1
    if len(t) < FEW_POINTS:  # complex, since the margins lie outside [−1, 1]
        return np.asarray(np.cos(np.arange(count)[:, None] * np.arccos(t + 0j)).real)
    return np.asarray(chebvander(t, count - 1).T)


class SeriesFit(NamedTuple):
    """A series, and how good it is.

    Attributes
    ----------
    errors
        For each axis and node: the relative error of the gradient, at most 1, that is due to
        cutting off the series in that axis. The density of Y errs by about as much.
    decay
        For each axis: the size of the last coefficients, over that of those halfway.
    size
        The greatest of the last coefficients, over the range of the values.
    """

    series: CellSeries
    errors: Array
    decay: Array
    size: float


def fit(y: Array, weights: Array, rtol: float, atol: float) -> SeriesFit:
    """The series of values on a grid, or of their logarithms if that errs less under `weights`.

    `atol` is the error of values that pass through zero.
    """
    known, axes = np.isfinite(y), np.zeros(y.ndim)
    if not known.any() or (y == y.flat[0]).all():
        constant = CellSeries(np.full([1] * y.ndim, y.flat[0]))
        return SeriesFit(constant, np.zeros((y.ndim, *y.shape)), axes, 0.0)
    if not known.all():
        y = y[tuple(ndimage.distance_transform_edt(~known, return_indices=True)[1])]
    size, one_sign = np.abs(y), y.min() > 0 or y.max() < 0
    fits = [_fit(y, rtol * size + (0.0 if one_sign else atol), 0.0)]
    if one_sign and size.max() > LOG_FIT_RATIO * size.min():
        logs = np.log(size)
        fits.append(_fit(logs, rtol + EPS * np.abs(logs), float(np.sign(y.flat[0]))))
    return min(fits, key=lambda each: np.sum(each.errors * weights))


def _fit(y: Array, noise: Array, sign: float) -> SeriesFit:
    degrees, offset = [n - 1 for n in y.shape], np.median(y)
    series, squares = y - offset, np.zeros(y.shape)
    scale = np.abs(series).max()
    for k, degree in enumerate(degrees):
        series = _along(k, chebyshev_grid(degree).to_coefficients, series)
        # The steeper side counts, so that a node on a fold is not taken for a plateau.
        slopes = np.abs(np.diff(np.moveaxis(y, k, -1)) / scale / np.diff(nodes(k, degree)))
        padded = np.concatenate([slopes[..., :1], slopes, slopes[..., -1:]], axis=-1)
        squares += np.moveaxis(np.maximum(padded[..., 1:], padded[..., :-1]), -1, k) ** 2
    gradient = np.maximum(scale * np.sqrt(squares), TINY)
    errors, decay, size = np.zeros((y.ndim, *y.shape)), np.zeros(y.ndim), 0.0
    kept = []
    for k, degree in enumerate(degrees):
        largest = np.abs(np.moveaxis(series, k, 0)).reshape(degree + 1, -1).max(axis=1)
        kept.append(slice(np.flatnonzero(largest > noise.min()).max(initial=0) + 1))
        # Two terms, since every other one vanishes for an even or an odd function.
        last, halfway = largest[-2:].max(), largest[degree // 2 - 1 : degree // 2 + 1].max()
        decay[k], size = last / max(halfway, TINY), max(size, last / scale)
        # Take the last terms on each grid line: they may be large only where there is no mass.
        ends = _along(k, chebyshev_grid(degree).to_coefficients[-2:], y - offset)
        excess = np.maximum(_between_lines(ends, k) - COEFFICIENT_NOISE * noise, 0)
        errors[k] = np.minimum(2 * degree * excess / gradient, 1)
    series = series[tuple(kept)].copy()
    series.flat[0] += offset
    error = max(size * scale, noise.min(), TINY)
    return SeriesFit(CellSeries(series, sign, error), errors, decay, size)


def _between_lines(terms: Array, axis: int) -> Array:
    """The largest |term| along `axis`, on each grid line and halfway to the next line."""
    size = np.abs(terms)
    for k, count in enumerate(terms.shape):
        if k != axis:
            halfway = chebyshev_grid(count - 1).interpolation(_halfway(count - 1))
            size = np.maximum(size, np.abs(_along(k, halfway, terms)))
    return np.asarray(size.max(axis=axis, keepdims=True))


def _halfway(degree: int) -> Array:
    shares = chebyshev_grid(degree).shares
    return np.asarray(np.append(shares[1:] + shares[:-1], shares[-2] + 1) / 2)


def _along(axis: int, matrix: Array, values: Array) -> Array:
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
