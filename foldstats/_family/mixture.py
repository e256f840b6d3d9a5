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
from .._numerics.bounds import Bounds, narrowest
from .members import CompositeSource, Member

# Weights that sum to 1 within this are taken to be rounded, and are scaled to sum to it exactly.
SUM_ATOL = 1e-9


class MixtureSource(CompositeSource):
    """One of several families, chosen at random."""

    def __init__(self, members: Sequence[Member], weights: Sequence[Any]) -> None:
        if len(weights) != len(members):
            raise FoldError(f"There are {len(members)} components, but {len(weights)} weights.")
        self._shown, self._weights = list(weights), [_formula(weight) for weight in weights]
        self._names = tuple(sorted({name for node in self._weights for name in names_in(node)}))
        super().__init__(members, "mixture({'a': first, 'b': second})")
        self.parameters = tuple(dict.fromkeys(self.parameters + self._names))
        if not self._names:
            self._checked({})

    def __repr__(self) -> str:
        components = ", ".join(repr(member.family) for member in self.members)
        return f"mixture([{components}], {self._shown})"

    def bounds(self, name: str) -> Bounds:
        own = super().bounds(name)
        return narrowest(own, (0.0, 1.0, False)) if parameter(name) in self._weights else own

    def _weights_and_sum(self, values: Mapping[str, Any], zeros: Any) -> tuple[Array, Array]:
        """The weights, and their sum, which is NaN if any weight is negative."""
        program = Program(self._weights, [X, *map(parameter, self._names)])
        weights = np.array(program(zeros, *(values[name] for name in self._names)))
        # Rounding can take 1 − p − q a hair below zero.
        allowed = ((weights > -SUM_ATOL * bool(self._names)) | (weights == 0)).all(axis=0)
        return np.maximum(weights, 0), np.where(allowed, weights.sum(axis=0), np.nan)

    def weights(self, values: Mapping[str, Array], zeros: Array) -> Array:
        """The weights at arrays of all the parameters, with NaN where they are not allowed."""
        weights, total = self._weights_and_sum(values, zeros)
        return np.where(np.abs(total - 1) <= SUM_ATOL, weights / weights.sum(axis=0), np.nan)

    @quietly
    def _checked(self, values: Mapping[str, float]) -> Array:
        """The weights at one set of values. Raises `UndefinedError` if they are not allowed."""
        weights, total = self._weights_and_sum({n: np.float64(values[n]) for n in self._names}, 0.0)
        if abs(total - 1) <= SUM_ATOL:
            return weights
        fault, advice = "must not be negative or NaN", ""
        if not np.isnan(total):
            fault = f"must sum to 1, not to {total:.10g}"
            advice = " Divide them by their sum, or write the last as what is left: ['p', '1 - p']."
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
            member = self.members[k]
            own = (shares[choice == k] - edges[k]) / (edges[k + 1] - edges[k])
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
