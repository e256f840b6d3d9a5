"""Tail probabilities of a base that gives only its density."""

from functools import cached_property

import numpy as np

from .._errors import FoldError, warn
from .._numerics.arrays import EPS, HUGE, SMALL, TINY, Array, quietly
from .._numerics.quadrature import Cells, gauss_rule, integrate
from .base import Base, Kind

# A cell resolved at degree 24 is integrated exactly by this rule, on any part of it.
_NODES, _WEIGHTS = gauss_rule(13)
# Of each cell: a tenth of what the law aims for.
RTOL = 1e-13
# A density normalised by quadrature or by a rounded constant is still a density.
TOTAL_ATOL = 1e-6
# An estimated error of the whole integral above this is reported.
LOUD_ATOL = 1e-9
# A sample this much lighter than the heaviest lies in a tail, which needs no knots.
FAINT = 1e-11
# The search for the mass, quick and then thorough: points tried, and knots kept among them.
SCANS = (1_000, 12), (2_000_000, 2_000)


class Tails:
    """Integrals of a base's density from the first knot up to x, and from x up to the last."""

    @quietly
    def __init__(self, base: Base, knots: Array, centre: float) -> None:
        self._base = base
        knots = np.union1d(knots, base.breaks[(base.breaks > knots[0]) & (base.breaks < knots[-1])])
        ends = np.column_stack([knots[:-1], knots[1:]])
        closest = np.where(np.isin(ends, base.support), TINY, 0.0)
        integral = integrate(self._density, ends, closest, centre, RTOL, local=True)
        cells = integral.cells
        x, dx = cells.place(np.where(cells.side < 0, cells.hi, cells.lo))
        order = np.lexsort((dx, x))
        self._cells, self._starts = cells.take(order), x[order] + 1j * dx[order]
        parts = integral.parts[order]
        self._before = np.append(0.0, np.cumsum(parts[:-1]))
        self._after = np.append(np.cumsum(parts[:0:-1])[::-1], 0.0)
        self.total, self.error = integral.value, integral.error

    def _density(self, _: Array, x: Array, dx: Array) -> tuple[Array, float]:
        return self._base("logpdf", x, dx), 1.0

    def __call__(self, x: Array, dx: Array, upper: bool) -> Array:
        # Complex numbers sort by x and then by dx.
        index = np.maximum(
            np.searchsorted(self._starts, np.clip(x, -HUGE, HUGE) + 1j * dx, "right") - 1, 0
        )
        _, anchor, side, lo, hi = self._cells.take(index)
        offset = (x - anchor) + dx
        t = np.clip(np.where(side == 0, offset, np.log(np.maximum(side * offset, 0))), lo, hi)
        onward = (side >= 0) == upper
        part = Cells(index, anchor, side, np.where(onward, t, lo), np.where(onward, hi, t))
        values = np.nan_to_num(np.exp(part.sample(self._density, _NODES)[0]))
        whole = self._after if upper else self._before
        tail: Array = whole[index] + (part.hi - part.lo) * (_WEIGHTS @ values)
        return tail


class Integrated(Base):
    """A base whose cdf and sf come from quadrature of another's density."""

    def __init__(self, density: Base, name: str) -> None:
        self._density, self._name = density, name
        self.support, self.breaks = density.support, density.breaks

    @cached_property
    @quietly
    def _tails(self) -> Tails:
        total = 0.0
        for count, most_knots in SCANS:
            x = self._scan(count)
            density = self._density("pdf", x, 0 * x)
            if (density < 0).any():
                at = x[np.argmax(density < 0)]
                raise FoldError(f"The density of {self._name} is negative at x = {at:.6g}.")
            mass = np.where(np.isfinite(density), density, 0.0) * np.gradient(x)
            heavy = np.flatnonzero(mass > FAINT * mass.max())
            if not len(heavy):
                continue
            around = np.clip([heavy[0] - 1, heavy[-1] + 1], 0, len(x) - 1)
            knots = np.concatenate([x[heavy[:: 1 + len(heavy) // most_knots]], x[around]])
            tails = Tails(self._density, np.union1d(knots, self.support), x[np.argmax(mass)])
            total = tails.total
            if abs(total - 1) <= TOTAL_ATOL:
                if tails.error > LOUD_ATOL:
                    warn(
                        f"The density of {self._name} is too rough to integrate: probabilities may "
                        f"be off by {tails.error:.0e}. Define `_cdf` too."
                    )
                return tails
        raise FoldError(
            f"The density of {self._name} integrates to {total:.8g} on "
            f"[{self.support[0]:g}, {self.support[1]:g}], not to 1. Normalise `_pdf`; or, if its "
            "mass lies in a narrow range, give that range as a= and b=, or define `_cdf`."
        )

    def _scan(self, count: int) -> Array:
        """Points at which to look for the mass: even steps, or every scale if there is no bound."""
        lo, hi = self.support
        if np.isfinite(hi - lo):
            return np.linspace(lo, hi, count)[1:-1]
        steps = np.geomspace(1e-20, 1e20, count // 2)
        origin = lo if np.isfinite(lo) else hi if np.isfinite(hi) else 0.0
        x = np.unique(origin + np.append(-steps, steps))
        return x[(x > lo + EPS * abs(origin)) & (x < hi - EPS * abs(origin))]

    def __call__(self, kind: Kind, x: Array, dx: Array) -> Array:
        total = self._tails.total
        if kind in ("pdf", "logpdf"):
            value = self._density(kind, x, dx)
            return value / total if kind == "pdf" else value - np.log(total)
        tail = np.minimum(self._tails(x, dx, kind.endswith("sf")) / total, 1.0)
        return log_tail(self, kind == "logsf", x, np.log(tail)) if kind.startswith("log") else tail


def log_tail(base: Base, upper: bool, x: Array, plain: Array) -> Array:
    """`plain`, the logarithm of a tail, mended by Gauss–Laguerre where the tail has underflowed."""
    side = 1 if upper else -1
    lost = np.flatnonzero(~(plain > np.log(SMALL)) & np.isfinite(x))
    if not len(lost) or np.isfinite(base.support[upper]):
        return plain
    x = x[lost]
    step = 1e-6 * np.abs(x - base.quartiles[1])
    rate = (base("logpdf", x, 0 * x) - base("logpdf", x + side * step, 0 * x)) / step
    nodes, weights = np.polynomial.laguerre.laggauss(16)
    points = (x + side * nodes[:, None] / rate).ravel()
    heights = base("logpdf", points, 0 * points).reshape(len(nodes), -1)
    tail = np.logaddexp.reduce(heights + (nodes + np.log(weights))[:, None]) - np.log(rate)
    plain[lost] = np.where(np.isfinite(tail), tail, plain[lost])
    return plain
