"""A density or a tail beside a singular value, where the rounding of g would spoil an integral."""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Array

#: Distances from the singular value at which a series is fitted, as multiples of the least.
RUNGS = 2.0 ** np.arange(8)
# The terms dᵃ·(log d)ᵇ, as (a, b), that may multiply a power of the distance d: the simplest first.
SERIES = (
    ((0, 0), (1, 0)),
    ((0, 0), (1, 0), (2, 0)),
    ((0, 0), (0.5, 0), (1, 0), (1.5, 0)),
    ((0, 0), (1, 0), (1, 1)),
    ((0, 0), (0, 1), (1, 0), (1, 1)),
    ((0, 0), (0.5, 0), (0.5, 1), (1, 0)),
    ((0, 0), (0, 1), (0.5, 0), (1, 0), (1, 1)),
    ((0, 0), (0.5, 0), (1, 0), (1.5, 0), (2, 0)),
)


class Asymptote(NamedTuple):
    """exp(level) · xᵖ · Σ c·xᵃ·(log x)ᵇ, where x is the distance over `reach`."""

    reach: float
    level: float
    power: float
    terms: Array
    coefficients: Array
    misfit: float

    def __call__(self, distance: Array) -> tuple[Array, Array]:
        """The logarithm of the value, and its estimated error."""
        logs = np.log(distance) - np.log(self.reach)
        total = _columns(self.terms, logs) @ self.coefficients
        error = np.where(total > 0, self.misfit * (1 + np.abs(logs) / 2), 1.0)
        return self.level + self.power * logs + np.log(np.where(total > 0, total, 1.0)), error


def asymptote(distances: Array, logs: Array, rtol: float) -> Asymptote:
    """The simplest series that meets the logarithms of some samples within rtol, or the best."""
    reach, level = float(distances[0]), float(logs[0])
    if not np.isfinite(logs).all():
        level = -np.inf if logs[0] == -np.inf else float(np.nanmax(logs))
        return Asymptote(reach, level, 0.0, np.zeros((1, 2)), np.ones(1), float(level > -np.inf))
    x, logs = np.log(distances / reach), logs - level
    power = np.linalg.lstsq(np.column_stack([x, 1 + 0 * x, np.exp(x)]), logs, rcond=None)[0][0]
    # Also try dᵖ and c + dᵖ with a fitted p, as an input's density may have any power at its end.
    rises = np.diff(np.exp(logs[::2]))
    odd = np.log(rises[1] / rises[0]) / (x[2] - x[0])
    tries = [(round(2 * power) / 2, terms) for terms in SERIES]
    tries.insert(2, (power, SERIES[0]))
    tries += [(0.0, ((0, 0), (odd, 0), (1, 0)))] * bool(-1 < odd < 1)
    found = []
    for exponent, terms in tries:
        values = np.exp(np.clip(logs - exponent * x, -300, 300))
        columns = _columns(np.array(terms), x) / values[:, None]
        coefficients = np.linalg.lstsq(columns, np.ones(len(x)), rcond=None)[0]
        # Penalise each extra term by a factor of 2: more terms overfit and extrapolate badly.
        misfit = float(np.abs(columns @ coefficients - 1).max()) * 2.0 ** (len(terms) - 2)
        found.append(Asymptote(reach, level, exponent, np.array(terms), coefficients, misfit))
        if misfit <= rtol:
            break
    return min(found, key=lambda one: one.misfit)


def _columns(terms: Array, logs: Array) -> Array:
    return np.asarray(np.exp(terms[:, 0] * logs[:, None]) * logs[:, None] ** terms[:, 1])
