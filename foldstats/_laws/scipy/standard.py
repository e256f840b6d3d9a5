"""A law made of scipy's functions in standard form, kept accurate where they are not."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ..._numerics import budget
from ..._numerics.arrays import EPS, Array, Offset, offsets
from ..._numerics.cache import lazy
from ..._numerics.extrapolation import PowerLaw
from ..._numerics.work import spend
from ..densities.integrated import TOTAL_ATOL, TailIntegrals, with_far_tail
from ..error_model import EXACT, ErrorModel
from ..integrals.regions import find_quartiles
from ..interface import Random
from ..numerical import ContinuousLaw
from .audit import END_ULPS, cancels, least_gap

OfArray = Callable[[Array], Array]

# Within this × |end| of an end of the support, rounding z gives z − end a relative error ≳ 1e-12.
NEAR_END_RTOL = 1e-4
# A tail that is a difference of larger numbers has lost four digits below this.
CANCELLING_TAIL = 1e-4


class StandardLaw(ContinuousLaw):
    """A distribution at loc 0 and scale 1, with its shapes bound.

    Parameters
    ----------
    functions
        Of a flat array inside the support, by scipy's names: "pdf", and those of "logpdf", "cdf",
        "sf", "logcdf", "logsf" and "ppf" that have formulas of their own.
    draw
        A fast way to make draws, if there is one.
    slow_tails
        Whether scipy may find thin tails by quadrature, which takes a millisecond for each point.
    """

    accuracy = budget.FULL_ACCURACY

    def __init__(
        self,
        functions: Mapping[str, OfArray],
        support: tuple[float, float],
        singular: Array,
        draw: Callable[[int, Random], Array] | None,
        slow_tails: bool = False,
    ) -> None:
        self._functions, self._draw, self._slow_tails = functions, draw, slow_tails
        self.support, self.singular = support, singular

    def errors(self) -> ErrorModel:
        return EXACT

    def on(self, support: tuple[float, float]) -> "StandardLaw":
        """This law on a narrower support, which must hold all its mass."""
        if support == self.support:
            return self
        inner = (self.singular > support[0]) & (self.singular < support[1])
        return StandardLaw(self._functions, support, self.singular[inner], self._draw)

    def pdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return self._extended(self._functions["pdf"], y, dy, (0, 0), log=False)

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        own = self._functions.get("logpdf") or (lambda z: _log(self._functions["pdf"](z)))
        return self._extended(own, y, dy, (0, 0), log=True)

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        value = self._extended(partial(self._tail, upper), y, dy, (upper, not upper), log=False)
        # Beside an end, it is the tail toward that end that follows a power law.
        end = self.support[not upper]
        if 0 < abs(end) < np.inf and (near := np.abs(y - end) < END_ULPS * EPS * abs(end)).any():
            other, dy = partial(self._tail, not upper), offsets(y, dy)[near]
            value[near] = 1 - self._extended(other, y[near], dy, (not upper, upper), log=False)
        return value

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return self._extended(partial(self._log_tail, upper), y, dy, (upper, not upper), log=True)

    def direct_sample(self, size: int, random: Random) -> Array | None:
        return None if self._draw is None else self._draw(size, random)

    @lazy
    def quartiles(self) -> Array:
        if "ppf" in self._functions:
            return self._functions["ppf"](np.array([0.25, 0.5, 0.75]))
        inside = np.nextafter(self.support, self.support[::-1])
        # Use scipy's own cdf: the corrected tails depend on these quartiles.
        cdf = self._functions["cdf"]
        return find_quartiles(lambda z: cdf(np.clip(z, *inside)), self.pdf, self.support)

    def _extended(
        self, function: OfArray, z: Array, dz: Offset, beyond: tuple[int, int], log: bool
    ) -> Array:
        """A function on the whole line, given its values `beyond` each end of the support."""
        spend(len(z))
        lo, hi = self.support
        # The distance from each finite end, which keeps digits of dz that z + dz would lose.
        ends = (1, lo), (-1, hi)
        gaps = [(side, end, side * ((z - end) + dz)) for side, end in ends if np.isfinite(end)]
        plain = np.isfinite(z)
        for _, end, gap in gaps:
            plain &= gap > NEAR_END_RTOL * abs(end)
        if plain.all():
            return function(z)
        inside = (lo + hi) / 2 if np.isfinite(hi - lo) else np.clip(0, lo + 1, hi - 1)
        value = np.where(np.isnan(z), np.nan, np.where(z < inside, *beyond))
        value = np.log(value) if log else value
        if plain.any():
            value[plain] = function(z[plain])
        for side, end, gap in gaps:
            near = ~plain & (gap <= min(NEAR_END_RTOL * abs(end), (hi - lo) / 2))
            near &= gap > 0 if any(beyond) else gap >= 0
            if near.any():
                least = self._least_gaps[side < 0]
                value[near] = _near_end(function, end, side, gap[near], least, log)
        return value

    @lazy
    def _least_gaps(self) -> list[float]:
        """For each end, the least distance at which the formulas still have digits."""
        width, pdf = self.support[1] - self.support[0], self._functions["pdf"]
        ends = zip(self.support, (1, -1), strict=True)
        return [least_gap(pdf, end, side, width) for end, side in ends]

    def own_tail(self, upper: bool, z: Array) -> Array:
        """A tail inside the support, just as scipy gives it."""
        if upper and "sf" not in self._functions:
            return 1 - self._functions["cdf"](z)
        return self._functions["sf" if upper else "cdf"](z)

    @lazy
    def _thin_beyond(self) -> Array:
        return self._functions["ppf"](np.array([CANCELLING_TAIL, 1 - CANCELLING_TAIL]))

    def _tail(self, upper: bool, z: Array) -> Array:
        if self._slow_tails:
            thin = z > self._thin_beyond[1] if upper else z < self._thin_beyond[0]
            if thin.any() and (integrals := self._upper if upper else self._lower) is not None:
                value = np.empty(len(z))
                value[thin], value[~thin] = (
                    integrals(z[thin], 0.0, upper),
                    self._tail(upper, z[~thin]),
                )
                return value
        value = self.own_tail(upper, z)
        thin = value < CANCELLING_TAIL
        if upper and "sf" not in self._functions:
            # Far out, a cdf that scipy finds by quadrature can fall back to 0.
            thin |= (value > 0.5) & (z > self.quartiles[2])
        if thin.any() and (integrals := self._upper if upper else self._lower) is not None:
            value = value.copy()
            value[thin] = integrals(z[thin], 0.0, upper)
        return value

    def _log_tail(self, upper: bool, z: Array) -> Array:
        own = self._functions.get("logsf" if upper else "logcdf")
        value = _log(self._tail(upper, z)) if own is None else own(z).copy()
        thin = value < np.log(CANCELLING_TAIL)
        if own and thin.any() and (self._upper if upper else self._lower) is not None:
            value[thin] = _log(self._tail(upper, z[thin]))
        return with_far_tail(self, z, upper, value)

    @lazy
    def _lower(self) -> TailIntegrals | None:
        return self._integrated(False)

    @lazy
    def _upper(self) -> TailIntegrals | None:
        return self._integrated(True)

    def _integrated(self, upper: bool) -> TailIntegrals | None:
        """A tail from the density, if that is better than scipy's own formula."""
        own = partial(self.own_tail, upper)
        if ("sf" if upper else "cdf") in self._functions and not cancels(self, own, upper):
            return None
        median, quartile, end = self.quartiles[1], self.quartiles[2 * upper], self.support[upper]
        knots = quartile + (quartile - median) * np.array([0, 1, 2, 4, 8, 16])
        knots = knots[np.abs(knots - quartile) < 0.5 * abs(end - quartile)]
        tails = TailIntegrals(self, self.logpdf, np.union1d(knots, [quartile, end]), median)
        # The density itself may be wrong far out, so its integral must match scipy's tail.
        return tails if abs(tails.total - own(np.array([quartile]))[0]) < TOTAL_ATOL else None


def _near_end(
    function: OfArray, end: float, side: int, gap: Array, least: float, log: bool
) -> Array:
    """A function at exact distances from an end, from two floats nearby and a power law."""
    z = end + side * np.maximum(gap, least) * [[1.0], [2.0]]
    power = PowerLaw(side * (z - end), function(z.ravel()).reshape(z.shape), log=log)
    # A smooth, nonzero function gives a spurious exponent about as small as the gap: set it to 0.
    power.exponent[~(np.abs(power.exponent) >= 1e-9) | np.isinf(power.exponent)] = 0.0
    return power(gap)


def _log(value: Array) -> Array:
    # A subnormal has too few digits for its logarithm to show a trend.
    return np.asarray(np.log(np.where(value < np.finfo(float).tiny, 0.0, value)))
