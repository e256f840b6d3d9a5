"""A polynomial that stands in for a costly function, and what that does to probabilities."""

import copy
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._maps.several.function import Function
from ..._numerics.arrays import Array, in_blocks
from ..dependence import STANDARD_NORMAL
from ..inputs import Inputs
from .curve import CONFIDENCE, ScoreCurve
from .model import ScoreModel

# A fit has no more terms than this, and so many points at least for each.
MAX_FIT_TERMS, POINTS_PER_TERM, MAX_FIT_DEGREE = 500, 3, 12
# It takes no more points than this.
MAX_POINTS = 2**14
# The degree stops rising at a residual of this share of the tolerance, in standard deviations.
RESIDUAL_AIM = 0.03
# Terms are evaluated at so many points at a time, each for this work.
POINTS_PER_BLOCK, TERM_WORK = 1024, 0.2
# Its values go no further beyond those of g than so many times their range.
REACH = 4
# Errors are averaged over the points within this of a score, and over so many at least.
SCORE_WINDOW, LEAST_IN_WINDOW = 0.2, 16


class Basis:
    """Products of polynomials in the inputs or their scores, which are about orthonormal."""

    def __init__(self, z: Array, x: Array, by_value: Array, degree: int) -> None:
        """`by_value` is a mask of the inputs that are taken as they are."""
        self._by_value = by_value[:, None]
        self._recurrence = []
        u, before, now = np.where(self._by_value, x, z), np.zeros(z.shape), np.ones(z.shape)
        norm = np.zeros((len(z), 1))
        # Stieltjes' procedure. An input with few values runs out of polynomials.
        for _ in range(degree):
            centre = np.mean(u * now * now, axis=1, keepdims=True)
            new, old = (u - centre) * now - norm * before, norm
            norm = np.sqrt(np.mean(new * new, axis=1, keepdims=True))
            scale = np.where(norm > 1e-7 * u.std(axis=1, keepdims=True), 1 / norm, 0.0)
            self._recurrence.append((centre, old, scale))
            before, now = now, new * scale
        by_order = (combinations_with_replacement(range(len(z)), k) for k in range(degree + 1))
        terms = [term for of_order in by_order for term in of_order]
        # Each term is an earlier one times a polynomial in its last input.
        place = {term: k for k, term in enumerate(terms)}
        self._steps = [
            (place[term[: -(power := term.count(term[-1]))]], power, term[-1]) for term in terms[1:]
        ]

    def __call__(self, z: Array, x: Array) -> Array:
        """A row for each term, by rising degree."""
        u, powers = np.where(self._by_value, x, z), [np.zeros(z.shape), np.ones(z.shape)]
        for centre, norm, scale in self._recurrence:
            powers.append(((u - centre) * powers[-1] - norm * powers[-2]) * scale)
        rows = np.ones((len(self._steps) + 1, z.shape[1]))
        for k, (earlier, power, last) in enumerate(self._steps, 1):
            np.multiply(rows[earlier], powers[power + 1][last], out=rows[k])
        return rows

    def first(self, count: int) -> "Basis":
        """That of so many terms."""
        other = copy.copy(self)
        other._steps = self._steps[: count - 1]
        return other


class Polynomial(Function):
    """A least-squares fit of g or of its logarithm, as a function of the normal scores."""

    accuracy = 0.0

    def __init__(self, model: ScoreModel, fit: "PolynomialFit", y: Array) -> None:
        self.names, self._model, self._fit = model.inputs.names, model, fit
        # Far from its points a polynomial means nothing.
        self._range = y.min() - REACH * np.ptp(y), y.max() + REACH * np.ptp(y)

    def values(self, z: Array) -> Array:
        fit, x, columns = self._fit, self._model.inputs_at(z), np.arange(z.shape[1])
        y = in_blocks(
            lambda i: fit.coefficients @ fit.basis(z[:, i], x[:, i]), columns, size=POINTS_PER_BLOCK
        )
        return np.asarray(np.clip(np.exp(y) if fit.logarithmic else y, *self._range)[None])


class PolynomialFit(NamedTuple):
    """A polynomial, and the root mean square of its errors at points that it leaves out."""

    residual: float
    basis: Basis
    coefficients: Array
    logarithmic: bool
    predicted: Array


def polynomial_model(model: ScoreModel, z: Array, y: Array, rtol: float) -> tuple[ScoreModel, Array]:
    """The best of some fits to values at scores, and its value at each when that is left out."""
    most, x = min(MAX_FIT_TERMS, len(y) // POINTS_PER_TERM), model.inputs_at(z)
    sizes = [comb(len(z) + k, k) for k in range(MAX_FIT_DEGREE + 1)]
    sizes = sizes[:2] + [size for size in sizes[2:] if size <= most]
    bounded = np.array([np.isfinite(law.support).all() for law in model.inputs.laws])
    fits, enough = [], RESIDUAL_AIM * rtol * y.std()
    for by_value in np.unique([bounded | ~model.continuous, np.ones(len(z), dtype=bool)], axis=0):
        basis = Basis(z, x, by_value, len(sizes) - 1)
        rows = basis(z, x)
        gram = rows @ rows.T
        factor = np.linalg.cholesky(gram + 1e-11 * np.diag(np.diag(gram) + 1))
        # The first rows of an orthonormal basis serve every lower degree.
        rows = linalg.solve_triangular(factor, rows, lower=True, overwrite_b=True)
        for size in sizes[1:]:
            leverage = np.einsum("ij,ij->j", rows[:size], rows[:size])
            for logarithmic, values in [(False, y)] + [(True, np.log(y))] * bool(y.min() > 0):
                parts = rows[:size] @ (values - values.mean())
                left_out = values - (values - values.mean() - parts @ rows[:size]) / (1 - leverage)
                predicted = np.exp(left_out) if logarithmic else left_out
                coefficients = linalg.solve_triangular(factor[:size, :size].T, parts)
                coefficients[0] += values.mean()
                residual = np.fmin(np.sqrt(np.mean((predicted - y) ** 2)), np.inf)
                used = basis.first(size)
                fits.append(PolynomialFit(residual, used, coefficients, logarithmic, predicted))
    best = min(fits, key=lambda fit: (max(fit.residual, enough), len(fit.coefficients)))
    scores = Inputs(model.inputs.names, [STANDARD_NORMAL] * len(z))
    fitted = ScoreModel(Polynomial(model, best, y), scores)
    fitted.work = fitted.g_work = model.work + TERM_WORK * len(best.coefficients)
    return fitted, best.predicted


def score_errors(curve: ScoreCurve, y: Array, predicted: Array) -> Array:
    """For each cell of a model's curve, how far the score of g itself may be from it."""
    own, true = (_extended(curve, values) for values in (predicted, y))
    errors = []
    for middle in (curve.scores[:-1] + curve.scores[1:]) / 2:
        # A point counts if either of its values is near, so that a gross miss shows at both.
        distance = np.minimum(np.abs(own - middle), np.abs(true - middle))
        reach = max(SCORE_WINDOW, np.partition(distance, LEAST_IN_WINDOW)[LEAST_IN_WINDOW])
        misses = (true - own)[distance <= reach]
        noise = misses.std() * (CONFIDENCE / np.sqrt(len(misses)) + 0.25)
        errors.append(abs(misses.mean()) + noise + (1 + abs(middle)) * np.mean(misses**2))
    return np.array(errors)


def _extended(curve: ScoreCurve, y: Array) -> Array:
    """The scores of values, by the tangents beyond the ends of a curve."""
    inside = np.clip(y, curve.y[0], curve.y[-1])
    scores, slopes = curve(inside)
    return np.asarray(scores + slopes * (y - inside))
