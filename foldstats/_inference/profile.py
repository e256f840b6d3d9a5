"""The profile of a parameter: the best fit of the others at each of its values."""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from .._errors import muted
from .._fitting.objective.cost import Objective, Optimum, Point
from .._fitting.search.descent import refit
from .._fitting.search.local import axes
from .._numerics.arrays import Array, quietly

# Steps outward, each longer than the last, before a profile is taken never to reach a level.
MAX_PROFILE_STEPS = 16
# The error of a limit, relative to its distance from the estimate.
LIMIT_RTOL = 1e-4
# Most halvings of a profile step, when its starting θ gives some data zero probability.
MAX_PROFILE_HALVINGS = 4


class Profile:
    """Refits with one parameter fixed. Starts are extrapolated from the two nearest refits."""

    def __init__(self, found: Optimum, index: int) -> None:
        objective = replace(found.objective, moments=len(found.problem.free))
        self._found, self._index = found._replace(objective=objective), index
        self._problem, self._centre = objective.problem, float(found.point.theta[index])
        self._points = {self._centre: found.point}
        self._unit, self._trend = _first_step(objective, found.point, index)

    @quietly
    def at(self, value: float, halvings: int = MAX_PROFILE_HALVINGS) -> Point:
        """The best fit at a value."""
        if value not in self._points:
            problem = self._problem.fixing(self._index, value)
            objective = replace(self._found.objective, problem=problem)
            with muted():
                start = min(map(objective.at, self._starts(value)), key=lambda point: point.cost)
            if start.unexplained and halvings and not problem.integer[self._index]:
                halfway = self.at(self._known(value)[0] / 2 + value / 2, halvings - 1)
                if not halfway.unexplained:
                    return self.at(value, halvings - 1)
            self._points[value] = refit(self._found, problem, start.theta).point
        return self._points[value]

    def _known(self, value: float) -> list[float]:
        """The values already fitted with no datum at zero probability, nearest to `value` first."""
        known = [at for at, point in self._points.items() if not point.unexplained]
        return sorted(known, key=lambda at: abs(at - value))

    def _starts(self, value: float) -> list[Array]:
        nearest, *others = self._known(value)
        theta, trend = self._points[nearest].theta, self._trend
        if others:
            trend = (self._points[others[0]].theta - theta) / (others[0] - nearest)
        return [theta, theta + trend * (value - nearest)]

    def deviation(self, value: float) -> float:
        """√(2 × the loss in log-likelihood) at a value: its distance in standard errors."""
        point = self.at(value)
        loss = np.inf if point.unexplained else point.cost - self._found.point.cost
        return float(np.sqrt(2 * max(loss, 0) * self._problem.data.unit))

    def limits(self, level: float) -> tuple[float, float]:
        """The interval that a likelihood-ratio test does not reject."""
        target, problem = float(special.ndtri(0.5 + level / 2)), self._problem
        ends = float(problem.lo[self._index]), float(problem.hi[self._index])
        return self._limit(target, ends[0]), self._limit(target, ends[1])

    def _limit(self, target: float, bound: float) -> float:
        """The nearest value toward a bound at which the deviation reaches a target."""
        centre, whole = self._centre, self._problem.integer[self._index]
        inner, step = centre, np.copysign(1.0 if whole else target * self._unit, bound - centre)
        for _ in range(MAX_PROFILE_STEPS):
            outer = min(centre + step, bound, key=lambda value: abs(value - centre))
            if (reached := self.deviation(outer)) >= target:
                break
            if outer == bound:
                return bound
            inner, step = outer, step * (2 if whole else min(4, 1.1 * target / (reached or 1e-9)))
        else:
            return bound

        def excess(value: float) -> float:
            return min(self.deviation(float(round(value)) if whole else value), 4 * target) - target

        tolerance = 0.25 if whole else LIMIT_RTOL * abs(outer - centre)
        root = optimize.brentq(excess, inner, outer, xtol=tolerance)
        return float(round(root - np.sign(step) / 2) if whole else root)

    def best(self) -> Point:
        """The best of all the fits so far."""
        return min(self._points.values(), key=lambda point: point.cost)


@quietly
def _first_step(objective: Objective, point: Point, index: int) -> tuple[float, Array]:
    """About one standard error of a parameter, and the rates at which the others follow it."""
    trend, data = np.zeros(len(point.theta)), objective.problem.data
    if point.terms is None or index not in objective.active:
        return float(objective.sizes[index] * 10 / np.sqrt(data.size * data.unit)), trend
    with muted():
        steps = axes(objective, point) * objective.sizes[objective.active, None]
    trend[objective.active] = steps @ steps[np.searchsorted(objective.active, index)]
    return float(np.sqrt(trend[index] / data.unit)), trend / trend[index]
