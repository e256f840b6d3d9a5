"""Polynomials and their derivatives, with other coefficients at each point."""

from collections.abc import Iterator
from typing import Any


def horner(coefficients: Iterator[Any], u: Any, count: int = 1) -> list[Any]:
    """The first `count` of the Taylor terms p(u), p′(u), p″(u)/2, …, for floats or for arrays.

    The coefficients come from the highest power down, so that each can be gathered from a table
    just as it is needed. The first is overwritten.
    """
    terms, higher = [next(coefficients)] + [0.0] * (count - 1), range(count - 1, 0, -1)
    for coefficient in coefficients:
        for k in higher:
            terms[k] *= u
            terms[k] += terms[k - 1]
        terms[0] *= u
        terms[0] += coefficient
    return terms
