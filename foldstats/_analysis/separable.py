"""Sobol' indices of a sum of products of functions of one variable each.

Every variance of such a sum follows from the means and the covariances of those functions.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from .._errors import FoldError
from .._expression import graph
from .._expression.graph import ONE, Node, X, apply, substitute, walk
from .._numerics import budget
from .._numerics.arrays import Array
from .._numerics.work import OutOfWorkError, allowed
from .._several.algebra import value, variables_of
from .._several.arithmetic import Arithmetic
from .._several.placed import Placed

# The most products in a sum, the greatest power of a sum that is multiplied out, and the values of
# densities that the integrals may take.
MAX_PRODUCT_TERMS, MAX_SUM_POWER, SEPARABLE_ALLOWANCE = 400, 8, 3e7
# A covariance comes from the variance of f + this × g, with both scaled to a variance of 1.
POLAR_WEIGHT = 0.75
FAR_POLE_NOTE = "A pole is left out, which lies beyond a tail of 1e-300."
NEAR_POLE_NOTE = "A pole of negligible mass is left out. With it, Y has no variance."

#: For each product, given as pairs of a variable and its factor: its coefficient.
Products = dict[frozenset[tuple[Node, Node]], float]


class Indices(NamedTuple):
    """Sobol' indices of some groups, a bound on their errors, and what is left out."""

    first: Array
    total: Array
    error: float
    notes: tuple[str, ...] = ()


class _NotSeparableError(Exception):
    """An operation ties its variables together."""


def separable_indices(
    node: Node, leaves: list[Node], variables: Mapping[Node, Placed], arithmetic: Arithmetic
) -> Indices | None:
    """The indices of independent variables; or None, also if a variance is 0 or does not exist."""
    with suppress(_NotSeparableError, OutOfWorkError, FoldError), allowed(SEPARABLE_ALLOWANCE):
        terms = _products(node)
        factors = [[dict(term).get(leaf, ONE) for term in terms] for leaf in leaves]
        found = [
            _moments(variables[leaf], [substitute(f, {leaf: X}) for f in own], arithmetic)
            for leaf, own in zip(leaves, factors, strict=True)
        ]
        if (indices := _indices(np.array([*terms.values()]), found)).error < np.inf:
            return indices
    return None


class _FactorMoments(NamedTuple):
    """The means and the covariances of the factors of one variable, and their relative error."""

    means: Array
    cov: Array
    error: float
    notes: list[str]


def _moments(x: Placed, factors: list[Node], arithmetic: Arithmetic) -> _FactorMoments:
    errors, notes = [0.0], list[str]()

    def moment(node: Node, order: int) -> float:
        if node is ONE:
            return 2.0 - order
        law, loc, scale = x if node is X else arithmetic.mapped(x, node)
        found = law.central_moment(order)
        errors.append(budget.MARGIN * law.accuracy + found.error / (found.size or 1))
        notes.extend(
            FAR_POLE_NOTE for note in (law.report.notes if law.report else ()) if "pole" in note
        )
        notes.extend([NEAR_POLE_NOTE] * (not np.isfinite(found.value)))
        return loc * (order == 1) + scale**order * found.regular_part

    distinct = [*dict.fromkeys(factors)]
    means, variances = (np.array([moment(f, order) for f in distinct]) for order in (1, 2))
    cov, spread = np.diag(variances), np.sqrt(variances)
    for i, j in combinations(np.flatnonzero(variances > 0), 2):
        both = moment(distinct[i] / spread[i] + POLAR_WEIGHT * distinct[j] / spread[j], 2)
        correlation = (both - 1 - POLAR_WEIGHT**2) / (2 * POLAR_WEIGHT)
        cov[i, j] = cov[j, i] = correlation * spread[i] * spread[j]
    index = [*map(distinct.index, factors)]
    return _FactorMoments(means[index], cov[np.ix_(index, index)], max(errors), notes)


def _indices(weights: Array, found: list[_FactorMoments]) -> Indices:
    # With each factor scaled to a mean square of 1, no product overflows.
    sizes = np.array([np.hypot(one.means, np.sqrt(np.diag(one.cov))) for one in found])
    logs = np.log(np.abs(weights)) + np.log(sizes).sum(axis=0)
    weights, sizes = np.sign(weights) * np.exp(logs - logs.max()), np.where(sizes, sizes, 1.0)
    means = np.array([one.means for one in found]) / sizes
    cov = np.array([one.cov for one in found]) / (sizes[:, None] * sizes[..., None])
    variance, first, total = _variances(weights, means, cov)
    # Terms that cancel magnify the errors of the integrals.
    spread = np.sqrt(np.einsum("kii->ki", cov))
    gross = _variances(np.abs(weights), np.abs(means), spread[:, None] * spread[..., None])[0]
    error = 2 * sum(one.error for one in found) * gross / variance if variance > 0 else np.inf
    notes = tuple(dict.fromkeys(note for one in found for note in one.notes))
    return Indices(first / variance, total / variance, float(error), notes)


def _variances(weights: Array, means: Array, cov: Array) -> tuple[float, Array, Array]:
    """That of the sum, and for each variable its part alone and with all its interactions."""
    squares = means[:, None] * means[..., None]

    def before(matrices: Array) -> Array:
        return np.cumprod(np.concatenate([np.ones_like(matrices[:1]), matrices[:-1]]), axis=0)

    def part(earlier: Array, later: Array) -> Array:
        others = before(earlier) * before(later[::-1])[::-1]
        return np.asarray(cov * others @ weights @ weights)

    whole = squares + cov
    # The variance is a telescoping sum, in which no squared mean has to cancel.
    return float(part(squares, whole).sum()), part(squares, squares), part(whole, whole)


def _products(node: Node) -> Products:
    """An expression as a sum of products."""
    known: dict[Node, Products] = {}
    leaves: dict[Node, frozenset[Node]] = {}
    for part in walk([node]):
        own = frozenset([part] * (part.op == "variable")).union(*(leaves[a] for a in part.args))
        leaves[part] = own
        if len(own) < 2:
            known[part] = {frozenset((v, part) for v in own): 1.0 if own else value(part)}
        elif all(arg in known for arg in part.args) or graph.is_absolute(part):
            with suppress(_NotSeparableError, KeyError):
                known[part] = _operation(part, known)
    if node not in known:
        raise _NotSeparableError
    return known[node]


def _operation(node: Node, known: dict[Node, Products]) -> Products:
    if graph.is_absolute(node):
        return _power(known[node.args[-1]], 1.0, of_size=True)
    (u, *others), op = (known[arg] for arg in node.args), node.op
    if op in ("add", "subtract"):
        return _plus(u, others[0], 1 if op == "add" else -1)
    if op in ("multiply", "divide"):
        return _times(u, others[0] if op == "multiply" else _power(others[0], -1.0))
    if op == "power" and node.args[1].constant:
        return _power(u, value(node.args[1]))
    if op == "power" and node.args[0].constant:
        return _exp(_times(others[0], {frozenset(): np.log(value(node.args[0]))}))
    if op == "log" and len(u) == 1:
        ((factors, weight),) = u.items()
        logs = {frozenset([(v, apply("log", graph.absolute(f)))]): 1.0 for v, f in factors}
        return logs | {frozenset(): np.log(abs(weight))}
    if op in ("sin", "cos"):
        zero: tuple[Products, Products] = {}, {frozenset(): 1.0}
        sine, cosine = reduce(_turned, _summands(u), zero)
        return sine if op == "sin" else cosine
    if op == "exp":
        return _exp(u)
    raise _NotSeparableError


def _plus(first: Products, second: Products, sign: int = 1) -> Products:
    terms = {key: first.get(key, 0.0) + sign * second.get(key, 0.0) for key in first | second}
    return {key: weight for key, weight in terms.items() if weight}


def _times(first: Products, second: Products) -> Products:
    if len(first) * len(second) > MAX_PRODUCT_TERMS:
        raise _NotSeparableError
    terms: Products = defaultdict(float)
    for ours, theirs in product(first, second):
        factors = dict(ours)
        factors |= {v: factors[v] * f if v in factors else f for v, f in theirs}
        terms[frozenset(factors.items())] += first[ours] * second[theirs]
    return _plus(terms, {})


def _power(u: Products, exponent: float, of_size: bool = False) -> Products:
    """A product that has a fractional power is not negative, so its factors count by their size."""
    if len(u) == 1:
        ((factors, weight),) = u.items()
        if of_size or exponent % 1:
            factors, weight = frozenset((v, graph.absolute(f)) for v, f in factors), abs(weight)
        return {frozenset((v, f**exponent) for v, f in factors): np.float64(weight) ** exponent}
    if of_size or exponent not in range(1, MAX_SUM_POWER + 1):
        raise _NotSeparableError
    return reduce(_times, [u] * int(exponent))


def _summands(u: Products) -> list[Node]:
    """The terms of a sum of functions of one variable each, gathered by variable."""
    if any(len(factors) > 1 for factors in u):
        raise _NotSeparableError
    sums: dict[Node, Node] = defaultdict(lambda: graph.ZERO)
    for factors, weight in u.items():
        ((leaf, f),) = factors or [(ONE, ONE)]
        sums[leaf] += float(weight) * f
    return [*sums.values()]


def _alone(node: Node) -> Products:
    own = variables_of(node)
    return {frozenset((leaf, node) for leaf in own): 1.0 if own else value(node)}


def _exp(u: Products) -> Products:
    return reduce(_times, (_alone(apply("exp", one)) for one in _summands(u)), _alone(graph.ONE))


def _turned(angle: tuple[Products, Products], by: Node) -> tuple[Products, Products]:
    """The sine and the cosine of a sum of angles."""
    (sine, cosine), s, c = angle, _alone(apply("sin", by)), _alone(apply("cos", by))
    return _plus(_times(sine, c), _times(cosine, s)), _plus(_times(cosine, c), _times(sine, s), -1)
