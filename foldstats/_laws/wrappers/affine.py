"""loc and scale."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._expression.graph import X
from ..._maps.chain import Chain
from ..._maps.formula.map import SymbolicMap
from ..._numerics.arrays import Array, Offset, nearest, offsets, two_sum, ulp
from ..._numerics.cache import lazy
from ..discrete.listed import PointMassLaw
from ..interface import (
    EVERYWHERE,
    NO_POINTS,
    Atoms,
    Expectation,
    Features,
    Law,
    Part,
    Random,
    Weight,
)

# Nearer to an edge than this share of its size, the rounding of (y − loc) / scale costs 1e-12.
CLOSE = 1e-4


def affine(law: Law, loc: Any, scale: Any) -> Law:
    """The law of loc + scale · Z."""
    identity = np.ndim(loc) == np.ndim(scale) == 0 and loc == 0 and scale == 1
    return law if identity else AffineLaw(law, loc, scale)


def _placed(name: str) -> Any:
    return property(lambda self: self.place(getattr(self._law, name)))


class AffineLaw(Law):
    """loc + scale · Z, for a positive scale.

    For densities, tails and quantiles, loc and scale may be arrays with an entry for each point.
    """

    singular, marks, quartiles = map(_placed, ("singular", "marks", "quartiles"))
    typical, landmarks, peaks = map(_placed, ("typical", "landmarks", "peaks"))
    edges = _placed("edges")

    def __init__(self, law: Law, loc: Any, scale: Any) -> None:
        self._law, self._loc, self._scale = law, loc, scale
        self.accuracy, self.outside, self.cost = law.accuracy, law.outside, law.cost
        self.unlisted, self.least_log = law.unlisted, law.least_log
        self.has_density = law.has_density

    def place(self, z: Any) -> Array:
        """loc + scale · z."""
        return np.asarray(z * self._scale + self._loc)

    def _standardised(self, y: Array, dy: Offset) -> tuple[Array, Offset]:
        """(y − loc) / scale. Beside an edge it is measured from that, so no rounding crosses it."""
        z, edges = ((y - self._loc) + dy) / self._scale, self._law.edges
        if not len(edges):
            return z, 0.0
        edge = edges[nearest(edges, z)] if len(edges) > 1 else edges[0]
        image = self.place(edge)
        close = np.abs(z - edge) <= CLOSE * np.abs(edge) + 4 * ulp(image) / self._scale
        if not close.any():
            return z, 0.0
        exact, dz = two_sum(edge, ((y - image) + dy) / self._scale)
        return np.where(close, exact, z), np.where(close, dz, 0.0)

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return np.asarray(self._law.pdf(*self._standardised(y, dy)) / self._scale)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return np.asarray(self._law.logpdf(*self._standardised(y, dy)) - np.log(self._scale))

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._law.tail(*self._standardised(y, dy), upper)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._law.log_tail(*self._standardised(y, dy), upper)

    def pmf(self, y: Array) -> Array:
        return self._at_atoms(self._law.pmf, y, 0.0)

    def log_pmf(self, y: Array) -> Array:
        return self._at_atoms(self._law.log_pmf, y, -np.inf)

    def _at_atoms(self, function: Callable[[Array], Array], y: Array, otherwise: float) -> Array:
        z, dz = self._standardised(y, 0.0)
        return np.where(offsets(z, dz) == 0, function(z), otherwise)

    def quantile(self, p: Array, upper: bool) -> Array:
        return self.place(self._law.quantile(p, upper))

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        def of_z(z: Array, log_size: Array) -> tuple[Array, Array]:
            y = self.place(z)
            overflowed = log_size + np.log(self._scale)
            return weight(y, np.where(np.isfinite(y), np.log(np.abs(y)), overflowed))

        z, dz = self._standardised(np.array(within), 0.0)
        # An end that lies just beyond a point mass leaves it out.
        beyond = offsets(z, dz) * [1, -1] > 0
        lo, hi = np.where(beyond, np.nextafter(z, [np.inf, -np.inf]), z)
        return self._law.expect(of_z, (lo, hi), self._standardised(points, 0.0)[0])

    def central_moment(self, order: int) -> float:
        moment = self._law.central_moment(order)
        return float(self.place(moment) if order == 1 else moment * self._scale**order)

    def entropy(self) -> float:
        return float(self._law.entropy() + np.log(self._scale))

    def direct_sample(self, size: int, random: Random) -> Array | None:
        z = self._law.direct_sample(size, random)
        return None if z is None else self.place(z)

    @lazy
    def support(self) -> tuple[float, float]:
        lo, hi = self.place(np.array(self._law.support))
        return float(lo), float(hi)

    @lazy
    def atoms(self) -> Atoms:
        return Atoms.of(self.place(self._law.atoms.values), self._law.atoms.masses)

    @lazy
    def jumps(self) -> Atoms:
        return Atoms.of(self.place(self._law.jumps.values), self._law.jumps.masses)

    @lazy
    def clusters(self) -> tuple[Array, Array]:
        centres, widths = self._law.clusters
        return self.place(centres), widths * self._scale

    @lazy
    def normal(self) -> tuple[float, float] | None:
        own = self._law.normal
        return None if own is None else (float(self.place(own[0])), own[1] * self._scale)

    @lazy
    def features(self) -> Features | None:
        if (own := self._law.features) is None:
            return None
        return own._replace(place=self.place(own.place), width=own.width * self._scale)

    @property
    def parts(self) -> list[Part]:
        shift = Chain([SymbolicMap._of(X * float(self._scale) + float(self._loc), "", {})])
        return [
            Part(
                weight,
                law.through(shift)[1]
                if isinstance(law, PointMassLaw)
                else AffineLaw(law, self._loc, self._scale),
            )
            for weight, law in self._law.parts
        ]

    @lazy
    def gaps(self) -> Array:
        return self._law.gaps

    @lazy
    def bulk(self) -> Law:
        bulk = self._law.bulk
        return self if bulk is self._law else AffineLaw(bulk, self._loc, self._scale)
