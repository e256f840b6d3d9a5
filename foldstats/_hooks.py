"""scipy's interface to a family: the hooks of `rv_continuous`, and its public methods made fast."""

import reprlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from . import _scipy
from ._errors import FoldError, ParameterError
from ._family.family import Family
from ._laws import moments as of_law
from ._laws.affine import affine
from ._laws.expect import expect
from ._laws.interface import Law, Random
from ._numerics.arrays import Array, quietly

# The stubs of `rv_continuous` declare a dozen overloads for each method that is replaced here.
if TYPE_CHECKING:
    rv_continuous: Any = object
else:
    rv_continuous = stats.rv_continuous


class Hooks(rv_continuous):  # type: ignore[misc]
    """An `rv_continuous` whose every method comes from a family. None falls to generic code.

    The hooks take loc and scale too, so the public methods can skip the 85 µs of scipy's own.
    """

    _family: Family

    def _pdf(self, x: Any, *args: Any, **kwds: Any) -> Array:
        return self._apply(lambda law, y: law.pdf(y), x, args, kwds)

    def _logpdf(self, x: Any, *args: Any, **kwds: Any) -> Array:
        return self._apply(lambda law, y: law.logpdf(y), x, args, kwds)

    def _cdf(self, x: Any, *args: Any, **kwds: Any) -> Array:
        return self._apply(lambda law, y: law.cdf(y), x, args, kwds)

    def _sf(self, x: Any, *args: Any, **kwds: Any) -> Array:
        return self._apply(lambda law, y: law.sf(y), x, args, kwds)

    def _logcdf(self, x: Any, *args: Any, **kwds: Any) -> Array:
        return self._apply(lambda law, y: law.log_tail(y, 0.0, False), x, args, kwds)

    def _logsf(self, x: Any, *args: Any, **kwds: Any) -> Array:
        return self._apply(lambda law, y: law.log_tail(y, 0.0, True), x, args, kwds)

    def _ppf(self, q: Any, *args: Any, **kwds: Any) -> Array:
        return self._apply(lambda law, p: law.quantile(p, False), q, args, kwds)

    def _isf(self, q: Any, *args: Any, **kwds: Any) -> Array:
        return self._apply(lambda law, p: law.quantile(p, True), q, args, kwds)

    def pdf(self, x: Any, *args: Any, **kwds: Any) -> Any:
        """The density: Σ f(x) / |g′(x)| over g(x) = y."""
        return self._pdf(x, *args, **kwds)[()]

    def logpdf(self, x: Any, *args: Any, **kwds: Any) -> Any:
        """The logarithm of the density."""
        return self._logpdf(x, *args, **kwds)[()]

    def cdf(self, x: Any, *args: Any, **kwds: Any) -> Any:
        """P(Y ≤ y), point masses included."""
        return self._cdf(x, *args, **kwds)[()]

    def sf(self, x: Any, *args: Any, **kwds: Any) -> Any:
        """P(Y > y)."""
        return self._sf(x, *args, **kwds)[()]

    def logcdf(self, x: Any, *args: Any, **kwds: Any) -> Any:
        """log P(Y ≤ y)."""
        return self._logcdf(x, *args, **kwds)[()]

    def logsf(self, x: Any, *args: Any, **kwds: Any) -> Any:
        """log P(Y > y)."""
        return self._logsf(x, *args, **kwds)[()]

    def ppf(self, q: Any, *args: Any, **kwds: Any) -> Any:
        """The least y with P(Y ≤ y) ≥ q."""
        return self._ppf(q, *args, **kwds)[()]

    def isf(self, q: Any, *args: Any, **kwds: Any) -> Any:
        """The least y with P(Y > y) ≤ q."""
        return self._isf(q, *args, **kwds)[()]

    def _parsed(self, args: Any, kwds: Any) -> tuple[list[Any], Any, Any]:
        """The shapes, loc and scale in a call's arguments, each a float or an array of them."""
        try:
            shapes, loc, scale = self._parse_args(*args, **kwds)
        except TypeError as error:
            problem = str(error).replace("_parse_args()", "The call")
            wanted = f"the shapes {self.shapes}" if self.shapes else "no shapes"
            raise TypeError(f"{problem}. {self.name} takes {wanted}, and loc and scale.") from None
        shapes = list(map(_real, shapes, self._family.shapes))
        return shapes, _real(loc, "loc"), _real(scale, "scale")

    def _groups(self, shapes: Sequence[Any], shape: tuple[int, ...]) -> Iterator[tuple[Law, Any]]:
        """Each valid law among the shapes, and its places in the broadcast, flat array."""
        arrays = [np.asarray(one, dtype=float) for one in shapes]
        if not all(array.size for array in arrays):
            return
        if all(array.size == 1 or (array == array.flat[0]).all() for array in arrays):
            if law := self._family.valid([float(array.flat[0]) for array in arrays]):
                yield law, slice(None)
            return
        grid = np.broadcast_arrays(*arrays)
        rows, group = np.unique(np.reshape(grid, (len(grid), -1)).T, axis=0, return_inverse=True)
        group = np.broadcast_to(group.reshape(grid[0].shape), shape).ravel()
        members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
        for row, index in zip(rows.tolist(), members, strict=False):
            if law := self._family.valid(row):
                yield law, index

    @quietly
    def _apply(self, method: Callable[[Law, Array], Array], x: Any, args: Any, kwds: Any) -> Array:
        """A method of the law at each of the shapes, loc and scale, or NaN where there is none."""
        points = np.asarray(_real(x, "The first argument"))
        shapes, loc, scale = self._parsed(args, kwds)
        if all(isinstance(one, float) for one in (*shapes, loc, scale)):
            law = self._family.valid(shapes) if scale > 0 else None
            if law is None:
                return np.full(points.shape, np.nan)
            return method(affine(law, loc, scale), points.ravel()).reshape(points.shape)
        scale = np.where(np.asarray(scale) > 0, scale, np.nan)
        shape = np.broadcast_shapes(*map(np.shape, (points, loc, scale, *shapes)))
        points, loc, scale = (np.broadcast_to(a, shape).ravel() for a in (points, loc, scale))
        result = np.full(len(points), np.nan)
        for law, index in self._groups(shapes, shape):
            result[index] = method(affine(law, loc[index], scale[index]), points[index])
        return result.reshape(shape)

    @quietly
    def _each(self, function: Callable[[Law], float], args: Any, kwds: Any) -> Array:
        """A number for the law at each of the shapes, or NaN where there is none."""
        shapes = self._parsed(args, kwds)[0]
        shape = np.broadcast_shapes(*map(np.shape, shapes))
        result = np.full(int(np.prod(shape)), np.nan)
        for law, index in self._groups(shapes, shape):
            result[index] = function(law)
        return result.reshape(shape)

    def _argcheck(self, *args: Any, **kwds: Any) -> Any:
        return (self._each(lambda law: 1.0, args, kwds) == 1)[()]

    def _get_support(self, *args: Any, **kwds: Any) -> tuple[Any, Any]:
        # What wraps the result of `make_distribution` passes its own parameters along.
        kwds = {name: value for name, value in kwds.items() if name in self._family.shapes}
        lo = self._each(lambda law: law.support[0], args, kwds)
        return lo[()], self._each(lambda law: law.support[1], args, kwds)[()]

    def support(self, *args: Any, **kwds: Any) -> Any:
        """The least and the greatest value."""
        shapes, loc, scale = self._parsed(args, kwds)
        scale = np.where(scale > 0, scale, np.nan)
        return tuple((end * scale + loc)[()] for end in self._get_support(*shapes))

    def entropy(self, *args: Any, **kwds: Any) -> Any:
        """−∫ p log p dy, or −inf if there is a point mass."""
        shapes, loc, scale = self._parsed(args, kwds)
        return super().entropy(*shapes, loc, scale)

    def _shape_info(self) -> list[Any]:
        return [
            _scipy.ShapeInfo(name, integer, (lo, hi), (bool(lo > -np.inf), bool(hi < np.inf)))
            for name, (lo, hi, integer) in zip(
                self._family.shapes, self._family.bounds(), strict=True
            )
        ]

    def _munp(self, n: Any, *args: Any, **kwds: Any) -> Any:
        return self._each(lambda law: of_law.power(law, int(np.ravel(n)[0])), args, kwds)

    def _entropy(self, *args: Any, **kwds: Any) -> Any:
        return self._each(lambda law: law.entropy(), args, kwds)

    def _stats(self, *args: Any, moments: str = "mv", **kwds: Any) -> tuple[Any, ...]:
        return tuple(
            self._each(partial(of_law.statistic, order=order), args, kwds)
            if letter in moments
            else None
            for order, letter in enumerate("mvsk", 1)
        )

    @quietly
    def stats(self, *args: Any, **kwds: Any) -> Any:
        """The mean, variance, skewness or excess kurtosis, as the letters of `moments` ask."""
        moments = kwds.pop("moments", "mv")
        if args and isinstance(args[-1], str):
            args, moments = args[:-1], args[-1]
        shapes, loc, scale = self._parsed(args, kwds)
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

        shapes, *placement = self._parsed(args, kwds)
        every = np.broadcast(*shapes, *placement)
        result = np.full(every.size, np.nan)
        for i, (*values, loc, scale) in enumerate(every):
            if scale > 0 and loc == loc and (law := self._family.valid(list(map(float, values)))):
                result[i] = of_law.power(affine(law, loc, scale), int(order))
        return result.reshape(every.shape)[()]

    @quietly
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
        if not (np.isfinite(loc) and 0 < scale < np.inf):
            raise ParameterError(
                f"loc must be finite and scale positive, not {loc:g} and {scale:g}."
            )
        law = affine(self._family.law([float(a) for a in self._parse_args(*args)[0]]), loc, scale)
        return expect(law, func, lb, ub, conditional, kwds)

    def rvs(self, *args: Any, **kwds: Any) -> Any:
        """Random draws. Without shapes, a lone integer or tuple is the size, as when frozen."""
        options = {name: kwds.pop(name) for name in ("size", "random_state") if name in kwds}
        lone = len(args) == 1 and isinstance(args[0], int | np.integer | tuple)
        if "size" not in options and ((lone and not self.shapes) or args[self.numargs + 2 :]):
            args, options["size"] = args[:-1], args[-1]
        shapes, loc, scale = self._parsed(args, kwds)
        return super().rvs(*shapes, loc, scale, **options)

    @quietly
    def _rvs(self, *args: Any, size: Any = None, random_state: Random, **kwds: Any) -> Array:
        shapes = self._parsed(args, kwds)[0]
        shape = () if size is None else tuple(np.atleast_1d(size).astype(int))
        count = int(np.prod(shape))
        result = np.full(count, np.nan) if shapes else None
        for law, index in self._groups(shapes, shape):
            if isinstance(index, slice):
                return law.sample(count, random_state).reshape(shape)
            result[index] = law.sample(len(index), random_state)  # type: ignore[index]
        return np.reshape(result, shape)  # type: ignore[arg-type]


def _real(value: Any, name: str) -> Any:
    """An argument as a float, or as a plain array of floats."""
    if isinstance(value, float | int):
        return float(value)
    if np.iscomplexobj(array := np.asarray(value)):
        raise TypeError(
            f"{name} is complex, but the distribution lies on the real line. If the imaginary "
            "part is only rounding, pass the real part."
        )
    try:
        return array.astype(float, copy=False)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers, not {reprlib.repr(value)}.") from None
