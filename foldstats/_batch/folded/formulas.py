"""A scipy family's own formulas at arrays of shapes, and how far they may be trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import _scipy
from ..._laws.interface import Law
from ..._laws.scipy.audit import cancels
from ..._numerics.arrays import TINY, Array, ulp
from ..._numerics.cache import Cache

# Below this tail scipy's quantiles are not used: some are wrong there, and some warn.
LEAST_TAIL = 1e-9
# The probabilities at which they are checked, and how closely.
PROBES, QUANTILE_RTOL = np.array([0.5, 0.1, 1e-3, 1e-6, LEAST_TAIL]), 1e-12


class Audit(NamedTuple):
    """What may be trusted of scipy's formulas.

    Attributes
    ----------
    tails, quantiles
        Whether thin tails keep their digits, and whether quantiles are right.
    smooth
        Whether the density is smooth at zero, where symmetric families have their peaks.
    support
        Whether the support is as scipy declares it.
    """

    tails: bool
    quantiles: bool
    smooth: bool
    support: bool


class Formulas:
    """A classic scipy family's own methods, and what they were found to be worth.

    Parameters
    ----------
    standard
        The law at some shapes, as the one-at-a-time path has it, or None.
    """

    def __init__(self, dist: Any, standard: Callable[[tuple[float, ...]], Law | None]) -> None:
        self.dist, self.standard = dist, standard
        names = "pdf", "logpdf", "cdf", "sf", "logcdf", "logsf", "ppf", "isf"
        self.own = {name: hook for name in names if (hook := _scipy.own_hook(dist, name))}
        #: Whether the family has formulas of its own, which are known to take arrays of shapes.
        self.suffice = "cdf" in self.own and not self.own.keys().isdisjoint(("pdf", "logpdf"))
        self.suffice &= _scipy.is_scipys_own(dist)
        self._audits: Cache[Audit] = Cache(256)

    def __call__(self, name: str, z: Array, shapes: list[Array]) -> Array:
        """A method, from its own formula or else from a neighbour's."""
        if name in self.own:
            return np.array(np.broadcast_to(self.own[name](z, *shapes), z.shape), dtype=float)
        if name.startswith("log"):
            value = self(name[3:], z, shapes)
            return np.log(np.where(value < TINY, np.nan, value))  # underflow shows no digits
        return 1 - self("cdf", z, shapes) if name == "sf" else self("ppf", 1 - z, shapes)

    def audit(self, shapes: tuple[float, ...]) -> Audit:
        """The verdict at these shapes, which stands for all within a factor of two of them."""
        key = tuple(zip(np.sign(shapes), np.frexp(shapes)[1], strict=True))
        return self._audits.get(key, lambda: self._audit(shapes))

    def _audit(self, shapes: tuple[float, ...]) -> Audit:
        if (law := self.standard(shapes)) is None:
            return Audit(False, False, False, False)

        def method(name: str) -> Callable[[Array], Array]:
            return lambda z: self(name, z, [np.full(len(z), shape) for shape in shapes])

        tails = {"cdf", "sf"} <= self.own.keys() and not any(
            cancels(law, method(name), name == "sf") for name in ("cdf", "sf")
        )
        quantiles = "ppf" in self.own
        for upper in (False, True) if quantiles else ():
            z = method("isf" if upper else "ppf")(PROBES)
            slack = np.nan_to_num(law.pdf(z) * 4 * ulp(z)) + QUANTILE_RTOL * PROBES
            close = np.abs(law.tail(z, 0.0, upper) - PROBES) <= slack
            quantiles &= bool((close & np.isfinite(z)).all())
        declared = tuple(self.dist.support(*shapes))
        return Audit(tails, quantiles, 0 not in law.singular, law.support == declared)
