"""A map that is known only by calling it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import FoldError
from ..._folding.curve import Region
from ..._folding.pieces import Pieces
from ..._numerics.arrays import EPS, Array
from ..._parallel import Parallel, Workers
from ..map import Map
from .assemble import pieces_of
from .box import BlackBox, accuracy_of
from .calling import name_of, real
from .sampler import MapSampler
from .store import SampleStore

# Evaluations for one region: enough for 50,000 folds, in a few seconds and a few hundred MB.
MAX_EVALUATIONS = 2_000_000
# Evaluations for one region, of a function that is called point by point or by workers.
MAX_COSTLY_EVALUATIONS = 200_000
# A cheap function's calls on more points than this are random draws, and are not cached.
MAX_RECORDED_CALL = 1000
# The promised relative error of densities in the bulk.
CALLABLE_TOLERANCE = 1e-7


class CallableMap(Map):
    """A function that can only be called: a simulation, compiled code, or any Python function.

    It is sampled where the base has mass, and modelled piecewise by Chebyshev series. Folds,
    kinks, jumps, poles and plateaus are found unaided. Densities in the bulk are right to 1e-7.

    Parameters
    ----------
    f : callable
        ``f(x)``, for arrays or for scalars only. Further required arguments become shape
        parameters. NaN, or a domain error of the `math` module, means that f is undefined at x.
        With several inputs it is ``f(a, b)``, and takes them by name.
    derivative : callable, optional
        f′, with the arguments of `f`. It gives better slopes where the values of f hardly change.
    breakpoints : array_like, optional
        Places at which f is not smooth or has a narrow feature.
    rtol : float, optional
        The relative error of the values of f. Smaller wiggles make no folds.
    workers : int, map-like callable or `concurrent.futures.Executor`, optional
        Who evaluates f. A number of processes, or -1 for all processors, needs an f that pickles.
    progress : bool, optional
        Whether to show a progress bar. It needs tqdm.

    Notes
    -----
    A feature that lies wholly between two samples is not seen. The first samples are up to 1% of
    the mass apart; name any narrower feature in `breakpoints`. Values that are equal over an
    interval make a point mass, even if only rounding makes them equal. So do values that go up and
    down in their last digits.

    Examples
    --------
    >>> import math
    >>> from foldstats import CallableMap
    >>> g = CallableMap(lambda x: math.sqrt(x) if x < 9 else 3.0)
    >>> g([-1.0, 4.0, 16.0])
    array([nan,  2.,  3.])
    >>> g.samples()
    (array([ 4., 16.]), array([2., 3.]))
    """

    def __init__(
        self,
        f: Callable[..., Any],
        *,
        derivative: Callable[..., Any] | None = None,
        breakpoints: ArrayLike = (),
        rtol: float = 1e-15,
        workers: Workers = 1,
        progress: bool = False,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be callable, not {f!r}.")
        if derivative is not None and not callable(derivative):
            raise TypeError(f"derivative must be callable or None, not {derivative!r}.")
        if not isinstance(rtol, int | float | np.floating):
            raise TypeError(f"rtol must be a number, not {rtol!r}.")
        if not 0 <= rtol < 0.1:
            raise FoldError(f"rtol must be at least 0 and below 0.1, not {rtol}.")
        self._f, self._derivative = f, derivative
        self._breakpoints, self._rtol = _checked_breakpoints(breakpoints), max(float(rtol), 2 * EPS)
        self._parallel = Parallel(workers, progress)
        with suppress(_KeywordsError):  # it is raised again if the map is given one input
            self._shape_names  # noqa: B018
        self._accuracy = accuracy_of(CALLABLE_TOLERANCE, self._rtol)
        self._sampler = MapSampler(f, name_of(f), rtol)
        self._slopes = (
            None if derivative is None else MapSampler(derivative, "the derivative", rtol)
        )
        # The `CallableFunction`s of several inputs made from this map, the most recent last.
        self._functions: dict[Any, Any] = {}

    def __repr__(self) -> str:
        return f"CallableMap({name_of(self._f)})"

    def samples(self) -> tuple[Array, Array]:
        """The values computed so far, even by a call that failed or was interrupted.

        Returns
        -------
        x, y : ndarray
            Increasing x and finite f(x), as `SampledMap` takes them. If the map was last given
            several inputs, x has a column for each, in their order.
        """
        if self._functions:
            x, y = [*self._functions.values()][-1].samples()
            return x, y
        store: SampleStore = self._sampler.store
        return store.samples()

    @cached_property
    def _shape_names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return _shape_arguments(self._f)

    @property
    def _parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._shape_names[0] + self._shape_names[1]

    @property
    def _costly(self) -> bool:  # type: ignore[override]
        return self._sampler.vectorised is False or not self._parallel.serial

    def _values(self, x: Array) -> Array:
        if len(x) > MAX_RECORDED_CALL and self._sampler.vectorised and not self._costly:
            return self._sampler.unrecorded(x)
        with self._parallel.session("values") as session:
            return self._sampler(x, session, strict=True)

    @property
    def _is_local(self) -> bool:
        """Whether f is called in this process, and without a progress bar."""
        return self._parallel.serial and not self._parallel.progress

    def _of_arrays(self, x: Array, values: Sequence[Array]) -> Array:
        """One call of f, with values of the parameters for each x. It may raise anything."""
        given = [value.copy() for value in (x, *values)]
        count = 1 + len(self._shape_names[0])
        named = dict(zip(self._shape_names[1], given[count:], strict=True))
        return real(self._f(*given[:count], **named), x.shape)

    def _pieces(self, region: Region) -> Pieces:
        with self._parallel.session("values") as session:
            how: dict[str, Any] = {"session": session, "strict": not region.far}
            box = BlackBox(
                values=partial(self._sampler, **how),
                slopes=None if self._slopes is None else partial(self._slopes, **how),
                failed=self._sampler.failed,
                limit=lambda: MAX_COSTLY_EVALUATIONS if self._costly else MAX_EVALUATIONS,
                rtol=self._rtol,
                breakpoints=self._breakpoints,
                costly=lambda: self._costly,
                plateaus=True,
            )
            return pieces_of(box, region)

    def _bind(self, values: Mapping[str, float]) -> "CallableMap":
        if not self._parameters:
            return self
        by_position, by_name = self._shape_names
        args = tuple(values[name] for name in by_position)
        kwargs = {name: values[name] for name in by_name}
        slope = None if self._derivative is None else _BoundFunction(self._derivative, args, kwargs)
        return CallableMap(
            _BoundFunction(self._f, args, kwargs),
            derivative=slope,
            breakpoints=self._breakpoints,
            rtol=self._rtol,
            workers=self._parallel.workers,
            progress=self._parallel.progress,
        )


@dataclass(frozen=True, eq=False)
class _BoundFunction:
    """A function with all its arguments fixed but the first."""

    f: Callable[..., Any]
    args: tuple[float, ...]
    kwargs: dict[str, float]

    def __call__(self, x: Any) -> Any:
        return self.f(x, *self.args, **self.kwargs)

    def __repr__(self) -> str:
        named = (f"{name}={value}" for name, value in self.kwargs.items())
        return f"{name_of(self.f)}({', '.join(['x', *map(str, self.args), *named])})"


class _KeywordsError(TypeError):
    """A function takes only keywords. That is an error unless it is used with several inputs."""


def _shape_arguments(f: Callable[..., Any]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the required arguments after the first: positional, and keyword-only."""
    if isinstance(f, np.ufunc) and f.nin != 1:
        raise TypeError(
            f"{f.__name__} takes {f.nin} arguments. Say which is x, as in "
            f"lambda x: {f.__name__}(x, 2)."
        )
    if isinstance(f, np.ufunc) or inspect.isbuiltin(f):
        return (), ()
    try:
        arguments = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):  # compiled code need not have a signature
        return (), ()
    if not arguments or arguments[0].kind >= inspect.Parameter.KEYWORD_ONLY:
        several = len(arguments) > 1 or any(a.kind is a.VAR_KEYWORD for a in arguments)
        error = _KeywordsError if several else TypeError
        raise error(f"{name_of(f)} must take x as its first positional argument.")
    required = [a for a in arguments[1:] if a.default is a.empty]
    by_position = tuple(a.name for a in required if a.kind <= a.POSITIONAL_OR_KEYWORD)
    return by_position, tuple(a.name for a in required if a.kind is a.KEYWORD_ONLY)


def _checked_breakpoints(breakpoints: ArrayLike) -> tuple[float, ...]:
    try:
        places = np.asarray(breakpoints, dtype=float).ravel()
    except (TypeError, ValueError) as error:
        raise TypeError(f"breakpoints must be numbers, not {breakpoints!r}.") from error
    if not np.isfinite(places).all():
        raise FoldError(f"breakpoints must be finite, not {breakpoints!r}.")
    return tuple(places.tolist())
