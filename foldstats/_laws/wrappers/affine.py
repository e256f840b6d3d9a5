"""loc and scale."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._expression.graph import X
from ..._maps.chain import Chain
from ..._maps.formula.map import SymbolicMap
from ..._numerics.arrays import Array, Offset, nearest, offsets, take, two_sum, ulp
from ..._numerics.cache import lazy
from ..discrete.listed import mapped_masses
from ..error_model import ErrorModel, LocalErrorSource, Quantity
from ..hints import Features, Hints
from ..integrals.features import without_repeats
from ..integrals.moments import Power, propagated
from ..interface import EVERYWHERE, NO_POINTS, Atoms, Expectation, Law, Part, Random, Weight
from ..report import Report

# Within this × |edge| of one of `hints.edges`, rounding gives z − edge a relative error ≳ 1e-12.
CLOSE_TO_EDGE = 1e-4
# A power of the scale with a smaller |log| can be taken out of an expectation without overflow.
PLAIN_LOG_FACTOR = 100


def affine(law: Law, loc: Any, scale: Any) -> Law:
    """The law of loc + scale · Z."""
    arrays = isinstance(loc, np.ndarray) or isinstance(scale, np.ndarray)
    return law if not arrays and loc == 0 and scale == 1 else AffineLaw(law, loc, scale)


class AffineLaw(Law):
    """loc + scale · Z. The scale may be negative only if Z has no point masses.

    For densities, tails and quantiles, loc and a positive scale may have an entry for each point.
    """

    def __init__(self, law: Law, loc: Any, scale: Any) -> None:
        self.standard, self.loc, self.scale = law, loc, scale
        self._mirrored = not isinstance(scale, np.ndarray) and bool(scale < 0)
        self.order = slice(None, None, -1 if self._mirrored else 1)
        self.accuracy, self.outside = law.accuracy, law.outside
        self.unlisted, self.has_density = law.unlisted, law.has_density

    def place(self, z: Any) -> Array:
        """loc + scale · z."""
        return np.asarray(z * self.scale + self.loc)

    def standardised(self, y: Array, dy: Offset) -> tuple[Array, Offset]:
        """(y − loc) / scale, measured from an edge if one is near, so rounding cannot cross it."""
        if self._mirrored and (self.loc, self.scale) == (0, -1):
            return -y, -dy
        z, edges = ((y - self.loc) + dy) / self.scale, self.standard.hints.edges
        if not len(edges):
            return z, 0.0
        edge = edges[nearest(edges, z)] if len(edges) > 1 else edges[0]
        image = self.place(edge)
        close = np.abs(z - edge) <= CLOSE_TO_EDGE * np.abs(edge) + 4 * ulp(image) / abs(self.scale)
        if not close.any():
            return z, 0.0
        exact, dz = two_sum(edge, ((y - image) + dy) / self.scale)
        return np.where(close, exact, z), np.where(close, dz, 0.0)

    def errors(self) -> ErrorModel:
        return self.standard.errors().mapped(self.placed_source)

    def placed_source(self, source: LocalErrorSource) -> LocalErrorSource:
        """A source of error of Z, as one of this law."""

        def log_error(quantity: Quantity, y: Array) -> Array:
            logs = source.log_error(quantity, self.standardised(y, 0.0)[0])
            return logs - np.log(abs(self.scale)) if quantity is Quantity.DENSITY else logs

        ends = source.no_quantiles
        placed = ends and (ends[0] * self.scale + self.loc, ends[1] * self.scale + self.loc)
        return replace(source, log_error=log_error, no_quantiles=placed)

    @property
    def hints(self) -> Hints:
        return _AffineHints(self)

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return np.asarray(self.standard.pdf(*self.standardised(y, dy)) / abs(self.scale))

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return np.asarray(self.standard.logpdf(*self.standardised(y, dy)) - np.log(abs(self.scale)))

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self.standard.tail(*self.standardised(y, dy), upper != self._mirrored)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self.standard.log_tail(*self.standardised(y, dy), upper != self._mirrored)

    def pmf(self, y: Array) -> Array:
        return self._at_atoms(self.standard.pmf, y, 0.0)

    def log_pmf(self, y: Array) -> Array:
        return self._at_atoms(self.standard.log_pmf, y, -np.inf)

    def _at_atoms(self, function: Callable[[Array], Array], y: Array, otherwise: float) -> Array:
        z, dz = self.standardised(y, 0.0)
        return np.where(offsets(z, dz) == 0, function(z), otherwise)

    def quantile(self, p: Array, upper: bool) -> Array:
        return self.place(self.standard.quantile(p, upper != self._mirrored))

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        def of_z(z: Array, log_size: Array) -> tuple[Array, Array]:
            y = self.place(z)
            overflowed = log_size + np.log(abs(self.scale))
            return weight(y, np.where(np.isfinite(y), np.log(np.abs(y)), overflowed))

        z, dz = self.standardised(np.array(within)[self.order], 0.0)
        # If a bound z + dz excludes the float z, move it one float inward to omit any mass at z.
        beyond = offsets(z, dz) * [1, -1] > 0
        lo, hi = np.where(beyond, np.nextafter(z, [np.inf, -np.inf]), z)
        cuts = self.standardised(points, 0.0)[0]
        # A law may know the expectation of a power without an integral over its density.
        if (
            isinstance(weight, Power)
            and abs(weight.order * np.log(abs(self.scale))) < PLAIN_LOG_FACTOR
        ):
            own = Power(weight.order, (weight.centre - self.loc) / self.scale)
            return self.standard.expect(own, (lo, hi), cuts).times(self.scale**weight.order)
        return self.standard.expect(of_z, (lo, hi), cuts)

    def central_moment(self, order: int) -> Expectation:
        factor, shift = self.scale**order, self.loc if order == 1 else 0.0
        return propagated(lambda moment: moment(order) * factor + shift, self.standard)

    def entropy(self) -> Expectation:
        found = self.standard.entropy()
        return found._replace(value=float(found.value + np.log(abs(self.scale))))

    def direct_sample(self, size: int, random: Random) -> Array | None:
        z = (self.standard.sample if self._mirrored else self.standard.direct_sample)(size, random)
        return None if z is None else self.place(z)

    @lazy
    def support(self) -> tuple[float, float]:
        lo, hi = self.place(np.array(self.standard.support))[self.order]
        return float(lo), float(hi)

    @lazy
    def singular(self) -> Array:
        return self.place(self.standard.singular)[self.order]

    @lazy
    def quartiles(self) -> Array:
        return self.place(self.standard.quartiles)[self.order]

    @lazy
    def atoms(self) -> Atoms:
        return Atoms.of(self.place(self.standard.atoms.values), self.standard.atoms.masses)

    @lazy
    def jumps(self) -> Atoms:
        # No jumps if mirrored: the reflected cdf would be continuous from the wrong side.
        values, masses = Atoms() if self._mirrored else self.standard.jumps
        return Atoms.of(self.place(values), masses)

    @property
    def parts(self) -> list[Part]:  # type: ignore[override]
        if self._mirrored:
            return [Part(0.0, self)]
        shift = Chain([SymbolicMap._of(X * float(self.scale) + float(self.loc), "", {})])
        return [
            Part(weight, AffineLaw(law, self.loc, self.scale))
            if law.has_density
            else Part(weight, mapped_masses(law, shift).law)
            for weight, law in self.standard.parts
        ]

    @property
    def report(self) -> Report | None:  # type: ignore[override]
        return self.standard.report

    @property
    def bulk(self) -> Law:
        bulk = self.standard.bulk
        return self if bulk is self.standard else AffineLaw(bulk, self.loc, self.scale)


def _placed(name: str) -> Any:
    """A property: the named array of the standard law's hints, times scale plus loc, ascending."""
    return property(lambda self: self._law.place(getattr(self._standard, name))[self._law.order])


class _AffineHints(Hints):
    _law: AffineLaw
    marks, typical, edges = map(_placed, ("marks", "typical", "edges"))
    remote, landmarks, peaks = map(_placed, ("remote", "landmarks", "peaks"))

    @property
    def _standard(self) -> Hints:
        return self._law.standard.hints

    @lazy
    def cost(self) -> float:
        return self._standard.cost

    @lazy
    def gains_by_tables(self) -> bool:
        return self._standard.gains_by_tables

    @lazy
    def table(self) -> Law | None:
        return (own := self._standard.table) and AffineLaw(own, self._law.loc, self._law.scale)

    @lazy
    def gaps(self) -> Array:
        return self._standard.gaps[self._law.order]

    @lazy
    def clusters(self) -> tuple[Array, Array]:
        law, (centres, widths) = self._law, self._standard.clusters
        return law.place(centres)[law.order], widths[law.order] * abs(law.scale)

    @lazy
    def normal(self) -> tuple[float, float] | None:
        law, own = self._law, self._standard.normal
        return None if own is None else (float(law.place(own[0])), own[1] * abs(law.scale))

    @lazy
    def gamma(self) -> tuple[float, float] | None:
        law, own = self._law, self._standard.gamma
        return (own[0], own[1] * law.scale) if own and law.loc == 0 < law.scale else None

    @lazy
    def features(self) -> Features | None:
        if (own := self._standard.features) is None:
            return None
        law = self._law
        placed = own._replace(place=law.place(own.place), width=own.width * abs(law.scale))
        return without_repeats(take(placed, law.order))
