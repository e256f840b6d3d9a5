"""scipy's private names, but for the hooks that a subclass inherits, in one place."""

import copy
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import integrate, stats

from ._errors import FoldError
from ._numerics.arrays import Array
from ._numerics.bounds import POSITIVE, UNBOUNDED, Bounds

# The formulas that a classic family may define, continuous or discrete.
HOOKS = "_pdf", "_logpdf", "_pmf", "_logpmf", "_cdf", "_sf", "_logcdf", "_logsf", "_ppf", "_isf"


def _private(name: str) -> Any:
    """A name from the module that defines `rv_continuous`, or None if it has gone."""
    return getattr(sys.modules[stats.rv_continuous.__module__], name, None)


rv_continuous_frozen: Any = (
    _private("rv_continuous_frozen") or _private("rv_frozen") or type(stats.uniform())
)
rv_frozen: Any = _private("rv_frozen") or rv_continuous_frozen.__mro__[-2]


def ShapeInfo(*args: Any) -> Any:
    """The description of a shape that `stats.fit` and `stats.make_distribution` ask for."""
    gamma: Any = stats.gamma
    return type(gamma._shape_info()[0])(*args)


def is_scipys_own(dist: Any) -> bool:
    """Whether a distribution's formulas are all scipy's, and none a user's."""
    patched = any(name in vars(dist) for name in ("_pdf", "_logpdf", "_cdf", "_sf", "_ppf"))
    return type(dist).__module__.startswith("scipy.stats.") and not patched


def own_hook(dist: Any, name: str) -> Callable[..., Any] | None:
    """A distribution's own formula for a method, in standard form; None if it has only scipy's."""
    for method in (name, "_" + name):
        inherited = getattr(stats.rv_continuous, method)
        if getattr(type(dist), method) is not inherited or method in vars(dist):
            return getattr(dist, method)  # type: ignore[no-any-return]
    return None


def frozen_arguments(frozen: Any) -> tuple[tuple[Any, ...], Any, Any]:
    """The shapes, loc and scale of a frozen distribution."""
    return frozen.dist._parse_args(*frozen.args, **frozen.kwds)  # type: ignore[no-any-return]


def standard_support(dist: Any, shapes: tuple[Array, ...]) -> tuple[float, float] | None:
    """The support at loc 0 and scale 1, or None if the shapes are not valid."""
    if not np.all(dist._argcheck(*shapes)):
        return None
    lo, hi = (float(np.ravel(end)[0]) for end in dist._get_support(*shapes))
    return lo, hi


def standard_draws(dist: Any, shapes: tuple[Array, ...], size: int, random: Any) -> Array:
    """Draws at loc 0 and scale 1, skipping the multiplication and addition that `rvs` does."""
    draw = own_hook(dist, "rvs") or dist._rvs
    draws = draw(*(shape.reshape(()) for shape in shapes), size=(size,), random_state=random)
    return np.asarray(draws, dtype=float)


def shape_bounds(dist: Any) -> dict[str, Bounds]:
    """For each shape that the family describes: its closed range, and whether it is an integer."""
    infos = dist._shape_info() if hasattr(dist, "_shape_info") else []
    bounds = {info.name: (*info.domain, info.integrality) for info in infos}
    # It is flagged as an integer, but the distribution takes any n.
    return bounds | {"n": POSITIVE} if isinstance(dist, type(stats.nbinom)) else bounds


def classic_draws(dist: Any, shapes: Sequence[Any], size: int, random: Any) -> Array:
    """Draws at loc 0 and scale 1. NumPy takes a number of trials only as an integer."""
    names, bounds = (dist.shapes or "").replace(",", " ").split(), shape_bounds(dist)
    shapes = [
        np.asarray(shape).astype(np.int64) if bounds.get(name, UNBOUNDED)[2] else shape
        for name, shape in zip(names, shapes, strict=True)
    ]
    return np.asarray(dist.rvs(*shapes, size=size, random_state=random), dtype=float)


def has_moments(dist: Any, shapes: Sequence[Any]) -> bool:
    """Whether a family has formulas for its moments, or scipy would integrate for each."""
    if type(dist)._munp is not stats.rv_continuous._munp:
        return True
    return dist._stats(*map(np.atleast_1d, shapes))[0] is not None


def with_hooks(
    dist: Any, wrap: Callable[[Any], Any] | None, support: tuple[float, float] | None
) -> Any:
    """A copy of a classic family, with its own formulas wrapped, or with another support."""
    twin = copy.copy(dist)
    for name in HOOKS:
        inherited = (getattr(kind, name, None) for kind in (stats.rv_continuous, stats.rv_discrete))
        if wrap and (getattr(type(dist), name, None) not in inherited or name in vars(dist)):
            setattr(twin, name, wrap(getattr(dist, name)))
    if support:
        twin.a, twin.b = support
    return twin


def bernoulli_trials(dist: Any) -> tuple[Array, float] | None:
    """The probabilities and the loc of a frozen `poisson_binom`, if it is a single one."""
    if not isinstance(getattr(dist, "dist", None), type(stats.poisson_binom)):
        return None
    shapes, loc, _ = frozen_arguments(dist)
    is_valid = np.ndim(shapes) == 1 and np.size(loc) == 1 and np.isfinite(dist.support()[0])
    if not is_valid:
        raise FoldError("poisson_binom needs one list of probabilities, each from 0 to 1.")
    return np.asarray(shapes, dtype=float), float(np.ravel(loc)[0])


def dop853_tableau() -> tuple[Array, ...]:
    """Dormand and Prince's A, B and C, and the weights of their errors of orders 5 and 3."""
    method: Any = integrate.DOP853
    return method.A, method.B, method.C, method.E5, method.E3


def bin_edges(dist: Any) -> Array:
    """The edges of an `rv_histogram`'s bins."""
    return np.asarray(dist._hbins, dtype=float)


def censored_ends(data: Any) -> tuple[Array, Array]:
    """The lower and the upper end of each observation in a `CensoredData`."""
    left, right = data._left, data._right
    low = [data._uncensored, np.full(len(left), -np.inf), right, data._interval[:, 0]]
    high = [data._uncensored, left, np.full(len(right), np.inf), data._interval[:, 1]]
    return np.concatenate(low, dtype=float), np.concatenate(high, dtype=float)


def is_discrete(dist: Any) -> bool:
    """Whether a distribution, classic or newer, is discrete."""
    newer = any(kind.__name__ == "DiscreteDistribution" for kind in type(dist).__mro__)
    family = dist.dist if isinstance(dist, rv_frozen) else dist
    return newer or isinstance(family, stats.rv_discrete)


def made_from(dist: Any) -> tuple[Any, dict[str, Any], list[tuple[float, float] | None]]:
    """What `make_distribution` was given, if it made this; its shapes; and the wrappers around it.

    Each wrapper, from the outside in, is its loc and scale, or None if it does something else.
    """
    wrappers: list[tuple[float, float] | None] = []
    while hasattr(dist, "iccdf") and hasattr(dist, "_dist"):
        shifted = type(dist).__name__ == "ShiftedScaledDistribution" and np.size(dist.loc) == 1
        wrappers.append((float(dist.loc), float(dist.scale)) if shifted else None)
        dist = dist._dist
    made = getattr(getattr(dist, "_pdf_formula", None), "__self__", None)
    return made, dict(getattr(dist, "_parameters", {})), wrappers


def elliptical(dist: Any) -> tuple[Array, Array, float] | None:
    """The centre, matrix and degrees of freedom of a frozen multivariate normal or t."""
    kind = type(dist).__name__
    if kind == "multivariate_normal_frozen":
        return dist.mean, np.atleast_2d(dist.cov), np.inf
    return (dist.loc, dist.shape, float(dist.df)) if kind == "multivariate_t_frozen" else None


def sobol_directions(dimension: int, bits: int) -> Array:
    """The direction numbers of the Sobol sequence: a row for each coordinate."""
    engine: Any = stats.qmc.Sobol(dimension, scramble=False, bits=bits)
    return np.asarray(engine._sv)
