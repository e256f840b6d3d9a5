"""The interface of a batch of trajectories that is solved over one interval of time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import Array
from .system import System


@dataclass(frozen=True, eq=False)
class Leg(ABC):
    """A batch of trajectories from `start` to `end`, with its last state and its count of steps."""

    start: float
    end: float
    state: Array
    steps: int

    def at(self, system: System, t: float, columns: Array, rtol: float) -> Array:
        """The state components `system.kept` of some trajectories, at a time within the leg."""
        kept, size = self._at(system, t, columns)
        # Return 0 where only integration error is left, as at the zero of x·sin(t) at t = π.
        return np.where(np.abs(kept) < 10 * rtol * size, 0.0, kept)

    @abstractmethod
    def _at(self, system: System, t: float, columns: Array) -> tuple[Array, Array]:
        """The kept components at t, and their size over the step that holds t."""


@dataclass(frozen=True, eq=False)
class GroupedLeg(Leg):
    """A batch that was solved in groups of successive trajectories."""

    groups: list[Leg]

    def _at(self, system: System, t: float, columns: Array) -> tuple[Array, Array]:
        parts = [leg._at(system, t, np.arange(leg.state.shape[1])) for leg in self.groups]
        kept, size = np.concatenate(parts, axis=-1)[..., columns]
        return kept, size
