"""The tails of a law, by quadrature of its density."""

from typing import Self

import numpy as np

from ..._errors import FoldError
from ..._numerics import budget
from ..._numerics.arrays import EPS, HUGE, SMALL, TINY, Array, Offset, offsets, quietly, take
from ..._numerics.cache import lazy
from ..._numerics.limits import LogDensity
from ..._numerics.quadrature import Panels, gauss_rule, integrate
from ..error_model import EXACT, ErrorModel, overall
from ..interface import Law
from ..numerical import ContinuousLaw

# A panel resolved at degree 24 is integrated exactly by this rule, on any part of it.
_NODES, _WEIGHTS = gauss_rule(13)
# The tolerance of each panel: a tenth of the law's accuracy.
TAIL_PANEL_RTOL = 1e-13
# How far the total mass may be from 1, as for a density normalised by a rounded constant.
TOTAL_ATOL = 1e-6
# An estimated error of the whole integral above this is reported.
WARNING_ATOL = 1e-9
# A scanned point with less mass than this, relative to the heaviest, needs no knot.
LEAST_KNOT_MASS = 1e-11
# The search for the mass, quick and then thorough: points tried, and knots kept among them.
SCANS = (1_000, 12), (2_000_000, 2_000)


class TailIntegrals:
    """Integrals of a density from the first knot up to x, and from x up to the last."""

    @quietly
    def __init__(self, law: Law, logpdf: LogDensity, knots: Array, centre: float) -> None:
        self._logpdf, singular = logpdf, law.singular
        knots = np.union1d(knots, singular[(singular > knots[0]) & (singular < knots[-1])])
        ends = np.column_stack([knots[:-1], knots[1:]])
        closest = np.where(np.isin(ends, law.support), TINY, 0.0)
        integral = integrate(self._density, ends, closest, centre, TAIL_PANEL_RTOL, local=True)
        panels = integral.panels
        x, dx = panels.place(np.where(panels.side < 0, panels.hi, panels.lo))
        order = np.lexsort((dx, x))
        self._panels, self._starts = take(panels, order), x[order] + 1j * dx[order]
        parts = integral.parts[order]
        self._before = np.append(0.0, np.cumsum(parts[:-1]))
        self._after = np.append(np.cumsum(parts[:0:-1])[::-1], 0.0)
        self.total, self.error = integral.value, integral.error

    def _density(self, _: Array, x: Array, dx: Array) -> tuple[Array, float]:
        return self._logpdf(x, dx), 1.0

    def __call__(self, x: Array, dx: Offset, upper: bool) -> Array:
        # Complex numbers sort by x and then by dx.
        key = np.clip(x, -HUGE, HUGE) + 1j * dx
        index = np.maximum(np.searchsorted(self._starts, key, "right") - 1, 0)
        _, anchor, side, lo, hi = take(self._panels, index)
        offset = (x - anchor) + dx
        t = np.clip(np.where(side == 0, offset, np.log(np.maximum(side * offset, 0))), lo, hi)
        onward = (side >= 0) == upper
        part = Panels(index, anchor, side, np.where(onward, t, lo), np.where(onward, hi, t))
        values = np.nan_to_num(np.exp(part.sample(self._density, _NODES)[0]))
        whole = self._after if upper else self._before
        return np.asarray(whole[index] + (part.hi - part.lo) * (_WEIGHTS @ values))


class IntegratedLaw(ContinuousLaw):
    """The law of a density, which is normalised here. `name` is for messages."""

    accuracy = budget.FULL_ACCURACY

    def __init__(
        self, logpdf: LogDensity, support: tuple[float, float], singular: Array, name: str
    ) -> None:
        self._logpdf, self.support, self.singular, self._name = logpdf, support, singular, name

    def logpdf(self, y: Array, dy: Offset = 0.0) -> Array:
        return np.asarray(self._logpdf(y, offsets(y, dy)) - np.log(self._tails.total))

    def tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return np.asarray(np.minimum(self._tails(y, dy, upper) / self._tails.total, 1.0))

    def log_tail(self, y: Array, dy: Offset, upper: bool) -> Array:
        return with_far_tail(self, y, upper, np.log(self.tail(y, dy, upper)))

    def errors(self) -> ErrorModel:
        if not self._tails.error > WARNING_ATOL:
            return EXACT
        cause = f"the density of {self._name} is too rough to integrate. Define `_cdf` too."
        return overall(self._tails.error, cause)

    def checked(self) -> Self:
        """This law, with its density integrated now. Raises `FoldError` unless the total is 1."""
        _ = self._tails
        return self

    @lazy
    def _tails(self) -> TailIntegrals:
        best = None
        for count, most_knots in SCANS:
            tails = self._from_scan(scan(self.support, count), most_knots)
            if best is None or (tails and not abs(best.total - 1) <= abs(tails.total - 1)):
                best = tails
            # Rescan if even a little mass is missing: it may be a far hump that dominates moments.
            if best and -TOTAL_ATOL <= 1 - best.total <= min(WARNING_ATOL + best.error, TOTAL_ATOL):
                break
        total = best.total if best else 0.0
        if best is None or not abs(total - 1) <= TOTAL_ATOL:
            raise FoldError(
                f"The density of {self._name} integrates to {total:.8g} on "
                f"[{self.support[0]:g}, {self.support[1]:g}], not to 1. Normalise `_pdf`; or, if "
                "its mass lies in a narrow range, give that range as a= and b=, or define `_cdf`."
            )
        return best

    def _from_scan(self, x: Array, most_knots: int) -> TailIntegrals | None:
        """The integrals, with knots among the points x at which there is mass, if there are any."""
        density = np.exp(self._logpdf(x, 0 * x))
        mass = np.where(np.isfinite(density), density, 0.0) * np.gradient(x)
        heavy = np.flatnonzero(mass > LEAST_KNOT_MASS * mass.max())
        if not len(heavy):
            return None
        # A hump that is seen at all gets knots, however light and far from the rest.
        tops = 1 + np.flatnonzero((mass[1:-1] > 2 * mass[:-2]) & (mass[1:-1] > mass[2:]))
        around = np.concatenate([[heavy[0], heavy[-1]], tops[:most_knots]]) + np.c_[[-1, 0, 1]]
        index = np.append(heavy[:: 1 + len(heavy) // most_knots], around.clip(0, len(x) - 1))
        knots = np.union1d(x[index], self.support)
        return TailIntegrals(self, self._logpdf, knots, x[np.argmax(mass)])


def scan(support: tuple[float, float], count: int) -> Array:
    """Points at which to look for the mass: even steps, or every scale if there is no bound."""
    lo, hi = support
    if np.isfinite(hi - lo):
        return np.linspace(lo, hi, count)[1:-1]
    steps = np.geomspace(1e-20, 1e20, count // 2)
    origin = lo if np.isfinite(lo) else hi if np.isfinite(hi) else 0.0
    x = np.unique(origin + np.append(-steps, steps))
    return x[(x > lo + EPS * abs(origin)) & (x < hi - EPS * abs(origin))]


_LAGUERRE = np.polynomial.laguerre.laggauss(16)


def with_far_tail(law: Law, x: Array, upper: bool, plain: Array) -> Array:
    """Overwrite the log tail `plain` by Gauss–Laguerre where it underflows, if it is unbounded."""
    # A finite value below the logarithm of the least float comes from a formula in logarithms.
    is_own = (plain < np.log(5e-324)) & (plain > -np.inf)
    lost = np.flatnonzero(~(plain > np.log(SMALL)) & ~is_own & np.isfinite(x))
    if not len(lost) or np.isfinite(law.support[upper]):
        return plain
    x = x[lost]
    # Integrate in t = log(distance from the median), where even a power tail decays exponentially.
    distance, step = x - law.quartiles[1], 1e-6
    rate = (law.logpdf(x) - law.logpdf(x + distance * np.expm1(step))) / step - 1
    nodes, weights = _LAGUERRE
    t = nodes[:, None] / rate
    heights = law.logpdf((x + distance * np.expm1(t)).ravel()).reshape(t.shape)
    heights = heights + t + np.log(np.abs(distance))
    tail = np.logaddexp.reduce(heights + (nodes + np.log(weights))[:, None]) - np.log(rate)
    plain[lost] = np.where(np.isfinite(tail), tail, plain[lost])
    return plain
