"""A composition of maps, split into monotone pieces in the variable of the first."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from .._expression.calculus import derivative
from .._expression.graph import Node, X, substitute, walk
from .._expression.periods import period_of
from .._expression.program import value_of
from .._folding.compose import compose, image, too_many_branches
from .._folding.curve import Region
from .._folding.heights import clip, mark, sharpen
from .._folding.pieces import MAX_PIECES, Pieces, Status
from .._folding.unfolding import Unfolding
from .._numerics.arrays import HUGE, Array
from .._numerics.bounds import Bounds, narrowest
from .map import Map

# A chain of more stages than this does not follow a part that has less than this mass.
VERY_LONG_CHAIN, STRAGGLING_MASS = 400, 1e-60
# A piece has settled if its values differ by less than this.
SETTLED_RTOL = 1e-6
# Above this count of pieces, their growth in one step is extrapolated to the remaining steps.
SETTLED_PIECES = 2000
# Leading stages in which a period is sought. The formula of more would be too large.
MAX_PERIODIC_STAGE = 8
# Sampled pieces serve another base unless it has this much mass in one cell of the first.
CROWDED_MASS = 0.5

_ARITHMETIC = "add", "subtract", "multiply", "divide"


class _Folded(NamedTuple):
    region: Region
    unfolding: Unfolding

    def serves(self, region: Region) -> bool:
        """Whether these pieces, found for an earlier region, can be reused for `region`."""
        pieces, (lo, hi) = self.unfolding.pieces, region.nodes[[0, -1]]
        if np.array_equal(region.nodes, self.region.nodes) and region.ends == self.region.ends:
            return True
        if not pieces.evidence.proved:
            # A far narrower base could fall between the samples that were placed for the first.
            cdf = np.append(0, np.cumsum(region.mass))
            passed = np.interp(self.region.nodes, region.nodes, cdf)
            if (np.diff(passed) > np.maximum(CROWDED_MASS, 2 * self.region.mass)).any():
                return False
        wanted = (pieces.x[:, 1] > lo) & (pieces.x[:, 0] < hi)
        return bool(
            self.region.ends[0] <= region.ends[0]
            and region.ends[1] <= self.region.ends[1]
            and (region.far or self.region.negligible <= region.negligible)
            and not (pieces.status[wanted] == Status.UNRESOLVED).any()
            and len(pieces) <= 8 * np.count_nonzero(wanted) + 16
        )


class Chain(Map):
    """Maps applied in turn. A chain shares its cached pieces with the chains that extend it."""

    _unfolding = Unfolding

    def __init__(self, maps: Iterable[Map], memory: Iterable[dict[bool, _Folded]] = ()) -> None:
        self.stages = tuple(stage for one in maps for stage in one._stages())
        self._memory = [*memory]
        self._memory += [{} for _ in self.stages[len(self._memory) :]]
        distinct = dict.fromkeys(self.stages)
        self._parameters = tuple(dict.fromkeys(n for stage in distinct for n in stage._parameters))
        self._accuracy = max(stage._accuracy for stage in distinct)
        self._costly = any(stage._costly for stage in distinct)

    def __reduce__(self) -> tuple[Any, ...]:
        return Chain, (self.stages,)

    def __repr__(self) -> str:
        runs: list[list[Map]] = []
        for stage in self.stages:
            if runs and runs[-1][0] is stage:
                runs[-1].append(stage)
            else:
                runs.append([stage])
        return " then ".join(
            f"IteratedMap({run[0]!r}, {len(run)})" if run[1:] else repr(run[0]) for run in runs
        )

    def then(self, following: Map) -> "Chain":
        """This chain with one more map."""
        if following._formula() is X:
            return self
        if self._is_identity:
            return Chain([following])
        return Chain([self, following], self._memory)

    def first(self, count: int) -> "Chain":
        """The first stages of this chain."""
        return Chain(self.stages[:count], self._memory[:count])

    @property
    def _is_identity(self) -> bool:
        return len(self.stages) == 1 and self._formula() is X

    @property
    def _conditions(self) -> int:
        """The number of stages up to and including the last truncation, or 0."""
        voids = [stage._void for stage in self.stages[::-1]]
        return len(voids) - voids.index(Status.EXCLUDED) if Status.EXCLUDED in voids else 0

    def _with_pieces(self, count: int, pieces: Pieces) -> "Chain":
        """This chain, with pieces for its first stages that will serve every region."""
        return Chain([_Given(self.first(count), pieces), *self.stages[count:]])

    @classmethod
    def _like(cls, chain: "Chain") -> Self:
        """A copy of `chain` in this class, sharing the cached pieces of all but the last stage."""
        return cls(chain.stages, chain._memory[:-1])

    def _stages(self) -> tuple[Map, ...]:
        return self.stages

    def _values(self, x: Array) -> Array:
        for stage in self.stages:
            x = stage._values(x)
        return x

    def _outcomes(self, x: Array) -> tuple[Array, Array]:
        """The values, and the mask of the points that are conditioned away."""
        excluded = np.zeros(len(x), dtype=bool)
        for stage in self.stages:
            live = np.flatnonzero(~np.isnan(x))
            x = np.array(x, dtype=float)
            x[live] = stage._values(x[live])
            excluded[live] = np.isnan(x[live]) & (stage._void == Status.EXCLUDED)
        return x, excluded

    def _bind(self, values: Mapping[str, float]) -> "Chain":
        if not self._parameters:
            return self
        bound = {stage: stage._bind(values) for stage in dict.fromkeys(self.stages)}
        fixed = [bool(stage._parameters) for stage in self.stages].index(True)
        return Chain([bound[stage] for stage in self.stages], self._memory[:fixed])

    def _bounds(self, name: str) -> Bounds:
        return narrowest(*(stage._bounds(name) for stage in set(self.stages)))

    def _formula(self) -> Node | None:
        node = X
        for stage in self.stages:
            if (formula := stage._formula()) is None:
                return None
            node = substitute(formula, {X: node})
        return node

    def period(self) -> float | None:
        """A period of the chain, if its leading formulas show one."""
        return _period(tuple(stage._formula() for stage in self.stages[:MAX_PERIODIC_STAGE]))

    def loc_and_scale(self) -> tuple[float, float] | None:
        """a and b, if the chain is plainly a + b·x with b ≠ 0."""
        if self._conditions or (node := self._formula()) is None:
            return None
        is_rational = all(one is X or one.constant or one.op in _ARITHMETIC for one in walk([node]))
        if not (is_rational and (slope := derivative(node)).constant):
            return None
        loc, scale = float(self._values(np.zeros(1))[0]), float(value_of(slope))
        return (loc, scale) if scale and np.isfinite(loc + scale) else None

    def _pieces(self, region: Region) -> Pieces:
        return clip(self.inverse(region).pieces, *region.ends)

    def inverse(self, region: Region) -> Unfolding:
        """The unfolding of the chain on pieces that cover the region, and perhaps more."""
        known = [memory.get(region.far) for memory in self._memory]
        if (whole := known[-1]) is not None:
            if whole.serves(region):
                return whole.unfolding
            region = self._next_region(region)
        pieces, done = None, 0
        for count in range(len(self.stages) - 1, 0, -1):
            if (part := known[count - 1]) is not None and part.serves(region):
                pieces, done = clip(part.unfolding.pieces, *region.ends), count
                break
        for k, stage in enumerate(self.stages[done:], done):
            if pieces is None:
                pieces = stage._pieces(region)
            else:
                before, outer = len(pieces), image(pieces, region)
                found = None if outer is None else stage._pieces(outer)
                pieces = compose(pieces, found, stage._values, stage._void, region)
                if len(self.stages) > VERY_LONG_CHAIN:
                    pieces = _without_stragglers(pieces, region)
                steps_left = self.stages[k + 1 :].count(stage) if before > SETTLED_PIECES else 0
                if steps_left and steps_left * np.log(len(pieces) / before) > np.log(
                    MAX_PIECES / len(pieces)
                ):
                    raise too_many_branches()
        assert pieces is not None
        unfolding = self._unfolding(sharpen(pieces) if self.stages[1:] else pieces, self._accuracy)
        self._memory[-1][region.far] = _Folded(region, unfolding)
        return unfolding

    def _next_region(self, region: Region) -> Region:
        """The region on which to find pieces when the cached pieces do not serve `region`."""
        return region


def _without_stragglers(pieces: Pieces, region: Region) -> Pieces:
    """If next to all the mass has settled on a few values, the rest is left unresolved.

    What lingers at a repelling fixed point would make each step dearer than the last.
    """
    moving = pieces.sloped & (pieces.high - pieces.low > SETTLED_RTOL * np.abs(pieces.high))
    lo, hi = pieces.x[moving].T
    is_few = (lo >= region.nodes[0]).all() and (hi <= region.nodes[-1]).all()
    if moving.any() and is_few and region.weigh(lo, hi).sum() < STRAGGLING_MASS:
        return mark(pieces, moving, Status.UNRESOLVED)
    return pieces


class MovingChain(Chain):
    """The chain of a family whose base has free parameters, and so moves from call to call."""

    def _next_region(self, region: Region) -> Region:
        lo, hi = region.nodes[[0, -1]]
        if max(-lo, hi) >= HUGE / 4 or any(stage._formula() is None for stage in self.stages):
            return region
        nodes = np.concatenate([[2 * lo - hi], region.nodes, [2 * hi - lo]])
        ends = min(region.ends[0], nodes[0]), max(region.ends[1], nodes[-1])
        return replace(region, nodes=nodes, mass=np.pad(region.mass, 1), ends=ends)


class _Given(Map):
    """A chain whose pieces have been found."""

    def __init__(self, chain: Chain, pieces: Pieces) -> None:
        self._chain, self._found, self._accuracy = chain, pieces, chain._accuracy

    def _values(self, x: Array) -> Array:
        return self._chain._values(x)

    def _pieces(self, region: Region) -> Pieces:
        return replace(clip(self._found, *region.ends), nodes=region.nodes)


@lru_cache(maxsize=64)
def _period(formulas: tuple[Node | None, ...]) -> float | None:
    """A period of the composed formulas, or None. Cached: a growing chain repeats the call."""
    node = X
    for formula in formulas:
        if formula is None:
            break
        if period := period_of(node := substitute(formula, {X: node})):
            return period
    return None
