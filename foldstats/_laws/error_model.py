"""How a law says that its answers may be wrong. Laws never warn; `answers.py` does, from this.

An `ErrorModel` lists sources of error. A law that is computed point by point from other laws maps
their sources to its own y. A law that is not, such as a table of a sum, takes them `anywhere`.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass, replace
from enum import Enum
from typing import TypeAlias

import numpy as np

from .._numerics import budget
from .._numerics.arrays import Array, nearest, ulp

# The logarithm of the least tail probability that counts as part of the bulk.
LOG_BULK_TAIL = float(np.log(0.01))
# An error that was recorded at y applies to points within this many floats of y.
SAME_POINT_ULPS = 16


class Quantity(Enum):
    """What is asked of a law at a point. The cdf and the sf have the same absolute error."""

    DENSITY = "density"
    TAIL = "probability"
    MASS = "point mass"


#: The logarithm of the absolute error of a quantity at each y; −inf where there is none.
LogError: TypeAlias = Callable[[Quantity, Array], Array]


@dataclass(frozen=True)
class ErrorSource:
    """A source of error that is not tied to particular values of y.

    Attributes
    ----------
    cause
        For the user, to follow "The answer may be wrong: ". It says why, and what to try.
    least_log
        A probability whose logarithm is below this may be wrong.
    overall
        The error of probabilities throughout, if it exceeds the tolerance; else 0.
    """

    cause: str
    least_log: float = -np.inf
    overall: float = 0.0

    def given(self, log_probability: float) -> "ErrorSource":
        """This source after conditioning on an event, which scales up unreliable probabilities."""
        return replace(self, least_log=self.least_log - log_probability)


@dataclass(frozen=True)
class LocalErrorSource:
    """A source of error whose size is known at each y.

    Attributes
    ----------
    cause
        As in `ErrorSource`.
    rtol, bulk_rtol
        The tolerance for its relative error, and a stricter one for probabilities in the bulk.
    anywhere
        Gives the source for a law that cannot tell which y its answers rest on.
    measured
        Whether the error is an estimate worth quoting, and not just a bound.
    no_quantiles
        A range of y in which no quantile can be found: the last good value, and the far end.
    """

    cause: str
    rtol: float
    log_error: LogError
    anywhere: Callable[[], ErrorSource]
    bulk_rtol: float = np.inf
    measured: bool = True
    no_quantiles: tuple[float, float] | None = None

    def mapped(self, log_error: LogError, log_probability: float = 0.0) -> "LocalErrorSource":
        """The source in a derived law, which may be conditioned on an event of this probability.

        Deriving magnifies errors, so the stricter tolerance in the bulk is dropped.
        """

        def anywhere() -> ErrorSource:
            return self.anywhere().given(log_probability)

        return LocalErrorSource(self.cause, self.rtol, log_error, anywhere, measured=self.measured)

    def at_end_of_interval(
        self, x: Array, log_mass: Array | float, logpdf: Callable[[Array], Array]
    ) -> Array:
        """The log error that an end at x brings to the probability of an interval.

        The errors of the tails at two nearby ends cancel, and leave that of the density.
        """
        of_tail, of_density = (self.log_error(q, x) for q in (Quantity.TAIL, Quantity.DENSITY))
        if (known := of_density > -np.inf).any():
            return np.where(known, np.fmin(of_tail, of_density - logpdf(x) + log_mass), of_tail)
        return of_tail


@dataclass(frozen=True)
class ErrorModel:
    """Every source of error beyond a law's stated accuracy. It is false if there is none."""

    general: tuple[ErrorSource, ...] = ()
    local: tuple[LocalErrorSource, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.general or self.local)

    def __add__(self, other: "ErrorModel") -> "ErrorModel":
        return self if other is EXACT else combined([self, other])

    def mapped(self, function: Callable[[LocalErrorSource], LocalErrorSource]) -> "ErrorModel":
        """The model with each local source passed through a function."""
        return ErrorModel(self.general, tuple(map(function, self.local))) if self.local else self

    def anywhere(self, log_probability: float = 0.0) -> "ErrorModel":
        """The model with no source tied to y, conditioned on an event of this log probability."""
        sources = (*self.general, *(source.anywhere() for source in self.local))
        return ErrorModel(_worst(source.given(log_probability) for source in sources))

    def beyond(self, other: "ErrorModel", log_probability: float) -> "ErrorModel":
        """The sources that `other` does not already cover, converted as by `anywhere`."""
        located = {source.cause for source in other.local}
        unlocated = tuple(source for source in self.local if source.cause not in located)
        sources = ErrorModel(self.general, unlocated).anywhere(log_probability).general
        return ErrorModel(tuple(s for s in sources if _worst([*other.general, s]) != other.general))

    @property
    def least_log(self) -> float:
        """The log probability down to which it is worth following the law's tails."""
        logs = (source.least_log for source in self.anywhere().general)
        return min(max(logs, default=-np.inf), LOG_BULK_TAIL)


EXACT = ErrorModel()


def combined(models: Iterable[ErrorModel]) -> ErrorModel:
    """All the sources of several models, with those of one cause made one."""
    models = [model for model in models if model]
    if len(models) < 2:
        return models[0] if models else EXACT
    alike: dict[Hashable, list[LocalErrorSource]] = defaultdict(list)
    for source in (source for model in models for source in model.local):
        alike[source.cause, source.rtol, source.no_quantiles].append(source)
    general = _worst(source for model in models for source in model.general)
    return ErrorModel(general, tuple(map(_summed, alike.values())))


def _worst(sources: Iterable[ErrorSource]) -> tuple[ErrorSource, ...]:
    worst: dict[str, ErrorSource] = {}
    for new in sources:
        old = worst.get(new.cause, new)
        worst[new.cause] = ErrorSource(
            new.cause, max(old.least_log, new.least_log), max(old.overall, new.overall)
        )
    return tuple(worst.values())


def _summed(sources: list[LocalErrorSource]) -> LocalErrorSource:
    def log_error(quantity: Quantity, y: Array) -> Array:
        return np.asarray(np.logaddexp.reduce([one.log_error(quantity, y) for one in sources]))

    def anywhere() -> ErrorSource:
        return _worst(one.anywhere() for one in sources)[0]

    return replace(sources[0], log_error=log_error, anywhere=anywhere)


def overall(error: float, cause: str) -> ErrorModel:
    """The model of a law all of whose probabilities may be off by more than the tolerance."""
    return ErrorModel((ErrorSource(cause, overall=error),))


def exact_down_to(least_log: float) -> ErrorModel:
    """The model of a law that is extrapolated where the log probability is below this."""
    cause = "the distribution is extrapolated there. Take it only to mean that the value is tiny."
    return ErrorModel((ErrorSource(cause, least_log),)) if least_log > -np.inf else EXACT


# Some errors, such as that of a quadrature, show only while an answer is computed. They are kept
# for the length of one call by the user, so that stating them costs no second computation.
_RECORDS: ContextVar[dict[object, ErrorModel] | None] = ContextVar("records", default=None)


class Recording:
    """A context in which what laws `record` is kept, for this thread."""

    def __enter__(self) -> None:
        self._token = _RECORDS.set({})

    def __exit__(self, *_: object) -> None:
        _RECORDS.reset(self._token)


def record(
    law: object,
    quantity: Quantity,
    y: Array,
    logs: Array,
    errors: Array,
    accuracy: float,
    cause: str,
) -> None:
    """Note the relative errors of answers that a law has just computed, for `recorded`.

    `logs` are the logarithms of the answers. Errors within the tolerance are not kept.
    """
    records, rtol = _RECORDS.get(), budget.WARNING * accuracy
    if records is None or not len(kept := np.flatnonzero(errors > rtol)):
        return
    kept = kept[np.argsort(y[kept])]
    # Convert relative errors to log absolute errors. For an answer of 0 that is unknown, so inf.
    places, logs = y[kept], np.where(logs > -np.inf, logs + np.log(errors), np.inf)[kept]

    def log_error(asked: Quantity, y: Array) -> Array:
        index = nearest(places, y)
        same = np.abs(y - places[index]) <= SAME_POINT_ULPS * ulp(places[index])
        return np.where(same & (asked is quantity), logs[index], -np.inf)

    source = LocalErrorSource(
        cause, rtol, log_error, lambda: ErrorSource(cause, logs.max() - np.log(rtol))
    )
    records[law] = recorded(law) + ErrorModel(local=(source,))


def recorded(law: object) -> ErrorModel:
    """What a law has recorded in the present call."""
    return (_RECORDS.get() or {}).get(law, EXACT)
