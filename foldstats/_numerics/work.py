"""A limit on the work of a method, so that it hands over to another before it seems to hang.

Work is counted in values of a plain density, never on the clock.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LEFT: ContextVar[list[float] | None] = ContextVar("work left", default=None)


class OutOfWorkError(Exception):
    """The work that `allowed` gave is spent. Whoever gave it catches this."""


@contextmanager
def allowed(work: float) -> Iterator[None]:
    """A context for so much work. It is part of any allowance that is in force already."""
    outer = _LEFT.get()
    left = [start := min(work, outer[0]) if outer else work]
    token = _LEFT.set(left)
    try:
        yield
    finally:
        _LEFT.reset(token)
        if outer and start < float("inf"):
            outer[0] -= start - left[0]


def spend(work: float) -> None:
    """Count some work against the allowance, if there is one."""
    if left := _LEFT.get():
        left[0] -= work
        if left[0] < 0:
            raise OutOfWorkError
