"""The probabilities of observations under a map that can be undone step by step.

Each step takes the observations back through one operation, and asks the step before it. The first
is a scipy family or a constant. No law is built, and nothing is folded.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._batch.folded.formulas import ScipyFormulas
from ..._batch.interface import MIDPOINT_RULE_SHARE
from ..._errors import ParameterError, UndefinedError
from ..._expression.graph import Node
from ..._family.mixture import SUM_ATOL
from ..._laws.integrals.partition import MAX_DROPPED
from ..._numerics.arrays import Array
from .data import ATOM_RTOL, Events


class EventLogs(NamedTuple):
    """The log probability of each event, and the log density at those that are points."""

    mass: Array
    density: Array


#: The value of each part of the model that is free of x: one number, or one for each event.
Coefficients = Mapping[Node, Array]
Undo = Callable[[Coefficients, Events], EventLogs]


class Invertible(NamedTuple):
    """An increasing function: its inverse, the log slope of that, its range, its least argument."""

    inverse: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]
    lo: float = -np.inf
    hi: float = np.inf
    least: float = -np.inf


INVERTIBLE = {
    "exp": Invertible(np.log, lambda v: -np.log(v), lo=0),
    "expm1": Invertible(np.log1p, lambda v: -np.log1p(v), lo=-1),
    "log": Invertible(np.exp, lambda v: v, least=0),
    "log1p": Invertible(np.expm1, lambda v: v, least=-1),
    "sinh": Invertible(np.arcsinh, lambda v: -np.log(np.hypot(1, v))),
    "asinh": Invertible(np.sinh, lambda v: np.logaddexp(v, -v) - np.log(2)),
    "tanh": Invertible(np.arctanh, lambda v: -np.log((1 - v) * (1 + v)), -1, 1),
}


def undo_affine(inner: Undo, shift: Node, factor: Node, c: Coefficients, at: Events) -> EventLogs:
    """shift + factor · u."""
    logs = inner(c, _moved(at, lambda v: (v - c[shift]) / c[factor]))
    return EventLogs(logs.mass, logs.density - np.log(np.abs(c[factor])))


def undo_function(inner: Undo, f: Invertible, c: Coefficients, at: Events) -> EventLogs:
    """f(u)."""
    _check_defined(inner, c, f.least)
    at = _within(at, f.lo, f.hi)
    logs = inner(c, _moved(at, f.inverse))
    return EventLogs(logs.mass, np.fmax(logs.density + f.log_slope(at.low), -np.inf))


def undo_power(inner: Undo, exponent: Node, parity: int, c: Coefficients, at: Events) -> EventLogs:
    """|u| to a power, times `parity` if u is negative. If that is 0, u must not be negative."""
    root = 1 / c[exponent]
    _check_defined(inner, c, -np.inf if parity else 0.0)

    def branch(side: int, sign: int) -> EventLogs:
        size = _within(_moved(at, lambda v: sign * v), 0, np.inf)
        logs = inner(c, _moved(size, lambda v: side * np.abs(v) ** root))
        log_slope = np.log(np.abs(root)) + np.where(root == 1, 0.0, (root - 1) * np.log(size.low))
        return EventLogs(logs.mass, np.fmax(logs.density + log_slope, -np.inf))

    return _summed([branch(1, 1), branch(-1, parity)] if parity else [branch(1, 1)])


def undo_bound(inner: Undo, limit: Node, upper: bool, c: Coefficients, at: Events) -> EventLogs:
    """min(u, limit) if `upper`, else max(u, limit)."""
    is_hit = _holds(at, value := c[limit])
    if upper:
        low = np.where(is_hit | (at.low < value), at.low, np.nan)
        high = np.where(is_hit, np.inf, at.high)
    else:
        low = np.where(is_hit, -np.inf, at.low)
        high = np.where(is_hit | (at.high > value), at.high, np.nan)
    return inner(c, Events(low, high, at.is_point & ~is_hit))


def undo_switch(inner: Undo, below: Node, above: Node, c: Coefficients, at: Events) -> EventLogs:
    """One value where u < 0, and another where u > 0."""
    is_below, is_above = _holds(at, c[below]), _holds(at, c[above])
    low = np.where(is_below, -np.inf, np.where(is_above, 0.0, np.nan))
    return inner(c, Events(low, np.where(is_above, np.inf, 0.0), np.zeros(1, dtype=bool)))


def undo_condition(inner: Undo, lo: float, hi: float, c: Coefficients, at: Events) -> EventLogs:
    """u, given that lo ≤ u ≤ hi."""
    logs, total = inner(c, _within(at, lo, hi)), _log_mass(inner, c, lo, hi)
    return EventLogs(logs.mass - total, logs.density - total)


def of_mixture(parts: Sequence[tuple[Node, Undo]], c: Coefficients, at: Events) -> EventLogs:
    """One of several variables, each with its weight."""
    if not np.all(np.abs(sum(c[weight] for weight, _ in parts) - 1) <= SUM_ATOL):
        raise ParameterError
    found = ((np.log(c[weight]), part(c, at)) for weight, part in parts)
    return _summed([EventLogs(log + one.mass, log + one.density) for log, one in found])


def of_constant(value: float, c: Coefficients, at: Events) -> EventLogs:
    """One number, for certain."""
    return EventLogs(np.log(_holds(at, np.array([value])) * 1.0), np.full(1, -np.inf))


def of_scipy(
    formulas: ScipyFormulas, shapes: Sequence[Node | float], c: Coefficients, at: Events
) -> EventLogs:
    """A continuous family at loc 0 and scale 1."""
    values = [c[one] if isinstance(one, Node) else np.array([one]) for one in shapes]
    lo, hi = formulas.dist.support(*values)
    if np.isnan(lo).any():
        raise ParameterError
    low, high, is_point, *_ = np.broadcast_arrays(*at, *values)
    mass, density = np.full((2, len(low)), -np.inf)

    def formula(name: str, z: Array, index: Array) -> Array:
        own = [one if len(one) == 1 else one[index] for one in values]
        return formulas(name, z, own) if len(z) else z

    index = np.flatnonzero(is_point & (low >= lo) & (high <= hi))
    density[index] = formula("logpdf", low[index], index)
    if not is_point.all():
        is_met = ~is_point & (low < hi) & (high > lo)
        has_low, has_high = is_met & (low > lo), is_met & (high < hi)
        mass[is_met & ~(has_low | has_high)] = 0.0
        for name, end, is_one_sided in (("logcdf", high, ~has_low), ("logsf", low, ~has_high)):
            index = np.flatnonzero((has_low | has_high) & is_one_sided)
            mass[index] = formula(name, end[index], index)
        if len(index := np.flatnonzero(has_low & has_high)):
            mass[index] = _log_between(formula, low[index], high[index], index)
    return EventLogs(mass, density)


def _log_between(formula: Callable[..., Array], low: Array, high: Array, index: Array) -> Array:
    """A difference of two tails on the thinner side; or, where that cancels, density × width."""
    outer, inner = formula("logcdf", low, index), formula("logcdf", high, index)
    at = np.flatnonzero(outer > np.log(0.5))
    outer[at], inner[at] = (formula("logsf", end[at], index[at]) for end in (high, low))
    # The outer tail is NaN if it has underflowed.
    share = -np.expm1(np.fmax(outer, -np.inf) - inner)
    logs = np.where(inner == -np.inf, -np.inf, inner + np.log(share))
    at = np.flatnonzero(share < MIDPOINT_RULE_SHARE)
    logs[at] = formula("logpdf", (low / 2 + high / 2)[at], index[at]) + np.log(high - low)[at]
    return logs


def _moved(at: Events, function: Callable[[Array], Array]) -> Events:
    """The images of some events under a monotone function."""
    low = function(at.low)
    if at.high is at.low:
        return Events(low, low, at.is_point)
    high = function(at.high)
    return Events(np.minimum(low, high), np.maximum(low, high), at.is_point)


def _within(at: Events, lo: float, hi: float) -> Events:
    """The parts of some events that lie from lo to hi."""
    low = np.where((at.high >= lo) & (at.low <= hi), np.maximum(at.low, lo), np.nan)
    return Events(low, low if at.high is at.low else np.clip(at.high, lo, hi), at.is_point)


def _holds(at: Events, value: Array) -> Array:
    """Mask of the events that hold a value."""
    reach = ATOM_RTOL * np.nan_to_num(np.abs(value), posinf=0) * at.is_point
    return np.asarray((at.low - reach <= value) & (value <= at.high + reach))


def _log_mass(undo: Undo, c: Coefficients, lo: float, hi: float) -> Array:
    return undo(c, Events(np.array([lo]), np.array([hi]), np.zeros(1, dtype=bool))).mass


def _check_defined(inner: Undo, c: Coefficients, least: float) -> None:
    """Raise if u is too often below the least argument of the function that follows."""
    if least > -np.inf:
        lost = _log_mass(inner, c, -np.inf, np.nextafter(least, -np.inf))
        if not (lost <= np.log(MAX_DROPPED)).all():
            raise UndefinedError


def _summed(parts: Sequence[EventLogs]) -> EventLogs:
    return EventLogs(*(reduce(np.logaddexp, column) for column in zip(*parts, strict=True)))
