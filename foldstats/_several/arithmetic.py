"""The laws of functions of one variable, and of operations on independent ones."""

import heapq
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import compress
from math import fsum

import numpy as np

from .._expression.calculus import derivative
from .._expression.graph import PI, Node, X, apply, compare, substitute, walk, where
from .._laws.arithmetic.deferred import Finish, IntegralLaw
from .._laws.arithmetic.extreme import extreme
from .._laws.arithmetic.joining import cheap
from .._laws.arithmetic.product import multiplied
from .._laws.arithmetic.sum import added
from .._laws.error_model import EXACT
from .._laws.hints import CHEAP_COST
from .._laws.image import image
from .._laws.integrals.features import has_many_features
from .._laws.interface import Law, Part
from .._laws.sums.on_lattice import on_lattice
from .._laws.sums.scaled import ScaledLaw
from .._laws.sums.summand import Summand
from .._laws.wrappers.forwarding import FunctionLaw
from .._laws.wrappers.mixture import mixed
from .._maps.chain import Chain
from .._maps.restriction import Restriction
from .._numerics.cache import Cache
from .calls import as_chain
from .closed_forms import closed_form
from .deviations import as_deviation
from .elementary import elementary, is_elementary
from .identities import with_closed_forms
from .placed import Placed

TABULATE: Finish = IntegralLaw.table


class Arithmetic:
    """Equal operations on equal laws are done once, so n equal terms take about log n steps."""

    def __init__(self, known: Cache[Placed]) -> None:
        self._known = known

    def _once(self, key: Hashable, compute: Callable[[], Law]) -> Placed:
        return self._known.get(key, lambda: Placed(compute()))

    def mapped(self, x: Placed, node: Node) -> Placed:
        """The variable node(x), where `node` is an expression in the symbol X."""
        return self._known.get((x, node), lambda: _mapped(x, node))

    def sum(self, terms: Sequence[Placed], constant: float, finish: Finish) -> Placed:
        """constant + Σ terms. `finish` is for the last addition; the others are tabulated."""
        fewer = with_closed_forms([term._replace(loc=0.0) for term in terms], self._once)
        loc = fsum([constant, *(term.loc for term in (*terms, *fewer))])
        rest = [term._replace(loc=0.0) for term in fewer]
        if len(rest) > 1 and any(term.standard.hints.summands for term in rest):
            return self._once(("portfolio", *rest), lambda: self._portfolio(rest))._replace(loc=loc)
        return self._in_pairs(rest, finish)._replace(loc=loc)

    def _portfolio(self, terms: list[Placed]) -> Law:
        """A total that has sums of many copies among its terms, on one lattice if that can be."""
        summands: list[Summand] = []
        for term in terms:
            own = term.standard.hints.summands or [Summand.once(term.standard)]
            scaled = (_multiple(one.term, term.scale) for one in own)
            summands += map(Summand.with_term, own, scaled)
        return on_lattice(summands) or self._in_pairs(terms, TABULATE).law()

    def _in_pairs(self, terms: list[Placed], finish: Finish) -> Placed:
        return _joined_in_groups(terms, self._narrowest_first, self._added, finish)

    def _narrowest_first(self, terms: list[Placed], finish: Finish) -> Placed:
        """The sum, in an order that keeps the features of each partial sum few."""
        if len(terms) == 1:
            return terms[0]
        heap = [(term.spread, k, term) for k, term in enumerate(terms)]
        heapq.heapify(heap)
        for k in range(len(terms), 2 * len(terms) - 1):
            (a, _, first), (b, _, second) = heapq.heappop(heap), heapq.heappop(heap)
            total = self._added(first, second, TABULATE if heap else finish)
            heapq.heappush(heap, (float(np.hypot(a, b)), k, total))
        return heap[0][2]

    def _added(self, first: Placed, second: Placed, finish: Finish) -> Placed:
        """first + second, in units of second's scale unless rescaling would round point masses."""
        unit = 1.0 if first.has_masses or second.has_masses else second.scale
        a, b = (term._replace(scale=term.scale / unit) for term in (first, second))
        plus = partial(added, finish=finish)
        return self._once(("sum", a, b, finish), lambda: plus(*_laws(a, b)))._replace(scale=unit)

    def product(self, factors: Sequence[Placed], finish: Finish = TABULATE) -> Placed:
        """Π factors. `finish` is as in `sum`."""
        return _joined_in_groups(factors, self._in_turn, self._multiplied, finish)

    def _in_turn(self, factors: list[Placed], finish: Finish) -> Placed:
        first = {one.standard: k for k, one in reversed(list(enumerate(factors)))}
        queue = deque(sorted(factors, key=lambda one: first[one.standard]))
        while len(queue) > 1:
            a, b = queue.popleft(), queue.popleft()
            queue.append(self._multiplied(a, b, TABULATE if queue else finish))
        return queue[0]

    def _multiplied(self, first: Placed, second: Placed, finish: Finish) -> Placed:
        """first · second, with units taken out. Precise factors are multiplied as deviations."""
        has_masses = first.has_masses or second.has_masses
        (u, p), (v, q) = (
            (1.0, 0.0) if one.has_masses or (has_masses and one.loc) else one.unit()
            for one in (first, second)
        )
        a, b = first.over(u, p), second.over(v, q)
        times = partial(multiplied, origins=(p, q), finish=finish)
        found = self._once(("product", a, b, p, q, finish), lambda: times(*_laws(a, b)))
        return found.times(u * v, p * q * u * v)

    def extreme(self, terms: Sequence[Placed], greatest: bool) -> Placed:
        return self._once((greatest, *terms), lambda: extreme(_laws(*terms), greatest))

    def power(self, base: Placed, exponent: Placed) -> Placed | None:
        """exp(v · log u), or None unless u is positive and both are continuous."""
        if base.has_masses or exponent.has_masses or base.law().support[0] < 0:
            return None
        product = self.product([self.mapped(base, apply("log", X)), exponent])
        return self.mapped(product, apply("exp", X))

    def angle(self, y: Placed, x: Placed) -> Placed | None:
        """atan2(y, x), from y / x on each side of x = 0; or None unless both are continuous."""
        if y.has_masses or x.has_masses:
            return None
        law, parts, angle = x.law(), [], apply("atan", X)
        sides = {(0, np.inf): angle, (-np.inf, 0): angle + where(compare(X, ">", 0), -PI, PI)}
        for (lo, hi), formula in sides.items():
            weight = float(law.log_tail(np.zeros(1), 0.0, hi > 0)[0])
            if weight > np.log(1e-300):
                reciprocal = image(law, Chain([Restriction(lo, hi), as_chain(1 / X)]))
                ratio = self.product([y, Placed(reciprocal)])
                parts.append(Part(weight, self.mapped(ratio, formula).law()))
        return Placed(mixed(parts))


def _joined_in_groups(
    operands: Sequence[Placed],
    join_all: Callable[[list[Placed], Finish], Placed],
    join: Callable[[Placed, Placed, Finish], Placed],
    finish: Finish,
) -> Placed:
    """Point masses are joined last, since each makes a copy of the density.

    Before them come the densities that are such copies already; or after them, if the result may
    need no table, since theirs would be the costliest.
    """

    def rank(x: Placed) -> int:
        return 2 if x.has_masses else int(has_many_features(x.standard))

    if len(operands) == 1:
        return operands[0]
    ranks = [*map(rank, operands)]
    order = (0, 1, 2) if finish is TABULATE or 0 not in ranks else (0, 2, 1)
    first, *rest = ([*compress(operands, np.equal(ranks, k))] for k in order if k in ranks)
    total = join_all(first, TABULATE if rest else finish)
    for group in rest:
        total = join(total, join_all(group, TABULATE), finish if group is rest[-1] else TABULATE)
    return total


def _mapped(x: Placed, node: Node) -> Placed:
    """node(x): in closed form if it is elementary, and else by folding."""
    if not x.has_masses:
        if found := elementary(x, node):
            return found
        if centred := as_deviation(node, {X: x}):
            return Placed(image(x._replace(loc=0.0).law(), as_chain(centred[1])), centred[0])
        if split := _power_of_a_wave(node):
            wave = _mapped(x, split[0])
            if not wave.has_masses and (found := elementary(wave, split[1])):
                return found
        # Of a long run of periods only a few need be folded, if they are those of the base itself.
        split = _wave_of_an_elementary(node)
        if split and (phase := elementary(x, split[0])) and np.isinf(phase.support).any():
            return _mapped(phase, split[1])
    law, chain = x.law(), as_chain(node)
    # A periodic map may have thousands of branches, each of which asks the law.
    if chain.period() and law.hints.cost > CHEAP_COST and law.hints.features and not x.has_masses:
        law = FunctionLaw(cheap(law), EXACT, law.direct_sample, None)
    return Placed(image(law, chain, closed_form))


def _waves(node: Node) -> list[Node]:
    return [part for part in walk([node]) if part.op in ("sin", "cos") and not part.constant]


def _power_of_a_wave(node: Node) -> tuple[Node, Node] | None:
    """sin u or cos u, and the elementary function of it that an expression in X is; or None.

    Folded as a whole, a power would need multiple precision beside each zero of the wave.
    """
    for wave in _waves(node):
        if wave is not node and X not in walk([node], [wave]):
            outer = substitute(node, {wave: X})
            return (wave, outer) if is_elementary(outer) else None
    return None


def _wave_of_an_elementary(node: Node) -> tuple[Node, Node] | None:
    """u, and the expression in it, if X occurs only in sin u or cos u; or None if u is linear."""
    for wave in _waves(node):
        if not derivative(phase := wave.args[0]).constant and X not in walk([node], [phase]):
            return phase, substitute(node, {phase: X})
    return None


def _multiple(law: Law, factor: float) -> Law:
    if factor == 1 or not law.has_density:
        return Placed(law, 0.0, factor).law()
    return ScaledLaw(law, as_chain(X * factor), 0.0, factor)


def _laws(*terms: Placed) -> list[Law]:
    """The laws of the terms. Equal terms share one object, so it is tabulated only once."""
    known = {term: term.law() for term in dict.fromkeys(terms)}
    return [known[term] for term in terms]
