"""From the distribution that a user gives to a base, for each value of its free parameters."""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np
from scipy import special, stats

from .. import _scipy
from .._bases.base import Base, Random
from .._bases.derived import Truncated
from .._bases.integrated import Integrated
from .._bases.standard import Functions, Standard
from .._errors import FoldError, ParameterError
from .._numerics.arrays import Array, on_arrays, quietly
from .._numerics.cache import Cache

PREFIX = "base_"
_NEWER_NAMES = {
    "pdf": "pdf",
    "logpdf": "logpdf",
    "cdf": "cdf",
    "sf": "ccdf",
    "logcdf": "logcdf",
    "logsf": "logccdf",
    "ppf": "icdf",
}


class Source:
    """A user's base, the parameters that are fixed, and those left free.

    Attributes
    ----------
    parameters
        The free ones, prefixed: the family's own shapes, then loc and scale.
    fixed
        The values of the others, by their plain names.
    """

    def __init__(self, base: Any, free: Iterable[str], domain: tuple[float, float] | None) -> None:
        self.domain, self.dist = domain, base.dist if isinstance(base, _scipy.rv_frozen) else base
        _check_kind(self.dist)
        classic = isinstance(self.dist, stats.rv_continuous)
        self._shapes = (self.dist.shapes or "").replace(",", " ").split() if classic else []
        names = [*self._shapes, "loc", "scale"]
        values: dict[str, Any] = {"loc": 0.0, "scale": 1.0}
        if base is not self.dist:
            shapes, loc, scale = _scipy.frozen_arguments(base)
            values = dict(zip(names, (*shapes, loc, scale), strict=True))
        free = {name.removeprefix(PREFIX) for name in ([free] if isinstance(free, str) else free)}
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
        self._functions: Cache[Functions | None] = Cache(64)

    def __repr__(self) -> str:
        if not isinstance(self.dist, stats.rv_continuous):
            return "gaussian_kde" if isinstance(self.dist, stats.gaussian_kde) else str(self.dist)
        name = self.dist.name if self.dist.name != "Distribution" else type(self.dist).__name__
        given = [
            f"{key}={value:g}"
            for key, value in self.fixed.items()
            if (key, value) not in (("loc", 0), ("scale", 1))
        ]
        return name + (f"({', '.join(given)})" if given or not self.parameters else "")

    def bind(self, values: Mapping[str, float]) -> Self:
        """This source with its free parameters fixed."""
        bound = copy.copy(self)
        bound.fixed, bound.parameters = self._all(values), ()
        return bound

    def bounds(self, name: str) -> tuple[float, float, bool]:
        """The closed range of a free parameter, and whether it must be an integer."""
        known = {"scale": (5e-324, np.inf, False)} | _scipy.shape_bounds(self.dist)
        return known.get(name.removeprefix(PREFIX), (-np.inf, np.inf, False))

    def _all(self, values: Mapping[str, float]) -> dict[str, float]:
        return self.fixed | {name.removeprefix(PREFIX): values[name] for name in self.parameters}

    @quietly
    def base(self, values: Mapping[str, float]) -> Base:
        """The base for these values of the free parameters."""
        given = self._all(values)
        shapes = tuple(given[name] for name in self._shapes)
        functions = self._functions.get(shapes, lambda: _functions_of(self.dist, shapes))
        if functions is None or not (np.isfinite(given["loc"]) and 0 < given["scale"] < np.inf):
            raise ParameterError(
                f"The base {self.bind(values)!r} has parameters that scipy does not accept."
            )
        base: Base = Standard(functions, given["loc"], given["scale"])
        if "cdf" not in functions.named:
            base = Integrated(base, repr(self))
        return base if self.domain is None else Truncated(base, *self.domain)


def _check_kind(dist: Any) -> None:
    if _scipy.is_discrete(dist):
        raise TypeError("The base is discrete. foldstats transforms continuous distributions only.")
    if isinstance(dist, type):
        raise TypeError(
            f"The base is the class {dist.__name__}. Give an instance: {dist.__name__}(...)."
        )
    if isinstance(dist, stats.gaussian_kde):
        if dist.d != 1:
            raise FoldError(f"The base is a density in {dist.d} dimensions. It must have one.")
    elif not isinstance(dist, stats.rv_continuous) and not hasattr(dist, "iccdf"):
        raise TypeError(
            "The base must be a continuous scipy distribution of one variable, such as "
            f"stats.norm(0, 1), not {type(dist).__name__}. The base comes first, then the map. "
            "For data, use stats.gaussian_kde(data) or stats.rv_histogram(np.histogram(data))."
        )


def _functions_of(dist: Any, shapes: tuple[float, ...]) -> Functions | None:
    if isinstance(dist, stats.rv_continuous):
        return _classic(dist, tuple(np.array([shape]) for shape in shapes))
    return _kernels(dist) if isinstance(dist, stats.gaussian_kde) else _newer(dist)


def _classic(dist: Any, shapes: tuple[Array, ...]) -> Functions | None:
    support = _scipy.standard_support(dist, shapes)
    if support is None:
        return None
    if dist.name == "vonmises":  # scipy repeats its density along the whole line
        support = -np.pi, np.pi
    hooks = {name: hook for name in _NEWER_NAMES if (hook := _scipy.own_hook(dist, name))}
    if not hooks.keys() & {"pdf", "logpdf", "cdf"}:
        raise FoldError(f"The base {type(dist).__name__} defines neither `_pdf` nor `_cdf`.")
    named = {name: _with_shapes(hook, shapes) for name, hook in hooks.items()}
    if "pdf" not in named:
        logpdf = named.get("logpdf")
        named["pdf"] = (lambda z: np.exp(logpdf(z))) if logpdf else _with_shapes(dist.pdf, shapes)

    def sample(size: int, random: Random) -> Array:
        return _scipy.standard_draws(dist, shapes, size, random)

    breaks = _scipy.bin_edges(dist)[1:-1] if isinstance(dist, stats.rv_histogram) else np.empty(0)
    # Symmetric families such as dweibull have their kink or peak at zero.
    if support[0] < 0 < support[1] and not 0 < named["pdf"](np.zeros(1))[0] < np.inf:
        breaks = np.union1d(breaks, [0.0])
    fast = "ppf" in hooks or _scipy.own_hook(dist, "rvs")
    return Functions(named, support, sample if fast else None, breaks)


def _with_shapes(hook: Callable[..., Any], shapes: tuple[Array, ...]) -> Callable[[Array], Array]:
    """A hook as a function of z alone. If it takes only numbers, its shapes are numbers too."""
    numbers = [shape.item() for shape in shapes]
    return on_arrays(lambda z: hook(z, *(numbers if isinstance(z, float) else shapes)))


def _newer(dist: Any) -> Functions | None:
    lo, hi = dist.support()
    if np.size(lo) != 1:
        raise FoldError("The base has array parameters. Give one distribution at a time.")
    if np.isnan(lo):
        return None

    def sample(size: int, random: Random) -> Array:
        if isinstance(random, np.random.RandomState):
            random = np.random.default_rng(random.randint(2**31, size=4))
        return np.asarray(dist.sample(size, rng=random))

    named = {name: on_arrays(getattr(dist, newer)) for name, newer in _NEWER_NAMES.items()}
    ends = np.unique([part.support() for part in getattr(dist, "components", [])])
    if len(ends):
        del named["ppf"]  # a mixture finds its quantiles by a slow search
    return Functions(named, (float(lo), float(hi)), sample, ends[(ends > lo) & (ends < hi)])


def _kernels(kde: Any) -> Functions:
    """A kernel estimate, as the mixture of normals that it is."""
    centres, weights, width = kde.dataset[0], kde.weights, float(np.sqrt(kde.covariance[0, 0]))
    norm = np.log(width * np.sqrt(2 * np.pi))

    def mixture(kernel: Callable[[Array], Array], log: bool) -> Callable[[Array], Array]:
        def call(z: Array) -> Array:
            blocks = np.array_split(z, 1 + len(z) * len(centres) // 100_000)
            terms = (kernel((block[:, None] - centres) / width) for block in blocks)
            sums = [special.logsumexp(t, axis=1, b=weights) if log else t @ weights for t in terms]
            return np.concatenate(sums)

        return call

    def sample(size: int, random: Random) -> Array:
        draws: Array = random.choice(centres, size, p=weights) + random.normal(0, width, size)
        return draws

    named = {
        "pdf": mixture(lambda u: np.exp(-u * u / 2 - norm), False),
        "logpdf": mixture(lambda u: -u * u / 2 - norm, True),
        "cdf": mixture(special.ndtr, False),
        "sf": mixture(lambda u: special.ndtr(-u), False),
        "logcdf": mixture(special.log_ndtr, True),
        "logsf": mixture(lambda u: special.log_ndtr(-u), True),
    }
    return Functions(named, (-np.inf, np.inf), sample)
