"""The range of one input, divided into spans, in a coordinate that suits its law."""

import numpy as np
from scipy import special

from ..._laws.interface import Law
from ..._laws.tabulated import tabulated
from ..._numerics.arrays import EPS, TINY, Array, nearest

# The probability beyond each end of the range, and beyond each end of its middle span.
OUTSIDE, MIDDLE = 1e-12, float(special.ndtr(-3.3))
# A tail has a span of its own if it is at least this share as wide as the middle.
LEAST_TAIL = 0.15
# The coordinate is logarithmic towards an end of the support if the median lies within this share
# of the way from there across the middle span, as it does for lognorm(0.35).
SKEWED = 0.32
# It is logarithmic in both tails if the middle spans so many interquartile ranges; a normal, 4.9.
HEAVY = 9


class Axis:
    """Spans are numbered: first the stretches with a density, then one for each point mass.

    Attributes
    ----------
    stretches
        How many spans are no point masses.
    middle
        The stretch that holds the bulk.
    """

    def __init__(self, law: Law) -> None:
        self._law, self._all_atoms = tabulated(law), law.atoms
        kept = law.atoms.masses > OUTSIDE / max(len(law.atoms.masses), 1)
        self._atoms, self._masses = law.atoms.values[kept], law.atoms.masses[kept]
        self._centre, self._scale, self._edges, self.middle = 0.0, np.inf, np.empty(0), 0
        if law.has_density:
            self._divide([part.law for part in law.parts if part.law.has_density])
        self.stretches = max(len(self._edges) - 1, 0)

    def __len__(self) -> int:
        return self.stretches + len(self._atoms)

    def _divide(self, laws: list[Law]) -> None:
        p = np.array([OUTSIDE, MIDDLE, 0.25, 0.5])
        first, low, lower, median = np.min([law.quantile(p, False) for law in laws], axis=0)
        last, high, upper, _ = np.max([law.quantile(p, True) for law in laws], axis=0)
        start, end = min(law.support[0] for law in laws), max(law.support[1] for law in laws)
        if median - start < SKEWED * (high - start):
            self._centre, self._scale = start, max(first - start, 64 * EPS * abs(start), TINY)
            first, low = np.maximum([first, low], start + self._scale)
        elif end - median < SKEWED * (end - low):
            self._centre, self._scale = end, max(end - last, 64 * EPS * abs(end), TINY)
            last, high = np.minimum([last, high], end - self._scale)
        elif high - low > HEAVY * (upper - lower):
            self._centre, self._scale = median, upper - lower
        edges = self._coordinate(np.array([first, low, high, last]))
        below, middle, above = np.diff(edges)
        self.middle = int(below > LEAST_TAIL * middle)
        self._edges = edges[[True, bool(self.middle), above > LEAST_TAIL * middle, True]]

    def _coordinate(self, x: Array) -> Array:
        return x if self._scale == np.inf else np.arcsinh((x - self._centre) / self._scale)

    def at(self, span: int, share: Array) -> Array:
        """The values at some shares of the way across a span."""
        if span >= self.stretches:
            return np.full(share.shape, self._atoms[span - self.stretches])
        u = self._edges[span] + share * (self._edges[span + 1] - self._edges[span])
        return np.asarray(u if self._scale == np.inf else self._centre + self._scale * np.sinh(u))

    def find(self, x: Array) -> tuple[Array, Array]:
        """The span of each x, and the share of the way across. Outside, that is not in [0, 1]."""
        if not self.stretches:
            return nearest(self._atoms, x), np.zeros(len(x))
        u = self._coordinate(x)
        span = np.searchsorted(self._edges[1:-1], u)
        share = (u - self._edges[span]) / np.diff(self._edges)[span]
        if len(self._atoms):
            atom = nearest(self._atoms, x)
            hit = self._atoms[atom] == x
            span[hit], share[hit] = self.stretches + atom[hit], 0.0
        return span, share

    def probability(self, span: int, share: Array) -> Array:
        """A coordinate in which lengths within a span are probabilities."""
        if span >= self.stretches:
            return np.asarray(share * self._masses[span - self.stretches])
        x, places = np.unique(self.at(span, share), return_inverse=True)
        return np.asarray(
            (self._law.cdf(x) - self._all_atoms.up_to(x))[places].reshape(share.shape)
        )

    def tail(self, x: Array) -> Array:
        """The probability of x and all that lies further from the median."""
        x, places = np.unique(x, return_inverse=True)
        return np.asarray(np.maximum(self._law.endpoints(x).tail, self._all_atoms.at(x))[places])
