"""Laws that are another law, but for a few members."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any

from ..._numerics.arrays import Array, Offset
from ..error_model import ErrorModel, combined
from ..hints import Hints
from ..interface import Expectation, Law, Part, Random
from ..report import Report


def _forwarded(*names: str) -> list[Any]:
    return [property(attrgetter(f"_law.{name}")) for name in names]


class ForwardingLaw(Law):
    """Every member is that of the law within."""

    support, singular, quartiles, parts = _forwarded("support", "singular", "quartiles", "parts")
    atoms, unlisted, jumps, has_density = _forwarded("atoms", "unlisted", "jumps", "has_density")
    accuracy, outside, bulk, report = _forwarded("accuracy", "outside", "bulk", "report")

    def __init__(self, law: Law) -> None:
        self._law = law

    def errors(self) -> ErrorModel:
        return self._law.errors()

    @property
    def hints(self) -> Hints:
        return self._law.hints

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return self._law.pdf(y, dy)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return self._law.logpdf(y, dy)

    def approximate_pdf(self, y: Array, tail: Array) -> Array:
        return self._law.approximate_pdf(y, tail)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._law.tail(y, dy, upper)

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._law.log_tail(y, dy, upper)

    def pmf(self, y: Array) -> Array:
        return self._law.pmf(y)

    def log_pmf(self, y: Array) -> Array:
        return self._law.log_pmf(y)

    def quantile(self, p: Array, upper: bool) -> Array:
        return self._law.quantile(p, upper)

    def expect(self, *args: Any, **kwds: Any) -> Expectation:
        return self._law.expect(*args, **kwds)

    def central_moment(self, order: int) -> Expectation:
        return self._law.central_moment(order)

    def entropy(self) -> Expectation:
        return self._law.entropy()

    def direct_sample(self, size: int, random: Random) -> Array | None:
        return self._law.direct_sample(size, random)


def built_on(law: Law, *errors: ErrorModel, log_probability: float = 0.0) -> Law:
    """A law that was put together from the parts of others, with the errors of those others.

    Sources of error that the law has kept through the parts are not counted again.
    `log_probability` is that of any condition that the law is under.
    """
    missing = (inherited := combined(errors)) and inherited.beyond(law.errors(), log_probability)
    return InexactLaw(law, missing) if missing else law


class InexactLaw(ForwardingLaw):
    """The law within, with further sources of error."""

    def __init__(self, law: Law, errors: ErrorModel) -> None:
        super().__init__(law)
        self._errors = errors

    def errors(self) -> ErrorModel:
        return self._law.errors() + self._errors


class TolerantLaw(ForwardingLaw):
    """The law within, whose errors are acceptable up to a relative size of `rtol`."""

    def __init__(self, law: Law, rtol: float) -> None:
        super().__init__(law)
        self._rtol = rtol

    def errors(self) -> ErrorModel:
        errors = self._law.errors()
        general = tuple(one for one in errors.general if not 0 < one.overall <= self._rtol)
        local = tuple(replace(one, rtol=max(one.rtol, self._rtol)) for one in errors.local)
        return ErrorModel(general, local)

    @property
    def parts(self) -> list[Part]:  # type: ignore[override]
        pairs = self._law.parts
        return [
            Part(w, TolerantLaw(law, self._rtol) if law.has_density else law) for w, law in pairs
        ]

    def expect(self, *args: Any, **kwds: Any) -> Expectation:
        found = self._law.expect(*args, **kwds)
        if not (found.diagnosis and found.diagnosis.rtol):
            return found
        rtol = max(found.diagnosis.rtol, self._rtol)
        return found._replace(diagnosis=found.diagnosis._replace(rtol=rtol))


class FunctionLaw(InexactLaw):
    """The law of a function of some inputs, whose draws are that function at draws of them."""

    report: Report | None = None

    def __init__(
        self,
        law: Law,
        errors: ErrorModel,
        draw: Callable[[int, Random], Array | None],
        report: Report | None,
    ) -> None:
        super().__init__(law, errors)
        self._draw, self.report = draw, report

    def direct_sample(self, size: int, random: Random) -> Array | None:
        return self._draw(size, random)
