"""A fit in which each observation has shapes of its own: its covariates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from ..._batch.rows import Rows
from ..._errors import ParameterError
from ..._laws.interface import Law
from ..._numerics.arrays import Array
from .probabilities import ATOM_RTOL, MIN_TAIL_DIFFERENCE
from .problem import Problem
from .terms import ObjectiveTerms

# Limit on the rows that need a law of their own, in a `cost_limited` problem.
FEW_LAWS = 10
# Most rows that a subsample keeps at each extreme of each covariate, to include rare values.
EXTREMES = 8
# To find singular values that move with θ, the laws of this many extreme rows, plus one, are used.
EXAMPLE_ROWS = 3
# Rows at which the laws of two sets of parameters are compared.
PROBE_ROWS = 100
# Cdfs are compared at a low and a high quantile, both moved inward by this share of the distance
# between them, since a quantile may lie on a point mass.
PROBE_OFFSET = 1e-3
# A spacing below this share of the cdf is recomputed from the sf, which may cancel less.
THIN_SPACING = 1e-7
# No spacing is narrower than this share of the data's spread, or of the value itself.
LEAST_SPACING = 1e-11


@dataclass(frozen=True, eq=False)
class Regression(Problem):
    """θ holds the covariates of one typical observation, as fixed parameters. `law` is its law.

    Attributes
    ----------
    neighbours
        For spacings, a value below and one above each observation. They stay fixed during a search,
        since the logarithm of a spacing is −inf wherever two cdf values pass each other.
    most_laws
        θ counts as having no law if more rows than this need a law of their own.
    """

    neighbours: tuple[Array, Array] | None = None
    most_laws: float = np.inf

    @staticmethod
    def of(problem: Problem) -> "Regression":
        """The regression for a problem that has covariates."""
        parts = {field.name: getattr(problem, field.name) for field in fields(Problem)}
        table = np.array(list(problem.covariates.values()))
        centre = np.median(table, axis=1, keepdims=True)
        apart = np.abs(table - centre) / (np.ptp(table, axis=1, keepdims=True) + 1e-300)
        # Pick a central observation, avoiding zero covariates, which hide their coefficients.
        typical = int(np.argmin((apart + 2 * (table == 0)).sum(axis=0)))
        return Regression(**parts)._about(typical)

    def _about(self, observation: int) -> Self:
        for index, values in self.covariates.items():
            self = self.fixing(index, values[observation])
        return self

    def examples(self) -> Iterator[Self]:
        yield self
        columns = list(self.covariates.values())
        extremes = dict.fromkeys(int(at(c)) for c in columns for at in (np.argmin, np.argmax))
        yield from map(self._about, list(extremes)[: EXAMPLE_ROWS + 1])

    def rows(self, theta: Array) -> Rows:
        """The laws of the observations, without noise."""
        count = len(self.family.shapes) + 2
        *shapes, loc, scale = (self.covariates.get(i, theta[i]) for i in range(count))
        return Rows(self.family, shapes, loc, scale, most_laws=self.most_laws)

    def take(self, index: Array, weights: Array | None = None) -> Self:
        """The same problem on some of the observations, with new weights."""
        covariates = {i: values[index] for i, values in self.covariates.items()}
        data = self.data.take(index, weights)
        return replace(self, data=data, covariates=covariates, neighbours=None)

    def cost_limited(self, theta: Array) -> Self:
        limited = replace(self, most_laws=FEW_LAWS)
        y = self.data.typical
        return self if np.isnan(limited.rows(theta).log_tail(y, False)).any() else limited

    def subsample(self, most: int) -> Self:
        if (count := len(self.data.low)) <= 1.5 * most:
            return self
        order = np.random.default_rng(0).permutation(count)
        each = max(1, min(EXTREMES, most // (8 * len(self.covariates))))
        signed = (sign * values[order] for values in self.covariates.values() for sign in (1, -1))
        extremes = [order[np.argpartition(values, each)[:each]] for values in signed]
        index = np.unique(np.concatenate([order[:most], *extremes]))
        return self.take(index, self.data.weights[index])

    def terms(self, theta: Array, method: str, unit: float = 1.0) -> ObjectiveTerms:
        data, rows = self.data, self.rows(theta)
        if method == "MPS":
            terms = self._spacings(rows)
        elif (noise := self.noise_law(theta)) is None:
            terms = ObjectiveTerms(self._likelihood(rows, unit), data.weights, data.typical)
        else:
            terms = ObjectiveTerms(self._with_noise(rows, noise, unit), data.weights, data.typical)
        for i in np.flatnonzero(np.isnan(terms.logs))[:1] % len(data.low):
            self.law(self._about(i).clipped(theta))
            raise ParameterError(f"Observation {i} has no distribution.")
        return terms

    def _point_masses(self, rows: Rows) -> tuple[Array, Array]:
        """log P(Y = y), or −inf for an interval; and the indices of the other exact values."""
        data = self.data
        logs, exact = np.full(len(data.low), -np.inf), np.flatnonzero(data.low == data.high)
        y = data.low[exact]
        logs[exact] = rows.log_pmf(y, exact, ATOM_RTOL * (np.abs(y) + data.spread))
        return logs, exact[logs[exact] == -np.inf]

    def _likelihood(self, rows: Rows, unit: float) -> Array:
        low, high = self.data.low, self.data.high
        logs, rest = self._point_masses(rows)
        densities = rows.map(lambda batch, y, row: batch.pdf(y, row, True), rest, low[rest])
        logs[rest] = densities + np.log(unit)
        if len(cells := np.flatnonzero(low < high)):
            logs[cells] = rows.log_mass(low[cells], high[cells], cells)
        return logs

    def _with_noise(self, rows: Rows, noise: Law, unit: float) -> Array:
        low, high = self.data.low, self.data.high
        logs, exact = np.empty(len(low)), np.flatnonzero(low == high)
        logs[exact] = rows.log_with_noise(low[exact], noise, None, exact) + np.log(unit)
        if len(cells := np.flatnonzero(low < high)):
            # An interval's probability is a difference of two tails, on the thinner side.
            outer, inner = _noisy_log_tail(rows, noise, low, False, cells), np.empty(len(cells))
            upper = outer > np.log(0.5)
            inner[~upper] = _noisy_log_tail(rows, noise, high, False, cells[~upper])
            inner[upper] = _noisy_log_tail(rows, noise, low, True, cells[upper])
            outer[upper] = _noisy_log_tail(rows, noise, high, True, cells[upper])
            share, width = -np.expm1(outer - inner), high - low
            logs[cells] = inner + np.log(np.where(inner == -np.inf, 0.0, np.maximum(share, 0)))
            if len(at := cells[share < MIN_TAIL_DIFFERENCE]):
                density = rows.log_with_noise(self.data.typical[at], noise, None, at)
                logs[at] = np.where(np.isfinite(width[at]), density + np.log(width[at]), logs[at])
        return logs

    def _spacings(self, rows: Rows) -> ObjectiveTerms:
        """Each observation's own probabilities down to one neighbour, and up to the other.

        As without covariates, point masses enter with their probability and lie in no spacing.
        """
        assert self.neighbours is not None
        data, (below, above) = self.data, self.neighbours
        masses, rest = self._point_masses(rows)
        logs, weights = np.tile(masses, (2, 1)), np.tile(data.weights / 2, (2, 1))
        ends = np.array([below, data.low, above])

        def between(at: Array, upper: bool) -> tuple[Array, Array]:
            tails = rows.continuous_tail(ends[:, at].ravel(), upper, np.tile(at, 3)).reshape(3, -1)
            return np.diff(-tails if upper else tails, axis=0), tails[1]

        spacings, lower = between(rest, False)
        if len(at := np.flatnonzero(spacings.min(axis=0) < THIN_SPACING * lower)):
            again, upper = between(rest[at], True)
            spacings[:, at] = np.where(upper < lower[at], again, spacings[:, at])
        logs[:, rest] = np.log(np.maximum(spacings, 0))
        # Two neighbours share the spacing between them. The outermost have one, so they weigh more.
        weights[:, rest] += np.isinf([below[rest], above[rest]]) / 2
        if len(at := np.flatnonzero(data.low < data.high)):
            logs[0, at] = rows.log_mass(below[at], data.high[at], at)
            logs[1, at] = rows.log_mass(data.low[at], above[at], at)
        return ObjectiveTerms(logs.ravel(), weights.ravel(), np.tile(data.typical, 2))

    def with_windows(self, width: float) -> Self:
        """The problem with smoothed spacings: each reaches `width` to either side of its datum."""
        return replace(self, neighbours=(self.data.low - width, self.data.high + width))

    def with_neighbours(self, theta: Array) -> Self:
        """The problem whose spacings at θ are those between the observations' own cdf values.

        A neighbour is the value at which an observation's cdf equals the next of the others'.
        """
        data, rows = self.data, self.rows(theta)
        below, above, rest = data.low.copy(), data.high.copy(), self._point_masses(rows)[1]
        y = data.low[rest]
        lower, upper = (rows.continuous_tail(y, side, rest) for side in (False, True))
        total, high = lower + upper, lower > upper
        _, first, rank = np.unique(lower / upper, return_index=True, return_inverse=True)
        # Difference the sf above the median and the cdf below it, to avoid cancellation.
        by_sf, by_cdf = -np.diff((upper / total)[first]), np.diff((lower / total)[first])
        gaps = np.pad(np.where(high[first][:-1], by_sf, by_cdf), 1, constant_values=np.inf)
        least = LEAST_SPACING * (data.spread + np.abs(y))
        for ends, sign, gap in ((below, -1, gaps[rank]), (above, 1, gaps[rank + 1])):
            found = np.full(len(y), sign * np.inf)
            for side in (False, True):
                at = np.flatnonzero((high == side) & np.isfinite(gap))
                tail = np.exp(rows.log_tail(y[at], side, rest[at]))
                level = tail + (-sign if side else sign) * gap[at] * total[at]
                found[at] = rows.quantile(np.clip(level, 0, 1), side, rest[at])
            ends[rest] = sign * np.fmax(sign * found, sign * y + least)
        return replace(self, neighbours=(below, above))

    def distances(self, theta: Array, terms: ObjectiveTerms, index: Array) -> Array:
        return self.rows(theta).distance(terms.places[index], index % len(self.data.low))

    def simulated(self, theta: Array, random: np.random.Generator) -> Self:
        each = self.take(self.data.repeats(random))
        y = each.rows(theta).sample(random)
        if (noise := self.noise_law(theta)) is not None:
            y = y + noise.sample(len(y), random)
        return replace(each, data=each.data.recorded(y, random))

    def probe(self, theta: Array) -> Callable[[Array], Array]:
        part = self.subsample(PROBE_ROWS)
        rows, levels = part.rows(theta), np.linspace(0.02, 0.48, len(part.data.low))
        low, high = (rows.quantile(levels, upper) for upper in (False, True))
        offset = PROBE_OFFSET * np.where(high > low, high - low, self.data.spread)
        y = np.append(low + offset, high - offset)

        def cdf(at: Array) -> Array:
            if (noise := self.noise_law(at)) is None:
                found: Array = np.exp(part.rows(at).log_tail(y, False))
            else:
                found = np.exp(part.rows(at).log_with_noise(y, noise, False))
            if np.isnan(found).any():
                raise ParameterError("An observation has no distribution.")
            return found

        return cdf

    def residual_levels(self, theta: Array, random: np.random.Generator) -> Array:
        """Each observation's own cdf value, at random within any jump or interval.

        These are uniform under the model (Dunn and Smyth's quantile residuals).
        """
        data, rows, noise = self.data, self.rows(theta), self.noise_law(theta)

        def cdf(y: Array) -> Array:
            if noise is None:
                return np.asarray(np.exp(rows.log_tail(y, False)))
            return np.asarray(np.exp(_noisy_log_tail(rows, noise, y, False, np.arange(len(y)))))

        high = cdf(data.high + ATOM_RTOL * (np.abs(data.typical) + data.spread))
        low = high - np.exp(self._point_masses(rows)[0]) if noise is None else high
        if (cells := data.low < data.high).any():
            low = np.where(cells, cdf(data.low), low)
        return np.asarray(low + (high - low) * random.random(len(low)))


def _noisy_log_tail(rows: Rows, noise: Law, y: Array, upper: bool, row: Array) -> Array:
    """The log sf or log cdf of Y plus noise at ``y[row]``, which may be infinite."""
    found, at = np.where((y[row] < 0) == upper, 0.0, -np.inf), np.isfinite(y[row])
    found[at] = rows.log_with_noise(y[row[at]], noise, upper, row[at])
    return found
