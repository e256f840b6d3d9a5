"""The package's errors and warnings."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

import scipy

_LIBRARIES = tuple(os.path.dirname(file) + os.sep for file in (__file__, scipy.__file__))
_MUTED = ContextVar("muted", default=False)


class FoldError(ValueError):
    """A base, a map or data for which foldstats cannot give a right answer.

    The message says what went wrong, where, and what to try.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> try:
    ...     fs.FoldedTransform(stats.norm(), "log(x)")
    ... except fs.FoldError as error:
    ...     print(error)
    g has no real value on ...
    """

    __module__ = "foldstats"


class FoldWarning(UserWarning):
    """An answer that may lie outside the promised tolerance, or that needs a caveat.

    Notes
    -----
    ``warnings.simplefilter("error", foldstats.FoldWarning)`` makes every such answer an error.
    """

    __module__ = "foldstats"


class TooManyBranchesError(FoldError):
    """A map has more monotone pieces than can be listed."""


class TooManyMassesError(FoldError):
    """A law has more point masses than can be listed."""


class UnfinishedError(FoldError):
    """An exact method has failed its own check."""


class UndefinedError(FoldError):
    """A map has no value on a part of X that matters."""


class ImpossibleError(UndefinedError):
    """A condition has no probability."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The interval to which Y is truncated has no probability. Compare it with Y.support()."
        )


class ParameterError(FoldError):
    """Parameters lie outside the range that a base or a map accepts."""


@contextmanager
def muted() -> Iterator[None]:
    """Drop the package's warnings in this thread only, which a warning filter cannot do."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


def is_muted() -> bool:
    """Whether the package's warnings are being dropped in this thread."""
    return _MUTED.get()


def named_values(names: Iterable[str], values: Iterable[float], digits: int = 6) -> str:
    """A point in a message, as in "a = 1, b = 2"."""
    return ", ".join(f"{name} = {x:.{digits}g}" for name, x in zip(names, values, strict=True))


def warn(message: str) -> None:
    """Issue a `FoldWarning` that points at the first caller outside the package and scipy."""
    if is_muted():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FoldWarning, stacklevel=level)
