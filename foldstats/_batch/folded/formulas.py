"""A scipy family's own formulas at arrays of shapes, and how far they may be trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import _scipy
from ..._laws.interface import Law
from ..._laws.scipy.audit import cancels
from ..._numerics.arrays import EPS, SAME_RESULT_RTOL, TINY, Array, ulp
from ..._numerics.cache import Cache

# Below this tail scipy's quantiles are not used: some are wrong there, and some warn.
LEAST_SCIPY_TAIL = 1e-9
# The tails at which scipy's quantiles are audited, and the relative error allowed in those tails.
AUDITED_TAILS, QUANTILE_RTOL = np.array([0.5, 0.1, 1e-3, 1e-6, LEAST_SCIPY_TAIL]), 1e-12
# The absolute error of a tail that scipy computes as a difference, such as 1 − cdf.
SCIPY_TAIL_ATOL = 8 * EPS
# Where scipy's cdf and sf are checked, in spreads from the median, and the relative error allowed.
AUDITED_SPREADS, SCIPY_TAIL_RTOL = 4.0 ** np.arange(1, 6), 1e-11
LOGARITHM_OF = {"logpdf": "pdf", "logcdf": "cdf", "logsf": "sf"}


class Audit(NamedTuple):
    """What may be trusted of scipy's formulas.

    Attributes
    ----------
    tails, quantiles
        Whether thin tails keep their digits, and whether quantiles are right.
    smooth
        Whether the density is smooth at zero, where symmetric families have their peaks.
    sound
        Whether the support is as scipy declares it, and the cdf is right far out but for rounding.
    """

    tails: bool
    quantiles: bool
    smooth: bool
    sound: bool


class ScipyFormulas:
    """A classic scipy family's own methods, with audits of their accuracy.

    Parameters
    ----------
    standard
        The law at some shapes, as it is built outside a batch, or None.
    """

    def __init__(self, dist: Any, standard: Callable[[tuple[float, ...]], Law | None]) -> None:
        self.dist, self.standard = dist, standard
        names = "pdf", "logpdf", "cdf", "sf", "logcdf", "logsf", "ppf", "isf"
        self.own = {name: hook for name in names if (hook := _scipy.own_hook(dist, name))}
        #: Whether the family defines both a cdf and a density itself; whether scipy ships it.
        self.suffice = "cdf" in self.own and not self.own.keys().isdisjoint(("pdf", "logpdf"))
        self.are_scipys = _scipy.is_scipys_own(dist)
        self._audits: Cache[Audit] = Cache(256)

    def __call__(self, name: str, z: Array, shapes: list[Array]) -> Array:
        """A method, from its own formula or else from a related one, as sf from cdf."""
        if name in self.own:
            return np.array(np.broadcast_to(self.own[name](z, *shapes), z.shape), dtype=float)
        if name in LOGARITHM_OF:
            value = self(LOGARITHM_OF[name], z, shapes)
            return np.log(np.where(value < TINY, np.nan, value))  # underflow shows no digits
        return 1 - self("cdf", z, shapes) if name == "sf" else self("ppf", 1 - z, shapes)

    def take_arrays(self, shapes: list[Array]) -> bool:
        """Whether the formulas are vectorised over shapes. A user's code may read only one row."""
        if self.are_scipys:
            return True
        laws = [self.standard(row) for row in zip(*(s.tolist() for s in shapes), strict=True)]
        z = np.array([law.quartiles[0] if law else np.nan for law in laws])
        try:
            for name in self.own:
                x = np.full(len(z), 0.25) if name in ("ppf", "isf") else z
                twice = ([i, i] for i in range(len(z)))
                alone = [self(name, x[at], [s[at] for s in shapes])[0] for at in twice]
                if not np.allclose(self(name, x, shapes), alone, SAME_RESULT_RTOL, 0):
                    return False
        except (TypeError, ValueError, IndexError):
            return False
        return True

    def audit(self, shapes: tuple[float, ...]) -> Audit:
        """Check the formulas' accuracy. The result is cached by each shape's sign and exponent."""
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
            z = method("isf" if upper else "ppf")(AUDITED_TAILS)
            slack = np.nan_to_num(law.pdf(z) * 4 * ulp(z)) + QUANTILE_RTOL * AUDITED_TAILS
            close = np.abs(law.tail(z, 0.0, upper) - AUDITED_TAILS) <= slack
            quantiles &= bool((close & np.isfinite(z)).all())
        sound = law.support == tuple(self.dist.support(*shapes))
        for upper in (False, True) if sound and not tails else ():
            median, quartile = law.quartiles[1], law.quartiles[2 * upper]
            z = median + (quartile - median) * AUDITED_SPREADS
            if len(z := z[(z > law.support[0]) & (z < law.support[1])]):
                found, true = method("sf" if upper else "cdf")(z), law.tail(z, 0.0, upper)
                sound &= bool((abs(found - true) <= SCIPY_TAIL_ATOL + SCIPY_TAIL_RTOL * true).all())
        return Audit(tails, quantiles, 0 not in law.singular, sound)
