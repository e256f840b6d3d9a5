"""Independent scrambles of the Sobol sequence, all at once and from any index.

scipy's engines give one scramble each, in order. A law takes hundreds, and returns to old points.
"""

import zlib

import numpy as np

from ..._numerics.arrays import Array
from ..._scipy import sobol_directions

#: The spread among so many scrambles gives the error.
SCRAMBLES = 16
BITS = 32


def generator(*purpose: object) -> np.random.Generator:
    """The fixed stream of random numbers for a purpose."""
    return np.random.default_rng(zlib.crc32(" ".join(map(str, purpose)).encode()))


class Sobol:
    """Points of the unit cube, under Matoušek's linear scramble and a digital shift.

    The first coordinates are the most even. They go to the rows that come first in `order`.
    """

    def __init__(
        self,
        dimension: int,
        random: np.random.Generator,
        order: Array | None = None,
        scrambles: int = SCRAMBLES,
    ) -> None:
        rank = slice(None) if order is None else np.argsort(order)
        plain = sobol_directions(dimension, BITS)[rank, None, :]
        noise = random.integers(2**BITS, size=(BITS + 1, dimension, scrambles, 1), dtype=np.uint32)
        self._shift = noise[BITS]
        self._directions = np.zeros((dimension, scrambles, BITS), dtype=np.uint32)
        for bit in range(BITS):
            own = np.uint32(1 << bit)
            self._directions ^= np.where(plain & own, own | (noise[bit] & (own - np.uint32(1))), 0)

    def block(self, start: int, size: int) -> Array:
        """`size` points of each scramble in turn, as columns. It is a power of 2 in `start`."""
        return shares(self.integers(start, size))

    def integers(self, start: int, size: int) -> Array:
        """The same, as the first BITS binary digits."""
        points = np.empty((*self._shift.shape[:2], size), dtype=np.uint32)
        points[..., :1] = self._shift
        for bit in range(BITS):
            if start >> bit & 1:
                points[..., 0] ^= self._directions[..., bit]
        for bit in range(size.bit_length() - 1):
            half = 1 << bit
            direction = self._directions[..., bit, None]
            np.bitwise_xor(points[..., :half], direction, out=points[..., half : 2 * half])
        return points.reshape(len(points), -1)


def shares(integers: Array) -> Array:
    """The points of the unit cube that have these binary digits."""
    u: Array = integers + 0.5
    u *= 2.0**-BITS
    return u


def standard_error(replicates: Array) -> Array:
    """That of the mean over the first axis."""
    return np.asarray(replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates)))
