"""The product of two independent variables: for each pair of signs, a sum of logarithms."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from math import comb

import numpy as np

from ..._numerics.arrays import HUGE, Array, Offset, offsets, take, ulp
from ..._numerics.limits import with_limits
from ..._numerics.log_linear import LogLinear, Scale
from ..densities.interpolated import TABLE_ERROR
from ..discrete.listed import ListedLaw
from ..error_model import ErrorModel, Quantity, combined, exact_down_to, record, recorded
from ..hints import Features
from ..integrals.features import (
    LOGARITHM,
    at_places,
    breaks_of,
    clusters,
    joined,
    measured,
    of_sum,
    pruned,
)
from ..integrals.moments import Moments
from ..interface import Atoms, Law, Part
from ..intervals import NEAR_ONE, endpoints, log_mass_between
from ..tables.log_fit import LOG_FLOOR
from ..wrappers.affine import affine
from ..wrappers.mixture import mixed
from . import joining
from .convolution import Convolution, Density, merged
from .copies import copies_of
from .deferred import INTEGRAL_COST, Finish, IntegralLaw
from .joining import about_mean, all_pairs, by_parts, cheap, comes_first, corners, to_copy
from .operations import Bilinear

# The greatest |log x| at which a density is asked for.
LOG_RANGE = 707.0
# A feature of less than this relative width is an anchor, so that rounding does not blur it.
ANCHORED_WIDTH = 1e-4
# Distances from a hump, in its widths, at which a density is compared with its mirror image.
MIRROR_PROBES = np.append(-np.geomspace(0.01, 0.9, 7), np.geomspace(1e-3, 10, 40))


def multiplied(
    first: Law,
    second: Law,
    origins: tuple[float, float] = (0, 0),
    finish: Finish = IntegralLaw.table,
) -> Law:
    """The law of (p + A)(q + B) − pq. Only laws without point masses may have origins p and q.

    `finish` is applied to the product of their densities.
    """

    cheapen = cache(cheap)

    def of_densities(a: Law, b: Law) -> Law:
        a, b = cheapen(a), cheapen(b)
        return finish(
            ProductLaw(b, a, origins[::-1]) if comes_first(b, a) else ProductLaw(a, b, origins)
        )

    of_masses, scaled = partial(all_pairs, np.multiply), partial(_scaled, cheapen)
    law = by_parts(first, second, of_masses, scaled, of_densities)
    operation, rule = partial(_times, origins), partial(_moment, origins)
    return joining.JoinedLaw(law, operation, rule, first, second)


def _times(origins: tuple[float, float], a: Array, b: Array) -> Array:
    p, q = origins
    whole = (p + a) * (q + b) - p * q
    return np.where(np.isfinite(whole), a * b + (q * a + p * b), whole) if p and q else whole


def _moment(origins: tuple[float, float], first: Moments, second: Moments, order: int) -> float:
    """With A = a + A′ and B = b + B′, the deviation of AB is aB′ + bA′ + A′B′."""
    (p, q), a, b = origins, np.float64(first(1)), np.float64(second(1))
    if order == 1:
        return float(a * b + (q * a + p * b) if p and q else (p + a) * (q + b))
    a, b, total = p + a, q + b, 0.0
    for i, j in product(range(order + 1), repeat=2):
        factor = comb(order, i) * comb(order - i, j) * a**i * b**j if i + j <= order else 0
        if factor and 1 not in (order - i, order - j):
            total += factor * about_mean(first, order - i) * about_mean(second, order - j)
    return total


def _scaled(cheapen: Callable[[Law], Law], atoms: Atoms, law: Law) -> Law:
    parts = [Part(np.log(atoms.at(np.zeros(1))[0]), ListedLaw(np.zeros(1), np.zeros(1)))]
    law = to_copy(law, atoms, cheapen)
    for sign in (-1, 1):
        if (side := sign * atoms.values > 0).any():
            one = law if sign > 0 else affine(law, 0.0, -1.0)
            scale, masses = sign * atoms.values[side], atoms.masses[side]
            copies = copies_of(one, np.zeros(1), scale, masses / masses.sum())
            parts.append(Part(np.log(masses.sum()), copies))
    return mixed(parts)


def _logarithm(origin: float, unit: float) -> LogLinear:
    """z ↦ log((origin + z) / unit)."""
    plain = LogLinear(Scale(True, origin, unit), Scale(False))
    return plain.anchored(np.array([unit - origin]), np.zeros(1))


class _Side:
    """The density of log(|origin + X| / unit), where origin + X has this sign."""

    def __init__(self, law: Law, origin: float, sign: int) -> None:
        self._law, self.sign, self._zero = law, sign, np.array([-origin])
        self._is_whole = not law.log_tail(self._zero, 0.0, sign < 0)[0] > LOG_FLOOR
        self.log_mass = float(law.log_tail(self._zero, 0.0, sign > 0)[0])
        whole = Density.of(law)
        own, origin = whole.features, sign * origin
        own = own._replace(place=sign * own.place)
        humps = take(own, (own.width > 0) & (own.order == 0))
        # A hump that is wider than its distance from zero lies at about its width on this side.
        centres = np.maximum(humps.place, humps.width - origin)
        beyond_zero = take(own, (origin + own.place > own.width) & (own.place < HUGE))
        own = joined(beyond_zero, clusters(centres, np.minimum(humps.width, origin + centres)))
        self.singular = own.place[own.width == 0]
        self.unit = 1.0 if origin > 0 else float(origin + centres[len(centres) // 2])
        log = _logarithm(origin, self.unit)
        log = log.anchored(own.place[own.width < ANCHORED_WIDTH * (origin + own.place)])
        lo, hi = log(np.sort(np.maximum(sign * np.array(law.support), -origin)))[0]
        place = np.clip(log(own.place)[0], lo, hi)
        features = pruned(
            own._replace(place=place, width=own.width / (origin + own.place)), (lo, hi)
        )
        self._exp = log.inverse()
        self.density = Density(self._logpdf, (lo, hi), features, whole.is_abridged)
        # Singular values that differ only by rounding may have one logarithm.
        logs, first = np.unique(place[own.width == 0], return_index=True)
        kept = first[np.isin(logs, features.place[features.width == 0])]
        self.singular = sign * self.singular[kept]

    def _logpdf(self, t: Array, dt: Array) -> Array:
        x, dx = self._exp(t, dt)
        size = t + np.log(self.unit)
        logs = self._law.logpdf(x, dx) if self.sign > 0 else self._law.logpdf(-x, -dx)
        return np.where(np.abs(size) < LOG_RANGE, logs + size, -np.inf)

    def log_tail(self, t: Array, dt: Array, upper: bool) -> Array:
        """The log mass of this side above t, or below it."""
        law, (x, dx) = self._law, self._exp(t, dt)
        if upper or self._is_whole:
            return law.log_tail(self.sign * x, self.sign * dx, upper == (self.sign > 0))
        zero = take(endpoints(law, self._zero), np.zeros(len(x), dtype=int))
        return log_mass_between(law, zero, endpoints(law, self.sign * x, self.sign * dx))


def _sides(law: Law, origin: float) -> list[tuple[int, _Side]]:
    """Each sign that has any mass, and its side. The two sides of a symmetric law are one."""
    signs = [s for s in (-1, 1) if law.log_tail(np.array([-origin]), 0.0, s > 0)[0] > LOG_FLOOR]
    if len(signs) == 2 and not origin:
        centres, widths = law.hints.clusters
        around = np.abs(centres) + widths * MIRROR_PROBES[:, None]
        x = np.append(around, np.abs(breaks_of(law)) * (1 - 1e-9))
        right, left = law.logpdf(np.outer([1, -1], x[x != 0]).ravel()).reshape(2, -1)
        if np.allclose(right, left, rtol=0, atol=law.accuracy):
            side = _Side(law, origin, 1)
            return [(-1, side), (1, side)]
    return [(sign, _Side(law, origin, sign)) for sign in signs]


class _Quadrant:
    """The density of |AB| − origin for one side of each. `singular` has the products of theirs."""

    def __init__(
        self, first: _Side, second: _Side, origin: float, singular: Array, accuracy: float
    ) -> None:
        self._second, self._origin, self.log_mass = second, origin, first.log_mass + second.log_mass
        self._convolution = Convolution(first.density, second.density, TABLE_ERROR * accuracy)
        sums, self.least_log = self._convolution.singular, self._convolution.least_log
        self._log = _logarithm(origin, first.unit * second.unit).anchored(singular, sums.ravel())
        ends = (sums.min(initial=np.inf), sums.max(initial=-np.inf))
        own = of_sum(first.density.features, second.density.features, sums, ends)
        place = self._log.inverse()(own.place)[0]
        narrow = (own.width > 0) & (own.width < ANCHORED_WIDTH)
        self._log = self._log.anchored(place[narrow], own.place[narrow])
        self.features = own._replace(place=place, width=(origin + place) * np.minimum(own.width, 1))

    def found_mass(self) -> float:
        """The probability of the quadrant, as its integrals find it."""
        return float(np.exp(self._convolution.log_mass() + self._second.log_mass))

    def logs(self, y: Array, dy: Array, upper: bool | None, shared: bool) -> Array:
        """The logarithms of a tail, or of the density if `upper` is None; and their errors.

        Points that crowd may be interpolated, if `shared`.
        """
        # Two signs may share a quadrant, and then so may their points.
        points, back = np.unique(y + 1j * dy, return_inverse=True)
        (y, dy), (kernel, (lo, hi), *_) = (points.real, points.imag), self._second.density
        if upper is not None:
            kernel = partial(self._second.log_tail, upper=upper)
            lo, hi = (-np.inf, hi) if upper else (lo, np.inf)
        integrals = self._convolution.at_many if shared else self._convolution
        logs, errors = integrals(kernel, (lo, hi), *self._log(y, dy))
        logs -= np.log((self._origin + y) + dy) if upper is None else 0.0
        return np.array([logs, logs + np.log(errors)])[:, back]


class ProductLaw(IntegralLaw):
    """(p + A)(q + B) − pq, where neither has point masses: a sum over the quadrants of signs."""

    def __init__(self, a: Law, b: Law, origins: tuple[float, float]) -> None:
        self.operands, times = (a, b), partial(_times, origins)
        self.operation = Bilinear(1.0, origins[1], origins[0])
        self._origin = origin = origins[0] * origins[1]
        self.accuracy = max(joining.ACCURACY, a.accuracy, b.accuracy)
        self.hints.cost = INTEGRAL_COST * (a.hints.cost + b.hints.cost)
        signs: dict[tuple[_Side, _Side], list[int]] = defaultdict(list)
        products = {}
        for (one, u), (other, v) in product(_sides(a, origins[0]), _sides(b, origins[1])):
            signs[u, v].append(one * other)
            products[u, v] = u.sign * v.sign * times(u.singular[:, None], v.singular).ravel()
        # Products of singular values that differ only by rounding are one float, of either sign.
        every = np.concatenate([*products.values()])
        splits = np.cumsum([len(one) for one in products.values()])[:-1]
        singular = np.split(merged(every, ulp(every)), splits)
        self._quadrants = [
            (_Quadrant(*pair, signs[pair][0] * origin, own, self.accuracy), signs[pair])
            for pair, own in zip(signs, singular, strict=True)
        ]
        signed = ((q.features, sign) for q, own in self._quadrants for sign in set(own))
        features = joined(*(one._replace(place=sign * one.place) for one, sign in signed))
        lo, hi = (_snapped(end, features) for end in corners(times, a.support, b.support))
        features = joined(features, at_places((lo, hi)))
        if lo <= -origin <= hi:
            order = np.array([min(map(_order_at_zero, (a, b), origins))])
            at_zero = Features(np.array([0.0 - origin]), np.zeros(1), np.array([LOGARITHM]), order)
            features = joined(features, at_zero)
        # A density that vanishes at 0 is smooth there, but its logarithm is not.
        self.hints.features = features = pruned(features, (lo, hi, -origin))
        self.support, self.singular = (lo, hi), features.place[features.width == 0]

    def errors(self) -> ErrorModel:
        floor = exact_down_to(max(quadrant.least_log for quadrant, _ in self._quadrants))
        return combined(law.errors() for law in self.operands).anywhere() + floor + recorded(self)

    def _sum(self, y: Array, dy: Array, is_outer: bool | None, shared: bool = True) -> Array:
        """`_Quadrant.logs`, summed over the quadrants that have the sign of each y."""
        logs = np.full((2, len(y)), -np.inf)
        sign = np.sign((self._origin + y) + dy) * np.isfinite(y)
        for quadrant, signs in self._quadrants:
            count = (sign[:, None] == signs).sum(axis=1)
            if len(at := np.flatnonzero(count)):
                own = quadrant.logs(sign[at] * y[at], sign[at] * dy[at], is_outer, shared)
                logs[:, at] = np.logaddexp(logs[:, at], own + np.log(count[at]))
        return logs

    def _recorded(self, quantity: Quantity, y: Array, logs: Array) -> Array:
        cause = "the densities that are multiplied are too intricate to integrate."
        record(self, quantity, y, logs[0], np.exp(logs[1] - logs[0]), self.accuracy, cause)
        return np.where(np.isnan(y), np.nan, logs[0])

    def missing_mass(self) -> float:
        found = (len(signs) * quadrant.found_mass() for quadrant, signs in self._quadrants)
        return abs(sum(found) - 1)

    def log_density(self, y: Array, dy: Array) -> Array:
        return np.asarray(self._sum(y, dy, None, shared=False)[0])

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        def density(y: Array, dy: Array) -> Array:
            return self._recorded(Quantity.DENSITY, y, self._sum(y, dy, None))

        return with_limits(density, self.singular, y, dy)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        side, dy = 1 if upper else -1, offsets(y, dy)
        masses = (q.log_mass + np.log(signs.count(side)) for q, signs in self._quadrants)
        whole, size = np.logaddexp.reduce([*masses]), side * ((self._origin + y) + dy)
        logs = self._sum(y, dy, True)
        # A tail that holds 0 is the complement of the other, unless that would cancel.
        is_inner = (size < 0) & (logs[0] > np.log(NEAR_ONE))
        logs[0] = np.where(size < 0, np.log1p(-np.exp(logs[0])), np.where(size, logs[0], whole))
        if len(at := np.flatnonzero(is_inner)):
            logs[:, at] = self._sum(y[at], dy[at], False)
            logs[0, at] = np.logaddexp(logs[0, at], whole)
        return np.asarray(np.minimum(self._recorded(Quantity.TAIL, y, logs), 0))


def _snapped(end: float, features: Features) -> float:
    """An end of the support, as the singular value that it is."""
    singular = features.place[features.width == 0]
    close = singular[np.abs(singular - end) <= 4 * ulp(singular)]
    return float(close[0] if len(close) else end)


def _order_at_zero(law: Law, origin: float) -> float:
    features = measured(law.logpdf, np.array([0.0 - origin]), *law.hints.clusters)
    return float(features.order[features.width == 0][0])
