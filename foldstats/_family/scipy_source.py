"""From the distribution that a user gives to a law, for each value of its free parameters."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import stats

from .. import _scipy
from .._errors import FoldError, ImpossibleError, ParameterError, UndefinedError
from .._laws.image import image
from .._laws.interface import Law
from .._laws.scipy.adapters import is_empirical, standard_law
from .._laws.wrappers.affine import affine
from .._laws.wrappers.conditioned import ConditionedLaw
from .._maps.chain import Chain
from .._maps.restriction import Restriction
from .._numerics.arrays import Array, quietly
from .._numerics.bounds import POSITIVE, UNBOUNDED, Bounds
from .._numerics.cache import Cache
from .source import Source, Standardised

PREFIX = "base_"
# A count whose bulk lies among so many first values needs no law for its rough quantiles.
FIRST_COUNTS = 512


class ScipySource(Source):
    """A user's base, the parameters that are fixed, and those left free.

    Attributes
    ----------
    parameters
        The free parameters, prefixed: the family's own shapes, then loc and scale.
    fixed
        The values of the other parameters, by scipy's names.
    """

    folds_identity = True

    def __init__(self, base: Any, free: Iterable[str], domain: tuple[float, float] | None) -> None:
        self.domain, self.dist = domain, base.dist if isinstance(base, _scipy.rv_frozen) else base
        _check_kind(self.dist)
        classic = isinstance(self.dist, stats.rv_continuous | stats.rv_discrete)
        self.shapes = (self.dist.shapes or "").replace(",", " ").split() if classic else []
        if hasattr(self.dist, "xk"):
            self.shapes = []
        names = [*self.shapes, "loc", "scale"]
        values: dict[str, Any] = {"loc": 0.0, "scale": 1.0}
        if base is not self.dist:
            shapes, loc, scale = _scipy.frozen_arguments(base)
            values = dict(zip(names, (*shapes, loc, scale), strict=True))
        free = {name.removeprefix(PREFIX) for name in free}
        if unknown := sorted(free - set(names)):
            raise FoldError(
                f"base_params names {unknown[0]!r}, but the base has only {', '.join(names)}."
            )
        if any(np.size(value) != 1 for value in values.values()):
            raise FoldError(
                "The base has array parameters. Give the family instead, with base_params= for "
                "loc and scale, and pass the arrays as shapes: they broadcast."
            )
        self.fixed = {n: float(np.ravel(v)[0]) for n, v in values.items() if n not in free}
        self.parameters = tuple(PREFIX + name for name in names if name not in self.fixed)
        self._standard: Cache[Law | None] = Cache(64)

    def __repr__(self) -> str:
        if is_empirical(self.dist):
            return f"ecdf(<{len(self.dist.cdf.quantiles):,} values>)"
        if not isinstance(self.dist, stats.rv_continuous | stats.rv_discrete):
            return "gaussian_kde" if isinstance(self.dist, stats.gaussian_kde) else str(self.dist)
        name = self.dist.name if self.dist.name != "Distribution" else type(self.dist).__name__
        given = [
            f"{key}={value:g}"
            for key, value in (self.fixed if self.parameters else self.given({})).items()
            if (key, value) not in (("loc", 0), ("scale", 1))
        ]
        return name + (f"({', '.join(given)})" if given or not self.parameters else "")

    def bounds(self, name: str) -> Bounds:
        known = {"scale": POSITIVE} | _scipy.shape_bounds(self.dist)
        return known.get(name.removeprefix(PREFIX), UNBOUNDED)

    def given(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The shapes, loc and scale by scipy's names, at values of the free parameters."""
        return self.fixed | {name.removeprefix(PREFIX): v for name, v in self._all(values).items()}

    def standard(self, shapes: tuple[float, ...]) -> Law | None:
        """The law at loc 0 and scale 1, or None if scipy refuses the shapes."""
        return self._standard.get(shapes, lambda: standard_law(self.dist, shapes, repr(self)))

    @quietly
    def _unplaced(self, values: Mapping[str, float]) -> tuple[Law, float, float]:
        given = self.given(values)
        law = self.standard(tuple(given[name] for name in self.shapes))
        if law is None or not (np.isfinite(given["loc"]) and 0 < given["scale"] < np.inf):
            raise ParameterError(
                f"The base {self.bind(values)!r} has parameters that scipy does not accept."
            )
        return law, given["loc"], given["scale"]

    def standardised(self, values: Mapping[str, float]) -> Standardised:
        given, dist = self.given(values), self.dist
        named = type(dist) is type(getattr(stats, getattr(dist, "name", None) or "", None))
        placed = np.isfinite(given["loc"]) and 0 < given["scale"] < np.inf
        if not (self.domain is None and named and _scipy.is_scipys_own(dist) and placed):
            return super().standardised(values)
        key = dist.name, dist.a, dist.b, *(given[name] for name in self.shapes)
        return Standardised(key, lambda: self._unplaced(values)[0], given["loc"], given["scale"])

    def representatives(self, values: Mapping[str, float], shares: Array) -> Array:
        given, dist = self.given(values), self.dist
        if isinstance(dist, stats.rv_discrete) and _scipy.is_scipys_own(dist) and not self.domain:
            shapes = [given[name] for name in self.shapes]
            k = dist.support(*shapes)[0] + np.arange(FIRST_COUNTS)
            if (cdf := np.cumsum(dist.pmf(k, *shapes)))[-1] > shares.max():
                return np.asarray(given["loc"] + given["scale"] * k[np.searchsorted(cdf, shares)])
        return super().representatives(values, shares)

    @quietly
    def _law(self, values: Mapping[str, float]) -> Law:
        law = affine(*self._unplaced(values))
        if self.domain is None:
            return law
        (lo, hi), (least, most) = self.domain, law.support
        with suppress(ImpossibleError):
            if not law.has_density:
                return image(law, Chain([Restriction(lo, hi)]))
            conditioned = ConditionedLaw(law, np.clip([[lo, hi]], least, most))
            if conditioned.log_probability > -np.inf:
                return conditioned
        raise UndefinedError(
            f"domain=({lo:g}, {hi:g}) has no probability: the base's support is "
            f"[{least:g}, {most:g}]."
        )


def _check_kind(dist: Any) -> None:
    if isinstance(dist, type):
        raise TypeError(
            f"The base is the class {dist.__name__}. Give an instance: {dist.__name__}(...)."
        )
    if isinstance(dist, type(stats.poisson_binom)):
        raise FoldError(
            "The shape of poisson_binom is a vector, so its parameters cannot be free. Give it "
            "frozen, as in poisson_binom([0.1, 0.5]), and shift or scale it in the map."
        )
    classic = isinstance(dist, stats.rv_continuous | stats.rv_discrete)
    if isinstance(dist, stats.gaussian_kde):
        if dist.d != 1:
            raise FoldError(f"The base is a density in {dist.d} dimensions. It must have one.")
    elif not (classic or hasattr(dist, "iccdf") or is_empirical(dist)):
        raise TypeError(
            "The base must be a scipy distribution of one variable, such as "
            f"stats.norm(0, 1), not {type(dist).__name__}. The base comes first, then the map. "
            "For data, use stats.ecdf(data), stats.gaussian_kde(data) or stats.rv_histogram."
        )
