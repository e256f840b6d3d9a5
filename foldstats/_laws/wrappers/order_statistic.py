"""The r-th least of n independent copies."""

import numpy as np
from scipy import special, stats

from ..._errors import muted
from ..._numerics.arrays import SMALL, Array, Offset, offsets
from ..._numerics.cache import lazy
from ..._numerics.limits import with_limits
from ..._numerics.quadrature import gauss
from ..discrete.decomposition import parts_of
from ..interface import (
    CANCELLED,
    EVERYWHERE,
    NO_POINTS,
    Atoms,
    Expectation,
    Law,
    Part,
    Random,
    Weight,
)
from ..numerical import NumericalLaw

# Probabilities in each tail at which the law is marked.
LEVELS = np.array([1e-24, 1e-16, 1e-10, 1e-6, 1e-3, 0.02, 0.1, 0.25, 0.5])


class OrderStatisticLaw(NumericalLaw):
    """F⁻¹(U), where U has the beta distribution of shapes r and n − r + 1.

    Each formula is written for the smaller tail of the parent, with the shapes swapped if that is
    the upper one.
    """

    def __init__(self, law: Law, r: int, n: int) -> None:
        self._law, self._shapes = law, (float(r), float(n - r + 1))
        self.accuracy, self.least_log = law.accuracy, law.least_log
        self.cost, self.has_density = 3 * law.cost, law.has_density

    def _level(self, y: Array, dy: Offset) -> tuple[Array, Array, Array, Array]:
        """Whether each point is in the parent's upper half, its tail there, and the two shapes."""
        ends = self._law.endpoints(y, dy)
        a, b = self._shapes
        return ends.upper, ends.tail, np.where(ends.upper, b, a), np.where(ends.upper, a, b)

    def _log_level(self, y: Array, dy: Offset, upper: Array) -> Array:
        return np.where(upper, self._law.log_tail(y, dy, True), self._law.log_tail(y, dy, False))

    def _log_ratio(self, y: Array, dy: Offset = 0.0) -> Array:
        """The logarithm of the density over the parent's."""
        upper, p, a, b = self._level(y, dy)
        value: Array = np.log(stats.beta.pdf(np.maximum(p, SMALL), a, b))
        if (tiny := (p < SMALL) | (value < np.log(SMALL))).any():
            log_p = self._log_level(y, dy, upper)
            logs = np.where(a > 1, (a - 1) * log_p, 0) + special.xlog1py(b - 1, -p)
            value[tiny] = (logs - special.betaln(a, b))[tiny]
        return value

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return with_limits(
            lambda y, dy, _: self._law.logpdf(y, dy) + self._log_ratio(y, dy),
            self.edges,
            y,
            offsets(y, dy),
            True,
        )

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        side, p, a, b = self._level(y, dy)
        return np.where(side == upper, special.betainc(a, b, p), special.betaincc(a, b, p))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        tail = self.tail(y, dy, upper)
        value = np.where(tail > 0.5, np.log1p(-self.tail(y, dy, not upper)) + 0.0, np.log(tail))
        if (tiny := tail < SMALL).any():
            # I_p(a, b) = pᵃ(1 − p)ᵇ ₂F₁(a + b, 1; a + 1; p) / (a B(a, b)).
            a, b = self._shapes[:: -1 if upper else 1]
            log_p, log_q = (self._law.log_tail(y, dy, side)[tiny] for side in (upper, not upper))
            series = special.hyp2f1(1 - b, 1, a + 1, -np.exp(log_p - log_q))
            value[tiny] = a * log_p + (b - 1) * log_q + np.log(series / a) - special.betaln(a, b)
        return value

    def pmf(self, y: Array) -> Array:
        return self._at_atoms(y, self._law.pmf(y))

    def _at_atoms(self, y: Array, masses: Array) -> Array:
        """The probabilities of values at which the parent has these masses."""
        result, at = masses.copy(), np.flatnonzero(masses > 0)
        upper, p, a, b = self._level(y[at], 0.0)
        mass = masses[at]
        below = p - mass
        if (cancelled := ~upper & (below < CANCELLED * p)).any():
            below[cancelled] = self._law.cdf(np.nextafter(y[at][cancelled], -np.inf))
        lo, hi = np.where(upper, p, below), np.minimum(np.where(upper, p + mass, p), 1)
        inner, outer = special.betainc(a, b, [hi, lo]), special.betaincc(a, b, [lo, hi])
        whole, rest = np.where(inner[0] < outer[0], inner, outer)
        result[at] = whole - rest
        if (short := whole - rest < CANCELLED * whole).any():
            a, b = np.tile(a[short], 8), np.tile(b[short], 8)
            result[at[short]] = gauss(
                lambda u, _: np.asarray(stats.beta.pdf(u, a, b)), lo[short], 0.0, mass[short]
            )
        return result

    def quantile(self, p: Array, upper: bool) -> Array:
        a, b = self._shapes[:: -1 if upper else 1]
        level = special.betaincinv(a, b, p)
        near = level <= 0.5
        y = np.empty(len(p))
        y[near] = self._law.quantile(level[near], upper)
        y[~near] = self._law.quantile(special.betainccinv(b, a, p[~near]), not upper)
        return y

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        """As one under the parent, of the function times the ratio of the two laws."""

        def weighted(y: Array, log_size: Array) -> tuple[Array, Array]:
            (size, sign), masses = weight(y, log_size), self._law.jumps.at(y)
            # Where y has overflowed the ratio is unknown, and the integral goes on as it went.
            with muted():
                ratio = np.where(np.isfinite(y), self._log_ratio(y), np.nan)
            ratio[masses > 0] = np.log(self._at_atoms(y, masses) / masses)[masses > 0]
            return size + ratio, sign

        return self._law.expect(
            weighted, within, np.concatenate([points, self.typical[::2], self.singular])
        )

    def direct_sample(self, size: int, random: Random) -> Array:
        a, b = self._shapes
        return self._law.quantile(random.beta(min(a, b), max(a, b), size), a > b)

    def _of_parent(self, atoms: Atoms) -> Atoms:
        return Atoms.of(atoms.values, self._at_atoms(*atoms))

    @lazy
    def parts(self) -> list[Part]:
        return parts_of(self)

    @lazy
    def atoms(self) -> Atoms:
        return self._of_parent(self._law.atoms)

    @lazy
    def jumps(self) -> Atoms:
        return self._of_parent(self._law.jumps)

    @lazy
    def unlisted(self) -> float:
        return min(self._law.unlisted * (sum(self._shapes) - 1), 1.0)

    @lazy
    def support(self) -> tuple[float, float]:
        return self._law.support

    @lazy
    def singular(self) -> Array:
        return self._law.singular

    @lazy
    def typical(self) -> Array:
        y = np.union1d(self.quantile(LEVELS, False), self.quantile(LEVELS, True))
        return np.extract(np.isfinite(y), y)

    @lazy
    def marks(self) -> Array:
        return np.union1d(np.append(self._law.marks, self.edges), self.typical)

    @lazy
    def quartiles(self) -> Array:
        return self.quantile(np.array([0.25, 0.5, 0.75]), False)

    @lazy
    def clusters(self) -> tuple[Array, Array]:
        first, median, third = self.quartiles
        centres, widths = self._law.clusters
        own = (third - first) / 2 or widths.max()
        return np.append(centres, median), np.append(widths, own)
