"""Interval arithmetic on arrays. An interval is an array of shape (2, n): its lows and highs."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._numerics.arrays import EPS, Array
from . import powers

_Unary = Callable[[Array], Array]

# Relative widening that covers one operation of NumPy or scipy.special. Those measured err by
# 1.4 roundings at most, apart from any `argument_error`.
_OUTWARD = np.array([[-4 * EPS], [4 * EPS]])
_GREATEST = np.finfo(float).max
WHOLE_LINE = np.array([[-np.inf], [np.inf]])


def widen(u: Array) -> Array:
    """Round outward. NaN bounds become ±inf; a low of +inf or a high of −inf becomes finite."""
    wide = np.empty(u.shape)
    low, high = wide
    np.minimum(u[0], _GREATEST, out=low)
    np.maximum(u[1], -_GREATEST, out=high)
    wide += np.abs(wide) * _OUTWARD
    np.fmax(low, -np.inf, out=low)
    np.fmin(high, np.inf, out=high)
    return wide


def _ordered(a: Array, b: Array) -> Array:
    return np.array([np.minimum(a, b), np.maximum(a, b)])


def subtract(u: Array, v: Array) -> Array:
    difference: Array = u - v[::-1]
    return difference


def multiply(u: Array, v: Array) -> Array:
    # An infinite bound is never attained, so 0 × inf says nothing, and fmin passes over it.
    straight, crossed = u * v, u * v[::-1]
    low, high = np.fmin(straight, crossed), np.fmax(straight, crossed)
    return np.array([np.fmin(low[0], low[1]), np.fmax(high[0], high[1])])


def _reciprocal(u: Array) -> Array:
    inverse = np.where(u[::-1] == 0, WHOLE_LINE, 1 / u[::-1])
    return np.where((u[0] < 0) & (u[1] > 0), WHOLE_LINE, inverse)


def divide(u: Array, v: Array) -> Array:
    return multiply(u, _reciprocal(v))


def _magnitude(u: Array) -> Array:
    return np.array([np.maximum(np.maximum(u[0], -u[1]), 0), np.maximum(-u[0], u[1])])


def _log(u: Array) -> Array:
    return widen(np.log(np.maximum(u, 0)))


def _base(u: Array, exponent: float) -> Array:
    """The interval to raise: u for an odd exponent, |u| for an even one, else max(u, 0)."""
    return np.maximum(u, 0) if exponent % 1 else u if exponent % 2 else _magnitude(u)


def power(u: Array, v: Array) -> Array:
    # v is a fixed exponent if its bounds are equal. If an integer, it allows a negative base.
    exponent = v[0]
    if ((v[1] != exponent) & (exponent == exponent)).any():
        return np.asarray(np.exp(widen(multiply(v, _log(u)))))
    if exponent.shape == (1,) and exponent[0] in (0.5, 2, 3, 4):
        return np.asarray(powers.power(_base(u, exponent[0]), exponent[0]))
    u = np.where(exponent % 1, np.maximum(u, 0), np.where(exponent % 2, u, _magnitude(u)))
    raised: Array = u ** np.abs(exponent)
    if (exponent * 2**20 % 1).any():
        # An exponent such as 1/3 is rounded, which adds a relative error of |log(uᵛ)|·EPS.
        raised = raised * (1 + _OUTWARD / 4 * np.fmin(np.abs(np.log(raised)), 750))
    return raised if (exponent >= 0).all() else np.where(exponent < 0, _reciprocal(raised), raised)


def logarithm(u: Array, base: Array) -> Array:
    return divide(_log(u), _log(base))


def monotone(function: _Unary, lo: float, hi: float, u: Array) -> Array:
    """The enclosure of a function that is monotone on its domain, from `lo` to `hi`."""
    return _ordered(*function(np.clip(u, lo, hi)))


def even(function: _Unary, u: Array) -> Array:
    """The enclosure of a monotone function of |u|."""
    return _ordered(*function(_magnitude(u)))


def _wave(function: _Unary, u: Array, crest: float) -> Array:
    """The enclosure of a sine wave that has a crest at the given place."""
    lo, hi = _ordered(*function(u))
    # Crests lie at the even numbers of half turns, and troughs at the odd.
    start, stop = widen(widen(u - crest) / np.pi)
    first = np.ceil(start)
    odd = first - 2 * np.floor(first / 2) == 1
    has_trough, has_crest = first + ~odd <= stop, first + odd <= stop
    return np.array([np.where(has_trough, -1.0, lo), np.where(has_crest, 1.0, hi)])


sine, cosine = partial(_wave, crest=np.pi / 2), partial(_wave, crest=0.0)


def tangent(function: _Unary, u: Array) -> Array:
    # Poles lie at the whole numbers of half turns from π/2.
    start, stop = widen(widen(u - np.pi / 2) / np.pi)
    return np.where(np.ceil(start) <= stop, WHOLE_LINE, function(u))


def where(condition: Array, then: Array, otherwise: Array) -> Array:
    return np.where(condition[0] == 0, otherwise, then)
