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
from .system import System, TrajectoryError

# For each method, how many values pin down its interpolant over one step.
METHODS = {"DOP853": 8, "RK45": 5, "RK23": 4, "Radau": 4, "BDF": 6, "LSODA": 13}
# scipy's integrators take no tighter tolerance.
LEAST_RTOL = 101 * EPS
# This share of the steps is allowed at once, and the rest in proportion to progress. So a stiff
# system given to an explicit method is refused early.
INITIAL_SHARE = 0.2
# At a jump of the rates, steps shrink until t has no more digits. The jump then lies within this
# many floats, which one plain step crosses if it moves the state by at most this share.
JUMP_ULPS, JUMP_RTOL = 256, 1e-7
# Before scipy 1.17, LSODA keeps its state in global variables, so threads must take turns.
_LSODA_IS_SHARED = np.lib.NumpyVersion(scipy.__version__) < "1.17.0"
_LSODA_LOCK = threading.RLock()


@dataclass(frozen=True)
class Settings:
    """An integrator, and the tolerances that each trajectory must meet.

    `advance` needs them all, with one `atol` for each component.
    """

    method: str
    rtol: float
    atol: Any
    max_step: float | None
    max_steps: int = 0


@dataclass(frozen=True, eq=False)
class Leg:
    """A batch of trajectories over a stretch of time.

    Attributes
    ----------
    times
        The ends of the steps.
    table : shape (steps, nodes, kept components, trajectories)
        The solution at Chebyshev points of each step.
    state
        At the last time.
    """

    times: Array
    table: Array
    state: Array

    def at(self, t: float, columns: Array, rtol: float) -> Array:
        """The kept components of some trajectories, at a time within the leg."""
        elapsed = np.abs(self.times - self.times[0])
        step = int(np.clip(np.searchsorted(elapsed, abs(t - self.times[0])), 1, len(self.table)))
        begin, end = self.times[step - 1 : step + 1]
        values = self.table[step - 1][..., columns]
        weights = chebyshev_grid(len(values) - 1).interpolation((t - begin) / (end - begin))[0]
        # By differences, so that what stays constant stays exactly so.
        kept = values[-1] + np.tensordot(weights, values - values[-1], 1)
        # What passes through zero at t, as x·sin(t) does at π, leaves only the integrator's error.
        return np.where(np.abs(kept) < 10 * rtol * np.abs(values).max(axis=0), 0.0, kept)


@quietly
def advance(
    system: System, settings: Settings, end: float, job: tuple[Array, float, Array]
) -> Leg | TrajectoryError:
    """Solve from the (x, time, state) of a job until `end`. A failure is returned, not raised."""
    try:
        with _LSODA_LOCK if settings.method == "LSODA" and _LSODA_IS_SHARED else nullcontext():
            mixed = system.mixed
            leg = _solve(system, settings, end, *job)
            return leg if system.mixed == mixed else _solve(system, settings, end, *job)
    except TrajectoryError as error:
        return error


def _solve(system: System, settings: Settings, end: float, x: Array, t: float, state: Array) -> Leg:
    size, count = state.shape
    not_finite = np.zeros(count, dtype=bool)

    # Each trajectory's components lie together, so the Jacobian is block diagonal.
    def rate(time: float, flat: Array) -> Array:
        rates = system.rate(time, flat.reshape(count, size).T, x)
        if not np.isfinite(rates.sum()) and np.isfinite(flat).all():
            not_finite[:] = ~np.isfinite(rates).all(axis=0)
        return rates.T.ravel()

    def failure(problem: str) -> TrajectoryError:
        speed = np.abs(system.rate(t, state, x)) / (np.abs(state) + np.abs(state).mean(axis=0))
        worst = np.argmax(not_finite if not_finite.any() else np.nan_to_num(speed).max(axis=0))
        return TrajectoryError(f"The trajectory of x = {float(x[worst])!r} {problem}")

    def breakdown() -> TrajectoryError:
        return failure(
            f"blows up or is not defined at t = {t:.6g}. Choose an earlier time, or keep X away "
            "with domain=(a, b). If rhs only jumps there, try a larger atol or method='LSODA'."
        )

    def cross_jump() -> tuple[float, Array]:
        step = np.clip(end - t, *JUMP_ULPS * ulp(np.array(t)) * np.array([-1, 1]))
        change = step * system.rate(t, state, x)
        tolerance = settings.atol[:, None] + JUMP_RTOL * np.abs(state).max(axis=0)
        if not_finite.any() or not (np.abs(change) <= tolerance).all():
            raise breakdown()
        return t + float(step), state + change

    not_finite[:] = ~np.isfinite(state).all(axis=0)
    if not_finite.any() or not np.isfinite(rate(t, state.T.ravel())).all():
        raise breakdown()
    solver = _solver(settings, rate, t, state, end)
    nodes = chebyshev_grid(METHODS[settings.method] - 1).shares
    times, table = [t], []
    while t != end:
        try:
            solver.step()
        except (RuntimeError, np.linalg.LinAlgError) as error:  # a Jacobian that is not finite
            raise breakdown() from error
        stuck = solver.status == "running" and abs(solver.t - t) <= 4 * EPS * abs(t)
        if not np.isfinite(solver.y).all():
            raise breakdown()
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
        progress = (t - times[0]) / (end - times[0])
        if len(table) > settings.max_steps * min(INITIAL_SHARE + progress, 1):
            raise failure(
                f"has reached only t = {t:.6g} after {len(table)} steps. If the system is stiff, "
                "pass method='Radau' or 'LSODA'. Otherwise choose an earlier time or a larger "
                "rtol, or keep X away with domain=(a, b)."
            )
    return Leg(np.array(times), np.array(table), state.copy())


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
    rtol, atol = max(share * settings.rtol, LEAST_RTOL), share * np.tile(settings.atol, count)
    method = getattr(integrate, settings.method)
    options |= {"rtol": rtol, "atol": atol, "max_step": settings.max_step}
    return method(rate, t, state.T.ravel(), end, **options)
