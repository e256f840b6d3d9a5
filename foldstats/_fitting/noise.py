"""Additive measurement error: ∫ f(x) k(y − g(x)) dx, taken over x, where folds are not singular."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from .._bases.base import Base, Kind
from .._bases.regions import region_of
from .._errors import FoldError
from .._family.sources import Source
from .._folding.unfolding import crossings
from .._law.variable import Variable
from .._numerics.arrays import BLOCK, Array, ranges
from .._numerics.quadrature import GAUSS_NODES, GAUSS_WEIGHTS
from .observed import Observed

# The noise is followed until its tails hold this much.
REACH = 1e-30
# What lies beyond that reach may matter to a sum below this, which is then taken in full.
FAINT = 1e-20
# Cells on each side of a datum before their width doubles.
CELLS_PER_OCTAVE = 4
# Cells shrink toward a finite end of X, where f may be singular, down to 4⁻¹⁴ of its spread.
END_LADDER = 0.25 ** np.arange(15)


def as_noise(noise: Any) -> Source:
    """A user's noise. A family that is not frozen has its scale as a free parameter."""
    if not (hasattr(noise, "pdf") and np.ndim(noise) == 0):
        raise TypeError(
            "noise is a continuous scipy distribution, such as stats.norm(0, 0.1), or stats.norm "
            f"itself for a normal error of unknown width; not {noise!r}."
        )
    if getattr(noise, "shapes", None):
        raise FoldError(f"The noise has the shapes {noise.shapes}. Freeze it, with their values.")
    complete = isinstance(noise, stats.rv_histogram) or hasattr(noise, "folding")
    family = isinstance(noise, stats.rv_continuous) and not complete
    return Source(noise, ["scale"] if family else [], None)


class _Rule(NamedTuple):
    """Quadrature on cells of x: their edges, and rows of values of Y and of their weights."""

    edges: Array
    y: Array
    weights: Array


class Blurred(Observed):
    """loc + scale · Y + noise. It has no point masses and no gaps of its own."""

    def __init__(self, variable: Variable, loc: float, scale: float, noise: Base) -> None:
        super().__init__(variable, loc, scale)
        self._noise, self._core = noise, variable.law.core
        self._reach = region_of(noise, REACH).nodes[[0, -1]]
        self._found: tuple[Array, _Rule] | None = None

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        return np.empty(0), np.empty(0)

    def __call__(self, kind: Kind, y: Array) -> Array:
        plain: Any = kind.removeprefix("log")
        finite = np.isfinite(y)
        value: Array = np.log(((y > 0) == (plain == "cdf")) * float(plain != "pdf"))
        value[finite] = self._log_sum(plain, y[finite])
        return value if kind.startswith("log") else np.exp(value)

    def _kernel(self, kind: Any, error: Array) -> Array:
        return self._noise(kind, error.ravel(), np.zeros(error.size)).reshape(error.shape)

    def _log_sum(self, kind: Kind, y: Array) -> Array:
        if self._found is None or not np.array_equal(self._found[0], y):
            self._found = y, self._rule(self._edges(y))
        rule = self._found[1]
        kept = np.flatnonzero(rule.weights.ravel() > 0)
        kept = kept[np.argsort(rule.y.ravel()[kept])]
        nodes, weights = rule.y.ravel()[kept], rule.weights.ravel()[kept]
        start, stop = (np.searchsorted(nodes, y - end) for end in self._reach[::-1])
        if kind == "cdf":
            total = np.append(0, np.cumsum(weights))[start]
        else:
            total = np.append(np.cumsum(weights[::-1])[::-1], 0)[stop] * (kind == "sf")
        for part in np.array_split(np.arange(len(y)), 1 + (stop - start).sum() // BLOCK):
            point, node = ranges(start[part], (stop - start)[part])
            terms = weights[node] * self._kernel(kind, y[part][point] - nodes[node])
            total[part] += np.bincount(point, terms, len(part))
        for kink in self._kinks:
            total += self._split_at(kink, kind, y, rule)
        result: Array = np.log(np.maximum(total, 0))
        if np.isinf(self._noise.support).all():
            faint = np.flatnonzero(total * (self._width if kind == "pdf" else 1) < FAINT)
            for part in np.array_split(faint, 1 + len(faint) * len(nodes) // BLOCK):
                if len(part):
                    terms = self._kernel("log" + kind, y[part, None] - nodes) + np.log(weights)
                    result[part] = special.logsumexp(terms, axis=1)
        return result

    @cached_property
    def _kinks(self) -> Array:
        """Where the density of the noise is not smooth: its ends, and a cusp such as Laplace's."""
        first, median, third = self._noise.quartiles
        left, top, right = self._kernel("pdf", median + 1e-4 * (third - first) * np.arange(-1, 2))
        cusp = [median] if abs(left + right - 2 * top) > 1e-6 * top else []
        kinks = np.unique(np.concatenate([self._noise.support, self._noise.breaks, cusp]))
        return np.extract(np.isfinite(kinks), kinks)

    @cached_property
    def _width(self) -> float:
        """The rise of g over which the kernel is smooth enough for one cell, but for one kink."""
        spread = self._noise.quartiles[2] - self._noise.quartiles[0]
        return float(np.clip(np.diff(self._kinks).min(initial=np.inf), spread / 16, spread))

    def _edges(self, y: Array) -> Array:
        """Cells of x that resolve f, and the kernel about each y, by a shared lattice."""
        law, pieces = self.variable.law, self._core.pieces
        centres, step = y - self._noise.quartiles[1], self._width
        extent = min(np.ptp(self._reach), np.ptp(np.append(centres, self._placed(law.marks))))
        offsets = np.arange(-CELLS_PER_OCTAVE, CELLS_PER_OCTAVE + 1)
        octaves = np.log2(max(extent / (CELLS_PER_OCTAVE * step), 1))
        levels = np.concatenate(
            [
                (width * (np.unique(np.round(centres / width))[:, None] + offsets)).ravel()
                for width in step * 2.0 ** np.arange(min(int(octaves), 40) + 1)
            ]
        )
        crossed = crossings(pieces, np.unique((levels - self.loc) / self.scale))[2]
        ladders = [
            end + (law.base.quartiles[1] - end) * END_LADDER
            for end in law.base.support
            if np.isfinite(end)
        ]
        return np.unique(np.concatenate([pieces.x.ravel(), law.region.nodes, crossed, *ladders]))

    def _gauss(self, lo: Array, hi: Array, mass: Array) -> tuple[Array, Array]:
        """Values and weights on cells, the weights scaled to the exact probability of each."""
        x = lo[:, None] + (hi - lo)[:, None] * GAUSS_NODES
        y = self._placed(self._core.pieces(x.ravel())).reshape(x.shape)
        weights = self._core.base("pdf", x.ravel(), np.zeros(x.size)).reshape(x.shape)
        weights = weights * GAUSS_WEIGHTS
        weights *= (mass / self._core.total / weights.sum(axis=1))[:, None]
        known = np.isfinite(weights) & np.isfinite(y)
        return np.where(known, y, 0.0), np.where(known, weights, 0.0)

    def _mass(self, lo: Array, hi: Array) -> Array:
        base = self._core.base
        return base.mass(base.place(lo, np.zeros(len(lo))), base.place(hi, np.zeros(len(hi))))

    def _rule(self, edges: Array) -> _Rule:
        lo, hi = edges[:-1], edges[1:]
        return _Rule(edges, *self._gauss(lo, hi, self._mass(lo, hi)))

    def _split_at(self, kink: float, kind: Kind, y: Array, rule: _Rule) -> Array:
        """What the sums gain if each cell in which y − g(x) passes a kink is cut there."""
        gain = np.zeros(len(y))
        for roots in self._core.inverse((y - kink - self.loc) / self.scale, np.zeros(len(y))):
            cell = np.searchsorted(rule.edges[1:-1], roots.x)
            parts = [(rule.y[cell], -rule.weights[cell])]
            for lo, hi in ((rule.edges[cell], roots.x), (roots.x, rule.edges[cell + 1])):
                parts.append(self._gauss(lo, hi, self._mass(lo, hi)))
            for nodes, weights in parts:
                terms = weights * self._kernel(kind, y[roots.point, None] - nodes)
                gain += np.bincount(roots.point, terms.sum(axis=1), len(y))
        return gain
