"""What a fit keeps from one set of parameters to the next: the roots at its data."""

from collections.abc import Iterator

import numpy as np

from ..._family.family import Family
from ..._folding.ends import Roots
from ..._folding.pieces import Pieces
from ..._folding.unfolding import Unfolding
from ..._maps.chain import Chain, MovingChain
from ..._numerics.arrays import Array

# Two calls' roots are kept, up to this many each.
MAX_KEPT = 1_000_000


class _KeptRoots(Unfolding):
    def __init__(self, pieces: Pieces, accuracy: float) -> None:
        super().__init__(pieces, accuracy)
        self._kept: list[tuple[Array, Array, list[Roots]]] = []

    def eta(self, y: Array, dy: Array) -> Iterator[Roots]:
        for known_y, known_dy, blocks in self._kept:
            if np.array_equal(known_y, y) and np.array_equal(known_dy, dy):
                return iter(blocks)
        if len(y) * self.coverage.max(initial=1) > MAX_KEPT:
            return super().eta(y, dy)
        # A fit probes at a few points between its calls on the data, which must outlast those.
        larger = [kept for kept in self._kept if len(kept[0]) > len(y)]
        blocks = list(super().eta(y, dy))
        self._kept = [*larger[:1], (y.copy(), dy.copy(), blocks)]
        return iter(blocks)


class _FittedChain(MovingChain):
    _unfolding = _KeptRoots


class FittedFamily(Family):
    """A fit's own copy of a family. It leaves the user's cache, and its warnings, as they are."""

    def _kept(self, chain: Chain) -> Chain:
        return _FittedChain._like(chain)
