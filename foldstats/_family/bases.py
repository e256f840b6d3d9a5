"""From whatever a user gives as a base to its family."""

from collections.abc import Iterable, Mapping
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from .. import _scipy
from .._errors import FoldError
from .._labels import by_label, in_rows_of
from .._laws.discrete.listed import ListedLaw
from .._laws.interface import Law
from .._laws.scipy.adapters import is_empirical
from .._maps.chain import Chain
from .._maps.formula.map import IDENTITY
from .family import Family
from .members import Member
from .mixture import MixtureSource
from .scipy_source import ScipySource
from .source import Source

Interval = tuple[float, float]


class ConstantSource(Source):
    """One number, for certain. As a component of a mixture it may be infinite."""

    def __init__(self, value: float) -> None:
        self.value = value

    def __repr__(self) -> str:
        return f"{self.value:g}"

    def _law(self, values: Mapping[str, float]) -> Law:
        return ListedLaw(np.array([self.value]), np.zeros(1))


def is_distribution(thing: Any) -> bool:
    """Whether something is a random variable, and not a number or an array."""
    return (
        hasattr(type(thing), "cdf")
        or hasattr(thing, "_as_family")
        or isinstance(thing, stats.gaussian_kde)
        or is_empirical(thing)
    )


def family_of(base: Any, free: Iterable[str] = (), domain: Interval | None = None) -> Family:
    """The family of X, with some of scipy's parameters left free, given that X is in `domain`."""
    free = [free] if isinstance(free, str) else list(free)
    given = base._as_family() if hasattr(base, "_as_family") else base
    family = given if isinstance(given, Family) else None
    if family is not None and free:
        raise FoldError(
            "base_params is for a scipy base. To shift and scale a FoldedTransform by "
            "parameters, put them in the map: Y.transform('m + s*x')."
        )
    family = family or (None if free else _unwrapped(base))
    if family is not None:
        return family if domain is None else family.given(*domain)
    return Family(ScipySource(base, free, domain), Chain([IDENTITY]))


def family_or_constant(base: Any, may_be_endless: bool = False) -> Family:
    """The family of a base, or of a number."""
    if not isinstance(base, Real):
        return family_of(base)
    if not (np.isfinite(value := float(base)) or (may_be_endless and value == np.inf)):
        raise FoldError(f"A constant must be finite{' or inf' * may_be_endless}, not {value}.")
    return Family(ConstantSource(value), Chain([IDENTITY]))


def mixture_of(components: Any, weights: Any) -> Family:
    """The family of a mixture, from a list or a dict of bases and numbers."""
    if isinstance(components, str) or not np.iterable(components):
        raise TypeError(f"components is a list or a dict of distributions, not {components!r}.")
    components, weights = by_label(components), in_rows_of(components, weights)
    keyed = components if isinstance(components, Mapping) else {}
    weights = by_label(weights, keyed) if keyed else weights
    pairs = list(keyed.items()) or [(None, one) for one in components]
    if not pairs:
        raise FoldError("A mixture needs at least one component.")
    if isinstance(weights, Mapping):
        if not keyed or set(weights) != set(components):
            raise FoldError(
                "Weights in a dict or a Series need components with the same labels. Those of the "
                f"weights are {[*weights]}, and those of the components {[*keyed] or 'missing'}."
            )
        weights = [weights[key] for key in components]
    elif weights is None:
        weights = [1 / len(pairs)] * len(pairs)
    elif isinstance(weights, str) or not np.iterable(weights):
        raise TypeError(f"weights is a list with one for each component, not {weights!r}.")
    members = [Member.of(family_or_constant(one, True), key) for key, one in pairs]
    weights = [weight.item() if isinstance(weight, np.generic) else weight for weight in weights]
    return Family(MixtureSource(members, weights), Chain([IDENTITY]))


def _unwrapped(base: Any) -> Family | None:
    """The family inside one of scipy's newer wrappers, which would hide its peaks and masses.

    Also that of `poisson_binom`, whose shape is a vector.
    """
    if isinstance(base, stats.Mixture):
        return mixture_of(base.components, base.weights)
    if (trials := _scipy.bernoulli_trials(base)) is not None:
        masses = reduce(np.convolve, np.column_stack([1 - trials[0], trials[0]]), np.ones(1))
        values = np.flatnonzero(masses), masses[masses > 0]
        return family_of(stats.rv_discrete(name="poisson_binom", values=values)(loc=trials[1]))
    made, shapes, wrappers = _scipy.made_from(base)
    if not hasattr(made, "_as_family") or any(np.size(value) != 1 for value in shapes.values()):
        return None
    family: Family = made._bound(**shapes)
    if all(placement and placement[1] > 0 for placement in wrappers):
        for placement in wrappers[::-1]:
            family = family.bind((), *placement or ())
        return family.with_new_root()
    law = family.law()
    with np.errstate(all="ignore"):
        (lo, hi), peaks = law.support, law.hints.peaks
        if len(law.atoms.values) or ((peaks > lo) & (peaks < hi)).any():
            raise FoldError(
                "The base wraps a FoldedTransform that has point masses or infinite peaks, which "
                "scipy's wrappers lose. Use its own truncate, order_statistic and operators."
            )
    return None


def interval(ends: Any, name: str) -> tuple[float, float]:
    """Two increasing numbers, with None for no bound."""
    try:
        a, b = ends
        lo, hi = -np.inf if a is None else float(a), np.inf if b is None else float(b)
    except (TypeError, ValueError):
        raise TypeError(f"{name} takes two numbers a and b, not {ends!r}.") from None
    if not lo < hi:
        raise FoldError(f"{name} needs a < b, not a = {lo:g} and b = {hi:g}.")
    return lo, hi
