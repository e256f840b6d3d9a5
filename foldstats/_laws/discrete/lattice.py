"""g(K) for a distribution on the integers: its bulk is listed, and its far tails are summed."""

from functools import partial

import numpy as np

from ..._errors import UndefinedError
from ..._folding.pieces import Status
from ..._maps.chain import Chain
from ..._numerics import budget
from ..._numerics.arrays import EPS, HUGE, TINY, Array, Offset, in_blocks, level_of, offsets, take
from ..._numerics.cache import lazy
from ..._numerics.integrals import log_add
from ..._numerics.quadrature import integrate
from ..._numerics.roots import middle_float
from ..error_model import EXACT, ErrorModel, overall
from ..integrals.partition import MAX_DROPPED
from ..interface import EVERYWHERE, NO_POINTS, Atoms, Expectation, Part, Random, Weight
from ..numerical import LogTailLaw
from ..quantiles import by_smaller_tail
from .counts import Counts, cubic, split_runs
from .listed import STEP_RTOL, ListedLaw, PointMassLaw, mapped
from .runs import Runs, cut_at_level, runs_of, runs_of_tails, turning_integer

# Integers listed on each side of the centre: at first, and at most.
FIRST_LISTED, MAX_LISTED = 64, 2**16
# The fall in log pmf at which the list ends: for a formula, and for a black box, whose values are
# costly and may fail far out.
FORMULA_DROP, BLACK_BOX_DROP = 700, 60
# Points per block in the far tails, to bound memory. Each takes a few thousand values of the pmf.
FAR_TAIL_BLOCK = 256


class LatticeLaw(LogTailLaw, PointMassLaw):
    """The law of a chain's values at a random integer, given that its conditions hold.

    Attributes
    ----------
    log_total
        The logarithm of the probability of the conditions. If it is −inf, the law must not be used.
    """

    def __init__(self, counts: Counts, chain: Chain, weight: float = 1.0) -> None:
        self._counts, self._chain, self._errors = counts, chain, EXACT
        self.accuracy = max(chain._accuracy, budget.FULL_ACCURACY)
        k, logs = self._bulk_integers()
        # Do not list outer k where g overflows: the tail sums use them to detect divergence.
        infinite = np.isinf(chain._outcomes(k)[0]) & (np.abs(k - counts.centre) > 2)
        outer = [np.logical_and.accumulate(infinite[::step])[::step] for step in (1, -1)]
        overflow = (outer[0] | outer[1]) & ~infinite.all()
        k, logs = k[~overflow], logs[~overflow]
        self._window = float(k[0]), float(k[-1])
        self._listed = ListedLaw(*mapped(chain, k, logs, weight))
        tails = np.array([[counts.lo, k[0] - 1], [k[-1] + 1, counts.hi]])
        self._tails = tails[(tails[:, 0] <= tails[:, 1])]
        # Overestimate the far tails' mass. Their runs are found only if that estimate could matter.
        inner = np.clip(self._tails, k[0] - 1, k[-1] + 1)[:, 0]
        guesses = counts.logpmf(inner) + np.log(1e3 * (len(k) + np.abs(inner)))
        self._log_rest = np.max(guesses, initial=-np.inf)
        self.log_total = self._listed.log_total
        if self._log_rest > self.log_total + np.log(EPS * self.accuracy):
            self._check_runs(weight)
            self._log_rest = np.logaddexp.reduce(self._known[1], initial=-np.inf)
        self.log_total = float(np.logaddexp(self.log_total, self._log_rest))
        self.unlisted = float(np.exp(self._log_rest - self.log_total))
        self._log_listed = self._listed.log_total - self.log_total

    def _bulk_integers(self) -> tuple[Array, Array]:
        counts, chain, centre = self._counts, self._chain, self._counts.centre
        if chain._conditions:
            # The chain's conditions may hold only far out: centre on the likeliest allowed run end.
            sides = (runs_of(counts, chain, centre, end) for end in (counts.lo, counts.hi))
            allowed = [take(runs, runs.status != Status.EXCLUDED) for runs in sides]
            ends = np.concatenate([np.append(runs.first, runs.last) for runs in allowed])
            ends = ends[np.isfinite(ends)]
            centre = ends[np.argmax(counts.logpmf(ends))] if len(ends) else centre
        exact = all(stage._accuracy <= budget.FULL_ACCURACY for stage in chain.stages)
        reach, drop = FIRST_LISTED, FORMULA_DROP if exact else BLACK_BOX_DROP
        while True:
            k = np.arange(max(centre - reach, counts.lo), min(centre + reach, counts.hi) + 1)
            logs = np.fmax(counts.logpmf(k), -np.inf)
            kept = np.flatnonzero(logs >= logs[k == centre] - drop)
            open_ended = np.abs(k[kept] - centre).max() > 0.9 * reach
            if reach == MAX_LISTED or not open_ended:
                return k[kept[0] : kept[-1] + 1], logs[kept[0] : kept[-1] + 1]
            reach *= 4

    def _log_sums(self, first: Array, last: Array) -> Array:
        sums = partial(self._counts.log_sums, rtol=self.accuracy)
        return in_blocks(sums, first, last, size=FAR_TAIL_BLOCK)

    @lazy
    def _runs(self) -> tuple[Runs, Array]:
        """The runs of both far tails, and the logarithms of their masses."""
        outward = [tail if tail[0] > self._window[1] else tail[::-1] for tail in self._tails]
        runs = runs_of_tails(self._counts, self._chain, outward)
        return runs, self._log_sums(runs.first, runs.last)

    @lazy
    def _known(self) -> tuple[Runs, Array]:
        runs, logs = self._runs
        known = (runs.status <= Status.RISING) & (logs > -np.inf)
        return take(runs, known), logs[known]

    def _check_runs(self, weight: float) -> None:
        runs, logs = self._runs
        total = np.logaddexp.reduce(logs[runs.status != Status.EXCLUDED], initial=self.log_total)
        for status in (Status.UNDEFINED, Status.UNRESOLVED):
            lost = np.flatnonzero(runs.status == status)
            if (mass := weight * np.exp(logs[lost] - total).sum()) > MAX_DROPPED:
                worst = lost[np.argmax(logs[lost])]
                place = f"the integers in [{runs.first[worst]:.10g}, {runs.last[worst]:.10g}]"
                advice = "Leave them out with domain=(a, b)."
                if status == Status.UNDEFINED:
                    raise UndefinedError(
                        f"g has no finite value at {place}, where X has a mass of {mass:.3g}. "
                        + advice
                    )
                cause = f"g has too many branches to follow on {place}. {advice}"
                self._errors = overall(mass, cause)

    def errors(self) -> ErrorModel:
        return self._errors

    def through(self, chain: Chain, weight: float) -> Part:
        law = LatticeLaw(self._counts, self._chain.then(chain), weight)
        return Part(law.log_total - self.log_total, law)

    # Probabilities

    def _completed(self, logs: Array, low: Array, high: Array) -> Array:
        """Log P(low < Y ≤ high): the listed part `logs`, plus the far tails where they matter."""
        logs = logs + self._log_listed
        small = np.flatnonzero(logs + np.log(EPS) < self._log_rest - self.log_total)
        if len(small):
            rest = in_blocks(self._log_rest_between, low[small], high[small], size=FAR_TAIL_BLOCK)
            logs[small] = np.logaddexp(logs[small], rest - self.log_total)
        return logs

    def _log_rest_between(self, low: Array, high: Array) -> Array:
        runs, logs = self._known
        least, most = runs.y.min(axis=1), runs.y.max(axis=1)
        above = (most > low[:, None]) | (low[:, None] == -np.inf)
        point, run = np.nonzero(above & (least <= high[:, None]) & (low < high)[:, None])
        some, terms = take(runs, run), logs[run]
        rising, ends = some.y[:, 0] <= some.y[:, 1], np.array([some.first, some.last])
        cuts = (least[run] <= low[point]) & (low[point] > -np.inf), most[run] > high[point]
        for is_high, (level, cut) in enumerate(zip((low, high), cuts, strict=True)):
            at = np.flatnonzero(cut)
            k = turning_integer(self._chain, take(some, at), level[point[at]])
            is_last = rising[at] == is_high
            ends[is_last.astype(int), at] = k + ~is_last
        partly = cuts[0] | cuts[1]
        terms[partly] = self._log_sums(ends[0, partly], ends[1, partly])
        return log_add(np.full(len(low), -np.inf), point, terms)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        y = level_of(y, offsets(y, dy))
        beyond = np.full(len(y), np.inf if upper else -np.inf)
        low, high = (y, beyond) if upper else (beyond, y)
        logs = self._completed(self._listed.log_tail(y, 0.0, upper), low, high)
        return np.asarray(np.minimum(logs, 0))

    def log_pmf(self, y: Array) -> Array:
        logs = self._completed(self._listed.log_pmf(y), np.nextafter(y, -np.inf), y)
        return np.where(np.isinf(y), -np.inf, logs)

    def pmf(self, y: Array) -> Array:
        return np.asarray(np.exp(self.log_pmf(y)))

    def quantile(self, p: Array, upper: bool) -> Array:
        return by_smaller_tail(self, p, upper, partial(self._quantile, upper))

    def _quantile(self, asked_upper: bool, p: Array, upper: bool) -> Array:
        """Bisect between the listed part's quantiles at p and at p minus the unlisted mass."""
        levels = (p - np.array([[self.unlisted], [0]])) / np.exp(self._log_listed)
        levels = levels[:: -1 if upper else 1]
        asked = p if upper == asked_upper else 1 - p
        slack = STEP_RTOL * asked + 4 * STEP_RTOL * p * np.abs(np.log(p))
        nudged = np.clip(levels + (slack if upper else -slack), 0, 1)
        lo, hi = self._listed.quantile(nudged.ravel(), upper).reshape(2, -1)
        unsure = (levels <= 0) | (levels >= 1)
        todo = np.flatnonzero((lo != hi) | unsure.any(axis=0))
        lo = np.where(unsure[0], -np.inf, np.nextafter(lo, -np.inf))
        hi = np.where(unsure[1], np.inf, hi)
        while len(todo):
            middle = middle_float(lo[todo], hi[todo])
            todo, middle = todo[middle > lo[todo]], middle[middle > lo[todo]]
            tail = self.tail(middle, 0.0, upper)
            reached = tail <= (p + slack)[todo] if upper else tail >= (p - slack)[todo]
            lo[todo[~reached]], hi[todo[reached]] = middle[~reached], middle[reached]
        return np.where(np.abs(hi) < HUGE, hi + 0.0, hi * np.inf)

    # Expectations and draws

    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        listed, share = self._listed.expect(weight, within), np.exp(self._log_listed)
        value, size = listed.value * share, listed.size * share
        if not (len(self._tails) and self._tails_matter(weight, size)):
            return Expectation(value, size)
        runs = self._known[0]
        for level in [np.nextafter(within[0], -np.inf), within[1], *points]:
            runs = cut_at_level(self._chain, runs, level)
        runs = take(runs, (runs.y.max(axis=1) >= within[0]) & (runs.y.min(axis=1) <= within[1]))

        def terms(k: Array) -> tuple[Array, Array]:
            y, logs = self._chain._values(k), self._counts.logpmf(k)
            size, sign = weight(y, np.log(np.abs(y)))
            return np.where(logs > -np.inf, size + logs - self.log_total, np.nan), sign

        _, k, weights, middle = split_runs(runs.first, runs.last)
        logs, sign = terms(k)
        ends = np.where(logs < np.inf, weights * sign * np.exp(logs), 0.0)
        value, size, error = value + ends.sum(), size + np.abs(ends).sum(), 0.0
        # Where g overflows, the terms are taken to go on as a geometric series.
        for side in np.unique(np.sign(k[logs == np.inf] - self._counts.centre)):
            edge = self._window[int(side > 0)]
            outer = side * np.max(side * k[logs < np.inf], initial=side * edge)
            (last, before), signs = terms(outer - side * np.arange(2))
            rest = np.exp(last) / np.maximum(np.expm1(before - last), 0)
            value, size, error = value + signs[0] * rest, size + rest, error + rest
        if len(middle := middle[middle[:, 0] < middle[:, 1]]):
            # Integrate in log(distance) from each finite end, where the mass may be concentrated.
            closest, centre = np.where(np.isfinite(middle), 1e-9, 0.0), self._counts.centre
            found = integrate(
                lambda _, x, dx: cubic(terms, x), middle, closest, centre, self.accuracy
            )
            value, size, error = value + found.value, size + found.size, error + found.error
        return Expectation(float(value), float(size), error)

    def _tails_matter(self, weight: Weight, size: float) -> bool:
        """Whether the far tails affect an expectation, by their mass or the last listed terms."""
        y = self._chain._values(k := np.array(self._window))
        logs = weight(y, np.log(np.abs(y)))[0] + self._counts.logpmf(k) - self.log_total
        least = np.log(size * self.accuracy**2 + TINY)
        goes_on = k != (self._counts.lo, self._counts.hi)
        return bool(self.unlisted > self.accuracy**2 or (logs[goes_on] > least).any())

    def direct_sample(self, size: int, random: Random) -> Array | None:
        if self._counts.draw is None or self.unlisted < MAX_DROPPED:
            return None
        y = self._chain._values(np.asarray(self._counts.draw(size, random), dtype=float))
        return np.where(np.isfinite(y), y, np.nan)

    @lazy
    def atoms(self) -> Atoms:
        values, logs = self._listed.values, self._listed.logs + self._log_listed
        if self.unlisted > self.accuracy:
            runs, run_logs = self._known
            flat = runs.y[:, 0] == runs.y[:, 1]
            values = np.union1d(values, runs.y[flat])
            logs = self._listed.log_pmf(values) + self._log_listed
            index = np.searchsorted(values, runs.y[flat, 0])
            logs = log_add(logs, index, run_logs[flat] - self.log_total)
        masses = np.exp(logs)
        return Atoms(values[masses > 0], masses[masses > 0])

    @lazy
    def support(self) -> tuple[float, float]:
        y = np.append(self._listed.values[[0, -1]], self._known[0].y)
        return float(y.min()), float(y.max())
