"""Which kind of batch suits a family, and what is kept from one batch to the next."""

from collections.abc import Mapping, Sequence
from weakref import WeakKeyDictionary

import numpy as np
from scipy import stats

from .. import _scipy
from .._errors import ParameterError, UndefinedError
from .._family.family import Family
from .._family.mixture import MixtureSource
from .._family.scipy_source import PREFIX, ScipySource
from .._family.source import BASE_LOC, BASE_SCALE, LOC, SCALE
from .._laws.interface import EVERYWHERE
from .._numerics.arrays import SMALL, Array
from .._numerics.cache import Cache, lazy
from .folded.bases import Bases, OneBase, SameBases, ShapedBases
from .folded.batch import FoldedBatch
from .folded.folding import Folder
from .folded.formulas import ScipyFormulas
from .interface import Batch
from .listed import CountLists, ListedBatch, Lists, RowMap, SameLists
from .mixed import MixedBatch
from .one_law import OneLaw

# Size of the cache of batches. A frozen distribution asks for the same batch again and again.
BATCHES_PER_FAMILY = 1

_PLANS: "WeakKeyDictionary[Family, BatchPlan]" = WeakKeyDictionary()


def plan_of(family: Family) -> "BatchPlan":
    """The plan of a family, cached for as long as the family lives."""
    if (plan := _PLANS.get(family)) is None:
        # The plan gets a copy of the family, or it would keep its own weak key alive.
        plan = _PLANS[family] = _plan(Family(family.source, family.chain, family.root))
    return plan


def _plan(family: Family) -> "BatchPlan":
    source = family.source
    if isinstance(source, ScipySource):
        return ScipyPlan(family, source)
    if isinstance(source, MixtureSource) and not family.chain._conditions:
        renamed = {own for m in source.members for own in m.family.parameters if own not in m.names}
        if renamed.isdisjoint(family.chain._parameters):
            return MixturePlan(family, source)
    return BatchPlan(family)


class BatchPlan:
    """The default way to batch: rows must share one base law, but the map's shapes may vary."""

    def __init__(self, family: Family) -> None:
        self._family, self._chain = family, family.chain
        self._batches: Cache[Batch | None] = Cache(BATCHES_PER_FAMILY)
        self._bases: Cache[OneBase] = Cache(4)

    @lazy
    def uniform(self) -> tuple[str, ...]:
        """The parameters that must have one value in all rows of a batch."""
        return (*self._family.source.parameters, *self._folder.uniform)

    def kept_batch(self, columns: Sequence[Array]) -> Batch | None:
        """The batch at arrays of the shapes, loc and scale; None if there is none for them."""
        names = (*self._family.parameters, LOC, SCALE)
        key = tuple(column.tobytes() for column in columns)
        return self._batches.get(key, lambda: self.batch(dict(zip(names, columns, strict=True))))

    def batch(self, values: Mapping[str, Array]) -> Batch | None:
        """A new batch at arrays of the shapes, loc and scale by name; or None."""
        valid = (values[SCALE] > 0) & ~np.isnan(values[LOC])
        for name in self._chain._parameters:
            (lo, hi, integer), value = self._chain._bounds(name), values[name]
            valid &= np.isfinite(value) & (lo <= value) & (value <= hi)
            valid &= value % 1 == 0 if integer else True
        try:
            if all(is_uniform(values[name]) for name in self._family.parameters):
                law = self._family.law([float(values[n][0]) for n in self._family.parameters])
                return OneLaw(law, values[LOC], np.where(valid, values[SCALE], np.nan))
            return self._batch(values, valid)
        except (ParameterError, UndefinedError):
            return None

    def _batch(self, values: Mapping[str, Array], valid: Array) -> Batch | None:
        source = self._family.source
        if not all(is_uniform(values[name]) for name in source.parameters):
            return None
        given = {name: float(values[name][0]) for name in source.parameters}
        base = self._bases.get(tuple(given.values()), lambda: OneBase(source.law(given)))
        # A batch cannot warn, so if the base has known inaccuracies, compute each row unbatched.
        errors = base.law.errors()
        if errors.local or any(s.overall or s.least_log > np.log(SMALL) for s in errors.general):
            return None
        placed = {BASE_LOC: np.zeros(len(valid)), BASE_SCALE: np.ones(len(valid))}
        return self._of_law(base, {**values, **placed}, valid, EVERYWHERE)

    def _of_law(
        self, base: OneBase, values: Mapping[str, Array], valid: Array, domain: tuple[float, float]
    ) -> Batch | None:
        if not base.law.has_density:
            return self._listed(SameLists(base.law), values, valid, domain)
        if len(base.law.atoms.values):
            return None
        return self._folded(SameBases(base, len(valid)), values, valid, domain)

    def _folded(
        self, bases: Bases, values: Mapping[str, Array], valid: Array, domain: tuple[float, float]
    ) -> Batch:
        return FoldedBatch(self._folder, bases, values, valid & bases.valid, domain)

    def _listed(
        self, lists: Lists, values: Mapping[str, Array], valid: Array, domain: tuple[float, float]
    ) -> Batch | None:
        if not all(is_uniform(values[name]) for name in self._folder.uniform):
            return None
        return ListedBatch(lists, RowMap(self._chain, values, domain), valid & lists.valid)

    @lazy
    def _folder(self) -> Folder:
        return Folder(self._chain)


class ScipyPlan(BatchPlan):
    """The base's loc and scale vary freely, and so do its shapes if its formulas take arrays."""

    def __init__(self, family: Family, source: ScipySource) -> None:
        super().__init__(family)
        dist, self._source = source.dist, source
        own = _scipy.is_scipys_own(dist)
        self._counts = own and isinstance(dist, stats.rv_discrete) and not hasattr(dist, "xk")
        self._formulas = None
        if isinstance(dist, stats.rv_continuous):
            self._formulas = ScipyFormulas(dist, source.standard)

    @lazy
    def uniform(self) -> tuple[str, ...]:
        varied = self._counts or (self._formulas is not None and self._formulas.suffice)
        shapes = {PREFIX + name for name in self._source.shapes if not varied}
        return (*(n for n in self._source.parameters if n in shapes), *self._folder.uniform)

    def _batch(self, values: Mapping[str, Array], valid: Array) -> Batch | None:
        source, domain = self._source, self._source.domain or EVERYWHERE
        given = {name: value + np.zeros(len(valid)) for name, value in source.given(values).items()}
        loc, scale, shapes = given["loc"], given["scale"], [given[n] for n in source.shapes]
        valid = valid & np.isfinite(loc) & (scale > 0) & (scale < np.inf)
        values = {**values, BASE_LOC: loc, BASE_SCALE: scale}
        if self._counts:
            return self._listed(CountLists(source.dist, shapes, len(valid)), values, valid, domain)
        if not all(map(is_uniform, shapes)):
            bases = None if self._formulas is None else ShapedBases.of(self._formulas, shapes)
            return None if bases is None else self._folded(bases, values, valid, domain)
        first = tuple(float(shape[0]) for shape in shapes)
        if (law := source.standard(first)) is None:
            return None
        base = self._bases.get(first, lambda: OneBase(law, self._formulas, first))
        return self._of_law(base, values, valid, domain)


class MixturePlan(BatchPlan):
    """Each component goes through the map by a plan of its own."""

    def __init__(self, family: Family, source: MixtureSource) -> None:
        super().__init__(family)
        self._source = source
        self._plans = [_plan(member.family.then(family.chain)) for member in source.members]
        self._names = [dict(zip(m.family.parameters, m.names, strict=True)) for m in source.members]

    @lazy
    def uniform(self) -> tuple[str, ...]:
        pairs = zip(self._plans, self._names, strict=True)
        needed = {names.get(own, own) for plan, names in pairs for own in plan.uniform}
        return tuple(name for name in self._family.parameters if name in needed)

    def _batch(self, values: Mapping[str, Array], valid: Array) -> Batch | None:
        zeros = np.zeros(len(valid))
        named = {name: value + zeros for name, value in self._source._bound.items()} | {**values}
        batches = []
        for plan, names in zip(self._plans, self._names, strict=True):
            batch = plan.batch({**values, **{own: named[name] for own, name in names.items()}})
            if batch is None:
                return None
            batches.append(batch)
        return MixedBatch(batches, self._source.weights(named, zeros), valid)


def is_uniform(values: Array) -> bool:
    """Whether all the values are the same."""
    return bool((values == values[0]).all())
