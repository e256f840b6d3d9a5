"""Sobol points, stratified by a sum of functions of one or two inputs each that predicts g.

The sum is a control variate, since a convolution gives its exact law. It also tells which points
lie far from the levels, and g is evaluated at only a few of those.
"""

from itertools import chain, combinations

import numpy as np
from scipy import fft, ndimage, special, stats

from ..._numerics.arrays import BLOCK, Array
from .model import ScoreModel
from .points import CountedPoints, PointCounts, cumulated
from .sobol import BITS, SCRAMBLES, Sobol, generator, shares

# The sum is fitted to so many points of each scramble, in so many passes.
FITTED_POINTS, PASSES = 2**12, 10
# Each term is constant on 2^TERM_BITS cells, and the function of g on so many ranges.
TERM_BITS, VALUE_CLASSES = 8, 512
# A term of two inputs has so many bits less in each, and fewer still while pairs are chosen. A pair
# must explain this share of the residual. They are sought among so many inputs.
COARSER, COARSEST, PAIR_SHARE, MAX_PAIRED = 3, 5, 0.05, 32
# The sum is rounded to about so many integers.
LATTICE_POINTS = 2**15
#: The strata meet at these normal scores of the sum.
STRATUM_SCORES = np.linspace(-3, 3, 601)
# A stratum's variance is averaged over so many. g is evaluated at one in 2^MOST_HALVINGS at least.
POOLED_STRATA, MOST_HALVINGS = 25, 5
# The empirical prices, in the units of `ScoreModel.work`, of a term, of finding a point's stratum,
# and of picking out a point and counting it.
ADDING_WORK, STRATUM_WORK, PICKING_WORK = 0.25, 0.5, 2.0

Group = tuple[int, ...]


class Strata:
    """Parts of the unit cube that have known probabilities.

    Attributes
    ----------
    masses
        Their probabilities.
    values, members
        A sample of Y, and the stratum of each of its points.
    """

    def __init__(self, model: ScoreModel, order: Array) -> None:
        points = Sobol(model.dimension, generator("strata"), order).integers(0, FITTED_POINTS)
        self.values = np.nan_to_num(model.at_shares(shares(points)), nan=np.inf)
        self._groups, terms = additive_terms(_cells(points), self.values)
        terms = [term - term.min() for term in terms]
        unit = max(sum(term.max() for term in terms), 1e-300) / LATTICE_POINTS
        self._terms, size = [(term / unit).astype(np.int32) for term in terms], 2 * LATTICE_POINTS
        laws = [np.bincount(row, minlength=size) / len(row) for row in self._terms]
        law = fft.irfft(np.prod(fft.rfft(laws), axis=0))
        self._of_sum = np.searchsorted(special.ndtr(STRATUM_SCORES), np.cumsum(law) - law / 2)
        self.masses = np.bincount(self._of_sum, law, len(STRATUM_SCORES) + 1)
        self.members = self(points)

    def __call__(self, points: Array) -> Array:
        """The stratum of each column of `Sobol.integers`."""
        total, cells = np.zeros(points.shape[1], dtype=np.int32), _cells(points)
        for term, group in zip(self._terms, self._groups, strict=True):
            total += term.take(_joint(cells, group, 0), mode="clip")
        return np.asarray(self._of_sum.take(total))

    def cdfs(self, edges: Array) -> Array:
        """For each stratum, the share of its sample at or below each edge."""
        below = cumulated(self.members, len(self.masses), self.values, edges, None)
        # A stratum with no sample takes the whole one.
        below += 1e-9 * below.sum(axis=0)
        return np.asarray(below[:, :-1] / below[:, -1:])


def _cells(points: Array) -> Array:
    """The cell of each coordinate: its leading bits."""
    return np.asarray(points >> BITS - TERM_BITS)


def _joint(cells: Array, group: Group, coarser: int) -> Array:
    """The cells of one input or of two, each with so many bits less."""
    rows = [cells[i] >> coarser if coarser else cells[i] for i in group]
    return np.asarray(rows[0] << TERM_BITS - coarser | rows[1] if group[1:] else rows[0])


def additive_terms(cells: Array, y: Array) -> tuple[list[Group], list[Array]]:
    """Groups of inputs and a term for each, whose sum correlates best with some function of y.

    The method is alternating conditional expectations (Breiman and Friedman, 1985).
    """
    ranks = stats.rankdata(y) / (len(y) + 1)
    classes, target = (ranks * VALUE_CLASSES).astype(np.intp), special.ndtri(ranks)
    sizes, total = np.maximum(np.bincount(classes), 1), np.zeros(len(y))
    cells = cells.astype(np.intp)
    indices: dict[Group, Array] = {(i,): row for i, row in enumerate(cells)}
    fits, counts = dict[Group, Array](), dict[Group, Array]()
    for done in range(PASSES):
        rest = (target - target.mean()) / max(target.std(), 1e-300) - total
        # Pairs are chosen by what the first pass, of single inputs, has left.
        if done == 1:
            indices |= {one: _joint(cells, one, COARSER) for one in _interacting(cells, rest)}
        for group, index in indices.items():
            if group not in counts:
                size = 4 ** (TERM_BITS - COARSER) if group[1:] else 2**TERM_BITS
                counts[group] = np.maximum(np.bincount(index, minlength=size), 1)
            change = np.bincount(index, rest, len(counts[group])) / counts[group]
            fits[group] = fits.get(group, 0.0) + change
            rest -= (change := change.take(index))
            total += change
        target = (np.bincount(classes, total) / sizes).take(classes)
    # Each pair's term is interpolated to the fine cells, and takes in those of its two inputs.
    for i, j in [group for group in fits if group[1:]]:
        coarse = fits[i, j].reshape(2 ** (TERM_BITS - COARSER), -1)
        fine = ndimage.zoom(coarse, 2**COARSER, order=1, mode="nearest", grid_mode=True)
        fits[i, j] = (fine + np.add.outer(fits.pop((i,)), fits.pop((j,)))).ravel()
    return [*fits], [*fits.values()]


def _interacting(cells: Array, rest: Array) -> list[Group]:
    """Pairs of inputs, with none in common, that each explain much of a residual."""
    gains, pairs = {}, list[Group]()
    cells, rest = cells[:, : len(rest) // 8] >> COARSEST, rest[: len(rest) // 8]
    for i, j in combinations(range(min(len(cells), MAX_PAIRED)), 2):
        sums = np.bincount(cells[i] << TERM_BITS - COARSEST | cells[j], rest)
        gains[i, j] = sums @ sums * len(sums) / len(rest)
    for pair in sorted(gains, key=gains.__getitem__, reverse=True):
        if gains[pair] > PAIR_SHARE * (rest @ rest) and not set(pair).intersection(chain(*pairs)):
            pairs.append(pair)
    return pairs


class StratifiedCounts(PointCounts):
    """Counts between two levels. Each stratum is sampled in proportion to its deviation there.

    Attributes
    ----------
    evaluated
        The share of the points at which g is evaluated.
    """

    def __init__(self, plain: PointCounts, model: ScoreModel, strata: Strata, ends: Array) -> None:
        super().__init__(model, plain.sobol, plain.edges_around(ends))
        self._strata, self._cdfs = strata, strata.cdfs(self.edges)
        worst = np.clip(0.5, self._cdfs[:, 0], self._cdfs[:, -1])
        variance = ndimage.uniform_filter1d(worst * (1 - worst), POOLED_STRATA)
        halvings = np.log2(max(variance.max(), 1e-9) / np.maximum(variance, 1e-18)) / 2
        self._weights = 2 ** np.clip(halvings - 0.5, 0, MOST_HALVINGS).astype(int)
        self.evaluated = strata.masses @ (1 / self._weights)

    def _count(self, start: int, stop: int) -> Array:
        strata, size = self._strata, min(stop - start, 2 * BLOCK // SCRAMBLES)
        counts = np.zeros((SCRAMBLES, len(self.edges)))
        seen = np.zeros((SCRAMBLES, len(self._cdfs)))
        # The first 2^k points of a block are evenly spread too.
        place = np.tile(np.arange(size, dtype=np.int32), SCRAMBLES)
        limits = (size // self._weights).astype(np.int32)
        for first in range(start, stop, size):
            stratum = strata(points := self.sobol.integers(first, size))
            kept = np.flatnonzero(place < limits.take(stratum))
            y, stratum = self.model.at_shares(shares(points.take(kept, axis=1))), stratum.take(kept)
            scramble, weights = kept // size, self._weights.take(stratum)
            counts += cumulated(scramble, SCRAMBLES, y, self.edges, weights)[:, :-1]
            cells = scramble * len(self._cdfs) + stratum
            seen += np.bincount(cells, weights, seen.size).reshape(seen.shape)
        return np.asarray(counts + ((stop - start) * strata.masses - seen) @ self._cdfs)


class StratifiedPoints(CountedPoints):
    """The share of the points beyond each level of one band, corrected by the strata."""

    name = "stratified points"

    def __init__(self, counts: StratifiedCounts) -> None:
        super().__init__(counts)
        dimension = counts.model.dimension
        self._price = counts.evaluated * (self._price + PICKING_WORK)
        self._price += STRATUM_WORK + ADDING_WORK * dimension
        self.most, self.rate = 2**24, 0.5 + 0.25 / dimension
