"""A map applied again and again."""

import operator
from typing import Any

from .._errors import FoldError
from .chain import Chain
from .coerce import as_map
from .formula.map import IDENTITY

# Greatest number of stages in all. Each takes from 3 ms to 50 ms to fold.
MAX_ITERATED_STEPS = 2000


class IteratedMap(Chain):
    """The map g applied n times: g(g(…g(x)…)).

    Every branch is listed while there are at most 250,000. Past that the distribution is pushed
    through one step at a time, and its cdf is right to 1e-7.

    Parameters
    ----------
    g : formula, callable or map
        One step. Its parameters are the same at every step.
    n : int
        The number of steps, from 0 to 2,000.

    Examples
    --------
    >>> import foldstats as fs
    >>> fs.IteratedMap("4*x*(1 - x)", 2)([0.25, 0.5])
    array([0.75, 0.  ])
    """

    def __init__(self, g: Any, n: int) -> None:
        try:
            steps = operator.index(n)
        except TypeError:
            raise TypeError(f"The number of steps must be an integer, not {n!r}.") from None
        step = as_map(g)
        if not 0 <= steps * len(step._stages()) <= MAX_ITERATED_STEPS:
            raise FoldError(
                f"The number of steps must be from 0 to {MAX_ITERATED_STEPS:,} in all, not {n}."
            )
        super().__init__([step] * steps or [IDENTITY])
