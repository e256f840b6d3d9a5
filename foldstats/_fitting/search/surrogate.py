"""A stand-in for a fit that needs no folding, in which to look for starting points.

It compares the data with values that stand for the law. Its residuals are finite even where the
likelihood is zero or infinite, so they can be searched globally and then by least squares.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Array
from ..objective.problem import Problem
from .representatives import BASE_SHARES, Representatives

NO_LAW_RESIDUAL = 1e30
# A parameter's size is the change that moves the law by this share of its width.
SHIFT = 0.1
# Least squares stops when a step's relative gain is below LEAST_GAIN, or at the step limit.
LEAST_GAIN, MAX_MARQUARDT_STEPS = 2e-3, 30
# Each step is tried with these dampings, and at these shares of its length.
DAMPINGS, LENGTHS = np.array([0, 0, 0, 0.1, 3]), np.array([1, 0.3, 0.05, 1, 1])
# From one step to the next, the span of a difference grows by at most this factor.
MAX_GROWTH = 30.0
# The most starts that a global search hands to the local one.
MAX_STARTS = 4


class Start(NamedTuple):
    """Parameters and their mean squared residual; whether g turns too often for the surrogate."""

    cost: float
    oscillates: bool
    theta: Array


def preference(theta: Array, guess: Array) -> tuple[float, int, float]:
    """Orders equivalent solutions: nearest to the guess, then positive, then of modest size."""
    apart = np.nansum(np.abs(theta - guess) / (np.abs(theta) + np.abs(guess)))
    return round(float(apart), 2), int((theta < 0).sum()), float(np.arcsinh(np.abs(theta)).sum())


class CostSurrogate(ABC):
    """Residuals for many rows of θ at once, and their least squares.

    Attributes
    ----------
    chance
        A cost below this is as small as that of the true parameters may be.
    """

    chance: float
    #: Differences are taken over steps that change the residuals by this share of them.
    _secant = 0.03

    def __init__(self, problem: Problem) -> None:
        family = problem.family
        self._covariates = [n for i, n in enumerate(family.parameters) if i in problem.covariates]
        self.problem, self._representatives = problem, Representatives(family, self._covariates)

    @abstractmethod
    def residuals(self, rows: Array) -> Array:
        """A row of residuals for each row of θ, with NaN where there is no law."""

    @abstractmethod
    def _shifts(self, theta: Array) -> Callable[[Array], Array]:
        """How the law at rows of parameters differs from that at θ, in units of its width."""

    def _oscillating(self, rows: Array) -> Array:
        return np.zeros(len(rows), dtype=bool)

    def _values(self, rows: Array, shares: Array) -> Array:
        """Y without noise, for rows of θ and of probabilities of X."""
        count = len(self.problem.family.shapes)
        y = self._representatives(rows[:, :count], shares)
        y = y * rows[:, count + 1, None] + rows[:, count, None]
        if self._representatives.is_endless:
            # A share that never fails is seen only as data that are censored.
            y[y == np.inf] = self.problem.data.marks[-1]
        return np.asarray(y)

    def _noise(self, rows: Array, shares: Array) -> Array | float:
        """The noise, for rows of θ and of its own probabilities."""
        if (noise := self.problem.noise) is None:
            return 0.0
        if "_errors" not in vars(self):
            self._errors = noise.representatives({"base_scale": 1.0}, BASE_SHARES)
        errors: Array = self._errors[(shares * len(BASE_SHARES)).astype(int)]
        return errors * rows[:, -1:] if noise.parameters else errors

    def _costs(self, residuals: Array) -> Array:
        return np.asarray(np.mean(np.fmin(np.abs(residuals), NO_LAW_RESIDUAL) ** 2, axis=-1))

    def rated(self, rows: Array) -> list[Start]:
        """Rows of θ with their costs."""
        wild = self._oscillating(rows)
        # Penalise a g that oscillates fast: it can mimic many laws, and is slow to compute exactly.
        costs = self._costs(self.residuals(rows)) + wild * self.chance
        return list(map(Start, costs.tolist(), wild.tolist(), rows))

    def ranked(self, rows: Array) -> list[Array]:
        """Rows of θ by increasing cost."""
        return [start.theta for start in sorted(self.rated(rows), key=lambda start: start.cost)]

    def refined(self, theta: Array, residuals: Callable[[Array], Array] | None = None) -> Start:
        """The nearest minimum of the cost, or of other residuals, by Levenberg and Marquardt.

        scipy's version takes tiny differences along the axes. Those see nothing of a discrete law,
        and lose a narrow valley. These are long, and follow the axes of the last step's valley.
        """
        problem, index = self.problem, self.problem.continuous
        residuals = residuals or self.residuals
        here = residuals(theta[None])[0]
        steps = np.diag(self._first_steps(theta))[index]

        def relative_change(rows: Array) -> Array:
            return np.asarray((residuals(rows) - here) / np.sqrt(cost))

        for count in range(MAX_MARQUARDT_STEPS if len(index) and np.isfinite(here).all() else 0):
            if not 0 < (cost := float(self._costs(here))) < NO_LAW_RESIDUAL**2:
                break
            tries = 3 if count else 10
            steps, changes = self._secants(relative_change, theta, steps, self._secant, tries)
            axes, strengths, directions = np.linalg.svd(changes, full_matrices=False)
            strengths = strengths / (self._secant * np.sqrt(len(here)))
            pull = directions @ here / (self._secant * np.sqrt(len(here) * cost))
            gains = strengths / (strengths**2 + DAMPINGS[:, None] + MAX_GROWTH**-3)
            trials = problem.clipped(theta - LENGTHS[:, None] * (gains * pull) @ axes.T @ steps)
            found = residuals(trials)
            best = int(np.argmin(costs := self._costs(found)))
            if costs[best] < cost:
                theta, here = trials[best], found[best]
            if count and costs[best] > (1 - LEAST_GAIN) * cost:
                break
            # If a parameter is on a bound or has no effect yet, step each parameter separately.
            bounded = ((theta == problem.lo) | (theta == problem.hi))[index].any()
            if bounded or len(strengths) < len(index) or strengths[-1] < MAX_GROWTH**-2:
                steps = np.diag(np.abs(steps).max(axis=0))[index]
            else:
                steps = axes.T @ steps / np.maximum(strengths, 1 / MAX_GROWTH)[:, None]
        return self.rated(theta[None])[0]

    def _first_steps(self, theta: Array) -> Array:
        return np.where(np.abs(theta) > 1e-100, SHIFT * np.abs(theta), SHIFT)

    def _secants(
        self, change: Callable[[Array], Array], theta: Array, steps: Array, aim: float, tries: int
    ) -> tuple[Array, Array]:
        """Rows of steps, stretched until a change has about this root mean square; and the changes.

        A step that shows no such change keeps the length that came nearest, or else its own.
        """
        problem, trial = self.problem, steps.copy()
        steps, changes = steps.copy(), np.empty(0)
        misses, todo = np.full(len(steps), np.inf), np.arange(len(steps))
        for _ in range(tries):
            ahead = problem.clipped(theta + trial[todo]) - theta
            behind = problem.clipped(theta - trial[todo]) - theta
            kept = [np.nansum(np.abs(one / trial[todo]), axis=1) for one in (ahead, behind)]
            taken = np.where((kept[0] > 0.9 * kept[1])[:, None], ahead, behind)
            found = change(theta + taken)
            changes = changes if changes.size else np.zeros((len(steps), found.shape[1]))
            ratio = aim / np.sqrt(np.mean(found**2, axis=1))
            miss = np.abs(np.log(ratio))
            nearer = miss < np.minimum(misses[todo] - 0.1, np.log(MAX_GROWTH**3))
            at = todo[nearer]
            steps[at], changes[at], misses[at] = taken[nearer], found[nearer], miss[nearer]
            # Where there is no law, the next try is shorter and goes the other way.
            factor = np.where(np.isnan(ratio), -0.1, np.clip(ratio**0.8, 1e-3, 1e3))
            trial[todo] = taken * factor[:, None]
            if not len(todo := todo[~(miss < np.log(2))]):
                break
        return steps, changes

    def sizes(self, theta: Array) -> Array:
        """For each parameter, a change that plainly alters the law; zero if it cannot vary."""
        problem, index = self.problem, self.problem.continuous
        sizes = np.zeros(len(theta))
        if len(index):
            steps = np.diag(np.minimum(self._first_steps(theta), problem.hi - problem.lo))[index]
            found, changes = self._secants(self._shifts(theta), theta, steps, SHIFT, 12)
            # If an unbounded parameter's effect levels off below SHIFT / 4, keep its first step.
            shown = np.sqrt(np.mean(changes**2, axis=1)) > SHIFT / 4
            found = np.where(shown[:, None] | np.isfinite(problem.hi - problem.lo), found, steps)
            sizes[index] = np.abs(found).max(axis=1)
        return sizes

    def axes(self, theta: Array) -> Array:
        """Steps in θ, as rows, that change the law in orthogonal ways, each by about `SHIFT`."""
        steps = np.diag(self.sizes(theta))[self.problem.continuous]
        steps, changes = self._secants(self._shifts(theta), theta, steps, SHIFT, 1)
        axes, strengths, _ = np.linalg.svd(changes, full_matrices=False)
        strengths /= SHIFT * np.sqrt(changes.shape[1])
        return np.asarray(axes.T @ steps / np.maximum(strengths, 1 / MAX_GROWTH)[:, None])

    def with_other_signs(self, theta: Array) -> list[Start]:
        """θ with the signs of one, two, all but one or all changed: the commonest symmetries."""
        single = 1 - 2 * np.eye(len(theta))[self.problem.free]
        pairs = [a * b for a, b in combinations(single, 2)]
        rows = theta * np.vstack([single, *pairs, -single, -np.ones(len(theta))])
        rows = np.where(self.problem.clipped(rows) == rows, rows, theta)
        return self.rated(np.unique(rows, axis=0))

    def off_bounds(self, theta: Array) -> Array:
        """θ a little inside any bound that it is on, where a law may lose a point mass."""
        inward = 1.0 * (theta == self.problem.lo) - (theta == self.problem.hi)
        if not inward.any():
            return theta
        return self.problem.clipped(theta + SHIFT * inward * self.sizes(theta))

    def apart(self, starts: list[Start], most: int) -> list[Array]:
        """The first `most` starts that differ from each other by more than `sizes` somewhere."""
        kept: list[tuple[Array, Array]] = []
        for start in starts:
            if len(kept) < most and all((abs(start.theta - at) > size).any() for at, size in kept):
                kept.append((start.theta, self.sizes(start.theta)))
        return [theta for theta, _ in kept]

    def plainest(self, starts: list[Start], least: float, step: float, guess: Array) -> list[Array]:
        """A few distinct starts, by cost in bands of `step` above `least`, then `preference`."""
        order = sorted(starts, key=lambda s: ((s.cost - least) // step, preference(s.theta, guess)))
        return self.apart(order, MAX_STARTS)

    def nearest_match(self, theta: Array, start: Array) -> tuple[Array, float]:
        """The parameters near a start whose law is most like that at θ, and how far it differs."""
        shifts = self._shifts(theta)
        found = self.refined(start, shifts).theta
        return found, float(np.sqrt(self._costs(shifts(found[None]))[0]))
