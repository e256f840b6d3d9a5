"""The product of two independent variables: for each pair of signs, a sum of logarithms."""

from collections import defaultdict
from itertools import product
from math import comb

import numpy as np

from ..._maps.chain import Chain
from ..._maps.formula.map import SymbolicMap
from ..._numerics.arrays import HUGE, TINY, Array, nearest, take, two_sum, ulp
from ..densities.interpolated import TABLE_ERROR
from ..discrete.listed import ListedLaw
from ..hints import Features
from ..image import image
from ..integrals.features import (
    LOGARITHM,
    at_ends,
    breaks_of,
    clusters,
    features_of,
    joined,
    measured,
    of_sum,
    pruned,
)
from ..integrals.moments import Moments
from ..interface import Atoms, Law, Part
from ..tables.log_fit import LOG_FLOOR
from ..wrappers.mixture import mixed
from . import joining
from .convolution import Convolution, Density, merged
from .copies import CopiesLaw
from .joining import about_mean, all_pairs, by_parts, cheap, corners, tabulated_density

# Distances from a hump, in its widths, at which a density is compared with its mirror image.
MIRROR_PROBES = np.append(-np.geomspace(0.01, 0.9, 7), np.geomspace(1e-3, 10, 40))

_NEGATIVE = SymbolicMap("-x")


def multiplied(first: Law, second: Law) -> Law:
    """The law of A · B."""
    law = by_parts(first, second, lambda a, b: all_pairs(np.multiply, a, b), _scaled, _of_densities)
    return joining.JoinedLaw(law, np.multiply, _moment, first, second)


def _moment(first: Moments, second: Moments, order: int) -> float:
    """With A = a + A′ and B = b + B′, the deviation of AB is aB′ + bA′ + A′B′."""
    a, b = np.float64(first(1)), np.float64(second(1))
    if order == 1:
        return float(a * b)
    total = 0.0
    for i, j in product(range(order + 1), repeat=2):
        factor = comb(order, i) * comb(order - i, j) * a**i * b**j if i + j <= order else 0
        if factor and 1 not in (order - i, order - j):
            total += factor * about_mean(first, order - i) * about_mean(second, order - j)
    return total


def _scaled(atoms: Atoms, law: Law) -> Law:
    parts = [Part(np.log(atoms.at(np.zeros(1))[0]), ListedLaw(np.zeros(1), np.zeros(1)))]
    for sign in (-1, 1):
        if (side := sign * atoms.values > 0).any():
            one = law if sign > 0 else cheap(image(law, Chain([_NEGATIVE])))
            scale, masses = sign * atoms.values[side], atoms.masses[side]
            copies = CopiesLaw(one, np.zeros(1), scale, masses / masses.sum())
            parts.append(Part(np.log(masses.sum()), copies))
    return mixed(parts)


class _LogScale:
    """t = log(x / unit) for x > 0. Beside known pairs (x, t), each is measured from the other."""

    def __init__(self, unit: float, x: Array, t: Array | None = None) -> None:
        self.unit = unit
        self._x, first = np.unique(np.append(x, unit), return_index=True)
        self._t = self._plain(self._x) if t is None else np.append(t, 0.0)[first]

    def _plain(self, x: Array) -> Array:
        ratio = (x - self.unit) / self.unit
        return np.where(np.abs(ratio) < 0.5, np.log1p(ratio), np.log(x) - np.log(self.unit))

    def log(self, x: Array, dx: Array | float = 0.0) -> tuple[Array, Array]:
        k = nearest(self._x, x)
        change = ((x - self._x[k]) + dx) / self._x[k]
        close = np.abs(change) < 0.5
        t = np.where(close, self._t[k], self._plain(x))
        return two_sum(t, np.where(close, np.log1p(change), 0))

    def exp(self, t: Array, dt: Array | float = 0.0) -> tuple[Array, Array]:
        k = nearest(self._t, t)
        change = (t - self._t[k]) + dt
        close = np.abs(change) < 0.5
        x = self._x[k] * np.where(close, 1, np.exp(change))
        return two_sum(x, np.where(close, x * np.expm1(change), 0))


class _Side:
    """The density of log(sign · X / unit), where sign · X is positive."""

    def __init__(self, law: Law, sign: int) -> None:
        self._law, self._sign = law, sign
        own = features_of(law)
        own = own._replace(place=sign * own.place)
        humps = take(own, (own.width > 0) & (own.order == 0))
        # A hump that is wider than its distance from zero lies at about its width on this side.
        centres = np.maximum(humps.place, humps.width)
        beyond_zero = take(own, (own.place > own.width) & (own.place < HUGE))
        own = joined(beyond_zero, clusters(centres, np.minimum(humps.width, centres)))
        self.singular = own.place[own.width == 0]
        self.scale = scale = _LogScale(float(centres[len(centres) // 2]), self.singular)
        ends = np.sort(np.clip(sign * np.array(law.support), 0, None))
        lo, hi = np.where((ends > 0) & (ends < np.inf), scale.log(ends)[0], np.log(ends))
        features = own._replace(place=scale.log(own.place)[0], width=own.width / own.place)
        features = pruned(features._replace(place=np.clip(features.place, lo, hi)), (lo, hi))
        self.density = Density(self._logpdf, (lo, hi), features)
        kept = np.isin(scale.log(self.singular)[0], features.place[features.width == 0])
        self.singular = self.singular[kept]

    def _logpdf(self, t: Array, dt: Array) -> Array:
        x, dx = self.scale.exp(t, dt)
        logs = self._law.logpdf(self._sign * x, self._sign * dx) + np.log(x)
        return np.where((x > 1e-7 * TINY) & (x < 1e7 * HUGE), logs, -np.inf)


def _sides(law: Law) -> list[tuple[int, _Side]]:
    """Each sign that has any mass, and its side. The two sides of a symmetric law are one."""
    signs = [s for s in (-1, 1) if law.log_tail(np.zeros(1), 0.0, s > 0)[0] > LOG_FLOOR]
    if len(signs) == 2:
        centres, widths = law.hints.clusters
        around = np.abs(centres) + widths * MIRROR_PROBES[:, None]
        x = np.append(around, np.abs(breaks_of(law)) * (1 - 1e-9))
        if np.allclose(law.logpdf(x), law.logpdf(-x), rtol=0, atol=law.accuracy):
            side = _Side(law, 1)
            return [(-1, side), (1, side)]
    return [(sign, _Side(law, sign)) for sign in signs]


class _Quadrant:
    """The density of |AB| for one side of each. `singular` holds the products of theirs."""

    def __init__(self, first: _Side, second: _Side, singular: Array, accuracy: float) -> None:
        self._kernel = second.density
        self._convolution = Convolution(first.density, second.density, TABLE_ERROR * accuracy)
        sums = self._convolution.singular
        self._scale = _LogScale(first.scale.unit * second.scale.unit, singular, sums.ravel())
        ends = (sums.min(initial=np.inf), sums.max(initial=-np.inf))
        own = of_sum(first.density.features, second.density.features, sums, ends)
        place = self._scale.exp(own.place)[0]
        self.features = own._replace(place=place, width=place * np.minimum(own.width, 1))

    def logpdf(self, y: Array, dy: Array) -> Array:
        """At points of either sign, each size of which is computed once."""
        sizes, back = np.unique(np.abs(y) + 1j * np.sign(y) * dy, return_inverse=True)
        t = self._scale.log(sizes.real, sizes.imag)
        logs = self._convolution(self._kernel.logpdf, self._kernel.support, *t)[0]
        return np.asarray((logs - np.log(sizes.real))[back])


def _of_densities(first: Law, second: Law) -> Law:
    a = cheap(first)
    b = a if second is first else cheap(second)
    accuracy = max(joining.ACCURACY, a.accuracy, b.accuracy)
    signs: dict[tuple[_Side, _Side], list[int]] = defaultdict(list)
    for (one, u), (other, v) in product(_sides(a), _sides(b)):
        signs[u, v].append(one * other)
    # Products of singular values that differ only by rounding are one float, whatever their signs.
    products = [np.outer(u.singular, v.singular).ravel() for u, v in signs]
    every = np.concatenate(products)
    singular = np.split(merged(every, ulp(every)), np.cumsum([len(one) for one in products])[:-1])
    quadrants = [
        (_Quadrant(*pair, own, accuracy), signs[pair])
        for pair, own in zip(signs, singular, strict=True)
    ]

    def logpdf(y: Array, dy: Array) -> Array:
        logs = np.full(len(y), -np.inf)
        for quadrant, its_signs in quadrants:
            count = (np.sign(y)[:, None] == its_signs).sum(axis=1)
            at = np.flatnonzero(count)
            logs[at] = np.logaddexp(logs[at], quadrant.logpdf(y[at], dy[at]) + np.log(count[at]))
        return logs

    signed = ((q.features, sign) for q, own in quadrants for sign in set(own))
    features = joined(*(one._replace(place=sign * one.place) for one, sign in signed))
    lo, hi = (_snapped(end, features) for end in corners(np.multiply, a.support, b.support))
    features = joined(features, at_ends((lo, hi)))
    if lo <= 0 <= hi:
        order = np.array([min(map(_order_at_zero, (a, b)))])
        at_zero = Features(np.zeros(1), np.zeros(1), np.array([LOGARITHM]), order)
        features = joined(features, at_zero)
    return tabulated_density(logpdf, pruned(features, (lo, hi)), (lo, hi), accuracy, [a, b])


def _snapped(end: float, features: Features) -> float:
    """An end of the support, as the singular value that it is."""
    singular = features.place[features.width == 0]
    close = singular[np.abs(singular - end) <= 4 * ulp(singular)]
    return float(close[0] if len(close) else end)


def _order_at_zero(law: Law) -> float:
    features = measured(law.logpdf, np.zeros(1), *law.hints.clusters)
    return float(features.order[features.width == 0][0])
