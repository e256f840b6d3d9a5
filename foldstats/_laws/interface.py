"""The one interface of a distribution. Every base is a `Law`, and so is every result."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._numerics.arrays import Array, Offset
from .error_model import ErrorModel
from .hints import Hints
from .report import Report

Random: TypeAlias = np.random.Generator | np.random.RandomState
#: A function h to be averaged. Given y and log |y|, which is finite even where y has overflowed,
#: it returns log |h(y)| and the sign of h(y).
Weight: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

EVERYWHERE = -np.inf, np.inf
NO_POINTS: Array = np.empty(0)


class Atoms(NamedTuple):
    """Point masses: distinct, increasing values, and their probabilities."""

    values: Array = np.empty(0)
    masses: Array = np.empty(0)

    @staticmethod
    def of(values: Array, masses: Array) -> "Atoms":
        """Point masses in any order, with those of one value added up."""
        distinct, group = np.unique(values[masses > 0], return_inverse=True)
        return Atoms(distinct + 0.0, np.bincount(group, masses[masses > 0], len(distinct)))

    def at(self, y: Array) -> Array:
        """The mass at each y."""
        index = np.searchsorted(self.values, y)
        hit = np.append(self.values, np.nan)[index] == y
        return np.where(hit, np.append(self.masses, 0.0)[index], 0.0)

    def up_to(self, y: Array) -> Array:
        """The mass at or below each y."""
        return np.append(0.0, np.cumsum(self.masses))[np.searchsorted(self.values, y, "right")]


class Diagnosis(NamedTuple):
    """Why an expectation diverges, or why it would be inexact if its error is too large.

    `cause` and `measured` are as in `LocalErrorSource`. `rtol` replaces the law's own tolerance.
    """

    cause: str
    measured: bool = True
    rtol: float | None = None


class Expectation(NamedTuple):
    """E[h], E[|h|], and the estimated error.

    Attributes
    ----------
    diagnosis
        None if there is nothing to say but that the integral converged as the error shows.
    without_poles
        If the integral diverges: its value with the poles left out, or NaN if they have too much
        mass for that.
    beyond_floats
        The probability of values that no float of X reaches, where h was extrapolated.
    """

    value: float
    size: float
    error: float = 0.0
    diagnosis: Diagnosis | None = None
    without_poles: float = np.nan
    beyond_floats: float = 0.0

    @property
    def regular_part(self) -> float:
        """The value, or if that is not finite, the value without the poles."""
        return self.value if np.isfinite(self.value) else self.without_poles

    def times(self, factor: float) -> "Expectation":
        """The expectation of a multiple of the function."""
        value, without_poles = factor * self.value, factor * self.without_poles
        size, error = abs(factor) * self.size, abs(factor) * self.error
        return self._replace(value=value, size=size, error=error, without_poles=without_poles)

    @staticmethod
    def mixed(weights: Array, parts: Sequence["Expectation"]) -> "Expectation":
        """The expectation under a mixture, from those under its components."""
        rows = np.array([(*part[:3], part.regular_part, part.beyond_floats) for part in parts])
        value, size, error, regular, beyond = map(float, weights @ rows)
        diagnosis = Expectation.worst_diagnosis(parts, weights * rows[:, 2])
        return Expectation(value, size, error, diagnosis, regular, beyond)

    @staticmethod
    def worst_diagnosis(parts: Sequence["Expectation"], errors: Array) -> Diagnosis | None:
        """The diagnosis of a part that diverges, or else of the part that adds most error."""
        if diverging := [part for part in parts if not np.isfinite(part.value)]:
            return next((part.diagnosis for part in diverging if part.diagnosis), None)
        return parts[int(np.argmax(errors))].diagnosis


class Part(NamedTuple):
    """A law that has either a density or point masses, and the logarithm of its weight."""

    log_weight: float
    law: "Law"


class Law(ABC):
    """A distribution on the real line, with its parameters fixed.

    Points are flat arrays y + dy. The offset dy lies below the rounding of y, and keeps the digits
    of a distance from a singular value. Methods are called with NumPy's warnings off.

    **Intervals are open below and closed above**, so the cdf is P(Y ≤ y) and the sf is P(Y > y).
    Point masses count in everything but the density, whose integral is the rest of the mass.

    A member has a default only if that is right for every law. A law gives no warnings: it states
    its `errors`, and those of each `Expectation`.

    Attributes
    ----------
    support
        The least and the greatest value.
    singular
        The increasing, finite values at which the density may not be smooth. The ends of the
        support may be left out.
    quartiles
        The three quartiles, to a thousandth of the mass.
    atoms, unlisted
        The point masses, and the probability of any that are too many to list.
    jumps
        Where the cdf jumps: at point masses, and where rounding puts mass on one float.
    has_density
        Whether any of the mass lies outside the point masses.
    parts
        The law as a mixture of pure parts. Those without a density are `PointMassLaw`s. The parts
        may lack errors of the whole, which `built_on` restores.
    accuracy
        The relative error that the law aims for. `_numerics.budget` says how it is spent.
    outside
        The probability that the law leaves out. Only a `bulk` has any.
    report
        How the law was found, if it keeps a record of that.
    """

    support: tuple[float, float]
    singular: Array
    quartiles: Array
    atoms: Atoms
    unlisted: float
    jumps: Atoms
    has_density: bool
    parts: list[Part]
    accuracy: float
    outside: float = 0.0
    report: Report | None = None

    @abstractmethod
    def errors(self) -> ErrorModel:
        """The errors of answers beyond the accuracy, as far as computing them has shown."""

    @property
    @abstractmethod
    def hints(self) -> Hints:
        """Where tables and quadrature should look."""

    @property
    def bulk(self) -> "Law":
        """A cheaper law that equals this one, except that it omits a probability `bulk.outside`."""
        return self

    # Densities and probabilities

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        """The density. For g(X) it is `FoldedLaw.pdf`, which sums over the layers of g."""
        return np.asarray(np.exp(self.logpdf(y, dy)))

    @abstractmethod
    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        """The logarithm of the density."""

    def approximate_pdf(self, y: Array, tail: Array) -> Array:
        """The density to a few digits, at points where the smaller tail is of this size."""
        return self.pdf(y)

    @abstractmethod
    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        """P(Y > y) if `upper`, else P(Y ≤ y), each accurate relative to itself.

        For g(X) it is `FoldedLaw.tail`, which integrates over η.
        """

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        """The logarithm of `tail`."""
        return np.asarray(np.log(self.tail(y, dy, upper)))

    def cdf(self, y: Array, dy: Offset = 0.0) -> Array:
        """P(Y ≤ y)."""
        return self.tail(y, dy, False)

    def sf(self, y: Array, dy: Offset = 0.0) -> Array:
        """P(Y > y)."""
        return self.tail(y, dy, True)

    def pmf(self, y: Array) -> Array:
        """P(Y = y)."""
        return self.atoms.at(y)

    def log_pmf(self, y: Array) -> Array:
        """The logarithm of `pmf`."""
        return np.asarray(np.log(self.pmf(y)))

    # Quantiles, expectations and draws

    @abstractmethod
    def quantile(self, p: Array, upper: bool) -> Array:
        """The least y with P(Y > y) ≤ p if `upper`, else with P(Y ≤ y) ≥ p."""

    @abstractmethod
    def expect(
        self, weight: Weight, within: tuple[float, float] = EVERYWHERE, points: Array = NO_POINTS
    ) -> Expectation:
        """The expectation of a function of Y, which is taken as 0 outside a *closed* interval.

        `points` are finite values of y, in any order, at which the function may not be smooth or
        has a feature. An integral is split there.
        """

    @abstractmethod
    def central_moment(self, order: int) -> Expectation:
        """The mean, if `order` is 1, or else a central moment; inf or nan if there is none."""

    @abstractmethod
    def entropy(self) -> Expectation:
        """−∫ p log p dy, or −inf if there is a point mass."""

    def direct_sample(self, size: int, random: Random) -> Array | None:
        """Draws that need no quantiles, with NaN for any that failed; or None if there are none."""
        return None

    def sample(self, size: int, random: Random) -> Array:
        """Random draws."""
        y = self.direct_sample(size, random)
        y = np.full(size, np.nan) if y is None else y
        if len(rest := np.flatnonzero(np.isnan(y))):
            y[rest] = self.quantile(np.maximum(random.random(len(rest)), 2.0**-54), False)
        return y


def as_generator(seed: Any) -> np.random.Generator:
    """A generator from whatever scipy's `rng` and `random_state` take."""
    if seed is np.random or isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31, size=4)
    return np.random.default_rng(seed)
