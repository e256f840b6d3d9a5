"""The methods of `rv_continuous` that concern fitting, with scipy's conventions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import optimize

from .._errors import FoldError
from .._family.family import Family
from .._laws.answers import Answers
from .._numerics.arrays import Array, quietly
from .arguments import checked_guess, checked_method, number
from .objective.problem import pose
from .objective.terms import distance_to_edge, likelihood, penalised, spacings
from .observations import as_data
from .search.estimate import Optimizer, estimate, first_start


def fit(family: Family, data: Any, args: Sequence[Any], kwds: dict[str, Any]) -> tuple[float, ...]:
    """`rv_continuous.fit`."""
    if len(args) > len(family.shapes):
        raise TypeError(
            f"Too many input arguments: after the data come guesses for {len(family.shapes)} "
            "shape(s). Give the others by name, as loc= and scale=."
        )
    fixed = _fixed(family.shapes, kwds)
    guess = dict(zip(family.shapes, args, strict=False))
    guess |= {name: kwds.pop(name, None) for name in ("loc", "scale")}
    method, optimizer = kwds.pop("method", None), kwds.pop("optimizer", None)
    resolution, noise = kwds.pop("resolution", None), kwds.pop("noise", None)
    if kwds:
        raise TypeError(
            f"Unknown arguments: {', '.join(kwds)}. To fix a parameter, put f before its name: "
            f"{', '.join('f' + name for name in (*family.shapes, 'loc', 'scale'))}."
        )
    problem = pose(family, as_data(data, resolution), noise, fixed)
    method, theta = checked_method(method, problem), checked_guess(guess, problem)
    search = None if optimizer is None else _adapted(optimizer, data)
    shapes, loc, scale = problem.split(estimate(problem, method, theta, search).point.theta)
    family.law(shapes)  # the search was silent, but the estimate's own warnings are due
    return (*shapes, loc, scale)


def _fixed(shapes: tuple[str, ...], kwds: dict[str, Any]) -> dict[str, tuple[float, float]]:
    """Take the fixed parameters out of the keywords."""
    spellings = {name: (f"f{i}", f"f{name}", f"fix_{name}") for i, name in enumerate(shapes)}
    fixed = {}
    for name, keys in {**spellings, "loc": ("floc",), "scale": ("fscale",)}.items():
        given = {key: value for key in keys if (value := kwds.pop(key, None)) is not None}
        if len(given) > 1:
            raise FoldError(f"{name} is fixed more than once: by {' and '.join(given)}.")
        for key, value in given.items():
            fixed[name] = (number(value, key),) * 2
    return fixed


def _adapted(optimizer: Any, data: Any) -> Optimizer:
    """A function like `scipy.optimize.fmin`, or the name of one."""
    if isinstance(optimizer, str):
        name = optimizer if optimizer.startswith("fmin") else "fmin_" + optimizer
        optimizer = getattr(optimize, name.rstrip("_"), optimizer)
    if not callable(optimizer):
        raise FoldError(f"{optimizer!r} is not a valid optimizer. Give one like optimize.fmin.")

    def run(cost: Callable[[Array], float], start: Array, _: Array) -> Array:
        return np.asarray(optimizer(lambda v, *_: cost(v), start, args=(data,), disp=0))

    return run


def start(family: Family, data: Any, shapes: Sequence[float] | None) -> tuple[float, ...]:
    """`rv_continuous._fitstart`."""
    given = zip(family.shapes, () if shapes is None else shapes, strict=False)
    problem = pose(family, as_data(data), None, {name: (value, value) for name, value in given})
    return tuple(first_start(problem).tolist())


@quietly
def cost(family: Family, theta: Any, data: Any, *, by_spacings: bool, with_penalty: bool) -> float:
    """Minus the logarithm of the likelihood, or of the product of spacings."""
    values = np.asarray(theta, dtype=float).tolist()
    if len(values) != len(family.shapes) + 2:
        raise FoldError(f"theta must hold {', '.join((*family.shapes, 'loc', 'scale'))}.")
    *shapes, loc, scale = values
    observations = as_data(data)
    try:
        family.law(shapes)  # warns of overall errors
        law = family.exact(shapes)
    except FoldError:
        return np.inf
    if not (np.isfinite(loc) and 0 < scale < np.inf):
        return np.inf
    answers = Answers(law, loc, scale)
    law = answers.law
    terms = (spacings if by_spacings else likelihood)(law, observations)
    if with_penalty:
        return penalised(terms, observations, lambda at: distance_to_edge(law, terms.places[at]))
    if law.errors():
        answers.logprob(observations.values)  # warns of a datum whose density is in doubt
    return np.inf if (terms.logs == -np.inf).any() else -float(terms.weights @ terms.logs)
