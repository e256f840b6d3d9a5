"""The settings of an integration, and the tests that abandon it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._numerics.arrays import EPS, Array
from ..blackbox.points import keep_away, place
from .system import System, TrajectoryError

# scipy's integrators take no tighter tolerance.
LEAST_ODE_RTOL = 101 * EPS
# Share of max_steps that is allowed from the start; the rest is granted in proportion to progress.
# So a stiff system given to an explicit method is refused early.
INITIAL_SHARE = 0.2
# At a jump of the rates, steps shrink until t has no more digits, and one step of Euler's method
# crosses it. That must move the state by at most JUMP_RTOL of its greatest size so far, or at a
# rate of at most JUMP_RATE times the first. At a pole or a blow-up it does neither.
JUMP_RTOL, JUMP_RATE = 1e-7, 100
# A trajectory has stalled if STALL_STEPS steps move neither t nor the state by STALL_RTOL.
# Crossing one jump takes a third as many steps.
STALL_STEPS, STALL_RTOL = 400, 1e-6
# A component that chatters about 0, where rhs jumps, stays within this multiple of atol.
SLIDING_ATOLS = 1e3


@dataclass(frozen=True)
class Settings:
    """An integrator, and the tolerances that each trajectory must meet.

    `atol` and `max_step` may be None until solving starts. Then each component has an `atol`.
    """

    method: str
    rtol: float
    atol: Any
    max_step: float | None
    max_steps: int


class Progress:
    """Watches a batch from t to `end` for stalls and too many steps. t may be an array."""

    def __init__(
        self, system: System, settings: Settings, x: Array, t: float, state: Array, end: float
    ) -> None:
        self._settings, self._x, self._start, self._end = settings, x, t, end
        self._largest, self._first_rate = np.abs(state), system.rate(t, state, x)
        self._earlier: tuple[Array | float, Array] = t, state
        self.steps, self.near_zero = 0, SLIDING_ATOLS * settings.atol[:, None]

    def step(self, t: Array | float, state: Array) -> Array:
        """Count a step. Returns the mask of the trajectories that have stalled."""
        self.steps += 1
        np.maximum(self._largest, np.abs(state), out=self._largest)
        if self.steps % STALL_STEPS:
            return np.zeros(len(self._x), dtype=bool)
        (then, before), self._earlier = self._earlier, (np.copy(t), state.copy())
        still = np.abs(state - before) <= STALL_RTOL * self._largest + self.near_zero
        slow = np.abs(t - then) < STALL_RTOL * abs(self._end - self._start)
        return np.asarray(still.all(axis=0) & slow & (t != self._end))

    def exhausted(self, t: float) -> bool:
        """Whether the steps so far are too many for having reached only t."""
        share = INITIAL_SHARE + (t - self._start) / (self._end - self._start)
        return self.steps > self._settings.max_steps * min(share, 1)

    def may_cross(self, rate: Array, step: Array | float, columns: Array | slice) -> Array:
        """Mask of the trajectories whose Euler step across a jump is small enough to accept."""
        allowed = self._settings.atol[:, None] + JUMP_RTOL * self._largest[:, columns].max(axis=0)
        allowed = allowed + JUMP_RATE * np.abs(step * self._first_rate[:, columns])
        return np.asarray((np.abs(step * rate) <= allowed).all(axis=0))

    def breakdown(self, column: Any, t: float) -> TrajectoryError:
        """The error for a trajectory that cannot take another step."""
        return self._error(
            column,
            f"blows up or is not defined at t = {t:.6g}. Choose an earlier time, or "
            f"{keep_away(self._x[column])}. If rhs only jumps there, try a larger atol or "
            "method='LSODA'.",
        )

    def stall(self, column: Any, t: float) -> TrajectoryError:
        """The error for a trajectory that is stuck where rhs switches back and forth."""
        return self._error(
            column,
            f"is stuck at t = {t:.6g}, where rhs switches back and forth, as with dry friction or "
            "a thermostat. Say in rhs what holds on the switch: for a body that comes to rest, "
            "let the rates be 0 while abs(v) < 1e-9 and the force is too weak to move it. If the "
            "system is only stiff, pass method='Radau' or 'LSODA'.",
        )

    def exhaustion(self, column: Any, t: float) -> TrajectoryError:
        """The error for a trajectory that takes too many steps."""
        return self._error(
            column,
            f"has reached only t = {t:.6g} after {self.steps} steps. If the system is stiff, "
            "pass method='Radau' or 'LSODA'. Otherwise choose an earlier time or a larger "
            f"rtol, or {keep_away(self._x[column])}.",
        )

    def _error(self, column: Any, problem: str) -> TrajectoryError:
        return TrajectoryError(f"The trajectory of {place(self._x[column])} {problem}")
