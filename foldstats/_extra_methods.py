"""The methods beyond scipy's, which a distribution and its frozen form share."""

import operator
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ._analysis.posterior import posterior
from ._analysis.result import Sensitivity
from ._analysis.sensitivity import sensitivity
from ._errors import FoldError, warn
from ._family import derived, views
from ._family.bases import family_of, family_or_constant, interval, is_distribution
from ._family.family import Family
from ._family.operators import Operand
from ._folding.branches import Folding
from ._laws.answers import Answers
from ._laws.report import Report
from ._laws.summaries import statistics
from ._maps.coerce import as_map
from ._numerics.arrays import Array, quietly
from ._plotting import pictures
from ._scipy_methods import ScipyMethods, as_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# `atoms` leaves out this much of the mass of an endless support.
UNLISTED = 1e-16

_PICTURES: dict[str, Callable[..., "Axes"]] = {
    "pdf": pictures.pdf,
    "cdf": pictures.cdf,
    "folds": pictures.folds,
    "eta": pictures.eta,
}


class ExtraMethods(Operand):
    """Each method takes its own arguments by position, then shapes, loc and scale, then options."""

    @abstractmethod
    def _arguments(self, args: Any, kwds: Any) -> tuple[ScipyMethods, Any, Any]:
        """The unfrozen distribution, and the shapes, loc and scale to call it with."""

    @abstractmethod
    def _bound(self, *args: Any, **kwds: Any) -> Family:
        """The family with its shapes, loc and scale fixed."""

    def _either(self, args: Any, kwds: Any) -> Family:
        """The family bound to the given shapes, or the unbound family if none are given."""
        return self._bound(*args, **kwds) if args or kwds else self._as_family()

    def _option(self, kwds: dict[str, Any], name: str, value: Any, default: Any) -> Any:
        """An option's value, unless a shape has its name: then the value goes back to `kwds`."""
        if name not in (getattr(self, "shapes", None) or "").split(", "):
            return value
        if value is not default:
            kwds[name] = value
        return default

    @quietly
    def _for_each(
        self, function: Callable[[Answers, float], Any], x: Any, args: Any, kwds: Any, size: int = 1
    ) -> Any:
        """Call `function(answers, x)`, of `size` results, over broadcast x, shapes, loc, scale."""
        dist, args, kwds = self._arguments(args, kwds)
        shapes, *placement = dist._parsed(args, kwds)
        every = np.broadcast(np.asarray(x, dtype=float), *placement, *shapes)
        result = np.full((every.size, size), np.nan)
        for row, (at, loc, scale, *values) in zip(result, every, strict=True):
            if scale > 0 and loc == loc and (law := dist._family.valid(list(map(float, values)))):
                row[:] = function(Answers(law, float(loc), float(scale)), float(at))
        columns = tuple(column.reshape(every.shape)[()] for column in result.T)
        return columns if size > 1 else columns[0]

    # Probabilities and summaries

    def pmf(self, y: Any, /, *args: Any, **kwds: Any) -> Any:
        """P(Y = y), the point mass at y.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> fs.FoldedTransform(stats.binom(2, 0.5), "(x - 1)^2").pmf([0, 1, 2])
        array([0.5, 0.5, 0. ])
        """
        dist, args, kwds = self._arguments(args, kwds)
        return dist._call(args, kwds).pmf(as_points(y))[()]

    def logprob(self, y: Any, /, *args: Any, **kwds: Any) -> Any:
        """The log-likelihood of one observation: log `pmf` on a point mass, else `logpdf`.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> fs.FoldedTransform(stats.norm(), "max(x, 0)").logprob([0, 1]).round(4)
        array([-0.6931, -1.4189])
        """
        dist, args, kwds = self._arguments(args, kwds)
        return dist._call(args, kwds).logprob(as_points(y))[()]

    @quietly
    def atoms(self, *args: Any, **kwds: Any) -> tuple[Array, Array]:
        """The values and the probabilities of the point masses.

        Of endlessly many, it lists all but 1e-16 of the mass, or warns of what it leaves out.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> fs.FoldedTransform(stats.norm(), "max(x, 0)").atoms()
        (array([0.]), array([0.5]))
        """
        law = self._bound(*args, **kwds).law()
        (values, masses), kept = law.atoms, slice(None)
        if law.unlisted > UNLISTED:
            warn(
                f"The point masses are too many to list: a probability of {law.unlisted:.1e} is "
                "left out. It counts in pmf, cdf and the moments."
            )
        elif law.unlisted:
            order = np.argsort(masses)
            kept = np.sort(order[np.cumsum(masses[order]) > UNLISTED / 10])  # type: ignore[assignment]
        return values[kept].copy(), masses[kept].copy()

    def mode(self, *args: Any, **kwds: Any) -> Any:
        """The heaviest point mass if there is one, else the highest peak of the density.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> print(f"{fs.FoldedTransform(stats.gamma(3)).mode():.6f}")
        2.000000
        """
        return self._for_each(lambda answers, _: statistics.mode(answers), 0.0, args, kwds)

    def shortest_interval(self, confidence: Any, /, *args: Any, **kwds: Any) -> tuple[Any, Any]:
        """The ends of the shortest closed interval with at least this probability.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> low, high = fs.FoldedTransform(stats.expon()).shortest_interval(0.95)
        >>> print(f"{low:.4f} {high:.4f}")
        0.0000 2.9957
        """
        if np.any((np.asarray(confidence) < 0) | (np.asarray(confidence) > 1)):
            raise FoldError(f"confidence lies between 0 and 1, as 0.95 does; not {confidence}.")
        lo, hi = self._for_each(statistics.shortest_interval, confidence, args, kwds, 2)
        return lo, hi

    def tail_mean(self, q: Any, /, *args: Any, upper: bool = True, **kwds: Any) -> Any:
        """The mean of `ppf` over (q, 1), or over (0, q) unless `upper`: the expected shortfall.

        A point mass at the quantile counts with just the share of it that lies in the tail.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> print(f"{fs.FoldedTransform(stats.uniform()).tail_mean(0.9):.4f}")
        0.9500
        """
        side = bool(self._option(kwds, "upper", upper, True))
        return self._for_each(
            lambda answers, p: statistics.tail_mean(answers, p, side), q, args, kwds
        )

    # New distributions

    def transform(self, g: Any, /, *args: Any, **kwds: Any) -> Any:
        """The distribution of g(Y). A family that is given no shapes stays a family.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.FoldedTransform(stats.uniform(-1, 2), "x^2")
        >>> print(*Y.transform("4*x + 1").support())
        1.0 5.0
        """
        return self._from_family(self._either(args, kwds).then(as_map(g)))

    def truncate(
        self, a: float | None, b: float | None, /, *args: Any, closed: Any = "both", **kwds: Any
    ) -> Any:
        """The distribution of Y given that it lies between a and b. It is a new random variable.

        Parameters
        ----------
        a, b : float or None
            The ends; None for no bound.
        closed : {"both", "left", "right", "neither"}
            The ends whose point masses are kept.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.FoldedTransform(stats.uniform(-1, 2), "max(x, 0)")
        >>> positive = Y.truncate(0, None, closed="right")
        >>> print(f"{Y.mean():.2f} {positive.mean():.2f}")
        0.25 0.50
        """
        closed = self._option(kwds, "closed", closed, "both")
        if closed not in ("both", "left", "right", "neither"):
            raise FoldError(f"closed is 'both', 'left', 'right' or 'neither', not {closed!r}.")
        family = self._either(args, kwds)
        return self._from_family(family.given(*interval((a, b), "truncate"), closed))

    def order_statistic(self, r: int, n: int, /, *args: Any, **kwds: Any) -> Any:
        """The distribution of the r-th least of n independent copies, for r from 1 to n.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> print(f"{fs.FoldedTransform(stats.uniform()).order_statistic(4, 4).mean():.4f}")
        0.8000
        """
        r, n = whole_number(r, "r"), whole_number(n, "n")
        if not 1 <= r <= n:
            raise FoldError(f"order_statistic needs 1 ≤ r ≤ n, not r = {r} and n = {n}.")
        family, label = self._either(args, kwds), f"order_statistic({r}, {n})"
        return self._from_family(derived.derived(family, label, derived.order_statistic, r, n))

    def sum_of(self, n: Any, /, *args: Any, **kwds: Any) -> Any:
        """The distribution of the sum of n independent copies. It is a new random variable.

        Probabilities have a relative error of at most 1e-8, in tails down to 1e-9. Several such
        sums can be added, as the lines of a portfolio are.

        Parameters
        ----------
        n : int or distribution
            The number of terms. If it is random, it takes the values 0, 1, 2, … and is independent
            of them.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> claim = fs.FoldedTransform(stats.expon())
        >>> print(f"{claim.sum_of(3).cdf(2):.6f} {claim.sum_of(stats.poisson(4)).pmf(0):.6f}")
        0.323324 0.018316
        """
        if not is_distribution(n) and (n := whole_number(n, "n")) < 0:
            raise FoldError(f"The number of terms of a sum cannot be negative, as {n} is.")
        return self._from_family(derived.sum_of(self._either(args, kwds), family_or_constant(n)))

    def posterior(
        self, y: Any, /, *args: Any, noise: Any = None, of: Any = None, **kwds: Any
    ) -> Any:
        """The distribution of X, or of one of several inputs, given what was seen of Y = g(X).

        Parameters
        ----------
        y : float or (float, float)
            The value of Y, or the ends of a closed interval that holds it; None for no bound.
        noise : distribution, optional
            That of an independent error: y is then the value of Y plus the error.
        of : str, sympy expression or callable, optional
            The name of an input, or a function of the inputs. A model of several needs it.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.FoldedTransform(stats.norm(1, 1), "x^2")
        >>> print(f"{Y.posterior(4, noise=stats.norm(0, 0.5)).cdf(0):.4f}")
        0.0196
        >>> margin = fs.FoldedTransform({"R": stats.norm(10, 1), "S": stats.norm(4, 1)}, "R - S")
        >>> print(f"{margin.posterior((None, 0), of='S').mean():.4f}")
        7.1519
        """
        noise, of = self._option(kwds, "noise", noise, None), self._option(kwds, "of", of, None)
        if np.ndim(y) and noise is not None:
            raise FoldError("With noise=, y must be one number. Put an interval into the noise.")
        seen = interval(y, "posterior") if np.ndim(y) else float(y)
        if not np.ndim(y) and not np.isfinite(seen):
            raise FoldError(f"The value of Y must be finite, not {y}.")
        error = None if noise is None else family_of(noise)
        if error is not None and error.shapes:
            raise FoldError(f"The noise has the shapes {', '.join(error.shapes)}. Freeze it.")
        return self._from_family(posterior(self._either(args, kwds), seen, error, of))

    def sensitivity(self, *args: Any, **kwds: Any) -> Sensitivity:
        """Which input matters: Sobol' indices, and the budget of the GUM. See `Sensitivity`.

        For a sum of products of functions of one input each, the indices are good to 1e-8. Others
        are estimated to 1e-3, or to the model's `rtol`.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.FoldedTransform({"a": stats.norm(), "b": stats.norm()}, "a + a*b")
        >>> found = Y.sensitivity()
        >>> print(f"{found.first_order['b']:.4f} {found.total_order['b']:.4f}")
        0.0000 0.5000
        """
        return sensitivity(self._bound(*args, **kwds))

    # How the law was found

    def folding(self, *args: Any, **kwds: Any) -> Folding:
        """The folds, branches and critical values of g, and its unfolding. See `Folding`."""
        return views.folded(self._bound(*args, **kwds)).folding()

    def preimages(self, y: float, /, *args: Any, **kwds: Any) -> tuple[Array, Array]:
        """Every x with g(x) = y, in increasing order, and its probability given Y = y.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> fs.FoldedTransform(stats.norm(1, 1), "x^2").preimages(1)
        (array([-1.,  1.]), array([0.11920292, 0.88079708]))
        """
        if np.ndim(y):
            raise TypeError("preimages takes one y at a time, since their number varies with y.")
        x, weights = views.preimages(self._bound(*args, **kwds), float(y))
        return x, weights

    def report(self, *args: Any, at: float | None = None, **kwds: Any) -> Report:
        """How the law was found, and what was left out. See `Report`.

        With a value of y as `at`, its `probability_error` is that of the smaller tail there.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.FoldedTransform(dict.fromkeys("abc", stats.norm()), "a*b + b*c + c*a")
        >>> Y.report(at=20).probability_error < 0.01
        True
        """
        at = self._option(kwds, "at", at, None)
        if at is not None and (np.ndim(at) or np.isnan(at := float(at))):
            raise FoldError(f"at must be one value of y, not {at!r}. Ask for one report for each.")
        return views.report(self._bound(*args, **kwds), at)

    def plot(self, *args: Any, kind: str = "pdf", ax: "Axes | None" = None, **kwds: Any) -> "Axes":
        """Draw the "pdf", the "cdf", the "folds" or "eta". `foldstats.plot` has more options.

        For two continuous inputs, the "folds" are the contours of g over their density, with the
        density of Y at the side.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> ax = fs.FoldedTransform(stats.norm(), "x^3 - a*x").plot(a=3, kind="folds")
        """
        if any(isinstance(one, str) for one in args):
            raise TypeError("Give the kind of plot by keyword, as in plot(kind='cdf').")
        if kind not in _PICTURES:
            raise FoldError(f"kind must be 'pdf', 'cdf', 'folds' or 'eta', not {kind!r}.")
        return _PICTURES[kind](self._from_family(self._bound(*args, **kwds)), ax=ax)


def whole_number(value: Any, name: str) -> int:
    """An integer, which may be written as a float."""
    try:
        whole = isinstance(value, float) and value.is_integer()
        return int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}.") from None
