"""A limit on the work of a method, so that it hands over to another before it seems to hang.

Work is counted in values of a plain density, never on the clock.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

_Item = TypeVar("_Item")


@dataclass
class Allowance:
    """The work that may be done, and that which has been."""

    limit: float
    spent: float = 0.0

    def require(self, work: float) -> None:
        """Give up at once, if so much more work would exceed the limit."""
        if self.spent + work > self.limit:
            raise OutOfWorkError


_ALLOWANCE: ContextVar[Allowance | None] = ContextVar("allowance", default=None)
_LEAST_LOG: ContextVar[float] = ContextVar("least_log", default=float("-inf"))


class OutOfWorkError(Exception):
    """The work that `allowed` gave is spent. Whoever gave it catches this."""


@contextmanager
def allowed(work: float = float("inf")) -> Iterator[Allowance]:
    """A context for so much work. It is part of any allowance that is in force already."""
    outer = _ALLOWANCE.get()
    own = Allowance(min(work, outer.limit - outer.spent) if outer else work)
    token = _ALLOWANCE.set(own)
    try:
        yield own
    finally:
        _ALLOWANCE.reset(token)
        if outer:
            outer.spent += own.spent


@contextmanager
def unlimited() -> Iterator[Allowance]:
    """A context whose work is counted apart, and is never cut short: that of a user's function."""
    token = _ALLOWANCE.set(own := Allowance(float("inf")))
    try:
        yield own
    finally:
        _ALLOWANCE.reset(token)


@contextmanager
def exact_only_above(least_log: float) -> Iterator[None]:
    """A context in which a density needs its digits only where the log mass nearby is above this.

    Elsewhere a method may stop at the absolute error that it would have at that level.
    """
    token = _LEAST_LOG.set(least_log)
    try:
        yield
    finally:
        _LEAST_LOG.reset(token)


def least_needed_log() -> float:
    """The level that `exact_only_above` has set, or −inf."""
    return _LEAST_LOG.get()


def spend(work: float) -> None:
    """Count some work against the allowance, if there is one."""
    if own := _ALLOWANCE.get():
        own.spent += work
        own.require(0.0)


def foreseen(items: Sequence[_Item]) -> Iterator[_Item]:
    """Items of about equal work. It raises as soon as those so far show that the rest won't fit."""
    own = _ALLOWANCE.get() or Allowance(float("inf"))
    start = own.spent
    for done, item in enumerate(items):
        if done > 1:
            own.require((own.spent - start) * (len(items) - done) / done)
        yield item
