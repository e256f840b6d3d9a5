"""Starting points, from a sketch of the law that needs no folding.

Quantiles of X are pushed through g and sorted, which costs a thirtieth of the exact law. The
distance of the result from the data's quantiles is finite and continuous even where the
likelihood is zero or infinite, so it can be searched globally and then by least squares.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from .._bases.base import Base
from .._errors import FoldError
from .._folding.pieces import Status
from .._numerics.arrays import Array
from .._numerics.cache import Cache
from .problem import NOISE_SCALE, Problem

# Quantiles of X that are pushed through g, and those of Y that are compared.
NODES, LEVELS = 256, 40
# Points of the global scan for each free parameter; how many of them are refined, and then kept.
SCANNED, REFINED, KEPT = 128, 8, 4
# n times the mean squared residual that sampling alone may well leave.
CHANCE = 4.0
# The same for the sketch's own error, whatever n.
COARSENESS = 2e-4
# The residual of parameters that have no law.
FAR = 1e30
# A parameter's size is the change that moves the quantiles by this share of the data's spread.
SHIFT = 0.1
# The size of a parameter is often a power of the size of the data: these, as often as listed.
POWERS = np.array([0, 0, 0, 0, 1, 1, 1, 1, 1 / 2, 1 / 2, 1 / 3, 2 / 3, 2, -1, -1, -1 / 2])

_SHARES = (np.arange(NODES) + 0.5) / NODES
# Paired with the even shares, these fill the square evenly: the noise is independent of X.
_SHUFFLED = _SHARES[np.argsort(np.arange(NODES) * (np.sqrt(5) - 1) / 2 % 1)]
_GRID = np.sinh(np.sinh(np.linspace(-3, 3, 121)))
_NEAR_END = np.append(0, np.geomspace(1e-9, 1, 40))


class Start(NamedTuple):
    """Parameters and their mean squared residual; whether g turns too often to be sketched."""

    cost: float
    rough: bool
    theta: Array


def quantiles(base: Base, shares: Array) -> Array:
    """Rough quantiles, from the cdf on a grid."""
    first, median, third = base.quartiles
    ends = [end + (median - end) * _NEAR_END for end in base.support if np.isfinite(end)]
    x = np.concatenate([median + (third - first) / 2 * _GRID, *ends])
    x = np.sort(np.clip(x, *base.support))
    return np.interp(shares, np.fmax.accumulate(base("cdf", x, np.zeros(len(x)))), x)  # type: ignore[no-any-return]


class Sketch:
    """The distance between the quantiles of a family and those of the data."""

    def __init__(self, problem: Problem) -> None:
        self._problem, data = problem, problem.data
        even = (np.arange(LEVELS) + 0.5) / LEVELS
        levels = (even + np.sin(np.pi / 2 * even) ** 2) / 2
        rank = np.unique((levels * data.size).astype(int))
        self._levels, self._target = (rank + 0.5) / data.size, data.typical[rank]
        # Censored data only bracket their quantiles.
        self._bracket = np.sort(data.low)[rank], np.sort(data.high)[rank]
        self._centre = float(np.median(data.typical))
        self._units = data.spread + np.abs(self._target - self._centre)
        self._chance = CHANCE / data.size + COARSENESS
        self._inputs: Cache[Array] = Cache(8)
        self._outputs: Cache[tuple[Array, bool] | None] = Cache(8)

    def _pushed(self, shapes: list[float]) -> tuple[Array, bool] | None:
        """g at the quantiles of X, and whether they are too few for its turns."""
        model = self._problem.model
        named = dict(zip(model.parameters, shapes, strict=True))
        key = tuple(named[name] for name in model.source.parameters)
        try:
            x = self._inputs.get(key, lambda: quantiles(model.source.base(named), _SHARES))
            y = model.chain._bind(named)._values(x)
        except (FoldError, ArithmeticError):
            return None
        if any(stage._void == Status.EXCLUDED for stage in model.chain.stages):
            y = y[~np.isnan(y)]
        if not (len(y) and np.isfinite(y).all()):
            return None
        rises = np.sign(np.diff(y))
        return y, bool(np.count_nonzero(rises[1:] * rises[:-1] < 0) > NODES / 4)

    def _quantiles(self, theta: Array) -> tuple[Array, bool]:
        shapes, loc, scale = self._problem.split(theta)
        pushed = self._outputs.get(tuple(shapes), lambda: self._pushed(shapes))
        if pushed is None:
            return np.full(len(self._levels), np.nan), False
        y = pushed[0] * scale + loc
        if (error := self._problem.error(theta)) is not None:
            y += quantiles(error, _SHUFFLED[: len(y)])
        return np.interp(self._levels * len(y) - 0.5, np.arange(len(y)), np.sort(y)), pushed[1]

    def _residuals(self, theta: Array) -> Array:
        y = self._quantiles(theta)[0]
        aim = 0.9 * np.clip(y, *self._bracket) + 0.1 * self._target
        residuals: Array = np.fmax(np.fmin((y - aim) / self._units, FAR), -FAR)
        return residuals

    def _rated(self, theta: Array) -> Start:
        cost, rough = float(np.mean(self._residuals(theta) ** 2)), self._quantiles(theta)[1]
        # A map that turns wildly mimics many laws, and is dear to fold: it must fit clearly better.
        return Start(cost + rough * self._chance, rough, theta)

    def _aligned(self, theta: Array) -> Array:
        """θ with the loc and scale that suit its shapes, as far as they are free."""
        problem, theta = self._problem, theta.copy()
        loc, scale = len(problem.model.shapes) + np.arange(2)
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

    def _scan(self) -> Array:
        """Rows of θ: even within finite bounds, else of all the sizes that the data suggest."""
        problem, free = self._problem, self._problem.free
        count = 2 ** int(np.ceil(np.log2(SCANNED * len(free))))
        count //= 4 if problem.model.chain._costly else 1
        random = np.random.default_rng(0)
        even = stats.qmc.Sobol(len(free), rng=random).random(count)
        spread = problem.data.spread
        size = random.choice([spread, abs(self._centre) + spread], even.shape)
        size **= random.choice(POWERS, even.shape)
        size *= 10 ** (0.6 * random.standard_t(4, even.shape))
        lo, hi = problem.lo[free], problem.hi[free]
        signed = np.where(even < 0.35, -size, size)
        # Finite bounds may span many decades, so a part of the scan goes by size there too.
        sized = (lo < signed) & (signed < hi) & (random.random((count, 1)) < 0.3)
        rows = np.tile(problem.lo, (count, 1))
        rows[:, free] = np.select(
            [sized, np.isfinite(hi - lo), np.isfinite(lo), np.isfinite(hi)],
            [signed, lo + (hi - lo) * even, lo + size, hi - size],
            signed,
        )
        return problem.clipped(rows)

    def refined(self, theta: Array) -> Start:
        """The nearest minimum of the distance."""
        problem, index = self._problem, self._problem.continuous
        unit = np.where(theta[index] == 0, 1.0, np.abs(theta[index]))

        def placed(v: Array) -> Array:
            moved = theta.copy()
            moved[index] = v * unit
            return problem.clipped(moved)

        if not len(index):
            return self._rated(theta)
        try:
            found = optimize.least_squares(
                lambda v: self._residuals(placed(v)),
                theta[index] / unit,
                bounds=(problem.lo[index] / unit, problem.hi[index] / unit),
                x_scale="jac",
                diff_step=np.sqrt(problem.accuracy),
                ftol=1e-3,
                xtol=1e-12,
                max_nfev=40,
            )
        except (ValueError, np.linalg.LinAlgError):  # overflow, at a hopeless start
            return self._rated(theta)
        return self._rated(placed(found.x))

    def starts(self, guess: Array, thorough: bool) -> tuple[list[Array], list[Array]]:
        """A few distinct minima of the distance, best first; and other points to fall back on.

        The guess is NaN where there is none. Unless `thorough`, a complete one that leads to a
        good fit spares the scan.
        """
        problem, known = self._problem, ~np.isnan(guess)
        found, guessed = [], []
        if known[problem.free].all():
            guessed = [problem.clipped(np.where(known, guess, problem.lo))]
            found = [self.refined(guessed[0])]
            if found[0].cost < self._chance and not thorough:
                return [self._smoothed(found[0].theta), *guessed], []
        rows = self._scan()
        rows[::2] = problem.clipped(np.where(known, guess, rows[::2]))
        scanned = sorted((self._rated(self._aligned(row)) for row in rows), key=lambda s: s.cost)
        for count, start in enumerate(scanned[: 4 * REFINED]):
            if count >= REFINED and min(s.cost for s in found) < self._chance:
                break
            found.append(self.refined(start.theta))
        best = min(found, key=lambda s: s.cost)
        # The commonest symmetry is a change of sign.
        flips = best.theta * (1 - 2 * np.eye(len(guess))[problem.free])
        found += [self._rated(row) for row in flips if (problem.clipped(row) == row).all()]
        return self._distinct(found, guess) + guessed, [start.theta for start in scanned]

    def _distinct(self, found: list[Start], guess: Array) -> list[Array]:
        best = min(found, key=lambda s: s.cost)
        close = [
            start
            for start in found
            if start is best or (start.cost < 2 * best.cost + self._chance and not start.rough)
        ]
        # Among those that fit about equally well, the plainest go first.
        step = (best.cost + COARSENESS) / 4
        close.sort(key=lambda s: ((s.cost - best.cost) // step, oddness(s.theta, guess)))
        kept: list[tuple[Array, Array]] = []
        for start in close:
            if len(kept) < KEPT and all((abs(start.theta - at) > size).any() for at, size in kept):
                kept.append((start.theta, self.sizes(start.theta)))
        return [self._smoothed(theta) for theta, _ in kept]

    def _smoothed(self, theta: Array) -> Array:
        """Quantiles hardly show a narrow noise, and the likelihood is smoother with a wide one."""
        problem = self._problem
        unknown = np.array(problem.names) == NOISE_SCALE
        return problem.clipped(
            np.where(unknown, np.fmax(theta, SHIFT * problem.data.spread), theta)
        )

    def sizes(self, theta: Array) -> Array:
        """For each parameter, a change that plainly alters the law; zero if it cannot vary."""
        problem, here = self._problem, self._quantiles(theta)[0]
        sizes = np.zeros(len(theta))
        for i in problem.continuous:
            room = problem.hi[i] - theta[i], problem.lo[i] - theta[i]
            size = first = SHIFT * abs(theta[i]) or SHIFT
            reach = max(room, key=abs)
            for _ in range(12):
                moved = theta.copy()
                moved[i] += np.copysign(size := min(size, abs(reach)), reach)
                shift = np.sqrt(np.mean(((self._quantiles(moved)[0] - here) / self._units) ** 2))
                if SHIFT / 2 < shift < 2 * SHIFT or (size == abs(reach) and shift < SHIFT):
                    break
                size *= np.clip((SHIFT / shift) ** 0.7, 1e-3, 1e3) if shift >= 0 else 0.1
            else:
                size = min(first, abs(reach))
            sizes[i] = size
        return sizes


def oddness(theta: Array, guess: Array) -> tuple[float, int, float]:
    """Orders equivalent solutions: nearest to the guess, then positive, then of modest size."""
    apart = np.nansum(np.abs(theta - guess) / (np.abs(theta) + np.abs(guess)))
    return round(float(apart), 2), int((theta < 0).sum()), float(np.arcsinh(np.abs(theta)).sum())
