"""What an estimated law is made from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._laws.report import Report
from ..._numerics.arrays import Array
from .curve import CONFIDENCE
from .estimate import BULK_SCORE, CdfEstimate
from .model import ScoreModel
from .sobol import standard_error

#: A function of y, with 0 where it has no value.
Integrand = Callable[[Array], Array]


class EstimatedIntegral(NamedTuple):
    """E[h], E[|h|] and the error; and if E[h] diverges, its value without the farthest tails."""

    value: float
    size: float
    error: float
    without_poles: float = np.nan

    @staticmethod
    def of_scrambles(means: Array, sizes: Array) -> "EstimatedIntegral":
        error = CONFIDENCE * standard_error(means)
        return EstimatedIntegral(float(means.mean()), float(sizes.mean()), float(error))


class Piece(NamedTuple):
    """An estimate as it was made, and a function that gives it as it is joined to the others.

    Joining leaves its outer end in place, but needs the estimate further in.
    """

    raw: CdfEstimate
    joined: Callable[[], CdfEstimate]


class Estimator(ABC):
    """Estimates of the cdf on ranges of y. A side is True for the upper tail.

    Attributes
    ----------
    rtol
        The tolerance in the bulk.
    edges
        The ends of the bulk. They are in the wrong order if a point mass fills it.
    sample
        Some values of Y, in order.
    centre
        A value in the first range.
    atoms, unlisted, has_density
        The increasing values of the point masses, and the rest as in `Law`.
    least_tail
        The estimates reach about so far.
    dropped
        The probability that g has no value.
    """

    model: ScoreModel
    rtol: float
    edges: tuple[float, float]
    sample: Array
    centre: float
    atoms: Array
    unlisted: float
    has_density: bool
    least_tail: float
    dropped = 0.0

    @abstractmethod
    def outward(self, upper: bool, skip_bulk: bool = False) -> Iterator[Piece]:
        """The central estimate and those on one side, each made only when it is asked for."""

    @abstractmethod
    def end(self, upper: bool) -> float:
        """An end of the support."""

    @abstractmethod
    def integral(self, h: Integrand) -> EstimatedIntegral:
        """E[h(Y)]."""

    @abstractmethod
    def report(self, y: float) -> Report:
        """The evidence for the bulk, or for the tail in which y lies."""

    def _report(self, estimates: list[CdfEstimate], evaluations: int, part: str) -> Report:
        error = max((bulk_error(one) for one in estimates), default=0.0)
        methods = " and ".join(dict.fromkeys([one.method for one in estimates] or ["points"]))
        notes = [f"The {part} rests on {evaluations:,} values of g."]
        if self.unlisted:
            notes.append(f"Point masses of {self.unlisted:.1g} in all are too many to list.")
        return Report(
            branches=0,
            proved=False,
            evaluations=evaluations,
            error=self.model.g.rtol,
            unresolved_mass=0.0,
            dropped_mass=self.dropped,
            notes=tuple(notes),
            method=f"estimated from {methods}, placed by scrambled Sobol sequences",
            probability_error=error,
        )


def bulk_error(estimate: CdfEstimate) -> float:
    """The greatest relative error of a tail in the bulk."""
    size = np.abs(estimate.curve.scores)
    inside = np.minimum(size[:-1], size[1:]) < BULK_SCORE
    return float(estimate.tail_error[inside].max(initial=0.0))
