"""Switches in the rates: crossing one, and recognising them from the steps of a batch."""

from typing import Any

import numpy as np

from ..._numerics.arrays import EPS, Array
from .limits import STALL_RTOL
from .system import System

# A switch shows as steps that shrink to DIP times the longest, and then grow RECOVERY-fold.
DIP, RECOVERY = 1e-3, 30
# A trajectory meets a switch if its rates jump by this share of the batch's greatest jump.
LEAST_RATE_JUMP = 1e-3
# Step trajectories separately after OWN_SWITCHES switches, each met by at most OWN_SWITCH_SHARE.
OWN_SWITCHES, OWN_SWITCH_SHARE = 2, 0.25
# A trajectory is sliding if it crosses a jump this often within STALL_RTOL of the elapsed time.
CROSSINGS = 8


def step_across(system: System, x: Array, t: Any, state: Array, step: Any, rate: Array) -> Array:
    """The state after a step of Euler's method, of a few roundings of t, across a jump."""
    after: Array = state + step * rate
    if (passed := np.sign(after) * np.sign(state) < 0).any():
        # A component that passes 0 and then stops or turns back rests at 0, as under dry friction.
        stops = np.sign(system.rate(t + step, after, x)) * np.sign(rate) <= 0
        after[passed & stops] = 0.0
    return past_zero(system, x, t + step, state, after, rate)


def past_zero(system: System, x: Array, t: Any, before: Array, after: Array, rate: Array) -> Array:
    """The state `after`, with components that landed exactly on 0 nudged on if they are moving.

    The rate at 0 itself may be 0, as that of sign(y) is, and would hold them there.
    """
    if not (landed := (after == 0) & (before != 0)).any():
        return after
    beyond = np.where(landed, -EPS * before, after)
    goes_on = np.sign(system.rate(t, beyond, x)) * np.sign(rate) > 0
    return np.where(goes_on, beyond, after)


class Switches:
    """The switches that a batch meets between the times `start` and `end`."""

    def __init__(self, system: System, x: Array, start: float, end: float) -> None:
        self._system, self._x, self._ends = system, x, (start, end)
        self._longest, self._own = 0.0, 0
        self._dip: tuple[float, Array, float] | None = None  # time, state and step at its bottom
        self._crossings: dict[int, list[float]] = {}

    def are_separate(self, t: float, state: Array, step: float) -> bool:
        """Note a step, and say whether the trajectories meet switches at times of their own."""
        self._longest = max(self._longest, step)
        if step < (self._dip[2] if self._dip else DIP * self._longest):
            self._dip = t, state.copy(), step
        elif self._dip and step > RECOVERY * self._dip[2]:
            jumps, self._dip = self._jumps(*self._dip), None
            self._own += 0 < np.mean(jumps > LEAST_RATE_JUMP * jumps.max()) <= OWN_SWITCH_SHARE
        return self._own >= OWN_SWITCHES

    def sliding(self, t: float, state: Array, step: float) -> int | None:
        """Note that a jump is crossed. Returns the trajectory that keeps crossing, if one does."""
        column = int(np.argmax(self._jumps(t, state, abs(step))))
        times = self._crossings.setdefault(column, [])
        times.append(t)
        elapsed = abs(t - times[-CROSSINGS]) if len(times) >= CROSSINGS else np.inf
        return column if elapsed < STALL_RTOL * abs(t - self._ends[0]) else None

    def _jumps(self, t: float, state: Array, step: float) -> Array:
        """For each trajectory, the largest second difference in time of its rates around t."""
        reach = min(RECOVERY * step, *(abs(t - end) for end in self._ends))
        rate = self._system.rate(t, state, self._x)
        sides = [self._system.rate(t + h, state + h * rate, self._x) for h in (-reach, reach)]
        return np.asarray(np.nan_to_num(np.abs(sides[0] - 2 * rate + sides[1])).max(axis=0))
