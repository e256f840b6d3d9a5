"""What was seen of Y, and how likely it was."""

from typing import NamedTuple

import numpy as np

from .._errors import UndefinedError
from .._laws.interface import Law
from .._laws.intervals import endpoints, log_mass_between
from .._numerics import budget


class SeenOutcome(NamedTuple):
    """The closed interval in which a variable of this law was seen, or its value.

    Attributes
    ----------
    is_value
        Whether it is a single value, at which there is no point mass.
    log_evidence
        The logarithm of its probability, or for a value, of the density.
    log_probability
        The same; for a value, about that of its neighbourhood.
    """

    law: Law
    lo: float
    hi: float
    is_value: bool
    log_evidence: float
    log_probability: float

    @property
    def error(self) -> float:
        """A generous bound on the error of `log_evidence`, which may be an estimate."""
        return float(
            min(0.01 + 20 * budget.PROMISE * self.law.accuracy * (1 - self.log_probability), 1)
        )

    @staticmethod
    def of(law: Law, y: float | tuple[float, float], what: str) -> "SeenOutcome":
        """Raises `UndefinedError` if it is impossible. `what` is the variable, for the message."""
        lo, hi = np.array(y if isinstance(y, tuple) else (y, y))[:, None]
        log, width = float(law.log_pmf(lo)[0]), 1.0
        if is_value := bool(lo == hi) and log == -np.inf:
            log, width = float(law.logpdf(lo)[0]), float(np.ptp(law.quartiles)) or 1.0
        elif lo < hi:
            inside = log_mass_between(law, endpoints(law, lo), endpoints(law, hi))[0]
            log = float(np.logaddexp(log, inside))
        if not -np.inf < log < np.inf:
            seen = f"takes the value {lo[0]:g}" if lo == hi else f"lies in [{lo[0]:g}, {hi[0]:g}]"
            raise UndefinedError(
                f"{what} never {seen}, so nothing can be said of its inputs. Compare it with "
                "Y.support(); if it was measured with an error, give noise=."
                if log < 0
                else f"The density of {what} is infinite at {lo[0]:g}. Give an interval, or noise=."
            )
        return SeenOutcome(
            law, float(lo[0]), float(hi[0]), is_value, log, min(log + np.log(width), 0.0)
        )
