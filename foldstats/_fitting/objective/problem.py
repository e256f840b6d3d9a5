"""What is to be fitted: a family, its data, and the range of each parameter."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import stats

from ... import _scipy
from ..._errors import FoldError
from ..._family.bases import family_of
from ..._family.derived import DerivedSource
from ..._family.family import Family
from ..._family.scipy_source import ScipySource
from ..._family.source import Source
from ..._folding.ends import Roots
from ..._folding.pieces import Pieces
from ..._folding.unfolding import Unfolding
from ..._laws.arithmetic.sum import added_once
from ..._laws.interface import Law
from ..._laws.wrappers.affine import affine
from ..._maps.chain import Chain, MovingChain
from ..._numerics.arrays import TINY, Array, nearest
from .chain_rule import ChainRule
from .closed_likelihood import ClosedLikelihood, NoClosedFormError
from .closed_steps import Coefficients
from .data import Data, Events, middle
from .probabilities import log_between, tail
from .terms import (
    ObjectiveTerms,
    distance_to_edge,
    likelihood,
    spacing_edges,
    spacing_terms,
    spacings,
)

NOISE_SCALE = "noise_scale"
# Least scale of the noise, in spreads of the data. Without noise the density has infinite peaks.
LEAST_NOISE = 1e-6
# Laws are compared by their cdf at about this many places among the data.
CDF_PROBES = 40
# The cdf is too steep to difference within this share of the data's spread of a singular value.
CLEARANCE = 0.01
# The roots of g(x) = y are cached for two arrays y, unless one may have more roots than this.
MAX_CACHED_ROOTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Problem:
    """A fit. Its parameters θ are the shapes, loc, scale, and the noise's scale if that is unknown.

    Attributes
    ----------
    lo, hi, integer
        For each parameter, its closed range and whether it must be an integer.
    covariates
        By their index in θ, the parameters that have a known value for each observation.
    closed
        The likelihood in closed form, if it has one. It then stands in for the laws.
    """

    family: Family
    data: Data
    noise: Source | None
    names: tuple[str, ...]
    lo: Array
    hi: Array
    integer: Array
    covariates: Mapping[int, Array]
    closed: ClosedLikelihood | None

    @property
    def free(self) -> Array:
        """The indices of the parameters that are not fixed."""
        return np.flatnonzero(self.lo < self.hi)

    @property
    def continuous(self) -> Array:
        """The indices of the free parameters that need not be integers."""
        return np.flatnonzero((self.lo < self.hi) & ~self.integer)

    @property
    def accuracy(self) -> float:
        """The relative accuracy of the law."""
        return self.family.chain._accuracy

    @property
    def is_monotone(self) -> bool:
        """Whether Y is known to be a monotone function of one base, so that optima are few."""
        return self.closed is not None and self.closed.is_monotone

    def clipped(self, theta: Array) -> Array:
        """The nearest parameters in range. It takes rows of them too."""
        return np.asarray(np.clip(np.where(self.integer, np.round(theta), theta), self.lo, self.hi))

    def split(self, theta: Array) -> tuple[list[float], float, float]:
        """The shapes, loc and scale."""
        *shapes, loc, scale = theta[: len(self.family.shapes) + 2].tolist()
        return shapes, loc, scale

    def noise_law(self, theta: Array) -> Law | None:
        """The distribution of the noise."""
        return None if self.noise is None else self.noise.law({"base_scale": float(theta[-1])})

    def law(self, theta: Array) -> Law:
        """The law of one observation, without truncation. Raises `FoldError` if there is none."""
        shapes, loc, scale = self.split(theta)
        if (noise := self.noise_law(theta)) is None:
            # Tables would not repay one evaluation.
            return affine(self.family.exact(shapes), loc, scale)
        return added_once(affine(self.family.law(shapes), loc, scale), noise)

    def columns(self, theta: Array) -> list[Any]:
        """θ, with the values for all observations in place of each covariate."""
        return [self.covariates.get(i, value) for i, value in enumerate(theta)]

    def terms(self, theta: Array, method: str, unit: float = 1.0) -> ObjectiveTerms:
        """The terms of the spacings, or of the likelihood with its densities times `unit`."""
        if (closed := self.closed) is not None:
            c = closed.at(self.columns(theta))
            terms = self._closed_terms(closed, c, unit) if method == "MLE" else None
            if method == "MPS" and not (self.covariates or len(self.data.cells)):
                terms = self._closed_spacings(closed, c)
            if terms is not None and np.isfinite(terms.logs).all():
                return terms
        return self.terms_of_laws(theta, method, unit)

    def _closed_terms(
        self, closed: ClosedLikelihood, c: Coefficients, unit: float
    ) -> ObjectiveTerms:
        data = self.data
        logs = closed.logs(c, data.distinct_events, unit) - self._closed_windows(closed, c)
        places = np.append(data.values, middle(*data.cells.T))
        return ObjectiveTerms(logs, np.append(data.counts, data.cell_counts), places)

    def _closed_spacings(self, closed: ClosedLikelihood, c: Coefficients) -> ObjectiveTerms | None:
        """None if the law may have point masses or gaps."""
        if closed.has_masses or not closed.is_monotone:
            return None
        edges = spacing_edges(data := self.data, data.values)
        logs = closed.logs(c, Events(edges[:-1], edges[1:], np.zeros(1, dtype=bool)))
        return spacing_terms(logs, data.values, data.counts, self._closed_windows(closed, c))

    def _closed_windows(self, closed: ClosedLikelihood, c: Coefficients) -> Array:
        if (data := self.data).truncation is None:
            return np.zeros(len(data.values) + len(data.cells))
        low, high, index = data.distinct_windows
        return data.tallied(closed.logs(c, Events.of(low, high))[index])

    def terms_of_laws(self, theta: Array, method: str, unit: float = 1.0) -> ObjectiveTerms:
        """The `terms`, without the closed form."""
        if method == "MPS":
            return spacings(self.law(theta), self.data)
        cuts = None
        if (noise := self.noise_law(theta)) is not None:
            # Each density is an integral, and is smooth but for the blurred features of Y.
            hints = replace(self, noise=None).law(theta).hints
            cuts = np.add.outer(np.append(hints.edges, hints.clusters[0]), noise.hints.clusters[0])
        return likelihood(self.law(theta), self.data, unit, cuts if cuts is None else cuts.ravel())

    def chain_rule(self, theta: Array, active: Array, sizes: Array) -> ChainRule | None:
        """The likelihood's derivatives, if they cost less than differences in each parameter."""
        return None

    def log_between(self, theta: Array, low: Array, high: Array) -> Array:
        """log P(low < Y ≤ high) for each observation, with any noise but without truncation."""
        if (closed := self.closed) is not None:
            events = Events.of(np.where(low < high, low, np.nan), high)
            if (logs := closed.logs(closed.at(self.columns(theta)), events)).max() < 1:
                return logs
        return self._log_between(theta, low, high)

    def _log_between(self, theta: Array, low: Array, high: Array) -> Array:
        return log_between(self.law(theta), low, high)

    def distances(self, theta: Array, terms: ObjectiveTerms, index: Array) -> Array:
        """How far the data of some terms lie from the support."""
        return distance_to_edge(self.law(theta), terms.places[index])

    def simulated(self, theta: Array, random: np.random.Generator) -> Self:
        """The same problem with data that are drawn at θ, and recorded as these were."""
        if (data := self.data).is_histogram and not self.covariates:
            edges = np.union1d(data.cells, [-np.inf, np.inf])
            masses = np.maximum(np.diff(self.law(theta).cdf(edges)), 0)
            counts = random.multinomial(max(round(data.size * data.unit), 1), masses / masses.sum())
            seen = np.flatnonzero(counts)
            return replace(self, data=Data(edges[seen], edges[seen + 1], None, counts[seen]))
        each = self.take(data.repeats(random))
        draw = each._draws if data.truncation is None else each._truncated_draws
        return replace(each, data=each.data.recorded(draw(theta, random), random))

    def _draws(self, theta: Array, random: np.random.Generator) -> Array:
        return self.law(theta).sample(len(self.data.low), random)

    def _quantiles(self, theta: Array, p: Array, upper: bool, row: Array) -> Array:
        return self.law(theta).quantile(p, upper)

    def _truncated_draws(self, theta: Array, random: np.random.Generator) -> Array:
        (low, high), share = self.data.window, random.random(len(self.data.low))
        edges = np.full(len(low), -np.inf), low, high, np.full(len(low), np.inf)
        below, inside, above = (
            np.exp(self.log_between(theta, *edges[k : k + 2])) for k in range(3)
        )
        tails, y = (
            np.array([below + share * inside, above + (1 - share) * inside]),
            np.empty(len(low)),
        )
        for upper in (False, True):
            row = np.flatnonzero(tails.argmin(axis=0) == upper)
            y[row] = self._quantiles(theta, tails[int(upper), row], upper, row)
        return np.clip(y, np.nextafter(low, np.inf), high)

    def probe(self, theta: Array) -> Callable[[Array], Array]:
        """Some values of the cdf as a function of θ, by which to tell whether two laws differ."""
        if self.data.truncation is None:
            return self._probe(theta)
        # What lies outside the windows does not show in the data.
        order = np.argsort(self.data.typical)
        part = self.take(order[:: len(order) // (2 * CDF_PROBES) + 1])
        (low, high), y = part.data.window, part.data.typical
        return lambda at: np.exp(part.log_between(at, low, y) - part.log_between(at, low, high))

    def _probe(self, theta: Array) -> Callable[[Array], Array]:
        """The cdf as a function of θ, at fixed points in the data that avoid singular values."""
        data = self.data
        y = data.marks
        if len(data.values):
            shares = np.linspace(0, 1, CDF_PROBES)
            inner = [np.quantile(y, shares), np.linspace(y[0], y[-1], CDF_PROBES)]
            y = np.union1d(inner, [y[0] - data.spread / 10, y[-1] + data.spread / 10])
        else:
            y = y[:: len(y) // (2 * CDF_PROBES) + 1]
        here = self.law(theta)
        if len(landmarks := here.hints.landmarks):
            clear = np.abs(y - landmarks[nearest(landmarks, y)]) > CLEARANCE * data.spread
            y = y[clear] if clear.sum() > 2 * len(theta) else y
        atoms, masses = here.bulk.atoms

        def compared(at: Array) -> Array:
            if self.closed is not None and not len(atoms):
                return np.exp(self.log_between(at, np.full(len(y), -np.inf), y))
            law = self.law(at)
            # Also compare the places of point masses, which the cdf at the probes does not show.
            moved = law.bulk.atoms[0]
            places = moved[nearest(moved, atoms)] if len(moved) else atoms
            return np.append(tail(law, y, False), masses * (places - atoms) / data.spread)

        return compared

    def examples(self) -> Iterator[Self]:
        """A few problems whose `law`s represent all observations; without covariates, this one."""
        yield self

    def cost_limited(self, theta: Array) -> Self:
        """The problem that rejects parameters whose laws cost far more to compute than at θ."""
        return self

    def take(self, index: Array, weights: Array | None = None) -> Self:
        """The same problem on some of the observations, with new weights."""
        covariates = {i: values[index] for i, values in self.covariates.items()}
        return replace(self, data=self.data.take(index, weights), covariates=covariates)

    def subsample(self, most: int) -> Self:
        """The problem on about `most` observations. Only a regression gains by dropping any."""
        return self

    def fixing(self, index: int, value: float) -> Self:
        """The same problem with one more parameter fixed."""
        lo, hi = self.lo.copy(), self.hi.copy()
        lo[index] = hi[index] = value
        return replace(self, lo=lo, hi=hi)

    def describe(self, theta: Array) -> str:
        """The free parameters, as text."""
        return ", ".join(f"{self.names[i]} = {theta[i]:.6g}" for i in self.free)


def as_noise(noise: Any) -> Source:
    """A user's noise. A family that is not frozen has its scale as a free parameter."""
    if not (hasattr(noise, "cdf") and np.ndim(noise) == 0):
        raise TypeError(
            "noise is a distribution, such as stats.norm(0, 0.1), or stats.norm "
            f"itself for a normal error of unknown width; not {noise!r}."
        )
    if getattr(noise, "shapes", None):
        raise FoldError(f"The noise has the shapes {noise.shapes}. Freeze it, with their values.")
    complete = isinstance(noise, stats.rv_histogram) or hasattr(noise, "folding")
    if isinstance(noise, stats.rv_continuous) and not complete:
        return ScipySource(noise, ["scale"], None)
    if isinstance(noise, _scipy.rv_frozen) and not complete:
        return ScipySource(noise, [], None)
    return DerivedSource(family_of(noise), "noise", Family.law)


def names_of(family: Family, noise: Any) -> tuple[str, ...]:
    """The names of θ, given a user's noise."""
    unknown = noise is not None and bool(as_noise(noise).parameters)
    if unknown and NOISE_SCALE in family.shapes:
        raise FoldError(f"{NOISE_SCALE} is the name of the noise's width. Rename the shape.")
    return (*family.shapes, "loc", "scale", *[NOISE_SCALE] * unknown)


def pose(
    family: Family,
    data: Data,
    noise: Any,
    ranges: Mapping[str, tuple[float, float]],
    covariates: Mapping[str, Array] | None = None,
) -> Problem:
    """A `Problem` whose bounds are `ranges`, intersected with each parameter's valid range."""
    names = names_of(family, noise)
    covariates = covariates or {}
    ranges = {**ranges, **{name: (values[0],) * 2 for name, values in covariates.items()}}
    own = [*family.bounds(), (-np.inf, np.inf, False), (TINY, np.inf, False)]
    own.append((LEAST_NOISE * data.spread, np.inf, False))
    rows = []
    for name, (least, most, integer) in zip(names, own, strict=False):
        given = ranges.get(name, (least, most))
        lo, hi = max(given[0], least), min(given[1], most)
        lo, hi = (np.ceil(lo), np.floor(hi)) if integer else (lo, hi)
        if not (lo <= hi and lo < np.inf and hi > -np.inf):
            raise FoldError(
                f"{name} is confined to [{given[0]:g}, {given[1]:g}], which holds no value that "
                f"it can take: {'integers' if integer else 'numbers'} in [{least:.3g}, {most:.3g}]."
            )
        rows.append((float(lo), float(hi), bool(integer)))
    private = FittedFamily(family.source, family.chain, family.root)
    source = None if noise is None else as_noise(noise)
    lows, highs, integers = map(np.array, zip(*rows, strict=True))
    known = {names.index(name): values for name, values in covariates.items()}
    fixed = {i: lo for i, (lo, hi, _) in enumerate(rows) if lo == hi and i not in known}
    closed = None
    with suppress(NoClosedFormError):
        closed = ClosedLikelihood(private, fixed, [*known]) if source is None else None
    problem = Problem(private, data, source, names, lows, highs, integers, known, closed)
    if not len(problem.free):
        raise FoldError("All parameters are fixed. There is nothing to fit.")
    distinct = len(data.low) if covariates else len(data.values) + len(data.cells)
    if distinct < len(problem.free):
        raise FoldError(
            f"{len(problem.free)} parameters cannot be fitted to {distinct} distinct "
            "observation(s). Fix some of them."
        )
    return problem


class _CachedUnfolding(Unfolding):
    """Caches the roots at the data, which stay valid while only the base's parameters change."""

    def __init__(self, pieces: Pieces, accuracy: float) -> None:
        super().__init__(pieces, accuracy)
        self._kept: list[tuple[Array, Array, list[Roots]]] = []

    def eta(self, y: Array, dy: Array) -> Iterator[Roots]:
        for known_y, known_dy, blocks in self._kept:
            if np.array_equal(known_y, y) and np.array_equal(known_dy, dy):
                return iter(blocks)
        if len(y) * self.coverage.max(initial=1) > MAX_CACHED_ROOTS:
            return super().eta(y, dy)
        # Calls at a few probe points must not evict the roots at the data.
        larger = [kept for kept in self._kept if len(kept[0]) > len(y)]
        blocks = list(super().eta(y, dy))
        self._kept = [*larger[:1], (y.copy(), dy.copy(), blocks)]
        return iter(blocks)


class _FittedChain(MovingChain):
    _unfolding = _CachedUnfolding


class FittedFamily(Family):
    """A fit's own copy of a family. It leaves the user's cache, and its warnings, as they are."""

    def _kept(self, chain: Chain) -> Chain:
        return _FittedChain._like(chain)
