"""Ramps: tiles on which g rises with s, its contours are nearly parallel, and its sides monotone.

A contour then crosses a ramp once, and Gauss's rule integrates along it (R. Saye's quadrature on
implicit domains). Tiles are halved until they are ramps, and cut along ridges of constant height.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander

from ..._numerics.arrays import EPS, TINY, Array, concatenated, take, within_budget
from .tiles import TILE_NODES, TILE_SIZE, TO_SERIES, Tiles

# Places at which slopes are looked at, and the matrices from a tile's values to those there.
PLACES = np.linspace(-1, 1, TILE_SIZE)
VALUES = chebvander(PLACES, TILE_SIZE - 1) @ TO_SERIES
SLOPES = chebvander(PLACES, TILE_SIZE - 2) @ chebder(TO_SERIES)
# By how much the slope ds/dt of the contours may vary in a ramp, relative to 1 + its size.
MAX_TURN = 0.4
# A slope is steady if it varies by less than this share of its greatest size.
STEADY_SLOPE = 0.8
# Halving stops at tiles of this mass, as around a critical point, or at this number of tiles.
MIN_TILE_MASS, MAX_RAMPS = 1e-11, 8000
# A ridge is level if g varies along it by at most this share of the tile's range, plus its error.
LEVEL_RTOL = 1e-6
# A side is cut at up to this many of its turning points. Any others come from errors.
MAX_TURNS = 4
BISECTIONS = 40


class Ramps(NamedTuple):
    """Tiles, a mask of those that are only approximated as ramps, and the tiles along ridges."""

    tiles: Tiles
    doubtful: Array
    ridges: Tiles


def ramps_of(tiles: Tiles) -> Ramps:
    """The tiles' function and density, divided into ramps."""
    ramps, rest, ridges = list[Tiles](), list[Tiles](), list[Tiles]()
    while len(tiles.sign):
        tiles = tiles.turned(np.greater(*(np.abs(g).sum(axis=(1, 2)) for g in _gradient(tiles))))
        turn, steady, lost = _turn(tiles)
        parallel = (turn <= MAX_TURN) & ~lost
        strips, parent = _with_monotone_sides(take(tiles, parallel))
        parts, crests, good = _unfolded(strips)
        failed = np.unique(parent[~good])
        parallel[np.flatnonzero(parallel)[failed]] = False
        ramps.append(take(parts, ~np.isin(np.append(parent, parent[crests]), failed)))
        kept = np.flatnonzero(~np.isin(parent[crests], failed))
        ridges.append(take(_crests(parts), kept + len(parent)))

        mass = np.abs(tiles.mass)
        again = ~parallel & ~lost & (mass > MIN_TILE_MASS)
        room = MAX_RAMPS - np.sum(~parallel) - sum(len(each.sign) for each in ramps + rest)
        again &= within_budget(mass, again, max(int(room), 0))
        rest.append(take(tiles, ~parallel & ~again))
        # In a narrower strip, contours have less room to turn, unless ∂g/∂s fades along it.
        tiles = take(tiles, again).turned(steady[again]).halved()
    good_ones, others = concatenated(ramps), concatenated(rest)
    falling = (good_ones.height[..., -1] - good_ones.height[..., 0]).sum(axis=1) < 0
    for values in good_ones[:2]:
        values[falling] = values[falling, :, ::-1]
    # A tile that is not a ramp is approximated by spreading its mass evenly over its range of g.
    low, high = others.height.min(axis=(1, 2)), others.height.max(axis=(1, 2))
    others.height[:] = (low[:, None] + (high - low)[:, None] * (TILE_NODES + 1) / 2)[:, None]
    others.density[:] = np.abs(others.mass)[:, None, None]
    doubtful = np.repeat([False, True], [len(good_ones.sign), len(others.sign)])
    return Ramps(concatenated([good_ones, others]), doubtful, concatenated(ridges))


def _gradient(tiles: Tiles) -> tuple[Array, Array]:
    height = tiles.height - tiles.height[:, :1, :1]
    return SLOPES @ height @ VALUES.T, VALUES @ height @ SLOPES.T


def _slope_error(tiles: Tiles) -> Array:
    rounding = TILE_SIZE**2 * EPS * np.abs(tiles.height).max(axis=(1, 2))
    return np.asarray(tiles.drift.max(axis=1) + rounding + TINY)


def _turn(tiles: Tiles) -> tuple[Array, Array, Array]:
    """Per tile: how the contours' slope varies; if ∂g/∂s is steady in s; if ∇g is lost in error."""
    by_t, by_s = _gradient(tiles)
    size, error = np.hypot(by_t, by_s), _slope_error(tiles)[:, None, None]
    usual = np.sum(by_t * np.sign(by_s), axis=(1, 2)) / np.abs(by_s).sum(axis=(1, 2))
    usual = np.nan_to_num(usual)[:, None, None]
    # The gradient's component across its mean direction in the tile, less its error.
    across = by_t - usual * by_s
    across = np.sign(across) * np.maximum(np.abs(across) - error, 0)
    slope = np.clip(np.nan_to_num(across / by_s), -10, 10) / (1 + np.abs(usual))
    along_t, along_s = (np.ptp(by_s, axis=axis).max(axis=1) for axis in (1, 2))
    steady = along_s < np.maximum(STEADY_SLOPE * np.abs(by_s).max(axis=(1, 2)), along_t)
    return np.ptp(slope, axis=(1, 2)), steady, np.asarray((size <= error).all(axis=(1, 2)))


def _turning_point(values: Array, error: Array) -> Array:
    """The first place at which each row of values turns by more than its error, or NaN."""
    values = values - values[:, :1]
    slopes = values @ SLOPES.T
    least = np.maximum(error, LEVEL_RTOL * np.abs(slopes).max(axis=1, initial=0))
    sure = np.abs(slopes) > least[:, None]
    sign, rows = np.sign(slopes) * sure, np.arange(len(values))
    first = sign[rows, sure.argmax(axis=1)]
    other = sign * first[:, None] < 0
    place, turns = np.full(len(values), np.nan), other.any(axis=1)
    if turns.any():
        lo, hi = PLACES[sure.argmax(axis=1)[turns]], PLACES[other.argmax(axis=1)[turns]]
        place[turns] = _zero_slope(values[turns], lo, hi, first[turns])
    return place


def _zero_slope(values: Array, lo: Array, hi: Array, first: Array) -> Array:
    """Where the slope of each row of values ceases to have the sign `first`."""
    series = chebder(TO_SERIES @ values.T)
    for _ in range(BISECTIONS):
        middle = (lo + hi) / 2
        before = chebval(middle, series, tensor=False) * first > 0
        lo, hi = np.where(before, middle, lo), np.where(before, hi, middle)
    return np.asarray((lo + hi) / 2)


def _with_monotone_sides(tiles: Tiles) -> tuple[Tiles, Array]:
    """Tiles cut across t wherever the side s = ±1 turns; and the tile from which each comes."""
    parent = np.arange(len(tiles.sign))
    for _ in range(MAX_TURNS):
        sides = (tiles.height @ VALUES[[0, -1]].T).swapaxes(1, 2).reshape(-1, TILE_SIZE)
        places = _turning_point(sides, np.repeat(_slope_error(tiles), 2)).reshape(-1, 2)
        place = np.fmin(*places.T)
        if not (turns := ~np.isnan(place)).any():
            break
        parts = take(tiles.turned(turns), turns).cut(place[turns, None])
        tiles = concatenated([take(tiles, ~turns), parts.turned()])
        parent = np.concatenate([parent[~turns], parent[turns], parent[turns]])
    return tiles, parent


def _unfolded(tiles: Tiles) -> tuple[Tiles, Array, Array]:
    """Tiles cut along a fold; the indices of those that had one; and where it is a level ridge.

    The part below a fold keeps the place of its tile, and the parts above follow the rest.
    """
    height, error = tiles.height - tiles.height[:, :1, :1], _slope_error(tiles)[:, None, None]
    slopes = height @ SLOPES.T
    sign = np.sign(slopes) * (np.abs(slopes) > error)
    folded = np.flatnonzero((sign.max(axis=(1, 2)) > 0) & (sign.min(axis=(1, 2)) < 0))
    good = np.ones(len(height), dtype=bool)
    if not len(folded):
        return tiles, folded, good
    first = np.sign((slopes[folded, :, 0] - slopes[folded, :, -1]).sum(axis=1))
    ends = np.ones(len(folded) * TILE_SIZE)
    lines = height[folded].reshape(-1, TILE_SIZE)
    place = _zero_slope(lines, -ends, ends, np.repeat(first, TILE_SIZE)).reshape(-1, TILE_SIZE)
    parts = take(tiles, folded).cut(place)
    once = sign[folded] * first[:, None, None] * (place[..., None] - PLACES) >= 0
    crest = _crests(parts).height[len(folded) :, :, 0]
    allowed = LEVEL_RTOL * np.ptp(height[folded], axis=(1, 2)) + 2 * error[folded, 0, 0]
    good[folded] = once.all(axis=(1, 2)) & (np.ptp(crest, axis=1) <= allowed)
    order = np.append(np.arange(len(height)), len(height) + len(folded) + np.arange(len(folded)))
    order[folded] = len(height) + np.arange(len(folded))
    return take(concatenated([tiles, parts]), order), folded, good


def _crests(tiles: Tiles) -> Tiles:
    """Tiles with only the heights along their side s = −1."""
    return tiles._replace(height=tiles.height @ VALUES[:1].T)
