"""Quick maps to an input from its normal score, or from its probability."""

from functools import lru_cache

import numpy as np
from scipy import special

from ..._laws.interface import Law
from ..._laws.wrappers.affine import AffineLaw
from ..._numerics.arrays import Array, ulp
from ..._numerics.cache import lazy
from ..scores import Scores, score_of

# Scores are clipped here, which moves a probability of 1e-17.
SCORE_LIMIT = 8.5
# The cubic of each cell is read by so many chords, which take half the time.
CELLS_PER_UNIT, CHORDS = 64, 16
# A cell whose cubic misses its middle by more than this share of its rise is not used.
CELL_RTOL = 1e-3
# Such cells get chords of their own, since a search for a quantile takes a hundred times as long.
# They shrink toward each singular value in these shares, thinned if there are more than MAX_GRADED.
MAX_GRADED, GRADED = 16, np.geomspace(1e-14, 1, 1500)
# At most so many cells get chords of their own, each with so many equally spaced points as well.
MAX_REFINED_CELLS, ROUGH_CELL_POINTS = 128, 256
# From four equally spaced values to the coefficients of their cubic on the middle cell.
CUBIC = np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0]))
# A `ShareTable` has so many cells. One whose chord misses by more than this share is not used.
SHARE_CELLS, CHORD_RTOL = 2**13, 4e-3
# Values within this share of their range of one straight line are those of a uniform law.
UNIFORM_RTOL = 1e-7


# Many inputs often have one standard law, such as the uniform.
@lru_cache(maxsize=4)
def _at_nodes(law: Law) -> Array:
    """The quantiles at the ends and the middles of the cells, and of one more on each side."""
    cells = round(2 * SCORE_LIMIT * CELLS_PER_UNIT) + 1
    z = np.arange(-2, 2 * cells + 3) / (2 * CELLS_PER_UNIT) - SCORE_LIMIT
    tails = special.ndtr(-np.abs(z))
    return np.append(law.quantile(tails[z <= 0], False), law.quantile(tails[z > 0], True))


class ScoreTable(Scores):
    """x = F⁻¹(Φ(z)) by chords of piecewise cubics, which are right to about 1e-6 in z."""

    def __init__(self, law: Law) -> None:
        super().__init__(law)
        self._exact = Scores(law)
        if isinstance(law, AffineLaw) and law.scale > 0:
            x = law.place(_at_nodes(law.standard))
        else:
            x = _at_nodes(law)
        nodes, middles = np.lib.stride_tricks.sliding_window_view(x[::2], 4).T, x[3:-3:2]
        rise = nodes[2] - nodes[1]
        cubics = np.where(rise > 0, CUBIC @ (nodes - nodes[1]), 0.0)
        cubics[3] = nodes[1]
        miss = np.abs(np.polyval(cubics, 0.5) - middles)
        cubics[3, rough := ~(miss <= CELL_RTOL * rise + 4 * ulp(middles))] = np.nan
        places = np.linspace(0, 1, CHORDS + 1)[:, None]
        # The chords are moved by their mean distance from the curve, so that they bring no bias.
        sag = (3 * cubics[0] * places + cubics[1]) / (6 * CHORDS**2)
        ends = (np.polyval(cubics, places) - sag).T.clip(x[2], x[-3])
        self._starts, self._rises = ends[:, :-1].ravel(), np.diff(ends).ravel()
        self._rough_ends = nodes[1:3, rough]

    def __call__(self, z: Array) -> Array:
        place = z.clip(-SCORE_LIMIT, SCORE_LIMIT)
        place += SCORE_LIMIT
        place *= CELLS_PER_UNIT * CHORDS
        chord = place.astype(np.intp)
        place -= chord
        place *= self._rises.take(chord, mode="clip")
        x: Array = self._starts.take(chord, mode="clip")
        x += place
        if self._rough_ends.size and len(rest := np.flatnonzero(np.isnan(x))):
            x[rest] = self._in_rough_cells(z[rest].clip(-SCORE_LIMIT, SCORE_LIMIT))
        return x

    @lazy
    def _atom_scores(self) -> Array:
        """The scores at which each point mass begins and ends, in turn."""
        values = self.law.atoms.values
        ends = np.column_stack([np.nextafter(values, -np.inf), values]).ravel()
        return np.maximum.accumulate(self._exact.of(ends))

    def _in_rough_cells(self, z: Array) -> Array:
        """Most are rough for the edge of a point mass, which is quicker found than a quantile."""
        atom, is_inside = np.divmod(np.searchsorted(self._atom_scores, z), 2)
        x: Array = np.append(self.law.atoms.values, np.nan)[atom]
        rest = np.flatnonzero(is_inside == 0)
        if len(rest) and self._refined:
            x[rest] = np.interp(z[rest], *self._refined, np.nan, np.nan)
            rest = rest[np.isnan(x[rest])]
        if len(rest):
            x[rest] = self._exact(z[rest])
        return x

    @lazy
    def _refined(self) -> tuple[Array, Array] | None:
        """Scores in the rough cells, and their quantiles: NaN where a chord still misses."""
        (lo, hi), singular = self._rough_ends, self.law.singular[:, None]
        own, cell = np.nonzero((singular >= lo) & (singular <= hi))
        if len(lo) > MAX_REFINED_CELLS or not np.isfinite(hi - lo).all():
            return None
        graded = GRADED[:: 1 + len(own) // (MAX_GRADED + 1)]
        beside = singular[own] + np.outer((hi - lo)[cell], np.append(-graded, graded))
        x = np.union1d(np.linspace(lo, hi, ROUGH_CELL_POINTS), beside)
        x = np.insert(x, np.arange(1, len(x)), x[:-1] / 2 + x[1:] / 2)
        z = np.maximum.accumulate(self._exact.of(x))
        miss = np.abs(z[:-1:2] / 2 + z[2::2] / 2 - z[1::2])
        x[1::2][~(miss <= CELL_RTOL * np.diff(z[::2]))] = np.nan
        return z, x

    def at_tails(self, p: Array, upper: Array) -> Array:
        return self(score_of(p, upper))


class ListedScores(ScoreTable):
    """The same for a law whose point masses are all listed."""

    def __init__(self, law: Law) -> None:
        Scores.__init__(self, law)
        self._values, masses = law.atoms
        below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[::-1][1:]
        self._steps = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        # A search takes several times as long as a look-up, and is kept for cells with a step.
        edges = np.arange(1, 2 * SCORE_LIMIT * CELLS_PER_UNIT) / CELLS_PER_UNIT - SCORE_LIMIT
        x = np.pad(self._searched(edges), 1, constant_values=np.nan)
        self._starts = np.where(x[:-1] == x[1:], x[1:], np.nan)

    def _searched(self, z: Array) -> Array:
        return np.asarray(self._values[np.searchsorted(self._steps, z)])

    def __call__(self, z: Array) -> Array:
        cell = (z.clip(-SCORE_LIMIT, SCORE_LIMIT) + SCORE_LIMIT) * CELLS_PER_UNIT
        x: Array = self._starts.take(cell.astype(np.intp), mode="clip")
        rest = np.flatnonzero(np.isnan(x))
        x[rest] = self._searched(z[rest])
        return x


class ShareTable:
    """x = F⁻¹(u) by chords, which spares the normal score. Where it curves too much, by that."""

    def __init__(self, scores: Scores) -> None:
        self._scores = scores
        x = scores(special.ndtri(np.linspace(0, 1, 2 * SHARE_CELLS + 1)))
        start, rise, middles = x[:-1:2], np.diff(x[::2]), x[1::2]
        self._line = x[0], x[-1] - x[0]
        bend = np.abs(x - np.linspace(x[0], x[-1], len(x))).max()
        self._is_uniform = bend <= UNIFORM_RTOL * self._line[1]
        # A chord that leads to or from a point mass would smear it.
        beside_flat = (np.convolve(rise == 0, [1, 0, 1], "same") > 0) & (rise > 0)
        sag = start + rise / 2 - middles
        rise[~(np.abs(sag) <= CHORD_RTOL * rise) | beside_flat] = np.nan
        # Chords are moved by their mean distance from the curve, but must not leave the support.
        start, rise[[0, -1]] = start - 2 / 3 * sag, np.nan
        self._slope, self._offset = rise * SHARE_CELLS, start - rise * np.arange(SHARE_CELLS)

    def __call__(self, u: Array) -> Array:
        if self._is_uniform:
            return np.asarray(self._line[0] + self._line[1] * u)
        cell = (u * SHARE_CELLS).astype(np.intp)
        x: Array = self._slope.take(cell) * u + self._offset.take(cell)
        if len(rest := np.flatnonzero(np.isnan(x))):
            x[rest] = self._scores(special.ndtri(u[rest]))
        return x


def fast_scores(law: Law) -> Scores:
    """The quickest map from normal scores to a law."""
    if law.hints.normal is not None:
        return Scores(law)
    return ScoreTable(law) if law.has_density or law.unlisted > 1e-15 else ListedScores(law)
