"""Expressions in several variables, in a form that shows which of their parts are independent.

Sums, products and extremes become single nodes of any number of terms, whose payload holds a
weight for each: a coefficient, an integer exponent, or 1. The constant of a sum is the weight of
the term `ONE`. Terms that share a variable are nested together, with common factors taken out.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum
from functools import lru_cache, reduce
from typing import TypeAlias

import numpy as np

from .._expression import graph
from .._expression.functions import FUNCTIONS
from .._expression.graph import ONE, ZERO, Node, apply, rewrite, walk, with_args
from .._expression.program import value_of

SUM, PRODUCT, MAX, MIN, ANGLE = "sum", "product", "maximum", "minimum", "angle"
#: The operations whose terms may be taken in any order and grouping.
ASSOCIATIVE = SUM, PRODUCT, MAX, MIN

WeightedTerms: TypeAlias = dict[Node, Node]

_EXTREMES = {MAX: graph.maximum, MIN: graph.minimum}
# For each operation, the one that distributes over it.
_INNER = {SUM: PRODUCT, MAX: SUM, MIN: SUM}
_MINUS_ONE = graph.number(-1)


class _Masses(IntEnum):
    """Where an expression may have point masses. Rewriting it cannot round one that is at 0."""

    NONE, AT_ZERO, ANY = range(3)


def variable(key: object) -> Node:
    """The leaf that stands for a random variable."""
    return apply("variable", payload=key)


def variables_of(node: Node) -> list[Node]:
    """The variables of an expression, in the order in which they first occur."""
    return [part for part in walk([node]) if part.op == "variable"]


@lru_cache(maxsize=4096)
def value(constant: Node) -> float:
    """A constant as a float."""
    return float(value_of(constant))


def terms_of(node: Node, op: str) -> WeightedTerms:
    """An expression as the terms of an operation, with their weights."""
    if node.op == op:
        return dict(zip(node.args, node.payload, strict=True))
    return {ONE: node} if op == SUM and node.constant else {node: ONE}


def combined(op: str, *groups: WeightedTerms) -> Node:
    """An operation on terms. Equal ones are collected, and those that cancel are dropped."""
    terms = dict(groups[0]) if groups else {}
    for group in groups[1:]:
        for term, weight in group.items():
            terms[term] = weight if op in _EXTREMES else terms.get(term, ZERO) + weight
            if terms[term] is not ONE and not value(terms[term]):
                del terms[term]
    if terms.get(ONE) is ZERO:
        del terms[ONE]
    if not terms:
        return ZERO if op == SUM else ONE
    node = apply(op, *terms, payload=tuple(terms.values()))
    return _plain(node, node.args) if node.constant or [*terms.values()] == [ONE] else node


def plain(node: Node) -> Node:
    """The expression in ordinary operations again."""
    return rewrite(node, _plain)


def _plain(node: Node, args: tuple[Node, ...]) -> Node:
    if node.op == SUM:
        total = ZERO
        for term, weight in zip(args, node.payload, strict=True):
            total = total - term if weight is _MINUS_ONE else total + weight * term
        return total
    if node.op == PRODUCT:
        sides = [ONE, ONE]
        for term, power in zip(args, node.payload, strict=True):
            sides[power.payload < 0] *= term ** abs(power.payload)
        return sides[0] / sides[1]
    if node.op in _EXTREMES:
        return reduce(_EXTREMES[node.op], args)
    if node.op == ANGLE:
        return FUNCTIONS["atan2"](*args)
    return with_args(node, args)


class Algebra:
    """Rewrites expressions in variables of which some things are known.

    Attributes
    ----------
    with_masses
        The variables that have point masses. Their arithmetic is rounded as it was written.
    partners
        For each variable that depends on others: all of those, and itself.
    """

    def __init__(self, with_masses: set[Node], partners: Mapping[Node, frozenset[Node]]) -> None:
        self.with_masses, self.partners = with_masses, partners
        self._sources: dict[Node, frozenset[Node]] = {}

    def inherit(self, new: Node, node: Node) -> None:
        """Mark the variable `new` as having point masses if any source of `node` has them."""
        if not self.with_masses.isdisjoint(self.sources(node)):
            self.with_masses.add(new)

    def sources(self, node: Node) -> frozenset[Node]:
        """The variables of an expression, and their partners. Without a common one, two
        expressions are independent."""
        known = self._sources
        if node not in known:
            for part in walk([node], known):
                if part.op == "variable":
                    known[part] = self.partners.get(part, frozenset([part]))
                elif part not in known:
                    known[part] = frozenset().union(*(known[arg] for arg in part.args))
        return known[node]

    def independent_groups(self, nodes: Iterable[Node]) -> list[list[Node]]:
        """The finest division of some expressions into groups that share no source."""
        nodes = list(nodes)
        leader, first = list(range(len(nodes))), dict[Node, int]()

        def find(k: int) -> int:
            while leader[k] != k:
                leader[k] = leader[leader[k]]
                k = leader[k]
            return k

        for k, node in enumerate(nodes):
            for source in self.sources(node):
                leader[find(first.setdefault(source, k))] = find(k)
        groups: dict[int, list[Node]] = {}
        for k, node in enumerate(nodes):
            groups.setdefault(find(k), []).append(node)
        return list(groups.values())

    def normal_form(self, node: Node) -> Node:
        """An expression, of ordinary operations or not, in the form of this module."""
        return rewrite(self._flattened(plain(node)), self._regrouped)

    def _regrouped(self, old: Node, args: tuple[Node, ...]) -> Node | None:
        if old.op not in ASSOCIATIVE:
            return None
        pairs = zip(args, old.payload, strict=True)
        return self._nested(combined(old.op, *({t: w} for t, w in pairs)))

    def _flattened(self, node: Node) -> Node:
        new: dict[Node, Node] = {}
        has_masses = has_rounded_masses(node, self.with_masses)
        # The one variable of each part, or None if it has several.
        sole: dict[Node, Node | None] = {}
        for old in walk([node]):
            below = {sole[arg] for arg in old.args if not arg.constant}
            sole[old] = old if not old.args else below.pop() if len(below) == 1 else None
            args = tuple(new[arg] for arg in old.args)
            flat = None if old.constant else _flat(old, args, has_masses)
            if sole[old] is None and (sides := _sides_of_angle(old)):
                flat = apply(ANGLE, *(new[side] for side in sides))
            # A function of one variable has no independent parts to expose: keep it as written.
            kept = old.constant or sole[old] is not None
            new[old] = flat or (old if kept else with_args(old, args))
        return new[node]

    def _nested(self, node: Node) -> Node:
        if node.op not in ASSOCIATIVE:
            return node
        terms = terms_of(node, node.op)
        groups = [{term: terms[term] for term in group} for group in self.independent_groups(terms)]
        if len(groups) == 1:
            return self._factored(node.op, terms)
        nested = (g if len(g) == 1 else {self._factored(node.op, g): ONE} for g in groups)
        return combined(node.op, *nested)

    def _factored(self, op: str, terms: WeightedTerms) -> Node:
        """ab + ac as a(b + c), and max(a + b, a + c) as a + max(b, c), the commonest a first."""
        node = combined(op, terms)
        if op == PRODUCT and self.with_masses.isdisjoint(self.sources(node)):
            return self._divided_out(terms) or node
        if op not in _INNER or len(self.sources(node)) < 2:
            return node
        inner = _INNER[op]
        parts = {term: terms_of(term, inner) for term in terms}
        counts = Counter((t, w) for own in parts.values() for t, w in own.items() if t is not ONE)
        (common, weight), count = counts.most_common(1)[0]
        if count < 2:
            return node
        rests, others = [], {}
        for term, own in parts.items():
            if own.get(common) is weight:
                rest = combined(inner, {t: w for t, w in own.items() if t is not common})
                rests.append(_scaled(terms_of(rest, op), terms[term]))
            else:
                others[term] = terms[term]
        rest = self._nested(combined(op, *rests))
        if rest.constant:
            return node
        whole = combined(inner, {common: weight}, terms_of(rest, inner))
        return self._nested(combined(op, {whole: ONE}, others)) if others else self._nested(whole)

    def _divided_out(self, factors: WeightedTerms) -> Node | None:
        """(a + k·b) / b as a / b + k, if those are the factors and a is independent of b."""
        if sorted(map(value, factors.values())) != [-1, 1]:
            return None
        below, above = sorted(factors, key=lambda factor: value(factors[factor]))
        terms = terms_of(above, SUM)
        weight, rest = terms.pop(below, None), combined(SUM, terms)
        if (
            weight is None
            or rest.constant
            or not self.sources(rest).isdisjoint(self.sources(below))
        ):
            return None
        coefficient, own = _factors(rest)
        ratio = _monomial(coefficient, own, {below: _MINUS_ONE})
        return combined(SUM, terms_of(ratio, SUM), {ONE: weight})


def has_rounded_masses(node: Node, with_masses: set[Node]) -> Callable[[Node], bool]:
    """A test of whether a part may have point masses that rewriting it could move."""
    masses: dict[Node, _Masses] = {}
    for part in walk([node]):
        own = [masses[arg] for arg in part.args if not arg.constant]
        masses[part] = _Masses.ANY if part in with_masses else _masses_of(part.op, own)
    return lambda part: masses[part] is _Masses.ANY


def _masses_of(op: str, operands: list[_Masses]) -> _Masses:
    """The point masses that an operation on these variable operands may have."""
    least, most = min(operands, default=_Masses.NONE), max(operands, default=_Masses.NONE)
    if op in ("multiply", "divide"):
        return most if least is _Masses.ANY else min(most, _Masses.AT_ZERO)
    is_smoothed = op in ("add", "subtract") and least is _Masses.NONE
    return _Masses.NONE if is_smoothed or most is _Masses.NONE else _Masses.ANY


def _scaled(terms: WeightedTerms, factor: Node) -> WeightedTerms:
    if factor is ONE:
        return terms
    return {term: weight * factor for term, weight in terms.items()} if value(factor) else {}


def _flat(old: Node, args: tuple[Node, ...], has_masses: Callable[[Node], bool]) -> Node | None:
    """An operation on flattened arguments as a sum, product, extreme or angle, if it is one."""
    if any(arg.constant and not np.isfinite(value(arg)) for arg in args):
        return None
    if old.op == "where":
        for op, extreme in _EXTREMES.items():
            if old is extreme(*old.args[1:]):
                return combined(op, *(terms_of(arg, op) for arg in args[1:]))
        return None
    if old.op in ("add", "subtract"):
        sign = ONE if old.op == "add" else _MINUS_ONE
        return combined(SUM, terms_of(args[0], SUM), _scaled(terms_of(args[1], SUM), sign))
    if old.op not in ("multiply", "divide", "power"):
        return None
    (a, b), dividing = args, old.op == "divide"
    if old.op == "power":
        if b.op != "number" or b.payload % 1 or (b.payload < 0 and has_masses(old)):
            return None
        coefficient, factors = _factors(a)
        return _monomial(coefficient**b, _scaled(factors, b))
    if b.constant or (a.constant and not dividing):
        factor, rest = (1 / b if dividing else b, a) if b.constant else (a, b)
        if not np.isfinite(value(factor)) or (has_masses(old) and value(factor) % 1):
            return None
        return combined(SUM, _scaled(terms_of(rest, SUM), factor))
    if dividing and has_masses(old.args[1]) and (a.constant or has_masses(old.args[0])):
        return None
    (c, first), (d, second) = _factors(a), _factors(b)
    second = _scaled(second, _MINUS_ONE if dividing else ONE)
    return _monomial(c / d if dividing else c * d, first, second)


def _sides_of_angle(node: Node) -> tuple[Node, ...] | None:
    """y and x, if a node is atan2(y, x)."""
    if node.op != "where" or node.args[1].op != "add" or node.args[1].args[0].op != "atan":
        return None
    ratio = node.args[1].args[0].args[0]
    return ratio.args if ratio.op == "divide" and node is FUNCTIONS["atan2"](*ratio.args) else None


def _factors(node: Node) -> tuple[Node, WeightedTerms]:
    """A product's constant coefficient, and its other factors with their exponents."""
    if node.constant:
        return node, {}
    if node.op == SUM and len(node.args) == 1:
        return node.payload[0], terms_of(node.args[0], PRODUCT)
    return ONE, terms_of(node, PRODUCT)


def _monomial(coefficient: Node, *factors: WeightedTerms) -> Node:
    return combined(SUM, _scaled(terms_of(combined(PRODUCT, *factors), SUM), coefficient))
