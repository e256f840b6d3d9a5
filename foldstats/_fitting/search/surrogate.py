"""A surrogate of the law that needs no folding, in which to look for starting points.

Quantiles of X are pushed through g and sorted, which costs a thirtieth of the exact law. The
distance of the result from the data's quantiles is finite and continuous even where the
likelihood is zero or infinite, so it can be searched globally and then by least squares.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._errors import FoldError
from ..._folding.pieces import Status
from ..._numerics.arrays import Array
from ..._numerics.cache import Cache
from ..objective.problem import Problem

# Quantiles of X that are pushed through g, and those of Y that are compared.
NODES, LEVELS = 256, 40
# n times the mean squared residual that sampling alone may well leave.
CHANCE = 1.5
# The same for the surrogate's own error, whatever n.
COARSENESS = 2e-4
# The residual of parameters that have no law.
FAR = 1e30
# A parameter's size is the change that moves the quantiles by this share of the data's spread.
SHIFT = 0.1

_SHARES = (np.arange(NODES) + 0.5) / NODES
# Paired with the even shares, these fill the square evenly: the noise is independent of X.
_SHUFFLED = _SHARES[np.argsort(np.arange(NODES) * (np.sqrt(5) - 1) / 2 % 1)]
_NO_LAW = np.full(2, np.nan), False


class Start(NamedTuple):
    """Parameters and their mean squared residual; whether g turns too often for the surrogate."""

    cost: float
    oscillates: bool
    theta: Array


class QuantileSurrogate:
    """The distance between the quantiles of a family and those of the data.

    Attributes
    ----------
    chance
        A distance below this is as small as that of the true parameters may be.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, data = problem, problem.data
        even = (np.arange(LEVELS) + 0.5) / LEVELS
        levels = (even + np.sin(np.pi / 2 * even) ** 2) / 2
        rank = np.unique(np.floor(levels * data.size)) + 0.5
        self._levels, self._target = rank / data.size, data.ranked(data.typical, rank)
        # Censored data only bracket their quantiles.
        self._bracket = data.ranked(data.low, rank), data.ranked(data.high, rank)
        self._units = data.spread + np.abs(self._target - data.median)
        self.chance = CHANCE / data.size + COARSENESS
        self._inputs: Cache[Array] = Cache(8)
        self._outputs: Cache[tuple[Array, bool] | None] = Cache(8)

    def _pushed(self, shapes: list[float]) -> tuple[Array, bool] | None:
        """g at the quantiles of X, and whether they are too few for its turns."""
        family = self.problem.family
        named = dict(zip(family.parameters, shapes, strict=True))
        key = tuple(named[name] for name in family.source.parameters)
        try:
            x = self._inputs.get(key, lambda: family.source.representatives(named, _SHARES))
            y = family.chain._bind(named)._values(x)
        except (FoldError, ArithmeticError):
            return None
        if any(stage._void == Status.EXCLUDED for stage in family.chain.stages):
            y = y[~np.isnan(y)]
        if not (len(y) > 1 and np.isfinite(y).all()):
            return None
        rises = np.sign(np.diff(y))
        return y, bool(np.count_nonzero(rises[1:] * rises[:-1] < 0) > NODES / 4)

    def _values(self, theta: Array) -> tuple[Array, bool]:
        """The same after loc and scale, or NaN if there is no law."""
        shapes, loc, scale = self.problem.split(theta)
        y, oscillates = self._outputs.get(tuple(shapes), lambda: self._pushed(shapes)) or _NO_LAW
        return y * scale + loc, oscillates

    def cdf(self, theta: Array, at: Array) -> tuple[Array, bool]:
        """The cdf without noise, with g straight between the nodes; and whether g oscillates."""
        y, oscillates = self._values(theta)
        low, rise = np.minimum(y[1:], y[:-1]), np.abs(np.diff(y))
        return np.clip((at[:, None] - low) / rise, 0, 1).mean(axis=1), oscillates

    def _quantiles(self, theta: Array) -> tuple[Array, bool]:
        y, oscillates = self._values(theta)
        if (noise := self.problem.noise) is not None:
            y += noise.representatives({"base_scale": float(theta[-1])}, _SHUFFLED[: len(y)])
        return np.interp(self._levels * len(y) - 0.5, np.arange(len(y)), np.sort(y)), oscillates

    def _residuals(self, theta: Array) -> Array:
        y = self._quantiles(theta)[0]
        aim = 0.9 * np.clip(y, *self._bracket) + 0.1 * self._target
        residuals: Array = np.fmax(np.fmin((y - aim) / self._units, FAR), -FAR)
        return residuals

    def rated(self, theta: Array) -> Start:
        """θ with its distance."""
        cost, oscillates = float(np.mean(self._residuals(theta) ** 2)), self._quantiles(theta)[1]
        # A map that turns wildly mimics many laws, and is dear to fold: it must fit clearly better.
        return Start(cost + oscillates * self.chance, oscillates, theta)

    def aligned(self, theta: Array) -> Array:
        """θ with the loc and scale that suit its shapes, as far as they are free."""
        problem, theta = self.problem, theta.copy()
        loc, scale = len(problem.family.shapes) + np.arange(2)
        shifts, stretches = (problem.lo < problem.hi)[[loc, scale]]
        if shifts or stretches:
            theta[scale] = 1.0 if stretches else theta[scale]
            theta[loc] = 0.0 if shifts else theta[loc]
            y = self._quantiles(theta)[0] - theta[loc]
            if stretches:
                measure = np.std if shifts else np.linalg.norm
                theta[scale] = measure(self._target - theta[loc]) / measure(y) or 1.0
                y = y * theta[scale]
            theta[loc] += np.mean(self._target - y) if shifts else 0.0
        return problem.clipped(np.nan_to_num(theta, nan=1.0, posinf=1.0, neginf=1.0))

    def refined(self, theta: Array) -> Start:
        """The nearest minimum of the distance."""
        problem, index = self.problem, self.problem.continuous
        if not len(index):
            return self.rated(theta)
        # A parameter may start at zero, or too near it to matter, and have far to go.
        unit = np.maximum(np.abs(theta), self.sizes(theta))[index]

        def placed(v: Array) -> Array:
            moved = theta.copy()
            moved[index] += (v - 1) * unit
            return problem.clipped(moved)

        def residuals(v: Array) -> Array:
            return self._residuals(placed(v))

        lo, hi = (1 + (end - theta)[index] / unit for end in (problem.lo, problem.hi))
        try:
            found = optimize.least_squares(
                residuals,
                np.ones(len(index)),
                bounds=(lo, hi),
                x_scale="jac",
                ftol=1e-3,
                xtol=1e-12,
                max_nfev=40,
            )
        except (ValueError, np.linalg.LinAlgError):  # overflow, at a hopeless start
            return self.rated(theta)
        return self.rated(placed(found.x))

    def apart(self, starts: list[Start], most: int) -> list[Array]:
        """The first few of some starts that differ from each other by more than their sizes."""
        kept: list[tuple[Array, Array]] = []
        for start in starts:
            if len(kept) < most and all((abs(start.theta - at) > size).any() for at, size in kept):
                kept.append((start.theta, self.sizes(start.theta)))
        return [theta for theta, _ in kept]

    def sizes(self, theta: Array) -> Array:
        """For each parameter, a change that plainly alters the law; zero if it cannot vary."""
        problem, here = self.problem, self._quantiles(theta)[0]
        # An outlier can make the law far wider than the bulk of the data.
        units = np.fmax(self._units, np.abs(here - np.median(here)))
        sizes = np.zeros(len(theta))
        for i in problem.continuous:
            room = problem.hi[i] - theta[i], problem.lo[i] - theta[i]
            size = first = SHIFT * abs(theta[i]) or SHIFT
            reach = max(room, key=abs)
            for _ in range(12):
                moved = theta.copy()
                moved[i] += np.copysign(size := min(size, abs(reach)), reach)
                shift = np.sqrt(np.mean(((self._quantiles(moved)[0] - here) / units) ** 2))
                if SHIFT / 2 < shift < 2 * SHIFT or (size == abs(reach) and shift < SHIFT):
                    break
                size *= np.clip((SHIFT / shift) ** 0.7, 1e-3, 1e3) if shift >= 0 else 0.1
            else:
                size = min(first, abs(reach))
            sizes[i] = size
        return sizes
