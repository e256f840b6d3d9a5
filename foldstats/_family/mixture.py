"""The root of a mixture: its components, and its weights as formulas."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from .._errors import FoldError, UndefinedError
from .._expression.graph import Node, X, number, parameter
from .._expression.graph import parameters_of as names_in
from .._expression.parse import parse
from .._expression.program import Program
from .._laws.interface import Law, Part
from .._laws.wrappers.mixture import mixed
from .._maps.formula.map import is_sympy
from .._numerics.arrays import Array, quietly
from .members import Member, bounds_of, parameters_of
from .source import Bounds, Source

# Weights that sum to 1 within this are taken to be rounded, and are scaled to sum to it exactly.
SUM_ATOL = 1e-9


class MixtureSource(Source):
    """One of several families, chosen at random."""

    def __init__(self, members: Sequence[Member], weights: Sequence[Any]) -> None:
        if len(weights) != len(members):
            raise FoldError(f"There are {len(members)} components, but {len(weights)} weights.")
        self.members, self._shown = members, list(weights)
        self._weights = [_formula(weight) for weight in weights]
        self._names = tuple(sorted({name for node in self._weights for name in names_in(node)}))
        example = "mixture({'a': first, 'b': second})"
        self.parameters = tuple(dict.fromkeys(parameters_of(members, example) + self._names))
        if not self._names:
            self._checked({})

    def __repr__(self) -> str:
        components = ", ".join(repr(member.family) for member in self.members)
        return f"mixture([{components}], {self._shown})"

    def bounds(self, name: str) -> Bounds:
        lo, hi, integer = bounds_of(self.members, name)
        is_weight = parameter(name) in self._weights
        return (max(lo, 0.0), min(hi, 1.0), integer) if is_weight else (lo, hi, integer)

    def weights(self, values: Mapping[str, Array], zeros: Array) -> Array:
        """The weights at arrays of all the parameters, with NaN where they are not allowed."""
        program = Program(self._weights, [X, *map(parameter, self._names)])
        weights = np.array(program(zeros, *(values[name] for name in self._names)))
        allowed = (weights > -SUM_ATOL).all(axis=0) & (np.abs(weights.sum(axis=0) - 1) <= SUM_ATOL)
        weights = np.maximum(weights, 0)
        return np.where(allowed, weights / weights.sum(axis=0), np.nan)

    @quietly
    def _checked(self, values: Mapping[str, float]) -> Array:
        """The weights."""
        program = Program(self._weights, [X, *map(parameter, self._names)])
        weights = np.array(program(0.0, *(np.float64(values[name]) for name in self._names)))
        # Rounding can take 1 − p − q a hair below zero.
        if not ((weights > -SUM_ATOL * bool(self._names)) | (weights == 0)).all():
            fault, advice = "must not be negative or NaN", ""
        elif not abs(weights.sum() - 1) <= SUM_ATOL:
            fault = f"must sum to 1, not to {weights.sum():.10g}"
            advice = " Divide them by their sum, or write the last as what is left: ['p', '1 - p']."
        else:
            return np.asarray(np.maximum(weights, 0))
        at = " at " * bool(self._names) + ", ".join(f"{n} = {values[n]:g}" for n in self._names)
        raise UndefinedError(f"The weights {self._shown} of the mixture {fault}{at}.{advice}")

    @quietly
    def _law(self, values: Mapping[str, float]) -> Law:
        pairs = zip(self._checked(values), self.members, strict=True)
        return mixed([Part(np.log(w), m.family.exact(m.at(values))) for w, m in pairs if w > 0])

    def representatives(self, values: Mapping[str, float], shares: Array) -> Array:
        named = self._all(values)
        edges = np.append(0, np.cumsum(self._checked(named)))
        choice, x = np.searchsorted(edges[1:-1], shares, side="right"), np.empty(len(shares))
        for k in np.unique(choice):
            member, own = (
                self.members[k],
                (shares[choice == k] - edges[k]) / (edges[k + 1] - edges[k]),
            )
            x[choice == k] = member.family.representatives(member.at(named), own)
        return x


def _formula(weight: Any) -> Node:
    if isinstance(weight, str):
        return parse(weight)
    if is_sympy(weight):
        from .._expression.from_sympy import from_sympy

        return from_sympy(weight)
    if not isinstance(weight, Real):
        raise TypeError(f"A weight is a number or a formula, such as '1 - p'; not {weight!r}.")
    if not np.isfinite(float(weight)):
        raise FoldError(f"The weights of a mixture must be finite, not {weight}.")
    return number(float(weight))
