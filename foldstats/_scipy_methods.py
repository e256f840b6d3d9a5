# scipy's stubs type these methods more narrowly. Users see the types in `_signatures.pyi`.
# mypy: disable-error-code="override"
"""The methods of `rv_continuous`, but for the hooks in `FoldedTransform` itself."""

import reprlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import stats

from . import _scipy
from ._batch.call import Call
from ._batch.rows import Method, are_many, labels_of
from ._errors import FoldError, ParameterError
from ._family.bases import is_distribution
from ._family.family import Family, check_loc_and_scale
from ._laws.answers import Answers
from ._laws.interface import Random
from ._laws.summaries.expect import expect
from ._numerics.arrays import Array, quietly


class ScipyMethods(stats.rv_continuous):
    """An `rv_continuous` whose every method comes from a family. None falls to generic code.

    The hooks take loc and scale too, so the public methods can skip the 85 µs of scipy's own.
    """

    _family: Family
    numargs: int
    _ctor_param: dict[str, Any]
    _parse_args: Callable[..., Any]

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

    def _call(self, args: Any, kwds: Any) -> Call:
        """The family at the shapes, loc and scale in a call's arguments."""
        return Call(self._family, *self._parsed(args, kwds))

    def _each(self, method: Method, args: Any, kwds: Any) -> Array:
        """A method of a `Batch` for each of the shapes, at loc 0 and scale 1."""
        return Call(self._family, self._parsed(args, kwds)[0]).each(method)

    def _check(self, shapes: Sequence[Any]) -> None:
        """Raise an error if g is undefined. Shapes out of range give NaN, as in scipy."""
        if are_many(shapes):
            Call(self._family, shapes).rows()[0].check()
        elif shapes:
            columns = [column.ravel() for column in np.broadcast_arrays(*shapes)]
            for row in np.unique(labels_of(columns, len(columns[0])), return_index=True)[1]:
                with suppress(ParameterError):
                    self._family.law([float(column[row]) for column in columns])

    def _nnlf_of_arrays(self, theta: Any, x: Any) -> float:
        """The negative log-likelihood; inf for impossible data or invalid parameters."""
        if not np.isfinite(_real(x, "The data")).all():
            raise FoldError("The data contain non-finite values (NaN or infinite). Leave them out.")
        logs = self._call(theta, {}).logprob(as_points(x))
        return -float(logs.sum()) if (logs > -np.inf).all() else np.inf

    def _argcheck(self, *args: Any, **kwds: Any) -> Any:
        return (self._each(lambda laws, row: laws.has_law(row), args, kwds) == 1)[()]

    def _get_support(self, *args: Any, **kwds: Any) -> tuple[Any, Any]:
        # scipy's wrappers of a `make_distribution` result also pass their parameters: drop them.
        kwds = {name: value for name, value in kwds.items() if name in self._family.shapes}
        lo = self._each(lambda laws, row: laws.support(row, False), args, kwds)
        return lo[()], self._each(lambda laws, row: laws.support(row, True), args, kwds)[()]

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
        bounds = zip(self._family.shapes, self._family.bounds(), strict=True)
        return [
            _scipy.ShapeInfo(name, integer, (lo, hi), (bool(lo > -np.inf), bool(hi < np.inf)))
            for name, (lo, hi, integer) in bounds
        ]

    def _munp(self, n: Any, *args: Any, **kwds: Any) -> Any:
        return self._each(lambda laws, row: laws.moment(row, int(np.ravel(n)[0])), args, kwds)

    def _entropy(self, *args: Any, **kwds: Any) -> Any:
        return self._each(lambda laws, row: laws.entropy(row), args, kwds)

    def _stats(self, *args: Any, moments: str = "mv", **kwds: Any) -> tuple[Any, ...]:
        return tuple(
            self._each(lambda laws, row, k=order: laws.statistic(row, k), args, kwds)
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
        scale = np.where((np.asarray(scale) > 0) & ~np.isnan(loc), scale, np.nan)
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
        return self._call(args, kwds).each(lambda laws, row: laws.moment(row, int(order)))[()]

    @quietly
    def expect(
        self,
        func: Any = None,
        args: Sequence[float] = (),
        loc: float = 0,
        scale: float = 1,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **kwds: Any,
    ) -> Any:
        """E[func(Y)], over lb ≤ Y ≤ ub if they are given, and given that event if `conditional`.

        Parameters
        ----------
        func : callable, formula or map, optional
            By default y itself. A callable may take arrays or only numbers, and give a number, a
            complex number or an array. It is searched for features wider than a thousandth of the
            bulk, in mass or in y. The folds, kinks and jumps of a formula are found at any width.
        **kwds
            Those of `scipy.integrate.quad`. ``points`` names the places of narrower features, and
            ``weight`` may be "cos" or "sin". Tolerances and limits are accepted, and not needed.
        """
        check_loc_and_scale(loc, scale)
        law = self._family.law([float(a) for a in self._parse_args(*args)[0]])
        return expect(Answers(law, loc, scale), func, lb, ub, conditional, kwds)

    def rvs(self, *args: Any, **kwds: Any) -> Any:
        """Random draws. Without shapes, a lone integer or tuple is the size, as when frozen."""
        options = {name: kwds.pop(name) for name in ("size", "random_state") if name in kwds}
        lone = len(args) == 1 and isinstance(args[0], int | np.integer | tuple)
        if "size" not in options and ((lone and not self.shapes) or args[self.numargs + 2 :]):
            args, options["size"] = args[:-1], args[-1]
        shapes, loc, scale = self._parsed(args, kwds)
        return super().rvs(*shapes, loc, scale, **options)

    def _rvs(self, *args: Any, size: Any = None, random_state: Random, **kwds: Any) -> Array:
        shape = () if size is None else tuple(np.atleast_1d(size).astype(int))
        return Call(self._family, self._parsed(args, kwds)[0]).sample(shape, random_state)


def as_points(x: Any) -> Array:
    """The first argument of a method, as an array of floats."""
    return np.asarray(_real(x, "The first argument"))


def _real(value: Any, name: str) -> Any:
    """An argument as a float, or as a plain array of floats."""
    if isinstance(value, float | int):
        return float(value)
    if is_distribution(value):
        raise TypeError(
            f"{name} is a distribution, where numbers are needed. To draw a shape first, give it "
            "when you freeze, as in F(a=stats.gamma(2)).pdf(y)."
        )
    if np.iscomplexobj(array := np.asarray(value)):
        raise TypeError(
            f"{name} is complex, but the distribution lies on the real line. If the imaginary "
            "part is only rounding, pass the real part."
        )
    try:
        return array.astype(float, copy=False) if array.ndim else float(array.astype(float))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers, not {reprlib.repr(value)}.") from None
