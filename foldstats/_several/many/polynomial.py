"""A polynomial that stands in for a costly function, and what that does to probabilities.

Its terms are chosen one at a time, as in a sparse polynomial chaos. The choice is made again
without each part of the sample, so that the misses at those points are a true test.
"""

import heapq
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._maps.several.function import Function
from ..._numerics.arrays import Array, in_blocks
from ..dependence import STANDARD_NORMAL
from ..inputs import Inputs
from .curve import CONFIDENCE, ScoreCurve
from .model import ScoreModel

#: A term: the inputs that it has, each with its degree.
Term = tuple[tuple[int, int], ...]

# So many terms are on offer, up to this degree in one input. They are the least by a norm of their
# degrees with this exponent, which puts interactions behind powers (Blatman and Sudret).
CANDIDATE_TERMS, MAX_FIT_DEGREE, NORM_EXPONENT = 800, 14, 0.75
# What a term gains counts for less by this factor for each unit of that norm.
TERM_PRIOR = 0.7
# A fit has no more terms than this, and so many points at least for each.
MAX_FIT_TERMS, POINTS_PER_TERM = 400, 2
# It takes no more points than this, and leaves out each of so many parts of them in turn.
MAX_POINTS, LEFT_OUT_PARTS = 2**13, 8
# Terms are added until the residual is this share of the tolerance, in standard deviations, or
# until so many in a row have been of no use.
RESIDUAL_AIM, IDLE_TERMS = 0.03, 30
# Terms are evaluated at so many points at a time, each for this work.
POINTS_PER_BLOCK, TERM_WORK = 2048, 0.3
# Its values go no further beyond those of g than so many times their range.
REACH = 4
# Errors are averaged over the points within this of a score, and over so many at least.
SCORE_WINDOW, LEAST_IN_WINDOW = 0.2, 16


@lru_cache(maxsize=16)
def _candidates(dimension: int) -> tuple[list[Term], Array]:
    """The terms on offer, from the constant on, and their norms."""
    heap, found = [(0.0, Term())], list[tuple[float, Term]]()
    while heap and len(found) < CANDIDATE_TERMS:
        found.append(heapq.heappop(heap))
        term = found[-1][1]
        last, degree = term[-1] if term else (-1, MAX_FIT_DEGREE)
        later = [(*term, (k, 1)) for k in range(last + 1, dimension)]
        for one in later + [(*term[:-1], (last, degree + 1))] * (degree < MAX_FIT_DEGREE):
            heapq.heappush(heap, (sum(n**NORM_EXPONENT for _, n in one), one))
    return [term for _, term in found], np.array([size for size, _ in found]) ** (1 / NORM_EXPONENT)


class Basis:
    """Products of polynomials in the inputs or their scores, which are about orthonormal."""

    def __init__(self, z: Array, x: Array, by_value: Array) -> None:
        """`by_value` is a mask of the inputs that are taken as they are."""
        self._by_value = by_value[:, None]
        self._recurrence = []
        u, before, now = np.where(self._by_value, x, z), np.zeros(z.shape), np.ones(z.shape)
        norm = np.zeros((len(z), 1))
        # Stieltjes' procedure. An input with few values runs out of polynomials.
        for _ in range(MAX_FIT_DEGREE):
            centre = np.mean(u * now * now, axis=1, keepdims=True)
            new, old = (u - centre) * now - norm * before, norm
            norm = np.sqrt(np.mean(new * new, axis=1, keepdims=True))
            scale = np.where(norm > 1e-7 * u.std(axis=1, keepdims=True), 1 / norm, 0.0)
            self._recurrence.append((centre, old, scale))
            before, now = now, new * scale

    def __call__(self, z: Array, x: Array, terms: list[Term]) -> Array:
        """A row for each term."""
        u, powers = np.where(self._by_value, x, z), [np.zeros(z.shape), np.ones(z.shape)]
        degree = max((n for term in terms for _, n in term), default=0)
        for centre, norm, scale in self._recurrence[:degree]:
            powers.append(((u - centre) * powers[-1] - norm * powers[-2]) * scale)
        rows = np.ones((len(terms), z.shape[1]))
        for row, term in zip(rows, terms, strict=True):
            for k, n in term:
                row *= powers[n + 1][k]
        return rows


class PolynomialFit(NamedTuple):
    """A polynomial; its values at points that it leaves out, and their root mean square error.

    It stands for g itself if `sign` is 0, and else for log(sign · g).
    """

    basis: Basis
    terms: list[Term]
    coefficients: Array
    sign: float
    predicted: Array
    residual: float
    reach: tuple[float, float]

    def __call__(self, z: Array, x: Array) -> Array:
        def at(columns: Array) -> Array:
            terms = self.basis(z[:, columns], x[:, columns], self.terms)
            return np.asarray(self.coefficients @ terms)

        y = in_blocks(at, np.arange(z.shape[1]), size=POINTS_PER_BLOCK)
        return np.asarray(np.clip(self.sign * np.exp(y) if self.sign else y, *self.reach))


class Polynomial(Function):
    """A least-squares fit of g or of its logarithm, as a function of the normal scores."""

    accuracy = 0.0

    def __init__(self, model: ScoreModel, fit: PolynomialFit) -> None:
        self.names, self._model, self._fit = model.inputs.names, model, fit

    def values(self, z: Array) -> Array:
        return self._fit(z, self._model.inputs_at(z))[None]


def polynomial_model(
    model: ScoreModel, z: Array, y: Array, rtol: float
) -> tuple[ScoreModel, Array]:
    """The best of some fits to values at scores, and its value at each when that is left out."""
    bounded = np.array([np.isfinite(law.support).all() for law in model.inputs.laws])
    best = best_fit(z, model.inputs_at(z), y, bounded | ~model.continuous, rtol)
    scores = Inputs(model.inputs.names, [STANDARD_NORMAL] * len(z))
    fitted = ScoreModel(Polynomial(model, best), scores)
    fitted.work = fitted.g_work = model.work + TERM_WORK * len(best.terms)
    return fitted, best.predicted


def best_fit(z: Array, x: Array, y: Array, by_value: Array, rtol: float) -> PolynomialFit:
    """The fit of y or its logarithm: in x, or in z but for the inputs in the mask `by_value`."""
    fits, enough = [], RESIDUAL_AIM * rtol * y.std()
    signs = sorted({0.0, float(y.min() > 0) - float(y.max() < 0)})
    for mask in np.unique([by_value, np.ones(len(z), dtype=bool)], axis=0):
        selection = _Selection(Basis(z, x, mask), z, x)
        fits += [selection.fit(y, sign, enough) for sign in signs]
    return min(fits, key=lambda fit: (max(fit.residual, enough), len(fit.terms)))


class _Selection:
    """Forward selection of terms: without each part of the points, and lastly with all."""

    def __init__(self, basis: Basis, z: Array, x: Array) -> None:
        self._basis, (self._terms, norms) = basis, _candidates(len(z))
        self._prior, rows = TERM_PRIOR**norms, basis(z, x, self._terms)
        self._parts = rows.reshape(len(rows), LEFT_OUT_PARTS, -1).swapaxes(0, 1)
        self._gram = _without_each(self._parts @ self._parts.swapaxes(1, 2))

    def fit(self, y: Array, sign: float, enough: float) -> PolynomialFit:
        """The fit with as many terms as predict best, or well enough."""
        values = np.log(sign * y) if sign else y
        parts, each = self._parts, np.arange(len(self._gram))
        centred = (values - values.mean()).reshape(LEFT_OUT_PARTS, -1, 1)
        # Gram–Schmidt: for each candidate, its square and its product with y, net of those chosen.
        products = _without_each((parts @ centred)[..., 0])
        squares = np.einsum("kii->ki", self._gram).copy()
        least, most = 1e-9 * (squares + 1), min(MAX_FIT_TERMS, len(y) // POINTS_PER_TERM)
        # The chosen terms, made orthonormal: their products with all, and their left-out values.
        factor = np.zeros((len(each), most, len(self._terms)))
        left_out = np.zeros((LEFT_OUT_PARTS, most, parts.shape[2]))
        chosen, weights, sums = [], [], np.full(len(y), values.mean())
        residual, count, predicted = np.inf, 0, sums
        for k in range(most):
            gain = np.where(squares > least, self._prior * products**2 / squares, -1.0)
            term = gain.argmax(axis=1) * bool(k)
            if (gain[each, term] < 0).any() or k > count + IDLE_TERMS or residual < enough:
                break
            earlier, norm = factor[each, None, :k, term], np.sqrt(squares[each, term])[:, None]
            factor[:, k] = (self._gram[each, term] - (earlier @ factor[:, :k])[:, 0]) / norm
            known = (earlier[:-1] @ left_out[:, :k])[:, 0]
            left_out[:, k] = (parts[each[:-1], term[:-1]] - known) / norm[:-1]
            weight = products[each, term, None] / norm
            products, squares = products - weight * factor[:, k], squares - factor[:, k] ** 2
            sums = sums + (weight[:-1] * left_out[:, k]).ravel()
            chosen.append(term[-1])
            weights.append(weight[-1, 0])
            latest = sign * np.exp(sums) if sign else sums
            if (miss := np.sqrt(np.mean((latest - y) ** 2))) < residual or not k:
                residual, count, predicted = miss, k + 1, latest
        coefficients = linalg.solve_triangular(factor[-1][:count, chosen[:count]], weights[:count])
        coefficients[0] += values.mean()
        terms = [self._terms[k] for k in chosen[:count]]
        # Far from its points a polynomial means nothing.
        reach = y.min() - REACH * np.ptp(y), y.max() + REACH * np.ptp(y)
        return PolynomialFit(self._basis, terms, coefficients, sign, predicted, residual, reach)


def _without_each(parts: Array) -> Array:
    """The sum of some parts without each of them, and then with all."""
    total = parts.sum(axis=0, keepdims=True)
    return np.concatenate([total - parts, total])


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
