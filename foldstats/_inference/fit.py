"""`foldstats.fit`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from .._errors import FoldError, muted, warn
from .._family.family import Family
from .._fitting.arguments import by_name, checked_guess, checked_method, checked_range
from .._fitting.objective.cost import Optimum
from .._fitting.objective.data import Data
from .._fitting.objective.problem import Problem, names_of, pose
from .._fitting.objective.regression import Regression
from .._fitting.observations import as_data, as_weights
from .._fitting.search.checks import misfit
from .._fitting.search.estimate import Optimizer, estimate
from .._fitting.search.identify import Flat, confounded
from .._labels import in_rows_of
from .._numerics.arrays import Array, quietly
from .covariates import by_shape, checked_columns
from .result import FitResult

# A fit whose p-value is below this is reported, since the search may be at fault.
MISFIT = 1e-4


def fit(
    dist: Any,
    data: Any,
    bounds: Any = None,
    *,
    guess: Any = None,
    method: str | None = None,
    resolution: Any = None,
    noise: Any = None,
    optimizer: Callable[..., Any] | None = None,
    covariates: Any = None,
    weights: Any = None,
    censored: Any = None,
    truncation: tuple[Any, Any] | None = None,
) -> FitResult:
    """Fit the parameters of a `FoldedTransform` to observations of Y.

    It is modelled on `scipy.stats.fit`, but needs neither bounds nor a starting point. The same
    data give the same result.

    Parameters
    ----------
    dist : FoldedTransform
        The family, not frozen.
    data : array_like or scipy.stats.CensoredData
        The observations.
    bounds : dict or sequence, optional
        A pair (low, high) for any parameter, by name or in the order of the shapes, loc and scale.
        None is no limit; one number, or two equal ones, fix the parameter. Shapes are free, and
        loc and scale are fixed at 0 and 1, unless they are given bounds.
    guess : dict or sequence, optional
        A further starting point. Of mirror solutions, the nearest to it is returned.
    method : {"MLE", "MPS", "MM"}, optional
        Maximum likelihood, maximum product of spacings, or moments. By default spacings where a
        free parameter moves the value of a fold or an end of the support, since the likelihood is
        then infinite or broken at every datum, and maximum likelihood elsewhere.
    resolution : float or array_like, optional
        The step to which the data were rounded. Each counts with the probability of its interval.
    noise : scipy distribution, optional
        The law of an error that was added to each value, such as ``stats.norm(0, 0.1)``. For a
        family that is not frozen, such as ``stats.norm``, the width is fitted, as ``noise_scale``.
    optimizer : callable, optional
        Replaces the search. It is called as ``optimizer(cost, bounds=..., x0=...)`` on the free
        parameters, and returns an object with the optimum as ``x``.
    covariates : dict or DataFrame, optional
        Shapes that are known for each observation, by name: a regression. Other columns of a
        DataFrame are ignored. Rows are matched to the data by position.
    weights : array_like, optional
        How often each value was observed; none may be negative. With intervals as the data, they
        are the counts of a histogram.
    censored : array_like, optional
        For each row: True or 1 if Y is known only to exceed its value, -1 if it is known only to
        be at most that, and otherwise False or 0.
    truncation : (low, high), optional
        The closed range outside which a row could not have been seen, as under a deductible or
        late entry. Each end is None, a number, or an array with one for each row.

    Returns
    -------
    FitResult

    Raises
    ------
    FoldError
        If no parameters are found that explain all the data. The message names those left over.

    Warns
    -----
    FoldWarning
        If the data cannot tell some parameters apart, or the search met a mirror solution.

    Notes
    -----
    `CensoredData` does not keep the order in which it was given its values, so with covariates,
    weights or truncation by row, use `censored`.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> F = fs.FoldedTransform(stats.norm, "x^3 - a*x", base_params="loc")
    >>> result = fs.fit(F, F.rvs(0.5, 3, size=500, random_state=0))
    >>> print(result.method, f"{result.params.a:.2f}")
    MPS 3.00
    """
    family = _family_of(dist)
    if not isinstance(data, stats.CensoredData) and np.ndim(data) != 1:
        raise FoldError(f"The data must have one dimension, not {np.ndim(data)}.")
    observations = as_data(data, resolution, censored, truncation)
    columns = {} if covariates is None else by_shape(covariates, family)
    columns = {name: in_rows_of(data, column) for name, column in columns.items()}
    known = checked_columns(columns, family, len(observations.low))
    if not isinstance(data, stats.CensoredData):
        weights, data = in_rows_of(data, weights), np.array(data, dtype=float)
    elif known or weights is not None or any(map(np.ndim, truncation or ())):
        _warn_if_reordered(observations)
    problem, rows = _posed(family, observations, noise, bounds, known, weights)
    method, start = checked_method(method, problem), checked_guess(guess, problem)
    search = None if optimizer is None else _adapted(optimizer, problem)
    found = estimate(problem, method, start, search, thorough=True)
    return FitResult(dist, data, found, _ambiguities(found), known, rows)


def _posed(
    family: Family, data: Data, noise: Any, bounds: Any, known: dict[str, Array], weights: Any
) -> tuple[Problem, Data]:
    """The problem, which leaves out the rows without weight; and all the rows."""
    rows = data
    if weights is not None:
        counts = as_weights(weights, len(data.low))
        data = data.take(seen := np.flatnonzero(counts), counts[seen])
        known = {name: values[seen] for name, values in known.items()}
    given = {"loc": 0.0, "scale": 1.0} | by_name(bounds, names_of(family, noise), "bounds", known)
    ranges = {name: checked_range(name, bound) for name, bound in given.items()}
    problem = pose(family, data, noise, ranges, known)
    return Regression.of(problem) if known else problem, rows


def _family_of(dist: Any) -> Family:
    family = getattr(dist, "_family", None)
    if isinstance(family, Family):
        return family
    if hasattr(dist, "folding"):
        raise TypeError("This distribution is frozen. Fit its family, which is its .dist.")
    raise TypeError(
        f"fit takes a FoldedTransform and then the data, not {type(dist).__name__}. To fit a scipy "
        "family, wrap it: FoldedTransform(stats.norm, base_params=('loc', 'scale'))."
    )


def _adapted(optimizer: Any, problem: Problem) -> Optimizer:
    """Wrap a function like `scipy.optimize.differential_evolution` as an `Optimizer`."""
    if not callable(optimizer):
        raise TypeError(f"optimizer must be callable, not {optimizer!r}.")

    def run(cost: Callable[[Array], float], start: Array, free: Array) -> Array:
        bounds, integer = np.column_stack([problem.lo, problem.hi])[free], problem.integer[free]
        extra = {"integrality": integer} if integer.any() else {}
        return np.asarray(optimizer(cost, bounds=bounds, x0=start, **extra).x)

    return run


@quietly
def _ambiguities(found: Optimum) -> Flat:
    """Warn of a poor fit, and of parameters that the data do not determine."""
    problem, theta = found.problem, found.point.theta
    if found.collapse is not None:
        return Flat()
    with muted():
        flat, p_value = confounded(found.objective, theta), misfit(found)
    if p_value < MISFIT and found.objective.method != "MM":
        warn(
            f"The fit {problem.describe(theta)} does not match the data (p = {p_value:.0e} by a "
            "G-test). Either the model is wrong, or the search has missed the optimum, as it can "
            "for a frequency. Give bounds or a guess, and look at foldstats.plot.fit."
        )
    if len(flat.involved):
        names = ", ".join(problem.names[i] for i in flat.involved)
        fault = f"tell {names} apart" if len(flat.involved) > len(flat.surplus) else f"show {names}"
        warn(
            f"The data cannot {fault}: the estimate is one of many with the same distribution. "
            f"Fix {len(flat.surplus)} of these parameters, as with "
            f"bounds={{{problem.names[flat.surplus[0]]!r}: {theta[flat.surplus[0]]:.4g}}}."
        )
    elif found.mirrors:
        warn(
            f"The fit {problem.describe(theta)} has a mirror solution with the same distribution: "
            f"{'; '.join(map(problem.describe, found.mirrors))}. The data cannot choose between "
            "them. Give bounds that leave only one."
        )
    return flat


def _warn_if_reordered(data: Data) -> None:
    """Warn that other columns may not match a `CensoredData`, which sorts its rows by kind."""
    low, high = data._given
    if np.ptp(np.isinf(low) + 2 * np.isinf(high) + 4 * (low < high)):
        warn(
            "CensoredData puts uncensored values first, then the left-censored, the right-censored "
            "and the finite intervals. Covariates, weights and truncation are taken in that order, "
            "which may not be yours. To keep your order, give plain values with censored=, and an "
            "interval as its middle, with its width in resolution=."
        )
