"""The surrogate for a regression, and the starting points that it gives."""

from collections.abc import Callable

import numpy as np

from ..._numerics.arrays import Array
from ..objective.regression import Regression
from .representatives import SHUFFLED
from .starts import scan
from .surrogate import CostSurrogate

# Observations that are used: usually, and if each needs a table or a map of its own.
SURROGATE_ROWS, SLOW_ROWS = 192, 48
# Quantiles that stand for each observation's law.
ROW_NODES = 16
# Quantiles of the pooled deviations that are compared.
POOLED_LEVELS = 12
# Quantiles of X used to estimate the probability of a window around each observation.
WINDOW_NODES = 64
# Added to the probability of a window, to keep its logarithm finite.
WINDOW_FLOOR = 5e-4
THETAS_PER_BLOCK = 16
# Points of the scan for each free parameter.
REGRESSION_SCAN = 24
# Refining stops once this many starts have the least cost, to this relative tolerance.
AGREEING, SAME_COST = 5, 0.02
MAX_REFINED_STARTS = 24
# Minima are kept if their cost is within this factor of the least.
RIVAL_COST = 1.2


class RegressionSurrogate(CostSurrogate):
    """Least squares on each observation's mean and mean deviation, and on all deviations together.

    Values are taken through arcsinh about the data's median, so that heavy tails do no harm.
    """

    chance = 0.0
    _secant = 0.1

    def __init__(self, problem: Regression) -> None:
        super().__init__(problem)
        self.slow = not self._representatives.one_by_one.isdisjoint(self._covariates)
        self._part = part = problem.subsample(SLOW_ROWS if self.slow else SURROGATE_ROWS)
        data, count = part.data, len(part.data.low)
        # Each observation has its own quantile levels, so a discrete law changes by small steps.
        offsets = SHUFFLED[np.arange(count) % len(SHUFFLED), None]
        self._shares = (np.arange(ROW_NODES) + offsets) / ROW_NODES
        self._noise_shares = np.random.default_rng(0).permuted(self._shares, axis=1)
        self._roots = np.sqrt(data.weights / data.weights.mean())
        self._bracket = self._compressed(data.low), self._compressed(data.high)
        self._typical = self._compressed(data.typical)
        self._ranks = ((np.arange(POOLED_LEVELS) + 0.5) / POOLED_LEVELS * count).astype(int)

    def _compressed(self, y: Array) -> Array:
        return np.asarray(np.arcsinh((y - self.problem.data.median) / self.problem.data.spread))

    def residuals(self, rows: Array) -> Array:
        blocks = np.split(rows, range(THETAS_PER_BLOCK, len(rows), THETAS_PER_BLOCK))
        return np.concatenate([self._residuals(block) for block in blocks])

    def _residuals(self, rows: Array) -> Array:
        count = len(self._typical)
        every = _for_each_observation(rows, self._part)
        shares, others = (np.tile(s, (len(rows), 1)) for s in (self._shares, self._noise_shares))
        y = self._values(every, shares) + self._noise(every, others)
        y = self._compressed(y).reshape(len(rows), count, ROW_NODES)
        if self._representatives.conditions:
            # Replace nodes that are conditioned away (NaN) by evenly repeating the other nodes.
            left = np.count_nonzero(~np.isnan(y), axis=2)[..., None]
            y = np.take_along_axis(np.sort(y), np.arange(ROW_NODES) * left // ROW_NODES, axis=2)
            y = np.where((left == 0) & left.any(axis=1, keepdims=True), self._typical.mean(), y)
        mean, seen = y.mean(axis=2), self._typical
        if self._part.data.censored:
            # For a censored datum, use the mean of the law's nodes clipped to its interval.
            held = np.clip(y, self._bracket[0][:, None], self._bracket[1][:, None]).mean(axis=2)
            seen = 0.9 * held + 0.1 * seen
        errors, deviations = seen - mean, y - mean[..., None]
        spreads = np.abs(errors) - np.abs(deviations).mean(axis=2)
        ranks = self._ranks * ROW_NODES + ROW_NODES // 2
        pooled = np.sort(deviations.reshape(len(rows), -1))[:, ranks]
        shape = (np.sort(errors)[:, self._ranks] - pooled) * np.sqrt(count / POOLED_LEVELS)
        return np.hstack([errors * self._roots, spreads * self._roots, shape])

    def _shifts(self, theta: Array) -> Callable[[Array], Array]:
        here = self.residuals(theta[None])[0]
        width = np.sqrt(np.mean(here**2)) + 1e-9
        return lambda rows: (self.residuals(rows) - here) / width

    def window_costs(self, rows: Array, part: Regression, width: float) -> Array:
        """The cost of the spacings whose neighbours all lie this far away.

        g is taken as straight between its nodes, which shows the peaks of the density.
        """
        shares = (np.arange(WINDOW_NODES) + 0.5) / WINDOW_NODES
        costs, data = np.empty(len(rows)), part.data
        ends = np.array([data.low - width, data.low, data.high, data.high + width])[..., None]
        ends = ends if (data.low < data.high).any() else ends[[0, 1, 3]]
        for k in range(len(rows)):
            y = self._values(_for_each_observation(rows[k : k + 1], part), shares)
            shares_below = (ends - np.minimum(y[:, 1:], y[:, :-1])) / np.abs(np.diff(y))
            cdf = np.fmin(np.fmax(shares_below, 0), 1).mean(axis=2)
            costs[k] = -data.weights @ np.log(cdf[-2:] - cdf[:2] + WINDOW_FLOOR).mean(axis=0)
        return costs

    def starts(self, guess: Array) -> tuple[list[Array], list[Array]]:
        """A few distinct minima, best first; and other points to fall back on."""
        problem, known, random = self.problem, ~np.isnan(guess), np.random.default_rng(0)
        plain = problem.clipped(np.where(known, guess, np.array([[0.0], [1.0]])))
        rows = self._scan(random)
        rows[::2] = problem.clipped(np.where(known, guess, rows[::2]))
        ranked = self.ranked(rows)
        found = [self.refined(theta) for theta in np.unique(plain, axis=0)]
        for k in range(MAX_REFINED_STARTS):
            found.sort(key=lambda start: start.cost)
            if sum(start.cost < (1 + SAME_COST) * found[0].cost for start in found) >= AGREEING:
                break
            # A fold can hide a parameter's sign, so also retry the best θ with random signs.
            flipped = problem.clipped(found[0].theta * random.choice([-1, 1], len(guess)))
            found.append(self.refined(flipped if k % 3 == 2 else ranked[k]))
        best = min(found, key=lambda start: start.cost)
        found += self.with_other_signs(best.theta)
        close = [start for start in found if start.cost <= RIVAL_COST * best.cost]
        kept = self.plainest(close, best.cost, SAME_COST * best.cost + 1e-300, guess)
        return kept + [plain[0]] * bool(known[problem.free].all()), ranked

    def _scan(self, random: np.random.Generator) -> Array:
        """Rows of θ in which many entries are zero, and some have the units of a covariate."""
        rows = scan(self.problem, REGRESSION_SCAN)
        units = [np.abs(values).mean() or 1.0 for values in self._part.covariates.values()]
        rows *= random.choice(units, rows.shape) ** random.choice([0, 0, 0, -1, -1, 1], rows.shape)
        rows[random.random(rows.shape) < random.random((len(rows), 1))] = 0.0
        return self.problem.clipped(rows)


def _for_each_observation(rows: Array, part: Regression) -> Array:
    """Each row of θ once for each observation, with that one's covariates."""
    every = np.repeat(rows, len(part.data.low), axis=0)
    for i, values in part.covariates.items():
        every[:, i] = np.tile(values, len(rows))
    return every
