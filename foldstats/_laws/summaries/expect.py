"""`expect`, with scipy's arguments, and the search of a black-box function for its features."""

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
from ..._numerics.arrays import HUGE, TINY, Array, among
from ..._numerics.breakpoints import breakpoints
from ..answers import Answers
from ..folded.transform import TransformedLaw, is_wrapped
from ..integrals import moments
from ..integrals.regions import region_of
from ..interface import EVERYWHERE, Expectation, Law
from ..intervals import endpoints, estimated_mass, log_mass_between, mass_between
from ..wrappers.conditioned import ConditionedLaw
from .user_function import UserFunction

# Options of `scipy.integrate.quad` that mean nothing to our quadrature.
IGNORED = {"epsabs", "epsrel", "full_output", "limit", "limlst", "maxp1", "wopts"}
HONOURED = {"complex_func", "points", "weight", "wvar"}
# A pole is suspected at y if |function| is over twice its values at y·(1 ± this).
SPIKE_WIDTH = 1e-6
# A black box is sampled at steps below this: in mass, and in y relative to the distance from the
# median or to the interquartile range.
SCAN_STEP = 9e-4
# Random draws, far cheaper than quantiles, of which every fifth in sorted order is kept. A given
# thousandth of the mass is missed at most five times in 100,000, and left to the samples in y.
DRAWS, THINNING = 20_000, 5
# Beyond sinh(FINE_REACH) interquartile ranges, a coarse grid of 1 / SCAN_STEP points takes over.
FINE_REACH = 12.0
# Stands in for a value that is not finite, in units of the function's typical size.
OUTLIER = 1e3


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
        found = law.expect(moments.scaled(moments.Power(1), log_scale), within)
        value = np.float64(answers.expectation(found, "mean"))
    else:
        value = _of_function(answers, "x" if func is None else func, within, log_scale, options)
    return value if conditional or lo <= hi else -value


def _log_probability(law: Law, within: tuple[float, float]) -> float:
    """The log probability of a closed interval, even where the probability underflows."""
    if within == EVERYWHERE:
        return 0.0
    if (mass := estimated_mass(law, within)) > 0:
        return float(np.log(mass))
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
                found.append(image.expect(moments.scaled(moments.Power(1), scale)))
        except FoldError:
            return None
    return Expectation.mixed(np.ones(len(found)), found) if found else None


def features(law: Law, function: Callable[[Array], Array], within: tuple[float, float]) -> Array:
    """The y at which to split the integral of `function`, which returns one row per point."""
    y, likely, runs = _samples(law, within)
    if not len(runs):
        return np.empty(0)
    rows = function(y)
    sizes = np.where(np.isfinite(rows), np.abs(rows), 0.0)
    typical = sizes[likely].mean(axis=0) if likely.any() else np.zeros(rows.shape[1])
    typical = np.where(typical > 0, typical, sizes.max(axis=0))
    # Search one weighted sum of the components. Unrelated weights keep kinks from cancelling.
    weights = np.sqrt(np.linspace(1, 2, len(typical))) / np.where(typical > 0, typical, 1.0)

    def summed(rows: Array) -> Array:
        terms = np.where(np.isfinite(rows), rows * weights, OUTLIER)
        return np.asarray(np.clip(terms.sum(axis=1), -HUGE, HUGE))

    return breakpoints(lambda y: summed(function(y)), y, summed(rows), runs, 1.0)


def _samples(law: Law, within: tuple[float, float]) -> tuple[Array, Array, Array]:
    """(Sorted y with density; mask of those spaced by mass; index ranges that span no gap)."""
    edges, (least, most) = law.hints.edges, law.support
    # Assume a density beyond each end of the bulk if there is one just inside that end.
    inner = ~law.hints.gaps if len(edges) > 1 else np.array([least < most])
    lo, hi = law.bulk.support
    dense = np.hstack([inner[:1] | (lo == -np.inf), ~law.hints.gaps, inner[-1:] | (hi == np.inf)])
    unlisted = law.unlisted > law.accuracy
    if not (law.has_density or unlisted):
        return np.empty(0), np.empty(0, dtype=bool), np.empty((0, 2), dtype=int)
    likely = _even_in_mass(law)
    if unlisted:  # point masses that are too many to list are summed as if they were a density
        dense[np.searchsorted(edges, likely[~among(likely, edges)])] = True
    y = np.union1d(likely, _even_in_y(likely, np.union1d(law.hints.marks, likely)[[0, -1]], within))
    y = y[(y >= within[0]) & (y <= within[1]) & ~among(y, edges)]
    y = y[(y > least) & (y < most)]
    layer = np.searchsorted(edges, y)
    y, layer = y[dense[layer]], layer[dense[layer]]
    starts = np.flatnonzero(np.diff(np.cumsum(~dense)[layer], prepend=-1))
    runs = np.column_stack([starts, np.append(starts[1:], len(y))[: len(starts)] - 1])
    return y, among(y, likely), runs[runs[:, 0] < runs[:, 1]]


def _even_in_mass(law: Law) -> Array:
    """Increasing, finite values at about equal steps of the cdf."""
    y = law.direct_sample(DRAWS, np.random.default_rng(0))
    if y is None or np.isnan(y).any():
        y = law.quantile(np.arange(SCAN_STEP / 2, 1, SCAN_STEP), False)
    else:
        y = np.sort(y)[THINNING // 2 :: THINNING]
    return np.asarray(y[np.abs(y) < HUGE])


def _even_in_y(likely: Array, bulk: Array, within: tuple[float, float]) -> Array:
    """Values at equal steps in the middle of the bulk, and in equal ratios toward its ends."""
    distinct = np.unique(likely)
    first, median, third = np.quantile(distinct if distinct[1:].size else bulk, [0.25, 0.5, 0.75])
    spread = third - first or 1.0
    lo, hi = np.arcsinh(np.clip((bulk - median) / spread, -HUGE, HUGE))
    fine = np.arange(max(lo, -FINE_REACH), min(hi, FINE_REACH), SCAN_STEP)
    coarse = np.linspace(lo, hi, int(1 / SCAN_STEP))
    y = median + spread * np.sinh(np.append(fine, coarse[np.abs(coarse) > FINE_REACH]))
    # Bounds may lie close together, or beyond the bulk.
    (lo, hi), width = within, bulk[1] - bulk[0]
    lo, hi = max(lo, min(hi, bulk[1]) - width), min(hi, max(lo, bulk[0]) + width)
    return y if within == EVERYWHERE else np.append(y, np.linspace(lo, hi, int(1 / SCAN_STEP)))
