"""The entry point: a family at rows of shapes, in batches where it can be and else law by law."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import ParameterError
from .._family.family import Family
from .._laws.interface import Law, Random
from .._numerics.arrays import BLOCK, Array, quietly
from .._numerics.cache import lazy
from .interface import Batch
from .one_law import OneLaw
from .plan import is_uniform, plan_of

#: A method of a batch: it takes the batch, some arrays with an entry for each point, and the rows.
Method = Callable[..., Array]

# A batch that needs a folding of its own is worth making for at least this many rows.
LEAST_ROWS = 4
# Rows with equal shapes of a black box get a batch of their own if there are this many.
SAMPLED_ROWS = 200
# Up to this many distinct rows each get their own law, which is cached and may have tables.
MAX_UNBATCHED_ROWS = 8


class Rows:
    """The laws of loc + scale · Y, for rows of values of a family's shapes.

    Each method takes flat arrays with an entry for each point, and `row`, the row of each point. By
    default point i has row i. The result is NaN where the row has no law. Construction is cheap.

    Parameters
    ----------
    shapes
        A flat array or one number for each shape: by name, or in the family's order.
    loc, scale
        Each a flat array or one number.
    most_laws
        The most laws that a call builds for points where a batch gives NaN. The rest stay NaN.
    batched
        False takes every row by its own law.
    """

    def __init__(
        self,
        family: Family,
        shapes: Mapping[str, Any] | Sequence[Any],
        loc: Any = 0.0,
        scale: Any = 1.0,
        *,
        most_laws: float = np.inf,
        batched: bool = True,
    ) -> None:
        given = [shapes[name] for name in family.shapes] if isinstance(shapes, Mapping) else shapes
        columns = (np.atleast_1d(np.asarray(one, dtype=float)) for one in (*given, loc, scale))
        *self._shapes, self._loc, self._scale = np.broadcast_arrays(*columns)
        self._family, self._most_laws, self._batched = family, most_laws, batched
        self.size = len(self._loc)

    def log_pmf(self, y: Array, row: Array | None = None, reach: Array | float = 0.0) -> Array:
        """log P(Y = y), with y moved onto any point mass that lies within `reach`."""

        def log_pmf(batch: Batch, y: Array, reach: Array, row: Array) -> Array:
            if reach.any():
                atom = batch.nearest_atom(y, row)
                y = np.where(np.abs(atom - y) <= reach, atom, y)
            return batch.pmf(y, row, True)

        return self.map(log_pmf, row, y, reach + 0 * y)

    def log_tail(self, y: Array, upper: bool, row: Array | None = None) -> Array:
        """log P(Y > y) if `upper`, else log P(Y ≤ y)."""
        return self.map(lambda batch, y, row: batch.tail(y, row, upper, True), row, y)

    def continuous_tail(self, y: Array, upper: bool, row: Array | None = None) -> Array:
        """The integral of the density above or below y. The two sum to 1 less the point masses."""
        return self.map(lambda batch, y, row: batch.continuous_tail(y, row, upper), row, y)

    def log_mass(self, low: Array, high: Array, row: Array | None = None) -> Array:
        """log P(low < Y ≤ high). Either end may be infinite."""
        return self.map(lambda batch, *args: batch.log_mass(*args), row, low, high)

    def log_with_noise(
        self, y: Array, noise: Law, upper: bool | None = None, row: Array | None = None
    ) -> Array:
        """The log density of Y plus an independent noise; or if `upper` is given, a log tail."""
        return self.map(lambda batch, y, row: batch.log_with_noise(y, row, noise, upper), row, y)

    def distance(self, y: Array, row: Array | None = None) -> Array:
        """How far y is from the values that the bulk of its row takes."""
        return self.map(lambda batch, y, row: batch.distance(y, row), row, y)

    def quantile(self, p: Array, upper: bool, row: Array | None = None) -> Array:
        """The isf if `upper`, else the ppf."""
        return self.map(lambda batch, p, row: batch.quantile(p, row, upper), row, p)

    def sample(self, random: Random, row: Array | None = None) -> Array:
        """A draw for each point."""
        row = np.arange(self.size) if row is None else row
        y = self.map(lambda batch, row: batch.sample(row, random), row, retry=False)
        if len(rest := np.flatnonzero(np.isnan(y))):
            p = np.maximum(random.random(len(rest)), 2.0**-54)
            y[rest] = self.quantile(p, False, row[rest])
        return y

    @quietly
    def check(self) -> None:
        """Raise the error of a row on which g is undefined, if a batch can point to one."""
        for block in self._blocks:
            if (batch := self._batch(block)) is not None:
                has_law = np.where(batch.valid, batch.has_law(np.arange(len(block))), 1)
                if has_law[worst := np.argmin(np.nan_to_num(has_law, nan=0.5))] != 1:
                    with suppress(ParameterError):
                        self._family.law([float(shape[block[worst]]) for shape in self._shapes])

    @quietly
    def map(self, method: Method, row: Array | None, *arrays: Array, retry: bool = True) -> Array:
        """Any method of a `Batch`, with each point sent to the batch or the law of its row.

        Unless `retry`, a batch's NaN stands in the rows that are known to have a law.
        """
        if row is None:
            row = np.arange(len(arrays[0]) if arrays else self.size) % self.size
        result, (block, place) = np.full(len(row), np.nan), self._places
        todo = np.ones(len(row), dtype=bool)
        for array in arrays:
            todo &= ~np.isnan(array)
        for label, at in groups(np.where(todo, block[row], -1)) if self._blocks else ():
            if label >= 0 and (batch := self._batch(self._blocks[label])) is not None:
                for part in np.split(at, range(2 * BLOCK, len(at), 2 * BLOCK)):
                    local = place[row[part]]
                    result[part] = found = method(batch, *(a[part] for a in arrays), local)
                    todo[part] = left = np.isnan(found)
                    if left.any():
                        has_law = batch.has_law(local[left])
                        todo[part[left]] = np.isnan(has_law) | (has_law == 1) & retry
        if len(rest := np.flatnonzero(todo)):
            for law, at in self._laws(row[rest]):
                at = rest[at]
                one = OneLaw(law, self._loc, self._scale)
                result[at] = method(one, *(array[at] for array in arrays), row[at])
        return result

    def _laws(self, row: Array) -> Iterator[tuple[Law, Array]]:
        """Yield each distinct law of these rows, with the indices into `row` that have it."""
        wanted = np.zeros(self.size, dtype=bool)
        wanted[row] = True
        rows, labels = np.flatnonzero(wanted & (self._scale > 0)), np.full(self.size, -1)
        columns = [shape[rows] for shape in self._shapes]
        if self._family.chain._costly:
            # Largest |shape| first: an ODE solved to the latest time is reused for earlier ones.
            columns = [key for column in columns for key in (-np.abs(column), column)]
        labels[rows] = labels_of(columns, len(rows))
        for count, (label, at) in enumerate(groups(labels[row])):
            if count >= self._most_laws:
                return
            values = [float(shape[row[at[0]]]) for shape in self._shapes]
            if label >= 0 and (law := self._family.valid(values)):
                yield law, at

    @lazy
    def _blocks(self) -> list[Array]:
        """The rows of each batch. They agree in the parameters that a batch cannot vary."""
        if not (self._batched and self.size):
            return []
        named = dict(zip(self._family.parameters, self._shapes, strict=True))
        uniform = {name: named.pop(name) for name in dict.fromkeys(plan_of(self._family).uniform)}
        labels = labels_of([*uniform.values()], self.size)
        sizes = np.bincount(labels)[labels]
        alone = (sizes < LEAST_ROWS) & labels.any() | all(map(is_uniform, named.values()))
        labels[alone] = -1
        if len(few := np.flatnonzero(sizes < SAMPLED_ROWS)) > MAX_UNBATCHED_ROWS:
            labels[few] = self._sampled_together(few, uniform, labels)
        parts = (np.array_split(at, -(-len(at) // BLOCK)) for k, at in groups(labels) if k >= 0)
        return [block for blocks in parts for block in blocks]

    def _sampled_together(self, rows: Array, uniform: Mapping[str, Array], labels: Array) -> Array:
        """Labels for `rows`, merged if one batch can sample a black box at all their shapes."""
        own = self._family.chain._parameters
        rest = labels_of([uniform[name][rows] for name in uniform if name not in own], len(rows))
        trial = rows[rest == np.argmax(np.bincount(rest))]
        trial = trial[:: len(trial) // MAX_UNBATCHED_ROWS + 1]
        if all(is_uniform(uniform[name][trial]) for name in uniform):
            return np.asarray(labels[rows])
        batch = self._batch(trial)
        if batch is None or not (batch.has_law(np.arange(len(trial))) == 1).any():
            return np.asarray(labels[rows])
        return np.where(np.bincount(rest)[rest] < LEAST_ROWS, -1, rest + self.size)

    @lazy
    def _places(self) -> Array:
        """For each row: its block or −1, and its index in the block."""
        places = np.full((2, self.size), -1)
        for label, rows in enumerate(self._blocks):
            places[0, rows], places[1, rows] = label, np.arange(len(rows))
        return places

    def _batch(self, rows: Array) -> Batch | None:
        columns = [column[rows] for column in (*self._shapes, self._loc, self._scale)]
        return plan_of(self._family).kept_batch(columns)


def are_many(shapes: Sequence[Any]) -> bool:
    """Whether shapes broadcast to more than a few distinct rows."""
    if all(isinstance(shape, float) for shape in shapes):
        return False
    columns = np.broadcast_arrays(*shapes)
    # A subsample usually shows enough distinct rows, and saves a sort.
    samples = (c.flat[:: c.size // (8 * MAX_UNBATCHED_ROWS) + 1].tolist() for c in columns)
    if len(set(zip(*samples, strict=True))) > MAX_UNBATCHED_ROWS:
        return True
    labels = labels_of([column.ravel() for column in columns], columns[0].size)
    return bool(labels.max(initial=0) >= MAX_UNBATCHED_ROWS)


def labels_of(columns: Sequence[Array], count: int) -> Array:
    """A number for each row of some columns, shared by equal rows, in lexicographic order."""
    labels = np.zeros(count, dtype=int)
    for column in columns:
        if (column != column[:1]).any():
            distinct, rank = np.unique(column, return_inverse=True)
            labels = np.unique(labels * len(distinct) + rank, return_inverse=True)[1]
    return labels


def groups(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each label, in increasing order, and the indices that have it."""
    if len(labels) and is_uniform(labels):
        yield int(labels[0]), np.arange(len(labels))
    elif len(labels):
        order = np.argsort(labels, kind="stable")
        for at in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            yield int(labels[at[0]]), at
