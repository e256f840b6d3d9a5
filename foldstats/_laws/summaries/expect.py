"""`expect`, with scipy's arguments."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._errors import FoldError, muted
from ..._folding.pieces import Status
from ..._maps.chain import Chain
from ..._maps.coerce import as_map
from ..._maps.formula.map import is_sympy
from ..._maps.map import Map
from ..._numerics import budget
from ..._numerics.arrays import TINY, Array
from ..answers import Answers
from ..folded.transform import TransformedLaw, is_wrapped
from ..integrals import moments
from ..integrals.regions import region_of
from ..interface import EVERYWHERE, Expectation, Law
from ..intervals import endpoints, log_mass_between, mass_between
from ..wrappers.conditioned import ConditionedLaw
from .scan import features
from .user_function import UserFunction

# Options of `scipy.integrate.quad` that mean nothing to our quadrature.
IGNORED = {"epsabs", "epsrel", "full_output", "limit", "limlst", "maxp1", "wopts"}
HONOURED = {"complex_func", "points", "weight", "wvar"}
# A pole is suspected at y if |function| is over twice its values at y·(1 ± this).
SPIKE_WIDTH = 1e-6


def expect(
    answers: Answers,
    func: Any,
    lb: float | None,
    ub: float | None,
    conditional: bool,
    options: Mapping[str, Any],
) -> Any:
    """E[func(Y)], over lb ≤ Y ≤ ub, and given that event if `conditional`."""
    if unknown := sorted(options.keys() - IGNORED - HONOURED):
        raise TypeError(
            f"expect() got an unexpected keyword argument {unknown[0]!r}. Shapes go in args=(...)."
        )
    lo, hi = -np.inf if lb is None else float(lb), np.inf if ub is None else float(ub)
    if np.isnan(lo) or np.isnan(hi):
        return np.float64(np.nan)
    law, within = answers.law, (min(lo, hi), max(lo, hi))
    log_scale = -_log_probability(law, within) if conditional else 0.0
    if log_scale == np.inf:
        return np.float64(np.nan)
    if func is None and not options.keys() & HONOURED:
        found = law.expect(moments.scaled(moments.power_of(1), log_scale), within)
        value = np.float64(answers.expectation(found, "mean"))
    else:
        value = _of_function(answers, "x" if func is None else func, within, log_scale, options)
    return value if conditional or lo <= hi else -value


def _log_probability(law: Law, within: tuple[float, float]) -> float:
    """The log probability of a closed interval, even where the probability underflows."""
    if within == EVERYWHERE:
        return 0.0
    lo, hi = np.array(within)[:, None]
    inside = log_mass_between(law, endpoints(law, lo), endpoints(law, hi))
    return float(np.logaddexp(inside, law.log_pmf(lo))[0])


def _of_function(
    answers: Answers,
    func: Any,
    within: tuple[float, float],
    log_scale: float,
    options: Mapping[str, Any],
) -> Any:
    law = answers.law
    formula, points = _as_formula(func), _given_points(options.get("points"))
    function = UserFunction(_weighted(formula or func, options), bool(options.get("complex_func")))
    exact = formula if options.get("weight") is None else None
    if formula is not None:
        proved, plain = _breaks(law, formula, within)
        points = np.union1d(points, proved)
        if exact and not plain and (mean := _mean_of_map(law, exact, within, log_scale)):
            return np.float64(answers.expectation(mean, "expectation"))
    points = np.union1d(points, features(law, function, within))

    values: list[float] = []
    while len(values) < function.count:
        component = partial(function.component, len(values))
        found = moments.average(law, component, within, points, log_scale)
        # Integrating over y loses digits at a pole of the function, and overflows far out. If so,
        # treat the function as a map and take the mean of its image.
        estimated = found.diagnosis and found.diagnosis.rtol
        if np.isinf(found.size) or (moments.is_uncertain(law, found) and not estimated):
            g = exact or _with_pole(law, component, points, within)
            mean = None if g is None else _mean_of_map(law, g, within, log_scale)
            if mean and (np.isinf(found.size) or not mean.error >= found.error):
                found = mean
        if formula is None and found.beyond_floats > budget.PROMISE * law.accuracy:
            found = found._replace(error=np.inf)  # the function was never seen out there
        values.append(answers.expectation(found, "expectation"))
    return function.assemble(values)


def _as_formula(func: Any) -> Map | None:
    """Text, sympy or a map, as a map. A callable gives None."""
    if not (isinstance(func, str | Map) or is_sympy(func)):
        if callable(func):
            return None
        raise TypeError(f"func must be a callable, a formula or a map, not {type(func).__name__}.")
    if (formula := as_map(func))._parameters:
        raise FoldError(
            f"func has the parameters {', '.join(formula._parameters)}. Put numbers in their place."
        )
    return formula


def _given_points(points: Any) -> Array:
    try:
        given = np.asarray([] if points is None else list(np.ravel(points)), dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"points must be a sequence of numbers, not {points!r}.") from None
    return np.extract(np.isfinite(given), given)


def _weighted(func: Callable[[Any], Any], options: Mapping[str, Any]) -> Callable[[Any], Any]:
    """The function times the one that quad's `weight` and `wvar` name."""
    name, frequency = options.get("weight"), options.get("wvar")
    if name is None:
        return func
    if name not in ("cos", "sin"):
        raise FoldError(f"weight={name!r} is not supported. Multiply func by that weight instead.")
    if not isinstance(frequency, int | float | np.number):
        raise FoldError(f"weight={name!r} needs its frequency, a number, as wvar=.")
    return lambda y: np.multiply(func(y), getattr(np, name)(frequency * np.asarray(y)))


def _breaks(law: Law, formula: Map, within: tuple[float, float]) -> tuple[Array, bool]:
    """The folds, kinks and jumps of a formula; and whether all were found, and no pole."""
    if not law.has_density and not law.unlisted:
        return np.empty(0), True
    if is_wrapped(law, Chain([formula])):
        return np.empty(0), False
    pieces = Chain([formula]).inverse(region_of(law, TINY, far=True)).pieces
    inside = (pieces.x >= within[0]) & (pieces.x <= within[1]) & np.isfinite(pieces.x)
    lo, hi = pieces.x[pieces.status == Status.UNRESOLVED].T
    heavy = mass_between(law, endpoints(law, lo), endpoints(law, hi)).sum() > law.accuracy
    return np.unique(pieces.x[inside]), not (heavy or np.isinf(pieces.y[inside]).any())


def _with_pole(
    law: Law, function: Callable[[Array], Array], points: Array, within: tuple[float, float]
) -> Map | None:
    """A black box as a map, if it has a pole at a value that Y comes near."""
    y = np.concatenate([points, law.hints.edges, within, [0.0]])
    lo, hi = max(within[0], law.support[0]), min(within[1], law.support[1])
    y = y[(y >= lo) & (y <= hi) & np.isfinite(y)]
    if not len(y):
        return None
    beside = np.clip(y * (1 + np.array([[0], [-SPIKE_WIDTH], [SPIKE_WIDTH]])), lo, hi)
    at, left, right = np.abs(function(beside.ravel())).reshape(3, -1)
    if (np.isfinite(at) & ~(at > 2 * np.maximum(left, right))).all():
        return None
    return as_map(lambda y: function(np.atleast_1d(y)))


def _mean_of_map(
    law: Law, g: Map, within: tuple[float, float], log_scale: float
) -> Expectation | None:
    """The mean of g(Y) as a law of its own, or None if there is no such law."""
    found = []
    for log_weight, part in law.parts:
        scale = log_scale + log_weight
        if not part.has_density:
            found.append(moments.average(part, g._values, within, log_scale=scale))
            continue
        if within != EVERYWHERE:
            part = ConditionedLaw(part, np.clip([within], *part.support))
            if (scale := scale + part.log_probability) == -np.inf:
                continue
        try:
            with muted():
                image = TransformedLaw(part, Chain([g]))
                found.append(image.expect(moments.scaled(moments.power_of(1), scale)))
        except FoldError:
            return None
    return Expectation.mixed(np.ones(len(found)), found) if found else None
