# scipy's stubs type these methods more narrowly. Users see the types in `_signatures.pyi`.
# mypy: disable-error-code="override"
"""The public distribution, and its frozen form."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _scipy
from ._errors import FoldError
from ._extra_methods import ExtraMethods
from ._family.bases import family_of, interval, is_distribution, mixture_of
from ._family.drawn import drawn
from ._family.family import Family
from ._family.inputs import capped_family, checked_cap, family_of_inputs, has_several, with_rtol
from ._family.model_source import ModelSource
from ._fitting import methods as fitting
from ._maps.coerce import as_map
from ._numerics.arrays import Array
from ._scipy_methods import ScipyMethods, as_points
from ._signatures import Unfrozen


class FoldedTransform(Unfrozen["FoldedTransform"], ExtraMethods, ScipyMethods):  # type: ignore[misc]
    """The exact distribution of Y = g(X), where g need not be invertible.

    The density is Σ f(x) / |g′(x)| over every x with g(x) = y, and the cdf is the probability of
    the parts of the branches on which g ≤ y. Without shapes it is used directly; calling it
    freezes it. It has the methods of `scipy.stats.rv_continuous`, and the operators of a number.

    Parameters
    ----------
    base
        The distribution of X: a continuous or discrete scipy distribution (frozen, a family, a
        subclass with only ``_pdf``, or one of the newer objects), a `gaussian_kde`, the result of
        `ecdf`, or a `FoldedTransform`. Or several inputs: a dict of those by name, in which a tuple
        of names takes a `multivariate_normal` or a `multivariate_t`; or one of these two alone.
    g : str, sympy expression, callable or map, optional
        The map; by default the identity. A formula's variable is ``x``, or else its only symbol.
        With a dict, a formula or a callable takes the inputs by name; a multivariate base alone
        needs a callable, which takes them by position.
    domain : (float, float) or dict, optional
        Conditions X on a ≤ X ≤ b. With several inputs, it is a dict by input.
    base_params : sequence of str or dict, optional
        Which of the base's "loc" and "scale" become shapes. With several inputs, it is a dict by
        input, whose name takes the place of ``base`` in the shapes.
    correlation : dict, array_like or DataFrame, optional
        The correlations of the inputs' normal scores, for a Gaussian copula: by pairs of names, as
        a square matrix in the order of the inputs, or by label.
    rtol : float, optional
        The relative error in the bulk that an estimated law aims for. By default it is 1e-3.
        It also accepts an estimate in place of an exact method that would take long. For a sum of
        many terms, it is the error that passes without a warning.
    max_evaluations : int, optional
        A cap on the values of a callable or an ODE, for each set of shapes. It is never passed. An
        answer that then falls short of `rtol` warns with the error that was reached.
    name : str, optional
        A name for the distribution.
    seed : int or numpy Generator, optional
        The default source of randomness for `rvs`.

    Attributes
    ----------
    shapes : str or None
        In order: a base family's own, prefixed with ``base_``; those of `base_params`; the map's.
    a, b : float
        The ends of the support; infinite if there are shapes.

    Notes
    -----
    For a formula, results have a relative error of at most 1e-10, in the tails too. At a critical
    value the density is the larger of its one-sided limits. Flat parts of g make point masses,
    which count in everything but `pdf`.

    References
    ----------
    F. Masullo, F. Zanolin and J. Bonet Avalos, "Folding Domain Functions (FDF): a Random Variable
    Transformation technique for the non-invertible case, with applications to RDEs".

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> Y = fs.FoldedTransform(stats.norm(), "x^2")
    >>> print(f"{Y.cdf(1):.10f} {stats.chi2(1).cdf(1):.10f}")
    0.6826894921 0.6826894921
    >>> F = fs.FoldedTransform(stats.norm, "v^2*sin(2*x)/9.81", base_params=("loc", "scale"))
    >>> F.shapes
    'base_loc, base_scale, v'
    >>> print(f"{F(0.7, 0.1, v=20).mean():.4f}")
    39.3858
    """

    def __init__(
        self,
        base: Any,
        g: Any = None,
        *,
        domain: Sequence[float | None] | Mapping[str, Sequence[float | None]] | None = None,
        base_params: Iterable[str] | Mapping[str, Iterable[str]] = (),
        correlation: Mapping[tuple[str, str], float] | ArrayLike | None = None,
        rtol: float | None = None,
        max_evaluations: int | None = None,
        name: str | None = None,
        seed: Any = None,
        **others: Any,
    ) -> None:
        if others:
            raise TypeError(
                f"FoldedTransform takes no argument {next(iter(others))!r}. The support follows "
                "from g: to condition X, use domain=(a, b). A parameter of the map is a shape: "
                "give it when you freeze, as in FoldedTransform(base, 'a*x')(a=2)."
            )
        cap = None if max_evaluations is None else checked_cap(max_evaluations)
        if has_several(base):
            family = family_of_inputs(base, g, base_params, domain, correlation, cap)
        elif correlation is not None:
            raise FoldError("correlation= needs several inputs: give a dict of them as the base.")
        else:
            limits = None if domain is None else interval(domain, "domain")
            family = family_of(base, base_params, limits)
            family = family.then(as_map(g)) if cap is None else capped_family(family, g, cap)
        self._set_up(family if rtol is None else with_rtol(family, rtol), name, seed)
        if not self.shapes:
            self._family.law()

    def _pdf(self, x: Any, *args: Any, **kwds: Any) -> Array:
        """ψ(y) = Σ f(η(uⱼ(y))) η′(uⱼ(y)), over the branches j in I(y).

        I(y) holds the branches of g that cover the layer of y. uⱼ(y) is the place of y on branch j
        of the unfolded axis, and η is the inverse of the unfolded map, so η′ = 1 / |g′(η)|.

        The steps are `Call.pdf`, `Answers.pdf`, `FoldedLaw.pdf`, `LayerSums.pdf` and
        `Unfolding.eta`. A table answers instead, once it has paid for itself.
        """
        return self._call(args, kwds).pdf(as_points(x))

    def _cdf(self, x: Any, *args: Any, **kwds: Any) -> Array:
        """Ψ(y) = Σ ∫ f(η(u)) η′(u) du, over the part of each branch on which g ≤ y.

        A branch below the layer of y counts whole, and one in I(y) from its lower end to uⱼ(y).
        Each integral is a difference of the cdf of X at two values of η.

        The steps are those of `_pdf`, by way of `tail`.
        """
        return self._call(args, kwds).tail(as_points(x), upper=False)

    def _sf(self, x: Any, *args: Any, **kwds: Any) -> Array:
        """Like `_cdf`, but integrated over the parts on which g > y, so that nothing cancels."""
        return self._call(args, kwds).tail(as_points(x), upper=True)

    def _logpdf(self, x: Any, *args: Any, **kwds: Any) -> Array:
        return self._call(args, kwds).pdf(as_points(x), log=True)

    def _logcdf(self, x: Any, *args: Any, **kwds: Any) -> Array:
        return self._call(args, kwds).tail(as_points(x), upper=False, log=True)

    def _logsf(self, x: Any, *args: Any, **kwds: Any) -> Array:
        return self._call(args, kwds).tail(as_points(x), upper=True, log=True)

    def _ppf(self, q: Any, *args: Any, **kwds: Any) -> Array:
        return self._call(args, kwds).quantile(as_points(q), upper=False)

    def _isf(self, q: Any, *args: Any, **kwds: Any) -> Array:
        return self._call(args, kwds).quantile(as_points(q), upper=True)

    def _set_up(self, family: Family, name: str | None = None, seed: Any = None) -> None:
        self._family = family
        super().__init__(
            name=name or "FoldedTransform", shapes=", ".join(family.shapes) or None, seed=seed
        )

    def __repr__(self) -> str:
        family = self._family
        parts = [repr(family.source), repr(family.chain)]
        if isinstance(family.source, ModelSource) and family.chain._is_identity:
            parts.pop()
        if (domain := getattr(family.source, "domain", None)) is not None:
            parts.append("domain=({:g}, {:g})".format(*domain))
        if self.shapes:
            parts.append(f"shapes={self.shapes!r}")
        return f"{self.name}({', '.join(parts)})"

    def _end(self, side: int) -> float:
        return (-np.inf, np.inf)[side] if self.shapes else self._family.law().support[side]

    # scipy assigns these, but the support is known only once the far tails have been looked at.
    a = property(lambda self: self._end(0), lambda self, value: None)  # type: ignore[misc]
    b = property(lambda self: self._end(1), lambda self, value: None)  # type: ignore[misc]

    def _construct_doc(self, *args: Any, **kwds: Any) -> None:
        """Keep the class's docstring: scipy's %-formatting of it takes most of a millisecond."""

    def _construct_argparser(self, meths_to_inspect: Any, *args: Any, **kwds: Any) -> None:
        # Pass no methods: if `shapes` is None, scipy infers shapes from `_pdf`'s and `_cdf`'s args.
        super()._construct_argparser([], *args, **kwds)

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {"base": self._family, "name": self.name, "seed": self._ctor_param["seed"]}

    def freeze(self, *args: Any, **kwds: Any) -> Any:
        """The distribution with its shapes, loc and scale fixed.

        If any of them is a distribution, it is drawn first, and the result is a new
        `FoldedTransform`. Shapes that are then left out stay shapes.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> counts = fs.FoldedTransform(stats.poisson)(base_mu=stats.gamma(3, scale=2))
        >>> print(f"{counts.pmf(4):.8f} {stats.nbinom(3, 1 / 3).pmf(4):.8f}")
        0.10973937 0.10973937
        """
        if not any(map(is_distribution, (*args, *kwds.values()))):
            return rv_continuous_frozen(self, *args, **kwds)
        return FoldedTransform(drawn(self._family, args, kwds))

    def fit(self, data: Any, *args: Any, **kwds: Any) -> tuple[float, ...]:
        """Estimates of the shapes, loc and scale, as from `scipy.stats.rv_continuous.fit`.

        It needs no starting point. `foldstats.fit` adds bounds, confidence intervals, and warnings
        of parameters that the data cannot tell apart.

        Parameters
        ----------
        data : array_like or scipy.stats.CensoredData
            Observations of Y.
        *args, loc, scale : float, optional
            Guesses.
        f0, f<name>, fix_<name>, floc, fscale : float, optional
            Values at which to fix parameters. As in scipy, loc and scale are otherwise free.
        method, resolution, noise : optional
            As in `foldstats.fit`.
        optimizer : callable or str, optional
            Replaces the search, and is called as `scipy.optimize.fmin` is.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> F = fs.FoldedTransform(stats.norm, "abs(x)", base_params="scale")
        >>> print(f"{F.fit([1, 5, 7], floc=0, fscale=1)[0]:.3f}")
        5.000
        """
        return fitting.fit(self._family, data, args, kwds)

    def _fitstart(self, data: Any, args: Any = None) -> tuple[float, ...]:
        return fitting.start(self._family, data, args)

    def nnlf(self, theta: Any, x: Any) -> float:
        """Minus the log-likelihood of the shapes, loc and scale, point masses included.

        Each of those may be an array, which broadcasts with x.
        """
        if len(theta) == self.numargs + 2 and any(map(np.ndim, theta)):
            return self._nnlf_of_arrays(theta, x)
        return fitting.cost(self._family, theta, x, by_spacings=False, with_penalty=False)

    def _penalized_nnlf(self, theta: Any, x: Any) -> float:
        return fitting.cost(self._family, theta, x, by_spacings=False, with_penalty=True)

    def _penalized_nlpsf(self, theta: Any, x: Any) -> float:
        return fitting.cost(self._family, theta, x, by_spacings=True, with_penalty=True)

    def _as_family(self) -> Family:
        return self._family

    def _from_family(self, family: Family, wait: bool = False) -> "FoldedTransform":
        if not wait:
            return FoldedTransform(family)
        waiting = object.__new__(FoldedTransform)
        waiting._set_up(family)
        return waiting

    def _arguments(self, args: Any, kwds: Any) -> tuple[ScipyMethods, Any, Any]:
        return self, args, kwds

    def _bound(self, *args: Any, **kwds: Any) -> Family:
        shapes, loc, scale = self._parsed(args, kwds)
        if any(np.size(value) != 1 for value in (*shapes, loc, scale)):
            raise FoldError("This needs one value for each shape, loc and scale, not arrays.")
        *values, loc, scale = (float(np.ravel(value)[0]) for value in (*shapes, loc, scale))
        return self._family.bind(values, loc, scale)


class rv_continuous_frozen(ExtraMethods, _scipy.rv_continuous_frozen):  # type: ignore[misc]
    """A frozen `FoldedTransform`. It has scipy's name, by which other libraries know it.

    Its methods are those of `FoldedTransform`, without the shapes, loc and scale.

    Attributes
    ----------
    dist : FoldedTransform
        The distribution before it was frozen.
    args, kwds
        The shapes, loc and scale, as they were given.
    """

    def __init__(self, dist: FoldedTransform, /, *args: Any, **kwds: Any) -> None:
        self.args, self.kwds = args, kwds
        # A shallow copy, so that assigning `random_state` leaves the original's alone.
        self.dist: Any = object.__new__(type(dist))
        self.dist.__dict__ = dict(vars(dist))
        self._shapes = dist._parsed(args, kwds)[0]
        dist._check(self._shapes)

    a = property(lambda self: self.dist._get_support(*self._shapes)[0])
    b = property(lambda self: self.dist._get_support(*self._shapes)[1])

    def __repr__(self) -> str:
        given = [*map(str, self.args), *(f"{name}={value}" for name, value in self.kwds.items())]
        return f"{self.dist!r}({', '.join(given)})"

    def _as_family(self) -> Family:
        if "_fixed" not in vars(self):
            self._fixed: Family = self.dist._bound(*self.args, **self.kwds)
        return self._fixed

    def _from_family(self, family: Family, wait: bool = False) -> FoldedTransform:
        return FoldedTransform._from_family(self.dist, family, wait)

    def _arguments(self, args: Any, kwds: Any) -> tuple[ScipyMethods, Any, Any]:
        if args or kwds:
            raise TypeError("A frozen distribution has its shapes, loc and scale already.")
        return self.dist, self.args, self.kwds

    def _bound(self, *args: Any, **kwds: Any) -> Family:
        self._arguments(args, kwds)
        return self._as_family()


def mixture(components: Any, weights: Any = None) -> FoldedTransform:
    """The distribution of one of several components, chosen at random.

    Parameters
    ----------
    components : list or dict
        Each is any base of a `FoldedTransform`, or a number for a point mass: ``np.inf`` for a
        share that never fails. In a dict, the key takes the place of "base" in the names of a
        component's shapes.
    weights : list or dict, optional
        Numbers, or formulas in parameters such as ``["p", "1 - p"]``. They must sum to 1. By
        default they are equal.

    Returns
    -------
    FoldedTransform
        A new random variable. Its shapes are the components', and then the weights'.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> loss = fs.mixture([0, stats.expon(0, 10)], [0.7, 0.3])
    >>> print(f"{loss.pmf(0):.2f} {loss.mean():.2f}")
    0.70 3.00
    """
    return FoldedTransform(mixture_of(components, weights))
