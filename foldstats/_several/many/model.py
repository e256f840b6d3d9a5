"""g as a function of independent standard normal scores."""

import copy

import numpy as np
from scipy import special

from ..._expression.graph import SWITCHES, walk
from ..._laws.interface import Law
from ..._maps.blackbox.map import MAX_RECORDED_CALL
from ..._maps.several.function import Function
from ..._numerics.arrays import BLOCK, Array, ulp
from ..inputs import Inputs
from ..scores import Scores, score_of

# Scores are clipped here, which moves a probability of 1e-17.
SCORE_LIMIT = 8.5
CELLS_PER_UNIT = 64
# A cell whose cubic misses its middle by more than this share of its rise is not used.
CELL_RTOL = 1e-3
# From four equally spaced values to the coefficients of their cubic on the middle cell.
CUBIC = np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0]))
# Work is counted in look-ups of a `ScoreTable`. These are the empirical prices, for one point, of
# an operation in a formula and of each input of a black box or of a t copula.
OPERATION_WORK, BLACK_BOX_WORK, T_LINK_WORK = 0.15, 1.0, 20.0


class ScoreTable(Scores):
    """x = F⁻¹(Φ(z)) by piecewise cubics, which are right to about 1e-7 in z."""

    def __init__(self, law: Law) -> None:
        super().__init__(law)
        self._exact = Scores(law)
        cells = round(2 * SCORE_LIMIT * CELLS_PER_UNIT) + 1
        x = self._exact(np.arange(-2, 2 * cells + 3) / (2 * CELLS_PER_UNIT) - SCORE_LIMIT)
        nodes, middles = np.lib.stride_tricks.sliding_window_view(x[::2], 4).T, x[3:-3:2]
        rise = nodes[2] - nodes[1]
        self._cubics = np.where(rise > 0, CUBIC @ (nodes - nodes[1]), 0.0)
        self._cubics[3] = nodes[1]
        miss = np.abs(np.polyval(self._cubics, 0.5) - middles)
        rough = ~(miss <= CELL_RTOL * rise + 4 * ulp(middles))
        self._cubics[3, rough] = np.nan
        self._complete, self._ends = not rough.any(), (x[2], x[-3])

    def __call__(self, z: Array) -> Array:
        z = np.clip(z, -SCORE_LIMIT, SCORE_LIMIT)
        place = (z + SCORE_LIMIT) * CELLS_PER_UNIT
        cell = place.astype(np.intp)
        place -= cell
        x: Array = self._cubics[0].take(cell, mode="clip")
        for coefficients in self._cubics[1:]:
            x *= place
            x += coefficients.take(cell, mode="clip")
        if not self._complete and len(rest := np.flatnonzero(np.isnan(x))):
            x[rest] = self._exact(z[rest])
        return np.clip(x, *self._ends, out=x)

    def at_tails(self, p: Array, upper: Array) -> Array:
        return self(score_of(p, upper))


class ListedScores(ScoreTable):
    """The same for a law whose point masses are all listed."""

    def __init__(self, law: Law) -> None:
        Scores.__init__(self, law)
        self._values, masses = law.atoms
        below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[::-1][1:]
        self._steps = np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def __call__(self, z: Array) -> Array:
        return np.asarray(self._values[np.searchsorted(self._steps, z)])


def fast_scores(law: Law) -> Scores:
    """The quickest map from normal scores to a law."""
    if law.hints.normal is not None:
        return Scores(law)
    return ScoreTable(law) if law.has_density or law.unlisted > 1e-15 else ListedScores(law)


class ScoreModel:
    """g of the inputs, at points of scores that have a row for each input.

    Attributes
    ----------
    continuous
        Mask of the inputs that have a density. Lines run among those.
    may_be_flat
        Whether Y can have point masses.
    work
        The price of one value.
    evaluations
        The number of values taken from this copy.
    """

    def __init__(self, g: Function, inputs: Inputs) -> None:
        self.g, self.inputs, self.dimension = g, inputs, len(inputs)
        self._tabulated = inputs.with_scores(fast_scores)
        order = [inputs.names.index(name) for name in g.names]
        self._order = slice(None) if g.names == inputs.names else order
        self._standard = not inputs.links and all(law.hints.normal == (0, 1) for law in inputs.laws)
        self.continuous = np.array([law.has_density for law in inputs.laws])
        nodes = walk(g.formulas[:1]) if g.formulas else []
        may_switch = not nodes or any(node.op in SWITCHES for node in nodes)
        self.may_be_flat = may_switch or any(len(law.atoms.values) for law in inputs.laws)
        steps = sum(not (node.constant or node.piecewise_constant) for node in nodes)
        self.work = sum(1.0 if law.hints.normal is None else 0.3 for law in inputs.laws)
        self.work += OPERATION_WORK * steps or BLACK_BOX_WORK * len(inputs)
        self.work += T_LINK_WORK * sum(len(one.names) for one in inputs.links if one.df < np.inf)
        self.evaluations = 0

    def counting(self) -> "ScoreModel":
        """A copy with a count of its own."""
        twin = copy.copy(self)
        twin.evaluations = 0
        return twin

    def inputs_at(self, z: Array) -> Array:
        """The inputs at scores."""
        return z if self._standard else self._tabulated.from_scores(z)

    def of_inputs(self, x: Array) -> Array:
        """g at values of the inputs."""
        return self.g(x[self._order])

    def _attempt(self, x: Array) -> Array:
        count = x.shape[1]
        if self.g.formulas is None and not self.g.costly and 0 < count <= MAX_RECORDED_CALL:
            # A black box would store a call this small, which costs more than to pad it.
            x = np.pad(x, ((0, 0), (0, MAX_RECORDED_CALL)), "edge")
        return np.asarray(self.g.attempt(x[self._order])[0, :count])

    def __call__(self, z: Array) -> Array:
        count = z.shape[1]
        self.evaluations += count
        size = max(count, 1) if self.g.costly else BLOCK
        y = np.empty(count)
        for start in range(0, count, size):
            y[start : start + size] = self._attempt(self.inputs_at(z[:, start : start + size]))
        return y

    def gradients(self, z: Array, step: float) -> Array:
        """Central differences at each point, with 0 where they are not finite."""
        slopes = np.empty(z.shape)
        for row in range(self.dimension):
            pairs = np.tile(z, 2)
            pairs[row] += np.repeat([step, -step], z.shape[1])
            slopes[row] = np.subtract(*self(pairs).reshape(2, -1)) / (2 * step)
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def normals(self, z: Array, step: float) -> Array:
        """The gradients, scaled to a length of 1 unless they are 0."""
        slopes = self.gradients(z, step)
        slopes /= np.maximum(np.abs(slopes).max(axis=0), 1e-300)
        return np.asarray(slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1.0))
