"""Taylor series in place of a formula beside its removable singularities.

Near 0, doubles leave (1 − cos x)/x² no digit at all, though it is as smooth there as anywhere.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from ..._expression.graph import Node
from ..._numerics.arrays import EPS, Array, ulp
from ..._numerics.precise import Real, precise
from .curve import FormulaCurve

TAYLOR_DEGREE = 20
# Taylor series for one curve. Each costs about 20 ms.
MAX_SERIES = 32
# Spacing of the interpolated values, as a share of the segment.
TAYLOR_STEP = 1e-8
# Working precision. It allows for the last term's cancellation by TAYLOR_STEP**TAYLOR_DEGREE.
TAYLOR_BITS = 1024
# A term below this share of the largest is zero.
NO_TERM = 1e-40
# A singularity is suspected if, between the distances END_SHARES from an end (as shares of the
# segment), the error of g′ grows ERROR_GROWTH-fold and reaches CANCELLED_RTOL of g′.
END_SHARES, ERROR_GROWTH, CANCELLED_RTOL = np.array([[1e-6], [1e-10]]), 100, 1e-3
# A series reaches no further than to where the formula is right to this many roundings.
GOOD_ULPS = 64
# Below these t = (x − centre) / reach the series is always used: in mpmath, and in doubles.
PRECISE_SHARE, UNDERFLOW_SHARE = 1e-12, 1e-100
# The error of a term that underflows.
UNDERFLOW_ERROR = 1e-320


class Series(NamedTuple):
    """g = Σ terms[k]·tᵏ on one segment, for t = (x − centre) / reach between 0 and 1."""

    segment: int
    centre: float
    reach: float
    terms: Array

    def jet(self, t: Array | Real, sizes: bool = False) -> tuple[Any, ...]:
        """g, g′ and g″ at t. With `sizes`, the coefficients' absolute values are used instead."""
        terms, reach = (np.abs(self.terms), abs(self.reach)) if sizes else (self.terms, self.reach)
        return tuple(polyval(t, polyder(terms, k, 1 / reach)) for k in range(3))


class SeriesCurve(FormulaCurve):
    """A formula that gives way to series, wherever they agree with it to within its error."""

    def __init__(self, expression: Node, modes: Mapping[Node, Array], series: list[Series]) -> None:
        super().__init__(expression, modes)
        self._series = series

    def _covered(self, x: Array, segment: Array) -> list[tuple[Series, Array, Array]]:
        """For each series that serves some of the points: their indices, and their t."""
        found = []
        for series in self._series:
            t = (x - series.centre) / series.reach
            if len(at := np.flatnonzero((segment == series.segment) & (t < 1))):
                # The series would miss a narrow bump, so it must agree with the formula.
                miss = np.abs(super().value(x[at], segment[at]) - series.jet(t[at])[0])
                error = super().errors(x[at], segment[at])[0] + EPS * series.jet(t[at], True)[0]
                at = at[~(miss > GOOD_ULPS * error) | (t[at] < UNDERFLOW_SHARE)]
                found.append((series, at, t[at]))
        return found

    def value(self, x: Array, segment: Array) -> Array:
        return self.jet(x, segment)[0]

    def jet(self, x: Array, segment: Array) -> tuple[Array, Array, Array]:
        jet = np.array(super().jet(x, segment))
        for series, at, t in self._covered(x, segment):
            jet[:, at] = series.jet(t)
        return tuple(jet)

    def errors(self, x: Array, segment: Array) -> tuple[Array, Array]:
        errors = np.array(super().errors(x, segment))
        for series, at, t in self._covered(x, segment):
            # Horner's rule errs by a few roundings of the sum of the terms' sizes.
            errors[:, at] = 4 * EPS * np.array(series.jet(np.abs(t), True)[:2]) + UNDERFLOW_ERROR
        return tuple(errors)

    def precise(self, x: Real, segment: int) -> tuple[Real, Real, Real]:
        for series in self._series:
            t = (x - series.centre) / series.reach if segment == series.segment else np.inf
            if t < PRECISE_SHARE:
                return series.jet(t)
        return super().precise(x, segment)


def curve_of(
    expression: Node, modes: Mapping[Node, Array], edges: Array, typical_points: Array
) -> FormulaCurve:
    """The curve of an expression on segments, given a typical point of each."""
    curve = FormulaCurve(expression, modes)
    if not curve.programs.breaks:
        return curve
    ends, segment = np.append(edges[:-1], edges[1:]), np.tile(np.arange(len(typical_points)), 2)
    width = typical_points[segment] - ends
    distance = np.maximum(END_SHARES * np.abs(width), END_SHARES * 1e12 * ulp(ends))
    x = ends + np.copysign(distance, width)
    at = x.ravel(), np.tile(segment, 2)
    slope, error = np.abs([curve.jet(*at)[1], curve.errors(*at)[1]]).reshape(2, 2, -1)
    harmless = error[1] <= ERROR_GROWTH * error[0]
    harmless |= error[1] < CANCELLED_RTOL * slope.min(axis=0)
    suspect = ~harmless & np.isfinite(slope[0]) & np.isfinite(ends)
    tried = np.flatnonzero(suspect)[:MAX_SERIES]
    found = (_series(curve, int(segment[i]), ends[i], width[i]) for i in tried)
    series = [one for one in found if one is not None]
    return SeriesCurve(expression, modes, series) if series else curve


def _series(curve: FormulaCurve, segment: int, centre: float, width: float) -> Series | None:
    """The series of g from an end of a segment, if it has one."""
    step = precise(width, TAYLOR_BITS) * TAYLOR_STEP
    mp = step.context
    nodes = range(1, TAYLOR_DEGREE + 2)
    differences = [curve.precise_value(centre + step * k, segment) for k in nodes]
    # Divided differences on the nodes 1, 2, …; then the Newton form, expanded in powers.
    for order in range(1, TAYLOR_DEGREE + 1):
        differences[order:] = np.diff(differences[order - 1 :]) / order
    powers = np.array(differences[-1:])
    for k in range(TAYLOR_DEGREE, 0, -1):
        powers = np.append(differences[k - 1], powers) - k * np.append(powers, 0)
    terms = np.array([float(power / mp.mpf(TAYLOR_STEP) ** k) for k, power in enumerate(powers)])

    shares = 0.5 ** np.arange(int(-np.log2(1e3 * TAYLOR_STEP)))
    scaled = terms * shares[:, None] ** np.arange(TAYLOR_DEGREE + 1)
    sizes = np.abs(scaled)
    converged = TAYLOR_DEGREE**2 * sizes[:, -3:].max(axis=1) < EPS * sizes[:, 1:].max(axis=1)
    if not converged.any():
        return None
    value_error, slope_error = curve.errors(centre + width * shares, np.full(len(shares), segment))
    good = value_error <= GOOD_ULPS * EPS * sizes.sum(axis=1)
    good &= slope_error * np.abs(width) * shares <= GOOD_ULPS**2 * EPS * sizes[:, 1:].sum(axis=1)
    row = max(np.argmax(converged), np.flatnonzero(good).max(initial=0))
    terms = np.where(sizes[row] < NO_TERM * sizes[row].max(), 0.0, scaled[row])
    return Series(segment, centre, width * shares[row], terms)
