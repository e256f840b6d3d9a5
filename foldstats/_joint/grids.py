"""What a grid of samples in a box shows of g between them.

Grids have an axis for the outputs, one of four nodes for each input, and one for the boxes.
"""

import numpy as np

from .._numerics.arrays import Array
from . import matrices

NODES = 4
# Samples whose third difference is above this share of their range fit no parabola. If they are
# steep too, they straddle a jump or a pole, and g may reach so many ranges farther.
BROKEN_SHARE, BROKEN_REACH = 0.3, 1e6
# Samples lie along a line if they are this thin across it. g keeps within so many times that.
THIN, ACROSS_MARGIN = 0.05, 4


def _lines(grid: Array) -> list[Array]:
    """For each input, the samples along it: of shape (nodes, outputs, lines, boxes)."""
    inputs, lines = grid.ndim - 2, NODES ** (grid.ndim - 3)
    shape = NODES, len(grid), lines, grid.shape[-1]
    return [np.moveaxis(grid, 1 + j, 0).reshape(shape) for j in range(inputs)]


def rises(grid: Array) -> Array:
    """The differences between neighbours: of shape (outputs, inputs, differences, boxes)."""
    each = [np.concatenate(np.diff(line, axis=0), axis=1) for line in _lines(grid)]
    return np.stack(each, axis=1)


def kinked(grid: Array, least: Array) -> Array:
    """Mask of the boxes whose differences do not fall with their order, and exceed `least`."""
    sizes = [[np.abs(np.diff(s, k, 0)).max(axis=(0, 2)) for k in (2, 3)] for s in _lines(grid)]
    return np.asarray(np.any([third > second / 2 + least for second, third in sizes], axis=(0, 1)))


def overshoot(grid: Array, most: Array, usual: Array) -> tuple[Array, Array]:
    """How far g may rise above its greatest sample; and which outputs break along which inputs.

    `usual` is a range of g in a box that is no sign of a jump or a pole.
    """
    total, breaks = np.zeros(most.shape), []
    for line in _lines(grid):
        (a, b, c, d), top = line, line.max(axis=0)
        first, second = np.maximum(2 * b - a - c, 0), np.maximum(2 * c - b - d, 0)
        span = top - line.min(axis=0)
        broken = (span > usual[:, None]) & (np.abs(a - d + 3 * (c - b)) > BROKEN_SHARE * span)
        flattens = (a <= b) & (b <= c) & (c <= d) & (d - c < b - a)
        flattens |= (a >= b) & (b >= c) & (c >= d) & (a - b < c - d)
        # Beside a jump g is as calm as anywhere, and beside a pole it is not.
        calm = np.median(np.abs(np.diff(line, axis=0)), axis=0) < usual[:, None] / (NODES - 1)
        # A peak may hide where g bends down, but not where it falls ever faster, as to a pole.
        peaks = [
            np.maximum(a, b) + (b > c) * first / 2,
            np.maximum(b, c) + ((a < b) & (d < c)) * np.maximum(first, second) / 2,
            np.maximum(c, d) + (c > b) * second / 2,
            np.where(broken & ~flattens & ~calm, top + BROKEN_REACH * span, -np.inf),
        ]
        total += np.fmax(np.fmax.reduce(peaks, axis=(0, 2)) - most, 0)
        breaks.append(broken.any(axis=1))
    return total, np.stack(breaks, axis=1)


def slab(offsets: Array, scale: Array) -> tuple[Array, Array]:
    """For samples that lie along a line: directions across it, as rows, and how far they reach.

    Where several outputs jump together, the values fill only such a slab of their bounding box.
    """
    scaled = offsets / scale[:, None]
    size = np.abs(scaled).max(axis=(0, 1))
    scaled = np.nan_to_num(scaled / size)
    frame = np.linalg.eigh(np.einsum("ikn,jkn->nij", scaled, scaled))[1].transpose(2, 1, 0)
    across = np.abs(matrices.product(frame, scaled)).max(axis=1)
    return frame / scale, np.where(across < THIN, ACROSS_MARGIN * across * size, np.inf)
