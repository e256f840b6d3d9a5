"""A derivative with its common factors taken out, and its opposite terms cancelled.

The rules of calculus give x/√(x² + a²) the slope 1/s − x²/s³, whose terms nearly cancel: it loses
digits, and intervals show its sign only on tiny cells. Written as a²/s³ it has neither fault.
"""

import itertools
import math
from collections.abc import Container, Iterable
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

from .graph import ONE, SWITCHES, ZERO, Node, apply, number, rewrite, walk

# The most terms into which a product of sums is multiplied out, in search of some that cancel.
MAX_EXPANDED_TERMS = 24
# A power with a greater exponent is kept as one factor.
MAX_SPLIT_POWER = 16


class Product(NamedTuple):
    """A number times powers of some nodes."""

    coefficient: Fraction
    powers: dict[Node, Fraction]

    @staticmethod
    def of(node: Node) -> "Product":
        if node.op == "number":
            return Product(node.payload, {})
        return Product(Fraction(1), {node: Fraction(1)})

    def times(self, other: "Product", exponent: int = 1) -> "Product":
        """This product times a whole power of another."""
        powers = dict(self.powers)
        for base, power in other.powers.items():
            powers[base] = powers.get(base, 0) + exponent * power
        coefficient = self.coefficient * other.coefficient**exponent
        return Product(coefficient, {b: p for b, p in powers.items() if p and coefficient})

    def node(self) -> Node:
        """The product as an expression, with what is constant on a segment multiplied first."""
        result, below = number(self.coefficient), ONE
        for base, power in sorted(self.powers.items(), key=lambda f: not f[0].piecewise_constant):
            if power > 0:
                result = result * base**power
            elif base.piecewise_constant:
                result = result / base**-power
            else:
                below = below * base**-power
        return result / below


_UNIT = Product.of(ONE)


def factored(slope: Node, function: Node) -> Product:
    """The slope of a function as a product. The function's own sums stay as they were written."""
    return _Factoring(set(walk([function]))).product(_unguarded(slope))


def _unguarded(slope: Node) -> Node:
    """The slope with each "nonzero" node that depends on no switch replaced by 0 or 1."""
    switched: set[Node] = set()

    def rule(old: Node, args: tuple[Node, ...]) -> Node | None:
        if old.op in SWITCHES or not switched.isdisjoint(old.args):
            switched.add(old)
        return ONE * (args[0] is not ZERO) if old.op == "nonzero" and old not in switched else None

    return rewrite(slope, rule)


class _Factoring:
    """Turns nodes into products, and remembers the terms of each sum that is a factor."""

    def __init__(self, kept: Container[Node]) -> None:
        self._kept = kept
        self._terms: dict[Node, list[Product]] = {}

    def product(self, expression: Node) -> Product:
        found: dict[Node, Product] = {}
        for node in walk([expression]):
            found[node] = self._step(node, [found[arg] for arg in node.args])
        return found[expression]

    def _step(self, node: Node, args: list[Product]) -> Product:
        if node.op == "multiply":
            return args[0].times(args[1])
        if node.op == "divide" and args[1].coefficient:
            return args[0].times(args[1], -1)
        if node.op == "power" and node.args[1].op == "number":
            power = node.args[1].payload
            if power.denominator == 1 and abs(power) <= MAX_SPLIT_POWER and args[0].coefficient:
                return _UNIT.times(args[0], int(power))
            if power.denominator > 1:
                return Product(Fraction(1), {node.args[0]: power})
        if node.op in ("add", "subtract"):
            terms = [args[0], args[1].times(Product.of(ONE if node.op == "add" else -ONE))]
            if node not in self._kept:
                return self._sum(terms)
            self._terms[node] = terms
        if node.op == "where" and node not in self._kept:
            return Product.of(apply("where", node.args[0], args[1].node(), args[2].node()))
        return Product.of(node)

    def _sum(self, terms: list[Product]) -> Product:
        terms = [term for term in terms if term.coefficient]
        if len(terms) < 2:
            return terms[0] if terms else Product.of(ZERO)
        shared = [base for base in terms[0].powers if all(base in t.powers for t in terms)]
        common = Product(Fraction(1), {b: min(t.powers[b] for t in terms) for b in shared})
        terms = [term.times(common, -1) for term in terms]
        fewer = _cancelled(part for term in terms for part in self._expanded(term))
        if fewer is not None:
            return common.times(self._sum(fewer))
        total = sum((term.node() for term in terms), ZERO)
        self._terms.setdefault(total, terms)
        return common.times(Product.of(total))

    def _expanded(self, product: Product) -> list[Product]:
        """A product with its sums multiplied out, as far as that leaves few terms."""
        done, todo = [], [product]
        while todo:
            term = todo.pop()
            sums = [b for b, power in term.powers.items() if power == 1 and b in self._terms]
            sums = [b for b in sums if b.args and not b.piecewise_constant]
            if not sums:
                done.append(term)
                continue
            new_terms = math.prod(len(self._terms[b]) for b in sums)
            if len(done) + len(todo) + new_terms > MAX_EXPANDED_TERMS:
                return [product]
            rest = term._replace(powers={b: p for b, p in term.powers.items() if b not in sums})
            for factors in itertools.product(*(self._terms[b] for b in sums)):
                todo.append(reduce(Product.times, factors, rest))
        return done


def _cancelled(terms: Iterable[Product]) -> list[Product] | None:
    """The terms with like ones collected, or None if no like terms have opposite signs."""
    totals: dict[frozenset[tuple[Node, Fraction]], Product] = {}
    opposed = False
    for term in terms:
        key = frozenset(term.powers.items())
        before = totals[key].coefficient if key in totals else 0
        opposed |= before * term.coefficient < 0
        totals[key] = term._replace(coefficient=before + term.coefficient)
    return list(totals.values()) if opposed else None
