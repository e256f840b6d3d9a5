"""The public joint distribution."""

import operator
import reprlib
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from .. import _scipy
from .._distribution import FoldedTransform
from .._errors import FoldError, muted
from .._family.inputs import family_of_function, fixed_inputs, has_several, named_inputs
from .._laws.interface import Random
from .._laws.report import Report
from .._maps.several.coerce import function_of
from .._maps.several.formula import Formulas
from .._maps.several.function import Function
from .._numerics.arrays import Array, quietly
from .._numerics.cache import Cache
from .._plotting import draw
from .._several.inputs import Inputs
from .density import JointDensity
from .picture import picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Seed = int | np.random.Generator | np.random.RandomState | None
# `cov` finds a covariance from the variance of A + COV_WEIGHT · B, with B scaled to A's spread.
COV_WEIGHT = 0.75


class JointTransform:
    """The joint distribution of Y = g(X), for two or three inputs and as many outputs.

    The density is Σ f(x) / |det J(x)| over every x with g(x) = y, so g need not be invertible. It
    is infinite on the *caustics*, the images of the *folds* det J = 0. As in scipy's multivariate
    distributions, the components of a point are on the last axis.

    Parameters
    ----------
    base : dict, multivariate_normal or multivariate_t
        Continuous inputs by name, as for `FoldedTransform`, with their shapes fixed.
    gs : list of formulas, callable or ODEMap
        The outputs: a list with one for each input, a callable that returns them all, or an
        `ODEMap` with a list as ``output``.
    domain : dict, optional
        Conditions inputs on intervals, as in ``{"a": (0, None)}``.
    correlation : dict, optional
        Correlations of normal scores, as in ``{("a", "b"): 0.6}``.
    seed : int or numpy Generator, optional
        The default source of randomness for `rvs`.

    Attributes
    ----------
    dim : int
        The number of outputs.

    Raises
    ------
    FoldError
        If there is no joint density, because the Jacobian is singular on a region; if g has no
        value on a part of the inputs; or if it has too many folds to follow.

    Notes
    -----
    For formulas, interval arithmetic proves that no preimage is missed, and the density has a
    relative error of at most 1e-9. A black box is sampled, and is good to 1e-6 in the bulk.

    Examples
    --------
    >>> from scipy import stats
    >>> import foldstats as fs
    >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.norm()}, ["a^2 - b^2", "2*a*b"])
    >>> print(f"{Y.pdf([1, 1]):.10f}")
    0.0277448617
    >>> Y.preimages([3, 4])
    (array([[-2., -1.], [ 2.,  1.]]), array([0.5, 0.5]))
    """

    def __init__(
        self,
        base: Any,
        gs: Any,
        *,
        domain: Mapping[str, Sequence[float | None]] | None = None,
        correlation: Mapping[tuple[str, str], float] | None = None,
        seed: Seed = None,
    ) -> None:
        if not has_several(base):
            raise TypeError(
                "The base must be a dict of inputs by name, a multivariate_normal or a "
                f"multivariate_t, not {type(base).__name__}."
            )
        self._families, self._links = named_inputs(base, (), domain, correlation)
        inputs = quietly(fixed_inputs)(self._families, self._links)
        _check_inputs(inputs)
        self._g = _function(gs, inputs.names, by_position=_scipy.elliptical(base) is not None)
        self._random = _generator(seed)
        self._found: JointDensity | None = quietly(JointDensity)(inputs, self._g)
        self._marginals: Cache[FoldedTransform] = Cache(self.dim)

    @property
    def _density(self) -> JointDensity:
        if self._found is None:
            with muted(), np.errstate(all="ignore"):  # it warned when it was first made
                self._found = JointDensity(fixed_inputs(self._families, self._links), self._g)
        return self._found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_found": None}

    def __repr__(self) -> str:
        inputs = ", ".join(f"{name}: {family!r}" for name, family in self._families.items())
        return f"JointTransform({{{inputs}}}, {self._g!r})"

    @property
    def dim(self) -> int:
        """The number of outputs."""
        return len(self._families)

    def _points(self, y: ArrayLike) -> NDArray[np.float64]:
        try:
            if np.iscomplexobj(y):
                raise TypeError
            points = np.asarray(y, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(f"y must be an array of real numbers, not {reprlib.repr(y)}.") from None
        if points.shape[-1:] != (self.dim,):
            raise FoldError(
                f"The last axis of y must hold the {self.dim} outputs, but its shape is "
                f"{points.shape}. To join arrays, use np.stack([...], axis=-1)."
            )
        return points

    @quietly
    def pdf(self, y: ArrayLike) -> NDArray[np.float64] | np.float64:
        """The joint density.

        On a caustic, or on the image of a kink or of an edge, it is the greatest of its limits.

        Parameters
        ----------
        y : array_like, shape (..., dim)
            Points.

        Returns
        -------
        float or ndarray, shape (...)

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.uniform(), "b": stats.uniform()}, ["a + b", "a*b"])
        >>> Y.pdf([[1, 0.09], [1, 0.25], [1, 0.3]])
        array([2.5, inf, 0. ])
        """
        return np.asarray(np.exp(self.logpdf(y)))[()]

    @quietly
    def logpdf(self, y: ArrayLike) -> NDArray[np.float64] | np.float64:
        """The logarithm of `pdf`, also where that underflows.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.norm()}, ["a^2", "a + b"])
        >>> print(f"{Y.logpdf([10_000, 100]):.4f}")
        -5007.1362
        """
        points = self._points(y)
        log = self._density.logpdf(points.reshape(-1, self.dim).T)
        return log.reshape(points.shape[:-1])[()]

    @quietly
    def rvs(
        self, size: int | Sequence[int] | None = None, random_state: Seed = None
    ) -> NDArray[np.float64]:
        """Random draws: g of draws of the inputs.

        Parameters
        ----------
        size : int or tuple of int, optional
            By default, one point.
        random_state : int or numpy Generator, optional

        Returns
        -------
        ndarray, shape (*size, dim)

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.norm()}, ["a^2", "a + b"])
        >>> Y.rvs().shape, Y.rvs((4, 3), random_state=0).shape
        ((2,), (4, 3, 2))
        """
        shape = () if size is None else np.broadcast_shapes(size)
        random = self._random if random_state is None else _generator(random_state)
        x = self._density.inputs.sample(int(np.prod(shape)), random or stats.norm.random_state)
        return self._g.values(x).T.reshape(*shape, self.dim)

    def marginal(self, i: int) -> FoldedTransform:
        """The distribution of output i, counted from 0.

        The marginals are functions of the same draw of the inputs, so they can be combined.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.norm()}, ["a^2", "a + b"])
        >>> print(f"{Y.marginal(0).cdf(1):.8f} {Y.marginal(1).var():.8f}")
        0.68268949 2.00000000
        """
        try:
            index = range(self.dim)[operator.index(i)]
        except IndexError:
            raise FoldError(f"The outputs are numbered 0 to {self.dim - 1}, not {i}.") from None
        except TypeError:
            raise TypeError(f"marginal takes the number of one output, not {i!r}.") from None

        def build() -> FoldedTransform:
            output: Function = _Output(g := self._g, index)
            if g.formulas:
                output = Formulas([g.formulas[index]], g.names, shown=repr(output))
            family = family_of_function(self._families, self._links, output, None, False)
            return FoldedTransform(family)

        return self._marginals.get(index, build)

    def mean(self) -> NDArray[np.float64]:
        """The means of the outputs; inf or nan for one that has none.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.expon()}, ["a^2", "a + 2*b"])
        >>> Y.mean().round(8)
        array([1., 2.])
        """
        return np.array([self.marginal(i).mean() for i in range(self.dim)])

    def cov(self) -> NDArray[np.float64]:
        """The covariance matrix. An output that has no variance has no covariances, which are nan.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.expon()}, ["a + b", "a + 2*b"])
        >>> Y.cov().round(8)
        array([[2., 3.], [3., 5.]])
        """
        outputs = [self.marginal(i) for i in range(self.dim)]
        variances = np.array([output.var() for output in outputs])
        result: NDArray[np.float64] = np.where(np.eye(self.dim), variances, np.nan)
        spread = np.sqrt(variances)
        for i, j in combinations(np.flatnonzero(np.isfinite(variances)), 2):
            # Use var(A + weight·B): a sum simplifies more often than A·B, and has no peak at zero.
            # The weight keeps the sum from being constant, or from being dominated by one output.
            weight = COV_WEIGHT * spread[i] / spread[j]
            both = (outputs[i] + weight * outputs[j]).var()
            result[i, j] = result[j, i] = (both - variances[i] * (1 + COV_WEIGHT**2)) / (2 * weight)
        return result

    @quietly
    def preimages(self, y: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Every x with g(x) = y, and its probability given Y = y.

        Those in far tails that add nothing to the density may be left out.

        Parameters
        ----------
        y : array_like, shape (dim,)
            One point, which is not on a caustic.

        Returns
        -------
        x : ndarray, shape (n, dim)
            The preimages, in increasing order of the first input.
        weights : ndarray, shape (n,)

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> Y = fs.JointTransform({"a": stats.norm(), "b": stats.expon()}, ["a + b", "a*b"])
        >>> Y.preimages([3, 2])
        (array([[1., 2.], [2., 1.]]), array([0.62245933, 0.37754067]))
        """
        point = self._points(y)
        if point.ndim != 1:
            raise TypeError("preimages takes one y at a time, since their number varies with y.")
        return self._density.preimages(point)

    def report(self) -> Report:
        """How the density is found, and what is left out. See `Report`."""
        return self._density.report()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw two inputs with the folds of g, and the density with its caustics.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Axes
            Its ``child_axes`` are the panels of the inputs and of the outputs.

        Examples
        --------
        >>> from scipy import stats
        >>> import foldstats as fs
        >>> cusp = fs.JointTransform({"a": stats.norm(), "b": stats.norm()}, ["a^3 - a*b", "b"])
        >>> ax = cusp.plot()
        """
        if self.dim != 2:
            raise FoldError("plot needs two outputs. Draw each of three with marginal(i).plot().")
        ax = draw.axes(ax, (9, 4.2))
        picture(ax, self._density)
        return ax


class _Output(Function):
    """One output of a black box. All of them share its samples."""

    def __init__(self, g: Function, index: int) -> None:
        self._g, self._index = g, index
        self.names, self.accuracy, self.rtol = g.names, g.accuracy, g.rtol
        self.costly, self.max_evaluations = g.costly, g.max_evaluations

    def __repr__(self) -> str:
        return f"output {self._index} of {self._g!r}"

    def values(self, x: Array) -> Array:
        return self._g.values(x)[[self._index]]

    def attempt(self, x: Array) -> Array:
        return self._g.attempt(x)[[self._index]]


def _check_inputs(inputs: Inputs) -> None:
    if len(inputs) not in (2, 3):
        raise FoldError(
            f"JointTransform takes two or three inputs, not {len(inputs)}. For one output of any "
            "number of inputs, use FoldedTransform."
        )
    for name, law in zip(inputs.names, inputs.laws, strict=True):
        if len(law.atoms.values) or law.unlisted:
            raise FoldError(
                f"The input {name} has point masses, so the outputs have no joint density. "
                "FoldedTransform gives the law of each output alone."
            )
    if not all(np.diag(link.factor).all() for link in inputs.links):
        raise FoldError("Some inputs determine another, so the outputs have no joint density.")


def _function(gs: Any, names: tuple[str, ...], by_position: bool) -> Function:
    entries = gs if isinstance(gs, list | tuple) else [gs]
    if entries is gs and len(gs) != len(names):
        raise FoldError(
            f"A joint density needs as many outputs as inputs, but there are {len(gs)} and "
            f"{len(names)}. To keep an input, list it as an output."
        )
    if by_position and any(isinstance(entry, str) for entry in entries):
        raise FoldError(
            "A formula needs names for the components of a multivariate base. Give them in a "
            "dict: {('a', 'b'): base}."
        )
    g = function_of(gs, names, by_position=by_position, outputs=len(names))
    if g.parameters:
        raise FoldError(
            f"g has the parameters {', '.join(g.parameters)}, and JointTransform has no shapes. "
            f"Write their values into g. The inputs are {', '.join(names)}."
        )
    return g


def _generator(seed: Seed) -> Random | None:
    if seed is None or isinstance(seed, np.random.RandomState):
        return seed
    if seed is np.random:  # type: ignore[comparison-overlap]
        return stats.norm.random_state
    return np.random.default_rng(seed)
