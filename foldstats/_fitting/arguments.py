"""A user's bounds, guesses and method, checked."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._errors import FoldError
from .._labels import by_label
from .._numerics.arrays import Array
from .objective.problem import Problem

# "MSE" is the name that `scipy.stats.fit` has for spacings.
_METHODS = {"MLE": "MLE", "MM": "MM", "MPS": "MPS", "MSE": "MPS"}


def checked_method(method: Any, problem: Problem) -> str | None:
    """The method's name, if it can be used on these data."""
    if method is None:
        return None
    if (name := _METHODS.get(str(method).upper())) is None:
        raise FoldError(f"method is 'MLE', 'MPS' or 'MM', not {method!r}.")
    data = problem.data
    if name != "MLE" and (problem.noise is not None or data.resolution is not None):
        raise FoldError("With resolution= or noise= the method must be 'MLE'. Leave method= out.")
    if name == "MM" and (problem.covariates or data.truncation is not None):
        raise FoldError(
            "With covariates= or truncation= the method is 'MLE' or 'MPS'. Leave method= out."
        )
    if data.censored and (name == "MM" or (name == "MPS" and not len(data.values))):
        raise FoldError(f"{name} cannot use these censored data. Leave method= out.")
    return name


def by_name(
    given: Any, names: tuple[str, ...], what: str, covariates: Collection[str] = ()
) -> dict[str, Any]:
    """Entries for parameters, from a dict, or from a sequence in their order."""
    names = tuple(name for name in names if name not in covariates)
    if isinstance(given := by_label(given), Mapping):
        if known := [name for name in given if name in covariates]:
            raise FoldError(f"{what} names {known[0]!r}, which is a covariate and is not fitted.")
        if unknown := [name for name in given if name not in names]:
            raise FoldError(
                f"{what} names {unknown[0]!r}, but the parameters are {', '.join(names)}."
            )
        named = dict(given)
    else:
        try:
            entries = [] if given is None else list(given)
        except TypeError:
            raise TypeError(f"{what} is a dict by name, or a sequence; not {given!r}.") from None
        if len(entries) > len(names):
            raise FoldError(f"{what} has more entries than the parameters {', '.join(names)}.")
        named = dict(zip(names, entries, strict=False))
    return {name: entry for name, entry in named.items() if entry is not None}


def number(value: Any, what: str, finite: bool = True) -> float:
    """One number, which must not be infinite if `finite`."""
    try:
        (result,) = np.asarray(value, dtype=float).ravel().tolist()
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be one number, not {value!r}.") from None
    if np.isnan(result) or (finite and np.isinf(result)):
        raise FoldError(f"{what} must be finite, not {result}.")
    return float(result)


def checked_range(name: str, bound: Any) -> tuple[float, float]:
    """A pair with None for no limit, or one number that fixes the parameter."""
    if np.isscalar(bound):
        return (number(bound, f"The fixed value of {name}"),) * 2
    try:
        a, b = bound
        lo, hi = -np.inf if a is None else float(a), np.inf if b is None else float(b)
    except (TypeError, ValueError):
        raise TypeError(f"The bounds of {name} are a pair (low, high), not {bound!r}.") from None
    if not lo <= hi:
        raise FoldError(f"The bounds of {name} need low ≤ high, not ({lo:g}, {hi:g}).")
    return lo, hi


def checked_guess(guess: Any, problem: Problem) -> Array:
    """The guess as θ, with NaN where there is none."""
    theta = np.full(len(problem.names), np.nan)
    covariates = [problem.names[i] for i in problem.covariates]
    for name, value in by_name(guess, problem.names, "guess", covariates).items():
        theta[problem.names.index(name)] = number(value, f"The guess for {name}")
    return theta
