"""The law of an expression in several inputs: the steps of its plan, carried out."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from .._errors import TooManyBranchesError, TooManyMassesError, UnfinishedError
from .._expression.graph import ONE, ZERO, Node, X, apply, substitute, walk
from .._laws.arithmetic.deferred import Finish, IntegralLaw
from .._laws.arithmetic.joining import MAX_PAIRS
from .._laws.discrete.listed import check_finite
from .._laws.hints import CHEAP_COST
from .._laws.interface import Law
from .._maps.map import Map
from .._maps.several.function import Function
from .._numerics.cache import Cache, lazy
from .._numerics.work import OutOfWorkError, allowed, spend
from . import algebra
from .algebra import (
    ANGLE,
    ASSOCIATIVE,
    MAX,
    MIN,
    PRODUCT,
    SUM,
    Algebra,
    plain,
    terms_of,
    value,
    variables_of,
)
from .arithmetic import TABULATE, Arithmetic
from .calls import applied, as_chain, as_function, is_capped, is_costly, resolved
from .closed_forms import has_closed_form
from .conditioning import Conditioning
from .dependence import simplified
from .deviations import as_deviation
from .inputs import Inputs, Link
from .many.law import many_inputs
from .placed import Placed
from .plan import Plan, is_join
from .surrogate import LEAST_FOR_SURROGATE, surrogate
from .tangled import at_point_masses, by_two_inputs, reporting

# Size of the cache of estimated laws: of the expression, and of functions of it.
ESTIMATES = 8
# An estimate that follows a spent budget gets less work, unless the user asks for it by rtol=.
FALLBACK_SHARE = 0.4

TOO_MUCH_WORK = "The exact method would take long. To let it finish, pass rtol=1e-9."
FAILED_CHECK = "The exact method lost a part of the mass."


class Step(NamedTuple):
    """What was done, to which variables, and the variable that it made."""

    method: str
    operands: Sequence[Node]
    result: Node


class Reduction:
    """An expression of ordinary operations and calls, reduced as far as it goes.

    Parameters
    ----------
    inputs, names
        The law and the name of each variable.
    links
        The dependence among them, with variables for names.
    known
        Laws of parts, which other values of a model's parameters may share.
    work
        What the exact methods may spend, in values of a density.
    rtol
        The user's tolerance, if there is one.

    Attributes
    ----------
    variables
        Those whose laws have been found, inputs included.
    has_scores
        Whether normal or dependent inputs were rewritten in uncorrelated scores.
    obstacle
        Why an exact method was given up; else empty.
    """

    def __init__(
        self,
        node: Node,
        inputs: Mapping[Node, Placed],
        names: Mapping[Node, str],
        links: Sequence[Link],
        known: Cache[Placed],
        work: float = np.inf,
        rtol: float | None = None,
    ) -> None:
        self._rtol = rtol
        self.variables, self.names, self._known = dict(inputs), dict(names), known
        self.steps: list[Step] = []
        self._arithmetic, self._estimates = Arithmetic(known), Cache[Law](ESTIMATES)
        node, self._links, self._algebra = simplified(node, self.variables, self.names, links)
        self.has_scores = len(self.variables) > len(inputs)
        plan = Plan(node, self._algebra)
        self.result, self._left = plan.result, dict[Node, Node]()
        self._inline(plan)
        self._finishes = _finishes(plan, self._algebra, plan.result, IntegralLaw.deferred)
        self.obstacle = ""
        self._definitions = plan.steps
        try:
            with allowed(np.inf if is_costly(node) else work):
                spend(1)  # An allowance of 0 must run out even if every step is cached.
                for new in plan.order():
                    self._carry_out(new, plan.steps[new])
        except (OutOfWorkError, TooManyMassesError, UnfinishedError) as error:
            failed = isinstance(error, UnfinishedError)
            # No estimate would do better with a variable that lies beyond the floats.
            is_lost = failed and any(x.standard.errors().local for x in self.variables.values())
            if work == np.inf or is_lost:
                raise
            self.obstacle = FAILED_CHECK if failed else str(error) or TOO_MUCH_WORK
            self.steps, self._left = [], {self.result: node}

    @lazy
    def exact(self) -> Law | None:
        """The law, unless it has to be estimated."""
        return self.variables[self.result].law() if self.result in self.variables else None

    @property
    def left(self) -> list[Node]:
        """The variables that remain after the reduction; none if the law is exact."""
        return variables_of(self._drawn(self._left[self.result])) if self.exact is None else []

    def estimated(self, rtol: float | None, then: tuple[Map, ...] = ()) -> Law:
        """The law from the variables that are left, after some further maps."""

        def estimate() -> Law:
            node = resolved(applied(then, self._drawn(self._left[self.result])))
            share = FALLBACK_SHARE if self.obstacle == TOO_MUCH_WORK and not rtol else 1.0
            return many_inputs(*self._problem(node), rtol, share)

        return self._estimates.get((rtol, then), estimate)

    def _drawn(self, node: Node) -> Node:
        """An expression, with the definition in place of each step that is slow to draw from."""
        made = [one for one in variables_of(node) if one in self._definitions]
        laws = {one: self.variables[one].standard for one in made}
        slow = (one for one, law in laws.items() if law.has_density and law.hints.cost > CHEAP_COST)
        return substitute(node, {one: self._drawn(self._definitions[one]) for one in slow})

    def _inline(self, plan: Plan) -> None:
        """Inline one-variable steps into the steps that use them, unless their law is needed."""
        steps = plan.steps
        for new in plan.order():
            if not is_join(node := steps[new], self._algebra):
                operands = variables_of(node)
                unary = (v for v in operands if v in steps and len(variables_of(steps[v])) == 1)
                inlined = (v for v in unary if len(operands) <= 2 or not _is_switch(steps[v]))
                steps[new] = substitute(node, {v: steps[v] for v in inlined})

    def _carry_out(self, new: Node, node: Node) -> None:
        operands = variables_of(node)
        if len(operands) > 1 and not (node.op in (MAX, MIN) and is_join(node, self._algebra)):
            for one in filter(self.variables.__contains__, operands):
                check_finite(self.variables[one].standard, f"The input {self.names[one]}")
        if left := {one: self._left[one] for one in operands if one in self._left}:
            self._left[new] = substitute(self._without_known(node), left)
        elif is_capped(node):
            self._record(new, "capped", node, self._capped(node))
        elif found := self._joined(new, node) or self._tangled(node):
            self._record(new, found[0], node, found[1])
        else:
            self._left[new] = node

    def _record(self, new: Node, method: str, node: Node, found: Placed) -> None:
        operands = variables_of(node)
        self.variables[new] = found
        self.names[new] = _name_of([self.names[one] for one in operands])
        self.steps.append(Step(method, operands, new))

    def _without_known(self, node: Node) -> Node:
        """The operation, with its independent terms of known law merged into one variable."""
        if node.op not in ASSOCIATIVE or not is_join(node, self._algebra):
            return node
        terms = terms_of(node, node.op)
        known = {term: terms.pop(term) for term in node.args if term in self.variables}
        if len(known) < 2:
            return node
        new = algebra.variable(object())
        self._definitions[new] = algebra.combined(node.op, known)
        self._carry_out(new, self._definitions[new])
        return algebra.combined(node.op, terms, {new: ONE})

    def _joined(self, new: Node, node: Node) -> tuple[str, Placed] | None:
        """The method's name and the law, for one variable or an operation on independent ones."""
        arithmetic, operands = self._arithmetic, variables_of(node)
        laws = [self.variables[one] for one in operands]
        if not operands:
            return "constant", Placed(at_point_masses(as_function(node, [X], ["x"]), []))
        if len(operands) == 1:
            return self._of_one(node, operands[0])
        if not is_join(node, self._algebra):
            return None
        found: Placed | None
        finish = self._finishes.get(new, TABULATE)
        if node.op == SUM:
            terms = {term: value(weight) for term, weight in terms_of(node, SUM).items()}
            scaled = [law.times(terms[one]) for one, law in zip(operands, laws, strict=True)]
            found = arithmetic.sum(scaled, terms.get(ONE, 0.0), finish)
        elif node.op == PRODUCT:
            found = arithmetic.product(laws, finish)
        elif node.op in ASSOCIATIVE:
            found = arithmetic.extreme(laws, node.op == MAX)
            if bounds := {arg: ONE for arg in node.args if arg.constant}:
                found = arithmetic.mapped(found, plain(algebra.combined(node.op, {X: ONE}, bounds)))
        else:
            found = (arithmetic.angle if node.op == ANGLE else arithmetic.power)(*laws)
        return found and (node.op, found)

    def _of_one(self, node: Node, operand: Node) -> tuple[str, Placed]:
        """The method's name and the law, for one operand. An outer a·u + b becomes scale, loc."""
        x, loc, scale, rest = self.variables[operand], 0.0, 1.0, node
        while rest.op == SUM and len(terms := terms_of(rest, SUM)) - (ONE in terms) == 1:
            loc += scale * value(terms.pop(ONE, ZERO))
            ((rest, weight),) = terms.items()
            scale *= value(weight)
        if x.has_masses:
            loc, scale, rest = 0.0, 1.0, node
        # A share of a sum of many terms must stay one, to be added to others on their lattice.
        if x.standard.hints.summands and rest is not operand:
            chain = as_chain(substitute(plain(node), {operand: X}))
            if placement := chain.loc_and_scale():
                (loc, scale), rest = placement, operand
        if rest is not operand:
            x = self._arithmetic.mapped(x, substitute(plain(rest), {operand: X}))
        return SUM if rest is operand else "function", x.times(scale, loc)

    def _tangled(self, node: Node) -> tuple[str, Placed] | None:
        operands = variables_of(node)
        if any(self.variables[one].has_masses for one in operands):
            law = self._by_cases(node)
            return None if law is None else ("cases", Placed(law))
        if len(operands) > 2:
            return None
        variables, loc = {one: self.variables[one] for one in operands}, 0.0
        if centred := as_deviation(plain(node), variables):
            (loc, node), variables = centred, {v: x._replace(loc=0.0) for v, x in variables.items()}
        try:
            law = by_two_inputs(*self._problem(node, variables), self._rtol)
            return None if law is None else ("pair", Placed(law, loc))
        except TooManyBranchesError as error:
            self.obstacle = str(error)
            return None

    def _capped(self, node: Node) -> Placed:
        """The law of a step under `max_evaluations`. Whatever follows needs no more values."""
        operands = [self.variables[one] for one in variables_of(node)]
        g, inputs = self._problem(node)
        is_smooth = not (g.is_shared or any(x.has_masses for x in operands))
        if not any(law.has_density for law in inputs.laws) and not inputs.links:
            if prod(len(law.atoms.values) for law in inputs.laws) <= g.max_evaluations:
                return Placed(at_point_masses(g, inputs.laws))
        elif is_smooth and len(inputs) == 1 and g.max_evaluations >= LEAST_FOR_SURROGATE[1]:
            model = surrogate(g, inputs, rtol=self._rtol)
            found = self._arithmetic.mapped(operands[0], apply("call", X, payload=model))
            return found._replace(standard=reporting(found.standard, model))
        elif is_smooth and len(inputs) == 2 and (law := by_two_inputs(g, inputs, self._rtol)):
            return Placed(law)
        return Placed(many_inputs(g, inputs, self._rtol))

    def _problem(
        self, node: Node, variables: Mapping[Node, Placed] | None = None
    ) -> tuple[Function, Inputs]:
        variables = variables or self.variables
        operands = variables_of(node)
        operands.sort(key=[*self.variables].index)
        names = distinct([self.names[one] for one in operands])
        named = dict(zip(operands, names, strict=True))
        links = [
            link._replace(names=tuple(named[one] for one in link.names))
            for link in self._links
            if link.names[0] in named
        ]
        inputs = Inputs(names, [variables[one].law() for one in operands], links)
        return as_function(plain(node), operands, names), inputs

    def _by_cases(self, node: Node) -> Law | None:
        """The law of an expression that has point masses, or None if they are too many."""
        variables = {one: self.variables[one] for one in variables_of(node)}
        if any(x.standard.has_density for x in variables.values()):
            return Conditioning(node, variables, self.names, self._exact_law).law()
        g, inputs = self._problem(node)
        listed = prod(len(law.atoms.values) for law in inputs.laws) <= MAX_PAIRS
        return at_point_masses(g, inputs.laws) if listed else None

    def _exact_law(self, node: Node, variables: Mapping[Node, Placed]) -> Law | None:
        inputs = {one: variables[one] for one in variables_of(node)}
        return Reduction(node, inputs, self.names, self._links, self._known).exact


def _finishes(plan: Plan, algebra: Algebra, last: Node, finish: Finish) -> dict[Node, Finish]:
    """The sums and products on which no later step integrates. They may need no table."""
    if (node := plan.steps.get(last)) is None:
        return {}
    operands = variables_of(node)
    if len(operands) == 1:
        is_pointwise = has_closed_form(as_chain(substitute(plain(node), {operands[0]: X})))
    else:
        is_pointwise = node.op in (MAX, MIN) and is_join(node, algebra)
    if not is_pointwise:
        return {last: finish}
    if not (node.op == SUM and operands[0] in node.args):
        finish = IntegralLaw.deferred_if_dear
    found = (_finishes(plan, algebra, one, finish) for one in operands)
    return {join: how for some in found for join, how in some.items()}


def _is_switch(node: Node) -> bool:
    """Whether an expression takes only a few values."""
    return node.piecewise_constant and all(part.op != "floor" for part in walk([node]))


def _name_of(operands: list[str]) -> str:
    """A name for a function of some variables, after the first and the last of their inputs."""
    inputs = [name for one in operands for name in one.split("_to_")] or ["constant"]
    return "_to_".join(dict.fromkeys([inputs[0], inputs[-1]]))


def distinct(names: list[str]) -> list[str]:
    """Names, with underscores after any that repeat."""
    return [name + "_" * names[:k].count(name) for k, name in enumerate(names)]
