"""The r-th least of n independent copies."""

import numpy as np
from scipy import special, stats

from ..._numerics.arrays import SMALL, Array, Offset, offsets
from ..._numerics.cache import lazy
from ..._numerics.limits import with_limits
from ..._numerics.quadrature import gauss
from ..arithmetic.joining import cheap
from ..discrete.decomposition import parts_of
from ..discrete.listed import STEP_RTOL
from ..error_model import ErrorModel, LocalErrorSource, Quantity
from ..hints import CHEAP_COST, Hints, is_costly
from ..interface import EVERYWHERE, NO_POINTS, Atoms, Expectation, Law, Part, Random, Weight
from ..intervals import CANCELLED, endpoints, refined_near_one
from ..numerical import NumericalHints, NumericalLaw, with_central_cluster
from .mixture import mixed, pooled
from .tabulated import tabulated

# The tail probabilities whose quantiles are the law's `typical` values.
LEVELS = np.array([1e-10, 1e-6, 1e-3, 0.02, 0.1, 0.25, 0.5])
# Up to this many copies, the density over the parent's varies gently.
FEW_RANKS = 30


class OrderStatisticLaw(NumericalLaw):
    """F⁻¹(U), where U has the beta distribution of shapes r and n − r + 1.

    Each formula is written for the smaller tail of the parent, with the shapes swapped if that is
    the upper one.
    """

    def __init__(self, law: Law, r: int, n: int) -> None:
        self.parent, self._shapes = law, (float(r), float(n - r + 1))
        self._rank = r, n
        self.accuracy, self.has_density = law.accuracy, law.has_density
        # An expectation asks for the parent's tails at very many points.
        self._tabulated = tabulated(law)
        self.hints.cost = 3 * law.hints.cost

    def errors(self) -> ErrorModel:
        return self.parent.errors().mapped(self._ranked_source)

    def _ranked_source(self, source: LocalErrorSource) -> LocalErrorSource:
        def log_error(quantity: Quantity, y: Array) -> Array:
            logs, of_level = source.log_error(quantity, y), source.log_error(Quantity.TAIL, y)
            upper, p, a, b = self._level(y, 0.0)
            ratio = self._log_ratio(y)
            if quantity is Quantity.TAIL:
                # An error in p is scaled by the beta density: take the larger at p and p + error.
                shifted = np.minimum(p + np.exp(of_level), 0.5)
                return np.asarray(logs + np.fmax(ratio, stats.beta.logpdf(shifted, a, b)))
            own = self.logpdf(y) if quantity is Quantity.DENSITY else self.log_pmf(y)
            slope = np.log(np.abs(a - 1 - (b - 1) * p / (1 - p))) - self._log_level(y, 0.0, upper)
            through_density = np.where(logs < np.inf, logs + ratio, logs)
            terms = np.fmax([through_density, own + slope + of_level], -np.inf)
            return np.asarray(np.logaddexp(*terms))

        return source.mapped(log_error)

    @property
    def hints(self) -> Hints:
        return _OrderStatisticHints(self)

    def _level(self, y: Array, dy: Offset) -> tuple[Array, Array, Array, Array]:
        """Mask of y above the parent's median; the parent's tail beyond y; the beta shapes a, b."""
        ends = endpoints(self._tabulated, y, dy)
        a, b = self._shapes
        return ends.upper, ends.tail, np.where(ends.upper, b, a), np.where(ends.upper, a, b)

    def _log_level(self, y: Array, dy: Offset, upper: Array) -> Array:
        logs, dy = np.empty(len(y)), offsets(y, dy)
        for side in (False, True):
            if len(at := np.flatnonzero(upper == side)):
                logs[at] = self.parent.log_tail(y[at], dy[at], side)
        return logs

    def _log_ratio(self, y: Array, dy: Offset = 0.0) -> Array:
        """The logarithm of the density over the parent's."""
        upper, p, a, b = self._level(y, dy)
        value: Array = np.log(stats.beta.pdf(np.maximum(p, SMALL), a, b))
        if len(at := np.flatnonzero((p < SMALL) & (a > 1) | (value < np.log(SMALL)))):
            log_p, a, b = self._log_level(y[at], offsets(y, dy)[at], upper[at]), a[at], b[at]
            logs = np.where(a > 1, (a - 1) * log_p, 0) + special.xlog1py(b - 1, -p[at])
            value[at] = logs - special.betaln(a, b)
        return value

    @lazy
    def _quick(self) -> "OrderStatisticLaw | None":
        """The same rank of a table of a slow parent, unless n would magnify the table's error."""
        if self.parent.hints.cost <= CHEAP_COST or sum(self._shapes) > FEW_RANKS:
            return None
        parts = [Part(w, cheap(law) if law.has_density else law) for w, law in pooled(self.parent)]
        quick = OrderStatisticLaw(mixed(parts), *self._rank)
        quick._quick = None
        return quick

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        def density(y: Array, dy: Array) -> Array:
            return np.asarray(self.parent.logpdf(y, dy) + self._log_ratio(y, dy))

        return with_limits(density, self.hints.edges, y, dy)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        side, p, a, b = self._level(y, dy)
        return np.where(side == upper, special.betainc(a, b, p), special.betaincc(a, b, p))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        tail = self.tail(y, dy, upper)
        value = refined_near_one(
            np.log(tail), lambda at: self.tail(y[at], offsets(y, dy)[at], not upper), 0.5
        )
        if (tiny := tail < SMALL).any():
            # I_p(a, b) = pᵃ(1 − p)ᵇ ₂F₁(a + b, 1; a + 1; p) / (a B(a, b)).
            a, b = self._shapes[:: -1 if upper else 1]
            log_p, log_q = (self.parent.log_tail(y, dy, side)[tiny] for side in (upper, not upper))
            series = special.hyp2f1(1 - b, 1, a + 1, -np.exp(log_p - log_q))
            value[tiny] = a * log_p + (b - 1) * log_q + np.log(series / a) - special.betaln(a, b)
        return value

    def pmf(self, y: Array) -> Array:
        return self._at_atoms(y, self.parent.pmf(y))

    def log_pmf(self, y: Array) -> Array:
        logs: Array = np.log(masses := self.pmf(y))
        at = np.flatnonzero((masses < SMALL) & (self.parent.log_pmf(y) > -np.inf))
        if len(at):
            sides = np.append(np.nextafter(y[at], -np.inf), y[at])
            below = self.log_tail(sides, 0.0, False).reshape(2, -1)
            above = self.log_tail(sides, 0.0, True).reshape(2, -1)
            whole, rest = np.where(below[1] < above[0], below[::-1], above)
            difference = whole + np.log(-np.expm1(rest - whole))
            # Where that cancels, the ratio to the parent hardly varies across the point mass.
            own = self.parent.log_pmf(y[at]) + self._log_ratio(y[at])
            logs[at] = np.where(whole - rest > CANCELLED**2, difference, own)
        return logs

    def _at_atoms(self, y: Array, masses: Array) -> Array:
        """The probabilities of values at which the parent has these masses."""
        result, at = masses.copy(), np.flatnonzero(masses > 0)
        upper, p, a, b = self._level(y[at], 0.0)
        mass = masses[at]
        below = p - mass
        if (cancelled := ~upper & (below < CANCELLED * p)).any():
            below[cancelled] = self.parent.cdf(np.nextafter(y[at][cancelled], -np.inf))
        lo, hi = np.where(upper, p, below), np.minimum(np.where(upper, p + mass, p), 1)
        inner, outer = special.betainc(a, b, [hi, lo]), special.betaincc(a, b, [lo, hi])
        whole, rest = np.where(inner[0] < outer[0], inner, outer)
        result[at] = whole - rest
        if (short := whole - rest < CANCELLED * whole).any():
            a, b = np.tile(a[short], 8), np.tile(b[short], 8)

            def density(u: Array, _: Array) -> Array:
                # scipy's raises an OverflowError for a subnormal u.
                return np.asarray(stats.beta.pdf(np.maximum(u, SMALL), a, b))

            result[at[short]] = gauss(density, lo[short], 0.0, mass[short])
        return result

    def quantile(self, p: Array, upper: bool) -> Array:
        a, b = self._shapes[:: -1 if upper else 1]
        if len(self.parent.jumps.values):
            # A probability that is a step of the cdf but for rounding belongs to that step.
            p = np.where(p < 1, p * (1 + (STEP_RTOL if upper else -STEP_RTOL)), p).clip(0, 1)
        level = _inverse(special.betaincinv, a, b, p)
        near = level <= 0.5
        y = np.empty(len(p))
        y[near] = self.parent.quantile(level[near], upper)
        y[~near] = self.parent.quantile(_inverse(special.betainccinv, b, a, p[~near]), not upper)
        return y

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        """Computed under the parent, with the weight times the likelihood ratio of this law."""
        # A costly parent knows its far tails better than its table does.
        if self._quick and not is_costly(self.parent.hints):
            return self._quick.expect(weight, within, points)

        def weighted(y: Array, log_size: Array) -> tuple[Array, Array]:
            (size, sign), masses = weight(y, log_size), self.parent.jumps.at(y)
            # Where y has overflowed, the density ratio is NaN, which quadrature takes as unknown.
            ratio = np.where(np.isfinite(y), (self._quick or self)._log_ratio(y), np.nan)
            ratio[masses > 0] = np.log(self._at_atoms(y, masses) / masses)[masses > 0]
            return size + ratio, sign

        # Only the ranks of a large sample crowd between the parent's own cuts.
        crowded = self.hints.typical[::2] if sum(self._shapes) > FEW_RANKS else self.quartiles[1:2]
        points = np.concatenate([points, crowded, self.singular])
        return self.parent.expect(weighted, within, points)

    def direct_sample(self, size: int, random: Random) -> Array:
        a, b = self._shapes
        return self.parent.quantile(random.beta(min(a, b), max(a, b), size), a > b)

    def _of_parent(self, atoms: Atoms) -> Atoms:
        return Atoms.of(atoms.values, self._at_atoms(*atoms))

    @lazy
    def parts(self) -> list[Part]:
        return parts_of(self)

    @lazy
    def atoms(self) -> Atoms:
        return self._of_parent(self.parent.atoms)

    @lazy
    def jumps(self) -> Atoms:
        return self._of_parent(self.parent.jumps)

    @lazy
    def unlisted(self) -> float:
        return min(self.parent.unlisted * (sum(self._shapes) - 1), 1.0)

    @lazy
    def support(self) -> tuple[float, float]:
        return self.parent.support

    @lazy
    def singular(self) -> Array:
        return self.parent.singular

    @lazy
    def quartiles(self) -> Array:
        return self.quantile(np.array([0.25, 0.5, 0.75]), False)


def _inverse(function: np.ufunc, a: float, b: float, p: Array) -> Array:
    """An inverse of the beta function. At a rare p scipy's gives 0 or 1, and not at the next."""
    x: Array = function(a, b, p)
    return np.where((x % 1 == 0) & (p > 0) & (p < 1), function(a, b, np.nextafter(p, 0.5)), x)


class _OrderStatisticHints(NumericalHints):
    _law: OrderStatisticLaw

    @lazy
    def typical(self) -> Array:
        y = np.union1d(self._law.quantile(LEVELS, False), self._law.quantile(LEVELS, True))
        return np.extract(np.isfinite(y), y)

    @lazy
    def marks(self) -> Array:
        return np.union1d(np.append(self._law.parent.hints.marks, self.edges), self.typical)

    @lazy
    def clusters(self) -> tuple[Array, Array]:
        return with_central_cluster(self._law, *self._law.parent.hints.clusters)
