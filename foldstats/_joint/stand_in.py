"""A costly function as a model. Roots are sought on a surrogate, and a few refined on g itself."""

import numpy as np

from .._maps.several.function import Function
from .._numerics.arrays import EPS, Array
from .._several.inputs import Inputs
from .._several.patches.axes import MIDDLE
from .._several.surrogate import MapSurrogate
from . import matrices
from .axes import Axes
from .model import Preimages
from .sampled import SampledModel

# The accuracy to aim for, as for any other black box.
STAND_IN_ACCURACY = 1e-8
# The step of differences of g itself, in spreads of the inputs.
COSTLY_DIFFERENCE_STEP = 2e-3
# Newton's method on g itself ends at a step below this many spreads, or after this many steps.
CONVERGED_SPREADS, MAX_COSTLY_STEPS = 1e-7, 5
# A root that moves by more spreads than this may have converged to a different root.
MAX_MOVE = 0.5


class StandInModel(SampledModel):
    """The surrogate of a function, which is close to it in the bulk of the inputs only."""

    most_refined = 100
    cause = (
        "g is costly, so a model stands in for it, and that is rough in the tails of the inputs. "
        "Ask for a few dozen such points at a time, which are then checked against g itself."
    )

    def __init__(
        self, surrogate: MapSurrogate, g: Function, inputs: Inputs, axes: Axes, scale: Array
    ) -> None:
        super().__init__(surrogate, axes, scale, np.full(len(inputs), 4 * EPS), None)
        self._original, self._usual_error, self.accuracy = g, surrogate.error, STAND_IN_ACCURACY
        self._bulk_lo = np.array([law.quantile(np.array([MIDDLE]), False) for law in inputs.laws])
        self._bulk_hi = np.array([law.quantile(np.array([MIDDLE]), True) for law in inputs.laws])

    def _error(self, x: Array, value: Array, jacobian: Array) -> Array:
        # A series is rounded in proportion to its terms, even where their sum is 0.
        return super()._error(x, np.abs(value) + self._scale, jacobian)

    def own_error(self, x: Array) -> Array:
        inside = ((x >= self._bulk_lo) & (x <= self._bulk_hi)).all(axis=0)
        return np.where(inside, self._usual_error, 1.0)

    def refined(self, roots: Preimages, y: Array, error: Array) -> Preimages:
        g, axes = self._original, self._axes
        better = Preimages(*(part.copy() for part in roots._replace(det_error=error)))
        at, x = np.arange(len(error)), roots.x
        for _ in range(MAX_COSTLY_STEPS):
            jacobian, jacobian_error = self._differences(g, x, COSTLY_DIFFERENCE_STEP)
            inverse, log_det = matrices.inverse(jacobian)
            step = matrices.times(inverse, y[:, at] - g.attempt(x))
            x, size = x + step, np.abs(step / axes.spread).max(axis=0)
            near = (np.abs(x - roots.x[:, at]) < MAX_MOVE * axes.spread).all(axis=0)
            near &= ((x > axes.least) & (x < axes.greatest)).all(axis=0)
            new_error = matrices.det_error(inverse, jacobian_error) + size
            done = near & (size < CONVERGED_SPREADS) & (new_error < error[at])
            better.x[:, at[done]], better.log_det[at[done]] = x[:, done], log_det[done]
            better.det_error[at[done]] = new_error[done]
            going = near & (size >= CONVERGED_SPREADS)
            if not going.any():
                break
            at, x = at[going], x[:, going]
        return better
