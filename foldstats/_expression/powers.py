"""Powers, roots and logarithms on floats, exact where the result is a whole number or a decade.

One float decides on which side of a limit a point mass lies, as that of log10(max(x, 0.01)) at −2.
"""

from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

# The largest q for which whole values of u^(p/q) are made exact. If q = 2ᵏ, they already are.
MAX_ROOT = 16

_DECADES = np.array([float(f"1e{k}") for k in range(-324, 310)])


def power(u: Any, v: Any) -> Any:
    """u to the power v."""
    if np.ndim(v) == 0:
        # NumPy's general power is many times slower than these few products.
        if v in (2, 3, 4):
            square = u * u
            return square if v == 2 else square * (u if v == 3 else square)
        if v == 0.5:
            return np.sqrt(u)
        if ratio := _as_ratio(float(v)):
            return _rational_power(u, *ratio)
    if np.ndim(u) == 0 and u == 10:
        decade = _DECADES.take(np.asarray(v + 324).astype(int), mode="clip")
        return np.where((v == np.rint(v)) & (np.abs(v) < 400), decade, np.power(u, v))
    return np.power(u, v)


@lru_cache(maxsize=256)
def _as_ratio(v: float) -> tuple[int, int] | None:
    """p and q, if v is the rounded value of a small positive p / q."""
    if not 0 < v < MAX_ROOT:
        return None
    ratio = Fraction(v).limit_denominator(MAX_ROOT)
    return ratio.as_integer_ratio() if float(ratio) == v and ratio != v else None


def _rational_power(u: Any, p: int, q: int) -> Any:
    result = np.cbrt(np.where(u < 0, np.nan, u)) if (p, q) == (1, 3) else np.power(u, p / q)
    if not np.any(np.abs(result - np.rint(result)) < 1e-13 * result):
        return result
    root = np.rint(np.power(u, 1 / q))
    return np.where(root**q == u, root**p, result)


def logarithm(u: Any, base: Any) -> Any:
    """The logarithm of u to a base."""
    if np.ndim(base) == 0 and base in (2, 10):
        return np.log2(u) if base == 2 else np.log10(u)
    result = np.log(u) / np.log(base)
    whole = np.rint(result)
    exact = np.power(base, np.abs(whole))
    result = np.where(u == np.where(whole < 0, 1 / exact, exact), whole, result)
    return result if np.ndim(base) == 0 else np.where(base == 10, np.log10(u), result)
