"""Reduction: an expression as a tree of steps, each on as few variables as can be.

A part through which all paths from its variables pass is independent of the rest, and so is a
variable in its own right. Nothing is computed here.
"""

from collections import defaultdict
from collections.abc import Hashable
from fractions import Fraction

from .._expression.graph import ONE, ZERO, Node, post_order, substitute, walk
from .algebra import (
    ANGLE,
    ASSOCIATIVE,
    PRODUCT,
    SUM,
    Algebra,
    combined,
    plain,
    terms_of,
    value,
    variable,
    variables_of,
)


class Plan:
    """The steps from the inputs to an expression in normal form.

    Attributes
    ----------
    steps
        For each new variable: its expression, in inputs and in other new variables. No variable
        is in two of them.
    result
        The variable that is the whole.
    """

    def __init__(self, node: Node, algebra: Algebra) -> None:
        self._algebra = algebra
        self.steps: dict[Node, Node] = {}
        self._pending: list[Node] = []
        self.result = self.define(node)
        while self._pending:
            new = self._pending.pop()
            self.steps[new] = self._reduced(self.steps[new])

    def define(self, node: Node) -> Node:
        """A variable for an expression."""
        if node.op == "variable":
            return node
        new = variable(object())
        self.steps[new] = node
        self._pending.append(new)
        self._algebra.inherit(new, node)
        return new

    def order(self) -> list[Node]:
        """The new variables, each after those that it needs."""
        steps = self.steps
        every = post_order([self.result], lambda v: variables_of(steps[v]) if v in steps else ())
        return [one for one in every if one in steps]

    def _reduced(self, node: Node) -> Node:
        while len(variables_of(node)) > 1:
            if is_join(node, self._algebra):
                return self._join(node)
            if modules := self._modules(node):
                node = substitute(node, {module: self.define(module) for module in modules})
            elif merges := self._merges(node):
                node = self._algebra.normal_form(substitute(plain(node), merges))
            else:
                break
        return node

    def _join(self, node: Node) -> Node:
        """An operation on independent parts, with a variable for each."""
        if node.op != PRODUCT:
            return substitute(node, {a: self.define(a) for a in node.args if not a.constant})
        powers = (combined(PRODUCT, {t: w}) for t, w in terms_of(node, PRODUCT).items())
        return combined(PRODUCT, {self.define(power): ONE for power in powers})

    def _modules(self, node: Node) -> list[Node]:
        """The largest proper parts that hold every occurrence of their variables."""
        order = [part for part in walk([node]) if not part.constant]
        # Count the paths from each part down to any variable, and from the top down to each part.
        down, up = defaultdict[Node, int](int), defaultdict[Node, int](int, {node: 1})
        for part in order:
            down[part] = sum(down[arg] for arg in part.args) if part.args else 1
        for part in reversed(order):
            for arg in part.args:
                up[arg] += up[part]
        closed = {
            part
            for part in order[:-1]
            if part.args
            and up[part] * down[part] == sum(up[source] for source in self._algebra.sources(part))
        }
        return [part for part in walk([node], closed) if part in closed]

    def _merges(self, node: Node) -> dict[Node, Node]:
        """Substitutions that merge variables which always occur in the same combination."""
        uses = defaultdict[Node, list[tuple[Node, Node]]](list)
        for part in walk([node]):
            weights = part.payload if part.op in ASSOCIATIVE else [ONE] * len(part.args)
            for arg, weight in zip(part.args, weights, strict=True):
                if arg.op == "variable" and arg not in self._algebra.partners:
                    uses[arg].append((part, weight))
        alike = defaultdict[Hashable, dict[Node, Node]](dict)
        for one, places in uses.items():
            op, first = places[0][0].op, places[0][1]
            if op in ASSOCIATIVE and all(part.op == op for part, _ in places):
                ratios = [(part, Fraction(value(weight / first))) for part, weight in places]
                alike[op, *ratios][one] = first
        replacements: dict[Node, Node] = {}
        for (op, *_), group in alike.items():  # type: ignore[misc]
            lead = min(group, key=lambda one: abs(value(group[one])))
            terms = {one: weight / group[lead] for one, weight in group.items()}
            if op == PRODUCT:
                terms = {one: power for one, power in terms.items() if not power.payload % 1}
            if len(terms) > 1:
                new = self.define(combined(op, terms))
                neutral = {SUM: ZERO, PRODUCT: ONE}.get(op, new)
                replacements |= dict.fromkeys(terms, neutral) | {lead: new}
        return replacements


def is_join(node: Node, algebra: Algebra) -> bool:
    """Whether an expression is one operation on independent parts, whose law has a formula."""
    joins = node.op in (*ASSOCIATIVE, ANGLE, "power")
    random = [arg for arg in node.args if not arg.constant]
    return joins and len(algebra.independent_groups(random)) == len(random) > 1
