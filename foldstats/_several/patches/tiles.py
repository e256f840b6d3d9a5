"""Tiles: parts of a model's cells, so small that short polynomials give g and the density."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebint, chebpts1, chebvander

from ..._numerics.arrays import EPS, Array, concatenated, take, within_budget
from ..inputs import Inputs
from .cells import Chart
from .series import CellSeries

Leaves = Sequence[tuple[Chart, CellSeries]]

# Values are kept at Chebyshev points that leave out the sides, where a density may be infinite.
TILE_SIZE = 13
TILE_NODES = chebpts1(TILE_SIZE)
TO_SERIES = np.linalg.inv(chebvander(TILE_NODES, TILE_SIZE - 1))
# Weights from values at the nodes to their mean over the interval.
MEAN = chebint(TO_SERIES, lbnd=-1).sum(axis=0) / 2
# A tile's absolute tolerance is rtol × max(its mass, LIGHT_TILE).
LIGHT_TILE = 1e-6
# The most tiles, and the least width of one as a share of its cell.
MAX_TILES, NARROWEST = 4000, 64 * EPS


class Tiles(NamedTuple):
    """Squares with coordinates t and s in [−1, 1], along the last two axes.

    Attributes
    ----------
    height, density
        At the nodes: g or its logarithm, and a density whose mean is the mass of the tile.
    sign
        0 if the height is g, or else that of g. Then the height is sign · log |g|.
    error, drift
        The error of the height; and how much of it can arise across the tile, in each direction.
    """

    height: Array
    density: Array
    sign: Array
    error: Array
    drift: Array

    @property
    def mass(self) -> Array:
        """The probability of each."""
        return np.asarray(self.density @ MEAN @ MEAN)

    def turned(self, chosen: Array | bool = True) -> "Tiles":
        """With t and s exchanged in the chosen tiles."""
        mask = np.broadcast_to(chosen, len(self.sign))[:, None, None]
        height, density = (np.where(mask, values.swapaxes(1, 2), values) for values in self[:2])
        drift = np.where(mask[:, 0], self.drift[:, ::-1], self.drift)
        return self._replace(height=height, density=density, drift=drift)

    def halved(self) -> "Tiles":
        """The halves in s."""
        return self.cut(np.zeros((1, 1)))

    def cut(self, place: Array) -> "Tiles":
        """Split at s = `place` (one in all, per tile or per line): lower parts, then upper."""
        parts = []
        for side in (-1, 1):
            half = (1 - side * place[..., None]) / 2
            s = (place[..., None] + side) / 2 + half * TILE_NODES
            basis = chebvander(s, TILE_SIZE - 1) @ TO_SERIES
            # Interpolate differences from the first node, so small changes keep their digits.
            first = self.height[..., :1]
            height = first + _resampled(self.height - first, basis)
            density = half * _resampled(self.density, basis)
            drift = self.drift * np.column_stack([np.ones(len(half)), half.max(axis=(1, 2))])
            parts.append(self._replace(height=height, density=density, drift=drift))
        return concatenated(parts)


def _resampled(values: Array, basis: Array) -> Array:
    """Each line of each tile times a matrix, which its lines may share."""
    if basis.shape[1] == 1:
        return np.asarray(values @ basis[:, 0].swapaxes(1, 2))
    return np.asarray((basis @ values[..., None])[..., 0])


def last_terms(values: Array) -> Array:
    """The size of the last terms of each tile's series, in t and in s."""
    values = values - values[:, :1, :1]
    along = (values.swapaxes(1, 2), values)
    return np.stack([np.abs(v @ TO_SERIES[-2:].T).max(axis=(1, 2)) for v in along], axis=1)


def tiles_of(leaves: Leaves, inputs: Inputs, rtol: float) -> Tiles:
    """Tiles that cover the cells of a model of two inputs."""
    leaf = np.arange(len(leaves))
    corner, width, done = np.zeros((len(leaf), 2)), np.ones((len(leaf), 2)), list[Tiles]()
    while len(leaf):
        tiles = _sampled(leaves, inputs, leaf, corner, width)
        mass, span = np.abs(tiles.mass), np.ptp(tiles.height, axis=(1, 2))
        allowed = rtol * np.maximum(mass, LIGHT_TILE)
        noise = tiles.error / 10 + 8 * EPS * np.abs(tiles.height).max(axis=(1, 2))
        misses = last_terms(tiles.height)
        excess = np.fmax(misses - noise[:, None], 0) * (mass / span)[:, None]
        excess = np.fmax(excess, last_terms(tiles.density)) * (width > NARROWEST)
        room = MAX_TILES - len(leaf) - sum(len(each.sign) for each in done)
        again = excess.max(axis=1) > allowed
        again &= within_budget(excess.max(axis=1), again, room)
        error, drift = np.maximum(tiles.error, misses.max(axis=1)), tiles.drift + TILE_SIZE * misses
        done.append(take(tiles._replace(error=error, drift=drift), ~again))
        axis = np.eye(2)[excess[again].argmax(axis=1)]
        leaf, corner, width = leaf[again], corner[again], width[again] * (1 - axis / 2)
        leaf, corner = np.tile(leaf, 2), np.vstack([corner, corner + axis * width])
        width = np.tile(width, (2, 1))
    return concatenated(done)


def _sampled(leaves: Leaves, inputs: Inputs, leaf: Array, corner: Array, width: Array) -> Tiles:
    """The tiles with these corners and widths, in the coordinates of their leaves."""
    grid = np.array(np.meshgrid(TILE_NODES, TILE_NODES, indexing="ij"))[:, None] / 2 + 0.5
    s = corner.T[..., None, None] + width.T[..., None, None] * grid
    x, height, volume = np.empty(s.shape), np.empty(s.shape[1:]), np.empty(s.shape[1:])
    sign, error, drift = np.empty(len(leaf)), np.empty(len(leaf)), width.copy()
    for index in np.unique(leaf):
        (chart, series), own = leaves[index], leaf == index
        x[:, own], volume[own] = chart.points(s[:, own]), chart.volume(s[:, own])
        values = series.polynomial(s[:, own].reshape(2, -1)).reshape(-1, TILE_SIZE, TILE_SIZE)
        height[own], sign[own], error[own] = values * (series.sign or 1), series.sign, series.error
        drift[own] *= series.error * np.array(series.coefficients.shape)
    density = np.exp(inputs.logpdf(x.reshape(2, -1))).reshape(volume.shape) * volume
    density = np.where(np.isfinite(density), density, 0.0) * width.prod(axis=1)[:, None, None]
    return Tiles(height, density, sign, error, drift)
