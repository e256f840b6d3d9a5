"""The map from a random input to the solution of a differential equation at a later time."""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import FoldError
from ..._folding.curve import Region
from ..._folding.pieces import Pieces, Status
from ..._labels import by_label
from ..._numerics.arrays import Array
from ..._numerics.bounds import Bounds
from ..._parallel import Parallel, Session, Workers
from ..blackbox.assemble import pieces_of
from ..blackbox.box import BlackBox, accuracy_of
from ..blackbox.calling import name_of
from ..blackbox.layout import Layout
from ..map import Map
from .digits import FEW_DIGITS_MASS, Digits
from .integrate import METHODS
from .limits import LEAST_ODE_RTOL, Settings
from .system import CallableSystem, SeveralInputsError, System, TrajectoryError, fixed_state
from .trajectories import Solutions, Trajectories

# Trajectories for one region: enough for about 500 folds.
MAX_REGION_TRAJECTORIES = 30_000
# Integrator steps: some 5,000 periods of an oscillator. Each stores up to 100 bytes a trajectory.
MAX_ODE_STEPS = 50_000
# The error of a whole trajectory, over the tolerance of one step. Empirical.
GLOBAL_ERROR = 30
# The promised relative error of densities in the bulk.
ODE_TOLERANCE = 1e-6
# The name of the time as a shape.
TIME = "t"


class ODEMap(Map):
    """x ↦ y(t), where y′ = rhs(t, y, x) and y(t0) = y0(x).

    Trajectories are chosen adaptively, solved in batches, and kept, so that none is solved twice.
    Densities in the bulk are right to 1e-6.

    Parameters
    ----------
    rhs : callable or dict
        ``rhs(t, y, x)`` returns one entry for each component: a number, or an array like x. It may
        work on scalars only. Or a dict from each sympy symbol of the state to its derivative, which
        gives exact slopes. Then ``t`` is the time, ``x`` or else the only other symbol is the
        random input, and any further symbols become shape parameters. With several inputs it is
        ``rhs(t, y, a, b)``: it takes those it needs by name, and further arguments are shapes.
    y0 : callable or list
        ``y0(x)``, with entries like those of `rhs`, or a list of numbers. With a dict, a list of
        sympy expressions. With several inputs it takes them as `rhs` does.
    t : float, optional
        The time of the output. It may be before `t0`. Without it, time is the shape ``t``, and all
        its values share the trajectories.
    output : int, callable or sympy expression, optional
        The index of a component, or a function of the state. For `JointTransform`, a list of them.
    t0 : float, optional
        The initial time.
    method : {"DOP853", "RK45", "RK23", "Radau", "BDF", "LSODA"}, optional
        One of scipy's integrators. The last three are for stiff systems.
    rtol : float, optional
        The relative tolerance of each step of each trajectory.
    atol : float or array_like, optional
        The absolute tolerance, perhaps for each component. By default ``1e-4 * rtol`` times the
        typical size of the first initial states, or less if the output decays far below that.
    max_step : float, optional
        The longest step, by default a fiftieth of the span that is solved for, which also serves
        earlier times. A shorter pulse in `rhs` can be stepped over unseen, so give its length.
    workers : int, map-like callable or `concurrent.futures.Executor`, optional
        Who solves the batches, as in `CallableMap`.
    progress : bool, optional
        Whether to show a progress bar. It needs tqdm.

    Examples
    --------
    An oscillator of random frequency, whose solution is cos(xt):

    >>> from foldstats import ODEMap
    >>> g = ODEMap(lambda t, y, x: [y[1], -(x**2) * y[0]], [1.0, 0.0], 2.0)
    >>> g([0.5, 1.0]).round(6)
    array([ 0.540302, -0.416147])
    >>> g.at(1.0).samples()[1].round(6)
    array([0.877583, 0.540302])
    """

    _costly = _costly_tails = True

    def __init__(
        self,
        rhs: Callable[..., Any] | Mapping[Any, Any],
        y0: Any,
        t: float | None = None,
        *,
        output: Any = 0,
        t0: float = 0,
        method: str = "DOP853",
        rtol: float = 1e-12,
        atol: ArrayLike | None = None,
        max_step: float | None = None,
        workers: Workers = 1,
        progress: bool = False,
    ) -> None:
        if t is not None and np.ndim(t):
            raise TypeError(
                f"t must be one number, not {t!r}. Give the start as t0=; for many times, leave t "
                "out, and give them as the shape t."
            )
        self._t0, self._rtol = _number(t0, "t0"), _number(rtol, "rtol")
        self._t: Any = None if t is None else _number(t, "t")
        if method not in METHODS:
            raise FoldError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")
        if not LEAST_ODE_RTOL <= self._rtol <= 1e-3:
            raise FoldError(f"rtol must lie between {LEAST_ODE_RTOL:.1e} and 1e-3, not {rtol}.")
        step = None if max_step is None else _number(max_step, "max_step")
        if step is not None and step <= 0:
            raise FoldError(f"max_step must be positive, not {max_step}.")
        self._settings = Settings(method, self._rtol, _tolerances(atol), step, MAX_ODE_STEPS)
        self._parallel = Parallel(workers, progress)
        self._accuracy = accuracy_of(ODE_TOLERANCE, GLOBAL_ERROR * self._rtol)
        self._outputs = tuple(output) if isinstance(output, list | tuple) else (output,)
        self._equation: Any = self._checked_equation(rhs := by_label(rhs), y0)
        self._label = str(dict(rhs)) if isinstance(rhs, Mapping) else name_of(rhs)
        # The `ODEFunction`s made from this map, the most recent last. `at` shares the dict.
        self._functions: dict[Any, Any] = {}
        # Build `_solutions` now so that copies share it. A suppressed error recurs on first use.
        with suppress(SeveralInputsError):
            self._solutions  # noqa: B018

    def _checked_equation(self, rhs: Any, y0: Any) -> Any:
        """A sympy equation as expressions, or else the pair of rhs and y0."""
        if not self._outputs:
            raise FoldError("output is an empty list.")
        if isinstance(rhs, Mapping):
            from .symbolic import read_equation  # imports sympy

            return read_equation(rhs, y0, self._outputs)
        if not callable(rhs):
            raise TypeError(
                f"rhs must be a function rhs(t, y, x) or a dict of sympy expressions, not {rhs!r}."
            )
        for output in self._outputs:
            if not (callable(output) or isinstance(output, int | np.integer)):
                raise TypeError(
                    f"output must be an index or a function of the state, not {output!r}."
                )
        return rhs, y0 if callable(y0) else fixed_state(y0)

    @property
    def _is_symbolic(self) -> bool:
        return hasattr(self._equation, "rates")

    @cached_property
    def _solutions(self) -> Solutions:
        return Solutions(self._system_of_one_input(), self._t0, self._settings)

    def _system_of_one_input(self) -> System:
        if len(self._outputs) > 1:
            raise SeveralInputsError(
                f"output lists {len(self._outputs)} outputs, but a distribution has one. For "
                "their joint density, use JointTransform with as many inputs."
            )
        if self._is_symbolic:
            from .symbolic import symbolic_system

            return symbolic_system(self._equation, self._t0)
        rhs, y0 = self._equation
        return CallableSystem(rhs, y0, self._outputs)

    @property
    def _parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self._solutions.system.bounds, *[TIME] * (self._t is None))

    def __repr__(self) -> str:
        time = "" if self._t is None else f", t={self._t:g}"
        return f"ODEMap({self._label}{time})"

    def at(self, t: float) -> "ODEMap":
        """The map at another time, on the same trajectories.

        An earlier time is read from them, and a later one continues them.
        """
        other = copy.copy(self)
        other._t = _number(t, "t")
        return other

    def samples(self) -> tuple[Array, Array]:
        """The outputs of all trajectories that have reached this map's time.

        Returns
        -------
        x, y : ndarray
            Increasing x and finite outputs, as `SampledMap` takes them. If the map was last given
            several inputs, x has a column for each, in their order.
        """
        if self._t is None:
            raise FoldError("This map has no time of its own. Give one: .at(t).samples().")
        if self._functions:
            x, y = [*self._functions.values()][-1].at(self._t).samples()
            return x, y
        if self._parameters:
            return np.zeros(0), np.zeros(0)
        x = self._solutions.store(self._t).reached(self._t)
        y = self._values(x) if len(x) else np.zeros(0)
        return x[np.isfinite(y)], y[np.isfinite(y)]

    def _values(self, x: Array) -> Array:
        with self._parallel.session("trajectories") as session:
            y: Array = self._solutions.store(self._t).outputs(x, self._t, session, strict=True)[0]
        return y

    def _pieces(self, region: Region) -> Pieces:
        store, layout = self._solutions.store(self._t), Layout(region)
        with self._parallel.session("trajectories") as session:
            pieces = self._sampled(store, region, layout.spread, session)
            if not region.far and self._t != self._t0:
                digits = Digits(store, self._t, pieces, region, layout.spread)
                with suppress(TrajectoryError):
                    if finer := digits.finer_store(session):
                        pieces = self._sampled(finer, region, layout.spread, session)
                        digits = Digits(finer, self._t, pieces, region, layout.spread)
                        finer.settings = self._settings  # restores max_steps; finer.atol stays
                        self._solutions.add(self._t, finer)
                digits.check()
        return _flattened(pieces, layout)

    def _sampled(
        self, store: Trajectories, region: Region, spread: float, session: Session
    ) -> Pieces:
        """The pieces of the black box that these trajectories make."""

        def outputs(x: Array) -> Array:
            rows = store.outputs(x, self._t, session, strict=not region.far)
            if store.atol is not None:  # the first batch may have set the default
                box.atol = GLOBAL_ERROR * float(store.atol.min())
            return rows

        box = BlackBox(
            values=lambda x: outputs(x)[0],
            slopes=(lambda x: outputs(x)[1]) if store.system.sensitive else None,
            failed=lambda x: ~np.isin(x, store.reached(self._t)) & (self._t != self._t0),
            limit=lambda: MAX_REGION_TRAJECTORIES,
            rtol=GLOBAL_ERROR * self._rtol,
            # An early integration error grows like a perturbation of x, so it counts as one.
            xtol=self._rtol * spread,
        )
        return pieces_of(box, region)

    def _bind(self, values: Mapping[str, float]) -> "ODEMap":
        timed = self.at(values[TIME]) if self._t is None else self
        if not timed._parameters:
            return timed
        bound = copy.copy(timed)
        bound._solutions = self._solutions.bind(values)
        return bound

    def _bounds(self, name: str) -> Bounds:
        return self._solutions.system.bounds.get(name) or super()._bounds(name)


def _flattened(pieces: Pieces, layout: Layout) -> Pieces:
    """Mark as flat the bulk pieces that vary by less than their error, as an empty tank does."""
    constant = pieces.sloped & (pieces.low == pieces.high)
    constant &= layout.mass(*pieces.x.T) > FEW_DIGITS_MASS
    return replace(pieces, status=np.where(constant, Status.FLAT, pieces.status))


def _number(value: Any, name: str) -> float:
    if isinstance(value, str) or np.ndim(value) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be one number, not {value!r}.")
    if not np.isfinite(float(value)):
        raise FoldError(f"{name} must be finite, not {value}.")
    return float(value)


def _tolerances(atol: ArrayLike | None) -> Array | None:
    if atol is None:
        return None
    values = np.array([_number(value, "atol") for value in np.ravel(atol)])
    if not (len(values) and (values > 0).all()):
        raise FoldError(f"atol must be positive, not {atol!r}.")
    return values
