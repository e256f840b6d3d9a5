"""A power, an exponential or a logarithm of X: at most two branches, whose inverses are formulas.

These are most of the steps of ordinary models, and their laws need no search for folds or roots.
"""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from ..._numerics.arrays import EPS, SMALL, TINY, Array, Offset, offsets, take
from ..._numerics.cache import lazy
from ..._numerics.limits import with_limits
from ..._numerics.log_linear import NEAR_ANCHOR, LogLinear
from ..error_model import ErrorModel, LocalErrorSource, Quantity, exact_down_to
from ..hints import CHEAP_COST, Features, Hints, is_costly
from ..integrals.features import (
    at_places,
    breaks_of,
    clusters,
    features_of,
    joined,
    measured,
    pruned,
)
from ..integrals.poles import at_pole
from ..integrals.regions import find_quartiles
from ..interface import EVERYWHERE, NO_POINTS, Expectation, Law, Random, Weight
from ..intervals import Endpoints, endpoints, log_mass_between, refined_near_one
from ..numerical import ContinuousLaw, LogTailLaw, NumericalHints
from ..tables.log_fit import LOG_FLOOR
from ..wrappers.affine import affine

# Three values of |log x| toward the end of the floats. Beyond them, a power law is extrapolated.
LAST_LOGS = np.array([560.0, 600.0, 640.0])
# If all the marks of X and of Y have a smaller |log|, no mass is taken to lie beyond the floats.
PLAIN_LOG = 100
# Within this share of its spread from 0, a variable that is a difference has lost four digits.
NEAR_ZERO = 1e-4
# The mean of a logarithm suffers from that only within this share of the distance.
LOG_SENSITIVITY = 1e-8
# The work for one branch beyond that of X's density, counted in roots found.
BRANCH_COST = 0.5

OfPoints = Callable[[Array, Array], Array]


class ElementaryBranch:
    """Where X has one sign: ±f(|X|). For an exponential it is the whole line.

    Attributes
    ----------
    law, forward
        The law of X or of −X, and the map from its positive part to the size of Y.
    sign
        That of Y.
    support, log_mass
        The ends of the branch in terms of `law`, and its log probability.
    """

    def __init__(self, base: Law, f: LogLinear, side: int, sign: int) -> None:
        self.law, self.side, self.sign = affine(base, 0.0, side), side, sign
        source = f.source._replace(origin=side * f.source.origin)
        forward = LogLinear(source, f.target._replace(origin=sign * f.target.origin), f.factor)
        self._zero = np.array([-source.origin if source.is_log else -np.inf])
        lo, hi = self.law.support
        self.support, self.log_mass, self._is_whole = (max(lo, self._zero[0]), hi), 0.0, True
        if lo < self._zero[0]:
            below, above = (self.law.log_tail(self._zero, 0.0, upper)[0] for upper in (False, True))
            self.log_mass, self._is_whole = float(above), below < LOG_FLOOR
        # Only the places and widths are needed, and these are known without measuring.
        own = base.hints.features or joined(
            at_places(np.union1d(breaks_of(base), base.hints.remote)),
            clusters(*base.hints.clusters),
        )
        own = self.own(own)
        self.singular = own.place[own.width == 0]
        if side > 0 and (source.origin or f.target.origin):
            forward = forward.anchored(np.zeros(1), np.zeros(1))
        sharp = np.abs(source.change(own.place, own.width)) < NEAR_ANCHOR / 4
        self.forward = forward.anchored(own.place[sharp])
        self._inverse = self.forward.inverse()

    def own(self, features: Features) -> Features:
        """Those of some features of X that lie on the branch, as features of `law`."""
        mirrored = features._replace(place=self.side * features.place)
        return take(mirrored, mirrored.place > self._zero[0])

    @lazy
    def _near_zero(self) -> Array:
        return np.asarray(self._zero + NEAR_ZERO * np.ptp(self.law.quartiles))

    def nears_zero(self) -> bool:
        """Whether the branch starts at 0, or so near it that rounding could show."""
        share = 1.0 if self.forward.target.is_log else LOG_SENSITIVITY
        return bool(self.support[0] - self._zero[0] < share * (self._near_zero - self._zero)[0])

    def clear_of_zero(self) -> tuple[float, float] | None:
        """The values of Y for X not near 0; or None unless the rest is too rare for floats."""
        if is_costly(self.law.hints) or self.law.cdf(self._near_zero)[0] >= TINY:
            return None
        lo, hi = np.sort(self.place(np.append(self._near_zero, np.inf)))
        return float(lo), float(hi)

    def place(self, z: Array) -> Array:
        """Y, at values of `law` that are clipped to the branch."""
        return np.asarray(self.sign * self.forward(np.clip(z, *self.support))[0] + 0.0)

    def reaches(self, y: Array, dy: Array) -> Array:
        """Mask of the y that have the sign of the branch."""
        target = self.forward.target
        size = (target.origin + y) + dy if self.sign > 0 else (target.origin - y) - dy
        return np.asarray(~(size <= 0) | (not target.is_log))

    def log_density(self, y: Array, dy: Array) -> Array:
        """f(η) η′."""
        size = self._size(y, dy)
        return np.asarray(self._at_root(self.law.logpdf, y, dy, size) + self._log_slope_at(size))

    def log_slope(self, y: Array, dy: Array) -> Array:
        """log |η′|."""
        return self._log_slope_at(self._size(y, dy))

    def _size(self, y: Array, dy: Array) -> Array:
        """The coordinate of Y: its logarithm, unless it is a logarithm itself."""
        return self._inverse.source.of(*self._unsigned(y, dy))

    def _unsigned(self, y: Array, dy: Offset) -> tuple[Array, Offset]:
        return (y, dy) if self.sign > 0 else (-y, -dy)

    def _log_slope_at(self, size: Array) -> Array:
        f = self._inverse
        power = f.factor * f.target.is_log - f.source.is_log
        return np.asarray(power * size + np.log(abs(f.factor)))

    def log_tail(self, y: Array, dy: Array, upper: bool) -> Array:
        """The log probability of the part of the branch on which Y > y, or Y ≤ y."""
        is_outer = (upper == (self.sign > 0)) == (self.forward.factor > 0)
        tail = partial(self.law.log_tail, upper=True) if is_outer else self._log_inner
        return self._at_root(tail, y, dy, self._size(y, dy))

    @lazy
    def _zero_end(self) -> Endpoints:
        return endpoints(self.law, self._zero)

    def _log_inner(self, z: Array, dz: Array) -> Array:
        if self._is_whole:
            return self.law.log_tail(z, dz, False)
        zero = take(self._zero_end, np.zeros(len(z), dtype=int))
        return log_mass_between(self.law, zero, endpoints(self.law, z, dz))

    def expect(self, weight: Weight, within: tuple[float, float], points: Array) -> Expectation:
        """The branch's part of an expectation, under the law of X, where nothing has overflowed."""
        f, ends = self.forward, self.place(np.array(self.support))

        def of_z(z: Array, log_size: Array) -> tuple[Array, Array]:
            y, logs = self.place(z), f.factor * (log_size if f.source.is_log else z)
            if not f.target.is_log:
                y = np.where(np.isfinite(z), y, logs)
                return weight(y, np.log(np.abs(y)))
            is_float = (np.abs(y) > SMALL) | bool(f.target.origin)
            return weight(y, np.where(is_float & np.isfinite(y), np.log(np.abs(y)), logs))

        kept = np.clip(ends, *within)
        if kept[0] == kept[1]:
            return Expectation(0.0, 0.0)
        whole = np.where(np.equal(self.support, self.law.support), EVERYWHERE, self.support)
        lo, hi = np.where(kept == ends, whole, self.root(kept)[0])
        points = points[(points > kept.min()) & (points < kept.max())]
        return self.law.expect(of_z, (lo, hi), self.root(points)[0])

    def root(self, y: Array, dy: Offset = 0.0) -> tuple[Array, Array]:
        """η(y), as a value of `law`."""
        return self._inverse(*self._unsigned(y, dy))

    def _at_root(self, function: OfPoints, y: Array, dy: Array, size: Array) -> Array:
        logs, f = function(*self.root(y, dy)), self._inverse
        if f.target.is_log:
            u = f.factor * size
            if len(far := np.flatnonzero((np.abs(u) > LAST_LOGS[-1]) & np.isfinite(u))):
                _, before, last = self._at_last_floats(function)[:, (u[far] > 0).astype(int)]
                steps = (np.abs(u[far]) - LAST_LOGS[-1]) / (LAST_LOGS[-1] - LAST_LOGS[-2])
                logs[far] = np.fmax(last + (last - before) * steps, -np.inf)
        return logs

    def _at_last_floats(self, function: OfPoints) -> Array:
        """A function where |X| is exp(∓`LAST_LOGS`), in shape (3, 2)."""
        x = np.exp(np.outer(LAST_LOGS, [-1, 1]).ravel())
        z = x + self._zero
        return function(z, np.where(x < EPS * np.abs(z), x, 0.0)).reshape(3, 2)

    def at_end_of_floats(self) -> tuple[float, float]:
        """The log mass per e-fold where X or Y leaves the floats; and that of it which is in doubt.

        It is in doubt where the density of X is no power law.
        """
        mass, doubt, target = [-np.inf], [-np.inf], self.forward.target
        if is_costly(self.law.hints):
            # Its far tails would take long, so it is judged by its marks.
            z = self.law.hints.marks
            z = z[z > self._zero[0]]
            sizes = self.forward.source.of(z) * max(abs(self.forward.factor), 1)
            return (-np.inf if (np.abs(sizes) < PLAIN_LOG).all() else 0.0), -np.inf
        if self.forward.source.is_log:
            logs = self._at_last_floats(self.law.logpdf) + np.outer(LAST_LOGS, [-1, 1])
            mass += [*logs[-1]]
            doubt += [*logs[-1, np.abs(np.diff(logs, 2, axis=0)[0]) > 1e-10]]
        if target.is_log:
            size = np.exp(LAST_LOGS[-1] * np.array([-1, 1]))
            y = self.sign * (size - target.origin)
            dy = self.sign * np.where(size < EPS * np.abs(y), size, 0.0)
            mass += [*self.log_density(y, dy) + np.log(size)]
        return float(np.nanmax(mass)), float(np.nanmax(doubt))


class ElementaryLaw(LogTailLaw, ContinuousLaw):
    """f(X), for a law without point masses.

    Parameters
    ----------
    parity
        f(−x) / f(x): 1 or −1; or 0 if f has no value at a negative x, whose mass is then dropped.
        For an exponential it is 0.

    Attributes
    ----------
    dropped
        The probability that f has no value.
    beyond_floats
        Roughly, the log probability of the values of X or of Y that are no floats.
    """

    def __init__(self, base: Law, f: LogLinear, parity: int) -> None:
        self._base, self.accuracy = base, base.accuracy
        zero, (lo, hi) = -f.source.origin if f.source.is_log else -np.inf, base.support
        sides = [(1, 1)] * (hi > zero) + [(-1, parity)] * (lo < zero and parity != 0)
        self._branches = branches = [ElementaryBranch(base, f, *side) for side in sides]
        self.dropped = float(base.cdf(np.array([zero]))[0]) if lo < zero and not parity else 0.0
        self._log_total = float(np.log1p(-self.dropped))
        self._ends = np.concatenate([one.place(np.array(one.support)) for one in branches])
        self.support = float(self._ends.min()), float(self._ends.max())
        images = [one.place(one.singular) for one in branches]
        singular = np.unique(np.concatenate([self._ends, *images]))
        self.singular = singular[np.isfinite(singular)]
        self.beyond_floats, self._doubt = np.max([b.at_end_of_floats() for b in branches], axis=0)
        # Each call of a law that was folded has much overhead, which a table would spare.
        least = 0 if base.bulk is base else CHEAP_COST
        self.hints.cost = len(branches) * BRANCH_COST + max(base.hints.cost, least)

    def errors(self) -> ErrorModel:
        return self._base.errors().mapped(self._mapped_source) + exact_down_to(self._doubt)

    def _mapped_source(self, source: LocalErrorSource) -> LocalErrorSource:
        def log_error(quantity: Quantity, y: Array) -> Array:
            def of_branch(one: ElementaryBranch, y: Array, dy: Array) -> Array:
                logs = source.log_error(quantity, one.side * one.root(y)[0])
                return logs + one.log_slope(y, dy) if quantity is Quantity.DENSITY else logs

            return self._log_sum(of_branch, y, np.zeros(len(y)))

        return source.mapped(log_error)

    @property
    def hints(self) -> Hints:
        return _ElementaryHints(self)

    def _log_sum(
        self,
        term: Callable[[ElementaryBranch, Array, Array], Array],
        y: Array,
        dy: Array,
        upper: bool | None = None,
    ) -> Array:
        """The sum over the branches in I(y). For a tail, a branch that lies in it counts whole."""
        terms = []
        for one in self._branches:
            if (at := one.reaches(y, dy)).all():
                logs = term(one, y, dy)
            else:
                logs = np.full(len(y), one.log_mass if upper == (one.sign > 0) else -np.inf)
                logs[at] = term(one, y[at], dy[at])
            terms.append(np.fmax(logs, -np.inf))
        total = reduce(np.logaddexp, terms)
        return np.asarray(np.where(np.isnan(y), np.nan, total) - self._log_total)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        density = partial(self._log_sum, ElementaryBranch.log_density)
        return with_limits(density, self.singular, y, dy)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        def log_tail(y: Array, dy: Array, upper: bool) -> Array:
            term = partial(ElementaryBranch.log_tail, upper=upper)
            return np.asarray(np.minimum(self._log_sum(term, y, dy, upper), 0))

        logs = log_tail(y, dy := offsets(y, dy), upper)
        if len(self._branches) == 1 and not self.dropped:
            return logs
        return refined_near_one(logs, lambda at: np.exp(log_tail(y[at], dy[at], not upper)))

    def _values(self, z: Array) -> Array:
        y = np.full(len(z), np.nan)
        for one in self._branches:
            on = one.side * z >= one.support[0]
            y[on] = one.place(one.side * z[on])
        return y

    def direct_sample(self, size: int, random: Random) -> Array | None:
        return None if (z := self._base.direct_sample(size, random)) is None else self._values(z)

    def quantile(self, p: Array, upper: bool) -> Array:
        one, *others = self._branches
        if others or self.dropped:
            return super().quantile(p, upper)
        return one.place(one.law.quantile(p, upper == (one.sign * one.forward.factor > 0)))

    @lazy
    def quartiles(self) -> Array:
        one = max(self._branches, key=lambda one: one.log_mass)
        if one.log_mass > -1e-4:
            return np.sort(one.place(one.law.quartiles))
        first, median, third = self._base.quartiles
        steps = np.linspace(-3, 3, 160 if self._base.hints.cost <= CHEAP_COST else 40)
        guesses = self._values(median + (third - first) / 2 * np.sinh(steps))
        return find_quartiles(self.cdf, self.pdf, self.support, np.unique(guesses))

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        f = self._branches[0].forward
        # Beside 0, a value of X may have too few digits for its logarithm or a negative power.
        is_steep = f.factor < 0 if f.target.is_log else not is_costly(self._base.hints)
        if f.source.is_log and is_steep and any(one.nears_zero() for one in self._branches):
            main = max(self._branches, key=lambda one: one.log_mass)
            if f.factor < 0 and (clear := main.clear_of_zero()):
                # So remote a pole is left out of every expectation.
                return main.expect(weight, tuple(np.clip(within, *clear)), points)
            found = super().expect(weight, within, points)
            # A negative power of X is unbounded only at its pole.
            is_pole = f.factor < 0 and not np.isfinite(found.value)
            return found._replace(diagnosis=at_pole(np.zeros(1))) if is_pole else found
        parts = [one.expect(weight, within, points) for one in self._branches]
        return Expectation.mixed(np.full(len(parts), np.exp(-self._log_total)), parts)


class _ElementaryHints(NumericalHints):
    _law: ElementaryLaw

    @lazy
    def features(self) -> Features | None:
        """Those of X, taken through f; and the measured ones at the ends of the branches."""
        law, groups = self._law, []
        if is_costly(law._base.hints):
            return None
        of_base = features_of(law._base)
        for one in law._branches:
            own = one.own(of_base)
            left, place, right = (one.place(own.place + k * own.width) for k in (-1, 0, 1))
            mapped = own._replace(
                place=place, width=np.fmin(*np.abs([left - place, right - place]))
            )
            # The central cluster stands for a lone hump of X.
            is_lone = (own.order == 0) & (len(law._base.hints.clusters[0]) == 1)
            kept = (own.width == 0) | (mapped.width > 0) & ~is_lone
            groups.append(take(mapped, kept & np.isfinite(place + mapped.width)))
        known = joined(*groups)
        ends = np.setdiff1d(law._ends, known.place[known.width == 0])
        central = self.central_cluster
        if np.isfinite(ends).any():
            # Their neighbours show how much room there is beside them.
            near = np.searchsorted(law.singular, ends) + np.c_[[-1, 0, 1]]
            sharp = measured(law.logpdf, law.singular.take(near.ravel(), mode="clip"), *central)
            known = joined(known, take(sharp, np.isin(sharp.place, ends) & (sharp.width == 0)))
        return pruned(joined(known, clusters(*central)), tuple(law._ends))

    @lazy
    def marks(self) -> Array:
        law = self._law
        y = np.append(law._values(law._base.hints.marks), law.singular)
        return np.unique(y[np.isfinite(y)])
