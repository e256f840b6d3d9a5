"""The programs of an expression whose parameters and switches differ from segment to segment."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from .._expression.calculus import derivative, may_be_nonzero, rounding
from .._expression.factoring import factored
from .._expression.graph import SWITCHES, Node, X, post_order
from .._expression.program import Program
from .._numerics.arrays import EPS, Array

#: Per segment, the value of each parameter and each switch (a step-valued node, such as floor).
Constants = Mapping[Node, Array]


def is_given(node: Node) -> bool:
    """Whether a node is among the `Constants`."""
    return node.op == "held" or (node.op in SWITCHES and not node.constant)


def smooth_parts(outputs: Sequence[Node]) -> list[Node]:
    """Every node that the outputs need once the `Constants` are known, each after its arguments."""
    return post_order(outputs, lambda node: () if is_given(node) else node.args)


class SplitProgram:
    """A program in two parts: what is constant on a segment is computed once for it."""

    def __init__(self, *outputs: Node) -> None:
        parts = post_order(outputs, lambda node: () if node.piecewise_constant else node.args)
        fixed = [node for node in parts if node.piecewise_constant and not node.constant]
        self._given = [node for node in smooth_parts(fixed) if is_given(node)]
        self._once = Program(fixed, self._given) if fixed else None
        self.varying = Program(outputs, [X, *fixed])

    def inputs(self, constants: Constants) -> list[Array]:
        """What `varying` takes after x, for each segment."""
        return self._once(*(constants[node] for node in self._given)) if self._once else []


class Derivatives:
    """The derivatives of one expression and their programs, each built when first needed."""

    def __init__(self, expression: Node) -> None:
        self.expression = expression
        self._plain_slope = derivative(expression)
        self.factors = factored(self._plain_slope, expression)
        self.slope = self.factors.node()

    @cached_property
    def curvature(self) -> Node:
        return derivative(self.slope)

    @cached_property
    def value(self) -> SplitProgram:
        return SplitProgram(self.expression)

    @cached_property
    def jet(self) -> SplitProgram:
        return SplitProgram(self.expression, self.slope, self.curvature)

    @cached_property
    def tangent(self) -> SplitProgram:
        """g, g′ and the error of g."""
        return SplitProgram(self.expression, self.slope, EPS * rounding(self.expression)[0])

    @cached_property
    def jet_and_errors(self) -> SplitProgram:
        errors = (EPS * bound for bound in rounding(self.expression, self.slope))
        return SplitProgram(self.expression, self.slope, self.curvature, *errors)

    @cached_property
    def first(self) -> SplitProgram:
        return SplitProgram(self.slope)

    @cached_property
    def second(self) -> SplitProgram:
        return SplitProgram(self.curvature)

    @cached_property
    def second_error(self) -> SplitProgram:
        return SplitProgram(EPS * rounding(self.curvature)[0])

    @cached_property
    def first_two(self) -> SplitProgram:
        return SplitProgram(self.slope, self.curvature)

    @cached_property
    def sloped(self) -> SplitProgram:
        """A program that gives 0 where the form of the expression makes g′ identically zero."""
        return SplitProgram(may_be_nonzero(self._plain_slope) * may_be_nonzero(self.slope))


derivatives_of = lru_cache(maxsize=256)(Derivatives)


class Formula:
    """An expression on numbered segments. Call it with NumPy's warnings off."""

    def __init__(self, expression: Node, constants: Constants) -> None:
        self.programs, self._constants = derivatives_of(expression), constants
        self._inputs: dict[SplitProgram, list[Array]] = {}

    def __reduce__(self) -> tuple[type["Formula"], tuple[Node, Constants]]:
        return Formula, (self.programs.expression, self._constants)

    def _on(self, program: SplitProgram, segment: Array | slice) -> list[Array]:
        if program not in self._inputs:
            self._inputs[program] = program.inputs(self._constants)
        return [values[segment] for values in self._inputs[program]]

    def run(self, program: SplitProgram, x: Array, segment: Array | slice) -> list[Array]:
        """One of `programs` at x, whose last axis goes with `segment`."""
        return program.varying(x, *self._on(program, segment))

    def enclose(self, program: SplitProgram, x: Array, segment: Array) -> list[Array]:
        """Enclosures of a program's outputs for all x in the intervals `x`, of shape (2, n)."""
        if not program.varying.enclosable:
            everything = np.broadcast_to([[-np.inf], [np.inf]], x.shape)
            return [everything for _ in self.run(program, x[:, :0], segment[:0])]
        return program.varying.enclose(x, *self._on(program, segment))

    def value(self, x: Array, segment: Array | slice) -> Array:
        """g at x, on the given segments."""
        return self.run(self.programs.value, x, segment)[0]
