"""The solution of a differential equation at a later time, as a function of several inputs."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._errors import FoldError, warn
from ..._numerics.arrays import Array
from ..._numerics.bounds import UNBOUNDED, Bounds
from ..._parallel import Session
from ..blackbox.box import accuracy_of
from ..blackbox.points import records, table_of
from ..ode.digits import CHECK_RTOL, atol_below, few_digits_share, with_least_atol
from ..ode.map import GLOBAL_ERROR, TIME, ODEMap
from ..ode.system import CallableSystem, System, TrajectoryError
from ..ode.trajectories import ATOL_PER_RTOL, Solutions, Trajectories
from .arguments import Arguments, arguments_of, check_spelling, check_taken
from .function import Function
from .sampler import finite_samples

# The promised relative error of a law from an ODE of several inputs.
TOLERANCE = 1e-5
# Trajectories for one law. Each is kept with all its steps, which often take 10 kB.
MAX_LAW_TRAJECTORIES = 2**14
# Block size for calls above that limit. They are random draws, so their solutions are not kept.
UNRECORDED_BLOCK = 4096
# A failed batch of optional trajectories is retried in RETRY_PARTS parts, up to MAX_FAILURES times.
RETRY_PARTS, MAX_FAILURES = 4, 12


@dataclass(frozen=True, eq=False)
class _OnRecords:
    """A user's function, whose last arguments come from records and from fixed parameters."""

    f: Callable[..., Any]
    arguments: Arguments
    fixed: Mapping[str, float] = field(default_factory=dict)

    def __call__(self, *args: Any) -> Any:
        *leading, x = args
        values = {name: x[name] for name in self.arguments.names if name not in self.fixed}
        return self.arguments.call(self.f, {**values, **self.fixed}, *leading)


class CallablePointSystem(CallableSystem):
    """``rhs(t, y, a, b)`` and ``y0(a, b)`` of several inputs. Each x is a record of them."""

    def __init__(
        self, rhs: _OnRecords, y0: Any, outputs: Sequence[Any], rows: int, inputs: Sequence[str]
    ) -> None:
        y0_names = y0.arguments.names if callable(y0) else ()
        super().__init__(rhs, y0, outputs, rows, rhs.arguments.names, y0_names)
        self._given, self._inputs = (rhs, y0, outputs), inputs
        self.used = tuple(dict.fromkeys(rhs.arguments.names + y0_names))
        free = [name for name in self.used if name not in (*inputs, *rhs.fixed)]
        self.bounds = dict.fromkeys(free, UNBOUNDED)

    def bind(self, values: Mapping[str, float]) -> "CallablePointSystem":
        (rhs, y0, outputs), fixed = self._given, {name: values[name] for name in self.bounds}
        y0 = replace(y0, fixed=fixed) if callable(y0) else y0
        return CallablePointSystem(replace(rhs, fixed=fixed), y0, outputs, self.rows, self._inputs)


class PointTrajectories(Trajectories):
    """Trajectories whose x are records."""

    def _explore(self, x: Array, t: float, session: Session) -> None:
        """Solve what can be solved cheaply. A batch fails as a whole, so it is tried in parts."""
        steps = self._extra_steps() if self._most_steps else self.settings.max_steps
        batches, failures = [x], 0
        while batches and failures < MAX_FAILURES:
            batch = batches.pop(0)
            try:
                self._solve(batch, t, session, steps)
            except TrajectoryError:
                failures, batch = failures + 1, batch[self._unsolved(batch.tolist(), t)]
                batches += np.array_split(batch, RETRY_PARTS) if len(batch) > 1 else []


class ODEFunction(Function):
    """The outputs of a system at a time t. If t is None, time is a free parameter."""

    costly, max_evaluations = True, MAX_LAW_TRAJECTORIES

    def __init__(self, ode: ODEMap, system: System, names: Sequence[str]) -> None:
        self.names, self._label, self._parallel = tuple(names), ode._label, ode._parallel
        self._t: Any = ode._t
        self._t0, self._settings = ode._t0, ode._settings
        self.rtol = GLOBAL_ERROR * ode._rtol
        self.accuracy = accuracy_of(TOLERANCE, self.rtol)
        self._solutions = Solutions(system, ode._t0, ode._settings, PointTrajectories)

    def __repr__(self) -> str:
        return f"ODEMap({self._label}{'' if self._t is None else f', t={self._t:g}'})"

    @property
    def parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self._solutions.system.bounds, *[TIME] * (self._t is None))

    def at(self, t: float | None) -> "ODEFunction":
        """The function at another time, on the same trajectories."""
        other = copy.copy(self)
        other._t = t
        return other

    def bind(self, values: Mapping[str, float]) -> "ODEFunction":
        bound = self.at(float(values[TIME]) if self._t is None else self._t)
        if not np.isfinite(bound._t):
            raise FoldError(f"t must be finite, not {bound._t}.")
        bound._solutions = self._solutions.bind(values)
        return bound

    def bounds(self, name: str) -> Bounds:
        return self._solutions.system.bounds.get(name) or super().bounds(name)

    @property
    def _store(self) -> Trajectories:
        return self._solutions.store(self._t)

    def values(self, x: Array) -> Array:
        points, store = records(x, self.names), self._store
        with self._parallel.session("trajectories") as session:
            if len(points) <= MAX_LAW_TRAJECTORIES:
                return store.outputs(points, self._t, session, strict=True)
            settings, rows = replace(store.settings, atol=store.atol), []
            for first in range(0, len(points), UNRECORDED_BLOCK):
                unrecorded = Trajectories(store.system, self._t0, settings)
                block = points[first : first + UNRECORDED_BLOCK]
                rows.append(unrecorded.outputs(block, self._t, session, strict=True))
            return np.hstack(rows)

    def attempt(self, x: Array) -> Array:
        with self._parallel.session("trajectories") as session:
            return self._store.outputs(records(x, self.names), self._t, session, strict=False)

    def prepare(self, x: Array) -> None:
        """Lower the default atol if an output has decayed towards it. Warn of too few digits."""
        y, store = self.values(x), self._store
        if store.atol is None or self._t == self._t0:
            return
        rtol, atol = self._settings.rtol, float(store.atol.min())
        share = few_digits_share(rtol)
        small = atol > ATOL_PER_RTOL * share * np.abs(y)
        if self._settings.atol is None and (small & (y != 0)).any():
            with suppress(TrajectoryError), self._parallel.session("trajectories") as session:
                if finer := self._finer_store(records(x, self.names), small, session):
                    self._solutions.add(self._t, finer)
                    y, atol = self.values(x), float(np.min(finer.atol))
        for row in y:
            low, median, high = np.quantile(row, [0.1, 0.5, 0.9])
            if 0 < share * (high - low) < rtol * abs(median) + atol:
                warn(
                    f"At t = {self._t:g} the output is near {median:.6g} and hardly depends on the "
                    "inputs. Its distribution has few correct digits. Choose an earlier time or a "
                    "smaller atol, or solve for the distance from that value."
                )

    def _finer_store(self, points: Array, small: Array, session: Session) -> Trajectories | None:
        """New trajectories with an atol below the `small` outputs, if that gives them digits."""
        store = self._store
        y, agrees = (rows[small] for rows in with_least_atol(store, points, self._t, session))
        if not (agrees.any() and (agrees | (y == 0)).all()):
            return None
        atol = atol_below(store, y[agrees])
        if atol[0] > np.min(store.atol) / CHECK_RTOL:
            return None
        return PointTrajectories(store.system, self._t0, replace(self._settings, atol=atol))

    def samples(self) -> tuple[Array, Array]:
        """The points whose trajectories have reached this time, and their outputs."""
        x = self._store.reached(self._t).reshape(-1, len(self.names))
        points = records(x.T, self.names)
        with self._parallel.session("trajectories") as session:
            y = self._store.outputs(points, self._t, session, strict=True)
        return finite_samples(table_of(points), y.T)


def ode_function(
    ode: ODEMap, names: tuple[str, ...], by_position: bool, outputs: int, alone: bool
) -> ODEFunction:
    """An `ODEMap` as a function of the named inputs. The map keeps it, and so its trajectories."""
    given = ode._outputs
    if len(given) != outputs and (ode._is_symbolic or len(given) > 1 or not callable(given[0])):
        hint = "Use JointTransform for several." if outputs == 1 else "Give a list as output=."
        raise FoldError(f"The ODEMap has {len(given)} output(s), but must give {outputs}. {hint}")
    system: System
    if ode._is_symbolic:
        from ..ode.symbolic import SymbolicPointSystem  # imports sympy

        system = SymbolicPointSystem(ode._equation, names, ode._t0)
    else:
        rhs, y0 = ode._equation
        if callable(y0):
            y0 = _OnRecords(y0, arguments_of(y0, names, by_position, optional=True))
        rhs = _OnRecords(rhs, arguments_of(rhs, names, by_position, leading=2, optional=True))
        system = CallablePointSystem(rhs, y0, given, outputs, names)
        if alone:
            check_taken("rhs and y0", system.used, names)
    check_spelling("The equation", system.used, names)
    if ode._t is None and TIME in (*names, *system.bounds):
        raise FoldError(f"{TIME} is the time, so no input or parameter may be named {TIME}.")
    key = names, by_position, outputs
    function: ODEFunction = ode._functions.pop(key, None) or ODEFunction(ode, system, names)
    ode._functions[key] = function
    return function.at(ode._t)
