"""The surrogate for a regression, and the starting points that it gives."""

from collections.abc import Callable

import numpy as np

from ..._numerics.arrays import Array
from ..objective.regression import Regression
from .representatives import SHUFFLED
from .starts import preference, scan
from .surrogate import CostSurrogate

# The observations that are used; and so many if each needs work of its own.
ROWS, FEW_ROWS = 192, 48
# The values that stand for the law of each, and the quantiles of the deviations that are compared.
NODES, LEVELS = 16, 12
# The nodes of the probability of a window, and what is added to it so that its cost is finite.
WINDOW_NODES, EMPTY = 64, 5e-4
# Rows of θ that are evaluated together.
TOGETHER = 16
# Points of the scan for each free parameter.
SCANNED = 24
# Starts are refined until so many agree on the least cost, to this share; but no more than so many.
AGREEING, SAME_COST, MAX_REFINED = 5, 0.02, 24
# So many minima are kept, if their cost is within this factor of the least.
KEPT, RIVAL = 4, 1.2


class RegressionSurrogate(CostSurrogate):
    """Least squares on each observation's mean and mean deviation, and on all deviations together.

    Values are taken through arcsinh about the data's median, so that heavy tails do no harm.
    """

    chance = 0.0
    _secant = 0.1

    def __init__(self, problem: Regression) -> None:
        super().__init__(problem)
        self.slow = not self._representatives.one_by_one.isdisjoint(self._covariates)
        self._part = part = problem.subsample(FEW_ROWS if self.slow else ROWS)
        data, count = part.data, len(part.data.low)
        # Each observation has nodes of its own, so that a discrete law changes by small steps.
        self._shares = (np.arange(NODES) + SHUFFLED[np.arange(count) % len(SHUFFLED), None]) / NODES
        self._noise_shares = np.random.default_rng(0).permuted(self._shares, axis=1)
        self._roots = np.sqrt(data.weights / data.weights.mean())
        self._bracket = self._compressed(data.low), self._compressed(data.high)
        self._typical = self._compressed(data.typical)
        self._ranks = ((np.arange(LEVELS) + 0.5) / LEVELS * count).astype(int)

    def _compressed(self, y: Array) -> Array:
        return np.asarray(np.arcsinh((y - self.problem.data.median) / self.problem.data.spread))

    def residuals(self, rows: Array) -> Array:
        blocks = np.split(rows, range(TOGETHER, len(rows), TOGETHER))
        return np.concatenate([self._residuals(block) for block in blocks])

    def _residuals(self, rows: Array) -> Array:
        count = len(self._typical)
        every = _for_each_observation(rows, self._part)
        shares, others = (np.tile(s, (len(rows), 1)) for s in (self._shares, self._noise_shares))
        y = self._values(every, shares) + self._noise(every, others)
        y = self._compressed(y).reshape(len(rows), count, NODES)
        if self._representatives.conditions:
            # Values that are conditioned away give place to those that are left, in turn.
            left = np.count_nonzero(~np.isnan(y), axis=2)[..., None]
            y = np.take_along_axis(np.sort(y), np.arange(NODES) * left // NODES, axis=2)
            y = np.where((left == 0) & left.any(axis=1, keepdims=True), self._typical.mean(), y)
        mean, seen = y.mean(axis=2), self._typical
        if self._part.data.censored:
            # An interval stands for the mean of the law, held within it.
            held = np.clip(y, self._bracket[0][:, None], self._bracket[1][:, None]).mean(axis=2)
            seen = 0.9 * held + 0.1 * seen
        errors, deviations = seen - mean, y - mean[..., None]
        spreads = np.abs(errors) - np.abs(deviations).mean(axis=2)
        pooled = np.sort(deviations.reshape(len(rows), -1))[:, self._ranks * NODES + NODES // 2]
        shape = (np.sort(errors)[:, self._ranks] - pooled) * np.sqrt(count / LEVELS)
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
            costs[k] = -data.weights @ np.log(cdf[-2:] - cdf[:2] + EMPTY).mean(axis=0)
        return costs

    def starts(self, guess: Array) -> tuple[list[Array], list[Array]]:
        """A few distinct minima, best first; and other points to fall back on."""
        problem, known, random = self.problem, ~np.isnan(guess), np.random.default_rng(0)
        plain = problem.clipped(np.where(known, guess, np.array([[0.0], [1.0]])))
        rows = self._scan(random)
        rows[::2] = problem.clipped(np.where(known, guess, rows[::2]))
        ranked = [start.theta for start in sorted(self.rated(rows), key=lambda start: start.cost)]
        found = [self.refined(theta) for theta in np.unique(plain, axis=0)]
        for k in range(MAX_REFINED):
            found.sort(key=lambda start: start.cost)
            if sum(start.cost < (1 + SAME_COST) * found[0].cost for start in found) >= AGREEING:
                break
            # A fold hides signs, so the best is tried again with some of them changed.
            flipped = problem.clipped(found[0].theta * random.choice([-1, 1], len(guess)))
            found.append(self.refined(flipped if k % 3 == 2 else ranked[k]))
        best = min(found, key=lambda start: start.cost)
        close = [
            s for s in found + self.with_other_signs(best.theta) if s.cost <= RIVAL * best.cost
        ]
        step = SAME_COST * best.cost + 1e-300
        close.sort(key=lambda s: ((s.cost - best.cost) // step, preference(s.theta, guess)))
        return self.apart(close, KEPT) + [plain[0]] * bool(known[problem.free].all()), ranked

    def _scan(self, random: np.random.Generator) -> Array:
        """Rows of θ in which many entries are zero, and some have the units of a covariate."""
        rows = scan(self.problem, SCANNED)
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
