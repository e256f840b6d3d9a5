"""A share of a term's distribution, as point masses and panels, and its masses on a lattice.

Each bit of mass is shared among the nearest `LATTICE_ORDER` nodes with the weights of Lagrange
interpolation. That keeps as many of its moments (Gerber's local moment matching), wherever it lies
and however singular the density is.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from ..._numerics.arrays import HUGE, Array, concatenated, ranges, take
from ..._numerics.integrals import log_add, log_sum
from ..arithmetic.gauss_panels import (
    GRADED_OCTAVES,
    PANEL_ORDER,
    PANEL_ROUGHNESS,
    GaussPanels,
    at_offsets,
    gauss_panels,
    log_masses_of_gaps,
)
from ..integrals.features import features_of, origins
from ..interface import NO_POINTS, Law
from ..tables.log_fit import LEAST_DISTANCE, LOG_FLOOR, Halves

LATTICE_ORDER = 12
#: The nodes that share the mass between node 0 and node 1.
LATTICE_STENCIL = np.arange(LATTICE_ORDER) - (LATTICE_ORDER // 2 - 1)
#: Row m holds the coefficients of uᵐ in the weights of those nodes, for a point at u in [0, 1].
LAGRANGE = np.column_stack(
    [
        polynomial.polyfromroots(rest := np.delete(LATTICE_STENCIL, k)) / np.prod(node - rest)
        for k, node in enumerate(LATTICE_STENCIL)
    ]
)

# In a panel of this many steps the density is so smooth that its values at the nodes will do.
WIDE_PANEL = 128


class LatticeMasses(NamedTuple):
    """Masses weight · exp(log) at the places node · step. A node may repeat."""

    node: Array
    weight: Array
    log: Array


@dataclass(frozen=True, eq=False)
class Measure:
    """Point masses exp(`logs`) at `x`, and exp(`log_weight`) times a law's density on panels.

    A further mass `lost` has been taken out. No case with a term from it is computed.
    """

    x: Array = field(default_factory=NO_POINTS.copy)
    logs: Array = field(default_factory=NO_POINTS.copy)
    panels: GaussPanels = field(default_factory=GaussPanels)
    law: Law | None = None
    log_weight: float = 0.0
    lost: float = 0.0

    @staticmethod
    def of_density(law: Law, log_weight: float) -> "Measure":
        """A law without point masses, as far as floats can hold its density."""
        measure = Measure(law=law, log_weight=log_weight)
        halves = Halves.of(origins(features_of(law), law.support), law.support)
        at_end = np.isin(halves.origin, law.support)
        graded = halves.singular & (at_end | (halves.power != 1))
        to_zero = np.maximum(np.log2(halves.scale) - np.log2(LEAST_DISTANCE), 1)
        octaves = np.where(at_end & (halves.origin == 0), to_zero, GRADED_OCTAVES * graded)
        panels, gaps = gauss_panels(measure._logpdf, halves, octaves.astype(int), LOG_FLOOR)
        kept = (logs := log_masses_of_gaps(measure._logpdf, *gaps)) > LOG_FLOOR
        return replace(measure, x=gaps[0, kept], logs=logs[kept], panels=panels)

    def _logpdf(self, x: Array, dx: Array) -> Array:
        return self.law.logpdf(x, dx) + self.log_weight if self.law else np.full(len(x), -np.inf)

    def _on(self, origin: Array, lo: Array, hi: Array) -> GaussPanels:
        return GaussPanels.of(self._logpdf, origin, lo, hi)

    def points(self) -> tuple[Array, Array]:
        """The places and the log masses of the point masses and the Gauss nodes."""
        x = self.panels.origin[:, None] + self.panels.offsets
        return np.append(self.x, x), np.append(self.logs, self.panels.logs)

    def widths(self) -> Array:
        """For each of `points`: its panel's width, or the span of an eighth of the masses."""
        order, own, k = np.argsort(self.x), np.empty(len(self.x)), len(self.x) // 8 + 1
        x = np.pad(self.x[order], k, constant_values=(-np.inf, np.inf))
        own[order] = np.minimum(x[k:-k] - x[: -2 * k], x[2 * k :] - x[k:-k])
        return np.append(own, np.repeat(self.panels.hi - self.panels.lo, PANEL_ORDER))

    @property
    def log_total(self) -> float:
        return float(log_sum(np.append(self.logs, self.panels.logs)))

    def plus(self, x: Array | float, logs: Array | float) -> "Measure":
        """With further point masses."""
        x, logs = np.append(self.x, x), np.append(self.logs, logs)
        return replace(self, x=x[logs > -np.inf], logs=logs[logs > -np.inf])

    def less(self, taken: "Measure") -> "Measure":
        """This measure, with the mass of another part of the same term counted as `lost`."""
        return replace(self, lost=self.lost + taken.lost + np.exp(taken.log_total))

    def times(self, log_factor: float) -> "Measure":
        panels = self.panels._replace(logs=self.panels.logs + log_factor)
        return Measure(
            self.x, self.logs + log_factor, panels, self.law, self.log_weight + log_factor
        )

    def split(self, at: float, side: int) -> tuple["Measure", "Measure"]:
        """The mass up to a place, and that beyond it: to the right if `side` is 1, else left."""
        origin, lo, hi, _ = panels = self.panels
        if (cut := (lo < at - origin) & (at - origin < hi)).any():
            middle = at - origin[cut]
            ends = np.append(lo[cut], middle), np.append(middle, hi[cut])
            panels = concatenated([take(panels, ~cut), self._on(np.tile(origin[cut], 2), *ends)])
        beyond = side * (panels.lo / 2 + panels.hi / 2 - (at - panels.origin)) > 0
        return replace(self, panels=panels)._divided(side * (self.x - at) > 0, beyond)

    def trimmed(self, tilt: float, depth: float) -> tuple["Measure", "Measure"]:
        """The mass that matters under a tilt, and the rest: `depth` e-folds below the greatest."""
        x, logs = self.points()
        logs = logs + tilt * x
        slight = logs < logs.max(initial=-np.inf) - depth
        count = len(self.x)
        return self._divided(slight[:count], slight[count:].reshape(-1, PANEL_ORDER).all(axis=1))

    def _divided(self, points: Array, panels: Array) -> tuple["Measure", "Measure"]:
        first, second = (
            replace(self, x=self.x[a], logs=self.logs[a], panels=take(self.panels, b))
            for a, b in ((~points, ~panels), (points, panels))
        )
        return first, replace(second, lost=0.0)

    def binned(self, width: float) -> tuple[Array, Array]:
        """Fewer `points`: those in each bin of this width become one, at their mean."""
        x, logs = self.points()
        x, logs = x[logs > -np.inf], logs[logs > -np.inf]
        bins, group = np.unique(np.clip(np.round(x / width), -HUGE, HUGE), return_inverse=True)
        totals = log_add(np.full(len(bins), -np.inf), group, logs)
        return np.bincount(group, x * np.exp(logs - totals[group]), len(bins)), totals

    def is_analytic_beside(self, places: Array, distance: float) -> bool:
        """Whether a polynomial gives the density, from each place up to this signed distance."""
        lo, hi = (np.full(len(places), end) for end in sorted((0.0, distance)))
        panels, beside = self._on(places, lo, hi), np.full(len(places), 1e-30 * distance)
        at_place = legendre.legval(-np.sign(distance), panels.series.T) * np.exp(panels.logs.max(1))
        limit = np.exp(at_offsets(self._logpdf, places, beside)) * abs(distance)
        mass = np.exp(panels.logs).sum(axis=1)
        smooth = np.fmax(panels.roughness, np.abs(limit - at_place) / mass) < PANEL_ROUGHNESS
        return bool((smooth | (mass + limit < 1e-16)).all())

    def on_lattice(self, step: float) -> LatticeMasses:
        """The masses at the multiples of a step, which is a power of 2."""
        origin, lo, hi, _ = self.panels
        # Count steps from the node below each origin, so that offsets keep their digits.
        base = np.floor(origin / step)
        shift = origin - base * step
        first, last = (np.floor((shift + end) / step) for end in (lo, hi))
        wide = last - first > WIDE_PANEL
        inner = np.where(
            wide, [first + LATTICE_STENCIL[-1] + 1, last + LATTICE_STENCIL[0] - 1], [[1], [0]]
        )
        panel, node = ranges(inner[0], (inner[1] - inner[0] + 1).astype(int))
        logs = at_offsets(self._logpdf, origin[panel], node * step - shift[panel]) + np.log(step)
        sampled = LatticeMasses(base[panel] + node, np.ones(len(node)), logs)

        # All other nodes get their share of the integral over each step within their stencil.
        starts = np.append(first, last[wide] - LATTICE_ORDER + 1)
        counts = np.append(
            np.where(wide, LATTICE_ORDER, last - first + 1), np.full(wide.sum(), LATTICE_ORDER)
        )
        panel, cell = ranges(starts, counts.astype(int))
        panel = np.append(np.arange(len(wide)), np.flatnonzero(wide))[panel]
        left = cell * step - shift[panel]
        pieces = self._on(origin[panel], *np.clip([left, left + step], lo[panel], hi[panel]))
        top = np.maximum(pieces.logs.max(axis=1), -HUGE)
        weights = _shares(
            (pieces.offsets - left[:, None]) / step, np.exp(pieces.logs - top[:, None])
        )
        nodes = cell[:, None] + LATTICE_STENCIL
        weights[(nodes >= inner[0, panel, None]) & (nodes <= inner[1, panel, None])] = 0
        integrated = _flat(base[panel] + cell, weights, top)

        cell = np.floor(self.x / step)
        weights = _shares((self.x / step - cell)[:, None], np.ones((len(cell), 1)))
        return concatenated([sampled, integrated, _flat(cell, weights, self.logs)])


def _shares(u: Array, masses: Array) -> Array:
    """For each row of masses at u in [0, 1], their shares on the nodes of the stencil."""
    moments = np.empty((len(u), LATTICE_ORDER))
    for order in range(LATTICE_ORDER):
        moments[:, order], masses = masses.sum(axis=1), masses * u
    return np.asarray(moments @ LAGRANGE)


def _flat(cell: Array, weights: Array, logs: Array) -> LatticeMasses:
    row, column = np.nonzero(weights)
    return LatticeMasses(cell[row] + LATTICE_STENCIL[column], weights[row, column], logs[row])
