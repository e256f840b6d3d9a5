"""scipy's interface to a family: the hooks of `rv_continuous`, and its public methods made fast."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from . import _scipy
from ._bases.base import Kind, Random
from ._errors import FoldError
from ._family.family import Family
from ._law.moments import Moments
from ._law.variable import Variable
from ._numerics.arrays import Array, on_arrays, quietly

# The stubs of `rv_continuous` declare a dozen overloads for each method that is replaced here.
if TYPE_CHECKING:
    rv_continuous: Any = object
else:
    rv_continuous = stats.rv_continuous

# Given a variable, a flat array, loc and scale: the values of one method.
Method = Callable[[Variable, Array, Any, Any], Array]


def _function(kind: Kind) -> Method:
    def method(variable: Variable, y: Array, loc: Any, scale: Any) -> Array:
        if np.ndim(loc) == np.ndim(scale) == 0 and (loc, scale) == (0, 1):
            return variable.tuned(kind, y)
        value = variable.tuned(kind, standardised(variable, y, loc, scale))
        if kind.endswith("pdf"):
            return value / scale if kind == "pdf" else value - np.log(scale)  # type: ignore[no-any-return]
        return value

    return method


def _quantile(upper: bool) -> Method:
    def method(variable: Variable, p: Array, loc: Any, scale: Any) -> Array:
        y = variable.tuned.quantile(p, upper)
        y *= scale
        y += loc
        return y

    return method


def standardised(variable: Variable, y: Array, loc: Any, scale: Any) -> Array:
    """(y − loc) / scale, kept on the same side of each point mass as y is of its image."""
    z: Array = (y - loc) / scale
    atoms = variable.law.core.steps[0]
    if not len(atoms):
        return z
    atom = atoms[np.searchsorted(0.5 * atoms[:-1] + 0.5 * atoms[1:], z)]
    image = atom * scale + loc
    z = np.where(y < image, np.minimum(z, np.nextafter(atom, -np.inf)), np.maximum(z, atom))
    return np.where(y == image, atom, z)


def _pair(name: str, method: Method, summary: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """A public method, which skips the 85 µs of scipy's own, and the hook behind it."""

    def call(self: "Hooks", x: Any, args: Any, kwds: Any) -> Any:
        return self._apply(method, x, *self._parse_args(*args, **kwds))

    def of_x(self: "Hooks", x: Any, *args: Any, **kwds: Any) -> Any:
        return call(self, x, args, kwds)

    def of_q(self: "Hooks", q: Any, *args: Any, **kwds: Any) -> Any:
        return call(self, q, args, kwds)

    def hook(self: "Hooks", x: Any, *args: Any, **kwds: Any) -> Any:
        return np.asarray(call(self, x, args, kwds))

    public = of_q if name in ("ppf", "isf") else of_x
    public.__name__, public.__qualname__, public.__doc__ = name, f"FoldedTransform.{name}", summary
    return public, hook


class Hooks(rv_continuous):  # type: ignore[misc]
    """An `rv_continuous` whose every method comes from a family. None falls to generic code."""

    _family: Family

    pdf, _pdf = _pair("pdf", _function("pdf"), "The density: Σ f(x) / |g′(x)| over g(x) = y.")
    logpdf, _logpdf = _pair("logpdf", _function("logpdf"), "The logarithm of the density.")
    cdf, _cdf = _pair("cdf", _function("cdf"), "P(Y ≤ y), point masses included.")
    logcdf, _logcdf = _pair("logcdf", _function("logcdf"), "log P(Y ≤ y).")
    sf, _sf = _pair("sf", _function("sf"), "P(Y > y).")
    logsf, _logsf = _pair("logsf", _function("logsf"), "log P(Y > y).")
    ppf, _ppf = _pair("ppf", _quantile(False), "The least y with P(Y ≤ y) ≥ q.")
    isf, _isf = _pair("isf", _quantile(True), "The least y with P(Y > y) ≤ q.")

    def _groups(
        self, shapes: Sequence[Any], shape: tuple[int, ...]
    ) -> Iterator[tuple[Variable, Any]]:
        """Each valid variable among the shapes, and its places in the broadcast, flat array."""
        arrays = [np.asarray(one, dtype=float) for one in shapes]
        if not all(array.size for array in arrays):
            return
        if all(array.size == 1 or (array == array.flat[0]).all() for array in arrays):
            if variable := self._family.valid([float(array.flat[0]) for array in arrays]):
                yield variable, slice(None)
            return
        grid = np.broadcast_arrays(*arrays)
        rows, group = np.unique(np.reshape(grid, (len(grid), -1)).T, axis=0, return_inverse=True)
        group = np.broadcast_to(group.reshape(grid[0].shape), shape).ravel()
        members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
        for row, index in zip(rows.tolist(), members, strict=False):
            if variable := self._family.valid(row):
                yield variable, index

    @quietly
    def _apply(self, method: Method, x: Any, shapes: Sequence[Any], loc: Any, scale: Any) -> Any:
        points = np.asarray(x, dtype=float)
        if all(isinstance(one, float | int) for one in (*shapes, loc, scale)):
            variable = self._family.valid(shapes) if scale > 0 else None
            if variable is None:
                return np.full(points.shape, np.nan)[()]
            return method(variable, points.ravel(), loc, scale).reshape(points.shape)[()]
        scale = np.where(np.asarray(scale) > 0, scale, np.nan)
        shape = np.broadcast_shapes(*map(np.shape, (points, loc, scale, *shapes)))
        points, loc, scale = (np.broadcast_to(a, shape).ravel() for a in (points, loc, scale))
        result = np.full(len(points), np.nan)
        for variable, index in self._groups(shapes, shape):
            result[index] = method(variable, points[index], loc[index], scale[index])
        return result.reshape(shape)[()]

    def _each(self, function: Callable[[Variable], float], args: Any, kwds: Any) -> Array:
        """A number for the variable at each of the shapes, or NaN where there is none."""
        shapes = self._parse_args(*args, **kwds)[0]
        shape = np.broadcast_shapes(*map(np.shape, shapes))
        result = np.full(int(np.prod(shape)), np.nan)
        for variable, index in self._groups(shapes, shape):
            result[index] = function(variable)
        return result.reshape(shape)

    def _argcheck(self, *args: Any, **kwds: Any) -> Any:
        return (self._each(lambda variable: 1.0, args, kwds) == 1)[()]

    def _get_support(self, *args: Any, **kwds: Any) -> tuple[Any, Any]:
        # What wraps the result of `make_distribution` passes its own parameters along.
        kwds = {name: value for name, value in kwds.items() if name in self._family.shapes}
        lo = self._each(lambda variable: variable.law.support[0], args, kwds)
        return lo[()], self._each(lambda variable: variable.law.support[1], args, kwds)[()]

    def _shape_info(self) -> list[Any]:
        return [
            _scipy.ShapeInfo(name, integer, (lo, hi), (bool(lo > -np.inf), bool(hi < np.inf)))
            for name, (lo, hi, integer) in zip(
                self._family.shapes, self._family.bounds(), strict=True
            )
        ]

    def _munp(self, n: Any, *args: Any, **kwds: Any) -> Any:
        return self._each(lambda variable: variable.moments.power(int(np.ravel(n)[0])), args, kwds)

    def _entropy(self, *args: Any, **kwds: Any) -> Any:
        return self._each(lambda variable: variable.entropy, args, kwds)

    def _stats(self, *args: Any, moments: str = "mv", **kwds: Any) -> tuple[Any, ...]:
        return tuple(
            self._each(lambda v, order=order: v.moments.statistic(order), args, kwds)  # type: ignore[misc]
            if letter in moments
            else None
            for order, letter in enumerate("mvsk", 1)
        )

    @quietly
    def stats(self, *args: Any, **kwds: Any) -> Any:
        """The mean, variance, skewness or excess kurtosis, as the letters of `moments` ask."""
        if args and isinstance(args[-1], str):
            args, kwds = args[:-1], {**kwds, "moments": args[-1]}
        shapes, loc, scale, moments = self._parse_args_stats(*args, **kwds)
        scale = np.where(np.asarray(scale) > 0, scale, np.nan) + np.zeros(np.shape(loc))
        found = self._stats(*shapes, moments=moments)
        factors = scale, scale * scale, scale / scale, scale / scale
        results = [
            (value * factor + (loc if order == 0 else 0))[()]
            for order, (value, factor) in enumerate(zip(found, factors, strict=True))
            if value is not None
        ]
        return results[0] if len(results) == 1 else tuple(results)

    def moment(self, order: int, *args: Any, **kwds: Any) -> Any:
        """E[Yⁿ]: inf or nan if it does not exist."""
        if order != np.floor(order) or order < 0:
            raise FoldError(f"The order of a moment is a whole number, not {order}. Use expect().")

        def method(variable: Variable, _: Array, loc: Any, scale: Any) -> Array:
            centres = np.ravel(-loc / np.asarray(scale))
            power = [variable.moments.power(int(order), c) if c == c else c for c in centres]
            return np.array(power) * scale**order  # type: ignore[no-any-return]

        return self._apply(method, 0.0, *self._parse_args(*args, **kwds))

    def expect(
        self,
        func: Callable[[Any], Any] | None = None,
        args: Sequence[float] = (),
        loc: float = 0,
        scale: float = 1,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **kwds: Any,
    ) -> Any:
        """E[func(Y)], over lb ≤ Y ≤ ub if they are given, and given that event if `conditional`.

        `func` may take arrays or only numbers. Options meant for `quad` are ignored.
        """
        family = self._family.bind([float(a) for a in self._parse_args(*args)[0]], loc, scale)
        variable = family.variable()
        lo, hi = -np.inf if lb is None else float(lb), np.inf if ub is None else float(ub)
        moments = (
            variable.moments
            if lb is ub is None
            else Moments(variable.law, (min(lo, hi), max(lo, hi)))
        )
        value = np.float64(
            moments.power(1) if func is None else moments.of(on_arrays(func, checked=True))
        )
        with np.errstate(invalid="ignore"):
            return (
                value / moments.of(np.ones_like) if conditional else value * (1 if lo <= hi else -1)
            )

    def rvs(self, *args: Any, **kwds: Any) -> Any:
        """Random draws. Without shapes, a lone integer or tuple is the size, as when frozen."""
        lone = len(args) == 1 and isinstance(args[0], int | np.integer | tuple)
        if lone and not self.shapes and "size" not in kwds:
            return super().rvs(size=args[0], **kwds)
        return super().rvs(*args, **kwds)

    def _rvs(self, *args: Any, size: Any = None, random_state: Random, **kwds: Any) -> Array:
        shapes = self._parse_args(*args, **kwds)[0]
        shape = () if size is None else tuple(np.atleast_1d(size).astype(int))
        count = int(np.prod(shape))
        result = np.full(count, np.nan) if shapes else None
        for variable, index in self._groups(shapes, shape):
            if isinstance(index, slice):
                return variable.sample(count, random_state).reshape(shape)
            result[index] = variable.sample(len(index), random_state)  # type: ignore[index]
        return np.reshape(result, shape)  # type: ignore[arg-type]
