"""A fit in which each observation has shapes of its own: its covariates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from ..._batch.rows import Rows
from ..._errors import FoldError, ParameterError
from ..._laws.interface import Law
from ..._numerics.arrays import Array
from .chain_rule import ChainRule
from .closed_likelihood import ClosedLikelihood
from .closed_steps import Coefficients
from .data import ATOM_RTOL, Events
from .probabilities import MIN_TAIL_DIFFERENCE
from .problem import Problem
from .terms import ObjectiveTerms, given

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
        *shapes, loc, scale = self.columns(theta)[: len(self.family.shapes) + 2]
        return Rows(self.family, shapes, loc, scale, most_laws=self.most_laws)

    def take(self, index: Array, weights: Array | None = None) -> Self:
        return replace(super().take(index, weights), neighbours=None)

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

    def _closed_terms(
        self, closed: ClosedLikelihood, c: Coefficients, unit: float
    ) -> ObjectiveTerms:
        logs = closed.logs(c, (data := self.data).events, unit)
        if data.truncation is not None:
            logs -= closed.logs(c, Events.of(*data.window))
        return ObjectiveTerms(logs, data.weights, data.typical)

    def chain_rule(self, theta: Array, active: Array, sizes: Array) -> ChainRule | None:
        if (closed := self.closed) is None:
            return None

        def logs(c: Coefficients) -> Array:
            return self._closed_terms(closed, c, 1.0).logs

        return ChainRule(closed, logs, self.columns(theta), active, sizes)

    def terms_of_laws(self, theta: Array, method: str, unit: float = 1.0) -> ObjectiveTerms:
        data = self.data
        if method == "MPS":
            terms = self._spacings(self.rows(theta))
        else:
            terms = ObjectiveTerms(self._likelihood(theta, unit), data.weights, data.typical)
        if data.truncation is not None:
            seen = np.resize(self.log_between(theta, *data.window), len(terms.logs))
            terms = terms._replace(logs=given(terms.logs, seen))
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

    def _likelihood(self, theta: Array, unit: float) -> Array:
        rows, noise, low, high = (
            self.rows(theta),
            self.noise_law(theta),
            self.data.low,
            self.data.high,
        )
        if noise is None:
            logs, rest = self._point_masses(rows)
            densities = rows.map(lambda batch, y, row: batch.pdf(y, row, True), rest, low[rest])
        else:
            logs, rest = np.empty(len(low)), np.flatnonzero(low == high)
            densities = rows.log_with_noise(low[rest], noise, None, rest)
        logs[rest] = densities + np.log(unit)
        if len(cells := np.flatnonzero(low < high)):
            logs[cells] = _log_interval(rows, noise, low[cells], high[cells], cells)
        return logs

    def _log_between(self, theta: Array, low: Array, high: Array) -> Array:
        return _log_interval(
            self.rows(theta), self.noise_law(theta), low, high, np.arange(len(low))
        )

    def _spacings(self, rows: Rows) -> ObjectiveTerms:
        """Each observation's own probabilities down to one neighbour, and up to the other.

        As without covariates, point masses enter with their probability and lie in no spacing.
        """
        assert self.neighbours is not None
        data, (below, above) = self.data, self.neighbours
        masses, rest = self._point_masses(rows)
        logs, weights = np.tile(masses, (2, 1)), np.tile(data.weights / 2, (2, 1))
        ends = np.clip([below, data.low, above], *data.window)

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
            logs[0, at] = rows.log_mass(ends[0, at], data.high[at], at)
            logs[1, at] = rows.log_mass(data.low[at], ends[2, at], at)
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

    def _draws(self, theta: Array, random: np.random.Generator) -> Array:
        y, noise = self.rows(theta).sample(random), self.noise_law(theta)
        return y if noise is None else y + noise.sample(len(y), random)

    def _quantiles(self, theta: Array, p: Array, upper: bool, row: Array) -> Array:
        if self.noise is not None:
            raise FoldError(
                "A bootstrap cannot draw from a regression with both noise and truncation. Use "
                "confidence_interval(method='profile')."
            )
        return self.rows(theta).quantile(p, upper, row)

    def _probe(self, theta: Array) -> Callable[[Array], Array]:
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


def _log_interval(rows: Rows, noise: Law | None, low: Array, high: Array, row: Array) -> Array:
    """log P(low < Y + noise ≤ high): a difference of two tails, on the thinner side."""
    if noise is None:
        return rows.log_mass(low, high, row)

    def log_tail(y: Array, upper: bool, mask: Array) -> Array:
        found, at = np.where((y < 0) == upper, 0.0, -np.inf), mask & np.isfinite(y)
        found[at] = rows.log_with_noise(y[at], noise, upper, row[at])
        return found

    outer = log_tail(low, False, np.ones(len(low), dtype=bool))
    upper = outer > np.log(0.5)
    inner = np.where(upper, log_tail(low, True, upper), log_tail(high, False, ~upper))
    share = -np.expm1(np.where(upper, log_tail(high, True, upper), outer) - inner)
    logs: Array = inner + np.log(np.where(inner == -np.inf, 0.0, np.maximum(share, 0)))
    if (at := (share < MIN_TAIL_DIFFERENCE) & np.isfinite(high - low)).any():
        density = rows.log_with_noise((low / 2 + high / 2)[at], noise, None, row[at])
        logs[at] = density + np.log(high - low)[at]
    return logs
