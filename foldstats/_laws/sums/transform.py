"""Generating functions of a sum: real ones for Chernoff bounds, and Fourier ones on a lattice.

A transform keeps its digits only near the peak of a distribution. Tilting every term by exp(θx)
moves that peak to the tail that is wanted (Grübel and Hermesmeier, 1999; Keich, 2005).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._numerics.arrays import EPS, Array
from ..._numerics.integrals import log_sum
from .counts import Count, Increment
from .measure import LatticeMasses, Measure

# Tilts are sought within this many octaves of a first guess, on grids that narrow in each round.
TILT_OCTAVES, TILT_GRID, TILT_ROUNDS = 24, 17, 5
# The shares of a tilt that are tried in its place. The best may lie just short of a pole.
SLIGHTER_TILTS = 1 - np.append(0.99 * 0.8 ** np.arange(36), 0)
# The Chernoff bounds see each term in bins, of this share of the scale of the sum over √n.
BIN_SHARE = 5e-4
# Mass this many e-folds below the peak of a tilted distribution is lost in rounding.
ROUNDING_DEPTH = 36.0


class Line(NamedTuple):
    """A count, and its term in three shares that together have mass 1.

    What is computed is the part of the sum in which at least one term comes from `rest`. The
    other cases are point masses, or are too small to reach the values in question.
    """

    count: Count  # type: ignore[assignment]
    atoms: Measure
    small: Measure
    rest: Measure

    @property
    def log_share_of_atoms(self) -> float:
        rest = self.rest.log_total
        return float(np.log1p(-np.exp(rest))) if rest < -1 else self.atoms.log_total


def log_without_rest(lines: Sequence[Line]) -> float:
    """The log probability that every term is one of the `atoms` of its line."""
    return float(sum(line.count.cgf(np.array([line.log_share_of_atoms]))[0] for line in lines))


class Chernoff:
    """Bounds on the tails of the computed part of a sum, or of the `whole` sum.

    `scale` is about the width of the range in question.
    """

    def __init__(self, lines: Sequence[Line], scale: float, *, whole: bool = False) -> None:
        self.lines, self._scale, self._whole = lines, scale, whole
        self._counts = [line.count.rough for line in lines]
        self.bin_width = BIN_SHARE * scale / np.sqrt(1 + sum(count.mean for count in self._counts))
        self._saddles: dict[tuple[float, int, bool], tuple[float, float]] = {}
        self._terms = []
        for line in lines:
            atoms, small, rest = (share.binned(self.bin_width) for share in line[1:])
            self._terms.append((np.hstack([atoms, small]), np.array(rest)))

    def cgf(self, tilt: Array, *, single: bool = True) -> Array:
        """A close bound on log E[exp(θS)] over that part. `single` is as in `tilted_sum`."""
        total, (ones, pairs) = np.zeros(len(tilt)), np.full((2, len(tilt)), -np.inf)
        for count, shares in zip(self._counts, self._terms, strict=True):
            other, rest = (log_sum(logs + np.outer(tilt, x)) for x, logs in shares)
            total += (own := count.cgf(term := np.logaddexp(other, rest)))
            # Under the tilt, the chance of a term from `rest` is at most their expected number.
            # So is that of a pair.
            if not self._whole:
                others, log_mean = count.others, np.log(count.mean) + rest - own
                ones = np.logaddexp(ones, log_mean + others.cgf(term))
                if not single:
                    second = np.log(others.mean) + rest + others.others.cgf(term)
                    pairs = np.logaddexp(pairs, log_mean + second)
        expected = ones if single else np.logaddexp(pairs, 2 * ones)
        return total if self._whole else total + np.fmin(expected, 0)

    def saddle(self, y: float, side: int, *, single: bool = True) -> tuple[float, float]:
        """The tilt toward a side that makes y the mean, and its bound on the log tail there."""
        if (key := (y, side, single)) not in self._saddles:
            self._saddles[key] = self._least(
                lambda t: self.cgf(side * t, single=single) - side * t * y
            )
        tilt, bound = self._saddles[key]
        return side * tilt, bound

    def slightest_tilt(self, y: float, side: int, loss: float) -> float:
        """The least tilt whose bound at y is within `loss` e-folds of that of the saddle."""
        tilts = self.saddle(y, side)[0] * SLIGHTER_TILTS
        bounds = self.cgf(tilts) - tilts * y
        return float(tilts[np.argmax(bounds <= bounds[-1] + loss)])

    def quantile(self, depth: float, side: int, tilt: float = 0.0) -> float:
        """A value beyond which the tilted distribution has a share of at most exp(−depth)."""
        level = self.cgf(np.array([tilt]))[0] - depth
        return side * self._least(lambda t: (self.cgf(tilt + side * t) - level) / t)[1]

    def _least(self, function: Callable[[Array], Array]) -> tuple[float, float]:
        """The place and the value of the minimum of a unimodal function of t > 0."""
        centre, reach = -np.log2(self._scale), float(TILT_OCTAVES)
        for _ in range(TILT_ROUNDS):
            octaves = centre + reach * np.linspace(-1, 1, TILT_GRID)
            values = np.fmin(function(np.exp2(octaves)), np.inf)
            centre, reach = octaves[np.argmin(values)], 2 * reach / (TILT_GRID - 1)
        return float(np.exp2(centre)), float(values.min())


class TiltedSum(NamedTuple):
    """The mass at the node k · step is masses[k mod size] · exp(cgf − θ · k · step).

    Attributes
    ----------
    peak, total
        A bound on `masses`, and their sum, both with any cases of a single term that are left out.
    noise
        The rounding error of `masses`, relative to `peak`.
    """

    masses: Array
    cgf: float
    peak: float
    total: float
    noise: float


def tilted_sum(
    lines: Sequence[Line], tilt: float, step: float, size: int, *, single: bool = True
) -> TiltedSum:
    """The computed part of a sum, on a circle of `size` nodes.

    Unless `single`, it leaves out the cases of one term from `rest` and all others from `atoms`.
    """
    one, zero = np.ones(1), np.zeros(1)
    whole, alone, cgf, terms = Increment(one, zero), Increment(one, zero), 0.0, 4.0
    for line in lines:
        log_mgf, shares = _tilted_term(line, tilt, step, size)
        count = line.count.tilted(log_mgf)
        cgf += float(line.count.cgf(np.array([log_mgf]))[0])
        # Mass at node 0 moves nothing. Apart from it, the transform minus 1 keeps its digits.
        at_zero = [share[0] for share in shares]
        for share in shares:
            share[0] = 0.0
        moved = [fft.rfft(share) if share.any() else 0.0 for share in shares]
        u = np.zeros(size // 2 + 1, complex) + sum(one - np.ravel(one)[0] for one in moved)
        small, rest = (np.broadcast_to(moved[k] + at_zero[k], u.shape) + 0j for k in (1, 2))
        whole = whole.times(own := count.pgf(u, rest))
        if not single:
            # Without point masses away from 0, their transform is one constant.
            atoms = (u - small - rest)[: None if shares[0].any() else 1]
            value = count.value(atoms) if small.any() else own.value
            slope = count.others.value(atoms)
            change = alone.change * value + alone.value * count.mean * slope * rest
            alone = Increment(alone.value * value, change)
        terms += count.mean * sum(np.abs(share).sum() for share in shares)
    peak, total = np.abs(whole.change).mean(), whole.change[0].real
    masses = fft.irfft(whole.change - alone.change, size)
    return TiltedSum(masses, cgf, float(peak), float(total), EPS * terms)


def _tilted_term(line: Line, tilt: float, step: float, size: int) -> tuple[float, list[Array]]:
    """log E[exp(θX)] of a term on the lattice, and its tilted shares, wound around the circle."""
    depth = ROUNDING_DEPTH + 10 + np.log1p(line.count.mean)
    kept, dropped = zip(*(share.trimmed(tilt, depth) for share in line[1:]), strict=True)
    nodes: list[LatticeMasses] = [share.on_lattice(step) for share in kept]
    exponents = [tilt * step * one.node for one in nodes]
    top = max((one.log + e).max(initial=-np.inf) for one, e in zip(nodes, exponents, strict=True))
    masses = [
        one.weight * np.exp(one.log + e - top) for one, e in zip(nodes, exponents, strict=True)
    ]
    total = sum(one.sum() for one in masses)
    log_mgf = top + np.log(total)
    if abs(log_mgf) < 0.1:
        # The count multiplies the error of this logarithm, so find it as a difference from 1.
        excess = -sum(a.less(b).lost for a, b in zip(kept, dropped, strict=True))
        for one, e in zip(nodes, exponents, strict=True):
            grown = np.where(
                e < 1, np.exp(one.log) * np.expm1(e), -np.exp(one.log + e) * np.expm1(-e)
            )
            excess += one.weight @ grown
        log_mgf = np.log1p(excess)
    places = ((one.node % size).astype(int) for one in nodes)
    shares = [np.bincount(k, mass / total, size) for k, mass in zip(places, masses, strict=True)]
    return float(log_mgf), shares
