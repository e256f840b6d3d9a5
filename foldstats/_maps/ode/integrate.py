"""One stretch of time for one batch of trajectories, by scipy's integrators."""

import threading
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import integrate, sparse

from ..._numerics.arrays import EPS, Array, quietly, ulp
from ..._numerics.chebyshev import chebyshev_grid
from .leg import GroupedLeg, Leg
from .limits import LEAST_ODE_RTOL, Progress, Settings
from .separate import solve_separately
from .switches import Switches, step_across
from .system import System, TrajectoryError

# For each method, how many values pin down its interpolant over one step.
METHODS = {"DOP853": 8, "RK45": 5, "RK23": 4, "Radau": 4, "BDF": 6, "LSODA": 13}
EXPLICIT = ("DOP853", "RK45", "RK23")
# When the steps have shrunk until t has no more digits, the jump lies within this many floats.
JUMP_ULPS = 256
# Trajectories per group, when an implicit method splits a batch whose switch times differ.
GROUP = 8
# Before scipy 1.17, LSODA keeps its state in global variables, so threads must take turns.
_LSODA_IS_SHARED = np.lib.NumpyVersion(scipy.__version__) < "1.17.0"
_LSODA_LOCK = threading.RLock()


@dataclass(frozen=True, eq=False)
class SharedLeg(Leg):
    """A leg whose trajectories took the same steps.

    Attributes
    ----------
    times
        The ends of the steps.
    table : shape (steps, nodes, kept components, trajectories)
        The solution at Chebyshev points of each step.
    """

    times: Array
    table: Array

    def _at(self, system: System, t: float, columns: Array) -> tuple[Array, Array]:
        elapsed = np.abs(self.times - self.start)
        step = int(np.clip(np.searchsorted(elapsed, abs(t - self.start)), 1, self.steps))
        begin, end = self.times[step - 1 : step + 1]
        values = self.table[step - 1][..., columns]
        weights = chebyshev_grid(len(values) - 1).interpolation((t - begin) / (end - begin))[0]
        # Interpolate differences from the last value, so that a constant stays exactly constant.
        kept = values[-1] + np.tensordot(weights, values - values[-1], 1)
        return kept, np.abs(values).max(axis=0)


@quietly
def advance(
    system: System, settings: Settings, end: float, job: tuple[Array, float, Array]
) -> Leg | TrajectoryError:
    """Solve from the (x, time, state) of a job until `end`. A failure is returned, not raised."""
    try:
        with _LSODA_LOCK if settings.method == "LSODA" and _LSODA_IS_SHARED else nullcontext():
            while True:
                mixed, leg = system.mixed, _solve(system, settings, end, *job)
                if system.mixed == mixed:
                    return leg
    except TrajectoryError as error:
        return error


def _solve(system: System, settings: Settings, end: float, x: Array, t: float, state: Array) -> Leg:
    (size, count), start, initial = state.shape, t, state
    not_finite = np.zeros(count, dtype=bool)
    progress, switches = Progress(system, settings, x, t, state, end), Switches(system, x, t, end)

    # Each trajectory's components lie together, so the Jacobian is block diagonal.
    def rate(time: float, flat: Array) -> Array:
        rates = system.rate(time, flat.reshape(count, size).T, x)
        if not np.isfinite(rates.sum()) and np.isfinite(flat).all():
            not_finite[:] = ~np.isfinite(rates).all(axis=0)
        return rates.T.ravel()

    def worst() -> np.intp:
        speed = np.abs(system.rate(t, state, x)) / (np.abs(state) + np.abs(state).mean(axis=0))
        return np.argmax(not_finite if not_finite.any() else np.nan_to_num(speed).max(axis=0))

    def cross_jump() -> tuple[float, Array]:
        step = float(np.clip(end - t, *JUMP_ULPS * ulp(np.array(t)) * np.array([-1, 1])))
        before = system.rate(t, state, x)
        if not_finite.any() or not progress.may_cross(before, step, slice(None)).all():
            raise progress.breakdown(worst(), t)
        if (column := switches.sliding(t, state, step)) is not None:
            raise progress.stall(column, t)
        return t + step, step_across(system, x, t, state, step, before)

    not_finite[:] = ~np.isfinite(state).all(axis=0)
    if not_finite.any() or not np.isfinite(rate(t, state.T.ravel())).all():
        raise progress.breakdown(worst(), t)
    solver = _solver(settings, rate, t, state, end)
    nodes = chebyshev_grid(METHODS[settings.method] - 1).shares
    times, table = [t], []
    while t != end:
        try:
            solver.step()
        except (RuntimeError, np.linalg.LinAlgError) as error:
            if settings.method not in ("Radau", "BDF"):
                raise
            # The Jacobian is not finite.
            raise progress.breakdown(worst(), t) from error
        stuck = solver.status == "running" and abs(solver.t - t) <= 4 * EPS * abs(t)
        if not np.isfinite(solver.y).all():
            raise progress.breakdown(worst(), t)
        if solver.status == "failed" or stuck:
            t, state = cross_jump()
            dense = np.repeat(state[None], len(nodes), axis=0)
            solver = _solver(settings, rate, t, state, end)
        else:
            dense = solver.dense_output()(t + (solver.t - t) * nodes).reshape(count, size, -1).T
            t, state = solver.t, solver.y.reshape(count, size).T
        table.append(dense[:, system.kept].copy())
        times.append(t)
        not_finite[:] = False
        stalled = progress.step(t, state).all()
        if progress.exhausted(t):
            raise progress.exhaustion(worst(), t)
        if switches.are_separate(t, state, abs(t - times[-2])) or stalled:
            if settings.method in EXPLICIT:
                return solve_separately(system, settings, end, x, start, initial)
            if count > GROUP:
                return _in_groups(system, settings, end, x, start, initial)
    return SharedLeg(start, end, state.copy(), len(table), np.array(times), np.array(table))


def _in_groups(
    system: System, settings: Settings, end: float, x: Array, t: float, state: Array
) -> Leg:
    groups = [slice(first, first + GROUP) for first in range(0, len(x), GROUP)]
    legs = [_solve(system, settings, end, x[group], t, state[:, group]) for group in groups]
    last = np.hstack([leg.state for leg in legs])
    return GroupedLeg(t, end, last, max(leg.steps for leg in legs), legs)


def _solver(settings: Settings, rate: Any, t: float, state: Array, end: float) -> Any:
    size, count = state.shape
    options: dict[str, Any] = {}
    # Most methods bound the root mean square of the errors, in which one trajectory could hide
    # behind the rest. LSODA bounds the largest.
    share = 1 / np.sqrt(count)
    if settings.method == "LSODA":
        options, share = {"lband": size - 1, "uband": size - 1}, 1.0
    if settings.method in ("Radau", "BDF"):
        options = {"jac_sparsity": sparse.kron(sparse.eye_array(count), np.ones((size, size)))}
    rtol, atol = max(share * settings.rtol, LEAST_ODE_RTOL), share * np.tile(settings.atol, count)
    method = getattr(integrate, settings.method)
    options |= {"rtol": rtol, "atol": atol, "max_step": settings.max_step}
    return method(rate, t, state.T.ravel(), end, **options)
