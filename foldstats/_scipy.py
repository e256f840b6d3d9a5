"""Everything that the package takes from scipy's private names, so that a change shows here."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from ._numerics.arrays import Array
from ._numerics.bounds import Bounds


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
    return {info.name: (*info.domain, info.integrality) for info in infos}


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
