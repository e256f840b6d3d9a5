"""A user's covariates, checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import FoldError
from .._family.family import Family
from .._fitting.observations import column, real_numbers
from .._labels import by_label
from .._numerics.arrays import TINY, Array


def by_shape(covariates: Any, family: Family) -> dict[str, Any]:
    """The columns by the names of their shapes. A DataFrame may have other columns too."""
    if not (isinstance(covariates, Mapping) or hasattr(covariates, "columns")):
        raise TypeError(
            "covariates is a dict or a DataFrame with a column for each known shape, such as "
            f"{{'z': z}}; not a {type(covariates).__name__}."
        )
    names = (*family.shapes, "loc", "scale")
    spellings = {name: name for name in names} | dict(zip(family.parameters, names, strict=False))
    keys = list(covariates if isinstance(covariates, Mapping) else covariates.columns)
    unknown = [key for key in keys if key not in spellings]
    if unknown and (isinstance(covariates, Mapping) or unknown == keys):
        shapes = ", ".join(family.shapes) or "none"
        raise FoldError(f"The covariate {unknown[0]!r} is not among the shapes: {shapes}.")
    known = [key for key in keys if key in spellings]
    for key in known:
        if [spellings[other] for other in known].count(spellings[key]) > 1:
            raise FoldError(f"The covariate {key!r} is given twice.")
    return {spellings[key]: covariates[key] for key in known}


def checked_columns(given: Mapping[str, Any], family: Family, count: int) -> dict[str, Array]:
    """For each covariate, a value in its range for each of `count` observations."""
    return {
        name: _in_range(column(values, f"The covariate {name!r}", count), name, family)
        for name, values in given.items()
    }


def checked_for_prediction(covariates: Any, family: Family, names: list[str]) -> dict[str, Array]:
    """Numbers or arrays that broadcast, for just the covariates of a fit."""
    if isinstance(row := by_label(covariates), Mapping) and row is not covariates:
        # A Series is a row of a DataFrame, and may have other columns too.
        known = {*family.shapes, *family.parameters, "loc", "scale"}
        covariates = {key: value for key, value in row.items() if key in known}
    given = by_shape(covariates, family)
    if missing := [name for name in names if name not in given]:
        raise FoldError(f"The covariate {missing[0]!r} is missing: the fit has {', '.join(names)}.")
    if isinstance(covariates, Mapping) and (extra := [n for n in given if n not in names]):
        raise FoldError(f"{extra[0]!r} is a parameter of the fit, not one of its covariates.")
    found: dict[str, Array] = {}
    for name in names:
        values = real_numbers(given[name], f"The covariate {name!r}")
        column(values.ravel(), f"The covariate {name!r}", values.size)
        try:
            np.broadcast_shapes(values.shape, *(other.shape for other in found.values()))
        except ValueError:
            raise FoldError(
                f"The covariate {name!r} has the shape {values.shape}, which does not broadcast "
                f"with that of {', '.join(found)}."
            ) from None
        found[name] = _in_range(values, name, family)
    return found


def _in_range(values: Array, name: str, family: Family) -> Array:
    ranges = dict(zip(family.shapes, family.bounds(), strict=True))
    lo, hi, integer = ranges.get(name, (TINY if name == "scale" else -np.inf, np.inf, False))
    if len(bad := np.flatnonzero((values < lo) | (values > hi) | (integer & (values % 1 != 0)))):
        raise FoldError(
            f"The covariate {name!r} is {values.flat[bad[0]]:g} at index {bad[0]}, but takes only "
            f"{'integers' if integer else 'numbers'} in [{lo:.3g}, {hi:.3g}]."
        )
    return values
