"""Whether a map has a joint density at all, from points that reach into the tails of the inputs."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._errors import FoldError, UndefinedError, named_values
from .._numerics.arrays import Array
from .._several.inputs import Inputs
from . import matrices
from .axes import Axes
from .model import Boxes, JointModel

# Half of the sample points have their normal scores multiplied by this, to reach the tails.
WIDER = 3.0
# Probability ignored where g is undefined or singular; and where a black box only seems singular.
IGNORED_MASS, IGNORED_MASS_IF_SAMPLED = 1e-12, 1e-6
# Derivatives at a point are taken within this share of the inputs' `local_spread`.
NEARBY = 0.1
# Points with a seemingly singular Jacobian that are checked in multiple precision.
MAX_JACOBIAN_CHECKS = 32


class InputSample(NamedTuple):
    """Points, and the probability that each stands for. The first half are typical ones."""

    x: Array
    weight: Array

    @staticmethod
    def of(inputs: Inputs, count: int) -> "InputSample":
        m = len(inputs)
        z = special.ndtri(qmc.Sobol(m, rng=np.random.default_rng(0)).random(count // 2).T)
        z = np.hstack([z, WIDER * z])
        wide = np.exp(np.sum(z**2, axis=0) * (1 - WIDER**-2) / 2) / WIDER**m
        return InputSample(inputs.from_scores(z), 2 / count / (1 + wide))

    def describe(self, where: Array, names: tuple[str, ...]) -> str:
        """For a message: the probability of the points in `where`, and the heaviest of them."""
        x = self.x[:, np.argmax(self.weight * where)]
        place = named_values(names, x, 4)
        return f"with a probability of about {min(self.weight[where].sum(), 1):.2g}, as at {place}"


def undefined_mass(sample: InputSample, y: Array, names: tuple[str, ...]) -> float:
    """The probability that g has no value, which must be negligible."""
    undefined = np.asarray(np.isnan(y).any(axis=0))
    if (mass := float(sample.weight[undefined].sum())) > IGNORED_MASS:
        raise UndefinedError(
            f"g has no value {sample.describe(undefined, names)}. Choose inputs that keep within "
            "its domain, or truncate them."
        )
    return mass


def jets_at(model: JointModel, axes: Axes, x: Array) -> tuple[Boxes, Array, Array]:
    """Boxes around some points, and g and its Jacobian at the points."""
    boxes = model.around(x, NEARBY * axes.local_spread(x))
    lo, hi = np.maximum(boxes.lo, axes.least), np.minimum(boxes.hi, axes.greatest)
    boxes = boxes._replace(lo=lo, hi=hi)
    return boxes, *model.jet(x, boxes)


def check_jacobian(model: JointModel, axes: Axes, sample: InputSample, inputs: Inputs) -> None:
    """Refuse a map whose Jacobian is singular on a region."""
    x = sample.x
    boxes, value, jacobian = jets_at(model, axes, x)
    inverse, log_det = matrices.inverse(jacobian)
    error = matrices.det_error(inverse, model.errors(x, boxes, value, jacobian)[1])
    singular = np.isfinite(jacobian).all(axis=(0, 1)) & ((log_det == -np.inf) | (error > 0.25))
    # A slope may have underflowed, or cancelled, and yet not be zero.
    suspects = np.flatnonzero(singular)
    suspects = suspects[np.argsort(-sample.weight[suspects])]
    checked = suspects[:: len(suspects) // MAX_JACOBIAN_CHECKS + 1]
    exact = [model.exactly_singular(x[:, i], boxes.modes[:, i]) for i in checked]
    if None not in exact:
        singular[checked] = exact
        singular &= any(exact)
    if sample.weight[singular].sum() > (IGNORED_MASS_IF_SAMPLED if None in exact else IGNORED_MASS):
        raise FoldError(
            f"The outputs have no joint density: the Jacobian of g is singular "
            f"{sample.describe(singular, inputs.names)}. There an output is constant, or is a "
            "function of the others. FoldedTransform gives the law of each output alone."
        )
