"""The differential entropy, as an integral over y from each singular value to the next."""

import numpy as np

from ..._numerics import budget
from ..._numerics.arrays import TINY, Array
from ..._numerics.quadrature import Integral, integrate_rows
from ..interface import Diagnosis, Expectation, Law
from ..tables.maker import TableMaker
from .mass_check import MassCheck

# Least distance from a singular value, as a share of the interval. For Y = X³, 1e-16 mass is lost.
CLOSEST_SHARE = 1e-48
# Tabulate the density first if evaluating it once per layer takes more root solves than this.
WORTH_A_TABLE = 45
TOO_PEAKED = Diagnosis(
    "the density of Y is too sharply peaked for floats to follow. Narrow X with domain=(a, b), or "
    "take a constant out of g."
)


def entropy_over_layers(law: Law) -> Expectation:
    """−∫ p log p dy, or −inf if there is a point mass."""
    if len(law.bulk.atoms.values):
        return Expectation(-np.inf, np.inf)
    edges, table = np.union1d(law.hints.edges, law.bulk.support), None
    costly = law.hints.cost * (len(edges) - 1) > WORTH_A_TABLE
    if costly and len((maker := TableMaker(law)).origins) > 1:
        table = maker.density(sliver=0.5 * CLOSEST_SHARE**0.5)

    def integrand(_: Array, y: Array, dy: Array) -> tuple[Array, Array]:
        height = np.full(len(y), np.nan) if table is None else np.log(table(y, dy))
        rest = np.isnan(height)
        height[rest] = law.bulk.logpdf(y[rest], dy[rest])
        size = np.where(height > -np.inf, height + np.log(np.abs(height)), -np.inf)
        return np.array([size, height]), np.array([-np.sign(height), np.ones(len(y))])

    # Add some of `hints.marks` as knots, or quadrature may miss narrow mass in a wide layer.
    marks = np.setdiff1d(law.hints.marks, edges)[2::4]
    layer = np.searchsorted(edges, marks)
    crowded = np.bincount(layer, minlength=len(edges) + 1)[layer] > 1
    knots = np.union1d(edges, marks[crowded])
    # Keep the tolerance looser than the density's own error, or quadrature refines on noise.
    rtol, centre = budget.PROMISE * law.accuracy, float(np.median(law.hints.marks))

    def over(knots: Array) -> list[Integral]:
        ends = np.column_stack([knots[:-1], knots[1:]])
        width = np.minimum(np.diff(knots), 1 + np.abs(ends).min(axis=1))[:, None]
        closest = np.where(np.isin(ends, edges), np.maximum(CLOSEST_SHARE * width, TINY), 0.0)
        return integrate_rows(integrand, ends, closest, centre, rtol, np.empty(0))

    found, mass = over(knots)
    if 1 - law.jumps.masses.sum() - mass.value > rtol + mass.error:
        check = MassCheck(law.bulk, np.column_stack([knots[:-1], knots[1:]]), law.accuracy)
        found, mass = over(np.union1d(knots, check.search(mass)))
    missed = budget.MARGIN * abs(1 - mass.value) * max(found.size, 1)
    return as_entropy(Expectation(found.value, found.size, found.error + missed))


def as_entropy(found: Expectation) -> Expectation:
    """An integral for the entropy. Its tolerance is absolute, unless the entropy is large."""
    diagnosis = found.diagnosis if found.beyond_floats else TOO_PEAKED
    error = found.error if np.isfinite(found.value) else np.inf
    return Expectation(found.value, float(np.clip(found.size, 1, 1e3)), error, diagnosis)
