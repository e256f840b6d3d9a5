"""What sums and products share: each pure part of one operand is joined with each of the other."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._errors import TooManyMassesError, UnfinishedError
from ..._numerics import budget
from ..._numerics.arrays import Array
from ..._numerics.limits import LogDensity
from ..._numerics.work import exact_only_above
from ..densities.interpolated import INTRICATE_DENSITY, InterpolatedLaw
from ..discrete.decomposition import errors_as_listed
from ..discrete.listed import ListedLaw
from ..error_model import exact_down_to, overall
from ..hints import CHEAP_COST, Features, is_costly
from ..integrals.features import MANY_FEATURES, features_of
from ..integrals.moments import Moments, given_mean, propagated
from ..interface import Atoms, Expectation, Law, Part, Random
from ..tables.log_fit import LEAST_LOG
from ..wrappers.abridged import AbridgedLaw
from ..wrappers.forwarding import InexactLaw, built_on
from ..wrappers.mixture import mixed, pooled

# A hundredth of the promised tolerance.
ACCURACY = 1e-11
# Two tangled inputs promise tails down to 1e-16, so their table stops at this log probability.
TANGLED_LEAST_LOG = -39.0
# The samples for a table must be exact for so many e-folds more than it is.
NEEDED_MARGIN = 3
# A table that stops short of this log probability misses a part of the bulk.
BULK_LEAST_LOG = -19.0
# The most copies of a density that are evaluated without a table of it.
UNTABULATED_COPIES = 4
# Pairs of point masses that are listed.
MAX_PAIRS = 30_000_000

Binary = Callable[[Array, Array], Array]
#: Given each operand's central moments, from order 0 on and with the mean at 1: one of the result.
MomentRule = Callable[[Moments, Moments, int], float]


class JoinedLaw(AbridgedLaw):
    """The result of an operation on independent variables. Moments and draws come from theirs."""

    def __init__(
        self, law: Law, operation: Binary, rule: MomentRule, first: Law, second: Law
    ) -> None:
        # The list of an endless support stops, but the result's support does not.
        ends = corners(operation, first.support, second.support)
        lo, hi = np.where(np.isinf(ends), ends, law.support)
        errors = (errors_as_listed(first) + errors_as_listed(second)).beyond(law.errors(), 0.0)
        super().__init__(law, (float(lo), float(hi)), errors)
        self._operation, self._rule, self._operands = operation, rule, (first, second)
        self._moments: dict[int, Expectation] = {}

    @property
    def parts(self) -> list[Part]:  # type: ignore[override]
        parts: list[Part] = self._law.parts
        return [Part(0.0, self)] if len(parts) == 1 and self.has_density else parts

    def central_moment(self, order: int) -> Expectation:
        if order not in self._moments:
            found = propagated(lambda a, b: self._rule(a, b, order), *self._operands)
            if order > 1:
                found = given_mean(found, self.central_moment(1), order)
            self._moments[order] = found
        return self._moments[order]

    def direct_sample(self, size: int, random: Random) -> Array:
        return np.asarray(self._operation(*(law.sample(size, random) for law in self._operands)))


def corners(
    operation: Binary, first: tuple[float, float], second: tuple[float, float]
) -> tuple[float, float]:
    """The range of a sum or a product on two intervals."""
    values = operation(np.array(first)[:, None], np.array(second))
    # 0 × ∞ is 0 here, and ∞ − ∞ lies between the other corners.
    values[np.isnan(values)] = 0.0
    return float(values.min()), float(values.max())


def about_mean(moment: Moments, order: int) -> float:
    """A central moment, of order 0 and 1 too."""
    return moment(order) if order > 1 else 1.0 - order


def by_parts(
    first: Law,
    second: Law,
    of_masses: Callable[[Atoms, Atoms], Law],
    of_masses_and_density: Callable[[Atoms, Law], Law],
    of_densities: Callable[[Law, Law], Law],
) -> Law:
    """The mixture of the joins of the pure parts of two laws."""
    results = []
    ours = pooled(first)
    for weight, a in ours:
        for other, b in ours if second is first else pooled(second):
            if a.has_density and b.has_density:
                law = of_densities(a, b)
            elif a.has_density or b.has_density:
                law = of_masses_and_density(*((b.atoms, a) if a.has_density else (a.atoms, b)))
            else:
                law = of_masses(a.atoms, b.atoms)
            results.append(Part(weight + other, law))
    return mixed(results)


def all_pairs(operation: np.ufunc, first: Atoms, second: Atoms) -> Law:
    """The point masses of an operation on two lists of them."""
    if (count := len(first.values) * len(second.values)) > MAX_PAIRS:
        raise TooManyMassesError(
            f"The point masses of the inputs make {count:,} combinations, and at most "
            f"{MAX_PAIRS:,} can be listed. Round their values to a common step, or smooth one with "
            "gaussian_kde."
        )
    logs = np.add.outer(np.log(first.masses), np.log(second.masses))
    return ListedLaw(operation.outer(first.values, second.values).ravel(), logs.ravel())


def cheap(law: Law) -> Law:
    """A law without point masses, by a table unless its density is as cheap as one."""
    # A law that was folded has a bulk, and no features. Each call of it has much overhead.
    is_plain = law.bulk is law or law.hints.features is not None
    if is_plain and law.hints.cost <= CHEAP_COST and not _underflows(law):
        return law
    if own := law.hints.table:
        return built_on(own, law.errors())
    if is_costly(law.hints) and law.accuracy > ACCURACY:
        law = InexactLaw(law, exact_down_to(TANGLED_LEAST_LOG))
    accuracy = max(ACCURACY, law.accuracy)
    with exact_only_above(max(law.errors().least_log, LEAST_LOG) - NEEDED_MARGIN):
        return tabulated_density(law.logpdf, features_of(law), law.support, accuracy, [law])


def to_copy(law: Law, atoms: Atoms, cheapen: Callable[[Law], Law]) -> Law:
    """A density of which some point masses make copies. For more than a few it is tabulated.

    No table is kept that misses the bulk, as one does if much mass lies below the least float.
    """
    if len(atoms.values) <= UNTABULATED_COPIES:
        return law
    table = cheapen(law)
    is_sound = table.errors().least_log <= max(law.errors().least_log, BULK_LEAST_LOG)
    return table if is_sound else law


def comes_first(law: Law, other: Law) -> bool:
    """Whether a `Convolution` should integrate over this law, and ask the other for its tails.

    It should if this one has very many features, or else if it costs more.
    """
    ours, theirs = (len(features_of(one).place) for one in (law, other))
    if max(ours, theirs) > MANY_FEATURES:
        return ours > theirs
    return law.hints.cost > other.hints.cost


def _underflows(law: Law) -> bool:
    """Whether a heavy tail has mass where its density is no float. A table goes on from there."""
    far = law.logpdf(np.outer([-1, 1], [1e30, 1e299]).ravel()).reshape(2, 2)
    return bool(((far[:, 0] > LEAST_LOG) & ~(far[:, 1] > -np.inf) & np.isinf(law.support)).any())


def tabulated_density(
    logpdf: LogDensity,
    features: Features,
    support: tuple[float, float],
    accuracy: float,
    operands: Sequence[Law],
) -> Law:
    """The `checked` table of a density."""
    return checked(InterpolatedLaw(logpdf, features, support, accuracy, operands))


def checked(law: InterpolatedLaw) -> Law:
    """The table of a density that should integrate to 1, with the error that this check shows."""
    error = abs(np.expm1(law.log_total)) + law.misfit
    if not error < 0.5:
        raise UnfinishedError(
            "The density of a step of this model could not be found: it lies beyond the range or "
            "the resolution of floats. Change the units, or take a constant out of an input."
        )
    if not error > budget.PROMISE * law.accuracy:
        return law
    return InexactLaw(law, overall(2 * error, INTRICATE_DENSITY))
