"""The term f(x) / |det J(x)| of each root, refined in multiple precision where it has to be."""

from collections.abc import Sequence

import numpy as np

from .._numerics import budget
from .._numerics.arrays import Array, take_columns
from .._several.inputs import Inputs
from .axes import Axes
from .model import JointModel, Preimages
from .periods import Turns

# The log density of an input is taken to change by no more than this across one spread, or across
# the distance from an end. Where that could matter, the change is measured.
STEEPEST = 100
# A refined root is moved onto an end of the support if nearer than this share of its `x_error`.
ON_END = 1e-10
MAX_LISTED_PREIMAGES = 10_000


class PreimageWeights:
    """The terms f(x) / |det J(x)| of roots, in logarithms, with their errors."""

    def __init__(
        self, inputs: Inputs, turns: Sequence[Turns | None], model: JointModel, axes: Axes
    ) -> None:
        self._inputs, self.turns, self._model, self._axes = inputs, turns, model, axes

    def log_base(self, x: Array, dx: Array | None = None) -> Array:
        """The log density of the inputs at x + dx, summed over all periods of periodic inputs."""
        dx = np.zeros(x.shape) if dx is None else dx
        each = zip(self.turns, self._inputs.laws, x, dx, strict=True)
        logs = np.array([(turns or law).logpdf(*point) for turns, law, *point in each])
        total = self._inputs.with_links(logs.sum(axis=0), x)
        return np.where((logs == -np.inf).any(axis=0), -np.inf, total)

    def of(
        self, roots: Preimages, y: Array, so_far: Array, allowed: int
    ) -> tuple[Preimages, Array, Array, int]:
        """The roots; the logarithms of their terms; their relative errors; how many were refined.

        A root is not refined if its term is negligible beside the log density `so_far`.
        """
        log_base = self.log_base(roots.x)
        log, error = log_base - roots.log_det, roots.det_error + self._model.own_error(roots.x)
        error += self._base_error(roots, log_base)
        greatest = so_far.copy()
        np.fmax.at(greatest, roots.point, log)
        harm = error * np.nan_to_num(np.exp(log - greatest[roots.point]), nan=1.0)
        at = np.flatnonzero(harm > budget.PROMISE * self._model.accuracy)
        if len(at := at[np.argsort(-harm[at])][:allowed]):
            better = self._model.refined(take_columns(roots, at), y[:, roots.point[at]], error[at])
            for end in (self._axes.least, self._axes.greatest):
                on_end = np.abs(better.x - end + better.dx) < ON_END * better.x_error
                better = better._replace(x=np.where(on_end, end, better.x), dx=better.dx * ~on_end)
            for whole, part in zip(roots, better, strict=True):
                whole[..., at] = part
            log[at] = self.log_base(better.x, better.dx) - better.log_det
            error[at] = better.det_error
        return roots, log, error, len(at)

    def _base_error(self, roots: Preimages, log_base: Array) -> Array:
        """How much the errors of the roots may change the density of the inputs, relatively."""
        x, error = roots.x, np.zeros(len(log_base))
        lo, hi = self._axes.least, self._axes.greatest
        room = np.minimum(np.minimum(x - lo, hi - x), self._axes.spread)
        for j, shift in enumerate(roots.x_error):
            doubtful = ~(STEEPEST * shift <= self._model.accuracy * room[j])
            if len(at := np.flatnonzero(doubtful)):
                moved = x[:, at]
                moved[j] += np.copysign(shift[at], self._axes.median[j] - moved[j])
                error[at] += np.nan_to_num(np.abs(self.log_base(moved) - log_base[at]), posinf=1.0)
        return error

    def unwrapped(self, roots: Preimages) -> tuple[Array, Array]:
        """The roots repeated in each period of the periodic inputs, and the logs of their terms."""
        x, log = roots.x, self.log_base(roots.x, roots.dx) - roots.log_det
        dx = roots.dx
        for j, turns in enumerate(self.turns):
            if turns is not None:
                logs = turns.terms(x[j], dx[j]) + (log - turns.logpdf(x[j], dx[j]))
                heaviest = np.argsort(-logs, axis=None)[:MAX_LISTED_PREIMAGES]
                turn, root = np.unravel_index(heaviest, logs.shape)
                x, dx, log = x[:, root], dx[:, root], logs[turn, root]
                x[j] += turns.shifts[turn]
        return x, log
