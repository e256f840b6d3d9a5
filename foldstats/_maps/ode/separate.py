"""A batch in which each trajectory takes its own steps, by the method of scipy's DOP853.

scipy gives one step to the whole batch. If each of n trajectories meets a switch at its own time,
all n then slow down n times. Here they pass their switches at once, and the cost grows only as n.
"""

from dataclasses import dataclass

import numpy as np

from ... import _scipy
from ..._numerics.arrays import TINY, Array, ulp
from .leg import Leg
from .limits import LEAST_ODE_RTOL, Progress, Settings
from .switches import past_zero, step_across
from .system import System

# The error estimate is made for smooth rates. Across a jump it is up to this many times too small.
JUMP_MARGIN = 30
# The shortest step, in roundings of the time.
LEAST_STEP_ULPS = 16
# Step-size control: the safety factor, and the least and greatest ratio of successive steps.
STEP_SAFETY, LEAST_FACTOR, MAX_FACTOR = 0.9, 0.2, 10
# The first step, as a share of the longest allowed. Steps grow from it within a few tries.
FIRST_STEP_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class SeparateLeg(Leg):
    """Stores each trajectory's time and state per attempted step. `_at` steps on from those."""

    x: Array
    times: Array
    states: Array

    def _at(self, system: System, t: float, columns: Array) -> tuple[Array, Array]:
        earlier = np.abs(self.times[1:-1, columns] - self.start) < abs(t - self.start)
        step = np.count_nonzero(earlier, axis=0)
        before, after = (self.states[k, :, columns].T for k in (step, step + 1))
        size, state = np.maximum(np.abs(before), np.abs(after)), after
        if t != self.end:
            begin = self.times[step, columns]
            state = _step(system, self.x[columns], begin, before, t - begin)[0]
        return state[system.kept], size[system.kept]


def solve_separately(
    system: System, settings: Settings, end: float, x: Array, start: float, state: Array
) -> Leg:
    """Take the trajectories of x from their state at the time `start` to the time `end`."""
    progress, state = Progress(system, settings, x, start, state, end), state.copy()
    longest = settings.max_step or abs(end - start)
    rtol = max(settings.rtol / JUMP_MARGIN, LEAST_ODE_RTOL)
    atol = settings.atol[:, None] / JUMP_MARGIN
    t, length = np.full(len(x), start), np.full(len(x), FIRST_STEP_SHARE * longest)
    may_grow, rested = np.ones(len(x), dtype=bool), np.zeros(len(x), dtype=bool)
    times, states = [t.copy()], [state.copy()]
    while len(live := np.flatnonzero(t != end)):
        old, begin = state[:, live], t[live]
        shortest = LEAST_STEP_ULPS * ulp(begin) + TINY
        tried = np.maximum(length[live], shortest)
        stop = np.where(np.abs(end - begin) > tried, begin + np.copysign(tried, end - start), end)
        h = stop - begin
        new, error, rate = _step(system, x[live], begin, old, h)
        ratio = (error / (atol + rtol * np.maximum(np.abs(old), np.abs(new)))).max(axis=0)
        ratio[np.isnan(ratio) | ~np.isfinite(new).all(axis=0)] = np.inf

        new = past_zero(system, x[live], stop, old, new, rate)
        forced = (ratio > 1) & (tried <= shortest)
        if forced.any():
            for column in live[forced & ~progress.may_cross(rate, h, live)]:
                raise progress.breakdown(column, t[column])
            new = np.where(forced, step_across(system, x[live], begin, old, h, rate), new)
        taken = (ratio <= 1) | forced
        t[live[taken]], state[:, live[taken]] = stop[taken], new[:, taken]
        times.append(t.copy())
        states.append(state.copy())

        factor = np.clip(STEP_SAFETY * ratio ** (-1 / 8), LEAST_FACTOR, MAX_FACTOR)
        # Just after a failed try, a longer step would meet the same obstacle.
        factor = np.where(may_grow[live], factor, np.minimum(factor, 1))
        length[live], may_grow[live] = np.minimum(tried * factor, longest), taken
        for column in np.flatnonzero(progress.step(t, state)):
            # On a first stall, set components near 0 to exactly 0, where they may be able to rest.
            near_zero = np.abs(state[:, column]) <= progress.near_zero[:, 0]
            if rested[column] or not near_zero.any():
                raise progress.stall(column, t[column])
            state[near_zero, column], rested[column] = 0.0, True
        if progress.exhausted(t[last := np.argmax(np.abs(end - t))]):
            raise progress.exhaustion(last, t[last])
    return SeparateLeg(start, end, state, progress.steps, x, np.array(times), np.array(states))


def _step(system: System, x: Array, t: Array, state: Array, h: Array) -> tuple[Array, ...]:
    """The state after steps h, its estimated error, and the rate before them."""
    a, b, c, error_5, error_3 = _scipy.dop853_tableau()
    stages = np.empty((len(b), state.size))

    def combined(weights: Array, count: int = len(stages)) -> Array:
        change: Array = h * (weights[:count] @ stages[:count]).reshape(state.shape)
        return change

    for k, (weights, share) in enumerate(zip(a, c, strict=True)):
        stages[k] = system.rate(t + share * h, state + combined(weights, k), x).ravel()
    fifth, third = np.abs(combined(error_5)), combined(error_3)
    error = np.where(fifth == 0, 0.0, fifth * (fifth / np.hypot(fifth, 0.1 * third)))
    return state + combined(b), error, stages[0].reshape(state.shape)
