"""Moments and expectations of any law: inf or nan if they do not exist, with their errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from ..._numerics import budget
from ..._numerics.arrays import Array, quietly
from ..interface import EVERYWHERE, NO_POINTS, Diagnosis, Expectation, Law, Weight
from .partition import MAX_DROPPED

SLOW_CONVERGENCE = Diagnosis(
    "its integral converges slowly, or g or the density of X has too few digits for it. Narrow X "
    "with domain=(a, b), or take a constant out of g."
)
# The step of the differences by which errors are propagated, relative to the size of a moment.
PERTURBATION = 1e-6
# A law is narrow if its width is less than this share of its mean.
NARROW_LAW = 1e-3

#: Given an order: the mean at 1, and a central moment above.
Moments: TypeAlias = Callable[[int], float]


@quietly
def power(
    law: Law, order: int, centre: float = 0.0, within: tuple[float, float] = EVERYWHERE
) -> Expectation:
    """E[(Y − centre)ⁿ]."""
    return law.expect(Power(order, centre), within) if order else Expectation(1.0, 1.0)


@dataclass(frozen=True)
class Power:
    """The `Weight` (y − centre)ⁿ. A law may know its expectation without an integral."""

    order: int
    centre: float = 0.0

    def __call__(self, y: Array, log_size: Array) -> tuple[Array, Array]:
        offset = y - self.centre
        size = np.where(np.isfinite(y) & (self.centre != 0), np.log(np.abs(offset)), log_size)
        return self.order * size, np.sign(offset) ** self.order


@quietly
def central(law: Law, order: int) -> Expectation:
    """The mean, if `order` is 1, or else a central moment."""
    if order == 1:
        lo, hi = law.bulk.support
        # If Y is a constant, take the mean about that constant, so that it is exact.
        found = power(law, 1, lo if lo == hi else 0.0)
        return found._replace(value=lo + found.value) if lo == hi else found
    mean = law.central_moment(1)
    centre = mean.regular_part
    found = power(law, order, centre) if np.isfinite(centre) else Expectation(np.nan, np.inf)
    if (width := found.size ** (1 / order)) < NARROW_LAW * abs(centre):
        # The mean is good only relative to itself, which may be much of the width.
        shift = power(law, 1, centre).value
        if abs(shift) > budget.PROMISE * law.accuracy * width:
            found = power(law, order, centre + shift)
    if is_uncertain(law, mean) and np.isfinite(found.value) and not is_uncertain(law, found):
        return found._replace(error=found.size * mean.error / mean.size, diagnosis=mean.diagnosis)
    return given_mean(found, mean, order)


def given_mean(found: Expectation, mean: Expectation, order: int) -> Expectation:
    """A central moment, which does not exist unless the mean does."""
    if np.isfinite(mean.value):
        return found
    value = abs(mean.value) if order == 2 else np.nan
    return Expectation(value, np.inf, 0.0, mean.diagnosis, found.regular_part)


@quietly
def propagated(formula: Callable[..., float], *laws: Law) -> Expectation:
    """A formula in the `Moments` of each of some laws, with their errors to first order."""
    used: dict[tuple[int, int], Expectation] = {}

    def evaluated(changed: dict[tuple[int, int], float]) -> float:
        def moment(index: int, order: int) -> float:
            if (key := (index, order)) not in used:
                used[key] = laws[index].central_moment(order)
            return np.float64(changed.get(key, used[key].value))

        return float(formula(*(partial(moment, index) for index in range(len(laws)))))

    value = evaluated({})
    keys, parts = [*used], [*used.values()]
    if not np.isfinite(value):
        regular = evaluated({key: used[key].regular_part for key in keys})
        diagnosis = Expectation.worst_diagnosis(parts, np.zeros(len(parts)))
        return Expectation(value, np.inf, 0.0, diagnosis, regular)
    sizes, errors = np.zeros((2, len(parts)))
    for k, (key, part) in enumerate(zip(keys, parts, strict=True)):
        if 0 < part.size < np.inf:
            shifted = evaluated({key: part.value + PERTURBATION * part.size})
            sizes[k] = abs(shifted - value) / PERTURBATION
            errors[k] = sizes[k] and sizes[k] * part.error / part.size
    diagnosis = parts[np.argmax(errors)].diagnosis
    return Expectation(value, max(sizes.sum(), abs(value)), errors.sum(), diagnosis)


def scaled(weight: Weight, log_scale: float) -> Weight:
    """A weight times a factor that may lie beyond the range of floats."""

    def times(y: Array, log_size: Array) -> tuple[Array, Array]:
        size, sign = weight(y, log_size)
        return size + log_scale, sign

    return times


@quietly
def average(
    law: Law,
    function: Callable[[Array], Array],
    within: tuple[float, float] = EVERYWHERE,
    points: Array = NO_POINTS,
    log_scale: float = 0.0,
) -> Expectation:
    """E[function(Y)] times a factor, with its error. It is NaN if the function is undefined."""
    # An infinite y has overflowed, unless it is a point mass.
    lacking, endless = False, np.extract(np.isinf(law.atoms.values), law.atoms.values)

    def weight(y: Array, _: Array) -> tuple[Array, Array]:
        nonlocal lacking
        value = np.full(len(y), np.nan)
        if (known := np.isfinite(y) | np.isin(y, endless)).any():
            value[known] = function(y[known])
            lacking |= bool(np.isnan(value[known]).any())
        return np.log(np.abs(value)) + log_scale, np.sign(value)

    found = law.expect(weight, within, points)
    # NaN values of the function are ignored, unless their probability exceeds MAX_DROPPED.
    if lacking:
        undefined = average(law, lambda y: np.isnan(function(y)), within, points, log_scale)
        if undefined.value > MAX_DROPPED:
            return Expectation(np.nan, np.nan)
    return found


def is_uncertain(law: Law, found: Expectation) -> bool:
    """Whether the estimated error deserves a warning."""
    rtol = (found.diagnosis and found.diagnosis.rtol) or budget.WARNING * law.accuracy
    return bool(np.isfinite(found.value) and not found.error <= rtol * found.size)
