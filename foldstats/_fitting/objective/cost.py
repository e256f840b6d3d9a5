"""The cost of one method as a function of the parameters, and how the law responds to them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._errors import FoldError
from ..._family.mixture import MixtureSource
from ..._laws.interface import Law
from ..._numerics.arrays import Array, nearest, ulp
from .chain_rule import ChainRule
from .problem import Problem
from .terms import ObjectiveTerms, moment_errors, penalised

# Finite-difference step for landmarks (critical values, ends of the support), in `sizes`.
DIFFERENCE_STEP = 1e-3
# The step of the central differences in a `ChainRule`, in `sizes`.
CHAIN_RULE_STEP = 1e-4
# A finite-difference step is at least this many ulps of the parameter.
LEAST_ULPS = 4096
# Newton steps that move a point mass onto its tied data. One is enough if it moves linearly.
MAX_PIN_STEPS = 20
# A density has collapsed onto a value if it is this high, times the distance to the next value.
SPIKE = 10.0
# Some of scipy's families overflow at shapes that they accept, as beta does at 1e-308.
NO_LAW = FoldError, OverflowError


def _landmarks(law: Law) -> Array:
    return law.hints.landmarks


def _atoms(law: Law) -> Array:
    return law.bulk.atoms.values


class Point(NamedTuple):
    """Parameters and their cost, which is infinite, and without terms, if they have no law."""

    theta: Array
    cost: float
    terms: ObjectiveTerms | None = None

    @property
    def unexplained(self) -> float:
        """The number of terms that are not finite, or inf if there is no law."""
        if self.terms is None:
            return 0 if self.cost < np.inf else np.inf
        return int(np.count_nonzero(~np.isfinite(self.terms.logs)))


class Pins(NamedTuple):
    """Point masses held at repeated data: the values, indices of the θ solved for, ∂θ/∂value."""

    values: Array
    spent: Array
    rates: Array


@dataclass(frozen=True, eq=False)
class Objective:
    """What a local search works on.

    Attributes
    ----------
    sizes
        For each parameter, a change that plainly alters the law. It is the unit of all steps.
    active
        The indices of the parameters that the search varies.
    moments
        The number of moments to match, if it is not that of the free parameters.
    """

    problem: Problem
    method: str
    sizes: Array
    active: Array
    pins: Pins | None = None
    moments: int | None = None

    def settled(self, theta: Array) -> Array:
        """θ clipped to its bounds, and adjusted so that pinned point masses lie on their data."""
        theta = self.problem.clipped(theta)
        if self.pins is None:
            return theta
        values, spent, rates = self.pins
        for _ in range(MAX_PIN_STEPS):
            atoms = self.problem.law(theta).bulk.atoms[0]
            if not len(atoms):
                break
            last, theta = theta, theta.copy()
            theta[spent] += rates @ (values - atoms[nearest(atoms, values)])
            # Snap a collapsing parameter to 0, which Newton steps would approach but never reach.
            theta[np.abs(theta) < 1e-9 * np.abs(last)] = 0.0
            if np.array_equal(theta := self.problem.clipped(theta), last):
                break
        return theta

    def read(self, function: Callable[[Array], Array], theta: Array) -> Array | None:
        """A function's value at `settled(theta)`, or None if there is no law."""
        try:
            return function(self.settled(theta))
        except NO_LAW:
            return None

    def terms(self, theta: Array, unit: float | None = None) -> ObjectiveTerms:
        """The terms of the objective, with densities times `unit`."""
        problem = self.problem
        # Times the data's typical spacing, a density is comparable with a point mass.
        unit = unit or problem.data.spread / problem.data.size
        # Only the laws allow for the rounding of a point mass that is held on the data.
        terms = problem.terms if self.pins is None else problem.terms_of_laws
        return terms(theta, self.method, unit)

    def chain_rule(self, theta: Array) -> ChainRule | None:
        """The derivatives of the terms, if they need no differences in each parameter."""
        if self.method != "MLE" or self.pins is not None:
            return None
        return self.problem.chain_rule(theta, self.active, self.sizes)

    def term_slopes(self, theta: Array, logs: Array) -> Array:
        """The slopes of the terms, which are `logs` at θ."""
        if rule := self.chain_rule(theta):
            slopes = rule.slopes(CHAIN_RULE_STEP)
            if slopes.shape == (len(logs), len(self.active)) and np.isfinite(slopes).all():
                return slopes
        share = np.sqrt(self.problem.accuracy)
        return self.slopes(lambda at: self.terms(at).logs, theta, logs, share)

    def at(self, theta: Array) -> Point:
        """The cost and its terms at `settled(theta)`."""
        data = self.problem.data
        try:
            theta = self.settled(theta)
            if self.method == "MM":
                errors = self.moment_errors(theta)
                return Point(theta, float(np.fmin(data.size * errors @ errors, np.inf)))
            terms = self.terms(theta)
            cost = penalised(terms, data, partial(self.problem.distances, theta, terms))
        except NO_LAW:
            return Point(theta, np.inf)
        return Point(theta, cost, terms)

    def moment_errors(self, theta: Array) -> Array:
        """The residuals of the method of moments: the misfit between the law's and the data's."""
        problem = self.problem
        return moment_errors(problem.law(theta), problem.data, self.moments or len(problem.free))

    def moved(self, theta: Array, step: Array) -> Array:
        """θ after a step of the active parameters, in units of their sizes."""
        theta = theta.copy()
        theta[self.active] += step * self.sizes[self.active]
        return theta

    def room(self, theta: Array) -> tuple[Array, Array]:
        """The least and the greatest step within the bounds."""
        lo, hi = ((end - theta) / self.sizes for end in (self.problem.lo, self.problem.hi))
        return lo[self.active], hi[self.active]

    def slopes(
        self,
        function: Callable[[Array], Array],
        theta: Array,
        here: Array,
        share: float,
        basis: Array | None = None,
    ) -> Array:
        """Finite-difference slopes in θ along the columns of `basis`, by default the axes."""
        basis = np.eye(len(self.active)) if basis is None else basis
        grain, (lo, hi) = ulp(theta[self.active]) / self.sizes[self.active], self.room(theta)
        columns = np.zeros((len(here), basis.shape[1]))
        for column, direction in zip(columns.T, basis.T, strict=True):
            length = np.copysign(max(abs(share), LEAST_ULPS * grain @ np.abs(direction)), share)
            for signed in (length, -length):
                step = signed * direction
                inside = ((lo <= step) & (step <= hi)).all()
                there = self.read(function, self.moved(theta, step)) if inside else None
                if there is not None and there.shape == here.shape:
                    slope = (there - here) / signed
                    column[:] = np.where(np.isfinite(slope), slope, 0.0)
                    if np.isfinite(slope)[np.isfinite(here)].all():
                        break
        return columns

    def moves(self, theta: Array, values: Callable[[Law], Array] = _landmarks) -> bool:
        """Whether any critical value or end of the support moves with θ, by one trial step."""
        lo, hi = self.room(theta)
        step = np.where(hi > -lo, 1, -1) / np.sqrt(np.arange(1, len(lo) + 1) * np.pi / 3)
        return bool(len(lo) and len(self.moving(theta, values, step[:, None])[0]))

    def is_irregular(self, theta: Array) -> bool:
        """Whether a critical value or end of the support of any observation's law moves with θ."""
        return any(one.moves(theta) for one in self.examples())

    def has_moving_peak(self, theta: Array) -> bool:
        """Whether the density of any observation is infinite at a landmark that moves."""
        return any(
            (one.problem.law(one.settled(theta)).logpdf(moving) == np.inf).any()
            for one in self.examples()
            if len(moving := one.moving(theta)[0])
        )

    def moving(
        self, theta: Array, values: Callable[[Law], Array] = _landmarks, basis: Array | None = None
    ) -> tuple[Array, Array]:
        """The landmarks that the active parameters move, and their derivatives."""
        here = self.read(lambda at: values(self.problem.law(at)), theta)
        if here is None or not len(here):
            return np.empty(0), np.empty((0, len(self.active)))

        def followed(at: Array) -> Array:
            if not len(there := values(self.problem.law(at))):
                return here
            # One that has dropped off the list, as the last of a count may, has not moved.
            there = there[nearest(there, here)]
            return np.where(here[nearest(here, there)] == here, there, here)

        rates = self.slopes(followed, theta, here, DIFFERENCE_STEP, basis)
        error = 100 * self.problem.accuracy * self.problem.data.spread + 8 * ulp(here)
        rates[np.abs(rates) * DIFFERENCE_STEP <= error[:, None]] = 0.0
        moves = rates.any(axis=1)
        return here[moves], rates[moves]

    def examples(self) -> Iterator["Objective"]:
        """This objective for each of the representative problems in `Problem.examples`."""
        return (replace(self, problem=problem) for problem in self.problem.examples())

    def pinned(self, theta: Array) -> "Objective":
        """The objective on which point masses that can move are held on tied values.

        No search could find those places: the likelihood is higher only exactly there.
        """
        data = self.problem.data
        tied = data.counts > 1
        if self.method == "MM" or not tied.any() or not self.moves(theta, _atoms):
            return self
        atoms, rates = self.moving(theta, _atoms)
        if not len(atoms):
            return self
        expected = data.size * self.problem.law(theta).bulk.atoms.at(atoms)
        _, triangle, order = linalg.qr(rates.T * expected, pivoting=True)
        heights = np.abs(np.diag(triangle))
        rows = order[: np.count_nonzero(heights > DIFFERENCE_STEP * heights[0])]
        columns = linalg.qr(rates[rows], pivoting=True)[2][: len(rows)]
        misfit = np.abs(data.values[tied] - atoms[rows, None]) / (0.1 * data.spread)
        misfit += np.abs(np.log(data.counts[tied] / expected[rows, None]))
        spent = self.active[columns]
        inverse = self.sizes[spent, None] * np.linalg.pinv(rates[np.ix_(rows, columns)])
        pins = Pins(data.values[tied][misfit.argmin(axis=1)], spent, inverse)
        held = replace(self, active=np.setdiff1d(self.active, spent), pins=pins)
        if not self.problem.covariates:
            return held
        # A point mass may move with a covariate: pin only if the MLE cost rises by at most 1.
        costs = [replace(one, method="MLE").at(theta).cost for one in (held, self)]
        return held if costs[0] <= costs[1] + 1 else self


class Optimum(NamedTuple):
    """An optimum.

    Attributes
    ----------
    irregular
        Whether critical values or the support move.
    mirrors
        Other θ with the same law.
    tie
        A tied value onto which the search from some start collapsed.
    """

    objective: Objective
    point: Point
    irregular: bool
    converged: bool
    mirrors: tuple[Array, ...] = ()
    tie: float | None = None

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @property
    def smooth(self) -> bool:
        """Whether no landmark moves, or a noise hides those that do."""
        return not self.irregular or self.problem.noise is not None

    @property
    def collapse(self) -> int | None:
        """The index of the value onto which the density is shrinking without end, if any."""
        problem, (theta, _, terms), data = self.problem, self.point, self.problem.data
        is_open = self.objective.method == "MLE" and not (self.converged or problem.covariates)
        if not is_open or terms is None or (count := len(data.values)) == 0:
            return None
        gaps = np.diff(data.values, prepend=-np.inf, append=np.inf)
        room = np.minimum(np.minimum(gaps[:-1], gaps[1:]), data.spread) * data.size / data.spread
        heights = terms.logs[:count] + np.log(room)
        if not isinstance(problem.family.source, MixtureSource):
            heights[data.counts <= 1] = -np.inf
        if not heights[worst := int(np.argmax(heights))] > np.log(SPIKE):
            return None
        # A point mass is the same in any unit.
        logs = [self.objective.terms(theta, unit).logs[worst] for unit in (1.0, 2.0)]
        return worst if logs[0] < logs[1] else None
