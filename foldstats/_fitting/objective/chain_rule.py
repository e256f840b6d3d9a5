"""The derivatives of a regression's likelihood, by way of the coefficients of its closed form.

However many parameters there are, a row depends on them through a few coefficients, such as its
mean and its width. Only those are differenced. Their own derivatives are exact.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..._expression.calculus import derivative
from ..._expression.graph import ZERO, Node
from ..._numerics.arrays import Array
from .closed_likelihood import ClosedLikelihood
from .closed_steps import Coefficients


class ChainRule:
    """Derivatives at θ by its `active` entries, in units of their sizes. NaN means none is known.

    `logs` gives the term of each row. `theta` has a column for each covariate.
    """

    def __init__(
        self,
        closed: ClosedLikelihood,
        logs: Callable[[Coefficients], Array],
        theta: Sequence[Any],
        active: Array,
        sizes: Array,
    ) -> None:
        self._closed, self._logs, self._theta, self._here = closed, logs, theta, closed.at(theta)
        self._variables, self._sizes = [closed.variables[i] for i in active], sizes[active]
        self._rates: dict[Node, Array] = {}
        for node in closed.coefficients:
            slopes = [derivative(node, by) for by in self._variables]
            if any(slope is not ZERO for slope in slopes):
                rows = np.broadcast_arrays(*(closed.value(slope, theta) for slope in slopes))
                self._rates[node] = np.array(rows) * self._sizes[:, None]

    def slopes(self, share: float) -> Array:
        """The slopes of the terms, with a column for each parameter. Steps are a share of sizes."""
        total: Any = 0.0
        for node, step in self._steps(share).items():
            ahead, behind = self._both_ways({node: step})
            total = total + self._rates[node] * _ratio(ahead - behind, 2 * step)
        return np.transpose(total)

    def hessian(self, weights: Array, share: float) -> Array:
        """The second derivatives of the weighted sum of the terms."""
        steps, middle = self._steps(share), 2 * self._logs(self._here)
        ends = {node: self._both_ways({node: step}) for node, step in steps.items()}
        bends = {node: ahead + behind - middle for node, (ahead, behind) in ends.items()}
        total = np.zeros((len(self._sizes),) * 2)
        for a, b in combinations_with_replacement(steps, 2):
            bend = bends[a]
            if a is not b:
                bend = sum(self._both_ways({a: steps[a], b: steps[b]})) - middle - bend - bends[b]
            left = self._rates[a] * (weights * _ratio(bend, 2 * steps[a] * steps[b]))
            part = left @ np.broadcast_to(self._rates[b], left.shape).T
            total += part + part.T
        for node, (ahead, behind) in ends.items():
            total += self._own_curvature(node, weights * _ratio(ahead - behind, 2 * steps[node]))
        return total

    def _own_curvature(self, node: Node, weights: Array) -> Array:
        """The weighted sum of a coefficient's second derivatives."""
        found = np.zeros((len(self._sizes),) * 2)
        for i, by in enumerate(self._variables):
            slope = derivative(node, by)
            for j, other in enumerate(self._variables[: i + 1]):
                if (second := derivative(slope, other)) is not ZERO:
                    values = self._closed.value(second, self._theta)
                    found[i, j] = found[j, i] = np.sum(weights * values)
        return np.asarray(found * np.outer(self._sizes, self._sizes))

    def _steps(self, share: float) -> dict[Node, Array]:
        """For each coefficient, a step that floats hold exactly."""
        here, rates = self._here, self._rates
        return {n: (here[n] + share * np.linalg.norm(rates[n], axis=0)) - here[n] for n in rates}

    def _both_ways(self, steps: Coefficients) -> list[Array]:
        here = self._here
        moved = ({node: here[node] + side * steps[node] for node in steps} for side in (1, -1))
        return [self._logs(here | one) for one in moved]


def _ratio(change: Array, step: Array) -> Array:
    """A difference quotient, which is 0 in a row that the parameters do not move."""
    return np.where(step == 0, 0.0, change / step)
