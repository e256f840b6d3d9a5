"""Dependent inputs, written through independent ones wherever that loses nothing."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from .._expression.graph import Node, apply, substitute
from .._laws.interface import Law
from .._laws.scipy.adapters import named_law
from .._maps.several.function import Function
from .._numerics.arrays import Array, quietly
from .algebra import Algebra, plain, variable, variables_of
from .elliptical import Elliptical, standardised
from .inputs import Link
from .placed import Placed
from .scores import Scores
from .signs import with_known_signs

STANDARD_NORMAL = quietly(named_law)("norm")


def simplified(
    node: Node, variables: dict[Node, Placed], names: dict[Node, str], links: Sequence[Link]
) -> tuple[Node, list[Link], Algebra]:
    """An expression in normal form, the links that are left, and the algebra of its variables.

    New variables are added to `variables` and `names`.
    """

    def algebra_of(links: list[Link]) -> Algebra:
        partners = {one: frozenset(link.names) for link in links for one in link.names}
        return Algebra({one for one, law in variables.items() if law.has_masses}, partners)

    def add(new: list[Node], law: Law) -> None:
        for one in new:
            variables[one], names[one] = Placed(law), f"score{len(variables) - count + 1}"

    count = len(variables)
    node = algebra_of([*links]).normal_form(with_known_signs(plain(node), variables))
    left, gaussian = [], []
    for link in among(links, variables_of(node)):
        laws = [variables[one] for one in link.names]
        if link.df < np.inf:
            centre, scale = np.array([law[1:] for law in laws]).T
            group = Elliptical(link.names, centre, scale[:, None] * link.factor, link.df)
            node, new = standardised(node, group, set(link.names))
            add(new, laws[0].standard)
            left += [Link(tuple(new), np.eye(len(new)), link.df)]
        elif all(law.normal for law in laws):
            gaussian.append(link)
        elif any(law.has_masses for law in laws) or not np.diag(link.factor).all():
            # Point masses or a singular correlation leave no conditional density: use scores.
            add(scores := [variable(object()) for _ in laws], STANDARD_NORMAL)
            pairs = zip(link.names, scores, laws, strict=True)
            calls = {x: apply("call", z, payload=_OfScore(law)) for x, z, law in pairs}
            node = substitute(node, calls)
            gaussian.append(link._replace(names=tuple(scores)))
        else:
            left.append(link)
    linked = {one for link in gaussian + left for one in link.names}
    free = [one for one in variables_of(node) if variables[one].normal and one not in linked]
    normals = [*(one for link in gaussian for one in link.names), *free]
    if len(normals) > 1:
        centre, scale = np.array([variables[one].normal for one in normals]).T
        factor = linalg.block_diag(*(link.factor for link in gaussian), np.eye(len(free)))
        group = Elliptical(normals, centre, scale[:, None] * factor, np.inf)
        node, new = standardised(node, group, linked)
        add(new, STANDARD_NORMAL)
    if len(variables) > count:
        node = algebra_of(left).normal_form(node)
    left = among(left, variables_of(node))
    return algebra_of(left).normal_form(node) if links else node, left, algebra_of(left)


def among(links: Sequence[Link], variables: Sequence[Node]) -> list[Link]:
    """The links restricted to some variables, and split into independent groups."""
    used, found = set(variables), []
    for link in links:
        rows = np.flatnonzero([one in used for one in link.names])
        coupled = (link.correlation[np.ix_(rows, rows)] != 0) | (link.df < np.inf)
        labels = connected_components(coupled)[1] if len(rows) else rows
        for own in (rows[labels == label] for label in np.unique(labels)):
            if len(own) > 1:
                names = tuple(link.names[row] for row in own)
                found.append(Link(names, link.correlation[np.ix_(own, own)], link.df))
    return found


class _OfScore(Function):
    """A variable as a function of its normal score."""

    names, accuracy = ("z",), 1e-10

    def __init__(self, x: Placed) -> None:
        self._scores = Scores(x.law())

    def values(self, x: Array) -> Array:
        return self._scores(x[0])[None]
