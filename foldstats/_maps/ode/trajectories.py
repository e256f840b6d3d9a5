"""Every trajectory of a system that has been solved, so that none is solved twice."""

import threading
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._numerics.arrays import Array, quietly
from ..._numerics.cache import Cache
from ..._parallel import Session
from .integrate import advance
from .leg import Leg
from .limits import LEAST_ODE_RTOL, Settings
from .system import System, TrajectoryError

# Trajectories per batch. All take the steps of the hardest, and more would save no overhead.
MAX_BATCH = 512
# Into how many batches the work is divided among workers.
TASKS = 16
# Default max_step is the time span over this. Else steps from rest could jump over a pulse.
LEAST_STEPS = 50
# The default ratio atol / rtol, for a state of size 1: as small as rounding in the rates allows.
ATOL_PER_RTOL = 1e-4
# The far tails are explored outward, this many trajectories at a time, until a batch fails.
OUTWARD_BATCH = 36
# Optional work is abandoned after EXTRA_EFFORT × max(steps of the bulk, EXTRA_BASE) steps.
EXTRA_EFFORT, EXTRA_BASE = 10, 100
# Sets of parameter values whose trajectories are cached, to serve further times.
KEPT_SYSTEMS = 16


class Trajectories:
    """The solutions from one initial time, in one direction of time.

    Attributes
    ----------
    atol
        The absolute tolerance. If none is given, the first batch shows the scale for it.
    """

    def __init__(self, system: System, t0: float, settings: Settings) -> None:
        self.system, self._t0, self.settings = system, t0, settings
        self._rtol, self.atol = settings.rtol, settings.atol
        self._legs: dict[Any, list[tuple[Leg, int]]] = {}  # for each x: its legs and columns
        self._failed_at: dict[float, list[float]] = {}  # for each time: where exploring has failed
        self._most_steps, self._x_scale = 0, 0.0
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            legs = {x: list(legs) for x, legs in self._legs.items()}
            return self.__dict__ | {"_lock": None, "_legs": legs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    def with_settings(self, settings: Settings) -> "Trajectories":
        """An empty store for the same system with new settings, limited to `_extra_steps` steps."""
        return type(self)(self.system, self._t0, replace(settings, max_steps=self._extra_steps()))

    def _extra_steps(self) -> int:
        """The limit on steps for work that can be done without."""
        return min(EXTRA_EFFORT * max(self._most_steps, EXTRA_BASE), self.settings.max_steps)

    def reached(self, t: float) -> Array:
        """In order, every x whose trajectory is known as far as t."""
        with self._lock:
            return np.array(sorted(x for x in self._legs if self._leg_at(x, t)))

    @quietly
    def outputs(self, x: Array, t: float, session: Session, strict: bool) -> Array:
        """What the system observes at t. A failure is an error if `strict`, else NaN."""
        result, points = np.full((self.system.rows, len(x)), np.nan), x.tolist()
        try:
            if t == self._t0 and len(x):
                return self.system.observe(t, self.system.start(x)[self.system.kept], x)
            with self._lock:
                missing = np.unique(x[(x == x) & self._unsolved(points, t)])
                if strict:
                    self._solve(missing, t, session, self.settings.max_steps)
                else:
                    self._explore(missing, t, session)
                groups = defaultdict(list)
                for index, point in enumerate(points):
                    if place := self._leg_at(point, t):
                        groups[place[0]].append((index, place[1]))
            for leg, members in groups.items():
                at, columns = np.array(members).T
                kept = leg.at(self.system, t, columns, self._rtol)
                result[:, at] = self.system.observe(t, kept, x[at])
        except TrajectoryError:
            if strict:
                raise
        return result

    def _unsolved(self, points: list[Any], t: float) -> Array:
        return np.array([not self._leg_at(point, t) for point in points], dtype=bool)

    def _leg_at(self, x: Any, t: float) -> tuple[Leg, int] | None:
        for leg, column in self._legs.get(x, ()):
            if abs(leg.end - self._t0) >= abs(t - self._t0):
                return leg, column
        return None

    def _explore(self, x: Array, t: float, session: Session) -> None:
        """Solve what can be solved cheaply, from the known trajectories outward."""
        known, failed_at = self.reached(t), self._failed_at.setdefault(t, [-np.inf, np.inf])
        x = x[(x > failed_at[0]) & (x < failed_at[1])]
        lo, hi = (known[0], known[-1]) if len(known) else (0.0, 0.0)
        steps = self._extra_steps()
        with suppress(TrajectoryError):
            self._solve(x[(x >= lo) & (x <= hi)], t, session, steps)
        for side, points in enumerate([x[x < lo][::-1], x[x > hi]]):
            for first in range(0, len(points), OUTWARD_BATCH):
                batch = points[first : first + OUTWARD_BATCH]
                try:
                    self._solve(np.sort(batch), t, session, steps)
                except TrajectoryError:
                    failed_at[side] = batch[0]
                    break

    def _solve(self, x: Array, t: float, session: Session, max_steps: int) -> None:
        """Bring trajectories to t, each from wherever it has got to."""
        if not len(x):
            return
        legs = self._legs
        origins = np.array([legs[p][-1][0].end if p in legs else self._t0 for p in x.tolist()])
        # A batch of n is solved with rtol / √n, which must not fall below LEAST_ODE_RTOL.
        largest = int(np.clip((self._rtol / LEAST_ODE_RTOL) ** 2, 1, MAX_BATCH))
        tasks, jobs = 1 if session.serial else TASKS, []
        for origin in np.unique(origins):
            points = x[origins == origin]
            count = max(-(-len(points) // largest), min(tasks, len(points)))
            for part in np.array_split(points, count):
                jobs.append((part, float(origin), self._state(part, origin)))
        step = self.settings.max_step or abs(t - self._t0) / LEAST_STEPS
        atol = self._tolerances(jobs, t)
        settings = replace(self.settings, atol=atol, max_step=step, max_steps=max_steps)

        def keep(index: int, leg: Leg | TrajectoryError) -> bool:
            if isinstance(leg, TrajectoryError):
                return True
            for column, point in enumerate(jobs[index][0].tolist()):
                self._legs.setdefault(point, []).append((leg, column))
            if max_steps == self.settings.max_steps:
                self._most_steps = max(self._most_steps, leg.steps)
            return False

        sizes = [len(job[0]) for job in jobs]
        for outcome in session.map(partial(advance, self.system, settings, t), jobs, sizes, keep):
            if isinstance(outcome, TrajectoryError):
                raise outcome

    def _state(self, x: Array, origin: float) -> Array:
        if origin == self._t0:
            return self.system.start(x)
        ends = [self._legs[point][-1] for point in x.tolist()]
        return np.column_stack([leg.state[:, column] for leg, column in ends])

    def _tolerances(self, jobs: list[tuple[Array, float, Array]], t: float) -> Array:
        """The absolute tolerance of each component."""
        x, state = np.concatenate([job[0] for job in jobs]), np.hstack([job[2] for job in jobs])
        size = len(state) // (2 if self.system.sensitive else 1)
        if self.atol is None:
            scale = _typical(state[:size])
            scale = scale or _typical(self.system.rate(self._t0, state, x)[:size] * (t - self._t0))
            self.atol = np.array([ATOL_PER_RTOL * self._rtol * (scale or 1.0)])
        if len(self.atol) not in (1, size):
            raise TrajectoryError(f"atol has {len(self.atol)} entries, but the state has {size}.")
        atol = np.broadcast_to(self.atol, size)
        if not self.system.sensitive:
            return atol
        self._x_scale = self._x_scale or _typical((x - np.median(x))[None]) or 1.0
        return np.append(atol, atol / self._x_scale)


class Solutions:
    """A system's stores of trajectories, which the maps for all times t share."""

    def __init__(
        self, system: System, t0: float, settings: Settings, kind: type[Trajectories] = Trajectories
    ) -> None:
        self.system, self._t0, self._settings, self._kind = system, t0, settings, kind
        # Each store comes with the signed time from t0 up to which it may be used.
        self._stores = [(span, kind(system, t0, settings)) for span in (-np.inf, np.inf)]
        self._bound: Cache[Solutions] = Cache(KEPT_SYSTEMS)

    def store(self, t: float) -> Trajectories:
        """The latest store that was made for the time t or for one beyond it."""
        elapsed = t - self._t0
        return next(s for span, s in self._stores[::-1] if min(span, 0) <= elapsed <= max(span, 0))

    def add(self, t: float, store: Trajectories) -> None:
        """Use another store for the times from t0 to t."""
        self._stores.append((t - self._t0, store))

    def bind(self, values: Mapping[str, float]) -> "Solutions":
        """The solutions of the system with its parameters fixed."""
        if not (key := tuple(values[name] for name in self.system.bounds)):
            return self
        return self._bound.get(
            key, lambda: Solutions(self.system.bind(values), self._t0, self._settings, self._kind)
        )


def _typical(state: Array) -> float:
    """The median size of the columns that are finite and not zero, or 0."""
    sizes = np.abs(state).max(axis=0)
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    return float(np.median(sizes)) if len(sizes) else 0.0
