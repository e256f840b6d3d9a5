"""A multiple of a total or of its terms, plus a constant: a quota share, or premium less claims."""

import numpy as np

from ..._maps.chain import Chain
from ..._numerics.arrays import Array, nearest, ulp
from ..discrete.listed import mapped_masses
from ..integrals.moments import Power
from ..interface import EVERYWHERE, NO_POINTS, Expectation, Law, Part, Random, Weight
from ..wrappers.affine import AffineLaw
from ..wrappers.forwarding import ForwardingLaw, built_on
from ..wrappers.mixture import mixed

# A quantile within this many floats of a point mass is that point mass.
SAME_ATOM_ULPS = 4


class ScaledLaw(ForwardingLaw):
    """loc + scale · S, which `chain` computes. Folding S would need lattices along both its tails.

    The point masses go through the chain itself, so that they round as the user's formula does.
    """

    def __init__(self, total: Law, chain: Chain, loc: float, scale: float) -> None:
        parts = [
            Part(weight, AffineLaw(law, loc, scale))
            if law.has_density
            else Part(weight, mapped_masses(law, chain).law)
            for weight, law in total.parts
        ]
        super().__init__(built_on(mixed(parts), total.errors()))
        self._total, self._chain, self._placed = total, chain, AffineLaw(total, loc, scale)
        self.hints.gains_by_tables = False

    @property
    def support(self) -> tuple[float, float]:  # type: ignore[override]
        lo, hi = np.sort(self._chain._values(np.array(self._total.support)))
        return float(lo), float(hi)

    def quantile(self, p: Array, upper: bool) -> Array:
        y, atoms = self._placed.quantile(p, upper), self.atoms.values
        if not len(atoms):
            return y
        near, room = atoms[nearest(atoms, y)], ulp(np.abs(y) + abs(self._placed.loc))
        return np.where(np.abs(near - y) < SAME_ATOM_ULPS * room, near, y)

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        if not (isinstance(weight, Power) and {*within} <= {*EVERYWHERE, weight.centre}):
            return self._law.expect(weight, within, points)
        loc, scale = self._placed.loc, self._placed.scale
        centre, *ends = ((y - loc) / scale for y in (weight.centre, *within))
        found = self._total.expect(Power(weight.order, centre), (min(ends), max(ends)))
        return found.times(scale**weight.order)

    def central_moment(self, order: int) -> Expectation:
        return self._placed.central_moment(order)

    def direct_sample(self, size: int, random: Random) -> Array:
        return self._chain._values(self._total.sample(size, random))
