"""Powers, exponentials and logarithms of points x + dx, which keep a short distance's digits."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .arrays import Array, Offset, nearest, offsets, two_sum
from .work import spend

# A point is measured from an anchor if its `Scale` puts it within this of the anchor.
NEAR_ANCHOR = 0.02


class Scale(NamedTuple):
    """A coordinate of z: z itself, or if `is_log`, log((origin + z) / unit).

    An origin makes z the deviation of a precise quantity, whose own floats would be too coarse.
    """

    is_log: bool
    origin: float = 0.0
    unit: float = 1.0

    def of(self, z: Array, dz: Offset = 0.0) -> Array:
        """The coordinate of z + dz."""
        if not self.is_log:
            return z
        logs: Array = np.log((self.origin + z) + dz)
        return logs if self.unit == 1 else logs - np.log(self.unit)

    def change(self, z: Array, step: Array) -> Array:
        """The change in the coordinate, for a step from z."""
        return np.log1p(step / (self.origin + z)) if self.is_log else step

    def step(self, z: Array, change: Array) -> Array:
        """The step from z, for a change in the coordinate."""
        return (self.origin + z) * np.expm1(change) if self.is_log else change


@dataclass(frozen=True)
class LogLinear:
    """The map z ↦ w that multiplies the `source` coordinate by `factor` to give the `target` one.

    Attributes
    ----------
    z, w
        Anchors: pairs that are taken to be exact, with z increasing.
    """

    source: Scale
    target: Scale
    factor: float = 1.0
    z: Array = field(default_factory=lambda: np.empty(0))
    w: Array = field(default_factory=lambda: np.empty(0))

    def __call__(self, z: Array, dz: Offset = 0.0) -> tuple[Array, Array]:
        """w + dw."""
        spend(len(z))
        source, target = self.source, self.target
        if source.is_log and target.is_log:
            w = target.unit * (((source.origin + z) + dz) / source.unit) ** self.factor
        else:
            w = self.factor * source.of(z, dz)
            w = target.unit * np.exp(w) if target.is_log else w
        dw = np.zeros(len(w))
        if target.origin:
            w, dw = two_sum(w, np.full(len(w), -target.origin))
            dw[np.isinf(w)] = 0.0
        if len(self.z):
            k = nearest(self.z, z) if len(self.z) > 1 else np.zeros(len(z), dtype=int)
            size = np.abs(source.origin + self.z) if source.is_log else np.ones(len(self.z))
            near = np.flatnonzero(np.abs(z - self.z[k]) < NEAR_ANCHOR * size[k])
            at, to = self.z[k[near]], self.w[k[near]]
            change = self.factor * source.change(at, (z[near] - at) + offsets(z, dz)[near])
            w[near], dw[near] = two_sum(to, target.step(to, change))
        return w, dw

    def inverse(self) -> "LogLinear":
        """The map w ↦ z."""
        order = np.argsort(self.w)
        return LogLinear(self.target, self.source, 1 / self.factor, self.w[order], self.z[order])

    def anchored(self, z: Array, w: Array | None = None) -> "LogLinear":
        """The map with further anchors, at which it keeps its present values unless given `w`."""
        w = np.append(self(z)[0] if w is None else w, self.w)
        z, first = np.unique(np.append(z, self.z), return_index=True)
        kept = np.isfinite(self.source.of(z) + self.target.of(w[first]))
        return replace(self, z=z[kept], w=w[first][kept])
