"""The likelihood of an outcome, carried back through the steps of a model to one variable.

Each step is v = h(u, r), with r independent of u. If ℓ(v) is the likelihood of the step's result,
that of u is the mean of ℓ(h(u, r)) over r. It is tabulated, and handed to the step before.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from .._expression.calculus import derivative
from .._expression.graph import Node, X, parameter
from .._expression.program import Program
from .._laws.densities.interpolated import InterpolatedLaw
from .._laws.discrete.listed import ListedLaw
from .._laws.error_model import exact_down_to
from .._laws.integrals.features import breaks_of, measured
from .._laws.interface import NO_POINTS, Law, Part
from .._laws.intervals import endpoints, log_mass_between
from .._laws.posterior import humps
from .._laws.wrappers.forwarding import InexactLaw
from .._laws.wrappers.mixture import pooled
from .._numerics.arrays import BLOCK, Array, among, in_blocks, nearest
from .._numerics.cache import lazy
from .._numerics.extrapolation import PowerLaw
from .._numerics.integrals import log_add, log_integrals
from .._numerics.limits import LogDensity
from .._numerics.work import spend
from .._several.calls import has_black_box
from .._several.many.crossings import Grid, Levels, LineCrossings, crossings
from .outcome import SeenOutcome

#: In a step, u is this parameter and r is X.
INNER = parameter("inner")
# What tables and integrals aim for. A posterior is exact in tails down to exp(POSTERIOR_LEAST_LOG).
LIKELIHOOD_ACCURACY, POSTERIOR_LEAST_LOG = 2e-10, -42.0
# A variable is followed out to this log tail, beyond that of the outcome.
WINDOW_LOG_TAIL = -68.0
# A table of ℓ stays above this log share of the evidence, which hides the edges of that window.
LIKELIHOOD_FLOOR = -58.0
# The accuracy of the scan that shows where a table is needed.
SCAN_ACCURACY = 1e-2
# Lines are sampled at this step in the normal score. Every few samples start a panel.
LINE_STEP, SAMPLES_PER_PANEL = 0.25, 4
# Within this share of its scale from a singular value, a likelihood is continued as a power law.
POWER_LAW_SHARE = 1e-6
# The scores of a table's own quantiles at which later integrals are cut.
CUT_SCORES = np.array([-6, -3.5, -1.5, 0, 1.5, 3.5, 6])
# The step of the differences of a black box, over the width of a cell of its line.
DIFFERENCE_SHARE = 4e-3


class Likelihood(NamedTuple):
    """log ℓ; where it is not smooth; and values that show where it changes.

    If `log` is None, ℓ is 1 on the closed interval `singular`; or, with `log_masses`, it is a sum
    of delta functions at those values.
    """

    log: Callable[[Array], Array] | None
    singular: Array
    marks: Array = NO_POINTS
    log_masses: Array = NO_POINTS

    @property
    def is_value(self) -> bool:
        return len(self.log_masses) > 0

    @staticmethod
    def of(seen: SeenOutcome) -> "Likelihood":
        """That of Y itself."""
        if seen.is_value:
            return Likelihood(None, np.array([seen.lo]), log_masses=np.zeros(1))
        return Likelihood(None, np.array([seen.lo, seen.hi]))


class _Axis:
    """A variable at evenly spaced scores t, and straight between them."""

    def __init__(self, law: Law, log_probability: float) -> None:
        reach = min(-special.ndtri_exp(WINDOW_LOG_TAIL + log_probability), 37)
        self.grid = Grid(LINE_STEP, reach, 1e-12, 1e-15)
        self.t = (np.arange(self.grid.size) - self.grid.size / 2 + 0.5) * LINE_STEP
        tails = special.ndtr(self.t[self.t < 0])
        self.x = np.append(law.quantile(tails, False), law.quantile(tails[::-1], True))
        self.x = np.nan_to_num(np.maximum.accumulate(self.x))

    def __call__(self, t: Array) -> Array:
        return np.asarray(np.interp(t, self.t, self.x))

    def roots(
        self, g: Callable[[Array, Array], Array], others: Array, levels: Levels
    ) -> LineCrossings:
        """Where g(other, x) passes the levels, with x in place of t."""
        spend(len(others) * self.grid.size)
        found = crossings(
            lambda line, t: g(others[line], self(t)), np.full(len(others), 0.5), levels, self.grid
        )
        return found._replace(t=self(found.t))

    def slope(self, g: Callable[[Array], Array], x: Array) -> Array:
        """Central differences of the fourth order, which keep within the axis."""
        cell = np.clip(np.searchsorted(self.x, x), 1, len(self.x) - 1)
        step = DIFFERENCE_SHARE * np.diff(self.x)[cell - 1]
        near, far = (g(x + k * step) - g(x - k * step) for k in (1, 2))
        return np.asarray((8 * near - far) / (12 * step))


class BackwardStep:
    """The likelihood of u, given that of h(u, r)."""

    def __init__(
        self, h: Node, prior: Law, other: Law, later: Likelihood, seen: SeenOutcome
    ) -> None:
        self._node, self._program, self._later = h, Program([h], [X, INNER]), later
        self._prior, self._other, self._log_evidence = prior, other, seen.log_evidence
        self._own = _Axis(_smooth_part(prior) or prior, seen.log_probability)
        self._atoms, self._density = other.atoms, _smooth_part(other)
        self._axis = self._density and _Axis(self._density, seen.log_probability)
        ends = later.singular
        if later.log is None and not later.is_value:
            ends = np.array([np.nextafter(ends[0], -np.inf), ends[1]])
        self._ends = np.extract(np.isfinite(later.singular), ends)

    def _h(self, u: Array, r: Array) -> Array:
        return self._program(*np.broadcast_arrays(r, u))[0]

    def _levels(self, y: Array) -> Levels:
        return Levels(y, np.full(len(y), not self._later.is_value))

    def _log_slope(self, by: Node, axis: _Axis, u: Array, r: Array) -> Array:
        if not has_black_box(self._node):
            slope = Program([derivative(self._node, by)], [X, INNER])(r, u)[0]
        elif by is X:
            slope = axis.slope(lambda r: self._h(u, r), r)
        else:
            slope = axis.slope(lambda u: self._h(u, r), u)
        return np.asarray(np.log(np.abs(slope)))

    def log(self, u: Array, rtol: float = LIKELIHOOD_ACCURACY) -> Array:
        """log ℓ(u)."""
        return in_blocks(partial(self._log, rtol), u, size=BLOCK // 16)

    def _log(self, rtol: float, u: Array) -> Array:
        logs, later, (values, masses) = np.full(len(u), -np.inf), self._later, self._atoms
        if len(values) and not later.is_value:
            spend(len(u) * len(values))
            v = self._h(u[:, None], values).ravel()
            lo, hi = (-np.inf, np.inf) if later.log else later.singular
            terms = later.log(v) if later.log else np.log(1.0 * ((lo <= v) & (v <= hi)))
            logs = special.logsumexp(terms.reshape(len(u), -1), 1, masses)
        if self._density and self._axis:
            mean = partial(self._mean, rtol)
            method = self._at_value if later.is_value else mean if later.log else self._within
            share = np.log1p(-masses.sum())
            logs = np.logaddexp(logs, share + method(u, self._density, self._axis))
        return np.asarray(np.fmax(logs, -np.inf))

    def _at_value(self, u: Array, law: Law, axis: _Axis) -> Array:
        roots = axis.roots(self._h, u, self._levels(self._ends))
        terms = law.logpdf(roots.t) - self._log_slope(X, axis, u[roots.line], roots.t)
        terms += self._later.log_masses[roots.level]
        return log_add(np.full(len(u), -np.inf), roots.line, np.fmax(terms, -np.inf))

    def _stretches(self, u: Array, axis: _Axis, levels: Array, cuts: Array) -> tuple[Array, ...]:
        """The parts into which roots and some cuts divide each line: its index, and their ends."""
        roots = axis.roots(self._h, u, self._levels(levels))
        line = np.append(roots.line, np.arange(len(u)).repeat(len(cuts)))
        order = np.lexsort((r := np.append(roots.t, np.tile(cuts, len(u))), line))
        line, r = line[order], r[order]
        at = np.flatnonzero((np.diff(line) == 0) & (np.diff(r) > 0))
        return line[at], r[at], r[at + 1]

    def _within(self, u: Array, law: Law, axis: _Axis) -> Array:
        line, a, b = self._stretches(u, axis, self._ends, axis.x[[0, -1]])
        (lo, hi), v = self._later.singular, self._h(u[line], a + 0.4142 * (b - a))
        line, a, b = (one[(lo <= v) & (v <= hi)] for one in (line, a, b))
        terms = log_mass_between(law, endpoints(law, a), endpoints(law, b))
        return log_add(np.full(len(u), -np.inf), line, terms)

    def _mean(self, rtol: float, u: Array, law: Law, axis: _Axis) -> Array:
        later, breaks = self._later, np.clip(breaks_of(law), *axis.x[[0, -1]])
        cuts = np.unique([*axis.x[::SAMPLES_PER_PANEL], axis.x[-1], *breaks])
        line, a, b = self._stretches(u, axis, np.union1d(later.singular, later.marks), cuts)

        def integrand(panel: Array, r: Array) -> Array:
            assert later.log is not None
            logs = later.log(self._h(u[line[panel]], r).ravel()) + law.logpdf(r.ravel())
            return np.where(logs < np.inf, logs, -np.inf).reshape(r.shape)

        none = np.full(len(u), -np.inf)
        return log_integrals(integrand, line, a, b, none, rtol)[0]

    @lazy
    def _scan(self) -> Array:
        """Values of u on the scale of its prior, and on that of the likelihood."""
        own, axis, later = self._own, self._axis, self._later
        r = np.concatenate([axis.x[::2] if axis else NO_POINTS, breaks_of(self._other)])
        levels = self._levels(np.union1d(self._ends, later.marks))
        u = np.union1d(own.x, own.roots(lambda r, u: self._h(u, r), r, levels).t)
        return np.union1d(u[[0, -1]], np.linspace(u[:-1], u[1:], 5)[1::2])

    def _pattern(self, u: Array) -> Array:
        """A number that changes wherever a root appears, or passes a singular value of r."""
        levels, breaks = self._levels(self._ends), breaks_of(self._other)
        found = levels.below(self._h(u[:, None], self._atoms.values)).sum(axis=1)
        if self._axis and len(self._ends):
            roots = self._axis.roots(self._h, u, levels)
            # A root that leaves through an endless tail changes nothing.
            weights = (1 + roots.level) * (np.pi + np.searchsorted(breaks, roots.t))
            is_bounded = np.isfinite(self._other.support)
            found = found + np.bincount(roots.line, weights, len(u)) + is_bounded[0] * roots.start
        return np.asarray(np.round(found, 6))

    def _singular(self, scan: Array, is_seen: Array) -> Array:
        """Where the `_pattern` changes beside a point of the scan that has mass, by bisection."""
        pattern = self._pattern(scan)
        at = np.flatnonzero((np.diff(pattern) != 0) & (is_seen[:-1] | is_seen[1:]))
        lo, hi, left = scan[at], scan[at + 1], pattern[at]
        while len(go := np.flatnonzero(hi - lo > 2e-16 * (np.abs(lo) + np.diff(scan)[at]))):
            u = np.linspace(lo[go], hi[go], 17)
            is_past = self._pattern(u[1:-1].ravel()).reshape(15, -1) != left[go]
            first = np.argmax(np.vstack([is_past, np.ones(len(go), dtype=bool)]), axis=0)
            new = u[np.array([first, first + 1]), np.arange(len(go))]
            if np.array_equal(new, [lo[go], hi[go]]):
                break
            lo[go], hi[go] = new
        # 0 is the commonest singular value, and the only one with digits beside it.
        return np.unique(np.where(np.abs(hi) < 1e-12 * np.diff(scan)[at], 0.0, hi))

    def _weighted(
        self, log_weight: LogDensity, law: Law, support: tuple[float, float], floor: float
    ) -> tuple[InterpolatedLaw, float] | None:
        """The table of ℓ times a density, which has a law's breaks; and the log of its factor."""
        scan, (lo, hi) = self._scan, support
        logs = np.fmax(self.log(scan, SCAN_ACCURACY) + log_weight(scan, 0 * scan), -np.inf)
        masses = np.where(logs < np.inf, logs + np.log(np.gradient(scan)), -np.inf)
        if not (total := float(special.logsumexp(masses))) > -np.inf:
            return None
        centres, widths = humps(scan, np.where(logs < np.inf, logs, -np.inf), -POSTERIOR_LEAST_LOG)
        is_kept = masses > total + POSTERIOR_LEAST_LOG / 4
        spread = np.ptp(scan[is_kept]) / 8 or widths.min()
        # Points crowd at a singular value, so that those beside it have no mass of their own.
        heavy = scan[masses > total + POSTERIOR_LEAST_LOG - 5]
        own = self._singular(scan, np.abs(scan - heavy[nearest(heavy, scan)]) < spread / 4)
        breaks = breaks_of(law)
        if len(breaks) and len(own):
            beside = breaks[nearest(breaks, own)]
            own = np.unique(np.where(np.abs(own - beside) < 1e-11 * spread, beside, own))
        log_likelihood = _continued(self.log, own, spread)

        def logpdf(u: Array, du: Array) -> Array:
            logs, inside = np.full(len(u), -np.inf), (u >= scan[0]) & (u <= scan[-1])
            inside |= np.where(u < scan[0], support[0] > -np.inf, support[1] < np.inf)
            u, du = u[inside], du[inside]
            logs[inside] = np.logaddexp(log_likelihood(u, du), floor) + log_weight(u, du) - total
            return np.asarray(np.fmax(logs, -np.inf))

        # Beside a singular value a hump is only its peak.
        singular, seen = np.union1d(own, breaks), scan[logs > -np.inf]
        lo = max(lo, own[0]) if len(own) and own[0] <= seen[0] and logs[0] == -np.inf else lo
        hi = min(hi, own[-1]) if len(own) and own[-1] >= seen[-1] and logs[-1] == -np.inf else hi
        singular = singular[(singular >= lo) & (singular <= hi)]
        features = measured(logpdf, singular, centres, np.maximum(widths, spread / 100))
        least = InexactLaw(ListedLaw(np.zeros(1), np.zeros(1)), exact_down_to(POSTERIOR_LEAST_LOG))
        return InterpolatedLaw(logpdf, features, (lo, hi), LIKELIHOOD_ACCURACY, [least]), total

    def _deltas(self) -> tuple[Array, Array]:
        """The delta functions in ℓ(u) from the point masses of r: their places and log masses."""
        values, masses = self._atoms
        roots = self._own.roots(lambda r, u: self._h(u, r), values, self._levels(self._ends))
        logs = np.log(masses[roots.line]) + self._later.log_masses[roots.level]
        return roots.t, logs - self._log_slope(INNER, self._own, roots.t, values[roots.line])

    def likelihood(self) -> Likelihood | None:
        """ℓ(u) from a table, or None if it is nowhere seen. A Cauchy weight gives it a mass."""
        prior = _smooth_part(self._prior)
        if prior is None:
            return Likelihood(self.log, NO_POINTS)
        if self._later.is_value and self._density is None:
            if (deltas := ListedLaw(*self._deltas())).log_total == -np.inf:
                return None
            return Likelihood(None, deltas.values, log_masses=deltas.logs + deltas.log_total)
        first, median, third = prior.quartiles

        def log_weight(u: Array, du: Array | float = 0.0) -> Array:
            return np.asarray(-2 * np.log(np.hypot(u - median, third - first)))

        # Beyond the scan the prior has no mass to speak of, and ℓ is taken to stay level.
        lo, hi = np.where(np.isfinite(prior.support), prior.support, self._scan[[0, -1]])
        floor = self._log_evidence + LIKELIHOOD_FLOOR
        if (found := self._weighted(log_weight, prior, (lo, hi), floor)) is None:
            return None
        table, total = found
        atoms = self._prior.atoms.values
        at_atoms = self.log(atoms)

        def log(u: Array) -> Array:
            near = np.clip(u, lo, hi)
            logs = table.logpdf(near) + (table.log_total + total) - log_weight(near)
            hit = among(u, atoms)
            logs[hit] = at_atoms[np.searchsorted(atoms, u[hit])]
            return np.asarray(np.fmax(logs, -np.inf))

        marks = table.quantile(special.ndtr(CUT_SCORES), False)
        return Likelihood(log, table.singular, np.unique(marks))

    def posterior(self) -> list[Part]:
        """The parts of the law of u given the outcome, weighted by their shares of its evidence."""
        parts = []
        for weight, law in pooled(self._prior):
            if not law.has_density:
                values, masses = law.atoms
                listed = ListedLaw(values, np.log(masses) + self.log(values))
                parts.append(Part(weight + listed.log_total, listed))
                continue
            is_smooth = self._axis or not self._later.is_value
            if is_smooth and (found := self._weighted(law.logpdf, law, law.support, -np.inf)):
                table, log_factor = found
                parts.append(Part(weight + table.log_total + log_factor, table))
            if self._later.is_value and len(self._atoms.values):
                u, logs = self._deltas()
                listed = ListedLaw(u, logs + law.logpdf(u))
                parts.append(Part(weight + listed.log_total, listed))
        return [part for part in parts if part.log_weight > -np.inf]


def _smooth_part(law: Law) -> Law | None:
    return next((part.law for part in pooled(law) if part.law.has_density), None)


def _continued(log: Callable[[Array], Array], singular: Array, spread: float) -> LogDensity:
    """A function of u + du, which is a power law beside singular values, where u is too coarse."""
    if not len(singular):
        return lambda u, du: log(u)
    gaps = np.diff(singular, prepend=-np.inf, append=np.inf)
    reach = POWER_LAW_SHARE * np.minimum(np.minimum(gaps[:-1], gaps[1:]), spread)
    reach = np.maximum(reach, 1e3 * np.spacing(np.abs(singular)))
    near = singular + np.multiply.outer([[-1, 1], [-2, 2]], reach)
    distances, logs = np.abs(near - singular), log(near.ravel()).reshape(near.shape)

    def continued(u: Array, du: Array) -> Array:
        k = nearest(singular, u)
        offset = (u - singular[k]) + du
        is_near, found = np.abs(offset) < reach[k], np.empty(len(u))
        found[~is_near] = log(u[~is_near])
        side, k = (offset[is_near] > 0).astype(int), k[is_near]
        law = PowerLaw(distances[:, side, k], logs[:, side, k], log=True)
        found[is_near] = law(np.maximum(np.abs(offset[is_near]), 1e-300))
        return np.asarray(np.fmax(found, -np.inf))

    return continued
