"""The likelihood in closed form, for a formula in which x occurs once."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from ... import _scipy
from ..._batch.folded.formulas import ScipyFormulas
from ..._expression import graph
from ..._expression.graph import ONE, ZERO, Node, X, apply, number, parameter, substitute, walk
from ..._expression.program import Program
from ..._family.bases import ConstantSource
from ..._family.family import Family
from ..._family.mixture import MixtureSource
from ..._family.scipy_source import ScipySource
from ..._family.source import LOC, SCALE, Source
from ..._maps.restriction import Restriction
from ..._numerics.arrays import Array
from ..._several.closed_forms import MAX_CLOSED_STAGES
from . import closed_steps as steps
from .closed_steps import Coefficients, EventLogs, Undo
from .data import Events

#: An expression for each parameter of a family, or its fixed value.
Named = Mapping[str, Any]


class NoClosedFormError(Exception):
    """The family has a part that cannot be undone."""


class ClosedLikelihood:
    """loc + scale · Y for a family Y, as steps that are undone in turn.

    Parameters
    ----------
    fixed, covariates
        By their index in θ: the values of the fixed parameters, and those that differ by row.

    Attributes
    ----------
    variables
        A node for each entry of θ.
    coefficients
        The parts of the model that are free of x. The likelihood depends on θ only through them.
    is_monotone
        Whether Y is a monotone function of one base: no mixture, and no even power.
    has_masses
        Whether it may have point masses.
    """

    def __init__(
        self, family: Family, fixed: Mapping[int, float], covariates: Sequence[int]
    ) -> None:
        self._given, names = (family, fixed, covariates), (*family.parameters, LOC, SCALE)
        self.variables, self.coefficients = [*map(parameter, names)], list[Node]()
        self.is_monotone, self._with_masses = True, set[Undo]()
        # A program's results take the shape of its first input, so covariates come first.
        self._order = sorted(range(len(names)), key=lambda i: i not in covariates)
        self._programs: dict[Node, tuple[Program, list[int]]] = {}
        named = {name: fixed.get(i, self.variables[i]) for i, name in enumerate(names)}
        inner = self._of_family(family, named)
        self._undo = self._affine(inner, _node(named[LOC]), _node(named[SCALE]))
        self.has_masses = self._undo in self._with_masses

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._given

    def value(self, node: Node, theta: Sequence[Any]) -> Array:
        """A part that is free of x, given a number or a column for each entry of θ."""
        if node not in self._programs:
            parts = set(walk([node]))
            used = [i for i in self._order if self.variables[i] in parts] or self._order[-1:]
            self._programs[node] = Program([node], [self.variables[i] for i in used]), used
        program, used = self._programs[node]
        return np.atleast_1d(program(*(theta[i] for i in used))[0])

    def at(self, theta: Sequence[Any]) -> dict[Node, Array]:
        """The values of all the coefficients."""
        return {node: self.value(node, theta) for node in self.coefficients}

    def logs(self, c: Coefficients, at: Events, unit: float = 1.0) -> Array:
        """The log of each event's probability, or else of the density times `unit`.

        A result that is not finite is in doubt, and is left to the family's laws.
        """
        try:
            mass, density = self._undo(c, at)
        except (ValueError, OverflowError):
            return np.full(len(at.low), np.nan)
        return np.where(at.is_point & (mass == -np.inf), density + np.log(unit), mass)

    def _coefficient(self, node: Node) -> Node:
        if node not in self.coefficients:
            self.coefficients.append(node)
        return node

    def _then(self, inner: Undo, step: Callable[..., EventLogs], *given: Any) -> Undo:
        """One more step."""
        known = (self._coefficient(one) if isinstance(one, Node) else one for one in given)
        undo, has_masses = partial(step, inner, *known), inner in self._with_masses
        if has_masses and step not in (steps.undo_bound, steps.undo_condition):
            # Rounding could take the end of an event across a point mass.
            raise NoClosedFormError
        if has_masses or step in (steps.undo_bound, steps.undo_switch):
            self._with_masses.add(undo)
        return undo

    def _affine(self, inner: Undo, shift: Node, factor: Node) -> Undo:
        is_needed = (shift, factor) != (ZERO, ONE)
        return self._then(inner, steps.undo_affine, shift, factor) if is_needed else inner

    def _of_family(self, family: Family, named: Named) -> Undo:
        undo = self._of_source(family.source, family.source._all(named))
        is_long = len(family.chain.stages) > MAX_CLOSED_STAGES
        for stage in family.chain.stages:
            if isinstance(stage, Restriction):
                undo = self._then(undo, steps.undo_condition, *stage._closed_ends())
            elif (formula := stage._formula()) is not None and not is_long:
                undo = self._of_formula(_renamed(formula, named), undo)
            else:
                raise NoClosedFormError
        return undo

    def _of_source(self, source: Source, named: Named) -> Undo:
        undo: Undo
        if isinstance(source, ScipySource) and (formulas := formulas_of(source)):
            given = source.given(named)
            shapes = [given[name] for name in source.shapes]
            shapes = [self._coefficient(one) if isinstance(one, Node) else one for one in shapes]
            undo = partial(steps.of_scipy, formulas, shapes)
            undo = self._affine(undo, _node(given["loc"]), _node(given["scale"]))
            return self._then(undo, steps.undo_condition, *source.domain) if source.domain else undo
        if isinstance(source, ConstantSource):
            undo, has_masses = partial(steps.of_constant, source.value), source.value < np.inf
        elif isinstance(source, MixtureSource):
            weights = [self._coefficient(_renamed(one, named)) for one in source._weights]
            parts = [self._of_family(one.family, one.own(named)) for one in source.members]
            undo = partial(steps.of_mixture, [*zip(weights, parts, strict=True)])
            has_masses = not self._with_masses.isdisjoint(parts)
        else:
            raise NoClosedFormError
        self.is_monotone = False
        self._with_masses |= {undo} if has_masses else set()
        return undo

    def _of_formula(self, node: Node, of_x: Undo) -> Undo:
        """The steps of a formula in X, given those of X."""
        shift, factor, node = _without_affine(node)
        if node is not X:
            argument, step, *given = _last_step(node)
            self.is_monotone &= not (step is steps.undo_power and given[1] == 1)
            of_x = self._then(self._of_formula(argument, of_x), step, *given)
        return self._affine(of_x, shift, factor)


def _last_step(node: Node) -> tuple[Any, ...]:
    """The argument of a formula's last operation, the step that undoes it, and what that takes."""
    args, varying = node.args, [arg for arg in node.args if _has_x(arg)]
    if not varying:
        raise NoClosedFormError
    if node.op in steps.INVERTIBLE:
        return args[0], steps.undo_function, steps.INVERTIBLE[node.op]
    if graph.is_absolute(node):
        return args[-1], steps.undo_power, ONE, 1
    if node.op == "power" and varying == [args[0]]:
        parity = 1 - 2 * int(args[1].payload % 2) if graph.is_integer(args[1]) else 0
        return args[0], steps.undo_power, args[1], parity
    if node.op == "power" and varying == [args[1]]:
        return apply("log", args[0]) * args[1], steps.undo_function, steps.INVERTIBLE["exp"]
    if node.op == "where" and len(limits := [u for u in args[1:] if not _has_x(u)]) == 1:
        upper = node is graph.minimum(*args[1:])
        if upper or node is graph.maximum(*args[1:]):
            return varying[-1], steps.undo_bound, limits[0], upper
    if (sign := _sole_switch(node)) is not None:
        values = (substitute(node, {sign: number(side)}) for side in (-1, 1))
        return sign.args[0], steps.undo_switch, *values
    raise NoClosedFormError


def _sole_switch(node: Node) -> Node | None:
    """The sign through which alone a formula depends on X, if there is one."""
    signs = (part for part in walk([node]) if part.op == "sign" and _has_x(part))
    return next((sign for sign in signs if X not in walk([node], [sign])), None)


def formulas_of(source: ScipySource) -> ScipyFormulas | None:
    """The formulas of one of scipy's own continuous families, if it has a pdf and a cdf."""
    if not (isinstance(source.dist, stats.rv_continuous) and _scipy.is_scipys_own(source.dist)):
        return None
    return formulas if (formulas := ScipyFormulas(source.dist, source.standard)).suffice else None


def _without_affine(node: Node) -> tuple[Node, Node, Node]:
    """a, b and u such that the node is a + b·u, with no X in a or b."""
    shift, factor = ZERO, ONE
    while node.op in ("add", "subtract", "multiply", "divide") and not _sole_switch(node):
        left, right = node.args
        if (is_left := _has_x(left)) == _has_x(right):
            break
        op, (node, other) = node.op, (left, right) if is_left else (right, left)
        if op == "add" or (op == "subtract" and not is_left):
            shift, factor = shift + factor * other, factor if op == "add" else -factor
        elif op == "subtract":
            shift = shift - factor * other
        elif op == "multiply" or is_left:
            factor = apply(op, factor, other)
        else:
            factor, node = factor * other, node**-1
    return shift, factor, node


def _has_x(node: Node) -> bool:
    return X in walk([node])


def _node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else number(value)


def _renamed(formula: Node, named: Named) -> Node:
    return substitute(
        formula, {parameter(n): _node(named[n]) for n in graph.parameters_of(formula)}
    )
