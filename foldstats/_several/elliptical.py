"""Normal and t inputs, which stay of their kind under linear maps.

An expression sees them only through some linear forms. Those are written in as few uncorrelated
variables as they span. So normals add, and a multivariate normal becomes independent inputs.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._expression.graph import ONE, Node, apply, number, rewrite, walk
from .._numerics.arrays import EPS, Array
from .algebra import SUM, WeightedTerms, combined, value, variable

# A component below this share of its vector's norm is rounding error, and is set to zero.
ROUNDING = 16 * EPS


class Elliptical(NamedTuple):
    """Variables centre + factor · z, where z is spherical: normal, or t if df is finite."""

    variables: Sequence[Node]
    centre: Array
    factor: Array
    df: float


def standardised(node: Node, group: Elliptical, linked: set[Node]) -> tuple[Node, list[Node]]:
    """A normal form with components of z in place of the group's variables; and those components.

    Variables that are not `linked` stay, unless that makes them fewer or untangles them.
    """
    column = {one: k for k, one in enumerate(group.variables)}
    forms = _forms(node, column)
    weights = np.zeros((len(forms), len(column)))
    for own_weights, form in zip(weights, forms.values(), strict=True):
        own_weights[[column[one] for one in form]] = [*map(value, form.values())]
    vectors, centres = weights @ group.factor, weights @ group.centre
    touched = (vectors != 0) * 1.0
    # The components of a t are dependent even where they are uncorrelated.
    labels = connected_components(touched @ touched.T + (group.df < np.inf))[1]
    keys, written, new = list(forms), {}, []
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label).tolist()
        coordinates = _coordinates(vectors[rows])
        old = {one for row in rows for one in forms[keys[row]]}
        untangled = len(old) > 1 and (np.count_nonzero(coordinates, axis=1) <= 1).all()
        if old & linked or coordinates.shape[1] < len(old) or untangled:
            own = [variable(object()) for _ in coordinates.T]
            for row, along in zip(rows, coordinates, strict=True):
                terms = zip([ONE, *own], [centres[row], *along], strict=True)
                written[keys[row]] = {term: number(float(c)) for term, c in terms if c}
            new += own
    return _rewritten(node, forms, written), new


def _forms(node: Node, members: Mapping[Node, int]) -> dict[Node, WeightedTerms]:
    """Linear forms in `members`, by node: each member used outside a sum, and each sum's part."""
    alone, shares = dict[Node, WeightedTerms](), defaultdict[Node, WeightedTerms](dict)
    for part in [apply("whole", node), *walk([node])]:
        for k, arg in enumerate(part.args):
            if arg in members and part.op == SUM:
                shares[part][arg] = part.payload[k]
            elif arg in members:
                alone[arg] = {arg: ONE}
    return alone | shares


def _coordinates(vectors: Array) -> Array:
    """Each row's coordinates in an orthonormal basis that grows row by row (Gram–Schmidt)."""
    basis = np.empty((0, vectors.shape[1]))
    sizes = np.linalg.norm(vectors, axis=1)
    for rest, size in zip(vectors, sizes, strict=True):
        for _ in range(2):
            rest = rest - (basis @ rest) @ basis
        if np.linalg.norm(rest) > ROUNDING * size:
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    coordinates = vectors @ basis.T
    return np.where(np.abs(coordinates) > ROUNDING * sizes[:, None], coordinates, 0.0)


def _rewritten(
    node: Node, forms: Mapping[Node, WeightedTerms], written: Mapping[Node, WeightedTerms]
) -> Node:
    def rule(old: Node, args: tuple[Node, ...]) -> Node | None:
        if old not in written:
            return None
        terms = zip(old.args, args, old.payload, strict=True) if old.op == SUM else ()
        others = ({new: weight} for term, new, weight in terms if term not in forms[old])
        return combined(SUM, written[old], *others)

    return rewrite(node, rule)
