"""The forms that a sum takes far out. Once one of them holds, no further lattice is needed.

Each is fitted at one end of a window, and must then agree with the lattice at both ends.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._numerics.arrays import Array
from ..error_model import Quantity
from ..integrals.features import features_of
from ..tables.log_fit import LEAST_LOG
from .transform import Line

#: The logarithm of the density, or of the outer tail, at y + dy.
LogValues: TypeAlias = Callable[[Quantity, Array, Array], Array]

QUANTITIES = Quantity.DENSITY, Quantity.TAIL
# One large term is taken for the sum only this many times further out than any feature of a term.
BEYOND_FEATURES = 1000
# A measured power this near to a whole number is that number.
WHOLE_POWER_ATOL = 1e-10


class SumAsymptote(NamedTuple):
    """Values, and their relative error. That is `misfit` for each e-fold that they fall."""

    logs: LogValues
    misfit: float
    log_tail: float

    def with_errors(self, quantity: Quantity, y: Array, dy: Array) -> Array:
        """The logarithms of values and of their errors."""
        logs, fall = self.logs(quantity, y, dy), self.log_tail - self.logs(Quantity.TAIL, y, dy)
        fall = np.clip(fall, 0, -LEAST_LOG)
        return np.array([logs, np.fmax(logs + np.log(self.misfit * (1 + fall)), -np.inf)])


def checked(form: LogValues, y: Array, logs: Array, rtol: float) -> SumAsymptote | None:
    """A form, if it gives these `logs` of the `QUANTITIES` at the ends of a window."""
    misfit = np.abs([form(quantity, y, 0 * y) for quantity in QUANTITIES] - logs).max()
    return SumAsymptote(form, misfit, logs[1, 1]) if misfit < rtol else None


def power_law(end: float, y: Array, logs: Array) -> LogValues:
    """A power of the distance from an end of the support."""
    log_distances = np.log(np.abs(y - end))
    power = float(np.exp(logs[0, 1] + log_distances[1] - logs[1, 1]))
    # At the end itself, a density with a power near 0 would be 0 or inf.
    power = np.round(power) if abs(power - np.round(power)) < WHOLE_POWER_ATOL else power

    def form(quantity: Quantity, y: Array, dy: Array) -> Array:
        row, ratio = QUANTITIES.index(quantity), np.log(np.abs((y - end) + dy)) - log_distances[1]
        return np.asarray(
            logs[row, 1] + np.nan_to_num((power - 1 + row) * ratio, False, 0, np.inf, -np.inf)
        )

    return form


def one_large_term(lines: Sequence[Line], side: int, y: Array, logs: Array) -> LogValues | None:
    """A heavy tail: that of each term times their number, shifted by the sum of the others."""
    terms = [(np.log(n.mean) + rest.log_weight, rest.law) for n, _, _, rest in lines if rest.law]
    places = [np.append(line.atoms.x, line.rest.x) for line in lines]
    places += [np.abs(one.place) + one.width for one in (features_of(law) for _, law in terms)]
    if not terms or abs(y[0]) < BEYOND_FEATURES * np.abs(np.concatenate(places)).max():
        return None

    def unshifted(quantity: Quantity, y: Array) -> Array:
        is_tail = quantity is Quantity.TAIL
        each = [
            w + (law.log_tail(y, 0, side > 0) if is_tail else law.logpdf(y)) for w, law in terms
        ]
        return np.asarray(np.logaddexp.reduce(each))

    density, tail = (unshifted(quantity, y[:1])[0] for quantity in QUANTITIES)
    shift = side * (logs[1, 0] - tail) * np.exp(tail - density)
    return (lambda quantity, y, _: unshifted(quantity, y - shift)) if np.isfinite(shift) else None
