"""g as a function of independent standard normal scores."""

import copy
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from ..._expression.calculus import derivative
from ..._expression.graph import SWITCHES, ZERO, X, parameter, substitute, walk
from ..._expression.program import Program
from ..._maps.several.formula import Formulas
from ..._maps.several.function import Function
from ..._numerics.arrays import BLOCK, Array
from ..._numerics.cache import lazy
from ..inputs import Inputs
from .tables import ShareTable, fast_scores

# A unit of work is a look-up in a `ScoreTable`, and 1e8 take about a second. These are the
# empirical prices, for one point, of an operation in a formula; of a black box, and each of its
# inputs; and of an input with a normal score that is linked to others, or is in a t copula.
OPERATION_WORK, CALL_WORK, ARGUMENT_WORK = 0.2, 2.0, 0.8
LINK_WORK, T_LINK_WORK = 2.0, 20.0
# The scores of unbounded inputs are spread wider by this much over their number, if they are few.
# The weights then fade at the faces of the cube, where an integrand would be singular.
WIDENING, MAX_WIDENED = 1.2, 12


def widen(z: Array, rows: Array) -> Array:
    """Spread some rows of normal points wider, in place. Returns their weights, up to a factor."""
    width = 1 + WIDENING / max(len(rows), 1)
    weights = np.exp((1 - width**2) / 2 * np.sum(z[rows] ** 2, axis=0))
    z[rows] *= width
    return np.asarray(weights)


class ScoreModel:
    """g of the inputs, at points of scores that have a row for each input.

    Attributes
    ----------
    scores
        For each input, the map from its own normal score.
    continuous
        Mask of the inputs that have a density. Lines run among those.
    may_be_flat
        Whether Y can have point masses.
    work, g_work, link_work
        The price of one value, and the parts of it that are due to g and to dependence.
    evaluations
        The number of values taken from this copy.
    """

    def __init__(self, g: Function, inputs: Inputs) -> None:
        self.g, self.inputs, self.dimension = g, inputs, len(inputs)
        self._tabulated = inputs.with_scores(fast_scores)
        self.scores = self._tabulated.scores
        order = [inputs.names.index(name) for name in g.names]
        self._order = slice(None) if g.names == inputs.names else order
        self._standard = not inputs.links and all(law.hints.normal == (0, 1) for law in inputs.laws)
        self.continuous = np.array([law.has_density for law in inputs.laws])
        nodes = walk(g.formulas[:1]) if g.formulas else []
        may_switch = not nodes or any(node.op in SWITCHES for node in nodes)
        self.may_be_flat = may_switch or any(len(law.atoms.values) for law in inputs.laws)
        steps = sum(not (node.constant or node.piecewise_constant) for node in nodes)
        self.g_work = OPERATION_WORK * steps or CALL_WORK + ARGUMENT_WORK * len(inputs)
        self.link_work = sum(
            len(link.names) * (LINK_WORK if link.df == np.inf else T_LINK_WORK)
            for link in inputs.links
        )
        self.work = self.g_work + self.link_work
        self.work += sum(1.0 if law.hints.normal is None else 0.2 for law in inputs.laws)
        self.evaluations = 0

    @lazy
    def widened(self) -> Array:
        """The unbounded inputs, if they are so few that points gain by being spread wider."""
        unbounded = np.array([np.isinf(law.support).any() for law in self.inputs.laws])
        return np.flatnonzero(unbounded & (unbounded.sum() <= MAX_WIDENED))

    def counting(self) -> "ScoreModel":
        """A copy with a count of its own."""
        twin = copy.copy(self)
        twin.evaluations = 0
        return twin

    def split(self) -> "tuple[ScoreModel, Callable[[Array], Array]] | None":
        """A formula as a function, not just a multiple, of its least part that has all inputs."""
        if not self.g.formulas:
            return None
        whole, inputs = self.g.formulas[0], {*map(parameter, self.g.names)}
        part = next(node for node in walk([whole]) if inputs.isdisjoint(walk([whole], [node])))
        slope = derivative(outer := substitute(whole, {part: X}))
        if part in inputs or (slope.constant and slope is not ZERO):
            return None
        program = Program([outer], [X])
        inner = ScoreModel(Formulas([part], self.g.names), self.inputs)
        return inner, lambda y: np.asarray(program(y)[0], dtype=float)

    def inputs_at(self, z: Array) -> Array:
        """The inputs at scores."""
        return z if self._standard else self._tabulated.from_scores(z)

    def of_inputs(self, x: Array) -> Array:
        """g at values of the inputs."""
        return self.g(x[self._order])

    def attempt(self, x: Array) -> Array:
        """The same, with NaN where g fails."""
        self.evaluations += x.shape[1]
        return np.asarray(self.g.unrecorded(x[self._order])[0])

    @lazy
    def _share_tables(self) -> list[ShareTable]:
        return [*map(cache(ShareTable), self.scores)]

    def inputs_at_shares(self, u: Array) -> Array:
        """The inputs at the scores Φ⁻¹(u), which it may overwrite."""
        if self.inputs.links:
            return self.inputs_at(special.ndtri(u))
        for row, table in zip(u, self._share_tables, strict=True):
            row[:] = table(row)
        return u

    def at_shares(self, u: Array) -> Array:
        """g there."""
        return self.attempt(self.inputs_at_shares(u))

    def __call__(self, z: Array) -> Array:
        count = z.shape[1]
        if self.g.costly or count <= BLOCK:
            return self.attempt(self.inputs_at(z))
        y = np.empty(count)
        for start in range(0, count, BLOCK):
            y[start : start + BLOCK] = self(z[:, start : start + BLOCK])
        return y

    def normals(self, z: Array, step: float) -> Array:
        """Gradients by central differences, of length 1; or 0 where they are 0 or not finite."""
        slopes = np.empty(z.shape)
        for row in range(self.dimension):
            pairs = np.tile(z, 2)
            pairs[row] += np.repeat([step, -step], z.shape[1])
            slopes[row] = np.subtract(*self(pairs).reshape(2, -1)) / (2 * step)
        slopes[~np.isfinite(slopes)] = 0.0
        slopes /= np.maximum(np.abs(slopes).max(axis=0), 5e-324)
        return np.asarray(slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1.0))
