"""Chebyshev series through the samples of many cells at once, and what they say of g."""

from dataclasses import dataclass, fields, replace
from math import factorial
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander

from ..._folding.pieces import Status
from ..._numerics.arrays import EPS, TINY, Array, ulp
from ..._numerics.chebyshev import chebyshev_grid
from .box import BlackBox
from .floats import least_step
from .rows import ROW, ROW_TERMS

# Chebyshev degree. Resolves six folds in a cell, or a singularity a third of its width away.
FIT_DEGREE = 32
ORDERS = np.arange(FIT_DEGREE + 1)
FIT_NODES, _, TO_FIT_SERIES, _ = chebyshev_grid(FIT_DEGREE)
GAPS = np.gradient(FIT_NODES)
# Off-grid test points in [-1, 1]. Irrational, so that nothing aliased on the grid also fits them.
CHECKS = np.array([-np.sqrt(0.19), np.pi / 5])
CELL_COST = len(FIT_NODES) + len(CHECKS)

# A series has converged if its last terms are below this, relative to g's rise and least size in
# the cell. Slopes at the ends of the cell are up to FIT_DEGREE² times less accurate.
TRUNCATION = 1e-12
# A series' error, as a multiple of its last terms, which are about a quarter of the samples' noise.
ERROR_PER_TAIL = 12
# A residual of this multiple of its median marks a local feature. Noise seldom reaches 6.
CONCENTRATED = 10
# Errors up to this many roundings of a cell's largest value are nothing but rounding.
EXACT_FIT_ULPS = 256
# In a cell of fewer floats, rounding moves the outer nodes too far for a first-order correction.
MIN_FLOATS_TO_CORRECT = 1e5
# Where g cancels at an end, SET_ASIDE samples are dropped there and the rest refitted at
# REFIT_DEGREE. That magnifies the errors of the other samples about 200 times.
SET_ASIDE, REFIT_DEGREE = 3, 20

# Maps a series to its high-order half at the nodes, tapered to be large only near a jump or kink.
TO_RESIDUAL = chebvander(FIT_NODES, FIT_DEGREE).T
TO_RESIDUAL *= np.sin(np.pi * np.clip(ORDERS / FIT_DEGREE - 0.5, 0, None))[:, None] ** 4
# From a series to its Taylor terms at each node, in steps of the gap between nodes.
_DERIVATIVES = [chebval(FIT_NODES, chebder(np.eye(FIT_DEGREE + 1), k)) for k in range(ROW_TERMS)]
TO_TAYLOR = np.dstack([d * GAPS**k / factorial(k) for k, d in enumerate(_DERIVATIVES)])


def _derivative(series: Array, order: int) -> Array:
    """A derivative of each series at the nodes, with respect to its variable in [-1, 1]."""
    return np.asarray(series @ TO_TAYLOR[:, :, order] * (factorial(order) / GAPS**order))


@dataclass(frozen=True, eq=False)
class CellFits:
    """One series for each cell. All that is measured in y is in units of `scale`.

    Attributes
    ----------
    x, y
        The samples. The outer two lie just inside the cell, so an edge at its end is not felt.
    moved
        How far each x is from its node, as a share of half the cell.
    series
        Chebyshev coefficients of g, less the middle sample.
    size
        At each node, the size of g nearby. Only a zero of third or higher order makes it vanish.
    tail
        The size of the last coefficients, or its equivalent in the miss at the check points.
    sample_error
        The error that the samples are expected to have.
    stalled, concentrated
        Whether the coefficients have stopped falling, and whether one place is the cause.
    worst, hardest_x
        The index of the node at which the series is worst, and the sample that is hardest to fit.
    """

    lo: Array
    hi: Array
    width: Array
    x: Array
    y: Array
    moved: Array
    scale: Array
    series: Array
    size: Array
    tail: Array
    sample_error: Array
    stalled: Array
    concentrated: Array
    worst: Array
    hardest_x: Array

    def __getitem__(self, index: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    @property
    def converged(self) -> Array:
        """Mask of the series that are as good as is needed, or as the samples allow."""
        least = np.minimum(self.size.min(axis=1), np.abs(self.series).max(axis=1))
        return np.asarray(self.tail <= np.maximum(self.sample_error / 2, TRUNCATION * least))


def fit(box: BlackBox, lo: Array, hi: Array, hardest_x: Array) -> CellFits:
    """Sample and fit the cells. Each is also tested at `hardest_x`, if that lies inside it."""
    half, inset = (0.5 * hi - 0.5 * lo)[:, None], least_step(np.array([lo, hi]), hi - lo)
    inner = np.minimum(lo + inset[0], hi)[:, None], np.maximum(hi - inset[1], lo)[:, None]
    t = np.append(FIT_NODES, CHECKS)
    x = np.where(t < 0, lo[:, None] + half * (1 + t), hi[:, None] - half * (1 - t))
    x[:, -1] = np.where((hardest_x > lo) & (hardest_x < hi), hardest_x, x[:, -1])
    x = np.minimum(np.maximum(x, inner[0]), inner[1])
    y = box(x)
    moved = np.where(t < 0, (x - lo[:, None]) / half - (1 + t), (x - hi[:, None]) / half + (1 - t))
    spot = np.clip(CHECKS + moved[:, FIT_DEGREE + 1 :], -1, 1)
    (x, x_check), (y, y_check) = ((a[:, : FIT_DEGREE + 1], a[:, FIT_DEGREE + 1 :]) for a in (x, y))
    moved, reach = moved[:, : FIT_DEGREE + 1], np.maximum(np.abs(lo), np.abs(hi))
    moved = moved * (hi - lo > MIN_FLOATS_TO_CORRECT * ulp(reach))[:, None]

    # A power of two, so that scaling is exact.
    scale = np.ldexp(1.0, np.frexp(np.maximum(np.abs(y).max(axis=1), TINY))[1])
    values, middle = y / scale[:, None], (y[:, FIT_DEGREE // 2] / scale)[:, None]
    series = _series(values - middle, moved)
    at_checks = np.einsum("cpk,ck->cp", np.cos(np.arccos(spot)[..., None] * ORDERS), series)
    miss = np.abs(at_checks - (y_check / scale[:, None] - middle))
    last = np.abs(series[:, -4:]).max(axis=1)
    missed = ~(miss.max(axis=1) <= 2 * ERROR_PER_TAIL * last + 8 * EPS)
    residual = np.abs(series @ TO_RESIDUAL)
    worst, cell = residual.argmax(axis=1), np.arange(len(lo))

    # Rounding x inside g costs ulp(x)·g′. The steepest secants are left out: they may be jumps.
    steep = np.sort(np.abs(np.diff(values)) / np.diff(FIT_NODES), axis=1)[:, -FIT_DEGREE // 4]
    sample_error = box.rtol * np.abs(values).max(axis=1) + (box.atol + 4 * TINY) / scale
    sample_error += steep * (2 * ulp(reach) + box.xtol) / half[:, 0]
    return CellFits(
        *(lo, hi, hi - lo, x, y, moved, scale, series),
        size=np.abs(values) + abs(_derivative(series, 1)) / 4 + abs(_derivative(series, 2)) / 16,
        tail=np.where(missed, miss.max(axis=1) / ERROR_PER_TAIL, last),
        sample_error=sample_error,
        stalled=_stalled(series) & ~missed,
        concentrated=residual[cell, worst] > CONCENTRATED * np.sort(residual)[:, FIT_DEGREE // 2],
        worst=worst,
        hardest_x=np.where(missed, x_check[cell, miss.argmax(axis=1)], x[cell, worst]),
    )


def refit_without_end(fits: CellFits, upper: Array) -> CellFits:
    """The fits without the samples nearest one end, where g cancels as (eˣ − 1)/x does at 0."""
    kept = np.where(upper[:, None], ORDERS[:-SET_ASIDE], ORDERS[SET_ASIDE:])
    basis = chebvander(FIT_NODES, REFIT_DEGREE)
    y, middle = np.take_along_axis(fits.y, kept, axis=1), fits.y[:, [FIT_DEGREE // 2]]
    scale = np.abs(y).max(axis=1, keepdims=True)
    series = np.zeros(fits.series.shape)
    series[:, : REFIT_DEGREE + 1] = np.einsum(
        "ckn,cn->ck", np.linalg.pinv(basis[kept]), (y - middle) / scale
    )
    smoothed = series[:, : REFIT_DEGREE + 1] @ basis.T * scale + middle
    miss = np.abs(np.take_along_axis(smoothed, kept, axis=1) - y) / scale
    return replace(fits, y=smoothed, scale=scale[:, 0], series=series, tail=miss.max(axis=1))


def _series(values: Array, moved: Array) -> Array:
    """The series through values that were taken a little off the nodes."""
    series: Array = values @ TO_FIT_SERIES.T
    for _ in range(2):
        series = (values - moved * _derivative(series, 1)) @ TO_FIT_SERIES.T
    return series


def _stalled(series: Array) -> Array:
    early, late = np.abs(series[:, -16:]).reshape(-1, 2, 8).max(axis=2).T
    return np.asarray(early <= 5 * late)


def _chopped(series: Array) -> tuple[Array, Array]:
    """The series without trailing noise terms, and slope error ÷ value error at each node."""
    scatter = np.where(_stalled(series), 2 * np.abs(series[:, -12:]).max(axis=1), 0.0)
    clear = np.abs(series) > np.maximum(scatter, EPS / 4 * np.abs(series).max(axis=1))[:, None]
    degree = np.maximum((clear * ORDERS).max(axis=1), 1)[:, None]
    # A polynomial of degree n and size 1 has a slope below n/√(1 − t²) (Bernstein) and n² (Markov).
    gain = degree / np.maximum(np.sqrt(1 - FIT_NODES**2), 1 / degree)
    return np.where(degree >= ORDERS, series, 0.0), gain


def polynomial_rows(box: BlackBox, fits: CellFits) -> tuple[Array, Array]:
    """`ROW` records for accepted cells, and the x at which a supplied g′ is plainly wrong."""
    scale, half = fits.scale[:, None], fits.width[:, None] / 2
    series, gain = _chopped(fits.series)
    terms, powers = np.tensordot(series, TO_TAYLOR, 1), ORDERS[1:ROW_TERMS]
    error = (ERROR_PER_TAIL * fits.tail + 2 * EPS)[:, None]
    slope_error, wrong = error * gain, np.zeros(0)

    if box.slopes is not None:
        given = box.slopes(fits.x.ravel()).reshape(fits.x.shape) * (half / scale)
        slopes = _series(given, fits.moved)
        steepest = np.abs(given).max(axis=1, keepdims=True)
        given_error = ERROR_PER_TAIL * np.abs(slopes[:, -4:]).max(axis=1, keepdims=True)
        given_error += 4 * EPS * steepest
        better = given_error <= slope_error.max(axis=1, keepdims=True)
        # Supplied and fitted g′ may differ by this: above numerical error, below a wrong formula's.
        allowed = 100 * (slope_error + fits.sample_error[:, None] * gain) + 1e-4 * steepest
        wrong = fits.x[better & (np.abs(given - terms[..., 1] / GAPS) > allowed)]
        integrated = np.tensordot(slopes, TO_TAYLOR[..., :-1], 1) * GAPS[:, None] / powers
        terms[..., 1:] = np.where(better[..., None], integrated, terms[..., 1:])
        slope_error = np.where(better, given_error, slope_error)

    # Move each expansion from its node to the float that was sampled.
    terms[..., :-1] += (fits.moved / GAPS)[..., None] * terms[..., 1:] * powers
    # Use the samples if the fit is exact: their error is relative, while the series' is absolute.
    exact = error <= EXACT_FIT_ULPS * EPS
    values = fits.y / scale
    terms[..., 0] = np.where(exact, values, terms[..., 0] + values[:, [FIT_DEGREE // 2]])

    rows = np.zeros(fits.x.shape, ROW)
    rows["anchor"], rows["rate"], rows["power"] = fits.x, 1 / (half * GAPS), np.nan
    rows["start"] = np.column_stack([fits.lo, 0.5 * fits.x[:, :-1] + 0.5 * fits.x[:, 1:]])
    rows["terms"], rows["status"], rows["exact"] = terms * scale[..., None], Status.RISING, exact
    rows["error"] = error * scale + box.rtol * np.abs(fits.y) + box.atol + TINY
    rows["slope_error"] = slope_error * (scale / half)
    rows["opens_cell"][:, 0] = True
    return rows.ravel(), wrong
