"""Cached evaluation of a user's function, by workers if there are any."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._numerics.arrays import Array, probes
from ..._parallel import Session
from .calling import Outcome, call, reraise
from .store import SampleStore

# Into how many tasks a batch is divided among workers: enough to fill a cluster with single slow
# calls, and fewer for a function that takes arrays.
SCALAR_TASKS, VECTOR_TASKS = 256, 32
# An OverflowError has no sign. Next to a value this large it means that g itself is infinite.
NEARLY_INFINITE = 1e30
# A function is slow if it spends this work on each of so many values or more.
SLOW_WORK, TELLING_CALL = 1e4, 16


class MapSampler:
    """A function whose values are cached, even if a call fails or is interrupted.

    Attributes
    ----------
    store
        The values so far.
    vectorised
        Whether the function takes arrays, or None before that is known.
    is_slow
        Whether it is known to be slow even so.
    """

    def __init__(self, f: Callable[[Any], Any], name: str, rtol: float) -> None:
        self._name = name
        self.store: Any = SampleStore()
        self._failures: set[Any] = set()
        self.vectorised: bool | None = None
        self.is_slow = False
        self._call = partial(call, f, rtol=rtol)

    def __call__(self, x: Array, session: Session, strict: bool) -> Array:
        """The values at flat x. A failure is an error if `strict`, and otherwise NaN."""
        with self.store.lock:
            y, missing = self.store.find(x)
            if len(missing):
                self._compute(np.unique(x[missing]), session, strict)
                y[missing] = self.store.find(x[missing])[0]
        return np.asarray(y)

    def unrecorded(self, x: Array, strict: bool = True) -> Array:
        """The values at flat x, for points too many and too cheap to be worth keeping."""
        outcome = self._call(x, self.vectorised, strict)
        self.vectorised = outcome.vectorised
        for index, error in outcome.errors.items():
            if strict or not isinstance(error, Exception):
                reraise(self._name, x[index], error)
        return outcome.values

    def failed(self, x: Array) -> Array:
        """Mask of the points at which the function has failed."""
        with self.store.lock:
            return np.isin(x, list(self._failures))

    def _compute(self, x: Array, session: Session, strict: bool) -> None:
        if self._failures and not strict:
            x = x[~self.failed(x)]
        if self.vectorised is None and len(self._divide(x, session)) > 1:
            # Learning whether f takes arrays costs extra calls, so one task does it for all.
            first = probes(len(x))
            self._run([x[first]], session, strict)
            x = np.delete(x, first)
        self._run(self._divide(x, session), session, strict)

    def _run(self, tasks: list[Array], session: Session, strict: bool) -> None:
        finished: list[tuple[Array, Array]] = []
        errors: dict[Any, BaseException] = {}

        def keep(index: int, outcome: Outcome) -> bool:
            points, good = tasks[index], np.ones(len(outcome.values), dtype=bool)
            good[[i for i in outcome.errors if i < len(good)]] = False
            finished.append((points[: len(good)][good], outcome.values[good]))
            errors.update({points[i].item(): error for i, error in outcome.errors.items()})
            if self.vectorised is None:
                self.vectorised = outcome.vectorised
            self.is_slow |= len(points) >= TELLING_CALL and outcome.work > SLOW_WORK * len(points)
            return any(_fatal(error, strict) for error in outcome.errors.values())

        def task(points: Array) -> Outcome:  # reads `vectorised` as earlier tasks left it
            return self._call(points, self.vectorised, strict)

        remote = partial(self._call, vectorised=self.vectorised, strict=strict)
        try:
            session.map(task if session.serial else remote, tasks, [len(t) for t in tasks], keep)
        finally:
            if finished:
                self.store.add(*map(np.concatenate, zip(*finished, strict=True)))
        self._store_overflows(errors)
        # Raise a KeyboardInterrupt in preference to any ordinary exception.
        for point in sorted(errors, key=lambda x: (isinstance(errors[x], Exception), x)):
            if strict or not isinstance(errors[point], Exception):
                reraise(self._name, np.array(point, tasks[0].dtype)[()], errors[point])
            self._failures.add(point)

    def _divide(self, x: Array, session: Session) -> list[Array]:
        if not len(x):
            return []
        if session.serial and (self.vectorised or not session.watched):
            return [x]
        count = VECTOR_TASKS if self.vectorised else SCALAR_TASKS
        # It takes two points to tell whether a function takes arrays.
        most = len(x) if self.vectorised is False else max(len(x) // 2, 1)
        return np.array_split(x, min(count, most))

    def _store_overflows(self, errors: dict[Any, BaseException]) -> None:
        """Store overflows beside huge values as infinities, and drop them from `errors`."""
        overflows = np.array([x for x, error in errors.items() if isinstance(error, OverflowError)])
        if len(overflows):
            x, y = self.store.samples()
            after = np.searchsorted(x, overflows)
            padded = np.concatenate([[0.0], y, [0.0]])
            left, right = padded[after], padded[after + 1]
            beside = np.where(np.abs(left) > np.abs(right), left, right)
            infinite = np.abs(beside) > NEARLY_INFINITE
            self.store.add(overflows[infinite], np.copysign(np.inf, beside[infinite]))
            for point in overflows[infinite]:
                del errors[point]


def _fatal(error: BaseException, strict: bool) -> bool:
    return not isinstance(error, Exception) or (strict and not isinstance(error, OverflowError))
