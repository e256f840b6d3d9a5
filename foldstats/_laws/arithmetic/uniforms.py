"""The sum of uniform variables, whose density is a polynomial between the sums of their widths."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import special

from ..._numerics import budget
from ..._numerics.arrays import Array, Offset, offsets, ulp
from ..._numerics.cache import lazy
from ..._numerics.polynomials import horner
from ..._numerics.work import spend
from ..error_model import EXACT, ErrorModel
from ..hints import TABLE_COST, Features, Hints
from ..integrals.features import SMOOTH_ORDER, at_places, clusters, joined, pruned
from ..interface import Expectation, Random
from ..numerical import ContinuousLaw, LogTailLaw, NumericalHints
from .convolution import merged


class UniformSumLaw(LogTailLaw, ContinuousLaw):
    """Σ wᵢ Uᵢ, for two or more increasing widths and standard uniform variables.

    Each term takes the difference of the cdf so far across its width. That cancels little below the
    median if no earlier term is wider. Above the median the law is read by its symmetry.
    """

    accuracy = budget.FULL_ACCURACY

    def __init__(self, widths: Sequence[float]) -> None:
        self._widths, self.hints.cost = widths, TABLE_COST
        orders = np.arange(len(widths) + 1)
        binomials = special.binom(orders[:, None], orders)
        # A row for each piece, of the powers of u ∈ [0, 1] across it.
        knots, cdf = np.array([0.0, widths[0]]), 1.0 * (orders == 1)[None]
        for width in widths[1:]:
            new = np.union1d(knots, knots + width)
            edges = new - [[0.0], [width]]
            both = _on_pieces(knots, cdf, binomials, edges[:, :-1].ravel(), edges[:, 1:].ravel())
            knots, density = new, np.subtract(*both.reshape(2, len(new) - 1, -1)) / width
            # The integral moves each power up by one.
            cdf = (density * np.diff(knots)[:, None] / (orders + 1))[:, orders - 1]
            cdf[1:, 0] = np.cumsum(cdf.sum(axis=1))[:-1]
        self._knots, self._density, self._cdf = knots, density.T[-2::-1], cdf.T[::-1]
        self.support = 0.0, float(knots[-1])
        kinks = knots if len(widths) < SMOOTH_ORDER else knots[[0, -1]]
        # Sums that differ only by rounding are one float. The ends stay as they are.
        self.singular = np.unique(merged(kinks, 2 * ulp(kinks) * (kinks < knots[-1])))

    def errors(self) -> ErrorModel:
        return EXACT

    @property
    def hints(self) -> Hints:
        return _UniformSumHints(self)

    def _logs(self, powers: Array, y: Array, dy: Offset) -> tuple[Array, Array]:
        """The logarithm of the polynomials at the distance from the nearer end; and the end."""
        spend(len(y))
        knots, dy = self._knots, offsets(y, dy)
        is_upper = y > knots[-1] / 2
        distance = np.maximum(np.where(is_upper, (knots[-1] - y) - dy, y + dy), 0)
        piece = np.searchsorted(knots[1:-1], distance)
        u = (distance - knots[piece]) / np.diff(knots)[piece]
        logs = np.log(horner((row[piece] for row in powers), u)[0])
        # The first piece is one power, which would underflow.
        at = np.flatnonzero(piece == 0)
        logs[at] = np.log(powers[0, 0]) + (len(powers) - 1) * np.log(u[at])
        return logs, is_upper

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return self._logs(self._density, y, dy)[0]

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        logs, is_upper = self._logs(self._cdf, y, dy)
        return np.where(is_upper == upper, logs, np.log1p(-np.exp(logs)))

    def direct_sample(self, size: int, random: Random) -> Array:
        return np.asarray(sum(random.uniform(0, width, size) for width in self._widths))

    def central_moment(self, order: int) -> Expectation:
        k = np.arange(order + 1)
        # The series of each term's moment generating function, about its mean.
        terms = ((w / 2) ** k * (1 - k % 2) / special.factorial(k + 1) for w in self._widths)
        value = reduce(np.convolve, terms)[order] * special.factorial(order)
        value = float(self.support[1] / 2 if order == 1 else value)
        return Expectation(value, value or self.support[1] ** order)


def _on_pieces(knots: Array, cdf: Array, binomials: Array, lo: Array, hi: Array) -> Array:
    """The rows of a cdf for other pieces, each of which lies in one of its own or beyond them."""
    middle, orders = lo / 2 + hi / 2, np.arange(len(binomials))
    piece = np.searchsorted(knots[1:-1], middle)
    width = knots[piece + 1] - knots[piece]
    start, share = np.array([lo - knots[piece], hi - lo])[..., None] / width[:, None]
    shift = binomials * (start**orders)[:, np.abs(orders[:, None] - orders)]
    found: Array = (cdf[piece, None] @ shift)[:, 0] * share**orders
    found[middle < 0], found[middle > knots[-1]] = 0.0, orders == 0
    return found


class _UniformSumHints(NumericalHints):
    _law: UniformSumLaw

    @lazy
    def features(self) -> Features:
        """The corners of the sum of the k widest terms, each smoothed by the narrower terms."""
        law, corners, groups = self._law, np.zeros(1), []
        for k in range(min(len(law._widths), int(SMOOTH_ORDER) + 1)):
            rest = np.array(law._widths[: len(law._widths) - k])
            smoothed = clusters(corners + rest.sum() / 2, 0 * corners + np.hypot.reduce(rest) / 4)
            groups.append(smoothed._replace(order=smoothed.order + k))
            corners = np.union1d(corners, corners + rest[-1])
        sharp = at_places(law.singular)._replace(order=0 * law.singular + len(law._widths))
        return pruned(joined(sharp, *groups), law.support)
