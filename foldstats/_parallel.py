"""An ordered map over workers, with an optional progress bar."""

import os
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, TypeAlias, TypeVar, cast

from ._errors import FoldError

Workers: TypeAlias = int | futures.Executor | Callable[..., Iterable[Any]]

_T = TypeVar("_T")
_R = TypeVar("_R")
# Under `sharing_workers`: the stack that closes the sessions, and (Parallel, Session) by id.
_SHARED: ContextVar[tuple[ExitStack, dict[int, Any]] | None] = ContextVar("shared", default=None)


@dataclass(frozen=True)
class Parallel:
    """A user's `workers` and `progress`, checked.

    `workers` is a number of processes (-1 for one on each processor), a map-like callable or an
    executor. The last two belong to the running process, so a pickled copy works without them.
    """

    workers: Workers = 1
    progress: bool = False

    def __post_init__(self) -> None:
        workers: Any = self.workers
        if isinstance(workers, Integral):
            if int(workers) < 1 and int(workers) != -1:
                raise FoldError(f"workers must be positive, or -1 for every processor: {workers}.")
        elif not (callable(workers) or isinstance(workers, futures.Executor)):
            raise TypeError(
                "workers must be a number of processes, a map-like callable or a "
                f"concurrent.futures.Executor, not {workers!r}."
            )
        if self.progress:
            _bar_class()

    def __reduce__(self) -> tuple[Any, ...]:
        return Parallel, (self.workers if isinstance(self.workers, Integral) else 1, self.progress)

    @property
    def serial(self) -> bool:
        """Whether all work is done by the calling thread."""
        return self.workers == 1

    def session(self, unit: str) -> AbstractContextManager["Session"]:
        """A context in which any number of maps share one pool and one bar that counts `unit`."""
        shared = _SHARED.get()
        if shared is None or (self.serial and not self.progress):
            return Session(self, unit)
        stack, sessions = shared
        if id(self) not in sessions:
            sessions[id(self)] = self, stack.enter_context(Session(self, unit))
        return nullcontext(sessions[id(self)][1])


@contextmanager
def sharing_workers() -> Iterator[None]:
    """Keep worker pools and progress bars open across all calls of maps within the context."""
    with ExitStack() as stack:
        if _SHARED.get() is None:
            stack.callback(_SHARED.reset, _SHARED.set((stack, {})))
        yield


class Session(ExitStack):
    """Workers and a bar, which start when first needed and stop when the context ends."""

    def __init__(self, parallel: Parallel, unit: str) -> None:
        super().__init__()
        self.serial, self.watched = parallel.serial, parallel.progress
        self._workers: Any = parallel.workers
        self._unit = unit
        self._bar: Any = None

    def map(
        self,
        function: Callable[[_T], _R],
        items: Sequence[_T],
        sizes: Sequence[int] | None = None,
        keep: Callable[[int, _R], bool | None] | None = None,
    ) -> list[_R]:
        """``[function(item) for item in items]``.

        Parameters
        ----------
        sizes
            How far each item moves the bar. By default, by one.
        keep
            Called with the index and the result of each item as it is finished, even if another
            fails or the user interrupts. If it returns True, work that has not begun may be
            dropped, and the list holds only what was finished.
        """
        steps = [1] * len(items) if sizes is None else sizes
        results: dict[int, _R] = {}
        if self.watched:
            if self._bar is None:
                self._bar = self.enter_context(_bar_class()(total=0, unit=" " + self._unit))
            self._bar.total += sum(steps)
            self._bar.refresh()

        def finish(index: int, result: _R) -> bool:
            results[index] = result
            if self._bar is not None:
                self._bar.update(steps[index])
            return bool(keep and keep(index, result))

        if self.serial:
            any(finish(index, function(item)) for index, item in enumerate(items))
        elif callable(self._workers):
            task = partial(_apply, function, _token=uuid.uuid4().hex)
            _collect(self._workers(task, items), finish)
        else:
            _submit(self._executor(function), function, items, finish)
        return [results[index] for index in sorted(results)]

    def _executor(self, function: Callable[..., Any]) -> futures.Executor:
        if isinstance(self._workers, Integral):
            try:
                pickle.dumps(function)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise FoldError(
                    f"workers={self._workers} sends the function to other processes, but it does "
                    f"not pickle ({error}). Define it at the top level of a module, or pass "
                    "workers=concurrent.futures.ThreadPoolExecutor()."
                ) from error
            count = os.cpu_count() if int(self._workers) == -1 else int(self._workers)
            self._workers = self.enter_context(futures.ProcessPoolExecutor(count))
        executor: futures.Executor = self._workers
        return executor


def _submit(
    executor: futures.Executor,
    function: Callable[[_T], _R],
    items: Sequence[_T],
    finish: Callable[[int, _R], bool],
) -> None:
    waiting: dict[futures.Future[_R], int] = {}
    try:
        with _explaining_deaths():
            for index, item in enumerate(items):
                waiting[executor.submit(_apply, function, item, uuid.uuid4().hex)] = index
            for future in futures.as_completed(list(waiting)):
                if finish(waiting.pop(future), future.result()):
                    break
    finally:
        for future, index in waiting.items():
            if not future.cancel() and future.done() and future.exception() is None:
                finish(index, future.result())


def _collect(results: Iterable[Any], finish: Callable[[int, Any], bool]) -> None:
    """Take all that a map-like callable gives, since it is computed. Dask's gives futures."""
    failed = []
    with _explaining_deaths():
        for index, result in enumerate(results):
            if not hasattr(result, "add_done_callback"):
                finish(index, result)
            elif result.exception() is None:
                finish(index, result.result())
            else:
                failed.append(result)
        for future in failed:
            future.result()


@contextmanager
def _explaining_deaths() -> Iterator[None]:
    try:
        yield
    except BrokenProcessPool as error:
        raise FoldError(
            "A worker process died. On macOS and Windows, and from Python 3.14 on, each worker "
            "imports your script afresh: define the function at the top level of a file, not in a "
            "notebook or at the prompt, and put the code that uses it under "
            '`if __name__ == "__main__":`. If that is so already, the function crashed or ran out '
            "of memory. Threads need none of this: workers=concurrent.futures.ThreadPoolExecutor()."
        ) from error
    except Exception as error:
        if type(error).__name__ != "KilledWorker":
            raise
        raise FoldError(
            "A Dask worker died each time that it tried one task: the function crashed or ran out "
            "of memory. The workers' logs tell more. The values so far are kept by the map."
        ) from error


class RemoteError(Exception):
    """Stands for an exception that cannot be sent between processes: its class's name, and text."""

    def __str__(self) -> str:
        return str(self.args[1])


def portable(error: BaseException) -> BaseException:
    """An exception, or one that stands for it if it does not survive pickling."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RemoteError(type(error).__name__, str(error))
    # Dask sends it together with those that led to it.
    for name in ("__cause__", "__context__"):
        if cause := getattr(error, name):
            setattr(error, name, portable(cause))
    return error


def _apply(function: Callable[[_T], _R], item: _T, _token: str) -> _R:
    """Call function(item). `_token` makes each task unique, so that Dask reuses no result."""
    try:
        result = function(item)
    except Exception as error:
        failure = portable(error)
    else:
        return cast(_R, portable(result) if isinstance(result, BaseException) else result)
    # Raised here, it does not take the original for its context.
    raise failure


def _bar_class() -> Any:
    try:
        from tqdm import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install 'foldstats[progress]'.") from error
    return tqdm
