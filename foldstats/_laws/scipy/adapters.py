"""From each kind of scipy's distributions to a law."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy import special, stats

from ... import _scipy
from ..._errors import FoldError
from ..._numerics.arrays import SAME_RESULT_RTOL, Array, elementwise, on_arrays
from ..densities.integrated import IntegratedLaw
from ..interface import EVERYWHERE, Law, Random
from .discrete import discrete_law, empirical_law, newer_draws
from .standard import StandardLaw
from .support import scanned_support, true_support

_METHODS = "pdf", "logpdf", "cdf", "sf", "logcdf", "logsf", "ppf"
# The methods that scipy's newer distributions call by other names.
_NEWER_NAMES = {"sf": "ccdf", "logsf": "logccdf", "ppf": "icdf"}
# scipy repeats this density along the whole line.
_SUPPORTS = {"vonmises": (-np.pi, np.pi)}
# The kinks of scipy's densities, given the shapes. Quadrature would find them, but slowly.
_KINKS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(
        ("laplace", "laplace_asymmetric", "gennorm", "skewcauchy", "dgamma", "dweibull"),
        lambda *_: 0,
    ),
    "loglaplace": lambda c: 1,
    "triang": lambda c: c,
    "trapezoid": lambda c, d: (c, d),
    "crystalball": lambda beta, m: -beta,
    "irwinhall": lambda n: np.arange(n if n < 8 else 0),
}


def standard_law(dist: Any, shapes: tuple[float, ...], name: str) -> Law | None:
    """The law at loc 0 and scale 1, or None if scipy refuses the shapes. `name` is for messages."""
    if _scipy.is_discrete(dist):
        return discrete_law(dist, shapes, name)
    if is_empirical(dist):
        return empirical_law(dist)
    if isinstance(dist, stats.rv_continuous):
        return _classic(dist, tuple(np.array([shape]) for shape in shapes), name)
    return _kernels(dist) if isinstance(dist, stats.gaussian_kde) else _newer(dist)


def named_law(name: str, *shapes: float) -> Law:
    """One of scipy's own distributions at loc 0 and scale 1, for shapes that it allows."""
    law = standard_law(getattr(stats, name), shapes, name)
    assert law is not None
    return law


def adapted(dist: Any) -> Any:
    """A classic family whose methods take arrays of shapes, on the support that its laws have."""
    # scipy's nct raises an OverflowError far out, for the whole array.
    wrap = None if _scipy.is_scipys_own(dist) and dist.name != "nct" else _OnShapes
    support = _SUPPORTS.get(dist.name)
    return _scipy.with_hooks(dist, wrap, support) if wrap or support else dist


class _OnShapes:
    """A user's formula on arrays, even if it takes only numbers or reads only one of each shape."""

    def __init__(self, hook: Callable[..., Any]) -> None:
        self._hook = hook

    def __call__(self, *given: Array) -> Array:
        shape = np.broadcast(*given, 0).shape
        columns = [np.broadcast_to(one, shape).ravel() for one in given]

        def at(index: Array) -> Array:
            return np.asarray(self._hook(*(column[index] for column in columns)), dtype=float)

        every, each = np.arange(prod(shape)), on_arrays(at)
        found = each(every)
        if not elementwise(lambda i: each(np.array([i]))[0], every, found, SAME_RESULT_RTOL):
            found = np.concatenate([each(one) for one in every[:, None]])
        return found.reshape(shape)


def is_empirical(dist: Any) -> bool:
    """Whether this is the result of `scipy.stats.ecdf`."""
    return hasattr(getattr(dist, "cdf", None), "quantiles")


def _classic(dist: Any, shapes: tuple[Array, ...], label: str) -> Law | None:
    support = _scipy.standard_support(dist, shapes)
    if support is None:
        return None
    support = _SUPPORTS.get(dist.name, support)
    hooks = {name: hook for name in _METHODS if (hook := _scipy.own_hook(dist, name))}
    if not hooks.keys() & {"pdf", "logpdf", "cdf"}:
        raise FoldError(f"The base {type(dist).__name__} defines neither `_pdf` nor `_cdf`.")
    # scipy's own formulas are faster with one value of each shape. A user's may need full arrays.
    bound = partial(_with_shapes, shapes=shapes, broadcast=not _scipy.is_scipys_own(dist))
    named = {name: bound(hook) for name, hook in hooks.items()}
    if type(dist) is type(stats.uniform):  # else its upper tail would be integrated
        named["sf"] = lambda z: 1 - z
    if "pdf" not in named:
        logpdf = named.get("logpdf")
        named["pdf"] = (lambda z: np.exp(logpdf(z))) if logpdf else bound(dist.pdf)

    def sample(size: int, random: Random) -> Array:
        if _scipy.own_hook(dist, "rvs"):
            return _scipy.standard_draws(dist, shapes, size, random)
        return named["ppf"](random.uniform(size=size))

    singular = _scipy.bin_edges(dist)[1:-1] if isinstance(dist, stats.rv_histogram) else np.empty(0)
    if type(dist).__module__.startswith("scipy.") and dist.name in _KINKS:
        kinks = np.ravel(_KINKS[dist.name](*(shape.item() for shape in shapes))) * 1.0
        singular = np.unique(kinks[(kinks > support[0]) & (kinks < support[1])])
    # Symmetric families such as dweibull have their kink or peak at zero.
    if support[0] < 0 < support[1] and not 0 < named["pdf"](np.zeros(1))[0] < np.inf:
        singular = np.union1d(singular, [0.0])
    fast = "ppf" in hooks or _scipy.own_hook(dist, "rvs")
    law = StandardLaw(named, support, singular, sample if fast else None)
    # Without a formula, the density is a difference of the cdf, which rounds to 0 in the tails.
    exact = bool(hooks.keys() & {"pdf", "logpdf"})
    _name_the_family(law, dist, *(shape.item() for shape in shapes))
    if "cdf" in named:
        return law.on(true_support(law, law.own_tail)) if exact else law

    # The narrower support is right if it holds all the mass.
    if (narrower := law.on(scanned_support(law))) is not law:
        with suppress(FoldError):
            return _integrated(narrower, "logpdf" in named, label).checked()
    return _integrated(law, "logpdf" in named, label)


def _name_the_family(law: Law, dist: Any, *shapes: float) -> None:
    """Give a law the hints by which sums and mixtures of it have closed forms."""
    kind, hints = type(dist), law.hints
    if kind is type(stats.norm):
        hints.normal = 0.0, 1.0
    elif kind in (type(stats.gamma), type(stats.erlang), type(stats.expon)):
        hints.gamma = shapes[0] if shapes else 1.0, 1.0
    elif kind is type(stats.chi2):
        hints.gamma = shapes[0] / 2, 2.0
    elif kind is type(stats.uniform):
        hints.uniforms = (1.0,)
    elif kind is type(stats.triang) and shapes == (0.5,):
        hints.uniforms = 0.5, 0.5


def _integrated(law: StandardLaw, has_logpdf: bool, label: str) -> IntegratedLaw:
    """A law that has only a density, with tails from that."""

    def checked_logpdf(z: Array, dz: Array) -> Array:
        if (negative := (density := law.pdf(z, dz)) < 0).any():
            raise FoldError(f"The density of {label} is negative at x = {z[negative][0]:.6g}.")
        return law.logpdf(z, dz) if has_logpdf else np.asarray(np.log(density))

    return IntegratedLaw(checked_logpdf, law.support, law.singular, label)


def _with_shapes(
    hook: Callable[..., Any], shapes: tuple[Array, ...], broadcast: bool
) -> Callable[[Array], Array]:
    """Bind the shapes to a method such as `_pdf`. A scalar z is passed with scalar shapes."""
    numbers = [shape.item() for shape in shapes]

    def call(z: Array | float) -> Any:
        if isinstance(z, float):
            return hook(z, *numbers)
        return hook(z, *([np.full(z.shape, one) for one in numbers] if broadcast else shapes))

    return on_arrays(call)


def _newer(dist: Any) -> Law | None:
    lo, hi = dist.support()
    if np.size(lo) != 1:
        raise FoldError("The base has array parameters. Give one distribution at a time.")
    if np.isnan(lo):
        return None

    named = {name: on_arrays(getattr(dist, _NEWER_NAMES.get(name, name))) for name in _METHODS}
    support, draw = (float(lo), float(hi)), partial(newer_draws, dist)
    return StandardLaw(named, support, np.empty(0), draw, slow_tails=True)


def _kernels(kde: Any) -> Law:
    """A kernel estimate, as the mixture of normals that it is."""
    centres, weights, width = kde.dataset[0], kde.weights, float(np.sqrt(kde.covariance[0, 0]))
    own = [
        getattr(kde, name)
        for name in ("pdf", "evaluate", "__call__")
        if getattr(type(kde), name) is not getattr(stats.gaussian_kde, name) or name in vars(kde)
    ]
    if own:
        density = on_arrays(own[0])
        return IntegratedLaw(
            lambda z, _: np.log(density(z)), EVERYWHERE, np.empty(0), "the kernel estimate"
        )
    norm = np.log(width * np.sqrt(2 * np.pi))

    def mixture(kernel: Callable[[Array], Array], log: bool) -> Callable[[Array], Array]:
        def call(z: Array) -> Array:
            blocks = np.array_split(z, 1 + len(z) * len(centres) // 100_000)
            terms = (kernel((block[:, None] - centres) / width) for block in blocks)
            sums = [special.logsumexp(t, axis=1, b=weights) if log else t @ weights for t in terms]
            return np.concatenate(sums)

        return call

    def sample(size: int, random: Random) -> Array:
        return np.asarray(random.choice(centres, size, p=weights) + random.normal(0, width, size))

    named = {
        "pdf": mixture(lambda u: np.exp(-u * u / 2 - norm), False),
        "logpdf": mixture(lambda u: -u * u / 2 - norm, True),
        "cdf": mixture(special.ndtr, False),
        "sf": mixture(lambda u: special.ndtr(-u), False),
        "logcdf": mixture(special.log_ndtr, True),
        "logsf": mixture(lambda u: special.log_ndtr(-u), True),
    }
    law = StandardLaw(named, (-np.inf, np.inf), np.empty(0), sample)
    # One centre stands for all those within a few widths.
    humps = centres[np.unique(np.round(centres / (8 * width)), return_index=True)[1]]
    law.hints.cost = 1 + len(centres) / 4
    law.hints.clusters = humps, np.full(len(humps), width)
    return law
