"""Whether the output of an ODE has enough digits, and a tolerance that gives it more."""

from dataclasses import replace

import numpy as np

from ..._errors import warn
from ..._folding.curve import Region
from ..._folding.pieces import Pieces
from ..._numerics.arrays import Array, quietly
from ..._parallel import Session
from .trajectories import ATOL_PER_RTOL, Trajectories

# An output has too few digits if a step's tolerance exceeds this share of its change over the bulk.
FEW_DIGITS = 1e-6
# The probability that outputs with too few digits may have before a warning is given.
FEW_DIGITS_MASS = 1e-2
# With a loose rtol few digits are expected, so FEW_DIGITS is raised to this multiple of rtol.
FEW_DIGITS_PER_RTOL = 1e3
# A smaller atol is tried if the default would give too few digits to this much mass.
SMALL_OUTPUT_MASS = 1e-6
# The smallest atol that is tried, as a share of the default. Below it, error norms overflow.
LEAST_ATOL_SHARE = 1e-120
# A solution with the smallest atol is checked against one with this many times the rtol.
CHECK_RTOL = 10


def few_digits_share(rtol: float) -> float:
    """The relative error above which an output has too few digits."""
    return max(FEW_DIGITS, FEW_DIGITS_PER_RTOL * rtol)


@quietly
def with_least_atol(
    store: Trajectories, x: Array, t: float, session: Session
) -> tuple[Array, Array]:
    """The outputs when solved with almost no atol, and the mask of those that then have digits.

    A small atol helps a decay, whose errors decay with it. It does not help an output that is
    small through cancellation, which is why a second solution must agree.
    """
    settings, least = store.settings, LEAST_ATOL_SHARE * np.min(store.atol, keepdims=True)
    rtols = settings.rtol, CHECK_RTOL * settings.rtol
    stores = (store.with_settings(replace(settings, rtol=rtol, atol=least)) for rtol in rtols)
    y, check = (one.outputs(x, t, session, strict=True) for one in stores)
    return y, np.abs(check - y) < few_digits_share(settings.rtol) * np.abs(y)


def atol_below(store: Trajectories, y: Array) -> Array:
    """An atol that is negligible beside each of the outputs y."""
    wanted = ATOL_PER_RTOL * store.settings.rtol * np.abs(y).min()
    return np.array([max(wanted, LEAST_ATOL_SHARE * np.min(store.atol))])


class Digits:
    """Compares the outputs at time t, at a region's cell midpoints, with the ODE tolerances."""

    @quietly
    def __init__(
        self, store: Trajectories, t: float, pieces: Pieces, region: Region, spread: float
    ) -> None:
        self._store, self._t, self._rtol = store, t, store.settings.rtol
        self._atol = 0.0 if store.atol is None else float(store.atol.min())
        self._share = few_digits_share(self._rtol)
        x = 0.5 * region.nodes[:-1] + 0.5 * region.nodes[1:]
        piece = pieces.holding(x)
        sloped = pieces.sloped[piece]
        self._x, self._mass = x[sloped], region.mass[sloped]
        self._y, slope, _ = pieces.curve.jet(self._x, pieces.segment[piece[sloped]])
        self._change = np.abs(slope) * spread

    @quietly
    def finer_store(self, session: Session) -> Trajectories | None:
        """A store with an atol below the outputs; None if that is not needed or does not help."""
        store, y = self._store, np.abs(self._y)
        small = self._atol > ATOL_PER_RTOL * self._share * (y + self._change)
        if store.settings.atol is not None or not self._mass[small].sum() > SMALL_OUTPUT_MASS:
            return None
        weighty = self._mass > SMALL_OUTPUT_MASS / len(self._mass)
        x, mass = self._x[weighty], self._mass[weighty]
        y, agrees = (rows[0] for rows in with_least_atol(store, x, self._t, session))
        if not agrees.any() or mass[small[weighty] & ~agrees].sum() > FEW_DIGITS_MASS:
            return None
        return store.with_settings(replace(store.settings, atol=atol_below(store, y[agrees])))

    @quietly
    def check(self) -> None:
        """Warn if the output changes with x by little more than the integrator's tolerance."""
        y, atol = self._y, self._atol
        mass = np.where(self._rtol * np.abs(y) + atol > self._share * self._change, self._mass, 0.0)
        if mass.sum() > FEW_DIGITS_MASS:
            worst = np.argmax(mass)
            remedy = (
                f"Pass a smaller atol than {atol:.1g}."
                if atol > self._rtol * abs(y[worst])
                else "Choose an earlier time, or solve for the distance from that value."
            )
            warn(
                f"At t = {self._t:g} the output is near {y[worst]:.6g} and hardly depends on x, "
                f"with probability {mass.sum():.2g}. Its distribution has few correct digits "
                f"there, and may show false point masses. {remedy}"
            )
