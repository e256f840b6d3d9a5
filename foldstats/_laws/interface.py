"""The one interface of a distribution. Every base is a `Law`, and so is every result."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._numerics.arrays import BLOCK, EPS, SMALL, Array, Offset, offsets, take
from .._numerics.cache import lazy
from .._numerics.quadrature import gauss
from .report import Report

Random: TypeAlias = np.random.Generator | np.random.RandomState
#: A function h to be averaged. Given y and log |y|, which is finite even where y has overflowed,
#: it returns log |h(y)| and the sign of h(y).
Weight: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

EVERYWHERE = -np.inf, np.inf
NO_POINTS: Array = np.empty(0)
# A difference of two tails that is below this share of them has lost three digits.
CANCELLED = 1e-3
# How far a tail is trusted, relative to itself.
TAIL_RTOL = 256 * EPS
# Across an interval in which a tail falls by less than this many e-folds, quadrature is exact.
SHORT_DROP = 0.1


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


class Endpoints(NamedTuple):
    """Ends x + dx of intervals, whether each is above the median, and the tail beyond it."""

    x: Array
    dx: Array
    upper: Array
    tail: Array


class Unreached(NamedTuple):
    """Ranges of y, from `last` to `limit`, whose x lie beyond the floats; and their mass."""

    last: Array = np.empty(0)
    limit: Array = np.empty(0)
    mass: float = 0.0

    def holds(self, y: Array) -> Array:
        """Mask of the y that lie in a range."""
        last, limit = self.last[:, None], self.limit[:, None]
        return np.asarray(((last < y) & (y < limit) | (limit < y) & (y < last)).any(axis=0))


class Expectation(NamedTuple):
    """E[h], E[|h|], the estimated error, and the poles at which the integral diverges.

    Attributes
    ----------
    without_poles
        The value if the poles are left out, or NaN if they have too much mass for that.
    beyond_floats
        The probability of values that no float of X reaches, where h was extrapolated.
    """

    value: float
    size: float
    error: float = 0.0
    poles: tuple[float, ...] = ()
    without_poles: float = np.nan
    beyond_floats: float = 0.0

    @staticmethod
    def mixed(weights: Array, parts: Sequence["Expectation"]) -> "Expectation":
        """That under a mixture, from those under its components."""
        rests = [part.without_poles if part.poles else part.value for part in parts]
        rows = [
            (*part[:3], rest, part.beyond_floats) for part, rest in zip(parts, rests, strict=True)
        ]
        value, size, error, rest, beyond = map(float, weights @ np.array(rows))
        poles = tuple(pole for part in parts for pole in part.poles)
        return Expectation(value, size, error, poles, rest if poles else np.nan, beyond)


class Features(NamedTuple):
    """Singular values and clusters of mass, in increasing order.

    Attributes
    ----------
    width
        The distance within which the density is smooth: 0 at a singular value.
    power
        The density, as a function of the distance d = tᵖ, is smooth in t. It is 0 if the density
        is smooth only in log d.
    order
        The mass within d has a term in d to this power that is not smooth: 1 at a jump of the
        density, and 0 at a point mass or a cluster. It may be too low.
    """

    place: Array
    width: Array
    power: Array
    order: Array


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

    Attributes
    ----------
    support
        The least and the greatest value.
    singular
        The increasing, finite values at which the density may not be smooth. The ends of the
        support may be left out.
    marks
        Increasing, finite values that show where the mass lies, the singular ones among them.
    quartiles
        The three quartiles, to a thousandth of the mass.
    atoms, unlisted
        The point masses, and the probability of any that are too many to list.
    has_density
        Whether any of the mass lies outside the point masses.
    normal
        The mean and the standard deviation, if the law is known to be normal.
    features
        Those of the density, if they are known without being measured.
    unreached
        The values at which the law is not known, because it stems from one that overflows.
    accuracy
        The relative error that the law aims for. `_numerics.budget` says how it is spent.
    outside
        The probability that the law leaves out. Only a `bulk` has any.
    least_log
        The logarithm of a density or a tail is exact only above this.
    cost
        The work for one point, counted in roots found.
    with_warnings
        If the law is estimated: a view of it that warns of each answer that falls short.
    report
        The evidence for the bulk, if the law is that of several inputs and was found from them.
    """

    support: tuple[float, float]
    singular: Array = np.empty(0)
    marks: Array
    quartiles: Array
    atoms: Atoms = Atoms()
    unlisted: float = 0.0
    has_density: bool = True
    normal: tuple[float, float] | None = None
    features: Features | None = None
    unreached: Unreached = Unreached()
    accuracy: float = 1e-12
    least_log: float = -np.inf
    outside: float = 0.0
    cost: float = 1.0
    with_warnings: "Law | None" = None
    report: Report | None = None

    # Densities and probabilities

    @abstractmethod
    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        """The logarithm of the density."""

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        """The density."""
        return np.asarray(np.exp(self.logpdf(y, dy)))

    def approximate_pdf(self, y: Array, tail: Array) -> Array:
        """The density to a few digits, at points where the smaller tail is of this size."""
        return self.pdf(y)

    @abstractmethod
    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        """P(Y > y) if `upper`, else P(Y ≤ y), each accurate relative to itself."""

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

    def logprob(self, y: Array) -> Array:
        """The log-likelihood of an observation: `log_pmf` on a point mass, else `logpdf`."""
        value = self.log_pmf(y)
        if (rest := ~(value > -np.inf)).any():
            value[rest] = self.logpdf(y[rest])
        return value

    def endpoints(self, y: Array, dy: Offset = 0.0) -> Endpoints:
        """Points with their tails, which `mass` takes, so that intervals can share their ends."""
        upper, tail, dy = y > self.quartiles[1], np.empty(len(y)), offsets(y, dy)
        for side in (False, True):
            if len(at := np.flatnonzero(upper == side)):
                tail[at] = self.tail(y[at], dy[at], side)
        return Endpoints(y, dy, upper, tail)

    def mass(self, a: Endpoints, b: Endpoints, beside: Array | float = 0.0) -> Array:
        """The probability between a and b, in either order, accurate relative to it + `beside`."""
        mass: Array = np.where(
            a.upper == b.upper, np.abs(a.tail - b.tail), np.abs((1 - a.tail) - b.tail)
        )
        size = np.maximum(a.tail, b.tail)
        cancelled = np.flatnonzero(mass + beside < CANCELLED * size)
        for start in range(0, len(cancelled), BLOCK):
            short = cancelled[start : start + BLOCK]
            integral, tail = _across(self.pdf, take(a, short), take(b, short)), size[short]
            # Quadrature fails across a kink or a peak of f, and then the difference shows it up.
            agrees = np.abs(integral - mass[short]) <= TAIL_RTOL * tail * (1 - np.log(tail))
            mass[short[agrees]] = integral[agrees]
        return mass

    def log_mass(self, a: Endpoints, b: Endpoints) -> Array:
        """The logarithm of `mass`, which may be far below the least float."""
        result: Array = np.log(self.mass(a, b))
        tiny = np.flatnonzero(~(result > np.log(SMALL)))
        if len(tiny):
            a, b = take(a, tiny), take(b, tiny)
            tails = [
                np.where(p.upper, self.log_tail(p.x, p.dx, True), self.log_tail(p.x, p.dx, False))
                for p in (a, b)
            ]
            most, drop = np.maximum(*tails), np.abs(tails[0] - tails[1])
            integral = _across(self.logpdf, a, b, log=True)
            difference = most + np.log(-np.expm1(-drop))
            short = (drop < SHORT_DROP) | (a.upper != b.upper)
            result[tiny] = np.where(most > -np.inf, np.where(short, integral, difference), -np.inf)
        return np.where(np.isnan(result), -np.inf, result)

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
    def central_moment(self, order: int) -> float:
        """The mean, if `order` is 1, or else a central moment; inf or nan if there is none."""

    @abstractmethod
    def entropy(self) -> float:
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

    # The shape of the law

    @property
    def parts(self) -> list[Part]:
        """The law as a mixture of pure parts. Those with point masses are `PointMassLaw`s."""
        return [Part(0.0, self)]

    @property
    def bulk(self) -> "Law":
        """A law that agrees with this one but for a mass of its `outside`, and is cheaper."""
        return self

    @property
    def jumps(self) -> Atoms:
        """Where the cdf jumps: at point masses, and where rounding puts mass on one float."""
        return self.atoms

    @property
    def typical(self) -> Array:
        """Increasing values that are spread over the bulk, however the marks may crowd."""
        return self.marks

    @lazy
    def clusters(self) -> tuple[Array, Array]:
        """The centres and the widths of the humps of the density, as far as they are known."""
        first, median, third = self.quartiles
        return np.array([median]), np.array([max((third - first) / 2, EPS * abs(median), SMALL)])

    @lazy
    def edges(self) -> Array:
        """The singular values, the jumps and the finite ends of the bulk, in increasing order."""
        values = np.concatenate([self.singular, self.jumps.values, self.bulk.support])
        return np.unique(values[np.isfinite(values)])

    @lazy
    def breaks(self) -> Array:
        """The same with the ends of the support, which may need the far tails to find."""
        values = np.concatenate([self.singular, self.jumps.values, self.support])
        return np.unique(values[np.isfinite(values)])

    @lazy
    def landmarks(self) -> Array:
        """The edges that could show in data: all but those which only far tails make."""
        return self.edges

    @lazy
    def gaps(self) -> Array:
        """Mask of the intervals between neighbouring edges that hold no mass."""
        return np.asarray(self.bulk.logpdf(self.edges[:-1] / 2 + self.edges[1:] / 2) == -np.inf)

    @lazy
    def peaks(self) -> Array:
        """The singular values at which the density is infinite."""
        return self.singular[~(self.pdf(self.singular) < np.inf)]


def _across(
    f: Callable[[Array, Array], Array], a: Endpoints, b: Endpoints, log: bool = False
) -> Array:
    return gauss(f, a.x, a.dx, (b.x - a.x) + (b.dx - a.dx), log)
