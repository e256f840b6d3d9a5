"""A Python function of several inputs."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from ..._numerics.cache import Cache
from ..._numerics.work import unlimited
from ..._parallel import Parallel
from ..blackbox.box import accuracy_of
from ..blackbox.calling import OutputCountError, name_of, real
from ..blackbox.map import MAX_RECORDED_CALL
from ..blackbox.points import records
from .arguments import Arguments
from .function import Function
from .sampler import PointSampler, finite_samples

# The promised relative error of a law from a Python function of several inputs.
FUNCTION_TOLERANCE = 1e-6
# Evaluations for one law: of a function called point by point, and of a slower one.
MAX_SCALAR_EVALUATIONS, MAX_WORKERS_EVALUATIONS = 2**18, 2**15
# Sets of parameter values whose samples are cached.
KEPT_BINDINGS = 16


@dataclass(frozen=True, eq=False)
class RecordFunction:
    """A user's function on a record, or on an array of them. The outputs are on the last axis.

    If the function returns a dict, they are its entries at `keys`.
    """

    f: Callable[..., Any]
    arguments: Arguments
    names: tuple[str, ...]
    outputs: int
    fixed: Mapping[str, float] = field(default_factory=dict)
    keys: tuple[str, ...] = ()

    def __call__(self, x: Any) -> Any:
        if x.shape:
            return self._on_arrays(x)
        values = dict(zip(self.names, map(np.float64, x.item()), strict=True), **self.fixed)
        try:
            result = self._call(values)
        except OverflowError:  # it has no sign, so nothing is known of the value
            return [np.nan] * self.outputs
        if self.outputs == 1:
            return result
        entries = np.ravel(result)
        if len(entries) != self.outputs:
            raise OutputCountError(f"returned {len(entries)} value(s), not {self.outputs}")
        return entries

    def _call(self, values: Mapping[str, Any]) -> Any:
        result = self.arguments.call(self.f, values)
        if not self.keys:
            return result
        entries = np.broadcast_arrays(*(result[key] for key in self.keys))
        return entries if self.outputs > 1 else entries[0]

    def _on_arrays(self, x: Array) -> Array:
        # With as many points as outputs, the rows of a result could not be told from its columns.
        padded = np.append(x, x[:1]) if len(x) == self.outputs > 1 else x
        return self.on_rows([padded[name] for name in self.names])[: len(x)]

    def on_rows(self, rows: Sequence[Array] | Array) -> Array:
        """One call, on a row of values for each input. The function gets copies of them."""
        columns = {name: row.copy() for name, row in zip(self.names, rows, strict=True)}
        result = self._call({**columns, **self.fixed})
        shape = len(rows[0]), self.outputs
        if np.shape(result) == shape:
            return real(result, shape)
        if np.shape(result) == shape[::-1]:
            return np.transpose([real(row, shape[:1]) for row in result])
        if self.outputs > 1:
            raise OutputCountError(f"returned an array of shape {np.shape(result)}")
        return real(result, shape[:1])[:, None]


class CallableFunction(Function):
    """A function that can only be called, on arrays or on numbers."""

    def __init__(self, f: RecordFunction, rtol: float, parallel: Parallel) -> None:
        self._f, self.rtol, self._parallel, self.names = f, rtol, parallel, f.names
        self.parameters = tuple(a for a in f.arguments.names if a not in (*f.names, *f.fixed))
        self.accuracy = accuracy_of(FUNCTION_TOLERANCE, rtol)
        self._sampler = PointSampler(f, name_of(f.f), rtol, len(f.names), f.outputs)
        self._bound: Cache[CallableFunction] = Cache(KEPT_BINDINGS)

    def __repr__(self) -> str:
        return f"{name_of(self._f.f)}({', '.join(self._f.arguments.names)})"

    @property
    def costly(self) -> bool:  # type: ignore[override]
        sampler = self._sampler
        return sampler.vectorised is False or sampler.is_slow or not self._parallel.serial

    @property
    def max_evaluations(self) -> int:  # type: ignore[override]
        if self._sampler.is_slow or not self._parallel.serial:
            return MAX_WORKERS_EVALUATIONS
        return MAX_SCALAR_EVALUATIONS if self.costly else Function.max_evaluations

    def values(self, x: Array) -> Array:
        return self._values(x, strict=True)

    def attempt(self, x: Array) -> Array:
        return self._values(x, strict=False)

    def unrecorded(self, x: Array, strict: bool = False) -> Array:
        if self._sampler.vectorised and not self.costly and x.shape[1] > self._f.outputs:
            # If the call fails, the way below finds the points at which it does.
            with suppress(Exception), unlimited():
                return self._f.on_rows(x).T
        return self._values(x, strict)

    def _values(self, x: Array, strict: bool) -> Array:
        points, sampler = records(x, self.names), self._sampler
        with self._parallel.session("values") as session:
            if len(points) > MAX_RECORDED_CALL and sampler.vectorised is None:
                sampler(points[:: len(points) // 8], session, strict)
            if len(points) > MAX_RECORDED_CALL and sampler.vectorised and not self.costly:
                return sampler.unrecorded(points, strict).T
            return sampler(points, session, strict).T

    def samples(self) -> tuple[Array, Array]:
        """The points so far, with a column for each input, and their values."""
        return finite_samples(*self._sampler.store.samples())

    def bind(self, values: Mapping[str, float]) -> "CallableFunction":
        if not self.parameters:
            return self
        fixed = {name: values[name] for name in self.parameters}
        return self._bound.get(
            tuple(fixed.values()),
            lambda: CallableFunction(replace(self._f, fixed=fixed), self.rtol, self._parallel),
        )
