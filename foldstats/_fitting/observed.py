"""The law of what is measured, at one set of parameters: loc + scale · g(X), perhaps with noise."""

from functools import cached_property

import numpy as np

from .._bases.base import Kind
from .._folding.pieces import Status
from .._hooks import standardised
from .._law.variable import Variable
from .._numerics.arrays import TINY, Array

# A value this near to a point mass, relative to the size of both, is the point mass: a fitted one
# is placed by arithmetic that rounds.
ATOM_RTOL = 1e-13
# A difference of two tails that is below this share of them has too few digits left.
CANCELLED = 1e-9
# A fold with less than this much of X beyond it does not touch the data.
REMOTE = 1e-9


class Observed:
    """loc + scale · Y, by the exact law: tables would not repay one evaluation."""

    def __init__(self, variable: Variable, loc: float, scale: float) -> None:
        self.variable, self.loc, self.scale = variable, loc, scale

    def __call__(self, kind: Kind, y: Array) -> Array:
        """scipy's function of this name, other than "pdf"."""
        law, z = self.variable.law, standardised(self.variable, y, self.loc, self.scale)
        upper = kind.endswith("sf")
        if kind != "logpdf" and not self._open[upper]:
            # Data beyond a fold would send the law to search the far tails of X, at every step.
            finite = np.isfinite(z)
            value: Array = ((z < 0) == upper).astype(float)
            value[finite] = law.core.tail(z[finite], np.zeros(finite.sum()), upper, False)
            return np.log(value) if kind.startswith("log") else value
        value = law(kind, z)
        return value - np.log(self.scale) if kind == "logpdf" else value

    @cached_property
    def _open(self) -> list[bool]:
        """Whether Y goes on below, and above, the values that it takes on the bulk of X."""
        law = self.variable.law
        return [end in law.cut_values for end in law.core.pieces.critical[[0, -1]]]

    def _placed(self, z: Array) -> Array:
        return z * self.scale + self.loc

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        """The values and the probabilities of the point masses."""
        core = self.variable.law.core
        values, masses = core.points(core.pieces.status == Status.FLAT)
        return self._placed(values), masses

    @cached_property
    def critical(self) -> Array:
        """The values of g at the ends of its pieces on the bulk of X."""
        return self._placed(self.variable.law.core.pieces.critical)

    @cached_property
    def landmarks(self) -> Array:
        """The values at which the density is not smooth: folds, kinks, ends of the support."""
        law = self.variable.law
        pieces = law.core.pieces
        x, y = pieces.x[pieces.known].ravel(), pieces.y[pieces.known].ravel()
        near = law.base.place(x, np.zeros(len(x))).tail > REMOTE * law.core.total
        found = np.unique(y[near | np.isin(x, law.base.support)])
        if any(self._open):
            found = np.union1d(found, law.support)  # g may level off beyond the bulk
        return self._placed(found[np.isfinite(found)])

    def mass_at(self, y: Array) -> Array:
        """P(Y = y)."""
        values, masses = self.atoms
        if not len(values):
            return np.zeros(len(y))
        index = nearest(values, y)
        tolerance = ATOM_RTOL * (np.abs(y) + abs(self.loc))
        return np.where(np.abs(values[index] - y) <= tolerance, masses[index], 0.0)

    def in_gap(self, y: Array) -> Array:
        """Mask of the points that lie in a gap inside the support."""
        empty = np.concatenate([[False], self.variable.law.core.coverage == 0, [False]])
        inside: Array = empty[np.searchsorted(self.critical, y)]
        return inside & ~np.isin(y, self.critical)

    def log_mass(self, edges: Array, low: Array, high: Array, *, atoms: bool = True) -> Array:
        """log P(edges[low] < Y ≤ edges[high]), with or without the point masses.

        Every function is asked for at the same points, whose preimages are then found once.
        """
        cdf, sf = self("cdf", edges), self("sf", edges)
        upper = cdf[low] > 0.5
        tail = np.where(upper, sf[low], cdf[high])
        mass = tail - np.where(upper, sf[high], cdf[low])
        if not atoms:
            passed = np.append(0, np.cumsum(self.atoms[1]))
            passed = passed[np.searchsorted(self.atoms[0], edges, "right")]
            mass -= passed[high] - passed[low]
        result: Array = np.log(np.maximum(mass, 0))
        width = edges[high] - edges[low]
        if (short := (mass < CANCELLED * tail) & np.isfinite(width)).any():
            density = self("logpdf", edges)
            result[short] = (np.minimum(density[low], density[high]) + np.log(width))[short]
        sides: tuple[tuple[Kind, Array, Array, Array], ...] = (
            ("logsf", upper, low, high),
            ("logcdf", ~upper, high, low),
        )
        for kind, side, inner, outer in sides:
            if (far := side & (tail < TINY)).any():
                logs = self(kind, edges)
                most, drop = logs[inner[far]], logs[outer[far]] - logs[inner[far]]
                result[far] = np.fmax(most + np.log(-np.expm1(drop)), -np.inf)
        return result


def nearest(ordered: Array, y: Array) -> Array:
    """For each y, the index of the nearest of some increasing values."""
    return np.searchsorted(ordered[:-1] / 2 + ordered[1:] / 2, y)
